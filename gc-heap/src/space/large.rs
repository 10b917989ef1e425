//! The large-object space: each object has pages of its own, and never moves.

use super::{Grant, Scope, Sweep};
use crate::memory::{Birth, Block, Memory, Owner, PAGE};
use gleaner_api::sync::{Arc, Mutex};
use gleaner_api::{Address, AddressRange, Budget, Progress, WORD};

/// What sweeping a large object costs, in units of work.
const SWEEP_COST: usize = 8;

/// Objects above [`MAX_SMALL`](crate::MAX_SMALL), in whole pages.
pub(crate) struct LargeSpace {
    memory: Arc<Memory>,
    lists: Mutex<Lists>,
}

/// The pages of each object.
#[derive(Default)]
struct Lists {
    young: Vec<AddressRange>,
    old: Vec<AddressRange>,
    unswept: Vec<AddressRange>,
}

impl LargeSpace {
    pub(crate) fn new(memory: &Arc<Memory>) -> Self {
        Self { memory: Arc::clone(memory), lists: Mutex::default() }
    }

    /// Allocates `size` bytes, and also returns the part of them that may not be zero.
    pub(crate) fn alloc(
        &self,
        size: usize,
        align: usize,
        grant: Grant,
    ) -> Option<(Address, AddressRange)> {
        let take = || self.memory.take_pages(size.div_ceil(PAGE), align, grant.quota);
        let (pages, dirty) = take().or_else(|| {
            self.sweep(&mut Budget::unlimited());
            take()
        })?;
        self.memory.paint(AddressRange::new(pages.start, WORD), grant.birth);
        let mut lists = self.lists.lock();
        match grant.birth {
            Birth::Unmarked => lists.young.push(pages),
            Birth::Marked => lists.old.push(pages),
        }
        Some((pages.start, dirty.intersect(AddressRange::new(pages.start, size))))
    }

    fn sweep_object(&self, lists: &mut Lists, pages: AddressRange) {
        if !self.memory.is_marking() {
            // An over-aligned small object has all its words marked.
            let marked = AddressRange::new(pages.start, pages.len.min(crate::MAX_SMALL));
            self.memory.next_marks().clear_range(marked);
        }
        if self.memory.live_marks().is_set(pages.start) {
            lists.old.push(pages);
        } else {
            // SAFETY: `begin_sweep` was promised that unmarked objects are dead.
            unsafe { self.memory.give([pages]) };
        }
    }
}

impl Sweep for LargeSpace {
    unsafe fn begin_sweep(&self, scope: Scope) {
        let lists = &mut *self.lists.lock();
        if scope == Scope::All {
            std::mem::swap(&mut lists.unswept, &mut lists.old);
            lists.unswept.append(&mut lists.young);
        }
        while let Some(pages) = lists.young.pop() {
            self.sweep_object(lists, pages);
        }
    }

    unsafe fn reopen(&self, blocks: &[Block]) {
        if blocks.iter().any(|block| self.memory.info(block.start()).owner() == Owner::LARGE) {
            let Lists { young, old, .. } = &mut *self.lists.lock();
            let marks = self.memory.live_marks();
            young.extend(old.extract_if(.., |pages| !marks.is_set(pages.start)));
        }
    }

    fn sweep(&self, budget: &mut Budget) -> Progress {
        loop {
            let lists = &mut *self.lists.lock();
            let Some(pages) = lists.unswept.pop_if(|_| !budget.is_spent()) else {
                return Progress::done_if(lists.unswept.is_empty());
            };
            budget.spend(SWEEP_COST);
            self.sweep_object(lists, pages);
        }
    }
}
