"""Creating the record of a file that has just been written."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._io.atomic_write import protect_input_files
from maxplus._utils.arrays import IntArray, concatenate_ranges
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.formats.baseline.diagnostics import BaselineOmitted, RemovedTripsStored
from maxplus.formats.baseline.matching import (
    Match,
    gather_nullable,
    invert_rows,
    map_rows,
    match_timetables,
    take_stops,
)
from maxplus.formats.baseline.merging import CALL_FIELDS, LINK_FIELDS, TRIP_FIELDS, TRIP_LABELS
from maxplus.formats.baseline.record import Record
from maxplus.timetable.trip_data import TripData

_CALL_COLUMNS = ("trip", "stop", "arrival", "departure", "platform", *CALL_FIELDS)
_TRIP_COLUMNS = (*TRIP_FIELDS, *TRIP_LABELS, *LINK_FIELDS, "baseline_row", "file_row")
_STOP_COLUMNS = ("name", "x", "y", "east", "north", "transfer_time")
# The columns by which a feed's trips are selected for a date and for routes.
_FEED_COLUMNS = ("service_id", "route_id")


def create_record(
    written: TripData,
    baseline: TripData | None,
    read_file: Callable[[], TripData],
    notes: list[Diagnostic],
) -> Record | None:
    """Return the record for a file with the trips `written`, or `None` if it cannot be read.

    Args:
        written: The trips with their times in the file, and with their `baseline_row`.
        baseline: The trips before any edit, or `None` if they are `written`.
        read_file: Reads the file, which has no record yet.
        notes: Receives the diagnostics.
    """
    try:
        with protect_input_files(strict=False):
            snapshot = read_file()
    except InputError as error:
        notes.append(BaselineOmitted(error=str(error)))
        return None
    if baseline is None:
        baseline = replace(written, trips=written.trips.drop(_FEED_COLUMNS, strict=False))
        written = written.with_trip_columns(baseline_row=np.arange(written.trips.height))
    notes += list_removed_trips(written, baseline)

    file_rows, stops = _match_with_file(written, snapshot)
    # The stops get the names that the file gives them.
    names = gather_nullable(snapshot.stops["name"], stops).fill_null(written.stops["name"])
    stop_table = written.stops.with_columns(name=names)
    written = replace(written, stops=stop_table).with_trip_columns(file_row=file_rows)
    baseline = replace(baseline, stops=stop_table).with_trip_columns(baseline_row=None)
    if "trip_id" in snapshot.trips and "service_id" in baseline.trips:
        columns = {name: baseline.trips[name] for name in _FEED_COLUMNS}
    else:
        columns = {}
    if snapshot.platforms is not None and "platform" not in written.calls:
        written, baseline = map(_add_default_platforms, (written, baseline))
    used_stops = np.union1d(written.get_call_column("stop"), baseline.get_call_column("stop"))
    file_stops = np.union1d(snapshot.get_call_column("stop"), stops[used_stops])
    file_stops = file_stops[file_stops >= 0]
    feed_columns = snapshot.trips.select(name for name in _FEED_COLUMNS if name in snapshot.trips)
    return Record(
        select_stored_data(baseline, used_stops).with_trip_columns(**columns),
        select_stored_data(written, used_stops),
        select_stored_data(snapshot, file_stops).with_trip_columns(**feed_columns.to_dict()),
    )


def list_removed_trips(edited: TripData, baseline: TripData) -> list[Diagnostic]:
    """Return a note if `baseline` has trips that `edited`, which has `baseline_row`, lacks."""
    rows = invert_rows(edited.get_trip_column("baseline_row", -1), baseline.trips.height)
    count = int((rows < 0).sum())
    return [RemovedTripsStored(count=count)] if count else []


def _match_with_file(written: TripData, snapshot: TripData) -> Match:
    """Match `written` with `snapshot`, in which one trip may stand for several of its repeats."""
    rows = np.arange(snapshot.trips.height)
    if written.has_intervals:
        every = snapshot.get_trip_column("every")
        intervals = np.unique(written.get_trip_column("every"))
        index, rows = np.nonzero(intervals[:, None] % every == 0)
        counts = intervals[index] // every[rows]
        rows = rows.repeat(counts)
        snapshot = snapshot.take_trips(rows, concatenate_ranges(0, counts) * every[rows])
        snapshot = snapshot.with_trip_columns(every=intervals[index].repeat(counts))
    match = match_timetables(written, snapshot)
    return Match(map_rows(rows, match.trips), match.stops)


def _add_default_platforms(trip_data: TripData) -> TripData:
    """Give each stop one platform without a name, as a feed has."""
    return replace(trip_data, calls=trip_data.calls.with_columns(platform="stop"))


def select_stored_data(trip_data: TripData, stops: IntArray) -> TripData:
    """Return `trip_data` with only the columns that a record stores, and only the rows `stops`."""

    def select_columns(table: pl.DataFrame, names: tuple[str, ...]) -> pl.DataFrame:
        return table.select(name for name in names if name in table and table[name].count())

    trip_data = take_stops(trip_data, stops)
    trips = select_columns(trip_data.trips, _TRIP_COLUMNS)
    if "link_location" in trips:
        # The location would disclose the path of the source.
        location = pl.col("link_location").str.replace(r"(?s).*", "the stored baseline")
        trips = trips.with_columns(location)
    return replace(
        trip_data,
        calls=select_columns(trip_data.calls, _CALL_COLUMNS),
        trips=trips,
        stops=select_columns(trip_data.stops, _STOP_COLUMNS),
        lines=None,
    )
