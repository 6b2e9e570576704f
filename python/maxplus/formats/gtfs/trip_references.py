"""Updating the rows of other tables that refer to a trip which is removed or copied."""

from collections.abc import Iterator

import polars as pl

from maxplus.formats.archive import InputFile
from maxplus.formats.gtfs.feed_diff import FeedDiff
from maxplus.formats.gtfs.table_editor import LINE_INDEX, TableEditor

# The columns by which the rows of other tables refer to a trip.
_KEYS_BY_TABLE = {
    "transfers": ("from_trip_id", "to_trip_id"),
    "attributions": ("trip_id",),
    "translations": ("record_id",),
}
_OTHER_COLUMNS = ("table_name", "field_name", "attribution_id", "transfer_type")
# These values of transfer_type link two trips of one vehicle.
_VEHICLE_TRANSFER_TYPES = ("4", "5")


def iter_reference_updates(diff: FeedDiff) -> Iterator[tuple[InputFile, TableEditor, pl.DataFrame]]:
    """Yield each file that refers to trips, an editor of its affected rows, and their replacement.

    A removed trip loses its rows. A trip with a new id gets those of its template.
    """
    copied_ids = diff.changed.filter(pl.col("id") != pl.col("template_id"))["template_id"]
    if not len(ids := pl.concat([diff.removed_ids, copied_ids])):
        return
    trips = diff.changed.filter(pl.col("template_id").is_in(copied_ids.implode()))
    for name, file in diff.feed.members.items():
        table = name.lower().partition(".")[0]
        if not (keys := _KEYS_BY_TABLE.get(table, ())):
            continue
        editor = TableEditor(file, (*keys, *_OTHER_COLUMNS), ids, len(keys))
        if not (keys := tuple(key for key in keys if key in editor.rows)):
            continue
        # In translations.txt, an equal record_id may belong to another table.
        is_trip = editor.decode_column("table_name").is_in(["trips", "stop_times"]).fill_null(True)
        is_removed = pl.any_horizontal(
            editor.decode_column(key).is_in(diff.removed_ids.implode()) for key in keys
        )
        rows = editor.rows.filter(~(is_trip & is_removed).fill_null(False))
        # An added trip has other connections than its template.
        recipients = trips.filter(~pl.col("is_added")) if table == "transfers" else trips
        copies = _copy_rows(editor, rows.filter(is_trip), keys, recipients)
        yield file, editor, pl.concat([rows, copies], how="diagonal_relaxed")


def _copy_rows(
    editor: TableEditor, rows: pl.DataFrame, keys: tuple[str, ...], trips: pl.DataFrame
) -> pl.DataFrame:
    """Return new rows: `rows` for each of `trips` whose template they name in a column of `keys`.

    `trips` are rows of `FeedDiff.changed`.
    """
    cells = editor.encode_rows(trips.select(pl.col("id").alias(keys[0]))).to_series()
    trips = trips.select(
        "template_id", "is_added", cell=cells, is_first=pl.col("template_id").is_first_distinct()
    )
    is_vehicle_link = editor.decode_column("transfer_type").is_in(_VEHICLE_TRANSFER_TYPES)
    is_train_number = editor.decode_column("field_name") == "trip_short_name"
    # Only the first run keeps a link to another trip's vehicle, and an added trip has no number.
    is_excluded = (is_vehicle_link & ~pl.col("is_first")) | (is_train_number & pl.col("is_added"))
    copies = rows
    for key in keys:
        copies = copies.with_columns(template_id=editor.decode_column(key))
        copies = copies.join(trips, "template_id", "left", maintain_order="left_right")
        copies = copies.filter(~is_excluded.fill_null(False))
        copies = copies.with_columns(pl.coalesce("cell", key).alias(key)).select(rows.columns)

    def decode_keys(table: pl.DataFrame) -> pl.DataFrame:
        return table.select(editor.decode_column(key).alias(key) for key in keys)

    existing = decode_keys(rows).to_struct().implode()
    is_new = ~decode_keys(copies).to_struct().is_in(existing, nulls_equal=True)
    # An attribution_id is optional, and must be unique.
    return copies.filter(is_new).drop(LINE_INDEX, "attribution_id", strict=False)
