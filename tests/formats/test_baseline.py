"""A written file keeps its baseline, also across formats and after the user has edited it."""

import csv
import json
import random
import zipfile
from collections import Counter

import openpyxl
import polars as pl
import pytest

import maxplus as mp
from maxplus.formats.baseline import record
from tests.formats import feeds
from tests.formats.exchange import apply_random_edits, count_departures, make_random_timetable
from tests.formats.netzgrafik_samples import SHUTTLE, make_export, make_section, make_trainrun

OUTPUTS = [
    *((suffix, across) for suffix in ("csv", "xlsx") for across in (False, True)),
    *((suffix, False) for suffix in ("zip", "json")),
]
# The calls of each trip, by its name, mode and interval. From C to D, the trains of these two lines
# overtake each other, which implies a parallel track. After a retiming they do not.
OVERTAKING_LINES = {
    ("P east", "rail", 30): [("A", 21), ("C", 29, 30), ("D", 40, 41), ("E", 47)],
    ("P west", "rail", 30): [("E", 52), ("D", 58, 59), ("C", 69, 70), ("A", 78)],
    ("Q east", "rail", 30): [("B", 16), ("C", 28, 30), ("D", 39.5, 42), ("F", 48)],
    ("Q west", "rail", 30): [("F", 60), ("D", 67, 68), ("C", 78, 79), ("B", 92)],
}
# After a retiming, these times imply another matching of the vehicles at D.
SHARED_TERMINUS = {
    ("P in", "metro", 15): [("A", 11), ("C", 28), ("D", 33)],
    ("P out", "metro", 15): [("D", 41), ("C", 46), ("A", 63)],
    ("Q in", "metro", 15): [("B", 14), ("C", 25), ("D", 30)],
    ("Q out", "metro", 15): [("D", 44), ("C", 49), ("B", 60)],
}


def count_activities(net):
    """Count the activities by kind, lines, stops, minimum and slack, which no format changes."""
    events, graph = net.events.select("line", "stop"), net.graph
    values = net.activities.select("kind", pl.col("minimum", "slack").round(4)).rows()
    return Counter(
        zip(events[graph.source].rows(), events[graph.target].rows(), values, strict=True)
    )


def get_codes(timetable):
    return [item.code for item in timetable.diagnostics if item.code.startswith("baseline")]


def get_user_edits(timetable):
    """Return the counts of moved, added and removed trips, and the changed fields."""
    (edits,) = (item for item in timetable.diagnostics if item.code == "baseline_outdated")
    return tuple(edits.values.values())


def get_runs(path, trip, **options):
    """Return the minimum and the duration of each run of `trip`, with minima of 90 %."""
    net = mp.read(path, running=90, period=None, **options)
    is_own = net.events["trip"].gather(net.graph.source) == trip
    return net.activities.filter(is_own, kind="run")["minimum", "duration"].rows()


def read_rows(path):
    with path.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream))


def write_rows(path, rows, encoding="utf-8", delimiter=","):
    with path.open("w", encoding=encoding, newline="") as stream:
        csv.writer(stream, delimiter=delimiter).writerows(rows)


def edit_feed(path, name, change):
    """Replace the text of the member `name` by `change(text)`."""
    with zipfile.ZipFile(path) as archive:
        files = {
            item.removesuffix(".txt"): archive.read(item).decode() for item in archive.namelist()
        }
    feeds.write_feed(path, files | {name: change(files[name])})


@pytest.fixture
def feed(tmp_path):
    """The shuttle on weekdays, with one more trip on Mondays and one on Saturdays."""
    tables = feeds.make_feed_tables()
    tables["calendar"] += (
        "mon,1,0,0,0,0,0,0,20240101,20240131\nsat,0,0,0,0,0,1,0,20240101,20240131\n"
    )
    for name, start in (("mon", 900), ("sat", 360)):
        tables["trips"] += f"r,{name},{name},\n"
        tables["stop_times"] += feeds.format_stop_times(name, ("A", start), ("B", start + 10))
    return feeds.write_feed(tmp_path / "feed.zip", tables)


@pytest.fixture
def netzgrafik(tmp_path):
    """The shuttle, with a connection at B to a half-hourly line."""
    branch = make_trainrun("2", make_section("B", "D", 25, 41), every="20")
    path = tmp_path / "source.json"
    path.write_text(json.dumps(make_export(SHUTTLE, branch, connections=[("B", 0, 2)])))
    return path


@pytest.fixture
def edited(feed):
    """The shuttle with 14 instead of 10 minutes from Aby to Brücke."""
    return mp.read_timetable(feed).with_run("R1", "Aby", "Brücke", 14)


@pytest.fixture
def sheet(edited, tmp_path):
    mp.write(edited, path := tmp_path / "plan.csv")
    return path


@pytest.mark.parametrize("seed", range(3))
def test_random_edits_give_same_network_in_every_format(tmp_path, seed):
    rng = random.Random(seed)
    is_periodic = seed % 3 > 0
    timetable = apply_random_edits(rng, make_random_timetable(rng, is_periodic))
    expected = count_activities(mp.network.build(timetable))
    for suffix, across in OUTPUTS[: None if is_periodic else -1]:
        mp.write(timetable, path := tmp_path / f"plan.{suffix}", across=across)
        net = mp.read(path)
        assert count_activities(net) == expected, (suffix, across)
        assert "baseline_outdated" not in get_codes(net)


@pytest.mark.parametrize("name", ["netzgrafik", "feed"])
def test_network_is_unchanged_through_chain_of_formats(tmp_path, request, name):
    timetable = mp.read_timetable(request.getfixturevalue(name))
    expected_timetable = timetable
    for index, suffix in enumerate(["json", "json", "xlsx", "zip", "zip", "csv", "json"]):
        line = timetable.trips["line"][0]
        timetable, expected_timetable = (
            timetable.shifted(line, 1),
            expected_timetable.shifted(line, 1),
        )
        mp.write(timetable, path := tmp_path / f"{index}.{suffix}")
        timetable = mp.read_timetable(path)
        actual, expected = map(mp.network.build, (timetable, expected_timetable))
        assert actual.period == expected.period
        assert count_activities(actual) == count_activities(expected), path.name


def test_unedited_netzgrafik_keeps_minima_as_feed(netzgrafik, tmp_path):
    mp.write(mp.read_timetable(netzgrafik), path := tmp_path / "feed.zip")
    assert count_activities(mp.read(path)) == count_activities(mp.read(netzgrafik))
    assert mp.read(path, period=None).period is None
    with zipfile.ZipFile(path) as archive:
        assert pl.read_csv(archive.read("stops.txt"))["stop_lon"].is_between(-31, -29).all()
    assert get_codes(mp.read_timetable(path)) == []


@pytest.mark.parametrize(
    ("encoding", "delimiter"), [("utf-8", ","), ("cp1252", ";"), ("utf-16", "\t")]
)
def test_sorted_and_reencoded_sheet_keeps_baseline(sheet, edited, encoding, delimiter):
    header, *rows = read_rows(sheet)
    rows.sort(key=lambda row: row[0], reverse=True)
    write_rows(sheet, [row[::-1] for row in (header, *rows)], encoding, delimiter)
    actual, expected = mp.read(sheet), mp.network.build(edited)
    assert actual.activities.rows() == expected.activities.rows()
    assert get_codes(mp.read_timetable(sheet)) == ["baseline_restored"]


@pytest.mark.parametrize(("old", "new"), [("R1 07:00", "Early"), ("Brücke", "Br?cke")])
def test_renamed_trip_or_stop_keeps_baseline(sheet, old, new):
    write_rows(sheet, [[cell.replace(old, new) for cell in row] for row in read_rows(sheet)])
    assert get_runs(sheet, "R1 07:00".replace(old, new)) == [(9, 14), (9, 10)]
    assert old not in mp.read_timetable(sheet).calls.write_csv()


def test_moved_added_and_removed_trips_are_edits_of_stored_baseline(sheet):
    header, *rows = read_rows(sheet)
    rows = [row for row in rows if row[0] != "R1 08:00"]
    for row in rows:
        if row[:2] == ["R1 07:00", "Cove"]:
            row[2] = "07:24"
    rows += [["Extra", "Aby", "", "13:00"], ["Extra", "Brücke", "13:20", ""]]
    write_rows(sheet, [header, *rows])
    timetable = mp.read_timetable(sheet)
    assert get_user_edits(timetable) == (1, 1, 1, ())
    assert "R1 08:00" not in timetable.trips["trip"]
    assert get_runs(sheet, "R1 07:00") == [(9, 14), (9, 8)]
    assert get_runs(sheet, "Extra") == [(18, 20)]


def test_entered_minimum_and_link_replace_stored_ones(sheet):
    header, *rows = read_rows(sheet)
    cells = {("R1 07:00", "Brücke"): ["13", "R1 08:30"]}
    rows = [[*row, *cells.get(tuple(row[:2]), ["", ""])] for row in rows]
    write_rows(sheet, [[*header, "min_run", "next_train"], *rows])
    assert get_user_edits(mp.read_timetable(sheet)) == (0, 0, 0, ("min_run", "next_train"))
    assert get_runs(sheet, "R1 07:00") == [(13, 14), (9, 10)]
    net = mp.read(sheet, period=None)
    trips = net.events["trip"]
    is_own = trips.gather(net.graph.source) == "R1 07:00"
    assert net.activities.filter(is_own, kind="turnaround")["duration"].to_list() == [64]


def test_workbook_saved_by_another_program_keeps_baseline(edited, tmp_path):
    mp.write(edited, path := tmp_path / "plan.xlsx")
    workbook = openpyxl.load_workbook(path)
    assert workbook.active.column_dimensions["F"].hidden
    workbook.active.delete_rows(2, 3)
    workbook.save(path)
    assert get_user_edits(mp.read_timetable(path)) == (0, 0, 1, ())
    assert get_runs(path, "R1 07:00") == [(9, 14), (9, 10)]


@pytest.mark.parametrize("across", [False, True])
def test_record_in_many_cells_is_joined(edited, tmp_path, monkeypatch, across):
    monkeypatch.setattr(record, "_CHUNK_LENGTH", 100)
    mp.write(edited, path := tmp_path / "plan.csv", across=across)
    assert path.read_text("utf-8").count("maxplus.baseline") > 9
    assert get_runs(path, "R1 07:00") == [(9, 14), (9, 10)]


def test_damaged_record_is_ignored_with_warning(sheet):
    (*header, chunk), *rows = read_rows(sheet)
    rng = random.Random(0)
    indices = [
        rng.randrange(len("maxplus.baseline.v2.1.1.") + 10, len(chunk) - 1) for _ in range(8)
    ]
    damaged = [chunk[:i] + ("B" if chunk[i] == "A" else "A") + chunk[i + 1 :] for i in indices]
    for text in (*damaged, chunk[:255], chunk[:19]):
        write_rows(sheet, [[*header, text], *rows])
        assert get_codes(mp.read_timetable(sheet)) == ["baseline_ignored"]
    assert get_runs(sheet, "R1 07:00") == [(12.6, 14), (9, 10)]
    write_rows(sheet, [[*header, chunk.replace(".v2.", ".v3.")], *rows])
    with pytest.raises(mp.InputError, match="needs a newer maxplus"):
        mp.read(sheet)


def test_record_of_other_trips_is_ignored_with_warning(sheet):
    write_rows(sheet, [read_rows(sheet)[0], ["1", "X", "", "7:00"], ["1", "Y", "7:10", ""]])
    assert get_codes(mp.read_timetable(sheet)) == ["baseline_ignored"]
    assert get_runs(sheet, "1") == [(9, 10)]


def test_feed_keeps_baseline_of_each_edited_date(edited, tmp_path):
    mp.write(edited, first := tmp_path / "first.zip")
    monday = mp.read_timetable(first, date="2024-01-08")
    assert get_codes(monday) == ["baseline_restored"]
    assert get_runs(first, "R1 07:00", date="2024-01-08") == [(9, 14), (9, 10)]
    saturday = mp.read_timetable(first, date="2024-01-06")
    assert get_codes(saturday) == []
    mp.write(saturday.with_run("R1", "Aby", "Brücke", 12), second := tmp_path / "second.zip")
    assert get_runs(second, "R1 06:00", date="2024-01-06") == [(9, 12)]
    assert get_runs(second, "R1 07:00") == [(9, 14), (9, 10)]


def test_feed_keeps_baseline_of_each_edited_route(tmp_path):
    tables = feeds.make_feed_tables()
    tables["trips"] += "b,week,bus,\n"
    tables["stop_times"] += feeds.format_stop_times("bus", ("C", 600), ("D", 620))
    path = feeds.write_feed(tmp_path / "0.zip", tables)
    for index, (line, *run) in enumerate([("R1", "Aby", "Brücke", 14), ("7", "Cove", "Dale", 25)]):
        timetable = mp.read_timetable(path, routes=line).with_run(line, *run)
        mp.write(timetable, path := tmp_path / f"{index + 1}.zip")
    assert get_runs(path, "R1 07:00") == [(9, 14), (9, 10)]
    assert get_runs(path, "7 10:00") == [(18, 25)]
    assert get_codes(mp.read_timetable(path)) == ["baseline_restored"]


def test_edited_feed_tables_replace_stored_values(edited, tmp_path):
    notes = mp.write(edited.without("R1 09:00"), path := tmp_path / "new.zip")
    assert "still has the 1 removed trip" in notes[-1]
    edit_feed(path, "stop_times", lambda text: text.replace("07:26:00", "07:27:00"))
    edit_feed(path, "trips", lambda text: text.replace("o7,", "o7,k").replace("b8,", "b8,k"))
    timetable = mp.read_timetable(path)
    assert get_user_edits(timetable) == (1, 0, 0, ("next_train",))
    assert timetable.links["from_trip", "to_trip"].rows() == [("R1 07:00", "R1 08:30")]
    assert get_runs(path, "R1 07:00") == [(9, 14), (9, 11)]


def test_minimum_set_in_editor_replaces_stored_one(edited, tmp_path):
    mp.write(edited, path := tmp_path / "plan.json")
    document = json.loads(path.read_text("utf-8"))
    for category in document["metadata"]["trainrunCategories"]:
        category["minimalTurnaroundTime"] = 3
    path.write_text(json.dumps(document))
    activities = mp.read(path, running=90).activities
    assert activities.filter(kind="turnaround")["minimum"].to_list() == [3, 3]
    assert activities.filter(kind="run")["minimum"].to_list() == [9] * 4


@pytest.mark.parametrize("has_exceptions", [False, True])
def test_written_dispatch_changes_only_its_date(tmp_path, has_exceptions):
    tables = feeds.make_feed_tables()
    tables["agency"] = "agency_id,agency_name,agency_timezone\nrr,Railway,Europe/Oslo\n"
    tables["transfers"] = "from_stop_id,to_stop_id,from_trip_id,to_trip_id,transfer_type\n"
    tables["transfers"] += "C,C,o7,b7,4\n"
    if has_exceptions:
        tables["calendar_dates"] = "service_id,date,exception_type\nweek,20240103,2\n"
    source = feeds.write_feed(tmp_path / "feed.zip", tables)
    net = mp.read(source, period=None, date="2024-01-09")
    event = net.events.filter(trip_id="o7")["name"][0]
    dispatched = mp.network.reorder(net, {event: 20}).timetable
    mp.write(dispatched, path := tmp_path / "new.zip")

    actual = mp.read_timetable(path, date="2024-01-09")
    assert count_departures(actual) == count_departures(dispatched)
    assert actual.trips.filter(trip_id="o7_20240109")["departure"].to_list() == [440]
    assert actual.links["kind"].to_list() == ["through"]
    for date in ("2024-01-01", "2024-01-08", "2024-01-10", "2024-01-31"):
        actual, expected = (mp.read_timetable(file, date=date) for file in (path, source))
        assert actual.trips.equals(expected.trips)
        assert actual.calls.equals(expected.calls)
        assert get_codes(actual) == []
    with pytest.raises(mp.InputError, match="no trip runs on"):
        mp.read_timetable(path, date="2024-01-03" if has_exceptions else "2024-01-06")
    with zipfile.ZipFile(path) as archive:
        for name in ("agency", "stops", "routes", "calendar"):
            assert archive.read(f"{name}.txt").decode() == tables[name]


@pytest.mark.parametrize("suffix", ["csv", "zip", "json"])
@pytest.mark.parametrize("trips", [OVERTAKING_LINES, SHARED_TERMINUS], ids=["tracks", "links"])
def test_written_retiming_has_claimed_gain(tmp_path, trips, suffix):
    rows = [
        {"trip": trip, "line": trip[0], "mode": mode, "every": every, "stop": stop}
        | {"arrival": times[0], "departure": times[-1]}
        for (trip, mode, every), calls in trips.items()
        for stop, *times in calls
    ]
    net = mp.network.build(pl.DataFrame(rows, infer_schema_length=None))
    improvement = mp.network.improve(net)
    mp.write(improvement.timetable, path := tmp_path / f"plan.{suffix}")
    before, after = (
        mp.network.simulate(variant, event_type="arrival").mean_delay
        for variant in (net, mp.read(path))
    )
    assert count_activities(mp.read(path)) == count_activities(improvement.network)
    assert 1 - after / before == pytest.approx(improvement.gain, abs=0.02)


@pytest.mark.parametrize("suffix", [".csv", ".zip"])
def test_comparison_with_written_file_shows_claimed_gain(tmp_path, suffix):
    net = mp.read(mp.examples.path("timetable"))
    result = mp.network.improve(net, step=0.5)
    mp.write(net.timetable, tmp_path / f"same{suffix}")
    mp.write(result.timetable, tmp_path / f"better{suffix}")
    for name, gain in ("same", 0), ("better", result.gain):
        comparison = mp.network.compare(net, mp.read(tmp_path / f"{name}{suffix}"))
        before, after = (side.compute_mean_arrival_delay() for side in comparison.simulations)
        assert not comparison.warnings and 1 - after / before == pytest.approx(gain, abs=0.001)
    assert f"arrival delay falls by {1 - after / before:.1%}" in comparison.verdict


def test_netzgrafik_reports_omitted_edit(shared, tmp_path):
    table = mp.read_timetable(shared / "data" / "gtfs" / "caltrain.zip").shifted("L1 125", -7)
    notes = mp.write(table, tmp_path / "plan.json")
    assert notes[0].startswith("The file omits the edit of L1 125")
