//! The inlined test of the generational barrier.

use gleaner_api::ObjectRef;
use gleaner_heap::{Bitmap, Block, BlockInfo, BumpSpace, Memory, Owner, Space, Table};

/// A way to tell old objects from young ones. The marks in `old` have the last word.
pub trait Ages: Clone + Send + Sync + 'static {
    /// Whether a store of `target` into `holder` may make an old object refer to a young one.
    ///
    /// # Safety
    /// `holder` is in the heap.
    unsafe fn may_matter(
        &self,
        old: &Bitmap,
        holder: ObjectRef,
        target: impl FnOnce() -> Option<ObjectRef>,
    ) -> bool;

    /// Whether `object` is old.
    #[inline(always)]
    fn is_old(&self, old: &Bitmap, object: ObjectRef) -> bool {
        old.is_set(object.address())
    }
}

/// Old and young objects share blocks, so only their marks tell them apart.
#[derive(Clone, Copy, Debug)]
pub struct ByMarks;

impl Ages for ByMarks {
    #[inline(always)]
    unsafe fn may_matter(
        &self,
        old: &Bitmap,
        holder: ObjectRef,
        target: impl FnOnce() -> Option<ObjectRef>,
    ) -> bool {
        // SAFETY: the caller's promise.
        (unsafe { old.is_set_unchecked(holder.address()) })
            && target().is_some_and(|target| old.is_clear(target.address()))
    }
}

/// With a nursery, an object's block usually tells its age. The table of blocks stays in the cache,
/// which the bitmap does not. Only a model has blocks of another size.
#[derive(Clone)]
pub struct ByBlocks<const SHIFT: u32 = { Block::SHIFT }> {
    blocks: Table<BlockInfo, SHIFT>,
    /// Every object of this space is young.
    eden: Owner,
    /// Every object of this space is old.
    mature: Owner,
}

impl ByBlocks {
    pub(crate) fn new(memory: &Memory, eden: &BumpSpace, mature: &impl Space) -> Self {
        // No block has an owner that is registered here.
        let [eden, mature] = [eden.owner(), mature.owner()]
            .map(|it| it.unwrap_or_else(|| memory.register("unused")));
        Self { blocks: memory.block_table().clone(), eden, mature }
    }

    #[inline(always)]
    pub(crate) fn mature(&self) -> Owner {
        self.mature
    }
}

impl<const SHIFT: u32> ByBlocks<SHIFT> {
    #[inline(always)]
    pub(crate) fn is_mature(&self, object: ObjectRef) -> bool {
        self.blocks.get(object.address()).is_some_and(|block| block.owner() == self.mature)
    }

    /// For a model, which has its own table of blocks.
    #[cfg(loom)]
    pub fn over(blocks: Table<BlockInfo, SHIFT>, eden: Owner, mature: Owner) -> Self {
        Self { blocks, eden, mature }
    }
}

impl<const SHIFT: u32> Ages for ByBlocks<SHIFT> {
    #[inline(always)]
    unsafe fn may_matter(
        &self,
        _old: &Bitmap,
        holder: ObjectRef,
        target: impl FnOnce() -> Option<ObjectRef>,
    ) -> bool {
        // SAFETY: the caller's promise.
        unsafe { self.blocks.get_unchecked(holder.address()) }.owner() != self.eden
            && target()
                .and_then(|target| self.blocks.get(target.address()))
                .is_some_and(|block| block.owner() != self.mature)
    }

    #[inline(always)]
    fn is_old(&self, old: &Bitmap, object: ObjectRef) -> bool {
        self.is_mature(object) || old.is_set(object.address())
    }
}
