"""Nyström approximations from products with a random Ω: Algorithm 1 of Persson and Kressner."""

from collections.abc import Callable
from functools import partial

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom._sketches.base import Excess, Sketcher
from funnystrom._support import randomness
from funnystrom._support.randomness import Gaussian, SparseSigns, Stream
from funnystrom_core import axes, draw, factor, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

_GAUGES = 32  # columns that also serve as probes of the residual


def core_spectrum(A: Matrix, core: Array, variance: float) -> tuple[Array, Array, float]:
    """Line 8: the eigenpairs of C = QᵀY, and the level up to which its eigenvalues are noise.

    `variance` is that of Q's entries. A few columns may all but miss the range of A, and then C is
    small but its rounding error is not.
    """
    core, rounding = faults.symmetrized(A, core)
    values, vectors = axes.eigh(core)
    size = max(values[0], variance * (A.trace or 0))
    faults.require_semidefinite(A, values, size)
    return values, vectors, max(factor.NOISE * A.eps * size, 2 * rounding, -2 * values[-1])


class Products(Sketcher):
    """Â = Y·(QᵀY)⁺·Yᵀ, where Y = AQ and Q spans A^(q−1)·Ω for a Gaussian Ω."""

    method = "gaussian"
    blocks = 2

    def __init__(self, A: Matrix, key: int, q: int = 1) -> None:
        super().__init__(A, key, q)
        self.Q = self.Y = np.empty((A.n, 0), A.dtype)
        self.C = np.empty((0, 0))
        self.orthonormal = q > 1
        self._drawn = self._refilled = self._gauges = 0
        self._core: tuple[Array, Array, float] | None = None

    @classmethod
    def cost(cls, A: Matrix, k: int) -> float:
        return A.cost(k) + A.n * k * (5 * k + 200) + 30 * k**3

    def grow(self, k: int, excess: Excess | None = None) -> None:
        self._iterate(*self._start(k), self.q)

    def grow_from(self, omega: Array) -> None:
        """Start from the caller's own Ω, which may be of any condition and scale."""
        Q = np.array(omega, self.A.dtype, order="C")
        Q /= np.abs(Q).max(axis=0, initial=np.finfo(Q.dtype).tiny)
        self._iterate(Q, self.A.multiply(self._orthonormalize(Q)), self.q)

    def _start(self, k: int) -> tuple[Array, Array]:
        """Lines 1 and 2, and the first product."""
        omega = Gaussian(self.key, self.A.n, k, self.A.dtype, self._drawn)
        Q, self._drawn = omega.toarray(), self._drawn + k
        if self._needs_qr(k):
            return Q, self.A.multiply(self._orthonormalize(Q))
        return Q, self.A.sketch(omega, Q)

    def _needs_qr(self, k: int) -> bool:
        """Â depends only on the range of Ω, which is well-conditioned unless k is near n."""
        return 2 * (self.size + k) > self.A.n or (self.orthonormal and self.size > 0)

    def _iterate(self, Q: Array, Y: Array, q: int) -> None:
        """Lines 3 to 7, in two blocks that swap their roles."""
        for _ in range(q - 1):
            faults.require_finite(self.A, tall.dots(Q, Y))
            Q, Y = self._orthonormalize(Y), Q
            self.A.multiply(Q, out=Y)
        self._append(Q, Y)

    def finish(self) -> Eigenpairs:
        """Lines 8 to 11."""
        del self.Q
        return factor.nystrom(self.Y, *self._core_spectrum())

    def peek(self) -> Eigenpairs:
        return factor.nystrom(self.Y.copy(), *self._core_spectrum(), rough=True)

    def _core_spectrum(self) -> tuple[Array, Array, float]:
        if self._core is None:
            if self.size == 1 and not self.A.opaque:  # a 1 × 1 core is symmetric whatever A is
                faults.inspect(self.A)
            self._core = core_spectrum(self.A, self.C, 1 / self.A.n if self.orthonormal else 1)
        return self._core

    def _append(self, Q: Array, Y: Array) -> None:
        self._extend(Y, tall.core(Q, Y), partial(tall.inner, Q))
        self.Q = np.hstack([self.Q, Q]) if self.Q.size else Q

    def _extend(self, Y: Array, core: Array, inner: Callable[[Array], Array]) -> None:
        """Add the products Y with new columns Q, given QᵀY and the means to multiply by Qᵀ."""
        if self.size:
            cross = inner(self.Y)
            core, Y = np.block([[self.C, cross.T], [cross, core]]), np.hstack([self.Y, Y])
        self.Y, self.C, self.size, self._core = Y, core, len(core), None

    def _orthonormalize(self, X: Array) -> Array:
        def refill(block: Array) -> None:
            randomness.fill(block, draw.normals, self.key, Stream.REFILL, self._refilled)
            self._refilled += block.shape[1]

        self._make_orthonormal()
        factor.orthonormalize(X, self.Q if self.size else None, refill)
        return X

    def _make_orthonormal(self) -> None:
        """Change the basis of the columns so far, which are still well-conditioned."""
        if self.size and not self.orthonormal:
            values, vectors = axes.eigh(tall.gram(self.Q))
            change = vectors / np.sqrt(values)
            self.Q, self.Y = tall.rotate(self.Q, change), tall.rotate(self.Y, change)
            self.C = change.T @ self.C @ change
        self.orthonormal = True

    def grow_and_gauge(self, k: int) -> None:
        """The last columns get no subspace iteration, so they are independent of the others."""
        self._gauges = min(_GAUGES, k if self.size else k // 2)
        if self.q == 1 or not self._gauges:
            return self.grow(k)
        if k > self._gauges:
            self.grow(k - self._gauges)
        self._gauges = min(self._gauges, self.A.n - self.size)
        return self._append(*self._start(self._gauges)) if self._gauges else None

    def residual_samples(self) -> Array:
        """ωᵀEω for the last columns ω and the residual E of the others: a Schur complement of C."""
        (values, vectors, noise), b = self._core_spectrum(), self._gauges
        if not (b and noise):
            return np.zeros(b)
        inverse = vectors[-b:] * (values[0] / np.maximum(values, noise)) @ vectors[-b:].T
        samples: Array = values[0] * np.linalg.inv(inverse).diagonal()
        return samples * (self.A.n - self.size + b if self.orthonormal else 1)


class SignProducts(Products):
    """The same with a sparse sign Ω, whose products cost little more for a higher rank.

    Ω stays sparse for as long as no QR is needed, which also saves an array of n × rank.
    """

    method = "sparse"

    def __init__(self, A: Matrix, key: int, q: int = 1) -> None:
        super().__init__(A, key, q)
        self._unformed: list[SparseSigns] = []

    @classmethod
    def cost(cls, A: Matrix, k: int) -> float:
        return A.sign_cost(k) + A.n * (k * (4 * k + 100) + 3000) + 30 * k**3 + 2e7

    def grow(self, k: int, excess: Excess | None = None) -> None:
        if self.q > 1 or self._needs_qr(k):
            return super().grow(k)
        self._unformed.append(omega := self._draw(k))
        Y = self.A.sign_sketch(omega)
        return self._extend(Y, omega.inner(Y), omega.inner)

    def _draw(self, k: int) -> SparseSigns:
        self._drawn += k
        return SparseSigns(self.key, self.A.n, k, self.A.dtype, self._drawn - k)

    def _start(self, k: int) -> tuple[Array, Array]:
        if self._unformed:
            self.Q, self._unformed = np.hstack([each.toarray() for each in self._unformed]), []
        omega = self._draw(k)
        Q = omega.toarray()
        if self._needs_qr(k):
            return Q, self.A.multiply(self._orthonormalize(Q))
        return Q, self.A.sign_sketch(omega)


class Krylov(Products):
    """Q spans [Ω, AΩ, …, A^(q−1)·Ω]: every product is kept (Tropp and Webber)."""

    method = "krylov"
    blocks = 3

    @property
    def width(self) -> int:
        return self.q

    def _start(self, k: int) -> tuple[Array, Array]:
        if self.q > 1 and not self.size:  # later blocks are made orthogonal to this one
            Q, self._drawn = Gaussian(self.key, self.A.n, k, self.A.dtype).toarray(), k
            return Q, self.A.multiply(self._orthonormalize(Q))
        return super()._start(k)

    def _iterate(self, Q: Array, Y: Array, q: int) -> None:
        self._append(Q, Y)
        for _ in range(q - 1):
            if not self.complete:
                faults.require_finite(self.A, self.C)
                Q = self._orthonormalize(Y[:, : self.A.n - self.size].copy())
                Y = self.A.multiply(Q)
                self._append(Q, Y)
