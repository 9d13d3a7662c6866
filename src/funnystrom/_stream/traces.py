"""tr f(A) from a stream's one pass: a guess, between bounds that surely hold."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from funnystrom._sketches.enclosure import Enclosure
from funnystrom._sketches.leave_one_out import LeaveOneOut
from funnystrom._sketches.lowrank import LowRank
from funnystrom._stream.state import State
from funnystrom._support.functions import Function, increasing_values
from funnystrom._support.randomness import Gaussian
from funnystrom_core import axes, tall
from funnystrom_core.arrays import Array, as_block

_RESOLVED = 4  # columns for each eigenvalue that a sketch finds well
_FEWEST_LEADING = 5  # such eigenvalues, to show a slope
_FITTED_SPAN = 3  # in the index; the first eigenvalues need not follow the law
_AGREEMENT = 0.1  # of two exponents, for a law; an exponential decay's differ threefold


class Enclosed(NamedTuple):
    value: float
    low: float
    high: float


def trace(state: State, low_rank: LowRank, f: Function) -> Enclosed:
    """`low_rank` is the state's Â."""
    n, values = low_rank.shape[0], low_rank.eigenvalues.astype(np.float64)
    low, high = _bounds(state, low_rank._enclosure, f, values)
    if state.total.Y.shape[1] == n:  # at ranks above n/2 the stream has kept A itself
        every = axes.eigh(state.total.Y.astype(np.float64), vectors=False)[0]
        value = math.fsum(f.at(np.where(every > state.total.rounding, every, 0)))
    else:
        value = math.fsum(f.at(values)) + (n - len(values)) * f.at_zero
        if len(values) == state.rank:  # or else the sketch has a column to spare, and all of A
            value = _with_what_was_missed(state, low_rank, f, value)
    return Enclosed(min(max(value, low), high), low, high)


def _with_what_was_missed(state: State, low_rank: LowRank, f: Function, captured: float) -> float:
    values = low_rank.eigenvalues.astype(np.float64)
    n, dtype = low_rank.shape[0], state.total.Y.dtype
    omega = Gaussian(state.key, n, state.rank, dtype).toarray()
    sketch = LeaveOneOut(values, tall.inner(as_block(low_rank.eigenvectors, dtype), omega))
    missing = state.total.trace - math.fsum(values)
    if math.isnan(missing):
        missing = sketch.missing_trace(n, tall.gram(omega))[0]
    missing = max(missing, 0.0)
    if (spectrum := _power_law(values, missing, n)) is not None:
        return math.fsum(f.at(spectrum))
    return captured + sketch.gain(f, missing)


def _power_law(values: Array, missing: float, n: int) -> Array | None:
    """All n eigenvalues, if the leading ones fall as a power whose tail has the missing trace.

    No column can see the many tiny eigenvalues that count under a root, but a law that two
    independent facts agree on can be continued to them.
    """
    k, leading = len(values), len(values) // _RESOLVED
    if leading < _FEWEST_LEADING:
        return None
    head = values[:leading] + missing / k  # a Gaussian sketch takes that off each large eigenvalue
    logarithms, fitted = (
        np.log(np.arange(1, n + 1) / leading),
        slice(leading // _FITTED_SPAN, leading),
    )
    slope, intercept = np.polyfit(logarithms[fitted], np.log(head[fitted]), 1)
    rest = math.fsum(values) + missing - math.fsum(head)

    def tail(power: float) -> Array:
        return np.asarray(np.exp(intercept + power * logarithms[leading:]))

    steepest, flattest = slope * (1 + _AGREEMENT), slope * (1 - _AGREEMENT)
    if not tail(steepest).sum() < rest < tail(flattest).sum():
        return None
    power = scipy.optimize.brentq(lambda each: tail(each).sum() / rest - 1, steepest, flattest)
    return np.append(head, tail(power))


def _bounds(state: State, enclosure: Enclosure, f: Function, values: Array) -> tuple[float, float]:
    """The spectrum of A lies between two in the order of majorisation: the enclosure's even one,
    and its floor with all the missing trace on top. A convex or concave f is extreme on those."""
    if f.operator_monotone or not f.alternating:
        increasing_values(f, values, np.dtype(np.float64), f.at_zero)
        return enclosure.apply(f).bounds()
    if math.isinf(enclosure.ceiling[0]):
        return -math.inf, math.inf
    least, most = enclosure.bounds()
    uneven = enclosure.floor.copy()
    uneven[0] += most - least
    sums = [
        Enclosure(enclosure.n, f.at(spectrum), f.at(spectrum)).bounds()
        for spectrum in (uneven, enclosure.ceiling)
    ]
    # Both have the highest trace that rounding allows. The true one may be lower by this much.
    excess = max(most - state.total.trace, 0.0) + state.total.trace_error
    ends = np.array([0, excess / enclosure.n, uneven[0], uneven[0] + excess])
    at = f.at(ends)
    rounding = enclosure.n * abs(at[1] - at[0]) + abs(at[3] - at[2])
    return float(min(sums)[0] - rounding), float(max(sums)[1] + rounding)
