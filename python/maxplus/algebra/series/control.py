"""Transfers of systems over series, and just-in-time controllers of a system y = H u."""

from collections.abc import Callable
from typing import Any, overload

import numpy as np

from maxplus._core import series as core
from maxplus._utils.errors import DeadlockError, InputError, LimitError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer
from maxplus.algebra.entries import Entries
from maxplus.algebra.series.matrix import SeriesMatrix, is_scalar, unwrap_matrix, wrap_matrix
from maxplus.algebra.series.series import Series, unwrap_series, wrap_series
from maxplus.algebra.simulation import make_deadlock_error
from maxplus.algebra.system import LinearSystem

type SeriesOperand = Series | SeriesMatrix


@overload
def optimal_input(h: Series, target: Series) -> Series: ...
@overload
def optimal_input(h: SeriesMatrix, target: SeriesOperand) -> SeriesMatrix: ...
def optimal_input(h: SeriesOperand, target: SeriesOperand) -> SeriesOperand:
    """Return the just-in-time input H \\ target, the greatest u with H u ≼ `target`.

    Args:
        h: The transfer, with a row for each output and a column for each input.
        target: The latest dates of the outputs, as a column. A finite list of dates must end in
            δ^∞, as `Series.from_dates(dates, closed=True)` does. Otherwise all later events are
            due at its last date.

    Returns:
        The latest input: a column, or a `Series` if both arguments are series. Negative dates mean
        that the target cannot be met by inputs from date 0 on.

    Raises:
        InputError: An argument is not made of series, or the numbers of rows differ.

    Examples:
        >>> import maxplus as mp
        >>> h = mp.Series.parse("d^3 (g d^5)*")
        >>> mp.optimal_input(h, mp.Series.from_dates([20, 22, 40], closed=True))[:3]
        array([14., 19., 37.])
    """
    plant, bound = unwrap_matrix(h, name="h"), unwrap_matrix(target, name="target")
    return _wrap_result((h, target), plant.left_residual(bound))


@overload
def precompensator(h: Series, reference: Series | None = None) -> Series: ...
@overload
def precompensator(h: SeriesMatrix, reference: SeriesOperand | None = None) -> SeriesMatrix: ...
def precompensator(h: SeriesOperand, reference: SeriesOperand | None = None) -> SeriesOperand:
    """Return the greatest causal P with H P ≼ `reference`, for the control u = P v.

    Args:
        h: The transfer H, with a row for each output and a column for each input.
        reference: The upper bound on the transfer of the controlled system. The default is `h`,
            which delays the inputs as much as possible without delaying any output.

    Returns:
        P: a matrix with a row for each input, or a `Series` if the arguments are series.

    Raises:
        InputError: An argument is not made of series, or the numbers of rows differ.

    Examples:
        >>> import maxplus as mp
        >>> print(mp.precompensator(mp.Series.parse("d^3 (g d^5)*")))
        (γ¹δ⁵)*
    """
    bound_operand = h if reference is None else reference
    plant, bound = unwrap_matrix(h, name="h"), unwrap_matrix(bound_operand, name="reference")
    return _wrap_result((h, bound_operand), plant.precompensator(bound))


@overload
def feedback(h: Series, reference: Series | None = None) -> Series: ...
@overload
def feedback(h: SeriesMatrix, reference: SeriesOperand | None = None) -> SeriesMatrix: ...
def feedback(h: SeriesOperand, reference: SeriesOperand | None = None) -> SeriesOperand:
    """Return the greatest causal F with H (F H)* ≼ `reference`, for the control u = v ⊕ F y.

    Args:
        h: The transfer H, with a row for each output and a column for each input.
        reference: The upper bound on the transfer of the closed loop; by default `h`.

    Returns:
        F: a matrix with a row for each input and a column for each output, or a `Series` if the
        arguments are series.

    Raises:
        InputError: `h` itself exceeds `reference`, or no feedback could be proven to be the
            greatest. The latter never happens for a reference of the form M* H or H M*.

    Examples:
        >>> import maxplus as mp
        >>> print(mp.feedback(mp.Series.parse("d^3 (g d^5)*")))
        γ¹δ²(γ¹δ⁵)*
    """
    bound_operand = h if reference is None else reference
    plant, bound = unwrap_matrix(h, name="h"), unwrap_matrix(bound_operand, name="reference")
    return _wrap_result((h, bound_operand), plant.feedback(bound))


def greatest_fixed_point[T](f: Callable[[T], T], top: T, *, max_iterations: int = 10_000) -> T:
    """Return the greatest x with f(x) = x, which is also the greatest with x ≼ f(x).

    It iterates x ← f(x) from `top` until x no longer changes.

    Args:
        f: An isotone function of a series, a matrix of any type or an array.
        top: ⊤, such as `SeriesMatrix.top(n, 1)`, or any upper bound x on the result with f(x) ≼ x.
        max_iterations: The maximum number of calls to `f`.

    Returns:
        The fixed point, of the type that `f` returns.

    Raises:
        LimitError: x still changes after `max_iterations`.

    Examples:
        >>> import maxplus as mp
        >>> mp.greatest_fixed_point(lambda x: mp.meet([9, x[0] - 2], x), [float("inf")] * 2)
        array([9., 7.])
    """
    x = top
    for _ in range(validate_integer(max_iterations, "max_iterations", 1)):
        previous, x = x, f(x)
        if np.all(x == previous):
            return x
    raise LimitError(f"x still changes after {format_count(max_iterations, 'iteration')}")


@overload
def causal(x: Series) -> Series: ...
@overload
def causal(x: SeriesMatrix) -> SeriesMatrix: ...
def causal(x: Series | SeriesMatrix) -> Series | SeriesMatrix:
    """Return the causal projection Pr₊(x), the greatest causal series or matrix that is ≼ `x`.

    A series is causal if it has no negative exponent.

    Args:
        x: A series, or a matrix of series, which is projected elementwise.

    Returns:
        The projection, of the same type as `x`.

    Raises:
        InputError: `x` is not a series or a matrix of series.

    Examples:
        >>> import maxplus as mp
        >>> print(mp.causal(mp.Series([(0, -2), (1, 3)])))
        γ¹δ³
    """
    if is_scalar(x):
        return wrap_series(unwrap_series(x, name="x").causal())
    return wrap_matrix(unwrap_matrix(x, name="x").causal())


@overload
def transfer(a: LinearSystem) -> SeriesMatrix: ...
@overload
def transfer(a: Series, b: Series, c: Series) -> Series: ...
@overload
def transfer(a: SeriesMatrix, b: SeriesMatrix, c: SeriesMatrix) -> SeriesMatrix: ...
def transfer(a: Any, b: Any = None, c: Any = None) -> Series | SeriesMatrix:
    """Return the transfer H = C A* B of the system x = A x ⊕ B u, y = C x, without forming A*.

    The output is then y = H u. `maxplus.network.transfer` does the same for a network.

    Args:
        a: A as a series or a matrix of series; or, without `b` and `c`, a `LinearSystem` with
            integer entries.
        b: B, with a row for each state.
        c: C, with a column for each state.

    Returns:
        A matrix with a row for each output and a column for each input, or a `Series` if `a`, `b`
        and `c` are all series.

    Raises:
        DeadlockError: A₀ of a `LinearSystem` has a circuit of positive weight.
        InputError: The shapes are incompatible, or the system has no inputs or a non-integer entry.

    Examples:
        >>> import maxplus as mp
        >>> print(mp.transfer(mp.LinearSystem([[5]], b=[[2]], c=[[1]])))
        [[γ⁰δ³(γ¹δ⁵)*]]
    """
    if isinstance(a, LinearSystem) and b is None and c is None:
        return _compute_system_transfer(a)
    if isinstance(a, LinearSystem) or b is None or c is None:
        raise InputError(
            "transfer takes one LinearSystem, or A, B and C as matrices of series. For a network "
            "there is maxplus.network.transfer"
        )
    matrices = unwrap_matrix(b, name="b"), unwrap_matrix(c, name="c")
    return _wrap_result((a, b, c), unwrap_matrix(a, name="a").transfer(*matrices))


def _compute_system_transfer(system: LinearSystem) -> SeriesMatrix:
    """Return C A* B of a `system` with inputs, whose weights must be integers up to 2⁵³."""
    if not system.inputs:
        raise InputError(
            "the system has no inputs, so it has no transfer. Create it with a matrix b"
        )
    a, b, c = system.a_entries, Entries.from_csr(system.b_csr), Entries.from_csr(system.c_csr)
    for name, entries in (("a", a), ("b", b), ("c", c)):
        is_too_large = np.isfinite(entries.value) & (np.abs(entries.value) > 2**53)
        if (is_invalid := is_too_large | (entries.value != np.floor(entries.value))).any():
            k = is_invalid.argmax()
            matrix = f"a[{entries.delay[k]}]" if entries is a else name
            raise InputError(
                f"{matrix}[{entries.row[k]}, {entries.column[k]}] is {entries.value[k]}, but a "
                "transfer needs integers up to 2⁵³. Use another unit of time"
            )
    # The inputs and the outputs become additional events, numbered after the states.
    inputs = range(system.states, system.states + system.inputs)
    outputs = range(inputs.stop, inputs.stop + system.outputs)
    graph = Entries.concatenate(
        [a, b.translate(column_offset=inputs.start), c.translate(row_offset=outputs.start)]
    )
    if a.lookahead:
        terms = graph.row, graph.column, graph.delay, graph.value
        adjacency = SeriesMatrix.from_terms(*terms, (outputs.stop, outputs.stop))
        identity = SeriesMatrix.identity(outputs.stop)
        return transfer(adjacency, identity[:, inputs], identity[outputs, :])
    source, target, weight, tokens = graph.to_arcs()
    try:
        ends = source, target
        return wrap_matrix(
            core.compute_graph_transfer(outputs.stop, ends, weight, tokens, inputs, outputs)
        )
    except DeadlockError as error:
        raise make_deadlock_error(tuple(source[list(error.circuit)].tolist())) from None


def _wrap_result(operands: tuple[object, ...], result: core.Matrix) -> Series | SeriesMatrix:
    """Return a 1 × 1 `result` as a `Series` if all `operands` are series, else as a matrix."""
    return (
        wrap_series(result.get_entry(0, 0))
        if all(map(is_scalar, operands))
        else wrap_matrix(result)
    )
