"""Writing the times of trains into the sections of a trainrun.

The editor stores minutes past the hour, and derives the hours when it opens a file. The forward
direction, which starts on the left or at the top, departs in the hour of the frequency's offset.
The backward direction departs in the hour that mirrors the forward arrival. Two trains can share a
trainrun only if this rule gives the right hours for both.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from maxplus._utils.arrays import IntArray
from maxplus._utils.ticks import TICKS_PER_HOUR, TICKS_PER_MINUTE
from maxplus.formats.netzgrafik.export import (
    ARRIVAL_KEYS,
    BASE_TIME_KEY,
    DEPARTURE_KEYS,
    TRAVEL_TIME_KEYS,
)

type JsonObject = dict[str, Any]

# A temporary key on a `backwardTravelTime` that the section did not have before.
_IS_IMPLIED = "implied"


class Leg(NamedTuple):
    """A section of the document, and whether it is run from its target to its source."""

    section: JsonObject
    is_backward: bool


@dataclass(frozen=True)
class Direction:
    """One direction of a part of a trainrun. Times are in ticks.

    Attributes:
        legs: Its legs in running order.
        times: The departure and then the arrival of each leg, or `None` if no train runs this way.
        preferred_start: Of the train's repeats, the one that departs nearest to this time past the
            hour is written.
    """

    legs: Sequence[Leg]
    times: IntArray | None
    preferred_start: int = 0


def reverse_legs(legs: Sequence[Leg]) -> list[Leg]:
    """Return the legs of the opposite direction, in running order."""
    return [Leg(leg.section, not leg.is_backward) for leg in reversed(legs)]


def to_json_minutes(ticks: float) -> int | float:
    """Convert ticks to minutes, as an integer where that is exact."""
    minutes, remainder = divmod(int(ticks), TICKS_PER_MINUTE)
    return round(int(ticks) / TICKS_PER_MINUTE, 6) if remainder else minutes


def compute_clock_distance(time: int, other_time: int) -> int:
    """Return the distance between two times modulo an hour, in ticks."""
    half_hour = TICKS_PER_HOUR // 2
    return abs((time - other_time + half_hour) % TICKS_PER_HOUR - half_hour)


def write_trainrun_times(
    parts: Sequence[tuple[Direction, Direction]], every: int, preferred_offset: int
) -> int | None:
    """Write the times of each part's forward and backward direction into its sections.

    Return the frequency offset with which the editor derives the right hours, trying the hour of
    `preferred_offset` first. If there is none, write nothing and return `None`. `every`, the
    interval between trains, and both offsets are in ticks.
    """
    all_offsets = range(0, math.lcm(every, TICKS_PER_HOUR), TICKS_PER_HOUR)
    for offset in (_floor_to_hour(preferred_offset), *all_offsets):
        part_times = [_compute_consecutive_times(*part, every, offset) for part in parts]
        if all(part_times):
            for (forward, backward), times in zip(parts, filter(None, part_times), strict=True):
                _write_direction(forward, times[0])
                _write_direction(backward, times[1])
                _update_symmetry(forward.legs)
            return offset
    return None


def _floor_to_hour(ticks: int) -> int:
    """Round `ticks` down to a multiple of an hour, in ticks."""
    return ticks // TICKS_PER_HOUR * TICKS_PER_HOUR


def _compute_consecutive_times(
    forward: Direction, backward: Direction, every: int, offset: int
) -> tuple[IntArray, IntArray] | None:
    """Return the times of both directions with the hours that the editor derives from `offset`.

    A direction without a train mirrors the other. The result is `None` if a train has no repeat
    that departs in the required hour. `every`, the interval between trains, and `offset` are in
    ticks.
    """

    def select_repeat(times: IntArray, hour: int, preferred_start: int) -> IntArray | None:
        starts = range(hour + int(times[0] - hour) % every, hour + TICKS_PER_HOUR, every)
        start = min(starts, key=lambda t: compute_clock_distance(t, preferred_start), default=None)
        return None if start is None else times - times[0] + start

    def mirror_times(times: IntArray, hour: int) -> IntArray:
        return hour + -int(times[-1]) % TICKS_PER_HOUR + int(times[-1]) - times[::-1]

    if forward.times is not None:
        forward_times = select_repeat(forward.times, offset, forward.preferred_start)
    else:
        assert backward.times is not None
        hour = _floor_to_hour(int(backward.times[0]))
        repeat = select_repeat(backward.times, hour, backward.preferred_start)
        forward_times = None if repeat is None else mirror_times(repeat, offset)
    if forward_times is None:
        return None
    interval_count, remainder = divmod(int(forward_times[-1]), every)
    hour = _floor_to_hour((interval_count + 1) * every - remainder)
    if backward.times is None:
        return forward_times, mirror_times(forward_times, hour)
    backward_times = select_repeat(backward.times, hour, backward.preferred_start)
    return None if backward_times is None else (forward_times, backward_times)


def _write_direction(direction: Direction, times: IntArray) -> None:
    """Set the departure, arrival and travel time of each leg of `direction`."""
    for (section, is_backward), (departure, arrival) in zip(
        direction.legs, times.reshape(-1, 2).tolist(), strict=True
    ):
        if "backwardTravelTime" not in section:
            section["backwardTravelTime"] = {**(section.get("travelTime") or {}), _IS_IMPLIED: True}
        departure_key, travel_key = DEPARTURE_KEYS[is_backward], TRAVEL_TIME_KEYS[is_backward]
        for key, time in ((departure_key, departure), (ARRIVAL_KEYS[is_backward], arrival)):
            _set_time(section, key, time % TICKS_PER_HOUR)
            section[key]["consecutiveTime"] = to_json_minutes(time)
        _set_time(section, travel_key, arrival - departure)
        for key in (departure_key, travel_key):
            section[key].pop(BASE_TIME_KEY, None)


def _set_time(section: JsonObject, key: str, ticks: int) -> None:
    """Set `section[key]["time"]`, and clear the editor's warning about it if the value changes."""
    entry: JsonObject = section.get(key) or {}
    if entry.get("time") != to_json_minutes(ticks) and entry.get("warning"):
        entry["warning"] = None
    section[key], entry["time"] = entry, to_json_minutes(ticks)


def _update_symmetry(legs: Sequence[Leg]) -> None:
    """Clear each symmetry flag that no longer holds.

    A symmetric section of the old schema is left without `backwardTravelTime`.
    """
    for section, _ in legs:
        backward_time = section["backwardTravelTime"]
        if backward_time.pop(_IS_IMPLIED, False) and backward_time == section["travelTime"]:
            del section["backwardTravelTime"]
        for end in ("source", "target"):
            total = section[f"{end}Arrival"]["time"] + section[f"{end}Departure"]["time"]
            if round(total * TICKS_PER_MINUTE) % TICKS_PER_HOUR:
                section[f"{end}Symmetry"] = False
                section.setdefault("backwardTravelTime", backward_time)
