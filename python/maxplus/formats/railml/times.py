"""Choosing the times of timing points from their <times> elements. Times are in ticks."""

import numpy as np
import polars as pl

from maxplus._utils.arrays import mark_group_starts
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_list
from maxplus._utils.ticks import TICKS_PER_DAY, TICKS_PER_HOUR, TICKS_PER_MINUTE
from maxplus.formats.railml.elements import Document, Elements

# A train part takes its times from the first of these scopes that it has.
_SCOPES = ("scheduled", "calculated", "published", "expected", "earliest", "latest", "actual")
# The first scopes describe one plan, so each may fill the gaps of another.
_PLAN_SCOPE_COUNT = 3
_SIDES = ("arrival", "departure")
_TIME_PATTERN = (
    r"^([01]?\d|2[0-4]):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(Z|[+-](?:0\d|1[0-4]):[0-5]\d)?$"
)
# A time that seems this long after its neighbour is in fact shortly before it.
_MAX_GAP = TICKS_PER_DAY - TICKS_PER_HOUR


class FallbackScopesUsed(Diagnostic, code="railml_fallback_scopes", severity="assumption"):
    """The `scopes` whose times are used for points without scheduled ones."""

    scopes: tuple[str, ...]

    def __str__(self) -> str:
        scopes = format_list(self.scopes, conjunction="or")
        return f"Where a train has no scheduled times, its {scopes} times are used."


class TimeZonesConverted(Diagnostic, code="railml_time_zones", severity="assumption"):
    """The day's times have several UTC offsets, and are converted to `offset_minutes`."""

    offset_minutes: int

    def __str__(self) -> str:
        hours, minutes = divmod(abs(self.offset_minutes), 60)
        offset = f"{'-' if self.offset_minutes < 0 else '+'}{hours:02}:{minutes:02}"
        return f"The times have different time zones, and are converted to UTC{offset}."


def add_times(
    points: pl.DataFrame, document: Document, diagnostics: list[Diagnostic]
) -> pl.DataFrame:
    """Return `points`, which are in running order, with `arrival`, `departure` and their zones.

    The times are converted to `zone`, the largest UTC offset of the file, so that none is negative.
    `arrival_zone` and `departure_zone` are the offsets with which they were written.
    """
    times = document["times"]
    scope = times["scope"].fill_null(_SCOPES[0])
    table = pl.concat([_parse_times(times, side) for side in _SIDES], how="horizontal")
    table = table.with_columns(
        row=times["parent"].cast(pl.UInt32),
        part=document["ocpTT"]["parent"].gather(times["parent"]),
        scope=scope,
        rank=scope.replace_strict(_SCOPES, range(len(_SCOPES)), default=len(_SCOPES)),
    ).filter(pl.coalesce(_SIDES).is_not_null())
    zones = pl.concat([table[f"{side}_zone"] for side in _SIDES]).drop_nulls()
    max_zone, usual_zone = (zones.max(), zones.mode().max()) if len(zones) else (0, 0)
    for side in _SIDES:
        # A time without an offset has the most frequent one.
        zone = pl.when(pl.col(side).is_not_null()).then(
            pl.col(f"{side}_zone").fill_null(usual_zone)
        )
        table = table.with_columns(pl.col(side) + max_zone - zone, zone.alias(f"{side}_zone"))
    rank = pl.col("rank")
    best, others = (
        table.filter(condition)
        for condition in (
            rank == rank.min().over("part"),
            (rank > rank.min().over("part")) & (rank < _PLAN_SCOPE_COUNT),
        )
    )
    scopes = set(best.filter(rank > 0)["scope"].unique())
    points = _unwrap_midnight(_join_first_times(points, best.drop("scope")))
    if others.height:
        points = _fill_gaps(points, others.sort("rank", maintain_order=True), scopes)
    if scopes:
        diagnostics.append(FallbackScopesUsed(scopes=tuple(sorted(scopes))))
    return points.with_columns(zone=pl.lit(max_zone, pl.Int64))


def convert_to_local_time(calls: pl.DataFrame, diagnostics: list[Diagnostic]) -> pl.DataFrame:
    """Return one day's `calls`, with times as from `add_times`, in their most frequent time zone.

    If a time would then be negative, their largest UTC offset is used.
    """
    zones = calls.select(pl.concat_list(f"{side}_zone" for side in _SIDES).explode()).to_series()
    counts = zones.drop_nulls().to_frame("zone").group_by("zone", maintain_order=True).len()
    if counts.is_empty():
        return calls
    zone: int = counts["zone"][int(counts["len"].to_numpy().argmax())]
    if calls.select((pl.min_horizontal(_SIDES) < pl.col("zone") - zone).any()).item():
        zone = int(counts["zone"].to_numpy().max())
    if counts.height > 1:
        diagnostics.append(TimeZonesConverted(offset_minutes=zone // TICKS_PER_MINUTE))
    return calls.with_columns(pl.col(_SIDES) - (pl.col("zone") - zone))


def _parse_times(times: Elements, side: str) -> pl.DataFrame:
    """Return the attribute `side`, "arrival" or "departure", with its day, and its UTC offset."""
    hour, minute, second, zone = times[side].str.extract_groups(_TIME_PATTERN).struct.unnest()
    minutes = hour.cast(pl.Float64) * 60 + minute.cast(pl.Float64)
    minutes += second.cast(pl.Float64).fill_null(0) / 60
    ticks = (minutes * TICKS_PER_MINUTE).round().cast(pl.Int64)
    ticks = times.validate_parsed(side, ticks, "a time such as 07:05:00")
    ticks += times.parse_integers(f"{side}Day", 30).fill_null(0) * TICKS_PER_DAY
    offsets = {
        text: (60 * int(text[:3]) + int(text[0] + text[4:])) * TICKS_PER_MINUTE
        if text != "Z"
        else 0
        for text in zone.drop_nulls().unique()
    }
    zone = zone.replace_strict(offsets, default=None, return_dtype=pl.Int64)
    return pl.DataFrame({side: ticks, f"{side}_zone": zone})


def _join_first_times(points: pl.DataFrame, times: pl.DataFrame) -> pl.DataFrame:
    """Return `points` with the first arrival and departure in `times` for each `row`, and zones."""
    columns = pl.col("^(arrival|departure).*$").drop_nulls().first()
    return points.join(times.group_by("row").agg(columns), "row", "left", maintain_order="left")


def _fill_gaps(points: pl.DataFrame, times: pl.DataFrame, scopes: set[str]) -> pl.DataFrame:
    """Fill the missing times of `points` from `times`, and add the scopes used to `scopes`.

    Only the clock time of such a time counts, since scopes may mark a change of day differently.
    It is used if it lies between its neighbours, which a time rounded for passengers may not.
    """
    times = times.with_columns(
        pl.when(pl.col(side).is_not_null()).then("scope").alias(f"{side}_scope") for side in _SIDES
    )
    others = _join_first_times(points.select("row"), times)
    # A pass has only one time.
    is_complete = points["passing"] & points.select(pl.coalesce(_SIDES).is_not_null()).to_series()

    def interleave(table: pl.DataFrame, suffix: str = "") -> pl.Series:
        indices = np.arange(2 * table.height).reshape(2, -1).T.ravel()
        return pl.concat([table[side + suffix] for side in _SIDES]).gather(indices)

    events = pl.DataFrame(
        {
            "part": points["part"].to_numpy().repeat(2),
            "is_complete": is_complete.to_numpy().repeat(2),
            "time": interleave(points),
            "zone": interleave(points, "_zone"),
            "other": interleave(others),
            "other_zone": interleave(others, "_zone"),
            "scope": interleave(others, "_scope"),
        }
    )
    time, other = pl.col("time"), pl.col("other")
    previous, following = time.forward_fill().over("part"), time.backward_fill().over("part")
    since, until = (other - previous) % TICKS_PER_DAY, (following - other) % TICKS_PER_DAY
    is_between = (previous + since <= following).fill_null(pl.coalesce(since, until) < _MAX_GAP)
    filled = pl.coalesce(previous + since, following - until)
    events = events.with_columns(
        other=pl.when(time.is_null() & ~pl.col("is_complete") & is_between).then(filled)
    ).with_columns(other=pl.when(other >= other.cum_max().over("part")).then(other))
    scopes.update(events.filter(other.is_not_null())["scope"].unique())
    # A part that now starts before 0:00 has an unmarked change of day.
    day_shift = (other.min().over("part") < 0).fill_null(False) * TICKS_PER_DAY
    events = events.select(
        time.fill_null(other) + day_shift,
        pl.col("zone").fill_null(pl.when(other.is_not_null()).then("other_zone")),
    )
    return points.with_columns(
        events[column].gather_every(2, offset).alias(side + suffix)
        for offset, side in enumerate(_SIDES)
        for column, suffix in (("time", ""), ("zone", "_zone"))
    )


def _unwrap_midnight(points: pl.DataFrame) -> pl.DataFrame:
    """Add a day wherever a part's times decrease by over 12 hours, as without day offsets."""
    times = points["arrival", "departure"].cast(pl.Float64).to_numpy(writable=True).ravel()
    present = np.flatnonzero(~np.isnan(times))
    part = points["part"].to_numpy()[present // 2]
    passes_midnight = np.diff(times[present], prepend=0) < -TICKS_PER_DAY // 2
    days = np.cumsum(passes_midnight & ~mark_group_starts(part))
    times[present] += (days - days[np.searchsorted(part, part)]) * TICKS_PER_DAY
    arrival, departure = (
        pl.Series(time, nan_to_null=True) for time in times.reshape(-1, 2).T.copy()
    )
    return points.with_columns(arrival=arrival, departure=departure)
