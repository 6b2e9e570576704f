"""The result of `improve`."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._utils.arrays import IntArray
from maxplus._utils.diagnostics import Diagnostic, format_diagnostics
from maxplus._utils.formatting import format_count, format_duration
from maxplus._utils.results import Result
from maxplus._utils.ticks import TICKS_PER_MINUTE, to_exact_minutes
from maxplus.network.builder.build import find_day_violations
from maxplus.network.delays.formatting import describe_delay_source
from maxplus.network.delays.simulation import Simulation, simulate
from maxplus.network.network import Network
from maxplus.network.retiming.changes import Changes, make_change_table
from maxplus.network.retiming.search import MIN_RUNS, RetimingProblem
from maxplus.network.retiming.trains import find_train_relations
from maxplus.timetable.timetable import Timetable

# The work of each of `Improvement.simulations`, in the unit of `Job.steps_per_run`.
_SIMULATION_STEP_BUDGET = 3 * 10**7


@dataclass(frozen=True, eq=False, repr=False)
class Improvement(Result):
    """The result of `improve`: a retimed network, and its gain on runs that the search did not use.

    `tables()` has changes, times, broken_transfers and protected_transfers. `to_dict()` has these
    and name, verdict, before, after, gain, bound, runs, interval, hurried, arrival_shift,
    departure_shift, real_arrival_change, unrestricted_gain, max_shift, step, violations_before,
    violations_after, assumptions and warnings.

    Attributes:
        network: The network with the new times. Its minima and tokens are unchanged, so a time may
            lie just outside the period.
        shifts: The shift of each row of `network.events` in minutes; negative is earlier.
        repair: The smallest shifts that remove the violations, without regard to delay.
        before: The mean delay in minutes with the old times.
        after: The mean delay with the new times, under the same random draws.
        gain: The relative reduction of the mean delay.
        interval: The 95% confidence interval of the gain.
        bound: An upper bound on the gain of any retiming within the limits. It is statistical, and
            only an estimate under a calibration or if trains do not always wait.
        runs: The number of evaluation runs. They equal the first runs of `simulate` with that seed.
        hurried: Whether the time limit ended the work early. Only then can two calls differ.
        unrestricted_gain: The gain with `keep_transfers=False`, which would break the
            `protected_transfers`.

    Internal attributes:
        problem: The validated arguments of `improve`.
    """

    network: Network
    shifts: NDArray[np.float64]
    repair: NDArray[np.float64]
    before: float
    after: float
    gain: float
    interval: tuple[float, float]
    bound: float
    runs: int
    hurried: bool
    unrestricted_gain: float
    problem: RetimingProblem
    _changes: Changes
    # The shift of each event with `keep_transfers=False`.
    _unrestricted_ticks: IntArray
    # The name of what `before` and `after` measure, such as "mean arrival delay".
    _objective_name: str

    _table_fields = ("changes", "times", "broken_transfers", "protected_transfers")
    _json_fields = (
        *("network.name", "verdict", "before", "after", "gain", "bound", "runs", "interval"),
        *("arrival_shift", "departure_shift", "real_arrival_change", "unrestricted_gain"),
        *("hurried", "max_shift", "step", "violations_before", "violations_after"),
        *(*_table_fields, "assumptions", "network.warnings"),
    )

    @property
    def original(self) -> Network:
        """The network that was passed to `improve`."""
        return self.problem.net

    @property
    def timetable(self) -> Timetable | None:
        """The timetable with the new times, for `maxplus.write`; `None` if the network has none."""
        return self.network.timetable

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """The limits of the retiming, then the diagnostics of `original` and of the simulation."""
        problem = self.problem
        return (
            *problem.rules.describe_limits(),
            *problem.net.diagnostics,
            *problem.job.diagnostics,
        )

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The assumptions among the `diagnostics`, as sentences."""
        return format_diagnostics(self.diagnostics, "assumption")

    @cached_property
    def changes(self) -> pl.DataFrame:
        """A row for each train that moves: first the repairs, then by decreasing gain.

        `train` represents `trains` repeats with the same shifts. `change` describes all of its
        `moves`, and `main` the one with the largest gain. `gain` is its part of the total gain.
        `needs` lists the trains whose changes it requires to stay within the limits, and `needed`
        tells whether another change requires it. `repair` marks a change that removes a violation.
        """
        return make_change_table(self.original, self._changes, self.before * TICKS_PER_MINUTE)

    @property
    def times(self) -> pl.DataFrame:
        """A row for each event that moves: name, line, trip, stop, type, old, new, shift."""
        order = self.original.get_cached(find_train_relations).running_order
        rows = order[self.shifts[order] != 0]
        events = self.original.get_event_table(rows)
        old, new = events["time"].to_numpy(), self.network.get_event_table(rows)["time"].to_numpy()
        if (period := self.original.period) is not None:
            old, new = old % float(period), new % float(period)
        labels = [events[name] for name in ("name", "line", "trip", "stop", "type")]
        times = {"old": old, "new": new, "shift": self.shifts[rows]}
        return pl.DataFrame([*labels, *(pl.Series(*item) for item in times.items())])

    @property
    def arrival_shift(self) -> float:
        """The mean minutes by which arrivals are published later, weighted as the delays are."""
        return float(self.shifts @ self.problem.weights)

    @property
    def departure_shift(self) -> float:
        """The mean minutes by which departures are published later; negative is earlier."""
        is_departure = self.original.events["type"].to_numpy() == "departure"
        return float(self.shifts[is_departure].mean()) if is_departure.any() else 0.0

    @property
    def real_arrival_change(self) -> float:
        """The minutes by which trains are expected to really arrive later; negative is earlier.

        It is `arrival_shift` plus the change of the mean delay.
        """
        return self.arrival_shift + self.after - self.before

    @cached_property
    def broken_transfers(self) -> pl.DataFrame:
        """The transfers that `keep_transfers` would keep, and that the new times break.

        There is a row for each of the day that was read, or of one period if the timetable has no
        day: stop, from_trip, to_trip, and in minutes the old `arrival`, the `wait` from then to the
        departure, the `new_wait`, and the `minimum` time to change.
        """
        return self.problem.safeguards.listed_transfers.make_broken_table(self._changes.shift_ticks)

    @cached_property
    def protected_transfers(self) -> pl.DataFrame:
        """The `broken_transfers` of `keep_transfers=False`. It is empty if that was passed."""
        ticks = self._unrestricted_ticks * self.problem.rules.keep_transfers
        return self.problem.safeguards.listed_transfers.make_broken_table(ticks)

    @property
    def verdict(self) -> str:
        """A summary of the shifts and their gain in a few sentences."""
        if not self.shifts.any():
            if not self.before:
                return "Nothing changes: under these delays no train is late."
            rules = self.problem.rules
            shift, step = (
                format_duration(to_exact_minutes(t)) for t in (rules.max_shift, rules.step)
            )
            return (
                f"Nothing changes: no shifts of up to {shift}, in steps of {step}, were found to "
                f"reduce the {self._objective_name}.{self._describe_day_violations()}"
                f"{self._describe_transfers()}"
            )
        train = self.original.get_cached(find_train_relations).train
        train_count, moved_count = int(train.max()) + 1, len(np.unique(train[self.shifts != 0]))
        trains = format_count(train_count, "train" if train_count < len(train) else "event")
        max_shift = format_duration(np.abs(self.shifts).max())
        repair = ""
        if self.repair.any():
            count = self.violations_before
            repair = (
                f" clears {'the violation' if count == 1 else f'all {count:,} violations'}, and"
            )
        verb = "cuts" if self.after <= self.before else "raises"
        share = f" by {format_share(abs(self.gain))}," if self.before else ""
        caveat = self._describe_day_violations()
        if self.violations_after:
            violations = format_count(self.violations_after, "violation")
            caveat = f" The timetable is still not realistic: it has {violations}."
        return (
            f"Moving {moved_count:,} of {trains} by up to {max_shift}{repair} {verb} the "
            f"{self._objective_name}{share} from {format_duration(self.before)} to "
            f"{format_duration(self.after)}.{caveat}{self._describe_publishing()}"
            f"{self._describe_transfers()} {describe_delay_source(self.problem.job.model.coverage)}"
        )

    @property
    def publishing_share(self) -> float:
        """Internal: the share of the gain, from 0 to 1, that is due to later published arrivals."""
        saving = self.before - self.after
        return min(max(self.arrival_shift / saving, 0.0), 1.0) if saving > 0 else 0.0

    @cached_property
    def day_violation_count(self) -> int:
        """Internal: the violations that earlier edits leave in the whole day of the new times."""
        if not len(find_day_violations(self.original)):
            return 0
        return len(find_day_violations(self.network))

    def _describe_day_violations(self) -> str:
        """Return a sentence, after a space, on the `day_violation_count` if it is not 0, or ""."""
        if not self.day_violation_count:
            return ""
        violations = format_count(self.day_violation_count, "violation")
        return f" The edits leave {violations} outside the pattern, which only --day can repair."

    def _describe_publishing(self) -> str:
        """Return a sentence, after a space, if most of the gain is later publishing, or else ""."""
        if self.publishing_share <= 0.5:
            return ""
        return (
            f" {'All' if self.publishing_share == 1 else 'Most'} of the gain comes from publishing "
            f"later arrivals: on average they are published {format_shift(self.arrival_shift)}, "
            f"and trains really arrive {format_shift(self.real_arrival_change)}."
        )

    def _describe_transfers(self) -> str:
        """Return a sentence, after a space, on the transfers that break or would, or else ""."""
        safeguards, keeps_transfers = self.problem.safeguards, self.problem.rules.keep_transfers
        if not (safeguards.transfers.compute_slack(self._unrestricted_ticks) < 0).any():
            return ""
        table = self.protected_transfers if keeps_transfers else self.broken_transfers
        scope = "a period" if safeguards.lists_one_period else "a day"
        transfers = f"{format_count(table.height, 'transfer')} {scope}"
        if table.is_empty():
            transfers = "transfers of trips or days that were not analysed"
        if not keeps_transfers:
            return f" It breaks {transfers}."
        return (
            " Without keeping transfers, the gain would be "
            f"{format_share(self.unrestricted_gain)}, but {transfers} would break."
        )

    @property
    def max_shift(self) -> float:
        """Internal: the limit on each shift, in minutes."""
        return self.problem.rules.max_shift / TICKS_PER_MINUTE

    @property
    def step(self) -> float:
        """Internal: the minutes of which every shift is a multiple."""
        return self.problem.rules.step / TICKS_PER_MINUTE

    @property
    def violations_before(self) -> int:
        """Internal: the number of violations of `original`."""
        return int(np.count_nonzero(self.original.find_violations()))

    @property
    def violations_after(self) -> int:
        """Internal: the number of violations of the retimed network."""
        return int(np.count_nonzero(self.network.find_violations()))

    @cached_property
    def simulations(self) -> tuple[Simulation, Simulation]:
        """Internal: short simulations of the old and the new times, which give the punctuality."""
        problem = self.problem
        affordable_runs = _SIMULATION_STEP_BUDGET // problem.job.steps_per_run
        run_simulation = partial(
            simulate,
            runs=min(max(affordable_runs, MIN_RUNS), self.runs),
            seed=problem.job.seed,
            delays=problem.delays,
            waiting=problem.waiting,
            event_type="arrival" if "arrival" in self.original.events["type"] else None,
        )
        return run_simulation(self.original), run_simulation(self.network)

    def __repr__(self) -> str:
        return f"<Improvement: {self.verdict}>"


def format_shift(minutes: float) -> str:
    """Format a mean shift as `12 s later`, `1 min earlier` or `at the same time`."""
    if not round(60 * minutes, 1):
        return "at the same time"
    return f"{format_duration(abs(minutes))} {'later' if minutes > 0 else 'earlier'}"


def format_share(share: float) -> str:
    """Format 0.3204 as `32.0%`, with one decimal and never as a negative zero."""
    return f"{share:z.1%}"
