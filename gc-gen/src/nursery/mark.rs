//! The tracing policy of a minor collection that promotes in place.

use crate::barrier::ByBlocks;
use gleaner_api::{ObjectRef, VmBinding};
use gleaner_heap::{Bitmap, Block, Mark, Policy, Visit};

/// Marks the young objects. It knows most old ones by their blocks, since in a large heap each of their
/// marks would miss the cache.
#[derive(Clone)]
pub(super) struct MarkYoung {
    mark: Mark,
    ages: ByBlocks,
}

impl MarkYoung {
    pub fn new(old: &Bitmap, ages: &ByBlocks) -> Self {
        Self { mark: Mark::new(old), ages: ages.clone() }
    }
}

// SAFETY: it is `Mark`, but for objects that are marked already.
unsafe impl Policy<'_> for MarkYoung {
    type Edge = ObjectRef;

    #[inline(always)]
    fn wants(&self, object: ObjectRef) -> bool {
        !self.ages.is_mature(object) && self.mark.wants(object)
    }

    #[inline(always)]
    fn wants_from(&self, holder: ObjectRef, target: ObjectRef) -> bool {
        Block::around(holder.address()) == Block::around(target.address()) || self.wants(target)
    }

    #[inline(always)]
    fn prefetch(&self, object: ObjectRef) {
        self.mark.prefetch(object);
    }

    #[inline(always)]
    unsafe fn visit<V: VmBinding, const SHARED: bool>(
        &mut self,
        vm: &V,
        object: ObjectRef,
    ) -> Visit {
        // SAFETY: the caller's promise.
        unsafe { self.mark.visit::<V, SHARED>(vm, object) }
    }

    fn fork(&self) -> Self {
        self.clone()
    }
}
