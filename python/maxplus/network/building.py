"""The public entry point that builds a network from trips, and applies a calibration to it."""

import os
from collections.abc import Mapping
from typing import Any

import polars as pl

from maxplus.network.assumptions import Assumptions, merge_assumptions
from maxplus.network.builder.build import build_from_timetable
from maxplus.network.calibration.calibration import Calibration, load_calibration
from maxplus.network.network import Network, apply_calibration
from maxplus.timetable.periods import Period
from maxplus.timetable.timetable import Timetable


def build(
    calls: Timetable | pl.DataFrame | Mapping[str, Any],
    *,
    period: Period = "auto",
    between: tuple[float | str, float | str] | None = None,
    assumptions: Assumptions | None = None,
    name: str = "",
    calibration: Calibration | str | os.PathLike[str] | None = None,
    **changes: Any,
) -> Network:
    """Build a network from trips: runs, dwells, turnarounds, headways, meets and transfers.

    The railway of an edited timetable is inferred from its trips before any edit. Whatever the edit
    does not fit is a violation.

    Args:
        calls: A timetable, or a table as for `Timetable.from_calls`.
        period: The period in minutes. "auto" takes it from the trips' intervals, or detects it.
            `None` takes the whole day, without a period.
        between: A time window to which the trips are limited, such as `("06:00", "09:00")`.
        assumptions: The minimum times and the rules that the timetable does not contain.
        name: The name of the network; by default that of the timetable.
        calibration: A result of `calibrate`, or the path of its file. It supplies measured minima,
            and the delays that simulations draw.
        changes: Any fields of `Assumptions`, such as `turnaround=5`. They override `assumptions`.

    Returns:
        The network. Its `diagnostics` list what was assumed or inferred.

    Raises:
        InputError: The calls or an option are invalid, or an assumption names a line, a trip or a
            stop that does not exist.
        LimitError: The network would have too many events or candidate transfers.

    Notes:
        It takes O(n log n) time for n calls and candidate transfers.

    Examples:
        >>> import maxplus as mp
        >>> calls = {
        ...     "trip": ["out", "out", "back", "back"],
        ...     "stop": ["Aby", "Dale", "Dale", "Aby"],
        ...     "arrival": [None, 20, None, 50],
        ...     "departure": [0, None, 30, None],
        ... }
        >>> net = mp.network.build(calls, period=60, turnaround=5, headway=None)
        >>> net.activities["kind", "minimum"].rows()
        [('run', 19.0), ('run', 19.0), ('turnaround', 5.0), ('turnaround', 5.0)]
    """
    merged = merge_assumptions(assumptions, changes)
    calibration = load_calibration(calibration)
    timetable = calls if isinstance(calls, Timetable) else Timetable.from_calls(calls)
    net = build_from_timetable(timetable, merged, period, between, name or timetable.name)
    return apply_calibration(net, calibration)
