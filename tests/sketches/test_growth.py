"""Sketches by columns: bounds from their residual, the rank that they take, and what they skip."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import rbf

import funnystrom as fn
from funnystrom._estimators.bounds import trace_bounds
from funnystrom._matrices import as_matrix
from funnystrom._sketches.enclosure import Enclosure
from funnystrom._sketches.pivoted import Pivoted

POINTS = np.random.default_rng(0).standard_t(4, (1500, 3))


def pivoted(A, rank, seed=0):
    """A as a `Matrix`, and its Â."""
    sketch = Pivoted(as_matrix(A), seed)
    sketch.grow(rank)
    return sketch.A, sketch.look()


@given(
    st.integers(0, 2**32),
    st.integers(1, 59),
    st.floats(0, 12),
    st.sampled_from([0.0, 1e-6, 1.0]),
    st.sampled_from([fn.sqrt, fn.log1p, fn.ridge(1e-3), fn.power(0.1)]),
    st.sampled_from("fd"),
)
def test_the_diagonal_of_the_residual_bounds_the_trace(seed, rank, decades, coupling, f, dtype):
    """Without coupling the bound is sharp, so only its allowance for rounding keeps it true."""
    rng = np.random.default_rng(seed)
    X = (np.eye(60) + coupling * rng.standard_normal((60, 60))) * np.logspace(0, -decades / 2, 60)
    low, high = trace_bounds(*pivoted((X.T @ X).astype(dtype), rank, seed), f)
    assert low <= f(np.linalg.svd(X, compute_uv=False) ** 2).sum() <= high


def test_an_uneven_residual_gives_a_narrower_bound_than_its_trace():
    A = np.diag(1 / np.arange(1.0, 501) ** 2)
    matrix, low_rank = pivoted(A, 20)
    truth = np.sqrt(A).sum()
    even = Enclosure.of(500, low_rank.eigenpairs, A.trace(), 2e-16).apply(fn.sqrt).bounds()[1]
    assert trace_bounds(matrix, low_rank, fn.sqrt)[1] == pytest.approx(truth, rel=1e-5)
    assert even > 1.1 * truth


@pytest.mark.parametrize("rtol", [0.1, 0.03, 0.01])
def test_a_tolerance_takes_little_more_rank_than_its_bound_needs(rtol):
    K = fn.Kernel(POINTS, lengthscale=2)
    found = fn.funnystrom(K, fn.sqrt, rtol=rtol, rng=0)
    low, high = found.trace_bounds()
    assert high - low <= rtol * high
    low, high = fn.funnystrom(K, fn.sqrt, int(0.88 * found.matvecs), rng=0).trace_bounds()
    assert high - low > rtol * high


@pytest.mark.parametrize(
    ("fault", "words"), [(np.nan, "NaN"), (np.inf, "infinite"), (0.5, "not symmetric")]
)
@pytest.mark.parametrize(
    ("lengthscale", "f", "rtol", "method"),
    [
        (20, fn.log1p, 0.01, "pivoted"),
        (1, fn.log1p, 0.01, "pivoted+lanczos"),
        (1, fn.ridge(1), 0.03, "pivoted+lanczos"),
    ],
)
def test_a_fault_in_an_entry_that_pivoting_never_reads_is_found(
    fault, words, lengthscale, f, rtol, method
):
    A = rbf(POINTS, lengthscale)
    A[:2] *= 1e-4
    A[:, :2] *= 1e-4
    assert fn.trace(A, f, rtol=rtol, rng=0).method == method
    A[0, 1] = fault
    with pytest.raises(ValueError, match=words):
        fn.trace(A, f, rtol=rtol, rng=0)


@pytest.mark.parametrize("diagonal", [1e-3, 0.03])
def test_an_entry_without_a_mirror_image_is_refused_in_rows_that_hold_nothing_else(diagonal):
    """The sketch does not reach them. With the larger diagonal, either triangle is definite."""
    A = rbf(np.random.default_rng(0).standard_normal((1500, 2)), 1)
    A[-2:] = A[:, -2:] = 0
    A[-2:, -2:] = [[diagonal, 0], [0.02, diagonal]]
    for seed in range(20):
        with pytest.raises(ValueError, match="not symmetric"):
            fn.logdet(A, shift=0.1, rtol=1e-4, rng=seed)


def test_a_fault_beyond_the_rows_that_a_sparse_sketch_reaches_is_found_at_every_seed():
    scale = scipy.sparse.diags_array(5 / np.arange(1.0, 20_001) ** 0.8)
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=scale.shape)
    A = scipy.sparse.lil_array(scale @ line @ scale)
    options = {"rtol": 0.05, "max_matvecs": 5000}  # a budget below n rules out the band
    assert fn.effective_dimension(A, 0.1, rng=0, **options).method.endswith("+lanczos")
    A[15_000, 19_000] = 0.5
    A = A.tocsr()
    for seed in range(20):
        with pytest.raises(ValueError, match="not symmetric"):
            fn.effective_dimension(A, 0.1, rng=seed, **options)


def test_a_budget_keeps_enough_back_for_probes_where_the_bounds_are_nearly_met():
    K = fn.Kernel(np.random.default_rng(5).standard_normal((1500, 2)), "matern32", lengthscale=2)
    with warnings.catch_warnings(action="ignore", category=fn.ConvergenceWarning):
        runs = [
            fn.effective_dimension(K, 0.01, atol=10, rtol=0, max_matvecs=200, rng=seed)
            for seed in range(20)
        ]
    assert sum(each.converged for each in runs) >= 14
