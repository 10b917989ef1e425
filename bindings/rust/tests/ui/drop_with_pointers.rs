// A destructor could read a dead neighbour or resurrect it, by any accessor.
use gleaner_rust::{GcSlot, Trace};

#[derive(Trace)]
struct Node<'gc>(GcSlot<'gc, Node<'gc>>);

impl Drop for Node<'_> {
    fn drop(&mut self) {
        let _neighbour = self.0.get();
    }
}

#[derive(Trace)]
struct Generic<T: Clone>(T);

impl<T: Clone> Drop for Generic<T> {
    fn drop(&mut self) {
        let _resurrected = self.0.clone();
    }
}

fn main() {}
