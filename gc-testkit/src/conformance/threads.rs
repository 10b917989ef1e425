//! Safepoints, regions without collection, and panics.

use super::{KIB, MIB, Need, Rig};
use crate::driver::{AnyHeap, Callback, Id, Reg, Spec, Thread};
use gleaner_api::{Budget, Error, OomReason};
use gleaner_heap::Effort;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Barrier};

cases! {
    a_thread_cannot_wait_for_itself,
    a_thread_that_exits_leaves_its_stores if Reclaims,
    back_to_back_pauses_lose_no_root if Reclaims,
    a_late_thread_is_named_and_waited_for if Reclaims,
    regions_nest_and_refuse_to_collect,
    no_collection_starts_inside_a_region if Reclaims,
    a_panic_in_any_callback_poisons_the_heap if Reclaims,
    a_panic_on_a_worker_poisons_the_heap if Reclaims,
    a_panic_in_the_program_leaves_the_heap_usable,
}

/// Raises its flag when dropped, so that a thread that panics still releases the others.
pub(super) struct Raise<'a>(pub &'a AtomicBool);

impl Drop for Raise<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn a_thread_cannot_wait_for_itself(rig: &Rig) {
    let heap = rig.heap("");
    let thread = &mut *heap.attach();
    assert!(matches!(heap.try_attach(), Err(Error::ThreadAttached)));
    assert!(matches!(heap.verify(), Err(Error::ThreadAttached)));
    thread.list(Reg::new(0), 5);
    thread.blocked(&mut || assert_eq!(heap.verify().expect("the thread is blocked").objects, 5));
}

fn a_thread_that_exits_leaves_its_stores(rig: &Rig) {
    const THREADS: usize = 4;
    let (heap, [old, young]) = (rig.heap("verify"), Reg::several());
    let main = &mut *heap.attach();
    main.alloc(old, Spec::new(0, THREADS), &[]);
    main.set_global(0, old);
    main.collect();
    for round in 1..=6 {
        let visit = |number: usize| {
            let mut thread = heap.attach();
            thread.get_global(old, 0);
            thread.list(young, round + number);
            thread.store(old, number, young);
            match number {
                0 => thread.exit_while_blocked(&mut || {}),
                1 => thread.exit_while_blocked(&mut || heap.attach().collect_quickly()),
                _ => {}
            }
        };
        main.blocked(&mut || heap.on_threads(THREADS, &visit));
        main.collect_quickly();
        main.churn(64 * KIB);
        for number in 0..THREADS {
            main.load(young, old, number);
            main.check_list(young, round + number);
        }
    }
}

fn back_to_back_pauses_lose_no_root(rig: &Rig) {
    const ROUNDS: usize = 25;
    let (heap, [list, junk]) = (rig.heap("workers=4"), Reg::several());
    heap.hooks().native_stacks.store(rig.has(Need::Conservative), Relaxed);
    heap.on_threads(8, &|number| {
        let thread = &mut *heap.attach();
        for round in 0..ROUNDS {
            thread.alloc(list, Spec::new(round as Id, 1).with_data(40), &[list]);
            thread.list(junk, 20);
            match (round + number) % 4 {
                0 => thread.collect(),
                1 => thread.collect_quickly(),
                2 => thread.blocked(&mut std::thread::yield_now),
                _ => thread.poll(),
            }
            thread.check_list(list, round + 1);
            thread.check_list(junk, 20);
        }
    });
    assert!(heap.stats().collections >= 4 * ROUNDS as u64, "each request gets its own collection");
    heap.attach().assert_sound();
}

fn a_late_thread_is_named_and_waited_for(rig: &Rig) {
    let heap = rig.heap("safepoint_timeout=1ms");
    let (thread, hooks, [list]) = (&mut *heap.attach(), heap.hooks(), Reg::several());
    let interrupted = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&interrupted);
    hooks.observe(move |callback| _ = flag.fetch_or(callback == Callback::Interrupt, SeqCst));
    thread.list(list, 10);
    std::thread::scope(|scope| {
        let collector = scope.spawn(|| heap.attach().collect());
        while hooks.log.lock().len() < 2 && !collector.is_finished() {
            std::thread::yield_now();
        }
        let (awaited, pauses) = (thread.is_awaited(), hooks.pauses());
        thread.poll();
        assert!(awaited && pauses == 0, "the collection did not wait");
    });
    let line = hooks.log.lock()[0].clone();
    assert!(line.contains("a_late_thread"), "the log does not name this thread: {line}");
    assert!(interrupted.load(SeqCst) && hooks.pauses() == 1);
    thread.check_list(list, 10);
}

fn assert_forbidden(thread: &mut dyn Thread) {
    for effort in [Effort::Quick, Effort::Full] {
        assert!(matches!(thread.collect_with(effort), Err(Error::CollectionForbidden)));
    }
    assert!(matches!(thread.step(Budget::unlimited()), Err(Error::CollectionForbidden)));
}

fn regions_nest_and_refuse_to_collect(rig: &Rig) {
    let (heap, [junk]) = (rig.heap("max_heap=2M,min_heap=256K,stress=10"), Reg::several());
    let thread = &mut *heap.attach();
    let guards = (heap.forbid_collection(), heap.forbid_collection());
    drop(guards.0);
    assert_forbidden(thread);
    thread.blocked(&mut || heap.on_threads(1, &|_| assert_forbidden(&mut *heap.attach())));
    std::thread::scope(|scope| _ = scope.spawn(|| drop(guards.1)));

    thread.without_collection(&mut |thread| {
        thread.without_collection(&mut assert_forbidden);
        assert_forbidden(thread);
        let spec = Spec::new(0, 0).with_data(KIB);
        let error = (0..3 * KIB).find_map(|_| thread.try_alloc(junk, spec, &[]).err());
        assert_eq!(error.map(|error| error.reason), Some(OomReason::CannotCollect));
        assert!(thread.stats().allocated_bytes.0 > MIB / 2, "the heap did not grow");
    });
    assert_eq!(heap.hooks().pauses(), 0);
    thread.collect();
    if rig.subject.exact {
        thread.churn(64 * KIB);
    }
}

fn no_collection_starts_inside_a_region(rig: &Rig) {
    let (heap, done) = (rig.heap("max_heap=4M,soft_limit=512K"), AtomicBool::new(false));
    let (hooks, [node, junk]) = (heap.hooks(), Reg::several());
    let garbage = Spec::new(0, 0).with_data(2 * KIB);
    let in_region = |thread: &mut dyn Thread| {
        let (pauses, home) = (hooks.pauses(), thread.address(node));
        for _ in 0..500 {
            _ = thread.try_alloc(junk, garbage, &[]);
            thread.poll();
        }
        assert_eq!((hooks.pauses(), thread.address(node)), (pauses, home));
        let stats = thread.stats();
        assert!(
            stats.committed_bytes <= stats.limit && stats.used_bytes() <= stats.limit,
            "{stats}"
        );
    };
    heap.on_threads(2, &|number| {
        let (thread, _done) = (&mut *heap.attach(), Raise(&done));
        if number == 1 {
            while !done.load(SeqCst) {
                match thread.try_alloc(junk, garbage, &[]) {
                    Err(error) if error.reason != OomReason::CannotCollect => panic!("{error}"),
                    _ => thread.poll(),
                }
            }
            return;
        }
        for round in 0..16 {
            thread.alloc(node, Spec::new(round, 0), &[]);
            if round % 2 == 0 {
                thread.without_collection(&mut |thread| in_region(thread));
            } else {
                let _guard = heap.forbid_collection();
                in_region(thread);
            }
            thread.blocked(&mut std::thread::yield_now);
            // The regions fill the heap, so this collects even if the other thread never gets to run.
            thread.alloc(junk, garbage, &[]);
            thread.node(node).check(round);
        }
    });
    assert!(hooks.pauses() > 0);
}

fn panics(work: impl FnOnce()) -> bool {
    catch_unwind(AssertUnwindSafe(work)).is_err()
}

/// Runs `provoke` while one thread polls and another is blocked. None of them may get back to the
/// heap, and none may hang.
fn assert_poisons(heap: &dyn AnyHeap, provoke: &(dyn Fn(&mut dyn Thread) + Sync)) {
    let (ready, done) = (Barrier::new(3), AtomicBool::new(false));
    heap.on_threads(3, &|number| {
        let thread = &mut *heap.attach();
        // No pause can come before all have attached, so this wait need not be blocked.
        ready.wait();
        let wait = || std::thread::sleep(std::time::Duration::from_micros(100));
        assert!(panics(|| match number {
            0 => {
                let _done = Raise(&done);
                provoke(thread);
            }
            1 => {
                while !done.load(SeqCst) {
                    thread.poll();
                    wait();
                }
                thread.poll();
            }
            _ => thread.blocked(&mut || {
                while !done.load(SeqCst) {
                    wait();
                }
            }),
        }));
    });
    assert!(heap.is_poisoned());
    assert!(matches!(heap.try_attach(), Err(Error::Poisoned)));
    assert!(matches!(heap.verify(), Err(Error::Poisoned)));
}

fn grow_global_tree(heap: &dyn AnyHeap, height: u32) {
    let (thread, [tree]) = (&mut *heap.attach(), Reg::several());
    thread.tree(tree, height);
    thread.set_global(0, tree);
}

fn a_panic_in_any_callback_poisons_the_heap(rig: &Rig) {
    use Callback::{End, Roots, Scan, Start, WeakTables};
    for fatal in [Scan, Roots, WeakTables, Start, End] {
        for in_steps in [false, true] {
            let heap = rig.heap("manual");
            grow_global_tree(&*heap, 5);
            heap.hooks().observe(move |callback| {
                if callback == fatal {
                    resume_unwind(Box::new("a callback panics"));
                }
            });
            assert_poisons(&*heap, &|thread| {
                while in_steps && thread.stats().collections == 0 {
                    thread.step(Budget::work(10)).expect("a step is allowed");
                }
                thread.collect();
            });
        }
    }
}

fn a_panic_on_a_worker_poisons_the_heap(rig: &Rig) {
    let (heap, scans) = (rig.heap("workers=2,manual"), AtomicUsize::new(0));
    grow_global_tree(&*heap, 16);
    heap.hooks().observe(move |callback| {
        if std::thread::current().name().is_some_and(|name| name.starts_with("gleaner")) {
            resume_unwind(Box::new(format!("{callback:?} panics on a worker")));
        }
        if scans.fetch_add(1, Relaxed) % 4096 == 0 {
            std::thread::yield_now();
        }
    });
    assert_poisons(&*heap, &|thread| (0..500).for_each(|_| thread.collect()));
}

fn a_panic_in_the_program_leaves_the_heap_usable(rig: &Rig) {
    let (heap, [list, other]) = (rig.heap("verify"), Reg::several());
    let (thread, fail) = (&mut *heap.attach(), || resume_unwind(Box::new("the program panics")));
    thread.list(list, 10);
    thread.list(other, 10);
    assert!(panics(|| thread.blocked(&mut || fail())));
    assert!(panics(|| thread.without_collection(&mut |_| fail())));
    assert!(panics(|| thread.scoped(&[other], &mut |_, _| fail())));
    let dies_attached = |_| {
        let mut attached = heap.attach();
        attached.list(list, 10);
        fail();
    };
    thread.blocked(&mut || assert!(panics(|| heap.on_threads(2, &dies_attached))));
    thread.collect();
    thread.check_list(list, 10);
    assert!(thread.stats().live_objects == 10 || !rig.subject.exact);
}
