"""Predictions of a Gaussian process at new points: means, variances, covariances and draws."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from funnystrom._api import vectors
from funnystrom._api.kernel import Kernel
from funnystrom._api.session import Session
from funnystrom._estimators import kriging
from funnystrom._matrices import Matrix
from funnystrom._matrices.derived import split_shift
from funnystrom._planning import predictions
from funnystrom._preconditioners import Cholesky, System
from funnystrom._support import calls, checks, notices
from funnystrom_core import axes, tall
from funnystrom_core.arrays import Array

_MEAN_ERROR = 1e-9  # of the deviation of the prior, that compression may add to a mean
_DRAW_ERROR = 1e-2  # of the least deviation of the posterior, for each error in a draw
_ROUNDINGS = 8  # in a product with S and a dot product
_SOLVE_RTOL = 1e-8


@dataclass(frozen=True)
class _CrossColumns:
    """k(X, X_new), computed a few columns at a time."""

    kernel: Kernel
    points: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.kernel.shape[0], len(self.points)

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        return self.kernel._between(self.points[key[1]])._adjoint().toarray()[key[0]]


class Prediction:
    """At some new points, for the system S of a kernel in float64 plus a shift."""

    def __init__(
        self, session: Callable[[], Session], kernel: Kernel, points: Array, seed: int
    ) -> None:
        """Means do not ask for the session."""
        self._get_session = session
        self._kernel = kernel
        self._points = points
        self._seed = seed
        self._n = kernel.shape[0]

    @cached_property
    def _session(self) -> Session:
        return self._get_session()

    @cached_property
    def _prior(self) -> Kernel:
        return self._kernel._on(self._points)

    @cached_property
    def _joint(self) -> Matrix:
        """The kernel on the old points and then the new, without its noise."""
        return split_shift(self._kernel._on(np.vstack([self._kernel._X, self._points]))._matrix)[0]

    def _joint_times(self, x: Array, error: float) -> Array:
        """Its product with x on the old points, to about this error in each entry."""
        tolerance = error / (float(np.linalg.norm(x, axis=0).max()) or 1.0)
        A = predictions.quickest(self._joint, tolerance, x.shape[1])
        return A.multiply(np.vstack([x, np.zeros((len(self._points), x.shape[1]))]))

    def means(self, weights: Array) -> Array:
        """k(X_new, X)·weights."""
        A = self._kernel._matrix
        error = _MEAN_ERROR * math.sqrt((A.trace or 0.0) / self._n)
        if predictions.compresses_cross(A, len(self._points), weights, error):
            return self._joint_times(weights, error)[self._n :]
        return np.asarray(self._kernel._between(self._points) @ weights)

    def variances(self) -> Array:
        """Each within `kriging.TOLERANCE` of the exact model's, or there is a warning."""
        priors = self._prior.diagonal()
        variances, left = np.zeros(len(priors)), np.arange(len(priors))
        local: kriging.Local | None = None
        for neighbours in predictions.NEIGHBOURS:
            system, plan = self._session.system, self._session.plan
            if not len(left) or not predictions.local_pays(
                system, plan, neighbours, len(left), local is not None
            ):
                break
            local = local or self._local(priors)
            bracket = local.brackets(left, neighbours)
            variances[left] = bracket.middle
            left = left[~bracket.is_narrow]
        if len(left):
            columns = _CrossColumns(self._kernel, self._points[left])
            task = kriging.Variances(self._session.workspace, columns, priors[left])
            forms, errors = self._session.run(task, self._seed).reading.value
            variances[left] = np.maximum(priors[left] - forms, 0)
            _judge(variances[left], errors, len(priors))
        return variances

    def _local(self, priors: Array) -> kriging.Local:
        system = self._session.system
        x = vectors.sample_in(
            self._session, predictions.DRAWS, 0.0, True, _DRAW_ERROR, self._seed, False
        ).T
        x = np.ascontiguousarray(x)
        # No posterior variance is below that of n measurements at the point itself.
        least = min(float(priors.min()), system.shift / self._n) / 2
        Kx = self._joint_times(x, _DRAW_ERROR * math.sqrt(least))
        return kriging.Local(self._joint, np.full(self._n, system.shifts), priors, x, Kx)

    @property
    def _exact_factor(self) -> Cholesky | None:
        plan = self._session.plan
        P = plan.preconditioner if plan else None
        factor = self._session.workspace.preconditioner(P) if P and P.exact else None
        return factor if isinstance(factor, Cholesky) else None

    def covariance(self) -> Array:
        """The error of an iterative solve only adds to it, and is of second order."""
        m, system = len(self._points), self._session.system
        checks.fits_in_memory(
            f"the covariance of {m} points", 8 * m * (2 * m + 4 * self._n), "use return_std=True"
        )
        cross, covariance = _CrossColumns(self._kernel, self._points)[:, :], self._prior.toarray()
        if factor := self._exact_factor:
            halfway = factor.whiten(cross)
            covariance -= halfway.T @ halfway
            weights, unit = factor.whiten_transposed(halfway), 2 * factor.delta(system.A.eps)
        else:
            weights = vectors.solve_in(self._session, cross, _SOLVE_RTOL, self._seed, False)
            covariance -= weights.T @ (2 * cross - system.S.multiply(weights))
            unit = _ROUNDINGS * system.A.eps
        size = unit * float(system.diagonal.max())
        errors = size * tall.dots(weights, weights)
        covariance[:] = (covariance + covariance.T) / 2
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        _judge(covariance.diagonal(), errors, m)
        return covariance

    def deviations(self, size: int, seed: int) -> Array:
        """So many draws about the mean, in columns."""
        m = len(self._points)
        if size and not predictions.draws_from_covariance(m, size, bool(self._exact_factor)):
            return self._by_prior_draws(size, seed)
        values, vectors = axes.eigh(self.covariance())
        noise = np.random.default_rng(seed).standard_normal((m, size))
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)) @ noise)

    def _by_prior_draws(self, size: int, seed: int) -> Array:
        """f(X_new) − kᵀS⁻¹·y, for joint prior draws of f and y (Matheron's rule).

        Those must be right on the scale of the posterior, which may be far smaller than theirs.
        """
        system, variances = self._session.system, self.variances()
        assert self._joint.trace is not None
        typical = self._joint.trace / self._joint.n
        least = max(float(variances.min()), np.finfo(float).eps * typical / _DRAW_ERROR**2)
        noise = self._prior.diagonal() - split_shift(self._prior._matrix)[0].diagonal
        shifts = np.append(np.full(self._n, system.shifts), noise + _DRAW_ERROR**2 * least)
        prior = Session(System.of(self._joint, shifts, inverted=True))
        rtol = _DRAW_ERROR * math.sqrt(least / typical)
        with calls.begin():
            draws = vectors.sample_in(prior, size, 0.0, False, rtol, seed, False).T
        weights = vectors.solve_in(
            self._session, draws[: self._n], max(rtol * _DRAW_ERROR, _SOLVE_RTOL), seed, False
        )
        return np.asarray(draws[self._n :] - self.means(weights))


def _judge(variances: Array, errors: Array, count: int) -> None:
    if doubtful := np.count_nonzero(~(errors <= kriging.TOLERANCE * (variances + errors))):
        notices.warn(
            f"{doubtful} of {count} standard deviations may be off by more than 2%: rounding may "
            f"have moved their variances by up to {errors.max():.1g}; give a larger alpha"
        )
