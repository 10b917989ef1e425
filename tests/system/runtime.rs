//! The runtime of these tests: strings, and lists whose cells can be of any size.

use gleaner::slots::PlainSlot;
use gleaner::{Heap, ObjectRef, Options, OutOfMemory, Plan, RootVisitor, Slot, SlotVisitor};
use gleaner::{VmBinding, WORD};
use std::alloc::Layout;
use std::collections::BTreeMap;
use std::sync::Mutex;

/// A cell goes on with a slot and a number, and a string with its bytes.
#[derive(Clone, Copy)]
#[repr(C)]
struct Header {
    size: u32,
    is_cell: bool,
}

#[derive(Default)]
pub struct Vm {
    /// A weak table that the runtime sweeps for itself.
    pub cache: Mutex<BTreeMap<u64, ObjectRef>>,
}

pub type Mutator<P> = gleaner::Mutator<Vm, P>;

// SAFETY: the header gives the size and says whether there is a slot, and tests root what they keep.
unsafe impl VmBinding for Vm {
    type Slot = PlainSlot;
    type Roots = Vec<Option<ObjectRef>>;

    unsafe fn size_of(&self, object: ObjectRef) -> usize {
        // SAFETY: the caller's promise.
        unsafe { *object.as_ptr::<Header>() }.size as usize
    }

    unsafe fn is_leaf(&self, object: ObjectRef) -> bool {
        // SAFETY: the caller's promise.
        !unsafe { *object.as_ptr::<Header>() }.is_cell
    }

    unsafe fn scan(&self, object: ObjectRef, visitor: &mut impl SlotVisitor<PlainSlot>) {
        // SAFETY: the caller's promise.
        assert!(!unsafe { self.is_leaf(object) }, "a leaf was scanned");
        visitor.slot(next(object));
    }

    fn scan_roots(&self, roots: &mut Self::Roots, visitor: &mut RootVisitor<'_>) {
        roots.iter_mut().flatten().for_each(|root| visitor.object(root));
    }

    fn sweep_weak_tables(&self, survivor: &mut dyn FnMut(ObjectRef) -> Option<ObjectRef>) {
        let mut cache = self.cache.lock().unwrap();
        cache.retain(|_, object| survivor(*object).map(|moved| *object = moved).is_some());
    }
}

fn next(cell: ObjectRef) -> PlainSlot {
    PlainSlot::field(cell, WORD)
}

/// The only mutator of a new heap, with two empty roots.
pub fn start<P: Plan>(options: &str) -> Mutator<P> {
    let heap = Heap::new(Vm::default(), Options::new().parse(options).unwrap()).unwrap();
    heap.attach(vec![None; 2]).unwrap()
}

fn new<P: Plan>(mutator: &mut Mutator<P>, header: Header) -> Result<ObjectRef, OutOfMemory> {
    // SAFETY: the header is written at once.
    unsafe {
        let object = mutator.alloc(Layout::from_size_align(header.size as usize, WORD).unwrap())?;
        object.as_ptr::<Header>().write(header);
        Ok(object)
    }
}

pub fn string<P: Plan>(mutator: &mut Mutator<P>, text: &[u8]) -> Result<ObjectRef, OutOfMemory> {
    let string = new(mutator, Header { size: (WORD + text.len()) as u32, is_cell: false })?;
    // SAFETY: the string is new, and has room for the text.
    unsafe { (*bytes(string).cast_mut()).copy_from_slice(text) };
    Ok(string)
}

/// # Safety
/// `string` is a string, or a copy of one.
pub unsafe fn bytes(string: ObjectRef) -> *const [u8] {
    // SAFETY: the caller's promise.
    let len = unsafe { *string.as_ptr::<Header>() }.size as usize - WORD;
    std::ptr::slice_from_raw_parts((string.address() + WORD).as_ptr(), len)
}

/// Makes root number `list` a list of the numbers below `len`, in cells of `size` bytes.
pub fn build_list<P: Plan>(
    mutator: &mut Mutator<P>,
    list: usize,
    len: u64,
    size: u32,
) -> Result<(), OutOfMemory> {
    mutator.roots_mut()[list] = None;
    for number in (0..len).rev() {
        let cell = new(mutator, Header { size: size.max(24), is_cell: true })?;
        let rest = mutator.roots_mut()[list].replace(cell);
        // SAFETY: the cell is new and has three words, and `rest` was read after the safepoint.
        unsafe {
            cell.as_ptr::<u64>().add(2).write(number);
            mutator.init(cell, next(cell), rest);
        }
    }
    Ok(())
}

/// Checks what [`build_list`] made.
#[track_caller]
pub fn check_list<P: Plan>(mutator: &Mutator<P>, list: usize, len: u64) {
    // SAFETY: the cells are rooted, and no safepoint comes while the mutator is borrowed.
    let intact = unsafe {
        std::iter::successors(mutator.roots()[list], |&cell| mutator.load(next(cell)))
            .map(|cell| cell.as_ptr::<u64>().add(2).read())
            .eq(0..len)
    };
    assert!(intact, "the list is damaged on {}", P::INFO.name);
}

/// Allocates this many MiB, of which little is alive at once. It overwrites root 1.
pub fn churn<P: Plan>(mutator: &mut Mutator<P>, mib: usize) {
    (0..mib * 16).for_each(|_| build_list(mutator, 1, 512, 128).unwrap());
    mutator.roots_mut()[1] = None;
}
