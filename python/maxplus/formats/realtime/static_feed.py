"""The parts of a static GTFS feed that messages refer to. Times are seconds of a service day."""

import datetime
import zoneinfo
from collections.abc import Collection
from functools import cached_property
from pathlib import Path

import polars as pl

from maxplus._io.columns import Column
from maxplus._io.parse import SECONDS_PER_DAY
from maxplus._utils.errors import InputError
from maxplus.formats.gtfs.feed import Feed, open_feed
from maxplus.formats.gtfs.stops import read_stops

_TRIP_COLUMNS = (Column("trip_id"), Column("route_id"), Column("direction_id", optional=True))
_SEQUENCE_COLUMNS = (Column("trip_id"), Column("stop_sequence", "integer"))
_TIME_NAMES = ("departure_time", "arrival_time")
_FREQUENCY_COLUMNS = (
    Column("trip_id"),
    Column("start_time", "time"),
    Column("exact_times", optional=True),
)


class StaticFeed:
    """The parts of the GTFS feed at `path` that a network does not hold, read on first use."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._day_starts: dict[datetime.date, int] = {}

    @cached_property
    def timezone(self) -> zoneinfo.ZoneInfo:
        """The time zone of the feed's agencies."""
        agencies = self._tables.read_table("agency", [Column("agency_timezone")])
        try:
            return zoneinfo.ZoneInfo(agencies["agency_timezone"][0])
        except LookupError, ValueError, OSError:
            raise InputError(
                f'{self.path}: agency.txt has no known time zone, such as "Europe/Brussels"'
            ) from None

    @cached_property
    def stations_by_stop_id(self) -> dict[str, int]:
        """The station index of each stop_id, by which an update matches after a platform change."""
        return read_stops(self._tables).map_ids_to_stations()

    @cached_property
    def trips(self) -> pl.DataFrame:
        """The trip_id, route_id and direction_id of each trip. The last may be null."""
        trips = self._tables.read_unique_rows("trips", _TRIP_COLUMNS)
        return trips.with_columns(pl.col("direction_id").cast(pl.Float64, strict=False))

    @cached_property
    def frequency_windows(self) -> dict[str, list[tuple[int, bool]]]:
        """For each trip_id of frequencies.txt, each window's start and exact_times, in order."""
        rows = self._tables.read_table("frequencies", _FREQUENCY_COLUMNS, optional=True)
        windows: dict[str, list[tuple[int, bool]]] = {}
        for trip_id, start, exact_times in rows.sort("start_time").iter_rows():
            windows.setdefault(trip_id, []).append((round(60 * start), exact_times in ("1", "1.0")))
        return windows

    @cached_property
    def trip_spans(self) -> dict[str, tuple[int, int]]:
        """The first and the last time of each trip_id in stop_times.txt."""
        columns = [Column(name, "time", optional=True, lenient=True) for name in _TIME_NAMES]
        time, sequence = pl.col("time"), pl.col("stop_sequence")
        is_end = (sequence == sequence.min().over("trip_id")) | (
            sequence == sequence.max().over("trip_id")
        )
        ends = pl.concat(
            block.to_frame()
            .select("trip_id", sequence, time=pl.coalesce(_TIME_NAMES))
            .filter(time.is_finite())
            .filter(is_end)
            for block, _ in self._tables.iter_blocks("stop_times", (*_SEQUENCE_COLUMNS, *columns))
        )
        seconds = (60 * time).round().cast(pl.Int64)
        spans = ends.sort(sequence).group_by("trip_id")
        # A last time before the first one has wrapped at midnight.
        return {
            trip_id: (start, end + SECONDS_PER_DAY * (end < start))
            for trip_id, start, end in spans.agg(start=seconds.first(), end=seconds.last()).rows()
        }

    def compute_day_start(self, date: datetime.date) -> int:
        """Return the timestamp from which the times of `date` count: noon minus 12 hours."""
        if date not in self._day_starts:
            noon = datetime.datetime.combine(date, datetime.time(12), self.timezone)
            self._day_starts[date] = int(noon.timestamp()) - SECONDS_PER_DAY // 2
        return self._day_starts[date]

    def compute_local_date(self, timestamp: int) -> datetime.date:
        """Return the calendar date at `timestamp` in the feed's time zone."""
        return datetime.datetime.fromtimestamp(timestamp, self.timezone).date()

    def read_stop_sequences(self, trip_ids: Collection[str]) -> pl.DataFrame:
        """Return a row for each of `trip_ids`: its stop_sequence and stop_id values, in order."""
        all_ids = self.trips["trip_id"]
        other_ids = all_ids.filter(~all_ids.is_in(list(trip_ids))).to_list()
        columns = (*_SEQUENCE_COLUMNS, Column("stop_id", optional=True))
        blocks = self._tables.iter_blocks("stop_times", columns, other_ids)
        rows = pl.concat(block.to_frame() for block, _ in blocks)
        return rows.sort("stop_sequence", maintain_order=True).group_by("trip_id").all()

    @cached_property
    def _tables(self) -> Feed:
        """The opened feed."""
        return open_feed(self.path)
