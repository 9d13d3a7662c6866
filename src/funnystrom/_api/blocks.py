"""What the calls on vectors share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._krylov.ritz import blur
from funnystrom._matrices import Matrix
from funnystrom._preconditioners import dense
from funnystrom._support import checks
from funnystrom._support.functions import Function
from funnystrom_core import tall
from funnystrom_core.arrays import Array

FINEST = 100  # tolerances below this many ε are raised to it


def unit_columns(B: Array, dtype: Any) -> tuple[Array, Array]:
    """A contiguous copy of B with columns of length 1 or 0, and their lengths."""
    block = np.empty(B.shape, np.result_type(B, dtype).newbyteorder("="))
    tall.entrywise(np.multiply, B, np.ones(1, block.dtype), block)
    lengths = tall.column_lengths(block)
    tall.entrywise(np.divide, block, np.where(lengths > 0, lengths, 1), block)
    return block.astype(dtype, copy=False), lengths


def right_hand_sides(B: ArrayLike, A: Matrix) -> tuple[Array, Array]:
    """B as a block, and an array of B's own shape for the result."""
    array = checks.columns("B", B.toarray() if hasattr(B, "toarray") else B, A.n)
    return array.reshape(A.n, -1) if array.size else array, np.empty(array.shape, A.dtype)


def require_representable(result: Array) -> Array:
    if result.size and not np.isfinite([result.min(), result.max()]).all():
        raise ValueError(f"the result is not finite in {result.dtype}; scale A or B")
    return result


def exact_action(A: Matrix, f: Function, block: Array) -> tuple[Array, float]:
    """f(A)·block by an eigendecomposition, and the `blur` of its worst column."""
    formed = dense.Formed(A)
    eigenvalues, U = formed.eigenpairs(vectors=True)
    values, coordinates = f.at(eigenvalues), U.T @ block
    worst = blur(f, eigenvalues, values, formed.rounding, unit_columns(coordinates, np.float64)[0])
    return U @ (values[:, None] * coordinates), worst
