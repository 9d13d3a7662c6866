"""`sample`: draws from N(mean, A)."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._api.blocks import FINEST, exact_action
from funnystrom._krylov.action import Action, column_groups
from funnystrom._krylov.lanczos import MOST_STEPS, step_cost
from funnystrom._krylov.quadrature import Domain
from funnystrom._matrices import MatrixLike, as_matrix, faults
from funnystrom._planning.deflation import Deflation
from funnystrom._preconditioners import dense
from funnystrom._preconditioners.deflated import Residual
from funnystrom._support import checks, notices, randomness
from funnystrom._support.functions import sqrt
from funnystrom._support.progress import Progress, watching
from funnystrom._support.randomness import Stream
from funnystrom_core import draw, tall
from funnystrom_core.arrays import Array
from funnystrom_core.eigenpairs import Eigenpairs
from funnystrom_core.threads import serial_blas


@serial_blas()
def sample(
    A: MatrixLike,
    size: int,
    *,
    mean: ArrayLike = 0.0,
    rtol: float = 1e-2,
    rng: Any = None,
    progress: Progress = False,
) -> Array:
    """Draws from the Gaussian distribution N(mean, A).

    A draw is √Â·z₁ + √(A − Â)·z₂ for a Nyström approximation Â. The second part comes from the
    Lanczos method, and is left out only if it is within the tolerance.

    Parameters
    ----------
    A : matrix of shape (n, n)
        The covariance.
    size : int
        The number of draws.
    mean : float or array of shape (n,)
    rtol : float
        The root-mean-square distance allowed between a draw and an exact one, relative to the
        root-mean-square length √(tr A). A `ConvergenceWarning` says if it is not met.
    rng : None, int or Generator
        The same seed gives the same draws.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    ndarray of shape (size, n)

    Examples
    --------
    >>> draws = fn.sample(4 * np.eye(2000), 50, rng=0)
    >>> draws.shape, round(float(draws.std()), 1)
    ((50, 2000), 2.0)
    """
    matrix, size = as_matrix(A), checks.integer("size", size, 0)
    n, key = matrix.n, randomness.key_from(rng)
    centre = checks.finite_array("mean", mean)
    if centre.shape not in ((), (1,), (n,)):
        raise ValueError(f"mean must be a number or of shape ({n},), not {centre.shape}")
    rtol = max(checks.positive("rtol", rtol), FINEST * matrix.eps)
    checks.fits_in_memory(f"size={size}", size * n * matrix.dtype.itemsize, "draw in batches")
    draws = np.empty((size, n), matrix.dtype)

    with watching(matrix, progress):
        if size:
            _Sampler(Deflation(matrix, key), rtol, draws).fill()
    draws += centre
    return draws


class _Sampler:
    """Fills an array with draws. If Lanczos takes longer than forecast, it plans again."""

    def __init__(self, low_rank: Deflation, rtol: float, draws: Array) -> None:
        self.A, self.low_rank, self.rtol, self.draws = low_rank.A, low_rank, rtol, draws
        self.size, self.steps = len(draws), 0.0
        self.exact_cost = dense.cost(self.A, dense.EIGENVECTORS) + 4 * self.A.n * draws.size

    def fill(self) -> None:
        A, patience = self.A, 30
        while self._grow(patience):
            work = patience * step_cost(A, self.size)
            last = self.exact_cost == math.inf and not self.low_rank.next_rank(100 * work)
            most_steps = MOST_STEPS if last else int(min(4 * max(self.steps, patience), MOST_STEPS))
            if self._draw(most_steps):
                return
            if most_steps == MOST_STEPS and self.exact_cost == math.inf:
                notices.warn(f"rtol={self.rtol:g} was not reached in {MOST_STEPS} Lanczos steps")
                return
            patience *= 8
        noise = self._noise(A.n, slice(0, self.size), Stream.SAMPLES)
        self.draws[:] = exact_action(A, sqrt, noise)[0].T

    def _noise(self, rows: int, columns: slice, stream: Stream) -> Array:
        shape, key = (rows, columns.stop - columns.start), self.low_rank.key
        return randomness.block(shape, self.A.dtype, draw.normals, key, stream, columns.start)

    def _captured(self) -> float:
        found = self.low_rank.found
        return 0.0 if found is None else float(found.values.sum())

    def _suffices(self) -> bool:
        """Whether √Â alone is within the tolerance, since ‖√A − √Â‖²_F ≤ tr(A − Â)."""
        return self.low_rank.missing <= (self.rtol**2 - 4 * self.A.eps) * self._captured()

    def _grow(self, patience: int) -> bool:
        """Spend on rank while that pays. Returns False if an eigendecomposition costs less."""
        A, low_rank = self.A, self.low_rank
        while not self._suffices():
            steps: float = patience
            if low_rank.helpful:  # m steps leave an error of about √(n·‖A − Â‖)/2m
                spread = A.n * low_rank.top / (self._captured() + low_rank.missing)
                steps = max(3 + math.sqrt(spread) / (2 * self.rtol), patience / 8)
            self.steps, work = steps, steps * step_cost(A, self.size)
            rank = low_rank.next_rank(work)
            if self.exact_cost <= min(work, low_rank.outlay(rank)):
                return False
            if not rank:
                break
            low_rank.grow_to(rank)
        return True

    def _action(self, found: Eigenpairs | None, most_steps: int) -> Action:
        """The square root of what Â leaves."""
        A, rtol = self.A, self.rtol
        if found is None:
            size = faults.inspect(A)
            return Action(A, sqrt, Domain(A.floor, A.eps * size), rtol, 0, most_steps)
        largest = float(found.values[0])
        leeway = faults.leeway(A) * largest + float(found.slack.max())
        domain = Domain(0, A.eps * largest / math.sqrt(A.n), leeway)
        atol = rtol * math.sqrt(self._captured())
        return Action(Residual(A, found), sqrt, domain, rtol, atol, most_steps)

    def _draw(self, most_steps: int) -> bool:
        """Returns whether all draws meet the tolerance. Short of the last resort, stops if not."""
        A, met = self.A, True
        found = self.low_rank.found if self._suffices() else self.low_rank.helpful
        action = None if self._suffices() else self._action(found, most_steps)
        for columns in column_groups(action.A if action else A, self.size):
            if action:
                part, errors = action(self._noise(A.n, columns, Stream.SAMPLES))
                allowed = np.maximum(action.atol, self.rtol * tall.column_lengths(part))
                met = met and bool((errors <= 1.01 * allowed).all())
                if not met and most_steps < MOST_STEPS:
                    break
            else:
                part = np.zeros((A.n, columns.stop - columns.start), A.dtype)
            if found is not None:
                latent = self._noise(len(found.values), columns, Stream.LATENT)
                found.expand(np.sqrt(found.values)[:, None] * latent, part)
            self.draws[columns] = part.T
        return met
