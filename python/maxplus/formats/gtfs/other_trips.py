"""Reading the trips that a timetable omits, and that share a service day with one of its trips."""

import datetime
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from maxplus._utils.arrays import factorize
from maxplus.formats.gtfs.calendar import compute_service_days
from maxplus.formats.gtfs.feed import find_id_rows, open_feed
from maxplus.formats.gtfs.stop_times import read_calls
from maxplus.formats.gtfs.stops import read_stops
from maxplus.formats.gtfs.transfers import apply_transfers
from maxplus.formats.gtfs.trips import (
    add_instance_counts,
    attach_calls,
    expand_frequencies,
    read_frequencies,
    read_routes,
    read_trips,
)
from maxplus.formats.import_common import TripFilter
from maxplus.timetable.service_days import ServiceTrips, pack_days
from maxplus.timetable.trip_data import TripData


def read_other_trips(
    path: Path, date: datetime.date, read_ids: pl.Series, trip_data: TripData
) -> ServiceTrips | None:
    """Return `trip_data` with the other trips of the feed at `path` that share a day with it.

    `read_ids` are the ids of the trips that were read for `date`, and `trip_data` has those trips
    after any edits. The result is `None` if every such day has exactly the trips that were read.
    """
    feed = open_feed(path)
    routes = read_routes(feed)
    trips, all_trip_ids = read_trips(feed, routes, TripFilter())
    frequencies = read_frequencies(feed, trips)
    trips = add_instance_counts(trips, frequencies)
    service_ids = trips["service_id"].unique(maintain_order=True)
    service = find_id_rows(trips["service_id"], service_ids)
    was_read = trips["trip_id"].is_in(read_ids.implode()).to_numpy()
    is_running = compute_service_days(feed, service_ids, date)
    is_running = is_running[:, is_running[np.unique(service[was_read])].any(axis=0)]
    distinct_days = np.unique(pack_days(is_running.T), axis=0, return_index=True)[1]
    is_running = is_running[:, np.sort(distinct_days)]
    shares_day = is_running.any(axis=1)[service]
    if len(distinct_days) == 1 and np.array_equal(shares_day, was_read):
        return None

    stops, trips = read_stops(feed), trips.filter(shares_day)
    calls = read_calls(feed, trips["trip_id"], all_trip_ids, stops, lambda fraction: None)
    others = attach_calls(trips, calls, stops)
    is_other = ~others.trips["trip_id"].is_in(read_ids.implode())
    others = expand_frequencies(others.take_trips(np.flatnonzero(is_other)), frequencies)
    key_offset = int(trip_data.get_trip_column("key").max()) + 1
    other_calls = others.calls.with_columns(pl.col("trip") + trip_data.trips.height)
    other_trips = others.trips.with_columns(pl.col("key") + key_offset, name="trip_id")
    all_trips = pl.concat([trip_data.trips, other_trips], how="diagonal_relaxed")
    # A block is one vehicle only within a day, so blocks must not be linked across all days.
    merged = replace(
        trip_data,
        calls=pl.concat([trip_data.calls, other_calls], how="diagonal_relaxed"),
        trips=all_trips.drop("next", "layover", "rostered", "through", strict=False).with_columns(
            key=factorize(all_trips["key"]), block_id=pl.lit(None, pl.String)
        ),
        rules=others.rules,
    )
    merged = apply_transfers(feed, merged, routes["route_id"], all_trip_ids, stops)
    # An added trip has no service, and gets the appended row, which has every day.
    days = pack_days(np.pad(is_running, ((0, 1), (0, 0)), constant_values=True))
    return ServiceTrips(
        merged.with_trip_columns(block_id=all_trips["block_id"]),
        days[find_id_rows(all_trips["service_id"], service_ids)],
    )
