from fractions import Fraction

import pytest

import maxplus as mp
from maxplus.network import Network, analyze, transfer

parse_series = mp.Series.parse


@pytest.fixture
def loop():
    return Network.from_arrays([0, 1, 1], [1, 0, 2], [4, 6, 2.5], [0, 2, 0], names=list("abc"))


def test_transfer_matches_loop_with_two_vehicles(loop):
    rows = [["d^13 (g^2 d^20)*", "e"], ["(g^2 d^20)*", "eps"]]
    assert transfer(loop, ["a", 2], ["c", "a"], unit=0.5) == mp.SeriesMatrix(rows)
    assert transfer(loop, "a", "b", unit=Fraction(1, 60))[0, 0] == parse_series(
        "d^240 (g^2 d^600)*"
    )
    assert transfer(loop, [], "b", unit=0.5).shape == (1, 0)


def test_transfer_throughput_at_critical_event_matches_cycle_time(shared):
    net = mp.read(shared / "data" / "timpasslib" / "Schweiz_Fernverkehr")
    ratio = mp.cycle_ratio(*(net.activities[c] for c in ("source", "target", "minimum", "tokens")))
    event = net.activities["source"][int(ratio.circuit[0])]
    assert 1 / transfer(net, event, event)[0, 0].throughput == analyze(net).cycle_time


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, 'from "b" to "c" needs 2.5 min.*unit=1/2 fits'),
        ({"unit": 0}, "whole milliseconds"),
        ({"unit": 1 / 7}, "whole milliseconds"),
        ({"unit": 0.5, "outputs": "d"}, 'no event "d"'),
    ],
)
def test_transfer_rejects_invalid_unit_and_event(loop, arguments, message):
    with pytest.raises(mp.InputError, match=message):
        transfer(loop, **{"inputs": "a", "outputs": "c", **arguments})


def test_transfer_deadlock_error_names_events():
    net = Network.from_arrays([0, 1], [1, 0], [1, 0], [0, 0], names=["a", "b"])
    with pytest.raises(mp.DeadlockError) as error_info:
        transfer(net, "a", "b")
    assert set(error_info.value.events) == {"a", "b"}
