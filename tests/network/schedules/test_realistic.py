import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

import maxplus as mp
from maxplus.network import Network, analyze, difference_bounds, realistic_timetable

EPS = -np.inf
DE_VRIES = np.array([[EPS, 17, EPS, EPS], [EPS, EPS, 11, 9], [14, EPS, 11, 9], [14, EPS, 11, EPS]])


def test_difference_bounds_match_de_vries_example():
    bounds = difference_bounds(DE_VRIES, period=15)
    assert bounds.lower[[0, 2, 3], 1].tolist() == [2, 1, 1]
    assert bounds.upper[[0, 2, 3], 1].tolist() == [5, 4, 6]
    assert bounds.upper[0, [2, 3]].tolist() == [1, 1]
    for d1, d3, d4 in itertools.product(range(8), repeat=3):
        d = np.array([d1, 0, d3, d4])
        realistic = ((DE_VRIES + d).max(axis=1) <= d + 15).all()
        assert (d[:, None] - d >= bounds.lower).all() == realistic
    subset = difference_bounds(DE_VRIES, period=15, events=["x3", 1])
    assert subset.upper.tolist() == [[0, 6], [-1, 0]]


def test_realistic_timetable_matches_de_vries_example():
    result = pickle.loads(pickle.dumps(realistic_timetable(DE_VRIES, period=15)))
    assert (result.least_slack, result.times.tolist()) == (1, [3, 0, 3, 3])
    assert result.network.activities["slack"].min() == 1


@pytest.mark.parametrize("seed", range(15))
def test_realistic_timetable_and_bounds_match_linear_programs(seed):
    rng, event_count, activity_count = np.random.default_rng(seed), 5, 11
    source = np.append(
        np.arange(event_count), rng.integers(0, event_count, activity_count - event_count)
    )
    target = np.append(
        np.roll(np.arange(event_count), -1),
        rng.integers(0, event_count, activity_count - event_count),
    )
    minimum, tokens = rng.integers(1, 20, activity_count), rng.integers(source >= target, 3)
    is_transfer = (np.arange(activity_count) == 0) | (rng.random(activity_count) < 0.5)
    net = Network.from_arrays(
        source, target, minimum, tokens, kind=np.where(is_transfer, "transfer", "run")
    )
    period = analyze(net).cycle_time + Fraction(seed % 3, 7)
    # Each row says d[source] − d[target] + slack ≤ tokens · period − minimum.
    rows, upper_bounds = (
        np.eye(event_count)[source] - np.eye(event_count)[target],
        tokens * float(period) - minimum,
    )

    def minimize_cost(cost, matrix):
        return linprog(cost, matrix, upper_bounds, bounds=(None, None)).fun

    result = realistic_timetable(net, period=period, kinds="transfer")
    expected_slack = -minimize_cost([0] * event_count + [-1], np.column_stack([rows, is_transfer]))
    assert float(result.least_slack) == pytest.approx(expected_slack, abs=1e-7)
    assert (upper_bounds - rows @ result.times >= expected_slack * is_transfer - 1e-7).all()
    slack = result.network.activities["slack"].to_numpy()
    assert (slack >= np.maximum(expected_slack * is_transfer - 1 / 60_000, 0)).all()
    assert result.network.events["time"].max() < result.network.period
    lower = difference_bounds(net, period=period).lower
    assert lower[3, 1] == pytest.approx(
        minimize_cost(np.eye(event_count)[3] - np.eye(event_count)[1], rows), abs=1e-6
    )


def test_least_slack_equals_stability_margin():
    net = mp.read(mp.examples.path("regional"))
    result = realistic_timetable(net)
    assert result.least_slack == analyze(net).stability_margin
    assert analyze(result.network).cycle_time == analyze(net).cycle_time
    times = net.events["time"].to_numpy()
    assert (times[:, None] - times >= difference_bounds(net).lower - 1e-9).all()


def test_realistic_timetable_accepts_cycle_time_as_float_period():
    net = Network.from_arrays([0], [0], [8], [7])
    assert realistic_timetable(net, period=8 / 7).least_slack == 0


def test_realistic_timetable_attains_margin_of_swiss_network(shared):
    net = mp.read(shared / "data" / "timpasslib" / "Schweiz_Fernverkehr")
    result = realistic_timetable(net)
    assert result.least_slack == analyze(net).stability_margin
    assert 0 <= float(result.least_slack) - result.network.activities["slack"].min() < 1 / 60_000
    assert mp.eigen(mp.network.to_system(net)).exact == analyze(net).cycle_time


def test_slack_is_unbounded_without_circuit():
    net = Network.from_arrays([0, 1], [1, 2], [5, 7], [0, 0])
    result = realistic_timetable(net)
    assert (result.least_slack, result.times.tolist()) == (None, [0, 5, 12])
    assert difference_bounds(net).upper[[0, 2], [2, 0]].tolist() == [-12, np.inf]


@pytest.mark.parametrize("function", [difference_bounds, realistic_timetable])
def test_invalid_period_and_deadlock_raise_errors(function):
    with pytest.raises(mp.InfeasibleError, match=r"period of 13\.5 min.*needs 14 min"):
        function(DE_VRIES, period=13.5)
    with pytest.raises(mp.InputError, match="give a period"):
        function(DE_VRIES)
    with pytest.raises(mp.InputError, match="more than 0"):
        function(DE_VRIES, period=0)
    with pytest.raises(mp.DeadlockError):
        function(Network.from_arrays([0, 1], [1, 0], [5, 7], [0, 0]), period=60)
