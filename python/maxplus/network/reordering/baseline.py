"""The best dispatch under the network's own activities, from which the search starts."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from maxplus._core import runtime
from maxplus._utils.arrays import IntArray, concatenate_ranges
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.conflicts.resources import SINGLE_DAY_PERIOD, Layout
from maxplus.network.delays.primary import PrimaryDelay, compute_start_time
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.reordering.closure import ClosedRuns

# Delays in ticks, by (event, period).
type _DelayMap = dict[tuple[int, int], int]


@dataclass(frozen=True)
class Baseline:
    """A dispatch in which closures act as primary delays. Times are in ticks.

    It ignores inferred platforms, and the trains that only a delay brings into a closure.

    Attributes:
        event: The late events, each with its `period` and `delay`.
        primary_delay: The total delay that no order avoids, which does not count as knock-on delay.
        first_disruption: The time of the first primary delay. Earlier events cannot be changed.
    """

    dispatch: Dispatch
    event: IntArray
    period: IntArray
    delay: IntArray
    primary_delay: int
    first_disruption: int


def dispatch_in_planned_order(
    layout: Layout,
    delays: tuple[PrimaryDelay, ...],
    closed_runs: ClosedRuns,
    run_dispatch: Callable[[list[PrimaryDelay]], Dispatch],
) -> Baseline:
    """Call `run_dispatch` on `delays`, and on holds of the runs that are scheduled in a closure."""
    result = run_dispatch(_merge_holds(delays, _compute_closure_holds(layout, closed_runs)))
    late = result.propagation.core_result
    primary_delay = int(late["delay"].sum()) - round(result.knock_on * TICKS_PER_MINUTE)
    start_times = [compute_start_time(result.network.graph, delay) for delay in result.delays]
    first_closure = int(closed_runs.closure_start.min(initial=SINGLE_DAY_PERIOD))
    event, period, delay = late["event"], late["period"], late["delay"]
    first_disruption = min(start_times, default=first_closure)
    return Baseline(result, event, period, delay, primary_delay, first_disruption)


def _merge_holds(delays: tuple[PrimaryDelay, ...], holds: _DelayMap) -> list[PrimaryDelay]:
    """Return `delays` and `holds` as primary delays. An event that has both gets the larger."""
    minutes_by_key = {key: ticks / TICKS_PER_MINUTE for key, ticks in holds.items()}
    for delay in delays:
        if delay.event is not None:
            key = int(delay.event), delay.period
            minutes_by_key[key] = max(delay.minutes, minutes_by_key.get(key, 0))
    event_delays = (
        PrimaryDelay(minutes, event=event, period=period)
        for (event, period), minutes in minutes_by_key.items()
    )
    return [*event_delays, *(delay for delay in delays if delay.event is None)]


def _compute_closure_holds(layout: Layout, runs: ClosedRuns) -> _DelayMap:
    """Return the delay that each departure needs if its run is scheduled to overlap a closure."""
    (start, end), period_length = layout.passage_endpoints, layout.period
    departure = start.previous_event[runs.first_passage]
    departure_time = layout.time[departure]
    clearing_time = departure_time + start.time_since[runs.first_passage]
    clearing_time += end.time[runs.last_passage] - start.time[runs.first_passage]
    first_period = ((runs.closure_start - clearing_time) // period_length + 1).clip(0)
    last_period = (runs.earliest_departure - 1 - departure_time) // period_length
    counts = (last_period + 1 - first_period).clip(0)
    runtime.require_memory(1000.0 * counts.sum(), "a closure of this length")
    row = np.repeat(np.arange(len(counts)), counts)
    period = concatenate_ranges(first_period, counts)
    delay = runs.earliest_departure[row] - departure_time[row] - period * period_length
    holds = np.array([departure[row], period, delay])
    # In ascending order, the longest of several holds of one departure is the one that remains.
    return {(event, k): ticks for event, k, ticks in holds[:, np.argsort(delay)].T.tolist()}
