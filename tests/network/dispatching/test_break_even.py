"""The break-even weight of a connection, above which holding its train is optimal."""

import random

import pytest

import maxplus as mp
from maxplus.network import dispatch


def test_break_even_weight_equals_cost_of_holding():
    # Holding the train for 4 minutes delays its two events.
    net = mp.network.Network.from_arrays(
        [0, 1], [1, 2], [2, 10], [0, 0], kind=["transfer", "run"], time=[0, 3, 13]
    )
    for weight in (1, 20):
        assert dispatch(net, {0: 5}, weights=weight).worths["worth"].to_list() == [8]
    assert dispatch(net, {0: 5}, alpha=0.5).worths["worth"].to_list() == [4]
    assert dispatch(net, {0: 5}, objective="ratio").worths["worth"].to_list() == [None]


@pytest.mark.parametrize("weight", [1, 15])
def test_decision_changes_at_break_even_weight(weight):
    net, rng, checked_count = mp.read(mp.examples.path("regional")), random.Random(weight), 0
    for _ in range(8):
        delays = {rng.randrange(net.events.height): rng.randint(4, 70) for _ in range(2)}
        worths = dispatch(net, delays, weights=weight).worths
        for row, period, worth in worths.filter(worths["worth"] > 0)[
            "activity", "period", "worth"
        ].rows()[:3]:
            for step, is_dropped in ((-0.01, True), (0.01, False)):
                weights = [
                    worth + step if a == row else weight for a in range(net.activities.height)
                ]
                assert (
                    (row, period) in dispatch(net, delays, weights=weights).dropped
                ) == is_dropped
            checked_count += 1
    assert checked_count > 5
