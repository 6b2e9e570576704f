"""Simulation of a linear system: validation of the arguments, and the calls to the core."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._core import sparse as core
from maxplus._utils.errors import DeadlockError, InputError, PositiveCircuitError
from maxplus._utils.formatting import format_count, format_list
from maxplus._utils.validation import validate_integer, validate_real
from maxplus.algebra.arrays import Float64Array, reject_nan, to_float_array
from maxplus.algebra.csr import CsrMatrix, allocate_array, compress_array, flatten_array, solve_csr
from maxplus.algebra.dense import MIN_PLUS, make_filled_array
from maxplus.algebra.entries import Entries, parse_polynomial
from maxplus.algebra.sparse import as_sparse


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """The result of `LinearSystem.simulate`. Each array has one row per period.

    Attributes:
        x: The states.
        y: The outputs.
        timetable: The scheduled times d(k), or None if there is no timetable.
    """

    x: Float64Array
    y: Float64Array
    timetable: Float64Array | None

    @property
    def delay(self) -> Float64Array | None:
        """x minus the timetable, with 0 for unscheduled states; None if there is no timetable."""
        if self.timetable is None:
            return None
        is_scheduled = np.isfinite(self.timetable)
        delay: Float64Array = np.subtract(
            self.x, self.timetable, out=np.zeros_like(self.x), where=is_scheduled
        )
        return delay

    def __repr__(self) -> str:
        periods, states = self.x.shape
        return f"<Trajectory: {format_count(periods, 'period')}, {format_count(states, 'state')}>"


def make_deadlock_error(circuit: tuple[int, ...]) -> DeadlockError:
    """Return the error for a positive `circuit` of states in A₀."""
    states = format_list(map(str, circuit), 8)
    clause = (
        f"states {states} wait for each other"
        if circuit[1:]
        else f"state {states} waits for itself"
    )
    return DeadlockError(
        f"deadlock: {clause} within one period, on a positive circuit of A₀", circuit
    )


def validate_io_matrix(matrix: Any, name: str, shape: tuple[int | None, int | None]) -> CsrMatrix:
    """Return an input matrix B or an output matrix C in CSR format and float64.

    None in `shape` allows any length on that axis. A vector gets length 1 there.
    """
    if isinstance(matrix, list | tuple | np.ndarray) and shape != (None, None):
        array = to_float_array(matrix, name)
        matrix = np.expand_dims(array, int(shape[1] is None)) if array.ndim == 1 else array
    sparse = as_sparse(matrix, name)
    if sparse.semiring == MIN_PLUS:
        raise InputError(f"a LinearSystem is max-plus, but {name} is min-plus")
    for expected, length, axis_name in zip(shape, sparse.shape, ("row", "column"), strict=True):
        if expected not in (None, length):
            raise InputError(
                f"{name} must have {format_count(expected or 0, axis_name)}, but its shape is "
                f"{sparse.shape}"
            )
    return sparse.csr._replace(value=sparse.csr.value.astype(np.float64, copy=False))


@dataclass(frozen=True)
class Simulator:
    """The matrices of a simulation.

    Time-varying matrices are stacked vertically. `a` holds `variant_count` of them.
    """

    state_count: int
    a: Entries
    b: CsrMatrix
    c: CsrMatrix
    output_count: int
    variant_count: int = 1

    def with_varying_matrices(self, a: Any, b: Any, c: Any) -> Self:
        """Return a copy with the per-period sequences `a`, `b` and `c` that are not None."""
        n = self.state_count
        return replace(
            self,
            a=self.a if a is None else _stack_polynomials(a, n),
            b=self.b if b is None else _stack_matrices(b, "b", self.b.shape),
            c=self.c if c is None else _stack_matrices(c, "c", self.c.shape),
            variant_count=1 if a is None else len(a),
        )

    def compute_trajectory(
        self, periods: int, initial: Any, u: Any, timetable: Any, period: Any
    ) -> Trajectory:
        """Validate the arguments of `LinearSystem.simulate`, and run the simulation."""
        periods, n = validate_integer(periods, "periods"), self.state_count
        x: Any = make_filled_array((periods, n), -np.inf, np.float64)
        if u is not None:
            if not self.b.columns:
                raise InputError("u was passed, but the system has no inputs")
            inputs = _validate_period_rows(u, "u", periods, self.b.columns)
            core.apply_matrices(self.b, n, flatten_array(inputs), flatten_array(x))
        times = _expand_timetable(timetable, period, periods, n)
        if times is not None:
            np.maximum(x, times, out=x)
        initial_count = 0
        if initial is not None:
            initial_states = _validate_rows(initial, "initial", n)[:periods]
            x[: (initial_count := len(initial_states))] = initial_states
        elif u is None and times is None:
            x[:1] = 0
        if self.a.lookahead:
            x = self._solve_all_periods(x, initial_count)
        else:
            try:
                a = self.a.to_block_row(self.variant_count * n, n)
                core.simulate_states(a, n, initial_count, flatten_array(x))
            except PositiveCircuitError as error:
                raise make_deadlock_error(error.circuit) from None
        y: Any = allocate_array((periods, self.output_count), np.float64)
        core.apply_matrices(self.c, y.shape[1], flatten_array(x), flatten_array(y))
        return Trajectory(x, y, times)

    def _solve_all_periods(self, bounds: Float64Array, initial_count: int) -> Float64Array:
        """Solve all periods as one system, as negative orders require (Li, equation 4.19).

        `bounds` holds the lower bounds of the states. Its first `initial_count` rows are fixed.
        """
        (periods, n), a = bounds.shape, self.a
        repeat_count = -(-periods // self.variant_count)
        runtime.require_memory(160.0 * repeat_count * len(a.row), f"{periods} periods at once")
        starts = np.repeat(np.arange(repeat_count) * self.variant_count * n, len(a.row))
        a = a.select(np.tile(np.arange(len(a.row)), repeat_count)).translate(row_offset=starts)
        a = a.translate(column_offset=(a.row // n - a.delay) * n)
        is_inside = (np.maximum(a.row, a.column) < bounds.size) & (a.column >= 0)
        matrix = a.select(is_inside & (a.row >= initial_count * n)).to_csr(bounds.size, bounds.size)
        try:
            # Start from every state, to detect deadlocks that `bounds` does not reach.
            solve_csr(matrix, np.zeros(bounds.size))
        except PositiveCircuitError as error:
            nodes = error.circuit
            occurrences = format_list((f"{node % n} in period {node // n}" for node in nodes), 8)
            raise DeadlockError(
                f"deadlock: the states {occurrences} wait for each other",
                (node % n for node in nodes),
            ) from None
        return np.asarray(solve_csr(matrix, flatten_array(bounds))).reshape(periods, n)


def _validate_rows(values: Any, name: str, width: int) -> Float64Array:
    """Return `values` with `width` columns. A vector is one row, or a column if `width` is 1."""
    array = to_float_array(values, name)
    reject_nan(array, name)
    table = array if array.ndim >= 2 else array.reshape((-1, 1) if width == 1 else (1, -1))
    if table.shape[1:] != (width,):
        expected = format_count(width, "number")
        raise InputError(f"{name} must have rows of {expected}, but its shape is {array.shape}")
    return table.astype(np.float64, copy=False)


def _validate_period_rows(
    values: Any, name: str, periods: int, width: int, hint: str = ""
) -> Float64Array:
    """Return the first `periods` rows of `values`. `hint` ends the error if there are too few.

    Each row must have `width` entries. Errors refer to `values` as `name`.
    """
    table = _validate_rows(values, name, width)
    if len(table) < periods:
        raise InputError(
            f"{name} has {format_count(len(table), 'row')}, but needs one for each of "
            f"{format_count(periods, 'period')}{hint}"
        )
    return table[:periods]


def _expand_timetable(timetable: Any, period: Any, periods: int, n: int) -> Float64Array | None:
    """Return the scheduled times of `n` states with one row per period, or None.

    `timetable` and `period` are the arguments of `LinearSystem.simulate`, and `periods` is the
    number of rows. The result is None if `timetable` is.
    """
    if timetable is None:
        if period is not None:
            raise InputError("period repeats a timetable, but timetable is None")
        return None
    if period is None:
        hint = ". Pass period to repeat it"
        return _validate_period_rows(timetable, "timetable", periods, n, hint).copy()
    first = _validate_rows(timetable, "timetable", n)
    if len(first) != 1:
        raise InputError(f"with a period the timetable must be one row, but it has {len(first)}")
    times: Any = allocate_array((periods, n), np.float64)
    offsets: NDArray[Any] = np.arange(periods) * validate_real(period, "period")
    np.add(first, offsets[:, None], out=times)
    return np.asarray(times)


def _validate_sequence(values: Any, name: str) -> Any:
    """Return `values` if it is a non-empty list, tuple or array; errors call it `name`."""
    is_sequence = isinstance(values, list | tuple) or (
        isinstance(values, np.ndarray) and values.ndim
    )
    if not is_sequence or not len(values):
        raise InputError(f"{name} must be a sequence with the matrices of each period")
    return values


def _stack_matrices(matrices: Any, name: str, shape: tuple[int, int]) -> CsrMatrix:
    """Stack a sequence of matrices B or C, each of the same `shape`, vertically."""
    height = len(_validate_sequence(matrices, name)) * shape[0]
    if isinstance(matrices, np.ndarray) and matrices.shape[1:] == shape:
        return _compress_stack(matrices, name, height)
    blocks = (
        validate_io_matrix(matrix, f"{name}[{k}]", shape) for k, matrix in enumerate(matrices)
    )
    translated = (
        Entries.from_csr(block).translate(row_offset=k * shape[0]) for k, block in enumerate(blocks)
    )
    return Entries.concatenate(translated).to_csr(height, shape[1])


def _compress_stack(stack: NDArray[Any], name: str, height: int) -> CsrMatrix:
    """Compress a 3-D array of matrices, or a 4-D array of block rows, to one of `height` rows."""
    array = to_float_array(stack, name)
    reject_nan(array, name)
    if array.ndim == 4:
        array = array.transpose(0, 2, 1, 3)
    return compress_array(
        array.astype(np.float64, copy=False).reshape(height, array.size // max(height, 1))
    )


def _stack_polynomials(a: Any, n: int) -> Entries:
    """Stack the `n` × `n` matrices A₀, A₁, … of each period vertically."""
    height = len(_validate_sequence(a, "a")) * n
    if isinstance(a, np.ndarray) and a.ndim in (3, 4) and a.shape[-2:] == (n, n):
        rows = _compress_stack(a, "a", height)
        return Entries.from_csr(rows, 1) if a.ndim == 3 else Entries.from_block_row(rows, n)
    parts = [parse_polynomial(matrices, f"a[{k}]") for k, matrices in enumerate(a)]
    for k, part in enumerate(parts):
        if part.size != n or part.is_min_plus:
            raise InputError(f"a[{k}] must be max-plus and {n} × {n}, as the system is")
    return Entries.concatenate(
        part.entries.translate(row_offset=k * n) for k, part in enumerate(parts)
    )
