import csv
import json
import random
import re
import zipfile
from itertools import pairwise

import gtfs_kit
import polars as pl
import pytest

import maxplus as mp
from maxplus import jit
from tests.formats import feeds
from tests.formats.exchange import apply_random_edits, count_departures
from tests.formats.netzgrafik_samples import SHUTTLE, make_export, make_section, make_trainrun


@pytest.fixture(scope="module")
def bus_timetable():
    return jit.solve(mp.formats.read_lines(mp.examples.path("angers")))


@pytest.fixture(scope="module")
def feed_path(bus_timetable, tmp_path_factory):
    path = tmp_path_factory.mktemp("feed") / "angers.zip"
    mp.formats.write_gtfs(
        bus_timetable, path, timezone="Europe/Paris", start="2027-01-04", end="2027-01-08"
    )
    return path


def test_gtfs_kit_reads_written_feed(bus_timetable, feed_path):
    parsed = gtfs_kit.read_feed(feed_path, dist_units="km")
    assert parsed.get_dates() == [f"2027010{day}" for day in range(4, 9)]
    assert len(parsed.get_trips("20270105")) == 2 * 14 + 2 * 17
    calls = parsed.stop_times.sort_values(["trip_id", "stop_sequence"])
    calls["minutes"] = gtfs_kit.timestr_to_seconds(calls["departure_time"]) / 60
    departing = calls[calls.duplicated("trip_id", keep="last")]
    departures = {stop: sorted(rows["minutes"]) for stop, rows in departing.groupby("stop_id")}
    assert departures == {stop: times.tolist() for stop, times in bus_timetable.departures.items()}
    assert (calls["arrival_time"] <= calls["departure_time"]).all()
    assert len(parsed.transfers) == 2 * 14

    trips = parsed.compute_trip_stats().merge(parsed.trips[["trip_id", "block_id"]])
    assert trips["block_id"].nunique() == 24
    for _, block in trips.sort_values("start_time").groupby("block_id"):
        for first, second in pairwise(block.itertuples()):
            assert first.end_stop_id == second.start_stop_id
            assert first.end_time <= second.start_time


def test_written_feed_round_trips(bus_timetable, feed_path):
    net = mp.read(feed_path, period=None)
    assert not net.warnings
    departing = net.events.filter(type="departure")
    for stop, times in bus_timetable.departures.items():
        assert sorted(departing.filter(stop_id=stop)["time"]) == times.tolist()
    assert net.activities.filter(kind="transfer").height == 2 * 14
    assert net.activities.filter(kind="turnaround").height == 2 * 8 + 2 * 11


def solve_night_line(**coordinates):
    stops = [
        jit.Stop("a", 20, name='=HYPERLINK("x")\nA', buses=1, **coordinates),
        jit.Stop("b", 20.5, timing_point=False, **coordinates),
    ]
    return jit.solve(jit.Problem([jit.Line("N", 1, stops)], [jit.Deadline("a", {"23:50": 1})]))


def test_write_gtfs_handles_midnight_and_escapes_formula(tmp_path):
    mp.formats.write_gtfs(solve_night_line(lat=1, lon=2), tmp_path / "night.zip")
    parsed = gtfs_kit.read_feed(tmp_path / "night.zip", dist_units="km")
    assert parsed.stop_times["arrival_time"].tolist() == ["23:50:00", "24:10:00", "24:30:30"]
    assert parsed.stop_times["timepoint"].tolist() == [1, 0, 1]
    assert parsed.stops["stop_name"][0] == '\'=HYPERLINK("x") A'


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timezone": "Europe/Pari"}, "Europe/Paris"),
        ({"url": "example"}, "http"),
        ({"start": "soon"}, "not a date"),
        ({"start": "2027-01-04", "end": "2027-01-01"}, "before it starts"),
    ],
)
def test_write_gtfs_rejects_invalid_option(bus_timetable, tmp_path, options, message):
    with pytest.raises(mp.InputError, match=message):
        mp.formats.write_gtfs(bus_timetable, tmp_path / "feed.zip", **options)


def test_missing_coordinates_raise_and_preserve_old_file(tmp_path):
    (path := tmp_path / "feed.zip").write_text("old")
    with pytest.raises(mp.InputError, match='"a" and "b"'):
        mp.formats.write_gtfs(solve_night_line(), path)
    assert path.read_text() == "old"


def test_connection_at_terminus_starts_from_arriving_trip(tmp_path):
    def make_line(name, run, *stops):
        route = [jit.Stop(id, run, buses=1, lat=47 + n / 20, lon=8) for id, n in stops]
        return jit.Line(name, 4, route, min_headway=15, max_headway=30)

    lines = [
        make_line("1", 10, ("arlow", 0), ("quay-1", 1)),
        make_line("2", 6, ("quay-2", 1), ("corvey", 2)),
    ]
    constraints = [jit.Connection("quay-1", "quay-2", 2), jit.Deadline("quay-2", {"8:00": 4})]
    mp.write(jit.solve(jit.Problem(lines, constraints)), tmp_path / "feed.zip")
    parsed = gtfs_kit.read_feed(tmp_path / "feed.zip", dist_units="km")
    assert parsed.transfers["from_trip_id"].tolist() == ["0_0_0", "0_0_1", "0_0_2"]
    assert parsed.transfers["to_trip_id"].tolist() == ["1_0_1", "1_0_2", "1_0_3"]
    assert (
        mp.read(tmp_path / "feed.zip", period=None).activities.filter(kind="transfer").height == 3
    )


def test_netzgrafik_is_written_as_full_day_with_connections(tmp_path):
    branch = make_trainrun("2", make_section("B", "D", 19, 28), every="20", direction="one_way")
    (path := tmp_path / "net.json").write_text(
        json.dumps(make_export(SHUTTLE, branch, connections=[("B", 0, 2)]))
    )
    notes = mp.write(mp.read_timetable(path), tmp_path / "feed.zip")
    assert any("Synthetic" in note for note in notes)
    parsed = gtfs_kit.read_feed(tmp_path / "feed.zip", dist_units="km")
    assert len(parsed.compute_trip_stats()) == 2 * 24 + 3 * 24
    timed = parsed.transfers[parsed.transfers["transfer_type"] == 1]
    assert list(zip(timed["from_trip_id"], timed["to_trip_id"], strict=True)) == [
        (f"S 1 {hour:02}:04", f"S 2 {hour:02}:19") for hour in range(24)
    ]


def read_members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name).decode() for name in archive.namelist()}


@pytest.fixture
def files():
    """The shuttle, with a trip on Sundays, a column and a file that are not read, and CRLF."""
    tables = feeds.make_feed_tables(range(6, 9))
    tables["calendar"] += "sunday,0,0,0,0,0,0,1,20240101,20240131\n"
    tables["trips"] += "r,sunday,late,\n"
    rows = (
        tables["stop_times"] + feeds.format_stop_times("late", ("A", 360), ("C", 380))
    ).splitlines()
    rows = [rows[0] + ",stop_headsign", *(row + ',"Cove, ""Quay"""' for row in rows[1:])]
    return tables | {"stop_times": "\ufeff" + "\r\n".join(rows), "shapes": "shape_id\n1\n"}


def test_update_changes_only_edited_times(files, tmp_path):
    timetable = mp.read_timetable(source := feeds.write_feed(tmp_path / "feed.zip", files))
    (note,) = mp.write(timetable.with_dwell("R1 07:00", "Brücke", 3), tmp_path / "new.zip")
    assert "22 other days, from 2024-01-01 to 2024-01-31" in note
    old, new = read_members(source), read_members(tmp_path / "new.zip")
    assert new.pop("maxplus_baseline.txt").startswith("baseline\nmaxplus.baseline.v2.1.1.")
    times = old["stop_times.txt"].replace("07:10:00,07:12:00", "07:10:00,07:13:00")
    assert new == old | {"stop_times.txt": times.replace("07:22:00", "07:23:00")}
    mp.write(timetable, tmp_path / "new.zip")
    assert read_members(tmp_path / "new.zip") == old


def test_update_in_place_rejects_stale_timetable(files, tmp_path):
    timetable = mp.read_timetable(source := feeds.write_feed(tmp_path / "feed.zip", files))
    mp.write(timetable.shifted("R1", 2), source)
    assert count_departures(mp.read_timetable(source)) == count_departures(
        timetable.shifted("R1", 2)
    )
    with pytest.raises(mp.InputError, match="has changed since"):
        mp.write(timetable, source)
    source.unlink()
    assert "only its trips" in mp.write(timetable, source)[0]
    assert count_departures(mp.read_timetable(source)) == count_departures(timetable)


def test_update_adds_and_removes_all_rows_of_trip(files, tmp_path):
    files["transfers"] = "from_trip_id,to_trip_id,transfer_type\no6,b6,4\no7,b7,4\n"
    timetable = mp.read_timetable(feeds.write_feed(tmp_path / "feed", files))
    extra = {"trip": "X 9", "line": "X", "stop": ["Cove", "Elm"], "arrival": [500, 510]}
    timetable = (
        timetable.without("R1 06:00").repeated("R1 07:00", 15).added(extra | {"departure": None})
    )
    mp.write(timetable, tmp_path / "new.zip")
    assert count_departures(mp.read_timetable(tmp_path / "new.zip")) == count_departures(timetable)
    new = read_members(tmp_path / "new.zip")
    assert not any("o6" in text for text in new.values())
    assert 'o7_071500,07:15:00,07:15:00,A,0,"Cove, ""Quay"""\r\n' in new["stop_times.txt"]
    assert len(gtfs_kit.read_feed(tmp_path / "new.zip", dist_units="km").get_trips("20240102")) == 7


def test_update_preserves_blank_times_and_shifts_skipped_rows(tmp_path):
    tables = feeds.make_feed_tables([6])
    calls = ("A", 360), ("nowhere", 365), ("B", None), ("C", 380)
    tables["stop_times"] = feeds.STOP_TIMES + feeds.format_stop_times("o6", *calls)
    timetable = mp.read_timetable(feeds.write_feed(tmp_path / "feed.zip", tables))
    mp.write(timetable.shifted("R1", 5), tmp_path / "new.zip")
    shifted_rows = feeds.format_stop_times(
        "o6", *((stop, time and time + 5) for stop, time in calls)
    )
    assert read_members(tmp_path / "new.zip")["stop_times.txt"] == feeds.STOP_TIMES + shifted_rows


def test_update_shifts_or_expands_frequencies(tmp_path):
    tables = feeds.make_feed_tables([6])
    tables["frequencies"] = "trip_id,start_time,end_time,headway_secs\no6,7:00:00,9:00:00,1800\n"
    timetable = mp.read_timetable(feeds.write_feed(tmp_path / "feed.zip", tables))
    for edited, rows in (
        (timetable.shifted("R1", 2), ["o6,07:02:00,09:02:00,1800"]),
        (timetable.shifted("R1 07:30", 2), []),
        (timetable.without("R1 07:00"), []),
    ):
        mp.write(edited, tmp_path / "new.zip")
        assert read_members(tmp_path / "new.zip")["frequencies.txt"].splitlines()[1:] == rows
        assert count_departures(mp.read_timetable(tmp_path / "new.zip")) == count_departures(edited)


@pytest.mark.parametrize(
    ("seed", "encoding", "separator"), [(0, "utf-8", ","), (1, "utf-16", "\t"), (2, "cp1252", ";")]
)
def test_random_edits_round_trip_in_any_encoding(tmp_path, seed, encoding, separator):
    tables = {name: text.replace(",", separator) for name, text in feeds.make_feed_tables().items()}
    tables = {name: text.replace("o7", "ö7") for name, text in tables.items()}
    timetable = mp.read_timetable(
        feeds.write_feed(tmp_path / "feed.zip", tables, "inner/", encoding)
    )
    timetable = apply_random_edits(random.Random(seed), timetable.shifted("R1 07:00", 1))
    mp.write(timetable, tmp_path / "new.zip")
    assert count_departures(mp.read_timetable(tmp_path / "new.zip")) == count_departures(timetable)


def update_feed(tmp_path, tables, edit, date="2024-01-10"):
    """Write the `edit` of a feed to new.zip, and return its rows by table."""
    timetable = edit(mp.read_timetable(feeds.write_feed(tmp_path / "feed.zip", tables), date=date))
    mp.write(timetable, tmp_path / "new.zip")
    return read_rows(tmp_path / "new.zip")


def read_rows(path):
    tables = {}
    for name, text in read_members(path).items():
        header, *rows = csv.reader(text.splitlines())
        tables[name.removesuffix(".txt")] = [dict(zip(header, row, strict=True)) for row in rows]
    return tables


def get_column(rows, name):
    return [row[name] for row in rows]


def list_weekdays(path, trip_id):
    """Return the weekdays from 2024-01-07 (Sunday) to 2024-01-13 on which gtfs-kit runs a trip."""
    feed = gtfs_kit.read_feed(path, dist_units="km")
    names = ("Sun", "Mon", "Tue", "Wed", "Thu", "Fri", "Sat")
    return [
        name
        for day, name in enumerate(names, 7)
        if trip_id in set(feed.get_trips(f"202401{day:02}")["trip_id"])
    ]


def make_calls(line, *stops, start=500, **columns):
    times = [start + 10 * index for index in range(len(stops))]
    return {
        "trip": "x",
        "line": line,
        "stop": stops,
        "arrival": times,
        "departure": times,
    } | columns


@pytest.mark.parametrize("prefix", ["-", "+", "=", "@", "'-"])
@pytest.mark.parametrize("is_copy", [True, False])
def test_ids_are_never_escaped(tmp_path, prefix, is_copy):
    tables = {
        name: re.sub(r"(?<![^,\n])(A|r|week|o6)(?=,)", lambda match: prefix + match[1], text)
        for name, text in feeds.make_feed_tables([6]).items()
    }
    timetable = mp.read_timetable(source := feeds.write_feed(tmp_path / "feed.zip", tables))
    timetable = timetable.repeated("R1 06:00", 15).added(make_calls("R1", "Aby", "Cove"))
    if not is_copy:
        source.unlink()
    mp.write(timetable, tmp_path / "new.zip")
    new = read_rows(tmp_path / "new.zip")
    assert set(get_column(new["stop_times"], "stop_id")) == {f"{prefix}A", "B", "C"}
    assert f"{prefix}o6" in get_column(new["trips"], "trip_id")
    for table, column, target in (
        ("stop_times", "stop_id", "stops"),
        ("stop_times", "trip_id", "trips"),
        ("trips", "route_id", "routes"),
        ("trips", "service_id", "calendar"),
    ):
        assert set(get_column(new[table], column)) <= set(get_column(new[target], column))
    assert count_departures(mp.read_timetable(tmp_path / "new.zip")) == count_departures(timetable)


def test_new_ids_are_not_formulas_and_numbers_are_not_escaped(tmp_path):
    tables = feeds.make_feed_tables([6])
    tables["stops"] = tables["stops"].replace(",8.", ",-8.")
    calls = make_calls("@X", "Aby", "=Elm", "Cove", trip="+1a")
    new = update_feed(tmp_path, tables, lambda timetable: timetable.added(calls))
    stop = new["stops"][-1]
    assert (stop["stop_id"], stop["stop_name"], stop["stop_lon"]) == ("_=Elm", "'=Elm", "-8.0")
    assert (new["trips"][-1]["trip_id"], new["trips"][-1]["route_id"]) == ("_+1a", "_@X")


def test_saved_table_keeps_numeric_ids(tmp_path):
    mp.formats.save_tables(
        pl.DataFrame({"stop_id": ["-1", "=A"], "stop": "-1"}), tmp_path / "a.csv"
    )
    assert (tmp_path / "a.csv").read_text("utf-8-sig").split() == [
        "stop_id,stop",
        "-1,'-1",
        "'=A,'-1",
    ]


def test_update_adds_columns_that_new_rows_need(files, tmp_path):
    calls = make_calls(
        "A very long line name", "Aby", "Brücke", "Cove", passing=[False, True, False]
    )
    new = update_feed(tmp_path, files, lambda timetable: timetable.added(calls))
    assert get_column(new["routes"], "route_long_name") == ["", "", "A very long line name"]
    assert get_column(new["stop_times"], "pickup_type")[-4:] == ["", "0", "1", "0"]
    assert new["stop_times"][0]["stop_headsign"] == 'Cove, "Quay"'


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda timetable: timetable.shifted("R1", 5), ["06:07:00", "06:23:00"]),
        (lambda timetable: timetable.repeated("R1", 60), ["07:02:00", "07:18:00"]),
        (lambda timetable: timetable.with_run("R1", "Aby", "Cove", 25), ["06:02:00", "06:23:00"]),
    ],
)
def test_update_shifts_on_demand_windows(tmp_path, edit, expected):
    columns = ["start_pickup_drop_off_window", "end_pickup_drop_off_window"]
    tables = feeds.make_feed_tables([6])
    tables["stop_times"] = (
        f"{feeds.STOP_TIMES.strip()},{','.join(columns)}\n"
        "o6,06:00:00,06:00:00,A,1,,\no6,,,B,2,06:02:00,06:18:00\no6,06:20:00,06:20:00,C,3,,\n"
    )
    row = update_feed(tmp_path, tables, edit)["stop_times"][-2]
    assert [row[column] for column in columns] == expected and not row["arrival_time"]


@pytest.mark.parametrize(("headway", "block_id"), [(1800, "v"), (600, "")])
def test_expanded_frequency_copies_rows_of_template(tmp_path, headway, block_id):
    tables = feeds.make_feed_tables([6]) | {
        "trips": (
            "route_id,service_id,trip_id,block_id,trip_short_name\nr,week,o6,v,10\nr,week,b6,,\n"
        ),
        "frequencies": (
            "trip_id,start_time,end_time,headway_secs\n"
            f"o6,5:00:00,5:{headway // 60 + 1}:00,{headway}\n"
        ),
        "attributions": "attribution_id,trip_id,organization_name\n1,o6,Other Rail\n",
        "translations": (
            "table_name,field_name,record_id\ntrips,trip_short_name,o6\nstops,stop_name,o6\n"
        ),
        "transfers": "from_stop_id,to_stop_id,from_trip_id,to_trip_id,transfer_type\nC,C,o6,b6,1\n",
    }
    new = update_feed(tmp_path, tables, lambda timetable: timetable.shifted("R1 10", -1))
    runs = [row for row in new["trips"] if row["trip_id"] != "b6"]
    ids = get_column(runs, "trip_id")
    assert [(row["block_id"], row["trip_short_name"]) for row in runs] == [(block_id, "10")] * 2
    assert get_column(new["attributions"], "trip_id") == ids
    assert get_column(new["attributions"], "attribution_id") == ["1", ""]
    assert get_column(new["translations"], "record_id") == [ids[0], "o6", ids[1]]
    assert get_column(new["transfers"], "from_trip_id") == ids


def test_copied_trip_gets_attribution_but_no_transfer(tmp_path):
    tables = feeds.make_feed_tables([6]) | {
        "attributions": "trip_id,organization_name\no6,Other Rail\nb6,Third Rail\n",
        "transfers": "from_trip_id,to_trip_id,transfer_type\no6,b6,4\n",
    }
    new = update_feed(tmp_path, tables, lambda timetable: timetable.repeated("R1 06:00", 15))
    assert get_column(new["attributions"], "trip_id") == ["o6", "b6", "o6_061500"]
    assert get_column(new["transfers"], "from_trip_id") == ["o6"]


@pytest.mark.parametrize("has_weekly_calendar", [True, False])
@pytest.mark.parametrize(
    ("edit", "trip_id", "time"),
    [
        (lambda timetable: timetable.shifted("R1 00:00", -2), "o0", "23:58:00"),
        (lambda timetable: timetable.shifted("R1 00:00", -1440), "o0", "00:00:00"),
        (lambda timetable: timetable.repeated("R1 00:00", -10), "o0_235000", "23:50:00"),
    ],
)
def test_trip_before_midnight_runs_on_day_before(
    tmp_path, has_weekly_calendar, edit, trip_id, time
):
    tables = feeds.make_feed_tables([0])
    tables["calendar_dates"] = "service_id,date,exception_type\nweek,20240111,2\n"
    if not has_weekly_calendar:
        del tables["calendar"]
        tables["calendar_dates"] += "".join(f"week,202401{day:02},1\n" for day in (8, 9, 10, 12))
    new = update_feed(tmp_path, tables, edit)
    assert (
        next(row for row in new["stop_times"] if row["trip_id"] == trip_id)["arrival_time"] == time
    )
    assert list_weekdays(tmp_path / "new.zip", trip_id) == ["Sun", "Mon", "Tue", "Thu"]
    assert list_weekdays(tmp_path / "new.zip", "b0") == ["Mon", "Tue", "Wed", "Fri"]
    for date, is_running in (("2024-01-09", True), ("2024-01-10", False)):
        net = mp.read(tmp_path / "new.zip", date=date, period=None)
        assert (trip_id in net.events["trip_id"]) == is_running


def test_new_feed_runs_trip_before_midnight_on_day_before(tmp_path):
    timetable = mp.Timetable.from_calls(make_calls("R1", "Aby", "Cove", start=1)).repeated("x", -3)
    mp.formats.write_gtfs(timetable, tmp_path / "new.zip", start="2024-01-09", end="2024-01-10")
    assert list_weekdays(tmp_path / "new.zip", "x") == ["Tue", "Wed"]
    assert list_weekdays(tmp_path / "new.zip", "x-3") == ["Mon", "Tue"]
