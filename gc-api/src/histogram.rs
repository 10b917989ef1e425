//! A small histogram of durations.

use std::collections::BTreeMap;
use std::time::Duration;

/// Significant bits kept of each duration, so quantiles are at most 1/32 too high.
const PRECISION: u32 = 6;

/// A distribution of durations. Count, total and maximum are exact; quantiles are within 4%.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    /// Counts, by the greatest number of nanoseconds in the bucket.
    buckets: BTreeMap<u64, u64>,
    count: u64,
    total: Duration,
    max: Duration,
}

impl Histogram {
    /// Adds one duration.
    pub fn record(&mut self, duration: Duration) {
        let nanos = u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX);
        let dropped = (u64::BITS - nanos.leading_zeros()).saturating_sub(PRECISION);
        *self.buckets.entry(nanos | ((1 << dropped) - 1)).or_default() += 1;
        self.count += 1;
        self.total = self.total.saturating_add(duration);
        self.max = self.max.max(duration);
    }

    /// How many durations there are.
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Their sum.
    pub fn total(&self) -> Duration {
        self.total
    }

    /// The longest.
    pub fn max(&self) -> Duration {
        self.max
    }

    /// The duration that this share of them, from 0 to 1, does not exceed.
    pub fn quantile(&self, share: f64) -> Duration {
        let rank = (share * self.count as f64).ceil() as u64;
        let mut seen = 0;
        let reaches_rank = |&(_, count): &(Duration, u64)| {
            seen += count;
            seen >= rank
        };
        self.buckets().find(reaches_rank).map_or(self.max, |(bound, _)| bound)
    }

    /// The upper bound and count of each bucket in use, shortest first.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        self.buckets
            .iter()
            .map(|(&nanos, &count)| (Duration::from_nanos(nanos).min(self.max), count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_close_and_never_low() {
        let mut histogram = Histogram::default();
        (1..=1000).for_each(|micros| histogram.record(Duration::from_micros(micros)));
        for (share, exact) in [(0.001, 1.0), (0.5, 500.0), (0.99, 990.0), (1.0, 1000.0)] {
            let ratio = histogram.quantile(share).as_nanos() as f64 / (exact * 1e3);
            assert!((1.0..1.04).contains(&ratio), "{share}: {ratio}");
        }
        assert_eq!(histogram.total(), Duration::from_micros(500_500));
        assert_eq!(Histogram::default().quantile(0.5), Duration::ZERO);
    }
}
