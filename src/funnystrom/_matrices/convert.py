"""The door: what a user gave as A becomes a `Matrix`."""

import math
import numbers
import os
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from funnystrom._matrices.base import Matrix
from funnystrom._matrices.callbacks import from_callbacks
from funnystrom._matrices.dask import Chunked, is_dask_array, require_known_chunks
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.slabbed import Slabbed, Source, lies_in_a_file
from funnystrom._matrices.sparse import Sparse
from funnystrom._matrices.sums import Term, combine
from funnystrom._matrices.table import Table
from funnystrom._support import archive, checks

MatrixLike: TypeAlias = Any
"""An array, sparse array, array of Dask, h5py, Zarr or xarray, path of a .npy file, LinearOperator,
or object with `shape` and `matmat` or `matvec`."""


def opened(A: MatrixLike, name: str) -> MatrixLike:
    """A as something with a definite shape: a .npy file is mapped into memory."""
    if isinstance(A, os.PathLike) or (isinstance(A, str) and A.lower().endswith(".npy")):
        return archive.map_array(A)
    A = without_labels(A)
    if is_dask_array(A):
        require_known_chunks(name, A)
    return A


def without_labels(A: Any) -> Any:
    """The Dask array inside one of xarray, and anything else as it is."""
    is_backed = (
        hasattr(A, "isel") and hasattr(A, "shape") and getattr(A, "chunks", None) is not None
    )
    return A.data if is_backed and is_dask_array(A.data) else A


def as_matrix(A: MatrixLike, name: str = "A") -> Matrix:
    """A as a symmetric `Matrix`, which may be read as its transpose where that is faster."""
    if hasattr(A, "_as_matrix"):
        matrix: Matrix = A._as_matrix()
        return matrix
    terms = [] if type(A) is np.ndarray else list(_terms(A, 1.0))
    if any(hasattr(term, "_as_matrix") for _, term in terms):
        return combine([Term(weight, as_matrix(term, name)) for weight, term in terms])
    return as_table(A, name, symmetric=True)


def _terms(A: Any, weight: float) -> Iterator[tuple[float, Any]]:
    """The operators in the sums and positive multiples that SciPy's arithmetic makes."""
    kind = type(A).__name__
    if kind == "_SumLinearOperator":
        for part in A.args:
            yield from _terms(part, weight)
    elif kind == "_ScaledLinearOperator" and is_positive_number(A.args[1]):
        yield from _terms(A.args[0], weight * float(A.args[1]))
    else:
        yield weight, A


def is_positive_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def as_table(A: MatrixLike, name: str, *, symmetric: bool = False) -> Table:
    """A as a `Table`, which has to be square only if it is to be `symmetric`."""
    if type(A) is np.ndarray:  # the usual case, for which the tests below take a noticeable time
        return _dense(A, name, symmetric)
    if hasattr(A, "_as_matrix") and isinstance(matrix := A._as_matrix(), Table):
        return matrix
    A = opened(A, name)
    if is_dask_array(A):
        _check_shape(name, A.shape, symmetric)
        return Chunked(A, name)
    if _is_sparse(A):
        _check_shape(name, A.shape, symmetric)
        if symmetric and A.format == "csc":
            return Sparse(_csc_as_transposed_csr(A), name)
        return Sparse(A, name)
    if hasattr(A, "shape") and (hasattr(A, "matmat") or hasattr(A, "matvec")):
        return from_callbacks(A, name, _check_shape(name, A.shape, symmetric), symmetric)
    if lies_in_a_file(A):
        _check_shape(name, A.shape, symmetric)
        return Slabbed(Source.of(A), name)
    if isinstance(A, str | Mapping):
        raise TypeError(
            f"{name} must be a matrix, not {type(A).__name__}; only a .npy file is taken by name, "
            "so open any other with its own library, and pass the array in it, as in file['X']"
        )
    if callable(A):
        raise TypeError(f"{name} is a function; wrap it as fn.Operator(matvec, n)")
    return _dense(A, name, symmetric)


def _dense(A: Any, name: str, symmetric: bool) -> Dense:
    array = checks.real_array(name, A)
    _check_shape(name, array.shape, symmetric)
    dense = Dense(array, name)
    return dense.transpose() if symmetric and not dense.by_rows else dense


def _is_sparse(A: object) -> bool:
    return scipy.sparse.issparse(A)


def _check_shape(name: str, shape: tuple[int, ...], square: bool) -> tuple[int, int]:
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(f"{name} must be a matrix with at least one entry, not of shape {shape}")
    if square and shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be square, not of shape {shape}; for a table X, "
            "fn.Gram(X) is X.T @ X and fn.Kernel(X) is its kernel matrix"
        )
    return int(shape[0]), int(shape[1])


def _csc_as_transposed_csr(A: Any) -> Any:
    """Aᵀ on the same arrays. SciPy's own transpose would copy indices to narrow them."""
    transposed = scipy.sparse.csr_array(A.shape)
    transposed.data, transposed.indices, transposed.indptr = A.data, A.indices, A.indptr
    return transposed
