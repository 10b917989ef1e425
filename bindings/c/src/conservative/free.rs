//! Freeing and resizing blocks.

use super::alloc::{HUGE, Request};
use super::binding::Mutator;
use super::block::{ALIGN, Block, Blocks};
use super::finalize;
use super::tag::Tag;
use crate::os::{self, memory};
use gleaner::extend::MAX_SMALL;
use gleaner::{Address, AddressRange};
use std::ffi::c_void;

/// glibc's `realloc` would move the pages of a block this large. Here each piece of this size goes
/// back to the system once it is copied, so that the program needs no more memory.
const PIECE: usize = 1 << 20;

/// Marks `block` as freed. Its memory is used again once nothing points to it.
pub fn free(blocks: &Blocks, block: Block) {
    let tag = blocks.tag(block);
    if tag.has(Tag::FINALIZABLE) {
        finalize::transfer(block, None);
    }
    blocks.set_tag(block, Tag::FREED);
    if block.footprint() >= HUGE && !tag.is_freed() {
        // SAFETY: the program is done with the contents.
        unsafe { memory::discard(block.range()) };
    }
}

/// Frees `block`, and lets its memory be used again at once.
///
/// # Safety
/// Nothing uses it again, and no link lies in it.
#[inline]
pub unsafe fn free_now(mutator: &mut Mutator, block: Block) {
    let (program, tag) = (mutator.vm(), mutator.vm().blocks().tag(block));
    if tag.is_freed() {
        return;
    }
    if tag.has(Tag::FINALIZABLE) {
        program.tables.lock().finalizers.remove(block.start());
    }
    program.blocks().set_tag(block, Tag::FREED);
    let is_reused = program.settings.reuses_at_once() && !tag.has(Tag::GUARDED);
    let is_large = program.blocks().is_large(block);
    mutator.roots_mut().free_cells.counts.freed += block.footprint();
    // SAFETY: the caller's promise. The heap has no table with the block, and the plan no barrier.
    unsafe {
        if block.footprint() >= HUGE {
            memory::discard(block.range());
        }
        match (is_reused, is_large) {
            (true, true) => mutator.free_large(block.object()),
            (true, false) => mutator.roots_mut().free_cells.push_freed(block),
            (false, _) => {}
        }
    }
}

/// Copies the first `len` bytes of `old` to `new`, and frees it.
///
/// # Safety
/// Both have that many bytes, and no other thread uses either.
unsafe fn move_contents(blocks: &Blocks, old: Block, new: *mut c_void, len: usize) {
    for offset in (0..old.footprint()).step_by(PIECE) {
        let piece = AddressRange::new(old.start() + offset, PIECE).intersect(old.range());
        // SAFETY: the caller's promise.
        unsafe {
            if offset < len {
                new.byte_add(offset)
                    .copy_from_nonoverlapping(piece.start.as_ptr(), PIECE.min(len - offset));
            }
            if old.footprint() >= PIECE {
                memory::discard(piece);
            }
        }
    }
    blocks.set_tag(old, Tag::FREED);
}

/// Resizes `block`, in place if that wastes less than half of it. `allocate` makes another.
///
/// # Safety
/// No other thread uses the block.
#[inline]
pub unsafe fn resize(
    blocks: &Blocks,
    block: Block,
    size: usize,
    allocate: impl Fn(usize, Request) -> *mut c_void,
) -> *mut c_void {
    let (old, tag) = (block.start().as_ptr::<c_void>(), blocks.tag(block));
    if size <= block.size() && block.footprint() / 2 <= size + ALIGN && !tag.is_freed() {
        if tag.is_scanned() && !tag.has(Tag::UNFREED) {
            // SAFETY: the tail lies in the block. It must hold no stale pointer, and may grow back.
            unsafe { old.byte_add(size).cast::<u8>().write_bytes(0, block.footprint() - size) };
        }
        return old;
    }
    // A block that grows in small steps is copied only now and then. Size classes see to that too.
    let ample = block.size() + block.size() / if block.footprint() < PIECE { 4 } else { 2 };
    let is_creeping = block.footprint() > MAX_SMALL && (block.size()..ample).contains(&size);
    let request = Request::new(tag.inherited());
    let allocate = |size| {
        if size < PIECE || !request.is_zeroed || !request.tag.has(Tag::UNFREED) {
            return allocate(size, request);
        }
        // Writing zeros would make all of it resident, and only stale pointers are a concern.
        let new = allocate(size, Request { is_zeroed: false, ..request });
        if !new.is_null() {
            // SAFETY: the block is new.
            unsafe { memory::discard(AddressRange::new(Address::of(new), size)) };
        }
        new
    };
    let roomy = is_creeping.then(|| os::keeping_errno(|| allocate(ample)));
    let new = roomy.filter(|new| !new.is_null()).unwrap_or_else(|| allocate(size));
    if !new.is_null() {
        if tag.has(Tag::FINALIZABLE) {
            finalize::transfer(block, Some(Address::of(new)));
        }
        let len = size.min(block.footprint());
        // SAFETY: both blocks have this many bytes, and the caller's promise.
        unsafe {
            match tag.has(Tag::UNFREED.with(Tag::UNCOLLECTABLE)) {
                true => move_contents(blocks, block, new, len),
                false => new.copy_from_nonoverlapping(old, len),
            }
        }
    }
    new
}
