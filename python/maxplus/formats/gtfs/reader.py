"""Reading one service day of a feed as a timetable."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from maxplus._io.encoding import convert_to_utf8
from maxplus.formats.archive import ProgressCallback
from maxplus.formats.baseline.record import BASELINE_FILE
from maxplus.formats.baseline.restoring import FeedSelection, restore_baseline
from maxplus.formats.gtfs.base_times import restore_base_times
from maxplus.formats.gtfs.calendar import select_feed_day
from maxplus.formats.gtfs.feed import Feed, open_feed
from maxplus.formats.gtfs.other_trips import read_other_trips
from maxplus.formats.gtfs.stop_times import read_calls
from maxplus.formats.gtfs.stops import read_stops
from maxplus.formats.gtfs.transfers import apply_transfers
from maxplus.formats.gtfs.trips import (
    add_instance_counts,
    assign_trip_names,
    attach_calls,
    expand_frequencies,
    read_frequencies,
    read_routes,
    read_trips,
    report_duplicate_trips,
)
from maxplus.formats.import_common import ServiceDaySelected, TripFilter
from maxplus.timetable.metadata import Metadata
from maxplus.timetable.timetable import Source, Timetable


def read_gtfs(path: Path, trip_filter: TripFilter, progress: ProgressCallback) -> Timetable:
    """Return the trips of the feed at `path` that match `trip_filter`, for one service day."""
    feed = open_feed(path)
    timetable, selection = read_feed_day(feed, path, trip_filter, progress)
    return restore_baseline(timetable, read_baseline_texts(feed), BASELINE_FILE, selection)


def read_baseline_texts(feed: Feed) -> list[str]:
    """Return the text of the feed's `BASELINE_FILE`, or nothing if it has none."""
    if (file := feed.members.get(BASELINE_FILE)) is None:
        return []
    return [convert_to_utf8(b"".join(file.iter_chunks()), str(file))[0].decode()]


def read_feed_day(
    feed: Feed,
    path: Path,
    trip_filter: TripFilter,
    progress: ProgressCallback,
    trip_ids: pl.Series | None = None,
) -> tuple[Timetable, FeedSelection]:
    """Read `feed` as `read_gtfs` does, without its baseline, and only `trip_ids` if given."""
    routes, stops = read_routes(feed), read_stops(feed)
    trips, all_trip_ids = read_trips(feed, routes, trip_filter)
    route_ids = trips["route_id"].unique() if any(trip_filter[1:]) else None
    if trip_ids is not None:
        trips = trips.filter(trips["trip_id"].is_in(trip_ids.implode()))
    frequencies = read_frequencies(feed, trips)
    trips = add_instance_counts(trips, frequencies)
    day = select_feed_day(feed, trips, trip_filter.date)
    trips = trips.filter(trips["service_id"].is_in(day.service_ids.implode()))
    trip_count = int(trips["instance_count"].sum())

    calls = read_calls(feed, trips["trip_id"], all_trip_ids, stops, progress)
    if calls.is_empty():
        raise feed.make_no_trips_error(f"no trip on {day.date} has two stops with times")
    trip_data = replace(attach_calls(trips, calls, stops), lines=routes["line"])
    del calls
    trip_data = assign_trip_names(expand_frequencies(trip_data, frequencies))
    trip_data = restore_base_times(feed, trip_data)
    report_duplicate_trips(feed, trip_data)
    trip_data = apply_transfers(feed, trip_data, routes["route_id"], all_trip_ids, stops)

    day_diagnostic = ServiceDaySelected(
        date=day.date, criterion=day.criterion, trip_count=trip_count, trip_filter=trip_filter
    )
    read_others = partial(read_other_trips, path.resolve(), day.date, trips["trip_id"])
    timetable = Timetable(
        trip_data,
        path.resolve().name if path.is_dir() else path.stem,
        (day_diagnostic, *dict.fromkeys(feed.diagnostics)),
        Metadata(date=day.date, trips_on_date=trip_count),
        Source("gtfs", path.resolve(), read_other_trips=read_others),
    )
    return timetable, FeedSelection(day.date.isoformat(), day.service_ids, route_ids)
