// The derive names the trait, so an inherent method or a reference does not satisfy it.
use gleaner_rust::{GcPtr, Trace};

struct Impostor<'gc>(GcPtr<'gc, u8>);

impl Impostor<'_> {
    fn trace<R>(&self, _tracer: &mut R) {}
}

#[derive(Trace)]
enum Holder<'gc> {
    Inherent(Impostor<'gc>),
    Reference(&'gc GcPtr<'gc, u8>),
}

fn main() {}
