from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maxplus as mp
from benches.baselines.cycle_ratio import iter_circuits
from maxplus.network import Network, analyze


def test_analyze_matches_de_vries_example(de_vries):
    result = analyze(de_vries([2, 0, 2, 2]))
    assert (result.cycle_time, result.stable, result.realistic) == (14, True, True)
    assert (result.utilisation, result.stability_margin) == (Fraction(14, 15), 1)
    assert sorted(result.critical_circuit) == [0, 4, 5]
    unrealistic = analyze(de_vries([0, 0, 0, 0]))
    assert unrealistic.realistic is False
    assert unrealistic.violations["activity", "slack"].rows() == [(0, -2)]


def test_stability_margin_matches_goverde_bounds():
    # The paper's critical circuit: 325 minutes, 12 periods, and transfers at 6 of its 12 nodes.
    ring, kind = list(range(12)), ["transfer", "other"] * 6
    net = Network.from_arrays(ring, [*ring[1:], 0], [28] + [27] * 11, [1] * 12, None, 30, kind)
    assert analyze(net).cycle_time == Fraction(325, 12)
    assert analyze(net).stability_margin == Fraction(35, 12)
    assert analyze(net, margin_kinds="transfer").stability_margin == Fraction(35, 6)


NODES = st.integers(0, 5)
ARCS = st.tuples(NODES, NODES, st.integers(0, 12), st.integers(0, 2), st.booleans())


@settings(max_examples=200)
@given(st.lists(ARCS, min_size=1, max_size=11))
def test_analyze_matches_circuit_enumeration(arcs):
    arcs = [(s, t, w, m + (s >= t), transfer) for s, t, w, m, transfer in arcs]
    source, target, minimum, tokens, transfer = zip(*arcs, strict=True)
    kind = ["transfer" if is_transfer else "run" for is_transfer in transfer]
    net = Network.from_arrays(source, target, minimum, tokens, period=8, kind=kind)
    result = analyze(net, margin_kinds=["transfer"], bottlenecks=9)
    all_circuits = [
        ({source[a] for a in c}, *(sum(arcs[a][i] for a in c) for i in (2, 3, 4)))
        for c in iter_circuits([a[:4] for a in arcs])
    ]

    used_events = set()
    for bottleneck in result.bottlenecks:
        assert bottleneck.cycle_time == max(
            Fraction(w, m) for events, w, m, _ in all_circuits if not events & used_events
        )
        assert not used_events & set(bottleneck.events)
        used_events |= set(bottleneck.events)
    assert all(events & used_events for events, *_ in all_circuits)

    margins = [Fraction(8 * m - w, count) for _, w, m, count in all_circuits if count]
    is_infeasible = any(w > 8 * m and not count for _, w, m, count in all_circuits)
    assert result.stability_margin == (None if is_infeasible else min(margins, default=None))

    parts = {}
    for events, w, m, _ in all_circuits:
        part = result.part_of_event[min(events)]
        parts[part] = max(parts.get(part, 0), Fraction(w, m))
    assert result.part_cycle_times == parts
    assert result.stable == all(w < 8 * m for _, w, m, _ in all_circuits)
    assert result.parts["events"].sum() == net.events.height


def test_cycle_time_equal_to_period_is_unstable():
    result = analyze(Network.from_arrays([0], [0], [60], [1], period=60))
    assert (result.stable, result.stability_margin) == (False, 0)


def test_verdict_explains_missing_circuit():
    result = analyze(Network.from_arrays([0], [1], [5], [0], [0, 6], 60))
    assert (result.cycle_time, result.critical_circuit, result.stability_margin) == (None,) * 3
    assert "no circuit" in result.verdict
    assert "no turnarounds" in result.verdict
    assert analyze(Network.from_arrays([], [], [], [])).to_dict()["events"] == 0


def test_tightest_buffers_lists_single_day_slack():
    result = analyze(Network.from_arrays([0, 1], [1, 2], [2, 2], None, [0, 9, 12], kind="headway"))
    assert (result.stable, result.cycle_time) == (None, None)
    assert result.tightest_buffers()["activity", "slack"].rows() == [(1, 1), (0, 7)]


def test_analyze_deadlock_error_names_events():
    net = Network.from_arrays([0, 1, 2], [1, 2, 1], [1, 1, 1], [0, 0, 0], names=["a", "b", "c"])
    with pytest.raises(mp.DeadlockError, match="wait for each other") as error_info:
        analyze(net)
    assert (set(error_info.value.circuit), set(error_info.value.events)) == ({1, 2}, {"b", "c"})


def test_circuit_is_described_by_lines_and_stops():
    net = mp.read(mp.examples.path("regional")).without(["transfer", "headway"])
    # R3 each way: runs of 8.5, 13, 9 and 11 minutes, and three dwells of 0.5. It has two vehicles.
    r3 = next(c for c in analyze(net).bottlenecks if c.lines == ["R3"])
    assert (r3.cycle_time, str(r3)) == (48, "line R3, through Glen Arrow and Varden")
    assert r3.legs["description", "minimum"].rows() == [
        ("line R3 runs from Varden to Glen Arrow", 43),
        ("line R3 turns at Glen Arrow", 5),
        ("line R3 runs from Glen Arrow to Varden", 43),
        ("line R3 turns at Varden", 5),
    ]


def test_verdict_reports_violations():
    arrays = [0, 1], [1, 0], [20, 30], [0, 1]
    feasible = mp.network.Network.from_arrays(*arrays, time=[0, 25], period=60)
    assert mp.network.analyze(feasible).verdict.endswith("so delays die out.")
    infeasible = mp.network.Network.from_arrays(*arrays, time=[0, 10], period=60)
    day = mp.network.Network.from_arrays([0], [1], [20], [0], time=[0, 10])
    for net in (infeasible, day):
        verdict = mp.network.analyze(net).verdict
        assert verdict.startswith("The timetable is not realistic")
        assert "is 10 min below its minimum" in verdict
        assert "die out" not in verdict


def test_verdict_reports_fitted_minimum_on_critical_circuit(cli, tmp_path):
    sheet = tmp_path / "shuttle.csv"
    sheet.write_text(
        "train,stop,arrival,departure,next train\n"
        "1,A,,7:00,2\n1,B,7:20,,\n2,B,,7:22,1\n2,A,7:42,,\n"
    )
    assert "conflict" not in cli("analyze", sheet, "--period", 60, "--turnaround", 2).stdout
    output = " ".join(cli("analyze", sheet, "--period", 60).stdout.split())
    assert "With the assumed minima in full at its 1 conflict, it needs 44 min" in output
    assert "Conflicts 1; at worst, the turnaround" in output


def test_legs_describe_meet_as_wait_for_opposing_train():
    net = mp.read(mp.examples.path("timetable"), single_track=[("Aldwick", "Eastholm")])
    descriptions = set(mp.network.analyze(net).critical_circuit.legs["description"])
    assert "line R1 waits at Aldwick until the opposing train has arrived" in descriptions
    assert not any("follows" in leg for leg in descriptions)
