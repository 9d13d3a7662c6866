"""Products with a dense table that arrives, or is read, a slab of rows at a time.

A slab has too few rows to share out among threads, so it is cut into strips of columns.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from funnystrom_core import panels, pool
from funnystrom_core.arrays import Array, DType, as_block, converted

ROWS = 1024  # of one slab
_STRIP_ENTRIES = 1 << 21  # at most, since a strip may have to be copied to be read
_CACHED_BYTES = 1 << 21
_READ_ENTRIES = 1 << 21  # of a slab that has to be copied: 16 MB
_LEAST_READ = 32  # rows of such a slab, below which a product with it is bound by memory
_SMALL_RESULT = 1 << 20  # entries of a result of which each thread can have its own


def height(n: int) -> int:
    """The rows of n entries that are read, or copied, at a time."""
    return max(_READ_ENTRIES // n, _LEAST_READ)


def _strips(slab: Array, k: int, widest: int) -> Sequence[slice]:
    """Fewer than their work would warrant, since each has a whole m × k block to add or pack."""
    m, n = slab.shape
    cost = m * (2 * k + pool.MEMORY_COST)
    if len(pool.split(n, cost)) > 2:
        widest = min(widest, -(-n // 2))
    return pool.split(n, cost / 16, widest)


def _readable(strip: Array, dtype: DType) -> tuple[Array, bool]:
    """The strip as a block for the kernels, or its transpose if it is stored by columns."""
    flipped = abs(strip.strides[0]) < abs(strip.strides[1])
    return as_block(converted(strip.T if flipped else strip, dtype), dtype), flipped


def product(slab: Array, x: Array) -> Array:
    """slab·x, in the type of x."""
    return product_by_rows(slab, x.__getitem__, x.shape[1], x.dtype)


def product_by_rows(slab: Array, rows_of: Callable[[slice], Array], k: int, dtype: DType) -> Array:
    """slab·x, for an x of k columns whose rows are made as they are needed."""

    def share(part: slice) -> Array:
        block, flipped = _readable(slab[:, part], dtype)
        out = np.empty((len(slab), k), dtype)
        panels.product(block, rows_of(part), out, transpose=flipped)
        return out

    strips = _strips(slab, k, _STRIP_ENTRIES // len(slab))
    return converted(pool.total(share, strips, panels.calls_blas(k, dtype.itemsize)), dtype)


def rows_product(rows: Array, x: Array, start: int) -> tuple[Array, Array]:
    """rows·x, and the diagonal entries among these rows of a matrix, which begin at `start`."""
    if len(rows) <= ROWS:
        return product(rows, x), rows.diagonal(start).astype(np.float64)
    out, diagonal = np.empty((len(rows), x.shape[1]), x.dtype), np.empty(len(rows))
    for part in pool.split(len(rows), 0, ROWS):
        out[part], diagonal[part] = rows_product(rows[part], x, start + part.start)
    return out, diagonal


def gram_product(X: Array, x: Array, out: Array, diagonal: Array | None = None) -> None:
    """out ← XᵀX·x, and diagonal ← diag(XᵀX), in one pass."""
    slabs = pool.split(len(X), 0, ROWS)
    if len(slabs) < 4 or x.size > _SMALL_RESULT:
        for rows in slabs:
            _add_slab(X[rows], x, out, diagonal, first=rows.start == 0)
        return

    def own_share(rows: slice) -> Array:
        part, squares = np.empty_like(x), None if diagonal is None else np.empty(len(x))
        _add_slab(X[rows], x, part, squares, first=True)
        return part if squares is None else np.column_stack([part, squares])

    height = max(min(_STRIP_ENTRIES // 8 // len(x), 8 * ROWS), ROWS)
    total = pool.total(own_share, pool.split(len(X), 0, height))
    with np.errstate(over="ignore"):
        out[:] = total[:, : x.shape[1]]
    if diagonal is not None:
        diagonal[:] = total[:, -1]


@np.errstate(over="ignore", invalid="ignore")
def total_gram_product(slabs: Iterable[Array], x: Array, out: Array) -> Array:
    """`gram_product` for slabs that come one by one, summed in float64. Returns the diagonal."""
    total, diagonal = np.zeros(x.shape), np.zeros(len(x))
    part, squares = np.empty_like(x), np.empty(len(x))
    for slab in slabs:
        gram_product(slab, x, part, squares)
        total += part
        diagonal += squares
    out[:] = total
    return diagonal


def _add_slab(slab: Array, x: Array, out: Array, diagonal: Array | None, first: bool) -> None:
    inner = product(slab, x)
    pool.run(
        lambda part: transposed_strip(slab, inner, out, diagonal, part, add=not first),
        narrow_strips(slab, x.shape[1]),
    )


def narrow_strips(slab: Array, k: int) -> Sequence[slice]:
    """Strips that are still in cache when their squares are summed."""
    return _strips(slab, k, max(_CACHED_BYTES // slab.itemsize // len(slab), 512))


def transposed_strip(
    slab: Array, x: Array, out: Array, diagonal: Array | None, part: slice, add: bool = False
) -> None:
    """One strip's rows of out ← slabᵀ·x and diagonal ← diag(slabᵀ·slab), or with `add` of +=."""
    block, flipped = _readable(slab[:, part], x.dtype)
    panels.product(block, x, out[part], transpose=not flipped, add=add)
    if diagonal is not None:
        if not add:
            diagonal[part] = 0
        if flipped:
            norms = np.empty((len(block), 2))
            panels.row_norms(block, norms)
            diagonal[part] += norms[:, 1]
        else:
            panels.add_column_squares(block, diagonal[part])
