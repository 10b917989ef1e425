// The brands of two scopes never unify, in either direction.
use gleaner_rust::{GcCell, GcContext, GcPtr, GcSlot, GcWeak, Scope};

fn scope<'a: 'b, 'b>(it: Scope<'a>) -> Scope<'b> {
    it
}

fn pointer<'a: 'b, 'b>(it: GcPtr<'a, u8>) -> GcPtr<'b, u8> {
    it
}

fn slot<'a, 'b: 'a>(it: GcSlot<'a, u8>) -> GcSlot<'b, u8> {
    it
}

fn weak<'a: 'b, 'b>(it: GcWeak<'a, u8>) -> GcWeak<'b, u8> {
    it
}

fn main() {
    let (mut a, mut b) = (GcContext::new().unwrap(), GcContext::new().unwrap());
    a.scope(|outer| {
        let (number, cell) = (outer.alloc(1), GcCell::new(outer, 1));
        b.scope(|inner| _ = inner.alloc(number));
        b.scope(|inner| cell.set(inner, 2));
    });
}
