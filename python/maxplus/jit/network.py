"""Conversion of a bus timetable to a network of one day."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import polars as pl

from maxplus._utils.arrays import make_names_unique
from maxplus._utils.diagnostics import Diagnostic
from maxplus.jit.problem import SolvedProblem
from maxplus.jit.trips import (
    Int64Array,
    Trips,
    compute_date_offsets,
    expand_connections,
    expand_links,
    make_trip_labels,
    split_into_trips,
)
from maxplus.network.graph import DWELL, HEADWAY, RUN, TRANSFER, TURNAROUND, EventGraph
from maxplus.network.network import Network
from maxplus.network.tables import STOP_SCHEMA

# The kinds, sources, targets and minima of a group of activities. A scalar applies to all of them.
type Activities = tuple[Int64Array | int, Int64Array, Int64Array, Int64Array | int]


class LatestBusTimetable(Diagnostic, code="latest_bus_timetable", severity="assumption"):
    """The times are those that `jit.solve` computed."""

    def __str__(self) -> str:
        return "This is the latest timetable that meets the constraints of the lines."


class BusMinimumTimes(Diagnostic, code="bus_minimum_times", severity="assumption"):
    """The minima of the runs, dwells and turnarounds of buses."""

    def __str__(self) -> str:
        return (
            "The minimum running time equals the scheduled one. Dwells and turnarounds have a "
            "minimum of 0, so all waiting at stops is slack."
        )


class BusPrecedence(Diagnostic, code="bus_precedence", severity="assumption"):
    """The headway and transfer activities between buses."""

    def __str__(self) -> str:
        return (
            "Buses keep their order and their line's minimum headway. A connecting bus waits for "
            "the departure of its feeder plus the walking time."
        )


def build_network(timetable: SolvedProblem) -> Network:
    """Return the network in which hop h departs as event 2h and arrives as 2h + 1."""
    trips, problem = split_into_trips(timetable), timetable.problem
    departure_event, hop_events = 2 * trips.hop_of_date, 2 * np.arange(len(trips.date_index))
    before, after, _ = expand_links(timetable, "run")
    is_same_trip = trips.trip[trips.hop_of_date[before]] == trips.trip[trips.hop_of_date[after]]
    feeder, waiting, walk = expand_connections(timetable)
    wait_kind = np.where(is_same_trip, DWELL, TURNAROUND)
    groups: list[Activities] = [
        (RUN, hop_events, hop_events + 1, trips.arrival - trips.departure),
        (wait_kind, departure_event[before] + 1, departure_event[after], 0),
        (TRANSFER, departure_event[feeder], departure_event[waiting], walk),
        *_iter_headways(timetable, departure_event),
    ]
    kind, source, target, minimum = np.concatenate(
        [np.broadcast_arrays(*group) for group in groups], axis=1
    )
    time = np.c_[trips.departure, trips.arrival].ravel()
    graph = EventGraph(len(time), source, target, minimum, np.zeros_like(source), kind, time)
    stops = reversed(problem.model.stops.by_row)
    coordinates = {
        stop.name: (stop.name, stop.lon, stop.lat) for stop in stops if stop.lat is not None
    }
    return Network(
        graph,
        _build_event_labels(timetable, trips),
        stop_coordinates=pl.DataFrame(list(coordinates.values()), STOP_SCHEMA, orient="row")
        if coordinates
        else None,
        name=problem.name,
        diagnostics=(
            LatestBusTimetable(),
            BusMinimumTimes(),
            BusPrecedence(),
            *problem.diagnostics,
        ),
    )


def _iter_headways(timetable: SolvedProblem, departure_event: Int64Array) -> Iterator[Activities]:
    """Yield for each line the headway activities between consecutive departures at its stops."""
    tables, date_offsets = timetable.core_tables, compute_date_offsets(timetable)
    line_offsets = timetable.problem.model.stops.line_offsets
    for first_row, end_row in pairwise(line_offsets):
        departures, headway, _ = tables.stops[first_row]
        later = (date_offsets[first_row:end_row, None] + np.arange(1, departures)).ravel()
        times, gaps = np.array(tables.headways[headway][1] if headway >= 0 else [(0, 0)]).T
        minimum = gaps[np.searchsorted(times[1:], timetable.dates[later], side="right")]
        yield HEADWAY, departure_event[later - 1], departure_event[later], minimum


def _build_event_labels(timetable: SolvedProblem, trips: Trips) -> pl.DataFrame:
    """Return the name, type, stop, line, trip and stop id of each event."""
    stops = timetable.problem.model.stops
    line, names = make_trip_labels(timetable, trips)
    trip, row = trips.trip.repeat(2), np.c_[trips.start, trips.end].ravel()
    is_arrival = np.arange(len(row)) % 2
    stop = pl.Series([stop.name for stop in stops.by_row]).gather(row)
    return pl.DataFrame(
        {
            "name": make_names_unique(
                names.gather(trip) + " " + stop + pl.Series([" dep", " arr"]).gather(is_arrival)
            ),
            "type": pl.Series(["departure", "arrival"]).gather(is_arrival),
            "stop": stop,
            "line": line.gather(trip),
            "trip": names.gather(trip),
            "stop_id": pl.Series([stop.id for stop in stops.by_row]).gather(row),
        }
    )
