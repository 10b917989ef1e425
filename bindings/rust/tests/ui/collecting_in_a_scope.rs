// No collection can move an object while a reference to it is held.
use gleaner_rust::GcContext;

fn main() {
    let mut context = GcContext::new().unwrap();
    context.scope(|gc| {
        let holder = gc.alloc((gc.alloc(1), 2));
        let held = &*holder;
        context.collect();
        println!("{}", held.0);
    });
}
