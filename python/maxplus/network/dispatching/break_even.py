"""The break-even weight of a connection, above which holding its train is optimal."""

import math
import time
from dataclasses import dataclass, replace

from maxplus._core import connections as core
from maxplus.network.dispatching.objective import MAX_WEIGHT, Incident

# A transfer's row and its feeder's period.
type Connection = tuple[int, int]


@dataclass(frozen=True)
class _CostLine:
    """A strategy's cost as a function of one transfer's weight: base_cost + drop_count · weight.

    Attributes:
        drop_count: The number of periods in which the strategy drops that transfer.
        holds_connection: Whether it holds the transfer in the period in question.
    """

    base_cost: float
    drop_count: int
    holds_connection: bool


class BreakEvenSearch:
    """Computes break-even weights by repeated dispatching, within `time_limit` seconds in total."""

    def __init__(self, incident: Incident, time_limit: float | None) -> None:
        self._incident = replace(incident, weights=incident.weights.copy())
        self._deadline = None if time_limit is None else time.perf_counter() + time_limit

    def find_weight(self, connection: Connection, cost: float) -> float | None:
        """Return the weight above which the optimal strategy holds `connection`.

        The other transfers keep their weights. The result is `inf` if no weight suffices, and
        `None` after the time limit. `cost`, that of the optimal strategy, is the first guess.

        The optimal cost is concave and piecewise linear in the weight. So this repeatedly solves
        at the intersection of the lines of a strategy that drops it and one that holds it.
        """
        try:
            dropping, weight = self._solve_at_weight(connection, 0), max(cost, 100)
            if dropping.holds_connection:
                return 0.0
            while not (holding := self._solve_at_weight(connection, weight)).holds_connection:
                if weight == MAX_WEIGHT:
                    return math.inf
                dropping, weight = holding, min(30 * weight, MAX_WEIGHT)
            while (slope_difference := dropping.drop_count - holding.drop_count) > 0:
                weight = max(0.0, (holding.base_cost - dropping.base_cost) / slope_difference)
                if slope_difference == 1:
                    break
                line = self._solve_at_weight(connection, weight)
                if not holding.drop_count < line.drop_count < dropping.drop_count:
                    break
                dropping, holding = (dropping, line) if line.holds_connection else (line, holding)
        except TimeoutError:
            return None
        return round(weight, 6)

    def _solve_at_weight(self, connection: Connection, weight: float) -> _CostLine:
        """Return the line of the optimal strategy if the transfer of `connection` has `weight`.

        Raises:
            TimeoutError: The deadline passed before the strategy was proved optimal.
        """
        row, weights = connection[0], self._incident.weights
        seconds = None if self._deadline is None else self._deadline - time.perf_counter()
        if seconds is not None and seconds <= 0:
            raise TimeoutError
        original_weight, weights[row] = weights[row], weight
        solution = core.dispatch_connections(self._incident, False, [], seconds)
        weights[row] = original_weight
        if not solution["optimal"]:
            raise TimeoutError
        drop_count = sum(dropped_row == row for dropped_row, _ in solution["dropped"])
        base_cost = solution["cost"] - drop_count * weight
        return _CostLine(base_cost, drop_count, connection not in solution["dropped"])
