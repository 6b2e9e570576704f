"""Formatting of shares and delays."""

import math

from maxplus._utils.formatting import format_duration


def format_percent(share: float) -> str:
    """Format 0.25 as `25.0%`, adding decimals so that only 0 and 1 appear as 0% and 100%."""
    decimals = 1
    while 0 < share < 1 and round(100 * share, decimals) in (0, 100):
        decimals += 1
    return f"{100 * share:.{decimals}f}%"


def format_rounded_duration(minutes: float) -> str:
    """Format a duration rounded to whole seconds, as `1 min 30 s`, or `inf` as `unbounded`."""
    return "unbounded" if minutes == math.inf else format_duration(round(60 * minutes) / 60)


def describe_delay_source(coverage: float | None) -> str:
    """Return a sentence on whether the delays are calibrated.

    `coverage` is the share of runs and dwells that the records cover, or `None` if uncalibrated.
    """
    if coverage is None:
        return "The delays are assumed, not measured."
    if not coverage:
        return "The delays are assumed, since the records cover none of the timetable."
    return f"The delays are calibrated, on records that cover {coverage:.0%} of the timetable."
