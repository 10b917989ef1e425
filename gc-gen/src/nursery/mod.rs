//! A copying nursery over a mature space.
//!
//! Eden and the survivor spaces are sets of blocks from the heap's pool. A minor collection takes
//! them all as its from-space, and fills the survivor spaces anew.

mod bounds;
mod evacuator;
mod mark;
mod minor;
mod promote;
mod tuning;

pub use evacuator::Evacuator;

use crate::barrier::{ByBlocks, FieldLog, OldToYoung, RememberedSet};
use crate::young::{Accounts, RememberedRoots};
use bounds::EdenBounds;
use evacuator::{Groups, Recorder};
use gleaner_api::jit::AllocationPath;
use gleaner_api::sync::Mutex;
use gleaner_api::sync::atomic::Ordering::Relaxed;
use gleaner_api::sync::atomic::{AtomicU64, AtomicUsize};
use gleaner_api::{Address, Bytes, Cause, Error, PauseKind, Stats, VmBinding};
use gleaner_heap::{
    Allocator, Audit, Birth, Block, BumpAllocator, BumpSpace, Context, Grant, HeapSize, Memory,
    Parallel, Pause, Quota, RegionSpace, Request, Space, Sweep, TracerKind,
};
use gleaner_marksweep::Defragmenter;
use std::marker::PhantomData;
use std::time::Duration;
use tuning::{EdenSizer, InPlacePolicy, MAX_AGE, Tenuring};

/// Large and fixed objects are not copied, so a short pause has time for this many times the bytes of eden.
const OUTSIDE_EDEN: usize = 2;

/// The remembered slots that a short pause has time for, and a number below which the set is never full.
const SLOTS_PER_SECOND: f64 = 5e7;
const LEAST_REMEMBERED: usize = 40 << 10;

/// How a plan with a nursery weighs pauses against throughput.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pauses {
    /// The usual minor pause meets `pause_goal`, 10 ms by default, and the nursery may grow to 32 MiB
    /// for each thread, or to a larger last-level cache. The heap grows only after a full collection.
    Usual,
    /// The predicted survivors take half of `pause_goal`, 1 ms by default, and a nursery that wholly
    /// survives takes little more than the goal. The plan's sizing is
    /// [paced](gleaner_heap::SizingPolicy::PACED), and it asks for minor collections itself.
    Bounded,
}

/// Which survivors a minor collection promotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenure {
    /// Those that are old enough.
    ByAge,
    /// All, so that no young object remains.
    All,
}

/// A young generation over the mature space `M`, with the remembered set `R` and the tracer `T`: a part
/// that any plan can use. It takes the options of [`Generational`](crate::Generational).
///
/// Its methods are named after those of [`Plan`](gleaner_heap::Plan) that should call them, and have
/// their contracts.
pub struct Nursery<M = RegionSpace, R = FieldLog, T = Parallel> {
    eden: BumpSpace,
    survivors: [BumpSpace; MAX_AGE],
    /// Young blocks in which objects had to stay. A full collection drains them.
    stranded: BumpSpace,
    mature: M,
    defragmenter: Defragmenter,
    remembered: RememberedRoots<R, ByBlocks>,
    groups: Groups,
    /// Zero while the nursery is bypassed. It changes only in pauses, so it is relaxed.
    eden_size: AtomicUsize,
    /// The most of it that one thread may take. As above.
    share: AtomicUsize,
    /// The most that one has taken. It only steers, and so is relaxed.
    busiest: AtomicUsize,
    /// What the heap will have allocated when the bypass ends. It changes only in pauses.
    bypass_until: AtomicU64,
    /// What it will have allocated when a bypass needs a minor collection for the sake of the groups.
    refine_at: AtomicU64,
    /// What it will have allocated when enough is young outside eden to need a minor collection.
    overflow_at: AtomicU64,
    survivor_size: Option<usize>,
    goal: Duration,
    /// The size that the pause goal allows eden whatever has been measured.
    assured: usize,
    /// Whether a full eden leaves it to the plan to collect, and goes on growing.
    is_paced: bool,
    state: Mutex<State>,
    tracer: PhantomData<T>,
}

struct State {
    accounts: Accounts,
    sizer: EdenSizer,
    tenuring: Tenuring,
    in_place: InPlacePolicy,
    /// The free bytes that the last full collection left.
    free_after_full: usize,
    wants_full: bool,
}

/// One thread's barrier under a [`Nursery`] with the remembered set `R`.
pub type NurseryBarrier<R> = OldToYoung<R, ByBlocks>;

/// One thread's buffers under a [`Nursery`] with the mature space `M`.
pub type NurseryAllocator<M> = TwoAllocators<<M as Space>::Allocator>;

/// One thread's buffers: in eden, and in the mature space for when eden is bypassed.
#[derive(Default)]
#[repr(C)]
pub struct TwoAllocators<A> {
    eden: BumpAllocator,
    mature: A,
    /// What `eden` had been lent when it was last retired.
    lent_before: usize,
}

// SAFETY: both are allocators, and at most one holds memory.
unsafe impl<A: Allocator> Allocator for TwoAllocators<A> {
    const FAST_PATH: AllocationPath =
        BumpAllocator::FAST_PATH.or_else(A::FAST_PATH.moved_by(std::mem::offset_of!(Self, mature)));

    #[inline(always)]
    fn alloc(&mut self, size: usize) -> Option<Address> {
        self.eden.alloc(size).or_else(|| self.mature.alloc(size))
    }

    fn lent(&self) -> usize {
        self.eden.lent().wrapping_add(self.mature.lent())
    }

    fn unused(&self) -> usize {
        self.eden.unused() + self.mature.unused()
    }
}

#[expect(clippy::missing_safety_doc, reason = "the type states where the contracts are")]
impl<M: Space, R: RememberedSet, T: TracerKind> Nursery<M, R, T> {
    /// The option keys that it reads.
    pub const OPTIONS: &'static [&'static str] =
        &["nursery", "survivor", "tenure", "bypass", "in_place"];

    /// Creates its spaces and side tables.
    pub fn new<V: VmBinding>(context: &Context<V>, pauses: Pauses) -> Result<Self, Error> {
        let (memory, options) = (context.memory(), context.options());
        let size = |key: &str| match options.plan_value::<Bytes>(key)? {
            Some(size) if size.0 < Block::SIZE => {
                Err(Error::bad_option(key, size, "at least 32 KiB"))
            }
            size => Ok(size.map(|size| size.0)),
        };
        let tenure = options.plan_value::<usize>("tenure")?;
        if let Some(tenure) = tenure.filter(|&tenure| tenure > MAX_AGE) {
            return Err(Error::bad_option("tenure", tenure, format!("at most {MAX_AGE}")));
        }
        let (goal, bounds) = match pauses {
            Pauses::Usual => (
                options.pause_goal.unwrap_or(Duration::from_millis(10)),
                EdenBounds::by_cache(gleaner_heap::last_level_cache().unwrap_or(0)),
            ),
            Pauses::Bounded => {
                let goal = options.pause_goal.unwrap_or(Duration::from_millis(1));
                (goal, EdenBounds::by_goal(goal))
            }
        };
        let bounds = size("nursery")?.map_or(bounds, EdenBounds::Fixed);
        // In manual mode a full eden is no reason to collect.
        let is_paced = options.manual || pauses == Pauses::Bounded;
        let sizer = EdenSizer::new(bounds, goal, options.plan_value("bypass")?.unwrap_or(true));
        let (accounts, tenuring) = (Accounts::default(), Tenuring::new(tenure));
        let (eden, mature) = (BumpSpace::new(memory, "eden"), M::new(memory, "mature"));
        let survivor_size = size("survivor")?;
        // Whoever sets up ageing wants copies.
        let ages = (tenure.is_some() || survivor_size.is_some()).then_some(false);
        let in_place = InPlacePolicy::new(options.plan_value("in_place")?.or(ages));
        let most_remembered = (pauses == Pauses::Bounded)
            .then(|| LEAST_REMEMBERED.max((goal.as_secs_f64() * SLOTS_PER_SECOND) as usize));
        let by_blocks = ByBlocks::new(memory, &eden, &mature);
        Ok(Self {
            eden,
            survivors: std::array::from_fn(|_| BumpSpace::new(memory, "survivor")),
            stranded: BumpSpace::new(memory, "stranded"),
            mature,
            defragmenter: Defragmenter::new(memory)?,
            remembered: RememberedRoots::new(memory, by_blocks, most_remembered)?,
            groups: Groups::new(context),
            eden_size: AtomicUsize::new(sizer.wanted()),
            share: AtomicUsize::new(sizer.share()),
            busiest: AtomicUsize::new(0),
            bypass_until: AtomicU64::new(0),
            refine_at: AtomicU64::new(u64::MAX),
            overflow_at: AtomicU64::new(bounds.assured().saturating_mul(1 + OUTSIDE_EDEN) as u64),
            survivor_size,
            goal,
            assured: bounds.assured(),
            is_paced,
            tracer: PhantomData,
            state: Mutex::new(State {
                accounts,
                sizer,
                tenuring,
                in_place,
                free_after_full: 0,
                wants_full: false,
            }),
        })
    }

    /// One thread's barrier.
    pub fn barrier(&self) -> NurseryBarrier<R> {
        self.remembered.barrier()
    }

    /// The part that defragments the mature space in short pauses.
    pub fn evacuator(&self) -> Evacuator<'_, M, R, T> {
        Evacuator(self)
    }

    /// Objects are born old while eden is bypassed.
    #[inline]
    pub fn grant(&self, quota: Quota) -> Grant {
        Grant { quota, birth: if self.is_bypassed() { Birth::Marked } else { Birth::Unmarked } }
    }

    /// The allocation slow path.
    #[inline]
    pub unsafe fn refill(
        &self,
        local: &mut NurseryAllocator<M>,
        size: usize,
        grant: Grant,
    ) -> Option<Address> {
        let may_refuse = !self.is_paced && grant.quota == Quota::Threshold;
        // SAFETY: the caller's promise, and each allocator goes with its own space.
        unsafe {
            match grant.birth {
                Birth::Marked => self.mature.refill(&mut local.mature, size, grant),
                Birth::Unmarked if may_refuse && self.is_full() => None,
                Birth::Unmarked => {
                    let start = self.eden.refill(&mut local.eden, size, grant);
                    let taken = local.eden.lent().wrapping_sub(local.lent_before);
                    if taken > self.busiest.load(Relaxed) {
                        self.busiest.store(taken, Relaxed);
                    }
                    start
                }
            }
        }
    }

    /// Takes back the memory that `local` holds.
    pub unsafe fn retire(&self, local: &mut NurseryAllocator<M>) {
        // SAFETY: the caller's promise, and each allocator goes with its own space.
        unsafe {
            self.eden.retire(&mut local.eden);
            self.mature.retire(&mut local.mature);
        }
        local.lent_before = local.eden.lent();
    }

    /// Sizes eden anew, after [`collect_all`](Self::collect_all).
    pub fn resized<V: VmBinding>(&self, context: &Context<V>) {
        self.defragmenter.resized(context);
        let mut state = self.state.lock();
        state.accounts.reset(context);
        state.free_after_full = 0;
        drop(state);
        self.size_eden(context, self.next_eden(context));
    }

    /// Adds the figures of the generations.
    pub fn report(&self, stats: &mut Stats) {
        let state = self.state.lock();
        let mut figures = state.accounts.figures.clone();
        figures.tenuring_threshold = state.tenuring.threshold;
        figures.nursery_size = Bytes(self.eden_size.load(Relaxed));
        stats.generations = Some(figures);
    }

    /// Checks that each reference from an old object to a young one is remembered.
    pub unsafe fn audit<V: VmBinding>(&self, context: &Context<V>) -> impl Audit + use<M, R, T, V> {
        // SAFETY: the caller's promise.
        unsafe { self.remembered.audit(context) }
    }

    /// The spaces that hold old objects.
    pub fn old_spaces(&self) -> [&dyn Sweep; 2] {
        [&self.stranded, &self.mature]
    }

    #[inline]
    pub(crate) fn is_bypassed(&self) -> bool {
        self.eden_size.load(Relaxed) == 0
    }

    /// Whether a minor collection could free any block.
    pub fn has_young_blocks(&self) -> bool {
        self.survivors.iter().chain([&self.eden]).any(|space| space.occupied() > 0)
    }

    /// Whether eden is full, or a bypass has gone on for long enough without a minor collection.
    pub fn wants_minor<V: VmBinding>(&self, context: &Context<V>) -> bool {
        if !self.is_bypassed() {
            return self.is_full();
        }
        let due = self.bypass_until.load(Relaxed).min(self.refine_at.load(Relaxed));
        context.allocated_bytes() >= due
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.eden.occupied() >= self.eden_size.load(Relaxed)
            || self.busiest.load(Relaxed) >= self.share.load(Relaxed)
    }

    /// The largest object that a short pause has time to scan.
    #[inline]
    pub fn largest_young(&self) -> usize {
        OUTSIDE_EDEN.saturating_mul(self.assured)
    }

    /// Whether large and fixed objects, which do not fill eden, have used up the time of a short pause.
    #[inline]
    pub fn has_overflowed<V: VmBinding>(&self, context: &Context<V>) -> bool {
        !self.is_bypassed() && context.allocated_bytes() >= self.overflow_at.load(Relaxed)
    }

    /// The bytes that eden holds beyond the size that any heap can afford it. They are taken only from
    /// the room below the threshold.
    pub fn surplus(&self) -> usize {
        let has_surplus = self.eden_size.load(Relaxed) > self.assured;
        if has_surplus { self.eden.occupied().saturating_sub(self.assured) } else { 0 }
    }

    /// The share of eden that is expected to survive.
    pub fn survival(&self) -> f64 {
        self.state.lock().sizer.survival
    }

    /// Tells the barriers that a marking of the whole heap has ended, which left nothing young.
    pub fn follow_marks(&self, memory: &Memory) {
        self.remembered.follow(memory);
        // Trying eden again costs little beside that marking, and may save the next.
        self.bypass_until.store(0, Relaxed);
    }

    /// A full collection, which leaves every survivor old.
    ///
    /// # Safety
    /// `pause` belongs to the nursery's heap, and no cycle is under way.
    pub unsafe fn collect_all<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V>,
        request: Request,
    ) -> PauseKind {
        let memory = pause.context().memory();
        self.remembered.forget(memory);
        // SAFETY: the caller's promise; with the young blocks stranded, two spaces hold everything.
        let kind = unsafe {
            self.dissolve_nursery(memory, request.cause == Cause::Allocation);
            self.defragmenter.collect(
                &mut pause.using::<T>(),
                &self.mature,
                Some(&self.stranded),
                request,
            )
        };
        self.follow_marks(memory);
        kind
    }

    /// The bytes of fresh blocks that eden may take.
    fn free_blocks(&self, size: &HeapSize) -> usize {
        if self.is_paced { size.until_limit() } else { size.until_due() }
    }

    /// The size that eden should have from now on, or `None` to bypass it.
    fn next_eden<V: VmBinding>(&self, context: &Context<V>) -> Option<usize> {
        let heap = context.memory().size();
        let State { sizer, in_place, .. } = &*self.state.lock();
        // Promotion in place needs no room for copies.
        let room = if in_place.is_in_place(true) {
            usize::MAX
        } else {
            heap.until_limit() + self.mature.reusable()
        };
        // Even where eden may pass the threshold, its surplus must not.
        let blocks = self.free_blocks(&heap).min(self.assured.max(heap.until_due()));
        let size = sizer.size(blocks, room);
        size.filter(|_| context.allocated_bytes() >= self.bypass_until.load(Relaxed))
    }

    /// Eden may be bypassed only if no object is young.
    fn size_eden<V: VmBinding>(&self, context: &Context<V>, size: Option<usize>) {
        let size = size.unwrap_or(0);
        self.eden_size.store(size, Relaxed);
        let overflow = size.saturating_add(self.largest_young());
        self.overflow_at.store(context.allocated_bytes().saturating_add(overflow as u64), Relaxed);
        self.remembered.expect_young(size > 0);
        self.set_recording(context, self.remembered.is_recording());
        let heap = context.memory().size();
        let free = heap.until_due() + self.mature.reusable();
        let sizer = self.state.lock().sizer;
        self.share.store(sizer.share(), Relaxed);
        self.busiest.store(0, Relaxed);
        if sizer.pays() && self.free_blocks(&heap) < sizer.wanted().min(free / 4) {
            self.defragmenter.want_free_blocks();
        }
        let state = &mut *self.state.lock();
        state.free_after_full = state.free_after_full.max(free);
        state.wants_full = size < state.sizer.wanted() && free < state.free_after_full / 3;
        if size == 0 && context.allocated_bytes() >= self.bypass_until.load(Relaxed) {
            // It is for lack of free blocks, so look again after a while.
            state.sizer.miss_trial();
            self.bypass_until
                .store(context.allocated_bytes() + 4 * state.sizer.wanted() as u64, Relaxed);
        }
    }

    /// Says, in a pause, whether references into groups are recorded. Minor collections do that, so
    /// they then go on during a bypass, and visit new entries of the tables.
    fn set_recording<V: VmBinding>(&self, context: &Context<V>, is_recording: bool) {
        self.remembered.set_recording(is_recording);
        let refine_at = context.allocated_bytes() + self.assured as u64;
        self.refine_at.store(if is_recording { refine_at } else { u64::MAX }, Relaxed);
        // SAFETY: the world is stopped, and a bypass has objects born marked.
        unsafe { context.expect_young(is_recording || !self.is_bypassed()) };
    }

    /// A tracer's means to record references into groups, if it must.
    fn recorder<'a>(&'a self, memory: &'a Memory) -> Option<Recorder<'a>> {
        self.remembered.is_recording().then(|| Recorder::new(&self.groups.records, memory))
    }

    /// Whether a minor collection would make too little room.
    pub(crate) fn is_crowded(&self) -> bool {
        self.state.lock().wants_full || self.is_bypassed()
    }
}
