"""Sums of sketches, with an account of their rounding errors.

Updates may cancel, and what is left can then be far smaller than the errors made on the way.
Each sum is written over its new term, so the old total survives until the sum is accepted.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from funnystrom._stream.state import Summand
from funnystrom_core import panels, pool, running, tall
from funnystrom_core.arrays import Array, DType, converted, epsilon
from funnystrom_core.factor import NOISE

_DOUBLE = 2.0**-52
_LEAST_SQUARES = {4: 2.0**-103, 8: 2.0**-970}  # by item size: below this, underflow costs digits


class Pending(NamedTuple):
    """A term at the stream's own precision, whose rows are added while they are still in cache."""

    Y: Array
    diagonal: Array
    fill: Callable[[slice], None]
    """Computes some rows of both."""
    strips: Sequence[slice]


def norm(block: Array, squares: float | None = None) -> float:
    """The Frobenius norm, from the sum of squares unless that over- or underflowed."""
    if squares is None:
        squares = sum(tall.dots(block, block).tolist())
    if _LEAST_SQUARES[block.itemsize] < squares < math.inf:
        return math.sqrt(squares)
    with np.errstate(all="ignore"):
        size = float(np.maximum(block.max(), -block.min()))
        if not 0 < size < math.inf:
            return size
        return size * math.hypot(*(np.linalg.norm(column / size) for column in block.T))


def term(
    Y: Array, diagonal: Array | None, eps: float, dtype: DType, trace: float | None = None
) -> Summand:
    """A new term of type `dtype`, from a product with data that is good to `eps`."""
    # Rounding at the stream's own precision is counted in `add`, which sees it in the sum.
    rounding = eps * norm(Y) if eps > epsilon(dtype) else 0.0
    if diagonal is None:
        diagonal, trace = np.full(len(Y), math.nan), math.nan if trace is None else trace
        size = 0.0 if math.isnan(trace) else trace
    else:
        trace, size = running.trace(diagonal)
    return Summand(converted(Y, dtype), diagonal, trace, NOISE * eps * size, rounding)


def spread(part: Summand, at: slice | Array, n: int) -> Summand:
    """A term that holds only some rows, with the zeros of the others written out."""
    Y, diagonal = np.zeros((n, part.Y.shape[1]), part.Y.dtype), np.zeros(n)
    Y[at], diagonal[at] = part.Y, part.diagonal
    return part.over(Y, diagonal)


def _mix(decay: float, old: Array, weight: float, new: Summand | Pending) -> float:
    """new.Y ← decay·old + weight·new.Y. Returns the sum of its squares."""
    Y, (n, k) = new.Y, new.Y.shape
    strips = new.strips if isinstance(new, Pending) else pool.split(n, 3 * k * pool.MEMORY_COST)
    squares = [0.0] * len(strips)

    def strip(index: int) -> None:
        rows = strips[index]
        if isinstance(new, Pending):
            new.fill(rows)
        squares[index] = running.mix(decay, old[rows], weight, Y[rows])

    pool.run(strip, range(len(strips)), blas=panels.calls_blas(k, Y.itemsize))
    return sum(squares)


def add(decay: float, old: Summand, weight: float, new: Summand | Pending) -> Summand:
    """decay·old + weight·new. An overflow or NaN anywhere in it shows in its `rounding`."""
    Y, scale, eps = new.Y, abs(weight), epsilon(new.Y.dtype)
    size = norm(Y, _mix(decay, converted(old.Y, Y.dtype), weight, new))
    if isinstance(new, Pending):
        new = term(Y, new.diagonal, eps, Y.dtype)
    rounding = math.hypot(decay * old.rounding, scale * new.rounding, eps * size)

    diagonal, largest = running.mix_diagonals(decay, old.diagonal, weight, new.diagonal)
    trace = (decay and decay * old.trace) + (weight and weight * new.trace)
    largest = max(largest, abs(trace))  # an unknown trace compares as no larger
    trace_error = decay * old.trace_error + scale * new.trace_error + _DOUBLE * largest
    return Summand(
        Y, diagonal, trace, trace_error, rounding if trace_error < math.inf else math.nan
    )
