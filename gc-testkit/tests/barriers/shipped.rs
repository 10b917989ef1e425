//! The barriers of the generational, incremental and concurrent plans.

use gleaner_api::sync::{Arc, Mutex};
use gleaner_api::{AddressRange, Both, Invariant, ObjectRef, WORD};
use gleaner_gen::{CardTable, FieldLog, ObjectLog, OldToYoung, Remembered, RememberedSet};
use gleaner_heap::{Claims, Colours, Permit, World};
use gleaner_testkit::model::{Collector, Entry, ModelHeap, check, check_for};
use gleaner_tricolor::{Dijkstra, MarkingBarrier, Shading, Steele, Yuasa};
use std::marker::PhantomData;

const CONCURRENT: bool = true;
const IN_STEPS: bool = false;

/// The marker's end of the barrier `B`, as a cycle uses it.
struct Marking<B, const IS_CONCURRENT: bool> {
    shading: Arc<Shading>,
    colours: Colours,
    barrier: PhantomData<fn() -> B>,
}

impl<B: MarkingBarrier, const IS_CONCURRENT: bool> Collector for Marking<B, IS_CONCURRENT> {
    type Barrier = B;

    const MARKS_WHILE: World = if IS_CONCURRENT { World::Running } else { World::Stopped };

    fn new(heap: &ModelHeap) -> Self {
        let (tables, colours) = (heap.tables(), heap.colours().clone());
        let scans = (B::INVARIANT == Invariant::Snapshot).then(|| Claims::new(tables).unwrap());
        let shading = Arc::new(Shading::new(tables, colours.clone(), scans).unwrap());
        Self { shading, colours, barrier: PhantomData }
    }

    fn barrier(&self) -> B {
        B::new(&self.shading)
    }

    fn take(&self, heap: &ModelHeap) -> Vec<Entry> {
        let extent = heap.tables().range();
        match self.shading.take_shaded(extent) {
            Some(shaded) => shaded.into_iter().map(Entry::Shade).collect(),
            None => {
                self.shading.take_dirty(extent).into_iter().flatten().map(Entry::Scan).collect()
            }
        }
    }

    fn set_marking(&self, marking: bool) {
        if marking { self.shading.begin(self.colours.clone()) } else { self.shading.end() }
    }

    fn permit(&self, object: ObjectRef) -> Permit<'_> {
        self.shading.permit(object)
    }
}

/// The minor collection's end of the set `R`. The barrier here is only ever forked.
struct Minor<R: RememberedSet>(Mutex<OldToYoung<R>>);

impl<R: RememberedSet> Collector for Minor<R> {
    type Barrier = OldToYoung<R>;

    fn new(heap: &ModelHeap) -> Self {
        Self(Mutex::new(OldToYoung::new(R::new(heap.tables()).unwrap(), &heap.colours().live)))
    }

    fn barrier(&self) -> OldToYoung<R> {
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

/// The pair of `gen-concurrent`, from the marker's end or the minor collection's.
struct Pair<const MARKS: bool>(Marking<Yuasa, CONCURRENT>, Minor<FieldLog>);

impl<const MARKS: bool> Collector for Pair<MARKS> {
    type Barrier = Both<Yuasa, OldToYoung<FieldLog>>;

    fn new(heap: &ModelHeap) -> Self {
        let pair = Self(Marking::new(heap), Minor::new(heap));
        // Minor collections go on during a marking.
        pair.set_marking(!MARKS);
        pair
    }

    fn barrier(&self) -> Self::Barrier {
        // SAFETY: both do their work in hooks.
        unsafe { Both::new(self.0.barrier(), self.1.barrier()) }
    }

    fn take(&self, heap: &ModelHeap) -> Vec<Entry> {
        if MARKS { self.0.take(heap) } else { self.1.take(heap) }
    }

    fn set_marking(&self, marking: bool) {
        self.0.set_marking(marking);
    }

    fn permit(&self, object: ObjectRef) -> Permit<'_> {
        self.0.permit(object)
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
    paired_barriers_keep_the_snapshot: check::<Pair<true>>();
    paired_barriers_remember: check_for::<Pair<false>>(Invariant::Remembered);
}

/// This is why the concurrent plans accept only a snapshot barrier.
#[test]
fn steele_is_unsound_beside_a_concurrent_marker() {
    let failure = check::<Marking<Steele, CONCURRENT>>().unwrap_err();
    assert_eq!(failure.model, "storing into an object as it is marked", "{failure}");
    assert!(failure.verdict.starts_with("object D was lost"), "{failure}");
}
