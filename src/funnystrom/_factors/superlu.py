"""Sparse Cholesky by SciPy's SuperLU: without pivoting, LU of a symmetric matrix is L·DLᵀ.

No object of SuperLU's leaves the function that made it. SciPy frees one only in its own thread.
"""

import math

import numpy as np
from scipy.sparse import csc_array, csr_array, triu
from scipy.sparse.linalg import spilu, splu

from funnystrom._factors.backend import LibraryFactor
from funnystrom._factors.graph import find_hubs, inverse_permutation
from funnystrom._factors.structure import Structure
from funnystrom_core import elimination, pool
from funnystrom_core.arrays import Array

_PANEL = 8  # columns; the default of 20 takes more workspace, and up to twice as long

# SuperLU counts in 32 bits. It first reserves 30 entries for each of S, then grows its arrays by
# half at a time, and counts the bytes of a workspace of some 2·_PANEL + 7 integers for each row.
_MOST_STORED = 2**31 // 30
_MOST_ENTRIES = 2**30
_MOST_ROWS = 2**31 // (4 * (2 * _PANEL + 7))

# The peak comes when SciPy copies L and U out of SuperLU, at 12 bytes for each entry of each.
# SuperLU's own take about as much, and the rest is for what it leaves behind as it grows them.
_BYTES_PER_EXPORTED = 12
_BYTES_PER_ENTRY = 52
_BYTES_PER_STORED = 24  # for S, reordered in two steps
_BYTES_PER_ROW = 170  # for workspace

# In flops at the speed of a large product. They only decide whether a call gets its own thread.
_ORDERING_COST = 100_000  # for each entry of a random graph, which is the worst case
_FLOP_COST = 10
_ENTRY_COST = 3000


class SuperLU:
    """Multiple minimum degree, and a left-looking LU factorisation."""

    name = "superlu"

    def __init__(self, graph: csr_array) -> None:
        n = graph.shape[0]
        self._within_limits = graph.nnz <= _MOST_STORED and n <= _MOST_ROWS
        worth_ordering = self._within_limits and not _is_full_band(graph)
        order = _fill_reducing_order(graph) if worth_ordering else np.arange(n)
        self.structure = Structure(graph, order)

    def peak_bytes(self) -> float:
        structure = self.structure
        if not self._within_limits or structure.entries > _MOST_ENTRIES:
            return math.inf
        return (
            _BYTES_PER_ENTRY * structure.entries
            + _BYTES_PER_STORED * structure.graph.nnz
            + _BYTES_PER_ROW * len(structure.order)
        )

    def kept_bytes(self) -> float:
        return _BYTES_PER_EXPORTED * self.structure.entries

    def export_bytes(self) -> float:
        return 0

    def factorize(self, S: csr_array) -> LibraryFactor | None:
        structure = self.structure
        cost = _FLOP_COST * structure.flops + _ENTRY_COST * structure.entries
        return pool.interruptible(lambda: _factorize(S, structure), cost)


def _is_full_band(graph: csr_array) -> bool:
    """Whether each row is full from its first entry to the diagonal, so that L has no fill."""
    n = graph.shape[0]
    first_columns = graph.indices[graph.indptr[:-1]]
    envelope = int((np.arange(n) - first_columns).sum())
    return 2 * envelope + n == graph.nnz


def _fill_reducing_order(graph: csr_array) -> Array:
    """Minimum degree with the hubs last, in a postorder that brings supernodes together."""
    is_hub = find_hubs(graph)
    others = np.flatnonzero(~is_hub)
    rest = graph[others][:, others] if is_hub.any() else graph
    among_others = pool.interruptible(lambda: _minimum_degree(rest), _ORDERING_COST * rest.nnz)
    order = np.append(others[among_others], np.flatnonzero(is_hub))
    parent = elimination.tree(graph.indptr, graph.indices, order, inverse_permutation(order))
    return order[elimination.postorder(parent)]


def _minimum_degree(graph: csr_array) -> Array:
    """SuperLU's ordering of a graph.

    SciPy offers it only as part of a factorisation. So this asks for an incomplete one of the
    identity, with one triangle of the graph as stored zeros.
    """
    triangle = csr_array(triu(graph, format="csr"))
    values = np.zeros(triangle.nnz)
    values[triangle.indptr[:-1]] = 1
    incomplete = spilu(
        _transposed(values, triangle.indices, triangle.indptr),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    )
    return inverse_permutation(incomplete.perm_c)


def _factorize(S: csr_array, structure: Structure) -> LibraryFactor | None:
    """Factorise S in the order of this structure."""
    rows = S[structure.order]
    try:
        lu = splu(
            _transposed(rows.data, structure.place[rows.indices], rows.indptr),
            permc_spec="NATURAL",
            diag_pivot_thresh=0,
            relax=1,
            panel_size=_PANEL,
            options={"SymmetricMode": True, "Equil": False},
        )
    except RuntimeError as error:
        if "singular" in str(error):
            return None
        raise
    # Rows are exchanged only at a pivot of zero.
    if not np.array_equal(lu.perm_r, np.arange(S.shape[0])):
        return None
    pivots = lu.U.diagonal()
    lower = csc_array(lu.L)
    del lu
    if not (pivots > 0).all():
        return None
    with np.errstate(invalid="ignore"):
        lower.data *= np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
    return LibraryFactor(pivots, lambda: lower, solve=None)


def _transposed(data: Array, indices: Array, indptr: Array) -> csc_array:
    """The transpose of a square CSR matrix, with the 32-bit indices that SuperLU needs."""
    n = len(indptr) - 1
    return csc_array((data, indices.astype(np.int32), indptr.astype(np.int32)), shape=(n, n))
