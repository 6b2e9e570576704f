"""The content of a baseline record, and its encoding as lines of ASCII text.

The records of a file are one JSON list, with tables by column. It is compressed with Zstandard,
which adds a checksum, and encoded in Base32, which no change of encoding or letter case damages.
"""

import base64
import json
import re
from collections.abc import Callable, Iterable, Sequence
from compression import zstd
from dataclasses import dataclass
from typing import Any

import polars as pl

from maxplus._io.input_files import MAX_FILE_BYTES
from maxplus._utils.errors import InputError
from maxplus.timetable.trip_data import TripData

# Version 1 stored base times, which each format still reads.
VERSION = 2
# The file that has the chunks in a feed and in a network directory.
BASELINE_FILE = "maxplus_baseline.txt"
# Matches one chunk of the encoding, even a damaged one.
CHUNK_PATTERN = r"(?i)maxplus\.baseline\.v\d[\w.]*"
# A cell of a spreadsheet holds 32,767 characters.
_CHUNK_LENGTH = 32_000
_COMPRESSION_OPTIONS: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 12,
    zstd.CompressionParameter.enable_long_distance_matching: 1,
    zstd.CompressionParameter.checksum_flag: 1,
}

_FLAGS = ("has_fixed_minima", "has_complete_routes", "may_be_one_period")
_SERIES = ("platforms", "platform_names")
_PARTS = ("baseline", "written", "snapshot")
_DTYPES: dict[str, pl.DataType] = {
    "text": pl.String(),
    "flag": pl.Boolean(),
    "integer": pl.Int64(),
    "number": pl.Float64(),
}


@dataclass(frozen=True)
class Record:
    """What a file needs to be read as the timetable that was written to it.

    Attributes:
        baseline: The trips before any edit.
        written: The trips that were written, with their `baseline_row`, and the `file_row` of
            `snapshot` that shows each. Several may share one, if the format merges repeats.
        snapshot: The trips that the file gave, without a record, when it was written. A value that
            the file now gives differently has been edited by the user, and takes precedence.
        date: The service day of a feed's trips, as ISO text.
        is_filtered: The trips are those of only some of a feed's routes.
    """

    baseline: TripData
    written: TripData
    snapshot: TripData
    date: str | None = None
    is_filtered: bool = False


def encode_records(records: Sequence[Record]) -> list[str]:
    """Return `records` as the chunks of `encode_documents`."""
    return encode_documents(
        [
            {"date": record.date, "is_filtered": record.is_filtered}
            | {name: encode_trip_data(getattr(record, name)) for name in _PARTS}
            for record in records
        ]
    )


def decode_records(texts: Iterable[str], file_name: str) -> list[Record] | None:
    """Return the records whose chunks occur in `texts`, as `decode_documents` does."""
    return decode_documents(texts, file_name, _decode_record)


def encode_documents(documents: Sequence[dict[str, Any]]) -> list[str]:
    """Return `documents` as chunks such as `maxplus.baseline.v2.1.3.DATA`, the first of three."""
    data = zstd.compress(json.dumps(documents).encode(), options=_COMPRESSION_OPTIONS)
    text = base64.b32encode(data).decode().rstrip("=")
    starts = range(0, len(text), _CHUNK_LENGTH)
    return [
        f"maxplus.baseline.v{VERSION}.{number}.{len(starts)}.{text[start : start + _CHUNK_LENGTH]}"
        for number, start in enumerate(starts, 1)
    ]


def decode_documents[T](
    texts: Iterable[str], file_name: str, convert: Callable[[dict[str, Any]], T]
) -> list[T] | None:
    """Return `convert` of each document whose chunks occur in `texts`, or `None` if damaged.

    The chunks may be in any order.

    Raises:
        InputError: They have a later version than `VERSION`. The message names `file_name`.
    """
    chunks = {chunk.upper() for text in texts for chunk in re.findall(CHUNK_PATTERN, text)}
    try:
        fields = [chunk.removeprefix("MAXPLUS.BASELINE.V").split(".") for chunk in chunks]
        is_newer = any(int(version) > VERSION for version, *_ in fields)
        if not is_newer:
            text = "".join(data for *_, data in sorted(fields, key=lambda field: int(field[1])))
            decompressor, data = zstd.ZstdDecompressor(), text + "=" * (-len(text) % 8)
            content = decompressor.decompress(base64.b32decode(data), MAX_FILE_BYTES)
            return list(map(convert, json.loads(content))) if decompressor.eof else None
    except ValueError, LookupError, TypeError, zstd.ZstdError, pl.exceptions.PolarsError:
        return None
    raise InputError(f"{file_name}: a baseline after version {VERSION} needs a newer maxplus")


def _decode_record(document: dict[str, Any]) -> Record:
    """Convert one item of the JSON list to a `Record`."""
    baseline, written, snapshot = (decode_trip_data(document[name]) for name in _PARTS)
    return Record(baseline, written, snapshot, document["date"], document["is_filtered"])


def encode_trip_data(trip_data: TripData) -> dict[str, Any]:
    """Return the tables and flags of `trip_data` by name, with the dwell as each `departure`."""
    calls = trip_data.calls.with_columns(pl.col("departure") - pl.col("arrival"))
    tables = {name: getattr(trip_data, name) for name in ("trips", "stops", "rules", "tracks")}
    tables |= {
        name: series.to_frame(name)
        for name in _SERIES
        if (series := getattr(trip_data, name)) is not None
    }
    return {name: getattr(trip_data, name) for name in _FLAGS} | {
        name: _encode_table(table)
        for name, table in {"calls": calls, **tables}.items()
        if table is not None
    }


def decode_trip_data(document: dict[str, Any]) -> TripData:
    """Undo `encode_trip_data`."""
    fields: dict[str, Any] = {
        name: value if name in _FLAGS else _decode_table(value) for name, value in document.items()
    }
    fields |= {name: fields[name].to_series() for name in _SERIES if name in fields}
    fields["calls"] = fields["calls"].with_columns(pl.col("departure") + pl.col("arrival"))
    return TripData(**fields)


def _encode_table(table: pl.DataFrame) -> dict[str, Any]:
    """Return the key in `_DTYPES` of each column of `table`, and the columns as JSON text.

    An integer is stored as its difference from the previous one, which compresses far better.
    """

    def get_type_name(dtype: pl.DataType) -> str:
        if dtype.is_numeric():
            return "integer" if dtype.is_integer() else "number"
        return "flag" if dtype == pl.Boolean else "text"

    types = {name: get_type_name(dtype) for name, dtype in table.schema.items()}
    table = table.cast({name: _DTYPES[type_name] for name, type_name in types.items()})
    integers = pl.col(pl.Int64)
    table = table.with_columns(integers - integers.forward_fill().shift().fill_null(0))
    return {"types": types, "columns": table.select(pl.all().implode()).write_json()}


def _decode_table(document: dict[str, Any]) -> pl.DataFrame:
    """Undo `_encode_table`."""
    schema = {name: pl.List(_DTYPES[type_name]) for name, type_name in document["types"].items()}
    lists = pl.read_json(document["columns"].encode(), schema=schema)
    table = pl.DataFrame([column[0].alias(column.name) for column in lists])
    return table.with_columns(pl.col(pl.Int64).cum_sum())
