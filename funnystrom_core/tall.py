"""Threaded sweeps over tall blocks. Small results come back in double precision."""

import math
from collections.abc import Sequence

import numpy as np

from funnystrom_core import panels, pool, recurrence
from funnystrom_core.arrays import Array, as_block

SUMMED_ROWS = 8192  # in one sum at the block's own precision
_WHOLE_ROWS = 6  # of a core, computed in full to show any asymmetry: one register tile
_NARROW_CORE = 4 * _WHOLE_ROWS  # columns, up to which a triangle saves too little of the work
_SHORT_ROW = 64  # entries, which NumPy takes longer to start than to copy
_CACHED_ENTRIES = 1 << 17  # a megabyte of doubles, which stays in a core's own cache
_LONG_LOOP = 256  # entries, over which starting a vector loop costs next to nothing

# A panel's result takes as long to add to a sum as 50 rows take to multiply, so a short block is
# summed in fewer panels.
_SHORT_BLOCK = 10_000  # rows
_SHORT_BLOCK_SHARES = 8

# Between these lengths, no square that counts in a sum of doubles overflows or underflows.
_LEAST_SAFE_LENGTH = 1e-140
_MOST_SAFE_LENGTH = 1e140


def _panels(
    block: Array, width: int, most: int | None = None, shares: int = pool.SHARES
) -> Sequence[slice]:
    """Cut a block into panels, for a sweep that costs as much as a product with `width` columns."""
    n, k = block.shape
    return pool.split(n, k * (2 * width + pool.MEMORY_COST), most, shares)


def _summed_panels(block: Array, width: int) -> Sequence[slice]:
    """Cut a block into panels whose results are to be added up."""
    shares = _SHORT_BLOCK_SHARES if len(block) < _SHORT_BLOCK else pool.SHARES
    return _panels(block, width, SUMMED_ROWS, shares)


def inner(x: Array, y: Array) -> Array:
    """Return xᵀy."""
    shape = x.shape[1], y.shape[1]
    if not (x.size and y.size):
        return np.zeros(shape)

    def task(rows: slice) -> Array:
        out = np.empty(shape, x.dtype)
        panels.product(x[rows], y[rows], out, transpose=True)
        return out

    return pool.total(task, _summed_panels(x, shape[1]))


def core(x: Array, y: Array) -> Array:
    """Return xᵀy for y = A·x, at about half the cost of `inner`.

    Only its first rows can show an asymmetry. That is scaled up to stand for the rest.
    """
    k = x.shape[1]
    if k <= _NARROW_CORE:
        return inner(x, y)

    def task(rows: slice) -> Array:
        out = np.zeros((k, k), x.dtype)
        panels.symmetric_product(x[rows], y[rows], out, _WHOLE_ROWS)
        return out

    product = pool.total(task, _summed_panels(x, k))
    panels.mirror(product, _WHOLE_ROWS)
    # Those rows hold about 2·_WHOLE_ROWS/k of the squared norm of the skew part.
    enlargement = math.sqrt(k / 2 / _WHOLE_ROWS)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(product + (product - product.T) * (enlargement - 1) / 2)


def gram(x: Array, rotation: Array | None = None) -> Array:
    """Return xᵀx. With a `rotation`, first do as `rotate` does, in the same sweep."""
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

    product = pool.total(task, _summed_panels(x, k))
    panels.mirror(product, 0)
    return product


def extend_gram(known: Array, x: Array) -> Array:
    """Return xᵀx, given that of its first columns."""
    old, new = x[:, : len(known)], x[:, len(known) :]
    cross = inner(old, new)
    return np.block([[known, cross], [cross.T, gram(new)]])


def rotate(x: Array, rotation: Array) -> Array:
    """Return x·rotation, written over the first columns of x."""
    t = np.ascontiguousarray(rotation, x.dtype)
    if t.size:
        pool.run(lambda rows: panels.rotate(x[rows], t), _panels(x, t.shape[1]))
    return x[:, : t.shape[1]]


def times(x: Array, small: Array, add_to: Array | None = None) -> Array:
    """Return x·small, as a new block or added to a given one."""
    t = as_block(small, x.dtype)
    out = np.zeros((len(x), t.shape[1]), x.dtype) if add_to is None else add_to
    if t.size:
        pool.run(
            lambda rows: panels.product(x[rows], t, out[rows], add=add_to is not None),
            _panels(x, t.shape[1]),
        )
    return out


def combine(a: Array, x: Array, b: Array, w: Array, y: Array, z: Array) -> Array:
    """Set y ← x·diag(a) + w·diag(b), all contiguous, and return diag(zᵀy). w and z may be y."""
    return pool.total(
        lambda rows: recurrence.combine(a, x[rows], b, w[rows], y[rows], z[rows]),
        _panels(y, pool.MEMORY_COST),
    )


def add_scaled(blocks: Sequence[Array], factors: Array, y: Array) -> None:
    """Add Σ blocks[i]·diag(factors[i]) to y. A panel of y stays in cache while the blocks pass."""
    repeated = np.tile(factors, 1 + _LONG_LOOP // y.shape[1]).astype(y.dtype)

    def task(rows: slice) -> None:
        for block, factor in zip(blocks, repeated, strict=True):
            recurrence.add_scaled(factor, block[rows], y[rows])

    pool.run(task, _panels(y, pool.MEMORY_COST * len(blocks), 1 + _CACHED_ENTRIES // y.shape[1]))


def copy(x: Array, out: Array | None = None) -> Array:
    """Copy x to a new block or a given one. The threads share the first touch of its pages."""
    target = np.empty(x.shape, x.dtype) if out is None else out
    source, into = x, target
    alike = x.dtype == target.dtype and x.strides[1] == target.strides[1] == x.itemsize
    if alike and 0 < x.shape[1] < _SHORT_ROW:  # as one item; for 500 or fewer NumPy keeps the GIL
        row = np.dtype((np.void, x.shape[1] * x.itemsize))
        source, into = x.view(row), target.view(row)
    pool.run(lambda rows: np.copyto(into[rows], source[rows]), _panels(x, pool.MEMORY_COST))
    return target


def spread(x: Array, places: Array, n: int) -> Array:
    """Return a block of n rows that has those of x at these places, and is otherwise zero."""
    out = np.zeros((n, x.shape[1]), x.dtype)

    def task(rows: slice) -> None:
        own = (rows.start <= places) & (places < rows.stop)
        out[places[own]] = x[own]

    pool.run(task, _panels(out, 0))
    return out


def entrywise(operation: np.ufunc, x: Array, row: Array, out: Array) -> None:
    """Set out ← operation(x, row), for arrays of any layout. The caller looks for overflow."""

    @np.errstate(over="ignore")
    def task(rows: slice) -> None:
        operation(x[rows], row, out=out[rows])

    pool.run(task, _panels(out, 2 * pool.MEMORY_COST))


def scale_rows(s: Array, x: Array, out: Array | None = None, add: bool = False) -> Array:
    """Return diag(s)·x, as a new block, or written or added to a contiguous one, which may be x."""
    target = np.empty(x.shape, x.dtype) if out is None else out
    pool.run(
        lambda rows: recurrence.scale_rows(s[rows], x[rows], target[rows], add),
        _panels(x, pool.MEMORY_COST),
        blas=False,
    )
    return target


def dots(x: Array, y: Array) -> Array:
    """Return diag(xᵀy)."""
    return pool.total(
        lambda rows: recurrence.dots(np.ascontiguousarray(x[rows]), np.ascontiguousarray(y[rows])),
        _panels(x, pool.MEMORY_COST),
    )


def column_lengths(block: Array) -> Array:
    """Return the 2-norm of each column, without overflow."""
    with np.errstate(over="ignore", under="ignore"):
        lengths: Array = np.sqrt(dots(block, block))
    for j in np.flatnonzero(~((lengths > _LEAST_SAFE_LENGTH) & (lengths < _MOST_SAFE_LENGTH))):
        lengths[j] = np.hypot.reduce(block[:, j], dtype=np.float64, initial=0)
    return lengths


def root_mean_square(block: Array) -> float:
    """Return the root of the mean square of the entries, without overflow."""
    return float(np.hypot.reduce(column_lengths(block))) / math.sqrt(block.size)


def row_squares(x: Array, weights: Array) -> Array:
    """Return diag(x·diag(weights)·xᵀ)."""
    out = np.empty(len(x), x.dtype)
    w = weights.astype(x.dtype)
    pool.run(
        lambda rows: np.matmul(np.square(x[rows]), w, out=out[rows]),
        _panels(x, pool.MEMORY_COST, 1 + _CACHED_ENTRIES // (1 + x.shape[1])),
    )
    return out
