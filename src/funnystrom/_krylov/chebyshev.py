"""f(A)·B by a Chebyshev series, for a sparse A, whose spectrum has two known ends.

It takes a few more products than Lanczos, but each step is one sweep, and it keeps no basis.
"""

import math
from dataclasses import dataclass

import numpy as np

from funnystrom._krylov.actions import Errors
from funnystrom._krylov.rounding import DOUBLE
from funnystrom._matrices.sparse import Sparse
from funnystrom._support.functions import Function
from funnystrom_core import tall
from funnystrom_core.arrays import Array, new_block

_NODES = 4096  # at which f is sampled
_MOST_TERMS = _NODES // 4  # so that the terms beyond the nodes are surely negligible
_NARROWEST = 0.01  # of the ceiling; mapping a narrower interval to (−1, 1) would magnify rounding
_TERM_ROUNDINGS = 4  # in one step of Clenshaw's recurrence


@dataclass(frozen=True)
class Series:
    """f(x) = Σ cⱼ·Tⱼ((x − centre)/radius), all over the spectrum of A."""

    centre: float
    radius: float
    coefficients: Array
    truncation: Array
    """For each degree, the sum of the terms beyond it."""
    rounding: Array
    """For each degree, the rounding error of the terms up to it."""

    @classmethod
    def of(cls, A: Sparse, f: Function) -> "Series | None":
        """None if f is not finite between Gershgorin's bounds."""
        low, high = A.survey.floor, A.survey.ceiling
        centre = (high + low) / 2
        radius = max(high - low, _NARROWEST * high) / 2
        values = f.attempt(centre + radius * np.cos(np.linspace(0, np.pi, _NODES + 1)))
        size = float(np.abs(values).max())
        if not (0 < size < math.inf and radius > 0):
            return None
        c = np.fft.irfft(values / size)[:_NODES] * size
        c[1:] *= 2
        terms = np.abs(c) * (np.abs(c) > 2 * DOUBLE * size)
        # Rounding moves x by ε·‖A‖, and Tⱼ has a slope of j² at most.
        slopes = _TERM_ROUNDINGS + np.arange(_NODES) ** 2 * high / radius
        tails = np.cumsum(terms[::-1])[::-1][1:]
        return cls(centre, radius, c, tails, A.eps * np.cumsum(terms * slopes)[:-1])

    def degree_for(self, error: float) -> float:
        """The least degree at which it is within this error of f; infinite if there is none."""
        enough = np.flatnonzero((self.truncation + self.rounding)[1:_MOST_TERMS] <= error)
        return 1.0 + float(enough[0]) if enough.size else math.inf


class ChebyshevAction:
    """A series times a block. Its degree is fixed by the one call of `advance`."""

    def __init__(self, A: Sparse, series: Series, start: Array) -> None:
        self.A = A
        self.series = series
        self._start = start

    def advance(self, steps: int) -> None:
        """Clenshaw's recurrence, bⱼ = 2·X·bⱼ₊₁ + cⱼ·start − bⱼ₊₂. The last step drops the 2."""
        series, start = self.series, self._start
        unit = float(np.abs(series.coefficients).max())
        c = series.coefficients[: steps + 1] / unit
        current, previous = (new_block(start.shape, start.dtype) for _ in range(2))
        previous.fill(0)
        tall.entrywise(np.multiply, start, c[-1:], current)
        for j in reversed(range(steps)):
            slope = (2 if j else 1) / series.radius
            self.A.clenshaw(slope, -slope * series.centre, current, c[j], start, previous)
            current, previous = previous, current
        tall.entrywise(np.multiply, current, np.array([unit]), current)

        norms = tall.column_lengths(start)
        parts = series.truncation[steps] * norms, series.rounding[steps] * norms
        self._result = current, Errors(tall.column_lengths(current), *parts, norms=norms)

    def errors(self, column: int | None = None) -> Errors:
        return self._result[1]

    def result(self) -> tuple[Array, Errors]:
        return self._result
