"""The optimality of `dispatch`, against brute force and against HiGHS."""

import itertools
import math

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from benches.generators.railway import generate_railway
from benches.peers import highs_dispatch
from maxplus.network import Network, Waiting, dispatch

EVENTS, PERIOD, PERIODS = 6, 10, 3


def make_random_case(seed, directory):
    """A small network with passengers, whose circuits may have zero or negative slack."""
    rng = np.random.default_rng(seed)
    time = np.sort(rng.choice(PERIOD, EVENTS, replace=False))
    source = np.r_[np.arange(EVENTS), rng.integers(0, EVENTS, 4)]
    target = np.r_[rng.permutation(EVENTS), rng.integers(0, EVENTS, 4)]
    tokens = (source >= target).astype(int)
    slack = rng.integers(-(seed % 5 == 0), 7, len(source)) / 2
    minimum = np.maximum(time[target] - time[source] + PERIOD * tokens - slack, 0)
    kind = ["run"] * EVENTS + ["transfer"] * 4
    net = Network.from_arrays(source, target, minimum, tokens, time, PERIOD, kind)
    mp.formats.write(net, directory / "net")
    file = directory / "net" / "activities.csv"
    passenger_counts = np.r_[rng.integers(5, 30, EVENTS), rng.integers(1, 6, 4)]
    pl.read_csv(file).with_columns(passengers=passenger_counts).write_csv(file)
    delays = {int(e): int(rng.integers(1, 7)) for e in rng.choice(EVENTS, 2)}
    return mp.read(directory / "net"), delays, rng


def run_recursion(arcs, delays, dropped):
    """Return the delays, the primary delays, and the delay that each transfer requires."""
    late, primary, requirements = {}, {}, {}
    for period, event in itertools.product(range(PERIODS), range(EVENTS)):
        primary_delay = delay = delays.get(event, 0) if period == 0 else 0
        for row, arc in enumerate(arcs):
            if arc["target"] == event and (start := period - arc["tokens"]) >= 0:
                required = late[arc["source"], start] - arc["slack"]
                if arc["kind"] == "transfer":
                    requirements[row, start] = required, (event, period)
                else:
                    primary_delay = max(primary_delay, -arc["slack"])
                if (row, start) not in dropped:
                    delay = max(delay, required)
        late[event, period], primary[event, period] = delay, primary_delay
    return late, primary, requirements


@pytest.mark.parametrize("seed", range(40))
def test_every_objective_matches_brute_force(seed, tmp_path):
    net, delays, rng = make_random_case(seed, tmp_path)
    arcs = net.activities.to_dicts()
    weights = rng.integers(0, 12, len(arcs)) * rng.choice([1, 0.37])
    candidates = [
        key for key, (required, _) in run_recursion(arcs, delays, ())[2].items() if required > 0
    ]
    alighting = [
        sum(a["passengers"] for a in arcs if a["target"] == event and a["kind"] == "run")
        - sum(a["passengers"] for a in arcs if a["source"] == event)
        for event in range(EVENTS)
    ]

    def evaluate_strategy(dropped):
        late, primary, _ = run_recursion(arcs, delays, dropped)
        minutes = sum(max(alighting[event], 0) * delay for (event, _), delay in late.items())
        minutes += sum(PERIOD * arcs[row]["passengers"] for row, _ in dropped)
        knock_on = sum(late.values()) - sum(primary.values())
        return knock_on, sum(weights[row] for row, _ in dropped), minutes

    sizes = range(len(candidates) + 1)
    subsets = itertools.chain.from_iterable(itertools.combinations(candidates, n) for n in sizes)
    table, total_weight = (
        [evaluate_strategy(s) for s in subsets],
        1 + sum(weights[row] for row, _ in candidates),
    )
    objectives = [("passengers", 1, lambda z, dropped_weight, minutes: minutes)]
    for a in (0.3, 1, 2.5):
        objectives.append(("linear", a, lambda z, dropped_weight, _, a=a: a * z + dropped_weight))
        objectives.append(
            ("ratio", a, lambda z, dropped_weight, _, a=a: z**a / (total_weight - dropped_weight))
        )
    for name, alpha, cost in objectives:
        options = {"objective": name, "alpha": alpha, "periods": PERIODS}
        options["weights"] = None if name == "passengers" else weights
        best = min(cost(*row) for row in table)
        exact, greedy = (dispatch(net, delays, method=m, **options) for m in ("exact", "greedy"))
        assert (exact.cost, exact.optimal) == (pytest.approx(best), True)
        assert greedy.bound - 1e-9 <= best <= greedy.cost + 1e-9
        for result in (exact, greedy):
            assert result.cost == pytest.approx(cost(*evaluate_strategy(result.dropped)))
            assert result.knock_on == evaluate_strategy(result.dropped)[0]


def test_ratio_finds_optima_inside_convex_hull():
    """Ten separate transfers, each worth about as much as it delays: a knapsack."""
    count, inside_hull_count = 10, 0
    subsets = np.array(list(itertools.product([0, 1], repeat=count)))
    times, kinds = np.zeros(2 * count + 2), ["transfer"] * count + ["run"]
    feeders = np.arange(count + 1)
    net = Network.from_arrays(feeders, feeders + count + 1, [0] * 11, None, times, None, kinds)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        late = rng.integers(5, 60, count)
        weights, unavoidable, alpha = late + rng.integers(0, 4, count), 90, 1.5 + seed % 3
        costs = (unavoidable + subsets @ late) ** alpha / (1 + subsets @ weights)
        best, weight_per_minute = subsets[costs.argmin()] == 1, weights / late
        inside_hull_count += weight_per_minute[best].min(initial=9) < weight_per_minute[~best].max(
            initial=0
        )
        delays = dict(enumerate([*late, unavoidable]))
        result = dispatch(net, delays, objective="ratio", alpha=alpha, weights=[*weights, 0])
        assert (result.cost, result.optimal) == (pytest.approx(costs.min(), rel=1e-8), True)
    assert inside_hull_count >= 5


@pytest.mark.parametrize("seed", range(12))
def test_dispatch_matches_highs(seed):
    rng, net = np.random.default_rng(seed), generate_railway(400, seed).to_network()
    delays = {int(e): int(rng.integers(5, 15)) for e in rng.choice(net.events.height, 6)}
    weight = (3, 25, 80.5)[seed % 3]
    peer = highs_dispatch.solve_dispatch(net, delays, periods=3, weight=weight, reduced=True)
    result = dispatch(net, delays, weights=weight, periods=3)
    assert peer.optimal
    assert (result.cost, result.optimal) == (pytest.approx(peer.cost), True)


def test_listed_holds_reproduce_strategy_cost():
    net = generate_railway(2000).to_network()
    delays = dict.fromkeys(range(0, 1800, 150), 9)
    result = dispatch(net, delays, weights=40)
    holds = result.decisions.filter(action="hold")
    assert holds.height > 3
    assert result.dropped
    rows = set(holds.select("activity", "period").rows())
    period_count = mp.network.propagate(net, delays).events["period"].max() + 1
    transfers = np.flatnonzero(net.activities["kind"] == "transfer").tolist()
    others = [key for key in itertools.product(transfers, range(period_count)) if key not in rows]
    assert result.cost_of(dropped=others) == pytest.approx(result.cost)


def make_ring_network(slack, kind):
    """Two events in a circuit, joined each way by a run with `slack` and a tight `kind`."""
    return Network.from_arrays(
        [0, 1, 0, 1], [1, 0, 1, 0], [5 - slack, 5 - slack, 5, 5], [0, 1, 0, 1], [0, 5], 10,
        ["run", "run", kind, kind],
    )  # fmt: skip


@pytest.mark.parametrize("method", ["exact", "greedy"])
@pytest.mark.parametrize("weight", [1, 1000])
def test_connection_is_dropped_if_waiting_never_settles(method, weight):
    result = dispatch(make_ring_network(4, "transfer"), {0: 3}, weights=weight, method=method)
    always = result.comparison.row(1)
    assert always == ("always wait", math.inf, math.inf, 0)
    assert result.periods is None
    assert result.cost == result.knock_on + weight * len(result.dropped) < math.inf
    assert result.propagation.settles
    if method == "exact":
        assert (result.cost, result.dropped, result.optimal) == (weight, ((2, 0),), True)


def test_cost_has_horizon_if_no_strategy_settles():
    result = dispatch(make_ring_network(4, "run"), {0: 3})
    assert (result.periods, result.knock_on, result.optimal) == (11, 3 * 21, True)
    horizon = result.diagnostics[-1]
    assert (horizon.code, horizon.values) == (
        "cost_horizon",
        {"periods": 11, "is_requested": False},
    )
    ratio = dispatch(make_ring_network(2, "transfer"), {0: 3}, objective="ratio")
    # 21 candidates. Dropping the first two leaves 1 minute.
    assert (ratio.periods, ratio.candidates, ratio.cost) == (11, 21, pytest.approx(1 / 20))


def test_zero_alpha_holds_every_connection():
    result = dispatch(make_ring_network(4, "transfer"), {0: 3}, alpha=0)
    assert (result.cost, result.knock_on, result.dropped, result.optimal) == (0, math.inf, (), True)


@pytest.mark.parametrize("objective", ["linear", "ratio"])
def test_zero_time_limit_is_no_worse_than_rules(objective):
    net, delays = generate_railway(2000).to_network(), dict.fromkeys(range(0, 1800, 150), 9)
    rules = [make(limit) for make in (Waiting.up_to, Waiting.within) for limit in (1, 2, 4, 8)]
    options = {"objective": objective, "weights": 40, "alpha": 0.5, "rules": rules}
    interrupted, best = (
        dispatch(net, delays, time_limit=0, **options),
        dispatch(net, delays, **options),
    )
    assert (interrupted.optimal, best.optimal) == (False, True)
    assert (
        interrupted.bound <= best.cost <= interrupted.cost <= interrupted.comparison["cost"].min()
    )
    assert interrupted.gap == pytest.approx(
        (interrupted.cost - interrupted.bound) / interrupted.cost
    )
    assert "cut short" in interrupted.verdict
    assert interrupted.comparison["cost"].to_list()[3:] == [
        interrupted.cost_of(rule) for rule in rules
    ]
