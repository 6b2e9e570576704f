"""Declared and inferred tracks, couplings and platforms."""

from fractions import Fraction

import polars as pl
import pytest

import maxplus as mp
from maxplus.network import analyze, occupation
from tests.network.building.trips import (
    build_network,
    get_activity_values,
    get_diagnostic_values,
    list_codes,
    make_trip,
)
from tests.network.planning_cases import BASIC_OPTIONS, CASES, get_max_delay, read_case


def test_express_follows_stopping_train_on_shared_track():
    net = read_case("express", **BASIC_OPTIONS, headway=3)
    assert get_max_delay(net, {"slow Aby dep": 10}, "fast Dale arr") == 10
    result = occupation(net, "Aby", "Dale")
    assert (result.minutes, result.share, result.trains) == (18, Fraction(3, 10), 2)
    assert analyze(net).corridors.row(0)[:5] == ("Aby", "Dale", "rail", 2, 18)
    four_tracks = read_case("express", **BASIC_OPTIONS, headway=3, tracks=[["Aby", "Dale", 4]])
    assert get_max_delay(four_tracks, {"slow Aby dep": 10}, "fast Dale arr") == 0


@pytest.mark.parametrize(("tracks", "realistic"), [(None, True), (2, False), (4, True)])
def test_overtaking_between_stops_needs_second_track(tracks, realistic):
    net = read_case("overtake", turnaround=None, tracks=[["Aby", "Cove", tracks]] if tracks else [])
    assert analyze(net).realistic is realistic and net.conflicts.is_empty()
    assert net.parallel_tracks.rows() == ([] if tracks else [("Aby", "Cove", 2, "fast")])
    assert ("parallel_tracks" in list_codes(net)) == (tracks is None)


def test_overtaking_during_dwell_needs_no_second_track():
    slow = make_trip("slow", ("A", 0), ("B", 10, 16), ("C", 26))
    net = build_network(
        slow, make_trip("fast", ("A", 3), ("C", 12)), period=60, tracks=[["A", "C", 2]]
    )
    assert net.parallel_tracks.is_empty() and analyze(net).realistic is False
    net = build_network(
        slow, make_trip("fast", ("A", 3), ("C", 19)), period=60, tracks=[["A", "C", 2]]
    )
    assert analyze(net).realistic and get_max_delay(net, {"fast A dep": 10}, "slow B dep") > 0


def test_coupled_trains_share_delays():
    net = read_case("coupled", **BASIC_OPTIONS)
    assert net.conflicts.is_empty() and net.couplings.rows() == [("front", "rear", "Aby", "Cove")]
    for first, second in (("front", "rear"), ("rear", "front")):
        assert get_max_delay(net, {f"{first} Aby dep": 5}, f"{second} Aby dep") == 5
        assert get_max_delay(net, {f"{first} Brook dep": 5}, f"{second} Cove arr") == 5
    assert get_max_delay(net, {"front Cove dep": 5}, "rear Eden arr") == 0
    uncoupled = read_case("coupled", **BASIC_OPTIONS, uncoupled=[["rear", "front"]])
    assert uncoupled.couplings.is_empty() and uncoupled.parallel_tracks.height == 1
    assert get_max_delay(uncoupled, {"front Aby dep": 5}, "rear Cove arr") == 0


@pytest.mark.parametrize("change", [{"mode": "metro"}, {"passing": True}])
def test_coupling_requires_rail_trips_that_stop(change):
    calls = mp.read_timetable(CASES / "coupled.csv").calls.filter(pl.col("stop") != "Aby")
    ((column, value),) = change.items()
    calls = calls.with_columns(pl.when(pl.col("stop") == "Cove").then(pl.lit(value)).alias(column))
    net = mp.network.build(calls)
    assert net.couplings.is_empty() and net.conflicts.is_empty()
    assert net.parallel_tracks.row(0)[:3] == ("Brook", "Cove", 2)


def test_passing_loop_is_inferred_where_trains_meet():
    up, down = (
        make_trip(n, (a, 0), ("B", 10, 11), (b, 21)) for n, a, b in (("up", *"AC"), ("down", *"CA"))
    )
    net = build_network(up, down, period=60, tracks=[["A", "C", 1]])
    assert analyze(net).realistic and get_diagnostic_values(net, "single_track")["loops"] == ("B",)
    assert not analyze(build_network(up, down, period=60, single_track=[["A", "C"]])).realistic


@pytest.mark.parametrize("period", [60, None])
def test_platform_holds_one_train(period):
    first = make_trip("one", ("A", 0), ("B", 10, 15), ("C", 25), platform="1")
    second = make_trip("other", ("D", 2), ("B", 12, 17), ("E", 27), platform="1")
    assert analyze(build_network(first, second, period=period)).violations["lacks"].to_list() == [
        3.5
    ]
    unnamed = [[row | {"platform": None} for row in rows] for rows in (first, second)]
    for count, realistic in ((1, False), (2, True)):
        net = build_network(*unnamed, period=period, stops={"B": {"platforms": count}})
        assert analyze(net).realistic is realistic
    later = make_trip("other", ("D", 2), ("B", 12, 17), ("E", 27), platform="1", shift=6)
    assert get_activity_values(build_network(first, later, period=period), "headway")[
        "one B dep", "other B arr"
    ][:2] == (
        0.5,
        3,
    )
