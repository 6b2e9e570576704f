"""Reading one snapshot as the current state, and a series of them as running records."""

import datetime
import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.formats.realtime.messages import read_message
from maxplus.formats.realtime.schedule import DaySchedule
from maxplus.formats.realtime.service_day import group_by_service_day, select_current_day
from maxplus.formats.realtime.static_feed import StaticFeed
from maxplus.formats.realtime.updates import MAX_LEAD_SECONDS, match_updates
from maxplus.network.forecasting.snapshot import EventKey, Snapshot
from maxplus.network.network import Network

_SKIP_REASONS = {
    "other_day": "trips of another service day",
    "added_trip": "added trips",
    "unknown_trip": "trips that the timetable does not have on this day",
    "ambiguous_trip": "updates that fit several trips, and need a trip_id or a start_time",
    "unknown_stop": "stop updates for a stop that their trip does not have",
    "implausible_time": "times over twelve hours from the schedule",
    "unmeasured_time": "past times that are uncertain, or later than their trip's timestamp",
    "unreadable_file": "files that cannot be read",
    "unknown_day": "days that the feed does not have",
}


class UpdatesSkipped(Diagnostic, code="realtime_updates_skipped", severity="warning"):
    """The number of updates, files or days that were not used for a key of `_SKIP_REASONS`."""

    reason: str
    count: int

    def __str__(self) -> str:
        return f"Skipped: {_SKIP_REASONS[self.reason]} ({self.count:,})."


class DifferentialSnapshot(Diagnostic, code="realtime_differential", severity="warning"):
    """The incrementality of the snapshot is DIFFERENTIAL."""

    def __str__(self) -> str:
        return "The snapshot is DIFFERENTIAL: trips whose updates were sent earlier are missing."


def detect_service_day(path: Path, feed_path: Path) -> datetime.date:
    """Return the service day that has the most running trips in the snapshot at `path`."""
    return select_current_day(StaticFeed(feed_path), read_message(path))


def read_realtime_snapshot(path: str | os.PathLike[str], net: Network) -> Snapshot:
    """Return the past events of `net` that the snapshot at `path` reports or implies.

    Its future times are another system's forecast. They are used only for a trip without a past
    time, and for a replacement trip.
    """
    schedule, message = DaySchedule.from_network(net), read_message(path)
    groups = group_by_service_day(schedule.feed, message, schedule.get_span)
    updates = match_updates(schedule, groups.pop(schedule.date, []), message.timestamp)
    now, skipped_counts = message.timestamp - schedule.day_start, updates.skipped_counts
    skipped_counts["other_day"] = sum(map(len, groups.values()))
    is_timestamp_in_range = -SECONDS_PER_DAY < now < 2 * SECONDS_PER_DAY
    if not is_timestamp_in_range or (message.trip_updates and not updates.matched_trip_count):
        error = f"{path}: none of its trips is in the timetable of {schedule.date}."
        if (day := select_current_day(schedule.feed, message)) != schedule.date:
            raise InputError(f"{error} It is from {day}: read the feed for that date.")
        if skipped_counts["unknown_trip"]:
            raise InputError(f"{error} Is this its feed?")

    def to_minutes(times: Mapping[int, int], end: float = math.inf) -> dict[EventKey, float]:
        return {event: time / 60 for event, time in times.items() if time <= end}

    implied = updates.propagated | updates.current | updates.unmeasured | updates.implied_past
    warnings = _list_skip_warnings(skipped_counts)
    return Snapshot(
        to_minutes(updates.explicit, now),
        now / 60,
        to_minutes(implied, now),
        updates.cancelled + updates.omitted,
        (*warnings, DifferentialSnapshot()) if message.is_differential else warnings,
        announced=to_minutes(updates.announced),
        unmonitored=updates.unmonitored,
        rescheduled={event: time / 60 for event, time in updates.rescheduled.items()},
    )


def read_realtime_records(
    files: Sequence[Path], feed_path: Path, read_day: Callable[[datetime.date], Network]
) -> tuple[pl.DataFrame, tuple[Diagnostic, ...]]:
    """Return running records from the snapshots in `files`, and warnings. Later snapshots win.

    `read_day` returns the network of one complete day of the feed at `feed_path`.
    """
    feed, errors = StaticFeed(feed_path), []
    snapshots_by_day: dict[datetime.date, list[tuple[int, Path]]] = {}
    for file in files:
        try:
            message = read_message(file)
        except InputError as error:
            errors.append(error)
            continue
        for day in group_by_service_day(feed, message):
            snapshots_by_day.setdefault(day, []).append((message.timestamp, file))
    skipped_counts = Counter(unreadable_file=len(errors))
    tables = []
    for day, snapshots in sorted(snapshots_by_day.items()):
        # A day that has not begun has only cancellations and predictions.
        if max(snapshots)[0] < feed.compute_day_start(day):
            continue
        try:
            net = read_day(day)
        except InputError as error:
            skipped_counts["unknown_day"] += 1
            errors.append(error)
            continue
        schedule = DaySchedule(net, feed, day)
        planned_times, actual_times = _collect_times(schedule, sorted(snapshots), skipped_counts)
        if actual_times:
            tables.append(_build_records(net, schedule, planned_times, actual_times))
    warnings = _list_skip_warnings(skipped_counts)
    if tables:
        return pl.concat(tables), warnings
    if errors:
        raise errors[0]
    cause = f"{feed_path}: no snapshot has a past time for a trip of this feed."
    raise InputError(" ".join([cause, *map(str, warnings)]))


def _list_skip_warnings(counts: Counter[str]) -> tuple[Diagnostic, ...]:
    """Return a warning for each reason, a key of `_SKIP_REASONS`, whose count is not 0."""
    return tuple(
        UpdatesSkipped(reason=reason, count=counts[reason])
        for reason in _SKIP_REASONS
        if counts[reason]
    )


def _collect_times(
    schedule: DaySchedule, snapshots: list[tuple[int, Path]], skipped_counts: Counter[str]
) -> tuple[dict[int, int], dict[int, int]]:
    """Return the rescheduled and the actual times of events, from `snapshots` sorted by timestamp.

    Many feeds drop a stop once it is served, so its last short-term prediction counts as actual.
    Times are in seconds from `schedule.day_start`. The number of skipped updates is added to
    `skipped_counts`, by reason.
    """
    planned_times: dict[int, int] = {}
    actual_times: dict[int, int] = {}
    explicit_events: set[int] = set()
    unmeasured_events: set[int] = set()
    previous_now, end_time = -math.inf, snapshots[-1][0] - schedule.day_start
    for timestamp, file in snapshots:
        groups = group_by_service_day(schedule.feed, read_message(file))
        updates = match_updates(schedule, groups.get(schedule.date, []), timestamp)
        skipped_counts += updates.skipped_counts
        explicit_events.update(updates.explicit)
        unmeasured_events.update(updates.unmeasured)
        # A trip's current delay says nothing about the events that were past in earlier snapshots.
        current = {
            event: time
            for event, time in updates.current.items()
            if actual_times.get(event, math.inf) > previous_now
        }
        derived = {
            event: time
            for event, time in (updates.propagated | current).items()
            if event not in explicit_events
        }
        previous_now = timestamp - schedule.day_start
        latest_time = min(previous_now + MAX_LEAD_SECONDS, end_time)
        for event, time in (derived | updates.explicit).items():
            if time <= latest_time:
                actual_times[event] = time
            else:
                actual_times.pop(event, None)
        # A replacement trip may omit the stops that it has served.
        served = {
            event
            for event in explicit_events.intersection(updates.omitted)
            if actual_times.get(event, math.inf) <= previous_now
        }
        for event in {*updates.omitted}.difference(served).union(updates.cancelled):
            actual_times.pop(event, None)
        planned_times |= {e: time for e, time in updates.rescheduled.items() if e not in served}
    skipped_counts["unmeasured_time"] += len(unmeasured_events.difference(actual_times))
    return planned_times, actual_times


def _build_records(
    net: Network, schedule: DaySchedule, planned_times: dict[int, int], actual_times: dict[int, int]
) -> pl.DataFrame:
    """Return a row of `read_records` for each call from a trip's first to last actual time.

    `planned_times`, which replace those of `schedule`, and `actual_times` map event indices to
    seconds of the service day. A trip's origin is always included.
    """
    planned, actual = np.array(schedule.times), np.full(len(schedule.times), np.nan)
    planned[list(planned_times)] = list(planned_times.values())
    actual[list(actual_times)] = list(actual_times.values())
    calls = []
    for trip in sorted(chain(*schedule.trips_by_id.values()), key=lambda trip: trip.start):
        if len(observed := np.flatnonzero(~np.isnan(actual[trip.start : trip.stop]))):
            first, last = trip.start + observed[[0, -1]]
            # The origin is always included, since it shows whether the first time is the start.
            calls += [
                call
                for call in schedule.split_into_calls(trip)
                if call.start == trip.start or (call.stop > first and call.start <= last)
            ]
    first_events, last_events = np.array([(call.start, call.stop - 1) for call in calls]).T
    event_types = np.array(schedule.event_types)
    time_columns = (
        pl.Series(
            f"{prefix}_{side}",
            np.where(event_types[events] == opposite_side, np.nan, seconds[events] / 60),
            nan_to_null=True,
        )
        for prefix, seconds in (("planned", planned), ("actual", actual))
        for side, opposite_side, events in (
            ("arrival", "departure", first_events),
            ("departure", "arrival", last_events),
        )
    )
    return net.get_event_table(first_events).select(
        pl.lit(schedule.date).alias("date"),
        pl.col("trip").alias("train"),
        "line",
        "stop",
        *time_columns,
        passing=pl.col("type") == "pass",
    )
