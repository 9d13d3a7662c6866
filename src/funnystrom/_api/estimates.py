"""The public estimates."""

from typing import Any

import numpy as np

from funnystrom._api.estimate import Estimate
from funnystrom._estimators.diagonal import Diagonal
from funnystrom._estimators.quantity import Goal, Reading, norm
from funnystrom._estimators.trace import Trace
from funnystrom._matrices import Matrix, MatrixLike, as_matrix, faults
from funnystrom._matrices.gram import GramMatrix
from funnystrom._planning.driver import Driver
from funnystrom._support import checks, randomness
from funnystrom._support.functions import (
    Function,
    FunctionLike,
    Log,
    as_function,
    identity,
    ridge,
    sqrt,
)
from funnystrom._support.progress import Progress, watching
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas


@serial_blas()
def _estimate(
    kind: type[Trace | Diagonal],
    A: Matrix,
    f: Function,
    rtol: float,
    atol: float,
    confidence: float,
    max_matvecs: int | None,
    rng: Any,
    progress: Progress,
) -> Estimate[Any]:
    goal = Goal(
        checks.non_negative("rtol", rtol),
        checks.non_negative("atol", atol),
        checks.fraction("confidence", confidence),
        None if max_matvecs is None else checks.integer("max_matvecs", max_matvecs, 1),
    )
    if goal.spends_budget and goal.budget is None:
        raise ValueError("rtol and atol are both 0, so nothing says when to stop; set max_matvecs")
    key = randomness.key_from(rng)
    with watching(A, progress, goal.budget):
        driver = Driver(A, kind(A, f, goal, key), goal, key)
        if f == identity and (known := A.trace if kind is Trace else A.diagonal) is not None:
            if not (A.trusted or A.opaque):
                faults.inspect(A)
            widths = 4 * A.eps * np.abs(known)
            vector = widths if kind is Diagonal else None
            return driver.finish(Reading(known, rounding=norm(widths), widths=vector), "exact")
        return driver.run()


def trace(
    A: MatrixLike,
    f: FunctionLike | None = None,
    *,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """tr f(A), to a tolerance and with an interval.

    The work is divided by cost between a Nyström approximation, random probes of what it leaves,
    and Lanczos steps. Where forming A costs less, the answer is exact.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    f : callable, optional
        Vectorised, and finite on the spectrum of A. Without it, the result is tr A.
    rtol, atol : float
        Stop when the error is below max(atol, rtol·|value|).
    confidence : float
        The chance with which the tolerance and the interval must hold.
    max_matvecs : int, optional
        The most products with A. If they run out, the result has ``converged=False`` and comes with
        a `ConvergenceWarning`. With ``rtol=0`` they are spent as well as possible, without one.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> A = np.diag(1 / np.arange(1.0, 2001) ** 2)
    >>> round(fn.trace(A, fn.log1p, rtol=1e-3, rng=0).value, 2)
    1.3
    """
    function = identity if f is None else as_function(f)
    options = rtol, atol, confidence, max_matvecs, rng, progress
    return _estimate(Trace, as_matrix(A), function, *options)


def logdet(
    A: MatrixLike,
    *,
    shift: float = 0.0,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """log det(A + shift·I). The other arguments are those of `trace`.

    Give a ridge or a noise variance as `shift`, rather than adding it to A: it tells where the
    spectrum ends, which saves much of the work. Without a shift, a matrix that cannot be shown to
    be nonsingular gets a `ConvergenceWarning` and an interval from −inf.

    Examples
    --------
    >>> points = np.linspace(0, 10, 5000)
    >>> round(fn.logdet(fn.Kernel(points), shift=0.1, rtol=1e-6, rng=0).value)
    -11416
    """
    function = Log(checks.non_negative("shift", shift))
    options = rtol, atol, confidence, max_matvecs, rng, progress
    return _estimate(Trace, as_matrix(A), function, *options)


def effective_dimension(
    A: MatrixLike,
    mu: float,
    *,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """tr A(A + mu·I)⁻¹, for mu above zero. The other arguments are those of `trace`.

    Examples
    --------
    >>> round(fn.effective_dimension(np.diag([9.0, 1.0, 0.0]), 1.0).value, 10)
    1.4
    """
    options = rtol, atol, confidence, max_matvecs, rng, progress
    return _estimate(Trace, as_matrix(A), ridge(mu), *options)


def nuclear_norm(
    X: MatrixLike,
    *,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """The sum of the singular values of a rectangular X. The other arguments are those of `trace`.

    It is the trace of the square root of XᵀX or XXᵀ, whichever is smaller, and `matvecs` counts
    products with that. A LinearOperator needs an ``rmatvec``.

    Examples
    --------
    >>> round(fn.nuclear_norm([[3.0, 0.0, 0.0], [0.0, -4.0, 0.0]]).value, 10)
    7.0
    """
    matrix = as_matrix(X, "X", symmetric=False)
    if matrix.shape[0] < matrix.shape[1]:
        matrix = matrix.transpose()
    options = rtol, atol, confidence, max_matvecs, rng, progress
    return _estimate(Trace, GramMatrix(matrix), sqrt, *options)


def diagonal(
    A: MatrixLike,
    f: FunctionLike | None = None,
    *,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[Array]:
    """The diagonal of f(A). The arguments are those of `trace`.

    The tolerance is on the 2-norm of the whole vector. The interval has one pair of ends for each
    entry, and holds for the stated share of the entries on average, not for all at once.

    Examples
    --------
    >>> fn.diagonal(np.ones((4, 4)), fn.sqrt).value.round(10)
    array([0.5, 0.5, 0.5, 0.5])
    """
    function = identity if f is None else as_function(f)
    options = rtol, atol, confidence, max_matvecs, rng, progress
    return _estimate(Diagonal, as_matrix(A), function, *options)


def leverage_scores(
    A: MatrixLike,
    mu: float,
    *,
    rtol: float = 1e-2,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[Array]:
    """The ridge leverage scores, diag A(A + mu·I)⁻¹. See `diagonal`.

    Examples
    --------
    >>> fn.leverage_scores(np.diag([9.0, 1.0]), 1.0).value.round(10)
    array([0.9, 0.5])
    """
    options = rtol, atol, confidence, max_matvecs, rng, progress
    return _estimate(Diagonal, as_matrix(A), ridge(mu), *options)
