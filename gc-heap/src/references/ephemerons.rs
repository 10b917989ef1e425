//! The fixpoint of the ephemerons.
//!
//! Most are ready at once, or never will be. So the table is first visited in rounds, with all workers and
//! no watching. What a few rounds leave takes near-linear time: an ephemeron that is not ready waits on
//! the one object that blocks it, and is looked at again only when the tracer reaches that object.

use super::link::{Link, WeakEntry};
use super::registry::Registry;
use super::step::{Step, Visitor};
use crate::threads::World;
use gleaner_api::{Budget, ObjectRef, Progress};
use std::collections::BTreeSet;

/// Units of work between looks at the budget.
const AT_A_TIME: usize = 256;

const MOST_ROUNDS: u32 = 3;

/// The ephemerons are known by the numbers of their places.
#[derive(Default)]
pub(super) struct Ephemerons {
    rounds: u32,
    /// The values that the present round was the first to reach.
    traced: usize,
    /// Those that must be looked at again.
    unsettled: Vec<Vec<usize>>,
    /// Those that need no look unless something more is reached.
    dormant: Vec<Vec<usize>>,
    /// By the object that each waits for.
    waiting: BTreeSet<(ObjectRef, usize)>,
    /// Objects reached since `waiting` was last consulted.
    pub reached: Vec<ObjectRef>,
}

/// The value of `entry`, and an unreached object without which the entry does not keep it.
///
/// A value that has been reached already is traced all the same, since a tracer may count its holders.
fn pending(entry: &WeakEntry, visitor: &Visitor<'_>) -> Option<(ObjectRef, Option<ObjectRef>)> {
    let blocker = [entry.key?, entry.owner].into_iter().find(|&object| visitor.is_dead(object));
    Some((entry.referent?, blocker))
}

impl Ephemerons {
    /// Goes on with a round, which traces the values of those that are ready.
    pub fn trace_ready(&mut self, links: &Registry<Link>, step: &mut Step<'_>) -> Progress {
        links.visit(
            step,
            |(traced, blocked): &mut (usize, Vec<usize>), visitor, place| {
                match place.entry().read().and_then(|(_, entry)| pending(&entry, visitor)) {
                    Some((value, None)) => {
                        *traced += usize::from(visitor.is_dead(value));
                        visitor.trace(value);
                    }
                    Some((_, Some(_))) => blocked.push(place.number()),
                    None => {}
                }
                true
            },
            |(traced, blocked)| {
                self.traced += traced;
                self.unsettled.extend(Some(blocked).filter(|it| !it.is_empty()));
            },
        )
    }

    /// Ends a round whose values have been drained, and says whether to make another.
    pub fn wants_round(&mut self, world: World) -> bool {
        // Beside the program, barriers add work that no round would notice.
        if world == World::Running || self.unsettled.is_empty() {
            return false;
        }
        self.rounds += 1;
        if std::mem::take(&mut self.traced) == 0 {
            self.dormant = std::mem::take(&mut self.unsettled);
            return false;
        }
        let blocked = std::mem::take(&mut self.unsettled);
        if self.rounds == MOST_ROUNDS {
            // In the table's order, no link of a chain that was made in its own order has to wait.
            let mut blocked = blocked.concat();
            blocked.sort_by(|a, b| b.cmp(a));
            self.unsettled.push(blocked);
        }
        self.unsettled.is_empty()
    }

    /// Told that more objects are about to be reached, and listed in `reached`.
    pub fn wake(&mut self) {
        self.unsettled.append(&mut self.dormant);
    }

    /// Told that more objects have been reached, and nothing has watched which.
    pub fn wake_all(&mut self) {
        self.wake();
        self.unsettled.push(std::mem::take(&mut self.waiting).iter().map(|it| it.1).collect());
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Told that an ephemeron has lost its key.
    pub fn forget(&mut self, key: ObjectRef, number: usize) {
        self.waiting.remove(&(key, number));
    }

    fn next_unsettled(&mut self) -> Option<usize> {
        loop {
            match self.unsettled.last_mut()?.pop() {
                None => self.unsettled.pop(),
                found => return found,
            };
        }
    }

    pub fn approach_fixpoint(&mut self, links: &Registry<Link>, step: &mut Step<'_>) -> Progress {
        if self.waiting.is_empty() && self.unsettled.is_empty() {
            self.reached.clear();
            return step.tracer.drain(step.budget, None);
        }
        let (mut part, mut progress) = (step.budget.part(AT_A_TIME), Progress::Unfinished);
        let visitor = &mut step.alone();
        while part.left() > 0 && !progress.is_done() {
            part.spend(1);
            if let Some(number) = self.next_unsettled() {
                // SAFETY: a step contains no safepoint.
                let found = unsafe { links.find(number) }.and_then(|place| place.entry().read());
                match found.and_then(|(_, entry)| pending(&entry, visitor)) {
                    Some((_, Some(blocker))) => drop(self.waiting.insert((blocker, number))),
                    Some((value, None)) => {
                        visitor.trace(value);
                        self.reached.push(value);
                    }
                    None => {}
                }
            } else if let Some(object) = self.reached.pop() {
                let woken = self.waiting.extract_if((object, 0)..=(object, usize::MAX), |_| true);
                self.unsettled.push(woken.map(|(_, number)| number).collect());
            } else {
                let mut some = Budget::work(AT_A_TIME);
                let drained = visitor.tracer.drain(&mut some, Some(&mut self.reached));
                part.spend(some.spent());
                progress = Progress::done_if(drained.is_done() && self.reached.is_empty());
            }
        }
        step.budget.spend(part.spent());
        progress
    }
}
