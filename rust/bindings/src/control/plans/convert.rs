//! Conversions of arrays and search limits.

use std::time::Duration;

use maxplus_core::control::plans::SearchLimits;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

pub(super) type Array<'py, T> = Bound<'py, PyArray1<T>>;

/// Converts a time limit in seconds. One that is too long for a `Duration` means no limit.
pub(super) fn to_duration(seconds: Option<f64>) -> Option<Duration> {
    seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
}

/// Converts a time limit in seconds and a limit on the number of steps.
pub(super) fn to_search_limits((seconds, work): (Option<f64>, Option<usize>)) -> SearchLimits {
    let time = to_duration(seconds);
    SearchLimits { time, work }
}

/// Borrows `array` as a slice if it is present. Fails if it is not contiguous.
pub(super) fn as_optional_slice<'a, T: numpy::Element>(
    array: &'a Option<PyReadonlyArray1<'_, T>>,
) -> PyResult<Option<&'a [T]>> {
    Ok(array.as_ref().map(|array| array.as_slice()).transpose()?)
}
