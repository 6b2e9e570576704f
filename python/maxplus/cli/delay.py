"""`maxplus delay`."""

import click

from maxplus._utils.errors import InputError
from maxplus.cli.delay_options import (
    WaitingFactory,
    add_waiting_options,
    delay_option,
    parse_delays,
)
from maxplus.cli.event_lookup import find_event
from maxplus.cli.input_options import add_network_input
from maxplus.cli.messages import show_progress
from maxplus.cli.next_step import RecordingCommand, suggest_command, suggest_options
from maxplus.cli.output import Output, add_output_options
from maxplus.cli.parameters import parse_minutes
from maxplus.network.delays.propagation import Propagation, propagate
from maxplus.network.delays.ranking import Ranking, rank_delays
from maxplus.network.delays.recovery import Recovery
from maxplus.network.graph import TRANSFER
from maxplus.network.network import Network
from maxplus.report.views.delays import (
    build_propagation_view,
    build_ranking_view,
    build_recovery_view,
)


@click.command("delay", cls=RecordingCommand)
@add_network_input
@delay_option
@click.option(
    "--rank",
    metavar="MINUTES",
    help="Instead of --delay: delay each departure by this time in turn, and rank the departures "
    "and the lines by the knock-on delay that they cause.",
)
@click.option(
    "--recovery",
    metavar="EVENT",
    help="Instead of --delay: show how late this event can be before it delays other trains, and "
    "how late they can be before they delay it.",
)
@click.option(
    "--why",
    metavar="EVENT",
    help="Show the chain of causes that makes this event late.  [default: the last late event]",
)
@click.option(
    "--periods",
    type=click.IntRange(min=1),
    metavar="N",
    help="Follow the delay for at most N periods.  [default: until it has died out]",
)
@add_waiting_options()
@add_output_options
def command(
    net: Network,
    delay_texts: tuple[str, ...],
    rank: str | None,
    recovery: str | None,
    why: str | None,
    periods: int | None,
    make_waiting: WaitingFactory,
    output: Output,
) -> None:
    """Show how a delay spreads through a timetable, or find the delays that spread furthest.

    The delay that you give is the primary delay. The delay of the later arrivals and departures
    that it makes late, summed over all of them, is the knock-on delay.

    INPUT is a timetable, as for `maxplus analyze`.

    \b
    Example:
      maxplus example regional
      maxplus delay regional --delay "RE1 Elmstead 0:46=8"
      maxplus delay regional --rank 5 --wait 3
      maxplus delay regional --recovery "RE1 Elmstead 0:46"
    """
    if recovery is not None:
        if delay_texts or why or rank is not None:
            raise InputError(
                "--recovery needs no delay, so use it without --delay, --why and --rank"
            )
        times = Recovery(net, find_event(net, recovery).event)
        long_delay = f"{net.get_event_names([times.event])[0]}=10"
        output.emit_result(
            times,
            lambda: build_recovery_view(times),
            next_step=lambda: suggest_command(
                "To follow a longer delay", "delay", "--delay", long_delay
            ),
        )
    elif rank is not None:
        if delay_texts or why:
            raise InputError(
                "--rank delays every departure in turn, so use it without --delay and --why"
            )
        minutes, waiting = parse_minutes(rank, "--rank"), make_waiting(net)
        with show_progress("Ranking") as report_progress:
            ranking = rank_delays(
                net, minutes, waiting=waiting, periods=periods, progress=report_progress
            )
        output.emit_result(
            ranking,
            lambda: build_ranking_view(ranking),
            next_step=lambda: _suggest_after_ranking(ranking),
        )
    elif delay_texts:
        result = propagate(
            net, parse_delays(net, delay_texts), waiting=make_waiting(net), periods=periods
        )
        chain = None
        if why is not None:
            match = find_event(net, why)
            chain = result.chain(net.get_event_names([match.event])[0], match.period)
        output.emit_result(
            result,
            lambda: build_propagation_view(result, chain),
            next_step=lambda: _suggest_after_propagation(result, delay_texts),
        )
    else:
        raise InputError(
            'give a delay, such as --delay "RE1 Varden 7:02=6", or rank all delays with --rank 5'
        )


def _suggest_after_propagation(result: Propagation, delay_texts: tuple[str, ...]) -> str:
    """Return the last output line: `dispatch` with these values of --delay, or else --rank."""
    if (result.network.graph.kind == TRANSFER).any() and result.events.height:
        options = (argument for text in delay_texts for argument in ("--delay", text))
        return suggest_command("To decide which trains should wait", "dispatch", *options)
    return suggest_command("To find the delays that spread furthest", "delay", "--rank", "5")


def _suggest_after_ranking(ranking: Ranking) -> str:
    """Return the last output line: --periods if a delay never settles, or else the worst delay."""
    if ranking.events["knock_on"].is_infinite().any():
        return suggest_options("To rank the delays that never die out", "--periods", "10")
    worst_delay = f"{ranking.events['name'][0]}={ranking.minutes:g}"
    return suggest_command("To follow the worst delay", "delay", "--delay", worst_delay)
