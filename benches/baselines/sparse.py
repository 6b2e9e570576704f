"""Sparse products in pure Python, on a list with a dictionary for each row."""

from math import inf

type SparseRows = list[dict[int, float]]


def build_rows(size: int, rows: list[int], columns: list[int], values: list[float]) -> SparseRows:
    """Return the matrix of the triplets, whose (row, column) pairs must be unique."""
    matrix: SparseRows = [{} for _ in range(size)]
    for row, column, value in zip(rows, columns, values, strict=True):
        matrix[row][column] = value
    return matrix


def multiply_vector(a: SparseRows, x: list[float]) -> list[float]:
    """Return a ⊗ x."""
    return [max([weight + x[k] for k, weight in row.items()], default=-inf) for row in a]


def multiply_matrices(a: SparseRows, b: SparseRows) -> SparseRows:
    """Return a ⊗ b."""
    result = []
    for row in a:
        result_row: dict[int, float] = {}
        for k, left in row.items():
            for j, right in b[k].items():
                if (total := left + right) > result_row.get(j, -inf):
                    result_row[j] = total
        result.append(result_row)
    return result
