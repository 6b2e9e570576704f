import json
import pickle
from fractions import Fraction

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import maxplus as mp
from benches.baselines.cycle_ratio import solve_howard
from maxplus.network import schedule

SUBIONO = [(1, 1, 3, 1), (1, 2, 4, 2), (2, 2, 5, 1), (2, 1, 6, 0)]


def make_random_routes(seed):
    rng = np.random.default_rng(seed)
    stations = int(rng.integers(2, 8))
    ends = [(s, (s + 1) % stations) for s in range(stations)]
    ends += rng.integers(0, stations, (rng.integers(0, 9), 2)).tolist()
    # Routes without a vehicle lead to higher station numbers, so they form no circuit.
    return [(s, t, int(rng.integers(1, 20)), int(rng.integers(s >= t, 3))) for s, t in ends]


def make_paper_model(routes):
    """Return the system of the paper's equation 4, which has a state for each route."""
    a = mp.zero((3, len(routes), len(routes)))
    for u, (origin, _, _, vehicles) in enumerate(routes):
        for q, (_, destination, time, _) in enumerate(routes):
            if destination == origin:
                a[vehicles, u, q] = time
    return mp.LinearSystem(a)


def write_routes(path, routes):
    path.write_text(
        "from,to,time,vehicles\n" + "".join(f"{a},{b},{t},{v}\n" for a, b, t, v in routes)
    )
    return path


def test_schedule_matches_subiono_example():
    result = pickle.loads(pickle.dumps(schedule(SUBIONO, start=360)))
    assert (result.period, result.strongly_connected) == (5, True)
    assert_array_equal(result.departures, 360 + np.array([6, 1, 0, 5]) + 5 * np.arange(5)[:, None])
    # The loop at station 2 and the circuit 1 → 2 → 1 both take 5 minutes for each vehicle.
    assert result.slowest.best_route is None
    assert result.tables()["departures"]["4"].to_list() == ["6:26", "6:21", "6:20", "6:25"]


@pytest.mark.parametrize("seed", range(25))
def test_schedule_matches_first_order_model(seed):
    routes = make_random_routes(seed)
    result, model = schedule(routes), make_paper_model(routes)
    eigenpair = mp.eigen(model.first_order("subiono").reduced(), method="power")
    assert eigenpair.exact == result.period
    assert result.departures.min() == 0
    np.testing.assert_allclose(
        model.simulate(5, initial=result.departures[:2]).x, result.departures
    )
    if len(mp.critical_graph(model).cyclicities) == 1:
        first = eigenpair.vector[: len(routes)]
        np.testing.assert_allclose(first - first.min(), result.departures[0], atol=1e-9)


def test_best_route_matches_exhaustive_search():
    for seed in range(300):
        routes = make_random_routes(seed)
        periods = [
            solve_howard(
                [(s, t, w, m + (k == extra_route)) for k, (s, t, w, m) in enumerate(routes)]
            )
            for extra_route in range(len(routes))
        ]
        part, best = schedule(routes).slowest, min(periods)
        expected = (periods.index(best), best) if best < solve_howard(routes) else (None, None)
        assert (part.best_route, part.best_period) == expected
        time, vehicles = np.array(routes)[list(part.circuit), 2:].sum(axis=0).tolist()
        assert Fraction(time, vehicles) == part.period == solve_howard(routes)


def test_schedule_solves_long_ring_with_parallel_routes():
    n = 20_000
    stations = np.tile(np.arange(n), 2)
    time = np.repeat([1000.0, 999.99], n)
    time[n + 77] = 999
    result = schedule(
        {"from": stations, "to": (stations + 1) % n, "time": time, "vehicles": np.ones(2 * n)}
    )
    assert (result.period, result.slowest.best_route) == (1000, 77)
    assert result.slowest.best_period == Fraction(1000 * n - 1, n)


def test_schedule_solves_each_part_separately(cli, tmp_path):
    routes = [*SUBIONO, (2, "A", 1, 1), ("A", "B", 10, 1), ("B", "A", 15, 2)]
    solution = schedule(routes)
    assert [part.period for part in solution.parts] == [5, Fraction(25, 3)]
    assert (solution.period, solution.slowest.best_period) == (Fraction(25, 3), Fraction(25, 4))
    assert_array_equal(solution.part_of_route, [0, 0, 0, 0, -1, 1, 1])
    assert_array_equal(solution.departures[0, :5], [6, 1, 0, 5, np.inf])
    result = cli("schedule", write_routes(tmp_path / "routes.csv", routes))
    assert "not strongly connected, so it is solved part by part" in result.stdout
    assert 'no path leads back: "2 → A"' in result.stderr
    assert (
        "none can run" in cli("schedule", write_routes(tmp_path / "one.csv", [(1, 2, 3, 1)])).stdout
    )


def test_schedule_reports_circuit_without_vehicles_as_deadlock():
    with pytest.raises(mp.DeadlockError, match='"A → B" and "B → A"') as error:
        schedule([("A", "A", 1, 1), ("A", "B", 4, 0), ("B", "A", 6, 0)])
    assert (error.value.circuit, error.value.events) == ((1, 2), ("A", "B"))


def test_schedule_warns_of_similar_station_names():
    _, warning, _ = schedule([("Bern", "Thun", 18, 1), ("Thun", "bern.", 18, 1)]).diagnostics
    assert (warning.code, warning.severity) == ("similar_station_names", "warning")
    assert warning.values == {"first": "Bern", "second": "bern."}


def test_schedule_accepts_frames_mappings_and_rows():
    frame = pl.DataFrame(SUBIONO, ["from", "to", "time", "vehicles"], orient="row")
    for routes in (frame, frame.to_dict(), frame.to_dicts(), np.array(SUBIONO)):
        assert schedule(routes).routes["first_departure"].to_list() == [6, 1, 0, 5]


def test_schedule_command_prints_and_saves_result(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("example", "routes")
    text = cli("schedule", "routes.csv", "--start", "6:00", "--periods", 10).stdout
    assert "Market → Hospital → Market: 42 min with 2 vehicles" in text
    # That route is on all three slowest circuits. Harbour and back then takes 30 min with two.
    assert "on Market → Hospital shortens the period most, to 15 min" in text
    path = write_routes(tmp_path / "paper.csv", SUBIONO)
    content = json.loads(
        cli("schedule", path, "--start", "6:00", "--json", "--save", "out.csv").stdout
    )
    assert (content["period_exact"], content["extra_vehicle"]) == ("5", None)
    assert [route["departures"][0] for route in content["routes"]] == [366, 361, 360, 365]
    assert "6:06,6:11,6:16,6:21,6:26" in (tmp_path / "out.csv").read_text(encoding="utf-8")


def test_schedule_command_escapes_station_names(cli, tmp_path):
    path = write_routes(
        tmp_path / "routes.csv", [("[red]\x1b[2J", "=1+1", 5, 1), ("=1+1", "[red]\x1b[2J", 5, 1)]
    )
    result = cli("schedule", path, "--save", tmp_path / "out.csv")
    assert r"[red]\x1b[2J → =1+1" in result.stdout
    assert ",=1+1" not in (tmp_path / "out.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("routes", "options", "message"),
    [
        ([(1, 1, -3, 1)], [], "line 2: time"),
        ([(1, 1, 3, 1.5)], [], "line 2: vehicles"),
        ([(1, "", 3, 1)], [], "line 2: to is empty"),
        ([(1, 1, 3, 10**9)], [], "at most 1,000,000"),
        ([], [], "no routes"),
        ([(1, 1, 3, 0)], [], "deadlock"),
        (SUBIONO, ["--start", "soon"], "not a time"),
    ],
)
def test_schedule_command_rejects_invalid_files(cli, tmp_path, routes, options, message):
    assert (
        message
        in cli("schedule", write_routes(tmp_path / "r.csv", routes), *options, code=2).stderr
    )


@pytest.mark.parametrize(
    ("routes", "message"),
    [
        ("routes.csv", "read_routes"),
        ([], "no routes"),
        ([(1, 2, 3)], "rows of"),
        ([(1, 1, np.nan, 1)], r"time\[0\] is nan"),
        ([(1, 1, 1, -1)], r"vehicles\[0\] is -1"),
        ([(None, 1, 1, 1)], r"from\[0\] is empty"),
        ({"from": [1], "to": [1], "time": [1]}, 'no column "vehicles"'),
    ],
)
def test_schedule_rejects_invalid_routes(routes, message):
    with pytest.raises(mp.InputError, match=message):
        schedule(routes)
