"""A second interpreter that runs the calls which a forked child cannot; see `fork`."""

import atexit
import os
import pickle
import subprocess
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from maxplus._core import runtime
from maxplus._utils.errors import InputError, MaxPlusError

# Ctrl-C at a terminal reaches the worker too, but only the parent should handle it.
_WORKER_SCRIPT = (
    "import signal, sys; signal.signal(signal.SIGINT, signal.SIG_IGN); sys.path[:] = sys.argv[2:]; "
    "from maxplus._utils.worker import serve_calls; serve_calls(int(sys.argv[1]))"
)


class _Worker:
    """A Python process that runs one call at a time, and exits when its connection closes."""

    def __init__(self) -> None:
        self.inherited_state = _get_inherited_state()
        self.connection, worker_connection = Pipe()
        with worker_connection:
            descriptor = worker_connection.fileno()
            command = [sys.executable, "-c", _WORKER_SCRIPT, str(descriptor), *map(str, sys.path)]
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, pass_fds=[descriptor]
            )

    def stop(self) -> None:
        self.connection.close()
        # SIGTERM lets a write remove its temporary files. After `setuid` the signal may be denied,
        # but the closed connection ends the worker.
        with suppress(PermissionError):
            self.process.terminate()
        self.process.wait()


# A call pops its worker from this list, so threads need no lock that `fork` could leave held.
_idle_workers: list[_Worker] = []


def _detach_workers() -> None:
    while _idle_workers:
        inherited = _idle_workers.pop()
        inherited.connection.close()
        # The worker belongs to the parent process, so this one must not wait for it.
        inherited.process.returncode = 0


os.register_at_fork(after_in_child=_detach_workers)


@atexit.register
def _stop_workers() -> None:
    while _idle_workers:
        _idle_workers.pop().stop()


def call_in_worker(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Return `function(*args, **kwargs)` from a worker process, with its warnings and its errors.

    A `progress` callback is called in this process. An `executor` is not used, since no result
    depends on it.
    """
    progress = kwargs.pop("progress", None)
    kwargs.pop("executor", None)
    try:
        call = pickle.dumps((function, args, kwargs))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise InputError(f"in a forked process, the arguments must be picklable: {error}") from None
    worker = _take_worker()
    try:
        worker.connection.send((Path.cwd(), runtime.get_thread_count(), progress is not None, call))
        while (message := worker.connection.recv())[0] == "progress":
            progress(*message[1])
    except BaseException as error:
        worker.stop()
        if isinstance(error, EOFError | ConnectionError):
            code = worker.process.returncode
            raise MaxPlusError(f"the worker process exited with code {code}") from None
        raise
    _idle_workers.append(worker)
    status, outcome, caught_warnings = message
    for warning in caught_warnings:
        warnings.warn(warning, skip_file_prefixes=(str(Path(__file__).parents[1]),))
    if status == "error":
        raise outcome
    return outcome


def _get_inherited_state() -> tuple[object, ...]:
    """Return the state that a new process inherits. A worker is reused only while it matches."""
    os.umask(mask := os.umask(0o077))
    return os.geteuid(), os.getegid(), mask, dict(os.environ), list(sys.path)


def _take_worker() -> _Worker:
    with suppress(IndexError):
        worker = _idle_workers.pop()
        if worker.inherited_state == _get_inherited_state() and worker.process.poll() is None:
            return worker
        worker.stop()
    return _Worker()


def serve_calls(descriptor: int) -> None:
    """Run the worker's main loop on the connection with this file descriptor."""
    sys.stdout = sys.stderr
    with Connection(descriptor) as connection, suppress(EOFError, ConnectionError):
        while True:
            directory, thread_count, has_progress, call = connection.recv()
            with warnings.catch_warnings(record=True, action="always") as caught:
                try:
                    os.chdir(directory)
                    runtime.set_thread_count(thread_count)
                    function, args, kwargs = pickle.loads(call)
                    if has_progress:
                        kwargs["progress"] = lambda *values: connection.send(("progress", values))
                    response = "result", function(*args, **kwargs)
                except Exception as error:
                    response = "error", error
            connection.send((*response, [warning.message for warning in caught]))
