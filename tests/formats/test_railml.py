import gzip
import zipfile

import pytest

import maxplus as mp
from tests.formats.railways import (
    make_direct_part,
    make_element,
    make_part,
    make_point,
    make_railml,
    make_train,
)

MINIMAL_FILE = make_railml(make_direct_part("p", "A", "07:00", "B", "07:10"), make_train(1, "p"))

SIDES = ("arrival", "departure")


@pytest.fixture
def read_railml(tmp_path):
    def read_file(*elements, date="2027-03-02", text=None, **attributes):
        (tmp_path / "plan.xml").write_text(text or make_railml(*elements, **attributes), "utf-8")
        return mp.read_timetable(tmp_path / "plan.xml", date=date)

    return read_file


@pytest.mark.parametrize("name", ["plan.xml", "export", "plan.xml.gz"])
def test_read_accepts_line_above_one_mebibyte(tmp_path, name):
    data = MINIMAL_FILE.replace("\n", " ").replace("</", f"<!--{'x' * 2**21}--></", 1).encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    assert mp.read_timetable(tmp_path / name).calls.height == 2


def make_weekly_period(id, code, *children):
    return make_element(
        "operatingPeriod", make_element("operatingDay", *children, operatingCode=code), id=id
    )


def make_minimum(kind, duration):
    outer = {"run": "sectionTT", "stop": "stopDescription"}[kind]
    return make_element(outer, make_element(f"{kind}Times", minimalTime=duration))


@pytest.mark.parametrize(
    ("name", "sizes", "trip", "seconds"),
    [
        ("opentrack-zurich.railml", (50, 738, 291), ("18021", "Rümlang", "Uster"), (24594, 26460)),
        (
            "fbs-dresden-lab.xml",
            (8, 128, 56),
            ("25001", "Eisenberg", "Schwarzburg"),
            (30798, 32691),
        ),
    ],
)
def test_real_file_has_expected_trips(shared, name, sizes, trip, seconds):
    timetable = mp.read_timetable(shared / "data" / "railml" / name)
    assert (
        timetable.trips.height,
        timetable.calls.height,
        (~timetable.calls["passing"]).sum(),
    ) == sizes
    row = timetable.trips.filter(trip=trip[0])
    assert row["trip", "from_stop", "to_stop"].row(0) == trip
    assert (row["departure", "arrival"] * 60).row(0) == pytest.approx(seconds)
    assert not timetable.warnings


def test_train_parts_merge_into_one_trip_with_minima(read_railml):
    timetable = read_railml(
        make_part(
            "p",
            make_point("A", None, "07:00", make_minimum("run", "PT4M30S"), trackInfo="3"),
            make_point("B", None, "07:05", make_minimum("run", "PT360S"), ocpType="pass"),
            make_point("C", "07:10"),
        ),
        make_direct_part("coupled", "A", "07:00", "C", "07:10"),
        make_part(
            "q",
            make_point("D", "07:20", sequence=2),
            make_point("C", None, "07:12", make_minimum("stop", "PT1M"), sequence=1),
        ),
        make_direct_part("off", "A", "08:00", "B", "08:10", cancellation="true"),
        make_train(1, "p coupled", "q"),
        make_train(1, "p", "q", type="commercial", id="c"),
        make_train(2, "off"),
    )
    columns = "stop", "arrival", "departure", "passing", "min_run", "min_dwell", "platform"
    assert timetable.calls[columns].rows() == [
        ("Atown", 420, 420, False, None, None, "3"),
        ("Btown", 425, 425, True, 4.5, None, None),
        ("Ctown", 430, 432, False, 6, 1, None),
        ("Dtown", 440, 440, False, None, None, None),
    ]
    net = mp.network.build(timetable, period=None)
    assert net.activities.filter(kind="run")["slack"].to_list()[:2] == [0.5, -1]


def test_operating_periods_select_trains_by_date(read_railml):
    holiday = make_element(
        "operatingDayDeviance", operatingCode="0000000", holidayOffset=0, ranking=1
    )
    eve = make_element("operatingDayDeviance", operatingCode="1111111", holidayOffset=-1, ranking=2)
    special = (
        make_element("operatingDay", operatingCode="0000010"),
        make_element("specialService", type="include", singleDate="2027-03-02"),
        make_element(
            "specialService", type="exclude", startDate="2027-03-08", endDate="2027-03-14"
        ),
    )
    periods = [
        make_element("operatingPeriod", id="0", timetablePeriodRef="m", bitMask="01" + "0" * 29),
        make_weekly_period("1", "1010100", eve, holiday),
        make_element("operatingPeriod", *special, id="2"),
        make_weekly_period("3", "1111111"),
    ]
    parts = [make_direct_part(f"p{n}", "A", "07:00", "B", "07:10", period=str(n)) for n in range(4)]
    elements = *periods, *parts, *(make_train(n, f"p{n}") for n in range(4))
    for day, trains in {2: "023", 3: "13", 6: "23", 9: "13", 10: "3", 13: "3"}.items():
        assert "".join(read_railml(*elements, date=f"2027-03-{day:02}").trips["trip"]) == trains
    assert read_railml(*elements, date=None).details["date"] == "2027-03-02"
    with pytest.raises(mp.InputError, match="covers 2027-03-01 to 2027-03-31"):
        read_railml(*elements, date="2027-04-01")


def test_all_midnight_conventions_continue_times(read_railml):
    timetable = read_railml(
        make_weekly_period("tuesday", "0100000"),
        make_weekly_period("wednesday", "0010000"),
        make_element("operatingPeriod", id="later", bitMask="01", dayOffset=1),
        make_part("marked", make_point("A", None, "23:50"), make_point("B", "23:55", arrivalDay=1)),
        make_direct_part("unmarked", "A", "23:50", "B", "00:10"),
        make_direct_part("before", "A", "23:50", "B", "23:58", period="tuesday"),
        make_direct_part("after", "B", "00:02", "C", "00:20", period="wednesday"),
        make_direct_part("offset", "B", "00:02", "C", "00:30", period="later"),
        *(
            make_train(n, *legs.split())
            for n, legs in enumerate(["marked", "unmarked", "before after", "before offset"])
        ),
    )
    assert timetable.trips["arrival"].to_list() == [2875, 1450, 1460, 1470]


def make_timed_point(ocp, *scoped_times, **attributes):
    """Each of `scoped_times` is a scope, an arrival and a departure."""
    elements = (
        make_element("times", scope=scope, **{k: v for k, v in zip(SIDES, times, strict=True) if v})
        for scope, *times in scoped_times
    )
    return make_element("ocpTT", *elements, ocpRef=ocp, **attributes)


def make_zoned_part(id, departure, arrival, **attributes):
    origin = make_timed_point("A", ("scheduled", None, departure))
    return make_part(id, origin, make_timed_point("B", ("scheduled", arrival, None)), **attributes)


@pytest.mark.parametrize(
    ("departure", "arrival", "expected"),
    [
        ("08:00:00+01:00", "09:10:00+02:00", (480, 490)),
        ("08:00:00+02:00", "07:10:00+01:00", (480, 490)),
        ("08:00:00Z", "04:40:00-03:30", (480, 490)),
        ("08:00:00+01:00", "08:10:00", (480, 490)),
        ("23:50:00+01:00", "01:10:00+02:00", (1430, 1450)),
        ("00:10:00+02:00", "00:30:00+01:00", (10, 90)),
    ],
)
def test_utc_offsets_are_converted(read_railml, departure, arrival, expected):
    timetable = read_railml(make_zoned_part("p", departure, arrival))
    assert timetable.trips["departure", "arrival"].rows() == [expected]


def test_utc_offset_of_other_days_does_not_move_trains(read_railml):
    parts = (
        make_weekly_period("tuesday", "0100000"),
        make_weekly_period("wednesday", "0010000"),
        make_zoned_part("winter", "08:00:00+01:00", "08:10:00+01:00", period="tuesday"),
        make_zoned_part("summer", "08:00:00+02:00", "08:10:00+02:00", period="wednesday"),
    )
    for date in ("2027-03-02", "2027-03-03"):
        assert read_railml(*parts, date=date).trips["departure", "arrival"].rows() == [(480, 490)]


@pytest.mark.parametrize(
    ("published", "scheduled", "expected"),
    [
        (("08:00", "08:20"), ("08:10", "08:11"), [480, 490, 500]),
        (("23:55", "00:20"), ("00:10", "00:11"), [1435, 1450, 1460]),
        (("23:40", "00:20"), ("23:50", "23:51"), [1420, 1430, 1460]),
        # The published arrival contradicts the scheduled departure before it.
        (("08:00", "08:11"), ("08:10", "08:11:30"), [480, 490]),
    ],
)
def test_published_times_fill_gaps_in_scheduled_times(read_railml, published, scheduled, expected):
    timetable = read_railml(
        make_part(
            "p",
            make_timed_point("A", ("actual", None, "07:00"), ("published", None, published[0])),
            make_timed_point("B", ("published", *published), ("scheduled", *scheduled)),
            make_timed_point("C", ("published", published[1], None)),
        )
    )
    assert timetable.calls["arrival"].fill_null(timetable.calls["departure"]).to_list() == expected
    assert "railml_fallback_scopes" in [item.code for item in timetable.diagnostics]


def test_secondary_and_commercial_trains_become_links(read_railml):
    elements = (
        make_weekly_period("monday", "1000000"),
        make_direct_part("ab", "A", "07:00", "B", "07:10", period="monday"),
        make_direct_part("db", "D", "06:50", "B", "07:10"),
        make_direct_part("bc", "B", "07:12", "C", "07:20"),
        make_direct_part("be", "B", "07:15", "E", "07:30"),
        make_train(1, "db", id="s", scope="secondaryStart"),
        make_train(1, "ab", "bc", scope="primary"),
        make_train(2, "be"),
        make_train(9, "ab", "be", type="commercial"),
    )
    assert read_railml(*elements).links.rows() == [("1 (2)", "1", "Btown", "through")]
    assert set(read_railml(*elements, date="2027-03-01").links.rows()) == {
        ("1 (2)", "1", "Btown", "portion"),
        ("1", "2", "Btown", "portion"),
    }


def test_rosters_give_next_trips_and_minimum_turnarounds(read_railml):
    def make_block(id, *items):
        sequences = (
            make_element("blockPartSequence", make_element("blockPartRef", ref=ref), sequence=n)
            for n, ref in enumerate(items)
        )
        return make_element("block", *sequences, id=id)

    roster = make_element(
        "rostering",
        *(make_element("blockPart", id=f"b{n}", trainPartRef=f"p{n}") for n in range(3)),
        make_element("blockPart", id="wash", mission="cleaning"),
        make_block("early", "b0", "b1"),
        make_block("clean", "wash"),
        make_block("late", "b2"),
        *(
            make_element("circulation", blockRef=block, nextBlockRef=next_block)
            for block, next_block in (("early", "clean"), ("clean", "late"), ("late", "early"))
        ),
        defaultPostProcessingTime="PT4M",
        defaultPreProcessingTime="PT3M",
    )
    parts = [
        make_direct_part(f"p{n}", "AB"[n % 2], f"0{n + 6}:00", "BA"[n % 2], f"0{n + 6}:30")
        for n in range(3)
    ]
    timetable = read_railml(*parts, *(make_train(n, f"p{n}") for n in range(3)), roster)
    assert timetable.links["from_trip", "to_trip"].rows() == [("0", "1"), ("1", "2")]
    assert timetable.trips["min_turnaround"].to_list() == [7, 7, None]
    assert not timetable.warnings


@pytest.mark.parametrize(
    ("operation", "pairs"),
    [("IsWaitingFor", ["21"]), ("IsExpectedBy", ["12"]), ("meet", ["12", "21"])],
)
def test_connection_operation_determines_direction(read_railml, operation, pairs):
    connection = make_element(
        "connection", trainRef="t2", connOperation=operation, minConnTime="PT3M"
    )
    timetable = read_railml(
        make_part(
            "p",
            make_point("A", None, "07:00"),
            make_point("B", "07:10", "07:15", connection),
            make_point("C", "07:20"),
        ),
        make_part(
            "q",
            make_point("D", None, "07:00"),
            make_point("B", "07:11", "07:14"),
            make_point("E", "07:20"),
        ),
        make_train(1, "p"),
        make_train(2, "q"),
    )
    assert [a + b for a, b in timetable.connections["from_trip", "to_trip"].rows()] == pairs
    transfers = mp.network.build(timetable, period=None).activities.filter(kind="transfer")
    assert transfers["minimum"].to_list() == [3] * len(pairs)


def test_tracks_are_counted_from_infrastructure_or_references(read_railml):
    def make_track(id, *ocps, **attributes):
        return make_element(
            "track",
            *(make_element("crossSection", ocpRef=ocp) for ocp in ocps),
            id=id,
            **attributes,
        )

    def make_part_over(id, stops):
        track_reference = make_element("sectionTT", make_element("trackRef", ref="x"))
        points = (
            make_point(s, f"07:0{n}", f"07:0{n}", track_reference * (s + t in ("CD", "DC")))
            for n, (s, t) in enumerate(zip(stops, stops[1:] + " ", strict=True))
        )
        return make_part(id, *points)

    tracks = (
        make_track("1", *"ABC")
        + make_track("2", *"AB")
        + make_track("3", *"BC", type="sidingTrack")
    )
    timetable = read_railml(
        make_part_over("p", "ABCDE"), make_part_over("q", "EDCBA"), infrastructure=tracks
    )
    assert timetable.trip_data.tracks.rows() == [(0, 1, 2), (1, 2, 1), (2, 3, 1)]


def test_missing_times_are_interpolated_and_extrapolated(read_railml):
    timetable = read_railml(
        make_part(
            "p",
            make_point("A", None, "07:00", make_minimum("run", "PT1M")),
            make_point("B", None, None, make_minimum("run", "PT3M"), ocpType="pass"),
            make_point("C", None, "07:10", make_minimum("stop", "PT2M")),
            make_point("D", "07:15"),
        ),
        make_part("q", make_point("C", None, "08:00"), make_point("D"), make_point("E")),
    )
    assert timetable.calls["arrival"].to_list() == [420, 422, 428, 435, 480, 485]
    counts = {
        item.values["treatment"]: item.values["count"]
        for item in timetable.diagnostics
        if item.code == "railml_missing_times"
    }
    assert counts == {"minimum_dwell": 1, "interpolated": 1, "extrapolated": 1, "skipped": 1}
    assert len(timetable.assumptions) == 5


def test_gzip_zip_and_utf16_are_read(read_railml, tmp_path):
    (tmp_path / "plan.railml.gz").write_bytes(gzip.compress(MINIMAL_FILE.encode()))
    (tmp_path / "export").write_bytes(MINIMAL_FILE.encode("utf-16"))
    with zipfile.ZipFile(tmp_path / "plan.railmlx", "w") as archive:
        archive.writestr("plan.xml", MINIMAL_FILE)
    for name in ("plan.railml.gz", "export", "plan.railmlx"):
        assert mp.read_timetable(tmp_path / name).calls.equals(read_railml(text=MINIMAL_FILE).calls)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('version="2.4"', 'version="3.2"', "railML 3.2, which is not supported"),
        ("railml", "PublicationDelivery", "not railML: its root is <PublicationDelivery>"),
        ("<railml", '<!DOCTYPE r [<!ENTITY e SYSTEM "plan.xml">]><railml', "line 2: entities"),
        ("<railml", '<!DOCTYPE r [<!ENTITY e "ha">]><railml', "line 2: entities"),
        ("</railml>", "", "the file is truncated"),
        ("07:10", "07:70", r'line 13: <times> arrival="07:70:00" is not a time'),
        ('ocpRef="B"', 'ocpRef="X"', 'line 13: <ocpTT> ocpRef="X" is the id of no <ocp>'),
        (' ref="p"', "", "<trainPartRef> has no ref"),
        ("07:10", "06:10", r"go backwards: 1 \(line 13\)"),
        ("ocpTT", "other", "has no timetable"),
    ],
)
def test_malformed_file_error_names_line_and_cause(read_railml, old, new, message):
    with pytest.raises(mp.InputError, match=message):
        read_railml(text=MINIMAL_FILE.replace(old, new))
