import json
import math
import multiprocessing
import pickle
import signal

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from benches.generators.railway import generate_railway
from maxplus.network import Network, PrimaryDelay, Waiting, dispatch

DELAY = {"RE1 south Elmstead dep": 8}


def read_passenger_network(directory, events, activities, period=None):
    """Read a network from rows of events and of activities."""
    (directory / "events.csv").write_text("name,time,stop,line\n" + "\n".join(events))
    header = "source,target,kind,minimum,tokens,passengers\n"
    (directory / "activities.csv").write_text(header + "\n".join(activities))
    (directory / "network.toml").write_text(
        "version = 1\n" + (f"period = {period}" if period else "")
    )
    return mp.read(directory)


@pytest.mark.parametrize(
    ("period", "next_train", "wait"),
    [
        (60, "B,Z", 20),
        (60, "C,Z", 60),
        (60, "B,W", 60),
        (None, "B,Z", 20),
        (None, "C,Z", 24 * 60),
    ],
)
def test_missed_connection_costs_wait_for_next_train_of_line_and_direction(
    tmp_path, period, next_train, wait
):
    line, towards = next_train.split(",")
    events = ["a0,0,X,A", "a1,10,Y,A", "b0,12,Y,B", "b1,20,Z,B"]
    events += [f"c0,32,Y,{line}", f"c1,40,{towards},{line}"]
    activities = [
        "a0,a1,run,10,0,30",
        "a1,b0,transfer,2,0,10",
        "b0,b1,run,8,0,50",
        "c0,c1,run,8,0,9",
    ]
    net = read_passenger_network(tmp_path, events, activities, period)
    result = dispatch(net, {"a0": 5}, objective="passengers")
    # 20 end their journey at Y, 5 minutes late. Either 50 more are as late, or 10 wait.
    always, never = 20 * 5 + 50 * 5, 20 * 5 + 10 * wait
    assert result.comparison["cost"].to_list()[:3] == [min(always, never), always, never]
    assert result.dropped == (((1, 0),) if never < always else ())


def test_passenger_objective_beats_rules_on_lintim_data(shared):
    net = mp.read(shared / "data" / "lintim" / "athens", transfers="short")
    result = dispatch(net, {0: 10, 500: 7}, objective="passengers")
    assert result.optimal
    assert result.cost < result.comparison["cost"][1:].min()
    assert result.cost == result.cost_of(dropped=result.dropped)


def test_departure_holds_for_one_feeder_and_drops_another():
    # Feeders 0, 1 and 2 meet train 3, which is a minute late by itself.
    kinds = ["transfer"] * 3 + ["run"]
    net = Network.from_arrays(
        [0, 1, 2, 3], [3, 3, 3, 4], [2, 2, 2, 5], None, [0, 0, 0, 2, 7], None, kinds
    )
    result = dispatch(net, {0: 1, 1: 3, 2: 20, 3: 1}, weights=6)
    assert result.decisions.select("action", "minutes", "activity").rows() == [
        ("hold", 2, 1),
        ("go", 17, 2),
    ]
    assert result.instructions == (
        'Hold "3" (0:02) for 2 min, for "1" (0:00), '
        'but not for "2" (0:00), which needs 17 min more.',
    )
    assert (result.cost, result.knock_on) == (11, 5)


def test_hold_is_found_on_circuit_without_tokens():
    kinds = ["transfer", "other", "other"]
    net = Network.from_arrays([0, 1, 2], [1, 2, 1], [2, 0, 0], None, [0, 2, 2], None, kinds)
    assert dispatch(net, {0: 3}, weights=7).decisions["minutes"].to_list() == [3]
    assert dispatch(net, {0: 3}, weights=5).dropped == ((0, 0),)


def test_wait_for_delayed_transfer_is_knock_on():
    net = Network.from_arrays([0], [1], [2], None, [0, 3], None, "transfer")
    result = dispatch(net, [PrimaryDelay(4, activity=0)], weights=5)
    assert (result.cost, result.knock_on, result.dropped) == (3, 3, ())


def test_delay_in_later_period_shifts_decisions(regional):
    first = dispatch(regional, DELAY, weights=10)
    later = dispatch(regional, {("RE1 south Elmstead dep", 1000): 8}, weights=10)
    assert later.cost == first.cost
    assert later.dropped == tuple((row, period + 1000) for row, period in first.dropped) != ()


def test_dispatch_without_delay_has_zero_cost(regional):
    for objective in ("linear", "ratio", "passengers"):
        result = dispatch(regional, {}, objective=objective)
        assert (result.cost, result.dropped, result.optimal, result.gap) == (0, (), True, 0)
        assert result.verdict.startswith("No connection is at risk")


def test_all_forms_of_weights_give_same_cost(regional):
    counts = regional.activities["passengers"]
    transfers = np.flatnonzero(regional.activities["kind"] == "transfer")
    forms = ["passengers", counts, {row: counts[int(row)] for row in transfers}]
    costs = {dispatch(regional, DELAY, alpha=4, weights=form).cost for form in forms}
    assert len(costs) == 1
    assert costs != {dispatch(regional, DELAY, alpha=4).cost}


def test_very_unequal_weights_preserve_precision(de_vries):
    weights = {4: 1e12, 5: 1e12}
    assert dispatch(de_vries(), {"3": 6}, alpha=1e-3, weights=weights).cost == pytest.approx(0.024)


def test_dispatch_result_pickles_and_serializes_to_json(regional):
    result = dispatch(regional, DELAY, weights=10)
    copy = pickle.loads(pickle.dumps(result))
    assert json.dumps(copy.to_dict()) == json.dumps(result.to_dict())
    assert copy.cost_of(Waiting.never()) == result.comparison["cost"][2]
    assert copy.propagation.knock_on == result.knock_on
    assert all(isinstance(table, pl.DataFrame) for table in result.tables().values())


def test_dispatch_is_independent_of_thread_count():
    net, delays = generate_railway(30_000).to_network(), dict.fromkeys(range(0, 28_000, 1500), 15)
    results = []
    for threads in (1, 3):
        mp.set_threads(threads)
        results.append(dispatch(net, delays, weights=200))
    assert results[0].optimal
    assert results[0].dropped == results[1].dropped


def run_dispatch_in_child(queue):
    net = mp.read(mp.examples.path("regional"))
    queue.put(dispatch(net, DELAY, objective="passengers").to_dict())


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs fork and timers")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_dispatch_works_after_fork(regional):
    expected = dispatch(regional, DELAY, objective="passengers").to_dict()
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    context.Process(target=run_dispatch_in_child, args=(queue,), daemon=True).start()
    assert queue.get(timeout=60) == expected


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs fork and timers")
@pytest.mark.parametrize("method", ["exact", "greedy"])
def test_signal_interrupts_search(method):
    net, delays = generate_railway(50_000).to_network(), dict.fromkeys(range(0, 48_000, 40), 20)
    previous_handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.4)
        with pytest.raises(KeyboardInterrupt):
            dispatch(net, delays, weights=300, method=method, time_limit=None)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous_handler)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "ration"}, 'Did you mean "ratio"'),
        ({"method": "fast"}, "method must be one of"),
        ({"alpha": -1}, "alpha must be at least 0"),
        ({"alpha": math.nan}, "alpha must be finite"),
        ({"objective": "ratio", "alpha": 0}, "exponent"),
        ({"objective": "ratio", "alpha": 1e6}, "alpha must be at most 16"),
        ({"objective": "passengers"}, "no passenger numbers"),
        ({"objective": "passengers", "weights": 2}, "give no weights"),
        ({"weights": "passengers"}, "no passenger numbers"),
        ({"weights": "many"}, '"passengers"'),
        ({"weights": -1}, "weight must be at least 0"),
        ({"weights": math.inf}, "weight must be finite"),
        ({"weights": {0: 2}}, "only a transfer"),
        ({"weights": [1, 2]}, "8 activities, but 2 weights"),
        ({"weights": [1] * 7 + [math.nan]}, r"weights\[7\] is nan"),
        ({"time_limit": -1}, "time_limit must be at least 0"),
        ({"rules": ["never"]}, "rules must be a list"),
        ({"periods": 0}, "periods must be at least 1"),
    ],
)
def test_dispatch_rejects_invalid_arguments(de_vries, options, message):
    with pytest.raises(mp.InputError, match=message):
        dispatch(de_vries(), {"3": 6}, **options)


def test_dispatch_rejects_too_many_late_events(de_vries):
    with pytest.raises(mp.LimitError, match="late by itself"):
        dispatch(de_vries((0, 0, 0, 0)), {"3": 6}, periods=2**31 - 1)
