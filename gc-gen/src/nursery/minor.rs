//! A minor collection, which copies the survivors out of the nursery or promotes them in place.
//!
//! Copying suits survivors that are scattered, since it frees every block. Where they lie together,
//! it is several times as fast to mark them and give their blocks to the mature space, and they keep
//! the order in which the program made them.

use super::mark::MarkYoung;
use super::promote::{Minor, Promote, Survivors};
use super::tuning::Sample;
use super::{Nursery, Tenure};
use crate::barrier::{CARD, RememberedSet};
use crate::old_roots::OldRoots;
use gleaner_api::sync::Mutex;
use gleaner_api::sync::atomic::AtomicUsize;
use gleaner_api::sync::atomic::Ordering::Relaxed;
use gleaner_api::{Bytes, Instant, SlotRun, VmBinding, WORD};
use gleaner_heap::{
    Block, Census, Evacuate, EvacuationState, Memory, Pause, Scope, Space, TraceStats, TracerKind,
};

/// What a minor collection found.
struct Outcome {
    stats: TraceStats,
    survivors: Survivors,
    /// Entries in the remembered set.
    remembered: usize,
    /// The bytes of the nursery's blocks in which anything survived.
    inhabited: usize,
}

impl<M: Space, R: RememberedSet, T: TracerKind> Nursery<M, R, T> {
    /// A minor collection. Says whether every survivor found room; if not, none is lost.
    ///
    /// # Safety
    /// `pause` belongs to the nursery's heap.
    pub unsafe fn collect_young<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V>,
        tenure: Tenure,
    ) -> bool {
        let (context, start, pause) = (pause.context(), Instant::now(), &mut pause.using::<T>());
        let (allocated, was_full) = (self.eden.occupied(), self.wants_minor(context));
        let threads = allocated as f64 / self.busiest.load(Relaxed).max(1) as f64;
        let threads = threads.clamp(1.0, pause.parallelism() as f64);
        let is_representative = allocated > 0
            && (was_full || self.free_blocks(&context.memory().size()) < 4 * allocated);
        let in_place = self.remembered.has_overflowed()
            || self.state.lock().in_place.is_in_place(is_representative);
        // Ageing would have several short pauses read the same deep frames.
        let tenure =
            if self.is_paced && context.take_unsettled_frames() { Tenure::All } else { tenure };
        // SAFETY: the caller's promise.
        let outcome = unsafe {
            if in_place { self.promote_in_place(pause) } else { self.copy_out(pause, tenure) }
        };
        let Outcome { stats, mut survivors, remembered, inhabited } = outcome;
        // Slots beyond what survivors and entries can hold lie in memory that old objects own.
        let explained = remembered.saturating_mul(CARD).saturating_add(stats.bytes)
            / SlotRun::<V::Slot>::STRIDE;
        let (rescanned, roots) = (stats.slots.saturating_sub(explained), context.fixed_cost());

        let mut state = self.state.lock();
        let (survived, pause_time) = (survivors.by_age, start.elapsed());
        let (fixed_bytes, fixed_time) = (roots.bytes + rescanned * WORD, roots.time);
        let sample = Sample {
            allocated,
            threads,
            survived,
            inhabited,
            remembered,
            fixed_bytes,
            pause: pause_time,
            fixed_time,
        };
        if allocated > 0 && !in_place {
            state.tenuring.record(&sample, survivors.kept);
        }
        if is_representative {
            state.in_place.record(&sample);
            if let Some(bytes) = state.sizer.record(&sample) {
                self.bypass_until.store(context.allocated_bytes() + bytes as u64, Relaxed);
            }
        }
        drop(state);
        // Decided once, since other threads may change the outside bytes at any time.
        let eden = self.next_eden(context);
        if eden.is_none() && survivors.kept_objects > 0 {
            // SAFETY: as above. Objects may be born old only while none is young.
            survivors.failed |= unsafe { self.copy_out(pause, Tenure::All) }.survivors.failed;
        }
        self.size_eden(context, eden);
        !survivors.failed
    }

    unsafe fn copy_out<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V, T>,
        tenure: Tenure,
    ) -> Outcome {
        let memory = &**pause.context().memory();
        let mut blocks = self.take_young_blocks();
        for info in blocks.iter().map(|block| memory.info(block.start())) {
            info.set_evacuation(EvacuationState::FromSpace);
        }
        // SAFETY: the caller's promise, and the blocks are the whole nursery.
        let mut outcome = unsafe { self.evacuate(pause, tenure) };
        let inhabited =
            blocks.iter().filter(|block| self.defragmenter.forwarding().reset(block.range()));
        outcome.inhabited = inhabited.count() * Block::SIZE;

        let has_marks = |block: &mut Block| {
            memory.live_marks().next_set(block.start(), block.end()) < block.end()
        };
        let stuck = blocks.extract_if(.., |block| outcome.survivors.failed && has_marks(block));
        let stuck = settled(memory, stuck.collect());
        // SAFETY: every live object of these blocks has been copied out, or is marked.
        unsafe {
            memory.give_blocks(blocks);
            if self.is_paced && !stuck.is_empty() {
                // No full collection is to follow, which would drain them.
                self.give_to_mature(stuck);
                pause.begin_sweep(Scope::Young, &[&self.mature]);
            } else {
                self.stranded.adopt(stuck);
                pause.begin_sweep(Scope::Young, &[]);
            }
        }
        self.account(pause, outcome)
    }

    unsafe fn promote_in_place<V: VmBinding>(&self, pause: &mut Pause<'_, V, T>) -> Outcome {
        let memory = &**pause.context().memory();
        let mut blocks = settled(memory, self.take_young_blocks());
        // SAFETY: the caller's promise. Only `Promote` also sets the marks of a cycle, and records.
        let mut outcome = unsafe {
            if memory.is_marking() || self.remembered.is_recording() {
                self.evacuate(pause, Tenure::All)
            } else {
                self.mark(pause)
            }
        };
        let is_dead = |block: &mut Block| {
            memory.live_marks().next_set(block.start(), block.end()) == block.end()
        };
        let dead: Vec<Block> = blocks.extract_if(.., is_dead).collect();
        outcome.inhabited = blocks.len() * Block::SIZE;
        outcome.survivors.by_age[0] = outcome.stats.bytes;
        // SAFETY: every live object of these blocks is marked.
        unsafe {
            memory.give_blocks(dead);
            self.give_to_mature(blocks);
            pause.begin_sweep(Scope::Young, &[&self.mature]);
        }
        self.account(pause, outcome)
    }

    /// Traces the young objects, and copies those whose blocks are to leave.
    unsafe fn evacuate<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V, T>,
        tenure: Tenure,
    ) -> Outcome {
        // SAFETY: the caller's promise. By the invariant `remembered` the old roots are all other
        // references to young objects.
        unsafe {
            let roots = self.remembered.take(pause.context());
            let (stats, survivors) = self.trace_young(pause, tenure, &roots);
            Outcome { stats, survivors, remembered: roots.len, inhabited: 0 }
        }
    }

    /// Traces the unmarked objects, and copies those of from-space.
    ///
    /// # Safety
    /// `pause` belongs to the nursery's heap, and `roots` has each reference to one from a marked object.
    pub(super) unsafe fn trace_young<V: VmBinding>(
        &self,
        pause: &mut Pause<'_, V, T>,
        tenure: Tenure,
        roots: &OldRoots,
    ) -> (TraceStats, Survivors) {
        let memory = &**pause.context().memory();
        let minor = Minor {
            memory,
            mature: &self.mature,
            to_spaces: &self.survivors,
            capacity: self.survivor_size.unwrap_or(self.eden_size.load(Relaxed) / 4),
            threshold: if tenure == Tenure::All { 0 } else { self.state.lock().tenuring.threshold },
            forwarding: self.defragmenter.forwarding(),
            remembered: &self.remembered,
            ageing: AtomicUsize::new(0),
            total: Mutex::default(),
        };
        let promote = Promote::new(&minor, minor.threshold, self.recorder(memory));
        let policy = Evacuate::new(memory, memory.live_marks(), minor.forwarding, promote);
        // SAFETY: the caller's promise, and the policy wants what is unmarked.
        let stats = unsafe {
            pause.trace(Scope::Young, policy, |tracer| {
                roots.scan::<V, _, T>(tracer, &|policy, are_single| {
                    policy.destination().scans_logged_slots = are_single;
                });
            })
        };
        (stats, *minor.total.lock())
    }

    unsafe fn mark<V: VmBinding>(&self, pause: &mut Pause<'_, V, T>) -> Outcome {
        let policy = MarkYoung::new(pause.context().memory().live_marks(), self.remembered.ages());
        // SAFETY: the caller's promise, and every object of the mature space is marked or dead.
        let (stats, remembered) = unsafe { self.remembered.mark_young(pause, policy) };
        Outcome { stats, survivors: Survivors::default(), remembered, inhabited: 0 }
    }

    fn account<V: VmBinding>(&self, pause: &Pause<'_, V, T>, outcome: Outcome) -> Outcome {
        let (context, Outcome { stats, survivors, .. }) = (pause.context(), &outcome);
        let young = if self.is_bypassed() {
            Census::default()
        } else {
            self.state.lock().accounts.young(context)
        };
        context.record_freed(young - (*stats).into());
        let accounts = &mut self.state.lock().accounts;
        accounts.record(context, young, (*stats).into(), survivors.aged());
        accounts.figures.remembered = outcome.remembered;
        accounts.figures.ages = survivors.by_age.map(Bytes).into();
        accounts.figures.failed_promotions += u64::from(survivors.failed);
        outcome
    }

    fn take_young_blocks(&self) -> Vec<Block> {
        let mut blocks = self.eden.take_blocks();
        self.survivors.iter().for_each(|space| blocks.extend(space.take_blocks()));
        blocks
    }

    /// The contract is that of [`Space::adopt`].
    unsafe fn give_to_mature(&self, blocks: Vec<Block>) {
        // SAFETY: the caller's promise.
        let refused = unsafe { self.mature.adopt(blocks) };
        if !refused.is_empty() {
            self.state.lock().in_place.rule_out();
            // SAFETY: as above.
            unsafe { self.stranded.adopt(refused) };
        }
    }

    /// Gives the nursery's blocks to the old spaces, for a collection of the whole heap.
    ///
    /// # Safety
    /// The world is stopped, and that collection comes next.
    pub(super) unsafe fn dissolve_nursery(&self, memory: &Memory, is_representative: bool) {
        let blocks = settled(memory, self.take_young_blocks());
        let in_place = self.state.lock().in_place.is_in_place(is_representative);
        // SAFETY: the blocks were taken from their spaces, and the caller will sweep.
        unsafe {
            if in_place { self.give_to_mature(blocks) } else { drop(self.stranded.adopt(blocks)) }
        }
    }
}

/// Makes the objects of `blocks` stay where they are.
fn settled(memory: &Memory, blocks: Vec<Block>) -> Vec<Block> {
    blocks
        .iter()
        .for_each(|block| memory.info(block.start()).set_evacuation(EvacuationState::InPlace));
    blocks
}
