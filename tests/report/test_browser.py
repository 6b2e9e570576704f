import shutil

import pytest

import maxplus as mp

SCRIPT = "</script><b>"
# Markup in plotly's labels: a link, an entity, a template and TeX.
LABEL = "<a href=x>&lt;%{x}$1$"


@pytest.fixture(scope="module")
def browser():
    executable = shutil.which("chromium") or shutil.which("chromium-browser")
    if executable is None:
        pytest.skip("Chromium is not installed")
    playwright = pytest.importorskip("playwright.sync_api")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=executable)


@pytest.fixture
def open_report(browser, cli, tmp_path):
    """Open a command's report. At the end, assert that it logged no error and made no request."""
    context, problems, file = browser.new_context(offline=True), [], tmp_path / "report.html"

    def open_page(*command):
        cli(*command, "--report", file)
        page = context.new_page()
        page.on(
            "console",
            lambda message: message.type in ("error", "warning") and problems.append(message.text),
        )
        page.on("pageerror", problems.append)
        page.on(
            "request", lambda request: request.url == file.as_uri() or problems.append(request.url)
        )
        page.goto(file.as_uri())
        page.wait_for_selector("body.drawn")
        return page

    yield open_page
    context.close()
    assert problems == []


def assert_figures_show_names(page, figure_count, names):
    assert page.locator("figure").count() == figure_count
    for figure in page.locator("figure").all():
        assert figure.locator(".trace path").count() > 0
        assert figure.bounding_box()["height"] > 150
    figure_texts, page_text = (
        page.locator("figure text").all_text_contents(),
        page.inner_text("main"),
    )
    for name in names:
        assert any(name in text for text in figure_texts)
        assert name in page_text
    assert page.locator("b, a, tspan[style*=bold]").count() == 0


@pytest.fixture(scope="module")
def railway(copy_with_replacements):
    return copy_with_replacements("regional", {"Varden": SCRIPT, "R4": LABEL})


def test_analysis_report_draws_figures_with_literal_names(open_report, railway):
    page = open_report("analyze", railway)
    assert_figures_show_names(page, 6, [SCRIPT, LABEL])
    assert page.title() == f"{SCRIPT} regional railway"
    assert page.locator("p").first.inner_text().startswith("The timetable is stable")
    assert [text.partition(":")[0] for text in page.locator("h2").all_inner_texts()] == [
        "Bottleneck",
        "The slowest circuits that share no event",
        "To lower the cycle time towards 48 min",
        "Figures",
        "Tightest buffers",
        "Busiest corridors",
        "Vehicles by line",
        "Assumptions",
    ]
    buttons = page.locator("figure").first.locator(".modebar-btn").all()
    assert not [
        button for button in buttons if "share" in button.get_attribute("data-title").lower()
    ]
    assert len(buttons) == 5

    # The first of the map's stops is its busiest junction.
    hover_text = page.evaluate(
        """async () => {
            const map = document.querySelector("figure");
            Plotly.Fx.hover(map, [{curveNumber: 1, pointNumber: 0}]);
            await new Promise((done) => setTimeout(done, 100));
            return map.querySelector(".hovertext").textContent;
        }"""
    )
    assert hover_text == SCRIPT


def test_report_is_under_3_mb_and_fits_phone(open_report, tmp_path):
    railway = mp.examples.path("varden"), "--assumptions", mp.examples.path("varden-track")
    page = open_report("analyze", *railway, "--corridor", "Norhaven", "Sandwick")
    assert (tmp_path / "report.html").stat().st_size < 3e6
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 375
    assert "RE1 south" in page.locator("figure").first.locator(".annotation").all_text_contents()
    assert (
        page.locator("dt").first.bounding_box()["y"] < page.locator("dd").first.bounding_box()["y"]
    )


def test_dispatch_report_draws_figures(open_report, railway):
    page = open_report("dispatch", railway, "--delay", "RE1 south Elmstead dep=12", "--weight", 100)
    assert_figures_show_names(page, 5, [SCRIPT, LABEL])


def test_comparison_report_draws_figures(open_report, railway):
    assert_figures_show_names(
        open_report("compare", railway, railway, "--runs", 20), 5, [SCRIPT, LABEL]
    )


def test_bus_timetable_report_draws_figures(open_report, copy_with_replacements):
    assert_figures_show_names(
        open_report("jit", copy_with_replacements("angers", {"Montreuil": SCRIPT, "Foch": LABEL})),
        2,
        [SCRIPT, LABEL],
    )


def test_plan_report_draws_figures(open_report, copy_with_replacements):
    spellings = ("t3", f'"{SCRIPT}"'), ("t1", f'"{LABEL}"')
    keys = {f".{old}]": f".{new}]" for old, new in spellings}
    file = copy_with_replacements(
        "three-trains", keys | {f'"{old}"': new for old, new in spellings}
    )
    assert_figures_show_names(
        open_report("plan", file, "--cycles", 2, "--block", f"{SCRIPT}:6-46"), 7, [SCRIPT, LABEL]
    )


def test_report_without_stops_draws_event_graph(open_report, tmp_path):
    net = mp.network.Network.from_arrays([0, 1], [1, 0], [3, 4], [1, 1], names=[SCRIPT, LABEL])
    mp.write(net, tmp_path / "net")
    assert_figures_show_names(open_report("analyze", tmp_path / "net"), 1, [SCRIPT, LABEL])
