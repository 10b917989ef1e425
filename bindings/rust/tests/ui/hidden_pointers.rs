// Interior mutability, shared ownership and hashers would hide a pointer from the collector.
use gleaner_rust::{GcPtr, Scope};
use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Mutex;

fn cell<'gc>(gc: Scope<'gc>, it: Cell<GcPtr<'gc, u8>>) {
    gc.alloc(it);
}

fn ref_cell<'gc>(gc: Scope<'gc>, it: RefCell<GcPtr<'gc, u8>>) {
    gc.alloc(it);
}

fn mutex<'gc>(gc: Scope<'gc>, it: Mutex<GcPtr<'gc, u8>>) {
    gc.alloc(it);
}

fn rc<'gc>(gc: Scope<'gc>, it: Rc<GcPtr<'gc, u8>>) {
    gc.alloc((it.clone(), it));
}

fn hasher<'gc>(gc: Scope<'gc>, it: HashMap<u8, u8, GcPtr<'gc, u8>>) {
    gc.alloc(it);
}

fn main() {}
