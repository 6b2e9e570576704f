"""The transfers that a retiming keeps possible, whether or not trains wait for them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray, factorize, find_first_occurrences
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_ticks
from maxplus.network.builder.events import DEFAULT_SETTINGS, Events, Mask
from maxplus.network.builder.transfers import (
    apply_transfer_rules,
    group_services,
    mark_short_transfers,
)
from maxplus.network.delays.trains import find_run_neighbors, find_trip_starts
from maxplus.network.network import Network
from maxplus.network.retiming.pairing import (
    Separations,
    mark_shared_days,
    pair_daily_successors,
    pair_in_windows,
)
from maxplus.timetable.service_days import DaySets
from maxplus.timetable.trip_data import normalize_rules

# A transfer is kept if it takes at most `MAX_TRANSFER_MINUTES` from arrival to departure, unless
# the line departs for the same next stop again within `REPEAT_MINUTES`.
MAX_TRANSFER_MINUTES, REPEAT_MINUTES = 10, 15
_MAX_WAIT = MAX_TRANSFER_MINUTES * TICKS_PER_MINUTE


@dataclass(frozen=True)
class Transfers:
    """Transfers from an arrival to a departure.

    Attributes:
        separations: For each, its two events and the ticks by which it may get shorter.
        labels: For each: stop, from_trip, to_trip, and in ticks the `arrival` time and the `wait`.
    """

    separations: Separations
    labels: pl.DataFrame

    def select_rows(self, mask: Mask) -> Transfers:
        """Return the transfers where `mask` is true."""
        columns = (values[mask] for values in vars(self.separations).values())
        return Transfers(Separations(*columns), self.labels.filter(mask))

    def make_broken_table(self, shifts: IntArray) -> pl.DataFrame:
        """Return the table `Improvement.broken_transfers` for these `shifts`, in ticks."""
        slack, new_slack = self.separations.slack, self.separations.compute_slack(shifts)
        table = self.labels.with_columns(
            new_wait=pl.col("wait") + pl.Series(new_slack - slack),
            minimum=pl.col("wait") - pl.Series(slack),
        )
        table = table.filter(new_slack < 0).sort("arrival", "stop", "from_trip", "to_trip")
        return table.with_columns(pl.col(pl.Int64) / TICKS_PER_MINUTE)


def find_call_transfers(events: Events, days: DaySets) -> tuple[Transfers, Mask]:
    """Return the transfers to keep among the trips of `events`, and which are of the day read.

    `days` are those of each trip. The source's rules give the time to change, add transfers
    between stops, and forbid others.
    """
    trip_data, period = events.trip_data, events.period
    trip, stop = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
    stops = np.arange(trip_data.stops.height)
    defaults = normalize_rules(pl.DataFrame({"from_stop": stops, "to_stop": stops, "rank": -1}))
    rules = pl.concat([trip_data.rules.filter(~pl.col("vehicle")), defaults])
    enabling_rules = rules.filter(~pl.col("forbidden"))
    arrivals = group_services(trip_data, "from", enabling_rules, rules)
    departures = group_services(trip_data, "to", enabling_rules, rules)

    calls, line = departures.calls, factorize(trip_data.trips["line"])
    departure_trip: IntArray = trip[calls]
    departure_time: IntArray = trip_data.get_call_column("departure")[calls]
    direction = factorize(line[departure_trip], stop[calls], stop[calls + 1])
    last_days = _find_unrepeated_days(direction, departure_time, days[departure_trip], period)
    # Each of those departures has a window of arrivals at every stop from which one can change.
    windows = pl.DataFrame({"to_stop": stop[calls].astype(np.int64)}).with_row_index()
    stop_pairs = enabling_rules.select("from_stop", "to_stop").unique(maintain_order=True)
    windows = windows.filter(last_days.any(axis=1)).join(
        stop_pairs, "to_stop", maintain_order="left_right"
    )
    rows = windows["index"].to_numpy().astype(np.int64)
    arrival_time: IntArray = trip_data.get_call_column("arrival")[arrivals.calls]
    from_stops, start = windows["from_stop"].to_numpy(), departure_time[rows] - _MAX_WAIT
    window, arrival, offset = pair_in_windows(
        stop[arrivals.calls], arrival_time, from_stops, start, _MAX_WAIT, period
    )
    departure: IntArray = rows[window]
    from_trip: IntArray = trip[arrivals.calls][arrival]
    rows = np.flatnonzero(mark_shared_days(days, from_trip, last_days, departure))
    arrival, departure, wait = arrival[rows], departure[rows], _MAX_WAIT - offset[rows]

    # The rules are applied once to each pair of services that occurs.
    feeder, onward = arrivals.service[arrival], departures.service[departure]
    first = find_first_occurrences(pair := factorize(feeder, onward))
    pairs = arrivals.table[feeder[first]].hstack(departures.table[onward[first]])
    allowed = apply_transfer_rules(pairs.with_row_index("pair"), rules).filter(
        (pl.col("from_previous") != pl.col("to_next")) | pl.col("names_trips")
    )
    rule = np.full(len(first), -1)
    rule[allowed["pair"].to_numpy()] = np.arange(allowed.height)
    rows = np.flatnonzero((rule := rule[pair]) >= 0)
    arrival, departure, wait, rule = arrival[rows], departure[rows], wait[rows], rule[rows]
    from_call: IntArray = arrivals.calls[arrival]
    minutes = allowed["time"].to_numpy()[rule]
    stop_minutes = trip_data.get_stop_column("transfer_time", np.nan)[stop][from_call]
    minutes = np.where(np.isnan(minutes), stop_minutes, minutes)
    slack = wait - events.resolve_setting("transfer_time", from_call, minutes).ticks
    is_possible = (slack >= 0) | allowed["timed"].to_numpy()[rule]
    rows = np.flatnonzero(is_possible & (trip[from_call] != departure_trip[departure]))

    from_call, departure, names = from_call[rows], departure[rows], trip_data.trips["name"]
    from_trip = trip[from_call]
    labels = {
        "stop": trip_data.stops["name"].gather(stop[from_call]),
        "from_trip": names.gather(from_trip),
        "to_trip": names.gather(departure_trip[departure]),
        "arrival": events.fold_times(trip_data.get_call_column("arrival")[from_call]),
        "wait": wait[rows],
    }
    source, target = events.arrival_event[from_call], events.departure_event[calls][departure]
    separations = Separations(source.astype(np.int64), target.astype(np.int64), slack[rows].clip(0))
    is_on_read_day = days[from_trip, 0] & last_days[departure, 0] & 1 == 1
    return Transfers(separations, pl.DataFrame(labels)), is_on_read_day


def find_event_transfers(net: Network) -> Transfers:
    """Return the transfers to keep in a network that has events and activities, but no trips.

    They are among its `listed_transfers`, or else among all changes within a stop.
    """
    graph, events, neighbors = net.graph, net.events, net.get_cached(find_run_neighbors)
    assert graph.time is not None
    time, period, rows = graph.time, graph.period, np.arange(graph.event_count)
    stop = factorize(events["stop"], np.where(events["stop"].is_null(), rows, -1))
    line = factorize(events["line"], np.where(events["line"].is_null(), rows, -1))
    arrivals, departures = (
        np.flatnonzero(events["type"].eq_missing(name)) for name in ("arrival", "departure")
    )
    previous_stop, next_stop = stop[neighbors.previous], stop[neighbors.next]
    if net.listed_transfers is None:
        start = time[arrivals] + (minimum := to_ticks(DEFAULT_SETTINGS["transfer_time"], "time"))
        window, item, slack = pair_in_windows(
            stop[departures], time[departures], stop[arrivals], start, _MAX_WAIT - minimum, period
        )
        source, target, wait = arrivals[window], departures[item], slack + minimum
    else:
        source, target, minima = net.listed_transfers
        slack = (time[target] - time[source] - minima) % period
        wait = slack + minima
    direction, days = factorize(line, stop, next_stop), np.ones((len(departures), 1), np.uint64)
    last_days = _find_unrepeated_days(direction[departures], time[departures], days, period)
    train = net.get_cached(find_trip_starts).first
    is_kept = mark_short_transfers(wait, _MAX_WAIT, previous_stop[source], next_stop[target])
    is_kept &= np.isin(target, departures[last_days.any(axis=1)]) & (train[source] != train[target])
    names = events.select(pl.coalesce("trip", "name")).to_series()
    labels = {
        "stop": events["stop"].gather(source),
        "from_trip": names.gather(source),
        "to_trip": names.gather(target),
        "arrival": time[source] if period is None else time[source] % period,
        "wait": wait,
    }
    return Transfers(Separations(source, target, slack), pl.DataFrame(labels)).select_rows(is_kept)


def _find_unrepeated_days(
    direction: IntArray, time: IntArray, days: DaySets, period: int | None
) -> DaySets:
    """Return the `days` of each departure on which none of its `direction` follows it in time.

    That is within `REPEAT_MINUTES` of its `time`. `time` and `period` are in ticks.
    """
    max_gap = REPEAT_MINUTES * TICKS_PER_MINUTE
    return pair_daily_successors(direction, time, days, max_gap, period).unmatched_days
