"""Adding the baseline records to a feed that has just been written."""

import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from maxplus._utils.diagnostics import Diagnostic
from maxplus.formats.baseline.creation import create_record
from maxplus.formats.baseline.record import BASELINE_FILE, Record, decode_records, encode_records
from maxplus.formats.gtfs.feed import Feed, open_feed
from maxplus.formats.gtfs.reader import read_baseline_texts, read_feed_day
from maxplus.formats.import_common import ServiceDaySelected, TripFilter
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData


def store_baseline(
    path: Path,
    timetable: Timetable,
    notes: list[Diagnostic],
    trip_ids: pl.Series | None = None,
    other_records: Sequence[Record] = (),
) -> None:
    """Append `BASELINE_FILE` to the zipped feed at `path`, which has the trips of `timetable`.

    If it is a copy of the source, `trip_ids` are the ids of those trips, and `other_records` are
    the source's records that still apply to other trips.
    """
    date = None if trip_ids is None else timetable.metadata.date

    def read_file() -> TripData:
        day, _ = read_feed_day(open_feed(path), path, TripFilter(date), lambda _: None, trip_ids)
        return day.trip_data

    baseline = timetable.baseline
    if date is None and baseline is not None:
        # A new feed has other services and routes than the source.
        baseline = replace(baseline, trips=baseline.trips.drop("service_id", strict=False))
    if (record := create_record(timetable.trip_data, baseline, read_file, notes)) is None:
        return
    if date is not None:
        days = (item for item in timetable.diagnostics if isinstance(item, ServiceDaySelected))
        is_filtered = any(any(day.trip_filter[1:]) for day in days)
        record = replace(record, date=date.isoformat(), is_filtered=is_filtered)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        lines = ["baseline", *encode_records([record, *other_records]), ""]
        archive.writestr(BASELINE_FILE, "\n".join(lines))


def read_other_records(feed: Feed, trip_ids: pl.Series) -> list[Record]:
    """Return the records of `feed` that have a trip other than those of `trip_ids`."""
    texts = read_baseline_texts(feed)
    records = decode_records(texts, feed.name) or []
    return [r for r in records if not r.snapshot.trips["trip_id"].is_in(trip_ids.implode()).all()]
