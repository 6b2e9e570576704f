"""The trips of a network that has only events and activities."""

from typing import Any

import numpy as np
import polars as pl

from maxplus._utils.arrays import factorize, mark_group_starts
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import MAX_DURATION_MINUTES, TICKS_PER_MINUTE
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.events import Events
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.graph import HEADWAY, RUN
from maxplus.network.network import Network
from maxplus.timetable.trip_data import MODES, TripData


def reconstruct_events(net: Network) -> Events:
    """Rebuild trips from the runs and dwells of `net`, and number their events as `net` does.

    The headway is the median of the network's, and its meets identify the single track.

    Raises:
        InputError: `net` has no times or no runs, or an event of a run has no stop.
    """
    graph, table = net.graph, net.events
    runs = np.flatnonzero(graph.kind == RUN)
    endpoints = np.append(graph.source[runs], graph.target[runs])
    if graph.time is None or not len(runs) or table["stop"].gather(endpoints).has_nulls():
        raise InputError("this network has no runs between stops with times, so it has no track")
    trains = find_trip_starts(net)
    time, stop = graph.time + trains.periods * (graph.period or 0), factorize(table["stop"])
    runs = runs[np.lexsort((time[graph.source[runs]], trains.first[graph.source[runs]]))]
    source, target = graph.source[runs], graph.target[runs]
    is_first = mark_group_starts(trains.first[source]) | (stop[source] != np.roll(stop[target], 1))
    is_last = np.roll(is_first, -1)
    first, trip = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    arrival = time[source] + graph.compute_durations()[runs]
    departure = np.where(is_last, arrival, np.roll(time[source], -1))
    # Each run gives the call at its end, and a trip's first run also that at its start.
    calls = {
        "trip": np.insert(trip, first, trip[first]),
        "stop": np.insert(stop[target], first, stop[source[first]]),
        "arrival": np.insert(arrival, first, time[source[first]]),
        "departure": np.insert(departure, first, time[source[first]]),
        "passing": np.insert(table["type"].eq_missing("pass").to_numpy()[target], first, False),
    }
    starts = table[source[first]]
    mode = starts.get_column("mode", default=pl.Series(["rail"] * len(first))).cast(pl.String)
    trips = starts.select(
        "line",
        name=pl.coalesce("trip", "name"),
        **dict.fromkeys(("fleet", "route", "pool"), factorize(starts["line"])),
        mode=mode.replace_strict(MODES, range(len(MODES)), default=0),
    )
    stops = table["stop"].unique(maintain_order=True).fill_null("").to_frame("name")

    headways = np.flatnonzero(graph.kind == HEADWAY)
    if graph.embedded_run_time is not None:
        headways = headways[graph.embedded_run_time[headways] == 0]
    leader, follower = graph.source[headways], graph.target[headways]
    event_type, is_same_stop = factorize(table["type"]), stop[leader] == stop[follower]
    is_following = is_same_stop & (event_type[leader] == event_type[follower])
    # A train that departs for the stop from which the awaited train came meets it on single track.
    previous_stop, next_stop = np.full((2, graph.event_count), -1)
    previous_stop[target], next_stop[source] = stop[source], stop[target]
    origin = previous_stop[leader]
    is_meet = is_same_stop & (origin == next_stop[follower]) & (origin >= 0)
    tracks = pl.DataFrame({"from_stop": origin[is_meet], "to_stop": stop[leader[is_meet]]})
    medians: dict[str, Any] = {}
    for key, mask in (("headway", is_following), ("meet", is_meet)):
        if mask.any():
            minutes = float(np.median(graph.unfitted_minimum[headways[mask]])) / TICKS_PER_MINUTE
            medians[key] = min(max(minutes, 0), MAX_DURATION_MINUTES)

    trip_data = TripData(pl.DataFrame(calls), trips, stops, tracks=tracks.with_columns(count=1))
    events = Events(trip_data, Assumptions(**medians), graph.period)
    events.arrival_event = np.insert(target, first, source[first])
    departure_event = np.where(is_last, target, np.roll(source, -1))
    events.departure_event = np.insert(departure_event, first, source[first])
    events.time = graph.time if graph.period is None else graph.time % graph.period
    return events
