"""Streaming the XML elements that a timetable needs into one table for each tag."""

import codecs
import datetime
from contextlib import closing
from dataclasses import dataclass
from typing import Any
from xml.parsers import expat

import polars as pl

from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.ticks import MAX_DURATION_MINUTES
from maxplus.formats.archive import InputFile, ProgressCallback

# For each tag that is read: the ancestor that it must have, if any, and the attributes to read.
_SCHEMA = {
    "ocp": ("", "id name description code abbrevation"),
    "geoCoord": ("ocp", "coord epsgCode"),
    "designator": ("ocp", "entry"),
    "track": ("infrastructure", "id name code type mainDir"),
    "macroscopicNode": ("track", "ocpRef"),
    "crossSection": ("track", "ocpRef"),
    "infrastructure": ("", ""),
    "timetablePeriod": ("", "id startDate endDate"),
    "holiday": ("timetablePeriod", "holidayDate"),
    "operatingPeriod": ("", "id timetablePeriodRef startDate endDate bitMask dayOffset"),
    "operatingDay": ("operatingPeriod", "operatingCode startDate endDate"),
    "operatingDayDeviance": ("operatingDay", "operatingCode holidayOffset ranking"),
    "specialService": ("operatingPeriod", "type singleDate startDate endDate"),
    "category": ("", "id name code abbreviation trainUsage deadrun"),
    "trainPart": ("", "id name line trainNumber categoryRef operator cancellation"),
    "operatingPeriodRef": ("trainPart", "ref startDate endDate"),
    "ocpTT": ("trainPart", "ocpRef ocpType sequence trackInfo trackRef"),
    "times": ("ocpTT", "scope arrival arrivalDay departure departureDay"),
    "sectionTT": ("ocpTT", "distance"),
    "trackRef": ("sectionTT", "ref"),
    "runTimes": ("sectionTT", "minimalTime"),
    "stopDescription": ("ocpTT", "commercial onOff"),
    "stopTimes": ("ocpTT", "minimalTime"),
    "connection": (
        "ocpTT",
        "trainRef trainPartRef ocpRef minConnTime connOperation operatingPeriodRef "
        "notGuaranteed nonConnection",
    ),
    "train": ("", "id name type trainNumber scope cancellation"),
    "trainPartSequence": ("train", "sequence"),
    "trainPartRef": ("trainPartSequence", "ref position"),
    "rostering": ("", "defaultPreProcessingTime defaultPostProcessingTime"),
    "blockPart": ("rostering", "id trainPartRef operatingPeriodRef"),
    "block": ("rostering", "id"),
    "blockPartSequence": ("block", "sequence preProcessingTime postProcessingTime"),
    "blockPartRef": ("blockPartSequence", "ref"),
    "circulation": (
        "rostering",
        "blockRef nextBlockRef operatingPeriodRef nextOperatingPeriodRef startDate endDate",
    ),
}
_BATCH_ROW_COUNT = 100_000
_MAX_DEPTH = 200
_MAX_TAG_BYTES = 2**24
_ENCODINGS_BY_BOM = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DURATION_PATTERN = r"^P(?:0+Y)?(?:0+M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d*\.?\d+)S)?)?$"

type Document = dict[str, Elements]


@dataclass(frozen=True)
class Elements:
    """All elements of one tag. The `parse_` methods return null where an attribute is absent.

    Attributes:
        file_name: The file, for messages.
        tag: The name of the elements.
        rows: Their attributes as text, their `line_number`, and `parent`, the row of the ancestor
            that `_SCHEMA` requires.
    """

    file_name: str
    tag: str
    rows: pl.DataFrame

    def __len__(self) -> int:
        return self.rows.height

    def __getitem__(self, attribute: str) -> pl.Series:
        return self.rows[attribute]

    def reject_where(self, is_invalid: pl.Series, attribute: str, message: str) -> None:
        """Raise `InputError` for the first invalid element, with `message` after the attribute."""
        for row in is_invalid.arg_true().head(1):
            value, line = self[attribute][row], self["line_number"][row]
            cause = (
                f"has no {attribute}" if value is None else f'{attribute}="{value[:60]}" {message}'
            )
            raise InputError(f"{self.file_name}, line {line}: <{self.tag}> {cause}")

    def validate_parsed(self, attribute: str, values: pl.Series, expected: str) -> pl.Series:
        """Return the parsed `values` of `attribute`. A null for a present attribute is an error.

        `expected` describes a valid value, and follows "is not" in the error message.
        """
        is_invalid = values.is_null() & self[attribute].is_not_null()
        self.reject_where(is_invalid, attribute, f"is not {expected}")
        return values.alias(attribute)

    def parse_integers(self, attribute: str, max_magnitude: int = 10**9) -> pl.Series:
        """Return `attribute` as integers within ±`max_magnitude`."""
        values = self[attribute].cast(pl.Int64, strict=False)
        values = values.set(~values.is_between(-max_magnitude, max_magnitude).fill_null(True), None)
        return self.validate_parsed(attribute, values, f"an integer within ±{max_magnitude:,}")

    def parse_booleans(self, attribute: str) -> pl.Series:
        """Return `attribute`, which is true, false, 1 or 0, as booleans."""
        literals = {"true": True, "1": True, "false": False, "0": False}
        text = self[attribute].str.to_lowercase()
        values = text.replace_strict(literals, default=None, return_dtype=pl.Boolean)
        return self.validate_parsed(attribute, values, "true or false")

    def parse_dates(self, attribute: str) -> pl.Series:
        """Return `attribute` as date ordinals."""
        text = self[attribute].str.extract(r"^([1-9]\d{3}-\d\d-\d\d)")
        days_since_epoch = text.str.to_date("%F", strict=False).cast(pl.Int64)
        ordinals = days_since_epoch + datetime.date(1970, 1, 1).toordinal()
        return self.validate_parsed(attribute, ordinals, "a date such as 2027-03-02")

    def parse_durations(self, attribute: str) -> pl.Series:
        """Return `attribute`, an ISO 8601 duration, in minutes."""
        parts = (
            self[attribute].str.extract_groups(_DURATION_PATTERN).struct.unnest().cast(pl.Float64)
        )
        seconds = (part * unit for part, unit in zip(parts, (86_400, 3600, 60, 1), strict=True))
        minutes = pl.DataFrame(seconds).sum_horizontal() / 60
        is_invalid = parts.max_horizontal().is_null() | (minutes > MAX_DURATION_MINUTES)
        expected = "a duration of up to a week, such as PT1M30S"
        return self.validate_parsed(attribute, minutes.set(is_invalid, None), expected)

    def resolve_references(
        self, attribute: str, targets: Elements, *, optional: bool = False
    ) -> pl.Series:
        """Return the row of `targets` whose id each element's `attribute` holds.

        An `optional` attribute may be absent, which gives null.
        """
        ids = targets["id"]
        targets.reject_where(ids.is_null() | ~ids.is_first_distinct(), "id", "is a duplicate")
        rows = self[attribute].cast(pl.Enum(ids), strict=False).to_physical().cast(pl.Int64)
        is_invalid = rows.is_null() & (self[attribute].is_not_null() | (not optional))
        self.reject_where(is_invalid, attribute, f"is the id of no <{targets.tag}>")
        return rows

    def gather_by_parent(self, values: pl.Series, parents: Elements) -> pl.Series:
        """Return for each of `parents` the item of `values` for its first child here, or null."""
        first_children = self["parent"].is_first_distinct().arg_true()
        rows = pl.Series(dtype=pl.UInt32).extend_constant(None, len(parents))
        return values.gather(rows.scatter(self["parent"].gather(first_children), first_children))


def read_elements(file: InputFile, progress: ProgressCallback) -> Document:
    """Parse a railML 2 file. Entities are rejected, so that no other file is ever opened."""
    with closing(file.iter_chunks(progress)) as chunks:
        chunk = next(chunks, b"")
        # The byte order mark overrides the XML declaration, which editors do not update.
        encodings = (name for bom, name in _ENCODINGS_BY_BOM.items() if chunk.startswith(bom))
        collector, byte_count = _ElementCollector(str(file), next(encodings, None)), 0
        parser = collector.parser
        try:
            while chunk:
                parser.Parse(chunk)
                byte_count += len(chunk)
                if byte_count - parser.CurrentByteIndex > _MAX_TAG_BYTES:
                    limit = f"{_MAX_TAG_BYTES >> 20} MiB"
                    raise LimitError(f"{collector.location}: a tag is longer than {limit}")
                chunk = next(chunks, b"")
            parser.Parse(b"", True)
        except expat.ExpatError as error:
            cause = expat.ErrorString(error.code)
            if cause in ("no element found", "unclosed token"):
                cause = "the file is truncated" if collector.has_root else "the file is empty"
            elif "invalid token" in cause:
                cause = (
                    f"the character in column {error.offset + 1} is not allowed there, or not in "
                    "the encoding that line 1 declares"
                )
            raise InputError(f"{file}, line {error.lineno}: not valid XML: {cause}") from None
        except InputError:
            raise
        except LookupError, ValueError:
            raise InputError(
                f"{file}, line 1: the declared encoding is not supported. Save the file as UTF-8"
            ) from None
    return {
        tag: Elements(str(file), tag, table.finish()) for tag, table in collector.tables.items()
    }


class _TableBuilder:
    """The rows collected so far for one tag. `open_row` is that of the open element, or −1."""

    def __init__(self, ancestor: str, attributes: str) -> None:
        self.ancestor, self.attributes = ancestor, attributes.split()
        self.row_count, self.open_row = 0, -1
        self.pending_rows: list[tuple[Any, ...]] = []
        self._batches: list[pl.DataFrame] = []

    def flush(self) -> None:
        """Convert `pending_rows` to a data frame, which takes far less memory."""
        attributes = dict.fromkeys(self.attributes, pl.String)
        schema = {"line_number": pl.Int64, "parent": pl.Int64, **attributes}
        rows = pl.DataFrame(self.pending_rows, schema, orient="row")
        self._batches.append(
            rows.with_columns(pl.col(pl.String).str.strip_chars().replace("", None))
        )
        self.pending_rows.clear()

    def finish(self) -> pl.DataFrame:
        """Flush the pending rows, and return all rows as `Elements.rows`."""
        self.flush()
        return pl.concat(self._batches, rechunk=True)


class _ElementCollector:
    """An expat parser whose handlers fill a `_TableBuilder` for each tag of `_SCHEMA`."""

    def __init__(self, file_name: str, encoding: str | None) -> None:
        self.parser = expat.ParserCreate(encoding, " ")
        self.tables = {tag: _TableBuilder(*entry) for tag, entry in _SCHEMA.items()}
        self.has_root = False
        self._file_name = file_name
        self._tables_by_qualified_tag: dict[str, _TableBuilder] = {}
        self._stack: list[_TableBuilder | None] = []
        self.parser.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_NEVER)
        self.parser.EntityDeclHandler = self.parser.SkippedEntityHandler = self._reject_entity
        self.parser.StartElementHandler = self._handle_root
        self.parser.EndElementHandler = self._handle_end

    @property
    def location(self) -> str:
        """The file and the line that the parser has reached, for messages."""
        return f"{self._file_name}, line {self.parser.CurrentLineNumber}"

    def _reject_entity(self, name: str, *_: object) -> None:
        """Raise `InputError` for the declaration or the use of the XML entity `name`."""
        raise InputError(f'{self.location}: entities, such as "{name[:40]}", are not supported')

    def _handle_root(self, qualified_tag: str, attributes: dict[str, str]) -> None:
        """Validate the root element, and read only tags of its namespace from then on.

        `qualified_tag` is the namespace, if any, and the tag, separated by a space.
        """
        namespace, _, tag = qualified_tag.rpartition(" ")
        version = attributes.get("version", "")
        if tag.lower() != "railml":
            raise InputError(f"{self.location}: this is not railML: its root is <{tag[:40]}>")
        if (is_other_version := version.startswith(("1", "3"))) or "/schemas/3." in namespace:
            raise InputError(
                f"{self.location}: this is railML {version[:10] if is_other_version else 3}, which "
                "is not supported. Export the timetable as railML 2 (2.0 to 2.5)"
            )
        prefix = f"{namespace} ".lstrip()
        self._tables_by_qualified_tag = {prefix + tag: table for tag, table in self.tables.items()}
        self._stack.append(None)
        self.has_root, self.parser.StartElementHandler = True, self._handle_start

    def _handle_start(self, qualified_tag: str, attributes: dict[str, str]) -> None:
        """Add a row for an element that is in `_SCHEMA` and inside its required ancestor."""
        if len(self._stack) > _MAX_DEPTH:
            raise LimitError(f"{self.location}: elements are nested more than {_MAX_DEPTH} deep")
        table = self._tables_by_qualified_tag.get(qualified_tag)
        parent = self.tables[table.ancestor].open_row if table and table.ancestor else 0
        if table is None or parent < 0:
            self._stack.append(None)
            return
        values = map(attributes.get, table.attributes)
        table.pending_rows.append((self.parser.CurrentLineNumber, parent, *values))
        table.open_row, table.row_count = table.row_count, table.row_count + 1
        self._stack.append(table)
        if len(table.pending_rows) == _BATCH_ROW_COUNT:
            table.flush()

    def _handle_end(self, _: str) -> None:
        """Close the innermost element, so that it is no longer the parent of new rows."""
        if table := self._stack.pop():
            table.open_row = -1
