import pickle

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from maxplus.network import Network, RandomDelay, Waiting, improve, simulate
from maxplus.network.delays.diagnostics import DelayAssumption, ResultAssumption, RetimingLimit

STOPS = ["Aby", "Berg", "Carn", "Dale"]
DELAYS = [RandomDelay.exponential(1, probability=0.3, kind="run")]


def make_symmetric_network(seed, period=60):
    """Three lines on one track, symmetric in both directions, two of them every half hour."""
    rng, calls = np.random.default_rng(seed), []
    for number, line in enumerate("ABC"):
        runs, dwell = rng.integers(6, 9, 3), int(rng.integers(1, 3))
        min_runs = runs - rng.choice([0.3, 1.2, 2.2], 3)
        arrival = 420 + 9 * number + np.cumsum([0, *(runs + dwell)])
        out = STOPS, arrival, arrival + dwell, [None, *min_runs]
        back = STOPS[::-1], 900 - out[2][::-1], 900 - arrival[::-1], [None, *min_runs[::-1]]
        for direction, columns in (("out", out), ("back", back)):
            every = 30 if number else 60
            calls += [
                (f"{line} {direction}", line, every, 0.5, *row)
                for row in zip(*columns, strict=True)
            ]
    names = ["trip", "line", "every", "min_dwell", "stop", "arrival", "departure", "min_run"]
    table = pl.DataFrame(calls, names, orient="row")
    net = mp.network.build(table, period=period, transfers="short", short_wait=12)
    assert net.activities["slack"].min() >= 0
    return net


def group_shifts_by_trip(net, shifts):
    events = net.events.with_columns(shift=shifts)
    return events.group_by("trip", maintain_order=True).agg(pl.col("line").first(), "shift")


@pytest.fixture(scope="module")
def net():
    return make_symmetric_network(0)


@pytest.fixture(scope="module")
def improvement(net):
    return improve(net, delays=DELAYS)


@pytest.mark.parametrize("seed", range(16))
def test_improve_respects_all_limits(seed):
    net, choose = make_symmetric_network(seed), np.random.default_rng(seed).choice
    limits = {
        "shift": choose([1, 1.5, 3]),
        "step": choose([1, 0.5, 0.1]),
        "regular": seed % 2 == 0,
        "symmetric": seed % 4 < 2,
        "budget": choose([0, 0, 1, 5]),
        "max_wait": choose([None, 6]),
        "changes": choose([None, None, 2]),
        "fixed": [[], ["A"], ["Berg"], ["B out", "Dale"]][seed // 4],
    }
    limits["fixed"] = [net.events["trip"][-1] if " " in name else name for name in limits["fixed"]]
    result = improve(net, delays=DELAYS, runs=200, seed=seed, **limits)
    shifts, old, new = result.shifts, net.activities, result.network.activities
    assert result.gain > 0 or not shifts.any()
    assert np.abs(shifts).max() <= limits["shift"]
    assert np.allclose(shifts / limits["step"], np.round(shifts / limits["step"]))
    assert np.allclose(result.network.events["time"], net.events["time"] + shifts)
    assert new.drop("slack", "duration").equals(old.drop("slack", "duration"))
    assert new["slack"].min() >= 0
    by_trip = group_shifts_by_trip(net, shifts)
    assert sum(max(s[-1] - s[0], 0) for s in by_trip["shift"]) <= limits["budget"] + 1e-9
    is_fixed = pl.any_horizontal(pl.col("line", "trip", "stop").is_in(limits["fixed"]))
    assert not shifts[net.events.select(is_fixed).to_series()].any()
    if limits["max_wait"]:
        waits = old["kind"] == "transfer"
        assert waits.any()
        assert (new["duration"] <= old["duration"].clip(limits["max_wait"])).filter(waits).all()
    shift_by_event = {(e["line"], e["stop"], e["type"], e["time"] % 60): s
          for e, s in zip(net.events.to_dicts(), shifts, strict=True)}  # fmt: skip
    for (line, stop, kind, time), shift in shift_by_event.items():
        if limits["regular"] and line != "A":
            assert shift_by_event[line, stop, kind, (time + 30) % 60] == shift
        if limits["symmetric"]:
            assert (
                shift_by_event[
                    line, stop, "arrival" if kind == "departure" else "departure", -time % 60
                ]
                == -shift
            )
    moved = sum(any(s) for s in by_trip["shift"].to_list())
    assert result.changes["trains"].sum() == moved
    assert result.changes.height <= (limits["changes"] or 99)


@pytest.mark.parametrize("waiting", [None, Waiting.up_to(1), Waiting.within(1)])
def test_gain_matches_simulate(net, waiting):
    result = improve(net, delays=DELAYS, waiting=waiting, runs=300, seed=7)
    options = {"delays": DELAYS, "waiting": waiting, "event_type": "arrival", "runs": 300}
    before, after = (simulate(n, seed=7, **options).mean_delay for n in (net, result.network))
    assert (result.before, result.after) == pytest.approx((before, after), rel=1e-6)
    assert 0.05 < result.interval[0] < result.gain < result.interval[1]
    assert result.gain <= result.bound < 1
    before, after = (simulate(n, seed=8, **options).mean_delay for n in (net, result.network))
    assert 1 - after / before == pytest.approx(result.gain, abs=2 * np.ptp(result.interval))


def test_coupled_trains_move_together():
    net = Network.from_arrays(
        [0, 1, 3, 4, 1, 4],
        [1, 2, 4, 5, 4, 1],
        [10, 8, 10, 8, 0, 0],
        None,
        [5, 15, 25] * 2,
        kind=["run"] * 4 + ["other"] * 2,
    )
    delays = RandomDelay.observed([0, 1], kind="run")
    result = improve(net, delays=delays)
    # Each of the two runs then has a minute to spare, and no train is ever late.
    assert np.diff(result.shifts.reshape(2, 3)).tolist() == [[1, -1], [1, -1]]
    assert result.after == 0
    assert result.before == pytest.approx(simulate(net, delays=delays).mean_delay)


def test_changes_sum_to_gain_and_have_descriptions(improvement):
    changes = improvement.changes
    assert changes["gain"].sum() == pytest.approx(improvement.gain, abs=0.02)
    assert changes["gain"].is_sorted(descending=True)
    assert changes["change"].str.contains(r"\d min (earlier|later)").all()
    assert (
        improvement.times["shift"].to_list() == improvement.shifts[improvement.shifts != 0].tolist()
    )
    assert "cuts the mean arrival delay by" in improvement.verdict


def test_supplement_moves_to_delayed_run():
    calls = {
        "trip": "R1",
        "stop": STOPS[:3],
        "arrival": [None, 430, 440],
        "departure": [420, 430, None],
        "min_run": [None, 10, 8],
    }
    net = mp.network.build(pl.DataFrame(calls), period=None)
    delays = RandomDelay.observed([0, 2], kind="run", stop="Aby")
    result = improve(net, delays=delays, fixed=["Aby", "Carn"])
    assert result.shifts.tolist() == [0, 2, 2, 0]
    assert result.changes["change"].to_list() == ["calls at Berg 2 min later"]
    assert (result.gain, result.bound) == (1, 1)
    assert result.timetable.calls["arrival"][1] == 432
    unweighted = improve(net, delays=delays, weights={"Berg": 0})
    assert not unweighted.shifts.any()
    assert unweighted.network is net
    assert unweighted.verdict.startswith("Nothing changes")


def test_retimed_timetable_has_new_times_and_can_be_retimed(net, improvement):
    rebuilt = mp.network.build(improvement.timetable, period=60)
    times = [sorted(n.events["time"] % 60) for n in (rebuilt, improvement.network)]
    assert times[0] == times[1]
    irregular = improve(improvement.network, delays=DELAYS, regular=False, step=0.5)
    assert irregular.gain > 0
    rebuilt = mp.network.build(irregular.timetable, period=60)
    assert sorted(rebuilt.events["time"] % 60) == sorted(irregular.network.events["time"] % 60)


def test_improve_uses_calibration():
    calibration = mp.network.calibrate(mp.examples.path("records"))
    net = mp.read(mp.examples.path("varden"), calibration=calibration)
    result = improve(net, step=0.5, runs=100, repair=False)
    after = simulate(result.network, event_type="arrival", runs=100)
    assert result.after == pytest.approx(after.mean_delay, rel=1e-3)
    assert result.gain > 0.03 and "calibrated" in result.verdict


def test_passenger_weights_change_objective():
    net = mp.read(mp.examples.path("regional"))
    unweighted, weighted = (improve(net, weights=w, runs=200) for w in (None, "passengers"))
    assert "passengers' mean delay" in weighted.verdict
    assert weighted.before != unweighted.before


def test_infeasible_repair_lists_conflicting_constraints(net):
    run = net.activity("A out Aby dep", "A out Berg arr")
    tight = net.with_minimum(run, net.activities["duration"][run] + 9)
    with pytest.raises(mp.InfeasibleError, match=r"--budget.*--no-repair") as error:
        improve(tight)
    deficit, slack, trip = error.value.constraints
    assert deficit == 'the run from "A out Aby dep" to "A out Berg arr" is 9 min below its minimum'
    assert slack.startswith('the 4 activities from "A out Berg arr" to "A out Dale arr" have')
    assert trip == 'the trip "A out" may not get longer'
    with pytest.raises(mp.InfeasibleError, match="--max-shift") as error:
        improve(net.with_minimum(run, net.activities["duration"][run] + 3), budget=60, shift=1)
    assert '"A out Aby dep" may be at most 1 min earlier' in error.value.constraints
    unrepaired = improve(tight, repair=False, runs=100)
    assert unrepaired.network.activities["slack"].min() >= -9
    assert unrepaired.violations_after and "still not realistic" in unrepaired.verdict


def test_improve_is_independent_of_thread_count():
    day = Network.from_arrays(range(40), range(1, 41), [4, 5, 3, 5] * 10, None, range(9, 214, 5))
    results = []
    for threads in (1, 3):
        mp.set_threads(threads)
        results.append(improve(day, step=0.1))
    assert results[0].gain > 0
    assert results[0].to_dict() == results[1].to_dict()


def test_improve_accepts_huge_time_limit(net):
    limited, unlimited = (improve(net, runs=32, time_limit=limit) for limit in (1e308, None))
    assert not limited.hurried
    assert np.array_equal(limited.shifts, unlimited.shifts)


def test_improve_supports_progress_time_limit_and_interrupt(net, improvement):
    calls = []
    hurried = improve(net, time_limit=0, progress=lambda *call: calls.append(call))
    assert hurried.hurried and not improvement.hurried
    assert hurried.network.activities["slack"].min() >= 0
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]

    def raise_interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        improve(net, progress=raise_interrupt)


def test_improvement_survives_pickling(improvement):
    assert pickle.loads(pickle.dumps(improvement)).to_dict() == improvement.to_dict()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift": -1}, "shift must be at least 0"),
        ({"shift": 61}, "shift must be at most 60"),
        ({"step": 0}, "step must be at least"),
        ({"fixed": "Bergg"}, 'Did you mean "Berg"'),
        ({"fixed": 3}, "fixed must be names"),
        ({"weights": {"Dail": 2}}, 'Did you mean "Dale"'),
        ({"weights": [1, 2]}, "but 2 weights"),
        ({"weights": dict.fromkeys(STOPS, 0)}, "no event has a weight"),
        ({"weights": "passengers"}, "no passenger numbers"),
        ({"runs": 1}, "runs must be at least 32"),
    ],
)
def test_improve_rejects_invalid_arguments(net, options, message):
    with pytest.raises(mp.InputError, match=message):
        improve(net, **options)


def test_improve_rejects_network_without_times_or_symmetry():
    with pytest.raises(mp.InputError, match="no times"):
        improve(Network.from_arrays([0], [0], [1], [1]))
    with pytest.raises(mp.InputError, match="no symmetry"):
        improve(Network.from_arrays([0], [1], [1], [0], [0, 2]), symmetric=True)


def test_diagnostics_distinguish_limits_delays_and_network(net):
    result = improve(net, delays=DELAYS, fixed="A", runs=32)
    limits = [d.code for d in result.diagnostics if isinstance(d, RetimingLimit)]
    delays = [d.values for d in result.diagnostics if isinstance(d, DelayAssumption)]
    inherited = tuple(d for d in result.diagnostics if not isinstance(d, ResultAssumption))
    assert limits == ["shift_limit", "transfers_kept", "fixed_events"]
    assert delays == [{"delay": DELAYS[0]}]
    assert inherited == net.diagnostics


def test_repair_of_edit_restores_fitted_norm():
    # The baseline has a headway of 1 min, where the norm is 2, and the edit halves it.
    calls = {
        "trip": ["P", "P", "Q", "Q"],
        "stop": STOPS[:2] * 2,
        "arrival": [None, 430, None, 431],
        "departure": [420, None, 421, None],
    }
    edited = mp.network.build(mp.Timetable.from_calls(calls).shifted("P", 0.5), period=None)
    result = improve(edited, fixed="Q", shift=0.5, delays=[])
    assert (result.violations_before, result.violations_after) == (2, 0)
    assert result.repair.tolist() == [-0.5, -0.5, 0, 0]
