"""Arrays of h5py, Zarr and xarray are read a slab at a time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import distance

import funnystrom as fn
from funnystrom._matrices import slabbed, slabs

N = 150
X = np.random.default_rng(0).standard_normal((400, N)) * 0.9 ** np.arange(N) + 1
A = X.T @ X


@pytest.fixture(autouse=True)
def _small_slabs(monkeypatch):
    monkeypatch.setattr(slabbed, "_KEPT", 0)
    monkeypatch.setattr(slabs, "_READ_ENTRIES", 1)


class Watched:
    """It notes the rows of each reading, and cannot be loaded whole."""

    def __init__(self, array):
        self.array, self.reads = array, []
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks

    def __getitem__(self, rows):
        self.reads.append(rows.stop - rows.start)
        return self.array[rows]


@pytest.fixture(params=["h5py", "zarr"])
def stored(request, tmp_path):
    library = pytest.importorskip(request.param)

    def store(array):
        if request.param == "zarr":
            return library.create_array(tmp_path / "a.zarr", data=array, chunks=(20, 64))
        file = library.File(tmp_path / "a.h5", "w")
        request.addfinalizer(file.close)
        return file.create_dataset("a", data=array, chunks=(20, 64))

    return store


@pytest.mark.parametrize("center", [None, False, True])
def test_a_sketch_reads_each_row_once(stored, center):
    table = Watched(stored(A if center is None else X))
    wrapped = (lambda x: x) if center is None else (lambda x: fn.Gram(x, center=center))
    found = fn.nystrom(wrapped(table), 20, rng=0)
    wanted = fn.nystrom(wrapped(A if center is None else X), 20, rng=0)
    assert distance(found.toarray(), wanted.toarray()) < 1e-10
    assert_allclose(found.trace_bounds(), wanted.trace_bounds())
    assert (sum(table.reads), max(table.reads)) == (table.shape[0], 20)


def test_a_small_array_is_read_once_in_a_call(stored, monkeypatch):
    monkeypatch.setattr(slabbed, "_KEPT", N * N)
    table = Watched(stored(A))
    found, wanted = (fn.nystrom(each, 20, method="pivoted", rng=0) for each in (table, A))
    assert distance(found.toarray(), wanted.toarray()) < 1e-10
    assert sum(table.reads) == N


def test_every_call_takes_a_stored_matrix(stored):
    on_disk, b, S = stored(A), np.ones(N), A + np.eye(N)
    assert_allclose(fn.logdet(on_disk, shift=1, rtol=1e-9).value, np.linalg.slogdet(S)[1])
    assert_allclose(fn.solve(on_disk, b, shift=1), np.linalg.solve(S, b), atol=1e-7)
    assert_allclose(fn.diagonal(on_disk).value, A.diagonal())
    found, wanted = (fn.nystrom(each, 20, method="pivoted", rng=0) for each in (on_disk, A))
    assert distance(found.toarray(), wanted.toarray()) < 1e-10


@pytest.mark.parametrize("table", [X, X.T.copy(), X.astype(">f4"), np.rint(X).astype("i2")])
def test_a_table_of_any_shape_and_type(stored, table):
    wanted = np.linalg.norm(table.astype(float), "nuc")
    assert_allclose(fn.nuclear_norm(stored(table), rtol=1e-2, rng=0).value, wanted, rtol=1e-2)


def test_a_stream_takes_stored_samples_and_rows(stored):
    table, by_rows, by_samples = Watched(stored(A)), *(fn.Sketch(N, 9, rng=0) for _ in range(2))
    by_rows.add_rows(0, table)
    by_samples.add_samples(table)
    assert sum(table.reads) == 2 * N
    for s, matrix in (by_rows, A), (by_samples, A @ A):
        wanted = fn.nystrom(matrix, 9, method="gaussian", rng=0)
        assert_allclose(s.nystrom().trace_bounds(), wanted.trace_bounds(), rtol=1e-6)


@pytest.mark.parametrize(("entry", "match"), [(np.nan, "NaN"), (50.0, "not symmetric")])
def test_one_bad_entry_is_found(stored, entry, match):
    faulty = A.copy()
    faulty[130, 7] += entry
    with pytest.raises(ValueError, match=match):
        fn.logdet(stored(faulty), shift=1, rng=0)


def test_xarray_over_dask_is_computed_by_chunks_and_matched_by_label():
    xarray, da = pytest.importorskip("xarray"), pytest.importorskip("dask.array")
    computed = []

    def note(chunk):
        computed.append(len(chunk))
        return chunk

    data = da.from_array(X, (100, N)).map_blocks(note, meta=X[:0])
    table = xarray.DataArray(data, dims=("time", "site"), coords={"site": np.arange(N)})
    s = fn.Sketch(N, 10, rng=0, center=True)
    s.add_samples(table[:200])
    s.add_samples(table[200:, ::-1])
    assert computed == [100] * 4
    wanted = fn.nystrom(fn.Gram(X, center=True), 10, rng=0)
    for found in s.nystrom(), fn.nystrom(fn.Gram(table, center=True), 10, rng=0):
        assert distance(found.toarray(), wanted.toarray()) < 1e-10
