//! Defragmenting a nursery's mature space in short pauses.
//!
//! A cycle ends by choosing sparse blocks, in groups, and closing them to allocation. The next marking
//! records the references into them. After its sweep, each of some pauses makes a few groups young
//! again, and copies their objects out with those records for a remembered set.
//!
//! Invariant `recorded`: once the marking has ended, each reference from an old object into a group is
//! in that group's records or in the remembered set, or its holder's own group comes no later.
//!
//! Argument: the marker reads every slot of each white object that lives, or has the object
//! remembered. A later store is remembered by the barrier, and so is a change. A minor collection
//! records what it reads: the remembered slots, and the objects that it promotes. An evacuation does
//! the same for its copies, and for the objects that stay in its groups.
//!
//! A record is never stale, since its holder is marked, and so outlives the cycle, and moves only
//! with a later group.

mod audit;
mod choose;
mod records;
mod survey;

pub(super) use records::Recorder;

use super::{Nursery, Tenure};
use crate::barrier::{ByBlocks, OldToYoung, Recording, RememberedSet};
use crate::old_roots::OldRoots;
use choose::{CostModel, Room, Terms};
use gleaner_api::sync::Mutex;
use gleaner_api::{
    Address, AddressRange, Barrier, Budget, Instant, ObjectRef, Pairable, Progress, Stats, Stress,
    VmBinding, WORD,
};
use gleaner_heap::{
    Block, Context, EvacuationState, Memory, Pause, SlotObserver, Space, TracerKind,
};
use records::{Members, Record, Records, Waiting};
use std::mem::take;
use survey::Survey;

/// Records may take one part in this many of the heap's size.
const RECORD_SHARE: usize = 32;

/// The share of the pause goal that a pause which evacuates aims for.
const AIM: f64 = 0.6;

/// What a nursery keeps for its [`Evacuator`].
pub(super) struct Groups {
    pub records: Records,
    state: Mutex<State>,
    /// Statistics are read during pauses too, so this lock is never held over the runtime's code.
    totals: Mutex<Totals>,
}

#[derive(Default)]
struct State {
    /// The room as the last marking ended.
    marked: Room,
    /// The bytes of holes in the blocks that are closed.
    closed: usize,
    cost: CostModel,
    survey: Option<Survey>,
}

#[derive(Default)]
struct Totals {
    /// The blocks that ever were evacuated, and those that were excluded from their groups.
    evacuated: u64,
    excluded: u64,
    /// The records that evacuations have read.
    recorded: u64,
}

impl Groups {
    pub fn new<V: VmBinding>(context: &Context<V>) -> Self {
        let records = Records::new(context.memory(), context.vm().needs().changes_objects);
        Self { records, state: Mutex::default(), totals: Mutex::default() }
    }
}

/// The groups of one pause.
#[derive(Default)]
struct Batch {
    moving: Vec<Block>,
    staying: Vec<Block>,
    records: Vec<Record>,
    /// The work that they are expected to be.
    units: usize,
}

/// Evacuates the sparse blocks of a [`Nursery`]'s mature space, a few in each pause: a part for a plan
/// that marks in cycles.
///
/// Most methods are named after those of `CycleHost` that should call them. The unsafe ones must be
/// given the context or a pause of the nursery's heap, whose mutators all use
/// [`barrier`](Self::barrier) and whose marker uses [`observer`](Self::observer).
pub struct Evacuator<'a, M, R, T>(pub(super) &'a Nursery<M, R, T>);

#[expect(clippy::missing_safety_doc, reason = "the type states one contract for all methods")]
impl<'a, M: Space, R: RememberedSet, T: TracerKind> Evacuator<'a, M, R, T> {
    /// One thread's barrier, around its `marking` barrier.
    pub fn barrier<B: Pairable>(&self, marking: B) -> Recording<B, R> {
        Recording::new(marking, self.0.barrier(), self.0.groups.records.table.clone())
    }

    /// Does up to `budget` of choosing the groups for the next cycle, if the heap is fragmented. It needs
    /// no pause, but no group of the last cycle may be left and no marking or sweep be under way.
    pub unsafe fn prepare<V: VmBinding>(
        &self,
        context: &Context<V>,
        budget: &mut Budget,
    ) -> Progress {
        let Nursery { mature, groups, goal, .. } = self.0;
        let spent = take(&mut groups.records.waiting.lock().spent);
        drop(spent);
        let (memory, State { marked, closed, survey, .. }) =
            (context.memory(), &mut *groups.state.lock());
        let under_way = match survey {
            Some(survey) => survey,
            None => {
                let eden = self.0.state.lock().sizer.wanted();
                let mut terms = Terms::new(*marked, self.room(context), eden);
                if context.options().stress != Stress::Off {
                    terms.wanted = usize::MAX;
                }
                if terms.wanted == 0 || !M::KNOWS_GROUPS {
                    return Progress::Done;
                }
                *groups.records.waiting.lock() =
                    Waiting::new(memory.size().capacity / RECORD_SHARE);
                survey.insert(Survey::new(memory, terms, *goal))
            }
        };
        let progress = under_way.advance(memory, mature, &groups.records, budget);
        if progress.is_done() {
            let holes = mature.reusable();
            mature.close_groups();
            (*survey, *closed) = (None, holes.saturating_sub(mature.reusable()));
        }
        progress
    }

    fn room<V: VmBinding>(&self, context: &Context<V>) -> Room {
        let (size, holes) = (context.memory().size(), self.0.mature.reusable());
        let waste = size.used.saturating_sub(size.outside + context.held().bytes + holes);
        // In manual mode nothing is due before the limit.
        Room { blocks: size.until_due().min(size.capacity.saturating_sub(size.used)), holes, waste }
    }

    /// Starts to record, if there are groups. No object is young.
    pub unsafe fn begin_marking<V: VmBinding>(&self, pause: &Pause<'_, V>) {
        self.0.set_recording(pause.context(), self.has_waiting());
    }

    fn has_waiting(&self) -> bool {
        !self.0.groups.records.waiting.lock().groups.is_empty()
    }

    /// What a marker must tell of the slots that it reads.
    pub fn observer(&self, memory: &'a Memory) -> impl SlotObserver + use<'a, M, R, T> {
        self.0.recorder(memory).map(|recorder| MarkingRecorder(recorder, self.0.barrier()))
    }

    /// Measures what allocation has left unused, before the sweep frees more.
    pub fn end_marking<V: VmBinding>(&self, context: &Context<V>) {
        let (room, state) = (self.room(context), &mut *self.0.groups.state.lock());
        state.marked = Room { waste: room.waste.saturating_sub(take(&mut state.closed)), ..room };
    }

    /// Whether any group waits for [`evacuate`](Self::evacuate), once the marking has ended.
    pub fn has_groups(&self) -> bool {
        self.0.remembered.is_recording()
    }

    /// Promotes every young object, and evacuates one group or as many as the pause goal allows. The
    /// marking and its sweep are complete.
    pub unsafe fn evacuate<V: VmBinding>(&self, pause: &mut Pause<'_, V>) {
        let (context, nursery, start) = (pause.context(), self.0, Instant::now());
        // SAFETY: the caller's promise. This also moves the remembered set into the records.
        unsafe { nursery.collect_young(pause, Tenure::All) };

        let (state, fixed) = (&mut *nursery.groups.state.lock(), context.fixed_cost());
        let time = nursery.goal.mul_f64(AIM).saturating_sub(start.elapsed() + fixed.time);
        // Where the roots alone take that long, less work would only bring more pauses.
        let units = state.cost.affordable(time).max(CostModel::units(0, fixed.bytes, 0, 0));
        let (start, batch) = (Instant::now(), self.take_batch(pause, units));
        let Batch { moving, staying, units, .. } = &batch;
        // SAFETY: the caller's promise. By the invariant `recorded` the roots have all references from
        // old objects into `moving`, and no block of a group has served allocation since its sweep.
        unsafe {
            let memory = context.memory();
            let set_state = |state| {
                moving.iter().for_each(|block| memory.info(block.start()).set_evacuation(state))
            };
            set_state(EvacuationState::FromSpace);
            let roots = batch.roots(context);
            moving.iter().for_each(|block| memory.live_marks().clear_range_alone(block.range()));
            nursery.trace_young(&mut pause.using::<T>(), Tenure::All, &roots);
            set_state(EvacuationState::InPlace);
            moving.iter().for_each(|it| _ = nursery.defragmenter.forwarding().reset(it.range()));
            nursery.mature.reopen_blocks(moving);
            nursery.mature.reopen_blocks(staying);
        }
        state.cost.record(*units, start.elapsed().saturating_sub(context.fixed_cost().time));
        nursery.set_recording(context, self.has_waiting());
        let totals = &mut *nursery.groups.totals.lock();
        totals.evacuated += moving.len() as u64;
        totals.excluded += staying.len() as u64;
        totals.recorded += batch.records.len() as u64;
    }

    /// Dissolves the next group, and those after it that fit in `units` of work and the free blocks.
    fn take_batch<V: VmBinding>(&self, pause: &mut Pause<'_, V>, units: usize) -> Batch {
        let (context, memory) = (pause.context(), pause.context().memory());
        let (table, mut batch) = (memory.groups(), Batch::default());
        let Waiting { groups: waiting, spent, .. } = &mut *self.0.groups.records.waiting.lock();
        let mut room = memory.size().until_limit();
        while let Some(Members { group, blocks, records }) = waiting.front_mut() {
            // The sweep has freed the others.
            blocks.retain(|(block, _)| table.member(block.start()).is_some());
            let live: usize =
                blocks.iter().filter_map(|(it, _)| memory.info(it.start()).live_bytes()).sum();
            let entries = context.entries_in(*group);
            let is_popular = entries > records::MOST_FOR_GROUP;
            let cost = CostModel::units(blocks.len(), live, records.len(), entries);
            if batch.units > 0 && (batch.units + cost > units || live > room) {
                break;
            }
            room = room.saturating_sub(live);
            if is_popular {
                pause.forget_entries(*group);
            } else {
                pause.relist_entries(*group);
                batch.records.append(records);
            }
            for &(block, _) in &*blocks {
                let moves = !is_popular && table.moving(block.start()).is_some();
                if moves { &mut batch.moving } else { &mut batch.staying }.push(block);
                table.set(block.start(), None);
            }
            batch.units += cost;
            spent.extend(waiting.pop_front());
        }
        batch
    }

    /// Gives up every group. A collection of the whole heap follows in this pause, and reopens them.
    pub unsafe fn abandon<V: VmBinding>(&self, pause: &mut Pause<'_, V>) {
        let Groups { records: Records { table, waiting, .. }, state, .. } = &self.0.groups;
        for Members { group, blocks, .. } in take(&mut *waiting.lock()).groups {
            pause.forget_entries(group);
            let members = blocks.iter().filter(|(block, _)| table.member(block.start()).is_some());
            members.for_each(|(block, _)| table.set(block.start(), None));
        }
        let mut state = state.lock();
        (state.closed, state.survey) = (0, None);
        drop(state);
        self.0.set_recording(pause.context(), false);
    }

    /// Adds its counters.
    pub fn report(&self, stats: &mut Stats) {
        let Totals { evacuated, excluded, recorded } = *self.0.groups.totals.lock();
        stats.plan_counters.extend([
            ("evacuated_blocks", evacuated),
            ("excluded_blocks", excluded),
            ("recorded_references", recorded),
        ]);
    }
}

impl Batch {
    /// The places that may refer into the blocks that move, which are from-space.
    ///
    /// # Safety
    /// The world is stopped, and the blocks that stay are swept.
    unsafe fn roots<V: VmBinding>(&self, context: &Context<V>) -> OldRoots {
        let memory = context.memory();
        let (mut slots, mut parts) = (Vec::with_capacity(self.records.len()), Vec::new());
        for &Record { holder, slot } in &self.records {
            let block = Block::around(holder.map_or(slot, ObjectRef::address));
            // A holder in the batch is scanned whole, if it lives.
            if memory.info(block.start()).evacuation() == EvacuationState::FromSpace
                || self.staying.binary_search(&block).is_ok()
            {
                continue;
            }
            match holder {
                Some(holder) => {
                    parts.push((holder, AddressRange::new(slot.align_down(WORD), WORD)))
                }
                None => slots.push(slot),
            }
        }
        for block in &self.staying {
            // SAFETY: the caller's promise, and no allocator has the block.
            let objects = unsafe { memory.marked_objects(context.vm(), block.range()) };
            parts.extend(objects.map(|(object, _)| (object, block.range())));
        }
        OldRoots::new(memory, vec![slots], parts)
    }
}

/// A marker's recorder, with a barrier for the objects that it may not scan.
struct MarkingRecorder<'a, R: RememberedSet>(Recorder<'a>, OldToYoung<R, ByBlocks>);

impl<R: RememberedSet> SlotObserver for MarkingRecorder<'_, R> {
    #[inline(always)]
    fn see(&mut self, holder: ObjectRef, slot: Address, target: ObjectRef) {
        self.0.see(Some(holder), slot, target);
    }

    unsafe fn skip<V: VmBinding>(&mut self, vm: &V, holder: ObjectRef) {
        // SAFETY: the caller's promise.
        unsafe { self.1.after_change(vm, holder) };
    }

    fn fork(&self) -> Self {
        Self(self.0.clone(), self.1.fork())
    }
}

impl<R: RememberedSet> Drop for MarkingRecorder<'_, R> {
    fn drop(&mut self) {
        self.1.flush();
    }
}
