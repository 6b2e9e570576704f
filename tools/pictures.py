"""Draw the manual's pictures into docs/images. It needs playwright and Chromium."""

import shutil
from pathlib import Path

from playwright.sync_api import sync_playwright

import maxplus as mp

IMAGE_DIRECTORY = Path(__file__).resolve().parents[1] / "docs" / "images"


def build_figures() -> dict[str, object]:
    """Return each figure by the name of its file."""
    sheet, track = map(mp.examples.path, ("varden", "varden-track"))
    baseline, shifted = (
        mp.network.analyze(mp.read(sheet, assumptions=track, shifts=shifts))
        for shifts in (None, {"R3 up": 5})
    )
    route = ["Glen Arrow", "Highcombe", "Larkfield", "Thornby", "Varden", "Oakmere", "Reed Quay"]
    machine, target = map(mp.Series.parse, ("(g0.d3).[g2.d3]*", "(g0.d10).[g1.d2]*"))
    series = {"machine": machine, "target": target, "latest input": mp.ldiv(machine, target)}
    return {
        "circuit": mp.report.time_distance(baseline, stops=route, start=0, end=120),
        "violation": mp.report.time_distance(
            shifted, between=("Varden", "Glen Arrow"), start=0, end=65
        ),
        "graph": mp.report.event_graph([[2, 5], [3, 3]]).update_layout(height=300),
        "series": mp.report.staircase(series),
    }


if __name__ == "__main__":
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for name, figure in build_figures().items():
            page.set_content(figure.update_layout(width=900).to_html(config={"staticPlot": True}))
            page.locator(".svg-container").screenshot(path=IMAGE_DIRECTORY / f"{name}.png")
