"""Functions of the structure of a square matrix: permanent, inverse and irreducibility."""

# mypy: disable-error-code="overload-overlap"

import math
from dataclasses import dataclass
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import sparse as core
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus.algebra.arrays import FloatArray
from maxplus.algebra.backend import Semiring, validate_semiring
from maxplus.algebra.csr import CsrMatrix, negate_array
from maxplus.algebra.dense import EPSILONS, MIN_PLUS, check_exact_operands
from maxplus.algebra.entries import parse_polynomial
from maxplus.algebra.matrix import Matrix
from maxplus.algebra.operations import ldiv, matmul
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.algebra.shapes import require_square
from maxplus.algebra.sparse import SparseMatrix, as_sparse, is_sparse
from maxplus.algebra.system import LinearSystem


@dataclass(frozen=True, eq=False)
class Permanent(float):
    """The result of `permanent`: a float, with a permutation that attains it.

    Attributes:
        value: The permanent as a built-in float.
        assignment: The column assigned to each row, or None if every permutation includes an ε.
    """

    value: float
    assignment: NDArray[np.intp] | None

    def __new__(cls, value: float, assignment: NDArray[np.intp] | None) -> Self:
        return super().__new__(cls, value)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.value, self.assignment)

    def __str__(self) -> str:
        return str(self.value)


def permanent(a: ArrayLike, *, semiring: Semiring = "max-plus") -> Permanent:
    """Return the maximum of Σᵢ a[i, π(i)] over all permutations π: the optimal assignment.

    Args:
        a: A square dense or sparse matrix. An entry of ε forbids that assignment.
        semiring: With "min-plus", the minimum.

    Returns:
        The permanent, which is a float with an optimal π as its `assignment`.

    Raises:
        InputError: `a` is not square, an entry is NaN, or a sum of integers may exceed 2⁵³.

    Notes:
        It runs one shortest-path search per row, each over the non-ε entries.

    Examples:
        >>> import maxplus as mp
        >>> result = mp.permanent([[2, 5], [3, 3]])
        >>> result.value, result.assignment.tolist()
        (8.0, [1, 0])
    """
    matrix = _validate_square(a, semiring)
    csr = matrix.csr
    check_exact_operands(matrix.semiring, (matrix, csr.value, 2 * csr.columns))
    csr = csr._replace(value=csr.value.astype(np.float64, copy=False))
    positions = None
    if (is_top := csr.value == np.inf).any():
        # A permutation that includes a ⊤ is optimal. If there is none, those entries are dropped.
        positions = core.solve_assignment(csr._replace(value=is_top.astype(np.float64)))
        if positions is None or not is_top[positions].any():
            csr, positions = csr.with_values(np.where(is_top, -np.inf, csr.value)), None
    if positions is None:
        positions = core.solve_assignment(csr)
    value = -math.inf if positions is None else _sum_accurately(csr.value[positions])
    assignment = None if positions is None else csr.column[positions].astype(np.intp)
    return Permanent(0 - value if matrix.semiring == MIN_PLUS else value, assignment)


def _sum_accurately(values: FloatArray) -> float:
    """Return the correctly rounded sum of `values`, or ±∞ if it overflows."""
    try:
        return math.fsum(values.tolist())
    except OverflowError:
        return float(sum(values.tolist()))


@overload
def inverse[Same: (Matrix, SparseMatrix, Series, SeriesMatrix)](
    a: Same, *, semiring: Semiring = ...
) -> Same: ...
@overload
def inverse(a: ArrayLike, *, semiring: Semiring = ...) -> FloatArray: ...
def inverse(a: Any, *, semiring: Semiring = "max-plus") -> Any:
    """Return the matrix b with a ⊗ b = b ⊗ a = e.

    A matrix is invertible only if each row and each column has exactly one non-ε entry, which is
    finite. For series, that entry must be a monomial. `ldiv` works for any matrix.

    Args:
        a: A square matrix of any type, or a series.
        semiring: "max-plus" or "min-plus".

    Returns:
        The transpose with its finite entries negated: an array for an array or a list, and
        otherwise the type of `a`.

    Raises:
        InputError: `a` is not square or not invertible.

    Examples:
        >>> import maxplus as mp
        >>> mp.inverse([[float("-inf"), 2], [3, float("-inf")]])
        array([[-inf,  -3.],
               [ -2., -inf]])
    """
    if isinstance(a, Series | SeriesMatrix):
        return _invert_series(a, semiring)
    matrix = _validate_square(a, semiring)
    csr, transposed = matrix.csr, matrix.csr.transpose()
    for oriented, axis_name in (csr, "row"), (transposed, "column"):
        if (invalid := np.flatnonzero((count := np.diff(oriented.start)) != 1)).size:
            size = format_count(int(count[invalid[0]]), "entry", "entries")
            raise _make_inverse_error(
                f"its {axis_name} {invalid[0]} has {size} other than ε, not one"
            )
    if (invalid := np.flatnonzero(np.isinf(csr.value))).size:
        raise _make_inverse_error(f"its row {invalid[0]} contains ⊤")
    result = SparseMatrix.from_csr(
        transposed._replace(value=negate_array(transposed.value)),
        matrix.semiring,
        matrix.is_integral,
        matrix.labels,
    )
    if isinstance(a, Matrix):
        return Matrix(result, semiring=a.semiring)
    return result if is_sparse(a) else result.to_dense()


def _invert_series(a: Any, semiring: Semiring) -> Any:
    """Return the inverse of a `Series` or a square `SeriesMatrix`, or raise `InputError`."""
    if isinstance(a, SeriesMatrix):
        require_square(a.shape)
    identity: Any = Series.E if isinstance(a, Series) else SeriesMatrix.identity(a.shape[0])
    if matmul(a, candidate := ldiv(a, identity, semiring=semiring)) != identity:
        raise _make_inverse_error("it does not have one finite monomial in each row and column")
    return candidate


def _make_inverse_error(cause: str) -> InputError:
    """Return the error that `a` has no inverse. `cause` is a clause that gives the reason."""
    return InputError(f"a has no inverse: {cause}. ldiv(a, b) gives the greatest x with a ⊗ x ≤ b")


def is_irreducible(a: Any, *, semiring: Semiring = "max-plus") -> bool:
    """Return whether the precedence graph is strongly connected.

    Args:
        a: A square matrix, a list of matrices or a `LinearSystem` as for `eigen`, or a
            `SeriesMatrix`. Every entry other than ε is an arc.
        semiring: "max-plus" or "min-plus", which determines ε.

    Returns:
        True if there is a path from each node to every other. A 1 × 1 matrix is irreducible.

    Raises:
        InputError: `a` is not square, or an entry is NaN.

    Examples:
        >>> import maxplus as mp
        >>> mp.is_irreducible([[5, float("-inf")], [0, 3]])
        False
    """
    validate_semiring(semiring)
    if isinstance(a, SeriesMatrix):
        a = np.where(a.to_object_array().astype(bool), 0.0, EPSILONS[semiring])
    if isinstance(a, LinearSystem):
        arcs: CsrMatrix = a.a_entries.to_csr(a.states, a.states)
    else:
        polynomial = parse_polynomial(a, "a", semiring)
        arcs = polynomial.entries.to_csr(polynomial.size, polynomial.size)
    return core.count_components(arcs) == 1


def _validate_square(a: Any, semiring: str) -> SparseMatrix:
    """Return the dense or sparse `a` as a `SparseMatrix`, or raise `InputError` if not square."""
    matrix = as_sparse(a, "a", validate_semiring(semiring))
    require_square(matrix.shape)
    return matrix
