"""A simulation job: the arrays and settings that the core, or a remote worker, needs."""

import math
import pickle
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from maxplus._core import __version__
from maxplus._core import delay as core
from maxplus._utils.diagnostics import Diagnostic
from maxplus._utils.errors import MaxPlusError
from maxplus._utils.formatting import format_count
from maxplus._utils.ticks import to_ticks
from maxplus._utils.validation import validate_integer
from maxplus.network.delays.defaults import resolve_random_delays
from maxplus.network.delays.diagnostics import (
    ResultAssumption,
    TransferWaiting,
    describe_violations,
)
from maxplus.network.delays.model import NO_INDEX, DelayModel, compute_event_keys
from maxplus.network.delays.random import RandomDelay, build_random_model
from maxplus.network.delays.timetable import build_core_timetable, get_core_timetable
from maxplus.network.delays.waiting import Waiting, compute_waiting_limits, validate_waiting
from maxplus.network.graph import GIVEN, KINDS, TRANSFER, EventGraph
from maxplus.network.network import Network

_DEFAULT_WARMUP_MINUTES = 180
_MAX_DEFAULT_WARMUP_PERIODS = 20
# The core's role of each kind of activity: 1 within a train, 2 between trains, and otherwise 0.
_ROLE_BY_KIND = {"run": 1, "dwell": 1, "coupling": 1, "headway": 2, "transfer": 2}


class SimulatedPeriods(ResultAssumption, code="simulated_periods", severity="assumption"):
    """The length of each run. `periods` is `None` for a single day."""

    periods: int | None
    warmup: int

    def __str__(self) -> str:
        if self.periods is None:
            return "Each simulation run covers the single day."
        warmup = f" after a warm-up of {self.warmup:,}" if self.warmup else ""
        return f"Each simulation run measures {format_count(self.periods, 'period')}{warmup}."


@dataclass(frozen=True, eq=False)
class Job:
    """What to simulate and which statistics to collect. The core reads the attributes by name.

    Attributes:
        waiting_limits: The result of `compute_waiting_limits`.
        foresight: As `Waiting.foresight`.
        keys: The random key of each event.
        group_count: The number of groups of events that statistics are collected for.
        membership: As `EventGroups.membership`.
        thresholds: The punctuality thresholds in ticks.
        warmup: The number of periods that are simulated before the counted `periods`.
        diagnostics: The assumptions that the job adds to those of its network.
    """

    graph: EventGraph
    waiting_limits: NDArray[np.int64]
    foresight: bool
    model: DelayModel
    keys: NDArray[np.uint64]
    group_count: int
    membership: NDArray[np.uint32]
    thresholds: list[int]
    warmup: int
    periods: int
    seed: int
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def minimum(self) -> NDArray[np.int64]:
        """The minimum time of each activity, in ticks."""
        return self.graph.minimum

    @property
    def role(self) -> NDArray[np.uint8]:
        """The role of each activity, by which the core separates own from passed-on delay."""
        return np.array([_ROLE_BY_KIND.get(kind, 0) for kind in KINDS], np.uint8)[self.graph.kind]

    @property
    def steps_per_run(self) -> int:
        """The number of event and activity updates in one run. Each takes a few nanoseconds."""
        return (self.graph.event_count + len(self.graph.source) + 1) * (self.warmup + self.periods)

    def create_simulator(self, timetable: core.Timetable) -> core.Simulator:
        """Compile the job. `timetable` must have been built from `graph`."""
        return core.Simulator(
            timetable, core.WaitingRule(self.waiting_limits, self.foresight), self
        )


@dataclass(frozen=True, eq=False)
class EventGroups:
    """Groups of events with joint statistics: the whole network, then each line, then each stop.

    Attributes:
        membership: For each event, the indices of these three groups or `NO_INDEX`, flattened.
    """

    lines: pl.Series
    stops: pl.Series
    membership: NDArray[np.uint32]

    def __len__(self) -> int:
        return 1 + len(self.lines) + len(self.stops)


def select_delay_model(
    net: Network, delays: RandomDelay | Iterable[RandomDelay] | None
) -> DelayModel:
    """Return the model of `delays`. For `None`, use the calibration of `net` or the defaults."""
    if delays is None and net.calibration is not None:
        return net.get_cached(_make_calibrated_model)
    return build_random_model(net, resolve_random_delays(net, delays))


def _make_calibrated_model(net: Network) -> DelayModel:
    """Return the delay model that the calibration of `net` gives it for a simulation."""
    assert net.calibration is not None
    model: DelayModel = net.calibration.make_delay_model(net, is_forecast=False)
    return model


def create_job(
    net: Network,
    delays: DelayModel | RandomDelay | Iterable[RandomDelay] | None = None,
    waiting: Waiting | None = None,
    *,
    seed: int = 1,
    periods: int = 10,
    warmup: int | None = None,
    groups: EventGroups | None = None,
    thresholds: Sequence[float] = (),
) -> Job:
    """Validate the arguments, which are those of `simulate`, and return the job for `net`."""
    get_core_timetable(net)
    waiting, seed = validate_waiting(waiting), validate_integer(seed, "seed", 0, 2**64 - 1)
    warmup, periods = _resolve_period_counts(net, warmup, periods)
    model = delays if isinstance(delays, DelayModel) else select_delay_model(net, delays)
    diagnostics: list[Diagnostic] = []
    # A calibrated model ignores all minima but the user's, so only their violations add delay.
    if not model.coverage or (net.find_violations() & (net.graph.origins == GIVEN)).any():
        diagnostics += describe_violations(net)
    diagnostics += model.diagnostics
    if (net.graph.kind == TRANSFER).any():
        diagnostics.append(TransferWaiting(waiting=waiting))
    diagnostics.append(
        SimulatedPeriods(periods=None if net.period is None else periods, warmup=warmup)
    )
    no_membership = np.full(3 * net.graph.event_count, NO_INDEX, np.uint32)
    tolerance = model.delay_resolution // 2
    return Job(
        graph=net.graph,
        waiting_limits=compute_waiting_limits(net, waiting),
        foresight=waiting.foresight,
        model=model,
        keys=net.get_cached(compute_event_keys),
        group_count=0 if groups is None else len(groups),
        membership=no_membership if groups is None else groups.membership,
        thresholds=[to_ticks(minutes, "a threshold") + tolerance for minutes in thresholds],
        warmup=warmup,
        periods=periods,
        seed=seed,
        diagnostics=tuple(diagnostics),
    )


def _resolve_period_counts(net: Network, warmup: int | None, periods: int) -> tuple[int, int]:
    """Return the validated numbers of warm-up and counted periods: (0, 1) for a single day.

    A `warmup` of `None` covers `_DEFAULT_WARMUP_MINUTES`, up to `_MAX_DEFAULT_WARMUP_PERIODS`.
    """
    periods = validate_integer(periods, "periods", 1, core.MAX_PERIODS)
    if warmup is not None:
        warmup = validate_integer(warmup, "warmup", 0, core.MAX_PERIODS)
    if net.period is None:
        return 0, 1
    if warmup is None:
        warmup = min(math.ceil(_DEFAULT_WARMUP_MINUTES / net.period), _MAX_DEFAULT_WARMUP_PERIODS)
    return warmup, periods


def group_events(net: Network, event_type: str | None) -> EventGroups:
    """Group the events of `event_type`, or all events for `None`, by line and by stop."""
    labels = net.event_labels
    if event_type is not None or (labels is not None and {"line", "stop"} & set(labels.columns)):
        return _group_events_by_label(net, event_type)
    membership = np.full((net.graph.event_count, 3), NO_INDEX, np.uint32)
    membership[:, 0] = 0
    lines, stops = (pl.Series(name, [], pl.String) for name in ("line", "stop"))
    return EventGroups(lines, stops, membership.ravel())


def _group_events_by_label(net: Network, event_type: str | None) -> EventGroups:
    """Implement `group_events` for a network with labels, which needs polars.

    Only events of `event_type`, such as "arrival", are counted, or all events if it is `None`.
    """
    events = net.events
    is_counted = np.ones(events.height, np.bool_)
    if event_type is not None:
        is_counted = events["type"].eq_missing(event_type).to_numpy()
    membership = np.full((events.height, 3), NO_INDEX, np.uint32)
    membership[is_counted, 0] = 0
    group_names, first_group = [], 1
    for column_index, column_name in enumerate(("line", "stop"), start=1):
        labels = events[column_name].filter(is_counted)
        group_names.append(labels.drop_nulls().unique().sort())
        group_indices = labels.rank("dense").cast(pl.Int64) + (first_group - 1)
        membership[is_counted, column_index] = group_indices.fill_null(NO_INDEX).to_numpy()
        first_group += len(group_names[-1])
    return EventGroups(group_names[0], group_names[1], membership.ravel())


def serialize_job(job: Job) -> bytes:
    """Pickle `job` for a worker. It is nested, so that the version can be checked first."""
    return pickle.dumps((__version__, pickle.dumps(job, protocol=5)), protocol=5)


def load_simulator(payload: bytes) -> core.Simulator:
    """Unpickle and compile, on a worker, a job from `serialize_job`."""
    version, pickled_job = pickle.loads(payload)
    if version != __version__:
        raise MaxPlusError(f"a worker has maxplus {__version__}, but the caller has {version}")
    job: Job = pickle.loads(pickled_job)
    return job.create_simulator(build_core_timetable(job.graph))


def simulate_batch(simulator: core.Simulator, batch: range) -> bytes:
    """Return the encoded tally of the runs in `batch`.

    It uses one thread, since the executor provides the parallelism.
    """
    tally = simulator.create_tally()
    simulator.run_simulations(batch.start, batch.stop, False, tally)
    return tally.encode()
