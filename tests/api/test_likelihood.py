"""`log_likelihood` against scikit-learn's exact values and gradients, on each route."""

import pickle
from functools import cache

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose
from point_cases import ORDERS, points
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from support import ROUTES, distance, holds, laplacian, on_route

import funnystrom as fn
from funnystrom._matrices import derivatives
from funnystrom._planning import compression

N = 600
X = points("uniform", N, 2)
Y = np.sin(7 * X[:, 0]) * X[:, 1] + 0.2 * np.random.default_rng(1).standard_normal(N)
NOISE = 0.05
SURE = 0.999


@cache
def exact(kind, lengthscale):
    k = 1.5 * kernels.Matern(lengthscale, nu=ORDERS[kind]) + kernels.WhiteKernel(NOISE)
    model = GaussianProcessRegressor(k, alpha=0, optimizer=None).fit(X, Y)
    return *model.log_marginal_likelihood(k.theta, eval_gradient=True), model.alpha_


def check(K, value, gradient, weights, y=Y, shift=NOISE):
    found = fn.log_likelihood(K, y, shift=shift, gradient=True, confidence=SURE, rng=0)
    assert found.converged
    assert holds(found, value)
    assert holds(found.gradient, gradient).all()
    assert distance(found.gradient.value, gradient) < 0.05
    assert distance(found.weights, weights) < 1e-6
    return found


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("lengthscale", [0.2, (0.15, 0.4)], ids=str)
@pytest.mark.parametrize("kind", ORDERS)
def test_each_kind_on_each_route(kind, lengthscale, route, monkeypatch):
    on_route(route, monkeypatch)
    K = fn.Kernel(X, kind, lengthscale=lengthscale, variance=1.5)
    assert check(K, *exact(kind, lengthscale)).method == ROUTES[route]


@pytest.mark.parametrize("route", ["nystrom", "vecchia"])
@pytest.mark.parametrize("lengthscale", [0.2, (0.15, 0.4)], ids=str)
@pytest.mark.parametrize("kind", ["matern12", "rbf"])
def test_with_compressed_products_and_derivatives(kind, lengthscale, route, monkeypatch):
    on_route(route, monkeypatch)
    monkeypatch.setattr(compression, "_pays", lambda *_: True)
    monkeypatch.setattr(derivatives.OfMatern, "_pays", lambda *_: True)
    monkeypatch.setattr("funnystrom._multipole.tree._ENTRIES_PER_TRANSFER", 0.002)
    monkeypatch.setattr("funnystrom._multipole.tree._SPLIT_FROM", {2: 0.1})
    check(fn.Kernel(X, kind, lengthscale=lengthscale, variance=1.5), *exact(kind, lengthscale))


def by_differences(matrix_at, count, y):
    """The exact value, its central differences, and the weights."""

    def value(theta):
        return scipy.stats.multivariate_normal(cov=matrix_at(np.exp(theta))).logpdf(y.T).sum()

    slopes = [(value(step) - value(-step)) / 2e-4 for step in 1e-4 * np.eye(count)]
    return value(np.zeros(count)), np.array(slopes), np.linalg.solve(matrix_at(np.ones(count)), y)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "k",
    [
        kernels.RBF(0.5) + 0.3 * kernels.Matern(0.1, nu=0.5) + kernels.WhiteKernel(0.02),
        kernels.RationalQuadratic(0.2),
    ],
    ids=["sum", "callable"],
)
def test_other_kernels_with_a_shift_for_each_point_and_two_targets(k, route, monkeypatch):
    on_route(route, monkeypatch)
    Z, shifts = X[:300], np.linspace(0.02, 0.2, 300)
    y = np.column_stack([Y, Y[::-1]])[:300]
    value, gradient, weights = by_differences(
        lambda p: p[0] * k(Z / p[1]) + np.diag(p[2] * shifts), 3, y
    )
    found = fn.log_likelihood(
        fn.Kernel(Z, k), y, shift=shifts, gradient=True, confidence=SURE, rng=0
    )
    low, high = found.gradient.interval
    assert found.value == pytest.approx(value, abs=found.interval[1] - found.value + 1e-8)
    assert_allclose(np.clip(gradient, low, high), gradient, atol=1e-4)  # the differences' own error
    assert distance(found.gradient.value, gradient) < 0.05
    assert distance(found.weights, weights) < 1e-6


def test_any_matrix_has_a_value_and_a_result_pickles():
    A, eigenvalues = laplacian(20)
    y = Y[:400]
    energy = y @ np.linalg.solve(A.toarray() + 0.5 * np.eye(400), y)
    truth = -(energy + np.log(eigenvalues + 0.5).sum() + 400 * np.log(2 * np.pi)) / 2
    found = pickle.loads(pickle.dumps(fn.log_likelihood(A, y, shift=0.5, rng=0)))
    assert holds(found, truth)
    assert found.gradient is None
    assert found.weights.shape == (400,)


def test_float32_gives_float32_weights_and_a_value_for_its_points():
    K = fn.Kernel(X.astype("f4"), "matern32", lengthscale=0.2, variance=1.5)
    found = fn.log_likelihood(K, Y, shift=NOISE, gradient=True, rng=0)
    value, gradient, _ = exact("matern32", 0.2)
    assert found.weights.dtype == np.float32
    assert_allclose([found.value, *found.gradient.value], [value, *gradient], atol=1e-2)


def test_bad_input():
    K = fn.Kernel(X)
    with pytest.raises(TypeError, match="needs K to be a Kernel"):
        fn.log_likelihood(K.toarray(), Y, shift=0.1, gradient=True)
    with pytest.raises(ValueError, match=r"^y "):
        fn.log_likelihood(K, Y[1:], shift=0.1)
    with pytest.raises(ValueError, match="atol"):
        fn.log_likelihood(K, Y, shift=0.1, atol=0)
    with pytest.raises(ValueError, match="singular"):
        fn.log_likelihood(K, Y, shift=0)
