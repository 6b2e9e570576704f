from fractions import Fraction

import polars as pl
import pytest

import maxplus as mp
from maxplus.network import analyze
from tests.network.building.trips import get_diagnostic_values, list_codes

REAL_DATASETS = [
    "timpasslib/Schweiz_Fernverkehr/Timetable.csv",
    "timpasslib/Schweiz_Fernverkehr/Timetable1.csv",
    "timpasslib/regional/Timetable.csv",
    "timpasslib/toy_2/Timetable.csv",
    "timpasslib/toy_2/Timetablefalse.csv",
    "timpasslib/toy_2/TimetabletrueOPT.csv",
    "lintim/athens",
    "lintim/toy",
]


@pytest.mark.parametrize("name", REAL_DATASETS)
def test_real_dataset_has_reference_cycle_time(name, shared, answers):
    path, expected = shared / "data" / name, answers[name]
    for transfers, key in (("none", "no_transfers"), ("all", "all_transfers")):
        net = mp.read(path, turnaround=None, transfers=transfers)
        exact = expected["exact"][f"no_turnarounds_{key}"]
        assert analyze(net).cycle_time == (exact and Fraction(exact))
    listed = expected["activities_in_file"]
    count = listed["drive"] + listed["wait"] + listed["change"] + 2 * listed.get("headway", 0)
    assert (net.period, net.events.height) == (expected["period"], expected["events"])
    assert (net.activities.height, net.warnings) == (count, ())
    reference = Fraction(expected["indicative"]["turnarounds_of_5_minutes"])
    # That value omits the 34 Swiss trips between termini with more trains one way than the
    # other. Matching 28 of them closes more circuits, and one of those is critical in Timetable1.
    assert 0 <= analyze(mp.read(path)).cycle_time - reference <= name.endswith("Timetable1.csv")


# Line 1 runs from stop 1 to stop 2 twice a period and back once; line 2 runs on to stop 3.
FILES = {
    "Config.csv": '# config_key; value\nptn_name; "Little"\nperiod_length; 60\n',
    "Events.csv": """# event_id; type; stop_id; line_id; line_direction; line_freq_repetition
1; "departure"; 1; 1; >; 1
2; "arrival"; 2; 1; >; 1
3; "departure"; 2; 1; <; 1
4; "arrival"; 1; 1; <; 1
5; "departure"; 1; 1; >; 2
6; "arrival"; 2; 1; >; 2
7; "departure"; 2; 2; >; 1
8; "arrival"; 3; 2; >; 1
""",
    "Activities.csv": """# activity_index; type; from_event; to_event; lower_bound; upper_bound
1; "drive"; 1; 2; 20; 22
2; "drive"; 3; 4; 20; 22
3; "drive"; 5; 6; 20; 22
4; "drive"; 7; 8; 9; 10
5; "change"; 2; 3; 3; 62
6; "change"; 2; 7; 3; 62
7; "change"; 6; 7; 3; 40
8; "change"; 6; 3; 3; 62
9; "headway"; 1; 5; 3; 56
10; "sync"; 1; 5; 30; 30
""",
    "Timetable.csv": "1; 0\n2; 21\n3; 27\n4; 48\n5; 30\n6; 51\n7; 25\n8; 35\n",
}


@pytest.fixture
def dataset(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def list_activities(net, kind):
    """Return (source id, target id, minimum, tokens) for the activities of one `kind`."""
    rows = net.activities.filter(pl.col("kind") == kind)
    return sorted(
        (source + 1, target + 1, *rest)
        for source, target, *rest in rows["source", "target", "minimum", "tokens"].rows()
    )


def test_turnarounds_are_matched_and_unmatched_trips_reported(dataset):
    net = mp.read(dataset)
    assert list_activities(net, "turnaround") == [(2, 3, 5, 0), (4, 1, 5, 1)]
    ending, _ = (item.values for item in net.diagnostics if item.code == "lintim_unmatched_trips")
    assert ending == {"side": "end", "count": 2, "termini": (("1", "2"), ("2", "3"))}
    assert list_activities(mp.read(dataset, turnaround=7), "turnaround") == [
        (4, 1, 7, 1),
        (6, 3, 7, 1),
    ]
    assert list_activities(mp.read(dataset, stops={"1": {"turnaround": None}}), "turnaround") == [
        (2, 3, 5, 0)
    ]


def test_headway_becomes_two_activities(dataset):
    assert list_activities(mp.read(dataset), "headway") == [(1, 5, 3, 0), (5, 1, 4, 1)]


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("none", []),
        ("planned", [(6, 7)]),
        ("short", [(2, 7), (6, 7)]),
        ("all", [(2, 3), (2, 7), (6, 3), (6, 7)]),
    ],
)
def test_transfer_policy_selects_transfers(dataset, policy, expected):
    assert [
        row[:2] for row in list_activities(mp.read(dataset, transfers=policy), "transfer")
    ] == expected


def test_violated_upper_bound_gives_warning(dataset):
    (dataset / "Timetable.csv").write_text(FILES["Timetable.csv"].replace("8; 35", "8; 33"))
    assert get_diagnostic_values(mp.read(dataset), "lintim_bounds_violated")["line_numbers"] == (5,)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("Activities.csv", "7; 8; 9", "7; 80; 9", r'Activities.csv, line 5: no event "80"'),
        ("Activities.csv", "9; 10", "x; 10", r'line 5: lower bound "x" is not a number'),
        ("Activities.csv", "9; 10", "11; 10", "line 5: the lower bound is above"),
        (
            "Events.csv",
            '8; "arrival"',
            '7; "arrival"',
            'line 9: the event "7" is already on line 8',
        ),
        ("Events.csv", '8; "arrival"', '8; "end"', "line 9: type"),
        ("Timetable.csv", "8; 35\n", "", "Events.csv, line 9: event 8 has no time"),
        ("Config.csv", "60", "0", "Config.csv, line 3: period_length"),
        ("Config.csv", "period_length", "length", "period_length is missing"),
    ],
)
def test_malformed_file_error_names_line_and_cause(dataset, file, old, new, message):
    (dataset / file).write_text(FILES[file].replace(old, new))
    with pytest.raises(mp.InputError, match=message):
        mp.read(dataset)


@pytest.mark.parametrize("name", FILES)
def test_error_names_missing_file(dataset, name):
    (dataset / name).unlink()
    with pytest.raises(mp.InputError, match=name):
        mp.read(dataset)


@pytest.fixture
def read_shuttle(tmp_path):
    """One line, listed once, in LinTim's directory layout."""

    def read(files=(), **options):
        default_files = {
            "basis/Config.cnf": 'period_length; 60\nean_model_frequency; "FREQUENCY_AS_ATTRIBUTE"',
            "timetabling/Events-periodic.giv": "".join(
                f'{n + 1}; "{("departure", "arrival")[n % 2]}"; {stop}; 1; 0; {"><"[n // 2]}; 1\n'
                for n, stop in enumerate((1, 2, 2, 1))
            ),
            "timetabling/Activities-periodic.giv": '1; "drive"; 1; 2; 8; 9\n2; "drive"; 3; 4; 8; 9',
            "timetabling/Timetable-periodic.tim": "1; 0\n2; 8\n3; 15\n4; 23\n",
        }
        for name, text in (default_files | dict(files)).items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return mp.read(tmp_path, **options)

    return read


def test_line_listed_once_is_repeated_at_its_frequency(read_shuttle):
    assert "lintim_line_concept_missing" in list_codes(read_shuttle())
    concept = {"line-planning/Line-Concept.lin": "1; 1; 1; 2\n7; 1; 1; 0\n"}
    net = read_shuttle(concept)
    assert net.events.filter(trip="1>2")["time"].to_list() == [30, 38]
    assert (analyze(net).cycle_time, net.warnings) == (4 * (8 + 5), ())
    config = "period_length; 60\nean_model_frequency; FREQUENCY_AS_MULTIPLICITY"
    net = read_shuttle(concept | {"basis/Config.cnf": config})
    assert net.events.height == 4
    assert get_diagnostic_values(net, "lintim_frequencies_ignored")["frequencies"] == (("1", 2),)


@pytest.mark.parametrize(
    ("names", "expected_names"),
    [
        (["Aby, Market", "Aby, Pier"], ["Aby, Market", "Aby, Pier"]),
        (["Aby, north", "Aby, south"], ["Aby, north", "Aby, south"]),
        (["Aby, Market", "Cove"], ["Aby, Market", "Cove"]),
        (["Aby, near the market", "Cove"], ["Aby", "Cove"]),
    ],
)
def test_stop_description_after_comma_is_removed(read_shuttle, names, expected_names):
    stops = "".join(f"{id}; S{id}; {name}; 0; 0\n" for id, name in enumerate(names, 1))
    assert read_shuttle({"basis/Stop.giv": stops}).events["stop"].to_list()[:2] == expected_names


def test_error_names_all_missing_files(dataset):
    for name, message in (
        ("Timetable", r"Timetable\.csv is"),
        ("Config", r"and Timetable\.csv are"),
    ):
        (dataset / f"{name}.csv").unlink()
        with pytest.raises(mp.InputError, match=f"{message} missing"):
            mp.read(dataset)


@pytest.mark.parametrize(
    ("config", "period", "minimum"),
    [
        ("period_length; 3600", 60, 2),
        ("period_length; 1440", 1440, 120),
        ("period_length; 3600\ntime_units_per_minute; 1", 3600, 120),
    ],
)
def test_period_without_unit_is_in_seconds_only_if_minutes_are_implausible(
    tmp_path, config, period, minimum
):
    files = {
        "Config.csv": config,
        "Events.csv": '1; "departure"; 1; 1; >; 1\n2; "arrival"; 2; 1; >; 1',
        "Activities.csv": '1; "drive"; 1; 2; 120; 150',
        "Timetable.csv": "1; 0\n2; 120",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    net = mp.read(tmp_path)
    assert (net.period, net.activities["minimum"].to_list()) == (period, [minimum])
    assert ("lintim_seconds_assumed" in [item.code for item in net.diagnostics]) == (period == 60)
