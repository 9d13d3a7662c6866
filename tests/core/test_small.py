import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from support import orthogonal

from funnystrom_core import axes, small, tall


@pytest.mark.parametrize("n", [1, 2, 17, 150])
def test_a_tridiagonal_form_gives_its_values_and_later_its_vectors(n):
    values, Q = np.linspace(3, 1, n), orthogonal(n)
    form = axes.tridiagonalize(np.tril(Q * values @ Q.T))
    assert_allclose(form.values(), values, rtol=1e-13)
    assert_allclose(np.abs(Q.T @ axes.eigenpairs(form)[1]), np.eye(n), atol=1e-11)


@pytest.mark.parametrize("sizes", [[1] * 20, [3, 1, 9, 2, 16]])
def test_a_matrix_in_separate_blocks_is_reduced_too(sizes):
    rng = np.random.default_rng(0)
    A = scipy.linalg.block_diag(*(X @ X.T for X in (rng.random((k, k)) for k in sizes)), 0)
    values, vectors = axes.eigenpairs(axes.tridiagonalize(A))
    assert_allclose(vectors * values @ vectors.T, A, atol=1e-14 * values[0])
    assert_allclose(vectors.T @ vectors, np.eye(len(A)), atol=1e-14)


@pytest.mark.parametrize("decades", [1, 7])
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("k", [12, 150])
def test_principal_axes_are_the_svd(decades, mixed, k):
    B = np.random.default_rng(0).standard_normal((30 * k, k))
    mix = orthogonal(k) * np.linspace(1, 5, k) if mixed else None
    B = B if mixed else B * np.logspace(0, -decades, k)
    errors = np.linspace(1, 2, k)
    values, rotation, value_errors = axes.principal_axes(B.T @ B, mix, errors, 100, 1e-6)
    U, sigma, Zt = np.linalg.svd(B @ mix if mixed else B, full_matrices=False)
    assert_allclose(np.sqrt(values), sigma, rtol=1e-9)
    assert_allclose(np.abs(U.T @ B @ rotation), np.eye(k), atol=1e-9)
    assert_allclose(value_errors, Zt**2 @ errors)


@pytest.mark.parametrize("k", [10, 64, 101])
def test_the_core_is_exact_for_symmetric_a_and_measures_asymmetry(k):
    rng = np.random.default_rng(k)
    X, A = rng.standard_normal((300, k)), rng.standard_normal((300, 300))
    assert_allclose(tall.core(X, (A + A.T) @ X), X.T @ (A + A.T) @ X, atol=1e-9)
    skew = small.symmetrize(tall.core(X, A @ X))[2]
    assert skew == pytest.approx(np.linalg.norm(X.T @ (A - A.T) @ X) / 2, rel=0.15)


@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize("n", [1, 33, 70])
def test_symmetrize_measures_both_parts_at_any_scale(n, scale):
    A = np.random.default_rng(n).standard_normal((n, n))
    symmetric, whole, skew = small.symmetrize(A * scale)
    assert_allclose(symmetric / scale, (A + A.T) / 2, atol=1e-15)
    assert_allclose([whole / scale, skew / scale], np.linalg.norm([A, (A - A.T) / 2], axis=(1, 2)))
