"""The assumptions and warnings of the builder, and the functions that collect them."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_decimal, format_list
from maxplus.network.assumptions import Override, format_override_suffix, list_overrides
from maxplus.network.builder.events import DEFAULT_HEADWAYS, DEFAULT_SETTINGS, Events
from maxplus.network.builder.passages import ENTRY, EXIT
from maxplus.network.builder.track import Track
from maxplus.network.builder.turnarounds import TURNAROUND_NORMS, Turnarounds
from maxplus.timetable.trip_data import MODES, TripData

type SourceUsage = Literal["none", "some", "all"]


class SettingSummary(NamedTuple):
    """Where the values of one assumption come from.

    Attributes:
        value: The global value: a number, "auto" or `None`.
        source_usage: For how many of the activities the source's value is used instead.
        overrides: The values for single lines and stops.
    """

    value: float | str | None
    source_usage: SourceUsage
    overrides: tuple[Override, ...]

    def format_value(self, default: str, unit: str = " min") -> str:
        """Return text such as `3 min (line S1: 6)`. `default` is the text for "auto".

        `unit` is appended to a numeric `self.value` as it is, so it includes any leading space.
        """
        if isinstance(self.value, str):
            text = default
        else:
            text = "none" if self.value is None else format_decimal(self.value) + unit
        if self.source_usage != "none":
            text = "as the source gives" + (f", else {text}" if self.source_usage == "some" else "")
        return text + format_override_suffix(self.overrides)


class MinimaHeld(Diagnostic, code="minima_held", severity="assumption"):
    """`Assumptions.minima` is "hold"."""

    def __str__(self) -> str:
        return "No minimum is reduced where the timetable is tighter."


class RunningTimes(Diagnostic, code="running_times", severity="assumption"):
    """The minimum running times."""

    setting: SettingSummary

    def __str__(self) -> str:
        unit = "% of the scheduled"
        value = self.setting.format_value(f"{DEFAULT_SETTINGS['running']:g}{unit}", unit)
        return f"Minimum running times: {value}."


class DwellTimes(Diagnostic, code="dwell_times", severity="assumption"):
    """The minimum dwell times."""

    setting: SettingSummary

    def __str__(self) -> str:
        return f"Minimum dwell times: {self.setting.format_value('as scheduled')}."


class TurnaroundTimes(Diagnostic, code="turnaround_times", severity="assumption"):
    """The minimum turnarounds, and how trips were linked. The counts are as in `Turnarounds`."""

    setting: SettingSummary
    modes: tuple[str, ...]
    source_count: int
    through_count: int
    inferred_count: int
    extra_vehicle_count: int
    unmatched_count: int
    unmatched_stops: tuple[str, ...]

    def __str__(self) -> str:
        default = "; ".join(
            "for {} 1/{} of the trip, from {} to {} min".format(mode, *TURNAROUND_NORMS[mode])
            for mode in self.modes
        )
        text = f"Minimum turnaround: {self.setting.format_value(default)}."
        if self.source_count:
            trips = format_count(self.source_count, "trip")
            text += f" The source gives the vehicle's next trip for {trips}."
        if self.through_count:
            trips = format_count(self.through_count, "continues", "continue")
            text += f" Of these, {trips} with passengers aboard, without turning."
        if self.inferred_count:
            turnarounds = format_count(self.inferred_count, "turnaround is", "turnarounds are")
            text += f" {turnarounds} matched at termini, with the fewest vehicles."
        if self.extra_vehicle_count > 0:
            vehicles = format_count(self.extra_vehicle_count, "vehicle")
            text += f" That takes {vehicles} more than the default would."
        if self.unmatched_count:
            text += (
                f" For {format_count(self.unmatched_count, 'trip')} no next trip was found, since "
                f"no suitable free trip starts at {format_list(self.unmatched_stops, 4, 'or')}."
            )
        return text


class EmptyRuns(Diagnostic, code="empty_runs", severity="assumption"):
    """Some vehicles start their next trip at another stop."""

    count: int

    def __str__(self) -> str:
        return (
            f"{format_count(self.count, 'vehicle continues', 'vehicles continue')} from another "
            "stop. The empty run takes as long as the fastest trip between the two stops, or else "
            "is estimated from their distance."
        )


class PortionWaits(Diagnostic, code="portion_waits", severity="assumption"):
    """Some trains wait for a portion of another."""

    count: int

    def __str__(self) -> str:
        trains = format_count(self.count, "train waits", "trains wait")
        return f"{trains} for a portion that splits or joins."


class Headways(Diagnostic, code="headways", severity="assumption"):
    """The minimum headways, and the number of runs that skip stops at which other trains call."""

    setting: SettingSummary
    modes: tuple[str, ...]
    skipping_run_count: int

    def __str__(self) -> str:
        default = format_list(
            f"{DEFAULT_HEADWAYS[mode]:g} min" + (f" for {mode}" if len(self.modes) > 1 else "")
            for mode in self.modes
        )
        value = self.setting.format_value(default)
        text = f"Headway between successive trains on one track: {value}."
        if self.skipping_run_count:
            runs = format_count(self.skipping_run_count, "run shares", "runs share")
            text += f" {runs} track with trains that call at intermediate stops."
        return text


class NoHeadways(Diagnostic, code="no_headways", severity="assumption"):
    """Headways are enabled, but the timetable needs none."""

    def __str__(self) -> str:
        return "No headways: no two trains share a section, and buses have none."


class TrackCounts(Diagnostic, code="track_counts", severity="assumption"):
    """The entries of `Assumptions.tracks` with more than one track: (stop, stop, count)."""

    tracks: tuple[tuple[str | int, ...], ...]

    def __str__(self) -> str:
        entries = format_list(f"{start} – {end}: {count}" for start, end, count in self.tracks)
        return f"Tracks, in both directions together: {entries}."


class SingleTrack(Diagnostic, code="single_track", severity="assumption"):
    """The single track: the user's `routes` as lists of stops, and the inferred passing `loops`."""

    routes: tuple[tuple[str, ...], ...]
    meet_minutes: float
    meet_count: int
    loops: tuple[str, ...]

    def __str__(self) -> str:
        routes = format_list(" – ".join(stops) for stops in self.routes) or "as the source gives"
        text = (
            f"Single track: {routes}. A train enters {format_decimal(self.meet_minutes)} min after "
            f"an opposing one has left ({format_count(self.meet_count, 'meet')})."
        )
        if self.loops:
            text += f" A passing loop is assumed where trains meet: at {format_list(self.loops)}."
        return text


class ParallelTracks(Diagnostic, code="parallel_tracks", severity="assumption"):
    """The sections with inferred parallel tracks: (from_stop, to_stop, tracks)."""

    sections: tuple[tuple[str, str, int], ...]

    def __str__(self) -> str:
        sections = format_list(
            f"from {start} to {end}" + (f" ({count} tracks)" if count > 2 else "")
            for start, end, count in self.sections
        )
        return (
            "A second track in one direction is assumed where trains overtake between stops or run "
            f"side by side: {sections}. Use --tracks to set the number."
        )


class CoupledTrains(Diagnostic, code="coupled_trains", severity="assumption"):
    """The trips inferred to run coupled: (trip, with_trip, from_stop, to_stop)."""

    couplings: tuple[tuple[str, str, str, str], ...]

    def __str__(self) -> str:
        pairs = format_list("{} with {} from {} to {}".format(*row) for row in self.couplings)
        return (
            f"Trains with the same times between two stops run coupled: {pairs}. "
            "Use --uncoupled if they do not."
        )


class PlatformClearance(Diagnostic, code="platform_clearance", severity="assumption"):
    """The minimum time from a departure to the next arrival at its platform."""

    minutes: float

    def __str__(self) -> str:
        return f"A platform is free {format_decimal(self.minutes)} min after a train has left it."


class Transfers(Diagnostic, code="transfers", severity="assumption"):
    """The `count` transfers that trains wait for under the `policy` of `Assumptions.transfers`."""

    policy: str
    short_wait: float
    count: int
    transfer_time: SettingSummary

    def __str__(self) -> str:
        wait = format_decimal(self.short_wait)
        short = f"those with a wait of up to {wait} min that are no U-turn"
        selection = {
            "none": "none",
            "planned": "the planned ones",
            "short": f"the planned ones, and {short}",
            "all": f"all that the source lists, and {short}",
        }[self.policy]
        text = f"Transfers that are waited for: {selection}"
        if not self.count:
            return f"{text}." if self.policy == "none" else f"{text}, of which there are none."
        time = self.transfer_time.format_value(f"{DEFAULT_SETTINGS['transfer_time']:g} min")
        return f"{text} ({self.count:,}). Time to change: {time}."


class UnknownEmptyRuns(Diagnostic, code="unknown_empty_runs", severity="warning"):
    """The empty runs after these trips have no estimate of their time."""

    trips: tuple[str, ...]

    def __str__(self) -> str:
        trips = format_list(f'"{name}"' for name in self.trips)
        return (
            f"After {trips} the vehicle continues from another stop. The distance is unknown, so "
            "the empty run takes no time. Allow for it in the minimum turnaround."
        )


class UnusedSetting(Diagnostic, code="unused_setting", severity="warning"):
    """The user's global value of `key` is overridden everywhere by the timetable's minima."""

    key: str
    value: float

    def __str__(self) -> str:
        return (
            f"{self.key} = {format_decimal(self.value)} is not used, since the timetable gives all "
            "of these minima. Change them there, or set it for a line or a stop."
        )


def iter_trip_assumptions(events: Events) -> Iterator[Diagnostic]:
    """Yield the assumptions on fitting minima, on running times and on dwell times."""
    if events.assumptions.minima == "hold":
        yield MinimaHeld()
    source_minima = _get_source_minima(events.trip_data)
    yield RunningTimes(setting=_summarize_setting(events, "running", source_minima["running"]))
    yield DwellTimes(setting=_summarize_setting(events, "dwell", source_minima["dwell"]))


def iter_vehicle_assumptions(
    events: Events, turnarounds: Turnarounds, portion_count: int
) -> Iterator[Diagnostic]:
    """Yield the assumptions on turnarounds, on empty runs and on trains that split or join.

    `portion_count` is the number of turnarounds that `build_portion_turnarounds` built.
    """
    trip_data, unmatched = events.trip_data, turnarounds.unmatched_trips
    if events.period is None and len(turnarounds.activities):
        # In a single day, each vehicle's last trip has no next one.
        unmatched = unmatched[:0]
    end_stops = trip_data.get_call_column("stop")[trip_data.last_calls[unmatched]]
    source_values = trip_data.trips.get_column("min_turnaround", default=None)
    yield TurnaroundTimes(
        setting=_summarize_setting(events, "turnaround", source_values),
        modes=_list_modes(trip_data),
        source_count=turnarounds.source_count,
        through_count=turnarounds.through_count,
        inferred_count=len(turnarounds.activities) - turnarounds.source_count,
        extra_vehicle_count=turnarounds.extra_vehicle_count,
        unmatched_count=len(unmatched),
        unmatched_stops=tuple(dict.fromkeys(trip_data.stops["name"].gather(end_stops))),
    )
    if turnarounds.empty_run_count:
        yield EmptyRuns(count=turnarounds.empty_run_count)
    if portion_count:
        yield PortionWaits(count=portion_count)


def summarize_headways(track: Track, *, has_headways: bool) -> Diagnostic:
    """Return the assumption on headways. `has_headways` is whether any were built."""
    events, is_at_call = track.events, track.passages.is_at_call
    if not has_headways and events.assumptions.headway is not None:
        return NoHeadways()
    source_values = events.trip_data.calls.get_column("headway", default=None)
    return Headways(
        setting=_summarize_setting(events, "headway", source_values),
        modes=tuple(mode for mode in _list_modes(events.trip_data) if mode in DEFAULT_HEADWAYS),
        skipping_run_count=int((is_at_call[ENTRY] & ~is_at_call[EXIT]).sum()),
    )


def iter_track_assumptions(
    track: Track, parallel_tracks: pl.DataFrame, couplings: pl.DataFrame, meet_count: int
) -> Iterator[Diagnostic]:
    """Yield the assumptions on declared tracks, and on the inferred tracks and couplings.

    The tables are those of `Network.parallel_tracks` and `Network.couplings`, and `meet_count` is
    the number of headways on single track.
    """
    assumptions, stop_names = track.events.assumptions, track.events.trip_data.stops["name"]
    if tracks := tuple(tuple(entry) for entry in assumptions.tracks if entry[2] != 1):
        yield TrackCounts(tracks=tracks)
    if track.declared.blocks:
        single_routes = (stops for *stops, count in assumptions.tracks if count == 1)
        routes = (*assumptions.single_track, *single_routes)
        yield SingleTrack(
            routes=tuple(tuple(map(str, stops)) for stops in routes),
            meet_minutes=assumptions.meet,
            meet_count=meet_count,
            loops=tuple(stop_names.gather(track.declared.loops)),
        )
    if parallel_tracks.height:
        yield ParallelTracks(sections=tuple(row[:3] for row in parallel_tracks.iter_rows()))
    if couplings.height:
        yield CoupledTrains(couplings=tuple(couplings.iter_rows()))


def summarize_transfers(events: Events, transfer_count: int) -> Transfers:
    """Return the assumption on which transfers trains wait for, `transfer_count` in total."""
    trip_data, assumptions = events.trip_data, events.assumptions
    source_values = trip_data.stops.get_column("transfer_time", default=None)
    if source_values is None:
        # The appended null stands for the transfers that no rule covers.
        source_values = trip_data.rules["time"].extend_constant(None, 1)
    return Transfers(
        policy=assumptions.transfers,
        short_wait=assumptions.short_wait,
        count=transfer_count,
        transfer_time=_summarize_setting(events, "transfer_time", source_values),
    )


def iter_warnings(events: Events, turnarounds: Turnarounds) -> Iterator[Diagnostic]:
    """Yield warnings for empty runs of unknown length, and for global values that are unused."""
    trip_data = events.trip_data
    if len(rows := turnarounds.unknown_run_trips):
        yield UnknownEmptyRuns(trips=tuple(trip_data.trips["name"].gather(rows)))
    if not trip_data.has_fixed_minima:
        return
    for key, source_values in _get_source_minima(trip_data).items():
        value = getattr(events.assumptions, key)
        if value not in ("auto", None) and _classify_source_values(source_values) == "all":
            yield UnusedSetting(key=key, value=value)


def _summarize_setting(events: Events, key: str, source_values: pl.Series | None) -> SettingSummary:
    """Summarize the assumption `key`, for which the source may have `source_values`."""
    value = getattr(events.assumptions, key)
    prefers_source = value == "auto" or (events.trip_data.has_fixed_minima and value is not None)
    usage = _classify_source_values(source_values if prefers_source else None)
    return SettingSummary(value, usage, list_overrides(events.assumptions, key))


def _classify_source_values(values: pl.Series | None) -> SourceUsage:
    """Return whether "none", "some" or "all" of `values` are present, that is not null."""
    if values is None or values.null_count() == len(values):
        return "none"
    return "some" if values.has_nulls() else "all"


def _get_source_minima(trip_data: TripData) -> dict[str, pl.Series | None]:
    """Return the source's minimum of each run, dwell and turnaround, by the assumption's key."""
    run_starts = trip_data.run_starts
    runs = trip_data.calls.get_column("min_run", default=None)
    if runs is not None:
        runs = runs.gather(run_starts + 1)
    dwells = trip_data.calls.get_column("min_dwell", default=None)
    if dwells is not None:
        dwells = dwells.gather(run_starts[1:][np.diff(run_starts) == 1])
    turnarounds = trip_data.trips.get_column("min_turnaround", default=None)
    return {"running": runs, "dwell": dwells, "turnaround": turnarounds}


def _list_modes(trip_data: TripData) -> tuple[str, ...]:
    """Return the names of the modes that have trips, in the order of `MODES`."""
    counts = np.bincount(trip_data.get_trip_column("mode"))
    return tuple(MODES[code] for code in np.flatnonzero(counts))
