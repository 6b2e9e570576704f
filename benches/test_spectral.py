"""Eigenvalues, systems and schedules.

The routes join the neighbours of a square grid, with 0 to 4 vehicles each. `schedule` is timed from
a table of station names to the departures and the best route for one more vehicle. Pure Python
finds only the period, by Howard's method on the same graph of stations.
"""

import subprocess
import sys

import numpy as np

import maxplus as mp
from benches.baselines.cycle_ratio import solve_howard
from benches.generators.matrices import generate_grid_routes, generate_sparse_matrix
from benches.harness import format_seconds, measure_time


def test_schedule_grid(bench, tmp_path):
    routes = generate_grid_routes(10**5)
    schedule = mp.network.schedule(routes)
    arcs = schedule.network.activities.select("source", "target").hstack(routes[:, 2:]).rows()
    periods = []
    peer_seconds = measure_time(lambda: periods.append(solve_howard(arcs)), 1)
    assert periods == [schedule.period]
    our_seconds = bench.measure_time(lambda: mp.network.schedule(routes))
    bench.add_ratio("`schedule`, 10⁵ routes", our_seconds, "pure Python", peer_seconds)
    routes.write_csv(tmp_path / "routes.csv")
    command = [sys.executable, "-m", "maxplus", "schedule", tmp_path / "routes.csv"]
    command_seconds = measure_time(
        lambda: subprocess.run(command, check=True, capture_output=True), 2
    )
    bench.add_row(
        "`maxplus schedule`, 10⁵ routes, from start to exit", format_seconds(command_seconds)
    )


def test_eigen_methods(bench):
    a = np.random.default_rng(1).integers(0, 1000, (300, 300))
    for method in ("howard", "karp", "power"):
        elapsed = bench.measure_time(lambda method=method: mp.eigen(a, method=method), rounds=3)
        bench.add_row(f"`eigen`, dense, n = 300, {method}", format_seconds(elapsed))


def test_small_eigen(bench):
    rng = np.random.default_rng(1)
    for kind, a in [("integer", rng.integers(0, 100, (4, 4))), ("real", rng.normal(size=(4, 4)))]:
        our_seconds = bench.measure_time(lambda a=a: mp.eigen(a), rounds=20, calls=200)
        peer_seconds = measure_time(lambda a=a: np.linalg.eig(a), 20, 200)
        bench.add_ratio(
            f"`eigen`, 4 × 4, {kind} entries", our_seconds, "`np.linalg.eig`", peer_seconds
        )


def test_sparse_eigen(bench):
    a = generate_sparse_matrix(10**5)
    bench.add_row(
        "`eigen`, sparse floats, n = 10⁵",
        format_seconds(bench.measure_time(lambda: mp.eigen(a), 3)),
    )


def test_simulate_time_varying(bench):
    periods = 10**5
    a = np.random.default_rng(1).random((periods, 4, 4))
    system = mp.LinearSystem(a[0])

    def simulate_numpy():
        x = np.zeros((periods, 4))
        for k in range(1, periods):
            x[k] = (a[k] + x[k - 1]).max(axis=1)
        return x

    assert np.array_equal(simulate_numpy(), system.simulate(periods, a=a).x)
    our_seconds = bench.measure_time(lambda: system.simulate(periods, a=a))
    bench.add_ratio(
        "`simulate`, 10⁵ changing 4 × 4 matrices",
        our_seconds,
        "NumPy loop",
        measure_time(simulate_numpy, 2),
    )
