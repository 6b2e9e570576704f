"""Assumptions and warnings as values, whose text is formatted on request."""

from collections.abc import Iterable
from typing import Any, ClassVar, Literal, dataclass_transform

type Severity = Literal["assumption", "warning"]


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Diagnostic:
    """An assumption or a warning about a timetable or a result. `str()` gives its sentence.

    Attributes:
        code: A stable identifier of what is reported, such as `"times_rounded"`.
        severity: `"assumption"` for a value that was assumed or edited, and `"warning"` for
            input that is probably wrong.
    """

    # A subclass passes `code` and `severity` as class keywords, annotates its values as a dataclass
    # would, and defines `__str__`. Real dataclasses would add about 0.5 ms each to the import.
    code: ClassVar[str]
    severity: ClassVar[Severity]
    _field_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls, *, code: str, severity: Severity) -> None:
        cls.code, cls.severity = code, severity
        cls._field_names = (*cls._field_names, *cls.__annotations__)

    def __init__(self, **values: Any) -> None:
        for name in self._field_names:
            vars(self)[name] = values.pop(name) if name in values else getattr(type(self), name)
        if values:
            raise TypeError(f"{type(self).__name__} has no field {next(iter(values))!r}")

    @property
    def values(self) -> dict[str, Any]:
        """The values that the sentence is formatted from, by name."""
        return dict(vars(self))

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"cannot assign to {name!r}: a Diagnostic is immutable")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, type(self))
            and other.code == self.code
            and other.values == self.values
        )

    def __hash__(self) -> int:
        return hash(self.code)

    def __repr__(self) -> str:
        return f"<Diagnostic {self.code} ({self.severity}): {self.values}>"


class StoredAssumption(Diagnostic, code="stored_assumption", severity="assumption"):
    """An assumption read from a file, which stores only its sentence."""

    text: str

    def __str__(self) -> str:
        return self.text


class StoredWarning(Diagnostic, code="stored_warning", severity="warning"):
    """A warning read from a file, which stores only its sentence."""

    text: str

    def __str__(self) -> str:
        return self.text


class Edit(Diagnostic, code="edit", severity="assumption"):
    """The base of the diagnostics that record an edit of a timetable or a network."""

    def describe_change(self) -> str:
        """Return the clause that follows "What if:"."""
        raise NotImplementedError

    def __str__(self) -> str:
        return f"What if: {self.describe_change()}."


class SingleDateEdit(Edit, code="single_date_edit", severity="assumption"):
    """The base of the edits that apply to the service date that was read, and to no other."""


def format_diagnostics(diagnostics: Iterable[Diagnostic], severity: Severity) -> tuple[str, ...]:
    """Return the sentences of the `diagnostics` that have this `severity`, in order."""
    return tuple(str(diagnostic) for diagnostic in diagnostics if diagnostic.severity == severity)
