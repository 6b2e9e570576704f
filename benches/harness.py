"""Timing, peak memory and the table of results. No benchmark asserts a speed."""

import json
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]


@dataclass(frozen=True)
class Row:
    """A row of a suite's table. `description` is the suite's docstring."""

    description: str
    case: str
    result: str
    peer: str
    ratio: str


@dataclass(frozen=True)
class ProcessMeasurement:
    """The time of the work, the resident bytes before it, and the process's peak resident bytes."""

    seconds: float
    initial_bytes: int
    peak_bytes: int


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def format_seconds(value: float) -> str:
    """Format a time in s, ms or µs."""
    unit, scale = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{_format_number(value * scale)} {unit}"


def format_bytes(byte_count: float) -> str:
    """Format a size in MiB."""
    return f"{byte_count / 2**20:,.0f} MiB"


def measure_time(function: Callable[[], object], rounds: int = 3, calls: int = 1) -> float:
    """Return the seconds per call in the fastest of `rounds` rounds of `calls` calls."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        for _ in range(calls):
            function()
        times.append((time.perf_counter() - start) / calls)
    return min(times)


def measure_interleaved(
    functions: Sequence[Callable[[], object]], rounds: int, calls: int = 1
) -> list[float]:
    """Return each function's `measure_time`. Rounds alternate, so noise affects all equally."""
    times = [[measure_time(function, 1, calls) for function in functions] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def measure_in_subprocess(setup: str, work: str, *, rounds: int = 1) -> ProcessMeasurement:
    """Run the code `setup` once and `work` `rounds` times, in a new process on one thread.

    Both can use `mp`, `json` and `time`. The time is that of the fastest round.
    """
    script = "\n".join(
        [
            "import json, time, maxplus as mp",
            "def _read_status(key):",
            "    return 1024 * int(open('/proc/self/status').read().split(key)[1].split()[0])",
            "mp.set_threads(1)",
            textwrap.dedent(setup),
            "_initial_bytes, _times = _read_status('VmRSS:'), []",
            f"for _round in range({rounds}):",
            "    _start = time.perf_counter()",
            textwrap.indent(textwrap.dedent(work), 4 * " "),
            "    _times.append(time.perf_counter() - _start)",
            "print(json.dumps([min(_times), _initial_bytes, _read_status('VmHWM:')]))",
        ]
    )
    output = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    return ProcessMeasurement(*json.loads(output.splitlines()[-1]))


class Bench:
    """Times maxplus under pytest-benchmark, and adds rows to the suite's table."""

    def __init__(self, benchmark: Any, description: str, rows: list[Row]) -> None:
        self._benchmark, self._description, self._rows = benchmark, description, rows

    def measure_time(
        self, function: Callable[[], object], rounds: int = 5, calls: int = 1
    ) -> float:
        """Return the best seconds per call. pytest-benchmark records a test's first timing."""
        if self._benchmark.stats is not None:
            return measure_time(function, rounds, calls)
        self._benchmark.pedantic(function, rounds=rounds, iterations=calls)
        return float(self._benchmark.stats.stats.min)

    def add_ratio(self, case: str, seconds: float, peer: str, peer_seconds: float) -> None:
        """Add a row with both times and the ratio `peer_seconds` ÷ `seconds`."""
        peer_text = f"{peer}: {format_seconds(peer_seconds)}"
        ratio = f"{_format_number(peer_seconds / seconds)}×"
        self._rows.append(Row(self._description, case, format_seconds(seconds), peer_text, ratio))

    def add_row(self, case: str, result: str, peer: str = "") -> None:
        """Add a row without a ratio of times, such as memory, a count or a gap."""
        self._rows.append(Row(self._description, case, result, peer, ""))


def format_tables(rows: list[Row]) -> str:
    """Return a Markdown section per suite: the title and method of its docstring, and its table."""
    lines = []
    for description, group in groupby(rows, key=lambda row: row.description):
        title, _, method = description.strip().partition("\n")
        lines += [f"### {title.rstrip('.')}", "", method.strip(), ""]
        lines += ["| Case | maxplus | Peer | Ratio |", "|---" * 4 + "|"]
        lines += [f"| {row.case} | {row.result} | {row.peer} | {row.ratio} |" for row in group]
        lines.append("")
    return "\n".join(lines)
