import math
import multiprocessing
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import maxplus as mp
from benches.baselines.delays import simulate_numpy, simulate_python, sort_incoming_activities
from maxplus.network import Network, PrimaryDelay, RandomDelay, Waiting, propagate, simulate
from maxplus.network.delays.simulation import compute_student_quantile


def make_single_activity_network(kind="run"):
    """A single day, on which one activity has a minute of slack."""
    return Network.from_arrays([0], [1], [10], None, [0, 11], kind=kind)


def interval_contains(row, figure, value):
    return row[f"{figure}_low"] <= value <= row[f"{figure}_high"]


@pytest.mark.parametrize(
    "delay",
    [RandomDelay.exponential(2, probability=0.6), RandomDelay.proportional(0.2, probability=0.6)],
)
def test_single_activity_matches_closed_form(delay):
    result = simulate(make_single_activity_network(), runs=400_000, delays=delay, confidence=0.999)
    arrival = result.events.row(1, named=True)
    # An exponential delay is memoryless, so its excess over the slack has the same mean.
    late_share = 0.6 * math.exp(-1 / 2)
    assert interval_contains(arrival, "mean_delay", 2 * late_share)
    assert interval_contains(arrival, "punctual_3", 1 - late_share * math.exp(-3 / 2))
    assert (arrival["passed_on"], arrival["q50"]) == (0, 0)
    assert arrival["q95"] == pytest.approx(2 * math.log(late_share / 0.05), rel=0.01)
    error = math.sqrt((8 * late_share - (2 * late_share) ** 2) / result.runs)
    margin = arrival["mean_delay_high"] - arrival["mean_delay"]
    assert margin == pytest.approx(stats.norm.ppf(0.9995) * error, rel=0.02)
    assert (result.periods, result.mean_delay) == (1, pytest.approx(arrival["mean_delay"] / 2))


def test_shuttle_matches_queueing_formula():
    # z(k) = max(0, z(k − 1) + X − 2) is Lindley's recursion for the wait in a D/M/1 queue.
    shuttle = Network.from_arrays([0], [0], [58], [1], [0], 60, "run")
    late_share = optimize.brentq(lambda x: x - math.exp(-2 * (1 - x)), 0.01, 0.9)
    delay = RandomDelay.exponential(1)
    result = simulate(shuttle, runs=4000, periods=200, warmup=40, delays=delay, confidence=0.999)
    event = result.events.row(0, named=True)
    assert interval_contains(event, "mean_delay", late_share / (1 - late_share))
    assert interval_contains(event, "punctual_3", 1 - late_share * math.exp(-3 * (1 - late_share)))
    # Starting from z(0) = 0, the mean of z(1) is that of max(0, X − 2).
    first_period = simulate(shuttle, runs=800_000, periods=1, warmup=1, delays=delay)
    assert first_period.mean_delay == pytest.approx(math.exp(-2), rel=0.02)
    assert result.by_period["mean_delay"].mean() == pytest.approx(result.mean_delay)
    assert result.delay_growth is None


def test_simulate_reports_accumulating_delay():
    shuttle = Network.from_arrays([0], [0], [58], [1], [0], 60, "run")
    result = simulate(shuttle, runs=40, periods=4, warmup=1, delays=RandomDelay.observed([5]))
    assert result.by_period.rows() == [(1, 3), (2, 6), (3, 9), (4, 12)]
    assert result.delay_growth.values == {"first_delay": 3, "last_delay": 12}
    assert str(result.delay_growth) in result.verdict
    large = simulate(shuttle, runs=200, periods=5, warmup=1, delays=RandomDelay.observed([1002]))
    assert (large.mean_delay, large.by_period["mean_delay"][0]) == (3000, 1000)
    with pytest.raises(mp.LimitError, match="six days"):
        simulate(shuttle, periods=100, delays=RandomDelay.observed([100]))


@pytest.mark.parametrize(
    ("waiting", "delay"),
    [
        (Waiting.up_to(3), 2 * math.exp(-1) * (1 - math.exp(-1.5))),
        (Waiting.within(3), math.exp(-1) * (2 - 5 * math.exp(-1.5))),
    ],
)
def test_missed_share_matches_closed_form(waiting, delay):
    net = Network.from_arrays([0, 1], [1, 2], [10, 2], None, [0, 11, 14], kind=["run", "transfer"])
    delays = RandomDelay.exponential(2)
    result = simulate(net, runs=200_000, delays=delays, waiting=waiting, confidence=0.999)
    _, share, low, high = result.overall.filter(figure="missed_share").row(0)
    assert low < math.exp(-5 / 2) < high
    assert result.transfers["missed_share"].to_list() == [share] == [result.missed_share]
    assert interval_contains(result.events.row(2, named=True), "mean_delay", delay)


def test_observed_delays_follow_weights():
    delays = RandomDelay.observed([0, 2, 6, 2], weights=[6, 1, 1, 2])
    result = simulate(
        make_single_activity_network(), runs=100_000, delays=delays, quantiles=[0.5, 0.8, 0.95]
    )
    arrival = result.events.row(1, named=True)
    assert [arrival[name] for name in ("q50", "q80", "q95")] == [0, 1, 5]
    assert arrival["mean_delay"] == pytest.approx(0.3 * 1 + 0.1 * 5, rel=0.02)
    assert arrival["punctual_5"] == 1


def test_confidence_intervals_have_nominal_coverage(regional):
    true_mean = simulate(regional, runs=20_000, periods=3).mean_delay
    results = (
        simulate(regional, runs=100, periods=3, seed=s, confidence=0.8) for s in range(2, 202)
    )
    hits = sum(low < true_mean < high for _, _, low, high in (r.overall.row(0) for r in results))
    assert 140 <= hits <= 178


@pytest.mark.parametrize("degrees_of_freedom", [1, 2, 9, 200, 201, 10**6])
def test_student_quantile_matches_scipy(degrees_of_freedom):
    for confidence in (0.5, 0.95, 0.9999):
        expected = stats.t.ppf((1 + confidence) / 2, degrees_of_freedom)
        assert compute_student_quantile(confidence, degrees_of_freedom) == pytest.approx(
            expected, rel=1e-4
        )


@pytest.mark.parametrize(("baseline", "runs"), [(simulate_numpy, 5000), (simulate_python, 300)])
def test_simulate_matches_baselines(regional, baseline, runs):
    expected = baseline(
        sort_incoming_activities(regional, {"run": (0.2, 0, 0.1), "dwell": (0.1, 0.5, 0)}), runs, 6
    )
    delays = [
        RandomDelay.proportional(0.1, probability=0.2, kind="run"),
        RandomDelay.exponential(0.5, probability=0.1, kind="dwell"),
    ]
    actual = simulate(regional, runs=20_000, periods=6, warmup=0, delays=delays).events
    assert (abs(actual["mean_delay"] - expected.means[0]) < 5 * expected.errors[0] + 0.003).all()
    assert 1 - actual["punctual_3"].mean() == pytest.approx(expected.means[1].mean(), rel=0.2)


def test_group_statistics_are_means_of_events(regional):
    result = simulate(regional, runs=50, event_type="arrival")
    arrivals = result.events.filter(type="arrival")
    assert result.punctuality[3] == pytest.approx(arrivals["punctual_3"].mean())
    for label, table in (("line", result.lines), ("stop", result.stops)):
        assert set(table[label]) == set(arrivals[label])
        for row in table.iter_rows(named=True):
            members = arrivals.filter(**{label: row[label]})
            assert row["events"] == members.height
            for figure in ("mean_delay", "passed_on", "punctual_5"):
                assert row[figure] == pytest.approx(members[figure].mean())


def test_random_delays_select_by_kind_line_and_stop(regional):
    delays = [
        RandomDelay.observed([5], line="R3"),
        RandomDelay.observed([0], kind="dwell"),
        RandomDelay.observed([9], kind="run", stop="Elmstead"),
    ]
    primary_delays, events = [], regional.events
    for run in regional.activities.with_row_index().filter(kind="run").iter_rows(named=True):
        start = events.row(run["source"], named=True)
        extra = 9 if start["stop"] == "Elmstead" else 5 if start["line"] == "R3" else 0
        primary_delays += [PrimaryDelay(extra, activity=run["index"], period=k) for k in range(3)]
    expected = propagate(regional, primary_delays, periods=3).to_array()[2]
    result = simulate(regional, runs=2, warmup=2, periods=1, delays=delays)
    assert expected.any() and (result.events["mean_delay"] == expected).all()


def test_random_draws_depend_on_event_names():
    arrays = [10, 10], None, [0, 11, 0, 11]
    first_net = Network.from_arrays([0, 2], [1, 3], *arrays, names=list("abcd"))
    second_net = Network.from_arrays([0, 2], [1, 3], *arrays, names=list("cdxy"))
    delays = [simulate(net).events["mean_delay"] for net in (first_net, second_net)]
    assert delays[0][3] == delays[1][1] != delays[0][1]
    assert simulate(first_net, seed=2).mean_delay != simulate(first_net).mean_delay


def test_simulate_handles_one_run_and_undelayed_activities(regional):
    single_run = simulate(regional, runs=1, quantiles=(), thresholds=0)
    assert single_run.overall.row(0)[2:] == (0, math.inf)
    assert pickle.loads(pickle.dumps(single_run)).to_dict() == single_run.to_dict()
    undelayed = simulate(make_single_activity_network("headway"))
    assert (undelayed.punctuality, undelayed.missed_share) == ({3: 1, 5: 1}, None)
    assert "no_random_delays" in [diagnostic.code for diagnostic in undelayed.diagnostics]
    zero_circuit = Network.from_arrays([0, 1], [1, 0], [0, 0], None, [0, 0], kind="run")
    diagnostic = simulate(zero_circuit).diagnostics[-1]
    assert (diagnostic.code, diagnostic.values) == ("undelayed_activities", {"count": 2})


def simulate_to_dict(net):
    return simulate(net, runs=40).to_dict()


def test_simulate_works_after_fork(regional):
    expected = simulate_to_dict(regional)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        context = multiprocessing.get_context("fork")
        queue = context.SimpleQueue()
        child = context.Process(target=lambda: queue.put(simulate_to_dict(regional) == expected))
        child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0 and queue.get()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "runs must be at least 1"),
        ({"runs": 2**40}, "runs × periods"),
        ({"periods": 10**7}, "periods must be at most"),
        ({"periods": 10**6}, "a million periods"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"thresholds": []}, "1 to 16 thresholds"),
        ({"thresholds": "3"}, "must be a number"),
        ({"quantiles": 90}, "at most 1"),
        ({"confidence": 95}, "confidence"),
        ({"executor": 4}, "Executor"),
        ({"progress": True}, "function"),
        ({"event_type": "pass"}, "no pass events"),
        ({"delays": {"run": 1}}, "RandomDelay"),
        ({"delays": RandomDelay.exponential(1, stop="Vardn")}, 'Did you mean "Varden"'),
        ({"delays": RandomDelay.exponential(1, kind="other")}, "has no other activities"),
    ],
)
def test_simulate_rejects_invalid_options(regional, options, message):
    with pytest.raises(mp.MaxPlusError, match=message):
        simulate(regional, **options)


@pytest.mark.parametrize(
    "make",
    [
        RandomDelay,
        lambda: RandomDelay(table=[(-1, 1)]),
        lambda: RandomDelay(table=[1, 2, 3]),
        lambda: RandomDelay.exponential(-1),
        lambda: RandomDelay.exponential(1, probability=20),
        lambda: RandomDelay.exponential(1, kind="drive"),
        lambda: RandomDelay.proportional(math.inf),
        lambda: RandomDelay.observed([]),
        lambda: RandomDelay.observed([math.nan]),
        lambda: RandomDelay.observed([1, 2], weights=[1]),
        lambda: RandomDelay.observed([1], weights=[0]),
        lambda: RandomDelay.observed([1], line=3),
    ],
)
def test_random_delay_rejects_invalid_parameters(make):
    with pytest.raises(mp.InputError):
        make()


@pytest.mark.parametrize("hops", [1, 20])
def test_per_hour_delays_have_compound_poisson_mean(hops):
    times = np.linspace(0, 60, hops + 1)
    calls = {"trip": ["t"] * len(times), "stop": list(map(str, times))}
    calls |= {"arrival": times, "departure": times}
    net = mp.network.build(calls, period=None, running=100)
    delay = RandomDelay.exponential(2, per_hour=1.5, kind="run")
    last = simulate(net, runs=40_000, delays=delay).events.sort("time").row(-1, named=True)
    assert last["mean_delay"] == pytest.approx(1.5 * 2, rel=0.02)
    with pytest.raises(mp.InputError, match="per_hour needs"):
        RandomDelay.exponential(2, per_hour=1, kind="start")


def test_default_delays_are_independent_of_timing_points():
    cases = Path(__file__).parents[2] / "cases" / "planning"
    final_statistics = []
    for name in ("one-hop", "twelve-hops"):
        result = simulate(mp.read(cases / f"{name}.csv", turnaround=None), runs=4000)
        assert result.passed_on == 0 and not result.to_dict()["calibrated"]
        final_statistics.append(
            result.stops.filter(stop="Cove").select("punctual_3", "mean_delay").row(0)
        )
    assert (
        final_statistics[0][0] == pytest.approx(final_statistics[1][0], abs=0.01)
        and final_statistics[0][0] < 0.95
    )
    assert final_statistics[0][1] == pytest.approx(final_statistics[1][1], rel=0.05)


def test_late_start_is_own_delay_and_follower_delay_is_passed_on():
    calls = {
        "trip": [*"aabb"],
        "stop": [*"ABAB"],
        "arrival": [0, 10, 5, 15],
        "departure": [0, 10, 5, 15],
    }
    net = mp.network.build(calls, period=None, running=90, headway=2)
    events = simulate(net, runs=2, delays=RandomDelay.observed([7], kind="start", line="a")).events
    assert events["own", "passed_on"].rows() == [(7, 0), (6, 0), (0, 4), (0, 3)]


def test_coupled_trains_share_random_draws():
    net = mp.read(Path(__file__).parents[2] / "cases" / "planning" / "coupled.csv", turnaround=None)
    first = simulate(net, runs=4000).events.filter(stop="Aby", type="departure")
    start = next(delay for delay in simulate(net, runs=1).delays if delay.kind == "start")
    assert first["mean_delay"].to_list() == pytest.approx(
        [start.mean * start.probability] * 2, rel=0.1
    )


def test_per_hour_delays_with_share_scale_with_minimum():
    net = mp.network.Network.from_arrays([0], [1], [30], [0], time=[0, 30], kind="run")
    delay = RandomDelay(share=0.1, per_hour=2.4, kind="run")
    arrival = mp.network.simulate(net, runs=40_000, delays=[delay]).events.sort("mean_delay")[-1]
    # 1.2 delays are expected in 30 minutes, each with a mean of 3 minutes.
    assert arrival["mean_delay"].item() == pytest.approx(1.2 * 3, rel=0.03)
