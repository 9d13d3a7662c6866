"""What a Dask worker does with one chunk. Results are tuples of arrays, which add up by `add`."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias

import numpy as np
import scipy.sparse

from funnystrom._matrices import slabs
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.scanning import Weights
from funnystrom._matrices.sparse import Sparse
from funnystrom._support.checks import real_array, working_dtype
from funnystrom._support.randomness import Gaussian
from funnystrom_core import threads
from funnystrom_core.arrays import Array

P = ParamSpec("P")
Parts: TypeAlias = tuple[Array, ...]

_CHUNK = "a chunk of the Dask array"
_PEAKS = 2  # their place among the totals of a scan


def worker_task(function: Callable[P, Parts]) -> Callable[P, Parts]:
    """Keep a task to its one thread: Dask runs as many side by side as there are cores."""

    @functools.wraps(function)
    def serial(*arguments: P.args, **options: P.kwargs) -> Parts:
        with threads.serial_blas(), np.errstate(all="ignore"):
            return threads.with_share(1, lambda: function(*arguments, **options))

    return serial


def on_chunk(
    function: Callable[..., Parts], shape: tuple[int, int], chunk: Any, *inputs: Any
) -> Parts:
    """Dask takes a chunk's declared shape on trust, and the kernels would read past their input."""
    if np.shape(chunk) != shape:
        raise ValueError(
            f"a chunk of the Dask array has shape {np.shape(chunk)}, but the array declares "
            f"{shape} for it; correct the chunks= of map_blocks, or the shape of from_delayed"
        )
    return function(chunk, *inputs)


def in_standard_layout(array: Array) -> Array:
    """The array, aligned and contiguous in C order, and copied only if it was not.

    The kernels order their sums to suit the layout of an operand, and a move between workers
    changes that layout: a view arrives packed, and any array may arrive unaligned. Without this,
    the last bits of a result would depend on where the scheduler happened to run each task.
    """
    return np.require(array, None, ["C", "A"])


def _dense(chunk: Any) -> Array:
    return in_standard_layout(real_array(_CHUNK, chunk))


def _matrix(chunk: Any) -> Dense | Sparse:
    return Sparse(chunk, _CHUNK) if scipy.sparse.issparse(chunk) else Dense(_dense(chunk), _CHUNK)


def _times(block: Dense | Sparse, x: Array) -> Array:
    if isinstance(block, Dense) and block.n <= slabs.ROWS:
        return slabs.product(block.array, in_standard_layout(x))
    return block.times(np.require(x, block.dtype, ["C", "A"]))


def _diagonal(block: Dense | Sparse, offset: int) -> Array:
    """For each row of the chunk, its entry on the whole matrix's diagonal, or 0 if it has none."""
    out, entries = np.zeros(block.n), block.diagonal_at(offset)
    out[max(-offset, 0) :][: len(entries)] = entries
    return out


@worker_task
def product(chunk: Any, x: Array, *, offset: int | None) -> Parts:
    """chunk·x, and with an `offset` the chunk's share of the diagonal."""
    block = _matrix(chunk)
    result = _times(block, x)
    return (result,) if offset is None else (result, _diagonal(block, offset))


def sketch(chunk: Any, *, omega: Gaussian, span: slice, offset: int | None) -> Parts:
    """`product` with some rows of Ω, which are drawn here."""
    return product(chunk, omega.rows(span.start, span.stop), offset=offset)


@worker_task
def transposed_product(chunk: Any, x: Parts, *, squares: bool) -> Parts:
    """chunkᵀ·x[0], and if asked the chunk's share of diag(XᵀX)."""
    block = _matrix(chunk)
    out = np.empty((block.shape[1], x[0].shape[1]), block.dtype)
    block.multiply_transposed(np.require(x[0], block.dtype, ["C", "A"]), out)
    return (out, block.column_squares()) if squares else (out,)


@worker_task
def column_squares(chunk: Any) -> Parts:
    return (_matrix(chunk).column_squares(),)


def _less_first_row(chunk: Any) -> tuple[Array, Array]:
    array = _dense(chunk)
    first = array[0].astype(working_dtype(_CHUNK, array.dtype))
    return array - first, first


@worker_task
def column_means(chunk: Any) -> Parts:
    """As the first row and an offset, which keeps the digits that a large mean would lose."""
    rest, first = _less_first_row(chunk)
    return first, rest.mean(axis=0, dtype=np.float64)


@np.errstate(all="ignore")
def centred(function: Callable[..., Parts], chunk: Any, *inputs: Any) -> Parts:
    """A task on a dense chunk less its own column means."""
    rest, _ = _less_first_row(chunk)
    rest -= rest.mean(axis=0, dtype=np.float64)
    return function(rest, *inputs)


@worker_task
def call(function: Callable[[], Any]) -> Parts:
    return (function(),)


@worker_task
def diagonal(chunk: Any, *, offset: int) -> Parts:
    return (_diagonal(_matrix(chunk), offset),)


@worker_task
def scan(chunk: Any, omega: Array, *, rows: slice, columns: slice) -> Parts:
    """The totals of the chunk's rows, its share of the diagonal, and its mirrored product."""
    block, offset = _matrix(chunk), rows.start - columns.start
    omega = in_standard_layout(omega)
    totals, mirrored = block.scan_block(offset, Weights(None, omega[columns]), omega[rows])
    return totals.T, _diagonal(block, offset), mirrored


def pick(result: Parts, *, parts: slice) -> Parts:
    return result[parts]


def add_scans(*terms: Parts) -> Parts:
    """As `add`, but for the peaks among the totals, of which the largest counts."""
    totals, diagonal = add(*terms)
    totals[:, _PEAKS] = np.max([term[0][:, _PEAKS] for term in terms], axis=0)
    return totals, diagonal


@worker_task
def entries(chunk: Any, *, rows: Array, columns: Array, places: Array, width: int) -> Parts:
    """Some rows of the chunk, with these of its columns at `places` among `width` zeros."""
    block = _matrix(chunk)
    picked: Any = block.select(columns)[rows]
    out = np.zeros((len(rows), width), block.dtype)
    out[:, places] = picked.toarray() if isinstance(block, Sparse) else picked
    return (out,)


@worker_task
def inner(left: Parts, right: Parts) -> Parts:
    return (in_standard_layout(left[0]).T @ in_standard_layout(right[0]),)


@worker_task
def add(*terms: Parts) -> Parts:
    """The sums, part by part, in order and in double precision."""
    return tuple(
        sum(parts[1:], np.asarray(parts[0], np.float64)) for parts in zip(*terms, strict=True)
    )
