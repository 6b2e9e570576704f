"""Dispatch.

Each of 30 seeded scenarios delays 1 to 10 events by 5 to 20 minutes, on a Swiss network with
`transfers="short"`. The cost is the minutes of knock-on delay plus a weight for each dropped
connection: 1 by default, and 50, at which many more trains are held. Times are medians. maxplus is
timed over the whole call, which also evaluates four waiting rules. HiGHS is timed on its solve
alone and stopped after 2 s. Its programme has only the events that the delay can reach, and the
smallest big-M constants that they allow. A gap is (cost − optimum) ÷ optimum. Memory is the peak of
a new process that also builds the network. Both solve the activities alone, without platform
queues.

For `reorder`, each of 30 seeded departures in turn is 20 minutes late. The time is that of the
whole call with its instructions. The gain is relative to the best dispatch in the planned order.
"""

import time
from functools import partial

import numpy as np
import pytest

import maxplus as mp
from benches.harness import format_bytes, format_seconds, measure_in_subprocess, measure_time
from benches.peers import highs_dispatch

NETWORKS = {
    "TimPassLib": "timpasslib/Schweiz_Fernverkehr",
    "Netzgrafik": "netzgrafik/swiss-long-distance.json",
}
SCENARIO_COUNT, TIME_LIMIT = 30, 2


def generate_scenario(net, seed):
    rng = np.random.default_rng(seed)
    events = rng.choice(net.events.height, rng.integers(1, 11), replace=False)
    return {int(event): int(rng.integers(5, 21)) for event in events}


@pytest.mark.parametrize(
    ("source", "weight"), [("TimPassLib", 1), ("TimPassLib", 50), ("Netzgrafik", 1)]
)
def test_dispatch_swiss_network(bench, shared, source, weight):
    net = mp.read(shared / "data" / NETWORKS[source], transfers="short")
    # Without its stops, the network has no platform queues, which the peer does not model.
    net = mp.network.Network(net.graph)
    cases = [generate_scenario(net, seed) for seed in range(SCENARIO_COUNT)]
    solve = partial(mp.network.dispatch, net, weights=weight, time_limit=TIME_LIMIT)
    results, name = [solve(delays) for delays in cases], f"{source}, weight {weight}"
    bench.measure_time(lambda: [solve(delays) for delays in cases], rounds=1)
    times = [measure_time(partial(solve, delays)) for delays in cases]
    peer_seconds = []
    for delays, result in zip(cases, results, strict=True):
        periods = mp.network.propagate(net, delays).periods
        peer = highs_dispatch.solve_dispatch(
            net, delays, periods=periods, weight=weight, reduced=True, time_limit=TIME_LIMIT
        )
        assert peer.bound - 1e-3 <= result.cost <= peer.cost + 1e-3
        peer_seconds.append(peer.seconds)
    bench.add_ratio(f"{name}: `dispatch`", np.median(times), "HiGHS", np.median(peer_seconds))
    proven_count = sum(result.optimal for result in results)
    proven = f"{proven_count} of {SCENARIO_COUNT}, the slowest in {format_seconds(max(times))}"
    bench.add_row(f"{name}: proven optimal", proven)

    costs = {"greedy": [solve(delays, method="greedy").cost for delays in cases]}
    for result in results:
        for rule, cost in result.comparison.select("strategy", "cost").rows()[1:]:
            costs.setdefault(rule, []).append(cost)
    best = np.array([result.cost for result in results])
    gaps = {rule: np.mean((cost - best)[best > 0] / best[best > 0]) for rule, cost in costs.items()}
    bench.add_row(f"{name}: mean gap", "; ".join(f"{rule} {gap:.1%}" for rule, gap in gaps.items()))


@pytest.mark.parametrize("transfers", ["none", "short"])
def test_reorder_swiss_network(bench, shared, transfers):
    net = mp.read(shared / "data" / NETWORKS["Netzgrafik"], transfers=transfers)
    departures = net.events["type"].eq("departure").arg_true().to_numpy()
    times, results = [], []
    for event in np.random.default_rng(1).choice(departures, SCENARIO_COUNT, replace=False):
        start = time.perf_counter()
        results.append(mp.network.reorder(net, {int(event): 20}))
        results[-1].to_dict()
        times.append(time.perf_counter() - start)
    case = f"Netzgrafik, transfers {transfers}: `reorder`"
    bench.add_row(
        case, f"median {format_seconds(np.median(times))}, maximum {format_seconds(max(times))}"
    )
    gain = sum(r.gain for r in results) / sum(r.kept_cost for r in results)
    proven = f"{sum(r.optimal for r in results)} of {SCENARIO_COUNT} proven optimal"
    bench.add_row(f"{case}, gain", f"{gain:.0%} of the cost; {proven}")


@pytest.mark.parametrize(("delays", "weight"), [(10, 1), (1000, 1), (300, 50)])
def test_dispatch_large_railway(bench, delays, weight):
    run = measure_in_subprocess(
        f"""
        import numpy as np
        from benches.generators.railway import generate_railway
        net, rng = generate_railway(10**5).to_network(), np.random.default_rng(1)
        events = rng.choice(net.events.height, {delays}, replace=False)
        delays = {{int(event): int(rng.integers(5, 21)) for event in events}}
        """,
        f"assert mp.network.dispatch(net, delays, weights={weight}).optimal",
    )
    case = f"Railway of 10⁵ events, {delays:,} delays, weight {weight}: proven optimal"
    bench.add_row(case, f"{format_seconds(run.seconds)}, {format_bytes(run.peak_bytes)}")
