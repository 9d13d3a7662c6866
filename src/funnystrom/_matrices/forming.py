"""The entries of a matrix as arrays: all of them for the exact routes, or those of some rows."""

import itertools

import numpy as np

from funnystrom._matrices.base import Matrix
from funnystrom._support import costs
from funnystrom_core import pool
from funnystrom_core.arrays import Array

_CACHED_ROWS = 128  # of a panel of entries, so that it is still in cache when it is copied
_ROWS_A_PASS = 1024  # where each panel is a pass over data elsewhere, or a call of a user's code
_CACHED_COLUMNS = 2048


def cost(A: Matrix) -> float:
    """The cost of `toarray`."""
    if A.sparse is not None:
        return A.n**2 * costs.MEMORY
    reading = A.cost(A.n) if A.entries is None else A.entries.whole or A.n**2 * A.entries.cost / 2
    return reading + A.n**2 * costs.MEMORY


def toarray(A: Matrix) -> Array:
    """A new array of the entries, in double precision. Nothing is counted."""
    if A.sparse is not None:
        return np.asarray(A.sparse.csr.astype(np.float64).toarray())
    out = np.empty((A.n, A.n))
    _fill(A, out, lower=False)
    return out


def fill_lower(A: Matrix, out: Array) -> None:
    """Write the entries on and below the diagonal, and touch few of those above it."""
    _fill(A, out, lower=True)


def add_submatrices(A: Matrix, weight: float, starts: Array, members: Array, out: Array) -> None:
    """Do as `kernel.add_submatrices` does, for any matrix that has entries."""
    assert A.entries is not None
    place = 0
    for start, stop in itertools.pairwise(starts):
        rows = members[start:stop]
        out[place : place + len(rows) ** 2] += weight * A.entries.block(rows, rows).ravel()
        place += len(rows) ** 2


def _fill(A: Matrix, out: Array, lower: bool) -> None:
    entries = A.entries

    def by_products(rows: slice) -> None:
        units = np.eye(A.n, rows.stop - rows.start, -rows.start, A.dtype)
        columns = np.empty_like(units)
        A.product(units, columns)
        out[rows] = columns.T

    def by_entries(rows: slice) -> None:
        assert entries is not None
        width = rows.stop if lower else A.n
        for part in pool.split(width, 0, _CACHED_COLUMNS if entries.concurrent else None):
            if A.sparse is not None:
                out[rows, part] = A.sparse.csr[rows, part].toarray()
            elif entries.computed:
                out[rows, part] = entries.block(rows, np.arange(part.start, part.stop))
            else:  # stored rows are read fastest as the columns of the transpose
                out[rows, part] = entries.block(part, np.arange(rows.start, rows.stop)).T

    if entries is not None and entries.concurrent:
        pool.run(by_entries, pool.split(A.n, 0, _CACHED_ROWS)[::-1])
    else:
        for rows in pool.split(A.n, 0, _ROWS_A_PASS):
            (by_products if entries is None else by_entries)(rows)
