"""Comparing timetables across formats, and generating and editing them at random."""

from collections import Counter

import numpy as np
import polars as pl

import maxplus as mp
from maxplus._utils.diagnostics import Edit
from maxplus.network.builder.retimed import retime_timetable


class TripsShifted(Edit, code="test_trips_shifted", severity="assumption"):
    def describe_change(self):
        return "trips are shifted at random"


def count_departures(timetable, minutes=1440):
    """Count the trips by line, stops and times in seconds. Periodic ones repeat for `minutes`."""
    seconds = (pl.col("arrival", "departure", "^every$") * 60).round().cast(int)
    calls = timetable.calls.with_columns(seconds).group_by("trip")
    rows = calls.agg("stop", "passing", "arrival", "departure", pl.col("line", "^every$").first())
    counts = Counter()
    for _, stops, passing, arrivals, departures, line, *every in rows.iter_rows():
        start = departures[0]
        times = tuple(time - start for time in arrivals[1:] + departures[:-1])
        for departure in range(start % every[0], minutes * 60, every[0]) if every else [start]:
            counts[line, tuple(stops), tuple(passing[1:-1]), times, departure] += 1
    return counts


def make_random_timetable(rng, periodic):
    """Return a few lines, most in both directions, whose stop names need quoting or escaping."""
    names = ["Aby", "Brücke, Nord", 'The "Cove"', "=Dale", "007", "Łęg", "Fen"]
    rows = []
    for line in rng.sample(["S 1", "IC 5", "7", "Night line"], rng.randint(1, 3)):
        stops, every = rng.sample(names, rng.randint(2, 5)), rng.choice([15, 30, 40, 60, 120, 120])
        passing = {stop for stop in stops[1:-1] if rng.random() < 0.3}
        for direction, route in enumerate([stops, stops[::-1]][: rng.choice([1, 2, 2])]):
            time = rng.randrange(300, 1400)
            for index, stop in enumerate(route):
                dwell = (
                    0 if stop in passing or index in (0, len(stops) - 1) else rng.choice([0, 1.5])
                )
                row = {
                    "trip": f"{line} {direction}",
                    "line": line,
                    "stop": stop,
                    "passing": stop in passing,
                }
                row |= {"arrival": time, "departure": time + dwell}
                rows.append(row | ({"every": every} if periodic else {}))
                time += dwell + rng.choice([1, 7.5, 22, 61])
    return mp.Timetable.from_calls(pl.DataFrame(rows, infer_schema_length=None))


def apply_random_edits(rng, timetable):
    """Return the timetable after one to three random edits."""
    for _ in range(rng.randint(1, 3)):
        name = rng.choice(timetable.trips["trip"].to_list())
        stops = timetable.calls.filter(trip=name)["stop"].to_list()
        edit_type = rng.randrange(5)
        if edit_type == 0:
            timetable = timetable.shifted(name, rng.choice([1, 2.5, 31, 60]))
        elif edit_type == 1:
            timetable = timetable.with_run(name, *stops[:2], rng.choice([3, 75]))
        elif edit_type == 2:
            timetable = timetable.repeated(name, rng.choice([7, 13]))
        elif edit_type == 3 and timetable.trips.height > 1:
            timetable = timetable.without(name)
        else:
            timetable = shift_trips_randomly(rng, timetable)
    return timetable


def shift_trips_randomly(rng, timetable):
    """Shift each trip of the period independently, so that the repetitions of a trip differ."""
    net = mp.network.build(timetable)
    trip = net.events["trip"].rank("dense").to_numpy()
    shifts = np.array([rng.randrange(3) for _ in range(trip.max() + 1)])
    return retime_timetable(net, shifts[trip] * 60_000, TripsShifted())
