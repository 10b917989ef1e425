//! A whole runtime: cons cells, a stack of roots, and a list that outlives many collections.
//!
//! Run it on any plan with `cargo run --example minimal_runtime --features PLAN`.

use gleaner::slots::PlainSlot;
use gleaner::{DefaultPlan, Error, Heap, ObjectRef, Options, OutOfMemory, Plan};
use gleaner::{RootVisitor, Slot, SlotVisitor, VmBinding};
use std::alloc::Layout;
use std::mem::offset_of;

#[repr(C)]
struct Cons {
    value: u64,
    next: Option<ObjectRef>,
}

fn next_slot(cell: ObjectRef) -> PlainSlot {
    PlainSlot::field(cell, offset_of!(Cons, next))
}

struct Lists;

// SAFETY: every object is a `Cons` with one slot, and the stack holds every root.
unsafe impl VmBinding for Lists {
    type Slot = PlainSlot;
    type Roots = Vec<Option<ObjectRef>>;

    unsafe fn size_of(&self, _cell: ObjectRef) -> usize {
        size_of::<Cons>()
    }

    unsafe fn scan(&self, cell: ObjectRef, visitor: &mut impl SlotVisitor<PlainSlot>) {
        visitor.slot(next_slot(cell));
    }

    fn scan_roots(&self, stack: &mut Self::Roots, visitor: &mut RootVisitor<'_>) {
        stack.iter_mut().flatten().for_each(|root| visitor.object(root));
    }
}

type Mutator = gleaner::Mutator<Lists, DefaultPlan>;

/// Puts `value` in front of the list that root number `list` holds.
fn push(mutator: &mut Mutator, list: usize, value: u64) -> Result<(), OutOfMemory> {
    // SAFETY: a zeroed cell is valid. The root is read after allocating, which may move objects.
    unsafe {
        let cell = mutator.alloc(Layout::new::<Cons>())?;
        (*cell.as_ptr::<Cons>()).value = value;
        let rest = mutator.roots_mut()[list].replace(cell);
        mutator.init(cell, next_slot(cell), rest);
    }
    Ok(())
}

fn values(mutator: &Mutator, list: usize) -> impl Iterator<Item = u64> {
    // SAFETY: the cells are reachable, and no safepoint can come while the mutator is borrowed.
    let next = |&cell: &ObjectRef| unsafe { mutator.load(next_slot(cell)) };
    // SAFETY: as above.
    let value = |cell: ObjectRef| unsafe { (*cell.as_ptr::<Cons>()).value };
    std::iter::successors(mutator.roots()[list], next).map(value)
}

fn run() -> Result<(), Error> {
    const KEPT: usize = 0;
    const GARBAGE: usize = 1;

    let heap = Heap::<Lists, DefaultPlan>::new(Lists, Options::from_env()?)?;
    let mut mutator = heap.attach(vec![None, None])?;
    for value in 0..1000 {
        push(&mut mutator, KEPT, value)?;
        (0..4000).try_for_each(|junk| push(&mut mutator, GARBAGE, junk))?;
        mutator.roots_mut()[GARBAGE] = None;
    }
    mutator.collect()?;

    assert!(values(&mutator, KEPT).eq((0..1000).rev()), "the list was damaged");
    let (plan, collections) = (DefaultPlan::INFO.name, heap.stats().collections);
    println!("{plan}: the list is intact after {collections} collections");
    Ok(())
}

fn main() {
    if let Err(error) = run() {
        eprintln!("error: {error}");
        std::process::exit(1);
    }
}
