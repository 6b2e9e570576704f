//! The range of delays that a simulation can represent.

use crate::Error;

/// Six days in ticks. Delays are 32-bit integers, and a delay of this size is an error.
pub const MAX_DELAY: i32 = 6 * 24 * 3_600_000;

/// The floor of an event that may be arbitrarily early.
pub(super) const MIN_DELAY: i32 = -MAX_DELAY;

/// Returns the error for a delay that reaches [`MAX_DELAY`].
pub(in crate::delay) fn make_delay_limit_error() -> Error {
    Error::Limit(
        "a delay grows to six days, so the timetable does not recover from delays of this size. \
         Simulate fewer periods or smaller delays"
            .into(),
    )
}
