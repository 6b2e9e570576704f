"""The tables of a network directory, and their columns."""

from maxplus._io.columns import Column
from maxplus._utils.ticks import MAX_MINUTES
from maxplus.network.tables import EVENT_LABELS

# Version 2 adds `VERSION_2_COLUMNS` and couplings. A network without them is written as version 1.
LATEST_VERSION = 2

EVENTS_FILE = "events.csv"
ACTIVITIES_FILE = "activities.csv"
STOPS_FILE = "stops.csv"

EVENT_COLUMNS = (
    Column("name", aliases=("event",)),
    Column("time", "number", optional=True, min_value=-MAX_MINUTES, max_value=MAX_MINUTES),
    *(Column(label, optional=True) for label in EVENT_LABELS[1:]),
)
ACTIVITY_COLUMNS = (
    Column("source", aliases=("from",)),
    Column("target", aliases=("to",)),
    Column("kind", optional=True),
    Column("minimum", "duration", min_value=-MAX_MINUTES, max_value=MAX_MINUTES),
    Column("tokens", "integer", optional=True, min_value=0, max_value=2**31 - 2),
    # `EventGraph.original_minimum`.
    Column("assumed", "duration", optional=True, min_value=-MAX_MINUTES, max_value=MAX_MINUTES),
)
# `EventGraph.origin`, `global_setting`, `is_inferred` and `embedded_run_time`. In version 1,
# columns with these names are the user's own.
VERSION_2_COLUMNS = (
    Column("origin", optional=True),
    Column("setting", optional=True),
    Column("guessed", "boolean", optional=True),
    Column("travel", "duration", optional=True, min_value=-MAX_MINUTES, max_value=MAX_MINUTES),
)
# A network computes these activity columns, so stored values are ignored.
DERIVED_COLUMNS = ("slack", "duration")
