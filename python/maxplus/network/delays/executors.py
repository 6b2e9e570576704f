"""Distribution of simulation runs over this process's threads or the workers of an executor.

A task identifies its job by a digest, and each worker caches the compiled job. So the network is
transferred to each worker once, whatever the number of tasks.
"""

import hashlib
import os
import sys
import tempfile
import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from maxplus._core import delay as core
from maxplus._core import runtime
from maxplus._utils.errors import InputError, MaxPlusError
from maxplus.network.delays.job import Job, load_simulator, serialize_job, simulate_batch

type ProgressCallback = Callable[[int, int], None]

# The core is fastest if a batch is a multiple of this many runs.
_LANE_COUNT = 32
# About one second of work. This bounds the latency of progress reports and of cancellation.
_MAX_STEPS_PER_BATCH = 4 * 10**8
_BATCHES_PER_WORKER = 8
# Bounds the list of batches, so that memory does not grow with the number of runs.
_MAX_BATCH_COUNT = 10_000
# Used for an executor that does not expose its number of workers.
_DEFAULT_WORKER_COUNT = 32

# State of a worker: its two most recent simulators by digest, and its ID. The ID is combined with
# the PID, since forked workers inherit it.
_simulator_cache: dict[str, core.Simulator] = {}
_INTERPRETER_ID = uuid.uuid4().hex


def _is_dask_client(executor: object) -> bool:
    """Return whether `executor` is a `distributed.Client`, without importing Dask."""
    module = sys.modules.get("distributed")
    return module is not None and isinstance(executor, module.Client)


def validate_executor(executor: object) -> None:
    """Raise `InputError` unless `executor` is `None`, an `Executor` or a Dask client."""
    if not (executor is None or isinstance(executor, Executor) or _is_dask_client(executor)):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask Client, "
            f"not {type(executor).__name__}"
        )


def validate_progress(progress: object) -> None:
    """Raise `InputError` unless `progress` is `None` or callable."""
    if progress is not None and not callable(progress):
        raise InputError(f"progress must be a function of (done, total), not {progress!r}")


def run_job(
    job: Job,
    simulator: core.Simulator,
    run_count: int,
    executor: Any,
    progress: ProgressCallback | None,
) -> core.Tally:
    """Simulate `run_count` runs of `job` in batches, and return their merged tally.

    `simulator` is the compiled job. It does the work itself if `executor` is `None`.
    """
    tally = simulator.create_tally()
    if executor is None:
        batch_size = run_count
        if progress is not None:
            batch_size = _choose_batch_size(job, run_count, 1) * runtime.get_thread_count()
        for batch in _split_into_batches(run_count, batch_size):
            simulator.run_simulations(batch.start, batch.stop, True, tally)
            if progress is not None:
                progress(batch.stop, run_count)
        return tally
    run_batches: Callable[[Any, bytes, Sequence[range], int], Generator[bytes]]
    if _is_dask_client(executor):
        from maxplus.network.delays import dask

        worker_count = dask.count_threads(executor) or _DEFAULT_WORKER_COUNT
        run_batches = dask.run_batches
    else:
        worker_count = getattr(executor, "_max_workers", None) or _DEFAULT_WORKER_COUNT
        run_batches = _run_batches
    batch_size = _choose_batch_size(job, run_count, worker_count * _BATCHES_PER_WORKER)
    batches = _split_into_batches(run_count, batch_size)
    with closing(run_batches(executor, serialize_job(job), batches, 2 * worker_count)) as tallies:
        for batch, encoded_tally in zip(batches, tallies, strict=True):
            tally.merge_encoded(encoded_tally)
            if progress is not None:
                progress(batch.stop, run_count)
    return tally


def _choose_batch_size(job: Job, run_count: int, target_batch_count: int) -> int:
    """Return the runs per batch: a multiple of `_LANE_COUNT`, and at most about a second's work.

    The size aims at dividing `run_count` runs into `target_batch_count` batches. It exceeds a
    second's work if there would otherwise be more than `_MAX_BATCH_COUNT` batches.
    """
    batch_size = min(run_count // target_batch_count, _MAX_STEPS_PER_BATCH // job.steps_per_run)
    return _LANE_COUNT * -(-max(batch_size, run_count // _MAX_BATCH_COUNT, 1) // _LANE_COUNT)


def _split_into_batches(run_count: int, batch_size: int) -> list[range]:
    """Split the run numbers below `run_count` into ranges of at most `batch_size`."""
    starts = range(0, run_count, batch_size)
    return [range(start, min(start + batch_size, run_count)) for start in starts]


@dataclass(frozen=True)
class _CacheMiss:
    """The reply of a worker that does not have the job and cannot read its file."""

    worker_id: tuple[str, int]


class _Task(NamedTuple):
    """A submitted batch. If it carries the job, `cache_miss` is the reply that requested it."""

    batch_index: int
    cache_miss: _CacheMiss | None
    future: Future[bytes | _CacheMiss]


def _compute_digest(payload: bytes) -> str:
    """Return the SHA-256 of a serialised job in hexadecimal, its key in the workers' caches."""
    return hashlib.sha256(payload).hexdigest()


def _run_task(
    digest: str, job_path: Path | None, payload: bytes | None, batch: range
) -> bytes | _CacheMiss:
    """Simulate `batch` on a worker, with the job from its cache, `payload` or `job_path`.

    `digest` identifies the job, and `batch` has the run numbers. The result is their encoded tally,
    or a `_CacheMiss` if none of the three has the job.
    """
    simulator = _simulator_cache.get(digest)
    if simulator is None:
        if payload is None and job_path is not None:
            with suppress(OSError):
                payload = job_path.read_bytes()
        # On another machine, `job_path` could be an unrelated file.
        if payload is None or _compute_digest(payload) != digest:
            return _CacheMiss((_INTERPRETER_ID, os.getpid()))
        for stale_digest in list(_simulator_cache)[:-1]:
            _simulator_cache.pop(stale_digest, None)
        simulator = _simulator_cache[digest] = load_simulator(payload)
    return simulate_batch(simulator, batch)


def _write_job_file(payload: bytes, cleanup: ExitStack) -> Path | None:
    """Write `payload` to a temporary file for local workers. Return `None` if that fails."""
    try:
        directory = tempfile.TemporaryDirectory(prefix="maxplus-", ignore_cleanup_errors=True)
        job_path = Path(cleanup.enter_context(directory)) / "job"
        job_path.write_bytes(payload)
    except OSError:
        return None
    return job_path


def _run_batches(
    executor: Executor, payload: bytes, batches: Sequence[range], max_pending: int
) -> Generator[bytes]:
    """Yield the encoded tally of each batch in order, with at most `max_pending` tasks submitted.

    An executor cannot address a particular worker. So a worker that cannot read the job's file
    replies with a `_CacheMiss`, and its task is resubmitted with `payload` attached, unless a
    pending task already carries a copy for that worker.
    """
    digest = _compute_digest(payload)
    pending: deque[_Task] = deque()
    finished: dict[int, bytes] = {}

    def submit_batch(batch_index: int, cache_miss: _CacheMiss | None = None) -> None:
        if any(cache_miss == task.cache_miss for task in pending):
            cache_miss = None
        attachment = None if cache_miss is None else payload
        try:
            future = executor.submit(_run_task, digest, job_path, attachment, batches[batch_index])
        except RuntimeError as error:
            raise MaxPlusError(f"the executor does not accept tasks: {error}") from error
        pending.append(_Task(batch_index, cache_miss, future))

    with ExitStack() as cleanup:
        job_path = _write_job_file(payload, cleanup)
        try:
            for batch_index in range(min(max_pending, len(batches))):
                submit_batch(batch_index)
            for next_index in range(len(batches)):
                while next_index not in finished:
                    reply = pending[0].future.result()
                    batch_index = pending.popleft().batch_index
                    if isinstance(reply, _CacheMiss):
                        submit_batch(batch_index, reply)
                    else:
                        finished[batch_index] = reply
                if next_index + max_pending < len(batches):
                    submit_batch(next_index + max_pending)
                yield finished.pop(next_index)
        except (BrokenExecutor, CancelledError) as error:
            raise MaxPlusError(f"the executor lost a task: {error!r}") from error
        finally:
            for task in pending:
                task.future.cancel()
            _simulator_cache.pop(digest, None)
