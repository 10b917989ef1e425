//! What the verifier found.

use gleaner_api::{Address, ObjectRef};
use std::fmt;

/// A rule of the heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// A reference into the heap is aligned, and points at the start of an object.
    PointsAtAnObject,
    /// A reference does not point into freed memory.
    NotFreed,
    /// An object's size fits the memory that it was given.
    SizeFits,
    /// No two objects overlap.
    NoOverlap,
    /// A slot in the heap lies inside the object that reports it.
    SlotInsideObject,
    /// An object reports each slot once.
    SlotReportedOnce,
    /// A completed marking has marked every reachable object.
    Marked,
    /// A reference from an old object to a young one is remembered.
    Remembered,
    /// A reference to an unmarked object is one that the marking will still find.
    TriColour,
    /// A rule of the plan's own, stated here.
    Plan(&'static str),
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::PointsAtAnObject => "a reference must point at the start of an object",
            Self::NotFreed => "a reference must not point into freed memory",
            Self::SizeFits => "an object's size must fit the memory that it was given",
            Self::NoOverlap => "objects must not overlap",
            Self::SlotInsideObject => "a slot in the heap must lie inside its object",
            Self::SlotReportedOnce => "an object must report each slot once",
            Self::Marked => "a reachable object must be marked",
            Self::Remembered => "a reference from an old object to a young one must be remembered",
            Self::TriColour => "the marking must be able to find every reachable object",
            Self::Plan(rule) => rule,
        })
    }
}

/// Where a reference was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// In a root or a handle.
    Root,
    /// In a weak entry, a finalizer or another of the framework's tables.
    WeakEntry,
    /// In a slot, or an ambiguous word if there is no slot.
    Field {
        /// The object that has it.
        holder: ObjectRef,
        /// Its address.
        slot: Option<Address>,
    },
}

/// One broken rule.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The rule.
    pub rule: Rule,
    /// The object that the rule is about.
    pub object: ObjectRef,
    /// The reference through which it was reached.
    pub source: Source,
    /// The type of the source's holder, if it has one.
    pub holder_type: Option<String>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {:?}, found in ", self.rule, self.object)?;
        let name = self.holder_type.as_deref().unwrap_or("object");
        match self.source {
            Source::Root => f.write_str("a root"),
            Source::WeakEntry => f.write_str("a weak entry"),
            Source::Field { holder, slot: None } => write!(f, "the body of {name} {holder:?}"),
            Source::Field { holder, slot: Some(slot) } => {
                write!(f, "slot {slot:?} of {name} {holder:?}")
            }
        }
    }
}

/// The result of one run of the verifier.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Report {
    /// The broken rules, up to [`MOST_FINDINGS`](Self::MOST_FINDINGS).
    pub findings: Vec<Finding>,
    /// Objects that are reachable from roots.
    pub objects: usize,
    /// Their bytes.
    pub bytes: usize,
}

impl Report {
    /// One fault can break a rule for millions of objects, so only this many are listed.
    pub const MOST_FINDINGS: usize = 32;

    /// Whether no rule is broken.
    pub fn is_sound(&self) -> bool {
        self.findings.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} reachable objects, {} findings", self.objects, self.findings.len())?;
        self.findings.iter().try_for_each(|finding| write!(f, "\n  {finding}"))
    }
}
