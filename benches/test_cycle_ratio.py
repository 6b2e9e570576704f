"""Cycle ratio and analysis.

maxplus is timed from NumPy arrays to the proven result. Boost is compiled with `-O3 -march=native`
and timed on a compressed graph that is built beforehand. The railways come from
`generators/railway.py`. The path, a hard case for policy iteration, comes from
`generators/path.py`. `analyze` computes the cycle time, the margin, the components and five
bottlenecks of a network that has not been solved before. Memory is the peak of a new process that
loads the arrays, builds the network and analyses it. The command also reads the network from a
directory and computes the relief actions.
"""

from functools import cache

import numpy as np
import pytest

import maxplus as mp
from benches.baselines.cycle_ratio import solve_howard
from benches.generators.path import generate_path_graph
from benches.generators.railway import generate_railway
from benches.harness import format_bytes, format_seconds, measure_in_subprocess, measure_time
from benches.peers import boost


@cache
def generate_arcs(events):
    railway = generate_railway(events)
    return railway.source, railway.target, railway.minimum, railway.tokens


def save_railway(events, directory):
    """Save a generated railway, and return the code that loads it as `railway`."""
    file = directory / "railway.npz"
    np.savez(file, **vars(generate_railway(events)))
    return (
        "import copy, numpy as np\nfrom benches.generators.railway import Railway\n"
        f"railway = Railway(**np.load({str(file)!r}))\n"
    )


@pytest.fixture(scope="module")
def railway_setup(tmp_path_factory):
    return save_railway(10**6, tmp_path_factory.mktemp("million"))


def compare_with_boost(bench, case, graph, rounds):
    ratio, peer_seconds = boost.run_maximum_cycle_ratio(graph, rounds)
    assert mp.cycle_ratio(*graph).value == pytest.approx(ratio, rel=1e-6)
    our_seconds = bench.measure_time(lambda: mp.cycle_ratio(*graph), rounds=3 * rounds)
    bench.add_ratio(case, our_seconds, "Boost", peer_seconds)


@pytest.mark.parametrize(("events", "size", "rounds"), [(10**5, "10⁵", 3), (10**6, "10⁶", 1)])
def test_cycle_ratio_railway(bench, events, size, rounds):
    case = f"`cycle_ratio`, railway of {size} events"
    compare_with_boost(bench, case, generate_arcs(events), rounds)


def test_cycle_ratio_random_graph(bench):
    rng, nodes = np.random.default_rng(1), 10**5
    source, target = np.arange(nodes).repeat(4), rng.integers(0, nodes, 4 * nodes)
    graph = source, target, rng.integers(1, 10**4, 4 * nodes), rng.integers(1, 4, 4 * nodes)
    compare_with_boost(bench, "`cycle_ratio`, random graph of 10⁵ nodes, 4 arcs each", graph, 2)


def test_cycle_ratio_against_python(bench):
    graph = generate_arcs(10**4)
    arcs = list(zip(*(array.tolist() for array in graph), strict=True))
    assert solve_howard(arcs) == mp.cycle_ratio(*graph).exact
    our_seconds, peer_seconds = (
        bench.measure_time(lambda: mp.cycle_ratio(*graph)),
        measure_time(lambda: solve_howard(arcs), 2),
    )
    bench.add_ratio(
        "`cycle_ratio`, railway of 10⁴ events", our_seconds, "pure Python", peer_seconds
    )


CYCLE_RATIO_CODE = "mp.cycle_ratio(railway.source, railway.target, railway.minimum, railway.tokens)"
# A copy of a network has an empty cache, so it is solved again.
ANALYSIS_CODE = "assert mp.network.analyze(copy.copy(net)).stable"


def test_cycle_ratio_two_threads(bench):
    graph, times = generate_arcs(10**6), {1: [], 2: []}
    for threads in [1, 2] * 7:
        mp.set_threads(threads)
        times[threads].append(measure_time(lambda: mp.cycle_ratio(*graph), 1))
    case = "`cycle_ratio`, railway of 10⁶ events, two threads"
    bench.add_ratio(case, min(times[2]), "one thread", min(times[1]))


def test_cycle_ratio_path(bench):
    graphs = [generate_path_graph(10**power) for power in (4, 5, 6)]
    small, large, largest = (measure_time(lambda g=g: mp.cycle_ratio(*g), 5) for g in graphs)
    for size, elapsed, growth in [("10⁵", large, large / small), ("10⁶", largest, largest / large)]:
        result = f"{format_seconds(elapsed)}, {growth:.1f} × the time for a tenth of the nodes"
        bench.add_row(f"`cycle_ratio`, path of {size} nodes", result)


def test_analyze_railway(bench, railway_setup, tmp_path):
    build = "net = railway.to_network()"
    ratio_seconds = measure_in_subprocess(railway_setup, CYCLE_RATIO_CODE, rounds=5).seconds
    small = measure_in_subprocess(railway_setup + build, ANALYSIS_CODE, rounds=2)
    large = measure_in_subprocess(save_railway(10**7, tmp_path) + build, ANALYSIS_CODE, rounds=2)
    (tmp_path / "railway.npz").unlink()
    for size, run, reference_seconds, reference in [
        ("10⁶", small, ratio_seconds, "`cycle_ratio`"),
        ("10⁷", large, small.seconds, "the time for 10⁶"),
    ]:
        factor = f"{run.seconds / reference_seconds:.1f} × {reference}"
        result = f"{format_seconds(run.seconds)}, {factor}, {format_bytes(run.peak_bytes)}"
        bench.add_row(f"`analyze`, railway of {size} events", result)


def test_analyze_command(bench, railway_setup, tmp_path):
    directory = str(tmp_path / "railway")
    measure_in_subprocess(railway_setup, f"mp.write(railway.to_network(), {directory!r})")
    command = f"""
        import contextlib, io
        from maxplus.cli import main
        with contextlib.redirect_stdout(io.StringIO()):
            main(["analyze", {directory!r}], standalone_mode=False)
        """
    bench.add_row(
        "`maxplus analyze`, railway of 10⁶ events",
        format_seconds(measure_in_subprocess("", command).seconds),
    )
