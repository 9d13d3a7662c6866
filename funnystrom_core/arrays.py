"""Names for the arrays that the kernels take."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""Of float32 or float64 unless it holds indices. A block is n × k with contiguous rows."""

DType: TypeAlias = np.dtype[Any]

_SMALL = 1 << 15  # entries, for which aligning takes longer than it saves


def epsilon(dtype: DType) -> float:
    """The spacing of floating-point numbers at 1."""
    return 2.0**-23 if dtype.itemsize == 4 else 2.0**-52


def aligned_empty(shape: tuple[int, ...], dtype: DType) -> Array:
    """An array that starts on a cache line. In NumPy's own, a wide vector may lie in two."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def staggered_empty(rows: int, columns: int, dtype: DType) -> Array:
    """An array of at least this width whose rows are an odd number of cache lines.

    They then do not evict one another when only a few columns are in use.
    """
    line = 64 // dtype.itemsize
    return aligned_empty((rows, (-(-columns // line) | 1) * line), dtype)


def new_block(shape: tuple[int, ...], dtype: DType) -> Array:
    """An empty block for A to multiply. Unaligned rows would slow a sparse A by up to a fifth."""
    return (aligned_empty if shape[0] * shape[1] > _SMALL else np.empty)(shape, dtype)


def converted(array: Array, dtype: DType) -> Array:
    """The array in this type, copied only if need be. The caller looks for overflow."""
    if array.dtype == dtype:
        return array
    with np.errstate(over="ignore"):
        return array.astype(dtype)


def as_block(array: Array, dtype: DType) -> Array:
    """The array itself if the kernels can read it in place, and otherwise a copy that they can."""
    size, (step, unit) = dtype.itemsize, array.strides
    in_place = unit == size and step >= size * array.shape[1] and step % size == 0
    if array.dtype == dtype and array.flags.aligned and (in_place or array.flags.c_contiguous):
        return array
    return np.array(array, dtype, order="C")
