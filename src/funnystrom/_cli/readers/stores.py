"""Arrays in HDF5 files and Zarr stores, through h5py and zarr. They stay where they lie."""

import base64
import os
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from funnystrom._cli.readers import columns
from funnystrom._cli.readers.base import Contents, Options, blaming_damage, choose_variable, lazily
from funnystrom._matrices.slabbed import Source
from funnystrom._support import extras
from funnystrom_core.arrays import Array

_HDF5, _ZARR = "an HDF5 file", "a Zarr store"
_ZARR_MARKS = {"zarr.json", ".zarray", ".zgroup"}
_MISSING = "_FillValue", "missing_value"  # the CF conventions, which netCDF and xarray follow


def is_zarr(path: str) -> bool:
    """Whether a folder, or a zip archive, is a store."""
    if os.path.isdir(path):
        return bool(_ZARR_MARKS & set(os.listdir(path)))
    with blaming_damage("a zip or .npz file"), zipfile.ZipFile(path) as archive:
        return bool(_ZARR_MARKS & set(archive.namelist()))


def read_hdf5(path: str, options: Options) -> Contents:
    """The file stays open for as long as its array is in use."""
    h5py, nodes = extras.require("h5py", _HDF5), dict[str, Any]()
    with blaming_damage(_HDF5):
        file = h5py.File(path, "r", locking=False)  # some network file systems have no locks
        file.visititems(nodes.__setitem__)
        by_pandas = any("pandas_type" in node.attrs for node in nodes.values())
    if by_pandas and options.variable is None:
        raise ValueError("pandas wrote it, with its columns in several arrays; use to_parquet")
    return _chosen(path, _HDF5, nodes, options)


def read_zarr(path: str, options: Options) -> Contents:
    zarr = extras.require("zarr", _ZARR)
    with blaming_damage(_ZARR):
        kind = zarr.storage.LocalStore if os.path.isdir(path) else zarr.storage.ZipStore
        root = zarr.open(kind(Path(path), read_only=True), mode="r")
        nodes = dict(root.members(max_depth=None)) if hasattr(root, "members") else {"/": root}
    return _chosen(path, _ZARR, dict(sorted(nodes.items())), options)


def _chosen(path: str, kind: str, nodes: Mapping[str, Any], options: Options) -> Contents:
    with blaming_damage(kind):
        shapes = {
            name: tuple(node.shape)
            for name, node in nodes.items()
            if getattr(node, "shape", None) is not None and node.dtype.kind in "biufc"
        }
    wanted = options.variable and (options.variable.strip("/") or "/")
    name = choose_variable(shapes, wanted)
    if len(shapes[name]) not in (1, 2) or 0 in shapes[name]:
        raise ValueError(f"its array {name!r} has the shape {shapes[name]}, and is not a matrix")
    with blaming_damage(kind):
        table = _Decoded(nodes[name])
    source, notes = Source.of(table), [f"the array {name!r}"] * (name != "/")
    notes += ["scale_factor and add_offset applied"] * table.is_packed
    chosen: slice | list[int] = slice(None)
    if options.columns is not None:
        chosen = columns.select(options.columns, source.shape[1])
    shape = source.shape[0], len(np.arange(source.shape[1])[chosen])

    def read(start: int, stop: int) -> Iterator[Array]:
        for slab in lazily(source.read(start, stop), path, kind):
            yield table.values(slab[:, chosen], path)

    return Contents(Source(shape, table.dtype, read), notes)


def _numbers(mark: Any) -> Array:
    """In version 3 of Zarr, xarray writes a float as the base64 of its eight bytes."""
    if isinstance(mark, str):
        return np.frombuffer(base64.b64decode(mark), "<f8")
    return np.ravel(mark).astype(np.float64)


class _Decoded:
    """An array as a table, with what its attributes say of packing and of missing values."""

    def __init__(self, array: Any) -> None:
        self._array, attributes = array, array.attrs
        self.shape = (*array.shape, 1)[:2]
        self.chunks = array.chunks
        self._scale = float(np.squeeze(attributes.get("scale_factor", 1)))
        self._offset = float(np.squeeze(attributes.get("add_offset", 0)))
        self.is_packed = (self._scale, self._offset) != (1, 0)
        self.dtype = np.dtype(np.float64 if self.is_packed else array.dtype)
        marks = [attributes[name] for name in _MISSING if name in attributes]
        if "_ARRAY_DIMENSIONS" in attributes:  # xarray keeps its mark there, in version 2 of Zarr
            marks.append(getattr(array, "fill_value", None))
        self._missing = [_numbers(mark) for mark in marks if mark is not None]

    def __getitem__(self, rows: slice) -> Array:
        return np.asarray(self._array[rows]).reshape(-1, self.shape[1])

    def values(self, slab: Array, path: str) -> Array:
        for marks in self._missing:
            if np.isin(slab, marks.astype(slab.dtype) if slab.dtype.kind == "f" else marks).any():
                raise ValueError(f"{path} has missing values, marked as {marks[0]}; fill them in")
        return slab.astype(np.float64) * self._scale + self._offset if self.is_packed else slab
