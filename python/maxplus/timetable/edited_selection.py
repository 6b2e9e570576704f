"""Selecting the trips of an edited timetable on the period and the pattern of its baseline."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    count_prior_occurrences,
    factorize,
    find_group_argmin,
    find_nearest_periodic,
    make_sort_keys,
)
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_list
from maxplus.timetable.matching import find_key_rows, hash_trips, mark_equal_routes
from maxplus.timetable.pattern import Pattern, extract_period, find_pattern
from maxplus.timetable.periods import (
    AllTripsPeriodic,
    NoPeriod,
    PatternSelected,
    TripSelection,
    WindowIgnored,
    expand_intervals,
    group_periodic_duplicates,
    mark_trips_in_window,
    wrap_negative_layovers,
)
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData


class EditsOutsidePattern(Diagnostic, code="edits_outside_pattern", severity="warning"):
    """These `trips` were added or retimed, and no trip of the period shows the change."""

    trips: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The period does not show the edit of {format_list(self.trips)}, which does not "
            "repeat. Use the whole day (--day) to include it."
        )


def select_edited_trips(timetable: Timetable, base: TripSelection) -> TripSelection | None:
    """Select the trips of an edited `timetable` that correspond to `base`, a selection of its
    baseline. The result has `baseline_trips`, and is `None` if no such trip is left.
    """
    assert timetable.baseline is not None
    trip_data = timetable.trip_data
    baseline_rows = trip_data.get_trip_column("baseline_row", -1).astype(np.int64)
    if base.repeat_of is not None:
        return _match_repeats(trip_data, baseline_rows, timetable.baseline, base)
    trip_data = wrap_negative_layovers(trip_data, base.period)
    if base.representatives is None:
        selection = replace(base, trip_data=trip_data, baseline_trips=baseline_rows)
        return _update_counts(selection)
    return _select_representatives(trip_data, baseline_rows, timetable.baseline, base)


def match_periodic_selections(
    selection: TripSelection, own_base: TripSelection, base: TripSelection
) -> TripSelection:
    """Return `selection` as an edit of `base`, a selection of another timetable.

    `own_base` is `selection` before any edit. All three have the same period and stop indices.
    """
    period = base.period
    assert period is not None
    rows = _match_nearest_trips(own_base.trip_data, base.trip_data, period)
    if selection.baseline_trips is not None:
        rows = np.append(rows, -1)[selection.baseline_trips]
    shifts = selection.trip_data.start_times - base.trip_data.start_times[rows]
    offsets = (shifts + period // 2) // period * period
    return replace(selection, baseline_trips=rows, baseline_offsets=offsets)


def _match_nearest_trips(trip_data: TripData, base: TripData, period: int) -> IntArray:
    """Match each trip, one to one, to the row of `base` with its stops that is nearest in time.

    Times are compared modulo `period`, first within each line. A trip without a match gets −1.
    """
    parts, count = (trip_data, base), trip_data.trips.height
    route = factorize(
        np.concatenate([hash_trips(part, part.get_call_column("stop")) for part in parts]),
        np.concatenate([part.get_trip_column("mode") for part in parts]),
    )
    line = pl.concat([part.trips["line"] for part in parts])
    rows = np.full(count, -1)
    for group in (factorize(route, line), route):
        keys = make_sort_keys(group[count:], base.start_times % period)
        while len(free := np.setdiff1d(np.arange(len(keys)), rows)):
            trips = np.flatnonzero((rows < 0) & np.isin(group[:count], group[count + free]))
            if not len(trips):
                break
            start_times = trip_data.start_times[trips]
            nearest, offset = find_nearest_periodic(keys[free], group[trips], start_times, period)
            closest = find_group_argmin(nearest, np.abs(offset))
            rows[trips[closest]] = free.take(nearest[closest])
    return rows


def _count_whole_intervals(shifts: IntArray, interval: IntArray | int) -> IntArray:
    """Return the whole intervals in each of `shifts`, where three quarters count as a whole one.

    A train that moves by about its interval takes the place of its own repeat.
    """
    counts: IntArray = np.sign(shifts) * ((4 * np.abs(shifts) + interval) // (4 * interval))
    return counts


def _match_repeats(
    trip_data: TripData, baseline_rows: IntArray, baseline: TripData, base: TripSelection
) -> TripSelection:
    """Expand trips that have intervals, and match each repeat to one of the baseline's."""
    period = base.period
    assert period is not None and base.repeat_of is not None
    selection = expand_intervals(trip_data, period)
    repeats, source = selection.trip_data, selection.repeat_of
    assert source is not None
    row = baseline_rows[source]
    interval, base_start = baseline.get_trip_column("every")[row], baseline.start_times[row]
    first_repeat, repeat_count = np.searchsorted(base.repeat_of, row), period // interval
    shift = trip_data.start_times[source] - base_start
    # The part of the shift that all trips have moves none relative to another.
    shifts = shift[row >= 0] if (row >= 0).any() else shift[:1] * 0
    shift = shift - np.clip(0, shifts.min(), shifts.max())
    index = count_prior_occurrences(source) + _count_whole_intervals(shift, interval)
    # A repeat that has become a trip of its own is identified by its name, or else by its time.
    is_split = trip_data.get_trip_column("every")[source] != interval
    if (is_split & (row >= 0)).any():
        elapsed = repeats.start_times - base_start
        named = find_key_rows(repeats.trips["name"], base.trip_data.trips["name"]) - first_repeat
        is_named = (named >= 0) & (named < repeat_count)
        named += repeat_count * _count_whole_intervals(elapsed - named * interval, period)
        nearest = (elapsed + interval // 2) // interval
        index = np.where(is_split, np.where(is_named, named, nearest), index)
    period_index, index = np.divmod(index, repeat_count)
    matched = first_repeat + index
    is_matched = (row >= 0) & (count_prior_occurrences(factorize(matched, row)) == 0)
    ignored = (item for item in base.diagnostics if isinstance(item, WindowIgnored))
    return replace(
        selection,
        diagnostics=(*selection.diagnostics, *ignored),
        baseline_trips=np.where(is_matched, matched, -1),
        baseline_offsets=period_index * period,
    )


def _select_representatives(
    trip_data: TripData, baseline_rows: IntArray, baseline: TripData, base: TripSelection
) -> TripSelection | None:
    """Select a trip for each trip of `base` that still has repeats, and then the added ones."""
    assert base.representatives is not None and base.source_rows is not None
    is_added, period = baseline_rows < 0, base.period
    group = np.where(is_added, -1, base.representatives[baseline_rows])
    start_shift = trip_data.start_times - baseline.start_times[baseline_rows]
    end_shift = trip_data.end_times - baseline.end_times[baseline_rows]
    # Of the repeats with the original representative's route, the most frequent edit decides.
    members = np.flatnonzero(group >= 0)
    own, original = baseline_rows[members], base.source_rows[group[members]]
    has_same_calls = baseline.call_counts[own] == baseline.call_counts[original]
    edit = factorize(group[members], has_same_calls, start_shift[members], end_shift[members])
    votes = np.bincount(edit)[edit]
    # An edit needs most of the votes to replace the representative.
    has_majority = 2 * votes > np.bincount(group[members], has_same_calls)[group[members]]
    costs = ~has_same_calls, ~has_majority, own != original
    rows: IntArray = members[find_group_argmin(group[members], *costs)]
    baseline_trips: IntArray = group[rows]
    new_index = np.full(len(base.source_rows) + 1, -1)
    new_index[baseline_trips] = np.arange(len(rows))
    representatives = new_index[group]

    is_pattern = any(isinstance(item, PatternSelected) for item in base.diagnostics)
    if base.window is not None:
        is_one_period = any(isinstance(item, AllTripsPeriodic) for item in base.diagnostics)
        is_added &= mark_trips_in_window(trip_data, base.window, by_start_time=is_one_period)
    if len(added := np.flatnonzero(is_added)):
        rows = _add_representatives(
            trip_data, rows, added, representatives, period if is_pattern else None
        )
    if not len(rows):
        return None
    if period is None:
        selected = trip_data.take_trips(rows).with_trip_columns(rostered=False)
    else:
        source_rows = np.append(rows, -1)[representatives]
        selected, _ = extract_period(trip_data, Pattern(period, rows, source_rows, 0, 1))
    baseline_trips = np.append(baseline_trips, np.full(len(rows) - len(baseline_trips), -1))
    selected, baseline_trips = _align_substitutes(
        selected, baseline_rows[rows], baseline, base.source_rows, baseline_trips
    )
    offsets = None
    if period is not None:
        offsets = _count_whole_intervals(start_shift[rows], period) * period
    diagnostics = base.diagnostics
    is_edited = is_added | ((baseline_rows >= 0) & ((start_shift != 0) | (end_shift != 0)))
    if is_pattern and len(
        hidden := _find_hidden_edits(trip_data, is_edited, is_added, rows, representatives)
    ):
        diagnostics += (EditsOutsidePattern(trips=tuple(trip_data.trips["name"].gather(hidden))),)
    selection = replace(
        base,
        trip_data=selected,
        diagnostics=diagnostics,
        representatives=representatives,
        source_rows=rows,
        baseline_trips=baseline_trips,
        baseline_offsets=offsets,
    )
    return _update_counts(selection)


def _add_representatives(
    trip_data: TripData,
    rows: IntArray,
    added: IntArray,
    representatives: IntArray,
    period: int | None,
) -> IntArray:
    """Return the selected `rows` extended by some of the `added`, and update `representatives`.

    Without `period`, all are selected. With it, an added trip that repeats a selected one is
    represented by it, and of the others those are selected that form a pattern of their own.
    """
    selected_rows = added
    if period is not None:
        group = group_periodic_duplicates(trip_data.take_trips(np.append(rows, added)), period)
        index = np.full(len(group), -1)
        index[group[: len(rows)]] = np.arange(len(rows))
        representatives[added] = index[group[len(rows) :]]
        added = added[representatives[added] < 0]
        pattern = find_pattern(trip_data.take_trips(added), period) if len(added) > 1 else None
        if pattern is None:
            return rows
        selected_rows, is_covered = added[pattern.trips], pattern.representatives >= 0
        index = np.searchsorted(pattern.trips, pattern.representatives[is_covered])
        representatives[added[is_covered]] = len(rows) + index
    representatives[selected_rows] = len(rows) + np.arange(len(selected_rows))
    return np.append(rows, selected_rows)


def _align_substitutes(
    selected: TripData,
    own_rows: IntArray,
    baseline: TripData,
    original_rows: IntArray,
    baseline_trips: IntArray,
) -> tuple[TripData, IntArray]:
    """Move each trip that replaces a representative to that one's times, plus its own edit.

    `own_rows` has each selected trip's row in `baseline`, and `original_rows[baseline_trips]` that
    of the trip that it stands for. The returned `baseline_trips` is −1 where their stops differ.
    """
    original = original_rows[baseline_trips]
    trips = np.flatnonzero((baseline_trips >= 0) & (own_rows != original))
    if not len(trips):
        return selected, baseline_trips
    is_equal = mark_equal_routes(selected, trips, baseline, original[trips])
    baseline_trips[trips[~is_equal]], trips = -1, trips[is_equal]
    sizes = selected.call_counts[trips]
    calls = concatenate_ranges(selected.first_calls[trips], sizes)
    own_calls, original_calls = (
        concatenate_ranges(baseline.first_calls[rows[trips]], sizes)
        for rows in (own_rows, original)
    )
    columns = {}
    for column in ("arrival", "departure"):
        times, baseline_times = selected.get_call_column(column), baseline.get_call_column(column)
        columns[column] = times.copy()
        columns[column][calls] += baseline_times[original_calls] - baseline_times[own_calls]
    return replace(selected, calls=selected.calls.with_columns(**columns)), baseline_trips


def _find_hidden_edits(
    trip_data: TripData,
    is_edited: NDArray[np.bool_],
    is_added: NDArray[np.bool_],
    rows: IntArray,
    representatives: IntArray,
) -> IntArray:
    """Return the added trips without a representative, and the retimed trips of lines none of
    whose selected trips, `rows`, is edited.
    """
    fleet = trip_data.get_trip_column("fleet")
    edited_rows = rows[is_edited[rows]]
    is_shown = np.where(is_added, representatives >= 0, np.isin(fleet, fleet[edited_rows]))
    return np.flatnonzero(is_edited & ~is_shown)


def _update_counts(selection: TripSelection) -> TripSelection:
    """Return `selection` with the counts of trips in its diagnostics, and its coverage, updated."""
    diagnostics, coverage = list(selection.diagnostics), selection.coverage
    trip_count, representatives = selection.trip_data.trips.height, selection.representatives
    for index, item in enumerate(diagnostics):
        if isinstance(item, NoPeriod):
            diagnostics[index] = NoPeriod(trip_count=trip_count, is_window=item.is_window)
        elif isinstance(item, PatternSelected) and representatives is not None:
            covered_count = int((representatives >= 0).sum())
            total_count = len(representatives)
            if item.is_window:
                total_count = covered_count + item.total_count - item.covered_count
            values = item.values
            values.update(
                trip_count=trip_count, covered_count=covered_count, total_count=total_count
            )
            diagnostics[index] = PatternSelected(**values)
            coverage = covered_count / total_count
    return replace(selection, diagnostics=tuple(diagnostics), coverage=coverage)
