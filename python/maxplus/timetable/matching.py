"""Matching the trips and stops of one timetable to those of another, its baseline."""

from dataclasses import replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, concatenate_ranges, count_prior_occurrences, factorize
from maxplus._utils.errors import InputError
from maxplus.timetable.trip_data import TripData


def attach_baseline_rows(
    trip_data: TripData, baseline: TripData, baseline_rows: IntArray | None
) -> TripData:
    """Return `trip_data` with the stop indices of `baseline`, and the column `baseline_row`.

    `baseline_rows` has each trip's row in `baseline`, or −1. If it is `None`, trips are matched by
    `trip_id`, and then by name. A trip whose stops or mode differ from its match's counts as added.
    """
    has_intervals = trip_data.has_intervals
    if has_intervals != baseline.has_intervals:
        raise InputError(
            "only one of the two timetables repeats at stated intervals, so their trips cannot be "
            "matched. Convert one of them to the format of the other"
        )
    trip_data = align_stops(trip_data, baseline.stops)
    if baseline_rows is None:
        rows = _match_trips(trip_data, baseline)
    else:
        rows = np.array(baseline_rows, np.int64)
        if not has_intervals:
            rows[count_prior_occurrences(factorize(rows)) > 0] = -1
    matched = np.flatnonzero(rows >= 0)
    rows[matched[~mark_equal_routes(trip_data, matched, baseline, rows[matched])]] = -1
    lines = pl.concat([baseline.known_lines, trip_data.known_lines]).unique(maintain_order=True)
    column = pl.Series(rows).set(pl.Series(rows < 0), None)
    return replace(trip_data, lines=lines).with_trip_columns(baseline_row=column)


def find_key_rows(keys: pl.Series, known_keys: pl.Series) -> IntArray:
    """Return the row of each of `keys` in `known_keys`, or −1. A null matches nothing.

    The nth occurrence of a key is matched to its nth occurrence in `known_keys`.
    """
    code, count = factorize(pl.concat([known_keys, keys])), len(known_keys)
    occurrence = np.concatenate([count_prior_occurrences(c) for c in np.split(code, [count])])
    rows = factorize(code, occurrence)[count:]
    return np.where((rows < count) & keys.is_not_null().to_numpy(), rows, -1)


def hash_trips(trip_data: TripData, *call_columns: IntArray) -> IntArray:
    """Return a hash for each trip of its calls' values in `call_columns`, in order."""
    position = concatenate_ranges(0, trip_data.call_counts)
    hashes = pl.DataFrame([position, *call_columns], orient="col").cast(pl.Int64).hash_rows(0)
    return np.add.reduceat(hashes.to_numpy(), trip_data.first_calls).view(np.int64)


def mark_equal_routes(
    trip_data: TripData, rows: IntArray, other: TripData, other_rows: IntArray
) -> NDArray[np.bool_]:
    """Return whether each trip of `rows` has the mode and stops of the one of `other_rows`."""
    is_equal: NDArray[np.bool_] = trip_data.call_counts[rows] == other.call_counts[other_rows]
    is_equal &= trip_data.get_trip_column("mode")[rows] == other.get_trip_column("mode")[other_rows]
    sizes = trip_data.call_counts[rows] * is_equal
    calls = concatenate_ranges(trip_data.first_calls[rows], sizes)
    other_calls = concatenate_ranges(other.first_calls[other_rows], sizes)
    differs = trip_data.get_call_column("stop")[calls] != other.get_call_column("stop")[other_calls]
    is_equal[np.repeat(np.arange(len(rows)), sizes)[differs]] = False
    return is_equal


def _match_trips(trip_data: TripData, baseline: TripData) -> IntArray:
    """Return each trip's row in `baseline`, or −1: by line and id, then by name."""
    rows = np.full(trip_data.trips.height, -1)
    is_free = np.ones(baseline.trips.height, np.bool_)

    def match_keys(key: pl.Expr) -> None:
        trips, candidates = np.flatnonzero(rows < 0), np.flatnonzero(is_free)
        keys = trip_data.trips.select(key).to_series().gather(trips)
        matches = find_key_rows(keys, baseline.trips.select(key).to_series().gather(candidates))
        trips, matches = trips[matches >= 0], candidates[matches[matches >= 0]]
        is_equal = mark_equal_routes(trip_data, trips, baseline, matches)
        rows[trips[is_equal]], is_free[matches[is_equal]] = matches[is_equal], False

    if "trip_id" in trip_data.trips.columns and "trip_id" in baseline.trips.columns:
        match_keys(pl.concat_str("line", "trip_id", separator="\n"))
    match_keys(pl.col("name"))
    if baseline.has_intervals:
        # A repeat that has become a trip of its own is named after its offset, as `S1+30`.
        origins = trip_data.trips["name"].str.replace(r"\+[0-9.]+$", "")
        original = origins.replace_strict(
            baseline.trips["name"], range(len(is_free)), default=-1, return_dtype=pl.Int64
        ).to_numpy()
        is_split = trip_data.get_trip_column("every") > baseline.get_trip_column("every")[original]
        return np.where((rows < 0) & is_split, original, rows)
    return rows


def align_stops(trip_data: TripData, stops: pl.DataFrame) -> TripData:
    """Return `trip_data` with a table of stops that begins with `stops`, matched by name."""
    names = trip_data.stops["name"]
    if names.head(stops.height).equals(stops["name"]):
        return trip_data
    index = find_key_rows(names, stops["name"])
    is_new = index < 0
    index[is_new] = stops.height + np.arange(int(is_new.sum()))

    def convert_stops(table: pl.DataFrame, *columns: str) -> pl.DataFrame:
        return table.with_columns(
            pl.Series(name, index).gather(table[name]).cast(table[name].dtype) for name in columns
        )

    tracks = trip_data.tracks
    return replace(
        trip_data,
        calls=convert_stops(trip_data.calls, "stop"),
        stops=pl.concat([stops, trip_data.stops.filter(is_new)], how="diagonal_relaxed"),
        rules=convert_stops(trip_data.rules, "from_stop", "to_stop"),
        tracks=None if tracks is None else convert_stops(tracks, "from_stop", "to_stop"),
    )
