"""Reading one timetable in each layout and time notation."""

import pytest

import maxplus as mp
from maxplus.network import analyze
from tests.formats.sheet_samples import CALL_SHEET, LAYOUTS, RUN_SHEET, WIDE_SHEET, reformat_times
from tests.network.building.trips import get_activity_values
from tests.timetable.helpers import get_diagnostic

EXPECTED_EVENTS = [
    *[("101 Aby dep", 45), ("101 Brook arr", 58), ("101 Brook dep", 0), ("101 Cove arr", 10)],
    *[("102 Cove dep", 15), ("102 Brook arr", 26), ("102 Brook dep", 27), ("102 Aby arr", 38)],
]


def assert_expected_network(net, shift=0):
    assert net.events.select("name", "time").rows() == [
        (name, (time + shift) % 60) for name, time in EXPECTED_EVENTS
    ]
    assert analyze(net).cycle_time == 13 + 2 + 10 + 3 + 11 + 1 + 11 + 3
    assert not net.warnings


@pytest.mark.parametrize("layout", LAYOUTS)
def test_read_gives_same_calls_for_each_layout(read_sheet, layout):
    timetable = read_sheet(LAYOUTS[layout], mp.read_timetable)
    calls = timetable.calls
    assert not timetable.warnings
    assert calls["trip"].to_list() == ["101"] * 3 + ["102"] * 3
    assert calls["stop"].to_list() == ["Aby", "Brook", "Cove", "Cove", "Brook", "Aby"]
    assert (calls["departure"].fill_null(calls["arrival"]) % 60).to_list() == [
        45,
        0,
        10,
        15,
        27,
        38,
    ]
    assert (calls["arrival"] % 60).gather([1, 4]).to_list() == [58, 26]


@pytest.mark.parametrize(
    "template",
    [
        *("{h}.{m:02}", "{h}.{m:02} Uhr", '"{h},{m:02}"', "{h:02}{m:02}", "{h:02} {m:02}"),
        *(":{m:02}", "xx.{m:02}", "{m}", "0:{m:02}", "{h}u{m:02}", "{h}:{m:02}H"),
    ],
)
def test_read_accepts_time_notations(read_sheet, template):
    assert_expected_network(read_sheet(reformat_times(WIDE_SHEET, template)))


@pytest.mark.parametrize("template", ["{h}.{m:02}", "{h:02}{m:02}", "{m:02}"])
def test_read_accepts_times_stored_as_numbers(read_sheet, template):
    assert_expected_network(read_sheet([reformat_times(WIDE_SHEET, template)]))


@pytest.mark.parametrize(
    "template", ["{h}:{m:02}½", "{h:02}{m:02}H", "{h:02} {m:02}½", ":{m:02}.5", "{m}.5"]
)
def test_read_accepts_half_minute_notations(read_sheet, template):
    assert_expected_network(read_sheet(reformat_times(WIDE_SHEET, template)), shift=0.5)


def test_minutes_without_hours_imply_hourly_period(read_sheet):
    assert_expected_network(
        read_sheet(reformat_times(CALL_SHEET, ":{m:02}").replace(",60", ","), period="auto")
    )
    assert_expected_network(read_sheet(CALL_SHEET.replace("6:58,7:00", ":58,:00")))


@pytest.mark.parametrize(
    ("every", "period", "times", "run"),
    [
        ("", 30, "0:25 0:05", 10),
        (120, "auto", "1:50 0:20", 30),
        (30, "auto", "0:55 0:35", 40),
        (120, "auto", "110 20", 30),
        (60, "auto", "7:50 7:05", 15),
    ],
)
def test_read_unwraps_times_modulo_period(read_sheet, every, period, times, run):
    text = "train,stop,arr,dep,every\n1,A,,{},{every}\n1,B,{},,\n".format(
        *times.split(), every=every
    )
    assert (
        next(iter(get_activity_values(read_sheet(text, period=period), "run").values()))[1] == run
    )


def test_wide_layout_reads_optional_fields(read_sheet):
    text = (
        "Zug,,1,2,3\nLinie,,S1,S1,IR\nTakt,,30,,60\nDays,,Mo-Fr,,\n"
        "Baar,ab,6:00u,6:10,6:20\n,Gleis,1,2,1\nZug,an,6:04,|,06/23\n,ab,6:05,|,\n"
        ",min dwell,½,,\nCham,an,6:09s,6:17,6:26\nmin turnaround,,4,,\n"
    )
    timetable = read_sheet(text, mp.read_timetable)
    trips, calls = timetable.trip_data.trips, timetable.trip_data.calls
    assert trips["line", "min_turnaround"].rows() == [("S1", 4), ("S1", None), ("IR", None)]
    assert (trips["every"] / 60_000).to_list() == [30, 30, 60]
    assert timetable.stops[:, 0].to_list() == ["Baar", "Zug", "Cham"]
    flags = ("passing", "no_alighting", "no_boarding")
    assert [calls[flag].arg_true().to_list() for flag in flags] == [[6], [0], [2]]
    assert calls["min_dwell"][1] == 0.5
    warning = get_diagnostic(timetable, "row_ignored")
    assert len(timetable.warnings) == 1
    assert warning.label == "Days" and warning.location.endswith("line 4, column A")


def test_wide_layout_names_unnamed_trains(read_sheet):
    for header, name in (
        ("", "Aby 6:45"),
        ("Line,S1,S1\n", "S1 6:45"),
        ("Stop,S1,S1\n", "S1 6:45"),
    ):
        timetable = read_sheet(header + "Aby,6:45,7:45\nCove,7:10,8:10\n", mp.read_timetable)
        assert timetable.trips["trip"].to_list() == [name, name.replace("6:", "7:")]


@pytest.mark.parametrize("text", [CALL_SHEET, WIDE_SHEET], ids=["calls", "wide"])
def test_read_skips_worksheet_with_train_variant(read_sheet, text):
    net = read_sheet([text, text.replace("7:10", "7:12")])
    assert net.events.select("name", "time").rows() == EXPECTED_EVENTS
    assert get_diagnostic(net, "worksheet_skipped").train == "101"


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE_SHEET.replace("6:58", "6:5B"), {}, 'line 5, column C: arrival "6:5B" is not a time'),
        ([WIDE_SHEET.replace("7:27", "#REF!")], {}, 'cell C14: departure "#REF!"'),
        ("Stop,1,2,3\nA,6:00,7:00 q,8:00\nB,6:10,7:10 q,8:10\n", {}, 'column C: .*"7:[01]0 q"'),
        (WIDE_SHEET.replace("60", "often"), {}, 'line 3, column C: every "often"'),
        (WIDE_SHEET.replace("7:27", "7:25"), {}, 'column C: the time of "102" goes backwards'),
        (WIDE_SHEET.replace("Cove,dep", '"Cove,dep'), {}, "line 12: a quote is opened"),
        (
            reformat_times(CALL_SHEET, "{h}.{m:02}").replace(".45", ".75"),
            {},
            '"6.75" could be 6:75 or .* 6:45',
        ),
        ("train,stop,arr,dep\n1,A,,6.5\n1,B,7,\n", {}, 'line 2: .*"6.5" could be 6:50 or .* 6:30'),
        ("train,stop,arr,dep\n1,A,,405\n1,B,430,\n", {}, '"405" could be 4:05 or .* 6:45'),
        (
            reformat_times(CALL_SHEET, ":{m:02}").replace(":27", ":25"),
            {},
            "line 6.*by 1 min, or is 59 min",
        ),
        (
            reformat_times(CALL_SHEET, "0:{m:02}").replace("60", "120"),
            {"period": 120},
            "could be 2 or 62",
        ),
        (
            reformat_times(CALL_SHEET, "0:{m:02}").replace("60", ""),
            {"period": "auto"},
            "give the period",
        ),
        (CALL_SHEET.replace("6:45", ":45"), {}, '":45" of "101" at "Aby" has no hour'),
        (
            RUN_SHEET.replace("101,Brook", "101,Brock"),
            {},
            'line 3: "101" leaves "Brock", but .* "Brook"',
        ),
        (RUN_SHEET.replace("Arrival", "Arival"), {}, 'no column "arrival".*Is it "Arival"'),
        (CALL_SHEET.replace("train", "trian"), {}, 'no column "train".*Is it "trian"'),
        ("name,time\nAby,6:45\nCove,7:10\n", {}, 'no column "train"'),
    ],
)
def test_read_error_names_cell_and_interpretations(read_sheet, text, options, message):
    with pytest.raises(mp.InputError, match=message):
        read_sheet(text, **options)


def test_read_warns_about_ignored_rows_and_suffixes(read_sheet):
    net = read_sheet(
        WIDE_SHEET.replace("7:38", "7:38h") + "Days,,daily\n\nshift,from\nA,6:00\nB,9:00"
    )
    assert "Days" in [item.label for item in net.diagnostics if item.code == "row_ignored"]
    assert get_diagnostic(net, "half_minute_ignored").example == "7:38h"


def test_read_warns_about_run_of_nearly_one_period(read_sheet):
    net = read_sheet(reformat_times(CALL_SHEET, ":{m:02}").replace(":38", ":23"))
    warning = get_diagnostic(net, "long_wraparound")
    assert (warning.minutes, warning.modulus) == (56, 60)
    assert "56 min after the previous time, and not as 4 min before it" in str(warning)


@pytest.mark.parametrize(
    ("main", "portion", "link"),
    [
        ("1,A,,7:00,,\n1,B,7:10,,2 + 3,\n", "", ("1 B arr", "3 B dep")),
        ("1,A,,7:00,,\n1,B,7:10,7:11,,3\n1,E,7:30,,,\n", "", ("1 B arr", "3 B dep")),
        ("1,A,,7:00,2,\n1,B,7:10,,,\n", "4,F,,7:00,2,\n4,B,7:09,,,\n", ("4 B arr", "2 B dep")),
    ],
)
def test_read_links_trains_that_split_and_join(read_sheet, main, portion, link):
    other_rows = "2,B,,7:12,,\n2,C,7:20,,,\n3,B,,7:14,,\n3,D,7:25,,,\n"
    text = "train,stop,arr,dep,next train,splits into\n" + main + portion + other_rows
    net = read_sheet(text, period=None, transfers="none")
    assert get_activity_values(net, "turnaround")[link][0] == 0
    assert net.conflicts.is_empty()
