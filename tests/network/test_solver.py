"""Graphs that are large enough to be solved in a region, and variants of a solved network."""

import copy
from fractions import Fraction

import numpy as np
import pytest

import maxplus as mp
from benches.generators.path import generate_path_graph
from benches.generators.railway import generate_railway
from maxplus.network import Network, analyze
from maxplus.network.circuit import get_solver


@pytest.fixture(scope="module")
def large_railway():
    """A graph with two blocks of nodes, and enough arcs for a second thread."""
    return generate_railway(140_000)


def compute_verified_ratio(source, target, weight, tokens):
    """Return the ratio from `cycle_ratio`, after verifying its circuit and its potential."""
    weight, tokens = weight.astype(np.int64), tokens.astype(np.int64)
    result = mp.cycle_ratio(source, target, weight, tokens)
    circuit, potential = result.circuit, result.exact_potential
    assert (target[circuit] == np.roll(source[circuit], -1)).all()
    assert Fraction(int(weight[circuit].sum()), int(tokens[circuit].sum())) == result.exact
    numerator, denominator = result.exact.as_integer_ratio()
    assert (
        potential[target] >= potential[source] + denominator * weight - numerator * tokens
    ).all()
    return result.exact


def test_cycle_ratio_is_independent_of_thread_count(large_railway):
    graph, results = (
        (large_railway.source, large_railway.target, large_railway.minimum, large_railway.tokens),
        [],
    )
    for threads in (1, 3):
        mp.set_threads(threads)
        result = mp.cycle_ratio(*graph)
        results.append((result.circuit.tolist(), result.exact_potential.tobytes()))
    assert results[0] == results[1]
    in_minutes = mp.cycle_ratio(*graph[:2], large_railway.minimum / 60, large_railway.tokens)
    assert in_minutes.value == pytest.approx(compute_verified_ratio(*graph) / 60, rel=1e-14)


def test_analyze_matches_verified_ratios_on_large_network(large_railway):
    result, is_remaining = (
        analyze(large_railway.to_network(), bottlenecks=4),
        np.ones(len(large_railway.source), bool),
    )
    for circuit in result.bottlenecks:
        graph = (
            array[is_remaining]
            for array in (
                large_railway.source,
                large_railway.target,
                large_railway.minimum,
                large_railway.tokens,
            )
        )
        assert circuit.cycle_time * 60 == compute_verified_ratio(*graph)
        is_remaining &= ~np.isin(large_railway.source, circuit.events)
    excess, ones = (
        large_railway.minimum - 3600 * large_railway.tokens,
        np.ones_like(large_railway.tokens),
    )
    assert result.stability_margin * 60 == -compute_verified_ratio(
        large_railway.source, large_railway.target, excess, ones
    )


def test_solver_solves_variants_of_large_network(large_railway):
    net = large_railway.to_network()
    graph, solver = net.graph, get_solver(net)
    longer_minima, more_tokens = graph.minimum.copy(), graph.tokens.copy()
    longer_minima[::5000] += 900_000
    more_tokens[solver.critical[1]] += 1
    for minimum, tokens in [(longer_minima, graph.tokens), (graph.minimum * 9 // 10, more_tokens)]:
        assert solver.solve(minimum, tokens)[0] == compute_verified_ratio(
            graph.source, graph.target, minimum, tokens
        )
    deadlocked_tokens = np.where(graph.source < 300, 0, graph.tokens)
    with pytest.raises(mp.DeadlockError) as error_info:
        solver.solve(tokens=deadlocked_tokens)
    circuit = list(error_info.value.circuit)
    assert (graph.target[circuit] == np.roll(graph.source[circuit], -1)).all()
    assert not deadlocked_tokens[circuit].any()


def test_solver_result_is_independent_of_earlier_variants():
    generated = generate_railway(600)
    is_selected = (generated.kind < 3) | (np.arange(len(generated.kind)) % 9 == 0)
    source, target, tokens = (
        generated.source[is_selected],
        generated.target[is_selected],
        generated.tokens[is_selected],
    )
    net = Network.from_arrays(source, target, generated.minimum[is_selected], tokens)
    rng = np.random.default_rng(1)
    for _ in range(8):
        minimum, absent = rng.integers(0, 4, len(source)), rng.random(len(source)) < 0.005
        ratio, circuit = get_solver(net).solve(minimum, absent=absent)
        assert ratio == compute_verified_ratio(
            *(array[~absent] for array in (source, target, minimum, tokens))
        )
        assert (target[circuit] == np.roll(source[circuit], -1)).all()
        assert Fraction(int(minimum[circuit].sum()), int(tokens[circuit].sum())) == ratio
        assert (get_solver(copy.copy(net)).solve(minimum, absent=absent)[1] == circuit).all()
    with pytest.raises(mp.InputError, match="tokens has 1 items"):
        get_solver(net).solve(tokens=np.ones(1, np.uint32))


@pytest.mark.parametrize("order", ["rising", "falling", "shuffled"])
def test_cycle_ratio_finds_maximum_of_nested_circuits(order):
    node_count = 3000
    source, target, weight, tokens = generate_path_graph(node_count)
    node_number = np.arange(node_count)[:: -1 if order == "falling" else 1]
    node_number = (
        np.random.default_rng(1).permutation(node_count) if order == "shuffled" else node_number
    )
    expected = max(Fraction(int(weight[node_count - 2 + k]), k + 1) for k in range(1, node_count))
    assert (
        compute_verified_ratio(node_number[source], node_number[target], weight, tokens) == expected
    )
