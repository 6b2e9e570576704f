"""Reading a network directory."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from maxplus._io.columns import Column, ColumnKind
from maxplus._io.document import Section, read_document
from maxplus._io.table import Table, reject_duplicate_keys, resolve_references
from maxplus._io.worksheets import read_table
from maxplus._utils.diagnostics import Diagnostic, StoredAssumption, StoredWarning
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_list, format_suggestion
from maxplus._utils.ticks import (
    MAX_MINUTES,
    TICKS_PER_MINUTE,
    has_rounding_error,
    to_tick_array,
    to_ticks,
)
from maxplus.formats.baseline.record import BASELINE_FILE
from maxplus.formats.lintim.files import find_dataset_paths
from maxplus.formats.native.migration import migrate_fitted_minima
from maxplus.formats.native.railway import restore_railway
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
from maxplus.formats.utils import SETTINGS_FILE, find_path_ignoring_case, has_settings_file
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.corrections import correct_stored_railway
from maxplus.network.builder.stored_railway import get_railway
from maxplus.network.diagnostics import TimesRounded
from maxplus.network.graph import (
    EVENT_TYPES,
    GLOBAL_SETTINGS,
    KINDS,
    ORIGINS,
    EventGraph,
    compute_min_tokens,
)
from maxplus.network.network import Network
from maxplus.timetable.metadata import Metadata

# The types that network.toml can declare for an extra column.
_COLUMN_KINDS: dict[str, ColumnKind] = {
    "text": "text",
    "number": "number",
    "whole": "integer",
    "flag": "boolean",
}
_PASSENGERS = Column("passengers", "number", optional=True, min_value=0)
_STOP_COLUMNS = (Column("stop"), Column("x", "number"), Column("y", "number"))


class TokensInferred(Diagnostic, code="tokens_inferred", severity="assumption"):
    """`count` activities had no tokens. Those on `long_lines` became a period or more longer."""

    count: int
    long_lines: tuple[int, ...]

    def __str__(self) -> str:
        text = (
            f"Tokens are blank for {format_count(self.count, 'activity', 'activities')}, and each "
            "gets the fewest that its minimum and the event times allow."
        )
        if lines := format_list(map(str, self.long_lines)):
            text += f" That adds a whole period or more to its duration on line {lines}."
        return text


class IsolatedEvents(Diagnostic, code="isolated_events", severity="warning"):
    """The names of events without any activity."""

    events: tuple[str, ...]

    def __str__(self) -> str:
        return "No activity starts or ends at " + format_list(f'"{name}"' for name in self.events)


class TurnaroundIgnored(Diagnostic, code="turnaround_ignored", severity="warning"):
    """The assumption `turnaround` was set for a network that is already built."""

    def __str__(self) -> str:
        return "The option turnaround is not used, since the directory lists its own turnarounds."


def is_network_directory(path: Path) -> bool:
    """Return whether `path` is a network directory or its network.toml, even if incomplete."""
    if path.is_file():
        return path.name.casefold() == SETTINGS_FILE
    if has_settings_file(path):
        return True
    # TimPassLib has a file Events.csv too.
    return (
        find_path_ignoring_case(path, EVENTS_FILE).is_file()
        and not find_path_ignoring_case(path, "Config.csv").exists()
        and not find_path_ignoring_case(path, "Timetable.csv").exists()
        and find_dataset_paths(path) is None
    )


def is_network_table(path: Path) -> bool:
    """Return whether `path` is the events.csv or the activities.csv of a network directory."""
    names = EVENTS_FILE, ACTIVITIES_FILE
    return path.name.casefold() in names and all(
        find_path_ignoring_case(path.parent, name).exists() for name in names
    )


def read_network_directory(path: Path, assumptions: Assumptions) -> Network:
    """Read the network directory at `path`, or that of the network.toml at `path`.

    The files list every activity, so of `assumptions` only `transfers="none"` and corrections of a
    stored railway have an effect.
    """
    directory = path.parent if path.is_file() else path
    settings = read_document(find_path_ignoring_case(directory, SETTINGS_FILE))
    has_origins = settings.get_version(LATEST_VERSION) > 1
    settings.reject_unknown_keys(
        "version", "name", "period", "assumptions", "warnings", "details", "columns"
    )
    minutes = settings.get_duration(
        "period", None, min_value=1 / TICKS_PER_MINUTE, max_value=MAX_MINUTES
    )
    period = None if minutes is None else to_ticks(minutes, "period")
    declarations = settings.get_section("columns", optional=True)
    declarations.reject_unknown_keys("events", "activities")

    declared_columns = _get_declared_columns(declarations, "events", EVENT_COLUMNS)
    events = _read_events(find_path_ignoring_case(directory, EVENTS_FILE), declared_columns)
    graph_columns = ACTIVITY_COLUMNS + (VERSION_2_COLUMNS if has_origins else ())
    declared_columns = _get_declared_columns(declarations, "activities", ACTIVITY_COLUMNS)
    label_columns = {column.name: column for column in (_PASSENGERS, *declared_columns)}
    activities = read_table(
        find_path_ignoring_case(directory, ACTIVITIES_FILE),
        [*graph_columns, *label_columns.values()],
        keep_extra_columns=True,
    )
    diagnostics: list[Diagnostic] = [
        *(StoredAssumption(text=text) for text in settings.get_list("assumptions", _to_string, [])),
        *(StoredWarning(text=text) for text in settings.get_list("warnings", _to_string, [])),
        *settings.diagnostics,
        *events.diagnostics,
        *activities.diagnostics,
    ]
    graph = _build_graph(events, activities, period, diagnostics)
    if has_origins:
        graph = _add_version_2_arrays(graph, activities)
    stop_coordinates = None
    if (file := find_path_ignoring_case(directory, STOPS_FILE)).is_file():
        stops = read_table(file, _STOP_COLUMNS)
        reject_duplicate_keys(stops, "stop", "stop")
        stop_coordinates = stops.rows
        diagnostics += stops.diagnostics
    degree = np.bincount(np.concatenate([graph.source, graph.target]), minlength=graph.event_count)
    if isolated_events := tuple(events.rows["name"].filter(degree == 0)):
        diagnostics.append(IsolatedEvents(events=isolated_events))

    section = settings.get_section("details", optional=True)
    details = {key: section.get(key, _to_scalar) for key in section}
    net = Network(
        graph,
        _extract_labels(events, ["time"]),
        _extract_labels(activities, [*(column.name for column in graph_columns), *DERIVED_COLUMNS]),
        stop_coordinates,
        name=settings.get("name", _to_string, directory.resolve().name),
        diagnostics=tuple(diagnostics),
        metadata=Metadata.from_details(details),
    )
    net = migrate_fitted_minima(net, details.get("minima"))
    if (file := find_path_ignoring_case(directory, BASELINE_FILE)).is_file():
        net = restore_railway(net, file)
    stored = Assumptions()
    if (railway := get_railway(net)) is not None:
        net, stored = correct_stored_railway(net, assumptions), railway.assumptions
    if assumptions.turnaround not in ("auto", None, stored.turnaround):
        net = replace(net, diagnostics=(*net.diagnostics, TurnaroundIgnored()))
    # Without the second test, each round trip would record the same edit again.
    if assumptions.transfers == "none" and graph.has_kind("transfer").any():
        return net.without("transfer")
    return net


def _to_scalar(value: object, name: str) -> str | int | float | bool:
    """Return a TOML value that is no list or table, with dates and times as text."""
    if isinstance(value, list | dict):
        raise InputError(f"{name} must be a single string or number")
    return value if isinstance(value, int | float) else str(value)


def _to_string(value: object, name: str) -> str:
    """Return a scalar TOML value as text, without trimming or normalising it."""
    return str(_to_scalar(value, name))


def _get_declared_columns(
    declarations: Section, table: str, standard_columns: Sequence[Column]
) -> list[Column]:
    """Return the extra columns of `table` whose types the section [columns] declares."""
    section = declarations.get_section(table, optional=True)
    standard_names = {column.name for column in standard_columns}
    return [
        Column(name, _COLUMN_KINDS[section.get_choice(name, _COLUMN_KINDS)], optional=True)
        for name in section
        if name not in standard_names
    ]


def _read_events(file: Path, declared_columns: Sequence[Column]) -> Table:
    """Read and validate events.csv, whose times are either minutes or clock times."""
    name, time, *labels = *EVENT_COLUMNS, *declared_columns
    try:
        table = read_table(file, [name, time, *labels], keep_extra_columns=True)
    except InputError:
        raw_times = read_table(file, [name, Column("time", optional=True)]).rows["time"]
        if not raw_times.str.contains(":").any():
            raise
        table = read_table(
            file, [name, replace(time, kind="time"), *labels], keep_extra_columns=True
        )
    reject_duplicate_keys(table, "name", "event")
    table = replace(table, rows=table.rows.with_columns(_parse_choices(table, "type", EVENT_TYPES)))
    if table.rows["time"].count():
        table.reject_rows(
            pl.col("time").is_null(), "time is empty. Give all events a time, or none"
        )
    return table


def _parse_choices(table: Table, column: str, choices: Sequence[str]) -> pl.Series:
    """Return a `column` in lower case, after validating that each cell is null or in `choices`."""
    cells = table.rows[column].str.to_lowercase()
    table.reject_rows(
        ~cells.is_in(choices),
        lambda row: (
            f'{column} "{cells[row]}" is not {format_list(choices, conjunction="or")}.'
            f"{format_suggestion(cells[row], choices)}"
        ),
    )
    return cells


def _build_graph(
    events: Table, activities: Table, period: int | None, diagnostics: list[Diagnostic]
) -> EventGraph:
    """Return the graph of the columns of version 1. Blank tokens are inferred from the times.

    `period` is in ticks, or `None` if the settings give none.
    """
    rows, names = activities.rows, events.rows["name"]
    kinds = _parse_choices(activities, "kind", KINDS).fill_null("other")
    source, target = (
        resolve_references(activities, end, names, "event") for end in ("source", "target")
    )
    minutes = [
        rows["minimum"],
        rows["assumed"].fill_null(rows["minimum"]),
        events.rows["time"].drop_nulls(),
    ]
    ticks = [to_tick_array(column.to_numpy(), column.name) for column in minutes]
    if any(map(has_rounding_error, minutes, ticks, strict=True)):
        diagnostics.append(TimesRounded())
    minimum, original_minimum, time = ticks

    tokens, is_blank = rows["tokens"].fill_null(0).to_numpy(), rows["tokens"].is_null().to_numpy()
    if not len(time):
        activities.reject_rows(is_blank, "tokens is needed, since the events have no times")
    elif period is None:
        activities.reject_rows(tokens > 0, f"there are tokens, but {SETTINGS_FILE} gives no period")
    elif is_blank.any():
        tokens = np.where(
            is_blank, compute_min_tokens(time[source], time[target], minimum, period), tokens
        )
        adds_period = is_blank & (minimum > (time[target] - time[source]) % period)
        long_lines = tuple(activities.lines.filter(adds_period))
        diagnostics.append(TokensInferred(count=int(is_blank.sum()), long_lines=long_lines))
    try:
        return EventGraph(
            len(names),
            source,
            target,
            minimum,
            tokens,
            kind=kinds.cast(pl.Enum(KINDS)).to_physical().to_numpy(),
            time=time if len(time) else None,
            period=period,
            original_minimum=original_minimum if (original_minimum != minimum).any() else None,
        )
    except InputError as error:
        raise InputError(f"{activities.name}: {error}") from None


def _add_version_2_arrays(graph: EventGraph, activities: Table) -> EventGraph:
    """Return `graph` with `VERSION_2_COLUMNS`. A blank origin means "given"."""
    origin = _parse_choices(activities, "origin", ORIGINS).cast(pl.Enum(ORIGINS))
    setting = _parse_choices(activities, "setting", GLOBAL_SETTINGS[1:]).cast(
        pl.Enum(GLOBAL_SETTINGS)
    )
    return replace(
        graph,
        origin=origin.to_physical().fill_null(0).to_numpy(),
        global_setting=setting.to_physical().fill_null(0).to_numpy(),
        is_inferred=activities.rows["guessed"].fill_null(False).to_numpy(),
        embedded_run_time=to_tick_array(
            activities.rows["travel"].fill_null(0).to_numpy(), "travel"
        ),
    )


def _extract_labels(table: Table, excluded: Collection[str]) -> pl.DataFrame | None:
    """Return the columns that the file has, apart from `excluded`, or `None` if there are none."""
    names = [
        name
        for name in table.rows.columns
        if name in table.present_columns and name not in excluded
    ]
    return table.rows.select(names) if names else None
