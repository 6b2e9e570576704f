"""Tables with typed columns: reading them by position or in blocks, and checking their keys."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.atomic_write import AnyPath
from maxplus._io.columns import CellError, Column, parse_columns
from maxplus._io.encoding import convert_to_utf8, iter_utf8_chunks
from maxplus._io.grid import CsvSplitter, EncodedColumn, Grid, split_first_rows
from maxplus._io.header import (
    Header,
    drop_first_lines,
    find_csv_header,
    list_missing_columns,
    make_missing_column_error,
    reject_duplicate_columns,
)
from maxplus._io.input_files import read_bytes
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_suggestion

# `read_blocks` yields a block once it has parsed this much text.
BLOCK_BYTES = 32 * 2**20
# The number of lines, comments included, that `read_positional` searches for the first row.
_FIRST_ROW_SEARCH_LINES = 200


@dataclass(frozen=True, eq=False)
class Table:
    """The non-empty rows of a CSV file or a worksheet, parsed into typed columns.

    Attributes:
        name: The name of the file, and of the worksheet if any, for messages.
        rows: Every requested column, by its name. A column that the file omits is all null.
        present_columns: The names of the columns that the file has.
        lines: The line number, or the worksheet's row number, of each row.
        diagnostics: The warnings from reading it, which the caller passes on to the user.
        line_noun: What messages call one of `lines`: "line" or "row".
        separator: The field separator; empty for a worksheet.
    """

    name: str
    rows: pl.DataFrame
    present_columns: frozenset[str]
    lines: pl.Series
    diagnostics: tuple[Diagnostic, ...] = ()
    line_noun: str = "line"
    separator: str = ""

    def format_location(self, row: int) -> str:
        """Return the location of the row with index `row`, such as `stops.csv, line 14`."""
        return f"{self.name}, {self.line_noun} {self.lines[row]}"

    def make_error(self, row: int, message: str) -> InputError:
        """Return an `InputError` with the location of `row` before `message`."""
        return InputError(f"{self.format_location(row)}: {message}")

    def reject_rows(
        self,
        is_invalid: pl.Series | pl.Expr | NDArray[np.bool_],
        message: str | Callable[[int], str],
    ) -> None:
        """Raise `InputError` for the first row, if any, where `is_invalid` is true.

        `message` is the error's text, or a function that returns it for the row's index.
        """
        if isinstance(is_invalid, pl.Expr):
            is_invalid = self.rows.select(is_invalid).to_series()
        if len(rows := pl.Series(is_invalid, dtype=pl.Boolean).arg_true()):
            row = rows[0]
            raise self.make_error(row, message if isinstance(message, str) else message(row))


@dataclass(frozen=True)
class Block:
    """Consecutive rows of a large table, as typed and dictionary-encoded columns."""

    columns: dict[str, EncodedColumn]
    height: int
    diagnostics: tuple[Diagnostic, ...] = ()

    def to_frame(self) -> pl.DataFrame:
        """Return the decoded rows."""
        return pl.DataFrame({name: column.to_series() for name, column in self.columns.items()})


def read_positional(path: AnyPath, columns: Sequence[Column]) -> Table:
    """Read a CSV file whose first columns are `columns` in that order, as LinTim writes them.

    `#` starts a comment. The first row is a header if its numeric columns contain no digit.
    """
    file_name = str(path)
    text, diagnostics = convert_to_utf8(read_bytes(path), file_name)
    text = re.sub(rb"\Asep=.(?=[\r\n])", b"", text)
    separator, header_line = ";", 0
    for candidate in ";\t,":
        rows = split_first_rows(text, candidate, _FIRST_ROW_SEARCH_LINES, comments=True)
        line, cells = next((row for row in rows if len(row[1]) > 1 and any(row[1])), (0, []))
        if cells:
            pairs = zip(cells, columns, strict=False)
            numeric_text = "".join(cell for cell, column in pairs if column.kind != "text")
            separator, header_line = candidate, line if re.fullmatch(r"\D+", numeric_text) else 0
            break
    indices = {column.name: index for index, column in enumerate(columns)}
    splitter = CsvSplitter(file_name, separator, range(len(columns)), header_line + 1, None)
    splitter.feed_chunk(drop_first_lines(text, header_line), is_last=True)
    header = Header(header_line, (), indices, separator)
    table = build_table(splitter.take_grid(), header, columns, file_name, diagnostics)
    present = frozenset(column.name for column in table.rows if column.null_count() < len(column))
    return replace(table, present_columns=present)


def read_blocks(
    raw_chunks: Iterator[bytes],
    file_name: str,
    columns: Sequence[Column],
    skipped_keys: Sequence[str] = (),
) -> Iterator[Block]:
    """Stream a CSV table of any size, and yield it in one or more blocks.

    Args:
        raw_chunks: The file's bytes. The first chunk must contain the header.
        file_name: The file's name, for messages.
        columns: The columns to read.
        skipped_keys: Rows with one of these values in the first of `columns` are omitted.
    """
    chunks = iter_utf8_chunks(raw_chunks, file_name)
    text, diagnostics, is_last = next(chunks)
    header = find_csv_header(text, columns)
    if list_missing_columns(header, columns):
        raise make_missing_column_error(header, columns, file_name)
    reject_duplicate_columns(header, file_name)
    text = drop_first_lines(text, header.line)
    index_of = header.column_indices
    indices = [index_of[column.name] for column in columns if column.name in index_of]
    verbatim_indices = {index_of.get(column.name, -1) for column in columns if column.verbatim}
    splitter = CsvSplitter(
        file_name, header.separator, indices, header.line + 1, len(header.cells), verbatim_indices
    )
    splitter.skip_rows(skipped_keys)
    buffered_bytes = 0
    while True:
        splitter.feed_chunk(text, is_last=is_last)
        buffered_bytes += len(text)
        if is_last or buffered_bytes >= BLOCK_BYTES:
            grid = splitter.take_grid()
            diagnostics += splitter.collect_warnings(strict=False) if is_last else ()
            parsed = _parse_grid(grid, header, columns, file_name, "line")
            yield Block(parsed, len(grid.lines), diagnostics)
            buffered_bytes, diagnostics = 0, ()
        if is_last:
            return
        text, chunk_diagnostics, is_last = next(chunks)
        diagnostics += chunk_diagnostics


def parse_text_columns(
    rows: pl.DataFrame,
    columns: Sequence[Column],
    separator: str,
    format_location: Callable[[int, str], str],
) -> pl.DataFrame:
    """Return `rows` with the string `columns` parsed according to their kinds.

    `format_location(row, column_name)` locates an invalid cell in the error message.
    `separator` is the file's field separator; ";" suggests a decimal comma.
    """
    cells = {column.name: EncodedColumn.from_text(rows[column.name]) for column in columns}
    parsed = _parse_encoded_columns(cells, columns, separator, format_location)
    return rows.with_columns(**{name: column.to_series() for name, column in parsed.items()})


def build_table(
    grid: Grid,
    header: Header,
    columns: Sequence[Column],
    name: str,
    diagnostics: tuple[Diagnostic, ...],
    line_noun: str = "line",
) -> Table:
    """Parse the text of `grid` into a `Table` of `columns`, which `header` maps to its indices.

    Errors name the table as `name`, and a position in it by `line_noun`: "line" or "row".
    """
    rows = Block(_parse_grid(grid, header, columns, name, line_noun), len(grid.lines)).to_frame()
    lines = pl.Series("line", grid.lines.astype(np.int64))
    present = frozenset(header.column_indices)
    return Table(name, rows, present, lines, diagnostics, line_noun, header.separator)


def _parse_grid(
    grid: Grid, header: Header, columns: Sequence[Column], name: str, line_noun: str
) -> dict[str, EncodedColumn]:
    """Parse `columns` from `grid`, and reject an empty cell in a column that requires values.

    Errors name the table as `name`, and a position in it by `line_noun`: "line" or "row".
    """

    def format_location(row: int, _column_name: str) -> str:
        return f"{name}, {line_noun} {grid.lines[row]}"

    null_column = EncodedColumn.make_null(len(grid.lines))
    cells = {
        column.name: grid.columns.get(header.column_indices.get(column.name, -1), null_column)
        for column in columns
    }
    parsed = _parse_encoded_columns(cells, columns, header.separator, format_location)
    for column in columns:
        encoded = parsed[column.name]
        if not (column.optional or column.nullable) and (
            encoded.values.null_count() > 1 or not encoded.codes.all()
        ):
            for row in encoded.to_series().is_null().arg_true().head(1):
                raise InputError(f"{format_location(row, column.name)}: {column.name} is empty")
    return parsed


def _parse_encoded_columns(
    cells: Mapping[str, EncodedColumn],
    columns: Sequence[Column],
    separator: str,
    format_location: Callable[[int, str], str],
) -> dict[str, EncodedColumn]:
    """Parse each distinct text once, and raise `InputError` at the first row of an invalid one.

    `cells` holds the text by column name. `separator` and `format_location` are as for
    `parse_text_columns`.
    """
    distinct_cells = {name: column.values for name, column in cells.items()}
    try:
        values = parse_columns(distinct_cells, columns, separator)
    except CellError as error:
        row = int((cells[error.column_name].codes == error.code).argmax())
        raise InputError(f"{format_location(row, error.column_name)}: {error}") from None
    return {name: EncodedColumn(values[name], column.codes) for name, column in cells.items()}


def reject_duplicate_keys(table: Table, column: str, noun: str) -> None:
    """Raise `InputError` for the first repeated value in `column`, which it calls a `noun`."""
    keys = table.rows[column]

    def format_message(row: int) -> str:
        first_line = table.lines[int((keys == keys[row]).arg_true()[0])]
        return f'the {noun} "{keys[row]}" is already on {table.line_noun} {first_line}'

    if keys.n_unique() < len(keys):
        table.reject_rows(~keys.is_first_distinct(), format_message)


def resolve_references(table: Table, column: str, keys: pl.Series, noun: str) -> NDArray[np.uint32]:
    """Return the index in `keys` of each value in `column`, or raise for an unknown `noun`."""
    references = table.rows[column]
    # Where each key is its own index, as in a network without names, no join is needed.
    if len(keys) and keys[-1] == str(len(keys) - 1):
        indices = references.cast(pl.UInt32, strict=False).clip(upper_bound=len(keys) - 1)
        if not indices.has_nulls() and keys.gather(indices).equals(references):
            return indices.to_numpy()
    indexed_keys = keys.to_frame("key").with_row_index()
    joined = references.to_frame("key").join(indexed_keys, "key", "left", maintain_order="left")

    def format_message(row: int) -> str:
        names = keys.head(50_000).to_list() if keys.dtype == pl.String else []
        return f'no {noun} "{references[row]}".{format_suggestion(str(references[row]), names)}'

    table.reject_rows(joined["index"].is_null(), format_message)
    return joined["index"].to_numpy()
