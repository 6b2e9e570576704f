"""Simulation of a window's coming events, with the past ones fixed. Times are in ticks."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.arrays import IntArray
from maxplus._utils.validation import validate_integer
from maxplus.algebra.arrays import FloatArray
from maxplus.network.delays.job import Job
from maxplus.network.delays.model import NO_INDEX, DelayModel
from maxplus.network.delays.timetable import build_core_timetable
from maxplus.network.forecasting.window import CANCELLED, COMING, Window, WindowState
from maxplus.network.graph import DWELL, RUN, EventGraph

# By default runs × events is about this budget, with the number of runs within these bounds.
_SAMPLE_BUDGET = 2**24
_MIN_DEFAULT_RUNS, _MAX_DEFAULT_RUNS = 256, 1024


@dataclass(frozen=True)
class WindowSample:
    """The result of `simulate_window`.

    Attributes:
        quantiles: A row of delays for each event of the window, with a column for each level.
        hold_probabilities: For each activity of the window, the probability that it holds.
        runs: The number of simulation runs.
    """

    quantiles: IntArray
    hold_probabilities: FloatArray
    runs: int


def simulate_window(
    job: Job,
    window: Window,
    state: WindowState,
    is_listed: NDArray[np.bool_],
    levels: tuple[float, ...],
    runs: int | None,
) -> WindowSample:
    """Simulate the coming events of `window` that `is_listed` marks; others keep `state.delay`.

    `levels` are the probabilities of the quantiles in ascending order, and must include 0.5. If
    `runs` is `None`, it depends on the number of events.
    """
    graph, model = job.graph, job.model
    events, activities = _select_subgraph(graph, model, window, state, is_listed)
    if runs is None:
        runs = _SAMPLE_BUDGET // max(len(events), 1) // 128 * 128
        runs = min(max(runs, _MIN_DEFAULT_RUNS), _MAX_DEFAULT_RUNS)
    runs = validate_integer(runs, "runs", 1, 2**24)
    subgraph_job = _restrict_job(job, window, state, events, activities)
    simulator = subgraph_job.create_simulator(build_core_timetable(subgraph_job.graph))
    simulated, miss_counts = simulator.forecast_quantiles(runs, levels)

    delay_quantiles = np.repeat(state.delay[:, None], len(levels), axis=1)
    is_coming = state.code[events] == COMING
    coming = events[is_coming]
    delay_quantiles[coming] = _round_to_resolution(
        simulated.reshape(-1, len(levels))[is_coming],
        levels,
        window.time[coming],
        state.min_delay[coming],
        model.time_resolution,
    )
    hold_probabilities = np.zeros(len(window.activity))
    hold_probabilities[activities] = 1 - miss_counts / runs
    return WindowSample(delay_quantiles, hold_probabilities, runs)


def find_rarely_reported_events(graph: EventGraph, model: DelayModel) -> NDArray[np.bool_]:
    """Mark the events at points that have no times in the records of a calibrated `model`."""
    is_rarely_reported = np.zeros(graph.event_count, np.bool_)
    if model.coverage:
        has_no_table = model.distribution_indices == NO_INDEX
        is_rarely_reported[graph.target[has_no_table & (graph.kind == RUN)]] = True
        dwells = np.flatnonzero(has_no_table & (graph.kind == DWELL))
        is_rarely_reported[graph.target[dwells]] = is_rarely_reported[graph.source[dwells]]
    return is_rarely_reported


def _select_subgraph(
    graph: EventGraph,
    model: DelayModel,
    window: Window,
    state: WindowState,
    is_listed: NDArray[np.bool_],
) -> tuple[IntArray, IntArray]:
    """Return the window's events and activities to simulate: the coming ones and their inputs.

    `is_listed` is a mask over the window's events. Others are simulated only as direct inputs.
    """
    is_cancelled = state.code == CANCELLED
    # A train still runs through a cancelled stop, but interacts with no other train there.
    is_selected = ((state.code == COMING) | is_cancelled) & is_listed
    is_in_train = np.isin(graph.kind[window.activity], (RUN, DWELL))
    is_active = is_selected[window.target] & ~state.is_ignored
    is_active &= is_in_train | ~(is_cancelled[window.source] | is_cancelled[window.target])
    if not model.coverage and graph.is_inferred is not None:
        is_active &= ~graph.is_inferred[window.activity]
    is_selected[window.source[is_active]] = True
    return np.flatnonzero(is_selected), np.flatnonzero(is_active)


def _restrict_job(
    job: Job, window: Window, state: WindowState, events: IntArray, activities: IntArray
) -> Job:
    """Return `job` for a subgraph of `window`, as a single day with fixed delays of past events.

    `events` and `activities` are the subgraph's rows of `window`, in ascending order.
    """
    event_rows, activity_rows = window.event[events], window.activity[activities]
    source, target = (
        np.searchsorted(events, ends[activities]).astype(np.uint32)
        for ends in (window.source, window.target)
    )
    kind, minimum = job.graph.kind[activity_rows], job.graph.minimum[activity_rows]
    tokens = np.zeros(len(activities), np.uint32)
    subgraph = EventGraph(len(events), source, target, minimum, tokens, kind, window.time[events])
    model = job.model.take_rows(event_rows, activity_rows)
    is_past = ~np.isin(state.code[events], (COMING, CANCELLED))
    # Only an event whose delay comes from a start, a run or a dwell may be early.
    may_be_early = model.start_distribution_indices != NO_INDEX
    may_be_early[target[np.isin(kind, (RUN, DWELL))]] = True
    floor = np.maximum(model.floor * may_be_early, state.min_delay[events])
    floor = np.where(state.is_announced[events], np.maximum(floor, state.delay[events]), floor)
    # The subgraph has no periods, so they become part of the random keys.
    shared_keys = model.shared + window.period[window.source[activities]].astype(np.uint64)
    keys = job.keys[event_rows] ^ (window.period[events].astype(np.uint64) << np.uint64(32))
    model = replace(
        model,
        floor=np.where(is_past, state.delay[events], floor),
        start_distribution_indices=np.where(
            is_past, np.uint32(NO_INDEX), model.start_distribution_indices
        ),
        shared=shared_keys * (model.shared != 0),
    )
    limits = job.waiting_limits
    return replace(
        job,
        graph=subgraph,
        waiting_limits=limits[activity_rows] if len(limits) else limits,
        model=model,
        keys=keys,
        membership=np.full(3 * len(events), NO_INDEX, np.uint32),
        warmup=0,
        periods=1,
    )


def _round_to_resolution(
    delays: IntArray,
    levels: tuple[float, ...],
    scheduled: IntArray,
    min_delay: IntArray,
    resolution: int,
) -> IntArray:
    """Round quantiles so that `scheduled` + delay is a multiple of the records' `resolution`.

    `delays` has a row per event and a column per level. The median is always rounded, and another
    quantile only if that moves it by at most a quarter step. The result is at least `min_delay`,
    and each quantile stays on its side of the median.

    All times are in ticks. `scheduled` and `min_delay` have an item per event.
    `levels` are the quantiles' probabilities in ascending order, and must include 0.5.
    """
    step, median = max(resolution, 1), levels.index(0.5)
    rounded = (scheduled[:, None] + delays + step // 2) // step * step - scheduled[:, None]
    use_rounded = (np.abs(rounded - delays) <= step // 4) | (np.array(levels) == 0.5)
    lower_bound = min_delay.clip(-core.MAX_DELAY)[:, None]
    result: IntArray = np.where(use_rounded, rounded, delays).clip(min=lower_bound)
    return replace_median(result, median, result[:, median])


def replace_median(quantiles: IntArray, column: int, median: IntArray) -> IntArray:
    """Return `quantiles` with `median` in `column`, and each other column on its side of that."""
    lower, upper = quantiles[:, :column], quantiles[:, column + 1 :]
    return np.column_stack([lower.clip(max=median[:, None]), median, upper.clip(median[:, None])])
