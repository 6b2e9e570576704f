"""The command that the last line of the output suggests runs as it is printed."""

import shlex
import shutil
from pathlib import Path

import pytest

import maxplus as mp


@pytest.mark.parametrize(
    "command",
    [
        "analyze ./-plan.csv",
        "analyze -- -plan.csv",
        "compare -- -plan.csv better.csv",
        "improve better.csv --step 0.5 --changes 3",
        "delay better.csv --rank 5",
        "dispatch better.csv --delay 'RE1 south Norhaven dep=9' --reorder",
        "simulate better.csv --runs 20",
        "calibrate ./-records.csv",
        "forecast ./-records.csv --actual ./-records.csv --now 8:00",
    ],
)
def test_suggested_commands_run_and_overwrite_nothing(cli, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    shutil.copy(mp.examples.path("records"), "-records.csv")
    names = ["-plan.csv", "better.csv", "dispatched.csv", "change.html", "line.calibration"]
    for name in names:
        shutil.copy(mp.examples.path("varden"), f"./{name}")
    for step in range(3):
        result = cli(*shlex.split(command))
        if not (command := result.stdout.splitlines()[-1].partition(": maxplus ")[2]):
            assert step > 0
            break
    assert {Path(name).read_bytes() for name in names} == {mp.examples.path("varden").read_bytes()}
