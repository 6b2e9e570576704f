"""Fixtures that run each benchmark on one thread, and collect its rows for build/bench.md."""

import pytest

import maxplus as mp
from benches.harness import ROOT, Bench, format_tables

ROWS = []


@pytest.fixture
def bench(benchmark, request):
    mp.set_threads(1)
    return Bench(benchmark, request.module.__doc__, ROWS)


@pytest.fixture(scope="session")
def shared():
    directory = ROOT.parent / "shared"
    if not (directory / "data").is_dir():
        pytest.skip("the real data is not in ../shared")
    return directory


def pytest_terminal_summary(terminalreporter):
    if ROWS:
        table = format_tables(ROWS)
        (ROOT / "build").mkdir(exist_ok=True)
        (ROOT / "build" / "bench.md").write_text(table, encoding="utf-8")
        terminalreporter.write_sep("=", "ratios, also in build/bench.md")
        terminalreporter.write(table)
