"""Bounds on tr f(A) that cost no products."""

import math
from dataclasses import dataclass

import numpy as np

from funnystrom._functions import Function
from funnystrom_core.arrays import Array
from funnystrom_core.factor import NOISE, Eigenpairs


@dataclass(frozen=True)
class Enclosure:
    """Two spectra whose sums enclose tr A, and go on doing so under suitable functions.

    Each has an entry for every computed eigenvalue, and a last one that stands for all others.
    `floor` lies below the eigenvalues of A one by one, which every increasing f preserves.
    `ceiling` is the most even spectrum above the floor with the trace of A, so no other has a
    larger sum under a concave f. It is infinite where the trace is unknown.
    """

    n: int
    floor: Array
    ceiling: Array

    @classmethod
    def of(cls, n: int, found: Eigenpairs, trace: float | None, eps: float) -> "Enclosure":
        """From Â ⪯ A and tr A, allowing for the rounding in both."""
        floor = np.append(np.maximum(found.values - found.slack, 0), 0.0)
        if trace is None:
            return cls(n, floor, np.full(len(floor), math.inf))
        missing = max(trace - floor.sum(), 0) + NOISE * eps * trace
        # Pour the missing trace into the smallest entries: keeping the i largest, the rest
        # rise to level[i]. The true level is the lowest of these.
        ordered = np.sort(floor)[::-1][:n]
        levels = (missing + np.cumsum(ordered[::-1])[::-1]) / (n - np.arange(len(ordered)))
        return cls(n, floor, np.maximum(floor, levels.min()))

    def apply(self, f: Function) -> "Enclosure":
        """The enclosure of f(A), for an increasing f."""
        bounded = f.operator_monotone and np.isfinite(self.ceiling).all()
        ceiling = f.attempt(self.ceiling) if bounded else np.full(len(self.ceiling), math.inf)
        return Enclosure(self.n, f.attempt(self.floor), ceiling)

    def bounds(self) -> tuple[float, float]:
        """The two sums."""
        others = self.n - len(self.floor) + 1
        low, high = (
            math.fsum(spectrum[:-1]) + (others * float(spectrum[-1]) if others else 0.0)
            for spectrum in (self.floor, self.ceiling)
        )
        return low - 2e-15 * abs(low), high + 2e-15 * abs(high)
