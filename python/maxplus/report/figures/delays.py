"""The figures of delays: by period, by line or stop, by event, and after a retiming."""

from typing import Any

import numpy as np
import polars as pl

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import (
    format_count,
    format_decimal,
    format_duration,
    format_list,
    format_time,
)
from maxplus._utils.validation import validate_choice, validate_real
from maxplus.network.circuit import format_entity_name
from maxplus.network.comparison import Comparison
from maxplus.network.delays.formatting import format_percent
from maxplus.network.delays.propagation import Propagation
from maxplus.network.delays.ranking import Ranking
from maxplus.network.delays.simulation import Simulation, format_punctuality_column
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.network import Network
from maxplus.network.retiming.improve import compute_gain_curve
from maxplus.network.retiming.result import Improvement
from maxplus.report.figures.style import (
    AMBER,
    BLUE,
    DARK_GREY,
    GREY,
    LIGHT_GREY,
    RED,
    Figure,
    Trace,
    escape_label,
    make_bar_trace,
    make_figure,
    make_label_axis,
    make_line_trace,
    make_marker_trace,
    make_time_axis,
    make_type_error,
)

_MAX_BARS = 200
_MAX_ROWS = 25


def delay_by_period(result: Propagation | Dispatch | Simulation | Comparison) -> Figure:
    """Draw the primary and the knock-on delay in each period, above the largest delay.

    A network without a period is divided into time intervals, and more than 200 periods are
    grouped. For a simulation or a comparison, the figure shows the mean delay in each period.

    Args:
        result: The result of `propagate`, `dispatch`, `simulate` or `compare`.

    Returns:
        A plotly figure.

    Raises:
        InputError: `result` has another type, or simulates a network without a period or times.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 0], [28, 28], [0, 1], [0, 30], 60)
        >>> figure = mp.report.delay_by_period(mp.network.propagate(net, {0: 9}))
        >>> figure.data[1].name, figure.data[1].y.tolist()
        ('knock-on', [7.0, 8.0, 1.0])
    """
    if isinstance(result, Simulation | Comparison):
        return _plot_mean_delay_by_period(_get_simulations(result, "delay_by_period"))
    propagation = result.propagation if isinstance(result, Dispatch) else result
    if not isinstance(propagation, Propagation):
        raise make_type_error("delay_by_period", "a delay, a simulation or a comparison", result)
    net, events = propagation.network, propagation.events
    if net.period is None:
        first, last = events["scheduled"].to_numpy()[[0, -1]] if events.height else (0, 0)
        step = next(
            (size for size in (5, 15, 30) if last - first < 24 * size),
            60 * (1 + (last - first) // 3000),
        )
        start, offset = pl.col("scheduled") // step * step, step / 2
        axis = make_time_axis((first // step - 1) * step, (last // step + 2) * step)
        title = f"Delay in each {format_decimal(step)} minutes"
    else:
        step = -(-max(propagation.periods, 1) // _MAX_BARS)
        start, offset = pl.col("period") // step * step, (step - 1) / 2
        # The last bar may extend beyond the last period.
        axis = _make_period_axis(net, range(propagation.periods // step * step + step))
        title = "Delay by period" + f", {step:,} periods per bar" * (step > 1)
    aggregates = pl.col("primary", "knock_on").sum(), pl.col("delay").max(), pl.len()
    bins = events.group_by(start=start).agg(*aggregates).sort("start")
    hover_texts = [
        f"{f'From {format_time(bin_start)}' if net.period is None else f'Period {bin_start:,}'}: "
        f"{format_count(count, 'late event')}<br>{format_decimal(primary)} min primary, "
        f"{format_decimal(knock_on)} min knock-on<br>at most {format_decimal(max_delay)} min late"
        for bin_start, primary, knock_on, max_delay, count in bins.iter_rows()
    ]
    x = bins["start"].to_numpy() + offset
    bar = {
        "type": "bar",
        "x": x,
        "width": 0.8 * step,
        "hovertext": hover_texts,
        "hoverinfo": "text",
    }
    traces = [
        bar | {"name": "primary", "y": bins["primary"].to_numpy(), "marker": {"color": DARK_GREY}},
        bar | {"name": "knock-on", "y": bins["knock_on"].to_numpy(), "marker": {"color": RED}},
        bar | {"y": bins["delay"].to_numpy(), "marker": {"color": LIGHT_GREY}, "yaxis": "y2"},
    ]
    traces[-1]["showlegend"] = False
    return make_figure(
        title + ": it never settles" * (propagation.settles is False),
        420,
        traces,
        barmode="stack",
        legend={"traceorder": "normal"},
        xaxis=axis | {"anchor": "y2", "showgrid": False},
        yaxis={"domain": [0.36, 1], "title": {"text": "sum over events, min"}},
        yaxis2={"domain": [0, 0.28], "title": {"text": "largest, min"}, "nticks": 4},
    )


def punctuality(
    result: Simulation | Comparison, *, by: str = "line", threshold: float | None = None
) -> Figure:
    """Draw the punctuality and the mean delay of the 25 least punctual lines or stops.

    Args:
        result: A simulation, or a comparison, for which the 25 largest changes are drawn.
        by: "line" or "stop".
        threshold: One of the simulation's thresholds, in minutes; by default the first.

    Returns:
        A plotly figure.

    Raises:
        InputError: `result` has no simulation, `threshold` was not simulated, or the events have
            no line or stop.

    Examples:
        >>> import maxplus as mp
        >>> simulation = mp.network.simulate(mp.read(mp.examples.path("regional")), runs=20)
        >>> sorted(mp.report.punctuality(simulation).layout.yaxis.ticktext)
        ['R3', 'R4', 'RE1', 'S2']
    """
    validate_choice(by, "by", ("line", "stop"))
    simulations = _get_simulations(result, "punctuality")
    thresholds = simulations[0].thresholds
    minutes = thresholds[0] if threshold is None else validate_real(threshold, "threshold")
    if minutes not in thresholds:
        choices = format_list(map(format_decimal, thresholds), conjunction="or")
        raise InputError(f"threshold must be one that was simulated: {choices}, not {minutes:g}")
    column = format_punctuality_column(minutes)
    tables = [simulation.lines if by == "line" else simulation.stops for simulation in simulations]
    if isinstance(result, Comparison):
        names, selection = (result.lines if by == "line" else result.stops)[by], "largest changes"
    else:
        names, selection = tables[0].sort(column, maintain_order=True)[by], "worst"
    if names.is_empty():
        raise InputError(f"the events of this network have no {by}")
    rows = names.head(_MAX_ROWS).to_frame().with_row_index("y")
    selected_tables = [rows.join(table, on=by, maintain_order="left") for table in tables]
    if len(simulations) == 1:
        (table,) = selected_tables
        traces = [
            _make_punctuality_trace(table, by, column, BLUE, 0),
            _make_mean_delay_trace(table, by, "own", LIGHT_GREY, 0, name="own delay"),
            _make_mean_delay_trace(table, by, "passed_on", RED, 0, name="passed on"),
        ]
    else:
        traces = []
        variants = zip(selected_tables, "AB", (BLUE, AMBER), (-0.19, 0.19), strict=True)
        for table, label, colour, offset in variants:
            group = {"legendgroup": label}
            traces += [
                _make_punctuality_trace(table, by, column, colour, offset, name=label, **group),
                _make_mean_delay_trace(table, by, "mean_delay", colour, offset, **group),
            ]
    title_suffix = f": the {_MAX_ROWS} {selection} of {len(names):,}" * (len(names) > _MAX_ROWS)
    axis_title = (
        f"at most {format_decimal(minutes)} min late, with {simulations[0].confidence:.0%} interval"
    )
    return make_figure(
        f"Punctuality by {by}{title_suffix}",
        170 + (20 if len(simulations) == 1 else 26) * rows.height,
        traces,
        barmode="stack" if len(simulations) == 1 else "overlay",
        showlegend=True,
        legend={"traceorder": "normal"},
        xaxis={"domain": [0, 0.52], "ticksuffix": "%", "title": {"text": axis_title}},
        xaxis2={"domain": [0.59, 1], "title": {"text": "mean delay, min"}, "rangemode": "tozero"},
        yaxis=make_label_axis(format_entity_name(by, name) for name in rows[by]),
    )


def _get_simulations(result: object, function: str) -> tuple[Simulation, ...]:
    """Return the simulations in `result`. `function` names the caller in the error."""
    if isinstance(result, Simulation):
        return (result,)
    if not isinstance(result, Comparison):
        raise make_type_error(function, "the result of simulate or compare", result)
    if result.simulations is None:
        raise InputError("this comparison has no simulations, which need times in both variants")
    return result.simulations


def _plot_mean_delay_by_period(simulations: tuple[Simulation, ...]) -> Figure:
    """Draw the mean delay in each period, with a line for each of one or two `simulations`."""
    if any(simulation.network.period is None for simulation in simulations):
        raise InputError("the simulation of a single day has no periods to draw")
    traces, max_mean = [], 0.0
    for simulation, label, colour in zip(simulations, "AB", (BLUE, AMBER), strict=False):
        table = simulation.by_period.gather_every(-(-simulation.periods // _MAX_BARS))
        hover_texts = [
            f"Period {period:,}: {format_decimal(mean)} min" for period, mean in table.iter_rows()
        ]
        legend = {"name": label} if len(simulations) > 1 else {}
        x, y = table.to_numpy().T
        traces.append(
            make_line_trace(x, y, colour, 2, mode="lines+markers", hovertext=hover_texts, **legend)
        )
        max_mean = max(max_mean, y.max())
    start = min(simulation.warmup for simulation in simulations)
    stop = max(simulation.warmup + simulation.periods for simulation in simulations)
    return make_figure(
        "Mean delay by period",
        300,
        traces,
        xaxis=_make_period_axis(simulations[0].network, range(start, stop)),
        yaxis={"title": {"text": "min"}, "range": [0, 1.15 * max_mean or 1]},
    )


def _make_period_axis(net: Network, periods: range) -> dict[str, Any]:
    """Return an axis of `periods`, each labelled with the time at which it starts."""
    ticks = list(periods[:: -(-len(periods) // 12)])
    texts = [format_time(tick * (net.period or 0)) for tick in ticks]
    title = {"text": "start of the period"}
    axis_range = [periods.start - 0.6, periods.stop - 0.4]
    return {"tickvals": ticks, "ticktext": texts, "range": axis_range, "title": title}


def _make_punctuality_trace(
    table: pl.DataFrame, by: str, column: str, colour: str, offset: float, **attributes: Any
) -> Trace:
    """Return a marker with a confidence interval for each share in `column`, `offset` down.

    `by` is the column of group names. Shares are drawn in percent.
    """
    value, low, high = (100 * table[column + end].to_numpy() for end in ("", "_low", "_high"))
    hover_texts = [
        f"{escape_label(name)}: {format_percent(share)}"
        for name, share in table[by, column].iter_rows()
    ]
    interval = {"array": high - value, "arrayminus": value - low, "width": 0, "color": colour}
    y = table["y"].to_numpy() + offset
    return make_marker_trace(
        value, y, colour, 8, hovertext=hover_texts, error_x=interval, **attributes
    )


def _make_mean_delay_trace(
    table: pl.DataFrame, by: str, column: str, colour: str, offset: float, **attributes: Any
) -> Trace:
    """Return a bar in the right panel for each mean delay in `column`, moved `offset` down.

    `by` is the column of group names. Delays are in minutes.
    """
    hover_texts = [
        f"{escape_label(name)}: {format_decimal(mean)} min"
        for name, mean in table[by, column].iter_rows()
    ]
    y, width = table["y"].to_numpy() + offset, 0.36 if offset else 0.65
    return make_bar_trace(
        table[column].to_numpy(), y, colour, hover_texts, width=width, xaxis="x2", **attributes
    )


def plot_delay_ranking(ranking: Ranking) -> Figure:
    """Draw the events that cause the most knock-on delay, among those whose delay settles."""
    events = ranking.events.filter(pl.col("knock_on").is_finite()).head(_MAX_ROWS)
    if events.is_empty():
        raise InputError("no delay settles")
    hover_texts = [
        f"{escape_label(name)}: {format_decimal(minutes)} min"
        for name, minutes in events["name", "knock_on"].iter_rows()
    ]
    return make_figure(
        f"Where a delay of {format_decimal(ranking.minutes)} min causes the most knock-on delay",
        120 + 20 * events.height,
        [make_bar_trace(events["knock_on"].to_numpy(), np.arange(events.height), RED, hover_texts)],
        xaxis={"title": {"text": "knock-on delay, min"}},
        yaxis=make_label_axis(events["name"], max_length=44),
    )


def plot_gain_curve(result: Improvement) -> Figure:
    """Draw the gain, which is the reduction of delay in percent, against the shift limit.

    This is expensive: it runs up to four more retiming searches, one for each other limit.
    """
    curve = compute_gain_curve(result)
    shift = curve["shift"].to_numpy()
    gain, margin = (100 * curve[name].to_numpy() for name in ("gain", "margin"))
    hover_texts = [
        f"up to {format_duration(limit)}: {percent_gain:.1f}% less delay"
        for limit, percent_gain in zip(shift, gain, strict=True)
    ]
    is_result = curve["is_result"].to_numpy()
    error_bars = {"array": margin, "color": LIGHT_GREY, "thickness": 1.2}
    traces = [
        make_line_trace(
            shift, gain, BLUE, 2, mode="lines+markers", hovertext=hover_texts, error_y=error_bars
        ),
        make_marker_trace(shift[is_result], gain[is_result], BLUE, 13, name="this result"),
        make_marker_trace(
            shift[is_result],
            [100 * result.bound],
            GREY,
            16,
            name="bound on any retiming",
            marker={"symbol": "line-ew-open"},
        ),
    ]
    ticks = {"tickvals": shift.tolist(), "ticktext": list(map(format_duration, shift))}
    return make_figure(
        "The gain against the allowed shift",
        340,
        traces,
        xaxis={"title": "largest allowed shift of an event", **ticks},
        yaxis={"title": "reduction of delay", "ticksuffix": "%", "rangemode": "tozero"},
        showlegend=True,
    )
