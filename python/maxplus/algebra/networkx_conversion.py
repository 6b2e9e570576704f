"""Conversion between NetworkX graphs and lists of arcs."""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

from maxplus._utils.errors import InputError, MaxPlusError


def extract_arcs(
    graph: Any, weight: Hashable, default: float | None, nodelist: Iterable[Hashable] | None
) -> tuple[tuple[Hashable, ...], list[int], list[int], list[Any]]:
    """Return the nodes of `graph`, and the source indices, target indices and weights of its arcs.

    The arguments are those of `SparseMatrix.from_networkx`.
    `default` is the weight of an edge without the attribute `weight`; with None, such an edge
    raises `InputError`. An undirected edge gives an arc in each direction.
    """
    if not hasattr(graph, "is_directed"):
        raise InputError(f"graph must be a NetworkX graph, not {type(graph).__name__}")
    node_indices = index_labels(graph if nodelist is None else nodelist, "nodelist")
    if nodelist is not None and (missing := [node for node in node_indices if node not in graph]):
        raise InputError(f"nodelist has {missing[0]!r}, which is not a node of the graph")
    source, target, weights = [], [], []
    for start, end, attributes in graph.edges(data=True):
        if start in node_indices and end in node_indices:
            value = attributes.get(weight, default)
            if not isinstance(value, int | float | numbers.Number) or value != value:
                cause = f"has the weight {value!r}, which is not a number"
                if value is None:
                    cause = f"has no attribute {weight!r}. Pass another weight, or a default"
                raise InputError(f"the edge from {start!r} to {end!r} {cause}")
            source.append(node_indices[start])
            target.append(node_indices[end])
            weights.append(value)
    if graph.is_directed():
        return tuple(node_indices), source, target, weights
    return tuple(node_indices), source + target, target + source, weights * 2


def build_digraph(
    labels: Iterable[Hashable], node_count: int, triplets: tuple[Any, ...], weight: str
) -> Any:
    """Return a `networkx.DiGraph` with an edge from j to i for each entry (i, j) of `triplets`.

    `labels` must name `node_count` nodes. `weight` is the name of the edge attribute for the
    entry's value. Raise `MaxPlusError` if NetworkX is not installed.
    """
    try:
        import networkx
    except ImportError:
        raise MaxPlusError("this needs NetworkX: pip install 'maxplus[networkx]'") from None
    nodes = list(index_labels(labels, "labels"))
    if len(nodes) != node_count:
        raise InputError(f"labels has {len(nodes)} items, but the matrix has {node_count} rows")
    graph: Any = networkx.DiGraph()
    graph.add_nodes_from(nodes)
    entries = zip(*(array.tolist() for array in triplets), strict=True)
    graph.add_weighted_edges_from(((nodes[j], nodes[i], w) for i, j, w in entries), weight)
    return graph


def index_labels(labels: Iterable[Hashable], name: str) -> dict[Hashable, int]:
    """Return the index of each label. A duplicate raises an `InputError` that mentions `name`."""
    indices: dict[Hashable, int] = {}
    try:
        for index, label in enumerate(labels):
            if indices.setdefault(label, index) != index:
                raise InputError(f"{name} has {label!r} twice")
    except TypeError as error:
        raise InputError(f"{name} must be a list of labels: {error}") from None
    return indices
