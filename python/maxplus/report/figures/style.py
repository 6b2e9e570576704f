"""The style that all figures share, and the escaping of users' text for plotly."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from numpy.typing import ArrayLike, NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import escape_control_characters, format_time

type Figure = go.Figure
type Trace = dict[str, Any]

DARK_GREY, GREY, LIGHT_GREY, _GRID_COLOUR = "#1f2933", "#66727f", "#b4bdc7", "#e9edf1"
BLUE, RED, AMBER = "#1f63a8", "#d1352b", "#e69f00"
# Red is reserved for what is critical or late.
COLOURS = (BLUE, "#009e73", "#8a5fbf", AMBER, "#3fb1d6", "#8c6d46", "#cc79a7", "#7a8c1e")
# In pixels, as in page.css.
WIDTH = 900
# Keeps text legible over lines.
TEXT_SHADOW = "0 0 2px white, 0 0 2px white, 0 0 3px white"

_TEMPLATE = {
    "layout": {
        "font": {"family": "system-ui, 'Segoe UI', Helvetica, sans-serif", "color": DARK_GREY},
        "title": {"x": 0, "xref": "container", "y": 1, "pad": {"t": 20, "l": 4}, "font_size": 15},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "colorway": COLOURS,
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "font_color": DARK_GREY, "align": "left"},
        "margin": {"l": 20, "r": 20, "t": 48, "b": 20},
        "legend": {"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom", "x": 0},
        **{
            axis: {
                "gridcolor": _GRID_COLOUR,
                "zeroline": False,
                "automargin": True,
                "title_standoff": 8,
            }
            for axis in ("xaxis", "yaxis")
        },
    }
}


def escape_label(value: object, max_length: int = 120) -> str:
    """Truncate `str(value)`, and escape what plotly would read as tags, templates or TeX.

    `max_length` counts the characters before HTML escaping, including the ellipsis.
    """
    text = escape_control_characters(str(value)).replace("\n", " ")
    text = text if len(text) <= max_length else f"{text[: max_length - 1]}…"
    return html.escape(text, quote=False).replace("$", "&#36;").replace("%{", "&#37;{")


def make_figure(title: str, height: float, traces: Iterable[Trace], **layout: Any) -> Figure:
    """Return a figure in the common style. Users' text in `traces` must already be escaped.

    `title` is escaped here, `height` is in pixels, and `layout` overrides plotly's layout.
    """
    defaults = {
        "template": _TEMPLATE,
        "title": {"text": escape_label(title)},
        "height": round(height),
    }
    return go.Figure(list(traces), defaults | layout)


def join_segments(*vertices: ArrayLike) -> NDArray[np.float64]:
    """Return one coordinate of many polylines as one array, with a NaN gap after each polyline.

    `vertices[i][k]` is the coordinate of vertex i of polyline k.
    """
    columns = [np.asarray(vertex, np.float64) for vertex in vertices]
    return np.column_stack([*columns, np.full(len(columns[0]), np.nan)]).ravel()


def make_line_trace(
    x: ArrayLike, y: ArrayLike, colour: str, width: float, **attributes: Any
) -> Trace:
    """Return a trace of lines, with further plotly `attributes`.

    `colour` is a CSS colour, and `width` is in pixels.
    """
    line = {"color": colour, "width": width, **attributes.pop("line", {})}
    return _make_trace(x, y, {"mode": "lines", "line": line, **attributes})


def make_marker_trace(
    x: ArrayLike, y: ArrayLike, colour: Any, size: Any, **attributes: Any
) -> Trace:
    """Return a trace of markers, with further plotly `attributes`."""
    marker = {"color": colour, "size": size, **attributes.pop("marker", {})}
    return _make_trace(x, y, {"mode": "markers", "marker": marker, **attributes})


def make_bar_trace(
    x: ArrayLike, y: ArrayLike, colour: str, hover_texts: list[str], **attributes: Any
) -> Trace:
    """Return a trace of horizontal bars, with further plotly `attributes`.

    `x` has the length of each bar, `y` its position, and `hover_texts` its escaped tooltip.
    """
    bar = {"type": "bar", "orientation": "h", "marker": {"color": colour}, "hovertext": hover_texts}
    return _make_trace(x, y, bar | attributes)


def _make_trace(x: ArrayLike, y: ArrayLike, attributes: dict[str, Any]) -> Trace:
    """Return a trace that has a legend entry if it has a name, and a tooltip if `hovertext`."""
    hover = "text" if "hovertext" in attributes else "skip"
    defaults = {"type": "scatter", "showlegend": "name" in attributes, "hoverinfo": hover}
    return {"x": x, "y": y, **defaults, **attributes}


def make_label_axis(
    names: Iterable[object], positions: ArrayLike | None = None, max_length: int = 28
) -> dict[str, Any]:
    """Return a vertical axis with `names` from the top down, at `positions` or at 0, 1, 2, …

    Each name is escaped, and truncated to `max_length` characters.
    """
    labels = [escape_label(name, max_length) for name in names]
    ticks = np.arange(len(labels)) if positions is None else np.asarray(positions)
    padding = 0.6 if positions is None else 0.03 * (np.ptp(ticks) or 1)
    limits = [ticks.max(initial=0) + padding, ticks.min(initial=0) - padding]
    return {"tickvals": ticks.tolist(), "ticktext": labels, "range": limits, "ticklabelstandoff": 6}


def make_thinned_label_axis(
    names: Sequence[str], positions: NDArray[Any], height: float
) -> dict[str, Any]:
    """Return a label axis of `height` pixels with both ends, and the other names that fit.

    `positions` has the coordinate of each name, in ascending order.
    """
    min_gap, last, indices = 14 * np.ptp(positions) / height, len(positions) - 1, [0]
    for i in range(1, last):
        if min(positions[i] - positions[indices[-1]], positions[last] - positions[i]) >= min_gap:
            indices.append(i)
    indices += [last] * bool(last)
    return make_label_axis((names[i] for i in indices), positions[indices])


def format_time_of_day(minutes: float) -> str:
    """Format minutes after midnight as a clock time. A negative time is on the previous day."""
    return format_time(minutes % 1440 if minutes < 0 else minutes)


def make_time_axis(start: float, end: float) -> dict[str, Any]:
    """Return an axis from minute `start` to minute `end`, labelled with clock times."""
    steps = (1, 2, 5, 10, 15, 30, 60, 120, 180, 360)
    step = next((size for size in steps if end - start <= 13 * size), (end - start) // 720 * 60)
    ticks = np.arange(np.ceil(start / step), end // step + 1) * step
    labels = [format_time_of_day(tick) for tick in ticks]
    return {"tickvals": ticks.tolist(), "ticktext": labels, "range": [start, end]}


def make_type_error(function: str, expected: str, argument: object) -> InputError:
    """Return the error for an `argument` of `function` whose type is not the `expected` one."""
    return InputError(f"{function} takes {expected}, not {type(argument).__name__}")
