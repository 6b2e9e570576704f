//! Projected stochastic gradient descent, with the momentum and adaptive rates of Adam.

use std::iter::zip;
use std::ops::Range;

use super::clock::SearchClock;
use super::objective::Objective;
use super::projection::Projection;
use crate::Result;
use crate::runtime::memory::{allocate_filled, try_collect};

/// The final learning rate divided by the initial one.
const RATE_DECAY: f32 = 1.0 / 60.0;
/// The fraction of a descent after which tangent planes are averaged.
const BURN_IN_FRACTION: f32 = 0.3;
/// The weight of the latest gradient in the momentum.
const MOMENTUM_WEIGHT: f32 = 0.25;
/// The weight of the latest gradient in the mean square.
const MEAN_SQUARE_WEIGHT: f32 = 0.03;
/// The number of passes over the constraints in each step.
const PROJECTION_PASSES: usize = 3;
/// The number of steps that search for the multipliers of the lower bound.
const BOUND_STEPS: usize = 30;

/// The parameters of one descent.
#[derive(Debug, Clone)]
pub(super) struct DescentStage {
    pub iterations: f32,
    /// The initial learning rate: how many steps a variable with a constant gradient moves.
    pub rate: f32,
    /// The completed fraction of the entire search before and after this descent.
    pub progress: Range<f32>,
}

/// The mean of the tangent planes of the iterations after [`BURN_IN_FRACTION`].
pub(super) struct TangentPlanes {
    /// The mean of the points.
    pub values: Vec<f32>,
    gradient: Vec<f32>,
    /// The mean of gradient · point.
    dot_product: f64,
    /// The final adaptive rates, for a learning rate of one step.
    rates: Vec<f32>,
}

/// Moves the values of `projection` towards the minimum, and returns the mean tangent plane.
pub(super) fn run_descent(
    objective: &mut Objective,
    projection: &mut Projection,
    stage: DescentStage,
    clock: &mut SearchClock,
) -> Result<TangentPlanes> {
    let variable_count = projection.values.len();
    let (mut momentum, mut mean_squares) = (
        allocate_filled(variable_count, 0.0f32)?,
        allocate_filled(variable_count, 0.0f32)?,
    );
    let mut mean = TangentPlanes {
        values: try_collect(projection.values.iter().copied())?,
        gradient: allocate_filled(variable_count, 0.0)?,
        dot_product: 0.0,
        rates: allocate_filled(variable_count, 1.0)?,
    };
    let (mut progress, mut iteration_count, mut averaged_count) = (0.0, 0.0f32, 0.0f32);
    while progress < 1.0 {
        let gradient = objective.estimate_gradient(&projection.values)?;
        iteration_count += 1.0;
        update_mean(
            &mut momentum,
            gradient.iter().copied(),
            iteration_count.recip().max(MOMENTUM_WEIGHT),
        );
        update_mean(
            &mut mean_squares,
            gradient.iter().map(|g| g * g),
            iteration_count.recip().max(MEAN_SQUARE_WEIGHT),
        );
        averaged_count = if progress < BURN_IN_FRACTION {
            1.0
        } else {
            averaged_count + 1.0
        };
        let dot_product = compute_dot_product(&gradient, &projection.values);
        mean.dot_product += (dot_product - mean.dot_product) / f64::from(averaged_count);
        update_mean(
            &mut mean.gradient,
            gradient.into_iter(),
            averaged_count.recip(),
        );
        update_mean(
            &mut mean.values,
            projection.values.iter().copied(),
            averaged_count.recip(),
        );

        let mean_magnitude =
            mean_squares.iter().map(|square| square.sqrt()).sum::<f32>() / variable_count as f32;
        for (rate, square) in zip(&mut mean.rates, &mean_squares) {
            *rate = (square.sqrt() + 0.1 * mean_magnitude + 1e-12).recip();
        }
        let rate = stage.rate * (RATE_DECAY + (1.0 - progress) * (1.0 - progress));
        let rates = try_collect(mean.rates.iter().map(|unit_rate| rate * unit_rate))?;
        projection.take_step(&momentum, &rates, &objective.penalties, PROJECTION_PASSES)?;

        progress = clock.report_progress(&stage.progress, progress + stage.iterations.recip())?;
    }
    Ok(mean)
}

impl TangentPlanes {
    /// Returns how far the mean delay can fall below its value at [`Self::values`] within the
    /// constraints, in steps.
    ///
    /// A convex function lies above the mean of its tangent planes, whose minimum is a linear
    /// programme (Lan, Nemirovski and Shapiro 2012). Further steps against the mean gradient find
    /// multipliers that bound this minimum.
    pub(super) fn estimate_gap(
        &self,
        mut projection: Projection,
        rate: f32,
        clock: &mut SearchClock,
    ) -> Result<f64> {
        let (zero_penalties, mut bound) =
            (allocate_filled(self.rates.len(), 0.0)?, f64::NEG_INFINITY);
        let rates = try_collect(self.rates.iter().map(|unit_rate| rate * unit_rate))?;
        for _ in 0..BOUND_STEPS {
            projection.take_step(&self.gradient, &rates, &zero_penalties, PROJECTION_PASSES)?;
            bound = bound.max(projection.compute_lower_bound(&self.gradient)?);
            if clock.is_expired() {
                break;
            }
        }
        Ok((self.dot_product - bound).max(0.0))
    }
}

/// Moves each entry of `mean` towards `sample` by the fraction `weight` of their difference.
fn update_mean(mean: &mut [f32], sample: impl Iterator<Item = f32>, weight: f32) {
    zip(mean, sample).for_each(|(mean, sample)| *mean += weight * (sample - *mean));
}

/// Returns the dot product of `left` and `right`, summed in `f64`.
fn compute_dot_product(left: &[f32], right: &[f32]) -> f64 {
    zip(left, right).map(|(&a, &b)| f64::from(a * b)).sum()
}
