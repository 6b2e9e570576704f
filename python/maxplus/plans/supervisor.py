"""Online replanning from observed events (Li, sections 2.2.4, 2.3 and 4.5)."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import pairwise

import numpy as np

from maxplus._core import plans as core
from maxplus._utils.errors import DeadlockError, InputError
from maxplus._utils.formatting import format_decimal
from maxplus._utils.validation import validate_integer
from maxplus.plans.conditions import (
    BlockSubject,
    Conditions,
    Observation,
    ValuesByCycle,
    index_by_cycle,
)
from maxplus.plans.model import Plan
from maxplus.plans.optimization import (
    Optimum,
    SearchOptions,
    search_plan_list,
    validate_search_options,
    validate_timetable,
)
from maxplus.plans.system import System, validate_system
from maxplus.plans.timing import Timing, evaluate, split_plan_list
from maxplus.plans.validation import get_index, validate_list, validate_time


@dataclass(frozen=True)
class Block:
    """A disturbance that stops a user, or closes a resource and stops the user that is on it.

    Attributes:
        subject: The name of the user or the resource.
        start: The time at which the block begins.
        end: The time at which it ends; `None` if that is unknown.
        known: Whether the supervisor knows `end`. If not, it expects the end at any moment.
        cycle: For a user, the cycle of the blocked journey; by default the first unfinished one.
    """

    subject: str
    start: float = 0
    end: float | None = None
    _: KW_ONLY
    known: bool = True
    cycle: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", validate_time(self.start, "the start of a block"))
        if self.end is None:
            object.__setattr__(self, "known", False)
        else:
            object.__setattr__(self, "end", validate_time(self.end, "the end of a block"))
            if self.end < self.start:
                raise InputError(f"a block cannot end at {self.end:g}, before {self.start:g}")

    def __str__(self) -> str:
        subject = self.subject if self.cycle is None else f"{self.subject} of cycle {self.cycle}"
        until = "" if self.end is None else f" to {format_decimal(self.end)}"
        suffix = "" if self.known else ", the end not known in advance"
        return f"{subject} is blocked from {format_decimal(self.start)}{until}{suffix}"

    def resolve_subject(self, system: System, cycles: int) -> BlockSubject:
        """Internal: Return the blocked user or resource as indices into `system`.

        The result is (whether it is a user, its index, its cycle or None). The cycle must be less
        than `cycles`, the length of the horizon.
        """
        indices = system.user_indices | system.resource_indices
        index = get_index(self.subject, indices, "user or resource", "block")
        is_user = self.subject in system.user_indices
        if self.cycle is None:
            return is_user, index, None
        if not is_user:
            raise InputError(f'block: "{self.subject}" is a resource, which has no cycle')
        return True, index, validate_integer(self.cycle, "the cycle of a block", 0, cycles - 1)


def with_recovery_target(timetable: Timing, options: SearchOptions) -> SearchOptions:
    """Return `options` with the plans and arrivals of `timetable` as the target of recovery.

    Intermediate events may be later than in `timetable`, because users slow down to save energy.
    """
    conditions, alternatives = timetable.conditions, timetable.alternatives
    due = core.compute_latest_times(
        timetable.model.compiled, conditions, alternatives, timetable.ticks, False
    )
    return options._replace(plans=alternatives, due=due)


class Supervisor:
    """Maintains the best plan list while a system is running.

    Args:
        system: The resources and the users.
        plan_list: The initial plan list, which also sets the number of cycles.
        releases: The earliest times of events, by (event, cycle).
        timetable: If given, the primary objective is to return to its plans and arrivals in the
            earliest cycle, and the makespan is secondary.
        time_limit: The limit in seconds for each update; `None` for no limit.
        seed: The random seed of the search.
    """

    def __init__(
        self,
        system: System,
        plan_list: Sequence[Sequence[int]],
        *,
        releases: ValuesByCycle | None = None,
        timetable: Timing | None = None,
        time_limit: float | None = 10,
        seed: int = 1,
    ) -> None:
        self._system = validate_system(system, "a supervisor")
        start = evaluate(system, plan_list, releases=releases)
        self._conditions = start.conditions
        self._alternatives = start.alternatives
        self._options = validate_search_options(time_limit, seed)
        if timetable is not None:
            timetable = validate_timetable(timetable, system, start.cycles)
            self._options = with_recovery_target(timetable, self._options)

    @property
    def plan_list(self) -> tuple[Plan, ...]:
        """The current plan list."""
        return split_plan_list(self._alternatives, self._conditions.cycles)

    @property
    def allowed(self) -> dict[int, tuple[tuple[int, ...], ...]]:
        """For each cycle and each choice, the alternatives that past events have not ruled out."""
        is_allowed = core.get_allowed(self._system.compiled, self._conditions)
        rows = is_allowed.reshape(self._conditions.cycles, -1)
        ranges = list(pairwise(self._system.alternative_offsets))
        return {
            cycle: tuple(tuple(np.flatnonzero(row[a:b]).tolist()) for a, b in ranges)
            for cycle, row in enumerate(rows)
        }

    def update(
        self,
        now: float,
        *,
        happened: ValuesByCycle | None = None,
        positions: ValuesByCycle | None = None,
        remaining: ValuesByCycle | None = None,
        blocks: Iterable[Block] = (),
    ) -> Optimum:
        """Replan from new observations. The plan list changes only if another one is better.

        A moving user with neither a position nor a remaining time is assumed to have run at full
        speed since its last event. If an error is raised, the supervisor is unchanged.

        Args:
            now: The current time.
            happened: The times of past events, by (event, cycle). Those of earlier updates are
                remembered.
            positions: The distance of users from the start of their routes, by (user, cycle).
            remaining: The minimum time that users need to finish their legs, by (user, cycle).
            blocks: All blocks that are currently active.

        Returns:
            The new current plan list, with its times.

        Raises:
            InputError: `now` precedes the last update, an event time is not from 0 to `now`, a
                block starts after `now`, or a name or a cycle is unknown.
        """
        system, cycles = self._system, self._conditions.cycles
        previous = self._conditions.observed or Observation(0, (), (), ())
        if (now := validate_time(now, "now")) < previous.now:
            raise InputError(f"now is {now:g}, but the last update was at {previous.now:g}")
        past = dict(previous.happened)
        event_times = index_by_cycle(happened, "happened", system.event_indices, "event", cycles)
        for node, event_time in event_times:
            if not 0 <= event_time <= now:
                raise InputError(
                    f"{self._format_node(node)} happened at {event_time:g}, not from 0 to now"
                )
            past[node] = event_time
        remaining_times = {}
        for name, values in (("positions", positions), ("remaining", remaining)):
            for journey, value in index_by_cycle(values, name, system.user_indices, "user", cycles):
                remaining_times[journey] = self._compute_remaining_time(journey, value, past, name)
        active_blocks = []
        for block in validate_list(blocks, "blocks", Block):
            if block.start > now:
                raise InputError(f"{block}, which has not begun. Pass it to a later update")
            end = block.end if block.known and block.end is not None else now
            active_blocks.append((block.resolve_subject(system, cycles), end))
        conditions = self._conditions._replace(
            observed=Observation(now, [*past.items()], [*remaining_times.items()], active_blocks)
        )
        self._check_observation(conditions)
        options = self._options._replace(current=self._alternatives)
        best = search_plan_list(system, conditions, options)
        self._conditions, self._alternatives = conditions, best.alternatives
        return best

    def _format_node(self, node: int) -> str:
        """Return text such as "t1.a in cycle 2" for `node`, which is `cycle · events + event`."""
        cycle, event = divmod(node, len(self._system.events))
        return f"{self._system.events[event]} in cycle {cycle}"

    def _compute_remaining_time(
        self, journey: int, value: float, past: dict[int, float], name: str
    ) -> float:
        """Return the minimum time that `journey` needs to finish its current leg.

        `value` comes from the argument `name`, which is "positions" or "remaining". `past` maps the
        nodes that have happened to their times.
        """
        system = self._system
        cycle, index = divmod(journey, len(system.users))
        user, first = system.users[index], system.event_offsets[index]
        node = cycle * len(system.events) + first
        past_count = next((i for i in range(len(user.route) + 1) if node + i not in past), None)
        context = f"{name}[{(user.name, cycle)!r}]"
        if not past_count:
            distance = system.event_distances[first if past_count == 0 else first + len(user.route)]
            if name == "positions" and math.isclose(value, distance):
                return 0
            state = "has not started" if past_count == 0 else "has arrived"
            raise InputError(f"{context}: according to the past events, that user {state}")
        if name == "remaining":
            return validate_time(value, context)
        leg = user.route[past_count - 1]
        start, end = system.event_distances[first + past_count - 1 :][:2]
        if not leg.length:
            raise InputError(f"{context}: its leg has no length. Pass the remaining time instead")
        if not start - 1e-9 * end <= value <= end * (1 + 1e-9):
            raise InputError(
                f"{context} is {value:g}, but after {self._format_node(node + past_count - 1)} it "
                f"must be from {start:g} to {end:g}"
            )
        return float(leg.time * (end - value) / leg.length)

    def _check_observation(self, conditions: Conditions) -> None:
        """Raise `InputError` if an observed event precedes one that it must wait for."""
        try:
            core.get_allowed(self._system.compiled, conditions)
        except DeadlockError as error:
            cycle, row = divmod(error.circuit[0], int(self._system.arc_offsets[-1]))
            source, target, _, order = self._system.get_named_arcs([row])[0]
            raise InputError(
                f"{target} in cycle {cycle + order} cannot have happened before {source} in cycle "
                f"{cycle}, which it waits for"
            ) from None

    def __repr__(self) -> str:
        now = self._conditions.observed.now if self._conditions.observed else 0
        return f"<Supervisor of {self._system!r} at {format_decimal(now)}>"
