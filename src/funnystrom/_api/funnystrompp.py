"""`funnystrompp`: a trace on a fixed budget."""

import math
from typing import Any

from funnystrom._api.approximations import require_memory
from funnystrom._estimators import algorithm2
from funnystrom._matrices import MatrixLike, as_matrix
from funnystrom._sketches import Products
from funnystrom._support import calls, checks, notices, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import FunctionLike, as_function, identity
from funnystrom_core.threads import serial_blas

_PROBE_BLOCKS = 4  # of n × probes, in a Lanczos run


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
    size = _PROBE_BLOCKS * matrix.n * probes * matrix.dtype.itemsize
    checks.fits_in_memory(f"probes={probes} for n = {matrix.n}", size, "use fewer, or fn.trace")
    require_memory(Products, matrix, rank, q)

    with calls.begin(progress, steps and q * rank + steps * probes) as call:
        matrix.survey  # noqa: B018
        steps = 1 if function == identity else steps
        result = algorithm2.funnystrompp(matrix, function, rank, probes, q, steps, key)
        if result.singular:
            notices.warn("f has a pole at zero, and these steps cannot show that A is nonsingular")
    return Estimate(
        result.value,
        (result.centre - result.half_width, result.centre + result.half_width),
        algorithm2.CONFIDENCE,
        result.half_width < math.inf,
        call.products,
        "gaussian+lanczos" if rank else "lanczos",
        rank=rank,
        probes=probes,
        steps=result.steps,
        sampling=result.sampling,
        quadrature=result.truncation,
        rounding=result.rounding,
    )
