//! Where a tracer keeps unscanned objects when its stack cannot grow.
//!
//! The tables are reserved with the heap, so using them cannot fail. Whoever adds an object keeps
//! taking objects until it finds none, so none is left behind.
//!
//! Ordering: an object's bit is set with release and taken with acquire, so a copy is seen whole.

use crate::memory::{Bitmap, Memory, SideTables, Summary};
use gleaner_api::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use gleaner_api::{AddressRange, Error, ObjectRef, WORD};

/// A set of objects that are claimed and not yet scanned.
pub(crate) struct Overflow {
    objects: Bitmap,
    blocks: Summary,
}

impl Overflow {
    pub fn new(tables: &SideTables) -> Result<Self, Error> {
        Ok(Self { objects: Bitmap::sparse(tables)?, blocks: Summary::new(tables)? })
    }

    #[inline]
    pub fn insert(&self, object: ObjectRef) {
        let address = object.address();
        let word = &self.objects.words(AddressRange::new(address, WORD))[0];
        word.fetch_or(1 << (address.get() / WORD % 64), Release);
        self.blocks.insert(address);
    }

    /// Removes the objects of one block and gives each to `take`. Says whether there was a block.
    pub fn take_block(&self, memory: &Memory, mut take: impl FnMut(ObjectRef)) -> bool {
        let Some(block) = self.blocks.take_first(memory.extent()) else { return false };
        for (index, word) in self.objects.words(block.range()).iter().enumerate() {
            let mut bits = if word.load(Relaxed) == 0 { 0 } else { word.swap(0, Acquire) };
            while bits != 0 {
                let offset = index * Bitmap::SPAN + bits.trailing_zeros() as usize * WORD;
                ObjectRef::new(block.start() + offset).into_iter().for_each(&mut take);
                bits &= bits - 1;
            }
        }
        true
    }
}
