"""What the options of all commands share: types, decorators and the parsing of values."""

from collections.abc import Callable, Sequence
from pathlib import Path

import click
from click.core import ParameterSource

from maxplus._io.parse import parse_duration, parse_time
from maxplus._utils.errors import InputError

type Callback = Callable[..., None]
type Decorator = Callable[[Callback], Callback]

PATH = click.Path(path_type=Path)
FILE_PATH = click.Path(dir_okay=False, path_type=Path)


def apply_options(options: Sequence[Decorator], callback: Callback) -> Callback:
    """Decorate `callback` with `options`, which the help then lists in this order."""
    for option in reversed(options):
        callback = option(callback)
    return callback


def is_specified(name: str) -> bool:
    """Return whether the user gave the current command's parameter `name`."""
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def parse_minutes(text: str, flag: str) -> float:
    """Parse a duration, such as `2` or `90s`, into minutes. An error names `flag`."""
    try:
        return parse_duration(text)
    except ValueError as error:
        raise InputError(f'{flag}: "{text.strip()}" {error}') from None


def parse_time_of_day(text: str, flag: str) -> float:
    """Parse a clock time into minutes after midnight. An error names `flag`."""
    try:
        return parse_time(text)
    except ValueError as error:
        raise InputError(f'{flag}: "{text}" {error}') from None
