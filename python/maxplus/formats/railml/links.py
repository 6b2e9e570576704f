"""Links between trips, from commercial trains, secondary runs, rosters and connections."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count
from maxplus.formats.import_common import add_vehicle_links
from maxplus.formats.railml.calendar import Calendar, parse_date_ranges
from maxplus.formats.railml.elements import Document
from maxplus.formats.railml.trains import Journey
from maxplus.timetable.trip_data import TripData, normalize_rules

# The values of connOperation with which older files link vehicles, and not passengers.
_VEHICLE_OPERATIONS = ("join", "split", "turnaround")
# The rank of a transfer rule that names both trips, as in GTFS.
_TRIP_RULE_RANK = 18


class ConnectionsSkipped(Diagnostic, code="railml_connections_skipped", severity="warning"):
    """The lines of connections whose other train is not in the file."""

    file: str
    line_numbers: tuple[int, ...]

    def __str__(self) -> str:
        return (
            f"{self.file}: skipped {format_count(len(self.line_numbers), 'connection')} to no "
            f"train of this file, the first in line {self.line_numbers[0]}."
        )


class _VehicleLink(NamedTuple):
    """A vehicle arrives at one call and departs from another, with passengers if `is_through`."""

    from_call: int
    to_call: int
    is_through: bool


class _CallRange(NamedTuple):
    first: int
    last: int


class _BlockPart(NamedTuple):
    """A train part in a block, and the minutes that its vehicle needs before and after it."""

    part: int
    pre_processing: float | None
    post_processing: float | None


class LinkResolver:
    """Resolves the references between train parts to the calls of one day."""

    def __init__(
        self,
        document: Document,
        calendar: Calendar,
        day: int,
        trip_data: TripData,
        journeys: list[Journey],
        call_legs: pl.DataFrame,
    ) -> None:
        """`journeys` has an item for each trip, and `call_legs` each call's two leg numbers."""
        self._document, self._calendar, self._day = document, calendar, day
        self._trip_data, self._journeys = trip_data, journeys
        self._trip, self._stop, self._arrival, self._departure = map(
            trip_data.get_call_column, ("trip", "stop", "arrival", "departure")
        )
        legs = [leg for journey in journeys for leg in journey.legs]
        leg_numbers = np.arange(len(legs))
        first_calls = call_legs["departure_leg"].to_numpy().searchsorted(leg_numbers)
        last_calls = call_legs["arrival_leg"].to_numpy().searchsorted(leg_numbers, "right") - 1
        # Only the train parts that run on the day have an entry.
        self._calls_by_part = {
            reference.part: _CallRange(int(first), int(last))
            for leg, first, last in zip(legs, first_calls, last_calls, strict=True)
            for reference in leg
            if first < last
        }

    def apply_links(
        self,
        legs_by_train_id: dict[str, list[list[int]]],
        points: pl.DataFrame,
        diagnostics: list[Diagnostic],
    ) -> TripData:
        """Return the trips with their vehicle links, minimum turnarounds and transfer rules.

        `legs_by_train_id` lists each train's legs in order, each as rows of <trainPart>.
        """
        links = [*self._iter_commercial_links(legs_by_train_id), *self._iter_secondary_links()]
        trip_data = self._apply_rosters(links)
        if transfers := list(
            self._iter_transfer_rules(legs_by_train_id, points, links, diagnostics)
        ):
            table = pl.DataFrame(transfers, schema_overrides={"time": pl.Float64})
            trip_data = replace(trip_data, rules=normalize_rules(table.unique(maintain_order=True)))
        unique_links = np.array(list(dict.fromkeys(links)), np.int64).reshape(-1, 3)
        from_call, to_call, is_through = unique_links.T
        return add_vehicle_links(trip_data, from_call, to_call, is_through != 0, diagnostics)

    def _iter_commercial_links(
        self, legs_by_train_id: dict[str, list[list[int]]]
    ) -> Iterator[_VehicleLink]:
        """Yield the links by which a commercial train continues in another operational train.

        `legs_by_train_id` is as in `apply_links`.
        """
        calls = self._calls_by_part
        for legs in legs_by_train_id.values():
            for from_part, to_part in (
                pair for two_legs in pairwise(legs) for pair in product(*two_legs)
            ):
                if from_part in calls and to_part in calls:
                    from_call, to_call = calls[from_part].last, calls[to_part].first
                    is_same_stop = self._stop[from_call] == self._stop[to_call]
                    if is_same_stop and self._is_reachable(from_call, to_call):
                        yield _VehicleLink(from_call, to_call, is_through=True)

    def _iter_secondary_links(self) -> Iterator[_VehicleLink]:
        """Yield the links by which a secondary run joins or leaves its number's primary run."""
        primary_trips: dict[str, list[int]] = defaultdict(list)
        secondary_trips: dict[str, list[int]] = defaultdict(list)
        for trip, journey in enumerate(self._journeys):
            first, last = self._get_trip_calls(trip)
            if (number := journey.train.get("trainNumber")) and first < last:
                is_secondary = (journey.train["scope"] or "").startswith("secondary")
                (secondary_trips if is_secondary else primary_trips)[number].append(trip)
        for number, trips in secondary_trips.items():
            for trip, primary in product(trips, primary_trips[number]):
                scope = self._journeys[trip].train["scope"]
                first, last = self._get_trip_calls(trip)
                pairs = []
                if scope != "secondaryEnd":
                    pairs += [(last, call) for call in self._find_calls(primary, self._stop[last])]
                if scope != "secondaryStart":
                    pairs += [
                        (call, first) for call in self._find_calls(primary, self._stop[first])
                    ]
                for from_call, to_call in pairs:
                    if self._is_reachable(from_call, to_call):
                        yield _VehicleLink(from_call, to_call, is_through=True)

    def _apply_rosters(self, links: list[_VehicleLink]) -> TripData:
        """Append the rosters' links to `links`, and set `rostered` and `min_turnaround`."""
        blocks, successors = self._read_blocks(), self._read_circulations()
        calls = self._calls_by_part
        is_rostered = self._trip_data.get_trip_column("rostered").copy()
        min_turnaround = np.full(len(is_rostered), np.nan)
        for block, parts in enumerate(blocks):
            # A block that has circulations runs only on their days.
            if not parts or successors.get(block) == []:
                continue
            is_rostered[[self._trip[calls[entry.part].first] for entry in parts]] = True
            pairs = list(pairwise(parts))
            # The next train may come after blocks without a train, such as for cleaning.
            stack, visited = list(successors.get(block, ())), {block}
            while stack:
                if (successor := stack.pop()) is not None and successor not in visited:
                    visited.add(successor)
                    if blocks[successor]:
                        pairs.append((parts[-1], blocks[successor][0]))
                    else:
                        stack += successors.get(successor, ())
            for index, (earlier, later) in enumerate(pairs):
                from_call, to_call = calls[earlier.part].last, calls[later.part].first
                # A next block that starts earlier belongs to the next day.
                if index < len(parts) - 1 or self._is_reachable(from_call, to_call):
                    links.append(_VehicleLink(from_call, to_call, is_through=False))
                    trip = int(self._trip[from_call])
                    times = earlier.post_processing, later.pre_processing
                    if from_call == self._trip_data.last_calls[trip] and times != (None, None):
                        total_time: float = sum(filter(None, times))
                        min_turnaround[trip] = np.fmax(min_turnaround[trip], total_time)
        return self._trip_data.with_trip_columns(
            rostered=is_rostered, min_turnaround=pl.Series(min_turnaround, nan_to_null=True)
        )

    def _read_blocks(self) -> list[list[_BlockPart]]:
        """Return for each block the train parts that it operates on the day, in order."""
        document = self._document
        rosters, blocks = document["rostering"], document["block"]
        block_parts = document["blockPart"]
        sequences, references = document["blockPartSequence"], document["blockPartRef"]
        sequence = references["parent"]
        block_part = references.resolve_references("ref", block_parts)
        roster = blocks["parent"].gather(sequences["parent"])
        processing_times = (
            sequences.parse_durations(f"{prefix.lower()}ProcessingTime")
            .fill_null(rosters.parse_durations(f"default{prefix}ProcessingTime").gather(roster))
            .gather(sequence)
            for prefix in ("Pre", "Post")
        )
        table = pl.DataFrame(
            [
                sequences["parent"].gather(sequence),
                sequences.parse_integers("sequence").gather(sequence),
                self._calendar.resolve_periods(block_parts, "operatingPeriodRef").gather(
                    block_part
                ),
                block_parts.resolve_references(
                    "trainPartRef", document["trainPart"], optional=True
                ).gather(block_part),
                *processing_times,
            ]
        ).sort("parent", "sequence", maintain_order=True)
        parts: list[list[_BlockPart]] = [[] for _ in range(len(blocks))]
        for block, _, period, part, *times in table.iter_rows():
            if part in self._calls_by_part and self._calendar.is_operating(period, self._day):
                parts[block].append(_BlockPart(part, *times))
        return parts

    def _read_circulations(self) -> dict[int, list[int | None]]:
        """Return, for each block that has circulations, the next block in each of the day's.

        The next block is `None` where the block runs and its vehicle has no further work.
        """
        circulations, blocks = self._document["circulation"], self._document["block"]
        calendar = self._calendar
        successors: dict[int, list[int | None]] = {}
        for block, next_block, period, next_period, days in zip(
            circulations.resolve_references("blockRef", blocks),
            circulations.resolve_references("nextBlockRef", blocks, optional=True),
            calendar.resolve_periods(circulations, "operatingPeriodRef"),
            calendar.resolve_periods(circulations, "nextOperatingPeriodRef"),
            parse_date_ranges(circulations),
            strict=True,
        ):
            next_blocks = successors.setdefault(block, [])
            is_in_range = self._day in days or not calendar.days
            if calendar.is_operating(period, self._day) and is_in_range:
                next_operates = calendar.is_operating(next_period, self._day)
                next_blocks.append(next_block if next_operates else None)
        return successors

    def _iter_transfer_rules(
        self,
        legs_by_train_id: dict[str, list[list[int]]],
        points: pl.DataFrame,
        links: list[_VehicleLink],
        diagnostics: list[Diagnostic],
    ) -> Iterator[dict[str, Any]]:
        """Yield a rule for each passenger <connection>, and append the others to `links`.

        `legs_by_train_id` is as in `apply_links`.
        """
        connections, calls = self._document["connection"], self._calls_by_part
        if not len(connections):
            return
        parts_by_id = {
            part_id: row for row, part_id in enumerate(self._document["trainPart"]["id"])
        }
        parent_points = points.sort("row")[connections["parent"]].select("part", "stop")
        other_stop = connections.resolve_references("ocpRef", self._document["ocp"], optional=True)
        table = connections.rows.hstack(parent_points).with_columns(
            connections.parse_durations("minConnTime"),
            connections.parse_booleans("notGuaranteed").fill_null(False),
            connections.parse_booleans("nonConnection").fill_null(False),
            other_stop=other_stop.fill_null(parent_points["stop"]),
            period=self._calendar.resolve_periods(connections, "operatingPeriodRef"),
            operation=pl.col("connOperation").fill_null("meet").str.to_lowercase(),
        )
        unresolved_lines = []
        for row in table.iter_rows(named=True):
            is_operating = self._calendar.is_operating(row["period"], self._day)
            if row["part"] not in calls or not is_operating:
                continue
            if row["trainPartRef"] in parts_by_id:
                other_parts = [parts_by_id[row["trainPartRef"]]]
            else:
                other_parts = [
                    part for leg in legs_by_train_id.get(row["trainRef"], ()) for part in leg
                ]
            if not other_parts:
                unresolved_lines.append(row["line_number"])
            other_trips = {
                int(self._trip[calls[part].first]) for part in other_parts if part in calls
            }
            parent_calls = self._find_calls(int(self._trip[calls[row["part"]].first]), row["stop"])
            other_calls = [
                call
                for trip in sorted(other_trips)
                for call in self._find_calls(trip, row["other_stop"])
            ]
            # A connection applies in both directions, unless its operation excludes one.
            for from_calls, to_calls, excluding_operation in (
                (parent_calls, other_calls, "iswaitingfor"),
                (other_calls, parent_calls, "isexpectedby"),
            ):
                pairs = [
                    pair for pair in product(from_calls, to_calls) if self._is_reachable(*pair)
                ]
                if (operation := row["operation"]) == excluding_operation or not pairs:
                    continue
                from_call, to_call = min(pairs, key=self._compute_wait)
                if operation not in _VEHICLE_OPERATIONS:
                    yield self._make_transfer_rule(from_call, to_call, row)
                    continue
                is_end = from_call == self._get_trip_calls(int(self._trip[from_call])).last
                is_start = to_call == self._get_trip_calls(int(self._trip[to_call])).first
                is_feasible = {"join": is_end, "split": is_start, "turnaround": is_end and is_start}
                if is_feasible[operation]:
                    links.append(_VehicleLink(from_call, to_call, operation != "turnaround"))
        if unresolved_lines:
            line_numbers = tuple(unresolved_lines)
            diagnostics.append(
                ConnectionsSkipped(file=connections.file_name, line_numbers=line_numbers)
            )

    def _make_transfer_rule(
        self, from_call: int, to_call: int, connection: dict[str, Any]
    ) -> dict[str, Any]:
        """Return a row of `TripData.rules` for a `connection` between two calls."""
        is_forbidden = connection["nonConnection"]
        is_guaranteed = connection["operation"] != "none" and not (
            connection["notGuaranteed"] or is_forbidden
        )
        return {
            "from_stop": int(self._stop[from_call]),
            "to_stop": int(self._stop[to_call]),
            "from_key": int(self._trip[from_call]),
            "to_key": int(self._trip[to_call]),
            "kept": is_guaranteed,
            "timed": is_guaranteed,
            "forbidden": is_forbidden,
            "rank": _TRIP_RULE_RANK,
            "time": connection["minConnTime"],
        }

    def _get_trip_calls(self, trip: int) -> _CallRange:
        """Return the indices of the first and the last call of the trip at row `trip`."""
        return _CallRange(
            int(self._trip_data.first_calls[trip]), int(self._trip_data.last_calls[trip])
        )

    def _find_calls(self, trip: int, stop: int) -> list[int]:
        """Return the calls of `trip` at `stop`."""
        first, last = self._get_trip_calls(trip)
        return [
            first + int(index) for index in np.flatnonzero(self._stop[first : last + 1] == stop)
        ]

    def _compute_wait(self, calls: tuple[int, int]) -> int:
        """Return the ticks from the arrival at the first of `calls` to departure at the second."""
        from_call, to_call = calls
        return int(self._departure[to_call]) - int(self._arrival[from_call])

    def _is_reachable(self, from_call: int, to_call: int) -> bool:
        """Return whether a trip arrives at `from_call` before another departs from `to_call`."""
        from_trip, to_trip = self._trip[from_call], self._trip[to_call]
        return bool(
            from_trip != to_trip
            and from_call != self._trip_data.first_calls[from_trip]
            and to_call != self._trip_data.last_calls[to_trip]
            and self._departure[to_call] >= self._arrival[from_call]
        )
