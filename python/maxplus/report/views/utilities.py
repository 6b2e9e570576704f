"""The views of the commands that compute no result: convert, example and info."""

from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from maxplus.report.view import Bullets, Fact, Section, Table, View


def build_written_file_view(
    headline: str, notes: Sequence[str] = (), assumptions: Sequence[str] = ()
) -> View:
    """Return what was written, the writer's `notes`, and the `assumptions` of reading."""
    sections = [Section("Notes", [Bullets(notes)]), Section("Assumptions", [Bullets(assumptions)])]
    return View(headline=headline, sections=sections)


def build_example_list_view(file_names: Mapping[str, str]) -> View:
    """Return the bundled examples, from the file name of each."""
    frame = pl.DataFrame({"name": list(file_names), "writes": list(file_names.values())})
    return View(
        headline="`maxplus example NAME` writes an example into the current directory.",
        sections=[Section("Examples", [Table(frame)])],
    )


def build_info_view(info: Mapping[str, Any]) -> View:
    """Return the installation details in `info`, which has the keys of `maxplus info --json`."""
    return View(
        headline=f"maxplus {info['version']}",
        facts=[
            Fact("Kernel", f"{info['kernel']} (this CPU supports {', '.join(info['kernels'])})"),
            Fact("Threads", str(info["threads"])),
            Fact("Platform", f"{info['platform']}, Python {info['python']}, NumPy {info['numpy']}"),
        ],
    )
