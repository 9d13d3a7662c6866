"""Awkward inputs, through every entry point."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator
from support import PRECISIONS, Counted, laplacian, rbf, spectrum, with_spectrum

import funnystrom as fn


def ones(A):
    return np.ones(np.shape(A)[0] if not hasattr(A, "shape") else A.shape[0])


CALLS = {
    "nystrom": lambda A: fn.nystrom(A, 12, rng=0).eigenvalues,
    "nystrom q=2": lambda A: fn.nystrom(A, 12, q=2, rng=0).eigenvalues,
    "nystrom sparse": lambda A: fn.nystrom(A, 12, method="sparse", rng=0).eigenvalues,
    "nystrom krylov": lambda A: fn.nystrom(A, 6, q=2, method="krylov", rng=0).eigenvalues,
    "nystrom rtol": lambda A: fn.nystrom(A, rtol=0.9, rng=0).eigenvalues[0],
    "funnystrompp": lambda A: fn.funnystrompp(A, fn.log1p, 8, 8, rng=0).value,
    "trace": lambda A: fn.trace(A, fn.sqrt, rng=0).value,
    "logdet": lambda A: fn.logdet(A, shift=1, rng=0).value,
    "effective_dimension": lambda A: fn.effective_dimension(A, 1, rng=0).value,
    "diagonal": lambda A: fn.diagonal(A, fn.log1p, rtol=0.1, rng=0).value,
    "leverage_scores": lambda A: fn.leverage_scores(A, 1, rtol=0.1, rng=0).value,
    "funm_multiply": lambda A: fn.funm_multiply(A, fn.log1p, ones(A)),
    "solve": lambda A: fn.solve(A, ones(A), shift=1, rng=0),
    "sample": lambda A: fn.sample(A, 2, rng=0),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
pivoted_too = pytest.mark.parametrize(
    "call",
    [*CALLS.values(), lambda A: fn.nystrom(A, 12, method="pivoted", rng=0).eigenvalues],
    ids=[*CALLS, "pivoted"],
)
# The small one is answered exactly, and the large one by sketches and Lanczos.
both_sizes = pytest.mark.parametrize("side", [3, 36])


def grid(side):
    return laplacian(side, 4)[0]


@every_call
def test_zeros_give_zeros(call):
    for n in (5, 1200):
        found = call(np.zeros((n, n))) if call is not CALLS["nystrom rtol"] else 0
        assert_allclose(found, call is CALLS["solve"], atol=1e-12)


def test_degenerate_sizes():
    for method in ("gaussian", "sparse", "krylov", "pivoted"):
        for options in ({"rank": 3}, {"rtol": 0.1}):
            zero = fn.nystrom(np.zeros((5, 5)), method=method, **options)
            assert (zero.rank, zero.trace(), zero.trace_bounds()) == (0, 0, (0, 0))
            assert_array_equal(zero @ np.ones(5), 0)
        assert_allclose(fn.funnystrom([[4]], fn.sqrt, 10, method=method).toarray(), [[2]])
    assert fn.trace([[4]], fn.sqrt).value == 2
    assert fn.nystrom(scipy.sparse.csr_array((5, 5)), 2).rank == 0
    assert_allclose(fn.funnystrom(np.ones((4, 4)), fn.sqrt, 4).toarray(), 0.5)


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("method", ["gaussian", "sparse", "pivoted"])
def test_rounding_noise_adds_nothing_to_a_low_rank_root(dtype, method):
    for seed in range(200):
        X = np.random.default_rng(seed).standard_normal((100, 3))
        A, truth = (X @ X.T).astype(dtype), np.linalg.svd(X)[1].sum()
        root = fn.funnystrom(A, fn.sqrt, 20, method=method, rng=seed)
        assert root.rank == 3
        assert root.trace() == pytest.approx(truth, rel=100 * float(np.finfo(dtype).eps))
        low, high = root.trace_bounds()
        assert low <= truth <= high


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("n", [100, 1500])
def test_rounding_noise_adds_nothing_to_a_low_rank_trace(dtype, n):
    X = np.random.default_rng(0).standard_normal((n, 3))
    A, truth = (X @ X.T).astype(dtype), np.linalg.svd(X, compute_uv=False).sum()
    for given in (A, Counted(A)):
        found = fn.trace(given, fn.sqrt, rtol=0.1, rng=0)
        assert found.value == pytest.approx(truth, rel=1000 * float(np.finfo(dtype).eps))


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [(np.float64, 1e100), (np.float64, 1e-100), (np.float32, 1e15), (np.float32, 1e-15)],
)
@pytest.mark.parametrize("name", ["algebraic", "flat"])
def test_scale_changes_nothing(dtype, scale, name):
    A = with_spectrum(spectrum(name, 700) + 0.01)
    A, scaled, b = A.astype(dtype), (scale * A).astype(dtype), np.ones(700)
    calls = [
        *(
            lambda A, s, m=m, q=q: (
                fn.funnystrom(A, fn.sqrt, 20, method=m, q=q, rng=0).eigenvalues / s**0.5
            )
            for m, q in [("gaussian", 1), ("gaussian", 3), ("krylov", 2), ("pivoted", 1)]
        ),
        lambda A, s: fn.trace(A, fn.sqrt, rtol=0, rng=0, max_matvecs=60).value / s**0.5,
        lambda A, s: fn.logdet(A, shift=s, rtol=0, rng=0, max_matvecs=300).value - 700 * np.log(s),
        lambda A, s: fn.effective_dimension(Counted(A), s, rtol=0.05, rng=0).value,
        lambda A, s: fn.leverage_scores(A, s, rtol=0, rng=0, max_matvecs=300).value,
        lambda A, s: fn.funm_multiply(A, fn.sqrt, b * s) / s**1.5,
        lambda A, s: fn.solve(A, b, shift=s, rtol=1e-4, rng=0) * s,
    ]
    for index, call in enumerate(calls):
        wanted = call(A, 1.0)
        tolerance = (1e-9 if dtype is np.float64 else 2e-3) * np.abs(wanted).max()
        assert_allclose(call(scaled, scale), wanted, rtol=0, atol=tolerance, err_msg=str(index))
    # A draw takes the root of the singular A − Â, which would turn the scaling's own rounding
    # into √ε. A power of four has none.
    root = 2.0 ** round(np.log2(scale) / 2)
    wanted = fn.sample(A, 2, rng=0)
    tolerance = (1e-9 if dtype is np.float64 else 2e-3) * np.abs(wanted).max()
    assert_allclose(fn.sample(A * root**2, 2, rng=0) / root, wanted, rtol=0, atol=tolerance)


@pivoted_too
def test_indefinite_is_refused_but_rounding_is_not(call):
    hidden = with_spectrum(np.append(np.full(3, -30.0), spectrum("algebraic", 900)) + 0.5)
    for A in (np.diag([1, -0.5]), np.array([[1.0, 2], [2, 1]]), hidden):
        with pytest.raises(ValueError, match="indefinite"):
            call(A)
    assert np.isfinite(call(np.diag([1, -1e-17]))).all()


@pivoted_too
@both_sizes
def test_asymmetry_is_refused_but_rounding_is_not(call, side):
    A = grid(side)
    with pytest.raises(ValueError, match="not symmetric"):
        call(np.array([[2, 1], [0, 2]]))
    for triangle in (scipy.sparse.tril(A), np.triu(A.toarray())):
        with pytest.raises(ValueError, match=r"not symmetric.*triangle"):
            call(triangle)
    dense = A.toarray()
    assert_allclose(call(dense + 1e-12 * np.triu(dense)), call(dense), rtol=1e-6, atol=1e-6)


def test_one_column_still_sees_asymmetry():
    with pytest.raises(ValueError, match="not symmetric"):
        fn.nystrom([[2, 1], [0, 2]], 1)


@pivoted_too
@both_sizes
@pytest.mark.parametrize(("bad", "word"), [(np.nan, "NaN"), (np.inf, "infinite")])
def test_an_entry_that_is_not_finite_is_named(call, side, bad, word):
    A = grid(side).toarray()
    A[1, 7] = bad
    for given in (A, scipy.sparse.csr_array(A)):
        with pytest.raises(ValueError, match=f"A is not finite.*{word}"):
            call(given)


@both_sizes
def test_nan_from_f_is_named(side):
    A, f = grid(side), lambda x: np.where(x > 0, np.nan, 0)
    for call in (
        lambda: fn.trace(A, f),
        lambda: fn.diagonal(A, f),
        lambda: fn.funnystrompp(A, f, 0, 4),
        lambda: fn.funm_multiply(A, f, ones(A)),
    ):
        with pytest.raises(ValueError, match="f is not finite"):
            call()


@every_call
def test_complex_is_refused(call):
    A = np.array([[2, 1j], [-1j, 2]])
    for given in (A, scipy.sparse.csr_array(A), Counted(A), fn.Operator(lambda x: A @ x, 2)):
        with pytest.raises(TypeError, match="complex"):
            call(given)


@pivoted_too
@both_sizes
def test_every_dense_layout_gives_the_clean_result(call, side, tmp_path):
    A = grid(side).toarray()
    np.save(tmp_path / "A.npy", A)
    wanted = call(A)
    for given in (
        np.asfortranarray(A),
        A.repeat(2, axis=1)[:, ::2],
        np.pad(A, 1)[1:-1, 1:-1],
        A[::-1, ::-1].copy()[::-1, ::-1],
        A.astype(">f8"),
        A.astype(np.int8),
        np.load(tmp_path / "A.npy", mmap_mode="r"),
    ):
        given.flags.writeable = False
        assert_allclose(call(given), wanted, rtol=1e-7, atol=1e-9)


@pivoted_too
@both_sizes
def test_every_sparse_layout_gives_the_clean_result_and_is_untouched(call, side):
    A = grid(side)
    wanted = call(A)
    wide = A.copy()
    wide.indices, wide.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    forms = [A.asformat(name) for name in ("csc", "coo", "lil", "dia", "bsr")]
    for given in (wide, scipy.sparse.csr_matrix(A), A.astype(np.int8), *forms):
        assert_allclose(call(given), wanted, rtol=1e-7, atol=1e-9)

    rows = np.repeat(np.arange(A.shape[0]), np.diff(A.indptr))
    order = np.repeat(np.lexsort((-A.indices, rows)), 2)
    messy = scipy.sparse.csr_array((A.data[order] / 2, A.indices[order], 2 * A.indptr), A.shape)
    for array in (messy.data, messy.indices, messy.indptr):
        array.flags.writeable = False
    assert_allclose(call(messy), wanted, rtol=1e-7, atol=1e-9)
    assert_array_equal(messy.indices, A.indices[order])


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr"])
@pytest.mark.parametrize("index", [9, 10**9, -1])
def test_corrupt_sparse_indices_are_refused(form, index):
    A = grid(3).asformat(form)
    (A.col if form == "coo" else A.indices)[-1] = index
    for call in (*CALLS.values(), fn.nuclear_norm):
        with pytest.raises(ValueError, match="corrupt"):
            call(A)


@every_call
@pytest.mark.parametrize("n", [6, 700])
def test_callbacks_may_alias_reuse_and_overwrite(call, n):
    buffer, d = np.empty(n), np.linspace(1, 2, n)

    def reuses(x):
        return np.multiply(d, x, out=buffer)

    def overwrites(x):
        y, x[:] = (x.T * d).T, np.nan
        return y

    wanted = call(fn.Operator(lambda x: d * x, n))
    for A in (
        fn.Operator(reuses, n),
        fn.Operator(overwrites, n, workers=2),
        fn.Operator(overwrites, n, matmat=overwrites),
        LinearOperator((n, n), reuses),
        1.0 * LinearOperator((n, n), reuses),
    ):
        assert_allclose(call(A), wanted, rtol=1e-9, atol=1e-12)
    assert_allclose(call(LinearOperator((n, n), lambda x: x)), call(fn.Operator(np.copy, n)))


@every_call
@pytest.mark.parametrize("workers", [1, 2])
def test_faulty_callbacks_are_named(call, workers):
    with pytest.raises(ValueError, match="must return shape"):
        call(fn.Operator(lambda x: x[1:], 700, workers=workers))
    with pytest.raises(ValueError, match=r"callback.*NaN"):
        call(fn.Operator(lambda x: x * np.nan, 700, workers=workers))
    with pytest.raises(ZeroDivisionError):
        call(fn.Operator(lambda x: 1 / 0, 700, workers=workers))


@pytest.mark.parametrize("side", [4, 30, 120])
@pytest.mark.parametrize("dtype", PRECISIONS)
def test_a_singular_logdet_is_never_confident(side, dtype):
    A = laplacian(side)[0]
    A = (A - scipy.sparse.diags_array(A.sum(axis=1))).astype(dtype)
    for given in (A, Counted(A)):
        with pytest.warns(fn.ConvergenceWarning, match="singular"):
            found = fn.logdet(given, rng=0)
        assert not found.converged
        assert found.interval[0] == -np.inf


def test_a_rank_that_cannot_fit_is_refused_at_once():
    A = fn.Operator(lambda x: 1 / 0, 10**9)
    for call in (
        lambda: fn.nystrom(A, 10**5),
        lambda: fn.funnystrompp(A, fn.sqrt, 10**5, 10**4),
        lambda: fn.sample(A, 10**5),
    ):
        with pytest.raises(MemoryError, match=r"needs [\d,.]+ GB"):
            call()


@every_call
@pytest.mark.parametrize(
    ("A", "error", "words"),
    [
        (np.ones((2, 3)), ValueError, "square"),
        (np.ones(3), ValueError, "must be a matrix"),
        (np.array([["a"]]), TypeError, "real numbers"),
    ],
)
def test_what_is_no_matrix_is_named(call, A, error, words):
    with warnings.catch_warnings(action="error"), pytest.raises(error, match=words):
        call(A)


@pytest.mark.parametrize("dtype", PRECISIONS)
def test_one_column_that_all_but_misses_the_range_gives_true_bounds(dtype):
    x = np.random.default_rng(0).integers(1, 9, 100).astype(dtype)
    for seed in range(400):
        low, high = fn.nystrom(np.outer(x, x), 1, rng=seed).trace_bounds()
        assert low <= x @ x <= high


def test_pivoting_allows_for_noise_in_the_entries():
    A = rbf(np.random.default_rng(0).standard_normal((600, 2))).round(8)
    truth = np.linalg.slogdet(A + 1e-3 * np.eye(600))[1]
    for seed in range(3):
        low, high = fn.nystrom(A, 300, method="pivoted", rng=seed).trace_bounds()
        assert low <= 600 <= high
        low, high = fn.logdet(A, shift=1e-3, rng=seed).interval
        assert low <= truth <= high


def test_rounding_in_the_recurrence_is_counted():
    values = np.where(np.arange(20_000) < 3000, 1, 1e-9)
    low, high = fn.logdet(scipy.sparse.diags_array(values), rng=0).interval
    assert low <= np.log(values).sum() <= high
