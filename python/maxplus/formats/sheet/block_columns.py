"""Inferring which columns of a block of the wide layout hold stops, and which hold trains."""

import re
from dataclasses import dataclass, field

from maxplus.formats.sheet.blocks import (
    HEADER_FIELDS,
    Block,
    Row,
    WideWorksheet,
    is_placeholder,
    parse_label,
)
from maxplus.formats.sheet.times import TIME_PREFIX
from maxplus.timetable.calls import TIME_COLUMNS


@dataclass(frozen=True)
class ColumnRoles:
    """The roles of a block's columns.

    Attributes:
        stop_columns: The columns with the names of stops; several if tables are side by side.
        time_columns: The columns with the times of trains.
        train_names: The text of `name_rows`, by column.
        column_events: "arrival" or "departure" for each column that has such a header.
        name_rows: The header rows that name the trains.
    """

    stop_columns: list[int]
    time_columns: list[int]
    train_names: dict[int, str]
    column_events: dict[int, str] = field(default_factory=dict)
    name_rows: list[Row] = field(default_factory=list)


def infer_column_roles(worksheet: WideWorksheet, block: Block) -> ColumnRoles:
    """Return the roles of the columns of `block`, from its header and its cells."""
    texts: dict[int, list[str]] = {}
    for row in (row for kind, row in block.body if kind == "times"):
        for column, cell in row.items():
            if column not in block.event_columns and not is_placeholder(cell.text):
                texts.setdefault(column, []).append(cell.text)
    labels = {
        column: label
        for kind, row in block.header
        for column, cell in row.items()
        if kind in (*HEADER_FIELDS, "event_header", "annotation")
        and (label := parse_label(cell.text))
    }
    numeric, textual = _classify_columns(worksheet, texts, labels)
    stop_columns = _find_stop_columns({c: texts[c] for c in sorted(textual)}, numeric, labels)
    column_events = {c: label for c, label in labels.items() if label in TIME_COLUMNS}
    first_stop_column = min(stop_columns, default=0)
    name_rows = _find_name_rows(block, numeric, first_stop_column)
    train_names: dict[int, str] = {}
    for row in name_rows:
        for column, cell in row.items():
            if column in numeric or not parse_label(cell.text):
                name = f"{train_names.get(column, '')} {cell.text}"
                train_names[column] = name.strip()
    # A column of bare numbers without a name holds distances, unless no train has a name.
    time_columns = sorted(
        column
        for column in numeric
        if column in train_names
        or column in column_events
        or any(":" in text for text in texts[column])
        or (column > first_stop_column and numeric.isdisjoint(train_names))
    )
    # A named column of invalid times is still a train, so that they are reported.
    time_columns += [
        column
        for column in textual - set(stop_columns)
        if column in train_names
        and column > first_stop_column
        and any(re.match(r"\d|#", text) for text in texts[column])
    ]
    return ColumnRoles(stop_columns, time_columns, train_names, column_events, name_rows)


def _find_name_rows(block: Block, numeric_columns: set[int], first_stop_column: int) -> list[Row]:
    """Return the header rows that name the trains: labelled ones, or else an unlabelled one.

    An unlabelled row needs a cell in `numeric_columns`, and is preferred if it has none in
    `first_stop_column`. The list is empty if no row qualifies.
    """
    for label in HEADER_FIELDS:
        if rows := [row for kind, row in block.header if kind == label]:
            return rows
    unlabelled = [row for kind, row in block.header if not kind and numeric_columns & set(row)]
    if rows := [row for row in unlabelled if first_stop_column not in row]:
        return rows[-1:]
    # The corner cell may hold a title. Since any table has such a header, the names must then
    # be numbered, or the worksheet must have event columns.
    for row in unlabelled:
        names = [row[column].text for column in numeric_columns & set(row)]
        if 2 * len(names) > len(numeric_columns) and (
            block.event_columns or all(re.search(r"\d", name) for name in names)
        ):
            return [row]
    return []


def _classify_columns(
    worksheet: WideWorksheet, texts: dict[int, list[str]], labels: dict[int, str]
) -> tuple[set[int], set[int]]:
    """Return the columns that mostly hold times or numbers, and those that mostly hold words.

    `texts` has each column's cells in the rows with times, and `labels` the field of its header.
    Columns of annotations and platforms are in neither set.
    """
    numeric, textual = set[int](), set[int]()
    for column, cells in texts.items():
        label, has_colon = labels.get(column), any(":" in text for text in cells)
        time_count = sum(worksheet.is_time(text) or bool(TIME_PREFIX.match(text)) for text in cells)
        if label in HEADER_FIELDS and column == min(c for c in texts if labels.get(c) == label):
            is_numeric = label == "train" and time_count == len(cells) and has_colon
            (numeric if is_numeric else textual).add(column)
        elif has_colon or label not in ("annotation", "platform"):
            (numeric if 2 * time_count >= len(cells) else textual).add(column)
    return numeric, textual


def _find_stop_columns(
    texts: dict[int, list[str]], numeric_columns: set[int], labels: dict[int, str]
) -> list[int]:
    """Return the column of stop names in each run of adjacent text columns in `texts`.

    `texts` has the cell texts and `labels` the parsed header label, both by column index.
    `numeric_columns` separate the runs.
    """
    stop_columns: list[int] = []
    for column, cells in texts.items():
        has_names = labels.get(column) in HEADER_FIELDS or _are_stop_names(cells)
        if not stop_columns:
            stop_columns.append(column)
        elif any(stop_columns[-1] < other < column for other in numeric_columns):
            if has_names and 2 * len(cells) >= len(texts[stop_columns[-1]]):
                stop_columns.append(column)
        elif labels.get(column) == "stop" or (
            has_names and not _are_stop_names(texts[stop_columns[-1]])
        ):
            stop_columns[-1] = column
    return stop_columns


def _are_stop_names(texts: list[str]) -> bool:
    """Return whether `texts` look like names, and not like platforms (3a) or footnote marks."""
    joined = " ".join(texts)
    return bool(re.search(r"[^\W\d]{2}", joined) or re.fullmatch(r"[A-Z]( [A-Z])+", joined))
