//! The barriers of the generational, incremental and concurrent plans.

use gleaner_api::sync::{Arc, Mutex};
use gleaner_api::{AddressRange, Both, Invariant, ObjectRef, WORD};
use gleaner_concurrent::GenConcurrent;
use gleaner_gen::{Ages, ByBlocks, ByMarks, Generational, Sticky};
use gleaner_gen::{
    CardTable, FieldLog, ObjectLog, OldToYoung, Overflow, Recording, Remembered, RememberedSet,
};
use gleaner_heap::{BlockInfo, Claims, Colours, Group, GroupTable, Permit, Plan, Scope, World};
use gleaner_testkit::model::{Collector, Entry, ModelHeap, check, check_for};
use gleaner_tricolor::{Dijkstra, MarkQueueSet, MarkingBarrier, Steele, Yuasa};
use std::marker::PhantomData;

const CONCURRENT: bool = true;
const IN_STEPS: bool = false;

/// The marker's end of the barrier `B`, as a cycle uses it.
pub struct Marking<B, const IS_CONCURRENT: bool> {
    pub queues: Arc<MarkQueueSet>,
    colours: Colours,
    barrier: PhantomData<fn() -> B>,
}

impl<B: MarkingBarrier, const IS_CONCURRENT: bool> Collector for Marking<B, IS_CONCURRENT> {
    type Barrier = B;

    const MARKS_WHILE: World = if IS_CONCURRENT { World::Running } else { World::Stopped };

    fn new(heap: &ModelHeap) -> Self {
        let (tables, colours) = (heap.tables(), heap.colours().clone());
        let scans = (B::INVARIANT == Invariant::Snapshot).then(|| Claims::new(tables).unwrap());
        let queues = Arc::new(MarkQueueSet::new(tables, colours.clone(), scans).unwrap());
        Self { queues, colours, barrier: PhantomData }
    }

    fn barrier(&self) -> B {
        B::new(&self.queues)
    }

    fn take(&self, heap: &ModelHeap) -> Vec<Entry> {
        let extent = heap.tables().range();
        match self.queues.take_shaded(extent) {
            Some(shaded) => shaded.into_iter().map(Entry::Shade).collect(),
            None => self.queues.take_dirty(extent).into_iter().flatten().map(Entry::Scan).collect(),
        }
    }

    fn set_marking(&self, marking: bool) {
        if marking { self.queues.begin(self.colours.clone()) } else { self.queues.end() }
    }

    fn remark(&self, heap: &ModelHeap) -> bool {
        // SAFETY: the kit calls this in a pause.
        unsafe { self.queues.scan_changed(heap, Scope::All, heap.tables().range()) };
        self.queues.is_hybrid()
    }

    fn permit(&self, object: ObjectRef) -> Permit<'_> {
        self.queues.permit(object)
    }
}

/// If a plan changes its barrier, this fails to compile until the models below follow.
const _: fn(
    (<Generational as Plan>::Barrier, <Sticky as Plan>::Barrier, <GenConcurrent as Plan>::Barrier),
) -> (
    OldToYoung<FieldLog, ByBlocks>,
    OldToYoung<FieldLog, ByMarks>,
    PairOf<ByBlocks, 15>,
) = |it| it;

type PairOf<A, const SHIFT: u32> =
    Both<Recording<Yuasa, FieldLog, A, SHIFT>, OldToYoung<FieldLog, A>>;

/// How the barrier's inlined test tells old objects from young ones.
trait Filter: 'static {
    type Ages: Ages;

    fn ages(heap: &ModelHeap) -> Self::Ages;
}

impl Filter for ByMarks {
    type Ages = Self;

    fn ages(_heap: &ModelHeap) -> Self {
        Self
    }
}

const EDEN: u8 = 2;
const MATURE: u8 = 3;
/// A survivor space, or one for large, fixed or stranded objects. Only marks tell the age there.
const OTHER: u8 = 4;

/// Each object has a block to itself, which belongs to the space `OLD` or `YOUNG`.
struct Blocks<const OLD: u8 = MATURE, const YOUNG: u8 = EDEN>;

impl<const OLD: u8, const YOUNG: u8> Filter for Blocks<OLD, YOUNG> {
    type Ages = ByBlocks<8>;

    fn ages(heap: &ModelHeap) -> Self::Ages {
        let blocks = heap.tables().table::<BlockInfo, 8>().unwrap();
        let cells = blocks.cells(blocks.range());
        let (eden, mature) = (cells[0].give_to(EDEN), cells[0].give_to(MATURE));
        cells.iter().for_each(|block| _ = block.give_to(EDEN));
        for address in heap.objects().into_iter().map(ObjectRef::address) {
            let is_old = heap.colours().live.is_set(address);
            blocks.at(address).give_to(if is_old { OLD } else { YOUNG });
        }
        ByBlocks::over(blocks, eden, mature)
    }
}

/// The minor collection's end of the set `R`. The barrier here is only ever forked.
struct Minor<R: RememberedSet, F: Filter = Blocks>(Mutex<OldToYoung<R, F::Ages>>);

impl<R: RememberedSet, F: Filter> Collector for Minor<R, F> {
    type Barrier = OldToYoung<R, F::Ages>;

    fn new(heap: &ModelHeap) -> Self {
        let set = R::new(heap.tables()).unwrap();
        Self(Mutex::new(OldToYoung::new(set, &heap.colours().live, F::ages(heap))))
    }

    fn barrier(&self) -> Self::Barrier {
        self.0.lock().fork()
    }

    fn take(&self, heap: &ModelHeap) -> Vec<Entry> {
        let Remembered { slots, parts, cards, .. } =
            self.0.lock().set().take(heap.tables().range());
        let slots = slots.into_iter().flatten().map(|at| Entry::Slots(AddressRange::new(at, WORD)));
        let parts = parts.into_iter().map(|(holder, part)| Entry::Part(holder, part));
        let cards = cards.into_iter().map(|(first, card)| Entry::Card(first, card));
        slots.chain(parts).chain(cards).collect()
    }
}

/// A field log that is full as soon as its barrier looks. Unless `TAKES`, its overflow is ignored.
struct Full<const TAKES: bool>(Minor<FieldLog>);

impl<const TAKES: bool> Collector for Full<TAKES> {
    type Barrier = OldToYoung<FieldLog, ByBlocks<8>>;

    fn new(heap: &ModelHeap) -> Self {
        let (tables, old) = (heap.tables(), &heap.colours().live);
        let (set, overflow) = (FieldLog::new(tables).unwrap(), Overflow::new(tables, 0).unwrap());
        Self(Minor(Mutex::new(OldToYoung::bounded(set, old, <Blocks>::ages(heap), overflow))))
    }

    fn barrier(&self) -> Self::Barrier {
        self.0.barrier()
    }

    fn take(&self, heap: &ModelHeap) -> Vec<Entry> {
        let (barrier, extent) = (self.0.0.lock(), heap.tables().range());
        let targets =
            barrier.overflow().unwrap().take(extent, |parts, _, fill| fill(parts)).concat();
        drop(barrier);
        targets.into_iter().filter(|_| TAKES).map(Entry::Keep).chain(self.0.take(heap)).collect()
    }
}

/// The pair of `gen-concurrent`, from the marker's end or the minor collection's.
struct Pair<const MARKS: bool>(Marking<Yuasa, CONCURRENT>, Minor<FieldLog>, GroupTable<8>);

impl<const MARKS: bool> Collector for Pair<MARKS> {
    type Barrier = PairOf<ByBlocks<8>, 8>;

    fn new(heap: &ModelHeap) -> Self {
        let pair =
            Self(Marking::new(heap), Minor::new(heap), GroupTable::new(heap.tables()).unwrap());
        // Minor collections go on during a marking.
        pair.set_marking(!MARKS);
        pair
    }

    fn barrier(&self) -> Self::Barrier {
        Both::new(self.recording(), self.1.barrier())
    }

    fn set_group(&self, objects: &[ObjectRef]) {
        objects.iter().for_each(|object| self.2.set(object.address(), Group::new(0)));
        self.1.0.lock().start_recording();
        // The records are kept up after the marking has ended.
        self.set_marking(false);
    }

    fn take(&self, heap: &ModelHeap) -> Vec<Entry> {
        if MARKS { self.0.take(heap) } else { self.1.take(heap) }
    }

    fn set_marking(&self, marking: bool) {
        self.0.set_marking(marking);
    }

    fn remark(&self, heap: &ModelHeap) -> bool {
        self.0.remark(heap)
    }

    fn permit(&self, object: ObjectRef) -> Permit<'_> {
        self.0.permit(object)
    }
}

impl<const MARKS: bool> Pair<MARKS> {
    fn recording(&self) -> Recording<Yuasa, FieldLog, ByBlocks<8>, 8> {
        Recording::new(self.0.barrier(), self.1.barrier(), self.2.clone())
    }
}

/// The first half of that pair, with no nursery's barrier beside it.
struct Unpaired(Pair<false>);

impl Collector for Unpaired {
    type Barrier = Recording<Yuasa, FieldLog, ByBlocks<8>, 8>;

    fn new(heap: &ModelHeap) -> Self {
        Self(Pair::new(heap))
    }

    fn barrier(&self) -> Self::Barrier {
        self.0.recording()
    }

    fn take(&self, heap: &ModelHeap) -> Vec<Entry> {
        self.0.take(heap)
    }

    fn set_group(&self, objects: &[ObjectRef]) {
        self.0.set_group(objects);
    }
}

macro_rules! passes {
    ($($test:ident: $check:expr;)*) => {$(
        #[test]
        fn $test() {
            println!("{}: {:#}", stringify!($test), $check.unwrap());
        }
    )*};
}

passes! {
    yuasa_beside_a_concurrent_marker: check::<Marking<Yuasa, CONCURRENT>>();
    yuasa_between_steps: check::<Marking<Yuasa, IN_STEPS>>();
    dijkstra_between_steps: check::<Marking<Dijkstra, IN_STEPS>>();
    steele_between_steps: check::<Marking<Steele, IN_STEPS>>();
    card_table: check::<Minor<CardTable>>();
    field_log: check::<Minor<FieldLog>>();
    object_log: check::<Minor<ObjectLog>>();
    card_table_by_marks: check::<Minor<CardTable, ByMarks>>();
    field_log_by_marks: check::<Minor<FieldLog, ByMarks>>();
    object_log_by_marks: check::<Minor<ObjectLog, ByMarks>>();
    field_log_of_large_objects: check::<Minor<FieldLog, Blocks<OTHER, EDEN>>>();
    field_log_of_survivors: check::<Minor<FieldLog, Blocks<MATURE, OTHER>>>();
    field_log_within_one_space: check::<Minor<FieldLog, Blocks<OTHER, OTHER>>>();
    field_log_that_is_full: check::<Full<true>>();
    paired_barriers_keep_the_snapshot: check::<Pair<true>>();
    paired_barriers_remember: check_for::<Pair<false>>(Invariant::Remembered);
    paired_barriers_record: check_for::<Pair<false>>(Invariant::Recorded);
}

#[test]
fn a_full_log_needs_its_overflow() {
    let failure = check::<Full<false>>().unwrap_err();
    assert!(failure.verdict.contains("is not remembered"), "{failure}");
}

#[test]
fn neither_half_of_the_pair_records_all_alone() {
    let failures = [
        (check_for::<Minor<FieldLog>>(Invariant::Recorded), "hiding behind a black object"),
        (check_for::<Unpaired>(Invariant::Recorded), "whole-object change"),
    ];
    for (failure, race) in failures.map(|(outcome, race)| (outcome.unwrap_err(), race)) {
        assert!(failure.model == race && failure.verdict.contains("will go stale"), "{failure}");
    }
}

/// This is why the concurrent plans accept only a snapshot barrier.
#[test]
fn steele_is_unsound_beside_a_concurrent_marker() {
    let failure = check::<Marking<Steele, CONCURRENT>>().unwrap_err();
    assert_eq!(failure.model, "storing into an object as it is marked", "{failure}");
    assert!(failure.verdict.starts_with("object D was lost"), "{failure}");
}

/// This is why a block leaves eden when its objects are promoted in place.
#[test]
fn the_filter_trusts_the_owner_of_a_block() {
    let failures = [
        check::<Minor<FieldLog, Blocks<EDEN>>>(),
        check::<Minor<FieldLog, Blocks<MATURE, MATURE>>>(),
    ];
    for failure in failures.map(Result::unwrap_err) {
        assert!(failure.verdict.starts_with("young object C was lost"), "{failure}");
    }
}
