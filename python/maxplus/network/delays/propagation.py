"""Propagation of primary delays (Goverde, Bovy and Olsder, 1999; De Vries and others, 1998)."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import delay as core
from maxplus._core import runtime
from maxplus._utils.arrays import concatenate_ranges
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus._utils.validation import validate_integer
from maxplus.network import tables
from maxplus.network.delays.diagnostics import describe_violations
from maxplus.network.delays.formatting import format_rounded_duration
from maxplus.network.delays.primary import (
    PrimaryDelay,
    PrimaryDelays,
    check_delays_within_horizon,
    resolve_primary_delays,
    to_core_primary,
)
from maxplus.network.delays.timetable import get_core_timetable, validate_horizon
from maxplus.network.delays.trains import find_trip_starts
from maxplus.network.delays.waiting import (
    Waiting,
    get_core_waiting,
    validate_dropped_transfers,
    validate_waiting,
)
from maxplus.network.graph import KINDS, TRANSFER
from maxplus.network.network import Network


@dataclass(frozen=True, eq=False, repr=False)
class Propagation(Result):
    """The result of `propagate`. Times are in minutes, and tables are built on access.

    `tables()` has events, trains, stops, missed and assumptions. `to_dict()` has these and name,
    verdict, delays, waiting, knock_on, total, primary, settles, settling_period and periods.

    Attributes:
        network: The network.
        delays: The primary delays, with events identified by their rows.
        waiting: The waiting rule.
        knock_on: `total` minus `primary`. It is `inf` for a delay that never settles, unless
            `periods` was passed: then it is the sum over those periods.
        total: The sum of the delays of all events, with the same rule for `inf`.
        primary: The sum of the delays that the events would have, each if all others were on time,
            over the periods that were computed.
        settles: Whether all events are eventually on time again; `None` if that is undecided
            within the `periods` that were passed.
        periods: The number of periods, starting at 0, that the tables cover.

    Internal attributes:
        core_result: The core's arrays over the late events and the missed transfers, in ticks.
    """

    network: Network
    delays: tuple[PrimaryDelay, ...]
    waiting: Waiting
    knock_on: float
    total: float
    primary: float
    settles: bool | None
    periods: int
    core_result: core.PropagationColumns

    _table_fields = ("events", "trains", "stops", "missed", "assumptions")
    _json_fields = (
        *("network.name", "verdict", "delays", "waiting", "knock_on", "total", "primary"),
        *("settles", "settling_period", "periods", *_table_fields),
    )

    @property
    def settling_period(self) -> int | None:
        """The first period from which no event is late; `None` unless the delay settles."""
        return self.periods if self.settles else None

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The diagnostics of the network, followed by those of this result."""
        return (*self.network.diagnostics, *describe_violations(self.network))

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "assumption")

    @property
    def events(self) -> pl.DataFrame:
        """The late events, sorted by scheduled time.

        The columns are event (a row of `network.events`), period, name, type, stop, line, trip,
        scheduled, delay, primary and knock_on. `cause` is the row of `network.activities` that
        determines the delay, `cause_kind` its kind, `cause_event` the name of its source event, and
        `parent` the row of that event in this table. These four are null if the event's primary
        delay determines it. In a `Dispatch`, an event that waits for a platform or for the line
        ahead has the `cause_kind` "queue", and no `cause`.
        """
        return self._make_event_table(self._time_order)

    @property
    def missed(self) -> pl.DataFrame:
        """The missed transfers, with the feeder's `period` and the deficit `short_by`.

        The other columns are `activity` (a row of `network.activities`), and the event's name,
        stop, line and time at both ends (from_event, to_event and so on).
        """
        result = self.core_result
        columns = self.network.describe_activities(result["missed"]).get_columns()
        labels = (c for c in columns if c.name.startswith(("activity", "from", "to_")))
        short_by = pl.Series("short_by", result["short_by"] / TICKS_PER_MINUTE)
        return pl.DataFrame([*labels, pl.Series("period", result["missed_period"]), short_by])

    @property
    def late_transfers(self) -> tuple[tuple[int, int], ...]:
        """The transfers whose feeder's delay exceeds their slack, as (row, the feeder's period).

        If all trains wait, these are the candidates for dropping: the set U of De Vries and others.
        """
        graph, result = self.network.graph, self.core_result
        assert graph.slack is not None
        rows = np.flatnonzero(graph.kind == TRANSFER)
        rows = rows[np.argsort(graph.source[rows], kind="stable")]
        # Pair each late event with the transfers that start at it.
        start, end = (np.searchsorted(graph.source[rows], result["event"] + k) for k in (0, 1))
        feeders = np.repeat(np.arange(len(start)), end - start)
        rows = rows[concatenate_ranges(start, end - start)]
        exceeds_slack = result["delay"][feeders] > graph.slack[rows]
        periods = result["period"][feeders][exceeds_slack]
        pairs = zip(periods.tolist(), rows[exceeds_slack].tolist(), strict=True)
        return tuple((row, period) for period, row in sorted(pairs))

    @property
    def trains(self) -> pl.DataFrame:
        """The late trains, the largest delay first. A train is a chain of runs and dwells.

        The columns are trip, line, period (in which it started), late_from (its first late event),
        scheduled (that event's time), late_events, max_delay and knock_on.
        """
        return _summarize_by_train(self)

    @property
    def stops(self) -> pl.DataFrame:
        """The stops with late events, the largest delay first.

        The columns are stop, late_events, max_delay and knock_on.
        """
        return _summarize_by_stop(self)

    def chain(self, event: str | int, period: int | None = None) -> pl.DataFrame:
        """Trace the delay of an event back to the primary delay that causes it.

        Args:
            event: The event's name or row.
            period: The event's period. By default the first in which it has its largest delay.

        Returns:
            The rows of `events` that lead from the primary delay to this event, in that order.

        Raises:
            InputError: The event does not exist, or is not late.
        """
        result, row = self.core_result, self.network.event(event)
        matches = result["event"] == row
        if period is not None:
            matches &= result["period"] == validate_integer(period, "the period")
        if not matches.any():
            suffix = "" if period is None else f" in period {period}"
            raise InputError(f'"{self.network.get_event_names([row])[0]}" is not late{suffix}')
        path = [int((result["delay"] * matches).argmax())]
        while (parent := int(result["parent"][path[-1]])) >= 0:
            path.append(parent)
        return self._make_event_table(np.array(path[::-1]))

    def to_array(self) -> NDArray[np.float64]:
        """Convert the delays to a dense array.

        Returns:
            The delays in minutes, with a row for each period and a column for each event.
        """
        shape = self.periods, self.network.graph.event_count
        runtime.require_memory(8.0 * shape[0] * shape[1], f"a {shape[0]} × {shape[1]} array")
        array, result = np.zeros(shape), self.core_result
        array[result["period"], result["event"]] = result["delay"] / TICKS_PER_MINUTE
        return array

    @property
    def verdict(self) -> str:
        """A summary of the result in one or two sentences."""
        if self.settles is False:
            cause = "it has reached a circuit without slack"
            if describe_violations(self.network):
                cause = "the timetable's violations add delay in every period"
            return f"The delay never settles: {cause}."
        late_count = len(self.core_result["event"])
        if not late_count:
            return "No event is late."
        impact = (
            f"{format_count(late_count, 'event is', 'events are')} late, "
            f"with {format_rounded_duration(self.knock_on)} of knock-on delay"
        )
        if self.settles is None:
            periods = format_count(self.periods, "period")
            return f"{impact} in {periods}, and it has not settled yet."
        if self.network.period is None:
            return f"{impact}."
        return (
            f"{impact}. All events are on time again from period {self.periods} (the first is 0)."
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        delays = [asdict(delay) for delay in self.delays]
        return super().to_dict() | {"delays": delays, "waiting": str(self.waiting)}

    def __repr__(self) -> str:
        return f"<Propagation: {self.verdict}>"

    @cached_property
    def _scheduled_minutes(self) -> NDArray[np.float64]:
        """The scheduled time of each late event of `core_result`."""
        graph, result = self.network.graph, self.core_result
        assert graph.time is not None
        ticks = graph.time[result["event"]] + result["period"] * float(graph.period or 0)
        return ticks / TICKS_PER_MINUTE

    @cached_property
    def _time_order(self) -> NDArray[np.intp]:
        """The indices into the arrays of `core_result`, sorted by scheduled time."""
        return np.argsort(self._scheduled_minutes, kind="stable")

    def _make_event_table(self, indices: NDArray[np.intp]) -> pl.DataFrame:
        """Return the rows of `events` for these indices into the arrays of `core_result`."""
        net, result = self.network, self.core_result
        cause, parent = result["cause"][indices], result["parent"][indices]
        delay, primary = result["delay"][indices], result["primary"][indices]
        labels = net.get_event_table(result["event"][indices])
        table_row = np.empty(len(self._time_order), np.int64)
        table_row[self._time_order] = np.arange(len(table_row))
        has_cause, has_parent = cause >= 0, parent >= 0
        is_passed_on = has_cause | has_parent
        kind, cause_event = np.full(len(cause), len(KINDS)), result["event"][parent]
        kind[has_cause] = net.graph.kind[cause[has_cause]]
        cause_event[has_cause] = net.graph.source[cause[has_cause]]
        cause_columns = (
            pl.Series("cause_kind", [*KINDS, "queue"]).gather(kind[is_passed_on]),
            net.get_event_table(cause_event[is_passed_on])["name"].alias("cause_event"),
        )
        return pl.DataFrame(
            [
                pl.Series("event", result["event"][indices]),
                pl.Series("period", result["period"][indices]),
                *(labels[label] for label in tables.EVENT_LABELS),
                pl.Series("scheduled", self._scheduled_minutes[indices]),
                pl.Series("delay", delay / TICKS_PER_MINUTE),
                pl.Series("primary", primary / TICKS_PER_MINUTE),
                pl.Series("knock_on", (delay - primary) / TICKS_PER_MINUTE),
                expand_with_nulls(pl.Series("cause", cause[has_cause]), has_cause),
                *(expand_with_nulls(column, is_passed_on) for column in cause_columns),
                expand_with_nulls(pl.Series("parent", table_row[parent[has_parent]]), has_parent),
            ]
        )


def propagate(
    net: Network,
    delays: PrimaryDelays,
    *,
    waiting: Waiting | None = None,
    dropped: Iterable[tuple[int, int]] = (),
    periods: int | None = None,
) -> Propagation:
    """Compute the delay of every event that follows from some primary delays.

    Args:
        net: A network with times.
        delays: Minutes by event, as `{event: 6}` or `{(event, period): 6}`, where an event is a
            name or a row. Or a list of `PrimaryDelay`, which can also delay activities.
        waiting: How long trains wait for their feeders; by default without limit.
        dropped: Transfers that are not waited for, whatever `waiting` says, as pairs of the
            activity's row and the feeder's period.
        periods: The number of periods to compute. By default the computation continues until the
            delay settles or is proved never to settle.

    Returns:
        The late events, trains and stops, the missed transfers and the total delay.

    Raises:
        InputError: `net` has no times, an event or a transfer does not exist, or a delay is
            negative or lies beyond `periods`.
        DeadlockError: The events of a circuit without tokens wait for each other.
        LimitError: More than ten million events are late, over all periods.

    Notes:
        The first call prepares the network in about linear time. After that, the running time
        depends on the late events and their outgoing activities, not on the size of the network.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.read(mp.examples.path("regional"))
        >>> result = mp.network.propagate(net, {"RE1 south Elmstead dep": 8})
        >>> result.knock_on, result.settling_period
        (45.5, 2)
        >>> result.chain("R3 up Varden dep")["delay"].to_list()
        [8.0, 7.0, 3.0]
    """
    timetable = get_core_timetable(net)
    waiting, horizon = validate_waiting(waiting), validate_horizon(periods)
    delays, dropped = resolve_primary_delays(net, delays), validate_dropped_transfers(net, dropped)
    check_delays_within_horizon(delays, horizon)
    result = core.propagate_delays(
        timetable, to_core_primary(delays), get_core_waiting(net, waiting), dropped, horizon
    )
    is_unbounded = result["settles"] is False and horizon is None
    return Propagation(
        network=net,
        delays=delays,
        waiting=waiting,
        knock_on=math.inf if is_unbounded else result["knock_on"] / TICKS_PER_MINUTE,
        total=math.inf if is_unbounded else result["total"] / TICKS_PER_MINUTE,
        primary=(result["total"] - result["knock_on"]) / TICKS_PER_MINUTE,
        settles=result["settles"],
        periods=result["periods"],
        core_result=result,
    )


def expand_with_nulls(values: pl.Series, is_present: NDArray[np.bool_]) -> pl.Series:
    """Return a column as long as `is_present`, with `values` where it is true and else null."""
    rows = np.where(is_present, is_present.cumsum() - 1, np.nan)
    return values.gather(pl.Series(rows, nan_to_null=True).cast(pl.UInt32))


def _aggregate_delays(events: pl.DataFrame, keys: list[str], *labels: pl.Expr) -> pl.DataFrame:
    """Group late `events` by `keys`, and sort by the largest delay. `labels` are extra columns."""
    groups = events.group_by(keys, maintain_order=True).agg(
        *labels,
        late_events=pl.len().cast(pl.Int64),
        max_delay=pl.col("delay").max(),
        # A sum of integer ticks does not depend on the order of summation.
        knock_on=(pl.col("knock_on") * TICKS_PER_MINUTE).round().sum() / TICKS_PER_MINUTE,
    )
    return groups.sort("max_delay", "knock_on", descending=True, maintain_order=True)


def _summarize_by_train(result: Propagation) -> pl.DataFrame:
    """Return the table `Propagation.trains`."""
    events, trip_starts = result.events, result.network.get_cached(find_trip_starts)
    rows = events["event"].to_numpy()
    events = events.with_columns(
        first_event=trip_starts.first[rows],
        period=pl.col("period") - pl.Series(trip_starts.periods[rows]),
        late_from="name",
    )
    labels = pl.col("trip", "line", "late_from", "scheduled").first()
    trains = _aggregate_delays(events, ["first_event", "period"], labels)
    return trains.select("trip", "line", pl.exclude("trip", "line", "first_event"))


def _summarize_by_stop(result: Propagation) -> pl.DataFrame:
    """Return the table `Propagation.stops`."""
    return _aggregate_delays(result.events.drop_nulls("stop"), ["stop"])
