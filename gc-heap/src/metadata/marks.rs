//! The mark bitmaps.
//!
//! Invariant `extent`: a marked small object has the bits of all its words set, and a marked large
//! one has that of its first. So a run of clear bits is free memory, a count of bits is live bytes,
//! and a run of set bits starts with an object.
//!
//! There are two bitmaps. *Live* holds what the last marking found, and whatever was born marked
//! since; allocators look for holes in it, and to a generational plan it means "old". *Next* is
//! clear until a marking of the whole heap fills it. Then the two change places, and the sweep
//! clears the stale one.

use super::{Bitmap, Block, MAX_SMALL, SideTables};
use gleaner_api::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use gleaner_api::sync::atomic::{AtomicBool, fence};
use gleaner_api::{AddressRange, Error, ObjectRef, WORD};

/// The bytes whose bits are set when an object with this footprint is marked.
#[inline(always)]
pub const fn marked_len(footprint: usize) -> usize {
    if footprint > MAX_SMALL { WORD } else { footprint }
}

/// Whether new objects have their marks set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Birth {
    /// They are young, or the plan marks only while the world is stopped.
    #[default]
    Unmarked,
    /// They are old at once, and survive any marking that is under way.
    Marked,
}

/// The two bitmaps during a marking that runs beside the mutators.
#[derive(Clone)]
pub struct Colours {
    /// The objects that are subject to the marking, and those born marked since.
    pub live: Bitmap,
    /// Those that it has reached, and those born marked since.
    pub next: Bitmap,
}

impl Colours {
    /// Whether `object` dies unless the marking reaches it. Young objects and those outside the
    /// heap are never white.
    #[doc(hidden)]
    #[inline(always)]
    pub fn is_white(&self, object: ObjectRef) -> bool {
        self.next.is_clear(object.address()) && self.live.is_set(object.address())
    }
}

/// Ordering: the flags are relaxed where they change in pauses. A sweep may end outside one, with a
/// release, so whoever acquires that finds no start of a dead object.
pub(crate) struct Marks {
    bitmaps: [Bitmap; 2],
    flipped: AtomicBool,
    marking: AtomicBool,
    sweeping: AtomicBool,
}

impl Marks {
    pub fn new(tables: &SideTables) -> Result<Self, Error> {
        let bitmaps = [Bitmap::new(tables)?, Bitmap::new(tables)?];
        let (flipped, marking, sweeping) = Default::default();
        Ok(Self { bitmaps, flipped, marking, sweeping })
    }

    #[inline(always)]
    pub fn live(&self) -> &Bitmap {
        &self.bitmaps[usize::from(self.flipped.load(Relaxed))]
    }

    #[inline(always)]
    pub fn next(&self) -> &Bitmap {
        &self.bitmaps[usize::from(!self.flipped.load(Relaxed))]
    }

    #[inline(always)]
    pub fn is_marking(&self) -> bool {
        self.marking.load(Relaxed)
    }

    /// Whether dead objects may remain from the last marking.
    #[inline]
    pub fn is_sweeping(&self) -> bool {
        self.sweeping.load(Acquire)
    }

    pub fn begin_marking(&self) {
        assert!(!self.is_marking() && !self.is_sweeping(), "the last cycle is unfinished");
        self.marking.store(true, Relaxed);
    }

    pub fn finish_marking(&self) {
        assert!(self.marking.swap(false, Relaxed), "no marking is under way");
        self.flipped.fetch_xor(true, Relaxed);
        self.sweeping.store(true, Relaxed);
    }

    pub fn finish_sweeping(&self) {
        self.sweeping.store(false, Release);
    }

    /// Marks memory that is lent to an allocator. No other thread writes the live marks of its spans.
    #[inline]
    pub fn paint(&self, range: AddressRange) {
        self.live().set_range_alone(range);
        if self.is_marking() {
            self.next().set_range(range);
            // Pairs with the fence in `scan_ambiguous`: a marker that sees an object start here
            // must not take the object for white, and read it before it is initialised.
            fence(Release);
        }
    }

    #[inline]
    pub fn unpaint(&self, range: AddressRange) {
        self.live().clear_range_alone(range);
        if self.is_marking() {
            self.next().clear_range(range);
        }
    }

    /// Fetches the marks that sweeping `block` will read and write.
    #[inline]
    pub fn prefetch(&self, block: Block) {
        self.bitmaps.iter().for_each(|marks| marks.prefetch_block(block));
    }

    /// Clears the stale marks of `block`, and returns how many of its words are marked.
    pub fn sweep(&self, block: Block) -> u32 {
        if !self.is_marking() {
            self.next().clear_range(block.range());
        }
        self.count(block)
    }

    /// How many words of `block` are marked.
    pub fn count(&self, block: Block) -> u32 {
        let marks = || self.live().words(block.range()).iter().map(|word| word.load(Relaxed));
        match marks().fold((0, u64::MAX), |(any, all), bits| (any | bits, all & bits)) {
            (0, _) => 0,
            (_, u64::MAX) => (Block::SIZE / WORD) as u32,
            _ => marks().map(u64::count_ones).sum(),
        }
    }
}
