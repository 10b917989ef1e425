//! Tracing: one loop for every plan, specialised by a [`Policy`].

mod backlog;
mod cell_loops;
mod compact;
mod env;
mod evacuate;
mod interior;
mod kind;
mod mark;
mod observer;
mod overflow;
mod packet;
mod parallel;
mod scanner;
mod serial;

pub(crate) use compact::Compaction;
#[cfg(loom)]
pub use compact::SlideOrder;
pub(crate) use env::TraceEnv;
pub(crate) use evacuate::copy_object;
pub use evacuate::{Destination, Evacuate, IntoSpace, forward};
pub(crate) use interior::MarkInterior;
pub use kind::{Parallel, Serial, TracerKind};
pub use mark::Mark;
pub use observer::SlotObserver;
pub(crate) use overflow::Overflow;
pub use packet::Packet;
pub use parallel::ParallelTracer;
pub use serial::{SLICE, SerialTracer};

use crate::metadata::Claim;
use gleaner_api::{Address, AddressRange, ObjectRef, VmBinding};

/// A reference that waits to be followed.
///
/// # Safety
/// `object` gives what `new` was given, and so does `slot` unless it always gives `None`.
pub unsafe trait Edge: Copy + Send + 'static {
    /// The reference to `object` that was found in the slot at `slot`.
    fn new(object: ObjectRef, slot: Option<Address>) -> Self;

    /// Its target.
    fn object(self) -> ObjectRef;

    /// The slot to update if the target moves.
    fn slot(self) -> Option<Address>;
}

// SAFETY: it keeps the object, and never a slot. If nothing moves, the target is all that matters.
unsafe impl Edge for ObjectRef {
    #[inline(always)]
    fn new(object: ObjectRef, _slot: Option<Address>) -> Self {
        object
    }

    #[inline(always)]
    fn object(self) -> ObjectRef {
        self
    }

    #[inline(always)]
    fn slot(self) -> Option<Address> {
        None
    }
}

/// An [`Edge`] whose target may move.
#[derive(Clone, Copy, Debug)]
pub struct SlotEdge {
    object: ObjectRef,
    /// Null for an ambiguous word, which is never updated.
    slot: Address,
}

// SAFETY: it keeps both, and no slot is at address zero.
unsafe impl Edge for SlotEdge {
    #[inline(always)]
    fn new(object: ObjectRef, slot: Option<Address>) -> Self {
        Self { object, slot: slot.unwrap_or_default() }
    }

    #[inline(always)]
    fn object(self) -> ObjectRef {
        self.object
    }

    #[inline(always)]
    fn slot(self) -> Option<Address> {
        (self.slot.get() != 0).then_some(self.slot)
    }
}

/// What came of visiting an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Visit {
    /// This visit claimed it, so this tracer must scan it. It now has this address and footprint.
    First(ObjectRef, usize),
    /// It needs no scan, and now has this address.
    Again(ObjectRef),
}

impl Visit {
    /// The object's address from now on.
    #[inline(always)]
    pub fn object(self) -> ObjectRef {
        let (Self::First(object, _) | Self::Again(object)) = self;
        object
    }
}

/// Whether a tracer may scan an object that it has claimed.
pub enum Permit<'a> {
    /// Yes.
    Scan,
    /// Yes, while it holds this claim, which keeps the mutator from changing the object.
    Guarded(Claim<'a, true>),
    /// No, because a mutator has scanned it.
    Skip,
}

/// What reaching an object means: marking it, copying it, or whatever else a plan needs.
///
/// Each worker has a value of its own, made by [`fork`](Self::fork).
///
/// # Safety
/// `wants` accepts only objects in the heap, and so does `wants_from` for a holder in it. `visit`
/// returns the address of a whole, initialised object, and reports each object as `First` at most
/// once over all forks. A policy that moves objects has [`SlotEdge`] for its edges, and runs only
/// while the world is stopped.
pub unsafe trait Policy<'a>: Send + Sized {
    /// What the tracer queues.
    type Edge: Edge;

    /// Whether mutators may run between finding a reference and following it.
    const CONCURRENT: bool = false;

    /// The part of the heap in which `wants` and `visit` take any aligned address for the object
    /// around it, if they do. Ambiguous words are then queued as they are, and pin nothing.
    #[doc(hidden)]
    #[inline(always)]
    fn interior_range(&self) -> Option<AddressRange> {
        None
    }

    /// A quick test, without touching `object`, of whether it may still need a visit.
    fn wants(&self, object: ObjectRef) -> bool;

    /// As [`wants`](Self::wants), for a reference in `holder`. It may also accept an object that
    /// needs no visit, if a visit is the cheaper way to find that out.
    #[inline(always)]
    #[doc(hidden)]
    fn wants_from(&self, holder: ObjectRef, target: ObjectRef) -> bool {
        let _ = holder;
        self.wants(target)
    }

    /// Fetches into the cache the side tables that a visit to `object` will need.
    #[inline(always)]
    #[doc(hidden)]
    fn prefetch(&self, object: ObjectRef) {
        let _ = object;
    }

    /// Told of the reference in each scanned slot, wanted or not. If `shared`, other forks may be
    /// running.
    #[inline(always)]
    fn see(&mut self, target: ObjectRef, shared: bool) {
        let _ = (target, shared);
    }

    /// Told where each of those references lies.
    #[inline(always)]
    #[doc(hidden)]
    fn locate(&mut self, holder: ObjectRef, slot: Address, target: ObjectRef) {
        let _ = (holder, slot, target);
    }

    /// Told of each wanted reference, before it is followed.
    #[inline(always)]
    fn note(&mut self, holder: ObjectRef, slot: Address, target: ObjectRef) {
        let _ = (holder, slot, target);
    }

    /// Whether a visit to `object`, which is wanted, may move it.
    #[inline(always)]
    #[doc(hidden)]
    fn may_move(&self, object: ObjectRef) -> bool {
        Self::Edge::new(object, Some(object.address())).slot().is_some()
    }

    /// Claims `object`. With `SHARED`, other forks may be doing the same.
    ///
    /// # Safety
    /// `object` is an initialised object that the policy once wanted.
    unsafe fn visit<V: VmBinding, const SHARED: bool>(
        &mut self,
        vm: &V,
        object: ObjectRef,
    ) -> Visit;

    /// Follows the references on the stack of `tracer` with a loop of the policy's own, if it has one, and
    /// returns the work that it was. It leaves some only after `limit` units of work, or more.
    ///
    /// # Safety
    /// As for [`visit`](Self::visit), for each of them.
    #[inline(always)]
    #[doc(hidden)]
    unsafe fn follow_edges<V: VmBinding, const SHARED: bool>(
        tracer: &mut SerialTracer<'a, V, Self>,
        limit: usize,
    ) -> Option<usize> {
        let _ = (tracer, limit);
        None
    }

    /// Asks to scan `object`.
    #[inline(always)]
    #[doc(hidden)]
    fn permit<V: VmBinding>(&self, object: ObjectRef) -> Permit<'a> {
        let _ = object;
        Permit::Scan
    }

    /// Told of an object whose scan it did not [`permit`](Self::permit).
    ///
    /// # Safety
    /// `object` is initialised.
    #[inline(always)]
    #[doc(hidden)]
    unsafe fn skip<V: VmBinding>(&mut self, vm: &V, object: ObjectRef) {
        let _ = (vm, object);
    }

    /// Where `object` is now, if it has been reached or this collection leaves it alone.
    ///
    /// # Safety
    /// `object` was not reclaimed before this collection, or lies outside the heap.
    #[inline]
    unsafe fn survivor(&self, object: ObjectRef) -> Option<ObjectRef> {
        (!self.wants(object)).then_some(object)
    }

    /// The same policy, for another worker.
    fn fork(&self) -> Self;
}
