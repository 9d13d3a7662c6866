"""Bounds on tr f(A) that cost no products."""

import math
from dataclasses import dataclass

import numpy as np

from funnystrom._support.functions import Function
from funnystrom_core import spectra
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs
from funnystrom_core.factor import NOISE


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
    def of(cls, n: int, low_rank: Eigenpairs, trace: float | None, eps: float) -> "Enclosure":
        """From Â ⪯ A and tr A, allowing for the rounding in both."""
        return cls(n, *spectra.enclose(low_rank.values, low_rank.slack, n, trace, NOISE * eps))

    def apply(self, f: Function) -> "Enclosure":
        """The enclosure of f(A), for an increasing f that is finite at zero."""
        if not (f.operator_monotone and self.ceiling[0] < math.inf):
            return Enclosure(self.n, f.attempt(self.floor), np.full(len(self.floor), math.inf))
        return Enclosure(self.n, f(self.floor), f(self.ceiling))

    def bounds(self) -> tuple[float, float]:
        """The two sums."""
        others = self.n - len(self.floor) + 1
        low, high = (
            math.fsum(spectrum[:-1]) + (others * float(spectrum[-1]) if others else 0.0)
            for spectrum in (self.floor, self.ceiling)
        )
        return low - 2e-15 * abs(low), high + 2e-15 * abs(high)
