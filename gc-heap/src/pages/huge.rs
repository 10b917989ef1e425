//! Where the heap asks for transparent huge pages. Pure bookkeeping, in pages.
//!
//! A huge page is resident whole once any of it is touched, and `khugepaged` fills up whatever is
//! advised and partly resident. So the advice is given only to *frames* that are empty, only while the
//! heap grows by memory that is sure to be touched, and is withdrawn when any memory goes back.
//!
//! That first touch takes milliseconds. So where pauses are to be short, a frame is advised only as a
//! worker is about to touch it, and no thread is given its pages until the worker has.

use super::pool::Pool;
use std::ops::Range;

/// The frames that are advised at a time, ahead of the heap's growth.
const AHEAD: usize = 16;

/// The frames of dense growth that must come first, so that a small heap starts fast and stays small.
const LEAST_GROWTH: usize = 2;

/// The same for a lean heap, beside which a frame that is touched too early is then small.
const LEAN_GROWTH: usize = 24;

pub(super) enum Advice {
    Keep,
    Give(Range<usize>),
    Withdraw,
}

pub(super) struct HugePages {
    /// The pages in a frame.
    frame: usize,
    /// The pages of dense growth that must come first.
    least: usize,
    /// The latest growth that was dense, less what was not.
    dense: usize,
    /// The latest frames that were advised. It is empty if none is.
    advised: Range<usize>,
    /// Whether only a worker may take the first touch of a frame.
    is_left_to_workers: bool,
    /// The pages that one is touching.
    touching: Range<usize>,
}

impl HugePages {
    pub fn new(frame: usize, is_large: bool) -> Self {
        let least = LEAST_GROWTH * frame;
        let dense = if is_large { least } else { 0 };
        Self { frame, least, dense, advised: 0..0, is_left_to_workers: false, touching: 0..0 }
    }

    pub fn leave_to_workers(&mut self) {
        self.is_left_to_workers = true;
    }

    pub fn is_left_to_workers(&self) -> bool {
        self.is_left_to_workers
    }

    pub fn make_lean(&mut self) {
        self.least = LEAN_GROWTH * self.frame;
    }

    /// Whether the memory that the heap grows into next is likely to be touched.
    pub fn is_dense(&self) -> bool {
        self.dense >= self.least
    }

    /// What to do before `pages` are taken from `pool`, which are all sure to be touched or not.
    pub fn grow(&mut self, pool: &Pool, pages: &Range<usize>, is_dense: bool) -> Advice {
        let fresh @ 1.. = pool.fresh(pages) else { return Advice::Keep };
        self.dense = match is_dense {
            true => (self.dense + fresh).min(self.least + LEAST_GROWTH * self.frame),
            false => self.dense.saturating_sub(fresh),
        };
        if !self.is_dense() {
            return self.withdraw();
        }
        if self.is_left_to_workers {
            return Advice::Keep;
        }
        let (first, end) = (pages.start / self.frame, pages.end.div_ceil(self.frame));
        let covers = |end: usize| self.advised.start <= first && end <= self.advised.end;
        if covers(end + AHEAD / 2) {
            return Advice::Keep;
        }
        let is_empty =
            |at: &usize| pool.fresh(&(at * self.frame..(at + 1) * self.frame)) == self.frame;
        let start = first + usize::from(!is_empty(&first));
        match (start..end + AHEAD).take_while(is_empty).last() {
            Some(last) if !covers(last + 1) => {
                let goes_on = self.advised.contains(&first);
                self.advised = if goes_on { self.advised.start } else { first }..last + 1;
                Advice::Give(start * self.frame..(last + 1) * self.frame)
            }
            _ => Advice::Keep,
        }
    }

    /// What to do before a worker touches `pages`, which are past all that is in use.
    pub fn begin_touching(&mut self, pool: &Pool, pages: &Range<usize>) -> Advice {
        if !self.is_left_to_workers {
            return self.grow(pool, pages, true);
        }
        self.touching = pages.clone();
        self.advised = pages.start / self.frame..pages.end.div_ceil(self.frame);
        Advice::Give(pages.clone())
    }

    pub fn end_touching(&mut self) {
        self.touching = 0..0;
    }

    pub fn is_being_touched(&self, pages: &Range<usize>) -> bool {
        overlap(pages, &self.touching)
    }

    /// The first page from `first` on at which `count` pages keep clear of what a worker is touching.
    pub fn clear_of_worker(&self, count: usize) -> impl Fn(usize) -> usize + use<> {
        let touching = self.touching.clone();
        move |first| {
            let is_closed = overlap(&(first..first.saturating_add(count)), &touching);
            if is_closed { touching.end } else { first }
        }
    }

    /// What to do before memory goes back to the system.
    pub fn withdraw(&mut self) -> Advice {
        if std::mem::take(&mut self.advised).is_empty() { Advice::Keep } else { Advice::Withdraw }
    }
}

fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: usize = 512;

    /// The frames that are advised after a heap has grown by each of `steps`, `times` over.
    fn advised(pool: &mut Pool, times: usize, steps: &[(usize, bool)]) -> Vec<usize> {
        let (mut huge, mut frames) = (HugePages::new(FRAME, false), Vec::new());
        for &(count, is_dense) in steps.iter().cycle().take(times * steps.len()) {
            let pages = pool.find_pages(count, |page| page).unwrap();
            match huge.grow(pool, &pages, is_dense) {
                Advice::Keep => {}
                Advice::Give(pages) => frames.extend(pages.step_by(FRAME).map(|page| page / FRAME)),
                Advice::Withdraw => frames.clear(),
            }
            pool.take(&pages);
        }
        frames.sort_unstable();
        frames.dedup();
        frames
    }

    #[test]
    fn only_dense_growth_into_empty_frames_is_advised() {
        let pool = || Pool::new(usize::MAX, 1);
        assert_eq!(advised(&mut pool(), 100, &[(8, true)]), []);
        assert!(advised(&mut pool(), 64 * 30, &[(8, true)]).starts_with(&Vec::from_iter(2..30)));
        assert_eq!(advised(&mut pool(), 100, &[(8, true), (256, false)]), []);
        let mut with_survivor = pool();
        with_survivor.take(&(5 * FRAME + 80..5 * FRAME + 88));
        assert!(advised(&mut with_survivor, 64 * 8, &[(8, true)]).starts_with(&[2, 3, 4, 6, 7]));
    }

    #[test]
    fn frames_that_are_left_to_workers_are_advised_and_closed_only_for_their_touch() {
        let (pool, mut huge) = (&mut Pool::new(usize::MAX, 1), HugePages::new(FRAME, true));
        huge.leave_to_workers();
        let piece = 2 * FRAME..3 * FRAME;
        assert!(matches!(huge.begin_touching(pool, &piece), Advice::Give(it) if it == piece));
        for _ in 0..FRAME {
            let pages = pool.find_pages(24, huge.clear_of_worker(24)).unwrap();
            assert!(pages.end <= piece.start || piece.end <= pages.start);
            assert!(matches!(huge.grow(pool, &pages, true), Advice::Keep));
            pool.take(&pages);
        }
        let edges = [0..piece.start, 0..piece.start + 1, piece.end - 1..9999, piece.end..9999];
        assert_eq!(edges.map(|pages| huge.is_being_touched(&pages)), [false, true, true, false]);
        huge.end_touching();
        assert!(pool.find_pages(24, huge.clear_of_worker(24)).unwrap().start < piece.end);
        assert!(matches!(huge.withdraw(), Advice::Withdraw));
    }
}
