"""The conversion of a reordering model for the core's search, and of the search's result."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._core import plans as core
from maxplus._utils.arrays import IntArray, count_prior_occurrences
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.conflicts.window import Arcs, concatenate_arcs
from maxplus.network.reordering.model import SHARED, STRIDE, SWAPPED, ReorderingModel
from maxplus.network.reordering.solution import Solution

# The columns of `_CoreModel.nodes`. A node must lie between its release time and its deadline. Past
# its threshold it costs its rate per tick, and from its threshold on its fixed cost.
_RELEASE, _DEADLINE, _THRESHOLD, _RATE, _FIXED_COST = range(5)


@dataclass(frozen=True)
class _CoreModel:
    """The argument of the core's search, which reads the attributes by name.

    Attributes:
        nodes: A row for each node, with the five columns above.
        arcs: A row of source, target and weight for each arc: first the common ones, and then
            those of each alternative.
        user_arc_count: The number of leading arcs that lie within one train.
        first_arc: The index of each alternative's first arc, followed by the number of arcs.
        first_alternative: The index of each choice's first alternative, followed by their number.
        start: The alternative of each choice in the initial solution.
    """

    nodes: NDArray[np.int64]
    arcs: NDArray[np.int64]
    user_arc_count: int
    first_arc: list[int]
    first_alternative: list[int]
    start: list[int]


class SearchOutcome(NamedTuple):
    """The best solution found, a lower bound on the cost, and whether the search completed."""

    solution: Solution
    bound: float
    is_optimal: bool


class _Counters(NamedTuple):
    """Chains of nodes that count the earlier trains with which a train shares a stop.

    Each such pair has a link in the chain of its second train. The link's weight is 0, or 1 if the
    pair's alternative is `SHARED`, and the chain's deadline allows one less than the platforms.

    Attributes:
        links: The links with weight 1. Their `row` numbers the alternative.
        release: For each node, the scheduled arrival of its train, plus one for each planned link
            before it. Those links thus hold from the start, and need no branching.
        deadline: For each node, that arrival plus the most trains with which it may share the stop.
    """

    links: Arcs
    release: IntArray
    deadline: IntArray


class Search:
    """The core's search on `model`.

    Four kinds of node follow those of the window: one for each transfer, which costs the transfer's
    weight if an arc delays it; one for each closure choice, fixed at the closure's start; one that
    is fixed at the core's time 0; and those of `_Counters`.
    """

    def __init__(self, model: ReorderingModel) -> None:
        self._model, window = model, model.window
        transfers, closures = model.transfers, model.closures
        node_count, self._order_count = len(window.point), model.order_count
        transfer_count, closure_count = len(transfers.row), len(closures.clearing_node)
        drop_nodes = node_count + np.arange(transfer_count)
        closure_nodes = node_count + transfer_count + np.arange(closure_count)
        self._origin_node = origin_node = node_count + transfer_count + closure_count
        counters = _build_counters(model, origin_node + 1)
        self._origin = origin = int(
            min(
                times.min(initial=window.start)
                for times in (closures.closure_start, counters.release)
            )
        )
        deadline = window.end + 2 * (window.end - window.start) - origin

        hold_rows = STRIDE * (self._order_count + np.arange(transfer_count))
        clear_rows = STRIDE * (self._order_count + transfer_count + np.arange(closure_count))
        departure_time = window.scheduled[transfers.target]
        drop_time = departure_time + 1 - origin
        self._alternative_arcs = concatenate_arcs(
            model.order_arcs,
            model.queue_arcs,
            counters.links,
            replace(transfers, row=hold_rows),
            Arcs(np.full(transfer_count, origin_node), drop_nodes, drop_time, hold_rows + 1),
            Arcs(closures.clearing_node, closure_nodes, np.zeros_like(clear_rows), clear_rows),
            Arcs(
                np.full(closure_count, origin_node),
                closures.departure_node,
                closures.earliest_departure - origin,
                clear_rows + 1,
            ),
        )
        self._alternative_counts = np.full(self._order_count + transfer_count + closure_count, 2)
        self._alternative_counts[counters.links.row // STRIDE] = SHARED + 1
        empty_links = replace(counters.links, weight=np.zeros_like(counters.links.weight))
        self._common_arcs = concatenate_arcs(model.common_arcs, empty_links)

        # Scale the costs to integers whose sum stays below 2⁵⁹. The second factor makes the rate of
        # an integer alpha an integer.
        rates = model.compute_cost_rates() / TICKS_PER_MINUTE
        weights = model.objective.weights[transfers.row]
        scale = 2.0 ** np.floor(np.log2(2**59 / (rates.sum() * deadline + weights.sum() + 1)))
        self._cost_scale = float(scale * TICKS_PER_MINUTE / 2**16)
        release: list[Any] = [
            model.release,
            departure_time,
            closures.closure_start,
            [origin],
            counters.release,
        ]
        self._nodes = nodes = np.zeros((sum(map(len, release)), 5), np.int64)
        nodes[:, _RELEASE], nodes[:, _DEADLINE] = np.concatenate(release) - origin, deadline
        fixed_nodes = np.concatenate([np.flatnonzero(model.is_past), closure_nodes, [origin_node]])
        nodes[fixed_nodes, _DEADLINE] = nodes[fixed_nodes, _RELEASE]
        nodes[origin_node + 1 :, _DEADLINE] = counters.deadline - origin
        nodes[:node_count, _THRESHOLD] = window.scheduled - origin
        nodes[:node_count, _RATE] = np.rint(rates * self._cost_scale)
        nodes[drop_nodes, _THRESHOLD] = drop_time
        nodes[drop_nodes, _FIXED_COST] = np.rint(weights * self._cost_scale)

    def has_choices_in_planned_order(self, planned: Solution) -> bool:
        """Return whether other connections or platforms could make `planned` cheaper."""
        model = self._model
        has_choices = len(model.transfers.row) > 0 or (self._alternative_counts > SHARED).any()
        # The baseline is already the best under fewer constraints.
        return bool(has_choices and ((planned.times > model.baseline_times) & model.is_event).any())

    def minimize_cost(
        self,
        start: Solution,
        limits: tuple[float | None, int | None],
        latest_times: IntArray | None = None,
        *,
        allows_swaps: bool = True,
    ) -> SearchOutcome:
        """Return the best solution within `limits`, in seconds and steps. It may be `start`.

        `latest_times` are deadlines for the window's nodes, which `start` must meet.
        """
        model = self._make_core_model(start, allows_swaps)
        if latest_times is not None:
            nodes = model.nodes.copy()
            deadlines = nodes[: len(latest_times), _DEADLINE]
            np.minimum(deadlines, latest_times - self._origin, out=deadlines)
            model = replace(model, nodes=nodes)
        result = core.minimize_delay(model, limits)
        if result is None:
            return SearchOutcome(start, 0.0, False)
        alternatives, times, bound, is_optimal = result
        times = times[: len(start.times)] + self._origin
        best = Solution(self._model, times, alternatives.astype(np.int64))
        best = best if best.cost < start.cost * (1 - 1e-9) else start
        return SearchOutcome(best, bound / self._cost_scale - start.primary_cost, is_optimal)

    def _make_core_model(self, start: Solution, allows_swaps: bool) -> _CoreModel:
        """Return the model for the core, with `start` as the initial solution."""
        arcs = self._alternative_arcs
        if not allows_swaps:
            # A positive loop makes its alternative infeasible.
            rows = STRIDE * np.arange(self._order_count) + SWAPPED
            node = np.full_like(rows, self._origin_node)
            arcs = concatenate_arcs(Arcs(node, node, np.ones_like(rows), rows), arcs)
        first_alternative = np.cumulative_sum(self._alternative_counts, include_initial=True)
        alternative = first_alternative[arcs.row // STRIDE] + arcs.row % STRIDE
        arc_counts = np.bincount(alternative, minlength=first_alternative[-1])
        first_arc = len(self._common_arcs.row) + np.cumulative_sum(arc_counts, include_initial=True)
        arcs = concatenate_arcs(
            self._common_arcs, arcs.take_rows(np.argsort(alternative, kind="stable"))
        )
        return _CoreModel(
            nodes=self._nodes,
            arcs=np.stack([arcs.source, arcs.target, arcs.weight], axis=1),
            user_arc_count=len(self._model.train_arcs.row),
            first_arc=first_arc.tolist(),
            first_alternative=first_alternative.tolist(),
            start=start.alternatives.tolist(),
        )


def _build_counters(model: ReorderingModel, first_node: int) -> _Counters:
    """Return the counters of `model`, whose nodes are numbered from `first_node`."""
    links, releases, deadlines = [], [], []
    for pairs in model.pairs:
        shareable, group, is_planned = pairs.shareable
        # A chain has one more node than links.
        link_start = np.arange(len(shareable)) + group
        rows = STRIDE * pairs.choice[shareable] + SHARED
        links.append(
            Arcs(first_node + link_start, first_node + link_start + 1, np.ones_like(rows), rows)
        )
        pair_of_node = np.zeros(link_start.max(initial=-2) + 2, np.int64)
        pair_of_node[link_start] = pair_of_node[link_start + 1] = shareable
        use = pairs.rows[1][pair_of_node]
        arrival = pairs.uses.endpoints[0].time[use] + pairs.shifts[1][pair_of_node]
        planned_count = np.zeros_like(arrival)
        planned_count[link_start[is_planned] + 1] = count_prior_occurrences(group[is_planned]) + 1
        releases.append(arrival + planned_count)
        deadlines.append(arrival + pairs.uses.capacity[use] - 1)
        first_node += len(use)
    return _Counters(concatenate_arcs(*links), np.concatenate(releases), np.concatenate(deadlines))
