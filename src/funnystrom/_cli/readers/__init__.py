"""Matrices and tables of points, from the files in which people keep them."""

import dataclasses
import os
from io import BufferedReader

import numpy as np

from funnystrom._cli.readers import (
    boeing,
    columns,
    market,
    matlab,
    numpy_files,
    table,
    text,
    zipped,
)
from funnystrom._cli.readers.base import Contents, Options, is_sparse
from funnystrom._support import checks
from funnystrom._support.archive import PathLike

__all__ = ["Contents", "Options", "is_sparse", "read"]

_SIGNATURES = {
    b"\x93NUMPY": ".npy",
    b"PK\x03\x04": ".npz",
    b"MATLAB 5": ".mat",
    b"MATLAB 7": ".mat",
}
_BINARY = {".npy": numpy_files.read_npy, ".npz": numpy_files.read_npz, ".mat": matlab.read}
_SPREADSHEETS = (".xls", ".xlsx", ".xlsm", ".ods", ".numbers")


def read(path: PathLike, options: Options = Options()) -> Contents:  # noqa: B008
    """The real, two-dimensional matrix in a file. Every error names the file."""
    path = os.fspath(path)
    try:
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
    if kind in _BINARY:
        if not file.seekable():
            raise ValueError(f"only text is read from a pipe; save it as a {kind} file first")
        if start.startswith(b"PK") and not zipped.is_npz(path):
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
