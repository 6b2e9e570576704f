"""The railway of a network that was read from a directory, and that network's trains on it.

The directory lists events and activities, which the user may have edited. Its trips are
reconstructed from those, and treated as an edit of the baseline that it stores.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray, concatenate_ranges, make_names_unique, make_sort_keys
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.baseline import Baseline, get_baseline
from maxplus.network.builder.events import Events
from maxplus.network.builder.platform_capacity import Assignment, mark_platform_layovers
from maxplus.network.builder.portions import mark_portion_trips
from maxplus.network.builder.rebuild import rebuild_network
from maxplus.network.builder.reconstruction import reconstruct_events
from maxplus.network.builder.turnarounds import TripLinks
from maxplus.network.graph import TURNAROUND, EventGraph
from maxplus.network.infrastructure import Infrastructure
from maxplus.network.network import Network
from maxplus.timetable.edits import merge_trips
from maxplus.timetable.matching import align_stops, find_key_rows, mark_equal_routes
from maxplus.timetable.periods import Period, TripSelection, Window
from maxplus.timetable.trip_data import TripData


@dataclass(frozen=True, eq=False)
class StoredRailway:
    """The inputs from which the railway of a network is inferred, on first use.

    Attributes:
        trip_data: All trips of the timetable before any edit.
        assumptions: The assumptions that the network was built with.
        period: The argument `period` of `build`.
        window: The time window to which the network's trips are limited, if any.
        baseline_names: The selected trip of the baseline that each trip of the network stands for,
            by name. A trip that is absent stands for the one with its own name.
    """

    trip_data: TripData
    assumptions: Assumptions
    period: Period
    window: Window | None
    baseline_names: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def baseline(self) -> Baseline:
        """The network and the railway of the unedited trips."""
        return _infer_stored_baseline(self)

    @property
    def infrastructure(self) -> Infrastructure:
        """The public form of the railway."""
        return self.baseline.infrastructure


@dataclass(frozen=True, eq=False)
class Placement:
    """The trains of a network on its stored railway.

    Attributes:
        baseline: The railway.
        assignment: The tracks and the vehicles of the trips, with the network's event numbers.
        graph: The graph that the builder gives these trips, with its own event numbers.
        network_event: For each event of `graph`, its row in the network.
    """

    baseline: Baseline
    assignment: Assignment
    graph: EventGraph
    network_event: IntArray


def _infer_stored_baseline(railway: StoredRailway) -> Baseline:
    """Return the value of `StoredRailway.baseline`."""
    return get_baseline(railway.trip_data, railway.assumptions, railway.period, railway.window)


def get_railway(net: Network) -> StoredRailway | None:
    """Return what a directory must store of the railway of `net`, or `None` if it has none."""
    if (info := net.build_info) is None:
        assert isinstance(net.stored_railway, StoredRailway | None)
        return net.stored_railway
    baseline, names = info.baseline, {}
    assert isinstance(baseline, Baseline)
    if (rows := info.selection.baseline_trips) is not None:
        own_names = info.selection.trip_data.trips["name"].filter(rows >= 0)
        base_names = baseline.selection.trip_data.trips["name"].gather(rows[rows >= 0])
        names = {own: base for own, base in zip(own_names, base_names, strict=True) if own != base}
    return StoredRailway(baseline.trip_data, *baseline.options, names)


def place_on_stored_railway(net: Network) -> Placement | None:
    """Return the trains of `net` on its stored railway. Call it through `net.get_cached`.

    The result is `None` if `net` stores no railway, or has none of the baseline's trips.
    """
    if (railway := net.stored_railway) is None:
        return None
    assert isinstance(railway, StoredRailway)
    if not net.graph.has_kind("run").any():
        return None
    baseline, own = railway.baseline, reconstruct_events(net)
    base = baseline.selection.trip_data
    trip_data = align_stops(own.trip_data, base.stops)
    rows = find_key_rows(
        trip_data.trips["name"].replace(railway.baseline_names), base.trips["name"]
    )
    matched = np.flatnonzero(rows >= 0)
    matched = matched[mark_equal_routes(trip_data, matched, base, rows[matched])]
    if not len(matched) or baseline.selection.period != own.period:
        return None
    added = np.setdiff1d(np.arange(len(rows)), matched)
    edited = _retime_trips(
        base.take_trips(rows[matched]), trip_data.take_trips(matched), own.period
    )
    if len(added):
        names = make_names_unique(pl.concat([edited.trips["name"], trip_data.trips["name"][added]]))
        new_trips = trip_data.take_trips(added).with_trip_columns(name=names[len(matched) :])
        edited = merge_trips(
            replace(edited, trips=edited.trips.drop("every", strict=False)), new_trips
        )
    baseline_trips = np.append(rows[matched], np.full(len(added), -1))
    rebuilt, assignment = rebuild_network(
        baseline, TripSelection(edited, own.period, baseline_trips=baseline_trips)
    )

    order = np.append(matched, added)
    calls = concatenate_ranges(trip_data.first_calls[order], trip_data.call_counts[order])
    built, events = assignment.track.events, Events(edited, railway.assumptions, own.period)
    events.arrival_event, events.departure_event = (
        own.arrival_event[calls],
        own.departure_event[calls],
    )
    events.time = own.time
    network_event = np.empty(len(built.time), np.int64)
    network_event[built.arrival_event] = events.arrival_event
    network_event[built.departure_event] = events.departure_event
    assignment = _renumber_assignment(assignment, events, net.graph)
    return Placement(baseline, assignment, rebuilt.graph, network_event)


def _retime_trips(trip_data: TripData, model: TripData, period: int | None) -> TripData:
    """Return `trip_data` with the times of `model`, in the period that is nearest to its own."""
    arrival_shifts, departure_shifts = (
        model.get_call_column(name) - trip_data.get_call_column(name)
        for name in ("arrival", "departure")
    )
    first, last = trip_data.first_calls, trip_data.last_calls
    arrival_shifts[first], departure_shifts[last] = departure_shifts[first], arrival_shifts[last]
    offsets: IntArray | int = 0
    if period is not None:
        whole_periods = (departure_shifts[first] + period // 2) // period
        offsets = np.repeat(whole_periods * period, trip_data.call_counts)
    return trip_data.shift_calls(arrival_shifts - offsets, departure_shifts - offsets)


def _renumber_assignment(assignment: Assignment, events: Events, graph: EventGraph) -> Assignment:
    """Return `assignment` with `events`, and with the turnarounds of `graph` as its links."""
    track, trip_data = assignment.track, events.trip_data
    track = replace(
        track,
        couplings=replace(track.couplings, events=events),
        declared=replace(track.declared, passages=replace(track.passages, events=events)),
    )
    # The trip that ends and the one that starts with each event, unless it is a portion.
    ending, starting = np.full((2, graph.event_count), -1)
    trips = np.arange(trip_data.trips.height)
    ending[events.arrival_event[trip_data.last_calls]] = np.where(
        mark_portion_trips(trip_data, "from"), -1, trips
    )
    starting[events.departure_event[trip_data.first_calls]] = np.where(
        mark_portion_trips(trip_data, "to"), -1, trips
    )
    rows = np.flatnonzero(graph.kind == TURNAROUND)
    previous, following = ending[graph.source[rows]], starting[graph.target[rows]]
    is_link = (previous >= 0) & (following >= 0)
    links = TripLinks(previous[is_link], following[is_link])
    layover = mark_platform_layovers(graph.compute_row_durations(rows[is_link]))
    # A vehicle that waits in a siding in the baseline still does.
    has_siding = assignment.layover < 0
    siding_keys = make_sort_keys(*assignment.links)[has_siding]
    layover[np.isin(make_sort_keys(*links), siding_keys)] = -1
    return Assignment(track, links, layover)
