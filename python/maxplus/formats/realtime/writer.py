"""Writing a forecast as trip updates."""

import os
from typing import Any

import numpy as np

from maxplus._io.atomic_write import replace_atomically
from maxplus._utils.errors import InputError
from maxplus.formats.realtime.messages import (
    STOP_NO_DATA,
    STOP_SKIPPED,
    STOP_UNSCHEDULED,
    TRIP_CANCELED,
    TRIP_UNSCHEDULED,
    create_feed_message,
)
from maxplus.formats.realtime.schedule import DaySchedule
from maxplus.network.forecasting.result import Forecast

# A trip without a report gets an update only if a median delay reaches this many seconds.
_MIN_REPORTED_DELAY = 60


def write_realtime(forecast: Forecast, path: str | os.PathLike[str]) -> None:
    """Write a forecast as GTFS-Realtime trip updates. This needs the extra `realtime`.

    Each future call gets its median time, and as `uncertainty` the range from the 10 % to the 90 %
    quantile. A trip is written if it has reported a time, has a cancelled call, or has a median
    delay of at least one minute. A frequency-based trip without exact times is written only if the
    snapshot has it, with its start_time from there.

    Args:
        forecast: A result of `maxplus.network.forecast`, for a network that was read from a GTFS
            feed with `period=None`.
        path: The file to write, by convention with the suffix .pb.

    Raises:
        InputError: The network is not one complete day of a GTFS feed, the bindings are not
            installed, or the file cannot be written.

    Examples:
        >>> import maxplus as mp
        >>> timetable = mp.read_timetable(mp.examples.path("varden"))
        >>> notes = mp.formats.write_gtfs(timetable, "feed.zip", start="2027-01-05")
        >>> net = mp.read("feed.zip", date="2027-01-05", period=None, between=("07:00", "08:00"))
        >>> time = net.events["time"][0]
        >>> forecast = mp.network.forecast(net, {0: time + 5}, runs=20)
        >>> mp.formats.write_realtime(forecast, "updates.pb")
        >>> mp.formats.read_snapshot("updates.pb", net).now - time
        5.0
    """
    if not isinstance(forecast, Forecast):
        raise InputError(f"forecast must be a Forecast, not {type(forecast).__name__}")
    schedule = DaySchedule.from_network(forecast.network)
    builder, message = _UpdateBuilder(forecast, schedule), create_feed_message()
    message.header.gtfs_realtime_version = "2.0"
    message.header.incrementality = message.header.FULL_DATASET
    message.header.timestamp = max(schedule.day_start + round(60 * forecast.now), 0)
    for trip_id, instances in schedule.trips_by_id.items():
        for trip in instances:
            if trip_id and builder.needs_update(trip_id, trip):
                entity = message.entity.add(id=str(len(message.entity)))
                builder.fill_trip_update(entity.trip_update, trip_id, trip)
    with replace_atomically(path) as temporary_path:
        temporary_path.write_bytes(message.SerializeToString())


class _UpdateBuilder:
    """Converts the trips of `forecast` to messages. Times are seconds of the service day."""

    def __init__(self, forecast: Forecast, schedule: DaySchedule) -> None:
        table = forecast.make_event_table(np.arange(len(schedule.times)))
        is_coming, self._is_reported, self._is_cancelled = (
            (table["state"] == state).to_numpy() for state in ("coming", "reported", "cancelled")
        )
        self._planned, lower, median, upper = (
            np.rint(60 * table[name].fill_null(0).to_numpy()).astype(np.int64)
            for name in ("time", "q10", "q50", "q90")
        )
        self._schedule, self._times = schedule, self._planned + median
        self._uncertainties = upper - lower
        self._is_future = is_coming & forecast.is_listed
        self._is_beyond_horizon = is_coming & ~forecast.is_listed
        # Without an update, a consumer would expect an early train until its scheduled time.
        static_times = np.array(schedule.times)
        is_early = ~is_coming & forecast.is_tracked & (static_times > 60 * forecast.now)
        self._has_time = (self._is_future | is_early) & ~self._is_cancelled
        is_known = forecast.is_tracked | (np.abs(self._planned - static_times) > 1)
        self._has_news = self._is_cancelled | (self._has_time & is_known)
        self._is_delayed = self._is_future & (median >= _MIN_REPORTED_DELAY)

    def needs_update(self, trip_id: str, trip: range) -> bool:
        """Return whether the instance `trip` of `trip_id` is written."""
        events = slice(trip.start, trip.stop)
        return bool(self._has_news[events].any()) or (
            bool(self._is_delayed[events].any())
            and not self._schedule.is_unscheduled(trip_id, trip)
        )

    def fill_trip_update(self, trip_update: Any, trip_id: str, trip: range) -> None:
        """Fill the `TripUpdate` message `trip_update` for the instance `trip` of `trip_id`."""
        schedule, descriptor = self._schedule, trip_update.trip
        descriptor.trip_id, descriptor.start_date = trip_id, f"{schedule.date:%Y%m%d}"
        is_unscheduled = schedule.is_unscheduled(trip_id, trip)
        if trip_id in schedule.feed.frequency_windows:
            start = int((self._planned if is_unscheduled else schedule.times)[trip.start])
            descriptor.start_time = f"{start // 3600:02}:{start // 60 % 60:02}:{start % 60:02}"
        if self._is_cancelled[trip.start : trip.stop].all():
            descriptor.schedule_relationship = TRIP_CANCELED
            return
        if is_unscheduled:
            descriptor.schedule_relationship = TRIP_UNSCHEDULED
        calls = schedule.split_into_calls(trip)
        # The specification requires stop_sequence for a trip that calls at a stop twice.
        has_loop = len(schedule.group_calls_by_station(calls)) < len(calls)
        numbers = schedule.list_stop_sequences(trip_id, calls) if has_loop else [None] * len(calls)
        time, has_open_prediction = 0, False
        for call, number in zip(calls, numbers, strict=True):
            identifiers = {"stop_id": schedule.stop_ids[call.start], "stop_sequence": number}
            if events := [event for event in call if self._has_time[event]]:
                update, has_open_prediction = trip_update.stop_time_update.add(**identifiers), True
                if is_unscheduled:
                    update.schedule_relationship = STOP_UNSCHEDULED
                for event in events:
                    # Median times can decrease over a short run, which the specification forbids.
                    time = max(time, int(self._times[event]))
                    self._fill_event(update, event, time, has_delay=not is_unscheduled)
            elif all(self._is_cancelled[event] for event in call):
                trip_update.stop_time_update.add(**identifiers, schedule_relationship=STOP_SKIPPED)
            elif has_open_prediction and self._is_beyond_horizon[call.start]:
                # A consumer would propagate the last delay to the calls beyond the horizon.
                trip_update.stop_time_update.add(**identifiers, schedule_relationship=STOP_NO_DATA)
                has_open_prediction = False

    def _fill_event(self, update: Any, event: int, time: int, *, has_delay: bool) -> None:
        """Write `time` for `event` to the `StopTimeUpdate` `update`, as a delay too if required."""
        schedule = self._schedule
        report = update.arrival if schedule.event_types[event] == "arrival" else update.departure
        report.time = schedule.day_start + time
        if has_delay:
            report.delay = time - schedule.times[event]
        # An uncertainty of 0 means that the time was measured. An absent one is unknown.
        if self._is_reported[event] or self._uncertainties[event]:
            report.uncertainty = int(self._uncertainties[event])
