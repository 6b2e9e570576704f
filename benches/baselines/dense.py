"""Matrices as lists of lists, in pure Python."""

from math import inf
from operator import add, mul

# The ⊗ and the unit of the semirings whose ⊗ is not +.
_OPERATIONS = {"max-times": (mul, 1.0), "max-min": (min, inf)}


def multiply_matrices(a, b):
    """Return a ⊗ b. If no entry is ⊤, no sum can be NaN, and a faster loop is used."""
    columns = list(zip(*b, strict=True))
    if not any(inf in row for row in (*a, *b)):
        return [
            [max(map(add, row, column, strict=False), default=-inf) for column in columns]
            for row in a
        ]

    def compute_dot(row, column):
        pairs = zip(row, column, strict=True)
        return max((x + y for x, y in pairs if x != -inf and y != -inf), default=-inf)

    return [[compute_dot(row, column) for column in columns] for row in a]


def compute_star(a):
    """Return a* by Floyd–Warshall. Paths through a positive circuit have the weight ⊤."""
    distances = [list(row) for row in a]
    for k in range(len(distances)):
        loop_weight = inf if distances[k][k] > 0 else 0
        pivot_row = [weight if weight == -inf else weight + loop_weight for weight in distances[k]]
        for i, row in enumerate(distances):
            if (to_pivot := row[k]) != -inf:
                # A NaN, which is ⊤ ⊗ ε, loses the comparison.
                distances[i] = [
                    s if (s := to_pivot + t) > w else w for w, t in zip(row, pivot_row, strict=True)
                ]
    for i, row in enumerate(distances):
        row[i] = max(row[i], 0)
    return distances


def multiply_in_semiring(a, b, semiring):
    """Return a ⊗ b in "max-times" or "max-min", for non-empty matrices with finite entries."""
    otimes, _ = _OPERATIONS[semiring]
    columns = list(zip(*b, strict=True))
    return [[max(map(otimes, row, column, strict=False)) for column in columns] for row in a]


def compute_star_in_semiring(a, semiring):
    """Return a* in "max-times" or "max-min" by Floyd–Warshall. No circuit may exceed the unit."""
    otimes, unit = _OPERATIONS[semiring]
    paths = [list(row) for row in a]
    for k in range(len(paths)):
        pivot_row = paths[k]
        for i, row in enumerate(paths):
            to_pivot = row[k]
            paths[i] = [
                s if (s := otimes(to_pivot, t)) > w else w
                for w, t in zip(row, pivot_row, strict=True)
            ]
    for i, row in enumerate(paths):
        row[i] = unit
    return paths
