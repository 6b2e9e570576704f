"""The options that describe a new GTFS feed."""

import functools
from typing import Any

import click

from maxplus.cli.parameters import Callback, apply_options
from maxplus.formats.gtfs.feed_creation import PLACEHOLDER_URL

# The metavariable and the help of each option, by its keyword in `maxplus.formats.write_gtfs`.
_OPTIONS = {
    "url": ("URL", f"the operator's web address.  [default: {PLACEHOLDER_URL}]"),
    "timezone": ("ZONE", "its time zone, such as Europe/Paris.  [default: the source's, or UTC]"),
    "start": ("YYYY-MM-DD", "its first day of service.  [default: the day that is read, or today]"),
    "end": (
        "YYYY-MM-DD",
        "its last day of service.  [default: the day that is read, or after 52 weeks]",
    ),
}


def add_feed_options(callback: Callback) -> Callback:
    """Add the options to a command, which receives those that are given as the dict `feed`."""

    @functools.wraps(callback)
    def run_command(**params: Any) -> None:
        feed = {key: value for key in _OPTIONS if (value := params.pop(key)) is not None}
        callback(feed=feed, **params)

    options = [
        click.option(f"--{key}", metavar=metavar, help=f"For a new GTFS feed: {text}")
        for key, (metavar, text) in _OPTIONS.items()
    ]
    return apply_options(options, run_command)
