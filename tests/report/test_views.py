import subprocess
import sys
from copy import replace

import numpy as np
import polars as pl
import pytest

import maxplus as mp
from maxplus._utils.diagnostics import Edit, StoredAssumption
from maxplus._utils.formatting import format_duration
from maxplus.report.html_renderer import render_html
from maxplus.report.terminal_renderer import SCREEN_HEIGHT, print_view
from maxplus.report.view import (
    Bullets,
    Column,
    Deferred,
    Fact,
    Form,
    Paragraph,
    Section,
    Table,
    TimeGrid,
    View,
)
from maxplus.report.views.analysis import make_circuit_table
from maxplus.report.views.networks import sort_assumptions

MARKUP = "[bold]<b>\x1b[2J"


@pytest.fixture
def render_text(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")

    def render_view(view, form):
        if form is Form.REPORT:
            return render_html(view)
        print_view(view, verbose=form is Form.VERBOSE)
        return capsys.readouterr().out

    return render_view


@pytest.mark.parametrize("form", list(Form))
def test_renderers_escape_text_in_every_node(render_text, form):
    blocks = [
        Paragraph(MARKUP),
        Bullets([MARKUP]),
        Table(pl.DataFrame({MARKUP: [MARKUP]})),
        TimeGrid(MARKUP, [MARKUP], [np.array([425.0])]),
    ]
    view = View(
        headline=MARKUP,
        caveats=MARKUP,
        facts=[Fact(MARKUP, MARKUP)],
        sections=[Section(MARKUP, blocks)],
    )
    escaped = r"[bold]&lt;b&gt;\x1b[2J" if form is Form.REPORT else r"[bold]<b>\x1b[2J"
    text = render_text(view, form)
    assert text.count(escaped) == 11
    assert "\x1b" not in text


@pytest.mark.parametrize("form", list(Form))
def test_deferred_node_is_built_only_for_its_form(render_text, form):
    built_forms = []

    def make_deferred(target):
        def build_sections():
            built_forms.append(target)
            return [Section(target.name, [Paragraph("text")])]

        return Deferred(build_sections, forms=target)

    text = render_text(View(headline="h", sections=list(map(make_deferred, Form))), form)
    assert built_forms == [form]
    assert form.name in text


@pytest.mark.parametrize(
    ("form", "row_count"), [(Form.SCREEN, 3), (Form.VERBOSE, 50), (Form.REPORT, 200)]
)
def test_table_formats_rows_up_to_limit_of_form(render_text, form, row_count):
    frame = pl.DataFrame({"minutes": [1.5] * 300, "unset": [None] * 300})
    columns = [Column("minutes", "delay", format_duration), Column("unset", "unset")]
    view = View(headline="h", sections=[Section("Delays", [Table(frame, columns, 3)])])
    text = render_text(view, form)
    assert text.count("1 min 30 s") == row_count
    assert "--save" in text and "unset" not in text


def test_screen_drops_optional_sections_before_cutting_lists(render_text):
    items = Bullets([f"item {index}" for index in range(30)])
    sections = [Section("First", [items]), Section("Optional", [items], is_optional=True)]
    text = render_text(View(headline="h", sections=sections), Form.SCREEN)
    assert "item 29" in text and "Optional" not in text


def test_screen_cuts_lists_to_fit(render_text):
    sections = [Section(title, [Bullets(["item"] * 100)]) for title in "ABC"]
    lines = render_text(View(headline="h", sections=sections), Form.SCREEN).splitlines()
    assert len(lines) == SCREEN_HEIGHT
    assert sum("more items" in line for line in lines) == 3


def test_time_grid_wraps_into_panels_within_width(render_text):
    grid = TimeGrid("trip", ["Aby"], [600.0 + np.arange(30)])
    text = render_text(View(headline="h", sections=[Section("Times", [grid])]), Form.VERBOSE)
    assert max(map(len, text.splitlines())) <= 80
    assert [word for word in text.split() if ":" in word] == [f"10:{m:02}" for m in range(30)]


def test_sort_assumptions_orders_by_diagnostic_type_not_text(regional):
    edited = regional.with_minimum(0, 9)
    (edit,) = (item for item in edited.diagnostics if isinstance(item, Edit))
    general, of_result = StoredAssumption(text="What if: no edit."), StoredAssumption(text="Own.")
    net = replace(edited, diagnostics=(general, edit))
    sentences = sort_assumptions([general, edit, of_result], net)
    assert sentences == (str(edit), str(of_result), str(general))


def test_terminal_output_imports_no_plotly_or_jinja2():
    script = (
        "import sys; from maxplus.cli import main; main(sys.argv[1:], standalone_mode=False); "
        "sys.exit('plotly' in sys.modules or 'jinja2' in sys.modules)"
    )
    command = [sys.executable, "-c", script, "analyze", mp.examples.path("regional"), "--verbose"]
    process = subprocess.run(command, capture_output=True, check=True)
    assert b"The timetable is stable" in process.stdout


def test_circuit_table_merges_repeats_of_line():
    # Every half hour, 50 minutes each way and 8 to turn: two equal circuits of two vehicles.
    calls = {
        "trip": ["out", "out", "back", "back"],
        "line": "S1",
        "stop": ["Aby", "Dale", "Dale", "Aby"],
        "arrival": [None, 470, None, 530],
        "departure": [420, None, 480, None],
        "every": 30,
    }
    analysis = mp.network.analyze(mp.network.build(calls, period=60, turnaround=8, running=100))
    (label,) = make_circuit_table(analysis.bottlenecks).frame.filter(cycle_time=58)["circuit"]
    assert label.endswith("×2")
