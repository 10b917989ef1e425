//! What keeps a remembered set within the time of a short pause.
//!
//! Once the set is full, a barrier notes the young object that it stores in place of the slot. The next
//! minor collection takes those objects for roots and moves nothing, so it needs no slot, and its work
//! is bounded by the nursery however many slots were written.
//!
//! Ordering: the objects are read only in pauses, so their count is relaxed.

use gleaner_api::sync::atomic::AtomicUsize;
use gleaner_api::sync::atomic::Ordering::Relaxed;
use gleaner_api::{AddressRange, Error, ObjectRef};
use gleaner_heap::{ObjectSet, SideTables};

/// The objects that one thread takes at a time, and about how many they are.
type Part = Vec<ObjectRef>;
const PART: usize = if cfg!(loom) { 1 } else { 4096 };

/// The young objects that old ones refer to through slots which are not remembered.
pub struct Overflow {
    /// The [load](super::RememberedSet::load) at which the set is full.
    pub(super) most: usize,
    targets: ObjectSet,
    /// Racing threads may count an object twice.
    len: AtomicUsize,
}

impl Overflow {
    /// An empty one, for a set that is full at a load of `most`.
    pub fn new(tables: &SideTables, most: usize) -> Result<Self, Error> {
        Ok(Self { most, targets: ObjectSet::new(tables)?, len: AtomicUsize::new(0) })
    }

    #[inline(never)]
    pub(super) fn insert(&self, target: ObjectRef) {
        if !self.targets.contains(target) {
            self.targets.insert(target);
            self.len.fetch_add(1, Relaxed);
        }
    }

    /// Whether it has any object.
    pub fn is_used(&self) -> bool {
        self.len.load(Relaxed) > 0
    }

    /// Its objects, which all lie in `extent`. The world is stopped.
    pub fn list(&self, extent: AddressRange) -> Vec<ObjectRef> {
        if self.is_used() { self.targets.list(extent).collect() } else { Vec::new() }
    }

    /// As [`list`](Self::list), in parts, and leaves it empty. `share` gives all the parts to the function
    /// that fills them, on any threads, and is told the units of work that each is.
    #[doc(hidden)]
    pub fn take(
        &self,
        extent: AddressRange,
        share: impl FnOnce(&mut [Part], usize, &(dyn Fn(&mut [Part]) + Sync)),
    ) -> Vec<Part> {
        let mut parts = vec![Vec::new(); self.len.swap(0, Relaxed).div_ceil(PART)];
        // Every part but the last that is filled gets its share, so together they have room for all.
        share(&mut parts, PART, &|parts| {
            for part in parts {
                while part.len() < PART && self.targets.take_block(extent, |it| part.push(it)) {}
            }
        });
        parts
    }
}
