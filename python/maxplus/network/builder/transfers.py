"""Transfers: from the rules that a source lists to activities between individual trips.

A service is a group of arrivals, or of departures, that no rule distinguishes.
"""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import runtime
from maxplus._utils.arrays import (
    GROUP_KEY_STRIDE,
    IntArray,
    concatenate_ranges,
    factorize,
    find_first_occurrences,
    find_group_argmin,
    make_sort_keys,
)
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_suggestion
from maxplus._utils.ticks import TICKS_PER_MINUTE
from maxplus.network.assumptions import Assumptions
from maxplus.network.builder.events import NO_SETTING, Activities, Events, Mask, RuleSide
from maxplus.network.graph import TRANSFER
from maxplus.timetable.trip_data import MAX_EVENTS, RULE_KEYS, TripData, normalize_rules

# In a single day, a longer wait is no connection unless a rule names both trips.
_MAX_WAIT = 60 * TICKS_PER_MINUTE
# The rank of the first of `Assumptions.connections`, which is above all ranks of a source.
_FIRST_USER_RANK = 1000
# So few pairs of services are not counted before they are listed.
_MAX_UNCHECKED_PAIRS = 10_000


class UnusedConnection(Diagnostic, code="unused_connection", severity="warning"):
    """One of `Assumptions.connections` gives no transfer."""

    stop: str
    feeder: str
    onward: str

    def __str__(self) -> str:
        return (
            f'The connection from "{self.feeder}" to "{self.onward}" at "{self.stop}" is not used: '
            "no departure there matches an arrival."
        )


class Services(NamedTuple):
    """Calls, the service that each belongs to, and a table with a row for each service."""

    calls: IntArray
    service: IntArray
    table: pl.DataFrame


def make_connection_rules(trip_data: TripData, assumptions: Assumptions) -> pl.DataFrame:
    """Return `assumptions.connections` as transfer rules, in `RULE_SCHEMA`."""
    call_trip, call_stop = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
    tables = [trip_data.rules.clear()]
    for rank, (stop_name, *names) in enumerate(assumptions.connections, _FIRST_USER_RANK):
        stop = trip_data.stops["name"].index_of(stop_name)
        trips = trip_data.trips[np.unique(call_trip[call_stop == stop])]
        sides = []
        for side, name in zip(("from", "to"), names, strict=True):
            column, key = ("line", "route") if name in trips["line"] else ("name", "key")
            keys = trips.filter(pl.col(column) == name).select(pl.col(key).alias(f"{side}_{key}"))
            if keys.is_empty():
                hint = format_suggestion(name, pl.concat([trips["line"].unique(), trips["name"]]))
                raise InputError(
                    f'the assumptions have a connection {side} "{name}" at "{stop_name}", '
                    f"but no such line or trip calls there.{hint}"
                )
            sides.append(keys.unique(maintain_order=True))
        pairs = sides[0].join(sides[1], how="cross")
        names_trips = pairs.columns == ["from_key", "to_key"]
        pairs = pairs.with_columns(
            from_stop=stop, to_stop=stop, kept=True, timed=names_trips, rank=rank
        )
        tables.append(normalize_rules(pairs))
    return pl.concat(tables)


def mark_short_transfers(
    wait: IntArray,
    max_wait: IntArray | int,
    previous_stop: NDArray[np.integer[Any]],
    next_stop: NDArray[np.integer[Any]],
) -> Mask:
    """Return a mask of the transfers that have a short wait and are no U-turn.

    Args:
        wait: Each transfer's scheduled time beyond the minimum transfer time.
        max_wait: The longest wait that is short, in the same unit.
        previous_stop: The stop from which the feeder arrives; negative if it is unknown.
        next_stop: The stop for which the connecting trip departs, likewise.
    """
    return np.asarray((wait <= max_wait) & ((previous_stop != next_stop) | (previous_stop < 0)))


def build_transfers(events: Events) -> tuple[Activities, list[UnusedConnection]]:
    """Return the transfers, and a warning for each of the user's connections that gives none."""
    assumptions = events.assumptions
    activities, used_ranks = _link_services(events)
    connections = () if assumptions.transfers == "none" else assumptions.connections
    return activities, [
        UnusedConnection(stop=stop, feeder=feeder, onward=onward)
        for rank, (stop, feeder, onward) in enumerate(connections, _FIRST_USER_RANK)
        if rank not in used_ranks
    ]


def build_transfers_at(events: Events, stops: IntArray) -> Activities:
    """Return the transfers of `build_transfers` that start or end at one of `stops`."""
    return _link_services(events, stops)[0]


def _link_services(events: Events, stops: IntArray | None = None) -> tuple[Activities, set[int]]:
    """Link each arrival to the next departure of each service that waits for it.

    If `stops` is given, only the transfers that start or end there are considered.

    Returns:
        The transfers, and the ranks of the rules that produced them.
    """
    trip_data, period, policy = events.trip_data, events.period, events.assumptions.transfers
    rules = trip_data.rules
    rules = rules.clear() if policy == "none" else rules.filter(~pl.col("vehicle"))
    enabling_rules = rules.filter(pl.col("kept") if policy == "planned" else ~pl.col("forbidden"))
    if policy in ("short", "all"):
        # A rule of the lowest rank allows changing within every stop.
        index = np.arange(trip_data.stops.height)
        defaults = normalize_rules(pl.DataFrame({"from_stop": index, "to_stop": index, "rank": -1}))
        rules, enabling_rules = pl.concat([rules, defaults]), pl.concat([enabling_rules, defaults])
    if stops is not None:
        is_selected = np.isin(enabling_rules["from_stop"].to_numpy(), stops)
        enabling_rules = enabling_rules.filter(
            is_selected | np.isin(enabling_rules["to_stop"].to_numpy(), stops)
        )
    if enabling_rules.is_empty():
        empty, minimum = np.zeros(0, np.uint32), np.zeros(0, np.int64)
        return events.make_activities(TRANSFER, empty, empty, minimum, 0, NO_SETTING), set()
    arrivals = group_services(trip_data, "from", enabling_rules, rules)
    departures = group_services(trip_data, "to", enabling_rules, rules)
    pairs = _pair_services(arrivals.table, departures.table, enabling_rules, rules)
    # A later trip of the same line, or its return, is a connection only if a rule names both trips.
    to_next = pl.col("to_next")
    is_same_path = (pl.col("from_next") == to_next) | (pl.col("from_previous") == to_next)
    is_same_line = (pl.col("from_route") == pl.col("to_route")) & is_same_path
    pairs = pairs.filter(pl.col("names_trips") | ~is_same_line)
    if policy == "planned":
        pairs = pairs.filter("kept")

    # Expand each pair of services to one candidate for each arrival of its feeder service.
    sorted_arrivals = arrivals.calls[np.argsort(arrivals.service, kind="stable")]
    counts = np.bincount(arrivals.service, minlength=arrivals.table.height)
    feeder = pairs["from"].to_numpy()
    _check_candidate_count(int(counts[feeder].sum()))
    pair = np.repeat(np.arange(pairs.height), counts[feeder])
    call = sorted_arrivals[concatenate_ranges((np.cumsum(counts) - counts)[feeder], counts[feeder])]

    def get_pair_column(column: str) -> NDArray[Any]:
        return pairs[column].to_numpy()[pair]

    call_stop, call_trip = trip_data.get_call_column("stop"), trip_data.get_call_column("trip")
    minutes = get_pair_column("time")
    stop_minutes = trip_data.get_stop_column("transfer_time", np.nan)
    arrival_stop: IntArray = call_stop[call]
    stop_minutes = stop_minutes[arrival_stop]
    minutes = np.where(np.isnan(minutes), stop_minutes, minutes)
    del arrival_stop, stop_minutes
    setting = events.resolve_setting("transfer_time", call, minutes)
    minimum = setting.ticks
    min_duration = np.where(get_pair_column("timed"), 0, minimum)
    ready_time = events.time[events.arrival_event[call]] + min_duration
    departure_time = events.time[events.departure_event[departures.calls]]
    matched, wait = find_next_departures(
        departures.service, departure_time, get_pair_column("to"), ready_time, period
    )
    onward_call = departures.calls[matched]

    short_wait = round(events.assumptions.short_wait * TICKS_PER_MINUTE)
    previous_stop, next_stop = get_pair_column("from_previous"), get_pair_column("to_next")
    names_trips = get_pair_column("names_trips")
    is_selected = mark_short_transfers(wait, short_wait, previous_stop, next_stop)
    is_selected |= get_pair_column("kept") & ((previous_stop != next_stop) | names_trips)
    del previous_stop, next_stop
    if policy == "all":
        is_selected |= get_pair_column("rank") >= 0
    if period is None:
        is_selected &= (wait <= max(_MAX_WAIT, short_wait)) | names_trips
    is_selected &= (wait < GROUP_KEY_STRIDE // 2) & (call_trip[call] != call_trip[onward_call])
    rows = np.flatnonzero(is_selected)
    # A departure waits only for the last of a service's arrivals that connect to it.
    rows = rows[find_group_argmin(make_sort_keys(pair[rows], onward_call[rows]), wait[rows])]
    source, target = events.arrival_event[call[rows]], events.departure_event[onward_call[rows]]
    activities = events.make_activities(
        TRANSFER, source, target, minimum[rows], min_duration[rows], setting.select_rows(rows)
    )
    return activities, set(pairs["rank"].gather(pair[rows]).unique())


def group_services(
    trip_data: TripData, side: RuleSide, enabling_rules: pl.DataFrame, rules: pl.DataFrame
) -> Services:
    """Group the arrivals (`side` "from") or departures ("to") at the stops of `enabling_rules`.

    The table's index column is called `side`, and its other columns have `side` as a prefix.
    """
    call_trip, stop = trip_data.get_call_column("trip"), trip_data.get_call_column("stop")
    calls = trip_data.run_starts + (side == "from")
    has_rule: Mask = np.isin(stop[calls], enabling_rules[f"{side}_stop"].to_numpy())
    calls = calls[has_rule]
    for column in ("passing", "no_alighting" if side == "from" else "no_boarding"):
        is_excluded: Mask = trip_data.get_call_column(column, False)[calls]
        calls = calls[~is_excluded]
    trip = call_trip[calls]
    # Only the trips that some rule names need to be distinguished by their key.
    key = trip_data.get_trip_column("key")
    key = np.where(np.isin(key, rules[f"{side}_key"].drop_nulls().to_numpy()), key, -1)
    has_next = calls < trip_data.last_calls[trip]
    features = {
        "stop": stop[calls],
        "platform": trip_data.get_call_column("platform", -1)[calls],
        "route": trip_data.get_trip_column("route")[trip],
        "key": key[trip],
        "previous": stop[calls - 1] if side == "from" else np.full(len(calls), -1),
        "next": np.where(has_next, stop[calls + has_next], -1),
    }
    service = factorize(*features.values())
    first = find_first_occurrences(service)
    columns = {
        f"{side}_{name}": values[first].astype(np.int64) for name, values in features.items()
    }
    return Services(calls, service, pl.DataFrame(columns).with_row_index(side))


def _pair_services(
    arriving: pl.DataFrame,
    departing: pl.DataFrame,
    enabling_rules: pl.DataFrame,
    rules: pl.DataFrame,
) -> pl.DataFrame:
    """Return the pairs of services between which one may change, with the rule that applies.

    The column `names_trips` is true where that rule names both trips.
    """
    stop_pairs = enabling_rules.select("from_stop", "to_stop").unique()
    if arriving.height * departing.height > _MAX_UNCHECKED_PAIRS:
        sizes = stop_pairs.join(arriving.group_by("from_stop").len(), "from_stop")
        sizes = sizes.join(departing.group_by("to_stop").len(), "to_stop")
        _check_candidate_count(int((sizes["len"].cast(pl.Int64) * sizes["len_right"]).sum()))
    pairs = arriving.join(stop_pairs, "from_stop").join(departing, "to_stop")
    return apply_transfer_rules(pairs, rules)


def apply_transfer_rules(pairs: pl.DataFrame, rules: pl.DataFrame) -> pl.DataFrame:
    """Return those `pairs` of services that a rule allows, each with the rule that applies.

    `pairs` has the columns of both tables of `group_services`, and the result is sorted by them.
    """
    stop_columns = ["from_stop", "to_stop"]
    # Rules with the same null keys are matched in one join.
    rules_by_pattern = rules.with_row_index("row").group_by(
        pl.col(key).is_not_null().alias(f"has {key}") for key in RULE_KEYS
    )
    matches = []
    for pattern, group in rules_by_pattern:
        keys = [key for key, is_set in zip(RULE_KEYS, pattern, strict=True) if is_set]
        names_trips = "from_key" in keys and "to_key" in keys
        keys = [*stop_columns, *keys]
        group = group.select(*keys, "row", "time", "kept", "timed", "forbidden", "rank")
        matches.append(pairs.join(group, keys).with_columns(names_trips=names_trips))
    matched = pl.concat(matches).sort("from", "to", "rank", "row")
    # Only the rule of the highest rank applies, but a user's connection takes the source's time.
    source_time = pl.col("time").filter(pl.col("rank") < _FIRST_USER_RANK).last().over("from", "to")
    matched = matched.with_columns(time=source_time)
    matched = matched.unique(["from", "to"], keep="last", maintain_order=True)
    return matched.filter(~pl.col("forbidden"))


def find_next_departures(
    departure_group: IntArray,
    departure_time: IntArray,
    query_group: IntArray,
    ready_time: IntArray,
    period: int | None,
) -> tuple[IntArray, IntArray]:
    """Find, for each query, the first departure of its group at or after its `ready_time`.

    The `departure_` arrays have an item for each departure, and the other two for each query. Times
    and `period` are in ticks, and `period` is `None` for a single day.

    Returns:
        The index of each such departure, and the wait for it in ticks. Where there is none, the
        wait is at least `GROUP_KEY_STRIDE // 2`, and the index has no meaning.
    """
    keys = make_sort_keys(departure_group, departure_time)
    if period is not None:
        keys, ready_time = np.append(keys, keys + period), ready_time % period
    order = np.argsort(keys, kind="stable")
    query_keys = make_sort_keys(query_group, ready_time)
    position = np.searchsorted(keys[order], query_keys)
    wait = np.append(keys[order], np.iinfo(np.int64).max)[position] - query_keys
    return np.append(order, 0)[position] % max(len(departure_group), 1), wait


def _check_candidate_count(count: int) -> None:
    """Raise `LimitError` if `count` candidate transfers exceed `MAX_EVENTS` or the free memory."""
    if count > MAX_EVENTS:
        raise LimitError(
            f"there are {count:,} candidate transfers, and the limit is {MAX_EVENTS:,}. "
            'Use only the "planned" transfers, or a part of the timetable'
        )
    runtime.require_memory(150.0 * count, f"a list of {count:,} candidate transfers")
