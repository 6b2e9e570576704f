"""Railway-like networks of any size, with a realistic timetable.

Lines of 10 to 40 stops follow random walks on a square grid of stations. Each runs in both
directions once per period and turns around at both ends. Successive trains on a section keep a
headway, and some trains wait for one that arrives shortly before. That gives about 1.9 activities
per event, most of them without a token. All times are integer seconds.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import maxplus as mp

PERIOD = 3600
KINDS = np.array(["run", "dwell", "turnaround", "headway", "transfer"])


@dataclass(frozen=True)
class Railway:
    """Arrays over the activities, and `time` over the events, in seconds."""

    source: NDArray[np.int64]
    target: NDArray[np.int64]
    minimum: NDArray[np.int64]
    tokens: NDArray[np.int64]
    kind: NDArray[np.uint8]
    time: NDArray[np.int64]

    def to_network(self) -> mp.network.Network:
        """Return the equivalent network, with times in minutes."""
        kind = KINDS.astype(object)[self.kind]
        return mp.network.Network.from_arrays(
            self.source, self.target, self.minimum / 60, self.tokens, self.time / 60, 60, kind
        )


def _generate_routes(events: int, rng: np.random.Generator) -> tuple[NDArray, ...]:
    """Return arrays over the runs of all lines: line, start station, heading, and masks of the
    first outbound and the first return runs."""
    lines = max(events // 96, 1)
    hops = rng.integers(9, 40, lines)
    side = max(int((events / 16) ** 0.5), 4)
    line = np.repeat(np.arange(lines), 2 * hops)
    first = (np.cumsum(2 * hops) - 2 * hops)[line]
    step = np.arange(len(line)) - first
    is_return = step >= hops[line]
    # A line keeps to two neighbouring headings, so it never doubles back. The grid is a torus.
    turns = rng.integers(0, 4, lines)[line] + rng.integers(0, 2, len(line))
    outward = first + np.where(is_return, 2 * hops[line] - 1 - step, step)
    heading = (turns[outward] + 2 * is_return) % 4
    station = np.zeros(len(line), np.int64)
    for moves in ([1, 0, -1, 0], [0, 1, 0, -1]):
        move = np.array(moves)[heading]
        coordinate = rng.integers(0, side, lines)[line] + move.cumsum() - move
        station = station * side + coordinate % side
    return line, station, heading, step == 0, step == hops[line]


def _find_cyclic_successors(group: NDArray[np.int64], time: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return the index of each item's successor in its group, by time modulo the period."""
    order = np.argsort(group * PERIOD + time, kind="stable")
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    after = np.arange(1, len(order) + 1)
    after[np.append(starts[1:], len(order)) - 1] = starts
    following = np.empty_like(order)
    following[order] = order[after]
    return following


def generate_railway(events: int, seed: int = 1) -> Railway:
    """Return a network of about `events` events."""
    rng = np.random.default_rng(seed)
    line, station, heading, starts, turns = _generate_routes(events, rng)
    count = len(line)
    runs = np.arange(count)
    following = runs + 1
    following[np.roll(starts, -1)] = runs[starts]
    at_terminus = (starts | turns)[following]

    # Run r leaves at event 2r and arrives at event 2r + 1.
    running = rng.integers(120, 720, count)
    dwell = np.where(at_terminus, 300, rng.integers(30, 90, count))
    supplement = np.where(at_terminus, rng.integers(60, 600, count), rng.integers(0, 40, count))
    steps = np.column_stack([running * 107 // 100, dwell + supplement]).ravel()
    time = (steps.cumsum() - steps + rng.integers(0, PERIOD, line[-1] + 1)[line.repeat(2)]) % PERIOD

    follower = _find_cyclic_successors(station * 4 + heading, time[::2])
    leaders = runs[follower != runs]
    next_at_station = _find_cyclic_successors(
        np.column_stack([station, station[following]]).ravel(), time
    )
    feeders = np.flatnonzero(next_at_station % 2 == 0)
    feeders = feeders[
        (feeders % 2 == 1) & (line[feeders // 2] != line[next_at_station[feeders] // 2])
    ]

    def link_events(source: NDArray, target: NDArray, min_duration: int) -> tuple[NDArray, ...]:
        return (
            source,
            target,
            np.minimum((time[target] - time[source]) % PERIOD * 3 // 4, min_duration),
        )

    groups = [
        (2 * runs, 2 * runs + 1, running, 0),
        (2 * runs + 1, 2 * following, dwell, 1 + at_terminus),
        (*link_events(2 * leaders, 2 * follower[leaders], 120), 3),
        (*link_events(2 * leaders + 1, 2 * follower[leaders] + 1, 120), 3),
        (*link_events(feeders, next_at_station[feeders], 180), 4),
    ]
    source, target, minimum = (np.concatenate([g[i] for g in groups]) for i in range(3))
    kind = np.concatenate([np.broadcast_to(g[3], len(g[0])).astype(np.uint8) for g in groups])
    # Simultaneous events are ordered by index, so that every circuit has a token.
    min_duration = np.maximum(minimum, source > target)
    tokens = -((time[target] - time[source] - min_duration) // PERIOD)
    return Railway(source, target, minimum, tokens, kind, time)
