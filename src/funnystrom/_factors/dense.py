"""A dense Cholesky factor, with the same members as a sparse one."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from funnystrom._matrices.derivatives import Derivatives
from funnystrom_core import cholesky, tall
from funnystrom_core.arrays import Array


class DenseFactor:
    """S = LLᵀ. Blocks B are n × k and are left unchanged."""

    def __init__(self, lower: Array) -> None:
        self._lower = lower
        self.log_determinant = 2 * float(np.log(lower.diagonal()).sum())

    @classmethod
    def of(cls, array: Array, report: Callable[[float], object]) -> "DenseFactor | None":
        """Factor the lower triangle of S in place. None if S is not positive definite."""
        return cls(array) if cholesky.factor(array, report) else None

    def solve(self, B: Array) -> Array:
        """S⁻¹B."""
        X = self.solve_lower(B)
        cholesky.solve_upper(self._lower, X)
        return X

    def solve_lower(self, B: Array) -> Array:
        """L⁻¹B."""
        X = np.array(B, np.float64, order="C")
        cholesky.solve_lower(self._lower, X)
        return X

    def solve_upper(self, B: Array) -> Array:
        """L⁻ᵀB."""
        X = np.array(B, np.float64, order="C")
        cholesky.solve_upper(self._lower, X)
        return X

    def times_lower(self, B: Array) -> Array:
        """LB."""
        return cholesky.times_lower(self._lower, B)

    def inverse_diagonal(self) -> Array:
        """The diagonal of S⁻¹."""
        return self._inverse_diagonal

    @cached_property
    def _inverse_diagonal(self) -> Array:
        return cholesky.inverse_diagonal(self._lower)

    def inverse_sums(self, derivatives: Derivatives, less: Array | None = None) -> Array:
        """Σ (S⁻¹ − ZZᵀ) ⊙ S′ for each parameter, where Z is `less`. S⁻¹ is never held whole."""
        sums = np.zeros(derivatives.count)
        for start, strip in cholesky.inverse_strips(self._lower):
            width = strip.shape[1]
            if less is not None:
                tall.times(less[start:], -less[start : start + width].T, add_to=strip)
            strip[width:] *= 2  # for the mirror image
            sums += derivatives.of_strip(start, strip)
        return sums

    def inverse_entries(self, rows: Array, columns: Array) -> Array | None:
        """The entries S⁻¹[rows[e], columns[e]], or None unless they are all on the diagonal."""
        return self._inverse_diagonal[rows] if (rows == columns).all() else None
