"""`factorize`: every method on every kind of matrix, against dense linear algebra."""

import pickle
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg
from support import Counted, chain, distance, graph_laplacian, holds, laplacian, rbf, warned

import funnystrom as fn
from funnystrom._preconditioners import Cholesky, Preconditioner
from funnystrom._sketches import Pivoted, Products, SignProducts
from funnystrom._support import checks

SIDE = 14
N = SIDE**2
SHIFT = 0.2
SURE = 0.9999  # the confidence of intervals that a test expects to hold
KINDS = ["dense", "sparse", "kernel", "black box"]
CASES = [
    *((kind, method) for kind in KINDS for method in ("auto", "cholesky", "nystrom")),
    *((kind, "jacobi") for kind in ("dense", "sparse", "kernel")),
    ("sparse", "vecchia"),
]
every_case = pytest.mark.parametrize(("kind", "method"), CASES)


def weighted_mesh(side):
    scale = scipy.sparse.diags_array(np.random.default_rng(0).uniform(0.5, 2, side**2))
    A = scale @ laplacian(side)[0] @ scale
    return scipy.sparse.csr_array((A + A.T) / 2)


@cache
def problem(kind):
    """A matrix of this kind, and A + SHIFT·I as an array."""
    X = np.random.default_rng(0).uniform(0, 10, (N, 2))
    A = weighted_mesh(SIDE) if kind == "sparse" else rbf(X)
    S = (A.toarray() if kind == "sparse" else A) + SHIFT * np.eye(N)
    return {"kernel": fn.Kernel(X), "black box": Counted(A)}.get(kind, A), S


def prepared(kind, method):
    A, S = problem(kind)
    return fn.factorize(A, shift=SHIFT, method=method, rng=0), S


def columns(k, n=N):
    return np.random.default_rng(1).standard_normal((n, k))


def residuals(S, X, B):
    return np.linalg.norm(S @ X - B, axis=0) / np.linalg.norm(B, axis=0)


def assert_drawn_from(draws, covariance):
    """Whitened draws have the Marchenko–Pastur spectrum, and a mean square of 1."""
    size, n = draws.shape
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    singular_values = np.linalg.svd(white, compute_uv=False) / np.sqrt(size)
    assert np.abs(singular_values - 1).max() < (np.sqrt(n) + 5) / np.sqrt(size)
    assert np.mean(white**2) == pytest.approx(1, abs=0.02 + 5 * np.sqrt(2 / white.size))


@pytest.fixture
def built(monkeypatch):
    """The class of every preconditioner that is started, and of every sketch that is grown."""
    record = []

    def spy(owner, name):
        original = getattr(owner, name)

        def recorded(self, *arguments, **options):
            record.append(type(self))
            return original(self, *arguments, **options)

        monkeypatch.setattr(owner, name, recorded)

    spy(Preconditioner, "__init__")
    for sketch in (Pivoted, Products, SignProducts):
        spy(sketch, "grow")
    return record


def factors(built):
    return [kind for kind in built if issubclass(kind, Cholesky)]


# The answers.


@every_case
def test_solve_meets_its_residual(kind, method):
    F, S = prepared(kind, method)
    B = columns(3)
    assert residuals(S, F.solve(B), B).max() <= 1e-8
    x = F.solve(B[:, 0], rtol=1e-11)
    assert x.shape == (N,)
    assert residuals(S, x, B[:, 0]) <= 1e-11


@every_case
def test_logdet(kind, method):
    F, S = prepared(kind, method)
    truth = np.linalg.slogdet(S)[1]
    estimate = F.logdet(atol=2.0, confidence=SURE)
    assert estimate.converged
    assert holds(estimate, truth)
    assert abs(estimate.value - truth) <= 2.0


@every_case
def test_inverse_diagonal(kind, method):
    F, S = prepared(kind, method)
    truth = np.diag(np.linalg.inv(S))
    estimate = F.inverse_diagonal(rtol=0.1, confidence=SURE)
    assert estimate.converged
    assert distance(estimate.value, truth) <= 0.1
    assert holds(estimate, truth).mean() >= 0.99


@every_case
def test_inverse_trace_of_an_indefinite_matrix(kind, method):
    F, S = prepared(kind, method)
    B = chain(N, diagonal=1.0)
    truth = np.trace(np.linalg.solve(S, B.toarray()))
    estimate = F.inverse_trace(B, atol=10.0, confidence=SURE)
    assert estimate.converged
    assert holds(estimate, truth)
    assert abs(estimate.value - truth) <= 10.0


@pytest.mark.parametrize("direction", KINDS)
@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_inverse_trace_takes_any_kind_of_direction(kind, direction):
    F, S = prepared(kind, "cholesky")
    B, shifted = problem(direction)
    truth = np.trace(np.linalg.solve(S, shifted - SHIFT * np.eye(N)))
    estimate = F.inverse_trace(B, rtol=1e-8)
    assert estimate.value == pytest.approx(truth, rel=1e-8)
    assert holds(estimate, truth)


@every_case
@pytest.mark.parametrize("rtol", [0.3, 1e-7])
def test_inverse_forms_have_sure_bounds(kind, method, rtol):
    F, S = prepared(kind, method)
    B = columns(6) * np.geomspace(1e-3, 1e3, 6)
    truth = np.diag(B.T @ np.linalg.solve(S, B))
    estimate = F.inverse_forms(B, rtol=rtol)
    assert estimate.converged
    assert estimate.confidence == 1
    assert holds(estimate, truth).all()
    np.testing.assert_allclose(estimate.value, truth, rtol=rtol)


@pytest.mark.parametrize("method", ["cholesky", "nystrom", "vecchia", "jacobi"])
def test_zero_columns_and_empty_blocks(method):
    F, _ = prepared("sparse", method)
    B = columns(2) * [0, 1]
    assert not F.solve(B)[:, 0].any()
    assert F.inverse_forms(B).value[0] == 0
    assert F.solve(B[:, :0]).shape == (N, 0)
    assert F.inverse_forms(B[:, :0]).value.shape == (0,)


@every_case
@pytest.mark.parametrize("precision", [False, True])
def test_draws_have_the_covariance(kind, method, precision):
    F, S = prepared(kind, method)
    mean = np.arange(N)
    draws = F.sample(600, precision=precision, mean=mean)
    assert draws.shape == (600, N)
    assert_drawn_from(draws - mean, np.linalg.inv(S) if precision else S)


@pytest.mark.parametrize("kind", KINDS)
def test_the_function_sample_takes_a_precision(kind):
    A, S = problem(kind)
    assert_drawn_from(fn.sample(A, 600, shift=SHIFT, precision=True, rng=0), np.linalg.inv(S))


def test_draws_are_new_each_time_in_a_sequence_that_the_seed_fixes():
    F, _ = prepared("sparse", "auto")
    G, _ = prepared("sparse", "auto")
    first, second = F.sample(2), F.sample(2)
    assert distance(first, second) > 0.5
    np.testing.assert_array_equal(G.sample(2), first)
    np.testing.assert_array_equal(G.sample(2, rng=5), F.sample(2, rng=5))


@pytest.mark.parametrize("method", ["cholesky", "nystrom", "vecchia", "jacobi"])
def test_single_precision_stays_single(method):
    A, S = problem("sparse")
    F = fn.factorize(A.astype(np.float32), shift=SHIFT, method=method, rng=0)
    B = columns(2)
    X = F.solve(B, rtol=1e-4)
    assert residuals(S, X, B).max() <= 1e-4
    results = X, F.sample(1), F.inverse_diagonal(rtol=0.3).value, F.preconditioner @ X
    assert [each.dtype for each in results] == [np.float32] * 4


# What it holds.


@every_case
def test_a_named_method_is_kept_to(kind, method):
    F, _ = prepared(kind, method)
    expected = {"cholesky", "nystrom", "jacobi"} if method == "auto" else {method}
    assert F.method in expected
    F.solve(columns(N))
    assert F.method in expected
    assert f"{N}x{N}" in repr(F)
    assert F.method in repr(F)


@every_case
def test_the_preconditioner_serves_scipy(kind, method):
    F, S = prepared(kind, method)
    M, b = F.preconditioner, columns(1)[:, 0]
    assert isinstance(M, LinearOperator)
    array = M @ np.eye(N)
    assert distance(array.T, array) < 1e-10
    assert np.linalg.eigvalsh(array).min() > 0
    x, info = cg(S, b, M=M, rtol=1e-9)
    assert info == 0
    assert residuals(S, x, b) < 1e-8


@pytest.mark.parametrize("kind", KINDS)
def test_the_preconditioner_of_an_exact_factor_is_the_inverse(kind):
    F, S = prepared(kind, "cholesky")
    assert distance(F.preconditioner @ np.eye(N), np.linalg.inv(S)) < 1e-12


@pytest.mark.parametrize(
    ("kind", "method"), [("kernel", "nystrom"), ("sparse", "vecchia"), ("sparse", "jacobi")]
)
def test_an_inexact_preconditioner_lowers_the_condition_number(kind, method):
    F, S = prepared(kind, method)
    values = np.linalg.eigvals(F.preconditioner @ S).real
    assert values.max() / values.min() < np.linalg.cond(S)


@every_case
def test_a_second_solve_builds_nothing(kind, method, built):
    F, _ = prepared(kind, method)
    F.solve(columns(1))
    assert built
    built.clear()
    F.solve(columns(2)[:, 1])
    assert built == []


@pytest.mark.parametrize("kind", KINDS)
def test_one_exact_factor_serves_every_question(kind, built):
    F, _ = prepared(kind, "cholesky")
    F.solve(columns(2))
    F.logdet()
    F.inverse_diagonal()
    F.inverse_trace(chain(N))
    F.inverse_forms(columns(2))
    F.sample(2)
    F.sample(2, precision=True)
    F.preconditioner @ columns(1)
    assert len(built) == 1


def test_a_factored_black_box_is_not_formed_again():
    A = Counted(problem("dense")[0])
    F = fn.factorize(A, shift=SHIFT, method="cholesky")
    assert A.products >= N
    A.products = 0
    F.solve(columns(1))
    F.logdet()
    assert A.products <= 3  # the true residual is checked


def test_it_improves_itself_for_a_hard_question_and_keeps_the_gain(built):
    A, values = graph_laplacian(20, 3)
    F = fn.factorize(A, shift=5.0, rng=0)
    assert F.method != "cholesky"
    before, b = F.preconditioner, columns(1, 8000)
    product = before @ b
    assert F.logdet(atol=1e-4).value == pytest.approx(np.log(values + 5).sum(), abs=1e-4)
    assert F.method == "cholesky"
    built.clear()
    x = F.solve(b)
    assert distance(A @ x + 5 * x, b) < 1e-12
    assert built == []
    np.testing.assert_array_equal(before @ b, product)


@every_case
def test_a_pickle_gives_the_same_answers(kind, method):
    F, S = prepared(kind, method)
    G = pickle.loads(pickle.dumps(F))
    assert G.method == F.method
    assert G.logdet(rtol=0.1, rng=1).value == pytest.approx(F.logdet(rtol=0.1, rng=1).value)
    assert residuals(S, G.solve(columns(2)), columns(2)).max() <= 1e-8


# Variances, and the exact routes.


@pytest.mark.parametrize("method", ["jacobi", "vecchia", "nystrom"])
def test_variances_are_never_negative_even_on_a_small_budget(method):
    F = fn.factorize(weighted_mesh(25), shift=1e-3, method=method, rng=0)
    estimate, text = warned(F.inverse_diagonal, rtol=1e-3, max_matvecs=300)
    assert text
    assert not estimate.converged
    assert estimate.matvecs <= 300
    assert estimate.value.min() > 0


def test_variances_from_diagonal_are_never_negative():
    A, _ = laplacian(60, shift=1e-3)
    estimate = fn.diagonal(A, fn.power(-1), rtol=0, max_matvecs=300, rng=0)
    assert estimate.method != "exact"
    assert estimate.value.min() > 0


def grid_variances(side, shift):
    """The diagonal of the inverse of `laplacian`, from its eigenvectors, which are sines."""
    k = np.arange(1, side + 1)
    squares = 2 / (side + 1) * np.sin(np.pi * np.outer(k, k) / (side + 1)) ** 2
    values = laplacian(side, shift)[1].reshape(side, side)
    return (squares @ (1 / values) @ squares.T).ravel()


def test_the_inverse_of_a_mesh_takes_a_sparse_factor_in_every_call(built):
    side = 120  # too large for an eigendecomposition
    A, _ = laplacian(side)
    truth = grid_variances(side, 0.01)
    diagonal = fn.diagonal(A, fn.power(-1), shift=0.01, rtol=1e-6, rng=0)
    trace = fn.trace(A, fn.power(-1), shift=0.01, rtol=1e-6, rng=0)
    F = fn.factorize(A, shift=0.01, method="cholesky")
    variances = F.inverse_diagonal(rtol=1e-6)
    derivative = F.inverse_trace(A, rtol=1e-6)
    assert {each.method for each in (diagonal, trace, variances, derivative)} == {"exact"}
    assert len(factors(built)) == 3
    np.testing.assert_allclose(diagonal.value, truth, rtol=1e-10)
    np.testing.assert_allclose(variances.value, truth, rtol=1e-10)
    assert trace.value == pytest.approx(truth.sum(), rel=1e-10)
    assert derivative.value == pytest.approx(side**2 - 0.01 * truth.sum(), rel=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_tight_tolerance_on_the_inverse_is_met_exactly(kind):
    A, S = problem(kind)
    truth = np.diag(np.linalg.inv(S))
    diagonal = fn.diagonal(A, fn.power(-1), shift=SHIFT, rtol=1e-8, rng=0)
    trace = fn.trace(A, fn.power(-1), shift=SHIFT, rtol=1e-8, rng=0)
    assert diagonal.method == trace.method == "exact"
    assert distance(diagonal.value, truth) <= 1e-8
    assert holds(diagonal, truth).all()
    assert trace.value == pytest.approx(truth.sum(), rel=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_a_factor_that_cannot_fit_is_never_started(kind, built, monkeypatch):
    if kind == "sparse":
        A = graph_laplacian(12, 3)[0]
        S = A + SHIFT * scipy.sparse.eye_array(12**3)
    else:
        A, S = problem(kind)
    b = columns(1, S.shape[0])
    with monkeypatch.context() as patch:
        patch.setattr(checks, "memory_size", lambda: 250_000)  # less than 8·N²
        with pytest.raises(MemoryError, match=r"method='cholesky' needs .* use method='auto'"):
            fn.factorize(A, shift=SHIFT, method="cholesky")
        F = fn.factorize(A, shift=SHIFT, rng=0)
        assert residuals(S, F.solve(b), b) <= 1e-8
        estimate, text = warned(F.logdet, atol=1e-6)
        assert text
        assert not estimate.converged
        assert factors(built) == []
    assert fn.logdet(A, shift=SHIFT, rtol=0, atol=1e-6, rng=0).converged
    assert len(factors(built)) == 1


def test_a_refusal_for_memory_states_a_size_that_is_not_zero(monkeypatch):
    monkeypatch.setattr(checks, "memory_size", lambda: 250_000)
    with pytest.raises(MemoryError, match=r"needs 0\.3 MB"):
        prepared("kernel", "cholesky")


# Bad input.


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (np.eye(3), {"method": "lu"}, "method.*cholesky"),
        (np.eye(3), {"shift": -1.0}, "shift"),
        (np.eye(3), {"shift": np.ones(4)}, r"shift.*\(3,\)"),
        (np.ones((3, 4)), {}, "square"),
        (np.triu(np.ones((3, 3))), {}, "symmetric"),
        (np.diag([1.0, np.nan]), {}, "finite|NaN"),
        (np.array([[1.0, 2.0], [2.0, 1.0]]), {"method": "cholesky"}, "definite"),
        (np.ones((3, 3)) + np.eye(3), {"method": "vecchia"}, "needs a kernel, or a sparse A"),
        (Counted(np.eye(3)), {"method": "jacobi"}, "needs the diagonal"),
    ],
)
def test_factorize_refuses(A, options, message):
    with pytest.raises(ValueError, match=message):
        fn.factorize(A, **options)


@pytest.mark.parametrize(
    ("question", "arguments", "options", "message"),
    [
        ("solve", [np.ones(N + 1)], {}, f"B.*{N}"),
        ("solve", [np.full(N, np.nan)], {}, "B.*(finite|NaN)"),
        ("solve", [np.ones(N)], {"rtol": 0}, "rtol"),
        ("logdet", [], {"rtol": 0}, "max_matvecs"),
        ("logdet", [], {"confidence": 95}, "confidence"),
        ("inverse_diagonal", [], {"atol": -1}, "atol"),
        ("inverse_trace", [np.eye(3)], {}, "B must have shape"),
        ("inverse_trace", [np.triu(np.ones((N, N)))], {}, "B.*symmetric"),
        ("inverse_forms", [np.ones(3)], {}, f"B.*{N}"),
        ("inverse_forms", [np.ones(N)], {"rtol": 0}, "rtol or atol must be positive"),
        ("sample", [-1], {}, "size"),
        ("sample", [1], {"mean": np.ones(3)}, "mean"),
        ("sample", [1], {"precision": "yes"}, "precision"),
    ],
)
def test_a_bad_question_is_refused_and_does_no_harm(question, arguments, options, message):
    F, S = prepared("sparse", "auto")
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(F, question)(*arguments, **options)
    assert residuals(S, F.solve(columns(1)), columns(1)) <= 1e-8


@pytest.mark.parametrize("method", ["auto", "cholesky", "jacobi", "nystrom"])
def test_a_singular_matrix_has_no_finite_logdet_and_is_no_precision(method):
    F = fn.factorize(graph_laplacian(8, 2)[0], method=method, rng=0)
    estimate, text = warned(F.logdet)
    assert "singular" in text
    assert estimate.interval[0] == -np.inf
    with pytest.raises(ValueError, match="singular"):
        F.sample(1, precision=True)
