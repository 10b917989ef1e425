//! Generations without copying.

use crate::barrier::{ByMarks, FieldLog, OldToYoung, RememberedSet};
use crate::young::{Accounts, RememberedRoots};
use gleaner_api::sync::Mutex;
use gleaner_api::{Cause, Error, PauseKind, Stats, VmBinding};
use gleaner_heap::{
    Audit, Census, Context, Effort, InPlace, Mark, Movement, Parallel, Pause, Plan, PlanInfo,
    RegionSpace, Request, Scope, Space, Sweep, TracerKind,
};
use gleaner_marksweep::Defragmenter;
use std::marker::PhantomData;

/// A mark-region heap whose marks stay set between collections, so that a minor collection marks
/// only what is new. Objects move only when a full collection defragments, and can be pinned.
pub struct Sticky<R = FieldLog, T = Parallel> {
    space: RegionSpace,
    defragmenter: Defragmenter,
    remembered: RememberedRoots<R, ByMarks>,
    state: Mutex<(Accounts, Schedule)>,
    tracer: PhantomData<T>,
}

/// Chooses between minor and full collections.
#[derive(Debug, Default)]
struct Schedule {
    /// The free bytes that the last full collection left.
    free_after_full: usize,
    /// Collections that must be full before the next minor one.
    fulls_due: u32,
    /// Minor collections in a row that were not worth their cost.
    futile: u32,
}

impl Schedule {
    fn wants_full(&self, request: Request) -> bool {
        let is_for_room = !matches!(request.cause, Cause::Explicit | Cause::Stress);
        request.effort > Effort::Quick || is_for_room && self.fulls_due > 0
    }

    fn after_minor(&mut self, young: usize, survived: usize, free: usize) {
        self.futile = if survived > young / 2 { self.futile + 1 } else { 0 };
        if self.futile > 0 || free < self.free_after_full / 2 {
            self.fulls_due = 1 << (2 * self.futile.saturating_sub(1)).min(6);
        }
    }

    fn after_full(&mut self, free: usize) {
        self.free_after_full = free;
        self.fulls_due = self.fulls_due.saturating_sub(1);
    }
}

impl<R: RememberedSet, T: TracerKind> Sticky<R, T> {
    fn free<V: VmBinding>(&self, context: &Context<V>) -> usize {
        context.memory().size().until_due() + self.space.reusable()
    }

    unsafe fn collect_young<V: VmBinding>(&self, pause: &mut Pause<'_, V, T>) {
        let context = pause.context();
        // SAFETY: the caller's promise, and this plan has no cycles.
        let (stats, remembered) =
            unsafe { self.remembered.mark_young(pause, Mark::new(context.memory().live_marks())) };
        // SAFETY: every young object that is reachable has been marked.
        unsafe { pause.begin_sweep(Scope::Young, &[&self.space]) };
        let young = self.state.lock().0.young(context);
        context.record_freed(young - stats.into());
        let (accounts, schedule) = &mut *self.state.lock();
        accounts.record(context, young, stats.into(), Census::default());
        accounts.figures.remembered = remembered;
        accounts.figures.nursery_size.0 = young.bytes;
        accounts.figures.ages = vec![gleaner_api::Bytes(stats.bytes)];
        schedule.after_minor(young.bytes, stats.bytes, self.free(context));
    }
}

// SAFETY: a minor collection has every reference to a young object for a root, and a full one is
// that of `immix`.
unsafe impl<R: RememberedSet, T: TracerKind> Plan for Sticky<R, T> {
    const INFO: PlanInfo = PlanInfo::new(
        "sticky",
        "generations for runtimes that pin or scan conservatively",
        Movement::UnlessPinned,
    )
    .with_generations()
    .with_tracer::<T>();

    type Barrier = OldToYoung<R>;

    gleaner_heap::allocate_in!(self.space: RegionSpace);

    fn new<V: VmBinding>(context: &Context<V>) -> Result<Self, Error> {
        let memory = context.memory();
        let schedule = Schedule { free_after_full: memory.size().capacity, ..Schedule::default() };
        Ok(Self {
            space: RegionSpace::new(memory, "lines"),
            defragmenter: Defragmenter::new(memory)?,
            remembered: RememberedRoots::new(memory, ByMarks, None)?,
            state: Mutex::new((Accounts::default(), schedule)),
            tracer: PhantomData,
        })
    }

    fn barrier(&self) -> OldToYoung<R> {
        self.remembered.barrier()
    }

    unsafe fn collect<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V>,
        request: Request,
    ) -> PauseKind {
        let (memory, pause) = (pause.context().memory(), &mut pause.using::<T>());
        if !self.state.lock().1.wants_full(request) {
            // SAFETY: the caller's promise.
            unsafe { self.collect_young(pause) };
            return PauseKind::Minor;
        }
        self.remembered.forget(memory);
        // SAFETY: this is the plan's only space, and it has no cycles.
        let kind = unsafe { self.defragmenter.collect(pause, &self.space, None, request) };
        self.remembered.follow(memory);
        kind
    }

    fn resized<V: VmBinding>(&self, context: &Context<V>) {
        let (accounts, schedule) = &mut *self.state.lock();
        self.defragmenter.resized(context);
        accounts.reset(context);
        schedule.after_full(self.free(context));
    }

    fn report(&self, stats: &mut Stats) {
        stats.generations = Some(self.state.lock().0.figures.clone());
    }

    unsafe fn audit<'a, V: VmBinding>(&'a self, context: &'a Context<V>) -> impl Audit + 'a {
        // SAFETY: the caller's promise.
        unsafe { self.remembered.audit(context) }
    }
}

impl<R: RememberedSet, T: TracerKind> InPlace for Sticky<R, T> {}
