"""The input of a forecast: the actual times that are known at one moment."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

from maxplus._utils.diagnostics import Diagnostic, StoredWarning

# An event's name or row, in a periodic network optionally with a period.
type EventKey = str | int | tuple[str | int, int]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state of the trains at one moment, as `maxplus.formats.read_snapshot` returns it.

    Times are in minutes after midnight.

    Attributes:
        actual: The time at which each reported event happened.
        now: The moment of the snapshot.
        implied: The times of events that are not reported, but that the source implies are past.
        cancelled: The names or rows of the events that will not happen.
        warnings: Warnings about the source, as sentences. The constructor also accepts diagnostics.
        announced: The earliest times of coming events, such as a late departure from an origin.
        unmonitored: The names or rows of the events for which the source has no data. Such an event
            is not overdue if it has no report.
        rescheduled: Scheduled times that replace those of the network, by name or row. The delays
            of these events count from them.
        diagnostics: The same warnings as values.
    """

    actual: Mapping[EventKey, float]
    now: float
    implied: Mapping[EventKey, float] = field(default_factory=dict)
    cancelled: Sequence[str | int] = ()
    warnings: tuple[str | Diagnostic, ...] = ()
    _: KW_ONLY
    announced: Mapping[EventKey, float] = field(default_factory=dict)
    unmonitored: Sequence[str | int] = ()
    rescheduled: Mapping[str | int, float] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        diagnostics = tuple(
            warning if isinstance(warning, Diagnostic) else StoredWarning(text=warning)
            for warning in self.warnings
        )
        object.__setattr__(self, "diagnostics", diagnostics)
        object.__setattr__(self, "warnings", tuple(map(str, diagnostics)))
