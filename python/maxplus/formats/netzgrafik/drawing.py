"""Editing the JSON document of an export: its nodes, trainruns, sections and connections."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import count, pairwise
from typing import Self

from maxplus._utils.ticks import TICKS_PER_HOUR, TICKS_PER_MINUTE
from maxplus.formats.netzgrafik.export import (
    ARRIVAL_KEYS,
    DEPARTURE_KEYS,
    TRAVEL_TIME_KEYS,
)
from maxplus.formats.netzgrafik.routes import is_forward_direction
from maxplus.formats.netzgrafik.section_times import JsonObject, Leg, to_json_minutes
from maxplus.timetable.trip_data import RAIL_MODES

# The minima of a new category, in minutes.
NEW_CATEGORY_TURNAROUND, NEW_CATEGORY_HEADWAY = 3, 2

# The values of a port's `positionAlignment`.
_TOP, _BOTTOM, _LEFT, _RIGHT = range(4)
_COLOR_REFS = ("S", "IC", "RE", "IR", "EC", "GEX", "G")
_DWELL_KEYS = tuple(f"Haltezeit{kind}" for kind in ("IPV", "A", "B", "C", "D", "Uncategorized"))
# The interval and the offset of each frequency of a new document, in minutes.
_STANDARD_FREQUENCIES = ((15, 0), (20, 0), (30, 0), (60, 0), (120, 0), (120, 60))
_ALL_DAY = {"id": 0, "order": 0, "shortName": "7/24", "name": "all day", "dayTimeInterval": []}
_PORT_PAIR_KEYS = ("transitions", "connections")


class Drawing:
    """The document of an export, which the methods modify in place.

    New sections get an empty path, which the editor fills in when it opens the file.
    """

    def __init__(self, document: JsonObject) -> None:
        self.document, self._metadata = document, document["metadata"]
        self._nodes = {int(node["id"]): node for node in document["nodes"]}
        # Other programs write no ports, and the editor then creates all of them.
        self._has_ports = not self._nodes or any(node.get("ports") for node in self._nodes.values())
        self._id_counters: dict[str, Iterator[int]] = {}

    @classmethod
    def make_empty(cls) -> Self:
        """Return a new document with the standard frequencies and no nodes."""
        all_day = {**_ALL_DAY, "weekday": list(range(1, 8)), "linePatternRef": "7/24"}
        list_keys = ("nodes", "trainrunSections", "trainruns", "resources", "freeFloatingTexts")
        drawing = cls(
            {
                **{key: [] for key in (*list_keys, "labels", "labelGroups")},
                "metadata": {
                    "trainrunCategories": [],
                    "trainrunFrequencies": [],
                    "netzgrafikColors": [],
                    "trainrunTimeCategories": [all_day],
                },
                "filterData": {"filterSettings": []},
            }
        )
        for every, offset in _STANDARD_FREQUENCIES:
            drawing.ensure_frequency(every * TICKS_PER_MINUTE, offset * TICKS_PER_MINUTE)
        return drawing

    def add_node(
        self, name: str, x: int, y: int, min_dwell: float, transfer_time: float
    ) -> JsonObject:
        """Add a node at the pixel position `x`, `y`, and return it. Durations are in minutes.

        `min_dwell` applies to every train category, and `transfer_time` is its "connectionTime".
        """
        resource = self._append_with_id(self.document, "resources", {"capacity": 2})
        dwell = {"no_halt": False, "haltezeit": min_dwell}
        node = self._append_with_id(
            self.document,
            "nodes",
            {"betriebspunktName": name, "fullName": name, "positionX": x, "positionY": y}
            | {key: [] for key in ("ports", *_PORT_PAIR_KEYS, "labelIds")}
            | {"resourceId": resource["id"], "perronkanten": 5, "connectionTime": transfer_time}
            | {"trainrunCategoryHaltezeiten": dict.fromkeys(_DWELL_KEYS, dwell)}
            | {"symmetryAxis": None, "warnings": None},
        )
        self._nodes[node["id"]] = node
        return node

    def add_trainrun(self, template: JsonObject) -> JsonObject:
        """Add a round-trip copy of the trainrun `template`, without sections, and return it."""
        trainrun = {**template, "direction": "round_trip"}
        return self._append_with_id(self.document, "trainruns", trainrun)

    def make_trainrun_template(self, line: str, mode: str) -> JsonObject:
        """Return a template for `add_trainrun`, adding its category if necessary.

        The editor shows the category before the name, so the line "IC 1" has the category "IC".
        `mode`, such as "rail", determines the name and the headway of a new category.
        """
        categories = self._metadata["trainrunCategories"]
        match = re.fullmatch(r"([A-Za-zÄÖÜ]{1,4}) (\S.*)", line)
        prefix, name = match.groups() if match else ("", line)
        title = prefix if prefix and mode == "rail" else mode.title()
        for category in categories:
            if category.get("shortName") == prefix and title in (prefix, category.get("name")):
                break
        else:
            headway = NEW_CATEGORY_HEADWAY if mode in RAIL_MODES else 0
            headway_keys = ("nodeHeadwayStop", "nodeHeadwayNonStop", "sectionHeadway")
            color = prefix if prefix in _COLOR_REFS else _COLOR_REFS[len(categories) % 5]
            category = self._append_with_id(
                self._metadata,
                "trainrunCategories",
                {"order": len(categories), "shortName": prefix, "name": title, "colorRef": color}
                | {"fachCategory": "HaltezeitD", "minimalTurnaroundTime": NEW_CATEGORY_TURNAROUND}
                | dict.fromkeys(headway_keys, headway),
            )
        time_categories = self._metadata.get("trainrunTimeCategories") or [_ALL_DAY]
        return {
            "name": name,
            "categoryId": category["id"],
            "frequencyId": None,
            "trainrunTimeCategoryId": time_categories[0]["id"],
            "labelIds": [],
        }

    def ensure_frequency(self, every: int, offset: int, preferred_id: int | None = None) -> int:
        """Return the id of the frequency with these values in ticks, adding it if necessary.

        `every` is the interval between trains, and `offset` its shift from minute 0. Among several
        matching frequencies, that with `preferred_id` is returned, or else the first.
        """
        every_minutes, offset_minutes = to_json_minutes(every), to_json_minutes(offset)
        matching_ids = [
            frequency["id"]
            for frequency in self._metadata["trainrunFrequencies"]
            if (frequency["frequency"], frequency.get("offset") or 0)
            == (every_minutes, offset_minutes)
        ]
        if matching_ids:
            return int(next((i for i in matching_ids if i == preferred_id), matching_ids[0]))
        pattern = min((120, 60, 30, 20, 15), key=lambda minutes: abs(minutes - every_minutes))
        name_suffix = f", from minute {offset_minutes}" if offset else ""
        frequency = {
            "order": 0,
            "frequency": every_minutes,
            "offset": offset_minutes,
            "shortName": f"{every_minutes}{'+' * (offset // TICKS_PER_HOUR)}",
            "linePatternRef": f"{pattern}",
            "name": f"every {every_minutes} minutes{name_suffix}",
        }
        return int(self._append_with_id(self._metadata, "trainrunFrequencies", frequency)["id"])

    def get_frequency_offset(self, trainrun: JsonObject) -> int:
        """Return the offset of the frequency of `trainrun`, in ticks."""
        offsets = {item["id"]: item.get("offset") for item in self._metadata["trainrunFrequencies"]}
        return round(float(offsets.get(trainrun["frequencyId"]) or 0) * TICKS_PER_MINUTE)

    def add_sections(
        self,
        trainrun: JsonObject,
        nodes: Sequence[JsonObject],
        passing: Sequence[bool],
        *,
        is_ring: bool = False,
    ) -> list[Leg]:
        """Add sections and transitions that lead `trainrun` through `nodes`, and return the legs.

        `passing` has a flag per node, which is true if the train passes it without stopping. With
        `is_ring`, a transition also joins the last section to the first.
        """
        sections = []
        for source, target in pairwise(nodes):
            time = {"time": 0, "consecutiveTime": 1, "warning": None, "timeFormatter": None}
            text_positions = {f"{index}": {"x": 0, "y": 0} for index in range(8)}
            section = self._append_with_id(
                self.document,
                "trainrunSections",
                {key: {**time, "lock": False} for key in (*DEPARTURE_KEYS, *ARRIVAL_KEYS)}
                | {key: {**time, "lock": True} for key in TRAVEL_TIME_KEYS}
                | {"sourceSymmetry": True, "targetSymmetry": True, "numberOfStops": 0}
                | {"trainrunId": trainrun["id"], "resourceId": 0, "warnings": None}
                | {"specificTrainrunSectionFrequencyId": None}
                | {"path": {"path": [], "textPositions": text_positions}},
            )
            for end, node, other_node in (("source", source, target), ("target", target, source)):
                port_id = self._add_port(node, other_node, section) if self._has_ports else 0
                section[f"{end}NodeId"], section[f"{end}PortId"] = node["id"], port_id
            sections.append(section)
        if self._has_ports:
            pairs = pairwise([*sections, sections[0]] if is_ring else sections)
            for node, is_pass, (incoming, outgoing) in zip(
                nodes[1:], passing[1:], pairs, strict=False
            ):
                ports = {"port1Id": incoming["targetPortId"], "port2Id": outgoing["sourcePortId"]}
                self._append_with_id(node, "transitions", {**ports, "isNonStopTransit": is_pass})
        return [Leg(section, False) for section in sections]

    def remove_trainrun(self, trainrun: JsonObject) -> None:
        """Remove `trainrun` with its sections, ports, transitions and connections."""
        sections = self.document["trainrunSections"]
        section_ids = {item["id"] for item in sections if item["trainrunId"] == trainrun["id"]}
        _remove_items(self.document, "trainruns", lambda item: item is trainrun)
        _remove_items(self.document, "trainrunSections", lambda item: item["id"] in section_ids)
        for node in self._nodes.values():
            _remove_ports(node, section_ids)

    def is_forward(self, legs: Sequence[Leg]) -> bool:
        """Return whether `legs` run in the direction from which the editor counts the hours."""
        first, last = legs[0], legs[-1]
        start_id = first.section["targetNodeId" if first.is_backward else "sourceNodeId"]
        end_id = last.section["sourceNodeId" if last.is_backward else "targetNodeId"]
        dx, dy = _get_displacement(self._nodes[int(start_id)], self._nodes[int(end_id)])
        return bool(is_forward_direction(dx, dy))

    def update_connections(
        self, required: Collection[tuple[int, int, int]], changed_sections: Collection[int]
    ) -> None:
        """Add and remove connections, so that `changed_sections` have just the `required` ones.

        Each of `required` is the id of a node and the ids of two sections.
        """
        missing = dict.fromkeys((node_id, frozenset(sections)) for node_id, *sections in required)
        port_ids = {}
        for node_id, node in self._nodes.items():
            section_ids = {
                port["id"]: port["trainrunSectionId"] for port in node.get("ports") or ()
            }
            port_ids[node_id] = {section_id: port_id for port_id, section_id in section_ids.items()}
            for connection in list(node.get("connections") or ()):
                pair = frozenset(section_ids[connection[key]] for key in ("port1Id", "port2Id"))
                if (node_id, pair) in missing:
                    del missing[node_id, pair]
                elif not pair.isdisjoint(changed_sections):
                    node["connections"].remove(connection)
        for node_id, pair in missing:
            if len(pair) == 2 and self._has_ports and not pair.isdisjoint(changed_sections):
                first, second = (port_ids[node_id][section_id] for section_id in sorted(pair))
                connection = {"port1Id": first, "port2Id": second}
                self._append_with_id(self._nodes[node_id], "connections", connection)

    def _add_port(self, node: JsonObject, other_node: JsonObject, section: JsonObject) -> int:
        """Add a port for `section` on the side of `node` that faces `other_node`; return its id."""
        dx, dy = _get_displacement(node, other_node)
        side = (_TOP, _BOTTOM)[dy > 0] if abs(dx) < abs(dy) else (_LEFT, _RIGHT)[dx > 0]
        next_indices = (
            port.get("positionIndex", 0) + 1
            for port in reversed(node.get("ports") or ())
            if port.get("positionAlignment") == side
        )
        port = {
            "trainrunSectionId": section["id"],
            "positionIndex": next(next_indices, 0),
            "positionAlignment": side,
        }
        return int(self._append_with_id(node, "ports", port)["id"])

    def _append_with_id(self, parent: JsonObject, key: str, item: JsonObject) -> JsonObject:
        """Append a copy of `item` with an unused id to the list `parent[key]`, and return it."""
        if key not in self._id_counters:
            # The ids of ports, transitions and connections are unique across all nodes.
            owners = self._nodes.values() if key in ("ports", *_PORT_PAIR_KEYS) else [parent]
            used_ids = (int(old.get("id", 0)) for owner in owners for old in owner.get(key) or ())
            self._id_counters[key] = count(max(used_ids, default=-1) + 1)
        item = {"id": None, **item} | {"id": next(self._id_counters[key])}
        parent[key] = parent.get(key) or []
        parent[key].append(item)
        return item


def orient_sections(legs: Sequence[Leg]) -> list[Leg]:
    """Swap source and target of each backward leg's section in place, as one-way trainruns need."""
    for section in (leg.section for leg in legs if leg.is_backward):
        new_keys = {"travelTime": "backwardTravelTime"} if "backwardTravelTime" in section else {}
        new_keys |= {k: k.replace("source", "target") for k in section if k.startswith("source")}
        new_keys |= {new: old for old, new in new_keys.items()}
        swapped = {new_keys.get(key, key): value for key, value in section.items()}
        section.clear()
        section.update(swapped)
        if section.get("path"):
            section["path"] = {**section["path"], "path": []}
    return [Leg(leg.section, False) for leg in legs]


def _remove_items(parent: JsonObject, key: str, predicate: Callable[[JsonObject], bool]) -> None:
    """Remove the items that match `predicate` from the list `parent[key]`, if it exists."""
    if parent.get(key):
        parent[key] = [item for item in parent[key] if not predicate(item)]


def _remove_ports(node: JsonObject, section_ids: Collection[int]) -> None:
    """Remove the ports of these sections from `node`, with their transitions and connections."""
    ports = node.get("ports") or ()
    if ids := {port["id"] for port in ports if port["trainrunSectionId"] in section_ids}:
        _remove_items(node, "ports", lambda port: port["id"] in ids)
        for key in _PORT_PAIR_KEYS:
            _remove_items(node, key, lambda pair: pair["port1Id"] in ids or pair["port2Id"] in ids)


def _get_displacement(node: JsonObject, other_node: JsonObject) -> tuple[float, float]:
    """Return how far `other_node` lies to the right of `node`, and how far below it."""
    dx, dy = (
        float(other_node.get(key) or 0) - float(node.get(key) or 0)
        for key in ("positionX", "positionY")
    )
    return dx, dy
