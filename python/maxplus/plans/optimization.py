"""The search for the best plan list."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._core import plans as core
from maxplus._utils.errors import DeadlockError, InfeasibleError, InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer, validate_time_limit
from maxplus.plans.conditions import Conditions, FixedPlans, ValuesByCycle, build_conditions
from maxplus.plans.model import Model, validate_model
from maxplus.plans.timing import TIMING_JSON_FIELDS, Timing
from maxplus.plans.validation import TICKS_PER_UNIT


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Timing):
    """The best plan list that a search found, with all attributes of `Timing`.

    `to_dict` has the keys of `Timing`, one for each attribute below, and `gap`.

    Attributes:
        optimal: Whether it is proven that no list has a shorter makespan, or with a timetable,
            that none returns to it sooner.
        bound: A lower bound on the makespan; with a timetable, among the lists that recover in the
            same cycle as this one.
        ties_settled: Whether the sum of outputs is also proven minimal among equally good lists.
        recovery_cycle: With a timetable, the first cycle from which the list follows its plans and
            no event is late. It is `None` if the list never recovers, or without a timetable.
        recovery_bound: With a timetable, a lower bound on the recovery cycle of all lists.
    """

    optimal: bool
    bound: float
    ties_settled: bool
    recovery_cycle: int | None
    recovery_bound: int | None

    _json_fields = (
        *("optimal", "bound", "gap", "ties_settled", "recovery_cycle", "recovery_bound"),
        *TIMING_JSON_FIELDS,
    )

    @property
    def gap(self) -> float:
        """The relative optimality gap: (makespan − bound) ÷ makespan."""
        return 1 - self.bound / self.makespan if self.makespan else 0.0

    def _format_summary(self) -> str:
        """Extend the text of `repr` with the recovery cycle, and "optimal" or else the gap."""
        cycle = self.recovery_cycle
        recovery = "" if cycle is None else f", on time from cycle {cycle}"
        proof = "optimal" if self.optimal else f"not proven, gap {self.gap:.1%}"
        return f"{super()._format_summary()}{recovery}, {proof}"


class SearchOptions(NamedTuple):
    """The options of a search, in the layout that the core takes. Plan lists are flattened.

    Attributes:
        time_limit: The limit in seconds, or None.
        seed: The random seed.
        current: The plan list to prefer on ties.
        plans: The plan list of the timetable to return to.
        due: The latest time in ticks at which each node is on time for that timetable.
    """

    time_limit: float | None
    seed: int
    current: NDArray[np.uint32] | None = None
    plans: NDArray[np.uint32] | None = None
    due: NDArray[np.int64] | None = None


def validate_search_options(time_limit: float | None, seed: int) -> SearchOptions:
    """Return the options of a search that has no current list and no timetable.

    `time_limit` is in seconds; None or infinity means no limit.
    """
    return SearchOptions(
        validate_time_limit(time_limit), validate_integer(seed, "seed", 0, 2**64 - 1)
    )


def validate_timetable(timetable: object, model: Model, cycles: int) -> Timing:
    """Return `timetable`, which must be a `Timing` with the shape of `model` and with `cycles`."""
    if not isinstance(timetable, Timing):
        raise InputError(f"timetable must be a plans.Timing, not {type(timetable).__name__}")
    other = timetable.model
    has_same_choices = np.array_equal(other.alternative_counts, model.alternative_counts)
    if other.events != model.events or not has_same_choices:
        raise InputError("the timetable belongs to another model")
    if timetable.cycles != cycles:
        raise InputError(
            f"the timetable has {format_count(timetable.cycles, 'cycle')}, not {cycles}"
        )
    return timetable


def optimize(
    model: Model,
    cycles: int = 1,
    *,
    releases: ValuesByCycle | None = None,
    fixed: FixedPlans | None = None,
    current: Sequence[Sequence[int]] | None = None,
    timetable: Timing | None = None,
    time_limit: float | None = 10,
    seed: int = 1,
) -> Optimum:
    """Search for the plan list with the least makespan, and among those the least sum of outputs.

    Args:
        model: A `Model` or a `System`.
        cycles: The number of cycles to plan.
        releases: The earliest times of events, by (event, cycle). No event is before 0.
        fixed: Restrictions by cycle: a plan whose entries are each an alternative, a set of allowed
            alternatives, or `None` for any.
        current: A plan list that is retained unless another is better in more than the output sum.
        timetable: If given, the primary objective is to return to its plans and times in the
            earliest cycle.
        time_limit: Seconds after which the best list found is returned; `None` for no limit.
        seed: The random seed of the local search.

    Returns:
        The plan list with its times, a lower bound, and whether it is proven optimal.

    Raises:
        DeadlockError: The common arcs alone contain a deadlock.
        InfeasibleError: Every allowed list has a deadlock.
        LimitError: No feasible list was found within `time_limit`.

    Notes:
        The problem includes job-shop scheduling, so proving optimality can take exponential time.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.formats.read_system(mp.examples.path("three-trains"))
        >>> mp.plans.optimize(system, cycles=5)
        <Optimum: 5 cycles, makespan 189.5, optimal>
    """
    conditions = build_conditions(validate_model(model), cycles, releases, fixed)
    options = validate_search_options(time_limit, seed)
    if current is not None:
        alternatives = model.validate_plans(current, "current", 2)
        if len(alternatives) != conditions.cycles:
            raise InputError(
                f"current has {format_count(len(alternatives), 'plan')}, not {conditions.cycles}"
            )
        options = options._replace(current=alternatives.ravel())
    if timetable is not None:
        timetable = validate_timetable(timetable, model, conditions.cycles)
        options = options._replace(plans=timetable.alternatives, due=timetable.ticks)
    return search_plan_list(model, conditions, options)


def search_plan_list(model: Model, conditions: Conditions, options: SearchOptions) -> Optimum:
    """Run the search of `optimize` with validated arguments."""
    try:
        solution = core.optimize_list(model.compiled, conditions, options)
    except DeadlockError as error:
        raise model.make_deadlock_error(error, unrolled=True) from None
    if solution is None:
        qualifier = "allowed " if conditions.restrictions else ""
        if conditions.observed:
            qualifier = "that is still possible "
        raise InfeasibleError(f"every plan list {qualifier}ends in a deadlock")
    alternatives, ticks, bound, recovery, optimal, ties_settled = solution
    cycle, recovery_bound = recovery or (None, None)
    cycle = None if cycle == conditions.cycles else cycle
    proof = optimal, bound / TICKS_PER_UNIT, ties_settled
    return Optimum(model, conditions, alternatives, ticks, *proof, cycle, recovery_bound)
