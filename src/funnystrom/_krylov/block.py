"""Block Lanczos, in which all columns share one Krylov space, and f(A)·B by it.

It finds k outlying eigenvalues in the steps that the plain recurrence takes for one. The price is
a basis that is kept orthogonal, so it pays where products are dear and the spectrum decays.
"""

import math

import numpy as np

from funnystrom._krylov.actions import Errors, divided_differences
from funnystrom._krylov.lanczos import reciprocal
from funnystrom._krylov.rounding import Domain, RoundedSpectrum
from funnystrom._matrices import Matrix, faults
from funnystrom._support import randomness
from funnystrom._support.functions import Function
from funnystrom_core import axes, draw, factor, tall
from funnystrom_core.arrays import Array, staggered_empty

_FIRST_BLOCKS = 8  # for which the basis has room; it then doubles
_LOGARITHMIC_GRID = 60  # points; a block resolves small eigenvalues that an even grid would skip
_LEAST_STEPS = 3  # before the error of a user's f counts


class BlockLanczos:
    """A·Q = Q·T + Q₊·B·Eₘᵀ, where Q has m blocks and Q₊ is the next one. The start is Q₁R."""

    def __init__(self, A: Matrix, start: Array) -> None:
        self.A = A
        self.k = start.shape[1]
        self.steps = 0
        self._basis = np.empty((A.n, 0), A.dtype)
        self._T = np.zeros((0, 0))
        self._next = tall.copy(start)
        for _ in range(2):  # the second pass leaves only a few ε, as it does in every step
            factor.orthonormalize(self._next, None, self._refill)
        self._R = tall.inner(self._next, start)
        self.step()

    @property
    def basis(self) -> Array:
        return self._basis[:, : self.k * self.steps]

    @property
    def projection(self) -> Array:
        """T, of which the lower triangle and the blocks on the diagonal are filled in."""
        return self._T[: self.k * self.steps, : self.k * self.steps]

    def _refill(self, columns: Array) -> None:
        randomness.fill(columns, draw.normals, 0, randomness.Stream.REFILL, self.k * self.steps)

    def step(self) -> None:
        k, d = self.k, self.k * self.steps
        if d == self._basis.shape[1]:
            old, width = self._basis, 2 * d + _FIRST_BLOCKS * k
            self._basis = staggered_empty(self.A.n, width, old.dtype)[:, :width]
            tall.copy(old, self._basis[:, :d])
            self._T = np.pad(self._T, (0, width - d))
        tall.copy(self._next, self._basis[:, d : d + k])
        self.steps += 1
        product = self.A.multiply(self._next)
        rows = tall.inner(self.basis, product).T
        faults.require_finite(self.A, rows)
        self._T[d : d + k, : d + k] = rows
        self._next = tall.times(self.basis, -rows.T, tall.copy(product))
        factor.orthonormalize(self._next, self.basis, self._refill, projected=True)
        self.coupling = tall.inner(self._next, product)  # B


class BlockAction(BlockLanczos):
    """f(A)·start ≈ Q·f(T)·E₁R."""

    def __init__(self, A: Matrix, f: Function, domain: Domain, start: Array) -> None:
        super().__init__(A, start)
        self.f = f
        self.domain = domain
        self._solved: tuple[Array, Errors] | None = None

    def advance(self, steps: int) -> None:
        while self.steps < steps:
            self._solved = None
            self.step()

    def first_singular_values(self) -> Array:
        """Those of the first product, after one step. They show whether the spectrum decays."""
        stacked = np.vstack([self._T[: self.k, : self.k], self.coupling])
        return np.asarray(np.linalg.svd(stacked, compute_uv=False))

    def errors(self, column: int | None = None) -> Errors:
        self._solved = self._solved or self._solve()
        return self._solved[1]

    def result(self) -> tuple[Array, Errors]:
        weights, errors = self._solved or self._solve()
        unit = float(np.abs(weights).max()) or 1.0
        with np.errstate(over="ignore"):
            return tall.times(self.basis, weights / unit) * unit, errors

    def _solve(self) -> tuple[Array, Errors]:
        """f(T)·E₁R, and its errors."""
        nodes, vectors = axes.eigh(self.projection)
        ritz, vectors = (
            RoundedSpectrum.of(self.A, self.f, self.domain, nodes[::-1]),
            vectors[:, ::-1],
        )
        norms = np.hypot.reduce(self._R, axis=0, initial=0)
        start = vectors[: self.k].T @ (self._R * reciprocal(norms))
        weights = vectors * ritz.values @ start * norms
        with np.errstate(invalid="ignore", over="ignore"):
            truncation = np.nan_to_num(self._truncation(ritz, vectors, start), nan=np.inf)
            truncation = np.where(norms > 0, truncation * norms, 0)
        # Keeping the basis orthogonal mixes ε of every vector into every other.
        mixing = self.A.eps * float(np.abs(ritz.values).max())
        rounding = (ritz.error_in_vectors(start, self.A.n) + mixing) * norms
        lengths = np.hypot.reduce(weights, axis=0)
        return weights, Errors(lengths, truncation, rounding, bool(ritz.null.any()))

    def _truncation(self, ritz: RoundedSpectrum, vectors: Array, start: Array) -> Array:
        """A unit column's error is Σ gᵢ(A)·qᵢ over the columns of Q₊, for g(x) = B·Eₘᵀ·f[T, x]·E₁r.

        That is at most Σ max|gᵢ| in any orthonormal basis, with the maxima over the spectrum. As g
        keeps nearly one direction, we take the basis that begins with its largest value.
        """
        k, floor = self.k, self.domain.floor
        size = float(np.abs(self.coupling).max()) or 1.0
        tail = self.coupling / size @ vectors[-k:]
        beyond = 2 * size * float(np.linalg.norm(tail[:, -1]))
        low = max(4 * ritz.delta, floor)
        grid = np.geomspace(low, max(ritz.eigenvalues[-1] + beyond, low), _LOGARITHMIC_GRID)
        slopes = divided_differences(ritz, floor, beyond, size, grid)
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        if not (len(slopes) and (self.f.alternating or self.steps >= _LEAST_STEPS)):
            return np.full(k, np.inf)

        g = np.array([slopes @ (tail * r).T for r in start.T])  # by column, point and entry
        unit = np.abs(g).max(axis=(1, 2), initial=np.finfo(float).tiny)
        g /= unit[:, None, None]
        sizes = np.linalg.norm(g, axis=2)
        largest = sizes.max(axis=1)
        direction = g[np.arange(k), sizes.argmax(axis=1), None] * reciprocal(largest)[:, None, None]
        rest = np.linalg.norm(g - g @ direction.mT * direction, axis=2).max(axis=1)
        return np.asarray(unit * (largest + math.sqrt(k - 1) * rest))
