"""The figure of series as staircases."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.validation import validate_integer
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.report.figures.style import (
    COLOURS,
    Figure,
    Trace,
    escape_label,
    make_figure,
    make_line_trace,
    make_marker_trace,
    make_type_error,
)

_MAX_SERIES = 16
_MAX_STEPS = 5_000
_DEFAULT_REPEATS = 3

type Corner = tuple[float, float]


def staircase(
    series: Series | SeriesMatrix | Sequence[Series] | Mapping[str, Series],
    *,
    events: int | None = None,
) -> Figure:
    """Draw series as staircases of date against event number.

    Each term is a corner. Hollow corners are repeats of the periodic pattern.

    Args:
        series: A series, a matrix or a list of series, or a mapping of names to series. At most
            16 series are drawn.
        events: The last event to show; by default enough for three repeats of each pattern.

    Returns:
        A plotly figure.

    Raises:
        InputError: `series` does not hold 1 to 16 series.
        LimitError: A staircase has more than 5,000 steps up to that event.

    Examples:
        >>> import maxplus as mp
        >>> corners = mp.report.staircase(mp.Series(q=[(2, 5)], r=(3, 4)), events=9).data[-1]
        >>> corners.x.tolist(), corners.y.tolist()
        ([2.0, 5.0, 8.0], [5.0, 9.0, 13.0])
    """
    series_by_name = _validate_series(series)
    ends = [_choose_last_event(item) for item in series_by_name.values()]
    starts = (n for item in series_by_name.values() for n, _ in (*item.p[:2], *item.q[:1]))
    first = min(filter(math.isfinite, starts), default=0)
    last = max(ends) if events is None else validate_integer(events, "events", -(2**63))
    last = max(last, first + 1)
    corners = {name: list(_iter_corners(item, last)) for name, item in series_by_name.items()}
    dates = [t for terms in corners.values() for _, t in terms if math.isfinite(t)] or [0]
    width, height = last - first, max(max(dates) - min(dates), 1)
    x = (first - 0.04 * width, last + 0.02 * width)
    y = (min(dates) - 0.08 * height, max(dates) + 0.12 * height)
    traces = [
        trace
        for index, (name, item) in enumerate(series_by_name.items())
        for trace in _iter_staircase_traces(name, item, corners[name], (x, y), index)
    ]
    title = next(iter(series_by_name)) if isinstance(series, Series) else "Series"
    return make_figure(
        title,
        420,
        traces,
        showlegend=not isinstance(series, Series),
        xaxis=_make_axis("event (γ)", x),
        yaxis=_make_axis("date (δ)", y),
    )


def _validate_series(argument: object) -> dict[str, Series]:
    """Return the `series` argument of `staircase` as a dict by legend label."""
    pairs: list[tuple[object, object]]
    if isinstance(argument, SeriesMatrix):
        if (count := math.prod(argument.shape)) > _MAX_SERIES:
            raise InputError(f"staircase draws 1 to {_MAX_SERIES} series, not {count:,}")
        pairs = [(f"[{i}, {j}]", argument[i, j]) for i, j in np.ndindex(argument.shape)]
    elif isinstance(argument, Mapping):
        pairs = list(argument.items())
    else:
        items = argument if isinstance(argument, list | tuple) else [argument]
        pairs = [(None, item) for item in items]
    if not 1 <= len(pairs) <= _MAX_SERIES:
        raise InputError(f"staircase draws 1 to {_MAX_SERIES} series, not {len(pairs):,}")
    series_by_name = {}
    for name, item in pairs:
        if not isinstance(item, Series):
            raise make_type_error("staircase", "one or more Series", item)
        series_by_name[str(item if name is None else name)] = item
    return series_by_name


def _choose_last_event(series: Series) -> float:
    """Return the last event to show by default, or −∞ if `series` has no finite event."""
    if series.q:
        repeats = max(min(_DEFAULT_REPEATS, (_MAX_STEPS - len(series.p)) // len(series.q) - 1), 1)
        return series.q[0][0] + repeats * series.r[0]
    events = [n for n, _ in series.p if math.isfinite(n)]
    return events[-1] + max(2, (events[-1] - events[0]) // 8) if events else -math.inf


def _iter_corners(series: Series, last: float) -> Iterator[Corner]:
    """Yield (event, date) for each term of `series` up to the event `last`."""
    (nu, tau), transient = series.r, [term for term in series.p if term[0] <= last]
    repeats = max(int(last - series.q[0][0]) // nu + 1, 0) if series.q else 0
    if len(transient) + sum(max(int(last - n) // nu + 1, 0) for n, _ in series.q) > _MAX_STEPS:
        raise LimitError(f"a staircase has at most {_MAX_STEPS:,} steps. Show fewer with events=")
    yield from transient
    for k in range(repeats):
        yield from ((n + k * nu, t + k * tau) for n, t in series.q if n + k * nu <= last)


def _iter_staircase_traces(
    name: str, series: Series, corners: list[Corner], frame: tuple[Corner, Corner], index: int
) -> Iterator[Trace]:
    """Yield the area, line and corners of one series. Infinite exponents lie on `frame`.

    `index` is the position of the series in the figure, and selects its colour and dash style.
    """
    (left, right), (bottom, top) = frame
    colour, group = COLOURS[index % len(COLOURS)], str(index)
    x, y = np.array(corners, np.float64).reshape(-1, 2).T
    is_infinite = np.isinf(y)
    x, y = np.maximum(x, left), np.minimum(y, top)
    # A staircase rises from ε. One without corners needs a point, to get a legend entry.
    path = ([x[0], *x, right], [bottom, *y, y[-1]]) if corners else ([left], [np.nan])
    if is_infinite.any():
        path = path[0][:-1], path[1][:-1]
    appearance = {"shape": "hv", "dash": "solid" if index < len(COLOURS) else "dash"}
    fill_style: dict[str, Any] = {
        "fill": "toself",
        "fillcolor": colour,
        "opacity": 0.07,
        "legendgroup": group,
    }
    if corners:
        outline_x, outline_y = [x[0], *x, right, right], [bottom, *y, y[-1], bottom]
        yield make_line_trace(outline_x, outline_y, colour, 0, line=appearance, **fill_style)
    yield make_line_trace(
        path[0], path[1], colour, 2, line=appearance, name=escape_label(name, 60), legendgroup=group
    )
    is_repeat = np.arange(len(corners)) >= len(series.p) + len(series.q)
    symbols = np.where(is_infinite, "triangle-up", "circle").tolist()
    yield make_marker_trace(
        x,
        y,
        np.where(is_repeat, "white", colour).tolist(),
        8 if len(corners) < 60 else 3,
        marker={"symbol": symbols, "line": {"color": colour, "width": 1.5}},
        hovertext=[escape_label(Series.monomial(*corner)) for corner in corners],
        legendgroup=group,
        cliponaxis=False,
    )


def _make_axis(title: str, axis_range: Corner) -> dict[str, Any]:
    """Return a plotly axis over `axis_range`, with a tick at each integer if it is short."""
    integer_ticks = {"dtick": 1} if axis_range[1] - axis_range[0] < 16 else {}
    return {"title": {"text": title}, "range": axis_range, **integer_ticks}
