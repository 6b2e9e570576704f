"""Plan lists.

Enumeration evaluates every list in pure Python, with one pass over sorted arcs for each cycle.
Lists with a common prefix share that work.

The lines come from `generators/single_track.py` and have 10 sections. CP-SAT has a no-overlap
constraint for each section, and runs in a process of its own. With few loops it uses
`interleave_search`, which gives it better results there. Both solvers have one thread, and building
the model counts against neither time limit. The figures are makespans, so less is better. maxplus
goes on to break ties after it has proven the makespan. Memory is the peak of its process.
"""

import json

import numpy as np
import pytest

import maxplus as mp
from benches.baselines.plan_lists import find_best_score
from benches.generators.single_track import generate_single_track
from benches.harness import format_bytes, format_seconds, measure_in_subprocess, measure_time
from benches.peers import cp_sat
from maxplus import plans


def read_example(name):
    return mp.formats.read_system(mp.examples.path(name))


@pytest.mark.parametrize(
    ("name", "cycles", "case"),
    [
        ("three-trains", 5, "railway, 5 cycles: 243 lists"),
        ("three-trains", 7, "railway, 7 cycles: 2,187 lists"),
        ("screening", 5, "screening plant, 5 cycles with the first given: 331,776 lists"),
    ],
)
def test_optimize_against_enumeration(bench, name, cycles, case):
    system = read_example(name)
    allowed, fixed = [list(plans.feasible_plans(system))] * cycles, {}
    if name == "screening":
        fixed[0] = system.plan({"R1": ["b", "a", "d", "c"]})
        allowed[0] = [fixed[0]]
    model, scores = (system.events, system.arcs, system.choices, system.outputs, allowed, {}), set()
    best = plans.optimize(system, cycles, fixed=fixed)
    # Both sides get about a second, since a shared machine can be slow for longer than a few calls.
    our_seconds = bench.measure_time(
        lambda: plans.optimize(system, cycles, fixed=fixed), rounds=600, calls=20
    )
    peer_seconds = measure_time(
        lambda: scores.add(find_best_score(*model)),
        rounds=1 if fixed else 200 if cycles == 5 else 20,
    )
    assert best.ties_settled and scores == {(best.makespan, best.output_sum)}
    bench.add_ratio(f"`optimize`, {case}", our_seconds, "enumeration", peer_seconds)


def test_optimize_fifty_cycles(bench):
    for overlap in (0, 1):
        system = mp.formats.read_system(mp.examples.path("three-trains"), overlap=overlap)
        assert plans.optimize(system, 50).ties_settled
        our_seconds = bench.measure_time(lambda system=system: plans.optimize(system, 50))
        case = f"`optimize`, railway, 50 cycles, overlap {overlap}"
        bench.add_row(case, f"proven in {format_seconds(our_seconds)}")


def format_makespan(makespan, bound):
    if makespan is None:
        return "no list"
    return f"{makespan:g}, {'proven' if bound >= makespan else f'bound {bound:g}'}"


@pytest.mark.parametrize(("trains", "loops"), [(20, True), (60, True), (20, False), (60, False)])
def test_optimize_against_cp_sat(bench, tmp_path, trains, loops):
    limits, file = [0.1, 1 if loops else 10], tmp_path / "results.json"
    run = measure_in_subprocess(
        f"""
        from benches.generators.single_track import generate_single_track
        system = generate_single_track({trains}, 10, loops={loops})
        """,
        f"""
        optima = [mp.plans.optimize(system, time_limit=limit) for limit in {limits}]
        with open({str(file)!r}, "w") as file:
            json.dump([(best.makespan, best.bound) for best in optima], file)
        """,
    )
    peer = cp_sat.solve_system(
        generate_single_track(trains, 10, loops=loops), limits, interleave_search=not loops
    )
    case = f"{trains} trains, loops at {'every' if loops else 'every third'} station"
    for limit, result, peer_result in zip(limits, json.loads(file.read_text()), peer, strict=True):
        bench.add_row(
            f"{case}, {limit:g} s",
            format_makespan(*result),
            f"CP-SAT: {format_makespan(peer_result['makespan'], peer_result['bound'])}",
        )
    if trains == 60 and not loops:
        bench.add_row(f"{case}, memory", format_bytes(run.peak_bytes))


def test_least_energy_corridor(bench):
    rng = np.random.default_rng(1)
    for power, size in [(5, "10⁵"), (6, "10⁶")]:
        length = rng.uniform(0.5, 2, 10**power - 1)
        min_times = length * rng.choice([0.6, 0.8, 1], len(length))
        arrivals = np.append(0, np.cumsum(min_times + rng.exponential(0.5, len(length))))
        distance, width = np.append(0, np.cumsum(length)), rng.uniform(0, 3, len(arrivals))
        corridor = distance, arrivals - width, arrivals + width
        options = {"minimum": min_times}
        our_seconds = bench.measure_time(
            lambda c=corridor, o=options: plans.least_energy(*c, **o), rounds=3
        )
        case = f"`least_energy`, corridor of {size} points, with speed limits"
        bench.add_row(case, format_seconds(our_seconds))
