import pickle
from fractions import Fraction
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxplus as mp
from maxplus.network import Network, analyze
from maxplus.network.stability.relief import count_repeated_circuits


def enumerate_cycle_time(net):
    """Return the largest ratio over all simple circuits."""
    arcs = net.activities.select("source", "target", "minimum", "tokens").rows()
    ratios = []
    for size in range(1, net.events.height + 1):
        for nodes in permutations(range(net.events.height), size):
            hops = zip(nodes, nodes[1:] + nodes[:1], strict=True)
            for circuit in product(*([a for a in arcs if a[:2] == hop] for hop in hops)):
                ticks = sum(round(arc[2] * 60_000) for arc in circuit)
                ratios.append(Fraction(ticks, 60_000 * sum(arc[3] for arc in circuit)))
    return max(ratios, default=None)


def make_two_shuttles():
    """Return two circuits of 64 and 58.5 minutes, with one vehicle each."""
    return Network.from_arrays(
        source=[0, 1, 2, 3],
        target=[1, 0, 3, 2],
        minimum=[56, 8, 49.5, 9],
        tokens=[0, 1, 0, 1],
        period=60,
        kind=["run", "turnaround"] * 2,
    )


def test_relief_follows_critical_circuit():
    relief = analyze(make_two_shuttles()).relief()
    assert relief.target == 57
    actions = [(a.measure, a.activities.tolist(), a.minutes, a.cycle_time) for a in relief.actions]
    # A run may save a tenth of its minimum, and each activity is cut only once.
    assert actions == [
        ("time", [0], 5, 59),
        ("time", [1], 1, 58.5),
        ("time", [2], 1, 58),
        ("vehicle", [1], 0, 58.5),
        ("vehicle", [3], 0, 32),
    ]
    assert relief.actions[0].network.activities["minimum"].to_list() == [51, 8, 49.5, 9]
    assert relief.table()["measure", "minutes", "cycle_time"].row(0) == ("time", 5, 59)
    assert pickle.loads(pickle.dumps(relief)).to_dict() == relief.to_dict()


def test_relief_respects_target_and_step_limit():
    analysis = analyze(make_two_shuttles())
    assert [action.minutes for action in analysis.relief(target=60).actions] == [4, 0]
    actions = analysis.relief(target=10, steps=1).actions
    assert [action.cycle_time for action in actions] == [59, 58.5]
    assert analysis.relief(target=64).actions == ()
    for options in ({"target": -1}, {"target": "soon"}, {"steps": 0}, {"steps": 10**9}):
        with pytest.raises(mp.InputError):
            analysis.relief(**options)


def test_relief_adds_vehicle_where_cycle_time_falls_most():
    # Both circuits pass the second turnaround, and only the slower passes the first.
    net = Network.from_arrays(
        [0, 0, 1], [1, 1, 0], [30, 29, 28], [0, 0, 1], None, 60, ["turnaround", "run", "turnaround"]
    )
    (vehicle,) = (action for action in analyze(net).relief().actions if action.measure == "vehicle")
    assert (vehicle.activities.tolist(), vehicle.cycle_time) == ([2], 29)


def test_relief_reports_original_rows_of_removed_transfers():
    net = Network.from_arrays([0, 1], [0, 1], [70, 65], [1, 1], None, 60, "transfer")
    actions = [action for action in analyze(net).relief().actions if action.measure != "time"]
    assert [
        (action.measure, action.activities.tolist(), action.cycle_time) for action in actions
    ] == [
        ("connection", [0], 65),
        ("connection", [1], None),
    ]


@pytest.mark.parametrize(
    "arcs", [([0], [1], [5], [0]), ([0], [0], [0], [1]), ([0], [0], [-3], [1])]
)
def test_relief_is_empty_without_positive_cycle_time(arcs):
    relief = analyze(Network.from_arrays(*arcs, period=60)).relief()
    assert (relief.target, relief.actions, relief.table().height) == (None, (), 0)


ARCS = st.tuples(
    st.integers(0, 3),
    st.integers(0, 3),
    st.sampled_from([-2, 0, 1 / 60_000, 0.25, 1, 7, 33, 58, 10**9]),
    st.integers(1, 3),
    st.sampled_from(["run", "turnaround", "transfer"]),
)


@given(st.lists(ARCS, min_size=1, max_size=7))
def test_action_cycle_time_matches_circuit_enumeration(arcs):
    *numbers, kinds = zip(*arcs, strict=True)
    net = Network.from_arrays(*numbers, period=60, kind=kinds)
    previous = dict.fromkeys(("time", "vehicle", "connection"), net)
    for action in analyze(net).relief(steps=3).actions:
        assert action.cycle_time == enumerate_cycle_time(action.network)
        old, new = previous[action.measure].activities, action.network.activities
        if action.measure == "time":
            saved = (old["minimum"] - new["minimum"]).to_numpy()
            assert saved.min() >= 0
            assert saved.sum() == saved[action.activities].sum()
            assert saved[action.activities] == pytest.approx(float(action.minutes), abs=1e-5)
            assert action.minutes > 0
        elif action.measure == "vehicle":
            added = (new["tokens"] - old["tokens"]).to_numpy()
            assert (added.sum(), added[action.activities].tolist()) == (1, [1])
        else:
            assert (old.height - new.height, kinds[action.activities[0]]) == (1, "transfer")
        previous[action.measure] = action.network


@pytest.fixture(scope="module")
def shuttle():
    """A line every half hour, 50 minutes each way and 8 to turn: two circuits of two vehicles."""
    calls = {
        "trip": ["out", "out", "back", "back"],
        "line": "S1",
        "stop": ["Aby", "Dale", "Dale", "Aby"],
        "arrival": [None, 470, None, 530],
        "departure": [420, None, 480, None],
        "every": 30,
    }
    return mp.network.build(calls, period=60, turnaround=8, running=100)


def test_action_changes_all_repeats_of_line(shuttle):
    analysis = analyze(shuttle)
    assert (analysis.cycle_time, analysis.vehicles) == (58, 4)
    saving, vehicle = analysis.relief(target=57).actions
    # Each circuit of 116 minutes in two periods saves two minutes.
    assert (saving.minutes, saving.cycle_time, len(saving.activities)) == (2, 57, 2)
    assert saving.description.startswith("Cut the ")
    assert saving.place in saving.description.replace(" to ", " – ")
    # Five vehicles take 116 minutes each for two departures an hour.
    assert vehicle.cycle_time == Fraction(2 * 116, 5)
    assert analyze(vehicle.network).vehicles == 5
    assert vehicle.network.activities["slack"].min() >= 0


def test_count_repeated_circuits_merges_repeats_of_line(shuttle):
    bottlenecks = analyze(shuttle).bottlenecks
    assert [circuit.cycle_time for circuit in bottlenecks[:2]] == [58, 58]
    groups = count_repeated_circuits(bottlenecks)
    assert [count for circuit, count in groups if circuit.cycle_time == 58] == [2]


@pytest.mark.parametrize("name", ["regional", "timetable"])
def test_action_apply_gives_stated_cycle_time(name):
    net = mp.read(mp.examples.path(name))
    actions = analyze(net).relief(target=20, steps=4).actions
    assert {"time", "vehicle"} <= {action.measure for action in actions}
    edited = {}
    for action in actions:
        before = edited.get(action.measure, net)
        edited[action.measure] = after = action.apply(before)
        assert analyze(after).cycle_time == action.cycle_time <= analyze(before).cycle_time
        if action.measure == "time":
            saved = before.activities["minimum"] - after.activities["minimum"]
            assert np.flatnonzero(saved).tolist() == action.activities.tolist()
            assert saved.max() == pytest.approx(action.minutes)
    with pytest.raises(mp.InputError, match="does not have the activities"):
        actions[0].apply(Network.from_arrays([0], [0], [1], [1]))


def test_analyze_command_prints_actions(cli):
    output = cli("analyze", mp.examples.path("regional")).stdout
    assert "Add a vehicle to R4: at Reed Quay" in output
    assert "Cut the turnaround of R4 at Reed Quay by 1 min" in output
