"""Matching the trips and stops of two versions of a timetable, and translating their indices."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from maxplus._utils.arrays import (
    IntArray,
    concatenate_ranges,
    count_prior_occurrences,
    factorize,
)
from maxplus.timetable.matching import find_key_rows, hash_trips
from maxplus.timetable.trip_data import TripData

# The properties in which two trips must agree, from the most to the least certain match. Times come
# before names, because renumbering trains can give one the former name of another.
_KEYS = (
    ("id", "stops", "start", "durations"),
    ("line", "stops", "start", "durations"),
    ("stops", "start", "durations"),
    ("id", "stops"),
    ("line", "stops", "start"),
)
# Those that identify a trip whose stops may have been renamed.
_KEYS_WITHOUT_STOPS = (_KEYS[0], ("id", "start", "durations"), ("line", "start", "durations"))


class Match(NamedTuple):
    """For each trip and each stop of one timetable, its row in another, or −1."""

    trips: IntArray
    stops: IntArray


def match_timetables(old: TripData, new: TripData) -> Match:
    """Match `old` one to one with `new`. Matched trips have the same stops and interval.

    A stop is matched by name. If it is absent from `new`, and its trips call at a stop with a new
    name at the same times, it was renamed.
    """
    new_names, new_stop = new.stops["name"], new.get_call_column("stop")
    stops = find_key_rows(old.stops["name"], new_names)
    if (stops < 0).any():
        rows = _match_trips(old, new, stops, _KEYS_WITHOUT_STOPS)
        matched = np.flatnonzero(rows >= 0)
        old_stops = old.get_call_column("stop")[list_calls(old, matched)]
        new_stops = new_stop[list_calls(new, rows[matched])]
        is_renamed = (stops[old_stops] < 0) & ~np.isin(new_stops, stops)
        stops[old_stops[is_renamed]] = new_stops[is_renamed]
    return Match(_match_trips(old, new, stops, _KEYS), stops)


def _match_trips(
    old: TripData, new: TripData, stops: IntArray, keys: tuple[tuple[str, ...], ...]
) -> IntArray:
    """Return the row in `new` of each trip of `old`, or −1, trying each of `keys` in turn.

    `stops` has the row in `new` of each stop of `old`.
    """
    id_column = "trip_id" if "trip_id" in old.trips and "trip_id" in new.trips else "name"
    old_table = _describe_trips(old, stops[old.get_call_column("stop")], id_column)
    new_table = _describe_trips(new, new.get_call_column("stop"), id_column)
    rows = np.full(old.trips.height, -1)
    for names in keys:
        columns = [*names, "every", "call_count"]
        old_keys, new_keys = (
            table.with_columns(rank=count_prior_occurrences(factorize(*table[columns])))
            for table in (old_table, new_table)
        )
        pairs = old_keys.join(new_keys, [*columns, "rank"])
        rows[pairs["row"].to_numpy()] = pairs["row_right"].to_numpy()
        old_table = old_table.filter(~pl.col("row").is_in(pairs["row"].implode()))
        new_table = new_table.filter(~pl.col("row").is_in(pairs["row_right"].implode()))
        if old_table.is_empty() or new_table.is_empty():
            break
    return rows


def _describe_trips(trip_data: TripData, call_stops: IntArray, id_column: str) -> pl.DataFrame:
    """Return the properties of each trip that `_KEYS` names. `call_stops` is indexed by call."""
    start, every = trip_data.start_times, trip_data.get_trip_column("every", 0)
    trip = trip_data.get_call_column("trip")
    arrival, departure = (
        trip_data.get_call_column(name) - start[trip] for name in ("arrival", "departure")
    )
    # Not every format stores a dwell at the ends of a trip.
    arrival[trip_data.first_calls] = departure[trip_data.last_calls] = 0
    return trip_data.trips.select(
        "line",
        id=id_column,
        row=np.arange(len(start)),
        every=pl.Series(every, dtype=pl.Int64),
        call_count=trip_data.call_counts,
        start=np.where(every > 0, start % every.clip(1), start),
        stops=hash_trips(trip_data, call_stops),
        durations=hash_trips(trip_data, arrival, departure),
    )


def list_calls(trip_data: TripData, rows: IntArray) -> IntArray:
    """Return the indices of the calls of the trips at `rows`."""
    return concatenate_ranges(trip_data.first_calls[rows], trip_data.call_counts[rows])


def map_rows(mapping: IntArray, rows: IntArray) -> IntArray:
    """Return `mapping[rows]`, with −1 where `rows` is −1."""
    mapped: IntArray = np.append(mapping, np.int64(-1))[rows]
    return mapped


def invert_rows(rows: IntArray, size: int) -> IntArray:
    """Return for each number below `size` its first index in `rows`, or −1."""
    inverse = np.full(size + 1, -1)
    inverse[rows[::-1]] = np.arange(len(rows))[::-1]
    return inverse[:-1]


def gather_nullable(values: pl.Series, rows: IntArray) -> pl.Series:
    """Return `values[rows]`, with null where `rows` is −1."""
    return values.extend_constant(None, 1).gather(rows)


def take_stops(trip_data: TripData, rows: IntArray) -> TripData:
    """Return `trip_data` with only the stops at `rows`, which must include those of its calls."""
    mapping = invert_rows(rows, trip_data.stops.height)
    return replace(translate_indices(trip_data, "stop", mapping), stops=trip_data.stops[rows])


def translate_indices(trip_data: TripData, name: str, mapping: IntArray) -> TripData:
    """Replace each index i in the columns `name`, `from_name` and `to_name` by `mapping[i]`.

    A rule or a track count is dropped if it has an index that `mapping` lacks or maps to −1.
    """
    tables = {}
    for field in ("calls", "trips", "rules", "tracks"):
        table = getattr(trip_data, field)
        for column in (name, f"from_{name}", f"to_{name}"):
            if table is not None and column in table:
                old = table[column].cast(pl.Int64).fill_null(-1).to_numpy()
                new = map_rows(mapping, old.clip(max=len(mapping)))
                table = table.with_columns(pl.Series(column, new).replace(-1, None))
                tables[field] = table = (
                    table if column == name else table.filter((new >= 0) | (old < 0))
                )
    return replace(trip_data, **tables)
