"""Selecting the trips to build a network from: one period, a time window, or the whole day."""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.document import to_time
from maxplus._utils.arrays import IntArray, concatenate_ranges, factorize, make_names_unique
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_decimal, format_list, format_time
from maxplus._utils.ticks import (
    MAX_DURATION_MINUTES,
    TICKS_PER_DAY,
    TICKS_PER_MINUTE,
    to_exact_minutes,
    to_ticks,
)
from maxplus.timetable.matching import hash_trips
from maxplus.timetable.pattern import (
    MAX_PERIOD_MINUTES,
    MIN_PERIOD_MINUTES,
    extract_period,
    find_pattern,
)
from maxplus.timetable.trip_data import TripData, check_timetable_size

# A period as the user gives it, in minutes, and after validation, in ticks.
type Period = float | Fraction | Literal["auto"] | None
type PeriodTicks = int | Literal["auto"] | None
# A start and an end time, in ticks.
type Window = tuple[int, int]

# A detected pattern must cover this fraction of the day's trips. Half of it suffices if the pattern
# covers `_HIGH_WINDOW_COVERAGE` of the trips at its own time of day.
_MIN_COVERAGE = 0.25
_HIGH_WINDOW_COVERAGE = 0.65
# A lower coverage gives a warning.
_LOW_COVERAGE = 0.6


class WindowSelected(Diagnostic, code="window_selected", severity="assumption"):
    """Only `count` of `total` trips are used. `start` and `end` are in minutes."""

    start: float
    end: float
    count: int
    total: int
    by_start_time: bool

    def __str__(self) -> str:
        return (
            f"Only the {format_count(self.count, 'trip')} that "
            f"{'start' if self.by_start_time else 'run'} between {format_time(self.start)} and "
            f"{format_time(self.end)} are used, of the day's {self.total:,}."
        )


class WindowIgnored(Diagnostic, code="window_ignored", severity="warning"):
    def __str__(self) -> str:
        return "The time window (--between) is ignored, since this timetable repeats all day."


class NoPeriod(Diagnostic, code="no_period", severity="assumption"):
    """The trips of the whole day, or of a time window, are used without a period."""

    trip_count: int
    is_window: bool

    def __str__(self) -> str:
        subject = "The time window" if self.is_window else "The whole day"
        return f"{subject} is used, with its {format_count(self.trip_count, 'trip')} and no period."


class PeriodNotFound(Diagnostic, code="period_not_found", severity="warning"):
    """The best pattern has too low a `coverage`, which is `None` if there is no pattern."""

    coverage: float | None
    may_be_one_period: bool

    def __str__(self) -> str:
        subject = "No pattern repeats"
        if self.coverage is not None:
            subject = f"Only {self.coverage:.0%} of the trips repeat"
        hint = " If these are the trips of one period, give the period."
        return (
            f"{subject} with a period of {MIN_PERIOD_MINUTES} to {MAX_PERIOD_MINUTES} minutes, so "
            f"the whole day is used, which has no cycle time.{hint * self.may_be_one_period}"
        )


class PatternSelected(Diagnostic, code="pattern_selected", severity="assumption"):
    """The `trip_count` trips of one period represent `covered_count` of `total_count` trips.

    `period` and `reference_time`, the middle of the window of those trips, are in minutes.
    """

    period: float
    is_detected: bool
    reference_time: int
    trip_count: int
    covered_count: int
    total_count: int
    is_window: bool
    omitted_lines: tuple[str, ...]
    omitted_rule_count: int

    def __str__(self) -> str:
        text = (
            f"The period is {format_decimal(self.period)} min{' (detected)' * self.is_detected}. "
            f"Its {format_count(self.trip_count, 'trip')}, as they run around "
            f"{format_time(self.reference_time)}, cover {self.covered_count:,} of the "
            f"{'time window' if self.is_window else 'day'}'s {self.total_count:,} "
            f"({_format_coverage(self.covered_count / self.total_count)})"
            f"{'; the others are omitted' * (self.covered_count < self.total_count)}."
        )
        if self.omitted_lines:
            text += f" No trip repeats on {format_list(self.omitted_lines)}."
        if self.omitted_rule_count:
            rules = format_count(self.omitted_rule_count, "transfer rule")
            text += f" Omitted: {rules} applying to less than half of the repeats."
        return text


class LowCoverage(Diagnostic, code="low_coverage", severity="warning"):
    coverage: float
    period: float

    def __str__(self) -> str:
        return (
            f"Only {_format_coverage(self.coverage)} of the trips repeat every "
            f"{format_decimal(self.period)} min, and the result applies to those alone. "
            "Use the whole day (--day) to include all trips."
        )


class PeriodFromIntervals(Diagnostic, code="period_from_intervals", severity="assumption"):
    period: float
    intervals: tuple[float, ...]

    def __str__(self) -> str:
        period, intervals = format_decimal(self.period), map(format_decimal, self.intervals)
        return f"The period is {period} min, with trains every {format_list(intervals)} min."


class AllTripsPeriodic(Diagnostic, code="all_trips_periodic", severity="assumption"):
    """All trips are treated as those of one period, after removing `duplicate_count` repeats."""

    period: float
    duplicate_count: int

    def __str__(self) -> str:
        text = f"The period is {format_decimal(self.period)} min, and every trip repeats with it."
        if self.duplicate_count:
            duplicates = format_count(self.duplicate_count, "trip is", "trips are")
            text += f" {duplicates} listed again in a later period."
        return text


@dataclass(frozen=True)
class TripSelection:
    """The trips that a network is built from, and their relation to the trips of the source.

    Attributes:
        trip_data: The selected trips.
        period: Their period in ticks, or `None` if they run once.
        diagnostics: The assumptions and warnings about the selection.
        coverage: The fraction of the day's or the window's trips that these represent. `None` if
            the source's trips repeat at stated intervals.
        representatives: For each trip of the source, the selected trip that represents it, or −1.
            `None` if the selected trips are the source's trips, or their repeats.
        repeat_of: For each selected trip, the source's trip that it repeats. `None` unless the
            source's trips repeat at stated intervals.
        source_rows: For each selected trip, its row in the source. `None` where `representatives`
            is.
        window: The time window to which the trips are limited, if any.
        baseline_trips: After an edit, each selected trip's row in the same selection of the
            baseline, or −1 for an added trip. `None` without an edit.
        baseline_offsets: The multiple of the period, in ticks, by which each trip is later than
            that one apart from its edit. `None` means 0.
    """

    trip_data: TripData
    period: int | None
    diagnostics: tuple[Diagnostic, ...] = ()
    coverage: float | None = None
    representatives: IntArray | None = None
    repeat_of: IntArray | None = None
    source_rows: IntArray | None = None
    window: Window | None = None
    baseline_trips: IntArray | None = None
    baseline_offsets: IntArray | None = None

    @property
    def has_all_trips(self) -> bool:
        """Whether these are the source's trips, as opposed to its pattern or a time window."""
        kinds = PatternSelected, WindowSelected
        return not any(isinstance(item, kinds) for item in self.diagnostics)

    def is_part_of_day(self, source: TripData) -> bool:
        """Return whether these are only some of the trips of `source`, which form a whole day."""
        # If a vehicle's next trip is that of a later period, the trips form no day.
        links = source.trips.get_column("link_location", default=None)
        return not self.has_all_trips and (links is None or not links.count())


def validate_period(period: Period) -> PeriodTicks:
    """Check a period from the user, and convert a number of minutes to ticks."""
    if period is None:
        return None
    if isinstance(period, str):
        if period != "auto":
            raise InputError(f'the period must be minutes, "auto" or None, not {period!r}')
        return "auto"
    ticks = to_ticks(period, "the period")
    if not TICKS_PER_MINUTE <= ticks <= MAX_DURATION_MINUTES * TICKS_PER_MINUTE:
        raise InputError(
            f"the period must be from 1 to {MAX_DURATION_MINUTES:,} minutes, not {period}"
        )
    return ticks


def validate_window(between: object) -> Window:
    """Convert two times, as minutes or as "06:00", to ticks. An earlier end is on the next day."""
    if not isinstance(between, list | tuple) or len(between) != 2:
        raise InputError(f'between must be two times, such as ("06:00", "09:00"), not {between!r}')
    minutes = (to_time(time, "between") if isinstance(time, str) else time for time in between)
    start, end = (to_ticks(time, "between", 0) for time in minutes)
    if start == end:
        raise InputError("between must be two different times")
    return start, end if end > start else end + TICKS_PER_DAY


def select_trips(
    trip_data: TripData, period: Period, window: Window | None = None
) -> TripSelection:
    """Select the trips to build a network from.

    Args:
        trip_data: The trips of the source.
        period: Minutes, "auto" to detect the period, or `None` to use all trips without one.
        window: If given, only the trips in this time window are considered.

    Raises:
        InputError: `period` is not None, "auto", or a number of minutes from 1 to a week.
    """
    period_ticks = validate_period(period)
    if trip_data.has_intervals:
        selection = expand_intervals(trip_data, period_ticks)
        if window is None:
            return selection
        return replace(selection, diagnostics=(*selection.diagnostics, WindowIgnored()))
    trip_data = wrap_negative_layovers(trip_data, period_ticks)
    if window is None:
        return _select_pattern(trip_data, period_ticks, is_window=False)
    return _select_window(trip_data, period_ticks, window)


def mark_trips_in_window(
    trip_data: TripData, window: Window, *, by_start_time: bool = False
) -> NDArray[np.bool_]:
    """Return a mask of the trips that overlap `window`, or with `by_start_time` start in it."""
    (start, end), start_times = window, trip_data.start_times
    is_late_enough = start_times >= start if by_start_time else trip_data.end_times > start
    return is_late_enough & (start_times < end)


def find_trips_in_window(
    trip_data: TripData, window: Window, *, by_start_time: bool = False
) -> IntArray:
    """Return the rows that `mark_trips_in_window` marks. If there is none, raise `InputError`."""
    rows = np.flatnonzero(mark_trips_in_window(trip_data, window, by_start_time=by_start_time))
    if not len(rows):
        service = _format_window((int(trip_data.start_times.min()), int(trip_data.end_times.max())))
        raise InputError(f"no trip runs {_format_window(window)}. The trips run {service}")
    return rows


def wrap_negative_layovers(trip_data: TripData, period: PeriodTicks) -> TripData:
    """Link a trip whose stated next trip departs too early to that trip in a later period.

    Without a numeric `period`, such a link raises `InputError`.
    """
    trips = trip_data.trips
    if "link_location" not in trips.columns:
        return trip_data
    layover = trip_data.get_trip_column("layover", 0)
    is_early = trips["link_location"].is_not_null().to_numpy() & (layover < 0)
    if isinstance(period, int):
        return trip_data.with_trip_columns(layover=np.where(is_early, layover % period, layover))
    if is_early.any():
        trip = trips.row(int(is_early.argmax()), named=True)
        raise InputError(
            f'{trip["link_location"]}: the next train "{trips["name"][trip["next"]]}" leaves '
            f'before "{trip["name"]}" arrives. If it is that of a later period, give the period'
        )
    return trip_data


def _select_window(trip_data: TripData, period: PeriodTicks, window: Window) -> TripSelection:
    """Select the pattern that repeats within `window`, or else treat `window` as one period."""
    start, end = window
    is_one_period = period == end - start or (
        period == "auto"
        and MIN_PERIOD_MINUTES <= (end - start) / TICKS_PER_MINUTE <= MAX_PERIOD_MINUTES
    )
    if not is_one_period:
        rows = find_trips_in_window(trip_data, window)
        trips = trip_data.take_trips(rows).with_trip_columns(rostered=False)
        selection = _select_pattern(trips, period, is_window=True)
        is_one_period = period == "auto" and selection.period is None
    if is_one_period:
        rows = find_trips_in_window(trip_data, window, by_start_time=True)
        trips = trip_data.take_trips(rows).with_trip_columns(rostered=False)
        selection = _select_as_one_period(trips, end - start)
    representatives = np.full(trip_data.trips.height, -1)
    representatives[rows] = (
        np.arange(len(rows)) if selection.representatives is None else selection.representatives
    )
    assumption = WindowSelected(
        start=start / TICKS_PER_MINUTE,
        end=end / TICKS_PER_MINUTE,
        count=len(rows),
        total=trip_data.trips.height,
        by_start_time=is_one_period,
    )
    diagnostics = (assumption, *selection.diagnostics)
    return replace(
        selection,
        diagnostics=diagnostics,
        representatives=representatives,
        source_rows=rows if selection.source_rows is None else rows[selection.source_rows],
        window=window,
    )


def _select_pattern(trip_data: TripData, period: PeriodTicks, *, is_window: bool) -> TripSelection:
    """Select one period of the pattern in the trips, or all trips if there is to be no period.

    `is_window` is true for the trips of a time window. It affects only the diagnostics.
    """
    no_period = NoPeriod(trip_count=trip_data.trips.height, is_window=is_window)
    if period is None:
        return TripSelection(trip_data, None, (no_period,), 1.0)
    pattern = find_pattern(trip_data, None if period == "auto" else period)
    coverage = 0.0 if pattern is None else pattern.coverage
    if period != "auto" and trip_data.may_be_one_period and coverage < _LOW_COVERAGE:
        return _select_as_one_period(trip_data, period)
    fills_window = pattern is not None and pattern.window_coverage >= _HIGH_WINDOW_COVERAGE
    if period == "auto" and coverage < (_MIN_COVERAGE / 2 if fills_window else _MIN_COVERAGE):
        warning = PeriodNotFound(
            coverage=coverage if pattern else None, may_be_one_period=trip_data.may_be_one_period
        )
        return TripSelection(trip_data, None, (no_period, warning), 1.0)
    if pattern is None:
        raise InputError(
            f"no trips repeat every {_format_minutes(int(period))} minutes. "
            "Omit the period to have it detected, or use the whole day"
        )
    is_covered, lines = pattern.representatives >= 0, trip_data.trips["line"]
    omitted_lines = lines.filter(~lines.is_in(lines.filter(is_covered).implode()))
    selected, omitted_rule_count = extract_period(trip_data, pattern)
    diagnostics: tuple[Diagnostic, ...] = (
        PatternSelected(
            period=pattern.period / TICKS_PER_MINUTE,
            is_detected=period == "auto",
            reference_time=(pattern.window_start + pattern.period // 2) // TICKS_PER_MINUTE,
            trip_count=len(pattern.trips),
            covered_count=int(is_covered.sum()),
            total_count=len(is_covered),
            is_window=is_window,
            omitted_lines=tuple(omitted_lines.unique(maintain_order=True)),
            omitted_rule_count=omitted_rule_count,
        ),
    )
    if coverage < _LOW_COVERAGE:
        diagnostics += (LowCoverage(coverage=coverage, period=pattern.period / TICKS_PER_MINUTE),)
    rows = np.where(is_covered, np.searchsorted(pattern.trips, pattern.representatives), -1)
    return TripSelection(
        selected, pattern.period, diagnostics, coverage, rows, source_rows=pattern.trips
    )


def expand_intervals(trip_data: TripData, period: PeriodTicks) -> TripSelection:
    """Repeat each trip at its interval `every` until it fills one common period."""
    every = trip_data.get_trip_column("every")
    intervals = np.unique(every).tolist()
    common_period = math.lcm(*intervals)
    interval_list = format_list(map(_format_minutes, intervals))
    if period is None:
        raise InputError("this timetable repeats indefinitely, so it has no single day to use")
    if common_period > MAX_DURATION_MINUTES * TICKS_PER_MINUTE:
        raise InputError(
            f"intervals of {interval_list} minutes have no common period within a week"
        )
    period = common_period if period == "auto" else period
    if period % common_period:
        raise InputError(
            f"trains run every {interval_list} minutes, so the period must be a multiple of "
            f"{_format_minutes(common_period)}"
        )
    counts = period // every
    check_timetable_size(float(counts @ trip_data.call_counts.astype(float)), float(counts.sum()))
    rows, repeat_index = np.repeat(np.arange(len(every)), counts), concatenate_ranges(0, counts)
    shifts = repeat_index * every[rows]
    repeats = trip_data.take_trips(rows, shifts)
    suffixes = pl.Series(shifts / TICKS_PER_MINUTE).round(2).cast(pl.String).str.strip_suffix(".0")
    names = repeats.trips["name"]
    names = make_names_unique(names.zip_with(pl.Series(repeat_index == 0), names + "+" + suffixes))
    # A vehicle's next trip is the repeat that departs at the end of its layover.
    next_trip = trip_data.get_trip_column("next", -1)[rows]
    next_start = repeats.end_times + repeats.get_trip_column("layover", 0)
    next_index = (next_start - trip_data.start_times[next_trip]) // every[next_trip]
    next_row = (np.cumsum(counts) - counts)[next_trip] + next_index % counts[next_trip]
    repeats = repeats.with_trip_columns(name=names, next=np.where(next_trip < 0, -1, next_row))
    assumption = PeriodFromIntervals(
        period=period / TICKS_PER_MINUTE,
        intervals=tuple(interval / TICKS_PER_MINUTE for interval in intervals),
    )
    return TripSelection(repeats, period, (assumption,), repeat_of=rows)


def group_periodic_duplicates(trip_data: TripData, period: int) -> IntArray:
    """Return a code for each trip, shared by those of one line that are equal modulo `period`."""
    times = (trip_data.get_call_column(name) % period for name in ("arrival", "departure"))
    trip_hashes = hash_trips(trip_data, trip_data.get_call_column("stop"), *times)
    return factorize(trip_data.trips["line"], trip_hashes)


def _select_as_one_period(trip_data: TripData, period: int) -> TripSelection:
    """Treat all trips as those of one period, merging trips that are equal modulo `period`."""
    representatives = group_periodic_duplicates(trip_data, period)
    rows = np.unique(representatives, return_index=True)[1]
    next_trip = np.append(representatives, -1)[trip_data.get_trip_column("next", -1)[rows]]
    next_trip[~pl.Series(next_trip).is_first_distinct().to_numpy()] = -1
    assumption = AllTripsPeriodic(
        period=period / TICKS_PER_MINUTE, duplicate_count=len(representatives) - len(rows)
    )
    selected = trip_data.take_trips(rows).with_trip_columns(next=next_trip)
    return TripSelection(selected, period, (assumption,), 1.0, representatives, source_rows=rows)


def _format_window(window: Window) -> str:
    """Format a window in ticks as `between 6:00 and 9:00`."""
    return "between " + " and ".join(format_time(to_exact_minutes(time)) for time in window)


def _format_minutes(ticks: int) -> str:
    """Format a duration in `ticks` as decimal minutes, without a unit."""
    return format_decimal(to_exact_minutes(ticks))


def _format_coverage(coverage: float) -> str:
    """Format a fraction as a percentage, which is 100% only if the fraction is exactly 1."""
    return f"{min(coverage, 0.99) if coverage < 1 else 1:.0%}"
