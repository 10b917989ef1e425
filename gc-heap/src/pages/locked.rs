//! Taking pages from the pool, and giving them back to it and to the system.

use super::huge::{Advice, HugePages};
use super::pieces::Piece;
use super::pool::{PAGES_PER_BLOCK, Pool, Spare};
use super::{Ceiling, Pages};
use crate::metadata::{Block, Owner, PAGE};
use crate::os;
use gleaner_api::AddressRange;
use gleaner_api::sync::MutexGuard;
use gleaner_api::sync::atomic::Ordering::Relaxed;
use std::ops::Range;

/// Pages that one system call returns at most, which bounds how long the pool stays locked.
const RETURN_BATCH: usize = 2048;

/// Stranded pages go back to make room once they take more than one part in this many of the heap.
/// Until then they are left to the next large objects, which would otherwise fault them in again.
const STRANDED_SHARE: usize = 8;

/// What the pool's lock protects.
pub(super) struct State {
    pub pool: Pool,
    pub huge: HugePages,
    /// There are none where addresses are reserved.
    pub pieces: Vec<Piece>,
}

/// The pool, while one thread has it. Dropping this publishes its counters.
pub(crate) struct LockedPages<'a> {
    pub(super) pages: &'a Pages,
    pub(super) state: MutexGuard<'a, State>,
}

impl LockedPages<'_> {
    fn commit(&self, len: usize) -> bool {
        // SAFETY: the pool is locked.
        unsafe { self.pages.reservation.commit(&self.pages.metadata.tables, len) }
    }

    /// Gets a piece past the extent ready to be faulted in, and says whether it still is past
    /// the extent and the system agreed.
    pub(super) fn prepare(&mut self, piece: AddressRange) -> bool {
        let (pages, State { pool, huge, .. }) = (self.pages.numbers(piece), &mut *self.state);
        let is_free = pool.frontier() <= pages.start;
        if is_free {
            self.pages.advise(huge.begin_touching(pool, &pages));
        }
        is_free && self.commit(pages.end * PAGE)
    }

    /// Takes a free block for `owner`. Its contents are arbitrary.
    pub fn take_block(&mut self, owner: Owner, ceiling: Ceiling) -> Option<Block> {
        let pages = self.find_clean(PAGES_PER_BLOCK, Block::SIZE, ceiling);
        let pages = pages.or_else(|| self.state.pool.find_block());
        let pages = pages.or_else(|| self.add_piece(PAGES_PER_BLOCK, Block::SIZE, ceiling))?;
        let pages = self.clear_of_worker(pages, Block::SIZE);
        let (range, pool) = (self.pages.addresses(&pages), &mut self.state.pool);
        if pool.counts.occupied * PAGE + Block::SIZE <= ceiling.used
            && pool.flip_block(&pages, true)
        {
            self.pages.is_refused.store(false, Relaxed);
            self.pages.poison.lift(range);
        } else {
            self.take(pages, true, ceiling)?;
        }
        let block = Block::around(range.start);
        self.pages.metadata.info(block.start()).reset(owner);
        Some(block)
    }

    /// Takes pages for a large object. Also returns the part of them that may not be zero.
    pub fn take_large(
        &mut self,
        count: usize,
        align: usize,
        ceiling: Ceiling,
    ) -> Option<(AddressRange, AddressRange)> {
        let (aligned, pages) = (self.aligner(align), self.find_clean(count, align, ceiling));
        let pages = pages.or_else(|| self.state.pool.find_pages(count, aligned));
        let pages = pages.or_else(|| self.add_piece(count, align, ceiling))?;
        let pages = self.clear_of_worker(pages, align);
        let is_dense = pages.end * PAGE <= self.pages.reservation.expected;
        self.take(pages, is_dense, ceiling).inspect(|it| self.pages.metadata.add_large(it.0))
    }

    /// Gives the first page from its argument on whose address is a multiple of `align`.
    fn aligner(&self, align: usize) -> impl Fn(usize) -> usize + use<> {
        let base = self.pages.reservation.range.start;
        move |page| ((base + page * PAGE).align_up(align) - base) / PAGE
    }

    /// Other pages in place of `found`, if a worker is touching those and there are others.
    #[inline]
    fn clear_of_worker(&mut self, found: Range<usize>, align: usize) -> Range<usize> {
        let clear = self.state.huge.clear_of_worker(found.len());
        if clear(found.start) == found.start {
            return found;
        }
        let aligned = self.aligner(align);
        self.state.pool.find_pages(found.len(), |page| clear(aligned(page))).unwrap_or(found)
    }

    /// Finds pages that have nothing in quarantine, if there is a quarantine to keep clear of.
    fn find_clean(&mut self, count: usize, align: usize, ceiling: Ceiling) -> Option<Range<usize>> {
        let quarantine = self.pages.quarantine.as_ref().filter(|_| ceiling.avoids_quarantine)?;
        let aligned = self.aligner(align);
        let limit = if os::CAN_RESERVE { ceiling.resident } else { usize::MAX };
        let next = |page: usize| quarantine.skip(aligned(page), count, limit);
        self.state.pool.find_pages(count, next).or_else(|| {
            let may_grow = self.in_pieces() / PAGE + count <= ceiling.resident / PAGE;
            may_grow.then(|| self.add_piece(count, align, ceiling))?
        })
    }

    /// Says whether the heap may occupy `cost` more bytes, and returns stranded pages if that is what
    /// it takes.
    pub fn make_room(&mut self, cost: usize, ceiling: Ceiling) -> bool {
        let fits = |pages: usize| (pages * PAGE).saturating_add(cost) <= ceiling.used;
        let (counts, mut below) = (self.state.pool.counts, usize::MAX);
        let pays = ceiling.is_last_resort || counts.stranded * PAGE > ceiling.used / STRANDED_SHARE;
        if pays && fits(counts.occupied - counts.stranded) {
            while !fits(self.state.pool.counts.occupied)
                && self.return_run(Spare::Stranded, RETURN_BATCH, &mut below) > 0
            {}
        }
        fits(self.state.pool.counts.occupied)
    }

    /// Takes `free` pages, if there is room and the system commits them. Also returns those that may
    /// not be zero.
    fn take(
        &mut self,
        free: Range<usize>,
        is_dense: bool,
        ceiling: Ceiling,
    ) -> Option<(AddressRange, AddressRange)> {
        // The room may be made of these very pages, which then cost more.
        let mut paid = None;
        while let cost = self.state.pool.cost(&free)
            && paid.replace(cost) != Some(cost)
        {
            self.make_room(cost * PAGE, ceiling).then_some(())?;
        }
        let (pages, is_committed) = (self.pages, self.commit(free.end * PAGE));
        pages.is_refused.store(!is_committed, Relaxed);
        let State { pool, huge, .. } = is_committed.then_some(&mut *self.state)?;
        pages.advise(huge.grow(pool, &free, is_dense));
        let dirty = free.start..pool.take(&free);
        // A large object may need fresh addresses while scattered free pages still hold memory.
        let mut below = usize::MAX;
        while let excess @ 1.. =
            self.state.pool.counts.resident.saturating_sub(ceiling.resident / PAGE)
            && self.return_run(Spare::Idle, excess, &mut below) > 0
        {}
        pages.poison.lift(pages.addresses(&free));
        Some((pages.addresses(&free), pages.addresses(&dirty)))
    }

    /// Frees a block, or the pages of a large object.
    ///
    /// # Safety
    /// The caller's space owns them, nothing in them is live, and their marks are clear.
    pub unsafe fn give(&mut self, range: AddressRange) {
        let (pages @ Pages { metadata, poison, .. }, pool) = (self.pages, &mut self.state.pool);
        metadata.starts.iter().for_each(|starts| starts.clear_range(range));
        if poison.is_on() {
            // SAFETY: the caller's promise.
            unsafe { poison.apply(range) };
        }
        if metadata.info(range.start).owner() == Owner::LARGE {
            metadata.remove_large(range);
            pages.large_freed.fetch_add(range.len, Relaxed);
        }
        pool.give(&pages.numbers(range));
        let is_free = |block: &Block| pool.is_block_free(pages.numbers(block.range()).start);
        Block::covering(range).filter(is_free).for_each(|block| metadata.free(block));
    }

    /// Returns the whole pages of `hole` to the system, although their block stays in use, and says
    /// whether there are any.
    ///
    /// # Safety
    /// The caller's space owns the block, which has a live object, and nothing uses `hole`.
    pub unsafe fn release_hole(&mut self, hole: AddressRange) -> bool {
        let unit = os::page_size().max(PAGE);
        let hole = AddressRange::between(hole.start.align_up(unit), hole.end().align_down(unit));
        let pages = self.pages.numbers(hole);
        if self.state.pool.fresh(&pages) < pages.len() {
            // SAFETY: the caller's promise.
            unsafe { self.discard(&pages) };
        }
        self.state.pool.fresh(&pages) > 0
    }

    /// Counts all of a block with released holes as occupied again, if there is room.
    pub fn reoccupy(&mut self, block: Block, ceiling: Ceiling) -> bool {
        self.take(self.pages.numbers(block.range()), false, ceiling).is_some()
    }

    fn withdraw_huge_pages(&mut self) {
        self.pages.advise(self.state.huge.withdraw());
    }

    /// Has the system take back `range`, and says whether all of it now reads zero.
    ///
    /// # Safety
    /// Nothing needs its contents.
    pub(super) unsafe fn zero_by_discarding(&mut self, range: AddressRange) -> bool {
        // On Windows the pages are gone for a moment, in which a worker's touch would fault.
        if self.state.huge.is_being_touched(&self.pages.numbers(range)) {
            return false;
        }
        self.withdraw_huge_pages();
        // SAFETY: the caller's promise.
        unsafe { self.pages.reservation.discard(range) }
    }

    /// The same for `pages` that stay unused.
    unsafe fn discard(&mut self, pages: &Range<usize>) {
        // SAFETY: the caller's promise.
        if unsafe { self.zero_by_discarding(self.pages.addresses(pages)) } {
            self.state.pool.forget(pages);
        }
    }

    /// Returns one run of about `most` spare pages below `below` to the system, and says how many.
    pub(super) fn return_run(&mut self, kind: Spare, most: usize, below: &mut usize) -> usize {
        let Some(run) = self.state.pool.spare_run(kind, *below, most.min(RETURN_BATCH)) else {
            return 0;
        };
        *below = run.start;
        // SAFETY: the pages are free, and stay so while the pool is locked.
        unsafe { self.discard(&run) };
        // With the free blocks above, the table pages on the border are covered too.
        let first = run.start.next_multiple_of(PAGES_PER_BLOCK);
        let blocks = (first..run.end + RETURN_BATCH).step_by(PAGES_PER_BLOCK);
        if let Some(last) = blocks.take_while(|&page| self.state.pool.is_block_free(page)).last()
            && first < run.end
        {
            let free = self.pages.addresses(&(first..last + PAGES_PER_BLOCK));
            self.pages.metadata.tables.discard(free);
        }
        run.len()
    }
}

impl Pages {
    fn advise(&self, advice: Advice) {
        let Some(mapping) = self.reservation.mapping().filter(|_| self.reservation.has_huge_pages)
        else {
            return;
        };
        match advice {
            Advice::Keep => {}
            Advice::Give(pages) => mapping.prefer_huge_pages(self.addresses(&pages)),
            Advice::Withdraw => mapping.avoid_huge_pages(),
        }
    }
}

impl Drop for LockedPages<'_> {
    fn drop(&mut self) {
        let (pages, State { pool, huge, .. }) = (self.pages, &*self.state);
        pages.used.store(pool.counts.occupied * PAGE, Relaxed);
        pages.resident.store(pool.counts.resident * PAGE, Relaxed);
        pages.is_dense.store(huge.is_dense(), Relaxed);
        pages.metadata.set_extent(pool.frontier() * PAGE);
    }
}
