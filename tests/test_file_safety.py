"""Commands never damage existing files, and never let text from a file act as code."""

import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

import maxplus as mp

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs rlimits")


@linux_only
@pytest.mark.parametrize(
    "command",
    [
        "analyze regional --report out.html",
        "analyze regional --save out.csv",
        "analyze regional --save out.xlsx",
        "jit angers.toml --gtfs out.zip",
        "convert regional timetable",
    ],
)
def test_failed_write_preserves_existing_files(command, cli, tmp_path, monkeypatch):
    def read_files():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    monkeypatch.chdir(tmp_path)
    cli("example", "regional")
    cli("example", "angers")
    cli("convert", mp.examples.path("timetable"), "timetable")
    if "out." in command:
        Path(command.split()[-1]).write_text("existing content")
    before = read_files()
    script = (
        "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (400, 400)); "
        "from maxplus.cli import main; main()"
    )
    arguments = [sys.executable, "-B", "-c", script, *command.split()]
    process = subprocess.run(arguments, capture_output=True, text=True, timeout=60)
    assert (process.returncode, process.stderr.count("\n") - process.stderr.count("Warning: ")) == (
        2,
        1,
    ), process.stderr
    assert "cannot be written" in process.stderr
    assert read_files() == before


def test_user_text_is_never_markup_or_formula(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stop = "=HYPERLINK(1) [bold]x[/bold] \x1b[31m </script><b>"
    with Path("sheet.csv").open("w", newline="") as file:
        rows = [["train", "stop", "arrival", "departure", "line"]]
        for hour in (7, 8, 9):
            rows += [[f"+{hour}a", stop, "", f"{hour}:00", "@1"]]
            rows += [[f"+{hour}a", "End", f"{hour}:20", "", "@1"]]
            rows += [[f"+{hour}b", "End", "", f"{hour}:30", "@1"]]
            rows += [[f"+{hour}b", stop, f"{hour}:50", "", "@1"]]
        csv.writer(file).writerows(rows)
    delay = ["--delay", f"{mp.read('sheet.csv').events['name'][0]}=30"]
    for command in [["analyze"], ["delay", *delay], ["simulate", "--runs", 10]]:
        output = cli(*command, "sheet.csv", "--save", "out.csv", "--report", "out.html").output
        assert "[bold]x[/bold]" in output and "\x1b" not in output
        assert "</script><b>" not in Path("out.html").read_text(encoding="utf-8")
        for file in tmp_path.glob("out*.csv"):
            cells = [
                cell for row in csv.reader(file.read_text("utf-8-sig").splitlines()) for cell in row
            ]
            assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
        as_json = cli(*command, "sheet.csv", "--save", "out.xlsx", "--json").stdout
        assert "HYPERLINK" in json.dumps(json.loads(as_json)) and "\x1b" not in as_json
        sheets = openpyxl.load_workbook("out.xlsx")
        assert "f" not in {cell.data_type for sheet in sheets for row in sheet for cell in row}


@linux_only
@pytest.mark.parametrize("signal_name", ["SIGTERM", "SIGHUP", "SIGKILL"])
@pytest.mark.parametrize("rename_index", [1, 2, 3])
def test_killed_write_leaves_old_or_new_network_or_error(tmp_path, signal_name, rename_index):
    source, directory = mp.examples.path("varden"), tmp_path / "network"
    old, new = mp.read(source), mp.read(source, shifts={"RE1": 2})
    mp.write(old, directory)
    names = sorted(path.name for path in directory.iterdir())
    script = f"""
import itertools, signal, sys
import maxplus as mp
net, counter = mp.read({str(source)!r}, shifts={{"RE1": 2}}), itertools.count(1)
def send_signal(event, arguments):
    if event == "os.rename" and next(counter) == {rename_index}:
        signal.raise_signal(signal.{signal_name})
sys.addaudithook(send_signal)
mp.write(net, {str(directory)!r})
"""
    process = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, timeout=60)
    assert (process.returncode, process.stderr) == (-getattr(signal, signal_name), b"")
    if signal_name == "SIGKILL":
        with pytest.raises(mp.InputError, match="old and new ones may be mixed"):
            mp.read(directory)
        mp.write(new, directory)
        assert mp.read(directory).activities.equals(new.activities)
    else:
        assert sorted(path.name for path in directory.iterdir()) == names
        assert mp.read(directory).activities.equals(new.activities)
