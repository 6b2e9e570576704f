"""The conversion of results to JSON values and to tables."""

# Public signatures name types that exist only for type checkers, and must remain inspectable.
from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from maxplus._utils.diagnostics import Diagnostic

if TYPE_CHECKING:
    import polars as pl


class Result:
    """The base of results, which serialises the attributes that a subclass lists.

    A field is an attribute (`"verdict"`), a path whose last part is the key (`"network.name"`), or
    `"key=path"`. A subclass extends `to_dict` or `tables` for values that are not attributes.
    """

    _json_fields: ClassVar[tuple[str, ...]] = ()
    # Attributes that hold a `Fraction` or `None`. Each gives two keys, as in `serialize_fraction`.
    _fraction_fields: ClassVar[tuple[str, ...]] = ()
    # Attributes that hold a table, the main one first, or else `assumptions`.
    _table_fields: ClassVar[tuple[str, ...]] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as a dict of built-in values, as `--json` prints it."""
        content: dict[str, Any] = to_builtin(self._get_fields(self._json_fields))
        for key, value in self._get_fields(self._fraction_fields).items():
            content |= serialize_fraction(key, value)
        return content

    def tables(self) -> dict[str, pl.DataFrame]:
        """Return the result's tables by name, the main one first, as `--save` writes them."""
        import polars as pl

        tables = self._get_fields(self._table_fields)
        if "assumptions" in tables:
            sentences = pl.Series("assumption", tables["assumptions"], pl.String)
            tables["assumptions"] = sentences.to_frame()
        return tables

    def _get_fields(self, fields: tuple[str, ...]) -> dict[str, Any]:
        parts = (field.rpartition("=") for field in fields)
        return {key or path.rpartition(".")[2]: attrgetter(path)(self) for key, _, path in parts}


def to_builtin(value: Any) -> Any:
    """Convert the containers, NumPy values and results in `value` to built-in types for `json`.

    Mappings, lists and tuples are converted recursively. A table becomes a list of row dicts, a
    `Result` its `to_dict()`, a `Fraction` a float, and a `Diagnostic` its sentence. Mapping keys,
    table cells, items of object arrays, non-finite floats and other types are left unchanged, so
    the result is not always valid JSON.
    """
    match value:
        case str() | None:
            return value
        case Mapping():
            return {key: to_builtin(item) for key, item in value.items()}
        case list() | tuple():
            return [to_builtin(item) for item in value]
        case np.ndarray() | np.generic():
            return value.tolist()
        case Fraction():
            return float(value)
        case Diagnostic():
            return str(value)
        case Result():
            return value.to_dict()
    # A test for `pl.DataFrame` would import polars for results that have no table.
    return value.to_dicts() if hasattr(value, "to_dicts") else value


def serialize_fraction(key: str, value: Fraction | None) -> dict[str, float | str | None]:
    """Return `value` for JSON twice: as a float under `key`, and as text under `<key>_exact`."""
    if value is None:
        return {key: None, f"{key}_exact": None}
    return {key: float(value), f"{key}_exact": str(value)}
