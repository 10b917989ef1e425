//! The tracing loop, on one thread, with an explicit stack.
//!
//! Scanning an object only filters and pushes its references. A reference is popped into a short
//! queue, and its target is fetched while it waits there; then the target is claimed and scanned in
//! one go, so each object misses the cache once.

use super::{Edge, Permit, Policy, Tally, Visit};
use crate::context::Context;
use gleaner_api::{
    Address, AddressRange, Budget, Conservatism, ObjectRef, Progress, Slot, SlotRun, SlotVisitor,
    Tracer, VmBinding,
};
use std::mem::{MaybeUninit, take};

/// References in flight. More hides longer misses, but scatters the order of copies.
const PREFETCH: usize = 16;

/// Slots of a long run that are scanned as one piece of work.
pub const SLICE: usize = 512;

/// Units of work between looks at the budget and at other workers.
pub(super) const BATCH: usize = 1024;

/// Claimed memory that waits to be scanned.
#[derive(Clone, Copy)]
enum Grey {
    Object(ObjectRef),
    Slots(ObjectRef, AddressRange),
}

/// Tracing work that no tracer is doing at present.
pub struct Packet<E> {
    edges: Vec<E>,
    grey: Vec<Grey>,
    /// Whether the overflow set may have entries that this packet answers for. Whoever adds one
    /// keeps taking them until it finds none, so none is left behind.
    overflowed: bool,
}

impl<E> Default for Packet<E> {
    fn default() -> Self {
        Vec::new().into()
    }
}

/// The work of following these references.
impl<E> From<Vec<E>> for Packet<E> {
    fn from(edges: Vec<E>) -> Self {
        Self { edges, grey: Vec::new(), overflowed: false }
    }
}

impl<E> Packet<E> {
    /// Whether there is no work in it.
    pub fn is_empty(&self) -> bool {
        self.edges.is_empty() && self.grey.is_empty() && !self.overflowed
    }

    /// Whether [`split`](Self::split) would give any work.
    pub fn is_divisible(&self) -> bool {
        let long = |grey: &Grey| matches!(grey, Grey::Slots(_, range) if range.len > 16 * SLICE);
        self.edges.len() + self.grey.len() > 1 || self.grey.iter().any(long)
    }

    /// Takes about half of the work away: the older half, which tends to lead furthest.
    pub fn split(&mut self) -> Option<Self> {
        if !self.is_divisible() {
            return None;
        }
        let mut other = Self::from(self.edges.drain(..self.edges.len() / 2).collect::<Vec<E>>());
        match &mut self.grey[..] {
            [Grey::Slots(holder, range)] if range.len > 16 * SLICE => {
                let middle = range.start + (range.len / 2).next_multiple_of(SLICE);
                other.grey.push(Grey::Slots(*holder, AddressRange::between(middle, range.end())));
                range.len = middle - range.start;
            }
            _ => other.grey.extend(self.grey.drain(..self.grey.len().div_ceil(2))),
        }
        Some(other)
    }

    /// Adds the work of `other`.
    pub fn merge(&mut self, mut other: Self) {
        if other.edges.capacity() > self.edges.capacity() && self.edges.is_empty() {
            std::mem::swap(&mut self.edges, &mut other.edges);
        }
        self.edges.append(&mut other.edges);
        self.grey.append(&mut other.grey);
        self.overflowed |= other.overflowed;
    }
}

impl Packet<ObjectRef> {
    /// The objects that this work of a concurrent marking will meet or scan, for a plan's audit.
    pub fn objects<V: VmBinding>(&self, context: &Context<V>) -> impl Iterator<Item = ObjectRef> {
        let holders =
            self.grey.iter().map(|&(Grey::Object(holder) | Grey::Slots(holder, _))| holder);
        let overflowed =
            self.overflowed.then(|| context.overflow[1].list(context.memory().extent()));
        self.edges.iter().copied().chain(holders).chain(overflowed.into_iter().flatten())
    }
}

/// A tracer on one thread. With a budget, it is also the tracer that works in steps.
///
/// If its policy is concurrent, it claims atomically, so several may run at once.
pub struct SerialTracer<'a, V: VmBinding, P: Policy<'a>> {
    pub(super) context: &'a Context<V>,
    pub(super) policy: P,
    pub(super) work: Packet<P::Edge>,
    pub(super) tally: Tally,
    /// Whether other tracers may be claiming objects too.
    pub(super) shared: bool,
    base: Address,
    /// Where to list the objects that are claimed, if anyone wants to know.
    reached: Option<Vec<ObjectRef>>,
}

impl<'a, V: VmBinding, P: Policy<'a>> SerialTracer<'a, V, P> {
    /// A tracer with no work.
    ///
    /// # Safety
    /// While it exists, the world is stopped or the policy is concurrent and the plan's barrier
    /// protects the marking. All work given to it consists of initialised objects of this heap.
    pub unsafe fn new(context: &'a Context<V>, policy: P) -> Self {
        let base = context.memory().range().start;
        let (work, tally) = Default::default();
        Self { context, policy, work, tally, shared: P::CONCURRENT, base, reached: None }
    }

    /// The policy.
    pub fn policy(&mut self) -> &mut P {
        &mut self.policy
    }

    /// The work that it has yet to do.
    pub fn work(&mut self) -> &mut Packet<P::Edge> {
        &mut self.work
    }

    /// What it has done, and the work that is left. The heap's counters are updated.
    pub fn finish(self) -> (Tally, Packet<P::Edge>) {
        self.context.record_trace(self.tally);
        (self.tally, self.work)
    }

    /// Queues the reference in `slot`, if it has one.
    ///
    /// # Safety
    /// `slot` belongs to `holder`, which is live and will not move.
    #[inline(always)]
    pub unsafe fn scan_slot(&mut self, holder: ObjectRef, slot: V::Slot) {
        // SAFETY: the caller's promise.
        let Some(target) = (unsafe { slot.referent(self.base) }) else { return };
        self.policy.see(target, self.shared);
        if self.policy.wants(target) {
            self.policy.note(holder, slot.address(), target);
            self.push(Edge::new(target, Some(slot.address())));
        }
    }

    /// Queues the references of `object`, which need not be one that this tracer claimed.
    ///
    /// # Safety
    /// `object` is initialised and will not move.
    #[inline(always)]
    pub unsafe fn scan(&mut self, object: ObjectRef) {
        let vm = self.context.vm();
        // SAFETY: the caller's promise.
        unsafe {
            if !vm.is_leaf(object) {
                let permit = self.policy.permit::<V>(object);
                if !matches!(permit, Permit::Skip) {
                    vm.scan(object, &mut Scanner { tracer: self, holder: object });
                }
            }
        }
    }

    /// As [`scan`](Self::scan), for the slots that lie outside the heap or in `parts`, which are
    /// sorted and disjoint. A run of slots costs only what lies in them.
    ///
    /// # Safety
    /// As for [`scan`](Self::scan).
    pub unsafe fn scan_parts(&mut self, object: ObjectRef, parts: &[AddressRange]) {
        let (vm, heap) = (self.context.vm(), self.context.memory().range());
        let scanner = Scanner { tracer: self, holder: object };
        // SAFETY: the caller's promise.
        unsafe {
            if !vm.is_leaf(object) {
                vm.scan(object, &mut Within { scanner, parts, heap });
            }
        }
    }

    #[inline(always)]
    fn push(&mut self, edge: P::Edge) {
        let edges = &mut self.work.edges;
        if edges.len() < edges.capacity() {
            edges.push(edge);
        } else {
            self.push_on_full_stack(edge);
        }
    }

    #[cold]
    #[inline(never)]
    fn push_on_full_stack(&mut self, edge: P::Edge) {
        if self.has_room::<P::Edge>(self.work.edges.len())
            && self.work.edges.try_reserve(64).is_ok()
        {
            return self.work.edges.push(edge);
        }
        // Follow the older half of the stack now, and leave the scanning of its targets for later.
        self.tally.overflows += 1;
        let mut edges = take(&mut self.work.edges);
        let shed = edges.len().div_ceil(2);
        for index in 0..shed {
            edges.get(index + PREFETCH).inspect(|ahead| ahead.object().address().prefetch());
            self.follow_later(edges[index]);
        }
        edges.drain(..shed);
        self.work.edges = edges;
        self.follow_later(edge);
    }

    /// Whether a stack with `len` entries of `T` may double.
    fn has_room<T>(&self, len: usize) -> bool {
        2 * len.max(1) * size_of::<T>() <= self.context.options().mark_stack.0
    }

    fn follow_later(&mut self, edge: P::Edge) {
        if let Visit::First(object, _) = self.claim(edge) {
            self.overflow(object);
        }
    }

    fn overflow(&mut self, object: ObjectRef) {
        // SAFETY: the object was just claimed, so it is initialised.
        if !unsafe { self.context.vm().is_leaf(object) } {
            self.context.overflow[usize::from(P::CONCURRENT)].insert(object);
            self.work.overflowed = true;
        }
    }

    fn claim(&mut self, edge: P::Edge) -> Visit {
        if self.shared { self.claim_as::<true>(edge) } else { self.claim_as::<false>(edge) }
    }

    /// Visits the target of `edge`, and updates the slot if it moved.
    #[inline(always)]
    fn claim_as<const SHARED: bool>(&mut self, edge: P::Edge) -> Visit {
        let old = edge.object();
        // SAFETY: an edge is made only for a wanted object.
        let visit = unsafe { self.policy.visit::<V, SHARED>(self.context.vm(), old) };
        if let Some(slot) = edge.slot()
            && visit.object() != old
        {
            // SAFETY: the slot held this reference, and the world is stopped since objects move.
            unsafe { V::Slot::at(slot).update(visit.object(), self.base) };
        }
        if let Visit::First(object, size) = visit {
            self.tally.objects += 1;
            self.tally.bytes += size;
            if object != old {
                self.tally.moved_bytes += size;
            }
            if let Some(reached) = &mut self.reached {
                record(reached, old);
            }
        }
        visit
    }

    /// Does about `limit` units of work, and returns how many.
    pub(super) fn run_batch(&mut self, limit: usize) -> usize {
        if P::CONCURRENT || self.shared {
            self.run::<true>(limit)
        } else {
            self.run::<false>(limit)
        }
    }

    #[inline(never)]
    fn run<const SHARED: bool>(&mut self, limit: usize) -> usize {
        let mut queue = [MaybeUninit::<P::Edge>::uninit(); PREFETCH];
        let (mut entered, mut left) = (0, 0);
        let slots_before = self.tally.slots;
        let mut others = 0;
        loop {
            let spent = entered + others + (self.tally.slots - slots_before) / 2;
            while spent < limit
                && entered - left < PREFETCH
                && let Some(edge) = self.work.edges.pop()
            {
                edge.object().address().prefetch();
                queue[entered % PREFETCH].write(edge);
                entered += 1;
            }
            if left < entered {
                // SAFETY: the entries from `left` up to `entered` were written above.
                let edge = unsafe { queue[left % PREFETCH].assume_init() };
                left += 1;
                if let Visit::First(object, _) = self.claim_as::<SHARED>(edge) {
                    // SAFETY: a visit gives an initialised object at its final address.
                    unsafe { self.scan(object) };
                }
            } else if spent < limit && self.scan_grey() {
                others += 1;
            } else {
                return spent;
            }
        }
    }

    /// Scans some grey memory, and says whether there was any.
    #[inline(never)]
    fn scan_grey(&mut self) -> bool {
        while self.work.edges.len() < PREFETCH
            && let Some(grey) = self.work.grey.pop()
        {
            match grey {
                // SAFETY: grey objects were claimed, so they are initialised and in place.
                Grey::Object(object) => unsafe { self.scan(object) },
                Grey::Slots(holder, range) => {
                    self.scan_slice(holder, range);
                    return true;
                }
            }
            if self.work.edges.is_empty() || self.work.grey.is_empty() {
                return true;
            }
        }
        if !self.work.edges.is_empty() {
            return true;
        }
        let context = self.context;
        // SAFETY: the table holds claimed objects too.
        let scan = |tracer: &mut Self, object: ObjectRef| unsafe { tracer.scan(object) };
        let found = take(&mut self.work.overflowed)
            && context.overflow[usize::from(P::CONCURRENT)]
                .take_block(context.memory().extent(), |object| scan(self, object));
        self.work.overflowed |= found;
        found
    }

    fn scan_slice(&mut self, holder: ObjectRef, range: AddressRange) {
        let slice =
            AddressRange::new(range.start, range.len.min(SLICE * SlotRun::<V::Slot>::STRIDE));
        if slice.len < range.len {
            self.work
                .grey
                .push(Grey::Slots(holder, AddressRange::between(slice.end(), range.end())));
        }
        self.tally.slices += 1;
        Scanner { tracer: self, holder }.each(SlotRun::filling(slice));
    }

    /// Makes room for one more piece of grey work, if that is allowed and possible.
    fn reserve_grey(&mut self) -> bool {
        let (len, capacity) = (self.work.grey.len(), self.work.grey.capacity());
        len < capacity || self.has_room::<Grey>(len) && self.work.grey.try_reserve(1).is_ok()
    }
}

#[cold]
fn record(reached: &mut Vec<ObjectRef>, object: ObjectRef) {
    reached.push(object);
}

impl<'a, V: VmBinding, P: Policy<'a>> Tracer for SerialTracer<'a, V, P> {
    unsafe fn trace(&mut self, object: ObjectRef) -> ObjectRef {
        if !self.policy.wants(object) {
            return object;
        }
        let visit = self.claim(Edge::new(object, None));
        if let Visit::First(object, _) = visit {
            if self.reserve_grey() {
                self.work.grey.push(Grey::Object(object));
            } else {
                self.overflow(object);
            }
        }
        visit.object()
    }

    unsafe fn survivor(&self, object: ObjectRef) -> Option<ObjectRef> {
        // SAFETY: the caller's promise.
        unsafe { self.policy.survivor(object) }
    }

    fn drain(&mut self, budget: &mut Budget, mut reached: Option<&mut Vec<ObjectRef>>) -> Progress {
        self.reached = reached.as_deref_mut().map(take);
        while !self.work.is_empty() && !budget.is_spent() {
            budget.spend(self.run_batch(budget.left().min(BATCH)));
        }
        if let Some((list, ours)) = reached.zip(self.reached.take()) {
            *list = ours;
        }
        Progress::done_if(self.work.is_empty())
    }
}

/// Queues the references of one object.
struct Scanner<'t, 'a, V: VmBinding, P: Policy<'a>> {
    tracer: &'t mut SerialTracer<'a, V, P>,
    holder: ObjectRef,
}

impl<'a, V: VmBinding, P: Policy<'a>> Scanner<'_, 'a, V, P> {
    /// Last first, so that the first slot's target is popped first.
    #[inline(always)]
    fn each(&mut self, run: SlotRun<V::Slot>) {
        self.tracer.tally.slots += run.len;
        // SAFETY: the binding reported these slots for `holder`.
        run.iter().rev().for_each(|slot| unsafe { self.tracer.scan_slot(self.holder, slot) });
    }

    #[inline(never)]
    fn long_run(&mut self, run: SlotRun<V::Slot>) {
        // Beside a mutator, memory outside the heap is safe to read only during this scan.
        let lasts =
            !P::CONCURRENT || self.tracer.context.memory().range().contains(run.range().start);
        if lasts && self.tracer.reserve_grey() {
            self.tracer.work.grey.push(Grey::Slots(self.holder, run.range()));
        } else {
            self.each(run);
        }
    }
}

impl<'a, V: VmBinding, P: Policy<'a>> SlotVisitor<V::Slot> for Scanner<'_, 'a, V, P> {
    #[inline(always)]
    fn slot(&mut self, slot: V::Slot) {
        self.each(SlotRun::new(slot, 1));
    }

    #[inline(always)]
    fn slots(&mut self, run: SlotRun<V::Slot>) {
        if run.len <= SLICE { self.each(run) } else { self.long_run(run) }
    }

    #[inline]
    fn ambiguous(&mut self, range: AddressRange) {
        let declared = V::CONSERVATISM == Conservatism::RootsAndBodies;
        assert!(declared, "an ambiguous body needs `Conservatism::RootsAndBodies`");
        let (vm, memory) = (self.tracer.context.vm(), self.tracer.context.memory());
        self.tracer.tally.slots += range.len / gleaner_api::WORD;
        let wanted = |tracer: &SerialTracer<'a, V, P>, object: ObjectRef| {
            if !P::CONCURRENT {
                memory.pin(object.address());
            }
            tracer.policy.wants(object)
        };
        // SAFETY: the binding reported the range, and wanted objects are initialised.
        unsafe {
            memory.scan_ambiguous(vm, range, self.tracer, wanted, |tracer, object| {
                tracer.push(Edge::new(object, None));
            });
        }
    }
}

/// Passes on only the slots that lie in some parts of an object, or outside the heap.
struct Within<'p, S> {
    scanner: S,
    parts: &'p [AddressRange],
    heap: AddressRange,
}

impl<S> Within<'_, S> {
    #[inline(always)]
    fn pieces(&mut self, range: AddressRange, mut pass: impl FnMut(&mut S, AddressRange)) {
        if !self.heap.contains(range.start) {
            return pass(&mut self.scanner, range);
        }
        let first = self.parts.partition_point(|part| part.end() <= range.start);
        for part in self.parts[first..].iter().take_while(|part| part.start < range.end()) {
            pass(&mut self.scanner, part.intersect(range));
        }
    }
}

impl<T: Slot, S: SlotVisitor<T>> SlotVisitor<T> for Within<'_, S> {
    #[inline]
    fn slot(&mut self, slot: T) {
        self.slots(SlotRun::new(slot, 1));
    }

    #[inline]
    fn slots(&mut self, run: SlotRun<T>) {
        self.pieces(run.range(), |scanner, piece| scanner.slots(SlotRun::filling(piece)));
    }

    fn ambiguous(&mut self, range: AddressRange) {
        self.pieces(range, |scanner, piece| scanner.ambiguous(piece));
    }
}
