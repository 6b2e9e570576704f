"""Files that a released version stored must open completely in every later version."""

import json
import shlex
from pathlib import Path

import polars as pl
import pytest

import maxplus as mp

RELEASES = Path(__file__).parent / "released"
# These are derived from real timetables, so they are stored outside the project.
EXTERNAL_NETWORKS = ("caltrain", "wkd-day")


def read_cases(file_name):
    """Return (release, case, expected values) from this file of every release that has it."""
    return [
        pytest.param(path.parent.name, case, expected, id=f"{path.parent.name}-{case}")
        for path in sorted(RELEASES.glob(f"*/{file_name}"))
        for case, expected in json.loads(path.read_text(encoding="utf-8")).items()
    ]


def get_stored_directory(release, case, request):
    is_external = any(name in case for name in EXTERNAL_NETWORKS)
    root = request.getfixturevalue("shared") / "released" if is_external else RELEASES
    return root / release / "stored"


@pytest.mark.parametrize(("release", "command", "expected"), read_cases("results.json"))
def test_stored_files_give_released_results(release, command, expected, cli, request, monkeypatch):
    monkeypatch.chdir(get_stored_directory(release, command, request))
    result = json.loads(cli(*shlex.split(command), "--json").stdout)
    assert {key: result[key] for key in expected["values"]} == expected["values"]


@pytest.mark.parametrize(("release", "file_name", "expected"), read_cases("timetables.json"))
def test_stored_timetables_keep_times_and_base_times(release, file_name, expected):
    path = RELEASES / release / "stored" / file_name
    calls = mp.read_timetable(path).calls
    assert {
        "calls": calls.height,
        "arrival_sum": calls["arrival"].sum(),
        "departure_sum": calls["departure"].sum(),
        "run_minimum_sum": mp.read(path).activities.filter(kind="run")["minimum"].sum(),
    } == pytest.approx(expected)


@pytest.mark.parametrize(
    ("release", "name"),
    [
        *(("7e64d2a", name) for name in ("regional", *EXTERNAL_NETWORKS)),
        *(("1eba6da", name) for name in ("network", "calibrated")),
    ],
)
def test_stored_networks_keep_every_column(release, name, request, tmp_path):
    directory = get_stored_directory(release, name, request) / name
    mp.write(mp.read(directory), tmp_path / name)
    for path in directory.glob("*.csv"):
        stored = pl.read_csv(path, infer_schema_length=None)
        written = pl.read_csv(tmp_path / name / path.name, infer_schema_length=None)
        assert written.select(stored.columns).equals(stored)
