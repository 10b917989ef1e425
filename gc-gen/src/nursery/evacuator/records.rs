//! The references into each group, and how tracers add to them.

use gleaner_api::sync::Mutex;
use gleaner_api::{Address, ObjectRef, WORD};
use gleaner_heap::{Block, EvacuationState, Group, GroupTable, Memory};
use std::collections::VecDeque;

/// A block with more references than this is too popular to move. So is every further block of a
/// group that has the second number. They bound the shortest pause that evacuates.
const MOST_FOR_BLOCK: usize = 4 << 10;
pub(super) const MOST_FOR_GROUP: usize = 12 << 10;

/// References that a tracer gathers before it takes the lock.
const BATCH: usize = 512;

/// Where a reference lies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Record {
    /// The object to scan for it, unless the place is sure to stay a slot.
    pub holder: Option<ObjectRef>,
    pub slot: Address,
}

/// One group's blocks, and the references into them.
pub(super) struct Members {
    pub group: Group,
    /// In address order, each with the number of its records.
    pub blocks: Vec<(Block, usize)>,
    /// A place may be listed twice, or refer elsewhere by now.
    pub records: Vec<Record>,
}

/// The groups that wait, in their order.
#[derive(Default)]
pub(super) struct Waiting {
    pub groups: VecDeque<Members>,
    /// How many more records may be kept.
    allowance: usize,
    /// The groups that have been evacuated. The last to be freed may have the allocator return the memory
    /// of all to the system, which takes too long for a pause.
    pub spent: Vec<Members>,
}

impl Waiting {
    /// No groups yet. Their records may take about `bytes`.
    pub fn new(bytes: usize) -> Self {
        // A vector is two-thirds full on average.
        Self { allowance: bytes / (3 * WORD), ..Self::default() }
    }

    /// Puts `block`, which lies above all the others, in a new group or the last. Says whether there was
    /// one to be had.
    pub fn push(&mut self, table: &GroupTable, block: Block, is_new: bool) -> bool {
        if is_new {
            let Some(group) = Group::new(self.groups.len()) else { return false };
            self.groups.push_back(Members { group, blocks: Vec::new(), records: Vec::new() });
        }
        let last = self.groups.back_mut().expect("the first block starts a group");
        last.blocks.push((block, 0));
        table.set(block.start(), Some(last.group));
        true
    }

    /// Keeps `record` of a reference to `target`, or else excludes the target's block.
    fn add(&mut self, table: &GroupTable, target: Address, record: Record) {
        let Some(group) = table.moving(target) else { return };
        let first = self.groups[0].group.index();
        let Members { blocks, records, .. } = &mut self.groups[group.index() - first];
        let index = blocks.partition_point(|&(block, _)| block < Block::around(target));
        let count = &mut blocks[index].1;
        if self.allowance == 0 || *count == MOST_FOR_BLOCK || records.len() == MOST_FOR_GROUP {
            return table.exclude(target);
        }
        (*count, self.allowance) = (*count + 1, self.allowance - 1);
        records.push(record);
    }
}

/// What the tracers of one heap record into.
pub(crate) struct Records {
    pub(super) table: GroupTable,
    pub(super) waiting: Mutex<Waiting>,
    /// Whether a place in an object may cease to be a slot.
    changes_objects: bool,
}

impl Records {
    pub fn new(memory: &Memory, changes_objects: bool) -> Self {
        Self { table: memory.groups().clone(), waiting: Mutex::default(), changes_objects }
    }
}

/// Whether a reference from `holder` into `group` needs a record. If the holder's own group comes no
/// later, it is scanned in time anyway, and may have left its address by then.
pub(super) fn needs_record(table: &GroupTable, holder: Address, group: Group) -> bool {
    table.member(holder).is_none_or(|own| own > group)
}

/// One tracer's records that are not yet handed over.
pub(crate) struct Recorder<'a> {
    records: &'a Records,
    memory: &'a Memory,
    found: Vec<(Address, Record)>,
}

impl<'a> Recorder<'a> {
    pub fn new(records: &'a Records, memory: &'a Memory) -> Self {
        Self { records, memory, found: Vec::new() }
    }

    /// Told of a reference that a tracer has read. One that was logged by itself has no `holder`.
    #[inline(always)]
    pub fn see(&mut self, holder: Option<ObjectRef>, slot: Address, target: ObjectRef) {
        if let Some(group) = self.records.table.moving(target.address()) {
            self.record(holder, slot, target, group);
        }
    }

    #[inline(never)]
    fn record(
        &mut self,
        holder: Option<ObjectRef>,
        slot: Address,
        target: ObjectRef,
        group: Group,
    ) {
        let place = holder.map_or(slot, ObjectRef::address);
        if !needs_record(&self.records.table, place, group) || !self.is_settled(place) {
            return;
        }
        let may_change = self.records.changes_objects || !self.memory.contains(slot);
        let record = Record { holder: holder.filter(|_| may_change), slot };
        self.found.push((target.address(), record));
        if self.found.len() == BATCH {
            self.flush();
        }
    }

    /// Whether the object around `place` is sure to be there until the evacuation. One that is young
    /// will be scanned again by a minor collection, and one that is white by the marker, if it lives.
    fn is_settled(&self, place: Address) -> bool {
        let memory = self.memory;
        let is_white = || {
            let place = memory.large_object_at(place).map_or(place, ObjectRef::address);
            memory.next_marks().is_clear(place)
        };
        memory.info(place).evacuation() != EvacuationState::ToSpace
            && !(memory.is_marking() && is_white())
    }

    fn flush(&mut self) {
        let (table, waiting) = (&self.records.table, &mut *self.records.waiting.lock());
        self.found.drain(..).for_each(|(target, record)| waiting.add(table, target, record));
    }
}

impl Clone for Recorder<'_> {
    fn clone(&self) -> Self {
        Self::new(self.records, self.memory)
    }
}

impl Drop for Recorder<'_> {
    fn drop(&mut self) {
        if !self.found.is_empty() {
            self.flush();
        }
    }
}
