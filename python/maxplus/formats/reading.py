"""Detecting the format of a timetable, and dispatching to its reader."""

import datetime
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from maxplus._io.input_files import make_not_found_error
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_decimal, format_list
from maxplus.formats.archive import ProgressCallback
from maxplus.formats.assumptions_file import read_assumptions
from maxplus.formats.cif.reader import find_cif_files, read_cif
from maxplus.formats.gtfs.feed import is_gtfs_feed, is_gtfs_table
from maxplus.formats.gtfs.reader import read_gtfs
from maxplus.formats.import_common import TripFilter
from maxplus.formats.lintim.files import find_dataset_paths
from maxplus.formats.lintim.reader import read_lintim
from maxplus.formats.native.migration import drop_superseded_sentences
from maxplus.formats.native.reader import (
    is_network_directory,
    is_network_table,
    read_network_directory,
)
from maxplus.formats.netzgrafik.reader import is_netzgrafik_file, read_netzgrafik
from maxplus.formats.railml.reader import find_railml_files, read_railml
from maxplus.formats.sheet.reader import read_sheet
from maxplus.formats.utils import validate_date, validate_path
from maxplus.network.assumptions import (
    Assumptions,
    get_overridden_fields,
    list_overrides,
    merge_assumptions,
)
from maxplus.network.builder.build import build_from_timetable
from maxplus.network.builder.corrections import RAILWAY_FIELDS
from maxplus.network.builder.stored_railway import get_railway
from maxplus.network.calibration.calibration import Calibration, load_calibration
from maxplus.network.network import Network, apply_calibration
from maxplus.timetable.periods import Period, validate_period
from maxplus.timetable.records.files import is_records_file
from maxplus.timetable.records.layouts import RecordOptions
from maxplus.timetable.records.ordering import load_records
from maxplus.timetable.service_days import ServiceTrips
from maxplus.timetable.timetable import Source, Timetable
from maxplus.timetable.trip_data import TripData

type Names = str | int | Iterable[str | int]

# The total that a caller's `progress` receives.
_PROGRESS_TOTAL = 1000
# The fraction of the progress of `read` that reading the trips takes. Building takes the rest.
_READING_FRACTION = 0.5
# The assumptions that apply only where a network is built from trips.
_BUILD_ASSUMPTIONS = (
    *("headway", "running", "dwell", "transfer_time"),
    *("single_track", "tracks", "platforms", "uncoupled", "meet", "connections"),
)


class AssumptionsUnused(Diagnostic, code="assumptions_unused", severity="warning"):
    """The assumptions that were set, and have no effect on a source that lists its activities."""

    names: tuple[str, ...]

    def __str__(self) -> str:
        return f"Not used, since the source lists its own activities: {format_list(self.names)}."


def read(
    path: str | os.PathLike[str],
    *,
    assumptions: Assumptions | str | os.PathLike[str] | None = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    period: Period = "auto",
    between: tuple[float | str, float | str] | None = None,
    shifts: Mapping[str, float] | None = None,
    date: str | datetime.date | None = None,
    modes: Names = (),
    agencies: Names = (),
    routes: Names = (),
    progress: Callable[[int, int], None] | None = None,
    **changes: Any,
) -> Network:
    """Read a timetable, in a format that is detected automatically, and build its network.

    The formats are GTFS, railML 2, CIF, Netzgrafik, timetable sheets, running records, LinTim,
    TimPassLib, the directories that `maxplus.write` creates, and bus lines in TOML, for which the
    latest feasible timetable is computed.

    Args:
        path: The file or the directory.
        assumptions: An `Assumptions`, or the path of a TOML file of them.
        calibration: A result of `maxplus.network.calibrate`, or the path of its file.
        period: The period in minutes. "auto" uses the source's period or detects one, and `None`
            builds the whole day without a period.
        between: Use only the trips of these hours, such as `("06:00", "09:00")`.
        shifts: The minutes by which to delay lines or trips, by name, such as `{"S1": 2}`.
        date: The day to read from a source with a calendar, such as "2021-09-07". The default is
            the busiest day from Tuesday to Thursday.
        modes: Read only these modes: "rail", "metro", "tram", "bus", "ferry", "cable", "other", or
            GTFS route types. Like the next two, it applies to GTFS, railML and CIF.
        agencies: Read only these agencies, by name or id.
        routes: Read only these routes, by name or id.
        progress: Called repeatedly with the completed and the total amount of work.
        changes: Fields that override those of `assumptions`, such as `turnaround=5` or
            `transfers="short"`.

    Returns:
        The network. Its `assumptions` and `warnings` list what was assumed and what was skipped.

    Raises:
        InputError: The source is missing, malformed or in an unknown format, or an option is
            invalid or does not apply to the format.
        LimitError: The source exceeds a size limit.

    Examples:
        >>> import maxplus as mp
        >>> mp.read(mp.examples.path("varden"), turnaround=5)
        <Network 'varden': 80 events, 168 activities, period 60 min>
    """
    diagnostics: tuple[Diagnostic, ...] = ()
    if isinstance(assumptions, str | os.PathLike):
        assumptions, diagnostics = read_assumptions(assumptions)
    assumptions = merge_assumptions(assumptions, changes)
    requested_period = validate_period(period)
    calibration = load_calibration(calibration)
    source, trip_filter = _validate_source(path), _make_trip_filter(date, modes, agencies, routes)
    if shifts is not None and not isinstance(shifts, Mapping):
        raise InputError(f'shifts must be a mapping such as {{"S1": 2}}, not {shifts!r}')

    if (read_network := _find_network_reader(source)) is None:
        period_minutes = None if period is None or isinstance(period, str) else float(period)
        reading_progress = _scale_progress(progress, 0, _READING_FRACTION)
        timetable = _read_trips(source, trip_filter, reading_progress, period_minutes)
        for name, minutes in (shifts or {}).items():
            timetable = timetable.shifted(name, minutes)
        building_progress = _scale_progress(progress, _READING_FRACTION, 1)
        net = build_from_timetable(
            timetable, assumptions, period, between, timetable.name, building_progress
        )
    else:
        _reject_trip_filter(source, trip_filter)
        if between is not None:
            raise InputError(f"{path} has events and no trips, so hours (--between) do not apply")
        net = read_network(assumptions)
        if requested_period not in ("auto", net.graph.period):
            actual = (
                "no period"
                if net.period is None
                else f"a period of {format_decimal(net.period)} min"
            )
            raise InputError(
                f"{source} has {actual}, which reading cannot change. "
                "Omit --period and --day (period=)"
            )
        for name, minutes in (shifts or {}).items():
            net = net.shift_events(name, minutes)
        if unused_names := _list_unused_assumptions(assumptions, net):
            diagnostics += (AssumptionsUnused(names=unused_names),)
    net = replace(net, diagnostics=diagnostics + net.diagnostics)
    net = apply_calibration(net, calibration)
    return replace(net, diagnostics=drop_superseded_sentences(net.diagnostics))


def read_timetable(
    path: str | os.PathLike[str],
    *,
    date: str | datetime.date | None = None,
    modes: Names = (),
    agencies: Names = (),
    routes: Names = (),
    progress: Callable[[int, int], None] | None = None,
) -> Timetable:
    """Read the trips of a timetable, without building a network.

    Args:
        path: A file or a directory in one of the formats of `read` that have trips.
        date: The day to read from a source with a calendar, such as "2021-09-07". The default is
            the busiest day from Tuesday to Thursday.
        modes: Read only these modes, as in `read`.
        agencies: Read only these agencies, by name or id.
        routes: Read only these routes, by name or id.
        progress: Called repeatedly with the completed and the total amount of work.

    Returns:
        The timetable, which can be edited, written, or passed to `maxplus.network.build`.

    Raises:
        InputError: The source is missing, malformed or in an unknown format, it has only events and
            activities, or an option is invalid or does not apply to the format.
        LimitError: The source exceeds a size limit.

    Examples:
        >>> import maxplus as mp
        >>> timetable = mp.read_timetable(mp.examples.path("varden"))
        >>> timetable.trips.height
        8
    """
    return load_timetable(path, date, modes, agencies, routes, progress)


def load_timetable(
    path: str | os.PathLike[str],
    date: str | datetime.date | None = None,
    modes: Names = (),
    agencies: Names = (),
    routes: Names = (),
    progress: Callable[[int, int], None] | None = None,
    period: float | None = None,
) -> Timetable:
    """Return the result of `read_timetable`. A sheet's times wrap around at `period` minutes."""
    source, trip_filter = _validate_source(path), _make_trip_filter(date, modes, agencies, routes)
    if _is_bus_file(source):
        from maxplus.formats.bus_lines import solve_bus_file

        _reject_trip_filter(source, trip_filter)
        return solve_bus_file(source).to_trip_timetable()
    if _find_network_reader(source) is not None:
        raise InputError(
            f"{path} has events and activities, and no trips. Read it with maxplus.read"
        )
    return _read_trips(source, trip_filter, _scale_progress(progress, 0, 1), period)


def has_calendar(path: Path) -> bool:
    """Return whether the source at `path` covers many days, so that `date` applies to it."""
    source = _validate_source(path)
    return any(
        test(source) for test in (is_gtfs_feed, find_cif_files, find_railml_files, is_records_file)
    )


def compute_fingerprint(path: Path) -> tuple[tuple[int, int], ...]:
    """Return the size and modification time of a file, or of a feed directory's stop_times."""
    entries = (entry for depth in range(4) for entry in path.glob("*/" * depth + "*"))
    files = (
        (file for file in entries if file.stem.lower() == "stop_times") if path.is_dir() else [path]
    )
    return tuple(sorted((status.st_size, status.st_mtime_ns) for status in map(Path.stat, files)))


def _add_source_fingerprint(timetable: Timetable) -> Timetable:
    """Record the source's fingerprint, so that a writer that copies it can detect a change."""
    source = timetable.source
    if source is None or not (source.path.is_file() or source.path.is_dir()):
        return timetable
    source = replace(source, fingerprint=compute_fingerprint(source.path))
    if source.read_other_trips is not None:
        source = replace(source, read_other_trips=partial(_read_other_trips, source))
    return replace(timetable, source=source)


def _read_other_trips(source: Source, trip_data: TripData) -> ServiceTrips | None:
    """Call `source.read_other_trips`, unless the source is gone or has changed.

    No copy of such a source is written, so no edit can affect its other trips.
    """
    assert source.read_other_trips is not None
    is_unchanged = source.path.exists() and source.fingerprint == compute_fingerprint(source.path)
    return source.read_other_trips(trip_data) if is_unchanged else None


def _validate_source(path: object) -> Path:
    """Return `path` as a `Path`, after checking that it exists."""
    source = validate_path(path)
    # The original text is tested, since `Path` turns "" into ".".
    if not (path and source.exists()):
        raise make_not_found_error(source)
    return source


def _scale_progress(
    progress: Callable[[int, int], None] | None, start: float, end: float
) -> ProgressCallback:
    """Return a callback for one phase, which `progress` sees as the range from `start` to `end`."""

    def report_progress(fraction: float) -> None:
        if progress is not None:
            progress(round((start + fraction * (end - start)) * _PROGRESS_TOTAL), _PROGRESS_TOTAL)

    return report_progress


def _find_network_reader(source: Path) -> Callable[[Assumptions], Network] | None:
    """Return a function that reads `source`, if it lists events and activities instead of trips."""
    if is_network_directory(source):
        return partial(read_network_directory, source)
    if (paths := find_dataset_paths(source)) is not None:
        return partial(read_lintim, paths)
    if _is_bus_file(source):
        from maxplus.formats.bus_lines import read_bus_network

        return partial(read_bus_network, source)
    return None


def _is_bus_file(source: Path) -> bool:
    """Return whether `source` is a .toml file other than a network's network.toml."""
    return source.suffix.lower() == ".toml" and not (
        source.is_dir() or is_network_directory(source)
    )


def _read_trips(
    source: Path, trip_filter: TripFilter, progress: ProgressCallback, period: float | None
) -> Timetable:
    """Detect the format of a `source` that has trips, and read it. `period` is for sheets."""
    # In a directory, GTFS takes precedence over a CIF file beside it.
    if find_cif_files(source) and not (source.is_dir() and is_gtfs_feed(source)):
        return read_cif(source, trip_filter, progress)
    if find_railml_files(source):
        return read_railml(source, trip_filter, progress)
    if is_gtfs_feed(source):
        return _add_source_fingerprint(read_gtfs(source, trip_filter, progress))
    if is_records_file(source):
        _reject_trip_filter(source, trip_filter._replace(date=None))
        records = load_records(source, RecordOptions(required=("planned",)))
        timetable = records.to_day_timetable(trip_filter.date)
        return replace(timetable, source=Source("records", source.resolve()))
    is_sheet = not (source.is_dir() or is_netzgrafik_file(source))
    _reject_trip_filter(source, trip_filter._replace(date=None) if is_sheet else trip_filter)
    if source.is_dir():
        raise InputError(
            f"{source}: this directory contains no timetable: no GTFS feed (stop_times.txt), no "
            "LinTim or TimPassLib data, and no events.csv. For a sheet or a Netzgrafik, pass the "
            "file"
        )
    if not is_sheet:
        return _add_source_fingerprint(read_netzgrafik(source))
    if is_gtfs_table(source):
        raise InputError(f"{source}: this is one file of a GTFS feed. Pass its directory")
    if is_network_table(source):
        raise InputError(f"{source}: this is one file of a network. Pass its directory")
    return read_sheet(source, period, trip_filter.date)


def _make_trip_filter(date: object, modes: Names, agencies: Names, routes: Names) -> TripFilter:
    """Validate the date, and return it with the names to select as a `TripFilter`."""
    day = None if date is None else validate_date(date)
    return TripFilter(day, *map(_normalize_names, (modes, agencies, routes)))


def _normalize_names(names: Names | None) -> tuple[str, ...]:
    """Return one name, or several, as a tuple of trimmed strings."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [] if names is None else [names]
    return tuple(str(name).strip() for name in names)


def _reject_trip_filter(source: Path, trip_filter: TripFilter) -> None:
    """Raise `InputError` unless `trip_filter` is empty, for a format that cannot apply one."""
    if trip_filter != TripFilter():
        raise InputError(
            f"{source}: a date, modes, agencies and routes can be selected only in GTFS, railML "
            "and CIF"
        )


def _list_unused_assumptions(assumptions: Assumptions, net: Network) -> tuple[str, ...]:
    """Return those of `_BUILD_ASSUMPTIONS` that are set, and that `net` was not built with.

    They may be set globally, for a line or for a stop.
    """
    railway = get_railway(net)
    used = Assumptions() if railway is None else railway.assumptions
    names = {
        name
        for name in get_overridden_fields(assumptions)
        if getattr(assumptions, name) != getattr(used, name)
        and (railway is None or name not in RAILWAY_FIELDS)
    }
    return tuple(
        name
        for name in _BUILD_ASSUMPTIONS
        if name in names or set(list_overrides(assumptions, name)) - set(list_overrides(used, name))
    )
