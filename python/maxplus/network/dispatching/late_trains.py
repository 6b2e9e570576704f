"""The trains that a dispatch leaves late, and their delay at the destination."""

import numpy as np
import polars as pl

from maxplus._utils.arrays import factorize, find_group_argmin
from maxplus._utils.formatting import format_count
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.delays.formatting import format_rounded_duration
from maxplus.network.delays.propagation import Propagation
from maxplus.network.delays.trains import find_trip_starts


def make_late_train_table(propagation: Propagation, horizon: int | None) -> pl.DataFrame:
    """Return the table `trains` of a dispatch whose late events are those of `propagation`.

    Delays are known only in the periods before `horizon`. A train that arrives after them gets the
    delay of its last late event.
    """
    net, late = propagation.network, propagation.core_result
    graph, starts = net.graph, net.get_cached(find_trip_starts)
    assert graph.time is not None
    trains = factorize(starts.first)
    destination = find_group_argmin(trains, -starts.steps)[trains][late["event"]]
    # An event without a run or a dwell belongs to no train.
    is_in_train = starts.steps[destination] > 0
    destination = destination[is_in_train]
    event, period, delay = (late[key][is_in_train] for key in ("event", "period", "delay"))
    period = period + starts.periods[destination] - starts.periods[event]
    train = factorize(destination, period)
    last = find_group_argmin(train, -starts.steps[event])
    max_delay = delay[find_group_argmin(train, -delay)]
    destination, period = destination[last], period[last]
    is_late = event[last] == destination
    if horizon is not None:
        is_late |= period >= horizon
    final_delay = delay[last] * is_late
    scheduled = graph.time[destination] + period * (graph.period or 0)
    order = np.lexsort((scheduled, -max_delay, -final_delay))
    labels = net.get_event_table(destination[order])
    times = {"scheduled": scheduled, "delay": final_delay, "max_delay": max_delay}
    return pl.DataFrame(
        [
            labels["trip"],
            labels["line"],
            labels["stop"].alias("destination"),
            *(pl.Series(name, ticks[order] / TICKS_PER_MINUTE) for name, ticks in times.items()),
        ]
    )


def describe_late_trains(trains: pl.DataFrame) -> str:
    """Return a sentence on a table from `make_late_train_table`."""
    if trains.is_empty():
        return "No train is affected."
    subject = f"{format_count(trains.height, 'train is', 'trains are')} affected"
    delays = trains["delay"].to_numpy()
    late_count = int(np.count_nonzero(delays))
    total, largest = (format_rounded_duration(float(value)) for value in (delays.sum(), delays[0]))
    if not late_count:
        return f"{subject}, and none is late at its destination."
    if late_count == 1:
        train = "it" if trains.height == 1 else "1"
        return f"{subject}, and {train} reaches its destination {total} late."
    return (
        f"{subject}, and {late_count:,} reach their destinations late: by {total} in total, and "
        f"by {largest} at most."
    )
