import json
import shlex
import shutil

import pytest

import maxplus as mp

FEW_RUNS = ("--runs", 100)


@pytest.fixture
def sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copy(mp.examples.path("timetable"), "timetable.csv")


def test_improve_suggests_command_that_writes_improved_timetable(cli, sheet):
    lines = cli("improve", sheet, "--step", "0,5", "--fix", "X2", *FEW_RUNS).stdout.splitlines()
    assert "cuts the mean arrival delay" in lines[0]
    assert not any("X2" in line for line in lines if "%" in line)
    result = json.loads(cli(*shlex.split(lines[-1].partition(": maxplus ")[2]), "--json").stdout)
    assert result["interval"][0] > 0 and result["step"] == 0.5
    simulation = mp.network.simulate(mp.read("better.csv"), event_type="arrival", runs=400)
    assert simulation.mean_delay == pytest.approx(result["after"], rel=0.1)


def test_improve_report_overlays_both_timetables(cli, sheet, tmp_path):
    cli("improve", sheet, "--report", "better.html", "--save", "better.xlsx", *FEW_RUNS)
    page = (tmp_path / "better.html").read_text("utf-8")
    assert "old times" in page and "The gain against the allowed shift" in page


def test_improve_keeps_transfers_unless_flag_is_given(cli, tmp_path):
    path = tmp_path / "hub.csv"
    path.write_text(
        "train,stop,arrival,departure\n"
        "P,Ash,,8:00\nP,Hub,8:20,8:24\nP,Cedar,8:44,\nQ,Hub,,8:22\nQ,Dale,8:40,\n"
    )
    arguments = ("improve", path, "--dwell", 1, "--fix", "Q", "--fix", "Ash", *FEW_RUNS)
    kept = json.loads(cli(*arguments, "--json").stdout)
    unrestricted = json.loads(cli(*arguments, "--no-keep-transfers", "--json").stdout)
    assert kept["broken_transfers"] == []
    assert kept["protected_transfers"] == unrestricted["broken_transfers"] != []
    assert kept["unrestricted_gain"] == unrestricted["gain"]
    text = cli(*arguments).stdout
    assert "--no-keep-transfers would add" in text and "Real arrivals" in text


def test_improve_without_gain_changes_nothing(cli, sheet):
    assert "Nothing changes" in cli("improve", sheet, "--max-shift", 0, *FEW_RUNS).stdout


def test_improve_repairs_violation_or_reports_conflict(cli, sheet):
    repaired = cli("improve", sheet, "--headway", 5, *FEW_RUNS).stdout
    assert "violation" in repaired and "repair: " in repaired
    assert "constraints conflict" in cli("improve", sheet, "--headway", 12, code=1).stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--out", "better.pdf"], "must end in"),
        (["--out", "timetable.csv"], "timetable.csv"),
        (["--max-shift", "soon"], "--max-shift"),
        (["--weight", "Carden"], '"Bern=3"'),
        (["--weight", "Cardn=2"], 'Did you mean "Carden"'),
    ],
)
def test_improve_rejects_invalid_options(cli, sheet, options, message):
    assert message in cli("improve", sheet, *options, code=2).stderr
