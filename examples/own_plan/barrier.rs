//! A barrier that remembers the old objects that are written to.

use gleaner::extend::{Barrier, Bitmap, Invariant, Memory};
use gleaner::sync::{Arc, BUFFER_CAPACITY, Mutex};
use gleaner::{Error, ObjectRef, Slot, SlotRun, VmBinding};

/// The old objects that may refer to young ones.
pub struct Remembered {
    memory: Arc<Memory>,
    /// Set for each object that is in `objects`, or in a barrier's buffer.
    listed: Bitmap,
    objects: Mutex<Vec<ObjectRef>>,
}

impl Remembered {
    pub fn new(memory: &Arc<Memory>) -> Result<Self, Error> {
        let listed = Bitmap::new(memory.tables())?;
        Ok(Self { memory: Arc::clone(memory), listed, objects: Mutex::default() })
    }

    /// Whether `object` is old and is not remembered.
    #[inline(always)]
    pub fn overlooks(&self, object: ObjectRef) -> bool {
        self.memory.live_marks().is_set(object.address()) && self.listed.is_clear(object.address())
    }

    /// Empties the set, in a pause.
    pub fn take(&self) -> Vec<ObjectRef> {
        let objects = std::mem::take(&mut *self.objects.lock());
        objects.iter().for_each(|object| self.listed.clear(object.address()));
        objects
    }
}

/// One thread's barrier.
pub struct Remember {
    set: Arc<Remembered>,
    buffer: Vec<ObjectRef>,
}

impl Remember {
    pub fn new(set: &Arc<Remembered>) -> Self {
        Self { set: Arc::clone(set), buffer: Vec::new() }
    }

    #[inline(always)]
    fn written(&mut self, holder: ObjectRef) {
        if self.set.overlooks(holder) {
            self.remember(holder);
        }
    }

    #[cold]
    fn remember(&mut self, holder: ObjectRef) {
        // Of threads that race here, one sets the bit.
        if self.set.listed.set(holder.address()) {
            self.buffer.push(holder);
        }
        if self.buffer.len() >= BUFFER_CAPACITY {
            self.flush();
        }
    }
}

// SAFETY: every form of write remembers its holder if that is old, and a pause flushes the buffer.
unsafe impl Barrier for Remember {
    const INVARIANT: Invariant = Invariant::Remembered;

    #[inline(always)]
    unsafe fn after_store<S: Slot>(&mut self, holder: ObjectRef, _slot: S, _value: S::Value) {
        self.written(holder);
    }

    /// The plan's objects are born young.
    #[inline(always)]
    unsafe fn after_init<S: Slot>(&mut self, _holder: ObjectRef, _slot: S, _value: S::Value) {}

    unsafe fn after_run<S: Slot>(&mut self, holder: ObjectRef, _run: SlotRun<S>) {
        self.written(holder);
    }

    unsafe fn after_change<V: VmBinding>(&mut self, _vm: &V, holder: ObjectRef) {
        self.written(holder);
    }

    fn flush(&mut self) {
        self.set.objects.lock().append(&mut self.buffer);
    }
}
