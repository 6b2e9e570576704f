"""Inferring the unit of times and delays that running records give as bare numbers."""

import re
from collections.abc import Sequence
from typing import Literal

import numpy as np
import polars as pl

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus.algebra.arrays import FloatArray

# "clock" is 705 or 70530, and "days" are serial numbers. "ambiguous" ones fit two units.
type TimeUnit = Literal["clock", "hhmmss", "minutes", "seconds", "days", "ambiguous"]

# The serial number that spreadsheets give to 1970-01-01.
EPOCH_SERIAL = 25_569
# A larger median is in seconds, or has the digits of seconds.
_MAX_SHORT_NUMBER = 3000
# Unix times from 2001 to 2039, in seconds.
_UNIX_RANGE = (1e9, 2.2e9)
# 40 % of all minutes have last digits that no clock shows. A few such numbers are typing errors.
_MIN_INVALID_CLOCK_SHARE = 0.15
# This many distinct valid clock readings cannot be chance.
_MIN_CLOCK_READINGS = 30
# The median positive delay is below the first in minutes, and above the second in seconds.
_DELAY_MEDIAN_LIMITS = (12, 25)
_MIN_DELAY_COUNT = 10


def cast_numbers(cells: pl.Series) -> FloatArray:
    """Return each of `cells` that is a number, with a decimal point or comma, else NaN."""
    if cells.dtype == pl.String and cells.str.contains(":", literal=True).all():
        return np.full(len(cells), np.nan)
    if cells.dtype == pl.String:
        cells = cells.str.strip_chars().str.replace(",", ".", literal=True)
    elif not cells.dtype.is_numeric():
        return np.full(len(cells), np.nan)
    return np.array(cells.cast(pl.Float64, strict=False).to_numpy(), np.float64)


def infer_time_unit(columns: Sequence[pl.Series]) -> TimeUnit | None:
    """Return the unit of the numbers in all time `columns` of a file, or `None` without any."""
    by_column = [numbers[np.abs(numbers) < 1e6] for numbers in map(cast_numbers, columns)]
    if not len(numbers := np.unique(np.concatenate([np.empty(0), *by_column]))):
        return None
    texts = [column for column in columns if column.dtype == pl.String]
    is_typed = any(column.dtype.is_numeric() and len(column.drop_nulls()) for column in columns)
    if is_typed and numbers[-1] <= 14_400:
        return "minutes"
    is_serial = (numbers < 3) | ((numbers >= 30_000) & (numbers < 70_000))
    has_whole_seconds = any(len(x) and x.max() >= 3 and not (x % 1).any() for x in by_column)
    if (numbers % 1).any() and is_serial.mean() > 0.9 and not has_whole_seconds:
        return "days"
    is_long = np.median(numbers) > _MAX_SHORT_NUMBER
    # Smaller numbers may be hours and minutes with a decimal point, which are reported as invalid.
    if np.median(numbers) < 48:
        return "clock"
    readings = np.concatenate([convert_to_seconds(column, "clock") for column in by_column])
    if np.isnan(readings).mean() >= _MIN_INVALID_CLOCK_SHARE:
        return "seconds" if is_long else "minutes"
    if any(text.str.contains(r"^0\d+$").any() for text in texts):
        return "clock"
    is_plain = not is_long and not any(text.str.contains(r"^\d+[.,]").any() for text in texts)
    is_certain = len(numbers) >= _MIN_CLOCK_READINGS or np.median(numbers) > 2 * SECONDS_PER_DAY
    return "clock" if is_plain or is_certain else "ambiguous"


def convert_to_seconds(numbers: FloatArray, unit: TimeUnit | None) -> FloatArray:
    """Return `numbers` as seconds after midnight or since 1970, and NaN where they are invalid."""
    seconds: FloatArray
    match unit:
        case "clock" | "hhmmss":
            is_short = (numbers <= _MAX_SHORT_NUMBER).sum() > (numbers > _MAX_SHORT_NUMBER).sum()
            digits = numbers * (100 if unit == "clock" and is_short else 1)
            hour, minute, second = digits // 10_000, digits // 100 % 100, digits % 100
            is_valid = (numbers % 1 == 0) & (numbers >= 0) & (np.maximum(minute, second) < 60)
            seconds = np.where(is_valid & (hour < 100), 3600 * hour + 60 * minute + second, np.nan)
        case "days":
            is_dated = (numbers >= 30_000) & (numbers < 70_000)
            is_valid = is_dated | ((numbers >= 0) & (numbers < 3))
            seconds = (
                np.where(is_valid, numbers - EPOCH_SERIAL * is_dated, np.nan) * SECONDS_PER_DAY
            )
        case "minutes" | "seconds":
            seconds = numbers * (60 if unit == "minutes" else 1)
            seconds[(seconds < -SECONDS_PER_DAY) | (seconds > 10 * SECONDS_PER_DAY)] = np.nan
        case _:
            seconds = np.full(len(numbers), np.nan)
    return seconds


def convert_unix_times(numbers: FloatArray) -> FloatArray:
    """Return the `numbers` that are Unix times in seconds or milliseconds as seconds, else NaN."""
    seconds = np.where(numbers > 1e11, numbers / 1000, numbers)
    return np.where((seconds >= _UNIX_RANGE[0]) & (seconds < _UNIX_RANGE[1]), seconds, np.nan)


def infer_delay_unit(name: str, header: str, delays: FloatArray) -> tuple[int | None, bool]:
    """Return the seconds per unit of a delay column, or `None`, and whether `delays` decided it.

    The column's `name` or its `header` may state the unit. `delays` has each row's number.
    """
    if name.endswith("_seconds") or re.search(r"[\W_]s\W*$", header, re.IGNORECASE):
        return 1, False
    if name.endswith("_minutes") or re.search(r"[(\[] *(in )?min", header, re.IGNORECASE):
        return 60, False
    if not len(positive := delays[delays > 0]):
        return 60, False
    median, (max_minutes, min_seconds) = np.median(positive), _DELAY_MEDIAN_LIMITS
    # A few trains can all be half an hour late.
    is_seconds = median > (min_seconds if len(positive) >= _MIN_DELAY_COUNT else 6 * min_seconds)
    return (60 if median < max_minutes else 1 if is_seconds else None), True
