"""Block Lanczos, in which all columns share one Krylov space.

It finds k outlying eigenvalues in the steps that the plain recurrence takes for one. The price is
a basis that is kept orthogonal, so it pays where products are dear and the spectrum decays.
"""

import math
from typing import NamedTuple

import numpy as np

from funnystrom import _random, _spectral_checks
from funnystrom._functions import Function
from funnystrom._krylov.quadrature import Domain
from funnystrom._krylov.ritz import Ritz
from funnystrom._matrices import Matrix
from funnystrom_core import axes, draw, factor, tall
from funnystrom_core.arrays import Array, staggered_empty


def room(A: Matrix, k: int, memory: int) -> int:
    """The most steps with k columns, before the basis outweighs the products or the memory."""
    by_sweeps, by_looks = A.cost(k) / (12 * A.n * k**2), math.sqrt(A.cost(k) / (8 * k**3))
    return int(min(by_sweeps, by_looks, A.n / (3 * k), memory / (A.n * k * A.dtype.itemsize)))


class Solution(NamedTuple):
    """f(A)·start, as coordinates in the basis."""

    weights: Array
    errors: Array
    blur: float
    peak: float
    """The largest |f| at a Ritz value."""


class BlockLanczos:
    """A·Q = Q·T + Q₊·B·Eₘᵀ, where Q has m blocks and Q₊ is the next one."""

    def __init__(self, A: Matrix, start: Array, most_steps: int) -> None:
        """Take the first step."""
        self.A, self.k, self.steps = A, start.shape[1], 0
        self._most_steps = most_steps
        self._basis = np.empty((A.n, 0), A.dtype)
        self._T = np.zeros((self.k * most_steps,) * 2)
        self._next = tall.copy(start)
        for _ in range(2):  # the second pass leaves only a few ε, as it does in every step
            factor.orthonormalize(self._next, None, self._refill)
        self._R = tall.inner(self._next, start)
        self.lengths: Array = np.hypot.reduce(self._R, axis=0)
        """Of the columns of `start`."""
        self._first = self.step()

    @property
    def basis(self) -> Array:
        return self._basis[:, : self.k * self.steps]

    @property
    def product(self) -> Array:
        """A·start."""
        return tall.times(self._first, self._R)

    def step(self) -> Array:
        """Add a block to the basis, and return its product with A."""
        k, d = self.k, self.k * self.steps
        if d == self._basis.shape[1]:
            old, steps = self._basis, min(2 * self.steps + 8, self._most_steps)
            self._basis = staggered_empty(self.A.n, k * steps, old.dtype)[:, : k * steps]
            tall.copy(old, self._basis[:, :d])
        tall.copy(self._next, self._basis[:, d : d + k])
        self.steps += 1
        product = self.A.multiply(self._next)
        self._T[d : d + k, : d + k] = rows = tall.inner(self.basis, product).T
        _spectral_checks.require_finite(self.A, rows)
        self._next = tall.times(self.basis, -rows.T, tall.copy(product))
        factor.orthonormalize(self._next, self.basis, self._refill, projected=True)
        self._B = tall.inner(self._next, product)
        return product

    def _refill(self, columns: Array) -> None:
        _random.fill(columns, draw.normals, 0, _random.Stream.REFILL, self.k * self.steps)

    def sees_decay(self) -> bool:
        """Whether the singular values of the first product still fall in their lower half."""
        stacked = np.vstack([self._T[: self.k, : self.k], self._B])
        values = np.linalg.svd(stacked, compute_uv=False)
        return bool(values[self.k // 2 - 1] > 1.5 * values[-1])

    def look_cost(self) -> float:
        """Of `solve`."""
        return 3e7 + 16 * math.pow(self.k * self.steps, 3)

    def solve(self, f: Function, domain: Domain) -> Solution:
        """Q·f(T)·E₁R, whose error in a column is Σ gᵢ(A)·qᵢ over the k columns of Q₊.

        Here g(x) = B·Eₘᵀ·f[T, x]·E₁r, so the error is at most √k times the largest ‖g‖ over the
        spectrum. We take that on a grid, which is dense both evenly and in the logarithm.
        """
        k, d = self.k, self.k * self.steps
        nodes, vectors = axes.eigh(self._T[:d, :d])
        ritz, vectors = Ritz(self.A, f, domain, nodes[::-1]), vectors[:, ::-1]
        lengths = self.lengths
        start = vectors[:k].T @ (self._R / np.where(lengths > 0, lengths, 1))
        size = float(np.abs(self._B).max()) or 1.0
        tail = self._B / size @ vectors[-k:]

        grid = ritz.grid(2 * size * float(np.linalg.norm(tail[:, -1])))
        low = max(4 * ritz.rounding, ritz.floor, 1e-300)
        slopes = ritz.slopes(np.append(grid, np.geomspace(low, max(grid[-1], low), 60)), size)
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        errors = np.full(k, np.inf)
        if len(slopes) and (f.alternating or self.steps > 2):
            unit = float(np.abs(slopes).max()) or 1.0
            slopes /= unit
            squares = [np.square(slopes @ (tail * r).T).sum(axis=1).max() for r in start.T]
            errors = np.sqrt(k * np.array(squares)) * unit * lengths
        weights = vectors @ (ritz.values[:, None] * start) * lengths
        return Solution(weights, errors, ritz.blur(start), ritz.peak)
