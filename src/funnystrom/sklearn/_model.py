"""A scikit-learn kernel with its data, as a function of the kernel's parameters θ."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from funnystrom._api.kernel import Kernel
from funnystrom._api.likelihood import Likelihood, likelihood_in
from funnystrom._api.session import Session
from funnystrom._covariances.convert import terms_of
from funnystrom._covariances.matern import Matern
from funnystrom._estimators import variational
from funnystrom._estimators.preparation import Preparation
from funnystrom._estimators.readings import Goal
from funnystrom._factors import neighbourhoods
from funnystrom._factors.dense import DenseFactor
from funnystrom._factors.grouped import VecchiaLikelihood
from funnystrom._factors.neighbourhoods import Pattern
from funnystrom._matrices import faults, forming
from funnystrom._matrices.derivatives import (
    Chained,
    Derivatives,
    OfArray,
    OfCallback,
    OfNoise,
    of_kernel,
)
from funnystrom._matrices.derived import Shift, split_shift
from funnystrom._preconditioners import DenseCholesky, System
from funnystrom._sketches import Pivoted
from funnystrom._support import calls, checks
from funnystrom_core.arrays import Array

Function: TypeAlias = Callable[[Array], tuple[float, Array]]
"""Gives a log-likelihood and its gradient."""

_CONFIDENCE = 0.95
_MOST_PIVOTS = 768  # with which a step costs about as much as a few of Vecchia's
_FEW_PIVOTS = 256  # where neighbours do well, more make a fit several times as slow
_FEW_DIMENSIONS = 3
_LEFT_OUT = 0.01  # of the noise, in the trace; so little leaves pivots to spare as θ moves
_CAPTURED = 0.1  # of the noise; pivots that leave less at a point do better than neighbours
_POINTS_A_PIVOT = 4  # at least
_PIVOT_CANDIDATES = 20_000
_MOST_COMPILED = 1500  # points in a small model
_MOST_DENSE = 20_000  # points; beyond that, a search by dense factors would take hours
_MOST_BY_CALLBACK = 3000  # the same for other kernels, whose small blocks are slow


@dataclass(frozen=True)
class ByNumber:
    """A kernel on objects that are no vectors, as one on their numbers in a list."""

    kernel: Any
    objects: Array

    def _chosen(self, numbers: Array) -> Array:
        return self.objects[numbers[:, 0].astype(np.intp)]

    def __call__(self, left: Array, right: Array) -> Any:
        return self.kernel(self._chosen(left), self._chosen(right))

    def diag(self, numbers: Array) -> Any:
        return self.kernel.diag(self._chosen(numbers))


def as_points(kernel: Any, X: Array, later: Array | None = None) -> tuple[Kernel, Array | None]:
    """The matrix k(X) in float64, and the points that stand for the `later` ones in it."""
    if kernel.requires_vector_input:
        return Kernel(np.asarray(X, np.float64), kernel), later if later is None else np.asarray(
            later, np.float64
        )
    objects = X if later is None else np.concatenate([X, later])
    numbers = np.arange(float(len(objects)))[:, None]
    return Kernel(numbers[: len(X)], ByNumber(kernel, objects)), numbers[len(X) :]


class Model:
    """Y has the covariance k(X) + diag(alpha), in each of its columns."""

    def __init__(self, kernel: Any, X: Array, Y: Array, alpha: Shift) -> None:
        self._kernel = kernel
        self.X = X
        self.Y = Y
        self._alpha = alpha

    def _at(self, theta: Array) -> tuple[System, Derivatives]:
        kernel = self._kernel.clone_with_theta(theta)
        K = as_points(kernel, self.X)[0]
        return System.of(K._matrix, self._alpha, inverted=True), self._derivatives(kernel, K)

    def _terms(self, kernel: Any) -> list[Any]:
        return terms_of(kernel, np.ones(()), 1.0, self.X.shape[1])

    @cached_property
    def _jacobian(self) -> Array | None:
        """Of the logarithms of the terms' parameters, or None unless all terms are compiled.

        Those logarithms are sums of entries of θ, so a step of 1 shows the derivatives exactly.
        """
        if not self._kernel.requires_vector_input or not len(theta := self._kernel.theta):
            return None
        terms = self._terms(self._kernel)
        compiled = all(
            isinstance(term, Matern) or (isinstance(term, float) and term) for term in terms
        )
        if not compiled or not any(isinstance(term, Matern) for term in terms):
            return None

        def logarithms(theta: Array) -> Array:
            terms = self._terms(self._kernel.clone_with_theta(theta))
            smooth = [np.append(t.variance, t.lengthscale) for t in terms if isinstance(t, Matern)]
            return np.asarray(
                np.log(np.hstack(smooth + [t for t in terms if isinstance(t, float)]))
            )

        start = logarithms(theta)
        return np.round([logarithms(theta + step) - start for step in np.eye(len(theta))])

    def _derivatives(self, kernel: Any, K: Kernel) -> Derivatives:
        n = len(self.X)
        if self._jacobian is None:
            return OfCallback(
                lambda rows: kernel(self.X[rows], eval_gradient=True)[1], kernel.n_dims, n
            )
        return Chained(self._by_part(kernel, K), np.hstack(2 * [np.eye(kernel.n_dims)]))

    def _by_part(self, kernel: Any, K: Kernel) -> tuple[Derivatives, Derivatives]:
        """The derivatives of the compiled terms, and those of the noise."""
        assert self._jacobian is not None
        smooth = [of_kernel(term, term.covariance.lengthscale.size > 1) for term in K._terms]
        levels = [term for term in self._terms(kernel) if isinstance(term, float)]
        first, second = np.split(self._jacobian, [sum(part.count for part in smooth)], axis=1)
        return Chained(smooth, first), Chained(
            [OfNoise(each, len(self.X)) for each in levels], second
        )

    @property
    def is_small(self) -> bool:
        """Whether `exact` is quicker than approximate steps and their correction."""
        return len(self.Y) <= (_MOST_BY_CALLBACK if self._jacobian is None else _MOST_COMPILED)

    @property
    def may_be_exact(self) -> bool:
        """Whether dense factors are within reach, for a matrix that nothing else can serve."""
        n, arrays = len(self.Y), 2 + (self._jacobian is None) * (2 + self._kernel.n_dims)
        return bool(n <= _MOST_DENSE and 8 * arrays * n**2 < checks.memory_size())

    def exact(self, theta: Array) -> tuple[float, Array]:
        """The log-likelihood and its gradient by a dense factor, or −∞ if there is none."""
        n, targets = self.Y.shape
        kernel = self._kernel.clone_with_theta(theta)
        derivatives: Derivatives
        if self._jacobian is None:
            array, slopes = kernel(self.X, eval_gradient=True)
            array, derivatives = np.array(array, np.float64, order="C"), OfArray(slopes)
        else:
            K, array = as_points(kernel, self.X)[0], np.empty((n, n))
            forming.fill_lower(K._matrix, array)
            derivatives = self._derivatives(kernel, K)
        array.flat[:: n + 1] += self._alpha
        if (factor := DenseFactor.of(array, calls.current().report)) is None:
            return -math.inf, np.zeros(len(theta))
        weights = factor.solve(self.Y)
        sums = factor.inverse_sums(derivatives, less=weights / math.sqrt(targets))
        return self._value(weights, factor.log_determinant), -targets * sums / 2

    def on_sample(self, size: int, seed: int) -> "Model":
        """The same model of only some of the points."""
        rows = np.random.default_rng(seed).permutation(len(self.X))[:size]
        alpha = self._alpha[rows] if isinstance(self._alpha, np.ndarray) else self._alpha
        return Model(self._kernel, self.X[rows], self.Y[rows], alpha)

    def by_neighbours(self, theta: Array, neighbours: int) -> Function:
        """Vecchia's approximation, with the neighbours that the lengthscales in θ give."""
        sites = self._at(theta)[0].A.sites
        assert sites is not None
        return partial(self._vecchia, neighbourhoods.pattern(sites, neighbours))

    def _vecchia(self, pattern: Pattern, theta: Array) -> tuple[float, Array]:
        system, derivatives = self._at(theta)
        shifts = np.full(system.n, system.shifts)
        likelihood = VecchiaLikelihood(system.A, shifts, pattern, self.Y, derivatives)
        return likelihood.value, likelihood.gradient

    def by_pivots(self, theta: Array, seed: int) -> Function | None:
        """Titsias's bound, with pivots for θ. None unless they leave far less than the noise."""
        kernel, n = self._kernel.clone_with_theta(theta), len(self.X)
        if self._jacobian is None:
            return None
        sample = self.on_sample(_PIVOT_CANDIDATES, seed).X
        K, own_noise = split_shift(as_points(kernel, sample)[0]._matrix)
        noise, sketch = float(np.min(own_noise + self._alpha)), Pivoted(K, seed)
        if not noise:
            return None
        screens = self._screens_well(kernel)
        most = min(_FEW_PIVOTS if screens else _MOST_PIVOTS, n // _POINTS_A_PIVOT)
        with calls.begin():
            sketch.grow(most, lambda residual: n * float(residual.mean()) / (_LEFT_OUT * noise))
        left = float(sketch.residual_diagonal().mean())
        if left > _CAPTURED * noise or (screens and sketch.size >= most):
            return None
        return partial(self._titsias, sample[sketch.pivots()[0]])

    def _screens_well(self, kernel: Any) -> bool:
        """Whether neighbours hide the far points, as for a finite ν in few dimensions."""
        smooth = [term for term in self._terms(kernel) if isinstance(term, Matern)]
        return self.X.shape[1] <= _FEW_DIMENSIONS and all(term.nu < math.inf for term in smooth)

    def _titsias(self, pivots: Array, theta: Array) -> tuple[float, Array]:
        kernel = self._kernel.clone_with_theta(theta)
        K = as_points(kernel, np.vstack([pivots, self.X]))[0]
        smooth, own_noise = split_shift(K._matrix)
        noise = np.full(len(self.X), own_noise + self._alpha)
        try:
            return variational.lower_bound(smooth, noise, self.Y, *self._by_part(kernel, K))
        except np.linalg.LinAlgError:
            return -math.inf, np.zeros(len(theta))

    def estimate(
        self, theta: Array, atol: float, seed: int, gradient: bool
    ) -> tuple[Likelihood, Session]:
        """The true ones with intervals, by the planner's route, and all that it has built."""
        system, derivatives = self._at(theta)
        session, goal = Session(system), Goal(0.0, atol, _CONFIDENCE)
        wanted = derivatives if gradient and len(theta) else None
        try:
            with calls.begin(shift=system.shift):
                return likelihood_in(session, self.Y, goal, seed, wanted, warns=False), session
        except (np.linalg.LinAlgError, faults.IndefiniteError) as error:
            kernel = self._kernel.clone_with_theta(theta)
            raise np.linalg.LinAlgError(
                f"The kernel, {kernel}, is not returning a positive definite matrix; "
                "give a larger alpha"
            ) from error

    def finish(self, theta: Array, atol: float, seed: int) -> tuple[Likelihood, Session]:
        """The same for a fit. As in scikit-learn, any dense factor will do, however inaccurate."""
        try:
            return self.estimate(theta, atol, seed, gradient=False)
        except np.linalg.LinAlgError as error:
            if not self.may_be_exact or isinstance(error.__cause__, faults.IndefiniteError):
                raise
            session = Session(self._at(theta)[0], [DenseCholesky], insists=True)
            session.run(Preparation(session.workspace), seed)
            factor = session.workspace.preconditioner(DenseCholesky)
            if isinstance(factor, DenseCholesky) and np.any(factor.jitter):
                raise
        weights = factor.solve(self.Y)
        value = self._value(weights, factor.log_determinant)
        unknown = -math.inf, math.inf
        return Likelihood(value, unknown, _CONFIDENCE, False, 0, "exact", weights=weights), session

    def _value(self, weights: Array, log_determinant: float) -> float:
        n, targets = self.Y.shape
        energy = float(np.vdot(self.Y, weights))
        return float(-(energy + targets * (log_determinant + n * math.log(2 * math.pi))) / 2)
