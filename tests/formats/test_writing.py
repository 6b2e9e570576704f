"""`write` and `convert` for every format, and sheets."""

import datetime
import json
import random

import openpyxl
import pytest

import maxplus as mp
from tests.formats import feeds
from tests.formats.exchange import apply_random_edits, count_departures, make_random_timetable

LAYOUTS = [("csv", False), ("xlsx", False), ("csv", True), ("xlsx", True)]
NIGHT_CALLS = {
    "trip": ["101"] * 3 + ["102"] * 3,
    "line": "R",
    "stop": ["Aby", "=Brook", "Cove", "Cove", "=Brook", "Aby"],
    "arrival": [None, 1438, 1450, None, 1465.5, 1478],
    "departure": [1425, 1440, None, 1455, 1466, None],
    "passing": [False] * 4 + [True, False],
    "min_run": [None, 12.5, None, None, None, None],
    "min_turnaround": [4] * 3 + [None] * 3,
    "platform": ["1", None, "2", "2", None, "1"],
    "next_trip": ["102"] * 3 + [None] * 3,
}


@pytest.fixture
def night_timetable():
    return mp.Timetable.from_calls(NIGHT_CALLS)


@pytest.mark.parametrize(("seed", "is_periodic"), [(0, True), (1, True), (2, False)])
def test_random_timetable_round_trips_in_every_format(tmp_path, seed, is_periodic):
    rng = random.Random(seed)
    timetable = apply_random_edits(rng, make_random_timetable(rng, is_periodic))
    for suffix, across in [*LAYOUTS, ("zip", False), *[("json", False)] * is_periodic]:
        mp.write(timetable, path := tmp_path / f"plan.{suffix}", across=across)
        assert count_departures(mp.read_timetable(path)) == count_departures(timetable), (
            suffix,
            across,
        )


@pytest.mark.parametrize(
    ("name", "suffixes"),
    [
        ("gtfs/caltrain.zip", "zip csv"),
        ("gtfs/porto-alegre.zip", "zip csv"),
        ("netzgrafik/swiss-long-distance-old-schema.json", "json zip"),
        ("railml/opentrack-zurich.railml", "csv"),
        ("railml/fbs-dresden-lab.xml", "zip"),
        ("cif/RJTTF001.ZIP", "zip xlsx"),
    ],
)
def test_real_timetable_round_trips(shared, tmp_path, name, suffixes):
    timetable = mp.read_timetable(shared / "data" / name)
    timetable = timetable.shifted(timetable.trips["trip"][0], 3)
    for suffix in suffixes.split():
        mp.write(timetable, path := tmp_path / f"plan.{suffix}")
        assert count_departures(mp.read_timetable(path)) == count_departures(timetable), suffix


@pytest.mark.parametrize(("suffix", "across"), LAYOUTS)
def test_sheet_round_trips_all_columns(night_timetable, tmp_path, suffix, across):
    assert mp.write(night_timetable, path := tmp_path / f"plan.{suffix}", across=across) == ()
    assert mp.read_timetable(path).calls.equals(night_timetable.calls)


@pytest.mark.parametrize("suffix", ["csv", "zip", "json"])
def test_base_times_preserve_minima_after_round_trip(tmp_path, suffix):
    calls = {"trip": "1", "stop": list("ABC"), "arrival": [0, 20, 41], "departure": [0, 21, 41]}
    timetable = mp.Timetable.from_calls(calls | {"every": 60})
    mp.write(
        timetable.with_run("1", "A", "B", 24).with_dwell("1", "B", 3), tmp_path / f"a.{suffix}"
    )
    # A second round trip, in which the source file is updated.
    reloaded = mp.read_timetable(tmp_path / f"a.{suffix}").shifted("1", 1)
    mp.write(reloaded, tmp_path / f"b.{suffix}")
    activities = mp.read(tmp_path / f"b.{suffix}", running=90).activities
    assert activities.filter(kind="run")["minimum", "duration"].rows() == [(18, 24), (18, 20)]
    assert activities.filter(kind="dwell")["minimum", "duration"].rows() == [(1, 3)]


def test_workbook_has_time_cells_frozen_header_and_highlights(night_timetable, tmp_path):
    mp.write(night_timetable.with_dwell("101", "=Brook", 3), tmp_path / "plan.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "plan.xlsx").active
    assert sheet.freeze_panes == "C2"
    assert sheet["D3"].value == datetime.timedelta(hours=24, minutes=1)
    assert (sheet["B3"].value, sheet["B3"].data_type) == ("=Brook", "s")
    assert [c.coordinate for row in sheet for c in row if c.fill.fill_type] == ["D3", "C4"]


def test_across_layout_sorts_trains_and_marks_skipped_stops(tmp_path):
    calls = {
        "trip": ["slow"] * 3 + ["fast"] * 2,
        "line": "R",
        "stop": list("ABCAC"),
        "arrival": [430, 440, 450, 420, 433],
        "departure": [430, 441, 450, 420, 433],
    }
    mp.write(mp.Timetable.from_calls(calls), path := tmp_path / "plan.csv", across=True)
    assert path.read_text("utf-8-sig").splitlines() == [
        "train,,fast,slow",
        "line,,R,R",
        "A,dep,07:00,07:10",
        "B,arr,|,07:20",
        ",dep,|,07:21",
        "C,arr,07:13,07:30",
    ]


def test_write_reports_what_format_loses(night_timetable, tmp_path):
    minima, passes, *_ = mp.write(night_timetable, tmp_path / "feed.zip")
    assert minima == "GTFS cannot store the minimum times."
    assert passes.startswith("1 pass takes time")
    notes = " ".join(mp.write(night_timetable.shifted("101", -1430.001), tmp_path / "plan.csv"))
    assert "rounded to whole seconds" in notes
    assert 'before 0:00 and will be written for the same time of the next night: "101"' in notes
    assert (
        "1 link is omitted" in mp.write(night_timetable.shifted("101", 9), tmp_path / "plan.csv")[0]
    )


def test_path_without_known_suffix_is_network_directory(night_timetable, tmp_path):
    net = mp.network.build(night_timetable)
    for value, name in ((net, "v1.2"), (night_timetable, "network")):
        mp.write(value, tmp_path / name)
        assert mp.read(tmp_path / name).events["name"].equals(net.events["name"])
    with pytest.raises(mp.InputError, match="Write it as a directory"):
        mp.write(mp.read(tmp_path / "network"), tmp_path / "plan.xlsx")


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plan.xml", {}, ".xml cannot be written"),
        ("plan.zip", {"across": True}, "only a sheet"),
        ("plan.json", {}, "these trips have no period"),
    ],
)
def test_write_rejects_unsupported_output(night_timetable, tmp_path, name, options, message):
    with pytest.raises(mp.InputError, match=message):
        mp.write(night_timetable, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_convert_applies_shifts_hours_and_period(cli, tmp_path):
    feed, output_path = (
        feeds.write_feed(tmp_path / "feed.zip", feeds.make_feed_tables()),
        tmp_path / "plan.xlsx",
    )
    output = json.loads(cli("convert", feed, output_path, "--shift", "R1=+2", "--json").stdout)
    assert (output["trips"], output["notes"]) == (
        12,
        ["A sheet cannot store the stop coordinates."],
    )
    assert mp.read_timetable(output_path).trips["departure"].min() == 362
    cli("convert", feed, output_path, "--between", "7:00", "8:00")
    assert mp.read_timetable(output_path).trips["departure"].to_list() == [420, 450]
    assert "Not used" in cli("convert", feed, output_path, "--period", 60, "--headway", 3).stderr
    assert mp.read_timetable(output_path).trips["every"].to_list() == [60, 60]
    assert "describes a GTFS feed" in cli("convert", feed, output_path, "--url", "x", code=2).stderr
    cli("convert", output_path, feed, "--timezone", "Europe/Oslo", "--start", "2027-03-01")
    assert mp.read_timetable(feed, date="2027-03-01").trips.height == 48


def test_convert_accepts_bus_lines(cli, tmp_path):
    cli("convert", mp.examples.path("angers"), tmp_path / "angers.csv")
    assert mp.read_timetable(tmp_path / "angers.csv").trips.height == 2 * 14 + 2 * 17


@pytest.mark.parametrize(("name", "across"), [("a.csv", False), ("a.csv", True), ("a.zip", False)])
def test_splits_and_joins_round_trip(tmp_path, name, across):
    calls = {
        "trip": ["1"] * 3 + ["2"] * 2 + ["3"] * 2,
        "line": "R",
        "stop": list("ABCBDEB"),
        "arrival": [400, 410, 430, 416, 430, 400, 412],
        "departure": [400, 415, 430, 416, 430, 400, 412],
        "portion_to": [None, "2", None, None, None, None, "1"],
    }
    assert not any(
        "cannot" in note
        for note in mp.write(mp.Timetable.from_calls(calls), tmp_path / name, across=across)
    )
    links = mp.read_timetable(tmp_path / name).links.rows()
    assert {(from_trip[-1], to_trip[-1], stop) for from_trip, to_trip, stop, _ in links} == {
        ("1", "2", "B"),
        ("3", "1", "B"),
    }


def test_convert_unwraps_sheet_times_by_period(cli, tmp_path):
    (path := tmp_path / "plan.csv").write_text("train,stop,arr,dep\n1,A,,0:25\n1,B,0:05,\n")
    cli("convert", path, tmp_path / "net.json", "--period", 30)
    trips = mp.read_timetable(tmp_path / "net.json").trips
    assert trips["departure", "arrival", "every"].rows() == [(25, 35, 30)]
