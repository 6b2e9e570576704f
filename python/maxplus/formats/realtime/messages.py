"""Protocol Buffers messages, parsed by the official bindings."""

import datetime
import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from maxplus._io.input_files import read_bytes
from maxplus._io.parse import parse_date, parse_time
from maxplus._utils.errors import InputError

# The values of schedule_relationship, for a trip and for a stop.
TRIP_UNSCHEDULED, TRIP_CANCELED, TRIP_REPLACEMENT = 2, 3, 5
STOP_SKIPPED, STOP_NO_DATA, STOP_UNSCHEDULED = 1, 2, 3
_TRIP_DELETED = 7
# ADDED, DUPLICATED and NEW.
_TRIP_ADDED_VALUES = (1, 6, 8)
# A larger timestamp is in milliseconds, or damaged.
_MAX_TIMESTAMP = 2**33


class TripUpdate(NamedTuple):
    """A `TripUpdate` message. An absent id is empty, and another absent or invalid field `None`.

    Attributes:
        start_time: In seconds of the service day.
        relationship: The trip's schedule_relationship.
        is_renumbered: Whether its stop_sequence values are unrelated to stop_times.txt.
        timestamp: When the vehicle's progress was measured, or else when the snapshot was made.
        delay: The current delay of the trip, in seconds.
        stop_updates: Its `StopTimeUpdate` messages.
    """

    trip_id: str
    route_id: str
    direction_id: int | None
    start_time: int | None
    start_date: datetime.date | None
    relationship: int
    is_renumbered: bool
    timestamp: int
    delay: int | None
    stop_updates: Sequence[Any]

    @property
    def is_added(self) -> bool:
        """Whether the trip runs in addition to those of the static feed."""
        return self.relationship in _TRIP_ADDED_VALUES

    @property
    def is_cancelled(self) -> bool:
        """Whether the trip does not run."""
        return self.relationship in (TRIP_CANCELED, _TRIP_DELETED)


class Message(NamedTuple):
    """A snapshot at a POSIX `timestamp`. If it `is_differential`, it lists only changed trips."""

    timestamp: int
    trip_updates: list[TripUpdate]
    is_differential: bool


def is_realtime(path: Path) -> bool:
    """Return whether `path` has the suffix of a GTFS-Realtime snapshot."""
    return path.name.lower().removesuffix(".gz").endswith((".pb", ".pbf", ".protobuf", ".bin"))


def create_feed_message() -> Any:
    """Return an empty `FeedMessage`, or raise `InputError` if the bindings are not installed."""
    try:
        from google.transit import gtfs_realtime_pb2
    except ImportError:
        raise InputError(
            'GTFS-Realtime needs its bindings: pip install "maxplus[realtime]"'
        ) from None
    return gtfs_realtime_pb2.FeedMessage()


def read_message(path: str | os.PathLike[str]) -> Message:
    """Parse the snapshot at `path`, which may be gzipped."""
    message = create_feed_message()
    from google.protobuf.message import DecodeError

    try:
        message.ParseFromString(read_bytes(path))
    except DecodeError, UnicodeDecodeError:
        message.Clear()
    if not message.HasField("header"):
        raise InputError(f"{path}: this is not a GTFS-Realtime message, or it is damaged")
    entities = [entity for entity in message.entity if not entity.is_deleted]
    updates = [entity.trip_update for entity in entities if entity.HasField("trip_update")]
    if entities and not updates:
        raise InputError(
            f"{path}: it has no trip updates. Vehicle positions and alerts are not supported"
        )
    header = message.header
    timestamp = to_seconds(header.timestamp) or max(
        (to_seconds(update.timestamp) for update in updates), default=0
    )
    if not 0 < timestamp < _MAX_TIMESTAMP:
        raise InputError(f"{path}: its header has no timestamp in seconds since 1970")
    trip_updates = [_parse_trip_update(update, timestamp) for update in updates]
    return Message(timestamp, trip_updates, header.incrementality == header.DIFFERENTIAL)


def to_seconds(timestamp: int) -> int:
    """Return a POSIX `timestamp` in seconds. Some producers write milliseconds."""
    return timestamp if timestamp < _MAX_TIMESTAMP else timestamp // 1000


def to_text(value: str | bytes) -> str:
    """Return the `value` of a string field, which the bindings give as bytes if it is not UTF-8."""
    return value if isinstance(value, str) else value.decode(errors="replace")


def _parse_trip_update(update: Any, header_timestamp: int) -> TripUpdate:
    """Convert the `TripUpdate` message `update` of a snapshot made at `header_timestamp`."""
    descriptor = selector = update.trip
    trip_id, relationship = descriptor.trip_id, descriptor.schedule_relationship
    if is_modified := not trip_id and descriptor.HasField("modified_trip"):
        selector = descriptor.modified_trip
        trip_id = selector.affected_trip_id
    return TripUpdate(
        to_text(trip_id),
        to_text(descriptor.route_id),
        descriptor.direction_id if descriptor.HasField("direction_id") else None,
        _parse_start_time(selector.start_time),
        _parse_start_date(selector.start_date),
        relationship,
        is_modified or relationship == TRIP_REPLACEMENT,
        min(to_seconds(update.timestamp) or header_timestamp, header_timestamp),
        update.delay if update.HasField("delay") else None,
        update.stop_time_update,
    )


@functools.lru_cache(2**12)
def _parse_start_time(value: str | bytes) -> int | None:
    """Return a start_time in seconds, or `None` if `value` is empty or invalid."""
    try:
        return round(60 * parse_time(to_text(value)))
    except ValueError:
        return None


@functools.lru_cache
def _parse_start_date(value: str | bytes) -> datetime.date | None:
    """Return a start_date, or `None` if `value` is empty or invalid."""
    try:
        return parse_date(to_text(value))
    except ValueError:
        return None
