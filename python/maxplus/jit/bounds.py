"""Each built-in constraint as x ≼ g(x), after section 4.3 of Houssin, Lahaye and Boimond (2006)."""

import math
from collections.abc import Callable, Iterable, Sequence

from maxplus._utils.errors import InputError
from maxplus._utils.validation import validate_integer
from maxplus.algebra.series.matrix import SeriesMatrix
from maxplus.algebra.series.series import Series
from maxplus.jit.constraints import Deadline, MaxHeadway, MaxTravel, MaxWait, MinHeadway, Peak
from maxplus.jit.plant import Plant, get_entries, make_column, make_tail_relaxation, relax_before
from maxplus.jit.values import get_headway_bands

type ConstraintFunction = Callable[[SeriesMatrix], SeriesMatrix]
type Constraint = (
    Deadline | MinHeadway | MaxHeadway | Peak | MaxWait | MaxTravel | ConstraintFunction
)


class States:
    """The states x that result from one input.

    Attributes:
        vector: x as a column of series.
        controlled: Each state with ⊤ after its last controlled occurrence, so that later
            occurrences impose no bound.
    """

    def __init__(self, plant: Plant, vector: SeriesMatrix) -> None:
        self.vector = vector
        self.controlled = [
            x + make_tail_relaxation(k)
            for x, k in zip(get_entries(vector), plant.last, strict=True)
        ]


# A function g that yields (row, series) for each entry of g(x) other than ⊤.
type Bound = Callable[[States], Iterable[tuple[int, Series]]]


def make_bound(constraint: Constraint, plant: Plant) -> Bound:
    """Return the g that expresses `constraint` as x ≼ g(x).

    Except for a deadline, it bounds only the controlled occurrences of a state, from ω to ν.
    """
    if isinstance(constraint, Deadline):
        return _make_deadline_bound(constraint, plant)
    compute_bound = _make_state_bound(constraint, plant)

    def compute_relaxed_bound(x: States) -> Iterable[tuple[int, Series]]:
        for row, series in compute_bound(x):
            first, last = plant.first[row], plant.last[row]
            if first <= last:
                yield row, relax_before(series, first) + make_tail_relaxation(last)

    return compute_relaxed_bound


def _make_state_bound(constraint: Constraint, plant: Plant) -> Bound:
    """Return the g of any `constraint` but a deadline, before it is limited to ω to ν."""
    match constraint:
        case MinHeadway() | MaxHeadway():
            return _make_headway_bound(constraint, plant)
        case Peak():
            return _make_peak_bound(constraint, plant)
        case MaxWait():
            return _make_wait_bound(constraint, plant)
        case MaxTravel():
            return _make_travel_bound(constraint, plant)
    if not callable(constraint):
        raise InputError(
            "it must be a Deadline, MinHeadway, MaxHeadway, Peak, MaxWait, MaxTravel or a function"
        )
    return _make_function_bound(constraint)


def _validate_time(time: object) -> int:
    """Return `time`, in the system's unit, as an int within ±2⁶². A float must be an integer."""
    if isinstance(time, float) and time.is_integer():
        time = int(time)
    return validate_integer(time, "a time", -(2**62), 2**62)


def make_target_bound(plant: Plant, target: Sequence[Series]) -> Bound:
    """Return the constant g(x) = C \\ z, for the latest outputs z = `target`."""
    states = plant.compute_latest_states(target)
    latest = [(row, x) for row, x in enumerate(states) if x != Series.TOP]
    return lambda _: latest


def _make_deadline_bound(deadline: Deadline, plant: Plant) -> Bound:
    """Return the constant g by which the output `deadline.at` reaches each count in time."""
    target = [Series.TOP] * plant.c.shape[0]
    row = validate_integer(deadline.at, "the row of an output", 0, len(target) - 1)
    for time, count in deadline.by.items():
        target[row] &= Series.monomial(0, _validate_time(time)) + make_tail_relaxation(count - 1)
    return make_target_bound(plant, target)


def _make_headway_bound(limit: MinHeadway | MaxHeadway, plant: Plant) -> Bound:
    """Return the g that bounds each occurrence by an adjacent one of the same state.

    A minimum headway bounds it by the next occurrence, and a maximum by the previous one.
    """
    sign = 1 if isinstance(limit, MaxHeadway) else -1
    gaps = [
        (_validate_time(start), sign * _validate_time(headway))
        for start, headway in get_headway_bands(limit.time)
    ]
    requested_rows = limit.at if isinstance(limit.at, Iterable) else None
    rows = (
        range(len(plant.last))
        if requested_rows is None
        else [plant.validate_state(row) for row in requested_rows]
    )
    ends = [*(start for start, _ in gaps[1:]), math.inf]
    starts = [-math.inf, *ends[:-1]]
    intervals = list(zip(starts, ends, (gap for _, gap in gaps), strict=True))

    def bound_neighbor_date(date: float) -> float:
        """Return the minimum of t ± h(t) over all t ≥ `date`, where h is the headway."""
        return min(
            (max(date, s) + gap for s, end, gap in intervals if date < end), default=math.inf
        )

    def shift_series(x: Series) -> Series:
        if len(gaps) == 1:
            return x * Series.monomial(sign, gaps[0][1])
        return Series((event + sign, bound_neighbor_date(date)) for event, date in x.p)

    def compute_bound(x: States) -> Iterable[tuple[int, Series]]:
        # x ≼ (γΔ) \ x for a minimum, and x ≼ γΔx for a maximum from the second occurrence on.
        for row in rows:
            yield row, relax_before(shift_series(x.controlled[row]), plant.first[row] + (sign > 0))

    return compute_bound


def _make_peak_bound(peak: Peak, plant: Plant) -> Bound:
    """Return the g by which `peak.departures` occurrences lie within the window of `peak`."""
    row, end = plant.validate_state(peak.at), _validate_time(peak.end)

    def compute_bound(x: States) -> Iterable[tuple[int, Series]]:
        # x ≼ Pr♯_(end + 1)(val♯(s ⊗ val(Pr_start(x))))
        bound_series = Series.valuation_residual(_find_last_peak_occurrence(peak, plant, x) + 1)
        yield row, bound_series.project_residual(end + 1)

    _validate_time(peak.start)
    return compute_bound if peak.departures else lambda _: ()


def _find_last_peak_occurrence(peak: Peak, plant: Plant, x: States) -> float:
    """Return the index of the occurrence that must not be later than the end of `peak`.

    It is the last of the first `peak.departures` occurrences from the start of the window on.
    """
    row = plant.validate_state(peak.at)
    first = x.controlled[row].project(_validate_time(peak.start)).valuation
    return max(first, plant.first[row]) + peak.departures - 1


def is_peak_infeasible(constraint: Constraint, plant: Plant, x: States) -> bool:
    """Return whether `constraint` is a peak that needs an occurrence after the last controlled one.

    The bound of the peak cannot detect this, because it is relaxed there.
    """
    if not isinstance(constraint, Peak) or not constraint.departures:
        return False
    last_controlled = plant.last[plant.validate_state(constraint.at)]
    return _find_last_peak_occurrence(constraint, plant, x) > last_controlled


def _make_lag_bound(plant: Plant, row: int, limits: Sequence[tuple[int, Series]]) -> Bound:
    """Return the g of x[row] ≼ φ x[source] for each (source, φ) in `limits`.

    Each bound applies from the first occurrence of `row` that a controlled one of `source` causes.
    """

    def compute_bound(x: States) -> Iterable[tuple[int, Series]]:
        for source, phi in limits:
            yield row, relax_before(phi * x.controlled[source], plant.first[source] + phi.valuation)

    return compute_bound


def _make_wait_bound(wait: MaxWait, plant: Plant) -> Bound:
    """Return the g that limits the state `wait.at` to `wait.time` after each arc into it.

    With `wait.after`, only the arc from that state counts. Without any arc, it raises `InputError`.
    """
    row, delay = plant.validate_state(wait.at), Series.monomial(0, _validate_time(wait.time))
    feeders = {j: arc for j, arc in enumerate(plant.a[row, :].tolist()[0]) if arc}
    sources = [j for j in feeders if j != row] if wait.after is None else [wait.after]
    if not sources or sources[0] not in feeders:
        subject = (
            "no other state leads" if wait.after is None else f"state {wait.after} does not lead"
        )
        raise InputError(f"{subject} directly to state {row}")
    return _make_lag_bound(plant, row, [(source, delay * feeders[source]) for source in sources])


def _make_travel_bound(travel: MaxTravel, plant: Plant) -> Bound:
    """Return the g that limits the state `travel.target` to `travel.time` after its source.

    Occurrences are paired by the path with the fewest tokens. Without a path, it raises
    `InputError`.
    """
    source, target = plant.validate_state(travel.source), plant.validate_state(travel.target)
    if not (paths := plant.paths[target, source]):
        raise InputError(f"no path leads from state {source} to state {target}")
    return _make_lag_bound(
        plant, target, [(source, Series.monomial(paths.valuation, _validate_time(travel.time)))]
    )


def _make_function_bound(function: ConstraintFunction) -> Bound:
    """Return the g of a user's constraint `function`, whose result is validated on each call."""

    def compute_bound(x: States) -> Iterable[tuple[int, Series]]:
        value: object = function(x.vector)
        if isinstance(value, list | tuple) and all(isinstance(item, Series) for item in value):
            value = make_column(value)
        if not isinstance(value, SeriesMatrix) or value.shape != x.vector.shape:
            raise InputError(
                f"a constraint's function must return a SeriesMatrix of shape {x.vector.shape}"
            )
        return enumerate(get_entries(value))

    return compute_bound
