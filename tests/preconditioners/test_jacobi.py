import math

import numpy as np
import pytest
import scipy.sparse
from support import PRECISIONS, holds

import funnystrom as fn
from bench.calibration_cases import uneven
from funnystrom._matrices import as_matrix
from funnystrom._preconditioners import Jacobi, System

GRAPH = uneven("graph")
EIGENVALUES = np.linalg.eigvalsh(GRAPH.toarray())
COPIES = 30  # too many to be formed; a budget then rules out the band as well
LARGE = scipy.sparse.block_diag([GRAPH] * COPIES, format="csr")


@pytest.mark.parametrize("shift", [0, 0.3])
@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_scaling_keeps_the_determinant_and_the_spectrum_above_its_floor(shift, scale):
    P = Jacobi(System.of(as_matrix(scale * GRAPH), scale * shift, inverted=True))
    M = P.whitened.multiply(np.eye(len(EIGENVALUES)))
    values = np.linalg.eigvalsh(M)
    assert M.diagonal() == pytest.approx(1)
    assert 0 < P.domain.floor <= values[0] <= values[-1] <= P.whitened.survey.ceiling
    truth = np.log(scale * (EIGENVALUES + shift)).sum()
    assert P.log_determinant + np.log(values).sum() == pytest.approx(truth)


@pytest.mark.parametrize("budget", [100, 250])
def test_a_sketch_is_taken_instead_where_a_has_low_rank(budget):
    X = np.random.default_rng(0).standard_normal((300, 4))
    outliers = scipy.sparse.csr_array(X @ X.T)
    found = fn.logdet(outliers, shift=0.1, rtol=1e-6, max_matvecs=budget, rng=0)
    truth = np.linalg.slogdet(X @ X.T + 0.1 * np.eye(300))[1]
    assert found.rank >= 4
    assert found.value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("shift", [0, 1])
def test_the_intervals_hold(dtype, shift):
    A, truth = LARGE.astype(dtype), COPIES * np.log(EIGENVALUES + shift).sum()
    runs = [fn.logdet(A, shift=shift, max_matvecs=20_000, rng=seed) for seed in range(20)]
    assert all(run.converged for run in runs)
    assert sum(run.interval[0] <= truth <= run.interval[1] for run in runs) >= 17


def test_it_takes_far_fewer_products_and_reports_each():
    seen, options = [], {"rtol": 2e-3, "max_matvecs": 20_000, "rng": 0}
    scaled = fn.logdet(LARGE, progress=seen.append, **options)
    assert scaled.converged
    assert seen == sorted(seen)
    assert seen[-1] == scaled.matvecs
    without_diagonal = fn.Operator(None, LARGE.shape[0], matmat=LARGE.dot)
    with pytest.warns(fn.ConvergenceWarning):
        plain = fn.logdet(without_diagonal, **options | {"max_matvecs": 2 * scaled.matvecs})
    assert not plain.converged


@pytest.mark.parametrize("budget", [1, 7, 50, 333])
def test_it_keeps_to_a_budget(budget):
    assert 0 < fn.logdet(LARGE, rtol=0, max_matvecs=budget, rng=0).matvecs <= budget


@pytest.mark.parametrize(
    ("entry", "shift", "message"),
    [(0.5, 0.1, "not symmetric"), (np.nan, 0.1, "not finite"), (None, 0, "indefinite")],
)
def test_a_fault_is_still_refused(entry, shift, message):
    A = LARGE.tolil()
    if entry is None:
        A[0, 900] = A[900, 0] = 2 * np.sqrt(A[0, 0] * A[900, 900])
    else:
        A[0, 900] = entry * A.diagonal().max()
    with pytest.raises(ValueError, match=message):
        fn.logdet(A.tocsr(), shift=shift, max_matvecs=2000, rng=0)


def test_an_asymmetry_that_keeps_the_diagonal_dominant_is_refused():
    A = LARGE.tolil()
    A[0, 900], A[0, 0] = -100, A[0, 0] + 100
    with pytest.raises(ValueError, match="not symmetric"):
        fn.logdet(A, shift=0.1, max_matvecs=2000, rng=0)


def test_a_singular_laplacian_is_not_given_a_finite_interval():
    A = LARGE - scipy.sparse.diags_array(LARGE.sum(axis=1) * (LARGE.diagonal() > 0.06))
    with pytest.warns(fn.ConvergenceWarning, match="singular"):
        assert fn.logdet(A, max_matvecs=2000, rng=0).interval[0] == -np.inf


@pytest.mark.parametrize("shift", [0, 1e-3, 100])
def test_an_indefinite_matrix_with_isolated_nodes_is_refused(shift):
    A = 1e4 * (LARGE - 0.3 * scipy.sparse.diags_array(LARGE.diagonal()))
    with pytest.raises(ValueError, match="indefinite"):
        fn.logdet(A, shift=shift, max_matvecs=2000, rng=0)


def test_one_huge_diagonal_entry_costs_float32_nothing():
    A = GRAPH.tolil().astype(np.float32)
    A[0, 0] += 1e8
    truth = np.linalg.slogdet(A.toarray() + 0.1 * np.eye(len(EIGENVALUES)))[1]
    found = fn.logdet(A, shift=0.1, rtol=0.03, confidence=0.999, max_matvecs=690, rng=0)
    assert found.interval[0] <= truth <= found.interval[1]


def test_float32_is_widened_and_rounding_is_not_blamed_on_the_budget():
    A = scipy.sparse.diags_array(np.geomspace(1e-3, 1e3, 1000), dtype=np.float32)
    found = fn.logdet(A, rtol=0, atol=1e-6, max_matvecs=900, rng=0)
    assert found.converged
    assert holds(found, math.fsum(np.log(A.diagonal().astype(float))))
    with pytest.warns(fn.ConvergenceWarning, match="rounding allows no better"):
        fn.logdet(A, rtol=0, atol=1e-13, max_matvecs=900, rng=0)
