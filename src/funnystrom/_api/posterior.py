"""`posterior`: the Gaussian posterior of a linear inverse problem."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from funnystrom._api import arguments
from funnystrom._api.prior import Prior, naming
from funnystrom._estimators.posterior import Sketching, Update, condition, variances
from funnystrom._estimators.readings import Goal, norm
from funnystrom._matrices import Matrix, MatrixLike, as_matrix
from funnystrom._matrices.blackbox import BlackBox
from funnystrom._matrices.operator import Symmetric
from funnystrom._planning import posterior as planning
from funnystrom._support import calls, checks, notices, randomness
from funnystrom._support.calls import Progress
from funnystrom._support.estimate import Estimate
from funnystrom_core import tall
from funnystrom_core.arrays import Array, converted
from funnystrom_core.factor import NOISE
from funnystrom_core.threads import serial_blas

_CONFIDENCE = 0.95
_PRIOR_SHARE = 0.5  # of the tolerance on the variances, for those of the prior
_PRIOR_ROUNDS = 3  # each shows better how small the posterior variances are
_NEAR_ENOUGH = 1.5  # times that share, since each round aims at the share itself
_MOST_TIGHTENING = 100  # of their tolerance, from one round to the next
_TINY = 1e-300  # an end of an interval below this is a zero that was rounded outwards
_FEW_DIGITS = 1e-3  # a rounding error in the variances that calls for a warning
_METHOD = "gaussian"


@serial_blas()
def posterior(
    H: MatrixLike,
    *,
    prior_covariance: MatrixLike | None = None,
    prior_precision: MatrixLike | None = None,
    rank: int | None = None,
    rtol: float | None = None,
    rng: Any = None,
    progress: Progress = False,
) -> "Posterior":
    """The posterior covariance (H + C⁻¹)⁻¹ of a linear inverse problem, from one pass over H.

    Parameters
    ----------
    H : matrix of shape (n, n)
        The Hessian of the data misfit, FᵀΓ⁻¹F for the forward map F and the noise covariance Γ.
        Symmetric and positive semi-definite.
    prior_covariance, prior_precision : matrix of shape (n, n)
        C or C⁻¹: give one. A covariance may be a `Kernel`, and a precision is as a rule sparse. It
        is kept by reference, and must not change.
    rank : int, optional
        The number of products with H, capped at n. With `rtol`, the most that may be used.
    rtol : float, optional
        Grow the rank until the information gain, and every variance, is known to this relative
        error. A `ConvergenceWarning` says if the cap comes first.
    rng : None, int or Generator
        The same seed gives the same result.
    progress : bool or callable
        True for a bar, or a function that gets the number of products with H so far.

    Returns
    -------
    Posterior

    Examples
    --------
    >>> P = fn.posterior(np.diag([3.0, 0.0]), prior_covariance=np.eye(2), rank=2, rng=0)
    >>> P.variance().value.round(6), f"{P.information_gain:.4f}"
    (array([0.25, 1.  ]), '0.6931')
    """
    if (prior_covariance is None) == (prior_precision is None):
        raise TypeError("give exactly one of prior_covariance and prior_precision")
    matrix, seed = as_matrix(H, "H"), randomness.key_from(rng)
    is_precision = prior_covariance is None
    given = prior_precision if is_precision else prior_covariance
    prior = Prior(given, is_precision, seed)
    if prior.n != matrix.n:
        shapes = f"{matrix.n, matrix.n} to match H, not {prior.n, prior.n}"
        raise ValueError(f"{prior.name} must have shape {shapes}")
    rank = None if rank is None else min(checks.integer("rank", rank, 1), matrix.n)
    rtol = None if rtol is None else checks.positive("rtol", rtol)
    if rank is None and rtol is None:
        raise ValueError("give a rank, such as rank=100, or a tolerance, such as rtol=1e-2")

    with naming("H"), calls.begin(progress, rank if rtol is None else None) as call:
        update = _sketch(matrix.widened() or matrix, prior, rank, rtol, seed)
        matrix.survey  # noqa: B018
    met = update.error <= rtol if rtol else update.error < math.inf
    state = {
        "shape": (matrix.n, matrix.n),
        "dtype": np.result_type(matrix.dtype, prior.dtype),
        "eigenvalues": update.values,
        "matvecs": call.products,
        "information_gain": _gain(update, met, call.products),
        "_given": (given, is_precision, seed),
        "_B": update.B,
        "_CB": update.CB,
        "_missing": update.missing_norm,
        "_rounding": update.rounding,
        "_rtol": rtol,
    }
    return Posterior(_state=state | {"_prior": prior})


def _sketch(H: Matrix, prior: Prior, rank: int | None, rtol: float | None, seed: int) -> Update:
    limit = planning.largest_rank(H.n, rank, grows=rtol is not None)
    sketching, history, draw_error = Sketching(H, prior.times), list[tuple[int, float]](), 0.0
    size = limit if rtol is None else planning.next_rank(history, rtol, limit)
    while True:
        draws, error = prior.draws(size - sketching.size, (seed + sketching.size) % 2**64)
        sketching.add(draws)
        draw_error = max(draw_error, error)
        update = sketching.update(draw_error, prior.units)
        history.append((size, update.error))
        exhausted = update.sketch is None
        if rtol is None or update.error <= rtol or size == limit or exhausted:
            break
        size = planning.next_rank(history, rtol, limit)

    if rtol and update.error > rtol:
        cause = "the rest is lost in rounding" if exhausted else f"the rank is capped at {limit}"
        notices.warn(
            f"rtol={rtol:g} was not reached, and the error may be {update.error:.2g}: {cause}"
        )
    elif update.rounding > max(_FEW_DIGITS, rtol or 0):
        notices.warn(
            f"the data outweigh the prior {update.values[0]:.1g} times, so rounding may change a "
            f"variance by {update.rounding:.1g} of itself; the intervals allow for that"
        )
    return update


def _gain(update: Update, converged: bool, matvecs: int) -> Estimate[float]:
    return Estimate(
        update.gain(),
        update.gain_bounds,
        _CONFIDENCE,
        converged,
        matvecs,
        _METHOD,
        rank=matvecs,
        probes=0,
        steps=0,
        sampling=0.0,
        quadrature=update.missing_trace / 4,
        rounding=update.rounding / 2,
    )


def _relative_width(low: Array, high: Array) -> float:
    """The largest of all entries."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.max((high - low) / np.maximum(low, 0), where=high > 0, initial=0))


class Posterior(Symmetric):
    """The posterior covariance, as a LinearOperator. `posterior` makes it.

    It is the prior less a low-rank term, and is never below the true covariance but for rounding.
    Nothing here takes a product with H. A pickle holds the prior, and not H.

    Attributes
    ----------
    information_gain : Estimate
        The expected information gain ½·log det(I + CH). The lower end of its interval is sure.
        With a `rank` and no `rtol` there is no tolerance to miss, so nothing warns, and `converged`
        says only that the interval is finite.
    eigenvalues : ndarray
        Lower bounds on the largest eigenvalues of CH, descending. Where they are above 1, the data
        say more than the prior.
    matvecs : int
        The products with H.

    Examples
    --------
    >>> P = fn.posterior(np.diag([3.0, 0.0]), prior_precision=np.eye(2), rank=2, rng=0)
    >>> (P @ np.ones(2)).round(6), P.sample(5).shape
    (array([0.25, 1.  ]), (5, 2))
    """

    __module__ = "funnystrom"

    information_gain: Estimate[float]
    eigenvalues: Array
    matvecs: int
    _given: tuple[MatrixLike, bool, int]
    _B: Array
    _CB: Array
    _missing: float
    _rounding: float
    _rtol: float | None

    def __init__(self, *, _state: dict[str, Any]) -> None:
        self.__setstate__(_state)

    def __getstate__(self) -> dict[str, Any]:
        caches = "_prior", "_seeds", "_xp"
        return {name: value for name, value in vars(self).items() if name not in caches}

    def __repr__(self) -> str:
        return f"<Posterior of size {self.shape[0]}, {self.dtype}, from {self.matvecs} products>"

    @cached_property
    def _prior(self) -> Prior:
        return Prior(*self._given)

    @cached_property
    def _seeds(self) -> np.random.Generator:
        return np.random.default_rng(self._given[2])

    def _as_matrix(self) -> Matrix:
        return BlackBox(self.shape, self.dtype, None, self._times)

    @serial_blas()
    def _times(self, x: Array) -> Array:
        x = np.require(x, np.float64, ["C", "A"])
        out = self._prior.times(x)
        if len(self.eigenvalues):
            weights = tall.inner(self._CB, x) / (1 + self.eigenvalues[:, None])
            tall.times(self._CB, -weights, add_to=out)
        return converted(out, self.dtype)

    @serial_blas()
    def variance(self, *, rtol: float | None = None) -> Estimate[Array]:
        """The pointwise variances. Each value is the upper end of its interval.

        Parameters
        ----------
        rtol : float, optional
            The relative error within which every entry must be known to count as converged. By
            default it is that of `posterior`, or else 0.01. Where the prior's variances have to be
            estimated, as for a large 3-D mesh, it also says how closely.
        """
        asked = self._rtol if rtol is None else checks.positive("rtol", rtol)
        rtol = asked or arguments.ESTIMATE_RTOL
        prior, least, most = self._prior_variances(rtol)
        cancelled = NOISE * np.finfo(float).eps * math.sqrt(len(self.eigenvalues)) * most
        low, high = (variances(self.eigenvalues, self._CB, end) for end in (least, most))
        sampling = norm(high - low) / 2
        high = np.minimum((np.maximum(high, 0) + cancelled) * (1 + self._rounding), most)
        rounded = np.maximum(low - cancelled, 0) / (1 + self._rounding)
        low = rounded / (1 + self._missing)

        error = _relative_width(low, high)
        converged = error <= rtol
        if asked and not converged:
            cause = "rounding, or a prior whose own variances could not be found so closely"
            if self._missing > error / 2:
                cause = "the rank; give posterior this rtol, or a larger rank"
            notices.warn(
                f"rtol={rtol:g} was not reached: a variance may be too large by {error:.2g} of "
                f"itself, because of {cause}"
            )
        truncation = norm(rounded - low) / 2
        rounding = max(norm(high - low) / 2 - truncation - sampling, 0.0)
        low, high = (end.astype(self.dtype) for end in (low, high))
        low, high = np.nextafter(low, 0), np.where(high > 0, np.nextafter(high, math.inf), high)
        return Estimate(
            high,
            (low, high.copy()),
            _CONFIDENCE,
            converged,
            self.matvecs,
            _METHOD,
            rank=self.matvecs,
            probes=prior.probes,
            steps=prior.steps,
            sampling=sampling,
            quadrature=truncation,
            rounding=rounding,
        )

    def _prior_variances(self, rtol: float) -> tuple[Estimate[Array], Array, Array]:
        """Their estimate, and its two ends. Its error passes whole into the posterior's variances,
        which may be far smaller. Any risk is shared out, so that all upper ends hold at once."""
        confidence = 1 - (1 - _CONFIDENCE) / self.shape[0]
        goal, allowed = Goal(_PRIOR_SHARE * rtol, 0.0, confidence), _PRIOR_SHARE * rtol
        for _ in range(_PRIOR_ROUNDS):
            with warnings.catch_warnings(action="ignore", category=notices.ConvergenceWarning):
                estimate = self._prior.variances(goal)
            squares = self._prior.units**2
            least, most = (np.where(end > _TINY, end, 0) * squares for end in estimate.interval)
            high = variances(self.eigenvalues, self._CB, most)
            excess = _relative_width(high - (most - least), high) / allowed
            if excess <= _NEAR_ENOUGH or not estimate.converged or estimate.method == "exact":
                break
            error = (estimate.sampling or 0) + (estimate.quadrature or 0) + (estimate.rounding or 0)
            goal = Goal(0.0, error / min(excess, _MOST_TIGHTENING), confidence)
        return estimate, least, most

    @serial_blas()
    def sample(self, size: int, *, mean: ArrayLike = 0.0, rng: Any = None) -> Array:
        """Draws with this covariance, in shape (size, n).

        Parameters
        ----------
        size : int
            The number of draws.
        mean : float or array of shape (n,)
            Added to every draw. For data d and a prior mean of zero, it is ``P @ (Fᵀ Γ⁻¹ d)``.
        rng : None, int or Generator
            By default each call gives new draws, in a sequence that the seed of `posterior` fixes.
        """
        size, centre = checks.integer("size", size, 0), arguments.mean_of(mean, self.shape[0])
        if not size:
            return np.empty((0, self.shape[0]), self.dtype)
        # The draws that made the sketch must not come again, as they would from the same rng.
        seed = randomness.key_from(randomness.key_from(self._seeds if rng is None else rng))
        draws = self._prior.draws(size, seed)[0]
        condition(self.eigenvalues, self._B, self._CB, draws)
        return np.ascontiguousarray(draws.T + centre, self.dtype)
