"""The delay model of a forecast without a calibration: delays persist, and their variance grows.

It gives the quantiles other than the median, which median.py computes, and the probabilities of
connections. The default delays of `simulate` are unsuitable: under them no train is early, and
every late train runs at its minimum times. The parameters here were chosen on the records of three
railways, and benches/test_calibration.py evaluates them.
"""

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from maxplus._core import delay as core
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.delays.defaults import build_default_random_model, select_default_delays
from maxplus.network.delays.diagnostics import DelayAssumption
from maxplus.network.delays.model import DelayModel, Distribution, compute_train_pair_keys
from maxplus.network.delays.random import START, build_random_model
from maxplus.network.graph import DWELL, GIVEN, HEADWAY, RUN
from maxplus.network.network import Network

# The standard deviation of a running time, divided by the square root of its scheduled minutes.
_RUNNING_TIME_DEVIATION = 0.33
_INCIDENTS_PER_MINUTE = 1 / 250
_MEAN_INCIDENT_MINUTES = 7
# The share of the scheduled running time that a train recovers if on time, and if it is late.
_ON_TIME_RECOVERY_SHARE = 0.02
_LATE_RECOVERY_SHARE = 0.03
_LATE_SECONDS = 180
# The probability that a train stays behind a late one.
_ORDER_PROBABILITY = 0.4
# Each distribution is discretised into this many quantiles.
_QUANTILE_COUNT = 32
# Runs share a change table if their durations are equal on a logarithmic scale of this resolution.
_CLASSES_PER_DOUBLING = 4


class PersistentDelays(DelayAssumption, code="persistent_delays", severity="assumption"):
    """The parameters of the default model of a forecast."""

    recovery_share: float = _LATE_RECOVERY_SHARE
    minutes_per_incident: float = 1 / _INCIDENTS_PER_MINUTE
    order_probability: float = _ORDER_PROBABILITY

    def __str__(self) -> str:
        return (
            f"Delays mostly persist: a late train recovers {self.recovery_share:.0%} of its "
            f"running time, and has one incident per {self.minutes_per_incident:.0f} min of "
            f"running. A train keeps its order behind a late one in "
            f"{self.order_probability:.0%} of cases."
        )


def build_default_model(net: Network) -> DelayModel:
    """Return a model with the default start delays, in which runs may lose or gain time."""
    graph = net.graph
    runs = np.flatnonzero(graph.kind == RUN)
    if not len(runs):
        return build_default_random_model(net)
    assert graph.slack is not None
    model = build_random_model(net, [d for d in select_default_delays(net) if d.kind == START])
    durations, distribution_indices = graph.compute_durations(), model.distribution_indices.copy()
    log_minutes = np.log2(durations[runs].clip(1000) / TICKS_PER_MINUTE)
    classes, run_class = np.unique(
        np.rint(_CLASSES_PER_DOUBLING * log_minutes), return_inverse=True
    )
    tables = [_fit_run_table(2 ** (index / _CLASSES_PER_DOUBLING)) for index in classes]
    headways = np.flatnonzero(graph.kind == HEADWAY)
    distribution_indices[headways] = len(model.distributions)
    distribution_indices[runs] = len(model.distributions) + 1 + run_class
    shared_keys = np.zeros(len(distribution_indices), np.uint64)
    shared_keys[headways] = compute_train_pair_keys(net, headways)
    # An early train waits for its scheduled time only where it has a scheduled dwell.
    may_be_early = (graph.kind == RUN) | ((graph.kind == DWELL) & (durations == 0))
    floor = np.zeros(graph.event_count, np.int64)
    floor[graph.target[may_be_early]] = -core.MAX_DELAY
    return replace(
        model,
        distributions=[*model.distributions, _ORDER_PROBABILITY, *tables],
        distribution_indices=distribution_indices,
        floor=floor,
        offset=graph.slack * (graph.kind == RUN),
        enforces_minimum=graph.origins == GIVEN,
        shared=shared_keys,
        diagnostics=(PersistentDelays(), *model.diagnostics),
    )


def _fit_run_table(minutes: float) -> Distribution:
    """Return the change table of a run that is scheduled to take `minutes`.

    It is fitted to a synthetic histogram: a mixture of normal noise and exponential incidents, for
    a train that is on time and for one that is late.
    """
    levels = (np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT
    normal_quantiles = np.array([NormalDist().inv_cdf(level) for level in levels])
    noise = _RUNNING_TIME_DEVIATION * np.sqrt(minutes) * normal_quantiles
    losses = np.concatenate([noise, -_MEAN_INCIDENT_MINUTES * np.log(levels)])
    changes = [
        losses - share * minutes for share in (_ON_TIME_RECOVERY_SHARE, _LATE_RECOVERY_SHARE)
    ]
    change = np.rint(60 * np.concatenate(changes)).astype(np.int32)
    lateness = np.repeat(np.array([0, _LATE_SECONDS], np.int32), len(losses))
    incident_probability = -np.expm1(-_INCIDENTS_PER_MINUTE * minutes)
    weights = np.ceil(1e6 * np.array([1 - incident_probability, incident_probability]) + 1)
    count = np.tile(np.repeat(weights, _QUANTILE_COUNT), 2).astype(np.uint32)
    order = np.argsort(change)
    histogram = lateness[order], change[order], count[order]
    return core.fit_tables(histogram, [(0, len(order), False, 1.0)])
