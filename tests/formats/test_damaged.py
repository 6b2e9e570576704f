"""Fuzz tests: reading a damaged file gives a network or raises a `MaxPlusError`."""

import copy
import json
import os
import random
import re
import shutil
import zipfile
from functools import partial

import polars as pl
import pytest

import maxplus as mp
from tests.formats.feeds import make_feed_tables, write_feed
from tests.formats.netzgrafik_samples import SHUTTLE, make_export, make_section, make_trainrun
from tests.formats.sheet_samples import LAYOUTS, ROW_LAYOUTS, reformat_times

# The number of damaged inputs per format.
ROUNDS = int(os.environ.get("MAXPLUS_FUZZ_ROUNDS", "16"))

CELL_TEXTS = (
    *("", " ", "0", "1", "2", "4", "-1", "1e99", "nan", "inf", "0.5"),
    *("9" * 30, "99999999", "1,234"),
    *("24:00:00", "0:00", "999:59:59", "00010101", "99991231", '"', "'=1", "{0}", "\0", "é", "[]"),
    *("|", "arr", "dep", "Train", ":61", "6.75", "7:05½", "(7:05)", "a, b", "20240631"),
    *("00:00:00", "12:00 AM", "1:05", "PM", "Mo-Fr", "Sundays", "Station", "Every", "Platform"),
)
JSON_VALUES = (
    None,
    True,
    0,
    1,
    2,
    -1,
    0.5,
    10_080,
    1e300,
    2**70,
    "",
    "x",
    "\ud800",
    [],
    [[]],
    {},
    [{}],
)


def damage_text(rng, text):
    """Return `text` with one cell replaced, or with lines inserted, replaced or deleted."""
    if rng.random() < 0.25:
        lines = text.splitlines(keepends=True) or [""]
        start, other = rng.randrange(len(lines)), rng.choice(lines)
        lines[start : start + rng.choice([0, 1, 1, 99])] = rng.choice([[], [other]])
        return "".join(lines)
    parts = re.split(r"([,;=\n] ?)", text)
    cells = parts[::2]
    parts[2 * rng.randrange(len(cells))] = rng.choice(rng.choice([CELL_TEXTS, cells]))
    return "".join(parts)


def damage_bytes(rng, file):
    data = bytearray(file.read_bytes())
    position = rng.randrange(len(data) + 1)
    data[position : position + rng.choice([1, 1, 4, 10**6])] = rng.randbytes(rng.choice([1, 4]))
    file.write_bytes(data)


def damage_file(rng, file):
    if file.suffix in (".zip", ".xlsx") or rng.random() < 0.1:
        damage_bytes(rng, file)
    else:
        text = file.read_text("utf-8", "replace")
        file.write_text(damage_text(rng, text), "utf-8")


def damage_files(rng, path):
    for _ in range(rng.randint(1, 2)):
        damage_file(rng, rng.choice(sorted(path.rglob("*.*"))) if path.is_dir() else path)
    return path


def make_damaged_example(rng, directory, name):
    source = mp.examples.path(name)
    copy_example = shutil.copytree if source.is_dir() else shutil.copyfile
    return damage_files(rng, copy_example(source, directory / source.name))


def make_extended_feed():
    files = make_feed_tables(range(6, 9))
    files["trips"] = files["trips"].replace("6,\n", "6,v\n")
    return files | {
        "calendar_dates": "service_id,date,exception_type\nweek,20240102,2\n",
        "frequencies": "trip_id,start_time,end_time,headway_secs\no8,8:00:00,9:30:00,3600\n",
        "transfers": (
            "from_stop_id,to_stop_id,transfer_type,min_transfer_time,from_trip_id,to_trip_id\n"
            "B,B,1,60,,\nC,C,4,,o7,b7\nC,C,5,,o6,b7\nB,B,4,,o8,b6\n"
        ),
    }


def make_damaged_lintim(rng, directory):
    files = {
        "Config.csv": "period_length; 60\n",
        "Events.csv": "".join(
            f'{i + 1}; "{("departure", "arrival")[i % 2]}"; {stop}; 1; {"><"[i // 2]}; 1\n'
            for i, stop in enumerate((1, 2, 2, 1))
        ),
        "Activities.csv": (
            '1; "drive"; 1; 2; 20; 22\n2; "drive"; 3; 4; 20; 22\n'
            '3; "change"; 2; 3; 2; 61\n4; "headway"; 1; 3; 3; 57\n'
        ),
        "Timetable.csv": "1; 0\n2; 20\n3; 30\n4; 50\n",
    }
    for name, text in files.items():
        (directory / name).write_text(text)
    return damage_files(rng, directory)


def make_damaged_netzgrafik(rng, directory):
    branch = make_trainrun("2", make_section("B", "D", 19, 28), every="20", direction="one_way")
    content = json.loads(json.dumps(make_export(SHUTTLE, branch, connections=[("B", 0, 2)])))
    slots, stack = [], [content]
    while stack:
        container = stack.pop()
        for key in container if isinstance(container, dict) else range(len(container)):
            slots.append((container, key))
            stack += [container[key]] if isinstance(container[key], dict | list) else []
    for container, key in rng.sample(slots, rng.randint(1, 3)):
        container[key] = copy.deepcopy(rng.choice(JSON_VALUES))
    (directory / "net.json").write_text(json.dumps(content))
    return directory / "net.json"


def make_damaged_workbook(rng, directory):
    events = {"train": "t", "stop": ["A", "B"], "arrival": "7:05", "departure": "7:05"}
    mp.formats.save_tables(pl.DataFrame(events), directory / "plan.xlsx")
    with zipfile.ZipFile(directory / "plan.xlsx") as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    name = rng.choice(["xl/worksheets/sheet1.xml", "xl/workbook.xml"])
    tokens = re.split(r'(["<>])', parts[name])
    tokens[2 * rng.randrange(len(tokens) // 2)] = rng.choice([*CELL_TEXTS, *tokens[::2]])
    with zipfile.ZipFile(directory / "plan.xlsx", "w") as archive:
        for member, text in (parts | {name: "".join(tokens)}).items():
            archive.writestr(zipfile.ZipInfo(member), text)
    return (
        damage_files(rng, directory) / "plan.xlsx"
        if rng.random() < 0.3
        else directory / "plan.xlsx"
    )


def make_damaged_sheet(layouts, rng, directory):
    text = rng.choice([text for text in layouts if isinstance(text, str)])
    template = rng.choice(
        ["{h}:{m:02}", "{h}.{m:02}", ":{m:02}", "{m}", "0:{m:02}", "{h:02}{m:02}H"]
    )
    (directory / "plan.csv").write_text(reformat_times(text, template), "utf-8")
    return damage_files(rng, directory / "plan.csv")


DAMAGED_INPUT_FACTORIES = {
    "native": lambda rng, directory: make_damaged_example(rng, directory, "regional"),
    "LinTim": make_damaged_lintim,
    "GTFS": lambda rng, directory: damage_files(rng, write_feed(directory, make_extended_feed())),
    "zip": lambda rng, directory: damage_files(
        rng, write_feed(directory / "feed.zip", make_extended_feed())
    ),
    "Netzgrafik": make_damaged_netzgrafik,
    "sheet": lambda rng, directory: make_damaged_example(rng, directory, "timetable"),
    "layouts": partial(make_damaged_sheet, list(LAYOUTS.values())[:21]),
    "row layouts": partial(make_damaged_sheet, ROW_LAYOUTS.values()),
    "workbook": make_damaged_workbook,
    "assumptions": lambda rng, directory: make_damaged_example(rng, directory, "assumptions"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", DAMAGED_INPUT_FACTORIES)
def test_read_raises_only_maxplus_errors(kind, tmp_path):
    outcomes = set()
    for seed in range(ROUNDS):
        rng, directory = random.Random(seed), tmp_path / str(seed)
        directory.mkdir()
        path = DAMAGED_INPUT_FACTORIES[kind](rng, directory)
        options = {"transfers": rng.choice(["planned", "all"])}
        if kind == "assumptions":
            path, options = mp.examples.path("timetable"), {"assumptions": path}
        elif kind == "GTFS":
            options["period"] = rng.choice(["auto", None])
        try:
            net = mp.read(path, **options)
            assert json.dumps(mp.network.analyze(net).to_dict())
            outcomes.add("read")
        except mp.MaxPlusError:
            outcomes.add("rejected")
        except BaseException as error:
            error.add_note(f"The damaged files are in {directory}")
            raise
    assert outcomes == {"read", "rejected"}
