"""Threaded sweeps over tall blocks. Small results come back in double precision."""

import math
from collections.abc import Sequence

import numpy as np

from funnystrom_core import panels, pool, recurrence
from funnystrom_core.arrays import Array, as_block

SUMMED_ROWS = 8192  # in one sum at the block's own precision
_WHOLE_ROWS = 6
_SHORT_ROW = 64  # entries, which NumPy takes longer to start than to copy


def _panels(block: Array, width: int, most: int | None = None, shares: int = 16) -> Sequence[slice]:
    n, k = block.shape
    return pool.split(n, k * (2 * width + pool.MEMORY_COST), most, shares)


def _summed_panels(block: Array, width: int) -> Sequence[slice]:
    """For a sum over rows. A panel's result takes as long to add up as 50 rows take to multiply."""
    return _panels(block, width, SUMMED_ROWS, 8 if len(block) < 10_000 else 16)


def inner(x: Array, y: Array) -> Array:
    """xᵀy."""
    shape = x.shape[1], y.shape[1]
    if not (x.size and y.size):
        return np.zeros(shape)

    def task(rows: slice) -> Array:
        out = np.empty(shape, x.dtype)
        panels.product(x[rows], y[rows], out, transpose=True)
        return out

    return pool.total(task, _summed_panels(x, shape[1]))


def core(x: Array, y: Array) -> Array:
    """xᵀy for y = A·x, at about half the cost of `inner`.

    Only its first rows can show an asymmetry. That is scaled up to stand for the rest.
    """
    k = x.shape[1]
    if k <= 4 * _WHOLE_ROWS:
        return inner(x, y)

    def task(rows: slice) -> Array:
        out = np.zeros((k, k), x.dtype)
        panels.symmetric_product(x[rows], y[rows], out, _WHOLE_ROWS)
        return out

    panels.mirror(product := pool.total(task, _summed_panels(x, k)), _WHOLE_ROWS)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(
            product + (product - product.T) * (math.sqrt(k / 2 / _WHOLE_ROWS) - 1) / 2
        )


def gram(x: Array, rotation: Array | None = None) -> Array:
    """xᵀx. With a `rotation`, first do as `rotate` does, in the same sweep."""
    t = None if rotation is None else np.ascontiguousarray(rotation, x.dtype)
    k = x.shape[1] if t is None else t.shape[1]
    if not k:
        return np.zeros((0, 0))

    def task(rows: slice) -> Array:
        if t is not None:
            panels.rotate(x[rows], t)
        out = np.zeros((k, k), x.dtype)
        panels.symmetric_product(x[rows, :k], x[rows, :k], out, 0)
        return out

    panels.mirror(product := pool.total(task, _summed_panels(x, k)), 0)
    return product


def extend_gram(known: Array, x: Array) -> Array:
    """xᵀx, given that of its first columns."""
    old, new = x[:, : len(known)], x[:, len(known) :]
    cross = inner(old, new)
    return np.block([[known, cross], [cross.T, gram(new)]])


def rotate(x: Array, rotation: Array) -> Array:
    """x·rotation, written over the first columns of x."""
    t = np.ascontiguousarray(rotation, x.dtype)
    if t.size:
        pool.run(lambda rows: panels.rotate(x[rows], t), _panels(x, t.shape[1]))
    return x[:, : t.shape[1]]


def times(x: Array, small: Array, add_to: Array | None = None) -> Array:
    """x·small, as a new block or added to a given one."""
    t = as_block(small, x.dtype)
    out = np.zeros((len(x), t.shape[1]), x.dtype) if add_to is None else add_to
    if t.size:
        pool.run(
            lambda rows: panels.product(x[rows], t, out[rows], add=add_to is not None),
            _panels(x, t.shape[1]),
        )
    return out


def combine(a: Array, x: Array, b: Array, w: Array, y: Array, z: Array) -> Array:
    """y ← x·diag(a) + w·diag(b), for contiguous blocks. Returns diag(zᵀy); w and z may be y."""
    return pool.total(
        lambda rows: recurrence.combine(a, x[rows], b, w[rows], y[rows], z[rows]),
        _panels(y, pool.MEMORY_COST),
    )


def add_scaled(blocks: Sequence[Array], factors: Array, y: Array) -> None:
    """y += Σ blocks[i]·diag(factors[i]). A panel of y stays in cache while the blocks pass."""
    repeated = np.tile(factors, 1 + 256 // y.shape[1]).astype(y.dtype)

    def task(rows: slice) -> None:
        for block, factor in zip(blocks, repeated, strict=True):
            recurrence.add_scaled(factor, block[rows], y[rows])

    pool.run(task, _panels(y, pool.MEMORY_COST * len(blocks), 1 + (1 << 17) // y.shape[1]))


def copy(x: Array, out: Array | None = None) -> Array:
    """x, in a new block or a given one. The threads share the first touch of its pages."""
    target = np.empty(x.shape, x.dtype) if out is None else out
    source, into = x, target
    alike = x.dtype == target.dtype and x.strides[1] == target.strides[1] == x.itemsize
    if alike and 0 < x.shape[1] < _SHORT_ROW:  # as one item; for 500 or fewer NumPy keeps the GIL
        row = np.dtype((np.void, x.shape[1] * x.itemsize))
        source, into = x.view(row), target.view(row)
    pool.run(lambda rows: np.copyto(into[rows], source[rows]), _panels(x, pool.MEMORY_COST))
    return target


def spread(x: Array, places: Array, n: int) -> Array:
    """A block of n rows that has those of x at these places, and is otherwise zero."""
    out = np.zeros((n, x.shape[1]), x.dtype)

    def task(rows: slice) -> None:
        own = (rows.start <= places) & (places < rows.stop)
        out[places[own]] = x[own]

    pool.run(task, _panels(out, 0))
    return out


def entrywise(operation: np.ufunc, x: Array, row: Array, out: Array) -> None:
    """out ← operation(x, row), for arrays of any layout. The caller looks for overflow."""

    @np.errstate(over="ignore")
    def task(rows: slice) -> None:
        operation(x[rows], row, out=out[rows])

    pool.run(task, _panels(out, 2 * pool.MEMORY_COST))


def scale_rows(s: Array, x: Array, out: Array | None = None, add: bool = False) -> Array:
    """diag(s)·x, as a new block, or written or added to a contiguous one, which may be x."""
    target = np.empty(x.shape, x.dtype) if out is None else out
    pool.run(
        lambda rows: recurrence.scale_rows(s[rows], x[rows], target[rows], add),
        _panels(x, pool.MEMORY_COST),
        blas=False,
    )
    return target


def dots(x: Array, y: Array) -> Array:
    """diag(xᵀy)."""
    return pool.total(
        lambda rows: recurrence.dots(np.ascontiguousarray(x[rows]), np.ascontiguousarray(y[rows])),
        _panels(x, pool.MEMORY_COST),
    )


def column_lengths(block: Array) -> Array:
    """The 2-norm of each column, without overflow."""
    with np.errstate(over="ignore", under="ignore"):
        lengths: Array = np.sqrt(dots(block, block))
    for j in np.flatnonzero(~((lengths > 1e-140) & (lengths < 1e140))):
        lengths[j] = np.hypot.reduce(block[:, j], dtype=np.float64, initial=0)
    return lengths


def root_mean_square(block: Array) -> float:
    """The root of the mean square of the entries, without overflow."""
    return float(np.hypot.reduce(column_lengths(block))) / math.sqrt(block.size)


def row_squares(x: Array, weights: Array) -> Array:
    """diag(x·diag(weights)·xᵀ)."""
    out, w = np.empty(len(x), x.dtype), weights.astype(x.dtype)
    pool.run(
        lambda rows: np.matmul(np.square(x[rows]), w, out=out[rows]),
        _panels(x, pool.MEMORY_COST, 1 + (1 << 17) // (1 + x.shape[1])),
    )
    return out
