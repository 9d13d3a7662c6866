"""funNyström++: Algorithm 2 of Persson and Kressner."""

import math
from typing import Any

import numpy as np

from funnystrom._api import approximations
from funnystrom._api.estimate import Estimate
from funnystrom._estimators import statistics
from funnystrom._estimators.controls import low_rank_forms
from funnystrom._krylov import quadrature
from funnystrom._krylov.lanczos import MOST_STEPS, Lanczos
from funnystrom._krylov.quadrature import Domain, Integrals
from funnystrom._matrices import Matrix, MatrixLike, as_matrix, faults
from funnystrom._sketches.products import Products
from funnystrom._support import checks, notices, randomness
from funnystrom._support.functions import Function, FunctionLike, as_function, identity
from funnystrom._support.progress import Progress, watching
from funnystrom._support.randomness import Stream
from funnystrom_core import draw
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas

_CONFIDENCE = 0.95


@serial_blas()
def funnystrompp(
    A: MatrixLike,
    f: FunctionLike,
    rank: int,
    probes: int,
    *,
    q: int = 1,
    steps: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """tr f(A) on a fixed budget: tr f(Â), plus Gaussian probes of f(A) − f(Â).

    This is Algorithm 2 of [1] as printed. With ``rank=0`` it is plain Lanczos quadrature, and with
    f(x) = x it is Nyström++. `trace` gets more out of the same products.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    f : callable
        Vectorised. Unless the rank is 0, f(0) must be finite.
    rank, q : int
        As in `funnystrom` with ``method="gaussian"``.
    probes : int
        One probe gives an infinite interval; 16 or more give a dependable one.
    steps : int, optional
        Lanczos steps for each probe, for q·rank + steps·probes products in all. By default they go
        on until their error is well below that of the sampling.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Estimate
        With a 95% interval. There is no tolerance, so it has converged if that is finite.

    References
    ----------
    [1] D. Persson and D. Kressner, "Randomized low-rank approximation of monotone matrix
    functions", SIAM J. Matrix Anal. Appl. 44 (2023).

    Examples
    --------
    >>> A = np.diag(1 / np.arange(1.0, 2001) ** 2)
    >>> estimate = fn.funnystrompp(A, fn.log1p, 200, 20, steps=5, rng=0)
    >>> round(estimate.value, 2), estimate.matvecs
    (1.3, 300)
    """
    matrix, function, key = as_matrix(A), as_function(f), randomness.key_from(rng)
    rank, q = min(checks.integer("rank", rank, 0), matrix.n), checks.integer("q", q, 1)
    probes = checks.integer("probes", probes, 1)
    steps = None if steps is None else checks.integer("steps", steps, 1)
    if rank and not math.isfinite(function.at_zero):
        raise ValueError(f"f(0) is not finite for f = {function!r}; use rank=0, or fn.logdet")
    size = 4 * matrix.n * probes * matrix.dtype.itemsize
    checks.fits_in_memory(f"probes={probes} for n = {matrix.n}", size, "use fewer, or fn.trace")

    with watching(matrix, progress, steps and q * rank + steps * probes):
        phi = randomness.block((matrix.n, probes), matrix.dtype, draw.normals, key, Stream.PROBES)
        offsets = np.zeros(probes)
        if rank:  # lines 1 and 2: tr f(Â), less each probe's φᵀf(Â)φ
            sketch = Products(matrix, key, q)
            approximations.require_memory(sketch, rank)
            sketch.grow(rank)
            offsets -= low_rank_forms(sketch.finish(), function, phi)[1]
        integrals = _integrate(matrix, function, phi, offsets, steps)  # line 3: φᵀf(A)φ

    value = float(np.mean(offsets + integrals.gauss))  # line 4
    centre, width, _ = statistics.mean(offsets + integrals.centre, [], _CONFIDENCE)
    width = float(width + np.mean(integrals.radius + integrals.rounding))
    if integrals.singular or integrals.unseen.mean() > quadrature.UNSEEN:
        notices.warn("f has a pole at zero, and these steps cannot show that A is nonsingular")
        width = math.inf
    interval, method = (centre - width, centre + width), "gaussian+lanczos" if rank else "lanczos"
    return Estimate(value, interval, _CONFIDENCE, width < math.inf, matrix.matvecs, method)


def _integrate(A: Matrix, f: Function, phi: Array, offsets: Array, steps: int | None) -> Integrals:
    product = A.multiply(phi)
    faults.check_products(A, phi, product)
    floor = 0.0 if math.isfinite(f.at_zero) else A.floor
    domain = Domain(floor, A.eps * faults.root_mean_square(product))
    run, most = Lanczos(A, phi, product), 1 if f == identity else steps or MOST_STEPS
    while True:
        for _ in range(steps or 1 + run.steps // 4):
            if run.steps < most and not run.exhausted:
                run.step()
        integrals = quadrature.integrate(run, f, domain)
        samples = offsets + integrals.centre
        sampling = statistics.mean(samples, [], _CONFIDENCE)[1] if len(samples) > 1 else 0.0
        allowed = max(sampling / 20, 1e-7 * abs(samples[0]), integrals.rounding.mean())
        settled = (
            integrals.radius.mean() <= allowed and integrals.unseen.mean() <= quadrature.UNSEEN
        )
        if settled or integrals.singular or run.exhausted or run.steps >= most:
            return integrals
