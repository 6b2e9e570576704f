"""Opening input files and reading their bytes, with a size limit and gzip support."""

import gzip
import io
import os
import zlib
from collections.abc import Generator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from maxplus._io.atomic_write import AnyPath, register_input
from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_suggestion

# The limit for a file that is read into memory at once. GTFS tables are streamed instead.
MAX_FILE_BYTES = 2**30

GZIP_SIGNATURE = b"\x1f\x8b"


@contextmanager
def open_input(path: AnyPath) -> Generator[IO[bytes]]:
    """Open a file in binary mode and register it as an input. `OSError` becomes `InputError`."""
    try:
        with Path(path).open("rb") as stream:
            register_input(path)
            yield stream
    except FileNotFoundError:
        raise make_not_found_error(Path(path)) from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def make_not_found_error(path: Path) -> InputError:
    """Return the error for a `path` that does not exist, suggesting a similar name beside it."""
    try:
        sibling_names = [entry.name for entry in path.parent.iterdir()][:2000]
    except OSError:
        sibling_names = []
    suggestion = format_suggestion(path.name, sibling_names)
    return InputError(f"{path}: no such file or directory.{suggestion}")


def read_bytes(path: AnyPath) -> bytes:
    """Return a file's content, decompressed if it is gzip. The limit is `MAX_FILE_BYTES`."""
    with open_input(path) as stream:
        size = os.fstat(stream.fileno()).st_size
        # A pipe reports a size of 0.
        data = b"" if size > MAX_FILE_BYTES else stream.read(size or MAX_FILE_BYTES + 1)
    if data.startswith(GZIP_SIGNATURE):
        data = _decompress_gzip(data, str(path))
    if max(size, len(data)) > MAX_FILE_BYTES:
        raise LimitError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES >> 30} GiB")
    return data


def _decompress_gzip(data: bytes, file_name: str) -> bytes:
    """Decompress `data`, stopping as soon as the output exceeds `MAX_FILE_BYTES`."""
    output = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while output.tell() <= MAX_FILE_BYTES and (chunk := stream.read(2**20)):
                output.write(chunk)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{file_name}: the gzip file is damaged: {error}") from None
    return output.getvalue()
