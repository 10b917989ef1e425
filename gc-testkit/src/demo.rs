//! A ready-made runtime for examples and experiments: boxed numbers, and a `Vec` of roots.

use gleaner_api::slots::PlainSlot;
use gleaner_api::{Error, ObjectRef, Options, RootVisitor};
use gleaner_heap::descriptors::{Described, Descriptor, PointerMap, RootBinding, Type};
use gleaner_heap::{Heap, Mutator, Placement, Plan};
use std::sync::{Arc, OnceLock};

/// The runtime. Its binding is `Described<Demo>`, so more types can be registered.
#[derive(Debug, Default)]
pub struct Demo {
    number: OnceLock<Arc<Type>>,
}

// SAFETY: every reference on the stack is reported, and a number has no slot.
unsafe impl RootBinding for Demo {
    type Slot = PlainSlot;
    type Roots = Stack;

    fn scan_roots(&self, stack: &mut Stack, visitor: &mut RootVisitor<'_>) {
        stack.0.iter_mut().for_each(|root| visitor.object(root));
    }
}

/// The roots of a thread or task.
#[derive(Debug, Default)]
pub struct Stack(Vec<ObjectRef>);

impl Stack {
    /// Keeps `object` alive until it is popped.
    ///
    /// # Safety
    /// `object` is a live object of the heap that scans this stack.
    pub unsafe fn push(&mut self, object: ObjectRef) {
        self.0.push(object);
    }

    /// Takes the newest root.
    pub fn pop(&mut self) -> Option<ObjectRef> {
        self.0.pop()
    }
}

/// The first mutator of a new heap with these options, such as `max_heap=8M`.
pub fn start<P: Plan>(options: &str) -> Result<Mutator<Described<Demo>, P>, Error> {
    Heap::new(Described::default(), Options::new().parse(options)?)?.attach(Stack::default())
}

/// Allocates an object that holds `value`. This is a safepoint.
pub fn number<P: Plan>(
    mutator: &mut Mutator<Described<Demo>, P>,
    value: u64,
) -> Result<ObjectRef, Error> {
    let vm = mutator.vm();
    let register = || vm.register(Descriptor::new("number", 16, PointerMap::None));
    let ty = Arc::clone(vm.runtime().number.get_or_init(|| register().expect("the type is valid")));
    // SAFETY: the type has no drop function, and has room for a word after its header.
    unsafe {
        let object = mutator.new_object(&ty, 0, Placement::Ordinary)?;
        object.as_ptr::<u64>().add(1).write(value);
        Ok(object)
    }
}

/// The value that `number` holds.
///
/// # Safety
/// `number` is a live object from [`number`], or the copy of one that a drop function gets.
pub unsafe fn value(number: ObjectRef) -> u64 {
    // SAFETY: the caller's promise.
    unsafe { number.as_ptr::<u64>().add(1).read() }
}
