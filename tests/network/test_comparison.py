import json
import pickle
import shutil

import openpyxl
import polars as pl
import pytest

import maxplus as mp
from maxplus.network import Network, compare
from tests.network.building.trips import build_network, make_trip

REGIONAL = mp.examples.path("regional")


@pytest.fixture(scope="module")
def net():
    return mp.read(REGIONAL)


def get_figures(comparison):
    return {name: tuple(values) for name, *values in comparison.figures.rows()}


def make_shuttle(minima, names=("out", "back"), **options):
    return Network.from_arrays([0, 1], [1, 0], minima, [0, 1], period=60, names=names, **options)


def test_compare_reports_increased_minimum():
    comparison = compare(make_shuttle([25, 30]), make_shuttle([25, 39]))
    assert get_figures(comparison)["cycle_time"] == (55, 64, 9)
    assert get_figures(comparison)["stability_margin"] == (2.5, -2, -4.5)
    assert "rises from 55 min in A to 64 min in B; A is stable and B is not" in comparison.verdict
    assert comparison.bottlenecks.rows() == [("events out, back", 1, 1, 55, 64)]
    changed = comparison.activities["change", "from_event", "minimum_a", "minimum_b"]
    assert changed.rows() == [("changed", "back", 30, 39)]
    assert comparison.simulations is None
    assert comparison.diagnostics[-1].code == "variants_not_simulated"


def test_compare_ignores_row_order():
    a = make_shuttle([25, 30], time=[0, 27], kind="run")
    b = Network.from_arrays(
        [0, 1], [1, 0], [30, 25], [1, 0], [27, 0], 60, "run", names=["back", "out"]
    )
    comparison = compare(a, b, runs=50)
    assert (comparison.activities.height, comparison.bottlenecks.height) == (0, 1)
    assert get_figures(comparison)["mean_delay"][0] > 0
    assert comparison.figures["change"].drop_nulls().abs().max() == pytest.approx(0, abs=1e-12)


def test_compare_matches_bottlenecks_across_variants(net):
    turnaround = net.activity("R4 east Reed Quay arr", "R4 west Reed Quay dep")
    comparison = compare(net, net.with_vehicle(turnaround), runs=20)
    # The circuit takes 102 minutes, in two periods and then in three.
    assert comparison.bottlenecks.row(0)[1:] == (1, None, 51, 34)
    assert comparison.activities["kind", "duration_a", "duration_b"].rows() == [
        ("turnaround", 6, 66)
    ]
    edit = comparison.diagnostics[-2]
    assert (edit.variant, edit.assumption.code) == ("B", "vehicles_added")
    assert comparison.assumptions[-2].startswith("B: What if")


def test_compare_passes_options_to_both_simulations(net):
    no_transfers, options = net.without("transfer"), {"runs": 40, "seed": 7, "thresholds": 1}
    comparison = pickle.loads(pickle.dumps(compare(net, no_transfers, **options)))
    simulations = [mp.network.simulate(side, **options) for side in (net, no_transfers)]
    assert get_figures(comparison)["punctual_1"][:2] == tuple(
        side.punctuality[1] for side in simulations
    )
    # With the same primary delays, removing transfers makes no train later.
    assert (
        comparison.stops["mean_delay_change"].max() <= 0 < comparison.stops["punctual_change"].max()
    )
    assert comparison.activities["change"].to_list() == ["removed"] * 8
    assert comparison.bottlenecks.filter(rank_a=1)["cycle_time_b"].to_list() == [None]


def test_compare_accepts_disjoint_variants(net):
    chain = Network.from_arrays([0], [1], [5], [0], time=[0, 6], kind="run")
    comparison = compare(chain, net, runs=5)
    assert comparison.verdict.startswith("A has no cycle time, and B has one of 51 min")
    assert comparison.activities["change"].value_counts(sort=True).rows() == [
        ("added", 123),
        ("removed", 1),
    ]
    with pytest.raises(mp.InputError, match="must be a Network"):
        compare(net, "variant")


def test_compare_command_prints_and_saves_result(cli, net, tmp_path):
    turnaround = net.activity("R4 east Reed Quay arr", "R4 west Reed Quay dep")
    mp.write(net.with_minimum(turnaround, 25), tmp_path / "slow")
    command = "compare", REGIONAL, tmp_path / "slow", "--runs", 20
    output = cli(*command, "--verbose", "--save", tmp_path / "out.xlsx").stdout
    for part in ("A is stable and B is not", "Stability margin", "1 activity differs", "seed 1"):
        assert part in output
    sheets = openpyxl.load_workbook(tmp_path / "out.xlsx").sheetnames
    assert sheets == ["figures", "bottlenecks", "lines", "stops", "activities", "assumptions"]
    comparison = json.loads(cli(*command, "--json", "--save", tmp_path / "out.csv").stdout)
    # The critical circuit of 102 minutes in two periods gets 20 more.
    assert (comparison["a"]["cycle_time_exact"], comparison["b"]["cycle_time_exact"]) == (
        "51",
        "61",
    )
    assert pl.read_csv(tmp_path / "out-lines.csv").height == 4
    assert len(cli("compare", REGIONAL, tmp_path / "none", code=2).stderr.splitlines()) == 1


def list_codes(comparison):
    return [diagnostic.code for diagnostic in comparison.diagnostics]


def make_hourly_line(line, hours, shifts=None):
    return [
        row
        for hour in hours
        for row in make_trip(
            f"{line} {hour}",
            (f"{line} start", 0),
            (f"{line} end", 20),
            shift=60 * hour + (shifts or {}).get(hour, 0),
            line=line,
        )
    ]


def test_compare_keeps_pattern_of_a():
    morning = make_hourly_line("morning", range(6, 11))
    a = build_network(morning, make_hourly_line("evening", range(16, 22)))
    b = build_network(morning, make_hourly_line("evening", range(16, 22), {20: 7, 21: 16}))
    assert [set(net.events["line"]) for net in (a, b)] == [{"evening"}, {"morning"}]
    comparison = compare(a, b, runs=5)
    assert comparison.lines["line"].to_list() == ["evening"]
    assert list_codes(comparison)[0] == "railway_shared"


def make_two_trains(fast_departure, **options):
    slow = make_trip("slow", ("A", 0), ("B", 20))
    fast = make_trip("fast", ("A", 0), ("B", 10), shift=fast_departure)
    return build_network(slow, fast, **{"period": 60} | options)


def test_compare_judges_b_on_track_of_a():
    # On its own, B would get a second track for overtaking.
    a, b = make_two_trains(30), make_two_trains(5)
    assert mp.network.analyze(b).realistic
    comparison = compare(a, b, runs=5)
    assert [side.realistic for side in comparison.analyses] == [True, False]
    assert "verdict unfavourable" in mp.report.html(comparison)
    assert "assumed running times of 95% hold; B is not realistic. " in comparison.verdict
    widened = compare(a, make_two_trains(5, tracks=[("A", "B", 4)]), runs=5)
    assert widened.analyses[1].realistic
    assert widened.diagnostics[0].values == {"has_own_assumptions": True}


def test_compare_applies_assumptions_of_a_to_other_timetable_without_any():
    a = make_two_trains(30, headway=5)
    assert compare(a, make_two_trains(13), runs=5).analyses[1].violations["lacks"].to_list() == [2]
    same_trips = compare(a, make_two_trains(30), runs=5)
    assert set(same_trips.activities["minimum_a", "minimum_b"].rows()) == {(5, 2)}


def make_periodic_trains(fast_departure, **options):
    slow = make_trip("S", ("A", 0), ("B", 20), every=60, line="slow")
    fast = make_trip("F", ("A", 0), ("B", 10), shift=fast_departure, every=60, line="fast")
    return build_network(slow, fast, **options)


def make_day_of_trains(fast_departure, **options):
    return build_network(
        *(
            make_trip(f"{line} {hour}", ("A", 0), ("B", run), shift=60 * hour + minute, line=line)
            for hour in range(6, 12)
            for line, minute, run in (("fast", fast_departure, 10), ("slow", 0, 20))
        ),
        **options,
    )


@pytest.mark.parametrize(
    ("make_a", "make_b"),
    [(make_periodic_trains, make_day_of_trains), (make_day_of_trains, make_periodic_trains)],
)
def test_compare_matches_a_day_with_a_timetable_that_has_intervals(make_a, make_b):
    a = make_a(30, headway=5)
    same = compare(a, make_b(30), runs=5)
    assert same.diagnostics[0].values == {"has_own_assumptions": False}
    assert same.activities.is_empty()
    assert get_figures(same)["mean_delay"][2] == 0
    # The fast train arrives 3 minutes after the slow one, and A's headway is 5.
    assert compare(a, make_b(13), runs=5).analyses[1].violations["lacks"].to_list() == [2]
    # On its own, B would get a second track for overtaking.
    overtaking = make_b(5)
    assert mp.network.analyze(overtaking).realistic
    assert not compare(a, overtaking, runs=5).analyses[1].realistic
    edited = mp.network.build(make_b(30).timetable.shifted("fast", -17))
    assert compare(a, edited, runs=5).analyses[1].violations["lacks"].to_list() == [2]


def test_compare_warns_if_b_keeps_its_railway():
    variants = {
        "selection": make_two_trains(20, period=None),
        "network_edit": make_two_trains(20).without("headway"),
        "intervals": build_network(make_trip("slow", ("A", 0), ("B", 20), every=45)),
        "trips": build_network(make_trip("other", ("C", 0), ("D", 20)), period=60),
    }
    for obstacle, b in variants.items():
        comparison = compare(make_two_trains(30), b, runs=5)
        assert comparison.analyses[1].network is b
        assert comparison.diagnostics[0].values == {"obstacle": obstacle}
        assert len(comparison.warnings) == 1


def test_compare_separates_assumptions_by_value():
    # Both minima round to the same sentence.
    shuttle = make_shuttle([25, 30])
    comparison = compare(*(shuttle.with_minimum(1, minutes) for minutes in (31.0001, 31.0002)))
    assert list_codes(comparison) == [*["variant_assumption"] * 2, "variants_not_simulated"]
    assert list_codes(compare(*[shuttle.with_minimum(1, 31)] * 2))[0] == "minimum_changed"


def test_compare_command_compares_two_railways(cli, tmp_path):
    for name, count in (("single", 1), ("double", 2)):
        (tmp_path / f"{name}.toml").write_text(f'tracks = [["Thornby", "Glen Arrow", {count}]]')
    flags = "--assumptions", tmp_path / "single.toml", "--assumptions-b", tmp_path / "double.toml"
    result = json.loads(cli("compare", mp.examples.path("varden"), *flags, "--json").stdout)
    assert result["b"]["name"] == "varden, with double.toml"
    assert {(row["change"], row["kind"]) for row in result["activities"]} == {
        ("removed", "headway")
    }
    (mean_delay,) = (row for row in result["figures"] if row["figure"] == "mean_delay")
    assert mean_delay["change"] < 0


@pytest.mark.parametrize("hour", range(6, 12))
def test_edit_of_one_repeat_changes_no_random_delay(hour):
    a = build_network(make_hourly_line("L", range(6, 12)))
    other_file = build_network(make_hourly_line("L", range(6, 12), {hour: 5}))
    for b in (other_file, mp.network.build(a.timetable.shifted(f"L {hour}", 5))):
        comparison = compare(a, b, runs=20)
        assert comparison.activities.is_empty()
        assert get_figures(comparison)["mean_delay"][2] == 0


def test_variant_with_other_times_has_its_own_transfer_rules(tmp_path):
    def read_feed(name, departure, rules):
        calls = {"trip": list("ffoo"), "stop": list("ABBC"), "arrival": [departure, 430, 436, 450]}
        timetable = mp.Timetable.from_calls(calls | {"departure": calls["arrival"]})
        mp.formats.write_gtfs(timetable, tmp_path / "feed.zip", start="2027-01-05")
        shutil.unpack_archive(tmp_path / "feed.zip", tmp_path / name)
        header = "from_stop_id,to_stop_id,transfer_type,min_transfer_time\n"
        (tmp_path / name / "transfers.txt").write_text(header + rules)
        return mp.read(tmp_path / name, period=None, turnaround=None)

    without, connected = read_feed("a", 420, ""), read_feed("b", 419, "B,B,1,240\n")
    faster = read_feed("c", 418, "B,B,1,120\n")
    for a, b, minima in [
        (without, connected, [4]),
        (connected, without, []),
        (connected, faster, [2]),
    ]:
        activities = mp.network.compare(a, b, runs=10).analyses[1].network.activities
        assert activities.filter(kind="transfer")["minimum"].to_list() == minima
