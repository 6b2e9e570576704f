"""Coordinates for graph nodes, and positions for labels that must not overlap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from maxplus.algebra.operations import star

Floats = NDArray[np.float64]

_MAJORIZATION_ITERATIONS = 150
# In pixels.
_CHARACTER_WIDTH, _LINE_HEIGHT, _LABEL_GAP = 6.8, 17.0, 7.0
_MIN_LABEL_DISTANCE = 42
# Plotly's text positions, each with its direction from the labelled point.
_LABEL_DIRECTIONS = {
    "middle right": (1, 0),
    "middle left": (-1, 0),
    "top center": (0, 1),
    "bottom center": (0, -1),
    "top right": (1, 1),
    "bottom right": (1, -1),
    "top left": (-1, 1),
    "bottom left": (-1, -1),
}


def compute_node_layout(
    node_count: int, source: NDArray[Any], target: NDArray[Any], length: Floats
) -> Floats:
    """Return (x, y) for each node, so that Euclidean distances approximate path lengths.

    Edge i joins `source[i]` and `target[i]` and has `length[i]`. The method is stress
    majorisation, started from classical scaling and rotated so that the longer axis is
    horizontal. It takes O(node_count²) memory.
    """
    if node_count < 2:
        return np.zeros((node_count, 2))
    distance = _compute_distances(node_count, source, target, length)
    squared_distance = distance**2
    column_means, row_means = squared_distance.mean(axis=0), squared_distance.mean(axis=1)
    centred = squared_distance - column_means - row_means[:, None] + squared_distance.mean()
    values, vectors = np.linalg.eigh(-centred / 2)
    # The two largest eigenvalues come last.
    magnitudes: Floats = np.abs(values)
    axis_lengths: Floats = np.sqrt(magnitudes)
    points: Floats = vectors[:, :-3:-1] * axis_lengths[:-3:-1]
    # Nodes with equal neighbours start at the same point, and separate only with some noise.
    noise_scale = 0.01 * length.mean() if len(length) else 0.01
    points += np.random.default_rng(0).normal(0, noise_scale, points.shape)
    weight = np.divide(
        1, squared_distance, out=np.zeros_like(squared_distance), where=squared_distance > 0
    )
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight, hermitian=True)
    for _ in range(_MAJORIZATION_ITERATIONS):
        x, y = points.T
        layout_distance = np.sqrt((x - x[:, None]) ** 2 + (y - y[:, None]) ** 2)
        coefficients = weight * distance / np.maximum(layout_distance, 1e-9)
        points = inverse @ (coefficients.sum(axis=1)[:, None] * points - coefficients @ points)
    rotated: Floats = points @ np.linalg.svd(points, full_matrices=False)[2].T
    # Mirror the layout so that node 0 is at the upper left.
    rotated *= np.where(rotated[0] * [-1, 1] < 0, -1, 1)
    return rotated


def _compute_distances(
    node_count: int, source: NDArray[Any], target: NDArray[Any], length: Floats
) -> Floats:
    """Return all shortest path lengths, with a finite value for nodes that no path connects.

    The arguments are those of `compute_node_layout`, and the result is indexed by two nodes.
    """
    distance: Floats = np.full((node_count, node_count), np.inf)
    distance[source, target] = distance[target, source] = length
    np.fill_diagonal(distance, 0)
    distance[:] = star(distance, semiring="min-plus")
    is_connected = np.isfinite(distance)
    distance[~is_connected] = 0.6 * distance[is_connected].max() + length.max(initial=1)
    return distance


def choose_label_positions(
    pixels: Floats, names: Sequence[str], obstacles: Floats, priority_count: int | None = None
) -> dict[int, str]:
    """Return plotly's text position, by index, for each label that overlaps no earlier label.

    Label i has the text `names[i]` and the point `pixels[i]`. It gets the position that covers
    the fewest points in `obstacles`. After the first `priority_count` labels, a label is also
    omitted if its point is close to a labelled point.
    """
    boxes = np.empty((0, 4))
    positions: dict[int, str] = {}
    for index, (point, name) in enumerate(zip(pixels, names, strict=True)):
        if (
            priority_count is not None
            and index >= priority_count
            and (np.hypot(*(pixels[list(positions)] - point).T) < _MIN_LABEL_DISTANCE).any()
        ):
            continue
        half_size = np.array([_CHARACTER_WIDTH * len(name), _LINE_HEIGHT]) / 2
        centres = point + np.array(list(_LABEL_DIRECTIONS.values())) * (half_size + _LABEL_GAP)
        overlap = np.abs(centres[:, None] - boxes[:, :2]) < half_size + boxes[:, 2:]
        is_free = ~overlap.all(axis=2).any(axis=1)
        if is_free.any():
            is_covered: NDArray[np.bool_] = np.abs(centres[:, None] - obstacles) < half_size
            covered_counts = np.sum(np.all(is_covered, axis=2), axis=1)
            best = int(np.where(is_free, covered_counts, len(obstacles) + 1).argmin())
            positions[index] = list(_LABEL_DIRECTIONS)[best]
            boxes = np.vstack([boxes, [*centres[best], *half_size], [*point, 4, 4]])
    return positions
