"""The `maxplus` command: its options, and the calls that they lead to."""

from maxplus.cli.group import main

__all__ = ["main"]
