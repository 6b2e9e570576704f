"""The diagnostics that `Network` itself records: rounding, and the edits of its methods."""

from fractions import Fraction
from typing import NamedTuple

from maxplus._utils.diagnostics import Diagnostic, Edit
from maxplus._utils.formatting import format_count, format_decimal, format_list


class ActivityLabel(NamedTuple):
    """An activity's kind and the names of its events. `str()` gives `the run from "a" to "b"`."""

    kind: str
    source: str
    target: str

    def __str__(self) -> str:
        noun = "activity" if self.kind == "other" else self.kind
        return f'the {noun} from "{self.source}" to "{self.target}"'


class TimesRounded(Diagnostic, code="times_rounded", severity="assumption"):
    """Some input time was not an integer number of ticks."""

    def __str__(self) -> str:
        return "Times are rounded to whole milliseconds."


class MinimumChanged(Edit, code="minimum_changed", severity="assumption"):
    """The minimum of one activity was set to `minutes`."""

    activity: ActivityLabel
    minutes: Fraction

    def describe_change(self) -> str:
        return f"{self.activity} needs {format_decimal(self.minutes)} min"


class MinimaChanged(Edit, code="minima_changed", severity="assumption"):
    """The minima of several activities were replaced."""

    activity_count: int

    def describe_change(self) -> str:
        activities = format_count(self.activity_count, "activity", "activities")
        return f"the minima of {activities} are changed"


class VehiclesAdded(Edit, code="vehicles_added", severity="assumption"):
    """Tokens were added to an activity, or removed if `count` is negative."""

    activity: ActivityLabel
    count: int

    def describe_change(self) -> str:
        vehicles = format_count(abs(self.count), "vehicle")
        return f"{self.activity} has {vehicles} {'more' if self.count >= 0 else 'fewer'}"


class KindsRemoved(Edit, code="kinds_removed", severity="assumption"):
    """All activities of these kinds were removed."""

    kinds: tuple[str, ...]

    def describe_change(self) -> str:
        return f"no {format_list(self.kinds, conjunction='or')} activities"


class EventsShifted(Edit, code="events_shifted", severity="assumption"):
    """The events of the line or trip `name` were shifted by `minutes`."""

    name: str
    minutes: float

    def describe_change(self) -> str:
        return f"{self.name} is shifted by {format_decimal(self.minutes)} min"
