"""The dispatch in the planned order, and a time window that is large enough to hold it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InputError, PositiveCircuitError
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_ticks
from maxplus.algebra.csr import solve_csr
from maxplus.algebra.entries import Entries
from maxplus.network.conflicts.resources import Layout
from maxplus.network.conflicts.window import Window, concatenate_arcs
from maxplus.network.delays.primary import PrimaryDelay
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.graph import EventGraph
from maxplus.network.reordering.baseline import Baseline, dispatch_in_planned_order
from maxplus.network.reordering.closure import ClosedRuns
from maxplus.network.reordering.model import PLANNED, SHARED, STRIDE, ReorderingModel
from maxplus.network.reordering.solution import Solution

# A window allows for delays that exceed the largest known one by this much.
_EXTRA_DELAY = 10 * TICKS_PER_MINUTE
# A delay that has not ended after this many extensions of the window is treated as permanent, and
# its cost counts until `_HORIZON_PERIODS` after the last primary delay, as in `dispatch`.
_MAX_EXTENSIONS, _HORIZON_PERIODS = 10, 10


class WindowedProblem:
    """A disturbance, and the window and the largest delay that its model allows for.

    The model omits nodes outside the window, and pairs that are further apart than that delay. So
    its optimum is a lower bound, and is feasible if its delays stay within both.

    `run_dispatch` takes primary delays and a horizon in periods, which starts as `periods`.
    """

    def __init__(
        self,
        layout: Layout,
        delays: tuple[PrimaryDelay, ...],
        closed_runs: ClosedRuns,
        run_dispatch: Callable[[list[PrimaryDelay], int | None], Dispatch],
        periods: int | None,
    ) -> None:
        self._layout, self._delays, self._closed_runs = layout, delays, closed_runs
        self._run_dispatch, self._holds_at_stops = run_dispatch, True
        self._reset_window(periods)

    def _reset_window(self, horizon: int | None) -> None:
        """Compute the baseline for `horizon` periods, and fit the window to it."""
        layout, delays = self._layout, self._delays
        self._baseline = dispatch_in_planned_order(
            layout, delays, self._closed_runs, lambda primary: self._run_dispatch(primary, horizon)
        )
        self._start, self._end = _find_disruption_interval(layout, self._baseline)
        self._margin = _compute_max_lag(layout, self._baseline.dispatch.network.graph, delays)
        self._max_delay = int(self._baseline.delay.max(initial=0)) + _EXTRA_DELAY
        self._extension_count = 0

    def solve_planned_order(self) -> Solution:
        """Return the earliest times in the planned order, in a window that grows until they fit."""
        while True:
            model = self._build_model()
            try:
                solution = _compute_earliest_solution(model)
            except PositiveCircuitError:
                if not self._holds_at_stops:
                    raise InputError(
                        "in the planned order, some trains wait for each other's platforms. "
                        "Resolve the timetable's violations, or give those stops more platforms"
                    ) from None
                # A lengthened activity or a violation has closed a circuit with a backward arc.
                self._holds_at_stops = False
                continue
            has_moved = model.is_past & (solution.times > model.release)
            if has_moved.any():
                # Closures are known in advance, so a train is held for one even before the delay.
                first = int(model.release[has_moved].min())
                self._baseline = replace(self._baseline, first_disruption=first)
                self._start = min(self._start, first)
            elif self.is_within_window(solution):
                return solution
            else:
                self.extend_window(solution)

    def compute_latest_times(self, model: ReorderingModel) -> IntArray:
        """Return the latest time of each node that the current `model` allows for."""
        scheduled = model.window.scheduled
        return np.maximum(scheduled, np.minimum(scheduled, self._end) + self._max_delay)

    def is_within_window(self, solution: Solution) -> bool:
        """Return whether the times of `solution` are within what its model allows for."""
        return bool((solution.times <= self.compute_latest_times(solution.model)).all())

    def extend_window(self, solution: Solution) -> None:
        """Allow for the delays of `solution`, and for a quarter more."""
        window, times = solution.model.window, solution.times
        delay = times - window.scheduled
        largest_delay = int(delay.max(initial=0))
        last_late_time = int(times[delay > 0].max(initial=window.start))
        if last_late_time > self._end + self._max_delay:
            self._end = last_late_time + (last_late_time - self._start) // 4
            self._extension_count += 1
        if largest_delay > self._max_delay:
            self._max_delay = largest_delay + max(_EXTRA_DELAY, largest_delay // 4)
        dispatch = self._baseline.dispatch
        is_unbounded = dispatch.network.graph.period is not None and dispatch.periods is None
        if is_unbounded and self._extension_count > _MAX_EXTENSIONS:
            last_period = max((delay.period for delay in dispatch.delays), default=0)
            self._reset_window(last_period + _HORIZON_PERIODS + 1)

    def _build_model(self) -> ReorderingModel:
        """Return the model of the current window."""
        margin, horizon = self._margin + self._max_delay, self._baseline.dispatch.periods
        return ReorderingModel(
            Window(self._layout, self._start - margin, self._end + margin, horizon),
            self._baseline,
            self._delays,
            self._closed_runs,
            self._max_delay,
            holds_at_stops=self._holds_at_stops,
        )


def _compute_earliest_solution(model: ReorderingModel) -> Solution:
    """Return the earliest times of `model` in the planned order, with the baseline's connections.

    Holding one train for a closure can delay another into it, so this repeats until none is added.

    Raises:
        PositiveCircuitError: The planned order is a deadlock.
    """
    orders = np.full(model.order_count, PLANNED)
    for pairs in model.pairs:
        choices = pairs.choice[pairs.shareable.pairs]
        orders[choices[pairs.shareable.is_planned]] = SHARED
    is_dropped = model.transfers.compute_deficits(model.baseline_times) > 0
    pair_arcs = concatenate_arcs(model.order_arcs, model.queue_arcs)
    arcs = concatenate_arcs(
        model.common_arcs,
        pair_arcs.take_rows(orders[pair_arcs.row // STRIDE] == pair_arcs.row % STRIDE),
        model.transfers.take_rows(~is_dropped),
    )
    times, closures = model.release.copy(), model.closures
    entries = Entries.from_arcs(arcs.source, arcs.target, arcs.weight.astype(np.float64))
    matrix, waits = (
        entries.to_csr(len(times), len(times)),
        np.zeros(len(closures.clearing_node), np.bool_),
    )
    while True:
        times = np.asarray(solve_csr(matrix, times.astype(np.float64)), np.int64)
        must_wait = ~waits & (times[closures.clearing_node] > closures.closure_start)
        if not must_wait.any():
            return Solution(model, times, np.concatenate([orders, is_dropped, waits]))
        waits |= must_wait
        np.maximum.at(times, closures.departure_node[waits], closures.earliest_departure[waits])


def _find_disruption_interval(layout: Layout, baseline: Baseline) -> tuple[int, int]:
    """Return the first and the last tick at which `baseline` has a delay or a missed feeder."""
    scheduled = layout.time[baseline.event] + baseline.period * layout.period
    row, period = np.array(baseline.dispatch.dropped, np.int64).reshape(-1, 2).T
    feeder_times = layout.time[baseline.dispatch.network.graph.source[row]] + period * layout.period
    times = np.concatenate([scheduled, scheduled + baseline.delay, feeder_times])
    return (int(times.min()), int(times.max())) if len(times) else (0, 0)


def _compute_max_lag(layout: Layout, graph: EventGraph, delays: tuple[PrimaryDelay, ...]) -> int:
    """Return an upper bound on the ticks over which one event directly constrains another."""
    assert graph.slack is not None
    max_lag = int(graph.minimum.max(initial=0))
    for start, end in (uses.endpoints for uses in layout.uses):
        between_events = start.time_since + end.time - start.time + end.time_until
        lags = between_events + np.maximum(start.headway, end.headway)
        max_lag = max(max_lag, int(lags.max(initial=0)))
    activity_delays = (to_ticks(d.minutes, "a delay") for d in delays if d.event is None)
    return max_lag + max(activity_delays, default=0) - int(graph.slack.min(initial=0))
