"""`GaussianProcessRegressor` against scikit-learn's exact one."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from point_cases import ORDERS, points
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    GenericKernelMixin,
    Kernel,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import ROUTES, on_route

import funnystrom as fn
from funnystrom._planning import predictions
from funnystrom.sklearn import GaussianProcessRegressor, _model

N = 500
X, NEW = points("uniform", N, 2), 1.2 * points("uniform", 60, 2, seed=1) - 0.1
Y = np.sin(7 * X[:, 0]) * np.cos(4 * X[:, 1]) + 0.1 * np.random.default_rng(2).standard_normal(N)


def both(kernel, X=X, y=Y, **options):
    kinds = GaussianProcessRegressor, gaussian_process.GaussianProcessRegressor
    return [kind(kernel, random_state=0, **options).fit(X, y) for kind in kinds]


@pytest.fixture
def _as_if_large(monkeypatch):
    monkeypatch.setattr(_model.Model, "is_small", False)


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks([GaussianProcessRegressor()])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ORDERS)
def test_predictions_on_each_route(kind, route, monkeypatch):
    on_route(route, monkeypatch)
    kernel = 2 * Matern([0.3, 0.4], nu=ORDERS[kind]) + WhiteKernel(1e-3)
    ours, theirs = both(kernel, alpha=np.linspace(0.01, 0.05, N), optimizer=None)
    low, high = ours.log_marginal_likelihood_interval_
    assert low <= theirs.log_marginal_likelihood_value_ <= high <= low + 1
    mean, deviations = ours.predict(NEW, return_std=True)
    exact_mean, covariance = theirs.predict(NEW, return_cov=True)
    assert_allclose(mean, exact_mean, atol=1e-6)
    assert_allclose(deviations, covariance.diagonal() ** 0.5, rtol=0.02)
    assert_allclose(ours.predict(NEW, return_cov=True)[1], covariance, atol=1e-9)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("noise", [1e-2, 1e-8])
@pytest.mark.parametrize("local", [False, True], ids=["by solves", "by neighbours"])
def test_small_variances(noise, route, local, monkeypatch):
    """Some new points are old ones, where the variance is below the noise."""
    on_route(route, monkeypatch)
    monkeypatch.setattr(predictions, "NEIGHBOURS", (32, 128) * local)
    monkeypatch.setattr(predictions, "local_pays", lambda *_: True)
    new = np.vstack([NEW, X[:20]])
    ours, theirs = both(Matern(0.2, nu=0.5), alpha=noise, optimizer=None)
    assert_allclose(
        *(model.predict(new, return_std=True)[1] for model in (ours, theirs)), rtol=0.02
    )


def test_a_variance_that_rounding_hides_gets_a_warning():
    grid = np.linspace(0, 1, 12)[:, None]
    model = GaussianProcessRegressor(Matern(0.1), alpha=0, optimizer=None).fit(grid, grid[:, 0])
    with pytest.warns(fn.ConvergenceWarning, match="may be off by more than 2%"):
        assert model.predict(grid, return_std=True)[1].min() >= 0
    with pytest.warns(fn.ConvergenceWarning, match="may be off by more than 2%"):
        assert model.predict(grid, return_cov=True)[1].diagonal().min() >= 0


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("by_covariance", [True, False])
@pytest.mark.parametrize("kind", ["matern32", "rbf"])
def test_draws_have_the_posterior_covariance(kind, route, by_covariance, monkeypatch):
    on_route(route, monkeypatch)
    monkeypatch.setattr(predictions, "draws_from_covariance", lambda *_: by_covariance)
    ours, theirs = both(Matern(0.15, nu=ORDERS[kind]), X[:200], Y[:200], alpha=1e-4, optimizer=None)
    mean, covariance = theirs.predict(NEW[:20], return_cov=True)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), ours.sample_y(NEW[:20], 250) - mean[:, None]
    )
    assert np.mean(white**2) == pytest.approx(1, abs=0.08)  # four deviations


KERNELS = [
    ConstantKernel() * Matern(0.5, nu=1.5) + WhiteKernel(0.1),
    ConstantKernel(2.0, "fixed") * RBF([0.5, 0.5], (0.3, 10)) + WhiteKernel(0.1),
    ConstantKernel() * (RBF(0.3) + 0.1 * Matern(0.5, "fixed", nu=0.5)) + WhiteKernel(0.1),
    RationalQuadratic(0.3, alpha_bounds="fixed") + DotProduct(1.0, "fixed") + WhiteKernel(0.1),
]
AT_A_BOUND = pytest.mark.filterwarnings("ignore:The optimal value found")


@AT_A_BOUND
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_a_small_fit_is_that_of_scikit_learn(kernel):
    y = np.column_stack([Y, 5 + 3 * Y])[:200]
    ours, theirs = both(kernel, X[:200], y, normalize_y=True, n_restarts_optimizer=1)
    assert ours.log_marginal_likelihood() == pytest.approx(
        theirs.log_marginal_likelihood(), abs=1e-3
    )
    for found, wanted in zip(
        *(m.log_marginal_likelihood(kernel.theta, True) for m in (ours, theirs)), strict=True
    ):
        assert_allclose(found, wanted, rtol=1e-8)
    for found, wanted in zip(
        *(m.predict(NEW, return_std=True) for m in (ours, theirs)), strict=True
    ):
        assert_allclose(found, wanted, atol=1e-3)
    assert ours.sample_y(NEW, 3).shape == theirs.sample_y(NEW, 3).shape
    assert ours.predict(NEW, return_cov=True)[1].shape == (60, 60, 2)


@AT_A_BOUND
@pytest.mark.usefixtures("_as_if_large")
@pytest.mark.parametrize(
    ("kernel", "route"), list(zip(KERNELS, 2 * list(ROUTES)[::-1], strict=False)), ids=str
)
def test_a_corrected_fit_reaches_the_exact_optimum(kernel, route, monkeypatch):
    on_route(route, monkeypatch)
    monkeypatch.setattr(
        "funnystrom.sklearn._fitting._NEIGHBOURS", 12
    )  # so that they need correcting
    ours, theirs = both(kernel)
    truth = theirs.log_marginal_likelihood(ours.kernel_.theta)
    assert truth > theirs.log_marginal_likelihood_value_ - 0.5
    assert ours.log_marginal_likelihood_value_ == pytest.approx(truth, abs=0.5)
    low, high = kernel.bounds.T
    assert_allclose(np.clip(ours.kernel_.theta, low, high), ours.kernel_.theta)


@pytest.mark.usefixtures("_as_if_large")
def test_a_users_optimiser_sees_a_smooth_objective():
    def optimizer(objective, theta, bounds):
        start = theta + 0.1
        value = lambda theta: objective(theta, eval_gradient=False)  # noqa: E731
        differences = [
            (value(start + step) - value(start - step)) / 2e-5 for step in 1e-5 * np.eye(3)
        ]
        assert_allclose(objective(start)[1], differences, atol=1e-4)
        result = scipy.optimize.minimize(objective, theta, jac=True, bounds=bounds)
        return result.x, result.fun

    ours = GaussianProcessRegressor(KERNELS[0], optimizer=optimizer).fit(X, Y)
    best = gaussian_process.GaussianProcessRegressor(KERNELS[0]).fit(X, Y).log_marginal_likelihood()
    assert ours.log_marginal_likelihood() > best - 0.5


class Overlap(GenericKernelMixin, Kernel):
    """The number of letters that two words share."""

    def __init__(self):
        pass

    def __call__(self, X, Y=None, eval_gradient=False):
        K = np.array([[len(set(a) & set(b)) for b in (X if Y is None else Y)] for a in X], float)
        return (K, np.empty((*K.shape, 0))) if eval_gradient else K

    def diag(self, X):
        return self(X).diagonal()

    def is_stationary(self):
        return False


def test_a_kernel_on_words():
    words, new = ["lanczos", "gauss", "radau", "krylov", "cholesky"], ["golub", "schur"]
    ours, theirs = both(ConstantKernel() * Overlap(), words, [1, 2, 2, 0, -1], alpha=0.1)
    assert_allclose(ours.predict(new, return_std=True), theirs.predict(new, return_std=True), 1e-5)


def test_in_a_pipeline_a_search_and_a_pickle():
    pipeline = make_pipeline(StandardScaler(), GaussianProcessRegressor(RBF(), optimizer=None))
    search = GridSearchCV(clone(pipeline), {"gaussianprocessregressor__alpha": [0.01, 100.0]}, cv=2)
    best = search.fit(X, Y).best_estimator_
    assert best[-1].alpha == 0.01
    saved = pickle.dumps(best)
    assert len(saved) < 100 * N
    assert_allclose(*(m.predict(NEW, return_std=True) for m in (best, pickle.loads(saved))), 0.04)


def test_bad_input_leaves_a_fit_as_it_was():
    model = GaussianProcessRegressor(RBF(0.3), alpha=0.01, optimizer=None).fit(X, Y)
    before = model.predict(NEW)
    with pytest.raises(ValueError, match="same number of entries"):
        model.set_params(alpha=np.ones(3)).fit(X, Y)
    with pytest.raises(np.linalg.LinAlgError, match="larger alpha"):
        model.set_params(alpha=0.0).fit(X, Y)
    with pytest.raises(RuntimeError, match="At most one"):
        model.predict(NEW, return_std=True, return_cov=True)
    assert_allclose(model.predict(NEW), before)


@pytest.mark.filterwarnings("ignore::funnystrom.ConvergenceWarning", "ignore:The optimal value")
@pytest.mark.parametrize("small", [True, False])
def test_data_without_noise_are_interpolated(small, monkeypatch):
    monkeypatch.setattr(_model.Model, "is_small", small)
    line, new = np.linspace(0, 1, 600)[:, None], np.array([[0.123], [0.777]])
    model = GaussianProcessRegressor(ConstantKernel() * Matern(nu=2.5)).fit(
        line, np.sin(4 * line[:, 0])
    )
    assert_allclose(model.predict(new), np.sin(4 * new[:, 0]), atol=1e-5)


@pytest.mark.filterwarnings("ignore::funnystrom.ConvergenceWarning", "ignore:The optimal value")
def test_a_singular_trial_does_not_end_the_search():
    kernel, twice = ConstantKernel() * Matern(), np.repeat(X[:150], 2, axis=0)
    model = GaussianProcessRegressor(kernel).fit(twice, np.sin(4 * twice[:, 0]))
    assert model.log_marginal_likelihood() > model.log_marginal_likelihood(kernel.theta) + 50


def test_an_indefinite_kernel_raises_as_in_scikit_learn():
    with pytest.raises(np.linalg.LinAlgError, match="ExpSineSquared"):
        GaussianProcessRegressor(ExpSineSquared(), optimizer=None).fit(X, Y)
