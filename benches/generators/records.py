"""Synthetic running records, from a process whose minima and delay distributions are known."""

import datetime

import numpy as np
import polars as pl

MIN_RUN, MIN_DWELL, HEADWAY = 9.0, 0.5, 2.0
TIMES = ("planned_arrival", "planned_departure", "actual_arrival", "actual_departure")


def generate_records(
    days=28, trains=20, stops=6, lines=1, every=30.0, run=10.0, step=1, seed=0, slow_stop=None
) -> pl.DataFrame:
    """Return records with times in minutes, rounded to multiples of `step` seconds.

    A run takes `MIN_RUN` plus an exponential delay, whose mean is six times as large for one train
    in ten. The run to `slow_stop` takes two minutes more. No train departs early, and each stays
    `HEADWAY` behind the previous one.
    """
    rng, shape = np.random.default_rng(seed), (days, lines, trains)
    scale = np.where(rng.random(shape) < 0.1, 3.0, 0.5)
    spacing = HEADWAY * np.arange(trains)

    def apply_headway(times):
        return np.maximum.accumulate(times - spacing, axis=-1) + spacing

    times = np.full((4, *shape, stops), np.nan)
    planned_departure = 360 + every * np.arange(trains) + np.zeros(shape)
    actual_departure = apply_headway(
        planned_departure + (rng.random(shape) < 0.2) * rng.exponential(3, shape)
    )
    for stop in range(1, stops):
        times[1, ..., stop - 1], times[3, ..., stop - 1] = planned_departure, actual_departure
        actual_arrival = apply_headway(
            actual_departure + MIN_RUN + rng.exponential(scale) + 2 * (stop == slow_stop)
        )
        times[0, ..., stop], times[2, ..., stop] = planned_departure + run, actual_arrival
        planned_departure = planned_departure + run + 1
        actual_departure = np.maximum(planned_departure, actual_arrival + MIN_DWELL)
    times[2:] = np.rint(times[2:] * 60 / step) * step / 60
    day, line, train, stop = np.indices((*shape, stops), np.int32).reshape(4, -1)

    def build_names(template, first, count, second):
        names = [template.format(a, b) for a in range(lines) for b in range(count)]
        return pl.Series(names).gather(first * count + second)

    dates = [str(datetime.date(2024, 1, 1) + datetime.timedelta(n)) for n in range(days)]
    labels = {
        "date": pl.Series(dates).gather(day),
        "train": build_names("{}-{}", line, trains, train),
        "line": build_names("L{}", line, 1, 0),
        "stop": build_names("S{1}" if lines == 1 else "L{} S{}", line, stops, stop),
    }
    columns = dict(zip(TIMES, times.reshape(4, -1), strict=True))
    return pl.DataFrame(labels | columns, nan_to_null=True)


def format_times(table: pl.DataFrame, wrap=False) -> pl.DataFrame:
    """Return the records with times as text such as 25:10:30, or with `wrap` modulo 24 hours."""
    hours = [h % 24 if wrap else h for h in range(48)]
    texts = pl.Series(
        [f"{h:02}:{m:02}:{s:02}" for h in hours for m in range(60) for s in range(60)]
    )
    seconds = ((table[name] * 60).round().cast(pl.UInt32) for name in TIMES)
    return table.with_columns(texts.gather(column).alias(column.name) for column in seconds)


def get_planned_calls(table: pl.DataFrame) -> pl.DataFrame:
    """Return the calls of the first day, as `maxplus.network.build` takes them."""
    day = table.filter(pl.col("date") == table["date"][0])
    times = {"arrival": "planned_arrival", "departure": "planned_departure"}
    return day.select("line", "stop", trip="train", **times)
