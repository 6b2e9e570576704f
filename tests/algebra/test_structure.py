"""Trace, permanent, inverse, irreducibility, ∧, blocks, indexing and NetworkX."""

import inspect
import itertools
import pickle
import typing
from math import inf

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import linear_sum_assignment

import maxplus as mp
from maxplus import Matrix, Series, SeriesMatrix, SparseMatrix

E = -inf
ENTRIES = st.sampled_from([E] * 9 + [inf, *range(-5, 6)])
MATRICES = arrays(float, (4, 4), elements=ENTRIES, fill=st.nothing())
to_sparse = SparseMatrix.from_dense


def iter_representations(a):
    """Yield (matrix, options, sign of results) for `a` in each type, and for −a in min-plus."""
    yield from ((matrix_type(a), {}, 1) for matrix_type in (np.asarray, Matrix, to_sparse))
    yield -a, {"semiring": "min-plus"}, -1
    yield from (
        (matrix_type(-a, semiring="min-plus"), {}, -1) for matrix_type in (Matrix, to_sparse)
    )


@given(MATRICES)
def test_trace_permanent_and_irreducibility_match_definitions(a):
    def compute_weight(columns):
        entries = a[range(4), columns]
        return E if E in entries else entries.sum()

    best = max(map(compute_weight, itertools.permutations(range(4))))
    is_connected = nx.is_strongly_connected(nx.DiGraph((a > E).astype(int)))
    for matrix, options, sign in iter_representations(a):
        assert mp.trace(matrix, **options) == sign * a.diagonal().max()
        assert mp.is_irreducible(matrix, **options) is is_connected
        result = mp.permanent(matrix, **options)
        assert result == result.value == sign * best
        if best == E:
            assert result.assignment is None
        else:
            assert (
                sorted(result.assignment) == [0, 1, 2, 3]
                and compute_weight(result.assignment) == best
            )


@pytest.mark.parametrize("levels", [2, 50, 10**9])
def test_large_permanent_matches_scipy(levels):
    a = np.random.default_rng(levels).integers(0, levels, (150, 150)) / 7
    a += np.outer(range(150), range(150)) * (levels == 50)
    result = pickle.loads(pickle.dumps(mp.permanent(a)))
    assert result == pytest.approx(a[linear_sum_assignment(a, maximize=True)].sum(), rel=1e-13)
    assert sorted(result.assignment) == list(range(150))
    assert mp.permanent(np.empty((0, 0))) == 0 and mp.trace(np.empty((0, 0))) == E


def test_inverse_inverts_only_generalised_permutation_matrices():
    a = np.array([[E, 2, E], [E, E, -0.5], [7, E, E]])
    for matrix, options, sign in iter_representations(a):
        result = mp.inverse(matrix, **options)
        assert type(result) is type(matrix)
        assert np.array_equal(mp.matmul(matrix, result, **options), sign * mp.identity(3))
    for singular, cause in [
        ([[1, 2], [E, 1]], "row 0 has 2 entries"),
        ([[1, E], [1, E]], "column 0 has 2 entries"),
        ([[inf]], "contains ⊤"),
        ([[1, 2]], "square"),
        (SeriesMatrix([["g + d"]]) @ SeriesMatrix([["e + g d"]]), "monomial"),
    ]:
        with pytest.raises(mp.InputError, match=cause):
            mp.inverse(singular)
    assert mp.inverse(Series.parse("g d^2")) == Series.monomial(-1, -2)


@given(MATRICES, MATRICES)
def test_meet_is_elementwise_minimum(a, b):
    for (x, options, sign), (y, _, _) in zip(
        iter_representations(a), iter_representations(b), strict=True
    ):
        assert type(mp.meet(x, y, **options)) is type(x)
        assert np.array_equal(mp.meet(x, y, **options), sign * np.minimum(a, b))
        assert np.array_equal(mp.meet(2 * sign, x, **options), sign * np.minimum(a, 2))
    assert b & to_sparse(a) == Matrix(a) & b == np.minimum(a, b)


def test_block_assembles_and_validates_blocks():
    a, expected = [[1, 2], [3, 4]], [[1, 2, 5], [3, 4, 6], [E, E, 0]]
    for matrix_type in Matrix, SparseMatrix:
        assert matrix_type.block([[to_sparse(a), Matrix([5, 6])], [None, 0]]) == expected
        min_plus = matrix_type.block([[Matrix(a, semiring="min-plus"), None], [None, 0]])
        assert min_plus.semiring == "min-plus" and min_plus[2, 0] == inf
        for blocks, message in [
            ([[a, [1, 2, 3]]], r"blocks\[0\]\[1\] has the shape \(3, 1\)"),
            ([[a, None]], "column 1 of blocks is all None"),
            ([a[0], [1]], "rows of one length"),
        ]:
            with pytest.raises(mp.InputError, match=message):
                matrix_type.block(blocks)
    m = SeriesMatrix([["g", "d"]])
    result = SeriesMatrix.block([[m, None], [None, "e"]])
    assert result == SeriesMatrix([["g", "d", "eps"], ["eps", "eps", "e"]])
    assert result[[0]] == result[:1] == result[0, :] and not mp.is_irreducible(result[:, :2])


@given(MATRICES)
def test_sparse_indexing_matches_numpy(a):
    matrix, mask = to_sparse(a), np.array([True, False, True, True])
    for index in np.s_[1:], np.s_[::-1, 1:3], np.s_[[3, 0, 0], :], np.ix_([1, -1], [2, 0]), mask:
        assert matrix[index] == a[index]
    assert matrix[1] == a[1:2] and matrix[:, -1] == a[:, 3:] and matrix[:0].shape == (0, 4)
    for index in 4, (0, -5), (0.5, 0), ([0], [1]), (0, 0, 0):
        with pytest.raises(IndexError):
            matrix[index]


def test_matrix_supports_assignment_and_strict_comparison():
    a = Matrix([[2, 5], [3, 3]])
    b = a.copy()
    b[0, 1] = E
    assert b.tolist() == [[2, E], [3, 3]] and (b.ndim, b.dtype) == (2, float)
    assert b < a and a > b and to_sparse(b) < a and not a < a and not a < a.T and not a > a.T
    with pytest.raises(mp.InputError, match="NaN"):
        b[0] = np.nan
    assert to_sparse(b)._repr_latex_() == b._repr_latex_()


def test_series_is_indexed_by_event():
    s = Series.parse("d (g^2 d^5)*")
    assert (s[-1], s[4], s[:5].tolist(), s[1:6:2].tolist()) == (E, 11, [1, 1, 6, 6, 11], [1, 6, 11])
    with pytest.raises(IndexError, match="no last event"):
        s[2:]
    with pytest.raises(TypeError):
        list(s)


def test_networkx_conversion_preserves_labels_and_weights():
    graph = nx.MultiDiGraph()
    graph.add_node("alone")
    graph.add_weighted_edges_from([("a", "b", 2), ("a", "b", 5), ("b", (1, 2), 0)], "time")
    a = SparseMatrix.from_networkx(graph, weight="time")
    assert a.labels == ("alone", "a", "b", (1, 2)) and (a[2, 1], a[3, 2], a.nnz) == (5, 0, 2)
    paths = pickle.loads(pickle.dumps(a.plus())).to_networkx()
    assert list(paths) == list(graph)
    assert set(paths.edges.data("weight")) == {("a", "b", 5), ("b", (1, 2), 0), ("a", (1, 2), 5)}
    assert a[1:3, 1:3].labels == ("a", "b") and a[1:3].labels is None
    assert list(to_sparse([[E, 1], [E, E]]).to_networkx("xy").edges) == [("y", "x")]
    reversed_matrix = SparseMatrix.from_networkx(graph, weight="time", nodelist=a.labels[::-1])
    assert reversed_matrix == a[::-1, ::-1]
    for call, message in [
        (lambda: a + reversed_matrix, "different labels"),
        (lambda: (a + a.T).star(), "a → b → a"),
        (lambda: SparseMatrix.from_networkx(graph), "from 'a' to 'b' has no attribute 'weight'"),
        (lambda: SparseMatrix.from_networkx(graph, nodelist=["c"]), "'c', which is not a node"),
        (lambda: SparseMatrix.from_networkx([[1]]), "NetworkX graph"),
        (lambda: a.to_networkx("abc"), "3 items"),
    ]:
        with pytest.raises(mp.InputError, match=message):
            call()


def test_shortest_paths_match_networkx():
    graph = nx.les_miserables_graph()
    paths = SparseMatrix.from_networkx(graph, semiring="min-plus").star().to_networkx()
    expected = nx.single_source_dijkstra_path_length(graph, "Valjean")
    assert {node: edge["weight"] for node, edge in paths["Valjean"].items()} == expected


def test_public_functions_have_specific_return_types():
    for name in mp.algebra.__all__:
        if inspect.isfunction(function := getattr(mp, name)):
            for overload in typing.get_overloads(function) or [function]:
                assert overload.__annotations__["return"] not in (typing.Any, "Any"), name
