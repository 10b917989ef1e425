//! Allocating blocks.
//!
//! A *site* is the address that the program's call returns to. The profiler and the search for leaks
//! name it, and it tells whether the call comes from glibc.

use super::binding::Mutator;
use super::block::{self, ALIGN, Block, LARGEST_EXACT};
use super::collector::{self, Need};
use super::finalize;
use super::free_cells::{self, FreeCells};
use super::hooks;
use super::pause::{self, IfKept};
use super::tag::Tag;
use crate::os::loader::{self, Glibc};
use crate::os::{self, link, memory};
use crate::threads::local::Local;
use gleaner::extend::MAX_SMALL;
use gleaner::{Address, ObjectRef};
use std::alloc::Layout;
use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

pub type Site = *const c_void;

/// A block this large gives its memory back when it is freed, as glibc's would, and is zeroed that way too.
pub const HUGE: usize = 32 << 20;

/// The times that a full heap is finalized for one request. Finalizers may register new ones for ever.
const MOST_ATTEMPTS: usize = 8;

/// About how much a list of new blocks holds. It stays in the cache until it is used.
const LIST_BYTES: usize = 4 << 10;

/// What a new block is to be like.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Request {
    pub tag: Tag,
    pub is_zeroed: bool,
}

impl Request {
    /// Zeroed if it is scanned, so that what was there before keeps nothing alive. That is no concern
    /// where a stale pointer can keep only a freed block.
    #[inline(always)]
    pub fn new(tag: Tag) -> Self {
        let is_harmless = tag.has(Tag::UNFREED) && !link::reclaims_unfreed();
        Self { tag, is_zeroed: tag.is_scanned() && !is_harmless }
    }

    #[inline(always)]
    fn tag(self, mutator: &Mutator, block: Block) {
        if !self.tag.is_implied() {
            mutator.vm().blocks().set_tag(block, self.tag);
        }
        if self.tag.has(Tag::UNCOLLECTABLE) {
            mutator.vm().blocks().add_root_flag(self.tag.without(Tag::UNFREED));
        }
    }

    #[inline(always)]
    fn prepare(self, mutator: &Mutator, block: Block) {
        self.tag(mutator, block);
        if self.is_zeroed { block.clear() } else { block.clear_first_word() }
    }
}

/// Goes on with an allocation that the thread's buffers could not meet.
pub trait SlowPath {
    /// A block, or null with `errno` set. `align` is a power of two.
    extern "C-unwind" fn allocate(
        size: usize,
        site: Site,
        request: Request,
        align: usize,
    ) -> *mut c_void;
}

/// The slow path of `collector.h`. If it `IS_HOOKED`, the program's hook has the last word.
pub struct Collecting<const IS_HOOKED: bool = true>;

impl<const IS_HOOKED: bool> SlowPath for Collecting<IS_HOOKED> {
    #[inline(never)]
    extern "C-unwind" fn allocate(
        size: usize,
        site: Site,
        request: Request,
        align: usize,
    ) -> *mut c_void {
        /// Only the hook may unwind.
        extern "C" fn attempt(
            size: usize,
            site: Site,
            request: Request,
            align: usize,
        ) -> *mut c_void {
            let allocation = Allocation::new(size, site, request, align);
            let start =
                allocation.and_then(|it| it.without_collecting()?.or_else(|| it.collecting()));
            start.map_or_else(|| fail(os::ENOMEM), Address::as_ptr)
        }
        let block = attempt(size, site, request, align);
        if block.is_null() && IS_HOOKED { out_of_memory(size) } else { block }
    }
}

/// What the program's hook gives for a request that cannot be met, or null.
#[cold]
pub fn out_of_memory(size: usize) -> *mut c_void {
    os::set_errno(os::ENOMEM);
    hooks::get(|it| it.out_of_memory).map_or(null_mut(), |hook| hook(size))
}

#[cold]
pub fn fail(errno: c_int) -> *mut c_void {
    os::set_errno(errno);
    null_mut()
}

/// A block of `size` bytes, which may be 0, or null with `errno` set.
#[inline(always)]
pub fn allocate<S: SlowPath>(size: usize, site: Site, request: Request) -> *mut c_void {
    let local = Local::get();
    if !local.is_in_program() {
        return S::allocate(size, site, request, ALIGN);
    }
    local.enter();
    if size < LARGEST_EXACT {
        let footprint = block::exact_footprint(size);
        // SAFETY: the thread is inside until the block is prepared.
        unsafe {
            let layout = Layout::from_size_align_unchecked(footprint, ALIGN);
            match collector::mutator(local) {
                Some(mutator) if FreeCells::are_kept_ready(request.tag) => {
                    let list = mutator.roots_mut().free_cells.ready(request.tag, footprint);
                    if let Some(cell) = free_cells::pop(list) {
                        return leave_with(local, cell.as_ptr());
                    }
                }
                Some(mutator) => {
                    if let Some(object) = mutator.alloc_uninit_from_buffer(layout) {
                        return hand_over(local, mutator, Block::new(object, footprint), request);
                    }
                }
                None => {}
            }
        }
    }
    refill::<S>(size, site, request)
}

/// Goes on from [`allocate`] for a larger cell, or when the thread's run of cells is used up. Among
/// survivors, that may be at every other call.
#[inline(never)]
extern "C-unwind" fn refill<S: SlowPath>(size: usize, site: Site, request: Request) -> *mut c_void {
    let local = Local::get();
    // SAFETY: as in `allocate`, and the thread is still inside.
    unsafe {
        if size < MAX_SMALL
            && let Some(layout) = block::layout(size, ALIGN)
            && let Some(mutator) = collector::mutator(local)
            && let Some(object) = (mutator.roots_mut().free_cells.pop_freed(layout.size()))
                .or_else(|| make_ready(mutator, layout, request.tag))
                .or_else(|| mutator.alloc_uninit_from_buffer(layout))
                .or_else(|| start_run(mutator, layout))
        {
            return hand_over(local, mutator, Block::new(object, layout.size()), request);
        }
    }
    local.leave();
    S::allocate(size, site, request, ALIGN)
}

/// The first of the thread's list of such cells, if it keeps one. An empty list is filled.
///
/// # Safety
/// The thread is inside, and `layout` is a cell's.
#[inline(always)]
unsafe fn make_ready(mutator: &mut Mutator, layout: Layout, tag: Tag) -> Option<ObjectRef> {
    (FreeCells::are_kept_ready(tag) && layout.size() <= LARGEST_EXACT).then_some(())?;
    // SAFETY: the caller's promise.
    unsafe {
        free_cells::pop(mutator.roots_mut().free_cells.ready(tag, layout.size())).or_else(|| {
            let first = new_list(mutator, layout, Request::new(tag));
            let list = mutator.roots_mut().free_cells.ready(tag, layout.size());
            *list = first;
            free_cells::pop(list)
        })
    }
}

/// The first cell of another run, unless that takes a collection or the profiler wants to see it.
///
/// # Safety
/// As for `Mutator::try_alloc_uninit`.
#[inline(always)]
unsafe fn start_run(mutator: &mut Mutator, layout: Layout) -> Option<ObjectRef> {
    // SAFETY: the caller's promise.
    let allocate = |it: &mut Mutator| os::keeping_errno(|| unsafe { it.try_alloc_uninit(layout) });
    if mutator.may_sample(layout) { None } else { allocate(mutator) }
}

/// Stores in `list` the first of some zeroed blocks that are linked through their first words, or null.
///
/// # Safety
/// `list` is a place for it.
pub unsafe fn allocate_many(size: usize, site: Site, tag: Tag, list: *mut *mut c_void) {
    let (local, layout) = (Local::get(), block::layout(size, ALIGN));
    let request = Request { tag, is_zeroed: true };
    let is_plain = local.is_in_program() && size < MAX_SMALL && !tag.has(Tag::UNCOLLECTABLE);
    if let Some(layout) = layout.filter(|_| is_plain) {
        local.enter();
        // SAFETY: the thread is inside until the list is in its place, and the caller's promise.
        let is_done = unsafe {
            let first = collector::mutator(local).map(|it| new_list(it, layout, request));
            *list = first.unwrap_or_default().as_ptr();
            !(*list).is_null()
        };
        local.leave();
        if is_done {
            return;
        }
    }
    // SAFETY: the caller's promise.
    unsafe { *list = Collecting::<false>::allocate(size, site, request, ALIGN) };
}

/// Some new cells that are linked through their first words, or none where that takes a collection or
/// each allocation is observed.
///
/// # Safety
/// The thread is inside, and `layout` is a cell's.
#[inline(never)]
unsafe fn new_list(mutator: &mut Mutator, layout: Layout, request: Request) -> Address {
    let (cleared, mut first) =
        (if request.is_zeroed { layout.size() } else { ALIGN }, Address::default());
    let mut link = &raw mut first;
    // SAFETY: the caller's promise. Each write lies in a block that is new, and the mutator keeps the heap.
    unsafe {
        let tag = (*std::ptr::from_ref(mutator.vm().blocks())).tagger(request.tag);
        let take = |cell: Address| {
            (cell + LIST_BYTES).prefetch();
            tag(cell);
            Block::new(ObjectRef::new_unchecked(cell), cleared).clear();
            *std::mem::replace(&mut link, cell.as_ptr()) = cell;
        };
        os::keeping_errno(|| mutator.try_alloc_many(layout, LIST_BYTES, take));
        *link = Address::default();
    }
    first
}

/// Prepares a new block, and leaves the library.
#[inline(always)]
fn hand_over(local: &Local, mutator: &Mutator, block: Block, request: Request) -> *mut c_void {
    request.prepare(mutator, block);
    leave_with(local, block.start().as_ptr())
}

#[inline(always)]
fn leave_with(local: &Local, start: *mut c_void) -> *mut c_void {
    if local.leave_quickly() { attend_holding(start) } else { start }
}

#[cold]
#[inline(never)]
extern "C" fn attend_holding(block: *mut c_void) -> *mut c_void {
    Local::get().attend();
    // Otherwise the caller would keep the pointer, and so need a frame.
    std::hint::black_box(block)
}

/// An allocation on the slow path.
#[derive(Clone, Copy)]
pub struct Allocation {
    size: usize,
    site: Address,
    layout: Layout,
    request: Request,
}

impl Allocation {
    /// `None` if no block can be so large.
    pub fn new(size: usize, site: Site, request: Request, align: usize) -> Option<Self> {
        let layout = block::layout(size, align.max(ALIGN))?;
        Some(Self { size, site: Address::of(site), layout, request })
    }

    /// Fresh pages are zero already, and the heap knows which those are. A huge block gets fresh ones,
    /// as glibc's would, since the program may touch few of them.
    fn is_zeroed_by_heap(&self) -> bool {
        self.request.is_zeroed && (MAX_SMALL + 1..HUGE).contains(&self.layout.size())
    }

    /// # Safety
    /// `object` has just been allocated for this.
    unsafe fn finish(&self, mutator: &Mutator, object: ObjectRef) -> Address {
        // SAFETY: the caller's promise.
        let (program, block) = (mutator.vm(), unsafe { Block::new(object, self.layout.size()) });
        let Request { tag, is_zeroed } = self.request;
        program.blocks().record(block);
        // SAFETY: the block is new.
        let is_fresh =
            || is_zeroed && block.footprint() >= HUGE && unsafe { memory::discard(block.range()) };
        if self.is_zeroed_by_heap() || is_fresh() {
            self.request.tag(mutator, block);
        } else {
            // A stale pointer would hide a leak.
            let is_zeroed = is_zeroed || program.settings.finds_leaks && tag.is_scanned();
            Request { tag, is_zeroed }.prepare(mutator, block);
        }
        block.start()
    }

    /// Tells the search for leaks of the new block, to which no root may have led so far.
    fn track(&self, mutator: &Mutator, start: Address) {
        let (program, tag) = (mutator.vm(), self.request.tag);
        if program.settings.finds_leaks && tag == Tag::UNFREED {
            program.tables.lock().leaks.open.insert(start, (self.site, self.size));
        }
    }

    /// The block, unless a collection is due. The outer `None` is as for [`collector::with`].
    pub fn without_collecting(&self) -> Option<Option<Address>> {
        let attempt = |it: &mut Mutator| {
            // SAFETY: `finish` makes the object valid before the thread can stop.
            unsafe {
                let (layout, is_zeroed) = (self.layout, self.is_zeroed_by_heap());
                let object =
                    if is_zeroed { it.try_alloc(layout) } else { it.try_alloc_uninit(layout) };
                object.map(|object| self.finish(it, object)).inspect(|&at| self.track(it, at))
            }
        };
        let unless_sampled = |it: &mut Mutator| (!it.may_sample(self.layout)).then(|| attempt(it));
        collector::with(Need::Collector, unless_sampled)?.or_else(|| {
            // Naming the site takes a lock of the loader, so the thread must be outside.
            let name = os::keeping_errno(|| loader::describe_call(self.site));
            collector::with(Need::Collector, |it| {
                it.roots_mut().site = Some(name);
                attempt(it)
            })
        })
    }

    /// # Safety
    /// The thread may collect, or is in a region without collection.
    unsafe fn up_to_limit(&self, mutator: &mut Mutator) -> Option<Address> {
        // SAFETY: the caller's promise, and `finish` makes the object valid before the thread can stop.
        unsafe {
            let object = match self.is_zeroed_by_heap() {
                true => mutator.alloc(self.layout),
                false => mutator.alloc_uninit(self.layout),
            };
            object.ok().map(|object| self.finish(mutator, object))
        }
    }

    /// The block, after whatever collections that takes.
    #[inline(never)]
    pub fn collecting(&self) -> Option<Address> {
        // glibc may hold any of its locks, which a hook, a finalizer or a report could need.
        let is_in_glibc = link::replaces_malloc() && Glibc::get().has_code_at(self.site);
        let (may_ask, mut is_needed) = (!is_in_glibc || hooks::get(|it| it.begin).is_none(), false);
        for _ in 0..MOST_ATTEMPTS {
            // SAFETY: the first is in a pause of its own, and the second in a region.
            let (collect, grow) = (
                |it: &mut Mutator| unsafe { self.up_to_limit(it) },
                |it: &mut Mutator| it.without_collection(|it| unsafe { self.up_to_limit(it) }),
            );
            let outcome =
                may_ask.then(|| pause::collecting(IfKept::Grow, is_needed, collect)).flatten();
            let start = outcome.unwrap_or_else(|| collector::with(Need::Collector, grow)).flatten();
            start.inspect(|&start| {
                _ = collector::with(Need::OnlyIfRunning, |it| self.track(it, start))
            });
            let has_finalized = !is_in_glibc && finalize::after_collection();
            let may_insist = outcome.is_none() && !std::mem::replace(&mut is_needed, true);
            // The next collection frees what was kept for its finalizer.
            if start.is_some() || !(has_finalized || may_insist) {
                return start;
            }
        }
        None
    }
}
