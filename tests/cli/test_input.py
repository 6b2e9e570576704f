import json

import pytest

import maxplus as mp
from tests.formats.feeds import make_feed_tables, write_feed


@pytest.fixture
def feed(tmp_path):
    return write_feed(tmp_path / "feed.zip", make_feed_tables())


@pytest.mark.parametrize(
    ("flags", "cycle_time"),
    [
        ("", 48),
        ("--turnaround 4,5 --running 100% --dwell 30s", 50),
        ("--turnaround none", 2),
        ("--turnaround none --headway none", None),
        ("--turnaround none --single-track Aby Cove --meet 1", 44),
        ("--period 120 --turnaround none --headway 5", 10),
        ("--date 2024-01-05 --mode rail,tram --agency Railway --route R1", 48),
    ],
)
def test_reading_options_change_cycle_time(cli, feed, flags, cycle_time):
    result = cli("analyze", feed, "--json", *flags.split())
    assert json.loads(result.stdout)["cycle_time"] == cycle_time


def test_options_override_assumptions_file(cli, feed, tmp_path):
    (tmp_path / "a.toml").write_text("turnaround = 5\ndwell = 1")
    result = cli("analyze", feed, "--json", "--assumptions", tmp_path / "a.toml", "--turnaround", 4)
    assert json.loads(result.stdout)["cycle_time"] == 38 + 2 + 8


def test_connection_option_adds_transfers(cli):
    result = cli("analyze", mp.examples.path("timetable"), "--connection", "Carden", "R1", "X2")
    assert "the planned ones (3)" in result.stdout


def test_day_option_prints_buffers_and_violations(cli, feed):
    output = cli("analyze", feed, "--day", "--dwell", 3).stdout
    assert "Tightest buffers" in output
    assert "12 activities are scheduled below" in output


@pytest.mark.parametrize(
    "flags", ["--day --period 60", "--turnaround soon", "--running none", "--date today"]
)
def test_invalid_reading_option_gives_one_error(cli, feed, flags):
    assert cli("analyze", feed, *flags.split(), code=2).stderr.count("Error") == 1


@pytest.mark.parametrize("flags", [[], ["--day", "--dwell", "3"]])
def test_convert_round_trips_built_network(cli, feed, tmp_path, flags):
    cli("convert", feed, tmp_path / "network", *flags)
    expected = mp.read(feed, **({"period": None, "dwell": 3} if flags else {}))
    actual = mp.read(tmp_path / "network")
    for table in ("events", "activities", "stops", "conflicts"):
        assert getattr(actual, table).equals(getattr(expected, table))
    for attribute in ("name", "period", "assumptions", "warnings", "details"):
        assert getattr(actual, attribute) == getattr(expected, attribute)


def test_example_lists_and_copies_examples(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "timetable.csv" in cli("example").stdout
    cli("example", "timetable")
    cli("example", "timetable", "plan.xlsx")
    assert mp.read("plan.xlsx").activities.equals(mp.read("timetable.csv").activities)
    assert "already exists" in cli("example", "timetable", code=2).stderr
    assert 'Did you mean "timetable"' in cli("example", "timetabel", code=2).stderr


def test_sheet_is_read_beside_its_converted_network(cli, tmp_path):
    sheet = tmp_path / "timetable.csv"
    cli("example", "timetable", sheet)
    before = cli("analyze", sheet, "--json").stdout
    cli("convert", sheet, tmp_path)
    assert cli("analyze", sheet, "--json").stdout == before
    assert "is stable" in cli("analyze", tmp_path).stdout


def test_error_names_expected_file_type(cli):
    directory = mp.examples.path("regional")
    assert "Pass its directory" in cli("analyze", directory / "events.csv", code=2).stderr
    assert "maxplus plan" in cli("analyze", mp.examples.path("three-trains"), code=2).stderr
    assert "has a period of 60 min" in cli("analyze", directory, "--day", code=2).stderr
