"""The time–distance diagram."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_decimal
from maxplus._utils.ticks import MAX_MINUTES
from maxplus._utils.validation import validate_real
from maxplus.network.builder.track_inference import list_single_track_sections
from maxplus.network.circuit import format_entity_name
from maxplus.network.delays.propagation import Propagation
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.graph import DWELL, KINDS, RUN
from maxplus.network.network import Network
from maxplus.network.retiming.result import Improvement
from maxplus.network.stability.analysis import Analysis
from maxplus.report.figures.highlights import (
    Highlight,
    Subject,
    get_highlighted_events,
    rank_highlighted_lines,
    split_subject,
)
from maxplus.report.figures.layout import Floats
from maxplus.report.figures.route import (
    MAX_OCCURRENCES,
    Occurrences,
    Route,
    RouteProjection,
    find_line_route,
    find_route_between,
    has_route,
    make_route_from_stops,
)
from maxplus.report.figures.style import (
    AMBER,
    COLOURS,
    DARK_GREY,
    GREY,
    LIGHT_GREY,
    RED,
    TEXT_SHADOW,
    WIDTH,
    Figure,
    Trace,
    escape_label,
    join_segments,
    make_figure,
    make_line_trace,
    make_marker_trace,
    make_thinned_label_axis,
    make_time_axis,
)

# The default window is shortened until it has about this many runs and dwells.
_MAX_READABLE_OCCURRENCES, _MAX_READABLE_PER_STOP = 1_500, 50
_MAX_TRAIN_LABELS = 80
# In pixels.
_LABEL_FONT_SIZE, _CHARACTER_WIDTH, _LABEL_OFFSET = 10, 5.8, 8
_STOP_AXIS_WIDTH = 170


def time_distance(
    result: Subject | Improvement,
    *,
    line: str | None = None,
    stops: Sequence[str] | None = None,
    between: tuple[str, str] | None = None,
    start: float | None = None,
    end: float | None = None,
) -> Figure:
    """Draw a time–distance diagram of all trains along one route.

    The critical circuit, violations and conflicts of an analysis, the late trains of a delay, or
    the old times of a retiming are highlighted. Single track is shaded.

    Args:
        result: A network with times and stops, or the result of `analyze`, `propagate`,
            `dispatch`, `reorder` or `improve`.
        line: The line whose route is drawn; by default the line of the primary delay, or the one
            with the most highlighted events.
        stops: The stops to draw from top to bottom, instead of a line's route.
        between: Two stops, to draw the route from one to the other instead of a line's route.
        start: The first minute to show, counted from midnight or from the start of period 0.
        end: The last minute to show. By default the window surrounds the highlighted events.

    Returns:
        A plotly figure.

    Raises:
        InputError: The network has no times or no runs between stops, a line or stop is unknown,
            or more than one of `line`, `stops` and `between` is given.
        LimitError: The window contains more than 20,000 runs and dwells.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.read(mp.examples.path("regional"))
        >>> mp.report.time_distance(net, line="RE1", start=0, end=120).layout.yaxis.ticktext
        ('Norhaven', 'Elmstead', 'Varden', 'Oakmere', 'Sandwick')
    """
    net: Network
    highlight: Highlight
    if isinstance(result, Improvement):
        net, highlight = result.network, result
    else:
        net, highlight = split_subject(result, "time_distance")
    if not has_route(net):
        raise InputError("a time–distance diagram needs times, and runs between named stops")
    if sum(choice is not None for choice in (line, stops, between)) > 1:
        raise InputError("give only one of line, stops and between")
    highlighted = get_highlighted_events(highlight)
    priority_lines = rank_highlighted_lines(net, highlight)
    if between is not None:
        route = find_route_between(net, between)
    elif stops is None:
        route = find_line_route(
            net, next(iter(priority_lines), None) if line is None else line, highlighted
        )
    else:
        route = make_route_from_stops(net, [stops] if isinstance(stops, str) else list(stops))
    projection = RouteProjection(net, route)
    trip_activities = projection.find_trip_activities()
    window = _resolve_window(projection, trip_activities, highlight, start, end)
    planned = projection.list_occurrences(trip_activities, window)
    lines, is_faded = [route.line, *priority_lines], isinstance(highlight, Propagation)
    traces = list(_iter_train_traces(projection, planned, lines, is_faded=is_faded))
    if isinstance(highlight, Propagation):
        traces += _iter_delay_traces(projection, highlight, trip_activities, window)
    elif isinstance(highlight, Improvement):
        original, is_shifted = RouteProjection(highlight.original, route), highlight.shifts != 0
        is_moved = is_shifted[original.graph.source] | is_shifted[original.graph.target]
        old_runs = original.list_occurrences(trip_activities[is_moved[trip_activities]], window)
        style = {"line": {"dash": "dot"}, "hovertext": original.format_hover_texts(old_runs)}
        traces.insert(0, original.make_trace(old_runs, GREY, 1, name="old times", **style))
    elif highlight is not None:
        traces = [
            *_iter_critical_circuit_traces(projection, highlight, window),
            *traces,
            *_iter_fault_traces(projection, highlight, window),
        ]
    stop_names = [format_entity_name("stop", stop) for stop in route.stops]
    height = float(np.clip(22 * len(route.stops), 280, 640))
    return make_figure(
        f"From {stop_names[0]} to {stop_names[-1]}"
        + (f", along line {route.line}" if 0 < len(route.line or "") < 20 else ""),
        height + 130,
        [*_iter_single_track_traces(projection, route, window), *traces],
        annotations=_make_train_labels(projection, planned, window, height),
        xaxis=make_time_axis(*window),
        yaxis=make_thinned_label_axis(stop_names, route.positions, height),
        showlegend=True,
    )


def _resolve_window(
    projection: RouteProjection,
    trip_activities: NDArray[np.intp],
    highlight: Highlight,
    start: float | None,
    end: float | None,
) -> tuple[float, float]:
    """Return the first and the last minute to show, with defaults for `start` and `end`.

    `trip_activities` are as in `_choose_default_window`. Raises `InputError` if `end` is not after
    `start`.
    """
    first, last = (
        None if value is None else validate_real(value, name, -MAX_MINUTES, MAX_MINUTES)
        for name, value in (("start", start), ("end", end))
    )
    if first is not None and last is not None:
        if last <= first:
            raise InputError(f"end must be after start, but {last:g} is not after {first:g}")
        return first, last
    window_start, length = _choose_default_window(projection, trip_activities, highlight)
    if last is not None:
        return last - length, last
    window_start = window_start if first is None else first
    return window_start, window_start + length


def _choose_default_window(
    projection: RouteProjection, trip_activities: NDArray[np.intp], highlight: Highlight
) -> tuple[float, float]:
    """Return a start and a length in minutes that fit a whole trip, unless that is too dense.

    `trip_activities` has the indices of the runs and dwells on the route.
    """
    hours = np.clip(np.ceil(projection.length / 50), 1 + (projection.period >= 60), 8)
    focus, length, min_length = None, 60 * float(hours), 20.0
    late_events = pl.DataFrame()
    if isinstance(highlight, Propagation):
        is_on_route = ~np.isnan(projection.position[highlight.events["event"]])
        late_events = highlight.events.filter(is_on_route)
    if late_events.height:
        focus = late_events["scheduled"][0]
        times = (late_events["scheduled"] + late_events["delay"]).to_numpy()
        length = float(np.clip(times.max() + 25 - focus, 60, 2 * length))
        min_length = min(late_events["delay"][0] + 40, length)
    elif not projection.period:
        events = get_highlighted_events(highlight)
        events = events[~np.isnan(projection.position[events])]
        departures: NDArray[np.uint32] = projection.graph.source[trip_activities]
        event_times: Floats = projection.time[events if len(events) else departures]
        times = np.sort(event_times)
        if len(times):
            focus = times[(np.searchsorted(times, times + 45) - np.arange(len(times))).argmax()]
    _, counts = projection.count_occurrences(trip_activities, (focus or 0, (focus or 0) + length))
    max_count = min(_MAX_READABLE_OCCURRENCES, _MAX_READABLE_PER_STOP * projection.stop_count)
    if (overload := counts.sum() / max_count) > 1:
        length = max(length / overload // 10 * 10, min_length)
    return 0 if focus is None else (focus - min(10, length / 6)) // 5 * 5, length


def _iter_train_traces(
    projection: RouteProjection,
    planned: Occurrences,
    priority_lines: list[str | None],
    *,
    is_faded: bool,
) -> Iterator[Trace]:
    """Yield a coloured trace for each line. With too many lines, only `priority_lines` get one.

    `is_faded` makes these traces translucent. The remaining lines share one grey trace.
    """
    events = projection.net.get_event_table(projection.graph.source[planned.rows])
    line = events["line"].fill_null("trains")
    visible_lines = line.unique(maintain_order=True).to_list()
    names = [name for name in dict.fromkeys(priority_lines) if name in visible_lines]
    has_enough_colours = len(visible_lines) <= len(COLOURS)
    names = list(dict.fromkeys(names + visible_lines)) if has_enough_colours else names[:4]
    other_runs = planned.take_rows(~line.is_in(names).to_numpy())
    if len(other_runs.rows):
        texts = projection.format_hover_texts(other_runs)
        yield projection.make_trace(other_runs, LIGHT_GREY, 1, name="other lines", hovertext=texts)
    for name, colour in zip(names, COLOURS, strict=False):
        line_runs = planned.take_rows((line == name).to_numpy())
        label = escape_label(format_entity_name("line", name), 48)
        appearance = {
            "name": label,
            "hovertext": projection.format_hover_texts(line_runs),
            "opacity": 0.6 if is_faded else 1,
        }
        yield projection.make_trace(
            line_runs, colour, 1.6 if name == priority_lines[0] else 1.1, **appearance
        )


def _iter_critical_circuit_traces(
    projection: RouteProjection, analysis: Analysis, window: tuple[float, float]
) -> Iterator[Trace]:
    """Yield the parts of the critical circuit that are on the route, with a symbol per kind.

    `window` is the first and the last minute shown. Nothing is yielded without a circuit.
    """
    if (circuit := analysis.critical_circuit) is None:
        return
    occurrences = projection.list_occurrences(
        projection.filter_on_route(circuit.activities), window
    )
    kinds = projection.graph.kind[occurrences.rows]
    if (is_within_trip := kinds <= DWELL).any():
        runs = occurrences.take_rows(is_within_trip)
        yield projection.make_trace(runs, RED, 7, opacity=0.35, name="critical circuit")
    symbols = ("x-thin-open", "cross-thin-open", "circle", "diamond", "square", "star", "hourglass")
    for kind in np.unique(kinds[~is_within_trip]):
        links = occurrences.take_rows(kinds == kind)
        yield projection.make_trace(
            links,
            RED,
            2,
            line={"dash": "dot"},
            mode="lines+markers",
            marker={"symbol": symbols[kind], "size": 7},
            name="critical "
            + ("other activities" if KINDS[kind] == "other" else f"{KINDS[kind]}s"),
            hovertext=projection.format_hover_texts(links),
        )


def _iter_fault_traces(
    projection: RouteProjection, analysis: Analysis, window: tuple[float, float]
) -> Iterator[Trace]:
    """Yield a line and a marker for each conflict and each violation on the route.

    `window` is the first and the last minute shown.
    """
    for name, table, column, suffix, colour, symbol in (
        ("conflict", analysis.network.conflicts, "assumed", "assumed", AMBER, "triangle-up"),
        ("violation", analysis.violations.drop_nulls("activity"), "lacks", "too short", RED, "x"),
    ):
        rows = table["activity"].to_numpy()
        faults = projection.list_occurrences(projection.filter_on_route(rows), window)
        if not len(faults.rows):
            continue
        minutes = dict(zip(rows, table[column], strict=True))
        kinds = (KINDS[kind] for kind in projection.graph.kind[faults.rows])
        end_texts = projection.format_hover_texts(faults)[1::3]
        hover_texts = [
            f"{kind} before {event}: {format_decimal(minutes[row])} min {suffix}"
            for kind, event, row in zip(kinds, end_texts, faults.rows, strict=True)
        ]
        yield projection.make_trace(faults, colour, 2)
        positions = projection.position[projection.graph.target[faults.rows]]
        style = {"name": name, "marker": {"symbol": symbol}, "hovertext": hover_texts}
        yield make_marker_trace(faults.end, positions, colour, 11, **style)


def _iter_delay_traces(
    projection: RouteProjection,
    result: Propagation,
    trip_activities: NDArray[np.intp],
    window: tuple[float, float],
) -> Iterator[Trace]:
    """Yield the late runs at their actual times, and a marker for each late event.

    `window` is the first and the last minute shown, and `trip_activities` has the indices of the
    runs and dwells on the route.
    """
    graph, actual = projection.graph, pl.col("scheduled") + pl.col("delay")
    late_events = result.events.with_columns(
        pl.col("event", "period").cast(pl.Int64), actual=actual
    )
    late_events = late_events.filter(~np.isnan(projection.position[late_events["event"]]))
    ends = {"source": graph.source, "target": graph.target, "tokens": graph.tokens}
    columns = {name: values[trip_activities].astype(np.int64) for name, values in ends.items()}
    activities = pl.DataFrame({"row": trip_activities, **columns})
    delays = late_events.select("event", "period", "delay")
    start_delays = activities.join(delays, left_on="source", right_on="event")
    end_delays = activities.join(delays, left_on="target", right_on="event").select(
        "row", pl.col("period") - pl.col("tokens"), after="delay"
    )
    run_delays = start_delays.select("row", "period", "delay").join(
        end_delays, on=["row", "period"], how="full", coalesce=True
    )
    run_delays = run_delays.fill_null(0).sort("period", "row")
    scheduled = projection.get_occurrences_in_period(
        run_delays["row"].to_numpy(), run_delays["period"].to_numpy()
    )
    delayed = Occurrences(
        scheduled.rows,
        scheduled.start + run_delays["delay"].to_numpy(),
        scheduled.end + run_delays["after"].to_numpy(),
    )
    delayed = delayed.take_rows(
        np.flatnonzero((delayed.end >= window[0]) & (delayed.start <= window[1]))[:MAX_OCCURRENCES]
    )
    yield projection.make_trace(delayed, RED, 2.2, name="running late")

    primary, is_passed_on = pl.col("primary") > 0, ~pl.col("cause_kind").is_in(["run", "dwell"])
    is_drawn = np.isin(
        late_events["event"], [graph.source[trip_activities], graph.target[trip_activities]]
    )
    late_events = late_events.filter(
        primary | pl.Series(is_drawn), pl.col("actual").is_between(*window)
    )
    late_events = late_events.head(MAX_OCCURRENCES)
    first_knock_ons = late_events.filter(is_passed_on).unique(
        ["trip", "period"], keep="first", maintain_order=True
    )
    groups: tuple[tuple[pl.DataFrame, int, dict[str, Any]], ...] = (
        (late_events, 3, {}),
        (first_knock_ons, 8, {"name": "delayed by another train", "marker": {"symbol": "diamond"}}),
        (late_events.filter(primary), 14, {"name": "primary delay", "marker": {"symbol": "star"}}),
    )
    for events, size, appearance in groups:
        rows = events["name", "delay", "cause_kind", "cause_event"].rows()
        hover_texts = [
            f"{escape_label(name, 60)}: {format_decimal(delay)} min late"
            + (f"<br>through the {kind} from {escape_label(cause, 60)}" if kind else "")
            for name, delay, kind, cause in rows
        ]
        if events.height:
            x, y = events["actual"].to_numpy(), projection.position[events["event"]]
            yield make_marker_trace(x, y, RED, size, hovertext=hover_texts, **appearance)


def _make_train_labels(
    projection: RouteProjection, planned: Occurrences, window: tuple[float, float], height: float
) -> list[dict[str, Any]]:
    """Return an annotation with each train's name along one of its runs, without overlaps.

    `window` is the first and the last minute shown, and `height` the plot's height in pixels. A
    train whose name does not fit gets no annotation.
    """
    graph, trip_starts = projection.graph, projection.net.get_cached(find_trip_starts)
    runs = planned.take_rows(graph.kind[planned.rows] == RUN)
    source, target = graph.source[runs.rows], graph.target[runs.rows]
    shifts: Floats = runs.start - projection.time[source]
    periods: Floats = np.rint(shifts / (projection.period or 1)) - trip_starts.periods[source]
    # From here on, coordinates are in pixels.
    width = WIDTH - _STOP_AXIS_WIDTH
    scale = np.array([width / (window[1] - window[0]), height / (1.06 * projection.length)])
    from_position, to_position = projection.position[source], projection.position[target]
    start: Floats = np.column_stack([runs.start - window[0], from_position]) * scale
    extent: Floats = np.column_stack([runs.end - runs.start, to_position - from_position])
    direction: Floats = extent * scale
    length, labels = np.hypot(*direction.T), projection.net.get_event_table(source)
    names = [_shorten_train_name(*row) for row in labels["trip", "line"].iter_rows()]
    corner = np.array([width, projection.length * scale[1]])
    occupied: Floats = np.empty((0, 2))
    annotations: dict[tuple[int, float], dict[str, Any]] = {}
    for run in np.argsort(-length, kind="stable")[: 20 * _MAX_TRAIN_LABELS]:
        train = int(trip_starts.first[source[run]]), float(periods[run])
        if len(annotations) == _MAX_TRAIN_LABELS:
            break
        if train in annotations or not names[run] or not length[run]:
            continue
        half_width = len(names[run]) * _CHARACTER_WIDTH / 2
        distances: Floats = np.linspace(-half_width, half_width, len(names[run]) + 1)
        vector: Floats = direction[run]
        character_offsets: Floats = distances[:, None] * vector / length[run]
        # The label lies just above the line.
        label_offset: Floats = vector[::-1] * [1, -1] * _LABEL_OFFSET / length[run]
        for fraction in (0.5, 0.25, 0.75):
            middle: Floats = start[run] + fraction * vector + label_offset
            points = middle + character_offsets
            is_free = (
                not len(occupied)
                or np.abs(points[:, None] - occupied).max(axis=2).min() > _LABEL_FONT_SIZE + 4
            )
            if is_free and (points >= 0).all() and (points <= corner).all():
                occupied, (x, y) = np.vstack([occupied, points]), middle / scale
                angle = math.degrees(math.atan2(float(vector[1]), float(vector[0])))
                annotations[train] = {
                    "x": x + window[0],
                    "y": y,
                    "text": escape_label(names[run]),
                    "textangle": angle,
                    "showarrow": False,
                    "font": {"size": _LABEL_FONT_SIZE, "color": DARK_GREY, "shadow": TEXT_SHADOW},
                }
                break
    return list(annotations.values())


def _shorten_train_name(trip: str | None, line: str | None) -> str:
    """Return a train's name, or its line where that name is long or only adds the destination."""
    name = trip or line or ""
    if line and (len(name) > 16 or name.startswith(f"{line} to ")):
        name = line
    return name if len(name) <= 16 else f"{name[:15]}…"


def _iter_single_track_traces(
    projection: RouteProjection, route: Route, window: tuple[float, float]
) -> Iterator[Trace]:
    """Yield a trace that shades the single-track sections of `route`, if it has any.

    The shading spans `window`, the first and the last minute shown.
    """
    position = dict(zip(route.stops, route.positions, strict=True))
    ends = (
        (position.get(start), position.get(end))
        for start, end in projection.net.get_cached(list_single_track_sections)
    )
    sections = {(min(a, b), max(a, b)) for a, b in ends if a is not None and b is not None}
    if sections:
        top, bottom = np.array(sorted(sections)).T
        left, right = (np.full(len(top), edge) for edge in window)
        x, y = join_segments(left, right, right, left), join_segments(top, top, bottom, bottom)
        style = {"fill": "toself", "fillcolor": "rgba(140,109,70,0.12)"}
        yield make_line_trace(x, y, DARK_GREY, 0, name="single track", **style)
