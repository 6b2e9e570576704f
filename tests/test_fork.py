"""Public calls in worker processes, whatever the start method."""

import inspect
import subprocess
import sys
import textwrap

import pytest

import maxplus as mp

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs fork")

PRELUDE = """
import os, signal, sys, time, traceback, warnings
from pathlib import Path
import maxplus as mp
warnings.simplefilter("ignore", DeprecationWarning)

def run_in_child(work):
    if (child := os.fork()) == 0:
        signal.alarm(100)
        try:
            work()
        except BaseException:
            traceback.print_exc()
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0

def has_worker():
    return bool(Path(f"/proc/self/task/{os.getpid()}/children").read_text())
"""


def assert_script_passes(directory, script):
    (directory / "script.py").write_text(PRELUDE + textwrap.dedent(script))
    # Reading the output to its end also waits for every worker to exit.
    command = [sys.executable, directory / "script.py"]
    process = subprocess.run(command, capture_output=True, text=True, timeout=150, cwd=directory)
    assert (process.returncode, process.stderr) == (0, "")


@pytest.mark.parametrize("package", ["network", "jit", "plans", "formats", "report"])
def test_every_public_function_and_method_is_protected(package):
    module = getattr(mp, package)
    for value in (mp.Timetable, *(getattr(module, name) for name in module.__all__)):
        members = inspect.getmembers_static(value) if inspect.isclass(value) else [("call", value)]
        for name, member in members:
            function = getattr(member, "fget", getattr(member, "func", member))
            if name[0] != "_" and inspect.isfunction(function):
                assert function.is_fork_safe, (value, name)


@pytest.mark.parametrize("start_method", ["fork", "forkserver", "spawn"])
def test_pool_worker_uses_network_of_main_module(tmp_path, start_method):
    script = f"""
        import multiprocessing
        net = mp.read(mp.examples.path("varden"))

        def summarize(shift):
            edited = mp.network.build(net.timetable.shifted("RE1", shift))
            return mp.network.analyze(edited).to_dict(), edited.infrastructure.stops.rows()

        if __name__ == "__main__":
            with multiprocessing.get_context({start_method!r}).Pool(1) as pool:
                assert pool.map_async(summarize, [1]).get(100) == [summarize(1)]
    """
    assert_script_passes(tmp_path, script)


def test_every_property_of_results_equals_parent(tmp_path):
    script = """
        import functools, inspect, pickle
        net = mp.read(mp.examples.path("regional"))
        delays = {"RE1 south Elmstead dep": 8}
        results = [
            net,
            mp.read_timetable(mp.examples.path("varden")),
            mp.network.analyze(net),
            mp.network.propagate(net, delays),
            mp.network.simulate(net, runs=20),
            mp.network.dispatch(net, delays, weights=10),
            mp.jit.solve(mp.formats.read_lines(mp.examples.path("angers"))),
            mp.plans.optimize(mp.formats.read_system(mp.examples.path("three-trains")), cycles=2),
        ]
        pickled = pickle.dumps(results)

        def read_properties():
            return [
                (name, str(getattr(result, name)))
                for result in pickle.loads(pickled)
                for name, member in inspect.getmembers_static(type(result))
                if name[0] != "_" and isinstance(member, property | functools.cached_property)
            ]

        def compare():
            for actual, value in zip(read_properties(), expected, strict=True):
                assert actual == value or " at 0x" in value[1], (actual, value)

        expected = read_properties()
        assert len(expected) > 50
        run_in_child(compare)
    """
    assert_script_passes(tmp_path, script)


def test_worker_starts_only_where_threads_of_polars_are_lost_and_needed(tmp_path):
    script = """
        import polars
        from maxplus import read

        def read_in_process():
            assert read(mp.examples.path("varden")).period == 60 and not has_worker()

        def compute_in_process():
            assert mp.network.analyze(net).verdict and net.activities.height and not has_worker()
            assert read(mp.examples.path("varden")).period == 60 and has_worker()

        run_in_child(read_in_process)
        net = read(mp.examples.path("regional"))
        run_in_child(compute_in_process)
    """
    assert_script_passes(tmp_path, script)


def test_repeated_call_keeps_iterators_and_progress(tmp_path):
    script = """
        from concurrent.futures import ThreadPoolExecutor
        net = mp.read(mp.examples.path("varden"))

        def simulate():
            reports = []
            result = mp.network.simulate(
                net,
                runs=20,
                thresholds=iter([1, 2]),
                progress=lambda done, total: reports.append(done),
                executor=ThreadPoolExecutor(1),
            )
            return result.to_dict(), reports[-1]

        def compare():
            assert simulate() == expected and has_worker()

        expected = simulate()
        run_in_child(compare)
    """
    assert_script_passes(tmp_path, script)


def test_worker_is_reused_until_interrupted_or_stale(tmp_path):
    script = """
        from maxplus._utils.worker import call_in_worker

        def run(code):
            return call_in_worker(exec, (f"import os, time, warnings; {code}", {}), {})

        def get_worker_id():
            return call_in_worker(os.getpid, (), {})

        def raises(kind, code):
            try:
                run(code)
            except kind:
                return True

        worker = get_worker_id()
        assert worker != os.getpid()
        os.chdir("/")
        run("assert os.getcwd() == '/'")
        assert raises(ZeroDivisionError, "1 / 0")
        with warnings.catch_warnings(record=True) as caught:
            run("warnings.warn('example')")
        assert [str(warning.message) for warning in caught] == ["example"]
        run_in_child(lambda: run(f"assert os.getppid() == {os.getpid()}"))
        assert get_worker_id() == worker

        signal.signal(signal.SIGALRM, signal.default_int_handler)
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        assert raises(KeyboardInterrupt, "time.sleep(60)")
        assert not os.path.exists(f"/proc/{worker}")
        get_worker_id()
        os.environ["COLOUR"] = "red"
        run("assert os.environ['COLOUR'] == 'red'")
        assert raises(mp.MaxPlusError, "os._exit(3)")
    """
    assert_script_passes(tmp_path, script)


def test_child_imports_maxplus_and_passes_chunked_table(tmp_path):
    mp.formats.read_records(mp.examples.path("records")).write_parquet(tmp_path / "a.parquet")
    script = f"""
import multiprocessing, warnings
import polars as pl
warnings.simplefilter("ignore", DeprecationWarning)
table = pl.read_parquet({str(tmp_path / "a.parquet")!r}).sort("train")
table = pl.concat([table[:50], table[50:]], rechunk=False)

def count_rows():
    import maxplus as mp
    return mp.formats.read_records(table).height

with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.apply_async(count_rows).get(100) == table.height
"""
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=150)
    assert (process.returncode, process.stderr) == (0, b"")
