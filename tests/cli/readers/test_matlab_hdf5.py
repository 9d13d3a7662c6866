"""MATLAB files of version 7.3, laid out as MATLAB does."""

import sys

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_array_equal

from funnystrom._cli.readers import Options, read

h5py = pytest.importorskip("h5py")

X = np.array([[4.0, 1, 0], [0, 3, -0.5], [0, 0, 0], [7, 0, 2]])
CLASSES = {"float64": "double", "float32": "single", "bool": "logical", "complex128": "double"}


def stored(array):
    if array.dtype == complex:
        return np.rec.fromarrays([array.real, array.imag], names="real,imag")
    return array.astype(np.uint8) if array.dtype == bool else array


def put(group, name, value):
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            put(node, field, item)
    elif isinstance(value, str):
        codes = np.array([list(value.encode())] * 2, np.uint16)
        node, kind = group.create_dataset(name, data=codes.T), "char"
    elif scipy.sparse.issparse(value):
        node, kind = group.create_group(name), CLASSES[value.dtype.name]
        node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        node["jc"] = value.indptr.astype(np.uint64)
        if value.nnz:
            node["ir"] = value.indices.astype(np.uint64)
            node["data"] = stored(value.data)
    elif not value.size:
        node, kind = group.create_dataset(name, data=np.uint64(value.shape)), "double"
        node.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        node = group.create_dataset(name, data=stored(value).T, compression="gzip")
        kind = CLASSES.get(value.dtype.name, value.dtype.name)
    node.attrs["MATLAB_class"] = np.bytes_(kind)


@pytest.fixture
def save(tmp_path):
    def write(**variables):
        path = tmp_path / "A.mat"
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put(file, name, value)
            put(file, "#refs#", {"a": np.eye(5)})  # the contents of a cell
        with open(path, "r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        return path

    return write


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_a_dense_array_keeps_its_type_and_is_not_transposed(save, dtype):
    path = save(X=X.astype(dtype), n=np.ones((1, 1)), title="text", nothing=np.ones((0, 3)))
    assert_array_equal(read(path).matrix, X.astype(dtype), strict=True)


@pytest.mark.parametrize("dense", [X, X != 0, 0 * X])
def test_a_sparse_matrix(save, dense):
    assert_array_equal(read(save(X=scipy.sparse.csc_array(dense))).matrix.toarray(), dense)


def test_structures(save):
    fields = {"A": scipy.sparse.csc_array(X), "Zeros": scipy.sparse.csc_array(X == 0)}
    path = save(Problem=fields | {"aux": {"coord": 2 * X}, "name": "text"})
    assert_array_equal(read(path).matrix.toarray(), X)
    assert_array_equal(read(path, Options(variable="Problem.aux.coord")).matrix, 2 * X)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"K": X, "M": X.T}, r"--variable: K \(4 x 3\), M \(3 x 4\)"),
        ({"K": 1j * X}, "complex"),
        ({"K": scipy.sparse.csc_array(1j * X)}, "complex"),
        ({"K": np.ones((0, 3))}, "empty"),
        ({"K": "text"}, "no array of numbers"),
    ],
)
def test_variables_that_are_refused(save, variables, message):
    with pytest.raises(ValueError, match=f"A.mat: .*{message}"):
        read(save(**variables))


def test_damage(save):
    path = save(K=scipy.sparse.csc_array(X))
    with h5py.File(path, "r+") as file:
        file["K/ir"][0] = 4
        huge = file.create_dataset("M", (10**7, 10**7), float, chunks=(8, 8))
        huge.attrs["MATLAB_class"] = np.bytes_("double")
    with pytest.raises(ValueError, match="sparse index 4"):
        read(path, Options(variable="K"))
    with pytest.raises(ValueError, match="GB of memory"):
        read(path, Options(variable="M"))
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ValueError, match="damaged"):
        read(path)


def test_without_h5py_the_remedy_is_named(save, monkeypatch):
    path = save(K=X)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match="pip install h5py"):
        read(path)
