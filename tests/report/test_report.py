import multiprocessing
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markupsafe import escape

import maxplus as mp
from maxplus import report
from maxplus.network import Network, analyze, propagate

REGIONAL = mp.examples.path("regional")


def find_headings(page):
    return re.findall("<h2>(.*)</h2>", page)


@pytest.mark.parametrize(
    ("command", "heading"),
    [
        (
            ["delay", REGIONAL, "--delay", "RE1 south Elmstead dep=12", "--wait", 1],
            "missed connection",
        ),
        (["delay", REGIONAL, "--rank", 5], "Events, the largest knock-on"),
        (["simulate", REGIONAL, "--runs", 20], "Lines"),
        (["schedule", mp.examples.path("routes"), "--start", "6:00"], "Departures"),
        (["plan", mp.examples.path("screening"), "--cycles", 2], "As planned"),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_report_option_writes_figures_and_assumptions(cli, tmp_path, command, heading):
    file = tmp_path / "new" / "report.html"
    assert cli(*command, "--report", file, "--json").stdout.startswith("{")
    page = file.read_text(encoding="utf-8")
    assert "<figure" in page
    assert any(heading in text for text in find_headings(page))
    assert "Assumptions" in find_headings(page)


def test_failed_write_keeps_old_report(cli, tmp_path):
    file = tmp_path / "report.html"
    file.write_text("old")
    with pytest.raises(mp.InputError, match="takes a result"):
        report.write("no result", file)
    assert (
        "cannot be written" in cli("analyze", REGIONAL, "--report", file / "x.html", code=2).stderr
    )
    assert (file.read_text(), list(tmp_path.iterdir())) == ("old", [file])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork here")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_html_works_in_forked_worker(regional):
    analysis = analyze(regional)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(report.html, [analysis]).get(60) == report.html(analysis)


def test_html_of_large_feed_is_under_3_mb(shared):
    net = mp.read(shared / "data" / "gtfs" / "nyc-subway.zip", period=None)
    page = report.html(analyze(net))
    assert len(page.encode()) < 3e6
    assert page.count("<figure style") >= 4
    assert any("conflicts" in heading for heading in find_headings(page))


def test_html_with_long_names_and_many_stops_is_under_3_mb():
    count = 30_000
    events = np.arange(count)
    net = Network.from_arrays(events[:-1], events[1:], [1] * (count - 1), None, events, kind="run")
    names = pl.select(name=pl.format("{} " + "x" * 2000, pl.int_range(count)))
    net = replace(net, label_source=names.with_columns(stop="name", line="name"))
    page = report.html(propagate(net, {0: 5}))
    assert len(page.encode()) < 3e6
    assert "A figure is left out: 30,000 stops without coordinates" in page
    assert "These are the first 200 of 30,000 rows" in page


LABEL = st.sampled_from([None, "A", "B", "7"])
EVENT = st.tuples(st.integers(0, 59), LABEL, LABEL)
KIND = st.sampled_from(["run", "run", "dwell", "turnaround", "headway", "transfer", "other"])
ACTIVITY = st.tuples(st.integers(0, 3), st.integers(0, 3), st.sampled_from([1, 20, 70]), KIND)


@settings(max_examples=10)
@given(st.lists(EVENT, min_size=4, max_size=4), st.lists(ACTIVITY, max_size=6), st.booleans())
def test_html_accepts_arbitrary_small_networks(events, activities, periodic):
    activities = [activity for activity in activities if periodic or activity[0] < activity[1]]
    columns = [[activity[column] for activity in activities] for column in range(4)]
    labels = pl.DataFrame(
        events, {"time": pl.Int64, "stop": pl.String, "line": pl.String}, orient="row"
    )
    net = Network.from_arrays(
        *columns[:3], None, labels["time"], 60 if periodic else None, columns[3]
    )
    net = replace(net, label_source=labels.drop("time"))
    for result in (analyze(net), propagate(net, {0: 30}), mp.network.compare(net, net, runs=1)):
        page = report.html(result)
        assert str(escape(result.verdict)) in page
        assert "Assumptions" in find_headings(page)


def test_html_of_timing_has_orders_and_times(three_trains):
    page = report.html(mp.plans.optimize(three_trains, 2))
    assert find_headings(page) == ["Figures", "Order on each resource", "Times"]


@pytest.mark.parametrize("options", [[], ["--verbose"]])
def test_schedule_with_several_parts_shows_each_part(cli, tmp_path, options):
    routes, file = tmp_path / "routes.csv", tmp_path / "report.html"
    routes.write_text("from,to,time,vehicles\nA,B,10,1\nB,A,10,1\nC,D,7,1\nD,C,7,1\n")
    output = cli("schedule", routes, "--report", file, *options).stdout
    for text in (output, file.read_text("utf-8")):
        assert "Part 1" in text and "0:40" in text and "0:28" in text
