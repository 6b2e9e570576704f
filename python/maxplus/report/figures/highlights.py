"""The events and lines that a figure of a network highlights for a result."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus.network.delays.propagation import Propagation
from maxplus.network.dispatching.result import Dispatch
from maxplus.network.network import Network
from maxplus.network.reordering.result import Reordering
from maxplus.network.retiming.result import Improvement
from maxplus.network.stability.analysis import Analysis
from maxplus.report.figures.route import rank_lines
from maxplus.report.figures.style import make_type_error

# What a figure of a network accepts. It is no `type` alias, so that `isinstance` takes it.
Subject = Network | Analysis | Propagation | Dispatch | Reordering
type Highlight = Analysis | Propagation | Improvement | None


def split_subject(result: object, function: str) -> tuple[Network, Analysis | Propagation | None]:
    """Return the network of `result`, and the analysis or the delays to highlight on it.

    `function` names the caller in the error for a `result` that is no `Subject`.
    """
    match result:
        case Network():
            return result, None
        case Dispatch() | Reordering():
            return result.network, result.propagation
        case Analysis() | Propagation():
            return result.network, result
    raise make_type_error(function, "a network, its analysis or a delay on it", result)


def rank_highlighted_lines(net: Network, highlight: Highlight) -> list[str]:
    """Return the lines with primary delays or the best changes, then by highlighted events."""
    if isinstance(highlight, Improvement):
        return highlight.changes["line"].drop_nulls().unique(maintain_order=True).to_list()
    lines = rank_lines(net, get_highlighted_events(highlight))
    if isinstance(highlight, Propagation):
        primary = highlight.events.filter(pl.col("primary") > 0)["event"].to_numpy()
        return list(dict.fromkeys([*rank_lines(net, primary), *lines]))
    return lines


def get_highlighted_events(highlight: Highlight) -> NDArray[np.intp]:
    """Return the moved or late events, or those of violations, critical circuit or conflicts."""
    if isinstance(highlight, Improvement):
        return np.flatnonzero(highlight.shifts)
    if isinstance(highlight, Propagation):
        return np.asarray(highlight.events["event"], np.intp)
    if highlight is None:
        return np.empty(0, np.intp)
    net = highlight.network
    if (is_violated := net.find_violations()).any():
        return np.asarray(net.graph.target[is_violated], np.intp)
    if highlight.critical_circuit is not None:
        return highlight.critical_circuit.events
    conflict_rows = net.conflicts["activity"].to_numpy()
    return np.asarray(net.graph.target[conflict_rows], np.intp)
