//! Every script and example, on every plan that is built in.
//!
//! A script may say `// needs a collector`, `// too long for stress` or `// options: KEY=VALUE`.

use crate::harness::{Outcome, STRESS, check, lox, marked, run_with};
use std::path::Path;

/// Runs the scripts of a folder, each after `prelude`, and fails with a list of those that did.
fn run_folder(folder: &str, options: &str, prelude: &str) {
    let plans = lox(&["--plans"], "", b"").output;
    let (mut runs, mut failures) = (0, Vec::new());
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join(folder).read_dir().unwrap() {
        let path = entry.unwrap().path();
        let source = prelude.to_owned() + &std::fs::read_to_string(&path).unwrap();
        if options == STRESS && source.contains("// too long for stress") {
            continue;
        }
        let own = marked(&source, "// options: ").map(|(_, it)| it);
        let options: Vec<&str> = own.chain([options]).filter(|it| !it.is_empty()).collect();
        let options = options.join(",");
        let needs_collector = source.contains("// needs a collector");
        for plan in plans.lines().filter(|&plan| plan != "nogc" || !needs_collector) {
            runs += 1;
            if let Err(problem) = check(&source, &run_with(&["--plan", plan], &options, &source)) {
                failures.push(format!("{} on {plan} with `{options}`: {problem}", path.display()));
            }
        }
    }
    assert!(runs > 0, "{folder} has no scripts");
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

macro_rules! folders {
    ($($name:ident: $folder:literal,)*) => {$(
        mod $name {
            #[test]
            fn on_every_plan() {
                super::run_folder($folder, "", "");
            }

            #[test]
            fn on_every_plan_under_stress() {
                super::run_folder($folder, super::STRESS, "");
            }
        }
    )*};
}

folders! {
    language: "tests/lox/scripts/language",
    heap: "tests/lox/scripts/heap",
    tasks: "tests/lox/scripts/tasks",
    examples: "examples",
}

fn run_races(rounds: usize, options: &str) {
    let prelude = format!("var ROUNDS = {rounds};\n{}", include_str!("race.lox"));
    run_folder("tests/lox/scripts/races", options, &prelude);
}

#[test]
fn races_on_every_plan() {
    run_races(8000, "min_heap=1M");
}

#[test]
fn races_on_every_plan_under_stress() {
    run_races(12, STRESS);
}

#[test]
fn a_run_that_differs_from_its_comments_fails() {
    let (printing, failing) = ("// expect: 1", "// expect runtime error: Bad.");
    assert!(check(printing, &Outcome::new(0, "1\n", "")).is_ok());
    assert!(check(printing, &Outcome::new(0, "2\n", "")).is_err());
    assert!(check(printing, &Outcome::new(70, "1\n", "")).is_err());
    assert!(check("// no expectation", &Outcome::new(0, "", "")).is_err());
    assert!(check(failing, &Outcome::new(70, "", "Bad.\n[line 1] in script\n")).is_ok());
    assert!(check(failing, &Outcome::new(70, "", "Bad.\n[line 2] in script\n")).is_err());
    assert!(check(failing, &Outcome::new(70, "", "Worse.\n[line 1] in script\n")).is_err());
}

#[test]
fn the_example_in_the_manual_runs() {
    let manual = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/lox.md");
    let manual = std::fs::read_to_string(manual).unwrap();
    let (source, _) = manual.split_once("```lox\n").unwrap().1.split_once("```").unwrap();
    check(source, &run_with(&[], "", source)).unwrap();
}
