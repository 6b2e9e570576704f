"""Max-times, max-min, and powers and stars of stacks, compared with brute force."""

from functools import partial, reduce
from itertools import pairwise, permutations
from math import inf, nan

import numpy as np
import pytest
import scipy.sparse

import maxplus as mp
from benches.baselines import dense as reference

# The ε and the unit of each semiring.
NEUTRAL_ELEMENTS = {"max-times": (0, 1), "max-min": (-inf, inf)}
ALL_SEMIRINGS = ["max-plus", "min-plus", *NEUTRAL_ELEMENTS]


def make_random_array(shape, semiring, seed=1, dtype=float):
    """Return entries with ties, ε, ⊤ and −0."""
    finite = np.arange(0 if semiring == "max-times" else -20, 20) / 7
    choices = np.array([NEUTRAL_ELEMENTS[semiring][0]] * 30 + [inf, -0.0, *finite], dtype)
    return np.random.default_rng(seed).choice(choices, shape)


def compute_otimes(x, y, semiring):
    with np.errstate(invalid="ignore"):
        return (np.fmax(x * y, 0) if semiring == "max-times" else np.minimum(x, y)) + 0


def compute_terms(a, b, semiring):
    """Return all a[i, k] ⊗ b[k, j], with the shape of `numpy.matmul` plus a last axis for k."""
    left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    terms = compute_otimes(left[..., :, None, :], right.mT[..., None, :, :], semiring)
    return terms.reshape(*np.matmul(np.ones(a.shape), np.ones(b.shape)).shape, a.shape[-1])


def assert_identical(actual, expected):
    np.testing.assert_array_equal(actual, expected, strict=True)
    assert actual.tobytes() == expected.tobytes()


def make_ring(weights):
    return np.roll(np.diag(weights), 1, axis=0)


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("semiring", NEUTRAL_ELEMENTS)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_products_match_brute_force(semiring, dtype):
    for left, right in [
        ((5,), (5,)),
        ((7, 2), (2, 9)),
        ((4, 3, 5), (5,)),
        ((2, 1, 3, 5), (4, 5, 9)),
        ((130, 129), (129, 131)),
        ((2, 37, 600), (2, 600, 41)),
        ((70, 300), (300,)),
        ((300,), (300, 70)),
    ]:
        a = make_random_array(left, semiring, 1, dtype)
        b = make_random_array(right, semiring, 2, dtype)
        terms = compute_terms(a, b, semiring)
        values, index = mp.matmul_argmax(a, b, semiring=semiring)
        assert_identical(values, terms.max(-1))
        assert_identical(index, terms.argmax(-1))
        assert_identical(mp.matmul(a, b, semiring=semiring), values)


@pytest.mark.usefixtures("kernel")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_max_min_is_exact_for_extreme_entries(dtype):
    limits = np.finfo(dtype)
    magnitudes = [0, limits.smallest_subnormal, limits.tiny, 1, 1 + limits.eps, limits.max, inf]
    entries = np.array([*magnitudes, *np.negative(magnitudes)], dtype)
    # Each entry of the product has one distinct term, and there are enough terms for tiles.
    a = np.tile(entries[:, None], (1, 40))
    b = np.tile(np.repeat(entries, 16), (40, 1))
    assert_identical(mp.matmul(a, b, semiring="max-min"), np.minimum(a[:, :1], b[:1]) + 0)


@pytest.mark.parametrize("semiring", NEUTRAL_ELEMENTS)
def test_zero_and_identity_are_neutral(semiring):
    epsilon, unit = NEUTRAL_ELEMENTS[semiring]
    identity, zero = mp.identity(2, semiring=semiring), mp.zero((2, 2), semiring=semiring)
    assert identity.tolist() == [[unit, epsilon], [epsilon, unit]]
    assert zero.tolist() == [[epsilon] * 2] * 2
    a = np.array([[inf, 0.5], [epsilon, 3]])
    assert_identical(mp.matmul(a, identity, semiring=semiring), a)
    assert_identical(mp.matmul(a, zero, semiring=semiring), zero)
    assert_identical(mp.matmul(np.ones((2, 0)), np.ones((0, 2)), semiring=semiring), zero)


@pytest.mark.parametrize("semiring", NEUTRAL_ELEMENTS)
def test_power_matches_repeated_products(semiring):
    # Products of powers of two are exact in any order.
    a = np.exp2(np.random.default_rng(1).choice([-inf] * 9 + [-3, -1, 0, 2], (9, 9)))
    expected = mp.identity(9, semiring=semiring)
    for k in range(12):
        assert_identical(mp.power(a, k, semiring=semiring), expected)
        expected = compute_terms(expected, a, semiring).max(-1)


@pytest.mark.parametrize("semiring", NEUTRAL_ELEMENTS)
@pytest.mark.parametrize("seed", range(5))
def test_star_matches_enumerated_paths(semiring, seed):
    epsilon, unit = NEUTRAL_ELEMENTS[semiring]
    a = np.random.default_rng(seed).choice([epsilon] * 4 + [0.125, 0.375, 0.75, 1], (6, 6))
    expected = np.full(a.shape, epsilon, float)
    for path in (path for length in range(1, 7) for path in permutations(range(6), length)):
        weights = [a[target, source] for source, target in pairwise(path)]
        weight = reduce(partial(compute_otimes, semiring=semiring), weights, unit)
        expected[path[-1], path[0]] = max(expected[path[-1], path[0]], weight)
    assert_identical(mp.star(a, semiring=semiring), expected)
    assert_identical(mp.star(a, semiring=semiring, tolerance=0.01), expected)


@pytest.mark.parametrize("semiring", NEUTRAL_ELEMENTS)
def test_results_match_python_baseline(semiring):
    a = np.exp2(np.random.default_rng(2).choice([-inf] * 150 + [-9, -5, -2, -1], (70, 70)))
    rows = a.tolist()
    product = reference.multiply_in_semiring(rows, rows, semiring)
    assert mp.matmul(a, a, semiring=semiring).tolist() == product
    paths = reference.compute_star_in_semiring(rows, semiring)
    assert mp.star(a, semiring=semiring).tolist() == paths


def test_max_times_circuit_above_one_diverges():
    a = [[0, 3, 0, 0], [0.5, 0, 0, 0.25], [0.5, 0, 0, 0], [0, 0, 0, 0]]
    with pytest.raises(mp.PositiveCircuitError, match=r"0 → 1 → 0 has the product 1\.5,") as caught:
        mp.star(a, semiring="max-times")
    assert caught.value.circuit == (0, 1)
    expected = [[inf, inf, 0, inf], [inf, inf, 0, inf], [inf, inf, 1, inf], [0, 0, 0, 1]]
    assert mp.star(a, semiring="max-times", complete=True).tolist() == expected


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("spread", [1e-3, 1, 10])
def test_max_times_circuit_of_one_within_rounding_has_star(dtype, spread):
    precision = np.finfo(dtype).eps
    for seed in range(20):
        scales = np.exp(np.random.default_rng(seed).uniform(-spread, spread, 7))
        a = make_ring(np.roll(scales, -1) / scales).astype(dtype)
        paths = mp.star(a, semiring="max-times")
        np.testing.assert_allclose(paths, scales[:, None] / scales, rtol=1000 * precision)
        assert (paths.diagonal() == 1).all()
        a[1, 0] *= 1 + 1000 * precision
        assert np.isposinf(mp.star(a, semiring="max-times", complete=True)).all()


def test_max_times_tolerance_is_relative_to_each_non_integer():
    star = partial(mp.star, semiring="max-times", complete=True)
    assert np.isfinite(star(make_ring([0.1, 10]))).all()
    assert np.isfinite(star(make_ring([2, 0.5]), tolerance=0)).all()
    assert np.isfinite(star(make_ring([2, 0.55]), tolerance=0.1)).all()
    assert np.isposinf(star(make_ring([2, 0.56]), tolerance=0.1)).all()
    assert star([[1 + 1e-15]]) == 1 and star([[1 + 1e-15]], tolerance=0) == inf


def test_max_times_overflow_on_a_circuit_is_not_divergence():
    paths = mp.star(make_ring([1e200, 1e200, 1e-300, 1e-101]), semiring="max-times")
    np.testing.assert_allclose(paths[:, 0], [1, 1e200, inf, 1e100])


@pytest.mark.parametrize(
    "function",
    [
        lambda a, **options: mp.matmul(a, np.ones((2, 2)), **options),
        lambda a, **options: mp.matmul(a, np.ones((2, 0)), **options),
        lambda a, **options: mp.matmul_argmax(a, np.ones(2), **options),
        partial(mp.power, k=0),
        partial(mp.power, k=3),
        mp.star,
        partial(mp.star, tolerance=0.1),
    ],
)
def test_invalid_entry_is_reported_with_its_index(function):
    with pytest.raises(mp.InputError, match=r"a\[0, 1\] is -0\.5, but a max-times weight"):
        function([[1, -0.5], [nan, 1]], semiring="max-times")
    stack = np.full((3, 2, 2), 2.0)
    stack[2, 1, 0] = nan
    for semiring in ALL_SEMIRINGS:
        with pytest.raises(mp.InputError, match=r"a\[2, 1, 0\] is NaN"):
            function(stack, semiring=semiring)


def test_integer_products_above_exact_range_are_rejected():
    assert mp.matmul([2**26], [2**27], semiring="max-times") == 2**53
    assert mp.power([[2]], 53, semiring="max-times") == 2**53
    assert mp.power([[1]], 10**18, semiring="max-times") == 1
    assert mp.power([[2**53]], 9, semiring="max-min") == 2**53
    for call in [
        partial(mp.matmul, [2**26 + 1], [2**27]),
        partial(mp.power, [[2]], 54),
        partial(mp.power, [[[3]]], 10**18),
        partial(mp.star, np.eye(3, k=1, dtype=int) * (2**27 + 1)),
    ]:
        with pytest.raises(mp.InputError, match="products of these integers"):
            call(semiring="max-times")


@pytest.mark.parametrize("semiring", NEUTRAL_ELEMENTS)
def test_unsupported_calls_name_the_supported_functions(semiring):
    a = np.array([[0.5]])
    binary = mp.oplus, mp.meet, mp.ldiv, mp.rdiv, mp.solve, mp.is_solvable
    unary = (
        *(mp.trace, mp.plus, mp.eigen, mp.eigenvalues, mp.critical_graph, mp.transient),
        *(mp.permanent, mp.inverse, mp.is_irreducible, mp.Matrix, mp.SparseMatrix.from_dense),
    )
    calls = [partial(function, a, a) for function in binary]
    calls += [partial(function, a) for function in unary]
    calls += [partial(mp.otimes, 2, a), partial(mp.longest_path, a, 0, 0)]
    for operand in [
        mp.Matrix(a),
        mp.Matrix(a, semiring="min-plus"),
        mp.SparseMatrix.from_dense(a),
        mp.SparseMatrix.from_dense(a, semiring="min-plus"),
        scipy.sparse.csr_array(a),
        mp.Series([(1, 2)]),
        mp.SeriesMatrix([[mp.Series([(1, 2)])]]),
    ]:
        calls += [partial(mp.matmul, a, operand), partial(mp.matmul_argmax, operand, a)]
        calls += [partial(mp.power, operand, 2), partial(mp.star, operand)]
    for call in calls:
        with pytest.raises(mp.InputError, match="only by matmul, matmul_argmax, power and star"):
            call(semiring=semiring)


@pytest.mark.parametrize("semiring", ALL_SEMIRINGS)
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 4, 4), (1100, 2, 2), (3, 70, 70)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_stacks_match_single_matrices(semiring, shape, dtype):
    mp.set_threads(2)
    stack = make_random_array(shape, "max-times", dtype=dtype)[::-1].mT
    for function in partial(mp.power, k=5), partial(mp.star, complete=True):
        expected = [function(stack[index], semiring=semiring) for index in np.ndindex(shape[:-2])]
        assert_identical(function(stack, semiring=semiring), np.reshape(expected, shape))


@pytest.mark.parametrize("function", [partial(mp.power, k=2), mp.star])
def test_stack_shapes_are_validated(function):
    for shape in (0, 3, 3), (2, 0, 0):
        assert function(np.ones(shape)).shape == shape
    for shape, message in [((2, 3, 2), "square"), ((2,), "square"), ((1,) * 33, "32 axes")]:
        with pytest.raises(mp.InputError, match=message):
            function(np.ones(shape))
    with pytest.raises(mp.OutOfMemoryError):
        function(np.broadcast_to(0.0, (10**12, 9, 9)))


@pytest.mark.parametrize("thread_count", [1, 3])
def test_circuit_error_names_first_failing_matrix(thread_count):
    mp.set_threads(thread_count)
    stack = np.full((3, 1500, 3, 3), -9.0)
    stack[1, 700, 1, 2] = 11
    stack[2] = 1
    with pytest.raises(mp.PositiveCircuitError, match=r"of a\[1, 700\] .* weight 2,") as caught:
        mp.star(stack)
    assert caught.value.circuit == (1, 2)
