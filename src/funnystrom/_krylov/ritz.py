"""f at the Ritz values of a Lanczos run, and what they tell of the error in f(A)·b."""

import numpy as np

from funnystrom._krylov.quadrature import Domain
from funnystrom._matrices import Matrix, faults
from funnystrom._support.functions import Function
from funnystrom_core.arrays import Array

_GRID = np.sin(np.linspace(0, np.pi / 2, 26)[1:]) ** 2


def blur(f: Function, eigenvalues: Array, values: Array, rounding: float, b: Array) -> float:
    """How far rounding in the eigenvalues may move f(A)·b, relative to ‖f(A)‖.

    `values` is f at the eigenvalues. The worst column of b counts; each has length 1, and is given
    in the eigenbasis.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        moved = np.nan_to_num(f.attempt(np.maximum(eigenvalues, 0) + rounding) - values)
        return float(np.linalg.norm(moved / (np.abs(values).max() or np.inf) * b.T, axis=1).max())


class Ritz:
    """The ascending eigenvalues of A's projection T, and f at them."""

    def __init__(self, A: Matrix, f: Function, domain: Domain, nodes: Array) -> None:
        if nodes[0] < -domain.leeway - faults.leeway(A) * abs(nodes[-1]):
            faults.refuse_indefinite("the Lanczos method finds a negative eigenvalue")
        self.f, self.floor, self.nodes, self._eps = f, domain.floor, nodes, A.eps
        self.rounding = max(domain.rounding + 1e-15 * nodes[-1], -2 * nodes[0])
        self.values = f.at(np.where(nodes > self.rounding, nodes, 0))
        self.peak = float(np.abs(self.values).max())

    def blur(self, b: Array) -> float:
        """A product's own rounding is in proportion to λ₁, and f magnifies it like that in A."""
        rounding = max(self.rounding, self._eps * self.nodes[-1] / 4)
        return blur(self.f, self.nodes, self.values, rounding, b)

    def grid(self, beyond: float) -> Array:
        """Points over the spectrum of A, which may reach `beyond` the last node."""
        first, last = self.nodes[0], self.nodes[-1] + beyond
        low = [self.floor, first / 1e4, first / 16, first / 2]
        return np.append(low, first + (last - first) * _GRID)

    def slopes(self, grid: Array, scale: float) -> Array:
        """scale·f[θ, x], the divided differences, in a row for each x that is clear of every θ."""
        gaps = self.nodes - grid[:, None]
        usable = (grid >= self.floor) & (np.abs(gaps).min(axis=1) > max(self.rounding, 1e-300))
        with np.errstate(invalid="ignore", over="ignore"):
            rises = self.values - self.f.attempt(grid[usable])[:, None]
            return np.asarray(rises * (scale / gaps[usable]))
