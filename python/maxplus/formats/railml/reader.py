"""Reading one day of a railML file as a timetable."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_list
from maxplus.formats.archive import InputFile, ProgressCallback, list_input_files
from maxplus.formats.import_common import (
    DAY_CRITERION_CLAUSES,
    DayCriterion,
    ServiceDaySelected,
    TrainsSkipped,
    TripFilter,
    build_trip_data,
    filter_trips,
)
from maxplus.formats.railml.calendar import Calendar
from maxplus.formats.railml.elements import read_elements
from maxplus.formats.railml.infrastructure import build_stops, count_section_tracks
from maxplus.formats.railml.interpolation import fill_missing_times
from maxplus.formats.railml.links import LinkResolver
from maxplus.formats.railml.times import convert_to_local_time
from maxplus.formats.railml.timing_points import build_timing_points
from maxplus.formats.railml.trains import TrainCatalog
from maxplus.timetable.metadata import Metadata
from maxplus.timetable.timetable import Source, Timetable

_XML_SUFFIXES = (".xml", ".railml")
_ROOT_TAG_PATTERN = re.compile(r"<(\w+:)?railml[\s>]", re.IGNORECASE)


class UndatedDaySelected(Diagnostic, code="undated_day_selected", severity="assumption"):
    """The day read from a file without dates. `weekday` is `None` if all days are the same."""

    weekday: str | None
    criterion: DayCriterion
    trip_count: int
    trip_filter: TripFilter

    def __str__(self) -> str:
        trips = format_count(self.trip_count, "trip") + self.trip_filter.format_clause()
        if self.weekday is None:
            return f"The file has no dates, so it is read as one day, with {trips}."
        day = self.weekday + DAY_CRITERION_CLAUSES[self.criterion]
        return f"The file has no dates. The day is a {day}, with {trips}."


class TrackCountsRead(Diagnostic, code="track_counts_read", severity="assumption"):
    """The number of sections whose track count the file determines, and of the single ones."""

    section_count: int
    single_track_count: int

    def __str__(self) -> str:
        return (
            f"The file gives the track count of {format_count(self.section_count, 'section')}, of "
            f"which {format_count(self.single_track_count, 'is', 'are')} single."
        )


def find_railml_files(path: Path) -> list[InputFile]:
    """Return the railML files at `path` or in that zip archive. Directories are not searched.

    A file counts by its root tag, or outside an archive by an XML suffix alone.
    """
    files = [] if path.is_dir() else list_input_files(path)

    def is_railml(file: InputFile) -> bool:
        has_xml_suffix = file.normalized_name.suffix in _XML_SUFFIXES
        if has_xml_suffix and not file.member:
            return True
        prefix = file.read_prefix() if has_xml_suffix or len(files) == 1 else ""
        return prefix.startswith("<") and bool(_ROOT_TAG_PATTERN.search(prefix))

    return list(filter(is_railml, files))


def read_railml(path: Path, trip_filter: TripFilter, progress: ProgressCallback) -> Timetable:
    """Return a trip for each operational train at `path` on one day that matches `trip_filter`."""
    if len(files := find_railml_files(path)) > 1:
        names = format_list(file.normalized_name.name for file in files)
        raise InputError(f"{path}: there are several railML files: {names}. Pass only one")
    file = files[0]
    diagnostics: list[Diagnostic] = []
    document = read_elements(file, lambda fraction: progress(0.8 * fraction))
    if not len(document["ocpTT"]):
        raise InputError(f"{file}: the file has no timetable: no <trainPart> has an <ocpTT>")
    points, calendar = build_timing_points(document, diagnostics), Calendar(document, diagnostics)
    trains = TrainCatalog(document, points, calendar, diagnostics)
    date, criterion = trains.select_day(trip_filter.date)
    journeys = trains.list_journeys(date.toordinal())
    trips = trains.build_trips(journeys)
    calls = convert_to_local_time(trains.build_calls(journeys), diagnostics)
    calls = fill_missing_times(calls, diagnostics)
    calls = calls.drop_nulls(["arrival", "departure"])
    is_valid = _find_valid_trips(calls, trips["name"], str(file), diagnostics)
    calls = _filter_calls(calls, is_valid, [len(journey.legs) for journey in journeys])
    trips, journeys = trips.filter(is_valid), [journeys[row] for row in np.flatnonzero(is_valid)]

    is_private, is_stop = ~trips["is_public"].gather(calls["trip"]), ~pl.col("passing")
    trip_data = build_trip_data(
        calls.select(
            *("trip", "stop", pl.col("arrival").clip(0), "departure"),
            *("passing", "platform", "min_run", pl.when(is_stop).then("min_dwell")),
            (pl.col("no_boarding", "no_alighting") | is_private) & is_stop,
        ),
        trips.drop("is_public"),
        build_stops(document),
        has_complete_routes=bool(calls["passing"].any()),
    )
    resolver = LinkResolver(document, calendar, date.toordinal(), trip_data, journeys, calls)
    trip_data = resolver.apply_links(trains.legs_by_train_id, points, diagnostics)
    if (tracks := count_section_tracks(document, points)).height:
        trip_data = replace(trip_data, tracks=tracks)
        single_count = int((tracks["count"] == 1).sum())
        diagnostics.append(
            TrackCountsRead(section_count=tracks.height, single_track_count=single_count)
        )
    trip_data = filter_trips(trip_data, trip_filter, str(file))
    progress(1)

    trip_count = trip_data.trips.height
    day: Diagnostic
    if is_dated := bool(calendar.days or trip_filter.date):
        day = ServiceDaySelected(
            date=date, criterion=criterion, trip_count=trip_count, trip_filter=trip_filter
        )
    else:
        weekday = None if trains.is_same_every_day() else f"{date:%A}"
        day = UndatedDaySelected(
            weekday=weekday, criterion=criterion, trip_count=trip_count, trip_filter=trip_filter
        )
    return Timetable(
        trip_data,
        Path(path.name.removesuffix(".gz")).stem,
        (day, *diagnostics),
        Metadata(date=date if is_dated else None, trips_on_date=trip_count),
        Source("railml", path.resolve()),
    )


def _find_valid_trips(
    calls: pl.DataFrame, names: pl.Series, file_name: str, diagnostics: list[Diagnostic]
) -> NDArray[np.bool_]:
    """Return which trips have at least two calls and no decreasing time, and report the others."""
    is_valid = np.bincount(calls["trip"], minlength=len(names)) >= 2
    if trains := tuple(names.filter(~is_valid)):
        diagnostics.append(TrainsSkipped(file=file_name, reason="too_few_times", trains=trains))
    arrival, departure = pl.col("arrival"), pl.col("departure")
    previous_departure = pl.when(~pl.col("trip").is_first_distinct()).then(departure.shift())
    decreasing = calls.filter((departure < arrival) | (arrival < previous_departure))
    if (decreasing := decreasing.unique("trip", keep="first", maintain_order=True)).height:
        is_valid[decreasing["trip"]] = False
        diagnostics.append(
            TrainsSkipped(
                file=file_name,
                reason="decreasing_times",
                trains=tuple(names.gather(decreasing["trip"])),
                line_numbers=tuple(decreasing["line_number"]),
            )
        )
    if not is_valid.any():
        raise InputError(f"{diagnostics[-1]} No train is left")
    return is_valid


def _filter_calls(
    calls: pl.DataFrame, is_valid_trip: NDArray[np.bool_], leg_counts: list[int]
) -> pl.DataFrame:
    """Return the calls of the valid trips, with trips and legs renumbered without gaps.

    `is_valid_trip` and `leg_counts` are indexed by the old trip index.
    """
    new_trip = np.cumsum(is_valid_trip, dtype=np.int32) - 1
    new_leg = np.cumsum(is_valid_trip.repeat(leg_counts), dtype=np.int32) - 1
    calls = calls.filter(is_valid_trip[calls["trip"]])
    return calls.with_columns(
        trip=new_trip[calls["trip"]],
        departure_leg=new_leg[calls["departure_leg"]],
        arrival_leg=new_leg[calls["arrival_leg"]],
    )
