//! The mean delay as a function of the variables, in steps.

use std::iter::zip;

use super::constraints::MINUTE;
use super::projection::get_sign;
use super::sweep::{LANES, SweepPool};
use super::system::get_literal_value;
use crate::Result;
use crate::runtime::memory::{allocate_filled, try_collect};

/// The penalty for shifting every event by one minute, as a fraction of the mean delay. Fewer or
/// smaller shifts cost proportionally less.
const SHIFT_PENALTY: f64 = 0.001;
/// The number of periods of each run that a gradient uses, or the warm-up length if that is larger.
const GRADIENT_PERIODS: usize = 4;

/// The objective of the search: the mean delay plus a small L1 penalty on the shifts.
pub(super) struct Objective<'a> {
    sweeps: SweepPool<'a>,
    step: i32,
    /// For each event, its shift in steps when all variables are 0.
    base: &'a [i32],
    literals: &'a [u32],
    /// The penalty for moving each variable by one step.
    pub penalties: Vec<f32>,
    /// The number of batches on which solutions are compared. Every comparison uses the same runs.
    comparison_batches: usize,
    next_run: u64,
}

impl<'a> Objective<'a> {
    /// Builds the objective, with penalties proportional to the mean delay at `base`. `step` is the
    /// step size in ticks. `base[event]` is a shift in steps, and `literals[event]` is the literal
    /// that represents the event.
    pub(super) fn new(
        sweeps: SweepPool<'a>,
        step: i32,
        base: &'a [i32],
        literals: &'a [u32],
        variable_count: usize,
    ) -> Result<Self> {
        // Random variation averages out in a large network, so it needs fewer runs.
        let period_count = (2_000_000 / base.len().max(1)).clamp(256, 10_240);
        let mut objective = Self {
            penalties: allocate_filled(variable_count, 0.0)?,
            comparison_batches: period_count.div_ceil(LANES * sweeps.period_count()),
            next_run: 2 * FIRST_RUN,
            sweeps,
            step,
            base,
            literals,
        };
        let ticks = objective.compute_cost(&allocate_filled(variable_count, 0)?)? * f64::from(step);
        let penalty = (SHIFT_PENALTY * ticks / f64::from(MINUTE) / base.len() as f64) as f32;
        (literals.iter()).for_each(|&literal| objective.penalties[literal as usize / 2] += penalty);
        Ok(objective)
    }

    /// The work of [`Self::compute_cost`], in units of a few nanoseconds.
    pub(super) fn work_estimate(&self) -> usize {
        self.comparison_batches * self.sweeps.work_estimate()
    }

    /// Returns the shift of each event in steps, for `values` indexed by variable.
    pub(super) fn get_shift_steps(&self, values: &[i32]) -> Result<Vec<i32>> {
        try_collect(
            zip(self.base, self.literals)
                .map(|(base, &literal)| base + get_literal_value(values, literal)),
        )
    }

    /// Returns the shift of each event in ticks, for real `values` in steps, indexed by variable.
    pub(super) fn get_shift_ticks(&self, values: &[f32]) -> Result<Vec<i32>> {
        let ticks = |(&base, &literal): (&i32, &u32)| {
            base * self.step + (get_literal_value(values, literal) * self.step as f32) as i32
        };
        try_collect(zip(self.base, self.literals).map(ticks))
    }

    /// Returns the objective in steps for `values`, indexed by variable, on the fixed comparison
    /// runs.
    pub(super) fn compute_cost(&mut self, values: &[i32]) -> Result<f64> {
        let mut ticks = self.get_shift_steps(values)?;
        ticks.iter_mut().for_each(|shift| *shift *= self.step);
        let delays = self
            .sweeps
            .simulate_delays(FIRST_RUN, self.comparison_batches, &ticks)?;
        let penalty = |(&penalty, value): (&f32, &i32)| f64::from(penalty) * f64::from(value.abs());
        let delay = delays.iter().sum::<f64>() / delays.len() as f64 / f64::from(self.step);
        Ok(delay + zip(&self.penalties, values).map(penalty).sum::<f64>())
    }

    /// Estimates the gradient of the mean delay at `values` on new runs. Both are indexed by
    /// variable.
    pub(super) fn estimate_gradient(&mut self, values: &[f32]) -> Result<Vec<f32>> {
        let simulator = self.sweeps.simulator();
        let period_count = (self.sweeps.period_count())
            .min(GRADIENT_PERIODS.max(simulator.counted_periods.start as usize));
        let (batch_count, ticks) = (
            GRADIENT_PERIODS.div_ceil(period_count),
            self.get_shift_ticks(values)?,
        );
        let savings = self.sweeps.estimate_savings(
            self.next_run,
            batch_count,
            period_count,
            #[inline(always)]
            |event| [ticks[event as usize]; LANES],
        )?;
        self.next_run += (batch_count * LANES) as u64;
        let mut gradient = allocate_filled(values.len(), 0.0)?;
        for step in &simulator.steps {
            let target = self.literals[step.event as usize];
            for (input, saving) in zip(
                simulator.get_inputs(step),
                &savings[step.inputs.start as usize..],
            ) {
                let source = self.literals[input.source_event as usize];
                if source != target {
                    gradient[source as usize / 2] += get_sign(source) * saving;
                    gradient[target as usize / 2] -= get_sign(target) * saving;
                }
            }
        }
        gradient[0] = 0.0;
        Ok(gradient)
    }
}

/// The index of the first run that the search uses, so that its runs differ from a simulation's.
const FIRST_RUN: u64 = 1 << 40;
