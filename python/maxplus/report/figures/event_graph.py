"""An event graph with its critical graph, as a figure and as Graphviz text."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from maxplus._utils.errors import DeadlockError, LimitError
from maxplus._utils.formatting import escape_control_characters, format_decimal
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.algebra.ratio import cycle_ratio
from maxplus.algebra.spectral import build_graph, mark_critical_arcs
from maxplus.network.network import Network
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

_MAX_NODES, _MAX_ARCS = 300, 2_000
_MAX_DOT_SIZE = 100_000
# With more arcs than this, only critical arcs are labelled with their weight.
_MAX_LABELLED_ARCS = 45
_CURVE_PARAMETERS = np.linspace(0, 1, 17)[:, None]
_MAX_TOKEN_DOTS = 4


@dataclass(frozen=True)
class Subgraph:
    """A graph to draw, or a part of one.

    Attributes:
        nodes: The index of each node in the complete graph.
        source: For each arc, the index in `nodes` of its start.
        target: For each arc, the index in `nodes` of its end.
        weight: The weight of each arc; minutes for a network.
        tokens: The tokens of each arc, or `None` for a matrix, whose arcs have one each.
        critical: Whether each arc lies on a critical circuit.
        ratio: The cycle time of the complete graph, or `None` if it has no circuit.
        network: The network that names the nodes, if there is one.
    """

    nodes: NDArray[np.int64]
    source: NDArray[np.int64]
    target: NDArray[np.int64]
    weight: NDArray[np.float64]
    tokens: NDArray[np.uint32] | None
    critical: NDArray[np.bool_]
    ratio: float | None
    network: Network | None

    def get_node_names(self) -> list[str]:
        """Return the name of each node."""
        if self.network is None:
            return list(map(str, self.nodes))
        return self.network.get_event_names(self.nodes)

    def format_arc_labels(self, format_weight: Callable[[float], str]) -> list[str]:
        """Return a label for each arc: its formatted weight, and a dot for each token."""
        tokens = [0] * len(self.weight) if self.tokens is None else self.tokens.tolist()
        dots = ("•" * count if count <= _MAX_TOKEN_DOTS else f"•×{count}" for count in tokens)
        return [
            f"{format_weight(weight)} {suffix}".strip()
            for weight, suffix in zip(self.weight.tolist(), dots, strict=True)
        ]

    def filter_arcs(self, mask: NDArray[np.bool_]) -> Self:
        """Return the subgraph of the arcs where `mask` is true, without isolated nodes."""
        retained, endpoints = np.unique([self.source[mask], self.target[mask]], return_inverse=True)
        source, target = endpoints.reshape(2, -1)
        return replace(
            self,
            nodes=self.nodes[retained],
            source=source,
            target=target,
            weight=self.weight[mask],
            tokens=None if self.tokens is None else self.tokens[mask],
            critical=self.critical[mask],
        )


def _extract_graph(subject: Any) -> Subgraph:
    """Return the complete graph of a matrix, a system, a network or a result on a network."""
    net = getattr(subject, "network", subject)
    graph: Any
    weight: NDArray[Any]
    if isinstance(net, Network):
        graph, ticks_per_unit = net.graph, TICKS_PER_MINUTE
        node_count, weight = graph.event_count, graph.minimum
    else:
        net, graph, ticks_per_unit = None, build_graph(subject), 1
        node_count, weight = graph.node_count, graph.weight
    arcs: tuple[Any, ...] = graph.source, graph.target, weight, graph.tokens
    try:
        ratio = cycle_ratio(*arcs).value
    except DeadlockError as error:
        raise (error if net is None else net.make_deadlock_error(error.circuit)) from None
    return Subgraph(
        nodes=np.arange(node_count),
        source=graph.source.astype(np.int64),
        target=graph.target.astype(np.int64),
        weight=weight / ticks_per_unit,
        tokens=None if net is None and (graph.tokens == 1).all() else graph.tokens,
        critical=mark_critical_arcs(node_count, *arcs),
        ratio=None if ratio is None else ratio / ticks_per_unit,
        network=net,
    )


def event_graph(graph: object) -> Figure:
    """Draw an event graph, with the arcs that lie on a critical circuit in red.

    An arc shows its weight, and a dot for each token. The arcs of a matrix have one token each,
    which is not shown. Of a graph with more than 300 nodes or 2,000 arcs, the critical graph is
    drawn alone, or with its neighbours if they are few.

    Args:
        graph: A matrix or anything else that `maxplus.eigen` accepts, a network, or a result on
            a network.

    Returns:
        A plotly figure.

    Raises:
        InputError: `graph` is none of these.
        DeadlockError: A circuit of positive weight has no token.
        LimitError: The critical graph exceeds those limits too.

    Notes:
        The layout takes O(n³) time for n drawn nodes.

    Examples:
        >>> import maxplus as mp
        >>> mp.report.event_graph([[1, 2], [4, 3]]).layout.title.text
        'The event graph: cycle time 3'
    """
    full_graph = _extract_graph(graph)
    arcs, title = _select_drawable_subgraph(full_graph)
    node_count = len(arcs.nodes)
    is_not_loop = arcs.source != arcs.target
    points = compute_node_layout(
        node_count, arcs.source[is_not_loop], arcs.target[is_not_loop], np.ones(is_not_loop.sum())
    )
    extent = np.maximum(np.ptp(points, axis=0) if node_count else 0, np.full(2, 1e-9))
    points *= min((WIDTH - 260) / extent[0], 560 / extent[1], 230)
    names = arcs.get_node_names()
    has_inner_labels = node_count <= 40 and max(map(len, names), default=0) <= 3
    radius = 14 if has_inner_labels else 5 if node_count <= 40 else 3.5
    curves = _compute_arc_curves(arcs, points, radius)
    obstacles = np.vstack([points, *curves, [[0, 0]]])
    padding = np.array([100, 35])
    low, high = obstacles.min(axis=0) - padding, obstacles.max(axis=0) + padding
    traces = [
        *_iter_arc_traces(arcs, curves, names, critical=False),
        *_iter_arc_traces(arcs, curves, names, critical=True),
    ]
    critical = np.isin(np.arange(node_count), arcs.source[arcs.critical])
    order = np.argsort(~critical, kind="stable")
    label_positions = dict.fromkeys(range(node_count), "middle center")
    if not has_inner_labels:
        labelled_nodes = (
            order if node_count <= 40 or not critical.any() else order[: critical.sum()]
        )
        label_positions = choose_label_positions(
            points[labelled_nodes],
            [names[node][:30] for node in labelled_nodes],
            obstacles,
            0 if node_count > 40 else None,
        )
    node_trace = make_marker_trace(
        points[order, 0],
        points[order, 1],
        "white",
        2 * radius,
        marker={"line": {"color": np.where(critical[order], RED, GREY).tolist(), "width": 2}},
        mode="markers+text",
        text=[
            escape_label(names[node], 30) if index in label_positions else ""
            for index, node in enumerate(order)
        ],
        textposition=[label_positions.get(index, "top center") for index in range(node_count)],
        textfont={"size": 12 if has_inner_labels else 11, "shadow": TEXT_SHADOW},
        hovertext=[escape_label(names[node]) for node in order],
    )
    ratio = full_graph.ratio
    subtitle = "no circuit" if ratio is None else f"cycle time {format_decimal(ratio, 4)}"
    x, y = ({"visible": False, "range": axis_range} for axis_range in zip(low, high, strict=True))
    return make_figure(
        f"{title}: {subtitle}",
        high[1] - low[1] + 100,
        [*traces, node_trace],
        xaxis=x,
        yaxis=y | {"scaleanchor": "x"},
        showlegend=True,
    )


def graphviz(graph: object) -> str:
    """Return a complete event graph in Graphviz's DOT language, with its critical arcs in red.

    Args:
        graph: A matrix or anything else that `maxplus.eigen` accepts, a network, or a result on
            a network.

    Returns:
        The DOT source, with arcs labelled as in `event_graph`.

    Raises:
        InputError: `graph` is none of these.
        DeadlockError: A circuit of positive weight has no token.
        LimitError: The graph has more than 100,000 nodes or arcs.

    Examples:
        >>> import maxplus as mp
        >>> print(mp.report.graphviz([[2]]), end="")
        digraph {
          rankdir=LR;
          0 [label="0", color="#d1352b", penwidth=2];
          0 -> 0 [label="2", color="#d1352b", penwidth=2];
        }
    """
    arcs = _extract_graph(graph)
    if (size := max(len(arcs.nodes), len(arcs.source))) > _MAX_DOT_SIZE:
        raise LimitError(f"graphviz writes at most {_MAX_DOT_SIZE:,} nodes or arcs, not {size:,}")
    highlight, critical = f', color="{RED}", penwidth=2', set(arcs.source[arcs.critical].tolist())
    node_lines = (
        f"  {node} [label={_quote_dot_string(name)}{highlight * (node in critical)}];"
        for node, name in enumerate(arcs.get_node_names())
    )
    labels = arcs.format_arc_labels(lambda weight: f"{weight:.15g}")
    arc_lines = (
        f"  {source} -> {target} [label={_quote_dot_string(label)}{highlight * bool(is_critical)}];"
        for source, target, label, is_critical in zip(
            arcs.source, arcs.target, labels, arcs.critical, strict=True
        )
    )
    return "\n".join(["digraph {", "  rankdir=LR;", *node_lines, *arc_lines, "}", ""])


def _quote_dot_string(text: str) -> str:
    """Quote `text` for DOT, which interprets backslashes and HTML entities inside quotes."""
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": "\\n"})
    return f'"{escape_control_characters(text).translate(escapes)}"'


def _select_drawable_subgraph(graph: Subgraph) -> tuple[Subgraph, str]:
    """Return `graph`, or its critical part if it is too large to draw, with a title."""

    def is_drawable(subgraph: Subgraph, max_nodes: int) -> bool:
        return len(subgraph.nodes) <= max_nodes and len(subgraph.source) <= _MAX_ARCS

    if is_drawable(graph, _MAX_NODES):
        return graph, "The event graph"
    critical_nodes = graph.source[graph.critical]
    is_adjacent = np.isin(graph.source, critical_nodes) | np.isin(graph.target, critical_nodes)
    for mask, max_nodes, title in (
        (is_adjacent, _MAX_NODES // 4, "The critical graph and its neighbours"),
        (graph.critical, _MAX_NODES, "The critical graph"),
    ):
        if mask.any() and is_drawable(subgraph := graph.filter_arcs(mask), max_nodes):
            return subgraph, title
    raise LimitError(
        f"event_graph draws at most {_MAX_NODES} nodes and {_MAX_ARCS:,} arcs; this graph is "
        "larger, and has no critical graph within that limit"
    )


def _compute_arc_curves(arcs: Subgraph, points: Floats, radius: float) -> Floats:
    """Return points along each arc, with shape (arc, point, xy).

    An arc is a cubic Bézier curve between the edges of two nodes of this `radius`. Parallel and
    reverse arcs are bent by different amounts, so that they do not overlap.
    """
    start, end = points[arcs.source], points[arcs.target]
    pair_id = arcs.source * len(points) + arcs.target
    order = np.argsort(pair_id, kind="stable")
    parallel_index = np.empty(len(pair_id))
    sorted_ids = pair_id[order]
    parallel_index[order] = np.arange(len(pair_id)) - np.searchsorted(sorted_ids, sorted_ids)
    has_reverse_arc = np.isin(arcs.target * len(points) + arcs.source, pair_id)
    is_loop = (arcs.source == arcs.target)[:, None]
    # A loop points away from the middle of the drawing.
    direction = np.where(is_loop, np.add(start, [0, 1e-3]), end - start)
    length = np.maximum(np.hypot(*direction.T), 1e-9)[:, None]
    direction /= length
    normal = direction[:, ::-1] * [-1, 1]
    bend = (0.16 * has_reverse_arc + 0.04 + 0.2 * parallel_index)[:, None] * length * normal
    loop_size = (3.4 * radius + 18 + 18 * parallel_index)[:, None]
    start_control = start + np.where(
        is_loop, loop_size * (direction + 0.7 * normal), direction * length / 3 + bend
    )
    end_control = end + np.where(
        is_loop, loop_size * (direction - 0.7 * normal), bend - direction * length / 3
    )

    start_edge = start + _scale_vectors(start_control - start, radius + 1)
    end_edge = end + _scale_vectors(end_control - end, radius + 1)
    t, controls = _CURVE_PARAMETERS, (start_edge, start_control, end_control, end_edge)
    weights = (1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3
    terms: list[Floats] = [w * c[:, None] for w, c in zip(weights, controls, strict=True)]
    curves: Floats = np.sum(terms, axis=0)
    return curves


def _scale_vectors(vectors: Floats, length: float) -> Floats:
    """Return each row (x, y) of `vectors` scaled to `length`. A zero vector stays zero."""
    norms: Floats = np.maximum(np.hypot(*vectors.T), 1e-9)
    scaled: Floats = vectors * length / norms[:, None]
    return scaled


def _iter_arc_traces(
    arcs: Subgraph, curves: Floats, names: list[str], *, critical: bool
) -> Iterator[Trace]:
    """Yield the lines, arrowheads and labels of the arcs that are `critical`, or of the others.

    `curves` is indexed by arc, point and coordinate, and `names` by node. Nothing is yielded if
    there are no such arcs.
    """
    rows: NDArray[np.intp] = np.flatnonzero(arcs.critical == critical)
    if len(rows) == 0:
        return
    is_small = len(arcs.source) <= _MAX_LABELLED_ARCS
    colour, name = (
        (RED, "critical graph") if critical else (GREY if is_small else LIGHT_GREY, "other arcs")
    )
    x, y = curves[rows].transpose(2, 1, 0)
    group = {"legendgroup": name}
    yield make_line_trace(
        join_segments(*x), join_segments(*y), colour, 2 if critical else 1, name=name, **group
    )
    arrowhead = {"symbol": "arrow", "angle": np.degrees(np.arctan2(x[-1] - x[-2], y[-1] - y[-2]))}
    yield make_marker_trace(x[-1], y[-1], colour, 11 if is_small else 7, marker=arrowhead, **group)
    all_labels = arcs.format_arc_labels(lambda weight: format_decimal(weight, 3))
    labels = [all_labels[row] for row in rows.tolist()]
    hover_texts = [
        f"{escape_label(names[source], 50)} → {escape_label(names[target], 50)}: {label}"
        for source, target, label in zip(arcs.source[rows], arcs.target[rows], labels, strict=True)
    ]
    has_labels = is_small or (
        critical and len(rows) <= _MAX_LABELLED_ARCS and len(arcs.nodes) <= 40
    )
    font = {"color": RED if critical else DARK_GREY, "size": 12, "shadow": TEXT_SHADOW}
    label_attributes = (
        {"mode": "markers+text", "text": labels, "textfont": font} if has_labels else {}
    )
    # Move each label off its arc, to the outside of the bend.
    middle = curves[rows, len(_CURVE_PARAMETERS) // 2]
    outward_offset = middle - (curves[rows, 0] + curves[rows, -1]) / 2
    middle += _scale_vectors(outward_offset, float(has_labels)) * [15, 10]
    yield make_marker_trace(
        middle[:, 0],
        middle[:, 1],
        "white",
        14,
        marker={"opacity": 0},
        hovertext=hover_texts,
        **label_attributes,
        **group,
    )
