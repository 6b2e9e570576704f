//! Evaluation of shifts on runs that the search has not used.

use std::iter::zip;

use super::constraints::MAX_SHIFT;
use super::sweep::{LANES, SweepPool, build_row};
use crate::delay::simulation::Simulator;
use crate::runtime::memory::allocate_filled;
use crate::{Error, Result};

/// Fails unless `ticks` has one shift for each of `weights`, within ±2 · [`MAX_SHIFT`].
fn check_shifts(weights: &[f32], ticks: &[i32]) -> Result<()> {
    let is_within_range = |shift: &i32| shift.unsigned_abs() <= 2 * MAX_SHIFT as u32;
    match ticks.len() == weights.len() && ticks.iter().all(is_within_range) {
        true => Ok(()),
        false => Err(Error::Invalid(
            "each event needs one shift, within twice MAX_SHIFT".into(),
        )),
    }
}

/// Returns the weighted mean delay in ticks in each of the simulation's first `runs` runs. Each
/// event is shifted by `ticks[event]`, and its delay has the weight `weights[event]`.
pub fn simulate_delays(
    simulator: &Simulator,
    weights: &[f32],
    ticks: &[i32],
    runs: usize,
) -> Result<Vec<f64>> {
    check_shifts(weights, ticks)?;
    let mut delays =
        SweepPool::new(simulator, weights)?.simulate_delays(0, runs.div_ceil(LANES), ticks)?;
    delays.truncate(runs);
    Ok(delays)
}

/// Returns, for each of `activity_count` activities, the mean delay saved by one more tick of
/// slack, averaged over the line from zero shifts to the shifts `ticks`.
///
/// Multiplied by the changes in slack, the savings sum to the total gain (the Aumann–Shapley
/// allocation). `weights` and `ticks` are indexed by event, and `runs` is rounded up to a multiple
/// of the batch size.
pub fn estimate_savings(
    simulator: &Simulator,
    weights: &[f32],
    ticks: &[i32],
    activity_count: usize,
    runs: usize,
) -> Result<Vec<f64>> {
    check_shifts(weights, ticks)?;
    let mut sweeps = SweepPool::new(simulator, weights)?;
    let savings = sweeps.estimate_savings(
        0,
        runs.div_ceil(LANES),
        sweeps.period_count(),
        // Each run evaluates a different point on the line.
        #[inline(always)]
        |event| {
            build_row(|lane| ticks[event as usize] * (2 * lane as i32 + 1) / (2 * LANES as i32))
        },
    )?;
    let mut by_activity = allocate_filled(activity_count, 0.0)?;
    for (input, saving) in zip(&simulator.inputs, savings) {
        if let Some(slot) = by_activity.get_mut(input.activity as usize) {
            *slot = saving.into();
        }
    }
    Ok(by_activity)
}
