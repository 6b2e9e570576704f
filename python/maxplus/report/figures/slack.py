"""The figure of the distribution of slack."""

import numpy as np
import polars as pl

from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus._utils.validation import validate_choice
from maxplus.network.graph import KINDS
from maxplus.report.figures.highlights import Subject, split_subject
from maxplus.report.figures.style import (
    Figure,
    escape_label,
    make_bar_trace,
    make_figure,
    make_label_axis,
)

# The label, the minimum slack in ticks and the colour of each class.
_SLACK_CLASSES = (
    ("negative", -(2**63), "#7f1710"),
    ("none", 0, "#d1352b"),
    ("under 30 s", 1, "#f0965a"),
    ("30 s to 1 min", TICKS_PER_MINUTE // 2, "#f7d9a0"),
    ("1 to 2 min", TICKS_PER_MINUTE, "#cfe2f0"),
    ("2 to 5 min", 2 * TICKS_PER_MINUTE, "#7fb0d8"),
    ("5 min or more", 5 * TICKS_PER_MINUTE, "#1f63a8"),
)
_MAX_LINES = 25


def slack(result: Subject, *, by: str = "kind") -> Figure:
    """Draw stacked bars with the share of activities in each class of slack.

    Args:
        result: A network with times, or the result of `analyze`, `propagate`, `dispatch` or
            `reorder`.
        by: "kind" gives a bar for each kind of activity. "line" gives a bar for the activities
            that start on each line, for the 25 lines with the largest share under one minute.

    Returns:
        A plotly figure.

    Raises:
        InputError: `result` has another type, or its network has no times.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 0], [1, 1], [10, 9], [0, 0], [0, 10])
        >>> [(bar.name, bar.x.tolist()) for bar in mp.report.slack(net).data]
        [('none', [0.5]), ('1 to 2 min', [0.5])]
    """
    net, _ = split_subject(result, "slack")
    graph = net.graph
    if graph.slack is None:
        raise InputError("this network has no times, so it has no slack")
    names, group = pl.Series(KINDS), graph.kind.astype(np.int64)
    if validate_choice(by, "by", ("kind", "line")) == "line":
        line = net.events["line"].fill_null("no line")
        names = line.unique(maintain_order=True)
        group = line.cast(pl.Enum(names)).to_physical().to_numpy().astype(np.int64)[graph.source]
    class_count = len(_SLACK_CLASSES)
    class_starts = [min_slack for _, min_slack, _ in _SLACK_CLASSES]
    cells = group * class_count + np.searchsorted(class_starts, graph.slack, "right") - 1
    counts = np.bincount(cells, minlength=len(names) * class_count).reshape(-1, class_count)
    rows = np.flatnonzero(counts.any(axis=1))
    title = f"Slack by {'kind of activity' if by == 'kind' else 'line'}"
    if by == "line":
        tight_shares = counts[rows, :4].sum(axis=1) / counts[rows].sum(axis=1)
        title += f": the {_MAX_LINES} tightest of {len(rows):,}" * (len(rows) > _MAX_LINES)
        rows = rows[np.argsort(-tight_shares, kind="stable")[:_MAX_LINES]]
    counts, labels = counts[rows], names.gather(rows).to_list()
    totals = counts.sum(axis=1)
    traces = []
    for (label, _, colour), column in zip(_SLACK_CLASSES, counts.T, strict=True):
        hover_texts = [
            f"{escape_label(name)}, slack {label}: {count:,} of {total:,}"
            for name, count, total in zip(labels, column, totals, strict=True)
        ]
        if column.any():
            y = np.arange(len(rows))
            traces.append(make_bar_trace(column / totals, y, colour, hover_texts, name=label))
    return make_figure(
        title,
        160 + (32 if by == "kind" else 22) * len(rows),
        traces,
        barmode="stack",
        showlegend=True,
        legend={"traceorder": "normal"},
        xaxis={"tickformat": ".0%", "range": [0, 1], "title": {"text": "share of the activities"}},
        yaxis=make_label_axis(labels) | {"showgrid": False},
    )
