"""A window of a network as Li's model: common arcs, and choices between alternatives.

A pair of trains goes in the planned order or in the opposite one, or shares a stop that has several
platforms. A connection is held or dropped. A run clears closed sections before they close, or waits
until they reopen. The alternatives of each choice are numbered in this order. Times are in ticks.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.ticks import TICKS_PER_SECOND, to_ticks
from maxplus.network.conflicts.pairs import HeadwayPool, find_conflict_pairs
from maxplus.network.conflicts.passages import list_split_passages, make_passage_arcs
from maxplus.network.conflicts.resources import BoolArray
from maxplus.network.conflicts.window import NO_ARCS, Arcs, Window, concatenate_arcs
from maxplus.network.delays.primary import PrimaryDelay
from maxplus.network.graph import COUPLING, DWELL, HEADWAY, RUN, TRANSFER
from maxplus.network.reordering.baseline import Baseline
from maxplus.network.reordering.closure import ClosedRuns

# The alternatives of a pair of trains. An arc's `row` is STRIDE · choice + alternative.
PLANNED, SWAPPED, SHARED, STRIDE = range(4)


@dataclass(frozen=True)
class ClosureChoices:
    """A row for each run in a window that a closure may affect.

    Attributes:
        clearing_node: The node at which the run leaves the closed sections. Unless the run waits,
            it must not be later than `closure_start`.
        departure_node: The run's departure. If the run waits, it is not before
            `earliest_departure`.
    """

    clearing_node: IntArray
    closure_start: IntArray
    departure_node: IntArray
    earliest_departure: IntArray


class ReorderingModel:
    """The nodes, arcs and choices of a window. Choices are of pairs, then transfers, then closures.

    Pairs are considered if a delay of `max_delay` could bring them into conflict. Without
    `holds_at_stops`, a train waits on the line for whatever is ahead of it, and no arc leads
    backward in time.

    Attributes:
        release: The earliest time of each node.
        baseline_times: The time of each node in the `baseline`.
        is_past: For each node, whether it precedes the first disruption and so cannot move.
        order_count: The number of choices that order pairs.
        transfers: The arcs of the connections. Their `row` is the activity.
        train_arcs: The minimum times of runs and dwells.
        pace_arcs: The maximum times of runs that skip stops. Such a run has no time for those stops
            in a timetable, so it can be driven as ordered only if it does not wait on its way.
        other_arcs: The other arcs that always apply, except for `coupling_arcs`.
        order_arcs: The arcs of both orders of all pairs, except for `queue_arcs`.
        queue_arcs: The arcs of both orders that hold a train until a platform ahead is free.
    """

    def __init__(
        self,
        window: Window,
        baseline: Baseline,
        delays: tuple[PrimaryDelay, ...],
        closed_runs: ClosedRuns,
        max_delay: int,
        *,
        holds_at_stops: bool,
    ) -> None:
        self.window, self.baseline = window, baseline
        self.network, self.objective = baseline.dispatch.network, baseline.dispatch.cost_function
        graph, scheduled = self.network.graph, window.scheduled
        self.is_event = window.point < graph.event_count
        self.baseline_times, self.release = scheduled.copy(), scheduled.copy()
        self.baseline_times[window.find_nodes(baseline.event, baseline.period)] += baseline.delay
        is_before_disruption = self.baseline_times < baseline.first_disruption
        self.is_past = is_before_disruption | (self.is_event & (window.period < 0))
        self.release[self.is_past] = self.baseline_times[self.is_past]
        activities, is_delayed = self._unroll_activities(delays)
        kind = graph.kind[activities.row]
        headways = HeadwayPool(activities.take_rows(kind == HEADWAY), len(scheduled))
        self.pairs = find_conflict_pairs(window, max_delay, headways)
        self.order_count = max(int(pairs.choice.max(initial=-1)) for pairs in self.pairs) + 1
        has_feeder = window.period[activities.source] >= 0
        self.transfers = activities.take_rows((kind == TRANSFER) & has_feeder)
        runs_and_dwells = activities.take_rows(np.isin(kind, (RUN, DWELL)))
        passage_arcs, pace_arcs = self._make_passage_arcs(is_delayed)
        self.train_arcs = self._drop_past_arcs(runs_and_dwells, passage_arcs)
        others = activities.take_rows(~np.isin(kind, (RUN, DWELL, HEADWAY, TRANSFER, COUPLING)))
        self.other_arcs = self._drop_past_arcs(others, headways.unclaimed)
        self.coupling_arcs = self._drop_past_arcs(activities.take_rows(kind == COUPLING))
        self.closures = self._find_closure_choices(closed_runs, max_delay)
        self.order_arcs = self._collect_pair_arcs(
            (self._drop_past_arcs(pairs.planned_arcs), pairs.swapped_arcs) for pairs in self.pairs
        )
        self.pace_arcs = self.queue_arcs = NO_ARCS
        if holds_at_stops:
            queue_arcs = self._collect_pair_arcs(pairs.queue_arcs for pairs in self.pairs)
            self.pace_arcs, self.queue_arcs = pace_arcs, self._drop_past_arcs(queue_arcs)

    @property
    def common_arcs(self) -> Arcs:
        """The arcs that apply in every solution, starting with `train_arcs`."""
        parts = self.train_arcs, self.pace_arcs, self.other_arcs, self.coupling_arcs
        return concatenate_arcs(*parts)

    def _drop_past_arcs(self, *parts: Arcs) -> Arcs:
        """Concatenate `parts`, without the arcs whose target is past."""
        arcs = concatenate_arcs(*parts)
        return arcs.take_rows(~self.is_past[arcs.target])

    def _unroll_activities(self, delays: tuple[PrimaryDelay, ...]) -> tuple[Arcs, BoolArray]:
        """Return the window's activities as arcs, and a mask of the nodes that `delays` end at.

        `delays` are added to the arcs' weights or to `release`.
        """
        window, graph = self.window, self.network.graph
        assert graph.slack is not None
        row, period = window.list_repeats(window.layout.time[graph.source])
        source = window.find_nodes(graph.source[row].astype(np.int64), period)
        target = window.find_nodes(graph.target[row].astype(np.int64), period + graph.tokens[row])
        # Files hold whole seconds. Minima that are rounded up still hold after times are rounded.
        weight = graph.minimum[row]
        weight += np.minimum(-weight % TICKS_PER_SECOND, graph.slack[row].clip(0))
        is_delayed = np.zeros(len(window.point), np.bool_)
        for delay in delays:
            ticks = to_ticks(delay.minutes, "a delay")
            if delay.event is None:
                is_selected = (row == delay.activity) & (period == delay.period)
                weight[is_selected] += ticks
                node = target[is_selected]
            else:
                node = window.find_nodes(np.array([delay.event]), np.array([delay.period]))
                self.release[node[node >= 0]] += ticks
            is_delayed[node[node >= 0]] = True
        arcs = Arcs(source, target, weight, row)
        return arcs.take_rows((source >= 0) & (target >= 0)), is_delayed

    def _make_passage_arcs(self, is_delayed: BoolArray) -> tuple[Arcs, Arcs]:
        """Return the minimum and the maximum times of the passages of runs that skip stops.

        A run has no maximum if it has already started, or if its arrival `is_delayed`.
        """
        window, layout = self.window, self.window.layout
        rows = list_split_passages(layout)
        indices, period = window.list_repeats(layout.passage_endpoints[0].time[rows])
        passages = make_passage_arcs(window, rows[indices], period * layout.period)
        departure, arrival = passages.departure, passages.arrival
        is_inside = (passages.minimum.source >= 0) & (passages.minimum.target >= 0)
        has_maximum = is_inside & (departure >= 0) & ~self.is_past[departure]
        has_maximum &= (arrival < 0) | ~is_delayed[arrival]
        return passages.minimum.take_rows(is_inside), passages.maximum.take_rows(has_maximum)

    def _find_closure_choices(self, runs: ClosedRuns, max_delay: int) -> ClosureChoices:
        """Return the repeats of `runs` that overlap their closure if up to `max_delay` late."""
        window, (start, end) = self.window, self.window.layout.passage_endpoints
        departure_time = start.time[runs.first_passage] - start.time_since[runs.first_passage]
        row, period = window.list_repeats(departure_time)
        shift = period * window.layout.period
        first, last = runs.first_passage[row], runs.last_passage[row]
        departure_time, clearing_time = departure_time[row] + shift, end.time[last] + shift
        departure = window.find_nodes_by_time(start.previous_event[first], departure_time)
        clearing = window.find_nodes_by_time(end.point[last], clearing_time)
        closure_start, earliest = runs.closure_start[row], runs.earliest_departure[row]
        mask = (departure >= 0) & (clearing >= 0) & (departure_time < earliest)
        mask &= clearing_time + max_delay > closure_start
        # A train that departed before period 0 cannot be held.
        mask[mask] = window.period[departure[mask]] >= 0
        return ClosureChoices(clearing[mask], closure_start[mask], departure[mask], earliest[mask])

    def _collect_pair_arcs(self, arcs_by_order: Iterable[tuple[Arcs, Arcs]]) -> Arcs:
        """Concatenate two orders' arcs for each of `pairs`, with rows that number alternatives."""
        parts = []
        for pairs, orders in zip(self.pairs, arcs_by_order, strict=True):
            for alternative, arcs in enumerate(orders):
                row = STRIDE * pairs.choice[arcs.row] + alternative
                parts.append(replace(arcs, row=row))
        return concatenate_arcs(*parts)

    def compute_cost_rates(self) -> NDArray[np.float64]:
        """Return the cost of one minute of delay at each node."""
        objective, window = self.objective, self.window
        is_counted = self.is_event & (window.period >= 0)
        rates = np.where(is_counted, np.float64(objective.alpha), 0)
        if objective.event_weights is not None:
            rates[is_counted] *= objective.event_weights[window.point[is_counted]]
        return rates
