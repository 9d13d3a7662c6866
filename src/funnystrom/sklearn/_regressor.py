"""`GaussianProcessRegressor`."""

import copy
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from funnystrom._api import arguments
from funnystrom._api.kernel import Kernel
from funnystrom._api.likelihood import Likelihood
from funnystrom._api.prediction import Prediction
from funnystrom._api.session import Session
from funnystrom._estimators.preparation import Preparation
from funnystrom._matrices.derived import Shift
from funnystrom._preconditioners import System
from funnystrom._support import calls, checks, notices
from funnystrom.sklearn import _fitting
from funnystrom.sklearn._model import Model, as_points
from funnystrom_core.arrays import Array
from funnystrom_core.threads import serial_blas

_SEEDS = 2**31
_CONSTANT = 10  # ε; a target that varies less is not scaled, as in scikit-learn


class GaussianProcessRegressor(gaussian_process.GaussianProcessRegressor):  # type: ignore[misc]
    """Exact Gaussian process regression, for up to millions of points.

    It takes the place of scikit-learn's class, and has all its attributes but `L_`. Any of its
    kernels gives right results. Sums of constant multiples of `RBF`, of `Matern` with ν = ½, 3/2 or
    5/2, and of `WhiteKernel` are fast.

    Parameters
    ----------
    kernel : scikit-learn kernel, optional
        By default ``ConstantKernel() * RBF()``. Its bounds and fixed parameters are kept to.
    alpha : float or array of shape (n,)
        A fixed variance of the noise, or one for each point.
    optimizer : "fmin_l_bfgs_b", callable or None
        A callable is as in scikit-learn. Above a few thousand points it is called a few times for
        each start, on smooth approximations of the likelihood.
    n_restarts_optimizer : int
        The number of further starts, drawn within the bounds.
    normalize_y : bool
        Whether each target is scaled to mean 0 and variance 1 for the fit.
    copy_X_train : bool
        Whether to keep a copy of the data.
    n_targets : int, optional
        The number of targets, for draws before a fit.
    random_state : None, int or RandomState
        For the restarts and the probes.

    Attributes
    ----------
    kernel_, X_train_, y_train_, alpha_ : as in scikit-learn
    log_marginal_likelihood_value_ : float
        That of the exact model, to ±0.5.
    log_marginal_likelihood_interval_ : (low, high)
        Holds it with 95% confidence.

    Examples
    --------
    >>> from funnystrom.sklearn import GaussianProcessRegressor
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> model = GaussianProcessRegressor(alpha=1e-4).fit(X, np.sin(X[:, 0]))
    >>> model.predict([[np.pi / 2]]).round(2)
    array([1.])
    """

    __module__ = "funnystrom.sklearn"

    @serial_blas()
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Find the kernel's parameters of greatest likelihood, unless `optimizer` is None.

        Parameters
        ----------
        X : array of shape (n, d), or a list of objects for a kernel that takes those
            The points.
        y : array of shape (n,) or (n, targets)
            The values there.
        """
        self._validate_params()
        kernel = ConstantKernel() * RBF() if self.kernel is None else clone(self.kernel)
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_form_for(kernel))
        points, values = np.asarray(X), np.asarray(y, np.float64)
        targets = values.shape[1] if values.ndim > 1 else 1
        if self.n_targets not in (None, targets):
            raise ValueError(
                f"The number of targets in y is {targets}, but n_targets is {self.n_targets}"
            )
        mean, scale = np.zeros(targets), np.ones(targets)
        if self.normalize_y:
            mean, deviation = np.atleast_1d(values.mean(axis=0), values.std(axis=0))
            scale = np.where(deviation > _CONSTANT * np.finfo(float).eps, deviation, 1.0)
            values = (values - mean) / scale
        noise = self._noise_for(len(values))

        rng = check_random_state(self.random_state)
        starts = self._starts(kernel, rng)
        seed = int(rng.randint(_SEEDS))
        model = Model(kernel, points, _as_block(values), noise)
        if starts:
            search = _fitting.Search(model, kernel.bounds, self.optimizer, seed)
            kernel.theta, likelihood, session = search.best_from(starts)
            kernel._check_bounds_params()
        else:
            likelihood, session = model.finish(kernel.theta, _fitting.ATOL, seed)
        _judge(likelihood)

        self.kernel_ = kernel
        self.X_train_ = points.copy() if self.copy_X_train else points
        self.y_train_ = values.copy() if self.copy_X_train else values
        self.alpha_ = likelihood.weights.reshape(values.shape)
        self.log_marginal_likelihood_value_ = likelihood.value
        self.log_marginal_likelihood_interval_ = likelihood.interval
        self._y_train_mean, self._y_train_std = mean, scale
        self._noise = noise
        self._seed = seed
        self._prepared = _Prepared(session, kernel)
        return self

    def _noise_for(self, n: int) -> Shift:
        alpha = checks.finite_array("alpha", self.alpha)
        if alpha.size not in (1, n) or alpha.ndim > 1:
            raise ValueError(
                "alpha must be a scalar or an array with same number of entries as y, "
                f"which has {n}, not of shape {alpha.shape}"
            )
        if alpha.min() < 0:
            raise ValueError(f"alpha must be zero or positive, but has {alpha.min()}")
        return arguments.shift_of(alpha.item() if alpha.size == 1 else alpha, n)

    def _starts(self, kernel: Any, rng: Any) -> list[Array]:
        if self.optimizer is None or not kernel.n_dims:
            return []
        if self.n_restarts_optimizer and not np.isfinite(kernel.bounds).all():
            raise ValueError("n_restarts_optimizer > 0 requires that all bounds are finite")
        others = [rng.uniform(*kernel.bounds.T) for _ in range(self.n_restarts_optimizer)]
        return [kernel.theta, *others]

    @contextmanager
    def _predicting(self, X: ArrayLike) -> Iterator[Prediction]:
        points = validate_data(self, X, reset=False, **_form_for(self.kernel_))
        if self.kernel_.requires_vector_input and points.shape[1] != self.X_train_.shape[1]:
            raise ValueError(f"X must have the {self.X_train_.shape[1]} columns of the last fit")
        K, later = as_points(self.kernel_, self.X_train_, points)
        assert later is not None
        with self._prepared.lock, serial_blas(), calls.begin():
            yield Prediction(
                partial(self._prepared.session_for, self.kernel_, K, self._noise, self._seed),
                K,
                later,
                self._seed,
            )

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """The mean at new points, and if asked its standard deviations or its covariance.

        Standard deviations are within 2% of the exact model's, or there is a warning.

        Parameters
        ----------
        X : array of shape (m, d)
            The new points.
        return_std, return_cov : bool
            At most one of them. The covariance takes a solve for each point.
        """
        if not hasattr(self, "X_train_") or (return_std and return_cov):
            return super().predict(X, return_std, return_cov)  # the prior, or the usual error
        with self._predicting(X) as prediction:
            mean = _squeezed(self._mean(prediction))
            if return_std:
                deviations = np.sqrt(prediction.variances())
                return mean, _squeezed(deviations[:, None] * self._y_train_std)
            if return_cov:
                return mean, _squeezed(prediction.covariance()[..., None] * self._y_train_std**2)
        return mean

    def _mean(self, prediction: Prediction) -> Array:
        return np.asarray(
            self._y_train_mean + self._y_train_std * prediction.means(_as_block(self.alpha_))
        )

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draws from the posterior, in shape (m, n_samples) or (m, targets, n_samples).

        Parameters
        ----------
        X : array of shape (m, d)
            The new points. There may be too many for their covariance to be formed.
        n_samples : int
            The number of draws.
        random_state : None, int or RandomState
            For the draws.
        """
        if not hasattr(self, "X_train_"):
            return np.asarray(super().sample_y(X, n_samples, random_state))
        rng, targets = check_random_state(random_state), len(self._y_train_std)
        size = targets * checks.integer("n_samples", n_samples, 0)
        with self._predicting(X) as prediction:
            mean = self._mean(prediction)
            deviations = prediction.deviations(size, int(rng.randint(_SEEDS)))
        deviations = deviations.reshape(len(mean), targets, n_samples)
        draws = mean[..., None] + self._y_train_std[:, None] * deviations
        return np.asarray(draws[:, 0] if targets == 1 else draws)

    @serial_blas()
    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """That of the training data, by a dense factor for few points, and otherwise to ±0.5.

        Parameters
        ----------
        theta : array, optional
            The logarithms of the kernel's free parameters. By default those of the fit.
        eval_gradient : bool
            Whether to return the gradient too. `fn.log_likelihood` gives intervals for both.
        clone_kernel : bool
            If False, `kernel_` is set to theta.
        """
        if theta is None:
            return super().log_marginal_likelihood(theta, eval_gradient)
        logarithms = checks.real_array("theta", theta).astype(np.float64)
        checks.finite_array("exp(theta)", np.exp(logarithms))
        if not clone_kernel:
            self.kernel_.theta = logarithms
        model = Model(self.kernel_, self.X_train_, _as_block(self.y_train_), self._noise)
        value, gradient = -np.inf, np.zeros(len(logarithms))
        if model.is_small and len(logarithms):
            value, gradient = model.exact(logarithms)
        else:
            with suppress(np.linalg.LinAlgError):
                found = model.estimate(logarithms, _fitting.ATOL, self._seed, eval_gradient)[0]
                value, gradient = found.value, found.gradient.value if found.gradient else gradient
                _judge(found)
        return (value, gradient) if eval_gradient else value


def _judge(likelihood: Likelihood) -> None:
    if not likelihood.converged:
        error = likelihood.interval[1] - likelihood.value
        notices.warn(
            f"the matrix is so near to singular that its log-likelihood may be off by {error:.2g}; "
            "give a larger alpha"
        )


class _Prepared:
    """What a fit has built for its matrix. A pickle or a copy leaves it out, and builds it anew."""

    def __init__(self, session: Session | None = None, kernel: Any = None) -> None:
        self._session = session
        self._kernel = copy.deepcopy(kernel)
        self.lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Prepared, ()

    def session_for(self, kernel: Any, K: Kernel, noise: Shift, seed: int) -> Session:
        """A user may have changed the kernel since."""
        if self._session is None or not kernel == self._kernel:  # noqa: SIM201
            session = Session(System.of(K._matrix, noise, inverted=True))
            session.run(Preparation(session.workspace), seed)
            self._session, self._kernel = session, copy.deepcopy(kernel)
        return self._session


def _form_for(kernel: Any) -> dict[str, Any]:
    vectors = kernel.requires_vector_input
    return {"dtype": "numeric" if vectors else None, "ensure_2d": vectors}


def _as_block(values: Array) -> Array:
    return np.ascontiguousarray(values.reshape(len(values), -1), np.float64)


def _squeezed(array: Array) -> Array:
    """Without its last axis, if there is only one target."""
    return array[..., 0] if array.shape[-1] == 1 else array
