import json
import shutil

import polars as pl
import pytest

import maxplus as mp

REGIONAL = mp.examples.path("regional")
DELAY = ("--delay", "RE1 Elmstead 0:46=8")


def normalize_output(result):
    return " ".join(result.stdout.split())


def run_dispatch_json(cli, *args):
    return json.loads(cli("dispatch", REGIONAL, *DELAY, *args, "--json").stdout)


def test_dispatch_prints_decisions_and_fixed_rules(cli):
    text = normalize_output(cli("dispatch", REGIONAL, *DELAY, "--weight", "10"))
    assert "Hold 1 train and drop 1 connection. No strategy costs less." in text
    assert (
        "Hold R3 towards Thornby (1:05) at Varden for 3 min, for RE1 from Elmstead (0:57)" in text
    )
    assert "Let R4 towards Copley (1:04) leave Varden without waiting for RE1 from Elmstead" in text
    assert all(part in text for part in ("always wait", "never wait", "Assumptions"))


def test_dispatch_suggests_weight_that_holds_train(cli):
    text = normalize_output(cli("dispatch", REGIONAL, *DELAY))
    assert "Hold no train" in text and "Holding pays above a weight of" in text
    assert "Hold 1 train" in normalize_output(cli("dispatch", REGIONAL, *DELAY, *text.split()[-2:]))


def test_reorder_prints_and_writes_new_order(cli, tmp_path):
    out, page = tmp_path / "new.csv", tmp_path / "order.html"
    options = "dispatch", mp.examples.path("timetable"), "--delay", "R1 Aldwick 7:02=9"
    text = normalize_output(cli(*options, "--reorder", "--out", out, "--report", page))
    instruction = "Send X2 out 07:09 to Fenwater ahead of R1 out 07:02 to Eastholm from Aldwick."
    assert instruction in text and instruction in page.read_text()
    departures = mp.read_timetable(out).calls.filter(stop="Aldwick", trip="R1 out 07:02")[
        "departure"
    ]
    assert departures.to_list() == [7 * 60 + 11]
    actual = json.loads(cli(*options, "--reorder", "--json").stdout)
    assert (
        actual["cost"] < actual["kept_cost"] == json.loads(cli(*options, "--json").stdout)["cost"]
    )


def test_closure_needs_no_delay(cli):
    text = normalize_output(
        cli("dispatch", mp.examples.path("timetable"), "--closed", "Carden", "Dunmere", "7:15-7:45")
    )
    assert "Hold R1 out 07:02 to Eastholm at Carden until 7:45, for the closure." in text


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--alpha 0.1", {"alpha": 0.1}),
        ("--objective ratio --alpha 0.5", {"objective": "ratio", "alpha": 0.5}),
        ("--objective passengers --method greedy", {"objective": "passengers", "method": "greedy"}),
        ("--weight passengers --periods 1", {"weights": "passengers", "periods": 1}),
        ("--wait-within 5", {"rules": mp.network.Waiting.within(5)}),
    ],
)
def test_dispatch_forwards_options(cli, flags, options):
    expected = mp.network.dispatch(mp.read(REGIONAL), {"RE1 south Elmstead dep": 8}, **options)
    assert run_dispatch_json(cli, *flags.split()) == expected.to_dict()


def test_weights_file_sets_individual_connections(cli, tmp_path):
    file = tmp_path / "weights.csv"
    file.write_text("stop;from_line;to_line;weight\nVarden;RE1;R4;60,5\n")
    decisions = run_dispatch_json(cli, "--weights", file, "--weight", "2")["decisions"]
    actual = [(row["line"], row["action"], row["weight"]) for row in decisions]
    assert actual == [("R4", "hold", 60.5), ("R3", "go", 2)]
    file.write_text("stop,weight\nVardn,3\n")
    assert '"Varden"' in cli("dispatch", REGIONAL, *DELAY, "--weights", file, code=2).stderr


def test_dispatch_saves_decisions(cli, tmp_path):
    cli("dispatch", REGIONAL, *DELAY, "--save", tmp_path / "plan.xlsx")
    assert pl.read_excel(tmp_path / "plan.xlsx")["action"].to_list() == ["go"] * 2


def test_dispatch_without_transfers_suggests_short_transfers(cli):
    text = normalize_output(cli("dispatch", REGIONAL, *DELAY, "--transfers", "none"))
    assert "--transfers short" in text
    assert "--transfers short" in run_dispatch_json(cli, "--transfers", "none")["verdict"]


def test_dispatch_escapes_markup_in_names(cli, tmp_path):
    directory = shutil.copytree(REGIONAL, tmp_path / "net")
    events = directory / "events.csv"
    events.write_text(events.read_text().replace(",R3,", ",[bold]\x1b[2J,"))
    text = cli("dispatch", directory, *DELAY).stdout
    assert "[bold]\\x1b[2J towards" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((), "give a delay"),
        ((*DELAY, "--reorder", "--out", "new.csv"), "no trips to write"),
        ((*DELAY, "--reorder", "--wait", "3"), "takes no --wait"),
        ((*DELAY, "--out", "new.csv"), "Add --reorder"),
        (("--closed", "Varden", "Copley", "7:00"), "two stops and two times"),
        ((*DELAY, "--weight", "much"), "must be a number"),
        ((*DELAY, "--alpha", "nan"), "alpha must be finite"),
        ((*DELAY, "--objective", "passengers", "--weight", "2"), "give no weights"),
    ],
)
def test_dispatch_rejects_invalid_options(cli, args, message):
    assert message in cli("dispatch", REGIONAL, *args, code=2).stderr
