"""The core's representation of a network with times, which all delay computations share."""

from dataclasses import replace

import numpy as np

from maxplus._core import delay as core
from maxplus._utils.errors import DeadlockError, InputError
from maxplus._utils.validation import validate_integer
from maxplus.network.graph import EventGraph
from maxplus.network.network import Network, validate_network

MAX_PERIOD = 2**31 - 1


def get_core_timetable(net: Network) -> core.Timetable:
    """Return the cached core timetable of `net`.

    Callers also use it to validate `net`: it raises `InputError` unless that is a `Network` with
    times and without a deadlock.
    """
    return validate_network(net).get_cached(_build_network_timetable)


def get_clamped_core_timetable(net: Network) -> core.Timetable:
    """Return the cached core timetable of `net`, with negative slack replaced by 0.

    It measures the effect of one additional delay, without the delays that violations cause.
    """
    timetable = get_core_timetable(net)
    return net.get_cached(_build_clamped_timetable) if timetable.violation_count else timetable


def build_core_timetable(graph: EventGraph) -> core.Timetable:
    """Build the core timetable of `graph`, without caching."""
    if graph.slack is None:
        raise InputError(
            "this network has no times, so delays are undefined. Give its events scheduled times"
        )
    is_periodic = graph.period is not None
    return core.Timetable(
        graph.event_count, graph.source, graph.target, graph.slack, graph.tokens, is_periodic
    )


def _build_network_timetable(net: Network) -> core.Timetable:
    """Build the core timetable of `net`, and report a deadlock with the names of its events."""
    try:
        return build_core_timetable(net.graph)
    except DeadlockError as error:
        raise net.make_deadlock_error(error.circuit) from None


def _build_clamped_timetable(net: Network) -> core.Timetable:
    """Build the core timetable with each minimum reduced to at most the scheduled duration."""
    graph = net.graph
    minimum = np.minimum(graph.minimum, graph.compute_durations())
    return build_core_timetable(replace(graph, minimum=minimum))


def validate_period(net: Network, period: object, name: str) -> int:
    """Return `period` if it is the index of a period of `net`. `name` describes it in errors."""
    index = validate_integer(period, name, 0, MAX_PERIOD)
    if index and net.graph.period is None:
        raise InputError(f"{name} is {index}, but a single day has only period 0")
    return index


def validate_horizon(periods: int | None) -> int | None:
    """Validate the argument `periods`: a positive number of periods, or `None` for no limit."""
    return None if periods is None else validate_integer(periods, "periods", 1, MAX_PERIOD)
