"""The railway is inferred from the baseline, and edits are judged against it."""

import gc
import pickle
import weakref

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from maxplus.network.builder.build import build_day
from maxplus.network.builder.variant import build_variant
from tests.network.building.trips import (
    build_network,
    get_activity_values,
    get_diagnostic_values,
    list_codes,
    make_trip,
)

LOCAL = ("A", 0), ("B", 10, 11), ("C", 21)
RETURN = ("C", 0), ("B", 10, 11), ("A", 21)


def to_calls(*trips):
    return pl.DataFrame([row for trip in trips for row in trip], strict=False)


def make_timetable(*trips):
    return mp.Timetable.from_calls(to_calls(*trips))


def make_day(*extra_trips):
    """Return ten hours of one shuttle that leaves A on the hour and C at half past."""
    trips = [
        make_trip(f"{name} {hour}", *calls, shift=60 * hour + minute, line="S")
        for hour in range(7, 17)
        for name, calls, minute in (("out", LOCAL, 0), ("back", RETURN, 30))
    ]
    return make_timetable(*trips, *extra_trips)


def list_violations(net):
    return sorted(mp.network.analyze(net).violations["from_event", "to_event"].rows())


def test_added_train_does_not_get_a_parallel_track():
    extra = make_trip("extra", ("B", 14), ("C", 18))
    edited = make_timetable(make_trip("local", *LOCAL)).added(to_calls(extra))
    net = mp.network.build(edited, period=None)
    assert list_violations(net) == [("local C arr", "extra C arr")]
    assert net.parallel_tracks.is_empty()
    assert net.infrastructure.sections["tracks"].to_list() == [2, 2]
    assert not list_violations(mp.network.build(edited, period=None, tracks=[("B", "C", 4)]))


def test_added_train_uses_a_parallel_track_that_is_free():
    trips = make_trip("slow", ("A", 0), ("B", 20)), make_trip("fast", ("A", 5), ("B", 15))
    timetable = make_timetable(*trips)
    for minutes, is_violated in ((4, False), (1, True)):
        extra = to_calls(make_trip("extra", ("A", 5), ("B", 15), shift=minutes))
        net = mp.network.build(timetable.added(extra), period=None)
        assert bool(list_violations(net)) == is_violated


def test_added_train_is_not_coupled_to_one_of_the_baseline():
    edited = make_timetable(make_trip("a", *LOCAL)).added(to_calls(make_trip("b", *LOCAL)))
    net = mp.network.build(edited, period=None)
    assert net.couplings.is_empty()
    assert ("a A dep", "b A dep") in list_violations(net)


def test_coupled_train_takes_the_track_when_its_leader_is_removed():
    trips = make_trip("a", *LOCAL), make_trip("b", *LOCAL), make_trip("c", *LOCAL, shift=5)
    net = mp.network.build(make_timetable(*trips).without("a"), period=None)
    assert get_activity_values(net, "headway")["b A dep", "c A dep"] == (2, 5, 0)
    assert net.couplings.is_empty()


def test_added_trip_to_an_unknown_stop_gets_a_new_section():
    extra = to_calls(make_trip("extra", ("B", 40), ("C", 50), ("D", 60)))
    net = mp.network.build(make_timetable(make_trip("a", *LOCAL)).added(extra), period=None)
    assert get_diagnostic_values(net, "new_sections") == {"sections": (("C", "D"),)}
    assert not list_violations(net)


def test_fitted_norm_holds_and_is_not_fitted_again():
    trips = make_trip("a", ("A", 0), ("B", 10)), make_trip("b", ("A", 1.5), ("B", 11.5))
    timetable = make_timetable(*trips)
    for minutes, violation_count in ((5, 0), (0.25, 0), (-0.25, 2)):
        net = mp.network.build(timetable.shifted("b", minutes), period=None)
        assert get_activity_values(net, "headway")["a A dep", "b A dep"][:2] == (1.5, 1.5 + minutes)
        assert len(list_violations(net)) == violation_count
    # In the other order, the whole norm of 2 min applies.
    net = mp.network.build(timetable.shifted("b", -3), period=None)
    assert get_activity_values(net, "headway")["b A dep", "a A dep"] == (2, 1.5, 0)


@pytest.mark.parametrize("period", [60, None])
def test_shift_keeps_vehicle_links(period):
    timetable = make_day()
    names = [f"back {hour}" for hour in range(7, 17)]
    before = mp.network.build(timetable, period=period, turnaround=5)
    net = mp.network.build(timetable.shifted(names, -6), period=period, turnaround=5)
    assert (
        get_activity_values(net, "turnaround").keys()
        == get_activity_values(before, "turnaround").keys()
    )
    assert set(mp.network.analyze(net).violations["kind", "slack"].rows()) == {("turnaround", -2)}


def test_added_train_gets_a_vehicle_without_changing_other_links():
    timetable = make_day()
    # First in, first out would give "extra out" the vehicle that waits at A for "out 8".
    out = make_trip("extra out", *LOCAL, shift=476, line="S")
    back = make_trip("extra back", *RETURN, shift=505, line="S")
    before = get_activity_values(mp.network.build(timetable, period=None), "turnaround")
    net = mp.network.build(timetable.added(to_calls(out, back)), period=None)
    link = {("extra out C arr", "extra back C dep"): (3, 8, 0)}
    assert get_activity_values(net, "turnaround") == before | link


def test_removed_round_trip_frees_its_vehicle_for_the_next_one():
    net = mp.network.build(make_day().without(["out 9", "back 9"]), period=None)
    assert ("back 8 A arr", "out 10 A dep") in get_activity_values(net, "turnaround")


def test_planned_transfer_is_violated_by_a_small_shift_and_matched_anew_after_a_large_one():
    feeder = make_trip("feeder", ("A", 0), ("B", 10), line="F")
    onward = (make_trip(f"on {t}", ("B", t), ("C", t + 9), line="O") for t in (13, 33))
    timetable = make_timetable(feeder, *onward)
    options = {"period": None, "connections": [("B", "F", "O")]}
    net = mp.network.build(timetable.shifted("F", 2), **options)
    assert list_violations(net) == [("feeder B arr", "on 13 B dep")]
    net = mp.network.build(timetable.shifted("F", 20), **options)
    assert get_activity_values(net, "transfer") == {("feeder B arr", "on 33 B dep"): (2, 3, 0)}


def test_pass_that_gets_a_dwell_keeps_its_headways():
    trips = [
        make_trip(name, ("A", 0), ("B", 10), ("C", 20), shift=t) for name, t in (("a", 0), ("b", 9))
    ]
    calls = to_calls(*trips).with_columns(passing=pl.col("stop") == "B")
    net = mp.network.build(mp.Timetable.from_calls(calls).with_dwell("a", "B", 3), period=None)
    durations = {key: value[1] for key, value in get_activity_values(net, "headway").items()}
    assert sorted(durations.values()) == [6, 6, 9, 9]
    assert net.activities["kind"].to_list().count("run") == 4


@pytest.mark.parametrize("name", ["out 7", "out 11"])
def test_edit_of_one_trip_keeps_the_pattern_and_is_checked_in_the_whole_day(name):
    before = mp.network.build(timetable := make_day())
    assert "out 11" in before.events["trip"]
    net = mp.network.build(timetable.shifted(name, 8))
    assert net.activities.equals(before.activities)
    assert get_diagnostic_values(net, "edits_outside_pattern") == {"trips": (name,)}
    assert mp.network.analyze(net).violations["from_event", "slack"].rows() == [
        (f"{name} C arr", -2)
    ]


def test_added_trips_that_repeat_join_the_pattern():
    net = mp.network.build(make_day().repeated("S", 15))
    assert (net.period, net.events["trip"].n_unique()) == (60, 4)
    assert "edits_outside_pattern" not in list_codes(net)
    assert build_day(net).events["trip"].n_unique() == 40


def test_pattern_uses_the_platforms_that_only_the_peak_needs():
    peak = make_trip("peak", ("A", 0), ("B", 10, 16), ("C", 26), shift=417)
    out_trips = [f"out {hour}" for hour in range(7, 17)]
    followers = [make_trip(f"next {h}", *LOCAL, shift=60 * h + 40, line="N") for h in range(7, 17)]
    for extra_trips, platforms in (([], 2), ([peak], 3)):
        timetable = make_day(*followers, *extra_trips).with_dwell(out_trips, "B", 45)
        net = mp.network.build(timetable, turnaround=None)
        assert net.infrastructure.stops.filter(stop="B")["platforms"].item() == platforms
        assert bool(list_violations(net)) == (platforms == 2)


def test_shift_by_an_interval_changes_nothing():
    timetable = mp.read_timetable(mp.examples.path("timetable"))
    before = mp.network.analyze(mp.network.build(timetable))
    for name, every in timetable.calls["trip", "every"].unique().rows():
        after = mp.network.analyze(mp.network.build(timetable.shifted(name, every)))
        assert (after.cycle_time, after.realistic) == (before.cycle_time, True)


@pytest.mark.parametrize(
    "source", ["varden", "timetable", "gtfs/caltrain.zip", "netzgrafik/swiss-long-distance.json"]
)
def test_improved_timetable_builds_to_the_improved_network(source, request):
    is_shared = "/" in source
    path = (
        request.getfixturevalue("shared") / "data" / source
        if is_shared
        else mp.examples.path(source)
    )
    net = mp.read(path)
    result = mp.network.improve(net, keep_transfers=False)
    assert not np.array_equal(result.network.events["time"], net.events["time"])
    rebuilt = mp.network.build(result.timetable)
    assert rebuilt.activities.equals(result.network.activities)
    assert rebuilt.events.equals(result.network.events)


def test_variant_is_matched_by_name_in_any_order():
    net = mp.network.build(make_day(), period=None)
    calls = make_day().shifted("back 9", -7).calls
    variant = mp.Timetable.from_calls(calls.sort("trip", maintain_order=True))
    variant = build_variant(net.build_info, variant, net.build_info.assumptions)
    assert list_violations(variant) == [("out 9 C arr", "back 9 C dep")]


def test_infrastructure_tables():
    overtaken = make_trip("slow", ("A", 0), ("B", 10, 18), ("C", 28))
    trips = (
        overtaken,
        make_trip("fast", ("A", 5), ("B", 14), ("C", 23)),
        make_trip("back", *RETURN, shift=40),
    )
    railway = build_network(*trips, period=None, tracks=[("A", "B", 4)]).infrastructure
    assert railway.sections["from_stop", "to_stop", "tracks", "origin"].rows() == [
        ("A", "B", 4, "given"),
        ("B", "C", 2, "inferred"),
    ]
    directions = railway.directions.filter(stop="B").sort("platforms")
    assert directions["from_stops", "to_stops", "platforms", "can_overtake"].rows() == [
        (["C"], ["A"], 1, False),
        (["A"], ["C"], 2, True),
    ]
    assert railway.stops.filter(stop="B").row(0) == ("B", 3, "inferred", True)
    assert railway.vehicle_links["to_trip", "origin"].rows() == [("back", "inferred")]
    assert mp.read(mp.examples.path("regional")).infrastructure is None


def test_double_track_is_listed_with_the_occupation_of_single_track():
    net = mp.network.build(make_day())
    # Each of the 20 trips takes 21 min and 0.5 min to clear, from 7:00 to 16:51.
    (stretch,) = get_diagnostic_values(net, "double_track")["possibly_single"]
    assert stretch == ("A", "C", pytest.approx(20 * 21.5 / 591))
    assert net.infrastructure.sections["single_track_share"].to_list() == [stretch.share] * 2
    single = mp.network.build(make_day(), period=None, tracks=[("A", "C", 1)])
    assert float(mp.network.occupation(single, "A", "C").share) == pytest.approx(stretch.share)
    assert "double_track" not in list_codes(single)
    assert pickle.loads(pickle.dumps(net)).assumptions == net.assumptions


def test_section_where_only_peak_trains_meet_is_not_possibly_single():
    net = mp.network.build(make_day(make_trip("peak", *RETURN, shift=415)))
    assert net.infrastructure.sections["to_stop", "may_be_single"].rows() == [
        ("B", False),
        ("C", True),
    ]
    assert [s[:2] for s in get_diagnostic_values(net, "double_track")["possibly_single"]] == [
        ("B", "C")
    ]


def test_given_track_may_extend_beyond_the_trips_of_the_pattern():
    timetable = make_day(make_trip("peak", *LOCAL[:2], ("C", 21, 22), ("D", 30), shift=360))
    for start, meet_count in (("A", 2), ("C", 0)):
        net = mp.network.build(timetable, tracks=[(start, "D", 1)])
        assert net.period == 60
        meets = [key for key in get_activity_values(net, "headway") if key[0][-3:] != key[1][-3:]]
        assert len(meets) == meet_count


def test_cached_baseline_is_freed_with_its_timetable():
    timetable = make_day()
    gc.disable()
    try:
        reference = weakref.ref(mp.network.build(timetable).graph)
        assert reference() is not None
        del timetable
        assert reference() is None
    finally:
        gc.enable()


def test_added_train_occupies_its_named_platform():
    def make_calls(name, platform, *calls):
        table = to_calls(make_trip(name, *calls))
        return table.with_columns(platform=pl.Series([None, platform, None], dtype=pl.String))

    timetable = mp.Timetable.from_calls(make_calls("a", "1", *LOCAL))
    for platform, expected in (("1", [("a B dep", "b B arr")]), ("2", [])):
        extra = make_calls("b", platform, ("C", 0), ("B", 10.5, 12), ("A", 22))
        assert list_violations(mp.network.build(timetable.added(extra), period=None)) == expected


def test_parallel_track_is_inferred_only_in_the_section_that_needs_it():
    local = make_trip("local", *((stop, 10 * index) for index, stop in enumerate("ABCDE")))
    # The express passes B at 16, C at 22 and D at 28, where the local calls at 10, 20 and 30.
    timetable = make_timetable(local, make_trip("express", ("A", 10), ("E", 34)))
    net = mp.network.build(timetable, period=None)
    assert net.infrastructure.sections["tracks"].to_list() == [2, 2, 3, 2]
    assert net.infrastructure.stops["platforms"].to_list() == [2, 1, 1, 1, 2]
    # 4 minutes earlier, it passes B at 12 and C at 18, and so overtakes where it cannot.
    assert list_violations(mp.network.build(timetable.shifted("express", -4), period=None))


def test_run_that_needs_a_parallel_track_twice_has_it_throughout():
    stops = list(enumerate("ABCDE"))
    first, second = (
        make_trip(f"local {shift}", *((stop, 10 * index) for index, stop in stops), shift=shift)
        for shift in (0, 12)
    )
    # The express overtakes one local before B, and the other before D.
    express = make_trip("express", ("A", 15), ("E", 35))
    net = build_network(first, second, express, period=None)
    assert net.infrastructure.sections["tracks"].to_list() == [3] * 4


@pytest.mark.parametrize("period", [None, 60])
def test_two_tracks_suffice_if_no_three_trains_conflict(period):
    # Each two of the three lines overtake each other once, but at different times.
    slow, fast = (("A", 0), ("B", 10)), (("A", 2), ("B", 8))
    trips = [
        make_trip(f"{line} {shift}", *calls, shift=shift, line=line)
        for shift, lines in ((0, "xy"), (20, "yz"), (40, "zx"))
        for line, calls in zip(lines, (slow, fast), strict=True)
    ]
    net = build_network(*trips, period=period)
    assert net.parallel_tracks["tracks"].to_list() == [2]
    assert not list_violations(net)
    third = make_trip("third", ("A", 4), ("B", 6), line="z")
    assert build_network(*trips, third, period=period).parallel_tracks["tracks"].to_list() == [3]


def test_turning_at_a_through_stop_gives_no_place_to_overtake():
    trips = (
        make_trip("in", ("A", 0), ("B", 10), line="short"),
        make_trip("out", ("B", 30), ("A", 40), line="short"),
    )
    through = make_trip("through", *LOCAL, shift=10)
    net = build_network(*trips, through, period=None)
    assert net.infrastructure.vehicle_links["from_trip", "to_trip"].rows() == [("in", "out")]
    assert not net.infrastructure.stops.filter(stop="B")["can_overtake"].item()
    assert not list_violations(mp.network.build(net.timetable.shifted("through", 2), period=None))
    # Without evidence of a siding, the vehicle occupies the only platform.
    late = make_timetable(*trips, make_trip("through", *LOCAL, shift=40))
    edited = mp.network.build(late.shifted("through", -30), period=None)
    assert list_violations(edited) == [("out B dep", "through B arr")]


def test_peak_fleet_equals_that_of_the_whole_day():
    timetable = make_day(make_trip("peak", *LOCAL, shift=435, line="P"))
    day = mp.network.analyze(mp.network.build(timetable, period=None))
    assert mp.network.analyze(mp.network.build(timetable)).peak_vehicles == day.vehicles == 2


def test_changed_minimum_keeps_the_fitted_headways_of_its_call():
    def make_trains(min_dwell):
        trips = (
            make_trip("a", *LOCAL, min_dwell=min_dwell),
            make_trip("b", *LOCAL, shift=1.5, min_dwell=1.0),
        )
        return build_network(*trips, period=None)

    a, b = make_trains(1.0), make_trains(0.5)
    variant = mp.network.compare(a, b, runs=1).analyses[1]
    assert variant.realistic
    assert variant.network.conflicts.height == a.conflicts.height == 4


def test_shifting_every_train_alike_violates_nothing():
    hourly = make_trip("hourly", ("A", 0), ("B", 10), every=60)
    coupled = make_trip("coupled", ("A", 0), ("B", 10, 12), ("C", 20), every=120)
    timetable = make_timetable(hourly, coupled)
    assert mp.network.build(timetable).couplings.height == 1
    assert not list_violations(mp.network.build(timetable.shifted(["hourly", "coupled"], 60)))


def test_violations_that_add_up_to_a_period_are_reported(shared):
    timetable = mp.read_timetable(shared / "data" / "gtfs" / "bart-2018.zip")
    line = "Richmond - Daly City/Millbrae"
    analysis = mp.network.analyze(mp.network.build(timetable.shifted(line, 15)))
    assert (analysis.realistic, analysis.stable) == (False, False)
    # Vehicles of this line turn to another one in 10 min at Richmond, and need 6.
    assert analysis.violations.filter(kind="turnaround")["lacks"].to_list() == [11, 11]
