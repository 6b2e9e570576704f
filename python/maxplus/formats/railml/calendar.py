"""Operating periods, which define the days on which something runs. Days are date ordinals."""

import datetime
from collections import defaultdict
from dataclasses import dataclass, field

import polars as pl

from maxplus._utils.diagnostics import Diagnostic
from maxplus.formats.import_common import OPEN_CALENDAR_DAYS
from maxplus.formats.railml.elements import Document, Elements

# A range that starts at the first of these days has no start date.
_ALL_DAYS = range(1, datetime.date.max.toordinal() + 1)


class BitMasksIgnored(Diagnostic, code="railml_bit_masks_ignored", severity="warning"):
    """The number of operating periods whose bitMask cannot be aligned with dates."""

    file: str
    count: int

    def __str__(self) -> str:
        return (
            f"{self.file}: {self.count:,} of its operating periods have a bitMask and no "
            "startDate, so their trains are assumed to run every day."
        )


@dataclass
class _WeeklyPattern:
    """An <operatingDay>.

    Attributes:
        code: Seven digits 0 or 1, from Monday to Sunday.
        days: The days on which the pattern applies.
        deviances: In order of precedence, an offset in days from a holiday and the code that
            applies on such days.
    """

    code: str
    days: range
    deviances: list[tuple[int, str]] = field(default_factory=list)

    def includes_day(self, day: int, holidays: set[int]) -> bool:
        """Return whether the ordinal `day` is in `days` and has a 1 in its weekday code.

        A deviance's code replaces `code` if `day` is at that deviance's offset from `holidays`.
        """
        codes = (code for offset, code in self.deviances if day - offset in holidays)
        return day in self.days and next(codes, self.code)[(day - 1) % 7] == "1"


@dataclass
class _OperatingPeriod:
    """An <operatingPeriod>. Its bit mask overrides special services, which override patterns.

    Attributes:
        days: The days outside which nothing runs.
        holidays: Those of its timetable period.
        bit_mask: A digit 0 or 1 for each day from `mask_start` on.
        special_services: Ranges of days, each with whether it is included or excluded.
    """

    days: range
    holidays: set[int]
    bit_mask: str | None
    mask_start: int
    patterns: list[_WeeklyPattern] = field(default_factory=list)
    special_services: list[tuple[range, bool]] = field(default_factory=list)

    def includes_day(self, day: int) -> bool:
        """Return whether trains run on the ordinal `day`. Without any rule, all `days` count."""
        if day not in self.days:
            return False
        if self.bit_mask:
            index = day - self.mask_start
            return index >= 0 and self.bit_mask[index : index + 1] == "1"
        for days, is_included in reversed(self.special_services):
            if day in days:
                return is_included
        if not self.patterns:
            return not any(is_included for _, is_included in self.special_services)
        return any(pattern.includes_day(day, self.holidays) for pattern in self.patterns)


def parse_date_ranges(elements: Elements) -> list[range]:
    """Return the days from each element's startDate to its endDate, which may be absent."""
    first = elements.parse_dates("startDate").fill_null(_ALL_DAYS[0])
    last = elements.parse_dates("endDate").fill_null(_ALL_DAYS[-1])
    elements.reject_where(last < first, "endDate", "is before its startDate")
    return [range(start, end + 1) for start, end in zip(first, last, strict=True)]


def _compute_covering_range(ranges: list[range]) -> range:
    """Return a range that covers `ranges`, with open or distant ends cut to about a year."""
    starts = [days[0] if days[0] > 1 else max(days[-1] - OPEN_CALENDAR_DAYS, 1) for days in ranges]
    if not starts:
        return range(0)
    horizon = max(starts) + OPEN_CALENDAR_DAYS + 1
    return range(min(starts), min(max(days.stop for days in ranges), horizon))


class Calendar:
    """The operating periods of a file, which are identified by their row.

    Attributes:
        days: The days that the file covers; empty if it has no dates.
        day_offsets: For each period, by how many days a train runs later than the period's dates.
    """

    def __init__(self, document: Document, diagnostics: list[Diagnostic]) -> None:
        self._elements = periods = document["operatingPeriod"]
        timetable_periods, holiday_elements = document["timetablePeriod"], document["holiday"]
        timetable_ranges, holidays = parse_date_ranges(timetable_periods), defaultdict(set)
        holiday_dates = holiday_elements.parse_dates("holidayDate")
        for parent, day in zip(holiday_elements["parent"], holiday_dates, strict=True):
            holidays[parent].add(day)
        parents = periods.resolve_references("timetablePeriodRef", timetable_periods, optional=True)
        if len(timetable_periods) == 1:
            parents = parents.fill_null(0)
        masks = periods["bitMask"]
        periods.reject_where(
            masks.str.contains("[^01]"), "bitMask", "has digits other than 0 and 1"
        )
        self._periods = []
        for stated_days, parent, mask in zip(
            parse_date_ranges(periods), parents, masks, strict=True
        ):
            outer = _ALL_DAYS if parent is None else timetable_ranges[parent]
            days = range(max(stated_days.start, outer.start), min(stated_days.stop, outer.stop))
            # A mask should cover the timetable period, but some exporters cover only `days`.
            start = days.start if len(mask or "") == len(days) or outer.start == 1 else outer.start
            usable_mask = mask if start > 1 else None
            self._periods.append(_OperatingPeriod(days, holidays[parent], usable_mask, start))
        self.day_offsets = periods.parse_integers("dayOffset", 30).fill_null(0).to_list()
        self._add_weekly_patterns(document["operatingDay"], document["operatingDayDeviance"])
        self._add_special_services(document["specialService"])
        if ignored_count := sum(
            mask is not None and not (period.bit_mask or period.patterns)
            for mask, period in zip(masks, self._periods, strict=True)
        ):
            diagnostics.append(BitMasksIgnored(file=periods.file_name, count=ignored_count))
        ranges = timetable_ranges + parse_date_ranges(document["operatingDay"])
        ranges += parse_date_ranges(document["operatingPeriodRef"])
        for period in self._periods:
            ranges += [period.days, *(days for days, _ in period.special_services)]
        self.days = _compute_covering_range([days for days in ranges if days and days != _ALL_DAYS])

    def is_operating(self, period: int | None, day: int) -> bool:
        """Return whether `period` includes `day`. The period `None` includes every day."""
        return period is None or self._periods[period].includes_day(day)

    def resolve_periods(self, elements: Elements, attribute: str) -> pl.Series:
        """Return the period that each element's `attribute` refers to, or null if it is absent."""
        return elements.resolve_references(attribute, self._elements, optional=True)

    def _add_weekly_patterns(self, operating_days: Elements, deviances: Elements) -> None:
        """Validate the <operatingDay> elements, and add them with their `deviances` to periods."""
        for elements in (operating_days, deviances):
            is_invalid = ~elements["operatingCode"].str.contains("^[01]{7}$").fill_null(False)
            elements.reject_where(is_invalid, "operatingCode", "is not seven digits 0 or 1")
        codes, ranges = operating_days["operatingCode"], parse_date_ranges(operating_days)
        patterns = list(map(_WeeklyPattern, codes, ranges, strict=True))
        for parent, pattern in zip(operating_days["parent"], patterns, strict=True):
            self._periods[parent].patterns.append(pattern)
        rows = deviances.rows.with_columns(
            deviances.parse_integers("holidayOffset").fill_null(0),
            deviances.parse_integers("ranking"),
        )
        for row in rows.sort("ranking", nulls_last=True, maintain_order=True).iter_rows(named=True):
            patterns[row["parent"]].deviances.append((row["holidayOffset"], row["operatingCode"]))

    def _add_special_services(self, services: Elements) -> None:
        """Add the dates that each <specialService> includes or excludes to its period."""
        is_invalid = ~services["type"].is_in(["include", "exclude"]).fill_null(False)
        services.reject_where(is_invalid, "type", "is neither include nor exclude")
        for parent, service_type, date_range, single_day in zip(
            services["parent"],
            services["type"],
            parse_date_ranges(services),
            services.parse_dates("singleDate"),
            strict=True,
        ):
            days = date_range if single_day is None else range(single_day, single_day + 1)
            self._periods[parent].special_services.append((days, service_type == "include"))
