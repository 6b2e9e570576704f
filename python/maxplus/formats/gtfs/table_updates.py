"""Rewriting the rows of a feed's tables that a `FeedDiff` affects."""

from collections.abc import Callable
from functools import cached_property
from typing import IO

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._utils.arrays import (
    IntArray,
    count_prior_occurrences,
)
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.formats.archive import InputFile
from maxplus.formats.export_common import (
    format_clock_times,
    list_unsupported_fields,
)
from maxplus.formats.gtfs.cells import convert_names_to_ids, make_ids_unique
from maxplus.formats.gtfs.earlier_services import EarlierServices
from maxplus.formats.gtfs.feed_creation import (
    SUPPORTED_FIELDS,
    build_route_table,
    build_station_table,
    build_stop_time_table,
    extract_short_names,
)
from maxplus.formats.gtfs.feed_diff import FeedDiff
from maxplus.formats.gtfs.single_date import EXCEPTION_SCHEMA
from maxplus.formats.gtfs.stops import Stops, read_stops
from maxplus.formats.gtfs.table_editor import LINE_INDEX, TableEditor
from maxplus.formats.gtfs.trip_references import iter_reference_updates
from maxplus.timetable.calls import TIME_COLUMNS
from maxplus.timetable.trip_data import TripData

type FileWriter = Callable[[IO[bytes]], None]

_STOP_TIME_COLUMNS = ("trip_id", "stop_id", "stop_sequence", "arrival_time", "departure_time")
_RESTRICTION_COLUMNS = ("pickup_type", "drop_off_type")
_WINDOW_COLUMNS = ("start_pickup_drop_off_window", "end_pickup_drop_off_window")
_TRIP_COLUMNS = ("trip_id", "route_id", "service_id", "block_id", "trip_short_name")


class TableUpdates:
    """The changes to the tables of a feed. `build_file_writers` completes the attributes.

    Attributes:
        service_ids: The services of the changed, added and removed trips.
        new_files: The text of each table that the feed does not have yet, by its file name.
    """

    def __init__(self, diff: FeedDiff, notes: list[Diagnostic]) -> None:
        self.service_ids = diff.service_ids
        self.new_files: dict[str, str] = {}
        self._diff, self._feed, self._notes = diff, diff.feed, notes
        self._replaced_ids = pl.concat([diff.changed["id"], diff.removed_ids]).implode()
        self._writers: dict[InputFile, FileWriter] = {}

    def build_file_writers(self) -> dict[InputFile, FileWriter]:
        """Return, for each file of the feed that changes, a function that writes its content."""
        if self._diff.changed.is_empty() and self._diff.selected_ids.is_empty():
            return {}
        new_trip_rows, new_stop_time_rows = self._build_new_trip_rows()
        self._update_trips(new_trip_rows)
        self._update_stop_times(new_stop_time_rows)
        self._update_frequencies()
        for file, editor, rows in iter_reference_updates(self._diff):
            self._register_writer(file, editor, rows)
        return self._writers

    @cached_property
    def _feed_stops(self) -> Stops:
        """The source feed's stops.txt, which is read on first use."""
        return read_stops(self._feed)

    @cached_property
    def _stations_by_id(self) -> dict[str, int]:
        """The row of `_feed_stops.stations` for each stop_id."""
        return self._feed_stops.map_ids_to_stations()

    def _register_writer(self, file: InputFile, editor: TableEditor, *rows: pl.DataFrame) -> None:
        """Record that `rows` replace the editor's selection in `file`, unless both are empty."""
        if editor.rows.height or any(frame.height for frame in rows):
            self._writers[file] = lambda stream: editor.write(stream, *rows)

    def _copy_template_rows(self, editor: TableEditor, **columns: pl.Series) -> pl.DataFrame:
        """Return the template's rows for each changed trip. A copy's are new rows, with its id.

        `columns` have an item for each changed trip, and are added to its rows.
        """
        rows = editor.rows.with_columns(template_id=editor.decode_column("trip_id"))
        id_cells = editor.encode_rows(self._diff.changed.select(trip_id="id"))["trip_id"]
        changed = self._diff.changed.with_columns(id_cell=id_cells, **columns)
        is_in_place = pl.col("id") == pl.col("template_id")
        return changed.join(rows, "template_id", maintain_order="left_right").with_columns(
            pl.when(is_in_place).then(LINE_INDEX).alias(LINE_INDEX),
            trip_id=pl.when(is_in_place).then("trip_id").otherwise("id_cell"),
        )

    def _get_unchanged_rows(self, editor: TableEditor) -> pl.DataFrame:
        """Return the editor's rows that were selected only as templates of copies."""
        return editor.rows.filter(~editor.decode_column("trip_id").is_in(self._replaced_ids))

    def _update_trips(self, new_rows: pl.DataFrame) -> None:
        """Register the writer of trips.txt, with `new_rows` for the trips without a template."""
        file = self._feed.table_files["trips"]
        editor = TableEditor(file, _TRIP_COLUMNS, self._diff.selected_ids)
        rows = self._copy_template_rows(editor, is_blockless=self._diff.find_blockless_trips())
        loses_block = rows["is_blockless"].any() and "block_id" in editor.rows
        rows = rows.with_columns(
            pl.when(~pl.col(condition)).then(column)
            for column, condition in (("block_id", "is_blockless"), ("trip_short_name", "is_added"))
            if column in editor.rows
        )
        unchanged = self._get_unchanged_rows(editor)
        if new_rows.height:
            new_rows = editor.encode_rows(new_rows).with_columns(new_rows["day_count"])
            rows = pl.concat([rows, new_rows], how="diagonal_relaxed")
        exceptions = pl.DataFrame(schema=EXCEPTION_SCHEMA)
        if (split := self._diff.split) is not None:
            is_split = editor.decode_column("trip_id").is_in(self._diff.split_ids.implode())
            unchanged = split.move_trips(editor, unchanged, is_split, is_on_date=False)
            rows = split.move_trips(editor, rows, pl.lit(True), is_on_date=True)
            exceptions = split.build_exception_table()
        if is_moved := (rows["day_count"] > 0).any():
            requests = rows.select("day_count", service_id=editor.decode_column("service_id"))
            services = EarlierServices(self._feed, requests, exceptions)
            cells = editor.encode_rows(services.trip_service_ids.to_frame("service_id"))
            rows = rows.with_columns(cells["service_id"].fill_null(rows["service_id"]))
            exceptions = pl.concat([exceptions, services.exceptions], how="vertical_relaxed")
            if services.calendar.height:
                self._append_rows("calendar", services.calendar)
        self._add_calendar_dates(exceptions)
        is_reduced = len(self._diff.removed_ids) or len(self._diff.split_ids) or loses_block
        if is_reduced or is_moved or rows[LINE_INDEX].has_nulls():
            self._register_writer(file, editor, unchanged, rows)

    def _add_calendar_dates(self, rows: pl.DataFrame) -> None:
        """Append `rows` to calendar_dates.txt, which is created if it is absent or empty."""
        if rows.is_empty():
            return
        file = self._feed.table_files.get("calendar_dates")
        if self._feed.has_column("calendar_dates", "service_id"):
            self._append_rows("calendar_dates", rows)
        else:
            names = (name for name, member in self._feed.members.items() if member == file)
            self.new_files[next(names, "calendar_dates.txt")] = rows.write_csv()

    def _update_stop_times(self, new_rows: pl.DataFrame) -> None:
        """Register the writer of stop_times.txt, with `new_rows` for trips without a template."""
        file = self._feed.table_files["stop_times"]
        columns = (*_STOP_TIME_COLUMNS, *_RESTRICTION_COLUMNS, *_WINDOW_COLUMNS, "timepoint")
        editor = TableEditor(file, columns, self._diff.selected_ids)
        editor.add_columns(
            new_rows.select(name for name in _RESTRICTION_COLUMNS if name in new_rows)
        )
        rows = self._copy_template_rows(editor).with_columns(
            *(
                _parse_ticks(editor.decode_column(f"{name}_time")).alias(name)
                for name in TIME_COLUMNS
            ),
            stop=editor.decode_column("stop_id"),
            sequence=editor.decode_column("stop_sequence").cast(pl.Float64, strict=False),
        )
        rows = rows.sort("trip", "sequence", maintain_order=True)
        call = self._map_rows_to_calls(rows)

        def gather_by_row(call_values: IntArray) -> pl.Series:
            return pl.Series(call_values[call]).set(pl.Series(call < 0), None)

        # A gap of blank times stays blank if it shifts exactly as the times around it do.
        is_blank = rows["arrival"].is_null() & rows["departure"].is_null()
        arrival_shift, departure_shift = map(gather_by_row, self._diff.call_shifts)
        previous_shift = departure_shift.set(is_blank, None).forward_fill()
        next_shift = arrival_shift.set(is_blank, None).backward_fill()
        is_uniform = (arrival_shift == previous_shift) & (departure_shift == previous_shift)
        is_uniform = (is_uniform & (next_shift == previous_shift)) | ~is_blank
        gaps = pl.DataFrame({"is_uniform": is_uniform, "gap": (~is_blank).cum_sum()})
        stays_blank = is_blank & gaps.select(pl.col("is_uniform").all().over("gap")).to_series()
        shifts = {}
        for name in TIME_COLUMNS:
            time = gather_by_row(self._diff.trip_data.get_call_column(name))
            shifts[name] = time - rows[name]
            # A row that the reader skipped shifts as the previous row does.
            nearest_shift = pl.col("shift").forward_fill().backward_fill().over("trip")
            shift = rows.select("trip", shift=shifts[name]).select(nearest_shift).to_series()
            time = time.fill_null((rows[name] + shift).clip(0))
            is_changed = time.is_not_null() & time.ne_missing(rows[name]) & ~stays_blank
            cells = format_clock_times(time).zip_with(is_changed, rows[f"{name}_time"])
            rows = rows.with_columns(cells.alias(f"{name}_time"))
        rows = _shift_windows(editor, rows, **shifts)
        unchanged = self._get_unchanged_rows(editor)
        self._register_writer(file, editor, unchanged, rows, editor.encode_rows(new_rows))

    def _map_rows_to_calls(self, rows: pl.DataFrame) -> IntArray:
        """Return the call read from each of the sorted `rows` of stop_times.txt, or −1."""
        trip_data, trip = self._diff.trip_data, rows["trip"].to_numpy()
        call_counts = trip_data.call_counts
        has_skipped_rows = np.bincount(trip, minlength=len(call_counts)) != call_counts
        call: IntArray = trip_data.first_calls[trip] + count_prior_occurrences(trip)
        templated_trips = self._diff.changed.drop_nulls("template_id")["trip"].to_numpy()
        for index in templated_trips[has_skipped_rows[templated_trips]]:
            trip_rows = slice(*np.searchsorted(trip, [index, index + 1]))
            first_call = trip_data.first_calls[index]
            stops = trip_data.calls["stop"][first_call : trip_data.last_calls[index] + 1].to_list()
            offsets = _align_rows_with_stops(rows[trip_rows], stops, self._stations_by_id)
            if (offsets >= 0).sum() < len(stops):
                raise InputError(
                    f"{self._feed.table_files['stop_times']}: the rows of "
                    f'"{trip_data.trips["name"][int(index)]}" cannot be matched with its calls'
                )
            call[trip_rows] = np.where(offsets < 0, -1, first_call + offsets)
        return call

    def _update_frequencies(self) -> None:
        """Register the writer of frequencies.txt, if any window shifts or is removed."""
        ids = pl.concat([self._diff.window_shifts["template_id"], self._diff.removed_ids])
        if not len(ids) or "frequencies" not in self._feed.table_files:
            return
        file, bounds = self._feed.table_files["frequencies"], ("start_time", "end_time")
        editor = TableEditor(file, ("trip_id", *bounds), ids)
        rows = editor.rows.with_columns(template_id=editor.decode_column("trip_id"))
        rows = rows.join(self._diff.window_shifts.drop_nulls(), "template_id")
        if rows.height == editor.rows.height and (rows["shift"] == 0).all():
            return
        times = rows.select(
            (_parse_ticks(editor.decode_column(name)) + pl.col("shift")).alias(name)
            for name in bounds
        )
        rows = rows.with_columns(format_clock_times(time).alias(time.name) for time in times)
        self._register_writer(file, editor, rows)

    def _build_new_trip_rows(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Return the rows of trips.txt and stop_times.txt for the trips without a template."""
        added = self._diff.changed.filter(pl.col("template_id").is_null())
        if added.is_empty():
            return pl.DataFrame(), pl.DataFrame()
        trip_data = self._diff.trip_data.take_trips(added["trip"].to_numpy())
        self._notes += list_unsupported_fields(trip_data, "GTFS", SUPPORTED_FIELDS - {"links"})
        # A trip gets the most frequent route and service of its line.
        baseline_trips = self._diff.baseline.trips
        lines = baseline_trips.group_by("line").agg(pl.col("route_id", "service_id").mode().min())
        trips = trip_data.trips.select("line").join(lines, "line", "left", maintain_order="left")
        service_ids = trips["service_id"].fill_null(baseline_trips["service_id"].mode().min())
        self.service_ids = pl.concat([self.service_ids, service_ids])
        new_route_ids = self._add_routes(trip_data, trips["route_id"].is_null())
        trip_rows = {
            "trip_id": added["id"],
            "route_id": trips["route_id"].fill_null(new_route_ids),
            "service_id": service_ids,
            "trip_short_name": extract_short_names(trip_data),
            "day_count": added["day_count"],
        }
        stop_ids = self._resolve_stop_ids(trip_data).gather(trip_data.calls["stop"])
        stop_times = build_stop_time_table(trip_data, added["id"], stop_ids)
        return pl.DataFrame(trip_rows), stop_times.with_columns(timepoint=1)

    def _add_routes(self, trip_data: TripData, needs_route: pl.Series) -> pl.Series:
        """Append a route for each trip that `needs_route`, and return each trip's route_id."""
        lines = trip_data.trips.select("line")
        routes = build_route_table(trip_data).unique("line", keep="first", maintain_order=True)
        routes = routes.filter(pl.col("line").is_in(lines["line"].filter(needs_route).implode()))
        columns = [Column("route_id"), Column("agency_id", optional=True)]
        feed_routes = self._feed.read_table("routes", columns)
        main_route = feed_routes.filter(route_id=self._diff.baseline.trips["route_id"].mode().min())
        routes = routes.with_columns(
            route_id=make_ids_unique(convert_names_to_ids(routes["line"]), feed_routes["route_id"]),
            agency_id=pl.lit(main_route["agency_id"][0], pl.String),
        )
        self._append_rows("routes", routes.drop("line", "mode"))
        return lines.join(routes, "line", "left", maintain_order="left")["route_id"]

    def _resolve_stop_ids(self, trip_data: TripData) -> pl.Series:
        """Return the stop_id of each station's most frequent platform, and append the new stops."""
        platform_ids = self._diff.baseline.platforms
        assert platform_ids is not None
        usual_platforms = self._diff.baseline.calls.group_by("stop").agg(
            pl.col("platform").mode().min()
        )
        platforms = self._feed_stops.platforms.sort("is_parent", maintain_order=True)
        defaults = platforms.unique("station", keep="first", maintain_order=True)
        ids = pl.Series([None] * trip_data.stops.height, dtype=pl.String)
        ids.scatter(defaults["station"], defaults["stop_id"])
        ids.scatter(usual_platforms["stop"], platform_ids.gather(usual_platforms["platform"]))
        if len(new_stops := np.intersect1d(ids.is_null().arg_true(), trip_data.calls["stop"])):
            rows = build_station_table(trip_data, self._notes)[new_stops]
            rows = rows.with_columns(
                stop_id=make_ids_unique(
                    convert_names_to_ids(rows["stop_name"]), platforms["stop_id"]
                )
            )
            ids.scatter(new_stops, rows["stop_id"])
            self._append_rows("stops", rows)
        return ids

    def _append_rows(self, table: str, rows: pl.DataFrame) -> None:
        """Register a writer that appends `rows` to the feed's `table`, such as "stops"."""
        file = self._feed.table_files[table]
        editor = TableEditor(file, rows.columns, pl.Series(dtype=pl.String))
        editor.add_columns(rows)
        self._register_writer(file, editor, editor.encode_rows(rows))


def _shift_windows(
    editor: TableEditor, rows: pl.DataFrame, arrival: pl.Series, departure: pl.Series
) -> pl.DataFrame:
    """Return the sorted `rows` of stop_times.txt with their on-demand time windows shifted.

    A window starts as much later as the previous `departure`, and ends as much later as the next
    `arrival`. Both are shifts in ticks for each row, and null for a row without a time.
    """
    if not all(name in editor.rows for name in _WINDOW_COLUMNS):
        return rows
    previous = pl.col("departure").forward_fill().over("trip")
    following = pl.col("arrival").backward_fill().over("trip")
    start_shift, end_shift = rows.select("trip", arrival=arrival, departure=departure).select(
        start=pl.coalesce(previous, following, 0), end=pl.coalesce(following, previous, 0)
    )
    start, end = rows.select(
        _parse_ticks(editor.decode_column(name)).alias(name) for name in _WINDOW_COLUMNS
    )
    new_start, new_end = (start + start_shift).clip(0), end + end_shift
    # A window that would vanish keeps its length.
    new_end = new_end.zip_with((new_end > new_start).fill_null(True), new_start + end - start)
    return rows.with_columns(
        format_clock_times(new)
        .zip_with((new != old).fill_null(False), rows[old.name])
        .alias(old.name)
        for old, new in ((start, new_start), (end, new_end))
    )


def _align_rows_with_stops(
    rows: pl.DataFrame, stops: list[int], stations_by_id: dict[str, int]
) -> IntArray:
    """Return for each of a trip's `rows` the index of its call in `stops`, or −1 if skipped.

    `stations_by_id` maps a GTFS stop id to the stop index that `stops` uses.
    """
    offsets, match_count = np.full(rows.height, -1), 0
    is_from_first_time = (rows["arrival"].is_not_null() | rows["departure"].is_not_null()).cum_max()
    is_candidate = rows["sequence"].is_first_distinct()
    if (is_candidate & is_from_first_time).sum() >= len(stops):
        is_candidate &= is_from_first_time
    for row in is_candidate.arg_true():
        if match_count < len(stops) and stations_by_id.get(rows["stop"][row]) == stops[match_count]:
            offsets[row], match_count = match_count, match_count + 1
    return offsets


def _parse_ticks(text: pl.Expr) -> pl.Expr:
    """Parse times such as `7:05` or `25:10:30` as ticks, and anything else as null."""
    parts = text.str.extract_groups(r"^(\d{1,3}):(\d\d)(?::(\d\d))?$").struct
    hours, minutes, seconds = (parts[index].cast(pl.Int64) for index in range(3))
    return (3600 * hours + 60 * minutes + seconds.fill_null(0)) * TICKS_PER_SECOND
