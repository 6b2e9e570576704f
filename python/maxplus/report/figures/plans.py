"""The figures of plans: the occupation of resources, corridors, and the progress of a search."""

from typing import Any

import numpy as np
import polars as pl

from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_decimal
from maxplus.plans.routing import Solution
from maxplus.plans.simulation import Drive, Simulation
from maxplus.plans.supervisor import Block
from maxplus.plans.system import System
from maxplus.plans.timing import Timing
from maxplus.report.figures.style import (
    BLUE,
    COLOURS,
    DARK_GREY,
    GREY,
    RED,
    Figure,
    Trace,
    escape_label,
    join_segments,
    make_bar_trace,
    make_figure,
    make_label_axis,
    make_line_trace,
    make_marker_trace,
    make_thinned_label_axis,
    make_type_error,
)

_MAX_BARS = 10_000
_MAX_ROWS = 200
_MAX_ROUTE_BARS = 3_000


def gantt(result: Timing | Simulation) -> Figure:
    """Draw a Gantt chart: a row for each resource, with a bar for each user that occupies it.

    A simulation shows its replanned run and the blocks. A `Model` that is not a `System` has no
    resources, so each event gets a row, with a bar from its earliest to its latest time.

    Args:
        result: The result of `optimize`, `evaluate` or `simulate` in `maxplus.plans`.

    Returns:
        A plotly figure.

    Raises:
        InputError: `result` has another type.
        LimitError: The chart would have more than 200 rows or 10,000 bars.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.formats.read_system(mp.examples.path("three-trains"))
        >>> mp.report.gantt(mp.plans.optimize(system)).layout.yaxis.ticktext
        ('A-N1', 'M1-O', 'O-M2', 'N2-C', 'B-O')
    """
    timing = _get_timing(result, "gantt")
    model = timing.model
    if isinstance(model, System):
        table = timing.occupations.rename({"resource": "row", "user": "group"})
        rows = [resource.name for resource in model.resources]
        groups = [user.name for user in model.users]
        title = "Occupation of each resource"
    else:
        table = timing.events.rename({"event": "row", "time": "start", "latest": "end"})
        table = table.with_columns(
            pl.col("end").clip(upper_bound=timing.makespan), group=pl.format("cycle {}", "cycle")
        )
        rows, groups = list(model.events), [f"cycle {cycle}" for cycle in range(timing.cycles)]
        title = "Each event, from its earliest to its latest time"
    if len(rows) > _MAX_ROWS or table.height > _MAX_BARS:
        raise LimitError(
            f"a Gantt chart has at most {_MAX_ROWS} rows and {_MAX_BARS:,} bars, "
            f"not {len(rows):,} and {table.height:,}"
        )
    table = table.with_columns(
        y=pl.col("row").cast(pl.Enum(rows)).to_physical().cast(pl.Float64),
        colour=pl.col("group").cast(pl.Enum(groups)).to_physical() % len(COLOURS),
    )
    reuses_colours, time_span = len(groups) > len(COLOURS), timing.makespan or 1
    traces = []
    table = table.sort("colour", maintain_order=True)
    for (colour,), bars in table.group_by("colour", maintain_order=True):
        legend = {} if reuses_colours else {"name": escape_label(groups[colour], 30)}
        label_column = "group" if reuses_colours else "cycle" if timing.cycles > 1 else None
        label_column = label_column if isinstance(model, System) else None
        traces.append(
            _make_occupation_trace(bars, COLOURS[colour], label_column, time_span, **legend)
        )
        if not isinstance(model, System):
            tick = {"symbol": "line-ns-open", "line": {"width": 3}}
            coordinates = bars["start"].to_numpy(), bars["y"].to_numpy()
            hover_texts = traces[-1]["hovertext"]
            traces.append(
                make_marker_trace(
                    *coordinates, COLOURS[colour], 14, marker=tick, hovertext=hover_texts
                )
            )
    blocks = result.blocks if isinstance(result, Simulation) else ()
    shapes = [_make_block_shape(block, rows) for block in blocks[:20]]
    shows_cycles = isinstance(model, System) and not reuses_colours and timing.cycles > 1
    return make_figure(
        f"{title}: the plan ends at {format_decimal(timing.makespan)}",
        160 + float(np.clip(480 / max(len(rows), 1), 16, 40)) * len(rows),
        traces,
        barmode="overlay",
        showlegend=not reuses_colours or bool(shapes),
        shapes=shapes,
        uniformtext={"mode": "hide", "minsize": 9},
        xaxis={"title": {"text": "time" + "; the number in a bar is its cycle" * shows_cycles}},
        yaxis=make_label_axis(rows),
    )


def _make_occupation_trace(
    bars: pl.DataFrame, colour: str, label_column: str | None, time_span: float, **attributes: Any
) -> Trace:
    """Return a bar for each row of `bars`, labelled from `label_column` if it is wide enough.

    `time_span` is the length of the time axis. A label needs more than 1/150 of it.
    """
    hover_texts = [
        f"{escape_label(group, 40)}{'' if group == f'cycle {cycle}' else f', cycle {cycle}'}<br>"
        f"{escape_label(row, 40)}: {format_decimal(start)} to {format_decimal(end)}"
        for row, group, cycle, start, end in bars["row", "group", "cycle", "start", "end"].rows()
    ]
    start = bars["start"].to_numpy()
    length = bars["end"].to_numpy() - start
    if label_column is not None:
        is_wide = length > time_span / 150
        attributes["text"] = [
            escape_label(label, 12) if has_space else ""
            for label, has_space in zip(bars[label_column], is_wide, strict=True)
        ]
        attributes |= {"textposition": "inside", "insidetextanchor": "middle", "textangle": 0}
        attributes["textfont"] = {"color": "white"}
    trace = make_bar_trace(
        length, bars["y"].to_numpy(), colour, hover_texts, base=start, width=0.66, **attributes
    )
    trace["marker"]["line"] = {"color": "white", "width": 0.5 * (bars.height < 300)}
    return trace


def _make_block_shape(block: Block, rows: list[str]) -> dict[str, Any]:
    """Return a rectangle over the row of a blocked resource, or over all `rows` for a user."""
    extent: dict[str, Any] = {"yref": "paper", "y0": 0, "y1": 1}
    if block.subject in rows:
        row = rows.index(block.subject)
        extent = {"yref": "y", "y0": row - 0.5, "y1": row + 0.5}
    return extent | {
        "type": "rect",
        "fillcolor": RED,
        "opacity": 0.15,
        "line": {"width": 0},
        "layer": "below",
        "x0": block.start,
        "x1": block.end,
        "name": escape_label(block, 80),
        "showlegend": True,
    }


def corridor(result: Timing | Simulation, user: str, cycle: int = 0) -> Figure:
    """Draw a user's earliest and latest times along its route, its trajectory and its speed.

    Args:
        result: The timing of a `System`, which shows the trajectory of least energy. A simulation
            shows the planned corridor, with the trajectories as driven and at full speed.
        user: The name of the user.
        cycle: The cycle of its journey.

    Returns:
        A plotly figure.

    Raises:
        InputError: `result` has another type, or has no such user or cycle.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.formats.read_system(mp.examples.path("three-trains"))
        >>> mp.report.corridor(mp.plans.optimize(system), "t1").layout.title.text
        'The corridor of t1'
    """
    timing = result.planned if isinstance(result, Simulation) else _get_timing(result, "corridor")
    table = timing.corridor(user, cycle)
    distance, earliest, latest = (
        table[name].to_numpy() for name in ("distance", "earliest", "latest")
    )
    hover_texts = [
        f"{escape_label(location, 40)}: from {format_decimal(first)} to {format_decimal(last)}"
        for location, first, last in table["place", "earliest", "latest"].iter_rows()
    ]
    band_style = {"fill": "toself", "fillcolor": "rgba(31, 99, 168, 0.13)"}
    band_style["name"] = "planned corridor" if isinstance(result, Simulation) else "corridor"
    band_x, band_y = np.r_[earliest, latest[::-1]], np.r_[distance, distance[::-1]]
    interval_style = {"mode": "lines+markers", "marker": {"symbol": "line-ns-open", "size": 8}}
    traces = [
        make_line_trace(band_x, band_y, "#a8cdec", 1.5, **band_style),
        make_line_trace(
            join_segments(earliest, latest),
            join_segments(distance, distance),
            GREY,
            1,
            hovertext=[text for hover_text in hover_texts for text in (hover_text, hover_text, "")],
            **interval_style,
        ),
    ]
    if isinstance(result, Simulation):
        full_speed = _get_trajectory(result.flat_out, user, cycle)
        traces += _make_trajectory_traces(*full_speed, RED, "full speed", "dot")
    drive = _get_timing(result, "corridor")
    if isinstance(drive, Drive):
        name, trajectory = "as driven", _get_trajectory(drive, user, cycle)
    else:
        name, trajectory = "least energy", (table["time"].to_numpy(), distance)
    traces += _make_trajectory_traces(*trajectory, DARK_GREY, name, "solid")
    # Locations at the same distance, such as before and after a stop, share a label.
    locations = table.group_by("distance", maintain_order=True).agg(
        pl.col("place").unique(maintain_order=True).str.join(", ")
    )
    axis = make_thinned_label_axis(
        locations["place"].to_list(), locations["distance"].to_numpy(), 270
    )
    return make_figure(
        f"The corridor of {user}" + f" in cycle {cycle}" * (timing.cycles > 1),
        540,
        traces,
        xaxis={"anchor": "y2", "title": {"text": "time"}},
        yaxis=axis | {"domain": [0.34, 1], "range": axis["range"][::-1]},
        yaxis2={"domain": [0, 0.26], "title": {"text": "speed"}, "rangemode": "tozero"},
    )


def _get_trajectory(drive: Drive, user: str, cycle: int) -> tuple[Any, Any]:
    """Return the times and the distances at the ends of a journey's movements."""
    movements = drive.movements.filter(user=user, cycle=cycle)
    times, distance = movements["start", "end"], movements["from_distance", "to_distance"]
    return times.to_numpy().ravel(), distance.to_numpy().ravel()


def _make_trajectory_traces(
    times: Any, distance: Any, colour: str, name: str, dash: str
) -> list[Trace]:
    """Return the traces of distance over time and of speed over time."""
    has_duration = np.diff(times) > 0
    speeds = np.diff(distance)[has_duration] / np.diff(times)[has_duration]
    change_times = np.r_[times[:-1][has_duration], times[-1:]]
    appearance = {"dash": dash}
    hover_texts = [f"{name}: speed {format_decimal(speed)}" for speed in (*speeds, 0)]
    step_style = {
        "line": appearance | {"shape": "hv"},
        "yaxis": "y2",
        "hovertext": hover_texts,
        "legendgroup": name,
    }
    return [
        make_line_trace(times, distance, colour, 2, line=appearance, name=name, legendgroup=name),
        make_line_trace(change_times, np.r_[speeds, 0], colour, 2, **step_style),
    ]


def _get_timing(result: object, function: str) -> Timing:
    """Return `result`, or a simulation's replanned run. `function` names the caller in errors."""
    if isinstance(result, Simulation):
        return result.replanned
    if not isinstance(result, Timing):
        raise make_type_error(
            function, "the result of plans.optimize, evaluate or simulate", result
        )
    return result


def plot_search_progress(result: Solution) -> Figure:
    """Draw the best cost and the bound over the time of the search."""
    history = result.history
    if history.height < 2:
        raise InputError("the first schedule was the best")
    step_style = {"line": {"shape": "hv"}}
    traces = [
        make_line_trace(history["seconds"], history[column], colour, 2, name=name, **step_style)
        for column, colour, name in (("cost", BLUE, "best schedule"), ("bound", GREY, "bound"))
    ]
    axes = {"xaxis": {"title": {"text": "seconds"}}, "yaxis": {"rangemode": "tozero"}}
    return make_figure("Weighted delay", 320, traces, **axes)


def plot_route_occupation(result: Solution, train: int) -> Figure:
    """Draw a row for each resource on the route of `train`, with a bar for each occupation."""
    end_time = result.events["time"].max()
    occupations = result.occupations.with_columns(pl.col("end").fill_null(end_time))
    train_occupations = occupations.filter(train=train)
    if train_occupations.is_empty():
        raise InputError(f"train {train} occupies no resource")
    resources = train_occupations["resource"].unique(maintain_order=True)
    start, end = train_occupations["start"][0], train_occupations["end"][-1]
    margin = (end - start) / 20 + 1
    occupations = occupations.filter(
        pl.col("resource").is_in(resources.implode()),
        pl.col("end") >= start - margin,
        pl.col("start") <= end + margin,
    )
    colour = pl.when(pl.col("train") == train).then(-1).otherwise(pl.col("train") % len(COLOURS))
    occupations = occupations.with_columns(
        y=pl.col("resource").cast(pl.Enum(resources)).to_physical(), colour=colour
    )
    traces = []
    occupations = occupations.sort("colour").head(_MAX_ROUTE_BARS)
    for (colour_index,), bars in occupations.group_by("colour", maintain_order=True):
        hover_texts = [
            f"train {occupant}, operation {operation}<br>{escape_label(name, 40)}: {bar_start:,} "
            f"to {bar_end:,}"
            for name, occupant, operation, bar_start, bar_end in bars[:, :5].rows()
        ]
        appearance = {"name": f"train {train}"} if colour_index < 0 else {"opacity": 0.55}
        base, length = bars["start"].to_numpy(), (bars["end"] - bars["start"]).to_numpy()
        bar_colour = RED if colour_index < 0 else COLOURS[colour_index]
        y = bars["y"].to_numpy()
        traces.append(
            make_bar_trace(length, y, bar_colour, hover_texts, base=base, width=0.9, **appearance)
        )
    height = min(18 * len(resources), 560)
    return make_figure(
        f"Train {train}, with a cost of {result.trains['cost'][train]:,}, and the other trains on "
        "its route",
        height + 150,
        traces,
        barmode="overlay",
        showlegend=True,
        xaxis={"title": {"text": "time"}, "range": [start - margin, end + margin]},
        yaxis=make_thinned_label_axis(resources.to_list(), np.arange(len(resources)), height),
    )
