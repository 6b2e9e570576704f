"""Expanding the lines that a data set lists once, with a frequency in its line concept."""

from dataclasses import replace

import numpy as np
import polars as pl

from maxplus._io.table import Table, reject_duplicate_keys, resolve_references
from maxplus._utils.arrays import IntArray, concatenate_ranges
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_list
from maxplus.formats.lintim.files import Dataset
from maxplus.timetable.trip_data import check_timetable_size

# Pairs of a line and its frequency in the line concept.
type _Frequencies = tuple[tuple[str, int], ...]


class LineConceptMissing(Diagnostic, code="lintim_line_concept_missing", severity="assumption"):
    """The data set expects frequencies from a line concept, and has none."""

    def __str__(self) -> str:
        return "There is no Line-Concept.lin to give a frequency, so each line runs once."


class FrequenciesIgnored(Diagnostic, code="lintim_frequencies_ignored", severity="warning"):
    """The events contradict the `frequencies` of the line concept `file`."""

    file: str
    frequencies: _Frequencies

    def __str__(self) -> str:
        return (
            f"{self.file}: the events list a different number of trains, which is used, for the "
            f"lines {_format_frequencies(self.frequencies)}"
        )


class LinesRepeated(Diagnostic, code="lintim_lines_repeated", severity="assumption"):
    """Lines that were expanded to their `frequencies`."""

    frequencies: _Frequencies
    links_different_frequencies: bool

    def __str__(self) -> str:
        lines = format_count(len(self.frequencies), "line is", "lines are")
        text = f"{lines} listed once, and repeated evenly: {_format_frequencies(self.frequencies)}."
        if self.links_different_frequencies:
            text += (
                " An activity between two lines repeats as often as the greatest common divisor of "
                "their frequencies."
            )
        return text


def _format_frequencies(frequencies: _Frequencies) -> str:
    """Format lines and frequencies as `1 (frequency 2) and 5 (frequency 3)`."""
    return format_list(f"{line} (frequency {frequency})" for line, frequency in frequencies)


def expand_line_frequencies(dataset: Dataset, diagnostics: list[Diagnostic]) -> Dataset:
    """Return `dataset` with the events and activities of every repetition of each line.

    `frequency_model` alone is not decisive, since data sets inherit that setting and still list
    every repetition.
    """
    events, activities, line_concept = dataset.events, dataset.activities, dataset.line_concept
    reject_duplicate_keys(events, "id", "event")
    event_ids = events.rows["id"]
    sources, targets = (
        events.rows[resolve_references(activities, end, event_ids, "event")]
        for end in ("from", "to")
    )
    hops = sources.select("line", "stop", to_stop=targets["stop"])
    hops = hops.filter(activities.rows["type"].str.to_lowercase() == "drive")
    lines = hops.group_by(pl.all()).len().group_by("line").agg(listed_count=pl.col("len").min())
    if line_concept is None:
        if dataset.frequency_model == "FREQUENCY_AS_ATTRIBUTE" and lines["listed_count"].max() == 1:
            diagnostics.append(LineConceptMissing())
        return dataset
    lines = lines.join(line_concept.rows.group_by("line").agg(pl.col("frequency").max()), "line")
    lines = lines.filter((pl.col("frequency") > 1) | (pl.col("listed_count") > 1)).sort("line")
    mismatched = lines.filter(pl.col("frequency") != pl.col("listed_count"))
    if not (frequencies := tuple(mismatched.select("line", "frequency").rows())):
        return dataset
    if (lines["listed_count"] > 1).any() or dataset.frequency_model == "FREQUENCY_AS_MULTIPLICITY":
        diagnostics.append(FrequenciesIgnored(file=line_concept.name, frequencies=frequencies))
        return dataset

    event_frequency, source_frequency, target_frequency = (
        rows["line"].replace_strict(lines["line"], lines["frequency"], default=1).to_numpy()
        for rows in (events.rows, sources, targets)
    )
    # Copy k of an event is k / frequency periods later, and its id is k * id_stride higher.
    id_stride = int(np.ptp(event_ids.to_numpy())) + 1
    copy_index, copy_count = pl.col("copy_index"), pl.col("copy_count")
    id_offset = id_stride * copy_index
    events = _repeat_rows(
        events,
        event_frequency,
        id=pl.col("id") + id_offset,
        repetition=(copy_index + 1).cast(pl.String),
    )
    times = _repeat_rows(
        dataset.times,
        event_frequency[resolve_references(dataset.times, "event", event_ids, "event")],
        event=pl.col("event") + id_offset,
        time=pl.col("time") + dataset.period * copy_index / copy_count,
    )
    counts = np.gcd(source_frequency, target_frequency)
    endpoints = {
        end: pl.col(end) + id_offset * pl.lit(pl.Series(np.repeat(frequency // counts, counts)))
        for end, frequency in (("from", source_frequency), ("to", target_frequency))
    }
    activities = _repeat_rows(
        activities, counts, passengers=pl.col("passengers") / copy_count, **endpoints
    )
    differ = bool((source_frequency != target_frequency).any())
    diagnostics.append(LinesRepeated(frequencies=frequencies, links_different_frequencies=differ))
    return replace(dataset, events=events, activities=activities, times=times)


def _repeat_rows(table: Table, counts: IntArray, **columns: pl.Expr) -> Table:
    """Repeat row i `counts[i]` times, and set `columns`.

    Their expressions may use the temporary columns `copy_index` and `copy_count`.
    """
    check_timetable_size(int(counts.sum()) / 2, 0)
    rows = np.repeat(np.arange(len(counts)), counts)
    copies = table.rows[rows].with_columns(
        copy_index=concatenate_ranges(0, counts), copy_count=counts[rows]
    )
    copies = copies.with_columns(**columns).drop("copy_index", "copy_count")
    return replace(table, rows=copies, lines=table.lines.gather(rows))
