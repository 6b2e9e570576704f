"""Eigenvalues, eigenvectors and the critical graph.

Each function takes a square matrix of any numeric type, or for the generalised problem
⊕ Aₛ ⊗ λ⁻ˢ ⊗ v = v the list A₀, A₁, … or a `LinearSystem`. Entries may be `Fraction`s or
`Decimal`s, which are used exactly.
"""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from maxplus._core import spectral as core
from maxplus._utils.errors import DeadlockError, InputError, LimitError
from maxplus._utils.validation import validate_choice, validate_index_array
from maxplus.algebra.arrays import Float64Array
from maxplus.algebra.backend import Semiring, validate_semiring
from maxplus.algebra.csr import CsrMatrix, IndexArray, make_selection_csr
from maxplus.algebra.dense import MIN_PLUS
from maxplus.algebra.entries import Entries, parse_polynomial
from maxplus.algebra.rationals import (
    Rationals,
    as_float,
    contains_rationals,
    extract_entries,
    is_rounded,
)
from maxplus.algebra.simulation import make_deadlock_error
from maxplus.algebra.sparse import SparseMatrix
from maxplus.algebra.system import LinearSystem


@dataclass(frozen=True, eq=False)
class Eigen:
    """The result of `eigen`. Eigenvectors have 0 as least finite entry; in min-plus as greatest.

    Attributes:
        value: The largest eigenvalue, which is the maximum circuit mean; ε if there is no circuit.
        exact: The eigenvalue as a fraction, or None if it is ε or an entry is a rounded float.
        vector: An eigenvector for it, which is ε at nodes unreachable from every critical circuit.
        cycle_times: η, the limit of x(k) ÷ k for each node: the maximum mean of the circuits from
            which the node is reachable, or ε.
        circuit: The nodes of a critical circuit, ordered so that each has an arc to the next.
        generalized_vector: v, for which x(k) = v + k · η satisfies x(k + 1) = a ⊗ x(k) from k = 0.
    """

    value: float
    exact: Fraction | None
    vector: Float64Array
    cycle_times: Float64Array
    circuit: NDArray[np.intp]
    generalized_vector: Float64Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class Eigenspace:
    """An eigenvalue with its eigenvectors.

    Attributes:
        value: The eigenvalue.
        exact: The eigenvalue as a fraction, or None if it is ε or an entry is a rounded float.
        basis: A matrix whose columns generate all its eigenvectors by max-plus linear combination,
            with no redundant column. It is sparse if the input was.
    """

    value: float
    exact: Fraction | None
    basis: Any


@dataclass(frozen=True, eq=False)
class CriticalGraph:
    """The union of all circuits whose mean is the largest eigenvalue.

    Attributes:
        value: That eigenvalue; ε if there is no circuit.
        exact: The eigenvalue as a fraction, or None if it is ε or an entry is a rounded float.
        nodes: The critical nodes, in ascending order.
        arcs: A row (source, target) for each critical arc, which is entry (target, source).
        tokens: For each critical arc, the order s of the matrix Aₛ that contains it.
        components: For each of `nodes`, the index of its strongly connected component.
        cyclicities: For each component, the greatest common divisor of its circuits' lengths.
    """

    value: float
    exact: Fraction | None
    nodes: NDArray[np.intp]
    arcs: NDArray[np.intp] = field(repr=False)
    tokens: NDArray[np.intp] = field(repr=False)
    components: NDArray[np.intp] = field(repr=False)
    cyclicities: tuple[int, ...]

    @property
    def cyclicity(self) -> int:
        """The least common multiple of `cyclicities`: the period of an irreducible a's powers."""
        return math.lcm(*self.cyclicities)


class SpectralGraph(NamedTuple):
    """The precedence graph of an eigenproblem, converted to max-plus.

    Attributes:
        node_count: The number of nodes.
        source: The source node of each arc.
        target: Its target node.
        weight: Its weight, negated if `is_min_plus`, and rounded if `exact` is set.
        tokens: The order s of the matrix Aₛ that contains it.
        is_float32: Whether the input had single precision.
        is_sparse: Whether the input was sparse.
        is_min_plus: Whether the input was min-plus.
        exact: The exact weights, if the input had fractions or decimals.
        shifts: If some tokens are negative, the shift of each node that makes them non-negative.
    """

    node_count: int
    source: IndexArray
    target: IndexArray
    weight: Float64Array
    tokens: NDArray[Any]
    is_float32: bool = False
    is_sparse: bool = False
    is_min_plus: bool = False
    exact: Rationals | None = None
    shifts: NDArray[np.int64] | None = None

    @classmethod
    def from_entries(
        cls,
        node_count: int,
        entries: Entries,
        is_float32: bool = False,
        is_sparse: bool = False,
        is_min_plus: bool = False,
    ) -> SpectralGraph:
        """Return the graph with one arc for each of `entries`.

        The other arguments become the attributes of the same names. A circuit of negative total
        delay raises `DeadlockError`.
        """
        flags = is_float32, is_sparse, is_min_plus
        if not entries.lookahead:
            return cls(node_count, *entries.to_arcs(), *flags)
        arcs = entries.translate(delay=0).to_arcs()[:3]
        shifts = entries.compute_shifts(node_count)
        return cls(node_count, *arcs, entries.delay, *flags, None, shifts)

    def call_core[T](self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a `function` of the core with the shifted graph, followed by `arguments`."""
        tokens = self.tokens
        if self.shifts is not None:
            tokens = tokens + self.shifts[self.target] - self.shifts[self.source]
            tokens = validate_index_array(tokens, "the shifted orders")
        try:
            return function((*self[:4], tokens, self.is_float32, self.exact), *arguments)
        except DeadlockError as error:
            raise make_deadlock_error(tuple(self.source[list(error.circuit)].tolist())) from None

    def select_arcs(self, mask: NDArray[np.bool_]) -> SpectralGraph:
        """Return the subgraph of the arcs for which `mask` is true."""
        exact = self.exact and self.exact._replace(numerators=[*compress(self.exact[0], mask)])
        arcs: Any = {key: getattr(self, key)[mask] for key in self._fields[1:5]}
        return self._replace(**arcs, exact=exact)

    def unshift_vector(self, vector: Any, nodes: Any, cycle_times: Any) -> Any:
        """Convert an eigenvector of the shifted graph, restricted to `nodes`, to this graph.

        `nodes` indexes the graph's nodes that `vector` covers, and `cycle_times` is one cycle time,
        or one for each of them. Without `shifts`, `vector` is returned unchanged.
        """
        if self.shifts is None:
            return vector
        result = vector + self.shifts[nodes] * np.where(vector > -np.inf, cycle_times, 0)
        return result - result.min(initial=sys.float_info.max, where=result > -np.inf)

    @property
    def is_matrix(self) -> bool:
        """Whether the graph is that of one matrix, so that every arc has one token."""
        return bool((self.tokens == 1).all())

    @property
    def is_exact(self) -> bool:
        """Whether no weight is a rounded float."""
        weight = self.weight
        return self.exact is not None or bool(
            ((weight == np.floor(weight)) & (np.abs(weight) <= 2**53)).all()
        )

    def mark_sinks(self) -> NDArray[np.bool_]:
        """Return a mask of the columns that are all ε, whose unit vectors have the eigenvalue ε.

        It is all false unless `is_matrix`.
        """
        is_sink = np.full(self.node_count, self.is_matrix)
        is_sink[self.source] = False
        return is_sink

    def restore_sign(self, values: Any) -> Any:
        """Convert max-plus `values` to the input's semiring, or raise `LimitError` on overflow."""
        if (values if isinstance(values, float) else values.max(initial=0)) == math.inf:
            raise LimitError("an eigenvalue or an eigenvector is outside the range of float64")
        return 0 - values if self.is_min_plus else values

    def snap_to_entries(self, values: Float64Array) -> Float64Array:
        """Replace each eigenvalue by the greatest entry within its rounding error, if there is one.

        The core reads an entry 0.1 + 0.2 as 3/10, which is smaller, so A − 3/10 would have a
        positive self-loop.
        """
        finite = values[np.isfinite(values)]
        if not finite.size or self.is_exact:
            return values
        dtype = np.float32 if self.is_float32 else np.float64
        relative_error = 4 * float(np.finfo(dtype).eps)
        low, high = float(finite.min()), float(finite.max())
        low, high = low - relative_error * abs(low), high + relative_error * abs(high)
        is_in_range = (self.weight >= low) & (self.weight <= high)
        candidates = np.unique(self.weight[is_in_range & (self.tokens == 1)])
        if not candidates.size:
            return values
        with np.errstate(invalid="ignore", over="ignore"):
            margin = relative_error * np.abs(values)
            entry = candidates[np.searchsorted(candidates, values + margin, "right") - 1]
            differs = entry.astype(dtype) != values.astype(dtype)
            return np.where(differs & (np.abs(entry - values) < margin), entry, values)

    def convert_eigenvalues(
        self, values: Sequence[Fraction | None]
    ) -> list[tuple[float, Fraction | None]]:
        """Return the `value` and `exact` attributes for each eigenvalue, where None is ε."""
        floats = np.array([*map(_convert_eigenvalue, values)])
        floats = self.restore_sign(self.snap_to_entries(floats)).tolist()
        is_exact, sign = self.is_exact, -1 if self.is_min_plus else 1
        exact = [sign * value if is_exact and value is not None else None for value in values]
        return list(zip(floats, exact, strict=True))


def _convert_eigenvalue(value: Fraction | None) -> float:
    """Return the nearest float, -inf for None, or +inf on an overflow of either sign."""
    try:
        return -math.inf if value is None else float(value)
    except OverflowError:
        return math.inf


def build_graph(a: Any, semiring: str = "max-plus") -> SpectralGraph:
    """Validate a matrix, a list of matrices or a `LinearSystem`, and return its graph."""
    validate_semiring(semiring)
    if isinstance(a, LinearSystem):
        if semiring == MIN_PLUS:
            raise InputError("a LinearSystem is max-plus")
        graph = SpectralGraph.from_entries(a.states, a.a_entries, False, a.is_sparse)
    elif contains_rationals(a):
        graph = _build_rational_graph(a, semiring)
    else:
        polynomial = parse_polynomial(a, "a", semiring)
        flags = polynomial.is_float32, polynomial.is_sparse, polynomial.is_min_plus
        graph = SpectralGraph.from_entries(polynomial.size, polynomial.entries, *flags)
    if graph.weight.max(initial=0) == np.inf:
        arc = graph.weight.argmax()
        index = f"({graph.target[arc]}, {graph.source[arc]})"
        raise InputError(
            f"entry {index} of a is ⊤, but eigenvalues need entries that are finite or ε"
        )
    return graph


def _build_rational_graph(a: Any, semiring: str) -> SpectralGraph:
    """Return the graph of matrices that contain fractions or decimals, with exact weights."""
    # The matrices are parsed with each entry replaced by its position in `values`.
    values: list[Any] = []
    graph = build_graph(extract_entries(a, values), semiring)
    values = [values[position - 1] for position in np.abs(graph.weight).astype(np.intp).tolist()]
    sign = -1 if graph.is_min_plus else 1
    graph = graph._replace(weight=sign * np.array([*map(as_float, values)], np.float64))
    if np.isinf(graph.weight).any():
        raise LimitError("an entry of a is outside the range of float64")
    if any(map(is_rounded, values)):
        return graph
    numerators, denominator = Rationals.from_values(values, "a")
    return graph._replace(exact=Rationals([sign * n for n in numerators], denominator))


def eigen(
    a: Any,
    *,
    method: Literal["howard", "karp", "power"] = "howard",
    semiring: Semiring = "max-plus",
) -> Eigen:
    """Return the largest λ with a ⊗ v = λ ⊗ v, an eigenvector v, and the cycle-time vector.

    Entry (i, j) of `a` is the weight of the arc from j to i, and ε (-inf) means no arc. λ is the
    maximum mean weight of a circuit.

    Args:
        a: A square dense or sparse matrix, which may be reducible. The list A₀, A₁, … or a
            `LinearSystem` poses the generalised problem ⊕ Aₛ ⊗ λ⁻ˢ ⊗ v = v. `Fraction` and
            `Decimal` entries are used exactly.
        method: "howard" for policy iteration, "karp" or "power". All give the same result, but the
            last two are much slower and accept only a single matrix.
        semiring: With "min-plus", the least eigenvalue.

    Returns:
        The eigenvalue, an eigenvector, the cycle time of each node and a critical circuit.

    Raises:
        DeadlockError: A₀ has a circuit of positive weight. The error's `circuit` lists its nodes.
        InputError: `a` is not square, or an entry is NaN or ⊤.
        LimitError: The matrix is too large for Karp's method, or the power algorithm converges too
            slowly.

    Notes:
        With n nodes and m non-ε entries, Karp's method takes O(n m) time. Howard's takes O(m) per
        iteration, and in practice few iterations.

    Examples:
        >>> import maxplus as mp
        >>> result = mp.eigen([[2, 5], [3, 3]])
        >>> result.value, result.vector
        (4.0, array([1., 0.]))
    """
    validate_choice(method, "method", ("howard", "karp", "power"))
    if (
        method == "howard"
        and semiring == "max-plus"
        and (small_result := core.compute_small_eigen(a))
    ):
        return Eigen(*small_result)
    graph = build_graph(a, semiring)
    if method != "howard" and not graph.is_matrix:
        raise InputError(
            f'the method "{method}" takes one matrix: use "howard", or LinearSystem.first_order'
        )
    value, circuit, vectors = graph.call_core(core.compute_eigen, method)
    if value is None:
        vectors[0][graph.mark_sinks()] = 0
    vectors[0], vectors[2] = (graph.unshift_vector(vectors[k], ..., vectors[1]) for k in (0, 2))
    vector, generalized = graph.restore_sign(vectors[0]), graph.restore_sign(vectors[2])
    cycle_times = graph.restore_sign(graph.snap_to_entries(vectors[1]))
    nodes = graph.source[circuit].astype(np.intp)
    return Eigen(*graph.convert_eigenvalues([value])[0], vector, cycle_times, nodes, generalized)


def eigenvalues(a: Any, *, semiring: Semiring = "max-plus") -> Float64Array:
    """Return all λ for which a ⊗ v = λ ⊗ v has a solution v other than ε.

    An irreducible matrix has exactly one, and an n × n matrix at most n. ε is an eigenvalue if a
    column of the matrix is all ε.

    Args:
        a: A square matrix, a list of matrices or a `LinearSystem`, as for `eigen`.
        semiring: "max-plus" or "min-plus".

    Returns:
        The distinct eigenvalues in descending order; in min-plus, ascending.

    Raises:
        DeadlockError: A₀ has a circuit of positive weight.
        InputError: `a` is not square, or an entry is NaN or ⊤.

    Examples:
        >>> import maxplus as mp
        >>> mp.eigenvalues([[5, float("-inf")], [0, 3]])
        array([5., 3.])
    """
    graph = build_graph(a, semiring)
    finite_values = [value for value, _ in graph.call_core(core.compute_spectrum, False)[0]]
    values = [*finite_values, None] if graph.mark_sinks().any() else finite_values
    return np.array([number for number, _ in graph.convert_eigenvalues(values)])


def eigenspaces(a: Any, *, semiring: Semiring = "max-plus") -> tuple[Eigenspace, ...]:
    """Return each eigenvalue with a basis of its eigenspace {v: a ⊗ v = λ ⊗ v}.

    Args:
        a: A square matrix, a list of matrices or a `LinearSystem`, as for `eigen`.
        semiring: "max-plus" or "min-plus".

    Returns:
        One `Eigenspace` per eigenvalue, in the order of `eigenvalues`.

    Raises:
        DeadlockError: A₀ has a circuit of positive weight.
        InputError: `a` is not square, or an entry is NaN or ⊤.

    Notes:
        A basis has one vector for each strongly connected component of the eigenvalue's critical
        graph.

    Examples:
        >>> import maxplus as mp
        >>> [space.basis.T.tolist() for space in mp.eigenspaces([[5, float("-inf")], [0, 3]])]
        [[[5.0, 0.0]], [[-inf, 0.0]]]
    """
    graph = build_graph(a, semiring)
    values, csr_fields = graph.call_core(core.compute_spectrum, True)
    assert csr_fields is not None
    vectors = CsrMatrix(*csr_fields)
    converted_values = iter(graph.convert_eigenvalues([*(value for value, _ in values), None]))
    graph.restore_sign(vectors.value)  # Only for its overflow check.

    def make_eigenspace(basis_rows: CsrMatrix) -> Eigenspace:
        basis = SparseMatrix.from_csr(
            basis_rows.transpose(), MIN_PLUS if graph.is_min_plus else "max-plus"
        )
        return Eigenspace(*next(converted_values), basis if graph.is_sparse else basis.to_dense())

    spaces, first = [], 0
    for value, dimension in values:
        start = vectors.start[first : (first := first + dimension) + 1]
        entry_range = slice(start[0], start[-1])
        basis_rows = CsrMatrix(
            graph.node_count,
            start - start[0],
            vectors.column[entry_range],
            vectors.value[entry_range],
        )
        if graph.shifts is not None:
            for row_range in map(slice, basis_rows.start[:-1], basis_rows.start[1:], strict=True):
                basis_rows.value[row_range] = graph.unshift_vector(
                    basis_rows.value[row_range], basis_rows.column[row_range], float(value)
                )
        spaces.append(make_eigenspace(basis_rows))
    if len(sinks := np.flatnonzero(graph.mark_sinks())):
        spaces.append(make_eigenspace(make_selection_csr(sinks, graph.node_count)))
    return tuple(spaces)


def critical_graph(a: Any, *, semiring: Semiring = "max-plus") -> CriticalGraph:
    """Return the nodes and arcs of all circuits with the maximum mean weight, and their cyclicity.

    Args:
        a: A square matrix, a list of matrices or a `LinearSystem`, as for `eigen`.
        semiring: With "min-plus", the circuits with the minimum mean weight.

    Returns:
        The critical graph, which is empty if there is no circuit.

    Raises:
        DeadlockError: A₀ has a circuit of positive weight.
        InputError: `a` is not square, or an entry is NaN or ⊤.

    Examples:
        >>> import maxplus as mp
        >>> graph = mp.critical_graph([[2, 5], [3, 3]])
        >>> graph.value, graph.nodes.tolist(), graph.cyclicity
        (4.0, [0, 1], 2)
    """
    graph = build_graph(a, semiring)
    value, critical, component, cyclicities = graph.call_core(core.compute_critical_graph)
    nodes = np.flatnonzero(component < len(cyclicities))
    return CriticalGraph(
        *graph.convert_eigenvalues([value])[0],
        nodes=nodes,
        arcs=np.column_stack([graph.source[critical], graph.target[critical]]).astype(np.intp),
        tokens=graph.tokens[critical].astype(np.intp),
        components=component[nodes].astype(np.intp),
        cyclicities=tuple(cyclicities),
    )


def mark_critical_arcs(
    node_count: int,
    source: IndexArray,
    target: IndexArray,
    weight: Float64Array,
    tokens: IndexArray,
) -> NDArray[np.bool_]:
    """Return a mask of the arcs that lie on a critical circuit. All weights must be finite."""
    entries = Entries.from_arcs(source, target, weight, tokens)
    return SpectralGraph.from_entries(node_count, entries).call_core(core.compute_critical_graph)[1]
