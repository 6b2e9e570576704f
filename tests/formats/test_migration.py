"""Files stored by earlier releases. The files and the expected values come from release 0.2."""

import pytest

import maxplus as mp
from maxplus.network import analyze
from tests.network.building.trips import get_diagnostic_values, list_codes

# Two trains run 2 minutes apart, and the assumptions require a headway of 3.
TIMETABLE = """train,line,stop,arrival,departure,every
1,R,A,,0:00,60
1,R,B,0:20,,60
2,R,A,,0:02,60
2,R,B,0:22,,60
"""
EVENTS = """name,time,type,stop,line,trip
1 A dep,0,departure,A,R,1
1 B arr,20,arrival,B,R,1
2 A dep,2,departure,A,R,2
2 B arr,22,arrival,B,R,2
"""
ACTIVITIES = """source,target,kind,minimum,tokens,origin,assumed,setting
1 A dep,1 B arr,run,19,0,norm,,running
2 A dep,2 B arr,run,19,0,norm,,running
1 A dep,2 A dep,headway,2,0,given,3,headway
2 A dep,1 A dep,headway,3,1,given,,headway
1 B arr,2 B arr,headway,2,0,given,3,headway
2 B arr,1 B arr,headway,3,1,given,,headway
"""


def write_directory(path, settings, events=EVENTS, activities=ACTIVITIES):
    (path / "network.toml").write_text(settings)
    (path / "events.csv").write_text(events)
    (path / "activities.csv").write_text(activities)
    return path


def assert_headways_are_conflicts(net):
    result = analyze(net)
    assert (result.stable, result.realistic, result.violations.height) == (True, True, 0)
    assert (result.cycle_time, result.uncut_cycle_time) == (5, 6)
    assert net.conflicts["activity", "duration", "assumed"].rows() == [(2, 2, 3), (4, 2, 3)]
    assert result.verdict.startswith("The timetable is stable")


def test_assumptions_file_with_fit_is_read_as_auto_with_warning(tmp_path):
    (timetable := tmp_path / "timetable.csv").write_text(TIMETABLE)
    (assumptions := tmp_path / "assumptions.toml").write_text('minima = "fit"\nheadway = 3\n')
    net = mp.read(timetable, assumptions=assumptions)
    assert get_diagnostic_values(net, "minima_rule_replaced") == {"file": str(assumptions)}
    assert net.activities.equals(mp.read(timetable, headway=3).activities)
    result = analyze(net)
    assert (result.cycle_time, result.violations.height, net.conflicts.height) == (6, 2, 0)


def test_directory_stored_with_fit_has_conflicts_and_no_violations(tmp_path):
    net = mp.read(write_directory(tmp_path, 'version = 2\nperiod = 60\n[details]\nminima = "fit"'))
    assert_headways_are_conflicts(net)
    assert get_diagnostic_values(net, "fitted_minima_as_norms") == {"count": 2}
    assert net.activities["origin"].to_list()[2:] == ["norm", "given", "norm", "given"]
    mp.write(net, tmp_path)
    assert_headways_are_conflicts(reloaded := mp.read(tmp_path))
    assert reloaded.assumptions == net.assumptions


def test_directory_stored_without_fit_has_violations(tmp_path):
    net = mp.read(write_directory(tmp_path, "version = 2\nperiod = 60\n"))
    assert (analyze(net).violations.height, net.conflicts.height) == (2, 0)


def test_version_1_reads_reduced_minima_as_norms_and_origin_as_label(tmp_path):
    net = mp.read(write_directory(tmp_path, "version = 1\nperiod = 60\n"))
    assert_headways_are_conflicts(net)
    assert net.activities["origin"].to_list()[2:] == ["given"] * 4
    mp.write(net, tmp_path)
    assert_headways_are_conflicts(mp.read(tmp_path))


STORED_SENTENCES = """
assumptions = [
    "6 activities state no tokens, and each gets the fewest that fit its minimum and the times.",
]
warnings = [
    "Not used, since the source states its own activities: headway.",
    "old/network lists its own turnarounds, so the one given is not used",
    'No activity starts or ends at "Total"',
]
"""


@pytest.mark.parametrize("sentences", ["", STORED_SENTENCES])
def test_repeated_round_trips_add_no_duplicate_sentences(tmp_path, sentences):
    activities = (
        ACTIVITIES.replace(",0,", ",,").replace(",1,", ",,").replace("run,", "transfer,", 1)
    )
    settings = f"version = 2\nperiod = 60\n{sentences}"
    write_directory(tmp_path, settings, EVENTS + "Total,22,,,,\n", activities)
    options = {"turnaround": 5, "headway": 2, "transfers": "none"}
    first = net = mp.read(tmp_path, **options)
    assert sorted(list_codes(first)) == [
        *("assumptions_unused", "isolated_events", "kinds_removed"),
        *("tokens_inferred", "turnaround_ignored"),
    ]
    for index in range(2):
        mp.write(net, tmp_path / f"copy{index}")
        net = mp.read(tmp_path / f"copy{index}", **options)
        assert (net.assumptions, net.warnings) == (first.assumptions, first.warnings)


def test_repeated_shift_is_recorded_each_time(tmp_path):
    write_directory(tmp_path, "version = 2\nperiod = 60\n")
    mp.write(mp.read(tmp_path, shifts={"R": 1}), tmp_path)
    first, second = mp.read(tmp_path, shifts={"R": 1}).assumptions
    assert first == second


def test_calibration_replaces_its_stored_sentence(tmp_path):
    calibration = mp.network.calibrate(mp.examples.path("records"))
    mp.write(mp.read(mp.examples.path("varden")), tmp_path)
    sentence = (
        "Calibrated on 600 trains of 20 days (2026-03-02 to 2026-03-27). The records cover 100.0% "
        "of the runs and dwells. 40 minima are measured, in place of the defaults."
    )
    (tmp_path / "network.toml").write_text(
        f'version = 2\nperiod = 60\nassumptions = ["{sentence}"]'
    )
    assert list_codes(mp.read(tmp_path, calibration=calibration)) == ["calibrated"]
