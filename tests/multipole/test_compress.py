"""Compressed products against scikit-learn's dense matrices."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from point_cases import LAYOUTS, ORDERS, dense, points
from sklearn.gaussian_process import kernels
from support import distance, holds

import funnystrom as fn
from funnystrom._matrices import as_matrix
from funnystrom._multipole import tree
from funnystrom_core import dispatch

N = 3000
BLOCK = np.random.default_rng(1).standard_normal((N, 20))


@pytest.fixture
def _deep_trees(monkeypatch):
    """Small boxes, so that a few hundred points make several levels."""
    monkeypatch.setattr(tree, "_LEAST_SPLIT", 4)
    monkeypatch.setattr(tree, "_ENTRIES_PER_TRANSFER", 0.002)
    monkeypatch.setattr(tree, "_SPLIT_FROM", dict.fromkeys([1, 2, 3], 0.1))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(("d", "rtol"), [(1, 1e-11), (2, 1e-7), (3, 1e-3)])
def test_a_product_meets_its_tolerance(layout, d, rtol):
    X = points(layout, N, d)
    C = fn.Kernel(X, "matern32", lengthscale=0.1).compress(rtol)
    assert distance(C @ BLOCK, dense(X, "matern32", 0.1) @ BLOCK) <= rtol


@pytest.mark.usefixtures("_deep_trees")
def test_the_bounds_on_the_error_hold():
    @settings(max_examples=40, derandomize=True, deadline=None)
    @given(
        st.sampled_from(LAYOUTS),
        st.sampled_from(list(ORDERS)),
        st.sampled_from([(1, 1e-11), (1, 1e-5), (2, 1e-9), (2, 1e-4), (3, 1e-3)]),
        st.floats(-3, 1),
        st.integers(1, 400),
    )
    def check(layout, kind, accuracy, exponent, n):
        (d, tolerance), lengthscale = accuracy, 10**exponent
        X = points(layout, max(n, 8), d)[-n:]
        exact = as_matrix(fn.Kernel(X, kind, lengthscale=lengthscale))
        C = exact.compressed(tolerance)
        found = C.multiply(np.eye(len(X)))
        E, rounding = found - dense(X, kind, lengthscale), 1e-12 * len(X)
        assert_allclose(found, found.T, rtol=0, atol=1e-13)
        assert np.abs(E).max() <= 10 * tolerance
        assert np.linalg.norm(E, 2) <= C.perturbation.norm + rounding
        assert np.linalg.norm(E) <= C.perturbation.frobenius + rounding

    check()


@pytest.mark.parametrize("layout", ["uniform", "clustered", "repeated"])
def test_the_exact_blocks_grow_in_proportion_to_n(layout):
    def entries(n):
        C = as_matrix(fn.Kernel(points(layout, n, 2), "matern12", lengthscale=0.1)).compressed(1e-5)
        return sum(float(part[:, 1] @ part[:, 3]) for part in C._multipole._blocks)

    assert entries(64_000) < 8 * entries(16_000) < 16_000**2


def test_the_threads_and_the_instruction_sets_agree():
    C = fn.Kernel(points("uniform", N, 2), "matern12", lengthscale=0.1).compress(1e-4)
    both = C @ BLOCK
    with fn.threads(1):
        assert_array_equal(C @ BLOCK, both)
    active = dispatch.current()
    try:
        for name in dispatch.supported():
            dispatch.select(name)
            assert_allclose(C @ BLOCK, both, rtol=0, atol=1e-11)
    finally:
        dispatch.select(active)


def test_sums_and_noise_are_kept():
    X = points("uniform", N, 2)
    k = 3 * kernels.RBF([0.3, 0.1]) + kernels.Matern(0.05, nu=0.5) + kernels.WhiteKernel(0.2)
    C = fn.Kernel(X, k).compress(1e-6)
    assert distance(C @ BLOCK, k(X) @ BLOCK) <= 1e-6
    assert distance((2 * C) @ BLOCK[:, 0], 2 * k(X) @ BLOCK[:, 0]) <= 1e-6
    assert_allclose(C.diagonal(), 4.2)


def test_float32_stays_and_a_pickle_gives_the_same_bits():
    X = points("uniform", N, 2).astype("f4")
    C = fn.Kernel(X, "matern32", lengthscale=0.1).compress(1e-4)
    found = C @ BLOCK
    assert found.dtype == np.float32
    assert distance(found, dense(X.astype(float), "matern32", 0.1) @ BLOCK) <= 1e-4
    assert_array_equal(pickle.loads(pickle.dumps(C)) @ BLOCK, found)


def test_an_accuracy_beyond_interpolation_gives_exact_products():
    X = points("uniform", N, 3)
    C = fn.Kernel(X, "matern12", lengthscale=0.3).compress(1e-12)
    assert distance(C @ BLOCK, dense(X, "matern12", 0.3) @ BLOCK) <= 1e-12


@pytest.mark.parametrize("method", ["gaussian", "krylov"])
def test_a_sketch_of_a_coarse_compression_keeps_its_bounds(method):
    X = points("uniform", N, 2)
    C = fn.Kernel(X, lengthscale=0.5).compress(1e-4)
    truth = np.log1p(np.linalg.eigvalsh(dense(X, "rbf", 0.5)).clip(0)).sum()
    found = fn.funnystrom(C, fn.log1p, 80, method=method, rng=0)
    low, high = found.trace_bounds()
    assert low <= truth <= high
    assert found.trace() == pytest.approx(truth, rel=0.05)


def test_calls_with_a_tolerance_answer_for_the_exact_kernel():
    X = points("uniform", 1500, 2)
    C, S = fn.Kernel(X, lengthscale=0.5).compress(1e-2), dense(X, "rbf", 0.5) + 1e-3 * np.eye(1500)
    assert holds(fn.logdet(C, shift=1e-3, rtol=1e-6, rng=0), np.linalg.slogdet(S)[1])
    assert distance(S @ fn.solve(C, BLOCK[:1500, 0], shift=1e-3, rng=0), BLOCK[:1500, 0]) <= 1e-8


def test_what_cannot_be_compressed_says_why():
    with pytest.raises(ValueError, match="1 to 3 dimensions, not 4"):
        fn.Kernel(points("uniform", 9, 4)).compress()
    with pytest.raises(ValueError, match="built-in kind"):
        fn.Kernel(points("uniform", 9, 2), kernels.DotProduct()).compress()
    with pytest.raises(ValueError, match="rtol"):
        fn.Kernel(points("uniform", 9, 2)).compress(0)
