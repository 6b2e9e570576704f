"""Just-in-time control under constraints (Houssin, Lahaye and Boimond 2006, section 3)."""

import math
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from maxplus._utils.errors import InfeasibleError, InputError, LimitError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer
from maxplus.algebra.operations import ldiv
from maxplus.algebra.series.control import causal
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.jit.bounds import (
    Bound,
    Constraint,
    States,
    is_peak_infeasible,
    make_bound,
    make_target_bound,
)
from maxplus.jit.errors import format_bullets
from maxplus.jit.plant import (
    Counts,
    Plant,
    System,
    build_plant,
    get_entries,
    make_column,
    make_tail_relaxation,
    validate_counts,
    validate_system,
)

type Target = SeriesMatrix | Series | Iterable[Any]


@dataclass(frozen=True, repr=False)
class Control:
    """The result of `control`: the latest inputs and the system's response, as columns of series.

    A date of +∞ marks an occurrence that is not needed, or that no constraint bounds.

    Attributes:
        inputs: The greatest causal u that meets the target and the constraints.
        states: A* B u.
        outputs: C A* B u.
        first_states: For each state, its first controlled occurrence; infinite if it has none.
        last_states: For each state, its last controlled occurrence.
        iterations: The number of fixed-point iterations, including the last, which changes nothing.
    """

    inputs: SeriesMatrix
    states: SeriesMatrix
    outputs: SeriesMatrix
    first_states: tuple[float, ...]
    last_states: tuple[int, ...]
    iterations: int

    def __repr__(self) -> str:
        size = format_count(self.inputs.shape[0], "input")
        return f"<Control of {size}, found in {format_count(self.iterations, 'iteration')}>"


def control(
    system: System,
    target: Target | None,
    constraints: Iterable[Constraint] = (),
    *,
    last: Counts | None = None,
    first_states: Counts | None = None,
    last_states: Counts | None = None,
    max_iterations: int = 10_000,
) -> Control:
    """Return the latest causal inputs whose outputs meet `target` under all `constraints`.

    This is the greatest causal u with C x ≼ z and x ≼ g(x) for every constraint g, where
    x = A* B u and z is the target (Houssin, Lahaye and Boimond 2006, section 3).

    Args:
        system: A `LinearSystem` with integer times, or the `SeriesMatrix` A, B and C of
            x = A x ⊕ B u, y = C x.
        target: The latest dates of the outputs: a column of series, or a series or a list of dates
            for each output. With `None`, only `Deadline`s bound the outputs, and `last` is needed.
        constraints: Built-in constraints, and isotone functions g for x ≼ g(x). A function takes
            and returns a column of series, with `Series.TOP` for an unconstrained state.
        last: The last controlled occurrence of all outputs, or of each. By default it is the last
            item of a list of dates, or the last event before a series reaches δ^∞.
        first_states: The first occurrence of the states to which constraints apply (ω). By default
            it is the first that an input causes.
        last_states: The last such occurrence (ν). By default it is the last that a controlled
            output depends on. The target and deadlines apply regardless of ω and ν.
        max_iterations: The limit on fixed-point iterations. Contradictory constraints decrease the
            inputs step by step towards date 0, which can take many.

    Returns:
        The inputs, with the states and outputs that they cause.

    Raises:
        InfeasibleError: An input would have to occur before date 0, or a peak cannot be served.
        LimitError: The inputs still change after `max_iterations`.
        InputError: The system, the target or a constraint is invalid.

    Notes:
        Each iteration takes one product and one residual of matrices of series.

    Examples:
        >>> import maxplus as mp
        >>> machine = mp.LinearSystem([[2]], b=[[0]], c=[[5]])
        >>> result = mp.jit.control(machine, [20, 21, 30], [mp.jit.MinHeadway(4)])
        >>> result.inputs[0, 0][:3]
        array([12., 16., 25.])
    """
    validate_integer(max_iterations, "max_iterations", 1)
    a, b, c = validate_system(system)
    target_series = _validate_target(target, c.shape[0])
    last_outputs = (
        _infer_last_occurrences(target_series)
        if last is None
        else validate_counts(last, len(target_series), "last", -1)
    )
    plant = build_plant((a, b, c), last_outputs, first_states, last_states)
    if not np.iterable(constraints):
        raise InputError("constraints must be a list")
    constraint_list = list(constraints)
    pairs = zip(target_series, last_outputs, strict=True)
    bounds = [make_target_bound(plant, [z + make_tail_relaxation(k) for z, k in pairs])]
    names = ["the target"]
    for index, constraint in enumerate(constraint_list):
        try:
            bounds.append(make_bound(constraint, plant))
        except InputError as error:
            raise InputError(f"constraints[{index}]: {error}") from None
        names.append(f"constraints[{index}]: {_describe_constraint(constraint)}")

    # u ← u ∧ Pr₊(A*B \ ((g(A*B u) ∧ ω) ⊕ ν)), from the greatest causal u.
    inputs = causal(SeriesMatrix.top(b.shape[1], 1))
    for iteration in range(1, max_iterations + 1):
        x = States(plant, plant.response @ inputs)
        for name, constraint in zip(names[1:], constraint_list, strict=True):
            if is_peak_infeasible(constraint, plant, x):
                cause = "too few controlled occurrences can be late enough for this peak"
                raise InfeasibleError(
                    f"no control exists: {cause}:{format_bullets([name])}", [name]
                )
        next_inputs = inputs & _compute_max_input(plant, bounds, x)
        if next_inputs == inputs:
            first, last_controlled = tuple(plant.first), tuple(plant.last)
            return Control(inputs, x.vector, c @ x.vector, first, last_controlled, iteration)
        if (row := _find_early_input(next_inputs)) is not None:
            binding = [
                name
                for name, bound in zip(names, bounds, strict=True)
                if _requires_early_input(plant, bound, x)
            ]
            cause = f"input {row} would have to come before date 0. The last iteration was bound by"
            raise InfeasibleError(f"no control exists: {cause}:{format_bullets(binding)}", binding)
        inputs = next_inputs
    raise LimitError(
        f"the inputs still decrease after {format_count(max_iterations, 'iteration')}. The "
        "constraints may contradict each other; if not, raise max_iterations"
    )


def _compute_max_input(plant: Plant, bounds: Sequence[Bound], x: States) -> SeriesMatrix:
    """Return the greatest causal input whose states satisfy all `bounds`, evaluated at `x`."""
    latest = [make_tail_relaxation(-1)] * len(plant.last)
    for bound in bounds:
        for row, series in bound(x):
            latest[row] &= series
    residual: SeriesMatrix = ldiv(plant.response, make_column(latest))
    return causal(residual)


def _find_early_input(inputs: SeriesMatrix) -> int | None:
    """Return the row of an input that would have to occur before date 0, or None."""
    return next((row for row, u in enumerate(get_entries(inputs)) if u.valuation > 0), None)


def _requires_early_input(plant: Plant, bound: Bound, x: States) -> bool:
    """Return whether `bound` alone, evaluated at `x`, requires an input before date 0."""
    return _find_early_input(_compute_max_input(plant, [bound], x)) is not None


def _describe_constraint(constraint: Constraint) -> str:
    """Return the name of a constraint function, or else the `repr` of `constraint`."""
    return getattr(constraint, "__name__", None) or repr(constraint)


def _validate_target(target: Target | None, output_count: int) -> list[Series]:
    """Return `target`, in any form that `control` accepts, as one series per output.

    Raise `InputError` unless it has `output_count` rows. None gives ⊤ for every output.
    """
    if target is None:
        return [Series.TOP] * output_count
    if isinstance(target, SeriesMatrix):
        if target.shape != (output_count, 1):
            raise InputError(f"the target's shape must be ({output_count}, 1), not {target.shape}")
        return get_entries(target)
    if not isinstance(target, Series) and not np.iterable(target):
        raise InputError(f"the target must be series or lists of dates, not {target!r}")
    rows: list[Any] = [target] if isinstance(target, Series | str) else list(target)
    if rows and all(isinstance(row, numbers.Real) for row in rows):
        rows = [rows]
    if len(rows) != output_count:
        size = format_count(len(rows), "row")
        raise InputError(
            f"the target has {size}, but the system has {format_count(output_count, 'output')}"
        )
    return get_entries(
        SeriesMatrix(
            [row if isinstance(row, Series | str) else Series.from_dates(row, closed=True)]
            for row in rows
        )
    )


def _infer_last_occurrences(target: Sequence[Series]) -> list[int]:
    """Return for each series of `target` the last event before it reaches δ^∞."""
    ends = [series.project(math.inf).valuation for series in target]
    for row, end in enumerate(ends):
        if not math.isfinite(end):
            raise InputError(
                f"the target of output {row} does not determine its last controlled occurrence. "
                "Pass last, or end the series in δ^∞"
            )
    return [max(int(end) - 1, -1) for end in ends]
