import math
import re

import numpy as np
import pytest

import maxplus as mp
from maxplus import report
from maxplus.network import Network, analyze, propagate

EPSILON = -math.inf


def get_trace(figure, name):
    (match,) = (trace for trace in figure.data if trace.name == name)
    return match


def split_segments(trace):
    """Return the separate polylines of `trace`, each as (x, y, x, y, …)."""
    points = np.column_stack([trace.x, trace.y])
    parts = np.split(points, np.flatnonzero(np.isnan(points[:, 0])) + 1)
    return {tuple(part[:-1].ravel().tolist()) for part in parts if len(part)}


def get_stop_positions(figure):
    return dict(zip(figure.layout.yaxis.ticktext, figure.layout.yaxis.tickvals, strict=True))


def test_time_distance_draws_trains_in_every_period(regional):
    figure = report.time_distance(regional, line="RE1", start=0, end=120)
    positions = get_stop_positions(figure)
    assert positions == {"Norhaven": 0, "Elmstead": 11, "Varden": 21, "Oakmere": 31, "Sandwick": 42}
    drawn = split_segments(get_trace(figure, "RE1"))
    assert {(33, 0, 45, 11), (93, 0, 105, 11), (-3, 21, 2, 21), (117, 21, 122, 21)} < drawn
    assert not any(x1 < 0 or x0 > 120 for x0, _, x1, _ in drawn)


def test_time_distance_highlights_critical_circuit(regional):
    figure = report.time_distance(analyze(regional), stops=["Varden", "Oakmere", "Reed Quay"])
    end = get_stop_positions(figure)["Reed Quay"]
    assert split_segments(get_trace(figure, "critical turnarounds")) == {
        (27, end, 33, end),
        (87, end, 93, end),
    }
    highlighted = split_segments(get_trace(figure, "critical circuit"))
    assert highlighted < split_segments(get_trace(figure, "R4"))
    assert {x0 for x0, y0, _, y1 in highlighted if y0 == 0 < y1} == {6, 66}


def test_time_distance_draws_late_train_at_actual_times(regional):
    figure = report.time_distance(propagate(regional, {("RE1 south Elmstead dep", 2): 4}))
    # It leaves at 2:50 for 2:46, and makes up the run's one minute of slack.
    assert split_segments(get_trace(figure, "running late")) == {
        (165, 11, 170, 11),
        (170, 11, 180, 21),
        (180, 21, 182, 21),
    }
    assert list(get_trace(figure, "primary delay").x) == [170]


def test_time_distance_between_stops_shows_names_single_track_and_violations():
    assumptions = mp.examples.path("varden-track")
    net = mp.read(mp.examples.path("varden"), assumptions=assumptions, shifts={"R3 up": 5})
    figure = report.time_distance(
        analyze(net), between=("Glen Arrow", "Varden"), start=-10, end=110
    )
    positions = get_stop_positions(figure)
    assert list(positions) == ["Glen Arrow", "Highcombe", "Larkfield", "Thornby", "Varden"]
    assert {annotation.text for annotation in figure.layout.annotations} == {"R3 up", "R3 down"}
    assert np.nanmax(get_trace(figure, "single track").y) == positions["Thornby"]
    violations = get_trace(figure, "violation")
    assert list(violations.x) == [31, 91] and set(violations.y) == {positions["Larkfield"]}
    assert figure.layout.xaxis.ticktext[:2] == ("23:50", "0:00")


def test_network_map_uses_coordinates(regional):
    figure = report.network_map(analyze(regional))
    (critical,) = (trace for trace in figure.data if (trace.name or "").startswith("Critical, 51"))
    varden, thornby, larkfield, oakmere, quay = (0, 9), (11, 12), (24, 19), (5, -8), (15, -13)
    links = (varden, thornby), (thornby, larkfield), (varden, oakmere), (oakmere, quay)
    assert {frozenset((segment[:2], segment[2:])) for segment in split_segments(critical)} == set(
        map(frozenset, links)
    )
    assert set(figure.data[-1].text) == set(regional.stops["stop"])


def test_network_map_without_coordinates_is_schematic():
    figure = report.network_map(mp.read(mp.examples.path("timetable")))
    assert "schematic" in figure.layout.title.text
    points = np.column_stack([figure.data[1].x, figure.data[1].y])
    distances = np.linalg.norm(points - points[:, None], axis=2)
    assert np.sort(distances)[:, 1].min() > 0.05 * distances.max()


def test_slack_counts_activities_by_class():
    net = Network.from_arrays([0] * 4, [1] * 4, [11, 10, 9, 5], [0] * 4, [0, 10], kind="run")
    shares = {trace.name: list(trace.x) for trace in report.slack(net).data}
    assert shares == {name: [0.25] for name in ("negative", "none", "1 to 2 min", "5 min or more")}


def test_delay_by_period_splits_primary_and_knock_on():
    # A circuit with 4 minutes of slack, in two halves.
    net = Network.from_arrays([0, 1], [1, 0], [28, 28], [0, 1], [0, 30], 60)
    primary, knock_on, largest = report.delay_by_period(propagate(net, {0: 9})).data
    assert (list(primary.x), list(primary.y)) == ([0, 1, 2], [9, 0, 0])
    assert (list(knock_on.y), list(largest.y)) == ([7, 8, 1], [9, 5, 1])
    assert len(report.delay_by_period(propagate(net, {0: 4000})).data[0].x) <= 200


def test_delay_by_period_axis_covers_every_period(regional):
    net = Network.from_arrays([0, 1], [1, 0], [28, 28], [0, 1], [0, 30], 60)
    results = (
        mp.network.simulate(regional, runs=5, periods=4, warmup=7),
        mp.network.compare(regional, regional, runs=5),
        *(propagate(net, {0: delay}) for delay in (9, 4000, 7206)),
    )
    for figure in map(report.delay_by_period, results):
        x = np.concatenate([trace.x for trace in figure.data])
        low, high = figure.layout.xaxis.range
        assert low < x.min() <= x.max() < high
    assert report.delay_by_period(results[0]).layout.xaxis.tickvals == (7, 8, 9, 10)


def test_punctuality_lists_worst_first(regional):
    result = mp.network.simulate(regional, runs=50)
    figure = report.punctuality(result, by="stop", threshold=5)
    shares = dict(result.stops["stop", "punctual_5"].rows())
    drawn = list(figure.data[0].x)
    assert drawn == sorted(drawn) == [100 * shares[stop] for stop in figure.layout.yaxis.ticktext]
    assert (
        list(report.delay_by_period(result).data[0].y) == result.by_period["mean_delay"].to_list()
    )


MATRIX = np.array([[1, 2, EPSILON], [4, 3, EPSILON], [0, EPSILON, 2.5]])


@pytest.mark.parametrize(
    "convert", [np.array, mp.Matrix, mp.SparseMatrix.from_dense, np.ndarray.tolist]
)
def test_event_graph_and_graphviz_highlight_critical_arcs(convert):
    text = report.graphviz(convert(MATRIX))
    arcs = re.findall(r'(\d) -> (\d) \[label="(.*?)"(, color)?', text)
    # The circuit through both nodes ties with the loop.
    assert {arc[:3] for arc in arcs if arc[3]} == {
        ("0", "1", "4"),
        ("1", "0", "2"),
        ("1", "1", "3"),
    }
    assert len(arcs) == 6
    figure = report.event_graph(convert(MATRIX))
    assert (
        len(split_segments(get_trace(figure, "critical graph")))
        == len(split_segments(get_trace(figure, "other arcs")))
        == 3
    )


def test_graphviz_escapes_names():
    net = Network.from_arrays([0], [0], [1.5], [2], names=['a"];\n<b>&lt;\\N\\'])
    assert report.graphviz(net).splitlines()[2:4] == [
        r'  0 [label="a\"];\n<b>&amp;lt;\\N\\", color="#d1352b", penwidth=2];',
        '  0 -> 0 [label="1.5 ••", color="#d1352b", penwidth=2];',
    ]


def test_event_graph_of_large_graph_draws_critical_part():
    ring = np.arange(1000)
    arcs = np.append(ring, 5), np.append(np.roll(ring, -1), 5)
    figure = report.event_graph(Network.from_arrays(*arcs, [1] * 1000 + [2], [1] * 1001))
    assert sorted(figure.data[-1].hovertext) == ["4", "5", "6"]
    with pytest.raises(mp.LimitError, match="300 nodes"):
        report.event_graph(Network.from_arrays(*arcs, [2] * 1000 + [1], [1] * 1001))


def test_staircase_has_terms_as_corners():
    corners = report.staircase(mp.Series(p=[(0, 1)], q=[(2, 5)], r=(3, 4)), events=9).data[-1]
    assert list(zip(corners.x, corners.y, strict=True)) == [(0, 1), (2, 5), (5, 9), (8, 13)]
    extremes = [mp.Series.EPSILON, mp.Series.TOP, mp.Series.from_dates([1], closed=True)]
    for series in (
        *extremes,
        extremes,
        mp.SeriesMatrix([extremes]),
        mp.Series.monomial(2**62, -(2**62)),
    ):
        layout = report.staircase(series).layout
        assert np.isfinite([layout.xaxis.range, layout.yaxis.range]).all()
    with pytest.raises(mp.LimitError, match="5,000 steps"):
        report.staircase(mp.Series(q=[(0, 0)], r=(1, 1)), events=10**15)


def test_gantt_has_bar_for_each_occupation(three_trains):
    timing = mp.plans.optimize(three_trains, 2)
    figure = report.gantt(timing)
    rows = figure.layout.yaxis.ticktext
    drawn = {
        (rows[int(y)], bars.name, int(cycle), start, round(start + length, 9))
        for bars in figure.data
        for y, cycle, start, length in zip(bars.y, bars.text, bars.base, bars.x, strict=True)
    }
    assert drawn == set(timing.occupations.rows())


def test_corridor_draws_bounds_and_speeds(three_trains):
    timing = mp.plans.optimize(three_trains, 2)
    table, figure = timing.corridor("t1"), report.corridor(timing, "t1")
    assert list(get_trace(figure, "corridor").x) == [*table["earliest"], *table["latest"][::-1]]
    assert list(figure.data[-1].y) == pytest.approx([*table["speed"][1:], 0])
    run = mp.plans.simulate(three_trains, 2, blocks=[mp.plans.Block("t3", 6, 46)])
    speeds = report.corridor(run, "t3").data[-1]
    standing = np.flatnonzero(speeds.y[:-1] == 0)[0]
    assert list(speeds.x[standing : standing + 2]) == pytest.approx([6, 46])


def test_bus_timetable_draws_deadlines_and_peaks(angers):
    figure = report.bus_timetable(angers)
    deadlines = get_trace(figure, "deadline, with the number of buses that must have left")
    assert (deadlines.x[1], deadlines.text[1]) == (7 * 60 + 10, "5")
    assert (7 * 60 + 40, 33, 7 * 60 + 42, 33) in split_segments(get_trace(figure, "peak"))
    starts = sorted(
        segment[0] for segment in split_segments(get_trace(figure, "buses")) if segment[1] == 0
    )
    assert starts == angers.departures["x1"].tolist()


def test_figures_reject_invalid_arguments(regional, angers, three_trains):
    untimed = Network.from_arrays([0], [0], [1], [1])
    simulation = mp.network.simulate(regional, runs=2)
    for call, message in [
        (lambda: report.time_distance(regional, line="RE2"), 'Did you mean "RE1"'),
        (lambda: report.time_distance(regional, stops=["Vardon", "Copley"]), 'mean "Varden"'),
        (lambda: report.time_distance(regional, stops="Varden"), "at least two"),
        (lambda: report.time_distance(regional, start=5, end=5), "after start"),
        (lambda: report.time_distance(regional, start=0, end=1e9), "shorter window"),
        (lambda: report.time_distance(untimed), "needs times"),
        (lambda: report.network_map(untimed), "no stops"),
        (lambda: report.slack(untimed), "no times"),
        (lambda: report.slack(regional, by="stop"), "one of"),
        (lambda: report.punctuality(simulation, threshold=4), "3 or 5"),
        (lambda: report.bus_timetable(angers, line="7"), "no line"),
        (lambda: report.corridor(mp.plans.optimize(three_trains), "t9"), "t9"),
    ]:
        with pytest.raises(mp.MaxPlusError, match=message):
            call()


@pytest.mark.parametrize("name", sorted({*report.__all__} - {"write", "corridor"}))
@pytest.mark.parametrize("argument", [None, "text", 3, [], {}])
def test_figures_reject_wrong_result_type(name, argument):
    with pytest.raises(mp.InputError):
        getattr(report, name)(argument)


def test_network_map_lists_single_stop_circuit_in_legend(regional):
    figure = report.network_map(
        analyze(regional.without(["run", "dwell", "turnaround", "transfer"]))
    )
    (critical,) = (trace for trace in figure.data if (trace.name or "").startswith("Critical"))
    assert (critical.mode, len(critical.x)) == ("markers", 1)
