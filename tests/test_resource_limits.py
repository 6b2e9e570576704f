"""Memory limits, time limits, Ctrl-C and `fork`, across the whole product."""

import os
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

import maxplus as mp
from benches.generators import railway, single_track

ROOT = Path(__file__).resolve().parents[1]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork, signals and rlimits")

PRELUDE = """
import os, pickle, resource, signal, sys, threading
import numpy as np
import maxplus as mp
from benches.generators import city, railway, single_track

net = mp.read(mp.examples.path("regional"))
delays = {"RE1 south Elmstead dep": 8}
trains = mp.formats.read_system(mp.examples.path("three-trains"))
angers = mp.formats.read_lines(mp.examples.path("angers"))
series = mp.Series(p=[(0, 1)], q=[(2, 3)], r=(3, 4))

def make_chain(n):
    return mp.SparseMatrix.from_triplets(np.arange(1, n), np.arange(n - 1), np.ones(n - 1), (n, n))

def limit_memory(extra_bytes):
    used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + extra_bytes, resource.RLIM_INFINITY))
"""


def run_calls(loop, calls, setup=""):
    """Run `loop`, which prints a line for each of `calls`, in a new process."""
    script = "\n".join(
        [PRELUDE, textwrap.dedent(setup), f"calls = {calls!r}", textwrap.dedent(loop)]
    )
    command = [sys.executable, "-u", "-c", script]
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, text=True, start_new_session=True
    ) as child:
        try:
            output = child.communicate(timeout=150)[0]
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)
            output = child.communicate()[0]
    lines = output.splitlines()
    return dict(zip(calls, lines + ["no output"] * (len(calls) - len(lines)), strict=True))


@linux_only
def test_oversized_calls_raise_instead_of_aborting():
    calls = [
        "mp.matmul(np.zeros((30_000, 1)), np.zeros((1, 30_000)))",
        "mp.star(np.broadcast_to(-1.0, (30_000, 30_000)))",
        "mp.eigen(np.broadcast_to(1.0, (30_000, 30_000)))",
        "mp.star(make_chain(100_000))",
        "make_chain(100_000).to_dense()",
        "mp.SparseMatrix.from_triplets([0], [0], [1], (2 * 10**9, 2 * 10**9))",
        "mp.cycle_ratio([0, 2 * 10**9], [2 * 10**9, 0], [1, 1], [1, 1])",
        "mp.LinearSystem([[[-1]], [[1]]]).simulate(10**9, initial=[0])",
        "mp.Series(q=[(0, 0)], r=(10**9 + 7, 10**9)) & mp.Series(q=[(0, 0)], r=(10**9, 10**9 - 7))",
        "mp.Series([(0, 2**62)]) ** 4",
        "mp.SeriesMatrix.identity(10**6)",
        "mp.network.Network.from_arrays([0], [2 * 10**9], [1], [1]).events",
        "mp.network.recovery_matrix(railway.generate_railway(10**5).to_network(), range(50_000))",
        "mp.network.propagate(net.with_minimum(0, 99), delays, periods=10**8)",
        "mp.jit.solve(city.generate_city(2, departures=10**8))",
        "mp.plans.optimize(trains, cycles=10**9)",
    ]
    loop = """
        limit_memory(1 << 30)
        for call in calls:
            try:
                print("returned", type(eval(call)))
            except (mp.LimitError, mp.InputError, MemoryError):
                print("rejected")
    """
    assert run_calls(loop, calls) == dict.fromkeys(calls, "rejected")


@linux_only
def test_long_calls_release_gil_and_handle_ctrl_c():
    """Each call would take minutes. The signal is sent by a thread, which needs the GIL."""
    calls = [
        "mp.power(dense, 2**62 - 1)",
        "mp.matmul(np.broadcast_to(1.0, (500, 10**7)), np.broadcast_to(1.0, (10**7, 500)))",
        "mp.power(mp.SparseMatrix.from_dense(dense[:1500, :1500]), 2**62 - 1)",
        "mp.eigen(ring, method='karp')",
        "mp.network.simulate(net, runs=10**7, periods=100)",
        "mp.network.rank_delays(large_network, 600)",
        "mp.network.dispatch(large_network, many_delays, weights=3000, time_limit=3600)",
        "mp.plans.optimize(single_track.generate_single_track(60, 10), time_limit=3600)",
    ]
    setup = """
        dense = np.random.default_rng(1).random((3000, 3000))
        nodes = np.arange(130_000)
        ring = mp.SparseMatrix.from_triplets(np.roll(nodes, 1), nodes, nodes % 7, (len(nodes),) * 2)
        large_network = railway.generate_railway(100_000).to_network()
        many_delays = dict.fromkeys(range(0, 90_000, 300), 20)
    """
    loop = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for call in calls:
            timer = threading.Timer(0.4, os.kill, (os.getpid(), signal.SIGINT))
            try:
                timer.start()
                eval(call)
                print("returned")
            except KeyboardInterrupt:
                print("interrupted")
            except mp.MaxPlusError as error:
                print(repr(error))
            timer.cancel()
    """
    assert run_calls(loop, calls, setup) == dict.fromkeys(calls, "interrupted")


@linux_only
def test_calls_work_after_fork():
    calls = [
        "mp.star(-np.random.default_rng(1).random((300, 300))).sum()",
        "mp.matmul(make_chain(500_000), np.arange(500_000))[-1]",
        "mp.star(series)",
        "mp.network.analyze(net).cycle_time",
        "mp.network.analyze(net).to_dict()",
        "mp.network.analyze(mp.network.build({'trip': list('aabb'), 'stop': list('ABAB'), "
        "'mode': ['rail'] * 2 + ['bus'] * 2, 'arrival': [0, 9] * 2, 'departure': [0, 9] * 2}, "
        "period=60)).verdict",
        "net.activities.shape",
        "mp.network.analyze(mp.read(mp.examples.path('timetable'))).cycle_time",
        "mp.network.propagate(net, delays).knock_on",
        "mp.network.propagate(net, delays).to_dict()",
        "mp.network.recovery_times(net, 0).sum()",
        "mp.network.simulate(net, runs=500).punctuality",
        "mp.network.simulate(net, runs=500).to_dict()",
        "mp.network.dispatch(net, delays, weights=10).cost",
        "mp.network.dispatch(net, delays, weights=10).to_dict()",
        "mp.network.compare(net, net.without('transfer'), runs=10).verdict",
        "mp.jit.solve(angers).to_dict()",
        "mp.plans.optimize(trains, cycles=2).to_dict()",
        "len(mp.report.html(mp.network.analyze(net)))",
    ]
    loop = """
        mp.set_threads(2)
        for call in calls:
            expected = str(eval(call))
            if (child := os.fork()) == 0:
                signal.alarm(30)
                os._exit(0 if str(eval(call)) == expected else 3)
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """
    assert run_calls(loop, calls) == dict.fromkeys(calls, "0")


def test_search_at_time_limit_reports_gap():
    large_network, delays = (
        railway.generate_railway(10_000).to_network(),
        dict.fromkeys(range(0, 9000, 100), 20),
    )
    dispatched = mp.network.dispatch(large_network, delays, weights=300, time_limit=0)
    planned = mp.plans.optimize(single_track.generate_single_track(20, 10), time_limit=0)
    for result, best in [(dispatched, dispatched.cost), (planned, planned.makespan)]:
        assert not result.optimal
        assert result.bound < best
        assert result.gap == pytest.approx((best - result.bound) / best)
