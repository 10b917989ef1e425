//! Spaces: the owners of memory. Each allocates, and reclaims what a marking left unmarked.

mod block_lists;
mod buffer;
mod bump;
mod cache;
mod cells;
mod free_list;
mod holes;
mod large;
mod memory;
mod region;

pub use buffer::{Buffer, split_buffer};
pub use bump::{BumpAllocator, BumpSpace};
pub use free_list::{FreeListAllocator, FreeListSpace};
pub(crate) use large::LargeSpace;
pub use memory::Memory;
pub use region::{RegionAllocator, RegionSpace};

use crate::metadata::{Birth, Block, Owner};
use crate::sizing::Quota;
use gleaner_api::jit::AllocationPath;
use gleaner_api::sync::Arc;
use gleaner_api::{Address, Budget, Progress};

/// What sweeping a block costs, in units of work.
pub const SWEEP_COST: usize = 16;

/// The part of the heap that a collection deals with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Objects born unmarked since the last collection, and those that it left young.
    Young,
    /// Every object.
    All,
}

/// The terms on which an allocator gets memory.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    /// How full the heap may get.
    pub quota: Quota,
    /// How objects are born. It changes only while every allocator is retired.
    pub birth: Birth,
}

impl Grant {
    /// The terms on which a collector makes copies that are old.
    pub const COPY: Self = Self { quota: Quota::Limit, birth: Birth::Marked };
}

/// One thread's buffers. The default has none.
///
/// # Safety
/// `alloc` returns memory of the heap that is `size` bytes long, aligned to each power of two up to
/// 128 that has divided every size so far, and given to no one else until a sweep reclaims it.
/// [`FAST_PATH`](Self::FAST_PATH) describes a way to do the same.
pub unsafe trait Allocator: Default + Send + 'static {
    /// How compiled code allocates. Offsets are from `self`.
    const FAST_PATH: AllocationPath = AllocationPath::CALL;

    /// The fast path. `size` is a footprint of at most [`MAX_SMALL`](crate::MAX_SMALL).
    fn alloc(&mut self, size: usize) -> Option<Address>;

    /// Allocates about `bytes` in objects of `size` bytes, as far as they are at hand, and returns how many
    /// bytes that was. `take` gets the start of a [span](crate::Bitmap::SPAN), and a bit for each of its
    /// words at which one starts.
    ///
    /// # Safety
    /// `memory` is this allocator's heap's.
    #[inline]
    #[doc(hidden)]
    unsafe fn alloc_many(
        &mut self,
        memory: &Memory,
        size: usize,
        bytes: usize,
        take: impl FnMut(Address, u64),
    ) -> usize {
        let _ = (memory, size, bytes, take);
        0
    }

    /// The bytes ever lent to this allocator, less those that it gave back. The count wraps.
    fn lent(&self) -> usize;

    /// The bytes that it holds and has not used.
    fn unused(&self) -> usize;
}

/// The reclaiming half of a space.
pub trait Sweep: Sync {
    /// Declares the unmarked objects in `scope` dead. Young ones are reclaimed at once, and the
    /// others by [`sweep`](Self::sweep).
    ///
    /// # Safety
    /// They are, every allocator is retired, and the last sweep of all objects has finished, unless
    /// `scope` is young.
    unsafe fn begin_sweep(&self, scope: Scope);

    /// Reclaims dead objects until none is left or `budget` is spent. Mutators may be allocating.
    fn sweep(&self, budget: &mut Budget) -> Progress;

    /// Does as much of the sweep of all objects as the workers can share, if it is worth waking them.
    ///
    /// # Safety
    /// The world is stopped.
    #[doc(hidden)]
    unsafe fn sweep_together(&self) {}

    /// The free bytes inside this space's blocks that allocation can use.
    #[doc(hidden)]
    fn reusable(&self) -> usize {
        0
    }
}

/// A block that a space could evacuate.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    /// The block.
    pub block: Block,
    /// Its objects fit only the holes in blocks of the same class.
    pub class: usize,
    /// The bytes that were marked, unless it is newer than that sweep.
    pub live: Option<usize>,
    /// The bytes of its holes that allocation has yet to take.
    pub free: usize,
}

/// A space for small objects.
///
/// # Safety
/// `refill` keeps the promise of [`Allocator`], paints what it lends as the grant says, and keeps
/// [`BlockInfo::cell_size`](crate::BlockInfo::cell_size) true. A sweep frees no marked object, and
/// a sweep of all objects passes each of the space's blocks to [`Memory::sweep_block`].
pub unsafe trait Space: Sweep + Send + Sized + 'static {
    /// One thread's buffers in this space.
    type Allocator: Allocator;

    /// Whether it allocates in the holes of a block, and not only in blocks that are wholly free.
    const REUSES_HOLES: bool = true;

    /// Whether it lends nothing of a block while that is [grouped](Memory::is_grouped), even after a
    /// sweep, and has [`close_groups`](Self::close_groups) and [`reopen_blocks`](Self::reopen_blocks).
    /// Only then can short pauses evacuate it.
    const KNOWS_GROUPS: bool = false;

    /// An empty space, called `name` in reports.
    fn new(memory: &Arc<Memory>, name: &'static str) -> Self;

    /// The slow path: allocates `size` bytes that the fast path could not. It never collects.
    ///
    /// # Safety
    /// `size` is a footprint of at most [`MAX_SMALL`](crate::MAX_SMALL), and `allocator` holds no
    /// memory of another space. It will be retired before the next collection.
    unsafe fn refill(
        &self,
        allocator: &mut Self::Allocator,
        size: usize,
        grant: Grant,
    ) -> Option<Address>;

    /// Takes back the memory that `allocator` holds.
    ///
    /// # Safety
    /// `allocator` holds no memory of another space.
    unsafe fn retire(&self, allocator: &mut Self::Allocator);

    /// The owner of all its blocks. If it says, a generational barrier can tell its objects' age by
    /// their blocks.
    fn owner(&self) -> Option<Owner> {
        None
    }

    /// The unpinned blocks whose objects could be evacuated.
    fn evacuation_candidates(&self) -> Vec<Candidate> {
        Vec::new()
    }

    /// How `block` stands by its marks now, if it is an unpinned one of this space. Mutators may run.
    fn measure_block(&self, block: Block) -> Option<Candidate> {
        let _ = block;
        None
    }

    /// Has those of its candidates that are in `blocks`, which is sorted, serve no allocation until the
    /// next sweep. A plan that evacuates the space calls this in each full collection.
    fn close_blocks(&self, blocks: &[Block]) {
        let _ = blocks;
    }

    /// Has its blocks that are in a group serve no allocation until they are reopened. Mutators may run.
    fn close_groups(&self) {}

    /// Sweeps again some blocks that have left their groups, and lets allocation have them.
    ///
    /// # Safety
    /// They are this space's, and their unmarked objects are dead. The world is stopped, and no sweep
    /// is under way.
    unsafe fn reopen_blocks(&self, blocks: &[Block]) {
        let _ = blocks;
    }

    /// The blocks whose objects may slide together, in the order in which to fill them. They serve
    /// no allocation until the next sweep. A space that gives each object a cell has none.
    fn packed_blocks(&self) -> Vec<Block> {
        Vec::new()
    }

    /// Takes over those of `blocks` that it can, as if it had allocated their objects unmarked, and
    /// returns the others. This promotes a nursery's survivors without copying them.
    ///
    /// # Safety
    /// They are blocks of this heap with a cell size of 0, which no space or allocator still uses.
    /// A sweep begins before the world resumes.
    unsafe fn adopt(&self, blocks: Vec<Block>) -> Vec<Block> {
        blocks
    }

    /// The fast path, and then the slow one.
    ///
    /// # Safety
    /// As for [`refill`](Self::refill).
    #[inline(always)]
    #[doc(hidden)]
    unsafe fn alloc(
        &self,
        allocator: &mut Self::Allocator,
        size: usize,
        grant: Grant,
    ) -> Option<Address> {
        // SAFETY: the caller's promise.
        allocator.alloc(size).or_else(|| unsafe { self.refill(allocator, size, grant) })
    }
}
