import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import chain, laplacian

import funnystrom as fn
from funnystrom._api.session import Session
from funnystrom._estimators.readings import Goal
from funnystrom._matrices import as_matrix
from funnystrom._preconditioners import BandCholesky, System
from funnystrom._support.functions import Log


def shuffled(A, seed=0):
    order = np.random.default_rng(seed).permutation(A.shape[0])
    return A[order][:, order]


def by_band(A, shift, goal):
    """The log-determinant and its rounding error, with the band as the only route."""
    system = System.of(as_matrix(A), shift, inverted=True)
    session = Session(system, [BandCholesky], insists=True)
    found = session.trace(Log(shift), goal, seed=0)
    assert found.method == "exact"
    return found.value, found.rounding


@given(st.integers(1, 60), st.integers(0, 2**32), st.floats(0, 0.3), st.sampled_from([0, 1e-9, 2]))
def test_a_band_gives_the_dense_log_determinant(n, seed, density, shift):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, n)) * (rng.random((n, n)) < density)
    A = X @ X.T + 0.01 * np.eye(n)
    value, rounding = by_band(scipy.sparse.csr_array(A), shift, Goal(rtol=0, atol=1e-6))
    assert abs(value - np.linalg.slogdet(A + shift * np.eye(n))[1]) <= rounding < 1e-6


def test_a_hidden_band_is_found_beyond_the_size_of_dense_factorisations():
    A, values = laplacian(120, 0.01)
    found = fn.logdet(shuffled(A), rtol=1e-9, rng=0)
    assert (found.method, found.converged) == ("exact", True)
    assert found.interval[0] <= np.log(values).sum() <= found.interval[1]


def test_reordering_finds_the_narrowest_band_of_a_chain():
    system = System.of(as_matrix(shuffled(chain(300))), 0.0, inverted=True)
    assert system.given_band.width > 100
    assert system.narrowest_band.width == 1


def test_the_rounding_error_covers_an_ill_conditioned_band():
    value, rounding = by_band(shuffled(chain(3000)), 0.0, Goal(rtol=1e-2, atol=0))
    assert abs(value - np.log(3001)) <= rounding < 1e-2 * value


@pytest.mark.parametrize("shift", [0, 1])
def test_an_indefinite_band_is_refused_whatever_the_shift(shift):
    with pytest.raises(ValueError, match="negative pivot"):
        fn.logdet(chain(500, 1.999), shift=shift, rtol=1e-8)


def test_slow_lanczos_gives_way_to_the_band():
    found = fn.logdet(chain(30_000), rng=0)
    assert found.method == "exact"
    assert found.matvecs < 32_000
    assert found.interval[0] <= np.log(30_001) <= found.interval[1]


def test_a_band_that_misses_the_tolerance_is_still_the_best_answer():
    with pytest.warns(fn.ConvergenceWarning, match="rounding"):
        found = fn.logdet(chain(13_000, 2.5), rtol=1e-15, rng=0)
    assert found.value == pytest.approx(13_000 * np.log(2) + np.log(4 / 3), rel=1e-13)


def test_a_singular_band_is_not_silent():
    A = chain(500).tolil()
    A[0, 0] = A[-1, -1] = 1
    with pytest.warns(fn.ConvergenceWarning, match="singular"):
        assert fn.logdet(0.1 * A.tocsr(), rtol=1e-8).interval[0] == -np.inf


def test_a_budget_of_products_is_kept():
    assert fn.logdet(chain(2000, 3.0), max_matvecs=400, rng=0).matvecs <= 400
