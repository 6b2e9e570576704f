"""The view of a comparison of two variants, A and B."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any

import polars as pl

from maxplus._utils.formatting import format_count, format_decimal, format_duration
from maxplus.network.comparison import Comparison
from maxplus.network.stability.analysis import Analysis
from maxplus.report.view import (
    Bullets,
    Column,
    Fact,
    Form,
    Node,
    Plot,
    Section,
    Table,
    View,
    defer_details,
    defer_figures,
    format_value,
    try_plot,
)
from maxplus.report.views.analysis import get_favourability, iter_relief_sections
from maxplus.report.views.networks import format_network_size, get_network_name, iter_input_sections
from maxplus.report.views.simulation import plot_punctuality

_SCREEN_ROWS = 10
_FIGURE_LABELS = {
    "period": "Period",
    "cycle_time": "Minimum cycle time",
    "stability_margin": "Stability margin",
    "vehicles": "Vehicles",
    "peak_vehicles": "Vehicles at the peak",
    "conflicts": "Conflicts",
    "violations": "Violations",
    "mean_delay": "Mean delay",
    "missed_share": "Transfers missed",
}


def build_comparison_view(result: Comparison) -> View:
    """Return what changed from variant A to variant B."""
    first, second = result.analyses
    networks = {"A": first.network, "B": second.network}
    circuit_columns = [
        Column("circuit", "circuit"),
        *_make_column_pair("cycle_time", "cycle time", format_duration),
        *_make_column_pair("rank", "rank"),
    ]
    return View(
        topic="Comparison of two variants",
        headline=result.verdict,
        is_favourable=_get_change_favourability(first, second),
        facts=[
            Fact(label, f"{get_network_name(net)}: {format_network_size(net)}")
            for label, net in networks.items()
        ],
        sections=[
            Section("Warnings", [Bullets(result.warnings)], forms=Form.REPORT),
            _make_key_figure_section(result),
            Section(
                "Bottlenecks of either variant",
                [Table(result.bottlenecks, circuit_columns, _SCREEN_ROWS)],
            ),
            defer_details(
                lambda: iter_relief_sections(second.deciding_analysis.default_relief, " of B")
            ),
            Section("Figures", [defer_figures(_plot_comparison, result)]),
            *_iter_punctuality_sections(result),
            _make_activity_section(result),
            Section("Assumptions", [Bullets(result.assumptions)]),
            *(
                defer_details(iter_input_sections, net, f" in {label}")
                for label, net in networks.items()
            ),
        ],
    )


def _get_change_favourability(a: Analysis, b: Analysis) -> bool | None:
    """Return `False` if `b` fails a criterion that `a` meets, and `True` if only `a` fails any.

    A verdict that depends on an assumed value is never favourable.
    """
    if (a.stable, b.stable) == (True, False) or (a.realistic, b.realistic) == (True, False):
        return False
    return (bool(a.failed_criteria) and not a.deciding_norms and get_favourability(b)) or None


def _make_column_pair(
    name: str, header: str, formatter: Callable[[Any], str] = format_value
) -> list[Column]:
    """Return the columns `<name>_a` and `<name>_b`.

    Their headers are `header` followed by "A" or "B", and `formatter` formats their cells.
    """
    return [Column(f"{name}_{side.lower()}", f"{header} {side}", formatter) for side in "AB"]


def _make_key_figure_section(result: Comparison) -> Section:
    """Return the key figures of both variants, except those that are absent or zero in both.

    A `stability_margin` or a `mean_delay` of 0 is meaningful, and is listed nevertheless.
    """
    rows, figures = [], result.figures
    if all(side.peak_vehicles == side.vehicles for side in result.analyses):
        figures = figures.remove(figure="peak_vehicles")
    for name, a, b, change in figures.iter_rows():
        is_zero_meaningful = name in ("stability_margin", "mean_delay") and (a, b) != (None, None)
        if a or b or is_zero_meaningful:
            label = _FIGURE_LABELS.get(name, f"Within {name.removeprefix('punctual_')} min")
            values = _format_figure(name, a), _format_figure(name, b)
            rows.append((label, *values, _format_change(name, change)))
    frame = pl.DataFrame(
        rows, dict.fromkeys(("figure", "A", "B", "change"), pl.String), orient="row"
    )
    return Section("Side by side", [Table(frame, is_indivisible=True)])


def _is_share(name: str) -> bool:
    """Return whether the key figure `name` is a share: of punctual events or missed transfers."""
    return name.startswith(("punctual", "missed"))


def _format_figure(name: str, value: float | Fraction | None) -> str:
    """Format the `value` of the key figure `name` as a share, a count or a duration."""
    if value is None:
        return "none"
    if _is_share(name):
        return f"{float(value):.2%}"
    is_count = name in ("vehicles", "peak_vehicles", "conflicts", "violations")
    return format_decimal(value) if is_count else format_duration(value)


def _format_change(name: str, change: float | None) -> str:
    """Format the `change` of the key figure `name` with its sign."""
    if not change:
        return "" if change is None else "none"
    if name == "mean_delay" and abs(change) < 0.005:
        return "under 0.3 s"
    size = (
        f"{100 * abs(change):.2f} points" if _is_share(name) else _format_figure(name, abs(change))
    )
    return f"{'+' if change > 0 else '-'}{size}"


def _iter_punctuality_sections(result: Comparison) -> Iterator[Section]:
    """Yield the punctuality by line and by stop, if both variants were simulated."""
    if result.simulations is None:
        return
    threshold = format_duration(result.simulations[0].thresholds[0])
    for label, frame in (("line", result.lines), ("stop", result.stops)):
        columns = [
            Column(label, label),
            *_make_column_pair("punctual", "punctual", "{:.2%}".format),
            Column("punctual_change", "change", lambda change: _format_change("punctual", change)),
            *_make_column_pair("mean_delay", "mean delay", format_duration),
        ]
        title = f"Punctuality within {threshold} by {label}, the largest change first"
        yield Section(title, [Table(frame, columns, _SCREEN_ROWS)], is_optional=label == "stop")


def _make_activity_section(result: Comparison) -> Section:
    """Return the activities that were added, removed or changed."""
    columns = [
        Column("change", "change"),
        Column("kind", "kind"),
        Column("from_event", "from"),
        Column("to_event", "to"),
        *_make_column_pair("minimum", "minimum"),
        *(
            _make_column_pair("duration", "scheduled")
            if result.simulations
            else _make_column_pair("tokens", "tokens")
        ),
    ]
    count = format_count(result.activities.height, "activity differs", "activities differ")
    return Section(f"{count} (times in minutes)", [Table(result.activities, columns, _SCREEN_ROWS)])


def _plot_comparison(result: Comparison) -> list[Node]:
    """Return the figures of punctuality, and the map of each variant."""
    from maxplus.report.figures.map import network_map

    blocks = plot_punctuality(result)
    for label, analysis in zip("AB", result.analyses, strict=True):
        for block in try_plot(network_map, analysis):
            if isinstance(block, Plot):
                block.figure.update_layout(title_text=f"{label}: {block.figure.layout.title.text}")
            blocks.append(block)
    return blocks
