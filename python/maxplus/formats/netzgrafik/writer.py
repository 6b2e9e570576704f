"""Writing a timetable into the export that it was read from, or as a new export."""

import json
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from maxplus._io.atomic_write import AnyPath, replace_atomically
from maxplus._io.document import Section, read_document
from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_decimal, format_list
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.formats.baseline.creation import create_record
from maxplus.formats.baseline.record import encode_records
from maxplus.formats.export_common import (
    compute_call_durations,
    get_mode_names,
    get_source_rows,
    list_unsupported_fields,
    merge_consecutive_calls,
)
from maxplus.formats.netzgrafik.drawing import (
    NEW_CATEGORY_HEADWAY,
    NEW_CATEGORY_TURNAROUND,
    Drawing,
    orient_sections,
)
from maxplus.formats.netzgrafik.export import BASELINE_KEY, DEPARTURE_KEYS
from maxplus.formats.netzgrafik.layout import compute_node_positions
from maxplus.formats.netzgrafik.reader import parse_export
from maxplus.formats.netzgrafik.section_times import (
    Direction,
    JsonObject,
    Leg,
    compute_clock_distance,
    reverse_legs,
    to_json_minutes,
    write_trainrun_times,
)
from maxplus.formats.netzgrafik.trains import Train, group_trains, iter_connections, pair_trains
from maxplus.timetable.timetable import Timetable
from maxplus.timetable.trip_data import TripData

_SUPPORTED_FIELDS = {"connections", "transfer times", "coordinates"}
_DEFAULT_TRANSFER_MINUTES = 2
# Indentation makes writing ten times slower, so a file with more sections has none.
_MAX_INDENTED_SECTIONS = 3000


class WalkingConnectionsOmitted(Diagnostic, code="walking_connections_omitted", severity="warning"):
    count: int

    def __str__(self) -> str:
        return f"Omitted: {format_count(self.count, 'connection')} from one stop to another."


class ConnectionsBidirectional(Diagnostic, code="connections_bidirectional", severity="assumption"):
    def __str__(self) -> str:
        return "In a Netzgrafik, each connection applies in both directions."


class CategoryMinimaAssumed(Diagnostic, code="category_minima_assumed", severity="assumption"):
    turnaround: float
    headway: float

    def __str__(self) -> str:
        return (
            f"The categories have a minimum turnaround of {self.turnaround} min and, on rails, a "
            f"headway of {self.headway} min. Each node's minimum dwell is its shortest dwell. "
            "Set the true values in the editor."
        )


class TrainrunsSplit(Diagnostic, code="trainruns_split", severity="warning"):
    lines: tuple[str, ...]

    def __str__(self) -> str:
        return (
            "Where repeats now differ, or the two directions no longer run in hours that mirror "
            f"each other, there are several trainruns: {format_list(self.lines)}."
        )


class _PartAssignment(NamedTuple):
    """The trains that one part of a trainrun is to show.

    Attributes:
        legs: The part's legs, in the direction of `outbound`.
        outbound: The train that runs along `legs`.
        inbound: The train of the opposite direction, if any.
        preferred_starts: `Direction.preferred_start` for `outbound` and for `inbound`.
    """

    legs: Sequence[Leg]
    outbound: Train
    inbound: Train | None
    preferred_starts: tuple[int, int]


def update_netzgrafik(timetable: Timetable, path: AnyPath, source: Path) -> list[Diagnostic]:
    """Write the export `source` to `path` with the edits of `timetable`, and return the notes."""
    document, notes = read_document(source), list[Diagnostic]()
    drawing = Drawing(dict(document.data))
    if (origin := get_source_rows(timetable)) is not None:
        _TrainrunUpdater(document, drawing, timetable.trip_data).apply_edits(origin[1], notes)
    _save_document(drawing.document, path, None if origin is None else timetable, notes)
    return notes


def create_netzgrafik(timetable: Timetable, path: AnyPath) -> list[Diagnostic]:
    """Write trips that have an interval as a new export, and return the notes."""
    notes = list_unsupported_fields(timetable.trip_data, "A Netzgrafik", _SUPPORTED_FIELDS)
    timetable = merge_consecutive_calls(timetable, notes)
    trip_data = timetable.trip_data
    writer = _TrainrunWriter(Drawing.make_empty(), trip_data)
    line_labels = factorize(trip_data.trips["line"], trip_data.trips["mode"])
    writer.add_groups(group_trains(trip_data, line_labels, notes), {})
    writer.update_connections()
    connections = trip_data.rules.filter(pl.col("kept") & ~pl.col("vehicle"))
    if walk_count := int((connections["from_stop"] != connections["to_stop"]).sum()):
        notes.append(WalkingConnectionsOmitted(count=walk_count))
    if walk_count < connections.height:
        notes.append(ConnectionsBidirectional())
    notes.append(
        CategoryMinimaAssumed(turnaround=NEW_CATEGORY_TURNAROUND, headway=NEW_CATEGORY_HEADWAY)
    )
    _save_document(writer.drawing.document, path, timetable, notes)
    return notes


def _save_document(
    document: JsonObject, path: AnyPath, timetable: Timetable | None, notes: list[Diagnostic]
) -> None:
    """Write `document` atomically as JSON, with a new baseline record if it shows a `timetable`."""

    def write_json(content: JsonObject, indent: int | None) -> None:
        text = json.dumps(content, ensure_ascii=False, indent=indent) + "\n"
        temporary_path.write_bytes(text.encode(errors="backslashreplace"))

    def read_file() -> TripData:
        write_json(document, None)
        return parse_export(read_document(temporary_path)).timetable.trip_data

    with replace_atomically(path) as temporary_path:
        if timetable is not None:
            document.pop(BASELINE_KEY, None)
            if record := create_record(timetable.trip_data, timetable.baseline, read_file, notes):
                document[BASELINE_KEY] = encode_records([record])
        is_small = len(document["trainrunSections"]) <= _MAX_INDENTED_SECTIONS
        write_json(document, 2 if is_small else None)


class _TrainrunWriter:
    """Adds the trains of `trip_data` to `drawing`, and records which sections each has.

    Attributes:
        nodes: The node of each stop that has one, by the stop's row.
        train_legs: The legs of each train that has been written.
        changed_sections: The ids of the sections whose connections must be recomputed.
    """

    def __init__(self, drawing: Drawing, trip_data: TripData) -> None:
        self.drawing, self.trip_data = drawing, trip_data
        self.nodes = dict(enumerate(drawing.document["nodes"]))
        self.train_legs: dict[Train, Sequence[Leg]] = {}
        self.changed_sections: set[int] = set()

    def add_groups(self, groups: list[list[Train]], templates: dict[str, JsonObject]) -> None:
        """Add trainruns and nodes for `groups`. `templates` has trainruns to copy, by line."""
        self._add_missing_nodes([train for trains in groups for train in trains])
        lines, modes = self.trip_data.trips["line"], get_mode_names(self.trip_data)
        for trains in groups:
            line, mode = lines[trains[0].trips[0]], modes[trains[0].trips[0]]
            template = templates.get(line) or self.drawing.make_trainrun_template(line, mode)
            for outbound, inbound in pair_trains(trains):
                self.add_trainrun(template, outbound, inbound)

    def add_trainrun(
        self,
        template: JsonObject,
        outbound: Train,
        inbound: Train | None,
        template_legs: Sequence[Leg] = (),
        *,
        is_ring: bool = False,
    ) -> None:
        """Add a copy of the trainrun `template`, with new sections for `outbound` and `inbound`.

        The sections inherit their `numberOfStops` from `template_legs`. With `is_ring`, the last
        section is joined to the first.
        """
        trainrun = self.drawing.add_trainrun(template)
        stops, passing = zip(*outbound.route, strict=True)
        nodes = [self.nodes[stop] for stop in stops]
        legs = self.drawing.add_sections(trainrun, nodes, passing, is_ring=is_ring)
        for leg, template_leg in zip(legs, template_legs, strict=False):
            leg.section["numberOfStops"] = template_leg.section.get("numberOfStops", 0)
        self.mark_changed(legs)
        start = outbound.start_time % outbound.every
        end = start + int(outbound.times[-1]) - outbound.start_time
        part = _PartAssignment(legs, outbound, inbound, (start, -end))
        self.assign_trains(trainrun, part, is_ring=is_ring)

    def assign_trains(self, trainrun: JsonObject, part: _PartAssignment, *, is_ring: bool) -> None:
        """Write the times of a `trainrun` that has a single `part`.

        If the inbound train runs in an hour that the editor cannot derive, `trainrun` becomes
        one-way, and that train gets a trainrun of its own. `is_ring` is passed to `add_trainrun`
        for it.
        """
        legs, outbound, inbound, _ = part
        if inbound is not None and self.try_write_times(trainrun, [part]):
            return
        if inbound is not None or trainrun.get("direction") != "one_way":
            trainrun["direction"], legs = "one_way", orient_sections(legs)
            self.mark_changed(legs)
        if not self.try_write_times(trainrun, [part._replace(legs=legs, inbound=None)]):
            name = self.trip_data.trips["name"][outbound.trips[0]]
            every = format_decimal(outbound.every / TICKS_PER_MINUTE)
            raise InputError(f'Netzgrafik-Editor cannot show "{name}" every {every} minutes')
        if inbound is not None:
            self.add_trainrun(trainrun, inbound, None, reverse_legs(legs), is_ring=is_ring)

    def try_write_times(self, trainrun: JsonObject, parts: list[_PartAssignment]) -> bool:
        """Write the times and frequency of `trainrun`, and return whether its trains allow that."""
        directions, every = [], parts[0].outbound.every
        for legs, outbound, inbound, starts in parts:
            along = Direction(legs, outbound.times, starts[0])
            against = Direction(reverse_legs(legs), None)
            if inbound is not None:
                against = Direction(against.legs, inbound.times, starts[1])
            directions.append(
                (along, against) if self.drawing.is_forward(legs) else (against, along)
            )
        offset = write_trainrun_times(
            directions, every, self.drawing.get_frequency_offset(trainrun)
        )
        if offset is None:
            return False
        trainrun["frequencyId"] = self.drawing.ensure_frequency(
            every, offset, trainrun["frequencyId"]
        )
        for legs, outbound, inbound, _ in parts:
            self.train_legs[outbound] = legs
            if inbound is not None:
                self.train_legs[inbound] = reverse_legs(legs)
        return True

    def mark_changed(self, legs: Sequence[Leg]) -> None:
        """Add the sections of `legs` to `changed_sections`."""
        self.changed_sections.update(leg.section["id"] for leg in legs)

    def update_connections(self) -> None:
        """Recompute the connections of `changed_sections` from the transfer rules."""
        if not self.changed_sections:
            return
        required = [
            (
                int(self.nodes[to_train.route[to_leg][0]]["id"]),
                self.train_legs[from_train][from_leg].section["id"],
                self.train_legs[to_train][to_leg].section["id"],
            )
            for from_train, from_leg, to_train, to_leg in iter_connections(
                self.trip_data, list(self.train_legs)
            )
        ]
        self.drawing.update_connections(required, self.changed_sections)

    def _add_missing_nodes(self, trains: Sequence[Train]) -> None:
        """Add a node for each stop of `trains` without one. Its shortest dwell is its minimum."""
        trip_data = self.trip_data
        stops = np.array([stop for train in trains for stop, _ in train.route], np.int64)
        port_counts = np.bincount(stops, minlength=trip_data.stops.height)
        new_stops = [row for row in np.flatnonzero(port_counts).tolist() if row not in self.nodes]
        if not new_stops:
            return
        positions = compute_node_positions(trip_data, port_counts, len(self.nodes)).tolist()
        dwell = compute_call_durations(trip_data).dwell
        dwell = np.fmin(dwell, trip_data.get_call_column("baseline_dwell", np.nan))
        dwell = np.fmin(dwell, trip_data.get_call_column("min_dwell", np.nan) * TICKS_PER_MINUTE)
        dwell[trip_data.get_call_column("passing", False)] = np.nan
        dwell[trip_data.first_calls] = dwell[trip_data.last_calls] = np.nan
        min_dwells = np.full(len(port_counts), np.nan)
        np.fmin.at(min_dwells, trip_data.get_call_column("stop"), dwell)
        transfer_times = trip_data.get_stop_column("transfer_time", _DEFAULT_TRANSFER_MINUTES)
        for row in new_stops:
            x, y = positions[row]
            min_dwell = to_json_minutes(round(np.nan_to_num(min_dwells[row])))
            transfer_time = to_json_minutes(round(transfer_times[row] * TICKS_PER_MINUTE))
            name = trip_data.stops["name"][row]
            self.nodes[row] = self.drawing.add_node(name, x, y, min_dwell, transfer_time)


class _TrainrunUpdater(_TrainrunWriter):
    """Applies the edited `trip_data` to the `drawing` of the `document` that it was read from.

    Attributes:
        baseline: The trips of `document`.
        routes: Their routes.
        baseline_legs: The legs of each of those trips.
        trainrun_rows: For each of those trips, its index in `trainruns`.
        trainruns: The trainruns of `document`, before any is added or removed.
    """

    def __init__(self, document: Section, drawing: Drawing, trip_data: TripData) -> None:
        timetable, export, routes = parse_export(document)
        super().__init__(drawing, trip_data)
        self.baseline, self.routes = timetable.trip_data, routes
        sections = document.data["trainrunSections"]
        legs = [Leg(sections[leg // 2], bool(leg % 2)) for leg in routes.legs.tolist()]
        spans = zip(routes.first_positions, routes.last_positions, strict=True)
        self.baseline_legs = [legs[first : last + 1] for first, last in spans]
        self.trainrun_rows: IntArray = export.trainrun[routes.legs[routes.first_positions]]
        self.trainruns = list(document.data["trainruns"])

    def apply_edits(self, baseline_rows: IntArray, notes: list[Diagnostic]) -> None:
        """Update the drawing. `baseline_rows` has each trip's row in `baseline`, or −1."""
        # A part of a trainrun is identified by the row of its outbound trip.
        part_of_trip = np.arange(len(self.trainrun_rows)) - self.routes.is_return
        line_labels = -1 - factorize(self.trip_data.trips["line"])
        labels = np.where(baseline_rows < 0, line_labels, part_of_trip[baseline_rows])
        trains_by_trip, added_groups = defaultdict(list), []
        for group in group_trains(self.trip_data, labels, notes):
            if baseline_rows[group[0].trips[0]] < 0:
                added_groups.append(group)
            for train in group:
                trains_by_trip[baseline_rows[train.trips[0]]].append(train)
        lines, split_lines = self.baseline.trips["line"], []
        for index, trainrun in enumerate(self.trainruns):
            trips = np.flatnonzero(self.trainrun_rows == index).tolist()
            trainrun_count = len(self.drawing.document["trainruns"])
            if all(self._is_unchanged(trip, trains_by_trip[trip]) for trip in trips):
                for trip in trips:
                    self.train_legs[trains_by_trip[trip][0]] = self.baseline_legs[trip]
            else:
                parts = [trip for trip in trips if part_of_trip[trip] == trip]
                self._update_trainrun(trainrun, parts, trains_by_trip)
            if len(self.drawing.document["trainruns"]) > trainrun_count:
                split_lines.append(lines[trips[0]])
        if split_lines:
            notes.append(TrainrunsSplit(lines=tuple(dict.fromkeys(split_lines))))
        templates = {
            lines[trip]: self.trainruns[row] for trip, row in enumerate(self.trainrun_rows)
        }
        self.add_groups(added_groups, templates)
        self.update_connections()

    def _is_unchanged(self, trip: int, trains: list[Train]) -> bool:
        """Return whether `trains` is a single train with the times of the baseline's `trip`."""
        baseline = self.baseline
        calls = baseline.calls[baseline.first_calls[trip] : baseline.last_calls[trip] + 1]
        times = calls["arrival", "departure"].to_numpy().ravel()[1:-1]
        return (
            len(trains) == 1
            and (train := trains[0]).every == baseline.trips["every"][trip]
            and np.array_equal(train.times - train.start_time, times - times[0])
            and not (train.start_time - times[0]) % train.every
        )

    def _update_trainrun(
        self, trainrun: JsonObject, parts: list[int], trains_by_trip: dict[int, list[Train]]
    ) -> None:
        """Give `trainrun` the trains nearest to its old times, and add copies for the other trains.

        If it has no trains left, or its `parts` can no longer share a frequency, it is removed.
        `trains_by_trip` has the trains to write for each trip index of the baseline.
        """
        pending = {part: self._list_assignments(part, trains_by_trip) for part in parts}
        nearest = [assignments[0] for assignments in pending.values() if assignments]
        is_one_way = trainrun.get("direction") == "one_way"
        if len(parts) == 1 and nearest:
            is_ring = bool(self.routes.is_ring[parts[0]])
            self.assign_trains(trainrun, pending[parts[0]].pop(0), is_ring=is_ring)
        elif (
            len(nearest) == len(parts)
            and len({assignment.outbound.every for assignment in nearest}) == 1
            and all((assignment.inbound is None) == is_one_way for assignment in nearest)
            and self.try_write_times(trainrun, nearest)
        ):
            pending = {part: assignments[1:] for part, assignments in pending.items()}
        else:
            self.drawing.remove_trainrun(trainrun)
        for part, assignments in pending.items():
            for legs, outbound, inbound, _ in assignments:
                self.mark_changed(legs)
                is_ring = bool(self.routes.is_ring[part])
                self.add_trainrun(trainrun, outbound, inbound, legs, is_ring=is_ring)

    def _list_assignments(
        self, part: int, trains_by_trip: dict[int, list[Train]]
    ) -> list[_PartAssignment]:
        """Pair the trains of `part`, starting with those nearest to the times that it shows.

        `part` is a trip index of the baseline, as are the keys of `trains_by_trip`.
        """
        legs = self.baseline_legs[part]
        has_return_times = "targetDeparture" in legs[-1].section
        starts = (
            _get_start_time(legs),
            _get_start_time(reverse_legs(legs)) if has_return_times else 0,
        )
        has_return = part + 1 < len(self.baseline_legs) and self.routes.is_return[part + 1]
        outbounds = _sort_by_clock_distance(trains_by_trip[part], starts[0])
        inbounds = (
            _sort_by_clock_distance(trains_by_trip[part + 1], starts[1]) if has_return else []
        )
        if not outbounds:
            legs, outbounds, inbounds = reverse_legs(legs), inbounds, []
            starts = starts[1], starts[0]
        pairs = [(outbounds[0], inbounds[0] if inbounds else None)] if outbounds else []
        if outbounds[1:]:
            pairs += pair_trains([*outbounds[1:], *inbounds[1:]])
        return [_PartAssignment(legs, outbound, inbound, starts) for outbound, inbound in pairs]


def _get_start_time(legs: Sequence[Leg]) -> int:
    """Return the departure of the first of `legs` in the document, in ticks past the hour."""
    section, is_backward = legs[0]
    return round(float(section[DEPARTURE_KEYS[is_backward]]["time"]) * TICKS_PER_MINUTE)


def _sort_by_clock_distance(trains: list[Train], time: int) -> list[Train]:
    """Sort `trains` by how near to `time`, modulo an hour, any of their repeats departs."""

    def compute_distance(train: Train) -> int:
        starts = (train.start_time + index * train.every for index in range(60))
        return min(compute_clock_distance(start, time) for start in starts)

    return sorted(trains, key=compute_distance)
