"""The reader of TOML and JSON files, with typed getters whose errors name the file and the key."""

import datetime
import enum
import json
import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maxplus._io.atomic_write import AnyPath
from maxplus._io.columns import truncate_text
from maxplus._io.encoding import decode_text
from maxplus._io.input_files import read_bytes
from maxplus._io.parse import parse_boolean, parse_duration, parse_number, parse_time
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list, format_suggestion
from maxplus._utils.validation import validate_choice, validate_integer, validate_real

# Takes a value and its key, and returns the converted value or raises `InputError`.
type Converter[T] = Callable[[Any, str], T]


class _Required(enum.Enum):
    """The type of the sentinel for a getter that has no default."""

    REQUIRED = enum.auto()


_REQUIRED = _Required.REQUIRED
# A string (group 1), a `//` comment, or a trailing comma.
_JSON_EXTENSIONS = re.compile(r'("(?:[^"\\]|\\.)*")|//[^\n]*|,(?=\s*[\]}])')


def read_document(path: AnyPath) -> Section:
    """Read a TOML or JSON file. With any other suffix, it is JSON if it starts with `{`."""
    text, diagnostics = decode_text(read_bytes(path), str(path))
    suffix = Path(path).suffix.lower()
    is_json = suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{"))
    if is_json and not text.strip():
        raise InputError(f"{path}: the file is empty")
    try:
        data = _parse_json(text) if is_json else tomllib.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON: {error.msg}") from None
    except tomllib.TOMLDecodeError as error:
        raise _make_toml_error(str(path), error) from None
    except RecursionError, ValueError:
        raise InputError(f"{path}: a value is too long or too deeply nested") from None
    if not isinstance(data, dict):
        raise InputError(f"{path}: the top-level value must be an object, in {{ and }}")
    return Section(data, str(path), diagnostics=diagnostics)


def _parse_json(text: str) -> Any:
    """Parse JSON, allowing `//` comments and trailing commas."""
    try:
        return json.loads(text)
    except json.JSONDecodeError:
        return json.loads(_JSON_EXTENSIONS.sub(lambda match: match[1] or "", text))


def _make_toml_error(file_name: str, error: tomllib.TOMLDecodeError) -> InputError:
    """Return an error that quotes the invalid line, with a hint for common mistakes."""
    if error.pos >= len(error.doc):
        return InputError(f"{file_name}: not valid TOML: {error}")
    line = error.doc.split("\n")[error.lineno - 1].strip()
    hint = ""
    if re.search(r"= *-?\d+,\d+ *(#|$)", line):
        hint = ". Write a decimal point, not a comma"
    elif re.search("[“”„‘’]", line):
        hint = '. Use straight quotes: "'
    elif re.search(r"= *(\d+:\d|[^\W\d])", line):
        hint = ". Put text and clock times in quotes"
    return InputError(
        f"{file_name}, line {error.lineno}: not valid TOML: {error.msg}, in `{line[:80]}`{hint}"
    )


@dataclass(frozen=True)
class Section:
    """A TOML table or a JSON object.

    Each getter returns `default` if its key is absent or null, and raises `InputError` if there is
    no default or the value is invalid.

    Attributes:
        data: The values as they were parsed.
        file_name: The file's name, for messages.
        key_path: The path from the top of the document, such as `stop[3]`. Indices start at 1.
        diagnostics: The warnings from decoding the file. Only the top-level section has them.
    """

    data: Mapping[str, Any]
    file_name: str
    key_path: str = ""
    diagnostics: tuple[Diagnostic, ...] = ()

    def __contains__(self, key: str) -> bool:
        return self.data.get(key) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def make_error(self, message: str) -> InputError:
        """Return an `InputError` with this section's file and key path before `message`."""
        key_path = f", {self.key_path}" if self.key_path else ""
        return InputError(f"{self.file_name}{key_path}: {message}")

    def call_with_location[T](self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Call `function`, and add this section's location to any `InputError` that it raises."""
        try:
            return function(*args, **kwargs)
        except InputError as error:
            raise self.make_error(str(error)) from None

    def reject_unknown_keys(self, *known_keys: str) -> None:
        """Raise `InputError` for a key that is not in `known_keys`, such as a misspelt one."""
        for key in self.data:
            if key not in known_keys:
                hint = format_suggestion(key, known_keys)
                hint = hint or f" The keys are {format_list(known_keys, 20)}."
                raise self.make_error(f'unknown key "{key}".{hint}')

    def get_version(self, latest: int = 1, key: str = "version") -> int:
        """Return the file format's version, 1 by default, and reject one above `latest`.

        The version is the positive integer under `key`.
        """
        version = self.get_integer(key, 1, min_value=1)
        if version > latest:
            raise self.make_error(
                f"{key} {version} needs a newer maxplus; this one reads up to {latest}"
            )
        return version

    def get[T, D](
        self, key: str, convert: Converter[T], default: D | _Required = _REQUIRED
    ) -> T | D:
        """Return `convert(value, key)` for the value under `key`.

        If `key` is absent, return `default` unconverted, or raise `InputError` if there is none.
        """
        if key in self:
            return self.call_with_location(convert, self.data[key], key)
        if not isinstance(default, _Required):
            return default
        other_keys = [other for other in self.data if other != key]
        hint = format_suggestion(key, other_keys).replace("Did you mean", "Is it misspelt as")
        raise self.make_error(f'"{key}" is missing.{hint}')

    def get_text[D](self, key: str, default: D | _Required = _REQUIRED) -> str | D:
        """Return the value under `key` as a stripped string. An integer is accepted, as a name."""
        return self.get(key, to_text, default)

    def get_choice[D](
        self, key: str, options: Collection[str], default: D | _Required = _REQUIRED
    ) -> str | D:
        """Return the string under `key`, which must be one of `options`."""
        return self.get(key, lambda value, name: validate_choice(value, name, options), default)

    def get_number[D](
        self,
        key: str,
        default: D | _Required = _REQUIRED,
        *,
        min_value: float = -math.inf,
        max_value: float = math.inf,
    ) -> float | D:
        """Return the finite number under `key`, from `min_value` to `max_value` inclusive.

        It may be written as a string.
        """

        def convert(value: Any, name: str) -> float:
            return validate_real(to_number(value, name), name, min_value, max_value)

        return self.get(key, convert, default)

    def get_duration[D](
        self,
        key: str,
        default: D | _Required = _REQUIRED,
        *,
        min_value: float = 0,
        max_value: float = math.inf,
    ) -> float | D:
        """Return the duration under `key` in minutes, from `min_value` to `max_value` inclusive.

        It may be written as `1.5`, `"90 s"` or `"0:01:30"`.
        """

        def convert(value: Any, name: str) -> float:
            return validate_real(to_duration(value, name), name, min_value, max_value)

        return self.get(key, convert, default)

    def get_integer[D](
        self,
        key: str,
        default: D | _Required = _REQUIRED,
        *,
        min_value: int = 0,
        max_value: int = 2**63 - 1,
    ) -> int | D:
        """Return the integer under `key`, from `min_value` to `max_value` inclusive.

        It may be written as a float or a string.
        """

        def convert(value: Any, name: str) -> int:
            if isinstance(value, str | float) and (number := to_number(value, name)).is_integer():
                value = int(number)
            return validate_integer(value, name, min_value, max_value)

        return self.get(key, convert, default)

    def get_time[D](self, key: str, default: D | _Required = _REQUIRED) -> float | D:
        """Return the time under `key` in minutes after midnight.

        It may be written as `"7:05"`, `"7:05 PM"` or TOML's `07:05:00`.
        """
        return self.get(key, to_time, default)

    def get_boolean[D](self, key: str, default: D | _Required = _REQUIRED) -> bool | D:
        """Return the boolean under `key`, written in any form that `parse_boolean` accepts."""
        return self.get(key, lambda value, name: _parse_value(parse_boolean, value, name), default)

    def get_list[T, D](
        self, key: str, convert: Converter[T], default: D | _Required = _REQUIRED
    ) -> list[T] | D:
        """Return the list under `key`, with `convert` applied to each item.

        A single value gives a list of one.
        """

        def convert_items(value: Any, name: str) -> list[T]:
            if not isinstance(value, list):
                return [convert(value, name)]
            return [convert(item, f"{name}[{index}]") for index, item in enumerate(value, start=1)]

        return self.get(key, convert_items, default)

    def get_section(self, key: str, *, optional: bool = False) -> Section:
        """Return the table under `key`, or an empty one if it is `optional` and absent."""
        default = self._make_subsection({}, key) if optional else _REQUIRED
        return self.get(key, self._make_subsection, default)

    def get_sections(self, key: str, *, optional: bool = False) -> list[Section]:
        """Return the list of tables under `key`, or an empty list if `optional` and absent."""
        return [] if optional and key not in self else self.get_list(key, self._make_subsection)

    def _make_subsection(self, value: Any, name: str) -> Section:
        """Return the parsed table `value` as a section under the key `name`. Reject other types."""
        if not isinstance(value, dict):
            raise InputError(
                f"{name} must be a table of keys and values, not {_format_value(value)}"
            )
        return Section(value, self.file_name, f"{self.key_path}.{name}" if self.key_path else name)


def _format_value(value: object) -> str:
    """Format a value for an error message: truncated, and quoted if it is a string."""
    return truncate_text(f'"{value}"' if isinstance(value, str) else str(value))


def _parse_value[T](parse: Callable[[str], T], value: object, name: str) -> T:
    """Return `parse(str(value))`, converting its `ValueError` to an `InputError` about `name`."""
    try:
        return parse(str(value))
    except ValueError as error:
        raise InputError(f"{name} = {_format_value(value)} {error}") from None


def to_text(value: object, name: str) -> str:
    """Convert a string or an integer to stripped text. `name` labels the value in errors."""
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise InputError(f"{name} must be text, not {_format_value(value)}")
    # JSON can encode a lone surrogate, which could be neither printed nor saved.
    return str(value).encode(errors="replace").decode().strip()


def to_number(value: object, name: str) -> float:
    """Convert a number or a string to a finite float. `name` labels the value in errors."""
    if isinstance(value, str):
        return _parse_value(parse_number, value, name)
    return validate_real(value, name)


def to_duration(value: object, name: str) -> float:
    """Convert a number, a string or a TOML time to minutes. `name` labels the value in errors."""
    if isinstance(value, str | datetime.time):
        return _parse_value(parse_duration, value, name)
    return validate_real(value, name)


def to_time(value: object, name: str) -> float:
    """Convert a time of day to minutes after midnight. `name` labels the value in errors."""
    return _parse_value(parse_time, value, name)
