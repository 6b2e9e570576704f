"""`maxplus infer`."""

from pathlib import Path

import click

from maxplus._utils.errors import InputError
from maxplus.cli.input_options import NetworkReader, add_reading_options
from maxplus.cli.messages import print_note
from maxplus.cli.output import json_option, print_json, validate_output_path
from maxplus.cli.parameters import FILE_PATH, PATH
from maxplus.formats.assumptions_file import write_assumptions
from maxplus.network.builder.stored_railway import get_railway
from maxplus.report.terminal_renderer import print_view
from maxplus.report.views.infrastructure import build_infrastructure_view


@click.command("infer")
@click.argument("path", metavar="INPUT", type=PATH)
@click.option(
    "--out",
    type=FILE_PATH,
    metavar="FILE.toml",
    help="Write the railway as an assumptions file, to correct and pass to --assumptions.",
)
@add_reading_options
@click.option("--verbose", is_flag=True, help="Print every detail, instead of one screen.")
@json_option
def command(
    path: Path, read_network: NetworkReader, out: Path | None, verbose: bool, as_json: bool
) -> None:
    """Show the tracks and platforms that are inferred from a timetable.

    Every edit, retiming and dispatch is judged against this railway. The file of --out changes no
    result until you correct a number in it.

    \b
    Example:
      maxplus example varden
      maxplus infer varden.csv --out railway.toml
      maxplus analyze varden.csv --assumptions railway.toml
    """
    if out is not None:
        if out.suffix.lower() != ".toml":
            raise InputError(f"--out writes an assumptions file, so {out} must end in .toml")
        validate_output_path(out, "out")
        if out.exists():
            raise InputError(
                f"{out} exists and may have corrections. Delete it, or give --out another name"
            )
    net = read_network(path)
    if (stored := get_railway(net)) is None or (railway := net.infrastructure) is None:
        raise InputError(f"{path} has events and activities, but no trips to infer a railway from")
    if out is not None:
        write_assumptions(stored, railway, out)
        print_note(f"Wrote {out}")
    if as_json:
        tables = {name: table.to_dicts() for name, table in vars(railway).items()}
        print_json({**tables, "assumptions": net.assumptions, "warnings": net.warnings})
    else:
        print_view(build_infrastructure_view(railway, net.assumptions), verbose=verbose)
