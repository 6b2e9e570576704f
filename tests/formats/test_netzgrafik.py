import gzip
import json

import pytest

import maxplus as mp
from maxplus.network import analyze
from tests.formats.netzgrafik_samples import (
    SHUTTLE,
    TIME_KEYS,
    make_export,
    make_section,
    make_trainrun,
)
from tests.network.building.trips import get_activity_values
from tests.timetable.helpers import get_diagnostic


@pytest.fixture
def read_export(tmp_path):
    def write_and_read(content, name="net.json", encoding="utf-8", **options):
        (tmp_path / name).write_text(json.dumps(content), encoding)
        return mp.read(tmp_path / name, **options)

    return write_and_read


def get_trip_times(net):
    return {trip: rows["time"].to_list() for (trip,), rows in net.events.group_by("trip")}


def test_read_uses_minima_of_export(read_export):
    net = read_export(make_export(SHUTTLE))
    assert get_trip_times(net) == {"S 1 to C": [4, 14, 16, 26], "S 1 to A": [34, 44, 46, 56]}
    assert analyze(net).cycle_time == 4 * 9.5 + 2 * 1.5 + 2 * 4
    assert (
        analyze(read_export(make_export(SHUTTLE), running=100, turnaround=8)).cycle_time
        == 40 + 3 + 16
    )


def test_read_detects_json_with_any_suffix(read_export):
    assert read_export(make_export(SHUTTLE), "export.txt", "utf-16").events.height == 8


@pytest.mark.parametrize("name", ["net.json", "export", "net.json.gz"])
def test_read_accepts_line_above_one_mebibyte(tmp_path, name):
    data = json.dumps(make_export(SHUTTLE) | {"note": "a, b; " * 2**18}).encode()
    (tmp_path / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    assert mp.read(tmp_path / name).events.height == 8


def test_read_chains_sections_in_any_direction_and_order(read_export):
    reordered = make_trainrun("1", make_section("C", "B", 34, 44), make_section("A", "B", 4, 14))
    assert read_export(make_export(reordered)).events.equals(
        read_export(make_export(SHUTTLE)).events
    )


def test_read_expands_mixed_frequencies_and_offsets(read_export):
    runs = (
        make_trainrun(every, make_section("A", "B", 10, 20), every=every, direction="one_way")
        for every in ("20", "120", "120+")
    )
    net = read_export(make_export(*runs))
    starts = net.events.filter(type="departure")
    assert net.period == 120
    assert starts.filter(line="S 20")["time"].to_list() == [10, 30, 50, 70, 90, 110]
    assert starts.filter(line="S 120")["time"].to_list() == [10]
    assert starts.filter(line="S 120+")["time"].to_list() == [70]


def test_read_mirrors_run_longer_than_an_hour(read_export):
    net = read_export(
        make_export(make_trainrun("1", make_section("A", "B", 10, 25, travel=75), every="120"))
    )
    assert get_trip_times(net) == {"S 1 to B": [10, 85], "S 1 to A": [35, 110]}


def test_read_takes_hours_from_consecutive_time(read_export):
    section = make_section("A", "B", 10, 25)
    for key, minutes in zip(TIME_KEYS, (190, 205, 35, 50), strict=True):
        section[key]["consecutiveTime"] = minutes
    net = read_export(make_export(make_trainrun("1", section, every="120")))
    assert get_trip_times(net) == {"S 1 to B": [70, 85], "S 1 to A": [35, 50]}


def test_read_accepts_asymmetric_section(read_export):
    net = read_export(
        make_export(make_trainrun("1", make_section("A", "B", 0, 20, 31, 56, backward_travel=25)))
    )
    assert get_trip_times(net) == {"S 1 to B": [0, 20], "S 1 to A": [31, 56]}
    assert not net.warnings


def test_one_way_trainruns_share_vehicles_and_need_no_return_times(read_export):
    back = make_section("B", "A", 30, 50) | {
        "targetDeparture": {"time": None},
        "sourceArrival": None,
    }
    runs = [
        make_trainrun(name, section, direction="one_way")
        for name, section in (("1", make_section("A", "B", 0, 20)), ("2", back))
    ]
    net = read_export(make_export(*runs))
    assert get_trip_times(net) == {"S 1 to B": [0, 20], "S 2 to A": [30, 50]}
    assert analyze(net).cycle_time == 2 * 19 + 2 * 4


def test_non_stop_transition_uses_pass_headway(read_export):
    fast = make_trainrun(
        "2", make_section("A", "B", 30, 38), make_section("B", "C", 38, 46), passes="B"
    )
    headways = get_activity_values(read_export(make_export(SHUTTLE, fast)), "headway")
    assert headways["S 1 to C B dep", "S 2 to C B pass"] == (3, 22, 0)
    assert headways["S 2 to C B pass", "S 1 to C B dep"] == (2, 38, 1)


def test_connection_applies_in_both_directions(read_export):
    branch = make_trainrun("2", make_section("B", "D", 19, 28))
    net = read_export(make_export(SHUTTLE, branch, connections=[("B", 0, 2)]))
    assert get_activity_values(net, "transfer") == {
        ("S 1 to C B arr", "S 2 to D B dep"): (3, 5, 0),
        ("S 2 to B B arr", "S 1 to A B dep"): (3, 5, 0),
    }


def test_read_reports_conflicts_and_inconsistent_travel_times(read_export):
    sections = make_section("A", "B", 4, 14, travel=12), make_section("B", "C", 15, 26)
    net = read_export(make_export(make_trainrun("1", *sections, trainrunTimeCategoryId=1)))
    assert net.conflicts.select("kind", "duration", "assumed").rows() == [("dwell", 1, 1.5)] * 2
    assert get_diagnostic(net, "travel_times_disagree").examples[0] == ("S 1", "A", "B", 12, 10)
    assert "S 1 from A to B (12 against 10 min)" in " ".join(net.warnings)
    assert get_diagnostic(net, "part_time_trainruns").count == 1


def test_read_chains_sections_without_ports(read_export):
    sections = (
        make_section("A", "B", 4, 14),
        make_section("B", "C", 14, 20),
        make_section("C", "D", 22, 28),
    )
    content = make_export(make_trainrun("1", *sections, passes="B"))
    events = read_export(content).events
    for node in content["nodes"]:
        del node["ports"], node["transitions"]
    assert read_export(content).events.equals(events)


def test_read_splits_rings_and_disconnected_trainruns(read_export):
    ring = (
        make_section("A", "B", 0, 10),
        make_section("B", "C", 12, 20),
        make_section("C", "A", 22, 30),
    )
    gap = make_section("A", "B", 5, 15), make_section("C", "D", 40, 50)
    net = read_export(
        make_export(make_trainrun("1", *ring), make_trainrun("2", *gap, direction="one_way"))
    )
    assert sorted(get_trip_times(net).values()) == [
        *([0, 10, 12, 20, 22, 30], [5, 15]),
        *([30, 38, 40, 48, 50, 0], [40, 50]),
    ]


@pytest.mark.parametrize(
    ("options", "cycle_time"),
    [({}, 58.5), ({"passes": "A"}, 57), ({"every": "20", "direction": "one_way"}, 58.5)],
)
def test_ring_has_dwells_and_no_turnaround(read_export, options, cycle_time):
    departure_minute = 59 if "passes" in options else 1
    ring = (
        make_section("A", "B", departure_minute, departure_minute + 18),
        make_section("B", "C", 21, 39),
    )
    content = make_export(make_trainrun("1", *ring, make_section("C", "A", 41, 59), **options))
    net = read_export(content, running=100, turnaround=20, headway=None, period=60)
    assert (analyze(net).cycle_time, net.conflicts.height, net.warnings) == (cycle_time, 0, ())


@pytest.mark.parametrize("ports", [True, False])
@pytest.mark.parametrize("loops", [1, 2])
def test_read_skips_loop_sections_with_warning(read_export, ports, loops):
    content = make_export(SHUTTLE)
    node, loop_ids = content["nodes"][1], range(5, 5 + loops)
    content["trainrunSections"][1:1] = [
        {"id": loop_id, "trainrunId": 0, **make_section("B", "B", 16, 16)} for loop_id in loop_ids
    ]
    node["ports"] += [
        {"id": loop_id + offset, "trainrunSectionId": loop_id}
        for loop_id in loop_ids
        for offset in (10, 20)
    ]
    chain = [0, *(loop_id + offset for loop_id in loop_ids for offset in (10, 20)), 1]
    node["transitions"] = [
        {"port1Id": first, "port2Id": second, "isNonStopTransit": first > 0}
        for first, second in zip(chain[::2], chain[1::2], strict=True)
    ]
    for other_node in () if ports else content["nodes"]:
        del other_node["ports"], other_node["transitions"]
    net = read_export(content)
    assert get_trip_times(net) == {"S 1 to C": [4, 14, 16, 26], "S 1 to A": [34, 44, 46, 56]}
    assert get_diagnostic(net, "loop_sections").sections == (("S 1", "B"),) * loops
    assert "at the same node: S 1 at B" in net.warnings[0]


def test_read_warns_about_departure_before_arrival(read_export):
    net = read_export(
        make_export(
            make_trainrun("1", make_section("A", "B", 4, 14), make_section("B", "C", 9, 19))
        )
    )
    assert get_diagnostic(net, "long_dwells").calls[0] == ("S 1 to C", "B", 14, 9)
    assert "S 1 to C reaches B at :14 and leaves at :09" in net.warnings[0]


@pytest.mark.parametrize(("name", "headway"), [("S", 2), ("GEX", 3)])
def test_old_schema_gets_default_minima(read_export, name, headway):
    content = make_export(make_trainrun("1", make_section("A", "B", 1, 21), every="20"))
    content["metadata"]["trainrunCategories"] = [{"id": 7, "shortName": name}]
    net = read_export(content, period=60)
    assert {activity[0] for activity in get_activity_values(net, "turnaround").values()} == {8}
    assert {activity[0] for activity in get_activity_values(net, "headway").values()} == {headway}
    assert get_diagnostic(net, "editor_defaults_used").minutes["minimalTurnaroundTime"] == 8


def test_read_warns_about_category_without_dwells(read_export):
    content = make_export(SHUTTLE)
    content["metadata"]["trainrunCategories"][0]["fachCategory"] = "HaltezeitQ"
    warning = get_diagnostic(read_export(content), "minimum_dwells_missing")
    assert (warning.dwell_key, warning.stops) == ("HaltezeitQ", ("B",))


@pytest.mark.parametrize(
    ("corrupt", "message"),
    [
        (lambda export: export.pop("trainrunSections"), "not an export of Netzgrafik-Editor"),
        (lambda export: export["trainrunSections"].clear(), "no trainruns"),
        (lambda export: export["nodes"].pop(0), r"trainrunSections\[1\]: sourceNodeId is 0, but"),
        (lambda export: export["nodes"][3].update(id=0), "the id 0 is already in use"),
        (
            lambda export: export["trainrunSections"][1].pop("targetArrival"),
            r"\[2\]: targetArrival has no",
        ),
        (
            lambda export: export["trainrunSections"][1].update(sourceNodeId=3),
            "neither starts nor ends",
        ),
        (
            lambda export: [
                section.update(sourceNodeId=2, targetNodeId=2)
                for section in export["trainrunSections"]
            ],
            '"C"',
        ),
        (
            lambda export: export["nodes"][1]["transitions"][0].update(port2Id=0),
            "already has a transition",
        ),
        (
            lambda export: export["trainruns"][0].update(direction="both"),
            "direction must be one of",
        ),
    ],
)
def test_read_rejects_invalid_export(read_export, corrupt, message):
    content = make_export(SHUTTLE)
    corrupt(content)
    with pytest.raises(mp.InputError, match=message):
        read_export(content)
