"""How the cycle time depends on the assumed running times, turnarounds and headways."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import DeadlockError
from maxplus._utils.formatting import format_decimal
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes
from maxplus.network.circuit import Circuit, format_entity_name, get_solver, make_rotated_circuit
from maxplus.network.graph import DWELL, GLOBAL_SETTINGS, NORM
from maxplus.network.network import Network
from maxplus.network.stability.norms import RUNNING_PERCENTS, SCALE_FACTORS, get_running_percent

# The likely error of each norm, as a fraction of its value.
_RELATIVE_ERROR = {"running": 0.04, "turnaround": 1, "headway": 0.5}
_MAX_PRIORITY_CHECKS = 3
_SENSITIVITY_SCHEMA = {
    "setting": pl.String,
    "value": pl.Float64,
    "cycle_time": pl.Float64,
    "stable": pl.Boolean,
    "bottleneck": pl.String,
}


@dataclass(frozen=True)
class StabilityLimit:
    """The `value` of a setting at which stability ends, and the range of its current values.

    All are in per cent for "running", and otherwise in minutes.
    """

    value: Fraction
    current_min: float
    current_max: float


@dataclass(frozen=True)
class _LinearMinima:
    """All minima as `base` + x × `slope`, where x is the value of one global setting.

    For "running", x is a fraction of the scheduled time; otherwise it is in ticks. The current
    values, which can differ between activities, are in per cent or in minutes.
    """

    setting: str
    base: NDArray[np.int64]
    slope: NDArray[np.int64]
    current_min: float
    current_median: float
    current_max: float

    def compute_minima(self, value: float) -> NDArray[np.int64]:
        """Return all minima in ticks if the setting has this `value`, in per cent or minutes."""
        scale = 1 / 100 if self.setting == "running" else TICKS_PER_MINUTE
        return np.asarray(self.base + np.rint(self.slope * (value * scale)), np.int64)


def _iter_linear_minima(net: Network) -> Iterator[_LinearMinima]:
    """Yield the minima as a function of each global setting in use. `net` has whole norms."""
    graph = net.graph
    if graph.global_setting is None or graph.period is None:
        return
    run_time = graph.embedded_run_time
    if run_time is None:
        run_time = np.zeros_like(graph.minimum)
    for code, setting in enumerate(GLOBAL_SETTINGS[1:], 1):
        if not (uses_setting := graph.global_setting == code).any():
            continue
        if setting == "running":
            percent = get_running_percent(net)
            # Running times within other minima vary too.
            varying = np.where(
                uses_setting, graph.minimum, np.minimum(run_time, graph.minimum).clip(0)
            )
            base = np.where(uses_setting, 0, graph.minimum - varying)
            slope = np.rint(varying * (100 / percent)).astype(np.int64)
            yield _LinearMinima(setting, base, slope, percent, percent, percent)
        else:
            minutes = (graph.minimum - run_time)[uses_setting] / TICKS_PER_MINUTE
            quantiles = np.quantile(minutes, [0, 0.5, 1], method="nearest").tolist()
            base = np.where(uses_setting, run_time, graph.minimum)
            yield _LinearMinima(setting, base, uses_setting.astype(np.int64), *quantiles)


def _solve_with_minima(net: Network, minimum: NDArray[np.int64]) -> tuple[Fraction, Circuit] | None:
    """Return the cycle time in minutes and a critical circuit if `net` had these minima in ticks.

    `minimum` has an item per activity. The result is `None` if there is no circuit, or a deadlock.
    """
    try:
        critical = get_solver(net).solve(minimum)
    except DeadlockError:
        return None
    return critical and (to_exact_minutes(critical[0]), make_rotated_circuit(net, critical[1]))


def make_sensitivity_table(net: Network) -> pl.DataFrame:
    """Return a table of the cycle time for several values of each global setting.

    The columns are those of `Analysis.sensitivity`. A value is in per cent for "running", and
    otherwise in minutes.
    """
    rows = []
    for linear in _iter_linear_minima(net):
        if linear.setting == "running":
            values = {*RUNNING_PERCENTS, linear.current_median}
        else:
            # In steps of half a minute.
            median = linear.current_median or 2
            values = {max(round(2 * factor * median) / 2, 0.5) for factor in SCALE_FACTORS}
        for value in sorted(values):
            if solution := _solve_with_minima(net, linear.compute_minima(value)):
                cycle_time, circuit = solution
                is_stable = cycle_time < (net.period or 0)
                rows.append((linear.setting, value, float(cycle_time), is_stable, str(circuit)))
    return pl.DataFrame(rows, _SENSITIVITY_SCHEMA, orient="row")


def compute_stability_limits(net: Network) -> dict[str, StabilityLimit]:
    """Return the limit of each global setting whose value decides whether `net` is stable.

    A circuit is stable while Σ base + x Σ slope < period × Σ tokens. So −x at the limit is the
    largest (Σ base − period × Σ tokens) ÷ Σ slope, which is a cycle ratio with slopes as tokens.
    """
    graph, limits = net.graph, {}
    for linear in _iter_linear_minima(net):
        assert graph.period is not None
        at_zero = _solve_with_minima(net, linear.base)
        is_stable_at_zero = at_zero is not None and at_zero[0] * TICKS_PER_MINUTE < graph.period
        if not is_stable_at_zero or linear.slope.max() >= 2**31 - 1:
            continue
        weight = linear.base - graph.tokens.astype(np.int64) * graph.period
        if critical := get_solver(net).solve(weight, linear.slope.clip(0).astype(np.uint32)):
            x = -critical[0]
            value = x * 100 if linear.setting == "running" else to_exact_minutes(x)
            limits[linear.setting] = StabilityLimit(value, linear.current_min, linear.current_max)
    return limits


def is_dominated_by_default_run_times(circuit: Circuit) -> bool:
    """Return whether default run and dwell minima fill at least 80 % of the circuit's periods."""
    graph, rows = circuit.network.graph, circuit.activities
    if graph.global_setting is None or graph.period is None:
        return False
    is_norm = graph.origins[rows] == NORM
    is_default_run = is_norm & (graph.global_setting[rows] == GLOBAL_SETTINGS.index("running"))
    is_default_dwell = is_norm & (graph.kind[rows] == DWELL)
    total = graph.minimum[rows[is_default_run | is_default_dwell]].sum()
    return bool(is_default_run.any() and total >= 0.8 * graph.period * circuit.tokens)


def describe_influential_norms(circuit: Circuit) -> list[str]:
    """Return a phrase for each of the few norms whose likely error moves the cycle time most.

    Only norms on `circuit` count. The list is empty if it has none, or the network has no times.
    """
    net = circuit.network
    graph, rows = net.graph, circuit.activities
    if graph.global_setting is None or graph.slack is None:
        return []
    rows = rows[(graph.origins[rows] == NORM) & (graph.global_setting[rows] > 0)]
    norm_ticks = graph.unfitted_minimum[rows]
    if graph.embedded_run_time is not None:
        norm_ticks -= graph.embedded_run_time[rows]
    # By (setting, line, stop): the norm and the scheduled duration of each activity, in minutes.
    groups: dict[tuple[str, str, str], list[tuple[float, float]]] = defaultdict(list)
    activities = net.describe_activities(rows).iter_rows(named=True)
    for code, ticks, activity in zip(
        graph.global_setting[rows], norm_ticks, activities, strict=True
    ):
        setting = GLOBAL_SETTINGS[code]
        line = "" if setting == "headway" else activity["from_line"]
        stop = "" if setting == "running" else format_entity_name("stop", activity["from_stop"])
        groups[setting, line, stop].append((ticks / TICKS_PER_MINUTE, activity["duration"]))

    def estimate_error(key: tuple[str, str, str]) -> float:
        return _RELATIVE_ERROR[key[0]] * sum(norm for norm, _ in groups[key])

    def describe_group(setting: str, line: str, stop: str) -> str:
        norms, durations = np.array(groups[setting, line, stop]).T
        if setting == "running":
            minimum, scheduled = format_decimal(norms.sum(), 1), format_decimal(durations.sum(), 1)
            return f"the running times of line {line} ({minimum} of the scheduled {scheduled} min)"
        subject = "the headway" if setting == "headway" else f"the turnaround of line {line}"
        return f"{subject} at {stop} ({format_decimal(norms.max())} min)"

    keys = sorted(groups, key=estimate_error, reverse=True)
    return [describe_group(*key) for key in keys[:_MAX_PRIORITY_CHECKS]]
