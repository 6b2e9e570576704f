"""`maxplus jit`."""

import re
from collections.abc import Sequence
from copy import replace
from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

import click
import numpy as np

from maxplus import formats, jit
from maxplus._io.document import to_time
from maxplus._utils.errors import InfeasibleError, InputError
from maxplus._utils.formatting import format_suggestion, format_time
from maxplus.cli.feed_options import add_feed_options
from maxplus.cli.messages import print_note, print_warnings
from maxplus.cli.next_step import RecordingCommand, suggest_options
from maxplus.cli.output import Output, OutputFile, add_output_options, print_json
from maxplus.cli.parameters import FILE_PATH, PATH
from maxplus.report.views.buses import build_bus_timetable_view

_DEPARTURE = re.compile(r"\s*(?P<stop>.*\S)\s*[@ ]\s*(?P<departure>[0-9][0-9:]{0,11})\s*")


@click.command("jit", cls=RecordingCommand)
@click.argument("path", metavar="FILE", type=PATH)
@click.option(
    "--explain",
    "departure_texts",
    multiple=True,
    metavar="STOP@DEPARTURE",
    help="Show the constraints that keep a departure from being later. Give its number, counted "
    "from 0 (x5@2), or its time (x5@7:42). May be repeated.",
)
@click.option(
    "--line",
    "line_names",
    multiple=True,
    metavar="NAME",
    help="Print all times of this line only. May be repeated.",
)
@click.option(
    "--method",
    type=click.Choice(["dates", "series"]),
    default="dates",
    show_default=True,
    help="The solver: dates works on arrays of times; series is the general controller, which is "
    "slower.",
)
@click.option(
    "--network",
    metavar="DIRECTORY",
    type=PATH,
    help="Write the timetable as a directory of events and activities, as `maxplus convert` does.",
)
@click.option(
    "--gtfs",
    metavar="FILE.zip",
    type=FILE_PATH,
    help="Write the timetable as a GTFS feed. Every stop in FILE needs lat and lon.",
)
@click.option(
    "--agency",
    metavar="NAME",
    help="For a new GTFS feed: the operator's name.  [default: the name in FILE]",
)
@add_feed_options
@add_output_options
def command(
    path: Path,
    departure_texts: Sequence[str],
    line_names: Sequence[str],
    method: Literal["dates", "series"],
    network: Path | None,
    gtfs: Path | None,
    agency: str | None,
    feed: dict[str, Any],
    output: Output,
) -> None:
    """Find the latest ("just in time") bus timetable that meets every constraint.

    FILE is a TOML file with the lines and their deadlines, peaks, headways and connections. If no
    timetable meets them all, the conflicting constraints are listed and the exit code is 1.

    \b
    Example:
      maxplus example angers
      maxplus jit angers.toml
      maxplus jit angers.toml --explain x1@0
    """
    if agency is not None:
        feed["agency"] = agency
    if feed and gtfs is None:
        raise InputError(f"--{next(iter(feed))} describes a GTFS feed. Add --gtfs FILE.zip")
    problem = formats.read_lines(path)
    print_warnings(problem.warnings)
    known_names = [line.name for line in problem.lines]
    for name in line_names:
        if name not in known_names:
            raise InputError(f'no line is called "{name}".{format_suggestion(name, known_names)}')
    try:
        timetable = jit.solve(problem, method=method)
    except InfeasibleError as error:
        if output.as_json:
            print_json({"name": problem.name, "feasible": False, "conflict": error.constraints})
        raise
    print_warnings(item for item in timetable.diagnostics if item not in problem.diagnostics)
    explanations = [_explain_departure(timetable, text) for text in departure_texts]
    serialized = [[asdict(step) for step in steps] for steps in explanations]
    # A line that is selected is printed in full.
    output = replace(output, verbose=output.verbose or bool(line_names))
    is_complete = output.verbose or bool(explanations)
    output.emit_result(
        timetable,
        lambda: build_bus_timetable_view(timetable, line_names, explanations),
        next_step=lambda: (
            "" if is_complete else suggest_options("To see the times of every line", "--verbose")
        ),
        files=[
            OutputFile(gtfs, lambda path: formats.write_gtfs(timetable, path, **feed)),
            OutputFile(network, lambda path: formats.write(timetable.to_network(), path)),
        ],
        extra_json=lambda notes: {"explanations": serialized} if serialized else {},
    )
    if gtfs is not None and not {"url", "timezone"} <= feed.keys():
        print_note("Before you publish the feed, set its --url and --timezone.")


def _explain_departure(timetable: jit.Timetable, text: str) -> tuple[jit.Step, ...]:
    """Return the explanation of the departure that a value of --explain names."""
    if not (match := _DEPARTURE.fullmatch(text)):
        raise InputError(
            f'--explain "{text}" must be a stop and a departure, such as x5@2 or x5@7:42'
        )
    stop, departure = match.groups()
    try:
        if ":" not in departure:
            return timetable.explain(stop, int(departure))
        times = timetable.departures[timetable.problem.get_stop(stop).id]
        distances = np.abs(times - to_time(departure, "the time"))
        nearest, precision = int(distances.argmin()), 1 / 60 if departure.count(":") > 1 else 1
        if distances[nearest] >= precision:
            raise InputError(
                f"no bus leaves at that time. The nearest is at {format_time(times[nearest])}"
            )
        return timetable.explain(stop, nearest)
    except InputError as error:
        raise InputError(f'--explain "{text}": {error}') from None
