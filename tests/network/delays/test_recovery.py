import math

import numpy as np
import pytest
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

import maxplus as mp
from benches.baselines.delays import propagate_dense
from maxplus.network import (
    Network,
    Waiting,
    circuit_recovery_times,
    propagate,
    rank_delays,
    recovery_matrix,
    recovery_times,
)


@pytest.fixture(scope="module")
def min_path_slack(regional):
    """The minimum slack of a path from the row's event to the column's."""
    slack, activities = np.full((80, 80), np.inf), regional.activities
    for source, target, minutes in activities.select("source", "target", "slack").iter_rows():
        slack[source, target] = min(slack[source, target], minutes)
    return shortest_path(csgraph_from_dense(slack, null_value=np.inf))


def test_recovery_times_match_shortest_paths(regional, min_path_slack):
    for event in range(0, 80, 7):
        assert (recovery_times(regional, event) == min_path_slack[event]).all()
        assert (recovery_times(regional, event, direction="to") == min_path_slack[:, event]).all()
    events = [31, 2, 77, 2]
    assert (recovery_matrix(regional, events) == min_path_slack[np.ix_(events, events)].T).all()
    assert recovery_matrix(regional, []).shape == (0, 0)


def test_propagated_delay_is_excess_over_recovery_time(regional):
    max_delays = propagate(regional, {5: 9}).to_array().max(axis=0)
    assert (max_delays == np.maximum(9 - recovery_times(regional, 5), 0)).all()


def test_circuit_recovery_times_match_circuit_slack(de_vries):
    # The circuit 1 → 4 → 2 → 1 has 45 minutes for 40, 1 → 3 → 2 → 1 for 42, and 3 → 3 15 for 11.
    assert circuit_recovery_times(de_vries()).tolist() == [3, 3, 3, 5]


def test_recovery_times_and_ranking_support_single_day():
    day = Network.from_arrays([0, 1], [1, 2], [9, 5], None, [0, 10, 17])
    assert recovery_times(day, 1).tolist() == [math.inf, 0, 2]
    assert circuit_recovery_times(day, [0]).tolist() == [math.inf]
    assert rank_delays(day, 4).events.select("event", "knock_on").rows() == [(0, 4), (1, 2), (2, 0)]


def test_violation_counts_as_zero_slack():
    ring = mp.network.Network.from_arrays([0, 1], [1, 0], [12, 40], [0, 1], [0, 10], 60)
    assert mp.network.recovery_times(ring, 0).tolist() == [0, 0]
    assert mp.network.circuit_recovery_times(ring).tolist() == [10, 10]


def test_ranking_matches_recursion(de_vries):
    net, steps = de_vries(), []
    ranking = rank_delays(net, 6, progress=lambda *step: steps.append(step))
    knock_on = {event: propagate_dense(net, {(event, 0): 6}, 40).sum() - 6 for event in range(4)}
    expected = sorted(knock_on.items(), key=lambda pair: -pair[1])
    assert ranking.events.select("event", "knock_on").rows() == expected
    assert steps == [(4, 4)]
    without_waiting = rank_delays(net, 6, events=["3"], waiting=Waiting.never())
    assert without_waiting.events["knock_on"].to_list() == [2]


def test_lines_are_ranked_by_mean_knock_on(regional):
    ranking = rank_delays(regional, 5)
    assert set(ranking.events["type"]) == {"departure"}
    assert ranking.lines["mean_knock_on"].is_sorted(descending=True)
    for line, count, mean, max_knock_on, _ in ranking.lines.iter_rows():
        knock_on = ranking.events.filter(line=line)["knock_on"]
        assert (count, mean, max_knock_on) == (
            len(knock_on),
            pytest.approx(knock_on.mean()),
            knock_on.max(),
        )


def test_ranking_lists_unsettled_delays_first():
    net = Network.from_arrays([1, 0, 2], [1, 1, 0], [10, 0, 0], [1, 0, 0], [20, 21, 0], 10)
    ranking = rank_delays(net, 3)
    assert ranking.events["knock_on"].to_list() == [math.inf, math.inf, 0]
    assert "never settles at 2 of 3 events" in ranking.verdict
    truncated = rank_delays(net, 3, periods=4).events
    assert truncated.select("event", "knock_on").rows() == [(1, 9), (0, 8), (2, 0)]
