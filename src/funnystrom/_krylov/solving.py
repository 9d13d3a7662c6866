"""A Lanczos run that also solves: conjugate gradients, from the same recurrence."""

import numpy as np

from funnystrom._krylov.lanczos import Lanczos, reciprocal
from funnystrom._matrices import Matrix
from funnystrom_core import tall
from funnystrom_core.arrays import Array


class SolvingLanczos(Lanczos):
    """`solution` tends to A⁻¹ times the starting block. It follows T = LDLᵀ as that grows."""

    def __init__(self, A: Matrix, start: Array, product: Array | None = None) -> None:
        self.solution = np.zeros_like(start)
        self._direction = np.zeros_like(start)
        self._multipliers = np.zeros(start.shape[1])
        self._coordinates = np.sqrt(tall.dots(start, start))
        super().__init__(A, start, product)

    @property
    def residuals(self) -> Array:
        """The length of each column's residual."""
        return np.abs(self._coordinates)

    def _advance(self, x: Array, y: Array, alpha: Array, weight: Array) -> None:
        direction = self._direction
        tall.combine(self.scale, x, -self._multipliers, direction, direction, direction)
        inverse_pivots = reciprocal(alpha - self._multipliers * self._beta)
        lengths = self._coordinates * inverse_pivots / self._unit
        tall.add_scaled([direction], lengths[None], self.solution)
        super()._advance(x, y, alpha, weight)
        self._multipliers = self._beta * inverse_pivots
        self._coordinates = -self._multipliers * self._coordinates
