"""Finding the service day of a trip update and of a snapshot."""

import datetime
from collections.abc import Callable

from maxplus._io.parse import SECONDS_PER_DAY
from maxplus.formats.realtime.messages import Message, TripUpdate, to_seconds
from maxplus.formats.realtime.static_feed import StaticFeed

# Returns the first and the last time of a trip_id in seconds of its day, or `None` if unknown.
type SpanLookup = Callable[[str], tuple[int, int] | None]

_HOUR = 3600
# If no trip decides, the service day changes at this time after midnight.
_DAY_CHANGE_SECONDS = 3 * _HOUR
# A cancellation is published long before its trip, and is of no interest long after it.
_CANCELLATION_LEAD_SECONDS = 6 * _HOUR
# Within this time of midnight, a start_date may be the calendar date of a start after 24:00.
_NIGHT_SECONDS = 6 * _HOUR
# An absolute time that is further from the snapshot's timestamp identifies no day.
_MAX_TIME_DISTANCE = 7 * SECONDS_PER_DAY


def group_by_service_day(
    feed: StaticFeed, message: Message, get_span: SpanLookup | None = None
) -> dict[datetime.date, list[TripUpdate]]:
    """Return the trip updates of `message` for each service day.

    By default the spans of trips are read from `feed`, and only if an update needs them.
    """
    groups: dict[datetime.date, list[TripUpdate]] = {}
    for update in message.trip_updates:
        day = _find_service_day(feed, update, message.timestamp, get_span)
        groups.setdefault(day, []).append(update)
    return groups


def select_current_day(feed: StaticFeed, message: Message) -> datetime.date:
    """Return the service day that has the most running trips in `message`.

    Ties are broken by the trips within an hour of running, and then by all updates of today.
    """
    now, groups = message.timestamp, group_by_service_day(feed, message)
    default_day = feed.compute_local_date(now - _DAY_CHANGE_SECONDS)
    current_days = {default_day, feed.compute_local_date(now)}
    if len(groups) == 1 and groups.keys() <= current_days:
        return next(iter(groups))

    def rank_day(day: datetime.date) -> tuple[int, ...]:
        time, updates = now - feed.compute_day_start(day), groups.get(day, [])
        distances = [
            (max(span[0] - time, time - span[1]), update.is_cancelled)
            for update in updates
            if (span := _find_span(feed, update, None))
        ]
        return (
            sum(distance <= 0 and not is_cancelled for distance, is_cancelled in distances),
            sum(distance <= _HOUR and not is_cancelled for distance, is_cancelled in distances),
            sum(distance <= _HOUR for distance, _ in distances),
            len(updates) if day in current_days else 0,
            day == default_day,
        )

    return max(sorted({default_day, *groups}), key=rank_day)


def _find_service_day(
    feed: StaticFeed, update: TripUpdate, now: int, get_span: SpanLookup | None
) -> datetime.date:
    """Return the start_date of `update`, or else the day of the instance nearest to its times.

    `now` is the snapshot's timestamp, which stands in for the times of an update without any.
    """
    date = update.start_date
    if date is not None and abs(now - feed.compute_day_start(date)) > _NIGHT_SECONDS:
        return date
    times = (to_seconds(stop.arrival.time or stop.departure.time) for stop in update.stop_updates)
    time = next((time for time in times if time and abs(time - now) < _MAX_TIME_DISTANCE), None)
    if date is not None and time is None:
        return date
    if (span := _find_span(feed, update, get_span)) is None:
        return date or feed.compute_local_date(now - _DAY_CHANGE_SECONDS)
    if time is None:
        time = now + _CANCELLATION_LEAD_SECONDS * update.is_cancelled
    middle = min(sum(span) // 2, _MAX_TIME_DISTANCE)
    nearest_day = feed.compute_local_date(time - middle + SECONDS_PER_DAY // 2)
    if date is None or (span[0] >= SECONDS_PER_DAY and (date - nearest_day).days == 1):
        return nearest_day
    return date


def _find_span(
    feed: StaticFeed, update: TripUpdate, get_span: SpanLookup | None
) -> tuple[int, int] | None:
    """Return the first and the last scheduled time of the trip of `update`, if they are known."""
    span = (get_span or feed.trip_spans.get)(update.trip_id) if update.trip_id else None
    if update.start_time is None or (span and update.trip_id not in feed.frequency_windows):
        return span
    return update.start_time, update.start_time + (span[1] - span[0] if span else 0)
