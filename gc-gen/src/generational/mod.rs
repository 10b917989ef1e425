//! A copying nursery over a mature space.
//!
//! Eden and the survivor spaces are sets of blocks from the heap's pool. A minor collection takes
//! them all as its from-space, and fills the survivor spaces anew.

mod promote;
mod tuning;

use crate::barrier::{BlockAges, FieldLog, OldToYoung, RememberedSet};
use crate::sticky::STRESS_FULL_EVERY;
use crate::young::{Accounts, Remembering};
use gleaner_api::jit::AllocationPath;
use gleaner_api::sync::Mutex;
use gleaner_api::sync::atomic::AtomicUsize;
use gleaner_api::sync::atomic::Ordering::Relaxed;
use gleaner_api::{Address, Bytes, Cause, Error, Kind, Stats, VmBinding};
use gleaner_heap::{
    Agent, Allocator, Audit, Birth, Block, BumpAllocator, BumpSpace, Census, Claims, Context,
    Effort, Evacuate, Fate, Grant, Memory, Movement, Pause, Plan, PlanInfo, Quota, RegionSpace,
    Request, Scope, Space, Sweep,
};
use promote::{Minor, Promote, Survivors};
use std::time::{Duration, Instant};
use tuning::{MAX_AGE, Sample, Sizer, Tenuring};

/// How a plan with a nursery weighs pauses against throughput.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pauses {
    /// The usual minor pause meets `pause_goal`, 10 ms by default, and the nursery may grow as large
    /// as the last-level cache. The heap grows only after a full collection.
    Usual,
    /// Even a nursery that wholly survives meets `pause_goal`, 1 ms by default. The heap may grow at
    /// any time, since something else collects the mature space.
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

/// Young objects are bump-allocated in eden, copied between survivor spaces as they age, and then
/// promoted into `M`. Stores are remembered by `R`.
///
/// While most of eden survives, it is bypassed and objects are born old.
///
/// | option | meaning |
/// |---|---|
/// | `nursery` | fixes the size of eden, as far as the heap has room |
/// | `survivor` | fixes the size of a survivor space; the default is a quarter of eden |
/// | `tenure` | fixes the collections that an object survives while young, from 0 to 7 |
/// | `bypass` | `off` keeps the nursery in use however much survives |
pub struct Generational<M = RegionSpace, R = FieldLog> {
    eden: BumpSpace,
    survivors: [BumpSpace; MAX_AGE],
    /// Young blocks in which objects had to stay. A full collection drains them.
    stranded: BumpSpace,
    mature: M,
    forwarding: Claims,
    remembered: Remembering<R>,
    /// Zero while the nursery is bypassed. It changes only in pauses, so it is relaxed.
    eden_size: AtomicUsize,
    /// What the heap will have allocated when the bypass ends. As above.
    bypass_until: AtomicUsize,
    survivor_size: Option<usize>,
    /// How far eden may fill the heap.
    quota: Quota,
    state: Mutex<State>,
}

struct State {
    accounts: Accounts,
    sizer: Sizer,
    tenuring: Tenuring,
    /// The free bytes that the last full collection left.
    free_after_full: usize,
    wants_full: bool,
    collections: u64,
}

/// One thread's buffers: in eden, and in the mature space for when eden is bypassed.
#[derive(Default)]
#[repr(C)]
pub struct TwoAllocators<A> {
    eden: BumpAllocator,
    mature: A,
}

// SAFETY: both are allocators, and at most one holds memory.
unsafe impl<A: Allocator> Allocator for TwoAllocators<A> {
    const FAST_PATH: AllocationPath = BumpAllocator::FAST_PATH;

    #[inline(always)]
    fn alloc(&mut self, size: usize) -> Option<Address> {
        self.eden.alloc(size).or_else(|| self.mature.alloc(size))
    }

    fn lent(&self) -> usize {
        self.eden.lent() + self.mature.lent()
    }

    fn unused(&self) -> usize {
        self.eden.unused() + self.mature.unused()
    }
}

impl<M: Space, R: RememberedSet> Generational<M, R> {
    /// Creates the plan, by itself or as a part of another.
    pub fn with_pauses<V: VmBinding>(context: &Context<V>, pauses: Pauses) -> Result<Self, Error> {
        /// What a nursery that wholly survives costs, at the least speed that is likely.
        const WORST_BYTES_PER_SECOND: f64 = 1e9;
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
        let (goal, largest, quota) = match pauses {
            Pauses::Usual => {
                let cache = gleaner_heap::last_level_cache().unwrap_or(0);
                let largest = cache.clamp(Bytes::mib(8).0, Bytes::mib(64).0);
                (options.pause_goal.unwrap_or(Duration::from_millis(10)), largest, Quota::Threshold)
            }
            Pauses::Bounded => {
                let goal = options.pause_goal.unwrap_or(Duration::from_millis(1));
                let largest = (goal.as_secs_f64() * WORST_BYTES_PER_SECOND) as usize;
                (goal, largest.clamp(2 * Block::SIZE, Bytes::mib(64).0), Quota::Limit)
            }
        };
        // In manual mode a full eden is no reason to collect.
        let quota = if options.manual { Quota::Limit } else { quota };
        let sizer = Sizer::new(
            size("nursery")?,
            largest,
            goal,
            options.plan_value("bypass")?.unwrap_or(true),
        );
        let (accounts, tenuring) = (Accounts::default(), Tenuring::new(tenure));
        let (eden, mature) = (BumpSpace::new(memory, "eden"), M::new(memory, "mature"));
        let owners = memory.owner_named("eden").zip(memory.owner_named("mature"));
        let ages = owners.map(|(eden, mature)| BlockAges {
            blocks: memory.block_table().clone(),
            eden,
            mature,
        });
        Ok(Self {
            eden,
            survivors: std::array::from_fn(|_| BumpSpace::new(memory, "survivor")),
            stranded: BumpSpace::new(memory, "stranded"),
            mature,
            forwarding: Claims::new(memory.tables())?,
            remembered: Remembering::new(memory, ages)?,
            eden_size: AtomicUsize::new(sizer.wanted()),
            bypass_until: AtomicUsize::new(0),
            survivor_size: size("survivor")?,
            quota,
            state: Mutex::new(State {
                accounts,
                sizer,
                tenuring,
                free_after_full: 0,
                wants_full: false,
                collections: 0,
            }),
        })
    }

    /// The spaces that hold old objects.
    pub fn old_spaces(&self) -> [&dyn Sweep; 2] {
        [&self.stranded, &self.mature]
    }

    #[inline]
    fn is_bypassed(&self) -> bool {
        self.eden_size.load(Relaxed) == 0
    }

    /// Whether eden is full, or it is time to try it again after a bypass.
    pub fn wants_minor<V: VmBinding>(&self, context: &Context<V>) -> bool {
        match self.eden_size.load(Relaxed) {
            0 => context.allocated().bytes >= self.bypass_until.load(Relaxed),
            size => self.eden.occupied() >= size,
        }
    }

    /// Tells the barriers that a marking of the whole heap has ended, which left nothing young.
    pub fn follow_marks(&self, memory: &Memory) {
        self.remembered.follow(memory);
    }

    /// A minor collection. Says whether every survivor found room; if not, none is lost.
    ///
    /// # Safety
    /// `pause` belongs to this plan's heap.
    pub unsafe fn collect_young<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V>,
        tenure: Tenure,
    ) -> bool {
        let (context, start) = (pause.context(), Instant::now());
        let (allocated, was_full) = (self.eden.occupied(), self.wants_minor(context));
        // SAFETY: the caller's promise.
        let mut survivors = unsafe { self.evacuate(pause, tenure) };

        let mut state = self.state.lock();
        let (survived, remembered) = (survivors.by_age, state.accounts.figures.remembered);
        let sample = Sample { allocated, survived, remembered, pause: start.elapsed() };
        if allocated > 0 {
            state.tenuring.record(&sample, survivors.kept);
        }
        let telling =
            allocated > 0 && (was_full || context.memory().room(self.quota) < 4 * allocated);
        if let Some(bytes) = telling.then(|| state.sizer.record(&sample)).flatten() {
            self.bypass_until.store(context.allocated().bytes + bytes, Relaxed);
        }
        drop(state);
        if self.next_eden(context).is_none() && survivors.kept_objects > 0 {
            // SAFETY: as above. Objects may be born old only while none is young.
            survivors.failed |= unsafe { self.evacuate(pause, Tenure::All) }.failed;
        }
        self.size_eden(context);
        !survivors.failed
    }

    unsafe fn evacuate<V: VmBinding>(&self, pause: &mut Pause<'_, V>, tenure: Tenure) -> Survivors {
        let (context, memory) = (pause.context(), &**pause.context().memory());
        let from_space = self.take_young_blocks();
        for info in from_space.iter().map(|block| memory.info(block.start())) {
            info.set_fate(Fate::Leave, info.age());
        }
        let minor = Minor {
            memory,
            mature: &self.mature,
            to_spaces: &self.survivors,
            capacity: self.survivor_size.unwrap_or(self.eden_size.load(Relaxed) / 4),
            threshold: if tenure == Tenure::All { 0 } else { self.state.lock().tenuring.threshold },
            forwarding: &self.forwarding,
            ageing: AtomicUsize::new(0),
            total: Mutex::default(),
        };
        // SAFETY: the world is stopped. Old objects are marked, so the policy wants the young ones,
        // and by the invariant `remembered` the old roots are all other references to them.
        let (tally, remembered) = unsafe {
            let roots = self.remembered.take(context);
            let promote = Promote::new(&minor, minor.threshold, self.remembered.barrier());
            let policy = Evacuate::new(memory, memory.live_marks(), &self.forwarding, promote);
            let tally = pause.trace(Scope::Young, policy, |tracer| {
                tracer.policy().destination().scans_logged_slots = true;
                roots.scan_slots(tracer);
                tracer.policy().destination().scans_logged_slots = false;
                roots.scan_parts(tracer);
            });
            pause.begin_sweep(Scope::Young, &[]);
            (tally, roots.len)
        };
        let survivors = *minor.total.lock();
        // SAFETY: every live object of these blocks has been copied out, or is marked.
        unsafe { self.release(memory, from_space, survivors.failed) };

        let young = if self.is_bypassed() {
            Census::default()
        } else {
            self.state.lock().accounts.young(context)
        };
        context.record_freed(young - tally.into());
        let accounts = &mut self.state.lock().accounts;
        accounts.record(context, young, tally.into(), survivors.aged());
        accounts.figures.remembered = remembered;
        accounts.figures.ages = survivors.by_age.map(Bytes).into();
        accounts.figures.failed_promotions += u64::from(survivors.failed);
        survivors
    }

    fn take_young_blocks(&self) -> Vec<Block> {
        let mut blocks = self.eden.take_blocks();
        self.survivors.iter().for_each(|space| blocks.extend(space.take_blocks()));
        blocks
    }

    /// Frees the blocks of a from-space, except those in which an object had to stay.
    unsafe fn release(&self, memory: &Memory, mut blocks: Vec<Block>, any_stayed: bool) {
        blocks.iter().for_each(|block| self.forwarding.reset(block.range()));
        let has_marks = |block: &mut Block| {
            memory.live_marks().next_set(block.start(), block.end()) < block.end()
        };
        // SAFETY: the caller took the blocks from their spaces, and their unmarked objects are dead.
        unsafe {
            self.strand(
                memory,
                blocks.extract_if(.., |block| any_stayed && has_marks(block)).collect(),
            );
            memory.give_blocks(blocks);
        }
    }

    unsafe fn strand(&self, memory: &Memory, blocks: Vec<Block>) {
        blocks.iter().for_each(|block| memory.info(block.start()).set_fate(Fate::Stay, 0));
        // SAFETY: the caller took the blocks from their spaces.
        unsafe { self.stranded.adopt(blocks) };
    }

    /// A full collection, which leaves every survivor old.
    ///
    /// # Safety
    /// `pause` belongs to this plan's heap, and no cycle is under way.
    pub unsafe fn collect_all<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V>,
        request: Request,
    ) -> Kind {
        let memory = pause.context().memory();
        self.remembered.forget(memory);
        // SAFETY: the caller's promise; with the young blocks stranded, two spaces hold everything.
        let kind = unsafe {
            self.strand(memory, self.take_young_blocks());
            pause.collect_and_defragment(
                &self.mature,
                Some(&self.stranded),
                &self.forwarding,
                request,
            )
        };
        self.remembered.follow(memory);
        kind
    }

    fn free(&self, memory: &Memory, quota: Quota) -> usize {
        memory.room(quota) + self.mature.reusable()
    }

    /// The size that eden should have from now on, or `None` to bypass it.
    fn next_eden<V: VmBinding>(&self, context: &Context<V>) -> Option<usize> {
        let memory = context.memory();
        let size =
            self.state.lock().sizer.size(memory.room(self.quota), self.free(memory, Quota::Limit));
        size.filter(|_| context.allocated().bytes >= self.bypass_until.load(Relaxed))
    }

    /// Eden may be bypassed only if no object is young.
    fn size_eden<V: VmBinding>(&self, context: &Context<V>) {
        let size = self.next_eden(context).unwrap_or(0);
        self.eden_size.store(size, Relaxed);
        // SAFETY: eden is sized only in pauses, and a size of zero has objects born marked.
        unsafe { context.expect_young(size > 0) };
        let free = self.free(context.memory(), Quota::Threshold);
        let (wanted, pays) = {
            let sizer = self.state.lock().sizer;
            (sizer.wanted(), sizer.pays())
        };
        if pays && context.memory().room(self.quota) < wanted.min(free / 4) {
            context.want_free_blocks();
        }
        let state = &mut *self.state.lock();
        state.free_after_full = state.free_after_full.max(free);
        state.wants_full = size < state.sizer.wanted() && free < state.free_after_full / 3;
        if size == 0 && context.allocated().bytes >= self.bypass_until.load(Relaxed) {
            // It is for lack of free blocks, so look again after a while.
            self.bypass_until.store(context.allocated().bytes + 4 * state.sizer.wanted(), Relaxed);
        }
    }

    fn wants_full(&self, cause: Cause) -> bool {
        let state = &mut *self.state.lock();
        state.collections += 1;
        match cause {
            Cause::Explicit | Cause::Pacing => false,
            Cause::Stress => state.collections.is_multiple_of(STRESS_FULL_EVERY),
            _ => state.wants_full || self.is_bypassed(),
        }
    }
}

// SAFETY: a minor collection has every reference to a young object for a root, a copy that finds no
// room stays where it is, and a full collection traces from all roots.
unsafe impl<M: Space, R: RememberedSet> Plan for Generational<M, R> {
    const INFO: PlanInfo =
        PlanInfo::new("generational", "the best throughput for most programs", Movement::Always)
            .with_options(&["nursery", "survivor", "tenure", "bypass"]);

    type Allocator = TwoAllocators<M::Allocator>;
    type Barrier = OldToYoung<R>;

    fn new<V: VmBinding>(context: &Context<V>) -> Result<Self, Error> {
        Self::with_pauses(context, Pauses::Usual)
    }

    fn barrier(&self) -> OldToYoung<R> {
        self.remembered.barrier()
    }

    #[inline]
    fn grant(&self, quota: Quota) -> Grant {
        let quota = if self.quota == Quota::Limit { Quota::Limit } else { quota };
        Grant { quota, birth: if self.is_bypassed() { Birth::Marked } else { Birth::Unmarked } }
    }

    #[inline]
    unsafe fn refill(
        &self,
        allocator: &mut Self::Allocator,
        size: usize,
        grant: Grant,
    ) -> Option<Address> {
        let is_full = || {
            grant.quota == Quota::Threshold && self.eden.occupied() >= self.eden_size.load(Relaxed)
        };
        // SAFETY: the caller's promise, and each allocator goes with its own space.
        unsafe {
            match grant.birth {
                Birth::Marked => self.mature.refill(&mut allocator.mature, size, grant),
                Birth::Unmarked if is_full() => None,
                Birth::Unmarked => self.eden.refill(&mut allocator.eden, size, grant),
            }
        }
    }

    unsafe fn retire(&self, allocator: &mut Self::Allocator) {
        // SAFETY: as above.
        unsafe {
            self.eden.retire(&mut allocator.eden);
            self.mature.retire(&mut allocator.mature);
        }
    }

    unsafe fn collect<V: VmBinding>(&self, pause: &mut Pause<'_, V>, request: Request) -> Kind {
        let may_be_minor = request.effort == Effort::Quick && !self.wants_full(request.cause);
        // SAFETY: the caller's promise, and this plan has no cycles.
        unsafe {
            if may_be_minor && self.collect_young(pause, Tenure::ByAge) {
                Kind::Minor
            } else {
                self.collect_all(pause, request)
            }
        }
    }

    fn resized<V: VmBinding>(&self, context: &Context<V>) {
        let mut state = self.state.lock();
        state.accounts.reset(context);
        state.free_after_full = 0;
        drop(state);
        self.size_eden(context);
    }

    #[inline]
    unsafe fn pace<V: VmBinding>(&self, agent: &mut Agent<'_, V, Self>, _bytes: usize) {
        agent.context().fetch_ahead();
        if self.is_bypassed() && self.wants_minor(agent.context()) {
            agent.collect(Request::new(Cause::Pacing, Effort::Quick));
        }
    }

    fn report(&self, stats: &mut Stats) {
        let state = self.state.lock();
        let mut figures = state.accounts.figures.clone();
        figures.tenuring_threshold = state.tenuring.threshold;
        figures.nursery_size = Bytes(self.eden_size.load(Relaxed));
        stats.generations = Some(figures);
    }

    unsafe fn audit<'a, V: VmBinding>(&'a self, context: &'a Context<V>) -> impl Audit + 'a {
        // SAFETY: the caller's promise.
        unsafe { self.remembered.audit(context) }
    }
}
