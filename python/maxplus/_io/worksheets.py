"""Uniform access to CSV files and workbooks. A CSV file counts as a single worksheet."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import polars as pl

from maxplus._io.atomic_write import AnyPath
from maxplus._io.columns import Column
from maxplus._io.encoding import convert_to_utf8
from maxplus._io.grid import CsvSplitter, Grid, split_first_rows, unescape_cell
from maxplus._io.header import (
    HEADER_SEARCH_ROWS,
    Header,
    add_extra_columns,
    drop_first_lines,
    find_csv_header,
    find_header,
    find_misspelt_columns,
    list_missing_columns,
    make_missing_column_error,
    reject_duplicate_columns,
)
from maxplus._io.input_files import read_bytes
from maxplus._io.table import Table, build_table
from maxplus._io.workbook import is_workbook, iter_worksheet_cells
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError, LimitError

# The limit for `Worksheet.read_cells`, which makes a Python object of each cell.
MAX_FILLED_CELLS = 5_000_000


class Cell(NamedTuple):
    """The text of a cell and its position. `line` counts from 1, and `column` from 0."""

    text: str
    worksheet: Worksheet
    line: int
    column: int

    @property
    def location(self) -> str:
        """The location: `file, sheet "Plan", cell C14` or `file, line 14, column C`."""
        label, remainder = "", self.column + 1
        while remainder:
            remainder, letter_index = divmod(remainder - 1, 26)
            label = chr(ord("A") + letter_index) + label
        if isinstance(self.worksheet.content, bytes):
            return f"{self.worksheet.name}, line {self.line}, column {label}"
        return f"{self.worksheet.name}, cell {label}{self.line}"


@dataclass(frozen=True, eq=False)
class Worksheet:
    """A CSV file, or one worksheet of a workbook.

    Attributes:
        name: The name of the file, and of the worksheet if any, for messages.
        content: The CSV text in UTF-8, or the worksheet's cells as strings.
        title: The worksheet's title; empty for CSV.
        diagnostics: The warnings from decoding it.
    """

    name: str
    content: bytes | pl.DataFrame
    title: str = ""
    diagnostics: tuple[Diagnostic, ...] = ()

    def find_header(self, columns: Sequence[Column]) -> Header:
        """Return the first row that has all required `columns`, or else the one with the most."""
        if isinstance(self.content, bytes):
            return find_csv_header(self.content, columns)
        first_rows = self.content.head(HEADER_SEARCH_ROWS).fill_null("").iter_rows()
        return find_header(enumerate(first_rows, start=1), columns, "")

    def read_table(self, columns: Sequence[Column], *, keep_extra_columns: bool = False) -> Table:
        """Parse the rows below the header. The caller has checked that no column is missing.

        With `keep_extra_columns`, named columns that are not among `columns` are included as text.
        """
        header, diagnostics = self.find_header(columns), self.diagnostics
        reject_duplicate_columns(header, self.name)
        if keep_extra_columns:
            columns, header = add_extra_columns(columns, header)
        indices, first_line = list(header.column_indices.values()), header.line + 1
        if isinstance(self.content, bytes):
            width = len(header.cells)
            splitter = CsvSplitter(self.name, header.separator, indices, first_line, width)
            splitter.feed_chunk(drop_first_lines(self.content, header.line), is_last=True)
            grid, line_noun = splitter.take_grid(), "line"
            diagnostics += splitter.collect_warnings(strict=True)
        else:
            grid, line_noun = Grid.from_worksheet(self.content, indices, first_line), "row"
        diagnostics += find_misspelt_columns(header, columns, self.name)
        return build_table(grid, header, columns, self.name, diagnostics, line_noun)

    @cached_property
    def separator(self) -> str:
        """The separator of CSV text without a header: the one giving most numeric cells."""
        text = self.content
        if not isinstance(text, bytes):
            return ""

        def count_numeric_cells(separator: str) -> int:
            cells = (cell for _, row in split_first_rows(text, separator, 200) for cell in row)
            return sum(bool(re.fullmatch(r"[^,;\t|]*\d[^,;\t|]*|\d+,\d+", cell)) for cell in cells)

        return max("\t;,|", key=count_numeric_cells)

    def read_cells(self) -> list[dict[int, Cell]]:
        """Return each row as its non-empty cells, by column index."""
        if isinstance(self.content, bytes):
            self._check_cell_count(self.content.count(self.separator.encode()) // 4)
            text = self.content.rstrip()
            # The sentinel row is missing from the result if an unclosed quote includes it.
            rows = split_first_rows(text + b"\n\0.", self.separator, len(text) + 2)
            if not rows or rows[-1][1] != ["."]:
                line = rows[-1][0] + 1 if rows else 1
                raise InputError(f"{self.name}, line {line}: a quote is opened and never closed")
            del rows[-1]
        else:
            self._check_cell_count(int(self.content.count().to_numpy().sum()))
            rows = list(enumerate(map(list, self.content.iter_rows()), start=1))
        self._check_cell_count(sum(sum(map(bool, row)) for _, row in rows))
        return [
            {i: Cell(unescape_cell(text), self, line, i) for i, text in enumerate(row) if text}
            for line, row in rows
        ]

    def _check_cell_count(self, cell_count: int) -> None:
        """Raise `LimitError` if `cell_count` exceeds `MAX_FILLED_CELLS`."""
        if cell_count > MAX_FILLED_CELLS:
            raise LimitError(
                f"{self.name}: no known header was found, and without one the limit is "
                f"{MAX_FILLED_CELLS:,} cells"
            )


def read_worksheets(path: AnyPath, preferred_title: str | None = None) -> Iterator[Worksheet]:
    """Yield the visible worksheets of a file, starting with the one called `preferred_title`."""
    data, file_name = read_bytes(path), str(path)
    if is_workbook(data):
        for title, cells in iter_worksheet_cells(data, file_name, preferred_title):
            yield Worksheet(f'{file_name}, sheet "{title}"', cells, title)
    else:
        text, diagnostics = convert_to_utf8(data, file_name)
        yield Worksheet(file_name, text, diagnostics=diagnostics)


def read_table(
    path: AnyPath,
    columns: Sequence[Column],
    *,
    keep_extra_columns: bool = False,
    preferred_title: str | None = None,
) -> Table:
    """Read the first worksheet of a file whose header has all required `columns`.

    Args:
        path: A CSV file or a workbook.
        columns: The columns to read.
        keep_extra_columns: Also return all other columns, as text under their headers.
        preferred_title: The worksheet to try first.
    """
    headers = []
    for worksheet in read_worksheets(path, preferred_title):
        headers.append(header := worksheet.find_header(columns))
        if not list_missing_columns(header, columns):
            return worksheet.read_table(columns, keep_extra_columns=keep_extra_columns)
    best_header = max(headers, key=lambda header: len(header.column_indices), default=None)
    raise make_missing_column_error(best_header, columns, str(path))
