"""Reading the wide layout: one column or one row per train, in blocks on any worksheets."""

import re
from collections import Counter
from collections.abc import Sequence

import polars as pl

from maxplus._io.worksheets import Cell, Worksheet
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_list
from maxplus.formats.sheet.block_reader import Train
from maxplus.formats.sheet.calls import Call, SheetCalls, WorksheetSkipped
from maxplus.formats.sheet.keywords import OPTIONAL_COLUMNS
from maxplus.formats.sheet.times import estimate_minutes
from maxplus.formats.sheet.worksheet_trains import read_worksheet_trains
from maxplus.timetable.calls import TIME_COLUMNS


class WideLayoutDetected(Diagnostic, code="wide_layout_detected", severity="assumption"):
    """The worksheets `titles` have one column or row per train. The first is an example."""

    train_count: int
    titles: tuple[str, ...]
    train: str
    from_stop: str
    to_stop: str
    has_row_per_train: bool

    def __str__(self) -> str:
        titles = format_list(f'"{title}"' for title in self.titles)
        worksheets = f" on the sheets {titles}" if len(self.titles) > 1 else ""
        arrangement = "in rows" if self.has_row_per_train else "side by side"
        return (
            f"The sheet has {format_count(self.train_count, 'train')} {arrangement}{worksheets}, "
            f'such as "{self.train}" from {self.from_stop} to {self.to_stop}.'
        )


def read_wide_layout(worksheets: Sequence[Worksheet], weekday: int | None) -> SheetCalls | None:
    """Combine the trains of all blocks of the wide layout, or return `None` if there are none.

    A worksheet is skipped if it has a train of an earlier one with different times. `weekday` is
    the day to read, if the user chose one, where Monday is 0.
    """
    trains: list[Train] = []
    trains_by_name: dict[str, Train] = {}
    titles, warnings, separator = [], list[Diagnostic](), ""
    contents = read_worksheet_trains(worksheets, weekday, warnings)
    for content in contents:
        worksheet, new_trains = content.worksheet, content.trains
        variants = (
            train
            for train in new_trains
            if train.has_unique_name and _are_train_variants(trains_by_name.get(train.name), train)
        )
        if variant := next(variants, None):
            warnings.append(WorksheetSkipped(worksheet=worksheet.name, train=variant.name))
            continue
        for train in new_trains:
            if not train.has_unique_name:
                trains.append(train)
            elif not (
                train.name in trains_by_name
                and train.may_continue
                and _merge_train(trains_by_name[train.name], train)
            ):
                trains.append(train)
                trains_by_name[train.name] = train
        if new_trains:
            titles.append(worksheet.title)
            separator = separator or worksheet.separator
            warnings += worksheet.diagnostics
        warnings += content.diagnostics
    if not trains:
        return None
    calls = [call for train in trains for call in train.calls]
    names = _assign_unique_names(trains)
    columns = {
        name: [call[name].text if name in call else None for call in calls]
        for name in ("stop", *TIME_COLUMNS, *(column.name for column in OPTIONAL_COLUMNS))
    }
    columns["train"] = [
        name for name, train in zip(names, trains, strict=True) for _ in train.calls
    ]

    def format_cell_location(row: int, column: str) -> str:
        call = calls[row]
        return next(call[name] for name in (column, *TIME_COLUMNS) if name in call).location

    assumption = WideLayoutDetected(
        train_count=len(trains),
        titles=tuple(titles),
        train=names[0],
        from_stop=trains[0].stops[0],
        to_stop=trains[0].stops[-1],
        has_row_per_train=next(content.has_row_per_train for content in contents if content.trains),
    )
    rows = pl.DataFrame(columns, dict.fromkeys(columns, pl.String))
    diagnostics = (assumption, *dict.fromkeys(warnings))
    has_weekdays = any(content.has_weekdays for content in contents)
    return SheetCalls(rows, format_cell_location, separator, diagnostics, has_weekdays)


def _are_train_variants(earlier: Train | None, train: Train) -> bool:
    """Return whether two trains of one name have the same stops but different times."""
    if earlier is None or earlier.stops != train.stops:
        return False
    return not _are_calls_consistent(earlier.calls, train.calls)


def _are_calls_consistent(calls: list[Call], other_calls: list[Call]) -> bool:
    """Return whether the calls have the same stops and, if there are several, the same times."""
    names = ("stop", *TIME_COLUMNS) if len(calls) > 1 else ("stop",)
    return all(
        call[name].text == other[name].text
        for call, other in zip(calls, other_calls, strict=True)
        for name in names
        if name in call and name in other
    )


def _merge_train(train: Train, fragment: Train) -> bool:
    """Merge `fragment`, from another block, into `train` if it continues, precedes or repeats it.

    Return whether it was merged.
    """
    for head, tail in ((train, fragment), (fragment, train)):
        junction, start = tail.stops[0], len(head.calls)
        if junction in head.stops:
            start -= 1 + head.stops[::-1].index(junction)
        overlap = head.calls[start : start + len(tail.calls)]
        extension = tail.calls[len(overlap) :]
        previous_call = head.calls[start if overlap else start - 1]
        times = [estimate_minutes(_get_last_time(c).text) for c in (previous_call, tail.calls[0])]
        gap_minutes = (times[1] - times[0]) % 1440 if min(times) >= 0 else 0
        revisits_stop = not {call["stop"].text for call in extension}.isdisjoint(head.stops)
        if revisits_stop or gap_minutes > 720:
            continue
        if not _are_calls_consistent(overlap, tail.calls[: len(overlap)]):
            continue
        if len(overlap) == 1 and extension:
            arrival = overlap[0].get("arrival") or overlap[0]["departure"]
            overlap[0] |= {"arrival": arrival, "departure": _get_last_time(tail.calls[0])}
        for call, duplicate in zip(overlap, tail.calls, strict=False):
            call |= duplicate | call
        train.calls = head.calls + extension
        return True
    return False


def _get_last_time(call: Call) -> Cell:
    """Return the departure of `call`, or its arrival if it has none."""
    return call.get("departure") or call["arrival"]


def _assign_unique_names(trains: list[Train]) -> list[str]:
    """Return a unique name for each train, appending its first time and a number where needed.

    A header that trains of several blocks share becomes their `line`, in place.
    """
    name_counts, seen, names = Counter(train.name for train in trains), Counter[str](), []
    for train in trains:
        name, first_call = train.name, train.calls[0]
        if not train.has_unique_name or name_counts[name] > 1:
            if train.has_unique_name:
                first_call.setdefault("line", first_call["stop"]._replace(text=name))
            # Omit a date, and seconds that are zero.
            time = re.sub(r"^.{10}[ T]|(?<=:..):00$", "", _get_last_time(first_call).text)
            name = f"{name} {time}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
