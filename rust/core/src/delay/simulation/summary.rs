//! Means, standard errors and quantiles from a tally.

use super::simulator::Simulator;
use super::tally::{BIN_COUNT, Moments, Tally, get_bin_range, make_tally_mismatch_error};
use crate::graph::NONE;
use crate::runtime::InterruptPoller;
use crate::runtime::memory::{allocate_filled, try_collect, try_with_capacity};
use crate::{Error, Result};

/// The statistics of each unit. The units are the events, followed by the groups. Times are in
/// ticks.
///
/// A standard error is computed from the variance between runs, because runs are independent while
/// periods and events are not. It is +∞ for a single run. All statistics of an empty group are
/// zero.
#[derive(Debug, Clone, PartialEq)]
pub struct Summary {
    /// For each unit, its number of events.
    pub event_counts: Vec<u32>,
    /// For each unit, its mean delay, followed by the fraction of delays above each threshold.
    pub means: Vec<f64>,
    /// The standard errors of `means`.
    pub errors: Vec<f64>,
    /// For each unit, the mean own delay: the delay that its trains would have alone on the line.
    pub own: Vec<f64>,
    /// For each unit, the requested quantiles.
    pub quantiles: Vec<f64>,
    /// For each counted period, the mean delay of all events.
    pub by_period: Vec<f64>,
    /// For each activity, how often its target did not wait for it.
    pub missed: Vec<u32>,
    /// The standard error of the number of missed connections per run.
    pub missed_error: f64,
}

impl Simulator {
    /// Returns the statistics of `tally`, which must hold at least one run. The quantiles at
    /// `probabilities` are interpolated within histogram bins.
    pub fn summarize_tally(&self, tally: &Tally, probabilities: &[f64]) -> Result<Summary> {
        if tally.shape != self.shape || tally.run_count == 0 {
            return Err(make_tally_mismatch_error());
        }
        self.check_runs(tally.run_count)?;
        if tally
            .moments
            .iter()
            .any(|moments| moments.squares == u128::MAX)
        {
            return Err(Error::Overflow(
                "the sum of the squared delays overflows".into(),
            ));
        }
        let (event_count, measure_count) = (self.shape.event_count, self.shape.measure_count);
        let unit_count = event_count + self.shape.group_count;
        let (mut sizes, mut own_sums) = (
            allocate_filled(unit_count, 0u32)?,
            allocate_filled(unit_count, 0u128)?,
        );
        let mut group_histograms = allocate_filled(self.shape.group_count, [0u64; BIN_COUNT])?;
        let mut poller = InterruptPoller::default();
        // The tally stores events in step order.
        let mut tally_indices = try_collect(0..unit_count)?;
        for (step_index, step) in self.steps.iter().enumerate() {
            let event = step.event as usize;
            let own_sum = u128::from(tally.own_sums[step_index]);
            (tally_indices[event], sizes[event], own_sums[event]) = (step_index, 1, own_sum);
            for group in step
                .groups
                .iter()
                .filter(|&&group| group != NONE)
                .map(|&group| group as usize)
            {
                sizes[event_count + group] += 1;
                own_sums[event_count + group] += own_sum;
                let counts = group_histograms[group]
                    .iter_mut()
                    .zip(tally.get_histogram(step_index));
                counts.for_each(|(sum, &count)| *sum += u64::from(count));
            }
            poller.step(64)?;
        }
        let samples_per_period = event_count.max(1) as f64 * tally.run_count as f64;
        let mut summary = Summary {
            by_period: try_collect(
                tally
                    .by_period
                    .iter()
                    .map(|&sum| sum as f64 / samples_per_period),
            )?,
            means: try_with_capacity(unit_count * measure_count)?,
            errors: try_with_capacity(unit_count * measure_count)?,
            own: try_with_capacity(unit_count)?,
            quantiles: try_with_capacity(unit_count.saturating_mul(probabilities.len()))?,
            missed: try_collect(tally.missed.iter().copied())?,
            missed_error: compute_standard_error(
                tally.moments[unit_count * measure_count],
                tally.run_count,
            ),
            event_counts: sizes,
        };
        for (unit, &size) in summary.event_counts.iter().enumerate() {
            let samples_per_run = u64::from(size.max(1)) * self.counted_periods.len() as u64;
            let sample_count = samples_per_run * tally.run_count;
            for &moments in &tally.moments[tally_indices[unit] * measure_count..][..measure_count] {
                summary.means.push(moments.sum as f64 / sample_count as f64);
                (summary.errors).push(
                    compute_standard_error(moments, tally.run_count) / samples_per_run as f64,
                );
            }
            summary
                .own
                .push(own_sums[unit] as f64 / sample_count as f64);
            let counts = match unit.checked_sub(event_count) {
                Some(group) => group_histograms[group],
                None => {
                    std::array::from_fn(|bin| tally.get_histogram(tally_indices[unit])[bin].into())
                }
            };
            let quantile_at = |&probability: &f64| {
                interpolate_quantile(&counts, sample_count, probability, self.grid)
            };
            summary
                .quantiles
                .extend(probabilities.iter().map(quantile_at));
            poller.step(64 * (1 + probabilities.len()))?;
        }
        Ok(summary)
    }
}

/// Returns the standard error of the mean of the `runs` totals in `moments`, or +∞ for fewer than
/// two runs.
fn compute_standard_error(moments: Moments, runs: u64) -> f64 {
    if runs < 2 {
        return f64::INFINITY;
    }
    // Σ(x − x̄)² = Σx² − sum² ÷ n. With sum = q·n + r, all but r² ÷ n is subtracted in integers.
    let (q, r) = (
        moments.sum / u128::from(runs),
        moments.sum % u128::from(runs),
    );
    let integer_part = (moments.squares).saturating_sub(q.saturating_mul(moments.sum + r));
    let runs = runs as f64;
    ((integer_part as f64 - (r * r) as f64 / runs).max(0.0) / (runs - 1.0) / runs).sqrt()
}

/// Returns the smallest delay that a fraction `probability` of `total` delays does not exceed. The
/// delays in a bin are assumed uniform over its multiples of `grid`, and delays in no bin are zero.
fn interpolate_quantile(counts: &[u64; BIN_COUNT], total: u64, probability: f64, grid: i64) -> f64 {
    let zero_count = total.saturating_sub(counts.iter().sum());
    // A product such as 0.07 × 100 must not round up to the next rank.
    let rank = (probability * total as f64 * (1.0 - 4.0 * f64::EPSILON)).ceil() as u64;
    let mut rank = rank.min(total).saturating_sub(zero_count);
    for (bin, &count) in counts.iter().enumerate() {
        if (1..=count).contains(&rank) {
            let range = get_bin_range(bin);
            let (first, last) = ((range.start - 1) / grid + 1, (range.end - 1) / grid);
            let offset = (rank as f64 - 0.5) / count as f64 * (last + 1 - first) as f64;
            return ((first + offset as i64) * grid) as f64;
        }
        rank = rank.saturating_sub(count);
    }
    0.0
}
