// A `'static` reference to branded data would make the brand `'static` by an implied bound.
use gleaner_rust::{GcContext, GcPtr, Rebrand, State};
use std::ops::ControlFlow;

struct Leak;

impl<'gc: 'static> Rebrand<'gc> for Leak {
    type Output = Option<GcPtr<'gc, u8>>;
}

struct Implied;

impl<'gc> Rebrand<'gc> for Implied {
    type Output = &'static GcPtr<'gc, u8>;
}

fn main() {
    let mut context = GcContext::new().unwrap();
    context.repeat::<Leak, _>(|gc| State(Some(gc.alloc(1))), |_, _| ControlFlow::Break(()));
}
