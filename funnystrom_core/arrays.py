"""Names for the arrays that the kernels take."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""An array holds float32, float64 or indices. A block is n × k with contiguous rows."""

DType: TypeAlias = np.dtype[Any]

_CACHE_LINE = 64  # bytes, which is also the width of the widest vector
_LARGEST_UNALIGNED = 1 << 15  # entries, for which aligning takes longer than it saves


def epsilon(dtype: DType) -> float:
    """Return the spacing of floating-point numbers at 1."""
    return 2.0**-23 if dtype.itemsize == 4 else 2.0**-52


def aligned_empty(shape: tuple[int, ...], dtype: DType) -> Array:
    """Return an array that starts on a cache line, so that no vector load spans two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def staggered_empty(rows: int, columns: int, dtype: DType) -> Array:
    """Return an array of at least this width whose rows are an odd number of cache lines.

    They then do not evict one another when only a few columns are in use.
    """
    line = _CACHE_LINE // dtype.itemsize
    return aligned_empty((rows, (-(-columns // line) | 1) * line), dtype)


def new_block(shape: tuple[int, ...], dtype: DType) -> Array:
    """Return an empty block for A to multiply. Unaligned rows slow a sparse A by up to a fifth."""
    if shape[0] * shape[1] <= _LARGEST_UNALIGNED:
        return np.empty(shape, dtype)
    return aligned_empty(shape, dtype)


def converted(array: Array, dtype: DType) -> Array:
    """Return the array in this type, copied only if need be. The caller looks for overflow."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def as_block(array: Array, dtype: DType) -> Array:
    """Return the array itself if the kernels can read it in place, and otherwise a copy."""
    size = dtype.itemsize
    row_step, column_step = array.strides
    in_place = column_step == size and row_step >= size * array.shape[1] and row_step % size == 0
    if array.dtype == dtype and array.flags.aligned and (in_place or array.flags.c_contiguous):
        return array
    return np.array(array, dtype, order="C")
