"""The Lanczos recurrence, one for each column of a block."""

import copy

import numpy as np

from funnystrom import _spectral_checks
from funnystrom._matrices import Matrix
from funnystrom_core import factor, pool, tall
from funnystrom_core.arrays import Array

MOST_STEPS = 5000
_INTERPRETER_COST = 4e6  # of the Python around one step


def step_cost(A: Matrix, k: int) -> float:
    """Of one step with k columns."""
    return A.cost(k) + 3 * pool.MEMORY_COST * A.n * k + _INTERPRETER_COST


def reciprocal(x: Array) -> Array:
    """1/x, and 0 for 0."""
    return np.divide(1, x, out=np.zeros(x.shape), where=x != 0)


class Lanczos:
    """A·qⱼ = βⱼ₋₁·qⱼ₋₁ + αⱼ·qⱼ + βⱼ·qⱼ₊₁, without reorthogonalisation.

    The vectors are stored unnormalised, as `current` = q/`scale`, which saves a sweep. A column
    whose Krylov space is exhausted becomes zero, and its `lengths` entry stops counting.
    """

    def __init__(self, A: Matrix, start: Array, product: Array | None = None) -> None:
        """Take over `start`, whose columns are of moderate size, and A·start if that is known."""
        self.A, self.current = A, start
        self.previous = A.multiply(start) if product is None else product
        self.norms = np.sqrt(tall.dots(start, start))
        self.scale = reciprocal(self.norms)
        self.lengths = np.zeros(start.shape[1], int)
        self._back = np.zeros(start.shape[1])  # −β·scale, for the previous vectors
        self._unit = 1.0  # we run on A/unit, so that squares stay in range
        self._alphas: list[Array] = []
        self._betas: list[Array] = []

    @property
    def steps(self) -> int:
        return len(self._alphas)

    @property
    def exhausted(self) -> bool:
        return not self.scale.any()

    def step(self, out: Array | None = None) -> None:
        """Advance every column. The new vectors overwrite the previous ones, or go to `out`."""
        x, w, scale = self.current, self.previous, self.scale
        y = w if out is None else out
        if self.steps:
            alpha = scale * self.A.recur(scale / self._unit, x, self._back, w, y)
            squares = tall.combine(-alpha * scale, x, np.ones(len(scale)), y, y, y)
        else:
            alpha = scale**2 * tall.dots(x, w)
            _spectral_checks.require_finite(self.A, alpha)
            self._unit = factor.power_of_two(float(np.abs(alpha).max()))
            alpha /= self._unit
            squares = tall.combine(-alpha * scale, x, scale / self._unit, w, y, y)
        _spectral_checks.require_finite(self.A, squares)
        beta = np.sqrt(squares)
        self.lengths = self.lengths + (scale > 0)
        size = np.abs(alpha) + (self._betas[-1] if self.steps else 0)
        beta[beta <= factor.NOISE * self.A.eps * size] = 0
        self._alphas.append(alpha)
        self._betas.append(beta)
        self.previous, self.current = x, y
        self.scale, self._back = reciprocal(beta), -beta * scale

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


def next_check(history: list[tuple[int, float]], check_cost: float, step_cost: float) -> int:
    """The step at which to look at the error again, given its ratios to the goal so far.

    Aim a little short of where geometric convergence would meet the goal, and leave enough steps
    between looks to pay for them.
    """
    step, excess = history[-1]
    stride = step / 2
    if len(history) > 1 and 1 < excess < history[-2][1] < np.inf:
        rate = np.log(history[-2][1] / excess) / (step - history[-2][0])
        stride = min(stride, 0.9 * np.log(excess) / rate)
    return step + max(int(stride), int(min(4 * check_cost / step_cost, step / 4)), 1)
