"""The number of vehicles that a timetable needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import track as core
from maxplus._utils.arrays import (
    IntArray,
    argsort_by_group,
    factorize,
    find_first_occurrences,
    mark_group_starts,
)
from maxplus.network.graph import RUN, TURNAROUND
from maxplus.network.network import Network
from maxplus.network.tables import encode_label_column


@dataclass(frozen=True)
class Fleet:
    """The vehicles of a network.

    Attributes:
        vehicle_count: The total; `None` if it is unknown, as for a network without runs.
        by_line: The table of `Analysis.vehicles_by_line`.
        is_exact: Whether turnarounds link the trips. If not, the count is only a lower bound.
        has_closed_rotation: Whether some vehicle returns to its start, or has no need to.
    """

    vehicle_count: int | None
    by_line: pl.DataFrame
    is_exact: bool = True
    has_closed_rotation: bool = True


def make_unknown_fleet() -> Fleet:
    """Return a fleet without counts."""
    return Fleet(None, pl.DataFrame(schema={"line": pl.String, "vehicles": pl.Float64}))


def count_vehicles(net: Network) -> Fleet:
    """Count the vehicles of a periodic network, or the peak number in service of a single day."""
    graph = net.graph
    if not (graph.kind == RUN).any():
        return make_unknown_fleet()
    rows = np.flatnonzero(graph.kind <= TURNAROUND)
    source, target = graph.source[rows], graph.target[rows]
    # A rotation is a connected set of runs, dwells and turnarounds.
    rotation = core.label_components(graph.event_count, source, target, False)[source]
    event_line = encode_label_column(net.event_labels, "line", graph.event_count)
    line = event_line[source]
    count_by_line: NDArray[Any]
    if graph.time is not None and graph.period is None:
        times = graph.time[source], graph.time[target]
        total = int(_count_peak_concurrency(*times, factorize(rotation), np.zeros_like(line))[0])
        # A vehicle that changes lines counts for each only during its consecutive trips there.
        is_same_line = line == event_line[target]
        arcs = source[is_same_line], target[is_same_line]
        line_duty = core.label_components(graph.event_count, *arcs, False)[source]
        count_by_line = _count_peak_concurrency(*times, factorize(line_duty), line)
        is_exact, has_closed_rotation = bool((graph.kind == TURNAROUND).any()), True
    else:
        period = 1 if graph.time is None else graph.period or 1
        duration = graph.tokens[rows] if graph.time is None else graph.compute_durations()[rows]
        has_successor = np.zeros(graph.event_count, np.bool_)
        has_successor[source] = True
        # Rotations that do not close may share vehicles, so they are merged by their first line.
        is_open = np.bincount(rotation, ~has_successor[target]) > 0
        first_line = np.zeros(len(is_open), np.int64)
        first_line[rotation[::-1]] = line[::-1]
        rotation = np.where(is_open[rotation], len(is_open) + first_line[rotation], rotation)
        rotation_time = np.bincount(rotation, duration)
        vehicles = np.ceil(rotation_time / period)
        vehicles_per_tick = np.divide(
            vehicles, rotation_time, out=np.zeros(len(vehicles)), where=rotation_time > 0
        )
        total = int(vehicles.sum())
        count_by_line = np.bincount(line, duration * vehicles_per_tick[rotation]).round(2)
        is_exact, has_closed_rotation = not is_open.any(), bool((rotation < len(is_open)).any())
    line_rows = find_first_occurrences(factorize(line))
    line_codes: IntArray = line[line_rows]
    count_by_line = count_by_line[line_codes]
    order: IntArray = np.argsort(-count_by_line, kind="stable")
    line_rows = line_rows[order]
    names = net.get_event_table(source[line_rows])["line"]
    counts = pl.Series("vehicles", count_by_line[order], pl.Float64)
    return Fleet(total, pl.DataFrame([names, counts]), is_exact, has_closed_rotation)


def _count_peak_concurrency(
    start_time: IntArray, end_time: IntArray, duty: IntArray, group: IntArray
) -> IntArray:
    """Return for each group the largest number of its duties that are in progress at one time.

    All arguments are over activities. A duty lasts from its first start to its last end.
    """
    duty_count = int(duty.max()) + 1
    start, end = np.full(duty_count, start_time.max()), np.full(duty_count, end_time.min())
    np.minimum.at(start, duty, start_time)
    np.maximum.at(end, duty, end_time)
    # A sweep over all ends and starts. At equal times, ends sort first.
    sweep_group = np.tile(group[find_first_occurrences(duty)], 2)
    order = argsort_by_group(sweep_group, np.append(np.maximum(end, start + 1), start))
    active_count = np.cumsum(np.where(order < duty_count, -1, 1))
    peak = np.zeros(int(group.max()) + 1, np.int64)
    group_starts = np.flatnonzero(mark_group_starts(sweep_group[order]))
    peak[sweep_group[order][group_starts]] = np.maximum.reduceat(active_count, group_starts)
    return peak
