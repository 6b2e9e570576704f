//! The best plan list found so far.

use super::problem::Problem;
use crate::Result;
use crate::control::plans::run::Score;
use crate::control::plans::time::{MAX_TIME, TOLERANCE};

/// The best list so far, and the score that another must improve on.
pub struct Incumbent {
    pub list: Option<Vec<u32>>,
    pub makespan: i64,
    pub sum: i128,
}

impl Incumbent {
    /// Returns an incumbent without a list, on which any feasible list improves.
    pub fn empty() -> Self {
        Self {
            list: None,
            makespan: MAX_TIME,
            sum: i128::MAX,
        }
    }

    /// Stores `list` if it is feasible and better.
    pub fn update_if_better(&mut self, problem: &Problem, list: &[u32]) -> Result<()> {
        if let Some(times) = problem.compute_times(list)? {
            let Score { makespan, sum } = problem.compute_score(&times);
            if (makespan, sum) < (self.makespan, self.sum) {
                let list = Some(list.to_vec());
                *self = Self {
                    list,
                    makespan,
                    sum,
                };
            }
        }
        Ok(())
    }

    /// Makes the current list win against every list that does not have a shorter makespan.
    pub fn prefer_current(&mut self) {
        if self.list.is_some() {
            (self.makespan, self.sum) = (self.makespan - TOLERANCE, i128::MIN);
        }
    }

    /// Whether [`Self::prefer_current`] applies to the stored list, so that a smaller sum cannot
    /// replace it.
    pub fn is_preferred(&self) -> bool {
        self.sum == i128::MIN
    }
}
