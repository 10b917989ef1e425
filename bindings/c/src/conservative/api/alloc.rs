//! The allocation calls of `collector.h`. Each exported function passes its site on to its namesake.

use crate::conservative::alloc::{self, Collecting, Request, Site, SlowPath, fail};
use crate::conservative::block::{ALIGN, Block, Blocks};
use crate::conservative::collector::{self, Need};
use crate::conservative::free;
use crate::conservative::kinds;
use crate::conservative::tag::Tag;
use crate::os::{self, arch};
use gleaner::{Address, ObjectRef};
use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

#[inline(always)]
fn allocate(size: usize, site: Site, tag: Tag) -> *mut c_void {
    alloc::allocate::<Collecting>(size, site, Request::new(tag))
}

/// Looks at the block that `pointer` points into, which lasts while the caller keeps the pointer.
#[inline(always)]
fn find<R>(pointer: *const c_void, look: impl FnOnce(Block) -> R) -> Option<R> {
    collector::with_blocks(|blocks| blocks.around(Address::of(pointer)).map(look))?
}

/// The block that starts at `pointer`, with the heap's tables.
///
/// # Safety
/// The collector is not closed while the result is used.
unsafe fn find_start<'a>(pointer: *const c_void) -> Option<(&'a Blocks, Block)> {
    let block = collector::with_blocks(|blocks| blocks.at(Address::of(pointer))).flatten();
    if block.is_none() {
        report_if_stale(pointer);
    }
    // SAFETY: the caller's promise.
    unsafe { collector::blocks() }.zip(block)
}

/// Under `verify=on`, stops the program if `pointer` leads to where a block has died.
#[cold]
pub fn report_if_stale(pointer: *const c_void) {
    collector::with(Need::OnlyIfRunning, |it| {
        let (blocks, address) = (it.vm().blocks(), Address::of(pointer));
        let is_stale = it.heap().range().contains(address) && blocks.around(address).is_none();
        ObjectRef::new(address).filter(|_| is_stale).inspect(|&stale| it.check(stale));
    });
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C-unwind" fn gc_malloc(size: usize) -> *mut c_void {
    arch::pass_site!(1, malloc)
}

extern "C-unwind" fn malloc(size: usize, site: Site) -> *mut c_void {
    if size == 0 { null_mut() } else { allocate(size, site, Tag::NORMAL) }
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C-unwind" fn gc_malloc_atomic(size: usize) -> *mut c_void {
    arch::pass_site!(1, malloc_atomic)
}

extern "C-unwind" fn malloc_atomic(size: usize, site: Site) -> *mut c_void {
    if size == 0 { null_mut() } else { allocate(size, site, Tag::ATOMIC) }
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C-unwind" fn gc_malloc_uncollectable(size: usize) -> *mut c_void {
    arch::pass_site!(1, malloc_uncollectable)
}

extern "C-unwind" fn malloc_uncollectable(size: usize, site: Site) -> *mut c_void {
    if size == 0 { null_mut() } else { allocate(size, site, Tag::UNCOLLECTABLE) }
}

/// How a block of `kind` is made, if there is such a kind.
#[inline(always)]
fn request_for(kind: c_int) -> Option<Request> {
    let tag = Tag(kind.try_into().ok()?);
    let is_zeroed = match tag.without(Tag::UNCOLLECTABLE) {
        Tag::NORMAL => true,
        Tag::ATOMIC => false,
        own => kinds::get(own).filter(|_| own == own.kind())?.is_zeroed,
    };
    Some(Request { tag, is_zeroed })
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C-unwind" fn gc_malloc_kind(size: usize, kind: c_int) -> *mut c_void {
    arch::pass_site!(2, malloc_kind)
}

extern "C-unwind" fn malloc_kind(size: usize, kind: c_int, site: Site) -> *mut c_void {
    match request_for(kind) {
        None => fail(os::EINVAL),
        Some(_) if size == 0 => null_mut(),
        Some(request) => alloc::allocate::<Collecting>(size, site, request),
    }
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
unsafe extern "C" fn gc_malloc_many(size: usize, kind: c_int, list: *mut *mut c_void) {
    arch::pass_site!(3, malloc_many)
}

unsafe extern "C" fn malloc_many(size: usize, kind: c_int, list: *mut *mut c_void, site: Site) {
    // SAFETY: the header's contract.
    unsafe {
        match request_for(kind) {
            None => *list = fail(os::EINVAL),
            Some(_) if size == 0 => *list = null_mut(),
            Some(request) => alloc::allocate_many(size, site, request.tag, list),
        }
    }
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C-unwind" fn gc_calloc(count: usize, size: usize) -> *mut c_void {
    arch::pass_site!(2, calloc)
}

extern "C-unwind" fn calloc(count: usize, size: usize, site: Site) -> *mut c_void {
    malloc(count.saturating_mul(size), site)
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
extern "C-unwind" fn gc_aligned_alloc(align: usize, size: usize) -> *mut c_void {
    arch::pass_site!(2, aligned_alloc)
}

extern "C-unwind" fn aligned_alloc(align: usize, size: usize, site: Site) -> *mut c_void {
    match size {
        _ if !align.is_power_of_two() => fail(os::EINVAL),
        0 => null_mut(),
        _ => <Collecting>::allocate(size, site, Request::new(Tag::NORMAL), align),
    }
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
unsafe extern "C-unwind" fn gc_realloc(block: *mut c_void, size: usize) -> *mut c_void {
    arch::pass_site!(2, realloc)
}

unsafe extern "C-unwind" fn realloc(block: *mut c_void, size: usize, site: Site) -> *mut c_void {
    if block.is_null() || size == 0 {
        return malloc(size, site);
    }
    // Only a failure of the size that was asked for is the hook's concern.
    let allocate = |wanted, request: Request| match request.tag.has(Tag::UNFREED) {
        true => Collecting::<false>::allocate(wanted, site, request, ALIGN),
        false if wanted == size => alloc::allocate::<Collecting>(size, site, request),
        false => alloc::allocate::<Collecting<false>>(wanted, site, request),
    };
    // SAFETY: the header's contract.
    unsafe {
        let resize = |(blocks, block)| free::resize(blocks, block, size, allocate);
        find_start(block).map_or_else(|| fail(os::EINVAL), resize)
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gc_free_now(block: *mut c_void) {
    collector::with(Need::OnlyIfRunning, |mutator| {
        // SAFETY: the header's contract.
        mutator
            .vm()
            .blocks()
            .at(Address::of(block))
            .map(|it| unsafe { free::free_now(mutator, it) })
    });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gc_free(block: *mut c_void) {
    // SAFETY: the header's contract.
    if let Some((blocks, block)) = unsafe { find_start(block) } {
        free::free(blocks, block);
    }
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
unsafe extern "C-unwind" fn gc_strndup(text: *const c_char, most: usize) -> *mut c_char {
    arch::pass_site!(2, strndup)
}

unsafe extern "C-unwind" fn strndup(text: *const c_char, most: usize, site: Site) -> *mut c_char {
    if text.is_null() {
        return null_mut();
    }
    // SAFETY: the header's contract, and the copy has room for the terminator.
    unsafe {
        let len = os::strnlen(text, most);
        let copy = allocate(len + 1, site, Tag::ATOMIC).cast::<c_char>();
        if !copy.is_null() {
            copy.copy_from_nonoverlapping(text, len);
            copy.add(len).write(0);
        }
        copy
    }
}

#[unsafe(no_mangle)]
#[unsafe(naked)]
unsafe extern "C-unwind" fn gc_strdup(text: *const c_char) -> *mut c_char {
    arch::pass_site!(1, strdup)
}

unsafe extern "C-unwind" fn strdup(text: *const c_char, site: Site) -> *mut c_char {
    // SAFETY: the header's contract.
    unsafe { strndup(text, isize::MAX as usize, site) }
}

#[unsafe(no_mangle)]
extern "C" fn gc_base(pointer: *const c_void) -> *mut c_void {
    find(pointer, Block::start).unwrap_or_default().as_ptr()
}

#[unsafe(no_mangle)]
extern "C" fn gc_size(pointer: *const c_void) -> usize {
    find(pointer, Block::size).unwrap_or(0)
}
