//! What the order of copying costs the collector, and what it then costs the mutator.

use gleaner::extend::TracerKind;
use gleaner::{Options, PauseKind, Serial};
use gleaner_gen::{Cheney, Semispace};
use gleaner_testkit::workloads::{Scale, Steps, Workload};
use std::time::Duration;

const RUNS: usize = 3;

/// The time that a run spends in pauses, and outside them.
fn times<T: TracerKind>(workload: Workload) -> [Duration; 2] {
    let facts = workload.facts(Scale::FULL);
    let options = Options::new().with_fixed_heap(facts.budget(4.0)).with_workers(0);
    let run = workload.run::<Semispace<T>>(Scale::FULL, options, Steps::Untimed).unwrap();
    assert_eq!(run.checksum, facts.checksum);
    assert!(run.stats.pause_count(PauseKind::Full) > 0);
    [run.stats.pauses.total(), run.wall - run.stats.pauses.total()]
}

pub fn compare() {
    println!("semispace on one thread at heap factor 4 (median of {RUNS} runs in alternation)");
    println!("  {:<16}{:>20}{:>20}", "", "pauses", "mutator");
    println!("  {:<16}{}", "", "    Serial    Cheney".repeat(2));
    for workload in crate::chosen_workloads() {
        let runs = [(); RUNS].map(|()| {
            let (serial, cheney) = (times::<Serial>(workload), times::<Cheney>(workload));
            [serial[0], cheney[0], serial[1], cheney[1]]
        });
        let cells = crate::medians(runs).map(|time| format!("{:>7} ms", time.as_millis()));
        println!("  {workload:<16}{}", cells.concat());
    }
}
