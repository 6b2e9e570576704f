"""`maxplus example`."""

import os
import shutil
from pathlib import Path

import click
import polars as pl

from maxplus import examples
from maxplus._io.atomic_write import replace_atomically
from maxplus._io.writing import save_tables
from maxplus._utils.errors import InputError
from maxplus.cli.output import json_option, print_json
from maxplus.cli.parameters import PATH
from maxplus.report.terminal_renderer import print_view
from maxplus.report.views.utilities import build_example_list_view, build_written_file_view


@click.command("example")
@click.argument("name", required=False)
@click.argument("target", required=False, type=PATH)
@json_option
def command(name: str | None, target: Path | None, as_json: bool) -> None:
    """List the bundled examples, or copy the example NAME to start from.

    It is written to TARGET, or into the current directory. An existing file is never overwritten.
    A table becomes an Excel workbook if TARGET ends in .xlsx.

    \b
    Example:
      maxplus example timetable
      maxplus analyze timetable.csv
    """
    if name is None:
        file_names = {name: examples.path(name).name for name in examples.names()}
        if as_json:
            print_json(
                {"examples": [{"name": name, "file": file} for name, file in file_names.items()]}
            )
        else:
            print_view(build_example_list_view(file_names), verbose=True)
        return
    stem = Path(name).stem
    path = _copy_example(examples.path(stem if stem in examples.names() else name), target)
    if as_json:
        print_json({"example": name, "path": str(path)})
    else:
        print_view(build_written_file_view(f"Wrote {path}"), verbose=True)


def _copy_example(source: Path, target: Path | None) -> Path:
    """Copy the file or directory `source` to or into `target`, and return the new path."""
    if target is None or os.path.isdir(target):  # noqa: PTH112  (it never raises)
        target = (target or Path()) / source.name
    if os.path.lexists(target):
        raise InputError(
            f"{target} already exists. Give another path: maxplus example {source.stem} TARGET"
        )
    if target.suffix.lower() == ".xlsx":
        if source.suffix != ".csv":
            raise InputError(
                f'the example "{source.stem}" is not a table, so it cannot be a workbook'
            )
        save_tables({source.stem: pl.read_csv(source)}, target)
        return target
    # Permissions are not copied, because an installed package may be read-only.
    with replace_atomically(target) as temporary_path:
        for file in [source] if source.is_file() else sorted(source.rglob("*.*")):
            destination = temporary_path / file.relative_to(source)
            destination.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, destination)
    return target
