//! A graph with cycles: build it, search it, cut it, and see the unreachable part dropped.
//!
//! Run it on any plan with `cargo run -p gleaner-rust --example cyclic_graph --features PLAN`.

#![forbid(unsafe_code)]

use gleaner_rust::{Error, GcCell, GcContext, GcPtr, GcRoot, Scope, Trace};
use std::collections::{HashSet, VecDeque};

/// A type that holds no pointers may implement `Drop`.
#[derive(Trace)]
struct Name(&'static str);

impl Drop for Name {
    fn drop(&mut self) {
        println!("  dropped {}", self.0);
    }
}

#[derive(Trace)]
struct Town<'gc> {
    name: Name,
    roads: GcPtr<'gc, GcCell<Vec<Place<'gc>>>>,
}

type Place<'gc> = GcPtr<'gc, Town<'gc>>;

fn connect<'gc>(gc: Scope<'gc>, a: Place<'gc>, b: Place<'gc>) {
    a.roads.borrow_mut(gc).push(b);
    b.roads.borrow_mut(gc).push(a);
}

/// The towns that can be reached from `start`, nearest first.
fn tour<'gc>(gc: Scope<'gc>, start: Place<'gc>) -> Vec<&'static str> {
    let (mut seen, mut queue) = (HashSet::from([start]), VecDeque::from([start]));
    let mut names = Vec::new();
    while let Some(town) = queue.pop_front() {
        names.push(town.name.0);
        queue.extend(town.roads.borrow(gc).iter().filter(|&&next| seen.insert(next)));
    }
    names
}

fn main() -> Result<(), Error> {
    let mut context = GcContext::new()?;

    // Two triangles, with one bridge between them.
    let home: GcRoot<Town<'static>> = context.scope(|gc| {
        let towns = ["Ash", "Birch", "Cedar", "Dock", "Eyot", "Ford"]
            .map(|name| gc.alloc(Town { name: Name(name), roads: GcCell::new(gc, Vec::new()) }));
        for (a, b) in [(0, 1), (1, 2), (2, 0), (3, 4), (4, 5), (5, 3), (0, 3)] {
            connect(gc, towns[a], towns[b]);
        }
        gc.root(towns[0])
    });
    context.collect();
    println!("with the bridge: {:?}", context.scope(|gc| tour(gc, home.get(gc))));

    context.scope(|gc| home.get(gc).roads.borrow_mut(gc).retain(|town| town.name.0 != "Dock"));
    println!("without it: {:?}", context.scope(|gc| tour(gc, home.get(gc))));
    context.collect();

    println!("dropping the context");
    Ok(())
}
