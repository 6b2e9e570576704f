"""Deciding whether the rows or the columns of a table of times are its trips.

The times alone cannot decide it, since a transposed timetable is a timetable too. So each piece of
evidence adds to a score, which is positive for rows and negative for columns.
"""

import math
import re
from collections.abc import Sequence
from itertools import islice, pairwise
from statistics import fmean, median
from typing import NamedTuple

from maxplus._io.columns import normalize_header
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_list
from maxplus.formats.sheet.blocks import (
    TRAIN_FIELDS,
    get_first_cell,
    get_row_label,
    parse_label,
)
from maxplus.formats.sheet.keywords import ROLE_BY_NAME_WORD
from maxplus.formats.sheet.row_tables import RowTable, list_steps, split_stop_header
from maxplus.formats.sheet.side_by_side import split_side_by_side
from maxplus.formats.sheet.times import estimate_minutes
from maxplus.formats.sheet.weekdays import parse_weekdays
from maxplus.timetable.calls import TIME_COLUMNS

# The scores between these two are ambiguous.
_MAX_COLUMNS_SCORE, _MIN_ROWS_SCORE = -1, 2
# The score of evidence that no other evidence outweighs.
_DECISIVE = 12
# The number of rows and of columns that are examined.
_SAMPLE_SIZE = 150
_USUAL_HEADWAYS = (30, 60, 120)


def select_row_tables(
    worksheets: Sequence[Sequence[RowTable]], *, has_other_trains: bool
) -> set[RowTable]:
    """Return the tables of `worksheets` whose rows are trips.

    An ambiguous table follows the others, if they agree. `has_other_trains` is true if the file
    also has trains in columns outside these tables.

    Raises:
        InputError: A table is ambiguous, and the others do not resolve that.
    """
    row_tables, ambiguous_tables, has_column_trains = [], [], has_other_trains
    for tables in worksheets:
        # Below trains in columns, a row of remarks or platforms resembles a header.
        follows_columns = False
        for table in filter(_may_be_timetable, tables):
            if follows_columns and _find_name_columns(table):
                continue
            if (score := score_orientation(table)) >= _MIN_ROWS_SCORE:
                row_tables.append(table)
            elif score <= _MAX_COLUMNS_SCORE:
                follows_columns = has_column_trains = True
            else:
                ambiguous_tables.append(table)
    if has_column_trains and not row_tables:
        return set()
    for table in ambiguous_tables:
        # A single row of times cannot be trains with one stop each.
        if len(table.rows) > 1 and (has_column_trains or not row_tables):
            raise _make_ambiguity_error(table)
    return {*row_tables, *ambiguous_tables}


def score_orientation(table: RowTable) -> float:
    """Return the evidence that the rows of `table` are trips, minus that for its columns."""
    if not (columns := _find_name_columns(table)):
        return _DECISIVE
    part = split_side_by_side(table)[0]
    headers = [stop.name for stop in part.stops.values() if stop.event != "arrival"]
    headers = headers[:_SAMPLE_SIZE] or [""]
    first_column = min(table.stops)
    # Stops are rarely named to the right of their times.
    side_score = max(_score_stop_names(t) - 4 * (c > first_column) for c, t in columns.items())
    # They are rarely all numbered, so a table with numbers on both sides has trains in columns.
    score = _score_stop_names(headers) - side_score - 2 * all(map(_is_numbered, headers))
    if 2 * sum(map(_is_numbered, headers)) < len(headers):
        score += max(
            2 * (table.labels[column] in ("train", "name")) + 2 * (len(columns) > 1)
            if all(map(_is_numbered, texts))
            else 0
            for column, texts in columns.items()
        )
        # Lines and runs are often lettered, so below such a header letters may be no stops.
        score += 1.5 * any(
            table.labels[column] in ("train", "name", "line") and max(map(len, texts)) == 1
            for column, texts in columns.items()
        )
    return score + _score_events(table, columns) + _score_labels(table) + _score_times(part)


def _find_name_columns(table: RowTable) -> dict[int, list[str]]:
    """Return the first texts of each column that could name the stops if trains were columns."""
    first_column = min(table.stops)
    columns = {
        column: table.list_texts(column)
        for column, label in table.labels.items()
        if column < first_column or label in ("", "stop")
    }
    return {
        column: texts[:_SAMPLE_SIZE]
        for column, texts in columns.items()
        if 3 * len(texts) >= len(table.rows) and (len(set(texts)) > 1 or len(table.rows) == 1)
    }


def _may_be_timetable(table: RowTable) -> bool:
    """Return whether `table` has trains, or else times that are more than small numbers."""
    texts = [cell.text for cell in table.rows[0].values() if cell.column in table.stops]
    has_clock_times = any(estimate_minutes(text) >= 0 or ":" in text for text in texts)
    return has_clock_times or "train" in table.labels.values()


def _list_word_roles(name: str) -> list[str]:
    """Return "stop", "train" or "" for each word of `name`, as in `ROLE_BY_NAME_WORD`."""
    words = re.findall(r"[^\W\d_]+", name)
    return [ROLE_BY_NAME_WORD.get(normalize_header(word), "") for word in words]


def _has_stop_word(name: str) -> bool:
    """Return whether `name` has a word such as "Street", an ordinal number or an intersection."""
    return "stop" in _list_word_roles(name) or bool(re.search(r"\d(st|nd|rd|th)\b| [&@] ", name))


def _is_numbered(name: str) -> bool:
    """Return whether `name` is short and has a number, other than a street's or a stop's code."""
    has_number = re.search(r"\d", re.sub(r"(?<=\w\w\w) \(.*\)", "", name))
    return bool(has_number) and len(name.split()) <= 3 and not _has_stop_word(name)


def _score_stop_names(names: list[str]) -> float:
    """Return the evidence that `names` are those of stops, minus that for trains or lines."""

    def score_words(name: str) -> float:
        roles = _list_word_roles(name)
        if _has_stop_word(name):
            return 3
        if _is_numbered(name):
            return -3 if name.isdigit() or "train" in roles else 0
        if 2 * roles.count("train") >= max(len(roles), 1) or parse_weekdays(name):
            return -4
        return len(roles) > 1

    # Some stops have numbers, but trains have them all or none.
    numbered_share = fmean(map(_is_numbered, names))
    # A line has many trains, but a train calls at a stop once or twice.
    is_repetitive = len(set(names)) <= len(names) / 3 or any(
        first == second == third for (first, second), (_, third) in pairwise(pairwise(names))
    )
    return fmean(map(score_words, names)) - 4 * numbered_share**2 - 4 * is_repetitive


def _score_events(table: RowTable, name_columns: dict[int, list[str]]) -> float:
    """Return the evidence of words such as "dep", in the header and in `name_columns`."""
    events = [stop.event for stop in table.stops.values()]
    # Each train of the wide layout may also have a column of arrivals and one of departures.
    is_paired = events == [*TIME_COLUMNS] * (len(events) // 2)
    score = _DECISIVE * (any(events) and not is_paired)
    for column, texts in name_columns.items():
        if table.labels[column] == "annotation":
            continue
        if column < min(table.stops) and any(split_stop_header(text)[0] for text in texts):
            return score - _DECISIVE
        # Single letters, such as "a" and "d", may also be footnotes.
        if all(parse_label(text) in TIME_COLUMNS for text in texts):
            return score - (_DECISIVE if len(texts[0]) > 1 else 4)
    return score


def _score_labels(table: RowTable) -> float:
    """Return the evidence of the keywords for fields, in and above the header."""
    labels = {label for label in table.labels.values() if label not in ("", "unknown")}
    first_label = next(iter(table.labels.values()))
    score: float = 0
    if "stop" in labels:
        # Alone in the corner, it may label the row of stops.
        score = -3 if len(table.labels) == 1 else -_DECISIVE
    elif len(labels - {"annotation", "platform"}) > 1:
        score = 4
    elif first_label not in ("", "train"):
        # A header in the corner more often labels its column than its row.
        score = 0.5
    # A row of fields has a value for most trains, unlike a title such as `Route, 5`.
    other_rows = (row for section in table.sections for row in section.preamble)
    has_field_row = any(
        get_row_label(row) in ("train", *TRAIN_FIELDS)
        and 3 * len(row.keys() & table.stops) > 2 * len(table.stops)
        and row not in table.header_rows
        for row in other_rows
    )
    return score - 8 * has_field_row


class _StepStatistics(NamedTuple):
    """The steps between consecutive times along the rows of a table, or along its columns.

    Attributes:
        monotonic_share: The share of lines whose times only increase or only decrease.
        regular_share: The share of steps that equal the previous one. A line's only step counts
            as regular if it is a usual headway, and otherwise as half.
        round_share: The share of steps that are a multiple of 5 minutes.
        step: The median step in minutes.
        span: The median sum of a line's steps.
    """

    monotonic_share: float
    regular_share: float
    round_share: float
    step: float
    span: float


def _compute_step_statistics(lines: list[list[str]]) -> _StepStatistics | None:
    """Return the statistics of the times in `lines`, or `None` if none of their times differ."""
    line_steps = [steps for line in lines if (steps := [s for s in list_steps(line) if s])]
    if not line_steps:
        return None
    lengths = [abs(step) for steps in line_steps for step in steps]
    # Runs of a few minutes are often equal.
    repeats = [a == b and abs(a) > 3 for steps in line_steps for a, b in pairwise(steps)]
    return _StepStatistics(
        fmean(min(steps) > 0 or max(steps) < 0 for steps in line_steps),
        fmean(repeats or [1 if length in _USUAL_HEADWAYS else 0.5 for length in lengths]),
        fmean(length % 5 == 0 for length in lengths),
        median(lengths),
        median(sum(map(abs, steps)) for steps in line_steps),
    )


def _score_times(table: RowTable) -> float:
    """Return the evidence of the times.

    A trip's times are in order. Compared with headways, its runs are shorter, less regular and less
    often round, and they add up to less than a day's service.
    """
    rows, columns = table.rows[:_SAMPLE_SIZE], list(islice(table.stops, _SAMPLE_SIZE))
    cells = [[row[column].text if column in row else "" for column in columns] for row in rows]
    across = _compute_step_statistics(cells)
    down = _compute_step_statistics([list(column) for column in zip(*cells, strict=True)])
    if not (across and down):
        return 0
    # Times before 2:00 may be minutes within a period, which decrease where they wrap around.
    may_wrap = max(estimate_minutes(text) for row in cells for text in row) < 120
    if may_wrap and min(across.monotonic_share, down.monotonic_share) < 1:
        return 0
    score = (
        2.5 * (down.regular_share - across.regular_share)
        + (down.round_share - across.round_share)
        + max(-2, min(math.log2(down.step / across.step), 2))
        + ((down.step >= 60) - (across.step >= 60))
        + 2 * ((down.span >= 360) - (across.span >= 360))
    )
    return max(-3.5, min(score, 3.5)) + 6 * (across.monotonic_share - down.monotonic_share)


def _make_ambiguity_error(table: RowTable) -> InputError:
    """Return the error for a table whose rows and columns could both be its trips."""
    side_names = max(_find_name_columns(table).values(), key=_score_stop_names)
    top_names = [stop.name for stop in table.stops.values() if stop.name]
    top, side = (
        format_list((f'"{name[:40]}"' for name in dict.fromkeys(names)), 3)
        for names in (top_names, side_names)
    )
    return InputError(
        f"{get_first_cell(table.header_rows[0]).location}: the stops could be {top}, with a row "
        f'for each trip, or {side}, with a column for each. Write "dep" after the name of the '
        f'first stop: "{top_names[0][:40]} dep" or "{side_names[0][:40]} dep"'
    )
