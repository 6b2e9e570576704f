import json
import subprocess
import sys
import zipfile

import openpyxl
import polars as pl
import pytest

import maxplus as mp

ANGERS = mp.examples.path("angers")
TOML_WITH_EVERY_KEY = """
name = "Town"

[[line]]
name = "1"
departures = 3
min_headway = { "6:00" = 10, "9:00" = "1200 s" }
max_headway = 10
earliest = 05:00:00
stops = [
  { id = "a", name = "[bold]=A\\u001b[2J", run = 5, buses = 3 },
  { id = "b", run = 5, timing_point = false },
  { id = "c", run = 10 },
]

[[line]]
name = 2
departures = 2
min_headway = 30
max_headway = 30
stops = [{ id = 7, run = 5, buses = 2 }]

[[deadline]]
stop = "a"
by = { "7:00" = 1 }

[[max_travel]]
from = "a"
to = "c"
minutes = 12

[[connection]]
from = "c"
to = 7
walk = 1
departures = [1]
max_wait = 2
main = "from"

[[connection]]
from = "a"
to = 7
departures = [0, [2, 1]]
"""


@pytest.fixture
def edit_example(tmp_path):
    def write_edited_copy(old, new):
        text = ANGERS.read_text(encoding="utf-8")
        assert old in text
        (tmp_path / "lines.toml").write_text(text.replace(old, new, 1), encoding="utf-8")
        return tmp_path / "lines.toml"

    return write_edited_copy


def test_jit_prints_times_for_each_direction(cli):
    rows = [" ".join(line.split()) for line in cli("jit", ANGERS).stdout.splitlines()]
    assert "Montreuil - Jean Vilar: Jean Vilar → Montreuil" in rows
    assert (
        "Gare Marengo (x9) 6:52 6:57 7:07 7:12 7:17 7:30 7:40 7:55 8:10 8:25 8:40 8:55 9:10 9:25"
        in rows
    )
    assert "Val d'or" not in cli("jit", ANGERS, "--line", "Montreuil - Jean Vilar").stdout


def test_jit_reads_every_key(cli, tmp_path):
    (path := tmp_path / "town.toml").write_text(TOML_WITH_EVERY_KEY)
    assert json.loads(cli("jit", path, "--json").stdout)["departures"] == {
        "a": [420, 430, 440],
        "b": [425, 435, 445],
        "c": [432, 442, 452],
        "7": [445, 475],
    }
    output = cli("jit", path, "--line", "1", "--explain", "c@0").stdout
    assert "[bold]=A\\x1b[2J" in output
    assert "\x1b" not in output
    assert "b ~" in output


def test_jit_writes_tables_and_gtfs(cli, tmp_path):
    cli(
        "jit", ANGERS, "--save", tmp_path / "a.csv", "--gtfs", tmp_path / "a.zip", "--agency", "Bus"
    )
    assert pl.read_csv(tmp_path / "a.csv").filter(stop="x5", departure=2)["time"].item() == "7:42"
    assert b"Bus" in zipfile.ZipFile(tmp_path / "a.zip").read("agency.txt")
    cli("jit", ANGERS, "--save", tmp_path / "a.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "a.xlsx")["timetable"].values)
    assert rows[1][1:6] == ("x1", "Montreuil", True, "6:47", "6:55")


def test_delay_and_simulate_accept_jit_timetable(cli, tmp_path):
    cli("jit", ANGERS, "--network", tmp_path / "net")
    delay = "--delay", "Val d'or - St Barthélemy 06:34 Foch dep=3", "--json"
    direct, saved = (
        json.loads(cli("delay", path, *delay).stdout) for path in (ANGERS, tmp_path / "net")
    )
    assert direct["knock_on"] == saved["knock_on"] > 0
    assert json.loads(cli("simulate", ANGERS, "--runs", 5, "--json").stdout)["runs"] == 5


def test_read_applies_or_warns_of_options_for_lines_file():
    net = mp.read(ANGERS, turnaround=5, transfers="none")
    assert "transfer" not in net.activities["kind"]
    assert "turnaround is not used" in net.warnings[0]


def test_explain_accepts_number_or_time(cli):
    content = json.loads(
        cli("jit", ANGERS, "--explain", "x5@2", "--explain", "x5 7:42", "--json").stdout
    )
    assert content["explanations"][0] == content["explanations"][1]
    assert content["explanations"][0][0]["place"] == "peak[3]"
    assert "nearest is at 7:42" in cli("jit", ANGERS, "--explain", "x5@7:44", code=2).stderr


def test_jit_conflict_exits_with_1(cli, edit_example):
    result = cli("jit", edit_example("\nmax_headway = 15", "\nmax_headway = 4"), "--json", code=1)
    assert json.loads(result.stdout)["conflict"] == [
        'line[1].min_headway: buses of line "Montreuil - Jean Vilar" are at least 5 min apart',
        'line[1].max_headway: buses of line "Montreuil - Jean Vilar" are at most 4 min apart',
    ]
    assert "These 2 constraints cannot hold together" in result.stderr


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "min_headway = 4",
            "min_hedway = 4",
            'line[2]: unknown key "min_hedway". Did you mean "min_headway"?',
        ),
        (
            "run = 13, buses",
            "run = 13, busses",
            'line[1].stops[1]: unknown key "busses". Did you mean "buses"?',
        ),
        ("[[peak]]", "[[peaks]]", 'Did you mean "peak"?'),
        (
            'stop = "x13"',
            'stop = "xx13"',
            'deadline[2]: no stop has the id "xx13". Did you mean "x13"',
        ),
        (
            'to = "x4"',
            'to = "Hôpital"',
            '"Hôpital" is the name of a stop, not its id. Did you mean "x3" or "x11"?',
        ),
        ('"6:50" = 1', '"6.50" = 1', 'deadline[1].by: a key = "6.50" is not a time'),
        ('to = "7:25"', 'to = "7:15"', "peak[1]: the window ends before it starts"),
        ("version = 1", "version = 2", "needs a newer maxplus"),
        ("\nmax_headway = 15", "", 'line "Montreuil - Jean Vilar": departures'),
    ],
)
def test_jit_error_names_location_in_file(cli, edit_example, old, new, message):
    assert message in cli("jit", edit_example(old, new), code=2).stderr


def test_jit_warns_of_decreasing_deadline_counts(cli, edit_example):
    assert "Counts are cumulative" in cli("jit", edit_example('"7:30" = 8', '"7:30" = 3')).stderr


def test_jit_prints_one_screen_unless_verbose(cli):
    screen, verbose = (cli("jit", ANGERS, *options).stdout for options in ([], ["--verbose"]))
    assert len(screen.splitlines()) <= 40 < len(verbose.splitlines())
    assert "St Barthélemy → Val d'or" in screen
    assert "Ralliement (x23)" in verbose


def test_jit_warns_of_long_intermediate_dwell(cli):
    # In the paper's timetable, the last bus leaves x13 at 8:30 and x14, 4 minutes on, at 10:28.
    assert "Descazeaux (x14) for 114 min (departure 16)" in cli("jit", ANGERS).stderr


def test_importing_jit_does_not_load_polars():
    script = "import sys, maxplus.jit; sys.exit('polars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
