"""The preconditioner that a low-rank Â gives (Frangella, Tropp and Udell)."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from funnystrom._krylov.rounding import Domain
from funnystrom._matrices.derivatives import Derivatives, Forms
from funnystrom._preconditioners.base import Companions, Offer, Preconditioner
from funnystrom._preconditioners.deflation import Deflation
from funnystrom._preconditioners.system import System
from funnystrom._sketches import LowRankPart
from funnystrom._support import costs
from funnystrom_core import tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

_ABOVE_ROUNDING = 16  # times ε·λ₁ is the least level, and the step by which a level is raised


def _nothing(system: System) -> Eigenpairs:
    """Â = 0."""
    block = np.zeros((system.n, 0), system.A.dtype)
    return Eigenpairs(np.zeros(0), np.zeros(0), block, lambda: np.zeros((0, 0)))


class Nystrom(Preconditioner):
    """P = D·(Â + level·I)·D, for a sketch Â of the B in S = D·(B + shift·I)·D.

    The level is the shift, or the least eigenvalue of Â if that is larger. With Â/level = FFᵀ and
    the R of its `Deflation`, W = Rᵀ·D⁻¹/√level.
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
        while not (deflation := Deflation.of(self._low_rank, self.level)):
            self.level *= _ABOVE_ROUNDING
        self._deflation = deflation
        self.rank = deflation.rank
        self.log_determinant = system.n * math.log(self.level) + deflation.log_determinant
        scale = self._balanced.scale
        self._scale = (np.ones(system.n) if scale is None else scale) / math.sqrt(self.level)

    def whiten(self, x: Array) -> Array:
        return self._deflation.whiten(tall.scale_rows(self._scale, x))

    def whiten_transposed(self, x: Array) -> Array:
        x = self._deflation.whiten_transposed(tall.copy(x))
        return tall.scale_rows(self._scale, x, x)

    def solve(self, x: Array) -> Array:
        x = self._deflation.solve(tall.scale_rows(self._scale, x))
        return tall.scale_rows(self._scale, x, x)

    def colour(self, x: Array) -> Array:
        x = self._deflation.colour(tall.copy(x))
        return tall.scale_rows(1 / self._scale, x, x)

    def inverse_diagonal(self) -> Array:
        deflation = self._deflation
        taken = tall.row_squares(deflation.times(deflation.inverse.T), np.ones(self.rank))
        return np.asarray(np.maximum(1 - taken.astype(np.float64), 0) * self._scale**2)

    def inverse_sums(self, derivatives: Derivatives, tolerance: float) -> Forms:
        """P⁻¹ is a diagonal matrix less ZZᵀ."""
        Z = self._deflation.times(self._deflation.inverse.T)
        values, errors = derivatives.of_square(tall.scale_rows(self._scale, Z, Z), tolerance)
        return Forms(derivatives.of_diagonal(self._scale**2)[:, None] - values, errors)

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
        inverse = self._deflation.inverse
        root = inverse if power == 1 else inverse.T @ inverse
        return self.rank - float(np.vdot(root, root))

    def companions(self, power: int, signs: Callable[[int], Array]) -> Companions | None:
        """(I + FFᵀ)⁻ᵖ = I − C, where C has the range of F. So tr S·P⁻ᵖ needs tr (B + shift·I)·C.

        That would take a product for each column of F. One random w = F·y with the covariance C
        estimates it well enough, once the known parts wᵀÂw and wᵀw are replaced by their means.
        """
        B, shift, scale = self._balanced
        if B.trace is None or not self.rank or (power == 2 and scale is not None):
            return None
        inverse, gram = self._deflation.inverse, self._deflation.gram
        noise = signs(power * self.rank).astype(np.float64)
        y = noise[: self.rank]
        if power == 2:
            y = y + inverse @ noise[self.rank :]
        y = inverse.T @ y
        Gy = gram @ y
        mean = math.fsum(gram.diagonal()) - self._deficit(power) + self._deficit(power - 1)
        known = self.level * (np.square(Gy).sum(axis=0) - mean)
        known += shift * ((y * Gy).sum(axis=0) - self._deficit(power))
        offsets = (B.trace + shift * B.n + known) / self.level**power
        w = self._deflation.times(y / math.sqrt(self.level) ** (power - 1))
        return Companions(offsets, tall.scale_rows(self._scale, w, w))
