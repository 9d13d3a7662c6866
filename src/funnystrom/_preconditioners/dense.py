"""Dense factorisations, for where n products cost less than an estimate."""

import math

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom._support import checks
from funnystrom._support.functions import Function
from funnystrom_core import axes, pool, small
from funnystrom_core.arrays import Array

# The threaded Cholesky of SciPy 1.17's OpenBLAS crashes somewhat above this size.
_LARGEST = 12_000

# Costs over n³, as multiples of a flop at GEMM speed.
CHOLESKY, INVERSE, EIGENVALUES, EIGENVECTORS = 0.5, 1.0, 4.0, 9.0


def cost(A: Matrix, method: float) -> float:
    """Of forming A and factoring it; infinite if it is too large."""
    if A.n > _LARGEST or 80 * A.n**2 > checks.memory_size():
        return math.inf
    return A.array_cost + A.n**2 * 12 * pool.MEMORY_COST + method * A.n**3


class Formed:
    """A as a checked, symmetric array in double precision."""

    def __init__(self, A: Matrix) -> None:
        self.A = A
        self.array, skew = faults.symmetrized(A, A.toarray())
        faults.require_valid_diagonal(A)
        size = faults.root_mean_square(self.array) * math.sqrt(A.n)
        self.rounding = max(A.eps * size, skew)
        """How far the rounding of A's entries may have moved an eigenvalue."""

    def eigenpairs(self, vectors: bool) -> tuple[Array, Array]:
        """Eigenvalues that cannot be told from zero come back as zero."""
        values, U = axes.eigh(self.array, vectors)
        faults.require_semidefinite(self.A, values)
        self.rounding = max(self.rounding + 1e-15 * values[0], -2 * values[-1])
        return np.where(values > self.rounding, values, 0), U

    def spread(self, f: Function, values: Array) -> Array:
        """How far rounding may have moved each f(λ)."""
        ends = f.attempt(np.maximum(values + self.rounding * np.array([[-1], [1]]), 0))
        with np.errstate(invalid="ignore"):
            centre = f.attempt(values)
            moved = np.nan_to_num(np.fmax.reduce(np.abs(ends - centre)), posinf=math.inf)
        return np.asarray(moved + 4e-16 * np.abs(centre))

    def cholesky(self, shift: float) -> tuple[Array, float] | None:
        """L with LLᵀ = A + shift·I, and about the least eigenvalue; None if near singular."""
        if shift:  # the factor would not show that A itself is indefinite
            margin = faults.leeway(self.A) * float(np.abs(self.array.diagonal()).sum())
            if shift > margin and not self.A.trusted and self._factor(margin) is None:
                return None
        if (lower := self._factor(shift)) is None:
            return None
        least = max(small.least_eigenvalue(lower), shift)
        return (lower, least) if least > 100 * self.rounding else None

    def _factor(self, shift: float) -> Array | None:
        lower = self.array.copy()
        lower.flat[:: self.A.n + 1] += shift
        definite = pool.interruptible(lambda: small.cholesky(lower), CHOLESKY * self.A.n**3)
        return lower if definite else None

    def inverse_diagonal(self, lower: Array) -> Array:
        """diag((LLᵀ)⁻¹), overwriting L."""
        pool.interruptible(lambda: small.invert_lower(lower), CHOLESKY * self.A.n**3)
        return np.asarray(np.einsum("ij,ij->j", lower, lower))
