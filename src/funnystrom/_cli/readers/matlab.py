"""MATLAB's .mat files, through SciPy's reader up to version 7."""

import faulthandler
import multiprocessing
import re
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, TypeAlias

import numpy as np
import scipy.io

from funnystrom._cli.readers import matlab_hdf5
from funnystrom._cli.readers.base import (
    Contents,
    Options,
    blaming_damage,
    choose_variable,
    is_sparse,
    require_room,
)
from funnystrom._matrices.structure import check_structure

_Reader: TypeAlias = Callable[[str, Options], Contents]

_HEADER_BYTES = 128


def read(path: str, options: Options) -> Contents:
    """A variable, or a field of a structure, such as the SuiteSparse collection's Problem.A."""
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
    if matlab_hdf5.is_hdf5(header):
        matlab_hdf5.require_h5py()
        return _in_a_process(matlab_hdf5.read, path, options)
    if header.startswith(b"# "):
        raise ValueError("it is in Octave's text format; in Octave, save it with -v7")
    if re.fullmatch(rb"[-+.0-9eE\s]{10}", header[:10]):
        raise ValueError("it is text, as MATLAB's save -ascii writes; rename it to end in .txt")
    return _in_a_process(_read, path, options)


def _in_a_process(reader: _Reader, path: str, options: Options) -> Contents:
    """Run a reader in a process of its own, since one wrong byte can crash SciPy's or HDF5's."""
    context = multiprocessing.get_context("fork") if sys.platform == "linux" else multiprocessing
    inbox, outbox = context.Pipe(duplex=False)
    child = context.Process(target=_serve, args=(reader, path, options, inbox, outbox))
    with outbox, warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the child needs no thread's lock
        child.start()
    try:
        answer: Contents | Exception = inbox.recv()
    except (EOFError, OSError):
        raise ValueError("it is damaged, or too large: the reader crashed on it") from None
    finally:
        inbox.close()
        child.kill()
        child.join()
    if isinstance(answer, Exception):
        raise answer
    return answer


def _serve(
    reader: _Reader, path: str, options: Options, inbox: Connection, outbox: Connection
) -> None:
    inbox.close()  # or sending to a parent that has died would block for ever
    faulthandler.disable()  # a crash, like Ctrl-C, is for the parent to report
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        outbox.send(reader(path, options))
    except Exception as error:
        outbox.send(error)


def _read(path: str, options: Options) -> Contents:
    warnings.simplefilter("error")  # SciPy only warns of what it cannot read
    warnings.simplefilter("ignore", DeprecationWarning)
    warnings.filterwarnings("ignore", 'Duplicate variable name "None"')  # it names no object
    claims = []
    # The listing fails on an object, such as a MATLAB string, that loading gets past.
    with blaming_damage("a MATLAB file of version 4 to 7"), suppress(TypeError):
        claims = scipy.io.whosmat(path, appendmat=False)
    wanted = [claim for claim in claims if claim[0] == (options.variable or "").partition(".")[0]]
    names = []
    for name, shape, kind in wanted or claims:
        require_room(shape, 0 if kind in ("sparse", "logical") else None)
        if kind not in ("cell", "struct") or shape == (1, 1):
            names.append(name)
    with blaming_damage("a MATLAB file of version 4 to 7"):
        loaded = scipy.io.loadmat(path, appendmat=False, variable_names=names if claims else None)

    arrays = _flatten(loaded)
    name = choose_variable({name: array.shape for name, array in arrays.items()}, options.variable)
    if is_sparse(matrix := arrays[name]):
        require_room(matrix.shape, len(matrix.data))
        check_structure(name, matrix)
    return Contents(matrix, [f"the variable {name!r}"])


def _flatten(variables: dict[str, Any]) -> dict[str, Any]:
    """The arrays of numbers, with those inside structures under dotted names."""
    arrays = {}
    for name, value in variables.items():
        # The subclasses of ndarray stand for objects and functions.
        if name.startswith("__") or not (type(value) is np.ndarray or is_sparse(value)):
            continue
        if value.dtype.kind in "biufc":
            arrays[name] = value
        elif value.dtype.names and value.size == 1:
            arrays |= _flatten({f"{name}.{key}": value.flat[0][key] for key in value.dtype.names})
    return arrays
