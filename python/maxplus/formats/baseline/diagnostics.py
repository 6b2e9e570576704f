"""The assumptions and warnings about a baseline record. `location` is its name in the file."""

from typing import Literal

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_list

type IgnoreReason = Literal["damaged", "unmatched", "other_period"]

_IGNORE_CLAUSES: dict[IgnoreReason, str] = {
    "damaged": "is damaged",
    "unmatched": "matches none of the trips",
    "other_period": "has another period",
}


class BaselineRestored(Diagnostic, code="baseline_restored", severity="assumption"):
    """`count` trips were moved, added or removed since the baseline."""

    count: int
    location: str

    def __str__(self) -> str:
        trips = format_count(self.count, "trip differs", "trips differ")
        return (
            f"{trips} from the baseline, from which the railway and the default minima are "
            f"inferred. It is stored in {self.location}."
        )


class FieldsRestored(Diagnostic, code="fields_restored", severity="assumption"):
    """The trips are those of the baseline."""

    location: str

    def __str__(self) -> str:
        return f"Data that this format cannot store is read from {self.location}."


class BaselineOutdated(Diagnostic, code="baseline_outdated", severity="warning"):
    """The file was edited after it was written. The stored values of `fields` no longer apply."""

    moved_count: int
    added_count: int
    removed_count: int
    fields: tuple[str, ...]

    def __str__(self) -> str:
        counts = {"moved": self.moved_count, "added": self.added_count}
        changes = [
            f"{format_count(count, 'trip')} {verb}"
            for verb, count in (counts | {"removed": self.removed_count}).items()
            if count
        ]
        changes += [f"{field} changed" for field in self.fields]
        return (
            f"The file was edited after it was written: {format_list(changes, 20)}. These edits "
            "replace the stored values, and are judged against the stored baseline."
        )


class BaselineIgnored(Diagnostic, code="baseline_ignored", severity="warning"):
    """The record is not used at all."""

    reason: IgnoreReason
    location: str

    def __str__(self) -> str:
        reason = _IGNORE_CLAUSES[self.reason]
        return (
            f"The baseline in {self.location} {reason}, and is ignored. The railway and the "
            "default minima are inferred from the times in the file."
        )


class BaselineOmitted(Diagnostic, code="baseline_omitted", severity="warning"):
    """Reading the written file gave the message `error`."""

    error: str

    def __str__(self) -> str:
        return f"The baseline is not stored, because the file cannot be read back: {self.error}"


class RemovedTripsStored(Diagnostic, code="removed_trips_stored", severity="assumption"):
    """A file that is passed on discloses these trips."""

    count: int

    def __str__(self) -> str:
        trips = format_count(self.count, "removed trip")
        return f"The baseline that is stored in the file still has the {trips}."
