"""Ranking of events by the knock-on delay that a delay of each would cause."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_duration
from maxplus._utils.results import Result
from maxplus._utils.ticks import MAX_MINUTES, TICKS_PER_MINUTE, to_ticks
from maxplus._utils.validation import validate_real
from maxplus.network import tables
from maxplus.network.delays.diagnostics import ResultAssumption
from maxplus.network.delays.formatting import format_rounded_duration
from maxplus.network.delays.propagation import expand_with_nulls
from maxplus.network.delays.timetable import get_clamped_core_timetable, validate_horizon
from maxplus.network.delays.waiting import Waiting, get_core_waiting, validate_waiting
from maxplus.network.graph import RUN
from maxplus.network.network import Network, resolve_event_rows

# With a progress callback, events are ranked in about 200 batches of at least this size.
_MIN_BATCH_SIZE = 512


class RankingHorizon(ResultAssumption, code="ranking_horizon", severity="assumption"):
    """The number of periods over which each delay is propagated."""

    periods: int

    def __str__(self) -> str:
        return f"Each delay is propagated for at most {format_count(self.periods, 'period')}."


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Result):
    """The result of `rank_delays`. Times are in minutes.

    `tables()` has events, lines and assumptions. `to_dict()` has these and name, verdict, minutes,
    waiting and periods.

    Attributes:
        network: The network.
        minutes: The primary delay that was applied to each event in turn.
        waiting: The waiting rule.
        periods: The maximum number of periods over which a delay was propagated, or `None`.
        events: A row for each event, the largest knock-on delay first: event (its row), name,
            type, stop, line, trip, time, knock_on, late_events and settling_period. If the delay
            is not known to settle, settling_period is null; without `periods`, knock_on is then
            `inf` and late_events is null.
    """

    network: Network
    minutes: float
    waiting: Waiting
    periods: int | None
    events: pl.DataFrame

    _table_fields = ("events", "lines", "assumptions")
    _json_fields = ("network.name", "verdict", "minutes", "waiting", "periods", *_table_fields)

    @property
    def lines(self) -> pl.DataFrame:
        """A row for each line, the largest mean knock-on delay first.

        The columns are line, events, mean_knock_on, max_knock_on and worst_event.
        """
        return _summarize_by_line(self.events)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The diagnostics of the network, followed by those of this result."""
        horizon = () if self.periods is None else (RankingHorizon(periods=self.periods),)
        return (*self.network.diagnostics, *horizon)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "assumption")

    @property
    def verdict(self) -> str:
        """A summary of the result in one sentence."""
        subject, worst_event = f"A delay of {format_duration(self.minutes)}", self.events["name"][0]
        knock_on = self.events["knock_on"].to_numpy()
        if unsettled_count := int(np.isinf(knock_on).sum()):
            events = f"{unsettled_count:,} of {format_count(len(knock_on), 'event')}"
            return f'{subject} never settles at {events}, such as "{worst_event}".'
        if not knock_on[0]:
            return f"{subject} causes no knock-on delay at any of the events."
        return (
            f'{subject} has the largest impact at "{worst_event}", with '
            f"{format_rounded_duration(knock_on[0])} of knock-on delay."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        return super().to_dict() | {"waiting": str(self.waiting)}

    def __repr__(self) -> str:
        return f"<Ranking: {self.verdict}>"


def rank_delays(
    net: Network,
    minutes: float,
    *,
    events: Iterable[str | int] | None = None,
    waiting: Waiting | None = None,
    periods: int | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Ranking:
    """Delay each event in turn, and rank events and lines by the resulting knock-on delay.

    Args:
        net: A network with times. Negative slack is treated as zero slack.
        minutes: The primary delay of each event.
        events: The names or rows of the events to rank. By default the events that start a run,
            or all events in a network without runs.
        waiting: How long trains wait for their feeders; by default without limit.
        periods: The maximum number of periods over which each delay is propagated. With it,
            delays that never settle get finite values and can be compared.
        progress: Called periodically with the number of finished events and their total.

    Returns:
        The events and the lines, sorted by decreasing knock-on delay.

    Raises:
        InputError: `net` has no times, `minutes` is negative, or `events` is empty or names an
            unknown event.

    Notes:
        It costs one propagation for each event. These run in parallel.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.network.Network.from_arrays([0, 1], [1, 2], [9, 5], None, time=[0, 10, 17])
        >>> mp.network.rank_delays(net, 4).events.select("event", "knock_on").rows()
        [(0, 4.0), (1, 2.0), (2, 0.0)]
    """
    timetable = get_clamped_core_timetable(net)
    minutes = validate_real(minutes, "the delay", 0, MAX_MINUTES)
    waiting, horizon = validate_waiting(waiting), validate_horizon(periods)
    rows = _select_events(net, events)
    ticks, core_waiting = to_ticks(minutes, "the delay"), get_core_waiting(net, waiting)
    batch_size = len(rows) if progress is None else max(_MIN_BATCH_SIZE, len(rows) // 200)
    results = []
    for start in range(0, len(rows), batch_size):
        batch = rows[start : start + batch_size]
        results.append(core.compute_knock_on_delays(timetable, batch, ticks, core_waiting, horizon))
        if progress is not None:
            progress(start + len(batch), len(rows))
    is_settled = np.concatenate([result["settled"] for result in results])
    is_finite = is_settled | (horizon is not None)
    knock_on = np.concatenate([result["knock_on"] for result in results]) / TICKS_PER_MINUTE
    order = np.lexsort((-knock_on, is_finite))
    late_counts = np.concatenate([result["delayed_event_count"] for result in results])[order]
    period_counts = np.concatenate([result["periods"] for result in results])[order]
    labels = net.get_event_table(rows[order])
    is_settled, is_finite = is_settled[order], is_finite[order]
    columns = [
        pl.Series("event", rows[order], pl.Int64),
        *(labels[name] for name in (*tables.EVENT_LABELS, "time")),
        pl.Series("knock_on", np.where(is_finite, knock_on[order], np.inf)),
        expand_with_nulls(pl.Series("late_events", late_counts[is_finite]), is_finite),
        expand_with_nulls(pl.Series("settling_period", period_counts[is_settled]), is_settled),
    ]
    return Ranking(net, minutes, waiting, horizon, pl.DataFrame(columns))


def _select_events(net: Network, events: Iterable[str | int] | None) -> NDArray[np.uint32]:
    """Return the sorted rows for the argument `events` of `rank_delays`."""
    run_starts = net.graph.source[net.graph.kind == RUN]
    use_run_starts = events is None and len(run_starts) > 0
    rows = np.unique(run_starts if use_run_starts else resolve_event_rows(net, events))
    if len(rows) == 0:
        raise InputError("there are no events to rank")
    return rows


def _summarize_by_line(events: pl.DataFrame) -> pl.DataFrame:
    """Return the table `Ranking.lines`. `events` must be sorted by decreasing knock-on delay."""
    lines = events.drop_nulls("line").group_by("line", maintain_order=True)
    return lines.agg(
        events=pl.len().cast(pl.Int64),
        # A sum of integer ticks does not depend on the order of summation.
        mean_knock_on=(pl.col("knock_on") * TICKS_PER_MINUTE).round().sum()
        / (pl.len().cast(pl.Float64) * TICKS_PER_MINUTE),
        max_knock_on=pl.col("knock_on").first(),
        worst_event=pl.col("name").first(),
    ).sort("mean_knock_on", descending=True, maintain_order=True)
