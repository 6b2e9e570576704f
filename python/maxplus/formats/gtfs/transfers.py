"""Reading transfers.txt as transfer rules and as links between the trips of one vehicle."""

from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus.formats.gtfs.feed import Feed, find_id_rows
from maxplus.formats.gtfs.stops import Stops
from maxplus.formats.gtfs.vehicles import link_vehicles
from maxplus.timetable.trip_data import TripData, normalize_rules

# The values of transfer_type.
RECOMMENDED, TIMED, MINIMUM_TIME, IMPOSSIBLE, IN_SEAT, SAME_VEHICLE = range(6)

_SIDES = ("from", "to")
_COLUMNS = (
    *(
        Column(f"{side}_{entity}_id", optional=True)
        for side in _SIDES
        for entity in ("stop", "route", "trip")
    ),
    Column("transfer_type", "integer", optional=True),
    Column("min_transfer_time", "number", optional=True),
)


def apply_transfers(
    feed: Feed, trip_data: TripData, route_ids: pl.Series, all_trip_ids: pl.Series, stops: Stops
) -> TripData:
    """Return `trip_data` with each vehicle's next trip and with the feed's transfer rules.

    `all_trip_ids` are those of all days. A row for a trip of another day is skipped silently.
    """
    rows = feed.read_table("transfers", _COLUMNS, optional=True)
    # A trip id takes precedence over a route id on the same side.
    rows = rows.with_columns(
        pl.col("transfer_type").fill_null(RECOMMENDED),
        *(pl.when(pl.col(f"{side}_trip_id").is_null()).then(f"{side}_route_id") for side in _SIDES),
    )
    first_instances = np.unique(trip_data.get_trip_column("key"), return_index=True)[1]
    for index_name, entity, active_ids, all_ids in (
        ("key", "trip", trip_data.trips["trip_id"].gather(first_instances), all_trip_ids),
        ("route", "route", route_ids, route_ids),
    ):
        for side in _SIDES:
            ids = rows[f"{side}_{entity}_id"]
            index = pl.Series(f"{side}_{index_name}", find_id_rows(ids, active_ids))
            rows = rows.with_columns(index := index.set(ids.is_null(), None))
            if (is_inactive := index.eq_missing(-1)).any():
                rows, ids = rows.filter(~is_inactive), ids.filter(is_inactive)
                unknown_ids = ids.filter(find_id_rows(ids, all_ids) < 0)
                feed.report_skipped_rows("transfers", "unknown_reference", unknown_ids, ids.name)

    is_vehicle_link = pl.col("transfer_type").is_in([IN_SEAT, SAME_VEHICLE])
    links = rows.filter(is_vehicle_link)
    if (is_incomplete := links["from_key"].is_null() | links["to_key"].is_null()).any():
        ids = links["from_trip_id"].fill_null(links["to_trip_id"]).filter(is_incomplete)
        feed.report_skipped_rows("transfers", "incomplete_link", ids)
    # The index −1 of an unknown stop selects the appended −1.
    station = np.concatenate([stops.platforms["station"].to_numpy(), [-1]])
    stop_ids = stops.platforms["stop_id"]
    links = links.with_columns(
        pl.Series(f"{side}_stop", station[find_id_rows(links[f"{side}_stop_id"], stop_ids)])
        for side in _SIDES
    ).with_columns(in_seat=pl.col("transfer_type") == IN_SEAT)
    trip_data = link_vehicles(feed, trip_data, links.filter(~is_incomplete))
    transfer_rules = _build_transfer_rules(feed, rows.filter(~is_vehicle_link), stops)
    return replace(trip_data, rules=pl.concat([trip_data.rules, transfer_rules]))


def _build_transfer_rules(feed: Feed, rows: pl.DataFrame, stops: Stops) -> pl.DataFrame:
    """Convert `rows` of transfers.txt, with trips and routes resolved, to `TripData.rules`."""
    platforms = stops.platforms
    from_row, to_row = (
        pl.Series(find_id_rows(rows[f"{side}_stop_id"], platforms["stop_id"])) for side in _SIDES
    )
    is_valid = (from_row >= 0) & (to_row >= 0)
    ids = rows["from_stop_id"].zip_with(from_row < 0, rows["to_stop_id"])
    feed.report_skipped_rows("transfers", "unknown_stop", ids.filter(~is_valid))
    rows = rows.filter(is_valid)
    for side, platform in (("from", from_row.filter(is_valid)), ("to", to_row.filter(is_valid))):
        rows = rows.with_columns(
            # A rule for a station applies to all its platforms.
            platform.set(platforms["is_parent"].gather(platform), None).alias(f"{side}_platform"),
            platforms["station"].gather(platform).alias(f"{side}_stop"),
        )

    def count_sides_with(key: str) -> pl.Expr:
        return pl.sum_horizontal(pl.col(f"{side}_{key}").is_not_null() for side in _SIDES)

    trip_sides, route_sides, platform_sides = map(count_sides_with, ("key", "route", "platform"))
    is_timed = pl.col("transfer_type") == TIMED
    minutes = pl.col("min_transfer_time").clip(0, 86_400) / 60
    return normalize_rules(
        rows.with_columns(
            time=minutes,
            kept=is_timed,
            timed=is_timed & (minutes.is_null() | (trip_sides == 2)),
            forbidden=pl.col("transfer_type") == IMPOSSIBLE,
            rank=9 * trip_sides + 3 * route_sides + platform_sides,
        )
    )
