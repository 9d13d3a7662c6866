"""Each kind of update, checked and multiplied by Ω. Nothing here touches the total."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from funnystrom._matrices import Matrix, MatrixLike, as_matrix, as_table, faults, scanning, slabs
from funnystrom._matrices.convert import opened
from funnystrom._matrices.dask import Chunked, is_dask_array
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.gram import GramMatrix
from funnystrom._matrices.slabbed import Slabbed
from funnystrom._matrices.sparse import Sparse
from funnystrom._matrices.table import Stored, Table
from funnystrom._stream import sums
from funnystrom._stream.state import Summand
from funnystrom._support import calls, checks, randomness
from funnystrom._support.calls import Progress
from funnystrom_core import draw, pool, small, tall
from funnystrom_core.arrays import Array, DType, converted, epsilon
from funnystrom_core.factor import NOISE
from funnystrom_core.threads import serial_blas

Precision: TypeAlias = Callable[[DType], DType]
"""From the working type of some data, the type of the sums that it is to join."""

_CHECKED_COLUMNS = 8  # of Ω, that show whether an update is symmetric


class Term(NamedTuple):
    """An update, ready to be added."""

    summand: Summand | sums.Pending
    at: slice | Array | None
    """The rows that the summand holds, if not all. The others are zero."""
    fault: Callable[[], str]
    """Says why, if it turns out not to be finite."""


class Omega:
    """Ω, in the second of a sketch's two arrays.

    Drawing Ω costs little beside a product with a batch of samples. So such a product is written
    over Ω, and the array that held the old total becomes the `spare` into which Ω is drawn again.
    """

    def __init__(self, key: int, n: int, k: int) -> None:
        self.key, self.n, self.k = key, n, k
        self.drawn: Array | None = None
        self.spare: Array | None = None

    def array(self, dtype: DType) -> Array:
        """Ω, which is kept for the next update."""
        if self.drawn is None or self.drawn.dtype != dtype:
            array, rows_of = self.take(dtype)
            pool.run(rows_of, pool.split(self.n, self.k * randomness.DRAW_COST))
            self.drawn = array
        return self.drawn

    def take(self, dtype: DType) -> tuple[Array, Callable[[slice], Array]]:
        """The array, for the caller to overwrite, and a function that gives rows of Ω in it."""
        drawn, spare = (
            each if each is not None and each.dtype == dtype else None
            for each in (self.drawn, self.spare)
        )
        self.release()
        if drawn is not None:
            return drawn, drawn.__getitem__
        array = np.empty((self.n, self.k), dtype) if spare is None else spare

        def rows_of(rows: slice) -> Array:
            part = array[rows]
            if self.k == self.n:
                part[:] = np.eye(len(part), self.k, rows.start, dtype)
            else:
                draw.normals(self.key, randomness.Stream.GAUSSIAN, rows.start, 0, part)
            return part

        return array, rows_of

    def release(self) -> None:
        self.drawn = self.spare = None

    def to_send(self, dtype: DType) -> Array | randomness.Gaussian:
        """Ω for Dask's workers, who draw it themselves if it is Gaussian."""
        if self.k == self.n:
            return self.array(dtype)
        return randomness.Gaussian(self.key, self.n, self.k, dtype)

    @serial_blas()
    def times(self, H: Matrix) -> Array:
        """HΩ."""
        array = self.array(H.dtype)
        if self.k == self.n:
            return H.multiply(array)
        source = randomness.Gaussian(self.key, self.n, self.k, H.dtype)
        return H.sketch(randomness.Basis(array, False, source))


def table(name: str, value: MatrixLike, n: int) -> Any:
    """Any number of rows of length n, of any kind. A vector is one row."""
    if not isinstance(value, np.ndarray):
        value = opened(value, name)
    if isinstance(value, np.ndarray) or not hasattr(value, "shape"):
        value = checks.real_array(name, value)
    shape = tuple(value.shape)
    if shape == (n,):
        if not (is_dask_array(value) or scipy.sparse.issparse(value)):
            value = checks.real_array(name, value)
        return value.reshape(1, n)
    if len(shape) != 2 or shape[1] != n:
        raise ValueError(f"{name} must have shape (m, {n}) or ({n},) to match A, not {shape}")
    return value


def _nothing(omega: Omega, precision: Precision) -> Term:
    """An update without data: one row of zeros, of a type that widens nothing."""
    Y = np.zeros((1, omega.k), precision(np.dtype(np.float32)))
    return Term(Summand(Y, np.zeros(1), 0.0), slice(1), lambda: "decay·A overflowed")


def blame(name: str, data: Matrix) -> Callable[[], str]:
    return lambda: f"as for {name}, {data.advice().not_finite}"


@serial_blas()
def matrix(value: MatrixLike, omega: Omega, precision: Precision, progress: Progress) -> Term:
    """A whole symmetric matrix."""
    H = as_matrix(value, "H")
    if H.n != omega.n:
        raise ValueError(f"H must have shape {omega.n, omega.n} to match A, not {H.n, H.n}")
    with calls.begin(progress, omega.k):
        Y = omega.times(H)
        if not _is_symmetric(H, omega, Y):
            raise ValueError(f"H is not symmetric, and was left out: {H.advice().not_symmetric}")
    summand = sums.term(Y, H.diagonal, H.eps, precision(H.dtype), H.trace)
    return Term(summand, None, blame("H", H))


def _is_symmetric(H: Matrix, omega: Omega, Y: Array) -> bool:
    """One that is not finite passes, since the sum will show that."""
    if isinstance(H, Stored):
        try:
            scanning.judge_symmetry(H, H.scan(), H.lines)
        except ValueError:
            return not np.isfinite(H.scan().radii).all()
    few = slice(_CHECKED_COLUMNS)
    core = Y if omega.k == H.n else tall.inner(omega.array(H.dtype)[:, few], Y[:, few])
    _, whole, skew = small.symmetrize(np.asarray(core, np.float64))
    return not skew > (faults.leeway if H.opaque else faults.tolerated)(H) * whole


def rows(start: int, value: Any, omega: Omega, precision: Precision) -> Term:
    """Some rows, from `start` on."""
    if not value.shape[0]:
        return _nothing(omega, precision)
    block = as_table(value, "rows")
    at, dtype = slice(start, start + block.n), precision(block.dtype)
    diagonal: Array | None = None
    if isinstance(block, Dense):
        Y, diagonal = slabs.rows_product(block.array, omega.array(dtype), start)
    elif isinstance(block, Chunked):
        Y = np.empty((block.n, omega.k), block.dtype)
        diagonal = block.rows_product(omega.to_send(block.dtype), start, Y)
    elif isinstance(block, Slabbed):
        Y = np.empty((block.n, omega.k), block.dtype)
        diagonal = block.rows_product(omega.array(block.dtype), start, Y)
    else:
        Y = omega.times(block)
        if isinstance(block, Sparse):
            diagonal = block.diagonal_at(start).astype(np.float64)
    return Term(sums.term(Y, diagonal, block.eps, dtype), at, blame("rows", block))


def samples(value: Any, omega: Omega, precision: Precision) -> Term:
    """XᵀX, which is semi-definite however X was rounded."""
    if not value.shape[0]:
        return _nothing(omega, precision)
    X = as_table(value, "X")
    dtype, fault = precision(X.dtype), blame("X", X)
    if isinstance(X, Dense) and X.n <= slabs.ROWS:
        return Term(_batch(X.array, omega, dtype), None, fault)
    return _gram(X, omega, dtype, fault)


@serial_blas()
def _gram(X: Table, omega: Omega, dtype: DType, fault: Callable[[], str]) -> Term:
    if isinstance(X, Dense):
        x = omega.array(dtype)
        Y, diagonal = np.empty_like(x), np.empty(omega.n)
        slabs.gram_product(X.array, x, Y, diagonal)
        return Term(sums.term(Y, diagonal, epsilon(dtype), dtype), None, fault)
    if isinstance(X, Sparse):  # only the columns in use take part
        at, columns = np.unique(X.indices, return_inverse=True)
        used = _compressed(X.data, columns, X.indptr, len(at), dtype)
        Y = GramMatrix(used).multiply(omega.array(dtype)[at])
        return Term(sums.term(Y, used.column_squares(), used.eps, dtype), at, fault)
    H = GramMatrix(X)
    return Term(sums.term(omega.times(H), X.column_squares(), H.eps, dtype), None, fault)


def _batch(X: Array, omega: Omega, dtype: DType) -> sums.Pending:
    """XᵀX for a few samples, written over Ω."""
    Y, rows_of = omega.take(dtype)
    inner, diagonal = slabs.product_by_rows(X, rows_of, omega.k, dtype), np.empty(omega.n)
    fill = partial(slabs.transposed_strip, X, inner, Y, diagonal)
    return sums.Pending(Y, diagonal, fill, slabs.narrow_strips(X, omega.k))


@serial_blas()
def entries(
    i: ArrayLike, j: ArrayLike, values: ArrayLike, omega: Omega, precision: Precision
) -> Term:
    """Single entries."""
    row, column = _indices("i", i, omega.n), _indices("j", j, omega.n)
    data = checks.finite_array("values", values)
    if row.shape != column.shape or data.shape not in ((), row.shape):
        raise ValueError(
            f"i, j and values must have one shape, not {row.shape}, {column.shape} and {data.shape}"
        )
    if not row.size:
        return _nothing(omega, precision)
    given = checks.working_dtype("values", data.dtype)
    order, dtype = np.argsort(row, axis=None, kind="stable"), precision(given)
    row, column, data = (a.ravel()[order] for a in np.broadcast_arrays(row, column, data))
    starts = np.flatnonzero(np.diff(row, prepend=-1))
    H = _compressed(data, column, np.append(starts, len(row)), omega.n, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        on_diagonal = np.where(row == column, data, 0).astype(np.float64)
        diagonal, gross = np.add.reduceat(on_diagonal, starts), float(np.abs(on_diagonal).sum())
    summand = sums.term(H.multiply(omega.array(dtype)), diagonal, epsilon(given), dtype)
    # Repeats may cancel within the call, so the errors go by the entries and not by their sums.
    row_length = 1 if omega.k == omega.n else math.sqrt(omega.k)  # in Ω
    summand = replace(
        summand,
        rounding=max(summand.rounding, H.eps * sums.norm(H.data[:, None]) * row_length),
        trace_error=NOISE * epsilon(given) * gross,
    )
    return Term(summand, row[starts], blame("values", H))


def _compressed(data: Array, columns: Array, starts: Array, n: int, dtype: DType) -> Sparse:
    arrays = converted(data, dtype), columns, starts
    return Sparse(scipy.sparse.csr_array(arrays, (len(starts) - 1, n)), "the update")


def _indices(name: str, value: ArrayLike, n: int) -> Array:
    array = checks.real_array(name, value)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{name} must hold integers, not {array.dtype}")
    if array.size and not 0 <= array.min() <= array.max() < n:
        bad = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"{name} has the index {bad}, outside 0 to {n - 1}")
    return array.astype(np.intp, copy=False)
