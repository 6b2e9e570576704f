"""The occupation of corridors."""

from fractions import Fraction

import numpy as np
import pytest

import maxplus as mp
from maxplus.network import occupation
from tests.network.building.trips import (
    build_network,
    make_trip,
)
from tests.network.planning_cases import CASES, read_case


def test_occupation_accepts_single_day_and_stored_network(tmp_path):
    calls = mp.read_timetable(CASES / "express.csv").calls.drop("every")
    day = occupation(mp.network.build(calls, period=None, headway=3), "Aby", "Dale")
    assert (day.minutes, day.share) == (18, Fraction(18, 35))
    mp.write(read_case("express", headway=3), tmp_path / "net")
    assert occupation(mp.read(tmp_path / "net"), "Aby", "Dale").minutes == 18
    with pytest.raises(mp.InputError, match=r'no stop "Dael"\. Did you mean "Dale"'):
        occupation(read_case("express"), "Aby", "Dael")


@pytest.mark.parametrize("seed", range(20))
def test_occupation_equals_sum_of_minimum_gaps(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.integers(3, 9, (4, 5)), axis=1)
    times -= times[:, :1]
    trips = [
        make_trip(f"t{n}", *zip("ABCDE", row.tolist(), strict=True), shift=30 * n)
        for n, row in enumerate(times)
    ]
    min_gaps = (times - np.roll(times, -1, axis=0)).max(axis=1) + 2
    assert occupation(build_network(*trips, period=120), "A", "E").minutes == min_gaps.sum()
