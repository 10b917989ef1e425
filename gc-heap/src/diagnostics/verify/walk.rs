//! A plain walk of the heap that checks each reference before it follows it.

use super::explain::{Fault, Found};
use super::objects::Listed;
use super::roots::Root;
use super::suspects::Sighting;
use super::trail::{Origin, Step, Trail};
use super::{Audit, Occasion, Reach, Report, Rule, Verifier};
use crate::metadata::{Block, MAX_SMALL, Owner, marked_len};
use crate::pages::POISON;
use crate::references::WeakEntry;
use crate::support::WordMap;
use gleaner_api::{Address, AddressRange, ObjectRef, WORD};

/// What the walk has seen of each word.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
enum Seen {
    Nothing,
    Start,
    Body,
}

/// The words that are recorded together. Small, so that a tiny heap is verified quickly.
const PIECE: usize = 512;

pub(super) struct Walk<'a> {
    heap: Verifier<'a>,
    audit: &'a mut dyn Audit,
    occasion: Occasion,
    reach: Reach,
    seen: WordMap<Address, [Seen; PIECE]>,
    trail: Trail,
    /// The steps before this one have been scanned.
    scanned: usize,
    listed: Listed,
    faults: Vec<Fault>,
    sightings: Vec<Sighting>,
    report: Report,
}

impl<'a> Walk<'a> {
    /// Checks all that `roots` lead to.
    ///
    /// # Safety
    /// The world is stopped for as long as the result exists.
    pub unsafe fn new(
        heap: Verifier<'a>,
        audit: &'a mut dyn Audit,
        occasion: Occasion,
        roots: Vec<Root>,
    ) -> Self {
        let (seen, trail, scanned, listed, faults, sightings, report) = Default::default();
        let mut walk = Self {
            heap,
            audit,
            occasion,
            reach: Reach::Strong,
            seen,
            trail,
            scanned,
            listed,
            faults,
            sightings,
            report,
        };
        walk.follow(roots);
        walk
    }

    /// Goes on to what only weak references lead to.
    pub fn follow_weakly(&mut self, roots: Vec<Root>) {
        self.reach = Reach::Weak;
        self.follow(roots);
    }

    /// Goes on to the value of each ephemeron whose owner and key are reached.
    pub fn follow_ephemerons(&mut self, mut links: Vec<WeakEntry>) {
        let mut waiting: WordMap<ObjectRef, Vec<WeakEntry>> = WordMap::default();
        while let Some(link) = links.pop() {
            let Some(value) = link.referent else { continue };
            let mut needed = [link.key, Some(link.owner)].into_iter().flatten();
            if let Some(blocker) = needed.find(|&object| self.is_unseen(object)) {
                waiting.entry(blocker).or_default().push(link);
                continue;
            }
            let first = self.scanned;
            self.follow([Root::weak(value)]);
            let reached = self.trail.steps[first..].iter();
            links.extend(reached.filter_map(|step| waiting.remove(&step.object)).flatten());
        }
    }

    /// Reports what was found, and tells the shadow. `missized` are the objects whose sizes are known
    /// to be wrong, and `labelled` gives the strong roots again, with their names.
    pub fn conclude(
        mut self,
        missized: Vec<ObjectRef>,
        labelled: &mut dyn FnMut() -> Vec<Root>,
    ) -> Report {
        let missized = missized.into_iter().map(|object| (object, Rule::SizeFits));
        for (object, rule) in missized.chain(self.audit.finish()).take(Report::MOST_FINDINGS) {
            if !self.faults.iter().any(|fault| (fault.object, fault.rule) == (object, rule)) {
                let origin = self.trail.find(object).map(|index| self.trail.steps[index].origin);
                self.complain(rule, object, origin.map_or(Found::Nowhere, Found::Walking));
            }
        }
        let mut sightings = std::mem::take(&mut self.sightings);
        // A word is most likely a slot if nothing else keeps its target alive.
        sightings.sort_by_key(|sighting| !self.is_unseen(sighting.target));
        let is_sound = self.faults.is_empty();
        if !is_sound || self.occasion == Occasion::Asked && !sightings.is_empty() {
            let pairs = self.trail.roots.iter_mut().zip(labelled());
            pairs.filter(|(old, new)| old.object == new.object).for_each(|(old, new)| *old = new);
            // SAFETY: the world is stopped, and the trail is of this pause.
            let explainer = unsafe { self.heap.explainer(Some(&self.trail), self.occasion) };
            self.report.findings = self.faults.iter().map(|it| explainer.finding(it)).collect();
            let listed = sightings.iter().take(Report::MOST_FINDINGS);
            self.report.suspects = listed.map(|it| explainer.suspect(it)).collect();
        }
        if let Some(shadow) = self.heap.shadow {
            if is_sound && self.occasion == Occasion::BeforeCollection {
                // SAFETY: as above.
                unsafe { self.heap.record_suspects(&self.trail, &sightings) };
                // An ambiguous word may lead to any object again, and so may the finalizer queue.
                let is_exact =
                    !self.heap.objects.is_conservative() && !self.heap.objects.is_clearing();
                shadow.begin_pause(is_exact, &|object| !self.is_unseen(object));
            }
            shadow.state.lock().trail = self.trail;
        }
        self.report
    }

    fn follow(&mut self, roots: impl IntoIterator<Item = Root>) {
        for root in roots {
            let (object, index) = (root.object, self.trail.roots.len());
            let (is_unexpected, origin) = (root.is_unexpected, Origin::Root(index));
            self.trail.roots.push(root);
            if self.meet(object, origin) && is_unexpected {
                self.complain(Rule::Settled, object, Found::Walking(origin));
            }
        }
        while self.scanned < self.trail.steps.len() {
            self.scanned += 1;
            self.scan(self.scanned - 1);
        }
    }

    fn complain(&mut self, rule: Rule, object: ObjectRef, found: Found) {
        if self.faults.len() < Report::MOST_FINDINGS {
            self.faults.push(Fault { rule, object, found });
        }
    }

    fn seen_at(&self, address: Address) -> Seen {
        let piece = address.align_down(PIECE * WORD);
        self.seen.get(&piece).map_or(Seen::Nothing, |words| words[(address - piece) / WORD])
    }

    fn is_unseen(&self, object: ObjectRef) -> bool {
        let address = object.address();
        self.heap.memory.contains(address) && self.seen_at(address) == Seen::Nothing
    }

    /// Checks a reference, queues its object if it is new, and says whether it is sound.
    fn meet(&mut self, object: ObjectRef, origin: Origin) -> bool {
        let outcome = self.admit(object, origin);
        outcome.map_err(|rule| self.complain(rule, object, Found::Walking(origin))).is_ok()
    }

    fn admit(&mut self, object: ObjectRef, origin: Origin) -> Result<(), Rule> {
        let (address, memory) = (object.address(), self.heap.memory);
        self.heap.judge(object)?;
        if !memory.contains(address) {
            return Ok(());
        }
        match self.seen_at(address) {
            Seen::Start => return Ok(()),
            Seen::Body => return Err(Rule::PointsAtAnObject),
            Seen::Nothing => {}
        }
        let size = self.checked_size(object)?;
        self.cover(AddressRange::new(address, marked_len(size)))?;
        self.trail.steps.push(Step { object, size, origin });
        if self.reach == Reach::Strong {
            self.report.objects += 1;
            self.report.bytes += size;
        }
        if self.occasion == Occasion::AfterFullCollection {
            let end = address + marked_len(size);
            require(memory.live_marks().next_clear(address, end) == end, Rule::Marked)?;
        }
        self.audit.object(object, self.reach)
    }

    /// The footprint of `object`, if it lies where an object can and fits there.
    fn checked_size(&self, object: ObjectRef) -> Result<usize, Rule> {
        let (address, memory) = (object.address(), self.heap.memory);
        let (info, block) = (memory.info(address), Block::around(address));
        require(info.owner() != Owner::FREE, Rule::NotFreed)?;
        if info.owner() == Owner::LARGE {
            let owner = memory.large_object_at(address).ok_or(Rule::NotFreed)?;
            require(owner == object, Rule::PointsAtAnObject)?;
        }
        // SAFETY: the word is aligned and lies in the heap.
        let word = unsafe { memory.pages.poison.peek(address) };
        require(word != POISON, Rule::NotFreed)?;
        let cell = info.cell_size();
        require(
            cell == 0 || (address - block.start()).is_multiple_of(cell),
            Rule::PointsAtAnObject,
        )?;
        require(
            memory.starts().is_none_or(|starts| starts.is_set(address)),
            Rule::PointsAtAnObject,
        )?;
        // SAFETY: as far as the heap can tell, this is an object.
        let size = unsafe { self.heap.objects.footprint(object) };
        let fits = match (info.owner(), cell) {
            (Owner::LARGE, _) => {
                memory.large_object_at(address + size.wrapping_sub(1)) == Some(object)
            }
            (_, 0) => size <= MAX_SMALL.min(block.end() - address),
            _ => size <= cell,
        };
        let is_true = self.heap.shadow.is_none_or(|shadow| shadow.size_of(object) == size);
        require(size > 0 && fits && is_true, Rule::SizeFits).map(|()| size)
    }

    fn cover(&mut self, object: AddressRange) -> Result<(), Rule> {
        let mut at = object.start;
        while at < object.end() {
            let piece = at.align_down(PIECE * WORD);
            let words = self.seen.entry(piece).or_insert_with(|| [Seen::Nothing; PIECE]);
            let words = &mut words[(at - piece) / WORD..];
            let count = words.len().min((object.end() - at) / WORD);
            require(words[..count].iter().all(|&word| word == Seen::Nothing), Rule::NoOverlap)?;
            words[..count].fill(Seen::Body);
            if at == object.start {
                words[0] = Seen::Start;
            }
            at += count * WORD;
        }
        Ok(())
    }

    fn scan(&mut self, step: usize) {
        let Verifier { memory, objects, .. } = self.heap;
        let Step { object: holder, size, .. } = self.trail.steps[step];
        let (body, mut listed) =
            (AddressRange::new(holder.address(), size), std::mem::take(&mut self.listed));
        // SAFETY: the object has passed the checks.
        unsafe { objects.list(holder, &mut listed) };
        for (index, &slot) in listed.slots.iter().enumerate() {
            let origin = Origin::Object(step, Some(slot));
            if index > 0 && objects.place(listed.slots[index - 1]).contains(slot) {
                self.complain(Rule::SlotReportedOnce, holder, Found::Walking(origin));
            } else if memory.contains(slot) && !body.contains(slot) {
                self.complain(Rule::SlotInsideObject, holder, Found::Walking(origin));
            } else {
                // SAFETY: the binding reported the slot.
                unsafe { self.follow_slot(step, slot) };
            }
        }
        for &range in &listed.ambiguous {
            let meet = &mut |target: ObjectRef| _ = self.meet(target, Origin::Object(step, None));
            // SAFETY: the binding reported the range.
            unsafe { objects.each_ambiguous(range, meet) };
        }
        if !self.occasion.is_after() {
            // SAFETY: the object has passed the checks.
            unsafe { self.heap.look_for_suspects(step, body, &listed, &mut self.sightings) };
        }
        self.listed = listed;
    }

    /// # Safety
    /// The binding has reported `slot` for the object of `step`.
    unsafe fn follow_slot(&mut self, step: usize, slot: Address) {
        let (holder, origin) = (self.trail.steps[step].object, Origin::Object(step, Some(slot)));
        // SAFETY: the caller's promise.
        let referent = unsafe { self.heap.objects.referent(slot) };
        if let Some(target) = referent
            && self.meet(target, origin)
            && let Err(rule) = self.audit.reference(holder, slot, target)
        {
            self.complain(rule, target, Found::Walking(origin));
        }
        let is_in_heap = |target: ObjectRef| self.heap.memory.contains(target.address());
        if !self.occasion.is_after() && !referent.is_some_and(is_in_heap) {
            // SAFETY: the caller's promise.
            unsafe { self.heap.look_for_boxed(step, slot, &mut self.sightings) };
        }
    }
}

pub(super) fn require(holds: bool, rule: Rule) -> Result<(), Rule> {
    if holds { Ok(()) } else { Err(rule) }
}
