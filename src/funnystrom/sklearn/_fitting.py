"""The θ of greatest likelihood. The optimiser only ever sees a smooth objective.

Few points get the exact likelihood. For many, it optimises an approximation, by neighbours or by
pivots, plus a linear term that makes the gradient the true one at the latest θ. That term is
renewed until it promises no more gain.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from funnystrom._api.likelihood import Likelihood
from funnystrom._api.session import Session
from funnystrom._support import notices
from funnystrom.sklearn._model import Function, Model
from funnystrom_core.arrays import Array

ATOL = 0.5  # of a fitted log-likelihood; no test could tell parameters that are this close
_ROUGH_NEIGHBOURS = 24  # which find the region of the optimum, and its lengthscales
_NEIGHBOURS = 96
_SAMPLE = 1000  # points, for the same purpose
_ROUGH_GAIN, _FINE_GAIN = 0.1, 1e-3  # in one step of L-BFGS, below which it stops
_MOST_RENEWALS = 8
_STALE_GAIN, _STALE_STEP = 1, 0.5  # an approximation that has led further on both is renewed
_SETTLED = 0.1  # a gain that is not worth another correction
_MOST_CORRECTIONS = 10
_MOST_BOXES = 16
_LEAST_RADIUS = 0.1
_RADIUS = 2.0  # in each logarithm, within which a correction is trusted at first


class Slope(NamedTuple):
    """The true log-likelihood and its gradient at θ."""

    theta: Array
    value: float
    gradient: Array


class Optimum(NamedTuple):
    theta: Array
    likelihood: Likelihood
    session: Session

    @property
    def slope(self) -> Slope:
        assert self.likelihood.gradient is not None
        return Slope(self.theta, self.likelihood.value, self.likelihood.gradient.value)


class Search:
    """With L-BFGS-B, or with a user's own optimiser in the form that scikit-learn takes."""

    def __init__(self, model: Model, bounds: Array, optimizer: Any, seed: int) -> None:
        self._model = model
        self._bounds = bounds
        self._own = optimizer if callable(optimizer) else None
        self._seed = seed

    def best_from(self, starts: Sequence[Array]) -> Optimum:
        """Where the approximations lead to a singular matrix, only exact steps will do."""
        model, optimum = self._model, None
        if not model.is_small:
            theta = max(map(self._approximate_optimum, starts), key=lambda each: each[1])[0]
            try:
                optimum = self._corrected(theta)
            except np.linalg.LinAlgError:
                if not model.may_be_exact:
                    raise
        if optimum is None:
            optima = [self._maximise(model.exact, start, self._bounds) for start in starts]
            theta = max(optima, key=lambda each: each[1])[0]
            optimum = Optimum(theta, *model.finish(theta, ATOL, self._seed))
        return optimum

    def _maximise(
        self, f: Function, start: Array, bounds: Array, gain: float | None = None, size: int = 0
    ) -> tuple[Array, float]:
        """With a `gain`, it is divided by the size of the data, for a modest first step.

        L-BFGS-B takes a value of −∞ for the end, so after one it goes on within a smaller box.
        """
        scale = (size or self._model.Y.size) if gain and not self._own else 1
        singular = False

        def objective(theta: Array, eval_gradient: bool = True) -> Any:
            nonlocal singular
            value, gradient = f(np.asarray(theta, np.float64))
            singular |= value == -np.inf
            return (-value / scale, -gradient / scale) if eval_gradient else -value / scale

        if self._own:
            theta, least = self._own(objective, start, bounds=bounds)
            return np.asarray(theta, np.float64), -float(least)
        options: Any = {"ftol": gain / scale, "gtol": gain / scale, "maxcor": 50} if gain else {}
        box, radius, best = bounds, 2 * _RADIUS, (start, -np.inf)
        for _ in range(_MOST_BOXES):
            singular = False
            result = scipy.optimize.minimize(
                objective,
                best[0],
                method="L-BFGS-B",
                jac=True,
                bounds=box.tolist(),
                options=options,
            )
            value = -float(result.fun) * scale
            settled = box is bounds or value - best[1] < _SETTLED
            best = max(best, (result.x, value), key=lambda each: each[1])
            radius /= 1 + singular
            if (settled and not singular) or radius < _LEAST_RADIUS:
                break
            box = _box(best[0], radius, bounds)
        if not gain and (singular or not result.success):
            cause = "the matrix is singular nearby; give a larger alpha"
            cause = (
                cause if singular else f"{result.message}; scale the data, or give a larger alpha"
            )
            notices.warn(f"L-BFGS-B may have stopped short of an optimum: {cause}")
        return best

    def _approximation(self, theta: Array) -> tuple[Function, float, Array]:
        """One that suits θ, with its value and gradient there."""
        model = self._model
        f = model.by_pivots(theta, self._seed) or model.by_neighbours(theta, _NEIGHBOURS)
        return f, *f(theta)

    def _rough_optimum(self, start: Array) -> Array:
        """Neighbours see only short scales. If those prove to be noise, a sample is tried too."""
        model = self._model
        rough = model.by_neighbours(start, _ROUGH_NEIGHBOURS)
        theta = self._maximise(rough, start, self._bounds, _ROUGH_GAIN)[0]
        if (f := model.by_pivots(theta, self._seed)) is None:
            return theta
        sample = model.on_sample(_SAMPLE, self._seed)
        other = self._maximise(sample.exact, start, self._bounds, _ROUGH_GAIN, sample.Y.size)[0]
        return other if self._approximation(other)[1] > f(theta)[0] else theta

    def _approximate_optimum(self, start: Array) -> tuple[Array, float]:
        """Neighbours and pivots suit the θ that they were found for, so they are renewed."""
        theta = self._rough_optimum(start)
        f, before, _ = self._approximation(theta)
        for _ in range(_MOST_RENEWALS):
            start, (theta, value) = theta, self._maximise(f, theta, self._bounds, _FINE_GAIN)
            if value - before < _STALE_GAIN or np.abs(theta - start).max() < _STALE_STEP:
                break
            f, before, _ = self._approximation(theta)
        return theta, value

    def _truth(self, theta: Array) -> Optimum:
        return Optimum(theta, *self._model.estimate(theta, ATOL, self._seed, gradient=True))

    def _corrected(self, theta: Array) -> Optimum:
        """A step that has clearly lost is taken back, and tried again within half its length."""
        latest: Optimum | None = self._truth(theta)
        assert latest is not None
        here, other, radius = latest.slope, None, _RADIUS
        for _ in range(_MOST_CORRECTIONS):
            theta, gain = self._step(here, other, radius)
            if gain <= _SETTLED:
                break
            latest = None  # frees its factor
            try:
                latest = self._truth(theta)
            except np.linalg.LinAlgError:
                latest = None
            if latest is None or latest.slope.value < here.value - 2 * ATOL:
                other = latest.slope if latest else other
                radius = float(np.abs(theta - here.theta).max()) / 2
            else:
                here, other = latest.slope, here
        else:
            notices.warn(f"the fit has not settled: its last step promised a gain of {gain:.2g}")
        return latest if latest and latest.theta is here.theta else self._truth(here.theta)

    def _step(self, here: Slope, other: Slope | None, radius: float) -> tuple[Array, float]:
        """The optimum of an approximation that is made to fit the truth, and the gain there.

        A linear term gives it the gradient `here`, and a square of rank one that at the `other`.
        """
        f, base, own = self._approximation(here.theta)
        linear, direction, curvature = here.gradient - own, np.zeros(len(own)), 0.0
        if other is not None:
            direction = other.gradient - f(other.theta)[1] - linear
            along = float(direction @ (other.theta - here.theta))
            curvature = 1 / along if abs(along) > _SETTLED else 0.0  # less may be only noise

        def corrected(theta: Array) -> tuple[float, Array]:
            step = theta - here.theta
            value, gradient = f(theta) if step.any() else (base, own)
            bend = curvature * (direction @ step) * direction
            return value - base + (linear + bend / 2) @ step, gradient + linear + bend

        box = _box(here.theta, radius, self._bounds)
        return self._maximise(corrected, here.theta, box, _FINE_GAIN)


def _box(centre: Array, radius: float, bounds: Array) -> Array:
    return np.asarray(np.clip(centre[:, None] + [-radius, radius], bounds[:, :1], bounds[:, 1:]))
