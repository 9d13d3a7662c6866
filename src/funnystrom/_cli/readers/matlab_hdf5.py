"""MATLAB's .mat files of version 7.3, which are HDF5 files behind a header, through h5py.

A dense array is a dataset with its axes reversed. A structure is a group, and so is a sparse
matrix, which holds the CSC arrays `data`, `ir` and `jc`.
"""

from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from funnystrom._cli.readers.base import (
    Contents,
    Options,
    blaming_damage,
    choose_variable,
    require_room,
)
from funnystrom._matrices.structure import check_structure
from funnystrom._support import extras
from funnystrom_core.arrays import Array

_KIND = "a MATLAB file of version 7.3"
_NUMERIC_CLASSES = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def is_hdf5(header: bytes) -> bool:
    """From the first 128 bytes. The earliest of these files call themselves 7.0 in their text."""
    return header.startswith(b"MATLAB 7.3") or header[124:128] in (b"\0\2IM", b"\2\0MI")


def require_h5py() -> ModuleType:
    return extras.require("h5py", _KIND)


def read(path: str, options: Options) -> Contents:
    """A variable, or a field of a structure. Only the one that is chosen is read from disk."""
    h5py = require_h5py()
    with blaming_damage(_KIND):
        file = h5py.File(path, "r", locking=False)  # some network file systems have no locks
    with file:
        with blaming_damage(_KIND):
            arrays = _arrays(file)
            shapes = {name: _shape(node) for name, node in arrays.items()}
        name = choose_variable(shapes, options.variable)
        node, shape = arrays[name], shapes[name]
        if 0 in shape:
            raise ValueError(f"its variable {name!r} is empty")
        matrix = _sparse(name, node, shape) if _is_sparse(node) else _values(node).T
    return Contents(matrix, [f"the variable {name!r}"])


def _arrays(file: Any) -> dict[str, Any]:
    """The nodes that hold arrays of numbers, with those inside structures under dotted names."""
    structures = {""}
    arrays = {}

    def note(path: str, node: Any) -> None:
        # MATLAB keeps the contents of cells and objects under names that begin with #.
        if path.startswith("#") or path.rpartition("/")[0] not in structures:
            return
        is_group = not hasattr(node, "dtype")
        if is_group and not _is_sparse(node):
            if _matlab_class(node) in ("struct", None):
                structures.add(path)
        elif _matlab_class(node) in _NUMERIC_CLASSES:
            arrays[path.replace("/", ".")] = node

    file.visititems(note)  # which follows no link to another file, and enters no group twice
    return arrays


def _matlab_class(node: Any) -> str | None:
    name = node.attrs.get("MATLAB_class")
    return name.decode() if isinstance(name, bytes) else name


def _is_sparse(node: Any) -> bool:
    return "MATLAB_sparse" in node.attrs


def _shape(node: Any) -> tuple[int, ...]:
    if _is_sparse(node):
        return int(node.attrs["MATLAB_sparse"].item()), node["jc"].size - 1
    if node.attrs.get("MATLAB_empty"):  # then the dataset holds the shape, and not the entries
        return 0, 0
    return tuple(node.shape[::-1])


def _values(dataset: Any) -> Array:
    """The entries of a dataset, once it is known that they are real and fit in memory."""
    with blaming_damage(_KIND):
        shape, dtype = dataset.shape, dataset.dtype
        elsewhere = dataset.external or dataset.is_virtual
    if elsewhere:
        raise ValueError("its entries are kept in other files; in MATLAB, save the matrix again")
    if dtype.names == ("real", "imag"):
        raise ValueError("its matrix is complex, and only real numbers are supported")
    require_room(shape)
    with blaming_damage(_KIND):
        return np.asarray(dataset[()])


def _sparse(name: str, group: Any, shape: tuple[int, ...]) -> Any:
    require_room(shape, 0)
    with blaming_damage(_KIND):
        # A matrix of zeros has neither `data` nor `ir`.
        datasets = {key: group[key] for key in ("data", "ir", "jc") if key in group}
    parts = {key: _values(dataset).ravel() for key, dataset in datasets.items()}
    with blaming_damage(_KIND):
        rows = parts.get("ir", np.empty(0)).astype(np.int64)
        arrays = parts.get("data", np.empty(0)), rows, parts["jc"].astype(np.int64)
        matrix = scipy.sparse.csc_array(arrays, (shape[0], shape[1]))
    check_structure(name, matrix)
    return matrix
