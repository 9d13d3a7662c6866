"""The eigenpairs that block Lanczos has found, and the matrix that is left without them."""

from typing import NamedTuple

import numpy as np

from funnystrom._krylov.block import BlockLanczos
from funnystrom._matrices import Matrix, faults
from funnystrom._matrices.derived import Derived
from funnystrom_core import axes, tall
from funnystrom_core.arrays import Array
from funnystrom_core.factor import NOISE

# A Ritz pair is kept if its residual is this small beside the eigenvalues that stay behind.
# Lanczos converges so fast that a looser limit would gain only a few more.
_CONVERGED = 1e-8


class Outliers(NamedTuple):
    """Θ and U, which are exact eigenpairs of some A + E."""

    values: Array
    vectors: Array
    error: float
    """A bound on ‖E‖, and so on how far E moves any eigenvalue."""
    level: float
    """An eigenvalue that is typical of the rest."""
    others: Array
    """F, for which FFᵀ is made of the Ritz pairs that have not converged. It is near the rest."""

    @classmethod
    def none(cls, A: Matrix) -> "Outliers":
        return cls(np.zeros(0), np.zeros((A.n, 0), A.dtype), 0.0, 0.0, np.zeros((A.n, 0), A.dtype))

    @classmethod
    def of(cls, run: BlockLanczos) -> "Outliers":
        """Those that have converged. With the residuals R, E = −RUᵀ − URᵀ has the norm of R."""
        A, k = run.A, run.k
        asymmetry = faults.symmetrized(A, run.projection[:k, :k])[1]
        values, vectors = axes.eigh(run.projection)
        largest = float(np.abs(values).max())
        faults.judge_negative(A, -float(values[-1]), largest, "it has a negative eigenvalue")
        # After a breakdown, as at a repeated eigenvalue, the basis is less orthogonal than ε.
        defect = axes.eigh(tall.gram(run.basis), vectors=False)[0] - 1
        rounding = (NOISE * A.eps + float(np.abs(defect).max())) * largest + asymmetry

        rest = slice(len(values) // 2, None)
        weights = np.square(vectors[:k, rest]).sum(axis=0) + np.finfo(float).tiny
        level = max(float(np.average(values[rest], weights=weights)), A.survey.floor)
        residuals = run.coupling @ vectors[-k:]
        kept = np.hypot.reduce(residuals, axis=0) <= max(_CONVERGED * level, rounding)
        if not kept.any():
            return cls.none(A)
        error = float(np.linalg.norm(residuals[:, kept], 2)) + 2 * rounding
        U = tall.times(run.basis, vectors[:, kept])
        if A.trace is not None or kept.all():  # the rest itself is then the better control
            return cls(values[kept], U, error, level, U[:, :0])
        roots = vectors[:, ~kept] * np.sqrt(np.maximum(values[~kept], 0))
        return cls(values[kept], U, error, level, tall.times(run.basis, roots))

    def project_out(self, x: Array) -> None:
        if len(self.values):
            tall.times(self.vectors, -tall.inner(self.vectors, x), add_to=x)

    def control(self, x: Array) -> Array:
        """xᵀFFᵀx − tr FFᵀ for each probe x, which has the mean zero."""
        if not self.others.size:
            return np.zeros(x.shape[1])
        forms = np.square(tall.inner(self.others, x)).sum(axis=0)
        return np.asarray(forms - tall.dots(self.others, self.others).sum())

    def deflate(self, A: Matrix) -> Matrix:
        """A matrix that acts as A does on what is orthogonal to U."""
        return _Deflated(A, self) if len(self.values) else A


class _Deflated(Derived):
    """A − U(Θ − level)Uᵀ. Amid the rest, what rounding leaks into U cannot grow into a node."""

    def __init__(self, A: Matrix, outliers: Outliers) -> None:
        super().__init__(A)
        self._vectors = outliers.vectors
        self._changes = outliers.level - outliers.values[:, None]

    def product(self, x: Array, out: Array) -> None:
        self.A.product(x, out)
        tall.times(self._vectors, self._changes * tall.inner(self._vectors, x), add_to=out)
