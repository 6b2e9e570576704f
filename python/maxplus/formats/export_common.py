"""Conversions that the writers share, and the notes on what a conversion loses."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, concatenate_ranges, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_list
from maxplus._utils.ticks import TICKS_PER_DAY, TICKS_PER_SECOND
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import MODES, TripData

MINIMUM_COLUMNS = ("min_run", "min_dwell", "min_turnaround")

# How a note names each field: by one phrase, or by a singular and a plural if it has a count.
_FIELD_NAMES = {
    "minima": ("the minimum times",),
    "headways": ("the headways",),
    "connections": ("connection", "connections"),
    "rules": ("transfer rule", "transfer rules"),
    "transfer times": ("the transfer times",),
    "links": ("link to a next trip", "links to a next trip"),
    "portions": ("split or join", "splits and joins"),
    "platforms": ("the platforms",),
    "boarding": ("boarding or alighting restriction", "boarding or alighting restrictions"),
    "coordinates": ("the stop coordinates",),
    "tracks": ("the track counts",),
}


class BaseTimesUsed(Diagnostic, code="base_times_used", severity="assumption"):
    """The file stores, in `location`, the base times of `count` edited runs and dwells."""

    count: int
    location: str

    def __str__(self) -> str:
        edited = format_count(self.count, "run or dwell was", "runs and dwells were")
        return (
            f"{edited} edited. Default minima are derived from the times before the edit, which "
            f"are stored in {self.location}."
        )


class TimesRoundedToSeconds(Diagnostic, code="times_rounded_to_seconds", severity="warning"):
    """The format has no fractions of a second."""

    def __str__(self) -> str:
        return "Times are rounded to whole seconds."


class TripsMovedToNextDay(Diagnostic, code="trips_moved_to_next_day", severity="warning"):
    """The format has no negative times. If it `has_calendar`, the `trips` keep their night."""

    trips: tuple[str, ...]
    has_calendar: bool

    def __str__(self) -> str:
        day = "the service day before" if self.has_calendar else "the same time of the next night"
        return (
            f"{format_count(len(self.trips), 'trip')} would start before 0:00 and will be written "
            f"for {day}: {format_name_sample(self.trips)}."
        )


class CallsMerged(Diagnostic, code="calls_merged", severity="warning"):
    """The format cannot store consecutive calls at one stop."""

    trips: tuple[str, ...]

    def __str__(self) -> str:
        trips = format_name_sample(self.trips)
        return f"Consecutive calls at the same stop are merged into one, in {trips}."


class SingleCallTripsOmitted(Diagnostic, code="single_call_trips_omitted", severity="warning"):
    """Trips that never leave their first stop are not written."""

    trips: tuple[str, ...]

    def __str__(self) -> str:
        trips = format_name_sample(self.trips)
        return f"Trips with only one call after merging are omitted: {trips}."


class FieldsUnsupported(Diagnostic, code="fields_unsupported", severity="warning"):
    """A format cannot store some fields. `counts` has their row counts, or 1 for a column."""

    format_name: str
    counts: Mapping[str, int]

    def __str__(self) -> str:
        fields = (
            format_count(count, *names) if len(names := _FIELD_NAMES[key]) > 1 else names[0]
            for key, count in self.counts.items()
        )
        return f"{self.format_name} cannot store {format_list(fields, 12, 'or')}."


class CallDurations(NamedTuple):
    """For each call, in ticks, the duration of the run that ends at it and of its dwell."""

    run: IntArray
    dwell: IntArray


def get_unique_names(names: pl.Series) -> tuple[str, ...]:
    """Return the distinct `names` in order of first occurrence, with "" for null."""
    return tuple(names.fill_null("").unique(maintain_order=True).to_list())


def format_name_sample(names: Iterable[str]) -> str:
    """Return the first few distinct `names` in quotes, as `"A", "B", "C" and 5 more`."""
    return format_list((f'"{name}"' for name in dict.fromkeys(names)), 4)


def get_baseline_rows(timetable: Timetable) -> IntArray:
    """Return the row that each trip had before any edit, or −1 for an added trip."""
    if timetable.baseline is None:
        return np.arange(timetable.trip_data.trips.height)
    return timetable.trip_data.get_trip_column("baseline_row", -1)


def get_source_rows(timetable: Timetable) -> tuple[TripData, IntArray] | None:
    """Return the trips as they were read, and the row in the file of each current trip, or −1.

    The result is `None` if `timetable` was not edited after it was read.
    """
    if timetable.source is None or (original := timetable.source.trip_data) is None:
        baseline = timetable.baseline
        return None if baseline is None else (baseline, get_baseline_rows(timetable))
    if original is timetable.trip_data:
        return None
    return original, timetable.trip_data.get_trip_column("source_row", -1)


def compute_call_shifts(
    trip_data: TripData, baseline: TripData, baseline_rows: IntArray
) -> tuple[IntArray, IntArray]:
    """Return how many ticks later each arrival, and each departure, is than in `baseline`.

    Trip i is compared with trip `baseline_rows[i]`. Where that is −1, its shifts are 0.
    """
    has_baseline = (baseline_rows >= 0)[trip_data.get_call_column("trip")]
    call_counts = trip_data.call_counts
    baseline_calls = (
        concatenate_ranges(baseline.first_calls[baseline_rows], call_counts) * has_baseline
    )
    arrival_shift, departure_shift = (
        (trip_data.get_call_column(column) - baseline.get_call_column(column)[baseline_calls])
        * has_baseline
        for column in ("arrival", "departure")
    )
    return arrival_shift, departure_shift


def compute_call_durations(trip_data: TripData) -> CallDurations:
    """Return each call's run and dwell. A trip's first run and its end dwells are 0."""
    arrival = trip_data.get_call_column("arrival")
    departure = trip_data.get_call_column("departure")
    run, dwell = arrival - np.roll(departure, 1), departure - arrival
    run[trip_data.first_calls] = dwell[trip_data.first_calls] = dwell[trip_data.last_calls] = 0
    return CallDurations(run, dwell)


def report_base_times(trip_data: TripData, location: str) -> list[Diagnostic]:
    """Return a diagnostic if `trip_data` has base times that differ from its current times.

    `location` names the table or the key of the file in which they are stored.
    """
    count = 0
    for name, current in zip(("run", "dwell"), compute_call_durations(trip_data), strict=True):
        base = trip_data.get_call_column(f"baseline_{name}", -1)
        count += int(((base >= 0) & (np.abs(base - current) >= TICKS_PER_SECOND)).sum())
    return [BaseTimesUsed(count=count, location=location)] if count else []


def count_days_before_midnight(trip_data: TripData) -> IntArray:
    """Return for each trip the number of days by which `normalize_times` moves it."""
    start = trip_data.get_call_column("arrival")[trip_data.first_calls] + TICKS_PER_SECOND // 2
    day_counts: IntArray = -(start.clip(max=0) // TICKS_PER_DAY) * (not trip_data.has_intervals)
    return day_counts


def normalize_times(
    trip_data: TripData, notes: list[Diagnostic], *, has_calendar: bool = False
) -> TripData:
    """Round the times to seconds and make them non-negative, and append the losses to `notes`.

    A trip that starts before 0:00 moves by whole intervals if it repeats, and else by whole days.
    With `has_calendar`, the caller moves its service back by as many days.
    """
    arrival_shift, departure_shift = (
        (time + TICKS_PER_SECOND // 2) // TICKS_PER_SECOND * TICKS_PER_SECOND - time
        for time in map(trip_data.get_call_column, ("arrival", "departure"))
    )
    if arrival_shift.any() or departure_shift.any():
        notes.append(TimesRoundedToSeconds())
        trip_data = trip_data.shift_calls(arrival_shift, departure_shift)
    negative_start = trip_data.get_call_column("arrival")[trip_data.first_calls].clip(max=0)
    if not negative_start.any():
        return trip_data
    if trip_data.has_intervals:
        interval = trip_data.get_trip_column("every")
        shift = (-(negative_start // interval) * interval)[trip_data.calls["trip"]]
        return replace(trip_data.shift_calls(shift, shift), trips=trip_data.trips)
    names = trip_data.trips["name"].filter(negative_start < 0)
    notes.append(TripsMovedToNextDay(trips=tuple(names), has_calendar=has_calendar))
    shift = (count_days_before_midnight(trip_data) * TICKS_PER_DAY)[trip_data.calls["trip"]]
    return trip_data.shift_calls(shift, shift)


def merge_consecutive_calls(
    timetable: Timetable, notes: list[Diagnostic], *, require_equal_arrival: bool = False
) -> Timetable:
    """Merge a trip's consecutive calls at one stop, also in the baseline, and append to `notes`.

    A trip that is left with one call is dropped. With `require_equal_arrival`, only calls that also
    have the same arrival time are merged.
    """
    trip_data = _merge_calls(timetable.trip_data, notes, require_equal_arrival)
    if trip_data is timetable.trip_data or (baseline := timetable.baseline) is None:
        return replace(timetable, trip_data=trip_data)
    rows = np.full(baseline.trips.height + 1, -1)
    baseline = baseline.with_trip_columns(baseline_row=np.arange(baseline.trips.height))
    baseline = _merge_calls(baseline, [], require_equal_arrival)
    rows[baseline.get_trip_column("baseline_row")] = np.arange(baseline.trips.height)
    baseline_rows = rows[trip_data.get_trip_column("baseline_row", -1)]
    return replace(timetable, trip_data=trip_data).with_baseline(baseline, baseline_rows)


def _merge_calls(
    trip_data: TripData, notes: list[Diagnostic], require_equal_arrival: bool
) -> TripData:
    """Apply `merge_consecutive_calls` to `trip_data` alone."""
    trip = trip_data.get_call_column("trip")
    is_first = mark_group_starts(trip) | mark_group_starts(trip_data.get_call_column("stop"))
    is_first |= mark_group_starts(trip_data.get_call_column("arrival")) & require_equal_arrival
    if is_first.all():
        return trip_data
    notes.append(CallsMerged(trips=get_unique_names(trip_data.trips["name"][trip[~is_first]])))
    departure = trip_data.calls["departure"].filter(np.roll(is_first, -1))
    trip_data = replace(trip_data, calls=trip_data.calls.filter(is_first).with_columns(departure))
    if (has_one_call := trip_data.first_calls == trip_data.last_calls).any():
        names = trip_data.trips["name"].filter(has_one_call)
        notes.append(SingleCallTripsOmitted(trips=tuple(names)))
    return trip_data.take_trips(np.flatnonzero(~has_one_call))


def list_unsupported_fields(
    trip_data: TripData, format_name: str, supported: Collection[str]
) -> list[Diagnostic]:
    """Return a note if `trip_data` has fields that a format cannot store.

    Args:
        trip_data: The trips to write.
        format_name: The format, as it starts a sentence.
        supported: The keys of `_FIELD_NAMES` that the format can store.
    """

    def has_values(table: pl.DataFrame, *columns: str) -> bool:
        return any(table[name].is_not_null().any() for name in columns if name in table.columns)

    calls, trips, stops = trip_data.calls, trip_data.trips, trip_data.stops
    trip_keys = trips["key"].cast(pl.Int64).implode()
    rules = trip_data.rules.filter(
        pl.all_horizontal(pl.col("from_key", "to_key").is_in(trip_keys).fill_null(True))
    )
    no_boarding, no_alighting, is_pass = (
        trip_data.get_call_column(name, False)
        for name in ("no_boarding", "no_alighting", "passing")
    )
    is_restricted = (no_boarding | no_alighting) & ~is_pass
    is_restricted[trip_data.first_calls] = is_restricted[trip_data.last_calls] = False
    platform_names = trip_data.platform_names
    counts = {
        "minima": has_values(calls, *MINIMUM_COLUMNS) or has_values(trips, *MINIMUM_COLUMNS),
        "headways": has_values(calls, "headway"),
        "connections": (rules["kept"] & ~rules["vehicle"]).sum(),
        "rules": (~rules["kept"] & ~rules["vehicle"]).sum(),
        "transfer times": has_values(stops, "transfer_time"),
        "links": (trip_data.get_trip_column("next", -1) >= 0).sum(),
        "portions": rules["vehicle"].sum(),
        "platforms": platform_names is not None and platform_names.is_not_null().any(),
        "boarding": is_restricted.sum(),
        "coordinates": has_values(stops, "x"),
        "tracks": trip_data.tracks is not None,
    }
    lost = {key: int(count) for key, count in counts.items() if count and key not in supported}
    return [FieldsUnsupported(format_name=format_name, counts=lost)] if lost else []


def get_mode_names(trip_data: TripData) -> pl.Series:
    """Return the mode of each trip, such as "rail"."""
    return pl.Series("mode", MODES).gather(trip_data.trips["mode"])


def format_clock_times(ticks: IntArray | pl.Series) -> pl.Series:
    """Format times in `ticks`, truncated to seconds, as `07:05:00` or `25:10:30`."""
    total_seconds = pl.Series(ticks) // TICKS_PER_SECOND
    hours, minutes, seconds = (
        part.cast(pl.String).str.zfill(2)
        for part in (total_seconds // 3600, total_seconds // 60 % 60, total_seconds % 60)
    )
    return hours + ":" + minutes + ":" + seconds


def interpolate_stop_coordinates(
    trip_data: TripData, x_column: str, y_column: str
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return two coordinate columns of the stops, with missing values interpolated along trips.

    A value stays NaN if no trip through the stop calls at any stop with coordinates.
    """

    def interpolate_column(column: str) -> NDArray[np.float64]:
        values = trip_data.get_stop_column(column, np.nan).astype(np.float64)
        calls = trip_data.calls.select(
            "trip", "stop", value=pl.lit(pl.Series(values).fill_nan(None)).gather("stop")
        )
        if calls["value"].has_nulls():
            filled = pl.col("value").interpolate().forward_fill().backward_fill().over("trip")
            medians = calls.with_columns(filled).group_by("stop").agg(pl.col("value").median())
            values[medians["stop"].to_numpy()] = medians["value"].to_numpy()
        return values

    return interpolate_column(x_column), interpolate_column(y_column)
