"""Computing the positions of the nodes of a drawing."""

from collections.abc import Iterator
from itertools import count, product

import numpy as np

from maxplus._utils.arrays import IntArray
from maxplus.formats.export_common import interpolate_stop_coordinates
from maxplus.formats.netzgrafik.export import FloatArray
from maxplus.timetable.trip_data import TripData

# The editor's grid, which is also how much a node grows for each port on one side.
_PORT_PIXELS = 32
# The cells of the coarser grid on which nodes are placed here.
_CELL_PIXELS = 128
# The lower quartile of the sections' lengths, which leaves space for their times and names.
_SECTION_PIXELS = 512
_MDS_PIVOT_COUNT = 24


def compute_node_positions(
    trip_data: TripData, port_counts: IntArray, fixed_count: int
) -> IntArray:
    """Return each stop's x and y in the editor, in pixels, such that no new node overlaps another.

    Args:
        trip_data: The trips. Stops without coordinates are placed by their distances in the graph.
        port_counts: The size of each stop's node, in ports. A stop without any reserves no space.
        fixed_count: The number of leading stops that already have a node, and stay where they are.
    """
    stop, run_starts = trip_data.get_call_column("stop"), trip_data.run_starts
    source, target = np.unique([stop[run_starts], stop[run_starts + 1]], axis=1)
    in_metres = "east" in trip_data.stops.columns and not fixed_count
    x, y = interpolate_stop_coordinates(
        trip_data, *(("east", "north") if in_metres else ("x", "y"))
    )
    if np.isnan(x[source]).all():
        x, y = _embed_graph(source, target, len(x))
    positions = np.stack([x, -y], axis=1)
    lengths = np.hypot(*(positions[source] - positions[target]).T)
    if not fixed_count and (lengths > 0).any():
        positions = (positions - np.nanmedian(positions[source], 0)) * _SECTION_PIXELS
        positions /= np.quantile(lengths[lengths > 0], 0.25)
    positions = np.where(np.isnan(positions), np.nanmin(positions, 0) - _SECTION_PIXELS, positions)
    cells: IntArray = np.rint(positions / _CELL_PIXELS).astype(np.int64)
    # A node's width in cells allows for half its ports on one side, and a margin of one cell.
    widths = 2 + -(-(port_counts // 2 + 1) * _PORT_PIXELS // _CELL_PIXELS)
    occupied: set[tuple[int, ...]] = set()
    largest_first = fixed_count + np.argsort(-port_counts[fixed_count:], stable=True)
    for row in (*range(fixed_count), *largest_first):
        if row < fixed_count or port_counts[row]:
            for corner in _iter_nearby_cells(*cells[row].tolist()):
                footprint = set(product(*(range(start, start + widths[row]) for start in corner)))
                if row < fixed_count or occupied.isdisjoint(footprint):
                    occupied |= footprint
                    cells[row] = corner
                    break
    return cells * _CELL_PIXELS


def _iter_nearby_cells(x: int, y: int) -> Iterator[tuple[int, int]]:
    """Yield the cell `x`, `y`, and then endlessly those around it, in squares of growing radius."""
    yield x, y
    for radius in count(1):
        for offset in sorted(range(-radius, radius), key=abs):
            yield from ((x + radius, y + offset), (x - offset, y + radius))
            yield from ((x - radius, y - offset), (x + offset, y - radius))


def _embed_graph(
    source: IntArray, target: IntArray, stop_count: int
) -> tuple[FloatArray, FloatArray]:
    """Return x and y per stop that approximate the distances along the edges `source`-`target`.

    The method is pivot MDS (Brandes and Pich, 2006). A stop without edges gets NaN.
    """
    nodes, endpoints = np.unique([source, target], return_inverse=True)
    endpoints = endpoints.reshape(2, -1)
    tails, heads = endpoints.ravel(), endpoints[::-1].ravel()
    pivot_distances, pivot = [], 0
    for _ in range(min(_MDS_PIVOT_COUNT, len(nodes))):
        # A breadth-first search. The next pivot is the node furthest from all pivots so far.
        distance = np.full(len(nodes), np.inf)
        distance[pivot], depth = 0, 0
        while (is_tree_edge := (distance[tails] == depth) & np.isinf(distance[heads])).any():
            depth += 1
            distance[heads[is_tree_edge]] = depth
        pivot_distances.append(distance)
        pivot = int(np.min(pivot_distances, axis=0).argmax())
    distances = np.array(pivot_distances).T
    squares = np.minimum(distances, distances[np.isfinite(distances)].max() + 1) ** 2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    vectors, singular_values, _ = np.linalg.svd(centred, full_matrices=False)
    # The sign of a singular vector is arbitrary, so fix it by putting the first stop on the left.
    signs = np.where(vectors[0, :2] > 0, -1, 1)
    coordinates = np.full((2, stop_count), np.nan)
    scaled = vectors[:, :2] * np.sqrt(singular_values[:2])
    coordinates[:, nodes] = (scaled * signs).T
    return coordinates[0], coordinates[1]
