"""The last line of a command's output, which suggests the next command to run."""

import itertools
import os
import shlex
from pathlib import Path
from typing import override

import click

_ARGUMENTS_KEY = "maxplus.arguments"
# The key in `Context.meta` of the names of the options that control how INPUT is read.
READING_OPTIONS_KEY = "maxplus.reading_options"


class RecordingCommand(click.Command):
    """A command that records its arguments as typed, for `suggest_options`."""

    @override
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Store a copy of the raw `args` in `ctx.meta`, and then parse them as usual."""
        ctx.meta[_ARGUMENTS_KEY] = tuple(args)
        return super().parse_args(ctx, args)


def format_next_step(purpose: str, *arguments: str) -> str:
    """Return `<purpose>: maxplus <arguments>`, quoted for a shell."""
    return f"{purpose}: {shlex.join(['maxplus', *arguments])}"


def suggest_options(purpose: str, *options: str) -> str:
    """Return a next step that repeats the current command with more `options`.

    `purpose` introduces the command, as in "To decide which trains should wait".
    """
    ctx = click.get_current_context()
    arguments = list(ctx.meta[_ARGUMENTS_KEY])
    # After "--", an option would be read as a file name.
    end = arguments.index("--") if "--" in arguments else len(arguments)
    arguments[end:end] = options
    return format_next_step(purpose, ctx.info_name or "", *arguments)


def suggest_output(purpose: str, option: str, file_name: str) -> str:
    """Return `suggest_options` with an `option` that writes a file, and overwrites no other.

    The file is called `file_name`, with a number if the current directory already has that name.
    """
    stem, suffix = Path(file_name).stem, Path(file_name).suffix
    names = itertools.chain([file_name], (f"{stem}{n}{suffix}" for n in itertools.count(2)))
    return suggest_options(purpose, option, next(itertools.filterfalse(os.path.lexists, names)))


def format_path_argument(path: Path) -> str:
    """Return `path` as an argument that cannot be mistaken for an option."""
    return f"{os.curdir}{os.sep}{path}" if str(path).startswith("-") else str(path)


def suggest_command(purpose: str, command: str, *options: str) -> str:
    """Return a next step that runs `command` on the same INPUT, with the same reading options.

    `purpose` introduces the command, as in "To decide which trains should wait".
    """
    ctx = click.get_current_context()
    arguments = [format_path_argument(ctx.params["path"])]
    for option in ctx.command.params:
        if option.name in ctx.meta[READING_OPTIONS_KEY] and (parsed := ctx.params[option.name]):
            for value in parsed if option.multiple else [parsed]:
                values = () if value is True else value if isinstance(value, tuple) else (value,)
                arguments += [option.opts[0], *map(str, values)]
    return format_next_step(purpose, command, *arguments, *options)


def suggest_calibration() -> str:
    """Return the next step for a result whose delays are assumed."""
    return format_next_step("To use measured delays from your own records", "calibrate", "--help")
