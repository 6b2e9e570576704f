"""Max-plus operations on matrices in compressed sparse row (CSR) format and on dense operands."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._core import sparse as core
from maxplus.algebra.arrays import FloatArray
from maxplus.algebra.backend import CircuitRule
from maxplus.algebra.dense import is_bound_attained, make_filled_array

type IndexArray = NDArray[np.uint32]
MAX_INDEX = 2**31 - 1
_DEFAULT_RULE = CircuitRule()


class CsrMatrix(NamedTuple):
    """A CSR matrix in the layout that the core takes.

    Attributes:
        columns: The number of columns.
        start: Row i is stored in the slice from `start[i]` to `start[i + 1]`.
        column: The column index of each entry, ascending within a row.
        value: The weight of each entry, which is never ε.
    """

    columns: int
    start: IndexArray
    column: IndexArray
    value: FloatArray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.start) - 1, self.columns

    @property
    def row(self) -> IndexArray:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0], dtype=np.uint32), np.diff(self.start))

    def with_values(self, value: FloatArray) -> CsrMatrix:
        """Return the matrix with the same structure and a new `value` array, dropping its ε."""
        if value.min(initial=0) > -np.inf:
            return self._replace(value=value)
        return CsrMatrix(*core.from_triplets(self.shape, self.row, self.column, value))

    def is_equal(self, other: CsrMatrix) -> bool:
        """Return whether `other` has the same shape, and the same values at the same indices."""
        pairs = zip(self[1:], other[1:], strict=True)
        return self.columns == other.columns and all(np.array_equal(a, b) for a, b in pairs)

    def transpose(self) -> CsrMatrix:
        """Return the transpose as a new CSR matrix, in time linear in the stored entries."""
        return CsrMatrix(*core.transpose(self))

    def select_submatrix(self, rows: NDArray[np.intp], columns: NDArray[np.intp]) -> CsrMatrix:
        """Return the submatrix of `rows` and `columns`, by multiplying with selection matrices."""
        row_selection = make_selection_csr(rows, self.shape[0], self.value.dtype)
        column_selection = make_selection_csr(columns, self.columns, self.value.dtype).transpose()
        result: CsrMatrix = multiply_csr(multiply_csr(row_selection, self), column_selection)
        return result

    def gather_values(self, other: CsrMatrix | FloatArray) -> FloatArray:
        """Return the values of `other` at the indices of this matrix's stored entries, in order.

        `other` has this matrix's shape, and gives ε where it stores nothing. A scalar is returned
        unchanged.
        """
        if not isinstance(other, CsrMatrix):
            return other[self.row, self.column] if other.ndim else other
        keys, other_keys = (x.row.astype(np.int64) * x.columns + x.column for x in (self, other))
        position = np.searchsorted(other_keys, keys)
        # An entry that `other` does not store reads a sentinel of ε after its last value.
        position[np.concatenate([other_keys, [-1]])[position] != keys] = len(other_keys)
        padded = np.concatenate([other.value, np.full(1, -np.inf, other.value.dtype)])
        values: FloatArray = padded[position]
        return values

    def to_dense(self, absent: float = -np.inf) -> FloatArray:
        """Return a new array with `absent` where no entry is stored."""
        array = make_filled_array(self.shape, absent, self.value.dtype)
        array[self.row, self.column] = self.value
        return array


def negate_array(array: FloatArray) -> FloatArray:
    """Return −array, without a negative zero."""
    result: FloatArray = 0 - array
    return result


def flatten_array(array: FloatArray) -> FloatArray:
    """Return the entries in row-major order, without a copy if `array` is C-contiguous."""
    return np.ascontiguousarray(array).reshape(-1)


def compress_array(array: FloatArray) -> CsrMatrix:
    """Return the non-ε entries of the two-dimensional `array` in CSR format."""
    return CsrMatrix(*core.from_dense((len(array), array.shape[1]), flatten_array(array)))


def make_identity_csr(n: int, dtype: Any) -> CsrMatrix:
    """Return the `n` × `n` max-plus identity matrix."""
    indices = np.arange(n + 1, dtype=np.uint32)
    return CsrMatrix(n, indices, indices[:-1], np.zeros(n, dtype))


def make_selection_csr(
    indices: NDArray[np.integer[Any]], column_count: int, dtype: Any = np.float64
) -> CsrMatrix:
    """Return the matrix whose row k has 0 in column `indices[k]`, and ε in all other columns.

    Its shape is (len(`indices`), `column_count`).
    """
    identity = make_identity_csr(len(indices), dtype)
    return identity._replace(columns=column_count, column=indices.astype(np.uint32))


def allocate_array(shape: tuple[int, ...], dtype: Any) -> FloatArray:
    """Return an uninitialized array, or raise `OutOfMemoryError` if it would not fit."""
    size = np.prod(shape, dtype=np.float64) * np.dtype(dtype).itemsize
    runtime.require_memory(size, f"a {' × '.join(map(str, shape))} result")
    return np.empty(shape, dtype)


def multiply_csr(a: CsrMatrix | FloatArray, b: CsrMatrix | FloatArray) -> Any:
    """Return a ⊗ b, where at least one operand is CSR. The result is dense if an operand is."""
    if isinstance(a, CsrMatrix):
        if isinstance(b, CsrMatrix):
            return CsrMatrix(*core.matmul(a, b))
        out = allocate_array((a.shape[0], *b.shape[1:]), b.dtype)
        core.matmul_mixed(
            a, flatten_array(b), b.shape[1] if b.ndim == 2 else 1, False, flatten_array(out)
        )
        return out
    assert isinstance(b, CsrMatrix)
    out = allocate_array((*a.shape[:-1], b.columns), a.dtype)
    core.matmul_mixed(b, flatten_array(a), len(a) if a.ndim == 2 else 1, True, flatten_array(out))
    return out


def compute_csr_power(a: CsrMatrix, k: int) -> CsrMatrix:
    """Return aᵏ, by repeated squaring."""
    result = a if k else make_identity_csr(a.columns, a.value.dtype)
    for bit in bin(k)[3:]:
        result = multiply_csr(result, result)
        if bit == "1":
            result = multiply_csr(result, a)
    return result


def solve_csr(a: CsrMatrix, b: CsrMatrix | FloatArray, rule: CircuitRule = _DEFAULT_RULE) -> Any:
    """Return a* ⊗ b, which is CSR if `b` is and otherwise dense.

    A positive circuit that `b` reaches raises `PositiveCircuitError`, unless `rule.complete`.
    """
    if isinstance(b, CsrMatrix):
        return CsrMatrix(*core.solve(a, b, rule))
    vectors = allocate_array(b.shape[::-1], b.dtype)
    vectors[...] = b.T
    core.solve_dense(a, flatten_array(vectors), rule)
    return vectors.T


def transpose_operand(a: CsrMatrix | FloatArray) -> Any:
    """Return aᵀ in the format of `a`."""
    return a.transpose() if isinstance(a, CsrMatrix) else a.T


def compute_left_residual(a: CsrMatrix | FloatArray, b: CsrMatrix | FloatArray) -> FloatArray:
    """Return a \\ b = −(aᵀ ⊗ −b). It is dense, because absent entries of `a` and `b` affect it."""
    if not isinstance(a, CsrMatrix):
        residual = compute_left_residual(compress_array(a if a.ndim == 2 else a[:, None]), b)
        return residual if a.ndim == 2 else residual[0]
    bounds = np.ascontiguousarray((b.to_dense() if isinstance(b, CsrMatrix) else b).T)
    result: FloatArray = multiply_csr(negate_array(bounds), a)
    np.subtract(0, result, out=result)
    core.round_residuals(a, flatten_array(bounds), flatten_array(result))
    return result.T


def is_csr_solvable(
    a: CsrMatrix | FloatArray, b: CsrMatrix | FloatArray, tolerance: float | None
) -> bool:
    """Return whether a ⊗ x = b has a solution, with `tolerance` as in `is_bound_attained`."""
    csr = a if isinstance(a, CsrMatrix) else compress_array(a if a.ndim == 2 else a[:, None])
    return is_bound_attained(
        csr.value,
        b.to_dense() if isinstance(b, CsrMatrix) else b,
        lambda value, bound: compute_left_residual(csr.with_values(value), bound),
        lambda value, x: multiply_csr(csr.with_values(value), x),
        tolerance,
    )
