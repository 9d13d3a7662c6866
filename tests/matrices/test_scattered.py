"""Sparse matrices in no helpful order, whose products prefetch."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import funnystrom as fn
from funnystrom._matrices import as_matrix
from funnystrom._support.randomness import SparseSigns

N = 300**2


def grid():
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


def shuffled():
    order = np.random.default_rng(0).permutation(N)
    return grid()[order][:, order]


def long_rows():
    i, j = np.random.default_rng(0).integers(N, size=(2, 20 * N))
    A = scipy.sparse.csr_array((np.ones(len(i)), (i, j)), (N, N))
    return A + A.T


@pytest.mark.parametrize(
    ("build", "scatters"),
    [
        (grid, False),
        (shuffled, True),
        (long_rows, True),
        (lambda: scipy.sparse.csr_array((N, N)), False),
        (lambda: scipy.sparse.eye_array(1), False),
    ],
)
def test_only_a_scattered_matrix_prefetches_and_only_from_a_large_block(build, scatters):
    A = as_matrix(build())
    assert A._scatters(np.empty((N, 16))) == scatters
    assert not A._scatters(np.empty((N, 1)))


def test_every_prefetching_product_matches_scipy():
    A, rng = shuffled(), np.random.default_rng(1)
    M, (x, v, y), (a, b) = as_matrix(A), rng.random((3, N, 11)), rng.random((2, 11))
    assert_allclose(M.multiply(x), A @ x, atol=1e-14)
    omega = SparseSigns(0, N, 32, M.dtype)
    assert_allclose(M.sketch(omega), A @ omega.toarray(), atol=1e-14)
    wanted = 2 * A @ x + 3 * x + 4 * v - y
    M.clenshaw(2, 3, x, 4, v, y)
    assert_allclose(y, wanted, atol=1e-13)
    M.recur(a, x, b, v, y)
    assert_allclose(y, A @ x * a + v * b, atol=1e-14)


def test_the_gram_matrix_of_a_scattered_table_matches_scipy():
    X, x = long_rows()[: N // 3], np.random.default_rng(2).random((N, 11))
    assert_allclose(fn.Gram(X) @ x, X.T @ (X @ x), rtol=1e-13)
