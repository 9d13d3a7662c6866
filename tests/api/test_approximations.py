from itertools import product

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    PRECISIONS,
    Counted,
    algorithm_1,
    distance,
    exact,
    laplacian,
    nuclear,
    rbf,
    spectrum,
    with_spectrum,
)

import funnystrom as fn
from funnystrom._matrices import as_matrix
from funnystrom._sketches.products import SignProducts
from funnystrom._support.randomness import SparseSigns

SPECTRA = ["flat", "algebraic", "exponential", "low-rank"]
METHODS = ["gaussian", "sparse", "krylov", "pivoted"]


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize(
    ("name", "k"), [*product(SPECTRA, [20, 60]), ("flat", 290), ("algebraic", 290)]
)
def test_agrees_with_algorithm_1(name, q, k):
    A = with_spectrum(spectrum(name, 300))
    omega = np.random.default_rng(1).standard_normal((300, k))
    U, values = algorithm_1(A, np.log1p, omega, q)
    found = fn.funnystrom(A, fn.log1p, omega=omega, q=q)
    assert distance(found.toarray(), U * values @ U.T) < 1e-11
    V = found.eigenvectors
    assert np.linalg.norm(V.T @ V - np.eye(found.rank), 2) < 1e-12


def test_is_exact_once_the_sketch_exceeds_the_numerical_rank():
    """Here the printed algorithm is no reference: its trailing Vᵀ costs it six digits."""
    A = with_spectrum(spectrum("exponential", 300))
    assert distance(fn.funnystrom(A, fn.log1p, 290, rng=1).toarray(), exact(A, np.log1p)) < 1e-13


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", [*SPECTRA, "stepped", "ill-conditioned"])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_lies_below_a_with_orthonormal_vectors_and_true_bounds(method, name, dtype):
    values = spectrum(name, 400)
    A, eps = with_spectrum(values).astype(dtype), np.finfo(dtype).eps
    for rank in (7, 50, 180, 400):
        found = fn.nystrom(A, rank, method=method, q=2 if method == "krylov" else 1, rng=rank)
        V = found.eigenvectors
        assert (found.method, V.dtype, found.eigenvalues.dtype) == (method, dtype, dtype)
        assert np.linalg.norm(V.T @ V - np.eye(found.rank), 2) < 4500 * eps
        assert np.linalg.eigvalsh(A - found.toarray())[0] > -1e4 * eps * values[0]
        for f in (fn.sqrt, fn.log1p, fn.ridge(0.1), fn.power(1)):
            low, high = found.apply(f).trace_bounds()
            assert low <= f(values).sum() <= high < np.inf


@pytest.mark.parametrize("q", [1, 2, 3])
@pytest.mark.parametrize("name", SPECTRA)
def test_takes_q_times_rank_products(name, q):
    A = Counted(with_spectrum(spectrum(name, 200)))
    assert fn.nystrom(A, 30, q=q, method="gaussian", rng=0).matvecs == A.products == 30 * q


@given(
    st.integers(1, 40),
    st.integers(1, 45),
    st.integers(1, 3),
    st.sampled_from(METHODS),
    st.integers(0, 2**32),
    st.floats(0, 8),
)
def test_root_lies_below_the_true_root(n, rank, q, method, seed, decades):
    values = 10 ** -np.random.default_rng(seed).uniform(0, decades, n)
    A = with_spectrum(values, seed)
    q = 1 if method == "pivoted" else q
    root = fn.funnystrom(A, np.sqrt, rank, q=q, method=method, rng=seed)
    assert np.linalg.eigvalsh(exact(A, np.sqrt) - root.toarray())[0] > -1e-7
    low, high = root.trace_bounds()
    assert low <= np.sqrt(values).sum() <= high


@pytest.mark.parametrize("f", [fn.sqrt, fn.log1p, fn.power(2), np.tanh, lambda x: x / (x + 0.1)])
@pytest.mark.parametrize("name", ["algebraic", "exponential", "stepped", "low-rank"])
@pytest.mark.parametrize(
    ("method", "q", "opaque"),
    [
        ("gaussian", 1, False),
        ("gaussian", 1, True),
        ("gaussian", 2, True),
        ("krylov", 2, True),
        ("sparse", 1, False),
        ("pivoted", 1, False),
    ],
)
def test_rtol_bounds_the_true_error(f, name, method, q, opaque):
    A = with_spectrum(spectrum(name, 300))
    found = fn.funnystrom(Counted(A) if opaque else A, f, rtol=0.03, method=method, q=q, rng=0)
    truth = exact(A, f)
    assert nuclear(truth - found.toarray()) <= 0.03 * np.trace(truth)


@pytest.mark.parametrize("opaque", [False, True])
def test_rtol_reuses_every_product_and_stops_early(opaque):
    A = np.diag(spectrum("algebraic", 1500))
    found = fn.nystrom(Counted(A) if opaque else A, rtol=0.02, method="gaussian", rng=0)
    assert found.matvecs == found.rank < 200
    same = fn.nystrom(A, found.rank, method="gaussian", rng=0)
    assert_allclose(found.eigenvalues, same.eigenvalues, rtol=1e-8)


def test_rtol_warns_at_the_cap():
    with pytest.warns(fn.ConvergenceWarning, match="cap of 40") as caught:
        assert fn.nystrom(np.eye(300), 40, rtol=0.1, rng=0).rank == 40
    assert caught[0].filename == __file__


@pytest.mark.parametrize("name", [*SPECTRA, "stepped"])
@pytest.mark.parametrize("q", [1, 2, 4])
def test_krylov_is_never_less_accurate_than_subspace_iteration(name, q):
    A = with_spectrum(spectrum(name, 300))
    krylov, plain = (fn.nystrom(A, 12, q=q, method=m, rng=5) for m in ("krylov", "gaussian"))
    assert krylov.matvecs == plain.matvecs
    assert np.linalg.eigvalsh(krylov.toarray() - plain.toarray())[0] > -1e-10


@pytest.mark.parametrize("name", ["algebraic", "stepped", "flat"])
def test_sparse_signs_match_gaussian_accuracy_on_diagonal_matrices(name):
    A = np.diag(spectrum(name, 600))
    sparse, gaussian = (
        np.mean([A.trace() - fn.nystrom(A, 100, method=m, rng=s).trace() for s in range(8)])
        for m in ("sparse", "gaussian")
    )
    assert sparse < 1.1 * gaussian


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("growths", [[5], [37], [16, 21], [20, 20, 60]])
def test_unformed_sparse_signs_give_algorithm_1_for_their_omega(form, growths):
    A = laplacian(13, 0.1)[0].toarray()
    sketch, starts = SignProducts(as_matrix(form(A)), 7), np.cumsum([0, *growths])
    for k in growths:
        sketch.grow(k)
    blocks = [SparseSigns(7, 169, k, A.dtype, at) for k, at in zip(growths, starts, strict=False)]
    _, wanted = algorithm_1(A, np.abs, np.hstack([each.toarray() for each in blocks]), 1)
    assert_allclose(sketch.finish().values, wanted, rtol=1e-11)


def test_sparse_signs_do_not_depend_on_how_their_rows_are_shared_out():
    columns, values = SparseSigns(7, 70_001, 40, np.dtype(float)).entries
    short = SparseSigns(7, 9000, 40, np.dtype(float)).entries
    assert_array_equal(short, (columns[:9000], values[:9000]))


def test_pivots_follow_the_law_of_one_at_a_time_sampling():
    A = rbf(np.array([[0.0], [0.3], [1.5], [4.0]])) * np.outer([1, 2, 1, 0.7], [1, 2, 1, 0.7])
    expected = 0.0
    for i in range(4):
        E = A - np.outer(A[i], A[i]) / A[i, i]
        expected += A[i, i] / A.trace() * (E.trace() - np.sum(E**2) / E.trace())
    errors = [A.trace() - fn.nystrom(A, 2, method="pivoted", rng=s).trace() for s in range(1500)]
    assert abs(np.mean(errors) - expected) < 4 * np.std(errors) / np.sqrt(1500)


def test_pivoted_reads_every_kind_of_column_alike():
    X = scipy.sparse.csr_array(np.maximum(np.random.default_rng(0).random((90, 60)) - 0.8, 0))
    A = (X.T @ X).toarray()
    wanted = fn.nystrom(A, 20, method="pivoted", rng=0).toarray()
    for given_as in (scipy.sparse.csr_array(A), fn.Gram(X), fn.Gram(X.toarray())):
        assert distance(fn.nystrom(given_as, 20, method="pivoted", rng=0).toarray(), wanted) < 1e-12


def test_auto_chooses_by_kind_and_size():
    points = np.random.default_rng(0).standard_normal((3000, 4))
    K = rbf(points)
    assert fn.nystrom(fn.Kernel(points), 100, rng=0).method == "pivoted"
    assert fn.nystrom(K, 100, rng=0).method == "sparse"
    assert fn.nystrom(laplacian(200)[0], 100, rng=0).method == "sparse"
    assert fn.nystrom(K, 10, rng=0).method == "gaussian"
    assert fn.nystrom(Counted(K), 100, rng=0).method == "gaussian"


def test_a_seed_repeats_exactly_and_a_generator_moves_on():
    A, rng = with_spectrum(spectrum("algebraic", 100)), np.random.default_rng(3)
    first, second = fn.nystrom(A, 10, rng=rng), fn.nystrom(A, 10, rng=rng)
    assert_array_equal(first.eigenvectors, fn.nystrom(A, 10, rng=3).eigenvectors)
    assert first.trace() != second.trace()


def test_omega_of_any_condition_counts_by_its_range():
    A, omega = with_spectrum(spectrum("algebraic", 100)), np.eye(100)[:, :6]
    skewed = omega @ np.triu(np.ones((6, 6))) * 10.0 ** np.arange(-150, 150, 50)
    wanted = A[:, :6] @ np.linalg.solve(A[:6, :6], A[:6])
    assert distance(fn.nystrom(A, omega=skewed).toarray(), wanted) < 1e-12
    repeated = fn.nystrom(A, omega=np.hstack([omega, omega, 0 * omega]), rng=0).toarray()
    assert np.linalg.eigvalsh(repeated - wanted)[0] > -1e-12


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, ValueError, "give a rank"),
        ({"rank": 0}, ValueError, "rank must be at least 1"),
        ({"rank": 2.5}, TypeError, "rank must be an integer"),
        ({"rank": 2, "q": 0}, ValueError, "q must"),
        ({"rtol": -1}, ValueError, "rtol must be positive"),
        ({"rank": 2, "method": "best"}, ValueError, "'gaussian'"),
        ({"rank": 2, "method": "pivoted", "q": 2}, ValueError, "q must be 1"),
        ({"rank": 2, "rng": "seed"}, TypeError, "rng"),
        ({"rank": 2, "progress": 3}, TypeError, "progress"),
        ({"omega": np.ones((3, 2))}, ValueError, r"shape \(4, k\)"),
        ({"omega": np.full((4, 2), np.nan)}, ValueError, "omega is not finite"),
        ({"omega": np.ones((4, 2)), "rank": 3}, ValueError, "differs"),
        ({"omega": np.ones((4, 2)), "rtol": 0.1}, ValueError, "only one"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        fn.nystrom(np.eye(4), **arguments)


@pytest.mark.parametrize(
    ("f", "words"),
    [
        (np.exp, "fn.trace"),
        (np.log, "fn.logdet"),
        (np.sin, "decreases.*funm_multiply"),
        (np.negative, "decreases"),
        (lambda x: np.where(x > 2, np.nan, x), "f is not finite"),
        (lambda x: 0.0, "f\\(0\\)|vectorised"),
    ],
)
def test_unsuitable_functions_are_refused(f, words):
    with pytest.raises(ValueError, match=words):
        fn.funnystrom(np.diag([1.0, 2.0, 3.0]), f, 3)


def test_rtol_allows_for_what_rounding_hides_from_a_steep_function():
    with pytest.warns(fn.ConvergenceWarning, match="lost in rounding"):
        fn.funnystrom(np.diag(0.5 ** np.arange(300)), lambda x: x**0.1, rtol=1e-3, rng=0)


@pytest.mark.parametrize("options", [{"rank": 60}, {"rtol": 1e-3}])
def test_pivoting_on_the_rows_that_sparse_columns_reach_gives_the_dense_result(options):
    scale = scipy.sparse.diags_array(np.random.default_rng(0).permutation(1 / np.arange(1, 1601)))
    A = scipy.sparse.csr_array(scale @ laplacian(40)[0] @ scale)
    found, wanted = (fn.nystrom(a, method="pivoted", rng=0, **options) for a in (A, A.toarray()))
    assert found.rank == wanted.rank
    assert distance(found.toarray(), wanted.toarray()) < 1e-12


def test_pivoting_does_not_take_float32_rounding_for_an_indefinite_matrix():
    K = rbf(np.random.default_rng(0).standard_normal((1800, 3)), 2)
    truth, single = np.log1p(np.linalg.eigvalsh(K)).sum(), K.astype(np.float32)
    for seed in range(20):
        low, high = fn.funnystrom(single, fn.log1p, 300, method="pivoted", rng=seed).trace_bounds()
        assert low <= truth <= high
