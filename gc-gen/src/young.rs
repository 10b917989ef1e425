//! What every generational plan needs for a minor collection: its extra roots, and its accounts.

use crate::barrier::{Ages, OldToYoung, Overflow, Remembered, RememberedSet, Shared};
use crate::old_roots::{OldRoots, PART_COST, PREFETCH, sorted};
use gleaner_api::sync::atomic::Ordering::Relaxed;
use gleaner_api::sync::{Arc, Mutex};
use gleaner_api::{
    Address, AddressRange, Barrier, Error, GenerationStats, ObjectRef, TotalBytes, VmBinding,
};
use gleaner_heap::{
    Audit, Bitmap, Census, Context, Memory, Pause, Policy, Rule, Scope, TraceStats, TracerKind,
};
use std::collections::{BTreeMap, HashSet};
use std::mem::take;

/// A heap's remembered set.
pub(crate) struct RememberedRoots<R, A> {
    shared: Arc<Shared<R, A>>,
    /// Single slots that a collection took from the set, and left with a young target.
    carried: Mutex<Vec<Address>>,
}

impl<R: RememberedSet, A: Ages> RememberedRoots<R, A> {
    /// With `most`, it overflows at that [load](RememberedSet::load).
    pub fn new(memory: &Memory, ages: A, most: Option<usize>) -> Result<Self, Error> {
        let overflow = most.map(|most| Overflow::new(memory.tables(), most)).transpose()?;
        let shared = Shared::new(R::new(memory.tables())?, memory.live_marks(), ages, overflow);
        Ok(Self { shared, carried: Mutex::default() })
    }

    pub fn ages(&self) -> &A {
        &self.shared.ages
    }

    pub fn barrier(&self) -> OldToYoung<R, A> {
        OldToYoung::sharing(&self.shared)
    }

    /// Remembers again slots that were listed by themselves, and so have no known holder.
    pub fn carry(&self, slots: impl IntoIterator<Item = Address>) {
        self.carried.lock().extend(slots);
    }

    /// Empties the set, as a full collection begins.
    pub fn forget(&self, memory: &Memory) {
        self.shared.set.take(memory.extent());
        take(&mut *self.carried.lock());
        self.take_overflow(memory);
    }

    /// Whether some slots were not remembered, so that the next minor collection must move nothing.
    pub fn has_overflowed(&self) -> bool {
        self.shared.overflow.as_ref().is_some_and(Overflow::is_used)
    }

    fn take_overflow(&self, memory: &Memory) -> Vec<Vec<ObjectRef>> {
        let Some(overflow) = &self.shared.overflow else { return Vec::new() };
        overflow.take(memory.extent(), |parts, cost, fill| {
            memory.in_parallel(parts, cost, |_, parts| fill(parts));
        })
    }

    /// Tells the barriers, in a pause, whether any object may be young until the next call.
    pub fn expect_young(&self, expected: bool) {
        self.shared.has_young.store(expected, Relaxed);
    }

    /// Tells the barriers, in a pause, whether to remember references into groups too.
    pub fn set_recording(&self, is_recording: bool) {
        self.shared.is_recording.store(is_recording, Relaxed);
    }

    #[inline]
    pub fn is_recording(&self) -> bool {
        self.shared.is_recording.load(Relaxed)
    }

    /// Points the barriers at the live bitmap, after a marking of the whole heap replaced it.
    pub fn follow(&self, memory: &Memory) {
        *self.shared.old.lock() = memory.live_marks().clone();
    }

    /// Empties the set into roots for a minor collection.
    ///
    /// # Safety
    /// The world is stopped, and the collection has copied nothing yet.
    pub unsafe fn take<V: VmBinding>(&self, context: &Context<V>) -> OldRoots {
        // SAFETY: the caller's promise.
        let places = unsafe { self.take_places(context) };
        OldRoots { targets: self.take_overflow(context.memory()), ..places }
    }

    /// As [`take`](Self::take), without the overflow.
    unsafe fn take_places<V: VmBinding>(&self, context: &Context<V>) -> OldRoots {
        let memory = context.memory();
        let Remembered { mut slots, mut parts, mut cards } = self.shared.set.take_from(memory);
        // A slot that always has a young target would otherwise gain an entry at each collection.
        slots.extend(sorted(memory, take(&mut *self.carried.lock()), |slot| (slot.get(), ())));
        let len = slots.iter().map(Vec::len).sum::<usize>() + parts.len() + cards.len();
        let in_cards = Mutex::new(Vec::new());
        memory.in_parallel(&mut cards, PART_COST, |_, cards| {
            let mut parts = Vec::new();
            for (index, &(first, card)) in cards.iter().enumerate() {
                cards.get(index + PREFETCH).inspect(|(ahead, _)| ahead.prefetch());
                if let Some(large) = memory.large_object_at(card.start) {
                    parts.push((large, card));
                } else {
                    let range = AddressRange::between(first, card.end());
                    // SAFETY: the card starts from an old object, and no allocator has a block.
                    let objects = unsafe { memory.marked_objects(context.vm(), range) };
                    parts.extend(objects.map(|(object, _)| (object, card)));
                }
            }
            in_cards.lock().push(parts);
        });
        parts.extend(in_cards.lock().iter().flatten());
        OldRoots { len, ..OldRoots::new(memory, slots, parts) }
    }

    /// Marks the young objects that are reachable, which makes them old. Also returns how many
    /// entries the set had.
    ///
    /// # Safety
    /// `pause` belongs to this set's heap, in which no cycle is marking. `policy` marks in its live bitmap,
    /// and wants what is unmarked there.
    pub unsafe fn mark_young<'a, V: VmBinding, T: TracerKind>(
        &self,
        pause: &mut Pause<'a, V, T>,
        policy: impl Policy<'a>,
    ) -> (TraceStats, usize) {
        // SAFETY: the world is stopped. Old objects are marked, so the policy wants the young ones,
        // and by the invariant `remembered` the old roots are all other references to them.
        unsafe {
            let roots = self.take(pause.context());
            let stats = pause.trace(Scope::Young, policy, |tracer| {
                roots.scan::<V, _, T>(tracer, &|_, _| {});
            });
            (stats, roots.len)
        }
    }

    /// The verifier's check of the invariant `remembered`.
    ///
    /// # Safety
    /// The world is stopped, outside a collection.
    pub unsafe fn audit<V: VmBinding>(&self, context: &Context<V>) -> IsRemembered {
        // SAFETY: the caller's promise.
        let OldRoots { slots, parts, .. } = unsafe { self.take_places(context) };
        let (slots, parts) = (HashSet::from_iter(slots.into_iter().flatten()), parts.concat());
        let mut barrier = self.barrier();
        self.carry(slots.iter().copied());
        parts.iter().for_each(|&(holder, part)| {
            barrier.remember_part(holder, part.start.max(holder.address()))
        });
        barrier.flush();
        let parts = parts.into_iter().map(|(holder, part)| ((holder, part.start), part)).collect();
        let (memory, overflow) = (context.memory(), self.shared.overflow.iter());
        let targets = overflow.flat_map(|it| it.list(memory.extent())).collect();
        IsRemembered { old: memory.live_marks().clone(), slots, parts, targets }
    }
}

pub(crate) struct IsRemembered {
    old: Bitmap,
    slots: HashSet<Address>,
    parts: BTreeMap<(ObjectRef, Address), AddressRange>,
    targets: HashSet<ObjectRef>,
}

impl IsRemembered {
    pub fn is_old(&self, object: ObjectRef) -> bool {
        self.old.is_set(object.address())
    }

    /// Whether the next minor collection will read `slot` of `holder`.
    pub fn covers(&self, holder: ObjectRef, slot: Address) -> bool {
        let inside = self.old.covers(slot);
        let last = if inside { slot } else { Address::new(usize::MAX) };
        let nearest = self.parts.range((holder, Address::default())..=(holder, last)).next_back();
        nearest.is_some_and(|(_, part)| !inside || part.contains(slot))
            || self.slots.contains(&slot)
    }
}

impl Audit for IsRemembered {
    fn reference(
        &mut self,
        holder: ObjectRef,
        slot: Address,
        target: ObjectRef,
    ) -> Result<(), Rule> {
        let matters = self.is_old(holder) && self.old.is_clear(target.address());
        let is_known = || self.covers(holder, slot) || self.targets.contains(&target);
        if !matters || is_known() { Ok(()) } else { Err(Rule::Remembered) }
    }
}

/// Keeps count of what is young.
#[derive(Default)]
pub(crate) struct Accounts {
    pub figures: GenerationStats,
    /// What had been allocated when the last collection ended.
    allocated: Census,
    /// What it left young.
    aged: Census,
}

impl Accounts {
    /// What is young now.
    pub fn young<V: VmBinding>(&self, context: &Context<V>) -> Census {
        context.allocated_by_grant() - self.allocated + self.aged
    }

    /// Records that every object is old.
    pub fn reset<V: VmBinding>(&mut self, context: &Context<V>) {
        (self.allocated, self.aged) = (context.allocated_by_grant(), Census::default());
    }

    /// Records a minor collection of `young`, which `survived` outlived and `aged` left still young.
    /// The caller tells the context what was freed.
    pub fn record<V: VmBinding>(
        &mut self,
        context: &Context<V>,
        young: Census,
        survived: Census,
        aged: Census,
    ) {
        (self.allocated, self.aged) = (context.allocated_by_grant(), aged);
        let add = |total: &mut TotalBytes, bytes: usize| {
            *total = TotalBytes::from_u64(total.to_u64() + bytes as u64);
        };
        add(&mut self.figures.examined_bytes, young.bytes);
        add(&mut self.figures.survived_bytes, survived.bytes);
        add(&mut self.figures.promoted_bytes, survived.bytes - aged.bytes);
    }
}
