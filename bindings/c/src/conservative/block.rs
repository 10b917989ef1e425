//! The blocks of memory that C programs get.
//!
//! A block has no header. It fills a cell, whose size the heap records, or whole pages, which are
//! counted here. Its last byte is not the program's: it keeps a pointer one past the end inside the
//! block, and tells whether the block is free of pointers. Zero means that it is scanned, so a
//! string's terminator that overruns the block does no harm.

use gleaner::extend::{
    self, Allocator, BlockInfo, FreeListAllocator, MAX_SMALL, Memory, Owner, PAGE, SideTables,
    Table,
};
use gleaner::sync::Arc;
use gleaner::sync::atomic::AtomicU32;
use gleaner::sync::atomic::Ordering::Relaxed;
use gleaner::{Address, AddressRange, Error, ObjectRef, WORD};
use std::alloc::Layout;

/// The alignment of `max_align_t`.
pub const ALIGN: usize = 16;

/// Up to this footprint, every multiple of [`ALIGN`] is a size class.
pub const LARGEST_EXACT: usize = 256;

/// What a block may hold. The value is that of its last byte.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Contents {
    Pointers = 0,
    NoPointers = 0xa7,
}

/// The footprint of a block of `size` bytes, if that is at most [`LARGEST_EXACT`].
#[inline(always)]
pub const fn exact_footprint(size: usize) -> usize {
    (size + ALIGN) & !(ALIGN - 1)
}

/// The cell or the pages for `size` bytes. `align` is a power of two, and at least [`ALIGN`].
#[inline]
pub fn layout(size: usize, align: usize) -> Option<Layout> {
    let size = size.checked_add(1)?;
    let footprint = match size.checked_add(align - 1)? & !(align - 1) {
        // SAFETY: the tables are static, with a class for each small size and a size for each class.
        padded @ ..=MAX_SMALL => unsafe {
            let classes = FreeListAllocator::FAST_PATH;
            usize::from(*classes.cell_sizes.add(usize::from(*classes.class_of.add(padded / WORD))))
        },
        _ => size.checked_next_multiple_of(PAGE)?,
    };
    u32::try_from(footprint / PAGE).ok()?;
    Layout::from_size_align(footprint, align).ok()
}

/// An allocated block, with its last byte.
#[derive(Clone, Copy)]
pub struct Block(AddressRange);

impl Block {
    /// # Safety
    /// `object` has this footprint, and stays allocated while the result is used.
    #[inline(always)]
    pub unsafe fn new(object: ObjectRef, footprint: usize) -> Self {
        Self(AddressRange::new(object.address(), footprint))
    }

    #[inline(always)]
    pub fn start(self) -> Address {
        self.0.start
    }

    pub fn object(self) -> ObjectRef {
        // SAFETY: it was made from one.
        unsafe { ObjectRef::new_unchecked(self.0.start) }
    }

    #[inline(always)]
    pub fn footprint(self) -> usize {
        self.0.len
    }

    /// The bytes that the program may use.
    #[inline(always)]
    pub fn size(self) -> usize {
        self.0.len - 1
    }

    #[inline(always)]
    fn tag(self) -> *mut u8 {
        (self.0.start + self.size()).as_ptr()
    }

    #[inline(always)]
    pub fn contents(self) -> Contents {
        // SAFETY: the byte lies in the block.
        let is_plain = unsafe { *self.tag() } == Contents::NoPointers as u8;
        if is_plain { Contents::NoPointers } else { Contents::Pointers }
    }

    #[inline(always)]
    pub fn set_contents(self, contents: Contents) {
        // SAFETY: the byte lies in the block, and is not the program's.
        unsafe { *self.tag() = contents as u8 };
    }

    /// Makes fresh memory fit for `contents`.
    #[inline(always)]
    pub fn prepare(self, contents: Contents) {
        let (start, len) = (self.0.start, self.0.len);
        // SAFETY: every write lies in the block, whose footprint is a multiple of 16.
        unsafe {
            // Writes from both ends cover each size, with neither a loop nor a call.
            let clear = |bytes: usize| {
                start.as_ptr::<u8>().write_bytes(0, bytes);
                (start + (len - bytes)).as_ptr::<u8>().write_bytes(0, bytes);
            };
            match len {
                _ if contents == Contents::NoPointers => {
                    // The verifier takes a block whose first word is poison for a free one.
                    start.as_ptr::<usize>().write(0);
                    self.set_contents(contents);
                }
                ..=32 => clear(16),
                33..=64 => clear(32),
                65..=128 => clear(64),
                129..=256 => clear(128),
                _ => start.as_ptr::<u8>().write_bytes(0, len),
            }
        }
    }
}

/// Finds the blocks of one heap.
pub struct Blocks {
    cells: Table<BlockInfo, { extend::Block::SHIFT }>,
    /// The pages of each large block, at its first.
    pages: Table<AtomicU32, { PAGE.ilog2() }>,
    memory: Arc<Memory>,
}

impl Blocks {
    pub fn new(memory: &Arc<Memory>) -> Result<Self, Error> {
        let pages = SideTables::new(memory.range()).sparse_table()?;
        Ok(Self { cells: memory.block_table().clone(), pages, memory: Arc::clone(memory) })
    }

    /// # Safety
    /// `object` lies in the heap.
    #[inline(always)]
    pub unsafe fn footprint(&self, object: ObjectRef) -> usize {
        // SAFETY: the caller's promise.
        unsafe {
            match self.cells.get_unchecked(object.address()).cell_size() {
                0 => self.pages.get_unchecked(object.address()).load(Relaxed) as usize * PAGE,
                cell => cell,
            }
        }
    }

    /// # Safety
    /// `object` is allocated, and stays so while the result is used.
    #[inline(always)]
    pub unsafe fn of(&self, object: ObjectRef) -> Block {
        // SAFETY: the caller's promise.
        unsafe { Block::new(object, self.footprint(object)) }
    }

    /// Records the size of a new block, if the heap has not.
    #[inline]
    pub fn record(&self, block: Block) {
        if self.cells.at(block.start()).owner() == Owner::LARGE {
            self.pages.at(block.start()).store((block.footprint() / PAGE) as u32, Relaxed);
        }
    }

    /// The block that `address` points into. It may be gone after the next collection.
    pub fn around(&self, address: Address) -> Option<Block> {
        let start = match self.cells.get(address)?.cell_size() {
            0 => self.memory.large_object_at(address)?.address(),
            cell => address - (address - extend::Block::around(address).start()) % cell,
        };
        let object = ObjectRef::new(start).filter(|_| self.is_allocated(start))?;
        // SAFETY: an object starts there.
        Some(unsafe { self.of(object) }).filter(|block| block.0.contains(address))
    }

    /// Whether a block starts at `address`.
    pub fn is_allocated(&self, address: Address) -> bool {
        self.memory.starts().is_some_and(|starts| starts.is_set(address))
    }

    /// Whether `address` lies in the heap and in no block.
    pub fn is_free(&self, address: Address) -> bool {
        self.memory.range().contains(address) && self.around(address).is_none()
    }
}
