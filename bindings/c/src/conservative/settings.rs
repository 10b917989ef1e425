//! The collector's options, and what the binding reads of them.

use super::plan::{EXIT_SNAPSHOT, FIND_LEAKS, GUARD_PAGES, INTERIOR_POINTERS, LEAN, MarkSweep};
use crate::os::link;
use crate::os::loader::Glibc;
use gleaner::{Bytes, Error, Options, Plan};
use std::path::PathBuf;

/// A C program's heap is all that it has, so it grows by less than a runtime's does.
const GROWTH: f64 = 1.7;

/// With the rounding of sizes, this keeps a program under twice the memory that glibc would take.
const GROWTH_AS_MALLOC: f64 = 1.8;

/// As `malloc`, the least heap does not grow with the threads, or a small program would.
const MIN_HEAP_AS_MALLOC: Bytes = Bytes::mib(12);

/// Here all workers start at the first collection, whatever work there is for them.
const MOST_WORKERS: usize = 15;

/// What options are applied to.
pub fn defaults() -> Options {
    if !link::replaces_malloc() {
        let options = Options::new().with_growth(GROWTH);
        // Without the interposers, a worker's start takes the loader's lock, and could block a fork.
        let cores = Glibc::get().is_interposed.then(std::thread::available_parallelism);
        let spare = cores.and_then(Result::ok).map_or(0, |cores| cores.get() - 1);
        return options.with_workers(spare.min(MOST_WORKERS));
    }
    // A thread that a program does not know of breaks `unshare`, and escapes its sandbox. Huge pages
    // would make all of a buffer or a stack resident, of which it touches a little.
    Options::new().with_growth(GROWTH_AS_MALLOC).with_workers(0).with_huge_pages(false)
}

/// The options that a heap was started with.
#[derive(Clone)]
pub struct Settings {
    pub options: Options,
    pub finds_leaks: bool,
    pub exit_snapshot: Option<PathBuf>,
    pub has_interior_pointers: bool,
    pub has_guard_pages: bool,
    pub is_lean: bool,
}

impl Settings {
    pub fn new(mut options: Options) -> Result<Self, Error> {
        if link::replaces_malloc()
            && options.max_heap.or(options.soft_limit).or(options.address_space).is_none()
        {
            options.min_heap.get_or_insert(MIN_HEAP_AS_MALLOC);
        }
        options.check(MarkSweep::INFO.options)?;
        let finds_leaks = options.plan_value(FIND_LEAKS)?.unwrap_or(false);
        let exit_snapshot = options.plan_value::<Option<PathBuf>>(EXIT_SNAPSHOT)?.flatten();
        // libc does not follow the rules of a program that does without them.
        let has_interior_pointers =
            options.plan_value(INTERIOR_POINTERS)?.unwrap_or(true) || link::replaces_malloc();
        let has_guard_pages = options.plan_value(GUARD_PAGES)?.unwrap_or(true);
        let is_lean = options.plan_value(LEAN)?.unwrap_or(false);
        Ok(Self {
            options,
            finds_leaks,
            exit_snapshot,
            has_interior_pointers,
            has_guard_pages,
            is_lean,
        })
    }

    /// Whether a block may be used again without a collection. Diagnostics would lose track of it.
    pub fn reuses_at_once(&self) -> bool {
        !self.options.verify && !self.options.profile && !link::replaces_malloc()
    }

    /// Whether the heap stands in for glibc's `malloc`, with no limit that the user has chosen.
    pub fn is_unbounded(&self) -> bool {
        link::replaces_malloc() && self.options.max_heap.is_none()
    }
}
