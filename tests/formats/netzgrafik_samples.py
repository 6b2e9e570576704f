"""Builders of small exports of Netzgrafik-Editor."""

FREQUENCIES = {"15": (15, 0), "20": (20, 0), "60": (60, 0), "120": (120, 0), "120+": (120, 60)}
TIME_KEYS = ("sourceDeparture", "targetArrival", "targetDeparture", "sourceArrival")


def make_section(source, target, *minutes, travel=None, backward_travel=None):
    """Return a section between two of the nodes A to D. Given two times, it is symmetric."""
    minutes = (*minutes, -minutes[1] % 60, -minutes[0] % 60)[:4]
    travel = (minutes[1] - minutes[0]) % 60 if travel is None else travel
    return {
        "sourceNodeId": "ABCD".index(source),
        "targetNodeId": "ABCD".index(target),
        "travelTime": {"time": travel},
        **({} if backward_travel is None else {"backwardTravelTime": {"time": backward_travel}}),
        **{key: {"time": minute} for key, minute in zip(TIME_KEYS, minutes, strict=True)},
    }


def make_trainrun(name, *sections, every="60", passes="", **keys):
    """Return a trainrun for `make_export`. `passes` names the nodes at which it does not stop."""
    frequency = list(FREQUENCIES).index(every)
    return {"name": name, "categoryId": 7, "frequencyId": frequency, **keys}, sections, passes


def make_export(*trainruns, connections=()):
    """Return an export. A connection is a node and two sections, numbered across all trainruns."""
    dwells = {"HaltezeitB": {"no_halt": False, "haltezeit": 1.5}}
    nodes = [
        {"id": index, "betriebspunktName": name, "positionX": index, "positionY": 0}
        | {"connectionTime": 3}
        | {"ports": [], "transitions": [], "connections": [], "trainrunCategoryHaltezeiten": dwells}
        for index, name in enumerate("ABCD")
    ]
    sections = []
    for index, (_, trainrun_sections, passes) in enumerate(trainruns):
        first_section_at = {}
        for section in trainrun_sections:
            section_id = len(sections)
            sections.append({"id": section_id, "trainrunId": index, **section})
            for node in (nodes[section[end]] for end in ("sourceNodeId", "targetNodeId")):
                node["ports"].append({"id": section_id, "trainrunSectionId": section_id})
                if (second := first_section_at.setdefault(node["id"], section_id)) != section_id:
                    flag = {"isNonStopTransit": node["betriebspunktName"] in passes}
                    node["transitions"].append({"port1Id": second, "port2Id": section_id, **flag})
    for name, first, second in connections:
        nodes["ABCD".index(name)]["connections"].append({"port1Id": first, "port2Id": second})
    category = {"id": 7, "shortName": "S", "fachCategory": "HaltezeitB", "minimalTurnaroundTime": 4}
    category |= {"sectionHeadway": 2, "nodeHeadwayStop": 3, "nodeHeadwayNonStop": 1}
    return {
        "nodes": nodes,
        "trainrunSections": sections,
        "trainruns": [
            {"id": index, **trainrun} for index, (trainrun, _, _) in enumerate(trainruns)
        ],
        "metadata": {
            "trainrunCategories": [category],
            "trainrunFrequencies": [
                {"id": index, "frequency": every, "offset": offset}
                for index, (every, offset) in enumerate(FREQUENCIES.values())
            ],
            "trainrunTimeCategories": [{"id": 1, "linePatternRef": "HVZ"}],
        },
    }


SHUTTLE = make_trainrun("1", make_section("A", "B", 4, 14), make_section("B", "C", 16, 26))
