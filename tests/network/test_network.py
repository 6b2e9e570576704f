import pickle
from fractions import Fraction

import numpy as np
import pytest

import maxplus as mp
from maxplus.network import Network, analyze


@pytest.fixture
def shuttle():
    return Network.from_arrays(
        [0, 1, 2, 3],
        [1, 2, 3, 0],
        [20, 5.25, 20, 20 / 60],
        [0, 0, 0, 1],
        time=[0, 22, 30, 52],
        period=60,
        kind=["run", "turnaround"] * 2,
        names=["Bern.dep", "Thun.arr", "Thun.dep", "Bern.arr"],
    )


def test_from_arrays_stores_exact_times(shuttle):
    assert analyze(shuttle).cycle_time == 45 + Fraction(1, 4) + Fraction(1, 3)
    assert shuttle.activities["slack"].to_list() == pytest.approx([2, 2.75, 2, 23 / 3])
    assert shuttle.assumptions == ()


def test_from_arrays_reports_rounding():
    (diagnostic,) = Network.from_arrays([0], [0], [np.pi], [1]).diagnostics
    assert (diagnostic.code, diagnostic.severity) == ("times_rounded", "assumption")


def test_from_arrays_derives_tokens_from_times():
    net = Network.from_arrays([0, 1, 0], [1, 0, 1], [10, 5, 75], None, [50, 0], 60)
    assert net.activities["tokens"].to_list() == [1, 0, 3]
    assert net.activities["duration"].to_list() == [10, 50, 130]


def test_edits_return_new_network(shuttle):
    turnaround = shuttle.activity("Thun.arr", "Thun.dep")
    slower = shuttle.with_minimum(turnaround, 25)
    assert analyze(slower).cycle_time == 65 + Fraction(1, 3)
    assert slower.activities["tokens"].sum() == 1
    assert slower.diagnostics[-1].code == "minimum_changed"
    assert slower.diagnostics[-1].values == {
        "activity": ("turnaround", "Thun.arr", "Thun.dep"),
        "minutes": 25,
    }
    assert analyze(slower.with_vehicle(turnaround)).cycle_time == (65 + Fraction(1, 3)) / 2
    assert analyze(shuttle.without("turnaround")).cycle_time is None
    runs = shuttle.activities["kind"] == "run"
    assert shuttle.with_minimum(runs, [1, 2]).activities["minimum"].to_list()[::2] == [1, 2]
    assert shuttle.activities["minimum"][turnaround] == 5.25


def test_from_arrays_copies_arrays():
    events = np.zeros(1, np.uint32)
    net = Network.from_arrays(events, events, [1], [1])
    events[0] = 9
    assert net.activities["source"][0] == 0


def test_event_resolves_name_and_row(shuttle):
    assert (shuttle.event("Thun.dep"), shuttle.event(np.int32(3))) == (2, 3)
    with pytest.raises(mp.InputError, match=r'no event "Bern dep". Did you mean "Bern.dep"\?'):
        shuttle.event("Bern dep")
    with pytest.raises(mp.InputError, match="rows are 0 to 3"):
        shuttle.event(4)


def test_analysis_survives_pickling(shuttle):
    unpickled = pickle.loads(pickle.dumps(analyze(shuttle)))
    assert unpickled.to_dict() == analyze(shuttle).to_dict()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"minimum": [1, np.nan]}, r"minimum\[1\] is nan"),
        ({"minimum": [1, 2**62]}, r"minimum\[1\]"),
        ({"minimum": [1]}, "minimum has 1"),
        ({"target": [1]}, "target has 1"),
        ({"time": [0]}, "only 1 events"),
        ({"period": None}, "without a period has no tokens"),
        ({"period": 0}, "more than 0"),
        ({"kind": ["run", "rnu"]}, 'Did you mean "run"'),
        ({"names": ["a", "a"]}, "a unique name"),
    ],
)
def test_from_arrays_rejects_invalid_arrays(changes, message):
    valid = {"source": [0, 1], "target": [1, 0], "minimum": [1, 1], "tokens": [0, 1]}
    with pytest.raises(mp.InputError, match=message):
        Network.from_arrays(**valid | {"time": [0, 5], "period": 10} | changes)


def test_network_rejects_ragged_lists_and_missing_events():
    from_arrays, ragged = mp.network.Network.from_arrays, [[0], [0, 0]]
    net = from_arrays([0], [0], [1], [1])
    for call in (
        lambda: from_arrays([0], [0], [1], [1], kind=ragged),
        lambda: net.with_minimum(ragged, 1),
        lambda: net.with_minimum(0, ragged),
    ):
        with pytest.raises(mp.MaxPlusError, match="flat list"):
            call()
    with pytest.raises(mp.MaxPlusError, match="the network is empty"):
        from_arrays([], [], [], []).event(0)
