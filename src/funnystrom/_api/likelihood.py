"""`log_likelihood`: that of a Gaussian process, with its gradient."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._api import arguments, shortfalls
from funnystrom._api.kernel import Kernel
from funnystrom._api.session import Session, report
from funnystrom._estimators.forms import of_solution
from funnystrom._estimators.gradient import STEEPEST, LogDeterminantAndSlopes, Slopes
from funnystrom._estimators.readings import Goal, norm
from funnystrom._estimators.solve import Solve
from funnystrom._estimators.trace import LogDeterminant
from funnystrom._matrices import MatrixLike, as_matrix
from funnystrom._matrices.derivatives import Derivatives
from funnystrom._planning import planner
from funnystrom._preconditioners import System
from funnystrom._support import calls, checks, notices, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.estimate import Estimate
from funnystrom_core.arrays import Array, converted
from funnystrom_core.threads import serial_blas

_LOGDET_SHARE = 0.9  # of the tolerance; the rest is for yᵀS⁻¹y, which costs far less to refine


@dataclass(frozen=True, repr=False)
class Likelihood(Estimate[float]):
    """The `Estimate` that `log_likelihood` returns.

    Attributes
    ----------
    weights : ndarray
        (K + shift·I)⁻¹y in the shape of y, with a residual of 1e-8 if rounding allows that.
    gradient : Estimate or None
        If it was asked for: the derivatives in the logarithms of the variance, the lengthscale or
        each of them, and the shift. Each has an interval.

    Examples
    --------
    >>> fn.log_likelihood(np.eye(2), [2.0, 4.0], shift=1.0).weights.round(10)
    array([1., 2.])
    """

    __module__ = "funnystrom"

    weights: Array = field(kw_only=True)
    gradient: Estimate[Array] | None = field(default=None, kw_only=True)


def log_likelihood(
    K: MatrixLike,
    y: ArrayLike,
    *,
    shift: ArrayLike,
    gradient: bool = False,
    atol: float = 0.5,
    confidence: float = 0.95,
    rng: Any = None,
    progress: Progress = False,
) -> Likelihood:
    """log N(y; 0, K + shift·I), and if asked its gradient, each with an interval.

    Parameters
    ----------
    K : matrix of shape (n, n)
        Symmetric and positive semi-definite. The gradient needs a `Kernel`.
    y : array of shape (n,) or (n, k)
        The data. Columns are independent, and their log-likelihoods are added.
    shift : float or array of shape (n,)
        The variance of the noise, or one for each point.
    gradient : bool
        Whether to find the derivatives in [log variance, log lengthscale(s), log shift]. For a
        vector of shifts, the last is for a common factor on them. In a sum of scikit-learn
        kernels, the variance and each lengthscale are common factors on those of all its terms.
    atol : float
        The error allowed in the value. A smaller one also narrows the gradient's intervals.
    confidence : float
        The chance with which the tolerance, and each interval, must hold.
    rng : None, int or Generator
        For the sketch and the probes.
    progress : bool or callable
        True for a bar, or a function that gets the number of products so far.

    Returns
    -------
    Likelihood

    Examples
    --------
    >>> K = fn.Kernel([0.0, 1.0, 3.0], "matern32", lengthscale=2.0)
    >>> L = fn.log_likelihood(K, [0.3, 0.5, -1.0], shift=0.1, gradient=True)
    >>> f"{L:.3f}", f"{L.gradient:.3f}"
    ('-3.407', '[-0.449 -0.176 -0.074]')
    """
    matrix = as_matrix(K, "K")
    block, shape = arguments.right_hand_sides(y, matrix.n, "y")
    if not block.size:
        raise ValueError(f"y must have at least one column, not the shape {shape}")
    shift = arguments.shift_of(shift, matrix.n)
    goal = Goal(0.0, checks.positive("atol", atol), checks.fraction("confidence", confidence))
    derivatives = None
    if checks.flag("gradient", gradient):
        if not isinstance(K, Kernel):
            raise TypeError(
                f"gradient=True needs K to be a Kernel, not {type(K).__name__}; give a multiple as "
                "variance=, and a sum as a scikit-learn kernel"
            )
        derivatives = K._derivatives(shift)
    # A likelihood is a small difference of large sums, for which float32 would seldom do.
    session = Session(System.of(matrix, shift, inverted=True).wide)
    with serial_blas(), calls.begin(progress, shift=session.system.shift):
        result = likelihood_in(session, block, goal, randomness.key_from(rng), derivatives)
    return replace(result, weights=converted(result.weights, matrix.dtype).reshape(shape))


def likelihood_in(
    session: Session,
    Y: Array,
    goal: Goal,
    seed: int,
    derivatives: Derivatives | None,
    warns: bool = True,
) -> Likelihood:
    """The determinant goes first, since it needs the better preconditioner."""
    system, targets = session.system, Y.shape[1]
    own = replace(goal, atol=2 * _LOGDET_SHARE * goal.atol / targets)
    task = (LogDeterminantAndSlopes if derivatives else LogDeterminant)(session.workspace, own)
    result = None if system.evidently_singular else session.run(task, seed)
    if result is None or result.reading.singular:
        raise np.linalg.LinAlgError(shortfalls.singular(system).replace("A ", "K "))
    logdet, plan, _ = result
    rtol = arguments.vector_tolerance(arguments.VECTOR_RTOL, system.A)
    solve = Solve(session.workspace, Y, rtol)
    solve.request = replace(solve.request, accepts_rounding=True)  # `energy` counts what is left
    weights, residual = session.block(solve, seed)
    if residual.truncation > 1 and warns:
        notices.warn(shortfalls.of_solve(system, rtol, residual))
    energy = of_solution(session.workspace.system, Y, weights)

    reading = replace(
        logdet,
        value=-(energy.value + targets * logdet.value + Y.size * math.log(2 * math.pi)) / 2,
        rounding=(targets * logdet.rounding + energy.error) / 2,
        truncation=targets * logdet.truncation / 2,
        sampling=targets * logdet.sampling / 2,
    )
    estimate = report(system, goal, reading, planner.method_of(plan), plan.rank, not warns or None)
    estimate = replace(estimate, converged=goal.met_by(reading))
    gradient = None
    if derivatives and isinstance(task, LogDeterminantAndSlopes):
        slopes = task.slopes(derivatives, weights, energy.value)
        # An error e in α moves αᵀS′α by 2eᵀS′α, and eᵀSe is within twice the error of the energy.
        moved = 2 * STEEPEST * math.sqrt(2 * energy.truncation * abs(energy.value))
        slopes = slopes._replace(truncation=slopes.truncation + moved)
        gradient = _gradient(slopes, targets, estimate)
    return Likelihood(**vars(estimate), weights=weights, gradient=gradient)


def _gradient(slopes: Slopes, targets: int, value: Estimate[float]) -> Estimate[Array]:
    """½(αᵀS′α − tr S⁻¹S′), summed over the targets."""
    gradient = (slopes.forms - targets * slopes.traces) / 2
    widths = (slopes.sampling + slopes.truncation + slopes.rounding) / 2
    return Estimate(
        gradient,
        (gradient - widths, gradient + widths),
        value.confidence,
        value.converged,
        value.matvecs,
        value.method,
        rank=value.rank,
        probes=slopes.probes,
        steps=value.steps,
        sampling=norm(slopes.sampling) / 2,
        quadrature=norm(slopes.truncation) / 2,
        rounding=norm(slopes.rounding) / 2,
    )
