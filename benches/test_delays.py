"""Delays.

Each network is built and used once before it is timed. The railways come from
`generators/railway.py`. Propagation is timed on 20 delays that each reach 90 to 110 events. SciPy
gets its sparse matrix built beforehand. The simulation draws delays on runs and dwells for 10
periods, on TimPassLib's Swiss network of 2,234 events. Its baselines, in `baselines/delays.py`,
compute the statistics of each event, but neither the split into own and passed-on delay nor
statistics for lines and stops. NumPy works in place in float32, and is most efficient with many
runs. Pure Python is timed on 50 runs and scaled.
"""

import functools

import numpy as np
import polars as pl
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

import maxplus as mp
from benches.baselines.delays import simulate_numpy, simulate_python, sort_incoming_activities
from benches.generators.railway import generate_railway
from benches.harness import format_bytes, format_seconds, measure_in_subprocess, measure_time

SIZES = {10**4: "10⁴", 10**5: "10⁵", 10**6: "10⁶"}
SWISS = "data/timpasslib/Schweiz_Fernverkehr"


@pytest.fixture(scope="module")
def get_network():
    return functools.cache(lambda events: generate_railway(events).to_network())


def find_local_delays(net):
    rows, delays = np.linspace(0, net.events.height - 1, 300).astype(int), []
    for minutes in (4, 6, 8, 10):
        ranked = mp.network.rank_delays(net, minutes, events=rows).events
        reaching = ranked.filter(pl.col("late_events").is_between(90, 110))
        delays += [{event: minutes} for event in reaching["event"]]
    assert len(delays) >= 20
    return delays[:20]


def test_propagate_local_delay(bench, get_network):
    def measure_propagation(events, use):
        net = get_network(events)
        delays = find_local_delays(net)
        return (
            bench.measure_time(lambda: [use(mp.network.propagate(net, d)) for d in delays], 30) / 20
        )

    uses = {"`propagate`": lambda r: r.knock_on, "the same with its table": lambda r: r.events}
    for case, use in uses.items():
        small, large = measure_propagation(10**4, use), measure_propagation(10**6, use)
        case += ", 100 late events among 10⁶"
        bench.add_row(case, format_seconds(large), f"among 10⁴: {format_seconds(small)}")


@pytest.mark.parametrize("events", SIZES)
def test_recovery_times(bench, get_network, events):
    net = get_network(events)
    arcs = net.activities.group_by("source", "target").agg(pl.col("slack").min())
    source, target = (arcs[end].to_numpy().astype(np.int32) for end in ("source", "target"))
    graph = csr_array((arcs["slack"].to_numpy(), (source, target)), (net.events.height,) * 2)
    np.testing.assert_allclose(mp.network.recovery_times(net, 5), dijkstra(graph, indices=5))
    our_seconds = bench.measure_time(lambda: mp.network.recovery_times(net, 5))
    peer_seconds = measure_time(lambda: dijkstra(graph, indices=5), 5)
    bench.add_ratio(
        f"`recovery_times`, {SIZES[events]} events", our_seconds, "SciPy `dijkstra`", peer_seconds
    )


def test_rank_delays(bench, get_network):
    net = get_network(10**5)
    our_seconds = bench.measure_time(lambda: mp.network.rank_delays(net, 5), 2)
    bench.add_row(
        "`rank_delays`, 5 min at every departure among 10⁵ events", format_seconds(our_seconds)
    )


def test_simulate_swiss_network(bench, shared):
    net = mp.read(shared / SWISS)
    incoming = sort_incoming_activities(net, {"run": (0.2, 0, 0.1), "dwell": (0.1, 0.5, 0)})
    delays = [
        mp.network.RandomDelay.proportional(0.1, probability=0.2, kind="run"),
        mp.network.RandomDelay.exponential(0.5, probability=0.1, kind="dwell"),
    ]
    run = functools.partial(mp.network.simulate, net, periods=10, warmup=0, delays=delays)
    mean = simulate_numpy(incoming, 2000, 10).means[0].mean()
    assert run(runs=2000).mean_delay == pytest.approx(mean, rel=0.03)
    for runs in (1000, 10_000):
        our_seconds = bench.measure_time(functools.partial(run, runs=runs))
        case = f"`simulate`, Swiss network, {runs:,} runs"
        peer_seconds = measure_time(functools.partial(simulate_numpy, incoming, runs, 10), 2)
        bench.add_ratio(case, our_seconds, "NumPy", peer_seconds)
    peer_seconds = measure_time(lambda: simulate_python(incoming, 50, 10), 2) * 10_000 / 50
    bench.add_ratio(case, our_seconds, "pure Python", peer_seconds)
    mp.set_threads(2)
    bench.add_ratio(
        "the same on two threads",
        bench.measure_time(lambda: run(runs=10_000)),
        "one thread",
        our_seconds,
    )


def test_simulate_memory(bench):
    setup = """
        from benches.generators.railway import generate_railway
        net = generate_railway({}).to_network()
    """
    for events, runs in [(10**4, 200), (10**4, 5000), (10**6, 32)]:
        measurement = measure_in_subprocess(
            setup.format(events), f"mp.network.simulate(net, runs={runs})"
        )
        result = f"{format_seconds(measurement.seconds)}, {format_bytes(measurement.peak_bytes)}"
        bench.add_row(f"`simulate`, railway of {SIZES[events]} events, {runs:,} runs", result)
