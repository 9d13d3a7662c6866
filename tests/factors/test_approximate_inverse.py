import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal
from sparse_cases import arrow, canonical, equilibrated, matrices, mesh

from funnystrom._factors import approximate_inverse, solve_triangular
from funnystrom_core import threads


@given(S=matrices(), power=st.sampled_from([1, 2]), most=st.sampled_from([0, 1, 4, 200]))
def test_rows_are_regressions_on_their_patterns(S, power, most):
    A, roots = equilibrated(S)
    G = approximate_inverse(S, power, most)
    assert G.has_canonical_format
    allowed = np.tril(np.linalg.matrix_power(A != 0, power))
    for i, row in enumerate(G.toarray() * roots):
        *earlier, own = G.indices[G.indptr[i] : G.indptr[i + 1]]
        assert own == i
        assert allowed[i, earlier].all()
        if power == 1 or most == 200:
            assert len(earlier) == min(allowed[i].sum() - 1, most)
        assert len(earlier) <= most
        b = np.linalg.solve(A[np.ix_(earlier, earlier)], A[earlier, i])
        d = 1 - A[i, earlier] @ b
        assert_allclose(row[[*earlier, i]], np.append(-b, 1) / np.sqrt(d), atol=1e-12)


@pytest.mark.parametrize("power", [1, 2])
def test_a_hub_keeps_its_strongest_entries(power):
    S = arrow(300, hub=299)
    strengths = abs(equilibrated(S)[0][-1])
    G = approximate_inverse(S, power, most=5)
    assert set(G.indices[G.indptr[-2] :]) == set(np.argsort(strengths)[-6:])


def test_panels_join_up_whatever_the_threads():
    S = mesh(20, 20, 20)
    G = approximate_inverse(S, 2)
    assert_allclose((G @ S @ G.T).diagonal(), 1)
    with threads.capped(1):
        assert_equal(approximate_inverse(S, 2).data, G.data)


@pytest.mark.parametrize(
    "A", [[[0]], [[-1]], [[1, 2], [2, 1]], [[1, 1], [1, 1]], [[1, np.nan], [np.nan, 1]]]
)
def test_an_indefinite_system_gives_none(A):
    assert approximate_inverse(canonical(A)) is None


@given(S=matrices(), k=st.sampled_from([0, 1, 5, 35]))
def test_solve_triangular_undoes_a_product(S, k):
    G = approximate_inverse(S, 2)
    B = np.random.default_rng(k).standard_normal((S.shape[0], k))
    assert_allclose(G @ solve_triangular(G, B), B, atol=1e-11)
