"""Nyström approximations from products with a random Ω, which can grow and keep every product."""

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom._sketches import algorithm1
from funnystrom._sketches.algorithm1 import TestMatrix, orthonormal_basis, subspace_iteration
from funnystrom._sketches.base import Excess, Sketcher
from funnystrom._support import randomness
from funnystrom._support.randomness import Basis, Gaussian, SparseSigns, Stream
from funnystrom_core import axes, draw, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs

_GAUGES = 32  # columns that also serve as probes of the residual, where tr A is unknown


class Products(Sketcher):
    """Algorithm 1 with a Gaussian Ω."""

    method = "gaussian"
    blocks = 2

    def __init__(self, A: Matrix, seed: int, q: int = 1) -> None:
        super().__init__(A, seed, q)
        self._bases: list[TestMatrix] = []
        self._Y = np.empty((A.n, 0), A.dtype)
        self._core = np.empty((0, 0))
        self._drawn = 0
        self._gauges = 0

    def at_rank(self, k: int, own: Array | None = None) -> Eigenpairs:
        omega = self._test_matrix(k) if own is None else self._from_user(own)
        self.size = k
        return algorithm1.nystrom(self.A, omega, self.q, self.seed)

    def _draw(self, k: int) -> TestMatrix:
        return Basis.drawn(Gaussian(self.seed, self.A.n, k, self.A.dtype, self._drawn))

    def _test_matrix(self, k: int, orthonormal: bool = False) -> TestMatrix:
        """The next k columns. Random ones are well-conditioned unless they fill half the space."""
        omega = self._draw(k)
        self._drawn += k
        if orthonormal or self._orthonormal or 2 * (self.size + k) > self.A.n:
            return orthonormal_basis(omega.toarray(), self.seed, self._earlier())
        return omega

    def _from_user(self, omega: Array) -> Basis:
        """A user's own Ω may be of any condition and scale."""
        Q = np.array(omega, self.A.dtype, order="C")
        Q /= np.abs(Q).max(axis=0, initial=np.finfo(Q.dtype).tiny)
        return orthonormal_basis(Q, self.seed)

    @property
    def _orthonormal(self) -> bool:
        return bool(self._bases) and self._bases[0].orthonormal

    def _earlier(self) -> Array | None:
        """The columns so far as one orthonormal block, to which Y and the core are changed."""
        if not self._bases:
            return None
        arrays = [each.toarray() for each in self._bases]
        Q = np.hstack(arrays) if len(arrays) > 1 else arrays[0]
        if not self._orthonormal:
            values, vectors = axes.eigh(tall.gram(Q))
            change = vectors / np.sqrt(values)
            Q = tall.rotate(Q, change)
            self._Y = tall.rotate(self._Y, change)
            self._core = change.T @ self._core @ change
        self._bases = [Basis(Q, orthonormal=True)]
        return Q

    def grow(self, k: int, excess: Excess | None = None) -> None:
        """Where tr A is unknown, the last columns get no subspace iteration, to gauge the rest."""
        unknown = self.A.trace is None
        self._gauges = min(_GAUGES, k if self.size else k // 2) if unknown else 0
        if self.q == 1 or not self._gauges:
            return self._iterate(k)
        if k > self._gauges:
            self._iterate(k - self._gauges)
        self._gauges = min(self._gauges, self.A.n - self.size)
        if self._gauges:
            omega = self._test_matrix(self._gauges)
            self._append(omega, self.A.sketch(omega))
        return None

    def _iterate(self, k: int) -> None:
        omega = self._test_matrix(k)
        earlier = self._earlier() if self.q > 1 else None
        self._append(*subspace_iteration(self.A, omega, self.q, self.seed, earlier))

    def _append(self, Q: TestMatrix, Y: Array) -> None:
        core = Q.core(Y)
        if self.size:
            cross = Q.inner(self._Y)
            core = np.block([[self._core, cross.T], [cross, core]])
            Y = np.hstack([self._Y, Y])
        self._bases.append(Q)
        self._Y = Y
        self._core = core
        self.size = len(core)

    def peek(self) -> Eigenpairs:
        return algorithm1.from_products(self.A, self._Y.copy(), self._core, self._orthonormal, True)

    def finish(self) -> Eigenpairs:
        return algorithm1.from_products(self.A, self._Y, self._core, self._orthonormal)

    def residual_samples(self) -> Array:
        """ωᵀEω for the last columns ω and the residual E of the others: a Schur complement."""
        gauges = self._gauges
        values, vectors, noise = algorithm1.core_eigenpairs(self.A, self._core, self._orthonormal)
        if not (gauges and noise):
            return np.zeros(gauges)
        last = vectors[-gauges:]
        inverse = last * (values[0] / np.maximum(values, noise)) @ last.T
        samples: Array = values[0] * np.linalg.inv(inverse).diagonal()
        return samples * (self.A.n - self.size + gauges if self._orthonormal else 1)


class SignProducts(Products):
    """The same with a sparse sign Ω, whose products cost little more for a higher rank.

    Ω stays sparse for as long as no QR is needed, which also saves an array of n × rank.
    """

    method = "sparse"

    def _draw(self, k: int) -> TestMatrix:
        return SparseSigns(self.seed, self.A.n, k, self.A.dtype, self._drawn)


class DenseSigns(Products):
    """The same with random signs in every entry, which as probes are exact on a diagonal."""

    method = "signs"

    def _draw(self, k: int) -> TestMatrix:
        return Basis(self.columns(k, self._drawn), orthonormal=False)

    def columns(self, k: int, first: int = 0) -> Array:
        shape = self.A.n, k
        return randomness.block(shape, self.A.dtype, draw.signs, self.seed, Stream.PROBES, first)


class Krylov(Products):
    """Q spans [Ω, AΩ, …, A^(q−1)·Ω]: every product is kept (Tropp and Webber)."""

    method = "krylov"
    blocks = 3
    keeps_powers = True

    def at_rank(self, k: int, own: Array | None = None) -> Eigenpairs:
        self._iterate(k, own)
        return self.finish()

    def _iterate(self, k: int, own: Array | None = None) -> None:
        Q = self._test_matrix(k, self.q > 1) if own is None else self._from_user(own)
        Y = self.A.sketch(Q)
        self._append(Q, Y)
        for _ in range(self.q - 1):
            if not self.complete:
                faults.require_finite(self.A, self._core)
                Q = orthonormal_basis(
                    Y[:, : self.A.n - self.size].copy(), self.seed, self._earlier()
                )
                Y = self.A.sketch(Q)
                self._append(Q, Y)
