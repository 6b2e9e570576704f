"""The periodic regime of the powers of a matrix: its transient, and the power algorithm."""

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from maxplus._core import sparse
from maxplus._core import spectral as core
from maxplus._utils.errors import InputError, LimitError
from maxplus.algebra.arrays import Float64Array, FloatArray, reject_nan, to_float_array
from maxplus.algebra.backend import Semiring
from maxplus.algebra.csr import CsrMatrix, multiply_csr, solve_csr
from maxplus.algebra.operations import identity, matmul, zero
from maxplus.algebra.rationals import contains_rationals
from maxplus.algebra.sparse import SparseMatrix
from maxplus.algebra.spectral import SpectralGraph, build_graph
from maxplus.algebra.system import LinearSystem

# The limits of the power algorithm: on its steps, and on the total size of its states.
MAX_STEPS = 100_000
MAX_ENTRIES = 20_000_000


def transient(a: Any, *, semiring: Semiring = "max-plus") -> int | None:
    """Return the least M with aᵐ⁺ᵈ = λᵈ ⊗ aᵐ for all m ≥ M.

    λ is the eigenvalue and d the cyclicity (Goverde, Bovy and Olsder, 1999, definition 4).

    Args:
        a: A square dense or sparse matrix, or an explicit `LinearSystem` of order 1.
        semiring: "max-plus" or "min-plus".

    Returns:
        M, or None if there is none, which is the case if two strongly connected components have
        different maximum circuit means. Without a circuit, M is the first exponent with aᴹ = ε.

    Raises:
        InputError: `a` is not a single square matrix of entries that are finite or ε.
        LimitError: The entries of a power exceed 2⁵³, where float64 cannot compare them.

    Notes:
        It takes about 4 log₂ M + 2 log₂ d dense products, even for a sparse matrix.

    Examples:
        >>> import maxplus as mp
        >>> mp.transient([[2, 5], [3, 3]])
        2
    """
    graph = build_graph(a, semiring)
    if not graph.is_matrix:
        raise InputError("transient takes one matrix: use LinearSystem.first_order")
    if (normalized := graph.call_core(core.normalize_weights)) is None:
        return None
    weights, is_integral = normalized
    if np.isinf(weights).any():
        raise LimitError("the entries of this matrix differ by more than the range of float64")
    if not is_integral and weights.any():
        # On an integer grid all sums are exact. Rounding down keeps non-critical circuits negative.
        weights = np.floor(weights / np.abs(weights).max() * (2**50 // graph.node_count**2))
    matrix = zero((graph.node_count, graph.node_count))
    np.maximum.at(matrix, (graph.target, graph.source), weights)
    cycle_power = matrix
    for bit in bin(math.lcm(*graph.call_core(core.compute_critical_graph)[3]))[3:]:
        cycle_power = _multiply_exactly(cycle_power, cycle_power)
        cycle_power = _multiply_exactly(cycle_power, matrix) if bit == "1" else cycle_power

    def is_periodic(power: FloatArray) -> bool:
        return np.array_equal(_multiply_exactly(power, cycle_power), power)

    # Every power after a periodic one is periodic, so bisection finds the last aperiodic one.
    last_aperiodic, m = identity(graph.node_count), 0
    if is_periodic(last_aperiodic):
        return 0
    squares = [matrix]
    while not is_periodic(squares[-1]):
        squares.append(_multiply_exactly(squares[-1], squares[-1]))
    for bit_index in reversed(range(len(squares) - 1)):
        if not is_periodic(candidate := _multiply_exactly(last_aperiodic, squares[bit_index])):
            last_aperiodic, m = candidate, m + 2**bit_index
    return m + 1


def _multiply_exactly(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return a ⊗ b of integer matrices, or raise `LimitError` if it may be rounded."""
    result: FloatArray = matmul(a, b)
    if np.abs(result).max(initial=0, where=np.isfinite(result)) >= 2**53:
        raise LimitError("the powers of this matrix exceed 2⁵³, where float64 cannot compare them")
    return result


@dataclass(frozen=True, eq=False)
class PowerAlgorithm:
    """The result of `power_algorithm`: where x(k + 1) = a ⊗ x(k) first satisfies x(p) = c ⊗ x(q).

    Attributes:
        p: The first step whose state equals an earlier state plus a constant.
        q: That earlier step.
        c: That constant.
        value: The eigenvalue λ = c ÷ (p − q).
        exact: The eigenvalue as a fraction, or None if an entry is a rounded float.
        vector: The eigenvector ⊕ λ^(p − q − i) ⊗ x(q + i − 1) over i = 1 … p − q, not normalised.
        states: The states x(0) to x(p), one per row.
    """

    p: int
    q: int
    c: float
    value: float
    exact: Fraction | None
    vector: Float64Array
    states: Float64Array = field(repr=False)


def power_algorithm(
    a: Any, initial: ArrayLike | None = None, *, semiring: Semiring = "max-plus"
) -> PowerAlgorithm:
    """Iterate x(k + 1) = a ⊗ x(k) until x(p) = c ⊗ x(q), which gives an eigenvalue and eigenvector.

    This is the power algorithm of Subiono, Fahim and Adzkiya (2018, section 2.4). Integers and
    fractions with small denominators are compared exactly, and other floats to 35 bits.

    Args:
        a: A square dense or sparse matrix, or an explicit `LinearSystem` of order 1.
        initial: The state x(0), which may contain ε; by default all 0.
        semiring: "max-plus" or "min-plus".

    Returns:
        The steps p and q, the eigenvalue, the eigenvector and the states up to x(p).

    Raises:
        InputError: The state never repeats, because the nodes reachable from x(0) have different
            cycle times or include no circuit.
        LimitError: It has not repeated after 100,000 steps, or 2 · 10⁷ entries of states.

    Notes:
        It takes O(p m) time for m non-ε entries, and p can be large. `eigen` is much faster.

    Examples:
        >>> import maxplus as mp
        >>> result = mp.power_algorithm([[2, 5], [3, 3]], [0, 0])
        >>> result.p, result.q, result.value
        (2, 0, 4.0)
    """
    graph = build_graph(a, semiring)
    if not graph.is_matrix:
        raise InputError("the power algorithm takes one matrix: use LinearSystem.first_order")
    initial_state = _validate_initial_state(graph, initial)
    ratio = _compute_common_cycle_time(graph, initial_state)
    p, q = _find_repetition(graph, initial_state)
    system = LinearSystem(SparseMatrix.from_csr(_build_csr(graph, graph.weight)))
    states = system.simulate(p + 1, initial=initial_state[None])
    ((value, exact),) = graph.convert_eigenvalues([ratio])
    vector = (states.x[q:p] + float(ratio) * np.arange(p - q)[::-1, None]).max(axis=0)
    c = graph.restore_sign(float(ratio * (p - q)))
    return PowerAlgorithm(
        p, q, c, value, exact, graph.restore_sign(vector), graph.restore_sign(states.x)
    )


def _validate_initial_state(graph: SpectralGraph, initial: Any) -> Float64Array:
    """Return x(0) as a max-plus vector with one entry per node of `graph`."""
    if initial is None:
        return np.zeros(graph.node_count)
    initial_state = to_float_array(
        np.asarray(initial, float) if contains_rationals(initial) else initial, "initial"
    )
    reject_nan(initial_state, "initial")
    if initial_state.shape not in ((graph.node_count,), (graph.node_count, 1)):
        raise InputError(
            f"initial must have {graph.node_count} entries, not the shape {initial_state.shape}"
        )
    state = (0 - initial_state if graph.is_min_plus else initial_state).astype(np.float64).ravel()
    if state.max() == np.inf:
        raise InputError(f"initial[{state.argmax()}] is ⊤, but each entry must be finite or ε")
    return state


def _build_csr(graph: SpectralGraph, weight: Float64Array) -> CsrMatrix:
    """Return the matrix of the arcs of `graph` with these weights."""
    shape = graph.node_count, graph.node_count
    return CsrMatrix(*sparse.from_triplets(shape, graph.target, graph.source, weight))


def _compute_common_cycle_time(graph: SpectralGraph, initial_state: Float64Array) -> Fraction:
    """Return the cycle time of all nodes reachable from `initial_state`, which must be equal."""
    is_reachable = (
        solve_csr(_build_csr(graph, np.zeros(len(graph.weight))), initial_state) > -np.inf
    )
    subgraph = graph.select_arcs(is_reachable[graph.source])
    ratio, _, (_, cycle_times, _) = subgraph.call_core(core.compute_eigen, "howard")
    if ratio is None:
        raise InputError("x(0) reaches no circuit, so x(k) becomes ε and gives no eigenvector")
    min_cycle_time = cycle_times.min(initial=np.inf, where=cycle_times > -np.inf)
    if min_cycle_time < cycle_times.max():
        first, last = graph.restore_sign(float(min_cycle_time)), graph.restore_sign(float(ratio))
        raise InputError(
            f"x(k) never repeats: its nodes have cycle times from {first:g} to {last:g}. "
            "eigen returns them all"
        )
    return ratio


def _find_repetition(graph: SpectralGraph, initial_state: Float64Array) -> tuple[int, int]:
    """Return the first p and q with x(p) = c ⊗ x(q), by iterating on values scaled to integers."""
    is_finite = np.isfinite(initial_state)
    values = np.concatenate([graph.weight, initial_state[is_finite]])
    if fractions := core.recover_fractions(values, graph.is_float32):
        values = fractions[0].astype(np.float64)
    elif (values != np.floor(values)).any() or np.abs(values).max() > 2**53:
        values = np.rint(values / np.abs(values).max() * 2**35)
    matrix, x = _build_csr(graph, values[: len(graph.weight)]), initial_state.copy()
    x[is_finite] = values[len(graph.weight) :]
    step_limit = min(MAX_STEPS, max(MAX_ENTRIES // graph.node_count, 2))
    first_steps: dict[bytes, int] = {}
    for p in range(step_limit + 1):
        if np.abs(x).max(where=x > -np.inf, initial=0) >= 2**53:
            raise LimitError("the states exceed 2⁵³, where float64 cannot compare them exactly")
        # Adding 0.0 turns −0.0 into 0.0, so that equal states have equal bytes.
        x = x - x.max() + 0.0
        if (q := first_steps.setdefault(x.tobytes(), p)) < p:
            return p, q
        x = multiply_csr(matrix, x)
    raise LimitError(
        f"x(k) has not repeated in {step_limit:,} steps, which is the limit. Use eigen"
    )
