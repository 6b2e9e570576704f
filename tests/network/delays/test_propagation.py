import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maxplus as mp
from benches.baselines.delays import propagate_dense
from benches.generators.railway import generate_railway
from maxplus.network import Network, PrimaryDelay, Waiting, propagate


def test_propagate_matches_de_vries_example_5(de_vries):
    result = propagate(de_vries((2, 0, 1, 1)), {"2": 1})
    assert result.to_array().tolist() == [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 1]]
    result = propagate(de_vries((3, 0, 4, 5)), {"2": 1})
    assert result.to_array().tolist() == [[0, 1, 0, 0]]
    assert (result.knock_on, result.settling_period) == (0, 1)


def test_propagate_matches_de_vries_example_6(de_vries):
    result = propagate(de_vries(), {"3": 6})
    assert result.to_array().tolist() == [
        [0, 0, 6, 0],
        [0, 5, 2, 1],
        [5, 1, 0, 0],
        [1, 0, 3, 2],
        [0, 2, 0, 0],
        [2, 0, 0, 0],
    ]
    assert (result.knock_on, result.primary, result.total) == (24, 6, 30)
    assert result.settling_period == 6
    chain = result.chain("1", 5)
    assert chain["name"].to_list() == ["3", "2", "1", "3", "2", "1"]
    assert chain["cause_kind"].to_list() == [None, "transfer", "run", "transfer", "transfer", "run"]


U23, U31, U43 = 4, 5, 7


@pytest.mark.parametrize(
    ("dropped", "knock_on"),
    [
        ([(U23, 0), (U43, 0), (U23, 1)], 2),
        ([(U23, 0), (U23, 1)], 3),
        ([(U43, 0), (U23, 1), (U31, 2)], 14),
        ([(U23, 0)], 5),
        ([(U23, 3)], 20),
    ],
)
def test_dropped_transfers_match_de_vries_table(de_vries, dropped, knock_on):
    result = propagate(de_vries(), {"3": 6}, dropped=dropped)
    assert result.knock_on == knock_on
    assert sorted(result.missed.select("activity", "period").rows()) == sorted(dropped)


@pytest.mark.parametrize(
    ("waiting", "second_period"),
    [
        (Waiting.always(), [0, 5, 2, 1]),
        (Waiting.never(), [0, 0, 2, 0]),
        (Waiting.up_to(3), [0, 3, 2, 1]),
        (Waiting.within(3), [0, 0, 2, 1]),
        (Waiting.within(5), [0, 5, 2, 1]),
        (Waiting.up_to(0.5, limits={U23: 4}), [0, 4, 2, 0.5]),
        (Waiting.within(0, limits={U23: math.inf}), [0, 5, 2, 0]),
    ],
    ids=str,
)
def test_waiting_rule_limits_delay(de_vries, waiting, second_period):
    assert propagate(de_vries(), {"3": 6}, waiting=waiting).to_array()[1].tolist() == second_period


@st.composite
def draw_network_and_delays(draw):
    """Draw a realistic network, of period 10 or of a single day, and primary delays."""
    size, period = draw(st.integers(1, 6)), draw(st.sampled_from([10, 10, None]))
    time = draw(st.lists(st.integers(0, 9), min_size=size, max_size=size))
    event = st.integers(0, size - 1)
    tokens = st.integers(0, 2 if period else 0)
    arcs = draw(st.lists(st.tuples(event, event, tokens, st.integers(0, 12)), min_size=1))[:12]
    minimum = [time[t] - time[s] + 10 * m - quarters / 4 for s, t, m, quarters in arcs]
    source, target, tokens, _ = zip(*arcs, strict=True)
    event_key = st.tuples(event, st.integers(0, 2 if period else 0))
    delays = draw(st.dictionaries(event_key, st.integers(0, 9), max_size=3))
    return Network.from_arrays(source, target, minimum, tokens, time, period), delays


@given(draw_network_and_delays())
def test_propagate_matches_recursion(case):
    net, delays = case
    result = propagate(net, delays)
    expected = propagate_dense(net, delays, result.periods + 30 if net.period else 1)
    assert (result.to_array() == expected[: result.periods]).all()
    if result.settles:
        assert not expected[result.settling_period :].any()
        assert result.knock_on == expected.sum() - sum(delays.values())
    else:
        assert expected[-8:].any()
        assert (result.knock_on, result.settling_period) == (math.inf, None)


def test_propagate_matches_recursion_on_generated_railway():
    net, delays = generate_railway(200).to_network(), {(7, 0): 12, (60, 1): 20}
    result = propagate(net, delays)
    assert result.events.height > 30
    np.testing.assert_allclose(
        result.to_array(), propagate_dense(net, delays, result.periods), atol=1e-9
    )


def test_delay_on_circuit_without_slack_never_settles():
    ring = Network.from_arrays([0, 1], [1, 0], [4, 6], [0, 1], [0, 4], 10, "transfer")
    result = propagate(ring, {0: 2})
    assert (result.settles, result.knock_on) == (False, math.inf)
    assert "never settles" in result.verdict
    assert propagate(ring, {0: 2}, periods=3).knock_on == 5 * 2
    assert propagate(ring, {0: 2}, waiting=Waiting.within(1)).settling_period == 1
    unstable = propagate(ring.with_minimum(0, 5), {})
    assert unstable.settles is False
    assert unstable.diagnostics[-1].code == "violations_as_delay"
    assert unstable.diagnostics[-1].values["max_deficit"] == 1


def test_delayed_activity_uses_slack_first(regional):
    run = regional.activity("RE1 south Norhaven dep", "RE1 south Elmstead arr", "run")
    first = propagate(regional, [PrimaryDelay(4, activity=run, period=2)]).events.row(0, named=True)
    # It is scheduled from 0:33 to 0:45, and needs 11 minutes.
    assert (first["name"], first["period"], first["scheduled"]) == (
        "RE1 south Elmstead arr",
        2,
        165,
    )
    assert (first["delay"], first["primary"], first["cause"]) == (3, 3, run)


def test_train_and_stop_tables_sum_to_knock_on(regional):
    result = propagate(regional, {"RE1 south Elmstead dep": 8})
    assert result.trains["trip"].to_list() == ["RE1 south", "R4 west", "R3 up", "R4 east"]
    assert set(result.stops["stop"]) == set(result.events["stop"])
    for table in (result.events, result.trains, result.stops):
        assert table["knock_on"].sum() == result.knock_on
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()


@pytest.mark.parametrize(
    ("delays", "options", "message"),
    [
        ({"RE1 south Vardn dep": 1}, {}, 'Did you mean "RE1 south Varden dep"'),
        ({80: 1}, {}, "no event 80"),
        ({0: -1}, {}, "cannot be negative"),
        ({0: math.nan}, {}, "finite"),
        ({0: 1e300}, {}, "at most"),
        ({0: "6"}, {}, "must be a number"),
        ({(0, -1): 1}, {}, "at least 0"),
        ("late", {}, "delays must be like"),
        ({(0, 4): 1}, {"periods": 2}, "only 0 to 1"),
        ({0: 1}, {"waiting": 3}, "Waiting.up_to"),
        ({0: 1}, {"dropped": [(0, 0)]}, "only a transfer"),
        ({0: 1}, {"waiting": Waiting.up_to(1, limits={0: 1})}, "only a transfer"),
    ],
)
def test_propagate_rejects_invalid_arguments(regional, delays, options, message):
    with pytest.raises(mp.InputError, match=message):
        propagate(regional, delays, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda net: propagate(net, {0: 1}),
        lambda net: mp.network.recovery_times(net, 0),
        lambda net: mp.network.rank_delays(net, 1),
        mp.network.simulate,
    ],
)
def test_delay_functions_reject_network_without_times(call):
    with pytest.raises(mp.InputError, match="no times"):
        call(Network.from_arrays([0], [0], [1], [1]))
