//! Distribution of simulation runs over lanes and threads.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::batch::Batch;
use super::rows::MAX_LANES;
use super::simulator::Simulator;
use super::tally::{Tally, make_tally_mismatch_error};
use crate::Result;
use crate::runtime;
use crate::runtime::memory::require_memory;

/// The lane count is reduced if a batch would need more memory than this.
const MAX_BATCH_BYTES: usize = 128 << 20;

/// With fewer lanes than this, loop overhead dominates.
const MIN_LANES: usize = 32;

/// Additional threads are used only while the total memory of all threads is below this.
const MAX_THREAD_BYTES: usize = 4 << 30;

impl Simulator {
    /// Simulates `runs` and adds them to `total`, on all threads if `threaded`. After an error,
    /// `total` is invalid.
    ///
    /// Each run takes O(periods × (events + activities)) time. Memory does not grow with the number
    /// of runs.
    pub fn run_simulations(
        &self,
        runs: Range<u64>,
        threaded: bool,
        total: &mut Tally,
    ) -> Result<()> {
        if total.shape != self.shape {
            return Err(make_tally_mismatch_error());
        }
        self.check_runs(runs.end)?;
        let run_count = runs.end.saturating_sub(runs.start) as usize;
        let max_threads = if threaded {
            runtime::get_thread_count()
        } else {
            1
        };
        let lane_bytes = Batch::estimate_lane_bytes(self).max(1);
        let lane_count = (MAX_BATCH_BYTES / lane_bytes + 1).min(run_count.div_ceil(max_threads));
        let lane_count = (lane_count
            .next_multiple_of(MIN_LANES)
            .min(MAX_LANES)
            .min(run_count))
        .max(1);
        let bytes = self.shape.byte_size() + lane_count * lane_bytes;
        let worker_count = max_threads
            .min(run_count.div_ceil(lane_count))
            .min(MAX_THREAD_BYTES / bytes)
            .max(1);
        let required_bytes = worker_count as u128 * bytes as u128 - self.shape.byte_size() as u128;
        require_memory(required_bytes, || "the simulation".into())?;
        let mut other_tallies = runtime::map_parallel(1..worker_count, |_| self.create_tally())?;
        let next_run = AtomicU64::new(runs.start);
        runtime::for_each(other_tallies.iter_mut().chain([&mut *total]), |tally| {
            let mut batch = Batch::new(self, lane_count)?;
            loop {
                let first_run = next_run.fetch_add(lane_count as u64, Relaxed);
                if first_run >= runs.end {
                    return Ok(());
                }
                let outcome = batch.run_batch(
                    first_run..runs.end.min(first_run + lane_count as u64),
                    tally,
                );
                outcome.inspect_err(|_| next_run.store(runs.end, Relaxed))?;
            }
        })?;
        other_tallies
            .iter()
            .try_for_each(|tally| total.merge(tally))
    }
}
