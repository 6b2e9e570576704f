"""Converting a table with one row per trip from a 12-hour clock whose times lack AM and PM."""

import re

from maxplus._io.columns import normalize_header
from maxplus._io.worksheets import Cell
from maxplus._utils.diagnostics import Diagnostic
from maxplus.formats.sheet.blocks import Row
from maxplus.formats.sheet.row_tables import RowTable
from maxplus.formats.sheet.times import HOUR_AND_MINUTES, estimate_minutes

_HALF_DAY = 720
_MERIDIEM_TITLE = re.compile(r"([ap])m(?:trips?|services?|times?|peak|schedule)?")


class TwelveHourClock(Diagnostic, code="twelve_hour_clock", severity="assumption"):
    """Times without AM or PM are on a 12-hour clock. `text` is the first that is converted."""

    location: str
    text: str
    time: str

    def __str__(self) -> str:
        return f"{self.location}: the clock has 12 hours, so {self.text} is read as {self.time}."


def parse_meridiem(text: str) -> str:
    """Return "a" or "p" for a label such as `AM` or `P.M. trips`, or else ""."""
    match = _MERIDIEM_TITLE.fullmatch(normalize_header(text[:40]))
    return match[1] if match else ""


def convert_to_24_hours(table: RowTable, diagnostics: list[Diagnostic]) -> list[Row]:
    """Return the rows of `table`, with the hours converted if all are from 1 to 12.

    A trip starts in the half of the day that a label in or above its row names, or else in that of
    the previous trip, until the hours start again after 12. A conversion adds to `diagnostics`.
    """
    texts = {row[column].text for row in table.rows for column in table.stops if column in row}
    matches = {text: match for text in texts if (match := HOUR_AND_MINUTES.match(text))}
    matches = {text: match for text, match in matches.items() if estimate_minutes(text) >= 0}
    hours = {int(match["hour"]) for match in matches.values()}
    if not hours <= set(range(1, 13)) or all(match["meridiem"] for match in matches.values()):
        return table.rows
    rows, previous_start, has_meridiem = [], None, False
    first_conversion: tuple[Cell, str] | None = None
    for section in table.sections:
        meridiem = "".join(_find_meridiem(table, row) for row in section.preamble)[-1:]
        for row in section.rows:
            meridiem = (
                _find_meridiem(table, {c: row[c] for c in table.labels if c in row}) or meridiem
            )
            cells = {c: row[c] for c in table.stops if c in row and row[c].text in matches}
            row_matches = [matches[cell.text] for cell in cells.values()]
            has_meridiem |= bool(meridiem or any(match["meridiem"] for match in row_matches))
            # Until the clock is known to have 12 hours, 6:00 after 12:00 is a trip out of order.
            is_morning = all(4 <= int(match["hour"]) < 12 for match in row_matches[:1])
            is_literal = is_morning and not (has_meridiem or first_conversion)
            times = _resolve_times(row_matches, meridiem, None if is_literal else previous_start)
            converted = dict(row)
            for (column, cell), time in zip(cells.items(), times, strict=True):
                if time % (2 * _HALF_DAY) != estimate_minutes(cell.text):
                    start, end = matches[cell.text].span("hour")
                    text = f"{cell.text[:start]}{time // 60 % 24:02}{cell.text[end:]}"
                    converted[column] = cell._replace(text=text)
                    first_conversion = first_conversion or (cell, text)
            if times:
                previous_start, meridiem = times[0], ""
            rows.append(converted)
    if first_conversion and not any(isinstance(item, TwelveHourClock) for item in diagnostics):
        cell, time_text = first_conversion
        text, time_text = (re.sub(r"^.{10}[ T]", "", text) for text in (cell.text, time_text))
        diagnostics.append(TwelveHourClock(location=cell.location, text=text, time=time_text))
    return rows


def _find_meridiem(table: RowTable, row: Row) -> str:
    """Return "a", "p" or "" for the label in `row` nearest to the first stop of `table`."""
    labels = {column: label for column, cell in row.items() if (label := parse_meridiem(cell.text))}
    first_column, last_column = min(table.stops), max(table.stops)
    leading = [label for column, label in labels.items() if column <= first_column]
    others = [label for column, label in labels.items() if column <= last_column + 1]
    return leading[-1] if leading else "".join(others[:1])


def _resolve_times(
    matches: list[re.Match[str]], meridiem: str, previous_start: int | None
) -> list[int]:
    """Return the minutes after midnight of the times of one trip, which may exceed a day.

    `meridiem` is the label of its row, if any, and `previous_start` the first time of the previous.
    """
    times = [estimate_minutes(match.string) for match in matches]
    if not times:
        return times
    anchor = next((index for index, match in enumerate(matches) if match["meridiem"]), 0)
    if not matches[anchor]["meridiem"]:
        clock_time = times[0] % _HALF_DAY
        if meridiem:
            times[0] = clock_time + _HALF_DAY * (meridiem == "p")
        elif previous_start is not None:
            # An earlier time after 4:00 is a trip that is out of order.
            restarts = clock_time < 240 and previous_start % _HALF_DAY - clock_time > 240
            times[0] = clock_time + _HALF_DAY * (previous_start // _HALF_DAY + restarts)
            # A trip that starts at a later stop may precede one that starts before 12:00.
            if clock_time - previous_start % _HALF_DAY > 600 and times[0] > _HALF_DAY:
                times[0] -= _HALF_DAY
    for index in (*range(anchor + 1, len(times)), *range(anchor - 1, -1, -1)):
        if not matches[index]["meridiem"]:
            neighbor = times[index - 1 if index > anchor else index + 1]
            step = (times[index] - neighbor) % _HALF_DAY
            # A decrease of under 4 hours is an error, or a trip that runs from right to left.
            times[index] = neighbor + step - _HALF_DAY * (step > _HALF_DAY - 240)
    return times
