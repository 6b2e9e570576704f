"""Fit the default delays of `simulate` to real records: `python -m benches.fit_default_delays`.

Rail is fitted to the training half of each set of records, which state no mode. Metro and tram are
fitted to the MBTA's lines of that mode. The fit minimises the relative error of two statistics, the
share over 3 minutes late and the mean delay, for first departures and for arrivals. It also
penalises an error above `MAX_ERROR` in a set's share of punctual arrivals, and for metros a share
below `MIN_BART_PUNCTUALITY` on BART's timetable.
"""

import numpy as np
import polars as pl
from scipy.optimize import least_squares

import maxplus as mp
from benches.baselines.forecasts import extract_events
from benches.harness import ROOT
from benches.test_calibration import DATASETS, build_network, select_mbta_mode, split_records
from maxplus.network import RandomDelay
from maxplus.network.delays.defaults import DEFAULT_DELAYS

SHARED = ROOT.parent / "shared"
MAX_ERROR = 0.09
# In a GTFS-Realtime snapshot, 71% of BART's trips are within 3 minutes. The rest is a margin.
MIN_BART_PUNCTUALITY = 0.74
CONSTRAINT_WEIGHT = 100


def make_delays(values):
    per_hour, run_mean, start_probability, start_mean = values
    return [
        RandomDelay.exponential(run_mean, per_hour=per_hour, kind="run"),
        RandomDelay.exponential(start_mean, probability=start_probability, kind="start"),
    ]


def simulate_events(net, values):
    has_inferred_links = net.graph.is_inferred is not None and net.graph.is_inferred.any()
    delays = make_delays(values) + [DEFAULT_DELAYS[-1]] * int(has_inferred_links)
    return mp.network.simulate(net, runs=128, delays=delays).events


def make_residual_function(table):
    """Return a function from the parameters to log(predicted ÷ observed) of each statistic."""
    reported = extract_events(table).with_columns(
        first=pl.int_range(pl.len()).over("date", "train") == 0
    )
    starts, arrivals = (
        reported.filter("first", type="dep"),
        reported.filter(pl.col("type") != "dep"),
    )
    days = table["date"].unique().sort()
    net = build_network(
        table.filter(pl.col("date").is_in(days.gather_every(len(days) // 12 + 1).implode()))
    )
    masks = [net.events["name"].is_in(part["name"].implode()) for part in (starts, arrivals)]
    observed = [((p["delay"] > 3).mean(), p["delay"].clip(0).mean()) for p in (starts, arrivals)]

    def compute_residuals(values):
        simulated = simulate_events(net, values)
        parts = (simulated.filter(mask) for mask in masks)
        predicted = [(1 - p["punctual_3"].mean(), p["mean_delay"].mean()) for p in parts]
        excess = max(abs(predicted[1][0] - observed[1][0]) - MAX_ERROR, 0)
        errors = np.log((np.array(predicted) + 1e-4) / observed).ravel()
        return np.append(errors, CONSTRAINT_WEIGHT * excess)

    return compute_residuals


def make_bart_constraint():
    net = mp.read(SHARED / "data/gtfs/bart-2018.zip")

    def compute_residuals(values):
        deficit = MIN_BART_PUNCTUALITY - simulate_events(net, values)["punctual_3"].mean()
        return [CONSTRAINT_WEIGHT * max(deficit, 0)]

    return compute_residuals


def fit_parameters(residual_functions, initial_values):
    # Rarer and longer late starts fit slightly better, but congest a network with a fixed order.
    bounds = [0.01, 0.1, 0.01, 0.1], [30, 30, 0.9, 4]
    return least_squares(
        lambda values: np.concatenate([function(values) for function in residual_functions]),
        initial_values,
        bounds=bounds,
        diff_step=0.05,
        x_scale="jac",
        max_nfev=20,
    ).x.round(3)


if __name__ == "__main__":
    print("Run delays per hour, their mean; probability of a late start, its mean")
    rail = [split_records(SHARED, name)[0] for name in DATASETS]
    print("rail", fit_parameters(list(map(make_residual_function, rail)), [3.8, 0.9, 0.05, 3.5]))
    for mode, constraints in (("metro", [make_bart_constraint()]), ("tram", [])):
        residuals = make_residual_function(select_mbta_mode(SHARED, mode))
        print(mode, fit_parameters([residuals, *constraints], [5, 0.5, 0.4, 2.5]))
