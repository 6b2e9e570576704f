//! Work is measured in counted steps, so that a search depends on the clock only if it has a time
//! limit.

use std::time::{Duration, Instant};

use crate::Result;
use crate::runtime::check_interrupt;

/// The number of steps between two checks of the clock. A step takes a few nanoseconds.
const CLOCK_CHECK_INTERVAL: usize = 1 << 13;
/// How long a search may exceed its time limit while it has no feasible solution.
pub const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// The limits at which a search returns its best solution.
#[derive(Debug, Clone, Copy, Default)]
pub struct SearchLimits {
    /// The maximum time.
    pub time: Option<Duration>,
    /// The maximum number of steps. Unlike `time`, it gives the same result on every run.
    pub work: Option<usize>,
}

pub struct Budget {
    pub deadline: Option<Instant>,
    /// The steps left for the current method.
    pub remaining_steps: usize,
    /// The steps taken by all methods.
    pub spent_steps: usize,
    work_limit: Option<usize>,
    start: Instant,
    steps_since_check: usize,
}

impl Budget {
    /// Returns a budget that expires at `deadline`, with no work limit and `remaining_steps` at 0.
    pub fn new(deadline: Option<Instant>) -> Self {
        Self {
            deadline,
            remaining_steps: 0,
            spent_steps: 0,
            work_limit: None,
            start: Instant::now(),
            steps_since_check: 0,
        }
    }

    /// Returns a budget for `limits`, whose time limit starts now.
    pub fn from_limits(limits: SearchLimits) -> Self {
        let deadline = limits
            .time
            .and_then(|time| Instant::now().checked_add(time));
        Self {
            work_limit: limits.work,
            ..Self::new(deadline)
        }
    }

    /// Returns a separate budget of `steps` for a subtask. The caller must charge its steps to this
    /// one.
    pub fn create_child(&self, steps: usize) -> Self {
        Self {
            remaining_steps: steps,
            ..Self::new(self.deadline)
        }
    }

    /// Whether the overall work limit or deadline is reached, regardless of `remaining_steps`.
    pub fn is_expired(&self) -> bool {
        self.work_limit
            .is_some_and(|work_limit| self.spent_steps >= work_limit)
            || self.deadline.is_some_and(|end| Instant::now() >= end)
    }

    /// The fraction used of the work limit if there is one, or else of the time limit.
    pub fn used_fraction(&self) -> f64 {
        match (self.work_limit, self.deadline) {
            (Some(work_limit), _) => self.spent_steps as f64 / work_limit.max(1) as f64,
            (_, Some(end)) => (self.start.elapsed()).div_duration_f64(end - self.start),
            _ => 0.0,
        }
        .min(1.0)
    }

    /// Records `steps` of work, and returns whether the current method may continue.
    #[inline]
    pub fn spend_steps(&mut self, steps: usize) -> Result<bool> {
        self.remaining_steps = self.remaining_steps.saturating_sub(steps);
        self.spent_steps += steps;
        self.steps_since_check += steps;
        if self.steps_since_check >= CLOCK_CHECK_INTERVAL {
            self.steps_since_check = 0;
            check_interrupt()?;
            if self.is_expired() {
                self.remaining_steps = 0;
            }
        }
        Ok(self.remaining_steps > 0)
    }
}
