"""Sheets with one row per trip, their orientation, and zeros that stand for no time."""

import random
import re
from functools import partial

import pytest

import maxplus as mp
from tests.formats.sheet_samples import (
    NUMBERED_ROW_SHEET,
    OUTBOUND_ROWS,
    RETURN_ROWS,
    ROW_LAYOUTS,
    ROW_SHEET,
    ROW_TRIPS,
    join_columns,
    reformat_times,
    stack_directions,
)
from tests.timetable.helpers import get_diagnostic


@pytest.fixture
def read_timetable(read_sheet):
    return partial(read_sheet, reader=mp.read_timetable)


def format_minutes(minutes):
    return f"{int(minutes // 60)}:{int(minutes % 60):02}"


def format_trips(timetable):
    """Return the sorted trips as text. A call with a dwell has both of its times."""
    trips = {}
    for trip, stop, *times in timetable.calls["trip", "stop", "arrival", "departure"].rows():
        texts = dict.fromkeys(format_minutes(time) for time in times if time is not None)
        trips.setdefault(trip, []).append(f"{stop} {'-'.join(texts)}")
    return sorted(", ".join(calls) for calls in trips.values())


def transpose_text(text):
    rows = [row.split(",") for row in text.splitlines()]
    return "".join(",".join(column) + "\n" for column in zip(*rows, strict=True))


@pytest.mark.parametrize("is_workbook", [False, True], ids=["csv", "xlsx"])
@pytest.mark.parametrize("layout", ROW_LAYOUTS)
def test_read_gives_same_trips_for_each_row_layout(read_timetable, layout, is_workbook):
    content = ROW_LAYOUTS[layout]
    timetable = read_timetable([content] if is_workbook and isinstance(content, str) else content)
    assert format_trips(timetable) == ROW_TRIPS
    assert not timetable.warnings
    assert get_diagnostic(timetable, "wide_layout_detected").has_row_per_train


@pytest.mark.parametrize("text", [ROW_SHEET, NUMBERED_ROW_SHEET.replace("Train", "Vlak")])
@pytest.mark.parametrize(
    "template",
    ["{h}.{m:02}", "{h:02}{m:02}", "{h}:{m:02} AM", "{h}:{m:02}a", "{h}h{m:02}", "{h}:{m:02}*"],
)
def test_row_layout_accepts_time_notations(read_timetable, text, template):
    text = reformat_times(text, template)
    assert format_trips(read_timetable(text)) == ROW_TRIPS
    assert format_trips(read_timetable([text])) == ROW_TRIPS


@pytest.mark.parametrize(
    ("labels", "names", "lines"),
    [
        ("Train/101/103", ["101", "103"], ["101", "103"]),
        ("Route/Red/Green", ["Red 6:45", "Green 7:45"], ["Red", "Green"]),
        ("Line,Run/S1,11/S1,12", ["11", "12"], ["S1", "S1"]),
        ("Service/Express/Express", ["Express 6:45", "Express 7:45"], ["Express", "Express"]),
        ("Days/Mo-Fr/daily", ["Aby 6:45", "Aby 7:45"], ["Aby 6:45", "Aby 7:45"]),
    ],
)
def test_row_layout_names_trips_and_lines(read_timetable, labels, names, lines):
    trips = read_timetable(join_columns(labels, OUTBOUND_ROWS)).trips
    assert (trips["trip"].to_list(), trips["line"].to_list()) == (names, lines)


def test_row_layout_reads_optional_fields(read_timetable):
    text = "Train,Every,Aby,Platform,Zug,min dwell,Cove,min turnaround\n"
    text += "1,30,6:45,3,6:58-7:00,1.5,7:10,0:04:00\n"
    trip_data = read_timetable(text).trip_data
    assert trip_data.trips["every", "min_turnaround"].rows() == [(30 * 60_000, 4)]
    assert trip_data.stops["name"].to_list() == ["Aby", "Zug", "Cove"]
    assert trip_data.calls["min_dwell"].to_list() == [None, 1.5, None]
    assert trip_data.platform_names[0] == "3"


DWELL_TRIP = "Aby 6:45, Brook 6:58-7:00, Cove 7:10"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Aby,Brook,Brook,Cove\n6:45,6:58,7:00,7:10", [DWELL_TRIP]),
        ("Aby,Arrive Brook,Depart Brook,Cove\n6:45,6:58,7:00,7:10", [DWELL_TRIP]),
        ("Aby,Brook,,Cove\ndep,arr,dep,arr\n6:45,6:58,7:00,7:10", [DWELL_TRIP]),
        ("Ab,An,Ab,An\nAby,Brook,Brook,Cove\n6:45,6:58,7:00,7:10", [DWELL_TRIP]),
        (
            ",Aby,,Brook,,Cove,\nTrain,arr,dep,arr,dep,arr,dep\n"
            "101,0:00,6:45,6:58,7:00,7:10,0:00\n103,,7:45,,7:59,8:10,",
            [DWELL_TRIP, "Aby 7:45, Brook 7:59, Cove 8:10"],
        ),
        (
            "Aby,Brook,Cove,Dale\n,,6:10,6:20\n6:45,6:58,,\n23:45,23:58,0:10,0:20",
            [
                "Aby 23:45, Brook 23:58, Cove 24:10, Dale 24:20",
                "Aby 6:45, Brook 6:58",
                "Cove 6:10, Dale 6:20",
            ],
        ),
        ("A,D\n6:00,6:10", ["A 6:00, D 6:10"]),
        (
            "Aby,Brook,Cove\n0:00,6:10,6:20\n0:00,7:10,7:20",
            ["Brook 6:10, Cove 6:20", "Brook 7:10, Cove 7:20"],
        ),
        (
            "Vlak,Dny,Aby,Brook,Cove\n0502,1234567,,0625,0644\n1504,12345--,0700,----,0735",
            ["Aby 7:00, Cove 7:35", "Brook 6:25, Cove 6:44"],
        ),
        ("Aby,Brook,Cove\n0:10,23:58,23:45", ["Cove 23:45, Brook 23:58, Aby 24:10"]),
        ("Aby,Brook,Cove\n1:10 PM,12:58 PM,11:45 AM", ["Cove 11:45, Brook 12:58, Aby 13:10"]),
        ("Aby,Brook,Cove,Aby\n6:00,6:10,6:20,6:35", ["Aby 6:00, Brook 6:10, Cove 6:20, Aby 6:35"]),
        (
            "Train,Aby,Cove arr,Cove dep,Aby\n1,6:00,6:20,6:25,6:45",
            ["Aby 6:00, Cove 6:20-6:25, Aby 6:45"],
        ),
        (
            "Aby,Cove,Cove,Aby\n6:00,6:20,5:25,5:45\n7:00,7:20,,",
            ["Aby 6:00, Cove 6:20", "Aby 7:00, Cove 7:20", "Cove 5:25, Aby 5:45"],
        ),
        (
            "Trip,Aby,Cove\n1,6:00,6:20\n2,7:00,7:20\n\nTrip,Cove,Dale\n1,6:30,6:50\n2,7:30,7:50",
            [
                *("Aby 6:00, Cove 6:20", "Aby 7:00, Cove 7:20"),
                *("Cove 6:30, Dale 6:50", "Cove 7:30, Dale 7:50"),
            ],
        ),
        (
            "Train,Aby,Brook\n101,6:45,6:58\n\nTrain,Brook,Cove\n101,7:00,7:10",
            [DWELL_TRIP],
        ),
        (
            "Aby,Aby,Cove\nQuay,Mill,Quay\n6:00,6:10,6:20",
            ["Aby Quay 6:00, Aby Mill 6:10, Cove Quay 6:20"],
        ),
    ],
)
def test_row_layout_reads_dwells_short_workings_and_loops(read_timetable, text, expected):
    assert format_trips(read_timetable(text)) == expected


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            "11:30,11:50\n12:50,1:10\n2:00,2:20\n11:50,12:10",
            [690, 710, 770, 790, 840, 860, 1430, 1450],
        ),
        ("AM\n6:00,6:20\nP.M.\n5:00,5:20\n6:00,6:20", [360, 380, 1020, 1040, 1080, 1100]),
        ("6:00,6:20,AM\n5:00,5:20,PM", [360, 380, 1020, 1040]),
        ("11:50 AM,12:10\n5:00,5:20 PM\n6:00,6:20", [710, 730, 1020, 1040, 1080, 1100]),
        ("11:30,11:50\n6:00,6:20", [690, 710, 360, 380]),
        ("12:00,12:20\n6:00,6:20", [720, 740, 360, 380]),
        ("13:30,13:50\n1:00,1:20", [810, 830, 60, 80]),
    ],
)
def test_row_layout_resolves_twelve_hour_clock(read_timetable, rows, expected):
    for content in ("Aby,Cove\n" + rows, ["Aby,Cove\n" + rows]):
        trips = read_timetable(content).trips
        assert [time for trip in trips["departure", "arrival"].rows() for time in trip] == expected


SATURDAY_ROWS = "Aby,Brook,Cove\n9:00,9:13,9:25\n"


@pytest.mark.parametrize(
    "text",
    [
        f"Monday to Friday\n{OUTBOUND_ROWS}\nRoute 5 on Saturdays\n{SATURDAY_ROWS}",
        f"Samstag\n{SATURDAY_ROWS}Mo–Fr\n6:45,6:58,7:10\n7:45,7:58,8:10\n",
        "Weekdays,,,,Weekends\n" + join_columns(OUTBOUND_ROWS, "//", SATURDAY_ROWS + ",,\n"),
        join_columns("Days/M-F/SX/SO", OUTBOUND_ROWS + "9:00,9:13,9:25\n"),
        join_columns("Days/1-5/1111100/6", OUTBOUND_ROWS + "9:00,9:13,9:25\n"),
        join_columns("Dny/12345--/-234---/-----6-", OUTBOUND_ROWS + "9:00,9:13,9:25\n"),
    ],
)
def test_row_layout_reads_one_day_of_week(read_timetable, text):
    timetable = read_timetable(text)
    assert format_trips(timetable) == ROW_TRIPS[:2]
    warning = get_diagnostic(timetable, "other_days_skipped")
    assert (warning.day, warning.trip_count) == ("Tuesday", 1)
    saturday = read_timetable(text, date="2024-06-01")
    assert format_trips(saturday) == ["Aby 9:00, Brook 9:13, Cove 9:25"]


def test_row_layout_warns_about_unread_cells(read_timetable):
    text = stack_directions("Days/school/daily", "Days/daily/daily").replace(
        "\ndaily", "\ndaily,9:00\ndaily", 1
    )
    timetable = read_timetable(text + "\nTicket office\nMo-Fr,8:00,17:00\n")
    assert format_trips(timetable) == ROW_TRIPS
    assert get_diagnostic(timetable, "days_ignored").text == "school"
    assert get_diagnostic(timetable, "row_ignored").location.endswith("line 3, column A")
    assert get_diagnostic(timetable, "block_ignored").location.endswith("line 11, column A")


def test_row_layout_warns_about_worksheet_in_other_notation(read_timetable):
    timetable = read_timetable([OUTBOUND_ROWS, reformat_times(RETURN_ROWS, "{h}.{m:02}")])
    assert format_trips(timetable) == ROW_TRIPS[:2]
    assert get_diagnostic(timetable, "block_ignored").location.endswith("cell A2")


@pytest.mark.parametrize(
    "text",
    [
        "Route,Aby,Brook,Cove\nRed,6:00,6:20,6:40\nGreen,7:00,7:20,7:40\nBlue,8:00,8:20,8:40",
        "Line,Aby,Brook,Cove\nLark,6:00,6:20,6:40\nWren,7:00,7:20,7:40\nKite,8:00,8:20,8:40",
        ",Aby,Brook,Cove\nLark,6:00,6:25,7:03\nWren,6:10,6:35,7:13\nKite,6:20,6:45,7:23\n"
        "Swan,6:30,6:55,7:33".replace("Aby", "Aby Street"),
        "Train,Aby,Brook,Cove\nLark,6:00,6:07,6:18\nWren,6:15,6:22,6:33\nKite,6:30,6:37,6:48",
        "Train,Aby,Brook,Cove\nLark,6:00,6:20,6:40\nWren,6:20,6:35,6:55\nKite,5:40,6:00,6:20",
        "Route,Aby,Brook,Cove\nCoast,6:00,6:10,6:20\nValley,6:30,6:40,6:50",
        "Train,Aby,Cove\nExpress,6:00,6:30\nLocal,6:10,6:50",
        "Train,Aby,Cove\nIC 1,6:00,9:00\nIC 3,6:10,9:10",
        "Train,Aby dep,Cove\nLark,6:00,6:30\nWren,6:10,6:40",
        "Bus,Aby,5th & Main,42nd St\n7,6:00,6:30,7:00\n9,6:10,6:40,7:10",
    ],
)
def test_orientation_follows_evidence_in_both_directions(read_timetable, text):
    timetable = read_timetable(text)
    assert timetable.stops[0, 0].startswith("Aby")
    assert format_trips(read_timetable(transpose_text(text))) == format_trips(timetable)


def test_ambiguous_orientation_is_rejected_with_remedy(read_timetable):
    text = "Train,Aby,Cove\nLark,6:00,6:30\nWren,6:30,7:00\n"
    with pytest.raises(
        mp.InputError, match=r'line 1, column A: the stops .*"Aby dep" or "Lark dep"'
    ):
        read_timetable(text)
    for stop in ("Aby", "Lark"):
        assert read_timetable(text.replace(stop, f"{stop} dep")).stops[0, 0] == stop
    assert read_timetable([text, OUTBOUND_ROWS]).stops[0, 0] == "Aby"


def test_random_table_is_never_swapped(read_timetable):
    """Names without keywords leave only the times as evidence."""
    words = [start + end for start in ("Al", "Bre", "Cor", "Dun") for end in ("low", "ton", "vey")]
    read_count = 0
    for seed in range(40):
        rng = random.Random(seed)
        stops, trains = rng.sample(words, rng.randint(3, 8)), rng.sample(words, rng.randint(3, 8))
        offsets, headway = (
            sorted(rng.sample(range(9 * len(stops)), len(stops))),
            rng.choice([15, 30, 60]),
        )
        rows = [["Train", *stops]] + [
            [f"{train}er", *(format_minutes(360 + index * headway + offset) for offset in offsets)]
            for index, train in enumerate(trains)
        ]
        text = "\n".join(map(",".join, rows))
        try:
            timetable = read_timetable(transpose_text(text) if seed % 2 else text)
        except mp.InputError as error:
            assert "the stops could be" in str(error)
        else:
            assert timetable.stops[:, 0].to_list() == stops
            read_count += 1
    assert read_count >= 36


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (ROW_SHEET.replace("7:58", "7:5B"), {}, 'line 3, column B: departure "7:5B" is not a time'),
        ([ROW_SHEET.replace("8:38", "#REF!")], {}, 'cell C7: departure "#REF!"'),
        (ROW_SHEET.replace("7:58", "7:40"), {}, "line 3, column B: .* goes backwards"),
        (ROW_SHEET.replace("Aby,Brook", "Aby,"), {}, "line 2, column B: the header names no stop"),
        (
            OUTBOUND_ROWS + "then every 30 minutes until\n21:45,21:58,22:10",
            {},
            "line 4, column A: .* trips that are not listed",
        ),
        (ROW_SHEET + "and then hourly", {}, "line 8, column A: .* trips that are not listed"),
        (ROW_SHEET, {"date": "2024-06-01"}, "a date can be selected only"),
        ("Sundays\n" + ROW_SHEET, {"date": "2024-06-01"}, "no trip runs on a Saturday"),
        ("Shift,Start,End\n1,6:00,14:00\n2,14:00,22:00", {}, 'no column "train"'),
        ("width,height,depth\n10,20,30\n15,25,35", {}, 'no column "train"'),
        (
            "Vlak,Stanice,Příjezd,Odjezd\n1,Aby,6:44,6:45\n1,Cove,7:10,7:11\n"
            "2,Aby,7:44,7:45\n2,Cove,8:10,8:11",
            {},
            'no column "train"',
        ),
    ],
)
def test_row_layout_rejects_invalid_sheet(read_timetable, text, options, message):
    with pytest.raises(mp.InputError, match=message):
        read_timetable(text, **options)


def write_calls(trips):
    """Return the rows `train,stop,arr,dep` of trips such as `0:00-6:45 7:10-0:00`."""
    return "train,stop,arr,dep\n" + "".join(
        f"{number},{stop},{call.replace('-', ',')}\n"
        for number, trip in enumerate(trips, start=101)
        for stop, call in zip(("Aby", "Brook", "Cove"), trip.split(), strict=True)
    )


def write_columns(trips):
    """Return the wide layout of the `trips` of `write_calls`."""
    labels = (f"{stop} {event}" for stop in ("Aby", "Brook", "Cove") for event in ("arr", "dep"))
    return transpose_text(write_rows(trips).replace(write_rows([]), f"Train,{','.join(labels)}\n"))


def write_rows(trips):
    """Return the layout with one row for each of the `trips` of `write_calls`."""
    return "Train,Aby,Aby,Brook,Brook,Cove,Cove\n" + "".join(
        f"{number},{re.sub('[ -]', ',', trip)}\n" for number, trip in enumerate(trips, start=101)
    )


@pytest.mark.parametrize("write", [write_calls, write_columns, write_rows])
@pytest.mark.parametrize(
    ("trips", "expected"),
    [
        (["Z-6:45 6:58-7:00 7:10-Z"], [DWELL_TRIP]),
        (["Z-14:00 14:10-14:11 14:20-Z"], ["Aby 14:00, Brook 14:10-14:11, Cove 14:20"]),
        (["Z-0:05 0:10-0:11 0:20-Z"], ["Aby 0:05, Brook 0:10-0:11, Cove 0:20"]),
        (["Z-23:30 23:40-23:41 23:55-Z"], ["Aby 23:30, Brook 23:40-23:41, Cove 23:55"]),
        (["Z-23:30 23:40-23:41 Z-Z"], ["Aby 23:30, Brook 23:40-23:41, Cove 24:00"]),
        (["Z-23:50 Z-Z 0:10-Z"], ["Aby 23:50, Brook 24:00, Cove 24:10"]),
        (["Z-Z 6:30-6:35 7:00-Z"], ["Aby 0:00, Brook 6:30-6:35, Cove 7:00"]),
        (["Z-0:02 4:10-4:11 4:20-"], ["Aby 0:00-0:02, Brook 4:10-4:11, Cove 4:20"]),
        (["-23:30 23:40-23:41 23:58-Z"], ["Aby 23:30, Brook 23:40-23:41, Cove 23:58-24:00"]),
        (["Z-14:00 Z-Z 14:20-Z"], ["Aby 14:00, Cove 14:20"]),
        (
            ["Z-6:45 6:58-7:00 7:10-Z", "Z-Z Z-8:00 8:10-Z", "Z-23:00 23:13-Z Z-Z"],
            ["Aby 23:00, Brook 23:13", DWELL_TRIP, "Brook 8:00, Cove 8:10"],
        ),
    ],
)
def test_zero_is_no_time_unless_midnight_fits(read_timetable, write, trips, expected):
    text = write(trips).replace("Z", "00:00:00")
    assert format_trips(read_timetable(text)) == expected
    assert format_trips(read_timetable([text.replace("00:00:00", "0:00")])) == expected


def test_dropped_zero_row_keeps_train_fields_and_locations(read_timetable):
    text = "train,stop,arr,dep,line\n1,Ash,0:00,0:00,S1\n1,Aby,0:00,13:00,\n1,Cove,13:20,0:00,\n"
    assert read_timetable(text).trips["line", "from_stop"].rows() == [("S1", "Aby")]
    with pytest.raises(mp.InputError, match="line 4"):
        read_timetable(text.replace("13:20", "12:20"))


@pytest.mark.parametrize("corner", ["Run", "Route", "Train"])
def test_lettered_trips_at_short_headway_are_not_read_as_stops(read_timetable, corner):
    rows = "A,6:00,6:20,6:40\nB,6:05,6:25,6:45\nC,6:10,6:30,6:50\n"
    with pytest.raises(mp.InputError, match='"Arlow dep" or "A dep"'):
        read_timetable(f"{corner},Arlow,Brenton,Corvey\n{rows}")
    timetable = read_timetable(f"{corner},Arlow dep,Brenton,Corvey\n{rows}")
    assert timetable.trips["from_stop"].to_list() == ["Arlow"] * 3
