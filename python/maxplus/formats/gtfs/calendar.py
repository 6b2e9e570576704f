"""The service days of calendar.txt and calendar_dates.txt. Days count from 1970-01-01."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.columns import Column
from maxplus._io.parse import parse_date
from maxplus._utils.arrays import IntArray
from maxplus._utils.errors import InputError
from maxplus.formats.export_common import get_unique_names
from maxplus.formats.gtfs.diagnostics import CalendarDatesInvalid, CalendarRowsMerged
from maxplus.formats.gtfs.feed import Feed, find_id_rows
from maxplus.formats.import_common import MIDWEEK_DAYS, DayCriterion

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# Days with at least this fraction of the busiest day's trips are tied with it.
_TIE_THRESHOLD = 0.99
_EPOCH = datetime.date(1970, 1, 1)
_SERVICE_ADDED = 1

_CALENDAR_COLUMNS = (
    Column("service_id"),
    *(Column(day, "boolean", nullable=True) for day in WEEKDAYS),
    Column("start_date", "date", nullable=True),
    Column("end_date", "date", nullable=True),
)
_EXCEPTION_COLUMNS = (
    Column("service_id"),
    Column("date", "date"),
    Column("exception_type", "integer", min_value=1, max_value=2),
)


class FeedDay(NamedTuple):
    """A service day, why it was selected, and the services that run on it."""

    date: datetime.date
    criterion: DayCriterion
    service_ids: pl.Series


def select_feed_day(
    feed: Feed, trips: pl.DataFrame, requested_date: datetime.date | None
) -> FeedDay:
    """Return `requested_date`, or else the day with most `trips`, preferring midweek days."""
    calendar, exceptions = read_calendars(feed)
    defined_ids = pl.concat([calendar["service_id"], exceptions["service_id"]]).unique().implode()
    undefined_ids = trips["service_id"].filter(~trips["service_id"].is_in(defined_ids))
    feed.report_skipped_rows("trips", "unknown_service", undefined_ids)

    services = trips.group_by("service_id")
    weights = services.agg(weight=pl.col("instance_count").sum())
    first_day, trip_counts = _count_trips_by_day(calendar, exceptions, weights)
    if not trip_counts.any():
        raise feed.make_no_trips_error("no trip runs on any day")
    scores = trip_counts * np.isin(
        _to_weekday(first_day + np.arange(len(trip_counts))), MIDWEEK_DAYS
    )
    criterion: DayCriterion = "busiest_midweek"
    if not scores.any():
        criterion, scores = "busiest", trip_counts
    if (trips["instance_count"] > 1).any():
        # Frequencies give only approximate counts, so the rows of trips.txt break near ties.
        is_tied = scores >= _TIE_THRESHOLD * scores.max()
        scores = _count_trips_by_day(calendar, exceptions, services.len("weight"))[1] * is_tied
    day = busiest_day = first_day + int(scores.argmax())
    if requested_date is not None:
        criterion, day = "requested", (requested_date - _EPOCH).days
    if not (0 <= day - first_day < len(trip_counts) and trip_counts[day - first_day]):
        start, end = (_to_date(first_day + int(i)) for i in np.flatnonzero(trip_counts)[[0, -1]])
        raise feed.make_no_trips_error(
            f"no trip runs on {requested_date}. There are trips from {start} to {end}; "
            f"a busy day is {_to_date(busiest_day)}"
        )

    is_in_range = (pl.col("start_date") <= day) & (pl.col("end_date") >= day)
    regular = calendar.filter(is_in_range & pl.col(WEEKDAYS[_to_date(day).weekday()]))["service_id"]
    exceptions = exceptions.filter(pl.col("date") == day)
    regular = regular.filter(~regular.is_in(exceptions["service_id"].implode()))
    added = exceptions.filter(exception_type=_SERVICE_ADDED)["service_id"]
    return FeedDay(_to_date(day), criterion, pl.concat([regular, added]))


def list_service_dates(feed: Feed, service_ids: pl.Series) -> list[datetime.date]:
    """Return the dates on which any of `service_ids` runs, in order."""
    return _list_dates(read_calendars(feed), service_ids)


def list_dates_by_service(feed: Feed, service_ids: pl.Series) -> dict[str, list[datetime.date]]:
    """Return the dates on which each of `service_ids` runs, in order."""
    calendars = read_calendars(feed)
    return {
        service_id: _list_dates(calendars, pl.Series("service_id", [service_id]))
        for service_id in service_ids.unique(maintain_order=True)
    }


def _list_dates(
    calendars: tuple[pl.DataFrame, pl.DataFrame], service_ids: pl.Series
) -> list[datetime.date]:
    """Return the result of `list_service_dates` for that of `read_calendars`."""
    weights = service_ids.unique().to_frame().with_columns(weight=1)
    first_day, counts = _count_trips_by_day(*calendars, weights)
    return [_to_date(first_day + offset) for offset in np.flatnonzero(counts).tolist()]


def compute_service_days(
    feed: Feed, service_ids: pl.Series, date: datetime.date
) -> NDArray[np.bool_]:
    """Return whether each of `service_ids` (rows) runs on each of some days (columns).

    The first day is `date`, and every day of the feed has the same services as one of the days.
    """
    calendar, exceptions = (
        table.with_columns(row=find_id_rows(table["service_id"], service_ids)).filter(
            pl.col("row") >= 0
        )
        for table in read_calendars(feed)
    )
    calendar = calendar.drop_nulls(["start_date", "end_date"])
    start, end = calendar["start_date"].to_numpy(), calendar["end_date"].to_numpy()
    exception_day, first_day = exceptions["date"].to_numpy(), (date - _EPOCH).days
    # Between two of these days, the services repeat weekly.
    boundaries = np.unique(np.concatenate([start, end, exception_day, [first_day]]))
    days = np.unique(boundaries[:, None] + np.arange(len(WEEKDAYS) + 1))
    is_regular = calendar.select(WEEKDAYS).to_numpy().astype(np.bool_)[:, _to_weekday(days)]
    is_regular &= (start[:, None] <= days) & (days <= end[:, None])
    is_running = np.zeros((len(service_ids), len(days)), np.bool_)
    np.logical_or.at(is_running, calendar["row"].to_numpy(), is_regular)
    is_added = (exceptions["exception_type"] == _SERVICE_ADDED).to_numpy()
    is_running[exceptions["row"].to_numpy(), np.searchsorted(days, exception_day)] = is_added
    return np.roll(is_running, -np.searchsorted(days, first_day), axis=1)


def read_calendars(feed: Feed) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return calendar.txt, and calendar_dates.txt with the last row for each service and date."""
    if not {"calendar", "calendar_dates"} & feed.table_files.keys():
        raise InputError(f"{feed.name}: the feed has neither calendar.txt nor calendar_dates.txt")
    calendar = _read_dated_table(feed, "calendar", _CALENDAR_COLUMNS)
    calendar = calendar.fill_null(False).unique(maintain_order=True)
    # A row without weekdays needs no dates: it only declares a service of calendar_dates.txt.
    is_undated = pl.col("start_date").is_null() | pl.col("end_date").is_null()
    undated_ids = calendar.filter(is_undated & pl.any_horizontal(WEEKDAYS))["service_id"]
    feed.report_skipped_rows("calendar", "missing_date", undated_ids)
    if len(duplicate_ids := calendar.filter(pl.col("service_id").is_duplicated())["service_id"]):
        feed.diagnostics.append(CalendarRowsMerged(services=get_unique_names(duplicate_ids)))
    exceptions = _read_dated_table(feed, "calendar_dates", _EXCEPTION_COLUMNS).drop_nulls("date")
    effective = exceptions.unique(["service_id", "date"], keep="last")
    if effective.height < exceptions.height:
        overridden_ids = exceptions.join(effective, exceptions.columns, "anti")["service_id"]
        feed.report_skipped_rows("calendar_dates", "overridden_date", overridden_ids.sort())
    return calendar, effective


def _read_dated_table(feed: Feed, table: str, columns: Sequence[Column]) -> pl.DataFrame:
    """Return a table with its dates as day numbers. Invalid dates are an error only if all are."""
    try:
        return feed.read_table(table, columns, optional=True).cast({pl.Date: pl.Int64})
    except InputError as error:
        strict_error = error
    date_columns = [column.name for column in columns if column.kind == "date"]
    rows = feed.read_table(
        table,
        [
            Column(column.name, nullable=True) if column.kind == "date" else column
            for column in columns
        ],
    )
    for column in date_columns:
        days = {
            text: _parse_day_leniently(text, column) for text in rows[column].drop_nulls().unique()
        }
        rows = rows.with_columns(
            pl.col(column).replace_strict(days, default=None, return_dtype=pl.Int64)
        )
    if rows.drop_nulls(date_columns).is_empty():
        raise strict_error
    feed.diagnostics.append(CalendarDatesInvalid(table=table, error=str(strict_error)))
    return rows


def _parse_day_leniently(text: str, column: str) -> int | None:
    """Return the day number of a date, or `None` if it is invalid.

    For a day past the end of its month, an `end_date` is the last day of that month, and a
    `start_date` the first of the next. `column` is "date", "start_date" or "end_date". Days count
    from 1970-01-01.
    """
    with suppress(ValueError):
        return (parse_date(text) - _EPOCH).days
    match = re.fullmatch(r"(\d{4})-?(0[1-9]|1[0-2])-?(29|3[01])", text)
    if column == "date" or not match or not int(match[1]):
        return None
    next_month = np.datetime64(f"{match[1]}-{match[2]}") + np.timedelta64(1, "M")
    return int(next_month.astype("datetime64[D]").astype(np.int64)) - (column == "end_date")


def _count_trips_by_day(
    calendar: pl.DataFrame, exceptions: pl.DataFrame, weights: pl.DataFrame
) -> tuple[int, IntArray]:
    """Return the first day of the calendars, and the number of trips on each day from then on.

    `weights` gives the number of trips (`weight`) of each `service_id` that counts.
    """
    weights = weights.cast({"weight": pl.Int64})
    calendar = calendar.join(weights, "service_id")
    calendar = calendar.filter(pl.col("start_date") <= pl.col("end_date"))
    exceptions = exceptions.join(weights, "service_id").with_row_index("row")
    exceptions = exceptions.join(calendar.drop("weight"), "service_id", "left")
    start, end = calendar["start_date"].to_numpy(), calendar["end_date"].to_numpy()
    exception_day = exceptions["date"].to_numpy()
    all_days = np.concatenate([start, end, exception_day])
    if not len(all_days):
        return 0, np.zeros(0, np.int64)
    first_day, day_count = int(all_days.min()), int(np.ptp(all_days)) + 2
    weekday, counts = _to_weekday(first_day + np.arange(day_count)), np.zeros(day_count)
    for index, name in enumerate(WEEKDAYS):
        weight = (calendar["weight"] * calendar[name]).to_numpy()
        starting = np.bincount(start - first_day, weight, day_count)
        ending = np.bincount(end + 1 - first_day, weight, day_count)
        counts += np.cumsum(starting - ending) * (weekday == index)
    is_on_weekday = pl.any_horizontal(
        pl.col(name) & (pl.lit(pl.Series(_to_weekday(exception_day))) == index)
        for index, name in enumerate(WEEKDAYS)
    )
    is_in_range = pl.col("date").is_between("start_date", "end_date")
    is_regular = (is_on_weekday & is_in_range).fill_null(False)
    # The join repeats an exception for each row that its service has in calendar.txt.
    is_added = (pl.col("exception_type") == _SERVICE_ADDED) & pl.col("row").is_first_distinct()
    correction = (is_added.cast(pl.Int64) - is_regular.cast(pl.Int64)) * pl.col("weight")
    counts += np.bincount(
        exception_day - first_day, exceptions.select(correction).to_series(), day_count
    )
    return first_day, counts.astype(np.int64)


def _to_weekday(days: IntArray) -> IntArray:
    """Convert days since 1970 to weekdays, with Monday as 0."""
    return (days + _EPOCH.weekday()) % 7


def _to_date(day: int) -> datetime.date:
    """Convert days since 1970 to a date."""
    return _EPOCH + datetime.timedelta(day)
