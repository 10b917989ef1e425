//! The collector work that allocation earns: paid at once, or owed until the next safepoint.

use super::Mutator;
use crate::collect::{Agent, Effort, Plan, Purpose, Request, watch_for_idleness};
use crate::metadata::Block;
use crate::sizing::STRESS_STEP;
use crate::telemetry::Moment;
use crate::threads::World;
use gleaner_api::sync::Arc;
use gleaner_api::{Budget, Cause, VmBinding};

/// What a thread skipped while it allocated without a safepoint.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Deferred {
    None,
    /// The work that allocation pays for.
    Assist,
    /// A collection, too.
    Collection,
    /// A full one, since the room that is kept for such allocation is running out.
    FullCollection,
}

impl<V: VmBinding, P: Plan> Mutator<V, P> {
    /// The safepoint of the slow path: stops if asked, and does the work that allocation has earned.
    #[inline]
    pub(super) fn assist(&mut self) {
        self.poll();
        if self.stress.take_due() {
            self.with_a_check(|this| this.step_for(Cause::Stress, &mut Budget::work(STRESS_STEP)));
            self.context().run_drops_if_automatic();
        }
        // What a pause takes back stays paid for. Otherwise a step would earn the next by its refills alone.
        let lent = self.state.lent();
        if let Ok(unpaid) = usize::try_from(lent.wrapping_sub(self.state.paced).cast_signed())
            && unpaid >= Block::SIZE / 2
            && unpaid >= self.context().memory().sizing.instalment()
        {
            self.state.paced = lent;
            self.pay_for(unpaid);
        }
    }

    pub(super) fn pay_for(&mut self, bytes: usize) {
        self.state.report(self.heap.context());
        if watch_for_idleness(self.heap.collector()) {
            self.context().idle.thread.start();
        }
        if P::INFO.incremental {
            // Such a heap has no huge pages otherwise, even if nothing paces it.
            self.context().prefault();
        }
        if self.context().collects_unasked() {
            let bytes = bytes + self.context().memory().sizing.outside.take_table_growth();
            let (plan, thread) = (Arc::as_ptr(&self.state.plan), self.running().unhurried());
            // SAFETY: the heap keeps its plan alive, and the thread is of that heap.
            thread.collector.guarded(|| unsafe { (*plan).pace(&mut Agent::new(thread), bytes) });
        }
        self.heap.collector().notify(Moment::Working);
        self.context().run_drops_if_automatic();
    }

    /// A safepoint for runtimes that allocate only with [`alloc_no_collect`](Self::alloc_no_collect):
    /// it does the collector work that their allocation has made due.
    #[inline]
    pub fn catch_up(&mut self) {
        self.poll();
        if self.deferred != Deferred::None && self.regions == 0 {
            self.do_deferred();
        }
    }

    /// Whether [`catch_up`](Self::catch_up) has anything to do. A runtime that must first save its
    /// roots can skip that when it has not.
    #[inline(always)]
    pub fn is_behind(&self) -> bool {
        self.deferred != Deferred::None || self.is_awaited()
    }

    /// Raises the [watermarks](gleaner_api::Watermark) of this thread's stacks, so that the next pause
    /// has few frames to read. This is a safepoint. It does nothing unless the plan marks in steps.
    ///
    /// A pause reads every frame that was pushed since the last. So where calls can nest deeply without
    /// allocating, call this each time that the stack has grown by about 20,000 roots.
    pub fn settle_frames(&mut self) {
        if !P::INFO.incremental {
            return;
        }
        let (collector, roots) = (self.heap.collector(), &mut self.state.roots);
        let (context, keep) = (&collector.context, &mut |object, _| object);
        collector.guarded(|| {
            // SAFETY: no root is changed.
            let mut scanner =
                unsafe { context.root_scanner(World::Running, Purpose::Settle, keep) };
            scanner.scan_task(&mut roots.roots);
            scanner.scan_scoped(roots);
        });
        let may_collect = P::INFO.generational && context.collects_unasked() && self.regions == 0;
        if may_collect && context.frames.has_many_unsettled() {
            self.running().unhurried().collect(Request::new(Cause::Pacing, Effort::Quick));
            self.context().run_drops_if_automatic();
        }
    }

    /// Leaves the work for `bytes` to the next safepoint. A plan that paces itself refuses nothing
    /// below the limit, and by then it is too late to collect, so nearing the limit is noted here.
    pub(super) fn defer(&mut self, bytes: usize) {
        let is_short = self.vm().needs().defers_collection
            && self.context().memory().size().is_short_of(bytes);
        self.deferred =
            self.deferred.max(if is_short { Deferred::FullCollection } else { Deferred::Assist });
    }

    #[cold]
    fn do_deferred(&mut self) {
        let deferred = std::mem::replace(&mut self.deferred, Deferred::None);
        if let bytes @ 1.. = std::mem::take(&mut self.unpaid_outside) {
            self.pay_for(bytes);
        }
        self.assist();
        if deferred == Deferred::FullCollection {
            let mut thread = self.running();
            let memory = thread.collector.context.memory();
            if thread.stall(&mut || !memory.size().is_short_of(0)) {
                return;
            }
        }
        if deferred >= Deferred::Collection && self.context().collects_unasked() {
            let effort =
                if deferred == Deferred::Collection { Effort::Quick } else { Effort::Full };
            self.running().collect(Request::new(Cause::Allocation, effort));
            self.context().run_drops_if_automatic();
        }
    }
}
