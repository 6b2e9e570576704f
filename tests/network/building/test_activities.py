import itertools
import pickle
import random
from fractions import Fraction

import polars as pl
import pytest

import maxplus as mp
from maxplus.network import Assumptions, analyze
from tests.network.building.trips import (
    build_network,
    get_activity_values,
    get_diagnostic_values,
    make_trip,
)

OUT = make_trip("out", ("A", 0), ("B", 10, 12), ("C", 22), line="L")
BACK = make_trip("back", ("C", 30), ("B", 40, 42), ("A", 52), line="L")


def test_build_creates_runs_dwells_and_turnarounds():
    net = build_network(OUT, BACK, period=60)
    assert get_activity_values(net, "run")["out A dep", "out B arr"] == (9.5, 10, 0)
    assert get_activity_values(net, "dwell")["back B arr", "back B dep"] == (2, 2, 0)
    assert get_activity_values(net, "turnaround") == {
        ("out C arr", "back C dep"): (3, 8, 0),
        ("back A arr", "out A dep"): (3, 8, 1),
    }
    assert analyze(net).cycle_time == 4 * 9.5 + 2 * 2 + 2 * 3
    assert net.events.row(1) == ("out B arr", 10, "arrival", "B", "L", "out")
    assert net.event("back A arr") == 7
    assert pickle.loads(pickle.dumps(net)).events.equals(net.events)


def test_tables_decode_labels_to_text():
    net = build_network(OUT, BACK, period=60, dwell=5)
    for table in (net.events, net.activities, *analyze(net).tables().values()):
        assert all(dtype == pl.String or dtype.is_numeric() for dtype in table.dtypes)


def test_short_inferred_turnaround_adds_vehicle():
    net = build_network(OUT, BACK, period=60, stops={"C": {"turnaround": 9}})
    assert get_activity_values(net, "turnaround")["out C arr", "back C dep"] == (9, 68, 1)
    assert analyze(net).cycle_time == (42 + 9 + 3) / 2


def test_short_source_turnaround_is_conflict():
    out = make_trip("out", ("A", 0), ("B", 20), next_trip="back")
    net = build_network(out, make_trip("back", ("B", 22), ("A", 42)), period=60)
    assert get_activity_values(net, "turnaround")["out B arr", "back B dep"] == (2, 2, 0)
    assert net.conflicts.select("kind", "duration", "assumed").rows() == [("turnaround", 2, 3)]


def test_none_disables_turnarounds_and_headways():
    net = build_network(
        OUT, BACK, make_trip("x", ("A", 5), ("B", 15)), period=60, turnaround=None, headway=None
    )
    assert set(net.activities["kind"]) == {"run", "dwell"}


def test_turnarounds_prefer_same_line():
    trips = [
        make_trip("a", ("X", 0), ("Y", 10), line="1"),
        make_trip("b", ("Y", 30), ("X", 40), line="1"),
        make_trip("c", ("X", 5), ("Y", 15), line="2"),
        make_trip("d", ("Y", 20), ("X", 30), line="3"),
    ]
    assert set(get_activity_values(build_network(*trips, period=None), "turnaround")) == {
        ("a Y arr", "b Y dep"),
        ("c Y arr", "d Y dep"),
    }


def test_turnaround_minimum_follows_precedence():
    def get_turnaround_minimum(source_minutes=None, **options):
        out = make_trip("out", ("A", 0), ("B", 20), line="L", min_turnaround=source_minutes)
        net = build_network(
            out, make_trip("back", ("B", 40), ("A", 60), line="L"), period=None, **options
        )
        return get_activity_values(net, "turnaround")["out B arr", "back B dep"][0]

    line, stop = {"L": {"turnaround": 6}}, {"B": {"turnaround": 7}}
    assert [
        get_turnaround_minimum(),
        get_turnaround_minimum(turnaround=4),
        get_turnaround_minimum(5, turnaround=4),
    ] == [3, 4, 5]
    assert [
        get_turnaround_minimum(5, lines=line),
        get_turnaround_minimum(5, lines=line, stops=stop),
    ] == [6, 7]
    assert (
        get_turnaround_minimum(assumptions=Assumptions(turnaround=8, headway=1), turnaround=9) == 9
    )


def test_source_running_time_overrides_global_percentage():
    calls = {"trip": ["t", "t"], "stop": ["A", "B"], "arrival": [None, 10], "departure": [0, None]}
    calls["min_run"] = [None, 8]
    net = mp.network.build(calls, period=None, running=90)
    assert net.activities["minimum"].to_list() == [8]
    assert get_diagnostic_values(net, "unused_setting") == {"key": "running", "value": 90}
    net = mp.network.build(calls, period=None, lines={"t": {"running": 90}})
    assert net.activities["minimum"].to_list() == [9]


def test_headways_apply_at_entry_and_exit():
    slow, fast = make_trip("slow", ("A", 0), ("B", 20)), make_trip("fast", ("A", 5), ("B", 21))
    net = build_network(slow, fast, make_trip("other way", ("B", 1), ("A", 21)), period=30)
    assert get_activity_values(net, "headway") == {
        ("slow A dep", "fast A dep"): (2, 5, 0),
        ("fast A dep", "slow A dep"): (2, 25, 1),
        ("slow B arr", "fast B arr"): (1, 1, 0),
        ("fast B arr", "slow B arr"): (2, 29, 1),
        ("other way B dep", "other way B dep"): (2, 30, 1),
        ("other way A arr", "other way A arr"): (2, 30, 1),
    }
    assert net.conflicts["to_event"].to_list() == ["fast B arr"]


@pytest.mark.parametrize(("period", "stable"), [(2.5, True), (2, False), (1.5, False)])
def test_train_keeps_headway_to_its_own_repeats(period, stable):
    net = build_network(make_trip("t", ("A", 0), ("B", 10)), period=period, headway=2)
    result = analyze(net)
    assert (result.cycle_time, result.stable, result.realistic) == (2, stable, period >= 2)


def test_train_clears_platform_for_its_own_repeat():
    trip = make_trip("t", ("A", 0), ("B", 10, 14), ("C", 20))
    net = build_network(trip, period=5, meet=0.5, stops={"B": {"platforms": 1}})
    assert analyze(net).cycle_time == 4 + 0.5


@pytest.mark.parametrize(("modes", "count"), [("bus bus", 0), ("tram tram", 2), ("tram rail", 0)])
def test_headways_apply_only_within_one_rail_mode(modes, count):
    trips = (make_trip(str(n), ("A", n), ("B", n + 9), mode=m) for n, m in enumerate(modes.split()))
    assert len(get_activity_values(build_network(*trips, period=None), "headway")) == count


def test_event_names_mark_passes_and_repeated_calls():
    rows = make_trip("t", ("A", 0), ("B", 5), ("C", 9), ("B", 12), ("C", 15, 16), ("A", 20))
    rows[1]["passing"] = True
    assert build_network(rows, period=None).events["name"].to_list() == [
        *("t A dep", "t B pass", "t C arr", "t C dep", "t B arr", "t B dep"),
        *("t C arr (2)", "t C dep (2)", "t A arr"),
    ]


def test_colliding_event_names_are_made_unique():
    net = build_network(
        make_trip("A", ("B C", 0), ("D", 5)), make_trip("A B", ("C", 0), ("D", 5)), period=None
    )
    assert net.events["name"].is_unique().all()


def test_single_track_adds_meet_headways():
    up, down = make_trip("up", ("A", 0), ("B", 20)), make_trip("down", ("B", 25), ("A", 45))
    net = build_network(up, down, period=60, turnaround=None, single_track=[["A", "B"]], meet=1)
    assert get_activity_values(net, "headway") == {
        ("up B arr", "down B dep"): (1, 5, 0),
        ("down A arr", "up A dep"): (1, 15, 1),
    } | {(event, event): (2, 60, 1) for event in net.events["name"]}
    assert analyze(net).cycle_time == 2 * 19 + 2


def test_opposing_train_waits_for_each_train_of_convoy():
    trips = [make_trip(f"up{n}", ("A", n), ("M", n + 5), ("B", n + 10)) for n in (0, 4)]
    down = make_trip("down", ("B", 20), ("M", 25), ("A", 30))
    net = build_network(*trips, down, period=None, headway=None, single_track=[["A", "B"]])
    assert set(get_activity_values(net, "headway")) == {
        ("up0 B arr", "down B dep"),
        ("up4 B arr", "down B dep"),
    }


def test_meet_between_loops_is_violation():
    up, down = make_trip("up", ("A", 0), ("B", 20)), make_trip("down", ("B", 15), ("A", 35))
    net = build_network(up, down, period=None, single_track=[["A", "B"]])
    assert analyze(net).violations.select("to_event", "lacks").rows() == [("down B dep", 5.5)]


HUB = [
    make_trip("feeder", ("A", 0), ("H", 10), line="1"),
    make_trip("onward", ("H", 14), ("B", 24), line="2"),
    make_trip("later", ("H", 30), ("C", 40), line="3"),
    make_trip("U-turn", ("H", 15), ("A", 25), line="4"),
]


@pytest.mark.parametrize(
    ("options", "waiting"),
    [
        ({}, []),
        ({"transfers": "short"}, ["onward"]),
        ({"transfers": "short", "transfer_time": 5}, []),
        ({"transfers": "short", "short_wait": 18}, ["later", "onward"]),
        ({"connections": [["H", "1", "3"]]}, ["later"]),
        ({"connections": [["H", "feeder", "U-turn"]]}, ["U-turn"]),
        ({"connections": [["H", "1", "3"]], "transfers": "short"}, ["later", "onward"]),
        ({"connections": [["H", "1", "3"]], "transfers": "none"}, []),
    ],
)
@pytest.mark.parametrize("period", [None, 60])
def test_transfer_options_select_waiting_trains(options, waiting, period):
    transfers = get_activity_values(build_network(*HUB, period=period, **options), "transfer")
    assert sorted(transfers) == [("feeder H arr", f"{name} H dep") for name in waiting]


def test_impossible_connection_gets_warning():
    early = make_trip("early", ("H", 5), ("B", 15), line="5")
    net = build_network(
        *HUB, early, period=None, connections=[["H", "1", "2"], ["H", "feeder", "early"]]
    )
    assert len(net.warnings) == 1
    expected = {"stop": "H", "feeder": "feeder", "onward": "early"}
    assert get_diagnostic_values(net, "unused_connection") == expected


def make_random_trips(seed):
    """Return trips among three stops, with many runs and dwells of zero duration."""
    rng, trips = random.Random(seed), []
    for number in range(rng.randint(2, 7)):
        time, calls = rng.choice([0, 0, 1, 14, 15]), []
        for stop in rng.sample("ABC", rng.randint(2, 3)):
            calls.append((stop, time, time := time + rng.choice([0, 0, 1])))
            time += rng.choice([0, 0, 1, 16])
        trips.append(make_trip(f"t{number}", *calls, line=str(number)))
    return [*trips, make_trip("all", ("A", 0), ("B", 0), ("C", 0), line="all")]


@pytest.mark.parametrize("seed", range(12))
def test_simultaneous_events_cause_no_deadlock(seed):
    period = [15, None][seed % 2]
    options = {"transfers": "short", "transfer_time": 0, "single_track": [["A", "B", "C"]]}
    held = build_network(
        *make_random_trips(seed), period=period, turnaround=seed % 3, minima="hold", **options
    )
    assert analyze(held).verdict and mp.network.simulate(held, runs=2).to_dict()
    net = build_network(*make_random_trips(seed), period=period, turnaround=seed % 3, **options)
    # With every minimum reduced to its scheduled duration, the timetable is feasible.
    minima = net.activities.select(pl.min_horizontal("minimum", "duration")).to_series()
    net = net.with_minimum(range(net.activities.height), minima)
    result = analyze(net)
    assert result.realistic
    assert result.cycle_time is None or result.cycle_time <= Fraction(15)
    assert mp.network.propagate(net, {0: 0}).knock_on == 0


@pytest.mark.parametrize("seed", range(8))
def test_single_day_headways_match_reference(seed):
    rng, expected = random.Random(seed), {}
    starts = sorted(rng.sample(range(0, 40), 6))
    trips = [
        make_trip(f"t{n}", ("A", 0), ("B", 5, 6), ("C", 9), shift=n) for n in rng.sample(starts, 6)
    ]
    for early, late in itertools.pairwise(starts):
        for event in ("A dep", "B arr", "B dep", "C arr"):
            gap = late - early
            expected[f"t{early} {event}", f"t{late} {event}"] = min(2, gap), gap, 0
    assert get_activity_values(build_network(*trips, period=None), "headway") == expected


@pytest.mark.parametrize("seed", range(12))
def test_inferred_tracks_resolve_all_collisions(seed):
    net = build_network(*make_random_trips(seed), period=[15, None][seed % 2])
    assert analyze(net).realistic
    assert (net.activities.filter(kind="headway")["duration"] > 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"turnarond": 3}, 'Did you mean "turnaround"'),
        ({"turnaround": -1}, "at least 0"),
        ({"headway": float("nan")}, "finite"),
        ({"running": 0.95}, "per cent"),
        ({"dwell": None}, "must be a number"),
        ({"transfers": "some"}, "must be one of"),
        ({"lines": {"M": {"headway": 3}}}, 'the line "M"'),
        ({"stops": {"B": {"speed": 3}}}, 'a setting of stop "B"'),
        ({"single_track": ["A", "B"]}, "two stops or more"),
        ({"single_track": [["A", "Z"]]}, 'the stop "Z"'),
        ({"connections": [["B", "L", "M"]]}, 'to "M" at "B"'),
        ({"period": 0}, "from 1 to"),
        ({"period": "hourly"}, "must be minutes"),
        ({"assumptions": {"headway": 3}}, "must be an Assumptions"),
    ],
)
def test_build_rejects_invalid_options(options, message):
    with pytest.raises(mp.InputError, match=message):
        build_network(OUT, BACK, **options)


@pytest.mark.parametrize(
    ("calls", "message"),
    [
        (7, "must be a table"),
        ({"trip": ["t"], "stops": ["A"]}, 'no column "stop". Is it "stops"'),
        (make_trip("t", ("A", 0)), "row 0.*only one call"),
        (make_trip("t", ("A", 9), ("B", 5)), 'row 1.*backwards at "B"'),
        (make_trip("t", ("A", 0), ("B", 1e30)), "row 1: arrival is 1e\\+30"),
        (make_trip("t", ("A", 0), ("B", 5), mode="rocket"), '"rocket" is none of'),
        (make_trip("t", ("A", 0), ("B", 5), next_trip="u"), 'no train "u"'),
        ({"trip": [1], "stop": [1], "arrival": ["7:05"], "departure": [1]}, "minutes as numbers"),
    ],
)
def test_build_rejects_invalid_calls(calls, message):
    with pytest.raises(mp.InputError, match=message):
        mp.network.build(calls)
