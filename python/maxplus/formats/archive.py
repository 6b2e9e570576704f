"""Large input files, read in chunks: uncompressed, gzipped, or members of a zip archive."""

import copy
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable, Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from maxplus._io.atomic_write import register_input
from maxplus._io.input_files import GZIP_SIGNATURE
from maxplus._io.workbook import ZIP_ERRORS
from maxplus._utils.errors import InputError, LimitError

# Receives the completed fraction of some work, from 0 to 1.
type ProgressCallback = Callable[[float], None]

MAX_DECOMPRESSED_BYTES = 16 * 2**30
ARCHIVE_ERRORS = (OSError, ValueError, lzma.LZMAError, *ZIP_ERRORS)

_ZIP_SUFFIXES = (".zip", ".railmlx")
_ZIP_DEFLATE64 = 9
_ZIPFILE_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
# `inflate64` has no output limit, and a few kilobytes can decompress to a hundred megabytes.
_DEFLATE64_INPUT_BYTES = 4096


@dataclass(frozen=True)
class InputFile:
    """A file, or a member of a zip archive. `str()` gives its path for messages.

    Attributes:
        path: The file itself, or the archive that contains `member`.
        size: Its length in bytes, after zip decompression and before gzip decompression.
        member: Its entry in the archive.
        allows_gzip: Whether content that starts with the gzip signature is decompressed.
    """

    path: Path
    size: int
    member: zipfile.ZipInfo | None = None
    allows_gzip: bool = True

    def __str__(self) -> str:
        return f"{self.path}/{self.member.filename}" if self.member else str(self.path)

    @property
    def normalized_name(self) -> PurePosixPath:
        """The file name in lower case, without directories and without a final `.gz`."""
        name = PurePosixPath(str(self).replace("\\", "/")).name
        return PurePosixPath(name.lower().removesuffix(".gz"))

    def iter_chunks(
        self, progress: ProgressCallback | None = None, chunk_size: int = 2**20
    ) -> Generator[bytes]:
        """Yield the decompressed content, and call `progress` after each chunk.

        `chunk_size` is the number of bytes to read at a time; Deflate64 members ignore it.

        Raises:
            InputError: The file is unreadable or damaged.
            LimitError: The content is longer than `MAX_DECOMPRESSED_BYTES`.
        """
        register_input(self.path)
        self._check_length(self.size)
        byte_count = 0
        with closing(self._decompress(chunk_size)) as chunks:
            for chunk, position in chunks:
                self._check_length(byte_count := byte_count + len(chunk))
                yield chunk
                if progress is not None:
                    progress(position / max(self.size, 1))

    def read_prefix(self) -> str:
        """Return the ASCII characters of the first 8 KiB, or "" if the file is unreadable."""
        with suppress(InputError), closing(self.iter_chunks(chunk_size=8192)) as chunks:
            return next(chunks, b"").replace(b"\0", b"").decode("ascii", "ignore").lstrip()
        return ""

    def _check_length(self, byte_count: int) -> None:
        """Raise `LimitError` if `byte_count` exceeds `MAX_DECOMPRESSED_BYTES`."""
        if byte_count > MAX_DECOMPRESSED_BYTES:
            limit = f"{MAX_DECOMPRESSED_BYTES >> 30} GiB"
            raise LimitError(f"{self}: the decompressed size exceeds the limit of {limit}")

    def _decompress(self, chunk_size: int) -> Generator[tuple[bytes, int]]:
        """Yield each chunk with the position reached, from 0 to `size`."""
        try:
            with ExitStack() as stack:
                stream: IO[bytes] = stack.enter_context(self.path.open("rb"))
                if self.member:
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    if self.member.compress_type == _ZIP_DEFLATE64:
                        yield from _decompress_deflate64(archive, self.member)
                        return
                    if self.member.compress_type not in _ZIPFILE_METHODS:
                        raise zipfile.BadZipFile(
                            f"compression method {self.member.compress_type} is not supported. "
                            "Extract the archive, and pass the directory"
                        )
                    stream = stack.enter_context(archive.open(self.member))
                is_gzip = self.allows_gzip and stream.read(2) == GZIP_SIGNATURE
                stream.seek(0)
                content = stack.enter_context(gzip.GzipFile(fileobj=stream)) if is_gzip else stream
                while chunk := content.read(chunk_size):
                    yield chunk, stream.tell()
                if self.member and stream.tell() != self.size:
                    raise zipfile.BadZipFile("the length differs from that in the zip directory")
        except ARCHIVE_ERRORS as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{self}: cannot be read: {cause}") from None


def _decompress_deflate64(
    archive: zipfile.ZipFile, member: zipfile.ZipInfo
) -> Generator[tuple[bytes, int]]:
    """Yield each chunk of a Deflate64 `member` with the position reached.

    Windows compresses large files with this method, which `zipfile` does not support.
    """
    try:
        import inflate64
    except ImportError:
        raise zipfile.BadZipFile(
            "it is compressed with Deflate64. Extract the archive and pass the directory, or "
            "install maxplus[zip]"
        ) from None
    # `zipfile` returns the compressed bytes of an entry that is marked as stored and has no CRC.
    stored: Any = copy.copy(member)
    stored.compress_type, stored.file_size = zipfile.ZIP_STORED, member.compress_size
    stored.CRC = None
    inflater, checksum, position = inflate64.Inflater(), 0, 0
    with archive.open(stored) as stream:
        while position <= member.file_size and (compressed := stream.read(_DEFLATE64_INPUT_BYTES)):
            if chunk := inflater.inflate(compressed):
                position, checksum = position + len(chunk), zlib.crc32(chunk, checksum)
                yield chunk, position
    if position != member.file_size or checksum != member.CRC:
        raise zipfile.BadZipFile("the length or the CRC-32 differs from that in the zip directory")


def list_zip_members(path: Path, *, allows_gzip: bool = True) -> list[InputFile]:
    """Return the files in the zip archive at `path`, without macOS's resource forks.

    With `allows_gzip`, a member that is gzip-compressed is also decompressed when it is read.

    Raises:
        InputError: The archive is unreadable or damaged.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            return [
                InputFile(path, member.file_size, member, allows_gzip)
                for member in archive.infolist()
                if not member.is_dir() and "__MACOSX" not in member.filename
            ]
    except ARCHIVE_ERRORS as error:
        raise InputError(f"{path}: the zip archive is damaged or cannot be read: {error}") from None


def list_input_files(path: Path) -> list[InputFile]:
    """Return the files in a zip archive or a directory, or else the file at `path` itself.

    The list is empty if `path` is unreadable or not a regular file, such as a pipe.
    """
    with suppress(OSError, InputError):
        if path.is_dir():
            files = (file for file in sorted(path.iterdir()) if not file.name.startswith("."))
            return [InputFile(file, file.stat().st_size) for file in files if file.is_file()]
        if path.is_file() and path.suffix.lower() in _ZIP_SUFFIXES:
            return list_zip_members(path)
        if path.is_file():
            return [InputFile(path, path.stat().st_size)]
    return []
