"""The result of `dispatch`."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from maxplus._core import connections as core
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.formatting import format_count, format_decimal
from maxplus._utils.results import Result
from maxplus.network.delays.diagnostics import ResultAssumption, describe_violations
from maxplus.network.delays.primary import PrimaryDelay
from maxplus.network.delays.propagation import Propagation, propagate
from maxplus.network.delays.waiting import (
    Waiting,
    get_core_waiting,
    validate_dropped_transfers,
    validate_limit_rows,
    validate_waiting,
)
from maxplus.network.dispatching.break_even import BreakEvenSearch
from maxplus.network.dispatching.decisions import format_instructions, make_decision_table
from maxplus.network.dispatching.late_trains import describe_late_trains, make_late_train_table
from maxplus.network.dispatching.objective import Objective
from maxplus.network.dispatching.passengers import DelayAtDestination, WaitForNextTrain
from maxplus.network.dispatching.queues import PlatformQueues, restrict_propagation
from maxplus.network.graph import TRANSFER
from maxplus.network.network import Network


class CostHorizon(ResultAssumption, code="cost_horizon", severity="assumption"):
    """Costs count over `periods` periods, by request or because the delay does not settle."""

    periods: int
    is_requested: bool

    def __str__(self) -> str:
        cause = "" if self.is_requested else ", since the delay does not settle"
        return f"Costs count over the first {format_count(self.periods, 'period')}{cause}."


@dataclass(frozen=True, eq=False, repr=False)
class Dispatch(Result):
    """The result of `dispatch`: which connections to hold and to drop. Times are in minutes.

    `tables()` has decisions (as `worths`), trains, comparison, events (of `propagation`) and
    assumptions. `to_dict()` has these except events, and name, verdict, delays, objective, alpha,
    method, cost, knock_on, optimal, bound, gap, candidates, periods, dropped and instructions.

    Attributes:
        network: The network.
        delays: The primary delays, with events identified by their rows.
        objective: "linear", "ratio" or "passengers".
        alpha: The objective's factor or exponent.
        method: "exact" or "greedy".
        cost: The value of the objective under this strategy.
        knock_on: The total delay minus the primary delays.
        dropped: The connections that are missed, as (row of the transfer, the feeder's period).
            Trains wait for all others.
        optimal: Whether it is proved that no strategy costs less, to nine significant digits.
        bound: A lower bound on the cost of every strategy.
        candidates: The number of transfers that the delay reaches if all trains wait, within the
            periods that the search examined.
        path: The transfers that the greedy method dropped, in order. A later step can make an
            earlier transfer hold after all, so some may be absent from `dropped`.
        periods: The number of periods over which costs count, or `None` for all.

    Internal attributes:
        cost_function: The objective with its weights.
    """

    network: Network
    delays: tuple[PrimaryDelay, ...]
    objective: str
    alpha: float
    method: str
    cost: float
    knock_on: float
    dropped: tuple[tuple[int, int], ...]
    optimal: bool
    bound: float
    candidates: int
    path: tuple[tuple[int, int], ...]
    periods: int | None
    cost_function: Objective
    _constraints: Network
    _rules: tuple[Waiting, ...]
    _requested_periods: int | None
    _solution: core.DispatchFields
    _time_limit: float | None

    _table_fields = (
        "decisions=worths",
        "trains",
        "comparison",
        "propagation.events",
        "assumptions",
    )
    _json_fields = (
        *("network.name", "verdict", "delays", "objective", "alpha", "method", "cost", "knock_on"),
        *("optimal", "bound", "gap", "candidates", "periods", "dropped", "instructions"),
        *("decisions=worths", "trains", "comparison", "assumptions"),
    )

    @property
    def gap(self) -> float:
        """(cost − bound) ÷ cost: the largest share that a better strategy could save."""
        return 0.0 if self.optimal else 1 - self.bound / self.cost

    @property
    def decisions(self) -> pl.DataFrame:
        """A row for each connection that needs a decision, sorted by the connecting train's time.

        If `action` is "hold", the train waits `minutes` beyond the time at which it could leave. If
        it is "go", the train would have had to wait `minutes` longer. The train is identified by
        stop, line, towards (its next stop), scheduled and event, and its feeder by feeder_line,
        feeder_from, feeder_scheduled and feeder_event. The transfer is the row `activity` in the
        feeder's `period`, and dropping it costs `weight`.
        """
        return make_decision_table(self.network, self._solution, self.cost_function.weights)

    @property
    def worths(self) -> pl.DataFrame:
        """The `decisions` with a column `worth`: the weight above which holding is optimal.

        The other connections keep their weights. Each value takes a few more searches, which share
        one time limit. It is null if that limit is reached, and for the objective "ratio".
        """
        return self.decisions.with_columns(pl.Series("worth", self._break_even_weights, pl.Float64))

    @cached_property
    def _break_even_weights(self) -> list[float | None]:
        """The column `worth` of `worths`, which is cached since each value takes searches."""
        return self.compute_worths(self.decisions)

    def compute_worths(self, decisions: pl.DataFrame) -> list[float | None]:
        """Internal: return the break-even weight of some rows of `decisions`, as in `worths`."""
        if self.objective == "ratio":
            return [None] * decisions.height
        incident = self.cost_function.make_incident(self._constraints, self.delays, self.periods)
        search = BreakEvenSearch(incident, self._time_limit)
        connections = decisions["activity", "period"].rows()
        return [search.find_weight(connection, self.cost) for connection in connections]

    @property
    def instructions(self) -> tuple[str, ...]:
        """The decisions as sentences, one for each departure."""
        return tuple(format_instructions(self.decisions))

    @cached_property
    def trains(self) -> pl.DataFrame:
        """The trains that are late anywhere, sorted by their delay at the destination.

        The columns are trip, line, destination, scheduled (the arrival there), delay (at the
        destination) and max_delay.
        """
        return make_late_train_table(self.propagation, self.periods)

    @property
    def comparison(self) -> pl.DataFrame:
        """A row for this strategy and for each rule: strategy, cost, knock_on, dropped (a count).

        A delay that never settles costs `inf`. A rule with too many late events has nulls.
        """
        rule_outcomes = (outcome or (None, None, None) for outcome in self._solution["rule_scores"])
        outcome = self.cost, self.knock_on, len(self.dropped)
        costs, knock_on, drop_counts = zip(outcome, *rule_outcomes, strict=True)
        label = "greedy" if self.method == "greedy" else "optimal" if self.optimal else "best found"
        return pl.DataFrame(
            [
                pl.Series("strategy", [label, *map(str, self._rules)]),
                pl.Series("cost", costs, pl.Float64),
                pl.Series("knock_on", knock_on, pl.Float64),
                pl.Series("dropped", drop_counts, pl.Int64),
            ]
        )

    @cached_property
    def propagation(self) -> Propagation:
        """The delays of all events under this strategy, with the waits for platforms."""
        result = propagate(
            self._constraints, self.delays, dropped=self.dropped, periods=self.periods
        )
        return restrict_propagation(result, self.network)

    def cost_of(
        self, waiting: Waiting | None = None, *, dropped: Iterable[tuple[int, int]] = ()
    ) -> float:
        """Evaluate another strategy, for the same delays and objective.

        Args:
            waiting: How long trains wait for their feeders; by default without limit.
            dropped: Transfers that are not waited for, whatever `waiting` says, as pairs of the
                activity's row and the feeder's period.

        Returns:
            The value of the objective. A transfer in `dropped` costs its weight only if it is
            actually missed.

        Raises:
            InputError: `waiting` is not a rule, a row in it or in `dropped` is not a transfer, or
                `dropped` has an item that is not a pair or has an invalid period.
        """
        net = self.network
        validate_limit_rows(net, validate_waiting(waiting))
        incident = self.cost_function.make_incident(self._constraints, self.delays, self.periods)
        rule = get_core_waiting(self._constraints, waiting)
        return core.evaluate_strategy(incident, rule, validate_dropped_transfers(net, dropped))[0]

    @property
    def verdict(self) -> str:
        """A summary of the result in a few sentences, the first on the late trains, if any."""
        impact = f"{describe_late_trains(self.trains)} " if self.trains.height else ""
        return impact + self._describe_strategy()

    def _describe_strategy(self) -> str:
        """Return the part of `verdict` on the connections."""
        if not (self.network.graph.kind == TRANSFER).any():
            return (
                "This network has no transfers, so there is nothing to decide. To get some, read "
                'it with --transfers short (transfers="short"), or run `maxplus convert` and add '
                "activities of the kind transfer."
            )
        decisions = self.decisions
        if decisions.is_empty():
            return "No connection is at risk, so there is nothing to decide."
        rows = zip(decisions["action"], decisions["event"], decisions["scheduled"], strict=True)
        held = {(event, time) for action, event, time in rows if action == "hold"}
        trains = format_count(len(held), "train") if held else "no train"
        drop_count = len(self.dropped)
        connections = format_count(drop_count, "connection") if drop_count else "no connection"
        if self.optimal:
            status = "No strategy costs less."
        elif self.method == "greedy":
            status = "This greedy strategy is not proved to be optimal."
        else:
            status = (
                f"The search was cut short; another strategy may cost up to {self.gap:.2%} less."
            )
        return f"Hold {trains} and drop {connections}. {status}"

    @property
    def formula(self) -> str:
        """The objective as a formula in words."""
        alpha = format_decimal(self.alpha, 6)
        factor = "" if self.alpha == 1 else f"{alpha} × "
        if self.objective == "passengers":
            return f"{factor}passenger minutes of delay + those lost by missed connections"
        if self.objective == "ratio":
            delay = "knock-on minutes" if self.alpha == 1 else f"(knock-on minutes)^{alpha}"
            return f"{delay} ÷ (1 + the weight of the kept connections)"
        weights = self.cost_function.weights[self.network.graph.kind == TRANSFER]
        penalty = "the weight of the dropped connections"
        if len(weights) and np.ptp(weights) == 0:
            penalty = f"{format_decimal(weights[0], 6)} for each dropped connection"
        return f"{factor}knock-on minutes + {penalty}"

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The diagnostics of the network, followed by those of this result."""
        diagnostics = [*self.network.diagnostics, *describe_violations(self.network)]
        if self._constraints is not self.network:
            diagnostics.append(PlatformQueues())
        if self.objective == "passengers":
            diagnostics += DelayAtDestination(), WaitForNextTrain()
        if self.periods is not None:
            is_requested = self._requested_periods is not None
            diagnostics.append(CostHorizon(periods=self.periods, is_requested=is_requested))
        return tuple(diagnostics)

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "assumption")

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        delays = [asdict(delay) for delay in self.delays]
        return super().to_dict() | {"delays": delays, "dropped": serialize_dropped(self.dropped)}

    def __repr__(self) -> str:
        return f"<Dispatch of cost {format_decimal(self.cost, 4)}: {self.verdict}>"


def serialize_dropped(dropped: Iterable[tuple[int, int]]) -> list[dict[str, int]]:
    """Convert pairs of a transfer's row and its feeder's period to JSON objects."""
    return [{"activity": row, "period": period} for row, period in dropped]
