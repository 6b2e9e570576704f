//! Change tables: the time that trains lose or recover on one segment, conditional on their
//! lateness, fitted to running records.
//!
//! A train's *lateness* is the delay that it would have at the end of an activity if it took the
//! segment's typical scheduled time. So it increases equally with the delay at the start and with a
//! tighter timetable. The *change* is the time added to the lateness. A table holds quantiles of
//! the change at knots of lateness, and interpolates linearly between knots. Both axes are
//! logarithmic, and are computed from the bits of a float.

use std::iter::zip;

use super::rows::{MAX_LANES, Row};
use crate::{Error, Result};

/// The number of knots, at 0, ±½, ±1, ±2, ±3, ±5, ±7, ±11 … minutes: two for each doubling of
/// |lateness| + 1.
const KNOT_COUNT: usize = 24;
const NEGATIVE_KNOT_COUNT: i32 = 10;
const MINUTE: i32 = 60_000;
const MIN_LATENESS: i32 = -31 * MINUTE;
/// One second below the last knot, so that rounding never exceeds it.
const MAX_LATENESS: i32 = 95 * MINUTE - 1000;
/// The number of fractional bits in a position among the knots.
const FRACTION_BITS: u32 = 22;

/// The number of probability levels: eight for each halving of the upper tail, and four beyond a
/// tail of 1/64.
const LEVEL_COUNT: usize = 85;
const FINE_LEVEL_COUNT: u32 = 48;

/// The number of entries in a table, which holds the change in seconds for each level and knot,
/// with the knot varying fastest.
pub const TABLE_SIZE: usize = LEVEL_COUNT * KNOT_COUNT;
const TABLE_BYTES: usize = (2 * TABLE_SIZE).next_power_of_two();

/// The quantiles of a knot are estimated from at least this many records, or a third of all
/// records.
const MIN_KNOT_RECORDS: f64 = 60.0;
/// A knot with fewer records than this at or below it is outside the observed range.
const MIN_EARLY_RECORDS: f64 = 5.0;

/// Returns the fixed-point position among the knots of a `lateness` in ticks, with
/// [`FRACTION_BITS`] fractional bits.
#[inline(always)]
fn get_knot_position(lateness: i32) -> u32 {
    let clamped = lateness.clamp(MIN_LATENESS, MAX_LATENESS);
    let magnitude = (clamped.abs() as f32 * (1.0 / MINUTE as f32) + 1.0).to_bits() - 1f32.to_bits();
    let signed = if clamped < 0 {
        -(magnitude as i32)
    } else {
        magnitude as i32
    };
    (signed + (NEGATIVE_KNOT_COUNT << FRACTION_BITS)).max(0) as u32
}

/// Returns the lateness at knot `index`, in seconds.
#[inline(always)]
fn get_knot_lateness(index: u32) -> f32 {
    let signed = index as i32 - NEGATIVE_KNOT_COUNT;
    let magnitude = f32::from_bits(1f32.to_bits() + (signed.unsigned_abs() << FRACTION_BITS)) - 1.0;
    (60.0 * magnitude).copysign(signed as f32)
}

/// Maps 32 random bits to a probability level.
#[inline(always)]
fn get_level(bits: u32) -> u32 {
    let tail = ((bits >> 8 | 1) as i32 as f32).to_bits() >> 20;
    let fine = ((127 + 24) << 3) - 1 - tail;
    (fine.min((FINE_LEVEL_COUNT + fine) / 2)).min(LEVEL_COUNT as u32 - 1)
}

/// Returns the total probability of `level` and all higher levels.
fn get_tail_probability(level: usize) -> f64 {
    let fine = (level as u32).max((2 * level as u32).saturating_sub(FINE_LEVEL_COUNT));
    match level < LEVEL_COUNT {
        true => f32::from_bits(1f32.to_bits() - (fine << 20)).into(),
        false => 0.0,
    }
}

/// A change table, laid out for sampling.
#[derive(Debug, Clone, PartialEq)]
pub struct ChangeTable(Box<[u8; TABLE_BYTES + 2]>);

impl ChangeTable {
    /// Builds a table from the `entries` that [`fit_table`] writes.
    pub fn new(entries: &[i16]) -> Result<Self> {
        if entries.len() != TABLE_SIZE {
            return Err(Error::Invalid(format!(
                "a change table must have {TABLE_SIZE} entries"
            )));
        }
        let mut bytes = Box::new([0; TABLE_BYTES + 2]);
        zip(bytes.as_chunks_mut().0, entries)
            .for_each(|(destination, entry)| *destination = entry.to_le_bytes());
        Ok(Self(bytes))
    }

    /// Replaces each of `values`, which is a lateness minus `shift`, by the resulting delay, and
    /// writes the derivatives to `slopes`. Times are in ticks, and `random` holds 32 random bits
    /// for each value.
    #[inline(always)]
    pub(super) fn apply_changes(
        &self,
        random: &[u32],
        shift: i32,
        values: &mut [i32],
        slopes: Option<&mut [f32]>,
    ) {
        // Separate loops, so that the one that cannot be vectorized contains only the table lookup.
        let (mut positions, mut pairs) = (Row([0u32; MAX_LANES]), Row([0u32; MAX_LANES]));
        let (positions, pairs) = (&mut positions.0, &mut pairs.0[..values.len()]);
        for ((position, pair), (value, &bits)) in
            zip(zip(&mut *positions, &mut *pairs), zip(&*values, random))
        {
            *position = get_knot_position(*value + shift);
            *pair = 2 * (get_level(bits) * KNOT_COUNT as u32 + (*position >> FRACTION_BITS));
        }
        for pair in &mut *pairs {
            let first = *pair as usize & (TABLE_BYTES - 2);
            let bytes = &self.0[first..first + 4];
            *pair = u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]);
        }
        let unpack_pair = |pair: u32| (i32::from(pair as i16), pair as i32 >> 16);
        for (slope, (&value, (&position, &pair))) in zip(
            slopes.unwrap_or_default(),
            zip(&*values, zip(&*positions, &*pairs)),
        ) {
            let ((low, high), index) = (unpack_pair(pair), position >> FRACTION_BITS);
            let interior_slope = 1.0
                + (high - low) as f32 / (get_knot_lateness(index + 1) - get_knot_lateness(index));
            let upper_slope = if value + shift > MAX_LATENESS {
                1.0
            } else {
                interior_slope
            };
            *slope = if value + shift < MIN_LATENESS {
                0.0
            } else {
                upper_slope
            };
        }
        for (value, (&position, &pair)) in zip(values, zip(&*positions, &*pairs)) {
            let (low, high) = unpack_pair(pair);
            let thousandths =
                (((position & ((1 << FRACTION_BITS) - 1)) * 1000) >> FRACTION_BITS) as i32;
            *value = (*value + shift).max(MIN_LATENESS) + 1000 * low + (high - low) * thousandths;
        }
    }
}

/// A histogram of one segment's records by lateness and change in seconds, sorted by change.
#[derive(Debug, Clone, Copy)]
pub struct RecordCounts<'a> {
    /// The lateness of each cell.
    pub lateness: &'a [i32],
    /// The change of each cell.
    pub change: &'a [i32],
    /// The number of records in each cell, at least 1.
    pub count: &'a [u32],
}

/// Fits the [`TABLE_SIZE`] `entries` of one segment. Each level holds the mean of its quantiles, so
/// the table preserves the mean of the records. At each level the resulting delay is non-decreasing
/// in the lateness.
///
/// If the train `waits` for its scheduled departure, a lateness below the recorded range does not
/// make it depart earlier. The odds of exceeding any quantile are multiplied by `odds`; 1 leaves
/// the records unchanged.
pub fn fit_table(counts: RecordCounts, waits: bool, odds: f64, entries: &mut [i16]) -> Result<()> {
    let cell_count = counts.count.len();
    let is_valid = cell_count > 0
        && [counts.lateness.len(), counts.change.len()] == [cell_count; 2]
        && counts.change.is_sorted()
        && !counts.count.contains(&0)
        && (1e-6..=1e6).contains(&odds)
        && entries.len() == TABLE_SIZE;
    if !is_valid {
        return Err(Error::Invalid(
            "the record counts or the odds of a segment are invalid".into(),
        ));
    }
    let position = |&seconds: &i32| {
        f64::from(get_knot_position(seconds.saturating_mul(1000))) / f64::from(1 << FRACTION_BITS)
    };
    let positions: Vec<f64> = counts.lateness.iter().map(position).collect();
    let total: f64 = counts.count.iter().copied().map(f64::from).sum();
    let mut weights = vec![0.0; cell_count];
    let (mut delays, mut support) = ([[0.0; LEVEL_COUNT]; KNOT_COUNT], [0.0; KNOT_COUNT]);
    for index in 0..KNOT_COUNT {
        let mut fill_weights = |bandwidth: f64| {
            for (weight, (position, &count)) in zip(&mut weights, zip(&positions, counts.count)) {
                *weight =
                    f64::from(count) * (1.0 - (position - index as f64).abs() / bandwidth).max(0.0);
            }
            weights.iter().sum::<f64>()
        };
        let (mut bandwidth, mut total_weight) = (1.0, fill_weights(1.0));
        support[index] = total_weight + 1e-3;
        while total_weight < MIN_KNOT_RECORDS.min(total / 3.0) {
            bandwidth *= 1.4;
            total_weight = fill_weights(bandwidth);
        }
        delays[index] = compute_level_means(counts.change, &weights, total_weight, odds);
        (delays[index].iter_mut())
            .for_each(|delay| *delay += f64::from(get_knot_lateness(index as u32)));
    }
    let mut cumulative_support = 0.0;
    let first_knot = support.iter().position(|weight| {
        cumulative_support += weight;
        !waits || cumulative_support >= MIN_EARLY_RECORDS.min(total / 2.0)
    });
    let first_knot = first_knot.unwrap_or(0);
    for (level, entries) in entries
        .as_chunks_mut::<KNOT_COUNT>()
        .0
        .iter_mut()
        .enumerate()
    {
        let mut monotonic: [f64; KNOT_COUNT] = std::array::from_fn(|index| delays[index][level]);
        fit_isotonic(&mut monotonic[first_knot..], &support[first_knot..]);
        for (index, entry) in entries.iter_mut().enumerate() {
            *entry = (monotonic[index.max(first_knot)] - f64::from(get_knot_lateness(index as u32)))
                .round() as i16;
        }
    }
    Ok(())
}

/// Returns the weighted mean of the sorted `values` within each level. `weights` sum to
/// `total_weight`.
fn compute_level_means(
    values: &[i32],
    weights: &[f64],
    total_weight: f64,
    odds: f64,
) -> [f64; LEVEL_COUNT] {
    let edge = |level| {
        total_weight * get_tail_probability(level)
            / (get_tail_probability(level) + odds * (1.0 - get_tail_probability(level)))
    };
    let mut cells = zip(values, weights).rev();
    let (mut means, mut value, mut available) = ([0.0; LEVEL_COUNT], 0.0, 0.0);
    for level in (0..LEVEL_COUNT).rev() {
        let width = edge(level) - edge(level + 1);
        let (mut required, mut integral) = (width, 0.0);
        while required > available {
            (integral, required) = (integral + value * available, required - available);
            match cells.find(|cell| *cell.1 > 0.0) {
                Some((&next, &weight)) => (value, available) = (next.into(), weight),
                None => available = f64::INFINITY,
            }
        }
        available -= required;
        means[level] = (integral + value * required) / width;
    }
    means
}

/// Isotonic regression in place by pooling adjacent violators, which preserves the weighted mean.
fn fit_isotonic(values: &mut [f64], weights: &[f64]) {
    let (mut pools, mut count) = ([(0.0, 0.0, 0); KNOT_COUNT], 0);
    for (first, (&value, &weight)) in zip(&*values, weights).enumerate() {
        let mut pool = (value, weight, first);
        while count > 0 && pools[count - 1].0 > pool.0 {
            count -= 1;
            let (mean, weight, first) = pools[count];
            let pooled_weight = weight + pool.1;
            pool = (
                (mean * weight + pool.0 * pool.1) / pooled_weight,
                pooled_weight,
                first,
            );
        }
        pools[count] = pool;
        count += 1;
    }
    for &(mean, _, first) in &pools[..count] {
        values[first..].fill(mean);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_table(cells: &[(i32, i32, u32)], waits: bool, odds: f64) -> ChangeTable {
        let lateness: Vec<_> = cells.iter().map(|cell| cell.0).collect();
        let change: Vec<_> = cells.iter().map(|cell| cell.1).collect();
        let count: Vec<_> = cells.iter().map(|cell| cell.2).collect();
        let (lateness, change, count) = (&lateness[..], &change[..], &count[..]);
        let mut entries = [0; TABLE_SIZE];
        fit_table(
            RecordCounts {
                lateness,
                change,
                count,
            },
            waits,
            odds,
            &mut entries,
        )
        .unwrap();
        ChangeTable::new(&entries).unwrap()
    }

    /// Returns the resulting delay in seconds for a `lateness` in seconds, and its slope.
    fn sample_delay(table: &ChangeTable, bits: u32, lateness: i32) -> (f64, f32) {
        let (mut value, mut slope) = ([1000 * lateness - 7], [0.0]);
        table.apply_changes(&[bits], 7, &mut value, Some(&mut slope));
        (f64::from(value[0]) / 1000.0, slope[0])
    }

    fn compute_mean_delay(table: &ChangeTable, lateness: i32) -> f64 {
        let draws = (0..1u32 << 16).map(|i| sample_delay(table, i << 16 | 1 << 15, lateness).0);
        draws.sum::<f64>() / 65536.0
    }

    #[test]
    fn get_level_matches_tail_probabilities() {
        let mut counts = [0.0; LEVEL_COUNT];
        (0..1u32 << 20).for_each(|i| counts[get_level(i << 12 | 1 << 11) as usize] += 1.0);
        for (level, count) in counts.iter().enumerate() {
            assert_eq!(
                count / f64::from(1 << 20),
                get_tail_probability(level) - get_tail_probability(level + 1)
            );
        }
    }

    #[test]
    fn fit_table_preserves_mean_and_rare_loss() {
        let cells = [(0, -60, 3000), (0, 0, 6000), (0, 120, 999), (0, 3600, 1)];
        let expected = (-60.0 * 3000.0 + 120.0 * 999.0 + 3600.0) / 1e4;
        assert!((compute_mean_delay(&build_table(&cells, false, 1.0), 0) - expected).abs() < 0.1);
        assert_eq!(
            sample_delay(&build_table(&cells, false, 1.0), 0, 0).0,
            3600.0
        );
    }

    #[test]
    fn fit_table_scales_odds_of_losses() {
        // Odds of 1 to 3 become 1 to 6.
        let scaled = build_table(&[(0, 0, 300), (0, 700, 100)], false, 0.5);
        assert!((compute_mean_delay(&scaled, 0) - 100.0).abs() < 0.5);
    }

    #[test]
    fn waiting_table_is_linear_between_knots_and_constant_below_them() {
        let cells = [
            (420, -30, 100),
            (300, -30, 100),
            (0, 0, 100),
            (-60, 60, 100),
        ];
        let table = build_table(&cells, true, 1.0);
        assert_eq!(sample_delay(&table, 12345, 360), (330.0, 1.0));
        assert_eq!(sample_delay(&table, 1 << 31, 9000), (8970.0, 1.0));
        for lateness in [-60, -61, -500, -1860, -9000] {
            let (delay, slope) = sample_delay(&table, 12345, lateness);
            assert!(delay.abs() < 0.5 && (lateness == -60 || slope == 0.0));
        }
    }

    #[test]
    fn delay_is_monotonic_in_lateness() {
        let table = build_table(&[(120, -600, 100), (0, 0, 300), (60, 500, 100)], false, 1.0);
        let delays: Vec<_> = (-2000..6000)
            .map(|seconds| sample_delay(&table, 1 << 31, seconds).0)
            .collect();
        assert!(
            delays
                .array_windows()
                .all(|[before, after]| *after > before - 1.0)
        );
    }
}
