"""The fitting of minima to a timetable that is tighter, and the removal of negative tokens."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import track as core
from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InputError, PositiveCircuitError
from maxplus.algebra.csr import solve_csr
from maxplus.algebra.entries import Entries
from maxplus.network.graph import COUPLING, GIVEN, NORM, EventGraph


def fit_minima(graph: EventGraph, rule: str) -> tuple[EventGraph, IntArray]:
    """Fit the minima of `graph`, which must have times. Also return the rows of its violations.

    If `rule` is "auto", a norm that exceeds its activity's scheduled duration is reduced to it, but
    not below 0: a train that leaves before its vehicle arrives stays a violation. If `rule` is
    "hold", norms are not reduced. With either, a minimum is reduced where it would deadlock.
    """
    unfitted, durations = graph.minimum, graph.compute_durations()
    rows = np.flatnonzero(durations < unfitted)
    duration, minimum = durations[rows], unfitted[rows]
    del durations
    if rule == "auto":
        is_norm = graph.origins[rows] == NORM
        minimum = np.where(is_norm, np.minimum(duration.clip(0), minimum), minimum)
    violated_rows = rows[minimum > duration]
    minimum = np.where(_mark_deadlocks(graph, rows, duration, minimum), duration, minimum)
    if not np.array_equal(minimum, unfitted[rows]):
        fitted = unfitted.copy()
        fitted[rows] = minimum
        graph = replace(graph, minimum=fitted, original_minimum=unfitted)
    return graph, violated_rows


def enforce_minima(
    graph: EventGraph, unfitted_minimum: NDArray[np.int64], rows: IntArray
) -> EventGraph:
    """Return `graph`, whose minima are already fitted where they may be, without deadlocks.

    `rows` must include every activity that is shorter than its minimum. A norm that is reduced to
    avoid a deadlock gets the origin `GIVEN`, so that it stays a violation.
    """
    minimum, origin, duration = graph.minimum, graph.origins, graph.compute_row_durations(rows)
    if (is_deadlocked := _mark_deadlocks(graph, rows, duration, minimum[rows])).any():
        rows, minimum, origin = rows[is_deadlocked], minimum.copy(), origin.copy()
        minimum[rows] = duration[is_deadlocked]
        origin[rows] = np.where(origin[rows] == NORM, GIVEN, origin[rows])
    is_whole = unfitted_minimum is minimum or np.array_equal(unfitted_minimum, minimum)
    original = None if is_whole else unfitted_minimum
    return replace(graph, minimum=minimum, original_minimum=original, origin=origin)


def get_enforced_minima(graph: EventGraph) -> IntArray:
    """Return the fitted norms of `graph`, and its other minima before any deadlock reduced them."""
    if graph.original_minimum is None:
        return graph.minimum
    rows = np.flatnonzero(graph.origins != NORM)
    if np.array_equal(graph.minimum[rows], graph.original_minimum[rows]):
        return graph.minimum
    return np.where(graph.origins == NORM, graph.minimum, graph.original_minimum)


def _mark_deadlocks(
    graph: EventGraph, rows: IntArray, duration: IntArray, minimum: IntArray
) -> NDArray[np.bool_]:
    """Mark the activities of `rows` that are below their `minimum` on a circuit without tokens.

    The arrays have an item for each of `rows`, which must include all that are below it.
    """
    assert graph.time is not None
    is_short = duration < minimum
    # The durations of such a circuit add up to 0, so some short activity does not move forward.
    if not len(backward := rows[is_short & (duration <= 0)]):
        return np.zeros(len(rows), np.bool_)
    if graph.period is not None:
        return is_short & is_on_tokenless_circuit(graph, rows)
    # In a day, each event of a circuit is in the time span of one of its backward activities.
    backward = np.append(backward, np.flatnonzero(graph.kind == COUPLING))
    times = graph.time[graph.source[backward]], graph.time[graph.target[backward]]
    start, end = np.sort(np.minimum(*times)), np.sort(np.maximum(*times))
    events = np.flatnonzero((graph.time >= start[0]) & (graph.time <= end[-1]))
    time = graph.time[events]
    events = events[np.searchsorted(start, time, "right") > np.searchsorted(end, time, "left")]
    is_inside = np.zeros(graph.event_count, np.bool_)
    is_inside[events] = True
    arcs = np.flatnonzero(is_inside.take(graph.source))
    arcs = arcs[is_inside[graph.target[arcs]]]

    def find_nodes(rows: IntArray) -> list[NDArray[np.uint32]]:
        ends = graph.source[rows], graph.target[rows]
        return [np.searchsorted(events, end).astype(np.uint32) for end in ends]

    source, target = find_nodes(arcs)
    component = core.label_components(len(events), source, target, True)
    is_short &= is_inside[graph.source[rows]] & is_inside[graph.target[rows]]
    source, target = find_nodes(rows[is_short])
    is_short[np.flatnonzero(is_short)] = component[source] == component[target]
    return is_short


def is_on_tokenless_circuit(graph: EventGraph, rows: IntArray) -> NDArray[np.bool_]:
    """Return for each activity in `rows` whether it lies on a circuit without tokens."""
    is_tokenless = graph.tokens == 0
    component = core.label_components(
        graph.event_count, graph.source[is_tokenless], graph.target[is_tokenless], True
    )
    is_internal: NDArray[np.bool_] = component[graph.source[rows]] == component[graph.target[rows]]
    return is_tokenless[rows] & is_internal


def remove_negative_tokens(
    columns: dict[str, Any], time: NDArray[Any], period: int | None
) -> NDArray[np.int64]:
    """Move events to later periods until no tokens are negative, which preserves every duration.

    `columns` has the source, target and signed tokens of the activities, and receives the unsigned
    tokens. The result is the new `time` of the events, in ticks like `period`.
    """
    source, target = columns["source"], columns["target"]
    tokens = columns["tokens"].astype(np.int32, copy=False)
    if period is not None and tokens.min() < 0:
        try:
            shifts = compute_period_shifts(len(time), source, target, tokens)
        except PositiveCircuitError:
            raise InputError(
                "some trains are scheduled to depart a full period before the arrivals that they "
                "wait for"
            ) from None
        tokens += (shifts[source] - shifts[target]).astype(np.int32)
        time = time + shifts * period
    columns["tokens"] = tokens.view(np.uint32)
    return time


def compute_period_shifts(
    node_count: int, source: IntArray, target: IntArray, tokens: IntArray
) -> IntArray:
    """Return by how many periods to shift each node so that no arc has negative tokens.

    That is the smallest k ≥ 0 with tokens + k[source] − k[target] ≥ 0 on every arc. The arrays have
    an item per arc, and the result has one for each of the `node_count` nodes.

    Raises:
        PositiveCircuitError: The tokens of a circuit add up to less than 0.
    """
    # The shifts are the longest paths against the arcs' direction, with −tokens as weights.
    arcs = Entries.from_arcs(target, source, -tokens.astype(np.float64))
    shifts = solve_csr(arcs.to_csr(node_count, node_count), np.zeros(node_count))
    return np.asarray(shifts, np.int64)
