"""Reading one day of a CIF file as a timetable."""

import datetime
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_list
from maxplus.formats.archive import InputFile, ProgressCallback, list_input_files
from maxplus.formats.cif.calendar import RecordCalendar
from maxplus.formats.cif.calls import build_calls, parse_locations, unwrap_midnight
from maxplus.formats.cif.records import (
    AA,
    BS,
    BX,
    HD,
    LI,
    LO,
    LT,
    TA,
    TI,
    ZZ,
    Records,
    concatenate_records,
    iter_records,
    read_unvalidated_records,
)
from maxplus.formats.cif.stops import build_stops
from maxplus.formats.cif.trains import apply_associations, build_trips
from maxplus.formats.import_common import (
    ServiceDaySelected,
    TrainsSkipped,
    TripFilter,
    build_trip_data,
    filter_trips,
    select_service_day,
)
from maxplus.timetable.metadata import Metadata
from maxplus.timetable.timetable import Source, Timetable
from maxplus.timetable.trip_data import check_timetable_size

_SCHEDULE_SUFFIXES = (".cif", ".mca", ".cfa")
_FIRST_RECORD_PATTERN = re.compile(
    r"(/.*\s+)*(HD(TPS\.|.{20}\d{10})|TI.{7}\d{8}|BS[NRD].\d{11}|AA[NRD](.\d{5}){2}\d{6})"
)
# The files of the RDG's feed that are not read, with their content.
_IGNORED_FILES = {"ZTR": "additional buses, ships and trains", "ALF": "walks", "FLF": "walks"}


class UpdateExtract(Diagnostic, code="cif_update_extract", severity="warning"):
    """The file has only the changes to an earlier extract."""

    file: str

    def __str__(self) -> str:
        return (
            f"{self.file} is an update extract, so only the trains that it adds or revises are "
            "read. For all trains, pass a full extract."
        )


class TrailerMissing(Diagnostic, code="cif_trailer_missing", severity="warning"):
    """The file does not end with the record ZZ."""

    file: str

    def __str__(self) -> str:
        return f"{self.file} has a header (HD) and no trailer (ZZ), so it may be truncated."


class WorkingTimesUsed(Diagnostic, code="cif_working_times", severity="assumption"):
    """Working times are read, and not the public ones."""

    def __str__(self) -> str:
        return (
            "Times are working times, and a train belongs to the day on which it leaves its origin."
        )


class AllowancesSubtracted(Diagnostic, code="cif_allowances_subtracted", severity="assumption"):
    """Minimum running times are derived from the allowances."""

    def __str__(self) -> str:
        return (
            "A train's minimum running time is its working time minus its engineering, pathing and "
            "performance allowances."
        )


class ConditionalTrainsIncluded(Diagnostic, code="cif_conditional_trains", severity="assumption"):
    """`count` trains that may not run on the day are read as running."""

    condition: Literal["as_required", "not_on_bank_holiday"]
    count: int

    def __str__(self) -> str:
        condition = (
            "only as required" if self.condition == "as_required" else "except on bank holidays"
        )
        trains = format_count(self.count, "train that runs", "trains that run")
        return f"Included: {trains} {condition}."


class FeedFilesIgnored(Diagnostic, code="cif_files_ignored", severity="assumption"):
    """The types of the accompanying files that are not read, such as "ZTR"."""

    file_types: tuple[str, ...]

    def __str__(self) -> str:
        files = format_list(f"{name} ({_IGNORED_FILES[name]})" for name in self.file_types)
        return f"Not read: the feed's {'files' if len(self.file_types) > 1 else 'file'} {files}."


def find_cif_files(path: Path) -> list[InputFile]:
    """Return the schedule files at or in `path`: by suffix, or by content if there is one file."""
    files = list_input_files(path)
    matches = [file for file in files if file.normalized_name.suffix in _SCHEDULE_SUFFIXES]
    if not matches and len(files) == 1 and _FIRST_RECORD_PATTERN.match(files[0].read_prefix()):
        return files
    return matches


def read_cif(path: Path, trip_filter: TripFilter, progress: ProgressCallback) -> Timetable:
    """Return the trains at `path` that leave their origin on one day and match `trip_filter`.

    The file is read twice, so that only the locations of that day's schedules are held in memory.
    """
    if len(files := find_cif_files(path)) > 1:
        names = format_list(file.normalized_name.name for file in files)
        raise InputError(f"{path}: there are several schedule files: {names}. Pass only one")
    file = files[0]
    diagnostics: list[Diagnostic] = []
    # The first pass reads everything but the locations of schedules.
    records = concatenate_records(
        iter_records(
            file,
            lambda record_type, _: (record_type <= BX) | (record_type == ZZ),
            lambda fraction: progress(0.4 * fraction),
            diagnostics,
        )
    )
    all_schedules = records.filter_types(BS)
    train_uids = all_schedules.get_text(4, 9)
    all_schedules.reject_where(train_uids.is_null().to_numpy(), "the train's UID {} is blank", 4, 9)
    calendar = RecordCalendar(all_schedules, [train_uids], date_column=10)
    if not len(calendar.records):
        raise InputError(f"{file}: the file has no schedule (BS)")
    diagnostics += _check_completeness(file, records, calendar)
    date, criterion = select_service_day(
        str(file), calendar.days, calendar.count_active, trip_filter.date
    )
    schedules, cancelled_count = calendar.select_active(date.toordinal())

    locations = _read_locations(
        file, schedules, len(all_schedules), lambda fraction: progress(0.4 + 0.5 * fraction)
    )
    trips = build_trips(schedules, records.filter_types(BX))
    locations, trips = _drop_invalid_trips(locations, trips, schedules, diagnostics)
    (calls, tiplocs), suffixes = build_calls(locations, trips), locations["suffix"].to_numpy()
    del locations

    companions = _find_companion_files(file, path)
    stations = (
        read_unvalidated_records(companions["MSN"], diagnostics) if "MSN" in companions else None
    )
    stops = build_stops(tiplocs, records.filter_types(TI, TA), stations)
    trip_data = build_trip_data(calls, trips.drop("is_public"), stops, has_complete_routes=False)
    diagnostics += _list_assumptions(schedules, date, has_allowances="min_run" in calls.columns)
    if ignored := tuple(name for name in _IGNORED_FILES if name in companions):
        diagnostics.append(FeedFilesIgnored(file_types=ignored))
    associations = records.filter_types(AA)
    keys = [associations.get_text(*columns) for columns in ((4, 9), (10, 15), (38, 44))]
    association_calendar = RecordCalendar(associations, keys, date_column=16)
    associations, _ = association_calendar.select_active(date.toordinal())
    trip_data = apply_associations(trip_data, suffixes, associations, diagnostics)
    trip_data = filter_trips(trip_data, trip_filter, str(file))
    progress(1)

    trip_count = trip_data.trips.height
    day = ServiceDaySelected(
        date=date,
        criterion=criterion,
        trip_count=trip_count,
        trip_filter=trip_filter,
        cancelled_count=cancelled_count,
    )
    return Timetable(
        trip_data,
        path.resolve().name.partition(".")[0],
        (day, *diagnostics),
        Metadata(date=date, timezone="Europe/London", trips_on_date=trip_count),
        Source("cif", path.resolve()),
    )


def _read_locations(
    file: InputFile, schedules: Records, schedule_count: int, progress: ProgressCallback
) -> pl.DataFrame:
    """Return the parsed locations of `schedules`, each with its `trip`, an index of `schedules`.

    `schedule_count` is the number of BS records in the file.
    """
    trip = np.full(schedule_count, -1, np.int32)
    trip[schedules.schedule] = np.arange(len(schedules))
    frames, location_count = [], 0
    for batch in iter_records(
        file,
        lambda record_type, schedule: np.isin(record_type, (LO, LI, LT)) & (trip[schedule] >= 0),
        progress,
        diagnostics=[],
    ):
        check_timetable_size(location_count := location_count + len(batch), len(schedules))
        frames.append(parse_locations(batch).with_columns(trip=trip[batch.schedule]))
    return pl.concat(frames, rechunk=True)


def _find_companion_files(file: InputFile, path: Path) -> dict[str, InputFile]:
    """Return the files beside `file` that have its stem, by upper-case suffix, such as "MSN"."""
    return {
        other.normalized_name.suffix[1:].upper(): other
        for other in list_input_files(path if file.member else file.path.parent)
        if other.normalized_name.stem == file.normalized_name.stem
    }


def _check_completeness(
    file: InputFile, records: Records, calendar: RecordCalendar
) -> Iterator[Diagnostic]:
    """Yield warnings if `file` is an update extract, or if it may be truncated."""
    header = records.filter_types(HD)
    is_marked_as_update = "U" in header.get_text(47, 47) or file.normalized_name.suffix == ".cfa"
    if is_marked_as_update or calendar.has_updates:
        yield UpdateExtract(file=str(file))
    if len(header) and not len(records.filter_types(ZZ)):
        yield TrailerMissing(file=str(file))


def _drop_invalid_trips(
    locations: pl.DataFrame, trips: pl.DataFrame, schedules: Records, diagnostics: list[Diagnostic]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return `locations` and `trips` without the trips that are empty or go back in time.

    The remaining times continue past midnight.
    """
    locations, decreasing_rows = unwrap_midnight(locations)
    trip = locations["trip"].to_numpy()
    is_valid = np.bincount(trip, minlength=trips.height) > 0

    def skip_trips(
        reason: Literal["no_locations", "decreasing_times"], rows: IntArray, line_numbers: IntArray
    ) -> None:
        if lines := dict(zip(trips["name"][rows], line_numbers.tolist(), strict=True)):
            is_valid[rows] = False
            diagnostics.append(
                TrainsSkipped(
                    file=schedules.file_name,
                    reason=reason,
                    trains=tuple(lines),
                    line_numbers=tuple(lines.values()),
                )
            )

    skip_trips("no_locations", np.flatnonzero(~is_valid), schedules.line_number[~is_valid])
    line_numbers = locations["line_number"].to_numpy()
    skip_trips("decreasing_times", trip[decreasing_rows], line_numbers[decreasing_rows])
    if not is_valid.any():
        raise InputError(f"{diagnostics[-1]} No train is left")
    if is_valid.all():
        return locations, trips
    locations = locations.with_columns(trip=(np.cumsum(is_valid, dtype=np.int32) - 1)[trip])
    return locations.filter(is_valid[trip]), trips.filter(is_valid)


def _list_assumptions(
    schedules: Records, date: datetime.date, *, has_allowances: bool
) -> Iterator[Diagnostic]:
    """Yield how the times of `schedules` are interpreted, and which may not run on `date`.

    `has_allowances` adds the note that allowances were subtracted.
    """
    yield WorkingTimesUsed()
    if has_allowances:
        yield AllowancesSubtracted()
    characteristics = schedules.get_bytes(61, 66)
    if count := int(np.isin(characteristics, list(b"QY")).any(1).sum()):
        yield ConditionalTrainsIncluded(condition="as_required", count=count)
    if date.weekday() == 0 and (count := schedules.get_text(29, 29).count()):
        yield ConditionalTrainsIncluded(condition="not_on_bank_holiday", count=count)
