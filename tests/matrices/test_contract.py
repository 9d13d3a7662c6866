"""What every kind of `Matrix` must do, checked against the array that it stands for."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from support import PRECISIONS, laplacian, rbf, spectrum, with_spectrum

import funnystrom as fn
from funnystrom._matrices import Matrix, as_matrix
from funnystrom._matrices.derived import congruence, shifted
from funnystrom._matrices.gram import GramMatrix
from funnystrom._matrices.slabbed import Slabbed
from funnystrom._support import calls
from funnystrom._support.randomness import SparseSigns

N = 49
DENSE = with_spectrum(spectrum("algebraic", N) + 0.1)
MESH = laplacian(7, 0.3)[0]
POINTS = np.random.default_rng(0).standard_normal((N, 3))
TABLE = np.random.default_rng(1).standard_normal((70, N))
WEIGHTS = np.linspace(0.5, 2, N)


def chunked(array):
    return pytest.importorskip("dask.array").from_array(array, chunks=20)


def stored(array, folder):
    path = folder / f"{len(list(folder.iterdir()))}.zarr"
    return pytest.importorskip("zarr").create_array(path, data=array, chunks=(20, 20))


def saved(array, folder):
    np.save(folder / "A.npy", array)
    return folder / "A.npy"


def by_matvec(A):
    return SimpleNamespace(shape=A.shape, dtype=A.dtype, matvec=A.dot)


def by_matmat(A):
    return SimpleNamespace(shape=A.shape, dtype=A.dtype, matmat=A.dot)


# Each example takes the data in one precision, and gives an input and the array for that.
INPUTS = {
    "array": lambda d: (d.dense, d.dense),
    "array by columns": lambda d: (np.asfortranarray(d.dense), d.dense),
    "strided array": lambda d: (np.repeat(d.dense, 2, axis=1)[:, ::2], d.dense),
    "path": lambda d: (saved(d.dense, d.folder), d.dense),
    "name of a file": lambda d: (str(saved(d.dense, d.folder)), d.dense),
    "dask": lambda d: (chunked(d.dense), d.dense),
    "zarr": lambda d: (stored(d.dense, d.folder), d.dense),
    **{
        form: lambda d, form=form: (d.mesh.asformat(form), d.mesh.toarray())
        for form in ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]
    },
    "csr_matrix": lambda d: (scipy.sparse.csr_matrix(d.mesh), d.mesh.toarray()),
    "LinearOperator": lambda d: (aslinearoperator(d.dense), d.dense),
    "matvec": lambda d: (by_matvec(d.dense), d.dense),
    "matmat": lambda d: (by_matmat(d.dense), d.dense),
    "Operator": lambda d: (d.operator, d.dense),
    "Kernel": lambda d: (d.kernel, rbf(d.points)),
    "dask Kernel": lambda d: (fn.Kernel(chunked(d.points)), rbf(d.points)),
    "Kernel of a callable": lambda d: (
        fn.Kernel(d.points, lambda X, Y: (1 + X @ Y.T) ** 2),
        (1 + d.points @ d.points.T) ** 2,
    ),
    "compressed Kernel": lambda d: (d.kernel.compress(1e-14), rbf(d.points)),
    "Gram": lambda d: (fn.Gram(d.table), d.gram),
    "Gram by columns": lambda d: (fn.Gram(np.asfortranarray(d.table)), d.gram),
    "sparse Gram": lambda d: (fn.Gram(scipy.sparse.csr_array(d.table)), d.gram),
    "dask Gram": lambda d: (fn.Gram(chunked(d.table)), d.gram),
    "zarr Gram": lambda d: (fn.Gram(stored(d.table, d.folder)), d.gram),
    "centred Gram": lambda d: (fn.Gram(d.table, center=True), d.scatter),
    "centred sparse Gram": lambda d: (
        fn.Gram(scipy.sparse.csr_array(d.table), center=True),
        d.scatter,
    ),
    "centred dask Gram": lambda d: (fn.Gram(chunked(d.table), center=True), d.scatter),
    "Gram of an operator": lambda d: (fn.Gram(aslinearoperator(d.table)), d.gram),
    "LowRank": lambda d: (
        L := fn.nystrom(d.dense, 9, rng=0),
        L.eigenvectors * L.eigenvalues @ L.eigenvectors.T,
    ),
    "multiple": lambda d: (2.5 * d.kernel, 2.5 * rbf(d.points)),
    "sum": lambda d: (d.kernel + d.mesh, rbf(d.points) + d.mesh.toarray()),
    "sum with a black box": lambda d: (d.kernel + 2 * d.operator, rbf(d.points) + 2 * d.dense),
    "SciPy's sum": lambda d: (
        3 * (aslinearoperator(d.dense) + d.kernel),
        3 * (d.dense + rbf(d.points)),
    ),
    "sum with a diagonal": lambda d: (
        d.kernel + scipy.sparse.diags_array(WEIGHTS, dtype=d.dtype),
        rbf(d.points) + np.diag(WEIGHTS),
    ),
}
# Each of these makes a matrix from another, and does the same to an array.
DERIVATIONS = {
    "as given": lambda A, array: (A, array),
    "shifted": lambda A, array: (shifted(A, WEIGHTS), array + np.diag(WEIGHTS)),
    "scaled": lambda A, array: (congruence(A, WEIGHTS), array * np.outer(WEIGHTS, WEIGHTS)),
}
EXAMPLES = [(name, "as given") for name in INPUTS] + [
    (name, derivation)
    for name in ["array", "csr", "Operator", "Kernel"]
    for derivation in ["shifted", "scaled"]
]
ONLY_PRODUCTS = {
    "LinearOperator",
    "matvec",
    "matmat",
    "Operator",
    "Gram of an operator",
    "sum with a black box",
    "SciPy's sum",
}


WITHOUT_ENTRIES = {"LowRank", "centred Gram", "centred sparse Gram", "centred dask Gram"}


def build(name, derivation, dtype, folder):
    dense, points, table = (each.astype(dtype) for each in (DENSE, POINTS, TABLE))
    data = SimpleNamespace(
        dtype=dtype,
        folder=folder,
        dense=dense,
        mesh=MESH.astype(dtype),
        points=points,
        table=table,
        gram=table.T.astype(float) @ table,
        scatter=np.cov(table.T, dtype=float) * (len(table) - 1),
        kernel=fn.Kernel(points),
        operator=fn.Operator(dense.dot, N, trace=dense.trace(dtype=float), dtype=dtype),
    )
    given, array = INPUTS[name](data)
    return DERIVATIONS[derivation](as_matrix(given), array.astype(float))


@pytest.fixture(params=PRECISIONS)
def dtype(request):
    return request.param


@pytest.fixture(params=EXAMPLES, ids=", ".join)
def names(request):
    return request.param


@pytest.fixture
def example(names, dtype, tmp_path):
    """A new matrix, and its array."""
    return build(*names, dtype, tmp_path)


def assert_close(found, wanted, dtype):
    """Allow one rounding for each term of a sum."""
    assert found is not None
    assert np.shape(found) == np.shape(wanted)
    assert_allclose(found, wanted, rtol=0, atol=N * np.finfo(dtype).eps * np.abs(wanted).max())


def least_rounding(name, dtype):
    """A sparse table is centred after each product, and its mean is under a fifth of its spread."""
    eps = np.finfo(dtype).eps
    return pytest.approx(eps, rel=0.02, abs=0) if name == "centred sparse Gram" else eps


def descendants(kind):
    for child in kind.__subclasses__():
        yield child
        yield from descendants(child)


def test_every_kind_has_an_example(tmp_path):
    kinds = {
        kind
        for kind in descendants(Matrix)
        if kind.__module__.startswith("funnystrom._matrices.")
        and kind.product is not Matrix.product
    }
    examples = [build(*names, np.float64, tmp_path)[0] for names in EXAMPLES]
    tables = [A.X for A in examples if isinstance(A, GramMatrix)]
    transposes = [X.transpose() for X in tables if isinstance(X, Slabbed)]
    shown = {type(each) for each in examples + tables + transposes}
    assert {kind for kind in kinds if not any(issubclass(s, kind) for s in shown)} == set()
    assert {kind for kind in kinds if not kind.__subclasses__()} <= shown


def test_products_are_right_and_are_counted(example, names, dtype):
    A, array = example
    assert (A.n, A.dtype) == (N, dtype)
    assert A.eps == A.data_eps == least_rounding(names[0], dtype)
    for columns in 1, 3, 17:
        x = np.random.default_rng(0).standard_normal((N, columns)).astype(dtype)
        before = x.copy()
        with calls.begin() as call:
            y = A.multiply(x, np.full_like(x, np.nan))
        assert call.products == columns
        assert_close(y, array @ x, dtype)
        assert_array_equal(x, before)
    assert 0 < A.cost(1) < A.cost(17) < np.inf


def test_a_sketch_is_a_product(example, dtype):
    A, array = example
    omega = SparseSigns(0, N, 16, np.dtype(dtype))
    with calls.begin() as call:
        sketch = A.sketch(omega)
    assert call.products == 16
    assert_close(sketch, array @ omega.toarray(), dtype)


def test_the_diagonal_and_the_trace_are_known_unless_there_are_only_products(example, names, dtype):
    A, array = example
    assert A.opaque == (names[0] in ONLY_PRODUCTS)
    if not A.opaque:
        assert_close(A.diagonal, array.diagonal(), dtype)
        assert A.diagonal.dtype == np.float64
    else:
        assert A.diagonal is None
    if not A.opaque or A.trace is not None:
        assert_close(A.trace, array.trace(), dtype)


def test_entries_are_those_of_the_array_and_are_copies(example, names, dtype):
    A, array = example
    assert (A.entries is None) == (A.opaque or names[0] in WITHOUT_ENTRIES)
    if A.entries is None:
        return
    columns = np.array([30, 2, 48, 7, 8])
    for rows in slice(None), slice(5, 31), np.array([8, 0, 30, 1]):
        for _ in range(2):
            block = A.entries.block(rows, columns)
            assert_close(block, array[rows][:, columns], dtype)
            block.fill(np.nan)
    if A.sparse is not None:
        assert_close(A.sparse.csr.toarray(), array, dtype)


def test_the_survey_is_true(example, dtype):
    A, array = example
    survey, values = A.survey, np.linalg.eigvalsh(array)
    rounding = N * np.finfo(dtype).eps * values[-1]
    assert 0 <= survey.floor <= values[0] + rounding
    assert survey.ceiling >= values[-1] - rounding
    assert not (A.opaque and (survey.symmetric or A.trusted))
    if survey.squares is not None:
        assert_close(survey.squares, np.sum(array**2), dtype)
    if survey.radii is not None:
        assert_close(survey.radii + array.diagonal(), np.abs(array).sum(axis=1), dtype)
    if survey.witness is not None:
        assert_close(survey.witness.product, array @ survey.witness.vector, dtype)


@pytest.mark.parametrize("name", ["array", "path", "dask", "csr"])
def test_stored_entries_are_all_surveyed(name, dtype, tmp_path):
    survey = build(name, "as given", dtype, tmp_path)[0].survey
    assert survey.symmetric
    assert survey.ceiling < np.inf


@pytest.mark.parametrize("name", sorted(INPUTS.keys() - ONLY_PRODUCTS))
def test_widening_keeps_the_matrix(name, tmp_path):
    A, array = build(name, "as given", np.float32, tmp_path)
    wide = A.widened()
    assert (wide.dtype, wide.eps) == (np.float64, least_rounding(name, float))
    assert_close(wide.multiply(np.eye(N)), array, np.float32)
    assert wide.widened() is None
