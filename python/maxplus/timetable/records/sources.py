"""Opening the files and tables of running records, whatever their container."""

import gzip
import os
import sys
import tempfile
import threading
import zlib
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import polars as pl

from maxplus._io.columns import Column
from maxplus._io.encoding import convert_to_utf8, iter_utf8_chunks
from maxplus._io.grid import EncodedColumn, split_first_rows
from maxplus._io.header import find_csv_header, list_missing_columns
from maxplus._io.input_files import GZIP_SIGNATURE, open_input, read_bytes
from maxplus._io.table import Block, read_blocks
from maxplus._io.workbook import is_workbook
from maxplus._io.worksheets import Worksheet, read_table, read_worksheets
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list

RecordSource = (
    str | os.PathLike[str] | pl.DataFrame | Sequence[str | os.PathLike[str] | pl.DataFrame]
)

_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".json", ".gz")
_CHUNK_BYTES = 2**20
# The rows that show what an unknown column contains.
_SAMPLE_ROWS = 50
# A parquet file is decoded in blocks of this many rows.
_BLOCK_ROWS = 2**20

_redirection_lock = threading.Lock()


@dataclass(frozen=True)
class Source:
    """An open file or table.

    Attributes:
        name: Its name, for messages.
        headers: The cells of its header row.
        sample: Its first rows as text.
        read_blocks: Yields the unparsed cells under some of `headers`, by header.
        format_location: Returns the location of the row with an index, such as `a.csv, line 14`.
        row_count: The number of rows, or for text an estimate from its size.
    """

    name: str
    headers: Sequence[str]
    sample: Sequence[Sequence[str | None]] = field(repr=False)
    read_blocks: Callable[[Sequence[str]], Iterator[Block]]
    format_location: Callable[[int], str]
    row_count: int


def expand_sources(records: RecordSource) -> Iterator[tuple[Path | pl.DataFrame, bool]]:
    """Yield each table and file in `records`, and whether it was found in a directory."""
    for source in records if isinstance(records, list | tuple) and records else [records]:
        if isinstance(source, pl.DataFrame):
            yield source, False
        elif not isinstance(source, str | os.PathLike):
            raise InputError(
                "records must be a file, a list of files or a polars table, "
                f"not {type(source).__name__}"
            )
        elif not Path(source).is_dir():
            yield Path(source), False
        elif files := sorted(
            file
            for file in Path(source).iterdir()
            if file.suffix.lower() in _SUFFIXES and not file.name.startswith((".", "~$"))
        ):
            yield from ((file, True) for file in files)
        else:
            suffixes = format_list(_SUFFIXES, conjunction="or")
            raise InputError(f"{source}: this directory has no file ending in {suffixes}")


def open_source(source: Path | pl.DataFrame, key_columns: Sequence[Column]) -> Source:
    """Open `source`. Its header is the first row that has the required `key_columns`."""
    if isinstance(source, pl.DataFrame):
        return _open_frame(source.lazy(), "the records", first_row=0)
    with open_input(source) as stream:
        signature = stream.read(8)
    if is_workbook(signature):
        return _open_workbook(source, key_columns)
    if source.suffix.lower() == ".parquet":
        with _convert_polars_errors(str(source), "parquet"):
            return _open_frame(
                pl.scan_parquet(source, glob=False), str(source), file_type="parquet"
            )
    if ".json" in map(str.lower, source.suffixes[-2:]):
        text, _ = convert_to_utf8(read_bytes(source), str(source))
        with _convert_polars_errors(str(source), "a JSON list of objects"):
            frame = pl.read_json(text, infer_schema_length=None)
            return _open_frame(frame.lazy(), str(source))
    return _open_text(source, key_columns, is_compressed=signature.startswith(GZIP_SIGNATURE))


def _make_text_columns(headers: Sequence[str]) -> list[Column]:
    return [Column(header, nullable=True) for header in headers]


def _open_text(path: Path, key_columns: Sequence[Column], *, is_compressed: bool) -> Source:
    def iter_chunks(chunk_bytes: int = _CHUNK_BYTES) -> Generator[bytes]:
        with open_input(path) as file:
            stream = gzip.GzipFile(fileobj=file) if is_compressed else file
            try:
                yield from iter(partial(stream.read, chunk_bytes), b"")
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise InputError(f"{path}: the gzip file is damaged: {error}") from None

    with closing(iter_chunks(2**16)) as chunks:
        head = next(iter_utf8_chunks(chunks, str(path))).data
    header = find_csv_header(head, key_columns)
    rows = split_first_rows(head, header.separator or ",", header.line + _SAMPLE_ROWS)
    keys = _make_text_columns([header.cells[index] for index in header.column_indices.values()])
    return Source(
        str(path),
        header.cells,
        [cells for line, cells in rows if line > header.line],
        lambda headers: read_blocks(iter_chunks(), str(path), _make_text_columns(headers)),
        lambda row: read_table(path, keys).format_location(row),
        path.stat().st_size * head.count(b"\n") // max(len(head), 1),
    )


def _open_workbook(path: Path, key_columns: Sequence[Column]) -> Source:
    candidates = []
    for worksheet in read_worksheets(path, "records"):
        candidates.append((worksheet, header := worksheet.find_header(key_columns)))
        if not list_missing_columns(header, key_columns):
            break
    if not candidates:
        raise InputError(f"{path}: the file is empty")
    worksheet, header = max(candidates, key=lambda pair: len(pair[1].column_indices))
    assert isinstance(worksheet.content, pl.DataFrame)
    lines: list[pl.Series] = []

    def read_block(sheet: Worksheet, headers: Sequence[str]) -> Iterator[Block]:
        table = sheet.read_table(_make_text_columns(headers))
        lines.append(table.lines)
        columns = {column.name: _encode_column(column) for column in table.rows}
        yield Block(columns, table.rows.height, table.diagnostics)

    return Source(
        worksheet.name,
        header.cells,
        worksheet.content.slice(header.line, _SAMPLE_ROWS).rows(),
        partial(read_block, worksheet),
        lambda row: f"{worksheet.name}, row {lines[0][row]}",
        worksheet.content.height,
    )


def _open_frame(frame: pl.LazyFrame, name: str, first_row: int = 1, file_type: str = "") -> Source:
    """Open a table whose rows are numbered from `first_row`. A file's errors name `file_type`."""
    frame = _expand_nested_rows(frame)
    schema, row_count = frame.collect_schema(), frame.select(pl.len()).collect().item()
    headers = schema.names()

    def iter_blocks(selected: Sequence[str]) -> Iterator[Block]:
        columns = frame.select(pl.nth([headers.index(header) for header in selected]))
        for start in range(0, max(row_count, 1), _BLOCK_ROWS):
            with _convert_polars_errors(name, file_type):
                block = columns.slice(start, _BLOCK_ROWS).collect()
            yield Block({column.name: _encode_column(column) for column in block}, block.height)

    sample = (
        column.cast(pl.String) if _is_scalar(column.dtype) else column.clear(len(column))
        for column in frame.head(_SAMPLE_ROWS).collect()
    )
    rows = list(zip(*(column.to_list() for column in sample), strict=True))
    return Source(
        name, headers, rows, iter_blocks, lambda row: f"{name}, row {row + first_row}", row_count
    )


def _expand_nested_rows(frame: pl.LazyFrame) -> pl.LazyFrame:
    """If a row is a train with one list of its timing points, return a row for each of those."""
    nested = [
        (name, dtype.inner)
        for name, dtype in frame.collect_schema().items()
        if isinstance(dtype, pl.List) and isinstance(dtype.inner, pl.Struct)
    ]
    if len(nested) != 1 or not any("time" in item.name.lower() for item in nested[0][1].fields):
        return frame
    name, points = nested[0]
    inner_names = [item.name for item in points.fields if item.name != name]
    return frame.drop(inner_names, strict=False).explode(name).unnest(name)


def _is_scalar(dtype: pl.DataType) -> bool:
    """Return whether values of `dtype` can be cast to text."""
    return not (dtype.is_nested() or dtype in (pl.Object, pl.Binary, pl.Duration))


def _encode_column(column: pl.Series) -> EncodedColumn:
    """Dictionary-encode a column of any scalar type."""
    if not (_is_scalar(column.dtype) or column.dtype == pl.Duration):
        raise InputError(f'the column "{column.name}" of the records holds {column.dtype}')
    if column.dtype in (pl.String, pl.Categorical, pl.Enum, pl.Null):
        return EncodedColumn.from_text(column.cast(pl.String))
    values = column.drop_nulls().unique().sort()
    codes = column.rank("dense").cast(pl.UInt32).fill_null(0)
    return EncodedColumn(values.clear(1).append(values), codes.to_numpy())


@contextmanager
def _convert_polars_errors(name: str, file_type: str) -> Generator[None]:
    """Turn an error or a panic of polars' reader into `InputError`, unless `file_type` is empty."""
    if not file_type:
        yield
        return
    try:
        with _buffer_standard_error():
            yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        is_panic = isinstance(error, pl.exceptions.PanicException) or "panic" in str(error)
        reason = "" if is_panic else ": " + str(error).partition("\n")[0]
        raise InputError(f"{name}: the file is damaged or not {file_type}{reason}") from None


@contextmanager
def _buffer_standard_error() -> Generator[None]:
    """Hold back what is written to file descriptor 2, such as a panic, and drop it on an error."""
    with ExitStack() as stack:
        # The descriptor belongs to all threads, so only one may redirect it.
        if sys.stderr is None or not _redirection_lock.acquire(blocking=False):
            yield
            return
        stack.callback(_redirection_lock.release)
        buffer = stack.enter_context(tempfile.TemporaryFile())
        standard_error = stack.enter_context(os.fdopen(os.dup(2), "wb"))
        try:
            os.dup2(buffer.fileno(), 2)
            yield
        finally:
            os.dup2(standard_error.fileno(), 2)
        buffer.seek(0)
        standard_error.write(buffer.read())
