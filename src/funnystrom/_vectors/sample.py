"""`sample`: draws from N(mean, A)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom import _checks, _exact, _random, _spectral_checks, _warnings
from funnystrom._deflation import Deflation, Residual, expand
from funnystrom._functions import sqrt
from funnystrom._krylov.action import Action, column_groups
from funnystrom._krylov.lanczos import MOST_STEPS, step_cost
from funnystrom._krylov.quadrature import Domain
from funnystrom._matrices import MatrixLike, as_matrix
from funnystrom._progress import Progress, watching
from funnystrom._random import Stream
from funnystrom._vectors.blocks import (
    FINEST,
    exact_action,
    unit_columns,
)
from funnystrom_core import draw
from funnystrom_core.arrays import Array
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
    matrix, size = as_matrix(A), _checks.integer("size", size, 0)
    n, key = matrix.n, _random.key_from(rng)
    centre = _checks.finite_array("mean", mean)
    if centre.shape not in ((), (1,), (n,)):
        raise ValueError(f"mean must be a number or of shape ({n},), not {centre.shape}")
    rtol = max(_checks.positive("rtol", rtol), FINEST * matrix.eps)
    _checks.fits_in_memory(f"size={size}", size * n * matrix.dtype.itemsize, "draw in batches")
    draws = np.empty((size, n), matrix.dtype)

    def noise(rows: int, columns: slice, stream: Stream) -> Array:
        block = np.empty((rows, columns.stop - columns.start), matrix.dtype)
        return _random.fill(block, draw.normals, key, stream, columns.start)

    with watching(matrix, progress):
        if size and not _draw_by_lanczos(Deflation(matrix, key), rtol, noise, draws):
            draws[:] = exact_action(matrix, sqrt, noise(n, slice(0, size), Stream.SAMPLES)).T
    draws += centre
    return draws


def _draw_by_lanczos(
    low_rank: Deflation, rtol: float, noise: Callable[[int, slice, Stream], Array], draws: Array
) -> bool:
    """Fill in the draws, unless an eigendecomposition turns out to be cheaper."""
    A, (size, n) = low_rank.A, draws.shape
    exact_cost = _exact.cost(A, _exact.EIGENVECTORS) + 4 * n * n * size
    captured, suffices, steps = 0.0, False, 20.0
    while not suffices:
        work = steps * step_cost(A, size)
        rank = low_rank.next_rank(work)
        if exact_cost <= min(work, 4 * low_rank.cost(rank) if rank else math.inf):
            return False
        if not rank:
            break
        low_rank.grow_to(rank)
        assert low_rank.found is not None
        captured = float(low_rank.found.values.sum())
        suffices = low_rank.missing + 4 * A.eps * captured <= rtol**2 * captured
        # The error of m steps on the square root is about √(n·‖A − Â‖)/m.
        spread = math.sqrt(n * low_rank.top / (captured + low_rank.missing or 1))
        steps = min(3 + spread / (4 * rtol), 100 if low_rank.helpful else 20)

    found = low_rank.found if suffices else low_rank.helpful
    if found is None:
        scale = _spectral_checks.inspect(A)
        action = Action(A, sqrt, Domain(A.survey.floor, A.eps * scale, 1e-6 * scale), rtol)
    else:
        largest = float(found.values.max(initial=0))
        leeway = _spectral_checks.leeway(A) * largest + float(found.slack.max(initial=0))
        domain = Domain(0, A.eps * largest / math.sqrt(n), leeway)
        action = Action(Residual(A, found), sqrt, domain, rtol, rtol * math.sqrt(captured))
    action.most_steps = int(min(max(exact_cost / step_cost(A, size), 16), MOST_STEPS))

    for columns in column_groups(A, size):
        part = None
        if not suffices:
            part, errors = action(noise(n, columns, Stream.SAMPLES))
            allowed = np.maximum(action.atol, rtol * unit_columns(part, A.dtype)[1])
            if (errors > 1.01 * allowed).any():
                if action.most_steps < MOST_STEPS:
                    return False
                _warnings.warn(f"rtol={rtol:g} was not reached in {MOST_STEPS} Lanczos steps")
        if found is not None:
            latent = noise(len(found.values), columns, Stream.LATENT)
            part = expand(found, np.sqrt(found.values)[:, None] * latent, part)
        assert part is not None
        draws[columns] = part.T
    return True
