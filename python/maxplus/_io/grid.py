"""Splitting CSV text and worksheets into dictionary-encoded columns of text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import table
from maxplus._io.writing import unescape_formulas
from maxplus._utils.arrays import take_rows
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError

SEPARATORS = (",", ";", "\t", "|")


class MalformedRows(Diagnostic, code="malformed_rows", severity="warning"):
    """The base of the warnings about `count` rows of a CSV file, the first of them on `line`."""

    file_name: str
    line: int
    count: int
    separator: str

    def describe_problem(self) -> str:
        """Return the clause that follows the location."""
        raise NotImplementedError

    def __str__(self) -> str:
        others = f" and {self.count - 1:,} more" if self.count > 1 else ""
        return f"{self.file_name}, line {self.line}{others}: {self.describe_problem()}."


class UnclosedQuote(MalformedRows, code="unclosed_quote", severity="warning"):
    def describe_problem(self) -> str:
        return "a quote is not closed in its row, and is read as part of the text"


class UnquotedSeparator(MalformedRows, code="unquoted_separator", severity="warning"):
    def describe_problem(self) -> str:
        text = self.separator + " "
        return f"the row has more cells than the header, so {text!r} is read as part of the text"


class ExtraCells(MalformedRows, code="extra_cells", severity="warning"):
    def describe_problem(self) -> str:
        return (
            "the row has more cells than the header, so its columns may be shifted. "
            f"Put quotes around a cell that contains {self.separator!r}"
        )


@dataclass(frozen=True)
class EncodedColumn:
    """A dictionary-encoded column.

    Attributes:
        values: The distinct values, the first of which is null.
        codes: The index in `values` of each row's value.
    """

    values: pl.Series
    codes: NDArray[np.uint32]

    @classmethod
    def from_text(cls, column: pl.Series) -> Self:
        """Encode a column of strings."""
        values = column.drop_nulls().unique(maintain_order=True)
        codes = (column.cast(pl.Enum(values)).to_physical().cast(pl.UInt32) + 1).fill_null(0)
        return cls(pl.Series("", [None], pl.String).append(values), codes.to_numpy())

    @classmethod
    def make_null(cls, row_count: int) -> Self:
        """Return a column of strings in which all rows are null."""
        return cls(pl.Series("", [None], pl.String), np.zeros(row_count, np.uint32))

    def to_series(self) -> pl.Series:
        """Return the value of each row."""
        if len(self.values) == 1:
            return self.values.new_from_index(0, len(self.codes))
        return take_rows(self.values, self.codes)


@dataclass(frozen=True)
class Grid:
    """The non-empty rows of a table, as stripped text.

    Attributes:
        lines: The line number of each row.
        columns: The cells, by column index.
    """

    lines: NDArray[np.uint64]
    columns: dict[int, EncodedColumn]

    @classmethod
    def from_worksheet(cls, cells: pl.DataFrame, indices: Sequence[int], first_row: int) -> Self:
        """Take the columns at `indices` from the worksheet row `first_row` on (counted from 1)."""
        selected = cells.slice(first_row - 1).select(
            unescape_formulas(pl.nth(indices)).replace("", None)
        )
        is_filled = selected.select(pl.any_horizontal(pl.all().is_not_null())).to_series()
        columns = map(EncodedColumn.from_text, selected.filter(is_filled))
        lines = is_filled.arg_true().to_numpy().astype(np.uint64) + first_row
        return cls(lines, dict(zip(indices, columns, strict=True)))


class CsvSplitter:
    """An incremental CSV parser for UTF-8 chunks that end at a line ending.

    Args:
        file_name: The file's name, for messages.
        separator: The field separator.
        indices: The indices of the columns to extract.
        first_line: The line number at which the first chunk starts.
        header_width: The number of cells in the header. If `None`, rows may have any number of
            cells, and `#` starts a comment.
        verbatim_indices: The columns in which escaped formulas are not restored.
    """

    def __init__(
        self,
        file_name: str,
        separator: str,
        indices: Sequence[int],
        first_line: int,
        header_width: int | None,
        verbatim_indices: Collection[int] = (),
    ) -> None:
        self._file_name, self._separator, self._indices = file_name, separator, list(indices)
        self._row_count, self._verbatim_indices = 0, verbatim_indices
        self._core = table.CsvParser(
            ord(separator), header_width is None, self._indices, first_line
        )
        if header_width is not None:
            self._core.set_header_width(header_width)

    def skip_rows(self, keys: Sequence[str]) -> None:
        """Omit the rows whose cell in the first extracted column is one of `keys`."""
        self._core.exclude_rows(list(keys))

    def feed_chunk(self, chunk: bytes, *, is_last: bool) -> None:
        """Parse the next chunk, and buffer its rows.

        `is_last` marks the end of the input. Malformed CSV raises `InputError`.
        """
        try:
            self._core.parse_chunk(chunk, is_last)
        except InputError as error:
            raise InputError(f"{self._file_name}, {error}") from None

    def take_grid(self) -> Grid:
        """Return the buffered rows, and clear the buffer."""
        lines, columns = self._core.take_columns()
        self._row_count += len(lines)
        encoded = {
            index: EncodedColumn(_make_dictionary(cells, index in self._verbatim_indices), codes)
            for index, (cells, codes) in zip(self._indices, columns, strict=True)
        }
        return Grid(lines, encoded)

    def collect_warnings(self, *, strict: bool) -> tuple[Diagnostic, ...]:
        """Return warnings about the malformed rows. If `strict`, extra cells are an error."""
        # Each is a row count and the line of the first such row. A padded row has extra cells
        # that are all empty.
        unclosed, unquoted, overlong, padded = self._core.defect_counts()
        if strict and overlong[0]:
            raise InputError(
                f"{self._file_name}, line {overlong[1]}: the row has more cells than the header. "
                f"Put quotes around a cell that contains {self._separator!r}"
            )
        # Padding is normal in a hand-typed table (`strict`), and where a program pads every row.
        if not (strict or overlong[0] or padded[0] == self._row_count):
            overlong = padded
        occurrences = {UnclosedQuote: unclosed, UnquotedSeparator: unquoted, ExtraCells: overlong}
        return tuple(
            warning(file_name=self._file_name, line=line, count=count, separator=self._separator)
            for warning, (count, line) in occurrences.items()
            if count
        )


def _make_dictionary(cells: list[str], is_verbatim: bool = False) -> pl.Series:
    """Return `cells` with the first replaced by null, and unescaped unless `is_verbatim`."""
    values = pl.Series("", [None, *cells[1:]], pl.String)
    if not is_verbatim and "\0'" in "\0".join(cells):
        return pl.select(unescape_formulas(pl.lit(values))).to_series()
    return values


def unescape_cell(text: str) -> str:
    """Undo `escape_formulas` on the text of one cell."""
    return _make_dictionary(["", text])[1] if text.startswith("'") else text


def split_first_rows(
    text: bytes, separator: str, max_rows: int, *, comments: bool = False
) -> list[tuple[int, list[str]]]:
    """Return up to `max_rows` CSV rows, each as the number of its last line and its cells.

    `separator` is the one-character field separator. With `comments`, `#` outside quotes starts a
    comment.
    """
    return table.read_first_rows(text, ord(separator), comments, max_rows)
