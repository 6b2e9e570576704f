import json
import multiprocessing
import os
import pickle
import signal
import socket
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import maxplus as mp
from maxplus.network.delays import executors


def simulate_to_dict(net, **options):
    waiting = mp.network.Waiting.up_to(2)
    return mp.network.simulate(net, runs=5003, seed=5, waiting=waiting, **options).to_dict()


@pytest.fixture(scope="module")
def expected(regional):
    thread_count = mp.get_threads()
    mp.set_threads(1)
    result = simulate_to_dict(regional)
    mp.set_threads(thread_count)
    return result


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


class RecordingExecutor(Executor):
    """Forwards tasks and records their pickled sizes. It does not expose a worker count."""

    def __init__(self, inner):
        self.inner, self.sizes = inner, []

    def submit(self, function, *args):
        self.sizes.append(len(pickle.dumps(args)))
        return self.inner.submit(function, *args)


@pytest.mark.parametrize("threads", [2, 5])
def test_simulate_is_independent_of_thread_count(regional, expected, threads):
    mp.set_threads(threads)
    assert simulate_to_dict(regional) == expected


def test_simulate_reports_increasing_progress(regional, expected, monkeypatch):
    monkeypatch.setattr(executors, "_MAX_STEPS_PER_BATCH", 10**6)
    steps = []
    assert simulate_to_dict(regional, progress=lambda *step: steps.append(step)) == expected
    assert steps[-1] == (5003, 5003) and steps == sorted(set(steps))


def test_thread_pool_gives_same_result(regional, expected):
    with ThreadPoolExecutor(3) as threads:
        assert simulate_to_dict(regional, executor=threads) == expected
    with pytest.raises(mp.MaxPlusError, match="does not accept tasks"):
        simulate_to_dict(regional, executor=threads)


def test_process_pool_tasks_do_not_carry_network(regional, expected, pool):
    assert simulate_to_dict(regional, executor=pool) == expected
    recorder = RecordingExecutor(pool)
    result = mp.network.simulate(regional, runs=2000, executor=recorder)
    assert result.to_dict() == mp.network.simulate(regional, runs=2000).to_dict()
    assert len(recorder.sizes) > 20 and max(recorder.sizes) < 500


def test_worker_without_job_file_receives_network_once(regional, expected, monkeypatch):
    monkeypatch.setattr(executors, "_write_job_file", lambda *_: None)
    with ThreadPoolExecutor(1) as worker:
        recorder = RecordingExecutor(worker)
        assert simulate_to_dict(regional, executor=recorder) == expected
    assert sum(size > 500 for size in recorder.sizes) == 1


def test_worker_error_reaches_caller(regional, pool):
    with pytest.raises(mp.LimitError, match="six days"):
        simulate_to_dict(regional, executor=pool, delays=mp.network.RandomDelay.observed([1440]))


@pytest.fixture(scope="module")
def client():
    """A cluster of two worker processes, on loopback and without a dashboard."""
    distributed = pytest.importorskip("distributed")
    scheduler_options = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address=None,
            scheduler_kwargs=scheduler_options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def test_dask_gives_same_result_and_removes_plugin(regional, expected, client):
    assert simulate_to_dict(regional, executor=client) == expected
    assert simulate_to_dict(regional, executor=client.get_executor()) == expected
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert len(plugins) == 2 and "maxplus" not in str(plugins)


def test_simulate_command_runs_on_dask(cli, client):
    command = "simulate", mp.examples.path("regional"), "--json"
    on_cluster = cli(*command, "--scheduler", client.scheduler.address)
    assert json.loads(on_cluster.stdout) == json.loads(cli(*command).stdout)


def test_dask_result_survives_killed_worker(regional, expected, client):
    worker_pids, killed_at = list(client.run(os.getpid).values()), []
    assert len({*worker_pids, os.getpid()}) == 3

    def kill_first_worker(done, total):
        if not killed_at and done > total / 4:
            killed_at.append(done)
            os.kill(worker_pids[0], signal.SIGKILL)

    assert simulate_to_dict(regional, executor=client, progress=kill_first_worker) == expected
    assert killed_at[0] < 5003 / 2


def test_simulate_command_rejects_unreachable_scheduler(cli, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("maxplus.cli.simulation_options._CONNECT_TIMEOUT_SECONDS", 0.2)
    with socket.socket() as unlistened_socket:
        unlistened_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unlistened_socket.getsockname()[1]}"
        done = cli("simulate", mp.examples.path("regional"), "--scheduler", address, code=2)
    assert "no Dask scheduler answers" in done.stderr
