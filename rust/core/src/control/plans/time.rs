//! The unit and the range of times in plans.

use crate::Error;

/// Times are integer fine ticks of ten nanoseconds, so that ties are exact. A network's ticks are
/// too coarse for times derived from the position of a moving train.
pub const FINE_TICKS_PER_MINUTE: i64 = 6_000_000_000;

/// An exclusive upper bound on all times, so that head + weight + tail cannot overflow.
pub(super) const MAX_TIME: i64 = 1 << 61;

/// A millionth of a minute. Measured times that differ by at most this are considered equal.
pub(super) const TOLERANCE: i64 = FINE_TICKS_PER_MINUTE / 1_000_000;

/// Converts `minutes` to the nearest number of fine ticks.
pub fn to_fine_ticks(minutes: f64) -> i64 {
    // The integer part is converted separately, because its ticks can exceed the precision of
    // `f64`.
    let integer_ticks = (minutes.trunc() as i64).saturating_mul(FINE_TICKS_PER_MINUTE);
    integer_ticks.saturating_add((minutes.fract() * FINE_TICKS_PER_MINUTE as f64).round() as i64)
}

/// Converts fine `ticks` to minutes.
pub fn to_minutes(ticks: i64) -> f64 {
    ticks as f64 / FINE_TICKS_PER_MINUTE as f64
}

/// Returns the error for times that could reach [`MAX_TIME`].
pub(super) fn make_time_overflow_error() -> Error {
    Error::Overflow(format!(
        "the times of this run could add up to more than {} minutes. Use fewer cycles or a larger \
         unit of time",
        MAX_TIME / FINE_TICKS_PER_MINUTE
    ))
}
