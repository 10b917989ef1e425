//! What a binding adds so that the kit can build graphs with it.

use gleaner_api::{Address, ObjectRef, SlotRun, VmBinding};
use gleaner_heap::{DropFn, Value};
use std::alloc::Layout;

/// The one kind of object that the kit asks for: some adjacent slots and some plain bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shape {
    /// How many slots it has: none, a few, or millions.
    pub slots: usize,
    /// How many bytes the kit keeps in it: from 8 to 1 GiB, and not always a multiple of 8.
    pub data: usize,
    /// Whether the slots lie outside the heap. Only a binding with
    /// [`OUTSIDE_SLOTS`](Testable::OUTSIDE_SLOTS) is asked for that.
    pub outside: bool,
}

/// How to manage the slots that an object keeps outside the heap.
#[derive(Clone, Copy, Debug)]
pub struct OutsideSlots {
    /// Replaces the object's slots by this many empty ones. The kit calls it inside `change`.
    pub replace: unsafe fn(ObjectRef, usize),
    /// Frees them. The kit registers it as the object's drop function.
    pub release: DropFn,
}

/// A binding that the oracle and the conformance suite can drive.
///
/// Map a [`Shape`] to one of the runtime's own types, such as a vector with a byte payload. The
/// [crate's documentation](crate) has an example.
///
/// # Safety
/// 1. A formatted object satisfies the duties of [`VmBinding`], with the size that `layout` gave.
/// 2. `slots` and `data` give disjoint memory of the sizes in the object's shape, which the runtime
///    itself leaves alone. The data lies in the object and is aligned to 8 bytes.
/// 3. `root` gives what `set_root` stored, as `scan_roots` has updated it. Neither reads the object.
/// 4. `encode` gives a value that decodes to its `target`.
pub unsafe trait Testable: VmBinding {
    /// Whether `collect` can be expected to reclaim every unreachable object. Where it cannot, the
    /// kit still checks that nothing reachable is lost.
    const EXACT: bool = !Self::CONSERVATISM.is_conservative();

    /// Set this if objects can keep their slots outside the heap.
    const OUTSIDE_SLOTS: Option<OutsideSlots> = None;

    /// The binding of a new heap. It has no objects of its own in the heap.
    fn create() -> Self;

    /// The roots of a thread or task, with `count` empty places.
    fn new_roots(count: usize) -> Self::Roots;

    /// What place number `index` holds.
    fn root(roots: &Self::Roots, index: usize) -> Option<ObjectRef>;

    /// Sets place number `index`.
    fn set_root(roots: &mut Self::Roots, index: usize, object: Option<ObjectRef>);

    /// The size and alignment of an object of this shape.
    fn layout(&self, shape: Shape) -> Layout;

    /// Turns zeroed memory into an object whose slots are empty.
    ///
    /// # Safety
    /// `object` is zeroed memory with the layout of `shape`.
    unsafe fn format(&self, object: ObjectRef, shape: Shape);

    /// The object's slots.
    ///
    /// # Safety
    /// `object` was formatted.
    unsafe fn slots(object: ObjectRef) -> SlotRun<Self::Slot>;

    /// Where the object's data starts.
    ///
    /// # Safety
    /// `object` was formatted, or is a copy of the bytes of one that was.
    unsafe fn data(object: ObjectRef) -> Address;

    /// A value that refers to `target`, or one that is no reference, in the heap that starts at
    /// `base`. Take any free bits (a tag, an offset, a number) from `salt`; the kit checks that
    /// they survive.
    fn encode(target: Option<ObjectRef>, salt: u64, base: Address) -> Value<Self>;
}
