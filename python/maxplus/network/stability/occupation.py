"""The occupation of a corridor, by compressing its timetable as in UIC Code 406.

The trains keep their order and their scheduled running times, and are moved together until a
headway binds. Each train is then a node and each headway an arc, and the occupation is the cycle
time of that graph.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import graph as core
from maxplus._core import track as track_core
from maxplus._utils.arrays import (
    IntArray,
    factorize,
    find_first_occurrences,
    find_group_argmin,
    mark_group_starts,
)
from maxplus._utils.errors import DeadlockError, PositiveCircuitError
from maxplus._utils.formatting import format_count, format_decimal
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes, to_ticks
from maxplus.network.builder.events import Mask
from maxplus.network.builder.passages import ENTRY, EXIT, Passages
from maxplus.network.builder.track import Track
from maxplus.network.builder.track_inference import infer_track
from maxplus.network.graph import RUN
from maxplus.network.minima import compute_period_shifts
from maxplus.network.network import Network, validate_network
from maxplus.timetable.edits import find_stop
from maxplus.timetable.trip_data import MODES

_CORRIDOR_SCHEMA = {
    "from_stop": pl.String,
    "to_stop": pl.String,
    "mode": pl.String,
    "trains": pl.Int64,
    "minutes": pl.Float64,
    "share": pl.Float64,
    "single_track": pl.Boolean,
}


@dataclass(frozen=True, repr=False)
class Occupation:
    """The result of `occupation`: the time that a corridor's trains need when compressed.

    Attributes:
        from_stop: The stop at which the corridor starts.
        to_stop: The stop at which it ends.
        minutes: The compressed time; of the busiest track, where there are several.
        share: `minutes` ÷ the period, or ÷ the time from a single day's first event to its last.
        trains: The number of trains that use the corridor, or a part of it.
        single_track: Whether the corridor has single track, on which both directions count.
    """

    from_stop: str
    to_stop: str
    minutes: Fraction
    share: Fraction
    trains: int
    single_track: bool

    def __repr__(self) -> str:
        return (
            f"<Occupation from {self.from_stop} to {self.to_stop}: "
            f"{format_decimal(self.minutes)} min, {float(self.share):.0%}, "
            f"{format_count(self.trains, 'train')}>"
        )


def occupation(net: Network, start: str, end: str) -> Occupation:
    """Compress the timetable from one stop to another, as in UIC Code 406.

    The trains keep their order and their scheduled running times, and follow each other at the
    network's assumed headways, even where the timetable is tighter. On single track both
    directions count.

    Args:
        net: A network whose events have stops and times.
        start: The name of the stop at which the corridor starts.
        end: The name of the stop at which it ends.

    Returns:
        The compressed time, and its share of the period.

    Raises:
        InputError: A stop does not exist, no train runs between the two, or the network has no
            runs with stops and times.

    Examples:
        >>> import maxplus as mp
        >>> calls = {
        ...     "trip": ["slow", "slow", "fast", "fast"],
        ...     "stop": ["Aby", "Dale", "Aby", "Dale"],
        ...     "arrival": [None, 20, None, 42],
        ...     "departure": [0, None, 30, None],
        ... }
        >>> mp.network.occupation(mp.network.build(calls, period=60, headway=2), "Aby", "Dale")
        <Occupation from Aby to Dale: 12 min, 20%, 2 trains>
    """
    track = validate_network(net).get_cached(infer_track)
    names, track_count = track.events.trip_data.stops["name"], track.declared.track_count
    sections = track.passages.find_route_sections(find_stop(names, start), find_stop(names, end))
    single_sections = sections[track_count[sections] == 1]
    section_corridor = np.full(len(track_count), -1)
    section_corridor[sections] = section_corridor[single_sections ^ 1] = 0
    (ticks,), train_counts = _compress_corridors(track, section_corridor, 1)
    minutes, share = to_exact_minutes(ticks), ticks / _get_time_span(track)
    return Occupation(start, end, minutes, share, int(train_counts[0]), bool(len(single_sections)))


def make_corridor_table(net: Network) -> pl.DataFrame:
    """Return the occupation between adjacent junctions or termini, the highest share first.

    The columns are those of `Analysis.corridors`. It is empty unless `net` has runs with stops and
    times.
    """
    graph, stops = net.graph, net.get_label_column("stop")
    if graph.time is None or stops is None or stops.has_nulls() or not (graph.kind == RUN).any():
        return pl.DataFrame(schema=_CORRIDOR_SCHEMA)
    track = net.get_cached(infer_track)
    passages, trip_data = track.passages, track.events.trip_data
    if not len(passages):
        return pl.DataFrame(schema=_CORRIDOR_SCHEMA)
    section, is_single = passages.section, track.declared.track_count == 1
    corridor = _find_corridors(passages, is_single)
    ticks, train_counts = _compress_corridors(track, corridor, int(corridor.max()) + 1)
    # A corridor is named by the two ends of the longest journey through it.
    is_first = (
        mark_group_starts(corridor[section])
        | mark_group_starts(passages.trip)
        | ((section ^ 1) == np.roll(section, 1))
    )
    first, last = np.flatnonzero(is_first), np.flatnonzero(np.roll(is_first, -1))
    longest = find_group_argmin(corridor[section[first]], first - last)
    first, last = first[longest], last[longest]
    numbers, stop_names = corridor[section[first]], trip_data.stops["name"]
    occupied_ticks = np.array([float(ticks[number]) for number in numbers])
    columns: dict[str, Any] = {
        "from_stop": stop_names.gather(passages.get_stops(ENTRY, first)),
        "to_stop": stop_names.gather(passages.get_stops(EXIT, last)),
        "mode": pl.Series(MODES).gather(trip_data.get_trip_column("mode")[passages.trip[first]]),
        "trains": train_counts[numbers],
        "minutes": occupied_ticks / TICKS_PER_MINUTE,
        "share": occupied_ticks / _get_time_span(track),
        "single_track": is_single[section[first]],
    }
    table = pl.DataFrame(columns, _CORRIDOR_SCHEMA).filter(pl.col("minutes") > 0)
    return table.sort("share", descending=True, maintain_order=True)


def _find_corridors(passages: Passages, is_single: Mask) -> IntArray:
    """Return the corridor of each section. Both directions of a single track are one corridor.

    A corridor continues where all trains of a section, and no others, enter one next section.

    `is_single` marks the sections that are single track.
    """
    section, section_count = passages.section, len(is_single)
    next_section = np.where(np.roll(mark_group_starts(passages.trip), -1), -1, np.roll(section, -1))
    transitions = find_first_occurrences(factorize(section, next_section))
    before, after = section[transitions], next_section[transitions]
    train_counts = np.bincount(section, minlength=section_count)
    continues = (
        (after >= 0)
        & (np.bincount(before)[before] == 1)
        & (train_counts[before] == train_counts[after])
        & (is_single[before] == is_single[after])
    )
    single_sections = np.flatnonzero(is_single)
    source = np.append(before[continues], single_sections).astype(np.uint32)
    target = np.append(after[continues], single_sections ^ 1).astype(np.uint32)
    return track_core.label_components(section_count, source, target, False)


def _get_time_span(track: Track) -> int:
    """Return the period, or else the time from the day's first event to its last, in ticks."""
    time = track.events.time
    return track.events.period or max(int(time.max() - time.min()), 1)


class _Separations(NamedTuple):
    """The scheduled and the minimum ticks from one side of passages to one side of others."""

    leader: IntArray
    leader_side: int
    follower: IntArray
    follower_side: int
    gap: IntArray
    min_gap: IntArray


def _compress_corridors(
    track: Track, section_corridor: IntArray, corridor_count: int
) -> tuple[list[Fraction], IntArray]:
    """Return the compressed time in ticks, and the number of trains, of each corridor.

    `section_corridor` is the corridor of each section, from 0 to `corridor_count` − 1, or −1 for a
    section that is in none.
    """
    passages = track.passages
    corridor, (entry_time, exit_time) = section_corridor[passages.section], passages.times
    rows = np.flatnonzero(corridor >= 0)
    # Whether each passage continues the previous one: the same train, in the same corridor.
    continues = np.append(False, (corridor[1:] == corridor[:-1]) & (np.diff(passages.trip) == 0))
    continues &= corridor >= 0
    train_counts = np.bincount(corridor[rows[~continues[rows]]], minlength=corridor_count)

    track_group = factorize(passages.section[rows], track.track_index[rows])
    pairs = passages.find_pairs(track_group, rows, is_cyclic=True)
    separations = []
    for side, gap in enumerate(pairs.gaps):
        headway = track.get_headway_ticks(side, pairs.leader).clip(0)
        separations.append(_Separations(pairs.leader, side, pairs.follower, side, gap, headway))
    exiting, entering, gap = track.declared.find_meets(is_cyclic=True)
    is_inside = (corridor[exiting] == corridor[entering]) & (corridor[exiting] >= 0)
    min_gap = np.full(int(is_inside.sum()), to_ticks(track.events.assumptions.meet, "meet"))
    separations.append(
        _Separations(exiting[is_inside], EXIT, entering[is_inside], ENTRY, gap[is_inside], min_gap)
    )
    # A train's dwell may be extended where it is overtaken, or where it meets another train.
    can_wait = np.zeros(len(corridor), np.bool_)
    dwell = (entry_time - np.roll(exit_time, 1))[pairs.follower]
    can_wait[pairs.follower] = (pairs.gaps[ENTRY] >= 0) & (pairs.gaps[ENTRY] <= dwell)
    can_wait[entering] = True

    def solve_corridors(is_split: Mask) -> list[Fraction]:
        """Return each corridor's cycle time if trains may wait before the passages `is_split`."""
        starts_node = (corridor >= 0) & (~continues | is_split)
        resuming = np.flatnonzero(continues & is_split)
        dwell = entry_time[resuming] - exit_time[resuming - 1]
        dwells = _Separations(resuming - 1, EXIT, resuming, ENTRY, dwell, dwell)
        node_part, ratios = _solve_compressed_graph(passages, starts_node, [*separations, dwells])
        part_corridor = np.zeros(len(node_part), np.int64)
        part_corridor[node_part] = corridor[starts_node]
        cycle_times = [Fraction(0)] * corridor_count
        for part, ratio in ratios:
            cycle_times[part_corridor[part]] = max(cycle_times[part_corridor[part]], ratio)
        return cycle_times

    try:
        return solve_corridors(can_wait), train_counts
    except DeadlockError, PositiveCircuitError:
        # Some trains change order without a stop for it, so let them wait at every stop.
        return solve_corridors(continues), train_counts


def _solve_compressed_graph(
    passages: Passages, starts_node: Mask, separations: list[_Separations]
) -> tuple[NDArray[np.uint32], list[tuple[int, Fraction]]]:
    """Solve the graph whose arcs are `separations`, and whose nodes are sequences of passages.

    A node begins at each passage where `starts_node`, and its passages keep their relative times.

    Returns:
        The connected part of each node, and (part, cycle time in ticks) for parts with a circuit.
    """
    period, entry_time = passages.events.period, passages.times[ENTRY]
    node, node_time = np.cumsum(starts_node) - 1, entry_time[starts_node]
    arcs = []
    for leader, leader_side, follower, follower_side, gap, min_gap in separations:
        source, target = node[leader], node[follower]
        offset = passages.times[leader_side][leader] - node_time[source]
        offset -= passages.times[follower_side][follower] - node_time[target]
        tokens: IntArray
        if period is None:
            # The arcs from a day's last trains to its first get the token.
            entry_gap: IntArray = entry_time[follower] - entry_time[leader]
            tokens = ((entry_gap < 0) | ((entry_gap == 0) & (follower <= leader))).astype(np.int64)
        else:
            phase_difference = node_time[source] % period - node_time[target] % period
            tokens = (gap + offset + phase_difference) // period
        arcs.append((source, target, min_gap + offset, tokens))
    source, target, weight, tokens = map(np.concatenate, zip(*arcs, strict=True))
    if tokens.min(initial=0) < 0:
        shifts = compute_period_shifts(len(node_time), source, target, tokens)
        tokens = tokens + shifts[source] - shifts[target]
    graph = source.astype(np.uint32), target.astype(np.uint32), weight, tokens.astype(np.uint32)
    no_margin = np.zeros(len(source), np.bool_)
    _, node_part, ratios, _ = core.analyze_stability(len(node_time), *graph, None, no_margin, 1)
    return node_part, ratios
