"""Finding the trips of a feed that an edit changes, adds or removes, and their ids."""

import datetime

import numpy as np
import polars as pl

from maxplus._io.columns import Column
from maxplus._utils.arrays import (
    IntArray,
    factorize,
    find_first_occurrences,
)
from maxplus._utils.diagnostics import Diagnostic
from maxplus.formats.export_common import (
    compute_call_shifts,
    format_clock_times,
    format_name_sample,
)
from maxplus.formats.gtfs.cells import convert_names_to_ids, make_ids_unique
from maxplus.formats.gtfs.feed import Feed, find_id_rows
from maxplus.formats.gtfs.single_date import ServiceSplit, split_services
from maxplus.timetable.matching import hash_trips
from maxplus.timetable.trip_data import TripData


class FrequenciesExpanded(Diagnostic, code="frequencies_expanded", severity="warning"):
    """The instances of `trip_ids` were edited differently, so no frequency describes them."""

    trip_ids: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"The departures of {format_name_sample(self.trip_ids)} now differ, so each is written "
            "as a separate trip and removed from frequencies.txt. A link to another trip's "
            "vehicle applies to the first."
        )


class FeedDiff:
    """The differences between edited trips and the feed that they were read from.

    Attributes:
        feed: The source feed.
        trip_data: The edited trips.
        baseline: The trips as they were read.
        changed: The trips to write, with `trip` (a row of `trip_data`), the `id` to write, and the
            `template_id` of the feed's trip whose rows are reused. That equals `id` for an edited
            trip, is the original's id for a copy, and is null for a trip that resembles none.
            `day_count` is as in the constructor.
        removed_ids: The ids of the trips that no longer run.
        window_shifts: For each changed `template_id` in frequencies.txt, the `shift` of its
            windows in ticks, or null if its instances become separate trips.
        service_ids: The services of the trips of `selected_ids`.
        call_shifts: The ticks by which each arrival and departure is later than its template's.
        split: The services that are divided for a single date, or `None` for an edit of all dates.
        split_ids: The trips that a copy replaces on that date.
        selected_ids: The ids of all trips of the feed whose rows are changed or reused.
    """

    def __init__(
        self,
        feed: Feed,
        trip_data: TripData,
        baseline: TripData,
        baseline_rows: IntArray,
        day_counts: IntArray,
        single_date: datetime.date | None,
        notes: list[Diagnostic],
    ) -> None:
        """Compare `trip_data` with `baseline`. `baseline_rows` is −1 for each added trip.

        `day_counts` has the days by which each trip's times were moved to make them non-negative.
        With `single_date`, a changed trip that also runs on other dates is unchanged on those, and
        a copy of it runs on that date.
        """
        self.feed, self.trip_data, self.baseline = feed, trip_data, baseline
        template = baseline_rows
        if (is_added := baseline_rows < 0).any():
            template = np.where(is_added, _find_template_trips(trip_data, baseline), template)
        self.call_shifts = compute_call_shifts(trip_data, baseline, template)
        arrival_shift, departure_shift = self.call_shifts
        call_day_counts = day_counts[trip_data.get_call_column("trip")]
        is_call_shifted = (arrival_shift != 0) | (departure_shift != 0) | (call_day_counts != 0)
        baseline_ids = baseline.trips["trip_id"]
        trips = pl.DataFrame(
            {
                "trip": np.arange(len(template)),
                "template_id": baseline_ids.extend_constant(None, 1).gather(template),
                "is_added": is_added,
                "is_shifted": np.logical_or.reduceat(is_call_shifted, trip_data.first_calls),
                "shift": departure_shift[trip_data.first_calls],
                "shift_hash": hash_trips(
                    trip_data, arrival_shift, departure_shift, call_day_counts
                ),
                "day_count": day_counts,
            }
        )
        existing = trips.filter(~pl.col("is_added"))
        is_removed = ~baseline_ids.is_in(existing["template_id"].implode())
        self.removed_ids = baseline_ids.filter(is_removed).unique(maintain_order=True)

        # If all instances of a trip remain and move equally, the first represents them.
        counts = baseline_ids.alias("template_id").value_counts(name="baseline_count")
        is_uniform = (pl.col("shift_hash").n_unique() == 1) & (pl.len() == pl.col("baseline_count"))
        existing = existing.join(counts, "template_id", maintain_order="left")
        existing = existing.with_columns(is_uniform=is_uniform.over("template_id"))
        is_first_shifted = pl.col("is_shifted") & pl.col("template_id").is_first_distinct()
        edited = existing.filter(~pl.col("is_uniform") | is_first_shifted)
        self.split: ServiceSplit | None = None
        self.split_ids = baseline_ids.clear()
        copies = trips.filter("is_added")
        if single_date is not None:
            self.split = split_services(feed, baseline.trips["service_id"], single_date)
            is_changed = is_removed | baseline_ids.is_in(edited["template_id"].implode())
            is_shared = baseline.trips["service_id"].is_in(self.split.service_ids.implode())
            self.split_ids = baseline_ids.filter(is_changed & is_shared).unique(maintain_order=True)
            is_split = pl.col("template_id").is_in(self.split_ids.implode())
            copies = trips.filter(is_split | pl.col("is_added"))
            edited = edited.filter(~is_split)
            self.removed_ids = self.removed_ids.filter(
                ~self.removed_ids.is_in(self.split_ids.implode())
            )
        edited = edited.with_columns(shift=pl.when("is_uniform").then("shift"))
        frequencies = feed.read_table("frequencies", [Column("trip_id")], optional=True)
        shifts = edited.filter(pl.col("template_id").is_in(frequencies["trip_id"].implode()))
        shifts = shifts.select("template_id", "shift").unique("template_id", maintain_order=True)
        self.window_shifts = shifts
        if expanded_ids := tuple(shifts.filter(pl.col("shift").is_null())["template_id"]):
            notes.append(FrequenciesExpanded(trip_ids=expanded_ids))

        changed = pl.concat([edited.select(trips.columns), copies])
        template_ids = changed["template_id"]
        ids = self._assign_trip_ids(changed)
        self.changed = changed.select("trip", "template_id", "is_added", "day_count", id=ids)
        selected_ids = [template_ids.drop_nulls(), self.removed_ids, self.split_ids]
        self.selected_ids = pl.concat(selected_ids).unique()
        is_selected = baseline_ids.is_in(self.selected_ids.implode())
        self.service_ids = baseline.trips["service_id"].filter(is_selected)

    def find_blockless_trips(self) -> pl.Series:
        """Return which `changed` trips cannot keep the block_id of their template.

        These are the added trips, those of an earlier service day, and the runs of a frequency
        whose block would overlap, or has trips that were not read.
        """
        changed = self.changed
        is_blockless = changed["is_added"] | (changed["day_count"] > 0)
        run_ids = changed.filter(~pl.col("is_added"))["template_id"]
        if not len(run_ids := run_ids.filter(run_ids.is_duplicated())):
            return is_blockless
        trips = self.feed.read_table(
            "trips", [Column("trip_id"), Column("block_id", optional=True)]
        )
        blocks = trips.filter(pl.col("trip_id").is_in(run_ids.implode())).select("block_id")
        trips = trips.join(blocks, "block_id", "semi")
        spans = self.trip_data.trips.select(
            "trip_id", start=self.trip_data.start_times, end=self.trip_data.end_times
        )
        trips = trips.filter(~pl.col("trip_id").is_in(self.removed_ids.implode()))
        start, previous_end = pl.col("start"), pl.col("end").cum_max().shift()
        is_conflict = (start.is_null() | (start < previous_end)).any().over("block_id")
        conflicts = trips.join(spans, "trip_id", "left").sort("start").filter(is_conflict)
        is_run = changed["template_id"].is_in(run_ids.implode())
        is_conflicting = changed["template_id"].is_in(conflicts["trip_id"].implode())
        return is_blockless | (is_run & is_conflicting).fill_null(False)

    def _assign_trip_ids(self, changed: pl.DataFrame) -> pl.Series:
        """Return the id of each `changed` trip: its existing one, or a new one that is unused."""
        template_ids, rows = changed["template_id"], changed["trip"]
        is_split = ~changed["is_added"] & template_ids.is_in(self.split_ids.implode())
        retains_id = ~changed["is_added"] & ~is_split & template_ids.is_first_distinct()
        used_ids = self.feed.read_table("trips", [Column("trip_id")])["trip_id"]
        start_times = format_clock_times(self.trip_data.start_times[rows]).str.replace_all(":", "")
        suffixes = start_times
        if self.split is not None:
            suffixes = start_times.set(is_split & template_ids.is_unique(), self.split.suffix)
        names = convert_names_to_ids(self.trip_data.trips["name"][rows])
        new_ids = (template_ids + "_" + suffixes).fill_null(names)
        return make_ids_unique(new_ids.set(retains_id, None), used_ids).fill_null(template_ids)


def _find_template_trips(trip_data: TripData, baseline: TripData) -> IntArray:
    """Return for each trip a `baseline` trip with the same line, service and calls, or −1.

    Calls are the same if their platforms and their restrictions are, whatever the times.
    """

    def hash_stopping_patterns(trips: TripData) -> IntArray:
        flags = ("passing", "no_boarding", "no_alighting")
        columns = (trips.get_call_column(flag, False) for flag in flags)
        return hash_trips(trips, trips.get_call_column("platform", -1), *columns)

    baseline_count = baseline.trips.height
    pattern = factorize(
        pl.concat([baseline.trips["line"], trip_data.trips["line"]]),
        pl.concat([baseline.trips["service_id"], trip_data.trips["service_id"]]),
        np.concatenate([hash_stopping_patterns(baseline), hash_stopping_patterns(trip_data)]),
    )
    trip_pattern = pattern[baseline_count:]
    # A copy is named after its original, plus its shift. That original is the preferred template.
    original_names = trip_data.trips["name"].str.replace(r"([+-][\d.]+( \(\d+\))?)+$", "")
    original = find_id_rows(original_names, baseline.trips["name"])
    matches_original = (original >= 0) & (pattern[original] == trip_pattern)
    template = np.where(matches_original, original, find_first_occurrences(pattern)[trip_pattern])
    return np.where(template < baseline_count, template, -1)
