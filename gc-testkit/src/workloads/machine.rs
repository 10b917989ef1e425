//! The runtime that the workloads run on: records of references and words, and a shadow stack.

use gleaner_api::slots::PlainSlot;
use gleaner_api::sync::Mutex;
use gleaner_api::{
    Address, Error, Event, Kind, ObjectRef, OutOfMemory, RootVisitor, Slot, SlotRun, SlotVisitor,
    VmBinding, WORD,
};
use gleaner_heap::{Heap, Mutator, Plan};
use std::alloc::Layout;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::Duration;

/// The first word of a record.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    refs: u32,
    words: u32,
}

/// A reference to a record, or null. A record is a header word, some references, then some words.
///
/// Fields are numbered from 0 across both parts. Each unsafe method needs a live record that has
/// the fields which it touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(transparent)]
pub struct Record(pub Option<ObjectRef>);

impl Record {
    /// No record.
    pub const NULL: Self = Self(None);

    #[inline(always)]
    fn address(self) -> Address {
        self.0.map_or(Address::new(0), ObjectRef::address)
    }

    /// The field with this number, as a slot.
    #[inline(always)]
    pub fn slot(self, field: usize) -> PlainSlot {
        PlainSlot::at(self.address() + WORD + field.wrapping_mul(WORD))
    }

    #[inline(always)]
    unsafe fn header(self) -> Header {
        // SAFETY: the caller gives a live record, whose header never changes.
        unsafe { *self.address().as_ptr() }
    }

    /// The word in a field.
    ///
    /// # Safety
    /// The record is live and `field` is one of its words.
    #[inline(always)]
    pub unsafe fn word(self, field: usize) -> u64 {
        // SAFETY: the caller's promise.
        unsafe { *self.slot(field).address().as_ptr() }
    }

    /// Writes the word in a field.
    ///
    /// # Safety
    /// As for [`word`](Self::word).
    #[inline(always)]
    pub unsafe fn set_word(self, field: usize, value: u64) {
        // SAFETY: the caller's promise.
        unsafe { *self.slot(field).address().as_ptr() = value }
    }

    /// The sum of the record's words, which wraps.
    ///
    /// # Safety
    /// The record is live.
    #[inline]
    pub unsafe fn sum(self) -> u64 {
        // SAFETY: the caller's promise, and the header says where the words are.
        let words = unsafe {
            let Header { refs, words } = self.header();
            std::slice::from_raw_parts(self.slot(refs as usize).address().as_ptr(), words as usize)
        };
        words.iter().copied().fold(0, u64::wrapping_add)
    }
}

/// A thread's roots, as a compiler would keep them: a push is a store and an addition.
#[derive(Debug)]
pub struct ShadowStack {
    top: Address,
    /// Owns the memory, which is reached only through addresses.
    storage: Vec<Record>,
}

impl ShadowStack {
    /// How many roots a [`Machine`] can hold at once.
    pub const DEPTH: usize = 256;

    /// An empty stack with room for `depth` roots.
    pub fn new(depth: usize) -> Self {
        let mut storage = Vec::with_capacity(depth);
        Self { top: Address::of(storage.as_mut_ptr()), storage }
    }
}

/// A place on the shadow stack.
#[derive(Clone, Copy, Debug)]
pub struct Root(Address);

impl Root {
    /// Where its record is now.
    ///
    /// # Safety
    /// The root has not been popped, and its stack is that of this thread's running machine.
    #[inline(always)]
    pub unsafe fn get(self) -> Record {
        // SAFETY: the caller's promise.
        unsafe { *self.0.as_ptr() }
    }
}

/// The binding for [`Record`]s.
#[derive(Debug, Default)]
pub struct Records {
    longest_pauses: Mutex<BTreeMap<Kind, Duration>>,
}

impl Records {
    /// The longest pause of each kind since the last call.
    pub fn take_longest_pauses(&self) -> BTreeMap<Kind, Duration> {
        std::mem::take(&mut self.longest_pauses.lock())
    }
}

// SAFETY: a header is written once, before the next safepoint, and gives the size and the slots.
// The callers of `Machine` keep every other reference on the shadow stack.
unsafe impl VmBinding for Records {
    type Slot = PlainSlot;
    type Roots = ShadowStack;

    #[inline(always)]
    unsafe fn size_of(&self, object: ObjectRef) -> usize {
        // SAFETY: the caller's promise.
        let Header { refs, words } = unsafe { Record(Some(object)).header() };
        WORD * (1 + refs as usize + words as usize)
    }

    #[inline(always)]
    unsafe fn scan(&self, object: ObjectRef, visitor: &mut impl SlotVisitor<PlainSlot>) {
        let record = Record(Some(object));
        // SAFETY: the caller's promise.
        visitor.slots(SlotRun::new(record.slot(0), unsafe { record.header() }.refs as usize));
    }

    #[inline(always)]
    unsafe fn is_leaf(&self, object: ObjectRef) -> bool {
        // SAFETY: the caller's promise.
        unsafe { Record(Some(object)).header() }.refs == 0
    }

    fn scan_roots(&self, stack: &mut ShadowStack, visitor: &mut RootVisitor<'_>) {
        let bottom = Address::of(stack.storage.as_mut_ptr());
        for slot in SlotRun::new(PlainSlot::at(bottom), (stack.top - bottom) / WORD).iter() {
            // SAFETY: every place below the top has been written by `push`.
            unsafe { visitor.slot(slot) };
        }
    }

    fn on_collection_end(&self, event: &Event) {
        let mut pauses = self.longest_pauses.lock();
        let longest = pauses.entry(event.kind).or_default();
        *longest = event.pause.max(*longest);
    }
}

/// A mutator with the operations that compiled code would have: unchecked, and all inlined.
///
/// Only allocation is a safepoint. A [`Record`] is stale after one, so keep it in a [`Root`].
#[derive(Debug)]
pub struct Machine<P: Plan>(Mutator<Records, P>);

impl<P: Plan> Machine<P> {
    /// Attaches this thread to `heap`.
    pub fn attach(heap: &Heap<Records, P>) -> Result<Self, Error> {
        heap.attach(ShadowStack::new(ShadowStack::DEPTH)).map(Self)
    }

    /// The mutator underneath.
    #[inline(always)]
    pub fn mutator(&mut self) -> &mut Mutator<Records, P> {
        &mut self.0
    }

    /// Runs `program`, and gives the error if it runs out of memory. That unwinds to here like an
    /// exception, so that no allocation has a result to test. Its roots then stay on the stack.
    pub fn catch<R>(&mut self, program: impl FnOnce(&mut Self) -> R) -> Result<R, OutOfMemory> {
        catch_unwind(AssertUnwindSafe(|| program(self)))
            .map_err(|thrown| *thrown.downcast().unwrap_or_else(|panic| resume_unwind(panic)))
    }

    /// A record whose fields are all zero. If there is no room, this unwinds to
    /// [`catch`](Self::catch).
    #[inline(always)]
    pub fn record(&mut self, refs: u32, words: u32) -> Record {
        // SAFETY: the size is far too small to overflow, and a header makes a zeroed record valid.
        unsafe {
            let size = WORD * (1 + refs as usize + words as usize);
            let layout = Layout::from_size_align_unchecked(size, WORD);
            let object = self.0.alloc(layout).unwrap_or_else(|error| throw(error));
            object.as_ptr::<Header>().write(Header { refs, words });
            Record(Some(object))
        }
    }

    /// The reference in a field.
    ///
    /// # Safety
    /// `holder` is live and `field` is one of its references.
    #[inline(always)]
    pub unsafe fn load(&self, holder: Record, field: usize) -> Record {
        // SAFETY: the caller's promise.
        Record(unsafe { self.0.load(holder.slot(field)) })
    }

    /// Writes the reference in a field.
    ///
    /// # Safety
    /// As for [`load`](Self::load), and `value` is live or null.
    #[inline(always)]
    pub unsafe fn store(&mut self, holder: Record, field: usize, value: Record) {
        // SAFETY: the caller's promise.
        unsafe { self.0.store(holder.0.unwrap_unchecked(), holder.slot(field), value.0) }
    }

    /// Writes a field of the newest record for the first time.
    ///
    /// # Safety
    /// As for [`store`](Self::store) and [`Mutator::init`].
    #[inline(always)]
    pub unsafe fn init(&mut self, holder: Record, field: usize, value: Record) {
        // SAFETY: the caller's promise.
        unsafe { self.0.init(holder.0.unwrap_unchecked(), holder.slot(field), value.0) }
    }

    /// Keeps `record` alive until its root is popped.
    ///
    /// # Safety
    /// `record` is live or null, and the stack is not full.
    #[inline(always)]
    pub unsafe fn push(&mut self, record: Record) -> Root {
        let stack = self.0.roots_mut();
        let place = stack.top;
        debug_assert!(
            place - Address::of(stack.storage.as_ptr()) < stack.storage.capacity() * WORD
        );
        stack.top = place + WORD;
        // SAFETY: the caller says that there is room.
        unsafe { place.as_ptr::<Record>().write(record) };
        Root(place)
    }

    /// Pops `root` and all that were pushed after it, and gives its record.
    ///
    /// # Safety
    /// As for [`Root::get`].
    #[inline(always)]
    pub unsafe fn pop(&mut self, root: Root) -> Record {
        self.0.roots_mut().top = root.0;
        // SAFETY: the caller's promise, and nothing has overwritten the place.
        unsafe { root.get() }
    }
}

#[cold]
#[inline(never)]
fn throw(error: OutOfMemory) -> ! {
    resume_unwind(Box::new(error))
}
