"""The manual's code runs, its links resolve, and its generated parts are current."""

import re
import shlex
from pathlib import Path

import pytest

import maxplus as mp
from tools import reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# The shell commands of these pages run too.
TUTORIALS = ("planner.md", "researcher.md")
CODE_BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read_page(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in read_page(p)], ids=lambda p: p.name
)
def test_manual_code_runs(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for block in CODE_BLOCK.finditer(read_page(page)):
        if block[1] == "python":
            line_offset = "\n" * read_page(page).count("\n", 0, block.start(2))
            exec(compile(line_offset + block[2], str(page), "exec"), namespace)
        elif page.name in TUTORIALS:
            for line in block[2].replace("\\\n", " ").splitlines():
                assert len(cli(*shlex.split(line)[1:]).stdout.splitlines()) <= 40


def test_reference_matches_docstrings():
    stale = [
        path.name
        for path, generated in reference.generate_pages().items()
        if read_page(path) != generated
    ]
    assert not stale, "run `make docs`"


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_documentation_links_resolve(page):
    for file, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", CODE_BLOCK.sub("", read_page(page))
    ):
        target = page.parent / file if file else page
        assert target.is_file()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read_page(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_readme_output_matches_command(cli):
    expected = re.search(r"```text\n(.*?)…", read_page(PAGES[0]), re.DOTALL)[1]
    railway = (mp.examples.path(name) for name in ("varden", "varden-track"))
    output = cli("analyze", next(railway), "--assumptions", next(railway)).output
    assert {*map(str.strip, expected.split("\n"))} <= {*map(str.strip, output.split("\n"))}
