"""Feasible plans, and plans that repeat in every cycle (Li, sections 3.3 and 4.2 to 4.4)."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from maxplus._core import plans as core
from maxplus._utils.errors import DeadlockError, InfeasibleError, InputError
from maxplus._utils.formatting import format_decimal
from maxplus._utils.validation import validate_integer, validate_time_limit
from maxplus.plans.conditions import Conditions
from maxplus.plans.model import MAX_ORDER, Arc, Model, Plan, validate_model
from maxplus.plans.timing import Timing, compute_timing, evaluate
from maxplus.plans.validation import TICKS_PER_UNIT, get_index, validate_mapping, validate_time


@dataclass(frozen=True, eq=False, repr=False)
class Cyclic:
    """A feasible plan that is repeated in every cycle.

    Attributes:
        model: The model.
        plan: The index of the selected alternative of each choice.
        cycle_time: The maximum of Σ weight ÷ Σ order over its circuits; `None` if it has none.
        critical_circuit: The arcs of a circuit that attains the cycle time.
        margin: The slack in each cycle of the timetable.
        timetable: The time of each event in cycle 0. It repeats with `period`.
        shifts: For each event, the least shift in cycles that makes all orders non-negative.
    """

    model: Model
    plan: Plan
    cycle_time: float | None
    critical_circuit: tuple[Arc, ...]
    margin: float
    timetable: Mapping[str, float]
    shifts: Mapping[str, int]

    @property
    def period(self) -> float:
        """The cycle time plus the margin."""
        return max(self.cycle_time or 0.0, 0.0) + self.margin

    def recovery_cycles(self, delay: float) -> int | None:
        """Bound the time that the timetable needs to absorb a delay (Li, equation 3.17).

        Args:
            delay: The size of the delay, which may occur at any event.

        Returns:
            The number of cycles, counted for the shifted events, after which no event is late.
            It is `None` for a positive delay if there is no margin.

        Raises:
            InputError: `delay` is negative, not finite, or above the maximum time.
        """
        delay_ticks = round(validate_time(delay, "delay") * TICKS_PER_UNIT)
        margin_ticks = round(self.margin * TICKS_PER_UNIT)
        if margin_ticks:
            return -(-delay_ticks // margin_ticks)
        return None if delay_ticks else 0

    def timing(self, cycles: int) -> Timing:
        """Unroll the periodic timetable.

        Args:
            cycles: The number of cycles.

        Returns:
            The times of all events in those cycles.

        Raises:
            InputError: `cycles` is not an integer from 1 to 2³¹.
        """
        cycles = validate_integer(cycles, "cycles", 1, 2**31)
        # This makes the core reject an excessive horizon before its arrays are allocated here.
        core.get_allowed(self.model.compiled, Conditions(cycles))
        times = np.add.outer(np.arange(cycles) * self.period, list(self.timetable.values()))
        conditions = Conditions(cycles, releases=list(enumerate(times.ravel().tolist())))
        alternatives = np.tile(np.array(self.plan, np.uint32), cycles)
        return compute_timing(self.model, conditions, alternatives)

    def shifted(self, shifts: Mapping[str, int] | None = None) -> Model:
        """Convert the plan to a model without choices and without negative orders.

        Args:
            shifts: The shift of each event, and 0 if omitted; by default the attribute `shifts`.

        Returns:
            The model whose event e in cycle k + shifts[e] is this model's e in cycle k.

        Raises:
            InputError: `shifts` has an unknown event or an invalid shift, or leaves an arc with a
                negative order.
        """
        model, event_shifts = self.model, dict.fromkeys(self.shifts, 0)
        for event, shift in validate_mapping(self.shifts if shifts is None else shifts, "shifts"):
            get_index(event, model.event_indices, "event", "shifts")
            name = f'the shift of "{event}"'
            event_shifts[event] = validate_integer(shift, name, -MAX_ORDER, MAX_ORDER)
        selected = (choice[index] for choice, index in zip(model.choices, self.plan, strict=True))
        arcs = [
            (source, target, weight, order + event_shifts[target] - event_shifts[source])
            for part in (model.arcs, *selected)
            for source, target, weight, order in part
        ]
        for source, target, _, order in arcs:
            if order < 0:
                raise InputError(f'the shifts leave "{source}" → "{target}" with order {order}')
        return Model(model.events, arcs, (), model.outputs)

    def _format_summary(self) -> str:
        """Return the text of `repr` after the class name: the cycle time, or "no circuit"."""
        if self.cycle_time is None:
            return "no circuit"
        return f"cycle time {format_decimal(self.cycle_time)}"

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._format_summary()}>"


@dataclass(frozen=True, eq=False, repr=False)
class BestCyclic(Cyclic):
    """The plan with the least cycle time that `best_cyclic` found, with all attributes of `Cyclic`.

    Attributes:
        optimal: Whether it is proven that no plan has a shorter cycle time.
        bound: A lower bound on the cycle time of all plans.
    """

    optimal: bool
    bound: float

    @property
    def gap(self) -> float:
        """The relative optimality gap: (cycle time − bound) ÷ cycle time."""
        return 0.0 if self.optimal or not self.cycle_time else 1 - self.bound / self.cycle_time

    def _format_summary(self) -> str:
        """Extend the text of `repr` with "optimal", or else the gap."""
        proof = "optimal" if self.optimal else f"not proven, gap {self.gap:.1%}"
        return f"{super()._format_summary()}, {proof}"


def _compute_cyclic(model: Model, plan: list[int], margin: float) -> Cyclic:
    """Run `cyclic` with validated arguments.

    `plan` holds the index of an alternative for each choice, and `margin` is in the model's time
    unit. A plan that deadlocks raises `DeadlockError`.
    """
    try:
        shifts, critical, ticks = core.analyze_cyclic_plan(model.compiled, plan, margin)
    except DeadlockError as error:
        raise model.make_deadlock_error(error, unrolled=False) from None
    cycle_time = None if critical is None else float(critical[0] / TICKS_PER_UNIT)
    circuit = () if critical is None else model.get_named_arcs(critical[1])
    timetable = dict(zip(model.events, (ticks / TICKS_PER_UNIT).tolist(), strict=True))
    event_shifts = dict(zip(model.events, shifts.tolist(), strict=True))
    return Cyclic(model, tuple(plan), cycle_time, circuit, margin, timetable, event_shifts)


def cyclic(model: Model, plan: Sequence[int] = (), *, margin: float = 0) -> Cyclic:
    """Return the cycle time and the timetable of a plan that is repeated in every cycle.

    Args:
        model: A `Model` or a `System`.
        plan: The index of an alternative for each choice.
        margin: The period minus the cycle time. A delay decreases by this much in each cycle.

    Returns:
        The cycle time, a critical circuit and the periodic timetable.

    Raises:
        DeadlockError: The plan is infeasible, because the total order of a circuit is not positive.
        InputError: `plan` does not match the choices of `model`.

    Examples:
        >>> import maxplus as mp
        >>> model = mp.plans.Model(["a", "b"], [("a", "b", 3, 0), ("b", "a", 5, 2)])
        >>> result = mp.plans.cyclic(model, margin=1)
        >>> result.cycle_time, result.period
        (4.0, 5.0)
    """
    alternatives = validate_model(model).validate_plans(plan, "plan", 1).tolist()
    return _compute_cyclic(model, alternatives, validate_time(margin, "margin"))


def best_cyclic(model: Model, *, margin: float = 0, time_limit: float | None = 10) -> BestCyclic:
    """Search for the feasible plan with the least cycle time.

    Args:
        model: A `Model` or a `System`.
        margin: The period minus the cycle time of the resulting timetable.
        time_limit: Seconds after which the best plan found is returned; `None` for no limit.

    Returns:
        The plan with its timetable, a lower bound, and whether it is proven optimal.

    Raises:
        DeadlockError: The common arcs alone are infeasible.
        InfeasibleError: No plan is feasible.

    Notes:
        The worst-case time is exponential in the number of choices.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.formats.read_system(mp.examples.path("three-trains"))
        >>> mp.plans.best_cyclic(system)
        <BestCyclic: cycle time 39.75, optimal>
    """
    margin = validate_time(margin, "margin")
    try:
        solution = core.optimize_cyclic_plan(
            validate_model(model).compiled, validate_time_limit(time_limit)
        )
    except DeadlockError as error:
        raise model.make_deadlock_error(error, unrolled=False) from None
    if solution is None:
        raise InfeasibleError("every plan ends in a deadlock")
    plan, bound, optimal = solution
    result = _compute_cyclic(model, plan, margin)
    cycle_time_bound = min(bound / TICKS_PER_UNIT, result.cycle_time or 0.0)
    return BestCyclic(**vars(result), optimal=optimal, bound=cycle_time_bound)


def feasible_plans(model: Model, *, after: Sequence[Sequence[int]] = ()) -> Iterator[Plan]:
    """Enumerate the plans that can be repeated in every cycle without a deadlock.

    Args:
        model: A `Model` or a `System`.
        after: A plan list. Only the plans that can follow it without a deadlock are yielded.

    Returns:
        A lazy iterator over the plans in lexicographic order. Their number can be exponential in
        the number of choices.

    Raises:
        DeadlockError: The list `after` itself has a deadlock.

    Examples:
        >>> import maxplus as mp
        >>> system = mp.formats.read_system(mp.examples.path("three-trains"))
        >>> list(mp.plans.feasible_plans(system))
        [(0, 0), (1, 0), (1, 1)]
    """
    validate_model(model)
    is_empty = isinstance(after, Sequence | np.ndarray) and not len(after)
    prefix = () if is_empty else evaluate(model, after).plan_list

    def iter_plans() -> Iterator[Plan]:
        plan = None
        while (plan := core.find_next_feasible_plan(model.compiled, prefix, plan)) is not None:
            yield tuple(plan)

    return iter_plans()
