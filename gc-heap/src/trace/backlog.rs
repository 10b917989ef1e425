//! The bounds of a tracer's stacks, and how it puts the work beyond them in the [`Overflow`] sets and takes
//! it back.

use super::packet::{Backlog, Grey};
use super::serial::{BATCH, PREFETCH};
use super::{Edge, Overflow, Policy, SerialTracer, Visit};
use gleaner_api::{ObjectRef, VmBinding};
use std::mem::{MaybeUninit, take};

/// The most bytes of stack beside a mutator, where splitting it must not take long.
const SHORT_STACK: usize = 256 << 10;

/// If one block of the overflow sets leads to this many references, the graph is wide and random.
/// Then they go to the sets too, because tracing in address order misses the cache far less.
const WIDE: usize = 32;

/// The units of work that an edge is to shed. It misses the cache, and may take a page fault.
const SHED_COST: usize = 2;

impl<'a, V: VmBinding, P: Policy<'a>> SerialTracer<'a, V, P> {
    #[cold]
    #[inline(never)]
    pub(super) fn push_on_full_stack(&mut self, edge: P::Edge) {
        if self.has_room::<P::Edge>(self.work.edges.len())
            && self.work.edges.try_reserve(64).is_ok()
        {
            return self.work.edges.push(edge);
        }
        self.stats.overflows += 1;
        self.shed();
        self.put_aside(edge);
    }

    /// Empties the stack into the overflow sets, and returns the work that it was. Beside a mutator it does
    /// one batch of that, and leaves the rest to the next.
    pub(super) fn shed(&mut self) -> usize {
        let mut edges = take(&mut self.work.edges);
        let kept = if P::CONCURRENT { edges.len().saturating_sub(BATCH / SHED_COST) } else { 0 };
        let shed = &edges[kept..];
        for (index, &edge) in shed.iter().enumerate() {
            if let Some(ahead) = shed.get(index + PREFETCH).map(|ahead| ahead.object()) {
                if self.policy.may_move(ahead) {
                    ahead.address().prefetch();
                } else {
                    self.env.overflow.unvisited.prefetch(ahead);
                }
            }
            self.put_aside(edge);
        }
        let work = SHED_COST * shed.len();
        edges.truncate(kept);
        (self.work.edges, self.work.is_shedding) = (edges, kept > 0);
        work
    }

    /// A set cannot hold the slot, so a target that may move is visited now.
    #[inline]
    fn put_aside(&mut self, edge: P::Edge) {
        if !self.policy.may_move(edge.object()) {
            self.env.overflow.unvisited.insert(edge.object());
            self.work.backlog = Backlog::Plenty;
        } else if let Visit::First(object, _) = self.claim(edge) {
            self.scan_later(object);
        }
    }

    /// Whether a stack with `len` entries of `T` may double.
    fn has_room<T>(&self, len: usize) -> bool {
        let most = self.env.stack_limit;
        2 * len.max(1) * size_of::<T>() <= if P::CONCURRENT { most.min(SHORT_STACK) } else { most }
    }

    pub(super) fn scan_later(&mut self, object: ObjectRef) {
        // SAFETY: the object was just claimed, so it is initialised.
        if !unsafe { self.env.vm.is_leaf(object) } {
            self.env.overflow.unscanned.insert(object);
            self.work.backlog = Backlog::Plenty;
        }
    }

    /// Traces one block's worth of the overflow sets, and returns the work that it was.
    #[cold]
    pub(super) fn take_backlog(&mut self) -> usize {
        let mut objects = [const { MaybeUninit::<ObjectRef>::uninit() }; Overflow::MOST_IN_BLOCK];
        self.work.backlog = Backlog::None;
        let Some((objects, visited)) = self.env.overflow.take(self.env.memory, &mut objects) else {
            return 0;
        };
        self.work.backlog = Backlog::Plenty;
        objects.iter().take(PREFETCH).for_each(|&object| self.prepare_visit(object));
        for (index, &object) in objects.iter().enumerate() {
            objects.get(index + PREFETCH).inspect(|&&ahead| self.prepare_visit(ahead));
            let visit =
                if visited { Visit::First(object, 0) } else { self.claim(Edge::new(object, None)) };
            if let Visit::First(object, _) = visit {
                // SAFETY: the object has been claimed, and by this tracer or for it.
                unsafe { self.scan(object) };
            }
        }
        if self.work.edges.len() >= WIDE {
            self.shed();
        }
        objects.len().max(1)
    }

    /// Makes room for one more piece of grey work, if that is allowed and possible.
    pub(super) fn reserve_grey(&mut self) -> bool {
        let (len, capacity) = (self.work.grey.len(), self.work.grey.capacity());
        len < capacity || self.has_room::<Grey>(len) && self.work.grey.try_reserve(1).is_ok()
    }
}
