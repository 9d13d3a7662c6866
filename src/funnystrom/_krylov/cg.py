"""Preconditioned conjugate gradients on A + shift·I."""

import numpy as np

from funnystrom._krylov.lanczos import reciprocal
from funnystrom._matrices import Matrix, faults
from funnystrom._preconditioners.nystrom import Whitener
from funnystrom_core import tall
from funnystrom_core.arrays import Array


class ConjugateGradients:
    """One run for each column of a block, from x = 0. It takes over the right-hand sides."""

    def __init__(self, A: Matrix, shift: float, whitener: Whitener | None, residual: Array) -> None:
        self.A, self.whitener, self.residual = A, whitener, residual
        self.shift = np.full(residual.shape[1], shift)
        self.x, self._direction = np.zeros_like(residual), np.zeros_like(residual)
        self._product = np.empty_like(residual)
        self.norms = np.sqrt(tall.dots(residual, residual))
        self.steps, self.singular = 0, False
        self._energy, self._largest = np.zeros(len(self.norms)), 0.0

    def advance(self, goal: float, steps: int) -> bool:
        """Take up to `steps` steps. Returns whether the run is over."""
        for _ in range(steps):
            if self.singular or not (active := self.norms > goal).any():
                return True
            self._step(active)
        return bool((self.norms <= goal).all())

    def _step(self, active: Array) -> None:
        r, p, q, one = self.residual, self._direction, self._product, np.ones(len(active))
        z = r if self.whitener is None else self.whitener.solve(r)
        energy = active * (self.norms**2 if z is r else tall.dots(r, z))
        squares = tall.combine(1.0 * active, z, energy * reciprocal(self._energy), p, p, p)
        curvature = tall.combine(self.shift, p, one, self.A.multiply(p, q), q, p)
        faults.require_finite(self.A, curvature)
        quotients = (curvature * reciprocal(squares))[active]
        self._largest = max(self._largest, float(quotients.max()))
        if quotients.min() - self.shift[0] < -faults.leeway(self.A) * self._largest:
            faults.refuse_indefinite("there is a vector x with x.T @ A @ x < 0")
        if quotients.min() <= self.A.eps * self._largest / 64:
            self.singular = True
            return
        length = energy * reciprocal(curvature)
        tall.add_scaled([p], length[None], self.x)
        self.norms = np.sqrt(tall.combine(-length, q, one, r, r, r))
        self._energy, self.steps = energy, self.steps + 1
