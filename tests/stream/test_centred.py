import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support import distance

import funnystrom as fn
from funnystrom._matrices import slabs

N, RANK = 60, 20
DATA = Path(__file__).parents[1] / "data"


def samples(m=500, mean=3.0, dtype=np.float64):
    """They drift, so that no batch has the mean of all."""
    spread = np.random.default_rng(0).standard_normal((m, N)) * 0.8 ** np.arange(N)
    return (mean + spread + np.linspace(-1, 1, m)[:, None]).astype(dtype)


def scatter(X, weights=None):
    weights = np.ones(len(X)) if weights is None else weights
    centred = X.astype(float) - X[0]
    centred -= np.average(centred, axis=0, weights=weights)
    return centred.T * weights @ centred


def assert_sketch_of(s, A, tolerance=1e-10):
    found, wanted = s.nystrom(), fn.nystrom(A, s.rank, method="gaussian", rng=0)
    assert distance(found.toarray(), wanted.toarray()) < tolerance
    low, high = found.trace_bounds()
    assert low <= A.trace() <= high <= A.trace() * (1 + 100 * tolerance)


def sketch(**options):
    return fn.Sketch(N, options.pop("rank", RANK), rng=0, center=True, **options)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 500), max_size=6), st.floats(0.5, 1), st.sampled_from([RANK, 50]))
def test_any_batches_weights_and_decay(cuts, decay, rank):
    X, s, weights = samples(), sketch(rank=rank), np.zeros(0)
    for turn, batch in enumerate(np.split(X, sorted(cuts))):
        s.add_samples(batch, weight=1 + turn, decay=decay)
        weights = np.append(decay * weights, np.full(len(batch), 1.0 + turn))
    assert_sketch_of(s, scatter(X, weights), 1e-8)
    assert_allclose(s.count, weights.sum())
    assert_allclose(s.mean, np.average(X, axis=0, weights=weights))


@pytest.mark.parametrize(("dtype", "mean", "tolerance"), [("f4", 1e5, 1e-4), ("f8", 1e12, 1e-11)])
def test_a_large_mean_costs_no_digits_through_merge_save_and_pickle(
    dtype, mean, tolerance, tmp_path
):
    X, first, second = samples(mean=mean, dtype=dtype), sketch(rank=8), sketch(rank=8)
    for row in X[:100]:
        first.add_samples(row)
    second.add_samples(X[100:300])
    second.save(tmp_path / "second.npz")
    second = fn.load(tmp_path / "second.npz")
    second.add_samples(X[300:])
    first.merge(pickle.loads(pickle.dumps(second)))
    assert (first.dtype, first.count) == (np.dtype(dtype), 500)
    assert_sketch_of(first, scatter(X), tolerance)


def test_samples_can_be_removed():
    X, s = samples(mean=1e4), sketch()
    s.add_samples(X)
    s.add_samples(X[:200], weight=-1)
    assert_sketch_of(s, scatter(X[200:]), 1e-7)
    with pytest.raises(ValueError, match="can only remove"):
        s.add_samples(X, weight=-1)
    assert (s.count, s.updates) == (300, 2)
    s.add_samples(X[200:], weight=-1)
    assert (s.count, s.mean.any()) == (0, False)


def test_one_sample_in_float64_decides_the_type():
    s = sketch()
    s.add_samples(samples(1))
    s.add_samples(samples(dtype=np.float32))
    assert s.dtype == np.float64


def test_a_refused_batch_leaves_the_mean():
    s = sketch()
    s.add_samples(samples())
    mean = s.mean
    with pytest.raises(ValueError, match="not finite"):
        s.add_samples(np.full((2, N), np.inf))
    assert_array_equal(s.mean, mean)
    assert s.count == 500


def test_other_updates_add_to_the_scatter_and_decay_the_count():
    X, s = samples(), sketch()
    s.add_samples(X)
    s.update(np.eye(N), decay=0.5)
    assert s.count == 250
    assert_sketch_of(s, scatter(X) / 2 + np.eye(N))


def test_a_plain_sketch_has_no_mean_and_does_not_merge_with_a_centred_one():
    plain = fn.Sketch(N, RANK, rng=0)
    assert plain.mean is plain.count is None
    with pytest.raises(ValueError, match="centred"):
        plain.merge(sketch())


def in_dask(X):
    return pytest.importorskip("dask.array").from_array(X, ((1, 0, 170, 329), 25))


KINDS = {
    "array": np.asarray,
    "by columns": np.asfortranarray,
    "sparse": scipy.sparse.csr_array,
    "dask": in_dask,
    "sparse dask": lambda X: in_dask(X).map_blocks(scipy.sparse.csr_matrix),
    "black box": aslinearoperator,
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table(kind, dtype, monkeypatch):
    monkeypatch.setattr(slabs, "_READ_ENTRIES", 1)
    X = samples(mean=1 if kind == "black box" else 1e4, dtype=dtype)
    X += 1e12 if dtype == np.float64 and kind in ("array", "by columns", "dask") else 0
    X[::3, 40:] = 0 if kind == "sparse" and dtype == np.float64 else X[::3, 40:]
    wanted, tolerance = scatter(X), 1e-5 if dtype == np.float32 else 1e-10
    gram = fn.Gram(KINDS[kind](X), center=True)
    product = gram @ np.eye(N, dtype=dtype)
    assert product.dtype == dtype
    assert distance(product, wanted) < tolerance
    assert_allclose(
        fn.trace(gram, rtol=10 * tolerance, rng=0).value, wanted.trace(), 10 * tolerance
    )
    s = sketch(rank=5)
    s.add_samples(KINDS[kind](X))
    assert_allclose(s.mean, X.mean(axis=0, dtype=float), rtol=tolerance)
    expected = fn.nystrom(wanted, 5, method="gaussian", rng=0)
    assert distance(s.nystrom().toarray(), expected.toarray()) < 100 * tolerance


@pytest.mark.parametrize("X", [np.ones((1, 4)), np.full((7, 4), 2.0)])
def test_samples_without_spread_give_zero(X):
    assert fn.nystrom(fn.Gram(X, center=True), 2, rng=0).rank == 0


def test_only_a_centred_file_needs_version_2(tmp_path):
    for center, version in (False, 1), (True, 2):
        fn.Sketch(N, 5, center=center).save(tmp_path / "s.npz")
        with np.load(tmp_path / "s.npz") as file:
            assert file["version"] == version


def test_a_file_of_version_2_opens_and_goes_on():
    """It holds the first five rows."""
    X = 100 + np.arange(96.0).reshape(8, 12) ** 2 % 7
    s = fn.load(DATA / "sketch_v2.npz")
    assert s.count == 5
    s.add_samples(X[5:])
    assert_allclose(s.mean, X.mean(axis=0))
    assert_sketch_of(s, scatter(X))
