"""The view of a regular schedule for routes and vehicles."""

from collections.abc import Iterator

import numpy as np

from maxplus._utils.formatting import format_count, format_decimal, format_duration
from maxplus.network.schedules.schedule import Schedule, SchedulePart
from maxplus.report.view import (
    Column,
    Deferred,
    Fact,
    Facts,
    Form,
    Node,
    Paragraph,
    Section,
    Table,
    TimeGrid,
    View,
    defer_figures,
    try_plot,
)
from maxplus.report.views.networks import get_network_name, make_closing_sections

_MAX_SCREEN_PARTS, _MAX_REPORT_PARTS = 4, 50
_MAX_SCREEN_ROUTES = 40
_MAX_NAMED_STATIONS = 12

_PART_COLUMNS = (
    Column("part", "part"),
    Column("around", "first station"),
    Column("routes", "routes"),
    Column("vehicles", "vehicles"),
    Column("period", "period", format_duration),
    Column("best_route", "best route for one more vehicle"),
    Column("best_period", "period with it", format_duration),
)


def build_schedule_view(result: Schedule) -> View:
    """Return the period, the circuit that sets it, where to add a vehicle, and the departures."""
    net, graph, part_count = result.network, result.network.graph, len(result.parts)
    sizes = (
        format_count(graph.event_count, "station"),
        format_count(len(graph.source), "route"),
        format_count(int(graph.tokens.sum()), "vehicle"),
    )
    facts = [Fact("Network", ", ".join(sizes))]
    sections: list[Node] = []
    if part_count == 1:
        facts += _iter_part_facts(result, result.parts[0])
        sections.append(Section("Departures", [_make_departure_grid(result, 0)]))
    elif part_count:
        sections.append(Section("Parts", [Table(result.make_part_table(), _PART_COLUMNS)]))
        sections += [
            Deferred(lambda: _iter_part_sections(result, _MAX_SCREEN_PARTS), forms=Form.SCREEN),
            Deferred(lambda: _iter_part_sections(result, part_count), forms=Form.VERBOSE),
            Deferred(lambda: _iter_part_sections(result, _MAX_REPORT_PARTS), forms=Form.REPORT),
        ]
    if result.slowest is not None:
        circuit = result.routes[list(result.slowest.circuit)]
        columns = [
            Column("route", "route"),
            Column("time", "time", format_duration),
            Column("vehicles", "vehicles"),
        ]
        sections.append(Section("The critical circuit", [Table(circuit, columns)], forms=Form.FULL))
    return View(
        name=get_network_name(net),
        topic="regular schedule",
        headline=result.verdict,
        facts=facts,
        sections=[
            *sections,
            Section(
                "Routes, with their minutes and vehicles", [defer_figures(_plot_routes, result)]
            ),
            *make_closing_sections(net, net.assumptions),
        ],
    )


def _iter_part_sections(result: Schedule, limit: int) -> Iterator[Section]:
    """Yield the facts and the departures of the first `limit` independent parts."""
    for index, part in enumerate(result.parts[:limit]):
        facts = Facts(list(_iter_part_facts(result, part)))
        yield Section(f"Part {index}", [facts, _make_departure_grid(result, index)])
    if omitted_count := len(result.parts[limit:]):
        note = f"--save writes the departures of {format_count(omitted_count, 'more part')}."
        yield Section("Other parts", [Paragraph(note)])


def _iter_part_facts(result: Schedule, part: SchedulePart) -> Iterator[Fact]:
    """Yield the period and the critical circuit of `part`, and the effect of one more vehicle."""
    graph, routes = result.network.graph, list(part.circuit)
    stations = result.network.get_event_names(graph.source[routes[:_MAX_NAMED_STATIONS]])
    path = " → ".join([*stations, *(["…"] if routes[_MAX_NAMED_STATIONS:] else []), stations[0]])
    vehicle_count = int(graph.tokens[routes].sum())
    round_trip = f"{format_decimal(part.period * vehicle_count)} min"
    yield Fact("Period", format_duration(part.period))
    yield Fact(
        "Critical circuit", f"{path}: {round_trip} with {format_count(vehicle_count, 'vehicle')}"
    )
    if part.best_route is None or part.best_period is None:
        effect = "does not shorten the period on any route, because another circuit is equally slow"
    else:
        route = result.route_labels["route"][part.best_route]
        effect = f"on {route} shortens the period most, to {format_duration(part.best_period)}"
    yield Fact("One more vehicle", effect)


def _make_departure_grid(result: Schedule, part_index: int) -> TimeGrid:
    """Return the departures of one part, with a row for each route and a column for each period.

    `part_index` is a value of `result.part_of_route`.
    """
    routes = np.flatnonzero(result.part_of_route == part_index)
    labels = [
        name if name == f"{start} → {end}" else f"{name} ({start} → {end})"
        for name, start, end in result.route_labels[routes].select("route", "from", "to").rows()
    ]
    return TimeGrid("period", labels, list(result.departures[:, routes].T), _MAX_SCREEN_ROUTES)


def _plot_routes(result: Schedule) -> list[Node]:
    """Return the figure of the routes as an event graph, as a list of blocks."""
    from maxplus.report.figures.event_graph import event_graph

    return try_plot(event_graph, result.network)
