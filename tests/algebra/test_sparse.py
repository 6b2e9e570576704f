import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.sparse.csgraph import dijkstra

import maxplus as mp
from maxplus import SparseMatrix

E, TOP = -np.inf, np.inf
to_sparse = SparseMatrix.from_dense
assert_equal = np.testing.assert_array_equal


def make_matrix_strategy(*shape, max_entry=9):
    entry = st.sampled_from([E] * 15 + [TOP, *range(-9, max_entry + 1)])
    return arrays(float, shape, elements=entry, fill=st.nothing())


def multiply_reference(a, b):
    with np.errstate(invalid="ignore"):
        return np.fmax.reduce(a[:, :, None] + b[None], axis=1, initial=E)


def make_chain(n, weight=1.0):
    nodes = np.arange(n - 1)
    return SparseMatrix.from_triplets(nodes + 1, nodes, np.full(n - 1, weight), (n, n))


def test_from_triplets_stores_zeros_and_combines_duplicates():
    a = SparseMatrix.from_triplets([0, 1, 1, 0, 0], [1, 0, 0, 0, 2], [0, 2, 5, E, 1e-9], (2, 3))
    assert_equal(a.to_dense(), [[E, 0, 1e-9], [5, E, E]])
    assert (a.nnz, a.shape, a[1, 0], a[0, 0], a[0, -2]) == (3, (2, 3), 5, E, 0)
    assert (
        pickle.loads(pickle.dumps(a)) == a == SparseMatrix.from_triplets(*a.to_triplets(), (2, 3))
    )
    assert repr(a) == "<SparseMatrix: 2 × 3, 3 entries, float64>"


@pytest.mark.parametrize("scipy_format", ["csr", "csc", "coo", "lil", "dok", "dia"])
def test_scipy_conversion_preserves_explicit_zeros(scipy_format):
    scipy_matrix = scipy.sparse.coo_array(([0.0, 3.0], ([0, 1], [1, 2])), (3, 3)).asformat(
        scipy_format
    )
    expected = [[E, 0, E], [E, E, 3], [E, E, E]]
    assert_equal(SparseMatrix.from_scipy(scipy_matrix).to_dense(), expected)
    assert_equal(SparseMatrix.from_scipy(to_sparse(expected).to_scipy()).to_dense(), expected)
    assert_equal(mp.matmul(scipy_matrix, [1, 2, 4]), [2, 7, E])


def test_sparse_matrix_shares_no_memory_with_caller():
    values = np.array([1.0, 2.0])
    a = SparseMatrix.from_triplets([0, 1], [0, 1], values, (2, 2))
    values[:] = a.to_triplets()[2][:] = a.to_scipy().data[:] = 7
    assert_equal(a.to_dense(), [[1, E], [E, 2]])


@given(make_matrix_strategy(4, 5), make_matrix_strategy(5, 3), make_matrix_strategy(4, 5))
def test_sparse_operations_match_definitions(a, b, c):
    assert_equal((to_sparse(a) @ to_sparse(b)).to_dense(), multiply_reference(a, b))
    assert_equal(to_sparse(a) @ b, multiply_reference(a, b))
    assert_equal(a @ to_sparse(b), multiply_reference(a, b))
    assert_equal(to_sparse(a) @ b[:, 0], multiply_reference(a, b)[:, 0])
    assert_equal(a[0] @ to_sparse(b), multiply_reference(a, b)[0])
    assert_equal((to_sparse(a) + to_sparse(c)).to_dense(), np.maximum(a, c))
    assert_equal(c + to_sparse(a), np.maximum(a, c))
    assert_equal((2 * to_sparse(a)).to_dense(), a + 2)
    assert (E * to_sparse(a)).nnz == 0
    assert_equal(to_sparse(a).T.to_dense(), a.T)
    square = a[:, :4]
    assert_equal(
        (to_sparse(square) ** 3).to_dense(),
        multiply_reference(square, multiply_reference(square, square)),
    )
    assert_equal((to_sparse(square) ** 0).to_dense(), mp.identity(4))


@given(make_matrix_strategy(4, 3), make_matrix_strategy(4, 2), make_matrix_strategy(3, 2))
def test_sparse_residuals_match_definition(a, b, x):
    greatest = mp.ldiv(to_sparse(a), b)
    assert (multiply_reference(a, x) <= b).all() == (x <= greatest).all()
    assert (multiply_reference(a, greatest) <= b).all()
    for left, right in [(a, b), (to_sparse(a), to_sparse(b)), (a, to_sparse(b))]:
        assert_equal(mp.ldiv(left, right), greatest)
        assert_equal(mp.rdiv(right.T, left.T), greatest.T)
    assert_equal(mp.ldiv(to_sparse(a), b[:, 0]), greatest[:, 0])
    assert_equal(mp.ldiv(a[:, 0], to_sparse(b)), greatest[0])
    assert mp.is_solvable(to_sparse(a), multiply_reference(a, x))
    assert mp.is_solvable(to_sparse(a), b) == (multiply_reference(a, greatest) == b).all()


@given(
    make_matrix_strategy(5, 5, max_entry=3),
    make_matrix_strategy(5, 2),
    st.sampled_from(["max-plus", "min-plus"]),
)
def test_sparse_star_plus_and_solve_match_dense(a, b, semiring):
    a, b = (a, b) if semiring == "max-plus" else (-a, -b)
    matrix, options = to_sparse(a, semiring=semiring), {"semiring": semiring, "complete": True}
    assert_equal(matrix.star(complete=True).to_dense(), mp.star(a, **options))
    assert_equal(matrix.plus(complete=True).to_dense(), mp.plus(a, **options))
    assert_equal(mp.solve(matrix, b, complete=True), mp.solve(a, b, **options))
    solution = mp.solve(matrix, to_sparse(b, semiring=semiring), complete=True)
    assert_equal(solution.to_dense(), mp.solve(a, b, **options))


@given(make_matrix_strategy(6, 6), make_matrix_strategy(6, 2), st.permutations(range(6)))
def test_solve_handles_permuted_acyclic_graph(a, b, order):
    a = np.where(np.tri(6, k=-1), a, E)[np.ix_(order, order)]
    x = b
    for _ in range(6):
        x = np.maximum(multiply_reference(a, x), b)
    assert_equal(mp.solve(to_sparse(a), b), x)


def test_min_plus_star_matches_dijkstra():
    graph = scipy.sparse.random_array((60, 60), density=0.05, rng=1, format="csr")
    for a in (graph, SparseMatrix.from_scipy(graph)):
        np.testing.assert_allclose(mp.star(a, semiring="min-plus").to_dense(), dijkstra(graph))


def test_positive_circuit_is_reported_only_if_reachable():
    a = SparseMatrix.from_triplets([2, 3, 1, 1, 4], [1, 2, 3, 0, 3], [1, 1, -1, 0, 0], (5, 5))
    with pytest.raises(
        mp.PositiveCircuitError, match="1 → 2 → 3 → 1 has the positive weight 1"
    ) as error:
        mp.star(a)
    assert error.value.circuit == (1, 2, 3)
    assert_equal(mp.solve(a, [E, E, E, E, 4]), [E, E, E, E, 4])
    assert_equal(mp.solve(a, [0, E, E, E, E], complete=True), [0, TOP, TOP, TOP, TOP])
    assert mp.longest_path(make_chain(4), 1, 3) == [1, 2, 3]
    assert mp.longest_path(make_chain(4), 3, 1) is None


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("unit", [1, 1e-12, 1e9, 1 / 86400])
@pytest.mark.parametrize("weights", [(0.1, 0.7, -0.8), (0.1, 0.2, -0.3)])
def test_sparse_star_accepts_circuit_that_is_zero_within_rounding(weights, unit, dtype):
    def make_ring(values):
        values = (np.array(values) * unit).astype(dtype)
        return SparseMatrix.from_triplets([1, 2, 0], [0, 1, 2], values, (3, 3))

    star = make_ring(weights).star()
    assert star.dtype == dtype
    assert star[0, 0] == 0
    assert star[2, 0] == pytest.approx(-weights[2] * unit, rel=1e-6)
    with pytest.raises(mp.PositiveCircuitError):
        mp.solve(make_ring(np.add(weights, 1e-3)), [1e30, E, E])


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_epsilon_absorbs_top(order):
    first, second = np.array([1, E])[order], np.array([1, TOP])[order]
    for a, b in [(first, second), (second, first)]:
        assert (to_sparse([a]) @ b)[0] == (a @ to_sparse(b[:, None]))[0] == 2
        assert (to_sparse([a]) @ to_sparse(b[:, None]))[0, 0] == 2


def test_sparse_product_handles_views_and_dtypes():
    b = np.arange(12.0).reshape(3, 4)
    a = to_sparse(b[::-1, ::2].T)
    assert_equal(a @ np.asfortranarray(b)[:, ::-1], multiply_reference(b[::-1, ::2].T, b[:, ::-1]))
    float32_matrix = to_sparse(np.float32(b))
    assert (float32_matrix @ np.float32(b.T)).dtype == (3 * float32_matrix).dtype == np.float32
    assert (float32_matrix @ b.T).dtype == np.float64
    assert isinstance(float32_matrix @ mp.Matrix(b.T), mp.Matrix)
    assert_equal(to_sparse(np.empty((2, 0))) @ np.empty((0, 3)), np.full((2, 3), E))


def test_solve_handles_long_chain_without_star():
    n = 300_000
    b = np.full(n, E)
    b[0] = 0
    assert_equal(mp.solve(make_chain(n), b), np.arange(n))
    assert_equal(mp.ldiv(make_chain(n), np.zeros(n)), [-1] * (n - 1) + [TOP])
    with pytest.raises(mp.OutOfMemoryError):
        make_chain(n).star()


def test_star_of_small_components_stays_sparse():
    n = 200_000
    pairs = SparseMatrix.from_triplets(
        np.arange(1, n, 2), np.arange(0, n, 2), np.ones(n // 2), (n, n)
    )
    assert pairs.star() == pairs + pairs**0


def test_sparse_results_are_independent_of_thread_count():
    rng, n = np.random.default_rng(1), 20_000
    a = SparseMatrix.from_triplets(*rng.integers(0, n, (2, 5 * n)), -rng.random(5 * n), (n, n))
    x = rng.random((n, 5))
    results = []
    for threads in (1, 3):
        mp.set_threads(threads)
        results.append([*(a @ a).to_triplets(), a @ x, a @ x[:, 0], mp.solve(a, x)])
    for first, second in zip(*results, strict=True):
        assert_equal(first, second)
    rows, columns, values = a.to_triplets()
    expected = np.full(n, E)
    np.maximum.at(expected, rows, values + x[columns, 0])
    assert_equal(results[0][4], expected)


def test_oversized_sparse_result_raises_memory_error():
    n = 10**6
    column = SparseMatrix.from_triplets(np.arange(n), np.zeros(n), np.ones(n), (n, 1))
    for call in (
        lambda: column @ column.T,
        make_chain(n).to_dense,
        lambda: column @ np.ones((1, n)),
    ):
        with pytest.raises(mp.OutOfMemoryError):
            call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SparseMatrix.from_triplets([2], [0], [1], (2, 2)), r"rows\[0\] is 2"),
        (lambda: SparseMatrix.from_triplets([0], [-1], [1], (2, 2)), r"cols\[0\] is -1"),
        (lambda: SparseMatrix.from_triplets([0], [0], [np.nan], (2, 2)), r"values\[0\] is NaN"),
        (lambda: SparseMatrix.from_triplets([0], [0], [2**53 + 1], (2, 2)), "exactly"),
        (lambda: SparseMatrix.from_triplets([0], [0, 1], [1], (2, 2)), "one length"),
        (lambda: SparseMatrix.from_triplets([], [], [], (2**40, 2)), "at most"),
        (lambda: SparseMatrix.from_triplets([], [], [], 3), "shape must be"),
        (lambda: SparseMatrix([[1]]), "from_dense"),
        (lambda: to_sparse([[2**53]]) @ to_sparse([[1]]), "exact only up to"),
        (lambda: make_chain(3) @ [1, 2], "must have 3 rows"),
        (lambda: make_chain(3) @ [1, np.nan, 2], r"b\[1\] is NaN"),
        (lambda: make_chain(3) + make_chain(4), "one shape"),
        (lambda: make_chain(3) * make_chain(3), "must be a scalar"),
        (lambda: to_sparse(np.ones((2, 3))).star(), "square"),
        (lambda: mp.ldiv(make_chain(3), [1, 2]), "same number of rows"),
    ],
)
def test_sparse_operations_reject_invalid_operands(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


@given(
    make_matrix_strategy(1, 2, max_entry=-8),
    make_matrix_strategy(1, 2, max_entry=-8),
    st.sampled_from([1, -1]),
)
def test_sparse_comparison_accepts_every_matrix_type(a, b, sign):
    semiring = "max-plus" if sign == 1 else "min-plus"
    x = to_sparse(sign * a, semiring=semiring)
    operands = (
        to_sparse(sign * b, semiring=semiring),
        mp.Matrix(sign * b, semiring=semiring),
        sign * b,
    )
    for y in (*operands, (sign * b).tolist()):
        assert (x == y) == (y == x) == (a == b).all()
        assert (x <= y) == (y >= x) == (a <= b).all()
        assert (x >= y) == (y <= x) == (a >= b).all()
