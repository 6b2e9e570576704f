"""Sparse matrices.

Matrices have 4 entries per row, in random columns, and are built beforehand in each library's own
format. SciPy computes the ordinary product on the same pattern, with 32-bit indices, and leaves the
rows of a product unsorted. GraphBLAS computes `min_plus` on the negated entries, which is its
fastest equivalent, and is timed until it has no pending work. Memory is the increase in a new
process's peak.
"""

import pickle

import numpy as np
import pytest
from scipy.sparse.csgraph import dijkstra

import maxplus as mp
from benches.baselines import sparse as baselines
from benches.generators.matrices import generate_sparse_matrix
from benches.harness import format_bytes, measure_in_subprocess, measure_time
from benches.peers import graphblas


def to_python_rows(a):
    return baselines.build_rows(a.shape[0], *(array.tolist() for array in a.to_triplets()))


def test_matrix_vector_product(bench):
    case, a = "Matrix × vector, n = 10⁶", generate_sparse_matrix(10**6)
    x = np.random.default_rng(2).random(10**6)
    our_seconds = bench.measure_time(lambda: a @ x, rounds=20)
    ordinary = a.to_scipy()
    bench.add_ratio(case, our_seconds, "SciPy, ordinary", measure_time(lambda: ordinary @ x, 20))
    matrix, vector = (
        graphblas.Matrix.from_negated(a),
        graphblas.Matrix.from_negated(mp.SparseMatrix.from_dense(x[:, None])),
    )

    def run_peer():
        return matrix.multiply_min_plus(vector)

    assert np.array_equal(-run_peer().extract_values(), a @ x)
    bench.add_ratio(case, our_seconds, "GraphBLAS", measure_time(run_peer, 5))
    rows, numbers = to_python_rows(a), x.tolist()
    bench.add_ratio(
        case,
        our_seconds,
        "pure Python",
        measure_time(lambda: baselines.multiply_vector(rows, numbers), 1),
    )


def test_matrix_product(bench):
    case, a = "Matrix × matrix, n = 10⁵", generate_sparse_matrix(10**5)
    our_seconds = bench.measure_time(lambda: a @ a, rounds=15)
    matrix = graphblas.Matrix.from_negated(a)

    def run_peer():
        return matrix.multiply_min_plus(matrix)

    assert np.array_equal(-run_peer().extract_values(), (a @ a).to_triplets()[2])
    bench.add_ratio(case, our_seconds, "GraphBLAS", measure_time(run_peer, 15))
    ordinary, rows = a.to_scipy(), to_python_rows(a)
    bench.add_ratio(
        case, our_seconds, "SciPy, ordinary", measure_time(lambda: ordinary @ ordinary, 15)
    )
    bench.add_ratio(
        case,
        our_seconds,
        "pure Python",
        measure_time(lambda: baselines.multiply_matrices(rows, rows), 1),
    )


def test_solve_triangular(bench):
    n = 10**6
    rows, columns, values = generate_sparse_matrix(n).to_triplets()
    keep = rows != columns
    ends = np.maximum(rows, columns)[keep], np.minimum(rows, columns)[keep]
    a = mp.SparseMatrix.from_triplets(*ends, -values[keep], (n, n))
    b, graph = np.where(np.arange(n) < n // 10, 0, -np.inf), -a.T.to_scipy()

    def run_peer():
        return dijkstra(graph, indices=np.arange(n // 10), min_only=True)

    assert np.array_equal(-run_peer(), mp.solve(a, b))
    our_seconds = bench.measure_time(lambda: mp.solve(a, b), rounds=3)
    bench.add_ratio(
        "`solve`, triangular, n = 10⁶", our_seconds, "SciPy `dijkstra`", measure_time(run_peer, 2)
    )


@pytest.mark.parametrize(
    ("case", "size", "work", "entries"),
    [
        ("product, n = 10⁶", 10**6, "a @ a", 16 * 10**6),
        ("star, n = 2,000", 2000, "a.star()", 2000**2),
    ],
)
def test_sparse_memory(bench, tmp_path, case, size, work, entries):
    file = tmp_path / "matrix.pickle"
    file.write_bytes(pickle.dumps(-1 * generate_sparse_matrix(size)))
    load = f"import pickle; a = pickle.load(open({str(file)!r}, 'rb'))"
    run = measure_in_subprocess(load, f"assert ({work}).nnz > 0.9 * {entries}")
    result = f"the result: about {format_bytes(12 * entries + 4 * size)}"
    bench.add_row(f"Memory of a {case}", format_bytes(run.peak_bytes - run.initial_bytes), result)
