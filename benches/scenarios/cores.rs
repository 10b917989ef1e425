//! What would limit a heap on many cores, counted in ways that need only two.

use crate::graphs::{NODE, Shape, heap, node, start};
use gleaner::{Effort, Movement, Placement, Plan, Stats};
use gleaner_concurrent::{Concurrent, GenConcurrent};
use gleaner_gen::{Generational, Semispace, Sticky};
use gleaner_marksweep::{Immix, MarkCompact, MarkSweep};
use gleaner_refcount::RefCount;
use gleaner_testkit::workloads::{Machine, Root, Runtime};
use gleaner_tricolor::Incremental;
use std::alloc::Layout;
use std::hint::black_box;
use std::sync::Barrier;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

macro_rules! for_each_plan {
    ($run:ident) => {
        $run::<MarkSweep>();
        $run::<Immix>();
        $run::<MarkCompact>();
        $run::<Semispace>();
        $run::<Generational>();
        $run::<Sticky>();
        $run::<Incremental>();
        $run::<Concurrent>();
        $run::<GenConcurrent>();
        $run::<RefCount>();
    };
}

const THREADS: usize = 8;

/// What each of them allocates, in MiB.
const EACH: usize = 128;

pub fn shared_locks() {
    if gleaner_api::sync::locks_taken().is_none() {
        return println!(
            "only a build with debug assertions counts them, as `scripts/cores` makes"
        );
    }
    println!("for each MiB that {THREADS} threads allocate in a heap of 256 MiB, pauses included");
    println!("  {:<16}{:>10}{:>14}", "", "objects", "with entries");
    fn on<P: Plan>() {
        let [plain, entries] = [false, true].map(locks_for_each_mib::<P>);
        println!("  {:<16}{plain:>10.0}{entries:>14.0}", P::INFO.name);
    }
    for_each_plan!(on);
}

/// With `entries`, every eighth object gets a handle, a weak handle, a hash and a drop function.
fn locks_for_each_mib<P: Plan>(entries: bool) -> f64 {
    let (heap, meeting) =
        (heap::<P>(&format!("min_heap=256M,workers={}", THREADS - 1)), Barrier::new(THREADS));
    let taken = || gleaner_api::sync::locks_taken().unwrap();
    let allocate = || {
        let m = &mut Machine::attach(&heap).unwrap();
        m.mutator().blocked(|| meeting.wait());
        for index in 0..(EACH << 20) / NODE {
            if let Some(object) = black_box(node(m)).0.filter(|_| entries && index % 8 == 0) {
                let mutator = m.mutator();
                // SAFETY: the object is new, and the drop function does nothing.
                unsafe {
                    black_box(
                        (mutator.persist(object).get(mutator), mutator.identity_hash(object))
                            .0
                            .unwrap(),
                    );
                    black_box(mutator.new_weak(object).upgrade(mutator).unwrap());
                    mutator.on_drop(object, |_| {});
                }
            }
            // Threads that have cores of their own all allocate between any two pauses.
            if index % 1024 == 0 {
                std::thread::yield_now();
            }
        }
    };
    let before = taken();
    std::thread::scope(|scope| (0..THREADS).for_each(|_| drop(scope.spawn(allocate))));
    (taken() - before) as f64 / (THREADS * EACH) as f64
}

/// The nodes of an array that takes 1 GB with them.
const NODES: u32 = (1_000_000_000 / (NODE + 8)) as u32;

static IS_TOO_SERIAL: AtomicBool = AtomicBool::new(false);

pub fn serial_share() {
    println!("an array of {NODES} nodes, 1 GB in all, with one worker (median of 3)");
    println!(
        "  {:<36}{:>10}{:>10}{:>8}{:>24}",
        "", "pause", "serial", "share", "predicted for 8 and 64"
    );
    for_each_plan!(pauses_of);
    assert!(!IS_TOO_SERIAL.load(Relaxed), "a pause of over 10 ms has a serial share of 5% or more");
}

fn pauses_of<P: Plan>() {
    let m = &mut start::<P>("workers=1,manual,min_heap=4G,max_heap=4G");
    m.mutator().heap().start_workers();
    // SAFETY: the stack is empty.
    let array = unsafe { Shape::Wide.build(m, NODES) };
    m.mutator().collect().unwrap();
    measure(m, "full", Effort::Full, |m| renew(m, array, 64));
    if P::INFO.movement != Movement::Never {
        measure(m, "compacting", Effort::Exhaustive, |m| renew(m, array, 64));
    }
    if P::INFO.generational {
        measure(m, "minor", Effort::Quick, |m| renew(m, array, 16));
    }
    measure(m, "full, with entries", Effort::Full, |m| {
        let entries = (0..NODES as usize).step_by(8).map(|index| {
            // SAFETY: the array has a node at each index.
            unsafe {
                let object = m.load(array.get(), index).0.unwrap();
                m.mutator().identity_hash(object);
                (m.mutator().persist(object), m.mutator().new_weak(object))
            }
        });
        entries.collect::<Vec<_>>()
    });
}

/// Replaces one node in `every`.
fn renew<P: Plan>(m: &mut Machine<P>, array: Root, every: usize) {
    for index in (0..NODES as usize).step_by(every) {
        let new = node(m);
        // SAFETY: the array is rooted, and the node is new.
        unsafe { m.store(array.get(), index, new) };
    }
}

/// How long a pause took, the part of that in which one thread worked alone, and what both did in the rest.
fn split(before: &Stats, after: &Stats) -> [Duration; 3] {
    let increase = |of: fn(&Stats) -> Duration| of(after) - of(before);
    let (pause, waiting) = (increase(|it| it.pauses.total()), increase(|it| it.parallel_waiting));
    // While one of the two waits, the other works alone.
    let serial = pause.saturating_sub(increase(|it| it.parallel_time)) + waiting;
    [pause, serial, increase(|it| it.parallel_work).saturating_sub(waiting)]
}

fn measure<P: Plan, T>(
    m: &mut Machine<P>,
    kind: &str,
    effort: Effort,
    mut prepare: impl FnMut(&mut Machine<P>) -> T,
) {
    let mut runs = [(); 3].map(|()| {
        let (_kept, before) = (prepare(m), m.mutator().stats());
        m.mutator().collect_with(effort).unwrap();
        let [pause, serial, parallel] = split(&before, &m.mutator().stats());
        (serial.div_duration_f64(serial + parallel), pause, serial)
    });
    let (share, pause, serial) = *runs.select_nth_unstable_by(1, |a, b| a.0.total_cmp(&b.0)).1;
    IS_TOO_SERIAL.fetch_or(P::INFO.parallel && share >= 0.05 && pause.as_millis() >= 10, Relaxed);
    // Amdahl's law.
    let [few, many] = [8.0, 64.0].map(|cores| 1.0 / (share + (1.0 - share) / cores));
    let name = format!("{}, {kind}", P::INFO.name);
    println!(
        "  {name:<36}{pause:>10.1?}{serial:>10.1?}{:>7.1}%{few:>17.1}{many:>7.1}",
        100.0 * share
    );
}

pub fn entries() {
    const COUNT: usize = 2_000_000;
    println!(
        "allocate {COUNT} objects on generational, each with one entry, and keep none (median of 5)"
    );
    type Entry = fn(&mut Machine<Generational>, gleaner::ObjectRef);
    // SAFETY: each is given a new object.
    let kinds: [(&str, Entry); 5] = unsafe {
        [
            ("nothing", |_, _| {}),
            ("hash", |m, it| _ = black_box(m.mutator().identity_hash(it))),
            ("handle", |m, it| drop(black_box(m.mutator().persist(it)))),
            ("weak handle", |m, it| drop(black_box(m.mutator().new_weak(it)))),
            ("drop function", |m, it| m.mutator().on_drop(it, |_| {})),
        ]
    };
    for (name, add) in kinds {
        let m = &mut start::<Generational>("");
        let time = crate::median(5, || {
            let began = std::time::Instant::now();
            (0..COUNT).for_each(|_| node(m).0.into_iter().for_each(|object| add(m, object)));
            began.elapsed()
        });
        println!("  {name:<16}{:>7.1} ns", time.as_nanos() as f64 / COUNT as f64);
    }
    let m = &mut start::<Generational>("");
    let time = crate::median(5, || {
        let (began, layout) = (std::time::Instant::now(), Layout::new::<[u64; NODE / 8]>());
        for _ in 0..COUNT {
            // SAFETY: nothing refers to the object, so its header is never read.
            black_box(unsafe { m.mutator().alloc_placed(layout, Placement::Fixed) }.unwrap());
        }
        began.elapsed()
    });
    println!("  {:<16}{:>7.1} ns", "a fixed place", time.as_nanos() as f64 / COUNT as f64);
}
