"""The names, codes and coordinates of locations."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus.formats.cif.records import SPACE, Records, parse_digits
from maxplus.formats.import_common import make_stop_names


def build_stops(tiplocs: pl.Series, locations: Records, stations: Records | None) -> pl.DataFrame:
    """Return the stops for `build_trip_data`, one for each of the location codes `tiplocs`.

    `locations` are the records TI and TA, and `stations` those of the MSN file, if there is one.
    """
    is_insert = pl.Series(locations.data[:, 1] != ord("A"))
    amended_id = locations.get_text(73, 79).set(is_insert, None)
    names = pl.DataFrame(
        {
            "id": amended_id.fill_null(locations.get_text(3, 9)),
            "name": locations.get_text(19, 44),
            "code": locations.get_text(54, 56),
        }
    ).unique("id", keep="last")
    stops = tiplocs.to_frame("id").join(names, "id", "left", maintain_order="left")
    if stations is not None:
        stops = stops.join(_parse_stations(stations), "id", "left", maintain_order="left")
        stops = stops.with_columns(pl.coalesce("name", "station_name")).drop("station_name")
    return stops.with_columns(
        pl.coalesce("code", "id"), name=make_stop_names(stops["name"], tiplocs)
    )


def _parse_stations(records: Records) -> pl.DataFrame:
    """Return the `id`, `station_name`, coordinates and `transfer_time` of each MSN station."""
    # The header also starts with "A", but has no name.
    stations = records[(records.data[:, 0] == ord("A")) & (records.data[:, 5] != SPACE)]
    # National Grid coordinates are in units of 100 m, offset by 10,000 and 60,000.
    east = 100.0 * (parse_digits(stations.get_bytes(53, 57)) - 10_000)
    north = 100.0 * (parse_digits(stations.get_bytes(59, 63)) - 60_000)
    is_on_grid = (east > 0) & (east < 700_000) & (north > 0) & (north < 1_300_000)
    east, north = (np.where(is_on_grid, metres, np.nan) for metres in (east, north))
    longitude, latitude = _convert_grid_to_degrees(east, north)
    return pl.DataFrame(
        {
            "id": stations.get_text(37, 43),
            "station_name": stations.get_text(6, 35),
            **{"x": longitude, "y": latitude, "east": east, "north": north},
            "transfer_time": stations.get_text(64, 65).cast(pl.Float64, strict=False),
        },
        nan_to_null=True,
    ).unique("id", keep="first")


def _convert_grid_to_degrees(
    east: NDArray[np.floating], north: NDArray[np.floating]
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return longitude and latitude for National Grid coordinates in metres, to about 150 m."""
    # The inverse transverse Mercator projection by Krüger's series, to the first order in the third
    # flattening n of Airy's ellipsoid. The grid's origin is 49° N 2° W.
    n, origin = 0.001673220, np.radians(49)
    radius = 0.9996012717 * 6_377_563.396 / (1 + n)
    xi = (north + 100_000) / radius + origin - 1.5 * n * np.sin(2 * origin)
    eta = (east - 400_000) / radius
    xi, eta = (
        xi - n / 2 * np.sin(2 * xi) * np.cosh(2 * eta),
        eta - n / 2 * np.cos(2 * xi) * np.sinh(2 * eta),
    )
    conformal = np.arcsin(np.sin(xi) / np.cosh(eta))
    longitude = np.degrees(np.arctan2(np.sinh(eta), np.cos(xi))) - 2
    return longitude.round(4), np.degrees(conformal + 2 * n * np.sin(2 * conformal)).round(4)
