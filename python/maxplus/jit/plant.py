"""A linear system as matrices of series, with the range of controlled occurrences of each state."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer
from maxplus.algebra.operations import ldiv, plus, solve
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.algebra.sparse import as_sparse
from maxplus.algebra.system import LinearSystem

type System = LinearSystem | tuple[SeriesMatrix, SeriesMatrix, SeriesMatrix]
type Counts = int | Sequence[int]


def make_column(entries: Iterable[Series]) -> SeriesMatrix:
    """Return `entries` as a matrix with one column."""
    return SeriesMatrix([[entry] for entry in entries])


def get_entries(vector: SeriesMatrix) -> list[Series]:
    """Return the entries of a matrix with one column."""
    return [row[0] for row in vector.tolist()]


def make_tail_relaxation(last: float) -> Series:
    """Return ν = γ^(last + 1) δ*. Adding it to a bound relaxes all occurrences after `last`."""
    return Series.valuation_residual(last + 1)


def relax_before(bound: Series, first: float) -> Series:
    """Return the greatest series that equals `bound` from occurrence `first` on.

    It is ⊤ if `first` is infinite.
    """
    if not math.isfinite(first):
        return Series.TOP
    return bound + Series.monomial(0, bound.dater(int(first)))


def validate_system(system: object) -> tuple[SeriesMatrix, SeriesMatrix, SeriesMatrix]:
    """Return A, B and C of x = A x ⊕ B u, y = C x, for the argument `system` of `control`."""
    if isinstance(system, LinearSystem):
        source, target, weight, tokens = system.a_entries.to_arcs()
        a = _build_series_matrix(target, source, tokens, weight, (system.states, system.states))
        b, c = _convert_static_matrix(system.b, "b"), _convert_static_matrix(system.c, "c")
    elif isinstance(system, tuple | list) and len(system) == 3:
        a, b, c = (SeriesMatrix([[m]] if isinstance(m, Series) else m) for m in system)
    else:
        raise InputError("system must be a LinearSystem, or three SeriesMatrix: A, B and C")
    state_count = a.shape[0]
    if not state_count == a.shape[1] == b.shape[0] == c.shape[1]:
        raise InputError(f"A, B and C do not fit: their shapes are {a.shape}, {b.shape}, {c.shape}")
    if any(entry.valuation < 0 for m in (a, b, c) for row in m.tolist() for entry in row):
        raise InputError("the system is not causal: A, B or C has a negative power of γ")
    if 0 in (*b.shape, *c.shape):
        raise InputError("the system needs at least one state, one input and one output")
    return a, b, c


def _convert_static_matrix(matrix: Any, name: str) -> SeriesMatrix:
    """Return a numeric matrix B or C as a matrix of series with γ⁰."""
    rows, columns, weights = as_sparse(matrix, name).to_triplets()
    return _build_series_matrix(rows, columns, np.zeros(len(rows), np.int64), weights, matrix.shape)


def _build_series_matrix(
    rows: Any, columns: Any, tokens: Any, times: Any, shape: Any
) -> SeriesMatrix:
    """Return the matrix of `shape` with γ^tokens[k] δ^times[k] at (`rows[k]`, `columns[k]`).

    A time that is not an integer raises `InputError`.
    """
    if (is_fractional := times != np.floor(times)).any():
        raise InputError(
            f"the system has a time of {times[is_fractional][0]}, but series need integers. "
            "Use a finer unit"
        )
    return SeriesMatrix.from_terms(rows, columns, tokens, times.astype(np.float64), shape)


def validate_counts(counts: Counts, size: int, name: str, minimum: int) -> list[int]:
    """Return `size` integers of at least `minimum`. A single integer is repeated."""
    values = list(counts) if np.iterable(counts) else [counts] * size
    if len(values) != size:
        raise InputError(f"{name} has {format_count(len(values), 'item')}, but needs {size}")
    return [validate_integer(value, name, minimum, 2**62) for value in values]


@dataclass(frozen=True)
class Plant:
    """The system to be controlled.

    Attributes:
        a: The state matrix A.
        c: The output matrix C.
        response: A* B, which maps inputs to states.
        first: The first controlled occurrence ω of each state; infinite if no input reaches it.
        last: The last controlled occurrence ν of each state; −1 if none is controlled.
    """

    a: SeriesMatrix
    c: SeriesMatrix
    response: SeriesMatrix
    first: Sequence[float]
    last: Sequence[int]

    @cached_property
    def paths(self) -> SeriesMatrix:
        """A⁺. The valuation of an entry is the minimum number of tokens on a path."""
        paths: SeriesMatrix = plus(self.a)
        return paths

    def validate_state(self, row: object) -> int:
        """Return `row` as the index of a state with controlled occurrences, or raise an error."""
        state = validate_integer(row, "the row of a state", 0, len(self.last) - 1)
        if self.first[state] > self.last[state]:
            raise InputError(f"no occurrence of state {state} is controlled. See last_states")
        return state

    def compute_latest_states(self, target: Sequence[Series]) -> list[Series]:
        """Return C \\ z: the latest states whose outputs meet z = `target`."""
        return get_entries(ldiv(self.c, make_column(target)))


def build_plant(
    system: tuple[SeriesMatrix, SeriesMatrix, SeriesMatrix],
    last: Sequence[int],
    first_states: Counts | None,
    last_states: Counts | None,
) -> Plant:
    """Return the plant for the matrices A, B and C, and the `last` controlled occurrence by output.

    `first_states` and `last_states` override ω and ν, which are otherwise derived as in section 3.1
    of Houssin, Lahaye and Boimond (2006).
    """
    a, b, c = system
    response, state_count = solve(a, b), a.shape[0]
    first = [min(entry.valuation for entry in row) for row in response.tolist()]
    if first_states is not None:
        minima = validate_counts(first_states, state_count, "first_states", 0)
        first = list(map(max, first, minima, strict=True))
    if last_states is not None:
        return Plant(
            a, c, response, first, validate_counts(last_states, state_count, "last_states", -1)
        )
    # Series commute, so the transpose of C A* is (Aᵀ)* Cᵀ.
    shifts = [[entry.valuation for entry in row] for row in solve(a.T, c.T).tolist()]
    last_occurrences = [
        max(k - shift for k, shift in zip(last, row, strict=True)) for row in shifts
    ]
    return Plant(a, c, response, first, [int(max(k, -1)) for k in last_occurrences])
