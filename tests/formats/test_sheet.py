import datetime

import openpyxl
import pytest

import maxplus as mp
from maxplus.network import Assumptions, analyze
from tests.network.building.trips import get_activity_values
from tests.timetable.helpers import get_diagnostic

CLEAN_CSV = """train,stop,arrival,departure,min run,next train
1,Aby,,13:05,,2
1,Brücke,13:15,13:17,8.5,
1,Cove,13:27,,9,
2,Cove,,13:35,,
2,Aby,13:55,,,
"""
EXPECTED_EVENTS = [
    *[("1 Aby dep", 785), ("1 Brücke arr", 795), ("1 Brücke dep", 797), ("1 Cove arr", 807)],
    *[("2 Cove dep", 815), ("2 Aby arr", 835)],
]
EXPECTED_MINIMA = [8.5, 9, 19, 2, 3]


@pytest.fixture
def read_csv(tmp_path):
    def write_and_read(text, encoding="utf-8", **options):
        (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
        return mp.read(tmp_path / "sheet.csv", **{"period": None} | options)

    return write_and_read


def assert_expected_network(net):
    assert net.events.select("name", "time").rows() == EXPECTED_EVENTS
    assert net.activities["minimum"].to_list() == EXPECTED_MINIMA


def reverse_columns(text):
    return "\n".join(",".join(reversed(row.split(","))) for row in text.splitlines())


VARIANTS = {
    "clean": CLEAN_CSV,
    "semicolons and decimal commas": CLEAN_CSV.replace(",", ";").replace(".", ","),
    "tabs and old line ends": CLEAN_CSV.replace(",", "\t").replace("\n", "\r"),
    "a title and empty rows": "Summer plan,,\r\n\r\n" + CLEAN_CSV.replace("\n", "\r\n,,,\r\n"),
    "other headers": CLEAN_CSV.replace("train,stop,arrival", " Trip , STATION,Arr.").replace(
        "min ", "Min_"
    ),
    "other order": reverse_columns(CLEAN_CSV),
    "an extra column": CLEAN_CSV.replace("\n", ",note\n"),
    "PM": CLEAN_CSV.replace("13:05", "1:05 PM").replace("13:15", "1:15:00 p.m."),
    "merged cells": CLEAN_CSV.replace("\n1,B", "\n,B").replace("\n1,C", "\n,C"),
    "a row for each event": CLEAN_CSV.replace("13:15,13:17,8.5,", "13:15,,8.5,\n1,Brücke,,13:17,,"),
    "dashes": CLEAN_CSV.replace(",,13", ",-,13"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_read_accepts_csv_variants(read_csv, variant):
    assert_expected_network(read_csv(VARIANTS[variant]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_read_accepts_encodings(read_csv, encoding):
    assert_expected_network(read_csv(CLEAN_CSV, encoding))


@pytest.mark.parametrize(
    "make_time",
    [
        lambda hours, minutes: datetime.time(hours, minutes),
        lambda hours, minutes: datetime.timedelta(hours=hours, minutes=minutes),
        lambda hours, minutes: datetime.datetime(2024, 5, 6, hours, minutes),
        lambda hours, minutes: hours / 24 + minutes / 1440,
    ],
)
def test_read_accepts_excel_time_types(tmp_path, make_time):
    def convert_cell(text):
        if ":" in text:
            return make_time(*map(int, text.split(":")))
        return float(text) if text[:1].isdigit() else text or None

    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes"])
    worksheet = workbook.create_sheet("Plan")
    for row in ["Summer plan", "", *CLEAN_CSV.splitlines()]:
        worksheet.append([convert_cell(text) for text in row.split(",")])
    workbook.save(tmp_path / "sheet.xlsx")
    assert_expected_network(mp.read(tmp_path / "sheet.xlsx", period=None))


@pytest.mark.parametrize("time_after_midnight", ["0:10", "24:10", "12:10 AM", "0:10 (+1)"])
def test_read_unwraps_times_after_midnight(read_csv, time_after_midnight):
    rows = f"1,A,,23:50,2\n1,B,{time_after_midnight},,\n2,B,,0:20,\n2,A,0:40,,\n"
    net = read_csv("train,stop,arrival,departure,next train\n" + rows)
    assert net.events["time"].to_list() == [1430, 1450, 1460, 1480]


@pytest.mark.parametrize("name", ["ABY", "Aby.", "Ａｂｙ"])
def test_read_warns_about_similar_stop_names(read_csv, name):
    net = read_csv(CLEAN_CSV.replace("2,Aby", f"2,{name}"))
    assert len(net.warnings) == 1
    assert get_diagnostic(net, "similar_names").values == {"entity": "stop", "names": ("Aby", name)}


def test_explicit_period_treats_sheet_as_one_period(read_csv):
    net = read_csv(CLEAN_CSV, period=60)
    assert get_activity_values(net, "turnaround")["2 Aby arr", "1 Aby dep"] == (3, 10, 1)
    assert analyze(net).cycle_time == sum(EXPECTED_MINIMA) + 3
    assert get_diagnostic(read_csv(CLEAN_CSV, period="auto"), "period_not_found").may_be_one_period


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("13:15", "13:04", 'line 3: the time of "1" goes backwards at "Brücke"'),
        ("13:15", "1315", 'line 3: arrival "1315" is not a time'),
        ("8.5", "8:30", "could be hours or minutes"),
        ("13:15,13:17", ",", '"1" has no time at "Brücke"'),
        ("13:05,,2", "13:05,,3", 'line 2: there is no train "3"'),
        ("13:05,,2", "13:05,5,2", "belongs in the row where the run ends"),
        ("13:35", "13:20", "leaves before"),
        ("departure", "deprature", 'no column "departure".*Is it "deprature"'),
        ("next train", "sheet version", "needs a newer maxplus"),
    ],
)
def test_read_rejects_invalid_sheet(read_csv, old, new, message):
    with pytest.raises(mp.InputError, match=message):
        read_csv(CLEAN_CSV.replace(old, new))


def test_example_cycle_time_with_assumptions():
    net = mp.read(mp.examples.path("timetable"), assumptions=mp.examples.path("assumptions"))
    # R1 takes 24 minutes each way between Aldwick and Dunmere, turns in 3 and meets in 0.5.
    assert analyze(net).cycle_time == 51.5
    assert not net.warnings


def test_assumptions_file_equals_assumptions_object(read_csv, tmp_path):
    file = tmp_path / "assumed.toml"
    file.write_text(
        'turnaround = "90 s"\nheadway = "none"\nrunning = "90 %"\n'
        'single_track = [["Aby", "Cove"]]\n'
        '[stop."Brücke"]\ndwell = "0,5"\n',
        "utf-16",
    )
    equivalent = Assumptions(
        turnaround=1.5, headway=None, running=90, single_track=[["Aby", "Cove"]]
    )
    net = read_csv(CLEAN_CSV, assumptions=file, meet=1)
    assert net.activities["minimum"].to_list() == [8.5, 9, 18, 0.5, 1.5, 1]
    other = read_csv(CLEAN_CSV, assumptions=equivalent, meet=1, stops={"Brücke": {"dwell": 0.5}})
    assert net.assumptions == other.assumptions


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("turnround = 3", 'unknown key "turnround". Did you mean "turnaround"'),
        ("turnaround = 3,5", "line 1.*decimal point"),
        ("version = 3", "needs a newer maxplus"),
        ("headway = -1", r"assumed\.toml: headway must be at least 0"),
        ('single_track = ["Aby", "Cove"]', r'Write single_track = \[\["A", "B"\]\]'),
        ("[line.1]\nspeed = 3", 'line.1: unknown key "speed"'),
        ("[stop.Cave]\ndwell = 1", 'Did you mean "Cove"'),
        ('[[connection]]\nstop = "Aby"', '"from" is missing'),
    ],
)
def test_read_rejects_invalid_assumptions_file(read_csv, tmp_path, text, message):
    (tmp_path / "assumed.toml").write_text(text)
    with pytest.raises(mp.InputError, match=message):
        read_csv(CLEAN_CSV, assumptions=tmp_path / "assumed.toml")


def test_read_warns_about_two_trains_with_one_name(tmp_path):
    sheet = tmp_path / "twice.csv"
    rows = "train,stop,arrival,departure\n1,A,,7:00\n1,B,7:20,\n{0},A,,8:00\n{0},B,8:20,\n"
    sheet.write_text(rows.format(1))
    (warning,) = mp.read_timetable(sheet).diagnostics
    assert (warning.code, warning.trip, warning.stop) == ("trip_restarts", "1", "A")
    assert warning.location.endswith("line 4")
    sheet.write_text(rows.format(2))
    assert mp.read(sheet, period=None).warnings == ()
