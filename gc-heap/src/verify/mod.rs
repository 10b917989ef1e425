//! The verifier: a plain walk of the heap that shares no code with the tracers, and trusts no
//! reference before it has checked it. It reports corruption, and never repairs it.

mod report;

pub use report::{Finding, Report, Rule, Source};

use crate::context::Context;
use crate::memory::{Block, MAX_SMALL, Owner, POISON, marked_len};
use crate::pause::Pause;
use crate::random::WordMap;
use crate::tables::Link;
use gleaner_api::{
    Address, AddressRange, ObjectRef, Slot, SlotVisitor, VmBinding, WORD, footprint,
};

/// How an object was reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// From a root.
    Strong,
    /// Only from a weak entry, so it may be about to die.
    Weak,
}

/// A plan's own checks. The verifier shows it each sound object and reference once.
#[expect(unused_variables, reason = "a check passes by default")]
pub trait Audit {
    /// Checks an object.
    fn object(&mut self, object: ObjectRef, reach: Reach) -> Result<(), Rule> {
        Ok(())
    }

    /// Checks the reference to `target` in `slot` of `holder`.
    fn reference(
        &mut self,
        holder: ObjectRef,
        slot: Address,
        target: ObjectRef,
    ) -> Result<(), Rule> {
        Ok(())
    }

    /// Called last, for rules about the whole heap. Returns the objects that break them.
    fn finish(&mut self) -> Vec<(ObjectRef, Rule)> {
        Vec::new()
    }
}

impl Audit for () {}

impl<A: Audit, B: Audit> Audit for (A, B) {
    fn object(&mut self, object: ObjectRef, reach: Reach) -> Result<(), Rule> {
        self.0.object(object, reach).and(self.1.object(object, reach))
    }

    fn reference(
        &mut self,
        holder: ObjectRef,
        slot: Address,
        target: ObjectRef,
    ) -> Result<(), Rule> {
        self.0.reference(holder, slot, target).and(self.1.reference(holder, slot, target))
    }

    fn finish(&mut self) -> Vec<(ObjectRef, Rule)> {
        [self.0.finish(), self.1.finish()].concat()
    }
}

/// What the live bitmap can be expected to hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Marking {
    Partial,
    /// Every object, since a full collection has just ended.
    Complete,
}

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

struct Walk<'a, V: VmBinding> {
    context: &'a Context<V>,
    audit: &'a mut dyn Audit,
    marking: Marking,
    reach: Reach,
    seen: WordMap<Address, [Seen; PIECE]>,
    unscanned: Vec<(ObjectRef, usize)>,
    report: Report,
}

/// Checks everything that the roots and the weak entries lead to.
pub(crate) fn verify<V: VmBinding>(
    pause: &mut Pause<'_, V>,
    audit: &mut dyn Audit,
    marking: Marking,
) -> Report {
    let context = pause.context();
    let mut walk = Walk::from_roots(pause, audit, marking);
    walk.reach = Reach::Weak;
    let weak: Vec<ObjectRef> =
        context.tables.lock().weak_references().map(|object| *object).collect();
    weak.into_iter().for_each(|object| _ = walk.meet(object, Source::WeakEntry));
    walk.scan_all();
    for (object, rule) in walk.audit.finish() {
        walk.complain(rule, object, Source::Root);
    }
    walk.report
}

/// Calls `visit` for each object that the roots lead to.
pub(crate) fn walk<V: VmBinding>(pause: &mut Pause<'_, V>, visit: &mut dyn FnMut(ObjectRef)) {
    struct Each<'f>(&'f mut dyn FnMut(ObjectRef));
    impl Audit for Each<'_> {
        fn object(&mut self, object: ObjectRef, _reach: Reach) -> Result<(), Rule> {
            (self.0)(object);
            Ok(())
        }
    }
    let context = pause.context();
    let mut each = Each(visit);
    let mut walk = Walk::from_roots(pause, &mut each, Marking::Partial);
    // An ephemeron's value is reachable once its owner and its key are.
    let mut waiting: WordMap<ObjectRef, Vec<Link>> = WordMap::default();
    let mut links: Vec<Link> =
        context.tables.lock().links.iter_mut().map(|(_, link)| *link).collect();
    while let Some(link) = links.pop() {
        let Some(value) = link.referent else { continue };
        match [link.key, link.owner].into_iter().flatten().find(|&object| walk.is_unseen(object)) {
            Some(blocker) => waiting.entry(blocker).or_default().push(link),
            None => {
                walk.meet(value, Source::WeakEntry);
                while let Some((object, size)) = walk.unscanned.pop() {
                    links.extend(waiting.remove(&object).unwrap_or_default());
                    walk.scan(object, size);
                }
            }
        }
    }
}

impl<'a, V: VmBinding> Walk<'a, V> {
    fn from_roots<'p: 'a>(
        pause: &mut Pause<'p, V>,
        audit: &'a mut dyn Audit,
        marking: Marking,
    ) -> Self {
        let (context, reach) = (pause.context(), Reach::Strong);
        let (seen, unscanned, report) = Default::default();
        let mut walk = Self { context, audit, marking, reach, seen, unscanned, report };
        let mut roots = Vec::new();
        // SAFETY: no root is changed.
        unsafe {
            pause.visit_all_roots(&mut |object, _| {
                roots.push(object);
                object
            });
        }
        roots.into_iter().for_each(|object| _ = walk.meet(object, Source::Root));
        walk.scan_all();
        walk
    }

    fn complain(&mut self, rule: Rule, object: ObjectRef, source: Source) {
        if self.report.findings.len() < Report::MOST_FINDINGS {
            let holder_type = match source {
                Source::Field { holder, .. } => {
                    // SAFETY: a holder has passed the checks.
                    Some(unsafe { self.context.vm().type_name(holder) }.to_owned())
                }
                _ => None,
            };
            self.report.findings.push(Finding { rule, object, source, holder_type });
        }
    }

    fn words_from(&mut self, address: Address) -> &mut [Seen] {
        let piece = address.align_down(PIECE * WORD);
        &mut self.seen.entry(piece).or_insert([Seen::Nothing; PIECE])[(address - piece) / WORD..]
    }

    fn is_unseen(&mut self, object: ObjectRef) -> bool {
        let address = object.address();
        self.context.memory().range().contains(address)
            && self.words_from(address)[0] == Seen::Nothing
    }

    /// Checks a reference, queues its object if it is new, and says whether it is sound.
    fn meet(&mut self, object: ObjectRef, source: Source) -> bool {
        self.admit(object).map_err(|rule| self.complain(rule, object, source)).is_ok()
    }

    fn admit(&mut self, object: ObjectRef) -> Result<(), Rule> {
        let (address, memory) = (object.address(), self.context.memory());
        if !memory.range().contains(address) {
            return require(address.get() as u64 != POISON, Rule::NotFreed);
        }
        require(address.align_down(WORD) == address, Rule::PointsAtAnObject)?;
        match self.words_from(address)[0] {
            Seen::Start => return Ok(()),
            Seen::Body => return Err(Rule::PointsAtAnObject),
            Seen::Nothing => {}
        }
        let size = self.checked_size(object)?;
        self.cover(AddressRange::new(address, marked_len(size)))?;
        self.unscanned.push((object, size));
        if self.reach == Reach::Strong {
            self.report.objects += 1;
            self.report.bytes += size;
        }
        if self.marking == Marking::Complete {
            let end = address + marked_len(size);
            require(memory.live_marks().next_clear(address, end) == end, Rule::Marked)?;
        }
        self.audit.object(object, self.reach)
    }

    /// The footprint of `object`, if it lies where an object can and fits there.
    fn checked_size(&self, object: ObjectRef) -> Result<usize, Rule> {
        let (address, memory) = (object.address(), self.context.memory());
        let (info, block) = (memory.info(address), Block::around(address));
        require(info.owner() != Owner::FREE, Rule::NotFreed)?;
        if info.owner() == Owner::LARGE {
            let owner = memory.large_object_at(address).ok_or(Rule::NotFreed)?;
            require(owner == object, Rule::PointsAtAnObject)?;
        }
        // SAFETY: the word lies in the heap, which is all readable.
        require(unsafe { crate::os::read_word(address) }.get() as u64 != POISON, Rule::NotFreed)?;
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
        let size = footprint::<V>(unsafe { self.context.vm().size_of(object) });
        let fits = match (info.owner(), cell) {
            (Owner::LARGE, _) => memory.large_object_at(address + (size - 1)) == Some(object),
            (_, 0) => size <= MAX_SMALL.min(block.end() - address),
            _ => size <= cell,
        };
        require(size > 0 && fits, Rule::SizeFits).map(|()| size)
    }

    fn cover(&mut self, object: AddressRange) -> Result<(), Rule> {
        let mut at = object.start;
        while at < object.end() {
            let words = self.words_from(at);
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

    fn scan_all(&mut self) {
        while let Some((object, size)) = self.unscanned.pop() {
            self.scan(object, size);
        }
    }

    fn scan(&mut self, holder: ObjectRef, size: usize) {
        let (vm, memory) = (self.context.vm(), self.context.memory());
        let mut listed = Listed::default();
        // SAFETY: the object has passed the checks.
        unsafe {
            if !vm.is_leaf(holder) {
                vm.scan(holder, &mut listed);
            }
        }
        listed.slots.sort_unstable();
        let body = AddressRange::new(holder.address(), size);
        for (index, &slot) in listed.slots.iter().enumerate() {
            let source = Source::Field { holder, slot: Some(slot) };
            if index > 0 && listed.slots[index - 1] == slot {
                self.complain(Rule::SlotReportedOnce, holder, source);
            } else if memory.range().contains(slot) && !body.contains(slot) {
                self.complain(Rule::SlotInsideObject, holder, source);
            // SAFETY: the binding reported the slot.
            } else if let Some(target) = unsafe { V::Slot::at(slot).referent(memory.range().start) }
                && self.meet(target, source)
                && let Err(rule) = self.audit.reference(holder, slot, target)
            {
                self.complain(rule, target, source);
            }
        }
        for range in listed.ambiguous {
            let meet = |walk: &mut Self, target: ObjectRef| {
                _ = walk.meet(target, Source::Field { holder, slot: None })
            };
            // SAFETY: the binding reported the range, and in a pause every object is initialised.
            unsafe { memory.scan_ambiguous(vm, range, self, |_, _| true, meet) };
        }
    }
}

fn require(holds: bool, rule: Rule) -> Result<(), Rule> {
    if holds { Ok(()) } else { Err(rule) }
}

/// All that one object reported.
#[derive(Default)]
struct Listed {
    slots: Vec<Address>,
    ambiguous: Vec<AddressRange>,
}

impl<S: Slot> SlotVisitor<S> for Listed {
    fn slot(&mut self, slot: S) {
        self.slots.push(slot.address());
    }

    fn ambiguous(&mut self, range: AddressRange) {
        self.ambiguous.push(range);
    }
}
