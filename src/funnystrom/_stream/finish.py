"""From the sums of a stream to a `LowRank`, by the same code as for a matrix at hand."""

import math
from dataclasses import replace

import numpy as np

from funnystrom._matrices import Matrix
from funnystrom._matrices.base import Advice
from funnystrom._sketches import algorithm1
from funnystrom._sketches.lowrank import LowRank, assemble
from funnystrom._sketches.products import Products
from funnystrom._stream import sums
from funnystrom._stream.state import State, Summand
from funnystrom._support import calls, notices
from funnystrom._support.randomness import Basis, Gaussian
from funnystrom_core import axes, tall
from funnystrom_core.arrays import Array, epsilon

_FEW_DIGITS = 1e-3  # relative rounding error that calls for a warning
_LESS_CANCELLATION = (
    "sketch the remaining data afresh, with center=True if a mean is to come off, and with "
    "dtype=np.float64 if they are float32"
)
_INEXACT_REMOVAL = (
    "In a stream, a likely cause is that what was subtracted is less accurate than the sketch, as "
    "a sum of samples in float32 is; form it in float64, or leave a mean to center=True"
)


class _Streamed(Matrix):
    """A matrix that has gone by. Its trace, its diagonal and its rounding error are known."""

    def __init__(self, total: Summand, eps: float) -> None:
        super().__init__(len(total.Y), total.Y.dtype)
        # The checks and the upper bound need only that these two are not too low.
        self.trace = None if math.isnan(total.trace) else total.trace + total.trace_error
        self._diagonal = total.diagonal + total.trace_error
        self._eps = max(eps, epsilon(self.dtype))

    @property
    def eps(self) -> float:
        return self._eps

    @property
    def diagonal(self) -> Array | None:
        return None if np.isnan(self._diagonal).any() else self._diagonal

    def advice(self) -> Advice:
        return Advice(
            "a product with it overflowed; scale it down, with update's decay",
            "add_entries needs both triangles, and add_rows whole rows of a symmetric matrix",
        )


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
    with calls.begin() as call:
        call.count(state.rank)
        try:
            result, relative_error = _factor(state)
        except ValueError as error:
            if "indefinite" not in str(error):
                raise
            raise ValueError(f"{error}. {_INEXACT_REMOVAL}") from None
    if not underflowed:
        _report_cancellation(result, state.total, relative_error)
    return result


def _factor(state: State) -> tuple[LowRank, float]:
    """The second half of Algorithm 1, and the relative rounding error of the total."""
    n, total = len(state.total.Y), state.total
    Q = Basis.drawn(Gaussian(state.key, n, state.rank, total.Y.dtype))
    if total.Y.shape[1] == n:  # at ranks above n/2 the stream has kept A itself
        Q = algorithm1.orthonormal_basis(Q.array, state.key)
        Y = tall.times(total.Y, Q.array)
    else:
        Y = total.Y.copy()
    core = Q.core(Y)
    # An error E in Y moves the eigenvalues of the core by about ‖E‖_F.
    size = float(np.abs(axes.eigh(core, vectors=False)[0]).max())
    A = _Streamed(total, min(total.rounding / size, 1.0) if size else 0.0)
    low_rank = algorithm1.from_products(A, Y, core, Q.orthonormal)
    if len(low_rank.values):
        low_rank = low_rank.scaled(1.0, _drift(state) * low_rank.values[0])
    return assemble(A, low_rank, Products.method, state.rank == n), A.eps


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
