"""The errors for problems that have no latest solution."""

from collections.abc import Iterable, Mapping

from maxplus._utils.errors import InfeasibleError, InputError
from maxplus._utils.formatting import format_count

_MAX_BULLETS = 30


class UnboundedError(InputError):
    """No constraint gives some departures an upper bound, so there is no latest timetable.

    Args:
        message: The text of the error.
        departures: The value of the attribute.

    Attributes:
        departures: For each affected stop id, the number of its first unbounded departure. All
            later ones are unbounded too.
    """

    def __init__(self, message: str, departures: Mapping[str, int] | None = None) -> None:
        super().__init__(message)
        self.departures = dict(departures or {})


def format_bullets(items: Iterable[str]) -> str:
    """Return `items` as an indented list, each after a newline. A long list is truncated."""
    lines = list(items)
    overflow = [f"and {len(lines) - _MAX_BULLETS:,} more"] if len(lines) > _MAX_BULLETS else []
    return "".join(f"\n  - {line}" for line in [*lines[:_MAX_BULLETS], *overflow])


def make_conflict_error(constraints: Iterable[str]) -> InfeasibleError:
    """Return the error for `constraints` that cannot be satisfied together."""
    descriptions = list(constraints)
    lead = "This constraint cannot hold"
    if len(descriptions) > 1:
        lead = f"These {format_count(len(descriptions), 'constraint')} cannot hold together"
    return InfeasibleError(
        f"no timetable exists. {lead}:{format_bullets(descriptions)}", descriptions
    )
