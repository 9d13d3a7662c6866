"""Inputs on which an answer could be wrong in silence. Each has its right value from elsewhere."""

import math
import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse
import scipy.spatial
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels
from support import Counted, distance, graph_laplacian, holds, rbf, warned

import funnystrom as fn


def with_penalty(penalty, dtype, n=5000):
    values = np.append(penalty, np.linspace(1, 2, n - 1)).astype(dtype)
    return scipy.sparse.diags_array(values).tocsr(), values.astype(float)


@pytest.mark.parametrize(("penalty", "dtype"), [(1e6, "f4"), (1e9, "f4"), (1e16, "f8")])
@pytest.mark.parametrize("form", [lambda A: A, Counted], ids=["stored", "black box"])
@pytest.mark.parametrize("call", [fn.diagonal, fn.trace])
def test_rounding_beside_a_huge_entry_is_in_the_interval(penalty, dtype, form, call):
    A, values = with_penalty(penalty, dtype)
    truth = np.log1p(values) if call is fn.diagonal else np.log1p(values).sum()
    found, warning = warned(call, form(A), fn.log1p, max_matvecs=4999, rng=0)
    assert np.mean(holds(found, truth)) > 0.95
    assert distance(found.value, truth) <= 1e-2 if found.converged else "rounding" in warning
    assert found.converged or form is Counted or dtype == "f8"


@pytest.mark.parametrize(("penalty", "dtype"), [(1e6, "f4"), (1e16, "f8")])
def test_rounding_beside_a_huge_entry_is_never_silent_in_a_vector(penalty, dtype):
    A, values = with_penalty(penalty, dtype, 13_000)
    found, warning = warned(fn.funm_multiply, A, fn.log1p, np.ones(13_000), rtol=1e-3)
    assert distance(found, np.log1p(values)) <= 1e-3 if dtype == "f4" else "rounding" in warning


def test_unscaled_columns_of_a_gram_matrix_cost_no_accuracy():
    X = np.random.default_rng(0).standard_normal((1500, 500)).astype("f4") / 50
    X[:, 0] *= 1e4
    _, sigma, Vt = np.linalg.svd(X.astype(float), full_matrices=False)
    found = fn.diagonal(fn.Gram(X), fn.log1p, rng=0)
    assert distance(found.value, np.log1p(sigma**2) @ Vt**2) <= 1e-2


@cache
def smooth_kernel():
    return rbf(np.random.default_rng(0).standard_normal((1500, 2)))


CALLS = {
    "logdet": lambda A: fn.logdet(A, shift=0.1, rng=0),
    "trace": fn.trace,
    "diagonal": lambda A: fn.diagonal(A, fn.log1p, rng=0),
    "sample": lambda A: fn.sample(A, 2, rng=0),
    "solve": lambda A: fn.solve(A, np.ones(A.shape[0]), shift=0.1, rng=0),
    "multiply": lambda A: fn.funm_multiply(A, fn.log1p, np.ones(A.shape[0])),
    "nystrom rtol": lambda A: fn.nystrom(A, rtol=1e-2, rng=0),
    "nystrom rank": lambda A: fn.nystrom(A, 10, rng=0),
    "funnystrompp": lambda A: fn.funnystrompp(A, fn.log1p, 10, 4, steps=2, rng=0),
    "factorize": lambda A: fn.factorize(A, shift=0.1, rng=0),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@every_call
@pytest.mark.parametrize("entry", [99, -1.5])
@pytest.mark.parametrize("hiding", ["trace", "penalty", "units"])
def test_one_bad_entry_is_refused(call, entry, hiding):
    A = smooth_kernel().copy()
    if hiding == "penalty":
        A[np.arange(100, 400), np.arange(100, 400)] = 1e20
    if hiding == "units":
        A[5] *= 1e8
        A[:, 5] *= 1e8
    A[7, 1200] = A[1200, 7] = entry
    with pytest.raises(ValueError, match=r"indefinite.*A\[(7, 1200|1200, 7)\]"):
        call(A)


@pytest.mark.parametrize("form", ["sparse", "file", "dask"])
def test_one_bad_entry_is_refused_in_any_stored_form(form, tmp_path):
    A = smooth_kernel()[:600, :600].copy()
    A[20, 20], A[7, 500], A[500, 7] = 1e12, 3, 3
    np.save(tmp_path / "A.npy", A)
    given = {
        "sparse": lambda: scipy.sparse.csr_array(A),
        "file": lambda: tmp_path / "A.npy",
        "dask": lambda: pytest.importorskip("dask.array").from_array(A, 250),
    }[form]()
    for call in CALLS["nystrom rank"], CALLS["logdet"]:
        with pytest.raises(ValueError, match="indefinite"):
            call(given)


@pytest.mark.parametrize("call", ["logdet", "sample", "nystrom rtol"])
def test_a_bad_entry_within_its_diagonals_bound_is_refused_by_the_residual(call):
    A = smooth_kernel().copy()
    j = int(A[7].argmin())
    A[7, j] = A[j, 7] = 0.9
    with pytest.raises(ValueError, match="indefinite"):
        fn.nystrom(A, rtol=1e-4, rng=0) if call == "nystrom rtol" else CALLS[call](A)


def random_walk(n=3000):
    """The Delaunay graph of random points, with rows that sum to 1, and its degrees."""
    triangles = scipy.spatial.Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    W = scipy.sparse.csr_array((np.ones(len(ends[0])), ends), (n, n))
    W = ((W + W.T) > 0).astype(float)
    return W / W.sum(axis=1)[:, None], W.sum(axis=1)


@every_call
@pytest.mark.parametrize("size", [1e-3, 1e-8])
def test_an_asymmetry_that_the_diagonal_hides_is_refused(call, size):
    W, _ = random_walk(1000)
    A = scipy.sparse.csr_array(scipy.sparse.eye_array(1000) - size * W)
    for given in A, A.toarray():
        with pytest.raises(ValueError, match=r"not symmetric.*D\^½·A·D\^−½"):
            call(given)


def test_the_remedy_for_scaled_rows_works():
    W, degrees = random_walk(1000)
    A = scipy.sparse.csr_array(scipy.sparse.eye_array(1000) - 1e-3 * W)
    root = scipy.sparse.diags_array(degrees**0.5), scipy.sparse.diags_array(degrees**-0.5)
    assert holds(fn.logdet(root[0] @ A @ root[1], rng=0), np.linalg.slogdet(A.toarray())[1])


@pytest.mark.parametrize("size", [2, 3])
def test_the_probes_grow_with_the_confidence(size):
    """All of eight sign probes agree on such a block once in 128 seeds, or once in 10."""
    block = np.eye(size) - (1 - 1e-6) / size
    line = scipy.sparse.diags_array([-0.2, 1.4, -0.2], offsets=[-1, 0, 1], shape=(3000, 3000))
    A = scipy.sparse.block_diag([block, line], "csr")
    modes = 1.4 - 0.4 * np.cos(np.arange(1, 3001) * np.pi / 3001)
    truth = np.trace(np.linalg.inv(block)) + np.sum(1 / modes)
    options = {"confidence": 0.999, "max_matvecs": 700}
    runs = [warned(fn.trace, A, fn.power(-1), rng=seed, **options)[0] for seed in range(120)]
    assert min(run.probes for run in runs) >= 12
    assert sum(not holds(run, truth) for run in runs) <= 1


def test_probes_that_one_eigenvalue_skews_get_a_wider_interval():
    A, values = graph_laplacian(12, 3)
    truth = np.log(values + 1e-12).sum()
    assert truth == pytest.approx(2667.86, abs=0.01)
    runs = [warned(fn.logdet, A, shift=1e-12, max_matvecs=1700, rng=seed)[0] for seed in range(100)]
    assert sum(holds(run, truth) for run in runs) >= 92


@pytest.mark.parametrize("low", [1.0, 2.71, 6.2])
def test_a_function_that_hides_between_the_nodes_is_seen(low):
    A, values = graph_laplacian(128, 2)

    def window(x):
        return 1.0 * ((low < x) & (x < low + 0.05))

    found, _ = warned(fn.trace, A, window, atol=20, rtol=0, max_matvecs=3000, rng=0)
    assert holds(found, window(values).sum())
    _, warning = warned(fn.diagonal, A, window, atol=0.1, rtol=0, max_matvecs=1000, rng=0)
    assert warning


def test_a_function_that_hides_between_the_nodes_is_seen_in_a_vector():
    values = np.linspace(0, 8, 700)
    found = fn.funm_multiply(np.diag(values), lambda x: 1.0 * (abs(x - 1.03) < 0.02), np.ones(700))
    assert_allclose(found, abs(values - 1.03) < 0.02, atol=1e-8)


@pytest.mark.parametrize(
    "k",
    [
        kernels.RBF() + kernels.WhiteKernel(0.5),
        2 * (kernels.Matern(nu=0.7) + kernels.WhiteKernel(0.25)),
        (kernels.RBF() + kernels.WhiteKernel(0.5)) * kernels.DotProduct(),
        (kernels.RBF() + kernels.WhiteKernel(0.5)) ** 2,
        kernels.WhiteKernel(0.5),
    ],
    ids=str,
)
def test_a_kernel_keeps_its_white_noise(k):
    X = np.random.default_rng(0).standard_normal((200, 2)).repeat([2] + [1] * 199, axis=0)
    K, wanted = fn.Kernel(X, k), k(X)
    assert_allclose(K @ np.eye(201), wanted, atol=1e-12)
    assert fn.trace(K).value == pytest.approx(wanted.trace())
    assert holds(fn.logdet(K, rng=0), math.fsum(np.log(np.linalg.eigvalsh(wanted))))
    assert fn.nystrom(K, 201, method="pivoted", rng=0).trace() == pytest.approx(wanted.trace())


def test_a_default_rtol_that_overrules_atol_says_so():
    K = fn.Kernel(np.random.default_rng(0).standard_normal((3000, 3)))
    with pytest.warns(fn.ConvergenceWarning, match="rtol=0.01.*set rtol=0"):
        assert fn.logdet(K, shift=0.15, atol=0.5, rng=0).converged
    with warnings.catch_warnings(action="error"):
        fn.logdet(K, shift=0.15, atol=0.5, rtol=0.01, rng=0)
        assert np.ptp(fn.logdet(K, shift=0.15, atol=0.5, rtol=0, rng=0).interval) <= 1
