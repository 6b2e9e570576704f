"""Formatting of a matrix as text and as LaTeX."""

from collections.abc import Callable
from typing import Any

import numpy as np

# A large matrix is abbreviated to this many leading and trailing rows and columns.
_EDGE_ITEM_COUNT = 6
type EntryGetter = Callable[[int, int], Any]


def format_matrix_text(shape: tuple[int, ...], get_entry: EntryGetter, epsilon: float) -> str:
    """Return one bracketed line per row. `get_entry` takes a row and a column index.

    `shape` is (rows, columns). `epsilon` is the infinity that is printed as ε; the other is ⊤.
    """
    cells = _format_cells(shape, get_entry, epsilon, ("ε", "⊤"), ("⋯", "⋮", "⋱"))
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rows = ("  ".join(map(str.rjust, row, widths, strict=True)) for row in cells)
    return "\n".join(f"[ {row} ]" for row in rows)


def format_matrix_latex(shape: tuple[int, ...], get_entry: EntryGetter, epsilon: float) -> str:
    """Return a LaTeX `pmatrix` for display in a notebook.

    The arguments are as for `format_matrix_text`.
    """
    ellipses = r"\cdots", r"\vdots", r"\ddots"
    cells = _format_cells(shape, get_entry, epsilon, (r"\varepsilon", r"\top"), ellipses)
    body = r" \\ ".join(" & ".join(map(_format_latex_number, row)) for row in cells)
    return rf"$\begin{{pmatrix}} {body} \end{{pmatrix}}$"


def _format_cells(
    shape: tuple[int, ...],
    get_entry: EntryGetter,
    epsilon: float,
    infinities: tuple[str, str],
    ellipses: tuple[str, str, str],
) -> list[list[str]]:
    """Return the formatted entries by row.

    `infinities` holds the symbols for ε and ⊤, and `ellipses` the horizontal, vertical and diagonal
    symbols that replace the middle of a large matrix.
    The other arguments are as for `format_matrix_text`.
    """
    rows, columns = (
        [*range(_EDGE_ITEM_COUNT), None, *range(n - _EDGE_ITEM_COUNT, n)]
        if n > 2 * _EDGE_ITEM_COUNT + 1
        else [*range(n)]
        for n in shape
    )

    def format_cell(row: int | None, column: int | None) -> str:
        if row is None or column is None:
            return ellipses[(row is None) + (row is column)]
        value = get_entry(row, column)
        if np.isinf(value):
            return infinities[bool(value != epsilon)]
        return str(value + 0).removesuffix(".0")

    return [[format_cell(row, column) for column in columns] for row in rows]


def _format_latex_number(number: str) -> str:
    """Rewrite the exponent of a number such as "1e-05" as a power of ten."""
    digits, _, exponent = number.partition("e")
    if not digits[-1].isdigit():
        return number
    return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits
