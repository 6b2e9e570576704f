"""`maxplus info`."""

import platform

import click
import numpy as np

import maxplus
from maxplus._core import dense
from maxplus.cli.output import json_option, print_json
from maxplus.report.terminal_renderer import print_view
from maxplus.report.views.utilities import build_info_view


@click.command("info")
@json_option
def command(as_json: bool) -> None:
    """Show the version, the CPU kernel of the dense matrix product, and the thread count.

    The environment variables MAXPLUS_KERNEL and MAXPLUS_THREADS select another kernel and another
    thread count.

    \b
    Example:
      maxplus info --json
    """
    info = {
        "version": maxplus.__version__,
        "kernel": dense.get_kernel_name(),
        "kernels": dense.list_available_kernels(),
        "threads": maxplus.get_threads(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "platform": f"{platform.system()} {platform.machine()}",
    }
    if as_json:
        print_json(info)
    else:
        print_view(build_info_view(info), verbose=True)
