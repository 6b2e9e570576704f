import json

import pytest

import maxplus as mp
from maxplus.network import RandomDelay

REGIONAL = mp.examples.path("regional")
# The defaults, as docs/delays.md states them.
RUN_DELAY = RandomDelay.exponential(0.87, per_hour=3.7, kind="run")
START_DELAY = RandomDelay.exponential(3.5, probability=0.095, kind="start")


def run_json(cli, *args):
    return json.loads(cli(*args, "--json").stdout)


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("RE1 south Elmstead dep=8", 0),
        ("re1 elmstead 0:46=8", 0),
        ("Elmstead RE1 :46 = 8 min", 0),
        ("RE1 south Elmstead=0:08:00", 0),
        ("line RE1 at Elmstead 7:46=8", 7),
        ("#2@3=8", 3),
    ],
)
def test_delay_accepts_event_spellings(cli, text, period):
    delays = run_json(cli, "delay", REGIONAL, "--delay", text)["delays"]
    assert delays == [{"minutes": 8, "event": 2, "activity": None, "period": period}]


def test_delay_accepts_activity(cli):
    content = run_json(
        cli, "delay", REGIONAL, "--delay", "RE1 Norhaven 0:33 -> RE1 Elmstead 0:45=4"
    )
    assert (content["delays"][0]["activity"], content["primary"]) == (0, 3)


def test_delay_prints_waiting_rule_chain_and_missed_connections(cli):
    why_option = "--why", "R3 up Varden dep"
    output = cli(
        "delay", REGIONAL, "--delay", "RE1 Elmstead 0:46=8", "--wait", 3, *why_option
    ).stdout
    assert "trains wait up to 3 min" in output
    assert 'Why "R3 up Varden dep" at 1:05 is 3 min late' in output
    assert "1 missed connection" in output
    assert "No event is late" in cli("delay", REGIONAL, "--delay", "#0=0").stdout


def test_rank_prints_verdict_and_saves_lines(cli, tmp_path):
    output = cli("delay", REGIONAL, "--rank", 5, "--save", tmp_path / "rank.csv").stdout
    assert mp.network.rank_delays(mp.read(REGIONAL), 5).verdict in " ".join(output.split())
    assert (tmp_path / "rank-lines.csv").read_text(encoding="utf-8-sig").startswith("line,")


def test_delay_and_simulate_accept_whole_day(cli, shared):
    day_input = shared / "data" / "gtfs" / "caltrain.zip", "--day"
    content = run_json(
        cli, "delay", *day_input, "--delay", "146 South San Francisco Caltrain Station=10"
    )
    assert content["settling_period"] == 1 and content["knock_on"] > 0
    assert content["events"][0]["name"].endswith("146 South San Francisco Caltrain Station dep")
    assert "the single day" in cli("simulate", *day_input, "--runs", 10).stdout
    assert "largest impact" in cli("delay", *day_input, "--rank", 5).stdout


def test_simulate_forwards_options(cli):
    flags = (
        "--runs 50 --periods 4 --warmup 1 --seed 9 --run-delay 1.5 --run-probability 30% "
        "--dwell-delay 50% --threshold 1 --threshold 90s --event-type arrival --wait-within 2"
    )
    expected = mp.network.simulate(
        mp.read(REGIONAL),
        runs=50,
        periods=4,
        warmup=1,
        seed=9,
        delays=[
            RandomDelay.exponential(1.5, probability=0.3, kind="run"),
            START_DELAY,
            RandomDelay.proportional(0.5, probability=0.1, kind="dwell"),
        ],
        thresholds=[1, 1.5],
        event_type="arrival",
        waiting=mp.network.Waiting.within(2),
    )
    assert run_json(cli, "simulate", REGIONAL, *flags.split()) == expected.to_dict()
    output = cli("simulate", REGIONAL, *flags.split()).stdout
    assert "Within 1 min 30 s" in output and "most often missed" in output


@pytest.mark.parametrize(
    ("options", "delays"),
    [
        ("--run-delay 2", [RandomDelay.exponential(2, per_hour=3.7, kind="run")]),
        ("--run-delay 12%", [RandomDelay(share=0.12, per_hour=3.7, kind="run")]),
        ("--run-probability 0.3", [RandomDelay.exponential(0.87, probability=0.3, kind="run")]),
        (
            "--run-delay 10% --run-probability 0.2",
            [RandomDelay.proportional(0.1, probability=0.2, kind="run")],
        ),
        ("--dwell-delay 2", [RUN_DELAY, RandomDelay.exponential(2, probability=0.1, kind="dwell")]),
        (
            "--dwell-probability 0.4",
            [RUN_DELAY, RandomDelay.exponential(0.5, probability=0.4, kind="dwell")],
        ),
    ],
)
def test_delay_option_overrides_only_its_own_value(cli, options, delays):
    delays = [delays[0], START_DELAY, *delays[1:]]
    expected = mp.network.simulate(mp.read(REGIONAL), runs=20, delays=delays)
    actual = run_json(cli, "simulate", REGIONAL, "--runs", 20, *options.split())
    assert actual == expected.to_dict()


@pytest.mark.parametrize("options", ["--run-delay 0.87", "--dwell-probability 0"])
def test_delay_option_with_default_value_changes_nothing(cli, options):
    command = "simulate", REGIONAL, "--runs", 20
    assert run_json(cli, *command, *options.split())["lines"] == run_json(cli, *command)["lines"]


def test_delay_options_with_observed_file_omit_start_delays(cli, tmp_path):
    (path := tmp_path / "on-time.csv").write_text("kind,delay\nstart,0\n")
    options = "--run-delay 10% --run-probability 0.2 --dwell-delay 0.5 --dwell-probability 0.1"
    delays = [
        RandomDelay.proportional(0.1, probability=0.2, kind="run"),
        RandomDelay.exponential(0.5, probability=0.1, kind="dwell"),
    ]
    expected = mp.network.simulate(mp.read(REGIONAL), runs=20, delays=delays).to_dict()
    actual = run_json(cli, "simulate", REGIONAL, "--runs", 20, *options.split(), "--observed", path)
    assert actual["lines"] == expected["lines"]


def test_observed_delays_replace_defaults(cli):
    output = cli(
        "simulate", REGIONAL, "--runs", 1, "--observed", mp.examples.path("observed")
    ).stdout
    assert 'runs of line "R3": one of 3 values, 36 s' in output
    assert "of the minimum" not in output


def test_delay_and_simulate_escape_markup_in_names(cli, tmp_path):
    names = ["[red]a=b@1[/]", "\x1b[2J -> b"]
    net = mp.network.Network.from_arrays([0], [1], [5], None, [0, 5], 60, "run", names=names)
    mp.write(net, tmp_path / "net")
    for command in (["delay", "--delay", f"{names[0]}=2"], ["delay", "--rank", 2], ["simulate"]):
        output = cli(command[0], tmp_path / "net", *command[1:]).stdout
        assert names[0] in output and "\x1b" not in output


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (["delay"], "give a delay"),
        (["delay", "--delay", "RE1 Elmsted 0:46=8"], 'Did you mean "RE1 south Elmstead dep"'),
        (["delay", "--delay", "RE1 Elmstead 0:48=8"], 'Did you mean "RE1 south Elmstead dep"'),
        (["delay", "--delay", "RE1 Varden=8"], "could be any of 4 events"),
        (["delay", "--delay", "#0=-1"], "cannot be negative"),
        (["delay", "--delay", "#0=soon"], "not a number"),
        (["delay", "--delay", "#0"], "an event and minutes"),
        (["delay", "--delay", "#0=1", "--why", "#70"], "is not late"),
        (["delay", "--delay", "#0=1", "--rank", "1"], "without --delay"),
        (["delay", "--delay", "#0=1", "--wait", "1", "--wait-within", "1"], "not both"),
        (["simulate", "--run-probability", "20"], "--run-probability"),
        (["simulate", "--dwell-delay", "-1"], "--dwell-delay"),
        (["simulate", "--runs", str(10**12)], "runs × periods"),
        (["simulate", "--scheduler", " "], "needs an address"),
    ],
)
def test_delay_and_simulate_reject_invalid_options(cli, args, message):
    assert message in cli(args[0], REGIONAL, *args[1:], code=2).stderr


def test_recovery_lists_affected_events(cli):
    content = run_json(cli, "delay", REGIONAL, "--recovery", "RE1 Elmstead 0:46")
    assert {"name": "R3 up Varden dep", "line": "R3", "time": 5, "recovery_time": 5} in content[
        "impact"
    ]


def test_calibration_workflow_fits_one_screen(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    records, calibrated = mp.examples.path("records"), ("--calibration", "line.calibration")
    for command, expected in [
        (("calibrate", records, "--out", "line.calibration"), "Fenwick Mill to Varden"),
        (("simulate", mp.examples.path("varden"), *calibrated), "100%"),
        (("simulate", REGIONAL, "--wait", 1), "assumed,"),
        (("forecast", records, "--actual", records, "--now", "8:00", *calibrated), "At 8:00"),
        (("delay", REGIONAL, "--delay", "RE1 Elmstead 0:46=28", "--wait", 9), "maxplus dispatch"),
    ]:
        output = cli(*command).stdout
        assert expected in output and output.count("\n") <= 40
    assert cli(*command, "--verbose").stdout.count("\n") > 40
