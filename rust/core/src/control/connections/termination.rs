//! The criteria that end a search: the deadline and the cost tolerance.

use std::time::Instant;

/// Costs whose relative difference is below this are considered equal.
pub(super) const TOLERANCE: f64 = 1e-9;

/// The time at which a search must end, if any.
#[derive(Debug, Clone, Copy)]
pub(super) struct Deadline(pub Option<Instant>);

impl Deadline {
    /// Whether the deadline has been reached; always false if there is none.
    pub fn has_passed(self) -> bool {
        self.0.is_some_and(|end| Instant::now() >= end)
    }
}
