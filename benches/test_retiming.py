"""Retiming.

Events move by at most 2 minutes, the repeats of a line may move differently, and no trip gets
longer. Primary delays are exponential: on 20% of runs with a mean of 10% of the minimum, and on 10%
of dwells with a mean of 30 s. A gain is the reduction in mean arrival delay on 3,000 runs of
`simulate` that no search has used. Times are of the whole call on one thread. By default it keeps
short transfers, and searches a second time to find what that costs. Against the sampled linear
programme it searches once, with `keep_transfers=False`, and both get the same constraints. The
programme doubles its sample until a solve takes 6 s. Only its last solve is timed, by the simplex
method, which is faster here than the interior-point method, and the best of ten roundings counts.
maxplus is then timed with the shortest time limit at which it gains as much. Memory is the peak of
a new process that also builds the network.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import maxplus as mp
from benches.generators.feed import write_feed
from benches.harness import format_bytes, format_seconds, measure_in_subprocess, measure_time
from benches.peers import sampled_lp
from maxplus.network.retiming.constraints import build_constraints

DELAYS = [
    mp.network.RandomDelay.proportional(0.1, probability=0.2, kind="run"),
    mp.network.RandomDelay.exponential(0.5, probability=0.1, kind="dwell"),
]
# The file of each network, and the options for reading it.
NETWORKS = {
    "Swiss Netzgrafik": ("netzgrafik/swiss-long-distance.json", {}),
    "BART": ("gtfs/bart-2018.zip", {}),
    "German long distance": ("gtfs/de-long-distance.zip", {}),
    "Zug": ("gtfs/swiss-zug.zip", {"modes": ["rail"], "transfers": "short"}),
}
LP_SECONDS = 36
improve = partial(mp.network.improve, regular=False, delays=DELAYS)


def read_network(shared, name):
    file, options = NETWORKS[name]
    return mp.read(shared / "data" / file, **options)


def simulate_mean_delay(net, shifts=0, runs=3000):
    time = net.graph.time + np.rint(np.multiply(shifts, 60_000)).astype(np.int64)
    shifted = replace(net, graph=replace(net.graph, time=time))
    options = {"delays": DELAYS, "event_type": "arrival", "seed": 2}
    return mp.network.simulate(shifted, runs=runs, **options).mean_delay


@pytest.mark.parametrize("name", NETWORKS)
def test_improve_gain(bench, shared, name):
    net = read_network(shared, name)
    delay_before = simulate_mean_delay(net)
    for step in (1, 0.1):
        result, elapsed = (
            improve(net, step=step),
            bench.measure_time(partial(improve, net, step=step), 2),
        )
        gain = 1 - simulate_mean_delay(net, result.shifts) / delay_before
        gap = 100 * (result.bound - result.gain)
        text = (
            f"{gain:.1%}, at most {gap:.1f} points from the optimum, in {format_seconds(elapsed)}"
        )
        bench.add_row(f"{name}, steps of {step} min", text)


def test_improve_against_linear_programme(bench, shared):
    step = 0.1
    net, periods, time = read_network(shared, "Swiss Netzgrafik"), 10, 0
    problem = improve(net, step=step, keep_transfers=False, time_limit=0).problem
    limits = build_constraints(net, problem.rules, problem.safeguards)
    while time < LP_SECONDS / 6:
        solution = sampled_lp.solve_retiming(
            net, limits, 2 * periods, solver="simplex", time_limit=LP_SECONDS
        )
        if not solution[0]:
            break
        periods, (roundings, time) = 2 * periods, solution
    peer_delay = simulate_mean_delay(
        net, min(roundings, key=partial(simulate_mean_delay, net, runs=200))
    )
    for limit in (0.025, 0.035, 0.05, 0.07, 0.1, 0.14, 0.2, 0.3, None):
        search = partial(improve, net, step=step, keep_transfers=False, time_limit=limit)
        if simulate_mean_delay(net, search().shifts) <= peer_delay:
            break
    else:
        pytest.fail("the linear programme gains more")
    gain = 1 - peer_delay / simulate_mean_delay(net)
    case = f"Swiss Netzgrafik, steps of {step} min, to a gain of {gain:.1%}"
    bench.add_ratio(case, measure_time(search), f"HiGHS on {periods} periods", time)


@pytest.mark.parametrize("kind", ["period", "day"])
def test_improve_large_network(bench, tmp_path, kind):
    setup = """
        from benches.generators.railway import generate_railway
        net = generate_railway(100_000).to_network()
    """
    if kind == "day":
        setup = f"net = mp.read({str(write_feed(tmp_path / 'feed.zip', 52_000))!r}, period=None)"
    run = measure_in_subprocess(setup, "assert mp.network.improve(net, regular=False).gain > 0")
    bench.add_row(
        f"A {kind} of 10⁵ events", f"{format_seconds(run.seconds)}, {format_bytes(run.peak_bytes)}"
    )
