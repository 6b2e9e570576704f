import numpy as np
import polars as pl
import pytest

import maxplus as mp
from benches.generators.records import generate_records, get_planned_calls
from maxplus.network import RandomDelay, Snapshot, Waiting, build, calibrate, forecast

# Two trains from Aby over Bay to Cove, and one from Bay to Dale that is a connection of the first.
CALLS = {
    "trip": ["a"] * 3 + ["b"] * 3 + ["c"] * 2,
    "stop": ["Aby", "Bay", "Cove"] * 2 + ["Bay", "Dale"],
    "arrival": [None, 490, 502, None, 495, 507, None, 510],
    "departure": [480, 492, None, 485, 497, None, 496, None],
}


@pytest.fixture(scope="module")
def net():
    return build(CALLS, period=None, running=90, headway=2, connections=[("Bay", "a", "c")])


def get_median_delays(result):
    return dict(result.events.select("name", "q50").rows())


def test_forecast_without_random_delays_matches_propagation(net):
    predicted = get_median_delays(
        forecast(net, {"a Aby dep": 487.5}, now=490, delays=[], waiting=Waiting.always())
    )
    late = mp.network.propagate(net, {"a Aby dep": 7.5}).events
    assert {name: delay for name, delay in predicted.items() if delay} == dict(
        late["name", "delay"].rows()
    )


def test_actual_time_is_kept_even_below_minimum(net):
    result = forecast(net, {"a Aby dep": 485, "a Bay arr": 488})
    row = result.events.filter(name="a Bay arr").select("state", "q10", "q50", "q90").row(0)
    assert row == ("reported", -2, -2, -2) and result.now == 488
    assert get_median_delays(result)["a Bay dep"] == 0
    assert "persistent_delays" in [diagnostic.code for diagnostic in result.diagnostics]
    assert "assumed, not measured" in result.verdict


def test_unreported_event_is_coming_until_timeout(net):
    result = forecast(net, {"a Aby dep": 480}, now=496)
    assert result.events.filter(name="a Bay arr").select("state", "q10").row(0) == ("coming", 6)
    # Long overdue at three events, the train has stopped reporting.
    assert get_median_delays(forecast(net, {"a Aby dep": 480}, now=560))["a Cove arr"] < 2


def test_overtaken_train_does_not_delay_other(net):
    result = forecast(net, {"b Aby dep": 485, "a Aby dep": 492}, delays=[])
    assert get_median_delays(result)["b Cove arr"] == 0 and result.trains["trip"].to_list() == [
        "a",
        "b",
    ]


def test_connection_probability_matches_closed_form(net):
    # The feeder is 3 min late, recovers 1, and the transfer has 4 of slack: it may lose 2.
    options = {"delays": RandomDelay.exponential(2, kind="run"), "runs": 20_000}
    for waiting, slack in ((None, 2), (Waiting.up_to(3), 5)):
        result = forecast(net, {"a Aby dep": 483}, waiting=waiting, **options)
        assert result.connections["holds"][0] == pytest.approx(1 - np.exp(-slack / 2), abs=0.01)
    assert result.events.filter(name="a Bay arr")["q90"][0] == pytest.approx(
        2 + 2 * np.log(10), abs=0.15
    )
    cancelled = forecast(net, Snapshot({}, 470, cancelled=range(4)))
    assert (
        cancelled.connections["holds"].to_list() == [0]
        and get_median_delays(cancelled)["a Cove arr"] is None
    )


def test_past_connection_is_not_listed(net):
    # The departure of 8:16 is announced for 8:30, and the change takes 2 minutes.
    def list_connections(feeder_times):
        snapshot = Snapshot(feeder_times, 500, announced={"c Bay dep": 510})
        return forecast(net, snapshot).connections["time", "scheduled_time"].rows()

    assert list_connections({"a Bay arr": 490}) == []
    assert (
        list_connections({"a Bay arr": 499}) == list_connections({"a Aby dep": 495}) == [(510, 496)]
    )


def test_announced_departure_applies_with_calibration():
    records = mp.examples.path("records")
    net = mp.read(records, calibration=mp.network.calibrate(records))
    result = forecast(net, Snapshot({}, 380, announced={"101 Norhaven dep": 420}), runs=64)
    time, delay = result.events.filter(name="101 Norhaven dep")["time", "q50"].row(0)
    assert time + delay == 420 and result.trains["delay"].to_list() == [delay]
    assert result.trains["q10"][0] > delay / 2


def test_inferred_turnaround_passes_on_no_delay():
    calls = {
        "trip": [1, 1, 2, 2],
        "stop": [*"ABBA"],
        "arrival": [0, 20, 35, 55],
        "departure": [0, 20, 35, 55],
    }
    for links, delay in (({}, 0), ({"next_trip": [2, 2, None, None]}, 15)):
        net = build(calls | links, period=None, turnaround=5)
        assert get_median_delays(forecast(net, {"1 B arr": 45}))["2 B dep"] == delay


def test_periodic_forecast_matches_propagation():
    net = mp.read(mp.examples.path("regional"))
    result = forecast(
        net, {"RE1 south Elmstead dep": 7 * 60 + 54}, delays=[], waiting=Waiting.always()
    )
    late = mp.network.propagate(
        net, [mp.network.PrimaryDelay(8, event="RE1 south Elmstead dep", period=7)]
    )
    predicted = result.events.filter(result.events["q50"] > 0)
    assert sorted(predicted["name", "period", "q50"].rows()) == sorted(
        late.events["name", "period", "delay"].rows()
    )


def test_calibrated_quantiles_match_other_days():
    table = generate_records(days=400, trains=8, every=60.0)
    net = build(get_planned_calls(table), period=None, calibration=calibrate(table), headway=None)
    day = generate_records(days=2000, trains=8, every=60.0, seed=1)
    start, end = (day.filter(stop=stop) for stop in ("S2", "S5"))
    late = (start["actual_departure"] - start["planned_departure"]).is_between(3, 5)
    actual_delays = (end["actual_arrival"] - end["planned_arrival"]).filter(late)
    predicted = forecast(net, {"0-0 S2 dep": 386}).events.filter(name="0-0 S5 arr")
    assert predicted["q50"][0] == pytest.approx(actual_delays.median(), abs=1)
    assert 0.85 < (actual_delays <= predicted["q90"][0]).mean() < 0.95


@pytest.mark.parametrize("delay", [0, 4, 90])
def test_uncalibrated_median_keeps_delay(delay):
    calls = get_planned_calls(generate_records(days=1, trains=1, stops=12))
    result = forecast(build(calls, period=None), {"0-0 S0 dep": 360 + delay})
    coming = result.events.filter(state="coming")
    assert set(coming["q50"]) == {delay}
    assert coming["q10"].min() < delay < coming["q90"].min()


@pytest.mark.parametrize(("missing_stops", "expected"), [((), 6), (("S2", "S4"), 0)])
def test_overdue_train_is_delayed_unless_reports_are_often_missing(missing_stops, expected):
    calls = get_planned_calls(generate_records(days=1, trains=3, stops=9, every=120.0))
    net = build(calls, period=None)
    due_time = net.events.filter(name="0-2 S6 arr")["time"].item()
    is_missing = (pl.col("trip") == "0-0") & pl.col("stop").is_in(missing_stops)
    past = net.events.filter(pl.col("time") < due_time, ~is_missing)
    result = forecast(net, dict(past["name", "time"].rows()), now=due_time + 6)
    assert get_median_delays(result)["0-2 S8 arr"] == expected


def test_uncalibrated_median_adds_shrunk_change_of_earlier_trains():
    calls = get_planned_calls(generate_records(days=1, trains=4, stops=6, every=120.0))
    net = build(calls, period=None)
    # From S3 on, the first three trains are later by 1, 4 and 20 minutes.
    loss = pl.col("trip").replace_strict({"0-0": 1, "0-1": 4, "0-2": 20}, default=0)
    events = net.events.with_columns(pl.col("time") + 2 + loss * (pl.col("stop") >= "S3"))
    now = events.filter(name="0-3 S1 dep")["time"].item()
    actual = dict(events.filter(pl.col("time") <= now)["name", "time"].rows())
    medians = get_median_delays(forecast(net, actual, now))
    assert medians["0-3 S2 arr"] == 2
    assert medians["0-3 S3 arr"] == medians["0-3 S5 arr"] == 2 + 4 * 3 / (3 + 5)


def make_persistent_records(seed):
    """Records in which a train keeps its delay, unless it is one of those that lose time steadily.

    35% of the trains are of that kind. Independent draws would delay nearly every train.
    """
    table = generate_records(days=60, trains=8, stops=10, every=120.0)
    rng, shape = np.random.default_rng(seed), (60 * 8, 10)
    losses = (rng.random((shape[0], 1)) < 0.35) * rng.uniform(0, 4, shape)
    delay = pl.Series((rng.exponential(20, (shape[0], 1)) + losses.cumsum(axis=1)).ravel().round())
    return table.with_columns(
        actual_arrival=pl.col("planned_arrival") + delay,
        actual_departure=pl.col("planned_departure") + delay,
    )


def test_calibration_shrinks_forecast_where_persistence_wins():
    table = make_persistent_records(0)
    calibration = calibrate(table)
    assert calibration.forecast_error <= calibration.persistence_error
    net = build(get_planned_calls(table), period=None, calibration=calibration)
    result = forecast(net, {"0-0 S0 dep": 380})
    # Most trains keep their delay, so that is the true median. The simulated one is about 25.
    row = result.events.filter(name="0-0 S9 arr").row(0, named=True)
    assert row["q50"] == pytest.approx(20, abs=1) and row["q90"] > 25
    assert "forecast_shrinkage" in [diagnostic.code for diagnostic in result.diagnostics]


def test_forecast_of_unchecked_calibration_keeps_delay():
    table = generate_records(days=1, trains=1, stops=12)
    calibration = calibrate(table)
    assert calibration.forecast_error is None
    net = build(get_planned_calls(table), period=None, calibration=calibration)
    assert get_median_delays(forecast(net, {"0-0 S0 dep": 370}))["0-0 S11 arr"] == 10


@pytest.mark.parametrize(
    ("actual", "now", "message"),
    [
        ({"a Aby dpe": 480}, 490, 'Did you mean "a Aby dep"'),
        ({"a Aby dep": 495}, 490, "but now is 8:10"),
        ({"a Aby dep": 29_000}, None, "over a day from its scheduled time"),
        ({"a Aby dep": "8:00"}, None, "must be a"),
        ({}, None, "give now"),
        ([480], 490, "actual must be like"),
    ],
)
def test_forecast_rejects_invalid_actual_times(net, actual, now, message):
    with pytest.raises(mp.InputError, match=message):
        forecast(net, actual, now)
