"""A hard graph for policy iteration: each circuit's ratio is slightly above the previous one."""

import numpy as np
from numpy.typing import NDArray


def generate_path_graph(node_count: int) -> tuple[NDArray[np.int64], ...]:
    """Return a path of weight 0, with an arc of weight −⌊10⁶ √k⌋ from each node k to the first.

    Every arc has one token.
    """
    k, zeros = np.arange(1, node_count), np.zeros(node_count - 1, np.int64)
    weight = np.append(zeros, -np.floor(1e6 * np.sqrt(k)).astype(np.int64))
    return np.append(k - 1, k), np.append(k, zeros), weight, np.ones(len(weight), np.int64)
