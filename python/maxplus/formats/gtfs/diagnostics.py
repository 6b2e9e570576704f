"""The assumptions and warnings of reading a GTFS feed."""

from typing import Literal

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_list
from maxplus.formats.export_common import format_name_sample

type SkipReason = Literal[
    "duplicate_id",
    "unknown_reference",
    "invalid_coordinate",
    "unknown_route",
    "unknown_service",
    "missing_date",
    "overridden_date",
    "invalid_frequency",
    "duplicate_sequence",
    "invalid_time",
    "decreasing_times",
    "too_few_times",
    "unknown_stop",
    "incomplete_link",
    "link_to_other_day",
]

# For each reason: the unit that is skipped, and the clause that precedes the sample of ids.
_SKIP_REASONS: dict[SkipReason, tuple[str, str]] = {
    "duplicate_id": ("row", "with a duplicate {column}"),
    "unknown_reference": ("row", "with an unknown {column}"),
    "invalid_coordinate": ("{column} value", "that cannot be parsed, of the stops"),
    "unknown_route": ("trip", "with an unknown route_id"),
    "unknown_service": ("trip", "whose service_id is in no calendar"),
    "missing_date": ("row", "without a start_date or an end_date, of the services"),
    "overridden_date": ("row", "that a later row for the same date contradicts, of the services"),
    "invalid_frequency": ("row", "with no headway or an end before the start, of the trips"),
    "duplicate_sequence": ("row", "with a duplicate stop_sequence, of the trips"),
    "invalid_time": ("row", "with a time that cannot be parsed, of the trips"),
    "decreasing_times": ("trip", "whose times go backwards"),
    "too_few_times": ("trip", "with fewer than two stop times"),
    "unknown_stop": ("row", "with an unknown stop"),
    "incomplete_link": ("row", "of type 4 or 5 without both trip ids"),
    "link_to_other_day": (
        "row",
        "of type 4 or 5 whose next trip runs on another day, of the trips",
    ),
}


class FeedRowsSkipped(Diagnostic, code="feed_rows_skipped", severity="warning"):
    """`count` rows, trips or values of a `table` were skipped. `ids` identify them."""

    table: str
    reason: SkipReason
    count: int
    ids: tuple[str, ...]
    column: str = ""

    def __str__(self) -> str:
        unit, clause = (text.format(column=self.column) for text in _SKIP_REASONS[self.reason])
        skipped = format_count(self.count, unit)
        return f"{self.table}.txt: skipped {skipped} {clause}: {format_name_sample(self.ids)}."


class CalendarRowsMerged(Diagnostic, code="calendar_rows_merged", severity="warning"):
    """Services that have several rows in calendar.txt."""

    services: tuple[str, ...]

    def __str__(self) -> str:
        return (
            "calendar.txt: a service with several rows runs on the days of all of them: "
            f"{format_name_sample(self.services)}."
        )


class CalendarDatesInvalid(Diagnostic, code="calendar_dates_invalid", severity="warning"):
    """A calendar `table` has invalid dates. `error` is the parser's message for the first."""

    table: str
    error: str

    def __str__(self) -> str:
        if self.table == "calendar_dates":
            return f"{self.error}. Such dates are skipped."
        return (
            f"{self.error}. A day past the end of its month is read as the end of that month, and "
            "other invalid dates are skipped."
        )


class FrequenciesOverlap(Diagnostic, code="frequencies_overlap", severity="warning"):
    """Trips whose windows in frequencies.txt overlap."""

    trip_ids: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"frequencies.txt: the windows of {format_count(len(self.trip_ids), 'trip')} overlap, "
            f"and duplicate start times are merged: {format_name_sample(self.trip_ids)}."
        )


class DuplicateFeedTrips(Diagnostic, code="duplicate_feed_trips", severity="warning"):
    """`count` trips equal another. The first of them is `duplicate_id`."""

    count: int
    duplicate_id: str
    original_id: str

    def __str__(self) -> str:
        duplicates = format_count(self.count, "trip is a duplicate", "trips are duplicates")
        return (
            f"trips.txt: {duplicates}, with the same line, stops and times as another trip. For "
            f'example, "{self.duplicate_id}" duplicates "{self.original_id}". Both are read.'
        )


class OnDemandCallsSkipped(Diagnostic, code="on_demand_calls_skipped", severity="assumption"):
    """Trips with calls that have a time window in place of a time."""

    trip_ids: tuple[str, ...]

    def __str__(self) -> str:
        trips = format_count(len(self.trip_ids), "trip")
        return (
            f"On-demand calls have no fixed times, and are omitted from {trips}: "
            f"{format_name_sample(self.trip_ids)}."
        )


class ZeroTimesIgnored(Diagnostic, code="zero_times_ignored", severity="warning"):
    """Trips in which 00:00:00 is a placeholder."""

    trip_ids: tuple[str, ...]

    def __str__(self) -> str:
        return (
            "stop_times.txt: 00:00:00 is read as a missing time, since it cannot be midnight, in "
            f"the trips {format_name_sample(self.trip_ids)}."
        )


class TimesWrapAtMidnight(Diagnostic, code="times_wrap_at_midnight", severity="warning"):
    """Trips whose times restart at midnight instead of continuing past 24:00:00."""

    trip_ids: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"stop_times.txt: the times of {format_count(len(self.trip_ids), 'trip')} go back by "
            "over 12 hours, which is read as passing midnight: "
            f"{format_name_sample(self.trip_ids)}."
        )


class BlankTimesInterpolated(Diagnostic, code="blank_times_interpolated", severity="assumption"):
    """The number of blank times between two timed calls."""

    count: int

    def __str__(self) -> str:
        times = format_count(self.count, "blank time is", "blank times are")
        return f"{times} interpolated by distance."


class TerminalTimesMissing(Diagnostic, code="terminal_times_missing", severity="warning"):
    """`count` rows before the first time of their trip, or after the last, have no time."""

    action: Literal["extrapolated", "skipped"]
    count: int
    stops: tuple[str, ...]
    trip_ids: tuple[str, ...]

    def __str__(self) -> str:
        rows = (
            f"{format_count(self.count, 'row')} without a time at the start or end of a trip, at "
            f"{format_name_sample(self.stops)} in {format_name_sample(self.trip_ids)}"
        )
        if self.action == "skipped":
            return f"stop_times.txt: skipped {rows}."
        return f"stop_times.txt: the running times of other trips are used for {rows}."


class LinkedTripsOverlap(Diagnostic, code="linked_trips_overlap", severity="warning"):
    """`count` trips, of which `trip_id` is the first, start before their vehicle is free."""

    count: int
    trip_id: str

    def __str__(self) -> str:
        return (
            f"{format_count(self.count, 'trip starts', 'trips start')} before the vehicle's "
            f'previous trip ends, such as "{self.trip_id}". Their turnarounds are matched at the '
            "termini."
        )


class BlocksSplit(Diagnostic, code="blocks_split", severity="assumption"):
    """Block ids that several agencies or modes use for different vehicles."""

    block_ids: tuple[str, ...]

    def __str__(self) -> str:
        return (
            "Agencies or modes that use the same block_id have separate vehicles: "
            f"{format_name_sample(self.block_ids)}."
        )


class PortionsLinked(Diagnostic, code="portions_linked", severity="assumption"):
    """The `stops` at which linked trips split or join."""

    stops: tuple[str, ...]
    link_count: int

    def __str__(self) -> str:
        return (
            f"Trains split or join at {format_list(self.stops)}, and wait for their portions there "
            f"({format_count(self.link_count, 'link')})."
        )
