"""Block Lanczos, in which all columns share one Krylov space.

It finds k outlying eigenvalues in the steps that the plain recurrence takes for one. The price is
a basis that is kept orthogonal, so it pays where products are dear and the spectrum decays.
"""

import math

import numpy as np

from funnystrom._krylov.lanczos import reciprocal
from funnystrom._krylov.quadrature import Domain
from funnystrom._krylov.ritz import Ritz
from funnystrom._matrices import Matrix, faults
from funnystrom._support import randomness
from funnystrom._support.functions import Function
from funnystrom_core import axes, draw, factor, tall
from funnystrom_core.arrays import Array, staggered_empty


def room(A: Matrix, k: int, memory: int) -> int:
    """The most steps with k columns, before the basis outweighs the products or the memory."""
    by_sweeps, by_looks = A.cost(k) / (12 * A.n * k**2), math.sqrt(A.cost(k) / (8 * k**3))
    return int(min(by_sweeps, by_looks, A.n / (3 * k), memory / (A.n * k * A.dtype.itemsize)))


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
        faults.require_finite(self.A, rows)
        self._next = tall.times(self.basis, -rows.T, tall.copy(product))
        factor.orthonormalize(self._next, self.basis, self._refill, projected=True)
        self._B = tall.inner(self._next, product)
        return product

    def _refill(self, columns: Array) -> None:
        randomness.fill(columns, draw.normals, 0, randomness.Stream.REFILL, self.k * self.steps)

    def sees_decay(self) -> bool:
        """Whether the singular values of the first product still fall in their lower half."""
        stacked = np.vstack([self._T[: self.k, : self.k], self._B])
        values = np.linalg.svd(stacked, compute_uv=False)
        return bool(values[self.k // 2 - 1] > 1.5 * values[-1])

    def look_cost(self) -> float:
        """Of `solve`."""
        return 3e7 + 16 * math.pow(self.k * self.steps, 3)

    def solve(self, f: Function, domain: Domain) -> "Solution":
        """f(A)·start from the steps so far."""
        d = self.k * self.steps
        return Solution(self.A, f, domain, self._T[:d, :d], self._B, self._R, self.lengths)

    def expand(self, weights: Array) -> Array:
        """[Q, Q₊]·weights."""
        unit, k = float(np.abs(weights).max()) or 1.0, self.k
        result = tall.times(self.basis, weights[:-k] / unit)
        with np.errstate(over="ignore"):
            return tall.times(self._next, weights[-k:] / unit, add_to=result) * unit


class Solution:
    """Q·f(T)·E₁R, whose error in a column is Σ gᵢ(A)·qᵢ over the k columns of Q₊.

    Here g(x) = B·Eₘᵀ·f[T, x]·E₁r. We take its size on a grid over the spectrum, which is dense both
    evenly and in the logarithm.
    """

    def __init__(
        self, A: Matrix, f: Function, domain: Domain, T: Array, B: Array, R: Array, lengths: Array
    ) -> None:
        k, (nodes, vectors) = len(B), axes.eigh(T)
        self.ritz, self._vectors = Ritz(A, f, domain, nodes[::-1]), vectors[:, ::-1]
        self._T, self._B, self._lengths = T, B, lengths
        self._R = R / np.where(lengths > 0, lengths, 1)
        start = self._vectors[:k].T @ self._R
        self.blur = self.ritz.blur(start)
        self._weights = np.vstack([self._vectors * self.ritz.values @ start, np.zeros((k, k))])
        self._g = self._on_grid(start)

    def _on_grid(self, start: Array) -> Array:
        """g, by column, point and entry. It is infinite where the grid cannot be trusted."""
        ritz, k = self.ritz, len(self._B)
        size = float(np.abs(self._B).max()) or 1.0
        tail = self._B / size @ self._vectors[-k:]
        grid = ritz.grid(2 * size * float(np.linalg.norm(tail[:, -1])))
        low = max(4 * ritz.rounding, ritz.floor, 1e-300)
        slopes = ritz.slopes(np.append(grid, np.geomspace(low, max(grid[-1], low), 60)), size)
        slopes = slopes[np.isfinite(slopes).all(axis=1)]
        if not (len(slopes) and (ritz.f.alternating or len(start) > 2 * k)):
            return np.full((k, 1, k), np.inf)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.array([slopes @ (tail * r).T for r in start.T])

    def plain(self) -> tuple[Array, Array]:
        """The coordinates in [Q, Q₊], and a bound on each column's error."""
        return self._bounded(self._weights)

    def ahead(self) -> tuple[Array, Array]:
        """The same, with a guess at the next step, which often gains as much as taking it.

        Q₊ᵀAQ₊ is the Nyström approximation from Q plus a Schur complement. For that we take the
        least eigenvalue of the last one.
        """
        ritz, k, d = self.ritz, len(self._B), len(self._T)
        root = self._vectors[-k:] / np.sqrt(np.maximum(ritz.nodes, max(ritz.rounding, 1e-300)))
        T, below = np.zeros((d + k, d + k)), self._B @ root
        T[:d, :d], T[d:, d - k : d] = self._T, self._B
        T[d:, d:] = below @ below.T + np.eye(k) * np.linalg.norm(root, 2) ** -2
        nodes, vectors = axes.eigh(T)
        values = ritz.f.attempt(np.where(nodes > ritz.rounding, nodes, 0))
        with np.errstate(over="ignore", invalid="ignore"):
            return self._bounded(vectors * values @ (vectors[:k].T @ self._R))

    @np.errstate(over="ignore", invalid="ignore")
    def _bounded(self, weights: Array) -> tuple[Array, Array]:
        """Any weights will do: those for Q₊ come off g, and the others' change adds to the error.

        The sum is at most Σ max|gᵢ| in any orthonormal basis, and g keeps nearly one direction.
        """
        k = len(self._B)
        g, change = self._g - weights[-k:].T[:, None], (weights - self._weights)[:-k]
        unit = np.abs(g).max(axis=(1, 2), initial=1e-300)
        g /= unit[:, None, None]
        sizes = np.linalg.norm(g, axis=2)
        size, largest = sizes.max(axis=1), g[np.arange(k), sizes.argmax(axis=1), None]
        direction = largest * reciprocal(size)[:, None, None]
        rest = np.linalg.norm(g - g @ direction.mT * direction, axis=2).max(axis=1)
        errors = unit * (size + math.sqrt(k - 1) * rest) + np.hypot.reduce(change, axis=0)
        return weights * self._lengths, np.where(np.isnan(errors), np.inf, errors * self._lengths)
