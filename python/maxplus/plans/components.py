"""The components of a `System`: resources, and users with their routes."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_real
from maxplus.plans.validation import validate_list, validate_time

MAX_LENGTH = 1e12


def _validate_name_fields(instance: object, *fields: str, optional: bool = False) -> None:
    """Raise `InputError` unless each of `fields` is non-empty text, or None if `optional`."""
    for field in fields:
        value = getattr(instance, field)
        if not (isinstance(value, str) and value) and not (optional and value is None):
            raise InputError(f"{field} must be text that is not empty, not {value!r:.60}")


def _validate_time_fields(instance: object, *fields: str) -> None:
    """Replace each of `fields` of the frozen `instance` by its value as a validated time."""
    for field in fields:
        object.__setattr__(instance, field, validate_time(getattr(instance, field), field))


@dataclass(frozen=True)
class Resource:
    """A single-track section or a machine, which holds one user at a time.

    Attributes:
        name: Its unique name.
        headway: The minimum time from one user leaving it to the next entering it.
        meet: The headway that applies if the next user enters at the end where the previous one
            left, as opposing trains do: a number, or a mapping by location. It defaults to
            `headway`.
        order: A fixed order of the users in every cycle, which removes the choice. A user that
            visits twice is listed twice.
    """

    name: str
    _: KW_ONLY
    headway: float = 0
    meet: float | Mapping[str, float] | None = None
    order: Sequence[str] | None = None

    def __post_init__(self) -> None:
        _validate_name_fields(self, "name")
        _validate_time_fields(self, "headway")
        if isinstance(self.meet, Mapping):
            meet = {
                location: validate_time(value, f"meet at {location}")
                for location, value in self.meet.items()
            }
            object.__setattr__(self, "meet", meet)
        elif self.meet is not None:
            _validate_time_fields(self, "meet")
        if self.order is not None:
            object.__setattr__(self, "order", validate_list(self.order, "order", str))

    def get_meet_time(self, location: str) -> float:
        """Internal: Return the headway between opposing users at the end `location`."""
        meet = self.meet.get(location) if isinstance(self.meet, Mapping) else self.meet
        return self.headway if meet is None else meet


@dataclass(frozen=True)
class Leg:
    """One step of a route. The user holds its resource until the next leg begins.

    Attributes:
        to: The location where it ends. With `None` the user does not move.
        time: Its minimum duration.
        resource: The name of the resource that it uses exclusively. `None` means unlimited
            capacity, as for a passing loop, double track or a buffer.
        length: Its length, in any unit. With 0 it has no speed and uses no energy.
        before: The time for which the resource must be free before the leg begins.
        after: The time for which the resource stays blocked afterwards, in addition to the headway.
    """

    to: str | None = None
    time: float = 0
    resource: str | None = None
    _: KW_ONLY
    length: float = 0
    before: float = 0
    after: float = 0

    def __post_init__(self) -> None:
        _validate_name_fields(self, "to", "resource", optional=True)
        _validate_time_fields(self, "time", "before", "after")
        object.__setattr__(self, "length", validate_real(self.length, "length", 0, MAX_LENGTH))
        if self.length and self.time < 1e-9:
            raise InputError("a leg with a length needs a time above 0")
        if self.resource is None and (self.before or self.after):
            raise InputError("before and after are margins on a resource, but the leg has none")


@dataclass(frozen=True)
class User:
    """A train or a batch, which follows its route once in every cycle.

    Attributes:
        name: Its unique name.
        start: The location where its route begins.
        route: Its legs, in order.
        becomes: The name of the user as which it continues in the next cycle, if any.
        turnaround: The minimum time from its arrival to the start of that user.
        release: Its earliest start in cycle 0.
    """

    name: str
    start: str
    route: Sequence[Leg]
    _: KW_ONLY
    becomes: str | None = None
    turnaround: float = 0
    release: float = 0

    def __post_init__(self) -> None:
        _validate_name_fields(self, "name", "start")
        _validate_name_fields(self, "becomes", optional=True)
        _validate_time_fields(self, "turnaround", "release")
        object.__setattr__(self, "route", validate_list(self.route, "route", Leg))
        if not self.route:
            raise InputError(f'the route of "{self.name}" needs at least one leg')
        if self.turnaround and self.becomes is None:
            raise InputError(f'"{self.name}" has a turnaround, but becomes is not set')

    @property
    def places(self) -> tuple[str, ...]:
        """The location where it starts, followed by that where each leg ends."""
        locations = [self.start]
        for leg in self.route:
            locations.append(leg.to or locations[-1])
        return tuple(locations)
