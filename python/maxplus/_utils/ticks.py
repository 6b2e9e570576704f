"""Times as integer ticks. A tick is a millisecond, so 5.25 minutes and 20 seconds are exact."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._utils.validation import reject_where, validate_number_array, validate_real

TICKS_PER_MINUTE = 60_000
TICKS_PER_SECOND = TICKS_PER_MINUTE // 60
TICKS_PER_HOUR = 60 * TICKS_PER_MINUTE
TICKS_PER_DAY = 24 * TICKS_PER_HOUR
# About 1,900 years: a float64 represents every tick up to here, and long paths fit in 64 bits.
MAX_MINUTES = 10**9
# One week: the limit on a single duration, so that sums of durations cannot overflow.
MAX_DURATION_MINUTES = 10_080


def to_ticks(minutes: object, name: str, minimum: float = -MAX_MINUTES) -> int:
    """Validate the argument `name`, a number of minutes, and round it to the nearest tick.

    Raise `InputError` unless `minutes` is from `minimum`, also in minutes, to `MAX_MINUTES`.
    """
    return round(validate_real(minutes, name, minimum, MAX_MINUTES) * TICKS_PER_MINUTE)


def to_tick_array(minutes: ArrayLike, name: str) -> NDArray[np.int64]:
    """Validate the argument `name`, an array of minutes, and round it to the nearest ticks."""
    array = validate_number_array(minutes, name)
    if array.size and not -MAX_MINUTES <= array.min().item() <= array.max().item() <= MAX_MINUTES:
        is_invalid = ~(np.abs(array.astype(np.float64)) <= MAX_MINUTES)
        reject_where(
            is_invalid, array, name, f"it must be a number within ±{MAX_MINUTES:,} minutes"
        )
    if array.dtype.kind != "f":
        return array.astype(np.int64) * TICKS_PER_MINUTE
    scaled: NDArray[np.float64] = np.multiply(array, TICKS_PER_MINUTE, dtype=np.float64)
    return np.rint(scaled, out=scaled).astype(np.int64)


def has_rounding_error(minutes: ArrayLike, converted: NDArray[np.int64] | int) -> bool:
    """Return whether the ticks `converted` differ from `minutes` by more than float error."""
    array: NDArray[Any] = np.asarray(minutes)
    if array.dtype.kind in "iub":
        return False
    return bool((np.abs(array.astype(np.float64) * TICKS_PER_MINUTE - converted) > 0.05).any())


def to_exact_minutes(tick_count: int | Fraction) -> Fraction:
    """Convert `tick_count` ticks to an exact number of minutes."""
    return Fraction(tick_count) / TICKS_PER_MINUTE


def round_to_ticks(minutes: NDArray[np.float64]) -> NDArray[np.int64]:
    """Round `minutes` to the nearest ticks without validation. No value may be NaN."""
    scaled = minutes * TICKS_PER_MINUTE
    return np.rint(scaled, out=scaled).astype(np.int64)
