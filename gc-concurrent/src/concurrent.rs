//! Concurrent marking of one space.

use crate::driver::Driver;
use gleaner_api::{Budget, Cause, Error, Kind, Phase, Progress, VmBinding};
use gleaner_heap::{
    Agent, Audit, Birth, Context, FreeListSpace, Grant, InPlace, Movement, Pause, Plan, PlanInfo,
    Quota, Request, Space, Sweep,
};
use gleaner_tricolor::{Host, SnapshotBarrier, Yuasa};
use std::marker::PhantomData;

/// Marks and sweeps `S` on background threads, between two short pauses. No object moves.
///
/// A thread that allocates faster than they work assists them in slices. With `workers=0`, assists
/// do everything. Only a heap that is full at its limit is collected in one pause.
pub struct Concurrent<S = FreeListSpace, B: SnapshotBarrier = Yuasa> {
    space: S,
    driver: Driver,
    barrier: PhantomData<fn() -> B>,
}

// SAFETY: this is the only space, and `grant` has every object born marked.
unsafe impl<S: Space, B: SnapshotBarrier> Host for Concurrent<S, B> {
    fn with_spaces<R>(&self, use_spaces: impl FnOnce(&[&dyn Sweep]) -> R) -> R {
        use_spaces(&[&self.space])
    }
}

// SAFETY: the cycle's contract holds, with a snapshot barrier on every mutator.
unsafe impl<S: Space, B: SnapshotBarrier> Plan for Concurrent<S, B> {
    const INFO: PlanInfo =
        PlanInfo::new("concurrent", "the shortest pauses; objects never move", Movement::Never);

    type Barrier = B;

    gleaner_heap::allocate_in!(self.space: S);

    fn new<V: VmBinding>(context: &Context<V>) -> Result<Self, Error> {
        let (space, driver) = (S::new(context.memory(), "objects"), Driver::new::<V, B>(context)?);
        Ok(Self { space, driver, barrier: PhantomData })
    }

    fn barrier(&self) -> B {
        self.driver.cycle.barrier()
    }

    /// A heap that is full before its cycle ends grows if it can, rather than stop the program.
    #[inline]
    fn grant(&self, _quota: Quota) -> Grant {
        Grant { quota: Quota::Limit, birth: Birth::Marked }
    }

    unsafe fn collect<V: VmBinding>(&self, pause: &mut Pause<'_, V>, request: Request) -> Kind {
        // SAFETY: the caller's promise.
        unsafe { self.driver.cycle.collect(pause, self, request) }
    }

    fn resized<V: VmBinding>(&self, context: &Context<V>) {
        self.driver.cycle.resized(context, self);
    }

    unsafe fn pace<V: VmBinding>(&self, agent: &mut Agent<'_, V, Self>, bytes: usize) {
        // SAFETY: the caller's promise.
        unsafe { self.driver.pace(self, agent, bytes) };
    }

    unsafe fn step<V: VmBinding>(
        &self,
        agent: &mut Agent<'_, V, Self>,
        cause: Cause,
        budget: &mut Budget,
    ) {
        // SAFETY: the caller's promise.
        unsafe { self.driver.step(self, agent, cause, budget) };
    }

    unsafe fn work_in_background<V: VmBinding>(&self, agent: &mut Agent<'_, V, Self>) -> Progress {
        // SAFETY: the caller's promise.
        unsafe { self.driver.work_in_background(self, agent) }
    }

    fn phase(&self) -> Phase {
        self.driver.cycle.phase()
    }

    unsafe fn audit<'a, V: VmBinding>(&'a self, context: &'a Context<V>) -> impl Audit + 'a {
        // SAFETY: the caller's promise.
        unsafe { self.driver.cycle.audit(context) }
    }
}

impl<S: Space, B: SnapshotBarrier> InPlace for Concurrent<S, B> {}
