"""Reading the worksheets of an Excel workbook as text."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from xml.etree import ElementTree

import polars as pl

from maxplus._io.input_files import MAX_FILE_BYTES
from maxplus._utils.errors import InputError, LimitError

MAX_CELLS = 50_000_000

# The exceptions that `zipfile` raises for a damaged or encrypted archive.
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError)

_FILLED_CELL_TAG = r'<(?:\w+:)?c [^>]*?\br="[A-Z]+\d+"(?:[^>]*[^>/])?>'
_ERROR_CELL = re.compile(r'<((?:\w+:)?c) ([^>]*?)\bt="e"([^>]*[^>/]|)>(.*?)</\1>', re.DOTALL)


def is_workbook(data: bytes) -> bool:
    """Return whether `data` starts with the signature of an xlsx (zip) or xls file."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def iter_worksheet_cells(
    data: bytes, file_name: str, preferred_title: str | None
) -> Iterator[tuple[str, pl.DataFrame]]:
    """Yield the title and the stripped cells of each visible, non-empty worksheet in `data`.

    The worksheet called `preferred_title` comes first.
    """
    import fastexcel

    preferred = (preferred_title or "").casefold()
    try:
        workbook = fastexcel.read_excel(
            _preprocess_xlsx(data, file_name) if data.startswith(b"PK") else data
        )
        titles = workbook.sheet_names
        for title in sorted(titles, key=lambda title: title.strip().casefold() != preferred):
            worksheet = workbook.load_sheet(title, header_row=None, skip_rows=0, dtypes="string")
            if worksheet.width and worksheet.visible == "visible":
                text = pl.all().str.normalize("NFC").str.replace_all("[\xa0\u202f]", " ")
                yield title, worksheet.to_polars().select(text.str.strip_chars())
    except (fastexcel.FastExcelError, ElementTree.ParseError, *ZIP_ERRORS) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"{file_name}: the file is damaged, password-protected or not a workbook: {reason}"
        ) from None


def _preprocess_xlsx(data: bytes, file_name: str) -> bytes:
    """Check the size of an xlsx file, and return it with its error cells converted to text.

    fastexcel allocates a worksheet's entire bounding rectangle, and reads `#REF!` as an empty cell.
    """
    rewritten_members = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise LimitError(f"{file_name}: it unpacks to more than {MAX_FILE_BYTES >> 30} GiB")
        for member in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", member):
                continue
            xml = archive.read(member).decode(errors="replace")
            _check_worksheet_extent(xml, file_name)
            if 't="e"' in xml:
                rewritten_members[member] = _ERROR_CELL.sub(r'<\1 \2t="str"\3>\4</\1>', xml)
        if not rewritten_members:
            return data
        output = io.BytesIO()
        with zipfile.ZipFile(output, "w") as copy:
            for member in archive.namelist():
                copy.writestr(member, rewritten_members.get(member) or archive.read(member))
    return output.getvalue()


def _check_worksheet_extent(xml: str, file_name: str) -> None:
    """Raise `LimitError` if the bounding rectangle of the filled cells exceeds `MAX_CELLS`.

    `xml` is the XML text of one worksheet.
    """
    tags = pl.Series([xml]).str.extract_all(_FILLED_CELL_TAG).explode(empty_as_null=False)
    if tags.is_empty():
        return
    column_labels = tags.str.extract(r'\br="([A-Z]+)').unique()
    last_label = max(column_labels, key=lambda label: (len(label), label))
    row_count = max(tags.str.extract(r'\br="[A-Z]+(\d{1,12})').cast(pl.Int64).unique())
    column_count = sum((ord(letter) - 64) * 26**i for i, letter in enumerate(reversed(last_label)))
    if row_count * column_count > MAX_CELLS:
        raise LimitError(
            f"{file_name}: a worksheet extends to column {last_label} and row {row_count:,}, which "
            f"exceeds the limit of {MAX_CELLS:,} cells. Delete the cells outside the table"
        )
