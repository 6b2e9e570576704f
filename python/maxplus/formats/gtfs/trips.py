"""Reading routes.txt, trips.txt and frequencies.txt.

An *instance* is one departure of a trip. A trip that is in frequencies.txt has many.
"""

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._utils.arrays import concatenate_ranges, factorize, make_names_unique
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_DAY, TICKS_PER_MINUTE, TICKS_PER_SECOND
from maxplus.formats.export_common import get_unique_names
from maxplus.formats.gtfs.diagnostics import DuplicateFeedTrips, FrequenciesOverlap
from maxplus.formats.gtfs.feed import Feed, find_id_rows
from maxplus.formats.gtfs.stops import Stops
from maxplus.formats.import_common import TripFilter, format_filter_hint
from maxplus.timetable.trip_data import MODES, TripData, check_timetable_size

_MODES_BY_ROUTE_TYPE = {
    **{0: "tram", 1: "metro", 2: "rail", 3: "bus", 4: "ferry", 11: "bus", 12: "metro"},
    **dict.fromkeys((5, 6, 7), "cable"),
}
# The key is an extended route type divided by 100.
_MODES_BY_EXTENDED_TYPE = {
    **{1: "rail", 2: "bus", 3: "rail", 7: "bus", 8: "bus", 9: "tram", 10: "ferry", 12: "ferry"},
    **{4: "metro", 5: "metro", 6: "metro", 13: "cable", 14: "cable"},
}
# The columns of the routes that each kind of filter is compared with.
_FILTER_COLUMNS = {
    "mode": ("mode_name", "route_type"),
    "agency": ("agency_name", "agency_id"),
    "route": ("line", "route_short_name", "route_long_name", "route_id"),
}

_AGENCY_COLUMNS = (Column("agency_id", optional=True), Column("agency_name", optional=True))
_ROUTE_COLUMNS = (
    Column("route_id"),
    Column("route_type", "integer", nullable=True),
    *(Column(name, optional=True) for name in ("agency_id", "route_short_name", "route_long_name")),
)
_TRIP_COLUMNS = (
    *(Column(name) for name in ("trip_id", "route_id", "service_id")),
    *(Column(name, optional=True) for name in ("trip_short_name", "block_id")),
)
_FREQUENCY_COLUMNS = (
    Column("trip_id"),
    Column("start_time", "time"),
    Column("end_time", "time"),
    Column("headway_secs", "integer", max_value=10**9),
)


def read_routes(feed: Feed) -> pl.DataFrame:
    """Return routes.txt with the columns that filters and `TripData.trips` need.

    These are `agency_name`, `mode_name`, `line`, `mode`, `route`, `fleet` and `pool`.
    """
    routes = feed.read_unique_rows("routes", _ROUTE_COLUMNS)
    agencies = feed.read_table("agency", _AGENCY_COLUMNS, optional=True)
    if agencies.height == 1:
        routes = routes.with_columns(pl.col("agency_id").fill_null(agencies["agency_id"]))
    agencies = agencies.unique("agency_id", keep="first")
    routes = routes.join(agencies, "agency_id", "left", nulls_equal=True, maintain_order="left")
    route_type = pl.col("route_type")
    extended_mode = (route_type // 100).replace_strict(_MODES_BY_EXTENDED_TYPE, default="other")
    routes = routes.with_columns(
        mode_name=route_type.replace_strict(_MODES_BY_ROUTE_TYPE, default=extended_mode),
        line=pl.coalesce("route_short_name", "route_long_name", "route_id"),
    )
    # Bus 1 and train 1 are different lines.
    is_ambiguous = pl.col("mode_name").n_unique().over("line") > 1
    routes = routes.with_columns(
        line=pl.when(is_ambiguous).then(pl.format("{} {}", "mode_name", "line")).otherwise("line"),
        mode=pl.col("mode_name").replace_strict(MODES, range(len(MODES)), return_dtype=pl.Int8),
    )
    pool = factorize(routes["agency_id"], routes["mode"])
    fleet = factorize(pool, routes["line"])
    return routes.with_columns(route=np.arange(routes.height), fleet=fleet, pool=pool)


def read_trips(
    feed: Feed, routes: pl.DataFrame, trip_filter: TripFilter
) -> tuple[pl.DataFrame, pl.Series]:
    """Return the trips of the `routes` that match `trip_filter`, and the ids of all trips.

    The table has the `_TRIP_COLUMNS`, and its route's `line`, `mode`, `route`, `fleet` and `pool`.
    """
    trips = feed.read_unique_rows("trips", _TRIP_COLUMNS)
    has_unknown_route = find_id_rows(trips["route_id"], routes["route_id"]) < 0
    feed.report_skipped_rows("trips", "unknown_route", trips["route_id"].filter(has_unknown_route))
    routes = routes.filter(
        _match_routes(feed, routes, "mode", trip_filter.modes),
        _match_routes(feed, routes, "agency", trip_filter.agencies),
        _match_routes(feed, routes, "route", trip_filter.routes),
    ).select("route_id", "line", "mode", "route", "fleet", "pool")
    selected_trips = trips.join(routes, "route_id", maintain_order="left")
    if selected_trips.is_empty():
        raise feed.make_no_trips_error(f"there is no trip{trip_filter.format_clause()}")
    return selected_trips, trips["trip_id"]


def _match_routes(
    feed: Feed, routes: pl.DataFrame, criterion: str, names: tuple[str, ...]
) -> pl.Series:
    """Return which `routes` have one of `names` as their `criterion`, ignoring case.

    `criterion` is a key of `_FILTER_COLUMNS`. All routes match if `names` is empty, and a name
    that matches none is an error.
    """
    is_selected = pl.Series(np.full(routes.height, not names))
    for name in names:
        cells = routes.select(pl.col(_FILTER_COLUMNS[criterion]).cast(pl.String))
        is_equal = pl.all().str.to_lowercase().eq_missing(name.lower())
        is_match = cells.select(pl.any_horizontal(is_equal)).to_series()
        is_selected |= is_match
        # One list of modes may be used for many feeds, so only one of them has to occur.
        is_mode = criterion == "mode" and name.lower() in MODES
        if not is_match.any() and not (is_mode and (is_selected.any() or name != names[-1])):
            available = cells.select(pl.coalesce(cells.columns)).to_series().drop_nulls()
            hint = format_filter_hint(name, available.unique().sort())
            raise InputError(f'{feed.name}: the feed has no {criterion} "{name}".{hint}')
    return is_selected


def read_frequencies(feed: Feed, trips: pl.DataFrame) -> pl.DataFrame:
    """Return the frequency windows of `trips`.

    The columns are `trip_id`, `instance_count`, and `start` and `headway` in ticks. An empty result
    may have only the first of them.
    """
    windows = feed.read_table("frequencies", _FREQUENCY_COLUMNS, optional=True)
    if windows.is_empty():
        return windows
    start_time, end_time = (
        (pl.col(column) * TICKS_PER_MINUTE).round().cast(pl.Int64)
        for column in ("start_time", "end_time")
    )
    windows = windows.unique(maintain_order=True)
    windows = windows.filter(pl.col("trip_id").is_in(trips["trip_id"].implode())).select(
        "trip_id", start=start_time, end=end_time, headway=pl.col("headway_secs") * TICKS_PER_SECOND
    )
    start, end, headway = pl.col("start"), pl.col("end"), pl.col("headway")
    wraps_at_midnight = end < start - TICKS_PER_DAY // 2
    windows = windows.with_columns(end + wraps_at_midnight.cast(pl.Int64) * TICKS_PER_DAY)
    is_invalid = (headway <= 0) | (end <= start)
    feed.report_skipped_rows(
        "frequencies", "invalid_frequency", windows.filter(is_invalid)["trip_id"]
    )
    # The end of a window is exclusive.
    instance_count = pl.when(is_invalid).then(0).otherwise(-((start - end) // headway))
    return _deduplicate_starts(feed, windows.with_columns(instance_count=instance_count))


def _deduplicate_starts(feed: Feed, windows: pl.DataFrame) -> pl.DataFrame:
    """Replace the `windows` of each trip that has overlapping ones by one per distinct start."""
    active = windows.filter(pl.col("instance_count") > 0).sort("start")
    trip_ids = active.filter(pl.col("start") < pl.col("end").shift().over("trip_id"))["trip_id"]
    if trip_ids.is_empty():
        return windows
    feed.diagnostics.append(FrequenciesOverlap(trip_ids=get_unique_names(trip_ids)))
    has_overlap = pl.col("trip_id").is_in(trip_ids.implode())
    active = active.filter(has_overlap)
    counts = active["instance_count"].to_numpy()
    check_timetable_size(2.0 * counts.sum(), counts.sum())
    starts = active[np.repeat(np.arange(len(counts)), counts)].with_columns(
        pl.col("start") + pl.col("headway") * pl.Series(concatenate_ranges(0, counts)),
        instance_count=pl.lit(1, pl.Int64),
    )
    starts = starts.unique(["trip_id", "start"]).sort("trip_id", "start")
    return pl.concat([windows.filter(~has_overlap), starts])


def add_instance_counts(trips: pl.DataFrame, frequencies: pl.DataFrame) -> pl.DataFrame:
    """Return `trips` with their `instance_count` in a day, without those for which it is 0."""
    if frequencies.is_empty():
        return trips.with_columns(instance_count=pl.lit(1, pl.Int64))
    count = pl.col("instance_count")
    totals = frequencies.group_by("trip_id").agg(count.sum())
    trips = trips.join(totals, "trip_id", "left", maintain_order="left")
    return trips.with_columns(count.fill_null(1)).filter(count > 0)


def attach_calls(trips: pl.DataFrame, calls: pl.DataFrame, stops: Stops) -> TripData:
    """Return those of `trips` that have `calls`, a result of `read_calls`, as a `TripData`."""
    has_calls = np.bincount(calls["trip"].to_numpy(), minlength=trips.height) > 0
    platform_codes = stops.platforms["code"]
    return TripData(
        calls.with_columns(trip=(np.cumsum(has_calls, dtype=np.int32) - 1)[calls["trip"]]),
        trips.filter(has_calls).with_columns(key=np.arange(has_calls.sum())),
        stops.stations,
        platforms=stops.platforms["stop_id"],
        platform_names=platform_codes if platform_codes.is_not_null().any() else None,
    )


def expand_frequencies(trip_data: TripData, frequencies: pl.DataFrame) -> TripData:
    """Replace each trip that has `frequencies` by one trip for each of its instances."""
    template = find_id_rows(frequencies["trip_id"], trip_data.trips["trip_id"])
    frequencies, template = frequencies.filter(template >= 0), template[template >= 0]
    if not len(template):
        return trip_data
    counts = frequencies["instance_count"].to_numpy()
    call_counts = trip_data.call_counts
    check_timetable_size(
        float(counts @ call_counts[template].astype(np.float64)), float(counts.sum())
    )
    start, headway = (
        np.repeat(frequencies[column].to_numpy(), counts) for column in ("start", "headway")
    )
    instances = np.repeat(template, counts)
    shift = start + concatenate_ranges(0, counts) * headway - trip_data.start_times[instances]
    single_trips = np.setdiff1d(np.arange(trip_data.trips.height), template)
    # Different vehicles operate the instances, so the template's block_id does not apply.
    block_ids = trip_data.trips["block_id"].clone().scatter(np.unique(template), None)
    return trip_data.with_trip_columns(block_id=block_ids).take_trips(
        np.concatenate([single_trips, instances]), np.pad(shift, (len(single_trips), 0))
    )


def report_duplicate_trips(feed: Feed, trip_data: TripData) -> None:
    """Add a warning to `feed` if two trips of one line have identical stops and times."""
    terminus = trip_data.get_call_column("stop")[trip_data.last_calls]
    coarse_key = factorize(trip_data.start_times, trip_data.get_trip_column("fleet"), terminus)
    candidates = np.flatnonzero(np.bincount(coarse_key)[coarse_key] > 1)
    if not len(candidates):
        return
    call_counts = trip_data.call_counts[candidates]
    call_rows = concatenate_ranges(trip_data.first_calls[candidates], call_counts)
    call_hashes = trip_data.calls["stop", "arrival", "departure"][call_rows].hash_rows(0)
    trip_hashes = np.add.reduceat(call_hashes.to_numpy(), np.cumsum(call_counts) - call_counts)
    group = factorize(coarse_key[candidates], trip_hashes.view(np.int64))
    original = candidates[np.unique(group, return_index=True)[1][group]]
    if len(duplicates := np.flatnonzero(original != candidates)):
        pair = [int(candidates[duplicates[0]]), int(original[duplicates[0]])]
        duplicate_id, original_id = trip_data.trips["trip_id"].gather(pair)
        feed.diagnostics.append(
            DuplicateFeedTrips(
                count=len(duplicates), duplicate_id=duplicate_id, original_id=original_id
            )
        )


def assign_trip_names(trip_data: TripData) -> TripData:
    """Name each trip by its line and its trip_short_name, or else by its line and start time.

    A trip_short_name that more than two trips of a line share is not used.
    """
    start = pl.lit(pl.Series(trip_data.start_times // TICKS_PER_MINUTE))
    hour, minute = (part.cast(pl.String).str.zfill(2) for part in (start // 60, start % 60))
    short_name, line = pl.col("trip_short_name"), pl.col("line")
    has_prefix = short_name.str.starts_with(line + " ")
    full_name = pl.when(has_prefix).then(short_name).otherwise(line + " " + short_name)
    group = factorize(trip_data.trips["fleet"], trip_data.trips["trip_short_name"])
    is_usable = short_name.is_not_null() & pl.Series(np.bincount(group)[group] <= 2)
    name = pl.when(is_usable).then(full_name).otherwise(pl.format("{} {}:{}", line, hour, minute))
    return trip_data.with_trip_columns(
        name=make_names_unique(trip_data.trips.select(name).to_series())
    )
