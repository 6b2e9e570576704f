"""The records of a CIF file as rows of 80 bytes. Columns count from 1, as in the specification."""

import datetime
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.encoding import iter_utf8_chunks
from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus.formats.archive import InputFile, ProgressCallback

type ByteArray = NDArray[np.uint8]

_TYPE_NAMES = ("HD", "TI", "TA", "TD", "AA", "BS", "BX", "TN", "LO", "LI", "CR", "LN", "LT", "ZZ")
# The record types: header; TIPLOC insert, amend and delete; association; basic schedule and its
# extra details; train note; origin and intermediate location; change en route; location note;
# terminating location; trailer.
HD, TI, TA, TD, AA, BS, BX, TN, LO, LI, CR, LN, LT, ZZ = range(len(_TYPE_NAMES))
MAX_ORDINAL = datetime.date.max.toordinal()
SPACE = ord(" ")

_RECORD_WIDTH = 80
_BATCH_RECORD_COUNT = 20_000
_UNKNOWN_TYPE = len(_TYPE_NAMES)
# The type of a record, by its first two bytes.
_TYPE_BY_PREFIX = np.full((256, 256), _UNKNOWN_TYPE, np.uint8)
_PREFIXES = np.frombuffer("".join(_TYPE_NAMES).encode(), np.uint8).reshape(-1, 2)
_TYPE_BY_PREFIX[tuple(_PREFIXES.T)] = range(_UNKNOWN_TYPE)
# Entry (a, b) is true if type b may follow type a. Notes (TN, LN) may occur anywhere.
_MAY_FOLLOW = np.zeros((_UNKNOWN_TYPE, _UNKNOWN_TYPE), np.bool_)
_MAY_FOLLOW[np.ix_([HD, TI, TA, TD, AA, BS, BX, LT, ZZ], [HD, TI, TA, TD, AA, BS, ZZ])] = True
_MAY_FOLLOW[np.ix_([LO, LI, CR], [LI, CR, LT])] = True
_MAY_FOLLOW[BS, BX] = _MAY_FOLLOW[[BS, BX], LO] = True


class CharactersReplaced(Diagnostic, code="cif_characters_replaced", severity="warning"):
    """The file has characters that do not fit one byte."""

    file: str

    def __str__(self) -> str:
        return f'{self.file}: CIF is ASCII, and characters beyond Latin-1 are read as "?".'


@dataclass(frozen=True)
class Records:
    """Some records of one file. A field is addressed by its `first` and `last` column.

    Attributes:
        file_name: The file, for messages.
        data: The 80 bytes of each record.
        record_type: One of the constants `HD` to `ZZ`.
        line_number: The line of each record, from 1.
        schedule: The index, among the file's BS records, of the last one up to each record.
    """

    file_name: str
    data: ByteArray
    record_type: ByteArray
    line_number: IntArray
    schedule: IntArray

    def __len__(self) -> int:
        return len(self.line_number)

    def __getitem__(self, rows: IntArray | NDArray[np.bool_]) -> Records:
        data, record_type = self.data[rows], self.record_type[rows]
        return Records(
            self.file_name, data, record_type, self.line_number[rows], self.schedule[rows]
        )

    def filter_types(self, *record_types: int) -> Records:
        """Return the records that have one of `record_types`."""
        return self[np.isin(self.record_type, record_types)]

    def get_bytes(self, first: int, last: int) -> ByteArray:
        """Return a field as a matrix with a row for each record.

        The field spans the columns `first` to `last`, inclusive and counted from 1.
        """
        return self.data[:, first - 1 : last]

    def get_text(self, first: int, last: int) -> pl.Series:
        """Return a field as trimmed text, or null where it is blank.

        The field spans the columns `first` to `last`, inclusive and counted from 1.
        """
        return decode_field(self.get_bytes(first, last))

    def reject_where(
        self, is_invalid: NDArray[np.bool_], message: str, first: int, last: int
    ) -> None:
        """Raise `InputError` for the first invalid record. `{}` in `message` shows the field.

        `is_invalid` has a flag per record. `first` and `last` are columns, as in `get_bytes`.
        """
        if is_invalid.any():
            row = int(is_invalid.argmax())
            value = self.get_bytes(first, last)[row].tobytes().decode("latin-1")
            columns = f"column {first}" if first == last else f"columns {first} to {last}"
            cause = message.format(f'"{value}" ({columns})')
            raise InputError(f"{self.file_name}, line {self.line_number[row]}: {cause}")

    def parse_choice(self, column: int, letters: str, field_name: str) -> pl.Series:
        """Return a one-letter field, after validating that it is among `letters`.

        `column` counts from 1, and `field_name` names the field in the `InputError`.
        """
        is_invalid = ~np.isin(self.data[:, column - 1], list(letters.encode()))
        message = f"{field_name} {{}} is none of {', '.join(letters)}"
        self.reject_where(is_invalid, message, column, column)
        return self.get_text(column, column)

    def parse_dates(self, first: int) -> IntArray:
        """Return the YYMMDD field that starts at column `first` as date ordinals."""
        values, rows = np.unique(
            parse_digits(self.get_bytes(first, first + 5)), return_inverse=True
        )
        days = np.array([_to_ordinal(value) for value in values.tolist()], np.int32)[rows]
        self.reject_where(days < 0, "{} is not a date of the form YYMMDD", first, first + 5)
        return days


class _LineBatch(NamedTuple):
    """A chunk of a file, and the offset, length and line number of each record in it."""

    buffer: ByteArray
    starts: IntArray
    lengths: IntArray
    line_numbers: IntArray

    def extract_records(self, rows: IntArray | slice) -> ByteArray:
        """Return the lines `rows` padded to 80 bytes, since editors strip trailing spaces."""
        windows = np.lib.stride_tricks.sliding_window_view(self.buffer, _RECORD_WIDTH)
        data: ByteArray = windows[self.starts[rows]]
        if ((lengths := self.lengths[rows]) < _RECORD_WIDTH).any():
            data[np.arange(_RECORD_WIDTH) >= lengths[:, None]] = SPACE
        return np.maximum(data, SPACE, out=data)


def decode_field(field: ByteArray) -> pl.Series:
    """Return each row of Latin-1 bytes as trimmed text, or null where it is blank."""
    cells = np.ascontiguousarray(field).view(f"S{field.shape[1]}").ravel()
    if field.max(initial=0) > 127:
        cells = np.strings.encode(np.strings.decode(cells, "latin-1"))
    return pl.Series(cells, dtype=pl.Binary).cast(pl.String).str.strip_chars().replace("", None)


def parse_digits(field: ByteArray) -> IntArray:
    """Return each row of ASCII digits as an integer, or −1 where it has another character."""
    number, is_valid = np.zeros(len(field), np.int32), np.ones(len(field), np.bool_)
    for column in field.T:
        is_valid &= (digit := column - np.uint8(ord("0"))) <= 9
        number = 10 * number + digit
    return np.where(is_valid, number, -1)


def _to_ordinal(yymmdd: int) -> int:
    """Return the ordinal of a date, `MAX_ORDINAL` for the open end 999999, or −1 if invalid.

    The two-digit year of `yymmdd` is in the range 1960 to 2059.
    """
    year, month, day = yymmdd // 10_000, yymmdd // 100 % 100, yymmdd % 100
    try:
        return datetime.date(year + (1900 if year >= 60 else 2000), month, day).toordinal()
    except ValueError:
        return MAX_ORDINAL if yymmdd == 999_999 else -1


def iter_records(
    file: InputFile,
    predicate: Callable[[ByteArray, IntArray], NDArray[np.bool_]],
    progress: ProgressCallback,
    diagnostics: list[Diagnostic],
) -> Iterator[Records]:
    """Validate the order of all records of `file`, and yield some of them, in one or more batches.

    `predicate` takes the arrays `record_type` and `schedule`, and marks the records to yield.
    """
    file_name, previous_type, last_schedule, last_line = str(file), HD, -1, 0
    pending: list[Records] = []
    for batch in _iter_line_batches(file, progress, diagnostics):
        buffer, starts, lengths, line_numbers = batch
        record_type = _TYPE_BY_PREFIX[buffer[starts], buffer[starts + 1]]
        schedule = np.cumsum(record_type == BS, dtype=np.int32) + last_schedule
        if (record_type == _UNKNOWN_TYPE).any():
            row = int(record_type.argmax())
            prefix = buffer[starts[row] :][: min(lengths[row], 20)].tobytes().decode("latin-1")
            raise InputError(
                f'{file_name}, line {line_numbers[row]}: "{prefix}" is not a CIF record'
            )
        ordered_rows = np.flatnonzero((record_type != TN) & (record_type != LN))
        types = np.concatenate([[previous_type], record_type[ordered_rows]])
        if not (is_in_order := _MAY_FOLLOW[types[:-1], types[1:]]).all():
            row = int(is_in_order.argmin())
            cause = _describe_order_error(types[row], types[row + 1])
            raise InputError(f"{file_name}, line {line_numbers[ordered_rows[row]]}: {cause}")
        rows = np.flatnonzero(predicate(record_type, schedule))
        data, lines = batch.extract_records(rows), line_numbers[rows].astype(np.int32)
        pending.append(Records(file_name, data, record_type[rows], lines, schedule[rows]))
        if sum(map(len, pending)) > _BATCH_RECORD_COUNT:
            yield concatenate_records(pending)
            # An empty batch remains, so that the last concatenation has an operand.
            pending = [pending[0][rows[:0]]]
        if len(line_numbers):
            previous_type, last_schedule = int(types[-1]), int(schedule[-1])
            last_line = int(line_numbers[-1])
    if not _MAY_FOLLOW[previous_type, ZZ]:
        raise InputError(f"{file_name}, line {last_line}: the file is truncated within a schedule")
    yield concatenate_records(pending)


def concatenate_records(batches: Iterable[Records]) -> Records:
    """Return one or more `batches` of the same file as one."""
    file_names, *arrays = zip(
        *(
            (batch.file_name, batch.data, batch.record_type, batch.line_number, batch.schedule)
            for batch in batches
        ),
        strict=True,
    )
    return Records(file_names[0], *map(np.concatenate, arrays))


def read_unvalidated_records(file: InputFile, diagnostics: list[Diagnostic]) -> Records:
    """Return every line of a small file of another layout. `record_type` is the first byte."""
    batches = list(_iter_line_batches(file, None, diagnostics))
    data = np.concatenate([batch.extract_records(slice(None)) for batch in batches])
    line_numbers = np.concatenate([batch.line_numbers for batch in batches])
    return Records(str(file), data, data[:, 0], line_numbers, line_numbers)


def _describe_order_error(previous_type: int, record_type: int) -> str:
    """Return the message for a record of `record_type` that cannot follow `previous_type`."""
    name = _TYPE_NAMES[record_type]
    if previous_type in (LO, LI, CR):
        return f"a record {name} comes before the schedule above has its terminus (LT)"
    missing = "origin (LO)" if previous_type in (BS, BX) and record_type != BX else "schedule (BS)"
    return f"a record {name} has no {missing} above it"


def _iter_line_batches(
    file: InputFile, progress: ProgressCallback | None, diagnostics: list[Diagnostic]
) -> Iterator[_LineBatch]:
    """Yield the lines of `file` as Latin-1, without blank lines and comments."""
    line_count, replacement_warning = 0, CharactersReplaced(file=str(file))
    with closing(file.iter_chunks(progress)) as chunks:
        for chunk, encoding_warnings, _ in iter_utf8_chunks(chunks, str(file)):
            diagnostics += encoding_warnings
            if not chunk.isascii():
                # CIF is ASCII, but any other character must still fill exactly one column.
                question_mark_count = chunk.count(b"?")
                chunk = chunk.decode().encode("latin-1", "replace")
                if (
                    chunk.count(b"?") > question_mark_count
                    and replacement_warning not in diagnostics
                ):
                    diagnostics.append(replacement_warning)
            if b"\n" not in chunk:
                chunk = chunk.replace(b"\r", b"\n")
            newline = b"" if chunk.endswith(b"\n") else b"\n"
            buffer = np.frombuffer(b"".join((chunk, newline, b" " * _RECORD_WIDTH)), np.uint8)
            ends = np.flatnonzero(buffer == ord("\n"))
            starts = np.concatenate([[0], ends[:-1] + 1])
            has_text = buffer[starts] > SPACE
            for row in np.flatnonzero(~has_text & (ends - starts > 1)).tolist():
                has_text[row] = bool(chunk[starts[row] : ends[row]].strip())
            # In the RDG's files, a comment starts with a slash.
            rows = np.flatnonzero(has_text & (buffer[starts] != ord("/")))
            yield _LineBatch(buffer, starts[rows], (ends - starts)[rows], rows + line_count + 1)
            line_count += len(ends)
