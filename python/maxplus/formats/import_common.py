"""Steps that the readers of GTFS, railML and CIF share: the service day, filters and links."""

import datetime
from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import (
    IntArray,
    factorize,
    find_first_occurrences,
    find_group_argmin,
    make_names_unique,
)
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError
from maxplus._utils.formatting import format_count, format_list, format_suggestion
from maxplus.formats.export_common import format_name_sample, get_mode_names, get_unique_names
from maxplus.timetable.trip_data import MODES, TripData, normalize_rules

type DayCriterion = Literal["requested", "busiest_midweek", "busiest"]

# Tuesday to Thursday, as `date.weekday` numbers them.
MIDWEEK_DAYS = (1, 2, 3)
# How long a calendar with an open or a distant end is taken to last: a little over a year.
OPEN_CALENDAR_DAYS = 370
# The search for the busiest day covers at most this many days, at the end of the calendar.
_MAX_SEARCHED_DAYS = 1100

DAY_CRITERION_CLAUSES = {
    "requested": "",
    "busiest_midweek": ", the busiest from Tuesday to Thursday",
    "busiest": ", the busiest",
}


class TripFilter(NamedTuple):
    """The day and the trips to read. An empty tuple matches all trips."""

    date: datetime.date | None = None
    modes: tuple[str, ...] = ()
    agencies: tuple[str, ...] = ()
    routes: tuple[str, ...] = ()

    def format_clause(self) -> str:
        """Return a clause to follow "trips", such as " of mode rail", or "" for all trips."""
        criteria = (("mode", self.modes), ("agency", self.agencies), ("route", self.routes))
        parts = [
            f"{noun} {format_list(names, conjunction='or')}" for noun, names in criteria if names
        ]
        return f" of {format_list(parts)}" if parts else ""


class ServiceDaySelected(Diagnostic, code="service_day_selected", severity="assumption"):
    """The day that was read from a source with a calendar."""

    date: datetime.date
    criterion: DayCriterion
    trip_count: int
    trip_filter: TripFilter
    cancelled_count: int = 0

    def __str__(self) -> str:
        day = f"{self.date:%A} {self.date}{DAY_CRITERION_CLAUSES[self.criterion]}"
        trips = format_count(self.trip_count, "trip") + self.trip_filter.format_clause()
        cancelled = f"; {format_count(self.cancelled_count, 'is', 'are')} cancelled"
        return f"The day is {day}, with {trips}{cancelled if self.cancelled_count else ''}."


class TrainsSkipped(Diagnostic, code="trains_skipped", severity="warning"):
    """Trains of a railML or CIF file that cannot be read, with their line numbers if known."""

    file: str
    reason: Literal["no_locations", "too_few_times", "decreasing_times"]
    trains: tuple[str, ...]
    line_numbers: tuple[int, ...] = ()

    def __str__(self) -> str:
        reason = {
            "no_locations": "without locations",
            "too_few_times": "with fewer than two times",
            "decreasing_times": "whose times go backwards",
        }[self.reason]
        pairs = zip(self.trains, self.line_numbers, strict=False)
        sample = format_list([f"{train} (line {line})" for train, line in pairs] or self.trains, 4)
        return f"{self.file}: skipped {format_count(len(self.trains), 'train')} {reason}: {sample}."


class VehicleLinksSkipped(Diagnostic, code="vehicle_links_skipped", severity="warning"):
    """Links from `trips` to a train that departs before its vehicle arrives."""

    count: int
    trips: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f"Skipped {format_count(self.count, 'link')} to a train that departs before its "
            f"vehicle arrives, from {format_name_sample(self.trips)}."
        )


def select_service_day(
    file_name: str,
    days: range,
    count_trains: Callable[[int], int],
    requested_date: datetime.date | None,
) -> tuple[datetime.date, DayCriterion]:
    """Return `requested_date`, or else the busiest of `days`, and the criterion that applied.

    Days are ordinals, and `count_trains` gives the number of trains on one. Tuesday to Thursday
    take precedence over the other days of the week.
    """
    if requested_date is not None and count_trains(requested_date.toordinal()):
        return requested_date, "requested"
    to_date, days = datetime.date.fromordinal, days[-_MAX_SEARCHED_DAYS:]
    criterion: DayCriterion = "busiest_midweek"
    counts = {day: count_trains(day) for day in days if to_date(day).weekday() in MIDWEEK_DAYS}
    if not any(counts.values()):
        criterion, counts = "busiest", {day: count_trains(day) for day in days}
    if not any(counts.values()):
        raise InputError(f"{file_name}: no train runs on any day")
    busiest_date = to_date(max(counts, key=counts.__getitem__))
    if requested_date is not None:
        raise InputError(
            f"{file_name}: no train runs on {requested_date}. The file covers {to_date(days[0])} "
            f"to {to_date(days[-1])}; a busy day is {busiest_date}"
        )
    return busiest_date, criterion


def make_stop_names(names: pl.Series, codes: pl.Series) -> pl.Series:
    """Return unique stop names: a duplicate gets its code as a suffix, and a null is replaced."""
    names = names.fill_null(codes)
    return make_names_unique((names + " (" + codes + ")").zip_with(names.is_duplicated(), names))


def build_trip_data(
    calls: pl.DataFrame, trips: pl.DataFrame, stops: pl.DataFrame, *, has_complete_routes: bool
) -> TripData:
    """Return the trains of a railML or CIF file, with platform indices, lines and fleets derived.

    Args:
        calls: As in `TripData`, except that `platform` holds names.
        trips: The columns `name`, `mode`, `operator`, `kind` and `line`. Where `line` is null,
            the trains of one `kind` between the same two termini form a line.
        stops: As in `TripData`, plus the `code` from which such lines are named.
        has_complete_routes: Whether the calls include every location that a train passes.
    """
    trip_data = TripData(
        calls,
        trips,
        stops.drop("code"),
        has_fixed_minima=True,
        has_complete_routes=has_complete_routes,
    )
    termini = [
        stops["code"].gather(calls["stop"][end])
        for end in (trip_data.first_calls, trip_data.last_calls)
    ]
    relation = pl.format("{}-{}", pl.min_horizontal(termini), pl.max_horizontal(termini))
    line = pl.coalesce("line", pl.concat_str("kind", relation, separator=" ", ignore_nulls=True))
    trips = trips.with_columns(
        line, name=make_names_unique(trips["name"]), key=pl.int_range(pl.len())
    )
    pool = factorize(trips["operator"], trips["kind"], trips["mode"])
    route = factorize(trips["line"])
    trips = trips.drop("kind").with_columns(route=route, fleet=factorize(route, pool), pool=pool)
    if calls["platform"].is_null().all():
        return replace(trip_data, calls=calls.drop("platform"), trips=trips)
    names = calls["platform"].cast(pl.Categorical)
    platform = factorize(calls["stop"], (names.to_physical() + 1).fill_null(0)).astype(np.int32)
    return replace(
        trip_data,
        calls=calls.with_columns(platform=platform),
        trips=trips,
        platform_names=names.gather(find_first_occurrences(platform)).cast(pl.String),
    )


def add_vehicle_links(
    trip_data: TripData,
    from_call: IntArray,
    to_call: IntArray,
    is_through: NDArray[np.bool_],
    diagnostics: list[Diagnostic],
) -> TripData:
    """Return the trips with links, in each of which a vehicle goes from one call to another.

    The first link from the end of a trip to the start of another sets the vehicle's next trip.
    The other links become rules for splits and joins.

    Args:
        trip_data: The trips to link.
        from_call: The call at which each link's vehicle arrives.
        to_call: The call from which it departs.
        is_through: Whether passengers stay on board.
        diagnostics: Receives a warning about links that go back in time, which are skipped.
    """
    trip, arrival, departure = map(trip_data.get_call_column, ("trip", "arrival", "departure"))
    first_call, last_call = trip_data.first_calls, trip_data.last_calls
    wait = departure[to_call] - arrival[from_call]
    from_trip, to_trip = trip[from_call], trip[to_call]
    is_valid = (from_call != first_call[from_trip]) & (to_call != last_call[to_trip])
    is_valid &= from_trip != to_trip
    if len(names := trip_data.trips["name"][from_trip[is_valid & (wait < 0)]]):
        diagnostics.append(VehicleLinksSkipped(count=len(names), trips=get_unique_names(names)))
    links = np.flatnonzero(is_valid & (wait >= 0))
    if not len(links):
        return trip_data

    is_end_to_start = (from_call == last_call[from_trip]) & (to_call == first_call[to_trip])
    turnarounds = links[is_end_to_start[links]]
    for linked_trip in (from_trip, to_trip):
        turnarounds = turnarounds[find_group_argmin(linked_trip[turnarounds], turnarounds)]
    next_trip = np.full(trip_data.trips.height, -1)
    runs_through = np.zeros(trip_data.trips.height, np.bool_)
    next_trip[from_trip[turnarounds]] = to_trip[turnarounds]
    runs_through[from_trip[turnarounds]] = is_through[turnarounds]

    portion_links = links[next_trip[from_trip[links]] != to_trip[links]]
    portions = build_portion_rules(
        trip_data, from_call[portion_links], to_call[portion_links], rank=100
    )
    return replace(trip_data, rules=pl.concat([trip_data.rules, portions])).with_trip_columns(
        next=next_trip,
        layover=(trip_data.start_times[next_trip] - trip_data.end_times) * (next_trip >= 0),
        through=runs_through,
    )


def build_portion_rules(
    trip_data: TripData, from_call: IntArray, to_call: IntArray, rank: int
) -> pl.DataFrame:
    """Return rows of `TripData.rules` by which each `to_call` waits for vehicles of `from_call`.

    Both arrays have call indices. `rank` is the value of each rule's "rank" column.
    """
    stop, trip = trip_data.get_call_column("stop"), trip_data.get_call_column("trip")
    key = trip_data.trips["key"]
    stops = {"from_stop": stop[from_call], "to_stop": stop[to_call]}
    keys = {"from_key": key.gather(trip[from_call]), "to_key": key.gather(trip[to_call])}
    portions = pl.DataFrame({**stops, **keys}).unique(maintain_order=True)
    return normalize_rules(portions.with_columns(time=0, vehicle=True, rank=rank))


def format_filter_hint(name: str, available: pl.Series) -> str:
    """Return a sentence that suggests or lists `available` values for the unknown `name`.

    The sentence starts with a space, so that it can be appended to an error message. If `available`
    is empty, it is " It has none."
    """
    listed = f" It has {format_list(available, 12) or 'none'}."
    return format_suggestion(name, available, 3) or listed


def filter_trips(trip_data: TripData, trip_filter: TripFilter, file_name: str) -> TripData:
    """Return the trips whose mode, operator and line match `trip_filter`, ignoring case."""
    is_selected = np.ones(trip_data.trips.height, np.bool_)
    for noun, requested, values in (
        ("mode", trip_filter.modes, get_mode_names(trip_data)),
        ("agency", trip_filter.agencies, trip_data.trips["operator"].fill_null("")),
        ("route", trip_filter.routes, trip_data.trips["line"]),
    ):
        lowercase = values.str.to_lowercase()
        for name in requested:
            if name.lower() not in lowercase and not (noun == "mode" and name.lower() in MODES):
                hint = format_filter_hint(name, values.filter(values != "").unique().sort())
                raise InputError(f'{file_name}: this day has no {noun} "{name}".{hint}')
        if requested:
            is_selected &= lowercase.is_in([name.lower() for name in requested]).to_numpy()
    if not is_selected.any():
        raise InputError(f"{file_name}: there is no train{trip_filter.format_clause()}")
    trip_data = replace(trip_data, lines=trip_data.trips["line"].unique(maintain_order=True))
    return trip_data if is_selected.all() else trip_data.take_trips(np.flatnonzero(is_selected))
