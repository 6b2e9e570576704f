"""Matching the headers of a file of running records to the columns that are read."""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import polars as pl

from maxplus._io.columns import normalize_header
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list, format_suggestion

EVENTS = ("arrival", "departure")
DELAY_COLUMNS = ("arrival_delay", "departure_delay", "delay")
# `planned_time`, `actual_time` and `delay` belong to the row's `event`, or else to its whole call.
TIME_COLUMNS = tuple(
    f"{status}_{event}" for status in ("planned", "actual") for event in (*EVENTS, "pass", "time")
)
TEXT_COLUMNS = ("train", "run_id", "stop", "station_id", "stop_id", "date", "line")
FLAG_COLUMNS = ("passing", "cancelled", "arrival_cancelled", "departure_cancelled")
COLUMN_NAMES = (
    *TEXT_COLUMNS,
    *TIME_COLUMNS,
    *(f"{name}{unit}" for unit in ("_seconds", "_minutes", "") for name in DELAY_COLUMNS),
    *FLAG_COLUMNS,
    "event",
    "sequence",
)
# These repeat the header of another column if a file has no better one for that.
_IDENTIFIER_COLUMNS = ("run_id", "station_id", "stop_id")
_MAX_LISTED_HEADERS = 60


@dataclass(frozen=True)
class RecordOptions:
    """How to read records.

    Attributes:
        columns: The user's header for each of some `COLUMN_NAMES`.
        timezone: The IANA zone in which times with a UTC offset are reported.
        required: Which of "planned" and "actual" times a file must have.
    """

    columns: Mapping[str, str] | None = None
    timezone: str | None = None
    required: tuple[str, ...] = ("planned", "actual")

    def __post_init__(self) -> None:
        columns = {} if self.columns is None else self.columns
        if not isinstance(columns, Mapping) or not all(
            isinstance(text, str) for pair in columns.items() for text in pair
        ):
            raise InputError('columns must map names to headers, as in {"stop": "PTCAR_LG_NM_NL"}')
        for name in sorted(columns.keys() - set(COLUMN_NAMES))[:1]:
            raise InputError(
                f'columns: records have no column "{name}".{format_suggestion(name, COLUMN_NAMES)} '
                "The name comes first and the file's header second, as in stop=PTCAR_LG_NM_NL"
            )
        try:
            if self.timezone is not None:
                pl.Series([0]).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(self.timezone)
        except pl.exceptions.PolarsError, TypeError:
            raise InputError(
                f'timezone must be an IANA name such as "Europe/Zurich", not {self.timezone!r}'
            ) from None


@dataclass(frozen=True)
class Layout:
    """How one file is read. `layouts.toml` describes the last three attributes.

    Attributes:
        headers: The file's header for each of `COLUMN_NAMES` that it has.
        has_unique_run_ids: A `run_id` alone identifies a train. Elsewhere it may be a crew's duty.
    """

    headers: dict[str, str]
    has_unique_run_ids: bool = False
    true_values: dict[str, list[str]] = field(default_factory=dict)
    patterns: dict[str, str] = field(default_factory=dict)
    timezone: str | None = None

    def has_column(self, *prefixes: str) -> bool:
        """Return whether the file has a column whose name starts with one of `prefixes`."""
        return any(name.startswith(prefixes) for name in self.headers)

    def list_missing_columns(self, required: Sequence[str]) -> list[str]:
        """Return the absent ones of train, stop and the `required` kinds of time."""
        has_planned, has_delay = self.has_column("planned"), self.has_column(*DELAY_COLUMNS)
        is_present = {
            "planned": has_planned or not ("planned" in required or has_delay),
            "actual": self.has_column("actual") or has_delay or "actual" not in required,
        }
        times = [
            f"{kind}_{event}" for kind in is_present for event in EVENTS if not is_present[kind]
        ]
        return [name for name in ("train", "stop") if name not in self.headers] + times

    def with_header(self, name: str, header: str | None) -> Layout:
        """Return the layout in which the column `name` is read from `header`, or not at all."""
        headers = {**self.headers, name: header}
        return replace(self, headers={key: value for key, value in headers.items() if value})


@cache
def _load_catalogue() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def _iter_combinations(name: str) -> Iterator[str]:
    """Yield the headers that consist of synonyms of the words in the column's `name`."""
    words = _load_catalogue()["words"]
    first, *others = name.split("_")
    if first in ("planned", "actual"):
        templates = ["{0} {1}", "{0} {1} time", "{1} {0}", "{1} time {0}", "{0} time {1}"]
        templates.append("{0}" if others == ["time"] else "{1} {0} time")
    elif first in EVENTS:
        templates = ["{0} {1} {2}", "{1} {0} {2}"]
    else:
        templates = ["{0} {1}"] if first == "delay" else []
    synonyms = [words.get(word, [word]) for word in (first, *others)]
    for combination, template in product(product(*synonyms), templates):
        yield template.format(*combination, "")


@cache
def _list_common_headers() -> list[tuple[str, str]]:
    """Return each column with each header that it has in any file, in order of preference."""
    aliases = _load_catalogue()["aliases"]
    pairs = [(name, name) for name in COLUMN_NAMES]
    for name in COLUMN_NAMES:
        pairs += [(name, header) for header in (*_iter_combinations(name), *aliases.get(name, ()))]
    return [(name, normalize_header(header)) for name, header in pairs]


def list_known_headers(name: str, options: RecordOptions) -> tuple[str, ...]:
    """Return every header that the column `name` has in any layout, or by `options`."""
    headers = [header for column, header in _list_common_headers() if column == name]
    for published in _load_catalogue()["layouts"].values():
        headers += published.get("columns", {}).get(name, [])
    return (*headers, *filter(None, [(options.columns or {}).get(name)]))


def match_headers(
    file_headers: Sequence[str], options: RecordOptions, *, accept_sheet: bool = True
) -> Layout:
    """Return the layout of a file. The user's columns win over a publisher's, and those over all.

    With `accept_sheet`, "arrival" and "departure" are planned times, as in a timetable sheet.
    """
    header_by_key = {normalize_header(header): header for header in reversed(file_headers)}
    header_by_key.pop("", None)
    layouts = _load_catalogue()["layouts"].values()
    published: dict[str, Any] = next(
        (entry for entry in layouts if normalize_header(entry["signature"]) in header_by_key), {}
    )
    user_columns = options.columns or {}
    candidates = list(user_columns.items())
    for name, alternatives in published.get("columns", {}).items():
        candidates += [(name, header) for header in alternatives]
    candidates = [(name, normalize_header(header)) for name, header in candidates]
    candidates += _list_common_headers()
    if accept_sheet:
        candidates += [(f"planned_{e}", f"{e}{suffix}") for e in EVENTS for suffix in ("", "time")]
    headers: dict[str, str] = {}
    used = set()
    for name, key in candidates:
        if key in header_by_key and name not in headers:
            if name in _IDENTIFIER_COLUMNS or name in user_columns or key not in used:
                headers[name] = header_by_key[key]
            if name not in _IDENTIFIER_COLUMNS:
                used.add(key)
    settings = {
        setting: {k: v for k, v in published.get(setting, {}).items() if k not in user_columns}
        for setting in ("true_values", "patterns")
    }
    timezone = options.timezone or published.get("timezone")
    return Layout(
        _drop_redundant_columns(headers),
        "run_id" in published.get("columns", {}),
        **settings,
        timezone=timezone,
    )


def _drop_redundant_columns(headers: dict[str, str]) -> dict[str, str]:
    """Return `headers` without the columns that others replace, or that lack their counterpart."""
    redundant = [
        name for name in _IDENTIFIER_COLUMNS[1:] if headers.get(name) == headers.get("stop")
    ]
    if any(f"planned_{event}" in headers for event in EVENTS):
        redundant += ["event", "planned_time", "actual_time", "delay"]
    if any(f"actual_{event}" in headers for event in EVENTS):
        redundant += ["actual_time", "delay"]
    redundant += [f"{event}_delay" for event in EVENTS if f"actual_{event}" in headers]
    redundant += ["delay", "estimated_time"] * bool(
        {"actual_time", "estimated_time"} & headers.keys()
    )
    redundant += ["stop_id"] if "station_id" in headers else []
    return {
        name: header
        for name, header in headers.items()
        if name.removesuffix("_seconds").removesuffix("_minutes") not in redundant
    }


def check_required_columns(
    layout: Layout, file_headers: Sequence[str], options: RecordOptions, file_name: str
) -> None:
    """Raise an `InputError` that lists the columns found and missing, unless none is missing."""
    keys = set(map(normalize_header, file_headers))
    given = (options.columns or {}).values()
    absent = [header for header in given if normalize_header(header) not in keys]
    missing = layout.list_missing_columns(options.required)
    if not (absent or missing):
        return
    if not any(file_headers):
        raise InputError(f"{file_name}: the file is empty")
    unused = [header for header in file_headers if header and header not in layout.headers.values()]
    found = [
        name if normalize_header(name) == normalize_header(header) else f'{name} ("{header}")'
        for name, header in layout.headers.items()
    ]
    others = format_list((f'"{header[:40]}"' for header in unused), _MAX_LISTED_HEADERS)
    names = format_list((f'"{name}"' for name in absent or missing), conjunction="or")
    remedy = (
        f" Name its header with --columns {missing[0]}=HEADER, or `columns=`" if missing else ""
    )
    raise InputError(
        f"{file_name}: no column {names}.{format_suggestion((absent or missing)[0], unused)} "
        f"Found: {format_list(found, _MAX_LISTED_HEADERS) or 'none'}. "
        f"Not read: {others or 'none'}.{remedy}"
    )
