import gzip
import zipfile

import pytest

import maxplus as mp
from tests.formats.railways import (
    CIF,
    make_association,
    make_direct_schedule,
    make_origin,
    make_schedule,
    make_stop,
    make_terminus,
)
from tests.network.building.trips import get_diagnostic_values, list_codes


@pytest.fixture
def read_cif(tmp_path):
    def read_records(*records, date="2027-03-02", **options):
        (tmp_path / "plan.cif").write_text("\n".join(records) + "\n")
        return mp.read_timetable(tmp_path / "plan.cif", date=date, **options)

    return read_records


@pytest.mark.parametrize(
    ("date", "sizes", "train"),
    [
        ("2026-08-16", (6, 65, 42), ("C00049", "HEATHROW TERMINAL 5", 23 * 60 + 12, 23 * 60 + 38)),
        ("2026-08-10", (6, 409, 78), ("C04569", "LONDON EUSTON", 21 * 60 + 15, 32 * 60 + 35)),
    ],
)
def test_real_feed_has_expected_trains_and_coordinates(shared, date, sizes, train):
    timetable = mp.read_timetable(shared / "data" / "cif" / "RJTTF001.ZIP", date=date)
    assert (
        timetable.trips.height,
        timetable.calls.height,
        (~timetable.calls["passing"]).sum(),
    ) == sizes
    assert train in timetable.trips["trip", "from_stop", "departure", "arrival"].rows()
    assert not timetable.warnings
    assert "ZTR" in get_diagnostic_values(timetable, "cif_files_ignored")["file_types"]
    # The station lies at 55.952° N 3.189° W.
    for _, x, y in timetable.stops.filter(stop="EDINBURGH").rows():
        assert (x, y) == pytest.approx((-3.189, 55.952), abs=0.004)


def test_schedule_fields_become_calls(read_cif):
    calls = read_cif(*CIF).calls.filter(trip="A00001")
    columns = "stop", "arrival", "departure", "passing", "platform", "min_run", "no_boarding"
    assert calls[columns].rows() == [
        ("ABY CENTRAL", 1420.5, 1420.5, False, "1", None, False),
        ("JUNCTN", 1430, 1430, True, None, 8, False),
        ("BROOK", 1439.5, 1441, False, "2A", 6, True),
        ("ABY CENTRAL", 1450, 1452, False, None, 9, True),
        ("COVE", 1460, 1460, False, None, 8, False),
    ]
    assert calls["no_alighting"].to_list() == [False, False, False, True, False]


def test_allowances_become_run_slack(read_cif):
    net = mp.network.build(read_cif(*CIF).selected("A00001"), period=None)
    assert net.activities.filter(kind="run")["slack"].to_list() == [1.5, 3.5, 0, 0]


def test_stp_indicators_take_precedence_in_order(read_cif):
    records = [
        *make_direct_schedule(
            "A00001", departure="0705", days="2703012703051111100", indicator="O"
        ),
        *make_direct_schedule("A00001"),
        *make_schedule("A00001", days="2703012703050010000", indicator="C", train_type=""),
        *make_direct_schedule(
            "A00002", departure="0710", days="2703039999990010001", indicator="N"
        ),
    ]
    for day, departures in ((2, [425]), (3, [430]), (7, [430]), (9, [420]), (10, [420, 430])):
        assert (
            read_cif(*records, date=f"2027-03-{day:02}").trips["departure"].to_list() == departures
        )
    assert read_cif(*records, date=None).details["date"] == "2027-03-10"
    with pytest.raises(mp.InputError, match=r"no train runs on 2027-03-06.*busy day is 2027-03-10"):
        read_cif(*records, date="2027-03-06")


def test_update_extract_applies_revisions_and_warns(read_cif):
    timetable = read_cif(
        *make_direct_schedule("A00001"),
        *make_direct_schedule("A00002"),
        *make_direct_schedule("A00001", departure="0701", action="R"),
        *make_schedule("A00002", days="270104", action="D", train_type=""),
    )
    assert timetable.trips["trip", "departure"].rows() == [("A00001", 421)]
    assert "cif_update_extract" in list_codes(timetable)


def test_associations_become_vehicle_links(read_cif):
    locations = (
        make_origin("ABY", "0700"),
        make_stop("BROOK", "0710", "0715"),
        make_terminus("COVE", "0730"),
    )
    records = [
        make_association("A00001", "A00002", "JJ", "BROOK"),
        make_association("A00001", "A00003", "VV", "BROOK"),
        make_association("A00001", "A00004", "NP", "COVE"),
        make_association("A00001", "A00004", "  ", "COVE", "C", days="2703032703030010000"),
        make_association("A00003", "A00005", "NP", "DALE", day="N"),
        *make_schedule("A00001", *locations),
        *make_direct_schedule("A00002", "ELM", "0700", "BROOK", "0712"),
        *make_direct_schedule("A00003", "BROOK", "0717", "DALE", "0730"),
        *make_direct_schedule("A00004", "COVE", "0740", "ABY", "0810"),
        *make_direct_schedule("A00005", "DALE", "0800", "ELM", "0810"),
    ]
    portions = {("A00002", "A00001", "BROOK", "portion"), ("A00001", "A00003", "BROOK", "portion")}
    assert set(read_cif(*records).links.rows()) == portions | {("A00001", "A00004", "COVE", "turn")}
    assert set(read_cif(*records, date="2027-03-03").links.rows()) == portions
    skipped = get_diagnostic_values(read_cif(*records), "cif_overnight_associations")
    assert skipped == {"trains": ("A00003",)}


def test_status_and_category_determine_line_and_mode(read_cif):
    train_types = ("PEE", "FB4", "BBS", "S  ", "1XX")
    records = [
        row
        for n, train_type in enumerate(train_types)
        for row in make_direct_schedule(f"A0000{n}", train_type=train_type)
    ]
    assert read_cif(*records).trips["line", "mode"].rows() == [
        ("AB empty ABY-COVE", "rail"),
        ("AB freight ABY-COVE", "rail"),
        ("AB bus ABY-COVE", "bus"),
        ("AB ferry ABY-COVE", "ferry"),
        ("AB ABY-COVE", "rail"),
    ]
    assert read_cif(*records, modes=["rail", "tram"], agencies="ab").trips.height == 3
    with pytest.raises(mp.InputError, match='no agency "XY"'):
        read_cif(*records, agencies="XY")


def test_gzip_zip_directory_and_utf16_are_read(read_cif, cli, tmp_path):
    data = "".join(row.ljust(80) + "\r\n" for row in CIF).encode()
    (tmp_path / "toc-full").write_bytes(gzip.compress(data))
    (tmp_path / "wide.txt").write_bytes(data.decode().encode("utf-16"))
    (tmp_path / "feed").mkdir()
    (tmp_path / "feed" / "RJTTF001.MCA").write_bytes(b"/!! A comment\n" + data)
    with zipfile.ZipFile(tmp_path / "feed.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rjttf001.mca", data)
    for name in ("toc-full", "wide.txt", "feed", "feed.zip"):
        assert mp.read_timetable(tmp_path / name).calls.equals(read_cif(*CIF).calls), name
    assert (
        "2027-03-04"
        in cli("analyze", tmp_path / "feed.zip", "--date", "2027-03-04", "--json").stdout
    )
    (tmp_path / "toc-full").write_bytes(gzip.compress(data)[:-20])
    assert "ended before the end" in cli("analyze", tmp_path / "toc-full", code=2).stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2359H0001", "2369H0001", r'line 8: "2369H" \(columns 11 to 15\) is not a time'),
        ("2 1H", "x 1H", "line 7: the pathing allowance"),
        ("A000012701", "A000012713", 'line 4: "271304" .* is not a date'),
        ("BSNA00002", "XXNA00002", "line 12: .* is not a CIF record"),
        ("LTCOVE", "LICOVE", r"line 12: a record BS comes before .* \(LT\)"),
        ("LOCOVE", "LICOVE", r"line 14: a record LI has no origin"),
        ("LTABY     2359 0000      TF\nZZ", "", "line 14: the file is truncated"),
    ],
)
def test_malformed_record_error_names_line_and_cause(read_cif, old, new, message):
    with pytest.raises(mp.InputError, match=message):
        read_cif("\n".join(CIF).replace(old, new, 1))


def test_train_with_decreasing_times_is_skipped(read_cif):
    timetable = read_cif(
        *make_direct_schedule("A00001", arrival="0659"), *make_direct_schedule("A00002")
    )
    assert timetable.trips["trip"].to_list() == ["A00002"]
    skipped = get_diagnostic_values(timetable, "trains_skipped")
    assert skipped["reason"] == "decreasing_times"
    assert (skipped["trains"], skipped["line_numbers"]) == (("A00001",), (4,))
