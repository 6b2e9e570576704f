"""Replacing some rows of a feed's table, while all other rows are copied byte for byte."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import IO

import polars as pl

from maxplus._io.columns import normalize_header
from maxplus._io.encoding import iter_utf8_chunks
from maxplus._io.grid import SEPARATORS
from maxplus._io.header import HEADER_SEARCH_ROWS
from maxplus._io.writing import unescape_formulas
from maxplus.formats.archive import InputFile
from maxplus.formats.gtfs.cells import escape_cells, is_id_column

# The column with the zero-based line index of a row. It is null for a row to append.
LINE_INDEX = "_line"
_BATCH_LINE_COUNT = 200_000


class TableEditor:
    """A CSV table of a feed, and a selection of its rows that can be replaced.

    Attributes:
        rows: The selected rows, with `LINE_INDEX` and the raw cells, including their quotes. A
            column that was not requested is named after its index, as `_3`.
    """

    def __init__(
        self, file: InputFile, columns: Sequence[str], ids: pl.Series, key_count: int = 1
    ) -> None:
        """Select the rows of `file` that have one of `ids` in the first `key_count` `columns`."""
        self._file, self._needs_decoding = file, False
        self._header_index, self._added_columns = 0, list[str]()
        try:
            self.rows = self._select_rows(columns, columns[:key_count], ids)
        except UnicodeError:
            # GTFS requires UTF-8, so a table in another encoding is converted.
            self._needs_decoding = True
            self.rows = self._select_rows(columns, columns[:key_count], ids)

    def decode_column(self, name: str) -> pl.Expr:
        """Return a column of `rows` as the reader parses it, or null if the table has none."""
        if name not in self.rows.columns:
            return pl.lit(None, pl.String)
        return _decode_cell(pl.col(name), name)

    def add_columns(self, values: pl.DataFrame) -> None:
        """Extend the table by those columns of `values` that it lacks and that are not all null."""
        names = [
            column.name for column in values if column.count() and column.name not in self.rows
        ]
        self._added_columns += names
        self._columns += names
        self.rows = self.rows.with_columns(pl.lit(None, pl.String).alias(name) for name in names)

    def encode_rows(self, values: pl.DataFrame) -> pl.DataFrame:
        """Convert `values` to raw cells, and drop the columns that the table does not have."""
        values = values.select(
            pl.col(name).cast(pl.String) for name in values.columns if name in self.rows
        )
        cell = pl.all()
        quoted = '"' + cell.str.replace_all('"', '""', literal=True) + '"'
        is_safe = ~cell.str.contains(f'["{re.escape(self._separator)}]')
        return escape_cells(values).select(
            pl.when(is_safe).then(cell).otherwise(quoted).name.keep()
        )

    def write(self, stream: IO[bytes], *replacements: pl.DataFrame) -> None:
        """Write the table to `stream` with `replacements` instead of the selected rows.

        A replacement takes the line of its `LINE_INDEX`, or is appended if it has none. A selected
        row without a replacement is deleted.
        """
        cells = pl.concat([self.rows.clear(), *replacements], how="diagonal_relaxed")
        columns = pl.col(self._columns).fill_null("")
        line = pl.concat_str(columns, "_surplus", separator=self._separator, ignore_nulls=True)
        new_lines = cells.select(LINE_INDEX, text=line + self._newline)
        edits = self.rows.select(LINE_INDEX).join(new_lines, LINE_INDEX, "left").sort(LINE_INDEX)
        offset, ends_with_newline = 0, True
        for lines in self._iter_line_batches():
            start, end = edits[LINE_INDEX].to_numpy().searchsorted([offset, offset + len(lines)])
            batch = edits[start:end]
            if self._added_columns:
                lines = self._append_cells(lines, is_first_batch=not offset)
            if text := lines.scatter(batch[LINE_INDEX] - offset, batch["text"]).str.join().item():
                stream.write(text.encode())
                ends_with_newline = text.endswith(("\n", "\r"))
            offset += len(lines)
        if appended := new_lines.filter(pl.col(LINE_INDEX).is_null())["text"].str.join().item():
            stream.write((appended if ends_with_newline else self._newline + appended).encode())

    def _append_cells(self, lines: pl.Series, *, is_first_batch: bool) -> pl.Series:
        """Return `lines` with an empty cell for each added column, and the header with its name."""
        text = lines.str.strip_chars_end("\r\n")
        suffix = pl.Series([self._separator * len(self._added_columns)]).new_from_index(
            0, len(lines)
        )
        if is_first_batch:
            suffix = suffix.scatter(
                self._header_index, self._separator.join(["", *self._added_columns])
            )
        # A quoted cell may continue on the next line.
        is_row_end = (lines.str.count_matches('"', literal=True).cum_sum() % 2 == 0) & (text != "")
        return (text + suffix + lines.str.slice(text.str.len_chars())).zip_with(is_row_end, lines)

    def _select_rows(
        self, columns: Sequence[str], key_columns: Sequence[str], ids: pl.Series
    ) -> pl.DataFrame:
        """Return the raw rows that have one of `ids` in any of `key_columns`.

        `columns` are the names to recognise in the header. Any other column is named `_<index>`.
        """
        batches, offset, id_list = [], 0, ids.implode()
        for lines in self._iter_line_batches():
            header_index = -1 if offset else self._parse_header(lines, columns, key_columns)
            rows = lines.to_frame("text").with_row_index(LINE_INDEX, offset).slice(header_index + 1)
            rows = rows.select(LINE_INDEX, cells=self._split_lines(rows["text"]))
            cells = {
                name: pl.col("cells").list.get(index, null_on_oob=True)
                for index, name in enumerate(self._columns)
            }
            is_selected = pl.any_horizontal(
                _decode_cell(cells[name], name).is_in(id_list)
                for name in key_columns
                if name in cells
            )
            # Cells beyond the header's width are preserved as one text.
            surplus = pl.col("cells").list.slice(len(cells))
            surplus = pl.when(surplus.list.len() > 0).then(surplus.list.join(self._separator))
            batches.append(rows.filter(is_selected).select(LINE_INDEX, **cells, _surplus=surplus))
            offset += len(lines)
        return pl.concat(batches)

    def _parse_header(
        self, lines: pl.Series, columns: Sequence[str], key_columns: Sequence[str]
    ) -> int:
        """Detect the separator, the columns and the line ending, and return the header's index.

        The header is the first line with one of `key_columns`. Without one, return `len(lines)`.
        """
        columns_by_key = {normalize_header(name): name for name in columns}
        for line_index, line in enumerate(lines.head(HEADER_SEARCH_ROWS)):
            for self._separator in SEPARATORS:
                cells = self._split_lines(pl.Series([line]))[0]
                names = [columns_by_key.get(normalize_header(cell)) for cell in cells]
                if set(key_columns) & set(names):
                    self._columns = [
                        name if name and name not in names[:index] else f"_{index}"
                        for index, name in enumerate(names)
                    ]
                    self._newline = line[len(line.rstrip("\r\n")) :] or "\n"
                    self._header_index = line_index
                    return line_index
        # The table has no key column, so it has no rows to select.
        self._separator, self._columns, self._newline = ",", list(columns), "\n"
        return len(lines)

    def _split_lines(self, lines: pl.Series) -> pl.Series:
        """Split each line into a list of raw cells, at the separators outside quotes."""
        lines, separator = lines.str.strip_chars_end("\r\n"), re.escape(self._separator)
        if not lines.str.contains('"', literal=True).any():
            return lines.str.split(self._separator)
        cell_pattern = f'(?: *"(?:[^"]|"")*")?[^{separator}]*{separator}'
        cells = (lines + self._separator).str.extract_all(cell_pattern)
        return cells.list.eval(pl.element().str.strip_suffix(self._separator))

    def _iter_line_batches(self) -> Iterator[pl.Series]:
        """Yield the lines, with their endings, in at least one batch.

        Raises:
            UnicodeError: The file is not UTF-8, and `_needs_decoding` is not set.
        """
        lines: list[bytes] = []
        with closing(self._file.iter_chunks()) as raw_chunks:
            chunks: Iterator[bytes] = raw_chunks
            if self._needs_decoding:
                chunks = (decoded.data for decoded in iter_utf8_chunks(raw_chunks, str(self._file)))
            for chunk in chunks:
                if not lines and b"\0" in chunk[:200] and not self._needs_decoding:
                    raise UnicodeError
                # The last line so far may continue in this chunk.
                lines += (lines.pop() + chunk if lines else chunk).splitlines(keepends=True)
                if len(lines) > _BATCH_LINE_COUNT:
                    yield _decode_utf8(lines[:-1])
                    lines = lines[-1:]
        yield _decode_utf8(lines)


def _decode_utf8(lines: list[bytes]) -> pl.Series:
    """Return `lines` as strings, or raise `UnicodeError` if one is not UTF-8."""
    try:
        return pl.Series(lines, dtype=pl.Binary).cast(pl.String)
    except pl.exceptions.PolarsError:
        raise UnicodeError from None


def _decode_cell(cell: pl.Expr, column_name: str) -> pl.Expr:
    """Return a raw cell as the reader parses it: trimmed, unquoted, normalised and unescaped.

    `column_name` decides whether it is an id, which is never escaped.
    """
    cell = cell.str.strip_chars()
    unquoted = cell.str.strip_prefix('"').str.strip_suffix('"').str.replace_all('""', '"')
    text = pl.when(cell.str.starts_with('"')).then(unquoted.str.strip_chars()).otherwise(cell)
    text = text.str.normalize("NFC").str.replace_all("[\xa0\u202f]", " ")
    return text if is_id_column(column_name) else unescape_formulas(text)
