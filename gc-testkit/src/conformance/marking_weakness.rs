//! Weak entries, finalizers and drop functions during a marking.

use super::cycles::{MANUAL, begin_marking, finish_cycle};
use super::threads::SetOnDrop;
use super::weak::{chain, queue_lists};
use super::{KIB, MIB, Subject, full_collections};
use crate::driver::{Reg, Spec, Thread};
use gleaner_api::{PauseKind, Phase};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

cases! {
    the_queue_may_be_drained_in_mid_cycle if Cycles Exact,
    a_pause_may_come_while_finalizers_are_queued if Cycles Exact,
    a_weak_load_at_any_step_is_safe if Cycles,
    reading_weak_entries_keeps_no_target if Cycles Exact,
    a_weak_list_that_is_always_read_stays_short if Cycles Exact,
    each_kind_of_root_keeps_a_weak_target if Cycles,
    threads_upgrade_while_cycles_run if Cycles Threads,
    ephemeron_chains_take_linear_work if Cycles,
    drop_functions_wait_for_the_marking_to_end if Cycles Exact,
}

fn the_queue_may_be_drained_in_mid_cycle(subject: &Subject) {
    const LISTS: usize = 40;
    let mut thread = subject.start(&format!("{MANUAL},verify"));
    let (thread, [ballast, kept, list]) = (&mut *thread, Reg::several());
    thread.list(ballast, 500);
    queue_lists(thread, LISTS);
    let mut lens = Vec::new();
    let mut take_two = |thread: &mut dyn Thread| {
        for _ in 0..2 {
            if let Some(len) = thread.next_finalizable(list) {
                thread.alloc(kept, Spec::new(0, 2), &[kept, list]);
                lens.push(len as usize);
            }
        }
        thread.clear(list);
    };
    finish_cycle(thread, 40, &mut take_two);
    assert_eq!(lens.len(), LISTS, "the cycle ended too soon to tell");
    thread.churn(MIB);
    for len in lens.into_iter().rev() {
        thread.load(list, kept, 1);
        thread.check_list(list, len);
        thread.load(kept, kept, 0);
    }
}

/// For some steps the objects have left the table of finalizers, and are not yet in the queue.
fn a_pause_may_come_while_finalizers_are_queued(subject: &Subject) {
    const OBJECTS: u64 = 6000;
    let (thread, [list]) = (&mut *subject.start(&format!("{MANUAL},verify")), Reg::several());
    for token in 0..OBJECTS {
        thread.alloc(list, Spec::new(0, 1), &[list]);
        thread.add_finalizer(list, token);
    }
    thread.collect();
    thread.clear(list);
    begin_marking(thread);
    finish_cycle(thread, 3000, |thread| {
        if subject.plan.generational {
            thread.collect_quickly();
        }
    });
    thread.assert_sound();
    assert_eq!(std::iter::from_fn(|| thread.next_finalizable(list)).count() as u64, OBJECTS);
}

/// There are so many entries that they are cleared over several steps. Until one is, its dead target
/// must not be given out.
fn a_weak_load_at_any_step_is_safe(subject: &Subject) {
    const ENTRIES: usize = 20_000;
    let (thread, [all, list, kept]) = (&mut *subject.start(MANUAL), Reg::several());
    thread.alloc(all, Spec::new(0, ENTRIES), &[]);
    let entry = |index: usize| {
        thread.list(list, 2);
        thread.store(all, index, list);
        thread.weak(list)
    };
    let mut weaks: Vec<_> = (0..ENTRIES).map(entry).collect();
    thread.collect();
    thread.clear_all();
    let (mut revived, mut refused) = (0, 0);
    finish_cycle(thread, 500, |thread| {
        let weak = weaks.pop().expect("there are more entries than steps");
        let was_cleared = weak.is_cleared();
        if thread.load_weak(list, &weak) {
            thread.alloc(kept, Spec::new(0, 2), &[kept, list]);
            revived += 1;
        } else {
            refused += usize::from(!was_cleared);
        }
    });
    assert!(revived > 0 && (refused > 0 || !subject.exact), "{revived} and {refused}");
    thread.churn(2 * MIB);
    thread.assert_sound();
    for _ in 0..revived {
        thread.load(list, kept, 1);
        thread.check_list(list, 2);
        thread.load(kept, kept, 0);
    }
}

/// Every entry is read between any two steps. One is of a weak map that only its own value holds.
fn reading_weak_entries_keeps_no_target(subject: &Subject) {
    let (thread, [ballast, map, key, value, node]) = (&mut *subject.start(MANUAL), Reg::several());
    thread.list(ballast, 2000);
    thread.alloc(map, Spec::new(0, 0), &[]);
    thread.alloc(value, Spec::new(0, 1), &[map]);
    let (of_dead_map, to_map) = (thread.ephemeron(map, ballast, value), thread.weak(map));
    let entry = |id| {
        thread.alloc(node, Spec::new(id, 1), &[node]);
        thread.alloc(value, Spec::new(0, 1), &[node]);
        thread.intern(node);
        (id, thread.weak(node), thread.ephemeron(ballast, node, value))
    };
    let entries = Vec::from_iter((1..=100).map(entry));
    thread.collect();
    thread.clear_each(&[map, value, node]);
    let mut reads = 0;
    finish_cycle(thread, 100, |thread| {
        for (id, weak, ephemeron) in &entries {
            reads += usize::from(thread.load_weak(node, weak) && thread.get_interned(node, *id));
            thread.get_ephemeron(key, value, *ephemeron);
        }
        thread.load_weak(map, &to_map);
        thread.get_ephemeron(key, value, of_dead_map);
        thread.clear_each(&[map, key, value, node]);
    });
    let stats = thread.stats();
    assert!(reads >= 1000, "the cycle ended too soon to tell");
    assert!(to_map.is_cleared() && entries.iter().all(|(_, weak, _)| weak.is_cleared()));
    assert_eq!((stats.live_objects, full_collections(&stats)), (2000, 1));
}

/// Each event adds an observer, which is held for a while, and visits all that are left. Allocation
/// pays for the cycles, and each remark finds a dead observer that is too large for it in a register.
fn a_weak_list_that_is_always_read_stays_short(subject: &Subject) {
    const HELD: usize = 20;
    let options = "workers=0,min_heap=16M,max_heap=16M,pause_goal=10s";
    let (thread, [ballast, recent, observer, seen]) =
        (&mut *subject.start(options), Reg::several());
    thread.list(ballast, 20_000);
    thread.alloc(recent, Spec::new(0, HELD), &[]);
    let mut observers = Vec::new();
    for event in 0..1500 {
        thread.alloc(observer, Spec::new(0, 5 * KIB), &[]);
        thread.store(recent, event % HELD, observer);
        observers.push(thread.weak(observer));
        observers.retain(|weak| thread.load_weak(seen, weak));
        thread.load_weak(seen, &observers[observers.len() / 2]);
        if subject.plan.generational && event % 4 == 0 {
            thread.collect_quickly();
        }
    }
    let stats = thread.stats();
    assert!(
        stats.pause_count(PauseKind::FinalMark) >= 2 && full_collections(&stats) == 0,
        "{stats}"
    );
}

/// In the middle of a marking, an unreachable list goes from a weak reference into a root or an entry.
fn each_kind_of_root_keeps_a_weak_target(subject: &Subject) {
    let (thread, [ballast, list]) = (&mut *subject.start(MANUAL), Reg::several());
    thread.list(ballast, 2000);
    for kind in ["register", "global", "handle", "task", "pin", "ephemeron"] {
        thread.list(list, 6000);
        let weak = thread.weak(list);
        thread.collect();
        thread.clear(list);
        begin_marking(thread);
        assert_eq!(thread.advance(1000), Phase::Marking);
        assert!(thread.load_weak(list, &weak));
        let _handle = (kind == "handle").then(|| thread.persist(list));
        let _task = (kind == "task").then(|| thread.new_task(list));
        let pin = (kind == "pin").then(|| thread.try_pin(list));
        let entry = (kind == "ephemeron").then(|| thread.ephemeron(ballast, ballast, list));
        thread.set_global(0, if kind == "global" { list } else { Reg::NIL });
        if kind != "register" && !matches!(pin, Some(Err(_))) {
            thread.clear(list);
        }
        finish_cycle(thread, 500, |_| {});
        thread.churn(MIB / 2);
        assert!(thread.load_weak(list, &weak), "it is lost from a {kind}");
        thread.check_list(list, 6000);
        entry.inspect(|&entry| thread.release(entry));
        thread.set_global(0, Reg::NIL);
    }
}

fn threads_upgrade_while_cycles_run(subject: &Subject) {
    let (heap, done) = (subject.usual_heap("workers=2"), AtomicBool::new(false));
    heap.on_threads(4, &|number| {
        let (thread, _done) = (&mut *heap.attach(), SetOnDrop(&done));
        let [ballast, list, kept] = Reg::several();
        thread.list(ballast, 2000);
        while number == 0
            && heap.stats().pause_count(PauseKind::FinalMark) < 12
            && !done.load(SeqCst)
        {
            thread.advance(300);
        }
        let mut weaks = std::collections::VecDeque::new();
        while number > 0 && !done.load(SeqCst) {
            thread.list(list, 3);
            weaks.push_back(thread.weak(list));
            let oldest = (weaks.len() > 8).then(|| weaks.pop_front()).flatten();
            if oldest.is_some_and(|weak| thread.upgrade(kept, &weak).is_ok_and(|lives| lives)) {
                thread.blocked(&mut std::thread::yield_now);
                thread.list(list, 3);
                thread.check_list(kept, 3);
            }
            thread.poll();
        }
        thread.assert_sound();
    });
}

/// Steps of a fixed budget count the work of the fixpoint.
fn ephemeron_chains_take_linear_work(subject: &Subject) {
    let [short, long] = [3000, 30_000].map(|len: usize| {
        let thread = &mut *subject.start(MANUAL);
        let entries = chain(thread, &Vec::from_iter((0..len).rev()));
        let steps = finish_cycle(thread, 200, |_| {});
        assert!(!thread.is_cleared(entries[0]));
        steps
    });
    assert!(
        (5 * short..13 * short).contains(&long),
        "{short} steps, and {long} for ten times as many"
    );
}

/// Until then a dead object passes for an old one, which a minor collection may scan with its card.
fn drop_functions_wait_for_the_marking_to_end(subject: &Subject) {
    // The second heap is dropped once the marking has found some of them dead.
    let mut steps = usize::MAX;
    for is_cut_short in [false, true] {
        let (mut thread, [list]) = (subject.start(MANUAL), Reg::several());
        let watched = |_| {
            thread.alloc(list, Spec::new(0, 1).with_data(Spec::WITH_DROP_LOG), &[list]);
            thread.log_drops(list)
        };
        let drop_logs: Vec<_> = (0..10_000).map(watched).collect();
        let dropped = || drop_logs.iter().map(|drop_log| drop_log.runs().len()).sum::<usize>();
        thread.collect();
        thread.clear(list);
        let is_marking = |_: &usize| thread.advance(1000) == Phase::Marking;
        let check = |_: &usize| assert_eq!(dropped(), 0, "a drop function ran during the marking");
        steps = (1..steps).take_while(is_marking).inspect(check).count();
        if is_cut_short {
            drop(thread);
        }
        assert_eq!(dropped(), drop_logs.len());
    }
}
