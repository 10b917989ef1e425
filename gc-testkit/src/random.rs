//! The kit's seeded generator.

/// xorshift64*, whose sequence is the same on every platform and in every version.
#[derive(Clone, Debug)]
pub(crate) struct Random(u64);

/// Spreads the bits of `word`.
#[inline]
pub(crate) fn scramble(word: u64) -> u64 {
    let product = (word ^ word >> 31).wrapping_mul(0x2545_f491_4f6c_dd1d);
    product ^ product >> 29
}

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(scramble(scramble(!seed)) | 1)
    }

    pub fn next(&mut self) -> u64 {
        self.0 ^= self.0 >> 12;
        self.0 ^= self.0 << 25;
        self.0 ^= self.0 >> 27;
        self.0.wrapping_mul(0x2545_f491_4f6c_dd1d)
    }

    /// A number from 0 up to, but not including, `bound`.
    pub fn below(&mut self, bound: usize) -> usize {
        (self.next() >> 24) as usize % bound
    }
}
