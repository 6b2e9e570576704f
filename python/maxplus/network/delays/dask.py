"""Simulation on a Dask cluster. This module is imported only if the caller passes a client."""

import uuid
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from functools import cached_property
from typing import Any

import distributed

from maxplus._core import delay as core
from maxplus._utils.errors import InputError, MaxPlusError
from maxplus.network.delays.job import load_simulator, simulate_batch


class _JobPlugin(distributed.WorkerPlugin):  # type: ignore[misc]
    """Carries a serialised job. The scheduler sends it once to each worker, including new ones."""

    def __init__(self, payload: bytes) -> None:
        self.payload = payload

    @cached_property
    def simulator(self) -> core.Simulator:
        """The compiled job, which each worker builds once, on first use."""
        return load_simulator(self.payload)


def _run_task(plugin_name: str, batch: range) -> bytes:
    """Simulate the runs in `batch` on a worker, and return their encoded tally.

    The worker's plugin `plugin_name` holds the simulator. Without it, the result is empty.
    """
    plugin = distributed.get_worker().plugins.get(plugin_name)
    # A cancelled task may still start after the plugin was unregistered.
    return b"" if plugin is None else simulate_batch(plugin.simulator, batch)


def count_threads(client: Any) -> int:
    """Return the number of tasks that the cluster can run concurrently."""
    if client.asynchronous or client.status != "running":
        raise InputError("the Dask client must be running, and not asynchronous")
    return int(sum(client.nthreads().values()))


def run_batches(
    client: Any, payload: bytes, batches: Sequence[range], max_pending: int
) -> Generator[bytes]:
    """Yield the encoded tally of each batch in order, with at most `max_pending` tasks submitted.

    `payload` is the serialised job. Dask reschedules the tasks of a worker that dies.
    """
    plugin_name = f"maxplus-{uuid.uuid4().hex}"
    pending: deque[Any] = deque()
    try:
        client.register_plugin(_JobPlugin(payload), name=plugin_name)
        for batch in batches:
            key = f"{plugin_name}-{batch.start}"
            pending.append(client.submit(_run_task, plugin_name, batch, key=key))
            if len(pending) == max_pending:
                yield pending[0].result()
                pending.popleft()
        while pending:
            yield pending[0].result()
            pending.popleft()
    except (distributed.KilledWorker, CancelledError, OSError, ImportError) as error:
        raise MaxPlusError(f"the Dask cluster failed: {error}") from error
    finally:
        # An error during cleanup must not mask the result or the original error.
        with suppress(Exception):
            client.cancel(list(pending))
            client.unregister_worker_plugin(plugin_name)
