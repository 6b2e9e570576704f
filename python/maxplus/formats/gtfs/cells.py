"""The text of a feed's cells. Other files refer to its ids, so only the other text is escaped."""

import polars as pl

from maxplus._io.writing import NUMBER_PATTERN, escape_formulas
from maxplus._utils.arrays import make_names_unique


def is_id_column(name: str) -> bool:
    """Return whether the column `name` of a GTFS table holds ids."""
    return name.endswith("_id") or name == "parent_station"


def escape_cells(table: pl.DataFrame) -> pl.DataFrame:
    """Return `table` on one line per row, with formulas escaped except in ids and numbers."""
    # GTFS allows no tab or line break in a field.
    table = table.with_columns(pl.col(pl.String).str.replace_all(r"[\t\r\n]+", " "))
    return table.with_columns(
        column.zip_with(column.str.contains(NUMBER_PATTERN), _escape_column(column))
        for column in table.select(pl.col(pl.String))
        if not is_id_column(column.name)
    )


def convert_names_to_ids(names: pl.Series) -> pl.Series:
    """Return `names` as new ids, with an underscore before each that looks like a formula."""
    is_safe = (_escape_column(names) == names) | names.str.contains(NUMBER_PATTERN)
    return names.zip_with(is_safe, "_" + names)


def make_ids_unique(ids: pl.Series, used_ids: pl.Series) -> pl.Series:
    """Return `ids` with a suffix on each that repeats or is among `used_ids`. Nulls stay null."""
    used_ids, rows = used_ids.drop_nulls().unique(), ids.is_not_null().arg_true()
    if not len(rows):
        return ids
    unique_ids = make_names_unique(pl.concat([used_ids.alias(""), ids.drop_nulls().alias("")]))
    return ids.clone().scatter(rows, unique_ids[len(used_ids) :])


def _escape_column(text: pl.Series) -> pl.Series:
    """Apply `escape_formulas` to one column."""
    return escape_formulas(text.to_frame()).to_series()
