"""Converting a timetable and its baseline together, between one period and a whole day."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray, make_names_unique
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_DAY, TICKS_PER_MINUTE
from maxplus.formats.baseline.matching import invert_rows, map_rows
from maxplus.formats.export_common import format_clock_times
from maxplus.timetable.edited_selection import select_edited_trips
from maxplus.timetable.periods import Period, TripSelection, Window, expand_intervals, select_trips
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData


def select_with_baseline(
    timetable: Timetable, period: Period, window: Window | None = None
) -> tuple[TripSelection, TripSelection]:
    """Return the trips that a network would have, and the same selection of the baseline."""
    base = select_trips(timetable.baseline or timetable.trip_data, period, window)
    selection = base if timetable.baseline is None else select_edited_trips(timetable, base)
    if selection is None:
        raise InputError("the edits leave no trip in the selected period or hours")
    return selection, base


def apply_selection(
    timetable: Timetable, selection: TripSelection, base: TripSelection
) -> Timetable:
    """Return `timetable` with the trips of `selection`, and those of `base` as its baseline.

    If `selection` has a period, each trip repeats with it.
    """
    trip_data, baseline = selection.trip_data, base.trip_data
    if selection.period is not None:
        every = pl.lit(selection.period, pl.Int64)
        trip_data, baseline = (
            part.with_trip_columns(every=every) for part in (trip_data, baseline)
        )
    timetable = replace(timetable, trip_data=trip_data, baseline=None)
    if selection.baseline_trips is None:
        return timetable
    return timetable.with_baseline(baseline, selection.baseline_trips)


def expand_to_day(timetable: Timetable) -> Timetable:
    """Return every repeat of the periodic trips that starts between 0:00 and 24:00.

    The trips have `repeat_group` and `repeat_period`, so that the pattern need not be detected.
    """
    parts = timetable.trip_data, timetable.baseline or timetable.trip_data
    period = math.lcm(*{every for part in parts for every in part.trips["every"]})
    selection, base = select_with_baseline(timetable, period / TICKS_PER_MINUTE)
    shifts = -(selection.trip_data.start_times // period) * period
    day = _repeat_trips(selection.trip_data, shifts, period)
    rows = np.flatnonzero(day.start_times < TICKS_PER_DAY)
    timetable = replace(timetable, trip_data=_take_day(day, rows), baseline=None)
    if (baseline_trips := selection.baseline_trips) is None:
        return timetable
    # A trip of the baseline stays beside the trip that it became, even across midnight.
    successors = invert_rows(baseline_trips, base.trip_data.trips.height)
    if selection.baseline_offsets is not None:
        shifts += selection.baseline_offsets
    own_shifts = -(base.trip_data.start_times // period) * period
    baseline_shifts = np.where(successors < 0, own_shifts, shifts[successors])
    baseline = _repeat_trips(base.trip_data, baseline_shifts, period)
    repeat_count = day.trips.height // len(shifts)
    selected_trip, repeat_index = np.divmod(rows, repeat_count)
    group = baseline_trips[selected_trip]
    baseline_rows: IntArray = np.where(group < 0, -1, group * repeat_count + repeat_index)
    is_retained = (successors < 0).repeat(repeat_count) & (baseline.start_times < TICKS_PER_DAY)
    matched_rows = baseline_rows[baseline_rows >= 0]
    retained: IntArray = np.union1d(np.flatnonzero(is_retained), matched_rows).astype(np.int64)
    baseline_rows = map_rows(invert_rows(retained, baseline.trips.height), baseline_rows)
    return timetable.with_baseline(_take_day(baseline, retained), baseline_rows)


def _repeat_trips(trip_data: TripData, shifts: IntArray, period: int) -> TripData:
    """Move the trips of one `period` by `shifts`, and repeat each until it fills a day."""
    rows = np.arange(len(shifts))
    trip_data = trip_data.take_trips(rows, shifts).with_trip_columns(
        every=pl.lit(period, pl.Int64), repeat_group=rows, repeat_period=pl.lit(period, pl.Int64)
    )
    return expand_intervals(trip_data, -(-TICKS_PER_DAY // period) * period).trip_data


def _take_day(repeats: TripData, rows: IntArray) -> TripData:
    """Return the `repeats` at `rows` as trips that run once, named by their line and time."""
    day = repeats.take_trips(rows)
    start_times = format_clock_times(day.start_times % TICKS_PER_DAY).str.strip_suffix(":00")
    # A link that wraps around midnight leads to a trip of the next day.
    next_trip = day.get_trip_column("next", -1)
    layover = day.start_times[next_trip] - day.end_times
    day = day.with_trip_columns(
        name=make_names_unique(day.trips["line"] + " " + start_times),
        next=np.where(layover == day.get_trip_column("layover", 0), next_trip, -1),
    )
    return replace(day, trips=day.trips.drop("every", "trip_id", "block_id", strict=False))
