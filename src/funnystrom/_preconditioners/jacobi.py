"""Jacobi scaling, P = diag(S). It undoes mixed units, penalty rows and uneven degrees."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from funnystrom._krylov.rounding import Domain
from funnystrom._matrices import Matrix
from funnystrom._matrices.derivatives import Derivatives, Forms
from funnystrom._matrices.derived import congruence, shifted
from funnystrom._preconditioners.base import Companions, Offer, Preconditioner
from funnystrom._preconditioners.system import System
from funnystrom._sketches import LowRankPart
from funnystrom._support import costs
from funnystrom_core import tall
from funnystrom_core.arrays import Array


class Jacobi(Preconditioner):
    """W = diag(S)^(−1/2), so that M has a unit diagonal, except in rows of S that are zero."""

    name = "jacobi"

    @classmethod
    def offer(cls, system: System, rank: int, allowance: float) -> Offer | None:
        if system.S.diagonal is None:
            return None
        return Offer(system.n * costs.FRESH_MEMORY, 2 * system.n * costs.MEMORY)

    def __init__(self, system: System, low_rank: LowRankPart | None = None) -> None:
        super().__init__(system, low_rank)
        diagonal = system.diagonal
        self._diagonal = np.where(diagonal > 0, diagonal, diagonal.max() or 1.0)
        self._scale = 1 / np.sqrt(self._diagonal)
        self._inverse = 1 / self._diagonal
        self.log_determinant = float(np.log(self._diagonal).sum())

    def whiten(self, x: Array) -> Array:
        return tall.scale_rows(self._scale, x)

    def whiten_transposed(self, x: Array) -> Array:
        return self.whiten(x)

    def colour(self, x: Array) -> Array:
        return tall.scale_rows(1 / self._scale, x)

    def solve(self, x: Array) -> Array:
        return tall.scale_rows(self._inverse, x)

    def inverse_diagonal(self) -> Array:
        return self._inverse

    def inverse_sums(self, derivatives: Derivatives, tolerance: float) -> Forms:
        return Forms.exact(derivatives.of_diagonal(self._inverse))

    @property
    def norm(self) -> float:
        return float(self._scale.max())

    @property
    def effective_rank(self) -> float:
        return float((self._diagonal / self._diagonal.max()).sum())

    @cached_property
    def whitened(self) -> Matrix:
        return congruence(shifted(self.system.A, self.system.shifts), self._scale)

    @cached_property
    def domain(self) -> Domain:
        """M ⪰ W·diag(shifts)·Wᵀ. Rounding is relative to each entry, so scaling scales it too."""
        survey = self.whitened.survey
        floor = max(survey.floor, float(np.min(self.system.shifts * self._inverse)))
        typical = np.sqrt(survey.squares / self.system.n) if survey.squares else 1.0
        return Domain(floor, float(typical), unit=float(self._inverse.min()))

    def companions(self, power: int, signs: Callable[[int], Array]) -> Companions:
        return Companions(float(np.sum(self.system.diagonal * self._inverse**power)))
