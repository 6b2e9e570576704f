"""The days on which schedules and associations apply. Days are date ordinals."""

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray, factorize, find_group_argmin
from maxplus.formats.cif.records import MAX_ORDINAL, Records, parse_digits
from maxplus.formats.import_common import OPEN_CALENDAR_DAYS

# The short-term planning (STP) indicators, in falling precedence: cancellation, new, overlay and
# permanent.
_STP_INDICATORS = "CNOP"
_CANCELLATION_RANK = 0


class RecordCalendar:
    """The validity of schedules or of associations, each of which may have several versions.

    Attributes:
        records: The records that no later one revises or deletes.
        has_updates: Whether some record revises or deletes another.
    """

    def __init__(self, records: Records, keys: list[pl.Series], date_column: int) -> None:
        """Group `records` with equal `keys` as versions. Their dates start at `date_column`."""
        transaction = records.parse_choice(3, "NRD", "the transaction type")
        indicator = records.parse_choice(80, _STP_INDICATORS, "the STP indicator")
        group, start = factorize(*keys), records.parse_dates(date_column)
        self.has_updates = bool((transaction != "N").any())
        is_current = transaction != "D"
        if self.has_updates:
            is_current &= pl.Series(factorize(group, start, indicator)).is_last_distinct()
        rows = is_current.arg_true().to_numpy()
        self.records = records = records[rows]
        self._group, self._start = group[rows], start[rows]
        self._end = records.parse_dates(date_column + 6)
        is_reversed = self._end < self._start
        records.reject_where(is_reversed, "{} ends before it starts", date_column, date_column + 11)
        mask_columns = date_column + 12, date_column + 18
        weekday_mask = records.get_bytes(*mask_columns)
        is_invalid = (parse_digits(weekday_mask) < 0) | (weekday_mask > ord("1")).any(1)
        records.reject_where(is_invalid, "the days {} are not seven digits 0 or 1", *mask_columns)
        self._runs_on_weekday = np.ascontiguousarray((weekday_mask == ord("1")).T)
        self._rank = indicator.replace_strict(list(_STP_INDICATORS), range(4)).to_numpy()[rows]

    @property
    def days(self) -> range:
        """The days that the records cover, up to about a year after the latest start."""
        horizon = int(self._start.max()) + OPEN_CALENDAR_DAYS
        return range(int(self._start.min()), min(int(self._end.max()), horizon, MAX_ORDINAL) + 1)

    def count_active(self, day: int) -> int:
        """Return the number of groups that are valid and not cancelled on `day`."""
        rows = self._find_valid_rows(day)
        is_active = np.zeros(int(self._group.max(initial=0)) + 1, np.bool_)
        is_active[self._group[rows]] = True
        is_active[self._group[rows[self._rank[rows] == _CANCELLATION_RANK]]] = False
        return int(np.count_nonzero(is_active))

    def select_active(self, day: int) -> tuple[Records, int]:
        """Return the version of each group that applies on `day`, and the number cancelled."""
        rows = self._find_valid_rows(day)
        rows = np.sort(rows[find_group_argmin(self._group[rows], self._rank[rows], -rows)])
        is_cancelled = self._rank[rows] == _CANCELLATION_RANK
        return self.records[rows[~is_cancelled]], int(is_cancelled.sum())

    def _find_valid_rows(self, day: int) -> IntArray:
        """Return the rows of `records` whose dates and weekdays include the ordinal `day`."""
        is_in_range = (self._start <= day) & (day <= self._end)
        return np.flatnonzero(is_in_range & self._runs_on_weekday[(day - 1) % 7])
