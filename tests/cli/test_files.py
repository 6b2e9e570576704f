"""Commands never damage a file, and report an unwritable output without a traceback."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import maxplus as mp

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs /dev/full and pipes")


@pytest.fixture(autouse=True)
def _use_directory_with_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(mp.examples.path("timetable"), "plan-parts.csv")
    shutil.copyfile(mp.examples.path("angers"), "lines.toml")


def read_all_files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@pytest.mark.parametrize(
    "command",
    [
        "analyze plan-parts.csv --save plan.csv",
        "analyze plan-parts.csv --save link.csv",
        "analyze plan-parts.csv --assumptions a.html --report a.html",
        "analyze net --save net/events.csv",
        "analyze net/network.toml --save net/activities.csv",
        "jit buses/network.toml --network buses",
    ],
)
def test_output_never_replaces_input(cli, command):
    cli("example", "regional", "net")
    Path("link-parts.csv").hardlink_to("plan-parts.csv")
    Path("a.html").write_text("turnaround = 4")
    Path("buses").mkdir()
    shutil.copyfile("lines.toml", "buses/network.toml")
    before = read_all_files()
    assert "Wrote" not in cli(*command.split(), code=2).stderr
    assert read_all_files() == before


def test_input_is_replaced_only_when_named_as_destination(cli):
    tables = mp.network.analyze(mp.read("plan-parts.csv")).tables()
    with pytest.raises(mp.InputError, match="would overwrite the input plan-parts"):
        mp.formats.save_tables(tables, "plan.csv")
    mp.formats.save_tables(pl.read_csv("plan-parts.csv").head(2), "plan-parts.csv")
    assert pl.read_csv("plan-parts.csv").height == 2
    cli("example", "regional")
    cli("convert", "regional", "regional", "--transfers", "none")
    assert "transfer" not in mp.read("regional").activities["kind"].to_list()


@pytest.mark.parametrize(
    ("blocked", "obstacle"),
    [("out.csv", "read-only"), ("out.zip", "read-only"), ("new/net/stops.csv", "a directory")],
)
def test_command_writes_all_files_or_none(cli, blocked, obstacle):
    for name in ("out.csv", "out.zip"):
        Path(name).write_text("old")
    if obstacle == "read-only":
        Path(blocked).chmod(0o444)
    else:
        Path(blocked).mkdir(parents=True)
    before = read_all_files()
    outputs = "--save out.csv --gtfs out.zip --network new/net"
    assert blocked in cli("jit", "lines.toml", *outputs.split(), code=2).stderr
    assert read_all_files() == before


@pytest.mark.parametrize("links", [True, False])
def test_failed_rename_rolls_back_earlier_renames(monkeypatch, links):
    """As on Windows, where a file that is open in a spreadsheet cannot be replaced."""

    def replace_unless_locked(source, target, original_replace=os.replace):
        if Path(source).parts[-2:] == ("new", "out-d.csv"):
            raise PermissionError(13, "It is in use")
        original_replace(source, target)

    def reject_link(*_):
        raise OSError

    for name in ("out.csv", "out-c.csv", "out-d.csv"):
        Path(name).write_text("old")
    before = read_all_files()
    monkeypatch.setattr(os, "replace", replace_unless_locked)
    if not links:
        monkeypatch.setattr(os, "link", reject_link)
    with pytest.raises(mp.InputError, match=r"out-d\.csv: cannot be written: It is in use"):
        mp.formats.save_tables(dict.fromkeys("abcd", pl.DataFrame({"x": [1]})), "out.csv")
    assert read_all_files() == before


def run_process(*args, stdout=subprocess.PIPE, **variables):
    command = [sys.executable, "-m", "maxplus", *args]
    environment = os.environ | variables
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=environment)


def test_redirected_output_is_utf8():
    Path("pl.csv").write_text("train,stop,arr,dep\na,Łęg,,7:00\na,Čer,7:20,\n", "utf-8")
    process = run_process("delay", "pl.csv", "--delay", "a Łęg dep=5", PYTHONIOENCODING="cp1252")
    assert "Łęg" in process.stdout.decode() and "Čer" in process.stdout.decode()


@linux_only
def test_full_disk_gives_one_error_message():
    with Path("/dev/full").open("w") as full_device:
        process = run_process("--help", stdout=full_device)
    assert process.returncode == 2
    assert process.stderr == b"Error: the output cannot be written: No space left on device\n"


@linux_only
def test_closed_pipe_exits_silently():
    reader, writer = os.pipe()
    os.close(reader)
    process = run_process("info", stdout=writer)
    os.close(writer)
    assert (process.returncode, process.stderr) == (141, b"")


def test_convert_keeps_user_columns_in_directory(cli):
    cli("convert", "plan-parts.csv", "net")
    stop = mp.read("net").events["stop"][0]
    Path("net/stops.csv").write_text(stops_csv := f"stop;x;y;note\n{stop};1,5;2;ours\n")
    for name in ("events", "activities"):
        table = pl.read_csv(f"net/{name}.csv")
        table.with_columns(owner=pl.lit("Ann")).reverse().write_csv(f"net/{name}.csv")
    cli("convert", "plan-parts.csv", "net", "--headway", 1.25)
    net = mp.read("net")
    assert set(net.events["owner"]) == set(net.activities["owner"]) == {"Ann"}
    assert 1.25 in net.activities["minimum"]
    assert Path("net/stops.csv").read_text() == stops_csv
    cli("convert", "net", "net")
    assert "ours" in Path("net/stops.csv").read_text("utf-8")

    before = read_all_files()
    assert "events-earlier.csv" in cli("convert", mp.examples.path("regional"), "net").stdout
    for name in ("events", "activities", "stops"):
        assert Path(f"net/{name}-earlier.csv").read_bytes() == before[Path(f"net/{name}.csv")]
    assert mp.read("net").events.equals(mp.read(mp.examples.path("regional")).events)


@pytest.mark.parametrize("name", ["stops.csv", "network.toml"])
def test_convert_never_replaces_part_of_directory(cli, name):
    cli("example", "regional", "net")
    Path("net", name).chmod(0o444)
    before = read_all_files()
    assert name in cli("convert", "plan-parts.csv", "net", code=2).stderr
    assert read_all_files() == before
