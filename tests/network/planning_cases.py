"""Helpers for the tests on the timetables in tests/cases/planning."""

from pathlib import Path

import maxplus as mp

CASES = Path(__file__).parents[1] / "cases" / "planning"
BASIC_OPTIONS = {"running": 100, "turnaround": None}


def read_case(name, **options):
    return mp.read(CASES / f"{name}.csv", **options)


def get_max_delay(net, delays, event):
    rows = mp.network.propagate(net, delays).events.filter(name=event)
    return rows["delay"].max() or 0
