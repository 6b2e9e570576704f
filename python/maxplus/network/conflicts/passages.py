"""The arcs between the points of the runs that skip stops."""

from dataclasses import dataclass

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus.network.conflicts.resources import Layout
from maxplus.network.conflicts.window import Arcs, Window


@dataclass(frozen=True)
class PassageArcs:
    """Arcs for some passages, between nodes that are −1 outside the window.

    Attributes:
        minimum: The minimum time of each passage.
        maximum: Its scheduled time as a maximum, so that the train does not wait on its way.
        departure: The node at which the passage's run starts; it ends at `arrival`.
    """

    minimum: Arcs
    maximum: Arcs
    departure: IntArray
    arrival: IntArray


def list_split_passages(layout: Layout) -> IntArray:
    """Return the passages of the runs that skip stops."""
    starts_at_call, ends_at_call = layout.track.passages.is_at_call
    return np.flatnonzero(~(starts_at_call & ends_at_call))


def make_passage_arcs(window: Window, rows: IntArray, shift: IntArray | int) -> PassageArcs:
    """Return the arcs of the passages `rows`, each `shift` ticks later than its trip."""
    start, end = (side.take_rows(rows) for side in window.layout.passage_endpoints)
    start_time, end_time = start.time + shift, end.time + shift
    source = window.find_nodes_by_time(start.point, start_time)
    target = window.find_nodes_by_time(end.point, end_time)
    departure_time, arrival_time = start_time - start.time_since, end_time + end.time_until
    return PassageArcs(
        minimum=Arcs(source, target, window.layout.min_run_time[rows], rows),
        maximum=Arcs(target, source, start_time - end_time, rows),
        departure=window.find_nodes_by_time(start.previous_event, departure_time),
        arrival=window.find_nodes_by_time(end.next_event, arrival_time),
    )
