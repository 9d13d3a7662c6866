import tracemalloc
import warnings
from functools import cache

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import PRECISIONS, Counted, distance, exact, laplacian, rbf, spectrum, with_spectrum

import funnystrom as fn
from funnystrom._krylov import block, chebyshev, recurrence
from funnystrom._matrices import as_matrix
from funnystrom._planning import batches

FUNCTIONS = [fn.sqrt, fn.log1p, fn.ridge(0.1), np.log, fn.power(-0.5), np.cos, lambda x: np.exp(-x)]


def diagonal(name, n=20_000):
    """Too large to be formed, so that Lanczos has to do the work."""
    values = spectrum(name, n) + 0.01
    return scipy.sparse.diags_array(values), values


@pytest.mark.parametrize("f", FUNCTIONS)
@pytest.mark.parametrize("name", ["flat", "algebraic", "exponential", "stepped"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-9])
def test_funm_multiply_meets_its_tolerance(f, name, rtol):
    A, values = diagonal(name)
    B = np.random.default_rng(0).standard_normal((len(values), 3)) * [1, 1e-30, 1e30]
    found, wanted = fn.funm_multiply(Counted(A), f, B, rtol=rtol), f(values)[:, None] * B
    assert all(distance(found[:, j], wanted[:, j]) <= rtol for j in range(3))


@given(st.integers(1, 60), st.integers(0, 2**32), st.floats(0, 6), st.sampled_from(FUNCTIONS))
def test_funm_multiply_matches_the_eigendecomposition(n, seed, decades, f):
    rng = np.random.default_rng(seed)
    A, b = with_spectrum(2 * 10 ** -rng.uniform(0, decades, n), seed), rng.standard_normal(n)
    assert distance(fn.funm_multiply(A, f, b, rtol=1e-7), exact(A, f) @ b) <= 1e-7


@pytest.mark.parametrize("blocks", [0, 1, 2, 3, 10])
def test_the_second_pass_repeats_the_first_after_orthogonality_is_lost(monkeypatch, blocks):
    A, _ = diagonal("algebraic")
    B = np.random.default_rng(0).standard_normal((A.shape[0], 2))
    wanted = fn.funm_multiply(A, fn.sqrt, B, steps=150)
    monkeypatch.setattr(recurrence, "BASIS_BYTES", blocks * B.nbytes)
    tracemalloc.start()
    found = fn.funm_multiply(A, fn.sqrt, B, steps=150)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert distance(found, wanted) < 1e-14
    assert peak < (blocks + 16) * B.nbytes


def on_grid(side, values, B):
    """The matrix with the Laplacian's eigenvectors and these eigenvalues, times B."""
    modes = scipy.fft.dstn(B.reshape(side, side, -1), 1, axes=(0, 1), norm="ortho")
    modes *= values.reshape(side, side, 1)
    return scipy.fft.dstn(modes, 1, axes=(0, 1), norm="ortho").reshape(B.shape)


@pytest.fixture
def series_taken(monkeypatch):
    """The Chebyshev series that were applied. They are considered for blocks of any size."""
    taken, advance = [], chebyshev.ChebyshevAction.advance
    monkeypatch.setattr(batches, "_SERIES_BYTES", 0)
    monkeypatch.setattr(
        chebyshev.ChebyshevAction, "advance", lambda run, m: taken.append(m) or advance(run, m)
    )
    return taken


@pytest.mark.parametrize("f", FUNCTIONS)
@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-3), ("f8", 1e-11), ("f4", 1e-3)])
def test_a_chebyshev_series_meets_the_tolerance(series_taken, f, dtype, rtol):
    A, values = laplacian(150, 0.25)
    B = np.random.default_rng(0).standard_normal((len(values), 41))
    B[:, 3] = 0
    found, wanted = fn.funm_multiply(A.astype(dtype), f, B, rtol=rtol), on_grid(150, f(values), B)
    assert series_taken
    assert (np.linalg.norm(found - wanted, axis=0) <= rtol * np.linalg.norm(wanted, axis=0)).all()


def test_lanczos_takes_over_where_a_series_falls_short(series_taken):
    A, values = laplacian(150, 0.25)
    B = np.random.default_rng(0).standard_normal((len(values), 41))
    B[:, 1] = on_grid(150, 1.0 * (values > 7), B[:, 1])  # which exp(−A) all but wipes out
    found = fn.funm_multiply(A, lambda x: np.exp(-x), B, rtol=1e-6)
    assert series_taken
    assert distance(found[:, 1], on_grid(150, np.exp(-values), B[:, 1])) <= 1e-6


def test_no_series_is_taken_for_a_spectrum_with_outliers(series_taken):
    A, values = diagonal("algebraic")
    found = fn.funm_multiply(A, fn.sqrt, np.ones((len(values), 41)))
    assert not series_taken
    assert distance(found[:, 40], np.sqrt(values)) <= 1e-8


def test_the_tail_of_a_series_bounds_its_error():
    A = laplacian(9, 0.25)[0]
    series = chebyshev.Series.of(as_matrix(A), fn.sqrt)
    run = chebyshev.ChebyshevAction(as_matrix(A), series, np.eye(81))
    run.advance(int(series.degree_for(1e-9)))
    found, errors = run.result()
    bound = (errors.truncation + errors.rounding).max()
    assert 1e-11 < np.linalg.norm(found - exact(A.toarray(), np.sqrt), 2) <= bound <= 1e-9


def test_products_that_do_not_repeat_are_not_silent(monkeypatch):
    monkeypatch.setattr(recurrence, "BASIS_BYTES", 0)
    (_, values), rng = diagonal("algebraic"), np.random.default_rng(0)
    A = fn.Operator(lambda x: values * x * (1 + 1e-13 * rng.standard_normal(len(x))), len(values))
    with pytest.warns(fn.ConvergenceWarning, match="do not repeat"):
        fn.funm_multiply(A, fn.sqrt, np.ones(len(values)))


def test_breakdown_is_exact_column_by_column():
    A, values = diagonal("flat")
    B = np.zeros((len(values), 4))
    B[5, 1], B[[1, 900], 2], B[:, 3] = 3, 1, 1
    found = fn.funm_multiply(A, fn.sqrt, B, rtol=1e-13)
    assert_array_equal(found[:, 0], 0)
    assert_allclose(found, np.sqrt(values)[:, None] * B, rtol=1e-11)
    identity = Counted(scipy.sparse.eye_array(len(values)))
    assert_allclose(fn.funm_multiply(identity, np.exp, B, steps=9), np.e * B, rtol=1e-14)
    assert identity.products == 4


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_results_take_the_type_of_a_and_the_shape_of_b(dtype):
    A = laplacian(40, 1)[0].astype(dtype)
    for B in (
        np.ones(1600, int),
        np.ones((1600, 1), ">f4"),
        np.ones((1600, 0)),
        np.ones((1600, 300)),
    ):
        for found in (fn.funm_multiply(A, fn.sqrt, B), fn.solve(A, B, shift=1)):
            assert (found.dtype, found.shape) == (dtype, B.shape)
    assert fn.sample(A, 3).dtype == dtype


@pytest.mark.parametrize("shift", [0, 1e-3, 10])
@pytest.mark.parametrize("name", ["flat", "algebraic", "exponential", "stepped"])
def test_solve_meets_its_tolerance(name, shift):
    A, values = diagonal(name)
    B = np.random.default_rng(0).standard_normal((len(values), 3)) * [1, 0, 1e-40]
    for given_as in (A, Counted(A)):
        residual = B - (values + shift)[:, None] * fn.solve(given_as, B, shift=shift, rng=0)
        assert (np.linalg.norm(residual, axis=0) <= 1e-8 * np.linalg.norm(B, axis=0)).all()


def test_the_preconditioner_saves_products_on_a_kernel():
    X = np.random.default_rng(0).standard_normal((2000, 2))
    K, y = Counted(rbf(X)), np.sin(X)
    assert distance((K.A + 1e-4 * np.eye(2000)) @ fn.solve(K, y, shift=1e-4, rng=0), y) < 1e-8
    assert K.products < 300


@pytest.mark.parametrize("n", [4, 20_000])
def test_a_singular_solve_is_not_silent(n):
    with pytest.warns(fn.ConvergenceWarning, match="singular"):
        fn.solve(scipy.sparse.diags_array(np.arange(n) % 3.0), np.ones(n), shift=0, rng=0)


@pytest.mark.parametrize("name", ["flat", "algebraic", "exponential", "stepped", "low-rank"])
@pytest.mark.parametrize("opaque", [False, True])
def test_samples_have_the_variance_of_every_part_of_the_spectrum(name, opaque):
    values = spectrum(name, 13_000)
    A = scipy.sparse.diags_array(values)
    draws = fn.sample(Counted(A) if opaque else A, 32, mean=3, rtol=0.03, rng=0) - 3
    for part in (slice(0, 7), slice(7, 20), slice(20, 200), slice(200, None)):
        wanted, noise = values[part].sum(), 4 * np.sqrt(2 * np.sum(values[part] ** 2) / 32)
        found = np.sum(draws[:, part] ** 2) / 32
        assert (
            abs(found - wanted)
            <= noise + 2 * 0.03 * np.sqrt(wanted * values.sum()) + 0.03**2 * values.sum()
        )


def test_samples_have_the_covariance_and_the_identity_loses_no_variance():
    A = with_spectrum(spectrum("exponential", 12))
    assert distance(np.cov(fn.sample(A, 40_000, rng=0).T), A) < 0.03
    assert fn.sample(np.eye(2000), 20, rng=0).std() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda A: fn.solve(A, np.ones(3), shift=1), ValueError, r"B must have shape \(2,\)"),
        (lambda A: fn.solve(A, [1, np.nan], shift=1), ValueError, "B is not finite"),
        (lambda A: fn.solve(A, [1, 1], shift=-1), ValueError, "shift"),
        (lambda A: fn.funm_multiply(A, np.exp, [1, 1j]), TypeError, "B is complex"),
        (lambda A: fn.funm_multiply(A, "exp", [1, 1]), TypeError, "f must"),
        (lambda A: fn.funm_multiply(0 * A, np.log, [1, 1]), ValueError, "f is not finite"),
        (lambda A: fn.sample(A, 2, mean=np.ones(3)), ValueError, "mean"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call(np.eye(2))


def test_a_function_too_steep_for_the_precision_is_not_silent():
    values, f = np.geomspace(1, 1e-9, 200, dtype="f"), fn.power(0.1)
    with pytest.warns(fn.ConvergenceWarning, match="rounding in float32"):
        fn.funm_multiply(Counted(np.diag(values)), f, np.ones(200))
    widened = fn.funm_multiply(np.diag(values), f, np.ones(200))
    assert widened.dtype == np.float32
    assert distance(widened, f(values.astype(float))) < 1.2e-5
    assert_allclose(fn.funm_multiply(np.ones((4, 4)), fn.sqrt, [1, 0, 0, 0]), 0.5)


def test_a_faint_eigenvector_near_a_pole_is_found():
    values, b = np.linspace(1, 2, 13_000), np.ones(13_000)
    values[0], b[0] = 1e-10, 1e-6
    found = fn.funm_multiply(Counted(scipy.sparse.diags_array(values)), fn.power(-1), b, rtol=1e-3)
    assert distance(found, b / values) <= 1e-3


def on_cosines(values, B):
    """The matrix with these eigenvalues on the vectors of the cosine transform, times B."""
    modes = values[:, None] * scipy.fft.dct(B, axis=0, norm="ortho")
    return scipy.fft.idct(modes, axis=0, norm="ortho")


def dense_decaying(name, n=1500):
    values = np.random.default_rng(0).permutation(spectrum(name, n)) + 0.01
    return on_cosines(values, np.eye(n)), values


@pytest.fixture
def block_results(monkeypatch):
    """The steps of each run of block Lanczos that gave a result."""
    results, finish = [], block.BlockAction.result
    monkeypatch.setattr(
        block.BlockAction, "result", lambda run: results.append(run.steps) or finish(run)
    )
    return results


@pytest.mark.parametrize("f", [fn.sqrt, fn.log1p, fn.ridge(0.1), np.cos, lambda x: np.exp(-x)])
@pytest.mark.parametrize("name", ["algebraic", "exponential"])
@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-3), ("f8", 1e-9), ("f4", 1e-3)])
def test_block_lanczos_meets_the_tolerance_in_each_column(block_results, f, name, dtype, rtol):
    A, values = dense_decaying(name)
    B = np.random.default_rng(0).standard_normal((len(A), 8))
    B[:, 1], B[:, 2], B[:, 3] = 0, 1e-9 * B[:, 0], on_cosines(1.0 * (values < 0.02), B)[:, 3]
    found, wanted = fn.funm_multiply(A.astype(dtype), f, B, rtol=rtol), on_cosines(f(values), B)
    assert block_results
    assert (np.linalg.norm(found - wanted, axis=0) <= rtol * np.linalg.norm(wanted, axis=0)).all()


@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_block_lanczos_takes_fewer_products_at_any_scale(monkeypatch, scale):
    (A, values), counts = dense_decaying("algebraic"), []
    B = np.random.default_rng(0).standard_normal((len(A), 12))
    for memory in recurrence.BASIS_BYTES, 8 * B.nbytes:  # the second is too little for blocks
        monkeypatch.setattr(recurrence, "BASIS_BYTES", memory)
        operator = Counted(scale * A)
        found = fn.funm_multiply(operator, fn.sqrt, B, rtol=1e-5)
        assert distance(found, on_cosines(np.sqrt(scale * values), B)) <= 1e-5
        counts.append(operator.products)
    assert 3 * counts[0] < counts[1]


def test_plain_lanczos_takes_over_when_the_block_basis_is_full(monkeypatch, block_results):
    A, values = dense_decaying("algebraic")
    B = np.random.default_rng(0).standard_normal((len(A), 4))
    monkeypatch.setattr(recurrence, "BASIS_BYTES", 16 * B.nbytes)
    assert distance(fn.funm_multiply(A, fn.sqrt, B), on_cosines(np.sqrt(values), B)) <= 1e-8
    assert not block_results


def test_a_flat_spectrum_is_left_to_plain_lanczos(block_results):
    A, values = dense_decaying("flat")
    B = np.random.default_rng(0).standard_normal((len(A), 8))
    assert distance(fn.funm_multiply(A, fn.sqrt, B), on_cosines(np.sqrt(values), B)) <= 1e-8
    assert not block_results


@pytest.mark.parametrize("k", [2, 8])
def test_a_column_that_drowns_in_rounding_is_not_silent(k):
    values = np.random.default_rng(0).permutation(spectrum("algebraic", 1500))
    B = np.random.default_rng(1).standard_normal((1500, k))
    B[:, 0] = on_cosines(1.0 * (values < 1e-3), B)[:, 0]
    A = on_cosines(values, np.eye(1500)).astype("f4")
    with pytest.warns(fn.ConvergenceWarning, match="rounding in float32"):
        fn.funm_multiply(Counted(A), fn.power(2), B, rtol=1e-3)
    wanted = A.astype(float) @ (A.astype(float) @ B)
    assert distance(fn.funm_multiply(A, fn.power(2), B, rtol=1e-3)[:, 0], wanted[:, 0]) < 1e-3


@pytest.mark.parametrize("k", [1, 6])
@pytest.mark.parametrize("f", [fn.sqrt, fn.ridge(0.01)])
@pytest.mark.parametrize("name", ["algebraic", "exponential", "low-rank"])
@pytest.mark.parametrize("rtol", [3e-4, 1e-3, 1e-2, 0.1])
def test_float32_meets_the_tolerance_or_warns(k, f, name, rtol):
    A, values, vectors = rounded_to_float32(name)
    B = np.random.default_rng(k).standard_normal((len(A), k)).astype("f4")
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = fn.funm_multiply(A, f, B, rtol=rtol)
    wanted = vectors @ (f(np.maximum(values, 0))[:, None] * (vectors.T @ B))
    errors = np.linalg.norm(found - wanted, axis=0) / np.linalg.norm(wanted, axis=0)
    assert errors.max() <= rtol or caught
    assert rtol < 0.1 or not caught


@cache
def rounded_to_float32(name):
    A = with_spectrum(spectrum(name, 1200)).astype("f4")
    return A, *np.linalg.eigh(A.astype(float))
