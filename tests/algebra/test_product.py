"""Stacks, `matmul_argmax` and narrow integer lanes, compared with NumPy's broadcast sums."""

from math import inf

import numpy as np
import pytest

import maxplus as mp
from maxplus._core import dense as core
from maxplus._utils import threads


def make_random_array(shape, seed=1, dtype=float):
    rng = np.random.default_rng(seed)
    choices = np.array([-inf] * 30 + [inf] + [*np.arange(-20, 20) / 4], dtype)
    return rng.choice(choices, shape)


def compute_terms(a, b):
    """Return all a[i, k] + b[k, j], with the shape of `numpy.matmul` plus a last axis for k."""
    left, right = a[None] if a.ndim == 1 else a, b[:, None] if b.ndim == 1 else b
    with np.errstate(invalid="ignore"):
        sums = np.fmax(left[..., :, None, :] + right.swapaxes(-1, -2)[..., None, :, :], -inf)
    return sums.reshape(*np.matmul(np.ones(a.shape), np.ones(b.shape)).shape, a.shape[-1])


def assert_product_correct(a, b):
    sums = compute_terms(a, b)
    for sign, semiring in (1, "max-plus"), (-1, "min-plus"):
        x, y = (a, b) if sign == 1 else (-a, -b)
        values, index = mp.matmul_argmax(x, y, semiring=semiring)
        np.testing.assert_array_equal(values, sign * sums.max(-1), strict=True)
        np.testing.assert_array_equal(index, sums.argmax(-1), strict=True)
        np.testing.assert_array_equal(mp.matmul(x, y, semiring=semiring), values, strict=True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("left", "right"),
    [
        ((5,), (5,)),
        ((3, 5), (5,)),
        ((5,), (4, 5, 3)),
        ((4, 3, 5), (5,)),
        ((4, 3, 5), (5, 2)),
        ((3, 5), (4, 5, 2)),
        ((2, 1, 3, 5), (4, 5, 9)),
        ((0, 3, 5), (1, 5, 2)),
        ((2, 0, 5), (2, 5, 2)),
        ((3000, 8, 8), (3000, 8, 8)),
        ((2, 37, 600), (2, 600, 41)),
        ((70, 300), (300,)),
        ((300,), (300, 70)),
    ],
)
def test_product_shapes_match_numpy(left, right, dtype):
    assert_product_correct(make_random_array(left, 1, dtype), make_random_array(right, 2, dtype))


def test_matmul_accepts_strided_stacks():
    base = make_random_array((6, 14, 14))
    for a in base[::-2], base.T[:3, :, :], np.asfortranarray(base[:3]), base[:3, ::-1, ::-2]:
        assert_product_correct(a, a.swapaxes(1, 2))
        assert_product_correct(a, a[0].T)


def test_matmul_argmax_preserves_type_and_semiring():
    a = mp.Matrix([[2, 5], [3, 3]], semiring="min-plus")
    values, index = mp.matmul_argmax(a, a)
    assert values == mp.Matrix([[4, 7], [5, 6]], semiring="min-plus")
    assert index.tolist() == [[0, 0], [0, 1]]
    assert mp.matmul(a, np.zeros((3, 2, 1))).tolist() == [[[2], [3]]] * 3


def test_empty_inner_axis_gives_epsilon():
    assert mp.matmul(np.ones((2, 1, 0)), np.ones((0, 1))).tolist() == [[[-inf]]] * 2


@pytest.mark.parametrize("function", [mp.matmul, mp.matmul_argmax])
def test_matmul_rejects_invalid_stacks(function):
    with_nan = np.ones((4, 2, 2))
    with_nan[3, 1, 0] = np.nan
    for a, b, message in [
        (np.ones((2, 3, 3)), np.ones((4, 3, 3)), "must broadcast"),
        (np.ones((2, 3, 3)), np.ones((2, 4, 3)), "b must have 3 rows"),
        (np.ones((2, 2)), with_nan, r"b\[3, 1, 0\] is NaN"),
        (with_nan, np.ones((2, 0)), r"a\[3, 1, 0\] is NaN"),
        (np.ones((1,) * 33), [[1]], "32 axes"),
        (np.full((2, 1, 1), 2**53), [[1]], "exact only up to"),
    ]:
        with pytest.raises(mp.InputError, match=message):
            function(a, b)
    with pytest.raises(mp.OutOfMemoryError):
        function(np.broadcast_to(0.0, (10**6, 1, 9, 9)), np.broadcast_to(0.0, (10**6, 9, 9)))


def test_matmul_argmax_rejects_empty_inner_axis_and_sparse_operand():
    with pytest.raises(mp.InputError, match="no columns"):
        mp.matmul_argmax(np.ones((2, 0)), np.ones((0, 2)))
    with pytest.raises(mp.InputError, match="not defined for a SparseMatrix"):
        mp.matmul_argmax(mp.SparseMatrix.from_dense([[1]]), [[1]])


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("span", [100, 8191, 8192, 2**29 - 1, 2**29])
def test_integers_at_lane_width_limits_are_exact(span, threads):
    mp.set_threads(threads)
    rng = np.random.default_rng(span)
    a = rng.choice([-inf, -span, 1 - span, -1.0, 0.0], (140, 140), p=[0.9, 0.07, 0.01, 0.01, 0.01])
    a[np.triu_indices(140)] = -inf
    a[100, 7] = inf
    square = compute_terms(a, a).max(-1)
    assert_product_correct(a, a)
    np.testing.assert_array_equal(mp.power(a, 3), compute_terms(square, a).max(-1))
    paths = np.maximum(a, mp.identity(140))
    for k in range(140):
        with np.errstate(invalid="ignore"):
            paths = np.fmax(paths, paths[:, k, None] + paths[k])
    np.testing.assert_array_equal(mp.star(a), paths)


def test_matmul_returns_no_negative_zero():
    for n in 2, 30, 60, 200:
        zeros = np.full((n, n), -0.0)
        for b in zeros, zeros[0]:
            assert not np.signbit(mp.matmul(zeros, b)).any()


def test_failed_kernel_self_test_warns(monkeypatch):
    assert core.list_failed_kernels() == []
    monkeypatch.setattr(core, "list_failed_kernels", lambda: ["abacus"])
    with pytest.warns(
        RuntimeWarning, match=f"the abacus kernel .* so {core.get_kernel_name()} is used"
    ):
        threads.apply_environment_settings()
