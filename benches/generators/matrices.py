"""Random sparse matrices, and tables of routes."""

import numpy as np
import polars as pl

import maxplus as mp


def generate_sparse_matrix(size: int, entries_per_row: int = 4, seed: int = 1) -> mp.SparseMatrix:
    """Return a square matrix with about `entries_per_row` entries from 0 to 1 in every row."""
    rng, count = np.random.default_rng(seed), entries_per_row * size
    rows, columns = np.arange(size).repeat(entries_per_row), rng.integers(0, size, count)
    return mp.SparseMatrix.from_triplets(rows, columns, rng.random(count), (size, size))


def generate_grid_routes(count: int, seed: int = 1) -> pl.DataFrame:
    """Return about `count` routes, in both directions between neighbours on a square grid."""
    rng, side = np.random.default_rng(seed), round((count / 4) ** 0.5 + 0.5)
    station = np.arange(side**2).reshape(side, side)
    low = np.concatenate([station[:-1].ravel(), station[:, :-1].ravel()])
    high = np.concatenate([station[1:].ravel(), station[:, 1:].ravel()])
    start, end = np.concatenate([low, high]), np.concatenate([high, low])
    # Routes without a vehicle lead to a higher station, so they close no circuit.
    vehicles = np.where(
        (start < end) & (rng.random(len(start)) < 0.1), 0, rng.integers(1, 5, len(start))
    )
    names = {
        "from": "S" + pl.Series(start).cast(pl.String),
        "to": "S" + pl.Series(end).cast(pl.String),
    }
    return pl.DataFrame({**names, "time": rng.integers(3, 60, len(start)), "vehicles": vehicles})
