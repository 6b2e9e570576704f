"""The whole day of a network that has only a repeating pattern or a time window of its trips."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus.network.builder.build import build_day, find_day_violations
from maxplus.network.builder.events import Events
from maxplus.network.builder.portions import build_portion_turnarounds
from maxplus.network.builder.stored_railway import get_railway
from maxplus.network.builder.turnarounds import build_turnarounds
from maxplus.network.graph import RUN, TURNAROUND, EventGraph
from maxplus.network.network import Network
from maxplus.timetable.trip_data import MODES


class Violations(NamedTuple):
    """The `rows` of the activities of `network` that are scheduled below their minimum."""

    network: Network
    rows: IntArray

    def compute_deficits(self) -> NDArray[np.int64]:
        """Return the ticks by which each activity is too short."""
        graph, rows = self.network.graph, self.rows
        durations = graph.compute_row_durations(rows) if len(rows) else 0
        return graph.unfitted_minimum[rows] - durations


def has_all_trips(net: Network) -> bool:
    """Return whether `net` represents every trip of its source."""
    if (info := net.build_info) is not None:
        return info.selection.has_all_trips
    railway = get_railway(net)
    is_window = railway is not None and railway.window and not railway.trip_data.has_intervals
    return net.metadata.coverage in (None, 1) and not is_window


def list_violations(net: Network) -> Violations:
    """Return the violations of `net`, or if it has none, those that edits cause in its day."""
    rows = np.flatnonzero(net.find_violations())
    if len(rows) or not len(day_rows := find_day_violations(net)):
        return Violations(net, rows)
    return Violations(net.get_cached(build_day) or net, day_rows)


def build_day_rotations(net: Network) -> Network | None:
    """Return a network with the vehicles of `build_day(net)`, or `None` if there is no day.

    For an unedited timetable it has one run for each trip, the turnarounds, and the labels `line`
    and `mode`, which takes a fraction of the time. Call it through `net.get_cached`.
    """
    info = net.build_info
    if info is None or info.timetable.baseline is not None:
        return net.get_cached(build_day)
    if not info.selection.is_part_of_day(trip_data := info.timetable.trip_data):
        return None
    events, trips = Events(trip_data, info.assumptions, None), np.arange(trip_data.trips.height)
    portions, call_trip = build_portion_turnarounds(events), trip_data.get_call_column("trip")
    links = build_turnarounds(events).links
    previous = np.append(links.previous, call_trip.take(events.get_calls(portions.source)))
    following = np.append(links.next, call_trip.take(events.get_calls(portions.target)))
    # Trip i starts with event 2i and ends with event 2i + 1.
    source = np.append(2 * trips, 2 * previous + 1).astype(np.uint32)
    target = np.append(2 * trips + 1, 2 * following).astype(np.uint32)
    kind = np.repeat(np.array([RUN, TURNAROUND], np.uint8), [len(trips), len(previous)])
    time = np.stack([trip_data.start_times, trip_data.end_times], axis=1).ravel()
    zeros = np.zeros(len(kind), np.int64)
    graph = EventGraph(len(time), source, target, zeros, zeros.astype(np.uint32), kind, time)
    labels = trip_data.trips.select("line", mode=pl.Series(MODES).gather(trip_data.trips["mode"]))
    return Network(graph, labels[trips.repeat(2)])
