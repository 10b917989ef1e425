//! A deletion barrier with no thread-local buffer: what a store overwrites goes straight to a queue.
//!
//! Its atomics and its queue come from [`gleaner::sync`], so `cargo model-check` runs this very code
//! under loom. `tests/model.rs` is the check.

use gleaner::extend::{Barrier, Claims, Invariant, Permit, SideTables};
use gleaner::sync::atomic::AtomicBool;
use gleaner::sync::atomic::Ordering::Relaxed;
use gleaner::sync::{Arc, Queue};
use gleaner::{Address, Error, ObjectRef, Slot, VmBinding};

/// What the barriers of one heap share with its marker.
pub struct Log {
    /// It changes only in pauses, which order it.
    marking: AtomicBool,
    overwritten: Queue<ObjectRef>,
    /// Whoever claims an object scans it: the marker, or a thread that is about to change it.
    scans: Claims,
    base: Address,
}

impl Log {
    /// An empty log for the heap that `tables` describe, good for one marking.
    pub fn new(tables: &SideTables) -> Result<Self, Error> {
        Ok(Self {
            marking: AtomicBool::new(false),
            overwritten: Queue::default(),
            scans: Claims::new(tables)?,
            base: tables.range().start,
        })
    }

    /// Turns the barriers on or off, while the world is stopped.
    pub fn set_marking(&self, marking: bool) {
        self.marking.store(marking, Relaxed);
    }

    /// An object that the marker must reach.
    pub fn pop(&self) -> Option<ObjectRef> {
        self.overwritten.pop()
    }

    /// The marker asks this before it scans `object`.
    pub fn permit(&self, object: ObjectRef) -> Permit<'_> {
        self.scans.claim(object).map_or(Permit::Skip, Permit::Guarded)
    }
}

/// One thread's barrier.
pub struct Unbuffered(pub Arc<Log>);

// SAFETY: whatever loses a reference during a marking is logged first, as is whatever a weak load
// revives. The claim keeps the marker out of an object that changes as a whole.
unsafe impl Barrier for Unbuffered {
    const INVARIANT: Invariant = Invariant::Snapshot;

    unsafe fn before_store<S: Slot>(&mut self, _holder: ObjectRef, slot: S) {
        // SAFETY: the caller gives a slot of a live object.
        unsafe {
            if self.is_keeping()
                && let Some(old) = slot.referent(self.0.base)
            {
                self.keep(old);
            }
        }
    }

    unsafe fn before_change<V: VmBinding>(&mut self, vm: &V, holder: ObjectRef) {
        let log = Arc::clone(&self.0);
        if self.is_keeping()
            && let Some(_claim) = log.scans.claim::<true>(holder)
        {
            // SAFETY: the caller gives a live object, and the binding reports its slots.
            unsafe { vm.scan(holder, &mut |slot: V::Slot| self.before_store(holder, slot)) };
        }
    }

    unsafe fn keep(&mut self, object: ObjectRef) {
        if self.is_keeping() {
            self.0.overwritten.push(object);
        }
    }

    fn is_keeping(&self) -> bool {
        self.0.marking.load(Relaxed)
    }
}
