"""The three-way merge of a record's trips with those that its file now has.

A value that the file still gives as in the record's snapshot is replaced by the value that was
written, which the format may have lost. Any other value is the user's edit, and is retained.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray, concatenate_ranges, make_names_unique
from maxplus.formats.baseline.matching import (
    Match,
    gather_nullable,
    invert_rows,
    map_rows,
    translate_indices,
)
from maxplus.formats.baseline.record import Record
from maxplus.timetable.edits import filter_trips
from maxplus.timetable.matching import find_key_rows
from maxplus.timetable.trip_data import RULE_SCHEMA, TripData

type Mask = NDArray[np.bool_]

# The columns that are merged value by value.
CALL_FIELDS = (
    *("passing", "no_boarding", "no_alighting", "min_run", "min_dwell", "headway"),
    *("baseline_run", "baseline_dwell"),
)
TRIP_FIELDS = (
    *("name", "line", "mode", "every", "min_turnaround", "rostered", "trip_id"),
    *("repeat_group", "repeat_period"),
)
# The columns that describe the link to a vehicle's next trip, and are merged together.
LINK_FIELDS = ("next", "layover", "through", "link_location")
# The columns whose numbers only tell groups of trips apart.
TRIP_LABELS = ("key", "route", "fleet", "pool")
# The builder breaks ties by these numbers, so the stored ones must not change.
_ORDERED_LABELS = ("fleet", "pool")
_COORDINATES = ("x", "y", "east", "north")
# A reader derives these from other trips too, so a difference is no sign of an edit.
_DERIVED_FIELDS = ("name", "rostered")


class Merge:
    """The merge of `record` with `current`, the trips that the file now has.

    Attributes:
        trip_data: The merged trips, with the stops of `current` first and in their order.
        baseline: The record's baseline, with the user's edits of anything but times and trips.
        file_rows: For each merged trip, its row in `current`.
        baseline_rows: For each merged trip, its row in `baseline`, or −1.
        stored_stops: For each stop of the record, its row in the merged stops.
        is_relinked: For each merged trip, whether it has the vehicle link that the file gives.
        is_moved: For each merged trip, whether the user changed its times.
        changed_fields: The names of what else the user changed.
    """

    def __init__(self, record: Record, current: TripData, match: Match, *, is_feed: bool) -> None:
        """`match` leads from `record.snapshot` to `current`.

        The trips are in the order in which they were written, unless `is_feed` keeps the file's.
        """
        self.changed_fields: list[str] = []
        self._current, self._is_feed = current, is_feed
        self._written, self.baseline, snapshot = self._align_stops(record, match.stops)
        snapshot_rows = self._written.get_trip_column("file_row")
        written_rows = map_rows(match.trips, snapshot_rows)
        self._written = filter_trips(self._written, written_rows >= 0)
        snapshot_rows = snapshot_rows[written_rows >= 0]
        written_rows = written_rows[written_rows >= 0]

        # A merged trip is a written trip that the file still has, or else a trip of the file.
        rows = np.append(written_rows, np.setdiff1d(np.arange(current.trips.height), written_rows))
        order = np.argsort(rows, kind="stable") if is_feed else np.arange(len(rows))
        self.file_rows: IntArray = rows[order]
        self._rows = np.where(order < len(written_rows), order, -1)
        self._snapshot, self._snapshot_match = snapshot, match.trips
        self._snapshot_rows = map_rows(snapshot_rows, self._rows)
        self.trip_data = current.take_trips(self.file_rows)
        written_baseline_rows = self._written.get_trip_column("baseline_row", -1)
        self.baseline_rows: IntArray = map_rows(written_baseline_rows, self._rows)

        self.is_moved = self._merge_times()
        self._merge_labels_and_rules()
        self._merge_fields()
        self._merge_links()

    def _list_calls(self, trip_data: TripData, rows: IntArray) -> IntArray:
        """Return for each merged call its call in `trip_data`, whose trips are at `rows`, or −1."""
        counts = self.trip_data.call_counts
        calls = concatenate_ranges(trip_data.first_calls[rows], counts)
        return np.where(np.repeat(rows, counts) < 0, -1, calls)

    def _align_stops(self, record: Record, stops: IntArray) -> tuple[TripData, TripData, TripData]:
        """Return the written trips, the baseline and the snapshot with the stops of the file.

        `stops` has the row in the file of each stop of the snapshot. Missing stops are appended.
        """
        old, stored, table = record.snapshot.stops, record.written.stops, self._current.stops
        rows = map_rows(stops, find_key_rows(stored["name"], old["name"]))
        rows = np.where(rows < 0, find_key_rows(stored["name"], table["name"]), rows)
        table = pl.concat([table, stored.filter(rows < 0).select("name")], how="diagonal")
        rows[rows < 0] = np.arange(self._current.stops.height, table.height)
        self.stored_stops: IntArray = rows
        old_rows, stored_rows = invert_rows(stops, table.height), invert_rows(rows, table.height)
        columns, is_changed = {}, {}
        for name in (*_COORDINATES, "transfer_time"):
            columns[name], is_changed[name] = _merge_column(
                name, table, old, old_rows, stored, stored_rows
            )
        # The coordinates of the file and those of the source may be in different units.
        is_new = np.isin(np.arange(table.height), self._current.get_call_column("stop"))
        is_new &= (stored_rows < 0) & _get_column(table, "x", pl.Float64()).is_not_null().to_numpy()
        if (is_changed["x"] | is_changed["y"] | is_new).any():
            columns = {"transfer_time": columns["transfer_time"]}
        elif "east" not in stored:
            columns |= dict.fromkeys(("east", "north"), columns["east"].clear(table.height))
        if is_changed["transfer_time"].any():
            self.changed_fields.append("transfer_time")
        table = _set_columns(table, columns)
        self._current = replace(self._current, stops=table)
        written, baseline = (
            replace(translate_indices(part, "stop", rows), stops=table)
            for part in (record.written, record.baseline)
        )
        return written, baseline, translate_indices(record.snapshot, "stop", stops)

    def _merge_times(self) -> Mask:
        """Shift the written trips as the user did, and return a mask of the merged trips moved."""
        merged, written = self.trip_data, self._written
        calls = self._list_calls(written, self._rows)
        old_calls = self._list_calls(self._snapshot, self._snapshot_rows)
        shifts = np.stack(
            [
                merged.get_call_column(name) - self._snapshot.get_call_column(name)[old_calls]
                for name in ("arrival", "departure")
            ]
        )
        if merged.has_intervals:
            every = merged.get_trip_column("every")
            offsets = (shifts[1, merged.first_calls] + every // 2) // every * every
            shifts -= offsets.repeat(merged.call_counts)
        shifts *= calls >= 0
        written_shifts = shifts[:, invert_rows(calls, written.calls.height)]
        self._written = written.shift_calls(written_shifts[0], written_shifts[1])
        times = {
            name: gather_nullable(self._written.calls[name], calls).fill_null(merged.calls[name])
            for name in ("arrival", "departure")
        }
        self.trip_data = replace(self._current, calls=merged.calls.with_columns(**times))
        self.trip_data = replace(self.trip_data, trips=merged.trips)
        is_trip_moved: Mask = np.logical_or.reduceat(shifts.any(axis=0), merged.first_calls)
        return is_trip_moved

    def _merge_labels_and_rules(self) -> None:
        """Give the trips and rules of the record and of the file common numbers for each label."""
        merged, snapshot = self.trip_data, self._snapshot
        is_relabelled = np.zeros(merged.trips.height, np.bool_)
        for name in ("line", "mode"):
            old_values = gather_nullable(snapshot.trips[name], self._snapshot_rows)
            is_relabelled |= old_values.ne_missing(merged.trips[name]).to_numpy()
        for name in (*TRIP_LABELS, "platform"):
            if name != "platform":
                merged, snapshot = self._merge_label(
                    "trips", name, merged, snapshot, is_relabelled & (name != "key")
                )
            elif "platform" in self._written.calls:
                is_changed = _describe_platforms(merged).ne_missing(
                    gather_nullable(
                        _describe_platforms(snapshot),
                        self._list_calls(snapshot, self._snapshot_rows),
                    )
                )
                merged, snapshot = self._merge_label(
                    "calls", name, merged, snapshot, is_changed.to_numpy()
                )
        rules = [RULE_SCHEMA.to_frame()]
        for is_vehicle in (True, False):
            new, old, stored = (
                part.rules.filter(vehicle=is_vehicle) for part in (merged, snapshot, self._written)
            )
            if old.join(new, old.columns, "anti", nulls_equal=True).height:
                self.changed_fields.append("portion_to" if is_vehicle else "transfers")
                rules.append(new)
            else:
                rules += [stored, new.join(old, old.columns, "anti", nulls_equal=True)]
        shared: dict[str, Any] = {
            "rules": pl.concat(rules),
            "platforms": merged.platforms,
            "platform_names": merged.platform_names,
            "lines": merged.lines,
        }
        self.baseline = replace(self.baseline, **shared)
        self.trip_data = replace(self._written, calls=merged.calls, trips=merged.trips, **shared)

    def _merge_label(
        self, table: str, name: str, merged: TripData, snapshot: TripData, is_changed: Mask
    ) -> tuple[TripData, TripData]:
        """Renumber the label `name` of `table`, "calls" or "trips", in every part of the merge.

        Except for `_ORDERED_LABELS`, a group that the file has as it was written keeps the file's
        number, and the other stored groups are numbered after those. `is_changed` marks the rows of
        `merged` that the user moved to another group. Return the new `merged` and `snapshot`.
        """

        def get_labels(trip_data: TripData, rows: IntArray | None = None) -> IntArray:
            is_trips = table == "trips"
            labels = (trip_data.get_trip_column if is_trips else trip_data.get_call_column)(
                name, -1
            )
            if rows is None:
                return labels
            return map_rows(labels, rows if is_trips else self._list_calls(trip_data, rows))

        labels, old = get_labels(merged), get_labels(snapshot, self._snapshot_rows)
        stored = np.where(is_changed, -1, get_labels(self._written, self._rows))
        offset = _count_labels(merged, table, name)
        size = max(_count_labels(part, table, name) for part in (self._written, self.baseline))
        pairs = pl.DataFrame({"stored": stored, "file": labels}).filter(pl.min_horizontal("*") >= 0)
        pairs = pairs.unique(maintain_order=True)
        if name in _ORDERED_LABELS:
            is_same = self._is_feed and (pairs["stored"] == pairs["file"]).all()
            stored_mapping, file_mapping = np.arange(size), np.arange(offset) + size * (not is_same)
        else:
            exclusive = pairs.filter(pl.col("stored").is_unique(), pl.col("file").is_unique())
            stored_mapping, file_mapping = np.arange(size) + offset, np.arange(offset)
            stored_mapping[exclusive["stored"].to_numpy()] = exclusive["file"].to_numpy()
        pairs = pairs.unique("file", keep="first")
        file_mapping[pairs["file"].to_numpy()] = stored_mapping[pairs["stored"].to_numpy()]
        # The snapshot is needed only for its rules. Those of groups that are gone are dropped.
        old_mapping = np.full(_count_labels(snapshot, table, name) + 1, -1)
        old_mapping[old[~is_changed]] = map_rows(file_mapping, labels[~is_changed])
        if name == "platform":
            file_labels = map_rows(labels, invert_rows(stored, size))
            merged = _append_platforms(merged, self._written, file_labels, offset)
        self._written, self.baseline = (
            translate_indices(part, name, stored_mapping) for part in (self._written, self.baseline)
        )
        merged = translate_indices(merged, name, file_mapping)
        values = np.where(stored < 0, get_labels(merged), map_rows(stored_mapping, stored))
        column = pl.Series(name, values).replace(-1, None)
        merged = replace(merged, **{table: getattr(merged, table).with_columns(column)})
        self._update_baseline(table, column, is_changed)
        rules = translate_indices(snapshot, name, old_mapping[:-1]).rules
        return merged, replace(snapshot, rules=rules)

    def _merge_fields(self) -> None:
        """Merge the `CALL_FIELDS` and the `TRIP_FIELDS`."""
        merged, snapshot, written = self.trip_data, self._snapshot, self._written
        call_rows = (
            self._list_calls(snapshot, self._snapshot_rows),
            self._list_calls(written, self._rows),
        )
        tables: dict[str, Any] = {}
        for table, names, (old_rows, rows) in (
            ("calls", CALL_FIELDS, call_rows),
            ("trips", TRIP_FIELDS, (self._snapshot_rows, self._rows)),
        ):
            new, old, stored = (getattr(part, table) for part in (merged, snapshot, written))
            columns = {}
            for name in names:
                columns[name], is_changed = _merge_column(name, new, old, old_rows, stored, rows)
                if name == "trip_id" and name in new:
                    # The id of a trip in a feed is never replaced.
                    columns[name], is_changed = new[name], rows >= 0
                elif is_changed.any() and name not in _DERIVED_FIELDS:
                    self.changed_fields.append(name)
                self._update_baseline(table, columns[name], is_changed)
            tables[table] = _set_columns(new, columns)
        # The minima that a user enters in a sheet are given.
        has_new_minima = any(name.startswith("min_") for name in self.changed_fields)
        is_fixed = written.has_fixed_minima or (has_new_minima and self._current.has_fixed_minima)
        self.baseline = replace(self.baseline, has_fixed_minima=is_fixed)
        self.trip_data = replace(merged, **tables, has_fixed_minima=is_fixed).with_trip_columns(
            name=make_names_unique(tables["trips"]["name"])
        )

    def _update_baseline(self, table: str, values: pl.Series, is_changed: Mask) -> None:
        """Copy the `values` that `is_changed` marks from a merged `table` to the baseline's."""
        rows = self.baseline_rows
        if table == "calls":
            rows = self._list_calls(self.baseline, rows)
        if (is_changed := is_changed & (rows >= 0)).any():
            frame = getattr(self.baseline, table)
            sources = invert_rows(np.where(is_changed, rows, -1), frame.height)
            column = gather_nullable(values, sources).zip_with(
                pl.Series(sources >= 0), _get_column(frame, values.name, values.dtype)
            )
            frame = _set_columns(frame, {values.name: column})
            changes: dict[str, Any] = {table: frame}
            self.baseline = replace(self.baseline, **changes)

    def _merge_links(self) -> None:
        """Merge the `LINK_FIELDS`, and set `is_relinked` for the trips that keep the file's."""
        current, snapshot, rows = self._current, self._snapshot, self._rows
        old_next = map_rows(snapshot.get_trip_column("next", -1), self._snapshot_rows)
        old_next = map_rows(self._snapshot_match, old_next)
        file_next = current.get_trip_column("next", -1)[self.file_rows]
        was_through = snapshot.get_trip_column("through", False)[self._snapshot_rows]
        is_through = current.get_trip_column("through", False)[self.file_rows]
        is_relinked = (file_next != old_next) | ((file_next >= 0) & (was_through != is_through))
        merged_rows = invert_rows(self.file_rows, current.trips.height)
        # A reader omits a link that a moved trip has made impossible, which is then a violation.
        is_next_moved = np.append(self.is_moved, False)[map_rows(merged_rows, old_next)]
        is_relinked &= (file_next >= 0) | ~(self.is_moved | is_next_moved)
        if (is_relinked & (rows >= 0)).any():
            self.changed_fields.append("next_train")
        self.is_relinked: Mask = is_relinked | (rows < 0)
        stored_next = map_rows(self._written.get_trip_column("next", -1), rows)
        columns = {
            name: _get_column(self.trip_data.trips, name, dtype).zip_with(
                pl.Series(self.is_relinked),
                gather_nullable(_get_column(self._written.trips, name, dtype), rows),
            )
            for name, dtype in zip(
                LINK_FIELDS[1:], (pl.Int64(), pl.Boolean(), pl.String()), strict=True
            )
        }
        trips = _set_columns(self.trip_data.trips, columns)
        self.trip_data = set_next_trips(
            replace(self.trip_data, trips=trips),
            map_rows(invert_rows(rows, self._written.trips.height), stored_next),
            map_rows(merged_rows, file_next),
            self.is_relinked,
        )


def set_next_trips(
    trip_data: TripData, stored_next: IntArray, new_next: IntArray, is_new: Mask
) -> TripData:
    """Link each trip to its `new_next` where `is_new`, and else to a `stored_next` that is free."""
    stored_next = np.where(np.isin(stored_next, new_next[is_new]), -1, stored_next)
    next_trip = np.where(is_new, new_next, stored_next)
    if (next_trip < 0).all() and "next" not in trip_data.trips:
        return trip_data
    return trip_data.with_trip_columns(
        next=next_trip,
        layover=trip_data.get_trip_column("layover", 0) * (next_trip >= 0),
        through=trip_data.get_trip_column("through", False) & (next_trip >= 0),
    )


def _get_column(table: pl.DataFrame, name: str, dtype: pl.DataType) -> pl.Series:
    """Return the column `name` as `dtype`. A missing or NaN value is null, or false in a flag."""
    column = table.get_column(name, default=pl.Series(name).extend_constant(None, table.height))
    column = column.cast(dtype)
    if dtype == pl.Boolean:
        return column.fill_null(False)
    return column.fill_nan(None) if dtype.is_float() else column


def _set_columns(table: pl.DataFrame, columns: dict[str, pl.Series]) -> pl.DataFrame:
    """Return `table` with `columns`, except that those without any value are dropped."""
    empty = [name for name, column in columns.items() if not column.count()]
    return table.with_columns(**columns).drop(empty)


def _merge_column(
    name: str,
    new: pl.DataFrame,
    old: pl.DataFrame,
    old_rows: IntArray,
    stored: pl.DataFrame,
    stored_rows: IntArray,
) -> tuple[pl.Series, Mask]:
    """Return the merged column `name`, and a mask of the rows in which `new` differs from `old`.

    `old_rows` and `stored_rows` have for each row of `new` its row in that table, or −1.
    """
    dtypes = (table[name].dtype for table in (stored, old, new) if name in table)
    dtype = next(dtypes, pl.Null())
    values = _get_column(new, name, dtype)
    old_values = gather_nullable(_get_column(old, name, dtype), old_rows)
    stored_values = gather_nullable(_get_column(stored, name, dtype), stored_rows)
    is_changed = values.ne_missing(old_values).to_numpy() & (old_rows >= 0)
    if dtype == pl.Null:
        return values, is_changed
    return values.zip_with(pl.Series(is_changed | (stored_rows < 0)), stored_values), is_changed


def _count_labels(trip_data: TripData, table: str, name: str) -> int:
    """Return a number above each label `name` in `table`, in the rules, and among the platforms."""
    frames = getattr(trip_data, table), trip_data.rules
    columns = (column for frame in frames for column in frame.select(f"^(from_|to_)?{name}$"))
    counts = [int(column.fill_null(-1).to_numpy().max(initial=-1)) + 1 for column in columns]
    platforms = (trip_data.platforms, trip_data.platform_names) if name == "platform" else ()
    return max([0, *counts, *(len(series) for series in platforms if series is not None)])


def _describe_platforms(trip_data: TripData) -> pl.Series:
    """Return a text for each call with the id and the name of its platform."""
    platform = trip_data.get_call_column("platform", -1)
    text = pl.Series([""]).new_from_index(0, len(platform))
    for series in (trip_data.platforms, trip_data.platform_names):
        if series is not None:
            text = text + gather_nullable(series, platform).fill_null("") + "\n"
    return text


def _append_platforms(
    merged: TripData, written: TripData, file_labels: IntArray, offset: int
) -> TripData:
    """Return `merged` with the ids and names of its `offset` platforms, and then the written ones.

    `file_labels` has for each written platform one of `merged` that stands for it, or −1.
    """

    def resize(series: pl.Series | None, size: int) -> pl.Series:
        series = pl.Series(dtype=pl.String) if series is None else series
        return series.alias("").extend_constant(None, size - len(series))

    file_ids, file_names = resize(merged.platforms, offset), resize(merged.platform_names, offset)
    ids = gather_nullable(file_ids, file_labels).fill_null(
        resize(written.platforms, len(file_labels))
    )
    names = resize(written.platform_names, len(file_labels))
    file_names = file_names.fill_null(gather_nullable(names, invert_rows(file_labels, offset)))
    ids, names = pl.concat([file_ids, ids]), pl.concat([file_names, names])
    return replace(
        merged,
        platforms=ids if ids.count() else None,
        platform_names=names if names.count() else None,
    )
