"""The preconditioner that a low-rank Â gives for A + μI."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg

from funnystrom_core import pool, small, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs


class Whitener:
    """An S with SSᵀ = (I + Â/level)⁻¹, which brings the large eigenvalues of A down to the level.

    Write Â/level = FFᵀ and I + FᵀF = WWᵀ. Then S = I − F·W⁻ᵀ(W + I)⁻¹·Fᵀ, as in the square-root
    filter of Andrews (1968). The symmetric root would need the eigenvectors of FᵀF, which take
    several times as long as W.
    """

    def __init__(self, found: Eigenpairs, shift: float, eps: float) -> None:
        self.found = found
        self.level = max(shift, float(found.values[-1]), 16 * eps * float(found.values[0]))
        while not self._factor():  # the rounding in FᵀF is above the level
            self.level *= 16

    def _factor(self) -> bool:
        self._mix, self._gram = self.found.root(self.level)
        self.rank = k = len(self._gram)
        W = self._gram.copy()
        W.flat[:: k + 1] += 1
        if not pool.interruptible(lambda: small.cholesky(W), k**3 / 2):
            return False
        self.log_determinant = -float(np.log(W.diagonal()).sum())
        """Of S."""
        self._inverse, self._raised = W.copy(), W
        pool.interruptible(lambda: small.invert_lower(self._inverse), k**3 / 2)
        self._raised.flat[:: k + 1] += 1
        return True

    def _inner(self, x: Array) -> Array:
        """Fᵀx."""
        return np.asarray(np.dot(self._mix.T, self.found.inner(x)))

    def times(self, y: Array, add_to: Array | None = None) -> Array:
        """F·y, as a new block or added to a given one."""
        return self.found.times(np.dot(self._mix, y), add_to)

    def _over_raised(self, y: Array, transpose: bool) -> Array:
        """(W + I)⁻¹·y, or with its transpose."""
        upper, flag = self._raised.T, int(not transpose)
        return np.asarray(scipy.linalg.blas.dtrsm(1.0, upper, y, trans_a=flag))

    def change(self, x: Array) -> Array:
        """The y for which S·x = x + F·y."""
        return -(self._inverse.T @ self._over_raised(self._inner(x), False))

    def apply(self, x: Array) -> Array:
        """S·x."""
        return self.times(self.change(x), tall.copy(x))

    def apply_transposed(self, x: Array) -> Array:
        """Sᵀ·x, written over x."""
        return self.times(-self._over_raised(self._inverse @ self._inner(x), True), x)

    def solve(self, x: Array) -> Array:
        """SSᵀ·x."""
        return self.times(-(self._inverse.T @ (self._inverse @ self._inner(x))), tall.copy(x))

    def deficit(self, power: int) -> float:
        """n − tr (SSᵀ)^power, for a power of 0, 1 or 2."""
        if not power:
            return 0.0
        root = self._inverse if power == 1 else self._core
        return self.rank - float(np.vdot(root, root))

    @cached_property
    def _core(self) -> Array:
        """(I + FᵀF)⁻¹."""
        return tall.gram(self._inverse)

    def complement(self, signs: Array) -> tuple[Array, Array]:
        """From p·rank rows of random signs, for p = 1 or 2: a y for which w = F·y has the
        covariance I − (SSᵀ)ᵖ, and by how much each wᵀÂw exceeds its mean."""
        power, y = len(signs) // self.rank, signs[: self.rank].astype(np.float64)
        if power == 2:
            y += self._inverse @ signs[self.rank :]
        y = self._inverse.T @ y
        mean = math.fsum(self._gram.diagonal()) - self.deficit(power) + self.deficit(power - 1)
        return y, self.level * (np.square(self._gram @ y).sum(axis=0) - mean)

    def cost(self, k: int) -> float:
        return self.found.block.size * (4 * k + pool.MEMORY_COST) + 3e6
