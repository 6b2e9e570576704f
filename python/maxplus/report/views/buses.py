"""The view of a just-in-time bus timetable."""

from collections.abc import Collection, Iterator, Sequence

import polars as pl

from maxplus._utils.formatting import format_count, format_time
from maxplus.jit.lines import Line, Stop
from maxplus.jit.problem import Problem
from maxplus.jit.timetable import Step, Timetable
from maxplus.report.view import (
    Bullets,
    Column,
    Form,
    Node,
    Paragraph,
    Section,
    Table,
    TimeGrid,
    View,
    defer_details,
    defer_figures,
    try_plot,
)

# A direction with more times than this cannot fit one screen, nor can more directions than this.
_MAX_SCREEN_TIMES, _MAX_SCREEN_DIRECTIONS = 2000, 8
# A report has the times of the first lines, up to these totals.
_MAX_REPORT_DEPARTURES, _MAX_REPORT_LINES = 30_000, 12

_FIRST_AND_LAST_COLUMNS = (
    Column("first", "first departure", format_time),
    Column("last", "last departure", format_time),
)


def build_bus_timetable_view(
    timetable: Timetable,
    line_names: Collection[str] = (),
    explanations: Sequence[Sequence[Step]] = (),
) -> View:
    """Return the times of each line, and the constraints that they meet.

    Args:
        timetable: The result of `maxplus.jit.solve`.
        line_names: If there are any, the terminal shows the times of these lines only.
        explanations: Results of `timetable.explain`. Without `line_names`, they replace the times
            in the terminal.
    """
    problem = timetable.problem
    departure_count = sum(line.departures * len(line.stops) for line in problem.lines)
    # A selection of lines or an explanation replaces the overview sections in the terminal.
    forms = Form.REPORT if line_names or explanations else Form.ALL
    selected_names = line_names or ([] if explanations else {line.name for line in problem.lines})
    return View(
        name=problem.name or "Bus timetable",
        headline=(
            f"The timetable meets every constraint: {format_count(departure_count, 'departure')} "
            f"on {format_count(len(problem.lines), 'line')}, each as late as possible."
        ),
        is_favourable=True,
        sections=[
            Section("Lines", [defer_details(_iter_line_tables, timetable)], forms=forms),
            Section("Trips", [_make_direction_table(timetable)], forms=forms),
            *_iter_line_sections(timetable, selected_names),
            *(_make_explanation_section(problem, steps) for steps in explanations),
            Section("Constraints", [defer_details(_iter_constraint_lists, problem)], forms=forms),
            Section("Warnings", [Bullets(timetable.warnings)], forms=Form.REPORT),
        ],
    )


def _iter_line_tables(timetable: Timetable) -> Iterator[Table]:
    """Yield a table with the size, the buses and the hours of service of each line."""
    rows = [
        {
            "line": line.name,
            "stops": len(line.stops),
            "buses": sum(stop.buses for stop in line.stops),
            "departures": line.departures,
            "first": min(float(timetable.departures[stop.id][0]) for stop in line.stops),
            "last": max(float(timetable.departures[stop.id][-1]) for stop in line.stops),
        }
        for line in timetable.problem.lines
    ]
    columns = (Column(name, name) for name in ("line", "stops", "buses", "departures"))
    yield Table(pl.DataFrame(rows), [*columns, *_FIRST_AND_LAST_COLUMNS])


def _make_direction_table(timetable: Timetable) -> Table:
    """Return a row for each line and direction, with its trips from the first stop."""
    rows = [
        (
            line.name,
            f"{stops[0].name} → {stops[-1].name}",
            line.departures,
            *timetable.departures[stops[0].id][[0, -1]].tolist(),
        )
        for line in timetable.problem.lines
        for stops in line.legs
    ]
    frame = pl.DataFrame(rows, ["line", "direction", "trips", "first", "last"], orient="row")
    columns = (Column(name, name) for name in ("line", "direction", "trips"))
    return Table(frame, [*columns, *_FIRST_AND_LAST_COLUMNS], verbose_limit=None)


def _iter_line_sections(timetable: Timetable, selected_names: Collection[str]) -> Iterator[Section]:
    """Yield each line's diagram, and its times in each direction, for the forms that they fit.

    Only the times of the lines in `selected_names` are shown in the terminal.
    """
    departure_count, direction_count, omitted_count = 0, 0, 0
    for index, line in enumerate(timetable.problem.lines):
        departure_count += line.departures * len(line.stops)
        forms = Form.VERBOSE if line.name in selected_names else Form(0)
        if index == 0 or (index < _MAX_REPORT_LINES and departure_count <= _MAX_REPORT_DEPARTURES):
            forms |= Form.REPORT
            yield Section(line.name, [defer_figures(_plot_line, timetable, line)])
        else:
            omitted_count += 1
        for stops in line.legs:
            direction_count += 1
            is_on_screen = (
                Form.VERBOSE in forms
                and direction_count <= _MAX_SCREEN_DIRECTIONS
                and line.departures * len(stops) <= _MAX_SCREEN_TIMES
            )
            yield Section(
                f"{line.name}: {stops[0].name} → {stops[-1].name}",
                list(_iter_time_blocks(timetable, stops)),
                is_optional=True,
                forms=forms | Form.SCREEN if is_on_screen else forms,
            )
    if omitted_count:
        lines = format_count(omitted_count, "more line")
        note = f"The times of {lines} are left out; --save writes them all."
        yield Section("Other lines", [Paragraph(note)], forms=Form.REPORT)


def _iter_time_blocks(timetable: Timetable, stops: Sequence[Stop]) -> Iterator[Node]:
    """Yield the departures from `stops`, and the arrivals at the last, with a column per trip."""
    *departure_stops, terminus = stops
    times = [timetable.departures[stop.id] for stop in departure_stops]
    labels = [f"{stop}{'' if stop.timing_point else ' ~'}" for stop in departure_stops]
    arrivals = times[-1] + departure_stops[-1].run
    yield TimeGrid("departure", [*labels, f"{terminus.name}, arrival"], [*times, arrivals])
    if not all(stop.timing_point for stop in departure_stops):
        yield Paragraph("~ Not a timing point: the bus leaves as soon as it arrives.")


def _make_explanation_section(problem: Problem, steps: Sequence[Step]) -> Section:
    """Return the chain of constraints that keeps a departure from being later."""
    names = [str(problem.get_stop(step.stop)) for step in steps]
    rows = [
        (step.time, name, step.departure, step.reason, step.place)
        for step, name in zip(steps, names, strict=True)
    ]
    frame = pl.DataFrame(rows, ["time", "stop", "departure", "reason", "location"], orient="row")
    columns = [
        Column("time", "time", format_time),
        Column("stop", "stop"),
        Column("departure", "departure"),
        Column("reason", "cannot be later than"),
        Column("location", "key in the file"),
    ]
    title = f"Why departure {steps[0].departure} from {names[0]} is at {format_time(steps[0].time)}"
    return Section(title, [Table(frame, columns, verbose_limit=None)])


def _iter_constraint_lists(problem: Problem) -> Iterator[Bullets]:
    """Yield a list of the constraints of `problem`, except its running times."""
    yield Bullets([str(rule) for rule in problem.model.rules if rule.kind != "run"])


def _plot_line(timetable: Timetable, line: Line) -> list[Node]:
    """Return the time–distance diagram of one bus `line`, as a list of blocks."""
    from maxplus.report.figures.buses import bus_timetable

    return try_plot(bus_timetable, timetable, line=line.name)
