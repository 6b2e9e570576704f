"""Reading maxplus_base_times.txt, which is version 1 of the baseline in a feed.

It has the runs and dwells before an edit, in seconds, from which default minima are derived.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._io.table import read_blocks
from maxplus._utils.errors import InputError
from maxplus._utils.ticks import TICKS_PER_SECOND
from maxplus.formats.archive import InputFile
from maxplus.formats.export_common import (
    compute_call_durations,
    report_base_times,
)
from maxplus.formats.gtfs.feed import Feed
from maxplus.timetable.trip_data import TripData

BASE_TIMES_FILE = "maxplus_base_times.txt"
_VERSION = 1
_DURATIONS = ("run", "dwell")
_COLUMNS = (
    Column("trip_id", verbatim=True),
    *(
        Column(name, "integer", min_value=0, max_value=10**7)
        for name in ("version", "call", *_DURATIONS)
    ),
    *(
        Column(f"base_{name}", "integer", nullable=True, min_value=0, max_value=10**7)
        for name in _DURATIONS
    ),
)


def _read_base_time_table(file: InputFile) -> pl.DataFrame:
    """Return a row for each edited call: its position in the trip, and the run that ends at it."""
    blocks = read_blocks(file.iter_chunks(), str(file), _COLUMNS)
    table = pl.concat(block.to_frame() for block in blocks)
    if (table["version"] > _VERSION).any():
        raise InputError(f"{file}: versions after {_VERSION} need a newer maxplus")
    return table


def restore_base_times(feed: Feed, trip_data: TripData) -> TripData:
    """Add the stored base times to the calls whose run and dwell are still as they were written."""
    if BASE_TIMES_FILE not in feed.members:
        return trip_data
    keys = ["trip_id", "call", *_DURATIONS]
    stored = _read_base_time_table(feed.members[BASE_TIMES_FILE])
    matches = _build_duration_table(trip_data).join(
        stored.unique(keys, keep="last"), keys, "left", maintain_order="left"
    )
    columns = {
        f"baseline_{name}": matches[f"base_{name}"] * TICKS_PER_SECOND for name in _DURATIONS
    }
    trip_data = replace(trip_data, calls=trip_data.calls.with_columns(**columns))
    feed.diagnostics += report_base_times(trip_data, BASE_TIMES_FILE)
    return trip_data


def _build_duration_table(trip_data: TripData) -> pl.DataFrame:
    """Return each call's `trip_id`, position (`call`), and `run` and `dwell` in seconds."""
    trip, durations = trip_data.get_call_column("trip"), compute_call_durations(trip_data)
    return pl.DataFrame(
        {
            "trip_id": trip_data.trips["trip_id"].gather(trip),
            "call": np.arange(len(trip)) - trip_data.first_calls[trip],
            "run": durations.run // TICKS_PER_SECOND,
            "dwell": durations.dwell // TICKS_PER_SECOND,
        }
    )
