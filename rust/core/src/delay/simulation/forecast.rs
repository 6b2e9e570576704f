//! Exact sample quantiles of each event's delay in a single day, including early running.

use std::iter::zip;

use super::rows::MAX_LANES;
use super::simulator::Simulator;
use super::sweep::Sweep;
use crate::dense::run_vectorized;
use crate::runtime::memory::{allocate_filled, require_memory};
use crate::runtime::{self, InterruptPoller};
use crate::{Error, Result};

/// The number of events in one parallel task.
const EVENTS_PER_CHUNK: usize = 512;

/// The result of [`Simulator::forecast_quantiles`].
#[derive(Debug, Clone, PartialEq)]
pub struct Forecast {
    /// For each event, the requested quantiles in ticks.
    pub quantiles: Vec<i32>,
    /// For each activity, the number of runs in which its target did not wait for it.
    pub missed: Vec<u32>,
}

impl Simulator {
    /// Simulates a single day `run_count` times, and returns each event's delay quantiles at the
    /// ascending `probabilities`.
    ///
    /// It stores every delay, so memory is O(events × `run_count`).
    pub fn forecast_quantiles(&self, run_count: u32, probabilities: &[f64]) -> Result<Forecast> {
        if self.counted_periods != (0..1)
            || run_count == 0
            || probabilities.is_empty()
            || !probabilities.is_sorted()
        {
            return Err(Error::Invalid(
                "a forecast needs a single day, at least one run, and sorted probabilities".into(),
            ));
        }
        let (event_count, activity_count) = (self.shape.event_count, self.shape.activity_count);
        let batch_count = run_count.div_ceil(MAX_LANES as u32);
        let bytes =
            4 * u128::from(batch_count) * (event_count * MAX_LANES + activity_count + 1024) as u128;
        require_memory(bytes, || "the forecast".into())?;
        let batches = runtime::map_parallel(0..batch_count, |batch| {
            let first_run = u64::from(batch) * MAX_LANES as u64;
            let mut sweep = Sweep::<false>::new(self, MAX_LANES)?;
            sweep.set_runs(first_run..(first_run + MAX_LANES as u64).min(run_count.into()));
            let (mut missed, mut poller) = (
                allocate_filled(activity_count, 0)?,
                InterruptPoller::default(),
            );
            run_vectorized(
                #[inline(always)]
                || {
                    for (index, step) in self.steps.iter().enumerate() {
                        sweep.process_step(index, 0)?;
                        if step.has_limits {
                            sweep.count_missed(step, 0, &mut missed, &mut [0; MAX_LANES]);
                        }
                        poller.step(16 + 16 * step.inputs.len())?;
                    }
                    Ok((sweep.delays, missed))
                },
            )
        })?;
        let mut cells = allocate_filled(event_count, 0)?;
        (self.steps.iter()).for_each(|step| cells[step.event as usize] = step.ring.get_cell(0));
        let mut quantiles = allocate_filled(event_count * probabilities.len(), 0)?;
        let chunks = zip(
            cells.chunks(EVENTS_PER_CHUNK),
            quantiles.chunks_mut(EVENTS_PER_CHUNK * probabilities.len()),
        );
        runtime::for_each(chunks, |(cells, quantiles)| {
            let (mut delays, mut poller) = (Vec::new(), InterruptPoller::default());
            for (&cell, quantiles) in zip(cells, quantiles.chunks_mut(probabilities.len())) {
                delays.clear();
                (batches.iter()).for_each(|batch| delays.extend_from_slice(batch.0.get_row(cell)));
                select_quantiles(&mut delays, probabilities, quantiles);
                poller.step(8 * delays.len())?;
            }
            Ok(())
        })?;
        let mut missed = allocate_filled(activity_count, 0)?;
        for (_, counts) in &batches {
            zip(&mut missed, counts).for_each(|(sum, count)| *sum += count);
        }
        Ok(Forecast { quantiles, missed })
    }
}

/// Writes, for each probability p, the smallest value that a fraction p of `values` does not
/// exceed.
fn select_quantiles(values: &mut [i32], probabilities: &[f64], quantiles: &mut [i32]) {
    let mut partitioned_count = 0;
    for (probability, quantile) in zip(probabilities, quantiles) {
        let rank =
            ((probability * values.len() as f64 - 1e-9).ceil() as usize).clamp(1, values.len());
        *quantile = *values[partitioned_count..]
            .select_nth_unstable(rank - 1 - partitioned_count)
            .1;
        partitioned_count = rank - 1;
    }
}
