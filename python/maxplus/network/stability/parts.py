"""The division of a network into its modes of transport, and into its independent parts."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.diagnostics import Edit
from maxplus.network.network import Network
from maxplus.network.tables import encode_label_column
from maxplus.timetable.trip_data import MODES


class ModeSelected(Edit, code="mode_selected", severity="assumption"):
    """All activities but those within one mode of transport were removed."""

    mode: str

    def describe_change(self) -> str:
        return f"only {self.mode} runs"


def mark_mode_activities(net: Network) -> dict[str, NDArray[np.bool_]]:
    """Return a mask of the activities within each mode of `net`, in the order of `MODES`."""
    if net.get_label_column("mode") is None:
        return {}
    graph = net.graph
    event_mode = encode_label_column(net.event_labels, "mode", graph.event_count)
    codes, first_events = np.unique(event_mode, return_index=True)
    code_by_mode = dict(zip(net.get_event_table(first_events)["mode"], codes, strict=True))
    has_mode = {mode: event_mode == code_by_mode[mode] for mode in MODES if mode in code_by_mode}
    return {mode: mask[graph.source] & mask[graph.target] for mode, mask in has_mode.items()}


def select_mode(net: Network, mode: str) -> Network:
    """Return `net` with only the activities within `mode`, which must be one of its modes."""
    mask = net.get_cached(mark_mode_activities)[mode]
    return net.filter_activities(mask, ModeSelected(mode=mode))


def make_part_table(
    lines: pl.Series | None, part_of_event: NDArray[np.uint32], times: Mapping[int, Fraction]
) -> pl.DataFrame:
    """Return `Analysis.parts`, from each event's line and part, and each part's cycle time."""
    line = pl.lit(None) if lines is None else lines
    cycle_times = pl.DataFrame(
        [list(times), list(map(float, times.values())), list(map(str, times.values()))],
        schema={"part": pl.Int64, "cycle_time": pl.Float64, "cycle_time_exact": pl.String},
        orient="col",
    )
    return (
        pl.DataFrame({"part": part_of_event.astype(np.int64)})
        .with_columns(line.cast(pl.String).alias("line"))
        .group_by("part")
        .agg(
            events=pl.len().cast(pl.Int64),
            lines=pl.col("line").drop_nulls().unique(maintain_order=True).str.join(", "),
        )
        .join(cycle_times, on="part", how="left")
        .sort("cycle_time", "events", "part", descending=[True, True, False], nulls_last=True)
    )
