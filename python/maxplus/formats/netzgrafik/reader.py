"""Converting the trainruns of an export to a timetable, with warnings about probable mistakes."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from maxplus._io.document import Section, read_document
from maxplus._utils.arrays import IntArray, factorize, find_first_occurrences, make_names_unique
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_decimal, format_list
from maxplus._utils.ticks import TICKS_PER_HOUR, TICKS_PER_MINUTE, TICKS_PER_SECOND
from maxplus.formats.archive import InputFile
from maxplus.formats.baseline.restoring import restore_baseline
from maxplus.formats.export_common import report_base_times
from maxplus.formats.netzgrafik.export import (
    BASE_TIME_KEY,
    BASELINE_KEY,
    DEPARTURE_KEYS,
    TRAVEL_TIME_KEYS,
    Export,
)
from maxplus.formats.netzgrafik.routes import LegTimes, Routes, compute_leg_times, trace_routes
from maxplus.timetable.metadata import Metadata
from maxplus.timetable.timetable import Source, Timetable
from maxplus.timetable.trip_data import MODES, TripData, normalize_rules

_MAX_EXAMPLES = 4
# A longer dwell is probably a departure that was entered before its arrival.
_MAX_PLAUSIBLE_DWELL = 45 * TICKS_PER_MINUTE
# Byte-order marks, the NUL bytes of UTF-16 and UTF-32, and white space.


class EditorDefaultsUsed(Diagnostic, code="editor_defaults_used", severity="assumption"):
    """A category omits the keys of `minutes`, whose values are the editor's defaults."""

    minutes: Mapping[str, int]

    def __str__(self) -> str:
        values = format_list(f"{key} {minutes} min" for key, minutes in self.minutes.items())
        return f"Where a category omits them, the editor's defaults are used: {values}."


class PartTimeTrainruns(Diagnostic, code="part_time_trainruns", severity="assumption"):
    count: int

    def __str__(self) -> str:
        return f"Included: {format_count(self.count, 'trainrun')} for only some hours of the day."


class LoopSections(Diagnostic, code="loop_sections", severity="warning"):
    """Sections start and end at one node. `sections` has the line and the stop of each."""

    sections: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        count = format_count(
            len(self.sections), "section starts and ends", "sections start and end"
        )
        examples = format_list((f"{line} at {stop}" for line, stop in self.sections), _MAX_EXAMPLES)
        return (
            f"{count} at the same node: {examples}. The time of each counts as part of the dwell, "
            "and a connection from it is omitted."
        )


class LongDwells(Diagnostic, code="long_dwells", severity="warning"):
    """Each of `calls` is a trip, a stop, and its arrival and departure in minutes past the hour."""

    calls: tuple[tuple[str, str, float, float], ...]

    def __str__(self) -> str:
        calls = format_list(
            f"{trip} reaches {stop} at :{format_decimal(arrival):0>2} and leaves at "
            f":{format_decimal(departure):0>2}"
            for trip, stop, arrival, departure in self.calls
        )
        return f"{calls}. That is read as a dwell of nearly an hour, which needs one more vehicle."


class MinimumDwellsMissing(Diagnostic, code="minimum_dwells_missing", severity="warning"):
    """The `stops` have no minimum dwell under `dwell_key`, the `fachCategory` of `category`."""

    category: str
    dwell_key: str
    stops: tuple[str, ...]

    def __str__(self) -> str:
        return (
            f'The category {self.category} has the fachCategory "{self.dwell_key}", for which '
            f"there is no dwell at {format_list(self.stops)}. Its dwells there are as scheduled."
        )


class TravelTimesDisagree(Diagnostic, code="travel_times_disagree", severity="warning"):
    """`count` travel times differ from the time between their departure and arrival.

    Each of `examples` is a line, two stops, and the stated and the used minutes.
    """

    count: int
    examples: tuple[tuple[str, str, str, float, float], ...]

    def __str__(self) -> str:
        count = format_count(self.count, "travel time disagrees", "travel times disagree")
        examples = format_list(
            f"{line} from {start} to {end} "
            f"({format_decimal(stated)} against {format_decimal(used)} min)"
            for line, start, end, stated, used in self.examples
        )
        prefix = "such as " if self.count > len(self.examples) else ""
        return f"{count} with the clock times, which are used: {prefix}{examples}."


class ParsedExport(NamedTuple):
    """A timetable, and the export and routes that it was made from, with one route per trip."""

    timetable: Timetable
    export: Export
    routes: Routes


def is_netzgrafik_file(path: Path) -> bool:
    """Return whether `path` is JSON, by its suffix or its first character. A pipe is not read."""
    if path.name.lower().endswith((".json", ".json.gz")):
        return True
    return path.is_file() and InputFile(path, path.stat().st_size).read_prefix().startswith("{")


def read_netzgrafik(path: Path) -> Timetable:
    """Read an export of Netzgrafik-Editor."""
    document = read_document(path)
    texts = [str(document.data[BASELINE_KEY])] if BASELINE_KEY in document.data else []
    return restore_baseline(parse_export(document).timetable, texts, f'"{BASELINE_KEY}"')


def parse_export(document: Section) -> ParsedExport:
    """Convert each trainrun of `document` to one periodic trip per direction and part."""
    export = Export(document)
    stops, trainruns = export.read_stops(), export.read_trainruns()
    x, y = (stops[axis].fill_null(0).to_numpy() for axis in "xy")
    routes = trace_routes(export, trainruns["one_way"].to_numpy(), x, y)
    trainrun_rows = export.trainrun[routes.legs[routes.first_positions]]
    trips = trainruns[trainrun_rows]
    category = trips["category"].to_numpy()
    times = compute_leg_times(export, routes, trips["every"].to_numpy(), trips["offset"].to_numpy())
    last_legs = routes.legs[routes.last_positions]
    destinations = stops["name"][export.start_node[last_legs ^ 1]]
    trips = trips.select(
        "line",
        "every",
        name=make_names_unique(trips["line"] + " to " + destinations),
        mode=_get_category_modes(export)[category],
        key=np.arange(trips.height),
        route=factorize(trips["line"]),
        fleet=_assign_fleets(export, routes, trainruns["line"])[trainrun_rows],
        pool=category,
        min_turnaround=export.read_category_minima("minimalTurnaroundTime")[category],
    ).fill_nan(None)
    calls, rules = _build_calls(export, routes, times, category), _read_connections(export, routes)
    trip_data = _link_rings(TripData(calls, trips, stops, rules, has_complete_routes=True), routes)

    diagnostics: list[Diagnostic] = []
    if defaults := export.find_defaulted_minima():
        diagnostics.append(EditorDefaultsUsed(minutes=defaults))
    diagnostics += report_base_times(trip_data, f'"{BASE_TIME_KEY}"')
    if part_time_count := export.count_part_time_trainruns():
        diagnostics.append(PartTimeTrainruns(count=part_time_count))
    diagnostics += document.diagnostics
    if len(loops := 2 * np.flatnonzero(export.is_loop[::2])):
        lines = trainruns["line"][export.trainrun[loops]]
        nodes = stops["name"][export.start_node[loops]]
        diagnostics.append(LoopSections(sections=tuple(zip(lines, nodes, strict=True))))
    diagnostics += _check_travel_times(export, routes, times, trip_data)
    diagnostics += _check_long_dwells(trip_data)
    diagnostics += _check_minimum_dwells(export, trip_data, category)
    path = Path(document.file_name)
    metadata = Metadata(
        extra={"trainruns": trainruns.height, "sections": len(export.sections.items)}
    )
    source = Source("netzgrafik", path.resolve())
    timetable = Timetable(trip_data, path.stem, tuple(diagnostics), metadata, source)
    return ParsedExport(timetable, export, routes)


def _assign_fleets(export: Export, routes: Routes, lines: pl.Series) -> IntArray:
    """Return a fleet number per trainrun, shared by those with the same line name and sections."""
    legs = np.unique(routes.legs // 2) * 2
    node_pairs = np.sort(np.stack([export.start_node[legs], export.start_node[legs + 1]], axis=1))
    section_hashes = pl.DataFrame(node_pairs, orient="row").hash_rows(0).to_numpy()
    route_hashes = np.zeros(len(lines), np.uint64)
    np.add.at(route_hashes, export.trainrun[legs], section_hashes)
    group = factorize(lines, route_hashes.view(np.int64))
    return find_first_occurrences(group)[group]


def _get_category_modes(export: Export) -> IntArray:
    """Return each category's index in `MODES`: rail, unless it is named after another mode."""
    names = (category.get_text("name", "").lower() for category in export.categories.items)
    return np.array([MODES.index(name) if name in MODES else 0 for name in names], np.int32)


def _build_calls(
    export: Export, routes: Routes, times: LegTimes, trip_categories: IntArray
) -> pl.DataFrame:
    """Return `TripData.calls`, with a call at the start of each trip and at the end of each leg.

    `trip_categories` has each trip's row in `export.categories`.
    """
    legs, first, last = routes.legs, routes.first_positions, routes.last_positions
    next_departure, passes_end = np.roll(times.departure, -1), routes.passes_end.copy()
    next_departure[last], passes_end[last] = times.arrival[last], False
    trip = np.insert(routes.trip, first, routes.trip[first])
    stop = np.insert(export.start_node[legs ^ 1], first, export.start_node[legs[first]])
    passing, category = np.insert(passes_end, first, False), trip_categories[trip]
    section_headway, stop_headway, pass_headway = (
        export.read_category_minima(key)[category]
        for key in ("sectionHeadway", "nodeHeadwayStop", "nodeHeadwayNonStop")
    )
    calls = pl.DataFrame(
        {
            "trip": trip,
            "stop": stop,
            "arrival": np.insert(times.arrival, first, times.departure[first]),
            "departure": np.insert(next_departure, first, times.departure[first]),
            "passing": passing,
            "min_dwell": export.read_min_dwells()[category, stop],
            "headway": np.fmax(section_headway, np.where(passing, pass_headway, stop_headway)),
        },
        nan_to_null=True,
    )
    base_runs = export.read_leg_times(TRAVEL_TIME_KEYS, BASE_TIME_KEY)[legs]
    base_dwells = export.read_leg_times(DEPARTURE_KEYS, BASE_TIME_KEY)[legs]
    if np.isnan(base_runs).all() and np.isnan(base_dwells).all():
        return calls
    base_times = {
        "baseline_run": np.insert(base_runs, first, np.nan),
        "baseline_dwell": np.insert(base_dwells, last + 1, np.nan),
    }
    return calls.hstack(pl.DataFrame(base_times, nan_to_null=True).cast(pl.Int64))


def _link_rings(trip_data: TripData, routes: Routes) -> TripData:
    """Make each ring trip its own next trip, with a dwell instead of a turnaround between them."""
    if not (is_ring := routes.is_ring).any():
        return trip_data
    layover = (trip_data.start_times - trip_data.end_times) % trip_data.get_trip_column("every")
    min_dwell = trip_data.get_call_column("min_dwell", np.nan)[trip_data.last_calls]
    min_dwell = np.where(np.isnan(min_dwell), layover / TICKS_PER_MINUTE, min_dwell)
    min_dwell *= ~routes.passes_end[routes.last_positions]
    return trip_data.with_trip_columns(
        next=np.where(is_ring, np.arange(len(layover)), -1),
        layover=layover * is_ring,
        through=is_ring,
        min_turnaround=np.where(is_ring, min_dwell, trip_data.get_trip_column("min_turnaround")),
    )


def _read_connections(export: Export, routes: Routes) -> pl.DataFrame:
    """Return the connections as transfer rules. Each connection applies in both directions."""
    pairs = export.read_section_pairs("connections")
    trip_of_leg = np.full(len(export.start_node), -1)
    trip_of_leg[routes.legs] = routes.trip
    node = np.tile(pairs.node, 2)
    from_sections = np.append(pairs.first_section, pairs.second_section)
    to_sections = np.append(pairs.second_section, pairs.first_section)
    from_trip = trip_of_leg[export.get_outgoing_legs(node, from_sections) ^ 1]
    to_trip = trip_of_leg[export.get_outgoing_legs(node, to_sections)]
    rules = pl.DataFrame(
        {"from_stop": node, "to_stop": node, "from_key": from_trip, "to_key": to_trip}
    )
    rules = rules.filter((from_trip >= 0) & (to_trip >= 0))
    return normalize_rules(rules.with_columns(kept=True, rank=0))


def _check_travel_times(
    export: Export, routes: Routes, times: LegTimes, trip_data: TripData
) -> Iterator[Diagnostic]:
    """Yield a warning if any travel time differs by over a second from its leg's times."""
    durations, stop_names = times.arrival - times.departure, trip_data.stops["name"]
    if len(rows := np.flatnonzero(np.abs(durations - times.stated_travel_time) > TICKS_PER_SECOND)):
        sample = rows[:_MAX_EXAMPLES]
        legs = routes.legs[sample]
        examples = zip(
            trip_data.trips["line"][routes.trip[sample]],
            stop_names[export.start_node[legs]],
            stop_names[export.start_node[legs ^ 1]],
            (times.stated_travel_time[sample] / TICKS_PER_MINUTE).tolist(),
            (durations[sample] / TICKS_PER_MINUTE).tolist(),
            strict=True,
        )
        yield TravelTimesDisagree(count=len(rows), examples=tuple(examples))


def _check_long_dwells(trip_data: TripData) -> Iterator[Diagnostic]:
    """Yield a warning if any dwell, or layover of a ring, exceeds `_MAX_PLAUSIBLE_DWELL`."""
    arrival = trip_data.get_call_column("arrival")
    dwell = trip_data.get_call_column("departure") - arrival
    if "layover" in trip_data.trips.columns:
        dwell[trip_data.last_calls] = trip_data.get_trip_column("layover")
    if len(rows := np.flatnonzero(dwell > _MAX_PLAUSIBLE_DWELL)):
        calls = zip(
            trip_data.trips["name"][trip_data.get_call_column("trip")[rows]],
            trip_data.stops["name"][trip_data.get_call_column("stop")[rows]],
            (arrival[rows] % TICKS_PER_HOUR / TICKS_PER_MINUTE).tolist(),
            ((arrival + dwell)[rows] % TICKS_PER_HOUR / TICKS_PER_MINUTE).tolist(),
            strict=True,
        )
        yield LongDwells(calls=tuple(calls))


def _check_minimum_dwells(
    export: Export, trip_data: TripData, trip_categories: IntArray
) -> Iterator[Diagnostic]:
    """If the file has minimum dwells, warn of each category that stops where it has none.

    `trip_categories` has each trip's row in `export.categories`.
    """
    if not any(table.data for table in export.get_dwell_tables()):
        return
    is_missing = np.isnan(trip_data.get_call_column("min_dwell", np.nan))
    is_missing &= ~trip_data.get_call_column("passing")
    is_missing[trip_data.first_calls] = is_missing[trip_data.last_calls] = False
    trips: IntArray = trip_data.get_call_column("trip")[is_missing]
    categories = trip_categories[trips]
    stops = trip_data.stops["name"].gather(trip_data.get_call_column("stop")[is_missing])
    for row in np.unique(categories):
        category = export.categories.items[row]
        yield MinimumDwellsMissing(
            category=category.get_text("shortName", category.get_text("id")),
            dwell_key=category.get_text("fachCategory", ""),
            stops=tuple(stops.filter(categories == row).unique().sort()),
        )
