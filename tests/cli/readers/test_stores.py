"""HDF5, Zarr and Parquet, as their own libraries write them."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from funnystrom._cli.readers import Options, in_memory, read
from funnystrom._matrices import slabs

h5py, zarr = pytest.importorskip("h5py"), pytest.importorskip("zarr")
pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
pd = pytest.importorskip("pandas")

X = np.random.default_rng(0).standard_normal((100, 3))
FRAME = pd.DataFrame(X, columns=["x", "y", "z"])


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(slabs, "_READ_ENTRIES", 1)


def table(path, **options):
    return in_memory(read(path, Options(**options)).matrix, path)


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}, {"dtype": ">f8"}])
@pytest.mark.parametrize(("name", "user_block"), [("data", 0), ("a.HDF5", 512)])
def test_hdf5(name, user_block, options):
    with h5py.File(name, "w", userblock_size=user_block) as file:
        file.create_dataset("run/X", data=X, **options)
        file["time"], file["title"] = X[:, 0], "a run"
    assert_array_equal(table(name), X)
    assert_array_equal(table(name, variable="/run/X", columns="3,1"), X[:, [2, 0]])
    assert_array_equal(table(name, variable="time"), X[:, :1])


def test_packed_values_are_unpacked_and_missing_ones_refused():
    with h5py.File("a.nc", "w") as file:
        file["t"] = np.array([[1, 2], [3, -99]], "i2")
        file["t"].attrs.update(scale_factor=[0.5], add_offset=10.0, _FillValue=[-99])
    assert_array_equal(table("a.nc", columns="1"), [[10.5], [11.5]])
    with pytest.raises(ValueError, match="missing values"):
        table("a.nc")


@pytest.mark.parametrize("version", [2, 3])
def test_zarr(version):
    zarr.create_array("a.zarr", data=X, chunks=(7, 2), zarr_format=version)
    group = zarr.open_group("group", mode="w", zarr_format=version)
    group.create_array("a/X", data=X)
    group.create_array("Y", data=2 * X)
    shutil.make_archive("a", "zip", "a.zarr")
    for found in table("a.zarr"), table("a.zip"), table("group", variable="a/X"):
        assert_array_equal(found, X)
    with pytest.raises(ValueError, match="several arrays"):
        table("group")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2"])
@pytest.mark.parametrize("version", [2, 3])
def test_a_missing_value_that_xarray_has_marked_is_refused(version, dtype):
    data = pytest.importorskip("xarray").Dataset({"X": (("i", "j"), [[0.0, 2], [3, np.nan]])})
    encoding = {"X": {"_FillValue": -999 - 0.1 * (dtype != "i2"), "dtype": dtype}}
    data.to_zarr("a.zarr", encoding=encoding, zarr_format=version)
    assert_array_equal(table("a.zarr", columns="1"), [[0], [3]])
    with pytest.raises(ValueError, match="missing values"):
        table("a.zarr")


def test_parquet_leaves_out_an_index_and_names_a_column_that_it_cannot_take():
    FRAME.set_index(np.arange(100) ** 2).to_parquet("a.parquet", row_group_size=45)
    assert_array_equal(table("a.parquet"), X)
    assert list(read("a.parquet").headings) == ["x", "y", "z"]
    FRAME.assign(name="a", gap=FRAME.x.where(FRAME.index != 70)).to_parquet("b")
    assert_array_equal(table("b", columns="z,x"), X[:, [2, 0]])
    with pytest.raises(ValueError, match="'name' holds"):
        table("b")
    with pytest.raises(ValueError, match="row 71 of column 'gap' is missing"):
        table("b", columns="gap")


def test_parquet_parts_come_in_the_order_of_their_numbers(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "_SUCCESS").touch()
    for i in range(20):
        FRAME[5 * i : 5 * i + 5].astype("f4").to_parquet(f"parts/part.{i}.parquet", index=False)
    assert_array_equal(table("parts"), X.astype("f4"), strict=True)


def test_a_parquet_column_of_lists_is_spread_out():
    pq.write_table(pa.table({"id": np.arange(100), "embedding": X.tolist()}), "a.parquet")
    assert_array_equal(table("a.parquet", columns="embedding"), X)
    pq.write_table(pa.table({"v": [[1.0, 2.0], [3.0], [4.0, 5.0, 6.0]]}), "ragged.parquet")
    with pytest.raises(ValueError, match="row 2 of column 'v' does not hold 2"):
        table("ragged.parquet")


def test_damage_is_named_whenever_it_shows(tmp_path):
    FRAME.to_parquet("a.parquet")
    with h5py.File("a.h5", "w") as file:
        file["X"] = X
    for path in tmp_path / "a.parquet", tmp_path / "a.h5":
        path.write_bytes(path.read_bytes()[:-300])
    zarr.create_array("a.zarr", data=X, chunks=(50, 3))
    (tmp_path / "a.zarr/c/1/0").write_bytes(b"rubbish")
    for name in "a.parquet", "a.h5", "a.zarr":
        with pytest.raises(ValueError, match=f"{name}.* damaged"):
            table(name)
