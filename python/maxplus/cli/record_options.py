"""The options that say how to read a table of running records."""

import re

import click

from maxplus.cli.parameters import Callback


def _parse_columns(
    ctx: click.Context, param: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str]:
    """Return the header for each name in `texts`. A header may itself contain a comma."""
    columns = {}
    for pair in (pair for text in texts for pair in re.split(r",\s*(?=\w+\s*=)", text)):
        name, _, header = map(str.strip, pair.partition("="))
        if not header:
            raise click.BadParameter(f'"{pair}" is not NAME=HEADER, as in stop=PTCAR_LG_NM_NL')
        columns[name] = header
    return columns


def add_record_options(callback: Callback) -> Callback:
    """Add --columns and --timezone to a command."""
    add_columns = click.option(
        "--columns",
        multiple=True,
        metavar="NAME=HEADER,…",
        callback=_parse_columns,
        help="The headers of the table's columns, where they are not known ones.",
    )
    add_timezone = click.option(
        "--timezone",
        metavar="ZONE",
        help="The railway's time zone, such as Europe/Paris, if the table has times in UTC.",
    )
    return add_columns(add_timezone(callback))
