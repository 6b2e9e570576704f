"""Writing a network directory, without losing what the user has added to an existing one."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl
import tomli_w

from maxplus._io.atomic_write import (
    protect_input_files,
    remove_file,
    replace_atomically,
    write_transaction,
)
from maxplus._io.columns import Column
from maxplus._io.document import Section, read_document
from maxplus._io.worksheets import read_table
from maxplus._io.writing import write_csv
from maxplus._utils.arrays import count_prior_occurrences, factorize
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.formats.baseline.record import BASELINE_FILE
from maxplus.formats.native.railway import encode_railway
from maxplus.formats.native.schema import (
    ACTIVITIES_FILE,
    ACTIVITY_COLUMNS,
    DERIVED_COLUMNS,
    EVENT_COLUMNS,
    EVENTS_FILE,
    LATEST_VERSION,
    STOPS_FILE,
    VERSION_2_COLUMNS,
)
from maxplus.formats.utils import SETTINGS_FILE, find_path_ignoring_case
from maxplus.network.graph import GLOBAL_SETTINGS
from maxplus.network.network import Network
from maxplus.network.tables import EVENT_LABELS

type _BackupReason = Literal["removed_rows", "unreadable", "other_coordinates", "other_stops"]

# The event columns that the readers of other formats add.
_SOURCE_ID_COLUMNS = ("id", "trip_id", "stop_id")
# The columns that identify a row of each file, each with its alternative header.
_KEY_COLUMNS = {
    EVENTS_FILE: {"name": "event"},
    ACTIVITIES_FILE: {"source": "from", "target": "to"},
    STOPS_FILE: {"stop": "stop"},
}
_BACKUP_REASONS: dict[_BackupReason, str] = {
    "removed_rows": "has extra columns in rows that no longer exist",
    "unreadable": "cannot be read as a table of a network",
    "other_coordinates": "has different coordinates",
    "other_stops": "has none of the network's stops",
}


class ExtraColumnsPreserved(Diagnostic, code="extra_columns_preserved", severity="assumption"):
    """The `columns` that the user had added to `file` were copied to its new content."""

    file: str
    columns: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.file} keeps its extra columns: {format_list(self.columns)}."


class FileBackedUp(Diagnostic, code="file_backed_up", severity="warning"):
    """Replacing `file` would lose data, so it was first copied to `backup_name`."""

    file: str
    reason: _BackupReason
    backup_name: str

    def __str__(self) -> str:
        reason = _BACKUP_REASONS[self.reason]
        return f"The existing {self.file} {reason}, and is backed up as {self.backup_name}."


def write_network_directory(net: Network, path: str | os.PathLike[str]) -> list[Diagnostic]:
    """Write `net` as a directory that can be edited by hand and read back without loss.

    A network that is already there is replaced. The returned notes say how the user's additions to
    it were preserved.
    """
    directory, tables = Path(path), _build_tables(net)
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory}: this is a file, but a network is written as a directory")
    settings_file = find_path_ignoring_case(directory, SETTINGS_FILE)
    for name in (*_KEY_COLUMNS, BASELINE_FILE):
        file = find_path_ignoring_case(directory, name)
        if file.exists() and not settings_file.exists():
            raise InputError(
                f"{file} already exists and does not belong to a network. Choose a new directory"
            )

    settings, existing = _build_settings(net), _ExistingDirectory(directory)
    railway_file = find_path_ignoring_case(directory, BASELINE_FILE)
    railway = encode_railway(net, existing.notes)
    with write_transaction():
        if railway is not None:
            with replace_atomically(railway_file) as temporary_path:
                temporary_path.write_bytes(railway.encode())
        elif railway_file.exists():
            remove_file(railway_file)
        if directory.exists():
            existing.merge_user_data(tables, settings)
        for name, table in tables.items():
            with replace_atomically(find_path_ignoring_case(directory, name)) as temporary_path:
                write_csv(table, temporary_path)
        with replace_atomically(settings_file) as temporary_path:
            temporary_path.write_bytes(tomli_w.dumps(settings).encode())
    return existing.notes


def _get_required_version(net: Network) -> int:
    """Return the lowest format version that can store `net`."""
    return 2 if net.graph.origin is not None or net.graph.has_kind("coupling").any() else 1


def _build_tables(net: Network) -> dict[str, pl.DataFrame]:
    """Return the content of each CSV file, by its name."""
    graph, events = net.graph, net.events
    activities = net.activities.drop(DERIVED_COLUMNS)
    activities = activities.with_columns(
        _round_minutes(activities["minimum"]),
        source=events["name"][graph.source],
        target=events["name"][graph.target],
    )
    if _get_required_version(net) == 1:
        # If the user has a column "origin", the network's own is called "minimum_origin".
        activities = activities.drop(
            "minimum_origin" if "minimum_origin" in activities else "origin"
        )
    columns = {}
    if (original := graph.original_minimum) is not None:
        minutes = np.where(original == graph.minimum, np.nan, original / TICKS_PER_MINUTE)
        columns["assumed"] = _round_minutes(pl.Series(minutes).fill_nan(None))
    if graph.global_setting is not None:
        columns["setting"] = pl.Series([None, *GLOBAL_SETTINGS[1:]]).gather(graph.global_setting)
    if graph.is_inferred is not None and graph.is_inferred.any():
        columns["guessed"] = pl.Series(graph.is_inferred).replace(False, None)
    if (run_time := graph.embedded_run_time) is not None and run_time.any():
        columns["travel"] = _round_minutes(pl.Series(run_time / TICKS_PER_MINUTE).replace(0, None))
    # `time` is written even if empty, since the separator of a single column cannot be detected.
    empty_labels = [name for name in EVENT_LABELS[1:] if not events[name].count()]
    tables = {
        EVENTS_FILE: events.with_columns(_round_minutes(events["time"])).drop(empty_labels),
        ACTIVITIES_FILE: activities.with_columns(**columns),
    }
    if net.stop_coordinates is not None:
        tables[STOPS_FILE] = net.stop_coordinates
    for table in tables.values():
        _check_text_round_trips(table)
    return tables


def _check_text_round_trips(table: pl.DataFrame) -> None:
    """Raise `InputError` for text in `table` that the CSV reader would return changed."""
    for cells in table.select(pl.col(pl.String)):
        is_changed = (cells != cells.str.strip_chars()) | cells.str.contains(r"^$|[\r\x00]")
        if len(invalid := cells.filter(is_changed)):
            raise InputError(
                f"the {cells.name} {invalid[0]!r} would not be read back from a CSV file: text "
                "must not be empty, start or end with whitespace, or contain a carriage return or "
                "a null"
            )


def _round_minutes(minutes: pl.Series) -> pl.Series:
    """Return `minutes` as integers if all are, and else with just enough decimals for a tick."""
    return minutes.cast(pl.Int64) if (minutes == minutes.round()).all() else minutes.round(6)


def _build_settings(net: Network) -> dict[str, Any]:
    """Return the content of network.toml."""

    def get_column_types(labels: pl.DataFrame | None) -> dict[str, str]:
        schema = {} if labels is None else labels.schema
        return {
            name: "flag" if dtype == pl.Boolean else "whole" if dtype.is_integer() else "number"
            for name, dtype in schema.items()
            if dtype.is_numeric() or dtype == pl.Boolean
        }

    columns = {
        "events": get_column_types(net.event_labels),
        "activities": get_column_types(net.activity_labels),
    }
    settings: dict[str, Any] = {"version": _get_required_version(net), "name": net.name}
    if net.period is not None:
        settings["period"] = int(net.period) if net.period.denominator == 1 else float(net.period)
    optional_settings = {
        "assumptions": net.assumptions,
        "warnings": net.warnings,
        "details": dict(net.details),
        "columns": {table: types for table, types in columns.items() if types},
    }
    return settings | {key: value for key, value in optional_settings.items() if value}


class _ExistingDirectory:
    """A directory whose network is about to be replaced. `notes` lists what is preserved."""

    def __init__(self, directory: Path) -> None:
        self.notes: list[Diagnostic] = []
        self._directory = directory
        self._backed_up_files: set[Path] = set()

    def merge_user_data(self, tables: dict[str, pl.DataFrame], settings: dict[str, Any]) -> None:
        """Add the user's extra columns to the new `tables`, and their types to `settings`.

        A file with data that cannot be carried over is backed up.
        """
        standard_columns = {
            EVENTS_FILE: [*(column.name for column in EVENT_COLUMNS), *_SOURCE_ID_COLUMNS],
            ACTIVITIES_FILE: [*(column.name for column in ACTIVITY_COLUMNS), *DERIVED_COLUMNS],
        }
        declarations: dict[str, Section] = {}
        with suppress(InputError), protect_input_files(strict=False):
            old_settings = read_document(find_path_ignoring_case(self._directory, SETTINGS_FILE))
            if old_settings.get_version(LATEST_VERSION) > 1:
                standard_columns[ACTIVITIES_FILE] += [column.name for column in VERSION_2_COLUMNS]
            section = old_settings.get_section("columns", optional=True)
            declarations = {name: section.get_section(name) for name in section}
        for name, columns in standard_columns.items():
            file = find_path_ignoring_case(self._directory, name)
            table_name = name.removesuffix(".csv")
            width, keys = tables[name].width, _KEY_COLUMNS[name]
            if (old_rows := self._read_rows(file, keys)) is not None:
                tables[name] = self._join_extra_columns(file, old_rows, tables[name], keys, columns)
            for column in tables[name].columns[width:]:
                if column in declarations.get(table_name, ()):
                    types = settings.setdefault("columns", {}).setdefault(table_name, {})
                    types[column] = declarations[table_name].data[column]
        self._merge_stops(tables)

    def _merge_stops(self, tables: dict[str, pl.DataFrame]) -> None:
        """Merge or back up an existing stops.csv. It is unchanged if `tables` has no stops."""
        file, keys = find_path_ignoring_case(self._directory, STOPS_FILE), _KEY_COLUMNS[STOPS_FILE]
        if not file.is_file():
            return
        old_rows = self._read_rows(file, keys)
        if STOPS_FILE not in tables:
            stop_names = set(tables[EVENTS_FILE].get_column("stop", default=[]))
            if old_rows is None or stop_names.isdisjoint(old_rows["stop"]):
                self._create_backup(file, "other_stops")
                remove_file(file)
        elif old_rows is not None:
            tables[STOPS_FILE] = self._join_extra_columns(
                file, old_rows, tables[STOPS_FILE], keys, ()
            )
            # Coordinates that the user entered are indistinguishable from written ones.
            if not _get_coordinate_set(old_rows) <= _get_coordinate_set(tables[STOPS_FILE]):
                self._create_backup(file, "other_coordinates")

    def _read_rows(self, file: Path, keys: Mapping[str, str]) -> pl.DataFrame | None:
        """Return all columns of `file` as text, or `None`. An unreadable file is backed up.

        `keys` maps the name of each required column to an alias of its header.
        """
        if not file.is_file():
            return None
        columns = [Column(name, aliases=(alias,), nullable=True) for name, alias in keys.items()]
        try:
            # The file is read only to be replaced, so it must not be protected as an input.
            with protect_input_files(strict=False):
                return read_table(file, columns, keep_extra_columns=True).rows
        except InputError:
            self._create_backup(file, "unreadable")
            return None

    def _join_extra_columns(
        self,
        file: Path,
        old_rows: pl.DataFrame,
        new_rows: pl.DataFrame,
        keys: Collection[str],
        standard_columns: Collection[str],
    ) -> pl.DataFrame:
        """Return `new_rows` with the columns that only `old_rows` has, except `standard_columns`.

        Rows are matched by `keys`, and in order among those with equal keys.
        """
        reserved = {name.casefold() for name in (*new_rows.columns, *standard_columns)}
        extra_columns = [name for name in old_rows.columns if name.casefold() not in reserved]
        if not extra_columns:
            return new_rows
        old, new = (
            rows.with_columns(
                _occurrence=count_prior_occurrences(factorize(*(rows[key] for key in keys)))
            )
            for rows in (old_rows, new_rows.cast(dict.fromkeys(keys, pl.String)))
        )
        join_keys = [*keys, "_occurrence"]
        old = old.select(*join_keys, *extra_columns)
        has_extra_data = pl.any_horizontal(pl.col(name).is_not_null() for name in extra_columns)
        if old.filter(has_extra_data).join(new, join_keys, "anti").height:
            self._create_backup(file, "removed_rows")
        joined = new.join(old, join_keys, "left", maintain_order="left")
        if preserved := tuple(name for name in extra_columns if joined[name].count()):
            self.notes.append(ExtraColumnsPreserved(file=str(file), columns=preserved))
        return joined.select(*new_rows.columns, *preserved)

    def _create_backup(self, file: Path, reason: _BackupReason) -> None:
        """Copy `file` to an unused name such as events-earlier.csv, unless that has been done."""
        if file in self._backed_up_files:
            return
        self._backed_up_files.add(file)
        candidates = (
            file.with_stem(f"{file.stem}-earlier{f'-{i}' if i > 1 else ''}") for i in count(1)
        )
        backup = next(candidate for candidate in candidates if not candidate.exists())
        with replace_atomically(backup, user_specified=False) as temporary_path:
            temporary_path.write_bytes(file.read_bytes())
        self.notes.append(FileBackedUp(file=str(file), reason=reason, backup_name=backup.name))


def _get_coordinate_set(stops: pl.DataFrame) -> set[tuple[Any, ...]]:
    """Return the rows (stop, x, y) of a table whose coordinates are numbers or text."""
    axes = pl.col("^(?i)[xy]$").cast(pl.String).str.replace(",", ".").cast(pl.Float64, strict=False)
    return set(stops.select("stop", axes).rows())
