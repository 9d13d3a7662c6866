"""The whitener of the identity plus a matrix of low rank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from funnystrom_core import pool, small
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs


@dataclass(frozen=True)
class Deflation:
    """R = I − F·L⁻ᵀ(L + I)⁻¹·Fᵀ, where I + FᵀF = LLᵀ, so that RRᵀ = (I + FFᵀ)⁻¹.

    That is the square-root filter of Andrews (1968). The symmetric root would need the eigenvectors
    of FᵀF, which take several times as long as L. Its products overwrite the blocks they are given.
    """

    low_rank: Eigenpairs
    mix: Array
    """F = block·mix, for the block of `low_rank`."""
    gram: Array
    """FᵀF."""
    lower: Array
    inverse: Array
    """L⁻¹."""

    @classmethod
    def of(cls, low_rank: Eigenpairs, level: float) -> "Deflation | None":
        """For FFᵀ = low_rank/level. None if the rounding in FᵀF is above the identity."""
        mix, gram = low_rank.root(level)
        k = len(gram)
        lower = gram + np.eye(k)
        if k and not pool.interruptible(lambda: small.cholesky(lower), k**3 / 2):
            return None
        inverse = lower.copy()
        if k:
            pool.interruptible(lambda: small.invert_lower(inverse), k**3 / 2)
        return cls(low_rank, mix, gram, lower, inverse)

    @property
    def rank(self) -> int:
        return len(self.gram)

    @property
    def log_determinant(self) -> float:
        """That of I + FFᵀ."""
        return 2 * float(np.log(self.lower.diagonal()).sum())

    def inner(self, x: Array) -> Array:
        """Return Fᵀx."""
        return np.asarray(np.dot(self.mix.T, self.low_rank.inner(x)))

    def times(self, y: Array, add_to: Array | None = None) -> Array:
        """Return F·y, as a new block or added to a given one."""
        return self.low_rank.times(np.dot(self.mix, y), add_to)

    @cached_property
    def _raised(self) -> Array:
        return np.asarray(self.lower + np.eye(self.rank))

    def _over_raised(self, y: Array, transpose: bool) -> Array:
        """(L + I)⁻¹·y, or the same with its transpose."""
        if not y.size:
            return y
        return np.asarray(scipy.linalg.blas.dtrsm(1.0, self._raised.T, y, trans_a=not transpose))

    def whiten(self, x: Array) -> Array:
        """Return Rᵀ·x."""
        return self.times(-self._over_raised(self.inverse @ self.inner(x), True), x)

    def whiten_transposed(self, x: Array) -> Array:
        """Return R·x."""
        return self.times(-self.inverse.T @ self._over_raised(self.inner(x), False), x)

    def solve(self, x: Array) -> Array:
        """Return RRᵀ·x."""
        return self.times(-self.inverse.T @ (self.inverse @ self.inner(x)), x)

    def colour(self, x: Array) -> Array:
        """Return R⁻ᵀ·x = (I + FFᵀ)·R·x."""
        x = self.whiten_transposed(x)
        return self.times(self.inner(x), x)
