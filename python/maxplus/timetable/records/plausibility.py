"""Refusing running records that cannot be true, and omitting actual times that cannot."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_duration, format_list
from maxplus.algebra.arrays import FloatArray
from maxplus.timetable.records.files import RawRecords
from maxplus.timetable.records.layouts import DELAY_COLUMNS
from maxplus.timetable.records.records import ACTUAL_COLUMNS, PLANNED_COLUMNS, to_date

# An actual time that deviates further from the planned time is treated as a recording error.
_MAX_DEVIATION_SECONDS = 6 * 3600
# The limits on the median delay of all records.
_MEDIAN_RANGE_SECONDS = (-50 * 60, 2 * 3600)
# If this share of delays is in this range around a whole hour, the clocks differ.
_MIN_SHIFTED_SHARE, _SHIFT_RANGE_SECONDS = 0.7, (-4 * 60, 9 * 60)
_MEDIAN_SAMPLE_SIZE = 100_000
# Fewer trains can all be late by chance.
_MIN_TRAINS, _MIN_TRAINS_PER_DAY = 3, 5
# The share of calls with several different actual times beyond which days or trains are merged.
_MAX_CONFLICT_SHARE = 0.05


class ImplausibleActualTimes(Diagnostic, code="implausible_actual_times", severity="warning"):
    column: str
    count: int

    def __str__(self) -> str:
        times = format_count(self.count, self.column.replace("_", " "))
        return f"Omitted: {times} more than six hours from the planned time."


class ShiftedDays(Diagnostic, code="shifted_days", severity="warning"):
    column: str
    dates: tuple[datetime.date, ...]

    def __str__(self) -> str:
        dates = format_list(map(str, self.dates))
        return (
            f"Omitted: the {self.column.replace('_', ' ')}s of {dates}, which are mostly an hour "
            "early or late, as with another time zone."
        )


class ConflictingRecords(Diagnostic, code="conflicting_records", severity="warning"):
    row_count: int

    def __str__(self) -> str:
        return (
            f"{format_count(self.row_count, 'row repeats', 'rows repeat')} a call with another "
            "actual time. The earliest arrival and the latest departure are used."
        )


def check_repeated_calls(
    raw: RawRecords, repeats: IntArray, times: dict[str, Any], is_dated: bool
) -> None:
    """Warn about or refuse the `repeats` that contradict the preceding row of the same call."""
    is_conflict = np.zeros(len(repeats), np.bool_)
    for planned, actual in zip(PLANNED_COLUMNS, ACTUAL_COLUMNS, strict=True):
        is_same_plan = times[planned][repeats] == times[planned][repeats - 1]
        is_conflict |= is_same_plan & (abs(times[actual][repeats] - times[actual][repeats - 1]) > 0)
    count = int(is_conflict.sum())
    is_dated = is_dated and not raw.has_inferred_dates
    if not is_dated and count > _MAX_CONFLICT_SHARE * len(times[PLANNED_COLUMNS[0]]):
        raise make_merged_days_error(raw, count)
    if count:
        raw.diagnostics.append(ConflictingRecords(row_count=count))


def check_delays(raw: RawRecords, train: IntArray, day: IntArray, times: dict[str, Any]) -> None:
    """Raise `InputError` if most delays are impossible, and otherwise erase the impossible ones.

    `train`, which is sorted, `day` and each array in `times` are indexed by row.
    """
    planned = np.fmin(*(times[name] for name in PLANNED_COLUMNS))
    if train[-1] + 1 >= _MIN_TRAINS and len(train) > train[-1] + 1 and not np.ptp(planned):
        raise InputError(f"{raw.name}: all planned times are equal. Do the cells hold only dates?")
    for planned_name, name in zip(PLANNED_COLUMNS, ACTUAL_COLUMNS, strict=True):
        delays = times[name] - times[planned_name]
        is_known = ~np.isnan(delays)
        sample = np.flatnonzero(is_known)
        sample = sample[:: 1 + len(sample) // _MEDIAN_SAMPLE_SIZE]
        if mark_group_starts(train[sample]).sum() >= _MIN_TRAINS:
            median, (low, high) = float(np.median(delays[sample])), _MEDIAN_RANGE_SECONDS
            shift = 3600 * round(median / 3600)
            is_offset = shift and _mark_shifted(delays[sample], shift).mean() > _MIN_SHIFTED_SHARE
            if is_offset or not low <= median <= high:
                raise _make_delay_error(raw, name, median)
        if len(shifted := _find_rows_of_shifted_days(train, day, delays)):
            if len(shifted) > is_known.sum() / 2:
                raise _make_delay_error(raw, name, float(np.median(delays[shifted])))
            times[name][shifted] = np.nan
            dates = tuple(map(to_date, np.unique(day[shifted])))
            raw.diagnostics.append(ShiftedDays(column=name, dates=dates))
        if len(outliers := np.flatnonzero(np.abs(delays) > _MAX_DEVIATION_SECONDS)):
            times[name][outliers] = np.nan
            raw.diagnostics.append(ImplausibleActualTimes(column=name, count=len(outliers)))


def _find_rows_of_shifted_days(train: IntArray, day: IntArray, delays: FloatArray) -> IntArray:
    """Return the rows with known `delays` of each day on which most are an hour off."""
    rows = np.flatnonzero(_mark_shifted(delays, 3600) | _mark_shifted(delays, -3600))
    if not len(rows):
        return rows
    day_index, is_known = day - day.min(), ~np.isnan(delays)
    known_counts = np.bincount(day_index[is_known])
    shifted_counts, train_counts = (
        np.bincount(day_index[rows], weights, len(known_counts))
        for weights in (None, mark_group_starts(train[rows]))
    )
    is_shifted = shifted_counts > _MIN_SHIFTED_SHARE * known_counts
    shifted_days = np.flatnonzero(is_shifted & (train_counts >= _MIN_TRAINS_PER_DAY))
    return (
        np.flatnonzero(is_known & np.isin(day_index, shifted_days))
        if len(shifted_days)
        else rows[:0]
    )


def _mark_shifted(delays: FloatArray, shift: int) -> NDArray[np.bool_]:
    """Return which `delays` are those of a punctual train on a clock that differs by `shift`."""
    return (delays >= shift + _SHIFT_RANGE_SECONDS[0]) & (delays <= shift + _SHIFT_RANGE_SECONDS[1])


def make_merged_days_error(raw: RawRecords, repeat_count: int) -> InputError:
    """Return the error for records whose calls repeat because their dates were not found."""
    headers = (f'"{header[:40]}"' for header in raw.sources[0][1].headers if header)
    return InputError(
        f"{raw.name}: {format_count(repeat_count, 'row repeats', 'rows repeat')} a call with "
        "another actual time, so there are several days, but their date was not found among "
        f"{format_list(headers, 60)}. Name its header with --columns date=HEADER, or `columns=`"
    )


def _make_delay_error(raw: RawRecords, column: str, median_seconds: float) -> InputError:
    """Return the error for a `column` of actual times with an impossible median delay."""
    layout = raw.layouts[0]
    if layout.has_column(*DELAY_COLUMNS):
        cause = "The delays are probably seconds: give --columns arrival_delay_seconds=HEADER"
    elif abs(median_seconds) > 11 * 3600:
        cause = "The planned or the actual times probably lack AM and PM"
    elif raw.has_offsets("actual") != raw.has_offsets("planned"):
        cause = "Only some times have a UTC offset: give the zone of the others with --timezone"
    elif abs((median_seconds + 900) % 1800 - 900) <= 420:
        cause = "The planned and the actual times are probably in different time zones"
    else:
        cause = "A column probably holds other times than its header says"
    amount = format_duration(round(abs(median_seconds) / 60))
    return InputError(
        f"{raw.name}: the median {column.removeprefix('actual_')} is {amount} "
        f"{'late' if median_seconds > 0 else 'early'}, which cannot be true. {cause}"
    )
