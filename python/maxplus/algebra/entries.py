"""The matrices of a linear system in coordinate format, which is easy to offset and concatenate."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from maxplus._core import sparse as core
from maxplus._utils.errors import DeadlockError, InputError, LimitError, PositiveCircuitError
from maxplus._utils.formatting import format_list
from maxplus._utils.validation import validate_integer
from maxplus.algebra.csr import MAX_INDEX, CsrMatrix, IndexArray, solve_csr
from maxplus.algebra.dense import MIN_PLUS, is_integral_operand
from maxplus.algebra.sparse import Labels, SparseMatrix, as_sparse, is_sparse

MAX_ORDER = 10**6


@dataclass(frozen=True, eq=False)
class Entries:
    """The non-ε entries of the matrices Aₛ, as parallel arrays.

    Attributes:
        row: The row index of each entry.
        column: Its column index.
        value: Its weight.
        delay: The order s of the matrix Aₛ that contains it. It is 0 for entries of B and C.
    """

    row: NDArray[np.int64]
    column: NDArray[np.int64]
    value: NDArray[np.float64]
    delay: NDArray[np.int64]

    @classmethod
    def from_csr(cls, csr: CsrMatrix, delay: int = 0) -> Self:
        """Return the stored entries of `csr`, all with the same `delay`."""
        row, column = csr.row.astype(np.int64), csr.column.astype(np.int64)
        return cls(row, column, csr.value.astype(np.float64), np.full(len(row), delay, np.int64))

    @classmethod
    def from_indices(cls, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> Self:
        """Return entries with weight 0 and delay 0 at each (`rows[k]`, `columns[k]`)."""
        return cls(rows, columns, np.zeros(len(rows)), np.zeros(len(rows), np.int64))

    @classmethod
    def from_arcs(
        cls, source: NDArray[Any], target: NDArray[Any], weight: NDArray[Any], tokens: Any = 0
    ) -> Self:
        """Return the entry (target, source) of each arc, with its `tokens` as the delay."""
        row, column = target.astype(np.int64), source.astype(np.int64)
        delay = np.broadcast_to(tokens, len(row)).astype(np.int64)
        return cls(row, column, np.ascontiguousarray(weight, np.float64), delay)

    @classmethod
    def from_block_row(cls, csr: CsrMatrix, block_width: int) -> Self:
        """Return the entries of the block row [A₀ A₁ … A_l]. This inverts `to_block_row`.

        `block_width` is the number of columns of each block.
        """
        entries = cls.from_csr(csr)
        delay, column = np.divmod(entries.column, block_width)
        return replace(entries, column=column, delay=delay)

    @classmethod
    def concatenate(cls, parts: Iterable[Self]) -> Self:
        """Return the entries of all `parts`, in order."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @property
    def lookahead(self) -> int:
        """The magnitude of the most negative order, or 0 if no order is negative."""
        return -int(self.delay.min(initial=0))

    def translate(self, row_offset: Any = 0, column_offset: Any = 0, delay: Any = None) -> Self:
        """Add offsets to the indices, and replace the delays if `delay` is not None.

        Each argument is a scalar, or an array with one item per entry.
        """
        delays = self.delay if delay is None else np.full_like(self.delay, delay)
        row, column = self.row + row_offset, self.column + column_offset
        return replace(self, row=row, column=column, delay=delays)

    def select(self, index: Any) -> Self:
        """Return the entries that a mask, an index array or a slice selects."""
        return type(self)(*(array[index] for array in vars(self).values()))

    def reindex(self, rows: Any = None, columns: Any = None) -> Self:
        """Map the indices through the arrays `rows` and `columns`, and drop those mapped to −1."""
        row = self.row if rows is None else rows[self.row]
        column = self.column if columns is None else columns[self.column]
        return replace(self, row=row, column=column).select((row >= 0) & (column >= 0))

    def transpose(self) -> Self:
        """Return the entries with rows and columns exchanged, and the same weights and delays."""
        return replace(self, row=self.column, column=self.row)

    def reject_negative_orders(self, operation: str) -> None:
        """Raise an `InputError` that names `operation` if any delay is negative."""
        if self.lookahead:
            raise InputError(
                f"{operation} does not support negative orders: LinearSystem.shifted removes them"
            )

    def compute_shifts(self, state_count: int) -> NDArray[np.int64]:
        """Return for each state the periods f by which to shift it so that no delay is negative.

        That is the least f ≥ 0 with delay + f[row] − f[column] ≥ 0 (Li, equation 4.6). A circuit of
        negative total delay raises `DeadlockError`.
        """
        negated_orders = replace(self, value=-self.delay.astype(np.float64))
        try:
            matrix = negated_orders.to_csr(state_count, state_count)
            shifts: NDArray[np.int64] = solve_csr(matrix, np.zeros(state_count)).astype(np.int64)
        except PositiveCircuitError as error:
            states = format_list(map(str, error.circuit), 8)
            raise DeadlockError(
                f"deadlock: the circuit of the states {states} has a negative order, so each waits "
                "for a later occurrence of itself",
                error.circuit,
            ) from None
        return shifts

    def apply_shifts(self, shifts: NDArray[np.int64]) -> Self:
        """Return the entries of the system that counts state i `shifts[i]` periods later."""
        return replace(self, delay=self.delay + shifts[self.row] - shifts[self.column])

    def to_arcs(self) -> tuple[IndexArray, IndexArray, NDArray[np.float64], IndexArray]:
        """Return the source, target, weight and tokens of the arcs of a timed event graph."""
        self.reject_negative_orders("this operation")
        source, target, tokens = (a.astype(np.uint32) for a in (self.column, self.row, self.delay))
        return source, target, self.value, tokens

    def to_csr(self, height: int, width: int) -> CsrMatrix:
        """Return a `height` × `width` matrix. Delays are ignored and duplicates combined by ⊕."""
        if max(height, width) > MAX_INDEX:
            raise LimitError(
                f"this needs a matrix of {height:,} × {width:,}, but a matrix must have fewer than "
                "2³¹ rows and columns"
            )
        row, column = self.row.astype(np.uint32), self.column.astype(np.uint32)
        return CsrMatrix(*core.from_triplets((height, width), row, column, self.value))

    def to_block_row(self, height: int, block_width: int) -> CsrMatrix:
        """Return the block row [A₀ A₁ … A_l], whose blocks are `height` × `block_width`."""
        width = (int(self.delay.max(initial=0)) + 1) * block_width
        return self.translate(column_offset=self.delay * block_width).to_csr(height, width)


@dataclass(frozen=True)
class MatrixPolynomial:
    """The validated square matrices A₀, A₁, …, with the formats in which they were passed.

    Attributes:
        entries: The entries of all matrices, negated if `is_min_plus`.
        size: The number of rows of each matrix.
        order: The largest s for which Aₛ was passed, and at least 0.
        is_sparse: Whether any matrix was sparse.
        is_float32: Whether any matrix was float32.
        is_min_plus: Whether the matrices are min-plus.
    """

    entries: Entries
    size: int
    order: int
    is_sparse: bool
    is_float32: bool
    is_min_plus: bool


def parse_polynomial(a: Any, name: str = "a", semiring: str = "max-plus") -> MatrixPolynomial:
    """Validate one matrix, which is A₁, or the sequence A₀, A₁, …, or a mapping from s to Aₛ."""
    is_single_matrix = False
    if isinstance(a, Mapping):
        matrices_by_order = {
            validate_integer(s, f"a key of {name}", -MAX_ORDER, MAX_ORDER): m for s, m in a.items()
        }
    elif is_list_of_matrices(a):
        matrices_by_order = {s: matrix for s, matrix in enumerate(a) if matrix is not None}
    else:
        matrices_by_order, is_single_matrix = {1: a}, True
    if not matrices_by_order:
        raise InputError(f"{name} must contain at least one matrix")
    names = {s: name if is_single_matrix else f"{name}[{s}]" for s in matrices_by_order}
    matrices = {s: as_sparse(matrix, names[s], semiring) for s, matrix in matrices_by_order.items()}
    first = next(iter(matrices.values()))
    size = first.shape[0]
    for s, matrix in matrices.items():
        if matrix.shape != (size, size) or not size:
            requirement = f"{size} × {size}" if matrix is not first else "square and not empty"
            raise InputError(f"{names[s]} must be {requirement}, but its shape is {matrix.shape}")
        if matrix.semiring != first.semiring:
            raise InputError(f"max-plus and min-plus cannot be mixed, but {name} has both")
    return MatrixPolynomial(
        entries=Entries.concatenate(Entries.from_csr(m.csr, s) for s, m in matrices.items()),
        size=size,
        order=max(0, *matrices_by_order),
        is_sparse=any(map(is_sparse, matrices_by_order.values())),
        is_float32=any(matrix.dtype == np.float32 for matrix in matrices.values()),
        is_min_plus=first.semiring == MIN_PLUS,
    )


def is_list_of_matrices(a: Any) -> bool:
    """Return whether `a` is a sequence of matrices, as opposed to a sequence of rows."""
    if isinstance(a, np.ndarray):
        return a.ndim == 3
    if not isinstance(a, list | tuple) or not a:
        return False
    first = a[0]
    if first is None or is_sparse(first) or len(getattr(first, "shape", ())) == 2:
        return True
    rows = first if isinstance(first, list | tuple) else ()
    return bool(rows) and isinstance(rows[0], list | tuple | np.ndarray)


def contains_only_integers(value: Any) -> bool:
    """Return whether a vector, a matrix or a nested collection of matrices is integral or None."""
    if isinstance(value, Mapping):
        return all(map(contains_only_integers, value.values()))
    if isinstance(value, list | tuple) and any(map(_is_matrix_or_matrix_collection, value)):
        return all(map(contains_only_integers, value))
    if value is None:
        return True
    return is_integral_operand(value.dtype.type() if hasattr(value, "tocoo") else value)


def _is_matrix_or_matrix_collection(item: Any) -> bool:
    """Return whether `item` is a matrix, None, a mapping or a sequence of matrices.

    It is false for a scalar and for a row of numbers.
    """
    return isinstance(item, Mapping) or is_list_of_matrices([item]) or is_list_of_matrices(item)


def reject_inexact_sums(description: str, *arrays: NDArray[Any]) -> None:
    """Raise `InputError` if a finite sum of integers in `arrays` reaches 2⁵³ and may be rounded.

    `description` is the subject of the message, such as "a weight of the system".
    """
    for array in arrays:
        if ((array >= 2**53) & (array < np.inf) | (array <= -(2**53)) & (array > -np.inf)).any():
            raise InputError(
                f"{description} reaches 2⁵³, beyond which float64 is not exact. Pass floats if "
                "rounding is acceptable"
            )


def export_matrix(csr: CsrMatrix, keep_sparse: bool, labels: Labels | None = None) -> Any:
    """Return `csr` as a `SparseMatrix` if `keep_sparse`, and otherwise as a read-only array."""
    if keep_sparse:
        return SparseMatrix.from_csr(csr, labels=labels)
    array = csr.to_dense()
    array.flags.writeable = False
    return array
