"""The event times of a plan list."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from maxplus._core import plans as core
from maxplus._utils.errors import DeadlockError
from maxplus._utils.formatting import format_count, format_decimal
from maxplus._utils.results import Result
from maxplus._utils.validation import validate_integer
from maxplus.plans.conditions import Conditions, ValuesByCycle, build_conditions
from maxplus.plans.model import Model, Plan, validate_model
from maxplus.plans.speeds import least_energy
from maxplus.plans.system import System, validate_system
from maxplus.plans.validation import TICKS_PER_UNIT, get_index

if TYPE_CHECKING:
    import polars as pl

TIMING_JSON_FIELDS = ("cycles", "makespan", "output_sum")


def make_table(**columns: NDArray[Any] | tuple[Sequence[str], NDArray[Any]]) -> pl.DataFrame:
    """Return a table of `columns`. Each is an array, or a pair of names and indices into them."""
    import polars as pl

    return pl.DataFrame(
        pl.Series(name, column[0], pl.String).gather(column[1])
        if isinstance(column, tuple)
        else pl.Series(name, column)
        for name, column in columns.items()
    )


@dataclass(frozen=True, eq=False, repr=False)
class Timing(Result):
    """A plan list with the earliest time of every event.

    `to_dict` has the keys `cycles`, `makespan`, `output_sum`, `plan_list`, `times` (by event) and,
    for a `System`, `orders`. `tables` has "events" and, for a `System`, "occupations".

    Attributes:
        model: The model that the plan list belongs to.

    Internal attributes:
        conditions: The number of cycles, the releases and the observations.
        alternatives: The plan list, flattened.
        ticks: The times in ticks, flattened by cycle and then by event.
    """

    model: Model
    conditions: Conditions
    alternatives: NDArray[np.uint32]
    ticks: NDArray[np.int64]

    _json_fields: ClassVar[tuple[str, ...]] = TIMING_JSON_FIELDS
    _table_fields = ("events",)

    @property
    def cycles(self) -> int:
        """The number of cycles."""
        return self.conditions.cycles

    @cached_property
    def plan_list(self) -> tuple[Plan, ...]:
        """For each cycle, the index of the selected alternative of every choice."""
        return split_plan_list(self.alternatives, self.cycles)

    @property
    def times(self) -> NDArray[np.float64]:
        """The times, with a row for each cycle and a column for each of `model.events`."""
        return self.ticks.reshape(self.cycles, -1) / TICKS_PER_UNIT

    @property
    def latest(self) -> NDArray[np.float64]:
        """The latest times that delay no output, in the shape of `times`.

        In a `System` they delay no other user either, so each user may independently choose any
        times between its earliest and latest. In another `Model` they are only jointly feasible.
        """
        return self._latest_ticks.reshape(self.cycles, -1) / TICKS_PER_UNIT

    @cached_property
    def _latest_ticks(self) -> NDArray[np.int64]:
        """The times of `latest` in ticks, flattened by cycle and then by event."""
        return core.compute_latest_times(
            self.model.compiled, self.conditions, self.alternatives, self.ticks, True
        )

    @property
    def makespan(self) -> float:
        """The time of the last event."""
        return int(self.ticks.max()) / TICKS_PER_UNIT

    @property
    def output_sum(self) -> float:
        """The sum of the times of the outputs, over all cycles."""
        outputs = self.ticks.reshape(self.cycles, -1)[:, self.model.output_indices]
        return int(outputs.astype(object).sum()) / TICKS_PER_UNIT

    def time(self, event: str, cycle: int = 0) -> float:
        """Look up the time of one event.

        Args:
            event: The name of the event.
            cycle: The cycle, counted from 0.

        Returns:
            Its earliest time.

        Raises:
            InputError: `event` is unknown, or `cycle` is not from 0 to `cycles` − 1.
        """
        index = get_index(event, self.model.event_indices, "event", "event")
        cycle = validate_integer(cycle, "cycle", 0, self.cycles - 1)
        return int(self.ticks[cycle * len(self.model.events) + index]) / TICKS_PER_UNIT

    @property
    def events(self) -> pl.DataFrame:
        """A table of cycle, event, time and latest."""
        cycle, event = np.divmod(np.arange(len(self.ticks)), len(self.model.events))
        times = {"time": self.times.ravel(), "latest": self.latest.ravel()}
        return make_table(cycle=cycle, event=(self.model.events, event), **times)

    @property
    def occupations(self) -> pl.DataFrame:
        """For a `System`, a table of resource, user, cycle, start and end, in the order of use."""
        system = validate_system(self.model, "occupations")
        by_resource = system.entry_events
        entry_events = np.array([event for events in by_resource for event in events], np.intp)
        resource = np.repeat(np.arange(len(by_resource)), list(map(len, by_resource)))
        start, end = self.times[:, entry_events].ravel(), self.times[:, entry_events + 1].ravel()
        rows = np.lexsort((end, start, np.tile(resource, self.cycles)))
        cycle, visit = np.divmod(rows, max(len(entry_events), 1))
        return make_table(
            resource=(list(system.resource_indices), resource[visit]),
            user=(list(system.user_indices), system.user_of_event[entry_events[visit]]),
            cycle=cycle,
            start=start[rows],
            end=end[rows],
        )

    @property
    def orders(self) -> dict[str, list[tuple[str, int]]]:
        """For each resource of a `System`, its users with their cycles in the order of use."""
        system = validate_system(self.model, "orders")
        orders: dict[str, list[tuple[str, int]]] = {name: [] for name in system.resource_indices}
        for resource, user, cycle, _, _ in zip(*self.occupations.get_columns(), strict=True):
            orders[resource].append((user, cycle))
        return orders

    def corridor(self, user: str, cycle: int = 0) -> pl.DataFrame:
        """Compute the time windows of a user of a `System`, and its least-energy speeds.

        After a supervisor's update, the speeds apply from the user's last observed event.

        Args:
            user: The name of the user.
            cycle: The cycle, counted from 0.

        Returns:
            A table with a row for each event of the route: place (its location), distance,
            earliest, latest, time, and the speed on the leg that ends there.

        Raises:
            InputError: The model is not a `System`, `user` is unknown, or `cycle` is not from 0 to
                `cycles` − 1.
        """
        system = validate_system(self.model, "a corridor")
        index = get_index(user, system.user_indices, "user", "user")
        cycle = validate_integer(cycle, "cycle", 0, self.cycles - 1)
        events = np.arange(*system.event_offsets[index : index + 2])
        nodes = cycle * len(system.events) + events
        earliest = self.ticks[nodes] / TICKS_PER_UNIT
        latest = self._latest_ticks[nodes] / TICKS_PER_UNIT
        # An observed leg may have been faster than its minimum time.
        minimum = np.minimum([leg.time for leg in system.users[index].route], np.diff(earliest))
        speeds = least_energy(system.event_distances[events], earliest, latest, minimum=minimum)
        return make_table(
            place=(system.event_locations, events),
            distance=system.event_distances[events],
            earliest=earliest,
            latest=latest,
            time=speeds.times,
            speed=np.concatenate([[0.0], speeds.speeds]),
        )

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the table "events", and for a `System` also "occupations"."""
        tables = super().tables()
        if isinstance(self.model, System):
            tables["occupations"] = self.occupations
        return tables

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values."""
        content = super().to_dict() | {
            "plan_list": self.alternatives.reshape(self.cycles, -1).tolist(),
            "times": dict(zip(self.model.events, self.times.T.tolist(), strict=True)),
        }
        if isinstance(self.model, System):
            content["orders"] = {
                resource: [{"user": user, "cycle": cycle} for user, cycle in order]
                for resource, order in self.orders.items()
            }
        return content

    def _format_summary(self) -> str:
        """Return the text of `repr` after the class name: the number of cycles and the makespan."""
        return f"{format_count(self.cycles, 'cycle')}, makespan {format_decimal(self.makespan)}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._format_summary()}>"


def split_plan_list(alternatives: NDArray[np.uint32], cycles: int) -> tuple[Plan, ...]:
    """Split the flattened `alternatives` into one plan for each of `cycles`."""
    return tuple(map(tuple, alternatives.reshape(cycles, -1).tolist()))


def evaluate(
    model: Model, plan_list: Sequence[Sequence[int]], *, releases: ValuesByCycle | None = None
) -> Timing:
    """Return the earliest time of every event under a plan list.

    No event is before 0, and arcs that lead outside the list's cycles are ignored.

    Args:
        model: A `Model` or a `System`.
        plan_list: One plan for each cycle: the index of an alternative for each choice.
        releases: The earliest times of events, by (event, cycle).

    Returns:
        The times, with the makespan and the tables derived from them.

    Raises:
        DeadlockError: Events wait for each other in a circuit. The error names them.
        InputError: A plan does not match the choices of `model`, or a release is invalid.

    Examples:
        >>> import maxplus as mp
        >>> choice = [[("a", "b", 2, 0)], [("b", "a", 3, 0)]]
        >>> mp.plans.evaluate(mp.plans.Model(["a", "b"], [], [choice]), [[1]]).times
        array([[3., 0.]])
    """
    alternatives = validate_model(model).validate_plans(plan_list, "plan_list", 2)
    conditions = build_conditions(model, len(alternatives), releases)
    return compute_timing(model, conditions, alternatives.ravel())


def compute_timing(
    model: Model, conditions: Conditions, alternatives: NDArray[np.uint32]
) -> Timing:
    """Run `evaluate` with validated `conditions` and a flattened plan list.

    `alternatives` is indexed by cycle · number of choices + choice. A plan list that deadlocks
    raises `DeadlockError`.
    """
    try:
        ticks = core.compute_earliest_times(model.compiled, conditions, alternatives)
    except DeadlockError as error:
        raise model.make_deadlock_error(error, unrolled=True) from None
    return Timing(model, conditions, alternatives, ticks)
