"""Feeds that violate the specification as real ones do, and its less common features."""

import re
import sys
import zipfile
import zlib

import inflate64
import pytest

import maxplus as mp
from maxplus.network import analyze, propagate
from tests.formats.feeds import (
    STOP_TIMES,
    WEEK,
    format_stop_times,
    get_trip_times,
    make_feed_tables,
    write_feed,
)
from tests.network.building.trips import get_activity_values, get_diagnostic_values

LINKS = "from_stop_id,to_stop_id,from_trip_id,to_trip_id,transfer_type\n"
FREQUENCIES = "trip_id,start_time,end_time,headway_secs\n"
DATES = "service_id,date,exception_type\n"


@pytest.fixture
def read_feed(tmp_path):
    def read(files, **options):
        options = {"period": None, "running": 100, "turnaround": 5} | options
        return mp.read(write_feed(tmp_path / "feed.zip", files), **options)

    return read


def replace_in_table(table, old, new, hours=range(13, 16)):
    files = make_feed_tables(hours)
    assert old in files[table]
    return files | {table: files[table].replace(old, new)}


def make_feed(*trips, **extra_tables):
    """Return the tables of a feed. Each of `trips` is (route, id, block, *calls)."""
    rows = "".join(f"{route},week,{name},{block}\n" for route, name, block, *_ in trips)
    times = "".join(format_stop_times(name, *calls) for _, name, _, *calls in trips)
    trip_table = {"trips": "route_id,service_id,trip_id,block_id\n" + rows}
    return make_feed_tables() | trip_table | {"stop_times": STOP_TIMES + times} | extra_tables


@pytest.mark.parametrize(
    ("old", "new", "code", "expected"),
    [
        ("14:22:00,14:22:00", ",", "terminal_times_missing", {"stops": ("Cove",)}),
        ("14:00:00,14:00:00", ",", "terminal_times_missing", {"stops": ("Aby",)}),
        ("14:22:00,14:22:00", "0:00:00,0:00:00", "zero_times_ignored", {}),
        ("14:00:00,14:00:00", "0:00:00,0:00:00", "zero_times_ignored", {}),
        ("14:22:00,14:22:00", "14:22:00,0:00:00", "zero_times_ignored", {}),
    ],
)
def test_missing_terminal_time_is_restored_with_warning(read_feed, old, new, code, expected):
    net = read_feed(replace_in_table("stop_times", f"o14,{old}", f"o14,{new}"))
    assert net.events.equals(read_feed(make_feed_tables(range(13, 16))).events)
    assert (expected | {"trip_ids": ("o14",)}).items() <= get_diagnostic_values(net, code).items()


@pytest.mark.parametrize(
    ("table", "old", "new", "warning"),
    [
        (
            "agency",
            "agency_name\nrr,Railway\nbb,Buses",
            'agency_name,url\nrr,"Rail,\nbb,Bus",',
            "line 2: a quote",
        ),
        ("calendar", "20240131\n", "20240131\nfair,0,0,0,0,0,0,1,20240601,20240631\n", "line 3"),
        ("calendar", "20240131\n", "20240230\n", 'end_date "20240230"'),
        ("calendar", "\nweek", "\nweek,1,1,1,1,1,0,0,20230101,20230131\nweek", 'of them: "week"'),
        ("calendar", "20240131\n", "20240131\nfair,1,1,1,1,1,1,1,,\n", 'end_date.*: "fair"'),
    ],
)
def test_unambiguous_defect_is_repaired_with_warning(read_feed, table, old, new, warning):
    net = read_feed(replace_in_table(table, old, new), date="2024-01-30")
    assert net.events.equals(read_feed(make_feed_tables(range(13, 16))).events)
    assert re.search(warning, " ".join(net.warnings))


@pytest.mark.parametrize(
    ("calls", "expected"),
    [
        ((840, 0, 860), [840, 845, 845, 860]),
        ((420, 0, 440), [420, 425, 425, 440]),
        ((1445, 0, 1465), [1445, 1450, 1450, 1465]),
        ((1430, 0, 10), [1430, 1440, 1440, 1450]),
        ((1430, 0, 1450), [1430, 1435, 1435, 1450]),
        ((0, 330, 400), [0, 330, 330, 400]),
        ((1000, 1100, 0), [1000, 1100, 1100, 1440]),
    ],
)
def test_zero_time_is_midnight_only_where_plausible(read_feed, calls, expected):
    assert (
        get_trip_times(read_feed(make_feed(("r", "x", "", *zip("ABC", calls, strict=True)))), "x")
        == expected
    )


def test_blank_terminal_times_use_reverse_run_times(read_feed):
    back = ("r", "y", "", ("D", 700), ("C", 704), ("B", 711), ("A", 720))
    out = ("r", "x", "", ("A", None), ("B", 600), ("C", None), ("D", None))
    assert get_trip_times(read_feed(make_feed(out, back)), "x") == [591, 600, 600, 607, 607, 611]


@pytest.mark.parametrize(
    ("headsign", "block", "warning"),
    [
        ("Cove, Pier", "v", "read as part"),
        ("Cove, Pier", "", "read as part"),
        ("Cove,Pier", "v", "may be shifted"),
        ("Cove,Pier", "", "may be shifted"),
    ],
)
def test_unquoted_comma_gives_warning(read_feed, headsign, block, warning):
    files = make_feed_tables([6])
    rows = f"r,week,b6,Aby,v\nr,week,o6,{headsign},{block}\n"
    net = read_feed(
        files | {"trips": "route_id,service_id,trip_id,trip_headsign,block_id\n" + rows}
    )
    assert "trips.txt, line 3" in net.warnings[0] and warning in net.warnings[0]
    if warning == "read as part":
        assert net.timetable.trip_data.trips["block_id"].to_list() == ["v", block or None]


def test_incomplete_calendar_rows_are_tolerated(read_feed):
    files = make_feed_tables() | {"calendar": WEEK + "week,0,0,0,0,0,0,0,,\n"}
    assert not read_feed(files | {"calendar_dates": DATES + "week,20240106,1\n"}).warnings
    net = read_feed(files | {"calendar_dates": DATES + "week,20240631,1\nweek,20240106,1\n"})
    assert net.details["date"] == "2024-01-06" and "line 2" in net.warnings[0]
    contradictory = make_feed_tables() | {
        "calendar_dates": DATES + "week,20240102,2\nweek,20240102,1\n"
    }
    net = read_feed(contradictory, date="2024-01-02")
    assert get_diagnostic_values(net, "feed_rows_skipped")["reason"] == "overridden_date"


@pytest.mark.parametrize(
    ("rows", "starts"),
    [
        ("x,6:00:00,7:30:00,1800\nx,7:00:00,8:00:00,1800\n", [360, 390, 420, 450]),
        ("x,6:00:00,8:00:00,3600\nx,6:30:00,7:10:00,900\n", [360, 390, 405, 420]),
        ("x,23:30:00,0:30:00,1800\n", [1410, 1440]),
    ],
)
def test_overlapping_and_wrapping_frequency_windows_expand(read_feed, rows, starts):
    net = read_feed(make_feed(("b", "x", "", ("C", 0), ("D", 8)), frequencies=FREQUENCIES + rows))
    assert (get_trip_times(net, "x")[::2], net.details["trips_on_date"]) == (starts, len(starts))


def test_stop_without_boarding_is_read_as_pass(read_feed):
    files = make_feed(
        *(
            ("r", n, "", ("A", 600 + t), ("B", 610 + t, 610 + t + wait), ("C", 630 + t))
            for n, t, wait in (("x", 0, 0), ("y", 60, 0), ("z", 120, 2))
        )
    )
    header, *rows = files["stop_times"].splitlines()
    rows = [row + (",1,0" if row.startswith("y") else ",1,1") for row in rows]
    files["stop_times"] = "\n".join([header + ",pickup_type,drop_off_type", *rows])
    assert read_feed(files).events.filter(type="pass")["name"].to_list() == ["R1 10:00 Brücke pass"]


@pytest.mark.parametrize(
    ("legs", "expected_links"),
    [
        ("r:AC r:CA b:AD b:DA", [("t0", "t1"), ("t2", "t3")]),
        ("r:AC r:CA o:AD o:DA", [("t0", "t1"), ("t2", "t3")]),
        ("r:AC o:CD o:BC r:CA", [("t0", "t1"), ("t1", "t2"), ("t2", "t3")]),
        ("r:AC o:CD", [("t0", "t1")]),
        ("r:AC b:CD", []),
    ],
)
def test_block_shared_by_pools_is_split_unless_one_vehicle(tmp_path, legs, expected_links):
    trips = [
        (leg[0], f"t{n}", "v", (leg[2], 600 + 30 * n), (leg[3], 620 + 30 * n))
        for n, leg in enumerate(legs.split())
    ]
    files = make_feed(*trips)
    files["routes"] += "o,bb,R2,2\n"
    trip_data = mp.read_timetable(write_feed(tmp_path / "feed", files)).trip_data
    ids = trip_data.trips["trip_id"]
    actual = [(ids[n], ids[int(to)]) for n, to in enumerate(trip_data.trips["next"]) if to >= 0]
    assert actual == expected_links


MAIN_TRIP = ("r", "main", "", ("A", 420), ("B", 430, 432), ("C", 450))


@pytest.mark.parametrize("stops", ["B,B", ","])
@pytest.mark.parametrize(
    ("portion", "link", "delayed_event", "delays"),
    [
        ((("B", 434), ("D", 445)), "main,wing", "R1 07:00 Aby dep", {"7 07:14 Brücke dep": 6}),
        ((("D", 415), ("B", 426)), "wing,main", "7 06:55 Dale dep", {"R1 07:00 Brücke dep": 4}),
    ],
)
def test_portion_linked_mid_trip_propagates_delay(
    read_feed, stops, portion, link, delayed_event, delays
):
    files = make_feed(
        MAIN_TRIP, ("b", "wing", "", *portion), transfers=f"{LINKS}{stops},{link},4\n"
    )
    net = read_feed(files, transfers="none")
    actual = dict(propagate(net, {delayed_event: 10}).events.select("name", "delay").rows())
    assert delays.items() <= actual.items() and not net.warnings


def test_longer_portion_determines_cycle_time(read_feed):
    legs = {"out": "A0 B10", "near": "B12 C18", "far": "B12 D24", "nb": "C36 B42", "fb": "D30 B42"}
    trips = [
        ("r", f"{name}{h}", "", *((call[0], 60 * h + int(call[1:])) for call in calls.split()))
        for h in range(6, 10)
        for name, calls in (legs | {"back": "B44 A54"}).items()
    ]
    pairs = ("out", "near"), ("out", "far"), ("nb", "back"), ("fb", "back")
    rows = "".join(f"B,B,{a}{h},{b}{h},4\n" for h in range(6, 10) for a, b in pairs)
    net = read_feed(make_feed(*trips, transfers=LINKS + rows), period=60, transfers="none")
    assert analyze(net).cycle_time == 10 + 12 + 5 + 12 + 10 + 5


def test_links_resolve_between_frequencies_but_not_across_days(read_feed):
    rows = "x,6:00:00,8:00:00,1800\ny,6:11:00,8:00:00,3600\n"
    trips = [("r", "x", "", ("A", 0), ("B", 10)), ("b", "y", "", ("B", 0), ("C", 10))]
    net = read_feed(
        make_feed(*trips, frequencies=FREQUENCIES + rows, transfers=LINKS + ",,x,y,4\n")
    )
    assert get_activity_values(net, "turnaround") == {
        (f"R1 0{h}:00 Brücke arr", f"7 0{h}:11 Brücke dep"): (0, 1, 0) for h in (6, 7)
    }
    trips[0] = ("r", "x", "", ("A", 1420), ("B", 1430))
    net = read_feed(make_feed(*trips, transfers=LINKS + ",,x,y,5\n"))
    skipped = get_diagnostic_values(net, "feed_rows_skipped")
    assert (len(net.warnings), skipped["reason"], skipped["ids"]) == (
        1,
        "link_to_other_day",
        ("x",),
    )


def test_on_demand_calls_are_skipped(read_feed):
    window = "start_pickup_drop_off_window"
    on_demand_rows = (
        f"trip_id,location_group_id,stop_sequence,{window}\no6,g,1,6:00:00\no6,g,2,6:00:00\n"
    )
    with pytest.raises(
        mp.InputError, match="runs on demand, within time windows, and has no fixed"
    ):
        read_feed(make_feed_tables([6]) | {"stop_times": on_demand_rows})
    files = replace_in_table("stop_times", "stop_sequence", f"stop_sequence,{window}")
    files["trips"] += "b,week,taxi,\n"
    files["stop_times"] += "taxi,,,,1,6:00:00\ntaxi,,,D,2,6:00:00\no14,,,,5,14:00:00\n"
    net = read_feed(files)
    assert (net.events.height, net.warnings) == (24, ())
    assert get_diagnostic_values(net, "on_demand_calls_skipped") == {"trip_ids": ("o14", "taxi")}


def test_duplicate_trips_are_read_with_warning(read_feed):
    other = ("r", "other", "", ("A", 420), ("B", 431, 432), ("C", 450))
    net = read_feed(make_feed(MAIN_TRIP, other, ("r", "copy", *MAIN_TRIP[2:])))
    assert net.details["trips"] == 3
    duplicates = get_diagnostic_values(net, "duplicate_feed_trips")
    assert duplicates == {"count": 1, "duplicate_id": "copy", "original_id": "main"}


def test_platform_codes_become_platform_names(tmp_path):
    stops = "stop_id,parent_station,platform_code\nS,,\nA,S,1\nB,,\nC,S,2\n"
    trip_data = mp.read_timetable(
        write_feed(tmp_path / "feed", make_feed(MAIN_TRIP, stops=stops))
    ).trip_data
    assert trip_data.platform_names.gather(trip_data.calls["platform"]).to_list() == [
        "1",
        None,
        "2",
    ]


def test_deflate64_is_read_if_inflate64_is_installed(tmp_path, monkeypatch):
    with zipfile.ZipFile(path := tmp_path / "feed.zip", "w") as archive:
        for name, text in make_feed_tables().items():
            deflater, content = inflate64.Deflater(), text.encode()
            archive.writestr(f"{name}.txt", deflater.deflate(content) + deflater.flush())
            member = archive.getinfo(f"{name}.txt")
            member.compress_type, member.file_size, member.CRC = (
                9,
                len(content),
                zlib.crc32(content),
            )
    assert mp.read(path, period=None).events.height == 48
    monkeypatch.setitem(sys.modules, "inflate64", None)
    with pytest.raises(mp.InputError, match=r"Deflate64\. Extract"):
        mp.read(path)
