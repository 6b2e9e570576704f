"""Small networks, on which every retiming can be tried."""

from itertools import product

import numpy as np
import pytest

import maxplus as mp
from maxplus.network import Network, RandomDelay, improve

# Two trains of three events each, the second behind the first.
SOURCE, TARGET = np.array([0, 1, 3, 4, 0, 2]), np.array([1, 2, 4, 5, 3, 5])
KINDS = ["run"] * 4 + ["headway"] * 2


def make_two_train_network(seed, *, periodic, allow_violations=False):
    """If `periodic`, each train's vehicle turns into the other train."""
    rng = np.random.default_rng(seed)
    first = 10 + np.cumsum([0, *rng.integers(4, 8, 2)])
    time = np.append(first, first + rng.integers(2, 6, 3))
    source, target, kinds, tokens, period = SOURCE, TARGET, KINDS, np.zeros(6, int), None
    if periodic:
        source, target = np.append(source, [2, 5]), np.append(target, [3, 0])
        kinds, tokens = [*kinds, "turnaround", "turnaround"], np.append(tokens, [1, 1])
        period = int(time[5] - time[0] + 5)
    duration = time[target] - time[source] + tokens * (period or 0)
    slack = rng.choice(
        [-1.5, -1, 0, 1, 1.5, 2] if allow_violations else [0, 0.5, 1, 1.5, 2], len(source)
    )
    minimum = np.maximum(duration - slack, 0)
    return Network.from_arrays(source, target, minimum, tokens, time, period, kinds)


def list_feasible_retimings(net, budget=0, shift=2):
    """Return all shifts within the limits, with their slacks and total trip extension."""
    shifts = np.array(list(product(range(-shift, shift + 1), repeat=6)))
    source, target, slack = (
        net.activities[key].to_numpy() for key in ("source", "target", "slack")
    )
    slack = slack + shifts[:, target] - shifts[:, source]
    extension = (shifts[:, [2, 5]] - shifts[:, [0, 3]]).clip(0).sum(1)
    is_feasible = (slack >= 0).all(1) & (extension <= budget)
    return shifts[is_feasible], slack[is_feasible], extension[is_feasible]


def compute_mean_delays(net, slack, extra, warmup=0, periods=1):
    """Simulate each row of slacks, with these extra times on the four runs."""
    arcs = list(enumerate(net.activities["source", "target", "tokens"].rows()))
    late = np.zeros((warmup + periods, 6, len(slack)))
    for period, event in product(range(warmup + periods), range(6)):
        for row, (source, target, tokens) in arcs:
            if target == event and period >= tokens:
                propagated = (
                    late[period - tokens, source] - slack[:, row] + (row < 4) * extra[row % 4]
                )
                late[period, event] = np.maximum(late[period, event], propagated)
    return late[warmup:].mean((0, 1))


def find_row(shifts, target):
    [row] = np.flatnonzero((shifts == target).all(1))
    return row


@pytest.mark.parametrize("seed", range(12))
def test_improve_finds_optimum_for_periodic_deterministic_delays(seed):
    net, extra = make_two_train_network(seed, periodic=True), 0.7 + seed % 3 / 2
    result = improve(net, delays=RandomDelay.observed([extra], kind="run"), runs=32)
    shifts, slack, _ = list_feasible_retimings(net)
    warmup = mp.network.simulate(net, runs=1).warmup
    delays = compute_mean_delays(net, slack, [extra] * 4, warmup, 10)
    assert result.after == pytest.approx(delays[find_row(shifts, result.shifts)], rel=1e-6)
    assert result.after == pytest.approx(delays.min(), rel=1e-6)
    assert result.before * (1 - result.bound) <= delays.min() + 1e-6


@pytest.mark.parametrize(("seed", "budget"), list(enumerate([0] * 8 + [1, 1, 2, 3])))
def test_improve_finds_optimum_for_single_day_random_delays(seed, budget):
    net, values, probabilities = (
        make_two_train_network(seed, periodic=False),
        [0, 0.8, 2.6],
        [0.6, 0.3, 0.1],
    )
    delays = RandomDelay.observed(values, weights=probabilities, kind="run")
    result = improve(net, delays=delays, budget=budget, runs=20_000)
    shifts, slack, _ = list_feasible_retimings(net, budget)
    expected = sum(
        np.prod(np.take(probabilities, draw))
        * compute_mean_delays(net, slack, np.take(values, draw))
        for draw in product(range(3), repeat=4)
    )
    assert expected[find_row(shifts, result.shifts)] == pytest.approx(expected.min(), rel=0.005)
    gain = 1 - expected.min() / expected[find_row(shifts, 0)]
    assert result.interval[0] - 0.005 <= gain <= result.bound + 0.01


def test_repair_is_minimal_or_infeasible():
    outcomes = set()
    for seed in range(40):
        net, budget = (
            make_two_train_network(seed, periodic=seed % 2, allow_violations=True),
            seed % 3 * 2,
        )
        shifts, _, extension = list_feasible_retimings(net, budget)
        outcomes.add(bool(len(shifts)))
        if not len(shifts):
            with pytest.raises(mp.InfeasibleError, match=r"below its minimum|must get") as error:
                improve(net, budget=budget)
            assert len(error.value.constraints) > 1
            continue
        result = improve(net, budget=budget, delays=[], runs=32, time_limit=0)
        costs = list(zip(extension, np.abs(shifts).sum(1), strict=True))
        assert costs[find_row(shifts, result.repair)] == min(costs)
        assert np.array_equal(result.shifts, result.repair)
    assert outcomes == {True, False}
