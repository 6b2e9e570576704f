"""Converting trip updates to the times of one day's events, in seconds of the service day."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from maxplus.formats.realtime.messages import (
    STOP_NO_DATA,
    STOP_SKIPPED,
    TRIP_REPLACEMENT,
    TripUpdate,
    to_seconds,
)
from maxplus.formats.realtime.schedule import DaySchedule

# A time counts as measured if it was predicted at most this long before, and this accurately.
MAX_LEAD_SECONDS = 90
# A time that deviates more from the schedule belongs to another day.
_MAX_DELAY_SECONDS = 12 * 3600


@dataclass
class EventUpdates:
    """What one snapshot reports about the events of a day. Each mapping goes from event to time.

    An event is in at most one of the first five.

    Attributes:
        explicit: The times that it lists, past and future.
        propagated: The times of later events, to which a listed delay carries over.
        current: The times that follow from the current delay of a whole trip.
        unmeasured: The past times that are uncertain, or later than their trip's timestamp.
        implied_past: For each trip with only future times, the last event that must be over.
        announced: The future times that are lower bounds for a forecast.
        rescheduled: The scheduled times that replace those of the static feed.
        unmonitored: The events for which the feed has no data.
        cancelled: The events of cancelled trips and skipped stops.
        omitted: The events that a replacement trip does not list.
        matched_trip_count: The number of trips of the day that have an update.
        skipped_counts: The number of unused updates, by the reason of `UpdatesSkipped`.
    """

    explicit: dict[int, int] = field(default_factory=dict)
    propagated: dict[int, int] = field(default_factory=dict)
    current: dict[int, int] = field(default_factory=dict)
    unmeasured: dict[int, int] = field(default_factory=dict)
    implied_past: dict[int, int] = field(default_factory=dict)
    announced: dict[int, int] = field(default_factory=dict)
    rescheduled: dict[int, int] = field(default_factory=dict)
    unmonitored: list[int] = field(default_factory=list)
    cancelled: list[int] = field(default_factory=list)
    omitted: list[int] = field(default_factory=list)
    matched_trip_count: int = 0
    skipped_counts: Counter[str] = field(default_factory=Counter)


def match_updates(
    schedule: DaySchedule, trip_updates: Iterable[TripUpdate], timestamp: int
) -> EventUpdates:
    """Return what `trip_updates`, all for the day of `schedule`, report at `timestamp`."""
    result = EventUpdates()
    updates_by_trip: dict[tuple[str, range], list[TripUpdate]] = {}
    # In this order, the runs of a frequency-based trip take its instances in order.
    for update in sorted(trip_updates, key=lambda update: update.start_time or 0):
        if update.is_added:
            result.skipped_counts["added_trip"] += 1
        elif len(trips := schedule.find_trips(update)) == 1:
            updates_by_trip.setdefault(trips[0], []).append(update)
        else:
            result.skipped_counts["ambiguous_trip" if trips else "unknown_trip"] += 1
    result.matched_trip_count = len(updates_by_trip)
    for (trip_id, trip), updates in updates_by_trip.items():
        updates.sort(key=lambda update: update.timestamp)
        _TripConverter(schedule, trip, result, timestamp).apply_updates(trip_id, updates)
    return result


class _TripConverter:
    """Adds the events of one `trip` to `result`, for a snapshot made at `timestamp`."""

    def __init__(
        self, schedule: DaySchedule, trip: range, result: EventUpdates, timestamp: int
    ) -> None:
        self._schedule, self._trip, self._result = schedule, trip, result
        self._now, self._calls = timestamp - schedule.day_start, schedule.split_into_calls(trip)
        self._planned = dict(zip(trip, schedule.times[trip.start : trip.stop], strict=True))
        # The delay that starts to apply at an event, or `None` where the data ends.
        self._delays: dict[int, int | None] = {}
        # Those of the events of `_delays` that have a time of their own, and an uncertain one.
        self._listed: set[int] = set()
        self._uncertain: set[int] = set()

    def apply_updates(self, trip_id: str, updates: list[TripUpdate]) -> None:
        """Convert the `updates` of the trip. There should be one, and otherwise later ones win."""
        schedule, trip, latest = self._schedule, self._trip, updates[-1]
        shift = 0
        if (
            latest.trip_id
            and latest.start_time is not None
            and schedule.is_unscheduled(trip_id, trip)
        ):
            shift = latest.start_time - schedule.times[trip.start]
            self._reschedule({trip.start: latest.start_time})
        if latest.is_cancelled:
            self._result.cancelled += trip
            return
        stops: dict[range, Any] = {}
        for update in updates:
            origin = schedule.day_start + shift
            matches = schedule.match_stop_updates(update, trip_id, self._calls, origin)
            self._result.skipped_counts["unknown_stop"] += len(update.stop_updates) - len(matches)
            stops.update(matches)
        if is_replaced := latest.relationship == TRIP_REPLACEMENT and len(latest.stop_updates):
            self._replace_schedule(stops)
        for call, stop in stops.items():
            relationship = stop.schedule_relationship
            if relationship == STOP_SKIPPED:
                self._result.cancelled += call
            # An update without times ends the data too, unless the trip has a current delay.
            elif relationship == STOP_NO_DATA or (
                not self._add_call_delays(call, stop) and latest.delay is None
            ):
                self._delays[call.start] = None
        trip_delay = latest.delay
        if trip_delay is not None and abs(trip_delay) >= _MAX_DELAY_SECONDS:
            self._result.skipped_counts["implausible_time"] += 1
            trip_delay = None
        times = self._propagate_delays(trip_delay, latest.timestamp - schedule.day_start)
        if times and min(times.values()) > self._now:
            self._apply_first_estimate(*next(iter(times.items())))
        if is_replaced:
            # Its future times are a schedule, which a forecast must not undercut.
            known_times = self._planned if trip.start in self._result.rescheduled else {}
            self._result.announced |= {
                event: time for event, time in (known_times | times).items() if time > self._now
            }

    def _reschedule(self, times: dict[int, int]) -> None:
        """Replace the planned `times` of some events, and move each other one with the previous."""
        planned = self._planned
        shift = times[min(times)] - planned[min(times)]
        for event, time in planned.items():
            shift = times[event] - time if event in times else shift
            planned[event] = time + shift
        self._result.rescheduled |= planned

    def _replace_schedule(self, stops: dict[range, Any]) -> None:
        """Restrict the trip to the calls of `stops`, and take their scheduled times if given."""
        calls = [call for call in self._calls if call in stops]
        # The trip neither arrives at its new origin nor departs from its new terminus.
        served = range(calls[0][-1], calls[-1][0] + 1) if calls else range(0)
        self._result.omitted += (
            event
            for call in self._calls
            for event in call
            if not (call in stops and event in served)
        )
        times = {}
        for call in calls:
            for event in call:
                report = self._get_report(stops[call], event)
                timestamp = to_seconds(report.scheduled_time)
                if not timestamp and report.time and report.HasField("delay"):
                    timestamp = to_seconds(report.time) - report.delay
                time = timestamp - self._schedule.day_start
                if timestamp and abs(time - self._planned[event]) < _MAX_DELAY_SECONDS:
                    times[event] = time
        # A run without exact times keeps the schedule that its start_time gives it.
        if times and self._trip.start not in self._result.rescheduled:
            self._reschedule(times)

    def _get_report(self, stop: Any, event: int) -> Any:
        """Return the `StopTimeEvent` of the `StopTimeUpdate` `stop` that describes `event`."""
        event_type = self._schedule.event_types[event]
        if event_type == "arrival" or (event_type == "pass" and not stop.HasField("departure")):
            return stop.arrival
        return stop.departure

    def _add_call_delays(self, call: range, stop: Any) -> bool:
        """Store the delays of the `StopTimeUpdate` `stop` for `call`. Return whether it has any."""
        is_listed = False
        if len(call) == 1:
            reports = [self._get_report(stop, call.start)]
        else:
            reports = [stop.arrival, stop.departure]
        for event, report in enumerate(reports, call.start):
            if self._add_delay(event, report):
                self._listed.add(event)
                is_listed = True
        if is_listed:
            return True
        # An origin may have only an arrival, and a terminus only a departure.
        if call.start == self._trip.start:
            return self._add_delay(call.start, stop.arrival, min_delay=0)
        return call.stop == self._trip.stop and self._add_delay(call.start, stop.departure)

    def _add_delay(self, event: int, report: Any, min_delay: int = -_MAX_DELAY_SECONDS) -> bool:
        """Store the delay of the `StopTimeEvent` `report` for `event`. Return whether it has one.

        The delay is raised to `min_delay`, in seconds.
        """
        if timestamp := report.time:
            delay = to_seconds(timestamp) - self._schedule.day_start - self._planned[event]
        elif report.HasField("delay"):
            delay = report.delay
        else:
            return False
        if abs(delay) >= _MAX_DELAY_SECONDS:
            self._result.skipped_counts["implausible_time"] += 1
            return False
        self._delays[event] = delay if delay > min_delay else min_delay
        if report.uncertainty > MAX_LEAD_SECONDS:
            self._uncertain.add(event)
        return True

    def _propagate_delays(self, trip_delay: int | None, measured_at: int) -> dict[int, int]:
        """Add the times of the trip to the result, and return them in running order.

        `trip_delay` applies up to the first listed delay, and each of those up to the next.
        `measured_at` is the time at which the vehicle's progress was measured.
        """
        result, delays, planned, listed = self._result, self._delays, self._planned, self._listed
        max_past_time = self._now + MAX_LEAD_SECONDS
        times: dict[int, int] = {}
        starts = [self._trip.start, *sorted(delays)]
        for index, (start, end) in enumerate(pairwise([*starts, self._trip.stop])):
            if (delay := delays[start] if index else trip_delay) is None:
                if index:
                    result.unmonitored += range(start, end)
                continue
            # A delay does not carry over to a time after the next listed one.
            max_time = planned[end] + (delays[end] or 0) if end in listed else math.inf
            is_uncertain = index and start in self._uncertain
            max_measured_time = -math.inf if is_uncertain else measured_at + MAX_LEAD_SECONDS
            for event in range(start, end):
                time = planned[event] + delay
                if event in listed:
                    mapping = result.explicit
                elif time <= max_time:
                    mapping = result.propagated if index else result.current
                else:
                    break
                if max_measured_time < time <= max_past_time:
                    mapping = result.unmeasured
                times[event] = mapping[event] = time
        return times

    def _apply_first_estimate(self, event: int, time: int) -> None:
        """Take the delay of a trip's first future `time`, at `event`, as its current delay."""
        planned, result = self._planned, self._result
        delay, earlier_events = time - planned[event], range(self._trip.start, event)
        if past := [other for other in earlier_events if planned[other] + delay <= self._now]:
            result.implied_past[past[-1]] = planned[past[-1]] + delay
        elif delay > 0:
            first = next(call.start for call in self._calls if event in call)
            result.announced[first] = planned[first] + delay
            result.unmonitored += range(self._trip.start, first)
