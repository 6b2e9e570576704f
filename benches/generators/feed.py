"""A GTFS feed of any size: rail lines on a grid, every half hour, all on every day."""

import zipfile
from pathlib import Path

import numpy as np
import polars as pl

CALLS_PER_TRIP = 25
TRIPS_PER_DIRECTION = 40
_LINES_PER_CHUNK = 200


def write_feed(path: Path, stop_times: int) -> Path:
    """Write a zip with `stop_times` rows, a multiple of 2,000. Adjacent lines share track."""
    lines = stop_times // (2 * TRIPS_PER_DIRECTION * CALLS_PER_TRIP)
    stops = np.arange(15 * lines + CALLS_PER_TRIP)
    line, trip = np.arange(lines), np.arange(2 * TRIPS_PER_DIRECTION * lines)
    tables = {
        "calendar": pl.DataFrame(
            {"service_id": ["daily"], "start_date": "20250101", "end_date": "20251231"}
            | dict.fromkeys(
                ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"), 1
            )
        ),
        "stops": pl.DataFrame(
            {"stop_id": stops, "stop_lat": 45 + stops // 300 / 50, "stop_lon": stops % 300 / 50}
        ).with_columns(stop_name=pl.format("Station {}", "stop_id")),
        "routes": pl.DataFrame({"route_id": line, "route_type": 2}).with_columns(
            route_short_name=pl.format("R{}", "route_id")
        ),
        "trips": pl.DataFrame(
            {
                "trip_id": _format_trip_ids(trip),
                "route_id": trip // (2 * TRIPS_PER_DIRECTION),
                "service_id": "daily",
            }
        ),
    }
    seconds = pl.int_range(30 * 3600, eager=True)
    parts = (seconds // 3600, seconds // 60 % 60, seconds % 60)
    hours, minutes, rest = (part.cast(pl.String).str.zfill(2) for part in parts)
    time_texts = hours + ":" + minutes + ":" + rest
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, table in tables.items():
            archive.writestr(f"{name}.txt", table.write_csv())
        with archive.open("stop_times.txt", "w", force_zip64=True) as file:
            for first in range(0, lines, _LINES_PER_CHUNK):
                calls = _build_stop_times(first, min(first + _LINES_PER_CHUNK, lines), time_texts)
                file.write(calls.write_csv(include_header=first == 0).encode())
    return path


def _format_trip_ids(trip: np.ndarray) -> pl.Series:
    return "2025-daily-" + pl.Series(trip).cast(pl.String)


def _build_stop_times(first: int, last: int, time_texts: pl.Series) -> pl.DataFrame:
    trip, call_index = np.divmod(
        np.arange(
            2 * TRIPS_PER_DIRECTION * CALLS_PER_TRIP * first,
            2 * TRIPS_PER_DIRECTION * CALLS_PER_TRIP * last,
        ),
        CALLS_PER_TRIP,
    )
    line_direction, run = np.divmod(trip, TRIPS_PER_DIRECTION)
    line, direction = np.divmod(line_direction, 2)
    arrival = (
        5 * 3600 + 1800 * run + line_direction * 437 % 1800 + call_index * (150 + line * 7 % 90)
    )
    return pl.DataFrame(
        {
            "trip_id": _format_trip_ids(trip),
            "arrival_time": time_texts.gather(arrival),
            "departure_time": time_texts.gather(arrival + 30),
            "stop_id": 15 * line + np.where(direction, CALLS_PER_TRIP - 1 - call_index, call_index),
            "stop_sequence": call_index + 1,
        }
    )
