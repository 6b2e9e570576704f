"""A matrix that stores only the entries that are not ε."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import sparse as core
from maxplus._utils.errors import InputError, PositiveCircuitError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_index_array, validate_integer
from maxplus.algebra.arrays import (
    FloatArray,
    reject_nan,
    to_float_array,
    validate_matrix,
)
from maxplus.algebra.backend import (
    Backend,
    CircuitRule,
    NoEntryError,
    Semiring,
    apply_operation,
    convert_scipy,
    validate_semiring,
)
from maxplus.algebra.csr import (
    MAX_INDEX,
    CsrMatrix,
    compress_array,
    compute_csr_power,
    compute_left_residual,
    is_csr_solvable,
    multiply_csr,
    negate_array,
    solve_csr,
    transpose_operand,
)
from maxplus.algebra.dense import (
    EPSILONS,
    MIN_PLUS,
    DenseBackend,
    check_exact_operands,
    is_integral_operand,
    make_circuit_error,
    validate_endpoints,
)
from maxplus.algebra.display import format_matrix_latex
from maxplus.algebra.matrix import (
    Blocks,
    Index,
    Matrix,
    MatrixBackend,
    NumericMatrix,
    compute_block_layout,
    resolve_semiring,
    validate_block,
    wrap_array,
)
from maxplus.algebra.networkx_conversion import build_digraph, extract_arcs
from maxplus.algebra.shapes import make_dimension_error, make_shape_error, require_square

type Labels = tuple[Hashable, ...]


class SparseMatrix(NumericMatrix):
    """An immutable matrix in compressed sparse row format. An absent entry is ε; a stored 0 is 0.

    Create one with `from_triplets`, `from_dense`, `from_scipy`, `from_networkx` or `block`. It has
    the operators of a `Matrix`, and `star`, `solve`, `ldiv` and the other functions accept it. A
    result is sparse if all operands are, except that a residual is always dense. `a[i, j]` is one
    entry, and slices or lists of rows and columns give a sparse submatrix.

    Internal attributes:
        backend: The implementation of the operations.
        csr: The entries. In min-plus they are negated, so that all computation is max-plus.
        is_integral: Whether the entries derive from integers, whose sums must remain exact.

    Examples:
        >>> import maxplus as mp
        >>> a = mp.SparseMatrix.from_triplets([1, 2], [0, 1], [4, 3], (3, 3))
        >>> (a @ a)[2, 0]
        7.0
    """

    __slots__ = ("_labels", "csr")
    csr: CsrMatrix
    _labels: Labels | None

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise InputError("create a SparseMatrix with its from_triplets, from_dense or from_scipy")

    @classmethod
    def from_csr(
        cls,
        csr: Any,
        semiring: Any = "max-plus",
        is_integral: bool = False,
        labels: Labels | None = None,
    ) -> Self:
        """Internal: Wrap a `CsrMatrix`, or a tuple of its fields, without validation.

        `is_integral` states that the entries derive from integers, whose sums must remain exact.
        """
        matrix: Self = object.__new__(cls)
        matrix.csr, matrix._semiring = CsrMatrix(*csr), semiring
        matrix.is_integral, matrix._labels = is_integral, labels
        return matrix

    @classmethod
    def from_triplets(
        cls,
        rows: ArrayLike,
        cols: ArrayLike,
        values: ArrayLike,
        shape: tuple[int, int],
        *,
        semiring: Semiring = "max-plus",
    ) -> Self:
        """Create a matrix with `values[k]` at (`rows[k]`, `cols[k]`).

        Args:
            rows: The row index of each entry, which is the target of its arc.
            cols: The column index of each entry, which is the source of its arc.
            values: The weights. Duplicate entries are combined by ⊕, and ε is not stored.
            shape: The numbers of rows and columns.
            semiring: "max-plus" or "min-plus".

        Returns:
            The sparse matrix.

        Raises:
            InputError: The lengths differ, an index is out of range, or a value is NaN.
        """
        validate_semiring(semiring)
        is_sequence = isinstance(shape, tuple | list | np.ndarray)
        if not is_sequence or np.asarray(shape, object).shape != (2,):
            raise InputError(f"shape must be (rows, columns), not {shape!r}")
        height, width = (validate_integer(n, "a length of the shape", 0, MAX_INDEX) for n in shape)
        row = validate_index_array(rows, "rows", height)
        column = validate_index_array(cols, "cols", width)
        value = to_float_array(values, "values")
        if value.ndim != 1 or not len(row) == len(column) == len(value):
            raise InputError(
                f"rows, cols and values must have one length, but their shapes are {row.shape}, "
                f"{column.shape} and {value.shape}"
            )
        reject_nan(value, "values")
        value = np.ascontiguousarray(_apply_sign(value, semiring))
        csr = core.from_triplets((height, width), row, column, value)
        return cls.from_csr(csr, semiring, is_integral_operand(values))

    @classmethod
    def from_dense(cls, a: ArrayLike, *, semiring: Semiring = "max-plus") -> Self:
        """Create a matrix from the non-ε entries of a dense one. Zeros are stored.

        Args:
            a: A two-dimensional array or a `Matrix`.
            semiring: "max-plus" or "min-plus". A min-plus `Matrix` implies it.

        Returns:
            The sparse matrix.

        Raises:
            InputError: `a` is not a matrix, an entry is NaN, or `semiring` is invalid.
        """
        semiring = resolve_semiring(validate_semiring(semiring), a)
        array = validate_matrix(a, "a")
        csr = compress_array(_apply_sign(array, semiring))
        return cls.from_csr(csr, semiring, is_integral_operand(a))

    @classmethod
    def from_scipy(cls, a: Any, *, semiring: Semiring = "max-plus") -> Self:
        """Create a matrix from the stored entries of a SciPy matrix, including explicit zeros.

        Args:
            a: A two-dimensional SciPy sparse array or matrix. Entries that it does not store are
                ε, and duplicate entries are combined by ⊕, not added.
            semiring: "max-plus" or "min-plus".

        Returns:
            The sparse matrix.

        Raises:
            InputError: `a` is not a two-dimensional SciPy sparse matrix, an entry is NaN, or
                `semiring` is invalid.
        """
        if not hasattr(a, "tocoo") or len(a.shape) != 2:
            raise InputError("a must be a SciPy sparse matrix of two dimensions")
        if a.format == "dia":
            # SciPy's `tocoo` drops the zeros on the stored diagonals.
            diagonal, col = np.indices(a.data.shape)
            row = col - a.offsets[diagonal]
            is_inside = (row >= 0) & (row < a.shape[0]) & (col < a.shape[1])
            triplets = row[is_inside], col[is_inside], a.data[is_inside]
        else:
            coo = a.tocoo()
            triplets = coo.row, coo.col, coo.data
        return cls.from_triplets(*triplets, a.shape, semiring=semiring)

    @classmethod
    def from_networkx(
        cls,
        graph: Any,
        *,
        weight: Hashable = "weight",
        default: float | None = None,
        nodelist: Iterable[Hashable] | None = None,
        semiring: Semiring = "max-plus",
    ) -> Self:
        """Create the matrix whose entry (i, j) is the weight of the edge from node j to node i.

        An undirected edge gives an arc in each direction, and parallel edges are combined by ⊕.

        Args:
            graph: A NetworkX graph of any class.
            weight: The name of the edge attribute that holds the weight.
            default: The weight of an edge without that attribute. By default that is an error.
            nodelist: The nodes to include, in the order of the rows; by default all.
            semiring: "max-plus" or "min-plus".

        Returns:
            The sparse matrix, with the nodes as its `labels`.
        """
        labels, source, target, weights = extract_arcs(graph, weight, default, nodelist)
        shape = len(labels), len(labels)
        matrix = cls.from_triplets(target, source, weights, shape, semiring=semiring)
        return cls.from_csr(matrix.csr, semiring, matrix.is_integral, labels)

    @classmethod
    def block(cls, blocks: Blocks, *, semiring: Semiring = "max-plus") -> Self:
        """Assemble a sparse matrix from dense or sparse blocks.

        Args:
            blocks: Rows of blocks, as in `[[a, b], [None, c]]`. None is a block of ε, a vector is a
                column, and a number is one entry.
            semiring: "max-plus" or "min-plus". A min-plus matrix among the blocks implies it.

        Returns:
            The block matrix.

        Raises:
            InputError: The blocks' shapes are incompatible, an entry is NaN, or `semiring` is
                invalid or conflicts with that of a block.
        """

        def convert_block(block: Any, name: str) -> Any:
            return block if is_sparse(block) else validate_block(block, name)

        shape, positioned_blocks = compute_block_layout(blocks, convert_block)
        operands = [block for row in blocks for block in row if block is not None]
        semiring = _resolve_sparse_semiring(validate_semiring(semiring), operands)
        triplets = []
        for top, left, part in positioned_blocks:
            rows, columns, values = as_sparse(part, "a block", semiring).to_triplets()
            triplets.append((rows + top, columns + left, values))
        rows, columns, values = map(np.concatenate, zip(*triplets, strict=True))
        matrix = cls.from_triplets(rows, columns, values, shape, semiring=semiring)
        matrix.is_integral = all(
            is_integral_operand(convert_scipy(block, semiring)) for block in operands
        )
        return matrix

    def to_networkx(
        self, labels: Iterable[Hashable] | None = None, *, weight: str = "weight"
    ) -> Any:
        """Convert a square matrix to a NetworkX graph.

        Args:
            labels: The node of each row; by default the matrix's `labels`, or else the row indices.
            weight: The name of the edge attribute that receives the entries.

        Returns:
            A `networkx.DiGraph` with an edge from j to i for each stored entry (i, j).
        """
        require_square(self.shape)
        nodes = (self._labels or range(self.shape[0])) if labels is None else labels
        return build_digraph(nodes, self.shape[0], self.to_triplets(), weight)

    def to_dense(self) -> FloatArray:
        """Convert the matrix to a dense array.

        Returns:
            A new array with ε where no entry is stored.
        """
        return self._to_user_csr().to_dense(EPSILONS[self._semiring])

    def to_triplets(self) -> tuple[NDArray[np.intp], NDArray[np.intp], FloatArray]:
        """Convert the matrix to coordinate format.

        Returns:
            The row indices, column indices and values of the stored entries, in row-major order.
        """
        csr = self._to_user_csr()
        return csr.row.astype(np.intp), csr.column.astype(np.intp), csr.value.copy()

    def to_scipy(self) -> Any:
        """Convert the matrix for SciPy, which treats an absent entry as 0 instead of ε.

        Returns:
            A `scipy.sparse.csr_array` of the stored entries, including explicit zeros.
        """
        from scipy.sparse import csr_array

        _, start, column, value = self._to_user_csr()
        arrays = value.copy(), column.astype(np.int32), start.astype(np.int32)
        return csr_array(arrays, shape=self.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self.csr.shape

    @property
    def nnz(self) -> int:
        """The number of stored entries."""
        return len(self.csr.value)

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64 or float32."""
        return self.csr.value.dtype

    @property
    def ndim(self) -> int:
        """Always 2."""
        return 2

    @property
    def labels(self) -> Labels | None:
        """The node of each row and column after `from_networkx`, or None. Results inherit them."""
        return self._labels

    @property
    def T(self) -> Self:
        """The transpose."""
        return self.from_csr(self.csr.transpose(), self._semiring, self.is_integral, self._labels)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        if copy is False:
            raise InputError("a SparseMatrix cannot be converted to an array without a copy")
        return np.asarray(self.to_dense(), dtype)

    @overload
    def __getitem__(self, index: tuple[Index, Index]) -> float: ...
    @overload
    def __getitem__(self, index: Index | slice | tuple[slice, Any] | tuple[Any, slice]) -> Self: ...
    @overload
    def __getitem__(self, index: Any) -> Any: ...
    def __getitem__(self, index: Any) -> Any:
        pair = index if isinstance(index, tuple) else (index, slice(None))
        if len(pair) != 2:
            raise NoEntryError("a SparseMatrix takes a row and a column, as in a[0, 1] or a[0, :]")
        rows, columns = map(_resolve_index, pair, self.shape, ("row", "column"), strict=True)
        if not (rows.ndim or columns.ndim):
            return float(self._get_entry(int(rows), int(columns)))
        is_outer_index = rows.shape[1:] == (1,) and columns.shape[:-1] in ((), (1,))
        if not (is_outer_index or any(isinstance(x, slice) or not np.ndim(x) for x in pair)):
            raise NoEntryError(
                "two index lists would select individual entries. For a submatrix, write "
                "a[numpy.ix_(rows, columns)]"
            )
        rows, columns = rows.ravel(), columns.ravel()
        labels = None
        if self._labels and np.array_equal(rows, columns):
            labels = tuple(self._labels[row] for row in rows)
        submatrix = self.csr.select_submatrix(rows, columns)
        return self.from_csr(submatrix, self._semiring, self.is_integral, labels)

    def _get_entry(self, i: int, j: int) -> Any:
        """Return entry (`i`, `j`) in the matrix's semiring, or ε. Both indices must be ≥ 0."""
        _, start, column, value = self.csr
        first, end = int(start[i]), int(start[i + 1])
        position = first + int(np.searchsorted(column[first:end], j))
        is_stored = position < end and column[position] == j
        return _apply_sign(value[position] if is_stored else -np.inf, self._semiring)

    @overload
    def __add__(self, other: SparseMatrix) -> SparseMatrix: ...
    @overload
    def __add__(self, other: Matrix) -> Matrix: ...
    @overload
    def __add__(self, other: ArrayLike) -> FloatArray: ...
    def __add__(self, other: Any) -> Any:
        return apply_operation("oplus", self, other)

    def __radd__(self, other: ArrayLike) -> FloatArray:
        result: FloatArray = self._add_reflected(other)
        return result

    def __and__(self, other: ArrayLike) -> SparseMatrix:
        result: SparseMatrix = apply_operation("meet", self, other)
        return result

    __rand__ = __and__

    @overload
    def __matmul__(self, other: SparseMatrix) -> SparseMatrix: ...
    @overload
    def __matmul__(self, other: Matrix) -> Matrix: ...
    @overload
    def __matmul__(self, other: ArrayLike) -> FloatArray: ...
    def __matmul__(self, other: Any) -> Any:
        return apply_operation("matmul", self, other)

    def __rmatmul__(self, other: ArrayLike) -> FloatArray:
        result: FloatArray = apply_operation("matmul", other, self)
        return result

    def __eq__(self, other: object) -> bool:
        if isinstance(other, SparseMatrix):
            return self._semiring == other.semiring and self.csr.is_equal(other.csr)
        if not isinstance(other, Matrix | np.ndarray | list | tuple):
            return NotImplemented
        try:
            return self == as_sparse(other, "other", self._semiring)
        except InputError:
            return False

    def __le__(self, other: Any) -> bool:
        bound = as_sparse(other, "other", self._semiring)
        return bool(self + bound == bound)

    def __ge__(self, other: Any) -> bool:
        return bool(self + as_sparse(other, "other", self._semiring) == self)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_csr, (tuple(self.csr), self._semiring, self.is_integral, self._labels)

    def __repr__(self) -> str:
        suffix = "" if self._semiring == "max-plus" else f" {self._semiring}"
        size = format_count(self.nnz, "entry", "entries")
        return (
            f"<SparseMatrix: {self.shape[0]:,} × {self.shape[1]:,}{suffix}, {size}, {self.dtype}>"
        )

    def _repr_latex_(self) -> str:
        return format_matrix_latex(self.shape, self._get_entry, EPSILONS[self._semiring])

    def _to_user_csr(self) -> CsrMatrix:
        """Return `csr` with the signs that the user sees, which differ in min-plus."""
        return self.csr._replace(value=_apply_sign(self.csr.value, self._semiring))


class SparseBackend(Backend, rank=2, operand_type=SparseMatrix):
    """The operations in which at least one operand is a `SparseMatrix`."""

    @classmethod
    def to_numpy_argument(cls, operand: Any, function_name: str) -> Any:
        """Convert `operand` to dense, unless `function_name` is shape, ndim or trim_zeros."""
        return MatrixBackend.to_numpy_argument(operand, function_name)

    @classmethod
    def oplus(cls, a: Any, b: Any, semiring: str) -> Any:
        """Return a ⊕ b. Unless both are sparse, the sparse operand is converted to dense."""
        operands = _Operands(semiring, a, b, allow_scalars=True)
        x, y = operands.values
        if not (isinstance(x, CsrMatrix) and isinstance(y, CsrMatrix)):
            arrays = (z.to_dense() if isinstance(z, CsrMatrix) else z for z in (x, y))
            return operands.wrap_result(DenseBackend.oplus(next(arrays), next(arrays), "max-plus"))
        if x.shape != y.shape:
            raise InputError(f"a and b must have one shape, not {x.shape} and {y.shape}")
        return operands.wrap_result(CsrMatrix(*core.oplus(x, y)))

    @classmethod
    def meet(cls, a: Any, b: Any, semiring: str) -> Any:
        """Return a ∧ b as a sparse matrix, by visiting only the sparse operand's stored entries."""
        operands = _Operands(semiring, a, b, allow_scalars=True)
        x, y = operands.values if isinstance(a, SparseMatrix) else operands.values[::-1]
        if y.shape and x.shape != y.shape:
            raise InputError(f"a and b must have one shape, not {x.shape} and {y.shape}")
        return operands.wrap_result(x.with_values(np.minimum(x.value, x.gather_values(y))))

    @classmethod
    def trace(cls, a: Any, semiring: str) -> Any:
        operands = _Operands(semiring, a)
        x = operands.require_square_matrix()
        return operands.wrap_result(x.value.max(initial=-np.inf, where=x.row == x.column))

    @classmethod
    def otimes(cls, a: Any, b: Any, semiring: str) -> Any:
        operands = _Operands(semiring, a, b, allow_scalars=True)
        x, scalar = operands.values if isinstance(a, SparseMatrix) else operands.values[::-1]
        if scalar.shape:
            raise InputError("one of a and b must be a scalar; matmul multiplies two matrices")
        operands.check_exact_sums(1, 1)
        return operands.wrap_result(x.with_values(DenseBackend.otimes(x.value, scalar, "max-plus")))

    @classmethod
    def matmul(cls, a: Any, b: Any, semiring: str) -> Any:
        operands = _Operands(semiring, a, b)
        x, y = operands.values
        if x.shape[-1] != y.shape[0]:
            raise make_shape_error(
                x.shape, y.shape, f"b must have {format_count(x.shape[-1], 'row')}"
            )
        operands.check_exact_sums(1, 1)
        return operands.wrap_result(multiply_csr(x, y))

    @classmethod
    def power(cls, a: Any, k: int, semiring: str) -> Any:
        operands = _Operands(semiring, a)
        operands.check_exact_sums(k)
        return operands.wrap_result(compute_csr_power(operands.require_square_matrix(), k))

    @classmethod
    def star(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        operands = _Operands(semiring, a)
        return operands.wrap_result(CsrMatrix(*operands.call_path_routine(core.star, rule)))

    @classmethod
    def plus(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        operands = _Operands(semiring, a)
        x = operands.require_square_matrix()
        return operands.wrap_result(operands.call_path_routine(solve_csr, x, rule))

    @classmethod
    def solve(cls, a: Any, b: Any, semiring: str, rule: CircuitRule) -> Any:
        """Return a* ⊗ b by a longest-path search for each column of `b`, without forming a*."""
        operands = _Operands(semiring, a, b)
        x, y = operands.require_square_matrix(), operands.values[1]
        if x.shape[0] != y.shape[0]:
            raise make_shape_error(
                x.shape, y.shape, f"b must have {format_count(x.shape[0], 'row')}"
            )
        return operands.wrap_result(operands.call_path_routine(solve_csr, y, rule))

    @classmethod
    def ldiv(cls, a: Any, b: Any, semiring: str) -> Any:
        """Return the left residual, which is dense. A sparse `b` is converted to dense first."""
        operands = _Operands(semiring, a, b)
        return operands.wrap_result(compute_left_residual(*operands.require_equal_lengths(0)))

    @classmethod
    def rdiv(cls, b: Any, a: Any, semiring: str) -> Any:
        """Return the right residual, which is dense, by transposing a left residual."""
        operands = _Operands(semiring, a, b)
        x, y = map(transpose_operand, operands.require_equal_lengths(-1))
        return operands.wrap_result(compute_left_residual(x, y).T)

    @classmethod
    def is_solvable(cls, a: Any, b: Any, semiring: str, tolerance: float | None) -> bool:
        return is_csr_solvable(*_Operands(semiring, a, b).require_equal_lengths(0), tolerance)

    @classmethod
    def longest_path(
        cls, a: Any, ends: tuple[int, int], semiring: str, tolerance: float | None
    ) -> list[int] | None:
        operands = _Operands(semiring, a)
        ends = validate_endpoints(*ends, operands.require_square_matrix().columns)
        path: list[int] | None = operands.call_path_routine(core.find_longest_path, ends, tolerance)
        return path


def _apply_sign(values: Any, semiring: str) -> Any:
    """Negate `values` in min-plus, which converts them to max-plus or back."""
    return negate_array(values) if semiring == MIN_PLUS else values


def _resolve_index(index: Any, length: int, axis_name: str) -> NDArray[np.intp]:
    """Return the non-negative indices that a NumPy-style `index` selects on an axis of `length`.

    An invalid index raises `NoEntryError`, which names the axis by `axis_name`: "row" or "column".
    """
    try:
        if isinstance(index, slice):
            return np.arange(*index.indices(length))
        indices = np.asarray(index)
    except (TypeError, ValueError) as error:
        raise NoEntryError(f"{index!r:.60} is not a valid {axis_name} index: {error}") from None
    if indices.dtype == bool and indices.shape == (length,):
        return np.flatnonzero(indices)
    if indices.size and (
        indices.dtype.kind not in "iu" or indices.min() < -length or indices.max() >= length
    ):
        raise NoEntryError(
            f"there is no {axis_name} {index!r:.60} among {format_count(length, axis_name)}"
        )
    return np.asarray(indices.astype(np.intp) % max(length, 1))


def _resolve_sparse_semiring(semiring: str, operands: Iterable[Any]) -> Any:
    """Return "min-plus" if `semiring` or any operand is min-plus.

    A max-plus sparse operand is then accepted, since an absent entry means no arc in both.
    """
    is_min_plus = any(isinstance(x, SparseMatrix) and x.semiring == MIN_PLUS for x in operands)
    return resolve_semiring(MIN_PLUS if is_min_plus else semiring, *operands)


class _Operands:
    """The operands of one sparse operation, converted to max-plus and to a common dtype.

    Attributes:
        originals: The operands as they were passed.
        values: The converted operands, each a `CsrMatrix` or an array.
        semiring: The semiring of the operation.
        labels: The labels that the operands share, if any.
    """

    def __init__(self, semiring: str, *originals: Any, allow_scalars: bool = False) -> None:
        self.originals, self.semiring = originals, _resolve_sparse_semiring(semiring, originals)
        labels = [x.labels for x in originals if isinstance(x, SparseMatrix) and x.labels]
        self.labels = labels[0] if labels else None
        if labels[1:] and labels[0] is not labels[1] and labels[0] != labels[1]:
            raise InputError(
                "a and b have different labels, so their rows are not the same nodes. Create both "
                "with the same nodelist"
            )
        converted = [
            self._convert_operand(x, name, allow_scalars)
            for x, name in zip(originals, "ab", strict=False)
        ]
        arrays = (x.value if isinstance(x, CsrMatrix) else x for x in converted)
        # A Python scalar takes the dtype of the other operand, as in NumPy.
        pairs = zip(arrays, originals, strict=True)
        dtype = np.result_type(*(x for x, original in pairs if type(original) not in (int, float)))
        with np.errstate(over="ignore"):
            self.values: list[Any] = [
                x._replace(value=x.value.astype(dtype, copy=False))
                if isinstance(x, CsrMatrix)
                else x.astype(dtype, copy=False)
                for x in converted
            ]

    def _convert_operand(self, operand: Any, name: str, allow_scalars: bool) -> Any:
        """Validate `operand`, and return it in max-plus as a `CsrMatrix` or a float array.

        Errors call it `name`. A scalar is an error unless `allow_scalars`.
        """
        if isinstance(operand, SparseMatrix):
            csr = operand.csr
            if operand.semiring == self.semiring:
                return csr
            return csr.with_values(negate_array(csr.value))
        array = to_float_array(operand, name)
        if array.ndim > 2 or not (array.ndim or allow_scalars):
            raise make_dimension_error(array.shape, name)
        reject_nan(array, name)
        return _apply_sign(array, self.semiring)

    def require_square_matrix(self) -> CsrMatrix:
        """Return the first operand in CSR format, or raise `InputError` if it is not square."""
        a = self.values[0]
        require_square(a.shape)
        return a if isinstance(a, CsrMatrix) else compress_array(a)

    def require_equal_lengths(self, axis: int) -> tuple[Any, Any]:
        """Return both operands of a residual, which must have the same length along `axis`."""
        a, b = self.values
        if a.shape[axis] != b.shape[axis]:
            axis_name = "columns" if axis else "rows"
            raise make_shape_error(
                a.shape, b.shape, f"both must have the same number of {axis_name}"
            )
        self.check_exact_sums(1, 1)
        return a, b

    def check_exact_sums(self, *term_counts: int) -> None:
        """Reject sums of integers, `term_counts[i]` from operand i, that may be rounded."""
        arrays = (x.value if isinstance(x, CsrMatrix) else x for x in self.values)
        check_exact_operands(self.semiring, *zip(self.originals, arrays, term_counts, strict=False))

    def call_path_routine(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a longest-path `function` on the first operand, and report a divergent circuit."""
        a = self.require_square_matrix()
        self.check_exact_sums(a.columns, 1)
        try:
            return function(a, *arguments)
        except PositiveCircuitError as error:
            successor = np.full(a.columns, -1)
            successor[list(error.circuit)] = np.roll(error.circuit, -1)
            weight = sum(a.value[successor[a.column] == a.row].tolist())
            weight = float(_apply_sign(weight, self.semiring))
            raise make_circuit_error(error.circuit, weight, self.semiring, self.labels) from None

    def wrap_result(self, result: Any) -> Any:
        """Convert a max-plus `result` to the semiring and the type that the operands imply."""
        is_integral = all(map(is_integral_operand, self.originals))
        if isinstance(result, CsrMatrix):
            has_labels = self.labels is not None and result.shape == (len(self.labels),) * 2
            labels = self.labels if has_labels else None
            return SparseMatrix.from_csr(result, self.semiring, is_integral, labels)
        result = _apply_sign(result, self.semiring)
        has_matrix = any(isinstance(x, Matrix) for x in self.originals)
        return wrap_array(result, self.semiring, is_integral) if has_matrix else result


def as_sparse(matrix: Any, name: str, semiring: str = "max-plus") -> SparseMatrix:
    """Convert a matrix of any numeric type. The result is min-plus if `matrix` or `semiring` is."""
    matrix = convert_scipy(matrix, semiring)
    if not isinstance(matrix, SparseMatrix):
        validate_matrix(matrix, name)
    operands = _Operands(semiring, matrix)
    value = operands.values[0]
    csr = value if isinstance(value, CsrMatrix) else compress_array(value)
    result: SparseMatrix = operands.wrap_result(csr)
    return result


def is_sparse(matrix: Any) -> bool:
    """Return whether `matrix` is a `SparseMatrix` or a SciPy sparse matrix."""
    return isinstance(matrix, SparseMatrix) or hasattr(matrix, "tocoo")
