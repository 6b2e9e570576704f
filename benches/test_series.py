"""γ,δ-series.

Each figure is the median over a group of inputs, called from Python. Small series have 5 terms
with exponents below 50, and medium ones 50 below 1,000. An event graph of n transitions has 3n
places, 2 inputs and 2 outputs. **MinMaxGD is not part of this run,** because no package
registry has it. Its figures were measured once on the inputs marked "recorded", on an AMD Zen 3,
compiled with `-O2` and with its fixed allocations reduced; its medium `ldiv` was stopped after 3 s.
The generated inputs have the same sizes. Pure Python runs in the same process on a few inputs. It
does not search for the period: it only computes the dates up to the end of the result's first one.
"""

import json
import operator
import random
from functools import partial
from statistics import median

import pytest

import maxplus as mp
from benches.baselines import series as baselines
from benches.generators import series as generators
from benches.harness import format_bytes, format_seconds, measure_in_subprocess, measure_time

OPERATIONS = {
    "add": operator.add,
    "mul": operator.mul,
    "inf": operator.and_,
    "star": mp.star,
    "ldiv": mp.ldiv,
}
# The number of inputs, the terms in each, the limit on exponents, and the calls per timing.
GROUPS = {"small": (100, 5, 50, 100), "medium": (20, 50, 1000, 5)}
MINMAXGD = {
    "small": {"add": 3e-6, "mul": 11e-6, "inf": 14e-6, "star": 29e-6, "ldiv": 381e-6},
    "medium": {"add": 53e-6, "mul": 0.54e-3, "inf": 0.68e-3, "star": 0.13, "ldiv": 3.0},
}
MINMAXGD_GRAPHS = {10: 4e-3, 40: 1.7}
PEER = "MinMaxGD, another run"


@pytest.fixture
def cases(shared):
    path = shared / "series" / "bench-inputs.jsonl"
    return [json.loads(line) for line in path.read_text().splitlines()]


def decode_recorded(cases, group, operation):
    selected = (case for case in cases if (case["group"], case["op"]) == (group, operation))
    return [[generators.decode_series(argument) for argument in case["args"]] for case in selected]


def generate_inputs(group, operation):
    (count, terms, exponent_limit, _), rng = GROUPS[group], random.Random(1)
    draws = [
        [generators.generate_series(rng, terms, exponent_limit) for _ in range(2)]
        for _ in range(count)
    ]
    if operation == "ldiv":
        return [sorted(pair, key=lambda s: -s.throughput) for pair in draws]
    return [pair[:1] if operation == "star" else pair for pair in draws]


def measure_inputs(bench, function, inputs, calls):
    return [bench.measure_time(partial(function, *arguments), 3, calls) for arguments in inputs]


def get_first_period_end(series):
    return series.q[0][0] + series.r[0] + 1


@pytest.mark.parametrize("group", GROUPS)
def test_operations_against_minmaxgd(bench, cases, group):
    for operation, function in OPERATIONS.items():
        inputs = decode_recorded(cases, group, operation)
        our_seconds = measure_inputs(bench, function, inputs, GROUPS[group][3])
        case = f"`{operation}`, {group}, recorded"
        bench.add_ratio(case, median(our_seconds), PEER, MINMAXGD[group][operation])
        if group == "medium" and operation in ("star", "ldiv"):
            bench.add_row(f"{case}, slowest input", format_seconds(max(our_seconds)))


@pytest.mark.parametrize("size", MINMAXGD_GRAPHS)
def test_event_graphs_against_minmaxgd(bench, cases, size):
    systems = decode_recorded(cases, f"teg{size}", "transfer")
    for title, function in [("A\\*", lambda a, b, c: mp.star(a)), ("C A\\* B", mp.transfer)]:
        our_seconds = median(measure_inputs(bench, function, systems, 1))
        bench.add_ratio(
            f"{title}, {size} transitions, recorded", our_seconds, PEER, MINMAXGD_GRAPHS[size]
        )


def test_operations_in_pure_python(bench):
    group = "medium"
    for operation, function in OPERATIONS.items():
        inputs, peer_seconds = generate_inputs(group, operation)[:5], []
        for arguments in inputs:
            result = function(*arguments)
            window = range(result.valuation, get_first_period_end(result))
            run = partial(
                baselines.OPERATIONS[operation], *((s.p, s.q, s.r) for s in arguments), window
            )
            assert run() == result.dater(window).tolist()
            peer_seconds.append(measure_time(run, 1))
        our_seconds = measure_inputs(bench, function, inputs, GROUPS[group][3])
        bench.add_ratio(
            f"`{operation}`, {group}, generated",
            median(our_seconds),
            "pure Python",
            median(peer_seconds),
        )


def test_event_graph_in_pure_python(bench):
    size = 80
    places, (a, b, c) = generators.generate_places(size, 0), generators.generate_system(size, 0)
    star = mp.star(a)
    ends = [max(map(get_first_period_end, column)) for column in star.T.tolist()]

    def simulate_columns(starts):
        return [baselines.simulate_response(places, size, start, ends[start]) for start in starts]

    assert [state[5] for state in simulate_columns([0])[0]] == star[5, 0].dater(
        range(ends[0])
    ).tolist()
    for title, our_seconds, starts in [
        ("A\\*", partial(mp.star, a), range(size)),
        ("C A\\* B", partial(mp.transfer, a, b, c), [0, size // 2]),
    ]:
        peer_seconds = measure_time(partial(simulate_columns, starts))
        bench.add_ratio(
            f"{title}, 80 transitions, generated",
            bench.measure_time(our_seconds),
            "pure Python",
            peer_seconds,
        )


def test_transfer_large_event_graph(bench):
    our_seconds = bench.measure_time(partial(mp.transfer, *generators.generate_system(1000, 0)))
    bench.add_row("C A\\* B, 1,000 transitions", format_seconds(our_seconds))
    setup = "from benches.generators.series import generate_system"
    run = measure_in_subprocess(setup, "mp.transfer(*generate_system(1000, 0))")
    result = f"{format_seconds(run.seconds)}, {format_bytes(run.peak_bytes)}"
    bench.add_row("The same with building A, in a new process", result)
