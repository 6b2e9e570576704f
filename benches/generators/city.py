"""A feasible just-in-time problem for a whole day of a bus network.

Every constraint is drawn to fit a hidden timetable, in which all lines follow one demand profile
with a morning and an evening peak. The latest timetable differs from it nearly everywhere.
"""

import random
from itertools import accumulate

from maxplus import jit

PEAK_HEADWAY, OFF_PEAK_HEADWAY = 6, 12


def generate_city(
    lines: int, stops: int = 40, departures: int = 100, peaks: bool = False
) -> jit.Problem:
    """Return lines with about four connections each, and deadlines every hour or so."""
    rng, half = random.Random(1), stops // 2
    gaps = (PEAK_HEADWAY if 10 <= k % 50 < 30 else OFF_PEAK_HEADWAY for k in range(departures - 1))
    profile = list(accumulate(gaps, initial=6 * 60))
    bus_lines, offsets, constraints = [], [], []
    for line in range(lines):
        runs = [rng.randint(1, 3) for _ in range(stops)]
        ids = [f"{line}.{stop}" for stop in range(stops)]
        legs, buses, start = (runs[:half], runs[half:]), [0] * stops, rng.randint(0, 20)
        buses[half], buses[0] = (sum(leg) // PEAK_HEADWAY + 1 for leg in legs)
        offsets.append([offset for leg in legs for offset in accumulate(leg[:-1], initial=start)])
        line_stops = [jit.Stop(ids[s], runs[s], buses=buses[s]) for s in range(stops)]
        min_headway, max_headway = (
            rng.randint(3, PEAK_HEADWAY),
            rng.randint(OFF_PEAK_HEADWAY + 1, 20),
        )
        bus_lines.append(
            jit.Line(
                f"L{line}", departures, line_stops, min_headway=min_headway, max_headway=max_headway
            )
        )
        for first, leg in zip((0, half), legs, strict=True):
            due = range(rng.randrange(8), departures, 8)
            deadlines = {profile[k] + start + rng.randint(0, 5): k + 1 for k in due}
            limit = sum(leg[:-1]) + rng.randint(3, 10)
            constraints.append(jit.Deadline(ids[first], deadlines))
            constraints.append(jit.MaxTravel(ids[first], ids[first + len(leg) - 1], limit))
        for _ in range(3 * peaks):
            stop = rng.randrange(stops)
            time = rng.choice(profile) + offsets[line][stop]
            constraints.append(jit.Peak(ids[stop], time - 2, time + 3))
    for line in range(lines):
        for _ in range(2):
            other, stop, walk = rng.randrange(lines), rng.randrange(stops), rng.randint(0, 3)
            ready = offsets[line][stop] + walk
            candidates = [
                s for s in range(1, stops) if s != half and 0 <= offsets[other][s] - ready <= 5
            ]
            if candidates and other != line:
                target = f"{other}.{rng.choice(candidates)}"
                constraints.append(jit.Connection(f"{line}.{stop}", target, walk))
                constraints.append(jit.MaxWait(target, 2))
    return jit.Problem(bus_lines, constraints, name="City")
