"""Writing an edited timetable as a copy of its source feed, in which only the edits differ."""

import datetime
import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

import polars as pl

from maxplus._io.atomic_write import replace_atomically
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count
from maxplus.formats.archive import InputFile
from maxplus.formats.baseline.record import BASELINE_FILE
from maxplus.formats.export_common import (
    count_days_before_midnight,
    get_source_rows,
    normalize_times,
)
from maxplus.formats.gtfs.baseline_file import read_other_records, store_baseline
from maxplus.formats.gtfs.calendar import list_service_dates
from maxplus.formats.gtfs.feed import open_feed
from maxplus.formats.gtfs.feed_creation import (
    Publisher,
)
from maxplus.formats.gtfs.feed_diff import FeedDiff
from maxplus.formats.gtfs.table_updates import FileWriter, TableUpdates
from maxplus.timetable.timetable import Timetable


class PublisherIgnored(Diagnostic, code="publisher_ignored", severity="warning"):
    """The options for a new feed do not apply to a copy of the source feed."""

    def __str__(self) -> str:
        return "The feed's agencies, time zone and dates are copied from the source."


class EditedServiceDates(Diagnostic, code="edited_service_dates", severity="assumption"):
    """The edits were made for `date`, and the edited trips also run on `other_dates`."""

    date: datetime.date
    other_dates: tuple[datetime.date, ...]

    def __str__(self) -> str:
        unchanged = f"Trips that do not run on {self.date} are unchanged."
        if not (dates := self.other_dates):
            return f"The changes apply only on {self.date}. {unchanged}"
        date_range = f"from {dates[0]} to {dates[-1]}" if len(dates) > 1 else f"{dates[0]}"
        return (
            f"The changed trips also run on {format_count(len(dates), 'other day')}, {date_range}, "
            f"and change on those too. {unchanged}"
        )


def update_feed(
    timetable: Timetable, path: str | os.PathLike[str], source_path: Path, publisher: Publisher
) -> list[Diagnostic]:
    """Copy the feed at `source_path` to `path` with the edits of `timetable`, and return notes."""
    notes: list[Diagnostic] = [PublisherIgnored()] if publisher != Publisher() else []
    with replace_atomically(path) as temporary_path:
        feed = open_feed(source_path)
        if (source := get_source_rows(timetable)) is None:
            _copy_feed(feed.members, {}, temporary_path)
            return notes
        original, source_rows = source
        day_counts = count_days_before_midnight(timetable.trip_data)
        trip_data = normalize_times(timetable.trip_data, notes, has_calendar=True)
        timetable = replace(timetable, trip_data=trip_data)
        date = timetable.metadata.date
        assert date is not None
        single_date = date if timetable.is_single_date_edit else None
        diff = FeedDiff(feed, trip_data, original, source_rows, day_counts, single_date, notes)
        updates = TableUpdates(diff, notes)
        writers = updates.build_file_writers()
        if len(updates.service_ids):
            dates = [] if single_date else list_service_dates(feed, updates.service_ids)
            other_dates = tuple(other for other in dates if other != date)
            notes.append(EditedServiceDates(date=date, other_dates=other_dates))
        members = {name: file for name, file in feed.members.items() if name != BASELINE_FILE}
        _copy_feed(members, writers, temporary_path, updates.new_files)
        original_ids = original.trips["trip_id"]
        trip_ids = pl.concat([original_ids, diff.changed["id"]])
        other_records = read_other_records(feed, original_ids)
        store_baseline(temporary_path, timetable, notes, trip_ids, other_records)
    return notes


def _copy_feed(
    members: Mapping[str, InputFile],
    writers: Mapping[InputFile, FileWriter],
    path: Path,
    new_files: Mapping[str, str] = MappingProxyType({}),
) -> None:
    """Zip `members` and the texts `new_files` to `path`. `writers` write the files that change."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, file in members.items():
            if name in new_files:
                continue
            with archive.open(name, "w", force_zip64=file.size > 2**30) as stream:
                if file in writers:
                    writers[file](stream)
                else:
                    stream.writelines(file.iter_chunks())
        for name, text in new_files.items():
            archive.writestr(name, text)
