//! Whether threads that allocate get in each other's way.

use crate::graphs::{NODE, Shape, heap};
use gleaner::Plan;
use gleaner_concurrent::{Concurrent, GenConcurrent};
use gleaner_gen::{Generational, Sticky};
use gleaner_marksweep::{Immix, MarkSweep};
use gleaner_testkit::workloads::{Machine, Runtime};
use std::time::{Duration, Instant};

const RUNS: usize = 5;
/// The bytes that each thread allocates.
const WORK: usize = 1 << 30;
/// The nodes that each thread keeps throughout: 1 MiB.
const LASTING: u32 = 32 << 10;
/// The nodes of each tree that dies.
const PASSING: u32 = 255;

pub fn scaling() {
    println!("each allocates 1 GiB and keeps 1 MiB (median of {RUNS} runs in alternation)");
    println!("  {:<16}{:>12}{:>12}{:>8}", "", "one thread", "two", "ratio");
    compare::<Generational>();
    compare::<Sticky>();
    compare::<Immix>();
    compare::<MarkSweep>();
    compare::<Concurrent>();
    compare::<GenConcurrent>();
}

fn compare<P: Plan>() {
    let runs = [(); RUNS].map(|()| [1, 2].map(time::<P>));
    let [one, two] = crate::medians(runs);
    println!("  {:<16}{one:>12.1?}{two:>12.1?}{:>8.2}", P::INFO.name, two.div_duration_f64(one));
}

fn time<P: Plan>(threads: usize) -> Duration {
    let (heap, began) = (heap::<P>(""), Instant::now());
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| allocate(&mut Machine::attach(&heap).unwrap()));
        }
    });
    let time = began.elapsed();
    assert!(heap.stats().allocated_bytes.0 >= threads * WORK);
    time
}

fn allocate<P: Plan>(m: &mut Machine<P>) {
    // SAFETY: the stack holds one root between trees.
    unsafe {
        Shape::Shallow.build(m, LASTING);
        for _ in 0..WORK / NODE / PASSING as usize {
            let passing = Shape::Shallow.build(m, PASSING);
            m.pop(passing);
        }
    }
}
