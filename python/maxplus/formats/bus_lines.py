"""Reading bus lines, and the constraints on their timetable, from TOML or JSON."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from maxplus import jit
from maxplus._io.document import Section, read_document, to_time
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.formats.utils import validate_path
from maxplus.jit.constraints import BusConstraint
from maxplus.jit.values import Headway
from maxplus.network.assumptions import Assumptions
from maxplus.network.network import Network


class BusTurnaroundIgnored(Diagnostic, code="bus_turnaround_ignored", severity="warning"):
    """The assumption `turnaround` was set for a `file` of bus lines."""

    file: str

    def __str__(self) -> str:
        return f"The turnaround is not used: in {self.file}, add it to the run to the terminus."


def read_lines(path: str | os.PathLike[str]) -> jit.Problem:
    """Read bus lines and the constraints on their timetable.

    Args:
        path: A TOML or JSON file with at least one `[[line]]`, and any number of `[[connection]]`,
            `[[deadline]]`, `[[peak]]`, `[[max_wait]]` and `[[max_travel]]`.

    Returns:
        The problem, for `maxplus.jit.solve`.

    Raises:
        InputError: The file cannot be read, or has an unknown key or an invalid value.

    Examples:
        >>> import maxplus as mp
        >>> problem = mp.formats.read_lines(mp.examples.path("angers"))
        >>> len(problem.lines)
        2
    """
    validate_path(path)
    return _parse_problem(read_document(path))


def solve_bus_file(path: Path) -> jit.Timetable:
    """Return the latest timetable that satisfies the file of bus lines at `path`."""
    document = read_document(path)
    if "user" in document.data:
        raise InputError(f"{path}: this is not a timetable, but a file for `maxplus plan`")
    # In an assumptions file, `line` is a table, and not a list.
    if not isinstance(document.data.get("line"), list):
        raise InputError(f"{path}: this is not a timetable. Pass assumptions with --assumptions")
    return jit.solve(_parse_problem(document))


def read_bus_network(path: Path, assumptions: Assumptions) -> Network:
    """Return the timetable of `solve_bus_file` as a network.

    Of `assumptions`, only `transfers="none"` has an effect.
    """
    net = solve_bus_file(path).to_network()
    if assumptions.turnaround not in ("auto", None):
        net = replace(net, diagnostics=(*net.diagnostics, BusTurnaroundIgnored(file=str(path))))
    return net.without("transfer") if assumptions.transfers == "none" else net


def _parse_problem(document: Section) -> jit.Problem:
    """Return the lines and constraints of a bus file, with its decoding warnings attached."""
    document.reject_unknown_keys("version", "name", "line", *_CONSTRAINT_PARSERS)
    document.get_version()
    if not document.data.get("line"):
        raise document.make_error(
            "there is no [[line]]. `maxplus example angers` writes a file to start from"
        )
    lines = [_parse_line(section) for section in document.get_sections("line")]
    constraints = [
        parse_constraint(section)
        for key, parse_constraint in _CONSTRAINT_PARSERS.items()
        for section in document.get_sections(key, optional=True)
    ]
    name = document.get_text("name", Path(document.file_name).stem)
    try:
        problem = jit.Problem(lines, constraints, name=name)
    except InputError as error:
        raise InputError(f"{document.file_name}, {error}") from None
    return problem.with_diagnostics(document.diagnostics)


def _parse_time_mapping[V](section: Section, get_value: Callable[[str], V]) -> dict[float, V]:
    """Parse a table whose keys are clock times, and return its values by minutes after midnight.

    `get_value` reads the value for a key of `section`. A repeated time is an error.
    """
    values = {section.call_with_location(to_time, key, "a key"): get_value(key) for key in section}
    if len(values) < len(section.data):
        raise section.make_error("the same time occurs twice")
    return values


def _parse_headway(section: Section, key: str) -> Headway | None:
    """Parse `key` as one duration, or as a table of durations by time of day."""
    if not isinstance(section.data.get(key), dict):
        return section.get_duration(key, None)
    headways = section.get_section(key)
    return _parse_time_mapping(headways, headways.get_duration)


def _parse_line(section: Section) -> jit.Line:
    """Return the bus line of a [[line]], with its stops and headways."""
    section.reject_unknown_keys(
        "name", "departures", "min_headway", "max_headway", "earliest", "stops"
    )
    min_headway = _parse_headway(section, "min_headway")
    return section.call_with_location(
        jit.Line,
        section.get_text("name"),
        section.get_integer("departures", min_value=1),
        [_parse_stop(stop) for stop in section.get_sections("stops")],
        min_headway=0 if min_headway is None else min_headway,
        max_headway=_parse_headway(section, "max_headway"),
        earliest=section.get_time("earliest", None),
    )


def _parse_stop(section: Section) -> jit.Stop:
    """Return the stop of one item of a line's `stops`."""
    section.reject_unknown_keys("id", "name", "run", "buses", "timing_point", "lat", "lon")
    return section.call_with_location(
        jit.Stop,
        section.get_text("id"),
        section.get_duration("run"),
        name=section.get_text("name", ""),
        buses=section.get_integer("buses", 0),
        timing_point=section.get_boolean("timing_point", True),
        lat=section.get_number("lat", None),
        lon=section.get_number("lon", None),
    )


def _parse_connection(section: Section) -> jit.Connection:
    """Return the constraint of a [[connection]]: a transfer between two stops."""
    section.reject_unknown_keys("from", "to", "walk", "departures", "max_wait", "main")
    return section.call_with_location(
        jit.Connection,
        section.get_text("from"),
        section.get_text("to"),
        section.get_duration("walk", 0),
        departures=section.get_list("departures", lambda item, _: item, None),
        max_wait=section.get_duration("max_wait", None),
        main=section.get_choice("main", ("from", "to"), None),
    )


def _parse_deadline(section: Section) -> jit.Deadline:
    """Return the constraint of a [[deadline]], whose `by` maps clock times to bus counts."""
    section.reject_unknown_keys("stop", "by")
    counts = section.get_section("by")
    return section.call_with_location(
        jit.Deadline, section.get_text("stop"), _parse_time_mapping(counts, counts.get_integer)
    )


def _parse_peak(section: Section) -> jit.Peak:
    """Return the constraint of a [[peak]]: `departures` at a stop between two clock times."""
    section.reject_unknown_keys("stop", "from", "to", "departures")
    window = section.get_time("from"), section.get_time("to")
    return section.call_with_location(
        jit.Peak, section.get_text("stop"), *window, section.get_integer("departures", 1)
    )


def _parse_max_wait(section: Section) -> jit.MaxWait:
    """Return the constraint of a [[max_wait]]: a limit in minutes on the wait at a stop."""
    section.reject_unknown_keys("stop", "minutes")
    return section.call_with_location(
        jit.MaxWait, section.get_text("stop"), section.get_duration("minutes")
    )


def _parse_max_travel(section: Section) -> jit.MaxTravel:
    """Return the constraint of a [[max_travel]]: a limit in minutes between two stops."""
    section.reject_unknown_keys("from", "to", "minutes")
    stops = section.get_text("from"), section.get_text("to")
    return section.call_with_location(jit.MaxTravel, *stops, section.get_duration("minutes"))


_CONSTRAINT_PARSERS: dict[str, Callable[[Section], BusConstraint]] = {
    "connection": _parse_connection,
    "deadline": _parse_deadline,
    "peak": _parse_peak,
    "max_wait": _parse_max_wait,
    "max_travel": _parse_max_travel,
}
