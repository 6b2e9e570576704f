"""The facts and sections that the views of results on a network share."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import polars as pl

from maxplus._utils.diagnostics import Diagnostic, Edit, format_diagnostics
from maxplus._utils.formatting import format_count, format_decimal, format_duration
from maxplus.network.network import Network
from maxplus.report.view import (
    Bullets,
    Column,
    Fact,
    Form,
    Node,
    Paragraph,
    Section,
    Table,
    defer_details,
    try_plot,
)

if TYPE_CHECKING:
    from maxplus.network.delays.propagation import Propagation
    from maxplus.network.stability.analysis import Analysis

MAX_DIAGRAMS = 3


def get_network_name(net: Network) -> str:
    """Return the name of `net`, or a placeholder."""
    return net.name or "Network"


def format_network_size(net: Network) -> str:
    """Return text such as `80 events, 123 activities`."""
    activities = format_count(len(net.graph.source), "activity", "activities")
    return f"{format_count(net.graph.event_count, 'event')}, {activities}"


def make_size_fact(net: Network) -> Fact:
    """Return the size and the period of `net`, which one screen omits."""
    period = "no period" if net.period is None else f"a period of {format_decimal(net.period)} min"
    return Fact("Network", f"{format_network_size(net)}, {period}", forms=Form.FULL)


def make_activity_table(
    activities: pl.DataFrame, column: str, header: str, screen_limit: int = 10
) -> Table:
    """Return a table of `activities` with their ends, scheduled time and one more duration.

    That duration is the `column` of `activities`, in minutes, and is shown under `header`.
    `screen_limit` is the maximum number of rows in the default terminal output.
    """
    columns = [
        Column("kind", "kind"),
        Column("from_event", "from"),
        Column("to_event", "to"),
        Column("duration", "scheduled", format_duration),
        Column(column, header, format_duration),
    ]
    return Table(activities, columns, screen_limit)


def sort_assumptions(diagnostics: Iterable[Diagnostic], net: Network) -> tuple[str, ...]:
    """Return the sentences of the assumptions in `diagnostics`, the most specific first.

    The result's own assumptions, edits and a calibration come before the general ones of `net`.
    """

    def is_general(diagnostic: Diagnostic) -> bool:
        is_specific = isinstance(diagnostic, Edit) or diagnostic.code == "calibrated"
        return not is_specific and diagnostic in net.diagnostics

    return format_diagnostics(sorted(diagnostics, key=is_general), "assumption")


def make_closing_sections(
    net: Network,
    assumptions: Sequence[str],
    *,
    warnings: Sequence[str] = (),
    screen_limit: int | None = None,
) -> list[Node]:
    """Return the last sections of a view: `assumptions`, warnings, and what was inferred.

    `screen_limit` is the maximum number of assumptions in the default terminal output.
    """
    placeholder = Paragraph("Nothing was assumed.", forms=Form.FULL)
    return [
        Section(
            "Assumptions", [Bullets(assumptions, screen_limit) if assumptions else placeholder]
        ),
        defer_details(iter_input_sections, net, "", warnings),
    ]


def iter_input_sections(
    net: Network, suffix: str, warnings: Sequence[str] = ()
) -> Iterator[Section]:
    """Yield the warnings and conflicts of `net`, and its inferred tracks and couplings.

    `suffix` is added to each title, and `warnings` are listed after those of `net`.
    """
    # A command prints its warnings to standard error instead.
    all_warnings = list(dict.fromkeys([*net.warnings, *warnings]))
    yield Section(f"Warnings{suffix}", [Bullets(all_warnings)], forms=Form.REPORT)
    conflicts = net.conflicts
    yield Section(
        f"{format_count(conflicts.height, 'conflict')}{suffix}, where an assumed minimum was "
        "lowered to the scheduled time",
        [make_activity_table(conflicts, "assumed", "assumed minimum")],
    )
    yield Section(f"Parallel tracks that were assumed{suffix}", [Table(net.parallel_tracks)])
    yield Section(f"Trains that are assumed to run coupled{suffix}", [Table(net.couplings)])


def plot_map_and_diagrams(result: Analysis | Propagation) -> list[Node]:
    """Return the map of `result`, and time–distance diagrams of its most highlighted lines."""
    from maxplus.report.figures.highlights import rank_highlighted_lines
    from maxplus.report.figures.map import network_map
    from maxplus.report.figures.route import has_route
    from maxplus.report.figures.time_distance import time_distance

    blocks = try_plot(network_map, result)
    if has_route(result.network):
        lines: Sequence[str | None] = rank_highlighted_lines(result.network, result)[:MAX_DIAGRAMS]
        for line in lines or [None]:
            blocks += try_plot(time_distance, result, line=line)
    return blocks
