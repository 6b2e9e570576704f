"""The decomposition of a bus timetable into trips, and its tables."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import concatenate_ranges, make_names_unique
from maxplus._utils.formatting import format_time
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_tick_array
from maxplus.jit.problem import SolvedProblem

type Int64Array = NDArray[np.int64]

_MAX_DEPARTURE_COLUMNS = 1000


@dataclass(frozen=True)
class Trips:
    """The trips of a timetable, and their hops in the order of the trips.

    A trip is one bus on one leg of its line. A hop is the part of a trip between adjacent stops.

    Attributes:
        table: For each trip its `line`, `leg`, `departure`, `bus` (within the line) and `hops`.
        trip: For each hop, the index of its trip.
        date_index: The index of the hop's departure in the timetable's `dates`.
        start: The row of the stop from which the hop departs.
        end: The row of the stop at which it arrives.
        departure: Its departure time in ticks.
        arrival: Its arrival time in ticks.
    """

    table: dict[str, Int64Array]
    trip: Int64Array
    date_index: Int64Array
    start: Int64Array
    end: Int64Array
    departure: Int64Array
    arrival: Int64Array

    @property
    def first_hop(self) -> Int64Array:
        """The first hop of each trip."""
        return np.cumsum(self.table["hops"]) - self.table["hops"]

    @cached_property
    def hop_of_date(self) -> Int64Array:
        """The hop that starts at each of the timetable's dates."""
        hop = np.empty_like(self.date_index)
        hop[self.date_index] = np.arange(len(hop))
        return hop


def compute_date_offsets(timetable: SolvedProblem) -> Int64Array:
    """Return for each stop the index of its first departure in `timetable.dates`."""
    departure_counts = timetable.core_tables.stops[:, 0]
    return np.cumsum(departure_counts) - departure_counts


def split_into_trips(timetable: SolvedProblem) -> Trips:
    """Split every line into trips at the stops where its buses start."""
    stops = timetable.problem.model.stops
    parts, starts, ends = [], [], []
    for line_index, line in enumerate(stops.lines):
        departure, bus_offset = np.arange(line.departures), 0
        fleet = sum(stop.buses for stop in line.stops)
        for leg_index, leg in enumerate(line.legs):
            # On each leg, a bus's departure number increases by the buses that start the day there.
            bus_offset += leg[0].buses if leg_index else 0
            bus = (departure - bus_offset) % fleet
            parts.append(np.broadcast_arrays(line_index, leg_index, departure, bus, len(leg) - 1))
            rows = [stops.get_row(stop.id) for stop in leg]
            starts.append(np.tile(rows[:-1], line.departures))
            ends.append(np.tile(rows[1:], line.departures))
    names = "line", "leg", "departure", "bus", "hops"
    table = dict(zip(names, np.concatenate(parts, axis=1), strict=True))
    trip = np.repeat(np.arange(len(table["hops"])), table["hops"])
    start = np.concatenate(starts)
    date_index = compute_date_offsets(timetable)[start] + table["departure"][trip]
    departure_ticks = timetable.dates[date_index].astype(np.int64)
    arrival_ticks = (
        departure_ticks + to_tick_array([stop.run for stop in stops.by_row], "run")[start]
    )
    return Trips(
        table, trip, date_index, start, np.concatenate(ends), departure_ticks, arrival_ticks
    )


def expand_links(timetable: SolvedProblem, kind: str) -> Int64Array:
    """Return the pairs of departures that the rules of this `kind` link.

    The three rows of the result hold the index in `timetable.dates` of the awaited departure, that
    of the waiting departure, and the minimum time between them in ticks.

    `kind` is a `Rule.kind`: "run" or "connection".
    """
    links, start = timetable.core_tables.links, compute_date_offsets(timetable)
    has_kind = np.array([rule.kind == kind for rule in timetable.problem.model.rules])
    selected = links[has_kind[links[:, 0]]]
    _, waiting, shift, awaited, first, pairs, weight = selected.T
    columns = np.repeat([start[awaited] + first, start[waiting] + shift, -weight], pairs, axis=1)
    columns[:2] += concatenate_ranges(0, pairs)
    return columns


def expand_connections(timetable: SolvedProblem) -> Int64Array:
    """Return all connections in the layout of `expand_links`.

    A departure of a main line is paired with the nearest bus of the other line in its window.
    """
    model, start = timetable.problem.model, compute_date_offsets(timetable)
    rows, parts = model.split_dates(timetable.dates), [expand_links(timetable, "connection")]
    for window in (window for stage in model.stages for window in stage):
        selected = np.array(window.departures, np.int64)
        main, times = start[window.main] + selected, rows[window.main][selected]
        if window.is_from_main:
            bus = np.searchsorted(rows[window.other], times + window.min_offset)
            columns = main, start[window.other] + bus, window.min_offset
        else:
            bus = np.searchsorted(rows[window.other], times + window.max_offset, side="right") - 1
            columns = start[window.other] + bus, main, -window.max_offset
        parts.append(np.array(np.broadcast_arrays(*columns)))
    return np.concatenate(parts, axis=1)


def format_times(dates: NDArray[np.float64] | Int64Array) -> pl.Series:
    """Return `dates` in ticks as times of day, such as "7:05"."""
    values, rows = np.unique(dates, return_inverse=True)
    texts = [format_time(value / TICKS_PER_MINUTE) for value in values.tolist()]
    return pl.Series(texts).gather(rows)


def make_trip_labels(timetable: SolvedProblem, trips: Trips) -> tuple[pl.Series, pl.Series]:
    """Return the name of each trip's line, and a unique name for each trip, such as "1 07:05"."""
    lines = pl.Series([line.name for line in timetable.problem.lines]).gather(trips.table["line"])
    start_times = format_times(trips.departure[trips.first_hop]).str.zfill(5)
    return lines, make_names_unique(lines + " " + start_times)


def build_tables(timetable: SolvedProblem) -> dict[str, pl.DataFrame]:
    """Return the tables "departures" and "timetable" that `jit.Timetable` documents."""
    stops, departure_counts = timetable.problem.model.stops, timetable.core_tables.stops[:, 0]
    starts = compute_date_offsets(timetable)
    labels = pl.DataFrame(
        {
            "line": [stops.lines[line].name for line in stops.line_index],
            "stop": [stop.id for stop in stops.by_row],
            "name": [stop.name for stop in stops.by_row],
            "timing_point": [bool(stop.timing_point) for stop in stops.by_row],
        }
    )
    row = np.repeat(np.arange(len(departure_counts)), departure_counts)
    times = format_times(timetable.dates)
    departures = labels[row].with_columns(
        departure=np.arange(len(row)) - starts[row],
        time=times,
        minutes=timetable.dates / TICKS_PER_MINUTE,
    )
    if departure_counts.max() > _MAX_DEPARTURE_COLUMNS:
        return {"departures": departures}
    padded = times.extend_constant(None, 1)
    columns = (
        padded.gather(np.where(k < departure_counts, starts + k, len(times))).alias(str(k))
        for k in range(departure_counts.max())
    )
    return {"departures": departures, "timetable": labels.with_columns(columns)}
