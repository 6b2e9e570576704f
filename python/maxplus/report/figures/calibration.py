"""The figures of a calibration and of a forecast."""

import numpy as np
import polars as pl

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_time
from maxplus.network.calibration.calibration import Calibration
from maxplus.network.delays.formatting import format_percent, format_rounded_duration
from maxplus.network.forecasting.result import Forecast
from maxplus.report.figures.style import (
    BLUE,
    DARK_GREY,
    LIGHT_GREY,
    RED,
    Figure,
    escape_label,
    join_segments,
    make_bar_trace,
    make_figure,
    make_label_axis,
    make_line_trace,
    make_marker_trace,
)

_MAX_STOPS, _MAX_ROWS = 40, 20
# A stop with fewer arrivals, relative to the busiest stop, is left out: sampling noise dominates.
_MIN_ARRIVAL_SHARE = 0.02


def plot_validation_by_stop(result: Calibration) -> Figure:
    """Draw the real and the predicted punctuality at the stops with the most arrivals."""
    arrivals = pl.col("arrivals")
    table = result.stops.filter(
        arrivals.rank("ordinal", descending=True) <= _MAX_STOPS,
        arrivals >= _MIN_ARRIVAL_SHARE * arrivals.max(),
    )
    if table.is_empty():
        raise InputError("this calibration has no validation data")
    y = np.arange(table.height)
    shares = table["real_punctual_3"], table["predicted_punctual_3"]
    hover_texts = [
        f"{escape_label(stop)}: {count:,} arrivals<br>"
        f"{format_percent(real)} real, {format_percent(predicted)} predicted"
        for stop, count, real, predicted in zip(
            table["stop"], table["arrivals"], *shares, strict=True
        )
    ]
    real, predicted = (100 * column.to_numpy() for column in shares)
    traces = [
        make_line_trace(join_segments(real, predicted), join_segments(y, y), LIGHT_GREY, 2),
        make_marker_trace(real, y, DARK_GREY, 9, name="real", hovertext=hover_texts),
        make_marker_trace(
            predicted,
            y,
            BLUE,
            11,
            name="predicted",
            hovertext=hover_texts,
            marker={"symbol": "circle-open", "line": {"width": 2}},
        ),
    ]
    axis = {"title": {"text": "arrivals within 3 min"}, "ticksuffix": "%"}
    return make_figure(
        "Predicted against real, by stop",
        150 + 19 * table.height,
        traces,
        xaxis=axis,
        yaxis=make_label_axis(table["stop"]),
    )


def plot_validation_tail(result: Calibration) -> Figure:
    """Draw the real and the predicted share of arrivals that exceed each delay threshold."""
    table = result.check.filter(pl.col("figure") != "mean_delay")
    if table.is_empty():
        raise InputError("this calibration has no validation data")
    minutes = table["figure"].str.strip_prefix("punctual_").cast(pl.Int64).to_list()
    traces = []
    for source, colour, dash in (("real", DARK_GREY, "solid"), ("predicted", BLUE, "dash")):
        late_shares = 1 - table[source].to_numpy()
        hover_texts = [
            f"{source}: {format_percent(share)} over {threshold} min late"
            for threshold, share in zip(minutes, late_shares, strict=True)
        ]
        style = {"mode": "lines+markers", "line": {"dash": dash}, "hovertext": hover_texts}
        traces.append(make_line_trace(minutes, 100 * late_shares, colour, 2, name=source, **style))
    ticks = [0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100]
    return make_figure(
        "Predicted against real, for small and large delays",
        360,
        traces,
        xaxis={"title": {"text": "delay threshold, min"}, "tickvals": minutes},
        yaxis={
            "type": "log",
            "title": {"text": "arrivals later than the threshold"},
            "tickvals": ticks,
            "ticktext": [f"{threshold:g}%" for threshold in ticks],
        },
    )


def plot_time_losses(segments: pl.DataFrame, day_count: int) -> Figure:
    """Draw the segments that lose or recover the most minutes per day.

    `segments` has the columns `segment` (a label), `lost` (minutes per train) and `trains` (over
    `day_count` days).
    """
    table = segments.with_columns(daily=pl.col("lost") * pl.col("trains") / day_count)
    table = table.filter(
        pl.col("daily").abs().rank("ordinal", descending=True) <= _MAX_ROWS
    ).with_row_index("y")
    traces = []
    for name, colour, bars in (
        ("lost", RED, table.filter(pl.col("lost") > 0)),
        ("recovered", BLUE, table.filter(pl.col("lost") <= 0)),
    ):
        rows = bars.select("segment", "lost", "trains").rows()
        hover_texts = [
            f"{escape_label(segment)}<br>{format_rounded_duration(abs(lost))} "
            f"{name} by each of {trains:,} trains"
            for segment, lost, trains in rows
        ]
        x, y = bars["daily"].to_numpy(), bars["y"].to_numpy()
        traces.append(make_bar_trace(x, y, colour, hover_texts, name=name))
    axes = {
        "xaxis": {"title": {"text": "added delay, min per day"}},
        "yaxis": make_label_axis(table["segment"], max_length=40),
    }
    return make_figure(
        "Where time is lost and recovered",
        150 + 21 * table.height,
        traces,
        barmode="overlay",
        **axes,
    )


def plot_forecast_ranges(result: Forecast) -> Figure:
    """Draw the current delay of the most delayed trains, and its range at their last stop."""
    table = result.trains.head(_MAX_ROWS)
    if table.is_empty():
        raise InputError("no train under way has reported")
    y = np.arange(table.height)
    current, low, median, high = table.select("delay", "q10", "q50", "q90").to_numpy().T
    hover_texts = [
        f"{escape_label(row['trip'])}: {format_rounded_duration(row['delay'])} late now<br>due in "
        f"{escape_label(row['stop'])} at "
        f"{format_time(row['time'])}, likely {format_rounded_duration(row['q50'])} late"
        for row in table.iter_rows(named=True)
    ]
    traces = [
        make_line_trace(
            join_segments(low, high), join_segments(y, y), LIGHT_GREY, 7, name="10% to 90%"
        ),
        make_marker_trace(median, y, BLUE, 10, name="median at the end", hovertext=hover_texts),
        make_marker_trace(
            current,
            y,
            DARK_GREY,
            9,
            name="now",
            hovertext=hover_texts,
            marker={"symbol": "x-thin", "line": {"width": 2}},
        ),
    ]
    names = table["trip"].fill_null(table["line"]).fill_null("")
    axes = {"xaxis": {"title": {"text": "delay, min"}}, "yaxis": make_label_axis(names)}
    return make_figure("The most delayed trains", 150 + 21 * table.height, traces, **axes)
