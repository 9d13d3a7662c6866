import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support import Counted, distance, holds, laplacian, spectrum, warned, with_spectrum

import funnystrom as fn

SIDE = 12
N = SIDE**2
POINTS = np.stack(np.divmod(np.arange(N), SIDE), axis=1) / SIDE
PRECISION = laplacian(SIDE, 0.1)[0]
COVARIANCE = np.linalg.inv(PRECISION.toarray())
SMOOTH = fn.Kernel(POINTS, lengthscale=0.5)
ROUGH = fn.Kernel(POINTS, "matern32", lengthscale=0.3)
PRIORS = {
    "sparse precision": ({"prior_precision": PRECISION}, COVARIANCE),
    "black box precision": ({"prior_precision": aslinearoperator(PRECISION)}, COVARIANCE),
    "array": ({"prior_covariance": COVARIANCE}, COVARIANCE),
    "black box": ({"prior_covariance": aslinearoperator(COVARIANCE)}, COVARIANCE),
    "kernel": ({"prior_covariance": ROUGH}, ROUGH.toarray()),
    "singular kernel": ({"prior_covariance": SMOOTH}, SMOOTH.toarray()),
}
H = with_spectrum(100 * spectrum("exponential", N))


def dense(H, C):
    """The covariance and the gain, for a C that may be singular."""
    values, vectors = np.linalg.eigh(C)
    root = vectors * np.sqrt(values.clip(0))
    values, vectors = np.linalg.eigh(root.T @ H @ root)
    factor = root @ vectors / np.sqrt(1 + values.clip(0))
    return factor @ factor.T, np.log1p(values.clip(0)).sum() / 2


@pytest.mark.parametrize("name", PRIORS)
def test_it_agrees_with_dense_algebra(name):
    prior, C = PRIORS[name]
    covariance, gain = dense(H, C)
    box = Counted(H)
    P = fn.posterior(box, rtol=1e-3, rng=0, **prior)
    variance = P.variance()
    assert variance.converged
    assert holds(variance, covariance.diagonal()).all()
    assert (variance.value >= covariance.diagonal()).all()
    assert_allclose(variance.value, covariance.diagonal(), rtol=1e-3)
    assert holds(P.information_gain, gain)
    assert_allclose(P.information_gain.value, gain, rtol=1e-3)
    assert distance(P @ np.eye(N), covariance) < 1e-3
    wanted = np.sort(np.linalg.eigvals(C @ H).real)[::-1]
    assert_allclose(P.eigenvalues[:5], wanted[:5], rtol=1e-4)
    draws = P.sample(4000, mean=2.0, rng=0)
    assert_allclose(draws.var(axis=0), covariance.diagonal(), rtol=0.12)
    assert distance(np.cov(draws.T), covariance) < 0.2
    assert abs(draws.mean() - 2) < 0.05
    assert box.products == P.matvecs < N


@settings(max_examples=25)
@given(
    st.sampled_from(["sparse precision", "kernel", "singular kernel"]),
    st.sampled_from(["flat", "algebraic", "stepped", "low-rank"]),
    st.integers(1, 2 * N),
    st.integers(-6, 8),
)
def test_a_variance_is_never_understated(prior, name, rank, power):
    (prior, C), H = PRIORS[prior], 10.0**power * with_spectrum(spectrum(name, N))
    covariance, gain = dense(H, C)
    P = warned(fn.posterior, H, rank=rank, rng=rank, **prior)[0]
    assert P.matvecs == min(rank, N)
    assert (P.variance().value >= covariance.diagonal() * (1 - 1e-6)).all()
    assert P.information_gain.interval[0] <= gain * (1 + 1e-6)


def test_draws_from_the_seed_of_the_sketch_are_not_its_own():
    P = fn.posterior(1e4 * np.eye(N), prior_covariance=np.eye(N), rank=20, rng=0)
    assert P.sample(20, rng=0).var() == pytest.approx(P.variance().value.mean(), rel=0.1)


def test_variances_of_a_prior_that_must_be_sampled_are_not_understated():
    d = np.linspace(1, 2, 30_000)
    H = fn.Operator(lambda x: np.where(d < 1.0001, x / 4, 0), len(d))
    C = fn.Operator(lambda x: 4 * x + 0.1 * (np.roll(x, 1) + np.roll(x, -1)), len(d))
    variance = fn.posterior(H, prior_covariance=C, rank=10, rng=0).variance(rtol=0.1)
    assert variance.probes > 0
    assert variance.converged
    assert 4 <= variance.value[100:-100].min() <= variance.value.max() < 4.4


def test_the_gallery_s_prior_precision_inverts_its_covariance():
    A = fn.gallery.inverse_problem(16, noise=0.1)
    S = A.prior_root @ np.eye(A.shape[0])
    assert_allclose(S.T @ A.prior_precision @ S, np.eye(len(S)), atol=1e-9)
    P = fn.posterior(fn.Gram(A.forward / 0.1), prior_precision=A.prior_precision, rtol=1e-3, rng=0)
    assert holds(P.information_gain, np.log1p(A.eigenvalues).sum() / 2)


@pytest.mark.parametrize("is_precision", [False, True])
def test_units_do_not_matter(is_precision):
    s = np.where(np.arange(N) % 2, 1e8, 1e-4)
    prior = {"prior_covariance": COVARIANCE * np.outer(s, s)}
    if is_precision:
        prior = {"prior_precision": PRECISION.multiply(1 / np.outer(s, s)).tocsr()}
    P, (covariance, gain) = (
        fn.posterior(H / np.outer(s, s), rtol=1e-3, rng=0, **prior),
        dense(H, COVARIANCE),
    )
    assert_allclose(P.information_gain.interval, gain, rtol=1e-3)
    assert_allclose(P.variance().value, covariance.diagonal() * s**2, rtol=1e-3)
    assert_allclose(P.sample(2000, rng=0).var(axis=0), covariance.diagonal() * s**2, rtol=0.2)


def test_no_data_leave_the_prior():
    P = fn.posterior(np.zeros((N, N)), prior_precision=PRECISION, rtol=0.01, rng=0)
    assert (P.information_gain.value, P.eigenvalues.size) == (0, 0)
    assert_allclose(P.variance().value, COVARIANCE.diagonal())
    assert_allclose(P @ np.ones(N), COVARIANCE.sum(axis=1))
    assert P.sample(2).shape == (2, N)


def test_float32_stays_float32():
    narrow, C = H.astype(np.float32), COVARIANCE.astype(np.float32)
    P = fn.posterior(narrow, prior_covariance=C, rank=60, rng=0)
    assert {P.variance().value.dtype, P.sample(1).dtype, (P @ C).dtype} == {np.dtype(np.float32)}
    assert holds(P.variance(), dense(narrow.astype(float), C.astype(float))[0].diagonal()).all()


def test_a_cap_that_comes_first_warns():
    P, text = warned(fn.posterior, H, prior_precision=PRECISION, rank=10, rtol=1e-3, rng=0)
    assert "capped at 10" in text
    variance, text = warned(P.variance)
    assert "too large" in text
    assert not variance.converged
    assert not P.information_gain.converged


def test_a_pickle_holds_the_prior_and_not_H():
    P = fn.posterior(fn.Operator(lambda x: H @ x, N), prior_precision=PRECISION, rank=40, rng=0)
    opened = pickle.loads(pickle.dumps(P))
    assert_array_equal(opened.variance().value, P.variance().value)
    assert_allclose(opened.sample(2, rng=1), P.sample(2, rng=1))


@pytest.mark.parametrize(
    ("arguments", "error", "match"),
    [
        ({"prior_precision": None}, TypeError, "exactly one"),
        ({"prior_covariance": COVARIANCE}, TypeError, "exactly one"),
        ({"rank": None}, ValueError, "give a rank"),
        ({"prior_precision": np.eye(3)}, ValueError, "prior_precision must have shape"),
        ({"prior_precision": 0 * PRECISION}, ValueError, "prior_precision is singular"),
        ({"prior_precision": np.tri(N)}, ValueError, "prior_precision is not symmetric"),
        ({"H": -H}, ValueError, "H is indefinite"),
        ({"H": Counted(np.tri(N))}, ValueError, "H is not symmetric"),
        ({"H": H * np.nan}, ValueError, "H is not finite"),
    ],
)
def test_bad_input_is_named(arguments, error, match):
    with pytest.raises(error, match=match):
        fn.posterior(**{"H": H, "prior_precision": PRECISION, "rank": 5, "rng": 0} | arguments)
