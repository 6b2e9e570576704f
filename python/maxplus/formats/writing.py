"""Selecting the output format from a path, and dispatching to its writer."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

import datetime
import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus.formats.forms import apply_selection, select_with_baseline
from maxplus.formats.gtfs.feed_creation import PLACEHOLDER_URL, Publisher, create_feed
from maxplus.formats.gtfs.feed_update import update_feed
from maxplus.formats.native.writer import write_network_directory
from maxplus.formats.netzgrafik.trains import is_editor_interval
from maxplus.formats.netzgrafik.writer import create_netzgrafik, update_netzgrafik
from maxplus.formats.reading import compute_fingerprint
from maxplus.formats.sheet.writer import write_sheet
from maxplus.formats.utils import validate_path
from maxplus.network.building import build
from maxplus.network.network import Network, validate_network
from maxplus.timetable.edited_selection import EditsOutsidePattern
from maxplus.timetable.periods import Period, TripSelection, validate_window
from maxplus.timetable.timetable import Timetable

if TYPE_CHECKING:
    from maxplus import jit

_FORMATS_BY_SUFFIX = {".zip": "gtfs", ".json": "netzgrafik", ".csv": "sheet", ".xlsx": "sheet"}
# A path with one of these suffixes is rejected, since it is not meant as a directory.
_UNSUPPORTED_SUFFIXES = (
    *(".xml", ".railml", ".railmlx", ".cif", ".mca", ".gz"),
    *(".xls", ".xlsm", ".ods", ".tsv", ".txt", ".toml"),
)


class DefaultAssumptionsUsed(Diagnostic, code="default_assumptions_used", severity="assumption"):
    """A timetable was written as a directory, for which its network had to be built."""

    def __str__(self) -> str:
        return "The network was built with the default assumptions."


class EditsOmitted(Diagnostic, code="edits_omitted", severity="warning"):
    """These `trips` were added or retimed, and the period that is written does not show it."""

    trips: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The file omits the edit of {format_list(self.trips)}, which does not repeat. To keep "
            "it, write the whole day as a feed or a sheet."
        )


class TripSelectionIgnored(Diagnostic, code="trip_selection_ignored", severity="warning"):
    """A copy of the source cannot be limited to a period or to some hours."""

    def __str__(self) -> str:
        return "The file keeps all its trips, regardless of --period and --between."


class SourceUnavailable(Diagnostic, code="source_unavailable", severity="warning"):
    """The source `file` is gone, or was a pipe, so it cannot be copied."""

    file: str

    def __str__(self) -> str:
        return f"{self.file} cannot be read again, so only its trips are written."


def write(
    net: Timetable | Network | jit.Timetable, path: str | os.PathLike[str], *, across: bool = False
) -> tuple[str, ...]:
    """Write a timetable or a network, in the format that the suffix of `path` selects.

    The suffix .zip selects GTFS, .json a Netzgrafik, and .csv and .xlsx a timetable sheet. A feed
    or a Netzgrafik that is written in its own format is a copy of the source with the edits
    applied. Any other name is a directory of events and activities, in which only an existing
    network is replaced.

    Args:
        net: A timetable or a network. If a network is written to a file, the timetable that it was
            built from is written.
        path: The file or the directory.
        across: Give a sheet a column for each train, instead of a row for each call.

    Returns:
        Sentences on what the format could not store, and on what was assumed.

    Raises:
        InputError: The format cannot be written or does not suit `net`, the source has changed
            since it was read, or `path` cannot be written. Nothing is then replaced.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.read(mp.examples.path("varden"))
        >>> mp.write(net, "network")
        ()
        >>> mp.read("network").activities.equals(net.activities)
        True
    """
    suffix = validate_path(path).suffix.lower()
    if not is_timetable_file(path, across=across):
        notes: list[Diagnostic] = []
        if isinstance(net, Timetable):
            net = build(net)
            warnings = (item for item in net.diagnostics if item.severity == "warning")
            notes += [DefaultAssumptionsUsed(), *warnings]
        network = net.to_network() if _is_bus_timetable(net) else validate_network(net)
        return tuple(map(str, notes + write_network_directory(network, path)))
    if not isinstance(net, Network):
        return write_timetable(_to_timetable(net), path, Publisher(), across=across)
    if net.build_info is None:
        raise InputError(
            f"{path}: this network has events and activities, and no trips. Write it as a directory"
        )
    info, timetable = net.build_info, net.build_info.timetable
    if suffix == ".json" and (not timetable.source or timetable.source.format != "netzgrafik"):
        notes = []
        timetable = _make_periodic(timetable, info.selection, info.baseline.selection, path, notes)
        return tuple(map(str, notes + create_netzgrafik(timetable, path)))
    return write_timetable(timetable, path, Publisher(), across=across)


def write_gtfs(
    timetable: Timetable | jit.Timetable,
    path: str | os.PathLike[str],
    *,
    agency: str | None = None,
    url: str = PLACEHOLDER_URL,
    timezone: str | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
) -> tuple[str, ...]:
    """Write a zipped GTFS feed as `write` does, with the agency and the dates of a new feed.

    A timetable that was read from a feed keeps that feed's agencies, time zone and dates.

    Args:
        timetable: A timetable, or a result of `maxplus.jit.solve`, whose stops need coordinates.
        path: The file, whose name must end in .zip.
        agency: The name of the operator; by default that of the timetable.
        url: The operator's web address.
        timezone: The time zone, such as "Europe/Paris"; by default that of the source, or UTC.
        start: The first day, such as "2027-01-04"; by default the day that was read, or today.
        end: The last day. By default the feed covers 52 weeks, or only the day that was read if
            there is one and `start` is not given.

    Returns:
        Sentences on what GTFS could not store, and on what was assumed.

    Raises:
        InputError: An option is invalid, the source has changed since it was read, or `path` cannot
            be written.

    Examples:
        >>> import maxplus as mp
        >>> timetable = mp.read_timetable(mp.examples.path("varden"))
        >>> mp.formats.write_gtfs(timetable, "feed.zip", start="2027-01-04", end="2027-01-10")[-1]
        'The feed runs every day from 2027-01-04 to 2027-01-10.'
    """
    timetable = _to_timetable(timetable)
    if not str(path).lower().endswith(".zip"):
        raise InputError(f"{path}: the name of a GTFS feed must end in .zip")
    return write_timetable(timetable, path, Publisher(agency, url, timezone, start, end))


def is_timetable_file(path: str | os.PathLike[str], *, across: bool) -> bool:
    """Return whether the output `path` is a file of trips, and not a network directory.

    Raises:
        InputError: Its format cannot be written, or is not a sheet although `across` is set.
    """
    is_directory = Path(path).is_dir() or os.fspath(path).endswith(("/", os.sep))
    suffix = "" if is_directory else Path(path).suffix.lower()
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise InputError(
            f"{path}: {suffix} cannot be written. Use .zip for GTFS, .json for a Netzgrafik, .csv "
            "or .xlsx for a sheet, or the name of a directory for events and activities"
        )
    if across and _FORMATS_BY_SUFFIX.get(suffix) != "sheet":
        raise InputError(f"{path}: only a sheet, .csv or .xlsx, has trains across")
    return suffix in _FORMATS_BY_SUFFIX


def write_timetable(
    timetable: Timetable,
    path: str | os.PathLike[str],
    publisher: Publisher,
    *,
    across: bool = False,
    period: Period = "auto",
    between: object = None,
) -> tuple[str, ...]:
    """Write `timetable` to a file, and return the notes as sentences.

    Unless the file is a copy of the source, it gets only the trips of the hours `between`, and only
    those that repeat with `period` if that is a number. `across` gives each train of a sheet a
    column.
    """
    file_format = _FORMATS_BY_SUFFIX[Path(path).suffix.lower()]
    notes: list[Diagnostic] = []
    hours = None if between is None else validate_window(between)
    has_period = period not in ("auto", None)
    if file_format != "sheet" and (source := _find_source_to_copy(timetable, file_format, notes)):
        if hours or has_period:
            notes.append(TripSelectionIgnored())
        if file_format == "gtfs":
            notes += update_feed(timetable, path, source, publisher)
        else:
            notes += update_netzgrafik(timetable, path, source)
        return tuple(map(str, notes))

    if file_format == "netzgrafik" or has_period:
        selection, base = select_with_baseline(timetable, period, hours)
        timetable = _make_periodic(timetable, selection, base, path, notes)
    elif hours:
        selection, base = select_with_baseline(timetable, None, hours)
        timetable = apply_selection(timetable, selection, base)
        # The first describes the window. The others concern a period, which is not written.
        notes += selection.diagnostics[:1]
    match file_format:
        case "sheet":
            notes += write_sheet(timetable, path, across=across)
        case "gtfs":
            notes += create_feed(timetable, path, publisher)
        case _:
            notes += create_netzgrafik(timetable, path)
    return tuple(map(str, notes))


def _make_periodic(
    timetable: Timetable,
    selection: TripSelection,
    base: TripSelection,
    path: str | os.PathLike[str],
    notes: list[Diagnostic],
) -> Timetable:
    """Return `timetable` with only the trips of `selection`, each repeating with its period.

    `base` is the same selection of the baseline. Trips whose own intervals a Netzgrafik at `path`
    can show keep those.
    """
    if selection.period is None:
        raise InputError(
            f"{path}: a Netzgrafik shows trains that repeat, and these trips have no period. "
            "Specify one (--period, or write a network that was built with it), or hours that "
            "have one (--between)"
        )
    hidden_edits = (item for item in selection.diagnostics if isinstance(item, EditsOutsidePattern))
    notes += (EditsOmitted(trips=item.trips) for item in hidden_edits)
    notes += (item for item in selection.diagnostics if item.severity == "assumption")
    intervals = timetable.trip_data.trips.get_column("every", default=None)
    is_netzgrafik = Path(path).suffix.lower() == ".json"
    if is_netzgrafik and intervals is not None and all(map(is_editor_interval, intervals)):
        # The selection's rules include the connections that the assumptions add.
        rules = selection.trip_data.rules
        return replace(timetable, trip_data=replace(timetable.trip_data, rules=rules))
    return apply_selection(timetable, selection, base)


def _find_source_to_copy(
    timetable: Timetable, file_format: str, notes: list[Diagnostic]
) -> Path | None:
    """Return the path that `timetable` was read from, if it has `file_format` and still exists."""
    source = timetable.source
    if source is None or source.format != file_format:
        return None
    if not source.path.exists() or source.fingerprint is None:
        notes.append(SourceUnavailable(file=str(source.path)))
        return None
    if source.fingerprint != compute_fingerprint(source.path):
        raise InputError(
            f"{source.path} has changed since this timetable was read from it. Read it again"
        )
    return source.path


def _is_bus_timetable(value: object) -> TypeGuard[jit.Timetable]:
    """Return whether `value` is a `jit.Timetable`, without importing that package."""
    # An instance can exist only if the package is loaded, so this test need not import it.
    module = sys.modules.get("maxplus.jit")
    return module is not None and isinstance(value, module.Timetable)


def _to_timetable(timetable: Timetable | jit.Timetable) -> Timetable:
    """Return a `Timetable` unchanged, convert a `jit.Timetable`, and reject any other type."""
    if isinstance(timetable, Timetable):
        return timetable
    if not _is_bus_timetable(timetable):
        raise InputError(
            f"the timetable must be a Timetable or a jit.Timetable, not {type(timetable).__name__}"
        )
    return timetable.to_trip_timetable()
