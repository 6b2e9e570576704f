"""Repairing the times of calls: placeholder zeros, wraparound at midnight, and blanks.

`calls` are sorted by `trip`, an index of `trip_ids`, and have `arrival` and `departure` in ticks.
"""

from typing import Literal

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, make_sort_keys, mark_group_starts
from maxplus._utils.ticks import TICKS_PER_DAY, TICKS_PER_HOUR, TICKS_PER_SECOND
from maxplus.formats.export_common import get_unique_names
from maxplus.formats.gtfs.diagnostics import (
    BlankTimesInterpolated,
    TerminalTimesMissing,
    TimesWrapAtMidnight,
    ZeroTimesIgnored,
)
from maxplus.formats.gtfs.feed import Feed
from maxplus.formats.gtfs.stops import Stops
from maxplus.timetable.calls import TIME_COLUMNS, unwrap_midnight


def clear_placeholder_zeros(
    feed: Feed, calls: pl.DataFrame, trip_ids: pl.Series, stops: Stops
) -> pl.DataFrame:
    """Set each 00:00:00 that cannot be midnight to null, as some exporters mean "no time" by it."""
    if all(calls[column].min() != 0 for column in TIME_COLUMNS):
        return calls
    trip = calls["trip"].to_numpy()
    has_zero = calls.select(pl.any_horizontal(pl.col(TIME_COLUMNS) == 0)).to_series()
    trip_has_zero = np.zeros(len(trip_ids), np.bool_)
    trip_has_zero[trip[has_zero.fill_null(False).to_numpy()]] = True
    rows = np.flatnonzero(trip_has_zero[trip])
    # `time` interleaves the arrivals and the departures of those trips.
    columns = [calls[column].gather(rows).fill_null(-1).to_numpy() for column in TIME_COLUMNS]
    time, call = np.stack(columns, 1).ravel(), np.repeat(rows, 2)
    positives, zeros = np.flatnonzero(time > 0), np.flatnonzero(time == 0)
    if not len(positives):
        return calls
    position = np.searchsorted(positives, zeros)
    previous, following = positives[position - 1], positives[position % len(positives)]
    trip_of_time: IntArray = trip[call]
    zero_trips: IntArray = trip_of_time[zeros]
    has_previous = (previous < zeros) & (trip_of_time[previous] == zero_trips)
    has_following = (following > zeros) & (trip_of_time[following] == zero_trips)
    is_placeholder = has_previous & has_following & (time[previous] <= time[following])

    # At either end of a trip, only other trips' running times show that midnight is implausible.
    gap = np.where(has_previous, TICKS_PER_DAY - time[previous], time[following])
    nearest_call = np.where(has_previous, call[previous], call[following])
    has_large_gap = (gap > 2 * TICKS_PER_HOUR) | (gap < 0)
    if len(at_end := np.flatnonzero((has_previous != has_following) & has_large_gap)):
        is_same_call = nearest_call[at_end] == call[zeros[at_end]]
        run_ends = (nearest_call + has_previous)[at_end].clip(1, calls.height - 1)
        median_run = _compute_median_run_times(calls, stops, run_ends)
        is_too_slow = (median_run >= 0) & (gap[at_end] > 4 * median_run + TICKS_PER_HOUR)
        is_placeholder[at_end] = is_same_call | (gap[at_end] < 0) | is_too_slow
    if not is_placeholder.any():
        return calls
    zeros = zeros[is_placeholder]
    affected_ids = get_unique_names(trip_ids.gather(trip_of_time[zeros]))
    feed.diagnostics.append(ZeroTimesIgnored(trip_ids=affected_ids))
    arrival, departure = (
        calls[column].clone().scatter(call[zeros[zeros % 2 == parity]], None)
        for parity, column in enumerate(TIME_COLUMNS)
    )
    return calls.with_columns(arrival.fill_null(departure), departure.fill_null(arrival))


def _compute_median_run_times(calls: pl.DataFrame, stops: Stops, rows: IntArray) -> IntArray:
    """Return the median time, over all trips, of the hop that ends at each of `rows`.

    Without such a run, the opposite direction counts, and without that the result is −1.
    """
    station = stops.platforms["station"].to_numpy()[calls["platform"].to_numpy()]
    hop = make_sort_keys(np.roll(station, 1), station)
    queried_hops = hop[rows], make_sort_keys(station[rows], station[rows - 1])
    previous_departure = pl.col("departure").shift()
    runs = calls.select(hop=hop, time=pl.col("arrival") - previous_departure).filter(
        ~mark_group_starts(calls["trip"].to_numpy()) & np.isin(hop, queried_hops),
        calls.select(previous_departure > 0).to_series(),
        pl.col("time") >= 0,
    )
    medians = runs.group_by("hop").agg(pl.col("time").quantile(0.5, "lower").cast(pl.Int64))
    forward, reverse = (
        pl.DataFrame({"hop": hops}).join(medians, "hop", "left", maintain_order="left")["time"]
        for hops in queried_hops
    )
    return forward.fill_null(reverse).fill_null(-1).to_numpy()


def repair_midnight_wraparound(
    feed: Feed, calls: pl.DataFrame, trip_ids: pl.Series
) -> tuple[pl.DataFrame, IntArray]:
    """Return the calls with times continued past 24:00, and the trips that still decrease."""
    timed_calls = calls.drop_nulls("arrival") if calls["arrival"].has_nulls() else calls
    trip, raw_arrival, raw_departure = (
        timed_calls[column].to_numpy() for column in ("trip", *TIME_COLUMNS)
    )
    arrival, departure, is_decreasing = unwrap_midnight(trip, raw_arrival, raw_departure)
    if departure is not raw_departure:
        wrapped_ids = trip_ids.gather(np.unique(trip[departure != raw_departure]))
        feed.diagnostics.append(TimesWrapAtMidnight(trip_ids=tuple(wrapped_ids)))
        calls = _with_times(calls, calls["arrival"].is_not_null().arg_true(), arrival, departure)
    return calls, np.unique(trip[is_decreasing])


def _with_times(
    calls: pl.DataFrame, rows: IntArray | pl.Series, arrival: IntArray, departure: IntArray
) -> pl.DataFrame:
    """Return a copy of `calls` with this `arrival` and `departure`, in ticks, at `rows`."""
    return calls.with_columns(
        calls["arrival"].clone().scatter(rows, arrival),
        calls["departure"].clone().scatter(rows, departure),
    )


def fill_blank_times(
    feed: Feed, calls: pl.DataFrame, trip_ids: pl.Series, stops: Stops
) -> pl.DataFrame:
    """Interpolate or extrapolate the null times, and drop the calls for which neither works."""
    trip, is_blank = calls["trip"].to_numpy(), calls["arrival"].is_null().to_numpy()
    rows, timed_rows = np.flatnonzero(is_blank), np.concatenate([np.flatnonzero(~is_blank), [-1]])
    position = np.searchsorted(timed_rows[:-1], rows)
    previous, following = timed_rows[position - 1], timed_rows[position]
    has_previous, has_following = (
        (neighbour >= 0) & (trip[neighbour] == trip[rows]) for neighbour in (previous, following)
    )
    if (is_inner := has_previous & has_following).any():
        inner_rows = rows[is_inner]
        time = _interpolate_times(calls, stops, inner_rows, previous[is_inner], following[is_inner])
        feed.diagnostics.append(BlankTimesInterpolated(count=len(time)))
        calls = _with_times(calls, inner_rows, time, time)
    if is_inner.all():
        return calls
    anchors = np.where(has_previous, previous, np.where(has_following, following, -1))[~is_inner]
    rows = rows[~is_inner]
    time, is_valid = _extrapolate_times(calls, stops, rows, anchors)

    def report_rows(action: Literal["extrapolated", "skipped"], rows: IntArray) -> None:
        if len(rows):
            stations = stops.platforms["station"].gather(calls["platform"].gather(rows))
            names = get_unique_names(stops.stations["name"].gather(stations))
            ids = get_unique_names(trip_ids.gather(trip[rows]))
            feed.diagnostics.append(
                TerminalTimesMissing(action=action, count=len(rows), stops=names, trip_ids=ids)
            )

    report_rows("extrapolated", rows[is_valid])
    report_rows("skipped", rows[~is_valid])
    return _with_times(calls, rows[is_valid], time[is_valid], time[is_valid]).drop_nulls("arrival")


def _extrapolate_times(
    calls: pl.DataFrame, stops: Stops, rows: IntArray, anchors: IntArray
) -> tuple[IntArray, NDArray[np.bool_]]:
    """Return a time for each of `rows`, by median run times from its anchor, and where it is valid.

    `anchors` holds the nearest timed row of the same trip, or −1. A time is valid if it has an
    anchor, is not negative, and every hop in between has a median.
    """
    is_after_anchor = rows > anchors
    run_ends = (rows + ~is_after_anchor).clip(max=calls.height - 1)
    median_run = _compute_median_run_times(calls, stops, run_ends)
    # The blank calls between a row and its anchor are adjacent to it in `rows`.
    index = np.arange(len(rows))
    start = np.where(is_after_anchor, index - (rows - anchors) + 1, index).clip(0)
    end = np.where(is_after_anchor, index + 1, index + anchors - rows)
    total_time, missing_count = (
        np.cumulative_sum(values, include_initial=True) for values in (median_run, median_run < 0)
    )
    arrival, departure = (
        calls[column].gather(anchors).fill_null(0).to_numpy() for column in TIME_COLUMNS
    )
    duration = total_time[end] - total_time[start]
    time = np.where(is_after_anchor, departure + duration, arrival - duration)
    return time, (anchors >= 0) & (missing_count[end] == missing_count[start]) & (time >= 0)


def _interpolate_times(
    calls: pl.DataFrame, stops: Stops, rows: IntArray, previous: IntArray, following: IntArray
) -> IntArray:
    """Return a time for each of `rows`, between the timed rows `previous` and `following`.

    Time is proportional to the distance along the shape, or else to the straight-line distance, or
    else to the number of hops.
    """
    east, north = (
        stops.platforms[axis].gather(calls["platform"]).to_numpy() for axis in ("east", "north")
    )
    # In rising order of preference: each measure overwrites the earlier ones where it is usable.
    measures = [
        np.ones(calls.height),
        np.hypot(np.diff(east, prepend=0), np.diff(north, prepend=0)),
    ]
    if "distance" in calls.columns:
        measures.append(np.diff(calls["distance"].cast(pl.Float64).to_numpy(), prepend=0))
    fraction = np.zeros(len(rows))
    for hop_length in measures:
        is_valid = np.isfinite(hop_length) & (hop_length >= 0) & (hop_length < 1e8)
        invalid_count, distance = np.cumsum(~is_valid), np.cumsum(np.where(is_valid, hop_length, 0))
        total = distance[following] - distance[previous]
        is_usable = (invalid_count[following] == invalid_count[previous]) & (total > 0)
        fraction[is_usable] = (distance[rows] - distance[previous])[is_usable] / total[is_usable]
    start = calls["departure"].gather(previous).to_numpy()
    end = calls["arrival"].gather(following).to_numpy()
    seconds = np.rint(fraction * (end - start) / TICKS_PER_SECOND).astype(np.int64)
    time: IntArray = np.minimum(start + seconds * TICKS_PER_SECOND, end)
    return time
