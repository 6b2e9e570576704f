import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import maxplus as mp

E = -np.inf
METHODS = ["howard", "karp", "power"]
assert_equal = np.testing.assert_array_equal
to_sparse = mp.SparseMatrix.from_dense

GOVERDE = [[2, 5], [3, 3]]
DE_VRIES = [[E, 17, E, E], [E, E, 11, 9], [14, E, 11, 9], [14, E, 11, E]]

# Multiples of 60 make every circuit mean an integer, so floats are exact.
ENTRY = st.sampled_from([E] * 7 + [-120, -60, 0, 60, 120])
MATRICES = st.integers(1, 5).flatmap(
    lambda n: arrays(float, (n, n), elements=ENTRY, fill=st.nothing())
)


def iter_circuits(a):
    """Yield the mean weight and the arcs of each elementary circuit."""
    for length in range(1, len(a) + 1):
        for nodes in itertools.permutations(range(len(a)), length):
            arcs = list(zip(nodes, nodes[1:] + nodes[:1], strict=True))
            if nodes[0] == min(nodes) and (weight := sum(a[t, s] for s, t in arcs)) > E:
                yield weight / length, arcs


def multiply_vector(a, x):
    return (a + x).max(axis=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("variant", [np.array, np.float32, mp.Matrix, to_sparse])
def test_eigen_matches_published_examples(method, variant):
    result = mp.eigen(variant(GOVERDE), method=method)
    assert (result.value, result.exact) == (4, Fraction(4))
    assert_equal([result.vector, result.cycle_times, result.circuit], [[1, 0], [4, 4], [0, 1]])
    result = mp.eigen(variant(DE_VRIES), method=method)
    assert result.value == 14
    assert_equal(result.vector, [3, 0, 3, 3])
    assert mp.eigen(variant([[1, 10], [-10, 1]]), method=method).exact == 1


def test_goverde_example_has_transient_two():
    critical = pickle.loads(pickle.dumps(mp.critical_graph(GOVERDE)))
    assert sorted(critical.arcs.tolist()) == [[0, 1], [1, 0]]
    assert (critical.cyclicity, mp.transient(GOVERDE)) == (2, 2)
    assert_equal(mp.power(GOVERDE, 2), [[8, 8], [6, 8]])
    assert_equal(mp.power(GOVERDE, 4), mp.otimes(8, mp.power(GOVERDE, 2)))


@settings(max_examples=150)
@given(MATRICES)
def test_eigen_and_critical_graph_match_circuit_enumeration(a):
    circuits = list(iter_circuits(a))
    value = max((mean for mean, _ in circuits), default=E)
    is_reachable = mp.star(np.where(a > E, 0.0, E)) == 0
    cycle_times = [max((m for m, c in circuits if row[c[0][0]]), default=E) for row in is_reachable]
    for method in METHODS:
        result = mp.eigen(to_sparse(a), method=method)
        assert result.value == value
        assert_equal(result.cycle_times, cycle_times)
        assert result.vector[result.vector > E].min() == 0
        assert_equal(multiply_vector(a, result.vector), value + result.vector)
        assert_equal(result.vector, mp.eigen(a).vector)
        x = result.generalized_vector
        assert_equal(x > E, result.cycle_times > E)
        for _ in range(3):
            assert_equal(multiply_vector(a, x), x := x + result.cycle_times)
    critical = [arcs for mean, arcs in circuits if mean == value]
    assert not circuits or result.circuit.tolist() in [[s for s, _ in arcs] for arcs in critical]
    graph = mp.critical_graph(a)
    assert set(map(tuple, graph.arcs.tolist())) == set().union(*critical)
    for component, cyclicity in enumerate(graph.cyclicities):
        component_nodes = graph.nodes[graph.components == component]
        assert cyclicity == math.gcd(
            *(len(arcs) for arcs in critical if arcs[0][0] in component_nodes)
        )


@settings(max_examples=150)
@given(MATRICES)
def test_eigenspaces_contain_each_generator_once(a):
    # The eigenvectors for λ are spanned by the columns of (a − λ)* that are eigenvectors.
    expected = {}
    for value in {mean for mean, _ in iter_circuits(a)}:
        for column in mp.star(a - value, complete=True).T:
            if column.max() < np.inf and (multiply_vector(a, column) == value + column).all():
                expected.setdefault(value, set()).add(tuple(column - column[column > E].min()))
    if unit_vectors := {
        tuple(mp.identity(len(a))[j]) for j in np.flatnonzero((a == E).all(axis=0))
    }:
        expected[E] = unit_vectors
    spaces = mp.eigenspaces(a)
    assert_equal(mp.eigenvalues(a), sorted(expected, reverse=True))
    assert_equal(mp.eigenvalues(a), [space.value for space in spaces])
    for space, other in zip(spaces, mp.eigenspaces(to_sparse(a)), strict=True):
        assert sorted(map(tuple, space.basis.T)) == sorted(expected[space.value])
        assert_equal(other.basis.to_dense(), space.basis)


@settings(max_examples=100)
@given(MATRICES)
def test_transient_matches_first_periodic_power(a):
    graph = mp.critical_graph(a)
    shift = graph.value * graph.cyclicity
    powers = list(itertools.accumulate([a] * 120, mp.matmul, initial=mp.identity(len(a))))
    pairs = zip(powers, powers[graph.cyclicity :], strict=False)
    is_periodic = [(later == power + shift).all() for power, later in pairs]
    if graph.value == E:
        is_periodic = [(power == E).all() for power in powers]
    assert mp.transient(a) == (is_periodic.index(True) if any(is_periodic) else None)
    assert mp.transient(a / 7000) == mp.transient(a)


def test_transient_handles_large_values():
    # Relative to node 0, the self-loop of node 1 costs 1 per step, and a round trip 2 · 10⁹.
    a = np.array([[0, -1e9], [-1e9, -1]])
    assert mp.transient(a) == 2 * 10**9
    assert mp.transient([[0, -math.pi], [-math.sqrt(2), -math.e / 10]]) == 17


def test_slow_eigen_methods_raise_limit_error():
    n = 200_000
    nodes = np.arange(n)
    ring = mp.SparseMatrix.from_triplets(np.roll(nodes, -1), nodes, nodes % 2, (n, n))
    assert mp.eigen(ring).exact == Fraction(1, 2)
    assert mp.critical_graph(ring).cyclicity == n
    with pytest.raises(mp.LimitError, match="Karp"):
        mp.eigen(ring, method="karp")
    with pytest.raises(mp.LimitError, match="no repetition"):
        mp.eigen([[0, -1e300], [-1e300, -1e-300]], method="power")


@pytest.mark.parametrize("method", METHODS)
def test_eigen_is_scale_invariant_for_floats(method):
    a = np.random.default_rng(1).normal(size=(6, 6))
    value, arcs = max(iter_circuits(a))
    for unit in (1, 1 / 86400, 1e-200, 1e200):
        result = mp.eigen(a * unit, method=method)
        assert (result.value / unit, result.exact) == (pytest.approx(value), None)
        assert_equal(result.circuit, [source for source, _ in arcs])
        np.testing.assert_allclose(
            multiply_vector(a, result.vector / unit), value + result.vector / unit
        )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_critical_graph_treats_equal_decimal_means_as_tied(dtype):
    a = np.array([[0.15, 0.1], [0.2, E]], dtype)
    graph = mp.critical_graph(a)
    assert (graph.value, len(graph.arcs), graph.cyclicity) == (0.15, 3, 1)


def test_eigen_handles_extreme_weights_and_ties():
    assert mp.eigen([[E, 1e-9], [0, 0]]).value == 5e-10
    for method in METHODS:
        assert_equal(mp.eigen(np.zeros((60, 60)), method=method).vector, np.zeros(60))
    assert mp.eigen([[E, 2**53], [2**53 - 1, E]]).exact == Fraction(2**54 - 1, 2)


def test_min_plus_eigen_returns_minimum_mean():
    a = np.array([[5, 2], [3, np.inf]])
    for result in (mp.eigen(a, semiring="min-plus"), mp.eigen(mp.Matrix(a, semiring="min-plus"))):
        assert result.exact == Fraction(5, 2)
        assert_equal((a + result.vector).min(axis=1), result.vector + 2.5)


def test_subiono_generalised_and_first_order_eigenvalues_match():
    epsilon_row = [E] * 4
    matrices = [
        [epsilon_row, epsilon_row, epsilon_row, [E, 4, 5, E]],
        [[3, E, E, 6], epsilon_row, [E, 4, 5, E], epsilon_row],
        [epsilon_row, [3, E, E, 6], epsilon_row, epsilon_row],
    ]
    system = mp.LinearSystem(matrices)
    for result in (mp.eigen(matrices), mp.eigen(system), mp.eigen(list(map(to_sparse, matrices)))):
        assert result.exact == 5
        assert_equal(result.vector, [6, 1, 0, 5])
    for method in METHODS:
        result = mp.eigen(system.first_order("subiono").reduced(), method=method)
        assert_equal([result.cycle_times, result.vector], [[5] * 6, [6, 1, 0, 5, 6, 10]])


@given(arrays(float, (3, 3, 3), elements=ENTRY, fill=st.nothing()))
def test_generalised_eigenproblem_matches_first_order_form(a):
    a[0] = np.minimum(a[0], 0)
    system, result = mp.LinearSystem(a), mp.eigen(a)
    assert_equal(result.cycle_times, mp.eigen(system.first_order(), method="karp").cycle_times[:3])
    if result.value > E:
        folded = np.max([matrix - s * result.value for s, matrix in enumerate(a)], axis=0)
        assert_equal(multiply_vector(folded, result.vector), result.vector)
    regime = [result.generalized_vector]
    regime += [regime[0] + k * result.cycle_times for k in range(1, 6)]
    assert_equal(system.simulate(6, initial=regime[:2]).x, regime)


@pytest.mark.parametrize("name", ["bigkey", "mm30a", "s1423", "s27"])
def test_generalised_eigenproblem_matches_dimacs_answers(name, shared, answers):
    lines = (shared / "data" / "dimacs" / f"{name}.d").read_text().splitlines()
    source, target, weight, tokens = np.array([a.split()[1:] for a in lines if a[:1] == "a"], int).T
    shape = (max(source.max(), target.max()) + 1,) * 2
    arcs = {int(s): tokens == s for s in np.unique(tokens)}
    triplets = {s: (target[mask], source[mask], weight[mask]) for s, mask in arcs.items()}
    result = mp.eigen({s: mp.SparseMatrix.from_triplets(*t, shape) for s, t in triplets.items()})
    assert result.exact == Fraction(answers[f"dimacs/{name}.d"]["exact"]["max_ratio"])
    image = np.full(shape[0], E)
    np.maximum.at(image, target, result.vector[source] + weight - result.value * tokens)
    np.testing.assert_allclose(image, result.vector, atol=1e-6)


def test_eigen_handles_zero_token_circuits():
    assert mp.eigen({2: [[E, E], [-7, E]], 0: [[E, -4], [E, E]]}).exact == Fraction(-11, 2)
    with pytest.raises(mp.DeadlockError) as error:
        mp.eigen([[[E, 1], [0, E]], GOVERDE])
    assert sorted(error.value.circuit) == [0, 1]
    for unit in (1, math.pi):
        a0 = np.array([[E, E, -0.3], [0.1, E, E], [E, 0.2, E]]) * unit
        assert mp.eigen([a0, mp.identity(3) + math.e]).value == pytest.approx(math.e)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.eigen([[1, 2]]), "square"),
        (lambda: mp.eigen(np.empty((0, 0))), "not empty"),
        (lambda: mp.eigen([1, 2]), "must be a matrix"),
        (lambda: mp.eigen([[1, np.nan], [1, 1]]), r"a\[0, 1\] is NaN"),
        (lambda: mp.eigen([[1, np.inf], [1, 1]]), r"\(0, 1\) of a is ⊤"),
        (lambda: mp.eigen([[2**60 + 1]]), "exactly"),
        (lambda: mp.eigen(GOVERDE, method="carp"), "karp"),
        (lambda: mp.eigen({2: GOVERDE}, method="karp"), "one matrix"),
        (lambda: mp.transient({2: GOVERDE}), "one matrix"),
    ],
)
def test_eigen_rejects_invalid_matrix(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


@pytest.mark.parametrize("weight", [0.1 + 0.2, 0.7 * 3, -(0.1 + 0.2), 15666.002602671853])
@pytest.mark.parametrize(("semiring", "sign"), [("max-plus", 1), ("min-plus", -1)])
def test_equal_weight_circuit_has_bit_exact_mean(weight, semiring, sign):
    for a in (sign * np.array([[weight]]), sign * np.array([[E, weight], [weight, E]])):
        result = mp.eigen(a, semiring=semiring)
        assert {result.value, *result.cycle_times} == {sign * weight}
        assert mp.eigenvalues(a, semiring=semiring).tolist() == [sign * weight]
        assert mp.eigenspaces(a, semiring=semiring)[0].value == sign * weight
        assert mp.critical_graph(a, semiring=semiring).value == sign * weight
        assert not mp.star(a - result.value, semiring=semiring).any()


@pytest.mark.parametrize("variant", ["integer", "real", "tenths"])
def test_small_matrix_fast_path_matches_sparse_eigen(variant):
    rng = np.random.default_rng(1)
    for n in [1, 2, 3, 4, 7] * 8:
        a = rng.normal(size=(n, n)) if variant == "real" else rng.integers(-9, 9, (n, n))
        a = a * 0.1 if variant == "tenths" else a
        a = np.where(rng.random((n, n)) < 0.5, -np.inf, a).T if rng.random() < 0.7 else a
        dense_result, sparse_result = mp.eigen(a), mp.eigen(mp.SparseMatrix.from_dense(a))
        for name, value in vars(sparse_result).items():
            assert np.array_equal(getattr(dense_result, name), value), name
            assert np.asarray(getattr(dense_result, name)).dtype == np.asarray(value).dtype
