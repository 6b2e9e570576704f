"""Realistic timetables (De Vries, De Schutter and De Moor, 1998, equation 11), and their margin.

Times d are realistic for the period T if d[target] − d[source] ≥ minimum − tokens · T on every
activity.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import graph as core
from maxplus._utils.diagnostics import Edit
from maxplus._utils.errors import (
    DeadlockError,
    InfeasibleError,
    InputError,
    IntegerOverflowError,
    PositiveCircuitError,
)
from maxplus._utils.formatting import format_decimal
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes, to_ticks
from maxplus.algebra.csr import solve_csr
from maxplus.algebra.dense import make_filled_array
from maxplus.algebra.entries import Entries
from maxplus.algebra.ratio import cycle_ratio
from maxplus.algebra.system import LinearSystem
from maxplus.network.circuit import Circuit, make_rotated_circuit
from maxplus.network.graph import KINDS, TIMED_KINDS
from maxplus.network.network import Network, resolve_event_rows
from maxplus.network.schedules.systems import from_system
from maxplus.network.stability.analysis import analyze


class SlackMaximized(Edit, code="slack_maximized", severity="assumption"):
    """The events were given the times of `realistic_timetable`."""

    def describe_change(self) -> str:
        return "the events have the times that maximise the smallest slack"


@dataclass(frozen=True, eq=False)
class Bounds:
    """The result of `difference_bounds`. Each bound is attained by some realistic timetable.

    Attributes:
        period: The period in minutes; `None` for a network without period and tokens.
        events: The rows of the events that the bounds are for.
        lower: Entry (i, j) is the minimum of the time of `events[i]` minus that of `events[j]`, in
            minutes, or -inf.
    """

    period: Fraction | None
    events: NDArray[np.int64]
    lower: NDArray[np.float64]

    @property
    def upper(self) -> NDArray[np.float64]:
        """Entry (i, j) is the maximum time of `events[i]` minus that of `events[j]`, or inf."""
        return 0 - self.lower.T


@dataclass(frozen=True, eq=False)
class RealisticTimetable:
    """The result of `realistic_timetable`.

    Attributes:
        least_slack: The smallest slack in minutes among the selected activities; no timetable has
            more. `None` if it is unbounded, because no selected activity is on a circuit. The times
            are then realistic, but not optimised.
        times: The time of each event in minutes, from 0, for the tokens of the original network.
        circuit: A circuit that allows no more slack; `None` if `least_slack` is.
        network: The network with these times, rounded down to milliseconds and reduced modulo the
            period, and with the tokens adjusted to them.
    """

    least_slack: Fraction | None
    times: NDArray[np.float64]
    circuit: Circuit | None = field(repr=False)
    network: Network = field(repr=False)


@dataclass(frozen=True)
class MarginBounds:
    """The result of `margin_bounds`, in minutes, for the period T and the cycle time λ.

    Attributes:
        lower: T − λ. If a circuit has more selected activities than tokens, which does not happen
            in the paper's models, it is divided by the largest such ratio.
        upper: (T − λ) · m ÷ (m − m̃); `None` if no selected activity is on the critical circuit.
        tokens: m, the tokens of the critical circuit, which are its nodes in first-order form.
        activities: m − m̃, its selected activities, which are its nodes that are not auxiliary.
    """

    lower: Fraction
    upper: Fraction | None
    tokens: int
    activities: int


@dataclass(frozen=True)
class _Constraints:
    """The difference constraints of a network for one period.

    Attributes:
        net: The network.
        period: In ticks; `None` if the network has neither a period nor tokens.
        min_difference: (minimum − tokens · period) · `scale` for each activity, in ticks.
    """

    net: Network
    period: Fraction | None
    min_difference: NDArray[np.int64]

    @property
    def scale(self) -> int:
        """The denominator of `period`, which makes `min_difference` an integer."""
        return 1 if self.period is None else self.period.denominator

    def make_infeasible_error(self) -> InfeasibleError:
        """Return the error for a period below the cycle time, or raise `DeadlockError`."""
        circuit = analyze(self.net, bottlenecks=1).critical_circuit
        assert circuit is not None and circuit.cycle_time is not None and self.period is not None
        period = format_decimal(to_exact_minutes(self.period), 4)
        return InfeasibleError(
            f"no timetable is realistic with a period of {period} min: "
            f"the circuit of {circuit} needs {format_decimal(circuit.cycle_time, 4)} min",
            circuit.legs["description"],
        )


def _make_constraints(net: Any, period: float | Fraction | None) -> _Constraints:
    """Validate a network, a `LinearSystem` or a matrix, and a period in minutes or `None`."""
    if not isinstance(net, Network):
        net = from_system(net if isinstance(net, LinearSystem) else LinearSystem(net))
    graph = net.graph
    if period is None:
        if graph.period is None and graph.tokens.any():
            raise InputError("give a period: this network has tokens, but no period")
        period_ticks = None if graph.period is None else Fraction(graph.period)
    else:
        period_ticks = _to_exact_ticks(period)
    scaled_period, scale = (period_ticks or Fraction(0)).as_integer_ratio()
    max_minimum = int(np.abs(graph.minimum).max(initial=1)) * scale
    if max_minimum + int(graph.tokens.max(initial=1)) * scaled_period > 2**53:
        raise IntegerOverflowError(
            f"times with the period {period} do not fit 53 bits: give it with a smaller "
            "denominator, or as a float"
        )
    min_difference = graph.minimum * scale - graph.tokens.astype(np.int64) * scaled_period
    return _Constraints(net, period_ticks, min_difference)


def _to_exact_ticks(period: float | Fraction) -> Fraction:
    """Convert a positive `period` from minutes to a fraction of ticks.

    A float such as 8 / 7 is read as that fraction, since rounding could make the period too short.
    """
    if (rounded := to_ticks(period, "the period")) <= 0:
        raise InputError("the period must be more than 0")
    if isinstance(period, Fraction):
        return period * TICKS_PER_MINUTE
    exact = Fraction(float(period)) * TICKS_PER_MINUTE
    nearest = exact.limit_denominator(1000)
    return nearest if math.isclose(nearest, exact, rel_tol=1e-15) else Fraction(rounded)


def difference_bounds(
    net: Any, *, period: float | Fraction | None = None, events: Iterable[str | int] | None = None
) -> Bounds:
    """Compute how far apart each two events can be in a realistic timetable with the same tokens.

    Times are realistic if and only if they satisfy the bounds of all pairs of events.

    Args:
        net: A network, a `LinearSystem` or a matrix, in minutes.
        period: The period in minutes; by default that of the network.
        events: The events to compute the bounds for, by name or row; by default all.

    Returns:
        The tightest lower and upper bounds, as matrices over `events`.

    Raises:
        InputError: An event does not exist, or the period is missing or not positive.
        InfeasibleError: The period is shorter than the cycle time.
        DeadlockError: A circuit of positive minimum time has no tokens.

    Notes:
        Each of `events` takes one longest-path search over the activities.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [25, 30], [0, 1], period=60)
        >>> bounds = mp.network.difference_bounds(net)
        >>> print(bounds.lower[1, 0], bounds.upper[1, 0])
        25.0 30.0
    """
    constraints = _make_constraints(net, period)
    graph, event_count = constraints.net.graph, constraints.net.graph.event_count
    rows = resolve_event_rows(constraints.net, events).astype(np.int64)
    entries = Entries.from_arcs(graph.source, graph.target, constraints.min_difference)
    matrix = entries.to_csr(event_count, event_count)
    lower: Any = make_filled_array((len(rows), len(rows)), -np.inf, np.float64)
    try:
        solve_csr(matrix, np.zeros(event_count))
    except PositiveCircuitError:
        raise constraints.make_infeasible_error() from None
    # Solving in blocks limits the memory for a large network.
    block_size = max(2**24 // max(event_count, 1), 8)
    for start in range(0, len(rows), block_size):
        block = rows[start : start + block_size]
        unit_vectors = make_filled_array((len(block), event_count), -np.inf, np.float64)
        unit_vectors[np.arange(len(block)), block] = 0
        lower[:, start : start + block_size] = solve_csr(matrix, unit_vectors.T)[rows]
    lower /= constraints.scale * TICKS_PER_MINUTE
    minutes = None if constraints.period is None else to_exact_minutes(constraints.period)
    return Bounds(minutes, rows, lower)


def realistic_timetable(
    net: Any, *, period: float | Fraction | None = None, kinds: str | Iterable[str] | None = None
) -> RealisticTimetable:
    """Compute a realistic timetable that maximises the smallest slack.

    That slack is the stability margin. The tokens do not change, and so neither do the order of the
    trains and the connections between them.

    Args:
        net: A network, a `LinearSystem` or a matrix, in minutes.
        period: The period in minutes; by default that of the network.
        kinds: The kinds of activity whose slack is maximised, such as "transfer"; by default all
            but couplings. The others get at least their minimum.

    Returns:
        The times, their smallest slack, and the network with those times.

    Raises:
        InputError: A kind is unknown, or the period is missing or not positive.
        InfeasibleError: The period is shorter than the cycle time.
        DeadlockError: A circuit of positive minimum time has no tokens.

    Notes:
        It takes one maximum cycle ratio, whose time is in practice about linear in the activities.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [25, 30], [0, 1], period=60)
        >>> result = mp.network.realistic_timetable(net)
        >>> result.least_slack, result.times.tolist()
        (Fraction(5, 2), [0.0, 27.5])
    """
    constraints = _make_constraints(net, period)
    graph, event_count = constraints.net.graph, constraints.net.graph.event_count
    # The slack is a negated cycle ratio, in which each selected activity counts as one token.
    is_selected = graph.has_kind(TIMED_KINDS if kinds is None else kinds).astype(np.uint32)
    arcs: list[Any] = [graph.source, graph.target, constraints.min_difference, is_selected]
    try:
        solution = core.compute_cycle_ratio(event_count, *arcs)
    except DeadlockError:
        raise constraints.make_infeasible_error() from None
    is_bounded = solution is not None
    if solution is None:
        # An extra event with a loop of ratio 0 gives a potential that demands no slack.
        loop = event_count, event_count, 0, 1
        arcs = [np.append(a, a.dtype.type(value)) for a, value in zip(arcs, loop, strict=True)]
        solution = core.compute_cycle_ratio(event_count + 1, *arcs)
        assert solution is not None
    (ratio, circuit), _, potential = solution
    if ratio > 0:
        raise constraints.make_infeasible_error()
    # The potential is in ticks times `divisor`, and is a list where it exceeds 64 bits.
    scaled = np.asarray(potential, None if isinstance(potential, np.ndarray) else object)
    scaled = scaled[:event_count] - scaled[:event_count].min(initial=scaled.max())
    divisor = ratio.denominator * constraints.scale
    return RealisticTimetable(
        least_slack=to_exact_minutes(-ratio / constraints.scale) if is_bounded else None,
        times=scaled.astype(np.float64) / float(divisor * TICKS_PER_MINUTE),
        circuit=make_rotated_circuit(constraints.net, circuit) if is_bounded else None,
        network=_apply_event_times(constraints, (scaled // divisor).astype(np.int64)),
    )


def _apply_event_times(constraints: _Constraints, time: NDArray[np.int64]) -> Network:
    """Return the network with `time`, in ticks, reduced modulo the period where tokens allow it."""
    graph = constraints.net.graph
    period = None if constraints.period is None else math.ceil(constraints.period)
    tokens = graph.tokens
    if period is not None:
        period_index = time // period
        new_tokens = tokens + period_index[graph.target] - period_index[graph.source]
        # Only an activity of negative duration can lead into an earlier period.
        if (new_tokens >= 0).all():
            time, tokens = time % period, new_tokens.astype(np.uint32)
    retimed = replace(graph, time=time, period=period, tokens=tokens)
    return constraints.net.with_graph(retimed, SlackMaximized())


def margin_bounds(
    net: Any, *, period: float | Fraction | None = None, kinds: str | Iterable[str] | None = None
) -> MarginBounds:
    """Bound the stability margin from the critical circuit alone.

    These are the bounds of Goverde, Bovy and Olsder (1999), equation 10. `realistic_timetable`
    computes the margin exactly.

    Args:
        net: A network, a `LinearSystem` or a matrix, in minutes. Give a system in its higher-order
            form: the auxiliary states of a first-order form would count as activities.
        period: The period in minutes; by default that of the network.
        kinds: The kinds of activity that the margin is added to; by default all.

    Returns:
        The lower and the upper bound, and the counts from which the upper one follows.

    Raises:
        InputError: There is no circuit with tokens, a kind is unknown, or the period is missing or
            not positive.
        InfeasibleError: The period is shorter than the cycle time.
        DeadlockError: A circuit of positive minimum time has no tokens.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays(
        ...     [0, 1], [1, 0], [50, 60], [1, 1], period=60, kind=["run", "transfer"]
        ... )
        >>> mp.network.margin_bounds(net, kinds="transfer")
        MarginBounds(lower=Fraction(5, 1), upper=Fraction(10, 1), tokens=2, activities=1)
    """
    constraints = _make_constraints(net, period)
    graph = constraints.net.graph
    try:
        critical = cycle_ratio(graph.source, graph.target, graph.minimum, graph.tokens)
    except DeadlockError as error:
        raise constraints.net.make_deadlock_error(error.circuit) from None
    if critical.exact is None or constraints.period is None:
        raise InputError("there is no circuit with tokens, so nothing bounds the stability margin")
    if critical.exact > constraints.period:
        raise constraints.make_infeasible_error()
    reserve = to_exact_minutes(constraints.period - critical.exact)
    is_selected = graph.has_kind(KINDS if kinds is None else kinds).astype(np.int64)
    try:
        max_per_token = cycle_ratio(graph.source, graph.target, is_selected, graph.tokens).exact
        lower = reserve / max(max_per_token or 1, 1)
    except DeadlockError:
        lower = Fraction(0)
    token_count = int(graph.tokens[critical.circuit].sum())
    selected_count = int(is_selected[critical.circuit].sum())
    upper = reserve * token_count / selected_count if selected_count else None
    return MarginBounds(lower, upper, token_count, selected_count)
