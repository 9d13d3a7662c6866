"""Sparse triangular kernels on a block, whose columns are shared among the threads."""

from collections.abc import Callable

import numpy as np

from funnystrom_core import pool
from funnystrom_core.arrays import Array

# Each panel reads the whole triangle, which takes about as long as the work on this many columns.
_PANEL_COLUMNS = 16


def by_panels(sweep: Callable[[Array], Array], B: Array, entries: int) -> Array:
    """The new block sweep(B), for a sweep that passes over so many entries of a sparse matrix.

    `sweep` is given some columns of B, at least one, and must not change them.
    """
    k = B.shape[1]
    column_cost = entries * pool.MEMORY_COST
    with pool.working(k * column_cost):
        if 0 < k <= _PANEL_COLUMNS:
            return sweep(B)
        X = np.empty(B.shape)

        def task(start: int) -> None:
            columns = slice(start, start + _PANEL_COLUMNS)
            X[:, columns] = sweep(B[:, columns])

        pool.run(task, range(0, k, _PANEL_COLUMNS))
        return X


def permuted(B: Array, order: Array) -> Array:
    """B[order], as a new block of float64."""
    return np.ascontiguousarray(B.take(order, axis=0), np.float64)


def copied(B: Array) -> Array:
    """B, as a new block of float64."""
    return np.array(B, np.float64, order="C")
