"""`maxplus simulate`."""

import click

from maxplus.cli.input_options import add_network_input
from maxplus.cli.next_step import RecordingCommand, suggest_calibration, suggest_command
from maxplus.cli.output import Output, add_output_options
from maxplus.cli.simulation_options import Simulator, add_simulation_options
from maxplus.network.network import Network
from maxplus.report.views.simulation import build_simulation_view


@click.command("simulate", cls=RecordingCommand)
@add_network_input
@add_simulation_options
@add_output_options
def command(net: Network, run_simulation: Simulator, output: Output) -> None:
    """Predict how punctual a timetable is under random delays, by line, stop and event.

    INPUT is a timetable, as for `maxplus analyze`. Without --calibration the delays are assumed:
    trains start late and lose time on their runs at typical rates. Use those to compare
    timetables, not to promise a figure.

    \b
    Example:
      maxplus example regional
      maxplus simulate regional --runs 2000 --wait 3
    """
    result = run_simulation(net)
    output.emit_result(
        result, lambda: build_simulation_view(result), next_step=lambda: _suggest_next_step(net)
    )


def _suggest_next_step(net: Network) -> str:
    """Return the last output line: `calibrate`, or `improve` if `net` is already calibrated."""
    if net.calibration is None:
        return suggest_calibration()
    return suggest_command("To reduce delays by retiming", "improve")
