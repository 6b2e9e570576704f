"""Stability with every norm whole, and the norms whose values decide a verdict."""

from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import DeadlockError
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes
from maxplus.network.builder.events import DEFAULT_SETTINGS, Mask
from maxplus.network.circuit import get_solver
from maxplus.network.graph import GLOBAL_SETTINGS, HEADWAY, KINDS, NORM, EventGraph
from maxplus.network.minima import is_on_tokenless_circuit
from maxplus.network.network import Network
from maxplus.network.stability.day import Violations

# The plausible values of the minimum running time in per cent, and of other norms as multiples.
RUNNING_PERCENTS = (90, 95, 98, 100)
SCALE_FACTORS = (0.5, 1, 1.5, 2)


class AssumedValue(NamedTuple):
    """The range of the norms of one `kind`: a kind of activity, or "meet".

    `low` and `high` are in per cent of the scheduled time for "run", and otherwise in minutes.
    """

    kind: str
    low: float
    high: float


def get_running_percent(net: Network) -> float:
    """Return the global minimum running time that `net` was built with, in per cent."""
    percent = net.metadata.running
    return percent if percent is not None and percent > 0 else DEFAULT_SETTINGS["running"]


def find_deadlocking_conflicts(net: Network) -> IntArray:
    """Return the rows of the fitted minima that would deadlock `net` if they were whole."""
    graph = net.graph
    rows = np.flatnonzero(graph.unfitted_minimum > graph.minimum)
    try:
        if len(rows):
            get_solver(net).solve(graph.unfitted_minimum)
    except DeadlockError:
        return rows[is_on_tokenless_circuit(graph, rows)]
    return rows[:0]


def get_unfitted_network(net: Network) -> Network:
    """Return `net` with every norm whole, except where that deadlocks. It may be `net` itself."""
    return net if net.graph.original_minimum is None else net.get_cached(_restore_norms)


def _restore_norms(net: Network) -> Network:
    """Return the uncached result of `get_unfitted_network`."""
    graph, rows = net.graph, net.get_cached(find_deadlocking_conflicts)
    minimum, setting = graph.unfitted_minimum.copy(), graph.global_setting
    minimum[rows] = graph.minimum[rows]
    if setting is not None:
        # These minima follow no setting, because any higher value deadlocks.
        setting = setting.copy()
        setting[rows] = 0
    unfitted = replace(
        graph, minimum=minimum, original_minimum=None, origin=graph.origins, global_setting=setting
    )
    return replace(net, graph=unfitted)


def compute_cycle_time(net: Network) -> Fraction | None:
    """Return the cycle time in minutes, or `None` if there is no circuit."""
    critical = get_solver(net).critical
    return None if critical is None else to_exact_minutes(critical[0])


def is_unstable(net: Network) -> bool:
    """Return whether `net` has a period, and its cycle time with whole norms is not below it."""
    if net.period is None:
        return False
    cycle_time = compute_cycle_time(get_unfitted_network(net))
    return cycle_time is not None and cycle_time >= net.period


def find_deciding_norms(net: Network, violations: Violations) -> tuple[AssumedValue, ...]:
    """Return the norms on whose values the verdict on `net`, with its `violations`, depends.

    Violations depend on norms unless another minimum is violated too, or a duration is negative.
    Stability depends on a norm if other plausible values reverse it. A positive verdict also
    depends on assumed running times, which are derived from the timetable and so always fit it.
    """
    rows_by_kind, kinds = _group_norms(net.graph), set()
    if is_unstable(net):
        kinds = _find_destabilizing_kinds(net, rows_by_kind)
    elif rows_by_kind and net.period is not None and not len(violations.rows):
        kinds = _find_stabilizing_kinds(get_unfitted_network(net), rows_by_kind)
    values = {kind: _get_assumed_value(net, kind, rows_by_kind[kind]) for kind in kinds}
    values = _find_violated_norms(violations) | values
    return tuple(values[kind] for kind in (*KINDS, "meet") if kind in values)


def _find_violated_norms(violations: Violations) -> dict[str, AssumedValue]:
    """Return the norms of `violations` by kind, or none if some violation is certain."""
    net, rows = violations
    graph = net.graph
    if not len(rows) or (graph.origins[rows] != NORM).any():
        return {}
    if (graph.compute_row_durations(rows) < 0).any():
        return {}
    return {
        kind: _get_assumed_value(net, kind, violated)
        for kind, norm_rows in _group_norms(graph).items()
        if len(violated := norm_rows[np.isin(norm_rows, rows)])
    }


def _group_norms(graph: EventGraph) -> dict[str, IntArray]:
    """Return the rows of the activities whose minimum is a norm, by `AssumedValue.kind`."""
    is_norm = graph.origins == NORM
    if not is_norm.any():
        return {}
    masks = {name: is_norm & (graph.kind == code) for code, name in enumerate(KINDS)}
    del masks["coupling"]
    if graph.global_setting is not None:
        is_following = graph.global_setting == GLOBAL_SETTINGS.index(KINDS[HEADWAY])
        masks["meet"] = masks["headway"] & ~is_following
        masks["headway"] &= is_following
    return {kind: np.flatnonzero(mask) for kind, mask in masks.items() if mask.any()}


def _get_norm_ticks(graph: EventGraph, rows: IntArray) -> NDArray[np.int64]:
    """Return the whole norms of the activities in `rows`, without any embedded running time."""
    run_time = 0 if graph.embedded_run_time is None else graph.embedded_run_time[rows]
    return np.maximum(graph.unfitted_minimum[rows] - run_time, 0)


def _get_assumed_value(net: Network, kind: str, rows: IntArray) -> AssumedValue:
    """Return the range of the norms of the activities in `rows`, which are all of one `kind`."""
    if kind == "run":
        return AssumedValue(kind, get_running_percent(net), get_running_percent(net))
    minutes = _get_norm_ticks(net.graph, rows) / TICKS_PER_MINUTE
    return AssumedValue(kind, float(minutes.min()), float(minutes.max()))


def _make_extreme_minima(
    net: Network, rows_by_kind: dict[str, IntArray], *, is_longest: bool
) -> NDArray[np.int64]:
    """Return all minima, with the norms in `rows_by_kind` at one end of their plausible range."""
    graph, index = net.graph, -1 if is_longest else 0
    factors = {"run": RUNNING_PERCENTS[index] / get_running_percent(net), "dwell": 1}
    minimum = graph.unfitted_minimum.copy()
    for kind, rows in rows_by_kind.items():
        change = _get_norm_ticks(graph, rows) * (factors.get(kind, SCALE_FACTORS[index]) - 1)
        minimum[rows] += np.rint(change).astype(np.int64)
    return minimum


def _find_unstable_circuit(net: Network, minimum: NDArray[np.int64]) -> Mask | None:
    """Return a mask of the critical circuit with these minima, if it fills the period of `net`."""
    critical = get_solver(net).solve(minimum)
    if critical is None or critical[0] < (net.graph.period or 0):
        return None
    return np.bincount(critical[1], minlength=len(minimum)) > 0


def _pop_largest_change(
    rows_by_kind: dict[str, IntArray], change: IntArray
) -> tuple[str, IntArray]:
    """Remove and return the item of `rows_by_kind` whose activities have the largest `change`."""
    kind = max(rows_by_kind, key=lambda kind: int(change[rows_by_kind[kind]].sum()))
    return kind, rows_by_kind.pop(kind)


def _find_stabilizing_kinds(net: Network, rows_by_kind: dict[str, IntArray]) -> set[str]:
    """Return kinds of norm with which `net` is stable for all plausible values of the others.

    `net` is stable, and its norms are whole.
    """
    graph, varied = net.graph, dict(rows_by_kind)
    if (critical := get_solver(net).critical) is None:
        return set()
    if (runs := varied.get("run")) is not None and (
        len(runs) == graph.has_kind("run").sum() or np.isin(critical[1], runs).any()
    ):
        del varied["run"]
    minimum = _make_extreme_minima(net, varied, is_longest=True)
    rows: IntArray = np.flatnonzero(minimum > graph.minimum)
    rows = rows[is_on_tokenless_circuit(graph, rows)]
    minimum[rows] = graph.minimum[rows]
    while (is_critical := _find_unstable_circuit(net, minimum)) is not None:
        _, rows = _pop_largest_change(varied, (minimum - graph.minimum) * is_critical)
        minimum[rows] = graph.minimum[rows]
    return rows_by_kind.keys() - varied.keys()


def _find_destabilizing_kinds(net: Network, rows_by_kind: dict[str, IntArray]) -> set[str]:
    """Return kinds of norm with which `net` is unstable for all plausible values of the others."""
    unfitted, varied = get_unfitted_network(net), dict(rows_by_kind)
    whole = unfitted.graph.minimum
    is_critical = _find_unstable_circuit(unfitted, whole)
    assert is_critical is not None
    minimum = np.minimum(_make_extreme_minima(net, varied, is_longest=False), net.graph.minimum)
    while varied and _find_unstable_circuit(unfitted, minimum) is None:
        _, rows = _pop_largest_change(varied, (whole - minimum) * is_critical)
        minimum[rows] = whole[rows]
    return rows_by_kind.keys() - varied.keys()
