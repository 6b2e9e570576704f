"""The network of an edited timetable, derived from that of its baseline.

Every activity of the baseline is held, with its minimum, while both its events exist. Headways are
rebuilt only in the sections and at the stops where the edit breaks one, adds a train or removes
one. No norm is fitted to the edit, so whatever does not fit the railway is a violation.
"""

from dataclasses import replace

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_list
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.builder.activity_patch import ActivityPatch
from maxplus.network.builder.assembly import (
    build_dwells,
    build_runs,
    get_stop_coordinates,
)
from maxplus.network.builder.baseline import Baseline
from maxplus.network.builder.edited_track import (
    mark_changed_passages,
    mark_reversed_pairs,
    reassign_tracks,
    transfer_track,
)
from maxplus.network.builder.event_labels import DeferredLabels
from maxplus.network.builder.event_matching import EventMatch, match_events
from maxplus.network.builder.events import Mask
from maxplus.network.builder.parallel_tracks import move_overtaking_to_stops
from maxplus.network.builder.passages import EXIT
from maxplus.network.builder.passing_times import find_uneven_runs, fit_passing_times
from maxplus.network.builder.platform_capacity import (
    UNLIMITED_PLATFORMS,
    Assignment,
    Occupancy,
    PlatformCapacity,
    StayPairs,
    Stays,
    build_overflow_headways,
    find_stays,
    mark_platform_layovers,
)
from maxplus.network.builder.platforms import build_platform_headways, find_platform_stays
from maxplus.network.builder.portions import build_portion_turnarounds
from maxplus.network.builder.track import Track
from maxplus.network.builder.transfers import build_transfers, build_transfers_at
from maxplus.network.builder.turnarounds import TripLinks, build_turnarounds
from maxplus.network.graph import HEADWAY, TRANSFER, TURNAROUND
from maxplus.network.network import Network
from maxplus.timetable.metadata import Metadata
from maxplus.timetable.periods import TripSelection

# A transfer whose trains move further than this relative to each other is matched anew, since the
# edit then means another connection.
_MAX_HELD_TRANSFER_CHANGE = 10 * TICKS_PER_MINUTE


class NewSections(Diagnostic, code="new_sections", severity="warning"):
    """Added trips run between stops that no track of the baseline connects: (stop, stop)."""

    sections: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        sections = format_list(f"{start} – {end}" for start, end in self.sections)
        return f"The railway has no track for {sections}, so a new double track is assumed there."


def rebuild_network(baseline: Baseline, selection: TripSelection) -> tuple[Network, Assignment]:
    """Return the network of the edited `selection`, and the tracks and vehicles of its trips."""
    base, match = baseline.assembly.network, match_events(selection, baseline.track.events)
    track = transfer_track(baseline.track, match)
    rebuild = _Rebuild(baseline, match, track)
    if len(calls := find_uneven_runs(track, match, rebuild.graph)):
        capacity = baseline.platform_capacity.extend_to(track.passages)
        track = fit_passing_times(replace(rebuild.assignment, track=track), capacity, match, calls)
        rebuild = _Rebuild(baseline, match, track)

    trip_data = selection.trip_data
    labels = base.label_source if _has_same_labels(match) else DeferredLabels(match.events)
    coordinates = base.stop_coordinates
    if not match.keeps_numbering or not _has_known_stops(match):
        coordinates = get_stop_coordinates(trip_data)
    diagnostics = selection.diagnostics + base.diagnostics[len(baseline.selection.diagnostics) :]
    passages, section_count = rebuild.track.passages, len(baseline.track.passages.section_start)
    if len(passages.section_start) > section_count:
        edges = np.unique(passages.section[passages.section >= section_count] >> 1)
        names = (
            trip_data.stops["name"].gather(passages.section_start[2 * edges + side])
            for side in (0, 1)
        )
        if sections := tuple(zip(*names, strict=True)):
            diagnostics += (NewSections(sections=sections),)
    counts = Metadata(coverage=selection.coverage, extra={"trips": trip_data.trips.height})
    net = Network(
        rebuild.graph,
        labels,
        stop_coordinates=coordinates,
        diagnostics=diagnostics,
        metadata=base.metadata.merge_with(counts),
    )
    return net, rebuild.assignment


def _has_known_stops(match: EventMatch) -> bool:
    """Return whether the baseline has a call at the stop of each new event."""
    stops = match.events.get_stops(match.new_events)
    return bool(np.isin(stops, match.base.trip_data.used_stops).all())


def _has_same_labels(match: EventMatch) -> bool:
    """Return whether the edited events have the labels of the baseline's."""
    trip_data, base_data = match.events.trip_data, match.base.trip_data
    return (
        match.base_event is None
        and trip_data.platforms is base_data.platforms
        and trip_data.trips["name", "line"].equals(base_data.trips["name", "line"])
    )


def shift_assignment(assignment: Assignment, selection: TripSelection) -> Assignment:
    """Return `assignment` for `selection`, which has the same trips at other times."""
    trips = np.arange(selection.trip_data.trips.height)
    selection = replace(selection, baseline_trips=trips, baseline_offsets=None)
    match = match_events(selection, assignment.track.events)
    track = transfer_track(assignment.track, match)
    return Assignment(track, assignment.links, _shift_layovers(assignment, assignment.links, match))


def _shift_layovers(base: Assignment, links: TripLinks, match: EventMatch) -> IntArray:
    """Return `base.layover` after the edit. `links` are those of `base`, between edited trips.

    A vehicle that waited in a siding still does.
    """
    events, trip_data = match.events, match.events.trip_data
    arrival = events.arrival_event[trip_data.last_calls]
    departure = events.departure_event[trip_data.first_calls]
    change = match.shift[departure][links.next] - match.shift[arrival][links.previous]
    return mark_platform_layovers(np.where(base.layover < 0, -1, base.layover + change))


class _Rebuild:
    """The steps that patch the activities of a baseline for an edit, and what they infer.

    Attributes:
        patch: The changes to the activities so far.
        track: The sections and tracks of the edited trips.
        graph: The graph after all steps, which the constructor runs.
    """

    def __init__(self, baseline: Baseline, match: EventMatch, track: Track) -> None:
        self.baseline, self.match, self.events = baseline, match, match.events
        self.patch = ActivityPatch(baseline.assembly, match)
        self.track = track
        self._links = baseline.assembly.assignment.links
        self._layover: IntArray = np.zeros(0, np.int64)
        self.add_trip_activities()
        self.link_vehicles()
        self.relink_transfers()
        has_new_order = self.reorder_sections()
        self.reorder_platforms()
        self.check_platform_counts(has_new_order)
        self.graph = self.patch.make_graph()

    @property
    def assignment(self) -> Assignment:
        """The tracks and the vehicles of the edited trips."""
        return Assignment(self.track, self._links, self._layover)

    def add_trip_activities(self) -> None:
        """Add the runs, dwells, splits and couplings of the events that are new."""
        events, is_new = self.events, self.match.is_new
        if not len(calls := np.unique(events.get_calls(self.match.new_events))):
            return
        runs, trip = np.union1d(calls, calls - 1), events.trip_data.get_call_column("trip")
        runs = runs[(runs >= 0) & (runs < events.trip_data.last_calls.take(trip[runs]))]
        self.patch.added += [
            build_runs(events, runs),
            build_dwells(
                events, calls[events.arrival_event[calls] != events.departure_event[calls]]
            ),
        ]
        for part in build_portion_turnarounds(events), self.track.couplings.build_activities():
            self.patch.added.append(part.select_rows(is_new[part.source] | is_new[part.target]))

    def link_vehicles(self) -> None:
        """Hold the vehicle links, and match the trips that are added or have lost theirs."""
        match, assembly, trip_data = self.match, self.baseline.assembly, self.events.trip_data
        base = assembly.assignment
        links = TripLinks(*map(match.map_trips, base.links))
        kind = self.patch.graph.kind[: assembly.first_headway]
        first_row = int(np.searchsorted(kind, np.uint8(TURNAROUND)))
        is_held = self.patch.is_held[first_row : first_row + len(links.previous)]
        self._layover = _shift_layovers(base, links, match)[is_held]
        self._links = TripLinks(links.previous[is_held], links.next[is_held])
        if match.base_event is None:
            return
        # The extra item is for the index −1.
        is_open = np.zeros((2, trip_data.trips.height + 1), np.bool_)
        is_open[0, :-1] = match.is_new[self.events.arrival_event[trip_data.last_calls]]
        is_open[1, :-1] = match.is_new[self.events.departure_event[trip_data.first_calls]]
        is_open[0, links.previous[~is_held]] = is_open[1, links.next[~is_held]] = True
        turnarounds = build_turnarounds(self.events, self._links)
        previous, following = turnarounds.links
        is_added = is_open[0, previous] | is_open[1, following]
        self.patch.added.append(part := turnarounds.activities.select_rows(is_added))
        self._links = TripLinks(
            np.append(self._links.previous, previous[is_added]),
            np.append(self._links.next, following[is_added]),
        )
        layover = mark_platform_layovers(self.events.compute_durations(part))
        self._layover = np.append(self._layover, layover)

    def relink_transfers(self) -> None:
        """Match anew the transfers of trains that are added, or moved far, or lost a partner."""
        match, kind, shift = self.match, self.patch.graph.kind, self.match.shift
        if self.events.trip_data.has_own_rules:
            graph, rows = self.patch.graph, np.flatnonzero(kind == TRANSFER)
            fitted = rows[graph.minimum[rows] < graph.unfitted_minimum[rows]]
            self.patch.replace_rows(rows, [build_transfers(self.events)[0]], fitted)
            return
        if match.base_event is None and np.ptp(shift) <= _MAX_HELD_TRANSFER_CHANGE:
            return
        rows = np.append(
            self.patch.lost,
            self.patch.changed[np.abs(self.patch.change) > _MAX_HELD_TRANSFER_CHANGE],
        )
        rows = rows[kind[rows] == TRANSFER]
        is_open = np.append(match.is_new, False)
        is_open[self.patch.source[rows]] = is_open[self.patch.target[rows]] = True
        is_affected = is_open[:-1] | (shift != 0)
        transfers = build_transfers_at(
            self.events, self.events.get_stops(np.flatnonzero(is_affected))
        )
        source, target = transfers.source, transfers.target
        is_far = np.abs(shift[target] - shift[source]) > _MAX_HELD_TRANSFER_CHANGE
        transfers = transfers.select_rows(is_far | is_open[source] | is_open[target])
        self.patch.replace_rows(rows, [transfers], np.flatnonzero(kind == TRANSFER))

    def reorder_sections(self) -> Mask:
        """Rebuild the headways of the sections whose order may have changed, and mark those."""
        match, passages, assembly = self.match, self.track.passages, self.baseline.assembly
        first, sections = assembly.first_headway, assembly.headway_sections
        is_open = self._mark_reordered_sections()
        if not is_open.any():
            return is_open
        rows = np.flatnonzero(is_open.take(passages.section))
        counts = self.baseline.directed_track_count
        counts = np.pad(counts, (0, len(is_open) - len(counts)), constant_values=1)
        track, pairs = reassign_tracks(self.track, match, rows, counts)
        swapped = pairs.select_rows(pairs.gaps[EXIT] < 0)
        swapped = swapped.select_rows(mark_changed_passages(passages, match, swapped))
        if (adjusted := move_overtaking_to_stops(passages, swapped)) is not passages:
            track = replace(self.track, declared=replace(track.declared, passages=adjusted))
            track, pairs = reassign_tracks(track, match, rows, counts)
        self.track, parts = track, track.build_headways(pairs)
        # The two flags of a headway are the two bytes of one integer.
        flags = is_open.take(sections.ravel()).view(np.uint16)
        is_replaced, is_candidate = flags == 0x0101, flags != 0
        has_meets = bool(is_open[track.declared.track_count == 1].any())
        meets = slice(len(sections) - assembly.meet_count, None)
        is_replaced[meets] = is_candidate[meets] = has_meets
        if has_meets:
            parts.append(track.build_meets())
        replaced, candidates = np.flatnonzero(is_replaced), np.flatnonzero(is_candidate)
        self.patch.replace_rows(first + replaced, parts, first + candidates)
        return is_open

    def reorder_platforms(self) -> None:
        """Rebuild the headways at named platforms and given counts, where their order changed."""
        match, graph, events = self.match, self.patch.graph, self.events
        first = self.baseline.assembly.first_headway + len(self.baseline.assembly.headway_sections)
        rows = first + np.flatnonzero(graph.kind[first:] == HEADWAY)
        broken = self.patch.select_broken(first, len(rows))
        if not len(broken) and not match.is_new.any():
            return
        all_stays = find_platform_stays(events, self.track.couplings, self._links)
        if not all_stays:
            self.patch.is_held[rows] = False
            return
        is_open = np.zeros(events.trip_data.stops.height, np.bool_)
        is_open[match.base.get_stops(graph.target[broken])] = True
        is_open[events.get_stops(match.new_events)] = True
        parts = [build_platform_headways(events, stays) for stays in all_stays]
        parts = [part.select_rows(is_open[events.get_stops(part.target)]) for part in parts]
        rows = rows[is_open[match.base.get_stops(graph.target[rows])]]
        self.patch.replace_rows(rows, parts, rows)

    def check_platform_counts(self, has_new_order: Mask) -> None:
        """Add a violated headway for each train that finds the platforms of its direction full.

        Estimated passing times count only next to the sections that `has_new_order` marks.
        """
        match, events, baseline = self.match, self.events, self.baseline
        if events.assumptions.headway is None:
            return
        directions = baseline.directions.extend_to(self.track.passages)
        is_changed = np.zeros(events.trip_data.stops.height, np.bool_)
        is_changed[events.get_stops(np.flatnonzero((match.shift != 0) | match.is_new))] = True
        is_selected = is_changed[directions.stop]
        is_selected[directions.direction[:, has_new_order]] = True
        is_selected &= directions.platforms < UNLIMITED_PLATFORMS

        def find_overflows(capacity: PlatformCapacity) -> tuple[Stays, StayPairs]:
            capacity = capacity.extend_to(self.track.passages)
            stays = find_stays(self.assignment, capacity, is_selected, has_new_order)
            return stays, Occupancy(stays).find_overflows(capacity.platforms)

        stays, overflows = find_overflows(baseline.directions)
        # Each capacity is inferred only at the stops that exceed the previous one, a lower bound.
        steps = [baseline.infer_min_capacity] * baseline.is_part_of_day + [baseline.infer_capacity]
        for infer_capacity in steps:
            if not len(overflows.gap):
                return
            is_selected &= np.isin(
                directions.stop, directions.stop[stays.direction[overflows.follower]]
            )
            stays, overflows = find_overflows(infer_capacity(directions.stop[is_selected]))
        self.patch.add_distinct(build_overflow_headways(stays, overflows))

    def _mark_reordered_sections(self) -> Mask:
        """Return a mask of the sections in which the edit may change the order of trains."""
        match, passages, assembly = self.match, self.track.passages, self.baseline.assembly
        first, sections = assembly.first_headway, assembly.headway_sections
        is_open = np.zeros(len(passages.section_start), np.bool_)
        broken = self.patch.select_broken(first, len(sections))
        is_open[sections[broken - first]] = True
        base, pairs = self.baseline.track.passages, assembly.passing_pairs
        is_open[base.section[pairs.leader[mark_reversed_pairs(base, match, pairs)]]] = True
        # A run that skips stops is ordered as a whole, or it could overtake between two sections.
        broken = broken[self.patch.is_held[broken]]
        leaders, followers = map(
            self.events.get_calls, (self.patch.source[broken], self.patch.target[broken])
        )
        calls = np.unique(np.append(leaders, followers - 1))
        rows = passages.find_run_passages(calls)
        calls = passages.call[rows[is_open[passages.section[rows]]]]
        # The runs of new events, and those of a trip whose coupled leader was removed.
        new_calls, couplings = (
            self.events.get_calls(match.new_events),
            self.baseline.track.couplings,
        )
        orphans = match.map_calls(couplings.follower)[match.map_calls(couplings.leader) < 0]
        calls = np.unique(np.concatenate([calls, new_calls, new_calls - 1, orphans]))
        is_open[passages.section[passages.find_run_passages(calls)]] = True
        return is_open
