"""The Lanczos recurrence, one for each column of a block."""

import copy
from collections.abc import Sequence

import numpy as np

from funnystrom._matrices import Matrix, faults
from funnystrom_core import factor, tall, tridiagonal
from funnystrom_core.arrays import Array

MOST_STEPS = 5000  # the small eigenproblems then take as long as most products


def reciprocal(x: Array) -> Array:
    """1/x, and 0 for 0."""
    return np.divide(1, x, out=np.zeros(x.shape), where=x != 0)


class Lanczos:
    """A·qⱼ = βⱼ₋₁·qⱼ₋₁ + αⱼ·qⱼ + βⱼ·qⱼ₊₁, without reorthogonalisation.

    The vectors are stored unnormalised, as `current` = q/`scale`, which saves a sweep. A column
    whose Krylov space is exhausted becomes zero, and its `lengths` entry stops counting.
    """

    def __init__(self, A: Matrix, start: Array, product: Array | None = None) -> None:
        """Take the first step. Both blocks are taken over; `product` is A·start, if known."""
        self.A, self.norms = A, np.sqrt(tall.dots(start, start))
        self.scale = reciprocal(self.norms)
        self.lengths = np.zeros(start.shape[1], np.intp)
        self._beta: Array = np.zeros(start.shape[1])
        self._alphas: list[Array] = []
        self._betas: list[Array] = []
        self._product: Array | None = None
        y = A.multiply(start) if product is None else product
        alpha = self.scale**2 * tall.dots(start, y)
        faults.require_finite(A, alpha)
        # We run on A/unit, so that squares stay in range.
        self._unit = factor.power_of_two(float(np.abs(alpha).max()))
        self._advance(start, y, alpha / self._unit, self.scale / self._unit)

    @property
    def steps(self) -> int:
        return len(self._alphas)

    @property
    def exhausted(self) -> bool:
        return not np.count_nonzero(self.scale)

    def step(self, out: Array | None = None) -> None:
        """Advance every column. The new vectors overwrite the previous ones, or go to `out`."""
        x, y, scale = self.current, self.previous if out is None else out, self.scale
        alpha = scale * self._recur(scale / self._unit, x, self._back, self.previous, y)
        self._advance(x, y, alpha, np.ones(len(scale)))

    def _recur(self, a: Array, x: Array, b: Array, w: Array, y: Array) -> Array:
        """Set y = A·x·diag(a) + w·diag(b), and return diag(xᵀy). w may be y."""
        if self.A.sparse is not None:
            return self.A.sparse.recur(a, x, b, w, y)
        self._product = self.A.multiply(x, self._product)
        return tall.combine(a, self._product, b, w, y, x)

    def _advance(self, x: Array, y: Array, alpha: Array, weight: Array) -> None:
        """y·weight − α·q is the next vector."""
        scale = self.scale
        squares = tall.combine(-alpha * scale, x, weight, y, y, y)
        noise = factor.NOISE * self.A.eps
        closed = tridiagonal.close_step(alpha, squares, self._beta, scale, noise)
        if closed is None:
            faults.refuse_not_finite(self.A)
        self._beta, self.scale, self._back = closed  # the last multiplies the previous vectors
        self.lengths = self.lengths + (scale > 0)
        self._alphas.append(alpha)
        self._betas.append(self._beta)
        self.previous: Array = x
        self.current: Array = y

    def moments(self) -> tuple[Array, Array]:
        """vᵀAv and ‖Av‖ for each starting vector v."""
        alpha, beta = self._alphas[0] * self._unit, self._betas[0] * self._unit
        return self.norms**2 * alpha, self.norms * np.hypot(alpha, beta)

    def coefficients(self) -> tuple[Array, Array]:
        """α and β, with one row for each column of the block."""
        alpha, beta = (np.array(each).T.copy() * self._unit for each in (self._alphas, self._betas))
        return alpha, beta

    def fork(self) -> "Lanczos":
        """A run that goes on from here on its own."""
        other = copy.copy(self)
        other.current, other.previous = self.current.copy(), self.previous.copy()
        other._alphas, other._betas = self._alphas.copy(), self._betas.copy()
        return other


class Recorded(Lanczos):
    """The coefficients of a run, without the vectors that it would need to go on."""

    def __init__(self, A: Matrix, norms: Array, alpha: Array, beta: Array, lengths: Array) -> None:
        self.A = A
        self.norms = norms
        self.lengths = lengths
        self.scale = (beta[:, -1] > 0).astype(float)
        self._unit = 1.0
        self._alphas = list(alpha.T)
        self._betas = list(beta.T)

    @classmethod
    def joined(cls, A: Matrix, runs: Sequence[Lanczos]) -> "Recorded":
        """The columns of several runs. One that was exhausted sooner is filled up with zeros."""
        steps = max(run.steps for run in runs)
        padded = [
            np.pad(run.coefficients(), [(0, 0), (0, 0), (0, steps - run.steps)]) for run in runs
        ]
        alpha, beta = np.concatenate(padded, axis=1)
        norms = np.concatenate([run.norms for run in runs])
        return cls(A, norms, alpha, beta, np.concatenate([run.lengths for run in runs]))
