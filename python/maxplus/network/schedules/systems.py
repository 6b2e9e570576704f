"""Conversions between networks, linear systems and tables of routes."""

from collections.abc import Iterable, Sequence, Sized
from fractions import Fraction
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.algebra.csr import make_identity_csr, make_selection_csr
from maxplus.algebra.entries import Entries
from maxplus.algebra.sparse import SparseMatrix
from maxplus.algebra.system import LinearSystem
from maxplus.network.network import Network, resolve_event_rows, validate_network
from maxplus.network.schedules.routes import build_station_network


def to_system(
    net: Network, inputs: Iterable[str | int] = (), outputs: Iterable[str | int] | None = None
) -> LinearSystem:
    """Convert a network to a linear system whose states are its events.

    Args:
        net: The network. An activity with s tokens becomes an entry of Aₛ.
        inputs: The events, by name or row, that each wait for one input.
        outputs: The events that are observed; by default all.

    Returns:
        A sparse system with weights in minutes.

    Raises:
        InputError: The network has no events, or an input or an output does not exist.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [25, 30], [0, 1])
        >>> system = mp.network.to_system(net, inputs=[0], outputs=[1])
        >>> system.states, system.inputs, system.outputs
        (2, 1, 1)
    """
    graph = validate_network(net).graph
    if not (state_count := graph.event_count):
        raise InputError("the network has no events, but a system needs at least one state")
    a = Entries.from_arcs(
        graph.source, graph.target, graph.minimum / TICKS_PER_MINUTE, graph.tokens
    )
    b = make_selection_csr(resolve_event_rows(net, inputs, "inputs"), state_count).transpose()
    c = make_selection_csr(resolve_event_rows(net, outputs, "outputs"), state_count)
    return LinearSystem.from_entries(a, b, c, is_sparse=True)


def from_system(
    system: LinearSystem,
    *,
    time: ArrayLike | None = None,
    period: float | Fraction | None = None,
    names: Sequence[str] | None = None,
) -> Network:
    """Convert a linear system to a network with an activity for each entry of its matrices.

    Args:
        system: The system. Its weights are read as minutes.
        time: The time of each event in period 0.
        period: The period of the timetable, in minutes.
        names: A unique name for each event; by default x0, x1, …, u0, … and y0, ….

    Returns:
        A network whose events are the states, the inputs and, unless C is the identity, the
        outputs.

    Raises:
        InputError: `system` is not a `LinearSystem`, or `time` or `names` does not match it.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.from_system(mp.LinearSystem([[3, 7], [2, 4]]), period=5)
        >>> net.events["name"].to_list(), mp.network.analyze(net).cycle_time
        (['x0', 'x1'], Fraction(9, 2))
    """
    if not isinstance(system, LinearSystem):
        raise InputError(f"system must be a LinearSystem, not {type(system).__name__}")
    state_count, input_count = system.states, system.inputs
    parts = [system.a_entries, Entries.from_csr(system.b_csr).translate(column_offset=state_count)]
    counts = {"x": state_count, "u": input_count}
    if not system.c_csr.is_equal(make_identity_csr(state_count, np.float64)):
        parts.append(Entries.from_csr(system.c_csr).translate(row_offset=state_count + input_count))
        counts["y"] = system.outputs
    names = _resolve_event_names(names, counts)
    return Network.from_arrays(*Entries.concatenate(parts).to_arcs(), time, period, names=names)


def from_connections(
    strong: Any,
    weak: Any,
    *,
    time: ArrayLike | None = None,
    period: float | Fraction | None = None,
    names: Sequence[str] | None = None,
) -> Network:
    """Build the network of x(k + 1) = A₁ ⊗ x(k) ⊕ A₂ ⊗ x(k) ⊕ d(k + 1), in minutes.

    This is the model of De Vries, De Schutter and De Moor (1998), for `propagate` and `dispatch`.

    Args:
        strong: A₁, the connections of a train to itself, which become runs. It is one matrix, or
            several by their order as for a `LinearSystem`.
        weak: A₂, the connections that may be broken, which become transfers; in the same form.
        time: The time of each event in period 0, that is d(0).
        period: The period of the timetable, in minutes.
        names: A unique name for each event; by default x0, x1, ….

    Returns:
        A network with an event for each state.

    Raises:
        InputError: A matrix is invalid, or the sizes of the arguments differ.

    Examples:
        >>> import maxplus as mp
        >>> eps = float("-inf")
        >>> net = mp.network.from_connections([[10, eps], [eps, 12]], [[eps, 14], [eps, eps]])
        >>> net.activities["source", "target", "kind"].rows()
        [(0, 0, 'run'), (1, 1, 'run'), (1, 0, 'transfer')]
    """
    systems = []
    for parameter_name, matrices in ("strong", strong), ("weak", weak):
        try:
            systems.append(LinearSystem(matrices))
        except InputError as error:
            raise InputError(f"{parameter_name}: {error}") from None
    runs, transfers = systems
    if runs.states != transfers.states:
        raise InputError(f"strong has {runs.states} rows, but weak has {transfers.states}")
    kind = np.repeat(["run", "transfer"], [len(system.a_entries.row) for system in systems])
    arcs = Entries.concatenate([runs.a_entries, transfers.a_entries]).to_arcs()
    names = _resolve_event_names(names, {"x": runs.states})
    return Network.from_arrays(*arcs, time, period, kind, names=names)


def _resolve_event_names(names: Any, count_by_prefix: dict[str, int]) -> Sequence[str]:
    """Return the user's `names` after checking their number, or for `None` x0, x1, … by prefix.

    `count_by_prefix` maps each prefix, such as "x", to its number of events, in the events' order.
    """
    if names is None:
        return [f"{prefix}{i}" for prefix, count in count_by_prefix.items() for i in range(count)]
    if not np.iterable(names) or not isinstance(names, Sized):
        raise InputError("names must be a sequence of text")
    if len(names) != (event_count := sum(count_by_prefix.values())):
        raise InputError(f"names has {len(names)} items, but there are {event_count} events")
    return cast("Sequence[str]", names)


def route_system(routes: Any) -> LinearSystem:
    """Convert a table of routes to the linear system of their departures.

    Entry (u, q) of Aₛ is the time of route q, if q ends where route u starts and u has s vehicles
    (Subiono, Fahim and Adzkiya, 2018, lemma 3.2).

    Args:
        routes: The routes, in any form that `schedule` takes.

    Returns:
        A sparse system with a state for each route, and no inputs.

    Raises:
        InputError: A column is missing, or a value is invalid.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.network.route_system([("A", "B", 10, 1), ("B", "A", 15, 2)])
        >>> mp.eigen(system).exact
        Fraction(25, 3)
    """
    net, labels = build_station_network(routes)
    graph, route_count = net.graph, labels.height
    route, time = np.arange(route_count), graph.minimum / TICKS_PER_MINUTE
    departures = SparseMatrix.from_triplets(
        route, graph.source, np.zeros(route_count), (route_count, graph.event_count)
    )
    arrivals = SparseMatrix.from_triplets(
        graph.target, route, time, (graph.event_count, route_count)
    )
    a = Entries.from_csr((departures @ arrivals).csr)
    a = a.translate(delay=graph.tokens[a.row])
    b, c = a.select(slice(0)).to_csr(route_count, 0), make_identity_csr(route_count, np.float64)
    return LinearSystem.from_entries(a, b, c, is_sparse=True, labels=tuple(labels["route"]))
