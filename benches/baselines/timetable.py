"""The latest bus timetable in pure Python, straight from the definitions.

It covers constant headways, and connections without a main line.
"""

import math
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

from maxplus import jit


@dataclass
class Inequalities:
    """x[target] ≤ x[source] + weight for each arc, and x ≤ latest. A stop is a range of x."""

    stops: dict[str, range]
    arcs: list[tuple[int, int, float]]
    latest: list[float]
    peaks: list[jit.Peak]

    def group_by_stop(self, x: list[float]) -> dict[str, list[float]]:
        return {stop: x[indices.start : indices.stop] for stop, indices in self.stops.items()}


def build_inequalities(problem: jit.Problem) -> Inequalities:
    """Write out every constraint for every departure."""
    ranges: dict[str, range] = {}
    predecessor: dict[str, tuple[jit.Stop, int]] = {}
    arcs: list[tuple[int, int, float]] = []
    size = 0
    for line in problem.lines:
        for index, stop in enumerate(line.stops):
            ranges[stop.id] = range(size, size := size + line.departures)
            predecessor[stop.id] = line.stops[index - 1], stop.buses

    def add_upper_bounds(source: str, target: str, shift: int, time: float) -> None:
        arcs.extend(
            (s, t, time) for s, t in zip(ranges[source], ranges[target][shift:], strict=False)
        )

    for line in problem.lines:
        for stop in line.stops:
            indices, previous = ranges[stop.id], predecessor[stop.id][0]
            arcs += [(k, k - 1, -line.min_headway) for k in indices[1:]]
            if line.max_headway is not None:
                add_upper_bounds(stop.id, stop.id, 1, line.max_headway)
            pairs = zip(indices[stop.buses :], ranges[previous.id], strict=False)
            arcs += [(s, t, -previous.run) for s, t in pairs]
            if not stop.timing_point:
                add_upper_bounds(previous.id, stop.id, 0, previous.run)
    latest, peaks = [math.inf] * size, []
    for constraint in problem.constraints:
        match constraint:
            case jit.Deadline():
                for time, count in constraint.by.items():
                    for k in ranges[constraint.at][:count]:
                        latest[k] = min(latest[k], time)
            case jit.Peak():
                peaks.append(constraint)
            case jit.MaxWait():
                previous, buses = predecessor[constraint.at]
                add_upper_bounds(previous.id, constraint.at, buses, previous.run + constraint.time)
            case jit.MaxTravel():
                stop, buses = predecessor[constraint.target]
                while stop.id != constraint.source:
                    stop, extra_buses = predecessor[stop.id]
                    buses += extra_buses
                add_upper_bounds(constraint.source, constraint.target, buses, constraint.time)
            case jit.Connection():
                feeder, waiting = ranges[constraint.source], ranges[constraint.target]
                all_departures = range(min(len(feeder), len(waiting)))
                for k in all_departures if constraint.departures is None else constraint.departures:
                    a, b = (k, k) if isinstance(k, int) else k
                    arcs.append((waiting[b], feeder[a], -constraint.walk))
                    if constraint.max_wait is not None:
                        arcs.append((feeder[a], waiting[b], constraint.walk + constraint.max_wait))
    return Inequalities(ranges, arcs, latest, peaks)


def _apply_peaks(system: Inequalities, x: list[float]) -> list[int] | None:
    """Lower the dates that violate a peak. Return their indices, or `None` if it is infeasible."""
    lowered = []
    for peak in system.peaks:
        indices = system.stops[peak.at]
        last = bisect_left(x, peak.start, indices.start, indices.stop) + peak.departures - 1
        if last >= indices.stop:
            return None
        if x[last] > peak.end:
            x[last] = peak.end
            lowered.append(last)
    return lowered


def solve_by_sweeps(system: Inequalities) -> list[float] | None:
    """Relax all arcs in place, alternately backwards and forwards, until no date changes."""
    x, arcs, changed = list(system.latest), list(system.arcs), True
    while changed:
        changed = False
        arcs.reverse()
        for source, target, weight in arcs:
            if x[source] + weight < x[target]:
                x[target] = x[source] + weight
                changed = True
        lowered = [] if changed else _apply_peaks(system, x)
        if lowered is None or min(x) < 0:
            return None
        changed = changed or bool(lowered)
    return x


def solve_by_queue(system: Inequalities) -> list[float] | None:
    """Relax the outgoing arcs of each changed date, in first-in first-out order."""
    x = list(system.latest)
    out_arcs: list[list[tuple[int, float]]] = [[] for _ in x]
    for source, target, weight in system.arcs:
        out_arcs[source].append((target, weight))
    queued = [date < math.inf for date in x]
    queue = deque(k for k in range(len(x)) if queued[k])
    while True:
        while queue:
            source = queue.popleft()
            queued[source], date = False, x[source]
            if date < 0:
                return None
            for target, weight in out_arcs[source]:
                if date + weight < x[target]:
                    x[target] = date + weight
                    if not queued[target]:
                        queued[target] = True
                        queue.append(target)
        lowered = _apply_peaks(system, x)
        if not lowered:
            return None if lowered is None else x
        queue.extend(lowered)
