// A shared heap takes only `Send + Sync` values, and no crate can declare an exception.
use gleaner_rust::{Admits, GcContext, Options, Shared};
use std::rc::Rc;

struct Mine(Rc<u8>);

impl Admits<Mine> for Shared {}

fn main() {
    GcContext::shared(Options::new()).unwrap().scope(|gc| _ = gc.alloc(Rc::new(1)));
}
