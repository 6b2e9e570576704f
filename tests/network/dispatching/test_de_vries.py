"""Example 6 of De Vries, De Schutter and De Moor (1998), whose periods count from 1."""

import pytest

import maxplus as mp

DELAY = {"3": 6}
# u23(1), u43(1), u23(2), u31(3) and u23(4), as (activity, period).
CANDIDATES = [(4, 0), (7, 0), (4, 1), (5, 2), (4, 3)]
J1, J2, J3 = {}, {"alpha": 0.5}, {"weights": {7: 2}}
# Dropped (x), total delay, J1, J2 and J3. The paper misprints J1 of strategy 14 as 3.60.
TABLE = {
    1: ("xxx..", 2, 0.67, 0.47, 0.67),
    2: ("xx...", 4, 1.00, 0.50, 1.00),
    3: ("x.x..", 3, 0.75, 0.43, 0.60),
    4: (".xxx.", 14, 4.67, 1.25, 4.67),
    5: (".xx.x", 17, 5.67, 1.37, 5.67),
    6: (".xx..", 21, 5.25, 1.15, 5.25),
    7: ("..xx.", 15, 3.75, 0.97, 3.00),
    8: ("..x.x", 18, 4.50, 1.06, 3.60),
    9: ("..x..", 22, 4.40, 0.94, 3.67),
    10: (".x.x.", 16, 4.00, 1.00, 4.00),
    11: (".x..x", 19, 4.75, 1.09, 4.75),
    12: (".x...", 23, 4.60, 0.96, 4.60),
    13: ("x....", 5, 1.00, 0.45, 0.83),
    14: ("...x.", 17, 3.40, 0.82, 2.83),
    15: ("....x", 20, 4.00, 0.89, 3.33),
    16: (".....", 24, 4.00, 0.82, 3.43),
}


def get_dropped(strategy):
    return [c for c, mark in zip(CANDIDATES, TABLE[strategy][0], strict=True) if mark == "x"]


def dispatch_by_ratio(net, **options):
    return mp.network.dispatch(net, DELAY, objective="ratio", **options)


@pytest.mark.parametrize("strategy", TABLE)
def test_strategy_costs_match_table(de_vries, strategy):
    net, (_, delay, *expected) = de_vries(), TABLE[strategy]
    assert mp.network.propagate(net, DELAY, dropped=get_dropped(strategy)).knock_on == delay
    costs = [
        dispatch_by_ratio(net, **j).cost_of(dropped=get_dropped(strategy)) for j in (J1, J2, J3)
    ]
    assert costs == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize(
    ("options", "strategy", "cost"), [(J1, 1, 2 / 3), (J2, 3, 3**0.5 / 4), (J3, 3, 0.6)]
)
def test_ratio_optima_match_table(de_vries, options, strategy, cost):
    result = dispatch_by_ratio(de_vries(), **options)
    assert set(result.dropped) == set(get_dropped(strategy))
    assert (result.cost, result.optimal, result.gap) == (pytest.approx(cost), True, 0)
    assert result.candidates == 5


def test_greedy_path_visits_strategies_16_13_3(de_vries):
    result = dispatch_by_ratio(de_vries(), method="greedy", **J2)
    assert [list(result.path[:n]) for n in range(len(result.path) + 1)] == [
        get_dropped(strategy) for strategy in (16, 13, 3)
    ]
    assert result.cost == pytest.approx(3**0.5 / 4)
    assert not result.optimal
    assert 0 < result.bound < result.cost


@pytest.mark.parametrize(("alpha", "cost"), [(0.5, 3.5), (1, 5), (2, 7)])
def test_linear_optima_match_table(de_vries, alpha, cost):
    result = mp.network.dispatch(de_vries(), DELAY, alpha=alpha)
    assert (result.cost, result.bound, result.optimal) == (cost, cost, True)
    assert alpha * result.knock_on + len(result.dropped) == cost
    assert result.comparison.rows()[1:3] == [
        ("always wait", alpha * 24, 24, 0),
        ("never wait", alpha * 2 + 3, 2, 3),
    ]


def test_instructions_describe_strategy_3(de_vries):
    result = dispatch_by_ratio(de_vries(), **J2)
    assert result.instructions == (
        'Let "2" (0:15) leave without waiting for "3" (0:03), which needs 5 min more.',
        'Hold "4" (0:19) for 1 min, for "3" (0:03).',
        'Let "2" (0:30) leave without waiting for "3" (0:18), which needs 1 min more.',
    )
    assert result.verdict.endswith(". Hold 1 train and drop 2 connections. No strategy costs less.")
