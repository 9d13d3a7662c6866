"""LAPACK's workspaces, with the longest that it can index lowered to suit small matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funnystrom as fn
from funnystrom_core import spectra

N = 200
RNG = np.random.default_rng(0)
SQUARE = RNG.standard_normal((N, N))
BASIS = np.linalg.qr(SQUARE)[0]
SPECTRA = {
    "spread": np.linspace(1, -1, N),
    "graded": np.logspace(0, -20, N),
    "repeated": np.repeat([1.0, 0.0], N // 2),
}


@pytest.fixture
def short_workspace(monkeypatch):
    """Too short for any N² entries. Asking LAPACK for more raises OverflowError."""
    monkeypatch.setattr(spectra, "LONGEST_WORKSPACE", N * N - 1)


def assert_factors(matrix, left, values, right):
    assert_allclose(left * values @ right.T, matrix, rtol=0, atol=1e-12)
    assert_allclose(left.T @ left, np.eye(N), rtol=0, atol=1e-12)
    assert_allclose(right.T @ right, np.eye(N), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("workspace", "order"),
    [
        (spectra.svd_workspace, 23_153),
        (lambda n: spectra.eigh_workspace(n, True), 32_751),
        (spectra.tridiagonal_workspace, 46_339),
    ],
)
def test_lengths_pass_32_bits_at_the_documented_orders_without_wrapping(workspace, order):
    assert workspace(order - 1) < 2**31 <= workspace(order)
    assert workspace(10**6) > 10**12


def test_the_longest_workspace_is_the_largest_integer():
    assert spectra.LONGEST_WORKSPACE in (2**31 - 1, 2**63 - 1)


@pytest.mark.usefixtures("short_workspace")
@pytest.mark.parametrize("name", SPECTRA)
class TestWithAShortWorkspace:
    def test_svd(self, name):
        matrix = BASIS * SPECTRA[name] @ BASIS
        W, sigma, Zt = spectra.svd(matrix)
        assert_allclose(sigma, np.sort(abs(SPECTRA[name]))[::-1], rtol=0, atol=1e-13)
        assert_factors(matrix, W, sigma, Zt.T)

    def test_eigh_reads_the_lower_triangle(self, name):
        matrix = BASIS * SPECTRA[name] @ BASIS.T
        values, vectors = spectra.eigh(np.tril(matrix))
        assert_allclose(values, SPECTRA[name], rtol=0, atol=1e-13)
        assert_factors(matrix, vectors, values, vectors)
        assert_allclose(spectra.eigh(matrix, False)[0], values, rtol=0, atol=1e-13)

    def test_the_tridiagonal_stage(self, name):
        matrix = BASIS * SPECTRA[name] @ BASIS.T
        form = spectra.TridiagonalForm(matrix)
        values, vectors = form.eigenpairs()
        vectors = form.basis() @ vectors
        assert_allclose(values, SPECTRA[name], rtol=0, atol=1e-13)
        assert_factors(matrix, vectors, values, vectors)


@pytest.mark.usefixtures("short_workspace")
def test_a_whole_call_needs_no_long_workspace():
    values = np.logspace(0, -6, N)
    result = fn.nystrom(BASIS * values @ BASIS.T, N, method="gaussian", q=2, rng=0)
    assert_allclose(result.eigenvalues, values, rtol=1e-6)


@pytest.mark.parametrize(
    "call", [spectra.svd, spectra.eigh, lambda a: spectra.eigh_tridiagonal(a[0], a[1])]
)
def test_a_workspace_that_lapack_cannot_index_never_reaches_it(monkeypatch, call):
    monkeypatch.setattr(spectra, "LONGEST_WORKSPACE", N)
    with pytest.raises(OverflowError, match="LAPACK cannot index a workspace of"):
        call(SQUARE)
