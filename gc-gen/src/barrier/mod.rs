//! The generational barrier, and the remembered sets that it can fill.
//!
//! Invariant `remembered`: at each pause, every slot of an old object that refers to a young one is
//! covered by the remembered set.
//!
//! Argument: such a slot comes about by a store, which the barrier sees, or by the promotion of its
//! holder, which the minor collection sees as it scans. Ages change only in pauses, so the test
//! cannot race with a change. A new object is young, or else no young object exists, so an
//! initialising store needs nothing.
//!
//! Ordering: the set is read only in pauses, after every buffer is flushed.

mod cards;
mod log;

pub use cards::CardTable;
pub use log::{FieldLog, ObjectLog};

use gleaner_api::jit::BarrierPath;
use gleaner_api::sync::Arc;
use gleaner_api::sync::Mutex;
use gleaner_api::{
    Address, AddressRange, Barrier, Error, Invariant, ObjectRef, Slot, SlotRun, VmBinding,
};
use gleaner_heap::{Bitmap, Block, BlockInfo, Owner, SideTables, Table};

/// The bytes of an object that one entry stands for at most.
const CARD: usize = 512;

/// Stores that a thread gathers before it tells the remembered set.
const BATCH: usize = if cfg!(loom) { 2 } else { 256 };

/// The contents of a [`RememberedSet`].
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Remembered {
    /// Single slots, in batches.
    pub slots: Vec<Vec<Address>>,
    /// Parts of objects. A part also covers its object's slots outside the heap.
    pub parts: Vec<(ObjectRef, AddressRange)>,
    /// Cards, each with the start of the first object in it that needs a scan. For a large object,
    /// that may be any earlier address.
    pub cards: Vec<(Address, AddressRange)>,
}

impl Remembered {
    /// How many entries there are.
    pub fn len(&self) -> usize {
        self.slots.iter().map(Vec::len).sum::<usize>() + self.parts.len() + self.cards.len()
    }

    /// Whether there is no entry.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

/// A way to remember where old objects refer to young ones.
///
/// # Safety
/// After a call that remembers a place and a flush of its buffer, the next `take` covers that place.
/// It lists no place that was not given, apart from others in the same objects or cards.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a generational barrier",
    note = "use `FieldLog`, `ObjectLog` or `CardTable`, or implement `RememberedSet`"
)]
pub unsafe trait RememberedSet: Send + Sync + Sized + 'static {
    /// One thread's entries that are not yet handed over.
    type Buffer: Default + Send + 'static;

    /// An empty set.
    fn new(tables: &SideTables) -> Result<Self, Error>;

    /// Remembers the part of `holder` around `place`, an address in it. The part will be scanned
    /// through the binding, so the place need not stay a slot.
    fn remember_part(&self, buffer: &mut Self::Buffer, holder: ObjectRef, place: Address);

    /// Remembers a word-sized slot inside `holder`, which stays a slot.
    #[inline(always)]
    fn remember_slot(&self, buffer: &mut Self::Buffer, holder: ObjectRef, slot: Address) {
        self.remember_part(buffer, holder, slot);
    }

    /// Fetches what remembering `slot` of `holder` will touch.
    #[inline(always)]
    fn prefetch(&self, holder: ObjectRef, slot: Address) {
        let _ = (holder, slot);
    }

    /// Hands over the entries in `buffer`.
    fn flush(&self, buffer: &mut Self::Buffer);

    /// Empties the set, whose entries all lie in `extent`, while the world is stopped.
    fn take(&self, extent: AddressRange) -> Remembered;
}

/// What the barriers of one heap share.
pub(crate) struct Shared<R> {
    pub set: R,
    /// The bitmap that says what is old. It changes in full collections.
    pub old: Mutex<Bitmap>,
    pub ages: Option<BlockAges>,
}

/// In a plan with a nursery, an object's block usually tells its age. The table of blocks stays in
/// the cache, which the bitmap does not.
#[derive(Clone)]
pub(crate) struct BlockAges {
    pub blocks: Table<BlockInfo, { Block::SHIFT }>,
    /// Every object of this space is young.
    pub eden: Owner,
    /// Every object of this space is old.
    pub mature: Owner,
}

impl BlockAges {
    /// Whether the store may make an old object refer to a young one.
    ///
    /// # Safety
    /// `holder` is in the heap.
    #[inline(always)]
    unsafe fn may_matter(
        &self,
        holder: ObjectRef,
        target: impl FnOnce() -> Option<ObjectRef>,
    ) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.blocks.get_unchecked(holder.address()) }.owner() != self.eden
            && target()
                .and_then(|it| self.blocks.get(it.address()))
                .is_some_and(|it| it.owner() != self.mature)
    }

    #[inline(always)]
    fn is_mature(&self, object: ObjectRef) -> bool {
        self.blocks.get(object.address()).is_some_and(|info| info.owner() == self.mature)
    }
}

/// The barrier of a generational plan: it tells `R` of each store of a young object into an old one.
#[repr(C)]
pub struct OldToYoung<R: RememberedSet> {
    old: Bitmap,
    ages: Option<BlockAges>,
    /// Holders and slots that `R` has yet to hear of. Telling it takes a cache miss and an atomic
    /// operation, which waits for the program's own stores; in a batch, those costs overlap.
    recent: Vec<(ObjectRef, Address)>,
    buffer: R::Buffer,
    shared: Arc<Shared<R>>,
}

impl<R: RememberedSet> OldToYoung<R> {
    /// A barrier with a set of its own, to which the objects marked in `old` are old.
    pub fn new(set: R, old: &Bitmap) -> Self {
        Self::sharing(&Arc::new(Shared { set, old: Mutex::new(old.clone()), ages: None }))
    }

    pub(crate) fn sharing(shared: &Arc<Shared<R>>) -> Self {
        let old = shared.old.lock().clone();
        Self {
            old,
            ages: shared.ages.clone(),
            recent: Vec::with_capacity(BATCH),
            buffer: R::Buffer::default(),
            shared: Arc::clone(shared),
        }
    }

    /// Another thread's barrier on the same set.
    pub fn fork(&self) -> Self {
        Self::sharing(&self.shared)
    }

    /// The set.
    pub fn set(&self) -> &R {
        &self.shared.set
    }

    #[inline(always)]
    pub(crate) fn is_old(&self, object: ObjectRef) -> bool {
        self.old.is_set(object.address())
    }

    #[inline(always)]
    fn is_young<S: Slot>(&self, value: S::Value) -> bool {
        S::decode(value, self.old.range().start)
            .is_some_and(|object| self.old.is_clear(object.address()))
    }

    /// Remembers a place of `holder`. One outside the heap goes with the object's first part.
    #[inline(never)]
    pub(crate) fn remember_part(&mut self, holder: ObjectRef, place: Address) {
        let place = if self.old.range().contains(place) { place } else { holder.address() };
        self.shared.set.remember_part(&mut self.buffer, holder, place);
    }

    #[inline]
    pub(crate) fn remember_slot(&mut self, holder: ObjectRef, slot: Address) {
        if self.recent.len() == self.recent.capacity() {
            self.remember_recent();
        }
        self.recent.push((holder, slot));
    }

    #[inline(never)]
    fn remember_recent(&mut self) {
        let Self { old, recent, buffer, shared, .. } = self;
        recent.iter().for_each(|&(holder, slot)| shared.set.prefetch(holder, slot));
        for (holder, slot) in recent.drain(..) {
            if old.range().contains(slot) {
                shared.set.remember_slot(buffer, holder, slot);
            } else {
                shared.set.remember_part(buffer, holder, holder.address());
            }
        }
    }

    #[inline(never)]
    fn remember<S: Slot>(&mut self, holder: ObjectRef, slot: S, value: S::Value) {
        let is_mature = self.ages.as_ref().is_some_and(|ages| ages.is_mature(holder));
        if !((is_mature || self.is_old(holder)) && self.is_young::<S>(value)) {
            return;
        }
        if SlotRun::<S>::STRIDE == gleaner_api::WORD {
            self.remember_slot(holder, slot.address());
        } else {
            self.remember_part(holder, slot.address());
        }
    }
}

// SAFETY: see the argument for the invariant `remembered`.
unsafe impl<R: RememberedSet> Barrier for OldToYoung<R> {
    const INVARIANT: Invariant = Invariant::Remembered;
    const FAST_PATH: BarrierPath = BarrierPath::when_holder_bit(std::mem::offset_of!(Self, old));

    #[inline(always)]
    unsafe fn after_store<S: Slot>(&mut self, holder: ObjectRef, slot: S, value: S::Value) {
        // SAFETY: the caller promised that the holder is in the heap.
        let may_matter = unsafe {
            match &self.ages {
                Some(ages) => ages.may_matter(holder, || S::decode(value, self.old.range().start)),
                None => self.old.is_set_unchecked(holder.address()) && self.is_young::<S>(value),
            }
        };
        if may_matter {
            std::hint::cold_path();
            self.remember(holder, slot, value);
        }
    }

    #[inline(always)]
    unsafe fn after_init<S: Slot>(&mut self, _holder: ObjectRef, _slot: S, _value: S::Value) {}

    #[inline]
    unsafe fn after_run<S: Slot>(&mut self, holder: ObjectRef, run: SlotRun<S>) {
        if self.is_old(holder) {
            // SAFETY: the caller's promise.
            run.iter().for_each(|slot| unsafe { self.after_store(holder, slot, slot.load()) });
        }
    }

    #[inline]
    unsafe fn after_change<V: VmBinding>(&mut self, vm: &V, holder: ObjectRef) {
        if self.is_old(holder) {
            // SAFETY: the caller's promise.
            let last = unsafe { vm.size_of(holder) }.saturating_sub(1);
            for offset in (0..last).step_by(CARD).chain([last]) {
                self.remember_part(holder, holder.address() + offset);
            }
        }
    }

    fn flush(&mut self) {
        self.remember_recent();
        self.shared.set.flush(&mut self.buffer);
    }

    fn refresh(&mut self) {
        self.old = self.shared.old.lock().clone();
    }
}
