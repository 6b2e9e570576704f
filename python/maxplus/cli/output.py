"""The output of a result: in the terminal, or as JSON, tables or a report."""

import functools
import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from maxplus._io.atomic_write import check_output, write_transaction
from maxplus._io.writing import save_tables
from maxplus._utils.errors import InputError
from maxplus._utils.results import Result
from maxplus.cli.messages import print_note
from maxplus.cli.parameters import FILE_PATH, Callback
from maxplus.report.terminal_renderer import print_view
from maxplus.report.view import View

_CORRIDOR_KEY = "maxplus.corridor"

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as one JSON object."
)
corridor_option = click.option(
    "--corridor",
    nargs=2,
    metavar="STOP STOP",
    expose_value=False,
    callback=lambda ctx, param, stops: ctx.meta.update({_CORRIDOR_KEY: stops}),
    help="Start the report with a time–distance diagram of the trains between these two stops.",
)


@dataclass(frozen=True)
class OutputFile:
    """A file of one command, such as --out, which is written only if the user gave its `path`.

    `write(path)` may return notes, which are printed to standard error.
    """

    path: Path | None
    write: Callable[[Path], Sequence[str] | None]


@dataclass(frozen=True)
class Output:
    """The values of --json, --verbose, --save and --report."""

    as_json: bool
    verbose: bool
    save_path: Path | None
    report_path: Path | None

    def emit_result(
        self,
        result: Result,
        build_view: Callable[[], View],
        *,
        next_step: Callable[[], str] = str,
        files: Sequence[OutputFile] = (),
        extra_json: Callable[[list[str]], Mapping[str, Any]] = lambda notes: {},
    ) -> None:
        """Write all the requested files or none, then print `result`.

        Args:
            result: The result, for its JSON and its tables.
            build_view: Returns its view. It is not called for JSON without a report.
            next_step: Returns the last line of the terminal output, or "" for none.
            files: The files that are particular to this command.
            extra_json: Returns more keys for the JSON, given the notes from writing `files`.
        """
        get_view = functools.cache(build_view)
        report = OutputFile(self.report_path, lambda path: _write_report(result, get_view(), path))
        written_paths: list[Path] = []
        notes: list[str] = []
        with write_transaction():
            for file in (*files, report):
                if file.path is not None:
                    notes += file.write(file.path) or ()
                    written_paths.append(file.path)
            if self.save_path is not None:
                written_paths += save_tables(result.tables(), self.save_path)
        for note in (*(f"Wrote {path}" for path in written_paths), *notes):
            print_note(note)
        if self.as_json:
            print_json({**result.to_dict(), **extra_json(notes)})
        else:
            print_view(get_view(), verbose=self.verbose, next_step=next_step())


def _write_report(result: Result, view: View, path: Path) -> None:
    """Write `view` to `path` as HTML, opening with the diagram that --corridor selects."""
    from maxplus.report.html_renderer import render_html
    from maxplus.report.writing import prepend_corridor, write_page

    corridor = click.get_current_context().meta.get(_CORRIDOR_KEY)
    write_page(render_html(prepend_corridor(view, result, corridor)), path)


def print_json(content: Mapping[str, Any]) -> None:
    """Print `content` as strict JSON, in which an infinite number is null."""

    def replace_infinities(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: replace_infinities(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [replace_infinities(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(replace_infinities(content), indent=2))


def _make_suffix_validator(
    *suffixes: str,
) -> Callable[[click.Context, click.Parameter, Path | None], Path | None]:
    """Return an option callback that rejects a path without one of these `suffixes`."""

    def validate_suffix(
        ctx: click.Context, param: click.Parameter, path: Path | None
    ) -> Path | None:
        if path is not None and path.suffix.lower() not in suffixes:
            raise click.BadParameter(f"the file name must end in {' or '.join(suffixes)}")
        return path

    return validate_suffix


def validate_output_path(path: Path, option: str) -> None:
    """Reject, before any computation, a `path` that is not writable or is one of the inputs.

    `option` is the name of the parameter that has this path.
    """
    check_output(path)
    for name, value in click.get_current_context().params.items():
        with suppress(OSError):
            if name != option and isinstance(value, Path) and value.samefile(path):
                raise InputError(
                    f"--{option} would overwrite the input {value}. Choose another file name"
                )


def add_output_options(callback: Callback) -> Callback:
    """Add --verbose, --json, --save and --report to a command, which receives them as `output`."""

    @click.option("--verbose", is_flag=True, help="Print every detail, instead of one screen.")
    @json_option
    @click.option(
        "--save",
        type=FILE_PATH,
        callback=_make_suffix_validator(".csv", ".xlsx"),
        help="Save the result's tables as FILE.csv or FILE.xlsx.",
    )
    @click.option(
        "--report",
        type=FILE_PATH,
        callback=_make_suffix_validator(".html", ".htm"),
        help="Write a report with figures as FILE.html.",
    )
    @functools.wraps(callback)
    def run_command(
        *, verbose: bool, as_json: bool, save: Path | None, report: Path | None, **params: Any
    ) -> None:
        if report is None and click.get_current_context().meta.get(_CORRIDOR_KEY):
            raise InputError("--corridor selects a diagram of the report. Add --report FILE.html")
        for option, path in (("save", save), ("report", report)):
            if path is not None:
                validate_output_path(path, option)
        callback(output=Output(as_json, verbose, save, report), **params)

    return run_command
