"""Assigning the rows of running records to service days."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.arrays import IntArray, argsort_by_group, factorize, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.algebra.arrays import FloatArray
from maxplus.timetable.records.blocks import make_cell_error
from maxplus.timetable.records.cells import MIN_TIMESTAMP
from maxplus.timetable.records.dates import parse_dates, parse_train_id_dates
from maxplus.timetable.records.files import RawRecords
from maxplus.timetable.records.records import PLANNED_COLUMNS, UNDATED

# A longer gap in seconds starts a new train of the same name.
_MAX_GAP_SECONDS = 6 * 3600
# Rows without a long gap for this many seconds are several trains of one name.
_MAX_OVERNIGHT_SECONDS = 20 * 3600
# Between an arrival and a departure that is in another row.
_MAX_DWELL_SECONDS = 3600
# The standard deviations by which delays must favour calendar dates or service days.
_MIN_SIGN_SCORE = 1.9


class DayFirstAssumed(Diagnostic, code="day_first_assumed", severity="warning"):
    example: str

    def __str__(self) -> str:
        return f'Dates such as "{self.example}" are read with the day first.'


def assign_service_days(
    raw: RawRecords, rows: IntArray, run: IntArray, times: FloatArray
) -> IntArray:
    """Return the day since 1970 of each of `rows`, or `UNDATED` if none has a date.

    It comes from the column `date`, else from the train's id, else from the row's entry of `times`.
    `run` has a code for each of `rows`, which identifies a train within a day.
    """
    dates, names = raw.texts["date"], raw.texts["train"]
    unused_codes = np.flatnonzero(np.bincount(dates.codes[rows], minlength=len(dates.values)) == 0)
    dates = replace(dates, values=dates.values.clone().scatter(unused_codes, None))
    id_days = parse_train_id_dates(names.values)
    make_error = partial(make_cell_error, raw.format_location, "date", dates)
    days = parse_dates(dates.values, make_error, order := raw.date_order, set(id_days[id_days > 0]))
    if order.guessed_example and order.is_day_first and True not in order.proven:
        raw.diagnostics.append(DayFirstAssumed(example=order.guessed_example))
    day = days[dates.codes[rows]]
    _convert_calendar_dates(raw, rows, run, times, day)
    missing = np.flatnonzero(np.isnan(day))
    day[missing] = id_days[names.codes[rows[missing]]]
    if len(stamped := np.flatnonzero(np.isnan(day) & (times >= MIN_TIMESTAMP))):
        indices, is_first = _split_into_trains(raw, rows[stamped], run[stamped], times[stamped])
        indices = stamped[indices]
        day[indices] = (times[indices[is_first]] // SECONDS_PER_DAY)[np.cumsum(is_first) - 1]
    if (is_undated := np.isnan(day)).any() and not is_undated.all():
        location = raw.format_location(int(rows[is_undated.argmax()]))
        raise InputError(f"{location}: this row has no date, though others have")
    return np.nan_to_num(day, nan=UNDATED).astype(np.int64)


def _split_into_trains(
    raw: RawRecords, rows: IntArray, run: IntArray, moments: FloatArray
) -> tuple[IntArray, NDArray[np.bool_]]:
    """Return the order of `rows` by `run` and `moments`, and a mask of those that start a train."""
    order = argsort_by_group(run, (moments - moments.min()).astype(np.int64))
    gaps = np.diff(moments[order], prepend=0)
    arrival, departure = (raw.times[name].seconds[rows[order]] for name in PLANNED_COLUMNS)
    is_origin, follows_terminus = np.isnan(arrival), np.roll(np.isnan(departure), 1)
    # Where a name's origin is recorded, a row with an arrival continues the train before it.
    continues = (
        ~is_origin & ~follows_terminus & (np.bincount(run[order], is_origin) > 0)[run[order]]
    )
    max_gap = np.where(is_origin & follows_terminus, _MAX_DWELL_SECONDS, _MAX_GAP_SECONDS)
    max_gap[continues] = _MAX_OVERNIGHT_SECONDS
    return order, mark_group_starts(run[order]) | (gaps > max_gap)


def _convert_calendar_dates(
    raw: RawRecords, rows: IntArray, run: IntArray, times: FloatArray, day: FloatArray
) -> None:
    """If each row's `day` is its calendar date, give it that of its train's start, in place."""
    is_stamped = times >= MIN_TIMESTAMP
    clock = np.where(is_stamped, times - day * SECONDS_PER_DAY, times)
    # A row's date may be that of its departure, which is a little later than its arrival.
    has_early, has_late = (
        np.bincount(run[mask], minlength=run.max() + 1) > 0
        for mask in (
            np.abs(clock) < SECONDS_PER_DAY / 2 - 3600,
            clock > SECONDS_PER_DAY - _MAX_GAP_SECONDS,
        )
    )
    candidates = np.flatnonzero((has_early & has_late)[run] & ~np.isnan(day + clock))
    # A time after 24:00 shows that its source has service days for its train.
    group = factorize(raw.find_sources(rows[candidates]), run[candidates])
    has_next_day = np.bincount(group, clock[candidates] >= SECONDS_PER_DAY) > 0
    if not len(candidates := candidates[~has_next_day[group]]):
        return
    moments = day * SECONDS_PER_DAY + clock
    order, is_first = _split_into_trains(
        raw, rows[candidates], run[candidates], moments[candidates]
    )
    indices = candidates[order]
    first, train = indices[is_first], np.cumsum(is_first) - 1
    duration = moments[indices[np.roll(is_first, -1)]] - moments[first]
    start_day = np.where(duration[train] < _MAX_OVERNIGHT_SECONDS, day[first][train], day[indices])
    crossings = np.flatnonzero((start_day < day[indices]) & (np.diff(day[indices], prepend=0) > 0))
    if not len(crossings):
        return
    # The days between adjacent rows of one name whose clock times wrap around.
    wraps = (np.diff(run[candidates]) == 0) & (np.diff(clock[candidates]) < -_MAX_GAP_SECONDS)
    steps = np.diff(day[candidates])[wraps & (np.diff(rows[candidates]) == 1)]
    same_day_count, next_day_count = ((steps == step).sum() for step in (0, 1))
    is_calendar = _compare_delay_jumps(raw, rows[indices], run[indices], crossings)
    if is_calendar is None and 2 * max(same_day_count, next_day_count) > len(crossings):
        is_calendar = bool(next_day_count > same_day_count)
    if is_calendar is None:
        day_count = len(np.unique(run[indices] * 2**20 + day[indices]))
        is_calendar = bool(is_stamped[indices].all()) or len(first) < day_count
    if not is_calendar:
        return
    # The first date may start with the remainder of a train that left the evening before.
    is_remainder = (np.diff(run[first], append=-1) == 0) & (np.diff(day[first], append=0) == 0)
    is_remainder &= np.isin(run[first], run[indices[crossings]])
    is_remainder &= clock[first] < SECONDS_PER_DAY / 2
    new_day = start_day - is_remainder[train]
    shifts = SECONDS_PER_DAY * (day[indices] - new_day) * ~is_stamped[indices]
    day[indices] = new_day
    for name in PLANNED_COLUMNS:
        raw.times[name].seconds[rows[indices]] += shifts


def _compare_delay_jumps(
    raw: RawRecords, rows: IntArray, run: IntArray, crossings: IntArray
) -> bool | None:
    """Return whether delays show that `rows` are in running order, or `None` if they cannot.

    `crossings` are the indices of the first rows after midnight. If the dates were service days,
    each would instead continue the train before the next crossing of its `run`.
    """
    delays = []
    for indices in (crossings - 1, crossings):
        arrival, departure = (
            raw.times[name.replace("planned", "actual")].seconds[rows[indices]]
            - raw.times[name].seconds[rows[indices]]
            for name in PLANNED_COLUMNS
        )
        half_day = SECONDS_PER_DAY / 2
        delays.append((np.fmax(arrival, departure) + half_day) % SECONDS_PER_DAY - half_day)
    before, after = delays
    calendar_jumps, service_jumps = np.abs(after[1:] - before[1:]), np.abs(after[:-1] - before[1:])
    is_known = (np.diff(run[crossings]) == 0) & ~np.isnan(calendar_jumps + service_jumps)
    margins = np.sign(service_jumps - calendar_jumps)[is_known]
    # A sign test: without a difference between the two, the sum has a variance of its length.
    is_significant = abs(margins.sum()) > _MIN_SIGN_SCORE * np.sqrt(np.count_nonzero(margins))
    return bool(margins.sum() > 0) if is_significant else None


def to_service_day_times(times: FloatArray, day: IntArray) -> FloatArray:
    """Convert the timestamps in `times`, in place, to seconds after midnight of their `day`."""
    stamped = np.flatnonzero(times >= MIN_TIMESTAMP)
    times[stamped] -= day[stamped] * SECONDS_PER_DAY
    # A timestamp that is days away has a placeholder date, so only its time of day is used.
    outliers = stamped[np.abs(times[stamped]) > 4 * SECONDS_PER_DAY]
    times[outliers] %= SECONDS_PER_DAY
    return times
