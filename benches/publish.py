"""Copy the tables of the last run from build/bench.md into docs/performance.md and trust.md.

A suite that did not run keeps its table, and the table of a deleted suite is dropped. The headline
rows are also copied to the top of performance.md, with a chart, and into the README.
"""

import ast
import math
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FIGURES_HEADING = "## Figures\n"
# Each headline's label, and the prefixes of the case and of the peer that identify its row. The
# peer is the strongest that does equal work in the same run.
HEADLINES = (
    ("Product, n = 1024", "`matmul`, n = 1024, float64", "`tropical-gemm`"),
    ("Kleene star, n = 1024", "`star`, n = 1024", "SciPy"),
    ("Sparse product, n = 10⁵", "Matrix × matrix, n = 10⁵", "GraphBLAS"),
    ("Exact cycle time, 10⁶ events", "`cycle_ratio`, railway of 10⁶ events", "Boost"),
    ("C A\\* B on series, 80 transitions", "C A\\* B, 80 transitions", "pure Python"),
    ("Delay simulation, Swiss railways", "`simulate`, Swiss network, 10,000 runs", "NumPy"),
    ("Optimal dispatch, Swiss railways", "TimPassLib, weight 1: `dispatch`", "HiGHS"),
    ("Retiming, Swiss railways", "Swiss Netzgrafik, steps of 0.1 min, to a gain", "HiGHS"),
    ("Bus timetable, 100 lines", "City of 100 lines, with building", "pure Python"),
)
# The suites that measure accuracy, whose tables go to trust.md.
ACCURACY_SUITES = ("Calibration and forecasts", "Vehicles")
HEADER = "| Task | Speedup | Peer |\n|---|---|---|\n"


def split_sections(text: str) -> dict[str, str]:
    """Return the sections of `text` by their titles."""
    sections = re.split(r"^### ", text, flags=re.MULTILINE)[1:]
    return {section.partition("\n")[0]: f"### {section.rstrip()}\n" for section in sections}


def read_title(suite: Path) -> str:
    """Return the title of a suite's table: the first line of its docstring."""
    docstring = ast.get_docstring(ast.parse(suite.read_text(encoding="utf-8"))) or ""
    return docstring.partition("\n")[0].rstrip(".")


def find_headlines(figures: str) -> list[tuple[str, str, str]]:
    """Return the task, the ratio and the peer of each headline that has a row."""
    rows = [
        line.removesuffix(" |").split(" | ")
        for line in figures.splitlines()
        if line.startswith("| ")
    ]
    results = []
    for task, case, peer in HEADLINES:
        matches = (row for row in rows if row[0][2:].startswith(case) and row[2].startswith(peer))
        if row := next(matches, None):
            results.append((task, row[3].rstrip("×"), re.split("[:,]| on ", row[2])[0]))
    return results


def replace_headlines(text: str, rows: list[tuple[str, str, str]]) -> str:
    """Replace the rows of the table of headlines."""
    table = HEADER + "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return re.sub(re.escape(HEADER) + r"(\|.*\n)*", lambda _: table, text)


def draw_chart(rows: list[tuple[str, str, str]]) -> str:
    """Draw the ratios as bars on a logarithmic scale, in SVG."""
    left, decade, bottom = 270, 150, 28 * len(rows) + 10
    parts = ['<rect width="100%" height="100%" fill="white"/>']
    for power in range(4):
        x = left + decade * power
        parts.append(f'<path d="M{x} 0V{bottom}" stroke="#dde2e8"/>')
        parts.append(f'<text x="{x}" y="{bottom + 18}" text-anchor="middle">{10**power:,}×</text>')
    for index, (task, ratio, peer) in enumerate(rows):
        y, width = 28 * index + 10, max(decade * math.log10(float(ratio.replace(",", ""))), 1)
        task, peer = (re.sub(r"[`\\]", "", text) for text in (task, peer))
        parts.append(f'<text x="{left - 10}" y="{y + 14}" text-anchor="end">{task}</text>')
        parts.append(f'<rect x="{left}" y="{y}" width="{width:.0f}" height="18" fill="#1f63a8"/>')
        parts.append(f'<text x="{left + width + 8:.0f}" y="{y + 14}">{ratio}× {peer}</text>')
    attributes = f'width="800" height="{bottom + 28}" font-family="sans-serif" font-size="13"'
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" {attributes}>', *parts, "</svg>\n"])


if __name__ == "__main__":
    speed, trust = (ROOT / "docs" / name for name in ("performance.md", "trust.md"))
    texts = {
        page: page.read_text(encoding="utf-8").partition(FIGURES_HEADING) for page in (speed, trust)
    }
    sections = split_sections(texts[speed][2]) | split_sections(texts[trust][2])
    sections |= split_sections((ROOT / "build" / "bench.md").read_text(encoding="utf-8"))
    titles = dict.fromkeys(map(read_title, sorted((ROOT / "benches").rglob("test_*.py"))))
    headline_rows, readme = find_headlines("".join(sections.values())), ROOT / "README.md"
    for page, (introduction, _, _) in texts.items():
        page_titles = (
            name
            for name in titles
            if name in sections and (name in ACCURACY_SUITES) == (page == trust)
        )
        figures = "\n".join(sections[name] for name in page_titles)
        page.write_text(
            f"{replace_headlines(introduction, headline_rows)}{FIGURES_HEADING}\n{figures}",
            encoding="utf-8",
        )
    readme.write_text(
        replace_headlines(readme.read_text(encoding="utf-8"), headline_rows), encoding="utf-8"
    )
    (ROOT / "docs" / "images" / "speed.svg").write_text(draw_chart(headline_rows), encoding="utf-8")
