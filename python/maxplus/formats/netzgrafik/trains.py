"""Grouping periodic trips into the trains of a drawing, pairing them, and finding connections."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.ticks import TICKS_PER_HOUR, TICKS_PER_MINUTE
from maxplus.formats.export_common import format_name_sample, get_unique_names
from maxplus.timetable.trip_data import TripData


class DwellHoursMoved(Diagnostic, code="dwell_hours_moved", severity="warning"):
    trips: tuple[str, ...]

    def __str__(self) -> str:
        return (
            "The editor cannot store a dwell of an hour or more, so its full hours are added to "
            f"the next run: {format_name_sample(self.trips)}."
        )


@dataclass(frozen=True, eq=False)
class Train:
    """One or more trips that together repeat at a regular interval. Times are in ticks.

    Attributes:
        trips: The rows of those trips.
        route: The row of each stop, and whether the train passes it without stopping.
        times: The departure and then the arrival of each leg.
        every: The interval.
    """

    trips: tuple[int, ...]
    route: tuple[tuple[int, bool], ...]
    times: IntArray
    every: int

    @property
    def start_time(self) -> int:
        """The departure from its first stop."""
        return int(self.times[0])


class Connection(NamedTuple):
    """A transfer from the end of one train's leg to the start of another's, by leg index."""

    from_train: Train
    from_leg: int
    to_train: Train
    to_leg: int


def group_trains(
    trip_data: TripData, trip_labels: IntArray, notes: list[Diagnostic]
) -> list[list[Train]]:
    """Convert the trips to trains, grouped by label, interval, and route in either direction.

    `trip_labels` has one number per trip. Losses are appended to `notes`.
    """
    first_calls, last_calls = trip_data.first_calls, trip_data.last_calls
    passing = trip_data.get_call_column("passing", False).copy()
    passing[first_calls] = passing[last_calls] = False
    calls = list(zip(trip_data.get_call_column("stop").tolist(), passing.tolist(), strict=True))
    arrival, departure = map(trip_data.get_call_column, ("arrival", "departure"))
    dwell_hours = (departure - arrival) // TICKS_PER_HOUR * TICKS_PER_HOUR
    dwell_hours[first_calls] = dwell_hours[last_calls] = 0
    if dwell_hours.any():
        names = trip_data.trips["name"][trip_data.calls["trip"].filter(dwell_hours > 0)]
        notes.append(DwellHoursMoved(trips=get_unique_names(names)))
    times = np.stack([arrival, departure - dwell_hours], axis=1).ravel()
    groups = defaultdict(list)
    for row, (first, last) in enumerate(zip(first_calls, last_calls, strict=True)):
        route, every = tuple(calls[first : last + 1]), int(trip_data.trips["every"][row])
        events = slice(2 * first + 1, 2 * last + 1)
        train = Train((row,), route, times[events], every)
        groups[trip_labels[row], every, min(route, route[::-1])].append(train)
    return [_merge_repeats(trains) for trains in groups.values()]


def is_editor_interval(every: int) -> bool:
    """Return whether `every` ticks are whole minutes, and a divisor or a multiple of an hour."""
    fits_hour = every % TICKS_PER_HOUR == 0 or TICKS_PER_HOUR % every == 0
    return fits_hour and every % TICKS_PER_MINUTE == 0


def _merge_repeats(trains: list[Train]) -> list[Train]:
    """Merge evenly spaced equal `trains`, using the shortest interval that works for them all."""
    period = trains[0].every
    for repeat_count in range(len(trains), 1, -1):
        every, remainder = divmod(period, repeat_count)
        if remainder or len(trains) % repeat_count or not is_editor_interval(every):
            continue
        classes = defaultdict(list)
        for train in trains:
            durations = (train.times - train.start_time).tobytes()
            classes[train.route, durations, train.start_time % every].append(train)
        if len(classes) * repeat_count == len(trains) and all(
            len({train.start_time % period for train in repeats}) == repeat_count
            for repeats in classes.values()
        ):
            return [
                replace(repeats[0], trips=tuple(train.trips[0] for train in repeats), every=every)
                for repeats in classes.values()
            ]
    return trains


def pair_trains(trains: Sequence[Train]) -> list[tuple[Train, Train | None]]:
    """Pair a group's trains of opposite directions, most symmetric first. The rest get `None`."""

    def compute_asymmetry(pair: tuple[Train, Train]) -> int:
        outbound, inbound = pair
        every, time_sum = outbound.every, int(outbound.times[-1]) + inbound.start_time
        return abs((time_sum + every // 2) % every - every // 2)

    outbounds = [train for train in trains if train.route == trains[0].route]
    inbounds = [train for train in trains if train.route != trains[0].route]
    unpaired, pairs = set(trains), []
    for pair in sorted(product(outbounds, inbounds), key=compute_asymmetry):
        if unpaired.issuperset(pair):
            unpaired -= set(pair)
            pairs.append(pair)
    return [*pairs, *((train, None) for train in trains if train in unpaired)]


def iter_connections(trip_data: TripData, trains: Sequence[Train]) -> Iterator[Connection]:
    """Yield the connections among `trains` that the planned transfers within one stop require.

    Each arrival connects to the first reachable departure of each line towards each next stop.
    """
    rules = trip_data.rules.filter(pl.col("kept") & ~pl.col("vehicle"), from_stop=pl.col("to_stop"))
    if rules.is_empty():
        return
    calls_by_stop = defaultdict(list)
    for train in trains:
        for position, (stop, is_pass) in enumerate(train.route):
            if not is_pass:
                calls_by_stop[stop].append((train, position))
    trip_keys, trip_lines = (trip_data.trips[name].to_list() for name in ("key", "route"))
    platforms = trip_data.get_call_column("platform", -1)
    transfer_times = trip_data.get_stop_column("transfer_time", 0)

    def matches_rule(rule: dict[str, int], side: str, train: Train, position: int) -> bool:
        return any(
            rule[f"{side}_key"] in (None, trip_keys[trip])
            and rule[f"{side}_route"] in (None, trip_lines[trip])
            and rule[f"{side}_platform"]
            in (None, platforms[trip_data.first_calls[trip] + position])
            for trip in train.trips
        )

    for rule in rules.iter_rows(named=True):
        calls = calls_by_stop[rule["to_stop"]]
        minutes = transfer_times[rule["to_stop"]] if rule["time"] is None else rule["time"]
        transfer_ticks = 0 if rule["timed"] else round(minutes * TICKS_PER_MINUTE)
        departures = defaultdict(list)
        for train, position in calls:
            if position < len(train.route) - 1 and matches_rule(rule, "to", train, position):
                line, next_stop = trip_lines[train.trips[0]], train.route[position + 1]
                departures[line, next_stop].append((train, position))
        for feeder, position in calls:
            if not position or not matches_rule(rule, "from", feeder, position):
                continue
            earliest = feeder.times[2 * position - 1] + transfer_ticks
            for (line, _), candidates in departures.items():
                if line == trip_lines[feeder.trips[0]] and rule["to_key"] is None:
                    continue
                period = math.lcm(feeder.every, *(train.every for train, _ in candidates))
                for time in range(earliest, earliest + period, feeder.every):
                    waits = [
                        (train.times[2 * leg] - time) % train.every for train, leg in candidates
                    ]
                    yield Connection(feeder, position - 1, *candidates[int(np.argmin(waits))])
