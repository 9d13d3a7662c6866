import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from support import exact, graph_laplacian, holds, laplacian, warned

import funnystrom as fn
from bench.calibration_cases import uneven
from funnystrom._estimators.probes import Balanced
from funnystrom._matrices import as_matrix
from funnystrom._matrices.powers import power_traces
from funnystrom._planning import degrees
from funnystrom._support.functions import as_function

GRAPH = uneven("graph")
EIGENVALUES = np.linalg.eigvalsh(GRAPH.toarray())
FUNCTIONS = fn.sqrt, fn.log1p, fn.ridge(3)


@pytest.mark.parametrize("f", FUNCTIONS)
@pytest.mark.parametrize(("dtype", "scale"), [("d", 1), ("d", 1e-200), ("f", 1), ("f", 1e20)])
def test_the_balanced_control_has_mean_zero(f, dtype, scale):
    A = (GRAPH[:512, :512] * scale).astype(dtype).tolil()
    A[7, :] = A[:, 7] = 0
    orthogonal_signs = scipy.linalg.hadamard(512, dtype)
    control = Balanced.of(as_matrix(A), f).control(orthogonal_signs)
    assert control.varies
    assert abs(control.values.mean()) <= control.rounding


@pytest.mark.parametrize("f", FUNCTIONS)
def test_it_follows_the_probes_better_than_a_itself(f):
    v = np.random.default_rng(0).choice([-1.0, 1.0], (len(EIGENVALUES), 2000))
    samples = np.vecdot(v, exact(GRAPH.toarray(), f) @ v, axis=0)
    controls = Balanced.of(as_matrix(GRAPH), f).control(v).values, np.vecdot(v, GRAPH @ v, axis=0)
    balanced, plain = (1 - np.corrcoef(samples, each)[0, 1] ** 2 for each in controls)
    assert balanced < plain / 2


def test_an_even_or_unknown_diagonal_or_an_unknown_f_takes_no_product_for_it():
    assert Balanced.of(as_matrix(laplacian(20, 0.1)[0]), fn.sqrt) is None
    assert Balanced.of(as_matrix(fn.Operator(GRAPH.dot, GRAPH.shape[0])), fn.sqrt) is None
    assert Balanced.of(as_matrix(GRAPH), as_function(np.tanh)) is None


@pytest.mark.parametrize("f", FUNCTIONS)
def test_its_products_stay_within_any_budget(f):
    for budget in range(1, 260, 3):
        assert fn.trace(GRAPH, f, rtol=0, max_matvecs=budget, rng=budget).matvecs <= budget


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_matrix_with_an_uneven_diagonal_gets_no_warning_but_its_own(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((3000, 8)) * np.exp(rng.standard_normal((3000, 1)))
    with pytest.warns(fn.ConvergenceWarning, match="singular"):
        assert not fn.logdet(X @ X.T, max_matvecs=2000, rng=seed).converged


def test_a_budget_goes_to_probes_alone_where_a_is_little_but_its_diagonal():
    def error(A, truth, method):
        runs = [fn.trace(A, fn.sqrt, rtol=0, max_matvecs=200, rng=seed) for seed in range(10)]
        assert {run.method for run in runs} == {method}
        return np.linalg.norm([run.value - truth for run in runs])

    truth = np.sqrt(np.maximum(EIGENVALUES, 0)).sum()
    assert error(GRAPH, truth, "lanczos") < 0.01 * truth * np.sqrt(10)
    few = np.append(np.ones(20), np.zeros(680))
    assert error(scipy.sparse.diags_array(few), 20, "gaussian") < 1e-4


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_traces_of_powers_are_those_of_the_eigenvalues(dtype):
    W = scipy.sparse.random_array((200, 200), density=0.01, random_state=np.random.default_rng(0))
    A = scipy.sparse.csr_array(W @ W.T).astype(dtype)
    found = power_traces(as_matrix(A), 8)
    values = np.linalg.eigvalsh(A.toarray().astype(float))
    wanted = np.vander((values - found.centre) / found.spread, 9, True).sum(axis=0)
    np.testing.assert_allclose(found.traces, wanted, rtol=1e-9, atol=1e-9)
    assert power_traces(as_matrix(scipy.sparse.eye_array(5)), 4) is None


@pytest.mark.parametrize("scaled", [False, True])
def test_a_polynomial_control_saves_most_probes_on_a_mesh(scaled, monkeypatch):
    A, values = graph_laplacian(24, 3)
    s = scipy.sparse.diags_array(np.resize([0.1, 10.0] if scaled else [1.0], len(values)))
    A, truth = s @ (A + 0.5 * scipy.sparse.eye_array(len(values))) @ s, np.log(values + 0.5).sum()
    options = {"rtol": 0, "atol": 2, "max_matvecs": 5000, "confidence": 0.99, "rng": 0}
    controlled = fn.logdet(A, **options)
    monkeypatch.setattr(degrees, "_DEGREES", ())
    plain = warned(fn.logdet, A, **options)[0]
    assert controlled.converged
    assert holds(controlled, truth)
    assert 3 * controlled.probes < plain.probes


def test_stored_zeros_do_not_change_the_control():
    A = scipy.sparse.csr_array(laplacian(60, 0.1)[0])
    padded = scipy.sparse.csr_array(A @ A)
    padded.data[:] = A[padded.nonzero()]
    assert padded.nnz > 2 * A.nnz
    plain, other = (fn.trace(each, fn.sqrt, rtol=1e-4, rng=0) for each in (A, padded))
    assert other.matvecs == plain.matvecs
    assert other.value == pytest.approx(plain.value, rel=1e-10)
