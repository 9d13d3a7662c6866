"""f(A)·B by a Chebyshev series, for a spectrum whose two ends are known.

It takes a few more products than Lanczos, but each step is one sweep, and it keeps no basis.
"""

import math
from dataclasses import dataclass

import numpy as np

from funnystrom._matrices import Matrix
from funnystrom._support.functions import Function
from funnystrom_core import pool, tall
from funnystrom_core.arrays import Array, new_block

_NODES = 4096  # at which f is sampled; a series may use a quarter as many terms


def step_cost(A: Matrix, k: int) -> float:
    """Of one term with k columns."""
    return A.cost(k) + pool.MEMORY_COST * A.n * k


@dataclass(frozen=True)
class Series:
    """Σ cⱼ·Tⱼ((x − centre)/radius), which is within `error` of f all over the spectrum of A."""

    A: Matrix
    centre: float
    radius: float
    coefficients: Array
    error: float

    @classmethod
    def within(cls, A: Matrix, f: Function, error: float) -> "Series | None":
        """The shortest one with this error, rounding included, if there is any."""
        low, high = A.floor, A.survey.ceiling
        centre, radius = (high + low) / 2, max(high - low, high / 100) / 2
        values = f.attempt(centre + radius * np.cos(np.linspace(0, np.pi, _NODES + 1)))
        size = float(np.abs(values).max())
        if not 0 < size < math.inf:
            return None
        c = np.fft.irfft(values / size)[:_NODES] * size
        c[1:] *= 2
        terms = np.abs(c) * (np.abs(c) > 4e-16 * size)
        # Rounding moves x by ε·‖A‖, and Tⱼ has a slope of j² at most.
        rounding = np.cumsum(terms * (4 + np.arange(_NODES) ** 2 * high / radius)) * A.eps
        errors = np.cumsum(terms[::-1])[::-1][1:] + rounding[:-1]
        degrees = 1 + np.flatnonzero(errors[1 : _NODES // 4] <= error)
        if not degrees.size:
            return None
        return cls(A, centre, radius, c[: degrees[0] + 1], float(errors[degrees[0]]))

    def __call__(self, block: Array) -> Array:
        """Clenshaw's recurrence, bⱼ = 2·X·bⱼ₊₁ + cⱼ·block − bⱼ₊₂. The last step drops the 2."""
        unit = float(np.abs(self.coefficients).max())
        c = self.coefficients / unit
        current, previous = (new_block(block.shape, block.dtype) for _ in range(2))
        previous.fill(0)
        tall.entrywise(np.multiply, block, c[-1:], current)
        for j in reversed(range(len(c) - 1)):
            slope = (2 if j else 1) / self.radius
            self.A.clenshaw(slope, -slope * self.centre, current, c[j], block, previous)
            current, previous = previous, current
        tall.entrywise(np.multiply, current, np.array([unit]), current)
        return current
