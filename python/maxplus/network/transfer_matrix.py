"""A network as a system with inputs and outputs, in γ,δ-series."""

from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from maxplus._core import series as core
from maxplus._utils.errors import DeadlockError, InputError
from maxplus._utils.formatting import format_decimal
from maxplus._utils.ticks import has_rounding_error, to_exact_minutes, to_ticks
from maxplus.algebra.series.matrix import SeriesMatrix, wrap_matrix
from maxplus.network.network import Network, validate_network

type EventSelection = str | int | Iterable[str | int]


def transfer(
    net: Network, inputs: EventSelection, outputs: EventSelection, *, unit: float | Fraction = 1
) -> SeriesMatrix:
    """Compute the transfer matrix C A* B from some events of a network to others.

    An activity is the term γ^tokens δ^minimum, so γ counts periods. Scheduled times are ignored.

    Args:
        net: The network.
        inputs: One event or several, by name or row. They are the columns of the result.
        outputs: The events that are the rows of the result.
        unit: The minutes that δ stands for. Every minimum must be an integer multiple of it.

    Returns:
        A matrix of series. The term γⁿδᵗ of entry (i, j) says that output i happens at least t
        units after input j happened n periods earlier.

    Raises:
        InputError: An event does not exist, or a minimum is not a multiple of `unit`.
        DeadlockError: A circuit of positive minimum time has no tokens.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [4, 6], [0, 2], names=["a", "b"])
        >>> print(mp.network.transfer(net, "a", "b")[0, 0])
        γ⁰δ⁴(γ²δ¹⁰)*
    """
    graph = validate_network(net).graph
    unit_ticks = to_ticks(unit, "unit", 0)
    if unit_ticks == 0 or has_rounding_error(float(unit), unit_ticks):
        raise InputError(f"unit is {unit} minutes, but it must be one or more whole milliseconds")
    weight, remainder = np.divmod(graph.minimum, unit_ticks)
    if remainder.any():
        row = int(np.flatnonzero(remainder)[0])
        minimum = format_decimal(to_exact_minutes(int(graph.minimum[row])), 5)
        common_unit = to_exact_minutes(int(np.gcd.reduce(graph.minimum, initial=unit_ticks)))
        raise InputError(
            f"{net.format_activity_label(row)} needs {minimum} min, which is not a multiple of "
            f"the unit of {unit} min. unit={common_unit} fits every activity"
        )
    endpoints = graph.source, graph.target
    columns, rows = _resolve_events(net, inputs), _resolve_events(net, outputs)
    try:
        return wrap_matrix(
            core.compute_graph_transfer(
                graph.event_count, endpoints, weight, graph.tokens, columns, rows
            )
        )
    except DeadlockError as error:
        raise net.make_deadlock_error(error.circuit) from None


def _resolve_events(net: Network, events: EventSelection) -> list[int]:
    """Return the rows of one event or of several, each given by its name or its row."""
    if isinstance(events, str) or not isinstance(events, Iterable):
        return [net.event(events)]
    return [net.event(event) for event in events]
