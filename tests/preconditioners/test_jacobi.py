import numpy as np
import pytest
import scipy.sparse
from funnystrom._estimators.equilibrated import Equilibrium
from support import PRECISIONS, laplacian

import funnystrom as fn
from bench.calibration_cases import uneven
from funnystrom._matrices import as_matrix

GRAPH, EIGENVALUES = uneven("graph")
COPIES = 30  # too many to be formed; a budget then rules out the band as well
LARGE = scipy.sparse.block_diag([GRAPH] * COPIES, format="csr")


@pytest.mark.parametrize("shift", [0, 0.3])
@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_scaling_keeps_the_determinant_and_the_spectrum_above_its_floor(shift, scale):
    M, base = Equilibrium.of(as_matrix(scale * GRAPH), scale * shift)
    values = np.linalg.eigvalsh(dense := M.toarray())
    assert dense.diagonal() == pytest.approx(1)
    assert 0 < M.floor <= values[0] <= values[-1] <= M.survey.ceiling
    assert base + np.log(values).sum() == pytest.approx(np.log(scale * (EIGENVALUES + shift)).sum())


def test_it_is_not_taken_where_a_sketch_may_do_better():
    X = np.random.default_rng(0).standard_normal((300, 4))
    outliers = scipy.sparse.csr_array(X @ X.T + 0.1 * np.eye(300))
    for A, shift in (laplacian(20)[0], 0.1), (GRAPH, 100), (outliers, 0), (GRAPH.toarray(), 0):
        assert Equilibrium.of(as_matrix(A), shift) is None


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("shift", [0, 1])
def test_the_intervals_hold(dtype, shift):
    A, truth = LARGE.astype(dtype), COPIES * np.log(EIGENVALUES + shift).sum()
    runs = [fn.logdet(A, shift=shift, max_matvecs=20_000, rng=seed) for seed in range(20)]
    assert all(run.converged for run in runs)
    assert sum(run.interval[0] <= truth <= run.interval[1] for run in runs) >= 17


def test_it_takes_far_fewer_products_and_reports_each(monkeypatch):
    seen, options = [], {"rtol": 2e-3, "max_matvecs": 20_000, "rng": 0}
    scaled = fn.logdet(LARGE, progress=seen.append, **options)
    assert scaled.converged
    assert seen == sorted(seen)
    assert seen[-1] == scaled.matvecs
    monkeypatch.setattr(Equilibrium, "of", lambda *_: None)
    with pytest.warns(fn.ConvergenceWarning, match="spent"):
        fn.logdet(LARGE, **options | {"max_matvecs": 2 * scaled.matvecs})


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
    assert Equilibrium.of(as_matrix(A), 0.1)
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


def test_rounding_is_not_blamed_on_the_budget():
    A = scipy.sparse.diags_array(np.geomspace(1e-3, 1e3, 1000), dtype=np.float32)
    with pytest.warns(fn.ConvergenceWarning, match="rounding in float32"):
        fn.logdet(A, rtol=0, atol=1e-6, max_matvecs=900, rng=0)
