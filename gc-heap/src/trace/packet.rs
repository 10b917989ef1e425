//! Tracing work as a value, which can be split, merged and handed to another thread.

use super::SLICE;
use gleaner_api::{AddressRange, ObjectRef};

/// Claimed memory that waits to be scanned.
#[derive(Clone, Copy)]
pub(super) enum Grey {
    Object(ObjectRef),
    Slots(ObjectRef, AddressRange),
    /// Ambiguous words.
    Words(ObjectRef, AddressRange),
}

/// What a packet knows of the overflow sets. Whoever adds to them keeps taking from them until it
/// finds nothing, so no object is left behind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Backlog {
    None,
    /// They are worth a look.
    Maybe,
    /// They had entries a moment ago, so another worker could help.
    Plenty,
}

/// Tracing work that no tracer is doing at present.
pub struct Packet<E> {
    pub(super) edges: Vec<E>,
    pub(super) grey: Vec<Grey>,
    pub(super) backlog: Backlog,
    /// Whether the edges are on their way into the overflow sets.
    pub(super) is_shedding: bool,
    /// What other workers have found, kept whole so that it can be shared out again at no cost.
    pub(super) parts: Vec<Self>,
}

impl<E> Default for Packet<E> {
    fn default() -> Self {
        Vec::new().into()
    }
}

/// The work of following these references.
impl<E> From<Vec<E>> for Packet<E> {
    fn from(edges: Vec<E>) -> Self {
        Self {
            edges,
            grey: Vec::new(),
            backlog: Backlog::None,
            is_shedding: false,
            parts: Vec::new(),
        }
    }
}

impl<E> Packet<E> {
    /// Whether there is no work in it.
    pub fn is_empty(&self) -> bool {
        self.edges.is_empty()
            && self.grey.is_empty()
            && self.backlog == Backlog::None
            && self.parts.is_empty()
    }

    /// Whether [`split`](Self::split) would give any work.
    #[doc(hidden)]
    pub fn is_divisible(&self) -> bool {
        let long = |grey: &Grey| matches!(grey, Grey::Slots(_, range) | Grey::Words(_, range) if range.len > 16 * SLICE);
        self.edges.len() + self.grey.len() > 1
            || self.backlog == Backlog::Plenty
            || !self.parts.is_empty()
            || self.grey.iter().any(long)
    }

    /// Takes about half of the work away: the older half, which tends to lead furthest.
    pub fn split(&mut self) -> Option<Self> {
        if !self.parts.is_empty() || !self.is_divisible() {
            return self.parts.pop();
        }
        let mut other = Self::from(self.edges.drain(..self.edges.len() / 2).collect::<Vec<E>>());
        other.is_shedding = self.is_shedding;
        if self.backlog == Backlog::Plenty {
            other.backlog = Backlog::Maybe;
        }
        match &mut self.grey[..] {
            [Grey::Slots(holder, range)] if range.len > 16 * SLICE => {
                other.grey.push(Grey::Slots(*holder, split_off_half(range)));
            }
            [Grey::Words(holder, range)] if range.len > 16 * SLICE => {
                other.grey.push(Grey::Words(*holder, split_off_half(range)));
            }
            _ => other.grey.extend(self.grey.drain(..self.grey.len().div_ceil(2))),
        }
        Some(other)
    }

    /// Adds the work of `other`.
    pub fn merge(&mut self, mut other: Self) {
        if other.edges.capacity() > self.edges.capacity() && self.edges.is_empty() {
            std::mem::swap(&mut self.edges, &mut other.edges);
        }
        if self.grey.is_empty() && !other.grey.is_empty() {
            std::mem::swap(&mut self.grey, &mut other.grey);
        }
        self.edges.append(&mut other.edges);
        self.grey.append(&mut other.grey);
        self.backlog = self.backlog.max(other.backlog);
        self.is_shedding |= other.is_shedding;
        self.parts.append(&mut other.parts);
    }

    /// Merges one of its parts, and says whether there was one.
    #[cold]
    pub(super) fn open_part(&mut self) -> bool {
        self.parts.pop().map(|part| self.merge(part)).is_some()
    }
}

fn split_off_half(range: &mut AddressRange) -> AddressRange {
    let (end, len) = (range.end(), (range.len / 2).next_multiple_of(SLICE));
    range.len = len;
    AddressRange::between(range.end(), end)
}

impl Packet<ObjectRef> {
    /// The objects that this work will meet or scan, apart from those in the overflow sets.
    pub fn objects(&self) -> impl Iterator<Item = ObjectRef> {
        let holders = self.grey.iter().map(
            |&(Grey::Object(holder) | Grey::Slots(holder, _) | Grey::Words(holder, _))| holder,
        );
        self.edges.iter().copied().chain(holders)
    }
}
