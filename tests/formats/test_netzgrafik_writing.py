import json
import random
from itertools import combinations

import pytest

import maxplus as mp
from tests.formats import feeds
from tests.formats.exchange import (
    apply_random_edits,
    count_departures,
    make_random_timetable,
    shift_trips_randomly,
)
from tests.formats.netzgrafik_samples import (
    SHUTTLE,
    TIME_KEYS,
    make_export,
    make_section,
    make_trainrun,
)

OPPOSITE_END = {"source": "target", "target": "source"}
TRAVEL_TIME_KEYS = {"source": "travelTime", "target": "backwardTravelTime"}


def check_editor_consistency(path):
    """Recompute the hours of each trainrun as the editor does, check them, and return the JSON."""
    export = json.loads(path.read_text("utf-8"))
    nodes, sections = (
        {item["id"]: item for item in export[key]} for key in ("nodes", "trainrunSections")
    )
    ports = {
        port["id"]: (node["id"], port["trainrunSectionId"])
        for node in nodes.values()
        for port in node["ports"]
    }
    assert len(ports) == 2 * len(sections)
    next_port = {
        transition[from_key]: transition[to_key]
        for node in nodes.values()
        for transition in node["transitions"]
        for from_key, to_key in (("port1Id", "port2Id"), ("port2Id", "port1Id"))
    }
    frequencies = {item["id"]: item for item in export["metadata"]["trainrunFrequencies"]}

    def check_direction(port, hour):
        """Check the times from `port` on, starting in `hour`, and return the last arrival."""
        time = None
        while port is not None:
            section = sections[ports[port][1]]
            end = "source" if section["sourcePortId"] == port else "target"
            assert ports[port][0] == section[f"{end}NodeId"]
            departure_time, arrival_time = (
                section[f"{end}Departure"],
                section[f"{OPPOSITE_END[end]}Arrival"],
            )
            travel = section.get(TRAVEL_TIME_KEYS[end], section["travelTime"])["time"]
            time = (
                hour + departure_time["time"]
                if time is None
                else time + (departure_time["time"] - time) % 60
            )
            assert (departure_time["consecutiveTime"], departure_time["time"]) == (time, time % 60)
            time += (arrival_time["time"] - time) % 60 + travel // 60 * 60
            assert (arrival_time["consecutiveTime"], arrival_time["time"]) == (time, time % 60)
            if section.get(f"{end}Symmetry", True):
                assert (departure_time["time"] + section[f"{end}Arrival"]["time"]) % 60 == 0
            port = next_port.get(section[f"{OPPOSITE_END[end]}PortId"])
        return time

    for trainrun in export["trainruns"]:
        ends = [
            port
            for port, (_, section_id) in ports.items()
            if sections[section_id]["trainrunId"] == trainrun["id"] and port not in next_port
        ]
        (x, y), (other_x, other_y) = (
            (nodes[ports[port][0]]["positionX"], nodes[ports[port][0]]["positionY"])
            for port in ends
        )
        starts_forward = y < other_y if abs(x - other_x) < abs(y - other_y) else x < other_x
        every, offset = (
            frequencies[trainrun["frequencyId"]][key] for key in ("frequency", "offset")
        )
        arrival = check_direction(ends[not starts_forward], offset)
        check_direction(
            ends[starts_forward], (every - arrival % every + arrival // every * every) // 60 * 60
        )
    return export


def remove_times(export):
    keys = (*TIME_KEYS, *TRAVEL_TIME_KEYS.values(), "sourceSymmetry", "targetSymmetry")
    sections = [
        {key: value for key, value in section.items() if key not in keys}
        for section in export["trainrunSections"]
    ]
    return export | {"trainrunSections": sections, "maxplusBaseline": None}


@pytest.mark.parametrize("name", ["swiss-long-distance", "swiss-long-distance-old-schema"])
def test_update_changes_only_times(shared, tmp_path, name):
    source = shared / "data" / "netzgrafik" / f"{name}.json"
    # The check must also pass on a file that the editor wrote.
    old, timetable = check_editor_consistency(source), mp.read_timetable(source)
    mp.write(timetable, path := tmp_path / "new.json")
    assert json.loads(path.read_text("utf-8")) == old
    trip = timetable.trips.filter(every=60)["trip"][0]
    timetable = timetable.shifted(trip, 2).with_run(
        trip, *timetable.calls.filter(trip=trip)["stop"][:2], 70
    )
    assert mp.write(timetable, path) == ()
    assert remove_times(check_editor_consistency(path)) == remove_times(old)
    assert count_departures(mp.read_timetable(path)) == count_departures(timetable)


def test_update_splits_trainruns_and_preserves_vehicles(shared, tmp_path):
    timetable = mp.read_timetable(shared / "data" / "netzgrafik" / "swiss-long-distance.json")
    timetable, path = shift_trips_randomly(random.Random(0), timetable), tmp_path / "new.json"
    assert "several trainruns" in mp.write(timetable, path)[0]
    check_editor_consistency(path)
    assert count_departures(mp.read_timetable(path)) == count_departures(timetable)
    expected, actual = (
        mp.network.analyze(net) for net in (mp.network.build(timetable), mp.read(path))
    )
    assert (actual.cycle_time, actual.vehicles) == (expected.cycle_time, expected.vehicles)


@pytest.mark.parametrize("seed", range(6))
def test_new_and_updated_exports_round_trip(tmp_path, seed):
    rng, path = random.Random(seed), tmp_path / "net.json"
    timetable = make_random_timetable(rng, True)
    for _ in range(2):
        mp.write(timetable, path)
        check_editor_consistency(path)
        reloaded = mp.read_timetable(path)
        assert count_departures(reloaded) == count_departures(timetable)
        assert not reloaded.warnings
        timetable = apply_random_edits(rng, reloaded)


def test_update_moves_connection_to_reachable_repeat(tmp_path):
    branch = make_trainrun("2", make_section("B", "D", 19, 28), every="20")
    (path := tmp_path / "net.json").write_text(
        json.dumps(make_export(SHUTTLE, branch, connections=[("B", 0, 2)]))
    )
    timetable = shift_trips_randomly(random.Random(1), mp.read_timetable(path))
    mp.write(timetable, path)
    expected, actual = (
        set(net.activities.filter(kind="transfer")["duration"])
        for net in (mp.network.build(timetable), mp.read(path))
    )
    assert mp.read_timetable(path).trips.height == 8
    assert min(expected) == min(actual)


def test_new_export_positions_nodes_by_coordinates(tmp_path):
    tables = feeds.make_feed_tables()
    tables["routes"] = tables["routes"].replace("R1,2", "R1,3")
    notes = mp.write(
        mp.read_timetable(feeds.write_feed(tmp_path / "feed", tables)), tmp_path / "net.json"
    )
    assert "cover 12 of the day's 12" in notes[0]
    export = check_editor_consistency(tmp_path / "net.json")
    assert [trainrun["direction"] for trainrun in export["trainruns"]] == ["round_trip"]
    positions = {
        node["fullName"]: (node["positionX"], node["positionY"]) for node in export["nodes"]
    }
    assert positions["Aby"][1] > positions["Brücke"][1] > positions["Cove"][1]
    assert all(abs(one[1] - other[1]) >= 256 for one, other in combinations(positions.values(), 2))
    assert mp.read_timetable(tmp_path / "net.json").trips["mode"].to_list() == ["bus", "bus"]
