"""Locating the files of a feed in a zip archive or a directory, and reading them as tables."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.atomic_write import register_input
from maxplus._io.columns import Column
from maxplus._io.table import Block, read_blocks
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_list
from maxplus.formats.archive import MAX_DECOMPRESSED_BYTES, InputFile, list_zip_members
from maxplus.formats.export_common import get_unique_names
from maxplus.formats.gtfs.cells import is_id_column
from maxplus.formats.gtfs.diagnostics import FeedRowsSkipped, SkipReason

# The limit for each table except stop_times.txt, which is never held in full.
MAX_TABLE_ROWS = 20_000_000

_TABLES = (
    *("agency", "routes", "stops", "trips", "stop_times"),
    *("calendar", "calendar_dates", "frequencies", "transfers"),
)
_TABLES_BY_FILE_NAME = {table + suffix: table for table in _TABLES for suffix in (".txt", ".csv")}
# A directory that has one of these tables is a feed.
_MARKER_TABLES = frozenset(("stop_times", "trips"))
_MAX_SEARCH_DEPTH = 3
# Small enough for a chunk to stay in the CPU cache between decompression and splitting.
_CHUNK_BYTES = 2**18


@dataclass
class Feed:
    """The files of a feed, and the diagnostics that reading them has produced.

    Attributes:
        name: The path of the feed, for messages.
        table_files: The file of each table that can be read, by a name such as "trips".
        members: Every file in the directory of the tables, by its path relative to it.
        diagnostics: The assumptions and warnings so far. Reading functions append to it.
    """

    name: str
    table_files: dict[str, InputFile]
    members: dict[str, InputFile]
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def iter_blocks(
        self, table: str, columns: Sequence[Column], skipped_keys: Sequence[str] = ()
    ) -> Iterator[tuple[Block, float]]:
        """Yield the `columns` of a table in blocks, each with the fraction of the file read.

        Rows that have one of `skipped_keys` in the first of `columns` are skipped.
        """
        if table not in self.table_files:
            raise InputError(f"{self.name}: the feed has no {table}.txt")
        file, byte_count = self.table_files[table], 0
        columns = [replace(column, verbatim=is_id_column(column.name)) for column in columns]

        def count_bytes(chunk: bytes) -> bytes:
            nonlocal byte_count
            byte_count += len(chunk)
            return chunk

        with closing(file.iter_chunks(chunk_size=_CHUNK_BYTES)) as chunks:
            for block in read_blocks(map(count_bytes, chunks), str(file), columns, skipped_keys):
                self.diagnostics += block.diagnostics
                yield block, min(byte_count / max(file.size, 1), 1)

    def read_table(
        self, table: str, columns: Sequence[Column], *, optional: bool = False
    ) -> pl.DataFrame:
        """Return the `columns` of a table. An `optional` one may be absent or empty."""
        if optional and (table not in self.table_files or self.table_files[table].size < 8):
            return pl.DataFrame(schema={column.name: column.dtype for column in columns})
        blocks, row_count = [], 0
        for block, _ in self.iter_blocks(table, columns):
            blocks.append(block.to_frame())
            if (row_count := row_count + block.height) > MAX_TABLE_ROWS:
                file = self.table_files[table]
                raise LimitError(f"{file}: it has more than {MAX_TABLE_ROWS:,} rows")
        return pl.concat(blocks, rechunk=True)

    def read_unique_rows(self, table: str, columns: Sequence[Column]) -> pl.DataFrame:
        """Return a table without the rows that repeat an id in the first of `columns`."""
        rows = self.read_table(table, columns)
        ids = rows[columns[0].name]
        if ids.n_unique() == len(ids):
            return rows
        is_first = ids.is_first_distinct()
        self.report_skipped_rows(table, "duplicate_id", ids.filter(~is_first), ids.name)
        return rows.filter(is_first)

    def has_column(self, table: str, column: str) -> bool:
        """Return whether the name `column` occurs at the start of a table, without parsing it."""
        return table in self.table_files and column in self.table_files[table].read_prefix().lower()

    def report_skipped_rows(
        self, table: str, reason: SkipReason, ids: pl.Series, column: str = ""
    ) -> None:
        """Add a `FeedRowsSkipped` warning to `diagnostics`, unless `ids` is empty.

        Args:
            table: The name of the table without its suffix, such as "trips".
            reason: Why the rows were skipped.
            ids: For each skipped row, trip or value, the id by which the warning identifies it.
            column: The column with the fault, which the text of some reasons includes.
        """
        if len(ids):
            self.diagnostics.append(
                FeedRowsSkipped(
                    table=table,
                    reason=reason,
                    count=len(ids),
                    ids=get_unique_names(ids),
                    column=column,
                )
            )

    def make_no_trips_error(self, message: str) -> InputError:
        """Return the error for a feed without usable trips, followed by the warnings so far.

        `message` states the cause, without the feed's name or a full stop.
        """
        warnings = format_diagnostics(self.diagnostics, "warning")
        return InputError(" ".join([f"{self.name}: {message}.", *warnings]))


def find_id_rows(ids: pl.Series, unique_ids: pl.Series) -> NDArray[np.int32]:
    """Return the index of each of `ids` in `unique_ids`, or −1 where it is absent or null."""
    if ids.null_count() == len(ids):
        return np.full(len(ids), -1, np.int32)
    rows = ids.rechunk().cast(pl.Enum(unique_ids), strict=False).to_physical()
    return rows.cast(pl.Int32).fill_null(-1).to_numpy()


def is_gtfs_feed(path: Path) -> bool:
    """Return whether `path` is a zip archive, or a directory that contains a feed's tables."""
    if path.is_dir():
        return bool(_find_table_files(path))
    if path.suffix.lower() == ".zip":
        return True
    # A download may have lost its suffix. The members decide, since a workbook is a zip too.
    if path.is_file() and zipfile.is_zipfile(path):
        with suppress(InputError):
            members = list_zip_members(path)
            return any(member.normalized_name.name in _TABLES_BY_FILE_NAME for member in members)
    return False


def is_gtfs_table(path: Path) -> bool:
    """Return whether `path` is a single table in the directory of an extracted feed."""
    has_markers = all(path.with_name(f"{table}.txt").exists() for table in _MARKER_TABLES)
    return has_markers and path.name.lower() in _TABLES_BY_FILE_NAME


def open_feed(path: Path) -> Feed:
    """Locate the tables of the feed at `path`, without reading them.

    Raises:
        InputError: `path` contains no feed, or several at the same depth.
        LimitError: The tables are larger than `MAX_DECOMPRESSED_BYTES` in total.
    """
    files = _list_files(path)
    directories: dict[PurePosixPath, dict[str, InputFile]] = {}
    for name, file in sorted(files.items()):
        if table := _TABLES_BY_FILE_NAME.get(name.name.lower()):
            directories.setdefault(name.parent, {})[table] = file
    candidates = [name for name, tables in directories.items() if _MARKER_TABLES & tables.keys()]
    if not candidates:
        raise InputError(
            f"{path}: this is not a GTFS feed: it has no stop_times.txt. "
            "If it contains another format or another zip archive, extract it"
        )
    min_depth = min(len(directory.parts) for directory in candidates)
    root, *other_roots = (name for name in candidates if len(name.parts) == min_depth)
    if other_roots:
        roots = format_list(map(str, [root, *other_roots]))
        raise InputError(f"{path}: there are several feeds, in {roots}. Pass only one")
    table_files = directories[root]
    if (size := sum(file.size for file in table_files.values())) > MAX_DECOMPRESSED_BYTES:
        raise LimitError(
            f"{path}: the feed decompresses to {size / 2**30:,.1f} GiB, "
            f"and the limit is {MAX_DECOMPRESSED_BYTES >> 30} GiB"
        )
    for file in table_files.values():
        register_input(file.path)
    members = {
        str(name.relative_to(root)): file
        for name, file in files.items()
        if name.is_relative_to(root) and not {"..", "/"} & set(name.parts)
    }
    return Feed(str(path), table_files, members)


def _list_files(path: Path) -> dict[PurePosixPath, InputFile]:
    """Return the files that may belong to the feed at `path`, by their paths relative to it."""
    if not path.is_dir():
        return {
            PurePosixPath(file.member.filename.replace("\\", "/")): file
            for file in list_zip_members(path, allows_gzip=False)
            if file.member
        }
    return {
        name: InputFile(file, file.stat().st_size, allows_gzip=False)
        for directory in {table.parent for table in _find_table_files(path)}
        for file in directory.iterdir()
        if file.is_file() and file.suffix.lower() in (".txt", ".csv", ".geojson")
        if "__MACOSX" not in (name := PurePosixPath(file.relative_to(path))).parts
    }


def _find_table_files(directory: Path) -> list[Path]:
    """Return the tables at the smallest depth below `directory` at which there is a feed."""
    with suppress(OSError):
        for depth in range(_MAX_SEARCH_DEPTH + 1):
            tables = {
                file: table
                for file in directory.glob("*/" * depth + "*.*")
                if (table := _TABLES_BY_FILE_NAME.get(file.name.lower())) and file.is_file()
            }
            if _MARKER_TABLES.intersection(tables.values()):
                return list(tables)
    return []
