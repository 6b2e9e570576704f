"""The view of a retiming."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from maxplus._utils.diagnostics import format_diagnostics
from maxplus._utils.formatting import format_count, format_duration, format_time
from maxplus.network.delays.diagnostics import DelayAssumption, RetimingLimit
from maxplus.network.retiming.result import Improvement, format_share, format_shift
from maxplus.network.retiming.search import CONFIDENCE
from maxplus.report.view import (
    Column,
    Fact,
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
from maxplus.report.views.networks import (
    MAX_DIAGRAMS,
    get_network_name,
    make_closing_sections,
    make_size_fact,
)

_SCREEN_CHANGES = 8
_SCREEN_DELAY_ASSUMPTIONS = 2

_CHANGE_CAPTION = (
    "The gains of the changes add up to the total gain. A change may need others: without them it "
    "would break a minimum or another limit. For a few changes that are valid on their own, search "
    "again with --changes."
)


def build_improvement_view(result: Improvement) -> View:
    """Return the gain, the changes, diagrams of both timetables, and the new times."""
    net, has_shifts = result.network, bool(result.shifts.any())
    limits = [item for item in result.diagnostics if isinstance(item, RetimingLimit)]
    delays = [item for item in result.diagnostics if isinstance(item, DelayAssumption)]
    others = [
        item for item in result.diagnostics if not isinstance(item, RetimingLimit | DelayAssumption)
    ]
    is_harmful = (
        result.violations_after or result.day_violation_count or result.broken_transfers.height
    )
    time_columns = [
        Column("name", "event"),
        Column("old", "old", format_time),
        Column("new", "new", format_time),
        Column("shift", "shift", lambda minutes: "+" * (minutes > 0) + format_duration(minutes)),
    ]
    return View(
        name=get_network_name(net),
        topic="retiming",
        headline=result.verdict,
        is_favourable=False
        if is_harmful
        else (has_shifts and result.publishing_share <= 0.5) or None,
        facts=list(_iter_facts(result)),
        sections=[
            Section("Changes, the largest gain first", list(_iter_change_blocks(result.changes))),
            *_iter_transfer_sections(result),
            defer_figures(_plot_improvement, result),
            Section(
                "Events that move", [defer_details(lambda: [Table(result.times, time_columns)])]
            ),
            *make_closing_sections(
                net,
                format_diagnostics([*limits, *delays, *others], "assumption"),
                screen_limit=len(limits) + min(len(delays), _SCREEN_DELAY_ASSUMPTIONS),
            ),
        ],
    )


def _iter_facts(result: Improvement) -> Iterator[Fact]:
    """Yield the gain with its confidence interval and bound, and what qualifies it."""
    if result.shifts.any() and result.before:
        low, high = map(format_share, result.interval)
        interval = f"{CONFIDENCE:.0%} confidence interval: {low} to {high}"
        runs = format_count(result.runs, "independent run")
        yield Fact("Gain", f"{format_share(result.gain)} less delay ({interval}, from {runs})")
        old, new = (format_share(simulation.punctuality[3]) for simulation in result.simulations)
        yield Fact("Within 3 min", f"{old} of arrivals before, and {new} after")
    if result.shifts.any():
        arrivals, departures = map(format_shift, (result.arrival_shift, result.departure_shift))
        yield Fact(
            "Published times", f"on average, arrivals {arrivals} and departures {departures}"
        )
        yield Fact(
            "Real arrivals", f"expected {format_shift(result.real_arrival_change)} on average"
        )
    if result.protected_transfers.height:
        points = 100 * (result.unrestricted_gain - result.gain)
        count = format_count(result.protected_transfers.height, "transfer")
        yield Fact(
            "Transfers", f"--no-keep-transfers would add {points:z.1f} points, and break {count}"
        )
    if result.before:
        bound = format_share(result.bound)
        yield Fact("Upper bound", f"no retiming within these limits gains more than about {bound}")
        if growth := result.simulations[1].delay_growth:
            yield Fact("Caution", f"{growth} The gain holds only for the simulated periods.")
    if result.repair.any():
        events = format_count(int(np.count_nonzero(result.repair)), "event")
        total_shift = format_duration(np.abs(result.repair).sum())
        yield Fact(
            "Repair", f"clearing the violations alone moves {events}, by {total_shift} in total"
        )
    if result.hurried:
        yield Fact("Time limit", "the search stopped early, so a longer one may gain more")
    yield make_size_fact(result.network)


def _iter_transfer_sections(result: Improvement) -> Iterator[Section]:
    """Yield the transfers that break, or those that would without `keep_transfers`, if any."""
    columns = [
        Column("stop", "stop"),
        Column("arrival", "arrival", format_time),
        Column("from_trip", "from"),
        Column("to_trip", "to"),
        Column("wait", "old", format_duration),
        Column("new_wait", "new", format_duration),
        Column("minimum", "needs", format_duration),
    ]
    for title, table in (
        ("Transfers that break", result.broken_transfers),
        ("Transfers that --no-keep-transfers would break", result.protected_transfers),
    ):
        if table.height:
            yield Section(title, [Table(table, columns, forms=Form.FULL)])


def _iter_change_blocks(changes: pl.DataFrame) -> Iterator[Node]:
    """Yield the table of `changes`. One screen has the first few, each with its main move."""
    train_count, move_count = pl.col("trains"), pl.col("moves")
    gain = pl.Series(map(format_share, changes["gain"]), dtype=pl.String)
    prefix = pl.when("repair").then(pl.lit("repair: ")).otherwise(pl.lit(""))
    other_moves = pl.when(move_count > 1).then(pl.format(" (+{} more)", move_count - 1))
    frame = changes.select(
        train=pl.when(train_count > 1)
        .then(pl.format("{} ×{}", "train", train_count))
        .otherwise("train"),
        gain=pl.when("needed", gain == format_share(0))
        .then(pl.lit("enables others"))
        .otherwise(gain),
        main_move=prefix + pl.col("main") + other_moves.otherwise(pl.lit("")),
        change=prefix + pl.col("change"),
        needs=pl.col("needs").replace("", None),
    )
    yield Table(
        frame.head(_SCREEN_CHANGES),
        [Column("train", "train"), Column("gain", "gain"), Column("main_move", "change")],
        forms=Form.SCREEN,
    )
    if (omitted := changes[_SCREEN_CHANGES:]).height:
        count, total_gain = format_count(omitted.height, "more change"), omitted["gain"].sum()
        yield Paragraph(f"… and {count}, with a total gain of {total_gain:.1%}.", forms=Form.SCREEN)
    yield Table(
        frame.drop("main_move"), verbose_limit=None, caption=_CHANGE_CAPTION, forms=Form.FULL
    )


def _plot_improvement(result: Improvement) -> Iterator[Section]:
    """Yield diagrams of the lines with the best changes, and the gain for other shift limits."""
    from maxplus.report.figures.delays import plot_gain_curve
    from maxplus.report.figures.highlights import rank_highlighted_lines
    from maxplus.report.figures.time_distance import time_distance

    lines = rank_highlighted_lines(result.network, result)[:MAX_DIAGRAMS]
    diagrams = [block for line in lines for block in try_plot(time_distance, result, line=line)]
    yield Section("Old and new times", diagrams)
    if result.before:
        yield Section("The gain with other shift limits", try_plot(plot_gain_curve, result))
