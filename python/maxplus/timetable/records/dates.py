"""Parsing the dates of running records, from a column's distinct values."""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.parse import parse_date
from maxplus._utils.errors import InputError
from maxplus.timetable.records.units import EPOCH_SERIAL

EPOCH = datetime.date(1970, 1, 1)

# Takes the index of an invalid cell and a predicate such as "is not a date", and returns the error.
type ErrorFactory = Callable[[int, str], InputError]

_NULL_TEXTS = ("", "-", "–", "—", "na", "n/a", "nan", "nat", "null", "none", "\\n")
_WEEKDAY_PREFIX = re.compile(r"^(mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]*\.?,? +")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_YEAR_LAST_DATE = re.compile(r"(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4}|\d\d)( 0?0:00(:00)?)?")
_MONTH_NAME_DATE = re.compile(r"(\d\d?)[ .-]*([a-z]{3})[a-z]*[ .-]*(\d{4}|\d\d)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


@dataclass
class DateOrder:
    """What the dates such as 03/01/2026 in all sources have shown about their order.

    Attributes:
        is_day_first: The order to use where both are valid.
        guessed_example: The first date for which it was used.
        proven: The values of `is_day_first` that were the only valid one for some dates.
    """

    is_day_first: bool = True
    guessed_example: str | None = None
    proven: frozenset[bool] = frozenset()


def normalize_cells(cells: pl.Series) -> pl.Series:
    """Return `cells` as stripped lower-case text, with null for each of `_NULL_TEXTS`."""
    texts = cells.cast(pl.String).str.strip_chars().str.to_lowercase()
    return texts.set(texts.is_in(_NULL_TEXTS).fill_null(True), None)


def parse_dates(
    cells: pl.Series,
    make_error: ErrorFactory,
    order: DateOrder,
    expected_days: set[float] | None = None,
) -> NDArray[np.float64]:
    """Return dates as days since 1970, or NaN, and record in `order` what they show.

    Where the year comes last, the order is used in which all dates are valid. If both are, the one
    that gives only `expected_days` is preferred, and then that of `order`.
    """
    texts = normalize_cells(cells).to_list()
    candidates, first_error = {}, None
    example = next((x for x in texts if x and "." not in x and _is_year_last(x)), None)
    for day_first in (order.is_day_first, not order.is_day_first)[: 2 if example else 1]:
        days = np.full(len(texts), np.nan)
        for index, text in enumerate(texts):
            try:
                days[index] = np.nan if text is None else _parse_epoch_day(text, day_first)
            except ValueError:
                predicate = "is not a date. Write it as 2021-09-07"
                first_error = first_error or make_error(index, predicate)
                break
        else:
            candidates[day_first] = days
    if first_error is not None and not candidates:
        raise first_error
    if expected_days:
        matching = {key: x for key, x in candidates.items() if expected_days >= set(x[x >= 0])}
        candidates = matching or candidates
    preferred, *others = candidates.values()
    if example and not others:
        order.proven |= frozenset(candidates)
    elif others and not np.array_equal(preferred, others[0], equal_nan=True):
        order.guessed_example = order.guessed_example or example
    return preferred


def _is_year_last(text: str) -> bool:
    return bool(_YEAR_LAST_DATE.fullmatch(_WEEKDAY_PREFIX.sub("", text)))


def _parse_epoch_day(text: str, day_first: bool) -> int:
    """Parse one date into days since 1970, or raise `ValueError`.

    `day_first` reads a numeric date that ends in its year as day, month, year, and otherwise the
    month comes first, unless the date has dots.
    """
    if _ISO_DATE.fullmatch(text):
        return (datetime.date.fromisoformat(text) - EPOCH).days
    if re.fullmatch(r"[3-6]\d{4}", text):
        return int(text) - EPOCH_SERIAL
    text = re.sub(r"^([a-z]{3,9})\.? (\d\d?),? ", r"\2 \1 ", _WEEKDAY_PREFIX.sub("", text))
    if match := _MONTH_NAME_DATE.fullmatch(text):
        text, day_first = f"{match[1]}.{_MONTHS.index(match[2]) + 1}.{match[3]}", True
    if match := _YEAR_LAST_DATE.fullmatch(text):
        first, second, year = int(match[1]), int(match[2]), int(match[3])
        day, month = (first, second) if day_first or "." in text else (second, first)
        return (datetime.date(year + 2000 * (year < 100), month, day) - EPOCH).days
    return (parse_date(re.sub(r"[ t]00:00:00(\.0+)?$", "", text)) - EPOCH).days


def parse_train_id_dates(train_ids: pl.Series) -> NDArray[np.float64]:
    """Return the day since 1970 that starts each British train id (202301156752069), or NaN."""
    digits = train_ids.str.extract(r"^((?:19|20)\d{6})\d{7}$")
    return digits.str.to_date("%Y%m%d", strict=False).to_physical().cast(pl.Float64).to_numpy()


def is_date_text(text: str) -> bool:
    """Return whether `text` is a date with its year, and not merely a number of five digits."""
    for day_first in (True, False):
        with suppress(ValueError):
            return len(text) > 5 and 10_000 < _parse_epoch_day(text.lower(), day_first) < 30_000
    return False
