import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_equal
from support import PRECISIONS, distance, orthogonal

from funnystrom_core import factor, panels, running, sparse, tall
from funnystrom_core.arrays import aligned_empty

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
    for j in (0, k // 2, k):
        assert distance(tall.extend_gram(X[:, :j].T @ X[:, :j], x), X.T @ X) < tolerance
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
@pytest.mark.parametrize(("n", "k"), [(1, 1), (13, 5), (9001, 7)])
def test_mixing_matches_numpy(dtype, n, k):
    old, new = np.random.default_rng(n).uniform(size=(2, n, k)).astype(dtype)
    wanted, tolerance = 0.5 * old.astype(float) + 3.0 * new, 50 * float(np.finfo(dtype).eps)
    assert running.mix(0.5, old, 3, new) == pytest.approx(np.sum(wanted**2), rel=tolerance)
    assert_allclose(new, wanted, rtol=tolerance)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("k", [1, 8, 16, 24, 67, 144])
@pytest.mark.parametrize(("before", "after"), [(0, 0), (0, 1), (1, 15), (16, 16)])
def test_a_sparse_product_may_bypass_the_caches_at_any_alignment(dtype, k, before, after):
    A = scipy.sparse.random_array((40, 30), density=0.2, format="csr", dtype=dtype, random_state=0)
    x = np.random.default_rng(k).uniform(size=(30, k)).astype(dtype)
    block, wanted = aligned_empty((40, before + k + after), x.dtype), A.toarray().astype(float) @ x
    block.fill(0)
    sparse.product(A.indptr, A.indices, A.data, x, block[:, before : before + k], cached=False)
    assert_allclose(block, np.pad(wanted, [(0, 0), (before, after)]), rtol=20 * np.finfo(dtype).eps)


def test_a_diagonal_keeps_its_small_entries_and_loses_unknown_ones_only_to_a_zero():
    assert running.trace(np.append(1, np.full(10**5, -(2.0**-60))))[0] == 1 - 10**5 * 2.0**-60
    old, new = np.array([np.nan, -4]), np.array([1.0, 1])
    for decay, wanted, largest in (0, [2, 2], 2), (2, [np.nan, -6], 6):
        assert_equal(running.mix_diagonals(decay, old, 2, new), (wanted, largest))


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
@pytest.mark.parametrize("scattered", [False, True])
def test_sparse_products_match_scipy(dtype, index, k, scattered):
    rng, tolerance = np.random.default_rng(k), 20 * np.finfo(dtype).eps
    A = scipy.sparse.csr_array(rng.uniform(size=(301, 301)) * (rng.uniform(size=(301, 301)) < 0.01))
    csr = A.indptr.astype(index), A.indices.astype(index), A.data.astype(dtype)
    x, (a, b) = rng.uniform(size=(301, k)).astype(dtype), rng.uniform(size=(2, k))
    y = np.empty_like(x)
    sparse.product(*csr, x, y, scattered=scattered)
    assert distance(y, A @ x) < tolerance
    dots = sparse.combine(*csr, a.astype(dtype), x, b.astype(dtype), y, y, x, scattered)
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
    result = factor.eigenpairs(B, B.T @ B, np.zeros(20))
    assert_allclose(result.values, np.logspace(0, -12, 12), rtol=1e-8)
    U = result.block @ result.rotation
    assert np.linalg.norm(U.T @ U - np.eye(12)) < 1e-12


@pytest.mark.parametrize("decades", [2, 9, 14])
@pytest.mark.parametrize(("mild", "rtol"), [(factor.MILD, 1e-12), (1e-10, 1e-5)])
def test_eigenpairs_of_a_graded_factor_keep_the_digits_that_are_asked(decades, mild, rtol):
    values, k = np.logspace(0, -decades, 300), 300
    mixing = np.eye(k) + np.triu(np.random.default_rng(0).standard_normal((k, k)), 1) / 30
    B = orthogonal(900)[:, :k] @ mixing * np.sqrt(values)
    wanted, whole = np.linalg.svd(B, compute_uv=False) ** 2, B @ B.T
    result = factor.eigenpairs(B, tall.gram(B), np.zeros(k), mild)
    U = result.take_vectors()
    assert_allclose(result.values, wanted, rtol=rtol)
    assert distance(U * result.values @ U.T, whole) < 1e-13
    assert_allclose(U.T @ U, np.eye(k), atol=1e-12)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(("k", "t"), [(0, 1), (1, 1), (0, 9), (5, 33), (70, 61), (3, 400)])
def test_a_block_step_of_cholesky_fills_only_its_own_columns(dtype, k, t):
    rng = np.random.default_rng(t)
    shapes = (53, k + t + 2), (k, t), (53, t), (t, t)
    F, known, columns, upper = (rng.standard_normal(shape).astype(dtype) for shape in shapes)
    wanted = F.astype(float)
    wanted[:, k : k + t] = new = (columns + wanted[:, :k] @ known) @ np.triu(upper)
    squares = panels.eliminate(F, known, columns, np.triu(upper))
    assert distance(F, wanted) < 20 * np.finfo(dtype).eps
    assert distance(squares, np.sum(new**2, axis=1)) < 20 * np.finfo(dtype).eps


def test_spent_residuals_get_no_mass():
    residual, mass = np.array([2, -0.25, 0.5, 3, -0.5]), np.empty(5)
    assert panels.accumulate(residual, np.full(5, 0.5), mass) == 0.75
    assert_equal([residual, mass], [[2, 0, 0, 3, 0], [2, 2, 2, 5, 5]])


def test_rows_are_spread_to_their_places_by_every_thread():
    rng = np.random.default_rng(0)
    x, places = rng.random((300, 20)), rng.permutation(100_000)[:300]
    wanted = np.zeros((100_000, 20))
    wanted[places] = x
    assert_equal(tall.spread(x, places, 100_000), wanted)
