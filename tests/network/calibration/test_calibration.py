"""Calibration on generated records. Other seeds of the generator give the expected values."""

import gzip
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from benches.generators.records import MIN_DWELL, MIN_RUN, generate_records, get_planned_calls
from maxplus.network import build, calibrate, simulate

# Trains are five minutes apart, so that much of their delay is passed on.
DENSE_TRAFFIC = {"every": 5.0, "trains": 12, "stops": 5}


@pytest.fixture(scope="module")
def hourly_calibration():
    return calibrate(generate_records(days=150, trains=20, every=60.0, slow_stop=3))


@pytest.fixture(scope="module")
def calls():
    return get_planned_calls(generate_records(days=1, every=60.0))


def get_arrival_delays(table):
    return (table["actual_arrival"] - table["planned_arrival"]).drop_nulls().clip(0)


def simulate_arrivals(calls, calibration, runs=500, **options):
    net = build(calls, period=None, calibration=calibration, **options)
    return simulate(net, runs=runs, event_type="arrival", quantiles=0.99)


def test_calibration_predicts_mean_and_tail_of_other_days(hourly_calibration, calls):
    actual, result = (
        generate_records(days=1500, every=60.0, slow_stop=3, seed=1),
        simulate_arrivals(calls, hourly_calibration),
    )
    assert result.punctuality[3] == pytest.approx(
        (get_arrival_delays(actual) <= 3).mean(), abs=0.02
    )
    assert result.mean_delay == pytest.approx(get_arrival_delays(actual).mean(), rel=0.07)
    # Such delays at the last stop arise only if losses are correlated along the trip.
    last = result.stops.filter(stop="S5")["q99"][0]
    assert last == pytest.approx(
        get_arrival_delays(actual.filter(stop="S5")).quantile(0.99), rel=0.15
    )
    assert (
        hourly_calibration.passed
        and hourly_calibration.to_dict()["held_back"] == "every other week"
    )
    assert "cover 100%" in result.verdict and result.to_dict()["calibrated"]


def test_build_reads_calibration_from_path(hourly_calibration, calls, tmp_path):
    path = tmp_path / "line.calibration"
    hourly_calibration.save(path)
    expected = build(calls, period=None, calibration=hourly_calibration).activities
    for source in (path, str(path)):
        assert build(calls, period=None, calibration=source).activities.equals(expected)
    with pytest.raises(mp.InputError, match="no such file"):
        build(calls, calibration=tmp_path / "absent.calibration")


def test_calibration_finds_minima_and_slow_segment(hourly_calibration, calls):
    worst = hourly_calibration.places.row(0, named=True)
    assert (worst["kind"], worst["to_stop"]) == ("run", "S3")
    net = build(calls, period=None, calibration=hourly_calibration)
    runs = net.activities.filter(kind="run").head(5)
    assert runs["minimum"].to_list() == pytest.approx(MIN_RUN + np.array([0, 0, 2, 0, 0]), abs=0.1)
    assert set(runs["origin"]) == {"measured"}
    assert net.activities.filter(kind="dwell")["minimum"][3] == pytest.approx(MIN_DWELL, abs=0.05)
    assert mp.network.analyze(net).violations.height == 20
    # Running times that allow for the measured minima have no violation.
    slower_calls = get_planned_calls(generate_records(days=1, every=60.0, run=MIN_RUN + 2.5))
    slower = build(slower_calls, period=None, calibration=hourly_calibration)
    assert (slower.activities["slack"] >= 0).all()


def test_dwell_minimum_excludes_wait_for_scheduled_time():
    # With two minutes to spare on each run, nearly every train stands for longer than planned.
    table = generate_records(days=10, run=12.0, stops=3, every=60.0)
    assert calibrate(table).places.filter(kind="dwell")["minimum"].max() <= 1


def test_user_minimum_overrides_calibration(hourly_calibration, calls):
    slow = calls.with_columns(min_run=pl.when(pl.col("stop") == "S1").then(20))
    assert (
        simulate_arrivals(slow, hourly_calibration).stops.filter(stop="S1")["mean_delay"][0] >= 10
    )


def test_calibrated_delay_responds_to_changed_running_times(hourly_calibration):
    looser, tighter = (
        generate_records(days=500, every=60.0, slow_stop=3, run=run) for run in (11.0, 9.0)
    )
    assert simulate_arrivals(
        get_planned_calls(looser), hourly_calibration
    ).mean_delay == pytest.approx(get_arrival_delays(looser).mean(), rel=0.25)
    # Late trains are modelled on the recorded late ones, which overstates this delay.
    assert (
        1
        < simulate_arrivals(get_planned_calls(tighter), hourly_calibration).mean_delay
        / get_arrival_delays(tighter).mean()
        < 1.6
    )


def test_passed_on_delay_counts_once():
    calibration, actual = (
        calibrate(generate_records(days=200, **DENSE_TRAFFIC)),
        generate_records(days=2000, seed=1, **DENSE_TRAFFIC),
    )
    with_headways = simulate_arrivals(get_planned_calls(actual), calibration, 1000)
    alone = simulate_arrivals(get_planned_calls(actual), calibration, 1000, headway=None)
    for result in (with_headways, alone):
        assert result.mean_delay == pytest.approx(get_arrival_delays(actual).mean(), rel=0.1)
    assert alone.passed_on == 0 and with_headways.passed_on > 0.2 * with_headways.mean_delay


def test_calibrate_handles_rounded_and_missing_times():
    table = generate_records(days=100, every=60.0, step=60)
    is_missing = pl.Series(np.random.default_rng(1).random(table.height) < 0.1) | (
        table["stop"] == "S2"
    )
    actual = pl.col("actual_arrival", "actual_departure")
    calibration = calibrate(table.with_columns(pl.when(~is_missing).then(actual)))
    result = simulate_arrivals(get_planned_calls(table), calibration)
    actual_share = (get_arrival_delays(table.filter(stop="S5")) <= 3).mean()
    assert result.stops.filter(stop="S5")["punctual_3"][0] == pytest.approx(actual_share, abs=0.015)
    assert result.network.details["calibrated_share"] == 1
    assert calibration.places.filter(kind="run", to_stop="S1")["minimum"][0] == pytest.approx(
        MIN_RUN, abs=0.5
    )


def test_extra_timing_points_do_not_change_delay(hourly_calibration, calls):
    departures = calls.with_row_index().drop_nulls("departure")
    middle = pl.col("departure") + 4
    points = departures.with_columns(
        pl.col("stop") + " Junction", arrival=middle, departure=middle, passing=True
    )
    extended_calls = pl.concat([calls.with_row_index(), points], how="diagonal").sort(
        "index", maintain_order=True
    )
    result = simulate_arrivals(extended_calls.drop("index"), hourly_calibration)
    assert result.mean_delay == pytest.approx(
        simulate_arrivals(calls, hourly_calibration).mean_delay, rel=0.04
    )
    assert not result.network.warnings


def test_stops_are_suggested_and_mapped(hourly_calibration, calls, tmp_path):
    renamed_calls = calls.with_columns(pl.col("stop").replace({"S0": "s 0", "S5": "Stop 5"}))
    net = build(renamed_calls, period=None, calibration=hourly_calibration)
    values = {diagnostic.code: diagnostic.values for diagnostic in net.diagnostics}
    assert values["calibration_unknown_stops"]["suggestions"] == (("Stop 5", "S5"),)
    assert values["calibrated"]["coverage"] == pytest.approx(8 / 9)
    assert net.details["calibrated_share"] == pytest.approx(8 / 9)
    assert simulate(net, runs=50).stops.filter(stop="Stop 5")["mean_delay"][0] > 1
    (tmp_path / "names.csv").write_text("Records;Timetable\nS5;Stop 5\nS9;Elsewhere\n")
    for names in ({"S5": "Stop 5"}, tmp_path / "names.csv"):
        assert not build(
            renamed_calls, period=None, calibration=hourly_calibration.renamed(names)
        ).warnings
    for names, message in (({"S55": "X"}, 'Did you mean "S5"'), ({"S5": "S4"}, "two stops")):
        with pytest.raises(mp.InputError, match=message):
            hourly_calibration.renamed(names)


def make_short_run_calls(stops, run_minutes=2.0):
    times = 360 + run_minutes * np.arange(len(stops))
    return pl.DataFrame({"trip": "short", "stop": stops, "arrival": times, "departure": times})


def make_short_run_records(losses):
    """For each of `losses`, one train on a run of 2 min of its own, from T0 to T1 and so on."""
    rows = [
        ("2024-01-02", f"short {index}", "L0", f"T{index + step}", *[planned] * 2, *[actual] * 2)
        for index, loss in enumerate(losses)
        for step, planned, actual in ((0, 600.0, 600.0), (1, 602.0, 602.0 + loss))
    ]
    table = generate_records(days=28, trains=5)
    return pl.concat([table, pl.DataFrame(rows, table.schema, orient="row")])


def test_timetable_without_records_has_default_delays():
    calibration = calibrate(make_short_run_records([6]))
    calls = make_short_run_calls([f"U{index}" for index in range(20)])
    calibrated, default = (build(calls, period=None, calibration=c) for c in (calibration, None))
    result = simulate(calibrated)
    assert result.events.equals(simulate(default).events)
    assert "assumed" in result.verdict and calibrated.details["calibrated_share"] == 0
    forecasts = [mp.network.forecast(net, {"short U0 dep": 364}) for net in (calibrated, default)]
    assert forecasts[0].events.equals(forecasts[1].events)


def test_unrecorded_line_has_default_delays_next_to_recorded_line(calls):
    calibration = calibrate(make_short_run_records([6]))
    # The run from T0 to T1 has a single record, and no other run is of similar length.
    short_calls = make_short_run_calls([f"T{index}" for index in range(20)])
    net = build(
        pl.concat([calls, short_calls], how="diagonal_relaxed"),
        period=None,
        calibration=calibration,
    )
    # The recorded start at T0 is on time.
    run_delay = simulate(build(short_calls, period=None), runs=1).delays[0]
    expected = simulate(build(short_calls, period=None), delays=run_delay).events["mean_delay"]
    actual = simulate(net).events.filter(trip="short")["mean_delay"]
    assert actual.to_list() == pytest.approx(expected.to_list(), abs=0.6)


def test_unrecorded_direction_has_delays_of_similar_runs():
    # All 40 recorded trains lose exactly 3 minutes on their run of 30 minutes.
    rows = [
        (f"2024-01-{day:02d}", f"t{hour}", stop, *[time] * 2, *[time + loss] * 2)
        for day in range(1, 11)
        for hour in range(6, 10)
        for stop, time, loss in (("Ash", 60.0 * hour, 0), ("Birch", 60.0 * hour + 30, 3))
    ]
    times = [
        f"{kind}_{side}" for kind in ("planned", "actual") for side in ("arrival", "departure")
    ]
    calibration = calibrate(pl.DataFrame(rows, ["date", "train", "stop", *times], orient="row"))
    routes = {"out": ["Ash", "Birch"], "back": ["Birch", "Ash"], "unknown": ["Birch", "Cedar"]}
    calls = pl.concat(
        make_short_run_calls(stops, 30).with_columns(trip=pl.lit(name))
        for name, stops in routes.items()
    )
    events = simulate(build(calls, period=None, calibration=calibration)).events
    delays = dict(events.filter(type="arrival")["trip", "mean_delay"].rows())
    assert [delays["out"], delays["back"]] == pytest.approx([3, 3], abs=0.1)
    assert delays["unknown"] < 1


def test_outlier_does_not_delay_similar_runs():
    calibration = calibrate(make_short_run_records([0] * 9 + [60] + [0] * 9))
    calls = make_short_run_calls([f"T{index}" for index in range(20)])
    events = simulate(build(calls, period=None, calibration=calibration)).events
    # Shared equally among the 19 runs, the outlier would add up to an hour.
    assert events["mean_delay"].max() < 2


def test_check_fails_if_held_out_weeks_differ():
    table, is_odd_week = (
        generate_records(days=28, trains=10),
        pl.col("date").str.to_date().dt.week() % 2 == 1,
    )
    calibration = calibrate(
        table.with_columns(pl.col("actual_arrival", "actual_departure") + 5 * is_odd_week)
    )
    assert calibration.passed is False
    warning = build(get_planned_calls(table), calibration=calibration).diagnostics[-1]
    assert (warning.code, str(warning)) == ("calibration_check", calibration.verdict)


def test_calibrate_needs_one_reported_run():
    single_train = generate_records(days=1, trains=1)
    assert calibrate(single_train).passed is None
    assert (
        simulate_arrivals(get_planned_calls(single_train), calibrate(single_train), 1).mean_delay
        >= 0
    )
    with pytest.raises(mp.InputError, match="nothing to learn from"):
        calibrate(single_train.drop("actual_arrival"))
    with pytest.raises(mp.InputError, match="must be a Calibration"):
        build(get_planned_calls(single_train), calibration=5)


def test_calibrated_simulation_is_independent_of_threads_and_executor(hourly_calibration, calls):
    net = pickle.loads(pickle.dumps(build(calls, calibration=hourly_calibration)))
    assert net.period == 60
    mp.set_threads(1)
    alone = simulate(net, runs=200).to_dict()
    mp.set_threads(3)
    with ThreadPoolExecutor(2) as pool:
        assert (
            simulate(net, runs=200).to_dict()
            == simulate(net, runs=200, executor=pool).to_dict()
            == alone
        )


def test_calibration_file_round_trips_and_rejects_damage(hourly_calibration, calls, tmp_path):
    hourly_calibration.save(file := tmp_path / "line.calibration")
    loaded = mp.formats.read_calibration(file)
    assert loaded.to_dict() == hourly_calibration.to_dict() and file.stat().st_size < 30_000
    assert (
        simulate_arrivals(calls, loaded, 20).mean_delay
        == simulate_arrivals(calls, hourly_calibration, 20).mean_delay
    )
    original_bytes = file.read_bytes()
    content = json.loads(gzip.decompress(original_bytes))
    newer = gzip.compress(json.dumps(content | {"version": 2}).encode())
    content["model"]["places"]["source"][0] = 99
    for data, message in [
        (newer, "needs a newer maxplus"),
        (gzip.compress(json.dumps(content).encode()), '"source" has a value that is out of range'),
        *(
            (data, "not a calibration file")
            for data in (original_bytes[:500], b"", gzip.compress(b"[1]"))
        ),
    ]:
        file.write_bytes(data)
        with pytest.raises(mp.InputError, match=message):
            mp.formats.read_calibration(file)


def test_calibration_file_without_forecast_check_opens(hourly_calibration, calls, tmp_path):
    hourly_calibration.save(path := tmp_path / "line.calibration")
    content = json.loads(gzip.decompress(path.read_bytes()))
    stored_check = content.pop("forecast")
    assert list(stored_check) == ["weights", "arrival_count", "error", "persistence_error"]
    path.write_bytes(gzip.compress(json.dumps(content).encode()))
    loaded = mp.formats.read_calibration(path)
    unchecked = {"forecast_error": None, "persistence_error": None}
    assert loaded.to_dict() == hourly_calibration.to_dict() | unchecked
    result = mp.network.forecast(build(calls, period=None, calibration=loaded), {"0-0 S0 dep": 368})
    # The simulated median applies: the run to S3 takes two minutes more.
    assert result.events.filter(name="0-0 S5 arr")["q50"].item() > 9
    content["forecast"] = stored_check | {"weights": [2.0] * 9}
    path.write_bytes(gzip.compress(json.dumps(content).encode()))
    with pytest.raises(mp.InputError, match='"weights" has a value that is out of range'):
        mp.formats.read_calibration(path)


def test_calibration_file_has_keys_of_version_1(hourly_calibration, tmp_path):
    hourly_calibration.save(path := tmp_path / "line.calibration")
    content = json.loads(gzip.decompress(path.read_bytes()))
    model = content["model"]
    objects = {"file": content, "check": content["check"], "model": model}
    objects |= {key: value for key, value in model.items() if isinstance(value, dict)}
    assert {name: " ".join(keys) for name, keys in objects.items()} == {
        "file": "format version name trains days first_date last_date warnings model check "
        "forecast",
        "check": "held_back chance arrivals real predicted",
        "model": "stops passes silent deviation lines resolution grain places cells habits "
        "passing_on",
        "places": "kind passing source target line direct trains scheduled minimum lost unused "
        "late_before late_after correction",
        "cells": "place lateness change count",
        "habits": "key offset",
        "passing_on": "order vehicle run_odds start_odds",
    }
