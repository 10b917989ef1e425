//! The plain Rust graph that mirrors the heap.
//!
//! Invariant `mirror`: while its lock is free, a shadow's edges are those of its node. A thread
//! holds a lock of the model only across calls that are no safepoints, so it may wait for one
//! without blocking, and threads that work on different nodes run in parallel.

use crate::driver::{AnyTask, Id, Node, Reg, Spec, Witness};
use crate::random::scramble;
use gleaner_api::sync::Mutex;
use gleaner_api::{Address, ObjectRef};
use gleaner_heap::{Ephemeron, Persistent, Pinned, Weak};
use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

pub(super) type Edge = Option<Arc<Shadow>>;
pub(super) type Registers = [Edge; Reg::FREE];
pub(super) type ById<T> = HashMap<Id, T, BuildHasherDefault<IdHasher>>;

#[derive(Default)]
pub(super) struct IdHasher(u64);

impl Hasher for IdHasher {
    fn finish(&self) -> u64 {
        scramble(self.0)
    }

    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u32(byte.into()));
    }

    fn write_u32(&mut self, id: u32) {
        self.0 = self.0.rotate_left(8) ^ u64::from(id);
    }
}

/// What one node should be.
pub(super) struct Shadow {
    pub spec: Spec,
    /// Whether its slots are written only inside `change`, and so may be replaced.
    pub growable: bool,
    /// Its address, if it may never move.
    pub home: Option<Address>,
    /// Since the last checkpoint, the collector has treated it as dead: it cleared a weak entry for
    /// it or queued it for finalization.
    pub condemned: AtomicBool,
    /// Since the last checkpoint, it was reachable from a node that was resurrected. That alone
    /// excuses a condemned node for being reachable.
    pub pardoned: AtomicBool,
    pub state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub slots: Vec<Edge>,
    pub ephemerons: Vec<Entry>,
    pub finalizers: u32,
    pub hash: Option<u64>,
    pub witness: Option<Arc<Witness>>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub ephemeron: Ephemeron,
    pub key: Arc<Shadow>,
    pub value: Edge,
}

impl Shadow {
    pub fn id(&self) -> Id {
        self.spec.id
    }

    pub fn condemn(&self) {
        self.condemned.store(true, SeqCst);
    }

    /// Checks what is known of a node without its lock.
    #[track_caller]
    pub fn check(&self, node: Node<'_>) {
        node.check(self.id());
        let (id, at) = (self.id(), node.address());
        assert!(self.home.is_none_or(|home| home == at), "node {id} moved, to {at:?}");
        assert!(at.get() % self.spec.align == 0, "node {id} lost its alignment at {at:?}");
    }

    pub fn check_not_condemned(&self) {
        assert!(
            !self.condemned.load(SeqCst) || self.pardoned.load(SeqCst),
            "node {} was reachable, yet it was finalized or a weak entry for it was cleared",
            self.id()
        );
    }
}

/// Checks that a reference in the heap is the one that the model has.
#[track_caller]
pub(super) fn check_edge(found: Option<Node<'_>>, expected: &Edge) {
    match (found, expected) {
        (Some(node), Some(shadow)) => shadow.check(node),
        (None, None) => {}
        (None, Some(shadow)) => panic!("a reference to node {} was lost", shadow.id()),
        (Some(node), None) => panic!("an empty place refers to {:?}", node.object()),
    }
}

/// A few places for things of one kind, which all threads share.
pub(super) struct Pool<T>(pub [Mutex<Option<T>>; PLACES]);

pub(super) const PLACES: usize = 8;

impl<T> Default for Pool<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| Mutex::new(None)))
    }
}

impl<T> Pool<T> {
    pub fn clear(&self) {
        self.0.iter().for_each(|place| *place.lock() = None);
    }
}

/// Every node that may still be used, and the roots and weak references that no thread owns.
#[derive(Default)]
pub(super) struct Model {
    last_id: AtomicU32,
    pub nodes: Mutex<ById<Arc<Shadow>>>,
    pub immortals: Mutex<Vec<(ObjectRef, Arc<Shadow>)>>,
    pub globals: Pool<Arc<Shadow>>,
    pub handles: Pool<(Persistent, Arc<Shadow>)>,
    pub pins: Pool<(Pinned, Arc<Shadow>)>,
    pub tasks: Pool<(AnyTask, Registers)>,
    pub weaks: Pool<(Weak, Arc<Shadow>)>,
    pub interned: Pool<Arc<Shadow>>,
    pub witnesses: Mutex<Vec<Arc<Witness>>>,
}

impl Model {
    pub fn new_id(&self) -> Id {
        self.last_id.fetch_add(1, SeqCst) + 1
    }

    /// The shadow of a node that was found by a way that the model does not follow.
    #[track_caller]
    pub fn identify(&self, node: Node<'_>) -> Arc<Shadow> {
        let (id, at) = (node.id(), node.object());
        let shadow = self.nodes.lock().get(&id).cloned();
        let shadow = shadow.unwrap_or_else(|| panic!("{at:?} holds no living node (id {id})"));
        shadow.check(node);
        shadow
    }

    /// Forgets the nodes that `keep` refuses. Their edges go first, which breaks cycles and keeps
    /// the drop of a long list from recursing.
    pub fn retain(&self, keep: impl Fn(Id) -> bool) {
        let mut nodes = self.nodes.lock();
        let dead: Vec<Arc<Shadow>> = nodes.extract_if(|&id, _| !keep(id)).map(|it| it.1).collect();
        dead.iter().for_each(|shadow| *shadow.state.lock() = State::default());
    }
}

impl Drop for Model {
    fn drop(&mut self) {
        self.retain(|_| false);
    }
}

/// All that `starts` lead to, if every ephemeron were strong.
pub(super) fn closure(mut starts: Vec<Arc<Shadow>>) -> ById<Arc<Shadow>> {
    let mut found = ById::default();
    while let Some(shadow) = starts.pop() {
        if found.insert(shadow.id(), Arc::clone(&shadow)).is_none() {
            let state = shadow.state.lock();
            starts.extend(state.slots.iter().flatten().cloned());
            for entry in &state.ephemerons {
                starts.extend(entry.value.iter().chain([&entry.key]).cloned());
            }
        }
    }
    found
}

/// Compares the heap with the model along slots. It is valid until the thread's next safepoint.
#[derive(Default)]
pub(super) struct Comparison {
    pub seen: ById<(Address, Arc<Shadow>)>,
}

impl Comparison {
    /// Checks `root` and all that it leads to.
    pub fn add(&mut self, root: Option<Node<'_>>, expected: &Edge) {
        let mut unscanned = Vec::new();
        self.meet(root, expected, &mut unscanned);
        while let Some((node, shadow)) = unscanned.pop() {
            let (id, state) = (shadow.id(), shadow.state.lock());
            let dropped = state.witness.as_ref().is_some_and(|it| !it.runs().is_empty());
            assert!(!dropped, "node {id} is reachable, but its drop function ran");
            assert!(node.slots() == state.slots.len(), "node {id} has the wrong number of slots");
            for (index, edge) in state.slots.iter().enumerate() {
                self.meet(node.child(index), edge, &mut unscanned);
            }
        }
    }

    fn meet<'t>(
        &mut self,
        found: Option<Node<'t>>,
        expected: &Edge,
        unscanned: &mut Vec<(Node<'t>, Arc<Shadow>)>,
    ) {
        let Some((node, shadow)) = found.zip(expected.as_ref()) else {
            return check_edge(found, expected);
        };
        let (id, at) = (shadow.id(), node.address());
        if let Some(&(first, _)) = self.seen.get(&id) {
            return assert!(first == at, "node {id} is referred to as {first:?} and as {at:?}");
        }
        shadow.check(node);
        self.seen.insert(id, (at, Arc::clone(shadow)));
        unscanned.push((node, Arc::clone(shadow)));
    }

    /// Checks that the collector took none of the nodes seen for dead.
    pub fn check_not_condemned(&self) {
        self.seen.values().for_each(|(_, shadow)| shadow.check_not_condemned());
    }
}
