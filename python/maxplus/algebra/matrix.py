"""A dense matrix with the operators of its semiring."""

import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NoReturn, Self, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.validation import validate_integer
from maxplus.algebra.arrays import FloatArray, reject_nan, to_float_array
from maxplus.algebra.backend import (
    Backend,
    CircuitRule,
    NoEntryError,
    OperandError,
    Semiring,
    apply_operation,
    convert_scipy,
    validate_semiring,
)
from maxplus.algebra.dense import EPSILONS, DenseBackend, is_integral_operand, make_filled_array
from maxplus.algebra.display import EntryGetter, format_matrix_latex, format_matrix_text
from maxplus.algebra.numpy_protocols import NumpyOperand

type Index = int | np.integer[Any]
type Blocks = Sequence[Sequence[Any]]


class NumericMatrix(NumpyOperand):
    """The base of `Matrix` and `SparseMatrix`."""

    # The abstract methods are enforced by type checkers only: `ABCMeta` would slow `isinstance`.
    __slots__ = ("_semiring", "is_integral")
    is_integral: bool
    _semiring: Semiring

    @property
    def semiring(self) -> Semiring:
        """The semiring of its operators: "max-plus" or "min-plus"."""
        return self._semiring

    def star(self, *, complete: bool = False, tolerance: float | None = None) -> Self:
        """Return the Kleene star e ⊕ a ⊕ a² ⊕ …; see `maxplus.star`.

        Args:
            complete: Whether paths through a positive circuit give ⊤ instead of an error.
            tolerance: The relative error allowed in each non-integer weight.

        Returns:
            A matrix of the same type, whose entry (i, j) is the greatest path weight from j to i.
        """
        rule = CircuitRule.validate(complete, tolerance)
        result: Self = self.backend.star(self, self._semiring, rule)
        return result

    def plus(self, *, complete: bool = False, tolerance: float | None = None) -> Self:
        """Return a⁺ = a ⊗ a*; see `maxplus.plus`.

        Args:
            complete: Whether paths through a positive circuit give ⊤ instead of an error.
            tolerance: The relative error allowed in each non-integer weight.

        Returns:
            A matrix of the same type with the greatest weights of paths of at least one arc.
        """
        rule = CircuitRule.validate(complete, tolerance)
        result: Self = self.backend.plus(self, self._semiring, rule)
        return result

    def __mul__(self, scalar: ArrayLike) -> Self:
        result: Self = apply_operation("otimes", self, scalar)
        return result

    __rmul__ = __mul__

    def __pow__(self, k: int) -> Self:
        result: Self = self.backend.power(self, validate_integer(k, "k"), self._semiring)
        return result

    def __sub__(self, other: object) -> NoReturn:
        raise OperandError("⊕ has no inverse. To subtract λ from each entry, write (-λ) * a")

    @abstractmethod
    def __le__(self, other: Any) -> bool: ...

    @abstractmethod
    def __ge__(self, other: Any) -> bool: ...

    def __lt__(self, other: Any) -> bool:
        return self <= other and not self >= other

    def __gt__(self, other: Any) -> bool:
        return self >= other and not self <= other

    def _add_reflected(self, other: object) -> Any:
        """Return `other` ⊕ this, for `__radd__`."""
        if type(other) is int and other == 0:
            bound = "least" if self._semiring == "max-plus" else "most"
            warnings.warn(
                f"0 + a makes every entry at {bound} 0, since 0 is not ε, and Python's sum starts "
                "with it. Use functools.reduce(maxplus.oplus, matrices), or maxplus.oplus(0, a) if "
                "that is intended",
                stacklevel=3,
            )
        return apply_operation("oplus", self, other)


class Matrix(NumericMatrix):
    """A dense matrix or vector whose operators are those of its semiring.

    `a + b` is ⊕, `a @ b` is ⊗, `3 * a` is the scalar ⊗, `a ** k` is a power and `a & b` is ∧. `==`,
    `<=` and `<` compare entire matrices in the semiring's order and return one bool. Functions such
    as `star` accept a `Matrix` and preserve its semiring. Indexing works as for an array. A float
    array is wrapped without a copy, and `numpy.asarray` returns that array.

    Args:
        a: The entries, with -inf for ε (+inf in min-plus). Entry (i, j) is the weight from j to i.
        semiring: "max-plus" or "min-plus".

    Raises:
        InputError: `a` is not a matrix or a vector of numbers, or contains NaN.

    Internal attributes:
        backend: The implementation of the operations.
        is_integral: Whether the entries derive from integers, whose sums must remain exact.

    Examples:
        >>> import maxplus as mp
        >>> a = mp.Matrix([[2, 5], [3, 3]])
        >>> a @ a + a
        2 × 2 matrix
        [ 8  8 ]
        [ 6  8 ]
    """

    __slots__ = ("_array",)
    _array: FloatArray

    def __init__(self, a: ArrayLike, *, semiring: Semiring = "max-plus") -> None:
        semiring = resolve_semiring(validate_semiring(semiring), a)
        array = to_float_array(a, "a")
        if array.ndim not in (1, 2):
            raise InputError(f"a must be a matrix or a vector, not of shape {array.shape}")
        reject_nan(array, "a")
        self._array, self._semiring, self.is_integral = array, semiring, is_integral_operand(a)

    @staticmethod
    def block(blocks: Blocks, *, semiring: Semiring = "max-plus") -> Matrix:
        """Assemble a matrix from blocks.

        Args:
            blocks: Rows of blocks, as in `[[a, b], [None, c]]`. None is a block of ε, a vector is a
                column, and a number is one entry.
            semiring: "max-plus" or "min-plus". A min-plus `Matrix` among the blocks implies it.

        Returns:
            The block matrix.

        Raises:
            InputError: The blocks' shapes are incompatible, an entry is NaN, or `semiring` is
                invalid or differs from that of a sparse block.
        """
        shape, positioned_blocks = compute_block_layout(blocks, validate_block)
        operands = [block for row in blocks for block in row if block is not None]
        semiring = resolve_semiring(validate_semiring(semiring), *operands)
        if any(isinstance(x, NumericMatrix) and x.semiring != semiring for x in operands):
            raise InputError(f"the result is {semiring}, but a sparse block is not")
        dtype = np.result_type(*(part for _, _, part in positioned_blocks))
        array = make_filled_array(shape, EPSILONS[semiring], dtype)
        for top, left, part in positioned_blocks:
            array[top : top + part.shape[0], left : left + part.shape[1]] = part
        result: Matrix = wrap_array(array, semiring, all(map(is_integral_operand, operands)))
        return result

    @classmethod
    def from_valid_array(cls, array: Any, semiring: Any, is_integral: bool) -> Any:
        """Internal: Wrap `array` without validation. A scalar or a stack is returned unchanged.

        `is_integral` states that the entries derive from integers, whose sums must remain exact.
        """
        if not isinstance(array, np.ndarray) or array.ndim not in (1, 2):
            return array
        matrix: Matrix = object.__new__(cls)
        matrix._array, matrix._semiring, matrix.is_integral = array, semiring, is_integral
        return matrix

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of rows and columns, or the length of a vector."""
        return self._array.shape

    @property
    def ndim(self) -> int:
        """2, or 1 for a vector."""
        return self._array.ndim

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64 or float32."""
        return self._array.dtype

    @property
    def T(self) -> Matrix:
        """The transpose, without a copy."""
        result: Matrix = wrap_array(self._array.T, self._semiring, self.is_integral)
        return result

    def copy(self) -> Matrix:
        """Copy the matrix.

        Returns:
            An equal matrix that does not share memory with this one.
        """
        result: Matrix = wrap_array(self._array.copy(), self._semiring, self.is_integral)
        return result

    def tolist(self) -> list[Any]:
        """Convert the matrix to built-in values.

        Returns:
            A list of floats for each row, or a single list for a vector.
        """
        return list(self._array.tolist())

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self._array, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self._array)

    @overload
    def __getitem__(self, index: tuple[Index, Index]) -> float: ...
    @overload
    def __getitem__(self, index: slice | tuple[slice, Any] | tuple[Any, slice]) -> Matrix: ...
    @overload
    def __getitem__(self, index: Any) -> Any: ...
    def __getitem__(self, index: Any) -> Any:
        try:
            return wrap_array(self._array[index], self._semiring, self.is_integral)
        except (IndexError, TypeError, ValueError) as error:
            raise self._make_index_error(error) from None

    def __setitem__(self, index: Any, value: ArrayLike) -> None:
        if isinstance(value, NumericMatrix) and value.semiring != self._semiring:
            raise InputError(f"this Matrix is {self._semiring}, but the value is {value.semiring}")
        array = to_float_array(value, "the value")
        reject_nan(array, "the value")
        try:
            self._array[index] = array
        except (IndexError, TypeError) as error:
            raise self._make_index_error(error) from None
        except ValueError as error:
            raise InputError(f"the value cannot be assigned to this index: {error}") from None
        self.is_integral &= is_integral_operand(value) or bool(np.isinf(array).all())

    def _make_index_error(self, error: Exception) -> NoEntryError:
        """Return the `NoEntryError` for an indexing `error` of NumPy, with this matrix's shape."""
        return NoEntryError(f"a Matrix of shape {self.shape} has no such entry: {error}")

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __add__(self, other: ArrayLike) -> Matrix:
        result: Matrix = apply_operation("oplus", self, other)
        return result

    def __radd__(self, other: ArrayLike) -> Matrix:
        result: Matrix = self._add_reflected(other)
        return result

    def __and__(self, other: ArrayLike) -> Matrix:
        result: Matrix = apply_operation("meet", self, other)
        return result

    __rand__ = __and__

    def __matmul__(self, other: ArrayLike) -> Matrix:
        result: Matrix = apply_operation("matmul", self, other)
        return result

    def __rmatmul__(self, other: ArrayLike) -> Matrix:
        result: Matrix = apply_operation("matmul", other, self)
        return result

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Matrix) and other.semiring != self._semiring:
            return False
        if not isinstance(other, Matrix | np.ndarray | list | tuple):
            return NotImplemented
        return np.array_equal(self._array, other)

    def __le__(self, other: Any) -> bool:
        other = convert_scipy(other, self._semiring)
        return bool((np.asarray(self + other) == np.asarray(other)).all())

    def __ge__(self, other: Any) -> bool:
        return bool(self + other == self)

    def __reduce__(self) -> tuple[Any, ...]:
        return wrap_array, (self._array, self._semiring, self.is_integral)

    def __repr__(self) -> str:
        prefix = "" if self._semiring == "max-plus" else f"{self._semiring} "
        noun = "matrix" if self._array.ndim == 2 else "vector"
        return f"{' × '.join(map(str, self.shape))} {prefix}{noun}\n{self}".rstrip()

    def __str__(self) -> str:
        return format_matrix_text(*self._get_display_arguments())

    def _repr_latex_(self) -> str:
        return format_matrix_latex(*self._get_display_arguments())

    def _get_display_arguments(self) -> tuple[tuple[int, ...], EntryGetter, float]:
        """Return the shape, the entry getter and ε for `display`. A vector becomes a column."""
        array = self._array if self._array.ndim == 2 else self._array[:, None]
        return array.shape, lambda row, column: array[row, column], EPSILONS[self._semiring]


# Bound once, to save a method lookup in every operation on a small matrix.
wrap_array = Matrix.from_valid_array


class MatrixBackend(Backend, rank=1, operand_type=Matrix):
    """The operations of `DenseBackend`, in the operands' semiring and with `Matrix` results."""

    @classmethod
    def to_numpy_argument(cls, operand: Any, function_name: str) -> Any:
        """Return `operand` as an array, unless `function_name` is shape, ndim or trim_zeros."""
        takes_matrix = function_name in ("shape", "ndim", "trim_zeros")
        return operand if takes_matrix else np.asarray(operand)

    @classmethod
    def oplus(cls, a: Any, b: Any, semiring: str) -> Any:
        return _apply_dense(DenseBackend.oplus, semiring, (a, b))

    @classmethod
    def meet(cls, a: Any, b: Any, semiring: str) -> Any:
        return _apply_dense(DenseBackend.meet, semiring, (a, b))

    @classmethod
    def otimes(cls, a: Any, b: Any, semiring: str) -> Any:
        return _apply_dense(DenseBackend.otimes, semiring, (a, b))

    @classmethod
    def matmul(cls, a: Any, b: Any, semiring: str) -> Any:
        return _apply_dense(DenseBackend.matmul, semiring, (a, b))

    @classmethod
    def matmul_argmax(cls, a: Any, b: Any, semiring: str) -> tuple[Any, Any]:
        semiring = resolve_semiring(semiring, a, b)
        values, index = DenseBackend.matmul_argmax(a, b, semiring)
        is_integral = is_integral_operand(a) and is_integral_operand(b)
        return wrap_array(values, semiring, is_integral), index

    @classmethod
    def power(cls, a: Any, k: int, semiring: str) -> Any:
        return _apply_dense(lambda a, semiring: DenseBackend.power(a, k, semiring), semiring, (a,))

    @classmethod
    def trace(cls, a: Any, semiring: str) -> Any:
        return _apply_dense(DenseBackend.trace, semiring, (a,))

    @classmethod
    def star(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        return _apply_dense(DenseBackend.star, semiring, (a,), rule)

    @classmethod
    def plus(cls, a: Any, semiring: str, rule: CircuitRule) -> Any:
        return _apply_dense(DenseBackend.plus, semiring, (a,), rule)

    @classmethod
    def solve(cls, a: Any, b: Any, semiring: str, rule: CircuitRule) -> Any:
        return _apply_dense(DenseBackend.solve, semiring, (a, b), rule)

    @classmethod
    def ldiv(cls, a: Any, b: Any, semiring: str) -> Any:
        return _apply_dense(DenseBackend.ldiv, semiring, (a, b))

    @classmethod
    def rdiv(cls, b: Any, a: Any, semiring: str) -> Any:
        return _apply_dense(DenseBackend.rdiv, semiring, (b, a))

    @classmethod
    def is_solvable(cls, a: Any, b: Any, semiring: str, tolerance: float | None) -> bool:
        return DenseBackend.is_solvable(a, b, resolve_semiring(semiring, a, b), tolerance)

    @classmethod
    def longest_path(
        cls, a: Any, ends: tuple[int, int], semiring: str, tolerance: float | None
    ) -> list[int] | None:
        return DenseBackend.longest_path(a, ends, resolve_semiring(semiring, a), tolerance)


def compute_block_layout(
    blocks: Blocks, convert: Callable[[Any, str], Any]
) -> tuple[tuple[int, int], list[tuple[int, int, Any]]]:
    """Return the shape of a block matrix, and (first row, first column, block) for each block.

    Blocks that are None are omitted. `convert` takes a block and its name for error messages, and
    returns a matrix with a `shape`.
    """
    is_nested = isinstance(blocks, list | tuple) and all(
        isinstance(row, list | tuple) for row in blocks
    )
    if not is_nested or len({len(row) for row in blocks}) != 1 or not blocks[0]:
        raise InputError("blocks must be rows of one length, as in [[a, b], [None, c]]")
    matrices = {
        (i, j): convert(block, f"blocks[{i}][{j}]")
        for i, row in enumerate(blocks)
        for j, block in enumerate(row)
        if block is not None
    }
    offsets = []
    for axis, axis_name, count in (0, "row", len(blocks)), (1, "column", len(blocks[0])):
        lengths: dict[int, int] = {}
        for index, block in matrices.items():
            expected = lengths.setdefault(index[axis], block.shape[axis])
            if expected != block.shape[axis]:
                raise InputError(
                    f"blocks[{index[0]}][{index[1]}] has the shape {block.shape}, but the first "
                    f"block of its {axis_name} has {format_count(expected, axis_name)}"
                )
        if len(lengths) < count:
            empty_index = min(set(range(count)) - set(lengths))
            raise InputError(f"{axis_name} {empty_index} of blocks is all None, so it has no size")
        offsets.append([0, *accumulate(lengths[k] for k in range(count))])
    tops, lefts = offsets
    return (tops[-1], lefts[-1]), [(tops[i], lefts[j], block) for (i, j), block in matrices.items()]


def validate_block(block: Any, name: str) -> FloatArray:
    """Return a dense block of a block matrix as a 2-D float array. A vector becomes a column."""
    array = to_float_array(block, name)
    if array.ndim > 2:
        raise InputError(f"{name} must be a matrix, not of shape {array.shape}")
    reject_nan(array, name)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def resolve_semiring(semiring: Any, *operands: Any) -> Any:
    """Return the semiring of a call. A `Matrix` operand overrides the default, "max-plus"."""
    semirings = {operand.semiring for operand in operands if isinstance(operand, Matrix)}
    if len(semirings | ({semiring} - {"max-plus"})) > 1:
        raise InputError(
            "max-plus and min-plus cannot be mixed: give every Matrix the same semiring"
        )
    return semirings.pop() if semirings else semiring


def _apply_dense(operation: Any, semiring: str, operands: tuple[Any, ...], *options: Any) -> Any:
    """Apply a `DenseBackend` method to `operands`, and wrap its result in a `Matrix`."""
    semiring = resolve_semiring(semiring, *operands)
    result = operation(*operands, semiring, *options)
    return wrap_array(result, semiring, all(map(is_integral_operand, operands)))
