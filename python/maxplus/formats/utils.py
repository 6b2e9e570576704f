"""Validation of the arguments of readers and writers, file lookup, and warnings to the caller."""

import datetime
import os
import warnings
from collections.abc import Iterable
from pathlib import Path

from maxplus._io.parse import parse_date
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError

# The settings file of a network directory. It also distinguishes one from a TimPassLib data set,
# whose tables have the same file names.
SETTINGS_FILE = "network.toml"


def validate_date(date: object) -> datetime.date:
    """Return `date`, which is a date, a datetime or text such as "2027-01-04", as a date."""
    if isinstance(date, datetime.date):
        return datetime.date(date.year, date.month, date.day)
    try:
        return parse_date(str(date))
    except ValueError as error:
        raise InputError(f'the date "{date}" {error}') from None


def validate_path(path: object) -> Path:
    """Return the argument `path`, which must be a string or path-like, as a `Path`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a str or a Path, not {type(path).__name__}")
    return Path(path)


def find_path_ignoring_case(directory: Path, relative_path: str) -> Path:
    """Return `directory / relative_path` in the spelling that exists, if any does."""
    path = directory
    for name in relative_path.split("/"):
        entries = sorted(path.iterdir()) if path.is_dir() else []
        matches = (entry for entry in entries if entry.name.casefold() == name.casefold())
        path = path / name if (path / name).exists() else next(matches, path / name)
    return path


def has_settings_file(directory: Path) -> bool:
    """Return whether `directory` contains `SETTINGS_FILE`, in any letter case."""
    return find_path_ignoring_case(directory, SETTINGS_FILE).is_file()


def emit_warnings(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue each diagnostic as a Python warning, attributed to the caller of the package."""
    for diagnostic in diagnostics:
        warnings.warn(str(diagnostic), skip_file_prefixes=(str(Path(__file__).parents[1]),))
