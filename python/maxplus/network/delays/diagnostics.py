"""The assumptions and warnings that results on delays share."""

from fractions import Fraction

from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.formatting import format_count, format_decimal
from maxplus._utils.ticks import to_exact_minutes
from maxplus.network.delays.timetable import get_core_timetable
from maxplus.network.delays.waiting import Waiting
from maxplus.network.diagnostics import ActivityLabel
from maxplus.network.network import Network


class ResultAssumption(Diagnostic, code="result_assumption", severity="assumption"):
    """The base of the assumptions that a result adds to those of its network."""


class DelayAssumption(ResultAssumption, code="delay_assumption", severity="assumption"):
    """The base of the assumptions that describe the random primary delays."""


class RetimingLimit(ResultAssumption, code="retiming_limit", severity="assumption"):
    """The base of the assumptions that state which shifts `improve` may make."""


class ViolationsAsDelay(ResultAssumption, code="violations_as_delay", severity="assumption"):
    """Some activities are scheduled below their minimum, by at most `max_deficit` minutes."""

    violation_count: int
    worst_activity: ActivityLabel
    max_deficit: Fraction

    def __str__(self) -> str:
        others = format_count(self.violation_count - 1, "other activity is", "other activities are")
        return (
            "The times are not realistic, so each violation's deficit is added as a primary delay: "
            f"{self.worst_activity} is {format_decimal(self.max_deficit)} min below its minimum"
            + (f", and {others} too short as well." if self.violation_count > 1 else ".")
        )


class TransferWaiting(ResultAssumption, code="transfer_waiting", severity="assumption"):
    """The waiting rule at transfers."""

    waiting: Waiting

    def __str__(self) -> str:
        return f"At transfers, trains {self.waiting}."


def describe_violations(net: Network) -> tuple[ViolationsAsDelay, ...]:
    """Return one diagnostic if any activity of `net` has negative slack, and otherwise none."""
    violation_count, slack = get_core_timetable(net).violation_count, net.graph.slack
    if not violation_count or slack is None:
        return ()
    worst_row = int(slack.argmin())
    diagnostic = ViolationsAsDelay(
        violation_count=violation_count,
        worst_activity=net.get_activity_label(worst_row),
        max_deficit=to_exact_minutes(-int(slack[worst_row])),
    )
    return (diagnostic,)
