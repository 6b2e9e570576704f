"""The view of a forecast."""

import polars as pl

from maxplus._utils.formatting import format_time
from maxplus.network.delays.formatting import format_percent, format_rounded_duration
from maxplus.network.forecasting.result import SAFE_PROBABILITY, Forecast
from maxplus.report.view import Column, Node, Section, Table, View, defer_figures, try_plot
from maxplus.report.views.networks import (
    get_network_name,
    make_closing_sections,
    make_size_fact,
    sort_assumptions,
)

_TRAIN_COLUMNS = (
    Column("trip", "train"),
    Column("delay", "delay now", format_rounded_duration),
    Column("stop", "last stop"),
    Column("time", "due", format_time),
    Column("q50", "median delay there", format_rounded_duration),
    Column("q90", "90% within", format_rounded_duration),
)
_CONNECTION_COLUMNS = (
    Column("time", "time", format_time),
    Column("from_event", "feeder"),
    Column("to_event", "connecting train"),
    Column("holds", "chance that it holds", format_percent),
)


def build_forecast_view(result: Forecast) -> View:
    """Return how late the running trains will be, and which connections may be missed."""
    net = result.network
    at_risk = result.connections.filter(pl.col("holds") < SAFE_PROBABILITY)
    at_risk = at_risk.sort("time", maintain_order=True)
    return View(
        name=get_network_name(net),
        topic="forecast",
        headline=result.verdict,
        facts=[make_size_fact(net)],
        sections=[
            Section("Figures", [defer_figures(_plot_forecast, result)]),
            Section(
                "Trains under way, the most delayed first",
                [Table(result.trains, _TRAIN_COLUMNS, 8)],
            ),
            Section(
                "Connections at risk, the earliest first", [Table(at_risk, _CONNECTION_COLUMNS, 6)]
            ),
            *make_closing_sections(
                net, sort_assumptions(result.diagnostics, net), warnings=result.warnings
            ),
        ],
    )


def _plot_forecast(result: Forecast) -> list[Node]:
    """Return the figure of the most delayed trains, or nothing if no train is under way."""
    from maxplus.report.figures.calibration import plot_forecast_ranges

    return try_plot(plot_forecast_ranges, result)
