//! Figures that no workload shows, each from a heap that is set up to show it.
//!
//! `cargo bench -p gleaner-benches --bench scenarios [-- NAME...]`
//!
//! Names of workloads restrict `barrier-cost` and `tracers` to those.

mod barriers;
mod cores;
#[path = "../graphs.rs"]
mod graphs;
mod pauses;
mod threads;
mod tracers;
mod whole_heap;

use gleaner_testkit::workloads::Workload;
use std::process::ExitCode;
use std::time::Duration;

const SCENARIOS: [(&str, fn()); 12] = [
    ("start", whole_heap::start_up),
    ("mark-sweep", whole_heap::mark_sweep),
    ("full-pause", whole_heap::full_pause),
    ("threads", threads::scaling),
    ("shared-locks", cores::shared_locks),
    ("serial-share", cores::serial_share),
    ("entries", cores::entries),
    ("ephemerons", whole_heap::ephemerons),
    ("minor-pause", pauses::minor),
    ("concurrent-pauses", pauses::concurrent),
    ("barrier-cost", barriers::cost),
    ("tracers", tracers::compare),
];

/// The median of `runs` results of `measure`.
fn median(runs: usize, measure: impl FnMut() -> Duration) -> Duration {
    let mut times: Vec<Duration> = std::iter::repeat_with(measure).take(runs).collect();
    *times.select_nth_unstable(runs / 2).1
}

/// The median of each column of `runs`, which took turns.
fn medians<const RUNS: usize, const N: usize>(runs: [[Duration; N]; RUNS]) -> [Duration; N] {
    std::array::from_fn(|column| *runs.map(|run| run[column]).select_nth_unstable(RUNS / 2).1)
}

/// The workloads that the command line names, or else all.
fn chosen_workloads() -> Vec<Workload> {
    let named: Vec<Workload> = std::env::args().filter_map(|it| Workload::named(&it)).collect();
    if named.is_empty() { Workload::ALL.into() } else { named }
}

fn main() -> ExitCode {
    let names = SCENARIOS.map(|(name, _)| name);
    // Cargo adds `--bench`.
    let is_scenario =
        |argument: &String| argument != "--bench" && Workload::named(argument).is_none();
    let chosen: Vec<String> = std::env::args().skip(1).filter(is_scenario).collect();
    if let Some(unknown) = chosen.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("error: no scenario `{unknown}`; the scenarios are {}", names.join(", "));
        return ExitCode::from(2);
    }
    for (name, run) in SCENARIOS {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            print!("{name}: ");
            run();
        }
    }
    ExitCode::SUCCESS
}
