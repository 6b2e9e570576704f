"""The views of dispatching decisions: which trains wait, and in which order they run."""

import math
from collections.abc import Iterator
from functools import partial

import polars as pl

from maxplus._utils.formatting import format_decimal, format_duration, format_time
from maxplus.network.delays.formatting import format_rounded_duration
from maxplus.network.dispatching.decisions import format_instructions
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.graph import TRANSFER
from maxplus.network.reordering.result import Reordering
from maxplus.report.view import (
    Bullets,
    Column,
    Deferred,
    Fact,
    Facts,
    Form,
    Node,
    Paragraph,
    Section,
    Table,
    View,
    defer_details,
    defer_figures,
    try_plot,
)
from maxplus.report.views.delays import iter_impact_sections, make_primary_delay_facts
from maxplus.report.views.networks import (
    get_network_name,
    make_closing_sections,
    make_size_fact,
    sort_assumptions,
)

# A break-even weight takes a search, so one screen computes it only for the decisions that can fit.
_MAX_SCREEN_DECISIONS = 40
_MAX_SCREEN_TRAINS = 5


def compute_screen_decisions(result: Dispatch) -> pl.DataFrame:
    """Return the decisions that can fit one screen, with their break-even weights as `worth`."""
    decisions = result.decisions.head(_MAX_SCREEN_DECISIONS)
    return decisions.with_columns(pl.Series("worth", result.compute_worths(decisions), pl.Float64))


def build_dispatch_view(result: Dispatch, screen_decisions: pl.DataFrame | None = None) -> View:
    """Return the decisions, their cost against fixed waiting rules, and the remaining delay.

    `screen_decisions` is the result of `compute_screen_decisions`, if the caller already has it.
    """
    net = result.network

    def list_screen_instructions() -> list[Node]:
        decisions = (
            compute_screen_decisions(result) if screen_decisions is None else screen_decisions
        )
        sentences = list(format_instructions(decisions))
        return [Bullets([*sentences, *result.instructions[len(sentences) :]])]

    has_transfers = (net.graph.kind == TRANSFER).any()
    return View(
        name=get_network_name(net),
        topic="dispatching",
        headline=result.verdict,
        facts=list(_iter_facts(result)),
        sections=[
            _make_train_section(result.trains),
            Section(
                "Decisions, with scheduled times",
                [
                    Deferred(list_screen_instructions, forms=Form.SCREEN),
                    defer_details(lambda: [Bullets(list(format_instructions(result.worths)))]),
                ],
            ),
            Section(
                "Compared with fixed waiting rules",
                [_make_strategy_table(result.comparison)],
                forms=Form.ALL if has_transfers else Form.FULL,
            ),
            defer_details(_iter_dispatch_details, result),
            *make_closing_sections(net, sort_assumptions(result.diagnostics, net)),
        ],
    )


def _iter_dispatch_details(result: Dispatch) -> Iterator[Section]:
    """Yield the break-even weights and the delay that remains, which one screen omits."""
    columns = [
        Column("action", "action"),
        Column("stop", "stop"),
        Column("event", "departure"),
        Column("feeder_event", "feeder"),
        Column("minutes", "wait needed", format_rounded_duration),
        Column("weight", "weight"),
        Column("worth", "break-even weight"),
    ]
    caption = "Holding a train pays if its connection's weight is above the break-even weight."
    yield Section("Break-even weights", [Table(result.worths, columns, caption=caption)])
    yield Section("The remaining delay", [Paragraph(result.propagation.verdict)])
    yield from iter_impact_sections(result.propagation)


def build_reordering_view(result: Reordering) -> View:
    """Return the instructions, and the trains in the new order and in the planned order."""
    net, decisions = result.network, result.decisions["time", "instruction"]
    steps = [Fact(format_time(time), instruction) for time, instruction in decisions.rows()]
    delay_columns = [
        Column("name", "event"),
        Column("period", "period"),
        Column("delay", "new order", format_rounded_duration),
        Column("kept_delay", "planned order", format_rounded_duration),
    ]
    return View(
        name=get_network_name(net),
        topic="order of trains",
        headline=result.verdict,
        facts=list(_iter_facts(result)),
        sections=[
            _make_train_section(result.trains),
            Section("Instructions", [Facts(steps)]),
            defer_figures(_plot_orders, result),
            Section("Compared with the planned order", [_make_strategy_table(result.comparison)]),
            Section(
                "Delay of each event",
                [defer_details(lambda: [Table(result.events, delay_columns)])],
            ),
            *make_closing_sections(net, sort_assumptions(result.diagnostics, net)),
        ],
    )


def _plot_orders(result: Reordering) -> Iterator[Section]:
    """Yield diagrams of the new and the planned order, from just before the first late event."""
    from maxplus.report.figures.highlights import rank_highlighted_lines
    from maxplus.report.figures.time_distance import time_distance

    if result.events.is_empty():
        return
    planned, start = result.planned_propagation, float(result.events["scheduled"][0]) - 15
    line = next(iter(rank_highlighted_lines(result.network, planned)), None)
    plot = partial(time_distance, line=line, start=start, end=start + 150)
    if result.gain:
        yield Section("In the new order", try_plot(plot, result.propagation))
    yield Section("In the planned order", try_plot(plot, planned))


def _iter_facts(result: Dispatch | Reordering) -> Iterator[Fact]:
    """Yield the cost and its lower bound, and the disturbances."""
    yield Fact("Cost", f"{_format_cost(result.cost)}, computed as {result.formula}")
    if not result.optimal:
        yield Fact("Lower bound", _format_cost(result.bound))
    if isinstance(result, Reordering):
        yield from (Fact("Closure", str(closure)) for closure in result.closed)
    yield from make_primary_delay_facts(result.network, result.delays)
    yield make_size_fact(result.network)


def _make_train_section(trains: pl.DataFrame) -> Section:
    """Return the section that lists a result's table `trains`."""
    columns = [
        Column("trip", "train"),
        Column("line", "line", forms=Form.FULL if trains["trip"].count() else Form.ALL),
        Column("destination", "destination"),
        Column("scheduled", "due", format_time),
        Column("delay", "late by", format_rounded_duration),
        Column("max_delay", "largest delay", format_rounded_duration, forms=Form.FULL),
    ]
    return Section("Late at the destination", [Table(trains, columns, _MAX_SCREEN_TRAINS)])


def _make_strategy_table(comparison: pl.DataFrame) -> Table:
    """Return the cost of each strategy. A null cost, which was too large to compute, is named."""
    frame = comparison.with_columns(pl.col("cost", "knock_on").fill_null(math.nan))
    columns = [
        Column("strategy", "strategy"),
        Column("cost", "cost", _format_cost),
        Column("knock_on", "knock-on delay", _format_knock_on),
        Column("dropped", "dropped connections"),
    ]
    return Table(frame, columns)


def _format_cost(cost: float) -> str:
    """Format a strategy's cost. `inf` means that it never settles, NaN that it is unknown."""
    if not math.isfinite(cost):
        return "too large to compute" if math.isnan(cost) else "never settles"
    return format_decimal(cost, 2 if cost >= 10 else 4)


def _format_knock_on(minutes: float) -> str:
    """Format a knock-on delay as a duration, or `inf` and NaN as `_format_cost` does."""
    return format_duration(minutes) if math.isfinite(minutes) else _format_cost(minutes)
