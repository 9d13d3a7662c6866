import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from support import distance

from funnystrom_core import cholesky, threads


def definite(n, seed=0):
    X = np.random.default_rng(seed).standard_normal((n, n + 5))
    return X @ X.T / n + np.eye(n)


def with_upper(A, value):
    """The lower triangle of A, under one of this value."""
    return np.where(np.tri(len(A), dtype=bool), A, value)


@pytest.mark.parametrize("n", [1, 2, 384, 385, 480, 481, 700])
@pytest.mark.parametrize("above", [np.nan, 7.0])
def test_factor_matches_numpy_and_leaves_the_upper_triangle_alone(n, above):
    A = definite(n)
    a = cholesky.empty(n)
    a[:] = with_upper(A, above)
    assert cholesky.factor(a)
    assert_allclose(a, with_upper(np.linalg.cholesky(A), above), atol=1e-13)


@pytest.mark.usefixtures("instruction_set")
def test_no_bit_depends_on_the_threads():
    A = definite(900)
    results = []
    for count in (1, 2):
        a = A.copy()
        x = A[:, :70].copy()
        with threads.capped(count):
            assert cholesky.factor(a)
            cholesky.solve_lower(a, x)
            cholesky.solve_upper(a, x)
            results.append([a, x, cholesky.inverse_diagonal(a)])
    assert_equal(*results)
    assert_allclose(x, np.eye(900, 70), atol=1e-12)


@pytest.mark.parametrize("row", [0, 95, 96, 300, 499])
@pytest.mark.parametrize("value", [-1.0, 0.0, np.nan, np.inf])
def test_a_bad_pivot_is_found_in_any_tile(row, value):
    a = definite(500)
    a[row, row] = value
    assert not cholesky.factor(a)


@pytest.mark.parametrize("n", [5, 600])
def test_progress_rises_to_one_in_the_calling_thread(n):
    calls = []
    cholesky.factor(definite(n), lambda done: calls.append((done, threading.get_ident())))
    fractions, callers = zip(*calls, strict=True)
    assert (np.diff([0, *fractions]) > 0).all()
    assert fractions[-1] == 1
    assert set(callers) == {threading.get_ident()}


def test_an_interrupt_stops_the_work():
    def interrupt(done):
        raise KeyboardInterrupt

    A = definite(600)
    a = A.copy()
    with pytest.raises(KeyboardInterrupt):
        cholesky.factor(a, interrupt)
    assert a[-1, -1] > 1.1 * np.linalg.cholesky(A)[-1, -1]


@given(n=st.integers(1, 420), k=st.sampled_from([1, 2, 17, 400]))
def test_solves_and_products_read_only_the_lower_triangle(n, k):
    rng = np.random.default_rng(n)
    L = np.tril(rng.standard_normal((n, n))) / n + 2 * np.eye(n)
    lower = with_upper(L, np.nan)
    B = rng.standard_normal((n, k + 1))
    assert distance(cholesky.times_lower(lower, B[:, 1:]), L @ B[:, 1:]) < 1e-14
    for solve, triangle in [(cholesky.solve_lower, L), (cholesky.solve_upper, L.T)]:
        X = B.copy()
        solve(lower, X[:, 1:])
        assert distance(triangle @ X[:, 1:], B[:, 1:]) < 1e-14
        assert_equal(X[:, 0], B[:, 0])


@pytest.mark.parametrize("n", [1, 130, 385, 600])
def test_inverse_diagonal_keeps_the_factor(n):
    A = definite(n)
    lower = with_upper(np.linalg.cholesky(A), np.nan)
    before = lower.copy()
    assert_allclose(cholesky.inverse_diagonal(lower), np.diag(np.linalg.inv(A)), rtol=1e-12)
    assert_equal(lower, before)
