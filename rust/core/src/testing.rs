//! Shared configuration of the property tests.

use proptest::test_runner::{Config, RngSeed};

/// Returns a configuration that generates the same `cases` on every run and writes no files.
pub fn make_seeded_config(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
