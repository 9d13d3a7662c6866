"""The factorised sparse approximate inverse of Kolotilina and Yeremin (1993)."""

from typing import Literal

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from funnystrom._factors.blocks import by_panels, copied
from funnystrom_core import inverse_rows, pool, substitution
from funnystrom_core.arrays import Array

# These affect only how the rows are cut into panels. Costs are in flops at a product's speed.
_PAIR_COST = 200  # of a row, for each pair of its entries
_ROW_COST = 5000


def approximate_inverse(S: csr_array, power: Literal[1, 2] = 1, most: int = 30) -> csr_array | None:
    """A lower triangular G for which GSGᵀ has a unit diagonal and is near I, so that GᵀG ≈ S⁻¹.

    Row i has its diagonal, and the `most` strongest entries to the left of it in that `power` of S.
    Returns None if S is not positive definite on the columns of some row.
    """
    n = S.shape[0]
    diagonal = S.diagonal()
    if not ((diagonal > 0).all() and np.isfinite(S.data).all()):
        return None
    direct = _strengths(S, diagonal)
    # Paths of two steps follow only strong entries, or a hub would join every pair of rows. About
    # half of those that a row keeps lie to the left of its diagonal.
    steps = _strongest(direct, np.full(n, n), 2 * most) if power == 2 else None
    parts: dict[int, csr_array | None] = {}

    def task(rows: slice) -> None:
        strengths = direct[rows]
        if steps is not None:
            strengths = strengths + steps[rows] @ steps
        earlier = _strongest(strengths, np.arange(rows.start, rows.stop), most)
        own = eye_array(earlier.shape[0], n, k=rows.start, format="csr")
        parts[rows.start] = _rows_on(S, csr_array(earlier + own))

    length = min((S.nnz / n) ** power / 2, most)
    panels = pool.split(n, _ROW_COST + _PAIR_COST * length**2)
    pool.run(task, panels, blas=False)
    solved = [part for rows in panels if (part := parts[rows.start]) is not None]
    return csr_array(vstack(solved, format="csr")) if len(solved) == len(panels) else None


def solve_triangular(G: csr_array, B: Array) -> Array:
    """The new block G⁻¹B, for a canonical lower triangular G with a full diagonal."""

    def sweep(panel: Array) -> Array:
        X = copied(panel)
        substitution.solve_rows(G.indptr, G.indices, G.data, X)
        return X

    return by_panels(sweep, B, G.nnz)


def _strengths(S: csr_array, diagonal: Array) -> csr_array:
    """The matrix of |Sᵢⱼ|/√(Sᵢᵢ·Sⱼⱼ), which no scaling of the unknowns changes."""
    scale = 1 / np.sqrt(diagonal)
    with np.errstate(over="ignore"):  # only where S is indefinite
        values = np.abs(S.data) * np.repeat(scale, np.diff(S.indptr)) * scale[S.indices]
    return csr_array((values, S.indices, S.indptr), shape=S.shape)


def _strongest(strengths: csr_array, limits: Array, most: int) -> csr_array:
    """The `most` greatest entries of each row i, among the columns below limits[i]."""
    kept = inverse_rows.strongest(strengths.indptr, strengths.indices, strengths.data, limits, most)
    pruned = strengths.copy()
    pruned.data[~kept] = 0
    pruned.eliminate_zeros()
    return pruned


def _rows_on(S: csr_array, pattern: csr_array) -> csr_array | None:
    """Some rows of G, given their pattern."""
    pattern.sort_indices()
    starts = pattern.indptr.astype(np.intp)
    columns = pattern.indices.astype(np.intp)
    values = inverse_rows.solve(S.indptr, S.indices, S.data, starts, columns)
    if values is None:
        return None
    return csr_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
