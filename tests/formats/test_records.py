import datetime

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import maxplus as mp
from benches.generators.records import TIMES, format_times, generate_records
from maxplus.formats import read_records, read_snapshot

# The last trains run past midnight.
EXPECTED = generate_records(days=3, trains=3, stops=4, every=530.0).with_columns(
    pl.col("date").str.to_date()
)
HEADER = "date,train,stop,planned_arrival,planned_departure,actual_arrival,actual_departure\n"


def assert_reads_expected(source):
    assert_frame_equal(
        read_records(source).sort("date", "train", maintain_order=True).drop("passing"), EXPECTED
    )


def write_records(tmp_path, text):
    (tmp_path / "records.csv").write_text(text)
    return tmp_path / "records.csv"


def test_read_records_sorts_any_source_across_midnight(tmp_path):
    table = format_times(EXPECTED, wrap=True).sample(fraction=1, shuffle=True, seed=1)
    table.write_parquet(tmp_path / "[a].parquet")
    table.write_excel(tmp_path / "a.xlsx")
    (tmp_path / "days").mkdir()
    for number, part in enumerate(table.partition_by("date")):
        part.write_csv(tmp_path / "days" / f"{number}.csv", separator=";", date_format="%d.%m.%Y")
    for source in (
        table,
        EXPECTED,
        tmp_path / "[a].parquet",
        tmp_path / "a.xlsx",
        tmp_path / "days",
    ):
        assert_reads_expected(source)
    assert_reads_expected([table, tmp_path / "days"])


def test_read_records_takes_date_from_timestamps(tmp_path):
    timestamps = (
        pl.col("date").cast(pl.Datetime) + pl.duration(seconds=(60 * pl.col(name)).round())
        for name in TIMES
    )
    table = EXPECTED.select("train", "line", "stop", **dict(zip(TIMES, timestamps, strict=True)))
    assert_reads_expected(table)
    for datetime_format in ("%Y-%m-%dT%H:%M:%S+02:00", "%d.%m.%Y %H:%M:%S"):
        table.write_csv(tmp_path / "a.csv", datetime_format=datetime_format)
        assert_reads_expected(tmp_path / "a.csv")


def test_read_records_accepts_british_headers(tmp_path):
    text = "rid,date_of_service,tpl,pta,wta,wtp,wtd,arr_at,pass_at,dep_at\n" + "".join(
        f"202401031234567,01/03/2024,{row}\n"
        for row in ("CVE,00:11,00:10:30,,,0012,,", "ABY,,,,23:50,,,2349", "JCT,,,23:59:30,,,00:01,")
    )
    table = read_records(write_records(tmp_path, text))
    assert table["date"][0] == datetime.date(2024, 1, 3)
    assert table.select("stop", *TIMES, "passing").rows() == [
        ("ABY", None, 1430, None, 1429, False),
        ("JCT", 1439.5, 1439.5, 1441, 1441, True),
        ("CVE", 1450.5, None, 1452, None, False),
    ]


@pytest.mark.parametrize("date", ["23 Mar 2026", "23-March-26", "46104", "3/23/2026", "20260323"])
def test_read_records_accepts_date_formats(tmp_path, date):
    with pytest.warns(UserWarning, match="1 row without"):
        table = read_records(
            write_records(tmp_path, f"{HEADER}{date},1,A,,7:00,,46104.3\nTotal,,,,,,\n")
        )
    assert table["date", "actual_departure"].rows() == [(datetime.date(2026, 3, 23), 432)]


def test_read_records_warns_about_omitted_values(tmp_path):
    rows = "1,A,,7:00,,15:00,\n", "1,B,7:10,,7:11,,\n", "1,C,,,7:20,,\n", "2,A,,8:00,,8:00,yes\n"
    text = HEADER.replace("\n", ",cancelled\n") + "".join(f"01/02/2024,{row}" for row in rows)
    with pytest.warns(UserWarning) as caught:
        table = read_records(write_records(tmp_path, text))
    messages = " ".join(str(warning.message) for warning in caught)
    assert "1 row without" in messages and "six hours" in messages and "day first" in messages
    assert table["actual_departure"].to_list() == [None] * 3 and table["date"][0].month == 2


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            "2024-01-01,1,A,,7:00,,\n\n2024-01-01,1,B,7:10,,soon,\n",
            'line 4: actual_arrival "soon" is not a time',
        ),
        ("2024-01-41,1,A,,7:00,,\n", 'line 2: date "2024-01-41" is not a date'),
        ("2024-01-01,1,A,,7:00,,\n,2,A,,8:00,,\n", "line 3: this row has no date"),
        ("2024-01-01,2.02401E+14,A,,7:00,,\n", "rounded by a spreadsheet"),
        ("", "no row has a train"),
    ],
)
def test_read_records_rejects_invalid_rows(tmp_path, rows, message):
    with pytest.raises(mp.InputError, match=message):
        read_records(write_records(tmp_path, HEADER + rows))


def test_read_records_rejects_invalid_parquet(tmp_path):
    (tmp_path / "a.parquet").write_text(HEADER)
    with pytest.raises(mp.InputError, match="damaged or not parquet"):
        read_records(tmp_path / "a.parquet")


def test_one_day_of_records_gives_timetable_and_snapshot(tmp_path):
    file = write_records(tmp_path, format_times(EXPECTED, wrap=True).write_csv())
    net, day = (
        mp.read(file, date="2024-01-02", period=None),
        EXPECTED.filter(pl.col("date").dt.day() == 2),
    )
    assert net.events.filter(type="arrival")["time"].equals(day["planned_arrival"].drop_nulls())
    snapshot = read_snapshot(file, net, now=1445)
    times = pl.concat([day["actual_arrival"], day["actual_departure"]])
    assert sorted(snapshot.actual.values()) == pytest.approx(sorted(times.filter(times <= 1445)))
    with pytest.raises(mp.InputError, match="The nearest day is 2024-01-03"):
        mp.read(file, date="2024-02-01")
    with pytest.raises(mp.InputError, match=r'no stop "S11". Did you mean "S1"'):
        read_snapshot(write_records(tmp_path, "train,stop,actual arrival\n0-1,S11,7:00\n"), net)


def test_sheet_with_actual_times_is_not_read_as_records(tmp_path):
    text = "train,stop,arrival,departure,every,actual arrival\nt,A,,7:00,60,\nt,B,7:20,,,7:21\n"
    assert mp.read(write_records(tmp_path, text)).period == 60


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "trains"), [("darwin", 10), ("hsp-london-norwich", 39), ("hsp-norwich-london", 36)]
)
def test_read_records_on_real_files(shared, name, trains):
    table = read_records(shared / f"data/operations/raw/{name}.csv")
    assert table["train"].n_unique() == trains and table["planned_arrival"].max() > 1440
    assert (table["date"].dt.strftime("%Y%m%d") == table["train"].str.head(8)).all()
    assert table.select(pl.col("planned_departure").diff().over("train").min()).item() >= 0
    assert (table["actual_arrival"] - table["planned_arrival"]).abs().max() < 120
