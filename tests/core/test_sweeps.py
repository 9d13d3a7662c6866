import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from support import PRECISIONS, distance, orthogonal

from funnystrom_core import factor, panels, sparse, tall

pytestmark = pytest.mark.usefixtures("instruction_set")


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("k", [1, 2, 3, 7, 8, 16, 19, 48, 133])
def test_sweeps_match_numpy(dtype, k):
    rng, tolerance = np.random.default_rng(k), 50 * np.finfo(dtype).eps
    x, y, wide = (rng.uniform(0, 1, (9001, width)).astype(dtype) for width in (k, k, 203))
    X, Y, W = (block.astype(float) for block in (x, y, wide))
    small, (a, b) = rng.uniform(0, 1, (203, k)), rng.uniform(0, 1, (2, k))
    assert distance(tall.inner(wide[:, 2:], y), W[:, 2:].T @ Y) < tolerance
    assert distance(tall.dots(x, y), np.sum(X * Y, 0)) < 1e-14
    assert distance(tall.gram(x), X.T @ X) < tolerance
    assert distance(tall.times(wide, small), W @ small) < tolerance
    assert distance(tall.rotate(wide, small), W @ small) < tolerance
    assert distance(tall.combine(a, x, b, y, y, y), np.sum((X * a + Y * b) ** 2, 0)) < tolerance
    assert distance(y, X * a + Y * b) < tolerance


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("k", [1, 20, 37, 50, 100, 500])
@pytest.mark.parametrize(("m", "p"), [(1, 1), (5, 70), (401, 1030)])
@pytest.mark.parametrize("transpose", [False, True])
def test_a_product_writes_to_its_own_columns_alone(dtype, k, m, p, transpose):
    rng, out = np.random.default_rng(k), np.full((m, k + 2), np.nan, dtype)
    a, b = rng.uniform(size=(m, p)).astype(dtype), rng.uniform(size=(p, k)).astype(dtype)
    for times in (1, 2):
        panels.product(a.T.copy() if transpose else a, b, out[:, 1:-1], transpose, add=times == 2)
        assert distance(out[:, 1:-1], times * a.astype(float) @ b) < 50 * np.finfo(dtype).eps
    assert np.isnan(out[:, [0, -1]]).all()


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(("m", "p"), [(1, 1), (700, 3), (9, 300), (4, 512), (3, 1025), (1, 4096)])
def test_a_product_reads_memory_that_numpy_does_not_own(dtype, m, p):
    rng, out = np.random.default_rng(m), np.empty((m, 5), dtype)
    a, b = rng.uniform(size=(m, p)).astype(dtype), rng.uniform(size=(p, 5)).astype(dtype)
    panels.product(np.frombuffer(a.tobytes(), dtype).reshape(m, p), b, out)
    assert distance(out, a.astype(float) @ b) < 50 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("m", [1, 4, 11])
def test_column_squares_are_summed_in_double_precision(dtype, m):
    a, sums = np.random.default_rng(m).uniform(0, 1e30, (m, 40)).astype(dtype), np.full(37, 1e60)
    panels.add_column_squares(a[:, 3:], sums)
    assert_allclose(sums, 1e60 + np.square(a[:, 3:], dtype=float).sum(axis=0), rtol=1e-14)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("k", [1, 3, 8, 21, 64, 250])
def test_sparse_products_match_scipy(dtype, index, k):
    rng, tolerance = np.random.default_rng(k), 20 * np.finfo(dtype).eps
    A = scipy.sparse.csr_array(rng.uniform(size=(301, 301)) * (rng.uniform(size=(301, 301)) < 0.01))
    csr = A.indptr.astype(index), A.indices.astype(index), A.data.astype(dtype)
    x, (a, b) = rng.uniform(size=(301, k)).astype(dtype), rng.uniform(size=(2, k))
    y = np.empty_like(x)
    sparse.product(*csr, x, y)
    assert distance(y, A @ x) < tolerance
    dots = sparse.combine(*csr, a.astype(dtype), x, b.astype(dtype), y, y, x)
    assert distance(y, A @ x * (a + b)) < tolerance
    assert distance(dots, np.sum(x * (A @ x), 0) * (a + b)) < tolerance
    columns, out = rng.integers(0, k, (k, 3), np.int32), np.empty_like(x)
    omega = np.zeros((k, k))
    np.add.at(omega, (np.arange(k)[:, None], columns), 2)
    sparse.sign_product(x, columns, np.full((k, 3), 2, dtype), out)
    assert distance(out, x @ omega) < tolerance


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("decades", [0, 3, 7, 14, 40, 1000])
def test_orthonormalize_keeps_the_range_of_any_block(dtype, decades):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    X = np.zeros((500, 30), dtype)
    X[:30] = np.logspace(0, -decades, 30)[:, None] * orthogonal(30) * 1e15
    Q = X.copy()
    factor.orthonormalize(Q, None, lambda x: np.copyto(x, rng.standard_normal(x.shape)))
    assert np.linalg.norm(Q.T @ Q - np.eye(30), 2) < 2000 * eps
    assert distance(Q @ (Q.T @ X), X.astype(float)) < 2000 * eps


def test_eigenpairs_of_a_factor_with_dependent_columns():
    B = orthogonal(80)[:, :12] * np.logspace(0, -6, 12) @ orthogonal(20, 1)[:12]
    found = factor.eigenpairs(B, B.T @ B, np.zeros(20))
    assert_allclose(found.values, np.logspace(0, -12, 12), rtol=1e-8)
    U = found.block @ found.rotation
    assert np.linalg.norm(U.T @ U - np.eye(12)) < 1e-12
