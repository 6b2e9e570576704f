"""The view of a simulation of random delays."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import polars as pl

from maxplus._utils.formatting import format_duration
from maxplus.network.delays.formatting import format_percent, format_rounded_duration
from maxplus.network.delays.simulation import (
    Simulation,
    format_punctuality_column,
    format_quantile_column,
)
from maxplus.network.delays.waiting import Waiting
from maxplus.report.view import (
    Column,
    Deferred,
    Fact,
    Form,
    Node,
    Section,
    Table,
    View,
    defer_figures,
    try_plot,
)
from maxplus.report.views.networks import (
    get_network_name,
    make_closing_sections,
    make_size_fact,
    sort_assumptions,
)

if TYPE_CHECKING:
    from maxplus.network.comparison import Comparison

_MAX_SCREEN_THRESHOLDS = 3
_SCREEN_QUANTILE = 0.9


def build_simulation_view(result: Simulation) -> View:
    """Return the punctuality of the whole timetable, and of each line, stop and event."""
    net, lines, stops = result.network, result.lines, result.stops

    def list_event_tables() -> list[Table]:
        events = result.events.sort("mean_delay", descending=True, maintain_order=True)
        if result.event_type is not None:
            events = events.filter(type=result.event_type)
        return [_make_punctuality_table(result, events, Column("name", "event"))]

    missed_transfers = result.transfers.filter(pl.col("missed_share") > 0)
    transfer_columns = [
        Column("from_event", "feeder"),
        Column("to_event", "connecting train"),
        Column("slack", "slack", format_rounded_duration),
        Column("missed_share", "missed", format_percent),
    ]
    return View(
        name=get_network_name(net),
        topic="punctuality",
        headline=result.verdict,
        facts=list(_iter_facts(result)),
        sections=[
            Section("Figures", [defer_figures(plot_punctuality, result)]),
            Section(
                "Lines, the largest mean delay first",
                [_make_punctuality_table(result, lines, Column("line", "line"))],
                forms=Form.ALL if lines.height > 1 else Form.FULL,
            ),
            Section(
                "Stops, the largest mean delay first",
                [_make_punctuality_table(result, stops, Column("stop", "stop"))],
            ),
            Section(
                "Events, the largest mean delay first",
                [Deferred(list_event_tables)],
                forms=Form.ALL if stops.is_empty() else Form.FULL,
            ),
            Section(
                "Transfers, the most often missed first",
                [Table(missed_transfers, transfer_columns, 3)],
            ),
            *make_closing_sections(net, sort_assumptions(result.diagnostics, net)),
        ],
    )


def _iter_facts(result: Simulation) -> Iterator[Fact]:
    """Yield the overall figures, each with its confidence interval if it has one."""
    estimates = {name: values for name, *values in result.overall.iter_rows()}

    def format_estimate(name: str, formatter: Callable[[float], str]) -> str:
        value, low, high = estimates[name]
        if low is None or result.runs == 1:
            return formatter(value)
        interval = (
            f"{result.confidence:.0%} confidence interval: {formatter(low)} to {formatter(high)}"
        )
        return f"{formatter(value)} ({interval})"

    for index, minutes in enumerate(result.thresholds):
        yield Fact(
            f"Within {format_duration(minutes)}",
            format_estimate(format_punctuality_column(minutes), format_percent),
            forms=Form.ALL if index < _MAX_SCREEN_THRESHOLDS else Form.FULL,
        )
    quantiles = (
        f"{level:.0%} within "
        + format_estimate(format_quantile_column(level), format_rounded_duration)
        for level in result.quantiles
    )
    yield Fact("Delays", ", ".join(quantiles))
    own, passed_on = format_rounded_duration(result.own), format_rounded_duration(result.passed_on)
    parts = f"{own} own, {passed_on} passed on by other trains"
    yield Fact(
        "Mean delay",
        f"{format_estimate('mean_delay', format_rounded_duration)}; {parts}",
        forms=Form.FULL,
    )
    if result.missed_share is not None:
        missed = format_estimate("missed_share", format_percent)
        if result.waiting == Waiting.always():
            missed = "none, because trains always wait; --wait 3 sets a limit"
        yield Fact("Transfers missed", missed)
    yield Fact("Runs", f"{result.runs:,}, with seed {result.seed}", forms=Form.FULL)
    yield make_size_fact(result.network)


def _make_punctuality_table(result: Simulation, frame: pl.DataFrame, label: Column) -> Table:
    """Return the figures in `frame`. One screen shows the first threshold and one quantile."""
    shares = (
        Column(
            format_punctuality_column(minutes),
            f"within {format_duration(minutes)}",
            format_percent,
            forms=Form.FULL if index else Form.ALL,
        )
        for index, minutes in enumerate(result.thresholds)
    )
    quantiles = (
        Column(
            format_quantile_column(level),
            f"{100 * level:g}% within",
            format_rounded_duration,
            forms=Form.ALL if level == _SCREEN_QUANTILE else Form.FULL,
        )
        for level in result.quantiles
    )
    means = (
        Column("mean_delay", "mean delay", format_rounded_duration),
        Column("own", "own", format_rounded_duration),
        Column("passed_on", "passed on", format_rounded_duration),
    )
    return Table(frame, [label, *shares, *means, *quantiles], 5)


def plot_punctuality(result: Simulation | Comparison) -> list[Node]:
    """Return the figures of punctuality by line and by stop, and of the mean delay by period."""
    from maxplus.report.figures.delays import delay_by_period, punctuality

    return [
        *try_plot(punctuality, result, by="line"),
        *try_plot(punctuality, result, by="stop"),
        *try_plot(delay_by_period, result),
    ]
