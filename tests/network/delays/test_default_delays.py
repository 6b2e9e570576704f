import numpy as np
import polars as pl
import pytest
from scipy import stats

import maxplus as mp
from maxplus.network import RandomDelay, simulate

LINKS = RandomDelay(kind="turnaround", link_probability=0.25)


def make_trunk_calls(mode):
    """Four lines every 15 min, evenly spaced on a shared trunk, with layovers of 7 min."""
    rows = []
    for line_index, line in enumerate("PQRS"):
        stops = [f"{line} {index}" if index < 8 else f"Trunk {index}" for index in range(18)]
        for direction, route, start in (("in", stops, 0), ("out", stops[::-1], 75)):
            for index, stop in enumerate(route):
                time = start + 3.75 * line_index + 4 * index
                rows.append((f"{line} {direction}", line, mode, 15, stop, time, time))
    columns = ["trip", "line", "mode", "every", "stop", "arrival", "departure"]
    return pl.DataFrame(rows, columns, orient="row")


def make_shuttle_calls(**columns):
    """One trip from A to B, and one back after a layover of 5 min."""
    times = [0, 10, 15, 25]
    calls = {"trip": [*"aabb"], "line": ["S"] * 4, "stop": [*"ABBA"]}
    return calls | {"arrival": times, "departure": times} | columns


def get_return_delay(net, *delays):
    """Return the mean delay at the start of trip b if trip a starts 10 min late."""
    late_start = RandomDelay.observed([10], kind="start", stop="A")
    events = simulate(net, runs=20_000, delays=[late_start, *delays]).events
    return events.filter(name="b B dep")["mean_delay"].item()


@pytest.mark.parametrize("options", [{}, {"turnaround": 5}])
def test_default_punctuality_of_metro_trunk_is_in_range_of_records(options):
    net = mp.network.build(make_trunk_calls("metro"), **options)
    result = simulate(net, runs=100)
    # Recorded metros have 71 to 81% within 3 minutes.
    assert 0.7 < result.punctuality[3] < 0.85 and result.delay_growth is None
    assert {delay.mode for delay in result.delays} == {"metro", None}
    assert simulate(net, runs=100, delays=result.delays).mean_delay == result.mean_delay


def test_default_delays_follow_mode_of_each_trip():
    calls = {
        mode: make_trunk_calls(mode).with_columns(pl.col("trip", "line", "stop") + f" {mode}")
        for mode in ("rail", "metro", "tram")
    }
    mixed = simulate(mp.network.build(pl.concat(calls.values())), runs=8).events
    for mode_calls in calls.values():
        expected = simulate(mp.network.build(mode_calls), runs=8).events
        actual = expected.select("name").join(mixed, on="name", maintain_order="left")
        assert actual["mean_delay"].to_list() == expected["mean_delay"].to_list()


def test_written_network_keeps_default_delays_of_its_mode(tmp_path):
    net = mp.network.build(make_trunk_calls("metro"))
    mp.write(net, tmp_path / "metro")
    actual, expected = (simulate(n, runs=8) for n in (mp.read(tmp_path / "metro"), net))
    assert (actual.delays, actual.mean_delay) == (expected.delays, expected.mean_delay)


def test_link_probability_applies_to_inferred_turnaround():
    net = mp.network.build(make_shuttle_calls(), period=None, running=100, turnaround=3)
    # The turnaround has 2 min of slack.
    assert get_return_delay(net) == 8
    assert get_return_delay(net, LINKS) == pytest.approx(0.25 * 8, rel=0.04)


def test_link_probability_does_not_select_turnaround_of_source():
    calls = make_shuttle_calls(next_trip=["b", "b", None, None])
    net = mp.network.build(calls, period=None, running=100, turnaround=3)
    assert all(delay.link_probability is None for delay in simulate(net, runs=1).delays)
    with pytest.raises(mp.InputError, match="no inferred turnarounds"):
        get_return_delay(net, LINKS)


@pytest.mark.parametrize(
    "values",
    [
        {"link_probability": 0.5},
        {"link_probability": 2, "kind": "turnaround"},
        {"link_probability": 0.5, "kind": "turnaround", "mean": 1},
        {"mean": 1, "mode": "subway"},
    ],
)
def test_random_delay_rejects_invalid_mode_or_link_probability(values):
    with pytest.raises(mp.InputError):
        RandomDelay(**values)


@pytest.mark.parametrize("per_hour", [1.5, 4, 30])
def test_per_hour_delays_on_long_run_have_compound_poisson_distribution(per_hour):
    net = mp.network.Network.from_arrays([0], [1], [60], None, time=[0, 60], kind="run")
    delay = RandomDelay.exponential(3 / per_hour, per_hour=per_hour, kind="run")
    arrival = simulate(net, runs=40_000, delays=delay).events.row(1, named=True)
    counts = np.arange(1, 200)
    late_shares = stats.gamma.sf(3, counts, scale=delay.mean)
    expected = 1 - stats.poisson.pmf(counts, per_hour) @ late_shares
    assert arrival["punctual_3"] == pytest.approx(expected, abs=0.015)
    assert arrival["mean_delay"] == pytest.approx(3, rel=0.02)
