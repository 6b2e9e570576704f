"""Facts about how a timetable was read and how its network was built."""

import datetime
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Self

type Details = Mapping[str, str | int | float | bool]

# The types that each typed field accepts from a file. `date` is stored as ISO text.
_FIELD_TYPES: dict[str, Any] = {
    "date": datetime.date,
    "timezone": str,
    "trips_on_date": int,
    "running": int | float,
    "more_vehicles": int,
    "coverage": int | float,
}


@dataclass(frozen=True)
class Metadata:
    """The typed form of `details`. Logic reads the fields, and never `extra`.

    Attributes:
        date: The service day that was read from a source with a calendar.
        timezone: The source's IANA time zone.
        trips_on_date: The number of trips on that day. Only sources with geographic coordinates
            (GTFS, railML and CIF) set it.
        running: The global minimum running time in percent, if the user set it.
        more_vehicles: The number of vehicles that the minimum turnarounds add to the fleet.
        coverage: The fraction of the trips of the day, or of a time window, that a network has.
        extra: Further facts, which are only reported.
    """

    date: datetime.date | None = None
    timezone: str | None = None
    trips_on_date: int | None = None
    running: float | None = None
    more_vehicles: int | None = None
    coverage: float | None = None
    extra: Details = field(default_factory=dict)

    @classmethod
    def from_details(cls, details: Details) -> Self:
        """Parse stored `details`. A value of an unexpected type is preserved in `extra`."""
        values: dict[str, Any] = dict(details)
        with suppress(KeyError, TypeError, ValueError):
            values["date"] = datetime.date.fromisoformat(values["date"])
        typed = {
            name: values.pop(name)
            for name, field_type in _FIELD_TYPES.items()
            if isinstance(values.get(name), field_type)
        }
        return cls(**typed, extra=values)

    def to_details(self) -> Details:
        """Return the facts as a flat mapping, without the fields that are `None`."""
        details = _get_typed_values(self)
        if self.date is not None:
            details["date"] = self.date.isoformat()
        return {**self.extra, **details}

    def merge_with(self, other: Metadata) -> Self:
        """Return the facts of both. `other` takes precedence."""
        return replace(self, **_get_typed_values(other), extra={**self.extra, **other.extra})


def _get_typed_values(metadata: Metadata) -> dict[str, Any]:
    """Return the fields of `metadata` by name, except `extra` and those that are `None`."""
    return {name: value for name in _FIELD_TYPES if (value := getattr(metadata, name)) is not None}
