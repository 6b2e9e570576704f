"""The change of a running train's delay that the earlier trains of the same day suggest.

A *precedent* of a train is another one of its line that has reported at the train's last reported
point. Times are in ticks.
"""

import numpy as np

from maxplus._utils.arrays import IntArray, concatenate_ranges, factorize, make_sort_keys
from maxplus.network.forecasting.window import COMING, REPORTED, Window, WindowState
from maxplus.network.network import Network

# Only so many of the latest precedents count.
_MAX_PRECEDENT_COUNT = 32
# Their median change is shrunk towards 0, with this prior weight in trains.
_PRIOR_TRAIN_COUNT = 5


def estimate_delay_changes(net: Network, window: Window, state: WindowState) -> IntArray:
    """Return for each coming event the expected change of delay since its train's last report.

    That is the shrunk median over the precedents that have also reported at the event's point. It
    is 0 without any, and for all other events.
    """
    changes, order = np.zeros(len(window.event), np.int64), window.running_order
    reports = order[state.code[order] == REPORTED]
    last_report = np.full(window.train.max() + 1, -1)
    last_report[window.train[reports]] = reports
    coming = np.flatnonzero((state.code == COMING) & (last_report[window.train] >= 0))
    if not len(coming):
        return changes
    point = net.get_cached(_factorize_line_points)[window.event]
    time = window.time + state.delay
    by_time = reports[np.lexsort((time[reports], point[reports]))]
    origin_point = point[last_report[window.train[coming]]]
    start, end = (np.searchsorted(point[by_time], origin_point, side) for side in ("left", "right"))
    counts = np.minimum(end - start, _MAX_PRECEDENT_COUNT)
    # These arrays have an item for each coming event and each precedent of its train.
    event, origin = np.repeat(coming, counts), by_time[concatenate_ranges(end - counts, counts)]
    keys = make_sort_keys(window.train[reports], point[reports])
    by_key, expected_keys = np.argsort(keys), make_sort_keys(window.train[origin], point[event])
    matches = by_key[np.searchsorted(keys[by_key], expected_keys).clip(max=len(keys) - 1)]
    target = reports[matches]
    is_valid = (keys[matches] == expected_keys) & (window.time[target] >= window.time[origin])
    is_valid &= window.train[origin] != window.train[event]
    event, change = event[is_valid], (state.delay[target] - state.delay[origin])[is_valid]
    change = change[np.lexsort((change, event))]
    events, first, counts = np.unique(event, return_index=True, return_counts=True)
    medians = (change[first + (counts - 1) // 2] + change[first + counts // 2]) / 2
    changes[events] = np.rint(medians * counts / (counts + _PRIOR_TRAIN_COUNT))
    return changes


def _factorize_line_points(net: Network) -> IntArray:
    """Return a number for each event, which is equal for events of the same line, stop and type."""
    events = net.events
    unlabelled = np.where(events["stop"].is_null(), np.arange(events.height), -1)
    return factorize(events["line"], events["stop"], events["type"], unlabelled)
