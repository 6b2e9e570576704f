"""Assembling trains and their train parts into the trips of one day.

A train is a sequence of *legs*. A leg lists the train parts that run coupled, from the front.
Train parts are identified by their row, and days are date ordinals.
"""

import datetime
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray, concatenate_ranges, mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count
from maxplus._utils.ticks import TICKS_PER_DAY
from maxplus.formats.export_common import format_name_sample
from maxplus.formats.import_common import DayCriterion, select_service_day
from maxplus.formats.railml.calendar import Calendar, parse_date_ranges
from maxplus.formats.railml.elements import Document
from maxplus.timetable.trip_data import MODES, check_timetable_size

_BUS_CATEGORIES = ("bus", "sev", "ev")
# An arbitrary week from Monday to Sunday, for a file that has weekdays and no dates.
_SAMPLE_WEEK = range(8, 15)


class UnusedTrainPartsSkipped(Diagnostic, code="railml_unused_train_parts", severity="warning"):
    """Train parts that no operational train refers to."""

    file: str
    part_ids: tuple[str, ...]

    def __str__(self) -> str:
        parts = format_count(len(self.part_ids), "train part")
        sample = format_name_sample(self.part_ids)
        return f"{self.file}: skipped {parts} of no operational train: {sample}."


class PartReference(NamedTuple):
    """A train part, whose dates and times count from `day_lag` days after its train's day."""

    part: int
    day_lag: int


@dataclass
class Journey:
    """Consecutive `legs` of a train that all run on one day. `train` has its XML attributes."""

    train: dict[str, Any]
    legs: list[list[PartReference]] = field(default_factory=list)


class TrainCatalog:
    """The trains of a file, for all days.

    Attributes:
        legs_by_train_id: The legs of every train, commercial ones included.
    """

    def __init__(
        self,
        document: Document,
        points: pl.DataFrame,
        calendar: Calendar,
        diagnostics: list[Diagnostic],
    ) -> None:
        self._document, self._points, self._calendar = document, points, calendar
        parts, trains = document["trainPart"], document["train"]
        period_refs = document["operatingPeriodRef"]
        # Each of the following is indexed by train part.
        self._point_counts = np.bincount(points["part"], minlength=len(parts))
        periods = calendar.resolve_periods(period_refs, "ref")
        self._periods = period_refs.gather_by_parent(periods, parts).to_list()
        self._date_ranges = dict(
            zip(period_refs["parent"], parse_date_ranges(period_refs), strict=True)
        )
        self._day_offsets = np.array(
            [0 if period is None else calendar.day_offsets[period] for period in self._periods]
        )
        is_cancelled = parts.parse_booleans("cancellation").fill_null(False).to_numpy()
        self._is_usable = ~is_cancelled & (self._point_counts > 0)
        time_ranges = points.group_by("part").agg(
            start=pl.coalesce("departure", "arrival").min(),
            end=pl.coalesce("arrival", "departure").max(),
        )
        offsets = self._day_offsets * TICKS_PER_DAY
        self._time_ranges = {
            part: (start + offsets[part], end + offsets[part])
            for part, start, end in time_ranges.drop_nulls().iter_rows()
        }

        legs = _group_parts_into_legs(document)
        self.legs_by_train_id = {train_id: legs[row] for row, train_id in enumerate(trains["id"])}
        rows = trains.rows.with_row_index("row").with_columns(trains.parse_booleans("cancellation"))
        operational = rows.filter(pl.col("type").ne_missing("commercial"))
        selected = (operational if operational.height else rows).rows(named=True)
        selected.sort(key=lambda train: train["scope"] not in (None, "primary"))
        self._trains = [
            Journey(train, self._assign_day_lags(legs[train["row"]]))
            for train in selected
            if not train["cancellation"]
        ]
        used_parts = {part for train in selected for leg in legs[train["row"]] for part in leg}
        unused_parts = sorted(set(np.flatnonzero(self._is_usable).tolist()) - used_parts)
        if not selected:
            self._trains = [Journey({}, self._assign_day_lags([[part]])) for part in unused_parts]
        elif unused_parts:
            part_ids = tuple(parts["id"][unused_parts])
            diagnostics.append(UnusedTrainPartsSkipped(file=parts.file_name, part_ids=part_ids))
        # Trains with the same conditions run on the same days, and are counted together.
        self._counts_by_conditions = Counter(
            frozenset(self._get_conditions(reference) for leg in train.legs for reference in leg)
            for train in self._trains
        )

    def select_day(
        self, requested_date: datetime.date | None
    ) -> tuple[datetime.date, DayCriterion]:
        """Return `requested_date` or the busiest day, as `select_service_day` does.

        If the file has no dates, only the weekday of the busiest day is meaningful.
        """
        file_name, days = self._document["train"].file_name, self._calendar.days
        if not days and requested_date and not self._count_trains(requested_date.toordinal()):
            raise InputError(f"{file_name}: no train runs on a {requested_date:%A}")
        return select_service_day(
            file_name, days or _SAMPLE_WEEK, self._count_trains, requested_date
        )

    def is_same_every_day(self) -> bool:
        """Return whether, in a file without dates, all trains run on every day of the week."""
        return all(self._count_trains(day) == len(self._trains) for day in _SAMPLE_WEEK)

    def list_journeys(self, day: int) -> list[Journey]:
        """Return the journeys of `day`. A train that omits an intermediate leg has two."""
        journeys = []
        for train in self._trains:
            journey = None
            for leg in train.legs:
                running = [
                    part for part in leg if self._is_running(day, *self._get_conditions(part))
                ]
                if not running:
                    journey = None
                    continue
                if journey is None:
                    journeys.append(journey := Journey(train.train))
                journey.legs.append(running)
        return journeys

    def build_calls(self, journeys: list[Journey]) -> pl.DataFrame:
        """Return the calls of `journeys`, from the timing points of each leg's leading part.

        Where one leg ends and the next starts, the two points are merged into one call, whose
        `arrival_leg` and `departure_leg` differ. Legs are numbered across all journeys.
        """
        leading_parts = [
            (index, *leg[0]) for index, journey in enumerate(journeys) for leg in journey.legs
        ]
        trip, part, day_lag = np.array(leading_parts, np.int64).T
        point_counts = self._point_counts[part]
        check_timetable_size(int(point_counts.sum()), len(part))
        first_points = np.cumsum(self._point_counts) - self._point_counts
        leg = np.arange(len(part)).repeat(point_counts)
        offset = pl.Series((day_lag + self._day_offsets[part])[leg] * TICKS_PER_DAY)
        calls = self._points[concatenate_ranges(first_points[part], point_counts)].with_columns(
            pl.col("arrival", "departure") + offset, trip=trip[leg], departure_leg=leg
        )
        is_duplicate = mark_group_starts(leg) & ~mark_group_starts(trip[leg])
        is_duplicate &= ~mark_group_starts(calls["stop"].to_numpy())
        merges_with_next = pl.Series(np.roll(is_duplicate, -1))

        def get_merged_value(column: str) -> pl.Expr:
            """Return the next row's value where it is merged into this row, and else null."""
            return pl.when(merges_with_next).then(pl.col(column).shift(-1))

        calls = calls.with_columns(
            *(
                pl.coalesce(get_merged_value(column), column)
                for column in ("departure", "no_boarding", "departure_leg")
            ),
            *(
                pl.coalesce(column, get_merged_value(column))
                for column in ("arrival", "platform", "min_dwell")
            ),
            pl.col("passing") & (pl.col("passing").shift(-1) | ~pl.lit(merges_with_next)),
            arrival_leg=pl.col("departure_leg"),
            min_run=pl.col("next_min_run").shift(),
            distance=pl.col("next_distance").shift(),
        ).filter(~is_duplicate)
        return calls.with_columns(pl.when(~pl.col("trip").is_first_distinct()).then("min_run"))

    def build_trips(self, journeys: list[Journey]) -> pl.DataFrame:
        """Return the trips for `build_trip_data`, plus `is_public`, one for each of `journeys`."""
        category_elements = self._document["category"]
        categories = category_elements.rows.with_columns(
            category_elements.parse_booleans("deadrun")
        )
        categories = categories.unique("id", keep="first").select(
            "deadrun",
            "trainUsage",
            categoryRef="id",
            kind=pl.coalesce("abbreviation", "code", "name"),
        )
        parts = self._document["trainPart"].rows[[journey.legs[0][0].part for journey in journeys]]
        train_number, train_name, train_id = (
            pl.Series([journey.train.get(attribute) for journey in journeys], dtype=pl.String)
            for attribute in ("trainNumber", "name", "id")
        )
        is_freight = pl.col("trainUsage").eq_missing("goods")
        is_bus = pl.col("kind").str.to_lowercase().is_in(_BUS_CATEGORIES).fill_null(False)
        return parts.join(categories, "categoryRef", "left", maintain_order="left").select(
            "line",
            "kind",
            "operator",
            name=pl.coalesce(train_number, "trainNumber", train_name, "name", train_id, "id"),
            trip_id=pl.coalesce(train_id, "id"),
            mode=pl.when(is_bus).then(MODES.index("bus")).otherwise(0),
            is_public=~is_freight & ~pl.col("deadrun").fill_null(False),
            rostered=is_freight,
        )

    def _get_conditions(self, reference: PartReference) -> tuple[int | None, range | None, int]:
        """Return the arguments of `_is_running` for a train part."""
        return (
            self._periods[reference.part],
            self._date_ranges.get(reference.part),
            reference.day_lag,
        )

    def _is_running(self, day: int, period: int | None, days: range | None, day_lag: int) -> bool:
        """Return whether the day `day_lag` after `day` is in both `period` and `days`."""
        day += day_lag
        return (days is None or day in days) and self._calendar.is_operating(period, day)

    def _count_trains(self, day: int) -> int:
        """Return the number of trains of which at least one part runs on the ordinal `day`."""
        return sum(
            count
            for part_conditions, count in self._counts_by_conditions.items()
            if any(self._is_running(day, *conditions) for conditions in part_conditions)
        )

    def _assign_day_lags(self, legs: list[list[int]]) -> list[list[PartReference]]:
        """Return the usable parts of `legs`, each with the number of midnights before it.

        The lag is the smallest with which a part starts at most 12 hours before the previous leg
        ends.
        """
        lagged_legs, previous_end = [], None
        for leg in legs:
            references, ends = [], []
            earliest_start = 0 if previous_end is None else previous_end - TICKS_PER_DAY // 2
            for part in leg:
                if self._is_usable[part]:
                    start, end = self._time_ranges.get(part, (previous_end or 0,) * 2)
                    day_lag = int(max(-((start - earliest_start) // TICKS_PER_DAY), 0))
                    references.append(PartReference(part, day_lag))
                    ends.append(end + day_lag * TICKS_PER_DAY)
            lagged_legs.append(references)
            previous_end = min(ends, default=previous_end)
        return lagged_legs


def _group_parts_into_legs(document: Document) -> dict[int, list[list[int]]]:
    """Return the legs of each train, by its row."""
    sequences, references = document["trainPartSequence"], document["trainPartRef"]
    leg: IntArray = references["parent"].to_numpy()
    table = pl.DataFrame(
        {
            "train": sequences["parent"].gather(leg),
            "sequence": sequences.parse_integers("sequence").gather(leg).fill_null(pl.Series(leg)),
            "position": references.parse_integers("position"),
            "part": references.resolve_references("ref", document["trainPart"]),
        }
    ).sort("train", "sequence", "position", nulls_last=True, maintain_order=True)
    legs = defaultdict(list)
    for train, _, parts in (
        table.group_by("train", "sequence", maintain_order=True).agg("part").rows()
    ):
        legs[train].append(parts)
    return legs
