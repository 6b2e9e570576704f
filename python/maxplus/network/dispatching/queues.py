"""A network with the constraints under which its trains keep their order and fit the platforms.

These are the arcs of the planned order of `reorder`, for adjacent trains only. They become extra
activities, and the stops that a train passes become extra events, so that the rows of the network
stay valid. Times are in ticks.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.conflicts.layout import build_layout
from maxplus.network.conflicts.pairs import HeadwayPool, find_preceding_uses, make_order_arcs
from maxplus.network.conflicts.passages import list_split_passages, make_passage_arcs
from maxplus.network.conflicts.resources import PLATFORM, SINGLE_DAY_PERIOD, Layout
from maxplus.network.conflicts.window import NO_ARCS, Arcs, Window, concatenate_arcs
from maxplus.network.delays.diagnostics import ResultAssumption
from maxplus.network.delays.primary import PrimaryDelay, compute_start_time
from maxplus.network.delays.propagation import Propagation, propagate
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.graph import OTHER, EventGraph
from maxplus.network.network import Network

# In a periodic network, a train does not queue behind one that is more periods ahead than this.
_MAX_QUEUE_PERIODS = 16


class PlatformQueues(ResultAssumption, code="platform_queues", severity="assumption"):
    """The trains are fitted to the platforms."""

    def __str__(self) -> str:
        return "A train waits at its previous stop until a platform is free."


@dataclass(frozen=True)
class _Queues:
    """The extra activities of a network, as arcs between points whose `row` is their duration.

    Attributes:
        time: The time of each event, followed by that of each passing point.
        orders: The arcs of the passages, and those that order two trains.
        holds: The arcs that hold a train before a run on which it would have to wait.
        hold_start: For each hold, the time after which the train is under way.
        hold_span: For each hold, the time from then to the last event that can cause it.
        hold_arrival: For a hold that limits the time of a run, the run's arrival; otherwise −1.
    """

    time: IntArray
    orders: Arcs
    holds: Arcs
    hold_start: IntArray
    hold_span: IntArray
    hold_arrival: IntArray


def add_queue_activities(net: Network, delays: tuple[PrimaryDelay, ...]) -> Network:
    """Return `net` with the extra events and activities for its resolved `delays`, without labels.

    The result is `net` itself if its track is unknown, or if its violations cause a deadlock.
    """
    if (queues := net.get_cached(_find_queues)) is None:
        return net
    for holds in (_select_feasible_holds(net.graph, queues, delays), NO_ARCS):
        arcs = concatenate_arcs(queues.orders, holds)
        extended = Network(_extend_graph(net.graph, queues.time, arcs))
        # A violation or a lengthened activity can close a positive circuit through a hold.
        with suppress(InputError):
            get_core_timetable(extended)
            if lengthened := [delay for delay in delays if delay.event is None]:
                propagate(extended, lengthened, periods=max(d.period for d in lengthened) + 1)
            return extended
    return net


def restrict_propagation(propagation: Propagation, net: Network) -> Propagation:
    """Convert a propagation in the result of `add_queue_activities` to one in `net`.

    An event that an extra activity delays gets the cause −1, and as parent the nearest event.
    """
    late = propagation.core_result
    # The extra item is for the parent −1.
    is_event, parent = np.append(late["event"] < net.graph.event_count, True), late["parent"].copy()
    while len(rows := np.flatnonzero(~is_event[parent])):
        parent[rows] = parent.take(parent[rows])
    new_index, mask = np.append(np.cumsum(is_event[:-1]) - 1, -1), is_event[:-1]
    passing_delay, result = int(late["delay"][~mask].sum()), late.copy()
    result["event"], result["period"] = late["event"][mask], late["period"][mask]
    result["delay"], result["primary"] = late["delay"][mask], late["primary"][mask]
    result["cause"] = np.where(late["cause"] < len(net.graph.kind), late["cause"], -1)[mask]
    result["parent"] = new_index[parent[mask]]
    result["total"] -= passing_delay
    result["knock_on"] -= passing_delay
    has_sum = math.isfinite(propagation.total)
    return replace(
        propagation,
        network=net,
        core_result=result,
        total=result["total"] / TICKS_PER_MINUTE if has_sum else math.inf,
        knock_on=result["knock_on"] / TICKS_PER_MINUTE if has_sum else math.inf,
    )


def _select_feasible_holds(
    graph: EventGraph, queues: _Queues, delays: tuple[PrimaryDelay, ...]
) -> Arcs:
    """Return the holds, except for runs that are under way at the first of `delays` or slowed."""
    if not delays:
        return queues.holds
    first_time = min(compute_start_time(graph, delay) for delay in delays)
    age = (first_time - 1 - queues.hold_start) % (graph.period or SINGLE_DAY_PERIOD)
    delayed = [graph.target[d.activity or 0] if d.event is None else int(d.event) for d in delays]
    is_slowed = np.isin(queues.hold_arrival, delayed)
    return queues.holds.take_rows((age >= queues.hold_span) & ~is_slowed)


def _extend_graph(graph: EventGraph, time: IntArray, arcs: Arcs) -> EventGraph:
    """Return `graph` with an event for each `time`, and with `arcs` as in `_Queues`.

    An arc that leads back into the previous period cannot be an activity, and is omitted.
    """
    period = graph.period or SINGLE_DAY_PERIOD
    tokens = (arcs.row + time[arcs.source] - time[arcs.target]) // period
    arcs = replace(arcs, row=tokens).take_rows(tokens >= 0)
    return EventGraph(
        event_count=len(time),
        source=np.append(graph.source, arcs.source.astype(np.uint32)),
        target=np.append(graph.target, arcs.target.astype(np.uint32)),
        minimum=np.append(graph.minimum, arcs.weight),
        tokens=np.append(graph.tokens, arcs.row.astype(np.uint32)),
        kind=np.pad(graph.kind, (0, len(arcs.row)), constant_values=OTHER),
        time=np.asarray(time, np.int64),
        period=graph.period,
    )


def _find_queues(net: Network) -> _Queues | None:
    """Return the extra activities of `net`, or `None` if it has no headways or no known track."""
    if net.event_labels is None or not net.graph.has_kind("headway").any():
        return None
    try:
        return _build_queues(net)
    except InputError:
        return None


def _build_queues(net: Network) -> _Queues:
    """Return the extra activities of `net`. Raise `InputError` if its track is unknown."""
    graph, layout = net.graph, net.get_cached(build_layout)
    window = _make_enclosing_window(layout)

    def fold_arcs(arcs: Arcs) -> Arcs:
        duration = window.scheduled[arcs.target] - window.scheduled[arcs.source]
        return Arcs(window.point[arcs.source], window.point[arcs.target], arcs.weight, duration)

    passages = make_passage_arcs(window, list_split_passages(layout), 0)
    orders, holds = [fold_arcs(passages.minimum)], []
    for uses in layout.uses:
        pairs = find_preceding_uses(window, uses)
        node_arcs, queue_arcs = make_order_arcs(window, uses, *pairs, HeadwayPool(NO_ARCS, 0))
        arcs = fold_arcs(node_arcs)
        if uses.kind != PLATFORM:
            # On the line, the network's own headways order the events.
            arcs = arcs.take_rows(np.maximum(arcs.source, arcs.target) >= graph.event_count)
        orders.append(arcs)
        holds.append(fold_arcs(queue_arcs))
    queue_arcs = concatenate_arcs(*holds)
    start, end = (window.scheduled[nodes] for nodes in (passages.departure, passages.arrival))
    return _Queues(
        time=_fold_passing_times(layout, graph),
        orders=concatenate_arcs(*orders),
        holds=concatenate_arcs(queue_arcs, fold_arcs(passages.maximum)),
        hold_start=np.append(layout.time[queue_arcs.target], start),
        hold_span=np.append(-queue_arcs.row, end - start),
        hold_arrival=np.append(np.full(len(queue_arcs.row), -1), window.point[passages.arrival]),
    )


def _make_enclosing_window(layout: Layout) -> Window:
    """Return a window with each use of `layout` as in its trip, and those that it can follow."""
    sides = [side for uses in layout.uses for side in uses.endpoints]
    start = min(int((side.time - side.time_since).min(initial=0)) for side in sides)
    end = max(int((side.time + side.time_until).max(initial=0)) for side in sides) + 1
    if layout.period != SINGLE_DAY_PERIOD:
        capacity = max(int(uses.capacity.max(initial=1)) for uses in layout.uses)
        start -= min(2 * capacity + 1, _MAX_QUEUE_PERIODS) * layout.period
    return Window(layout, start, end, None)


def _fold_passing_times(layout: Layout, graph: EventGraph) -> IntArray:
    """Return `layout.time`, with each passing point in the period in which it is passed."""
    start, time = layout.passage_endpoints[0], layout.time.copy()
    start = start.take_rows(np.flatnonzero(start.point >= graph.event_count))
    run_tokens = (time[start.point] + start.time_until - time[start.next_event]) // layout.period
    time[start.point] -= (time[start.point] // layout.period).clip(0, run_tokens) * layout.period
    return time
