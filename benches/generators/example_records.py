"""Regenerate the bundled example `records`: `python -m benches.generators.example_records`.

The records cover four weeks of mornings on the example railway `varden`, rounded to minutes. A run
takes 93% of its scheduled time plus a random delay. That delay is larger between Fenwick Mill and
Varden, and on every run of one train in ten. Headways, meets and turnarounds propagate delays.
"""

import datetime

import numpy as np
import polars as pl

import maxplus as mp

MONDAY, WEEKS, HOURS = datetime.date(2026, 3, 2), 4, 3
TITLE = "Generated records of the example railway varden. No real train ran them.\n"


def build_morning_calls() -> pl.DataFrame:
    """Return the calls of `HOURS` hours, with a train number for each trip."""
    calls = mp.read_timetable(mp.examples.path("varden")).calls
    sheet = pl.read_csv(mp.examples.path("varden")).drop_nulls("every")
    copies = []
    for number, (trip, line, every) in enumerate(sheet.select("train", "line", "every").rows()):
        trip_calls = calls.filter(trip=trip).select(
            "stop", "arrival", "departure", line=pl.lit(line)
        )
        for repeat in range(60 * HOURS // every):
            name = pl.lit(str(101 + number // 2 * 100 + number % 2 + 2 * repeat))
            copies.append(
                trip_calls.with_columns(pl.col("arrival", "departure") + repeat * every, trip=name)
            )
    return pl.concat(copies)


def generate_example_records(seed=1) -> pl.DataFrame:
    """Return the records, with times as text."""
    single_track = [("Thornby", "Larkfield", "Glen Arrow")]
    settings = {"running": 93, "turnaround": 5, "headway": 3, "dwell": 0.5, "meet": 1}
    net = mp.network.build(
        build_morning_calls(), period=None, single_track=single_track, **settings
    )
    events, activities, rng = net.events, net.activities, np.random.default_rng(seed)
    dates = [MONDAY + datetime.timedelta(n) for n in range(7 * WEEKS) if n % 7 < 5]
    source, target, minimum = (
        activities[name].to_numpy() for name in ("source", "target", "minimum")
    )
    train = events["trip"].rank("dense").to_numpy()
    is_bad_day = (rng.random((train.max() + 1, len(dates))) < 0.1)[train[source]]
    stops = events["stop"].to_numpy()
    is_slow_section = (stops[source] == "Fenwick Mill") & (stops[target] == "Varden")
    runs, dwells = ((activities["kind"] == kind).to_numpy() for kind in ("run", "dwell"))
    mean = (runs * minimum)[:, None] * np.where(is_bad_day, 0.2, 0.04) + (
        0.9 * runs * is_slow_section + 0.2 * dwells
    )[:, None]
    durations = minimum[:, None] + rng.exponential(mean)
    shape, departs = (events.height, len(dates)), (events["type"] == "departure").to_numpy()
    starts = ~np.isin(np.arange(events.height), target[runs | dwells])
    start_delays = rng.uniform(0, 0.4, shape) + starts[:, None] * (
        rng.random(shape) < 0.15
    ) * rng.exponential(2.5, shape)
    actual = np.where(departs[:, None], events["time"].to_numpy()[:, None] + start_delays, 0)
    while (actual[target] < actual[source] + durations).any():
        np.maximum.at(actual, target, actual[source] + durations)

    def format_times(minutes):
        return [f"{m // 60}:{m % 60:02}" for m in np.rint(minutes).astype(int)]

    rows = pl.concat(
        events.select(date=date, train="trip", line="line", stop="stop", type="type").with_columns(
            planned=pl.Series(format_times(events["time"].to_numpy())),
            actual=pl.Series(format_times(times)),
        )
        for date, times in zip(dates, actual.T, strict=True)
    )
    table = rows.pivot("type", values=["planned", "actual"], maintain_order=True)
    times = (
        f"{when}_{side}" for when in ("planned", "actual") for side in ("arrival", "departure")
    )
    return table.select("date", "train", "line", "stop", *times)


if __name__ == "__main__":
    mp.examples.path("records").write_text(
        TITLE + generate_example_records().write_csv(), newline="\n"
    )
