"""Delay propagation by dense matrices, and delay simulation in pure Python and in NumPy.

The simulations compute the per-event statistics of `simulate`, except for its split into own and
passed-on delay, and none for lines and stops. Trains always wait for transfers.
"""

import math
import random
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np
from numpy.typing import ArrayLike, NDArray

import maxplus as mp

# By kind of activity: the probability of a primary delay, the constant part of its mean in minutes,
# and the part that is proportional to the activity's minimum.
type DelayParameters = dict[str, tuple[float, float, float]]
THRESHOLDS = 3, 5
# The last histogram bin has no upper bound.
BIN_COUNT, BINS_PER_MINUTE = 256, 4


@dataclass(frozen=True)
class IncomingActivity:
    source: int
    tokens: int
    slack: float
    probability: float
    mean: float


@dataclass(frozen=True)
class EventStatistics:
    """Statistics by event. Row 0 of `means` and `errors` is the delay; the next are the shares of
    delays above each of `THRESHOLDS`."""

    means: NDArray[np.float64]
    errors: NDArray[np.float64]
    medians: NDArray[np.float64]


def _compute_statistics(
    totals: list[NDArray], histograms: ArrayLike, periods: int
) -> EventStatistics:
    """Reduce `totals`, which is indexed by statistic, event and run, over the runs."""
    runs, cumulative = totals[0].shape[1], np.cumsum(histograms, axis=1)
    means = np.array([sums.mean(axis=1, dtype=np.float32) for sums in totals])
    squares = np.array([np.einsum("er,er->e", sums, sums, dtype=np.float32) for sums in totals])
    return EventStatistics(
        means / periods,
        np.sqrt(np.maximum(squares / runs - means**2, 0) / (runs - 1)) / periods,
        (cumulative >= cumulative[:, -1:] / 2).argmax(axis=1) / BINS_PER_MINUTE,
    )


def propagate_dense(
    net: mp.network.Network, primary_delays: dict[tuple[int, int], float], periods: int
) -> NDArray[np.float64]:
    """Return x − d by period and event, for x(k) = ⊕ₘ Aₘ x(k − m) ⊕ d(k) with dense matrices."""
    time, period = net.events["time"].to_numpy(), float(net.period or 0)
    a = np.full((1 + max(net.activities["tokens"], default=0), len(time), len(time)), -np.inf)
    for s, t, w, m in net.activities.select("source", "target", "minimum", "tokens").iter_rows():
        a[m, t, s] = max(a[m, t, s], w)
    d = time + period * np.arange(periods)[:, None]
    x = d.copy()
    for (event, k), minutes in primary_delays.items():
        x[k, event] += minutes
    for k in range(periods):
        for m in [*range(1, min(k + 1, len(a))), *[0] * len(time)]:
            x[k] = np.maximum(x[k], (a[m] + x[k - m]).max(axis=1))
    return x - d


def sort_incoming_activities(
    net: mp.network.Network, parameters: DelayParameters
) -> dict[int, list[IncomingActivity]]:
    """Return each event's incoming activities, with the events in topological order."""
    incoming: dict[int, list[IncomingActivity]] = {event: [] for event in range(net.events.height)}
    for row in net.activities.iter_rows(named=True):
        probability, mean, share = parameters.get(row["kind"], (0, 0, 0))
        mean += share * row["minimum"]
        activity = IncomingActivity(row["source"], row["tokens"], row["slack"], probability, mean)
        incoming[row["target"]].append(activity)
    predecessors = {
        event: [i.source for i in activities if not i.tokens]
        for event, activities in incoming.items()
    }
    return {event: incoming[event] for event in TopologicalSorter(predecessors).static_order()}


def simulate_python(
    incoming: dict[int, list[IncomingActivity]], runs: int, periods: int
) -> EventStatistics:
    """Simulate one run at a time, on lists."""
    uniform, log, (low, high) = random.Random(1).random, math.log, THRESHOLDS
    event_inputs = [
        (event, [tuple(vars(i).values()) for i in activities])
        for event, activities in incoming.items()
    ]
    totals, histograms = [], [[0] * BIN_COUNT for _ in incoming]
    for _ in range(runs):
        history = []
        totals.append([[0.0] * len(incoming) for _ in range(3)])
        total, above_low, above_high = totals[-1]
        for period in range(periods):
            history.append(delays := [0.0] * len(incoming))
            for event, activities in event_inputs:
                delay = 0.0
                for source, tokens, slack, probability, mean in activities:
                    if tokens <= period:
                        candidate = history[period - tokens][source] - slack
                        if probability and (u := uniform()) < probability:
                            candidate -= mean * log(1 - u / probability)
                        if candidate > delay:
                            delay = candidate
                histograms[event][min(int(delay * BINS_PER_MINUTE), BIN_COUNT - 1)] += 1
                if delay:
                    delays[event] = delay
                    total[event] += delay
                    if delay > low:
                        above_low[event] += 1
                        above_high[event] += delay > high
    by_statistic = list(np.moveaxis(np.array(totals, np.float32), 0, 2))
    return _compute_statistics(by_statistic, histograms, periods)


def simulate_numpy(
    incoming: dict[int, list[IncomingActivity]], runs: int, periods: int
) -> EventStatistics:
    """Simulate all runs at once, with one float32 array per event that is updated in place."""
    rng, event_count = np.random.Generator(np.random.SFC64(1)), len(incoming)
    depth = 1 + max(i.tokens for activities in incoming.values() for i in activities)
    rows = [list(activity) for activity in np.zeros((depth, event_count, runs), np.float32)]
    candidate, zero = np.zeros((2, runs), np.float32)
    bins, last_bin = np.empty(runs, np.intp), np.full(runs, BIN_COUNT - 1, np.float32)
    total = np.zeros((event_count, runs), np.float32)
    late_counts = np.zeros((len(THRESHOLDS), event_count, runs), np.min_scalar_type(periods))
    histograms = np.zeros((event_count, BIN_COUNT), np.intp)
    for period in range(periods):
        for event, activities in incoming.items():
            delay = rows[period % depth][event]
            delay.fill(0)
            for activity in activities:
                if activity.tokens > period:
                    continue
                source = rows[(period - activity.tokens) % depth][activity.source]
                if activity.probability:
                    # One uniform u gives the delay mean × max(0, ln(p ÷ u)).
                    rng.random(dtype=np.float32, out=candidate)
                    candidate += 2**-25
                    np.log(candidate, out=candidate)
                    np.subtract(math.log(activity.probability), candidate, out=candidate)
                    np.maximum(candidate, zero, out=candidate)
                    candidate *= activity.mean
                    candidate -= activity.slack
                    source = np.add(candidate, source, out=candidate)
                elif activity.slack:
                    source = np.subtract(source, activity.slack, out=candidate)
                np.maximum(delay, source, out=delay)
            total[event] += delay
            for counts, threshold in zip(late_counts, THRESHOLDS, strict=True):
                counts[event] += (delay > threshold).view(np.uint8)
            np.multiply(delay, BINS_PER_MINUTE, out=candidate)
            bins[:] = np.minimum(candidate, last_bin, out=candidate)
            histograms[event] += np.bincount(bins, minlength=BIN_COUNT)
    return _compute_statistics([total, *late_counts], histograms, periods)
