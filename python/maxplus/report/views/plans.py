"""The views of plans: a timing, a simulation with replanning, and a DISPLIB solution."""

import textwrap
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from maxplus._utils.formatting import (
    format_count,
    format_decimal,
    format_duration,
    format_list,
    format_time,
)
from maxplus.plans.optimization import Optimum
from maxplus.plans.routing import Solution
from maxplus.plans.simulation import Simulation
from maxplus.plans.supervisor import Block
from maxplus.plans.system import System
from maxplus.plans.timing import Timing
from maxplus.report.view import (
    Bullets,
    Column,
    Fact,
    Facts,
    Form,
    Node,
    Paragraph,
    Plot,
    Section,
    Table,
    View,
    defer_details,
    defer_figures,
    try_plot,
)

type _TimeFormatter = Callable[[float], str]

_MAX_ROUTE_FIGURES = 2
# In characters.
_MAX_SCREEN_ORDER_LENGTH = 150


def build_timing_view(timing: Timing) -> View:
    """Return the orders and the times of a plan."""
    sizes = format_count(len(timing.model.events), "event"), format_count(timing.cycles, "cycle")
    return View(
        name=(timing.model.name if isinstance(timing.model, System) else "") or "Plan",
        headline=f"The plan {_describe_end(timing, format_decimal)}",
        facts=[Fact("Size", ", ".join(sizes))],
        sections=[
            Section(
                "Figures",
                [defer_figures(_plot_gantt, timing), defer_figures(_plot_corridors, timing)],
            ),
            Section("Order on each resource", [_make_order_facts(timing)]),
            Section("Times", [Table(timing.events)]),
        ],
    )


def _describe_end(timing: Timing, format_instant: _TimeFormatter) -> str:
    """Return "ends at …", and whether that is optimal if `timing` comes from a search."""
    text = f"ends at {format_instant(timing.makespan)}."
    if not isinstance(timing, Optimum):
        return text
    if timing.optimal:
        return f"{text} No other order ends earlier."
    bound = f"no order ends before {format_instant(timing.bound)}, a gap of {timing.gap:.1%}"
    return f"{text} This is the best order found; {bound}."


def _make_order_facts(timing: Timing, baseline: Timing | None = None) -> Facts:
    """Return the order of users on each resource.

    The terminal omits the resources whose order is the same in `baseline`.
    """
    if not isinstance(timing.model, System):
        return Facts([])
    baseline_orders = {} if baseline is None else baseline.orders
    facts = []
    for resource, order in timing.orders.items():
        text = " ".join(f"{user}@{cycle}" if timing.cycles > 1 else user for user, cycle in order)
        if order == baseline_orders.get(resource):
            facts.append(Fact(resource, text, forms=Form.REPORT))
        else:
            short_text = textwrap.shorten(text, _MAX_SCREEN_ORDER_LENGTH, placeholder=" …")
            facts += (
                Fact(resource, short_text, forms=Form.SCREEN),
                Fact(resource, text, forms=Form.FULL),
            )
    return Facts(facts)


def build_replanning_view(result: Simulation, *, use_clock_times: bool = False) -> View:
    """Return a plan, and the effect of blocks with and without replanning.

    Times are durations from the start, or clock times if `use_clock_times`.
    """
    format_instant = format_time if use_clock_times else format_duration
    system, planned, replanned = result.system, result.planned, result.replanned
    sizes = (
        format_count(len(system.users), "user"),
        format_count(len(system.resources), "resource"),
        format_count(planned.cycles, "cycle"),
    )
    facts = [Fact("Size", ", ".join(sizes))]
    planned_end = _describe_end(planned, format_instant)
    headline = f"The plan {planned_end}"
    runs = (planned, result.kept, replanned) if result.blocks else (planned,)
    end_time = max(run.makespan for run in runs)
    legend = " (user@cycle)" if planned.cycles > 1 else ""
    sections = [
        Section(
            f"As planned: the order on each resource{legend}",
            [defer_figures(_plot_gantt, planned, end_time), _make_order_facts(planned)],
        )
    ]
    if result.blocks:
        headline = (
            f"With replanning the plan ends at {format_instant(replanned.makespan)}, and without "
            f"replanning at {format_instant(result.kept.makespan)}."
        )
        if not replanned.optimal:
            headline += " A better order may exist: the search reached its time limit."
        facts.append(Fact("Without blocks", f"the plan {planned_end}"))
        replanning_blocks = [
            defer_figures(_plot_gantt, result, end_time),
            *_iter_switch_paragraphs(result, format_instant),
            _make_order_facts(replanned, baseline=planned),
        ]
        sections += [
            Section("Without replanning", [defer_figures(_plot_gantt, result.kept, end_time)]),
            Section("With replanning", replanning_blocks),
            Section("Corridors as planned", [defer_figures(_plot_corridors, planned)]),
        ]
    if result.flat_out.energy:
        energy, full_energy = (format_decimal(run.energy) for run in (replanned, result.flat_out))
        saving = f"{result.energy_saved:.1%} with optimal speeds"
        details = f"∫v² dt is {energy}, against {full_energy} at full speed"
        facts.append(Fact("Energy saved", f"{saving}: {details}"))
    facts += (Fact("Block", _describe_block(block, format_instant)) for block in result.blocks)
    return View(
        name=system.name or "Plan",
        headline=headline,
        facts=facts,
        sections=[
            *sections,
            Section("Journeys", [_make_journey_table(result, format_instant)]),
            Section(
                "The journeys that save the most energy", [defer_figures(_plot_savings, result)]
            ),
            Section("Times", [defer_details(lambda: [Table(result.tables()["times"])])]),
            Section("Assumptions", [Bullets(_list_assumptions(result))], forms=Form.FULL),
        ],
    )


def _describe_block(block: Block, format_instant: _TimeFormatter) -> str:
    """Return a clause such as `t3 is blocked from 6 min to 46 min`."""
    subject = block.subject if block.cycle is None else f"{block.subject} of cycle {block.cycle}"
    end = "" if block.end is None else f" to {format_instant(block.end)}"
    notice = "" if block.known else "; the end is not known in advance"
    return f"{subject} is blocked from {format_instant(block.start)}{end}{notice}"


def _iter_switch_paragraphs(
    result: Simulation, format_instant: _TimeFormatter
) -> Iterator[Paragraph]:
    """Yield at most one paragraph: when the orders are changed, or that no change helps.

    Nothing is yielded if the orders stay but are not proven optimal.
    """
    if switches := result.replanned.switches:
        times = format_list(format_instant(time) for time, _ in switches)
        yield Paragraph(f"Replan at {times}. The new orders are:")
    elif result.replanned.optimal:
        yield Paragraph("No other order is better, so the planned orders stay.")


def _make_journey_table(result: Simulation, format_instant: _TimeFormatter) -> Table:
    """Return the start and the arrival of each user in each cycle, in each run."""
    users, cycle_count = result.system.users, result.planned.cycles
    offsets = np.array(result.system.event_offsets)
    first_events, last_events = offsets[:-1], offsets[1:] - 1
    runs: dict[str, Timing] = {"planned arrival": result.planned}
    if result.blocks:
        runs |= {"without replanning": result.kept, "with replanning": result.replanned}
    frame = pl.DataFrame(
        {
            "cycle": np.repeat(np.arange(cycle_count), len(users)),
            "user": [user.name for user in users] * cycle_count,
            "route": [f"{user.start} → {user.places[-1]}" for user in users] * cycle_count,
            "start": result.planned.times[:, first_events].ravel(),
            **{header: run.times[:, last_events].ravel() for header, run in runs.items()},
        }
    )
    route_forms = Form.FULL if result.blocks else Form.ALL
    columns = [
        Column("cycle", "cycle"),
        Column("user", "user"),
        Column("route", "route", forms=route_forms),
        Column("start", "start", format_instant, forms=route_forms),
        *(Column(header, header, format_instant) for header in runs),
    ]
    return Table(frame, columns, verbose_limit=None)


def _list_assumptions(result: Simulation) -> list[str]:
    """Return a sentence each on the overlap of cycles, the supervisor and the energy formula."""
    overlap = result.system.overlap
    return [
        f"A user may get ahead of another on a resource by {format_count(overlap, 'cycle')}."
        if overlap
        else "All users of one cycle leave a resource before any user of the next cycle enters it.",
        f"The supervisor observes the system every {format_duration(result.step)}, and knows of a "
        "block only once it has started.",
        "Energy is ∫v² dt.",
    ]


def _plot_gantt(result: Timing | Simulation, end_time: float | None = None) -> list[Node]:
    """Return the Gantt chart of `result`. With `end_time`, its time axis runs from 0 to that."""
    from maxplus.report.figures.plans import gantt

    blocks = try_plot(gantt, result)
    for block in blocks:
        if isinstance(block, Plot) and end_time is not None:
            block.figure.update_layout(xaxis_range=[0, 1.02 * end_time or 1])
    return blocks


def _plot_corridors(timing: Timing) -> Iterator[Node]:
    """Yield the corridors of the journeys with the most slack; the others run at full speed."""
    from maxplus.report.figures.plans import corridor

    system = timing.model
    if not isinstance(system, System):
        return
    has_distance = np.array([any(leg.length for leg in user.route) for user in system.users])
    event_slack = np.minimum(timing.latest, timing.makespan) - timing.times
    journey_slack = np.add.reduceat(event_slack, system.event_offsets[:-1], axis=1)
    users = np.argsort(-journey_slack.max(axis=0), kind="stable")
    for user in users[has_distance[users]][:_MAX_ROUTE_FIGURES]:
        cycle = int(journey_slack[:, user].argmax())
        yield from try_plot(corridor, timing, system.users[user].name, cycle)


def _plot_savings(result: Simulation) -> Iterator[Node]:
    """Yield the corridors of the journeys on which the optimal speeds save the most energy."""
    from maxplus.report.figures.plans import corridor

    energy = (pl.col("to_distance") - pl.col("from_distance")) * pl.col("speed")
    movements = pl.concat(
        run.movements.select("user", "cycle", saved=sign * energy)
        for run, sign in ((result.flat_out, 1), (result.replanned, -1))
    )
    journeys = movements.group_by("user", "cycle", maintain_order=True).sum()
    journeys = journeys.sort("saved", descending=True, maintain_order=True)
    for user, cycle, _ in journeys.head(_MAX_ROUTE_FIGURES).rows():
        yield from try_plot(corridor, result, user, cycle)


def build_solution_view(result: Solution) -> View:
    """Return the cost of a DISPLIB solution, the progress of its search, and the costly trains."""
    trains = result.trains.sort("cost", descending=True, maintain_order=True)
    costly_trains = trains.filter(pl.col("cost") > 0)
    first = result.history.row(0, named=True)
    best = result.history.filter(cost=result.cost).row(0, named=True)
    plotted_trains = costly_trains["train"][:_MAX_ROUTE_FIGURES].to_list() or trains["train"][:1]
    return View(
        name=result.traffic.name or "Problem",
        headline=result.verdict,
        facts=[
            Fact("Size", result.traffic.summary),
            Fact(
                "First schedule",
                f"cost {first['cost']:,}, found after {format_decimal(first['seconds'])} s",
            ),
            Fact(
                "This schedule",
                f"found after {format_decimal(best['seconds'])} s, and checked against every rule "
                "independently of the search",
            ),
            Fact("Trains with a cost", f"{costly_trains.height:,} of {trains.height:,}"),
        ],
        sections=[
            defer_figures(_plot_solution, result, list(plotted_trains)),
            Section(
                "Trains, the most costly first, in the units of the file",
                [
                    Table(costly_trains, verbose_limit=None, forms=Form.SCREEN),
                    Table(trains, verbose_limit=None, forms=Form.FULL),
                ],
            ),
        ],
    )


def _plot_solution(result: Solution, trains: list[int]) -> Iterator[Section]:
    """Yield the progress of the search, and the occupation of the routes of these `trains`."""
    from maxplus.report.figures.plans import plot_route_occupation, plot_search_progress

    yield Section("Progress of the search", try_plot(plot_search_progress, result))
    routes = [block for train in trains for block in try_plot(plot_route_occupation, result, train)]
    yield Section("The routes of the most costly trains", routes)
