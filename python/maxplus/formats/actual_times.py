"""Reading actual times: running records for a calibration, and a snapshot for a forecast."""

import datetime
import os
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from maxplus._io.parse import MINUTES_PER_DAY
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_duration, format_suggestion
from maxplus._utils.validation import validate_real
from maxplus.formats.reading import read
from maxplus.formats.realtime.messages import is_realtime
from maxplus.formats.realtime.reader import read_realtime_records, read_realtime_snapshot
from maxplus.formats.realtime.static_feed import StaticFeed
from maxplus.formats.utils import emit_warnings
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.forecasting.snapshot import Snapshot
from maxplus.network.network import Network, validate_network
from maxplus.timetable.records.current_day import load_actual_times
from maxplus.timetable.records.layouts import RecordOptions
from maxplus.timetable.records.ordering import load_records
from maxplus.timetable.records.sources import RecordSource
from maxplus.timetable.records.stops import normalize_stop_name
from maxplus.timetable.records.zones import TimesInUtc

# In minutes.
_MIN_MEDIAN_DELAY = -45


class SnapshotRowsSkipped(Diagnostic, code="snapshot_rows_skipped", severity="warning"):
    """`count` rows match no call. The first has `train` and `stop`; one may be `unknown`."""

    count: int
    train: str
    stop: str
    unknown: Literal["train", "stop"] | None
    known_names: tuple[str, ...]

    def describe_first_row(self) -> str:
        """Return a sentence on why the first row matches no call."""
        if self.unknown is None:
            return f'"{self.train}" does not call at "{self.stop}".'
        name = self.train if self.unknown == "train" else self.stop
        return f'It has no {self.unknown} "{name}".{format_suggestion(name, self.known_names)}'

    def __str__(self) -> str:
        rows = format_count(self.count, "row that matches", "rows that match")
        return f"Skipped {rows} no train and stop of the timetable. {self.describe_first_row()}"


def read_records(
    source: RecordSource,
    feed: str | os.PathLike[str] | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
) -> pl.DataFrame:
    """Read running records, with the planned and the actual times of trains.

    Args:
        source: Whatever `maxplus.network.calibrate` accepts as records. With `feed`, it is a
            directory of GTFS-Realtime snapshots, or a list of snapshots and such directories.
        feed: The GTFS feed that the snapshots refer to.
        columns: The header of each column that has no known one, such as `{"stop": "PLACE"}`.
        timezone: The IANA time zone of the railway. Times with a UTC offset are converted to it.

    Returns:
        A row for each call, in running order, with the columns `date`, `train`, `line`, `stop`,
        `planned_arrival`, `planned_departure`, `actual_arrival`, `actual_departure` and `passing`.
        Times are minutes after midnight.

    Raises:
        InputError: A file cannot be read, there is no usable record, or the records cannot be true.

    Examples:
        >>> import maxplus as mp
        >>> records = mp.formats.read_records(mp.examples.path("records"))
        >>> records.select("train", "stop", "actual_departure").row(0)
        ('101', 'Norhaven', 393.0)
    """
    records, diagnostics = load_record_table(source, feed, RecordOptions(columns, timezone))
    emit_warnings(diagnostics)
    return records


def load_record_table(
    source: RecordSource, feed: str | os.PathLike[str] | None, options: RecordOptions
) -> tuple[pl.DataFrame, tuple[Diagnostic, ...]]:
    """Return the result of `read_records`, and its warnings.

    With `feed`, the path of a GTFS feed, `source` has GTFS-Realtime snapshots of that feed.
    """
    if feed is None:
        records = load_records(source, options)
        return records.to_frame(), records.diagnostics
    files: list[Path] = []
    for path in source if isinstance(source, list | tuple) else [source]:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"snapshots must be files or directories, not {type(path).__name__}")
        path = Path(path)
        files += filter(is_realtime, sorted(path.rglob("*"))) if path.is_dir() else [path]
    if not files:
        raise InputError("there is no GTFS-Realtime snapshot: no file's name ends in .pb")

    def read_day(date: datetime.date) -> Network:
        return read(feed, date=date, period=None, headway=None, turnaround=None, transfers="none")

    return read_realtime_records(files, Path(feed), read_day)


def read_snapshot(
    path: str | os.PathLike[str],
    net: Network,
    now: float | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
) -> Snapshot:
    """Read the actual times of the events that have happened so far.

    Args:
        path: GTFS-Realtime trip updates (.pb), or a table of records as for
            `maxplus.network.calibrate`, which needs no planned times. Its rows for dates other than
            the network's are ignored.
        net: The network. For GTFS-Realtime, it must be the snapshot's day of its feed, read with
            `period=None`.
        now: The current time in minutes after midnight. Later times are ignored. The default is the
            timestamp of the snapshot, or the latest time in the table.
        columns: For a table, the header of each column that has no known one.
        timezone: For a table, the IANA time zone of the timetable. The default is its source's.

    Returns:
        The snapshot, for `maxplus.network.forecast`.

    Raises:
        InputError: The file cannot be read, or nothing in it matches the network.

    Examples:
        >>> import maxplus as mp
        >>> import pathlib
        >>> rows = "train,stop,actual_departure\\nRE1 south,Norhaven,0:36\\n"
        >>> _ = pathlib.Path("now.csv").write_text(rows)
        >>> snapshot = mp.formats.read_snapshot("now.csv", mp.read(mp.examples.path("varden")))
        >>> snapshot.actual, snapshot.now
        ({0: 36.0}, 36.0)
    """
    # This raises an error for a network without times.
    get_core_timetable(validate_network(net))
    now = None if now is None else validate_real(now, "now")
    if is_realtime(Path(path)):
        snapshot = read_realtime_snapshot(path, net)
    else:
        if timezone and any(isinstance(item, TimesInUtc) for item in net.diagnostics):
            raise InputError("the timetable's own times are in UTC, so give no timezone")
        options = RecordOptions(columns, timezone or _find_timezone(net), required=())
        snapshot = _read_table_snapshot(path, net, options)
    if now is None:
        return snapshot
    actual, implied = (
        {event: time for event, time in times.items() if time <= now}
        for times in (snapshot.actual, snapshot.implied)
    )
    return replace(snapshot, actual=actual, implied=implied, now=now, warnings=snapshot.diagnostics)


def _find_timezone(net: Network) -> str | None:
    """Return the time zone of the source of `net`, if it states one."""
    source = None if net.timetable is None else net.timetable.source
    if net.metadata.timezone is None and source is not None and source.format == "gtfs":
        with suppress(InputError):
            zone = StaticFeed(source.path).timezone.key
            # UTC is the placeholder of a feed that was written without a zone.
            return None if zone == "Etc/UTC" else zone
    return net.metadata.timezone


def _read_table_snapshot(
    path: str | os.PathLike[str], net: Network, options: RecordOptions
) -> Snapshot:
    """Match the rows of a table of records with the events of `net`."""
    rows, diagnostics = load_actual_times(path, net.metadata.date, options)
    events = net.events.with_row_index("event")
    # In order of preference, a train is identified by its name, its number or its trip_id.
    train_keys = [pl.col("trip"), pl.col("trip").str.extract(r" (\S+)$")]
    train_keys += [pl.col("trip_id")] if "trip_id" in events else []
    stop_keys = [pl.col(column) for column in ("stop", "stop_id") if column in events]
    lookup = pl.concat(
        events.select("event", "type", "time", train=train, stop=stop, rank=rank)
        for rank, train in enumerate(train_keys)
        for stop in stop_keys
    )
    rows = _adopt_spellings(rows, lookup["stop"].drop_nulls().unique(maintain_order=True))
    matches = rows.with_row_index("row").join(lookup, on=["train", "stop"])
    matches = matches.filter(pl.col("rank") == pl.col("rank").min().over("row"))
    unmatched = rows.filter(~np.isin(np.arange(rows.height), matches["row"].to_numpy()))
    if unmatched.height:
        skipped = _diagnose_unmatched_rows(unmatched, lookup)
        if matches.is_empty():
            raise InputError(
                f"{path}: no row matches a train and a stop of the timetable. "
                + skipped.describe_first_row()
            )
        diagnostics += (skipped,)
    arrival, departure = pl.col("actual_arrival"), pl.col("actual_departure")
    actual = pl.when(type="arrival").then(arrival).when(type="departure").then(departure)
    is_cancelled = (
        pl.when(type="arrival").then("arrival_cancelled").otherwise("departure_cancelled")
    )
    matches = matches.with_columns(
        actual=actual.otherwise(departure.fill_null(arrival)), cancelled=is_cancelled
    )
    cancelled = matches.filter("cancelled")["event"].unique().sort().to_list()
    if net.period is None:
        # Clock times wrap at midnight. Of a train's calls at one stop, the nearest in time applies.
        delay = pl.col("actual") - pl.col("time")
        day_offset = (delay / MINUTES_PER_DAY).round() * MINUTES_PER_DAY
        matches = matches.with_columns(pl.col("actual") - day_offset).sort(delay.abs(), "event")
        matches = matches.unique(["row", "type"], keep="first", maintain_order=True)
    matches = matches.filter(~pl.col("cancelled")).drop_nulls("actual").sort("row", "event")
    if matches.is_empty() and not cancelled:
        raise InputError(f'{path}: no row has a time under "actual_arrival" or "actual_departure"')
    if net.period is None and matches.height:
        median = matches.select((pl.col("actual") - pl.col("time")).median()).item()
        if median < _MIN_MEDIAN_DELAY:
            raise InputError(
                f"{path}: the median train is {format_duration(round(-median))} early, which "
                "cannot be true. Its time zone is probably not the timetable's"
            )
    times = dict(matches.select("event", "actual").rows())
    now = max(times.values(), default=0.0)
    return Snapshot(times, now, cancelled=cancelled, warnings=diagnostics)


def _adopt_spellings(rows: pl.DataFrame, known_stops: pl.Series) -> pl.DataFrame:
    """Return `rows` with each unknown `stop` replaced by its only spelling in `known_stops`."""
    if not (unknown := set(rows["stop"]).difference(known_stops)):
        return rows
    spellings: defaultdict[str, list[str]] = defaultdict(list)
    for name in known_stops:
        spellings[normalize_stop_name(name)].append(name)
    matches = {name: spellings[normalize_stop_name(name)] for name in unknown}
    renamed = {name: names[0] for name, names in matches.items() if len(names) == 1}
    return rows.with_columns(pl.col("stop").replace(renamed))


def _diagnose_unmatched_rows(rows: pl.DataFrame, lookup: pl.DataFrame) -> SnapshotRowsSkipped:
    """Return the warning for `rows`, whose `train` and `stop` match no row of `lookup`."""
    first = rows.row(0, named=True)
    unknown: Literal["train", "stop"] | None = None
    known_names: tuple[str, ...] = ()
    for column in ("train", "stop"):
        if first[column] not in lookup[column]:
            names = lookup[column].drop_nulls().unique(maintain_order=True).head(20_000)
            unknown, known_names = column, tuple(names)
            break
    return SnapshotRowsSkipped(
        count=rows.height,
        train=first["train"],
        stop=first["stop"],
        unknown=unknown,
        known_names=known_names,
    )
