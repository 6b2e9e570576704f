"""Locating the files of a LinTim or TimPassLib data set, and reading them as tables."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import polars as pl

from maxplus._io.columns import Column
from maxplus._io.input_files import open_input
from maxplus._io.parse import parse_number
from maxplus._io.table import Table, read_positional
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus._utils.ticks import MAX_MINUTES
from maxplus.formats.utils import find_path_ignoring_case, has_settings_file

# The relative paths of each layout, in the order of `DatasetPaths`.
_TIMPASSLIB_LAYOUT = ("Config.csv", "Events.csv", "Activities.csv", "Timetable.csv")
_LINTIM_LAYOUT = (
    "basis/Config.cnf",
    "timetabling/Events-periodic.giv",
    "timetabling/Activities-periodic.giv",
    "timetabling/Timetable-periodic.tim",
)

# The files have no fixed headers, so columns are identified by their position.
_PASSENGERS = Column("passengers", "number", optional=True, min_value=0)
_ACTIVITY_COLUMNS = (
    *(Column("id"), Column("type"), Column("from", "integer"), Column("to", "integer")),
    *(
        Column(f"{end} bound", "number", min_value=-1e6, max_value=1e6)
        for end in ("lower", "upper")
    ),
    _PASSENGERS,
)
_TIME_COLUMNS = (
    Column("event", "integer"),
    Column("time", "number", min_value=-1e6, max_value=1e6),
)
_STOP_COLUMNS = (
    *(Column("id"), Column("short_name", optional=True), Column("long_name", optional=True)),
    *(Column(axis, "number", optional=True) for axis in "xy"),
)
_LINE_COLUMNS = (
    *(Column("line"), Column("order", "integer"), Column("edge")),
    Column("frequency", "integer", min_value=0, max_value=10_000),
)


class DatasetPaths(NamedTuple):
    """The paths of the required files of a data set, which may not all exist."""

    config: Path
    events: Path
    activities: Path
    timetable: Path


class _Setting(NamedTuple):
    text: str
    location: str = ""


@dataclass(frozen=True)
class Dataset:
    """The tables of a data set. `period` and its times are in 1/`units_per_minute` minutes.

    Attributes:
        assumes_seconds: No unit is stated, and the period is plausible only in seconds.
        line_concept: The frequency of each line, if the data set has that file.
        frequency_model: The setting ean_model_frequency in upper case, or "".
    """

    name: str
    period: float
    units_per_minute: float
    assumes_seconds: bool
    events: Table
    activities: Table
    times: Table
    stops: Table | None
    line_concept: Table | None
    frequency_model: str


def find_dataset_paths(path: Path) -> DatasetPaths | None:
    """Return the files of the data set at `path`, or `None` if there is none.

    `path` is the directory of the data set, or one of several timetable files in it.
    """
    is_timetable_file = path.is_file() and path.name.casefold().startswith("timetable")
    if not (is_timetable_file or path.is_dir()):
        return None
    for layout, depth, min_file_count in ((_TIMPASSLIB_LAYOUT, 0, 3), (_LINTIM_LAYOUT, 1, 2)):
        root = path.absolute().parents[: depth + 1][-1] if is_timetable_file else path
        paths = DatasetPaths(*(find_path_ignoring_case(root, name) for name in layout))
        is_complete_enough = sum(file.is_file() for file in paths) >= min_file_count
        if not is_timetable_file:
            if is_complete_enough or _has_numbered_events(paths.events):
                return paths
        # A timetable beside a native network, without a configuration, is a sheet.
        elif is_complete_enough and (paths.config.is_file() or not has_settings_file(root)):
            return paths._replace(timetable=path)
    return None


def _has_numbered_events(file: Path) -> bool:
    """Return whether `file` has LinTim's events, and not those of a native events.csv."""
    if not file.is_file() or has_settings_file(file.parent):
        return False
    with open_input(file) as stream:
        prefix = stream.read(4096).replace(b"\0", b"")
    return bool(re.search(rb'(?im)^\d+ *[;,\t] *"?(departure|arrival)"? *[;,\t] *\d', prefix))


def read_dataset(paths: DatasetPaths) -> Dataset:
    """Read the files `paths`, and the optional stops and line concept beside them."""
    if missing := [file.name for file in paths if not file.is_file()]:
        hint = ". Many data sets come without a timetable, which a solver has to compute first"
        raise InputError(
            f"{paths.events.parent}: {format_list(missing)} {'are' if missing[1:] else 'is'} "
            "missing from this LinTim or TimPassLib data"
            f"{'' if paths.timetable.is_file() else hint}"
        )
    is_lintim = paths.config.suffix.casefold() == ".cnf"
    root, settings = paths.config.absolute().parents[is_lintim], _read_settings(paths.config, set())

    def parse_setting(key: str) -> float:
        if key not in settings:
            raise InputError(f"{paths.config}: {key} is missing")
        text, location = settings[key]
        try:
            value = parse_number(text)
        except ValueError as error:
            raise InputError(f'{location}: {key} "{text}" {error}') from None
        if not 1e-3 <= value <= MAX_MINUTES / 1000:
            raise InputError(f"{location}: {key} must be from 0.001 to a million, not {text}")
        return value

    def read_optional_table(name: str, columns: tuple[Column, ...]) -> Table | None:
        file = find_path_ignoring_case(root, name)
        return read_positional(file, columns) if file.is_file() else None

    period, has_unit = parse_setting("period_length"), "time_units_per_minute" in settings
    # In minutes, such a period would be over a day, and a multiple of five hours.
    assumes_seconds = not has_unit and period > 24 * 60 and period % 300 == 0
    settings.setdefault("time_units_per_minute", _Setting("60" if assumes_seconds else "1"))
    event_columns = (
        *(Column("id", "integer"), Column("type"), Column("stop"), Column("line")),
        *([_PASSENGERS] if is_lintim else []),
        *(Column("direction", optional=True), Column("repetition", optional=True)),
    )
    return Dataset(
        name=settings.get("ptn_name", _Setting(root.name)).text,
        period=period,
        units_per_minute=parse_setting("time_units_per_minute"),
        assumes_seconds=assumes_seconds,
        events=read_positional(paths.events, event_columns),
        activities=read_positional(paths.activities, _ACTIVITY_COLUMNS),
        times=read_positional(paths.timetable, _TIME_COLUMNS),
        stops=read_optional_table("basis/Stop.giv", _STOP_COLUMNS),
        line_concept=read_optional_table("line-planning/Line-Concept.lin", _LINE_COLUMNS),
        frequency_model=settings.get("ean_model_frequency", _Setting("")).text.upper(),
    )


def _read_settings(file: Path, visited: set[Path]) -> dict[str, _Setting]:
    """Return the settings of a configuration, and of the existing files that it includes."""
    visited.add(file.resolve())
    table = read_positional(file, [Column("key", nullable=True), Column("value", optional=True)])
    settings: dict[str, _Setting] = {}
    rows = table.rows.with_columns(pl.col("key").str.to_lowercase())
    for row, (key, value) in enumerate(rows.iter_rows()):
        if key in ("include", "include_if_exists") and value:
            included_file = file.parent / value.replace("\\", "/")
            if included_file.is_file() and included_file.resolve() not in visited:
                settings |= _read_settings(included_file, visited)
        elif value:
            settings[key] = _Setting(value, table.format_location(row))
    return settings
