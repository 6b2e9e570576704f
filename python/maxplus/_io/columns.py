"""Column specifications, and the conversion of text cells to typed values."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import polars as pl

from maxplus._io.parse import (
    AMBIGUOUS_NUMBER_PATTERN,
    MINUTES_PER_DAY,
    describe_ambiguous_number,
    parse_boolean,
    parse_date,
    parse_duration,
    parse_number,
    parse_time_with_date,
)

type ColumnKind = Literal["text", "number", "integer", "time", "duration", "boolean", "date"]

_UNIT_SUFFIX = re.compile(
    r"[(\[] *(in )?(mins?\.?|minut(e|es|en|i|os)|h+:mm(:ss)?|optional) *[)\]]"
)
_NULL_CELLS = (None, "-", "–", "—")


@dataclass(frozen=True)
class Column:
    """The specification of a column that a reader requests from a table.

    Attributes:
        name: Its header, and its name in the result.
        kind: How cells are parsed. "time" gives minutes after midnight and "duration" gives
            minutes, both as floats.
        aliases: Other accepted headers. Headers are compared after `normalize_header`.
        optional: The column may be absent, and its cells may be empty.
        nullable: Its cells may be empty.
        lenient: An invalid time gives infinity instead of an error.
        verbatim: In `read_blocks`, an apostrophe before a formula is part of the text.
        min_value: The smallest valid value.
        max_value: The largest valid value.
    """

    name: str
    kind: ColumnKind = "text"
    aliases: tuple[str, ...] = ()
    _: KW_ONLY
    optional: bool = False
    nullable: bool = False
    lenient: bool = False
    verbatim: bool = False
    min_value: float = -math.inf
    max_value: float = math.inf

    @property
    def dtype(self) -> pl.DataType:
        """The polars type of the parsed values."""
        dtypes = {"text": pl.String, "integer": pl.Int64, "boolean": pl.Boolean, "date": pl.Date}
        return dtypes.get(self.kind, pl.Float64)()


class CellError(Exception):
    """The first of a column's distinct `cells` that `is_invalid`. The caller adds the location.

    Attributes:
        column_name: The name of the column.
        code: The index of the invalid cell in `cells`.
    """

    def __init__(self, cells: pl.Series, is_invalid: pl.Series, predicate: str) -> None:
        self.column_name, self.code = cells.name, int(is_invalid.arg_true()[0])
        super().__init__(f'{cells.name} "{truncate_text(cells[self.code])}" {predicate}')


def truncate_text(text: str) -> str:
    """Return `text` for an error message: at most 60 characters, and an ellipsis if it is cut."""
    return text if len(text) <= 60 else text[:60] + "…"


@functools.lru_cache(1024)
def normalize_header(header: str) -> str:
    """Return the lower-case letters and digits of `header`, without a unit such as "(min)"."""
    without_unit = _UNIT_SUFFIX.sub("", unicodedata.normalize("NFKD", header).casefold())
    return "".join(filter(str.isalnum, without_unit))


def parse_columns(
    distinct_cells: Mapping[str, pl.Series], columns: Sequence[Column], separator: str
) -> dict[str, pl.Series]:
    """Parse the cells of each of `columns` according to its kind, and check their range.

    Args:
        distinct_cells: The distinct texts of each column by its name, the first of which is null.
        columns: The specifications.
        separator: The file's field separator. A semicolon suggests a decimal comma.

    Raises:
        CellError: A cell is invalid.
    """
    texts = {name: cells.alias(name) for name, cells in distinct_cells.items()}
    parsed = _parse_time_columns(
        {column: texts[column.name] for column in columns if column.kind == "time"}
    )
    for column in columns:
        cells = texts[column.name]
        match column.kind:
            case _ if len(cells) == 1:
                values = cells.cast(column.dtype)
            case "text":
                values = cells
            case "boolean":
                values = _parse_cells(cells, parse_boolean, column.dtype)
            case "date":
                values = _parse_cells(cells, parse_date, column.dtype)
            case "time":
                values = parsed[column.name]
            case "integer":
                values = _parse_integers(cells, separator)
            case "duration":
                values = _parse_floats(cells, parse_duration, separator)
            case "number":
                values = _parse_floats(cells, parse_number, separator)
        if column.min_value > -math.inf and (is_low := values < column.min_value).any():
            raise CellError(cells, is_low, f"must be at least {column.min_value:,.15g}")
        if column.max_value < math.inf and (is_high := values > column.max_value).any():
            raise CellError(cells, is_high, f"must be at most {column.max_value:,.15g}")
        parsed[column.name] = values
    return parsed


def _parse_cells(cells: pl.Series, parse: Callable[[str], object], dtype: pl.DataType) -> pl.Series:
    """Apply `parse` to each of `cells` in Python. A dash gives null."""
    values = []
    for text in cells.to_list():
        try:
            values.append(None if text in _NULL_CELLS else parse(text))
        except ValueError as error:
            raise CellError(cells, cells == text, str(error)) from None
    return pl.Series(cells.name, values, dtype)


def _parse_floats(
    cells: pl.Series, parse: Callable[[str, bool], float], separator: str
) -> pl.Series:
    """Cast `cells` to floats, and apply `parse(text, decimal_comma)` where the cast fails.

    The decimal mark is inferred from the unambiguous cells, or else from `separator`.
    """
    values = cells.cast(pl.Float64, strict=False)
    is_unparsed = cells.is_not_null() & ~values.is_finite().fill_null(False)
    if not is_unparsed.any():
        return values
    is_ambiguous = cells.str.contains(f"^{AMBIGUOUS_NUMBER_PATTERN}$")
    has_decimal_comma = (cells.str.contains(r",\d+$") & ~is_ambiguous).any()
    has_decimal_point = (cells.str.contains(r"\.\d+$") & ~is_ambiguous).any()
    if has_decimal_comma:
        _reject_ambiguous_numbers(cells, is_ambiguous & ~is_unparsed)
    decimal_comma = not has_decimal_point and (has_decimal_comma or separator == ";")
    remaining = _parse_cells(
        cells.set(~is_unparsed, None), lambda text: parse(text, decimal_comma), pl.Float64()
    )
    return remaining.zip_with(is_unparsed, values)


def _parse_integers(cells: pl.Series, separator: str) -> pl.Series:
    """Cast `cells` to integers, also accepting numbers such as "12.0" and "1 200".

    `separator` is the file's field separator; ";" suggests a decimal comma. A cell that is not an
    integer raises `CellError`.
    """
    values = cells.cast(pl.Int64, strict=False)
    if values.null_count() == cells.null_count():
        return values
    remaining = cells.set(values.is_not_null(), None)
    _reject_ambiguous_numbers(cells, remaining.str.contains(f"^{AMBIGUOUS_NUMBER_PATTERN}$"))
    numbers = _parse_floats(remaining, parse_number, separator)
    if (is_fractional := numbers != numbers.floor()).any():
        raise CellError(cells, is_fractional, "is not an integer")
    if (is_too_large := numbers.abs() > 2**53).any():
        raise CellError(cells, is_too_large, "is too large")
    return values.fill_null(numbers.cast(pl.Int64))


def _reject_ambiguous_numbers(cells: pl.Series, is_ambiguous: pl.Series) -> None:
    """Raise `CellError` for the first of `cells` that `is_ambiguous`, such as "1,234"."""
    if is_ambiguous.any():
        predicate = describe_ambiguous_number(cells.filter(is_ambiguous)[0])
        raise CellError(cells, is_ambiguous, predicate)


def _parse_time_columns(columns: Mapping[Column, pl.Series]) -> dict[str, pl.Series]:
    """Parse all time columns of a table into minutes after midnight of its earliest date."""
    if not columns:
        return {}
    texts = pl.concat([cells.alias("") for cells in columns.values()])
    if texts.str.contains(r"^[0-9]{1,3}:[0-5][0-9]:[0-5][0-9]$").all():
        # A vectorised path for GTFS, which has up to 86,400 distinct times of this form.
        parsed = {}
        for column, cells in columns.items():
            hhmmss = cells.str.replace_all(":", "", literal=True).cast(pl.Float64).to_numpy()
            minutes = hhmmss // 10_000 * 60 + hhmmss // 100 % 100 + hhmmss % 100 / 60
            parsed[column.name] = pl.Series(minutes, nan_to_null=True)
        return parsed
    # A spreadsheet cell that lost its time format holds a fraction of a day. That needs a cell
    # with three decimals as evidence, since 0.25 could also mean 0:25.
    has_day_fractions = texts.str.contains(r"^[0-2][.,]\d{3,}$").any()
    earliest_date = texts.str.extract(r"^((?:19[1-9]|2\d\d)\d-\d\d-\d\d)").min()

    def parse_strictly(text: str) -> float:
        if has_day_fractions and re.fullmatch(r"[0-2]([.,]\d+)?([eE]-\d+)?", text):
            return round(parse_number(text, True) * MINUTES_PER_DAY * 60) / 60
        ordinal, minutes = parse_time_with_date(text)
        days = 0 if ordinal is None else ordinal - parse_date(str(earliest_date)).toordinal()
        return minutes + MINUTES_PER_DAY * days

    def parse_leniently(text: str) -> float:
        try:
            return parse_strictly(text)
        except ValueError:
            return math.inf

    return {
        column.name: _parse_cells(
            cells, parse_leniently if column.lenient else parse_strictly, pl.Float64()
        )
        for column, cells in columns.items()
    }
