"""Vector shifts, multiples and sums, a kernel's entries, and what an `Estimate` says."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from scipy.spatial.distance import cdist
from support import Counted, chain, distance, exact, holds, laplacian, rbf

import funnystrom as fn
from funnystrom._matrices import as_matrix
from funnystrom._preconditioners import Preconditioner

N = 400
SURE = 0.9999  # the confidence of intervals that a test expects to hold
POINTS = np.random.default_rng(0).uniform(0, 8, (N, 2))
NEW_POINTS = np.random.default_rng(1).uniform(-2, 10, (37, 2))
NOISE = np.random.default_rng(2).uniform(0.05, 3, N)
B = np.random.default_rng(3).standard_normal((N, 3))
MESH = laplacian(20)[0]

PROFILES = {
    "rbf": lambda r: np.exp(-(r**2) / 2),
    "matern12": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


# A vector of shifts.


@pytest.fixture(params=["dense", "sparse", "kernel", "black box"])
def shifted(request):
    """A matrix, and A + diag(NOISE) as an array."""
    array = MESH.toarray() if request.param == "sparse" else rbf(POINTS)
    kinds = {"sparse": MESH, "kernel": fn.Kernel(POINTS), "black box": Counted(array)}
    return kinds.get(request.param, array), array + np.diag(NOISE)


# A budget below n rules out the exact routes, and the tight tolerance all the others.
both_routes = pytest.mark.parametrize(
    ("goal", "accuracy"),
    [({"rtol": 0, "max_matvecs": N - 1}, 0.25), ({"rtol": 1e-7}, 1e-7)],
    ids=["iterative", "exact"],
)
functions = pytest.mark.parametrize(
    ("f", "reference"),
    [(fn.sqrt, np.sqrt), (fn.power(-1), np.reciprocal), (fn.ridge(2.0), lambda x: x / (x + 2))],
    ids=["sqrt", "inverse", "ridge"],
)


@both_routes
def test_logdet_with_a_vector_shift(shifted, goal, accuracy):
    A, S = shifted
    truth = np.linalg.slogdet(S)[1]
    estimate = fn.logdet(A, shift=NOISE, confidence=SURE, rng=0, **goal)
    assert holds(estimate, truth)
    assert estimate.value == pytest.approx(truth, rel=accuracy)


@both_routes
@functions
def test_trace_with_a_vector_shift(shifted, f, reference, goal, accuracy):
    A, S = shifted
    truth = reference(np.linalg.eigvalsh(S)).sum()
    estimate = fn.trace(A, f, shift=NOISE, confidence=SURE, rng=0, **goal)
    assert holds(estimate, truth)
    assert estimate.value == pytest.approx(truth, rel=accuracy)


@both_routes
@functions
def test_diagonal_with_a_vector_shift(shifted, f, reference, goal, accuracy):
    A, S = shifted
    truth = np.diag(exact(S, reference))
    estimate = fn.diagonal(A, f, shift=NOISE, confidence=SURE, rng=0, **goal)
    assert holds(estimate, truth).mean() >= 0.99
    assert distance(estimate.value, truth) <= accuracy


def test_the_plain_trace_and_diagonal_count_the_shift(shifted):
    A, S = shifted
    assert fn.trace(A, shift=NOISE, rtol=1e-8, rng=0).value == pytest.approx(np.trace(S), rel=1e-8)
    assert distance(fn.diagonal(A, shift=NOISE, rtol=1e-8, rng=0).value, np.diag(S)) <= 1e-8


@pytest.mark.parametrize("shift", [NOISE, NOISE * (np.arange(N) > 0)], ids=["positive", "a zero"])
def test_solves_with_a_vector_shift(shifted, shift):
    A, S = shifted
    S = S + np.diag(shift - NOISE)
    assert distance(S @ fn.solve(A, B, shift=shift, rng=0), B) <= 1e-8
    for method in ("auto", "cholesky", "nystrom"):
        assert distance(S @ fn.factorize(A, shift=shift, method=method, rng=0).solve(B), B) <= 1e-8


@pytest.mark.parametrize("precision", [False, True])
@pytest.mark.parametrize("method", [None, "nystrom"])
def test_draws_with_a_vector_shift(shifted, method, precision):
    A, S = shifted
    size = 500
    if method:
        F = fn.factorize(A, shift=NOISE, method=method, rng=0)
        draws = F.sample(size, precision=precision)
    else:
        draws = fn.sample(A, size, shift=NOISE, precision=precision, rng=0)
    root = np.linalg.cholesky(np.linalg.inv(S) if precision else S)
    variances = np.mean(np.linalg.solve(root, draws.T) ** 2, axis=1)
    assert np.abs(variances - 1).max() < 6 * np.sqrt(2 / size)
    assert variances.mean() == pytest.approx(1, abs=0.02 + 5 * np.sqrt(2 / draws.size))


@pytest.mark.parametrize(
    "call",
    [
        fn.logdet,
        fn.trace,
        fn.diagonal,
        fn.factorize,
        lambda A, shift: fn.solve(A, np.ones(3), shift=shift),
        lambda A, shift: fn.sample(A, 1, shift=shift),
    ],
    ids=["logdet", "trace", "diagonal", "factorize", "solve", "sample"],
)
@pytest.mark.parametrize("shift", [[1, 2], np.eye(3), [1, -1, 1], [1, np.nan, 1], [1, np.inf, 1]])
def test_a_bad_vector_shift_is_refused_by_name(call, shift):
    with pytest.raises(ValueError, match="shift"):
        call(np.eye(3), shift=shift)


# Multiples and sums.

COMBINATIONS = {
    "2.0 * K": lambda K, L: 2.0 * K,
    "K * 2": lambda K, L: K * 2,
    "K / 4": lambda K, L: K / 4,
    "NumPy's 2 * K": lambda K, L: np.float64(2) * K,
    "K + L": lambda K, L: K + L,
    "3 * (K + 0.5 * L)": lambda K, L: 3 * (K + 0.5 * L),
    "K + dense": lambda K, L: K + rbf(POINTS, 3.0),
    "dense + K": lambda K, L: rbf(POINTS, 3.0) + K,
    "K + sparse": lambda K, L: K + MESH,
    "sparse + K": lambda K, L: MESH + K,
    "K + diagonal": lambda K, L: K + scipy.sparse.diags_array(NOISE),
}


@pytest.fixture(params=COMBINATIONS)
def combination(request):
    """The same arithmetic on two `Kernel`s and on their arrays."""
    combine = COMBINATIONS[request.param]
    A = combine(fn.Kernel(POINTS), fn.Kernel(POINTS, "matern12"))
    return A, combine(rbf(POINTS), np.exp(-cdist(POINTS, POINTS)))


def test_a_combination_has_the_entries_of_its_parts(combination):
    A, array = combination
    assert distance(A @ B, array @ B) < 1e-12
    assert distance(A.toarray(), array) < 1e-12
    assert distance(A.diagonal(), np.diag(array)) < 1e-14
    assert A.trace() == pytest.approx(np.trace(array), rel=1e-14)


def test_a_combination_is_no_black_box(combination):
    A, array = combination
    assert not as_matrix(A).opaque
    assert as_matrix(A).entries is not None
    trace = fn.trace(A, rng=0)
    assert trace.matvecs == 0
    assert trace.value == pytest.approx(np.trace(array), rel=1e-14)
    truth = np.linalg.slogdet(array + 0.1 * np.eye(N))[1]
    assert fn.logdet(A, shift=0.1, rtol=1e-8, rng=0).value == pytest.approx(truth, rel=1e-8)


def test_a_multiple_or_a_vector_shift_leaves_a_kernel_its_pivoted_sketch():
    K = fn.Kernel(np.random.default_rng(0).uniform(0, 5, (4000, 2)))
    plain = fn.logdet(K, shift=0.1, rng=0)
    for A, shift in [(2.0 * K, 0.2), (K + K, 0.2), (K, np.linspace(0.08, 0.12, 4000))]:
        estimate = fn.logdet(A, shift=shift, rng=0)
        assert estimate.method.startswith("pivoted")
        assert estimate.matvecs <= 2 * plain.matvecs


def test_a_sum_with_a_black_box_keeps_what_both_know():
    K = fn.Kernel(POINTS)
    A = K + 2 * fn.Operator(lambda x: NOISE * x, N, trace=NOISE.sum())
    assert A.trace() == pytest.approx(N + 2 * NOISE.sum())
    assert distance(A.toarray(), rbf(POINTS) + 2 * np.diag(NOISE)) < 1e-12
    with pytest.raises(ValueError, match=r"use fn\.diagonal"):
        A.diagonal()
    with pytest.raises(ValueError, match=r"use fn\.trace"):
        (K + fn.Operator(lambda x: x, N)).trace()


def test_other_arithmetic_stays_that_of_scipy():
    K, L = fn.Kernel(POINTS), fn.Kernel(POINTS, lengthscale=3.0)
    assert distance((K * L) @ B, rbf(POINTS) @ rbf(POINTS, 3.0) @ B) < 1e-12
    assert distance(K * B, rbf(POINTS) @ B) < 1e-12
    assert distance((-2 * K) @ B, -2 * rbf(POINTS) @ B) < 1e-12
    assert distance((K - L) @ B, (rbf(POINTS) - rbf(POINTS, 3.0)) @ B) < 1e-12


def test_a_sum_of_two_sizes_is_refused():
    with pytest.raises(ValueError, match="shapes"):
        fn.Kernel(POINTS) + fn.Kernel(NEW_POINTS)


# The entries of a kernel.


@pytest.mark.parametrize("kind", [*PROFILES, "callable"])
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_diagonal_toarray_and_cross(kind, dtype, accuracy):
    profile = PROFILES.get(kind, lambda r: 1 / (1 + r**2))
    scales = np.array([0.7, 2.0])
    X, X_new = (POINTS + 100).astype(dtype), (NEW_POINTS + 100).astype(dtype)
    given = kind if kind in PROFILES else lambda P, Q: profile(cdist(P, Q))
    K = fn.Kernel(X, given, lengthscale=scales, variance=3.0)
    block = 3 * profile(cdist(X_new / scales, X / scales))
    cross = K.cross(X_new)

    assert isinstance(cross, LinearOperator)
    assert cross.shape == (37, N)
    assert K.diagonal().dtype == K.toarray().dtype == (cross @ B.astype(dtype)).dtype == dtype
    assert distance(K.diagonal(), np.full(N, 3.0)) < accuracy
    assert distance(K.toarray(), 3 * profile(cdist(X / scales, X / scales))) < accuracy
    assert distance(cross @ B, block @ B) < accuracy
    assert distance(cross @ B[:, 0], block @ B[:, 0]) < accuracy
    assert distance(cross.T @ B[:37], block.T @ B[:37]) < accuracy


def test_the_diagonal_is_the_callers_to_change():
    K = fn.Kernel(POINTS)
    K.diagonal()[:] = 7
    np.testing.assert_allclose(K.diagonal(), 1)


@pytest.mark.parametrize("compiled", [True, False])
def test_a_scikit_learn_kernel_means_k_of_X(compiled, monkeypatch):
    kernels = pytest.importorskip("sklearn.gaussian_process.kernels")
    k = 2.0 * kernels.RBF([1.0, 3.0]) + kernels.WhiteKernel(0.3)
    for nu in (0.5, 1.5, 2.5, np.inf):
        k += 0.5 * kernels.Matern(2.0, nu=nu)
    if not compiled:
        k += kernels.DotProduct() * kernels.RationalQuadratic()
    array, block = k(POINTS), k(NEW_POINTS, POINTS)
    if compiled:  # so that the compiled tiles are the only way
        monkeypatch.setattr(kernels.RBF, "__call__", None)
        monkeypatch.setattr(kernels.Matern, "__call__", None)
    K = fn.Kernel(POINTS, k)
    assert distance(K @ B, array @ B) < 1e-12
    assert distance(K.toarray(), array) < 1e-12
    assert distance(K.diagonal(), np.diag(array)) < 1e-12
    assert distance(K.cross(NEW_POINTS) @ B, block @ B) < 1e-12
    assert fn.logdet(K, rtol=1e-8).value == pytest.approx(np.linalg.slogdet(array)[1], rel=1e-8)


@pytest.mark.parametrize("X_new", [np.ones((4, 3)), np.ones((0, 2)), [[0.0, np.nan]]])
def test_cross_refuses_bad_points(X_new):
    with pytest.raises(ValueError, match="X_new"):
        fn.Kernel(POINTS).cross(X_new)


# A user's preconditioner.


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator, Counted])
def test_solve_uses_the_given_preconditioner_and_no_other(wrap, monkeypatch):
    monkeypatch.setattr(Preconditioner, "__init__", None)
    S = rbf(POINTS) + np.diag(NOISE)
    A = Counted(rbf(POINTS))
    X = fn.solve(A, B, shift=NOISE, preconditioner=wrap(np.linalg.inv(S)))
    assert distance(S @ X, B) <= 1e-8
    assert A.products <= 10 * B.shape[1]  # plain CG takes some fifty steps


def test_a_poor_preconditioner_is_corrected():
    M = Counted(scipy.sparse.diags_array(NOISE))
    assert distance(MESH @ fn.solve(MESH, B, preconditioner=M), B) <= 1e-8
    assert M.products > 30


@pytest.mark.parametrize(
    "M",
    [np.eye(3), -np.eye(N), np.full((N, N), np.nan), np.zeros((N, N))],
    ids=["too small", "negative", "NaN", "zero"],
)
def test_a_bad_preconditioner_is_refused(M):
    with pytest.raises(ValueError, match="preconditioner"):
        fn.solve(MESH, B, preconditioner=M)


# What an estimate says.


def test_the_parts_of_a_sampled_error_add_up_to_the_half_width():
    estimate = fn.trace(laplacian(60, shift=0.1)[0], fn.sqrt, rtol=1e-3, rng=0)
    parts = estimate.sampling, estimate.quadrature, estimate.rounding
    assert estimate.method == "lanczos"
    assert sum(parts) == pytest.approx(np.ptp(estimate.interval) / 2)
    assert estimate.sampling > 1000 * estimate.rounding > 0
    assert estimate.quadrature > 0
    by_probes = estimate.matvecs - estimate.rank
    assert 2 <= estimate.probes < by_probes <= estimate.probes * (estimate.steps + 1)


def test_a_sketch_is_reported_as_rank():
    A = Counted(rbf(POINTS, 2.0))
    estimate = fn.logdet(A, shift=1.0, rtol=0, max_matvecs=100, rng=0)
    assert 0 < estimate.rank <= estimate.matvecs == A.products


def test_an_exact_estimate_has_only_rounding_error():
    estimate = fn.logdet(chain(1000), rtol=1e-6)
    assert estimate.method == "exact"
    assert (estimate.rank, estimate.probes, estimate.steps) == (0, 0, 0)
    assert estimate.sampling == estimate.quadrature == 0
    assert abs(estimate.value - np.log(1001)) <= estimate.rounding < 1e-5


def test_an_estimate_formats_like_its_value():
    estimate = fn.logdet(chain(1000), rtol=1e-6)  # log 1001 = 6.90875…
    assert f"{estimate:.2f}" == "6.91"
    assert f"{estimate:>+11.3e}" == " +6.909e+00"
    assert f"{estimate}".startswith("Estimate(6.90")
    assert f"{fn.diagonal(np.diag([1.0, 2.5])):.2f}" == "[1.00 2.50]"
