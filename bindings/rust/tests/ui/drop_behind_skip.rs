// Skipping a field lets a type implement `Drop`, so the field must not be a pointer in disguise.
use gleaner_rust::{GcContext, Trace};

#[derive(Trace)]
#[trace(skip)]
struct Guard<T>(T);

impl<T> Drop for Guard<T> {
    fn drop(&mut self) {}
}

fn main() {
    GcContext::new().unwrap().scope(|gc| {
        gc.alloc(Guard(gc.alloc(1)));
    });
}
