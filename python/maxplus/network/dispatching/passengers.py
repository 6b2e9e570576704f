"""The cost of delays and missed connections to passengers, from the counts on the activities."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.delays.diagnostics import ResultAssumption
from maxplus.network.delays.trains import find_run_neighbors
from maxplus.network.graph import DWELL, RUN, TRANSFER
from maxplus.network.network import Network

_TICKS_PER_DAY = 24 * 60 * TICKS_PER_MINUTE


class DelayAtDestination(ResultAssumption, code="delay_at_destination", severity="assumption"):
    """Where the objective "passengers" counts a delay."""

    def __str__(self) -> str:
        return (
            "A passenger's delay counts where the journey ends: at an arrival, for those who "
            "neither stay aboard nor use one of the network's transfers."
        )


class WaitForNextTrain(ResultAssumption, code="wait_for_next_train", severity="assumption"):
    """What the objective "passengers" charges for a missed connection."""

    def __str__(self) -> str:
        return (
            "A passenger who misses a connection waits for the line's next train to the same next "
            "stop. That train is assumed to be on time, and to be caught."
        )


@dataclass(frozen=True)
class PassengerFlows:
    """The weights of the objective "passengers".

    Attributes:
        alighting: For each event, the passengers whose journey ends there.
        missed_transfer_minutes: For each activity, the total minutes that its passengers would wait
            for the next train if it were a missed transfer.
    """

    alighting: NDArray[np.float64]
    missed_transfer_minutes: NDArray[np.float64]


def get_passenger_counts(net: Network) -> NDArray[np.float64]:
    """Return the passengers of each activity, with 0 for null. Raise `InputError` if all are 0."""
    labels, counts = net.activity_labels, np.zeros(0)
    if labels is not None and "passengers" in labels.columns:
        counts = np.nan_to_num(labels["passengers"].to_numpy().astype(np.float64))
    if not counts.any():
        raise InputError(
            "this network has no passenger numbers. LinTim files have them; for other input, run "
            "`maxplus convert` and add a column passengers to activities.csv"
        )
    return counts


def compute_passenger_flows(net: Network) -> PassengerFlows:
    """Derive the flows from the passenger counts of the runs, dwells and transfers of `net`."""
    graph, counts = net.graph, get_passenger_counts(net)
    arriving = np.where(graph.kind == RUN, counts, 0)
    if not arriving.any():
        raise InputError(
            "passenger minutes need passenger numbers on the runs, but only other activities have "
            'any. To weight the transfers by theirs, use objective="linear" with '
            'weights="passengers"'
        )
    continuing = np.where(np.isin(graph.kind, (RUN, DWELL, TRANSFER)), counts, 0)
    alighting = np.bincount(graph.target, arriving, graph.event_count)
    alighting -= np.bincount(graph.source, continuing, graph.event_count)
    minutes = counts * _compute_time_to_next_train(net)[graph.target] / TICKS_PER_MINUTE
    return PassengerFlows(np.maximum(alighting, 0, dtype=np.float64), minutes)


def _compute_time_to_next_train(net: Network) -> NDArray[np.int64]:
    """Return the ticks from each event to the next one with the same stop, line and next stop.

    The last such event wraps around to the first, one period or one day later.
    """
    graph, events = net.graph, net.events
    assert graph.time is not None
    period = graph.period or _TICKS_PER_DAY
    # An event without a stop or a line forms a group by itself.
    is_unlabelled = pl.any_horizontal(pl.col("stop", "line").is_null())
    table = events.select(
        "stop",
        "line",
        next_stop=events["stop"].gather(net.get_cached(find_run_neighbors).next),
        singleton=pl.when(is_unlabelled).then(pl.Series(np.arange(graph.event_count))),
        time=pl.Series(graph.time % period),
    )
    keys, time = ["stop", "line", "next_stop", "singleton"], pl.col("time")
    next_time = time.shift(-1).fill_null(time.first() + period).over(keys)
    gaps = table.unique().sort("time").with_columns(gap=next_time - time)
    joined = table.join(gaps, on=[*keys, "time"], nulls_equal=True, maintain_order="left")
    return joined["gap"].to_numpy()
