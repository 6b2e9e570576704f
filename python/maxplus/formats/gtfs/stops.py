"""Reading stops.txt, and grouping its stops into stations."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._utils.arrays import cluster_points, factorize, make_names_unique
from maxplus.formats.gtfs.feed import Feed, find_id_rows
from maxplus.timetable.trip_data import METRES_PER_DEGREE, SAME_STATION_METRES

_COLUMNS = (
    Column("stop_id"),
    *(
        Column(name, optional=True)
        for name in ("stop_name", "parent_station", "stop_lat", "stop_lon", "platform_code")
    ),
)


@dataclass(frozen=True)
class Stops:
    """Every row of stops.txt as a platform, and the stations that the platforms belong to.

    Attributes:
        platforms: `stop_id`, `code`, `station` (a row of `stations`), `is_parent` (other rows
            belong to it), and `east` and `north` in metres.
        stations: `name`, `id`, `x` (longitude), `y` (latitude), and `east` and `north` in metres.
    """

    platforms: pl.DataFrame
    stations: pl.DataFrame

    def map_ids_to_stations(self) -> dict[str, int]:
        """Return the row of `stations` for each stop_id."""
        return dict(self.platforms.select("stop_id", "station").rows())


def read_stops(feed: Feed) -> Stops:
    """Read stops.txt. Stops are grouped by parent station, or else by name and proximity."""
    stops = feed.read_unique_rows("stops", _COLUMNS)
    ids, rows = stops["stop_id"], np.arange(stops.height)
    parent = find_id_rows(stops["parent_station"], ids)
    parent = np.where(parent < 0, rows, parent)
    # The hierarchy has at most three levels: boarding area, platform and station.
    root = parent[parent]
    is_parent = np.bincount(root[root != rows], minlength=len(rows)) > 0

    def parse_degrees(column: str) -> pl.Series:
        values = stops[column].str.replace(",", ".").cast(pl.Float64, strict=False)
        is_invalid = stops[column].is_not_null() & ~(values.abs() <= 360).fill_null(False)
        feed.report_skipped_rows("stops", "invalid_coordinate", ids.filter(is_invalid), column)
        return values.set(is_invalid, None)

    # An equirectangular projection, true to scale at the median latitude.
    longitude, latitude = parse_degrees("stop_lon"), parse_degrees("stop_lat")
    median_latitude = np.median(latitude.drop_nulls().to_numpy()) if latitude.count() else 0.0
    north = latitude.to_numpy() * METRES_PER_DEGREE
    east = longitude.to_numpy() * METRES_PER_DEGREE * np.cos(np.radians(median_latitude))

    names = stops["stop_name"].fill_null(ids)
    ungrouped = np.flatnonzero((root == rows) & ~is_parent)
    name_codes = factorize(names.gather(ungrouped))
    root[ungrouped] = ungrouped[
        cluster_points(name_codes, east[ungrouped], north[ungrouped], SAME_STATION_METRES)
    ]
    station_rows, station = np.unique(root, return_inverse=True)
    position = {"east": east, "north": north}
    stations = pl.DataFrame({"name": names, "id": ids, "x": longitude, "y": latitude, **position})
    name_with_id = pl.when(pl.col("name").is_duplicated()).then(pl.format("{} ({})", "name", "id"))
    stations = stations[station_rows].with_columns(name=name_with_id.otherwise("name"))
    platforms = {"stop_id": ids, "station": station.astype(np.int32), "is_parent": is_parent}
    return Stops(
        pl.DataFrame({**platforms, "code": stops["platform_code"], **position}),
        stations.with_columns(name=make_names_unique(stations["name"])),
    )
