"""Render a view as one HTML file that works offline and can load nothing."""

import base64
import hashlib
import zlib
from functools import cache
from importlib import resources
from typing import NamedTuple

import jinja2
from plotly.offline import get_plotlyjs

from maxplus._core import __version__
from maxplus._utils.formatting import escape_control_characters, format_count
from maxplus.report.view import Facts, Form, Plot, Section, Table, View, select_nodes

# The compressed plotly script takes two thirds of this.
_MAX_PAGE_BYTES = 2_900_000
# The JSON of a larger figure is compressed.
_MAX_UNCOMPRESSED_BYTES = 20_000
_MAX_TEXT_LENGTH = 600
_MAX_ROWS = 200
# Longer cells may wrap.
_MAX_UNWRAPPED_LENGTH = 24


class _Script(NamedTuple):
    """The type attribute and the content of a script element that holds a figure."""

    type: str
    content: str


def render_html(view: View) -> str:
    """Return `view` as an HTML page under 3 MB, for which figures and rows may be left out."""
    files = resources.files("maxplus.report")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(text=_truncate_text, node_type=lambda node: type(node).__name__)
    template = environment.from_string(files.joinpath("page.html").read_text("utf-8"))
    nodes = select_nodes(view.sections, Form.REPORT)
    sections = [node for node in nodes if isinstance(node, Section)]
    figure_scripts = {
        id(block): _serialize_plot(block)
        for section in sections
        for block in section.blocks
        if isinstance(block, Plot)
    }
    page_script = files.joinpath("page.js").read_text("utf-8") if figure_scripts else ""
    plotly_script, plotly_hash = _load_plotly() if figure_scripts else ("", "")
    context = {
        "view": view,
        "title": ": ".join(filter(None, (view.name, view.topic))),
        "header_facts": select_nodes([Facts(view.facts)], Form.REPORT),
        "sections": sections,
        "get_figure_script": lambda plot: figure_scripts.get(id(plot)),
        "classify_columns": _classify_columns,
        "format_count": format_count,
        "plotly_script": plotly_script,
        "page_script": page_script,
        "script_sources": f"{_hash_script(page_script)} {plotly_hash}" if page_script else "'none'",
        "stylesheet": files.joinpath("page.css").read_text("utf-8"),
        "version": __version__,
    }
    max_rows = _MAX_ROWS
    while True:
        page = template.render(context, max_rows=max_rows)
        page_bytes = len(page.encode(errors="replace"))
        if page_bytes <= _MAX_PAGE_BYTES or (max_rows == 1 and not figure_scripts):
            return page
        # Drop the largest figure if the text is already small; otherwise halve every table.
        figure_bytes = {key: len(script.content) for key, script in figure_scripts.items()}
        text_bytes = page_bytes - len(plotly_script) - sum(figure_bytes.values())
        if figure_scripts and (max_rows == 1 or text_bytes < _MAX_PAGE_BYTES // 10):
            del figure_scripts[max(figure_bytes, key=figure_bytes.__getitem__)]
        else:
            max_rows //= 2


@cache
def _load_plotly() -> tuple[str, str]:
    """Return plotly's script compressed, and its hash for the content security policy."""
    script = get_plotlyjs()
    return _compress_text(script), _hash_script(script)


def _compress_text(text: str) -> str:
    """Return `text` deflated and in base 64, as page.js decodes it."""
    return base64.b64encode(zlib.compress(text.encode(errors="replace"))).decode()


def _hash_script(script: str) -> str:
    """Return the source expression by which a content security policy allows `script`."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _serialize_plot(plot: Plot) -> _Script:
    """Return a figure as script content without "<", which could close the script element."""
    text: str = plot.figure.to_json().replace("<", "\\u003c")
    if len(text) <= _MAX_UNCOMPRESSED_BYTES:
        return _Script("application/json", text)
    return _Script("text/plain", _compress_text(text))


def _classify_columns(table: Table, rows: list[tuple[str, ...]]) -> list[str]:
    """Return the CSS class of each column of `table`, whose formatted cells are `rows`."""
    return [
        "number"
        if table.is_numeric(column)
        else ("long-text" if max(map(len, cells)) > _MAX_UNWRAPPED_LENGTH else "short-text")
        for column, cells in zip(table.columns, zip(*rows, strict=True), strict=True)
    ]


def _truncate_text(text: str) -> str:
    """Escape the control characters in `text`, and limit its length."""
    text = escape_control_characters(text)
    return text if len(text) <= _MAX_TEXT_LENGTH else f"{text[:_MAX_TEXT_LENGTH]}…"
