"""The intermediate form that every layout is read into: one row per call, with its source cells."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.columns import Column
from maxplus._io.table import parse_text_columns
from maxplus._io.worksheets import Cell
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError

# The cells of a call, by column name.
type Call = dict[str, Cell]


class WorksheetSkipped(Diagnostic, code="worksheet_skipped", severity="warning"):
    """A worksheet is ignored, because it is a variant of an earlier one that also has `train`."""

    worksheet: str
    train: str

    def __str__(self) -> str:
        return f'{self.worksheet} is not read, since an earlier sheet already has "{self.train}".'


@dataclass(frozen=True)
class SheetCalls:
    """The calls of a sheet, with those of each train in running order.

    Attributes:
        rows: `train`, `stop`, `TIME_COLUMNS` and `OPTIONAL_COLUMNS`, as text until they are parsed.
        format_cell_location: Takes a row index and a column name, and returns where the file has
            that value.
        separator: The file's field separator, which suggests its decimal mark.
        diagnostics: The assumptions and warnings so far.
        has_weekdays: The sheet states on which days its trips run, and one day was selected.
    """

    rows: pl.DataFrame
    format_cell_location: Callable[[int, str], str]
    separator: str
    diagnostics: tuple[Diagnostic, ...] = ()
    has_weekdays: bool = False

    def format_call_location(self, row: int) -> str:
        """Return where the file has the times of the call at index `row`."""
        return self.format_cell_location(row, "arrival")

    def reject_rows(self, is_invalid: pl.Expr | NDArray[np.bool_], template: str) -> None:
        """Raise `InputError` for the first invalid row, with its cells filled into `template`.

        `is_invalid` is a mask of `rows`, or an expression that gives one.
        """
        for cells in self.rows.with_row_index().filter(is_invalid).head(1).iter_rows(named=True):
            location = self.format_call_location(cells["index"])
            raise InputError(f"{location}: {template.format_map(cells)}")

    def parse_columns(self, columns: Sequence[Column]) -> Self:
        """Return a copy with the text of `columns` parsed according to their kinds."""
        rows = parse_text_columns(self.rows, columns, self.separator, self.format_cell_location)
        return replace(self, rows=rows)
