"""The search for the routes and the order of trains with the least weighted delay."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.errors import InfeasibleError, InputError, MaxPlusError
from maxplus._utils.results import Result
from maxplus._utils.validation import validate_integer, validate_time_limit
from maxplus.plans.checker import compute_train_costs
from maxplus.plans.traffic import Traffic


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """The best schedule that `solve` found, verified by code that is independent of the search.

    `to_dict` has the keys `name`, `verdict`, `cost`, `bound`, `gap`, `optimal`, `work`, `trains`
    and `events`. `tables` has "events", "trains" and "occupations".

    Attributes:
        traffic: The problem.
        cost: The value of the objective.
        bound: A lower bound on the cost of all schedules.
        work: The number of search steps, in the unit of `work_limit`.
    """

    traffic: Traffic
    cost: int
    bound: int
    work: int
    _events: NDArray[np.int64]
    _costs: list[int]
    _history: list[tuple[float, int, int]]

    _json_fields = (
        "traffic.name",
        "verdict",
        "cost",
        "bound",
        "gap",
        "optimal",
        "work",
        "trains",
        "events",
    )
    _table_fields = ("events", "trains", "occupations")

    @property
    def optimal(self) -> bool:
        """Whether it is proven that no schedule costs less."""
        return self.bound >= self.cost

    @property
    def gap(self) -> float:
        """The relative optimality gap: (cost − bound) ÷ cost."""
        return 1 - self.bound / self.cost if self.cost else 0.0

    @property
    def verdict(self) -> str:
        """The cost and its optimality, in two sentences."""
        if self.optimal:
            return f"The weighted delay is {self.cost:,}. No schedule has less."
        return (
            f"The weighted delay is {self.cost:,}, the least found. No schedule has less than "
            f"{self.bound:,}, a gap of {self.gap:.1%}."
        )

    @property
    def events(self) -> pl.DataFrame:
        """A table of time, train and operation: the start of each selected operation, in order."""
        return pl.DataFrame(dict(zip(("time", "train", "operation"), self._events.T, strict=True)))

    @property
    def trains(self) -> pl.DataFrame:
        """A table with a row for each train: train, cost, start, end and waiting.

        `start` is its first use of a resource, and `waiting` the total time for which other trains
        delayed its operations.
        """
        count = len(self.traffic.trains)
        starts: list[int | None] = [None] * count
        ends, ready, waiting = [0] * count, [0] * count, [0] * count
        for start_time, train, index in self._events.tolist():
            operation = self.traffic.trains[train][index]
            waiting[train] += start_time - max(ready[train], operation.earliest)
            ends[train], ready[train] = start_time, start_time + operation.duration
            if starts[train] is None and operation.resources:
                starts[train] = start_time
        columns = {
            "train": list(range(count)),
            "cost": self._costs,
            "start": starts,
            "end": ends,
            "waiting": waiting,
        }
        return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.Int64))

    @property
    def occupations(self) -> pl.DataFrame:
        """A table of resource, train, operation, start and end (null if unreleased), in order."""
        trains = self.traffic.trains
        names = [list(trains[train][index].resources) for _, train, index in self._events.tolist()]
        table = self.events.select(
            pl.Series("resource", names, pl.List(pl.String)),
            "train",
            "operation",
            start="time",
            end=pl.col("time").shift(-1).over("train"),
        )
        return table.filter(pl.col("resource").list.len() > 0).explode("resource")

    @property
    def history(self) -> pl.DataFrame:
        """A table of seconds since the start, cost and bound, with a row for each improvement."""
        schema = {"seconds": pl.Float64, "cost": pl.Int64, "bound": pl.Int64}
        return pl.DataFrame(self._history, schema=schema, orient="row")

    def __repr__(self) -> str:
        return f"<Solution: {self.verdict}>"


def solve(
    traffic: Traffic,
    *,
    time_limit: float | None = 10,
    work_limit: int | None = None,
    seed: int = 1,
    progress: Callable[[int | None, int], object] | None = None,
) -> Solution:
    """Search for the routes and start times that minimise the cost of a dispatching problem.

    Args:
        traffic: The trains and the costs.
        time_limit: Seconds after which the best schedule found is returned; `None` for no limit.
        work_limit: A limit on search steps, of which one thread performs about 70 million per
            second. If it is reached before `time_limit`, the result is reproducible for any number
            of threads.
        seed: The random seed of the search.
        progress: A function that is called at least a few times per second with the best cost so
            far, or `None`, and the lower bound.

    Returns:
        The schedule with its cost and a lower bound.

    Raises:
        InfeasibleError: It is proven that no schedule exists.
        LimitError: No schedule was found within the limits plus one second.

    Notes:
        The problem includes job-shop scheduling, so proving optimality can take exponential time.

    Examples:
        >>> import maxplus as mp
        >>> from maxplus.plans import DelayCost, Operation, Traffic
        >>> trains = [[Operation(duration, ["bridge"]), Operation()] for duration in (5, 2)]
        >>> solution = mp.plans.solve(Traffic(trains, [DelayCost(0, 1), DelayCost(1, 1)]))
        >>> solution.cost, solution.optimal
        (9, True)
    """
    if not isinstance(traffic, Traffic):
        raise InputError(f"solve takes a plans.Traffic, not {type(traffic).__name__}")
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function, not {type(progress).__name__}")
    work = None if work_limit is None else validate_integer(work_limit, "work_limit")
    start = time.perf_counter()
    history: list[tuple[float, int, int]] = []

    def report_progress(cost: int | None, bound: int) -> None:
        if cost is not None and (not history or history[-1][1:] != (cost, bound)):
            history.append((time.perf_counter() - start, cost, bound))
        if progress is not None:
            progress(cost, bound)

    seed = validate_integer(seed, "seed", 0, 2**64 - 1)
    solution, late_train = traffic.compiled.route_trains(
        (validate_time_limit(time_limit), work), seed, report_progress
    )
    if solution is None:
        cause = "in every order the trains block each other, or one misses a latest start"
        if late_train is not None:
            cause = f"train {late_train} misses a latest start on every route, even alone"
        raise InfeasibleError(f"there is no schedule: {cause}")
    flat_events, cost, bound, step_count = solution
    report_progress(cost, bound)
    events = flat_events.reshape(-1, 3)
    try:
        costs = compute_train_costs(traffic, events.tolist())
        if sum(costs) != cost:
            raise InfeasibleError(f"it costs {sum(costs)}, not {cost}")
    except InfeasibleError as error:
        raise MaxPlusError(f"internal error in maxplus: its schedule is invalid: {error}") from None
    return Solution(traffic, cost, bound, step_count, events, costs, history)
