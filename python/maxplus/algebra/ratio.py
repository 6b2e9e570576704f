"""The maximum or minimum cycle ratio of a graph that is specified as arrays of arcs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import graph, spectral
from maxplus._utils.errors import DeadlockError, InputError, LimitError
from maxplus._utils.formatting import format_list
from maxplus._utils.validation import (
    reject_where,
    validate_index_array,
    validate_number_array,
)
from maxplus.algebra.backend import Semiring, validate_semiring
from maxplus.algebra.csr import MAX_INDEX, IndexArray
from maxplus.algebra.dense import EPSILONS, MIN_PLUS
from maxplus.algebra.rationals import Rationals, as_float, is_finite, is_rounded

type Numbers = ArrayLike | Sequence[float | Fraction | Decimal]


@dataclass(frozen=True, eq=False)
class CycleRatio:
    """The maximum of Σ weight ÷ Σ tokens over all circuits, in min-plus the minimum, with a proof.

    If no circuit has tokens, `circuit` is empty and the other attributes are `None`.

    Attributes:
        value: The ratio, as the nearest float.
        exact: The ratio as a fraction, if all weights and tokens are integers, fractions or
            decimals.
        circuit: The indices of the arcs of a circuit that attains the ratio, in order.
        potential: A number p for each node, with p[target] ≥ p[source] + weight − value · tokens on
            every arc, up to rounding; in min-plus with ≤. It proves that no circuit is better.
        exact_potential: The potential times the denominator of `exact`, for which the inequality
            holds exactly: integers if all inputs are integers, and otherwise fractions. It is
            `None` if `exact` is.
    """

    value: float | None
    exact: Fraction | None
    circuit: NDArray[np.intp]
    potential: NDArray[np.float64] | None = field(repr=False)
    exact_potential: NDArray[Any] | None = field(repr=False)


def cycle_ratio(
    source: ArrayLike,
    target: ArrayLike,
    weight: Numbers,
    tokens: Numbers,
    *,
    semiring: Semiring = "max-plus",
) -> CycleRatio:
    """Return the maximum over all circuits of Σ weight ÷ Σ tokens.

    For a timed event graph this is the cycle time. The four arrays have one item per arc.

    Args:
        source: The index, from 0, of the node at which each arc starts.
        target: The index of the node at which each arc ends.
        weight: Integers, floats, `Fraction`s or `Decimal`s of any sign. ε marks an absent arc.
        tokens: Numbers of the same types. If any is negative or not an integer, their sum must be
            positive on every circuit, and the computation takes several times as long.
        semiring: With "min-plus", the minimum ratio.

    Returns:
        The ratio, a circuit that attains it, and a potential that proves it optimal.

    Raises:
        DeadlockError: A circuit without tokens has a positive weight, in min-plus a negative one;
            or tokens are negative or not integers, and their sum on a circuit is not positive. The
            error's `circuit` lists the arcs.
        InputError: The lengths differ, or a value is NaN or ⊤.
        LimitError: The ratio is outside the range of float64.

    Notes:
        It uses Howard's policy iteration. An iteration takes time linear in the number of arcs, and
        in practice few are needed.

    Examples:
        >>> import maxplus as mp
        >>> result = mp.cycle_ratio([0, 1, 1], [1, 0, 1], weight=[5, 6, 3], tokens=[1, 2, 1])
        >>> result.exact, sorted(result.circuit.tolist())
        (Fraction(11, 3), [0, 1])
    """
    sign = -1 if validate_semiring(semiring) == MIN_PLUS else 1
    sources = validate_index_array(source, "source")
    targets = validate_index_array(target, "target")
    node_count = int(max(sources.max(), targets.max())) + 1 if len(sources) and len(targets) else 0
    weights, token_values = _validate_numbers(weight, "weight"), _validate_numbers(tokens, "tokens")
    for name, array in ("target", targets), ("weight", weights), ("tokens", token_values):
        if len(array) != len(sources):
            raise InputError(f"{name} has {len(array)} items, but source has {len(sources)}")
    if weights.dtype != np.int64 and (sign < 0 or weights.dtype == object):
        is_valid = _mark_finite(weights) | (_get_nonfinite_values(weights) == EPSILONS[semiring])
        cause = f"a weight must be finite, or {EPSILONS[semiring]} for an absent arc"
        reject_where(~is_valid, weights, "weight", cause)
    token_counts = _to_token_counts(token_values)
    # The minimum int64 cannot be negated.
    negation_overflows = (
        sign < 0 and weights.dtype == np.int64 and weights.min(initial=0) == -(2**63)
    )
    try:
        if token_counts is None or weights.dtype == object or negation_overflows:
            return _solve_rational(
                node_count, (sources, targets), weights, token_values, token_counts, sign
            )
        solution = graph.compute_cycle_ratio(
            node_count, sources, targets, weights if sign > 0 else -weights, token_counts
        )
    except DeadlockError as error:
        if token_counts is not None and sign > 0:
            raise
        cause = "a negative weight and no tokens"
        if token_counts is None:
            cause = (
                "tokens whose sum is not positive. With negative or non-integer tokens, every "
                "circuit needs a positive sum"
            )
        arcs = format_list(map(str, error.circuit), 12)
        raise DeadlockError(f"the circuit of arcs {arcs} has {cause}", error.circuit) from None
    if solution is None:
        return _NO_CIRCUIT
    (ratio, circuit), potential, exact_potential = solution
    if isinstance(exact_potential, list) or (
        sign < 0 and exact_potential is not None and exact_potential.min() == -(2**63)
    ):
        exact_potential = np.array(exact_potential, object)
    return _make_result(ratio, circuit.view(np.intp), potential, exact_potential, sign)


_NO_CIRCUIT = CycleRatio(None, None, np.empty(0, np.intp), None, None)


def _make_result(
    ratio: Fraction, circuit: Any, potential: Any, exact_potential: Any, sign: int
) -> CycleRatio:
    """Return the `CycleRatio` of a max-plus solution, negated if `sign` is −1 for min-plus."""
    if abs(ratio) > Fraction(np.finfo(np.float64).max):
        raise LimitError("the cycle ratio is outside the range of float64")
    if sign < 0:
        ratio = -ratio
        potential = 0 - potential
        exact_potential = None if exact_potential is None else -exact_potential
    exact = None if exact_potential is None else ratio
    return CycleRatio(float(ratio), exact, circuit, potential, exact_potential)


def _solve_rational(
    node_count: int,
    ends: tuple[IndexArray, IndexArray],
    weights: NDArray[Any],
    token_values: NDArray[Any],
    token_counts: IndexArray | None,
    sign: int,
) -> CycleRatio:
    """Compute the ratio in arbitrary precision, for weights or tokens that fit no machine type.

    `token_counts` is `token_values` as uint32, or None if they are not all valid counts.

    `ends` holds the source node and the target node of each arc. `sign` is 1 for the maximum ratio
    and −1 for the minimum.
    """
    reject_where(~_mark_finite(token_values), token_values, "tokens", "tokens must be finite")
    if weights.dtype == np.float64 and sign > 0:
        reject_where(~(weights < np.inf), weights, "weight", "a weight must be finite, or -inf")
    arcs = np.flatnonzero(_mark_finite(weights))
    (numerators, denominator), are_weights_exact = _to_rationals(weights[arcs], "weight")
    tokens, are_tokens_exact = _to_rationals(token_values[arcs], "tokens")
    signed_weights = Rationals(numerators if sign > 0 else [-n for n in numerators], denominator)
    try:
        solution = spectral.compute_rational_ratio(
            node_count,
            (ends[0][arcs], ends[1][arcs]),
            signed_weights,
            tokens if token_counts is None else token_counts[arcs],
        )
    except DeadlockError as error:
        if len(arcs) == len(weights):
            raise
        circuit = arcs[list(error.circuit)].tolist()
        message = f"the circuit of arcs {format_list(map(str, circuit), 12)} is a deadlock"
        raise DeadlockError(f"{message}: it has positive weight and no tokens", circuit) from None
    if solution is None:
        return _NO_CIRCUIT
    ratio, circuit, potential, integers, unit = solution
    exact_potential = None
    if are_weights_exact and are_tokens_exact:
        exact_potential, unit = np.array(integers, object), unit * ratio.denominator
        exact_potential = exact_potential if unit == 1 else exact_potential * unit
    return _make_result(ratio, arcs[circuit], potential, exact_potential, sign)


def _validate_numbers(values: Numbers, name: str) -> NDArray[Any]:
    """Return `values` as a numeric array if that is lossless, and otherwise as an object array."""
    try:
        array = np.asarray(values)
    except TypeError, ValueError:
        array = validate_number_array(values, name)  # type: ignore[arg-type]
    if array.dtype == object and array.ndim == 1:
        if any(map(is_rounded, array)):
            # With one rounded float the result is inexact anyway, and floats are faster.
            return validate_number_array(array, name).astype(np.float64)
        return array
    array = validate_number_array(array, name)
    if array.dtype.kind == "f":
        if not hasattr(values, "dtype") and (np.isfinite(array) & (np.abs(array) >= 2**53)).any():
            # NumPy converts a list to floats if it has a float, or mixed signs beyond int64.
            objects = np.asarray(values, object)
            return objects if (objects != array.astype(object)).any() else array
        return array if name == "tokens" else np.require(array, np.float64, ["C", "A"])
    if array.dtype == np.uint64 and array.max(initial=0) >= 2**63:
        return array.astype(object)
    return array if name == "tokens" else np.require(array, np.int64, ["C", "A"])


def _mark_finite(array: NDArray[Any]) -> NDArray[np.bool_]:
    """Return a mask of the finite items of a numeric array, or of an object array of numbers."""
    if array.dtype == object:
        return np.fromiter(map(is_finite, array), bool, len(array))
    return np.asarray(np.isfinite(array))


def _get_nonfinite_values(array: NDArray[Any]) -> NDArray[Any]:
    """Return a numeric array that equals `array` wherever that is infinite or NaN."""
    if array.dtype != object:
        return array
    return np.array([0.0 if is_finite(value) else as_float(value) for value in array])


def _to_token_counts(tokens: NDArray[Any]) -> IndexArray | None:
    """Return `tokens` as uint32, or None unless all are integers from 0 to `MAX_INDEX` − 1."""
    if tokens.dtype == object:
        if not _mark_finite(tokens).all():
            return None
        if (exact := Rationals.from_values(tokens, "tokens")).denominator > 1:
            return None
        tokens = np.array(exact.numerators, object)
    if tokens.size and not 0 <= tokens.min() <= int(min(tokens.max(), MAX_INDEX)) < MAX_INDEX:
        return None
    if tokens.dtype.kind == "f" and (tokens != np.floor(tokens)).any():
        return None
    return np.require(tokens, np.uint32, ["C", "A"])


def _to_rationals(array: NDArray[Any], name: str) -> tuple[Rationals, bool]:
    """Return the finite values of `array` as rationals, and whether they were exact.

    Floats that round fractions with small denominators are read as those fractions, so that the
    tokens 0.1, 0.2 and −0.3 sum to 0.
    """
    values = array.tolist()
    if array.dtype.kind in "iub":
        return Rationals([*map(int, values)], 1), True
    if not any(map(is_rounded, values)):
        return Rationals.from_values(values, name), True
    is_float32 = array.itemsize < 8
    if array.dtype != object and (
        fractions := spectral.recover_fractions(array.astype(float), is_float32)
    ):
        return Rationals(fractions[0].tolist(), fractions[1]), False
    return Rationals.from_values(values, name), False
