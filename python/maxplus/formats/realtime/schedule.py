"""Finding the trip and the calls that an update refers to. Times are seconds of the service day."""

import bisect
import datetime
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import polars as pl

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.arrays import mark_group_starts
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.formats.realtime.messages import TripUpdate, to_seconds
from maxplus.formats.realtime.static_feed import StaticFeed
from maxplus.network.network import Network

# The start_time of a frequency-based trip is at most this far from that of its instance.
_MAX_START_DISTANCE = 3600


class DaySchedule:
    """The scheduled events of one day of a feed. A trip or a call is a range of events.

    Attributes:
        feed: The static feed.
        date: The service day.
        day_start: The timestamp from which its times count.
        times: The scheduled time of each event.
        event_types: For each event, "arrival", "departure" or "pass".
        stop_ids: The stop_id of each event.
        trips_by_id: The instances of each trip_id, by start; several if it is in frequencies.txt.
    """

    def __init__(self, net: Network, feed: StaticFeed, date: datetime.date) -> None:
        labels, time = net.event_labels, net.graph.time
        assert labels is not None and time is not None
        self.feed, self.date, self.day_start = feed, date, feed.compute_day_start(date)
        self.times: list[int] = (time // TICKS_PER_SECOND).tolist()
        self.event_types: list[str] = _decode_enum(labels["type"])
        self.stop_ids: list[str] = _decode_enum(labels["stop_id"])
        starts = np.flatnonzero(mark_group_starts(labels["trip"].to_physical().to_numpy()))
        ends, order = np.append(starts[1:], len(time)), np.argsort(time[starts], kind="stable")
        self.trips_by_id: dict[str, list[range]] = {}
        for trip_id, start, end in zip(
            labels["trip_id"].gather(starts[order]),
            starts[order].tolist(),
            ends[order].tolist(),
            strict=True,
        ):
            self.trips_by_id.setdefault(trip_id, []).append(range(start, end))
        self._call_groups_by_stop_ids: dict[tuple[str, ...], dict[int, list[int]]] = {}
        # The start_time for which each instance without exact times has been taken.
        self._start_times_by_instance: dict[range, int] = {}

    @classmethod
    def from_network(cls, net: Network) -> Self:
        """Return the schedule of `net`, which must be one complete day of a GTFS feed."""
        source, date = None if net.timetable is None else net.timetable.source, net.metadata.date
        if source is None or source.format != "gtfs" or date is None:
            raise InputError("GTFS-Realtime needs a timetable that was read from its GTFS feed")
        if net.period is not None:
            raise InputError(
                "GTFS-Realtime needs the whole day: read the feed with period=None (--day)"
            )
        return cls(net, StaticFeed(source.path), date)

    def get_span(self, trip_id: str) -> tuple[int, int] | None:
        """Return the first and the last time of the first instance of `trip_id`, if it has one."""
        instances = self.trips_by_id.get(trip_id)
        return (self.times[instances[0][0]], self.times[instances[0][-1]]) if instances else None

    def is_unscheduled(self, trip_id: str, trip: range) -> bool:
        """Return whether the instance `trip` of `trip_id` is frequency-based with exact_times=0."""
        if not (windows := self.feed.frequency_windows.get(trip_id)):
            return False
        index = bisect.bisect(windows, (self.times[trip.start], True))
        return not windows[max(index - 1, 0)][1]

    def split_into_calls(self, trip: range) -> list[range]:
        """Return the events of each call of `trip`."""
        starts = [
            event for event in trip if event == trip.start or self.event_types[event] != "departure"
        ]
        return list(map(range, starts, [*starts[1:], trip.stop], strict=True))

    def find_trips(self, update: TripUpdate) -> list[tuple[str, range]]:
        """Return the trip_id and the instance of each trip that the descriptor of `update` fits."""
        trip_id, start_time = update.trip_id, update.start_time
        if not trip_id:
            # A start after 24:00 may be given as a clock time.
            starts = () if start_time is None else (start_time, start_time + SECONDS_PER_DAY)
            for start in starts:
                trips = self._trips_by_start.get((update.route_id, start), ())
                if matches := [
                    (trip_id, trip)
                    for trip_id, trip, direction_id in trips
                    if direction_id is None or update.direction_id in (None, direction_id)
                ]:
                    return matches
            return []
        instances = self.trips_by_id.get(trip_id, [])
        if start_time is not None and instances and trip_id in self.feed.frequency_windows:
            instances = self._select_instance(trip_id, start_time)
        return [(trip_id, trip) for trip in instances]

    def list_stop_sequences(self, trip_id: str, calls: list[range]) -> list[int | None]:
        """Return the stop_sequence of each of `calls`, or `None` if stop_times.txt lacks it."""
        table, rows = self._stop_sequences
        _, numbers, stop_ids = table.row(rows[trip_id]) if trip_id in rows else ("", [], [])
        call_stop_ids = [self.stop_ids[call.start] for call in calls]
        if call_stop_ids == stop_ids:
            return list(numbers)
        # The calls are a subsequence of the rows, since the reader skips invalid ones.
        remaining = zip(numbers, stop_ids, strict=True)
        return [
            next((number for number, other in remaining if other == stop_id), None)
            for stop_id in call_stop_ids
        ]

    def group_calls_by_station(self, calls: list[range]) -> dict[int, list[int]]:
        """Return the indices of `calls` at each station. On a loop, a station has several."""
        stop_ids = tuple([self.stop_ids[call.start] for call in calls])
        if (groups := self._call_groups_by_stop_ids.get(stop_ids)) is None:
            groups = self._call_groups_by_stop_ids[stop_ids] = {}
            for index, stop_id in enumerate(stop_ids):
                groups.setdefault(self.feed.stations_by_stop_id.get(stop_id, -1), []).append(index)
        return groups

    def match_stop_updates(
        self, update: TripUpdate, trip_id: str, calls: list[range], origin: int
    ) -> list[tuple[range, Any]]:
        """Return those `StopTimeUpdate` messages of `update` that fit one of `calls`, with it.

        `origin` is the timestamp from which the scheduled times of this trip count.
        """
        stations, groups = self.feed.stations_by_stop_id, self.group_calls_by_station(calls)
        indices_by_sequence: dict[int | None, int] = {}
        stops, candidates = [], []
        for stop in update.stop_updates:
            stop_id = stop.stop_id
            indices = groups.get(stations.get(stop_id, -2), [])
            # A stop_id that fits one call decides, since feeds get stop_sequence wrong more often.
            if len(indices) != 1:
                may_be_any_call = not stop_id or stop.stop_time_properties.assigned_stop_id
                if not stop_id or (
                    (may_be_any_call or indices)
                    and stop.HasField("stop_sequence")
                    and not update.is_renumbered
                ):
                    if not indices_by_sequence:
                        numbers = self.list_stop_sequences(trip_id, calls)
                        indices_by_sequence = dict(zip(numbers, range(len(calls)), strict=True))
                    index = indices_by_sequence.get(stop.stop_sequence)
                    if index is not None and (may_be_any_call or index in indices):
                        indices = [index]
            if indices:
                stops.append(stop)
                candidates.append(indices)
        # The updates are in running order, so each must precede a call that fits the next one.
        ends = [len(calls)]
        for indices in candidates[:0:-1]:
            position = bisect.bisect_left(indices, ends[-1])
            ends.append(indices[position - 1] if position else ends[-1])
        matches: list[tuple[range, Any]] = []
        for stop, indices, end in zip(stops, candidates, reversed(ends), strict=False):
            call = calls[indices[0]]
            if len(indices) > 1:
                start = matches[-1][0].stop if matches else 0
                visits = [calls[i] for i in indices if i < end and calls[i].start >= start]
                visits = visits or [calls[index] for index in indices]
                call = self._select_visit(visits, stop, matches[-1:], origin, update.timestamp)
            matches.append((call, stop))
        return matches

    def _select_visit(
        self,
        visits: list[range],
        stop: Any,
        previous: list[tuple[range, Any]],
        origin: int,
        now: int,
    ) -> range:
        """Return the call of `visits`, all at one station, that the update `stop` fits best.

        The platform decides, and then the update's time, or else the timestamp `now`. Without a
        delay of its own, it has that of the `previous` match, if there is one. `origin` is as for
        `match_stop_updates`.
        """
        delay, timestamp = 0, 0
        for call, update in (*previous, (None, stop)):
            report = update.arrival if update.HasField("arrival") else update.departure
            timestamp = to_seconds(report.time)
            if report.HasField("delay"):
                delay = report.delay
            elif timestamp and call:
                delay = timestamp - origin - self.times[call.start]
        time, stop_id = (timestamp or now) - origin - delay, stop.stop_id
        return min(
            visits,
            key=lambda call: (
                self.stop_ids[call.start] != stop_id,
                abs(self.times[call.start] - time),
            ),
        )

    def _select_instance(self, trip_id: str, start_time: int) -> list[range]:
        """Return the instance of `trip_id` that starts nearest to `start_time`, if there is one.

        Without exact times, each start_time is a run of its own, and keeps its instance.
        """
        instances, start_times = self.trips_by_id[trip_id], self._start_times_by_instance
        first, last = (
            bisect.bisect(instances, start_time + distance, key=lambda trip: self.times[trip.start])
            for distance in (-_MAX_START_DISTANCE - 1, _MAX_START_DISTANCE)
        )
        candidates = instances[first:last]
        if taken := [trip for trip in candidates if start_times.get(trip) == start_time]:
            return taken
        if not (candidates := [trip for trip in candidates if trip not in start_times]):
            return []
        nearest = min(candidates, key=lambda trip: abs(self.times[trip.start] - start_time))
        if self.is_unscheduled(trip_id, nearest):
            start_times[nearest] = start_time
        return [nearest]

    @cached_property
    def _trips_by_start(self) -> dict[tuple[str, int], list[tuple[str, range, float | None]]]:
        """The trip_id, instance and direction_id of the trips of each route_id and start time."""
        trips: dict[tuple[str, int], list[tuple[str, range, float | None]]] = {}
        rows = self.feed.trips.filter(pl.col("trip_id").is_in(list(self.trips_by_id)))
        for trip_id, route_id, direction_id in rows.iter_rows():
            for trip in self.trips_by_id[trip_id]:
                key = route_id, self.times[trip.start]
                trips.setdefault(key, []).append((trip_id, trip, direction_id))
        return trips

    @cached_property
    def _stop_sequences(self) -> tuple[pl.DataFrame, dict[str, int]]:
        """The result of `read_stop_sequences` for the day, and the row of each trip_id in it."""
        table = self.feed.read_stop_sequences(self.trips_by_id)
        return table, dict(zip(table["trip_id"], range(table.height), strict=True))


def _decode_enum(labels: pl.Series) -> list[str]:
    """Return the Enum `labels` as a list in which equal strings are one object, and null is ""."""
    assert isinstance(labels.dtype, pl.Enum)
    categories = np.array([*labels.dtype.categories, ""], object)
    codes = labels.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    return cast(list[str], categories[codes].tolist())
