"""The operations of the dioid, for every operand type.

Arrays and lists give NumPy arrays. A `Matrix`, a `SparseMatrix`, a `Series` or a `SeriesMatrix`
gives a result of its own type. With `semiring="min-plus"`, ⊕ is min, ε is +inf, and ≤ is the order
of that semiring, which is the reverse of the numeric order. On arrays, `matmul`, `matmul_argmax`,
`power` and `star` also support "max-times" and "max-min".

PyTorch tensors give tensors.
"""

# A Matrix is an ArrayLike too, so the overloads for it come first and overlap with those of arrays.
# mypy: disable-error-code="overload-overlap"

from collections.abc import Sequence
from typing import Any, Protocol, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from maxplus._core.dense import matmul_small
from maxplus._utils.validation import validate_integer
from maxplus.algebra import tensors  # noqa: F401  (registers its backend)
from maxplus.algebra.arrays import FloatArray
from maxplus.algebra.backend import (
    ARRAY_SEMIRINGS,
    ArraySemiring,
    CircuitRule,
    Semiring,
    select_backend,
    validate_semiring,
)
from maxplus.algebra.dense import EPSILONS, UNITS, make_filled_array
from maxplus.algebra.matrix import Matrix
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.algebra.sparse import SparseMatrix

type ArrayOrSeries = ArrayLike | Series
type ArgmaxArray = NDArray[np.int64]


class _Tensor(Protocol):
    """A PyTorch tensor."""

    @property
    def is_cuda(self) -> bool: ...


class _Options(TypedDict, total=False):
    semiring: Semiring


class _CircuitOptions(_Options, total=False):
    complete: bool
    tolerance: float | None


class _ArrayOptions(TypedDict, total=False):
    semiring: ArraySemiring


class _ArrayCircuitOptions(_ArrayOptions, total=False):
    complete: bool
    tolerance: float | None


@overload
def oplus[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, b: Same, **options: Unpack[_Options]
) -> Same: ...
@overload
def oplus[Dominant: (Matrix, SeriesMatrix)](
    a: Dominant, b: ArrayOrSeries, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def oplus[Dominant: (Matrix, SeriesMatrix)](
    a: ArrayOrSeries, b: Dominant, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def oplus(a: ArrayLike, b: ArrayLike, **options: Unpack[_Options]) -> FloatArray: ...
def oplus(a: Any, b: Any, *, semiring: Semiring = "max-plus") -> Any:
    """Return the sum a ⊕ b, which is the elementwise maximum.

    Args:
        a: An array of any shape, a matrix of any type, a series or a scalar. ε is -inf.
        b: An operand of the same shape as `a`, unless either is a scalar.
        semiring: With "min-plus", the elementwise minimum.

    Returns:
        An array for arrays and lists, and otherwise the operands' type. It is sparse only if both
        operands are.

    Raises:
        InputError: The shapes differ, or an entry is NaN.

    Examples:
        >>> import maxplus as mp
        >>> mp.oplus([1, 5], [3, 2])
        array([3., 5.])
    """
    backend, a, b = select_backend(semiring, a, b)
    return backend.oplus(a, b, semiring)


@overload
def meet[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, b: Same, **options: Unpack[_Options]
) -> Same: ...
@overload
def meet(a: SparseMatrix, b: ArrayLike, **options: Unpack[_Options]) -> SparseMatrix: ...
@overload
def meet(a: ArrayLike, b: SparseMatrix, **options: Unpack[_Options]) -> SparseMatrix: ...
@overload
def meet(a: Matrix, b: ArrayLike, **options: Unpack[_Options]) -> Matrix: ...
@overload
def meet(a: ArrayLike, b: Matrix, **options: Unpack[_Options]) -> Matrix: ...
@overload
def meet(a: ArrayLike, b: ArrayLike, **options: Unpack[_Options]) -> FloatArray: ...
def meet(a: Any, b: Any, *, semiring: Semiring = "max-plus") -> Any:
    """Return the greatest lower bound a ∧ b, which is the elementwise minimum.

    Args:
        a: An array of any shape, a matrix of any type, a series or a scalar. ε is -inf.
        b: An operand of the same shape as `a`, unless either is a scalar.
        semiring: With "min-plus", the elementwise maximum.

    Returns:
        An array for arrays and lists, and otherwise the operands' type. It is sparse if either
        operand is.

    Raises:
        InputError: The shapes differ, or an entry is NaN.

    Examples:
        >>> import maxplus as mp
        >>> mp.meet([1, 5], [3, 2])
        array([1., 2.])
    """
    backend, a, b = select_backend(semiring, a, b)
    return backend.meet(a, b, semiring)


@overload
def otimes[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, b: float | Series, **options: Unpack[_Options]
) -> Same: ...
@overload
def otimes[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: float | Series, b: Same, **options: Unpack[_Options]
) -> Same: ...
@overload
def otimes(a: ArrayLike, b: ArrayLike, **options: Unpack[_Options]) -> FloatArray: ...
def otimes(a: Any, b: Any, *, semiring: Semiring = "max-plus") -> Any:
    """Return the product a ⊗ b with a scalar, which adds the scalar to each entry.

    ε is absorbing: ε ⊗ ⊤ = ε, where ε is -inf and ⊤ is +inf. For two matrices, use `matmul`.

    Args:
        a: A scalar, or an array or matrix if `b` is a scalar. A `Series` is the scalar of a
            `SeriesMatrix`.
        b: The other factor.
        semiring: "max-plus", or "min-plus", in which ε is +inf.

    Returns:
        A result of the shape and type of the non-scalar operand.

    Raises:
        InputError: Neither operand is a scalar, an entry is NaN, or a sum of integers may exceed
            2⁵³.

    Examples:
        >>> import maxplus as mp
        >>> mp.otimes(3, [1, float("-inf")])
        array([  4., -inf])
    """
    backend, a, b = select_backend(semiring, a, b)
    return backend.otimes(a, b, semiring)


@overload
def matmul[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, b: Same, **options: Unpack[_Options]
) -> Same: ...
@overload
def matmul[Dominant: (Matrix, SeriesMatrix)](
    a: Dominant, b: ArrayOrSeries, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def matmul[Dominant: (Matrix, SeriesMatrix)](
    a: ArrayOrSeries, b: Dominant, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def matmul[T: _Tensor](a: T, b: T, **options: Unpack[_ArrayOptions]) -> T: ...
@overload
def matmul(a: ArrayLike, b: ArrayLike, **options: Unpack[_ArrayOptions]) -> FloatArray: ...
def matmul(a: Any, b: Any, *, semiring: ArraySemiring = "max-plus") -> Any:
    """Return the matrix product a ⊗ b, whose entry (i, j) is max over k of a[i, k] + b[k, j].

    ε is -inf and ⊤ is +inf, with ε ⊗ ⊤ = ε. Vectors and stacks of matrices are handled and
    broadcast as by `numpy.matmul`.

    Args:
        a: An m × p matrix: an array, a `Matrix`, a sparse matrix, a `SeriesMatrix`, or a PyTorch
            tensor, whose gradient is tracked.
        b: A p × n matrix, or a vector of length p.
        semiring: With "min-plus", the minimum over k, and ε is +inf. Arrays also support
            "max-times", whose terms are a[i, k] · b[k, j] and whose ε is 0, and "max-min", whose
            terms are min(a[i, k], b[k, j]).

    Returns:
        The m × n product: an array for arrays and lists, and otherwise the operands' type. It is
        sparse only if both operands are. Two float32 operands give float32, and others float64.

    Raises:
        InputError: The shapes are incompatible, an entry is NaN or in max-times negative, or a
            sum or product of integers may exceed 2⁵³.
        OutOfMemoryError: The result would not fit in memory. It is raised before any computation.

    Notes:
        A dense product takes O(m p n) time. A sparse one takes time proportional to the number of
        pairs of stored entries a[i, k] and b[k, j].

    Examples:
        >>> import maxplus as mp
        >>> mp.matmul([[2, 5], [3, 3]], [0, 1])
        array([6., 4.])
        >>> mp.matmul([[2, 5], [3, 3]], [4, 1], semiring="max-min")
        array([2., 3.])
    """
    # Validation in Python would take longer than a 16 × 16 product.
    if type(semiring) is str and semiring == "max-plus" and (c := matmul_small(a, b)) is not None:
        return c
    backend, a, b = select_backend(semiring, a, b, ARRAY_SEMIRINGS)
    return backend.matmul(a, b, semiring)


@overload
def matmul_argmax(
    a: Matrix, b: ArrayLike, **options: Unpack[_Options]
) -> tuple[Matrix, ArgmaxArray]: ...
@overload
def matmul_argmax(
    a: ArrayLike, b: Matrix, **options: Unpack[_Options]
) -> tuple[Matrix, ArgmaxArray]: ...
@overload
def matmul_argmax[T: _Tensor](a: T, b: T, **options: Unpack[_ArrayOptions]) -> tuple[T, T]: ...
@overload
def matmul_argmax(
    a: ArrayLike, b: ArrayLike, **options: Unpack[_ArrayOptions]
) -> tuple[FloatArray, ArgmaxArray]: ...
def matmul_argmax(a: Any, b: Any, *, semiring: ArraySemiring = "max-plus") -> tuple[Any, Any]:
    """Return the dense product a ⊗ b, and for each entry the first k that attains the maximum.

    Args:
        a: An m × p array or `Matrix`, or a vector or stack as for `matmul`.
        b: A p × n array or `Matrix`, or a vector or stack.
        semiring: With "min-plus", the minimum and the first k that attains it. Arrays also support
            "max-times" and "max-min"; see `matmul`.

    Returns:
        `matmul(a, b)`, and an int64 array of the same shape with the indices k. Every k attains an
        entry that is ε, so its index is 0, as with `numpy.argmax`.

    Raises:
        InputError: As for `matmul`; or `a` has no columns, or an operand is not dense.

    Notes:
        It takes O(m p n) time.

    Examples:
        >>> import maxplus as mp
        >>> mp.matmul_argmax([[2, 5], [4, 2]], [0, 1])
        (array([6., 4.]), array([1, 0]))
    """
    backend, a, b = select_backend(semiring, a, b, ARRAY_SEMIRINGS)
    return backend.matmul_argmax(a, b, semiring)


@overload
def power[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, k: int, **options: Unpack[_Options]
) -> Same: ...
@overload
def power[T: _Tensor](a: T, k: int, **options: Unpack[_ArrayOptions]) -> T: ...
@overload
def power(a: ArrayLike, k: int, **options: Unpack[_ArrayOptions]) -> FloatArray: ...
def power(a: Any, k: int, *, semiring: ArraySemiring = "max-plus") -> Any:
    """Return aᵏ = a ⊗ … ⊗ a, whose entry (i, j) is the greatest weight of k arcs from j to i.

    Args:
        a: A square matrix of any type, an array of shape (..., n, n), or a series.
        k: The exponent, at least 0; a⁰ is the identity. A monomial series also has negative powers.
        semiring: With "min-plus", the least weights. Arrays also support "max-times" and
            "max-min"; see `matmul`.

    Returns:
        The power of each matrix: an array for an array or a list, and otherwise the type of `a`.

    Raises:
        InputError: `a` is not square, `k` is invalid, an entry is NaN or in max-times negative,
            or a sum or product of integers may exceed 2⁵³.

    Notes:
        It uses repeated squaring, which takes O(n³ log k) time for a dense n × n matrix.

    Examples:
        >>> import maxplus as mp
        >>> mp.power([[2, 5], [3, 3]], 2)
        array([[8., 8.],
               [6., 8.]])
    """
    backend, a, _ = select_backend(semiring, a, None, ARRAY_SEMIRINGS)
    return backend.power(a, validate_integer(k, "k", backend.min_exponent), semiring)


@overload
def trace(a: SeriesMatrix, **options: Unpack[_Options]) -> Series: ...
@overload
def trace(a: ArrayLike, **options: Unpack[_Options]) -> float: ...
def trace(a: Any, *, semiring: Semiring = "max-plus") -> Any:
    """Return the ⊕ of the diagonal entries, which is the greatest weight of a self-loop.

    Args:
        a: A square matrix of any type.
        semiring: With "min-plus", the least diagonal entry.

    Returns:
        A float, which is ε for an empty matrix, or a `Series` for a `SeriesMatrix`.

    Raises:
        InputError: `a` is not square, or an entry is NaN.

    Examples:
        >>> import maxplus as mp
        >>> float(mp.trace([[2, 5], [3, 3]]))
        3.0
    """
    backend, a, _ = select_backend(semiring, a)
    return backend.trace(a, semiring)


@overload
def star[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, **options: Unpack[_CircuitOptions]
) -> Same: ...
@overload
def star[T: _Tensor](a: T, **options: Unpack[_ArrayCircuitOptions]) -> T: ...
@overload
def star(a: ArrayLike, **options: Unpack[_ArrayCircuitOptions]) -> FloatArray: ...
def star(
    a: Any,
    *,
    semiring: ArraySemiring = "max-plus",
    complete: bool = False,
    tolerance: float | None = None,
) -> Any:
    """Return the Kleene star a* = e ⊕ a ⊕ a² ⊕ …, the matrix of longest paths.

    Entry (i, j) of `a` is the weight of the arc from j to i, and ε (-inf) means no arc. Entry
    (i, j) of a* is the greatest weight of a path from j to i.

    Args:
        a: A square matrix of any type, an array of shape (..., n, n), or a series.
        semiring: With "min-plus", the shortest paths; negative circuits then diverge. Arrays also
            support "max-times", in which ε is 0 and a circuit is positive if its product exceeds
            1, and "max-min", which gives the widest paths and has no positive circuits.
        complete: Whether a path that can pass through a positive circuit gives ⊤ (+inf) instead of
            an error.
        tolerance: The relative error allowed in each non-integer weight. A circuit counts as
            positive only if it is positive with every weight at its lower bound. By default the
            error is 1.4e-14 (float32: 9.5e-7) times the largest weight in the same strongly
            connected component, or the weight's last nonzero binary digit where a subtraction such
            as a − λ has cancelled the lower ones. In max-times it is that factor times the weight
            itself. Integers are always treated as exact.

    Returns:
        The star of each matrix: an array for an array or a list, and otherwise the type of `a`.

    Raises:
        PositiveCircuitError: A circuit is positive and `complete` is false. The error's `circuit`
            lists its nodes in order. In a stack, the message names the first such matrix.
        InputError: `a` is not square, an entry is NaN or in max-times negative, or a sum or
            product of integers may exceed 2⁵³.

    Notes:
        A dense n × n matrix takes O(n³) time. To compute a* ⊗ b, use `solve`.

    Examples:
        >>> import maxplus as mp
        >>> mp.star([[-1, 2], [-3, -1]])
        array([[ 0.,  2.],
               [-3.,  0.]])
        >>> mp.star([[0, 0.5], [0.25, 0]], semiring="max-times")
        array([[1.  , 0.5 ],
               [0.25, 1.  ]])
    """
    backend, a, _ = select_backend(semiring, a, None, ARRAY_SEMIRINGS)
    return backend.star(a, semiring, CircuitRule.validate(complete, tolerance))


@overload
def plus[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, **options: Unpack[_CircuitOptions]
) -> Same: ...
@overload
def plus(a: ArrayLike, **options: Unpack[_CircuitOptions]) -> FloatArray: ...
def plus(
    a: Any,
    *,
    semiring: Semiring = "max-plus",
    complete: bool = False,
    tolerance: float | None = None,
) -> Any:
    """Return a⁺ = a ⊕ a² ⊕ … = a ⊗ a*, the longest paths of at least one arc.

    Args:
        a: A square matrix of any type, or a series. Entry (i, j) is the weight from j to i.
        semiring: With "min-plus", the shortest paths.
        complete: Whether paths through a positive circuit give ⊤ instead of an error.
        tolerance: The relative error allowed in each non-integer weight; see `star`.

    Returns:
        a⁺, in the type that `star` returns. Entry (i, i) is the greatest weight of a circuit
        through i.

    Raises:
        PositiveCircuitError: A circuit is positive and `complete` is false.
        InputError: `a` is not square, an entry is NaN, or a sum of integers may exceed 2⁵³.

    Notes:
        A dense n × n matrix takes O(n³) time.

    Examples:
        >>> import maxplus as mp
        >>> mp.plus([[-1, 2], [-3, -1]])
        array([[-1.,  2.],
               [-3., -1.]])
    """
    backend, a, _ = select_backend(semiring, a)
    return backend.plus(a, semiring, CircuitRule.validate(complete, tolerance))


@overload
def solve[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, b: Same, **options: Unpack[_CircuitOptions]
) -> Same: ...
@overload
def solve[Dominant: (Matrix, SeriesMatrix)](
    a: Dominant, b: ArrayOrSeries, **options: Unpack[_CircuitOptions]
) -> Dominant: ...
@overload
def solve[Dominant: (Matrix, SeriesMatrix)](
    a: ArrayOrSeries, b: Dominant, **options: Unpack[_CircuitOptions]
) -> Dominant: ...
@overload
def solve(a: ArrayLike, b: SparseMatrix, **options: Unpack[_CircuitOptions]) -> SparseMatrix: ...
@overload
def solve(a: ArrayLike, b: ArrayLike, **options: Unpack[_CircuitOptions]) -> FloatArray: ...
def solve(
    a: Any,
    b: Any,
    *,
    semiring: Semiring = "max-plus",
    complete: bool = False,
    tolerance: float | None = None,
) -> Any:
    """Return the least solution of x = a ⊗ x ⊕ b, which is a* ⊗ b.

    For a ⊗ x = b, see `ldiv` and `is_solvable`.

    Args:
        a: An n × n matrix of any type, or a series. Entry (i, j) is the weight from j to i.
        b: A vector of length n, or a matrix with n rows.
        semiring: "max-plus" or "min-plus".
        complete: Whether paths through a positive circuit give ⊤ instead of an error.
        tolerance: The relative error allowed in each non-integer weight; see `star`.

    Returns:
        x, with the shape of `b`. It is sparse if `b` is.

    Raises:
        PositiveCircuitError: A positive circuit is reachable from a non-ε entry of `b`, and
            `complete` is false.
        InputError: The shapes are incompatible, an entry is NaN, or a sum of integers may exceed
            2⁵³.

    Notes:
        For a sparse `a` with m stored entries, a* is not formed: each column of `b` is one
        longest-path search, which takes O(m) time if the graph is acyclic.

    Examples:
        >>> import maxplus as mp
        >>> mp.solve([[-1, 2], [-3, -1]], [0, 1])
        array([3., 1.])
    """
    backend, a, b = select_backend(semiring, a, b)
    return backend.solve(a, b, semiring, CircuitRule.validate(complete, tolerance))


@overload
def ldiv(a: Series, b: Series, **options: Unpack[_Options]) -> Series: ...
@overload
def ldiv(a: SeriesMatrix, b: SeriesMatrix, **options: Unpack[_Options]) -> SeriesMatrix: ...
@overload
def ldiv[Dominant: (Matrix, SeriesMatrix)](
    a: Dominant, b: ArrayOrSeries, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def ldiv[Dominant: (Matrix, SeriesMatrix)](
    a: ArrayOrSeries, b: Dominant, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def ldiv(a: ArrayLike, b: ArrayLike, **options: Unpack[_Options]) -> FloatArray: ...
def ldiv(a: Any, b: Any, *, semiring: Semiring = "max-plus") -> Any:
    """Return the left residual a \\ b, the greatest x with a ⊗ x ≤ b.

    Entry (i, j) is min over k of b[k, j] − a[k, i], where a term is ⊤ (+inf) if a[k, i] is ε.

    Args:
        a: An m × p matrix of any type, a vector, or a series.
        b: An m × n matrix, or a vector of length m.
        semiring: With "min-plus", "greatest" and ≤ refer to the reversed order of that semiring.

    Returns:
        The p × n residual, which is dense even for sparse operands. It is rounded so that
        `matmul(a, x)` never exceeds `b`, and equals `b` wherever any x of floats achieves that.

    Raises:
        InputError: The numbers of rows differ, an entry is NaN, or a sum of integers may exceed
            2⁵³.

    Notes:
        Dense operands take O(m p n) time.

    Examples:
        >>> import maxplus as mp
        >>> mp.ldiv([[2, 5], [3, 3]], [10, 9])
        array([6., 5.])
    """
    backend, a, b = select_backend(semiring, a, b)
    return backend.ldiv(a, b, semiring)


@overload
def rdiv(b: Series, a: Series, **options: Unpack[_Options]) -> Series: ...
@overload
def rdiv(b: SeriesMatrix, a: SeriesMatrix, **options: Unpack[_Options]) -> SeriesMatrix: ...
@overload
def rdiv[Dominant: (Matrix, SeriesMatrix)](
    b: Dominant, a: ArrayOrSeries, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def rdiv[Dominant: (Matrix, SeriesMatrix)](
    b: ArrayOrSeries, a: Dominant, **options: Unpack[_Options]
) -> Dominant: ...
@overload
def rdiv(b: ArrayLike, a: ArrayLike, **options: Unpack[_Options]) -> FloatArray: ...
def rdiv(b: Any, a: Any, *, semiring: Semiring = "max-plus") -> Any:
    """Return the right residual b / a, the greatest x with x ⊗ a ≤ b.

    Entry (i, j) is min over k of b[i, k] − a[j, k], where a term is ⊤ (+inf) if a[j, k] is ε.

    Args:
        b: An m × n matrix of any type, a vector of length n, or a series.
        a: A p × n matrix, or a vector of length n.
        semiring: With "min-plus", "greatest" and ≤ refer to the reversed order of that semiring.

    Returns:
        The dense m × p residual, rounded as by `ldiv`.

    Raises:
        InputError: The numbers of columns differ, an entry is NaN, or a sum of integers may exceed
            2⁵³.

    Notes:
        Dense operands take O(m p n) time.

    Examples:
        >>> import maxplus as mp
        >>> mp.rdiv([10, 9], [[2, 5], [3, 3]])
        array([4., 6.])
    """
    backend, a, b = select_backend(semiring, a, b)
    return backend.rdiv(b, a, semiring)


def is_solvable(
    a: Any, b: Any, *, semiring: Semiring = "max-plus", tolerance: float | None = None
) -> bool:
    """Return whether a ⊗ x = b has a solution. If it has, `ldiv(a, b)` is the greatest.

    Args:
        a: An m × p matrix of any type, a vector, or a series.
        b: A matrix with m rows, or a vector of length m.
        semiring: "max-plus" or "min-plus".
        tolerance: The relative error allowed in each non-integer value: by default 8.9e-16, and
            4.8e-7 for float32. With 0, `matmul(a, ldiv(a, b))` must equal `b` exactly.

    Returns:
        True if there is a solution for every column of `b`.

    Raises:
        InputError: The numbers of rows differ, or an entry is NaN.

    Notes:
        It costs at most two residuals and two products.

    Examples:
        >>> import maxplus as mp
        >>> mp.is_solvable([[2, 5], [3, 3]], [10, 9])
        True
        >>> mp.is_solvable([[2, 5], [3, 3]], [10, 20])
        False
    """
    backend, a, b = select_backend(semiring, a, b)
    return backend.is_solvable(a, b, semiring, CircuitRule.validate(False, tolerance).tolerance)


def longest_path(
    a: Any,
    source: int,
    target: int,
    *,
    semiring: Semiring = "max-plus",
    tolerance: float | None = None,
) -> list[int] | None:
    """Return a path of greatest weight from `source` to `target`, without forming a*.

    Args:
        a: A square dense or sparse matrix. Entry (i, j) is the weight from j to i.
        source: The index of the first node.
        target: The index of the last node.
        semiring: With "min-plus", the shortest path.
        tolerance: The relative error allowed in each non-integer weight; see `star`.

    Returns:
        The nodes of the path in order, or None if there is no path. Its weight is entry
        (`target`, `source`) of a*.

    Raises:
        PositiveCircuitError: A path between the two nodes can pass through a positive circuit.
        InputError: `a` is not square, an entry is NaN, or a node is out of range.

    Examples:
        >>> import maxplus as mp
        >>> a = mp.SparseMatrix.from_triplets([1, 2, 2], [0, 1, 0], [4, 3, 6], (3, 3))
        >>> mp.longest_path(a, 0, 2)
        [0, 1, 2]
    """
    backend, a, _ = select_backend(semiring, a)
    rule = CircuitRule.validate(False, tolerance)
    return backend.longest_path(a, (source, target), semiring, rule.tolerance)


def zero(
    shape: int | Sequence[int],
    *,
    semiring: ArraySemiring = "max-plus",
    dtype: DTypeLike = np.float64,
) -> FloatArray:
    """Return an array filled with ε, the neutral element of ⊕.

    Args:
        shape: A length, or one length per axis, as for `numpy.zeros`.
        semiring: ε is -inf in "max-plus" and "max-min", +inf in "min-plus", and 0 in "max-times".
        dtype: float64 or float32.

    Returns:
        A new array.

    Raises:
        InputError: A length is not a non-negative integer, or `dtype` is unsupported.
        OutOfMemoryError: The array would not fit in memory.

    Examples:
        >>> import maxplus as mp
        >>> mp.zero((1, 2))
        array([[-inf, -inf]])
    """
    lengths = shape if isinstance(shape, tuple | list) else [shape]
    shape = tuple(validate_integer(length, "a length of the shape") for length in lengths)
    epsilon = EPSILONS[validate_semiring(semiring, ARRAY_SEMIRINGS)]
    return make_filled_array(shape, epsilon, dtype)


def identity(
    n: int, *, semiring: ArraySemiring = "max-plus", dtype: DTypeLike = np.float64
) -> FloatArray:
    """Return the identity matrix e, which has the unit of ⊗ on the diagonal and ε elsewhere.

    Args:
        n: The number of rows and of columns.
        semiring: The unit is 0 in "max-plus" and "min-plus", 1 in "max-times", and +inf in
            "max-min". For ε, see `zero`.
        dtype: float64 or float32.

    Returns:
        A new `n` × `n` array.

    Raises:
        InputError: `n` is not a non-negative integer, or `dtype` is unsupported.
        OutOfMemoryError: The array would not fit in memory.

    Examples:
        >>> import maxplus as mp
        >>> mp.identity(2)
        array([[  0., -inf],
               [-inf,   0.]])
    """
    matrix = zero((validate_integer(n, "n"),) * 2, semiring=semiring, dtype=dtype)
    np.fill_diagonal(matrix, UNITS[semiring])
    return matrix
