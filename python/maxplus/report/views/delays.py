"""The views of a propagated delay, a ranking of delays, and recovery times."""

from collections.abc import Iterable, Iterator

import polars as pl

from maxplus._utils.formatting import format_count, format_time
from maxplus.network.delays.formatting import format_rounded_duration
from maxplus.network.delays.primary import PrimaryDelay, describe_primary_delay
from maxplus.network.delays.propagation import Propagation
from maxplus.network.delays.ranking import Ranking
from maxplus.network.delays.recovery import Recovery
from maxplus.network.delays.waiting import Waiting
from maxplus.network.graph import TRANSFER
from maxplus.network.network import Network
from maxplus.report.view import (
    Column,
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
    plot_map_and_diagrams,
    sort_assumptions,
)

# On one screen, a longer chain of causes omits the steps inside each trip.
_MAX_FULL_CHAIN_LENGTH = 6

_TIME_COLUMN = Column("time", "time", format_time)
_DELAY_COLUMNS = (
    Column("max_delay", "largest delay", format_rounded_duration),
    Column("knock_on", "knock-on delay", format_rounded_duration),
)


def build_propagation_view(result: Propagation, chain: pl.DataFrame | None = None) -> View:
    """Return what a delay affects, and a chain of causes: by default of the last late event."""
    net, events, stop_count = result.network, result.events, result.stops.height
    affected = format_count(result.trains.height, "train")
    affected += f" and {format_count(stop_count, 'stop')}" if stop_count else ""
    if not result.settles:
        affected += f" in the first {format_count(result.periods, 'period')}"
    if chain is None and events.height:
        chain = result.chain(events["event"][-1], events["period"][-1])
    return View(
        name=get_network_name(net),
        topic="delay propagation",
        headline=result.verdict,
        is_favourable=False if result.settles is False else None,
        facts=[
            Fact("Affected", affected),
            _make_waiting_fact(net, result.waiting),
            *make_primary_delay_facts(net, result.delays),
            make_size_fact(net),
        ],
        sections=[
            *iter_impact_sections(result),
            *([] if chain is None or chain.is_empty() else [_make_chain_section(chain)]),
            *make_closing_sections(net, sort_assumptions(result.diagnostics, net)),
        ],
    )


def make_primary_delay_facts(net: Network, delays: Iterable[PrimaryDelay]) -> list[Fact]:
    """Return a fact that describes each of the primary `delays`."""
    return [Fact("Primary delay", describe_primary_delay(net, delay)) for delay in delays]


def _make_waiting_fact(net: Network, waiting: Waiting) -> Fact:
    """Return a fact that states the `waiting` rule, or that `net` has no transfers."""
    if (net.graph.kind == TRANSFER).any():
        return Fact("At transfers", f"trains {waiting}")
    return Fact("At transfers", "the network has no transfers; --transfers short adds some")


def iter_impact_sections(result: Propagation) -> Iterator[Section]:
    """Yield the figures of a delay, and the trains, stops and connections that it affects."""
    period = result.network.period
    period_columns = [] if period is None else [Column("period", "period", forms=Form.FULL)]
    if result.trains.height:
        yield Section("Figures", [defer_figures(_plot_propagation, result)])
    train_columns = [
        Column("line", "line"),
        Column("scheduled", "time", format_time),
        Column("late_from", "first late event"),
        *period_columns,
        *_DELAY_COLUMNS,
    ]
    yield Section("Trains, the most delayed first", [Table(result.trains, train_columns, 5)])
    stop_columns = [Column("stop", "stop"), Column("late_events", "late events"), *_DELAY_COLUMNS]
    yield Section(
        "Stops, the most delayed first", [Table(result.stops, stop_columns)], forms=Form.FULL
    )
    missed = result.missed.with_columns(
        time=pl.col("from_time") + pl.col("period") * float(period or 0)
    )
    missed_columns = [
        _TIME_COLUMN,
        Column("from_event", "feeder"),
        Column("to_event", "connecting train"),
        *period_columns,
        Column("short_by", "missed by", format_rounded_duration),
    ]
    yield Section(
        format_count(missed.height, "missed connection"), [Table(missed, missed_columns, 3)]
    )


def _plot_propagation(result: Propagation) -> list[Node]:
    """Return the figure of the delay by period, the map, and the time–distance diagrams."""
    from maxplus.report.figures.delays import delay_by_period

    return try_plot(delay_by_period, result) + plot_map_and_diagrams(result)


def _make_chain_section(chain: pl.DataFrame) -> Section:
    """Return the steps from a primary delay to the last event of `chain`."""
    steps = chain.with_columns(pl.col("cause_kind").fill_null("primary delay"))
    screen_steps = steps
    if steps.height > _MAX_FULL_CHAIN_LENGTH:
        is_within_trip = pl.col("cause_kind").is_in(["run", "dwell"])
        screen_steps = steps.filter(~(is_within_trip & is_within_trip.shift(-1)).fill_null(False))
    columns = [
        Column("scheduled", "time", format_time),
        Column("name", "event"),
        Column("delay", "delay", format_rounded_duration),
        Column("cause_kind", "cause"),
    ]
    last = chain.row(-1, named=True)
    return Section(
        f'Why "{last["name"]}" at {format_time(last["scheduled"])} is '
        f"{format_rounded_duration(last['delay'])} late",
        [
            Table(screen_steps, columns, _MAX_FULL_CHAIN_LENGTH + 2, forms=Form.SCREEN),
            Table(steps, columns, forms=Form.FULL),
        ],
    )


def build_ranking_view(result: Ranking) -> View:
    """Return the events and the lines whose delay causes the most knock-on delay."""
    net = result.network
    event_columns = [
        _TIME_COLUMN,
        Column("name", "event"),
        Column("knock_on", "knock-on delay", format_rounded_duration),
        Column("late_events", "late events"),
        *([] if net.period is None else [Column("settling_period", "on time from period")]),
    ]
    line_columns = [
        Column("line", "line"),
        Column("events", "events", forms=Form.FULL),
        Column("mean_knock_on", "mean knock-on delay", format_rounded_duration),
        Column("max_knock_on", "largest", format_rounded_duration),
        Column("worst_event", "largest at"),
    ]
    return View(
        name=get_network_name(net),
        topic="ranking of delays",
        headline=result.verdict,
        facts=[
            Fact("Tested", f"{format_count(result.events.height, 'event')}, delayed one at a time"),
            _make_waiting_fact(net, result.waiting),
            make_size_fact(net),
        ],
        sections=[
            Section("Figures", [defer_figures(_plot_ranking, result)]),
            Section(
                "Events, the largest knock-on delay first", [Table(result.events, event_columns, 8)]
            ),
            Section(
                "Lines, the largest knock-on delay first", [Table(result.lines, line_columns, 5)]
            ),
            *make_closing_sections(net, sort_assumptions(result.diagnostics, net)),
        ],
    )


def _plot_ranking(result: Ranking) -> list[Node]:
    """Return the bar chart of the knock-on delay by event, or nothing if no delay settles."""
    from maxplus.report.figures.delays import plot_delay_ranking

    return try_plot(plot_delay_ranking, result)


def build_recovery_view(result: Recovery) -> View:
    """Return how late an event can be before other trains are delayed, and the reverse."""
    net = result.network
    columns = [
        _TIME_COLUMN,
        Column("name", "event"),
        Column("line", "line", forms=Form.FULL),
        Column("recovery_time", "recovery time", format_rounded_duration),
    ]
    assumptions = ["Every train waits for its feeders.", *sort_assumptions(net.diagnostics, net)]
    return View(
        name=get_network_name(net),
        topic="recovery times",
        headline=result.verdict,
        facts=[make_size_fact(net)],
        sections=[
            Section(
                "Trains that it delays, once it is later than the recovery time",
                [Table(result.impact, columns, 8)],
            ),
            Section(
                "Trains that delay it, once they are later than the recovery time",
                [Table(result.sensitivity, columns, 8)],
            ),
            *make_closing_sections(net, assumptions),
        ],
    )
