"""MATLAB's .mat files, up to version 7, through SciPy's reader."""

import faulthandler
import multiprocessing
import sys
import warnings
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any

import numpy as np
import scipy.io

from funnystrom._matrices.sparse import check_structure
from funnystrom._readers.base import (
    Contents,
    Options,
    blaming_damage,
    choose_variable,
    is_sparse,
    require_room,
)

_NOT_NUMBERS = {"cell", "char", "function", "object", "opaque", "struct", "unknown"}


def read(path: str, options: Options) -> Contents:
    """A variable, or a field of a structure, such as the SuiteSparse collection's Problem.A."""
    with open(path, "rb") as file:
        start = file.read(10)
    if start == b"MATLAB 7.3":
        raise ValueError("it is of version 7.3, which is HDF5; in MATLAB, save it with '-v7'")
    if start.startswith(b"# "):
        raise ValueError("it is in Octave's text format; in Octave, save it with -v7")
    # One wrong byte can crash SciPy's reader, so it runs in a process of its own.
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    with warnings.catch_warnings(), ProcessPoolExecutor(1, context) as process:
        # The child needs no lock that another thread could hold, and takes either sparse class.
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            return process.submit(_read, path, options).result()
        except BrokenExecutor:
            raise ValueError("it is damaged, or too large: SciPy's reader crashed on it") from None


def _read(path: str, options: Options) -> Contents:
    faulthandler.disable()  # the parent reports a crash
    for category in (RuntimeWarning, UserWarning):  # SciPy only warns of what it cannot read
        warnings.simplefilter("error", category)
    with blaming_damage("a MATLAB file"):
        variables = scipy.io.whosmat(path, appendmat=False)

    names = []
    for name, shape, kind in variables:
        if kind not in _NOT_NUMBERS or (kind, shape) == ("struct", (1, 1)):
            names.append(name)
            if options.variable is None or options.variable.partition(".")[0] == name:
                require_room(shape, 0 if kind in ("sparse", "logical") else None)
    wanted = [name for name in names if (options.variable or "").partition(".")[0] == name]
    if options.variable is not None and not wanted:
        raise ValueError(f"it has no array {options.variable!r}, only {', '.join(names) or 'text'}")
    with blaming_damage("a MATLAB file"):
        loaded = scipy.io.loadmat(path, appendmat=False, variable_names=wanted or names)

    arrays = _flatten({name: loaded.get(name) for name in wanted or names})
    name = choose_variable({name: array.shape for name, array in arrays.items()}, options.variable)
    if is_sparse(matrix := arrays[name]):
        require_room(matrix.shape, len(matrix.data))
        check_structure(name, matrix)
    return Contents(matrix, [f"the variable {name!r}"])


def _flatten(variables: dict[str, Any]) -> dict[str, Any]:
    """The arrays of numbers, with those inside structures under dotted names."""
    arrays = {}
    for name, value in variables.items():
        if not (isinstance(value, np.ndarray) or is_sparse(value)):
            continue
        if value.dtype.kind in "biufc":
            arrays[name] = value
        elif value.dtype.names and value.size == 1:
            arrays |= _flatten({f"{name}.{key}": value.flat[0][key] for key in value.dtype.names})
    return arrays
