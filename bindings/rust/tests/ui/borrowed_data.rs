// A value is dropped long after its scope, so it cannot borrow.
use gleaner_rust::{GcContext, Untraced};

struct Reader<'a>(&'a String);

impl Drop for Reader<'_> {
    fn drop(&mut self) {
        println!("{}", self.0);
    }
}

fn main() {
    let mut context = GcContext::new().unwrap();
    {
        let local = String::new();
        let reader = Untraced(Reader(&local));
        context.scope(|gc| _ = gc.alloc(reader));
    }
    context.collect();
}
