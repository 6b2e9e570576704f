"""Finding a table's header row below any title, and matching its cells to the requested columns."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from maxplus._io.columns import Column, normalize_header
from maxplus._io.grid import SEPARATORS, split_first_rows, unescape_cell
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list, format_suggestion

# The number of rows that are searched for the header.
HEADER_SEARCH_ROWS = 50


class MisspeltColumn(Diagnostic, code="misspelt_column", severity="warning"):
    """The ignored column `header` resembles the absent optional column `suggestion`."""

    file_name: str
    header: str
    suggestion: str

    def __str__(self) -> str:
        return (
            f'{self.file_name}: the column "{self.header}" is not read. '
            f'Did you mean "{self.suggestion}"?'
        )


@dataclass(frozen=True)
class Header:
    """A candidate for a table's header row.

    Attributes:
        line: The number of its last line.
        cells: Its stripped cells.
        column_indices: The index in `cells` of each requested column that it has, by name.
        separator: The field separator; empty for a worksheet.
    """

    line: int
    cells: Sequence[str]
    column_indices: dict[str, int]
    separator: str = ""

    @property
    def unmatched_cells(self) -> dict[int, str]:
        """The cells that match no requested column, by index."""
        matched = self.column_indices.values()
        return {index: cell for index, cell in enumerate(self.cells) if index not in matched}


def find_csv_header(text: bytes, columns: Sequence[Column]) -> Header:
    """Apply `find_header` to CSV `text` with each separator, and return the best match."""
    candidates = []
    for separator in SEPARATORS:
        rows = split_first_rows(text, separator, HEADER_SEARCH_ROWS)
        candidates.append(header := find_header(rows, columns, separator))
        if len(header.cells) > 1 and not list_missing_columns(header, columns):
            break
    header = max(candidates, key=lambda header: (len(header.column_indices), len(header.cells)))
    # In a table of one column, a comma is a decimal comma or part of a name.
    return replace(header, separator=";") if len(header.cells) == 1 else header


def find_header(
    rows: Iterable[tuple[int, Sequence[str]]], columns: Sequence[Column], separator: str
) -> Header:
    """Return the first row that has all required `columns`, or else the one that has the most.

    Each of `rows` is a line number and its cells.
    `separator`, the field separator that split them, is only stored in the result.
    """
    best = Header(0, (), {}, separator)
    # A column's name takes precedence over another column's alias.
    accepted = [(column, normalize_header(column.name)) for column in columns]
    accepted += [(column, normalize_header(a)) for column in columns for a in column.aliases]
    for line, cells in rows:
        keys = [normalize_header(cell) for cell in cells]
        distinct_keys = set(keys)
        indices: dict[str, int] = {}
        for column, key in accepted:
            if key in distinct_keys and keys.index(key) not in indices.values():
                indices.setdefault(column.name, keys.index(key))
        header = Header(line, [cell.strip() for cell in cells], indices, separator)
        if not list_missing_columns(header, columns):
            return header
        if len(indices) > len(best.column_indices) or not any(best.cells):
            best = header
    return best


def drop_first_lines(text: bytes, line_count: int) -> bytes:
    """Return `text` without its first `line_count` lines."""
    line_endings = list(islice(re.finditer(rb"\r{0,2}\n|\r|\Z", text), line_count))
    return text[line_endings[-1].end() :] if line_endings else text


def list_missing_columns(header: Header, columns: Sequence[Column]) -> list[str]:
    """Return the names of the required `columns` not in `header`, or all if it matches none."""
    absent = [column for column in columns if column.name not in header.column_indices]
    return [column.name for column in absent if not (column.optional and header.column_indices)]


def make_missing_column_error(
    header: Header | None, columns: Sequence[Column], file_name: str
) -> InputError:
    """Return the error for a table whose best `header` candidate has not all required columns."""
    if header is None or not any(header.cells):
        return InputError(f"{file_name}: the file is empty")
    required = [column.name for column in columns if not column.optional]
    missing = [
        name for name in list_missing_columns(header, columns) if name in required or not required
    ]
    hint = format_suggestion(missing[0], header.unmatched_cells.values())
    expected = format_list((f'"{name}"' for name in missing), conjunction="or")
    actual = format_list((f'"{cell[:40]}"' for cell in header.cells if cell), 10)
    return InputError(
        f"{file_name}: no column {expected}. Line {header.line} has {actual}."
        + hint.replace("Did you mean", "Is it")
    )


def reject_duplicate_columns(header: Header, file_name: str) -> None:
    """Raise `InputError` if a requested column occurs twice in `header`."""
    keys = [normalize_header(cell) for cell in header.cells]
    for index in header.column_indices.values():
        if keys.count(keys[index]) > 1:
            raise InputError(
                f'{file_name}: two columns are called "{header.cells[index]}". Rename one'
            )


def find_misspelt_columns(
    header: Header, columns: Sequence[Column], file_name: str
) -> tuple[Diagnostic, ...]:
    """Return a warning for each unmatched cell of `header` that resembles an absent column."""
    import difflib

    absent = {
        normalize_header(column.name): column.name
        for column in columns
        if column.name not in header.column_indices
    }
    return tuple(
        MisspeltColumn(file_name=file_name, header=cell, suggestion=absent[key])
        for cell in header.unmatched_cells.values()
        for key in difflib.get_close_matches(normalize_header(cell), absent, n=1, cutoff=0.8)
    )


def add_extra_columns(columns: Sequence[Column], header: Header) -> tuple[list[Column], Header]:
    """Return `columns` and `header` with an optional text column for each unmatched cell."""
    all_columns, indices = list(columns), dict(header.column_indices)
    for index, cell in header.unmatched_cells.items():
        name = unescape_cell(cell)
        if name and all(column.name != name for column in all_columns):
            all_columns.append(Column(name, optional=True))
            indices[name] = index
    return all_columns, replace(header, column_indices=indices)
