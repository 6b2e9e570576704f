"""Reading stop_times.txt as the calls of one day's trips."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.columns import Column
from maxplus._io.table import Block
from maxplus._utils.arrays import IntArray, argsort_by_group, mark_group_starts, take_rows
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.formats.archive import ProgressCallback
from maxplus.formats.gtfs.diagnostics import OnDemandCallsSkipped, SkipReason
from maxplus.formats.gtfs.feed import Feed, find_id_rows
from maxplus.formats.gtfs.stops import Stops
from maxplus.formats.gtfs.time_repair import (
    clear_placeholder_zeros,
    fill_blank_times,
    repair_midnight_wraparound,
)
from maxplus.timetable.calls import MAX_TIME_MINUTES
from maxplus.timetable.trip_data import check_timetable_size

# Times are clipped to this value, which marks those that are unparsable or too late.
_INVALID_TIME = MAX_TIME_MINUTES * TICKS_PER_MINUTE
_COLUMNS = (
    Column("trip_id"),
    Column("stop_id", nullable=True),
    Column("stop_sequence", "integer", min_value=-(2**32), max_value=2**32),
    Column("arrival_time", "time", nullable=True, lenient=True),
    Column("departure_time", "time", nullable=True, lenient=True),
    *(
        Column(name, optional=True)
        for name in ("shape_dist_traveled", "pickup_type", "drop_off_type")
    ),
)
# A feed with on-demand service has this column, and may omit those for stops and times.
_WINDOW_COLUMN = "start_pickup_drop_off_window"
_ON_DEMAND_COLUMNS = (
    *(replace(column, optional=column.optional or column.nullable) for column in _COLUMNS),
    Column(_WINDOW_COLUMN, optional=True),
)


def read_calls(
    feed: Feed,
    trip_ids: pl.Series,
    all_trip_ids: pl.Series,
    stops: Stops,
    progress: ProgressCallback,
) -> pl.DataFrame:
    """Return the calls of `trip_ids` as in `TripData`, with `trip` as an index of `trip_ids`.

    Blank times are filled in. A trip that cannot be read has no calls, and gets a warning.
    `all_trip_ids` are those of all days, whose rows are skipped without a warning.
    """
    calls, on_demand_trips = _read_rows(feed, trip_ids, all_trip_ids, stops, progress)
    calls = clear_placeholder_zeros(feed, _sort_by_sequence(feed, calls, trip_ids), trip_ids, stops)
    calls, decreasing_trips = repair_midnight_wraparound(feed, calls, trip_ids)
    feed.report_skipped_rows("stop_times", "decreasing_times", trip_ids.gather(decreasing_trips))
    if calls["arrival"].has_nulls():
        calls = fill_blank_times(feed, calls, trip_ids, stops)
    call_counts = np.bincount(calls["trip"].to_numpy(), minlength=len(trip_ids))
    if len(on_demand_trips):
        if (call_counts < 2).all():
            raise InputError(
                f"{feed.name}: the service runs on demand, within time windows, and has no fixed "
                "times. There is no timetable to analyse"
            )
        on_demand_ids = tuple(trip_ids.gather(on_demand_trips))
        feed.diagnostics.append(OnDemandCallsSkipped(trip_ids=on_demand_ids))
    reported_trips = np.concatenate([decreasing_trips, on_demand_trips])
    short_trips = np.setdiff1d(np.flatnonzero(call_counts < 2), reported_trips)
    feed.report_skipped_rows("stop_times", "too_few_times", trip_ids.gather(short_trips))
    call_counts[decreasing_trips] = 0
    if (call_counts < 2).any():
        calls = calls.filter(call_counts[calls["trip"].to_numpy()] >= 2)
    stop = take_rows(stops.platforms["station"], calls["platform"].to_numpy())
    return _mark_passes(calls.drop("distance", strict=False).with_columns(stop=stop))


def _sort_by_sequence(feed: Feed, calls: pl.DataFrame, trip_ids: pl.Series) -> pl.DataFrame:
    """Sort by `trip` and `sequence`, drop duplicates of that pair, and drop `sequence`."""
    trip, sequence = calls["trip"].to_numpy(), calls["sequence"].to_numpy()
    is_first_call = mark_group_starts(trip)
    if (np.diff(trip) < 0).any() or (np.diff(sequence)[~is_first_call[1:]] <= 0).any():
        calls = take_rows(calls, argsort_by_group(trip, sequence - sequence.min()))
        is_unique = mark_group_starts(calls["trip"].to_numpy())
        is_unique |= mark_group_starts(calls["sequence"].to_numpy())
        if not is_unique.all():
            duplicate_ids = trip_ids.gather(calls["trip"].filter(~is_unique))
            feed.report_skipped_rows("stop_times", "duplicate_sequence", duplicate_ids)
            calls = calls.filter(is_unique)
    return calls.drop("sequence")


def _mark_passes(calls: pl.DataFrame) -> pl.DataFrame:
    """Add `passing`, true at intermediate calls without boarding, alighting or dwell, if any."""
    if not {"no_boarding", "no_alighting"} <= set(calls.columns):
        return calls
    has_no_dwell = calls["arrival"] == calls["departure"]
    is_candidate = calls["no_boarding"] & calls["no_alighting"] & has_no_dwell
    if not is_candidate.any():
        return calls
    is_first_call = mark_group_starts(calls["trip"].to_numpy())
    is_pass = (
        is_candidate.fill_null(False).to_numpy() & ~is_first_call & ~np.roll(is_first_call, -1)
    )
    return calls.with_columns(passing=is_pass) if is_pass.any() else calls


def _read_rows(
    feed: Feed,
    trip_ids: pl.Series,
    all_trip_ids: pl.Series,
    stops: Stops,
    progress: ProgressCallback,
) -> tuple[pl.DataFrame, IntArray]:
    """Return the valid rows of `trip_ids` in file order, and the trips with on-demand rows."""
    columns = _ON_DEMAND_COLUMNS if feed.has_column("stop_times", _WINDOW_COLUMN) else _COLUMNS
    frames, row_count = [], 0
    # Ids stay dictionary-encoded, so that only each block's distinct values are looked up.
    dictionaries = {name: pl.Series(name, [], pl.String) for name in ("trip_id", "stop_id")}
    other_trip_ids = all_trip_ids.filter(~all_trip_ids.is_in(trip_ids.implode())).to_list()
    for block, fraction in feed.iter_blocks("stop_times", columns, other_trip_ids):
        codes = {}
        for name, dictionary in dictionaries.items():
            codes[name] = block.columns[name].codes + np.uint32(len(dictionary))
            dictionary.append(block.columns[name].values)
        frames.append(_convert_block(block).with_columns(**codes))
        check_timetable_size(row_count := row_count + block.height, len(trip_ids))
        progress(fraction)
    calls = pl.concat(frames, how="diagonal", rechunk=True)
    del frames
    trip, platform = (
        find_id_rows(dictionaries[name], unique_ids).take(calls[name].to_numpy())
        for name, unique_ids in (("trip_id", trip_ids), ("stop_id", stops.platforms["stop_id"]))
    )
    has_invalid_time = calls["arrival"].eq_missing(_INVALID_TIME)
    has_invalid_time |= calls["departure"].eq_missing(_INVALID_TIME)
    is_skipped = np.zeros(row_count, np.bool_)
    if "on_demand" in calls.columns:
        is_skipped |= calls.drop_in_place("on_demand").to_numpy() & (trip >= 0)
    on_demand_trips = np.unique(trip[is_skipped])
    checks: tuple[tuple[NDArray[np.bool_], SkipReason, str], ...] = (
        (trip < 0, "unknown_reference", "trip_id"),
        (platform < 0, "unknown_reference", "stop_id"),
        (has_invalid_time.to_numpy(), "invalid_time", "trip_id"),
    )
    for is_invalid, reason, column in checks:
        if is_invalid.any():
            ids = dictionaries[column].gather(calls[column].filter(is_invalid & ~is_skipped))
            feed.report_skipped_rows("stop_times", reason, ids, column)
            is_skipped |= is_invalid
    calls = calls.drop(*dictionaries).with_columns(trip=trip, platform=platform)
    return calls.filter(~is_skipped) if is_skipped.any() else calls, on_demand_trips


def _convert_block(block: Block) -> pl.DataFrame:
    """Return a block's `sequence`, its times in ticks, and the optional columns that it uses."""

    def convert_column(name: str, convert: Callable[[pl.Series], pl.Series]) -> pl.Series:
        encoded = block.columns[name]
        return replace(encoded, values=convert(encoded.values)).to_series()

    def to_ticks(minutes: pl.Series) -> pl.Series:
        return (minutes * TICKS_PER_MINUTE).clip(upper_bound=_INVALID_TIME).round().cast(pl.Int64)

    arrival = convert_column("arrival_time", to_ticks)
    departure = convert_column("departure_time", to_ticks)
    columns = {
        "sequence": block.columns["stop_sequence"].to_series(),
        "arrival": arrival.fill_null(departure) if arrival.has_nulls() else arrival,
        "departure": departure.fill_null(arrival) if departure.has_nulls() else departure,
    }
    if _WINDOW_COLUMN in block.columns:
        has_window = convert_column(_WINDOW_COLUMN, pl.Series.is_not_null)
        columns["on_demand"] = has_window & arrival.is_null()
    if len(block.columns["shape_dist_traveled"].values) > 1:
        columns["distance"] = convert_column("shape_dist_traveled", _parse_distances)
    for name, source in (("no_boarding", "pickup_type"), ("no_alighting", "drop_off_type")):
        if _is_unavailable(block.columns[source].values).any():
            columns[name] = convert_column(source, _is_unavailable)
    return pl.DataFrame(columns)


def _parse_distances(cells: pl.Series) -> pl.Series:
    """Parse shape_dist_traveled, which may have a decimal comma. Invalid text gives null."""
    return cells.str.replace(",", ".", literal=True).cast(pl.Float32, strict=False)


def _is_unavailable(cells: pl.Series) -> pl.Series:
    """Return where a pickup_type or a drop_off_type is 1, which means "not available"."""
    return cells.is_in(["1", "1.0"], nulls_equal=True)
