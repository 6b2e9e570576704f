import numpy as np
from numpy.typing import NDArray

__all__ = ["decompose_hops", "label_components"]

def label_components(
    node_count: int, source: NDArray[np.uint32], target: NDArray[np.uint32], strong: bool
) -> NDArray[np.int64]: ...
def decompose_hops(
    endpoints: tuple[NDArray[np.uint32], NDArray[np.uint32]],
    minutes: NDArray[np.float64],
    continuations: tuple[NDArray[np.uint32], NDArray[np.uint32]],
    coordinates: tuple[NDArray[np.float64], NDArray[np.float64]],
) -> tuple[NDArray[np.int64], NDArray[np.int64]]: ...
