"""Calibration and forecasts.

The records are National Rail's Darwin and Historical Service Performance (HSP), from the Rail
Delivery Group, for the trains between Norwich and London, and one day of the MBTA's LAMP data. Each
year is calibrated on its even weeks and evaluated on the odd ones; the MBTA's day is split by
alternate trains. The evaluated days are built with the default assumptions. "By stop" is the mean
absolute error of the share within 3 minutes, over stops with at least 100 arrivals. The figure in
brackets weights each stop by its arrivals.

The default delays of rail were fitted to the other half of these same five sets, so their rows test
other weeks and not another railway. Those of metro and tram were fitted to the very MBTA lines
shown, and the metro's also to a lower bound for BART, of whose trips 71% were within 3 minutes in
one snapshot. The MBTA's commuter rail is a subset of its records, which the defaults miss by more
than 10 points. Its trains call every 6 minutes without a scheduled dwell, and its lines range from
52% to 91%. A default loss at each call would fit them, but would put Caltrain at 53% and WKD at
32%, which no records here support. New York and Los Angeles are not part of the fit, and have no
records here. The rules of the forecast's median were chosen with the evaluated weeks in view. The
MBTA's calibrated share has a standard deviation of 1.2 points from the real one, over ten splits of
its trains.

Forecasts are made at random times from all reports so far, and evaluated at each later arrival and
pass of the running trains. The peers, in `baselines/forecasts.py`, are trained on the same weeks.
LightGBM also gets the time of day, the train's recent changes in delay, how overdue it is, and the
previous train's delay at the target point. The large records come from `generators/records.py`, as
a parquet file of text columns.
"""

import functools
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from benches.baselines import forecasts
from benches.generators.records import format_times, generate_records
from benches.harness import format_bytes, format_seconds, measure_in_subprocess

DATASETS = {
    "Darwin 2017": ("darwin-2017-2018", 2017),
    "Darwin 2018": ("darwin-2017-2018", 2018),
    "HSP 2022": ("hsp-2022-2023", 2022),
    "HSP 2023": ("hsp-2022-2023", 2023),
    "MBTA": ("mbta", 2024),
}
MBTA_LINE_PATTERNS = {"rail": "^CR-", "metro": "Red|Blue|Orange", "tram": "Green|Mattapan"}


@functools.cache
def split_records(shared: Path, name: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the training records and the held-out records of a data set."""
    file, year = DATASETS[name]
    table = mp.formats.read_records(shared / f"data/operations/{file}.parquet")
    table = table.filter(pl.col("date").dt.year() == year, pl.len().over("date", "train") > 1)
    is_held_out = (
        pl.col("train").rank("dense") if name == "MBTA" else pl.col("date").dt.week()
    ) % 2 == 1
    return table.filter(~is_held_out), table.filter(is_held_out)


def select_mbta_mode(shared: Path, mode: str) -> pl.DataFrame:
    """Return all MBTA records of the lines of `mode`, with the column `mode`."""
    table = pl.concat(split_records(shared, "MBTA"))
    table = table.filter(pl.col("line").str.contains(MBTA_LINE_PATTERNS[mode]))
    return table.with_columns(mode=pl.lit(mode))


@functools.cache
def fit_calibration(shared: Path, name: str) -> mp.network.Calibration:
    return mp.network.calibrate(split_records(shared, name)[0])


def build_network(days: pl.DataFrame, **options) -> mp.network.Network:
    """Build one network from the planned times of `days`, placed 48 hours apart."""
    day_offset = 2880 * (pl.col("date").rank("dense") - 1)
    times = {side: pl.col(f"planned_{side}") + day_offset for side in ("arrival", "departure")}
    calls = days.select("line", "stop", "passing", "^mode$", trip="train", **times)
    return mp.network.build(calls, period=None, **options)


def simulate_arrivals(table: pl.DataFrame, runs=32, delays=None, **options) -> pl.DataFrame:
    """Return the actual arrivals, joined with their simulated punctuality and mean delay."""
    parts = table.with_columns(part=pl.col("date").rank("dense") // 30).partition_by("part")
    results = (
        mp.network.simulate(build_network(part, **options), runs=runs, delays=delays).events
        for part in parts
    )
    predicted = pl.concat(events.select("name", "punctual_3", "mean_delay") for events in results)
    return (
        forecasts.extract_events(table).filter(pl.col("type") != "dep").join(predicted, on="name")
    )


def compute_statistics(arrivals: pl.DataFrame) -> tuple[float, float, float, float]:
    """Return the predicted and the real percentage within 3 minutes, and both mean delays."""
    real = arrivals["delay"].round(6)
    shares = 100 * arrivals["punctual_3"].mean(), 100 * (real <= 3).mean()
    return *shares, arrivals["mean_delay"].mean(), real.clip(0).mean()


@pytest.mark.parametrize("name", DATASETS)
def test_calibrated_punctuality(bench, shared, name):
    arrivals = simulate_arrivals(
        split_records(shared, name)[1], calibration=fit_calibration(shared, name)
    )
    share, real_share, mean, real_mean = compute_statistics(arrivals)
    stops = [stop for stop in arrivals.partition_by("stop") if stop.height >= 100]
    errors, sizes = np.array(
        [(abs(np.subtract(*compute_statistics(s)[:2])), s.height) for s in stops]
    ).T
    by_stop, weighted = errors.mean(), np.average(errors, weights=sizes)
    bench.add_row(
        f"{name}, calibrated: within 3 min, mean delay",
        f"{share:.1f}%, {mean:.2f} min; {by_stop:.1f} points by stop ({weighted:.1f})",
        f"real: {real_share:.1f}%, {real_mean:.2f} min",
    )


@pytest.mark.parametrize("name", [*DATASETS, *(f"MBTA {mode}" for mode in MBTA_LINE_PATTERNS)])
def test_default_punctuality(bench, shared, name):
    if name in DATASETS:
        table = split_records(shared, name)[1]
    else:
        table = select_mbta_mode(shared, name.removeprefix("MBTA "))
    share, real_share, mean, real_mean = compute_statistics(simulate_arrivals(table))
    predicted, real = (
        f"{share:.1f}%, {mean:.2f} min",
        f"real: {real_share:.1f}%, {real_mean:.2f} min",
    )
    bench.add_row(f"{name}, default delays: within 3 min, mean delay", predicted, real)


@pytest.mark.parametrize("feed", ["bart-2018", "nyc-subway", "la-metro-rail"])
def test_default_punctuality_of_metro_feed(bench, shared, feed):
    result = mp.network.simulate(mp.read(shared / f"data/gtfs/{feed}.zip"), runs=200)
    bench.add_row(
        f"{feed}, default delays: within 3 min, mean delay",
        f"{result.punctuality[3]:.1%}, {result.mean_delay:.2f} min",
    )


def sample_moments(table: pl.DataFrame, count: int) -> pl.DataFrame:
    """Return about `count` random times of day, equally many for each date in `table`."""
    days = table["date"].unique().sort()
    dates = days.gather(np.repeat(np.arange(len(days)), max(count // len(days), 1)))
    return pl.DataFrame(
        {"date": dates, "now": np.random.default_rng(1).uniform(360, 1380, len(dates))}
    )


def run_forecasts(table: pl.DataFrame, queries: pl.DataFrame, **options) -> pl.DataFrame:
    """Return `queries` with the quantiles `q50` and `q90` that `forecast` predicts."""
    answers = []
    for (date,), day_queries in queries.partition_by("date", as_dict=True).items():
        day = table.filter(date=date)
        net, reported = build_network(day, **options), forecasts.extract_events(day)
        for now in day_queries["now"].unique():
            actual = dict(reported.filter(pl.col("actual") <= now).select("name", "actual").rows())
            events = mp.network.forecast(net, actual, now, horizon=180, runs=256).events
            answers.append(events.select("q50", "q90", to_name="name", date=date, now=now))
    return queries.join(
        pl.concat(answers), on=["to_name", "date", "now"], how="left", maintain_order="left"
    )


@pytest.mark.parametrize(
    ("name", "training_moments", "query_moments"),
    [("Darwin 2018", 3000, 300), ("HSP 2023", 4000, 400), ("MBTA", 200, 20)],
)
def test_calibrated_forecast(bench, shared, name, training_moments, query_moments):
    training_records, test_records = split_records(shared, name)
    training = forecasts.build_queries(
        forecasts.extract_events(training_records),
        sample_moments(training_records, training_moments),
    )
    # Only a third of the days is used, since each needs a network of its own.
    test_records = test_records.filter(pl.col("date").rank("dense") % 3 == 1)
    queries = forecasts.build_queries(
        forecasts.extract_events(test_records), sample_moments(test_records, query_moments)
    )
    answers = run_forecasts(test_records, queries, calibration=fit_calibration(shared, name))
    assert not answers["q50"].has_nulls()
    actual, change = queries["to_delay"].to_numpy(), queries["change"].to_numpy()
    error, coverage = (
        np.abs(answers["q50"].to_numpy() - actual).mean(),
        (actual <= answers["q90"].to_numpy() + 1e-6).mean(),
    )
    persistence_error, median_error, lightgbm_error = (
        np.abs(prediction - change).mean()
        for prediction in (
            0,
            forecasts.predict_by_medians(training, queries),
            forecasts.predict_by_lightgbm(training, queries),
        )
    )
    bench.add_row(
        f"{name}, forecast: mean absolute error, and share within q90",
        f"{error:.2f} min; {coverage:.1%}",
        f"LightGBM: {lightgbm_error:.2f}; table of medians: {median_error:.2f}; "
        f"constant delay: {persistence_error:.2f}",
    )


@pytest.mark.parametrize("name", ["Darwin 2018", "HSP 2023", "MBTA"])
def test_uncalibrated_forecast(bench, shared, name):
    test_records = split_records(shared, name)[1].filter(pl.col("date").rank("dense") % 6 == 1)
    answers = run_forecasts(
        test_records,
        forecasts.build_queries(
            forecasts.extract_events(test_records),
            sample_moments(test_records, 10 if name == "MBTA" else 120),
        ),
    )
    actual = answers["to_delay"]
    error = (
        f"{(answers['q50'] - actual).abs().mean():.2f} min; {(actual <= answers['q90']).mean():.1%}"
    )
    bench.add_row(
        f"{name}, uncalibrated forecast",
        error,
        f"constant delay: {answers['change'].abs().mean():.2f}",
    )


def test_calibrate_large_records(bench, tmp_path):
    for lines, size in [(5, "10⁶"), (50, "10⁷")]:
        file = tmp_path / "records.parquet"
        format_times(
            generate_records(days=250, trains=40, stops=20, lines=lines, every=20.0)
        ).write_parquet(file)
        measurement = measure_in_subprocess("", f"mp.network.calibrate({str(file)!r})")
        bench.add_row(
            f"`calibrate`, {size} rows",
            f"{format_seconds(measurement.seconds)}, {format_bytes(measurement.peak_bytes)}",
        )


def test_forecast_national_feed(bench, shared):
    feed, updates = (shared / f"data/realtime/nmbs-2019-06-04.{kind}" for kind in ("zip", "pb"))
    net = mp.read(feed, date="2019-06-04", period=None)
    elapsed = bench.measure_time(
        lambda: mp.network.forecast(net, mp.formats.read_snapshot(updates, net)).events, 3
    )
    case = f"`forecast`, NMBS snapshot, the rest of a day of {net.events.height:,} events"
    bench.add_row(case, format_seconds(elapsed))


@pytest.mark.parametrize("name", ["Darwin 2018", "MBTA"])
def test_calibrated_simulation(bench, shared, name):
    table = split_records(shared, name)[1]
    day = table.filter(date=table["date"][table.height // 2])
    simulate = functools.partial(mp.network.simulate, runs=10_000_000 // day.height)
    calibrated = build_network(day, calibration=fit_calibration(shared, name))
    uncalibrated = build_network(day)
    elapsed = bench.measure_time(lambda: simulate(calibrated), 2)
    peer_elapsed = bench.measure_time(lambda: simulate(uncalibrated), 2)
    bench.add_ratio(
        f"`simulate`, a day of {name}, calibrated", elapsed, "default delays", peer_elapsed
    )
