import itertools
import os
import subprocess
import sys
from math import inf

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import maxplus as mp
from benches.baselines import dense as reference

E = -inf
GOVERDE = [[2, 5], [3, 3]]
ENTRIES = st.sampled_from([E, E, E, inf, *range(-9, 4)])
MATRICES = arrays(float, (4, 4), elements=ENTRIES, fill=st.nothing())
SEMIRINGS = st.sampled_from(["max-plus", "min-plus"])


def is_equal(x, y):
    return np.shape(x) == np.shape(y) and np.array_equal(x, y)


def make_random_array(shape, seed=1, dtype=float):
    rng = np.random.default_rng(seed)
    entries = rng.integers(-99, 0, shape).astype(dtype)
    return np.where(rng.random(shape) < 0.3, dtype(E), entries)


def test_products_match_goverde_example():
    dates = [[0, 0]]
    for _ in range(4):
        dates.append(mp.matmul(GOVERDE, dates[-1]).tolist())
    assert dates[1:] == [[5, 3], [8, 8], [13, 11], [16, 16]]
    assert is_equal(mp.power(GOVERDE, 2), [[8, 8], [6, 8]])
    assert is_equal(mp.power(GOVERDE, 4), mp.otimes(8, mp.power(GOVERDE, 2)))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("threads", [1, 3])
def test_each_kernel_matches_numpy(kernel, dtype, threads):
    mp.set_threads(threads)
    a, b = make_random_array((150, 140), 1, dtype), make_random_array((140, 131), 2, dtype)
    a[3, 5], b[5, :9] = inf, E
    with np.errstate(invalid="ignore"):
        expected = np.fmax.reduce(a[:, :, None] + b, axis=1)
    assert mp.matmul(a, b).dtype == dtype
    assert is_equal(mp.matmul(a, b), expected)
    assert is_equal(mp.matmul(-a, -b, semiring="min-plus"), -expected)
    assert is_equal(mp.matmul(a, b[:, 0]), expected[:, 0])
    assert is_equal(mp.matmul(a[3], b), expected[3])
    assert is_equal(mp.star(b[:70, :70]), reference.compute_star(b[:70, :70].tolist()))


def test_environment_variable_selects_kernel():
    def run_info(name):
        command = [sys.executable, "-m", "maxplus", "info"]
        env = os.environ | {"MAXPLUS_KERNEL": name, "MAXPLUS_THREADS": "3"}
        return subprocess.run(command, env=env, capture_output=True, text=True, check=True)

    assert ["Kernel", "portable"] in [
        line.split()[:2] for line in run_info("portable").stdout.split("\n")
    ]
    unknown = run_info("abacus")
    assert "no kernel" in unknown.stderr
    assert ["Threads", "3"] in [line.split() for line in unknown.stdout.split("\n")]


@pytest.mark.parametrize("n", [3, 45])
def test_strided_and_unaligned_views_match_reference(n):
    base = make_random_array((2 * n, 2 * n))
    unaligned = np.frombuffer(b"\0" + base[:n, :n].tobytes(), offset=1).reshape(n, n)
    records = np.zeros((n, n), [("flag", "u1"), ("weight", "f8")])
    records["weight"] = base[:n, :n]
    views = [base[:n, :n].T, np.asfortranarray(base[:n, :n]), base[::2, ::2], base[::-2, ::-2]]
    views += [np.broadcast_to(base[0, :n], (n, n)), base[:n, :n].astype(">f8")]
    for view in [*views, unaligned, records["weight"]]:
        rows = view.tolist()
        assert is_equal(mp.matmul(view, view), reference.multiply_matrices(rows, rows))
        assert is_equal(
            mp.matmul(view, view[:, 0]), np.array(reference.multiply_matrices(rows, rows))[:, 0]
        )
        assert is_equal(mp.star(view), reference.compute_star(rows))


def test_epsilon_absorbs_top():
    assert mp.matmul([1, E], [1, inf]) == mp.matmul([E, 1], [inf, 1]) == 2
    assert mp.matmul([1, inf], [1, E], semiring="min-plus") == 2
    assert is_equal(mp.otimes(E, [inf, 1]), [E, E])
    assert is_equal(mp.otimes([E, 1], inf, semiring="min-plus"), [inf, inf])


def test_integer_sums_are_exact_or_rejected():
    assert mp.matmul(np.int8([[127]]), np.int8([[127]]))[0, 0] == 254
    assert mp.matmul(np.int32([[2**31 - 1]]), np.int32([[2**31 - 1]]))[0, 0] == 2**32 - 2
    assert int(mp.matmul([[2**52]], [[2**52 - 1]])[0, 0]) == 2**53 - 1
    for call in [
        lambda: mp.matmul(np.int64([[2**63 - 1]]), [[0]]),
        lambda: mp.matmul(np.uint64([[2**64 - 1]]), [[0.0]]),
        lambda: mp.matmul([[2**53 + 1, 0.5]], [0, 0]),
        lambda: mp.matmul([[10**400]], [[0]]),
        lambda: mp.matmul([[2**53]], [[1]]),
        lambda: mp.otimes(2**53, [1]),
        lambda: mp.ldiv([[-1]], [[2**53]]),
        lambda: mp.power([[3]], 2**53 - 1),
        lambda: mp.Matrix([[3]]) ** 2**40 @ mp.Matrix([[2**53 - 1]]),
    ]:
        with pytest.raises(mp.InputError, match="float64"):
            call()


def test_tiny_weights_are_arcs():
    a = [[E, E, E], [0, E, E], [E, 1e-9, E]]
    assert is_equal(mp.star(a), [[0, E, E], [0, 0, E], [1e-9, 1e-9, 0]])


def make_ring(weights):
    a = mp.zero((len(weights),) * 2)
    a[np.roll(range(len(weights)), -1), range(len(weights))] = weights
    return a


@pytest.mark.parametrize("scale", [1, 1 / 86400, 1e-200, 1e200])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_star_accepts_circuit_that_is_zero_within_rounding(scale, dtype):
    if dtype == np.float32 and not 1e-9 < scale < 1e9:
        scale = scale**0.1
    for weights in [(0.1, 0.7, -0.8), (0.1, 0.2, -0.3)]:
        for order in itertools.permutations(weights):
            a = (make_ring(order) * scale).astype(dtype)
            paths = mp.star(a)
            assert is_equal(np.diag(paths), [0, 0, 0])
            assert paths[2, 0] == pytest.approx((order[0] + order[1]) * scale, rel=1e-5, abs=0)
            assert is_equal(mp.star(a, complete=True), paths)
            assert mp.longest_path(a, 0, 2) == [0, 1, 2]
    with pytest.raises(mp.PositiveCircuitError):
        mp.star((make_ring([0.1, 0.2, -0.29999]) * scale).astype(dtype))


def test_star_exists_after_subtracting_eigenvalue():
    for seed in range(20):
        a = np.random.default_rng(seed).uniform(0, 10, (20, 20))
        target, source = np.indices(a.shape).reshape(2, -1)
        result = mp.cycle_ratio(source, target, a.ravel(), np.ones(a.size))
        vector = mp.star(a - result.value)[:, source[result.circuit[0]]]
        assert mp.matmul(a, vector) == pytest.approx(vector + result.value)


@pytest.mark.parametrize(
    "weights", [(1, -1 + 1e-13), (2.0**52, 1 - 2.0**52), (1e-300, 0), (inf, -5)]
)
def test_star_rejects_barely_positive_circuit(weights):
    with pytest.raises(mp.PositiveCircuitError, match="0 → 1 → 0 has the positive") as error:
        mp.star(make_ring(weights))
    assert error.value.circuit == (0, 1)
    with pytest.raises(mp.PositiveCircuitError, match="negative"):
        mp.plus(-make_ring(weights), semiring="min-plus")


@pytest.mark.parametrize("n", [3, 200])
def test_solve_ignores_circuits_unreachable_from_b(n):
    a, b = mp.zero((n, n)), mp.zero(n)
    a[1, 0], a[2, 2], a[1, 2], b[0] = 4, 1, 0, 3
    assert is_equal(mp.solve(a, b)[:3], [3, 7, E])
    b[2] = 0
    with pytest.raises(mp.PositiveCircuitError) as error:
        mp.solve(a, b)
    assert error.value.circuit == (2,)
    assert is_equal(mp.solve(a, b, complete=True)[:3], [3, inf, inf])


def test_large_star_matches_scipy():
    from scipy.sparse.csgraph import floyd_warshall

    a = make_random_array((600, 600))
    a[np.random.default_rng(2).random(a.shape) < 0.99] = E
    expected = -floyd_warshall(-a)
    assert is_equal(mp.star(a), expected)
    assert is_equal(mp.solve(a, mp.identity(600)[:, 7]), expected[:, 7])


@given(MATRICES, MATRICES, MATRICES, SEMIRINGS)
def test_operators_satisfy_dioid_laws(a, b, c, semiring):
    a, b, c = (mp.Matrix(x, semiring=semiring) for x in (a, b, c))
    identity, epsilon = mp.identity(4, semiring=semiring), mp.zero((4, 4), semiring=semiring)
    assert (a + b) + c == a + (c + b)
    assert a + a == a + epsilon == a @ identity == identity @ a == a
    assert a @ epsilon == epsilon @ a == epsilon
    assert (a @ b) @ c == a @ (b @ c)
    assert a @ (b + c) == a @ b + a @ c
    assert (b + c) @ a == b @ a + c @ a
    assert a**5 == a @ a @ a @ a @ a
    assert (a**0, a**1) == (identity, a)
    assert (2 * a) @ b == a @ (b * 2)


@given(MATRICES, MATRICES, MATRICES, SEMIRINGS)
def test_residuals_satisfy_residuation_laws(a, b, x, semiring):
    a, b, x = (mp.Matrix(m, semiring=semiring) for m in (a, b, x))
    assert a @ mp.ldiv(a, b) <= b
    assert mp.rdiv(b, a) @ a <= b
    assert x <= mp.ldiv(a, a @ x)
    assert x <= mp.rdiv(x @ a, a)
    assert (a @ x <= b) == (x <= mp.ldiv(a, b))
    assert mp.ldiv(a @ x, b) == mp.ldiv(x, mp.ldiv(a, b))
    assert mp.is_solvable(a, a @ x)


@given(MATRICES, MATRICES)
def test_star_plus_and_solve_match_reference(a, b):
    expected = reference.compute_star(a.tolist())
    assert is_equal(mp.star(a, complete=True), expected)
    assert is_equal(mp.plus(a, complete=True), reference.multiply_matrices(a.tolist(), expected))
    assert is_equal(
        mp.solve(a, b, complete=True), reference.multiply_matrices(expected, b.tolist())
    )


@given(arrays(int, (3, 2), elements=st.integers(0, 2)), arrays(int, 3, elements=st.integers(0, 2)))
def test_is_solvable_matches_exhaustive_search(a, b):
    candidates = itertools.product(range(-3, 4), repeat=2)
    expected = any(is_equal((a + x).max(axis=1), b) for x in candidates)
    assert mp.is_solvable(a, b) == mp.is_solvable(a / 10, b / 10) == expected
    assert mp.is_solvable(-a * 1e-20, -b * 1e-20, semiring="min-plus") == expected


def test_longest_path_returns_nodes_or_none():
    a = [[E, E, E, E], [2, E, 0, E], [1, -1, E, E], [E, E, E, 1]]
    assert mp.longest_path(a, 0, 1) == [0, 1]
    assert mp.longest_path(a, 0, 0) == [0]
    assert mp.longest_path(a, 1, 0) is None
    assert mp.longest_path([[0, 9, 9], [5, 0, 1], [1, 9, 0]], 0, 1, semiring="min-plus") == [
        0,
        2,
        1,
    ]
    with pytest.raises(mp.PositiveCircuitError):
        mp.longest_path(a, 3, 3)


def test_operations_accept_empty_operands():
    assert is_equal(mp.matmul(np.empty((2, 0)), np.empty((0, 3))), mp.zero((2, 3)))
    assert is_equal(mp.ldiv(np.empty((0, 2)), np.empty(0)), [inf, inf])
    assert mp.star(np.empty((0, 0))).shape == (0, 0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.matmul(np.ones((2, 3)), np.ones((2, 3))), r"\(2, 3\).*b must have 3 rows"),
        (lambda: mp.matmul(1, [[1]]), "otimes"),
        (lambda: mp.ldiv([[1]], np.ones((1, 1, 1))), "b must be a matrix or a vector"),
        (lambda: mp.matmul([[1, 2], [3]], [1]), "rows of one length"),
        (lambda: mp.matmul([["1"]], [1]), "numbers"),
        (lambda: mp.matmul([[1j]], [1]), "complex"),
        (lambda: mp.matmul([[None]], [1]), r"a\[0, 0\] is None"),
        (lambda: mp.matmul([[1, 2]], [1, np.nan]), r"b\[1\] is NaN"),
        (lambda: mp.star([[0, np.nan], [0, 0]]), r"a\[0, 1\] is NaN"),
        (lambda: mp.power([[np.nan]], 0), "NaN"),
        (lambda: mp.oplus([1], np.nan), "b is NaN"),
        (lambda: mp.oplus([1, 2], [[1], [2]]), "one shape"),
        (lambda: mp.otimes([1], [1]), "scalar"),
        (lambda: mp.star([[1, 2]]), "square"),
        (lambda: mp.power([[1]], -1), "at least 0"),
        (lambda: mp.power([[1]], 1.5), "an integer"),
        (lambda: mp.solve([[0]], [1, 2]), "1 row"),
        (lambda: mp.rdiv([[1, 2]], [[1]]), "columns"),
        (lambda: mp.longest_path([[0]], 0, 1), "target"),
        (lambda: mp.star([[0]], semiring="minplus"), 'Did you mean "min-plus"'),
        (lambda: mp.identity(2, dtype=int), "float64 or float32"),
    ],
)
def test_dense_operations_reject_invalid_operands(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


def test_oversized_dense_result_raises_memory_error():
    tall, huge = np.zeros((10**6, 1)), np.broadcast_to(-1.0, (10**6, 10**6))
    for call in [
        lambda: mp.matmul(tall, tall.T),
        lambda: mp.star(huge),
        lambda: mp.power(huge, 1),
        lambda: mp.oplus(huge, 0),
        lambda: mp.star(np.broadcast_to(-1, huge.shape)),
        lambda: mp.identity(10**6),
    ]:
        with pytest.raises(mp.OutOfMemoryError, match="GiB"):
            call()


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_star_tolerance_is_independent_of_node_order(order):
    # The weight of the circuit 0 → 1 → 0 is positive, but less than the rounding error of 1000.5.
    a = np.array([[E, 0.1 + 1e-14, E], [-0.1, E, -1000.5], [E, -1000.5, E]])
    paths = np.array([[0, 0.1, -1000.4], [-0.1, 0, -1000.5], [-1000.6, -1000.5, 0]])
    permutation = np.ix_(order, order)
    for matrix in (a[permutation], mp.SparseMatrix.from_dense(a[permutation])):
        assert np.allclose(mp.star(matrix), paths[permutation], rtol=0, atol=1e-11)


@pytest.mark.parametrize("convert", [list, mp.Matrix, mp.SparseMatrix.from_dense])
def test_integers_mixed_with_epsilon_are_exact_or_rejected(convert):
    assert is_equal(mp.matmul(convert([[2**53 - 2, E]]), [[2], [0]]), [[2**53]])
    with pytest.raises(mp.InputError, match="exact only up to"):
        mp.matmul(convert([[2**53 - 1, E]]), [[2], [0]])
    with pytest.raises(mp.InputError, match="exact only up to"):
        mp.power(convert([[3, E], [1, 1]]), 2**53 + 1)
    assert is_equal(mp.power(convert([[3.0, E], [E, 1.0]]), 2**60), [[3 * 2**60, E], [E, 2**60]])


@pytest.mark.parametrize("convert", [np.asarray, mp.SparseMatrix.from_dense])
@pytest.mark.filterwarnings("error")
def test_scalar_promotion_and_overflow_match_for_dense_and_sparse(convert):
    float32_matrix = convert(np.float32([[1]]))
    assert is_equal(mp.otimes(float32_matrix, np.float64(0.1)), [[1.1]])
    assert is_equal(mp.otimes(float32_matrix, 0.1), np.float32([[1.1]]))
    assert is_equal(mp.otimes(float32_matrix, 1e300), [[inf]])
    with pytest.raises(mp.PositiveCircuitError):
        mp.star(convert([[-1, 1e308], [1e308, -1]]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.star([[None]]), "is None, but ε is written -inf"),
        (lambda: mp.star([[mp.Series.E]]), "SeriesMatrix takes rows of series"),
        (lambda: mp.star(GOVERDE, complete="no"), "True or False"),
        (lambda: mp.star(GOVERDE, semiring=np.zeros(2)), "semiring must be one of"),
        (lambda: mp.zero(2, dtype={1: 2}), "dtype must be"),
        (lambda: mp.longest_path(np.zeros((0, 0)), 0, 0), "a is empty"),
        (lambda: mp.Matrix(GOVERDE)[2, 0], "no such entry"),
        (lambda: mp.SeriesMatrix(np.array(2.0)), "must be a list"),
        (lambda: mp.transient([[1e308, 1e308], [1e308, -1e308]]), "range of float64"),
        (lambda: mp.network.from_system(mp.LinearSystem(GOVERDE), names=2), "sequence of text"),
        (lambda: mp.jit.control(mp.LinearSystem([[1]], [0]), np.array(2)), "lists of dates"),
    ],
)
def test_error_describes_invalid_argument_type(call, message):
    with pytest.raises(mp.MaxPlusError, match=message):
        call()


@pytest.mark.parametrize("convert", [np.asarray, mp.SparseMatrix.from_dense])
@pytest.mark.parametrize(("dtype", "gap"), [(np.float64, 0.7), (np.float32, 3.1)])
def test_star_tolerates_cancellation_from_subtracting_eigenvalue(convert, dtype, gap):
    for tenths in range(1, 100):
        a = np.array([[E, tenths / 10 + gap], [tenths / 10, E]], dtype)
        paths = mp.star(convert(a - mp.eigen(a).value))
        assert np.allclose(paths, [[0, gap / 2], [-gap / 2, 0]], atol=100 * np.finfo(dtype).eps)
