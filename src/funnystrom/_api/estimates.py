"""The public estimates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._api import arguments
from funnystrom._api.session import Session, report
from funnystrom._estimators.readings import Goal, Reading, norm
from funnystrom._matrices import Matrix, MatrixLike, as_matrix, as_table, faults
from funnystrom._matrices.gram import GramMatrix
from funnystrom._planning import ranks
from funnystrom._preconditioners import System
from funnystrom._support import calls, notices, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.estimate import Estimate
from funnystrom._support.functions import (
    Function,
    FunctionLike,
    Log,
    Resolvent,
    as_function,
    identity,
    ridge,
    sqrt,
)
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas

_DIAGONAL_ROUNDINGS = 4  # in an entry of a diagonal that is computed, as a kernel's is


class _Options(NamedTuple):
    rtol: float
    atol: float
    confidence: float
    max_matvecs: int | None
    rng: Any
    progress: Progress


@serial_blas()
def _estimate(
    A: Matrix, f: Function, shift: ArrayLike, options: _Options, vector: bool = False
) -> Estimate[Any]:
    """The trace of f(A + diag(shift)), or its diagonal."""
    goal = arguments.goal_of(options.rtol, options.atol, options.confidence, options.max_matvecs)
    seed = randomness.key_from(options.rng)
    A, excess, least = System.split(A, arguments.shift_of(shift, A.n))
    shifted = f.shifted(least)
    form = shifted.form if not vector or isinstance(shifted.form, Resolvent) else None
    system = System(A, excess, form.shift if form else 0.0, inverted=form is not None)
    with calls.begin(options.progress, goal.budget, max(least, system.shift)):
        if f == identity and (known := known_sum(System(A, excess, least, False), goal, vector)):
            return known
        session = Session(system)
        result: Estimate[Any]
        by_budget = goal.spends_budget or isinstance(options.rtol, arguments.Default)
        if f == identity and not vector and by_budget and ranks.sketch_gives_trace(A, goal.budget):
            result = session.sketched_trace(least * A.n, goal, seed)
        else:
            result = (session.diagonal if vector else session.trace)(shifted, goal, seed)
    error = (result.sampling or 0) + (result.quadrature or 0) + (result.rounding or 0)
    if isinstance(options.rtol, arguments.Default) and result.converged and 0 < goal.atol < error:
        notices.warn(
            f"the error may be {error:.2g}, above atol={goal.atol:g}, since the default "
            f"rtol={goal.rtol:g} is the looser tolerance and decided; for atol alone, set rtol=0"
        )
    return result


def known_sum(system: System, goal: Goal, vector: bool) -> Estimate[Any] | None:
    """The trace or the diagonal of S itself, if that takes no products."""
    A, S = system.A, system.S
    known = S.diagonal if vector else S.trace
    if known is None:
        return None
    if not A.opaque:
        faults.inspect(A)
        faults.judge_diagonal(A)
    widths = _DIAGONAL_ROUNDINGS * A.eps * np.abs(known)
    reading = Reading(
        np.copy(known) if vector else known,
        norm(known),
        norm(widths),
        widths=widths if vector else None,
    )
    return report(system, goal, reading, "exact")


def trace(
    A: MatrixLike,
    f: FunctionLike | None = None,
    *,
    shift: ArrayLike = 0.0,
    rtol: float = arguments.ESTIMATE_RTOL,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """tr f(A + shift·I), to a tolerance and with an interval.

    The work is divided by cost between a Nyström approximation, random probes of what it leaves,
    and Lanczos steps. Where factorising A costs less, the answer is exact.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    f : callable, optional
        Vectorised, and finite on the spectrum. The default is f(x) = x.
    shift : float or array of shape (n,)
        Zero or positive. A vector stands for a diagonal matrix.
    rtol, atol : float
        Stop when the error is below max(atol, rtol·|value|). For `atol` alone, set ``rtol=0``.
    confidence : float
        The chance with which the tolerance and the interval must hold.
    max_matvecs : int, optional
        The most products, of which an exact route counts as n. If they run out, the result has
        ``converged=False`` and a `ConvergenceWarning`. With no tolerance, they are all put to use.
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
    options = _Options(rtol, atol, confidence, max_matvecs, rng, progress)
    function = identity if f is None else as_function(f)
    return _estimate(as_matrix(A), function, shift, options)


def logdet(
    A: MatrixLike,
    *,
    shift: ArrayLike = 0.0,
    rtol: float = arguments.ESTIMATE_RTOL,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """log det(A + shift·I), to a tolerance and with an interval.

    Give a ridge or a noise variance as `shift`, rather than adding it to A: it tells where the
    spectrum ends, which saves much of the work. Without a shift, a matrix that cannot be shown to
    be nonsingular gets a `ConvergenceWarning` and an interval from −inf.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    shift : float or array of shape (n,)
        Zero or positive. A vector stands for a diagonal matrix.
    rtol, atol : float
        Stop when the error is below max(atol, rtol·|value|). For `atol` alone, set ``rtol=0``.
    confidence : float
        The chance with which the tolerance and the interval must hold.
    max_matvecs : int, optional
        The most products, of which an exact route counts as n. If they run out, the result has
        ``converged=False`` and a `ConvergenceWarning`. With no tolerance, they are all put to use.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> points = np.linspace(0, 10, 5000)
    >>> round(fn.logdet(fn.Kernel(points), shift=0.1, rtol=1e-6, rng=0).value)
    -11416
    """
    options = _Options(rtol, atol, confidence, max_matvecs, rng, progress)
    return _estimate(as_matrix(A), Log(0.0), shift, options)


def effective_dimension(
    A: MatrixLike,
    mu: float,
    *,
    rtol: float = arguments.ESTIMATE_RTOL,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """tr A(A + mu·I)⁻¹, to a tolerance and with an interval.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    mu : float
        The regularisation, above zero.
    rtol, atol : float
        Stop when the error is below max(atol, rtol·|value|). For `atol` alone, set ``rtol=0``.
    confidence : float
        The chance with which the tolerance and the interval must hold.
    max_matvecs : int, optional
        The most products, of which an exact route counts as n. If they run out, the result has
        ``converged=False`` and a `ConvergenceWarning`. With no tolerance, they are all put to use.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> round(fn.effective_dimension(np.diag([9.0, 1.0, 0.0]), 1.0).value, 10)
    1.4
    """
    options = _Options(rtol, atol, confidence, max_matvecs, rng, progress)
    return _estimate(as_matrix(A), ridge(mu), 0.0, options)


def nuclear_norm(
    X: MatrixLike,
    *,
    rtol: float = arguments.ESTIMATE_RTOL,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[float]:
    """The sum of the singular values of a rectangular X, to a tolerance and with an interval.

    It is the trace of the square root of XᵀX or XXᵀ, whichever is smaller, and `matvecs` counts
    products with that.

    Parameters
    ----------
    X : matrix of shape (m, n)
        A LinearOperator needs an ``rmatvec``.
    rtol, atol : float
        Stop when the error is below max(atol, rtol·|value|). For `atol` alone, set ``rtol=0``.
    confidence : float
        The chance with which the tolerance and the interval must hold.
    max_matvecs : int, optional
        The most products, of which an exact route counts as n. If they run out, the result has
        ``converged=False`` and a `ConvergenceWarning`. With no tolerance, they are all put to use.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> round(fn.nuclear_norm([[3.0, 0.0, 0.0], [0.0, -4.0, 0.0]]).value, 10)
    7.0
    """
    options = _Options(rtol, atol, confidence, max_matvecs, rng, progress)
    table = as_table(X, "X")
    if table.shape[0] < table.shape[1]:
        table = table.transpose()
    return _estimate(GramMatrix(table), sqrt, 0.0, options)


def diagonal(
    A: MatrixLike,
    f: FunctionLike | None = None,
    *,
    shift: ArrayLike = 0.0,
    rtol: float = arguments.ESTIMATE_RTOL,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[Array]:
    """The diagonal of f(A + shift·I). With ``fn.power(-1)`` it is that of the inverse.

    The tolerance is on the 2-norm of the whole vector. The interval has one pair of ends for each
    entry, and holds for the stated share of the entries on average, not for all at once.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    f : callable, optional
        Vectorised, and finite on the spectrum. The default is f(x) = x.
    shift : float or array of shape (n,)
        Zero or positive. A vector stands for a diagonal matrix.
    rtol, atol : float
        Stop when the error is below max(atol, rtol·‖value‖). For `atol` alone, set ``rtol=0``.
    confidence : float
        The chance with which the tolerance and the interval must hold.
    max_matvecs : int, optional
        The most products, of which an exact route counts as n. If they run out, the result has
        ``converged=False`` and a `ConvergenceWarning`. With no tolerance, they are all put to use.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> fn.diagonal(np.ones((4, 4)), fn.sqrt).value.round(10)
    array([0.5, 0.5, 0.5, 0.5])
    """
    options = _Options(rtol, atol, confidence, max_matvecs, rng, progress)
    function = identity if f is None else as_function(f)
    return _estimate(as_matrix(A), function, shift, options, vector=True)


def leverage_scores(
    A: MatrixLike,
    mu: float,
    *,
    rtol: float = arguments.ESTIMATE_RTOL,
    atol: float = 0.0,
    confidence: float = 0.95,
    max_matvecs: int | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> Estimate[Array]:
    """The ridge leverage scores, diag A(A + mu·I)⁻¹.

    The tolerance is on the 2-norm of the whole vector. The interval has one pair of ends for each
    entry, and holds for the stated share of the entries on average, not for all at once.

    Parameters
    ----------
    A : matrix of shape (n, n)
        Symmetric and positive semi-definite.
    mu : float
        The regularisation, above zero.
    rtol, atol : float
        Stop when the error is below max(atol, rtol·‖value‖). For `atol` alone, set ``rtol=0``.
    confidence : float
        The chance with which the tolerance and the interval must hold.
    max_matvecs : int, optional
        The most products, of which an exact route counts as n. If they run out, the result has
        ``converged=False`` and a `ConvergenceWarning`. With no tolerance, they are all put to use.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> fn.leverage_scores(np.diag([9.0, 1.0]), 1.0).value.round(10)
    array([0.9, 0.5])
    """
    options = _Options(rtol, atol, confidence, max_matvecs, rng, progress)
    return _estimate(as_matrix(A), ridge(mu), 0.0, options, vector=True)
