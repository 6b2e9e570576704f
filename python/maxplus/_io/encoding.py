"""Decoding a file's bytes to normalised text."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError, LimitError

_MAX_LINE_BYTES = 2**20

_WIDE_ENCODINGS = ("utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# The candidates for chardet. It misreads short lists of names less often with these than with all
# that it knows. Excel's "CSV (Macintosh)" and "CSV (MS-DOS)" are mac-roman and cp850.
_CANDIDATE_ENCODINGS = (
    *("utf-8", *_WIDE_ENCODINGS, *(f"cp{number}" for number in range(1250, 1259))),
    *("cp874", "cp932", "cp949", "gb18030", "big5hkscs", "mac-roman", "cp850", "cp866", "koi8-r"),
)

# A wrong code page turns letters into symbols, so every non-ASCII character is part of the word.
_NON_ASCII_WORD = re.compile(
    r"(?:\w|[^\s\x00-\x7f]){0,15}[^\s\x00-\x7f](?:\w|[^\s\x00-\x7f]){0,15}"
)
_MARKDOWN_CODE_BLOCK = re.compile(r"\A\s*```\w*[ \t]*(\n.*\n)```\s*\Z", re.DOTALL)
_DOS_END_OF_FILE = "\x1a"


class EncodingGuessed(Diagnostic, code="encoding_guessed", severity="warning"):
    """A file is not Unicode. `example` is its first non-ASCII word in the guessed `encoding`."""

    file_name: str
    encoding: str
    example: str | None

    def __str__(self) -> str:
        example = f', which gives "{self.example}"' if self.example else ""
        return (
            f"{self.file_name} is not UTF-8 and was read as {self.encoding}{example}. "
            "If names look wrong, save it as UTF-8."
        )


class Utf8Chunk(NamedTuple):
    """Complete lines of a file in UTF-8, and the warnings from decoding them."""

    data: bytes
    diagnostics: tuple[Diagnostic, ...]
    is_last: bool


def decode_text(
    data: bytes, file_name: str, code_page: str | None = None
) -> tuple[str, tuple[EncodingGuessed, ...]]:
    """Return `data` as normalised text, and a warning if a code page had to be guessed.

    Args:
        data: The bytes, in any of `_CANDIDATE_ENCODINGS`.
        file_name: The file's name, for messages.
        code_page: The encoding to use, without detection or warning, if `data` is not UTF-8.

    Raises:
        InputError: `data` is truncated or damaged text in a UTF encoding.
    """
    sample = data = data.removeprefix(codecs.BOM_UTF8)
    # UTF-8 skips chardet, whose import alone takes 50 ms. UTF-16 can be valid UTF-8 with NULs.
    if not _has_leading_nul(data):
        try:
            return _normalize_text(data.decode()), ()
        except UnicodeDecodeError as error:
            # chardet examines only the start of its input, so skip most of the valid text.
            sample = data[max(error.start - 4096, 0) :].rstrip(b"\0")
    encoding = code_page or _detect_encoding(sample, file_name)
    if encoding.startswith("utf"):
        try:
            return _normalize_text(data.decode(encoding)), ()
        except UnicodeDecodeError:
            raise InputError(
                f"{file_name}: the {encoding.upper()} text is truncated or damaged"
            ) from None
    text = _normalize_text(data.decode(encoding, "replace"))
    if code_page or text.isascii():
        return text, ()
    word = _NON_ASCII_WORD.search(text)
    example = word.group() if word else None
    return text, (EncodingGuessed(file_name=file_name, encoding=encoding, example=example),)


def convert_to_utf8(
    data: bytes, file_name: str, code_page: str | None = None
) -> tuple[bytes, tuple[EncodingGuessed, ...]]:
    """Return `decode_text` encoded as UTF-8. ASCII is not copied, and keeps its line endings.

    `code_page`, if not None, is the encoding to assume for `data` that is not UTF-8.
    """
    head = data[:2048]
    if data.isascii() and b"\0" not in head and b"```" not in head and data[-1:] != b"\x1a":
        return data, ()
    text, diagnostics = decode_text(data, file_name, code_page)
    return text.encode(), diagnostics


def iter_utf8_chunks(raw_chunks: Iterator[bytes], file_name: str) -> Iterator[Utf8Chunk]:
    """Convert a stream of bytes to UTF-8, and yield it in chunks that end at a line ending.

    There is at least one chunk. A code page is guessed once, from the first chunk that needs it.
    """
    chunk, partial_line, code_page, wide_decoder = next(raw_chunks, b""), b"", None, None
    if _has_leading_nul(chunk):
        # chardet recognises UTF-32 only in complete code units.
        encoding = _detect_encoding(chunk[: len(chunk) // 4 * 4], file_name)
        if encoding in _WIDE_ENCODINGS:
            wide_decoder = codecs.getincrementaldecoder(encoding)("replace")
    while True:
        next_chunk = next(raw_chunks, b"")
        is_last = not next_chunk
        if wide_decoder:
            chunk = wide_decoder.decode(chunk, is_last).encode()
        # A final "\r" may be the first half of "\r\n".
        end = len(chunk) if is_last else (chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1)
        if end or is_last:
            lines, partial_line = partial_line + memoryview(chunk)[:end], chunk[end:]
            data, diagnostics = convert_to_utf8(lines, file_name, code_page)
            yield Utf8Chunk(data, diagnostics, is_last)
            if is_last:
                return
            code_page = diagnostics[0].encoding if diagnostics else code_page
        elif len(partial_line := partial_line + chunk) > _MAX_LINE_BYTES:
            raise LimitError(f"{file_name}: a line is longer than {_MAX_LINE_BYTES:,} bytes")
        chunk = next_chunk


def _has_leading_nul(data: bytes) -> bool:
    """Return whether the first 2 KiB of `data` contain a NUL byte that is not trailing padding."""
    return b"\0" in data[:2048].rstrip(b"\0")


def _detect_encoding(data: bytes, file_name: str) -> str:
    """Return the codec name that chardet detects, or raise `InputError` for binary data."""
    import chardet

    encoding = chardet.detect(
        data,
        include_encodings=_CANDIDATE_ENCODINGS,
        compat_names=False,
        no_match_encoding=None,
    )["encoding"]
    if encoding is None:
        raise InputError(f"{file_name}: this is not a text file")
    return encoding


def _normalize_text(text: str) -> str:
    """Return `text` in NFC with LF line endings, without invisible characters or a code fence."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\u200b", "")
        text = text.replace("\xa0", " ").replace("\u202f", " ")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\0", "").removesuffix(_DOS_END_OF_FILE)
    code_block = _MARKDOWN_CODE_BLOCK.match(text)
    return code_block.group(1) if code_block else text
