"""Random series and event graphs."""

import random

from benches.baselines.series import Place
from maxplus import Series, SeriesMatrix


def generate_series(rng: random.Random, term_count: int, exponent_limit: int) -> Series:
    """Return a series with positive exponents, half of whose terms are in its periodic pattern."""
    events, dates = (sorted(rng.sample(range(1, exponent_limit), term_count)) for _ in range(2))
    half = term_count // 2
    # A period longer than the pattern keeps every term in the minimal form.
    period_events, period_time = (
        rng.randrange(axis[-1] - axis[half] + 1, exponent_limit) for axis in (events, dates)
    )
    monomials = list(zip(events, dates, strict=True))
    return Series(monomials[:half], monomials[half:], (period_events, period_time))


def generate_places(size: int, seed: int) -> list[Place]:
    """Return a live, strongly connected event graph: a ring of places, and 2 × `size` at random."""
    rng = random.Random(seed)
    ends = [((node + 1) % size, node) for node in range(size)]
    ends += [(rng.randrange(size), rng.randrange(size)) for _ in range(2 * size)]
    return [(i, j, rng.randint(int(i <= j), 3), rng.randint(1, 20)) for i, j in ends]


def generate_system(size: int, seed: int) -> tuple[SeriesMatrix, SeriesMatrix, SeriesMatrix]:
    """Return A, B and C of that graph. Inputs are at 0 and size ÷ 2, outputs one node earlier."""
    rows, cols, tokens, times = zip(*generate_places(size, seed), strict=True)
    a = SeriesMatrix.from_terms(rows, cols, tokens, times, (size, size))
    b = SeriesMatrix.from_terms([0, size // 2], [0, 1], [0, 0], [0, 0], (size, 2))
    c = SeriesMatrix.from_terms([0, 1], [size - 1, size // 2 - 1], [0, 0], [0, 0], (2, size))
    return a, b, c


def decode_series(value: object) -> Series | SeriesMatrix:
    """Decode a JSON series {"p": …, "q": …, "r": …} or a matrix of them. Infinities are strings."""
    if not isinstance(value, dict):
        return SeriesMatrix([[decode_series(entry) for entry in row] for row in value])
    p, q, (r,) = (decode_terms(terms) for terms in (value["p"], value["q"], [value["r"]]))
    return Series(p, q, r)


def decode_terms(terms: list[list[int | str]]) -> tuple[tuple[float, ...], ...]:
    """Decode JSON terms to the form of `Series.p`."""
    return tuple(tuple(float(x) if isinstance(x, str) else x for x in term) for term in terms)
