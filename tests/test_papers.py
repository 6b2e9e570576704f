"""The published examples of the papers, for the functions that no other test checks against them.

The papers number nodes from 1, and the library from 0.
"""

from fractions import Fraction
from math import inf

import numpy as np
import pytest

import maxplus as mp
from maxplus import Series, SeriesMatrix, network, plans

E = -inf
ROUTES = [(1, 1, 3, 1), (1, 2, 4, 2), (2, 2, 5, 1), (2, 1, 6, 0)]
STRONG = [[E, 17, E, E], [E, E, E, 9], [E, E, 11, E], [14, E, E, E]]
WEAK = [[E, E, E, E], [E, E, 11, E], [14, E, E, 9], [E, E, 11, E]]


def list_entries(matrix):
    """Return the non-ε entries of `matrix` by (row, column), counted from 1 as in the papers."""
    array = np.asarray(matrix)
    return {(i + 1, j + 1): array[i, j] for i, j in np.argwhere(array > E).tolist()}


def test_goverde_power_algorithm():
    result = mp.power_algorithm([[2, 5], [3, 3]])
    assert result.states.tolist() == [[0, 0], [5, 3], [8, 8]]
    assert (result.p, result.q, result.c, result.exact, result.vector.tolist()) == (
        2,
        0,
        8,
        4,
        [5, 4],
    )
    regular = mp.power_algorithm([[2, 5], [3, 3]], [1, 0])
    assert (regular.p, regular.q, regular.c, regular.vector.tolist()) == (1, 0, 4, [1, 0])


def test_goverde_margin_bounds():
    # The critical circuit has 325 minutes, and 12 nodes of which 6 are auxiliary.
    nodes = np.arange(6)
    net = network.Network.from_arrays(
        nodes, np.roll(nodes, -1), [55] + [54] * 5, [2] * 6, period=30
    )
    bounds = network.margin_bounds(net)
    assert bounds == network.MarginBounds(Fraction(35, 12), Fraction(35, 6), 12, 6)
    assert network.margin_bounds([[2, 5], [3, 3]], period=5) == network.MarginBounds(1, 1, 2, 2)
    with pytest.raises(mp.InfeasibleError):
        network.margin_bounds(net, period=27)


@pytest.mark.parametrize("kinds", [None, "transfer", "run", "turnaround"])
def test_margin_bounds_hold_with_zero_token_activities(kinds):
    net = mp.read(mp.examples.path("regional"))
    bounds = network.margin_bounds(net, kinds=kinds)
    margin = network.analyze(net, margin_kinds=kinds).stability_margin
    assert 0 < bounds.lower <= margin <= (bounds.upper or inf)


def test_de_vries_strong_and_weak_connections():
    net = network.from_connections(STRONG, WEAK, time=[2, 0, 3, 4], period=15, names=list("1234"))
    assert network.analyze(net).cycle_time == 14
    propagation = network.propagate(net, {"3": 6})
    assert propagation.to_array()[1:].tolist() == [
        [0, 5, 2, 1],
        [5, 1, 0, 0],
        [1, 0, 3, 2],
        [0, 2, 0, 0],
        [2, 0, 0, 0],
    ]

    def get_connection(i, j, k):
        """Return the activity and the period of the paper's control variable uᵢⱼ(k)."""
        return net.activity(str(j), str(i)), k - 1

    assert propagation.late_transfers == (
        get_connection(2, 3, 1),
        get_connection(4, 3, 1),
        get_connection(2, 3, 2),
        get_connection(3, 1, 3),
        get_connection(2, 3, 4),
    )
    best = network.dispatch(net, {"3": 6}, objective="ratio", alpha=0.5)
    assert set(best.dropped) == {get_connection(2, 3, 1), get_connection(2, 3, 2)}
    with pytest.raises(mp.InputError, match="strong has 4 rows, but weak has 1"):
        network.from_connections(STRONG, [[1]])


def test_subiono_case_study():
    system = network.route_system(ROUTES)
    assert system.labels == ("1 → 1", "1 → 2", "2 → 2", "2 → 1")
    assert list_entries(system.a[0]) == {(4, 2): 4, (4, 3): 5}
    _, first, second = system.explicit().a
    assert first == [[3, E, E, 6], [E] * 4, [E, 4, 5, E], [E, 9, 10, E]]
    assert second == [[E] * 4, [3, E, E, 6], [E] * 4, [7, E, E, 10]]
    result = mp.power_algorithm(system.first_order("subiono").reduced())
    assert result.exact == 5 == result.c / (result.p - result.q)
    assert (result.vector - result.vector.min()).tolist() == [6, 1, 0, 5, 6, 10]
    stations = network.to_system(network.schedule(ROUTES).network).a
    assert stations[0] + stations[1] + stations[2] == [[3, 6], [4, 5]]


def test_subiono_four_trains():
    system = network.route_system([(1, 1, 3, 1), (1, 2, 4, 1), (2, 2, 6, 1), (2, 1, 5, 1)])
    assert system.a[1] == [[3, E, E, 5], [3, E, E, 5], [E, 4, 6, E], [E, 4, 6, E]]
    assert system.merged().a[1] == [[3, 5], [4, 6]]


@pytest.mark.parametrize("seed", range(20))
def test_power_algorithm_stops_at_first_repetition(seed):
    rng = np.random.default_rng(seed)
    a = np.where(rng.random((4, 4)) < 0.5, E, rng.integers(0, 20, (4, 4)))
    a[[1, 2, 3, 0], range(4)] = rng.integers(0, 20, 4)
    states = [np.array([3, E, 0, 1.0]) if seed % 2 else rng.integers(0, 50, 4).astype(float)]
    normalized_states = []
    while (normalized := (states[-1] - states[-1].max()).tolist()) not in normalized_states:
        normalized_states.append(normalized)
        states.append((a + states[-1]).max(axis=1))
    p, q = len(normalized_states), normalized_states.index(normalized)
    for unit, semiring in (1, "max-plus"), (0.1, "max-plus"), (-1, "min-plus"):
        result = mp.power_algorithm(a * unit, states[0] * unit, semiring=semiring)
        assert (result.p, result.q) == (p, q)
        assert result.c == pytest.approx(unit * (states[p].max() - states[q].max()))
        assert result.states == pytest.approx(unit * np.array(states))
        image = mp.matmul(a * unit, result.vector, semiring=semiring)
        assert image == pytest.approx(result.vector + result.value)


def test_power_algorithm_rejects_non_repeating_start():
    reducible = [[1, E], [0, 3]]
    assert mp.power_algorithm(reducible, [E, 0]).value == 3
    with pytest.raises(mp.InputError, match="cycle times from 1 to 3"):
        mp.power_algorithm(reducible)
    with pytest.raises(mp.InputError, match="reaches no circuit"):
        mp.power_algorithm([[E, E], [1, E]])


def test_houssin_characteristic_numbers_and_fixed_point():
    a, b = SeriesMatrix([["g d^2", "eps"], ["g^2 d", "eps"]]), SeriesMatrix([["e"], ["eps"]])
    assert [row[0].valuation for row in mp.solve(a, b).tolist()] == [0, 2]
    target, gap = Series.from_dates([20, 21, 30], closed=True), Series.parse("g d^5")
    latest = mp.greatest_fixed_point(lambda x: target & mp.ldiv(gap, x), Series.TOP)
    assert latest[:3].tolist() == [16, 21, 30] and latest.valuation == 0
    with pytest.raises(mp.LimitError, match="after 9 iterations"):
        mp.greatest_fixed_point(lambda x: x - 1, np.zeros(2), max_iterations=9)


def test_li_trace_formula():
    a = mp.oplus(STRONG, WEAK)
    assert mp.is_irreducible(a) and max(mp.trace(mp.power(a, j)) / j for j in range(1, 5)) == 14


def test_li_matrices_of_figure_2_2():
    travelling = [("1", "2", 5, 0), ("2", "3", 4, 0), ("4", "5", 3, 0), ("5", "6", 7, 0)]
    model = plans.Model(list("123456"), travelling, [[[("2", "5", 1, 0)]]], ["3", "6"])
    result, start = plans.matrices(model, [0]), [0, E, E, 0, E, E]
    assert list_entries(result.travelling[0]) == {(2, 1): 5, (3, 2): 4, (5, 4): 3, (6, 5): 7}
    assert list_entries(result.control[0]) == {(5, 2): 1}
    assert list_entries(result.c) == {(1, 3): 0, (2, 6): 0} and not list_entries(result.a[1])
    paths = mp.star(result.a[0])
    assert mp.matmul(paths, start).tolist() == [0, 5, 9, 0, 6, 13]
    assert plans.to_system(model, [0]).simulate(1, u=[start]).y.tolist() == [[9, 13]]
    # Equation 2.31, for train 2.
    assert mp.ldiv(paths, [0, 5, 9, inf, inf, 13]).tolist() == [0, 5, 9, 3, 6, 13]


def test_li_key_in_nodes_of_figures_2_5_and_4_12():
    # Train 1 enters II at 1 and I at 2, and train 2 enters I at 3 and II at 4.
    routes = ["1", "1 out", "2", "2 out"], ["3", "3 out", "4", "4 out"]
    arcs = [(route[k], route[k + 1], 1, 0) for route in routes for k in range(3)]
    first = [[("2 out", "3", 1, 0)], [("3 out", "2", 1, 0)]]
    second = [[("1 out", "4", 1, 0)], [("4 out", "1", 1, 0)]]
    model = plans.Model([*routes[0], *routes[1]], arcs, [first, second])
    others = (0, 0), (1, 0), (1, 1)
    assert [plans.key_events(model, (0, 0), other) for other in others] == [(), ("2",), ("1",)]
    assert mp.trace(mp.power(plans.matrices(model, (0, 1)).a[0], 8)) == 8
    orders = [[("2 out", "1", 1, b), ("1 out", "2", 1, a)] for b, a in ((1, 0), (2, -1))]
    model = plans.Model(routes[0], [], [orders])
    assert plans.key_events(model, [0], [1]) == ("2",)


def test_li_shifts_of_figure_4_8():
    places = [(4, 1, 1, -1), (4, 1, 2, 0), (1, 2, 3, 0), (2, 3, 4, 2), (3, 4, 5, 0)]
    system = mp.LinearSystem.from_places(places, [1, 2, 3, 4])
    assert system.shifts.tolist() == [1, 1, 0, 0]
    shifted = system.shifted()
    assert [list_entries(a) for a in shifted.a] == [
        {(1, 4): 1, (2, 1): 3, (4, 3): 5},
        {(1, 4): 2, (3, 2): 4},
    ]
    assert mp.eigen(system).value == mp.eigen(shifted.first_order()).value == 13

    def to_series_matrix(system):
        terms = (SeriesMatrix.from_array(a, tokens=s) for s, a in system.matrices.items())
        return sum(terms, SeriesMatrix.epsilon(4, 4))

    t = SeriesMatrix.diagonal(["g", "g", "e", "e"])
    assert t @ to_series_matrix(system) @ mp.inverse(t) == to_series_matrix(shifted)


def test_li_railway_as_linear_systems():
    railway = mp.formats.read_system(mp.examples.path("three-trains"), overlap=1)
    feasible, zeros = list(plans.feasible_plans(railway)), np.zeros((4, 17))
    systems = [plans.to_system(railway, plan) for plan in feasible]
    assert sorted(mp.eigen(system).value for system in systems) == [39.75, 39.75, 55.5, 79.5, 79.5]
    assert sum(-1 in system.matrices for system in systems) == 2
    for plan, system in zip(feasible, systems, strict=True):
        assert np.array_equal(
            system.simulate(4, u=zeros).x, plans.evaluate(railway, [plan] * 4).times
        )
        result = plans.matrices(railway, plan)
        assert (
            sorted(list_entries(result.travelling[0]).values()) == [4.5] * 4 + [5.25] * 8 + [15] * 2
        )
        assert list(list_entries(result.travelling[1]).values()) == [4.5] * 3
        assert all(system.matrices[s] == result.a[s] for s in system.matrices)
        successors = list(plans.feasible_plans(railway, after=[plan]))
        for after in feasible:
            block_matrix = plans.block_matrix(railway, [plan, after])
            assert (mp.eigen(block_matrix).value == E) == (after in successors)
            if after in successors:
                times = plans.evaluate(railway, [plan, after]).times
                assert np.array_equal(mp.solve(block_matrix, np.zeros(34)), times.ravel())
