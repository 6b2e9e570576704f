import pickle
from dataclasses import replace
from pathlib import Path

import pytest

import maxplus as mp
from maxplus import jit


def solve_departures(problem, method="dates"):
    return jit.solve(problem, method=method).to_dict()["departures"]


def make_line(name, departures=3, **options):
    """Return a loop of three stops that are 5 minutes apart, with one bus per departure."""
    stops = [jit.Stop(f"{name}{s}", 5, buses=departures * (s == 0)) for s in range(3)]
    return jit.Line(name, departures, stops, **{"min_headway": 10, "max_headway": 10} | options)


def find_conflict_locations(lines, constraints):
    with pytest.raises(mp.InfeasibleError) as error:
        jit.solve(jit.Problem(lines, constraints))
    return [text.partition(":")[0] for text in error.value.constraints]


BOTH_METHODS = pytest.mark.parametrize("method", ["dates", "series"])


@BOTH_METHODS
def test_angers_example_matches_published_times(angers, published_times, method):
    assert sum(map(len, published_times.values())) == 372
    assert solve_departures(angers, method) == published_times


@BOTH_METHODS
def test_angers_reference_file_matches_published_times(published_times, method):
    problem = mp.formats.read_lines(Path(__file__).parents[1] / "reference" / "angers.toml")
    assert solve_departures(problem, method) == published_times


@BOTH_METHODS
def test_untimed_stop_follows_previous_stop(method):
    first, second, third = make_line("a").stops
    untimed = replace(make_line("a"), stops=[first, replace(second, timing_point=False), third])
    deadlines = [jit.Deadline("a0", {"7:00": 1}), jit.Deadline("a2", {"7:30": 1})]
    assert solve_departures(jit.Problem([make_line("a")], deadlines), method)["a1"] == [
        445,
        455,
        465,
    ]
    assert solve_departures(jit.Problem([untimed], deadlines), method)["a1"] == [425, 435, 445]


@BOTH_METHODS
def test_headways_vary_by_time_of_day(method):
    max_headway = {"6:00": 30, "7:00": 10, "7:20": 30}
    problem = jit.Problem(
        [make_line("a", 6, min_headway=0, max_headway=max_headway)],
        [jit.Deadline("a2", {"6:20": 1})],
    )
    # After 6:50 the next bus is due at 7:10, which is 10 minutes into the 7:00 band, not at 7:20.
    assert solve_departures(problem, method)["a2"] == [380, 410, 430, 440, 470, 500]
    min_headway = {"6:00": 20, "7:00": 5}
    problem = jit.Problem(
        [make_line("a", 5, min_headway=min_headway, max_headway=None)],
        [jit.Deadline("a2", {"7:05": 5})],
    )
    assert solve_departures(problem, method)["a2"] == [375, 395, 415, 420, 425]


@BOTH_METHODS
@pytest.mark.parametrize(
    ("departures", "expected"),
    [
        (None, [427, 437, 447]),
        ([(2, 0)], [407, 417, 427]),
        ([(0, 1), 2], [427, 437, 447]),
        ([], [540, 550, 560]),
    ],
)
def test_connection_applies_to_listed_departures(method, departures, expected):
    constraints = [
        jit.Deadline("a2", {"9:00": 1}),
        jit.Deadline("b2", {"7:10": 1}),
        jit.Connection("a2", "b2", 3, departures=departures),
    ]
    assert (
        solve_departures(jit.Problem([make_line("a"), make_line("b")], constraints), method)["a2"]
        == expected
    )


@BOTH_METHODS
@pytest.mark.parametrize(
    ("ends", "main", "expected", "transfer"),
    [
        (("a2", "b2"), "from", [436, 461, 486], ["a 07:00 a2 dep", "b 07:06 b2 dep"]),
        (("b2", "a2"), "to", [428, 453, 478], ["b 06:58 b2 dep", "a 07:00 a2 dep"]),
    ],
)
def test_main_line_is_scheduled_first(method, ends, main, expected, transfer):
    lines = [make_line("a"), make_line("b", min_headway=25, max_headway=25)]
    constraints = [
        jit.Deadline("a2", {"7:00": 1}),
        jit.Connection(*ends, 2, departures=[1], max_wait=4, main=main),
    ]
    timetable = jit.solve(jit.Problem(lines, constraints), method=method)
    assert timetable.departures["a2"].tolist() == [420, 430, 440]
    assert timetable.departures["b2"].tolist() == expected
    net = timetable.to_network()
    row = net.activities.filter(kind="transfer").row(0, named=True)
    assert net.events["name"].gather([row["source"], row["target"]]).to_list() == transfer
    assert timetable.explain("b2", 0)[-1].place == "connection[1]"


def test_main_lines_may_form_chain_but_not_cycle():
    lines, deadline = [make_line(name) for name in "abc"], jit.Deadline("a2", {"7:00": 1})
    chain = [jit.Connection(a, b, max_wait=1, main="from") for a, b in (("b2", "c2"), ("a2", "b2"))]
    assert solve_departures(jit.Problem(lines, [deadline, *chain]))["c2"] == [422, 432, 442]
    with pytest.raises(mp.InputError, match=r"connection\[1\].*cannot follow itself"):
        jit.Problem(lines, [*chain, jit.Connection("c2", "a2", max_wait=1, main="from")])


def test_main_line_is_not_moved_by_other_line():
    constraints = [
        jit.Deadline("a2", {"7:00": 1}),
        jit.Connection("b2", "a2", 2, departures=[0], max_wait=4, main="to"),
        jit.Connection("a2", "b2"),
    ]
    assert {"connection[1]", "connection[2]"} <= set(
        find_conflict_locations([make_line("a"), make_line("b")], constraints)
    )


@BOTH_METHODS
def test_max_travel_spans_connection(method):
    constraints = [
        jit.MaxTravel("a0", "b2", 20),
        jit.Deadline("a0", {"7:00": 1}),
        jit.Deadline("a2", {"9:00": 1}),
        jit.Connection("a1", "b1", departures=[(0, 1)]),
    ]
    assert solve_departures(jit.Problem([make_line("a"), make_line("b")], constraints), method)[
        "b2"
    ] == [430, 440, 450]


def test_times_in_seconds_are_exact():
    stops = [jit.Stop("p", 1 / 3, buses=2), jit.Stop("q", 0.1)]
    problem = jit.Problem(
        [jit.Line("a", 2, stops, min_headway=0.25)], [jit.Deadline("q", {"7:00:30": 2})]
    )
    assert (jit.solve(problem).departures["p"] * 60).round(6).tolist() == [25195, 25210]


def test_infeasible_error_lists_minimal_locations():
    late = jit.Deadline("a2", {10**9: 3})
    headways = ["line[1].min_headway", "line[1].max_headway"]
    # Decreasing the dates from this deadline by a millisecond per step would take too long.
    assert (
        find_conflict_locations([make_line("a", min_headway=10 + 1 / 60_000)], [late]) == headways
    )
    assert find_conflict_locations([make_line("a", min_headway=11)], []) == headways
    assert find_conflict_locations([make_line("a")], [late, jit.MaxTravel("a0", "a2", 9)]) == [
        "line[1].stops",
        "max_travel[1]",
    ]
    assert find_conflict_locations([make_line("a")], [late, jit.Peak("a1", 400, 409, 2)]) == [
        headways[0],
        "peak[1]",
    ]
    assert find_conflict_locations([make_line("a")], [late, jit.Peak("a1", 400, 900, 4)]) == [
        "peak[1]"
    ]
    early = jit.Deadline("a0", {"6:00": 3})
    assert find_conflict_locations([make_line("a")], [early, jit.Peak("a0", "7:00", "8:00")]) == [
        "deadline[1]",
        "peak[1]",
    ]
    assert find_conflict_locations([make_line("a", earliest="5:50")], [early]) == [
        headways[0],
        "line[1].earliest",
        "deadline[1]",
    ]
    assert (
        find_conflict_locations([make_line("a")], [jit.Deadline("a1", {4: 1})])[0]
        == "no bus leaves before 0"
    )


def test_unbounded_error_lists_departures():
    problem = jit.Problem(
        [make_line("a", max_headway=None), make_line("b")], [jit.Deadline("a1", {"7:00": 2})]
    )
    with pytest.raises(jit.UnboundedError) as error:
        jit.solve(problem)
    expected = {"a0": 2, "a1": 2, "a2": 0, "b0": 0, "b1": 0, "b2": 0}
    assert pickle.loads(pickle.dumps(error.value)).departures == expected
    assert 'line "a": departure 2 at a0 and a1' in str(error.value)
    assert 'line "b": departures 0 to 2 at every stop' in str(error.value)


def test_decreasing_deadline_count_gives_diagnostic():
    problem = jit.Problem([make_line("a")], [jit.Deadline("a2", {"7:00": 2, "8:00": 1})])
    (diagnostic,) = jit.solve(problem).diagnostics
    assert diagnostic.code == "decreasing_deadline_count"
    assert diagnostic.values == {
        "location": "deadline[1]",
        "time": 480,
        "count": 1,
        "earlier_count": 2,
    }
    assert problem.warnings == (str(diagnostic),)


def test_long_dwell_gives_diagnostic():
    deadlines = [jit.Deadline("a0", {"7:00": 1}), jit.Deadline("a2", {"7:30": 1})]
    (diagnostic,) = jit.solve(jit.Problem([make_line("a")], deadlines)).diagnostics
    assert diagnostic.code == "long_bus_dwells"
    assert diagnostic.values == {"limit": 10, "count": 3, "longest": (("a1", 20, 0),)}


def test_explain_returns_chain_of_binding_constraints(timetable):
    # 6:42 + 43 min of running = 7:25, which is 5 min before the eighth bus, due at 7:30.
    assert [(s.stop, s.departure, s.time, s.place) for s in timetable.explain("x7", 0)] == [
        ("x7", 0, 402, "line[1].stops"),
        ("x1", 6, 445, "line[1].min_headway"),
        ("x1", 7, 450, "deadline[1]"),
    ]
    assert (
        str(timetable.explain("x1", 7)[0])
        == "x1@7 at 7:30: by 7:30, 8 buses have left Montreuil (x1) (deadline[1])"
    )
    with pytest.raises(mp.InputError, match="at most 13"):
        timetable.explain("x1", 14)


def test_to_network_propagates_delay(timetable):
    net = timetable.to_network()
    # Bus 0 waits at no stop from Jean Vilar until Montreuil, and connects at Foch without slack.
    feeder = net.events.filter(stop_id="x22", type="departure")["name"][0]
    assert feeder == "Val d'or - St Barthélemy 06:34 Foch dep"
    assert (
        mp.network.recovery_times(net, feeder)[net.event("Montreuil - Jean Vilar 06:42 Foch dep")]
        == 0
    )
    assert mp.network.propagate(net, {feeder: 3}).knock_on > 3
    assert net.activities["kind"].value_counts().sort("kind").rows() == [
        ("dwell", 10 * 14 + 10 * 17),
        ("headway", 12 * 13 + 12 * 16),
        ("run", 372),
        ("transfer", 2 * 14),
        ("turnaround", 2 * 8 + 2 * 11),
    ]


def test_timetable_supports_pickle_and_repr(timetable, published_times):
    copy = pickle.loads(pickle.dumps(timetable))
    assert copy.problem == timetable.problem
    assert copy.departures["x5"].tolist() == published_times["x5"]
    assert repr(copy) == "<Timetable 'Angers': 2 lines, 372 departures from 6:34 to 10:47>"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jit.Stop("a", -1), "run must be at least 0"),
        (lambda: jit.Stop("a", float("nan")), "finite"),
        (lambda: jit.Stop("a", 1, buses=1, timing_point=False), "must be a timing point"),
        (lambda: jit.Stop("a", 1, lat=3), "both lat and lon"),
        (lambda: jit.Line("a", 1, [jit.Stop("a", 1)]), "has no bus"),
        (lambda: jit.Peak("a", "7:10", "7:00"), "ends before it starts"),
        (lambda: jit.Deadline("a", {"seven": 1}), "a time such as"),
        (lambda: jit.Connection("a", "b", main="from"), "needs max_wait"),
        (lambda: jit.Problem([]), "at least one Line"),
        (lambda: jit.Problem([make_line("a"), make_line("a")]), r"line\[2\].stops\[1\]: the id"),
        (lambda: jit.Problem([make_line("a")], [jit.MinHeadway(3)]), "not MinHeadway"),
        (lambda: jit.Problem([make_line("a")], [jit.Deadline("a0", {9: 4})]), "only 3 departures"),
        (lambda: jit.Problem([make_line("a")], [jit.Deadline("a0", {1e30: 1})]), "at most"),
        (
            lambda: jit.Problem([make_line("a")], [jit.Connection("a0", "a1", departures=[3])]),
            "from 0",
        ),
        (
            lambda: jit.Problem([make_line("a"), make_line("b")], [jit.MaxTravel("a0", "b1", 9)]),
            "no line",
        ),
        (lambda: jit.solve("lines.toml"), "read_lines"),
    ],
)
def test_problem_rejects_invalid_arguments(call, message):
    with pytest.raises(mp.InputError, match=message):
        call()


def test_oversized_problem_raises_limit_error():
    with pytest.raises(mp.LimitError, match="the limit is"):
        jit.Problem([make_line("a", 10**9)])
    sparse_line = make_line("a", 1000, max_headway=10**9)
    with pytest.raises(mp.LimitError, match="too large"):
        jit.solve(jit.Problem([sparse_line], [jit.Deadline("a2", {100: 1})]))
