//! The shapes of type that the derive accepts.

#![forbid(unsafe_code)]

use crate::{churn, under_each_setting};
use gleaner_rust::{GcCell, GcPtr, Shape, Trace};
use std::collections::HashMap;
use std::fmt::Debug;
use std::hash::RandomState;

#[derive(Trace)]
enum Never {}

#[derive(Trace)]
struct Unit;

#[derive(Debug, PartialEq)]
struct Foreign(u8);

#[derive(Trace)]
enum Tree<'a, T: Debug = u8, const N: usize = 1>
where
    T: Clone,
{
    Empty,
    Leaves([T; N], #[trace(skip)] Foreign),
    Branch { owned: Vec<Tree<'a, T, N>>, shared: GcPtr<'a, GcCell<Self>> },
}

#[derive(Trace)]
struct Pointer<'gc, T: ?Sized>(GcPtr<'gc, T>);

#[derive(Trace)]
struct Table<V, S: 'static, Extra> {
    #[trace(skip)]
    extra: Extra,
    entries: HashMap<u8, V, S>,
}

#[derive(Trace)]
#[trace(no_rebrand)]
struct Next<I: Iterator>(Option<I::Item>);

type Alias<'gc, T> = GcPtr<'gc, T>;

#[derive(Trace)]
#[trace(bound = "")]
struct Aliased<'gc, T: ?Sized>(Alias<'gc, T>);

#[test]
fn generic_and_recursive_types_are_traced_and_rooted() {
    under_each_setting(|mut context| {
        let root = context.scope(|gc| {
            let leaves = |text: &str| Tree::Leaves([gc.alloc_str(text)], Foreign(3));
            let owned = vec![Tree::Empty, leaves("owned")];
            let tree: Tree<_> = Tree::Branch { owned, shared: GcCell::new(gc, leaves("shared")) };
            let entries = HashMap::from([(1, Pointer(gc.alloc_str("entry")))]);
            let table: Table<_, RandomState, ()> = Table { extra: (), entries };
            gc.root(gc.alloc((tree, table.entries, Aliased(GcCell::new(gc, 9)), Unit)))
        });
        churn(&mut context);
        context.scope(|gc| {
            let (tree, entries, aliased, Unit) = GcPtr::value(root.get(gc));
            let Tree::Branch { owned, shared } = tree else { panic!("not a branch") };
            let text = |tree: &Tree<GcPtr<str>>| match tree {
                Tree::Leaves([text], Foreign(3)) => text.to_string(),
                _ => String::new(),
            };
            assert_eq!([text(&owned[1]), text(&shared.borrow(gc))], ["owned", "shared"]);
            assert_eq!((&*entries[&1].0, aliased.0.get(gc)), ("entry", 9));
        });
    });
}

#[test]
fn skipped_fields_hashers_and_associated_types_need_no_trace() {
    under_each_setting(|mut context| {
        let root = context.scope(|gc| {
            let next: Next<std::iter::Empty<GcPtr<u8>>> = Next(Some(gc.alloc(4)));
            let entries = HashMap::from([(1, gc.alloc(next).0.unwrap())]);
            gc.root(gc.alloc(Table { extra: Foreign(5), entries }))
        });
        churn(&mut context);
        context.scope(|gc| {
            let table = root.get(gc);
            assert_eq!((&table.extra, *table.entries[&1]), (&Foreign(5), 4));
        });
    });
}

#[test]
fn a_type_without_parameters_is_a_leaf() {
    #[derive(Trace)]
    struct Bytes(Vec<u8>);

    assert_eq!([Never::SHAPE, Unit::SHAPE, Bytes::SHAPE], [Shape::LEAF; 3]);
    assert_ne!(Pointer::<u8>::SHAPE, Shape::LEAF);
}
