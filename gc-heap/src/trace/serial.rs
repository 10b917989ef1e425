//! The tracing loop, on one thread, with an explicit stack.
//!
//! Scanning an object only filters and pushes its references. A reference is popped into a short
//! queue, and its target is fetched while it waits there; then the target is claimed and scanned in
//! one go, so each object misses the cache once.

use super::packet::{Backlog, Grey};
use super::scanner::{Scanner, Within};
use super::{Edge, Packet, Permit, Policy, TraceEnv, Visit};
use crate::metadata::CACHE_LINE;
use crate::telemetry::TraceStats;
use gleaner_api::{
    Address, AddressRange, Budget, ObjectRef, Progress, Slot, SlotRun, Tracer, VmBinding,
};
use std::mem::{MaybeUninit, take};

/// References in flight. More hides longer misses, but scatters the order of copies.
pub(super) const PREFETCH: usize = 32;

/// Slots of a long run that are scanned as one piece of work.
pub const SLICE: usize = 512;

/// Units of work between looks at the budget and at other workers.
pub(super) const BATCH: usize = 1024;

/// A tracer on one thread. With a budget, it is also the tracer that works in steps.
///
/// If its policy is concurrent, it claims atomically, so several may run at once.
pub struct SerialTracer<'a, V: VmBinding, P: Policy<'a>> {
    pub(super) env: TraceEnv<'a, V>,
    pub(super) policy: P,
    pub(super) work: Packet<P::Edge>,
    pub(super) stats: TraceStats,
    /// Whether other tracers may be claiming objects too.
    pub(super) shared: bool,
    base: Address,
    /// Where to list the objects that are claimed, if anyone wants to know.
    reached: Option<Vec<ObjectRef>>,
}

impl<'a, V: VmBinding, P: Policy<'a>> SerialTracer<'a, V, P> {
    /// A tracer with no work. The contract is that of [`Context::tracer`](crate::Context::tracer).
    pub(crate) unsafe fn new(env: TraceEnv<'a, V>, policy: P) -> Self {
        let (base, (work, stats)) = (env.memory.range().start, Default::default());
        Self { env, policy, work, stats, shared: P::CONCURRENT, base, reached: None }
    }

    /// The binding.
    #[inline(always)]
    pub fn vm(&self) -> &'a V {
        self.env.vm
    }

    /// The policy.
    #[doc(hidden)]
    pub fn policy(&mut self) -> &mut P {
        &mut self.policy
    }

    /// The work that it has yet to do.
    #[doc(hidden)]
    pub fn work(&mut self) -> &mut Packet<P::Edge> {
        &mut self.work
    }

    /// What it has done, and the work that is left. The heap's counters are updated.
    #[doc(hidden)]
    pub fn finish(self) -> (TraceStats, Packet<P::Edge>) {
        self.env.telemetry.record_trace(self.stats);
        (self.stats, self.work)
    }

    /// Queues the reference in `slot`, if it has one.
    ///
    /// # Safety
    /// `slot` belongs to `holder`, which is live and will not move.
    #[inline(always)]
    #[doc(hidden)]
    pub unsafe fn scan_slot(&mut self, holder: ObjectRef, slot: V::Slot) {
        // SAFETY: the caller's promise.
        let Some(target) = (unsafe { slot.referent(self.base) }) else { return };
        self.see(holder, slot, target);
        if self.policy.wants(target) {
            self.policy.note(holder, slot.address(), target);
            self.push(Edge::new(target, Some(slot.address())));
        }
    }

    #[inline(always)]
    fn see(&mut self, holder: ObjectRef, slot: V::Slot, target: ObjectRef) {
        self.policy.see(target, self.shared);
        self.policy.locate(holder, slot.address(), target);
    }

    /// Queues the references in `run`, last first, so that the first is followed first.
    #[inline(always)]
    pub(super) unsafe fn scan_run(&mut self, holder: ObjectRef, run: SlotRun<V::Slot>) {
        const NOWHERE: ObjectRef = ObjectRef::new(Address::new(1)).unwrap();
        self.stats.slots += run.len;
        let (mut len, edges) = (self.work.edges.len(), self.work.edges.as_mut_ptr());
        if run.len > self.work.edges.capacity() - len {
            // SAFETY: the caller gives slots of `holder`.
            return unsafe { self.scan_run_carefully(holder, run) };
        }
        // In most graphs, whether a slot is wanted cannot be predicted, so it decides only whether the
        // entry is kept. In trees it can, and a branch lets the next visit start before the marks are read.
        let is_tree = self.env.vm.needs().copies_depth_first;
        for slot in run.iter().rev() {
            // SAFETY: the caller gives slots of `holder`, and the stack has room for all of them.
            unsafe {
                let referent = slot.referent(self.base).inspect(|&it| self.see(holder, slot, it));
                let target = referent.unwrap_or(NOWHERE);
                let wanted = self.policy.wants_from(holder, target);
                if wanted {
                    self.policy.note(holder, slot.address(), target);
                }
                if is_tree {
                    if !wanted {
                        continue;
                    }
                    self.prepare_visit(target);
                }
                edges.add(len).write(Edge::new(target, Some(slot.address())));
                len += usize::from(wanted);
            }
        }
        // SAFETY: the entries up to `len` are written.
        unsafe { self.work.edges.set_len(len) };
    }

    #[cold]
    unsafe fn scan_run_carefully(&mut self, holder: ObjectRef, run: SlotRun<V::Slot>) {
        // SAFETY: the caller gives slots of `holder`.
        run.iter().rev().for_each(|slot| unsafe { self.scan_slot(holder, slot) });
    }

    /// Queues the references of `object`, which need not be one that this tracer claimed.
    ///
    /// # Safety
    /// `object` is initialised and will not move.
    #[inline(always)]
    pub unsafe fn scan(&mut self, object: ObjectRef) {
        let vm = self.env.vm;
        // SAFETY: the caller's promise.
        unsafe {
            if !vm.is_leaf(object) {
                match self.policy.permit::<V>(object) {
                    Permit::Skip => self.policy.skip(vm, object),
                    _permit => vm.scan(object, &mut Scanner { tracer: self, holder: object }),
                }
            }
        }
    }

    /// As [`scan`](Self::scan), for the slots that lie outside the heap or in `parts`, which are
    /// sorted and disjoint. A run of slots costs only what lies in them.
    ///
    /// # Safety
    /// As for [`scan`](Self::scan).
    #[doc(hidden)]
    pub unsafe fn scan_parts(&mut self, object: ObjectRef, parts: &[AddressRange]) {
        let (vm, heap) = (self.env.vm, self.env.memory);
        let scanner = Scanner { tracer: self, holder: object };
        // SAFETY: the caller's promise.
        unsafe {
            if !vm.is_leaf(object) {
                vm.scan(object, &mut Within { scanner, parts, heap });
            }
        }
    }

    #[inline(always)]
    pub(super) fn push(&mut self, edge: P::Edge) {
        let edges = &mut self.work.edges;
        if edges.len() < edges.capacity() {
            edges.push(edge);
        } else {
            self.push_on_full_stack(edge);
        }
    }

    pub(super) fn claim(&mut self, edge: P::Edge) -> Visit {
        if self.shared { self.claim_as::<true>(edge) } else { self.claim_as::<false>(edge) }
    }

    /// Visits the target of `edge`, and updates the slot if it moved.
    #[inline(always)]
    fn claim_as<const SHARED: bool>(&mut self, edge: P::Edge) -> Visit {
        let old = edge.object();
        // SAFETY: an edge is made only for a wanted object.
        let visit = unsafe { self.policy.visit::<V, SHARED>(self.env.vm, old) };
        if let Some(slot) = edge.slot()
            && visit.object() != old
        {
            // SAFETY: the slot held this reference, and the world is stopped since objects move.
            unsafe { V::Slot::at(slot).update(visit.object(), self.base) };
        }
        if let Visit::First(object, size) = visit {
            let old = if self.policy.interior_range().is_some() { object } else { old };
            self.stats.objects += 1;
            self.stats.bytes += size;
            if object != old {
                self.stats.moved_bytes += size;
            }
            if let Some(reached) = &mut self.reached {
                record(reached, old);
            }
        }
        visit
    }

    /// Claims `object` if it is wanted, and leaves its scan to the caller.
    ///
    /// # Safety
    /// As for [`Tracer::trace`]. If the visit is the first, the caller scans the object.
    pub unsafe fn visit(&mut self, object: ObjectRef) -> Visit {
        if !self.policy.wants(object) {
            return Visit::Again(object);
        }
        self.claim(Edge::new(object, None))
    }

    /// As [`visit`](Self::visit) for the next reference that is queued, if there is one. Its slot is
    /// updated.
    ///
    /// # Safety
    /// As for `visit`.
    #[inline(always)]
    pub unsafe fn visit_next(&mut self) -> Option<Visit> {
        loop {
            if let Some(edge) = self.work.edges.pop() {
                return Some(if P::CONCURRENT {
                    self.claim(edge)
                } else {
                    self.claim_as::<false>(edge)
                });
            }
            if self.work.is_empty() || self.scan_grey() == 0 {
                return None;
            }
        }
    }

    /// Runs `work`, and adds the old address of each object that it claims to `reached`.
    pub fn listing<R>(
        &mut self,
        mut reached: Option<&mut Vec<ObjectRef>>,
        work: impl FnOnce(&mut Self) -> R,
    ) -> R {
        self.reached = reached.as_deref_mut().map(take);
        let result = work(self);
        if let Some((list, ours)) = reached.zip(self.reached.take()) {
            *list = ours;
        }
        result
    }

    /// Does about `limit` units of work, and returns how many.
    pub(super) fn run_batch(&mut self, limit: usize) -> usize {
        if P::CONCURRENT && self.work.is_shedding {
            self.shed()
        } else if P::CONCURRENT || self.shared {
            self.run::<true>(limit)
        } else {
            self.run::<false>(limit)
        }
    }

    /// As [`run`](Self::run), if the policy has a loop of its own.
    #[inline(always)]
    fn run_own_loop<const SHARED: bool>(&mut self, limit: usize) -> Option<usize> {
        let mut spent = 0;
        while spent < limit {
            // SAFETY: an edge is made only for a wanted object.
            spent += unsafe { P::follow_edges::<V, SHARED>(self, limit - spent) }?;
            let slots_before = self.stats.slots;
            match if spent < limit { self.scan_grey() } else { 0 } {
                0 => break,
                work => spent += work + (self.stats.slots - slots_before) / 2,
            }
        }
        Some(spent)
    }

    #[inline(never)]
    fn run<const SHARED: bool>(&mut self, limit: usize) -> usize {
        if self.reached.is_none()
            && let Some(spent) = self.run_own_loop::<SHARED>(limit)
        {
            return spent;
        }
        let mut queue = [MaybeUninit::<P::Edge>::uninit(); PREFETCH];
        let (mut entered, mut left) = (0, 0);
        let slots_before = self.stats.slots;
        let is_depth_first = self.env.vm.needs().copies_depth_first;
        let mut followed = 0;
        loop {
            let spent = followed + (self.stats.slots - slots_before) / 2;
            let popped = if spent < limit { self.work.edges.pop() } else { None };
            let edge = match popped {
                Some(edge) if is_depth_first && self.policy.may_move(edge.object()) => {
                    self.guess_next(edge.object());
                    edge
                }
                Some(edge) => {
                    self.prepare_visit(edge.object());
                    let oldest =
                        std::mem::replace(&mut queue[entered % PREFETCH], MaybeUninit::new(edge));
                    entered += 1;
                    if entered - left <= PREFETCH {
                        continue;
                    }
                    left += 1;
                    // SAFETY: the queue was full, so the entry had been written.
                    unsafe { oldest.assume_init() }
                }
                None if left < entered => {
                    left += 1;
                    // SAFETY: the entries from `left` up to `entered` were written above.
                    unsafe { queue[(left - 1) % PREFETCH].assume_init() }
                }
                None if spent >= limit => return spent,
                None => match self.scan_grey() {
                    0 => return spent,
                    work => {
                        followed += work;
                        continue;
                    }
                },
            };
            followed += 1;
            self.follow::<SHARED>(edge);
        }
    }

    #[inline(always)]
    pub(super) fn prepare_visit(&self, object: ObjectRef) {
        // The head of an object often lies across two cache lines.
        object.address().prefetch();
        (object.address() + 32).prefetch();
        self.policy.prefetch(object);
        self.env.vm.prefetch(object.address());
    }

    /// Without the queue, what follows `object` is either something that it refers to, which was
    /// often allocated just before it, or else the top of the stack.
    #[inline(always)]
    fn guess_next(&self, object: ObjectRef) {
        [2, 5].iter().for_each(|lines| (object.address() - lines * CACHE_LINE).prefetch());
        self.work.edges.last().inspect(|top| self.prepare_visit(top.object()));
    }

    #[inline(always)]
    pub(super) fn follow<const SHARED: bool>(&mut self, edge: P::Edge) {
        if let Visit::First(object, _) = self.claim_as::<SHARED>(edge) {
            // SAFETY: a visit gives an initialised object at its final address.
            unsafe { self.scan(object) };
        }
    }

    /// Scans some grey memory, and returns the work that it was apart from its slots; 0 if none.
    #[inline(never)]
    fn scan_grey(&mut self) -> usize {
        let mut work = 0;
        // Enough references to fill the queue.
        while self.work.edges.len() < PREFETCH
            && work < PREFETCH
            && let Some(grey) = self.work.grey.pop()
        {
            work += 1;
            match grey {
                // SAFETY: grey objects were claimed, so they are initialised and in place.
                Grey::Object(object) => unsafe { self.scan(object) },
                Grey::Slots(holder, range) => {
                    self.scan_slice(holder, range);
                    break;
                }
                Grey::Words(holder, range) => {
                    Scanner { tracer: self, holder }.slice_of_words(range);
                    break;
                }
            }
        }
        if work == 0 && !self.work.parts.is_empty() {
            return usize::from(self.work.open_part());
        }
        if work == 0 && self.work.backlog != Backlog::None { self.take_backlog() } else { work }
    }

    fn scan_slice(&mut self, holder: ObjectRef, range: AddressRange) {
        let slice =
            AddressRange::new(range.start, range.len.min(SLICE * SlotRun::<V::Slot>::STRIDE));
        if slice.len < range.len {
            self.work
                .grey
                .push(Grey::Slots(holder, AddressRange::between(slice.end(), range.end())));
        }
        self.stats.slices += 1;
        Scanner { tracer: self, holder }.each(SlotRun::filling(slice));
    }
}

#[cold]
fn record(reached: &mut Vec<ObjectRef>, object: ObjectRef) {
    reached.push(object);
}

impl<'a, V: VmBinding, P: Policy<'a>> Tracer for SerialTracer<'a, V, P> {
    unsafe fn trace(&mut self, object: ObjectRef) -> ObjectRef {
        // SAFETY: the caller's promise, and the object is queued for its scan.
        let visit = unsafe { self.visit(object) };
        if let Visit::First(object, _) = visit {
            if self.reserve_grey() {
                self.work.grey.push(Grey::Object(object));
            } else {
                self.scan_later(object);
            }
        }
        visit.object()
    }

    fn reached_bytes(&self) -> usize {
        self.stats.bytes
    }

    unsafe fn survivor(&self, object: ObjectRef) -> Option<ObjectRef> {
        // SAFETY: the caller's promise.
        unsafe { self.policy.survivor(object) }
    }

    fn drain(&mut self, budget: &mut Budget, reached: Option<&mut Vec<ObjectRef>>) -> Progress {
        self.listing(reached, |this| {
            while !this.work.is_empty() && !budget.is_spent() {
                budget.spend(this.run_batch(budget.left().min(BATCH)));
            }
        });
        Progress::done_if(self.work.is_empty())
    }
}
