"""Preconditioned conjugate gradients on S = A + diag(shift)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from funnystrom._krylov.lanczos import reciprocal
from funnystrom._matrices import Matrix, faults
from funnystrom._matrices.derived import Shift, add_shift
from funnystrom._support.randomness import white_noise
from funnystrom_core import tall
from funnystrom_core.arrays import Array

_NULL_QUOTIENT = 1 / 64  # of ε times the largest Rayleigh quotient: a direction that S annihilates


class ConjugateGradients:
    """One run for each column of a block, from x = 0. It takes over the right-hand sides."""

    def __init__(
        self, A: Matrix, shift: Shift, solve: Callable[[Array], Array] | None, residual: Array
    ) -> None:
        """`solve` multiplies by the inverse of the preconditioner P."""
        self.A = A
        self.shift = shift
        self.solve = solve
        self.residual = residual
        self.x = np.zeros_like(residual)
        self.norms = np.sqrt(tall.dots(residual, residual))
        self.steps = 0
        self.singular = False
        self._direction = np.zeros_like(residual)
        self._product = np.empty_like(residual)
        self._energy = np.zeros(len(self.norms))  # rᵀP⁻¹r
        self._length = np.zeros(len(self.norms))  # pᵀPp, for the direction p
        self.largest_plain_quotient = 0.0  # of Rayleigh, for S
        self.largest_quotient = 0.0  # and for the preconditioned S

    def advance(self, goals: Array | float, steps: int) -> bool:
        """Go on to at most so many steps in all. Returns whether the run is over."""
        while not self.singular and (active := self.norms > goals).any():
            if self.steps >= steps:
                return False
            self._step(active)
        return True

    def _step(self, active: Array) -> None:
        r, p, ones = self.residual, self._direction, np.ones(len(active))
        z = r if self.solve is None else self.solve(r)
        energy = active * (self.norms**2 if z is r else tall.dots(r, z))
        if (energy < 0).any() or not np.isfinite(energy).all():  # a factor of a singular S
            self.singular = True
            return
        beta = energy * reciprocal(self._energy)
        squares = tall.combine(1.0 * active, z, beta, p, p, p)  # p ← z + β·p
        self._length = energy + beta**2 * self._length
        q, curvature = self._times_s(p)
        self.steps += 1
        self._watch(curvature[active], squares[active], self._length[active])
        if self.singular:
            return
        alpha = energy * reciprocal(curvature)
        tall.add_scaled([p], alpha[None], self.x)  # x ← x + α·p
        self.norms = np.sqrt(tall.combine(-alpha, q, ones, r, r, r))  # r ← r − α·S·p
        self._energy = energy

    def _times_s(self, p: Array) -> tuple[Array, Array]:
        """S·p, and diag(pᵀ·S·p)."""
        q, ones = self._product, np.ones(p.shape[1])
        if isinstance(self.shift, np.ndarray):
            add_shift(self.shift, p, self.A.multiply(p, q))
            return q, tall.dots(p, q)
        if self.A.sparse is not None:
            return q, self.A.sparse.recur(ones, p, self.shift * ones, p, q)
        return q, tall.combine(self.shift * ones, p, ones, self.A.multiply(p, q), q, p)

    @cached_property
    def _typical_size(self) -> float:
        """‖A·z‖/‖z‖ for a random z. A preconditioner may have led to null vectors alone."""
        z = white_noise(self.A.n, 1, self.A.dtype)
        product = np.empty_like(z)
        self.A.product(z, product)
        return tall.root_mean_square(product) / tall.root_mean_square(z)

    def _watch(self, curvature: Array, squares: Array, lengths: Array) -> None:
        """Look in the Rayleigh quotients of the directions for an indefinite or a singular S."""
        faults.require_finite(self.A, curvature)
        plain = curvature * reciprocal(squares)
        self.largest_plain_quotient = max(self.largest_plain_quotient, float(plain.max()))
        deficit = float(np.min(self.shift) - plain.min())
        evidence = "there is a vector x with x.T @ A @ x < 0"
        size = max(self.largest_plain_quotient, (self.A.trace or 0) / self.A.n)
        if deficit > faults.leeway(self.A) * size and not self.A.trusted:
            size = max(size, self._typical_size)
        faults.judge_negative(self.A, deficit, size, evidence)

        quotients = curvature * reciprocal(lengths)
        self.largest_quotient = max(self.largest_quotient, float(quotients.max()))
        self.singular = bool(quotients.min() <= _NULL_QUOTIENT * self.A.eps * self.largest_quotient)
