"""NumPy's .npy and .npz files, and the .npz files of SciPy's sparse matrices."""

import math
import os

import numpy as np
import scipy.sparse

from funnystrom._api.load import load
from funnystrom._cli.readers.base import (
    Contents,
    Options,
    blaming_damage,
    choose_variable,
    require_room,
)
from funnystrom._matrices.structure import check_structure
from funnystrom._sketches.lowrank import LowRank
from funnystrom._support import archive

_NEVER_UNPICKLED = (
    "pickled objects, which are never loaded; save an array of numbers with numpy.save, or a "
    "sparse matrix with scipy.sparse.save_npz"
)


def read_npy(path: str, options: Options) -> Contents:
    """A read-only memory map, so that the file may be larger than memory."""
    with open(path, "rb") as file, blaming_damage("an .npy file"):
        shape, fortran_order, dtype = archive.read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise ValueError(f"it holds {_NEVER_UNPICKLED}")
    claimed, held = math.prod(shape) * dtype.itemsize, os.path.getsize(path) - offset
    if claimed != held or min(shape, default=0) < 0:
        raise ValueError(
            f"its header claims the shape {shape}, or {claimed:,} bytes, but it holds {held:,}; "
            "it is cut short or damaged"
        )
    if not held:
        raise ValueError(f"its matrix is empty, of shape {shape}")
    return Contents(np.memmap(path, dtype, "r", offset, shape, "F" if fortran_order else "C"))


def read_npz(path: str, options: Options) -> Contents:
    """What `scipy.sparse.save_npz`, `numpy.savez` or `LowRank.save` wrote."""
    pickled = archive.pickled_arrays(path)
    arrays = archive.read_arrays(path, leave_out=pickled)
    if options.variable is None and str(arrays.get("format")) == "funnystrom":
        del arrays
        saved = load(path)
        return Contents(saved if isinstance(saved, LowRank) else saved.nystrom())
    if options.variable is None and {"format", "shape", "data"} <= arrays.keys():
        shape, entries = arrays["shape"], arrays["data"].size
        del arrays
        if shape.shape != (2,) or shape.dtype.kind not in "iu":
            raise ValueError(f"it holds a sparse array of shape {shape}, which is not a matrix")
        require_room(shape.tolist(), entries)
        with blaming_damage("a sparse matrix"):
            matrix = scipy.sparse.load_npz(path)
        check_structure("its matrix", matrix)
        return Contents(matrix)
    shapes = {name: array.shape for name, array in arrays.items() if array.dtype.kind in "biufc"}
    if options.variable in pickled:
        raise ValueError(f"its array {options.variable!r} holds {_NEVER_UNPICKLED}")
    # numpy.savez pickles a sparse matrix, and a vector beside it must not be taken in its place.
    if pickled and options.variable is None and all(len(shape) != 2 for shape in shapes.values()):
        raise ValueError(f"it has no matrix, and its array {pickled[0]!r} holds {_NEVER_UNPICKLED}")
    name = choose_variable(shapes, options.variable)
    notes = [f"the pickled {other!r} left out" for other in pickled]
    return Contents(arrays[name], [f"the array {name!r}", *notes])
