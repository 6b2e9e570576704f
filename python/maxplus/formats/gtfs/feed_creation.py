"""Writing a timetable as a new feed."""

import datetime
import math
import os
import re
import zipfile
import zoneinfo
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from maxplus._io.atomic_write import replace_atomically
from maxplus._utils.arrays import IntArray, factorize, make_names_unique
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_suggestion
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.formats.export_common import (
    compute_call_durations,
    count_days_before_midnight,
    format_clock_times,
    format_name_sample,
    interpolate_stop_coordinates,
    list_unsupported_fields,
    normalize_times,
)
from maxplus.formats.forms import expand_to_day
from maxplus.formats.gtfs.baseline_file import store_baseline
from maxplus.formats.gtfs.calendar import WEEKDAYS
from maxplus.formats.gtfs.cells import convert_names_to_ids, escape_cells
from maxplus.formats.gtfs.earlier_services import format_earlier_id
from maxplus.formats.gtfs.transfers import IMPOSSIBLE, IN_SEAT, MINIMUM_TIME, RECOMMENDED, TIMED
from maxplus.formats.utils import validate_date
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData

PLACEHOLDER_URL = "https://example.com"
# What GTFS can store, as `list_unsupported_fields` names it.
SUPPORTED_FIELDS = {
    *("connections", "rules", "transfer times", "links", "portions"),
    *("platforms", "boarding", "coordinates"),
}

_DEFAULT_TIMEZONE = "Etc/UTC"
# The route_type of each of `MODES`. The last is the extended type "miscellaneous".
_ROUTE_TYPES = (2, 1, 0, 3, 4, 6, 1700)
_MAX_SHORT_NAME_LENGTH = 12
# Synthetic stops are about 2 km apart, so that no consumer merges two of them.
_GRID_SPACING_DEGREES = 0.02
# They lie in the open Atlantic, since validators reject a point near 0° N 0° E.
_SYNTHETIC_LONGITUDE = -30
_DEGREES_PER_PIXEL = 0.0002
# These columns are written even if all their cells are empty.
_REQUIRED_COLUMNS = ("route_short_name", "route_long_name")


@dataclass(frozen=True)
class Publisher:
    """What a feed must state and a timetable does not have. `write_gtfs` describes the fields."""

    agency: str | None = None
    url: str = PLACEHOLDER_URL
    timezone: str | None = None
    start: str | datetime.date | None = None
    end: str | datetime.date | None = None


class PassesWrittenAsStops(Diagnostic, code="passes_written_as_stops", severity="warning"):
    """GTFS cannot mark a call that takes time as a pass."""

    count: int

    def __str__(self) -> str:
        passes = format_count(
            self.count, "pass takes time, and is", "passes take time, and are each"
        )
        return f"{passes} written as a stop without boarding or alighting."


class PeriodicTripsExpanded(Diagnostic, code="periodic_trips_expanded", severity="assumption"):
    """Trips that repeat indefinitely are written once for each departure in a day."""

    def __str__(self) -> str:
        return "The trips repeat indefinitely, and are written for the whole day from 0:00."


class OverlappingLinksOmitted(Diagnostic, code="overlapping_links_omitted", severity="warning"):
    """The trips of a GTFS block cannot overlap in time."""

    count: int

    def __str__(self) -> str:
        links = format_count(self.count, "link is", "links are")
        return f"{links} omitted where a vehicle's next trip departs before the vehicle arrives."


class PublisherIncomplete(Diagnostic, code="publisher_incomplete", severity="warning"):
    """The feed has a placeholder for its URL or its time zone."""

    def __str__(self) -> str:
        return "Before you publish the feed, set its --url and --timezone."


class FeedDatesAssumed(Diagnostic, code="feed_dates_assumed", severity="assumption"):
    """The first and the last day of the written calendar."""

    start: datetime.date
    end: datetime.date

    def __str__(self) -> str:
        if self.start == self.end:
            return f"The feed runs only on {self.start}."
        return f"The feed runs every day from {self.start} to {self.end}."


class CoordinatesGenerated(Diagnostic, code="coordinates_generated", severity="warning"):
    """GTFS requires a latitude and a longitude, which `stops` do not have."""

    method: Literal["interpolated", "synthetic"]
    stops: tuple[str, ...]

    def __str__(self) -> str:
        stops = format_count(len(self.stops), "stop has", "stops have")
        remedy = {
            "interpolated": "They are interpolated between the neighbouring stops",
            "synthetic": "Synthetic ones near 0° N 30° W are written",
        }[self.method]
        sample = format_name_sample(self.stops)
        return f"{stops} no coordinates, which GTFS requires. {remedy}: {sample}."


class _StopTable(NamedTuple):
    """The rows of stops.txt, and the stop_id for each call and for each station."""

    rows: pl.DataFrame
    call_stop_ids: pl.Series
    station_ids: pl.Series


def create_feed(
    timetable: Timetable, path: str | os.PathLike[str], publisher: Publisher
) -> list[Diagnostic]:
    """Write `timetable` as a new zipped feed, and return notes on what was assumed or lost."""
    notes: list[Diagnostic] = []
    day_counts = count_days_before_midnight(timetable.trip_data)
    trip_data = normalize_times(timetable.trip_data, notes, has_calendar=True)
    timetable = replace(timetable, trip_data=trip_data)
    notes += list_unsupported_fields(timetable.trip_data, "GTFS", SUPPORTED_FIELDS)
    has_dwell = compute_call_durations(timetable.trip_data).dwell > 0
    if count := int((timetable.trip_data.get_call_column("passing", False) & has_dwell).sum()):
        notes.append(PassesWrittenAsStops(count=count))
    if is_periodic := timetable.trip_data.has_intervals:
        timetable = expand_to_day(timetable)
        day_counts = np.zeros(timetable.trip_data.trips.height, np.int64)
        notes.append(PeriodicTripsExpanded())
    tables = _build_tables(timetable, publisher, day_counts, notes, is_periodic=is_periodic)
    with replace_atomically(path) as temporary_path:
        with zipfile.ZipFile(temporary_path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file_name, table in tables.items():
                if table.height:
                    archive.writestr(file_name, _format_csv(table))
        store_baseline(temporary_path, timetable, notes)
    return notes


def _format_csv(table: pl.DataFrame) -> str:
    """Return `table` as CSV text, without its optional columns that are entirely null."""
    table = table.select(
        column.name for column in table if column.count() or column.name in _REQUIRED_COLUMNS
    )
    return escape_cells(table).write_csv(float_scientific=False)


def _build_tables(
    timetable: Timetable,
    publisher: Publisher,
    day_counts: IntArray,
    notes: list[Diagnostic],
    *,
    is_periodic: bool,
) -> dict[str, pl.DataFrame]:
    """Return the tables of a new feed by file name. `is_periodic` trips are those of a pattern.

    Each trip's service runs its item of `day_counts` before the dates of the feed.
    """
    trip_data = timetable.trip_data
    names = convert_names_to_ids(trip_data.trips["name"])
    day_count, service_id = pl.col("day_count"), pl.lit("daily")
    service_id = (
        pl.when(day_count > 0).then(format_earlier_id(service_id, day_count)).otherwise(service_id)
    )
    services = pl.DataFrame({"day_count": day_counts}).with_columns(service_id=service_id)
    trip_ids = make_names_unique(
        trip_data.trips.get_column("trip_id", default=names).fill_null(names)
    )
    stops = _build_stop_table(trip_data, notes)
    routes, next_trip = build_route_table(trip_data), _get_same_day_next_trips(trip_data)
    omitted_count = int((next_trip != trip_data.get_trip_column("next", -1)).sum())
    if omitted_count and not is_periodic:
        notes.append(OverlappingLinksOmitted(count=omitted_count))
    trips = trip_data.trips.drop("route_id", strict=False)
    trips = trips.join(routes, ["line", "mode"], maintain_order="left")
    trips = trips.select(
        "route_id",
        service_id=services["service_id"],
        trip_id=trip_ids,
        trip_headsign=trip_data.stops["name"].gather(trip_data.calls["stop"][trip_data.last_calls]),
        trip_short_name=pl.lit(None, pl.String) if is_periodic else extract_short_names(trip_data),
        direction_id=trips.get_column("direction_id", default=None),
        block_id=trips.get_column("block_id", default=_make_block_ids(next_trip, trip_ids)),
    )
    # On an earlier service day, the same block_id is another vehicle.
    trips = trips.with_columns(pl.when(services["day_count"] == 0).then("block_id"))
    timezone = publisher.timezone or timetable.metadata.timezone
    if publisher.url == PLACEHOLDER_URL or not timezone:
        notes.append(PublisherIncomplete())
    agency = publisher.agency or timetable.name or "Timetable"
    return {
        "agency.txt": _build_agency_table(agency, publisher.url, timezone or _DEFAULT_TIMEZONE),
        "stops.txt": stops.rows,
        "routes.txt": routes.drop("line", "mode"),
        "calendar.txt": _build_calendar_table(services, publisher, timetable.metadata.date, notes),
        "trips.txt": trips,
        "stop_times.txt": build_stop_time_table(trip_data, trip_ids, stops.call_stop_ids),
        "transfers.txt": _build_transfer_table(trip_data, next_trip, trips, stops),
    }


def _build_agency_table(name: str, url: str, timezone: str) -> pl.DataFrame:
    """Return agency.txt, after validating `url` and `timezone`."""
    if not re.fullmatch(r"https?://\S+", str(url)):
        raise InputError(f'the url "{url}" must start with http:// or https://')
    # On a system without a time zone database, the name cannot be validated.
    zones = set() if timezone == _DEFAULT_TIMEZONE else zoneinfo.available_timezones()
    if zones and timezone not in zones:
        hint = format_suggestion(str(timezone), zones)
        raise InputError(f'there is no time zone "{timezone}".{hint}')
    row = {"agency_id": "1", "agency_name": name, "agency_url": url, "agency_timezone": timezone}
    return pl.DataFrame([row])


def _build_calendar_table(
    services: pl.DataFrame,
    publisher: Publisher,
    source_date: datetime.date | None,
    notes: list[Diagnostic],
) -> pl.DataFrame:
    """Return calendar.txt for the publisher's dates, or else `source_date`, or else 52 weeks.

    Each `service_id` of `services` runs its `day_count` before those dates.
    """
    start = validate_date(publisher.start or source_date or datetime.date.today())
    length = datetime.timedelta(days=0 if source_date and not publisher.start else 363)
    end = validate_date(publisher.end or start + min(length, datetime.date.max - start))
    if end < start:
        raise InputError(f"the feed would end on {end}, before it starts on {start}")
    notes.append(FeedDatesAssumed(start=start, end=end))
    dates = {
        name: (pl.lit(date) - pl.duration(days="day_count")).dt.to_string("%Y%m%d")
        for name, date in (("start_date", start), ("end_date", end))
    }
    services = services.unique().sort("day_count")
    return services.select("service_id", **dict.fromkeys(WEEKDAYS, 1), **dates)


def build_station_table(trip_data: TripData, notes: list[Diagnostic]) -> pl.DataFrame:
    """Return a row of stops.txt for each stop, with generated coordinates where it has none."""
    names, is_geographic = trip_data.stops["name"], "east" in trip_data.stops.columns
    is_served = np.bincount(trip_data.get_call_column("stop"), minlength=len(names)) > 0
    x, y = interpolate_stop_coordinates(trip_data, "x", "y")
    if not is_geographic and np.isfinite(x).any():
        x, y = x - np.nanmean(x), y - np.nanmean(y)
        scale = min(_DEGREES_PER_PIXEL, 45 / max(np.nanmax(np.abs([x, y])), 1))
        x, y = x * scale, y * scale
    needs_grid = np.isnan(x + y)
    grid_row, grid_column = np.divmod(np.cumsum(needs_grid), math.isqrt(len(names)) + 1)
    x = np.where(needs_grid, grid_column * _GRID_SPACING_DEGREES, x)
    y = np.where(needs_grid, grid_row * _GRID_SPACING_DEGREES, y)
    is_synthetic = needs_grid | (not is_geographic)
    x = x + is_synthetic * _SYNTHETIC_LONGITUDE
    is_interpolated = np.isnan(trip_data.get_stop_column("x", np.nan)) & ~is_synthetic
    if stops := tuple(names.filter(is_interpolated & is_served)):
        notes.append(CoordinatesGenerated(method="interpolated", stops=stops))
    if stops := tuple(names.filter(is_synthetic & is_served)):
        notes.append(CoordinatesGenerated(method="synthetic", stops=stops))
    ids = convert_names_to_ids(names)
    ids = trip_data.stops.get_column("id", default=ids).fill_null(ids)
    columns = {"stop_id": make_names_unique(ids), "stop_name": names, "stop_lat": y, "stop_lon": x}
    return pl.DataFrame(columns).with_columns(pl.col("stop_lat", "stop_lon").round(7))


def _build_stop_table(trip_data: TripData, notes: list[Diagnostic]) -> _StopTable:
    """Return stops.txt for the served stops. Named platforms become children of their station."""
    calls, stop = trip_data.calls, trip_data.calls["stop"]
    if "lat" in calls.columns:
        # Each platform has its own coordinates.
        assert trip_data.platforms is not None
        call_rows = calls.select(
            "platform",
            stop_id=trip_data.platforms.gather(calls["platform"]),
            stop_name=trip_data.stops["name"].gather(stop),
            stop_lat="lat",
            stop_lon="lon",
        )
        rows = call_rows.unique("platform").sort("platform").drop("platform")
        if len(ids := rows.filter(pl.col("stop_lat").is_null())["stop_id"]):
            sample = format_name_sample(ids)
            raise InputError(f"GTFS needs lat and lon for every stop. Set them for {sample}")
        return _StopTable(rows, call_rows["stop_id"], trip_data.stops["name"])
    stations = build_station_table(trip_data, notes)
    station_ids = stations["stop_id"]
    if trip_data.platform_names is None:
        return _StopTable(stations[np.unique(stop)], station_ids.gather(stop), station_ids)
    code = trip_data.platform_names.gather(calls["platform"])
    platform = factorize(stop, code)
    first_call = np.unique(platform, return_index=True)[1]
    is_parent = np.isin(np.arange(stations.height), stop.filter(code.is_not_null()))
    has_parent = pl.Series(is_parent[stop[first_call]])
    platforms = stations[stop[first_call]].with_columns(
        parent_station=pl.when(has_parent).then("stop_id"), platform_code=code[first_call]
    )
    child_ids = platforms["stop_id"] + ":" + code[first_call].fill_null("")
    ids = child_ids.zip_with(has_parent, platforms["stop_id"])
    ids = make_names_unique(pl.concat([station_ids.filter(is_parent), ids]))[int(is_parent.sum()) :]
    tables = (
        stations.filter(is_parent).with_columns(location_type=1),
        platforms.with_columns(stop_id=ids, location_type=0),
    )
    # A reader numbers the stations in the order of their rows, by which the builder breaks ties.
    order = np.argsort(np.append(np.flatnonzero(is_parent), stop[first_call]), kind="stable")
    return _StopTable(pl.concat(tables, how="diagonal")[order], ids.gather(platform), station_ids)


def build_route_table(trip_data: TripData) -> pl.DataFrame:
    """Return routes.txt, plus the columns `line` and `mode` by which trips are joined to it."""
    is_short = pl.col("line").str.len_chars() <= _MAX_SHORT_NAME_LENGTH
    lines = trip_data.trips.select("line", "mode").unique(maintain_order=True)
    return lines.select(
        route_id=pl.int_range(pl.len()).cast(pl.String),
        agency_id=pl.lit("1"),
        route_short_name=pl.when(is_short).then("line"),
        route_long_name=pl.when(~is_short).then("line"),
        route_type=pl.lit(pl.Series(_ROUTE_TYPES)).gather("mode"),
        line="line",
        mode="mode",
    )


def extract_short_names(trip_data: TripData) -> pl.Series:
    """Return each trip's name without the line prefix, or null where only a start time remains."""
    suffix = pl.col("name").str.strip_prefix(pl.col("line") + " ")
    is_time = suffix.str.contains(r"^\d+:\d\d(:\d\d)?([+-][\d.]+)*( \(\d+\))?$")
    return trip_data.trips.select(pl.when(~is_time).then(suffix)).to_series()


def build_stop_time_table(
    trip_data: TripData, trip_ids: pl.Series, call_stop_ids: pl.Series
) -> pl.DataFrame:
    """Return stop_times.txt. A pass is written as a stop without pickup and drop-off."""
    trip, is_pass = trip_data.get_call_column("trip"), trip_data.get_call_column("passing", False)
    columns = {
        "trip_id": trip_ids.gather(trip),
        "arrival_time": format_clock_times(trip_data.calls["arrival"]),
        "departure_time": format_clock_times(trip_data.calls["departure"]),
        "stop_id": call_stop_ids,
        "stop_sequence": pl.Series(np.arange(len(trip)) - trip_data.first_calls[trip]),
    }
    for name, flag in (("pickup_type", "no_boarding"), ("drop_off_type", "no_alighting")):
        if (is_unavailable := is_pass | trip_data.get_call_column(flag, False)).any():
            columns[name] = pl.Series(is_unavailable).cast(pl.Int8)
    if "timepoint" in trip_data.calls.columns:
        columns["timepoint"] = trip_data.calls["timepoint"].cast(pl.Int8)
    return pl.DataFrame(columns)


def _get_same_day_next_trips(trip_data: TripData) -> IntArray:
    """Return the next trip of each trip's vehicle, or −1 unless it starts after this one ends."""
    next_trip = trip_data.get_trip_column("next", -1)
    next_start = trip_data.start_times[next_trip]
    return np.where(
        (next_start >= trip_data.end_times) & (next_start > trip_data.start_times), next_trip, -1
    )


def _make_block_ids(next_trip: IntArray, trip_ids: pl.Series) -> pl.Series:
    """Return for each trip the id of the first trip in its chain, or null if it is unlinked.

    `next_trip` has the index of each trip's successor, or a negative value if it has none.
    """
    head, predecessors = np.arange(len(next_trip)), np.flatnonzero(next_trip >= 0)
    head[next_trip[predecessors]] = predecessors
    for _ in range(len(head).bit_length()):
        head = head[head]
    return trip_ids.gather(head).set(pl.Series(np.bincount(head)[head] == 1), None)


def _build_transfer_table(
    trip_data: TripData, next_trip: IntArray, trips: pl.DataFrame, stops: _StopTable
) -> pl.DataFrame:
    """Return transfers.txt: through trains, transfer rules, and each station's transfer time.

    `trips` is the table trips.txt. `next_trip` is as in `_make_block_ids`.
    """
    trip_ids, stop_ids = trips["trip_id"], stops.call_stop_ids
    through_trips = np.flatnonzero((next_trip >= 0) & trip_data.get_trip_column("through", False))
    in_seat_rows = pl.DataFrame(
        {
            "from_stop_id": stop_ids.gather(trip_data.last_calls[through_trips]),
            "to_stop_id": stop_ids.gather(trip_data.first_calls[next_trip[through_trips]]),
            "from_trip_id": trip_ids.gather(through_trips),
            "to_trip_id": trip_ids.gather(next_trip[through_trips]),
            "transfer_type": np.full(len(through_trips), IN_SEAT),
        }
    )
    station_rows = pl.DataFrame(
        {"stop": stops.station_ids, "time": trip_data.get_stop_column("transfer_time", np.nan)}
    )
    station_rows = station_rows[np.unique(trip_data.calls["stop"])].drop_nans("time")
    station_rows = station_rows.select(
        from_stop_id="stop", to_stop_id="stop", transfer_type=MINIMUM_TIME, time="time"
    )
    rules = _resolve_rule_calls(trip_data)
    routes = trip_data.trips.select("route", id=trips["route_id"]).unique("route", keep="first")
    for side in ("from", "to"):
        station_id = stops.station_ids.gather(rules[f"{side}_stop"])
        route_id = rules[f"{side}_route"].replace_strict(
            routes["route"], routes["id"], default=None
        )
        rules = rules.with_columns(
            stop_ids.gather(rules[f"{side}_call"]).fill_null(station_id).alias(f"{side}_stop_id"),
            trip_ids.gather(rules[f"{side}_trip"]).alias(f"{side}_trip_id"),
            route_id.alias(f"{side}_route_id"),
        ).filter(pl.col(f"{side}_route").is_null() | pl.col(f"{side}_route_id").is_not_null())
    transfer_type = pl.when("vehicle").then(IN_SEAT).when("forbidden").then(IMPOSSIBLE)
    transfer_type = transfer_type.when("kept").then(TIMED)
    transfer_type = transfer_type.when(pl.col("time").is_not_null()).then(MINIMUM_TIME)
    rule_rows = rules.sort("rank", descending=True, maintain_order=True).select(
        "^(from|to)_.*_id$",
        pl.when(~pl.col("vehicle")).then("time"),
        transfer_type=transfer_type.otherwise(RECOMMENDED),
    )
    rows = pl.concat([in_seat_rows, rule_rows, station_rows], how="diagonal_relaxed")
    id_columns = [column for column in rows.columns if column.endswith("_id")]
    return rows.unique(id_columns, keep="first", maintain_order=True).select(
        *id_columns, "transfer_type", min_transfer_time=(pl.col("time") * 60).round().cast(pl.Int64)
    )


def _resolve_rule_calls(trip_data: TripData) -> pl.DataFrame:
    """Return the rules, with the call and the trip on each side that names one (`from_call` etc.).

    A rule for repeating trips gets a row for each feeder, with the next trip that it can reach.
    """
    served_stops = trip_data.calls["stop"].unique().cast(pl.Int64).implode()
    rules = trip_data.rules.filter(
        pl.col("from_stop").is_in(served_stops), pl.col("to_stop").is_in(served_stops)
    ).with_row_index("rule")
    calls = trip_data.calls.select(
        pl.col("stop", "trip").cast(pl.Int64),
        "arrival",
        "departure",
        call=pl.int_range(pl.len()),
        key=trip_data.trips["key"].cast(pl.Int64).gather(trip_data.calls["trip"]),
        call_platform=pl.Series(trip_data.get_call_column("platform", -1)),
    )
    for side, time, excluded_calls in (
        ("from", "arrival", trip_data.first_calls),
        ("to", "departure", trip_data.last_calls),
    ):
        candidates = calls.filter(~pl.col("call").is_in(pl.Series(excluded_calls).implode()))
        candidates = candidates.select("stop", "key", "trip", "call", "call_platform", time=time)
        candidates = candidates.select(pl.all().name.prefix(f"{side}_"))
        keys = [f"{side}_stop", f"{side}_key"]
        rules = rules.join(candidates, keys, "left", maintain_order="left_right").filter(
            (pl.col(f"{side}_platform") == pl.col(f"{side}_call_platform")).fill_null(True),
            pl.col(f"{side}_key").is_null() | pl.col(f"{side}_call").is_not_null(),
        )
    station_times = pl.lit(pl.Series(trip_data.get_stop_column("transfer_time", 0)))
    minutes = pl.col("time").fill_null(station_times.gather("to_stop"))
    slack = pl.col("to_time") - pl.col("from_time") - (minutes * 60).round() * TICKS_PER_SECOND
    is_unambiguous = pl.len().over("rule") == 1
    # A train that calls at a stop twice detaches a portion only once.
    feeder = pl.when("vehicle").then("from_trip").otherwise("from_call")
    is_earliest = slack == slack.filter(slack >= 0).min().over("rule", feeder)
    return rules.filter(is_unambiguous | slack.is_null() | is_earliest)
