"""Saving tables as CSV or xlsx, so that no spreadsheet evaluates their text as formulas."""

import math
import os
from collections.abc import Generator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import polars as pl

from maxplus._io.atomic_write import replace_atomically, write_transaction
from maxplus._utils.errors import InputError, LimitError

# Excel's limits: the rows of a worksheet below its header, and the characters of a cell.
XLSX_MAX_ROWS = 1_048_575
XLSX_MAX_CHARACTERS = 32_767

# Text that a spreadsheet would evaluate is escaped by a leading apostrophe. The pattern also
# matches such text after existing apostrophes, so that `unescape_formulas` is an exact inverse.
_FORMULA_PREFIX = r"'*\s*[=+\-@]"
# A signed number starts as a formula does, but is not evaluated as one.
NUMBER_PATTERN = r"^[+-]?[0-9]+(\.[0-9]+)?$"


def escape_formulas(table: pl.DataFrame) -> pl.DataFrame:
    """Return `table` with an apostrophe before each text or header that looks like a formula.

    A number in a column whose name ends in `_id` is unchanged, since other files refer to it.
    """
    pattern = f"^({_FORMULA_PREFIX})"
    text = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    headers = pl.Series(table.columns, dtype=pl.String).str.replace(pattern, "'$1")
    escaped = table.with_columns(text.str.replace(pattern, "'$1"))
    ids = table.select(pl.selectors.ends_with("_id")).select(text)
    escaped = escaped.with_columns(
        column.zip_with(column.str.contains(NUMBER_PATTERN), escaped[column.name]) for column in ids
    )
    return escaped.rename(dict(zip(table.columns, headers, strict=True)))


def unescape_formulas(text: pl.Expr) -> pl.Expr:
    """Undo `escape_formulas` on a column of strings."""
    return text.str.replace(f"^'({_FORMULA_PREFIX})", "$1")


def write_csv(table: pl.DataFrame, path: Path) -> None:
    """Write `table` with escaped formulas, in UTF-8 with the byte-order mark that Excel needs."""
    escape_formulas(table).write_csv(path, include_bom=True)


def save_tables(
    tables: pl.DataFrame | Mapping[str, pl.DataFrame], path: str | os.PathLike[str]
) -> list[Path]:
    """Save one or more tables as CSV files or as an xlsx workbook.

    A workbook gets one worksheet per table. As CSV, the first table is written to `path`, and each
    other table beside it with its name appended: `out.csv`, `out-parts.csv`. Either all files are
    written or none, and those additional files never replace a file that was read.

    Args:
        tables: A table, or tables by name, such as a result's `tables()`.
        path: The destination. Its suffix, `.csv` or `.xlsx`, selects the format.

    Returns:
        The paths of the files that were written.

    Raises:
        InputError: `path` has another suffix, or a file cannot be written.
        LimitError: A table has more rows, or a longer text, than a worksheet can hold.

    Examples:
        >>> import maxplus as mp
        >>> timetable = mp.read_timetable(mp.examples.path("timetable"))
        >>> tables = {"trips": timetable.trips, "stops": timetable.stops}
        >>> [path.name for path in mp.formats.save_tables(tables, "out.csv")]
        ['out.csv', 'out-stops.csv']
    """
    path = Path(path)
    by_name = {"table": tables} if isinstance(tables, pl.DataFrame) else dict(tables)
    if path.suffix.lower() == ".xlsx":
        with replace_atomically(path) as temporary_path:
            _write_xlsx(by_name, temporary_path)
        return [path]
    if path.suffix.lower() != ".csv":
        raise InputError(f"{path}: tables are saved as .csv or .xlsx")
    files = [path.with_stem(f"{path.stem}-{name}") if i else path for i, name in enumerate(by_name)]
    with write_transaction():
        for file, table in zip(files, by_name.values(), strict=True):
            with replace_atomically(file, user_specified=file == path) as temporary_path:
                write_csv(table, temporary_path)
    return files


def _write_xlsx(tables: Mapping[str, pl.DataFrame], path: Path) -> None:
    """Write one worksheet per table, or raise `LimitError` if one exceeds Excel's limits.

    `tables` is keyed by worksheet name.
    """
    for name, table in tables.items():
        text_columns = table.select(pl.col(pl.String))
        if table.height > XLSX_MAX_ROWS or any(
            (column.str.len_chars() > XLSX_MAX_CHARACTERS).any() for column in text_columns
        ):
            raise LimitError(f'the table "{name}" is too large for a worksheet. Save it as .csv')
    with create_workbook(path) as workbook:
        for name, table in tables.items():
            _write_worksheet(workbook, name, table)


@contextmanager
def create_workbook(path: Path) -> Generator[Any]:
    """Yield an XlsxWriter workbook, saved to `path` on exit. Rows must be written in order."""
    import xlsxwriter

    # XlsxWriter's temporary files go into the staging directory, and are removed with it.
    options = {"constant_memory": True, "tmpdir": str(path.parent), "use_zip64": True}
    workbook = xlsxwriter.Workbook(path, options)
    try:
        with workbook:
            yield workbook
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None
    finally:
        # After a failed write these files are still open, and their finalizers would print errors.
        for worksheet in workbook.worksheets():
            with suppress(OSError):
                worksheet.row_data_fh.close()


def _write_worksheet(workbook: Any, title: str, table: pl.DataFrame) -> None:
    """Add `table` to an XlsxWriter `workbook` as the worksheet `title`, with a frozen header."""
    bold = workbook.add_format({"bold": True})
    worksheet = workbook.add_worksheet(title)
    worksheet.freeze_panes(1, 0)
    for column, header in enumerate(table.columns):
        worksheet.write_string(0, column, header, bold)
        worksheet.set_column(column, column, 24 if table[header].dtype == pl.String else 12)
    for row, values in enumerate(table.iter_rows(), start=1):
        for column, value in enumerate(values):
            # `write` must not be used for text: it treats "=…" and "{=…}" as formulas.
            if isinstance(value, int | float) and abs(value) < math.inf:
                worksheet.write(row, column, value)
            elif value is not None:
                worksheet.write_string(row, column, str(value))
