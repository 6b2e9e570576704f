"""Dividing a worksheet of the wide layout into blocks, and classifying its rows.

A block is a table with one column per train and one or more rows per stop. Its *event columns*
label the rows with "arr", "dep" or a field of a call.
"""

import functools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from maxplus._io.columns import normalize_header
from maxplus._io.worksheets import Cell
from maxplus.formats.sheet.keywords import CALL_COLUMNS, FIELD_BY_LABEL, TRAIN_COLUMNS
from maxplus.formats.sheet.times import BARE_NUMBER, CLOCK_TIME, TEXT_CACHE_SIZE
from maxplus.timetable.calls import TIME_COLUMNS

# The non-empty cells of a row, by column index.
type Row = dict[int, Cell]

EVENT_FIELDS = (*TIME_COLUMNS, "pass")
HEADER_FIELDS = ("train", "stop")
TRAIN_FIELDS = tuple(column.name for column in TRAIN_COLUMNS)
CALL_FIELDS = tuple(column.name for column in CALL_COLUMNS if column.name != "pass")
DURATION_FIELDS = ("every", "min_turnaround", "min_run", "min_dwell", "base_run", "base_dwell")

# These match few capitalised words, since "Terminal A", "A Coruña" and "Lyon Part" are names.
_EVENT_SUFFIX = re.compile(
    r"(?P<rest>.{1,200}?)[\s,]+\(?(?P<label>[a-z]\w*|(?i:arr|d[eé]p|an|ab)\w*)\.?\)?"
)
_EVENT_PREFIX = re.compile(r"(?P<label>[a-z]\w*)\.?\s+(?P<rest>.+)")


class ClassifiedRow(NamedTuple):
    """A row and its kind, as `WideWorksheet.classify_row` returns it."""

    kind: str
    cells: Row


@dataclass
class Block:
    """A table with one column per train.

    Attributes:
        event_columns: The indices of the event columns of its worksheet.
        header: The rows that describe the trains.
        body: The rows that describe the stops.
        footer: The remarks after the last row with times.
    """

    event_columns: frozenset[int]
    header: list[ClassifiedRow] = field(default_factory=list)
    body: list[ClassifiedRow] = field(default_factory=list)
    footer: list[Row] = field(default_factory=list)

    def add_untimed_rows(self, rows: list[ClassifiedRow], *, is_end: bool = False) -> None:
        """Add rows without times to the header, the body or, at the block's end, the footer.

        `is_end` is true if `rows` follow the block's last row with times.
        """
        follows_empty_row = False
        for row in rows:
            follows_empty_row = follows_empty_row or (is_end and not row.cells)
            is_remark = is_end and not row.kind and not has_digit(row.cells)
            if row.kind not in TRAIN_FIELDS and (follows_empty_row or is_remark):
                self.footer.append(row.cells)
            elif row.cells:
                (self.header if row.kind in TRAIN_FIELDS else self.body).append(row)


@functools.lru_cache(TEXT_CACHE_SIZE)
def parse_label(text: str) -> str:
    """Return the field that the label `text` names in `FIELD_BY_LABEL`, or "" if it names none."""
    return FIELD_BY_LABEL.get(normalize_header(text), "") if len(text) < 40 else ""


@functools.lru_cache(TEXT_CACHE_SIZE)
def is_placeholder(text: str) -> bool:
    """Return whether `text` is only punctuation, such as `|` or `...`, which means "no call"."""
    return not re.search(r"[\w#?]", text)


def has_digit(row: Row) -> bool:
    """Return whether the text of any cell of `row` contains a digit."""
    return any(re.search(r"\d", cell.text) for cell in row.values())


def get_first_cell(row: Row) -> Cell:
    """Return the leftmost non-empty cell of `row`."""
    return next(iter(row.values()))


@functools.lru_cache(TEXT_CACHE_SIZE)
def split_event_label(text: str) -> tuple[str, str]:
    """Split a text such as `Brook (an)` into "arrival", "departure" or "", and the remainder."""
    for pattern in (_EVENT_SUFFIX, _EVENT_PREFIX):
        match = pattern.fullmatch(text)
        if match and (event := parse_label(match["label"])) in TIME_COLUMNS:
            return event, match["rest"]
    return "", text


@functools.lru_cache(TEXT_CACHE_SIZE)
def extract_clock_times(text: str) -> tuple[tuple[str, str], ...]:
    """Return a cell's clock times (at most two), each as its event or "", and its text."""
    if not any(map(str.isdigit, text)) or len(text) > 60:
        return ()
    if CLOCK_TIME.fullmatch(text):
        return (("", text),)
    event, remainder = split_event_label(text)
    if CLOCK_TIME.fullmatch(remainder):
        return ((event, remainder),)
    parts = [split_event_label(part)[1] for part in re.split(r"\s*[-–/\n]\s*", text)]
    is_pair = len(parts) == 2 and all(CLOCK_TIME.fullmatch(part) for part in parts)
    return tuple(zip(TIME_COLUMNS, parts, strict=True)) if is_pair else ()


class WideWorksheet:
    """The rows of a worksheet that may have the wide layout.

    Attributes:
        rows: All rows, including the empty ones.
        uses_colons: The times are written with a colon, so a bare number is not a time.
        event_columns: The indices of the columns that label rows with "arr", "dep" and the like.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.rows = rows
        unlabelled_rows = [row for row in rows if not get_row_label(row)]
        texts = (cell.text for row in unlabelled_rows for cell in row.values())
        self.uses_colons = (
            sum(":" in text and bool(extract_clock_times(text)) for text in texts) > 1
        )
        self.event_columns = self._find_event_columns(list(filter(self._has_time, unlabelled_rows)))

    def is_time(self, text: str) -> bool:
        """Return whether `text` is a time in the notation of this worksheet."""
        is_clock_time = bool(extract_clock_times(text))
        return is_clock_time or (not self.uses_colons and bool(BARE_NUMBER.fullmatch(text)))

    def _has_time(self, row: Row) -> bool:
        """Return whether any cell of `row` is a time in the notation of this worksheet."""
        return any(self.is_time(cell.text) for cell in row.values())

    def _find_event_columns(self, timed_rows: list[Row]) -> frozenset[int]:
        """Return the columns in which over 80 % of the words name events or call fields."""
        label_counts, other_counts = Counter[int](), Counter[int]()
        for row in timed_rows or self.rows:
            for column, cell in row.items():
                if not (self.is_time(cell.text) or is_placeholder(cell.text)):
                    is_label = parse_label(cell.text) in (*EVENT_FIELDS, *CALL_FIELDS)
                    (label_counts if is_label else other_counts)[column] += 1
        columns = {c for c, count in label_counts.items() if count > 4 * other_counts[c]}
        columns |= {
            column
            for row in self.rows
            for column, cell in row.items()
            if not other_counts[column]
            and parse_label(cell.text) in EVENT_FIELDS
            and get_row_label(row) != "train"
            and self._has_time(row)
        }
        # If no other column has words, these are the names of stops, such as A and D.
        return frozenset(columns if {*label_counts, *other_counts} - columns else ())

    def classify_row(self, row: Row) -> str:
        """Return the kind of `row`.

        That is "times", "event_header" ("arr" and "dep" above the columns of times), the field that
        its label names, or "" if it is none of these.
        """
        label, has_time = get_row_label(row), self._has_time(row)
        fields = {column: parse_label(cell.text) for column, cell in row.items()}
        other_fields = {name for column, name in fields.items() if column not in self.event_columns}
        if label != "train" and not has_time and other_fields.issuperset(TIME_COLUMNS):
            return "event_header"
        for column in self.event_columns:
            if (name := fields.get(column, "")) in (*EVENT_FIELDS, *CALL_FIELDS):
                return "times" if name in EVENT_FIELDS else name
        if label in HEADER_FIELDS and not has_time:
            return label
        if label and (label in DURATION_FIELDS or (self.event_columns and label != "train")):
            return label
        if label and label not in TIME_COLUMNS:
            # A stop may be named like a label: Zug is a town, and German for "train".
            first, *others = (cell.text for cell in row.values())
            may_be_stop = normalize_header(first) == "zug" or not self.event_columns
            return "times" if may_be_stop and any(map(extract_clock_times, others)) else label
        return "times" if has_time else ""

    def iter_blocks(self) -> Iterator[Block]:
        """Yield the blocks. A header starts a block, and without headers an empty row does."""
        block = Block(self.event_columns)
        # The rows since the last row with times.
        gap: list[ClassifiedRow] = []
        for row in self.rows:
            kind = self.classify_row(row)
            may_start_block = not block.body or any(not cells for _, cells in gap)
            if kind == "times" and may_start_block and self._has_train_numbers(row):
                kind = ""
            if kind != "times":
                gap.append(ClassifiedRow(kind, row))
                continue
            if not block.body or (start := _find_block_start(gap, block)) is not None:
                if block.body:
                    block.add_untimed_rows(gap[:start], is_end=True)
                    yield block
                    gap = gap[start:]
                block = Block(self.event_columns, [entry for entry in gap if entry.cells])
            else:
                block.add_untimed_rows(gap)
            block.body.append(ClassifiedRow(kind, row))
            gap = []
        if block.body:
            block.add_untimed_rows(gap, is_end=True)
            yield block

    def _has_train_numbers(self, row: Row) -> bool:
        """Return whether the bare numbers in a block's first row name trains, and are not times."""
        texts = [cell.text for cell in row.values()]
        if (
            self.uses_colons
            or self.event_columns & set(row)
            or any(map(extract_clock_times, texts))
        ):
            return False
        return bool(self.event_columns) or all(map(self.is_time, texts))


def get_row_label(row: Row) -> str:
    """Return the field that a row's first cell names, or its second as in `km, Station`."""
    first, second = [*(parse_label(cell.text) for cell in list(row.values())[:2]), "", ""][:2]
    if first in TIME_COLUMNS:
        return ""
    return second if first in ("", "annotation") and second in HEADER_FIELDS else first


def _find_block_start(gap: list[ClassifiedRow], block: Block) -> int | None:
    """Return the index in `gap` at which the next block starts, or `None` if `block` continues.

    `gap` holds the rows between the last row of `block` and the next row with times.
    """
    first_empty = next((index for index, row in enumerate(gap) if not row.cells), None)
    for index, (kind, cells) in enumerate(gap):
        filled_columns = [column for column, cell in cells.items() if not is_placeholder(cell.text)]
        is_unlabelled_header = (
            not kind
            and first_empty is not None
            and index > first_empty
            and max(filled_columns, default=0) > min(block.body[0].cells)
        )
        # A row of lines or modes directly below the times still belongs to `block`.
        is_footer = (
            kind in ("line", "mode")
            and first_empty is not None
            and index < first_empty
            and all(row.kind not in HEADER_FIELDS for row in gap[index:])
        )
        is_header = kind in (*HEADER_FIELDS, "event_header", "line", "mode") or is_unlabelled_header
        if is_header and not is_footer:
            return index if first_empty is None else min(index, first_empty)
    has_header = any(
        kind in HEADER_FIELDS or (not kind and len(cells) > 1) for kind, cells in block.header
    )
    return None if has_header else first_empty
