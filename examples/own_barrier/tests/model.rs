//! Run this with `cargo model-check`. The model kit exists only under `--cfg loom`.

use gleaner::ObjectRef;
use gleaner::extend::Permit;
use gleaner::sync::Arc;
use gleaner_testkit::model::{Collector, Entry, Failure, ModelHeap, check};
use own_barrier::{Log, Unbuffered};

/// The marker's end of the barrier. Unless it `ASKS`, it scans objects without a permit.
struct Marker<const ASKS: bool>(Arc<Log>);

impl<const ASKS: bool> Collector for Marker<ASKS> {
    type Barrier = Unbuffered;

    fn new(heap: &ModelHeap) -> Self {
        Self(Arc::new(Log::new(heap.tables()).unwrap()))
    }

    fn barrier(&self) -> Unbuffered {
        Unbuffered(Arc::clone(&self.0))
    }

    fn take(&self, _heap: &ModelHeap) -> Vec<Entry> {
        std::iter::from_fn(|| self.0.pop()).map(Entry::Shade).collect()
    }

    fn set_marking(&self, marking: bool) {
        self.0.set_marking(marking);
    }

    fn permit(&self, object: ObjectRef) -> Permit<'_> {
        if ASKS { self.0.permit(object) } else { Permit::Scan }
    }
}

#[test]
fn the_barrier_keeps_the_snapshot() -> Result<(), Failure> {
    println!("{:#}", check::<Marker<true>>()?);
    Ok(())
}

#[test]
fn a_marker_that_asks_for_no_permit_is_caught() {
    let failure = check::<Marker<false>>().unwrap_err();
    println!("rejected, as it should be: {failure}");
    assert_eq!(failure.model, "whole-object change");
}
