// The associated type of a `dyn` is not checked, so it could imply that the brand is `'static`.
use gleaner_rust::{GcContext, GcPtr, Rebrand, State};
use std::marker::PhantomData;
use std::ops::ControlFlow::Break;

type Leak = PhantomData<dyn for<'a> Rebrand<'a, Output = &'static &'a ()>>;

fn main() {
    let mut context = GcContext::new().unwrap();
    let _: &'static u8 =
        context.repeat::<Leak, _>(|_| State(PhantomData), |gc, _| Break(GcPtr::value(gc.alloc(1))));
}
