//! The documented limits on the number of terms and on work.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::monomial::Monomial;
use crate::runtime::{InterruptPoller, memory};
use crate::{Error, Result};

/// The maximum number of monomials in one series, including intermediate results.
pub const MAX_TERMS: usize = 5_000_000;
/// The maximum number of monomials in one matrix, and of its entries.
pub const MAX_MATRIX_TERMS: usize = 50_000_000;
/// The maximum number of steps, of about a nanosecond each, in one sum, product or recursion.
pub(super) const MAX_STEPS: u64 = 4_000_000_000;

/// Appends `term`, or fails if `terms` would exceed [`MAX_TERMS`] or the available memory.
#[inline]
pub(super) fn push_term(terms: &mut Vec<Monomial>, term: Monomial) -> Result<()> {
    if terms.len() >= MAX_TERMS {
        return Err(make_term_limit_error());
    }
    memory::try_reserve(terms, 1)?;
    terms.push(term);
    Ok(())
}

/// Appends `new_terms`, or fails if `terms` would exceed [`MAX_TERMS`] or the available memory.
pub(super) fn extend_terms(terms: &mut Vec<Monomial>, new_terms: &[Monomial]) -> Result<()> {
    if terms.len() + new_terms.len() > MAX_TERMS {
        return Err(make_term_limit_error());
    }
    memory::try_reserve(terms, new_terms.len())?;
    terms.extend_from_slice(new_terms);
    Ok(())
}

/// Returns the [`Error::Limit`] for a series with more than [`MAX_TERMS`] terms.
#[cold]
pub(super) fn make_term_limit_error() -> Error {
    Error::Limit(
        "a series needs more than 5,000,000 terms, which is the limit. Long transients come from \
         nearly equal throughputs, and from terms that lie far apart"
            .into(),
    )
}

/// Counts the steps of one loop, polls for interrupts, and fails at [`MAX_STEPS`].
#[derive(Default)]
pub(super) struct StepBudget {
    spent: u64,
    poller: InterruptPoller,
}

impl StepBudget {
    /// Records `step_count` steps. Fails if the total exceeds [`MAX_STEPS`], or on an interrupt.
    #[inline]
    pub(super) fn spend_steps(&mut self, step_count: usize) -> Result<()> {
        self.spent += step_count as u64;
        if self.spent > MAX_STEPS {
            return Err(make_step_limit_error());
        }
        self.poller.step(step_count)
    }

    /// Fails early if a loop that has `completed` part of its `total` work will exceed the limit at
    /// its current rate.
    pub(super) fn check_projection(&self, completed: u64, total: u64) -> Result<()> {
        let projected = u128::from(self.spent) * u128::from(total) / u128::from(completed.max(1));
        match total > MAX_STEPS || (self.spent > MAX_STEPS / 64 && projected > MAX_STEPS.into()) {
            true => Err(make_step_limit_error()),
            false => Ok(()),
        }
    }
}

/// Returns the [`Error::Limit`] for an operation of more than [`MAX_STEPS`] steps.
#[cold]
fn make_step_limit_error() -> Error {
    Error::Limit(
        "an operation on series needs more than 4,000,000,000 steps, which is the limit. Long \
         transients come from nearly equal throughputs, and from terms that lie far apart"
            .into(),
    )
}

/// A thread-safe count of the live terms of many series, which fails at [`MAX_MATRIX_TERMS`].
#[derive(Default)]
pub(super) struct TermCounter(AtomicUsize);

impl TermCounter {
    /// Adds `term_count` to the count. Fails if that exceeds [`MAX_MATRIX_TERMS`] or memory is low.
    pub(super) fn add_terms(&self, term_count: usize) -> Result<()> {
        /// Terms are allocated in small batches, so memory is checked once per this many terms.
        const BATCH: usize = 1 << 21;
        let previous = self.0.fetch_add(term_count, Relaxed);
        if previous + term_count > MAX_MATRIX_TERMS {
            return Err(Error::Limit(
                "a matrix of series needs more than 50,000,000 terms, which is the limit. Ask for \
                 fewer inputs or outputs"
                    .into(),
            ));
        }
        if previous / BATCH != (previous + term_count) / BATCH {
            let bytes = 4 * BATCH * size_of::<Monomial>();
            memory::require_memory(bytes as u128, || "the rest of a matrix of series".into())?;
        }
        Ok(())
    }

    /// Subtracts `term_count` previously added terms from the count.
    pub(super) fn remove_terms(&self, term_count: usize) {
        self.0.fetch_sub(term_count, Relaxed);
    }
}
