"""The result of a forecast."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.formatting import format_count, format_time
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_ticks
from maxplus.network import tables
from maxplus.network.delays.formatting import describe_delay_source
from maxplus.network.delays.simulation import format_quantile_column
from maxplus.network.delays.waiting import Waiting
from maxplus.network.forecasting.window import CANCELLED, COMING, STATE_NAMES, Window, WindowState
from maxplus.network.network import Network

# The verdict counts the trains above this delay, and the connections below this probability.
_LATE_MINUTES = 3
SAFE_PROBABILITY = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Result):
    """The result of `forecast`. Times are in minutes, and an early event has a negative delay.

    `tables()` has events, trains, connections and assumptions. `to_dict()` has these, with only the
    coming events, and name, verdict, now, runs, seed, waiting and warnings.

    Attributes:
        network: The network.
        now: The time at which the forecast was made.
        waiting: The waiting rule.
        runs: The number of runs.
        seed: The random seed.
        quantiles: The levels of the quantiles of the delay, which are in columns such as q90.

    Internal attributes:
        is_listed: For each event of the window, whether `events` has it.
    """

    network: Network
    now: float
    waiting: Waiting
    runs: int
    seed: int
    quantiles: tuple[float, ...]
    is_listed: NDArray[np.bool_]
    _diagnostics: tuple[Diagnostic, ...]
    _coverage: float | None
    _window: Window
    _state: WindowState
    # In ticks, with a row for each event of the window and a column for each of `quantiles`.
    _delay_quantiles: IntArray
    # The activities of the window that are coming transfers, and the probability that each holds.
    _transfers: IntArray
    _hold_probabilities: NDArray[np.floating[Any]]

    _table_fields = ("events", "trains", "connections", "assumptions")
    _json_fields = (
        *("network.name", "verdict", "now", "runs", "seed", "waiting", "trains", "connections"),
        *("events=_coming_events", "assumptions", "warnings"),
    )

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The diagnostics of the network, followed by those of this result and its snapshot."""
        return (*self.network.diagnostics, *self._diagnostics)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "assumption")

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings about the actual times, as sentences."""
        return format_diagnostics(self._diagnostics, "warning")

    @property
    def events(self) -> pl.DataFrame:
        """A row for each event: name, type, stop, line, trip, period, time, state, q10, q50, q90.

        `time` is the scheduled time. `state` is "coming", "reported", "passed" (past, but without a
        report) or "cancelled" (with null quantiles). A periodic network omits the passed events.
        """
        return self.make_event_table(np.flatnonzero(self.is_listed))

    @property
    def trains(self) -> pl.DataFrame:
        """A row for each train that has reported and not ended, the largest final delay first.

        It has trip, line, the last known `delay` and next_stop, and then the stop, scheduled time
        and quantiles of the train's last event.
        """
        next_events, last_events = self._running_trains
        order = np.argsort(-self._median_delay[last_events], kind="stable")
        next_events, last = next_events[order], self.make_event_table(last_events[order])
        delay = pl.Series("delay", self._state.delay[next_events] / TICKS_PER_MINUTE)
        next_stop = self.network.get_event_table(self._window.event[next_events])["stop"]
        names = ("stop", "time", *map(format_quantile_column, self.quantiles))
        columns = [last["trip"], last["line"], delay, next_stop.alias("next_stop")]
        return pl.DataFrame([*columns, *(last[name] for name in names)])

    @property
    def connections(self) -> pl.DataFrame:
        """A row for each coming transfer with the probability that it `holds`, the lowest first.

        The other columns are `activity` (a row of `network.activities`), the names from_event and
        to_event, from_line, to_line, slack, and the stop, time and scheduled_time of the departure.
        `time` is the scheduled time while that is still ahead, and else the forecast median.
        """
        window, probabilities = self._window, self._hold_probabilities
        departures = window.target[self._transfers]
        scheduled_times = window.time[departures]
        is_overdue = scheduled_times < to_ticks(self.now, "now")
        departure_times = scheduled_times + is_overdue * self._median_delay[departures]
        order = np.lexsort((departure_times, probabilities))
        table = self.network.describe_activities(window.activity[self._transfers[order]])
        names = ("activity", "from_event", "to_event", "from_line", "to_line", "slack")
        return pl.DataFrame(
            [
                *(table[name] for name in names),
                table["to_stop"].alias("stop"),
                pl.Series("time", departure_times[order] / TICKS_PER_MINUTE),
                pl.Series("holds", probabilities[order]),
                pl.Series("scheduled_time", scheduled_times[order] / TICKS_PER_MINUTE),
            ]
        )

    @property
    def verdict(self) -> str:
        """A summary of the result in two sentences."""
        _, last_events = self._running_trains
        trains, connections = "no running train has reported", ""
        if len(last_events):
            is_late = self._median_delay[last_events] > _LATE_MINUTES * TICKS_PER_MINUTE
            trains = (
                f"{int(is_late.sum()):,} of {format_count(len(last_events), 'reported train')} "
                f"will likely end over {_LATE_MINUTES} min late"
            )
        if transfer_count := len(self._transfers):
            at_risk = int((self._hold_probabilities < SAFE_PROBABILITY).sum())
            connections = (
                f", and {at_risk:,} of {format_count(transfer_count, 'connection')} may fail"
            )
        source = describe_delay_source(self._coverage)
        return f"At {format_time(self.now)}, {trains}{connections}. {source}"

    @property
    def is_tracked(self) -> NDArray[np.bool_]:
        """Internal: for each event of the window, whether its train has any known time."""
        return self._state.is_tracked

    def make_event_table(self, rows: IntArray) -> pl.DataFrame:
        """Internal: return these `rows` of the window, with the columns of `events`."""
        window, codes = self._window, self._state.code[rows]
        labels = self.network.get_event_table(window.event[rows])
        minutes = self._delay_quantiles[rows].T / TICKS_PER_MINUTE
        minutes = np.where(codes == CANCELLED, np.nan, minutes)
        return pl.DataFrame(
            [
                *(labels[name] for name in tables.EVENT_LABELS),
                pl.Series("period", window.period[rows]),
                pl.Series("time", window.time[rows] / TICKS_PER_MINUTE),
                pl.Series("state", STATE_NAMES).gather(codes),
                *(
                    pl.Series(format_quantile_column(level), delays, nan_to_null=True)
                    for level, delays in zip(self.quantiles, minutes, strict=True)
                ),
            ]
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        return super().to_dict() | {"waiting": str(self.waiting)}

    def __repr__(self) -> str:
        return f"<Forecast: {self.verdict}>"

    @property
    def _coming_events(self) -> pl.DataFrame:
        """The rows of `events` whose state is "coming"."""
        return self.make_event_table(np.flatnonzero(self.is_listed & (self._state.code == COMING)))

    @property
    def _median_delay(self) -> IntArray:
        """The median delay of each event of the window, in ticks."""
        return self._delay_quantiles[:, self.quantiles.index(0.5)]

    @cached_property
    def _running_trains(self) -> tuple[IntArray, IntArray]:
        """The first and the last coming event of each tracked train, as rows of the window."""
        order = self._window.running_order
        rows = order[(self.is_listed & self.is_tracked & (self._state.code == COMING))[order]]
        is_first = mark_group_starts(self._window.train[rows])
        return rows[is_first], rows[np.roll(is_first, -1)]
