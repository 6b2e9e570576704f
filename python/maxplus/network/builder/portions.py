"""Trains that split or join: one trip waits for the portion that another brings."""

import numpy as np
import polars as pl

from maxplus._utils.arrays import GROUP_KEY_STRIDE, IntArray, concatenate_ranges, make_sort_keys
from maxplus._utils.ticks import round_to_ticks
from maxplus.network.builder.events import NO_SETTING, Activities, Events, Mask, RuleSide
from maxplus.network.builder.transfers import find_next_departures
from maxplus.network.graph import TURNAROUND
from maxplus.timetable.trip_data import TripData

# The minimum time to split or join, where neither the source nor the user gives one.
_DEFAULT_SPLIT_MINUTES = 3.0


def build_portion_turnarounds(events: Events) -> Activities:
    """Return a turnaround from each arrival of a `vehicle` rule to that rule's next departure."""
    trip_data, period = events.trip_data, events.period
    if not trip_data.rules["vehicle"].any():
        empty, minimum = np.zeros(0, np.uint32), np.zeros(0, np.int64)
        return events.make_activities(TURNAROUND, empty, empty, minimum, 0, NO_SETTING)
    rules = trip_data.rules.filter("vehicle")
    rules = rules.unique(["from_stop", "to_stop", "from_key", "to_key"], maintain_order=True)
    arrivals, arrival_rule = _find_rule_calls(trip_data, rules, "from")
    departures, departure_rule = _find_rule_calls(trip_data, rules, "to")
    source, target = events.arrival_event[arrivals], events.departure_event[departures]
    matched, wait = find_next_departures(
        departure_rule, events.time[target], arrival_rule, events.time[source], period
    )
    # A rule with one arrival and one departure links them, even if the departure is too early.
    arrival_counts = np.bincount(arrival_rule, minlength=rules.height)
    departure_counts = np.bincount(departure_rule, minlength=rules.height)
    is_unique = (arrival_counts[arrival_rule] == 1) & (departure_counts[arrival_rule] == 1)
    matched[is_unique] = (np.cumsum(departure_counts) - 1)[arrival_rule[is_unique]]
    is_linked = is_unique | (wait < GROUP_KEY_STRIDE // 2)
    arrivals, matched, wait = arrivals[is_linked], matched[is_linked], wait[is_linked]
    departure_time = trip_data.get_call_column("departure")[departures[matched]]
    scheduled = departure_time - trip_data.get_call_column("arrival")[arrivals]
    if period is None:
        wait = scheduled
    else:
        # A departure shortly before the arrival is a violation, not a wait for the next period.
        wait = np.where((-period // 4 < scheduled) & (scheduled < 0), scheduled, wait)
    rule_minutes = rules["time"].to_numpy()[arrival_rule[is_linked]]
    has_time = ~np.isnan(rule_minutes)
    setting = events.resolve_setting("turnaround", arrivals, default=_DEFAULT_SPLIT_MINUTES)
    setting = setting.mark_overridden(has_time, is_given=trip_data.has_fixed_minima)
    minimum = round_to_ticks(np.nan_to_num(np.where(has_time, rule_minutes, setting.value)))
    return events.make_activities(
        TURNAROUND, source[is_linked], target[matched], minimum, wait, setting
    )


def mark_portion_trips(trip_data: TripData, side: RuleSide) -> Mask:
    """Return a mask of the trips that end by joining a train or start by splitting from one.

    `side` is "from" for the former, and "to" for the latter.
    """
    if not trip_data.rules["vehicle"].any():
        return np.zeros(trip_data.trips.height, np.bool_)
    calls = trip_data.last_calls if side == "from" else trip_data.first_calls
    stop = trip_data.get_call_column("stop")[calls]
    keys = make_sort_keys(trip_data.get_trip_column("key"), stop)
    return np.isin(keys, _make_rule_keys(trip_data.rules.filter("vehicle"), side))


def _make_rule_keys(rules: pl.DataFrame, side: RuleSide) -> IntArray:
    """Encode the trip key and the stop on the "from" or "to" `side` of each rule as one integer."""
    return make_sort_keys(rules[f"{side}_key"].to_numpy(), rules[f"{side}_stop"].to_numpy())


def _find_rule_calls(
    trip_data: TripData, rules: pl.DataFrame, side: RuleSide
) -> tuple[IntArray, IntArray]:
    """Return the calls that match the "from" or "to" `side` of `rules`, and the rule of each."""
    calls = trip_data.run_starts + (side == "from")
    trip: IntArray = trip_data.get_call_column("trip")[calls]
    trip_key = trip_data.get_trip_column("key")[trip]
    keys = make_sort_keys(trip_key, trip_data.get_call_column("stop")[calls])
    order, rule_keys = np.argsort(keys, kind="stable"), _make_rule_keys(rules, side)
    start, end = (np.searchsorted(keys[order], rule_keys + offset) for offset in (0, 1))
    rule = np.repeat(np.arange(rules.height), end - start)
    return calls[order[concatenate_ranges(start, end - start)]], rule
