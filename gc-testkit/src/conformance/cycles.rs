//! Plans that mark beside the program keep to their budgets, and their cycles end.

use super::tracing::{check_scattered, scatter_new_nodes};
use super::{KIB, Subject, full_collections, increase};
use crate::driver::{Id, Reg, Spec, Thread};
use gleaner_api::{Budget, PauseKind, Phase, Stats};
use std::sync::Arc;
use std::time::Duration;

cases! {
    a_step_keeps_to_its_budget if Cycles,
    a_step_out_of_time_does_little if Cycles,
    a_pause_that_begins_too_late_still_marks if Cycles,
    sweeping_is_done_in_steps if Cycles Exact,
    marking_ends_although_the_program_undoes_it if Cycles,
    allocation_pays_for_cycles_in_time if Cycles,
    steps_are_spread_over_allocation if Cycles,
    a_request_that_finds_no_room_needs_no_full_pause if Cycles Exact,
    a_request_in_mid_cycle_reclaims_everything if Cycles Exact,
    a_heap_may_be_dropped_in_mid_cycle if Cycles,
}

/// Nothing but this thread's steps advances a cycle.
pub(super) const MANUAL: &str = "workers=0,manual";

#[track_caller]
pub(super) fn begin_marking(thread: &mut dyn Thread) {
    assert_eq!((thread.heap().phase(), thread.advance(1)), (Phase::Idle, Phase::Marking));
}

/// Steps until the cycle ends, with `between` after each other step, and returns how many it took.
#[track_caller]
pub(super) fn finish_cycle(
    thread: &mut dyn Thread,
    work: usize,
    mut between: impl FnMut(&mut dyn Thread),
) -> usize {
    for steps in 1..100_000 {
        if thread.advance(work) == Phase::Idle {
            return steps;
        }
        between(thread);
    }
    panic!("the cycle does not end");
}

fn work_done(stats: &Stats) -> u64 {
    stats.traced_objects + stats.scanned_slots / 2 + stats.visited_entries
}

fn a_step_keeps_to_its_budget(subject: &Subject) {
    /// The most that the pause which ends a marking may add.
    const SLACK: u64 = 20_000;
    let (thread, [array, list, tree]) = (&mut *subject.start(MANUAL), Reg::several());
    thread.alloc(array, Spec::new(0, 1_000_000), &[]);
    thread.tree(tree, 15);
    let mut entries = Vec::new();
    for id in 0..30_000 {
        thread.alloc(list, Spec::new(id, 1), &[list]);
        entries.push((thread.persist(list), thread.weak(list), thread.new_task(list)));
    }
    thread.collect();
    let mut costs = Vec::new();
    while costs.is_empty() || thread.heap().phase() != Phase::Idle {
        if costs.len() == 100 {
            scatter_new_nodes(thread, array, 99_991, 1000);
        }
        costs.push(increase(thread, work_done, |thread| _ = thread.advance(1000)));
        assert!(costs.len() < 100_000, "the cycle does not end");
    }
    let over = costs.iter().filter(|&&cost| cost > 2500).count();
    assert!(costs.iter().all(|&cost| cost <= SLACK) && over <= 4, "steps of 1000 cost {costs:?}");
    check_scattered(thread, array, 99_991, 1000);
    thread.check_tree(tree, 15);
    thread.check_list(list, 30_000);
}

fn a_step_out_of_time_does_little(subject: &Subject) {
    let (thread, [list]) = (&mut *subject.start(MANUAL), Reg::several());
    thread.list(list, 50_000);
    thread.collect();
    begin_marking(thread);
    let timed = |time| move |thread: &mut dyn Thread| _ = thread.step(Budget::time(time));
    assert!(increase(thread, work_done, timed(Duration::ZERO)) <= 2500);
    assert!(increase(thread, work_done, timed(Duration::from_secs(3600))) >= 45_000);
    thread.check_list(list, 50_000);
}

/// A thread that is slow to stop, or the verifier, can use up the time of every step.
fn a_pause_that_begins_too_late_still_marks(subject: &Subject) {
    let (thread, [list]) = (&mut *subject.start(MANUAL), Reg::several());
    thread.list(list, 10_000);
    thread.collect();
    begin_marking(thread);
    for _ in 0..100 {
        thread.step(Budget::time(Duration::ZERO)).expect("a step is allowed");
    }
    let pauses = thread.stats().pause_count(PauseKind::Increment);
    assert!(pauses == 0 || thread.heap().phase() != Phase::Marking, "{pauses} pauses were in vain");
    thread.check_list(list, 10_000);
}

fn sweeping_is_done_in_steps(subject: &Subject) {
    let (thread, [list]) = (&mut *subject.start(MANUAL), Reg::several());
    (0..4 * KIB).for_each(|_| thread.alloc(list, Spec::new(0, 1).with_data(2 * KIB), &[list]));
    thread.collect();
    thread.clear(list);
    let mut sweeping = 0;
    finish_cycle(thread, 100, |thread| {
        sweeping += u32::from(thread.heap().phase() == Phase::Sweeping)
    });
    assert!(sweeping >= 8, "8 MiB were swept in {sweeping} steps");
    let stats = thread.stats();
    assert_eq!((stats.used_bytes().0, stats.pause_count(PauseKind::FinalMark)), (0, 1));
}

/// Between steps, the program moves the unmarked rest of a list behind objects that are marked, and
/// dirties more objects than a step can scan.
fn marking_ends_although_the_program_undoes_it(subject: &Subject) {
    const HOLDERS: usize = 40;
    let (thread, [holders, holder, list, rest]) = (&mut *subject.start(MANUAL), Reg::several());
    thread.alloc(holders, Spec::new(0, HOLDERS), &[]);
    for index in 0..HOLDERS {
        thread.alloc(holder, Spec::new(0, 400), &[]);
        thread.store(holders, index, holder);
    }
    thread.list(list, 20_000);
    thread.collect();
    thread.assign(rest, list);
    let steps = finish_cycle(thread, 200, |thread| {
        for index in 0..HOLDERS {
            if thread.node(rest).child(0).is_some() {
                thread.load(rest, rest, 0);
            }
            thread.load(holder, holders, index);
            thread.store(holder, 0, rest);
            if subject.changes_objects {
                // SAFETY: there is no other thread, and the slots stay where they are.
                unsafe { thread.change(holder, &[None, Some(0)], rest, false) };
            }
            thread.alloc(holder, Spec::new(0, 1), &[rest]);
        }
    });
    assert!(steps < 5000, "the cycle took {steps} steps");
    thread.assert_sound();
    thread.check_list(list, 20_000);
}

fn allocation_pays_for_cycles_in_time(subject: &Subject) {
    const WINDOW: usize = 2000;
    let options = "workers=0,min_heap=16M,max_heap=16M,pause_goal=10s";
    let (thread, [window, node]) = (&mut *subject.start(options), Reg::several());
    thread.alloc(window, Spec::new(0, WINDOW), &[]);
    for index in 0..30 * WINDOW {
        thread.alloc(node, Spec::new(index as Id, 1).with_data(KIB), &[]);
        thread.store(window, index % WINDOW, node);
        if subject.plan.generational && index % (WINDOW / 8) == 0 {
            thread.collect_quickly();
        }
    }
    let stats = thread.stats();
    assert!(
        stats.pause_count(PauseKind::FinalMark) >= 2 && full_collections(&stats) == 0,
        "{stats}"
    );
}

/// A pause takes every buffer back, and each size then needs a new one.
fn steps_are_spread_over_allocation(subject: &Subject) {
    let options = "workers=0,min_heap=12M,max_heap=12M,pause_goal=10s";
    let (thread, [list, node]) = (&mut *subject.start(options), Reg::several());
    thread.list(list, 100_000);
    let pauses = |stats: &Stats| stats.pause_count(PauseKind::Increment);
    let few_kib = |thread: &mut dyn Thread| {
        (0..32).for_each(|index| {
            thread.alloc(node, Spec::new(0, 0).with_data(8 + index % 4 * 48), &[])
        });
    };
    let most = (0..4000).map(|_| increase(thread, pauses, few_kib)).max();
    assert!(most <= Some(4), "{most:?} steps for 32 small objects");
}

/// Each array dies just before the next is asked for, and no two fit, so no pacer can be in time.
fn a_request_that_finds_no_room_needs_no_full_pause(subject: &Subject) {
    for options in ["workers=0", "workers=1"] {
        let options = format!("{options},max_heap=16M");
        let (thread, [list, array]) = (&mut *subject.start(&options), Reg::several());
        thread.list(list, 10_000);
        for _ in 0..5 {
            thread.alloc(array, Spec::new(0, 0).with_data(9 * KIB * KIB), &[]);
            thread.clear(array);
        }
        thread.check_list(list, 10_000);
        let stats = thread.stats();
        assert!(stats.stalls > 0 && full_collections(&stats) == 0, "{stats}");
    }
}

fn a_request_in_mid_cycle_reclaims_everything(subject: &Subject) {
    for (options, steps) in [(MANUAL, 0), (MANUAL, 5), (MANUAL, 40), ("verify", 1)] {
        let (thread, [kept, early, late]) = (&mut *subject.start(options), Reg::several());
        thread.list(kept, 500);
        thread.list(early, 2000);
        (0..=steps).for_each(|_| _ = thread.advance(100));
        thread.list(late, 100);
        let weaks = [thread.weak(early), thread.weak(late)];
        thread.clear_each(&[early, late]);
        thread.collect();
        assert!(weaks.iter().all(|weak| weak.is_cleared()));
        assert_eq!(thread.stats().live_objects, 500);
        thread.check_list(kept, 500);
    }
}

fn a_heap_may_be_dropped_in_mid_cycle(subject: &Subject) {
    for (options, steps) in [(MANUAL, 3), (MANUAL, 60), ("workers=2", 1), ("workers=2", 30)] {
        let (mut thread, [tree, node]) = (subject.start(options), Reg::several());
        thread.tree(tree, 12);
        let watched = |_| {
            thread.alloc(node, Spec::new(0, 0).with_data(Spec::WITH_DROP_LOG), &[]);
            thread.log_drops(node)
        };
        let drop_logs: Vec<_> = (0..5000).map(watched).collect();
        (0..steps).for_each(|_| _ = thread.advance(100));
        let hooks = Arc::downgrade(thread.heap().hooks());
        drop(thread);
        assert!(hooks.upgrade().is_none(), "a thread of the heap has outlived it");
        assert!(drop_logs.iter().all(|drop_log| drop_log.runs().len() == 1));
    }
}
