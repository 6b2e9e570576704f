"""Violations, vehicles and stability limits, and how the verdict reports them."""

import json
import re
from dataclasses import replace
from fractions import Fraction

import polars as pl
import pytest

import maxplus as mp
from maxplus.network import analyze, occupation
from tests.network.building.trips import (
    build_network,
    make_trip,
)
from tests.network.planning_cases import BASIC_OPTIONS, CASES, get_max_delay, read_case


def get_first_sentence(net):
    return analyze(net).verdict.split(". ")[0]


def test_analyze_reports_user_minima_as_violations():
    result = analyze(read_case("impossible"))
    assert (result.cycle_time, result.stable, result.realistic) == (74, False, False)
    assert result.vehicles == 1 and "not stable and not realistic" in get_first_sentence(
        result.network
    )
    assert (
        result.violations.select("kind", "origin", "lacks").rows()
        == [("turnaround", "given", 8)] * 2
    )
    assert "verdict unfavourable" in mp.report.html(result)


def test_minima_rejects_removed_rule(cli):
    with pytest.raises(mp.InputError, match=r"minima.*auto.*hold"):
        read_case("impossible", minima="fit")
    message = cli("analyze", CASES / "impossible.csv", "--minima", "fit", code=2).output
    assert "auto" in message and "hold" in message


def test_with_minimum_fits_user_minima_to_timetable():
    net = read_case("impossible")
    minima = net.activities.select(pl.min_horizontal("minimum", "duration")).to_series()
    result = analyze(net.with_minimum(range(net.activities.height), minima))
    assert (result.cycle_time, result.realistic) == (58, True)


def test_norms_are_fitted_unless_minima_is_hold():
    trips = [make_trip(name, ("A", time), ("B", time + 10)) for name, time in (("a", 0), ("b", 1))]
    fitted, held = (build_network(*trips, period=60, minima=rule) for rule in ("auto", "hold"))
    assert (fitted.conflicts["origin"].to_list(), analyze(fitted).realistic) == (["norm"] * 2, True)
    assert (analyze(fitted).cycle_time, analyze(fitted).uncut_cycle_time) == (3, 4)
    assert (held.conflicts.height, analyze(held).violations["lacks"].to_list()) == (0, [1, 1])
    assert not analyze(build_network(*trips, period=60, headway=2)).realistic


@pytest.mark.parametrize("shift", [0, 45, 55])
@pytest.mark.parametrize(
    "track", [{"single_track": [["Aby", "Cove"]]}, {"tracks": [["Aby", "Cove", 1]]}]
)
def test_analyze_reports_head_on_meet_as_violation(track, shift):
    net = read_case(
        "head-on", **BASIC_OPTIONS, **track, meet=1, shifts={"out": shift, "back": shift}
    )
    result = analyze(net)
    assert (result.cycle_time, result.violations["lacks"].to_list()) == (42, [11])
    assert "not realistic" in get_first_sentence(net) and "verdict unfavourable" in mp.report.html(
        result
    )
    assert occupation(net, "Cove", "Aby").minutes == 42
    assert not analyze(read_case("head-on", **BASIC_OPTIONS, **track)).realistic


@pytest.mark.parametrize("case", ["impossible", "head-on"])
def test_all_analyses_accept_network_with_violations(case):
    net = read_case(case, single_track=[["Aby", "Cove"]], running=100)
    assert not analyze(net).realistic
    assert (mp.network.recovery_times(net, "out Aby dep") >= 0).all()
    assert mp.network.circuit_recovery_times(net).min() >= 0
    assert mp.network.recovery_matrix(net, [0, 1]).shape == (2, 2)
    assert get_max_delay(net, {"out Aby dep": 5}, "back Cove dep") >= 13
    assert mp.network.rank_delays(net, 5).to_dict()
    assert mp.network.simulate(net, runs=8).mean_delay > 1
    assert mp.network.dispatch(net, {"out Aby dep": 5}).to_dict()
    assert mp.network.compare(net, net, runs=8).to_dict()["a"]["vehicles"] == analyze(net).vehicles


def make_shuttle(line, length=20, **columns):
    out = make_trip(f"{line} out", ("A", 0), (line, length), line=line, every=30, **columns)
    return out + make_trip(
        f"{line} back", (line, length + 8), ("A", 2 * length + 8), line=line, every=30, **columns
    )


def test_analyze_counts_vehicles_and_reports_extra_ones():
    result = analyze(build_network(make_shuttle("S1"), make_shuttle("S2", 35), headway=None))
    assert (result.vehicles, result.vehicles_by_line.rows()) == (5, [("S2", 3), ("S1", 2)])
    longer = analyze(build_network(make_shuttle("S1"), turnaround=20))
    assert longer.vehicles == 4 and "4 vehicles, 2 more than with the default" in longer.verdict
    calls = mp.network.build(pl.DataFrame(make_shuttle("S1"))).timetable.calls.drop("every")
    day = mp.Timetable.from_calls(calls).repeated("S1", 30, 9)
    assert analyze(mp.network.build(day, period=None)).vehicles == 2


def test_default_turnaround_depends_on_mode_and_duration():
    minima = [
        set(
            build_network(make_shuttle("L", n, mode=m)).activities.filter(kind="turnaround")[
                "minimum"
            ]
        )
        for m, n in (("rail", 20), ("rail", 240), ("bus", 20))
    ]
    assert minima == [{3}, {16}, {2}]


def test_stability_limits_are_exact():
    # The circuit is 40 min of running and two turnarounds in 60 min, which two trains share.
    result = analyze(build_network(make_shuttle("S1")))
    assert result.limits == {"running": 135, "turnaround": 11, "headway": 30}
    rows = result.sensitivity.filter(setting="running", value=100)
    assert rows["cycle_time"].to_list() == [(40 + 6) / 2]
    sheet = mp.read_timetable(mp.examples.path("timetable"))
    limit = analyze(mp.network.build(sheet, headway=2)).limits["headway"]
    below, above = (
        analyze(mp.network.build(sheet, headway=float(limit) + offset)) for offset in (-0.01, 0.01)
    )
    assert below.stable and not above.stable


def test_verdict_reports_dependence_on_default_running_times():
    result = analyze(build_network(make_shuttle("S1", 79)))
    assert "mostly determined by the assumed running times of 95%" in result.verdict
    explicit = analyze(build_network(make_shuttle("S1", 79), running=95))
    assert "mostly determined" not in explicit.verdict
    assert result.to_dict()["check_first"][0].startswith("the running times of line S1")


def test_analyze_reports_each_mode_with_rail_first():
    result = analyze(
        build_network(make_shuttle("B1", 24, mode="bus"), make_shuttle("S1", mode="rail"))
    )
    assert list(result.modes) == ["rail", "bus"]
    assert [part.cycle_time for part in result.modes.values()] == [22, Fraction(248, 10)]
    assert result.cycle_time == Fraction(248, 10)
    assert result.verdict.startswith(
        "The rail timetable is stable if the assumed running times of 95% hold: it needs a period "
        "of at least 22 min"
    )


def test_compare_command_compares_shift_with_original(cli):
    flags = "--running", 100, "--headway", 3, "--shift", "fast=-1", "--runs", 8, "--json"
    result = json.loads(cli("compare", CASES / "express.csv", *flags).stdout)
    assert (result["a"]["realistic"], result["b"]["realistic"]) == (True, False)
    assert (
        'Did you mean "fast"'
        in cli("analyze", CASES / "express.csv", "--shift", "fats=+2", code=2).output
    )


def make_dense_shuttle(every):
    out = make_trip("out", ("A", 0), ("B", 10), line="L", every=every)
    return out + make_trip("back", ("B", 25), ("A", 35), line="L", every=every)


def get_report_colour(result):
    return re.search(r'class="verdict (\w*)"', mp.report.html(result))[1]


def test_timetable_above_capacity_is_unstable_with_whole_norms():
    result = analyze(build_network(make_dense_shuttle(1.5)))
    assert (result.cycle_time, result.uncut_cycle_time, result.stable) == (1.5, 2, False)
    assert result.depends_on.rows() == [("headway", 2, 2)]
    assert get_first_sentence(result.network).startswith(
        "The timetable is not stable if the assumed headways of 2 min hold: it needs a period of "
        "at least 2 min"
    )
    assert get_report_colour(result) == "unfavourable"
    given = analyze(build_network(make_dense_shuttle(1.5), headway=2))
    assert (given.stable, given.depends_on.height) == (False, 0)


def test_whole_norms_decide_when_fitted_cycle_time_is_below_period():
    # Two turnarounds have 1 of their 3 min: 0.95 × 58 + 2 = 57.1 fitted, and 61.1 whole.
    out = make_trip("out", ("A", 0), ("B", 29), next_trip="back")
    net = build_network(out, make_trip("back", ("B", 30), ("A", 59), next_trip="out"), period=60)
    result = analyze(net)
    assert (result.cycle_time, result.uncut_cycle_time) == (Fraction("57.1"), Fraction("61.1"))
    assert (result.stable, result.realistic) == (False, True)
    assert result.depends_on.rows() == [("run", 95, 95), ("turnaround", 3, 3)]
    assert "at least 61 min 6 s and has 60 min" in get_first_sentence(net)
    # 0.931 × 58 + 6 = 60, and 55.1 + 2 × 2.45 = 60.
    assert result.limits["turnaround"] == Fraction("2.45")
    assert float(result.limits["running"]) == pytest.approx(100 * 54 / 58)


@pytest.mark.parametrize(("other_norm", "stable"), [(59, True), (61, False)])
def test_fitted_minima_decide_only_where_whole_norms_deadlock(other_norm, stable):
    net = mp.network.Network.from_arrays(
        [0, 1, 2], [1, 0, 2], [0, 0, 58], [0, 0, 1], [0, 0, 0], 60, "headway", names=list("abc")
    )
    net = replace(net, graph=replace(net.graph, original_minimum=[120_000, 0, other_norm * 60_000]))
    result = analyze(net)
    assert (result.stable, result.uncut_cycle_time) == (stable, None)
    assert 'deadlock the headway from "a" to "b"' in result.verdict


@pytest.mark.parametrize(
    ("length", "options", "expected"),
    [
        (20, {}, [("run", 95, 95)]),
        # The circuit has 60 min: 38 of running and two turnarounds, of at most 6 min each.
        (20, {"running": 95}, []),
        # With 49.4 min of running, turnarounds of 6 min do not fit.
        (26, {"running": 95}, [("turnaround", 3, 3)]),
        (26, {"running": 95, "turnaround": 3}, []),
    ],
)
def test_stable_verdict_is_green_only_if_it_depends_on_no_norm(length, options, expected):
    out = make_trip("out", ("A", 0), ("B", length), line="L")
    back = make_trip("back", ("B", 30), ("A", 30 + length), line="L")
    result = analyze(build_network(out, back, period=60, **options))
    assert result.stable and result.depends_on.rows() == expected
    assert ("assumed" in get_first_sentence(result.network)) == bool(expected)
    assert get_report_colour(result) == ("" if expected else "favourable")


def test_violation_of_norm_is_conditional():
    trips = [make_trip(name, ("A", time), ("B", time + 10)) for name, time in (("a", 0), ("b", 1))]
    held = analyze(build_network(*trips, period=60, minima="hold"))
    assert held.verdict.startswith(
        "The timetable is not realistic if the assumed headways of 2 min"
    )
    assert analyze(build_network(*trips, period=60, headway=2)).depends_on.is_empty()


def test_verdict_names_trips_without_return():
    net = build_network(make_trip("t", ("A", 0), ("B", 10)), period=60)
    assert "It has no turnarounds: 1 trip ends at B" in analyze(net).verdict


def make_hourly_day(line, extra_starts=(), **columns):
    """Return a shuttle for one vehicle from 6:00 to 22:00, and round trips at `extra_starts`."""
    return [
        row
        for start in (*range(360, 1320, 60), *extra_starts)
        for name, calls in (("out", (("A", 0), (line, 25))), ("back", ((line, 30), ("A", 55))))
        for row in make_trip(f"{line} {name} {start}", *calls, shift=start, line=line, **columns)
    ]


def test_verdict_leads_with_fleet_of_whole_day(tmp_path):
    # At 7:20 the trips of 7:00, 7:10 and 7:20 are all under way.
    net = build_network(make_hourly_day("S1", (430, 440)))
    result = analyze(net)
    assert (result.vehicles, result.peak_vehicles, result.to_dict()["peak_vehicles"]) == (1, 3, 3)
    assert "It takes 3 vehicles at the peak of the day; the repeating trips alone take 1." in (
        result.verdict
    )
    window = build_network(make_hourly_day("S1", (430, 440)), between=("12:00", "13:00"))
    assert analyze(window).peak_vehicles == 3
    mp.write(net, tmp_path / "stored")
    stored = analyze(mp.read(tmp_path / "stored"))
    assert stored.peak_vehicles is None and "repeating trips alone take 1 vehicle" in stored.verdict


def test_peak_vehicles_are_counted_for_each_mode():
    rail, bus = make_hourly_day("S1", (430,), mode="rail"), make_hourly_day("B1", mode="bus")
    result = analyze(build_network(rail, bus))
    assert [part.peak_vehicles for part in (result, *result.modes.values())] == [3, 2, 1]


def test_vehicles_that_change_lines_count_once_for_each_line():
    # Two vehicles swap lines after each trip, so each line has one at any time.
    trips = [
        make_trip(f"{vehicle}{index}", (start, 0), (end, 10), shift=20 * index, line=line)
        for vehicle, lines in (("a", "XYX"), ("b", "YXY"))
        for index, line in enumerate(lines)
        for start, end in [(f"{vehicle} stop {index}", f"{vehicle} stop {index + 1}")]
    ]
    for rows, successor in zip(trips, ["a1", "a2", None, "b1", "b2", None], strict=True):
        rows[0]["next_trip"] = successor
    result = analyze(build_network(*trips, period=None))
    assert (result.vehicles, result.vehicles_by_line.rows()) == (2, [("X", 1), ("Y", 1)])


def test_edit_outside_pattern_makes_timetable_unrealistic():
    timetable = build_network(make_hourly_day("S1", (430,))).timetable
    assert analyze(mp.network.build(timetable)).realistic
    result = analyze(mp.network.build(timetable.shifted("S1 out 430", -9)))
    assert (result.network.period, result.realistic) == (60, False)
    assert result.violations["kind", "lacks", "activity"].rows() == [("headway", 1, None)] * 2
    assert "S1 out 430" in result.verdict and get_report_colour(result) == "unfavourable"


def test_relief_cuts_no_norm():
    def list_cut_kinds(**options):
        net = build_network(make_shuttle("S1"), **options)
        actions = analyze(net).relief(target=10).actions
        rows = [row for a in actions if a.measure == "time" for row in a.activities]
        return set(net.activities["kind"].gather(pl.Series(rows, dtype=pl.Int64)))

    assert list_cut_kinds() == set()
    assert list_cut_kinds(turnaround=4) == {"turnaround"}
