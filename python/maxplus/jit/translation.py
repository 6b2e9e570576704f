"""Validation of lines and constraints against each other, and their translation to a `Model`."""

import graphlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import InputError, LimitError
from maxplus._utils.formatting import format_count, format_decimal, format_list, format_time
from maxplus._utils.ticks import to_tick_array, to_ticks
from maxplus.jit.constraints import BusConstraint, Connection, Deadline, MaxTravel, MaxWait, Peak
from maxplus.jit.lines import Line
from maxplus.jit.model import CoreTables, Link, Model, Rule, StopIndex, Table, Window, make_table
from maxplus.jit.values import Headway, get_headway_bands

MAX_TIMES = 10**8

# The key under which a file lists each type of constraint.
_CONSTRAINT_KEYS = {
    Connection: "connection",
    Deadline: "deadline",
    Peak: "peak",
    MaxWait: "max_wait",
    MaxTravel: "max_travel",
}

# Consecutive pairs of departures at two stops: the first departure at each, and the pair count.
type PairRange = tuple[int, int, int]


class DecreasingDeadlineCount(Diagnostic, code="decreasing_deadline_count", severity="warning"):
    """A deadline requires fewer departures than an earlier one, although counts are cumulative."""

    location: str
    time: float
    count: int
    earlier_count: int

    def __str__(self) -> str:
        return (
            f"{self.location}: by {format_time(self.time)}, {_format_bus_count(self.count)} left, "
            f"but an earlier time requires {self.earlier_count}. Counts are cumulative."
        )


class _Transfer(NamedTuple):
    """A connection without a main line, from the stop in row `source` to that in row `target`."""

    source: int
    target: int
    walk: float
    ranges: list[PairRange]


def build_model(
    lines: Sequence[Line], constraints: Iterable[BusConstraint]
) -> tuple[Model, tuple[Diagnostic, ...]]:
    """Return the model of `lines` and `constraints`, and warnings about them.

    Errors and warnings give locations as in a file, where `peak[2]` is the second peak.
    """
    if (times := sum(line.departures * len(line.stops) for line in lines)) > MAX_TIMES:
        raise LimitError(f"the timetable would have {times:,} times; the limit is {MAX_TIMES:,}")
    builder, counts = _ModelBuilder(StopIndex(lines)), Counter[str]()
    items: list[tuple[str, Line | BusConstraint]]
    items = [(f"line[{number}]", line) for number, line in enumerate(lines, 1)]
    for constraint in constraints:
        if (key := _CONSTRAINT_KEYS.get(type(constraint))) is None:
            types = format_list((cls.__name__ for cls in _CONSTRAINT_KEYS), conjunction="or")
            raise InputError(f"a bus constraint is a {types}, not {type(constraint).__name__}")
        counts[key] += 1
        items.append((f"{key}[{counts[key]}]", constraint))
    # A `MaxTravel` may use a connection that is listed after it.
    items.sort(key=lambda pair: isinstance(pair[1], MaxTravel))
    for location, item in items:
        builder.location = location
        try:
            getattr(builder, f"add_{_CONSTRAINT_KEYS.get(type(item), 'line')}")(item)
        except InputError as error:
            raise InputError(f"{location}: {error}") from None
    return builder.build_model(), tuple(builder.diagnostics)


# These are cached because a city has thousands of rules with few distinct times and counts.
@lru_cache(maxsize=4096)
def _convert_deadline(minutes: float) -> tuple[str, int]:
    """Return the time of day `minutes`, in minutes after midnight, as text and in ticks."""
    ticks = to_ticks(minutes, "a time")
    return format_time(minutes), ticks


@lru_cache(maxsize=4096)
def _format_bus_count(count: int) -> str:
    """Return a subject with its verb: "1 bus has" or "3 buses have"."""
    return format_count(count, "bus has", "buses have")


@lru_cache(maxsize=4096)
def _format_minutes(value: float) -> str:
    """Return `value`, in minutes, as text such as "2.5 min"."""
    return f"{format_decimal(value)} min"


def _format_headway(headway: Headway) -> str:
    """Return text such as "10 min apart and 4 min from 7:00"."""
    if not isinstance(headway, Mapping):
        return f"{_format_minutes(headway)} apart"
    (_, first), *later = get_headway_bands(headway)
    changes = [f"{_format_minutes(gap)} from {format_time(time)}" for time, gap in later]
    return format_list([f"{_format_minutes(first)} apart", *changes], 12)


class _ModelBuilder:
    """Collects the rows of the core's tables. `location` is that of the item being added."""

    def __init__(self, stops: StopIndex) -> None:
        self.stops, self.location = stops, ""
        self.rules = [Rule("midnight", "", "no bus leaves before 0:00")]
        self.diagnostics: list[Diagnostic] = []
        self.headways: list[tuple[int, list[tuple[int, int]]]] = []
        self.stop_rows: list[tuple[int, int, int]] = []
        self.run_links: list[Table] = []
        self.links: list[Link] = []
        self.deadlines: list[tuple[int, ...]] = []
        self.floors: list[tuple[int, ...]] = []
        self.peaks: list[tuple[int, ...]] = []
        self.windows: list[Window] = []
        # Keyed by the indices of the two lines.
        self.transfers: dict[tuple[int, int], list[_Transfer]] = defaultdict(list)

    def _add_rule(self, kind: str, text: str, key: str = "") -> int:
        """Append a rule at the current location, or at its field `key`, and return its index.

        `kind` identifies the type of constraint, such as "run" or "peak", and `text` describes it.
        """
        self.rules.append(Rule(kind, f"{self.location}.{key}" if key else self.location, text))
        return len(self.rules) - 1

    def add_line(self, line: Line) -> None:
        """Append the stops of `line`, with its headways, earliest time and running times."""
        name, stops = f'line "{line.name}"', line.stops
        first_row = len(self.stop_rows)
        min_headway = self._add_headway(name, "min_headway", "at least", line.min_headway or None)
        max_headway = self._add_headway(name, "max_headway", "at most", line.max_headway)
        self.stop_rows += [(line.departures, min_headway, max_headway)] * len(stops)
        rule, earliest = 0, 0
        if line.earliest is not None:
            time = float(line.earliest)
            text = f"no bus of {name} leaves before {format_time(time)}"
            rule = self._add_rule("earliest", text, "earliest")
            earliest = to_ticks(time, "earliest", 0)
        self.floors += [(rule, row, 0, earliest) for row in range(first_row, len(self.stop_rows))]

        buses, runs = [stop.buses for stop in stops], [stop.run for stop in stops]
        fleet, loop_time = format_count(sum(buses), "bus", "buses"), _format_minutes(sum(runs))
        text = f"the runs of {name}, {loop_time} in all for {fleet}"
        # Departure k + buses at a stop is the bus that made departure k at the previous stop.
        # `links` has a row for each field of `Link`, and a column for each stop.
        links, previous = np.zeros((7, len(stops)), np.int64), np.arange(-1, len(stops) - 1)
        links[0] = self._add_rule("run", text, "stops")
        links[1], links[2] = previous + (first_row + 1), buses
        links[3], links[5] = links[1][previous], line.departures - links[2]
        links[6] = -to_tick_array(runs, "run")[previous]
        self.run_links.append(links.T[links[5] > 0])
        # At a stop that is not a timing point, the reverse link makes the running time exact.
        if untimed := [index for index, stop in enumerate(stops) if not stop.timing_point]:
            ids = format_list(stops[index].id for index in untimed)
            text = f"buses do not wait at {ids} (no timing point)"
            rule = self._add_rule("passing", text, "stops")
            _, row, _, previous_row, zeros, pair_count, weight = links[:, untimed]
            columns = [zeros + rule, previous_row, zeros, row, zeros, pair_count, -weight]
            self.run_links.append(np.column_stack(columns))

    def _add_headway(self, line_name: str, key: str, relation: str, headway: Headway | None) -> int:
        """Append `headway`, the field `key` of a line, and return its index, or −1 for None.

        `line_name` and `relation`, "at least" or "at most", are used in the rule's text.
        """
        if headway is None:
            return -1
        text = f"buses of {line_name} are {relation} {_format_headway(headway)}"
        rule = self._add_rule(key, text, key)
        bands = {
            to_ticks(time, key): to_ticks(gap, key) for time, gap in get_headway_bands(headway)
        }
        self.headways.append((rule, list(bands.items())))
        return len(self.headways) - 1

    def add_deadline(self, deadline: Deadline) -> None:
        """Append a row for each positive count of `deadline`, and warn about a decreasing count."""
        row, max_count = self.stops.get_row(deadline.at), 0
        stop = str(self.stops.by_row[row])
        for time, count in deadline.by.items():
            time_text, ticks = _convert_deadline(time)
            text = f"by {time_text}, {_format_bus_count(count)} left"
            if count > self.stops.departure_counts[row]:
                raise InputError(f"{text}, but {self._describe_departure_count(row)}")
            if count < max_count:
                warning = DecreasingDeadlineCount(
                    location=self.location, time=time, count=count, earlier_count=max_count
                )
                self.diagnostics.append(warning)
            max_count = max(max_count, count)
            if count:
                self.deadlines.append((len(self.rules), row, count - 1, ticks))
                self.rules.append(Rule("deadline", self.location, f"{text} {stop}"))

    def add_peak(self, peak: Peak) -> None:
        """Append a row for `peak`, unless it requires no departures."""
        row, start, end = self.stops.get_row(peak.at), float(peak.start), float(peak.end)
        if not peak.departures:
            return
        text = (
            f"at least {peak.departures:,} of the {self.stops.departure_counts[row]:,} departures "
            f"from {self.stops.by_row[row]} must be from {format_time(start)} to {format_time(end)}"
        )
        window = to_ticks(start, "the start"), to_ticks(end, "the end")
        self.peaks.append((self._add_rule("peak", text), row, peak.departures, *window))

    def add_max_wait(self, wait: MaxWait) -> None:
        """Append a link that limits the time from the previous stop to the run plus `wait.time`."""
        if wait.after is not None:
            raise InputError("a bus arrives from the previous stop, so after must be None")
        stops = self.stops
        row = stops.get_row(wait.at)
        stop, previous_row = stops.by_row[row], stops.get_previous_row(row)
        text = f"a bus stands at {stop} for at most {_format_minutes(wait.time)}"
        rule = self._add_rule("max_wait", text)
        limit = to_ticks(stops.by_row[previous_row].run, "run") + to_ticks(wait.time, "the time")
        ranges = [(0, stop.buses, stops.departure_counts[row])]
        self._add_links(rule, previous_row, row, ranges, limit)

    def add_max_travel(self, travel: MaxTravel) -> None:
        """Append the links that limit `travel`. Between lines, it takes the fastest connection."""
        stops = self.stops
        start, end = stops.get_row(travel.source), stops.get_row(travel.target)
        journey = f"from {stops.by_row[start]} to {stops.by_row[end]}"
        lines = stops.line_index[start], stops.line_index[end]
        if lines[0] == lines[1]:
            shift, _ = stops.measure_ride(start, stops.get_previous_row(end))
            ranges = [(0, shift + stops.by_row[end].buses, stops.departure_counts[end])]
        else:
            # The travel time, the transfer stop and the pairs of departures of each route.
            routes = []
            for transfer in self.transfers.get(lines, ()):
                first_shift, first_time = stops.measure_ride(start, transfer.source)
                second_shift, second_time = stops.measure_ride(transfer.target, end)
                shifted = [(a - first_shift, b + second_shift, n) for a, b, n in transfer.ranges]
                routes.append((first_time + transfer.walk + second_time, transfer.source, shifted))
            if not routes:
                raise InputError(f"no line leads {journey}, and no connection without a main line")
            _, transfer_row, _ = fastest = min(routes)
            ranges = [pairs for route in routes if route[:2] == fastest[:2] for pairs in route[2]]
            journey += f", changing at {stops.by_row[transfer_row]},"
        text = f"the journey {journey} takes at most {_format_minutes(travel.time)}"
        rule = self._add_rule("max_travel", text)
        self._add_links(rule, start, end, ranges, to_ticks(travel.time, "the time"))

    def _add_links(
        self, rule: int, source: int, target: int, ranges: Iterable[PairRange], weight: int
    ) -> None:
        """Append a `Link` for each of `ranges`, clipped to the departures that both stops have.

        `rule` indexes `rules`, `source` and `target` are rows of stops, and `weight` is the maximum
        ticks from a departure at `source` to its counterpart at `target`.
        """
        counts = self.stops.departure_counts
        for source_first, target_first, count in ranges:
            skipped = max(0, -source_first)
            count = min(count, counts[source] - source_first, counts[target] - target_first)
            if count > skipped:
                ends = source, source_first + skipped, target, target_first + skipped
                self.links.append(Link(rule, *ends, count - skipped, weight))

    def add_connection(self, connection: Connection) -> None:
        """Append the links of the walk and the maximum wait, or with a main line a `Window`."""
        stops = self.stops
        source, target = stops.get_row(connection.source), stops.get_row(connection.target)
        if source == target:
            raise InputError(f"a connection joins two stops, but both are {stops.by_row[source]}")
        walk = to_ticks(connection.walk, "walk")
        max_gap = walk + to_ticks(connection.max_wait or 0, "max_wait")
        ends = f"from {stops.by_row[source]} to {stops.by_row[target]}"
        text = f"the connection {ends}, with a walk of {_format_minutes(connection.walk)}"
        if connection.main is not None:
            self._add_window(connection, text, (source, target), (walk, max_gap))
            return
        ranges = [(0, 0, min(stops.departure_counts[source], stops.departure_counts[target]))]
        if connection.departures is not None:
            pairs = [(k, k) if isinstance(k, int) else k for k in connection.departures]
            validate = self._validate_departure
            ranges = [(validate(source, a), validate(target, b), 1) for a, b in pairs]
        reversed_ranges = [(second, first, count) for first, second, count in ranges]
        self._add_links(self._add_rule("connection", text), target, source, reversed_ranges, -walk)
        if connection.max_wait is not None:
            text = f"passengers {ends} wait at most {_format_minutes(connection.max_wait)}"
            rule = self._add_rule("change", text, "max_wait")
            self._add_links(rule, source, target, ranges, max_gap)
        lines = stops.line_index[source], stops.line_index[target]
        self.transfers[lines].append(_Transfer(source, target, connection.walk, ranges))

    def _add_window(
        self, connection: Connection, text: str, rows: tuple[int, int], gaps: tuple[int, int]
    ) -> None:
        """Append a connection with a main line.

        `rows` are its source and target stops, and `gaps` the minimum and maximum ticks between
        their departures.
        """
        is_from_main = connection.main == "from"
        main, other = rows if is_from_main else rows[::-1]
        offsets = gaps if is_from_main else (-gaps[1], -gaps[0])
        departures: Sequence[int] = range(self.stops.departure_counts[main])
        if connection.departures is not None:
            numbers = (k for k in connection.departures if isinstance(k, int))
            departures = [self._validate_departure(main, k) for k in numbers]
        name = self.stops.lines[self.stops.line_index[main]].name
        max_wait = _format_minutes(connection.max_wait or 0)
        text += f' and a wait of at most {max_wait}, once "{name}" is timed'
        rule = self._add_rule("window", text)
        self.windows.append(Window(rule, main, departures, other, *offsets, is_from_main))

    def _describe_departure_count(self, row: int) -> str:
        """Return a clause such as `line "1" has only 3 departures` for the stop in `row`."""
        line = self.stops.lines[self.stops.line_index[row]]
        return f'line "{line.name}" has only {format_count(line.departures, "departure")}'

    def _validate_departure(self, row: int, departure: int) -> int:
        """Return `departure`, or raise `InputError` if the stop in `row` has no such departure."""
        if departure >= self.stops.departure_counts[row]:
            cause = self._describe_departure_count(row)
            raise InputError(f"there is no departure {departure}: {cause}, counted from 0")
        return departure

    def _group_windows(self) -> list[list[Window]]:
        """Group the windows into stages, so that a line is scheduled before it is a main line."""
        line, sorter = self.stops.line_index, graphlib.TopologicalSorter[int]()
        for window in self.windows:
            sorter.add(line[window.other], line[window.main])
        try:
            sorter.prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1]
            windows = (w for w in self.windows if line[w.main] in cycle and line[w.other] in cycle)
            locations = format_list(self.rules[window.rule].location for window in windows)
            raise InputError(
                f"{locations}: a main line is timed before the other line, so it cannot follow "
                "itself"
            ) from None
        stages = []
        while ready := set(sorter.get_ready()):
            stages.append([window for window in self.windows if line[window.main] in ready])
            sorter.done(*ready)
        return [stage for stage in stages if stage]

    def build_model(self) -> Model:
        """Return the model of the rows added so far. Circular main lines raise `InputError`."""
        tables = CoreTables(
            rule_count=len(self.rules),
            headways=self.headways,
            stops=make_table(self.stop_rows, 3),
            links=np.concatenate([*self.run_links, make_table(self.links, 7)]),
            deadlines=make_table(self.deadlines, 4),
            floors=make_table(self.floors, 4),
            peaks=make_table(self.peaks, 5),
        )
        return Model(self.stops, self.rules, tables, self._group_windows())
