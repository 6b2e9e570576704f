"""The view of a stability analysis."""

from collections.abc import Iterator
from fractions import Fraction

import polars as pl

from maxplus._utils.formatting import (
    format_count,
    format_decimal,
    format_duration,
    format_list,
    format_time,
)
from maxplus.network.circuit import Circuit
from maxplus.network.graph import TIMED_KINDS
from maxplus.network.stability.analysis import Analysis
from maxplus.network.stability.relief import Relief, count_repeated_circuits
from maxplus.report.view import (
    Bullets,
    Column,
    Deferred,
    Fact,
    Form,
    Node,
    Section,
    Table,
    View,
    defer_details,
    defer_figures,
    try_plot,
)
from maxplus.report.views.networks import (
    format_network_size,
    get_network_name,
    make_activity_table,
    make_closing_sections,
    plot_map_and_diagrams,
)

_MEASURE_LABELS = {
    "time": "saving time",
    "vehicle": "adding vehicles",
    "connection": "dropping connections",
}
_CYCLE_TIME_COLUMN = Column("cycle_time", "cycle time", format_duration)

_CIRCUIT_CAPTION = (
    "A circuit is a chain of runs, turnarounds, headways and connections that returns to its "
    "start. The slowest one, the critical circuit, sets the cycle time: the shortest period in "
    "which the timetable can run."
)
_SENSITIVITY_CAPTION = (
    "One assumption is varied at a time, with the same vehicles and the same order of trains. "
    "Here a minimum is not lowered where the timetable is tighter than it."
)
_CORRIDOR_CAPTION = (
    "The trains are compressed in their scheduled order, with their running times, as in UIC Code "
    "406. The occupation is the time that they then take, and its share of the period or the day."
)
_RELIEF_CAPTION = (
    "The measures are alternatives, and the steps within one measure add up. After each step the "
    "cycle time of the whole network is recomputed, and another circuit may then be the slowest. "
    "A step applies to every repeat of a line at that location. Whether it is feasible there is "
    "for the planner to judge. Assumed minima are never cut."
)


def build_analysis_view(analysis: Analysis) -> View:
    """Return the verdict, the bottleneck and its relief, and what the verdict depends on."""
    net, primary, violations = analysis.network, analysis.primary_analysis, analysis.violations
    violation_count = format_count(violations.height, "activity is", "activities are")
    sections: list[Node] = [
        Section(
            f"Violations: {violation_count} scheduled below the minimum time",
            [make_activity_table(violations, "lacks", "short by")],
        ),
        defer_details(_iter_mode_sections, analysis),
    ]
    if primary.critical_circuit is None:
        sections.append(_make_buffer_section(analysis))
    else:
        # Violations must be repaired first, so on one screen they displace the bottleneck.
        is_on_screen = not violations.height or not analysis.stable
        forms = Form.ALL if is_on_screen else Form.FULL
        circuit = primary.deciding_analysis.bottlenecks[0]
        sections.append(Deferred(lambda: [_make_critical_section(circuit)], forms=forms))
        if not violations.height:
            deciding = primary.deciding_analysis
            sections.append(Deferred(lambda: [_make_action_section(deciding)], forms=Form.SCREEN))
    checks = (
        [f"Check first: {format_list(primary.priority_checks)}."] if primary.priority_checks else []
    )
    return View(
        name=get_network_name(net),
        headline=analysis.headline,
        caveats=primary.caveats,
        is_favourable=get_favourability(analysis),
        facts=list(_iter_facts(analysis)),
        sections=[
            *sections,
            defer_details(_iter_detail_sections, analysis),
            *make_closing_sections(net, [*checks, *net.assumptions]),
        ],
    )


def get_favourability(analysis: Analysis) -> bool | None:
    """Return whether the verdict is good news; `None` if that is open or depends on a norm."""
    if analysis.failed_criteria:
        return False
    is_conditional = any(part.deciding_norms for part in (analysis, *analysis.modes.values()))
    return analysis.stable if analysis.bottlenecks and not is_conditional else None


def _iter_facts(analysis: Analysis) -> Iterator[Fact]:
    """Yield the key figures. One screen omits those that the headline states."""
    net, primary = analysis.network, analysis.primary_analysis
    yield Fact("Network", format_network_size(net), forms=Form.FULL)
    if net.period is not None:
        yield Fact("Period", format_duration(net.period), forms=Form.FULL)
    deciding = primary.deciding_analysis
    if deciding.cycle_time is not None:
        yield Fact("Minimum cycle time", format_duration(deciding.cycle_time), forms=Form.FULL)
    yield from _iter_vehicle_facts(primary)
    if deciding.utilisation is not None:
        utilisation = f"{float(deciding.utilisation):.1%} of the period"
        margin = _describe_margin(primary.unfitted_analysis)
        if primary.unfitted_analysis.stability_margin != deciding.stability_margin:
            margin += ", with the assumed minima in full"
        yield Fact("Utilisation", f"{utilisation}; {margin}", forms=Form.SCREEN)
        yield Fact("Utilisation", utilisation, forms=Form.FULL)
        yield Fact("Stability margin", margin, forms=Form.FULL)
    if primary.cycle_time is not None and primary.realistic:
        realism = "realistic: every activity has at least its minimum time"
        if conflict_count := primary.network.conflicts.height:
            conflicts = format_count(conflict_count, "conflict")
            realism = f"realistic, except for {conflicts} with an assumed minimum"
        yield Fact("Times", realism, forms=Form.FULL)
    if analysis.modes:
        other_modes = (
            f"{mode} {_describe_status(part)}"
            + ("" if part.cycle_time is None else f", needs {format_duration(part.cycle_time)}")
            for mode, part in list(analysis.modes.items())[1:]
        )
        yield Fact("Other modes", "; ".join(other_modes), forms=Form.SCREEN)
    for row in _make_corridor_frame(analysis).head(1).iter_rows(named=True):
        occupation = f"occupied for {format_duration(row['minutes'])} ({row['share']:.0%})"
        yield Fact("Busiest corridor", f"{row['corridor']}: {occupation}")
    for row in net.conflicts.head(1).iter_rows(named=True):
        scheduled, assumed = (format_duration(row[name]) for name in ("duration", "assumed"))
        worst = (
            f"the {row['kind']} before {row['to_event']} has {scheduled} of the assumed {assumed}"
        )
        yield Fact("Conflicts", f"{net.conflicts.height:,}; at worst, {worst}")


def _iter_vehicle_facts(analysis: Analysis) -> Iterator[Fact]:
    """Yield the fleet of the whole day, and then that of the network with its largest lines."""
    if analysis.vehicles is None:
        return
    lines = analysis.vehicles_by_line.drop_nulls()
    counts = (f"{format_decimal(count, 1)} on {line}" for line, count in lines.iter_rows())
    text = f"{analysis.vehicles:,}"
    if analysis.peak_vehicles not in (None, analysis.vehicles):
        text = f"{analysis.peak_vehicles:,} at the peak; {text} for the analysed trips"
    if lines.height > 1:
        text += f": {format_list(counts, 4)}"
    forms = Form.ALL if analysis.vehicles_by_line.height > 1 else Form.FULL
    yield Fact("Vehicles", text, forms=forms)


def _make_vehicle_table(analysis: Analysis) -> Table:
    """Return each line's vehicles in the network, after those at its peak if they differ."""
    frame, peak = analysis.vehicles_by_line.drop_nulls(), analysis.peak_fleet.by_line.drop_nulls()
    if peak.is_empty() or peak.equals(frame):
        return Table(frame)
    columns = [
        Column("line", "line"),
        Column("vehicles", "at its peak"),
        Column("vehicles_right", "for the analysed trips"),
    ]
    return Table(peak.join(frame, on="line", how="left", maintain_order="left"), columns)


def _describe_margin(analysis: Analysis) -> str:
    """Explain the stability margin: the time that every activity can gain or must lose."""
    kinds, margin = analysis.margin_kinds, analysis.stability_margin
    subject = "activity" if kinds == TIMED_KINDS else format_list(kinds)
    if margin is None:
        return f"no time added to or taken from every {subject} changes the verdict"
    if margin < 0:
        return f"{format_duration(-margin)} must be saved on every {subject} for stability"
    return f"it stays stable until every {subject} takes {format_duration(margin)} longer"


def _describe_status(analysis: Analysis) -> str:
    """Return "stable", "without a circuit", or what is wrong, such as "not stable"."""
    status = "stable" if analysis.bottlenecks else "without a circuit"
    return analysis.failed_criteria or status


def _iter_mode_sections(analysis: Analysis) -> Iterator[Section]:
    """Yield the verdict on each transport mode, if the timetable has several."""
    rows = [
        {
            "mode": mode,
            "verdict": _describe_status(part),
            "cycle_time": _to_float(part.cycle_time),
            "vehicles": part.vehicles,
            "bottleneck": None if part.cycle_time is None else str(part.critical_circuit),
        }
        for mode, part in analysis.modes.items()
    ]
    columns = [
        Column("mode", "mode"),
        Column("verdict", "verdict"),
        _CYCLE_TIME_COLUMN,
        Column("vehicles", "vehicles"),
        Column("bottleneck", "bottleneck"),
    ]
    yield Section("Each mode separately", [Table(pl.DataFrame(rows), columns)])


def _to_float(value: Fraction | None) -> float | None:
    """Convert an exact time to a float for a table cell. `None` stays `None`."""
    return None if value is None else float(value)


def _make_buffer_section(analysis: Analysis) -> Section:
    """Return a table of the 50 tightest buffers, of which one screen shows five."""
    table = make_activity_table(analysis.tightest_buffers(50), "slack", "slack", screen_limit=5)
    return Section("Tightest buffers", [table])


def _make_critical_section(circuit: Circuit) -> Section:
    """Return the steps of the critical `circuit`."""
    columns = [
        Column("from_time", "at", format_time),
        Column("description", "step"),
        Column("minimum", "minimum", format_duration),
        Column("slack", "slack", format_duration),
    ]
    caption = (
        f"{_CIRCUIT_CAPTION} This one takes at least {format_duration(circuit.minimum)} and spans "
        f"{format_count(circuit.tokens, 'period')}."
    )
    table = Table(circuit.legs, columns, scroll_threshold=40, caption=caption)
    return Section(f"Bottleneck: {circuit}", [table])


def _make_action_section(analysis: Analysis) -> Section:
    """Return a sentence per relief measure, with its steps until the cycle time first changes."""
    sentences: dict[str, str] = {}
    steps_by_measure: dict[str, list[str]] = {}
    for action in analysis.default_relief.actions:
        steps = steps_by_measure.setdefault(action.measure, [])
        steps.append(action.edit.describe_change() if steps else action.description)
        if action.cycle_time != analysis.cycle_time:
            outcome = "No circuit remains"
            if action.cycle_time is not None:
                outcome = f"New cycle time: {format_duration(action.cycle_time)}"
            sentences.setdefault(action.measure, f"{'; '.join(steps)}. {outcome}.")
    return Section("To lower the cycle time", [Bullets(list(sentences.values()))])


def _iter_detail_sections(analysis: Analysis) -> Iterator[Node]:
    """Yield the sections that one screen omits."""
    primary = analysis.primary_analysis
    if bottlenecks := primary.deciding_analysis.bottlenecks:
        # A train's headway to its own repeat is of interest only if it is critical.
        bottlenecks = bottlenecks[0], *(circuit for circuit in bottlenecks[1:] if len(circuit) > 1)
        yield Section("The slowest circuits that share no event", [make_circuit_table(bottlenecks)])
        yield from iter_relief_sections(primary.deciding_analysis.default_relief)
    yield Section("Sensitivity to the assumptions", [_make_sensitivity_table(primary)])
    yield Section("Figures", [defer_figures(_plot_analysis, analysis)])
    if primary.bottlenecks:
        yield _make_buffer_section(analysis)
    corridor_columns = [
        Column("corridor", "corridor"),
        Column("trains", "trains"),
        Column("minutes", "occupation", format_duration),
        Column("share", "share", "{:.0%}".format),
    ]
    corridors = Table(_make_corridor_frame(analysis), corridor_columns, caption=_CORRIDOR_CAPTION)
    yield Section("Busiest corridors", [corridors])
    yield Section("Vehicles by line", [_make_vehicle_table(analysis)])
    if (parts := analysis.parts).height > 1:
        first_lines = pl.col("lines").replace("", None).str.replace(r"^((?:[^,]*,){8}).*", "$1 …")
        part_columns = [_CYCLE_TIME_COLUMN, Column("events", "events"), Column("lines", "lines")]
        part_table = Table(parts.with_columns(first_lines), part_columns)
        yield Section(f"{parts.height:,} independent parts", [part_table])


def make_circuit_table(bottlenecks: tuple[Circuit, ...]) -> Table:
    """Return a row for each circuit. The circuits of a line's repeats share one row."""
    rows = [
        (
            float(circuit.minimum / circuit.tokens),
            f"{circuit} ×{count}" if count > 1 else str(circuit),
        )
        for circuit, count in count_repeated_circuits(bottlenecks)
    ]
    frame = pl.DataFrame(rows, ["cycle_time", "circuit"], orient="row")
    return Table(frame, [_CYCLE_TIME_COLUMN, Column("circuit", "circuit")])


def iter_relief_sections(relief: Relief, suffix: str = "") -> Iterator[Section]:
    """Yield the steps of `relief`, if it has any. `suffix` follows "cycle time" in the title."""
    if not relief.actions or relief.target is None:
        return
    rows: list[tuple[str | None, str, float | None]] = []
    label: str | None
    previous_measure = None
    for action in relief.actions:
        if action.measure == previous_measure:
            label, step = None, f"then {action.edit.describe_change()}"
        else:
            label = ("or " if previous_measure else "") + _MEASURE_LABELS[action.measure]
            step = action.description
        rows.append((label, step, _to_float(action.cycle_time)))
        previous_measure = action.measure
    schema = {"measure": pl.String, "step": pl.String, "cycle_time": pl.Float64}
    columns = [Column("measure", "by"), Column("step", "step"), _CYCLE_TIME_COLUMN]
    table = Table(
        pl.DataFrame(rows, schema, orient="row"),
        columns,
        verbose_limit=None,
        caption=_RELIEF_CAPTION,
    )
    yield Section(
        f"To lower the cycle time{suffix} towards {format_duration(relief.target)}", [table]
    )


def _make_sensitivity_table(analysis: Analysis) -> Table:
    """Return the cycle time over a range of each assumption, without repeating equal labels."""
    setting, bottleneck = pl.col("setting"), pl.col("bottleneck")
    is_first = setting.ne_missing(setting.shift())
    label = pl.when(setting == "running").then(pl.lit("running, %")).otherwise(setting + ", min")
    frame = analysis.sensitivity.with_columns(
        pl.when(is_first).then(label).alias("setting"),
        pl.when("stable").then(pl.lit("yes")).otherwise(pl.lit("no")).alias("stable"),
        pl.when(is_first | (bottleneck != bottleneck.shift()))
        .then(bottleneck)
        .otherwise(pl.lit("the same")),
    )
    columns = [
        Column("setting", "assumption"),
        Column("value", "value"),
        _CYCLE_TIME_COLUMN,
        Column("stable", "stable"),
        Column("bottleneck", "bottleneck"),
    ]
    return Table(frame, columns, verbose_limit=None, caption=_SENSITIVITY_CAPTION)


def _make_corridor_frame(analysis: Analysis) -> pl.DataFrame:
    """Return the corridors with a label each, the busiest of the primary mode first."""
    frame = analysis.corridors
    if analysis.modes:
        frame = frame.sort(pl.col("mode") != next(iter(analysis.modes)), maintain_order=True)
    label = (
        pl.when("single_track")
        .then(pl.format("{} – {}, single track", "from_stop", "to_stop"))
        .otherwise(pl.format("{} to {}", "from_stop", "to_stop"))
    )
    return frame.with_columns(pl.col("minutes").round(1), corridor=label)


def _plot_analysis(analysis: Analysis) -> list[Node]:
    """Return the map and diagrams, or else the event graph, and the distribution of slack."""
    from maxplus.report.figures.event_graph import event_graph
    from maxplus.report.figures.route import has_route
    from maxplus.report.figures.slack import slack

    net = analysis.network
    blocks = plot_map_and_diagrams(analysis.primary_analysis) or try_plot(event_graph, net)
    if net.graph.time is not None and len(net.graph.source):
        blocks += try_plot(slack, net)
        if has_route(net):
            blocks += try_plot(slack, net, by="line")
    return blocks
