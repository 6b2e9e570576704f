import gzip
import json

import polars as pl
import pytest
from pytest import approx

import maxplus as mp
from maxplus.plans.checker import compute_train_costs

RAILWAY, JUNCTION = mp.examples.path("three-trains"), mp.examples.path("junction")


def test_plan_prints_orders_and_times_with_and_without_replanning(cli):
    text = cli("plan", RAILWAY, "--cycles", 5, "--block", "t3:6-46").stdout
    assert "the plan ends at 189 min 30 s" in text
    assert "M1-O  t2@0 t1@0 t1@1 t2@1 t1@2 t2@2 t2@3 t1@3 t1@4 t2@4" in text
    assert "without replanning at 229 min 12 s" in text
    assert "With replanning the plan ends at 219 min 42 s" in text


def test_plan_prints_clock_times_for_clock_input(cli, tmp_path):
    file = tmp_path / "morning.toml"
    file.write_text('[user.t]\nstart = "A"\nrelease = "7:05"\nroute = {to = "B", time = 10.5}')
    assert "ends at 7:15:30" in cli("plan", file).stdout
    text = cli("plan", file, "--block", "t:7:10-7:30").stdout
    assert "t is blocked from 7:10 to 7:30" in text and "ends at 7:35:30" in text


def test_plan_prints_one_screen_unless_verbose(cli):
    options = "plan", RAILWAY, "--cycles", 8, "--block", "t3:6-46", "--step", 5
    assert cli(*options).stdout.count("\n") <= 40 < cli(*options, "--verbose").stdout.count("\n")


def test_plan_writes_json_and_tables(cli, tmp_path):
    file = tmp_path / "times.csv"
    options = "--cycles", 5, "--block", "t3@0:6-46", "--unknown", "--json", "--save", file
    content = json.loads(cli("plan", RAILWAY, *options).stdout)
    assert content["planned"]["optimal"] and content["makespan"] == approx(219.694, abs=0.01)
    assert (
        content["kept"]["orders"] == content["planned"]["orders"] != content["replanned"]["orders"]
    )
    assert content["replanned"]["switches"][0]["time"] == approx(6.4, abs=1)
    assert pl.read_csv(file)["replanned"].max() == approx(content["makespan"])


def test_plan_without_distances_omits_energy(cli):
    text = cli("plan", mp.examples.path("screening"), "--cycles", 5).stdout
    assert "ends at 198" in text and "energy" not in text.lower()


def test_plan_escapes_markup_in_names(cli, tmp_path):
    file = tmp_path / "odd.toml"
    name = r"[red]a:1-2\u001b[2J"
    file.write_text(
        f'[resource.r]\n[user."{name}"]\nstart = 1\nroute = {{time = "90 s", resource = "r"}}'
    )
    text = cli("plan", file, "--block", "[red]a:1-2\x1b[2J:0-3").stdout
    assert r"[red]a:1-2\x1b[2J" in text and "\x1b" not in text and "ends at 4 min 30 s" in text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('resource = "B-O"', 'resource = "BO"', 'user.t2.route[1]: no resource "BO". Did you mean'),
        ("turnaround = 4.5", "turnround = 4.5", 'user.t1: unknown key "turnround"'),
        ("time = 15, ", "", 'user.t2.route[1]: "time" is missing'),
        ('becomes = "t3"', 'becomes = "t4"', 'becomes of "t1": no user "t4"'),
        ("version = 1", "version = 2", "needs a newer maxplus"),
        ("[resource.M1-O]", '[resource.M1-O]\norder = ["t1"]', 'the order of "M1-O" is missing t2'),
    ],
)
def test_plan_rejects_invalid_system_file(cli, tmp_path, old, new, message):
    file = tmp_path / "wrong.toml"
    file.write_text(RAILWAY.read_text().replace(old, new, 1))
    assert message in cli("plan", file, code=2).stderr


@pytest.mark.parametrize(
    ("option", "value", "message"),
    [
        ("--block", "t3", "NAME:FROM-TO"),
        ("--block", "t3:9-2", "cannot end at 2"),
        ("--block", "t9:1-2", 'no user or resource "t9"'),
        ("--step", "nan", "step must be finite"),
        ("--cycles", 10**9, "cycles"),
    ],
)
def test_plan_rejects_invalid_option(cli, option, value, message):
    assert message in cli("plan", RAILWAY, option, value, code=2).stderr


def test_plan_solves_and_writes_displib_problem(cli, tmp_path):
    compressed, out, page = (tmp_path / name for name in ("p.json.gz", "out.json", "plan.html"))
    compressed.write_bytes(gzip.compress(JUNCTION.read_bytes()))
    text = cli("plan", compressed, "--time-limit", 10, "--solution", out, "--report", page).stdout
    solution = json.loads(out.read_text())
    events = [(event["time"], event["train"], event["operation"]) for event in solution["events"]]
    cost = sum(compute_train_costs(mp.formats.read_displib(compressed), events))
    assert (
        solution["objective_value"]
        == cost
        == json.loads(cli("plan", compressed, "--json").stdout)["bound"]
    )
    assert f"is {cost}. No schedule has less." in text and f"is {cost}." in page.read_text()
    assert "is a DISPLIB solution" in cli("plan", out, code=2).stderr
    cli("plan", compressed, "--solution", compressed, code=2)
    assert gzip.decompress(compressed.read_bytes()) == JUNCTION.read_bytes()


@pytest.mark.parametrize(
    ("old", "new", "message", "code"),
    [
        ('"start_lb": 60', '"start_lb": -1', "train 1, operation 1: start_lb must be at least", 2),
        ('"start_lb": 60', '"start_lbb": 60', 'train 1, operation 1: unknown key "start_lbb"', 2),
        ('"min_duration": 540, ', "", 'train 2, operation 1: "min_duration" is missing', 2),
        ('"successors": [5]', '"successors": [9]', "train 0, operation 4: the train has no", 2),
        ('"train": 3', '"train": 4', "term 3 of the objective: there is no train 4", 2),
        ('"op_delay"', '"delay"', "term 0 of the objective: type must be", 2),
        ('"start_lb": 60', '"start_lb": 60, "start_ub": 59', "train 1 misses a latest start", 1),
    ],
)
def test_plan_rejects_invalid_displib_problem(cli, tmp_path, old, new, message, code):
    file, out = tmp_path / "wrong.json", tmp_path / "out.json"
    file.write_text(JUNCTION.read_text().replace(old, new, 1))
    assert message in cli("plan", file, "--solution", out, code=code).stderr
    assert not out.exists()


def test_plan_rejects_options_for_other_file_type(cli):
    assert "--cycles does not apply" in cli("plan", JUNCTION, "--cycles", 2, code=2).stderr
    assert (
        "--solution does not apply" in cli("plan", RAILWAY, "--solution", "x.json", code=2).stderr
    )
