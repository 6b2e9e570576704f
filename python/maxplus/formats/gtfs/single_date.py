"""Splitting a feed's services in two, so that an edit applies to one date alone."""

import datetime
from dataclasses import dataclass, field

import polars as pl

from maxplus._io.columns import Column
from maxplus._utils.arrays import make_names_unique
from maxplus.formats.gtfs.calendar import list_dates_by_service
from maxplus.formats.gtfs.feed import Feed
from maxplus.formats.gtfs.table_editor import TableEditor

EXCEPTION_SCHEMA = dict.fromkeys(("service_id", "date", "exception_type"), pl.String)


@dataclass
class ServiceSplit:
    """New services for the trips that differ on one date. The existing services are unchanged.

    Attributes:
        suffix: The date, as it is appended to an id.
        new_ids: For each service that also runs on other dates, the id of one that runs on those
            (`False`), and of one that runs on the date (`True`).
        dates: The dates of each new service.
        used_ids: The new services that `move_trips` has given to a trip.
    """

    suffix: str
    new_ids: dict[bool, dict[str, str]]
    dates: dict[str, list[datetime.date]]
    used_ids: set[str] = field(default_factory=set)

    @property
    def service_ids(self) -> pl.Series:
        """The services that also run on other dates."""
        return pl.Series(list(self.new_ids[True]), dtype=pl.String)

    def move_trips(
        self, editor: TableEditor, rows: pl.DataFrame, is_moved: pl.Expr, *, is_on_date: bool
    ) -> pl.DataFrame:
        """Limit the raw `rows` of trips.txt that `is_moved` marks to the date, or to the others."""
        if rows.is_empty():
            return rows
        new_id = editor.decode_column("service_id").replace_strict(
            self.new_ids[is_on_date], default=None, return_dtype=pl.String
        )
        ids = rows.select(service_id=pl.when(is_moved).then(new_id))
        self.used_ids.update(ids["service_id"].drop_nulls())
        return rows.with_columns(
            editor.encode_rows(ids)["service_id"].fill_null(rows["service_id"])
        )

    def build_exception_table(self) -> pl.DataFrame:
        """Return the rows of calendar_dates.txt that define the `used_ids`."""
        rows = [
            (service_id, f"{date:%Y%m%d}", "1")
            for service_id in sorted(self.used_ids)
            for date in self.dates[service_id]
        ]
        return pl.DataFrame(rows, EXCEPTION_SCHEMA, orient="row")


def split_services(feed: Feed, service_ids: pl.Series, date: datetime.date) -> ServiceSplit:
    """Return the split at `date` of those `service_ids` of `feed` that also run on other dates."""
    split = ServiceSplit(f"{date:%Y%m%d}", {True: {}, False: {}}, {})
    tables = ("trips", "calendar", "calendar_dates")
    columns = [Column("service_id", nullable=True)]
    existing = pl.concat(feed.read_table(name, columns, optional=True) for name in tables)
    used_ids = existing["service_id"].drop_nulls().unique()
    for service_id, dates in list_dates_by_service(feed, service_ids).items():
        if other_dates := [other for other in dates if other != date]:
            for is_on_date, infix in ((True, "on"), (False, "except")):
                new_id = pl.Series("service_id", [f"{service_id}_{infix}_{split.suffix}"])
                if new_id.is_in(used_ids.implode()).item():
                    new_id = make_names_unique(pl.concat([used_ids, new_id]))
                split.new_ids[is_on_date][service_id] = new_id[-1]
                split.dates[new_id[-1]] = [date] if is_on_date else other_dates
    return split
