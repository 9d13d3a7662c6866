"""`solve`: (A + shift·I)⁻¹·B."""

import math
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from funnystrom._api.blocks import FINEST, require_representable, right_hand_sides, unit_columns
from funnystrom._krylov.action import column_groups
from funnystrom._krylov.cg import ConjugateGradients
from funnystrom._krylov.lanczos import MOST_STEPS, step_cost
from funnystrom._matrices import Matrix, MatrixLike, as_matrix, faults
from funnystrom._planning.deflation import Deflation
from funnystrom._preconditioners import dense
from funnystrom._support import checks, notices, randomness
from funnystrom._support.progress import Progress, watching
from funnystrom_core import tall
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas


@serial_blas()
def solve(
    A: MatrixLike,
    B: ArrayLike,
    *,
    shift: float,
    rtol: float = 1e-8,
    rng: Any = None,
    progress: Progress = False,
) -> Array:
    """(A + shift·I)⁻¹·B, by conjugate gradients with a Nyström preconditioner.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    B : array of shape (n,) or (n, k)
    shift : float
        Zero or positive.
    rtol : float
        The residual allowed in each column, relative to that column of B. It is raised to 100 ε
        if smaller. The true residual is checked, and a `ConvergenceWarning` says if it is larger.
    rng : None, int or Generator
        For the preconditioner, whose rank is chosen by cost.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    ndarray
        Of the shape of B and the type of A.

    References
    ----------
    Z. Frangella, J. Tropp and M. Udell, "Randomized Nyström preconditioning".

    Examples
    --------
    >>> fn.solve(np.diag([1.0, 3.0]), [2.0, 2.0], shift=1.0).round(10)
    array([1. , 0.5])
    """
    matrix = as_matrix(A)
    block, result = right_hand_sides(B, matrix)
    shift, rtol = checks.non_negative("shift", shift), checks.positive("rtol", rtol)
    low_rank = Deflation(matrix, randomness.key_from(rng))
    if not result.size:
        return result
    out = result.reshape(block.shape)
    with watching(matrix, progress), np.errstate(over="ignore"):
        solver = _Solver(matrix, shift, low_rank, block.shape[1])
        worst, rtol = 0.0, max(rtol, FINEST * matrix.eps)
        for columns in column_groups(matrix, block.shape[1]):
            sides, lengths = unit_columns(block[:, columns], matrix.dtype)
            x, residual = solver(sides, rtol)
            out[:, columns], worst = x * lengths, max(worst, residual)
    if not worst <= rtol:
        notices.warn(
            f"rtol={rtol:g} was not reached: the relative residual is {worst:.2g}, as "
            f"A + {shift:g}·I is singular or too ill-conditioned for {matrix.dtype}"
        )
    return require_representable(result)


class _Solver:
    """CG in stretches. After one that falls short, the preconditioner is weighed again."""

    def __init__(self, A: Matrix, shift: float, low_rank: Deflation, k: int) -> None:
        self.A, self.shift, self.low_rank, self.k = A, shift, low_rank, k
        self.lower: Array | None = None
        self.exact_cost = dense.cost(A, dense.INVERSE)
        self.checked = A.trusted

    def _improve(self, steps: float, digits: float) -> bool:
        """Spend on rank or on a Cholesky factor, if so many more steps would cost more."""
        low_rank, before = self.low_rank, self.low_rank.rank
        surprise = steps / low_rank.steps(self.shift, digits)
        while self.lower is None:
            work = surprise * low_rank.steps(self.shift, digits) * step_cost(self.A, self.k)
            rank = low_rank.next_rank(work)
            if self.exact_cost <= min(work, low_rank.outlay(rank)):
                factored, self.exact_cost = dense.Formed(self.A).cholesky(self.shift), math.inf
                if factored:
                    self.lower = factored[0]
                    return True
            elif rank:
                low_rank.grow_to(rank)
            else:
                break
        if not (self.checked or low_rank.rank or self.lower is not None):
            faults.inspect(self.A)
        self.checked = True
        return low_rank.rank > before

    def _correction(self, residual: Array, rtol: float) -> Array:
        digits = -math.log10(rtol)
        steps = self.low_rank.steps(self.shift, digits)
        self._improve(steps, digits)
        while self.lower is None:
            whitener = self.low_rank.whitener(self.shift)
            run = ConjugateGradients(self.A, self.shift, whitener, residual.copy())
            while True:
                stretch = max(run.steps, math.ceil(3 * self.low_rank.steps(self.shift, digits)))
                if run.advance(0.7 * rtol, stretch) or run.steps >= 4 * MOST_STEPS:
                    return run.x
                if self._improve(2 * run.steps, digits):
                    break
        return np.asarray(
            scipy.linalg.cho_solve((self.lower.T, False), residual, check_finite=False)
        )

    def __call__(self, sides: Array, rtol: float) -> tuple[Array, float]:
        """The solutions, refined while that helps, and the largest true residual."""
        x, residual, size = np.zeros_like(sides), sides, 1.0
        while size > rtol:
            trial = x + self._correction(residual, rtol).astype(x.dtype, copy=False)
            residual = sides - self.A.multiply(trial) - self.shift * trial
            before, size = size, float(np.sqrt(tall.dots(residual, residual).max()))
            if not size < before:
                return x, before
            x = trial
            if size > before / 4:
                break
        return x, size
