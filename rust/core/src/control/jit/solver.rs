//! The entry points that solve a [`Problem`] and explain its solution.

use super::cause::Cause;
use super::conflict::find_conflict;
use super::descent::{Descent, Termination, make_overflow_error};
use super::layout::Layout;
use super::problem::{Departure, Problem};
use crate::{Error, Result};

/// The result of [`Problem::solve_latest`].
#[derive(Debug, Clone, PartialEq)]
pub enum Outcome {
    /// The dates, stop by stop. Each is an integer, or +∞ if no constraint bounds it.
    Latest(Vec<f64>),
    /// Rules that cannot all hold, in increasing order. The set is minimal, unless proving that
    /// would take more than a few seconds.
    Conflict(Vec<u32>),
}

impl Problem {
    /// Returns the greatest timetable, or a set of rules that contradict each other.
    ///
    /// One pass takes time linear in the dates and linked pairs that change, and most problems need
    /// only a few passes.
    pub fn solve_latest(&self) -> Result<Outcome> {
        let layout = Layout::new(self, |_| true)?;
        let mut descent = Descent::new(&layout, f64::INFINITY)?;
        let has_converged = descent.run_descent(u64::MAX)? == Termination::Converged;
        // A contradiction can involve only dates that remain at ⊤.
        if (!has_converged || !descent.is_bounded()?)
            && let Some(rules) = find_conflict(self)?
        {
            return Ok(Outcome::Conflict(rules));
        }
        if !has_converged {
            return Err(make_overflow_error());
        }
        Ok(Outcome::Latest(descent.dates))
    }

    /// Returns the chain of constraints that determines the date of `departure` in the solution:
    /// that departure and its cause, then the departure on which the cause depends, and so on to a
    /// fixed date.
    pub fn explain_date(&self, departure: Departure) -> Result<Vec<(Departure, Cause)>> {
        let layout = Layout::new(self, |_| true)?;
        self.check_range(departure, 1)?;
        let mut descent = Descent::new(&layout, f64::INFINITY)?;
        descent.record_causes()?;
        if descent.run_descent(u64::MAX)? != Termination::Converged {
            return Err(Error::Invalid(
                "the problem is infeasible, so there is no timetable to explain".into(),
            ));
        }
        descent.trace_chain(departure)
    }
}
