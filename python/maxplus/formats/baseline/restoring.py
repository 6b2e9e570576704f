"""Restoring the baseline of a timetable from the records of its file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus.formats.baseline.diagnostics import (
    BaselineIgnored,
    BaselineOutdated,
    BaselineRestored,
    FieldsRestored,
)
from maxplus.formats.baseline.matching import (
    Match,
    invert_rows,
    map_rows,
    match_timetables,
    take_stops,
)
from maxplus.formats.baseline.merging import Merge, set_next_trips
from maxplus.formats.baseline.record import Record, decode_records
from maxplus.formats.export_common import compute_call_shifts
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData


@dataclass(frozen=True)
class FeedSelection:
    """The part of a feed that was read: a `date` as ISO text, its services, and any routes."""

    date: str
    service_ids: pl.Series
    route_ids: pl.Series | None

    def mark_selected(self, trips: pl.DataFrame) -> NDArray[np.bool_]:
        """Return a mask of a record's `trips` that would have been read if the feed had them."""
        if "service_id" not in trips:
            return np.ones(trips.height, np.bool_)
        is_selected = trips["service_id"].is_in(self.service_ids.implode())
        if self.route_ids is not None:
            is_selected &= trips["route_id"].is_in(self.route_ids.implode())
        return is_selected.fill_null(True).to_numpy()

    def mark_foreign(self, trips: pl.DataFrame, record: Record) -> NDArray[np.bool_]:
        """Return a mask of the feed's `trips` that are of other days or routes than `record`."""
        is_foreign = np.zeros(trips.height, np.bool_)
        for name, may_be_missing in (
            ("service_id", self.date != record.date),
            ("route_id", record.is_filtered),
        ):
            if may_be_missing and name in record.snapshot.trips:
                is_foreign |= ~trips[name].is_in(record.snapshot.trips[name].implode()).to_numpy()
        return is_foreign


@dataclass(frozen=True)
class _Restoration:
    """Trips with their baseline, as `Merge` describes them, and the user's `edits` of the file."""

    trip_data: TripData
    baseline: TripData
    baseline_rows: IntArray
    file_rows: IntArray
    stored_stops: IntArray
    edits: BaselineOutdated

    def compute_shifts(self) -> tuple[IntArray, IntArray]:
        """Return how many ticks later than in the baseline each arrival and departure is."""
        return compute_call_shifts(self.trip_data, self.baseline, self.baseline_rows)


def restore_baseline(
    timetable: Timetable,
    texts: Sequence[str],
    location: str,
    selection: FeedSelection | None = None,
) -> Timetable:
    """Return `timetable`, as read from a file, with what the file's records add to it.

    Args:
        timetable: The trips that the file gives without a record.
        texts: The text that has the chunks of the records. It is empty if the file has none.
        location: The name of the records in the file, for diagnostics.
        selection: The part that was read, if the file is a feed.
    """
    if not texts:
        return timetable
    source = timetable.source
    assert source is not None

    def add_diagnostics(result: Timetable, *diagnostics: Diagnostic) -> Timetable:
        return replace(result, diagnostics=(*result.diagnostics, *diagnostics))

    if (records := decode_records(texts, str(source.path))) is None:
        return add_diagnostics(timetable, BaselineIgnored(reason="damaged", location=location))
    if selection is not None:
        records = [r for r in records if selection.mark_selected(r.snapshot.trips).any()]
    if not records:
        return timetable
    if (restored := _apply_records(timetable.trip_data, records, selection)) is None:
        return add_diagnostics(timetable, BaselineIgnored(reason="unmatched", location=location))

    trip_data = restored.trip_data.with_trip_columns(source_row=restored.file_rows)
    baseline = restored.baseline
    if source.format == "sheet":
        # The builder breaks ties by the order of the stops, which a sheet does not have.
        stops = pl.Series(np.append(restored.stored_stops, np.arange(trip_data.stops.height)))
        order = stops.unique(maintain_order=True).to_numpy()
        trip_data, baseline = take_stops(trip_data, order), take_stops(baseline, order)
    timetable = replace(timetable, trip_data=trip_data)
    if count := _count_edited_trips(restored):
        timetable = timetable.with_baseline(baseline, restored.baseline_rows)
        timetable = add_diagnostics(timetable, BaselineRestored(count=count, location=location))
    elif selection is None or "service_id" not in records[0].baseline.trips:
        timetable = add_diagnostics(timetable, FieldsRestored(location=location))
    if any(restored.edits.values.values()):
        timetable = add_diagnostics(timetable, restored.edits)
    return replace(timetable, source=replace(source, trip_data=timetable.trip_data))


def _count_edited_trips(restored: _Restoration) -> int:
    """Count the trips that were moved, added or removed since the baseline."""
    trip_data, baseline, rows = restored.trip_data, restored.baseline, restored.baseline_rows
    arrival_shifts, departure_shifts = restored.compute_shifts()
    is_moved = (arrival_shifts != 0) | (departure_shifts != 0)
    is_edited = np.logical_or.reduceat(is_moved, trip_data.first_calls) | (rows < 0)
    is_edited |= trip_data.get_trip_column("every", 0) != baseline.get_trip_column("every", 0)[rows]
    return int(is_edited.sum() + (invert_rows(rows, baseline.trips.height) < 0).sum())


def _apply_records(
    current: TripData, records: Sequence[Record], selection: FeedSelection | None
) -> _Restoration | None:
    """Merge `current` with the record that matches most of it, or return `None` if none matches.

    A feed has a record for each day and selection of routes that was edited. The trips that the
    best record does not cover get their baseline times from the others.
    """
    candidates = []
    for record in records:
        is_selected = np.ones(record.snapshot.trips.height, np.bool_)
        is_foreign = np.zeros(current.trips.height, np.bool_)
        if selection is not None:
            is_selected = selection.mark_selected(record.snapshot.trips)
            is_foreign = selection.mark_foreign(current.trips, record)
        if is_foreign.all():
            continue
        old_rows, new_rows = np.flatnonzero(is_selected), np.flatnonzero(~is_foreign)
        match = match_timetables(record.snapshot.take_trips(old_rows), current.take_trips(new_rows))
        trips = map_rows(map_rows(new_rows, match.trips), invert_rows(old_rows, len(is_selected)))
        if (map_rows(trips, record.written.get_trip_column("file_row")) >= 0).any():
            candidates.append((record, Match(trips, match.stops), is_selected, is_foreign))
    if not candidates:
        return None
    record, match, is_selected, is_foreign = max(candidates, key=lambda c: (c[1].trips >= 0).sum())
    merge = Merge(record, current, match, is_feed=selection is not None)
    is_foreign = is_foreign[merge.file_rows]
    foreign = merge.trip_data.take_trips(np.flatnonzero(is_foreign))
    if is_foreign.any() and (others := [other for other in records if other is not record]):
        foreign_trips = current.take_trips(merge.file_rows[is_foreign])
        if (restored := _apply_records(foreign_trips, others, selection)) is not None:
            arrival_shifts, departure_shifts = restored.compute_shifts()
            calls = foreign.calls.with_columns(
                pl.col("arrival") - pl.Series(arrival_shifts),
                pl.col("departure") - pl.Series(departure_shifts),
            )
            foreign = replace(foreign, calls=calls)

    # A trip of the baseline belongs to the days and routes of the trip that it became.
    is_retained = np.ones(record.baseline.trips.height + 1, np.bool_)
    if selection is not None:
        is_retained[:-1] = selection.mark_selected(record.baseline.trips)
        successors = record.written.get_trip_column("baseline_row", -1)
        is_retained[successors] = is_selected[record.written.get_trip_column("file_row")]
    baseline, rows = _complete_baseline(
        merge, np.flatnonzero(is_retained[:-1]), foreign, is_foreign
    )
    matched_count = int((match.trips >= 0).sum())
    is_partial = is_foreign.any() or not is_selected.all()
    edits = BaselineOutdated(
        # Where the days or routes differ, so do the links, and another record may have moved trips.
        moved_count=0 if is_partial else len(np.unique(merge.file_rows[merge.is_moved])),
        added_count=current.trips.height - matched_count - int(is_foreign.sum()),
        removed_count=int(is_selected.sum()) - matched_count,
        fields=() if is_partial else tuple(merge.changed_fields),
    )
    return _Restoration(merge.trip_data, baseline, rows, merge.file_rows, merge.stored_stops, edits)


def _complete_baseline(
    merge: Merge, retained_rows: IntArray, foreign: TripData, is_foreign: NDArray[np.bool_]
) -> tuple[TripData, IntArray]:
    """Return the baseline with the links that the user changed, and each merged trip's row in it.

    It has the `retained_rows` of `merge.baseline`, and the trips `foreign`, which are the merged
    trips that `is_foreign` marks, with their baseline times.
    """
    baseline, merged = merge.baseline.take_trips(retained_rows), merge.trip_data
    trip_count = baseline.trips.height
    rows = map_rows(invert_rows(retained_rows, merge.baseline.trips.height), merge.baseline_rows)
    rows[is_foreign] = trip_count + np.arange(foreign.trips.height)
    if is_foreign.any():
        foreign_calls = foreign.calls.with_columns(pl.col("trip") + trip_count)
        baseline = replace(
            baseline,
            calls=pl.concat([baseline.calls, foreign_calls], how="diagonal_relaxed"),
            trips=pl.concat([baseline.trips, foreign.trips], how="diagonal_relaxed"),
        )
    successors = invert_rows(rows, baseline.trips.height)
    is_new = np.append(merge.is_relinked, False)[successors]
    new_next = map_rows(rows, map_rows(merged.get_trip_column("next", -1), successors))
    if is_new.any():
        layover = baseline.start_times[new_next] - baseline.end_times
        if baseline.has_intervals:
            layover %= baseline.get_trip_column("every")
        new_next[layover < 0] = -1
        is_through = merged.get_trip_column("through", False)[successors]
        baseline = baseline.with_trip_columns(
            layover=np.where(is_new, layover, baseline.get_trip_column("layover", 0)),
            through=np.where(is_new, is_through, baseline.get_trip_column("through", False)),
        )
    baseline = set_next_trips(baseline, baseline.get_trip_column("next", -1), new_next, is_new)
    if not is_foreign.any():
        return baseline, rows
    # Ties are broken by row, so the trips must be in the order of the feed.
    order = np.argsort(np.where(successors < 0, len(rows), successors), kind="stable")
    return baseline.take_trips(order), map_rows(invert_rows(order, len(order)), rows)
