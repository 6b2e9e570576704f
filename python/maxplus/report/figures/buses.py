"""The figure of a bus timetable, with its peaks and deadlines."""

from collections.abc import Iterator

import numpy as np

from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_count, format_suggestion, format_time
from maxplus.jit.constraints import Deadline, Peak
from maxplus.jit.lines import Line
from maxplus.jit.timetable import Timetable
from maxplus.report.figures.layout import Floats
from maxplus.report.figures.style import (
    AMBER,
    BLUE,
    RED,
    Figure,
    Trace,
    escape_label,
    join_segments,
    make_figure,
    make_line_trace,
    make_marker_trace,
    make_thinned_label_axis,
    make_time_axis,
    make_type_error,
)

_MAX_DEPARTURES = 20_000
_MAX_DEMANDS = 1_000


def bus_timetable(timetable: Timetable, *, line: str | None = None) -> Figure:
    """Draw a time–distance diagram of a bus line's round trip, with its peaks and deadlines.

    A second panel compares the cumulative departures with the deadlines, at the first stop that
    has a deadline.

    Args:
        timetable: The result of `maxplus.jit.solve`.
        line: The name of the line; by default the first line.

    Returns:
        A plotly figure.

    Raises:
        InputError: `timetable` has another type, or has no such line.
        LimitError: The line has more than 20,000 departures over all its stops.

    Examples:
        >>> import maxplus as mp
        >>> timetable = mp.jit.solve(mp.formats.read_lines(mp.examples.path("angers")))
        >>> mp.report.bus_timetable(timetable).layout.title.text
        'The buses of line Montreuil - Jean Vilar, out and back'
    """
    if not isinstance(timetable, Timetable):
        raise make_type_error("bus_timetable", "the result of jit.solve", timetable)
    lines_by_name = {candidate.name: candidate for candidate in timetable.problem.lines}
    if line is not None and line not in lines_by_name:
        raise InputError(
            f'no line is called "{line}".{format_suggestion(str(line), lines_by_name)}'
        )
    selected_line = timetable.problem.lines[0] if line is None else lines_by_name[line]
    if (count := selected_line.departures * len(selected_line.stops)) > _MAX_DEPARTURES:
        raise LimitError(
            f'line "{selected_line.name}" has {count:,} departures; the limit is '
            f"{_MAX_DEPARTURES:,}"
        )
    positions = np.cumsum([0, *(max(stop.run, 0.5) for stop in selected_line.stops)])
    stop_positions = {
        stop.id: position for stop, position in zip(selected_line.stops, positions, strict=False)
    }
    constraints = timetable.problem.constraints
    peaks = [
        constraint
        for constraint in constraints
        if isinstance(constraint, Peak) and str(constraint.at) in stop_positions
    ][:_MAX_DEMANDS]
    deadlines = [
        (str(constraint.at), time, bus_count)
        for constraint in constraints
        if isinstance(constraint, Deadline) and str(constraint.at) in stop_positions
        for time, bus_count in constraint.by.items()
    ][:_MAX_DEMANDS]
    traces = [
        *_iter_peak_traces(peaks, stop_positions),
        _make_bus_trace(timetable, selected_line, positions),
        *_iter_deadline_traces(deadlines, stop_positions),
    ]
    times = np.concatenate([trace["x"] for trace in traces])
    window = float(np.nanmin(times)) - 3, float(np.nanmax(times)) + 3
    height = float(np.clip(17 * positions[-1] / np.diff(positions).min(), 260, 580))
    names = [stop.name for stop in (*selected_line.stops, selected_line.stops[0])]
    axes = {
        "xaxis": make_time_axis(*window),
        "yaxis": make_thinned_label_axis(names, positions, height),
    }
    axes["yaxis"]["range"][1] -= 0.05 * positions[-1]
    if deadlines:
        stop = next(stop for stop in selected_line.stops if stop.id == deadlines[0][0])
        demanded_counts = sorted(
            (time, bus_count) for stop_id, time, bus_count in deadlines if stop_id == stop.id
        )
        traces += _iter_cumulative_traces(
            timetable.departures[stop.id], np.array(demanded_counts), window
        )
        height += 150
        axes["xaxis"]["anchor"], axes["yaxis"]["domain"] = "y2", [150 / height, 1]
        title = {
            "text": f"buses that have left<br>{escape_label(stop.name, 18)}",
            "font": {"size": 12},
        }
        axes["yaxis2"] = {"domain": [0, 125 / height], "title": title, "rangemode": "tozero"}
    return make_figure(
        f"The buses of line {selected_line.name}, out and back",
        height + 130,
        traces,
        showlegend=True,
        **axes,
    )


def _make_bus_trace(timetable: Timetable, line: Line, positions: Floats) -> Trace:
    """Return one trace with every run of `line`, each joined to its bus's next departure.

    Where buses start at the next stop, departure k does not continue as departure k there, so the
    run ends at its arrival. `positions` has the y coordinate of each stop, then that of the return
    to the first.
    """
    departures = np.array([timetable.departures[stop.id] for stop in line.stops])
    arrivals = departures + np.array([stop.run for stop in line.stops])[:, None]
    next_stops = (*line.stops[1:], line.stops[0])
    continues = np.array([not stop.buses for stop in next_stops])[:, None]
    next_departures = np.where(continues, np.roll(departures, -1, axis=0), arrivals)
    from_positions, to_positions = (
        np.repeat(ends, line.departures) for ends in (positions[:-1], positions[1:])
    )
    departure_texts = (
        f"{escape_label(stop, 40)}, departure {number}: {format_time(time)}"
        for stop, times in zip(line.stops, departures, strict=True)
        for number, time in enumerate(times)
    )
    # Each run has three points and a gap, of which only the first has a tooltip.
    hover_texts = [text for first in departure_texts for text in (first, "", "", "")]
    x = join_segments(departures.ravel(), arrivals.ravel(), next_departures.ravel())
    y = join_segments(from_positions, to_positions, to_positions)
    return make_line_trace(x, y, BLUE, 1.3, name="buses", hovertext=hover_texts)


def _iter_peak_traces(peaks: list[Peak], stop_positions: dict[str, float]) -> Iterator[Trace]:
    """Yield a trace with the time window of each peak at its stop, if there are `peaks`.

    `stop_positions` maps a stop id to its y coordinate.
    """
    if peaks:
        start, end = np.array([(peak.start, peak.end) for peak in peaks], np.float64).T
        positions = [stop_positions[str(peak.at)] for peak in peaks]
        hover_texts = [
            f"at least {format_count(peak.departures, 'bus', 'buses')} from {format_time(first)} "
            f"to {format_time(last)}"
            for peak, first, last in zip(peaks, start, end, strict=True)
        ]
        end_markers = {"mode": "lines+markers", "marker": {"symbol": "line-ns-open", "size": 9}}
        point_texts = [text for hover_text in hover_texts for text in (hover_text, hover_text, "")]
        x, y = join_segments(start, end), join_segments(positions, positions)
        yield make_line_trace(x, y, AMBER, 9, name="peak", hovertext=point_texts, **end_markers)


def _iter_deadline_traces(
    deadlines: list[tuple[str, float, int]], stop_positions: dict[str, float]
) -> Iterator[Trace]:
    """Yield a trace with a marker for each (stop id, time, bus count) in `deadlines`, if any.

    `stop_positions` maps a stop id to its y coordinate.
    """
    if deadlines:
        yield make_marker_trace(
            np.array([time for _, time, _ in deadlines]),
            [stop_positions[stop] for stop, _, _ in deadlines],
            RED,
            10,
            marker={"symbol": "triangle-left"},
            name="deadline, with the number of buses that must have left",
            mode="markers+text" if len(deadlines) <= 40 else "markers",
            text=[str(bus_count) for _, _, bus_count in deadlines],
            textposition="top center",
            textfont={"color": RED},
            hovertext=[
                f"{format_count(bus_count, 'bus', 'buses')} by {format_time(time)}"
                for _, time, bus_count in deadlines
            ],
        )


def _iter_cumulative_traces(
    times: Floats, demanded_counts: Floats, window: tuple[float, float]
) -> Iterator[Trace]:
    """Yield two step curves: the buses demanded by each time, and those that have departed.

    `demanded_counts` has rows (time, bus count), and `times` has the departures from the stop. Both
    curves span `window`, the first and the last minute shown.
    """
    demand = np.maximum.accumulate(demanded_counts[:, 1])
    step_style = {"line": {"shape": "hv"}, "yaxis": "y2"}
    fill_style = {"fill": "tozeroy", "fillcolor": "rgba(209, 53, 43, 0.12)"}
    x, y = np.r_[window[0], demanded_counts[:, 0], window[1]], np.r_[0, demand, demand[-1]]
    yield make_line_trace(x, y, RED, 1.3, **step_style, **fill_style)
    x, y = np.r_[window[0], times, window[1]], np.r_[np.arange(len(times) + 1), len(times)]
    yield make_line_trace(x, y, BLUE, 1.6, **step_style)
