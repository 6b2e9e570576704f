"""Notes, warnings and progress, which go to standard error."""

import sys
from collections.abc import Callable, Generator, Iterable
from contextlib import contextmanager

from maxplus._utils.formatting import escape_control_characters
from maxplus.report.terminal_renderer import make_console, make_text


def print_note(text: str) -> None:
    """Print `text` to standard error."""
    make_console(stderr=True).print(make_text(text), soft_wrap=True)


def print_warning(warning: object) -> None:
    """Print a sentence or a `Diagnostic` as a warning."""
    print_note(f"Warning: {warning}")


def print_warnings(warnings: Iterable[object]) -> None:
    """Print each sentence or `Diagnostic` as a warning."""
    for warning in warnings:
        print_warning(warning)


@contextmanager
def show_progress(description: str) -> Generator[Callable[[int, int], None]]:
    """Yield a callback of (completed, total) that draws a bar if standard error is a terminal.

    `description` is the label of the bar.
    """
    if not _is_interactive():
        yield lambda completed, total: None
        return
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=make_console(stderr=True), transient=True) as bar:
        task = bar.add_task(escape(escape_control_characters(description)), total=None)
        yield lambda completed, total: bar.update(task, completed=completed, total=total)


@contextmanager
def show_status(initial_text: str) -> Generator[Callable[[str], None]]:
    """Yield a callback that replaces a status line, if standard error is a terminal."""
    if not _is_interactive():
        yield lambda text: None
        return
    with make_console(stderr=True).status(make_text(initial_text)) as status:
        yield lambda text: status.update(make_text(text))


def _is_interactive() -> bool:
    """Return whether standard error is a terminal."""
    return bool(sys.stderr) and sys.stderr.isatty()
