"""Corners of the public calls: exact preconditioners, singular matrices, and the ends of ranges."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator
from support import Counted, laplacian, warned

import funnystrom as fn


def chain(n, dtype=np.float64):
    bands = scipy.sparse.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return bands.tocsr().astype(dtype)


def of_rank_five(n=100):
    Z = np.random.default_rng(0).standard_normal((n, 5))
    return Z @ Z.T


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_lanczos_stops_where_the_preconditioner_is_exact(dtype):
    A, shift = chain(40, dtype), np.geomspace(0.01, 10, 40)
    F = fn.factorize(A, shift=shift, method="nystrom", rng=0)

    def watch(products):
        assert products <= 2000

    draws = F.sample(200, precision=True, progress=watch)
    S = A.toarray() + np.diag(shift)
    assert_allclose(np.mean(draws @ S * draws), 1, atol=0.1)


def test_a_factor_of_float32_still_preconditions_after_a_tight_question():
    A = chain(3000, np.float32)
    F = fn.factorize(A, method="cholesky", rng=0)
    F.logdet(rtol=1e-9)
    estimate = F.inverse_trace(aslinearoperator(A), max_matvecs=100, rng=0)
    assert estimate.interval[0] <= 3000 <= estimate.interval[1]


@pytest.mark.parametrize("method", ["jacobi", "nystrom"])
def test_the_inverse_trace_of_a_singular_matrix_has_no_finite_interval(method):
    F = fn.factorize(of_rank_five(), method=method, rng=0)
    with pytest.warns(fn.ConvergenceWarning, match="singular") as caught:
        estimate = F.inverse_trace(np.eye(100))
    assert estimate.interval[1] == np.inf
    assert len(caught) == 1


def test_forms_of_a_singular_matrix_get_one_warning():
    F = fn.factorize(of_rank_five(), method="nystrom", rng=0)
    with pytest.warns(fn.ConvergenceWarning, match="singular") as caught:
        F.inverse_forms(np.ones(100))
    assert len(caught) == 1


def test_a_singular_precision_is_refused_by_its_factor():
    with pytest.raises(ValueError, match="singular"):
        fn.factorize(of_rank_five(), method="cholesky").sample(2, precision=True)


def test_a_budget_too_small_for_any_probe_still_gives_a_vector():
    with pytest.warns(fn.ConvergenceWarning, match="max_matvecs=1"):
        estimate = fn.leverage_scores(chain(3000), 1.0, max_matvecs=1, rng=0)
    assert estimate.value.shape == estimate.interval[0].shape == (3000,)
    assert not fn.leverage_scores(chain(3000), 1.0, rtol=0, max_matvecs=1, rng=0).converged


def test_a_vector_that_overflows_float32_has_not_converged():
    F = fn.factorize(chain(100, np.float32))
    with pytest.warns(fn.ConvergenceWarning, match="not finite in float32"):
        assert not F.inverse_forms(np.full(100, 1e20)).converged


@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, scipy.sparse.csc_array])
def test_a_sum_with_an_asymmetric_term_multiplies_as_written(kind):
    K, M, x = fn.Kernel(np.arange(20.0)), np.triu(np.ones((20, 20))), np.arange(20.0)
    total = K + kind(M)
    assert_allclose(total @ x, K @ x + M @ x)
    assert_allclose(total.T @ x, K @ x + M.T @ x)


def test_vecchia_draws_from_a_squared_operator_in_few_steps():
    L = laplacian(48)[0]
    counts = []
    fn.factorize(L @ L, shift=0.1, method="vecchia").sample(
        1, precision=True, progress=counts.append
    )
    assert counts[-1] < 200


def test_variances_of_a_black_box_are_never_negative():
    A = laplacian(40, 0.01)[0]
    found, _ = warned(fn.factorize(Counted(A), rng=0).inverse_diagonal, max_matvecs=1500)
    assert found.value.min() >= 0
    assert found.interval[0].min() >= 0
