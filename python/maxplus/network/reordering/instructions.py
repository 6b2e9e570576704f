"""A solution as instructions for a dispatcher."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple, SupportsInt

import numpy as np
import polars as pl

from maxplus._utils.arrays import IntArray, factorize
from maxplus._utils.formatting import format_duration, format_list, format_time
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.conflicts.pairs import ConflictPairs
from maxplus.network.conflicts.resources import FOLLOWING, OPPOSING, BoolArray, ResourceUses
from maxplus.network.conflicts.window import concatenate_arcs
from maxplus.network.reordering.names import NameFormatter, Train
from maxplus.network.reordering.solution import Solution


class _Decision(NamedTuple):
    """A row of `Reordering.decisions`."""

    time: float
    action: str
    stop: str
    train: str
    other: str | None
    minutes: float
    instruction: str


_SCHEMA = {
    name: pl.Float64 if name in ("time", "minutes") else pl.String for name in _Decision._fields
}


@dataclass(frozen=True)
class _Precedence:
    """The order in which two trains use one resource in a solution.

    Attributes:
        position: A number that increases along the route of the two trains.
        trains: The train that goes first, and the other.
        rows: The index of each train's use in `uses`.
        is_swapped: Whether this order is the opposite of the planned one.
    """

    uses: ResourceUses
    position: int
    trains: tuple[Train, Train]
    rows: tuple[int, int]
    is_swapped: bool


def make_decision_table(solution: Solution) -> pl.DataFrame:
    """Return the table `Reordering.decisions`: a row for each instruction, sorted by time."""
    writer = _InstructionWriter(solution)
    rows = [*writer.describe_closure_waits(), *writer.describe_holds(), *writer.describe_drops()]
    rows += writer.describe_queues()
    described_pairs: set[frozenset[Train]] = set()
    for pairs, swap_mask in zip(solution.model.pairs, solution.swap_masks, strict=True):
        for trains, precedences in _group_precedences(pairs, swap_mask).items():
            if pairs.uses.kind == FOLLOWING:
                rows += writer.describe_overtakes(precedences)
            elif pairs.uses.kind == OPPOSING:
                rows += writer.describe_meets(precedences)
            elif trains not in described_pairs:
                # A swap on the line already implies the order at the platform.
                rows += (writer.describe_platform(p) for p in precedences if p.is_swapped)
            described_pairs.add(trains)
    rows.sort(key=lambda row: row.time)
    return pl.DataFrame([tuple(row) for row in rows], schema=_SCHEMA, orient="row")


def _group_precedences(
    pairs: ConflictPairs, swap_mask: BoolArray
) -> dict[frozenset[Train], list[_Precedence]]:
    """Return all precedences, by position, of each two trains that have a pair in `swap_mask`."""
    if not swap_mask.any():
        return {}
    trips = [pairs.uses.trip[row] for row in pairs.rows]
    train = factorize(np.append(*trips), np.append(*pairs.shifts)).reshape(2, -1)
    train_pair = factorize(*np.sort(train, axis=0))
    groups = defaultdict(list)
    for pair in np.flatnonzero(np.isin(train_pair, train_pair[swap_mask])):
        is_swapped = bool(swap_mask[pair])
        members = (1, 0) if is_swapped else (0, 1)
        first, second = (Train(int(trips[i][pair]), int(pairs.shifts[i][pair])) for i in members)
        rows = int(pairs.rows[members[0]][pair]), int(pairs.rows[members[1]][pair])
        # Positions follow the same one of the two trains, whichever goes first.
        position = int(pairs.uses.row[rows[first > second]])
        precedence = _Precedence(pairs.uses, position, (first, second), rows, is_swapped)
        groups[frozenset((first, second))].append(precedence)
    return {
        trains: sorted(precedences, key=lambda precedence: precedence.position)
        for trains, precedences in groups.items()
    }


def _convert_to_minutes(ticks: SupportsInt) -> float:
    """Convert a Python or NumPy integer of ticks to minutes."""
    return int(ticks) / TICKS_PER_MINUTE


class _InstructionWriter:
    """Creates the decisions of each kind for one solution."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._model = solution, solution.model
        self._times, self._ready_times = solution.times, solution.compute_ready_times()
        self._names = NameFormatter(solution.model)

    def describe_overtakes(self, precedences: list[_Precedence]) -> Iterator[_Decision]:
        """Yield where two following trains first leave the planned order, and each later change."""
        for previous, current in zip([None, *precedences], precedences, strict=False):
            was_swapped = previous is not None and previous.is_swapped
            order_changes = previous is not None and previous.trains != current.trains
            if not (order_changes if was_swapped else current.is_swapped):
                continue
            stop = self._format_start_stop(current)
            first, second = map(self._names.format_with_destination, current.trains)
            if previous and order_changes and previous.position + 1 == current.position:
                text = f"Let {first} overtake {second} at {stop}"
                yield self._make_order_decision(current, "overtake", stop, text)
            else:
                text = f"Send {first} ahead of {second} from {stop}"
                yield self._make_order_decision(current, "go first", stop, text)

    def describe_meets(self, precedences: list[_Precedence]) -> Iterator[_Decision]:
        """Yield a decision for each meet of two opposing trains that moves, by one loop or more."""
        for is_swapped, group in groupby(precedences, key=lambda p: p.is_swapped):
            if not is_swapped:
                continue
            blocks = sorted(group, key=lambda p: p.uses.endpoints[0].time[p.rows[0]])
            first_block, last_block = blocks[0], blocks[-1]
            old_stop = self._format_start_stop(first_block)
            meet_stop = last_block.uses.endpoints[1].stop[last_block.rows[0]]
            new_stop = self._names.format_stop(meet_stop)
            first, second = map(self._names.format_with_destination, first_block.trains)
            text = (
                f"Send {first} from {old_stop} without waiting for {second}: "
                f"they meet at {new_stop}"
            )
            time = _convert_to_minutes(self._times[self._find_use_node(first_block, 0)])
            yield self._make_order_decision(last_block, "meet", new_stop, text)._replace(time=time)

    def describe_platform(self, precedence: _Precedence) -> _Decision:
        """Return the decision on which train uses a platform first."""
        stop = self._format_start_stop(precedence)
        first, second = map(self._names.format_with_destination, precedence.trains)
        text = f"Give {first} the platform at {stop} before {second}"
        return self._make_order_decision(precedence, "platform", stop, text)

    def describe_closure_waits(self) -> Iterator[_Decision]:
        """Yield a decision for each train that waits for closed sections to reopen."""
        names, closures = self._names, self._model.closures
        departures, earliest = closures.departure_node, closures.earliest_departure
        waits = (self._times[departures] >= earliest) & (self._ready_times[departures] < earliest)
        for node in np.unique(departures[waits]).tolist():
            train, stop = names.locate_node(node)
            ready, until = map(_convert_to_minutes, (self._ready_times[node], self._times[node]))
            subject = names.format_with_destination(train)
            text = f"Hold {subject} at {stop} until {format_time(until)}, for the closure."
            yield _Decision(
                ready, "hold", stop, names.format_train(train), None, until - ready, text
            )

    def describe_queues(self) -> Iterator[_Decision]:
        """Yield a decision for the first stop at which each train waits for a train ahead."""
        names, model, times = self._names, self._model, self._times
        held = model.transfers.take_rows(model.transfers.compute_deficits(times) <= 0)
        orders = self._solution.select_arcs(model.order_arcs)
        ready = self._raise_for_closures(self._solution.compute_ready_times(orders, held))
        queue_arcs = self._solution.select_arcs(model.queue_arcs)
        arcs = concatenate_arcs(queue_arcs, model.pace_arcs)
        is_binding = (arcs.compute_deficits(times) == 0) & (ready < times)[arcs.target]
        binding = np.flatnonzero(is_binding & model.is_event[arcs.target])
        queued_trains = set()
        for arc in binding[np.argsort(times[arcs.target][binding], kind="stable")].tolist():
            node = int(arcs.target[arc])
            train, stop = names.locate_node(node)
            if train in queued_trains:
                continue
            queued_trains.add(train)
            start, until = map(_convert_to_minutes, (self._ready_times[node], times[node]))
            cause = "a platform ahead" if arc < len(queue_arcs.row) else "a clear run"
            subject = names.format_with_destination(train)
            text = f"Hold {subject} at {stop} until {format_time(until)}, for {cause}."
            yield _Decision(
                start, "queue", stop, names.format_train(train), None, until - start, text
            )

    def describe_holds(self) -> Iterator[_Decision]:
        """Yield a decision for each train that departs later only because of a connection."""
        names, times, transfers = self._names, self._times, self._model.transfers
        # The ready times under all constraints other than the transfers.
        orders = map(self._solution.select_arcs, (self._model.order_arcs, self._model.queue_arcs))
        ready = self._solution.compute_ready_times(self._model.pace_arcs, *orders)
        ready = self._raise_for_closures(ready)
        required, target = times[transfers.source] + transfers.weight, transfers.target
        held = transfers.take_rows((ready[target] < required) & (required <= times[target]))
        for node in np.unique(held.target).tolist():
            train, stop = names.locate_node(node)
            wait = _convert_to_minutes(times[node] - ready[node])
            feeders = [names.locate_node(source)[0] for source in held.source[held.target == node]]
            subject = names.format_with_destination(train)
            awaited = format_list(map(names.format_with_origin, feeders))
            text = f"Hold {subject} at {stop} for {format_duration(wait)}, for {awaited}."
            trains = names.format_train(train), names.format_train(feeders[0])
            yield _Decision(_convert_to_minutes(ready[node]), "hold", stop, *trains, wait, text)

    def describe_drops(self) -> Iterator[_Decision]:
        """Yield a decision for each train that departs without waiting for a feeder."""
        names, dropped = self._names, self._solution.dropped
        for node in np.unique(dropped.target).tolist():
            train, stop = names.locate_node(node)
            transfers = dropped.take_rows(dropped.target == node)
            feeders = [names.locate_node(source)[0] for source in transfers.source]
            missed = format_list(map(names.format_with_origin, feeders), conjunction="or")
            subject = names.format_with_destination(train)
            text = f"Let {subject} leave {stop} without waiting for {missed}."
            trains = names.format_train(train), names.format_train(feeders[0])
            deficit = _convert_to_minutes(transfers.compute_deficits(self._times).max())
            time = _convert_to_minutes(self._times[node])
            yield _Decision(time, "go", stop, *trains, deficit, text)

    def _raise_for_closures(self, ready_times: IntArray) -> IntArray:
        """Return `ready_times`, raised in place for the departures that wait for a closure."""
        closures = self._model.closures
        departures, earliest = closures.departure_node, closures.earliest_departure
        np.maximum.at(ready_times, departures, earliest * (self._times[departures] >= earliest))
        return ready_times

    def _format_start_stop(self, precedence: _Precedence) -> str:
        """Return the name of the stop at which the first train starts to use the resource."""
        return self._names.format_stop(precedence.uses.endpoints[0].stop[precedence.rows[0]])

    def _find_use_node(self, precedence: _Precedence, member: int) -> int:
        """Return the start node of the use by train `member`, or its end if that is outside.

        `member` is 0 for the train that goes first, and 1 for the other.
        """
        row, shift = np.array([precedence.rows[member]]), precedence.trains[member].shift
        start, end = (
            int(self._model.window.find_nodes_by_time(side.point[row], side.time[row] + shift)[0])
            for side in precedence.uses.endpoints
        )
        return start if start >= 0 else end

    def _make_order_decision(
        self, precedence: _Precedence, action: str, stop: str, text: str
    ) -> _Decision:
        """Return the decision for `precedence`, with the second train's wait appended to `text`.

        `action` is "overtake", "go first", "meet" or "platform", and `stop` names where it applies.
        """
        first_node, second_node = (self._find_use_node(precedence, member) for member in (0, 1))
        wait_ticks = self._times[second_node] - self._ready_times[second_node]
        wait = _convert_to_minutes(max(0, wait_ticks))
        first, second = map(self._names.format_train, precedence.trains)
        if wait:
            until = format_time(_convert_to_minutes(self._times[second_node]))
            text += f". {second} waits {format_duration(wait)}, until {until}"
        time = _convert_to_minutes(self._times[first_node])
        return _Decision(time, action, stop, first, second, wait, f"{text}.")
