// A hand-written `Rebrand` cannot turn one type into another.
use gleaner_rust::{GcContext, Rebrand, Trace};

#[derive(Trace)]
#[trace(no_rebrand)]
struct Number(usize);

impl Rebrand<'_> for Number {
    type Output = String;
}

fn main() {
    GcContext::new().unwrap().scope(|gc| _ = gc.root(gc.alloc(Number(1))));
}
