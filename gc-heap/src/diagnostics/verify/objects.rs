//! What the verifier asks of the binding.

use crate::collect::Context;
use gleaner_api::{
    Address, AddressRange, ObjectRef, Slot, SlotVisitor, VmBinding, Word, footprint,
};
use std::borrow::Cow;

/// All that one object reported.
#[derive(Default)]
pub(super) struct Listed {
    /// In address order.
    pub slots: Vec<Address>,
    pub ambiguous: Vec<AddressRange>,
}

impl<S: Slot> SlotVisitor<S> for Listed {
    fn slot(&mut self, slot: S) {
        self.slots.push(slot.address());
    }

    fn ambiguous(&mut self, range: AddressRange) {
        self.ambiguous.push(range);
    }
}

/// Finds the label under which `scan` reports one slot.
struct LabelOf {
    slot: Address,
    latest: String,
    found: Option<String>,
}

impl<S: Slot> SlotVisitor<S> for LabelOf {
    fn slot(&mut self, slot: S) {
        if slot.address() == self.slot && !self.latest.is_empty() {
            self.found = Some(self.latest.clone());
        }
    }

    fn wants_labels(&self) -> bool {
        true
    }

    fn label(&mut self, label: &str) {
        label.clone_into(&mut self.latest);
    }
}

/// The binding's answers. An unsafe method needs an initialised object of the heap, or what one
/// reported.
pub(super) trait Objects {
    /// The bytes of the slot that has this address.
    fn place(&self, slot: Address) -> AddressRange;
    /// The bytes in a slot of the first kind.
    fn stride(&self) -> usize {
        self.place(Address::default()).len
    }
    fn names_by_header(&self) -> bool;
    fn is_conservative(&self) -> bool;
    /// Whether a marking is clearing the tables. No table then has the objects that it is about to finalize.
    fn is_clearing(&self) -> bool;
    /// What a slot that held the low bits of `bits` would refer to.
    fn decode(&self, bits: u64) -> Option<ObjectRef>;
    fn log(&self, line: &str);
    unsafe fn footprint(&self, object: ObjectRef) -> usize;
    unsafe fn type_name(&self, object: ObjectRef) -> &str;
    unsafe fn slot_name(&self, object: ObjectRef, slot: Address) -> Option<Cow<'_, str>>;
    /// The label that `scan` gives `slot`. No other thread may be changing the object.
    unsafe fn slot_label(&self, object: ObjectRef, slot: Address) -> Option<String>;
    /// Replaces the contents of `listed`. No other thread may be changing the object.
    unsafe fn list(&self, object: ObjectRef, listed: &mut Listed);
    unsafe fn referent(&self, slot: Address) -> Option<ObjectRef>;
    /// Visits each object that a word of `range` points into. The world is stopped.
    unsafe fn each_ambiguous(&self, range: AddressRange, visit: &mut dyn FnMut(ObjectRef));
}

impl<V: VmBinding> Objects for Context<V> {
    fn place(&self, slot: Address) -> AddressRange {
        let width = V::Slot::at(slot).width();
        AddressRange::new(slot.align_down(width), width)
    }

    fn names_by_header(&self) -> bool {
        self.vm().needs().names_by_header
    }

    fn is_conservative(&self) -> bool {
        self.vm().needs().is_conservative
    }

    fn is_clearing(&self) -> bool {
        self.references.clearing.get()
    }

    fn decode(&self, bits: u64) -> Option<ObjectRef> {
        V::Slot::decode(Word::from_bits(bits), self.memory().range().start)
    }

    fn log(&self, line: &str) {
        self.vm().log(line);
    }

    unsafe fn footprint(&self, object: ObjectRef) -> usize {
        // SAFETY: the caller's promise.
        footprint::<V>(unsafe { self.vm().size_of(object) })
    }

    unsafe fn type_name(&self, object: ObjectRef) -> &str {
        // SAFETY: the caller's promise.
        unsafe { self.vm().type_name(object) }
    }

    unsafe fn slot_name(&self, object: ObjectRef, slot: Address) -> Option<Cow<'_, str>> {
        // SAFETY: the caller's promise.
        unsafe { self.vm().slot_name(object, slot) }
    }

    unsafe fn slot_label(&self, object: ObjectRef, slot: Address) -> Option<String> {
        let mut label = LabelOf { slot, latest: String::new(), found: None };
        // SAFETY: the caller's promise.
        unsafe {
            if !self.vm().is_leaf(object) {
                self.vm().scan(object, &mut label);
            }
        }
        label.found
    }

    unsafe fn list(&self, object: ObjectRef, listed: &mut Listed) {
        listed.slots.clear();
        listed.ambiguous.clear();
        // SAFETY: the caller's promise.
        unsafe {
            if !self.vm().is_leaf(object) {
                self.vm().scan(object, listed);
            }
        }
        listed.slots.sort_unstable();
    }

    unsafe fn referent(&self, slot: Address) -> Option<ObjectRef> {
        // SAFETY: the caller's promise.
        unsafe { V::Slot::at(slot).referent(self.memory().range().start) }
    }

    unsafe fn each_ambiguous(&self, range: AddressRange, visit: &mut dyn FnMut(ObjectRef)) {
        // The plan may not yet have swept an object that the shadow has seen die.
        let is_live = |object| {
            self.telemetry.observer::<super::Shadow>().is_none_or(|shadow| shadow.has(object))
        };
        // SAFETY: the caller's promise, and in a pause every object is initialised.
        unsafe {
            let (vm, memory) = (self.vm(), self.memory());
            memory.scan_ambiguous(vm, range, visit, |_, it| is_live(it), |visit, it| visit(it));
        }
    }
}
