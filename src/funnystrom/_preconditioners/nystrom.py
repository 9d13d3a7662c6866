"""The preconditioner that a low-rank Â gives (Frangella, Tropp and Udell)."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from funnystrom._krylov.rounding import Domain
from funnystrom._preconditioners.base import Companions, Offer, Preconditioner
from funnystrom._preconditioners.system import System
from funnystrom._sketches import LowRankPart
from funnystrom._support import costs
from funnystrom_core import pool, small, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

_ABOVE_ROUNDING = 16  # times ε·λ₁ is the least level, and the step by which a level is raised


def _nothing(system: System) -> Eigenpairs:
    """Â = 0."""
    block = np.zeros((system.n, 0), system.A.dtype)
    return Eigenpairs(np.zeros(0), np.zeros(0), block, lambda: np.zeros((0, 0)))


class Nystrom(Preconditioner):
    """P = D·(Â + level·I)·D, for a sketch Â of the B in S = D·(B + shift·I)·D.

    The level is the shift, or the least eigenvalue of Â if that is larger. Write Â/level = FFᵀ and
    I + FᵀF = LLᵀ. Then R = I − F·L⁻ᵀ(L + I)⁻¹·Fᵀ has RRᵀ = (I + FFᵀ)⁻¹, as in the square-root
    filter of Andrews (1968), and W = Rᵀ·D⁻¹/√level. The symmetric root would need the eigenvectors
    of FᵀF, which take several times as long as L.
    """

    name = "nystrom"

    @classmethod
    def offer(cls, system: System, rank: int, allowance: float) -> Offer:
        """The sketch is paid for already."""
        entries = system.n * rank
        return Offer(rank**3, 4 * entries, 2 * entries * costs.MEMORY + 3 * costs.STEP_OVERHEAD)

    def __init__(self, system: System, low_rank: LowRankPart | None) -> None:
        super().__init__(system, low_rank)
        self._low_rank = low_rank.eigenpairs if low_rank else _nothing(system)
        self._balanced = system.balanced
        values = self._low_rank.values
        self._largest = float(values.max(initial=0))
        least = float(values[-1]) if len(values) else 0.0
        above_rounding = _ABOVE_ROUNDING * system.A.eps * self._largest
        self.level = max(self._balanced.shift, least, above_rounding) or 1.0
        while not self._factor():  # the rounding in FᵀF is above the level
            self.level *= _ABOVE_ROUNDING
        scale = self._balanced.scale
        self._scale = (np.ones(system.n) if scale is None else scale) / math.sqrt(self.level)

    def _factor(self) -> bool:
        self._mix, self._gram = self._low_rank.root(self.level)
        self.rank = k = len(self._gram)
        L = self._gram + np.eye(k)
        self._inverse = L
        if k:
            if not pool.interruptible(lambda: small.cholesky(L), k**3 / 2):
                return False
            self._inverse = L.copy()
            pool.interruptible(lambda: small.invert_lower(self._inverse), k**3 / 2)
        self._raised = L + np.eye(k)
        self.log_determinant = self.system.n * math.log(self.level)
        self.log_determinant += 2 * float(np.log(L.diagonal()).sum())
        return True

    def _inner(self, x: Array) -> Array:
        """Fᵀx."""
        return np.asarray(np.dot(self._mix.T, self._low_rank.inner(x)))

    def _times(self, y: Array, add_to: Array | None = None) -> Array:
        """F·y, as a new block or added to a given one."""
        return self._low_rank.times(np.dot(self._mix, y), add_to)

    def _over_raised(self, y: Array, transpose: bool) -> Array:
        """(L + I)⁻¹·y, or the same with its transpose."""
        if not y.size:
            return y
        return np.asarray(scipy.linalg.blas.dtrsm(1.0, self._raised.T, y, trans_a=not transpose))

    def whiten(self, x: Array) -> Array:
        x = tall.scale_rows(self._scale, x)
        return self._times(-self._over_raised(self._inverse @ self._inner(x), True), x)

    def whiten_transposed(self, x: Array) -> Array:
        x = self._times(-self._inverse.T @ self._over_raised(self._inner(x), False), tall.copy(x))
        return tall.scale_rows(self._scale, x, x)

    def solve(self, x: Array) -> Array:
        x = tall.scale_rows(self._scale, x)
        x = self._times(-self._inverse.T @ (self._inverse @ self._inner(x)), x)
        return tall.scale_rows(self._scale, x, x)

    def colour(self, x: Array) -> Array:
        """W⁻¹ = P·Wᵀ."""
        x = tall.scale_rows(1 / self._scale, self.whiten_transposed(x))
        x = self._times(self._inner(x), x)
        return tall.scale_rows(1 / self._scale, x, x)

    def inverse_diagonal(self) -> Array:
        taken = tall.row_squares(self._times(self._inverse.T), np.ones(self.rank))
        return np.asarray(np.maximum(1 - taken.astype(np.float64), 0) * self._scale**2)

    @cached_property
    def inverse_trace(self) -> float:
        if self._balanced.scale is not None:
            return float(self.inverse_diagonal().sum())
        return (self.system.n - self._deficit(1)) / self.level

    @property
    def norm(self) -> float:
        return float(self._scale.max())

    @cached_property
    def domain(self) -> Domain:
        """B + shift·I is above both Â + shift·I and its own floor, and so above any mixture."""
        B, shift, _ = self._balanced
        least = shift + B.survey.floor
        floor = max(shift / self.level, least / (least + self.level))
        typical = float(np.hypot.reduce(self._low_rank.values, initial=0)) / math.sqrt(B.n)
        return Domain(floor, 1 + typical / self.level, self._largest / self.level, 1 / self.level)

    def _deficit(self, power: int) -> float:
        """n − tr (I + FFᵀ)⁻ᵖ, for p = 0, 1 or 2."""
        if not power:
            return 0.0
        root = self._inverse if power == 1 else self._inverse.T @ self._inverse
        return self.rank - float(np.vdot(root, root))

    def companions(self, power: int, signs: Callable[[int], Array]) -> Companions | None:
        """(I + FFᵀ)⁻ᵖ = I − C, where C has the range of F. So tr S·P⁻ᵖ needs tr (B + shift·I)·C.

        That would take a product for each column of F. One random w = F·y with the covariance C
        estimates it well enough, once the known parts wᵀÂw and wᵀw are replaced by their means.
        """
        B, shift, scale = self._balanced
        if B.trace is None or not self.rank or (power == 2 and scale is not None):
            return None
        noise = signs(power * self.rank).astype(np.float64)
        y = noise[: self.rank]
        if power == 2:
            y = y + self._inverse @ noise[self.rank :]
        y = self._inverse.T @ y
        Gy = self._gram @ y
        mean = math.fsum(self._gram.diagonal()) - self._deficit(power) + self._deficit(power - 1)
        known = self.level * (np.square(Gy).sum(axis=0) - mean)
        known += shift * ((y * Gy).sum(axis=0) - self._deficit(power))
        offsets = (B.trace + shift * B.n + known) / self.level**power
        w = self._times(y / math.sqrt(self.level) ** (power - 1))
        return Companions(offsets, tall.scale_rows(self._scale, w, w))
