"""The trains of a network, derived from its activities. A train is a chain of runs and dwells."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus.network.graph import DWELL, RUN
from maxplus.network.network import Network
from maxplus.timetable.trip_data import MODES


@dataclass(frozen=True)
class TripStarts:
    """The position of each event within its train.

    Attributes:
        first: The train's first event.
        periods: The sum of the tokens from the first event to this one.
        steps: The number of runs and dwells from the first event to this one.
    """

    first: NDArray[np.int64]
    periods: NDArray[np.int64]
    steps: NDArray[np.int64]


def find_first_departures(net: Network) -> NDArray[np.intp]:
    """Return the events at which a run starts and no run or dwell ends."""
    graph = net.graph
    is_first = np.zeros(graph.event_count, np.bool_)
    is_first[graph.source[graph.kind == RUN]] = True
    is_first[graph.target[np.isin(graph.kind, (RUN, DWELL))]] = False
    return np.flatnonzero(is_first)


def find_event_modes(net: Network) -> NDArray[np.uint8]:
    """Return the index in `MODES` of each event's mode. An unknown mode counts as rail."""
    if (labels := net.get_label_column("mode")) is not None:
        return _encode_modes(labels)
    return np.zeros(net.graph.event_count, np.uint8)


def _encode_modes(labels: pl.Series) -> NDArray[np.uint8]:
    """Convert the mode names in `labels` to indices into `MODES`, and other values to 0."""
    modes = labels.cast(pl.String).cast(pl.Enum(MODES), strict=False)
    return modes.to_physical().fill_null(0).to_numpy().astype(np.uint8)


def find_trip_starts(net: Network) -> TripStarts:
    """Find the first event of each event's train, by pointer jumping in O(n log n).

    A train that forms a cycle starts at the event with the lowest row.
    """
    graph = net.graph
    is_in_train = np.isin(graph.kind, (RUN, DWELL))
    rows = np.arange(graph.event_count, dtype=np.int64)
    predecessor, periods = rows.copy(), np.zeros(graph.event_count, np.int64)
    predecessor[graph.target[is_in_train]] = graph.source[is_in_train]
    periods[graph.target[is_in_train]] = graph.tokens[is_in_train]
    # Cut each cycle at its lowest row. After these jumps, each ancestor is a root or on a cycle.
    ancestor, min_row = predecessor, rows
    for _ in range(graph.event_count.bit_length()):
        ancestor, min_row = ancestor[ancestor], np.minimum(min_row, min_row[ancestor])
    cycle_starts = min_row[ancestor[predecessor[ancestor] != ancestor]]
    predecessor[cycle_starts] = cycle_starts
    periods[predecessor == rows] = 0
    ancestor, steps = predecessor, (predecessor != rows).astype(np.int64)
    while ((next_ancestor := ancestor[ancestor]) != ancestor).any():
        periods, steps = periods + periods[ancestor], steps + steps[ancestor]
        ancestor = next_ancestor
    return TripStarts(ancestor, periods, steps)


@dataclass(frozen=True)
class RunNeighbors:
    """For each event, the other end of its incoming and of its outgoing run, or else itself."""

    previous: NDArray[np.int64]
    next: NDArray[np.int64]


def find_run_neighbors(net: Network) -> RunNeighbors:
    """Find for each event the events that one run joins it to."""
    graph = net.graph
    source, target = (ends[graph.kind == RUN] for ends in (graph.source, graph.target))
    previous, following = np.tile(np.arange(graph.event_count, dtype=np.int64), (2, 1))
    previous[target], following[source] = source, target
    return RunNeighbors(previous, following)
