"""Vecchia's method, with and without compressed products, against dense linear algebra."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.spatial
from numpy.testing import assert_allclose, assert_array_equal
from point_cases import LAYOUTS, dense, points
from sklearn.gaussian_process import kernels
from support import distance, holds, warned

import funnystrom as fn
from funnystrom._estimators.plan import Batch, Growth, Plan
from funnystrom._estimators.readings import Goal
from funnystrom._estimators.trace import LogDeterminant
from funnystrom._estimators.workspace import Workspace
from funnystrom._factors import neighbourhoods
from funnystrom._matrices import as_matrix
from funnystrom._planning import compression
from funnystrom._preconditioners import KernelVecchia, System
from funnystrom._sketches import Pivoted

N = 1500
SIDE = np.random.default_rng(1).standard_normal(N)
SURE = 0.999  # as a confidence, so that among this many intervals none should miss


@pytest.fixture(params=["exact products", "compressed"])
def _products(request, monkeypatch):
    """So few points would never pay for a tree."""
    if request.param == "compressed":
        monkeypatch.setattr(compression, "_pays", lambda *_: True)


def logdet_of(S):
    return 2 * np.log(scipy.linalg.cholesky(S).diagonal()).sum()


def check(K, array, shift):
    F, S = fn.factorize(K, shift=shift, method="vecchia", rng=0), array + shift * np.eye(N)
    found = F.logdet(atol=1, confidence=SURE)
    assert (F.method, found.method, found.converged) == ("vecchia", "vecchia+lanczos", True)
    assert holds(found, logdet_of(S))
    assert distance(S @ F.solve(SIDE, rtol=1e-4), SIDE) <= 1e-4


@pytest.mark.usefixtures("_products")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout(layout):
    X = points(layout, N, 2)
    check(fn.Kernel(X, "matern32", lengthscale=0.05), dense(X, "matern32", 0.05), 0.01)


@pytest.mark.usefixtures("_products")
@pytest.mark.parametrize("shift", [1e-8, 1.0])
@pytest.mark.parametrize(("d", "lengthscale"), [(1, 2.0**-17), (2, 1e-3), (2, 10.0), (3, 0.1)])
def test_every_range_and_shift(d, lengthscale, shift):
    X = points("uniform", N, d)
    check(
        fn.Kernel(X, "matern12", lengthscale=lengthscale), dense(X, "matern12", lengthscale), shift
    )


@pytest.mark.usefixtures("_products")
def test_a_sum_with_lengthscales_and_a_shift_for_each():
    X = points("uniform", N, 2) * [1, 300]
    k = 2 * kernels.Matern([0.05, 15], nu=1.5) + kernels.RBF([0.5, 90])
    check(fn.Kernel(X, k), k(X), np.geomspace(1e-3, 1, N))


def test_a_callable_and_a_sum_over_other_points():
    X, t = points("uniform", N, 2), np.arange(float(N))
    k = kernels.RationalQuadratic(0.02, alpha=1.0)
    check(fn.Kernel(X, k), k(X), 0.01)
    both = fn.Kernel(X, "matern12", lengthscale=0.1) + 0.1 * fn.Kernel(
        t, "matern12", lengthscale=99
    )
    check(both, dense(X, "matern12", 0.1) + 0.1 * dense(t[:, None], "matern12", 99), 0.01)


@cache
def rough():
    X = points("uniform", N, 2)
    return X, dense(X, "matern32", 0.08) + 0.05 * np.eye(N)


@pytest.mark.usefixtures("_products")
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_other_questions(dtype):
    X = rough()[0].astype(dtype)
    S = dense(X.astype(float), "matern32", 0.08) + 0.05 * np.eye(N)
    F = fn.factorize(
        fn.Kernel(X, "matern32", lengthscale=0.08), shift=0.05, method="vecchia", rng=0
    )
    inverse = np.linalg.inv(S)
    variances = F.inverse_diagonal(rtol=0.01)
    assert variances.value.dtype == dtype
    assert distance(variances.value, inverse.diagonal()) <= 0.01
    assert np.mean(holds(variances, inverse.diagonal())) >= 0.95
    assert holds(F.inverse_forms(SIDE, rtol=1e-4), SIDE @ inverse @ SIDE)
    assert holds(F.inverse_trace(np.eye(N), rtol=0.02, confidence=SURE), inverse.trace())

    # Whitened draws are white: over 64 of them, this mean square has a deviation of 0.005.
    lower = scipy.linalg.cholesky(S, lower=True)
    draws = scipy.linalg.solve_triangular(lower, F.sample(64, rtol=1e-3).T, lower=True)
    assert np.mean(draws**2) == pytest.approx(1, abs=0.02)
    assert np.mean((F.sample(64, precision=True) @ lower) ** 2) == pytest.approx(1, abs=0.02)


@cache
def large():
    X = points("uniform", 6000, 2)
    return fn.Kernel(X, "matern12", lengthscale=0.05), dense(X, "matern12", 0.05)


def test_the_plain_calls_choose_it_for_a_rough_kernel():
    K, array = large()
    lower = scipy.linalg.cholesky(array + 0.01 * np.eye(6000), lower=True)
    found = fn.logdet(K, shift=0.01, atol=1, rtol=0, confidence=SURE, rng=0)
    assert found.method == "vecchia+lanczos"
    assert holds(found, 2 * np.log(lower.diagonal()).sum())

    scores = 1 - 0.01 * scipy.linalg.lapack.dpotri(lower, lower=True)[0].diagonal()
    dimension = fn.effective_dimension(K, 0.01, rtol=1e-4, confidence=SURE, rng=0)
    assert dimension.method == "vecchia+lanczos"
    assert holds(dimension, scores.sum())
    assert distance(fn.leverage_scores(K, 0.01, rtol=1e-3, rng=0).value, scores) <= 1e-3


def test_smooth_kernels_and_high_dimensions_keep_their_sketch():
    smooth = fn.Kernel(points("uniform", 6000, 2), lengthscale=0.3)
    wide = fn.Kernel(points("uniform", 6000, 20), lengthscale=3.0)
    assert "vecchia" not in fn.logdet(smooth, shift=0.01, atol=1, rtol=0, rng=0).method
    assert "vecchia" not in fn.logdet(wide, shift=0.1, rtol=1e-3, rng=0).method


def reading_of(plan, shift=0.05):
    system = System.of(as_matrix(fn.Kernel(rough()[0], "matern32", lengthscale=0.08)), shift, True)
    return LogDeterminant(Workspace(system), Goal(0.0, 1.0, SURE)).evaluate(plan).reading


@pytest.mark.parametrize("shift", [0.05, np.linspace(0.05, 0.5, N)], ids=["one shift", "many"])
def test_it_works_on_what_a_sketch_leaves(shift):
    truth = logdet_of(rough()[1] + np.diag(np.broadcast_to(shift - 0.05, N)))
    options = {"preconditioner": KernelVecchia, "neighbours": 12, "batches": (Batch(0, 64, 12),)}
    alone = reading_of(Plan(0, Pivoted, **options), shift)
    both = reading_of(Plan(0, Pivoted, growth=(Growth(600),), **options), shift)
    assert abs(both.value - truth) <= both.error < alone.error


def test_the_error_of_a_coarse_compression_is_in_the_interval():
    plan = Plan(0, Pivoted, preconditioner=KernelVecchia, neighbours=48, batches=(Batch(0, 16, 6),))
    exact = reading_of(plan)
    coarse = reading_of(replace(plan, compression=1e-6))
    assert abs(coarse.value - exact.value) <= coarse.rounding
    assert exact.rounding < abs(coarse.value - exact.value)


def test_a_compression_that_is_too_coarse_is_replaced(monkeypatch):
    monkeypatch.setattr(compression, "first", lambda *_: 1e-3)
    check(fn.Kernel(rough()[0], "matern32", lengthscale=0.08), rough()[1] - 0.05 * np.eye(N), 0.05)


def test_repeated_points_without_a_shift_are_singular():
    K = fn.Kernel(points("repeated", 400, 2), "matern12", lengthscale=0.1)
    found, warning = warned(fn.factorize(K, method="vecchia", rng=0).logdet)
    assert "singular" in warning
    assert found.interval[0] == -np.inf


def test_an_indefinite_callable_is_refused():
    K = fn.Kernel(points("uniform", 300, 2), lambda X, Y: np.abs(X[:, None] - Y).sum(2) < 0.3)
    with pytest.raises(ValueError, match="indefinite"):
        fn.factorize(K, shift=0.01, method="vecchia")


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("n", [8, 49, 1000])
def test_each_point_is_owned_once_and_after_its_neighbours(layout, n):
    sites = as_matrix(fn.Kernel(points(layout, n, 2))).sites
    starts, members, owned = neighbourhoods.pattern(sites, 48)
    done = set()
    for group, own in zip(np.split(members, starts[1:-1]), owned, strict=True):
        assert len(set(group)) == len(group)
        assert set(group[:-own]) <= done
        assert not done & set(group[-own:])
        done |= set(group[-own:])
    assert len(done) == n


def test_no_bit_depends_on_the_threads():
    def draws():
        return fn.factorize(large()[0], shift=0.01, method="vecchia", rng=0).sample(20)

    both = draws()
    with fn.threads(1):
        assert_array_equal(draws(), both)
    assert_allclose(both.var(), 1.01, rtol=0.1)


def test_the_residual_of_a_local_right_hand_side_is_true(monkeypatch):
    """Its error under compression lies in a few rows, which a sample of them would miss."""
    monkeypatch.setattr(compression, "first", lambda *_: 1e-6)
    K, B = fn.Kernel(points("uniform", 20_000, 2), lengthscale=0.002), np.eye(20_000, 8)
    x = fn.solve(K, B, shift=0.01, rtol=1e-10, rng=0)
    assert np.linalg.norm(K @ x + 0.01 * x - B, axis=0).max() <= 1e-10


def test_a_draw_of_long_range_meets_its_tolerance(monkeypatch):
    """The two draws share their noise and their factor."""
    monkeypatch.setattr("funnystrom._planning.neighbours._COUNTS", (48,))
    K = fn.Kernel(points("uniform", 10_000, 2), "matern12", lengthscale=0.5)
    F = fn.factorize(K, shift=0.3, method="vecchia", rng=0)
    assert distance(F.sample(16, rtol=1e-2, rng=1), F.sample(16, rtol=1e-6, rng=1)) <= 1e-2


@pytest.mark.parametrize("gap", [1e4, 1e10])
def test_the_blur_of_a_far_cluster_is_in_the_interval(gap):
    Z = points("uniform", 400, 2) + gap * (np.arange(400) % 2)[:, None]
    S = np.exp(-np.linalg.norm(Z[:, None] - Z, axis=2) / 0.03) + 1e-6 * np.eye(400)
    found, _ = warned(fn.logdet, fn.Kernel(Z, "matern12", lengthscale=0.03), shift=1e-6, rtol=1e-10)
    assert holds(found, logdet_of(S))


def test_a_distance_is_not_taken_for_a_kernel():
    with pytest.raises(ValueError, match="indefinite"):
        fn.logdet(fn.Kernel(points("uniform", 3000, 2), scipy.spatial.distance.cdist), shift=0.1)


def test_a_huge_tolerance_ends_and_progress_never_goes_back():
    assert fn.trace(fn.Kernel(points("uniform", 50, 2)), np.sqrt, atol=1e200).converged
    counts = []
    fn.logdet(large()[0] + large()[0], shift=0.01, rng=0, progress=counts.append)
    assert counts == sorted(counts)
