//! Random changes to a graph in the heap, checked against a plain copy of it.

use crate::{SETTINGS, Tally, Token, local, shared};
use gleaner_rust::*;
use std::collections::{BTreeSet, HashMap};

#[derive(Trace)]
pub struct Node<'gc> {
    id: usize,
    slot: GcSlot<'gc, Self>,
    list: GcPtr<'gc, GcCell<Vec<GcPtr<'gc, Self>>>>,
    token: Token,
}

#[derive(Default)]
struct Shadow {
    slot: Option<usize>,
    list: Vec<usize>,
}

/// Checks the edges of the nodes that `roots` lead to, and counts those nodes.
fn compare<M: Mode>(gc: Scope<'_, M>, roots: &[GcRoot<Node<'static>>], all: &[Shadow]) -> usize {
    let mut seen = HashMap::new();
    let mut pending: Vec<_> = roots.iter().map(|root| root.get(gc)).collect();
    while let Some(node) = pending.pop() {
        if seen.insert(node, node.id).is_none() {
            let (list, shadow) = (node.list.get(gc), &all[node.id]);
            assert_eq!(node.slot.get().map(|it| it.id), shadow.slot);
            assert_eq!(Vec::from_iter(list.iter().map(|it| it.id)), shadow.list);
            pending.extend(list.into_iter().chain(node.slot.get()));
        }
    }
    assert_eq!(BTreeSet::from_iter(seen.values()).len(), seen.len(), "a node was duplicated");
    seen.len()
}

/// Runs `rounds` scopes of changes, and checks that exactly the garbage is dropped.
pub fn exercise<M>(context: &mut GcContext<M>, mut seed: u64, rounds: usize)
where
    M: for<'gc> Admits<Node<'gc>> + for<'gc> Admits<Vec<GcPtr<'gc, Node<'gc>>>>,
{
    let mut below = move |count: usize| {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        (seed >> 33) as usize % count
    };
    let (tally, mut all, mut roots) = (Tally::default(), Vec::<Shadow>::new(), Vec::new());
    for round in 0..rounds {
        context.scope(|gc| {
            let (slot, list) = (GcSlot::empty(), GcCell::new(gc, Vec::new()));
            let new = gc.alloc(Node { id: all.len(), slot, list, token: tally.token() });
            all.push(Shadow::default());
            let mut near = vec![new];
            near.extend(roots.iter().map(|root: &GcRoot<Node>| root.get(gc)));
            for _ in 0..6 {
                let (from, to) = (near[below(near.len())], near[below(near.len())]);
                let (shadow, mut list) = (&mut all[from.id], from.list.borrow_mut(gc));
                near.extend(list.first().copied().into_iter().chain(from.slot.get()));
                match below(7) {
                    0 => _ = (from.slot.take(gc), shadow.slot.take()),
                    1 => _ = (from.slot.set(gc, to), shadow.slot.insert(to.id)),
                    2 | 3 => _ = (list.push(to), shadow.list.push(to.id)),
                    4 => _ = (list.push(new), shadow.list.push(new.id)),
                    _ if list.is_empty() => {}
                    _ => _ = (list.remove(0), shadow.list.remove(0)),
                }
            }
            roots.push(gc.root(near[below(near.len())]));
            if roots.len() > 6 {
                roots.swap_remove(below(7));
            }
            if round % 50 == 0 {
                compare(gc, &roots, &all);
            }
        });
        if below(4) == 0 {
            context.step(Budget::work(below(100)));
        }
    }
    context.collect();
    let live = context.scope(|gc| compare(gc, &roots, &all));
    // Another thread of a shared heap may still be running drops that it took.
    assert!(tally.dropped() == rounds - live || M::IS_SHARED && tally.dropped() < rounds - live);
}

#[test]
fn a_random_graph_matches_its_shadow() {
    for (seed, text) in (1..).zip(SETTINGS) {
        println!("seed {seed}, options: {text}");
        exercise(&mut local(text), seed, 600);
        exercise(&mut shared(text), seed, 600);
    }
}
