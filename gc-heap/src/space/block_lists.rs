//! The block lists of spaces that allocate into the holes between marked objects.
//!
//! Invariant `opening`: every unmarked word of an opening is free. It holds after a sweep, and
//! allocators only move forward through what they are given.

mod sweep;

use super::cache::{RefillCache, Source};
use super::{Candidate, Grant, Memory};
use crate::metadata::{Birth, Block, Owner};
use crate::sizing::Quota;
use crate::support::FairLock;
use gleaner_api::sync::Arc;
use gleaner_api::sync::atomic::AtomicUsize;
use gleaner_api::sync::atomic::Ordering::Relaxed;
use gleaner_api::{Address, AddressRange, WORD};
use std::collections::VecDeque;

/// While the heap has room, a block serves other classes only if it has a hole of this many bytes.
const WORTH_SHARING: usize = 512;

/// A heap that is due for a collection shares all holes first, if they are one part in this many.
const SHARED_PART: usize = 4;

/// How a space divides its blocks.
pub(super) trait Geometry {
    /// The kinds of block, by the size of their objects. A block serves one kind, until it is wholly
    /// free or its holes are shared with all.
    const CLASSES: usize;

    /// The value for [`BlockInfo::cell_size`](crate::BlockInfo::cell_size).
    fn cell_size(class: usize) -> usize;

    /// `None` for a mixed block.
    fn class_of(cell_size: usize) -> Option<usize>;

    /// About how many bytes can be allocated in a swept block that has `live` marked bytes. With 0,
    /// the block is not recycled.
    fn free_bytes(memory: &Memory, block: Block, live: usize) -> usize;

    /// The last class that fits a hole of `block`, if it can serve several and has one of `least` bytes.
    fn largest_fit(memory: &Memory, block: Block, least: usize) -> Option<usize> {
        let _ = (memory, block, least);
        None
    }

    /// Splits an opening into about `len` bytes and the rest, for two allocators.
    fn split(
        memory: &Memory,
        opening: AddressRange,
        len: usize,
        birth: Birth,
    ) -> (AddressRange, AddressRange);
}

/// The rest of a block, with holes in it.
#[derive(Clone, Copy)]
struct Opening {
    start: Address,
    free: usize,
}

#[derive(Default)]
struct Class {
    /// Swept blocks with holes; the last is taken first.
    openings: VecDeque<Opening>,
    /// As that, for blocks that any class may have, in whose largest hole this one just fits.
    shared: VecDeque<Opening>,
    /// The rest of what allocators have had, for objects that are born as theirs were.
    resumable: Vec<(AddressRange, Birth)>,
    /// The bytes of holes and fresh blocks that it took since the last sweep of all began, and before.
    taken: u64,
    demand: u64,
    /// The bytes of holes that it may still keep to itself in that sweep.
    quota: usize,
}

#[derive(Default)]
struct Lists {
    classes: Vec<Class>,
    blocks: usize,
    /// Whether any class may have shared blocks.
    has_shared: bool,
    /// Whether a plan evacuates these blocks, which it can do only while each has one class.
    is_evacuated: bool,
    /// Blocks with objects born unmarked since their last sweep.
    young: Vec<Block>,
    /// The sweep of all blocks works downward, and has yet to see this many.
    unswept: usize,
    sweep: u8,
}

pub(super) struct BlockLists<G> {
    pub memory: Arc<Memory>,
    pub owner: Owner,
    lists: FairLock<Lists>,
    /// The bytes of holes in the openings. It changes under the lock, and only steers.
    reusable: AtomicUsize,
    geometry: std::marker::PhantomData<fn() -> G>,
}

impl<G: Geometry> BlockLists<G> {
    pub fn new(memory: &Arc<Memory>, name: &'static str) -> Self {
        let classes = std::iter::repeat_with(Class::default).take(G::CLASSES).collect();
        let lists = Lists { classes, ..Lists::default() };
        let (memory, owner) = (Arc::clone(memory), memory.register(name));
        let (reusable, geometry) = Default::default();
        Self { memory, owner, lists: FairLock::new(lists), reusable, geometry }
    }

    /// About `len` bytes for an allocator: with holes if there are any, or else of a fresh block.
    /// The allocator has had `refills` of this class since it was last retired.
    #[inline]
    pub fn next(
        &self,
        cache: &mut RefillCache,
        refills: u8,
        class: usize,
        len: usize,
        grant: Grant,
    ) -> Option<Source> {
        cache.take(class).or_else(|| {
            let more = if len < Block::SIZE {
                0
            } else {
                cache.wanted(&self.memory, grant, refills, self.reusable())
            };
            self.next_and_ahead(class, len, grant, more, &mut |source| cache.add(class, source))
        })
    }

    /// As [`next`](Self::next), and gives `ahead` up to `more` further sources of the same kind.
    fn next_and_ahead(
        &self,
        class: usize,
        len: usize,
        grant: Grant,
        more: usize,
        ahead: &mut dyn FnMut(Source),
    ) -> Option<Source> {
        let mut swept_some = false;
        loop {
            let lists = &mut *self.lists.lock();
            let is_swept = lists.unswept == 0;
            let source = (self.open(lists, class, grant))
                .inspect(|_| {
                    (0..more).map_while(|_| self.open(lists, class, grant)).for_each(&mut *ahead)
                })
                .or_else(|| {
                    (swept_some || is_swept)
                        .then(|| self.take_fresh(lists, class, grant, more, ahead))?
                })
                .or_else(|| {
                    (is_swept && self.share_all(lists, grant))
                        .then(|| self.open(lists, class, grant))?
                });
            if source.is_some() || is_swept {
                return source.map(|source| self.cut(lists, class, source, len, grant.birth));
            }
            self.sweep_batch(lists);
            swept_some = true;
        }
    }

    /// About `len` bytes of a fresh block, if the pool has one.
    pub fn fresh(&self, class: usize, len: usize, grant: Grant) -> Option<AddressRange> {
        let lists = &mut *self.lists.lock();
        let source = self.take_fresh(lists, class, grant, 0, &mut drop)?;
        Some(self.cut(lists, class, source, len, grant.birth).range)
    }

    /// Keeps what `source` has beyond `len` bytes for the next allocator.
    #[inline]
    fn cut(
        &self,
        lists: &mut Lists,
        class: usize,
        source: Source,
        len: usize,
        birth: Birth,
    ) -> Source {
        if source.range.len <= len {
            return source;
        }
        let (range, rest) = G::split(&self.memory, source.range, len, birth);
        lists.classes[class].resumable.extend((rest.len > 0).then_some((rest, birth)));
        Source { range, ..source }
    }

    fn open(&self, lists: &mut Lists, class: usize, grant: Grant) -> Option<Source> {
        let resumable = std::iter::from_fn(|| lists.classes[class].resumable.pop());
        // An allocator may give back a part of a block after that has joined a group.
        let suits = |&(range, birth): &(AddressRange, Birth)| {
            birth == grant.birth && !self.memory.is_grouped(Block::around(range.start))
        };
        if let Some((range, _)) = { resumable }.find(suits) {
            return Some(Source { range, is_fresh: false });
        }
        loop {
            let Opening { start, free } =
                lists.classes[class].openings.pop_back().or_else(|| {
                    let mut fitting =
                        lists.classes[class..].iter_mut().take_while(|_| lists.has_shared);
                    fitting.find_map(|it| it.shared.pop_back())
                })?;
            let block = Block::around(start);
            self.reusable.fetch_sub(free, Relaxed);
            if self.memory.is_grouped(block) || !self.memory.open_block(block, grant.quota) {
                continue;
            }
            if self.class_of(block).is_some_and(|own| own != class) {
                self.memory.metadata().mix(block);
            }
            lists.classes[class].taken += free as u64;
            lists.young.extend((grant.birth == Birth::Unmarked).then_some(block));
            return Some(Source {
                range: AddressRange::between(start, block.end()),
                is_fresh: false,
            });
        }
    }

    fn take_fresh(
        &self,
        lists: &mut Lists,
        class: usize,
        grant: Grant,
        more: usize,
        ahead: &mut dyn FnMut(Source),
    ) -> Option<Source> {
        let mut enlist = |block: Block| {
            let info = self.memory.info(block.start());
            info.set_cell_size(G::cell_size(class));
            info.pass_sweep(lists.sweep);
            lists.blocks += 1;
            lists.classes[class].taken += Block::SIZE as u64;
            lists.young.extend((grant.birth == Birth::Unmarked).then_some(block));
            Source { range: block.range(), is_fresh: true }
        };
        self.memory.take_blocks(self.owner, grant.quota, more, |it| ahead(enlist(it))).map(enlist)
    }

    /// Opens the holes of every class to all, if that beats a collection, and says whether it did.
    #[cold]
    fn share_all(&self, lists: &mut Lists, grant: Grant) -> bool {
        let is_last_resort = grant.quota == Quota::Limit;
        let pays = G::CLASSES > 1
            && !lists.is_evacuated
            && (is_last_resort || self.reusable() > self.memory.size().threshold / SHARED_PART);
        for class in (0..G::CLASSES).filter(|_| pays) {
            for opening in std::mem::take(&mut lists.classes[class].openings) {
                let block = Block::around(opening.start);
                let least = if is_last_resort { 0 } else { WORTH_SHARING };
                let fit = (opening.start == block.start())
                    .then(|| G::largest_fit(&self.memory, block, least));
                lists.openings(class, fit.flatten()).push_back(opening);
            }
        }
        pays
    }

    /// Takes over blocks of unmarked objects, which suit the geometry.
    pub fn adopt(&self, blocks: &[Block]) {
        let lists = &mut *self.lists.lock();
        for info in blocks.iter().map(|block| self.memory.info(block.start())) {
            info.set_owner(self.owner);
            info.pass_sweep(lists.sweep);
        }
        lists.blocks += blocks.len();
        lists.young.extend(blocks);
    }

    /// Takes back what an allocator has not used.
    pub fn give_back(&self, class: usize, rest: AddressRange, birth: Birth) {
        let class = &mut self.lists.lock().classes[class];
        if birth == Birth::Marked && rest.end() == Block::around(rest.start).end() {
            class.openings.push_back(Opening { start: rest.start, free: 0 });
        } else {
            class.resumable.push((rest, birth));
        }
    }

    pub fn reusable(&self) -> usize {
        self.reusable.load(Relaxed)
    }

    fn class_of(&self, block: Block) -> Option<usize> {
        G::class_of(self.memory.info(block.start()).cell_size())
    }

    pub fn candidates(&self) -> Vec<Candidate> {
        let candidate = |block: Block| {
            let live = self.memory.info(block.start()).live_bytes();
            Candidate { block, class: self.class_of(block).unwrap_or(G::CLASSES), live, free: 0 }
        };
        let mut candidates: Vec<Candidate> = self.movable_blocks().map(candidate).collect();
        for opening in
            self.lists.lock().classes.iter().flat_map(|it| it.openings.iter().chain(&it.shared))
        {
            let found =
                candidates.binary_search_by_key(&Block::around(opening.start), |it| it.block);
            found.into_iter().for_each(|index| candidates[index].free += opening.free);
        }
        candidates
    }

    pub fn measure(&self, block: Block) -> Option<Candidate> {
        let memory = &*self.memory;
        let is_own = memory.info(block.start()).owner() == self.owner;
        (is_own && !memory.metadata().is_pinned(block)).then(|| {
            let live = memory.metadata().marks.count(block) as usize * WORD;
            let class = self.class_of(block).unwrap_or(G::CLASSES);
            Candidate { block, class, live: Some(live), free: G::free_bytes(memory, block, live) }
        })
    }

    /// Every unpinned block, closed to allocation.
    pub fn take_all(&self) -> Vec<Block> {
        self.close(|_| true);
        self.movable_blocks().inspect(|&block| self.memory.open_for_compaction(block)).collect()
    }

    fn movable_blocks(&self) -> impl Iterator<Item = Block> {
        self.memory.blocks_of(self.owner).filter(|&block| !self.memory.metadata().is_pinned(block))
    }

    pub fn close(&self, closes: impl Fn(Block) -> bool) {
        let lists = &mut *self.lists.lock();
        lists.is_evacuated = true;
        for class in &mut lists.classes {
            class.resumable.retain(|(rest, _)| !closes(Block::around(rest.start)));
            for openings in [&mut class.openings, &mut class.shared] {
                openings.retain(|opening| {
                    let is_closed = closes(Block::around(opening.start));
                    self.reusable.fetch_sub(if is_closed { opening.free } else { 0 }, Relaxed);
                    !is_closed
                });
            }
        }
    }
}

impl Lists {
    /// The list for a block of `class`, or for a shared one whose largest hole has this `fit`.
    fn openings(&mut self, class: usize, fit: Option<usize>) -> &mut VecDeque<Opening> {
        self.has_shared |= fit.is_some();
        match fit {
            Some(fit) => &mut self.classes[fit].shared,
            None => &mut self.classes[class].openings,
        }
    }
}

/// Writes the parts of [`Sweep`](super::Sweep) and [`Space`](super::Space) that a wrapper of
/// [`BlockLists`] leaves to them.
macro_rules! forward_to_lists {
    (Sweep) => {
        unsafe fn begin_sweep(&self, scope: $crate::space::Scope) {
            self.0.begin_sweep(scope);
        }

        fn sweep(&self, budget: &mut gleaner_api::Budget) -> gleaner_api::Progress {
            self.0.sweep(budget)
        }

        unsafe fn sweep_together(&self) {
            self.0.sweep_together();
        }

        fn reusable(&self) -> usize {
            self.0.reusable()
        }
    };
    (Space) => {
        const KNOWS_GROUPS: bool = true;

        fn owner(&self) -> Option<$crate::metadata::Owner> {
            Some(self.0.owner)
        }

        fn evacuation_candidates(&self) -> Vec<$crate::space::Candidate> {
            self.0.candidates()
        }

        fn measure_block(&self, block: Block) -> Option<$crate::space::Candidate> {
            self.0.measure(block)
        }

        fn close_blocks(&self, blocks: &[Block]) {
            self.0.close(|block| blocks.binary_search(&block).is_ok());
        }

        fn close_groups(&self) {
            self.0.close(|block| self.0.memory.is_grouped(block));
        }

        unsafe fn reopen_blocks(&self, blocks: &[Block]) {
            self.0.reopen(blocks);
        }
    };
}

pub(super) use forward_to_lists;
