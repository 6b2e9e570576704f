"""The median of a forecast, shrunk towards *persistence*: the rule that a train keeps its delay.

A simulated median can be less accurate than persistence, since the model's errors add up along a
trip. So the forecast is persistence + weight · (simulated median − persistence). A calibration fits
the weights to held-out records, and without one they are 0: only the changes that the day's earlier
trains had are added. Times are in ticks.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.arrays import IntArray, make_sort_keys
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.delays.job import Job
from maxplus.network.delays.model import NO_INDEX, DelayModel
from maxplus.network.forecasting.precedents import estimate_delay_changes
from maxplus.network.forecasting.sampling import simulate_window
from maxplus.network.forecasting.window import COMING, Window, WindowState
from maxplus.network.graph import COUPLING, DWELL, GIVEN, HEADWAY
from maxplus.network.network import Network

# There is a weight for each class of scheduled time ahead, in each of three cases: the simulation
# predicts a recovery, a loss, or a loss for a train that is overdue. Stored weights rely on this.
_HORIZON_EDGES = TICKS_PER_MINUTE * np.array([15, 45])
WEIGHT_COUNT = 3 * (len(_HORIZON_EDGES) + 1)
# Without a calibration, a train loses over x minutes before its next event with the probability
# _LOSS_PROBABILITY ÷ (1 + x ÷ _LOSS_MINUTES)².
_LOSS_PROBABILITY, _LOSS_MINUTES = 0.15, 2
# An early train waits at a scheduled dwell. Its next arrivals are then at most this early.
_MAX_EARLINESS = 3 * TICKS_PER_MINUTE
_NO_BOUND = np.iinfo(np.int64).min


@dataclass(frozen=True)
class MedianParts:
    """A simulated median, split into its parts. The arrays have an item per event.

    Attributes:
        persistence: The delay if each train keeps its last known one.
        difference: The simulated median minus that.
        weight_index: The index of the weight that applies to the difference.
    """

    persistence: IntArray
    difference: IntArray
    weight_index: IntArray


def compute_median(
    net: Network,
    job: Job,
    window: Window,
    state: WindowState,
    is_listed: NDArray[np.bool_],
    simulated: IntArray,
) -> IntArray:
    """Return the forecast delay of each event of `window`, given its `simulated` median.

    The other arguments are those with which `simulate_window` gave `simulated`.
    """
    model = job.model
    if not model.coverage:
        return _predict_without_calibration(net, job, window, state, is_listed)
    parts = compare_with_persistence(net, job, window, state, is_listed, simulated)
    weights = np.broadcast_to(model.median_weights, WEIGHT_COUNT)
    # The weights were validated on recorded segments alone. Other trains have no delay to keep.
    weight = np.where(state.is_tracked, model.coverage * weights[parts.weight_index], 1)
    median: IntArray = parts.persistence + np.rint(weight * parts.difference).astype(np.int64)
    return median


def compare_with_persistence(
    net: Network,
    job: Job,
    window: Window,
    state: WindowState,
    is_listed: NDArray[np.bool_],
    simulated: IntArray,
) -> MedianParts:
    """Split the `simulated` medians of a calibrated `job`. See `compute_median` for arguments."""
    unbounded = replace(state, min_delay=np.full(len(simulated), _NO_BOUND))
    persistence_job = replace(job, model=net.get_cached(_build_persistence_model))
    persistence = _propagate_delays(persistence_job, window, unbounded, is_listed)
    persistence = np.maximum(persistence, state.min_delay)
    difference = simulated - persistence
    next_time = np.full(window.train.max() + 1, np.iinfo(np.int64).max // 2)
    is_coming = state.code == COMING
    np.minimum.at(next_time, window.train[is_coming], window.time[is_coming])
    horizon_class = np.searchsorted(_HORIZON_EDGES, window.time - next_time[window.train])
    case = (difference > 0) * (1 + (_count_overdue_events(window, state) > 0))
    return MedianParts(persistence, difference, case * (len(_HORIZON_EDGES) + 1) + horizon_class)


def _predict_without_calibration(
    net: Network, job: Job, window: Window, state: WindowState, is_listed: NDArray[np.bool_]
) -> IntArray:
    """Return each event's delay under persistence, plus the change that earlier trains had.

    An overdue train counts as delayed further only if that is more probable than missing reports.
    """
    overdue_minutes = np.zeros(window.train.max() + 1)
    overdue = (state.min_delay.clip(state.delay) - state.delay) / TICKS_PER_MINUTE
    np.maximum.at(overdue_minutes, window.train, overdue)
    loss_probability = _LOSS_PROBABILITY / (1 + overdue_minutes[window.train] / _LOSS_MINUTES) ** 2
    # The arrival and the departure of one call tend to be missing together.
    missing_probability = state.missing_share ** ((_count_overdue_events(window, state) + 1) // 2)
    is_delayed = loss_probability > missing_probability
    bounded = replace(state, min_delay=np.where(is_delayed, state.min_delay, _NO_BOUND))
    persistence_job = replace(job, model=net.get_cached(_build_waiting_persistence_model))
    delays = _propagate_delays(persistence_job, window, bounded, is_listed)
    delays += estimate_delay_changes(net, window, state)
    lower_bound = np.maximum(state.min_delay, job.model.floor[window.event])
    is_coming = state.code == COMING
    delays = np.where(is_coming, delays.clip(lower_bound), state.delay)
    # No event may come before an earlier one of its train.
    order = window.running_order[(is_coming & is_listed)[window.running_order]]
    keys = make_sort_keys(window.train[order], (window.time + delays)[order])
    delays[order] += np.maximum.accumulate(keys) - keys
    return delays


def _propagate_delays(
    job: Job, window: Window, state: WindowState, is_listed: NDArray[np.bool_]
) -> IntArray:
    """Return each event's delay under `job`, which has no randomness. See `simulate_window`."""
    # A coupling may be inferred wrongly, so a train with reports of its own keeps its own delay.
    is_ignored = (job.graph.kind[window.activity] == COUPLING) & state.is_tracked[window.target]
    state = replace(state, is_ignored=state.is_ignored | is_ignored)
    return simulate_window(job, window, state, is_listed, (0.5,), 1).quantiles[:, 0]


def _count_overdue_events(window: Window, state: WindowState) -> IntArray:
    """Return for each event how many events of its train are overdue at the last known delay."""
    counts: IntArray = np.bincount(window.train, state.min_delay > state.delay).astype(np.int64)
    return counts[window.train]


def _build_persistence_model(net: Network) -> DelayModel:
    """Return a model without randomness, in which runs and dwells take their scheduled times.

    A minimum that the user gave applies if it is longer. Headways and inferred turnarounds pass no
    delay on; other activities do.
    """
    graph = net.graph
    assert graph.slack is not None
    is_in_train, is_ignored = graph.kind <= DWELL, graph.kind == HEADWAY
    if graph.is_inferred is not None:
        is_ignored |= graph.is_inferred
    floor = np.zeros(graph.event_count, np.int64)
    floor[graph.target[is_in_train]] = -core.MAX_DELAY
    return DelayModel(
        [0.0],
        np.where(is_ignored, 0, NO_INDEX).astype(np.uint32),
        floor=floor,
        start_distribution_indices=np.full(graph.event_count, NO_INDEX, np.uint32),
        offset=is_in_train * np.where(graph.origins == GIVEN, graph.slack.clip(0), graph.slack),
    )


def _build_waiting_persistence_model(net: Network) -> DelayModel:
    """Return the persistence model in which trains use the slack of dwells, and wait if early."""
    graph, model = net.graph, _build_persistence_model(net)
    assert graph.slack is not None
    is_dwell, floor = graph.kind == DWELL, model.floor.copy()
    floor[graph.target[is_dwell & (graph.compute_durations() > 0)]] = -_MAX_EARLINESS
    floor[graph.target[is_dwell & (graph.slack > 0)]] = 0
    return replace(model, floor=floor, offset=model.offset * ~is_dwell)
