"""Taking the mean off a stream whose mean dwarfs its spread."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import funnystrom as fn

N = 400


def samples(mean):
    noise = np.random.default_rng(0).standard_normal((20_000, N)) / np.arange(1, N + 1)
    return (mean + noise).astype(np.float32)


def whole_mean_removed(X, rank, dtype=None):
    s, total = fn.Sketch(N, rank, rng=0, dtype=dtype), np.zeros(N)
    for batch in np.split(X, 20):
        s.add_samples(batch)
        total += batch.sum(axis=0)
    s.add_samples(total, weight=-1 / len(X))
    return s.nystrom()


@pytest.mark.parametrize("mean", [280, 28_000])
@pytest.mark.parametrize("dtype", [None, np.float64])
def test_a_centred_sketch_finds_the_variances(mean, dtype):
    X, s = samples(mean), fn.Sketch(N, 60, rng=0, dtype=dtype, center=True)
    for batch in np.split(X, 20):
        s.add_samples(batch)
    wanted = np.linalg.eigvalsh(np.cov(X.T) * (len(X) - 1))[::-1]
    assert wanted[0] == pytest.approx(20_000, rel=0.03)
    # A sketch of rank 60 falls short by about the mean of the eigenvalues' tail over 60 columns.
    assert_allclose(s.nystrom().eigenvalues[:3], wanted[:3], atol=wanted[30:].sum() / 30)
    low, high = s.trace(fn.log1p).interval
    assert low <= np.log1p(wanted).sum() <= high


@pytest.mark.parametrize("rank", [1, 60, N])
def test_a_total_that_is_lost_in_rounding_is_reported(rank):
    with pytest.warns(fn.ConvergenceWarning, match="only rounding error is left.*center=True"):
        assert whole_mean_removed(samples(280), rank).rank == 0


def test_a_total_that_rounds_to_exactly_zero_is_reported():
    s = fn.Sketch(N, 5, rng=0)
    s.add_samples(np.full(N, 1e12))
    s.add_samples(np.ones(N))
    s.add_samples(np.full(N, 1e12), weight=-1)
    with pytest.warns(fn.ConvergenceWarning, match="only rounding error is left"):
        assert s.nystrom().trace_bounds()[1] >= N


def test_a_total_that_was_never_rounded_is_zero_without_a_warning():
    s = fn.Sketch(N, 5, rng=0)
    s.add_samples(np.ones(N))
    s.add_samples(np.zeros(N), decay=0)
    assert s.nystrom().rank == 0


def test_an_inaccurate_sum_is_named_as_the_cause_of_indefiniteness():
    with pytest.raises(ValueError, match=r"indefinite.*sum of samples in float32"):
        whole_mean_removed(samples(280), 60, np.float64)
