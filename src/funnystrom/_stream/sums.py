"""Sums of sketches, with an account of their rounding errors.

Updates may cancel, and what is left can then be far smaller than the errors made on the way.
Each sum is written over its new term, so the old total survives until the sum is accepted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from funnystrom._stream.state import Summand
from funnystrom_core import panels, pool, recurrence, tall
from funnystrom_core.arrays import Array, DType, epsilon
from funnystrom_core.factor import NOISE

_DOUBLE = 2.0**-52


class Pending(NamedTuple):
    """A term at the stream's own precision, whose rows are added while they are still in cache."""

    Y: Array
    diagonal: Array
    fill: Callable[[slice], None]
    """Computes some rows of both."""
    strips: list[slice]


@np.errstate(all="ignore")
def norm(block: Array, squares: float | None = None) -> float:
    """The Frobenius norm, from the sum of squares unless that over- or underflowed."""
    if squares is None:
        squares = float(tall.dots(block, block).sum())
    limits = np.finfo(block.dtype)
    if float(limits.tiny / limits.eps) < squares < math.inf:
        return math.sqrt(squares)
    size = float(np.maximum(block.max(), -block.min()))
    if not 0 < size < math.inf:
        return size
    return size * math.hypot(*(np.linalg.norm(block[:, j] / size) for j in range(block.shape[1])))


@np.errstate(all="ignore")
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
        trace, size = float(diagonal.sum()), float(np.abs(diagonal).sum())
    return Summand(Y.astype(dtype, copy=False), diagonal, trace, NOISE * eps * size, rounding)


def spread(part: Summand, at: slice | Array, n: int) -> Summand:
    """A term that holds only some rows, with the zeros of the others written out."""
    Y, diagonal = np.zeros((n, part.Y.shape[1]), part.Y.dtype), np.zeros(n)
    Y[at], diagonal[at] = part.Y, part.diagonal
    return part.over(Y, diagonal)


def _mix(decay: float, old: Array, weight: float, new: Summand | Pending) -> Array:
    """new.Y ← decay·old + weight·new.Y. Returns the squared lengths of its columns."""
    Y = new.Y
    a, b = np.array([[decay], [weight]]).repeat(Y.shape[1], axis=1)
    if isinstance(new, Summand):
        return tall.combine(a, old, b, Y, Y, Y)

    def strip(rows: slice) -> Array:
        new.fill(rows)
        return recurrence.combine(a, old[rows], b, Y[rows], Y[rows], Y[rows])

    return pool.total(strip, new.strips, panels.calls_blas(Y.shape[1], Y.itemsize))


@np.errstate(all="ignore")
def add(decay: float, old: Summand, weight: float, new: Summand | Pending) -> Summand:
    """decay·old + weight·new. An overflow or NaN anywhere in it shows in its `rounding`."""
    Y, scale = new.Y, abs(weight)
    squares = _mix(decay, old.Y.astype(Y.dtype, copy=False), weight, new)
    if isinstance(new, Pending):
        new = term(Y, new.diagonal, epsilon(Y.dtype), Y.dtype)
    size = norm(Y, float(squares.sum()))
    rounding = math.hypot(decay * old.rounding, scale * new.rounding, epsilon(Y.dtype) * size)

    # A factor of zero also does away with a diagonal or a trace that is unknown.
    terms = [(factor, each) for factor, each in ((decay, old), (weight, new)) if factor]
    diagonal = sum((factor * each.diagonal for factor, each in terms), np.zeros(len(Y)))
    trace = sum((factor * each.trace for factor, each in terms), 0.0)
    largest = float(np.fmax.reduce(np.abs(diagonal), initial=np.fmax(abs(trace), 0)))
    trace_error = decay * old.trace_error + scale * new.trace_error + _DOUBLE * largest
    return Summand(
        Y, diagonal, trace, trace_error, rounding if trace_error < math.inf else math.nan
    )
