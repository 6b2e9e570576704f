"""Random problems against the definitions, a linear programme, and the general controller."""

import random
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise

import pytest

import maxplus as mp
from benches.baselines.timetable import build_inequalities, solve_by_queue, solve_by_sweeps
from benches.generators.city import generate_city
from benches.peers import timetable_lp
from maxplus import jit


def make_random_problem(seed, peaks=True, bands=False):
    rng = random.Random(seed)

    def draw_headway(low, high):
        times = rng.sample(range(100, 240), rng.randint(2, 3)) if bands else None
        return {t: rng.randint(low, high) for t in times} if bands else rng.randint(low, high)

    lines, constraints = [], []
    for name in "ABC"[: rng.randint(1, 3)]:
        size, departures = rng.randint(1, 4), rng.randint(1, 7)
        buses = [rng.choice((0, 0, 1, 2)) for _ in range(size)]
        buses[rng.randrange(size)] += rng.randint(1, 3)
        stops = [
            jit.Stop(f"{name}{s}", rng.randint(0, 9), buses=b, timing_point=b or rng.random() < 0.7)
            for s, b in enumerate(buses)
        ]
        max_headway = draw_headway(6, 25) if rng.random() < 0.95 else None
        lines.append(
            jit.Line(
                name, departures, stops, min_headway=draw_headway(0, 7), max_headway=max_headway
            )
        )
        by = {rng.randint(150, 240): rng.randint(1, departures) for _ in range(rng.randint(1, 3))}
        constraints.append(jit.Deadline(rng.choice(stops).id, by))
        for _ in range(rng.randint(0, 2)):
            constraints.append(jit.MaxWait(rng.choice(stops).id, rng.randint(0, 20)))
        if rng.random() < 0.4:
            ends = rng.choice(stops).id, rng.choice(stops).id
            constraints.append(jit.MaxTravel(*ends, rng.randint(10, 60)))
        for _ in range(rng.randint(0, 2) * peaks):
            start, count = rng.randint(110, 190), rng.choice((1, 1, 2))
            constraints.append(
                jit.Peak(rng.choice(stops).id, start, start + rng.randint(0, 15), count)
            )
    for _ in range(rng.randint(0, 3) if len(lines) > 1 else 0):
        a, b = rng.sample(lines, 2)
        connected = [(rng.randrange(a.departures), rng.randrange(b.departures)), 0][
            : rng.randint(1, 2)
        ]
        options = {
            "departures": rng.choice((None, connected)),
            "max_wait": rng.choice((None, None, 30)),
        }
        ends = rng.choice(a.stops).id, rng.choice(b.stops).id
        constraints.append(jit.Connection(*ends, rng.randint(0, 3), **options))
    return jit.Problem(lines, constraints)


def solve_or_get_error_type(problem, method="dates"):
    try:
        rows = jit.solve(problem, method=method).departures.values()
    except (mp.InfeasibleError, jit.UnboundedError) as error:
        return type(error)
    return [time for row in rows for time in row.tolist()]


def get_headway_at(draw_headway, time):
    if not isinstance(draw_headway, Mapping):
        return draw_headway
    return draw_headway[
        max((start for start in draw_headway if start <= time), default=min(draw_headway))
    ]


def make_checker(problem):
    """Return a function that checks all times of a timetable against the documented constraints."""
    lines_without_headways = [
        replace(line, min_headway=0, max_headway=None) for line in problem.lines
    ]
    system = build_inequalities(jit.Problem(lines_without_headways, problem.constraints))

    def satisfies_headways(line, first, second):
        if any(
            first > t - get_headway_at(line.min_headway, t)
            for t in range(int(second), int(second) + 9)
        ):
            return False
        waits = range(int(first), int(second)) if line.max_headway is not None else ()
        return all(second - t <= get_headway_at(line.max_headway, t) for t in waits)

    def is_feasible(x):
        times_by_stop = system.group_by_stop(x)
        return (
            all(0 <= date <= latest for date, latest in zip(x, system.latest, strict=True))
            and all(x[target] <= x[source] + weight for source, target, weight in system.arcs)
            and all(
                sum(p.start <= t <= p.end for t in times_by_stop[p.at]) >= p.departures
                for p in system.peaks
            )
            and all(
                satisfies_headways(line, *pair)
                for line in problem.lines
                for stop in line.stops
                for pair in pairwise(times_by_stop[stop.id])
            )
        )

    return is_feasible


@pytest.mark.parametrize("bands", [False, True])
def test_solution_is_feasible_and_maximal(bands):
    solved_count = 0
    for seed in range(150):
        problem = make_random_problem(seed, bands=bands)
        if isinstance(x := solve_or_get_error_type(problem), list):
            is_feasible, solved_count = make_checker(problem), solved_count + 1
            assert is_feasible(x), seed
            assert not any(is_feasible([*x[:k], x[k] + 1, *x[k + 1 :]]) for k in range(len(x))), (
                seed
            )
    assert solved_count > 40


def test_solution_without_peaks_matches_linear_program():
    outcome_counts = Counter()
    for seed in range(120):
        problem = make_random_problem(seed, peaks=False)
        actual = solve_or_get_error_type(problem)
        expected = timetable_lp.solve_latest_dates(build_inequalities(problem))[0]
        assert (
            actual == pytest.approx(expected) if isinstance(actual, list) else expected is None
        ), seed
        outcome_counts[actual if isinstance(actual, type) else list] += 1
    assert len(outcome_counts) == 3


@pytest.mark.parametrize("bands", [False, True])
def test_series_method_matches_dates_method(bands):
    solved_count = 0
    for seed in range(80):
        problem = make_random_problem(seed, bands=bands)
        result = solve_or_get_error_type(problem)
        assert solve_or_get_error_type(problem, "series") == result, seed
        solved_count += isinstance(result, list)
    assert solved_count > 20


def test_reported_conflict_is_infeasible_alone():
    conflict_count = 0
    for seed in range(150):
        problem = make_random_problem(seed)
        try:
            jit.solve(problem)
        except jit.UnboundedError:
            continue
        except mp.InfeasibleError as error:
            locations = {
                text.partition(":")[0].removesuffix(".max_wait") for text in error.constraints
            }
            keys = {jit.MaxWait: "max_wait", jit.MaxTravel: "max_travel"}
            counts, subset = Counter(), []
            for constraint in problem.constraints:
                key = keys.get(type(constraint), type(constraint).__name__.lower())
                counts[key] += 1
                subset += [constraint] * (f"{key}[{counts[key]}]" in locations)
            # With a deadline on every departure, the baseline also detects unbounded descent.
            subset += [
                jit.Deadline(s.id, {900: a.departures}) for a in problem.lines for s in a.stops
            ]
            assert solve_by_queue(build_inequalities(jit.Problem(problem.lines, subset))) is None, (
                seed
            )
            assert len(error.constraints) <= 8
            conflict_count += 1
    assert conflict_count > 20


def test_explain_ends_at_deadline_or_peak():
    for seed in range(40):
        problem = make_random_problem(seed)
        if isinstance(solve_or_get_error_type(problem), list):
            timetable = jit.solve(problem)
            for stop, times in timetable.departures.items():
                chain = timetable.explain(stop, len(times) - 1)
                assert (chain[0].stop, chain[0].time) == (stop, times[-1])
                assert chain[-1].place.startswith(("deadline[", "peak["))


@pytest.mark.parametrize("bands", [False, True])
def test_to_network_has_no_negative_slack(bands):
    for seed in range(25):
        if isinstance(
            x := solve_or_get_error_type(problem := make_random_problem(seed, bands=bands)), list
        ):
            net = jit.solve(problem).to_network()
            assert net.activities["slack"].min() >= 0
            assert net.events["name"].is_unique().all()
            assert sorted(net.events.filter(type="departure")["time"]) == sorted(x)


def test_city_solution_matches_python_baselines():
    problem = generate_city(6, stops=12, departures=60, peaks=True)
    system = build_inequalities(problem)
    assert solve_or_get_error_type(problem) == solve_by_sweeps(system) == solve_by_queue(system)
