"""What a retiming preserves beyond its own network, checked by brute force on the written feed."""

import csv
import io
import zipfile
from collections import defaultdict
from itertools import pairwise, permutations

import numpy as np
import pytest

import maxplus as mp
from maxplus.network import RandomDelay, improve
from tests.formats.feeds import format_stop_times, make_feed_tables, write_feed

DELAYS = RandomDelay.exponential(2, probability=0.5, kind="run")
OPTIONS = {"delays": DELAYS, "runs": 100, "step": 0.5}
# The day that is read is a Tuesday. Only the service `monday` shares days with `week`.
READ_OPTIONS = {"date": "2024-01-02", "period": 60, "dwell": 0.5, "running": 90}
OTHER_SERVICES = "monday,1,0,0,0,0,0,0,20240101,20240131\nsunday,0,0,0,0,0,0,1,20240101,20240131\n"


def make_tables(extra_trips, transfers=""):
    """Return the shuttle's feed with `extra_trips`: (route, service, trip, block, calls)."""
    tables = make_feed_tables()
    tables["routes"] += "x,rr,X,2\n"
    tables["calendar"] += OTHER_SERVICES
    for *fields, calls in extra_trips:
        tables["trips"] += ",".join(fields) + "\n"
        tables["stop_times"] += format_stop_times(fields[2], *calls)
    tables["transfers"] = "from_stop_id,to_stop_id,transfer_type,min_transfer_time\n" + transfers
    return tables


def retime_feed(tmp_path, tables, read_options=(), **options):
    """Return the result of `improve`, and the calls of the source and of the written feed."""
    source, output = write_feed(tmp_path / "feed.zip", tables), tmp_path / "better.zip"
    result = improve(mp.read(source, **READ_OPTIONS | dict(read_options)), **OPTIONS | options)
    mp.write(result.timetable, output)
    return result, read_calls(source), read_calls(output)


def read_calls(path):
    """Return for each trip its calls, as (stop, arrival, departure) in minutes."""
    calls = defaultdict(list)
    with zipfile.ZipFile(path) as archive:
        for row in csv.DictReader(io.StringIO(archive.read("stop_times.txt").decode())):
            times = (row[name].split(":") for name in ("arrival_time", "departure_time"))
            minutes = (60 * int(h) + int(m) + int(s) / 60 for h, m, s in times)
            calls[row["trip_id"]].append((row["stop_id"], *minutes))
    return calls


def list_reduced_headways(old, new):
    """Return the pairs of trips that get closer than 2 min on a section, or change their order."""
    passages = [
        (trip, (start[0], end[0], side), time, new_time)
        for trip in old
        for (start, end), (new_start, new_end) in zip(
            pairwise(old[trip]), pairwise(new[trip]), strict=True
        )
        for side, time, new_time in ((0, start[2], new_start[2]), (1, end[1], new_end[1]))
    ]
    return [
        (first[0], second[0])
        for first, second in permutations(passages, 2)
        if first[1] == second[1]
        and first[2] <= second[2]
        and second[3] - first[3] < min(second[2] - first[2], 2)
    ]


def make_surrounding_trips(service):
    """Return two trains that run exactly one headway before and after the trip `o8`."""
    return [
        (
            "x",
            service,
            f"x{start}",
            "",
            [("A", start), ("B", start + 10, start + 12), ("C", start + 22)],
        )
        for start in (478, 482)
    ]


@pytest.mark.parametrize(
    ("service", "read_options"),
    [("week", {}), ("monday", {}), ("week", {"routes": "R1"}), ("monday", {"period": None})],
    ids=["peak", "other day", "omitted route", "other day without period"],
)
def test_headways_to_trips_outside_network_are_kept(tmp_path, service, read_options):
    tables = make_tables(make_surrounding_trips(service))
    result, old, new = retime_feed(tmp_path, tables, read_options)
    assert result.gain > 0 and new["b8"] != old["b8"]
    assert list_reduced_headways(old, new) == []


def test_trips_that_share_no_day_do_not_limit_retiming(tmp_path):
    _, old, new = retime_feed(tmp_path, make_tables(make_surrounding_trips("sunday")))
    assert list_reduced_headways(old, new)


def test_calendar_exception_makes_trips_share_day(tmp_path):
    tables = make_tables(make_surrounding_trips("sunday"))
    tables["calendar_dates"] = "service_id,date,exception_type\nsunday,20240117,1\n"
    _, old, new = retime_feed(tmp_path, tables)
    assert new != old and list_reduced_headways(old, new) == []


@pytest.mark.parametrize("seed", range(6))
def test_headways_to_random_trips_are_kept(tmp_path, seed):
    rng, trips = np.random.default_rng(seed), []
    for number, hour in enumerate(rng.choice(range(6, 12), 3, replace=False).tolist()):
        stops, start = ("ABC", 60 * hour) if rng.random() < 0.5 else ("CBA", 60 * hour + 30)
        start += int(rng.choice([-4, -3, -2, 2, 3, 4]))
        calls = [(stops[0], start), (stops[1], start + 10, start + 12), (stops[2], start + 22)]
        trips.append(("x", str(rng.choice(["week", "monday"])), f"x{number}", "", calls))
    result, old, new = retime_feed(tmp_path, make_tables(trips))
    assert result.shifts.any() and list_reduced_headways(old, new) == []
    for date in ("2024-01-01", "2024-01-02"):
        day = mp.read(tmp_path / "better.zip", **READ_OPTIONS | {"date": date, "period": None})
        assert day.activities["slack"].min() >= 0


@pytest.mark.parametrize("service", ["week", "monday", "sunday"])
@pytest.mark.parametrize(("route", "block"), [("r", ""), ("x", "v")], ids=["inferred", "block"])
def test_vehicle_link_outside_network_is_kept(tmp_path, service, route, block):
    # The last trip arrives at 11:52, and its vehicle leaves after the default turnaround of 3 min.
    tables = make_tables([(route, service, "depot", block, [("A", 715), ("D", 725)])])
    tables["trips"] = tables["trips"].replace("b11,", f"b11,{block}")
    _, _, new = retime_feed(tmp_path, tables, budget=10)
    assert (715 - new["b11"][-1][1] >= 3) == (service != "sunday")


def make_bus_trips(*minutes, stop="B", service="week"):
    """Return buses that leave `stop` at these `minutes` of each hour. `o8` reaches B at 8:10."""
    starts = [60 * hour + minute for hour in range(6, 12) for minute in minutes]
    return [
        ("b", service, f"bus{start}", "", [(stop, start), ("D", start + 9)]) for start in starts
    ]


@pytest.mark.parametrize(
    ("trips", "transfers", "is_kept"),
    [
        (make_bus_trips(12), "", True),
        (make_bus_trips(13), "B,B,2,180\n", True),
        (make_bus_trips(20), "B,B,2,600\n", True),
        (make_bus_trips(14, stop="C"), "B,C,2,240\n", True),
        (make_bus_trips(12, 28), "", True),
        (make_bus_trips(12, service="monday"), "", True),
        (make_bus_trips(12) + make_bus_trips(27, service="monday"), "", True),
        (make_bus_trips(12, 27), "", False),
        (make_bus_trips(21), "B,B,2,660\n", False),
        (make_bus_trips(12), "B,B,3,\n", False),
        (make_bus_trips(12, service="sunday"), "", False),
    ],
    ids=[
        *("default time", "source's time", "10 min", "other stop", "repeat after 16 min"),
        *("other day", "repeat only on other day", "repeat after 15 min", "11 min", "forbidden"),
        "no shared day",
    ],
)
def test_tight_transfer_is_kept_unless_exempt(tmp_path, trips, transfers, is_kept):
    _, old, new = retime_feed(tmp_path, make_tables(trips, transfers), {"routes": "R1"})
    assert (new["o8"][1][1] <= old["o8"][1][1]) == is_kept


def test_result_states_cost_of_keeping_transfers(tmp_path):
    tables = make_tables(make_bus_trips(13), "B,B,2,180\n")
    kept, _, new = retime_feed(tmp_path, tables, fixed=["7", "Aby"])
    assert kept.broken_transfers.is_empty() and new["o8"][1][1] <= 490
    unrestricted, _, new = retime_feed(tmp_path, tables, fixed=["7", "Aby"], keep_transfers=False)
    assert kept.gain < kept.unrestricted_gain == unrestricted.gain
    assert kept.protected_transfers.equals(unrestricted.broken_transfers)
    assert unrestricted.protected_transfers.is_empty()
    new_wait = 493 - new["o8"][1][1]
    assert new_wait < 3
    assert unrestricted.broken_transfers.rows() == [
        ("Brücke", f"R1 {hour:02}:00", f"7 {hour:02}:13", 60 * hour + 10, 3, new_wait, 3)
        for hour in range(6, 12)
    ]
    assert f"would be {unrestricted.gain:.1%}, but 6 transfers a day would break" in kept.verdict
    assert "It breaks 6 transfers a day." in unrestricted.verdict


def make_hub_network():
    """An hourly train reaches Hub at :59, and another leaves at :01, in the next period."""
    calls = {
        "trip": ["P"] * 3 + ["Q"] * 2,
        "stop": ["Ash", "Hub", "Cedar", "Hub", "Dale"],
        "arrival": [None, 59, 83, None, 21],
        "departure": [39, 63, None, 1, None],
    }
    return mp.network.build(calls, period=60, dwell=1, turnaround=None)


@pytest.mark.parametrize("has_trips", [True, False])
def test_transfer_across_period_boundary_is_kept(tmp_path, has_trips):
    net = make_hub_network()
    if not has_trips:
        mp.write(net, tmp_path / "network")
        net = mp.read(tmp_path / "network")
    result = improve(net, fixed="Q", **OPTIONS)
    assert result.shifts[net.event("P Hub arr")] <= 0
    assert result.protected_transfers["stop", "arrival", "wait"].rows() == [("Hub", 59, 2)]
    assert "1 transfer a period would break" in result.verdict


def test_repair_that_needs_to_break_transfer_names_it():
    net = make_hub_network()
    net = net.with_minimum(net.activity("P Ash dep", "P Hub arr"), 21)
    with pytest.raises(mp.InfeasibleError, match=r"(?s)for a transfer to.*--no-keep-transfers"):
        improve(net, fixed=["Q", "Ash"], **OPTIONS)
    result = improve(net, fixed=["Q", "Ash"], keep_transfers=False, **OPTIONS)
    assert (result.violations_after, result.broken_transfers.height) == (0, 1)


def test_retiming_does_not_need_deleted_source(tmp_path):
    source = write_feed(tmp_path / "feed.zip", make_tables(make_surrounding_trips("monday")))
    net = mp.read(source, **READ_OPTIONS)
    source.unlink()
    assert improve(net, **OPTIONS).gain > 0


@pytest.mark.parametrize(
    ("fixed", "shifts", "expected", "is_publishing"),
    [("0", [0, 2], (2, 0, 0), True), ("1", [-2, 0], (0, -2, -2), False)],
)
def test_result_separates_published_from_real_times(fixed, shifts, expected, is_publishing):
    # The train always loses 2 min. Only an earlier departure makes it really arrive sooner.
    calls = {"trip": "R", "stop": ["0", "1"], "arrival": [None, 430], "departure": [420, None]}
    net = mp.network.build(calls, period=None, running=100)
    result = improve(net, delays=RandomDelay.observed([2], kind="run"), fixed=fixed, budget=2)
    assert (result.shifts.tolist(), result.gain) == (shifts, 1)
    assert (result.arrival_shift, result.departure_shift, result.real_arrival_change) == expected
    assert ("gain comes from publishing later arrivals" in result.verdict) == is_publishing


def test_violation_outside_pattern_is_reported(tmp_path):
    timetable = mp.read_timetable(write_feed(tmp_path / "feed.zip", make_feed_tables()))
    calls = {
        "trip": "X",
        "stop": ["Aby", "Brücke"],
        "arrival": [None, 489],
        "departure": [479, None],
    }
    result = improve(mp.network.build(timetable.added(calls), period=60), **OPTIONS)
    assert "outside the pattern, which only --day can repair" in result.verdict


@pytest.mark.parametrize("period", [60, None])
def test_trains_do_not_come_to_share_inferred_platform(period):
    # P leaves Berg as Q arrives. The headways alone would let P call there 2 min later.
    calls = {
        "trip": ["P"] * 3 + ["Q"] * 3,
        "stop": ["Aby", "Berg", "Carn"] * 2,
        "arrival": [None, 10, 24, None, 14, 28],
        "departure": [0, 14, None, 4, 18, None],
    }
    options = {"period": period, "turnaround": None}
    net = mp.network.build(calls, **options)
    result = improve(net, fixed=["Q", "Aby"], budget=10, **OPTIONS)
    assert result.shifts[net.event("P Berg dep")] == 0 < result.shifts[net.event("P Carn arr")]
    assert mp.network.build(result.timetable, **options).activities["slack"].min() >= 0


@pytest.mark.parametrize("service", ["monday", "sunday"])
def test_meet_on_single_track_of_other_day_is_kept(tmp_path, service):
    # X enters the single track at Brücke 1 min after `o8` has left it.
    trip = ("x", service, "x", "", [("C", 481), ("B", 491), ("A", 501)])
    read_options = {"single_track": [["Aby", "Brücke"]]}
    _, _, new = retime_feed(tmp_path, make_tables([trip]), read_options, fixed="Aby")
    assert (491 - new["o8"][1][1] >= 0.5) == (service == "monday")
