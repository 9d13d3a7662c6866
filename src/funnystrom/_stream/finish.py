"""From the sums of a stream to a `LowRank`, by the same code as for a matrix at hand."""

import math
from dataclasses import replace

import numpy as np

from funnystrom._api.approximations import assemble
from funnystrom._matrices import Matrix
from funnystrom._sketches.lowrank import LowRank
from funnystrom._sketches.products import Products
from funnystrom._stream import sums
from funnystrom._stream.state import State, Summand
from funnystrom._support import notices
from funnystrom._support.randomness import Gaussian
from funnystrom_core import axes, tall
from funnystrom_core.arrays import Array, epsilon

_FEW_DIGITS = 1e-3  # relative rounding error that calls for a warning
_LESS_CANCELLATION = (
    "sketch the remaining data afresh, with a rough mean taken off any samples before they are "
    "added, and with dtype=np.float64 if they are float32"
)
_INEXACT_REMOVAL = (
    "In a stream, a likely cause is that what was subtracted is less accurate than the sketch, as "
    "a sum of samples in float32 is; form it in float64, and take a rough mean off them first"
)


class _Streamed(Matrix):
    """A matrix that has gone by, and can answer only the one product that was kept."""

    def __init__(self, total: Summand) -> None:
        n = len(total.Y)
        super().__init__((n, n), total.Y.dtype)
        self.total = total
        # The checks and the upper bound need only that these two are not too low.
        self.trace = None if math.isnan(total.trace) else total.trace + total.trace_error
        self._diagonal = total.diagonal + total.trace_error

    def sketch(self, omega: Gaussian, drawn: Array) -> Array:
        self.count(omega.k)
        return self.total.Y.copy()

    def _multiply(self, x: Array, out: Array) -> None:
        """Asked for only at ranks above n/2, where Y is A."""
        out[:] = tall.times(self.total.Y, x)

    @property
    def diagonal(self) -> Array | None:
        return None if np.isnan(self._diagonal).any() else self._diagonal

    def why_not_finite(self) -> str:
        return "a product with it overflowed; scale it down, with update's decay"

    def why_not_symmetric(self) -> str:
        return "add_entries needs both triangles, and add_rows whole rows of a symmetric matrix"


def _drift(state: State) -> float:
    """The relative error in Y if the rounding of every update went the same way.

    It does so under a constant decay, or when the data repeats. `rounding` adds the errors in
    squares, and by Cauchy–Schwarz their plain sum is at most √updates times that.
    """
    return min(math.sqrt(state.updates) * state.total.rounding / sums.norm(state.total.Y), 1.0)


def _has_underflowed(total: Summand) -> bool:
    """Whether A is not zero, yet Y is too near the subnormal numbers to be factored."""
    Y = total.Y
    size = float(max(Y.max(), -Y.min()))
    least = float(np.finfo(Y.dtype).tiny) / math.sqrt(epsilon(Y.dtype))
    return size < least and (size > 0 or total.trace > total.trace_error)


def approximate(state: State) -> LowRank:
    """The Nyström approximation of the total, which is left as it is."""
    underflowed = _has_underflowed(state.total)
    if underflowed:
        notices.warn(
            f"A is so small that it underflows in {state.total.Y.dtype}, and the result has "
            "rank 0; scale the data up, or decay it less"
        )
        state = replace(state, total=replace(state.total, Y=np.zeros_like(state.total.Y)))
    A = _Streamed(state.total)
    try:
        result = _factor(A, state)
    except ValueError as error:
        if "indefinite" not in str(error):
            raise
        raise ValueError(f"{error}. {_INEXACT_REMOVAL}") from None
    if not underflowed:
        _report_cancellation(result, state.total, A.eps)
    return result


def _factor(A: _Streamed, state: State) -> LowRank:
    """The Nyström approximation. On the way, A.eps becomes the relative rounding error of A."""
    A.opaque = state.rank == 1  # which would call for an inspection, and that for more products
    sketcher = Products(A, state.key)
    sketcher.grow(state.rank)
    # An error E in Y moves the eigenvalues of C = ΩᵀY by about ‖E‖_F.
    size = float(np.abs(axes.eigh(sketcher.C, vectors=False)[0]).max())
    if size:
        A.eps = max(A.eps, min(state.total.rounding / size, 1.0))
    found = sketcher.finish()
    if len(found.values):
        found = found.scaled(1.0, _drift(state) * found.values[0])
    return assemble(A, found, sketcher.method, sketcher.complete)


def _report_cancellation(result: LowRank, total: Summand, relative_error: float) -> None:
    """Warn if rounding error is all, or much, of what the updates have left.

    Data that was removed exactly cannot be told from data that was lost in rounding, so a rank of 0
    gets its warning either way, unless nothing was ever rounded.
    """
    if not result.rank and total.rounding:
        notices.warn(
            "the updates have cancelled so far that only rounding error is left, and the result "
            f"has rank 0, though tr A may be up to {result.trace_bounds()[1]:.1g}; unless A is "
            f"meant to be zero, {_LESS_CANCELLATION}"
        )
    elif relative_error > _FEW_DIGITS:
        notices.warn(
            f"the updates have cancelled so far that rounding error is {relative_error:.1g} of "
            f"what is left; {_LESS_CANCELLATION}"
        )
