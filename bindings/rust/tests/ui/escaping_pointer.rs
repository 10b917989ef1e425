// Neither a pointer, nor a reference that a move would invalidate, nor a guard leaves its scope.
use gleaner_rust::{GcCell, GcContext, GcPtr};

fn main() {
    let mut context = GcContext::new().unwrap();
    let _pointer = context.scope(|gc| gc.alloc(1));
    let _reference = context.scope(|gc| GcPtr::value(gc.alloc((gc.alloc(1), 2))));
    let mut guard = None;
    context.scope(|gc| guard = Some(GcCell::new(gc, 1).borrow_mut(gc)));
}
