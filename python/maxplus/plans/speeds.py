"""The least-energy speeds through a corridor (Li, section 2.4.2)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from maxplus._core import plans as core
from maxplus._utils.errors import InputError
from maxplus._utils.validation import reject_where, validate_number_array

_MAX_MAGNITUDE = 1e100


@dataclass(frozen=True, eq=False, repr=False)
class Speeds:
    """The result of `least_energy`.

    Attributes:
        times: The time at which each point is passed.
        speeds: The speed from each point to the next; 0 where their distance is 0.
        energy: ∫v² dt.
    """

    times: NDArray[np.float64]
    speeds: NDArray[np.float64]
    energy: float

    def __repr__(self) -> str:
        return f"<Speeds: {len(self.times):,} points, energy {self.energy:g}>"


def _validate_floats(
    values: ArrayLike, name: str, count: int | None, allowed_infinity: float = 0
) -> NDArray[np.float64]:
    """Return `values` as `count` floats, each within ±`_MAX_MAGNITUDE` or `allowed_infinity`."""
    array = np.require(validate_number_array(values, name), np.float64, ["C", "A"])
    if count is not None and len(array) != count:
        raise InputError(f"{name} must have {count:,} values, not {len(array):,}")
    if array.size and not -_MAX_MAGNITUDE <= array.min() <= array.max() <= _MAX_MAGNITUDE:
        is_invalid = ~(np.abs(array) <= _MAX_MAGNITUDE) & (array != allowed_infinity)
        suffix = f", or {allowed_infinity}" if allowed_infinity else ""
        cause = f"it must be a number within ±{_MAX_MAGNITUDE:g}{suffix}"
        reject_where(is_invalid, array, name, cause)
    return array


def least_energy(
    distance: ArrayLike, earliest: ArrayLike, latest: ArrayLike, *, minimum: ArrayLike | None = None
) -> Speeds:
    """Return the passing times within given time windows that minimise the energy ∫v² dt.

    The windows form a corridor in the distance-time plane. The optimum is the taut string through
    it: the speed is constant except where the path touches the corridor's boundary.

    Args:
        distance: The position of each point along the route, in non-decreasing order.
        earliest: The earliest time at each point. All but the first may be `-inf`.
        latest: The latest time at each point. All but the last may be `inf`.
        minimum: The minimum time from each point to the next, which limits the speed.

    Returns:
        The passing times, the speeds between them and the energy.

    Raises:
        InputError: No path fits the corridor, the lengths differ, or a value is invalid.

    Examples:
        >>> import maxplus as mp
        >>> result = mp.plans.least_energy([0, 1, 2, 4], [0, 3, 0, 6], [0, 9, 9, 6])
        >>> result.times
        array([0., 3., 4., 6.])
    """
    points = _validate_floats(distance, "distance", None)
    if not len(points):
        raise InputError("a corridor needs at least one point")
    length = np.diff(points)
    reject_where(length < 0, points, "distance", "the next point lies before it")
    min_times = None
    if minimum is not None:
        min_times = _validate_floats(minimum, "minimum", len(length))
        reject_where(min_times < 0, min_times, "minimum", "it must not be negative")
    earliest_times = _validate_floats(earliest, "earliest", len(points), -np.inf)
    latest_times = _validate_floats(latest, "latest", len(points), np.inf)
    times = core.compute_taut_string(length, min_times, earliest_times, latest_times)
    with np.errstate(divide="ignore", over="ignore"):
        speeds = np.divide(length, np.diff(times), out=np.zeros_like(length), where=length > 0)
        return Speeds(times, speeds, float(np.einsum("i,i", length, speeds)))
