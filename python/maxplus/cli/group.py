"""The command group, and its exit codes. A command's module is imported only when it runs."""

import sys
from contextlib import suppress
from importlib import import_module
from typing import Any, override

import click

from maxplus._core import __version__
from maxplus._utils.errors import InfeasibleError, MaxPlusError
from maxplus._utils.formatting import escape_control_characters

COMMAND_SUMMARIES = {
    "analyze": "Check that a timetable is stable, and find its bottleneck.",
    "delay": "Show how a delay spreads to other trains.",
    "simulate": "Predict punctuality under random delays.",
    "improve": "Shift times slightly, so that trains arrive with less delay.",
    "calibrate": "Measure minimum times and delays from records of real trains.",
    "forecast": "Predict each train's delay from the actual times so far.",
    "dispatch": "Decide which trains wait after a delay, and their order.",
    "compare": "Show what changed between two variants of a timetable.",
    "schedule": "Find the most frequent regular service for a given fleet.",
    "jit": "Find the latest bus timetable that meets every constraint.",
    "plan": "Find the best order of trains on shared track.",
    "infer": "Write the inferred track and platforms to a file, to correct.",
    "convert": "Write a timetable in another format.",
    "example": "List the bundled examples, or copy one to start from.",
    "info": "Show the version, the CPU kernel and the thread count.",
}


class _LazyGroup(click.Group):
    """A group that imports its commands on demand, and turns errors into one message."""

    @override
    def list_commands(self, ctx: click.Context) -> list[str]:
        """Return the command names in the order of the help, without importing their modules."""
        return list(COMMAND_SUMMARIES)

    @override
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        """Import the module of the command `cmd_name` and return it, or `None` if unknown."""
        if cmd_name not in COMMAND_SUMMARIES:
            return None
        command: click.Command = import_module(f"maxplus.cli.{cmd_name}").command
        return command

    @override
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the help's list of commands from `COMMAND_SUMMARIES`, which needs no import."""
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMAND_SUMMARIES.items()))

    @override
    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Find the command in `args`, and protect the files that it reads from overwriting."""
        from maxplus._io.atomic_write import protect_input_files

        name, command, remaining_args = super().resolve_command(ctx, args)
        ctx.with_resource(protect_input_files(strict=name != "convert"))
        return name, command, remaining_args

    @override
    def invoke(self, ctx: click.Context) -> Any:
        """Run the command, and map errors to exit codes.

        The code is 1 for an infeasible problem, 2 for another `MaxPlusError` or a `MemoryError`,
        130 for Ctrl-C and 141 for a closed pipe.
        """
        try:
            return super().invoke(ctx)
        except (MaxPlusError, MemoryError) as error:
            _print_error(str(error) or "out of memory")
            ctx.exit(1 if isinstance(error, InfeasibleError) else 2)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)
        except BrokenPipeError:
            # The reading process, such as `head`, has closed the pipe. Click would exit with 1.
            _close_unflushable_streams()
            ctx.exit(141)

    @override
    def main(self, *args: Any, **kwargs: Any) -> Any:
        """Set the encoding of the output streams and run. An `OSError` exits with code 2."""
        # A file or a pipe gets UTF-8. A terminal gets escapes for characters outside its encoding.
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):
                encoding = None if stream.isatty() else "utf-8"
                stream.reconfigure(encoding=encoding, errors="backslashreplace")
        try:
            return super().main(*args, **kwargs)
        except OSError as error:
            subject = error.filename or "the output cannot be written"
            with suppress(OSError):
                _print_error(f"{subject}: {error.strerror or error}")
            _close_unflushable_streams()
            sys.exit(2)


def _print_error(message: str) -> None:
    """Print `Error: <message>` to standard error, with control characters escaped."""
    click.echo(f"Error: {escape_control_characters(message)}", err=True)


def _close_unflushable_streams() -> None:
    """Close stdout or stderr if flushing fails, since Python would retry and report it at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            with suppress(OSError):
                stream.close()


@click.group("maxplus", cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="maxplus")
def main() -> None:
    """Analyse, control and plan timetables with max-plus algebra.

    `maxplus COMMAND --help` explains a command and its options.

    \b
    Example:
      maxplus example regional
      maxplus analyze regional
    """
