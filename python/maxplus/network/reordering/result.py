"""The result of `reorder`."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.formatting import format_count, format_decimal, format_list
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network import tables
from maxplus.network.delays.diagnostics import ResultAssumption
from maxplus.network.delays.primary import PrimaryDelay
from maxplus.network.delays.propagation import Propagation
from maxplus.network.dispatching.late_trains import describe_late_trains, make_late_train_table
from maxplus.network.dispatching.queues import PlatformQueues
from maxplus.network.dispatching.result import Dispatch, serialize_dropped
from maxplus.network.network import Network
from maxplus.network.reordering.closure import Closure
from maxplus.network.reordering.instructions import make_decision_table
from maxplus.network.reordering.solution import Solution
from maxplus.network.reordering.timetable import make_dispatched_timetable
from maxplus.timetable.timetable import Timetable

_ORDER_ACTIONS = ("overtake", "go first", "meet", "platform")


class OvertakingRules(ResultAssumption, code="overtaking_rules", severity="assumption"):
    """The `stops` at which a train may be overtaken. `is_given` tells whether the user listed them.

    `has_infrastructure` is false if the track was inferred from the network's activities.
    """

    stops: tuple[str, ...]
    is_given: bool
    has_infrastructure: bool

    def __str__(self) -> str:
        locations = "where that is planned"
        if self.stops:
            locations += f", and at {format_list(self.stops)}"
        hint = "" if self.is_given else " To name the stops that have a loop, use --overtake-at."
        inference = (
            " Single track, and the headways of a new order, are inferred from the activities."
        )
        return (
            f"A train can be overtaken only {locations}.{hint} Trains keep their tracks, stops "
            "and vehicles." + ("" if self.has_infrastructure else inference)
        )


@dataclass(frozen=True, eq=False, repr=False)
class Reordering(Result):
    """The result of `reorder`: an order of trains, and connections to hold. Times are in minutes.

    `tables()` has decisions, trains, comparison, events and assumptions. `to_dict()` has these and
    name, verdict, delays, closed, objective, alpha, cost, knock_on, kept_cost, gain, optimal,
    bound, gap, periods, dropped and instructions.

    Attributes:
        network: The network that was dispatched, to which all rows and periods refer. For the
            repeating pattern of a day, it is that of the whole day.
        delays: The primary delays, with events identified by their rows.
        closed: The closures.
        cost: The value of the objective, as for `dispatch`.
        knock_on: The total delay minus the primary delays. These include the wait of each train
            that is scheduled to run during a closure.
        kept_cost: The cost of the best dispatch in the planned order.
        optimal: Whether it is proved that no order costs less.
        bound: A lower bound on the cost of every order.
        periods: The number of periods over which costs count, or `None` for all.
    """

    network: Network
    delays: tuple[PrimaryDelay, ...]
    closed: tuple[Closure, ...]
    cost: float
    knock_on: float
    kept_cost: float
    optimal: bool
    bound: float
    periods: int | None
    _solution: Solution
    _planned_solution: Solution
    _has_listed_stops: bool

    _table_fields = ("decisions", "trains", "comparison", "events", "assumptions")
    _json_fields = (
        *("network.name", "verdict", "delays", "closed", "_baseline.objective", "_baseline.alpha"),
        *("cost", "knock_on", "kept_cost", "gain", "optimal", "bound", "gap", "periods"),
        *("dropped", "instructions", *_table_fields),
    )

    @property
    def gain(self) -> float:
        """`kept_cost` − `cost`: the saving over the planned order, which is never negative."""
        return self.kept_cost - self.cost

    @property
    def gap(self) -> float:
        """(cost − bound) ÷ cost: the largest share that a better order could save."""
        return 1 - self.bound / self.cost if self.cost > 0 else 0.0

    @property
    def dropped(self) -> tuple[tuple[int, int], ...]:
        """The connections that are missed, as (row of the transfer, the feeder's period)."""
        arcs = self._solution.dropped
        periods = self._solution.model.window.period[arcs.source]
        return tuple(zip(arcs.row.tolist(), periods.tolist(), strict=True))

    @cached_property
    def decisions(self) -> pl.DataFrame:
        """A row for each instruction: time, action, stop, train, other, minutes, instruction.

        For the actions "overtake", "go first", "meet" and "platform", `train` goes before `other`,
        which waits `minutes`. For "hold", `train` waits `minutes` for the feeder `other` or for a
        closure. For "go", it departs without the feeder, which would need `minutes` more. For
        "queue", it waits `minutes` for a platform or the line ahead; only its first such wait is
        listed.
        """
        return make_decision_table(self._solution)

    @property
    def instructions(self) -> tuple[str, ...]:
        """The decisions as sentences."""
        return tuple(self.decisions["instruction"])

    @property
    def events(self) -> pl.DataFrame:
        """The events that are late in either order, sorted by scheduled time.

        The columns are event, period, name, type, stop, line, trip, scheduled, delay, and
        kept_delay, which is the delay in the planned order.
        """
        window = self._solution.model.window
        delay, planned_delay = self._solution.delay, self._planned_solution.delay
        late = np.flatnonzero(delay | planned_delay)
        late = late[np.argsort(window.scheduled[late], kind="stable")]
        labels = self.network.get_event_table(window.point[late])
        times = {"scheduled": window.scheduled, "delay": delay, "kept_delay": planned_delay}
        return pl.DataFrame(
            [
                pl.Series("event", window.point[late]),
                pl.Series("period", window.period[late]),
                *(labels[label] for label in tables.EVENT_LABELS),
                *(pl.Series(name, ticks[late] / TICKS_PER_MINUTE) for name, ticks in times.items()),
            ]
        )

    @cached_property
    def trains(self) -> pl.DataFrame:
        """The trains that are late anywhere, sorted by their delay at the destination.

        The columns are trip, line, destination, scheduled (the arrival there), delay (at the
        destination) and max_delay.
        """
        return make_late_train_table(self.propagation, self.periods)

    @property
    def comparison(self) -> pl.DataFrame:
        """This order and the planned one: strategy, cost, knock_on and dropped (a count)."""
        solutions = {
            "optimal" if self.optimal else "best found": self._solution,
            "keep the order": self._planned_solution,
        }
        rows = [(name, s.cost, s.knock_on, len(s.dropped.row)) for name, s in solutions.items()]
        return pl.DataFrame(rows, schema=["strategy", "cost", "knock_on", "dropped"], orient="row")

    @property
    def timetable(self) -> Timetable:
        """The trips with their new times, for `maxplus.write`.

        It is an edit of the one date that was read. If `network` is periodic, it has the individual
        trips that run while any train is late.
        """
        return make_dispatched_timetable(self._solution)

    @property
    def formula(self) -> str:
        """The objective as a formula in words."""
        return self._baseline.formula

    @property
    def verdict(self) -> str:
        """A summary of the result in three sentences, the first on the late trains."""
        impact = describe_late_trains(self.trains)
        status = "No order costs less."
        if not self.optimal:
            status = "The search was cut short, so a better order may exist."
        if not self.gain:
            return f"{impact} Keep the planned order. {status}"
        changes = format_count(int(self.decisions["action"].is_in(_ORDER_ACTIONS).sum()), "place")
        return (
            f"{impact} Change the order at {changes}: that costs {format_decimal(self.cost, 1)} "
            f"against {format_decimal(self.kept_cost, 1)}, {self.gain / self.kept_cost:.0%} less. "
            f"{status}"
        )

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The rules for overtaking, followed by the diagnostics that `dispatch` would have."""
        has_infrastructure = self.network.infrastructure is not None
        stops = self._solution.model.window.layout.list_overtaking_stops()
        rules = OvertakingRules(
            stops=stops, is_given=self._has_listed_stops, has_infrastructure=has_infrastructure
        )
        return (rules, PlatformQueues(), *self._baseline.diagnostics)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "assumption")

    @cached_property
    def propagation(self) -> Propagation:
        """Internal: the late events in the new order, without their causes, for figures."""
        return self._solution.to_propagation()

    @property
    def planned_propagation(self) -> Propagation:
        """Internal: the late events in the planned order, without their causes, for figures."""
        return self._planned_solution.to_propagation()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        return super().to_dict() | {
            "delays": [asdict(delay) for delay in self.delays],
            "closed": [asdict(closure) for closure in self.closed],
            "dropped": serialize_dropped(self.dropped),
        }

    def __repr__(self) -> str:
        return f"<Reordering: {self.verdict}>"

    @property
    def _baseline(self) -> Dispatch:
        """The best dispatch in the planned order."""
        return self._solution.model.baseline.dispatch
