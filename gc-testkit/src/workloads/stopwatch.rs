//! The latency of a workload's steps, as the program itself feels it.

use std::time::{Duration, Instant};

/// Whether to read the clock after each step of a workload that [has steps](super::Workload::has_steps).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Steps {
    /// Measure only the whole run.
    Untimed,
    /// Measure each step too, which makes the whole run a little slower.
    Timed,
}

/// The slowest steps of a run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tail {
    /// The 99.9th percentile: of `n` steps, the one of rank `n / 1000 + 1` from the slowest.
    pub p999: Duration,
    /// The slowest.
    pub max: Duration,
}

/// Keeps the slowest thousandth of the steps, so that its own memory does not disturb the run.
pub(super) struct Stopwatch {
    steps: Steps,
    last: Instant,
    /// From the fastest to the slowest.
    slowest: Vec<Duration>,
}

impl Stopwatch {
    pub fn new(steps: Steps) -> Self {
        Self { steps, last: Instant::now(), slowest: Vec::new() }
    }

    /// Call this just before a loop of `count` steps.
    pub fn start(&mut self, count: usize) {
        if self.steps == Steps::Timed {
            self.slowest = vec![Duration::ZERO; count / 1000 + 1];
            self.last = Instant::now();
        }
    }

    /// Call this at the end of each step. No time falls between two steps.
    #[inline(always)]
    pub fn lap(&mut self) {
        if self.steps == Steps::Timed {
            self.read_clock();
        }
    }

    #[inline(never)]
    fn read_clock(&mut self) {
        let before = std::mem::replace(&mut self.last, Instant::now());
        self.record(self.last - before);
    }

    fn record(&mut self, step: Duration) {
        if step > self.slowest[0] {
            let place = self.slowest.partition_point(|&kept| kept < step) - 1;
            self.slowest.copy_within(1..=place, 0);
            self.slowest[place] = step;
        }
    }

    pub fn tail(&self) -> Option<Tail> {
        Some(Tail { p999: *self.slowest.first()?, max: *self.slowest.last()? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_percentile_is_an_exact_rank() {
        let mut stopwatch = Stopwatch::new(Steps::Timed);
        stopwatch.start(5003);
        (0..5003).for_each(|step| stopwatch.record(Duration::from_micros(step * 77 % 5003)));
        let [p999, max] = [4997, 5002].map(Duration::from_micros);
        assert_eq!(stopwatch.tail(), Some(Tail { p999, max }));
    }
}
