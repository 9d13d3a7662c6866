"""Matrices and tables of points, from the files in which people keep them."""

import dataclasses
import os
from io import BufferedReader
from typing import Any

import numpy as np

from funnystrom._cli.readers import (
    boeing,
    columns,
    market,
    matlab,
    numpy_files,
    parquet,
    stores,
    table,
    text,
    zipped,
)
from funnystrom._cli.readers.base import Contents, Options, is_sparse
from funnystrom._matrices.slabbed import Slabbed
from funnystrom._support import checks
from funnystrom._support.archive import PathLike
from funnystrom_core.arrays import Array

__all__ = ["Contents", "Options", "in_memory", "is_sparse", "read"]

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"MATLAB 5": ".mat",
    b"MATLAB 7": ".mat",
    b"\x89HDF": ".h5",
    b"PAR1\x15": ".parquet",
}
_BINARY = {".npy": numpy_files.read_npy, ".npz": numpy_files.read_npz, ".mat": matlab.read}
_LAZY = {".h5": stores.read_hdf5, ".zarr": stores.read_zarr, ".parquet": parquet.read}
_SYNONYMS = {".hdf5": ".h5", ".pq": ".parquet"}
_SPREADSHEETS = (".xls", ".xlsx", ".xlsm", ".ods", ".numbers")


def read(path: PathLike, options: Options = Options()) -> Contents:  # noqa: B008
    """The real, two-dimensional matrix in a file. Every error names the file."""
    path = os.fspath(path)
    try:
        if os.path.isdir(path):
            contents = _read_folder(path, options)
        else:
            with open(path, "rb") as file:
                contents = _read(path, file, options)
        if 0 in contents.matrix.shape:
            raise ValueError(f"its matrix is empty, of shape {contents.matrix.shape}")
        checks.working_dtype("its matrix", contents.matrix.dtype)
    except (TypeError, ValueError) as error:
        named = str(error).startswith((f"{path} ", f"reading {path} "))
        raise ValueError(str(error) if named else f"{path}: {error}") from None
    return contents


def _read(path: str, file: BufferedReader, options: Options, in_zip: bool = False) -> Contents:
    """Tell the format by the first bytes, and failing that by the extension."""
    start, extension = file.peek(8), os.path.splitext(path)[1].lower()
    if extension in _SPREADSHEETS:
        raise ValueError("it is a spreadsheet; save the sheet as CSV")
    kind = next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), extension)
    kind = _SYNONYMS.get(kind, kind)
    if kind in _BINARY or kind in _LAZY:
        if not file.seekable():
            raise ValueError(f"only text is read from a pipe; save it as a {kind} file first")
        if kind in _LAZY:
            return _read_lazily(path, kind, options)
        if start.startswith(b"PK") and not zipped.is_npz(path):
            if stores.is_zarr(path):
                return _read_lazily(path, ".zarr", options)
            if in_zip:
                raise ValueError("it is an archive within an archive; unpack it first")
            return _read_zipped(path, options)
        _refuse_unused(options, f"a {kind} file", "columns", "" if kind == ".npy" else "variable")
        return _select(_BINARY[kind](path, options), options)
    content = text.read(file)
    if market.BANNER.match(content) or path.lower().endswith((".mtx", ".mtx.gz")):
        _refuse_unused(options, "a Matrix Market file", "columns")
        return _select(market.read(content), options)
    if boeing.HEADER.match(content) or boeing.EXTENSION.search(path):
        _refuse_unused(options, "a Harwell-Boeing file", "columns")
        return _select(boeing.read(content), options)
    _refuse_unused(options, "a table", "columns", "header", "skip", "delimiter", "decimal")
    return table.read(content, options)


def _read_folder(path: str, options: Options) -> Contents:
    if not (stores.is_zarr(path) or parquet.parts_in(path)):
        raise ValueError(
            "it is a folder, and no Zarr store; Parquet files must lie directly in it, so of a "
            "partitioned table give one partition"
        )
    return _read_lazily(path, ".zarr" if stores.is_zarr(path) else ".parquet", options)


def _read_lazily(path: str, kind: str, options: Options) -> Contents:
    _refuse_unused(options, f"a {kind} file", "columns", "" if kind == ".parquet" else "variable")
    contents = _LAZY[kind](path, options)
    return dataclasses.replace(contents, matrix=Slabbed(contents.matrix, "its matrix"))


def in_memory(matrix: Any, path: str) -> Array:
    """A table that has been read, as a finite array."""
    if not (isinstance(matrix, np.ndarray | Slabbed) or is_sparse(matrix)):
        raise ValueError(f"{path} holds a saved result, not a table of points")
    m, d = matrix.shape
    checks.fits_in_memory(f"a table of {m} x {d} points", 16 * m * d, "choose fewer --columns")
    return checks.finite_array(path, matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def _read_zipped(path: str, options: Options) -> Contents:
    """The only file of a zip archive. Errors give its name, and not that of its temporary copy."""
    with zipped.unpacked(path) as (name, copy), open(copy, "rb") as file:
        try:
            contents = _read(copy, file, options, in_zip=True)
        except ValueError as error:
            raise ValueError(f"as for {name!r} in it, {str(error).replace(copy, 'it')}") from None
    return Contents(contents.matrix, [f"the file {name!r}", *contents.notes], contents.headings)


def _refuse_unused(options: Options, kind: str, *used: str) -> None:
    for field in dataclasses.fields(options):
        if field.name not in used and getattr(options, field.name) != field.default:
            raise ValueError(f"--{field.name} does not apply to {kind}; leave it out")


def _select(contents: Contents, options: Options) -> Contents:
    """Stand a vector up as one column, and keep the columns that were asked for."""
    matrix = contents.matrix
    if matrix.ndim == 1:
        matrix = matrix.reshape(-1, 1)
    if matrix.ndim != 2:
        raise ValueError(f"it holds an array of shape {matrix.shape}, which is not a matrix")
    if options.columns is not None:
        if is_sparse(matrix):
            matrix = matrix.tocsc()
        elif not isinstance(matrix, np.ndarray):
            raise ValueError("--columns does not apply to a saved result; leave it out")
        matrix = matrix[:, columns.select(options.columns, matrix.shape[1])]
    return Contents(matrix, contents.notes)
