import math

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from sparse_cases import arrow, canonical, equilibrated, matrices, mesh, random_graph

from funnystrom._factors import analyse, cholmod, factorize, inversion, superlu
from funnystrom_core import pool, threads


@pytest.fixture(scope="module", autouse=True, params=["superlu", "cholmod"])
def backend(request):
    if request.param == "cholmod" and not cholmod.library():
        pytest.skip("scikit-sparse is not installed")
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "superlu":
            patch.setattr(cholmod, "library", lambda: None)
        yield request.param


def filled(S, order):
    """The pattern of L, by eliminating one vertex after another."""
    pattern = (S.toarray() != 0)[order][:, order]
    for j in range(len(order)):
        later = j + np.flatnonzero(pattern[j:, j])
        pattern[np.ix_(later, later)] = True
    return np.tril(pattern)


def check(S, k):
    """Compare all that a factor offers with dense algebra, at a unit diagonal."""
    n = S.shape[0]
    before = S.copy()
    A, roots = equilibrated(S)
    analysis = analyse(S)
    factor = factorize(S, analysis)
    order = analysis.library.structure.order
    R = np.empty((n, n))
    R[order] = np.linalg.cholesky(A[order][:, order])
    inverse = np.linalg.inv(A)
    B = np.random.default_rng(0).standard_normal((n, k))
    column = roots[:, None]

    assert_allclose(factor.pivots[order], (np.diag(R[order]) * roots[order]) ** 2, rtol=1e-11)
    log_determinant = np.linalg.slogdet(A)[1] + 2 * np.log(roots).sum()
    assert factor.log_determinant == pytest.approx(log_determinant, abs=1e-9)
    for found, wanted in [
        (factor.solve(B * column) * column, inverse @ B),
        (factor.solve_lower(B * column), np.linalg.solve(R, B)),
        (factor.solve_upper(B) * column, np.linalg.solve(R.T, B)),
        (factor.times_lower(B) / column, R @ B),
    ]:
        assert found.flags.c_contiguous
        assert_allclose(found, wanted, atol=1e-10)
    assert_allclose(factor.inverse_diagonal() * roots**2, np.diag(inverse), rtol=1e-11)
    rows, columns = S.tocoo().coords
    entries = factor.inverse_entries(rows, columns) * roots[rows] * roots[columns]
    assert_allclose(entries, inverse[rows, columns], atol=1e-10)
    assert_equal([S.data, S.indices], [before.data, before.indices])


@given(S=matrices(), k=st.sampled_from([0, 1, 3, 17]))
def test_factors_match_dense_algebra(S, k):
    check(S, k)


@pytest.mark.parametrize(
    "S",
    [canonical([[4.0]]), arrow(400, 7), mesh(25, 24), mesh(8, 8, 9), random_graph(520, 15_000)],
    ids=["scalar", "hub", "plane", "cube", "wider than a supernode"],
)
def test_larger_factors_in_short_runs_and_other_threads(S, monkeypatch):
    monkeypatch.setattr(inversion, "_LONGEST_RUN", 1e6)
    monkeypatch.setattr(pool, "_LONGEST_PANEL", 1e6)
    check(S, 33)


@given(S=matrices())
def test_the_counts_are_those_of_elimination(S, backend):
    analysis = analyse(S)
    counts = filled(S, analysis.library.structure.order).sum(axis=0)
    assert analysis.backend == backend
    assert analysis.entries == counts.sum()
    assert analysis.flops == counts @ counts
    assert 8 * analysis.entries < analysis.bytes <= analysis.inversion_bytes < math.inf


def test_the_ordering_reduces_fill():
    assert analyse(arrow(3000)).entries == 2 * 3000 - 1
    band = 60**3
    assert analyse(mesh(60, 60)).entries < band / 3


@given(S=matrices(), data=st.data(), ratio=st.sampled_from([-1.0, 0.0, np.nan, np.inf]))
def test_a_bad_diagonal_gives_no_factor_and_does_not_spoil_the_analysis(S, data, ratio):
    row = data.draw(st.integers(0, S.shape[0] - 1))
    bad = S.copy()
    bad[row, row] *= ratio
    analysis = analyse(bad)
    assert factorize(bad, analysis) is None
    assert factorize(S, analysis) is not None


@pytest.mark.parametrize(
    "A",
    [[[0]], [[0, 1], [1, 0]], [[1, 1], [1, 1]], [[1, 2], [2, 1]], [[-1, 0], [0, -1]]],
)
def test_small_matrices_that_are_not_definite(A):
    S = canonical(A)
    assert factorize(S, analyse(S)) is None


def test_one_negative_eigenvalue_is_found():
    S = mesh(9, 9, 9)
    least = 0.01 + 3 * (2 - 2 * math.cos(math.pi / 10))
    analysis = analyse(S)
    identity = scipy.sparse.eye_array(9**3)
    assert factorize(canonical(S - 1.001 * least * identity), analysis) is None
    assert factorize(canonical(S - 0.999 * least * identity), analysis) is not None


def test_factors_from_one_analysis_are_independent():
    S = mesh(12, 12)
    analysis = analyse(S)
    first = factorize(S, analysis)
    second = factorize(4 * S, analysis)
    assert_allclose(first.inverse_diagonal(), 4 * second.inverse_diagonal())


def test_stored_zeros_are_in_the_pattern_even_on_one_side():
    S = mesh(15, 15).tocoo()
    rows, columns = np.array([[0, 224, 7], [210, 14, 217]])
    coordinates = np.append(S.row, rows), np.append(S.col, columns)
    S = canonical(scipy.sparse.coo_array((np.append(S.data, [0, 0, 0]), coordinates)))
    entries = factorize(S, analyse(S)).inverse_entries(rows, columns)
    assert_allclose(entries, np.linalg.inv(S.toarray())[rows, columns])


def test_an_entry_is_right_or_refused():
    S = mesh(7, 7)
    factor = factorize(S, analyse(S))
    refused = 0
    for (i, j), wanted in np.ndenumerate(np.linalg.inv(S.toarray())):
        found = factor.inverse_entries(np.array([0, i]), np.array([0, j]))
        refused += found is None
        assert found is None or found[1] == pytest.approx(wanted)
    assert refused


def test_no_bit_of_a_sweep_depends_on_the_threads():
    S = mesh(10, 10, 10)
    factor = factorize(S, analyse(S))
    B = np.random.default_rng(0).standard_normal((1000, 40))
    with threads.capped(1):
        alone = factor.solve_upper(B)
    assert_equal(factor.solve_upper(B), alone)


@pytest.mark.parametrize("limit", ["_MOST_STORED", "_MOST_ENTRIES", "_MOST_ROWS"])
def test_a_factor_beyond_superlu_is_never_started(limit, backend, monkeypatch):
    if backend != "superlu":
        pytest.skip("only SuperLU has limits")
    monkeypatch.setattr(superlu, limit, 50)
    monkeypatch.delattr(superlu, "splu")
    S = mesh(8, 8)
    analysis = analyse(S)
    assert analysis.bytes == analysis.inversion_bytes == math.inf
    with pytest.raises(MemoryError, match="CHOLMOD"):
        factorize(S, analysis)


def test_cholmod_with_wide_indices(backend, monkeypatch):
    if backend != "cholmod":
        pytest.skip("only CHOLMOD has two widths")
    monkeypatch.setattr(cholmod, "_MOST_NARROW_ROWS", 0)
    check(mesh(8, 8, 9), 2)


def test_superlu_does_not_order_a_full_band(backend, monkeypatch):
    if backend != "superlu":
        pytest.skip("CHOLMOD orders every matrix")
    monkeypatch.delattr(superlu, "spilu")
    check(mesh(50), 2)
