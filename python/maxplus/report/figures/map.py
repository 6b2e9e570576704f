"""The map of a network, with its bottlenecks, its conflicts or the stops that a delay reaches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_decimal
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.circuit import Circuit
from maxplus.network.delays.propagation import Propagation
from maxplus.network.graph import DWELL, RUN
from maxplus.network.network import Network
from maxplus.network.stability.analysis import Analysis
from maxplus.report.figures.highlights import Subject, split_subject
from maxplus.report.figures.layout import Floats, choose_label_positions, compute_node_layout
from maxplus.report.figures.style import (
    DARK_GREY,
    GREY,
    LIGHT_GREY,
    RED,
    TEXT_SHADOW,
    WIDTH,
    Figure,
    Trace,
    escape_label,
    join_segments,
    make_figure,
    make_line_trace,
    make_marker_trace,
)

_MAX_SCHEMATIC_STOPS = 1_000
_MAX_LINKS = 20_000
_MAX_MARKERS = 3_000
_MAX_LABELS = 30
_CIRCUIT_COLOURS = (RED, "#f3bb4f", "#a8cdec")


@dataclass(frozen=True)
class _StopMap:
    """The stops of a network with their coordinates, and the links between them."""

    net: Network
    names: list[str]
    # The index in `names` of each event's stop, or −1.
    stop: NDArray[np.int64]
    # (x, y) of each stop, or NaN.
    points: Floats
    # The pairs of stops with a run between them, the busiest first.
    links: NDArray[np.int64]
    is_schematic: bool

    def get_stop_pairs(self, activities: NDArray[Any]) -> NDArray[np.int64]:
        """Return the stops at both ends of those `activities` that have both."""
        graph = self.net.graph
        pairs = self.stop[np.column_stack([graph.source[activities], graph.target[activities]])]
        complete_pairs: NDArray[np.int64] = pairs[(pairs >= 0).all(axis=1)]
        return complete_pairs

    def make_link_trace(
        self, pairs: NDArray[np.int64], colour: str, width: float, **attributes: Any
    ) -> Trace:
        """Return a trace with a line between each of these `pairs` of stops."""
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
        (x0, y0), (x1, y1) = self.points[pairs[:, 0]].T, self.points[pairs[:, 1]].T
        return make_line_trace(
            join_segments(x0, x1), join_segments(y0, y1), colour, width, **attributes
        )

    def make_stop_trace(
        self, stops: NDArray[Any], colour: str, size: Any, **attributes: Any
    ) -> Trace:
        """Return a trace with a marker at each of these `stops`, with its name as hover text."""
        attributes.setdefault("hovertext", [escape_label(self.names[stop]) for stop in stops])
        return make_marker_trace(
            self.points[stops, 0], self.points[stops, 1], colour, size, **attributes
        )


def network_map(result: Subject) -> Figure:
    """Draw a map of the stops and the runs between them.

    An analysis highlights its first three bottlenecks, or its conflicts if it has no circuit. A
    delay highlights the stops that it reaches. If most stops have no coordinates, the map is
    schematic, with distances that follow the running times.

    Args:
        result: A network, or the result of `analyze`, `propagate`, `dispatch` or `reorder`.

    Returns:
        A plotly figure.

    Raises:
        InputError: `result` has another type, or its network has no stops.
        LimitError: A schematic map would have more than 1,000 stops.

    Examples:
        >>> import maxplus as mp
        >>> analysis = mp.network.analyze(mp.read(mp.examples.path("regional")))
        >>> mp.report.network_map(analysis).layout.title.text
        'The network and its bottlenecks'
    """
    net, highlight = split_subject(result, "network_map")
    stop_map = net.get_cached(_build_stop_map)
    traces: list[Trace] = []
    title, highlighted = "The network", np.empty(0, np.int64)
    if isinstance(highlight, Propagation):
        title = "Where the delay spreads"
        traces, highlighted = _make_delay_overlay(stop_map, highlight)
    elif isinstance(highlight, Analysis) and highlight.bottlenecks:
        title = "The network and its bottlenecks"
        traces, highlighted = _make_bottleneck_overlay(stop_map, highlight)
    elif highlight is not None and net.conflicts.height:
        title = "The network and its conflicts"
        traces, highlighted = _make_conflict_overlay(stop_map)
    title += " (schematic)" * stop_map.is_schematic
    title += f": the {_MAX_LINKS:,} busiest links" * (len(stop_map.links) > _MAX_LINKS)

    low, high = _compute_bounds(stop_map.points, traces)
    extent = np.maximum(high - low, 1e-9)
    scale = min((WIDTH - 240) / extent[0], 540 / extent[1])
    padding = np.array([WIDTH - 40 - extent[0] * scale, 50]) / 2 / scale
    margin: Floats = padding * [0.3, 0.5]
    is_inside = (stop_map.points >= low - margin) & (stop_map.points <= high + margin)
    is_visible = is_inside.all(axis=1)
    has_coordinates = ~np.isnan(stop_map.points[:, 0])
    title += ", in part" * bool((has_coordinates & ~is_visible).any())
    # Junctions and termini are labelled first, since they orient the reader best.
    degree = np.bincount(stop_map.links.ravel(), minlength=len(stop_map.names))
    ranked = np.argsort(-np.where(degree == 1, 3.5, degree), kind="stable")
    is_sparse, is_dense = is_visible.sum() <= 150, is_visible.sum() > 1000
    background = [
        stop_map.make_link_trace(
            stop_map.links[:_MAX_LINKS], LIGHT_GREY, 1.5 if is_sparse else 0.8
        ),
        stop_map.make_stop_trace(
            ranked[has_coordinates[ranked]][:_MAX_MARKERS],
            LIGHT_GREY if is_dense else GREY,
            5 if is_sparse else 1.5 if is_dense else 2.5,
        ),
    ]
    frame = low - padding, high + padding
    labels = _make_label_traces(
        stop_map, highlighted[is_visible[highlighted]], ranked[is_visible[ranked]], scale, frame
    )
    x, y = ({"visible": False, "range": axis_range} for axis_range in zip(*frame, strict=True))
    return make_figure(
        title,
        extent[1] * scale + 130 + 20 * sum("name" in trace for trace in traces),
        [*background, *traces, *labels],
        xaxis=x,
        yaxis=y | {"scaleanchor": "x"},
        legend={"orientation": "v", "traceorder": "reversed"},
    )


def _compute_bounds(points: Floats, traces: list[Trace]) -> tuple[Floats, Floats]:
    """Return the lower left and the upper right corner of the area to show.

    It covers all `points`, unless the highlights in `traces` cover little of a large network.
    """
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    highlight_points = np.vstack(
        [np.empty((0, 2)), *(np.column_stack([trace["x"], trace["y"]]) for trace in traces)]
    )
    highlight_points = highlight_points[~np.isnan(highlight_points[:, 0])]
    if len(points) > 100 and len(highlight_points):
        full_extent, highlight_extent = (high - low).max(), np.ptp(highlight_points, axis=0).max()
        if highlight_extent < full_extent / 2:
            middle = (highlight_points.min(axis=0) + highlight_points.max(axis=0)) / 2
            half_size = max(0.6 * highlight_extent, full_extent / 16) * np.array([1, 0.9])
            return np.maximum(middle - half_size, low), np.minimum(middle + half_size, high)
    return low, high


def _make_label_traces(
    stop_map: _StopMap,
    highlighted: NDArray[Any],
    other_stops: NDArray[Any],
    scale: float,
    frame: tuple[Floats, Floats],
) -> list[Trace]:
    """Return traces that label as many stops as fit, the `highlighted` ones first.

    `scale` is in pixels per unit of the coordinates, and `frame` has the corners of the figure.
    `highlighted` and `other_stops` have stop indices, in order of priority.
    """
    priority_stops = list(dict.fromkeys(highlighted[:8]))
    candidates = [*priority_stops, *other_stops[:15], *highlighted[:40], *other_stops[:150]]
    stops = np.array(list(dict.fromkeys(candidates)), np.intp)
    names = [stop_map.names[stop][:28] for stop in stops]
    priority_count = len(priority_stops) if len(other_stops) > _MAX_LABELS else None
    starts, ends = stop_map.points[stop_map.links[:1000].T]
    obstacles = np.vstack(
        [starts + fraction * (ends - starts) for fraction in np.linspace(0, 1, 9)]
    )
    # Obstacles along both edges keep the labels inside the frame.
    (left, bottom), (right, top) = frame
    edges = [np.linspace((edge_x, bottom), (edge_x, top), 600) for edge_x in (left, right)]
    obstacles = np.vstack([obstacles, *edges]) * scale
    all_positions = choose_label_positions(
        stop_map.points[stops] * scale, names, obstacles, priority_count
    )
    positions = dict(islice(all_positions.items(), _MAX_LABELS if len(other_stops) <= 1000 else 14))
    labelled_stops = stops[list(positions)]
    text_attributes = {
        "mode": "markers+text",
        "text": [escape_label(stop_map.names[stop], 28) for stop in labelled_stops],
        "textposition": list(positions.values()),
        "textfont": {"size": 11, "shadow": TEXT_SHADOW},
    }
    # The text belongs to a larger, invisible marker, which keeps it clear of the highlights.
    return [
        stop_map.make_stop_trace(
            labelled_stops,
            "white",
            6,
            marker={"line": {"color": DARK_GREY, "width": 1}},
            hoverinfo="skip",
        ),
        stop_map.make_stop_trace(
            labelled_stops, "white", 12, marker={"opacity": 0}, hoverinfo="skip", **text_attributes
        ),
    ]


# The traces that highlight a result, and the stops that they highlight, the most important first.
type _Overlay = tuple[list[Trace], NDArray[np.int64]]


def _make_bottleneck_overlay(stop_map: _StopMap, analysis: Analysis) -> _Overlay:
    """Return traces of the first three bottlenecks, and the stops where they change trips."""
    circuits = list(zip(analysis.bottlenecks, _CIRCUIT_COLOURS, strict=False))
    traces = [
        trace
        for rank, (circuit, colour) in reversed(list(enumerate(circuits)))
        for trace in _iter_circuit_traces(stop_map, circuit, colour, rank)
    ]
    stops = [_find_junction_stops(stop_map, circuit) for circuit, _ in circuits]
    return traces, np.concatenate(stops)


def _iter_circuit_traces(
    stop_map: _StopMap, circuit: Circuit, colour: str, rank: int
) -> Iterator[Trace]:
    """Yield the traces of a bottleneck. A higher `rank` is wider, to show beneath the others."""
    pairs = np.unique(np.sort(stop_map.get_stop_pairs(circuit.activities)), axis=0)[:_MAX_MARKERS]
    name = f"{format_decimal(circuit.minimum / circuit.tokens)} min: {circuit}"
    name = escape_label(name if rank else f"Critical, {name}", 100)
    appearance: dict[str, Any] = {"legendgroup": str(rank), "name": name}
    # A circuit of headways may lie at a single stop. Then its marker gets the legend entry.
    if (pairs[:, 0] != pairs[:, 1]).any():
        yield stop_map.make_link_trace(pairs, colour, 3 + 4 * rank, **appearance)
        del appearance["name"]
    yield stop_map.make_stop_trace(
        _find_junction_stops(stop_map, circuit)[:_MAX_MARKERS], colour, 12 + 4 * rank, **appearance
    )


def _find_junction_stops(stop_map: _StopMap, circuit: Circuit) -> NDArray[np.int64]:
    """Return the stops at which `circuit` passes from one trip to another."""
    rows = circuit.activities
    return np.unique(stop_map.get_stop_pairs(rows[stop_map.net.graph.kind[rows] > DWELL]))


def _make_delay_overlay(stop_map: _StopMap, result: Propagation) -> _Overlay:
    """Return traces of the late runs and stops, and those stops, with primary delays first."""
    events = result.events
    stop, delay = stop_map.stop[events["event"].to_numpy()], events["delay"].to_numpy()
    max_delays = np.zeros(len(stop_map.names))
    np.maximum.at(max_delays, stop[stop >= 0], delay[stop >= 0])
    causes = events.filter(pl.col("cause_kind") == "run")["cause"].unique().to_numpy()
    pairs = np.unique(np.sort(stop_map.get_stop_pairs(causes)), axis=0)[:_MAX_LINKS]
    name = f"Largest delay at a stop, up to {format_decimal(max_delays.max())} min"
    bubbles, stops = _make_bubble_trace(stop_map, max_delays, "up to {} min late", name)
    origins = np.unique(stop[(events["primary"].to_numpy() > 0) & (stop >= 0)])[:_MAX_MARKERS]
    ring_marker = {"symbol": "circle-open", "line": {"width": 2}}
    traces = [
        stop_map.make_link_trace(pairs, RED, 2, name="Late runs"),
        bubbles,
        stop_map.make_stop_trace(
            origins, DARK_GREY, 30, marker=ring_marker, name="Primary delay", hoverinfo="skip"
        ),
    ]
    return traces, np.concatenate([origins, stops])


def _make_conflict_overlay(stop_map: _StopMap) -> _Overlay:
    """Return a marker for each stop sized by its number of conflicts, and the stops by size."""
    stops = stop_map.get_stop_pairs(stop_map.net.conflicts["activity"].to_numpy())[:, 1]
    counts = np.bincount(stops, minlength=len(stop_map.names)).astype(np.float64)
    name = f"Conflicts at a stop, up to {counts.max():,.0f}"
    bubbles, ranked = _make_bubble_trace(stop_map, counts, "conflicts: {}", name)
    return [bubbles], ranked


def _make_bubble_trace(
    stop_map: _StopMap, values: Floats, hover_template: str, name: str
) -> tuple[Trace, NDArray[np.int64]]:
    """Return a marker for each stop, sized by its item of `values`, and the stops by size.

    `hover_template` has a `{}` for the value. At most `_MAX_MARKERS` stops are included, the
    largest first, and none whose value is 0.
    """
    stops = np.argsort(-values, kind="stable")[: min(np.count_nonzero(values), _MAX_MARKERS)]
    hover_texts = [
        f"{escape_label(stop_map.names[stop])}<br>"
        + hover_template.format(format_decimal(values[stop]))
        for stop in stops
    ]
    sizes = 4 + (18 if len(stops) <= 60 else 9) * np.sqrt(values[stops] / (values.max() or 1))
    attributes = {"marker": {"opacity": 0.5}, "name": name, "hovertext": hover_texts}
    return stop_map.make_stop_trace(stops, RED, sizes, **attributes), stops


def _build_stop_map(net: Network) -> _StopMap:
    """Locate the stops of `net`, from their coordinates or else by a schematic layout."""
    graph, column = net.graph, net.events["stop"]
    names = column.drop_nulls().unique(maintain_order=True)
    if names.is_empty():
        raise InputError("this network has no stops to put on a map. Use event_graph instead")
    stop = column.cast(pl.Enum(names)).to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
    runs = graph.kind == RUN
    from_stops, to_stops = stop[graph.source[runs]], stop[graph.target[runs]]
    links = (
        pl.DataFrame({"a": np.minimum(from_stops, to_stops), "b": np.maximum(from_stops, to_stops)})
        .with_columns(minutes=graph.minimum[runs] / TICKS_PER_MINUTE)
        .filter(pl.col("a") >= 0, pl.col("a") != pl.col("b"))
        .group_by("a", "b")
        .agg(pl.len(), pl.col("minutes").min())
        .sort("len", "a", "b", descending=[True, False, False])
    )
    pairs = links.select("a", "b").to_numpy()
    coordinates = names.to_frame().join(
        net.stops.unique("stop", keep="first"), on="stop", how="left", maintain_order="left"
    )
    points = coordinates.select("x", "y").to_numpy(writable=True)
    # A feed has longitudes and latitudes, and writes (0, 0) for an unknown location.
    is_geographic = net.metadata.trips_on_date is not None
    points[~np.isfinite(points).all(axis=1) | (is_geographic & (points == 0).all(axis=1))] = np.nan
    known_points = points[~np.isnan(points[:, 0])]
    is_schematic = 2 * len(known_points) <= len(points) or not np.ptp(known_points, axis=0).any()
    if is_schematic:
        if len(names) > _MAX_SCHEMATIC_STOPS:
            raise LimitError(
                f"{len(names):,} stops without coordinates are too many for a map; "
                f"the limit is {_MAX_SCHEMATIC_STOPS:,}"
            )
        lengths = np.sqrt(np.maximum(links["minutes"].to_numpy(), 1))
        points = compute_node_layout(len(names), pairs[:, 0], pairs[:, 1], lengths)
    elif is_geographic:
        # A degree of longitude is shorter than one of latitude by the cosine of the latitude.
        latitudes: Floats = known_points[:, 1]
        median_latitude = float(np.median(latitudes))
        longitude_scale = math.cos(math.radians(median_latitude))
        points[:, 0] *= longitude_scale
    return _StopMap(net, names.to_list(), stop, points, pairs, is_schematic)
