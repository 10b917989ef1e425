//! The verifier's own record of every object, from its allocation until a while after it has gone.
//!
//! Invariant `exact`: outside a collection, `starts` has a bit for each object that the runtime may
//! refer to, and for no other address. An object loses it in the first pause in which nothing leads
//! to it, whether or not the plan then frees it. So a missing root shows as soon on a plan that
//! collects rarely as on one that collects all the time. Only a pause that comes while a marking clears
//! the tables takes no bit away.
//!
//! Ordering: a thread sets an object's bits before the store that shows the object to another, and
//! they are cleared only in a pause or once no thread can reach it.

use super::Verifier;
use super::suspects::Suspicions;
use super::trail::Trail;
use crate::metadata::{Bitmap, Block, MAX_SMALL};
use crate::pages::Quarantine;
use crate::space::Memory;
use crate::support::WordMap;
use crate::telemetry::{Notice, Observer};
use gleaner_api::sync::{Arc, Mutex};
use gleaner_api::{Address, AddressRange, Error, ObjectRef, Options, WORD};
use std::collections::{BTreeMap, VecDeque};

/// A type's name, by its place in [`ShadowState::type_names`].
pub(super) type TypeId = u32;

#[derive(Clone, Copy)]
pub(super) struct Record {
    pub object: ObjectRef,
    /// The footprint that it was allocated with.
    pub size: usize,
    /// `None` until its first pause, before which it need not be initialised.
    pub ty: Option<TypeId>,
    /// Whether a pause has ever found a way to it.
    pub was_reached: bool,
}

impl Record {
    pub fn range(&self) -> AddressRange {
        AddressRange::new(self.object.address(), self.size)
    }
}

/// Memory that an object has left.
#[derive(Clone, Copy)]
pub(super) struct Tombstone {
    pub record: Record,
    /// Where it went, unless it died.
    pub moved_to: Option<ObjectRef>,
    pub pause: u64,
    /// A place that held its address at the time, and was not reported.
    pub suspect: Option<u32>,
}

/// The tombstones of one pause.
struct Batch {
    pause: u64,
    tombstones: usize,
    /// The bytes in the blocks and pages that they keep out of use.
    cost: usize,
}

#[derive(Default)]
pub(super) struct ShadowState {
    records: Vec<Record>,
    /// Oldest first, as are the batches.
    pub tombstones: VecDeque<Tombstone>,
    batches: VecDeque<Batch>,
    /// Of all batches.
    cost: usize,
    pub type_names: Vec<Box<str>>,
    type_ids: BTreeMap<Box<str>, TypeId>,
    /// How many pauses have begun in which a collection could run.
    pub pauses: u64,
    /// What the last walk saw.
    pub trail: Trail,
    pub suspicions: Suspicions,
}

impl ShadowState {
    pub fn type_id(&mut self, name: &str) -> TypeId {
        self.type_ids.get(name).copied().unwrap_or_else(|| {
            let id = self.type_names.len() as TypeId;
            self.type_names.push(name.into());
            self.type_ids.insert(name.into(), id);
            id
        })
    }

    /// The record of an object that has been through a pause. It takes a search.
    pub fn record_of(&self, object: ObjectRef) -> Option<&Record> {
        self.records.iter().find(|record| record.object == object)
    }
}

/// What a thread has seen since its last pause, which it needs no lock to note.
#[derive(Default)]
pub(crate) struct ThreadLog {
    births: Vec<Record>,
    /// Objects with too many slots to check after each change.
    pub(super) wide: WordMap<ObjectRef, ()>,
}

pub(crate) struct Shadow {
    memory: Arc<Memory>,
    starts: Bitmap,
    /// The last word of each object in `starts`.
    ends: Bitmap,
    /// The `quarantine` option.
    budget: usize,
    /// No mutator holds this where it can stop.
    pub(super) state: Mutex<ShadowState>,
}

impl Shadow {
    /// The shadow of an empty heap.
    pub fn new(memory: &Arc<Memory>, options: &Options) -> Result<Self, Error> {
        let (starts, ends) = (Bitmap::lasting(memory.tables())?, Bitmap::lasting(memory.tables())?);
        let (memory, budget) = (Arc::clone(memory), options.quarantine.0);
        Ok(Self { memory, starts, ends, budget, state: Mutex::default() })
    }

    pub fn quarantine(&self) -> &Quarantine {
        self.memory.pages.quarantine.as_ref().expect("a verified heap has a quarantine")
    }

    /// Whether `object` is one that the runtime may refer to.
    pub(super) fn has(&self, object: ObjectRef) -> bool {
        object.address().get().is_multiple_of(WORD) && self.starts.is_set(object.address())
    }

    /// The footprint that `object`, which the shadow [has](Self::has), was allocated with.
    pub(super) fn size_of(&self, object: ObjectRef) -> usize {
        self.ends.next_set(object.address(), self.ends.range().end()) + WORD - object.address()
    }

    /// The object that `address`, which lies in the heap, points into.
    pub(super) fn object_around(&self, address: Address) -> Option<ObjectRef> {
        let large = self.memory.large_object_at(address).map(ObjectRef::address);
        let start =
            large.or_else(|| self.starts.previous_set(Block::around(address).start(), address))?;
        ObjectRef::new(start).filter(|&it| self.has(it) && address - start < self.size_of(it))
    }

    /// Whether `holder`, which the shadow [has](Self::has), reaches as far as `slot`.
    pub(super) fn covers(&self, holder: ObjectRef, slot: Address) -> bool {
        // Of a large object, only the last page can hold its end.
        let from = holder.address().max(slot.align_down(WORD) - MAX_SMALL);
        let is_near = from == holder.address() || self.memory.large_object_at(slot) == Some(holder);
        let end = slot.align_down(WORD);
        slot >= holder.address() && is_near && self.ends.next_set(from, end) == end
    }

    /// Notes a new object of this footprint.
    #[cold]
    pub fn note_birth(&self, log: &mut ThreadLog, start: Address, size: usize) {
        let object = ObjectRef::new(start).expect("a heap does not contain address zero");
        let record = Record { object, size, ty: None, was_reached: false };
        self.occupy(record.range());
        log.births.push(record);
    }

    /// Takes over what a thread has noted, as it stops or detaches.
    #[cold]
    pub fn absorb(&self, log: &mut ThreadLog) {
        self.state.lock().records.append(&mut log.births);
        log.wide.clear();
    }

    /// Starts a pause in which a walk has found a way to the objects that `is_reached` accepts. If the
    /// walk `is_exact`, the others are dead.
    pub(super) fn begin_pause(&self, is_exact: bool, is_reached: &dyn Fn(ObjectRef) -> bool) {
        self.state.lock().pauses += 1;
        self.update(|record| {
            let is_reached = is_reached(record.object);
            record.was_reached |= is_reached;
            (is_reached || !is_exact).then_some(record.object)
        });
    }

    fn update(&self, fate: impl Fn(&mut Record) -> Option<ObjectRef>) {
        let state = &mut *self.state.lock();
        let ShadowState { records, tombstones, suspicions, pauses, .. } = state;
        let first = tombstones.len();
        records.retain_mut(|record| {
            let moved_to = fate(record);
            if moved_to != Some(record.object) {
                let suspect = suspicions.place_of(record.object);
                tombstones.push_back(Tombstone {
                    record: *record,
                    moved_to,
                    pause: *pauses,
                    suspect,
                });
                self.vacate(record.range());
            }
            moved_to.map(|to| record.object = to).is_some()
        });
        // Only now, as one object may have slid to where another was.
        for tombstone in tombstones.range(first..) {
            let copy =
                tombstone.moved_to.map(|to| AddressRange::new(to.address(), tombstone.record.size));
            copy.into_iter().for_each(|range| self.occupy(range));
        }
        self.rotate(state, first);
    }

    fn occupy(&self, range: AddressRange) {
        self.quarantine().remove(range);
        self.ends.set(range.end() - WORD);
        self.starts.set(range.start);
    }

    fn vacate(&self, range: AddressRange) {
        self.starts.clear(range.start);
        self.ends.clear(range.end() - WORD);
        self.quarantine().add(range);
    }

    /// Adds the tombstones from `first` on to the quarantine, and lets out those of the pauses after
    /// which a whole budget's worth has come in.
    fn rotate(&self, state: &mut ShadowState, first: usize) {
        let ShadowState { tombstones, batches, cost, pauses, .. } = state;
        let ranges = tombstones.range(first..).map(|tombstone| tombstone.record.range());
        let blocks: WordMap<Block, ()> =
            ranges.flat_map(Block::covering).map(|it| (it, ())).collect();
        if blocks.is_empty() {
            return;
        }
        let mut batch = batches.pop_back_if(|last| last.pause == *pauses).unwrap_or(Batch {
            pause: *pauses,
            tombstones: 0,
            cost: 0,
        });
        batch.tombstones += tombstones.len() - first;
        batch.cost += blocks.len() * Block::SIZE;
        *cost += blocks.len() * Block::SIZE;
        batches.push_back(batch);
        while let Some(oldest) = batches.pop_front_if(|oldest| *cost - oldest.cost >= self.budget) {
            *cost -= oldest.cost;
            tombstones
                .drain(..oldest.tombstones)
                .for_each(|it| self.quarantine().remove(it.record.range()));
        }
    }
}

impl Observer for Shadow {
    fn notify(&self, notice: &Notice<'_>) {
        if let Notice::Survivors(survivor) = notice {
            self.update(|record| survivor(record.object));
        }
    }
}

impl Verifier<'_> {
    /// Learns the types of the objects that are new, and returns all whose sizes the binding gives
    /// wrongly.
    ///
    /// # Safety
    /// The world is stopped, outside a collection.
    pub(super) unsafe fn enrol(self) -> Vec<ObjectRef> {
        let Some(shadow) = self.shadow else { return Vec::new() };
        let (state, mut missized) = (&mut *shadow.state.lock(), Vec::new());
        for index in 0..state.records.len() {
            let Record { object, size, ty, .. } = state.records[index];
            // SAFETY: the object has not been freed, and in a pause every object is initialised.
            unsafe {
                if ty.is_none() {
                    state.records[index].ty = Some(state.type_id(self.objects.type_name(object)));
                }
                missized.extend((self.objects.footprint(object) != size).then_some(object));
            }
        }
        missized
    }
}
