//! Random numbers for the local searches.

/// A linear congruential generator with Knuth's constants, which suffices to randomize a local
/// search.
pub struct RandomStream(pub u64);

impl RandomStream {
    /// Advances the generator, and returns 32 random bits in the low half of the result.
    fn next_bits(&mut self) -> u64 {
        self.0 = (self.0.wrapping_mul(6364136223846793005)).wrapping_add(1442695040888963407);
        self.0 >> 32
    }

    /// Returns a number in `0..count`.
    pub fn random_index(&mut self, count: usize) -> usize {
        ((self.next_bits() * count as u64) >> 32) as usize
    }

    /// Returns a number strictly between 0 and 1.
    pub fn random_fraction(&mut self) -> f64 {
        (self.next_bits() as f64 + 0.5) / (1u64 << 32) as f64
    }

    /// Returns true with `probability`.
    pub fn random_bool(&mut self, probability: f64) -> bool {
        self.random_fraction() < probability
    }

    /// Returns the seed of an independent stream.
    pub fn next_seed(&mut self) -> u64 {
        self.next_bits() << 32 | self.next_bits()
    }

    /// Permutes `items` randomly in place, by the Fisher–Yates algorithm.
    pub fn shuffle<T>(&mut self, items: &mut [T]) {
        (1..items.len()).for_each(|last| items.swap(last, self.random_index(last + 1)));
    }
}
