"""Matrices of series."""

import numbers
from collections.abc import Iterable
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import series as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_choice, validate_index_array, validate_integer
from maxplus.algebra.arrays import validate_matrix
from maxplus.algebra.backend import Backend, CircuitRule, NoEntryError
from maxplus.algebra.matrix import Blocks, compute_block_layout
from maxplus.algebra.numpy_protocols import STACKING_FUNCTIONS, NumpyOperand
from maxplus.algebra.series.series import (
    MAX_REPR_TERMS,
    NOTATIONS,
    Notation,
    Series,
    SeriesBackend,
    reject_sum_from_zero,
    require_max_plus,
    unwrap_series,
    wrap_series,
)
from maxplus.algebra.shapes import require_square

type AxisIndex = slice | Iterable[int]
_MAX_REPR_ENTRIES = 100


class SeriesMatrix(NumpyOperand):
    """An immutable matrix of series, in which entry (i, j) is the transfer from j to i.

    `+` is ⊕, `@` is ⊗, `&` is ∧, `**` is a power, `<=` is the order, and `*` multiplies each entry
    by a series. A vector is a matrix with one column.

    Args:
        rows: Lists of equal length, whose items are series or text that `Series.parse` accepts.

    Internal attributes:
        backend: The implementation of the operations.
        core_value: The matrix in the core.

    Examples:
        >>> import maxplus as mp
        >>> print(mp.SeriesMatrix([["d^2", "g d"]]) @ mp.SeriesMatrix([["d"], ["d^5"]]))
        [[γ⁰δ³ ⊕ γ¹δ⁶]]
    """

    __slots__ = ("core_value",)
    core_value: core.Matrix
    # Without this, iteration would fall back to `matrix[0]`, which is not a valid index.
    __iter__ = None

    def __new__(cls, rows: Iterable[Iterable[Series | str]]) -> SeriesMatrix:
        matrix = object.__new__(cls)
        matrix.core_value = rows.core_value if isinstance(rows, SeriesMatrix) else _parse_rows(rows)
        return matrix

    @staticmethod
    def epsilon(rows: int, columns: int) -> SeriesMatrix:
        """Create a matrix whose entries are all ε.

        Args:
            rows: The number of rows.
            columns: The number of columns.

        Returns:
            The least matrix of that shape.

        Raises:
            InputError: `rows` or `columns` is not a non-negative integer.
        """
        return wrap_matrix(
            core.Matrix.from_entries(_validate_shape((rows, columns)), [Series.EPSILON.core_value])
        )

    @staticmethod
    def top(rows: int, columns: int) -> SeriesMatrix:
        """Create a matrix whose entries are all ⊤.

        Args:
            rows: The number of rows.
            columns: The number of columns.

        Returns:
            The greatest matrix of that shape.

        Raises:
            InputError: `rows` or `columns` is not a non-negative integer.
        """
        return wrap_matrix(
            core.Matrix.from_entries(_validate_shape((rows, columns)), [Series.TOP.core_value])
        )

    @staticmethod
    def identity(size: int) -> SeriesMatrix:
        """Create an identity matrix.

        Args:
            size: The number of rows and of columns.

        Returns:
            The matrix with e on its diagonal and ε elsewhere.

        Raises:
            InputError: `size` is not a non-negative integer.
        """
        return wrap_matrix(core.Matrix.identity(validate_integer(size, "size")))

    @staticmethod
    def diagonal(series: Iterable[Series | str]) -> SeriesMatrix:
        """Create a diagonal matrix.

        Args:
            series: The diagonal entries, as series or as text.

        Returns:
            The square matrix with `series` on its diagonal and ε elsewhere.

        Raises:
            InputError: An item of `series` is neither a series nor valid text for one.
        """
        items = enumerate(_validate_list(series, "series"))
        return wrap_matrix(
            core.Matrix.from_diagonal([unwrap_series(s, name=f"series[{i}]") for i, s in items])
        )

    @staticmethod
    def block(blocks: Blocks) -> SeriesMatrix:
        """Assemble a matrix from blocks.

        Args:
            blocks: Rows of matrices or series, as in `[[a, b], [None, c]]`. None is a block of ε.

        Returns:
            The block matrix.
        """
        shape, positioned_blocks = compute_block_layout(
            blocks, lambda block, name: wrap_matrix(unwrap_matrix(block, name=name))
        )
        result = SeriesMatrix.epsilon(*shape).to_object_array()
        for top, left, part in positioned_blocks:
            result[top : top + part.shape[0], left : left + part.shape[1]] = part.to_object_array()
        return _from_object_array(result)

    @staticmethod
    def from_terms(
        rows: ArrayLike,
        cols: ArrayLike,
        events: Iterable[float],
        dates: Iterable[float],
        shape: tuple[int, int],
    ) -> SeriesMatrix:
        """Create a matrix from terms γ^events[k] δ^dates[k], each at entry (rows[k], cols[k]).

        For a timed event graph, each place gives one term.

        Args:
            rows: The row index of each term: the place's output transition.
            cols: Its column index: the place's input transition.
            events: Its exponent of γ: the place's tokens.
            dates: Its exponent of δ: the place's holding time.
            shape: The numbers of rows and columns.

        Returns:
            The matrix in which each entry is the ⊕ of its terms.

        Raises:
            InputError: The four sequences differ in length, an index is outside `shape`, or an
                exponent is invalid.
        """
        height, width = _validate_shape(shape)
        indices = validate_index_array(rows, "rows"), validate_index_array(cols, "cols")
        return wrap_matrix(core.Matrix.from_terms((height, width), *indices, events, dates))

    @staticmethod
    def from_array(array: ArrayLike, *, tokens: int = 0) -> SeriesMatrix:
        """Convert a numeric max-plus matrix.

        Args:
            array: A matrix of integers, with -inf for ε.
            tokens: The exponent of γ in every entry.

        Returns:
            The matrix with γ^tokens δ^w for each entry w other than ε.

        Raises:
            InputError: `array` is not a matrix, an entry is NaN or fractional, or `tokens` is not
                an integer.
        """
        weights = validate_matrix(array, "array")
        rows, cols = np.nonzero(weights > -np.inf)
        dates = weights[rows, cols].astype(np.float64)
        if (invalid := np.flatnonzero(dates != np.floor(dates))).size:
            raise InputError(
                f"array[{rows[invalid[0]]}, {cols[invalid[0]]}] is {dates[invalid[0]]}, but "
                "exponents must be integers. Use a finer unit"
            )
        events = np.full(len(dates), validate_integer(tokens, "tokens", 1 - 2**63, 2**63 - 2))
        return SeriesMatrix.from_terms(rows, cols, events, dates, weights.shape)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return self.core_value.shape()

    @property
    def T(self) -> SeriesMatrix:
        """The transpose."""
        return wrap_matrix(self.core_value.transpose())

    def tolist(self) -> list[list[Series]]:
        """Convert the matrix to nested lists.

        Returns:
            A list of `Series` for each row.
        """
        rows, columns = self.shape
        return [
            [wrap_series(self.core_value.get_entry(i, j)) for j in range(columns)]
            for i in range(rows)
        ]

    def project(self, date: float) -> SeriesMatrix:
        """Apply `Series.project` to each entry.

        Args:
            date: The earliest date to retain.

        Returns:
            The matrix of the terms whose dates are at least `date`.
        """
        return wrap_matrix(self.core_value.project(date))

    def project_residual(self, date: int) -> SeriesMatrix:
        """Apply `Series.project_residual` to each entry.

        Args:
            date: The date of the projection.

        Returns:
            The greatest x with `x.project(date) <= self`.
        """
        return wrap_matrix(self.core_value.project_residual(date))

    def hadamard(self, other: SeriesMatrix) -> SeriesMatrix:
        """Apply `Series.hadamard` to each pair of entries.

        Args:
            other: A matrix of the same shape.

        Returns:
            The elementwise Hadamard product ⊙.
        """
        return wrap_matrix(self.core_value.apply_entrywise("hadamard", unwrap_matrix(other)))

    def hadamard_residual(self, bound: SeriesMatrix) -> SeriesMatrix:
        """Apply `Series.hadamard_residual` to each pair of entries.

        Args:
            bound: The upper bound, of the same shape.

        Returns:
            The greatest x with `self.hadamard(x) <= bound`.
        """
        return wrap_matrix(
            self.core_value.apply_entrywise("hadamard_residual", unwrap_matrix(bound))
        )

    def hadamard_dual_residual(self, bound: SeriesMatrix) -> SeriesMatrix:
        """Apply `Series.hadamard_dual_residual` to each pair of entries.

        Args:
            bound: The lower bound, of the same shape.

        Returns:
            The least x with `self.hadamard(x) >= bound`.
        """
        return wrap_matrix(
            self.core_value.apply_entrywise("hadamard_dual_residual", unwrap_matrix(bound))
        )

    def text(self, notation: Notation = "unicode") -> str:
        """Format the matrix.

        Args:
            notation: "unicode", "ascii" or "latex".

        Returns:
            The text, with one line per row.

        Raises:
            InputError: `notation` is not one of these three.
        """
        validate_choice(notation, "notation", NOTATIONS)
        rows = [[entry.text(notation) for entry in row] for row in self.tolist()]
        if notation == "latex":
            body = " \\\\\n".join(" & ".join(row) for row in rows)
            return f"\\begin{{pmatrix}}\n{body}\n\\end{{pmatrix}}"
        return "[" + ",\n ".join(f"[{', '.join(row)}]" for row in rows) + "]"

    @overload
    def __getitem__(self, index: tuple[int, int]) -> Series: ...
    @overload
    def __getitem__(
        self, index: slice | list[int] | tuple[AxisIndex, AxisIndex | int] | tuple[int, AxisIndex]
    ) -> SeriesMatrix: ...
    def __getitem__(self, index: Any) -> Series | SeriesMatrix:
        """Return one entry, or the submatrix that slices or lists of indices select."""
        index = (index, slice(None)) if isinstance(index, slice | list) else index
        if not isinstance(index, tuple) or len(index) != 2:
            raise NoEntryError("a SeriesMatrix takes a row and a column, as in m[0, 1] or m[0, :]")
        height, width = self.shape
        rows = _resolve_index(index[0], height, "row")
        columns = _resolve_index(index[1], width, "column")
        if isinstance(index[0], numbers.Integral) and isinstance(index[1], numbers.Integral):
            return wrap_series(self.core_value.get_entry(rows[0], columns[0]))
        return wrap_matrix(self.core_value.select_submatrix(rows, columns))

    def __add__(self, other: SeriesMatrix) -> SeriesMatrix:
        if not isinstance(other, SeriesMatrix):
            return NotImplemented
        return wrap_matrix(self.core_value.apply_entrywise("oplus", other.core_value))

    def __radd__(self, other: object) -> SeriesMatrix:
        reject_sum_from_zero(other, f"SeriesMatrix.epsilon{self.shape}")
        return NotImplemented

    def __and__(self, other: SeriesMatrix) -> SeriesMatrix:
        if not isinstance(other, SeriesMatrix):
            return NotImplemented
        return wrap_matrix(self.core_value.apply_entrywise("meet", other.core_value))

    def __mul__(self, factor: Series) -> SeriesMatrix:
        if not isinstance(factor, Series):
            return NotImplemented
        return wrap_matrix(self.core_value.multiply_by(factor.core_value))

    __rmul__ = __rmatmul__ = __mul__

    def __matmul__(self, other: SeriesMatrix | Series) -> SeriesMatrix:
        if not isinstance(other, SeriesMatrix):
            return self.__mul__(other)
        return wrap_matrix(self.core_value.otimes(other.core_value))

    def __pow__(self, exponent: int) -> SeriesMatrix:
        return SeriesMatrixBackend.power(self, exponent, "max-plus")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SeriesMatrix):
            return NotImplemented
        return self.core_value == other.core_value

    def __le__(self, other: SeriesMatrix) -> bool:
        if not isinstance(other, SeriesMatrix):
            return NotImplemented
        return self.core_value.is_below(other.core_value)

    def __lt__(self, other: SeriesMatrix) -> bool:
        if not isinstance(other, SeriesMatrix):
            return NotImplemented
        return self <= other and self != other

    def __hash__(self) -> int:
        return self.core_value.compute_hash()

    def __reduce__(self) -> tuple[Any, ...]:
        if 0 in self.shape:
            return SeriesMatrix.epsilon, self.shape
        return type(self), (self.tolist(),)

    def __str__(self) -> str:
        return self.text()

    def __repr__(self) -> str:
        if not self._is_displayable():
            size = format_count(self.core_value.term_count(), "term")
            return f"<SeriesMatrix {self.shape[0]} × {self.shape[1]} of {size}>"
        rows = (str([entry.text("ascii") for entry in row]) for row in self.tolist())
        return "SeriesMatrix([" + ",\n              ".join(rows) + "])"

    def _repr_latex_(self) -> str | None:
        return f"${self.text('latex')}$" if self._is_displayable() else None

    def to_object_array(self) -> NDArray[np.object_]:
        """Internal: Return the entries as a NumPy array of `Series` objects."""
        entries = (entry for row in self.tolist() for entry in row)
        return np.fromiter(entries, object).reshape(self.shape)

    def _is_displayable(self) -> bool:
        """Return whether the matrix is non-empty and small enough for `repr` to write it out."""
        rows, columns = self.shape
        return (
            0 < rows * columns <= _MAX_REPR_ENTRIES
            and self.core_value.term_count() <= MAX_REPR_TERMS
        )


class SeriesMatrixBackend(Backend, rank=4, operand_type=SeriesMatrix):
    """The operations in which at least one operand is a `SeriesMatrix`."""

    @classmethod
    def to_numpy_argument(cls, operand: Any, function_name: str) -> Any:
        """Return `operand` as an object array for `STACKING_FUNCTIONS`, and otherwise unchanged."""
        return operand.to_object_array() if function_name in STACKING_FUNCTIONS else operand

    @classmethod
    def from_numpy_result(cls, result: Any, function_name: str) -> Any:
        """Return a 2-D result of `STACKING_FUNCTIONS` as a `SeriesMatrix`, and others unchanged."""
        is_matrix = function_name in STACKING_FUNCTIONS and result.ndim == 2
        return _from_object_array(result) if is_matrix else result

    @classmethod
    def oplus(cls, a: Any, b: Any, semiring: str) -> SeriesMatrix:
        return wrap_matrix(unwrap_matrix(a, semiring).apply_entrywise("oplus", unwrap_matrix(b)))

    @classmethod
    def meet(cls, a: Any, b: Any, semiring: str) -> SeriesMatrix:
        return wrap_matrix(unwrap_matrix(a, semiring).apply_entrywise("meet", unwrap_matrix(b)))

    @classmethod
    def trace(cls, a: Any, semiring: str) -> Series:
        require_square(a.shape)
        matrix = unwrap_matrix(a, semiring)
        return sum((wrap_series(matrix.get_entry(i, i)) for i in range(a.shape[0])), Series.EPSILON)

    @classmethod
    def otimes(cls, a: Any, b: Any, semiring: str) -> SeriesMatrix:
        matrix, factor = (a, b) if isinstance(a, SeriesMatrix) else (b, a)
        if isinstance(factor, SeriesMatrix):
            raise InputError("otimes multiplies a matrix by one series. matmul takes two matrices")
        return wrap_matrix(unwrap_matrix(matrix, semiring).multiply_by(unwrap_series(factor)))

    @classmethod
    def matmul(cls, a: Any, b: Any, semiring: str) -> SeriesMatrix:
        """Multiply two matrices. If an operand is one series, multiply each entry by it."""
        if is_scalar(a) or is_scalar(b):
            return cls.otimes(a, b, semiring)
        return wrap_matrix(unwrap_matrix(a, semiring).otimes(unwrap_matrix(b)))

    @classmethod
    def power(cls, a: Any, k: int, semiring: str) -> SeriesMatrix:
        return wrap_matrix(unwrap_matrix(a, semiring).power(validate_integer(k, "the exponent")))

    @classmethod
    def star(cls, a: Any, semiring: str, rule: CircuitRule) -> SeriesMatrix:
        return wrap_matrix(unwrap_matrix(a, semiring).star())

    @classmethod
    def plus(cls, a: Any, semiring: str, rule: CircuitRule) -> SeriesMatrix:
        return wrap_matrix(unwrap_matrix(a, semiring).plus())

    @classmethod
    def solve(cls, a: Any, b: Any, semiring: str, rule: CircuitRule) -> SeriesMatrix:
        if is_scalar(a):
            return cls.otimes(SeriesBackend.star(a, semiring, rule), b, semiring)
        return wrap_matrix(unwrap_matrix(a, semiring).solve(unwrap_matrix(b)))

    @classmethod
    def ldiv(cls, a: Any, b: Any, semiring: str) -> SeriesMatrix:
        """Return the left residual. If `a` is one series, divide each entry of `b` by it."""
        if is_scalar(a):
            return wrap_matrix(unwrap_matrix(b, semiring).divide_by(unwrap_series(a)))
        return wrap_matrix(unwrap_matrix(a, semiring).left_residual(unwrap_matrix(b)))

    @classmethod
    def rdiv(cls, b: Any, a: Any, semiring: str) -> SeriesMatrix:
        if is_scalar(a):
            return cls.ldiv(a, b, semiring)
        return wrap_matrix(unwrap_matrix(a, semiring).right_residual(unwrap_matrix(b)))

    @classmethod
    def is_solvable(cls, a: Any, b: Any, semiring: str, tolerance: float | None) -> bool:
        return cls.matmul(a, cls.ldiv(a, b, semiring), semiring).core_value == unwrap_matrix(b)


def wrap_matrix(value: core.Matrix) -> SeriesMatrix:
    """Return the `SeriesMatrix` for a matrix of the core."""
    matrix = object.__new__(SeriesMatrix)
    matrix.core_value = value
    return matrix


def is_scalar(value: object) -> bool:
    """Return whether `value` is a single series or its text."""
    return isinstance(value, Series | str)


def unwrap_matrix(value: Any, semiring: str = "max-plus", name: str = "an operand") -> core.Matrix:
    """Return the core's matrix for a `SeriesMatrix`, a list of rows, or one series (1 × 1)."""
    require_max_plus(semiring)
    if isinstance(value, SeriesMatrix):
        return value.core_value
    if is_scalar(value):
        return core.Matrix.from_entries((1, 1), [unwrap_series(value, name=name)])
    if isinstance(value, list | tuple):
        return _parse_rows(value)
    raise InputError(
        f"{name} must be a SeriesMatrix or a Series, not {type(value).__name__}. "
        "SeriesMatrix.from_array converts numbers"
    )


def _validate_list(values: object, name: str) -> list[Any]:
    """Return the iterable `values` as a list. Text raises an `InputError` that mentions `name`."""
    if isinstance(values, str | bytes) or not np.iterable(values):
        raise InputError(f"{name} must be a list, not {type(values).__name__}")
    return list(values)


def _parse_rows(nested_rows: object) -> core.Matrix:
    """Return the core's matrix for rows of equal length, whose items are series or their text."""
    rows, values = _validate_list(nested_rows, "rows"), []
    width = 0
    for i, items in enumerate(rows):
        if is_scalar(items):
            raise InputError(f"row {i} must be a list. A column is written [[s], [t]]")
        row = _validate_list(items, f"row {i}")
        width = width if i else len(row)
        if len(row) != width:
            size = format_count(len(row), "entry", "entries")
            raise InputError(f"row {i} has {size}, but row 0 has {width}")
        values += [
            s.core_value if isinstance(s, Series) else unwrap_series(s, name=f"entry ({i}, {j})")
            for j, s in enumerate(row)
        ]
    return core.Matrix.from_entries((len(rows), width), values)


def _from_object_array(array: NDArray[np.object_]) -> SeriesMatrix:
    """Return the matrix of a two-dimensional array of `Series`, which may be empty."""
    return SeriesMatrix(array.tolist()) if array.size else SeriesMatrix.epsilon(*array.shape)


def _validate_shape(shape: Any) -> tuple[int, int]:
    """Return `shape` as (rows, columns), or raise `InputError` unless it is two integers ≥ 0."""
    if not np.iterable(shape) or len(lengths := list(shape)) != 2:
        raise InputError(f"shape must be a pair (rows, columns), not {shape!r}")
    rows, columns = lengths
    height = validate_integer(rows, "the number of rows")
    return height, validate_integer(columns, "the number of columns")


def _resolve_index(index: Any, size: int, axis_name: str) -> list[int]:
    """Return the non-negative indices that an integer, a slice or a list selects among `size`.

    An invalid index raises `NoEntryError`, which names the axis by `axis_name`: "row" or "column".
    """
    if isinstance(index, slice):
        return list(range(size)[index])
    indices = list(index) if np.iterable(index) else [index]
    for item in indices:
        is_integer = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if not is_integer or not -size <= item < size:
            raise NoEntryError(
                f"there is no {axis_name} {item!r} in a matrix of {format_count(size, axis_name)}"
            )
    return [int(item) % size for item in indices]
