"""Services for trips that start before 0:00, which GTFS counts from an earlier service day."""

import polars as pl

from maxplus._io.columns import Column
from maxplus.formats.gtfs.calendar import WEEKDAYS, read_calendars
from maxplus.formats.gtfs.cells import make_ids_unique
from maxplus.formats.gtfs.feed import Feed


class EarlierServices:
    """Copies of services of `feed` that run some days earlier.

    `requests` has a `service_id` and a `day_count` for each trip. `new_exceptions` has the rows of
    calendar_dates.txt, as text, that define the services which the feed does not have yet.

    Attributes:
        trip_service_ids: For each of `requests`, its new service_id, or null if `day_count` is 0.
        calendar: The rows of calendar.txt that define the new services.
        exceptions: Their rows of calendar_dates.txt.
    """

    def __init__(self, feed: Feed, requests: pl.DataFrame, new_exceptions: pl.DataFrame) -> None:
        calendar, exceptions = read_calendars(feed)
        new_exceptions = new_exceptions.with_columns(
            pl.col("date").str.to_date("%Y%m%d").cast(pl.Int64),
            pl.col("exception_type").cast(pl.Int64),
        )
        exceptions = pl.concat([exceptions, new_exceptions], how="vertical_relaxed")
        trips = feed.read_table("trips", [Column("service_id", nullable=True)])
        used_ids = pl.concat(table["service_id"] for table in (trips, calendar, exceptions))
        day_count = pl.col("day_count")
        services = requests.filter(day_count > 0).unique(maintain_order=True)
        new_ids = services.select(format_earlier_id(pl.col("service_id"), day_count)).to_series()
        services = services.with_columns(new_id=make_ids_unique(new_ids, used_ids))
        self.trip_service_ids = requests.join(
            services, requests.columns, "left", maintain_order="left"
        )["new_id"]

        def shift_dates(*columns: str) -> pl.Expr:
            return (pl.col(columns) - day_count).cast(pl.Date).dt.to_string("%Y%m%d")

        weekdays = pl.concat_list(WEEKDAYS)
        self.calendar = services.join(
            calendar.drop_nulls(), "service_id", maintain_order="left_right"
        ).select(
            pl.col("new_id").alias("service_id"),
            *(
                weekdays.list.get((index + day_count) % len(WEEKDAYS)).cast(pl.Int8).alias(name)
                for index, name in enumerate(WEEKDAYS)
            ),
            shift_dates("start_date", "end_date"),
        )
        self.exceptions = (
            services.join(exceptions, "service_id")
            .sort("new_id", "date")
            .select(pl.col("new_id").alias("service_id"), shift_dates("date"), "exception_type")
        )


def format_earlier_id(service_id: pl.Expr, day_count: pl.Expr) -> pl.Expr:
    """Return the id of the service that runs `day_count` days before `service_id`."""
    return pl.format("{}_minus_{}d", service_id, day_count)
