//! Accumulation of the delays of one batch of runs. All of it is inlined into one call of
//! [`run_vectorized`].

use std::iter::zip;
use std::ops::Range;

use super::rows::{MAX_LANES, Row, Rows};
use super::simulator::{Simulator, Step};
use super::sweep::Sweep;
use super::tally::Tally;
use crate::Result;
use crate::dense::run_vectorized;
use crate::graph::NONE;
use crate::runtime::InterruptPoller;

/// A batch of runs and their running totals.
pub(super) struct Batch<'a> {
    simulator: &'a Simulator,
    sweep: Sweep<'a, true>,
    scratch: Row<u32>,
    totals: Row<u64>,
    missed: Row<u64>,
    /// For each step, the sum of its delays in each run.
    sums: Rows<u64>,
    /// For each step and threshold, how often the delay exceeded the threshold in each run.
    exceedances: Rows<u32>,
    /// The same measures for each group.
    groups: Rows<u64>,
    poller: InterruptPoller,
}

impl<'a> Batch<'a> {
    /// Returns the memory that one lane needs, in bytes.
    pub(super) fn estimate_lane_bytes(simulator: &Simulator) -> usize {
        let shape = simulator.shape;
        let event_bytes = shape.event_count * (4 + 4 * shape.measure_count);
        8 * simulator.cell_count + event_bytes + 8 * shape.group_count * shape.measure_count
    }

    /// Allocates the buffers for up to `lane_count` runs, at most [`MAX_LANES`].
    pub(super) fn new(simulator: &'a Simulator, lane_count: usize) -> Result<Self> {
        let shape = simulator.shape;
        Ok(Self {
            simulator,
            sweep: Sweep::new(simulator, lane_count)?,
            scratch: Row([0; MAX_LANES]),
            totals: Row([0; MAX_LANES]),
            missed: Row([0; MAX_LANES]),
            sums: Rows::new(shape.event_count, lane_count)?,
            exceedances: Rows::new(shape.event_count * (shape.measure_count - 1), lane_count)?,
            groups: Rows::new(shape.group_count * shape.measure_count, lane_count)?,
            poller: InterruptPoller::default(),
        })
    }

    /// Simulates `runs` and adds them to `tally`. There must be no more runs than lanes.
    pub(super) fn run_batch(&mut self, runs: Range<u64>, tally: &mut Tally) -> Result<()> {
        run_vectorized(
            #[inline(always)]
            || self.run_batch_inline(runs, tally),
        )
    }

    /// The body of [`Self::run_batch`], compiled for the instruction set of its caller.
    #[inline(always)]
    pub(super) fn run_batch_inline(&mut self, runs: Range<u64>, tally: &mut Tally) -> Result<()> {
        let (simulator, active_lanes) = (self.simulator, (runs.end - runs.start) as usize);
        (
            self.sums.active_lanes,
            self.exceedances.active_lanes,
            self.groups.active_lanes,
        ) = (active_lanes, active_lanes, active_lanes);
        self.sweep.set_runs(runs);
        for period in 0..simulator.counted_periods.end {
            let counted_period = period.checked_sub(simulator.counted_periods.start);
            for (index, step) in simulator.steps.iter().enumerate() {
                let sums = self.sweep.process_step(index, period)?;
                if let Some(counted_period) = counted_period {
                    tally.own_sums[index] += sums.own;
                    tally.by_period[counted_period as usize] += u128::from(sums.delay);
                    if sums.delay > 0 {
                        self.accumulate_step(index, step, period, tally);
                    }
                    if step.has_limits {
                        let (by_activity, by_run) = (&mut tally.missed, &mut self.missed.0);
                        self.sweep.count_missed(step, period, by_activity, by_run);
                    }
                }
                self.poller.step(16 + 16 * step.inputs.len())?;
            }
        }
        self.flush_totals(tally)?;
        tally.run_count += active_lanes as u64;
        Ok(())
    }

    /// Accumulates the final delays in `period` of `step`, whose index in the simulator is `index`.
    #[inline(always)]
    fn accumulate_step(&mut self, index: usize, step: &Step, period: u32, tally: &mut Tally) {
        let delays = self.sweep.delays.get_row(step.ring.get_cell(period));
        for (sum, &delay) in zip(self.sums.get_row_mut(index), delays) {
            *sum += u64::from(delay.max(0) as u32);
        }
        let thresholds = &self.simulator.thresholds;
        for (threshold_index, &threshold) in thresholds.iter().enumerate() {
            for (exceedances, &delay) in zip(
                self.exceedances
                    .get_row_mut(index * thresholds.len() + threshold_index),
                delays,
            ) {
                *exceedances += u32::from(delay > threshold);
            }
        }
        tally.add_to_histogram(index, delays, &mut self.scratch.0);
    }

    /// Moves each run's totals into `tally`, and clears them.
    #[inline(always)]
    fn flush_totals(&mut self, tally: &mut Tally) -> Result<()> {
        let (simulator, shape) = (self.simulator, self.simulator.shape);
        let totals = &mut self.totals.0[..self.sums.active_lanes];
        for (index, step) in simulator.steps.iter().enumerate() {
            for measure in 0..shape.measure_count {
                if let Some(threshold_index) = measure.checked_sub(1) {
                    let exceedances = self
                        .exceedances
                        .get_row_mut(index * (shape.measure_count - 1) + threshold_index);
                    for (total, exceedances) in zip(&mut *totals, exceedances) {
                        *total = std::mem::take(exceedances).into();
                    }
                } else {
                    for (total, sum) in zip(&mut *totals, self.sums.get_row_mut(index)) {
                        *total = std::mem::take(sum);
                    }
                }
                tally.moments[index * shape.measure_count + measure].add_totals(totals);
                for &group in step.groups.iter().filter(|&&group| group != NONE) {
                    let sums = self
                        .groups
                        .get_row_mut(group as usize * shape.measure_count + measure);
                    for (sum, total) in zip(sums, &*totals) {
                        *sum += total;
                    }
                }
            }
            self.poller.step(32 * shape.measure_count)?;
        }
        let moments = &mut tally.moments[shape.event_count * shape.measure_count..];
        for (row, moments) in moments.iter_mut().enumerate() {
            let totals = match row < shape.group_count * shape.measure_count {
                true => self.groups.get_row_mut(row),
                false => &mut self.missed.0,
            };
            moments.add_totals(totals);
            totals.fill(0);
        }
        Ok(())
    }
}
