//! The time limit and progress reporting of a retiming search.

use std::ops::Range;
use std::time::{Duration, Instant};

use crate::Result;

/// The time limit and progress callback of a search.
pub struct SearchClock<'a> {
    start: Instant,
    time_limit: Option<Duration>,
    pub(super) on_progress: &'a mut dyn FnMut(f32) -> Result<()>,
    pub(super) timed_out: bool,
}

impl<'a> SearchClock<'a> {
    /// Starts the clock. `on_progress` receives the completed fraction of the search.
    pub fn new(
        time_limit: Option<Duration>,
        on_progress: &'a mut dyn FnMut(f32) -> Result<()>,
    ) -> Self {
        Self {
            start: Instant::now(),
            time_limit,
            on_progress,
            timed_out: false,
        }
    }

    /// Reports and returns the completed fraction of `stage`. After half of the time limit, a
    /// search that is behind schedule skips ahead, so that it still ends with a small learning
    /// rate.
    pub(super) fn report_progress(&mut self, stage: &Range<f32>, progress: f32) -> Result<f32> {
        let length = stage.end - stage.start;
        let scheduled_progress = (2.0 * self.elapsed_fraction() - 1.0 - stage.start) / length;
        self.timed_out |= scheduled_progress > progress;
        (self.on_progress)(stage.start + length * progress.max(scheduled_progress).min(1.0))?;
        Ok(progress.max(scheduled_progress))
    }

    /// The elapsed time as a fraction of the time limit, capped at 2, or 0 without a limit.
    fn elapsed_fraction(&self) -> f32 {
        let fraction =
            |time_limit: Duration| self.start.elapsed().div_duration_f32(time_limit).min(2.0);
        self.time_limit.map_or(0.0, fraction)
    }

    /// Returns whether the time limit has passed, and if so sets `timed_out`.
    pub(super) fn is_expired(&mut self) -> bool {
        let is_expired = self.elapsed_fraction() >= 1.0;
        self.timed_out |= is_expired;
        is_expired
    }
}
