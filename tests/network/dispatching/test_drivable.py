"""A dispatched timetable fits the track and the platforms, and is an edit of one day's trips."""

import json
import random
import zipfile

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from maxplus.network import Closure, dispatch, reorder
from tests.formats import feeds
from tests.network.dispatching import occupancy

STOPS = ["Ash", "Birch", "Cedar", "Dale", "Elm"]
MEET = mp.network.Assumptions().meet


def make_timetable(trips):
    """Return the timetable of {trip: [(stop, arrival, departure)]}."""
    rows = [(name, *call) for name, calls in trips.items() for call in calls]
    schema = ["trip", "stop", "arrival", "departure"]
    return mp.Timetable.from_calls(pl.DataFrame(rows, schema=schema, orient="row"))


def make_metro(train_count=5, interval=4):
    """Return trains from 8:00 on, with runs of 4 minutes and dwells of 30 seconds."""
    rows = [
        {"trip": f"T{train + 1}", "line": "L", "mode": "metro", "stop": stop}
        | {"arrival": time - 0.5 * (index > 0), "departure": time - 0.5 * (stop == "Elm")}
        for train in range(train_count)
        for index, stop in enumerate(STOPS)
        for time in [480 + interval * train + 4.5 * index]
    ]
    return mp.Timetable.from_calls(pl.DataFrame(rows))


def test_trains_queue_at_successive_stops_during_closure():
    net = mp.network.build(make_metro(), period=None, running=100)
    result = reorder(net, closed=Closure("Dale", "Elm", "8:10", "8:40"))
    trips = occupancy.get_trips(result.timetable)
    assert set(occupancy.count_platforms_used(trips).values()) == {1}
    locations = {
        name: stop
        for name, calls in trips.items()
        for stop, arrival, departure in calls
        if arrival <= 505 < departure
    }
    # T2 and T3 have left Birch and Ash before T1 is due to leave Dale, so only T2 is under way.
    assert locations["T1"] == "Dale" and locations["T3"] == "Cedar" and locations["T4"] == "Birch"
    # T1 leaves at 8:40. Each next train follows at the metro's headway of 90 seconds.
    assert [calls[-1][1] for calls in trips.values()] == [524, 525.5, 527, 528.5, 530]
    assert result.trains["trip", "delay"].rows() == [
        (f"T{train + 1}", 26.5 - 2.5 * train) for train in range(5)
    ]
    assert result.verdict.startswith(
        "5 trains are affected, and 5 reach their destinations late: by 107 min 30 s in total, and "
        "by 26 min 30 s at most."
    )
    assert set(result.decisions.filter(action="queue")["train"]) == {"T3", "T4", "T5"}


@pytest.mark.parametrize(
    ("assumptions", "overtaking", "expected"),
    [
        ({}, None, set()),
        ({}, ["Birch"], {"Birch"}),
        ({"stops": {"Birch": {"platforms": 4}}}, None, {"Birch"}),
        ({"stops": {"Birch": {"platforms": 4}}}, [], set()),
        ({"stops": {"Birch": {"platforms": 1}}}, ["Birch"], set()),
    ],
)
def test_overtaking_needs_second_platform(assumptions, overtaking, expected):
    net = mp.network.build(make_metro(), period=None, **assumptions)
    result = reorder(net, {"T1 Birch dep": 20}, overtaking=overtaking)
    assert occupancy.find_overtaking_stops(occupancy.get_trips(result.timetable)) == expected
    assert set(result.decisions.filter(action="overtake")["stop"]) == expected


def test_overtaking_is_allowed_where_timetable_has_one():
    # The first train stands at Birch while the second overtakes it.
    timetable = make_metro(4, 20).with_dwell("T1", "Birch", 23)
    net = mp.network.build(mp.Timetable.from_calls(timetable.calls), period=None)
    for stop, expected in (("Birch", ["Birch"]), ("Cedar", [])):
        decisions = reorder(net, {f"T3 {stop} dep": 40}).decisions
        assert decisions.filter(action="overtake")["stop"].to_list() == expected


def test_trains_lists_delay_at_destination():
    net = mp.network.build(make_metro(2), period=None, running=75)
    for search in (dispatch, reorder):
        # Each run recovers a minute. T2 leaves Birch 90 seconds after T1, so 2.5 minutes late.
        trains = search(net, {"T1 Birch dep": 5}).trains
        assert trains["trip", "destination", "scheduled", "delay", "max_delay"].rows() == [
            ("T1", "Elm", 497.5, 2, 5),
            ("T2", "Elm", 501.5, 0, 2.5),
        ]


def test_dispatch_queues_trains_at_successive_stops():
    timetable = make_metro()
    net = mp.network.build(timetable, period=None, running=100)
    # T1 is due to leave Dale at 8:13:30, and leaves at 8:40, as after the closure above.
    result = dispatch(net, {"T1 Dale dep": 26.5})
    events = result.propagation.events
    trips = occupancy.apply_delays(occupancy.get_trips(timetable), events)
    assert set(occupancy.count_platforms_used(trips).values()) == {1}
    assert [calls[-1][1] for calls in trips.values()] == [524, 525.5, 527, 528.5, 530]
    assert result.verdict.startswith("5 trains are affected, and 5 reach their destinations late")
    assert result.cost == reorder(net, {"T1 Dale dep": 26.5}).kept_cost == result.cost_of()
    assert result.knock_on == result.propagation.knock_on == events["knock_on"].sum()
    chain = result.propagation.chain("T3 Cedar dep")["name", "cause_kind", "cause_event"].rows()
    assert chain[0] == ("T1 Dale dep", None, None)
    assert chain[-1] == ("T3 Cedar dep", "queue", "T2 Dale dep")
    assert "platform_queues" in {item.code for item in result.diagnostics}


@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_queue_behind_held_train_counts_against_holding_it(method):
    feeder = {"trip": "F", "line": "F", "mode": "metro", "stop": ["Fir", "Dale"]}
    feeder = pl.DataFrame(feeder | {"arrival": [480.0, 490.5], "departure": [480.0, 490.5]})
    calls = pl.concat([make_metro(2, 20).calls.select(feeder.columns), feeder])
    net = mp.network.build(calls, period=None, running=100, turnaround=None, transfers="short")
    # F has a minute of slack, so T1 is held 24 minutes, at 2 events. T2 is due at Dale 19.5
    # minutes after T1 should leave, so it is 4.5 minutes and the time `meet` late, from Cedar on.
    # It leaves Dale 90 seconds after T1, so 5.5 minutes late. F is late at one more event.
    expected = 2 * 24 + 2 * (4.5 + MEET) + 2 * max(5.5, 4.5 + MEET)
    for weight, cost in ((expected - 1, expected - 1), (expected + 1, expected)):
        result = dispatch(net, {"F Fir dep": 25}, weights=weight, method=method)
        assert result.cost == 25 + cost and len(result.dropped) == (weight < expected)
        assert result.comparison["cost"].to_list()[1:3] == [25 + expected, 25 + weight]
        assert result.worths["worth"].to_list() == [expected]


def generate_line(rng, is_single_track, express_share=0):
    """Return a timetable without conflicts, in which trains enter the line at random stops.

    About `express_share` of the trains skip every other stop.
    """
    trips = {}
    for index in range(40):
        stops = STOPS[rng.choice([0, 0, 1]) : rng.choice([4, 5, 5])][:: rng.choice([1, -1])]
        time, run, calls = 480 + rng.randrange(120), rng.choice([3, 5]), []
        is_express = express_share and rng.random() < express_share
        for stop in stops:
            dwell = rng.choice([1, 1, 2, 6]) * (stop not in (stops[0], stops[-1]))
            dwell *= not (is_express and stop in ("Birch", "Dale"))
            calls.append((stop, time, time + dwell))
            time += dwell + run
        candidate = trips | {f"t{index}": calls}
        pairs = [
            (runs[f"t{index}"], other)
            for runs in occupancy.group_runs(candidate).values()
            for name, other in runs.items()
            if f"t{index}" in runs and name != f"t{index}"
        ]
        is_free = all(occupancy.compute_separation(*pair) >= 2 for pair in pairs)
        if is_free and not (is_single_track and occupancy.find_head_on_runs(candidate)):
            trips = candidate
    return make_timetable(
        {
            name: [call for call in calls if call[1] < call[2] or call in (calls[0], calls[-1])]
            for name, calls in trips.items()
        }
    )


def count_trains_by_direction(trips, is_single_track):
    """Return the most trains at once by stop and direction. Single track has one direction."""
    stays = {}
    for calls in trips.values():
        direction = is_single_track or calls[0][0] < calls[1][0]
        for stop, *interval in calls:
            stays.setdefault((stop, direction), []).append(interval)
    return {key: occupancy.count_simultaneous(intervals) for key, intervals in stays.items()}


def assert_platforms_suffice(scheduled, actual, is_single_track):
    platforms = count_trains_by_direction(scheduled, False)
    for (stop, direction), count in count_trains_by_direction(actual, is_single_track).items():
        # A loop of single track and a terminus have the platforms of both directions, at least two.
        is_shared = is_single_track or stop in ("Ash", "Elm")
        total = sum(n for (other, _), n in platforms.items() if other == stop)
        assert count <= (max(2, total) if is_shared else platforms[stop, direction])


@pytest.mark.parametrize("seed", range(36))
def test_random_dispatch_of_connections_fits_railway(seed):
    rng, is_single_track, period = random.Random(seed), seed % 3 == 0, [None, 180][seed % 2]
    timetable = generate_line(rng, is_single_track, express_share=0.3 * (seed % 3 == 1))
    scheduled, calls = occupancy.get_trips(timetable), timetable.calls
    options = {"turnaround": None, "single_track": [STOPS] * is_single_track, "transfers": "short"}
    if period:
        # A period ends at 9:00, while most of the trains run.
        calls = calls.with_columns(every=period)
        scheduled = occupancy.repeat_trips(scheduled, period, range(-4, 6))
    net = mp.network.build(calls, period=period, **options)
    departures = net.events.with_row_index().filter(type="departure")["index"].to_list()
    delays = {event: rng.randint(5, 40) for event in rng.sample(departures, rng.randint(1, 2))}
    objective, method = rng.choice(["linear", "ratio"]), rng.choice(["exact", "greedy"])
    result = dispatch(net, delays, weights=rng.choice([1, 300]), objective=objective, method=method)
    actual = occupancy.apply_delays(scheduled, result.propagation.events)
    assert not occupancy.find_rushed_trips(scheduled, actual, 0.95)
    assert not occupancy.find_close_runs(scheduled, actual, 2)
    assert not occupancy.find_order_changes(scheduled, actual)
    assert not (is_single_track and occupancy.find_head_on_runs(actual))
    assert_platforms_suffice(scheduled, actual, is_single_track)
    late = [
        calls[-1][1] - scheduled[name][-1][1]
        for name, calls in actual.items()
        if calls != scheduled[name]
    ]
    assert result.trains["delay"].to_list() == pytest.approx(sorted(late, reverse=True))
    assert result.knock_on == pytest.approx(result.propagation.events["knock_on"].sum())


@pytest.mark.parametrize(
    ("feed", "stop"), [("bart-2018", "West Oakland"), ("caltrain", "San Mateo")]
)
def test_dispatch_of_connections_fits_real_railway(shared, feed, stop):
    net = mp.read(shared / "data" / "gtfs" / f"{feed}.zip", period=None, transfers="short")
    events = net.events.with_row_index().filter(pl.col("stop").str.starts_with(stop))
    event = events.filter(pl.col("time") >= 450, type="departure").sort("time")["index"][0]
    result = dispatch(net, {event: 45}, weights=20)
    scheduled = occupancy.get_trips(net.timetable)
    actual = occupancy.apply_delays(scheduled, result.propagation.events)
    assert_fits_real_railway(net, scheduled, actual)
    late = {name: calls for name, calls in scheduled.items() if calls != actual[name]}
    assert len(late) == result.trains.height > 3


@pytest.mark.parametrize("seed", range(24))
def test_random_dispatch_fits_railway(seed):
    rng, is_single_track = random.Random(seed), seed % 3 == 0
    timetable = generate_line(rng, is_single_track)
    options = {"period": None, "turnaround": None, "single_track": [STOPS] * is_single_track}
    net = mp.network.build(timetable, **options)
    section, start = rng.randrange(4), 490 + rng.randrange(60)
    closures = [Closure(*STOPS[section : section + 2], start, start + rng.randint(10, 40))]
    events = rng.sample(range(net.events.height), rng.randint(0, 2))
    closures *= not events or rng.random() < 0.5
    delays = {event: rng.randint(5, 30) for event in events}
    result = reorder(net, delays, closed=closures, work_limit=1_000_000)
    scheduled, actual = map(occupancy.get_trips, (timetable, result.timetable))
    assert not occupancy.find_rushed_trips(scheduled, actual, 0.95)
    assert not occupancy.find_close_runs(scheduled, actual, 2)
    assert not any(occupancy.find_runs_in_closure(actual, closure) for closure in closures)
    assert not (is_single_track and occupancy.find_head_on_runs(actual))
    assert_platforms_suffice(scheduled, actual, is_single_track)
    late = {name: calls[-1][1] - scheduled[name][-1][1] for name, calls in actual.items()}
    expected = {name: late[name] for name in actual if actual[name] != scheduled[name]}
    assert dict(result.trains["trip", "delay"].rows()) == pytest.approx(expected)
    assert not mp.network.build(result.timetable, **options).find_violations().any()


@pytest.mark.parametrize(
    ("feed", "closure"),
    [
        ("bart-2018", Closure("West Oakland", "Embarcadero", "8:00", "8:30")),
        ("caltrain", Closure("San Mateo", "Burlingame", "7:30", "8:10")),
        ("swiss-zug", Closure("Zug", "Baar Lindenpark", "7:00", "7:30")),
    ],
)
def test_closure_of_real_railway_fits_it(shared, feed, closure):
    net = mp.read(shared / "data" / "gtfs" / f"{feed}.zip")
    result = reorder(net, closed=closure, work_limit=5_000_000)
    scheduled, actual = map(occupancy.get_trips, (net.timetable, result.timetable))
    assert actual.keys() == scheduled.keys() and occupancy.find_runs_in_closure(scheduled, closure)
    assert not occupancy.find_runs_in_closure(actual, closure)
    assert_fits_real_railway(net, scheduled, actual)
    rebuilt = mp.network.build(result.timetable, period=None)
    # Only the connections that the dispatch drops are violated.
    violated_kinds = rebuilt.activities["kind"].filter(rebuilt.find_violations())
    assert set(violated_kinds) <= {"transfer"}


def assert_fits_real_railway(net, scheduled, actual):
    assert not occupancy.find_rushed_trips(scheduled, actual, 0.95)
    parallel = net.infrastructure.sections.filter(pl.col("tracks") > 2)
    parallel_stops = {*parallel["from_stop"], *parallel["to_stop"]}
    for start, end, *trips in occupancy.find_close_runs(scheduled, actual, 1.5):
        assert {start, end} <= parallel_stops, trips
    directions = net.infrastructure.directions.group_by("stop").agg(pl.col("platforms").max())
    platforms, before = dict(directions.rows()), occupancy.count_platforms_used(scheduled)
    for key, count in occupancy.count_platforms_used(actual).items():
        assert count <= max(before[key], platforms[key[0]]), key
        assert count == 1 or key[0] != "West Oakland"
    allowed = set(net.infrastructure.stops.filter("can_overtake")["stop"])
    assert occupancy.find_overtaking_stops(actual) <= allowed


def test_pattern_of_day_is_dispatched_as_that_day():
    timetable = make_metro(40, 10)
    extra = timetable.calls.filter(trip="T4").with_columns(
        pl.col("arrival", "departure") + 3, trip=pl.lit("extra")
    )
    timetable = mp.Timetable.from_calls(pl.concat([timetable.calls, extra]))
    net = mp.network.build(timetable, period=10)
    event = net.events.filter(stop="Birch", type="departure").row(0, named=True)
    assert reorder(net, {event["name"]: 3}).trains["trip"].to_list() == [event["trip"]]
    # T4 leaves Birch at 8:34:30, in period 51. The extra train behind it is not in the pattern.
    result = reorder(net, {(event["name"], 51): 5})
    assert result.network.period is None and result.trains["trip"].to_list() == ["T4", "extra"]
    assert result.timetable.trips["trip"].equals(timetable.trips["trip"])
    assert reorder(net, {event["name"]: 3}, periods=5).network is net
    with pytest.raises(mp.InputError, match="runs in period 500"):
        reorder(net, {(event["name"], 500): 5})


def test_command_delays_trains_outside_pattern(cli, tmp_path):
    path = tmp_path / "day.csv"
    mp.write(make_metro(40, 10).shifted("T4", 2), path)
    for delay in ("T4 Birch=3", "L Birch 8:36:30=3"):
        output = cli("dispatch", path, "--delay", delay, "--reorder", "--json").stdout
        assert [train["trip"] for train in json.loads(output)["trains"]] == ["T4"]


def test_written_dispatch_changes_its_own_date_alone(tmp_path):
    tables = feeds.make_feed_tables()
    tables["agency"] = "agency_id,agency_name,agency_timezone\nrr,Railway,Europe/Zurich\n"
    source, output = feeds.write_feed(tmp_path / "feed.zip", tables), tmp_path / "dispatched.zip"
    net = mp.read(source, date="2024-01-10")
    assert net.period == 60
    mp.write(reorder(net, closed=Closure("Brücke", "Cove", "8:05", "8:20")).timetable, output)
    # The 8:00 train calls at Brücke from 8:10 to 8:12, and needs 95% of 10 minutes to Cove.
    for date, expected in (
        ("2024-01-10", [480, 490, 500, 509.5]),
        ("2024-01-11", [480, 490, 492, 502]),
    ):
        written = mp.read(output, date=date, period=None)
        times = written.events.filter(pl.col("time").is_between(480, 509.9))["time"]
        assert times.to_list() == expected
    with zipfile.ZipFile(output) as archive:
        assert archive.read("agency.txt").decode() == tables["agency"]
    # An id has one set of times, so the late train and its return are copies with dated ids.
    changed_ids = {"o8", "o8_20240110", "b8", "b8_20240110"}
    for date, expected in (("2024-01-10", changed_ids), ("2024-01-11", set())):
        old, new = (mp.read(path, date=date, period=None) for path in (source, output))
        assert set(old.events["trip_id"]) ^ set(new.events["trip_id"]) == expected


def test_weights_and_activity_delays_of_pattern_apply_to_day():
    rows = [
        (f"{line}{hour}", line, stop, 60 * hour + minute, 60 * hour + minute)
        for hour in range(6, 12)
        for line, calls in (("F", {"Ash": 0, "Birch": 10}), ("C", {"Birch": 13, "Cedar": 23}))
        for stop, minute in calls.items()
    ]
    calls = pl.DataFrame(
        rows, schema=["trip", "line", "stop", "arrival", "departure"], orient="row"
    )
    net = mp.network.build(calls, period=60, running=100, turnaround=None, transfers="short")
    run = net.activities["kind"].eq("run").arg_true()[0]
    transfer = net.activities["kind"].eq("transfer").arg_true().item()
    delay = mp.network.PrimaryDelay(5, activity=run, period=7)
    # The transfer has a minute of slack, so holding it delays two events by 4 minutes.
    held, dropped = (reorder(net, delay, weights={transfer: weight}) for weight in (9, 7))
    assert (held.cost, held.trains["trip"].to_list()) == (8, ["F7", "C7"])
    assert (dropped.cost, dropped.trains["trip"].to_list()) == (7, ["F7"])


@pytest.mark.parametrize("late_portion", ["P1", "P2"])
def test_portion_holds_platform_while_it_waits_to_join(late_portion):
    trips = {
        "P1": [("Ash", 480, 480), ("Cedar", 490, 494), ("Dale", 500, 501), ("Elm", 510, 510)],
        "P2": [("Birch", 482, 482), ("Cedar", 492, 494), ("Dale", 500, 501), ("Elm", 510, 510)],
        "Q1": [("Ash", 488, 488), ("Cedar", 498, 499), ("Dale", 505, 506), ("Elm", 515, 515)],
        "Q2": [("Birch", 492, 492), ("Cedar", 502, 503), ("Dale", 509, 510), ("Elm", 519, 519)],
    }
    net = mp.network.build(make_timetable(trips), period=None, turnaround=None)
    result = reorder(net, {f"{late_portion} {trips[late_portion][0][0]} dep": 30})
    actual = occupancy.get_trips(result.timetable)
    arrival = min(actual[name][1][1] for name in ("P1", "P2"))
    stays = [(arrival, actual["P1"][1][2]), actual["Q1"][1][1:], actual["Q2"][1][1:]]
    assert net.couplings.height == 1 and occupancy.count_simultaneous(stays) == 1


@pytest.mark.parametrize("event", ["X Elm arr", "T1 Cedar dep"])
def test_dispatch_with_express_has_no_violation(event):
    express = {"trip": "X", "line": "X", "mode": "metro", "stop": ["Ash", "Elm"]}
    express = pl.DataFrame(express | {"arrival": [490.0, 504.0], "departure": [490.0, 504.0]})
    calls = pl.concat([make_metro(3, 13).calls.select(express.columns), express])
    result = reorder(mp.network.build(calls, period=None), {event: 12})
    assert result.trains.height > 1
    assert not mp.network.build(result.timetable, period=None).find_violations().any()


@pytest.mark.parametrize(
    ("arrival", "is_violated"),
    [
        # L leaves Birch at 8:30 and reaches Elm at 8:41. X can pass Birch at 8:32, and follow it.
        (523, False),
        # X would have to overtake L, which has the only platform at each stop.
        (518, True),
        # M leaves Ash behind X, and reaches Elm at 9:15, so X would have to be overtaken.
        (560, True),
    ],
)
def test_express_that_waits_on_line_is_violation_only_if_no_passing_times_fit(arrival, is_violated):
    def make_local(start):
        return [
            (stop, start + 4 * index - (index > 0), start + 4 * index - (stop == "Elm"))
            for index, stop in enumerate(STOPS)
        ]

    express = [("Ash", 490, 490), ("Elm", 502, 502)]
    baseline = make_timetable({"L": make_local(480), "X": express, "M": make_local(540)})
    edited = baseline.with_dwell("L", "Birch", 27)
    shift = np.where(
        edited.calls["trip"].eq("X") & edited.calls["stop"].eq("Elm"), arrival - 502, 0
    )
    calls = edited.calls.with_columns(pl.col("arrival", "departure") + shift)
    edited = mp.Timetable.from_calls(calls).with_baseline(baseline.trip_data)
    net = mp.network.build(edited, period=None, turnaround=None)
    assert net.find_violations().any() == is_violated


@pytest.mark.parametrize("seed", range(20))
def test_random_dispatch_of_expresses_has_no_violation(seed):
    rng, trips = random.Random(seed), {}
    for index in range(8):
        first, last = rng.choice([0, 0, 1, 2]) * (index > 0), 7
        skipped = rng.sample(range(first + 1, last), 4) if index % 2 else []
        time, trips[f"t{index}"] = 480 + 10 * index + 4 * first, []
        for stop in range(first, last + 1):
            dwell = stop not in (first, last, *skipped)
            trips[f"t{index}"] += [(f"S{stop}", time, time + dwell)] * (stop not in skipped)
            time += dwell + 3
    options = {"period": None, "turnaround": None, "stops": {"S3": {"platforms": 1 + seed % 2}}}
    net = mp.network.build(make_timetable(trips), **options)
    # The express t1 is under way when t0 is delayed in front of it.
    event = f"t0 S{rng.randint(4, 6)} {rng.choice(['arr', 'dep'])}"
    result = reorder(net, {event: rng.randint(15, 40)}, work_limit=300_000)
    assert not mp.network.build(result.timetable, **options).find_violations().any()


def test_stop_that_express_has_passed_cannot_change_its_order():
    trips = {
        "L": [("Ash", 480, 480), ("Birch", 483, 484), ("Cedar", 487, 488), ("Dale", 491, 497)],
        "X": [("Ash", 490, 490), ("Elm", 502, 502)],
        "J": [("Birch", 495, 495), ("Cedar", 498, 499), ("Dale", 502, 503), ("Elm", 506, 506)],
    }
    trips["L"].append(("Elm", 500, 500))
    net = mp.network.build(make_timetable(trips), period=None, turnaround=None)
    # X passes Birch at 8:13, and J follows it from there, before L is delayed at 8:17.
    actual = occupancy.get_trips(reorder(net, {"L Dale dep": 30}).timetable)
    assert actual["L"][-1][1] < actual["X"][-1][1] < actual["J"][-1][1]
