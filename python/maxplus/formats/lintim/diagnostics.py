"""The assumptions and warnings of building a network from a data set."""

from typing import Literal

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_decimal, format_list
from maxplus.network.assumptions import Override, format_override_suffix


class LowerBoundsAsMinima(Diagnostic, code="lintim_lower_bounds", severity="assumption"):
    """How the bounds of activities are interpreted."""

    def __str__(self) -> str:
        return "The lower bound of each activity is its minimum time."


class SecondsAssumed(Diagnostic, code="lintim_seconds_assumed", severity="assumption"):
    """The configuration states no unit of time, and has this `period_length`."""

    period_length: float

    def __str__(self) -> str:
        length = format_decimal(self.period_length)
        return (
            f"Times are read as seconds, since period_length is {length}. "
            "Set time_units_per_minute in the configuration to state another unit."
        )


class SyncActivitiesSkipped(Diagnostic, code="lintim_sync_skipped", severity="assumption"):
    """The number of activities that only space the trains of a line evenly."""

    count: int

    def __str__(self) -> str:
        activities = format_count(self.count, "sync activity is", "sync activities are")
        return f"{activities} omitted: these are planning constraints, and no train waits for them."


class TransfersSelected(Diagnostic, code="lintim_transfers_selected", severity="assumption"):
    """The transfer `policy` selected `count` of the data set's `total_count` transfers.

    `policy` is "none", "planned", "short" or "all", and `short_wait` is in minutes.
    """

    policy: str
    short_wait: float
    count: int
    total_count: int

    def __str__(self) -> str:
        total = format_count(self.total_count, "possible transfer")
        if not self.count:
            hint = ' The file guarantees none; transfers "short" or "all" adds some.'
            has_hint = self.policy == "planned" and self.total_count
            return f"Trains wait for none of the {total}.{hint if has_hint else ''}"
        max_wait = format_decimal(self.short_wait)
        criterion = {
            "planned": ": those whose upper bound limits the wait",
            "short": f": those with a wait of at most {max_wait} min, no U-turns",
        }.get(self.policy, "")
        return f"Trains wait for {self.count:,} of the {total}{criterion}."


class TurnaroundsListed(Diagnostic, code="lintim_turnarounds_listed", severity="assumption"):
    """The number of turnarounds among the data set's activities."""

    count: int

    def __str__(self) -> str:
        return f"The file lists {format_count(self.count, 'turnaround')}."


class NoTurnaroundsInferred(Diagnostic, code="lintim_no_turnarounds", severity="assumption"):
    """Every trip already has a turnaround, or the assumptions disable them."""

    def __str__(self) -> str:
        return "No turnarounds are inferred."


class TurnaroundsInferred(Diagnostic, code="lintim_turnarounds_inferred", severity="assumption"):
    """`matched_count` trips got a turnaround. `minimum` is the global one, in minutes."""

    minimum: float | None
    overrides: tuple[Override, ...]
    matched_count: int
    trip_count: int

    def __str__(self) -> str:
        minimum = "none" if self.minimum is None else f"{format_decimal(self.minimum)} min"
        return (
            f"Minimum turnaround: {minimum}{format_override_suffix(self.overrides)}. "
            f"{self.matched_count:,} of {format_count(self.trip_count, 'trip')} are matched with a "
            "return trip, of their own line or else between the same termini, first in, first out."
        )


class TripsWithoutTurnaround(Diagnostic, code="lintim_unmatched_trips", severity="assumption"):
    """`count` trips have no turnaround at one `side`. `termini` has their lines and stops."""

    side: Literal["start", "end"]
    count: int
    termini: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        trips = format_count(self.count, f"trip {self.side}s", f"trips {self.side}")
        termini = sorted(
            f"line {line} at {'stop ' if stop.isdecimal() else ''}{stop}"
            for line, stop in self.termini
        )
        return f"{trips} without a turnaround: {format_list(termini, 40)}."


class BoundsViolated(Diagnostic, code="lintim_bounds_violated", severity="warning"):
    """The lines of the activities whose duration in the timetable exceeds their upper bound."""

    file: str
    line_numbers: tuple[int, ...]

    def __str__(self) -> str:
        activities = format_count(len(self.line_numbers), "activity", "activities")
        return (
            f"{self.file}: the timetable violates the bounds of {activities} (line "
            f"{format_list(map(str, self.line_numbers), 12)}). Each gets the shortest duration "
            "that matches the times and is at least its lower bound"
        )


class UnknownActivityTypes(Diagnostic, code="lintim_unknown_types", severity="warning"):
    """Activity `types` that have no corresponding kind."""

    file: str
    types: tuple[str, ...]

    def __str__(self) -> str:
        types = format_list(f'"{name}"' for name in self.types)
        return f'{self.file}: activities of the type {types} are read as kind "other"'
