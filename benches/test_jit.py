"""Just-in-time bus timetables.

maxplus is timed from a `jit.Problem` to the departure times. The peers get every inequality built
beforehand. Pure Python is the faster of in-place sweeps and a queue. HiGHS maximises the sum of the
dates by the dual simplex method, without presolve and with Devex weights, the best of the settings
tried; only its `run` is timed. The cities come from `generators/city.py`, with 40 stops and 100
departures on each line. The paper took 53 s for Angers on a Pentium 4.
"""

import json
from dataclasses import replace

import numpy as np
import pytest

import maxplus as mp
from benches.baselines.timetable import build_inequalities, solve_by_queue, solve_by_sweeps
from benches.generators.city import generate_city
from benches.harness import format_bytes, format_seconds, measure_in_subprocess, measure_time
from maxplus import jit

# About the largest city that HiGHS solves in a minute.
PEER_LINE_COUNT = 100


def get_dates(timetable):
    return np.concatenate(list(timetable.departures.values())).tolist()


def measure_pure_python(problem, rounds):
    system, expected, times = build_inequalities(problem), get_dates(jit.solve(problem)), []
    for method in (solve_by_sweeps, solve_by_queue):
        solutions = []
        times.append(measure_time(lambda: solutions.append(method(system)), rounds))  # noqa: B023
        assert solutions[0] == expected
    return min(times)


def test_solve_angers(bench):
    angers = mp.formats.read_lines(mp.examples.path("angers"))
    peer_seconds = measure_pure_python(angers, rounds=10)
    assert get_dates(jit.solve(angers, method="series")) == get_dates(jit.solve(angers))
    our_seconds = bench.measure_time(lambda: jit.solve(angers), calls=100)
    bench.add_ratio("Angers, on arrays of dates", our_seconds, "pure Python", peer_seconds)
    our_seconds = bench.measure_time(lambda: jit.solve(angers, method="series"))
    bench.add_ratio(
        "Angers, by the general controller on series", our_seconds, "pure Python", peer_seconds
    )


def test_solve_city_against_peers(bench, tmp_path):
    problem, case = generate_city(PEER_LINE_COUNT), f"City of {PEER_LINE_COUNT} lines"
    our_seconds = bench.measure_time(lambda: jit.solve(problem), rounds=10)
    python_seconds = measure_pure_python(problem, rounds=1)
    bench.add_ratio(case, our_seconds, "pure Python", python_seconds)
    # HiGHS cannot share a process with OR-Tools, which other benchmarks load.
    file = tmp_path / "highs.json"
    measure_in_subprocess(
        f"""
        import pathlib
        from benches.baselines.timetable import build_inequalities
        from benches.generators.city import generate_city
        from benches.peers.timetable_lp import solve_latest_dates
        system = build_inequalities(generate_city({PEER_LINE_COUNT}))
        options = dict(threads=1, presolve="off", simplex_dual_edge_weight_strategy=1)
        """,
        f"""
        pathlib.Path({str(file)!r}).write_text(json.dumps(solve_latest_dates(system, **options)))
        """,
    )
    solutions, peer_seconds = json.loads(file.read_text())
    assert np.allclose(solutions, get_dates(jit.solve(problem)), rtol=0, atol=1e-6)
    bench.add_ratio(case, our_seconds, "HiGHS", peer_seconds)
    problem_seconds = measure_time(lambda: jit.Problem(problem.lines, problem.constraints))
    inequality_seconds = measure_time(lambda: build_inequalities(problem), rounds=1)
    peer = "pure Python, with writing the inequalities"
    bench.add_ratio(
        f"{case}, with building the `Problem`",
        problem_seconds + our_seconds,
        peer,
        inequality_seconds + python_seconds,
    )


@pytest.mark.parametrize("lines", [200, 2000])
def test_solve_memory(bench, lines):
    setup = f"""
        from benches.generators.city import generate_city
        problem = generate_city({lines}, peaks=True)
    """
    run = measure_in_subprocess(setup, "mp.jit.solve(problem).departures")
    result = f"{format_seconds(run.seconds)}, {format_bytes(run.peak_bytes)}"
    bench.add_row(f"City of {lines:,} lines, with peaks; the whole process", result)


def test_solve_infeasible_city(bench):
    problem = generate_city(200, peaks=True)
    lines = [replace(problem.lines[0], min_headway=13, max_headway=12.99), *problem.lines[1:]]
    infeasible = jit.Problem(lines, problem.constraints)

    def solve_infeasible():
        with pytest.raises(mp.InfeasibleError):
            jit.solve(infeasible)

    elapsed = bench.measure_time(solve_infeasible, rounds=3)
    bench.add_row("City of 200 lines: finding the conflicting constraints", format_seconds(elapsed))
