"""CSV and xlsx tables that are inputs of an analysis: routes, random delays, values by transfer.

Each may have a column `version`, which must be 1. A `load_` function returns the diagnostics that
the corresponding `read_` function issues as warnings.
"""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._io.table import Table
from maxplus._io.worksheets import read_table
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_suggestion
from maxplus._utils.ticks import MAX_MINUTES
from maxplus.formats.utils import emit_warnings
from maxplus.network.delays.matching import match_rules
from maxplus.network.delays.random import (
    DELAY_KINDS,
    MAX_MEAN,
    MAX_OBSERVED,
    RandomDelay,
    describe_unmatched_delay,
    match_delays,
)
from maxplus.network.dispatching.objective import MAX_WEIGHT
from maxplus.network.graph import TRANSFER
from maxplus.network.network import Network, validate_network
from maxplus.network.schedules.routes import MAX_VEHICLES

_TIME_ALIASES = (
    *("minutes", "duration", "travel time"),
    *("travelling time", "traveling time", "running time"),
)
_ROUTE_COLUMNS = (
    Column("route", aliases=("name", "line"), optional=True),
    Column("from", aliases=("origin", "source", "start", "from station", "from stop")),
    Column("to", aliases=("destination", "target", "end", "to station", "to stop")),
    Column("time", "duration", _TIME_ALIASES, min_value=0, max_value=MAX_MINUTES),
    Column(
        "vehicles", "integer", ("trains", "buses", "tokens"), min_value=0, max_value=MAX_VEHICLES
    ),
)
_DELAY_SELECTORS = ("kind", "line", "stop")
_DELAY_COLUMNS = (
    Column("delay", "duration", ("minutes",), min_value=-MAX_OBSERVED, max_value=MAX_OBSERVED),
    Column("count", "number", ("weight", "frequency"), optional=True, min_value=0, max_value=1e15),
    Column("probability", "number", optional=True, min_value=0, max_value=1),
    *(Column(name, optional=True) for name in _DELAY_SELECTORS),
)
_TRANSFER_SELECTORS = ("stop", "from_line", "to_line", "from_event", "to_event")


class NegativeDelaysClipped(Diagnostic, code="negative_delays_clipped", severity="warning"):
    """`count` rows have a negative delay, of which the first is at `location`."""

    location: str
    count: int

    def __str__(self) -> str:
        rows = format_count(self.count, "such row")
        return f"{self.location}: a negative delay counts as 0 ({rows} in all)."


class DistributionsUnused(Diagnostic, code="distributions_unused", severity="warning"):
    """`count` distributions match no activity. `error` is the message for the first."""

    count: int
    error: str

    def __str__(self) -> str:
        skipped = format_count(self.count, "distribution that matches", "distributions that match")
        return f"Skipped {skipped} no activity. {self.error}"


def read_routes(path: str | os.PathLike[str]) -> pl.DataFrame:
    """Read a table of routes with their travel times and vehicles.

    Args:
        path: A CSV or xlsx file with a row for each route, and the columns `from`, `to`, `time` in
            minutes, `vehicles`, and optionally `route` for a name.

    Returns:
        A table with the columns `route`, `from`, `to`, `time` and `vehicles`, for
        `maxplus.network.schedule`.

    Raises:
        InputError: The file cannot be read, has no rows, or has a missing column or invalid value.

    Examples:
        >>> import maxplus as mp
        >>> mp.formats.read_routes(mp.examples.path("routes")).row(0)
        (None, 'Harbour', 'Market', 14.0, 1)
    """
    routes, diagnostics = load_routes(path)
    emit_warnings(diagnostics)
    return routes


def load_routes(path: str | os.PathLike[str]) -> tuple[pl.DataFrame, tuple[Diagnostic, ...]]:
    """Return the result of `read_routes`, and its warnings."""
    table = _read_versioned_table(path, _ROUTE_COLUMNS, "routes")
    if table.rows.is_empty():
        raise InputError(f"{table.name}: there are no routes below the header")
    return table.rows, table.diagnostics


def read_random_delays(path: str | os.PathLike[str], net: Network) -> list[RandomDelay]:
    """Read distributions of primary delays, observed or exponential, from a table.

    The columns `kind`, `line` and `stop` select the activities of a row. An empty or absent one
    matches all runs and dwells. An activity's stop is the one where it starts, and the kind "start"
    is a late first departure. Rows with equal selectors form one distribution. If several match an
    activity, the one with more selectors applies, and among those the one that starts later in the
    file.

    `delay` is the minutes that one activity took above its minimum, zeros included, and `count`
    (1 by default) is how often that was observed. A negative delay counts as 0. In a row with a
    `probability`, `delay` is instead the mean of an exponential delay. A column `version`, if there
    is one, must hold 1.

    Args:
        path: A CSV or xlsx file.
        net: The network that the delays are for.

    Returns:
        The distributions that match an activity, as `delays` for `maxplus.network.simulate`. The
        others are skipped with a warning.

    Raises:
        InputError: The file cannot be read or has an invalid row, or no row matches an activity.

    Examples:
        >>> import maxplus as mp
        >>> net = mp.read(mp.examples.path("regional"))
        >>> delays = mp.formats.read_random_delays(mp.examples.path("observed"), net)
        >>> [delay.kind for delay in delays]
        ['run', 'dwell', 'run', 'dwell']
    """
    delays, diagnostics = load_random_delays(path, net)
    emit_warnings(diagnostics)
    return delays


def load_random_delays(
    path: str | os.PathLike[str], net: Network
) -> tuple[list[RandomDelay], tuple[Diagnostic, ...]]:
    """Return the result of `read_random_delays`, and its warnings."""
    validate_network(net)
    table = _read_versioned_table(path, _DELAY_COLUMNS)
    if table.rows.is_empty():
        raise InputError(f"{table.name}: there is no delay below the header")
    rows = table.rows.with_row_index("row").with_columns(pl.col("kind").str.to_lowercase())
    _validate_delay_rows(replace(table, rows=rows))
    diagnostics = table.diagnostics
    if len(negative_rows := (rows["delay"] < 0).arg_true()):
        location = table.format_location(negative_rows[0])
        diagnostics += (NegativeDelaysClipped(location=location, count=len(negative_rows)),)
    groups = rows.partition_by(_DELAY_SELECTORS, maintain_order=True)
    groups.sort(key=lambda group: sum(group[name][0] is not None for name in _DELAY_SELECTORS))
    delays = [_build_distribution(group) for group in groups]
    is_used = match_delays(net, delays).matched
    if not is_used.all():
        index = int(is_used.argmin())
        error = table.make_error(
            groups[index]["row"][0], describe_unmatched_delay(net, delays[index])
        )
        if not is_used.any():
            raise error
        diagnostics += (DistributionsUnused(count=int((~is_used).sum()), error=str(error)),)
    return [delays[index] for index in np.flatnonzero(is_used)], diagnostics


def _validate_delay_rows(table: Table) -> None:
    """Raise `InputError` for the first row that does not describe a valid distribution."""

    def describe_unknown_kind(row: int) -> str:
        kind = table.rows["kind"][row]
        hint = format_suggestion(kind, DELAY_KINDS)
        return f'the kind "{kind}" is none of {", ".join(DELAY_KINDS)}.{hint}'

    is_exponential = pl.col("probability").is_not_null()
    table.reject_rows(~pl.col("kind").is_in(DELAY_KINDS), describe_unknown_kind)
    table.reject_rows(
        is_exponential & pl.col("count").is_not_null(), "give a count or a probability, not both"
    )
    table.reject_rows(
        is_exponential & ~pl.col("delay").is_between(0, MAX_MEAN),
        f"the mean of an exponential delay must be from 0 to {MAX_MEAN:g} minutes",
    )
    table.reject_rows(
        is_exponential & (pl.len().over(_DELAY_SELECTORS) > 1),
        "a row with a probability is an exponential delay, so it must be the only one for its "
        'kind, line and stop. For the weights of observed delays, name the column "count"',
    )
    table.reject_rows(
        pl.col("count").fill_null(1).sum().over(_DELAY_SELECTORS) == 0,
        "every count for this kind, line and stop is 0",
    )


def _build_distribution(rows: pl.DataFrame) -> RandomDelay:
    """Return the distribution of `rows`, which all have the same selectors."""
    first = rows.row(0, named=True)
    selectors = {name: first[name] for name in _DELAY_SELECTORS}
    if first["probability"] is not None:
        return RandomDelay.exponential(
            first["delay"], probability=first["probability"], **selectors
        )
    minutes, counts = rows["delay"].clip(0).to_numpy(), rows["count"].fill_null(1).to_numpy()
    return RandomDelay.observed(minutes, weights=counts, **selectors)


def read_waiting_limits(path: str | os.PathLike[str], net: Network) -> dict[int, float]:
    """Read how long individual connections are held.

    The column `max_wait` holds minutes. The columns `stop`, `from_line`, `to_line`, `from_event`
    and `to_event` select the transfers of a row, and an empty or absent one matches all. If several
    rows match a transfer, the last applies. A column `version`, if there is one, must hold 1.

    Args:
        path: A CSV or xlsx file.
        net: The network whose transfers the rows select.

    Returns:
        The limit in minutes for each selected transfer, by its row in `net.activities`. Pass it as
        `limits` to `Waiting.up_to` or `Waiting.within`.

    Raises:
        InputError: The file cannot be read or has an invalid value, or a row matches no transfer.

    Examples:
        >>> import maxplus as mp
        >>> import pathlib
        >>> _ = pathlib.Path("limits.csv").write_text("to_line,max_wait\\nR3,4\\n")
        >>> mp.formats.read_waiting_limits("limits.csv", mp.read(mp.examples.path("regional")))
        {115: 4.0, 116: 4.0}
    """
    limits, diagnostics = load_waiting_limits(path, net)
    emit_warnings(diagnostics)
    return limits


def load_waiting_limits(
    path: str | os.PathLike[str], net: Network
) -> tuple[dict[int, float], tuple[Diagnostic, ...]]:
    """Return the result of `read_waiting_limits`, and its warnings."""
    column = Column("max_wait", "duration", ("limit", "wait"), min_value=0, max_value=MAX_MINUTES)
    return _load_transfer_values(path, net, column)


def load_transfer_weights(
    path: str | os.PathLike[str], net: Network
) -> tuple[dict[int, float], tuple[Diagnostic, ...]]:
    """Return the column `weight` of a table by transfer activity, and the warnings.

    Rows select transfers as in `read_waiting_limits`.
    """
    column = Column("weight", "number", min_value=0, max_value=MAX_WEIGHT)
    return _load_transfer_values(path, net, column)


def _load_transfer_values(
    path: str | os.PathLike[str], net: Network, value_column: Column
) -> tuple[dict[int, float], tuple[Diagnostic, ...]]:
    """Return the `value_column` of the last matching row for each transfer, and the warnings."""
    activities = np.flatnonzero(validate_network(net).graph.kind == TRANSFER)
    selectors = [Column(name, optional=True) for name in _TRANSFER_SELECTORS]
    table = _read_versioned_table(path, [value_column, *selectors])
    if len(activities) == 0:
        raise InputError(f"{path}: the network has no transfers. Read it with --transfers short")
    transfers = net.describe_activities(activities).with_columns(stop="to_stop")
    match = match_rules(
        transfers.select(_TRANSFER_SELECTORS), table.rows.select(_TRANSFER_SELECTORS)
    )

    def describe_mismatch(row: int) -> str:
        for name in _TRANSFER_SELECTORS:
            value, available = table.rows[name][row], transfers[name].drop_nulls().unique().sort()
            if value is not None and value not in available:
                hint = format_suggestion(value, available.head(20_000))
                return f'no transfer has the {name} "{value}".{hint}'
        return "no transfer matches all the columns of this row"

    table.reject_rows(pl.Series(~match.matched), describe_mismatch)
    has_value = match.rule >= 0
    values = table.rows[value_column.name].to_numpy()[match.rule[has_value]]
    values_by_activity = dict(zip(activities[has_value].tolist(), values.tolist(), strict=True))
    return values_by_activity, table.diagnostics


def _read_versioned_table(
    path: str | os.PathLike[str], columns: Sequence[Column], worksheet: str | None = None
) -> Table:
    """Read `columns`, preferably from `worksheet`, and reject a `version` other than 1."""
    version = Column("version", "integer", optional=True)
    table = read_table(path, [*columns, version], preferred_title=worksheet)
    table.reject_rows(pl.col("version") != 1, "this maxplus reads only version 1 of this table")
    return replace(table, rows=table.rows.drop("version"))
