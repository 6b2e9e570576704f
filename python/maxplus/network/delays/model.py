"""The random model of a network's primary delays, as the arrays that the core takes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus.network.delays.diagnostics import DelayAssumption
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.graph import COUPLING
from maxplus.network.network import Network

# Marks the absence of a distribution or a group in an array of indices.
NO_INDEX = 2**32 - 1

_EVENT_ARRAYS = ("floor", "start_distribution_indices", "start_offset")
_ACTIVITY_ARRAYS = ("distribution_indices", "offset", "enforces_minimum", "shared")
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

type Distribution = (
    # Exponential: the probability, the mean, and whether the mean is a share of the minimum.
    tuple[float, float, bool]
    # Observed: delays in ticks, and their weights.
    | tuple[NDArray[np.int64], NDArray[np.float64]]
    # A change table from `core.fit_tables`.
    | NDArray[np.int16]
    # The probability that the activity is enforced.
    | float
)


@dataclass(frozen=True, eq=False)
class DelayModel:
    """Distributions and their assignment. The core reads the arrays by name. Times are in ticks.

    An empty array stands for the default: 0, `False` or `NO_INDEX`.

    Attributes:
        distribution_indices: For each activity, an index into `distributions`, or `NO_INDEX`.
        floor: For each event, its minimum delay. It is negative where a train may be early.
        start_distribution_indices: For each event, the index of the distribution of its start
            delay, or `NO_INDEX`.
        start_offset: For each event, a constant added to its start delay.
        offset: For each activity, a constant added to its extra time, or to the lateness that is
            looked up in its change table.
        enforces_minimum: For each activity, whether its minimum applies even if its change table
            gives less.
        shared: For each activity, a random key, or 0. Activities draw the same random number if
            key + period is equal.
        diagnostics: The description of the model.
        delay_resolution: The step of the recorded delays. A delay that exceeds a threshold by less
            than half a step would have been recorded as the threshold, and so counts as punctual.
        time_resolution: The step of the recorded times.
        coverage: The share of runs and dwells that the records cover; `None` if uncalibrated.
        median_weights: For a calibrated forecast, the weights of forecasting/median.py.
    """

    distributions: list[Distribution]
    distribution_indices: NDArray[np.uint32]
    floor: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    start_distribution_indices: NDArray[np.uint32] = field(
        default_factory=lambda: np.zeros(0, np.uint32)
    )
    start_offset: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    offset: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    enforces_minimum: NDArray[np.bool_] = field(default_factory=lambda: np.zeros(0, np.bool_))
    shared: NDArray[np.uint64] = field(default_factory=lambda: np.zeros(0, np.uint64))
    diagnostics: tuple[DelayAssumption, ...] = ()
    delay_resolution: int = 0
    time_resolution: int = 0
    coverage: float | None = None
    median_weights: NDArray[np.floating[Any]] = field(default_factory=lambda: np.ones(1))

    def take_rows(self, events: NDArray[Any], activities: NDArray[Any]) -> DelayModel:
        """Return the model for these rows of events and activities. Empty arrays become zeros."""
        arrays: dict[str, Any] = {}
        for names, rows in ((_EVENT_ARRAYS, events), (_ACTIVITY_ARRAYS, activities)):
            for name in names:
                array = getattr(self, name)
                arrays[name] = array[rows] if len(array) else np.zeros(len(rows), array.dtype)
        return replace(self, **arrays)


def compute_event_keys(net: Network) -> NDArray[np.uint64]:
    """Return the key from which each event's random numbers are derived.

    It is a hash of the event's name, so an event has the same random draws in every variant of the
    network. Events of coupled trains share a key, and so get the same primary delays.
    """
    labels, graph = net.event_labels, net.graph
    keys = np.arange(graph.event_count, dtype=np.uint64)
    if labels is not None and "name" in labels.columns:
        keys = core.hash_names(net.events["name"].to_list())
    source, target = (ends[graph.kind == COUPLING] for ends in (graph.source, graph.target))
    while (keys[source] < keys[target]).any():
        np.minimum.at(keys, target, keys[source])
    return keys


def compute_train_pair_keys(net: Network, activities: NDArray[Any]) -> NDArray[np.uint64]:
    """Return `DelayModel.shared` keys for these activities, equal for the same two trains.

    One random draw then decides whether all headways between two trains are enforced.
    """
    trip_starts, event_keys = net.get_cached(find_trip_starts), net.get_cached(compute_event_keys)
    source, target = net.graph.source[activities], net.graph.target[activities]
    keys = np.zeros(len(activities), np.uint64)
    for events in (source, target):
        keys = (keys + event_keys[trip_starts.first[events]] + np.uint64(1)) * _HASH_MULTIPLIER
    # The core adds the activity's period, which gives the period in which its source's trip began.
    pair_keys: NDArray[np.uint64] = keys - trip_starts.periods[source].astype(np.uint64)
    return pair_keys
