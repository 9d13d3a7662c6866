"""Inputs on which a call could hang, or refuse what it should take."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import KernelCenterer
from support import Counted, chain, distance, graph_laplacian, holds, rbf, spectrum, warned

import funnystrom as fn


@pytest.mark.parametrize("form", [lambda A: A, Counted], ids=["stored", "black box"])
def test_a_zero_matrix_has_an_answer(form):
    A = form(scipy.sparse.csr_array((13_000, 13_000)))
    assert fn.trace(A, np.exp, rng=0).value == pytest.approx(13_000)
    assert_allclose(fn.diagonal(A, np.exp, rng=0).value, 1)
    assert_allclose(fn.funm_multiply(A, np.exp, np.ones(13_000)), 1)
    assert not fn.sample(A, 2, rng=0).any()


@pytest.mark.parametrize("call", [fn.trace, fn.diagonal])
@pytest.mark.parametrize("form", [lambda A: A, Counted], ids=["stored", "black box"])
def test_an_adjacency_matrix_is_indefinite(call, form):
    with pytest.raises(ValueError, match="indefinite"):
        call(form(chain(3000, 0.0)), np.exp, rng=0)


def test_rounding_in_a_kernel_is_not_taken_for_indefiniteness():
    X = np.random.default_rng(0).random((1500, 2)).astype("f4")
    truth = 1 - 1e-6 * np.linalg.inv(rbf(X.astype(float)) + 1e-6 * np.eye(1500)).diagonal()
    found = fn.leverage_scores(fn.Kernel(X), 1e-6, rng=0)
    assert found.value.dtype == np.float32
    assert distance(found.value, truth) <= 1e-2
    assert found.matvecs < 1500


def predicted_covariance():
    X = np.linspace(0, 5, 30)[:, None]
    process = GaussianProcessRegressor(RBF(), optimizer=None).fit(X, np.sin(X[:, 0]))
    return process.predict(np.linspace(0, 5, 200)[:, None], return_cov=True)[1]


def test_a_covariance_made_by_cancellation_is_taken_with_a_warning():
    C = predicted_covariance()
    assert np.linalg.eigvalsh(C)[0] < -1e-6 * np.linalg.norm(C, 2)
    with pytest.warns(fn.ConvergenceWarning, match=r"negative part of about \de-0[4-6]"):
        draws = fn.sample(C, 4000, rtol=0.1, rng=0)
    assert distance(np.cov(draws.T), C) < 0.1
    found, _ = warned(fn.logdet, C, shift=1e-8, rtol=1e-6, rng=0)
    assert holds(found, np.linalg.slogdet(C + 1e-8 * np.eye(200))[1])


@pytest.mark.parametrize("options", [{"rank": 10}, {"rank": 100}, {"rtol": 1e-2}])
def test_a_centred_kernel_of_float32_is_taken(options):
    X = np.random.default_rng(0).standard_normal((1000, 3)).astype("f4")
    K = KernelCenterer().fit_transform(rbf_kernel(X, gamma=1e-3))
    found, warning = warned(fn.nystrom, K, rng=0, **options)
    assert "cancellation" in warning
    assert_allclose(found.eigenvalues[:3], np.linalg.eigvalsh(K.astype(float))[:-4:-1], rtol=2e-2)


def test_the_remedy_for_a_larger_negative_part_works():
    A = predicted_covariance() - 1e-11 * np.eye(200)
    with pytest.raises(ValueError, match=r"indefinite.*w\.clip\(0\)"):
        fn.sample(A, 2, rng=0)
    w, V = np.linalg.eigh(np.asarray(A, float))
    assert np.isfinite(fn.sample((V * w.clip(0)) @ V.T, 2, rng=0)).all()


def test_mixed_units_are_no_singularity():
    assert fn.logdet([[1, 5e-9], [5e-9, 1e-16]]).value == pytest.approx(-37.129, abs=1e-3)
    rng = np.random.default_rng(0)
    standard, units = rng.standard_normal((3000, 900)), 10 ** rng.uniform(-8, 8, 900)
    C = np.cov(standard.T)
    truth, raw = np.linalg.slogdet(C)[1] + 2 * np.log(units).sum(), C * units * units[:, None]
    for given in raw, fn.Gram((standard - standard.mean(axis=0)) * units / np.sqrt(2999)):
        for budget in None, 899:
            found = fn.logdet(given, rtol=0, atol=10, max_matvecs=budget, confidence=0.99, rng=0)
            assert holds(found, truth)
    variances = fn.diagonal(raw, fn.power(-1), rtol=1e-6, rng=0).value
    assert_allclose(variances, np.linalg.inv(C).diagonal() / units**2, rtol=1e-6)


def test_float32_at_its_limit_takes_about_the_products_of_float64():
    X = np.random.default_rng(0).standard_normal((3000, 2))
    for call in (
        lambda K, **options: fn.sample(K, 10, rtol=1e-4, **options),
        lambda K, **options: fn.leverage_scores(K, 1e-3, **options).value,
    ):
        wide, narrow = [0], [0]
        call(fn.Kernel(X), rng=0, progress=wide.append)
        assert call(fn.Kernel(X.astype("f4")), rng=0, progress=narrow.append).dtype == np.float32
        assert narrow[-1] <= 3 * wide[-1]


def test_an_ill_conditioned_matrix_of_float32_has_its_determinant():
    M = np.random.default_rng(0).random((300, 300)).astype("f4")
    sign, truth = np.linalg.slogdet((M @ M.T).astype(float))
    assert sign == 1
    assert holds(fn.logdet(M @ M.T, rng=0), truth)


@pytest.mark.parametrize("form", [lambda A: A, Counted], ids=["stored", "black box"])
def test_a_tolerance_that_no_rank_in_memory_meets_warns_at_once(form):
    with pytest.warns(fn.ConvergenceWarning, match="memory allows"):
        found = fn.funnystrom(form(chain(200_000)), fn.sqrt, rtol=0.1, rng=0)
    assert found.matvecs <= 128


@pytest.mark.parametrize("shape", [(300, 2), (40, 3)])
def test_a_graph_laplacian_is_singular_at_once(shape):
    A, _ = graph_laplacian(*shape)
    with pytest.warns(fn.ConvergenceWarning, match="singular"):
        found = fn.logdet(A, rng=0)
    assert (found.value, found.matvecs) == (-np.inf, 0)
    with pytest.raises(ValueError, match="singular"):
        fn.sample(A, 1, precision=True)


def test_a_function_that_is_undefined_only_at_zero_takes_its_limit():
    A = Counted(scipy.sparse.diags_array(values := spectrum("exponential", 13_000)))
    plain = fn.trace(A, lambda x: x * np.log(x), rng=0)
    assert plain.matvecs == fn.trace(A, lambda x: scipy.special.xlogy(x, x), rng=0).matvecs
    assert holds(plain, scipy.special.xlogy(values, values).sum())
    assert fn.trace(np.diag([0.0, 1]), lambda x: np.sin(x) / x).value == pytest.approx(
        1 + np.sin(1)
    )
    assert fn.trace(np.zeros((2, 2)), lambda x: (1 - np.exp(-x)) / x).value == pytest.approx(2)


@pytest.mark.parametrize("n", [50, 200])
def test_a_singular_black_box_is_not_called_indefinite(n):
    B = scipy.sparse.random(n, n, density=2 / n, format="csr", random_state=1)
    W = B + B.T
    L = scipy.sparse.diags_array(W @ np.ones(n)) - W
    b = np.random.default_rng(0).standard_normal(n)
    with pytest.warns(fn.ConvergenceWarning, match="singular"):
        fn.solve(fn.Operator(lambda x: L @ x, n), b, rng=0)
