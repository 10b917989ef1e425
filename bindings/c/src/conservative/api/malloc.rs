//! `malloc` and its kin, which the wrap library passes on. `wrap/hooks.h` declares these.
//!
//! glibc's own allocator serves the library itself and its threads. It also takes over where the
//! heap is full and the user has set no limit, so that a program gets all that it would without us.

use crate::conservative::alloc::{self, Allocation, Request, Site, SlowPath, fail};
use crate::conservative::block::{ALIGN, Block, Blocks};
use crate::conservative::collector::{self, Need};
use crate::conservative::finalize;
use crate::conservative::free;
use crate::conservative::tag::Tag;
use crate::os::exports::Exports;
use crate::os::loader::Glibc;
use crate::os::memory::PAGE;
use crate::os::{self, glibc_malloc};
use crate::threads::local::{Local, unstoppable};
use gleaner::Address;
use std::ffi::{CStr, c_char, c_void};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// Once collecting has failed, glibc serves one part in this many of the heap's size before the next.
const OVERFLOW_SHARE: usize = 8;

/// How many more bytes it may.
static OVERFLOW_CREDIT: AtomicUsize = AtomicUsize::new(0);

/// Whether the collector has started, and needs to see no allocation.
static IS_UNOBSERVED: AtomicBool = AtomicBool::new(false);

/// Whether any block of glibc's is a root.
static HAS_FOREIGN: AtomicBool = AtomicBool::new(false);

/// The tables, if `pointer` lies in the heap.
#[inline(always)]
fn blocks_around(pointer: *mut c_void) -> Option<&'static Blocks> {
    // SAFETY: a collector that is `malloc` is never closed.
    unsafe { collector::blocks() }.filter(|blocks| blocks.extent().contains(Address::of(pointer)))
}

/// Whether a block that is allocated from `site` may come to be known only to memory that is not
/// scanned: the loader's, or that of a thread which libc starts.
#[inline(always)]
fn may_be_hidden(glibc: &Glibc, site: Site) -> bool {
    let site = Address::of(site);
    glibc.loader_code.contains(site)
        || glibc.libc_code.contains(site) && !Local::get().sees_libc.get()
}

/// Has glibc replace `old`, which may be null, by the result of `make`, and keeps that as a root.
fn in_glibc(old: *mut c_void, size: usize, make: impl Fn() -> *mut c_void) -> *mut c_void {
    let tracked = collector::with_tables(Need::OnlyIfRunning, |tables| {
        let new = make();
        if !new.is_null() {
            HAS_FOREIGN.store(true, Relaxed);
            tables.foreign.remove(&Address::of(old));
            tables.foreign.insert(Address::of(new), size);
        }
        new
    });
    let new = tracked.unwrap_or_else(make);
    if new.is_null() { fail(os::ENOMEM) } else { new }
}

struct Overflowing;

impl SlowPath for Overflowing {
    #[inline(never)]
    extern "C-unwind" fn allocate(
        size: usize,
        site: Site,
        request: Request,
        align: usize,
    ) -> *mut c_void {
        let make = || match request.is_zeroed && align <= ALIGN {
            true => glibc_malloc::calloc(size, 1),
            false => glibc_malloc::memalign(align, size),
        };
        let overflow = || in_glibc(std::ptr::null_mut(), size, make);
        let Some(allocation) = Allocation::new(size, site, request, align) else {
            return fail(os::ENOMEM);
        };
        match allocation.without_collecting() {
            None => return overflow(),
            Some(Some(start)) => return start.as_ptr(),
            Some(None) => {}
        }
        if OVERFLOW_CREDIT
            .try_update(Relaxed, Relaxed, |left| left.checked_sub(size.max(ALIGN)))
            .is_ok()
        {
            let block = os::keeping_errno(overflow);
            if !block.is_null() {
                return block;
            }
        }
        if let Some(start) = allocation.collecting() {
            return start.as_ptr();
        }
        if may_overflow(size) { overflow() } else { fail(os::ENOMEM) }
    }
}

/// Called when collecting has not made room for `size` bytes.
#[cold]
#[inline(never)]
fn may_overflow(size: usize) -> bool {
    let is_unbounded = collector::with(Need::OnlyIfRunning, |it| {
        let (is_unbounded, stats) = (it.vm().settings.is_unbounded(), it.stats());
        // A request that no heap could meet says nothing of the next.
        if is_unbounded && size < stats.limit.0 / 2 {
            OVERFLOW_CREDIT.store(stats.committed_bytes.0 / OVERFLOW_SHARE, Relaxed);
        }
        is_unbounded
    });
    is_unbounded != Some(false)
}

/// Any allocation, with all that the fast path leaves out.
#[inline(never)]
extern "C-unwind" fn allocate_slowly(
    size: usize,
    site: Site,
    request: Request,
    align: usize,
) -> *mut c_void {
    if !IS_UNOBSERVED.load(Relaxed)
        && collector::with(Need::Collector, |it| it.vm().settings.finds_leaks) == Some(false)
    {
        IS_UNOBSERVED.store(true, Release);
    }
    let is_hidden = Glibc::found().is_some_and(|glibc| may_be_hidden(glibc, site));
    let tag = if is_hidden { request.tag.with(Tag::UNCOLLECTABLE) } else { request.tag };
    Overflowing::allocate(size, site, Request { tag, ..request }, align)
}

#[inline(always)]
fn allocate(size: usize, site: Site, request: Request) -> *mut c_void {
    match Glibc::found() {
        Some(glibc) if IS_UNOBSERVED.load(Acquire) && !may_be_hidden(glibc, site) => {
            alloc::allocate::<Overflowing>(size, site, request)
        }
        _ => allocate_slowly(size, site, request, ALIGN),
    }
}

#[unsafe(no_mangle)]
extern "C-unwind" fn gc_hook_malloc(size: usize, site: *const c_void) -> *mut c_void {
    allocate(size, site, Request::new(Tag::UNFREED))
}

#[unsafe(no_mangle)]
extern "C-unwind" fn gc_hook_calloc(size: usize, site: *const c_void) -> *mut c_void {
    allocate(size, site, Request { tag: Tag::UNFREED, is_zeroed: true })
}

#[unsafe(no_mangle)]
extern "C" fn gc_hook_memalign(align: usize, size: usize, site: *const c_void) -> *mut c_void {
    match align {
        ..=ALIGN => gc_hook_malloc(size, site),
        _ => allocate_slowly(size, site, Request::new(Tag::UNFREED), align),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gc_hook_realloc(
    block: *mut c_void,
    size: usize,
    site: *const c_void,
) -> *mut c_void {
    let Some(blocks) = blocks_around(block) else {
        // SAFETY: the contract of `realloc`, and the block is glibc's.
        return in_glibc(block, size, || unsafe { glibc_malloc::realloc(block, size) });
    };
    let Some(block) = blocks.at(Address::of(block)) else { return fail(os::EINVAL) };
    let allocate = |size, request: Request| match request.tag == Tag::UNFREED {
        true => allocate(size, site, request),
        false => allocate_slowly(size, site, request, ALIGN),
    };
    // SAFETY: the contract of `realloc`.
    let new = unsafe { free::resize(blocks, block, size, allocate) };
    if new == block.start().as_ptr() && !IS_UNOBSERVED.load(Relaxed) {
        collector::with_tables(Need::OnlyIfRunning, |tables| {
            tables.leaks.open.entry(block.start()).and_modify(|it| *it = (Address::of(site), size));
        });
    }
    new
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gc_hook_free(block: *mut c_void) {
    let start = Address::of(block);
    // Only a block that starts a page can be large.
    let is_plain = start.get().is_multiple_of(ALIGN)
        && !start.get().is_multiple_of(PAGE)
        && Local::get().thread().is_some()
        && !finalize::is_used();
    match blocks_around(block) {
        // SAFETY: the address lies in the extent. The old tag is not read, which would miss the cache.
        Some(blocks) if is_plain => unsafe { blocks.set_tag_at(start, Tag::FREED) },
        _ if block.is_null() => {}
        // SAFETY: the contract of `free`.
        _ => unsafe { free_slowly(block) },
    }
}

#[inline(never)]
unsafe extern "C" fn free_slowly(block: *mut c_void) {
    // A thread that libc has started frees its argument before it runs the program's code.
    if Local::get().thread().is_none() {
        collector::with(Need::OnlyIfRunning, |_| ());
    }
    if let Some(blocks) = blocks_around(block) {
        blocks.at(Address::of(block)).inspect(|&it| free::free(blocks, it));
        return;
    }
    if HAS_FOREIGN.load(Relaxed) {
        collector::with_tables(Need::OnlyIfRunning, |it| it.foreign.remove(&Address::of(block)));
    }
    // A thread that stopped with a lock of glibc's would keep another inside the library.
    // SAFETY: the contract of `free`, and the block is glibc's.
    unstoppable(|| unsafe { glibc_malloc::free(block) });
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gc_hook_usable_size(block: *mut c_void) -> usize {
    let start = Address::of(block);
    match blocks_around(block) {
        Some(blocks) => blocks.at(start).map_or(0, Block::size),
        // Only so much of it is scanned.
        None => collector::with_tables(Need::OnlyIfRunning, |it| it.foreign.get(&start).copied())
            .flatten()
            // SAFETY: the contract of `malloc_usable_size`, and the block is glibc's.
            .unwrap_or_else(|| unsafe { glibc_malloc::usable_size(block) }),
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn gc_hook_redirect(
    names: *const *const c_char,
    functions: *const *const c_void,
    count: usize,
) {
    if let Some(mut exports) = Exports::open() {
        for index in 0..count {
            // SAFETY: the header's contract.
            unsafe {
                exports.redirect(
                    CStr::from_ptr(*names.add(index)),
                    (*functions.add(index)).addr(),
                    |_| true,
                )
            };
        }
    }
}

#[unsafe(no_mangle)]
extern "C" fn gc_hook_exit() {
    super::inspect::write_last_reports();
}
