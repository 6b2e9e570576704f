import datetime
import zipfile

import pytest

import maxplus as mp
from maxplus._io import table
from maxplus.formats.gtfs import feed
from maxplus.network import analyze
from tests.formats.feeds import (
    STOP_TIMES,
    WEEK,
    format_stop_times,
    get_trip_times,
    make_feed_tables,
    write_feed,
)
from tests.network.building.trips import get_activity_values, get_diagnostic_values

# Four runs of 95 % of 10 minutes, two dwells of 2 and two turnarounds of 3.
CYCLE_TIME = 48


@pytest.fixture
def read_feed(tmp_path):
    """Read the shuttle, with `extra_rows` appended to its tables."""

    def read(extra_rows=(), files=None, **options):
        files = dict(files or make_feed_tables())
        for name, rows in dict(extra_rows).items():
            files[name] = files.get(name, "") + rows
        return mp.read(write_feed(tmp_path / "feed.zip", files), **options)

    return read


def make_bus_trip(name, *calls, block="", service="week"):
    return {"trips": f"b,{service},{name},{block}\n", "stop_times": format_stop_times(name, *calls)}


def merge_rows(*changes):
    names = {name for change in changes for name in change}
    return {name: "".join(change.get(name, "") for change in changes) for name in names}


def test_read_with_defaults_finds_day_and_period(read_feed):
    net = read_feed()
    assert analyze(net).cycle_time == CYCLE_TIME
    assert net.details == {
        **{"date": "2024-01-02", "trips_on_date": 12},
        **{"period": 60, "trips": 2, "coverage": 1},
    }
    day = get_diagnostic_values(net, "service_day_selected")
    assert (day["date"], day["criterion"]) == (datetime.date(2024, 1, 2), "busiest_midweek")
    assert net.stops.row(1) == ("Brücke", 8, 50.01)
    assert not net.warnings


def test_read_without_period_builds_whole_day(read_feed):
    net = read_feed(period=None)
    assert (net.period, net.events.height, len(get_activity_values(net, "turnaround"))) == (
        None,
        48,
        11,
    )
    assert net.events.row(0) == (
        "R1 06:00 Aby dep",
        360,
        "departure",
        "Aby",
        "R1",
        "R1 06:00",
        "o6",
        "A",
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("feed", {}),
        ("feed", {"directory": "gtfs/"}),
        ("feed.zip", {"directory": "export/2024/"}),
        ("feed.download", {}),
        ("feed.zip", {"compression": zipfile.ZIP_STORED}),
        ("feed.zip", {"compression": zipfile.ZIP_BZIP2}),
        *(("feed.zip", {"encoding": encoding}) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
    ],
)
def test_archive_layouts_and_encodings_give_same_events(read_feed, tmp_path, name, options):
    events = read_feed().events
    assert mp.read(write_feed(tmp_path / name, make_feed_tables(), **options)).events.equals(events)


def test_tables_saved_by_spreadsheet_are_read(read_feed):
    def format_as_spreadsheet(text):
        header, *rows = text.replace(",", " ;").replace(".", ",").replace(":00 ", " ").splitlines()
        return "\r\n".join(["Export;;", header.upper() + ";note", *rows, ";;;", ""])

    net = read_feed(
        files={name: format_as_spreadsheet(text) for name, text in make_feed_tables().items()}
    )
    assert net.events.equals(read_feed().events)
    assert net.stops.equals(read_feed().stops)


def test_unsorted_rows_in_small_chunks_are_read(read_feed, monkeypatch):
    events, files = read_feed(period=None).events, make_feed_tables()
    header, *rows = files["stop_times"].splitlines(keepends=True)
    monkeypatch.setattr(feed, "_CHUNK_BYTES", 128)
    files["stop_times"] = header + "".join(sorted(rows, key=lambda row: row[::-1]))
    fractions = []
    net = read_feed(
        files=files, period=None, progress=lambda done, total: fractions.append(done / total)
    )
    assert net.events.equals(events)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1


def test_pickup_type_in_only_one_block_is_applied(read_feed, monkeypatch):
    files = make_feed_tables()
    files["stop_times"] = files["stop_times"].replace("\n", ",pickup_type\n", 1)
    extra_rows = {
        name: rows.replace(":00,C,0\nx7", ":00,C,0,1\nx7") for name, rows in BUSES.items()
    }
    monkeypatch.setattr(feed, "_CHUNK_BYTES", 128)
    monkeypatch.setattr(table, "BLOCK_BYTES", 400)
    transfer_values = get_activity_values(
        read_feed(extra_rows, files, transfers="short", period=None), "transfer"
    )
    assert sorted(source[3:5] for source, _ in transfer_values) == ["06", "08", "09", "10", "11"]


def test_calendar_dates_override_calendar(read_feed):
    dates = "service_id,date,exception_type\nweek,20240102,2\nfair,20240111,1\nfair,20240113,1\n"
    extra_rows = merge_rows(
        make_bus_trip("x", ("C", 600), ("D", 610), service="fair"), {"calendar_dates": dates}
    )
    assert read_feed(extra_rows).details["date"] == "2024-01-11"
    for date, count in [("2024-01-03", 12), (datetime.date(2024, 1, 13), 1), ("20240131", 12)]:
        assert read_feed(extra_rows, date=date).details["trips_on_date"] == count
    for date in ("2024-01-02", "2024-01-14", "2024-02-01"):
        with pytest.raises(mp.InputError, match="from 2024-01-01 to 2024-01-31"):
            read_feed(extra_rows, date=date)


def test_feed_with_only_weekend_dates_selects_busiest_day(read_feed):
    files = make_feed_tables() | {
        "calendar_dates": "service_id,date,exception_type\nweek,20240106,1\n"
    }
    del files["calendar"]
    day = get_diagnostic_values(read_feed(files=files), "service_day_selected")
    assert (day["date"], day["criterion"]) == (datetime.date(2024, 1, 6), "busiest")


def test_calendar_with_reformatted_numbers_is_read(read_feed):
    calendar = WEEK + 'week,0.0,0E+00,1.0,1E+00,0,0,0,20240101.0,"20,240,131"'
    assert (
        read_feed(files=make_feed_tables() | {"calendar": calendar}).details["date"] == "2024-01-03"
    )


def test_frequencies_expand_to_trips(read_feed):
    rows = "x,06:05:00,07:05:00,1200\nx,07:05:00,07:50:00,1800\n"
    header = {"frequencies": "trip_id,start_time,end_time,headway_secs\n" + rows}
    net = read_feed(merge_rows(make_bus_trip("x", ("C", 0), ("D", 8)), header), period=None)
    assert get_trip_times(net, "x") == [365, 373, 385, 393, 405, 413, 425, 433, 455, 463]
    assert net.details["trips_on_date"] == 17


def test_frequencies_count_towards_busiest_day(read_feed):
    extra_rows = {
        "calendar": "wed,0,0,1,0,0,0,0,20240101,20240131\ntue,0,1,0,0,0,0,0,20240101,20240131\n",
        "frequencies": "trip_id,start_time,end_time,headway_secs\nx,06:00:00,07:00:00,600\n",
    }
    buses = (
        make_bus_trip(n, ("C", 0), ("D", 8), service="wed" if n == "x" else "tue") for n in "xyz"
    )
    assert read_feed(merge_rows(extra_rows, *buses)).details["date"] == "2024-01-03"


def test_stops_are_grouped_into_stations(read_feed):
    stops = "C1,Platform 1,50.04,8.0,C\nD2,Dale,50.0401,8.1,\nD3,Dale,51,9,\n"
    extra_rows = merge_rows(
        make_bus_trip("x", ("C1", 600), ("D2", 610), ("D3", 650)), {"stops": stops}
    )
    events = read_feed(extra_rows, period=None, modes="bus").events
    assert events["stop"].to_list() == ["Cove", "Dale (D)", "Dale (D)", "Dale (D3)"]
    assert events["stop_id"].to_list() == ["C1", "D2", "D2", "D3"]


def test_times_continue_past_midnight(read_feed):
    extra_rows = merge_rows(
        make_bus_trip("x", ("C", 1435), ("D", 1510)), make_bus_trip("y", ("C", 1435), ("D", 70))
    )
    net = read_feed(extra_rows, period=None)
    assert get_trip_times(net, "x") == get_trip_times(net, "y") == [1435, 1510]
    assert get_diagnostic_values(net, "times_wrap_at_midnight") == {"trip_ids": ("y",)}


def test_blank_times_are_interpolated_by_distance(read_feed):
    extra_rows = make_bus_trip("x", ("A", 600), ("B", None), ("C", 620))
    net = read_feed(extra_rows, period=None)
    assert get_trip_times(net, "x") == [600, 605, 605, 620]
    assert get_diagnostic_values(net, "blank_times_interpolated") == {"count": 1}
    without_coordinates = make_feed_tables() | {"stops": "stop_id\nA\nB\nC\n"}
    assert get_trip_times(read_feed(extra_rows, without_coordinates, period=None), "x") == [
        600,
        610,
        610,
        620,
    ]
    rows = "o6,6:00:00,6:00:00,A,1,0\no6,,,B,2,7.5\no6,6:20:00,6:20:00,C,3,10\n"
    with_distances = make_feed_tables([6]) | {
        "stop_times": STOP_TIMES.replace("\n", ",shape_dist_traveled\n") + rows
    }
    assert get_trip_times(read_feed(files=with_distances, period=None), "o6") == [
        360,
        375,
        375,
        380,
    ]


@pytest.mark.parametrize(
    ("options", "lines"),
    [
        ({"modes": "bus"}, {"7"}),
        ({"modes": 704}, {"7"}),
        ({"modes": ["tram", "Rail", "metro"]}, {"R1"}),
        ({"agencies": "railway"}, {"R1"}),
        ({"agencies": ["rr", "bb"]}, {"R1", "7"}),
        ({"routes": 7}, {"7"}),
        ({"routes": ["r"]}, {"R1"}),
    ],
)
def test_filters_select_lines(read_feed, options, lines):
    assert (
        set(
            read_feed(make_bus_trip("x", ("C", 600), ("D", 610)), period=None, **options).events[
                "line"
            ]
        )
        == lines
    )


@pytest.mark.parametrize(
    ("route_type", "has_headways"),
    [(109, True), (401, True), (900, True), (3, False), (1000, False)],
)
def test_only_rail_route_types_get_headways(read_feed, route_type, has_headways):
    files = make_feed_tables([6, 7]) | {"routes": f"route_id,route_type\nr,{route_type}\n"}
    assert bool(get_activity_values(read_feed(files=files, period=None), "headway")) == has_headways


def test_blocks_take_precedence_over_matching(read_feed):
    files = make_feed_tables()
    for hour in range(6, 12):
        # Two vehicles: each waits at Cove for the trip after the next.
        files["trips"] = files["trips"].replace(f"o{hour},", f"o{hour},v{hour % 2}")
        files["trips"] = files["trips"].replace(f"b{hour},", f"b{hour},v{1 - hour % 2}")
    day = get_activity_values(read_feed(files=files, period=None), "turnaround")
    assert day["R1 06:00 Cove arr", "R1 07:30 Cove dep"] == (3, 68, 0)
    assert analyze(read_feed(files=files)).cycle_time == CYCLE_TIME / 2


def test_overlapping_trips_of_block_are_not_linked(read_feed):
    extra_rows = (
        make_bus_trip(n, ("C", t), ("D", t + 10), block="v") for n, t in (("x", 600), ("y", 605))
    )
    net = read_feed(merge_rows(*extra_rows), period=None, modes="bus")
    assert not get_activity_values(net, "turnaround")
    assert get_diagnostic_values(net, "linked_trips_overlap") == {"count": 1, "trip_id": "y"}


TRANSFERS = "from_stop_id,to_stop_id,transfer_type,min_transfer_time,from_trip_id,to_trip_id\n"
TRIP_TRANSFERS = "\n".join(f"C,C,1,{{0}},o{hour},x{hour}" for hour in range(7, 11))
BUSES = merge_rows(
    *(make_bus_trip(f"x{h}", ("C", 60 * h + 26), ("D", 60 * h + 40)) for h in range(6, 12))
)


@pytest.mark.parametrize(
    ("rows", "transfers", "expected"),
    [
        ("C,C,1,,,", "planned", [(2, 4)]),
        ("C,C,1,180,,", "planned", [(3, 4)]),
        ("C,C,1,,,", "none", []),
        ("C,C,2,180,,", "planned", []),
        ("C,C,2,180,,", "short", [(3, 4)]),
        ("C,C,2,300,,", "short", []),
        ("C,C,2,300,,", "all", [(5, 64)]),
        ("C,C,3,,,", "short", []),
        ("C,C,1,,o7,x7", "planned", []),
        (TRIP_TRANSFERS.format(""), "planned", [(2, 4)]),
        (TRIP_TRANSFERS.format(300), "planned", [(4, 4)]),
        ("C,C,2,60,,\n" + TRIP_TRANSFERS.format(""), "planned", [(2, 4)]),
    ],
)
def test_transfer_rules_and_policy_select_transfers(read_feed, rows, transfers, expected):
    net = read_feed(merge_rows(BUSES, {"transfers": TRANSFERS + rows}), transfers=transfers)
    assert [
        transfer_values[:2] for transfer_values in get_activity_values(net, "transfer").values()
    ] == expected


def test_trip_rule_overrides_stop_rule(read_feed):
    net = read_feed(
        merge_rows(BUSES, {"transfers": TRANSFERS + "C,C,1,,,\nC,C,3,,o7,x7"}), period=None
    )
    feeders = sorted(source[3:5] for source, _ in get_activity_values(net, "transfer"))
    assert feeders == ["06", "08", "09", "10", "11"]


def test_in_seat_transfers_link_through_and_split_trains(read_feed):
    portions = (make_bus_trip(name, ("C", t), ("D", t + 9)) for name, t in (("x", 383), ("y", 384)))
    extra_rows = merge_rows(*portions, {"transfers": TRANSFERS + ",,4,,o6,x\n,,4,,o6,y\n"})
    net = read_feed(extra_rows, period=None, turnaround=5)
    assert get_activity_values(net, "turnaround")["R1 06:00 Cove arr", "7 06:23 Cove dep"] == (
        0,
        1,
        0,
    )
    assert get_activity_values(net, "turnaround")["R1 06:00 Cove arr", "7 06:24 Cove dep"] == (
        0,
        2,
        0,
    )
    assert net.conflicts.is_empty()


@pytest.mark.parametrize(
    ("extra_rows", "reason", "column", "skipped_id"),
    [
        (make_bus_trip("x", ("C", 610), ("D", 600)), "decreasing_times", "", "x"),
        ({"stop_times": "o6,06:05:00,06:05:00,Z,5\n"}, "unknown_reference", "stop_id", "Z"),
        ({"stop_times": "z,06:05:00,06:05:00,A,5\n"}, "unknown_reference", "trip_id", "z"),
        ({"stop_times": "o6,soon,soon,D,5\n"}, "invalid_time", "trip_id", "o6"),
        ({"stop_times": "o6,06:05:00,06:05:00,D,10\n"}, "duplicate_sequence", "", "o6"),
        (make_bus_trip("x", ("C", 610)), "too_few_times", "", "x"),
        ({"trips": "q,week,x,\n"}, "unknown_route", "", "q"),
        ({"trips": "r,never,x,\n"}, "unknown_service", "", "never"),
        ({"stops": "A,Again,0,0,\n"}, "duplicate_id", "stop_id", "A"),
        ({"stops": "E,Eden,north,8,\n"}, "invalid_coordinate", "stop_lat", "E"),
        ({"transfers": TRANSFERS + "C,C,1,,z,o6\n"}, "unknown_reference", "from_trip_id", "z"),
        ({"transfers": TRANSFERS + "C,C,4,,,o6\n"}, "incomplete_link", "", "o6"),
        ({"transfers": TRANSFERS + "Z,C,1,,,\n"}, "unknown_stop", "", "Z"),
    ],
)
def test_invalid_rows_are_skipped_with_warning(read_feed, extra_rows, reason, column, skipped_id):
    net = read_feed(extra_rows, period=None)
    assert (net.events.height, len(net.warnings)) == (48, 1)
    expected = {"reason": reason, "column": column, "count": 1, "ids": (skipped_id,)}
    assert expected.items() <= get_diagnostic_values(net, "feed_rows_skipped").items()
    assert net.warnings[0].endswith(f': "{skipped_id}".')


def test_last_row_without_inferable_time_is_skipped(read_feed):
    net = read_feed({"stop_times": "o6,,,D,99\n"}, period=None)
    assert (net.events.height, len(net.warnings)) == (48, 1)
    skipped = get_diagnostic_values(net, "terminal_times_missing")
    assert skipped == {"action": "skipped", "count": 1, "stops": ("Dale",), "trip_ids": ("o6",)}


@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        ({"stops": None}, {}, "has no stops.txt"),
        ({"calendar": None}, {}, "neither calendar.txt nor"),
        ({"trips": None, "stop_times": None}, {}, "not a GTFS feed"),
        ({"calendar": WEEK}, {}, "no trip runs on any day.*is in no calendar"),
        ({"stop_times": STOP_TIMES}, {}, "has two stops with times"),
        ({"stop_times": "trip_id,stop_id\n"}, {}, 'no column "stop_sequence"'),
        ({"calendar": WEEK + "week,1,1,1,1,1,0,0,1/2/24,20240131"}, {}, "calendar.txt, line 2"),
        ({}, {"modes": "tram"}, 'no mode "tram". It has bus and rail'),
        ({}, {"modes": ["rail", "trian"]}, 'no mode "trian"'),
        ({}, {"routes": "R11"}, 'Did you mean "R1"'),
        ({}, {"modes": "bus"}, "no trip of mode bus"),
        ({}, {"date": "2/1/2024"}, "is not a date"),
        ({}, {"period": 47}, "no trips repeat every 47"),
    ],
)
def test_invalid_feed_or_option_raises_input_error(read_feed, files, options, message):
    files = {name: text for name, text in (make_feed_tables() | files).items() if text is not None}
    with pytest.raises(mp.InputError, match=message):
        read_feed(files=files, **options)


def test_single_table_of_feed_is_rejected(tmp_path):
    with pytest.raises(mp.InputError, match="Pass its directory"):
        mp.read(write_feed(tmp_path / "feed", make_feed_tables()) / "stop_times.txt")


def test_checksum_mismatch_raises_input_error(tmp_path):
    path = write_feed(tmp_path / "feed.zip", make_feed_tables())
    with zipfile.ZipFile(path) as archive:
        checksum = archive.getinfo("stop_times.txt").CRC.to_bytes(4, "little")
    path.write_bytes(path.read_bytes().replace(checksum, bytes(4)))
    with pytest.raises(mp.InputError, match=r"stop_times\.txt: cannot be read.*CRC-32"):
        mp.read(path)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [("compress_type", 93, "method 93 is not supported"), ("file_size", 10**6, "length differs")],
)
def test_invalid_zip_entry_raises_input_error(tmp_path, field, value, message):
    with zipfile.ZipFile(path := tmp_path / "feed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in make_feed_tables().items():
            archive.writestr(f"{name}.txt", text)
        setattr(archive.getinfo("stop_times.txt"), field, value)
    with pytest.raises(mp.InputError, match=rf"stop_times\.txt: cannot be read.*{message}"):
        mp.read(path)


def test_oversized_feed_raises_limit_error(read_feed, monkeypatch):
    rows = "".join(
        f"o{hour},00:00:00,999:00:00,1\nb{hour},00:00:00,999:00:00,1\n" for hour in range(6, 12)
    )
    with pytest.raises(mp.LimitError, match="limit is 100,000,000"):
        read_feed({"frequencies": "trip_id,start_time,end_time,headway_secs\n" + rows})
    monkeypatch.setattr(feed, "MAX_DECOMPRESSED_BYTES", 1000)
    with pytest.raises(mp.LimitError, match="decompresses to"):
        read_feed()
