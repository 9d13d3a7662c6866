import threading
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.gaussian_process.kernels import RBF, Matern
from support import PRECISIONS, distance, rbf

import funnystrom as fn
from funnystrom._matrices import as_matrix

KINDS = {
    "rbf": RBF,
    "matern12": lambda scale: Matern(scale, nu=0.5),
    "matern32": lambda scale: Matern(scale, nu=1.5),
    "matern52": lambda scale: Matern(scale, nu=2.5),
}


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize(("n", "d", "k"), [(1, 1, 1), (97, 3, 5), (900, 8, 16), (250, 400, 130)])
def test_kernels_match_scikit_learn(kind, dtype, n, d, k):
    rng = np.random.default_rng(n)
    X, B = rng.standard_normal((n, d)).astype(dtype), rng.standard_normal((n, k))
    scale = rng.uniform(0.5, 2, d) * np.sqrt(d)
    found = fn.Kernel(X, kind, lengthscale=scale, variance=3) @ B
    assert found.dtype == dtype
    assert distance(found, 3 * KINDS[kind](scale)(X.astype(float)) @ B) < 30 * np.finfo(dtype).eps


@pytest.mark.usefixtures("instruction_set")
def test_the_exponential_is_accurate_over_its_whole_range():
    r = np.linspace(0, 290, 1001)
    column = fn.Kernel(np.append(r, -r), "matern12") @ np.eye(2002)[0]
    assert_allclose(column[:1001], np.exp(-r), rtol=1e-15)
    assert_allclose(fn.Kernel([0, 1e3, 1e100], "matern52") @ np.eye(3), np.eye(3))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("dtype", "far"), [(np.float64, 2.0**30), (np.float32, 2.0**12)])
def test_far_and_repeated_points_lose_nothing(kind, dtype, far):
    X = np.random.default_rng(0).integers(-64, 64, (40, 3)).repeat(2, axis=0) / 64
    wanted = KINDS[kind](0.7)(X)
    assert_allclose(
        fn.Kernel((X + far).astype(dtype), kind, lengthscale=0.7) @ np.eye(80),
        wanted,
        atol=10 * np.finfo(dtype).eps,
    )
    clusters = fn.Kernel(np.vstack([X - 4096, X + 4096]).astype(dtype), kind, lengthscale=0.7)
    assert_allclose(
        (clusters @ np.eye(160))[:80, :80], wanted, atol=max(1e-11, np.finfo(dtype).eps)
    )
    assert fn.nystrom(fn.Kernel(X + far, kind), 80, rng=0).rank == 40


@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("d", [2, 300])
def test_rbf_entries_stay_accurate_between_central_points_and_outliers(dtype, d):
    X = np.random.default_rng(0).standard_normal((400, d))
    X *= np.linspace(0, 2.4, 400)[:, None] / np.linalg.norm(X, axis=1, keepdims=True)
    X[-60:] *= np.repeat([1.5, 4, 20], 20)[:, None]
    X[-30:] = X[-60:-30] + 1e-3
    X = X.astype(dtype)
    found = fn.Kernel(X) @ np.eye(400, dtype=dtype)
    assert np.abs(found - rbf(X.astype(float))).max() < 40 * np.finfo(dtype).eps


def test_a_kernel_product_that_overflows_gets_no_warning_but_an_error():
    K = fn.Kernel(np.random.default_rng(0).standard_normal((6000, 2)), variance=3e306)
    with pytest.raises(ValueError, match="not finite"):
        fn.nystrom(K, 20, method="gaussian", rng=0)


def test_a_callable_kernel_gets_scaled_points_and_may_change_them():
    X = np.random.default_rng(0).standard_normal((1100, 2))

    def function(left, right):
        block = RBF()(left, right)
        left[:] = right[:] = np.nan
        return block

    K, wanted = fn.Kernel(X, function, lengthscale=2, variance=3), 3 * rbf(X, 2)
    assert distance(K @ X, wanted @ X) < 1e-14
    assert distance(fn.nystrom(K, 150, method="pivoted", rng=0).toarray(), wanted) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kind": "gauss"}, "kind must"),
        ({"lengthscale": [1, 2, 3]}, "lengthscale"),
        ({"lengthscale": 0}, "lengthscale"),
        ({"variance": -1}, "variance"),
        ({"X": [[0, np.nan]]}, "X is not finite"),
        ({"X": []}, "X must hold"),
        ({"kind": lambda a, b: np.ones(3)}, "must return shape"),
    ],
)
def test_bad_kernels_are_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        fn.nystrom(fn.Kernel(**{"X": np.eye(2), **arguments}), 1)


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        np.asfortranarray,
        lambda X: X.astype(">f8"),
        lambda X: X.astype(int),
        lambda X: np.asfortranarray(X, int),
        lambda X: X.repeat(2, axis=1)[:, ::2],
        scipy.sparse.csr_array,
        scipy.sparse.csc_matrix,
        aslinearoperator,
    ],
)
@pytest.mark.parametrize(("m", "n", "k"), [(50, 20, 3), (9000, 40, 8), (7, 9000, 120), (1, 5, 1)])
def test_gram_is_x_transposed_x(form, m, n, k):
    rng = np.random.default_rng(0)
    X, B = rng.integers(-2, 3, (m, n)).astype(float), rng.standard_normal((n, k))
    assert distance(fn.Gram(form(X)) @ B, X.T @ (X @ B)) < 1e-14
    low, high = fn.nystrom(fn.Gram(form(X)), 3, rng=0).trace_bounds()
    assert low <= np.sum(X**2) <= high
    assert form is aslinearoperator or high == pytest.approx(np.sum(X**2))


def test_workers_run_columns_side_by_side():
    meeting = threading.Barrier(3, timeout=20)

    def matvec(x):
        assert x.shape == (9,)
        meeting.wait()
        return 2 * x

    assert_allclose(fn.Operator(matvec, 9, workers=3) @ np.eye(9), 2 * np.eye(9))


def test_whole_blocks_go_to_matmat():
    shapes = []
    A = fn.Operator(lambda x: 1 / 0, 50, matmat=lambda X: shapes.append(X.shape) or X)
    fn.nystrom(A, 7, q=2)
    assert shapes == [(50, 7), (50, 7)]


@pytest.mark.parametrize("rows", [slice(3, 31), np.array([9, 2, 9, 39, 0]), np.array([], np.intp)])
def test_a_sparse_submatrix_sums_duplicates_and_repeats_indices(rows):
    A = scipy.sparse.random_array((40, 40), density=0.2, random_state=0)
    A = (A + A.T).tocsr()
    twice = A.data.repeat(2) / 2, A.indices.repeat(2), 2 * A.indptr
    columns = np.array([39, 4, 4, 17])
    found = as_matrix(scipy.sparse.csr_array(twice, A.shape)).entries.block(rows, columns)
    assert np.array_equal(found, A.toarray()[rows][:, columns])


J = np.random.default_rng(0).standard_normal((30, 12))


def strict(matrix, ndim):
    """A callback that takes only vectors, or only blocks."""

    def product(x):
        assert x.ndim == ndim
        return matrix @ x

    return product


def written(matrix, names):
    products = {
        "matvec": strict(matrix, 1),
        "matmat": strict(matrix, 2),
        "rmatvec": strict(matrix.T, 1),
        "rmatmat": strict(matrix.T, 2),
    }
    return {name: products[name] for name in names.split()}


def from_functions(matrix, names):
    return LinearOperator(matrix.shape, dtype=float, **written(matrix, names))


def from_subclass(matrix, names):
    methods = {f"_{name}": staticmethod(f) for name, f in written(matrix, names).items()}
    return type("Jacobian", (LinearOperator,), methods)(float, matrix.shape)


def from_plain_class(matrix, names):
    return SimpleNamespace(shape=matrix.shape, **written(matrix, names))


def combined(matrix, names):
    quarter = from_functions(matrix / 4, names)
    return aslinearoperator(np.eye(len(matrix))) @ (2 * quarter + from_subclass(matrix / 2, names))


def transposed(matrix, names):
    swapped = [name[1:] if name.startswith("r") else f"r{name}" for name in names.split()]
    methods = written(matrix.T, " ".join(swapped))
    return LinearOperator(matrix.T.shape, dtype=float, **{"matvec": None, **methods}).T


MAKERS = [from_functions, from_subclass, from_plain_class, combined, transposed]
TABLE_CALLS = [
    lambda X: fn.nystrom(fn.Gram(X), 30, rng=0).apply(fn.sqrt).trace(),
    lambda X: fn.nuclear_norm(X, rng=0).value,
    lambda X: streamed(X).apply(fn.sqrt).trace(),
]


def streamed(X):
    s = fn.Sketch(X.shape[1], 30, rng=0)
    s.add_samples(X)
    return s.nystrom()


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize(
    "names", ["matvec rmatvec", "matvec matmat rmatvec", "matvec rmatmat", "matvec rmatvec rmatmat"]
)
@pytest.mark.parametrize("matrix", [J, J.T], ids=["tall", "wide"])
def test_only_the_products_that_were_written_are_called(make, names, matrix):
    for call in TABLE_CALLS:
        assert call(make(matrix, names)) == pytest.approx(np.linalg.norm(J, "nuc"), rel=1e-9)


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("names", ["matvec", "matvec matmat"])
@pytest.mark.parametrize("matrix", [J, J.T], ids=["tall", "wide"])
def test_a_missing_transpose_is_named(make, names, matrix):
    for call in TABLE_CALLS:
        with pytest.raises(TypeError, match=r"X must .* give it an rmatvec"):
            call(make(matrix, names))


def test_the_adjoint_of_an_operator_without_rmatvec_is_refused():
    with pytest.raises(TypeError, match="give that one an rmatvec"):
        fn.nystrom(from_functions(J.T @ J, "matvec").H, 3)


def test_a_faulty_transpose_is_named_as_its_author_knows_it():
    X = SimpleNamespace(shape=J.shape, matvec=strict(J, 1), rmatvec=lambda x: x)
    with pytest.raises(ValueError, match=r"callback rmatvec must return shape \(12,\)"):
        fn.nuclear_norm(X)


def test_an_operator_needs_only_matmat_and_is_its_own_transpose():
    A = fn.Operator(n=12, matmat=strict(J.T @ J, 2))
    assert_allclose(A @ J[0], J.T @ J @ J[0])
    for call in TABLE_CALLS:
        assert call(A) == pytest.approx(np.sum(J**2))
    with pytest.raises(TypeError, match="unless matmat is given"):
        fn.Operator(n=12)
    with pytest.raises(TypeError, match="n must be an integer"):
        fn.Operator(matmat=np.positive)


@pytest.mark.parametrize("shape", [(3, 12, 2), (2, 12, 12, 1), (0, 12, 2)])
def test_a_stack_of_blocks_is_multiplied_as_numpy_does(shape):
    stack = np.random.default_rng(1).standard_normal(shape)
    takes_stacks = np.lib.NumpyVersion(scipy.__version__) >= "1.18.0"
    for A, dense in [
        (fn.Kernel(J.T, lengthscale=5), rbf(J.T, 5)),
        (fn.Gram(J), J.T @ J),
        (fn.Operator(strict(J.T @ J, 1), 12), J.T @ J),
        (fn.nystrom(J.T @ J, 12, rng=0), J.T @ J),
    ]:
        found = A @ stack if takes_stacks else A._matmat(stack)
        assert_allclose(found, dense @ stack, atol=1e-11, strict=True)


class WithGradient:
    """A tensor of no dimensions that, like one of PyTorch's, will not become an array."""

    ndim = 0

    def __init__(self, value):
        self.item = lambda: value

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("detach it first")


class OnlyAnArray:
    def __init__(self, value):
        self.value = value

    def __array__(self, dtype=None, copy=None):
        return np.array(self.value, dtype)


@pytest.mark.parametrize("tensor", [np.array, WithGradient, OnlyAnArray])
def test_a_tensor_of_no_dimensions_is_a_number(tensor):
    K = fn.Kernel(J, lengthscale=tensor(4.0), variance=tensor(2))
    wanted = np.linalg.slogdet(2 * rbf(J, 4) + 0.5 * np.eye(30)).logabsdet
    assert fn.logdet(K, shift=tensor(0.5), rtol=tensor(1e-9)).value == pytest.approx(wanted)
    found = fn.nystrom(K, tensor(3), rng=tensor(7))
    assert_array_equal(found.eigenvalues, fn.nystrom(K, 3, rng=7).eigenvalues)
    for bad in (1j, True):
        with pytest.raises(TypeError, match="shift must be a real number"):
            fn.logdet(K, shift=tensor(bad))
    with pytest.raises(TypeError, match="rank must be an integer"):
        fn.nystrom(K, tensor(2.5))


@pytest.mark.parametrize("value", [np.ma.masked, OnlyAnArray([1.0, 2.0]), np.ones(2)])
def test_other_arrays_are_not_numbers(value):
    with pytest.raises(TypeError, match="mu must be a real number"):
        fn.effective_dimension(np.eye(2), value)


@pytest.mark.parametrize("scales", [np.linspace(2, 6, 12), np.array([3.0])])
def test_lengthscales_may_stand_in_a_row(scales):
    assert_allclose(fn.Kernel(J, lengthscale=scales[None]) @ np.eye(30), rbf(J / scales))
