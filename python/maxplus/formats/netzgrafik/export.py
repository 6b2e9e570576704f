"""Validated access to the objects of an export, with ids resolved to row indices."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._io.document import Section
from maxplus._utils.arrays import IntArray, make_names_unique
from maxplus._utils.ticks import MAX_DURATION_MINUTES, TICKS_PER_MINUTE

type FloatArray = NDArray[np.float64]

# The keys of a section's times, for its forward and its backward leg.
DEPARTURE_KEYS = ("sourceDeparture", "targetDeparture")
ARRIVAL_KEYS = ("targetArrival", "sourceArrival")
TRAVEL_TIME_KEYS = ("travelTime", "backwardTravelTime")
# The key of the document under which maxplus stores the chunks of the baseline record.
BASELINE_KEY = "maxplusBaseline"
# Version 1 of the baseline: a key of a travel time or a departure, with the minutes that the run,
# or the dwell before the departure, took before an edit.
BASE_TIME_KEY = "maxplusBaseTime"
# The minima in minutes that the editor gives to a category of an old file (`data-migration.ts`),
# for passenger trains and for freight trains.
_DEFAULT_MINIMA = {
    "minimalTurnaroundTime": (8, 8),
    **dict.fromkeys(("sectionHeadway", "nodeHeadwayStop", "nodeHeadwayNonStop"), (2, 3)),
}


class ObjectList:
    """The JSON objects in the list under `key` of `parent`, each with a unique `id`."""

    def __init__(self, parent: Section, key: str, *, optional: bool = False) -> None:
        self.items = parent.get_sections(key, optional=optional)
        self._rows_by_id: dict[int, int] = {}
        for row, item in enumerate(self.items):
            if self._rows_by_id.setdefault(item_id := item.get_integer("id"), row) != row:
                raise item.make_error(f"the id {item_id} is already in use")

    def resolve_reference(self, referrer: Section, key: str) -> int:
        """Return the row of the object whose id `referrer` has under `key`."""
        if (item_id := referrer.get_integer(key)) not in self._rows_by_id:
            raise referrer.make_error(f"{key} is {item_id}, but there is nothing with that id")
        return self._rows_by_id[item_id]

    def resolve_references(self, referrers: ObjectList, key: str) -> IntArray:
        """Apply `resolve_reference` to each of `referrers`.

        `key` is the field of each referrer that holds the referenced id.
        """
        return np.array([self.resolve_reference(item, key) for item in referrers.items], np.int64)

    def read_minutes(self, key: str) -> FloatArray:
        """Return each object's duration under `key`, in minutes, or NaN if it is absent."""
        return np.array([_get_minutes(item, key) for item in self.items], np.float64)


@dataclass(frozen=True)
class SectionPairs:
    """Transitions or connections, each of which joins two sections at a node, by their rows."""

    node: IntArray
    first_section: IntArray
    second_section: IntArray
    items: list[Section]


class Export:
    """A parsed export.

    Section `i` has the leg `2 * i` from its source to its target, and the leg `2 * i + 1` back, so
    `leg ^ 1` is the reverse of `leg`.

    Attributes:
        start_node: For each leg, the row of the node at which it starts.
        trainrun: For each leg, the row of its trainrun.
        is_loop: For each leg, whether it ends where it starts. No trip runs such a leg.
    """

    def __init__(self, document: Section) -> None:
        if "trainrunSections" not in document:
            raise document.make_error(
                'this is not an export of Netzgrafik-Editor: it has no "trainrunSections"'
            )
        self.metadata = document.get_section("metadata")
        self.nodes = ObjectList(document, "nodes")
        self.trainruns = ObjectList(document, "trainruns")
        self.sections = ObjectList(document, "trainrunSections")
        if not self.sections.items:
            raise document.make_error("there are no trainruns")
        self.categories = ObjectList(self.metadata, "trainrunCategories")
        source = self.nodes.resolve_references(self.sections, "sourceNodeId")
        target = self.nodes.resolve_references(self.sections, "targetNodeId")
        self.is_loop: NDArray[np.bool_] = np.repeat(source == target, 2)
        if self.is_loop.all():
            name = self.read_stops()["name"][int(source[0])]
            raise document.make_error(
                f'every section starts and ends at the same node, such as "{name}"'
            )
        self.start_node: IntArray = np.stack([source, target], axis=1).ravel()
        trainrun = self.trainruns.resolve_references(self.sections, "trainrunId")
        self.trainrun: IntArray = np.repeat(trainrun, 2)

    def read_leg_times(self, keys: tuple[str, str], field: str = "time") -> FloatArray:
        """Return `field` of each leg's time under its entry of `keys`, in ticks, or NaN."""
        minutes = [
            section.get_section(key, optional=True).get_number(
                field, None, min_value=-MAX_DURATION_MINUTES, max_value=MAX_DURATION_MINUTES
            )
            for section in self.sections.items
            for key in keys
        ]
        return np.rint(np.array(minutes, np.float64) * TICKS_PER_MINUTE)

    def read_section_pairs(self, key: str) -> SectionPairs:
        """Return the "transitions" or the "connections" of all nodes.

        `key` is one of those two names. A section that does not touch its node is an error.
        """
        entries = list(self._iter_section_pairs(key))
        items = [item for item, _ in entries]
        node, first, second = np.array([rows for _, rows in entries], np.int64).reshape(-1, 3).T
        section_ends = self.start_node.reshape(-1, 2)
        first_is_incident, second_is_incident = (
            (section_ends[section] == node[:, None]).any(1) for section in (first, second)
        )
        if (is_invalid := ~(first_is_incident & second_is_incident)).any():
            message = "its section neither starts nor ends at this node"
            raise items[is_invalid.argmax()].make_error(message)
        return SectionPairs(node, first, second, items)

    def get_outgoing_legs(self, node: IntArray, section: IntArray) -> IntArray:
        """Return the leg of each `section` that starts at the corresponding `node`."""
        return np.where(self.start_node[2 * section] == node, 2 * section, 2 * section + 1)

    def mark_portless_nodes(self) -> NDArray[np.bool_]:
        """Return a mask of the nodes without ports, which programs other than the editor write."""
        return np.array([not node.data.get("ports") for node in self.nodes.items])

    def read_stops(self) -> pl.DataFrame:
        """Return the nodes as `TripData.stops`, by their full names if unique, else short ones."""
        nodes = self.nodes.items
        full_names = pl.Series([node.get_text("fullName", "") for node in nodes], dtype=pl.String)
        short_names = [
            node.get_text("betriebspunktName", "") or node.get_text("id") for node in nodes
        ]
        x, y = (
            pl.Series([node.get_number(key, None) for node in nodes], dtype=pl.Float64)
            for key in ("positionX", "positionY")
        )
        is_usable = full_names.is_unique() & (full_names != "")
        return pl.DataFrame(
            {
                "name": make_names_unique(full_names.zip_with(is_usable, pl.Series(short_names))),
                "x": x,
                # The editor's y axis points downwards. Adding 0.0 turns -0.0 into 0.0.
                "y": -y + 0.0,
                "transfer_time": pl.Series(
                    self.nodes.read_minutes("connectionTime"), nan_to_null=True
                ),
            }
        )

    def read_trainruns(self) -> pl.DataFrame:
        """Return `line`, `category`, `one_way`, `every` and `offset` (in ticks) per trainrun."""
        trainruns = self.trainruns.items
        all_frequencies = ObjectList(self.metadata, "trainrunFrequencies")
        category = self.categories.resolve_references(self.trainruns, "categoryId")
        prefixes = [item.get_text("shortName", "") for item in self.categories.items]
        frequency_rows = all_frequencies.resolve_references(self.trainruns, "frequencyId")
        frequencies = [all_frequencies.items[row] for row in frequency_rows]
        columns = {
            "line": [
                f"{prefixes[row]} {trainrun.get_text('name', '')}".strip()
                or trainrun.get_text("id")
                for row, trainrun in zip(category, trainruns, strict=True)
            ],
            "category": category,
            "one_way": [
                trainrun.get_choice("direction", ("round_trip", "one_way"), None) == "one_way"
                for trainrun in trainruns
            ],
            "every": [
                frequency.get_number("frequency", min_value=1, max_value=MAX_DURATION_MINUTES)
                for frequency in frequencies
            ],
            "offset": [_get_minutes(frequency, "offset") or 0.0 for frequency in frequencies],
        }
        ticks = (pl.col("every", "offset") * TICKS_PER_MINUTE).round().cast(pl.Int64)
        return pl.DataFrame(columns).with_columns(ticks)

    def read_category_minima(self, key: str) -> FloatArray:
        """Return each category's minimum under `key`, in minutes, or else the editor's default."""
        minima = self.categories.read_minutes(key)
        is_freight = [c.get_text("shortName", "") in ("G", "GEX") for c in self.categories.items]
        passenger_default, freight_default = _DEFAULT_MINIMA[key]
        defaults = np.where(is_freight, freight_default, passenger_default)
        return np.where(np.isnan(minima), defaults, minima)

    def find_defaulted_minima(self) -> dict[str, int]:
        """Return the default minutes, by key, of the minima that a category in use omits."""
        used = self.categories.resolve_references(self.trainruns, "categoryId")
        return {
            key: passenger_default
            for key, (passenger_default, _) in _DEFAULT_MINIMA.items()
            if np.isnan(self.categories.read_minutes(key)[used]).any()
        }

    def get_dwell_tables(self) -> list[Section]:
        """Return each node's object of minimum dwells, whose keys are values of `fachCategory`."""
        key = "trainrunCategoryHaltezeiten"
        return [node.get_section(key, optional=True) for node in self.nodes.items]

    def read_min_dwells(self) -> FloatArray:
        """Return the minimum dwell in minutes, or NaN, indexed by category and then by node."""
        keys = [category.get_text("fachCategory", "") for category in self.categories.items]
        tables = self.get_dwell_tables()
        entries = (table.get_section(key, optional=True) for key in keys for table in tables)
        minutes = [
            0 if entry.get_boolean("no_halt", False) else _get_minutes(entry, "haltezeit")
            for entry in entries
        ]
        return np.array(minutes, np.float64).reshape(len(keys), len(tables))

    def count_part_time_trainruns(self) -> int:
        """Count the trainruns that run during only some hours of the day."""
        part_time_ids = {
            category.get_integer("id")
            for category in ObjectList(self.metadata, "trainrunTimeCategories", optional=True).items
            if category.get_text("linePatternRef", "7/24") != "7/24"
        }
        return sum(
            trainrun.get_integer("trainrunTimeCategoryId", -1) in part_time_ids
            for trainrun in self.trainruns.items
        )

    def _iter_section_pairs(self, key: str) -> Iterator[tuple[Section, tuple[int, ...]]]:
        """Yield each node's objects under `key`, with the rows of the node and both sections."""
        for node_row, node in enumerate(self.nodes.items):
            if pairs := node.get_sections(key, optional=True):
                ports = ObjectList(node, "ports", optional=True)
                port_sections = self.sections.resolve_references(ports, "trainrunSectionId")
                for pair in pairs:
                    port_rows = [ports.resolve_reference(pair, k) for k in ("port1Id", "port2Id")]
                    yield pair, (node_row, *port_sections[port_rows])


def _get_minutes(item: Section, key: str) -> float | None:
    """Return the duration under `key`, from 0 minutes to a week, or `None` if it is absent."""
    return item.get_number(key, None, min_value=0, max_value=MAX_DURATION_MINUTES)
