"""Finding the tables of a worksheet that may have one row per trip and one column per stop."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

from maxplus._io.columns import normalize_header
from maxplus._io.parse import MINUTES_PER_DAY
from maxplus._io.worksheets import Cell
from maxplus.formats.sheet.blocks import (
    DURATION_FIELDS,
    Row,
    WideWorksheet,
    extract_clock_times,
    get_row_label,
    is_placeholder,
    parse_label,
    split_event_label,
)
from maxplus.formats.sheet.keywords import EVENT_BY_VERB, FIELD_BY_ROW_TABLE_HEADER
from maxplus.formats.sheet.times import TEXT_CACHE_SIZE, TIME_PREFIX, estimate_minutes
from maxplus.timetable.calls import TIME_COLUMNS

# A workbook's dates have the time 00:00:00.
_DATE = re.compile(r"20\d\d-\d\d-\d\d[ T]00:00:00|\d\d?\.\d\d?\.\d{4}")
# The fields of the columns that may hold the trains or the stops of a long layout.
_FREE_LABELS = ("", "unknown", "train", "name", "stop")
_EVENT_WORD = r"(?P<label>(?i:arr?|arriv\w+|dep|d[eé]part\w*|lv|leaves?|ankunft|abfahrt))\.?"
_EVENT_AFFIXES = (
    re.compile(rf"{_EVENT_WORD}:?[\s_]+(?:(?:at|from) )?(?P<rest>.+)"),
    re.compile(rf"(?P<rest>.{{1,200}}?)[\s,_:/(–-]+{_EVENT_WORD}(?i:[ _]time)?\)?"),
)


class StopColumn(NamedTuple):
    """The header of a column of times: its stop, if any, and "arrival", "departure" or ""."""

    stop: Cell | None
    event: str

    @property
    def name(self) -> str:
        """The name of the stop, or ""."""
        return self.stop.text if self.stop else ""


@dataclass
class Section:
    """Consecutive rows with two or more times, and what separates them from the previous ones.

    Attributes:
        preamble: The non-empty rows above them, back to the previous section.
        rows: The rows.
        footer_count: The number of rows of `preamble` that directly follow the previous section
            and precede an empty row.
    """

    preamble: list[Row]
    rows: list[Row] = field(default_factory=list)
    footer_count: int = 0


@dataclass(frozen=True, eq=False)
class RowTable:
    """A table with names above its columns of times. `score_orientation` tells if they are stops.

    Attributes:
        sections: Its rows. The preamble of the first has the titles and the header.
        header_rows: The rows with the names and the events.
        stops: The columns of times, by index.
        labels: The field that the header of each other column names: "" if it has no header, and
            "unknown" if that is no keyword.
    """

    sections: list[Section]
    header_rows: list[Row]
    stops: dict[int, StopColumn]
    labels: dict[int, str]

    @functools.cached_property
    def rows(self) -> list[Row]:
        """The rows of all sections."""
        return [row for section in self.sections for row in section.rows]

    def list_texts(self, column: int) -> list[str]:
        """Return the texts in `column`, from top to bottom and without placeholders."""
        texts = (row[column].text for row in self.rows if column in row)
        return [text for text in texts if not is_placeholder(text)]


def find_row_tables(worksheet: WideWorksheet) -> tuple[list[RowTable], list[Section]]:
    """Return the candidate tables of `worksheet`, and the sections that belong to none."""
    groups: list[list[Section]] = []
    for section in _iter_sections(worksheet):
        time_columns = _list_time_columns(worksheet, section.rows[0])
        has_header = any(_is_header(row, time_columns) for row in section.preamble)
        if groups and not has_header and _may_continue(groups[-1][0], section):
            groups[-1].append(section)
        else:
            groups.append([section])
    tables, other_sections = [], []
    for sections in groups:
        if (table := _make_table(worksheet, sections)) and not _has_row_per_call(table):
            tables.append(table)
        else:
            other_sections += sections
    return tables, other_sections


def list_steps(texts: list[str]) -> list[int]:
    """Return the signed minutes between consecutive times among `texts`, omitting any at 0:00."""
    times = [minutes for text in texts if (minutes := estimate_minutes(text)) > 0]
    # The times of a 12-hour clock may lack AM and PM.
    modulus = MINUTES_PER_DAY if max(times, default=0) >= 13 * 60 else MINUTES_PER_DAY // 2
    steps = (later - earlier for earlier, later in pairwise(times))
    return [
        step + modulus * (step < -modulus * 0.7) - MINUTES_PER_DAY * (step > MINUTES_PER_DAY * 0.7)
        for step in steps
    ]


def _iter_sections(worksheet: WideWorksheet) -> Iterator[Section]:
    """Yield the sections of `worksheet` from top to bottom. An empty row also ends a section."""
    section, may_be_footer = Section([]), False
    for row in worksheet.rows:
        if _is_trip_row(worksheet, row):
            section.rows.append(row)
            continue
        if section.rows:
            yield section
            section, may_be_footer = Section([]), True
        if row:
            section.preamble.append(row)
        elif may_be_footer:
            section.footer_count, may_be_footer = len(section.preamble), False
    if section.rows:
        yield section


@functools.lru_cache(TEXT_CACHE_SIZE)
def _has_time_syntax(text: str) -> bool:
    """Return whether `text` is a clock time, a mistyped one or a formula's error, and no date."""
    is_time = extract_clock_times(text) or TIME_PREFIX.match(text) or re.match("#[A-Z]", text)
    return bool(is_time) and not _DATE.fullmatch(text)


def _is_time(worksheet: WideWorksheet, text: str) -> bool:
    """Return whether `text` is meant as a time in the notation of `worksheet`."""
    return _has_time_syntax(text) or (worksheet.is_time(text) and not _DATE.fullmatch(text))


def _list_time_columns(worksheet: WideWorksheet, row: Row) -> list[int]:
    """Return the columns in which `row` has a time."""
    return [column for column, cell in row.items() if _is_time(worksheet, cell.text)]


def _is_trip_row(worksheet: WideWorksheet, row: Row) -> bool:
    """Return whether `row` has two times that are not the numbers or distances of a header."""
    texts = [row[column].text for column in _list_time_columns(worksheet, row)]
    if len(texts) < 2 or any(":" in text for text in texts):
        return len(texts) >= 2
    if label := get_row_label(row):
        return label == "train" and any(map(_has_time_syntax, texts))
    return any(text != str(number) for number, text in enumerate(texts, start=1))


def _list_names(row: Row, columns: list[int]) -> list[str]:
    """Return the texts that `row` has in `columns`, except for times and placeholders."""
    texts = (row[column].text for column in columns if column in row)
    return [text for text in texts if not (_has_time_syntax(text) or is_placeholder(text))]


def _is_header(row: Row, time_columns: list[int]) -> bool:
    """Return whether `row` has names above `time_columns`, of which the first may be a number."""
    names = _list_names(row, time_columns)
    is_complete = all(column in row for column in time_columns[1:])
    return len(set(names)) > 1 and (is_complete or 2 * len(names) >= max(len(time_columns), 5))


def _may_continue(first: Section, section: Section) -> bool:
    """Return whether `section` may continue the table that `first` starts, unlike opening hours."""

    def compute_longest_step(rows: list[Row]) -> int:
        texts = ([cell.text for cell in row.values() if ":" in cell.text] for row in rows)
        return max((abs(step) for row in texts for step in list_steps(row)), default=0)

    step = compute_longest_step(section.rows[:1])
    is_side_by_side = len(section.rows[0]) > 4
    return is_side_by_side or step <= 120 or step <= 3 * compute_longest_step(first.rows[:10])


def _parse_event(text: str) -> str:
    """Return the event that the header `text` names, such as "Lv" or "arr", or ""."""
    label = parse_label(text) or EVENT_BY_VERB.get(normalize_header(text), "")
    return label if label in TIME_COLUMNS else ""


def split_stop_header(text: str) -> tuple[str, str]:
    """Split a header such as `Leave Aby` or `Aby (an)` into its event or "", and its stop."""
    text = " ".join(text.split())
    for pattern in _EVENT_AFFIXES:
        if (match := pattern.fullmatch(text)) and (event := _parse_event(match["label"])):
            return event, match["rest"]
    return split_event_label(text)


def _parse_header(text: str) -> str:
    """Return the field that the header `text` of a column names, or ""."""
    # As the header of a column, "Run" names the trips and is not their minimum running time.
    field = FIELD_BY_ROW_TABLE_HEADER.get(normalize_header(text), "")
    return field if field == "name" else parse_label(text) or field


def _make_table(worksheet: WideWorksheet, sections: list[Section]) -> RowTable | None:
    """Assign roles to the columns of `sections`, or return `None` if they have no row of names."""
    texts: defaultdict[int, list[str]] = defaultdict(list)
    for row in (row for section in sections for row in section.rows):
        for column, cell in row.items():
            texts[column].append(cell.text)
    has_colons = {
        column: any(":" in text and _has_time_syntax(text) for text in cells)
        for column, cells in texts.items()
    }
    if worksheet.uses_colons and not any(has_colons.values()):
        return None

    def has_mostly_times(column: int) -> bool:
        cells = [text for text in texts[column] if not is_placeholder(text)]
        return 2 * sum(_is_time(worksheet, text) for text in cells) >= max(len(cells), 1)

    time_columns = [c for c in sorted(texts) if has_colons[c] or has_mostly_times(c)]
    preamble = sections[0].preamble
    name_rows, event_row = _find_header_rows(preamble, time_columns)
    if not name_rows:
        return None
    header_rows = [row for row in preamble if any(row is r for r in (*name_rows, event_row))]
    labels = dict.fromkeys(texts, "")
    for column, cell in (item for row in header_rows for item in row.items()):
        if labels.get(column, "") in ("", "unknown"):
            is_event = _parse_event(cell.text) and (len(cell.text) == 1 or column in event_row)
            labels[column] = ("" if is_event else _parse_header(cell.text)) or "unknown"

    def is_stop_column(column: int) -> bool:
        if labels[column] in (*DURATION_FIELDS, "duration"):
            return False
        if labels[column] == "annotation" and not has_mostly_times(column):
            return False
        # A stop may be named like a field: Zug is a town, and German for "train".
        is_clock_time = labels[column] != "annotation" and _has_time_syntax(texts[column][0])
        return has_colons[column] or is_clock_time or labels[column] in ("", "unknown")

    time_columns = list(filter(is_stop_column, time_columns))
    if 2 * sum(labels[c] in ("interval", *TIME_COLUMNS) for c in time_columns) >= len(time_columns):
        return None
    stops = _read_stop_columns(name_rows, event_row, time_columns)
    for column in time_columns:
        if has_colons[column] or not _has_train_numbers(sections, column, stops):
            break
        del stops[column]
    if len({stop.name for stop in stops.values()} - {""}) < 2:
        return None
    other_labels = {column: labels[column] for column in sorted(labels) if column not in stops}
    return RowTable(sections, header_rows, stops, other_labels)


def _find_header_rows(preamble: list[Row], time_columns: list[int]) -> tuple[list[Row], Row]:
    """Return the rows of `preamble` that name `time_columns`, and that with their events or `{}`.

    Words are preferred to codes. Two rows are returned if neither identifies the stops alone.
    """
    event_row: Row = {}
    candidates = []
    for row in preamble:
        names = _list_names(row, time_columns)
        if len(names) > 1 and all(map(_parse_event, names[len(names) > 2 :])):
            event_row = row
        elif len(names) > 1 and 2 * len(names) >= len(time_columns) - 1:
            words = {name for name in names if re.search(r"[^\W\d]{2}", name)}
            codes = {name for name in words if re.search(r"\d", name) or name.isupper()}
            candidates.append((len(words) - len(codes) / 2, len(set(names)), row))
    if not candidates:
        # Stops may be named A and D.
        is_letters = all(len(name) == 1 for name in _list_names(event_row, time_columns))
        return [event_row] if event_row and is_letters else [], {}
    best_rank = max(candidate[:2] for candidate in candidates)
    rows = [row for *rank, row in candidates if tuple(rank) == best_rank][-2:]
    columns = [column for column in time_columns if all(column in row for row in rows)]
    joint_names = {tuple(row[column].text for row in rows) for column in columns}
    return rows if len(joint_names) > best_rank[1] else rows[-1:], event_row


def _read_stop_columns(
    name_rows: list[Row], event_row: Row, time_columns: list[int]
) -> dict[int, StopColumn]:
    """Return the stop and the event of each of `time_columns`."""

    def read_header(column: int) -> StopColumn:
        cells = [row[column] for row in name_rows if column in row]
        event, name = split_stop_header(" ".join(cell.text for cell in cells))
        if column in event_row:
            event = _parse_event(event_row[column].text) or event
        return StopColumn(cells[-1]._replace(text=name) if cells else None, event)

    stops = {}
    for column in time_columns:
        stop, event = read_header(column)
        # A name may be merged over an arrival column and the departure column to its right.
        if stop is None and event:
            other = read_header(column + (1 if event == "arrival" else -1))
            stop = other.stop if other.event not in ("", event) else None
        stops[column] = StopColumn(stop, event)
    return stops


def _has_train_numbers(sections: list[Section], column: int, stops: dict[int, StopColumn]) -> bool:
    """Return whether the bare numbers in `column`, the first of `stops`, name trains.

    They do if it has no header, or if many of them are far from the time that follows them.
    """
    misfit_count = row_count = 0
    for row in sections[0].rows[:50]:
        texts = [row[c].text for c in stops if c in row and not is_placeholder(row[c].text)]
        if column in row and len(texts) > 1 and texts[0] == row[column].text:
            first, second = map(_estimate_number, texts[:2])
            row_count += 1
            misfit_count += second >= 0 and (first < 0 or 120 < (second - first) % 1440 < 1320)
            misfit_count += 0 < first < 120 and texts[0].isdigit() and not texts[1].isdigit()
    return stops[column].stop is None or 3 * misfit_count > row_count


def _estimate_number(text: str) -> int:
    """Return `estimate_minutes`, also of 7.00 and 7.10 as a spreadsheet saves them: 7 and 7.1."""
    if match := re.fullmatch(r"(1?\d|2[0-4])(?:[.,]([0-5]))?", text):
        return 60 * int(match[1]) + 10 * int(match[2] or 0)
    return estimate_minutes(text)


def _has_row_per_call(table: RowTable) -> bool:
    """Return whether `table` is rather a long layout whose headers are unknown.

    Such a table has few columns of times, and a column of trains that stays the same while a column
    of stops changes.
    """
    if len(table.stops) > 4:
        return False
    columns = [table.list_texts(c) for c, label in table.labels.items() if label in _FREE_LABELS]
    columns = [texts for texts in columns if len(texts) == len(table.rows) > 1]
    repeat_shares = [sum(a == b for a, b in pairwise(texts)) / len(texts) for texts in columns]
    has_stops = any(
        share == 0 and not any(re.search(r"\d", text) for text in texts)
        for texts, share in zip(columns, repeat_shares, strict=True)
    )
    steps = (list_steps([row[c].text for c in table.stops if c in row]) for row in table.rows)
    is_stationary = len(table.stops) == 2 and [0] in steps
    return is_stationary or (has_stops and max(repeat_shares) >= 0.3)
