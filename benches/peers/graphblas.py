"""SuiteSparse:GraphBLAS on one thread, through its C interface.

python-graphblas supports no release of the library that has a wheel for Python 3.14.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from suitesparse_graphblas import ffi, initialize, lib

import maxplus as mp

initialize()
assert lib.GrB_Global_set_INT32(lib.GrB_GLOBAL, 1, lib.GxB_GLOBAL_NTHREADS) == lib.GrB_SUCCESS


def _call_library(function: Callable[..., int], *arguments: Any) -> None:
    """Call `function` with arrays passed as pointers, and raise on an error status."""
    c_types = {np.dtype(np.uint64): "GrB_Index[]", np.dtype(np.float64): "double[]"}
    status = function(
        *(
            ffi.from_buffer(c_types[a.dtype], a) if isinstance(a, np.ndarray) else a
            for a in arguments
        )
    )
    if status != lib.GrB_SUCCESS:
        raise RuntimeError(f"GraphBLAS returned the status {status}")


class Matrix:
    """A float64 matrix. A vector is a matrix of one column, which GraphBLAS stores the same way."""

    def __init__(self, row_count: int, column_count: int) -> None:
        self.shape = row_count, column_count
        self.pointer = ffi.gc(ffi.new("GrB_Matrix*"), lib.GrB_Matrix_free)
        _call_library(lib.GrB_Matrix_new, self.pointer, lib.GrB_FP64, row_count, column_count)

    @classmethod
    def from_negated(cls, matrix: mp.SparseMatrix) -> Matrix:
        """Return `matrix` with negated entries, on which min-plus is the same as max-plus."""
        rows, columns, values = matrix.to_triplets()
        result = cls(*matrix.shape)
        triplets = rows.astype(np.uint64), columns.astype(np.uint64), -values
        build = lib.GrB_Matrix_build_FP64
        _call_library(build, result.pointer[0], *triplets, len(values), lib.GrB_MIN_FP64)
        return result

    def multiply_min_plus(self, other: Matrix) -> Matrix:
        """Return the min-plus product, with all pending work finished."""
        result = Matrix(self.shape[0], other.shape[1])
        operands = lib.GrB_MIN_PLUS_SEMIRING_FP64, self.pointer[0], other.pointer[0]
        _call_library(lib.GrB_mxm, result.pointer[0], ffi.NULL, ffi.NULL, *operands, ffi.NULL)
        _call_library(lib.GrB_Matrix_wait, result.pointer[0], lib.GrB_MATERIALIZE)
        return result

    def extract_values(self) -> NDArray[np.float64]:
        """Return the stored values in row-major order."""
        count = ffi.new("GrB_Index*")
        _call_library(lib.GrB_Matrix_nvals, count, self.pointer[0])
        values = np.empty(count[0])
        extract = lib.GrB_Matrix_extractTuples_FP64
        _call_library(extract, ffi.NULL, ffi.NULL, values, count, self.pointer[0])
        return values
