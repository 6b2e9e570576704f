"""Start-up.

The command is a new process, timed from outside: a ratio of 0.5 means twice the time of importing
NumPy. A forked child starts a worker interpreter for its first call into polars, and reuses it.
"""

import subprocess
import sys
from pathlib import Path

from benches.harness import format_seconds, measure_in_subprocess, measure_time


def test_help_command(bench):
    script = Path(sys.executable).with_name("maxplus")
    command = [script] if script.exists() else [sys.executable, "-m", "maxplus"]

    def make_runner(*arguments):
        return lambda: subprocess.run(arguments, check=True, stdout=subprocess.DEVNULL)

    our_seconds = bench.measure_time(make_runner(*command, "--help"), rounds=10)
    peer_seconds = measure_time(make_runner(sys.executable, "-c", "import numpy"), rounds=10)
    bench.add_ratio("`maxplus --help`", our_seconds, "`import numpy`", peer_seconds)


def test_reading_after_fork(bench):
    setup = """
        import os
        path = mp.examples.path("regional")
        mp.read(path)
        if child := os.fork():
            os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    """
    run = measure_in_subprocess(setup, "mp.read(path)", rounds=2)
    bench.add_row("A second `read` in a forked child", format_seconds(run.seconds))
