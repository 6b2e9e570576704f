"""Rounding must not affect whether a star exists, or whether a residual respects its bound."""

from decimal import Decimal
from fractions import Fraction
from math import inf

import numpy as np
import pytest

import maxplus as mp

E = -inf
MATRIX_TYPES = pytest.mark.parametrize("convert", [np.asarray, mp.SparseMatrix.from_dense])


def make_ring(weights):
    a = mp.zero((len(weights),) * 2)
    a[np.roll(range(len(weights)), -1), range(len(weights))] = weights
    return a


@MATRIX_TYPES
@pytest.mark.parametrize("size", [300, 3600, 86_400, 1_000_000])
def test_star_of_ring_exists_after_subtracting_eigenvalue(convert, size):
    for length in range(2, 14):
        a = make_ring([size] * (length - 1) + [size + 1])
        a -= mp.eigen(a).value
        for paths in mp.star(convert(a)), mp.star(convert(a), complete=True):
            assert np.asarray(paths)[:, 0] == pytest.approx(-np.arange(length) / length, abs=1e-8)
        assert mp.longest_path(convert(a), 0, 1) == [0, 1]
        assert np.isfinite(mp.solve(convert(a), np.zeros(length))).all()


@MATRIX_TYPES
@pytest.mark.parametrize(
    ("dtype", "size"), [(np.float64, 300), (np.float64, 5e4), (np.float32, 70)]
)
def test_star_of_decimals_exists_after_subtracting_eigenvalue(convert, dtype, size):
    rng = np.random.default_rng(1)
    for _ in range(100):
        a = (size + rng.integers(0, 30, (5, 5)) / 10).astype(dtype)
        a[(rng.random(a.shape) < 0.6) & (make_ring([0] * 5) < 0)] = E
        result = mp.eigen(a)
        vector = np.asarray(mp.star(convert(a - result.value)))[:, result.circuit[0]]
        assert mp.matmul(a, vector) == pytest.approx(vector + result.value, rel=1e-6)


@MATRIX_TYPES
@pytest.mark.parametrize(
    "weights",
    [
        np.array([300, 300, 301]) - 901 / 3 + [1e-9, 0, 0],
        np.array([86_400, 86_400, 86_401]) - 259_201 / 3 + [1e-9, 0, 0],
        (300.1, 300.2, -600.3 + 1e-9),
        (300 + 2**-30, -300),
        (1_000_000.5, 1_000_000.5, -2_000_000.5),
    ],
)
def test_star_rejects_circuit_positive_beyond_rounding(convert, weights):
    with pytest.raises(mp.PositiveCircuitError):
        mp.star(convert(make_ring(weights)))


@MATRIX_TYPES
def test_tolerance_decides_whether_circuit_is_positive(convert):
    nearly_zero = convert(make_ring([0.5, -0.4999]))
    integral = convert(make_ring([10**6, 1 - 10**6]))
    assert np.allclose(mp.star(nearly_zero, tolerance=1e-3), [[0, -0.5], [0.5, 0]], atol=1e-3)
    assert np.allclose(mp.plus(nearly_zero, tolerance=1e-3), [[0, -0.5], [0.5, 0]], atol=1e-3)
    assert np.allclose(mp.solve(nearly_zero, [0, E], tolerance=1e-3), [0, 0.5], atol=1e-3)
    assert mp.longest_path(nearly_zero, 0, 1, tolerance=1e-3) == [0, 1]
    positive_cases = (
        (nearly_zero, 1e-5),
        (integral, 0.1),
        (make_ring([0.1, 0.2, -0.3]), 0),
        (make_ring([1, 1e-20, -1]), 0),
    )
    for a, tolerance in positive_cases:
        with pytest.raises(mp.PositiveCircuitError):
            mp.star(convert(a), tolerance=tolerance)
        assert np.isposinf(mp.star(convert(a), tolerance=tolerance, complete=True)).all()
    with pytest.raises(mp.InputError, match="tolerance must be at least 0"):
        mp.star(nearly_zero, tolerance=-1)


@MATRIX_TYPES
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("sign", "semiring"), [(1, "max-plus"), (-1, "min-plus")])
def test_residual_respects_bound_and_attains_solvable_bound(convert, dtype, sign, semiring):
    rng, options = np.random.default_rng(2), {"semiring": semiring}
    for m, n, k in [*rng.integers(1, 5, (60, 3)), (70, 45, 19)]:
        array, b, x = (
            (rng.integers(-99, 99, shape) / 10.0 ** rng.integers(-1, 3, shape)).astype(dtype)
            for shape in ((m, n), (m, k), (n, k))
        )
        array[rng.random((m, n)) < 0.2] = sign * E
        a = convert(array) if convert is np.asarray else convert(array, **options)
        greatest = mp.ldiv(a, b, **options)
        product = mp.matmul(a, greatest, **options)
        assert (sign * product <= sign * b).all()
        unrounded = sign * (sign * (b[:, None] - array[..., None])).min(axis=0)
        assert np.allclose(greatest, unrounded, atol=1e3 * np.finfo(dtype).eps)
        assert np.array_equal(mp.rdiv(b.T, a.T, **options), greatest.T)
        assert mp.is_solvable(a, b, tolerance=0, **options) == np.array_equal(product, b)
        assert mp.is_solvable(a, b, **options) == np.allclose(product, b, rtol=0, atol=1e-3)
        b = mp.matmul(a, x, **options)
        assert np.array_equal(mp.matmul(a, mp.ldiv(a, b, **options), **options), b)
        assert mp.is_solvable(a, b, **options)


@MATRIX_TYPES
def test_residual_respects_bound_at_float_extremes(convert):
    max_float = np.finfo(float).max
    assert mp.ldiv(convert([[1000.5]]), [1000.5]).tolist() == [0]
    assert mp.is_solvable(convert([[1e6]]), [0.1]) and not mp.is_solvable(
        convert([[0], [0]]), [1, 1.001]
    )
    assert mp.is_solvable(convert([[0], [0]]), [1, 1.001], tolerance=0.01)
    values = [E, -max_float, -1.1, 0, 5e-324, 0.3, max_float, inf]
    for a in values:
        assert (mp.matmul(convert([[a]]), mp.ldiv(convert([[a]]), [values])) <= [values]).all()


@pytest.mark.parametrize("method", ["howard", "karp", "power"])
def test_eigen_is_exact_for_fractions_and_decimals(method):
    a = [[Fraction(1, 7), Decimal("0.1")], [Fraction(1, 3), E]]
    for matrix in a, np.array(a, object), {1: a}:
        result = mp.eigen(matrix, method=method)
        assert (result.exact, result.value) == (Fraction(13, 60), 13 / 60)
        assert result.vector.tolist() == [0, 7 / 60]
    assert mp.eigen([a[0], [a[1][0], inf]], method=method, semiring="min-plus").exact == a[0][0]


def test_eigen_distinguishes_fractions_beyond_float_precision():
    low, high = Fraction(1, 3), Fraction(1, 3) + Fraction(1, 10**400)
    a = [[low, -1], [-1, high]]
    assert (mp.eigen(a).exact, mp.eigen(a).vector.tolist()) == (high, [0, 4 / 3])
    assert mp.critical_graph(a).nodes.tolist() == [1]
    assert [space.exact for space in mp.eigenspaces([[low, E], [E, high]])] == [high, low]
    assert mp.eigen([None, np.array([[E, 1], [E, E]]), [[E, E], [low, E]]]).exact == Fraction(4, 9)
    assert mp.eigen([[low, 0.1], [0.1, E]]).exact is None
