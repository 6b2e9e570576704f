"""Permanents and residuals.

The entries are uniform floats, for which a residual needs a rounding pass. The residual of integers
needs none, and costs one product.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

import maxplus as mp
from benches.harness import measure_time


def test_permanent(bench):
    a = np.random.default_rng(1).random((1500, 1500))
    assert np.isclose(mp.permanent(a), a[linear_sum_assignment(a, maximize=True)].sum())
    peer_seconds = measure_time(lambda: linear_sum_assignment(a, maximize=True), 3)
    our_seconds = bench.measure_time(lambda: mp.permanent(a), rounds=3)
    bench.add_ratio(
        "`permanent`, dense, n = 1500", our_seconds, "SciPy `linear_sum_assignment`", peer_seconds
    )


def test_residual(bench):
    a, b = np.random.default_rng(1).random((2, 512, 512))
    peer_seconds = measure_time(lambda: mp.matmul(a, b), 3)
    our_seconds = bench.measure_time(lambda: mp.ldiv(a, b), rounds=3)
    bench.add_ratio("`ldiv`, n = 512", our_seconds, "`matmul`", peer_seconds)
