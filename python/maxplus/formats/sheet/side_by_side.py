"""Splitting a table with one row per trip where its rows hold several trips side by side."""

from dataclasses import replace
from itertools import groupby, pairwise

from maxplus.formats.sheet.row_tables import RowTable, list_steps

# The fields that a table inherits from the table to its left, unless it has such columns.
_TRIP_LABELS = ("train", "name", "line")


def split_side_by_side(table: RowTable) -> list[RowTable]:
    """Return the tables that stand side by side in `table`, from left to right.

    Each has its own columns of fields, and those of the first table that it lacks.
    """
    parts = [
        part
        for separated in _split_at_gaps(table)
        for repeated in _split_at_repeats(table, separated)
        for part in _split_at_reversal(table, repeated)
    ]
    first_labels = {c: label for c, label in table.labels.items() if c < parts[0][0]}
    tables, start = [], 0
    for part, next_part in pairwise([*parts, []]):
        # The columns between two tables belong to the right one from an empty column or a name on.
        between = range(part[-1] + 1, next_part[0] if next_part else 0)
        boundaries = (c for c in between if table.labels.get(c, "name") in _TRIP_LABELS)
        end = next(boundaries, part[-1] + 1) if next_part else max([start, *table.labels]) + 1
        labels = {c: label for c, label in table.labels.items() if start <= c < end}
        if not any(column < part[0] and table.list_texts(column) for column in labels):
            labels = first_labels | labels
        stops = {column: table.stops[column] for column in part}
        tables.append(replace(table, stops=stops, labels=labels))
        start = end
    return tables


def _list_stop_names(table: RowTable, columns: list[int]) -> list[str]:
    """Return the name of the stop in each of `columns`."""
    return [table.stops[column].name for column in columns]


def _split_at_gaps(table: RowTable) -> list[list[int]]:
    """Split the columns of times at each empty column, and at each column of trains or lines."""
    columns = list(table.stops)
    first_labels = {label for column, label in table.labels.items() if column < columns[0]}

    def is_separator(column: int) -> bool:
        label = table.labels.get(column)
        return label is None or label in _TRIP_LABELS or (label == "days" and label in first_labels)

    parts = [[columns[0]]]
    for left, right in pairwise(columns):
        if any(map(is_separator, range(left + 1, right))):
            parts.append([])
        parts[-1].append(right)
    # Empty columns between single stops only space them.
    has_two_stops = all(len(set(_list_stop_names(table, part))) > 1 for part in parts)
    return parts if has_two_stops else [columns]


def _split_at_repeats(table: RowTable, columns: list[int]) -> list[list[int]]:
    """Split `columns` if they repeat one sequence of stops, as for the morning and the evening."""
    names = _list_stop_names(table, columns)
    for length in range(2, len(names) // 2 + 1):
        is_repeated = len(names) % length == 0 and names[length:] == names[:-length]
        if is_repeated and not _is_one_train(table, columns, length):
            return [columns[start : start + length] for start in range(0, len(names), length)]
    return [columns]


def _split_at_reversal(table: RowTable, columns: list[int]) -> list[list[int]]:
    """Split `columns` between two columns of a terminus, where the return trips start."""
    runs = [list(run) for _, run in groupby(columns, lambda column: table.stops[column].name)]
    names = _list_stop_names(table, [run[0] for run in runs])
    last_indices = {name: index for index, name in enumerate(names)}
    # The last index at which a stop before the current one is visited again.
    last_revisit = 0
    for index in range(1, len(runs) - 1):
        last_revisit = max(last_revisit, last_indices[names[index - 1]])
        if len(runs[index]) < 2 or last_revisit <= index:
            continue
        position = columns.index(runs[index][(len(runs[index]) + 1) // 2])
        earlier, later = set(names[:index]), set(names[index + 1 :])
        is_mirrored = names[index - 1] == names[index + 1] and 2 * len(earlier & later) > len(later)
        if 2 * _count_breaks(table, columns, position) > len(table.rows) or (
            is_mirrored and not _is_one_train(table, columns, position)
        ):
            return [columns[:position], columns[position:]]
    return [columns]


def _is_one_train(table: RowTable, columns: list[int], position: int) -> bool:
    """Return whether the rows name their trains, and these run on past `columns[position]`."""
    has_names = any(label == "train" and c < columns[0] for c, label in table.labels.items())
    has_gap = columns[position] - columns[position - 1] > 1
    return has_names and not has_gap and not _count_breaks(table, columns, position)


def _count_breaks(table: RowTable, columns: list[int], position: int) -> int:
    """Return the number of rows whose times change direction at `columns[position]`."""
    nearby = columns[max(position - 3, 0) : position + 1]
    steps = (list_steps([row[c].text for c in nearby if c in row]) for row in table.rows)
    return sum(min(row, default=0) < 0 < max(row, default=0) for row in steps)
