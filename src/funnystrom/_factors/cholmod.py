"""Sparse Cholesky by CHOLMOD, through scikit-sparse 0.4.

That holds the GIL, so Ctrl-C waits for the ordering or the factorisation to end.
"""

from functools import cache, partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from funnystrom._factors.backend import LibraryFactor
from funnystrom._factors.structure import Structure
from funnystrom_core import threads
from funnystrom_core.arrays import Array

# CHOLMOD forms supernodes if there are this many flops for each entry of L. scikit-sparse does not
# show them, but they take about as much memory as those of ours that may store so many zeros.
_SUPERNODAL_FLOPS = 40
_ZEROS = 16
_ZEROS_PER_ENTRY = 0.1

_BYTES_PER_ENTRY = 16  # of a sparse matrix: a value and a 64-bit index
_BYTES_PER_ROW = 100  # for workspace

_SOLVED_TOGETHER = 16  # columns, since CHOLMOD makes three copies of them


@cache
def library() -> ModuleType | None:
    """scikit-sparse's module, if a release with the interface of 0.4 is installed."""
    try:
        from sksparse import cholmod
    except ImportError:
        return None
    return cholmod if hasattr(cholmod, "analyze") else None


class Cholmod:
    """Approximate minimum degree, or nested dissection where that leaves much fill."""

    name = "cholmod"

    def __init__(self, graph: csr_array, module: ModuleType) -> None:
        self._module = module
        self._symbolic = module.analyze(_transposed(graph), use_long=True)
        self.structure = Structure(graph, self._symbolic.P())

    def peak_bytes(self) -> float:
        structure = self.structure
        n = len(structure.order)
        # S is copied with wider indices, and one triangle of it twice more to reorder it.
        workspace = 1.5 * _BYTES_PER_ENTRY * structure.graph.nnz + _BYTES_PER_ROW * n
        if structure.flops < _SUPERNODAL_FLOPS * structure.entries:
            return workspace + _BYTES_PER_ENTRY * structure.entries
        nodes = structure.partition(n, _ZEROS, _ZEROS_PER_ENTRY)
        largest_update = int((nodes.heights - nodes.widths).max()) ** 2
        return workspace + 8 * (nodes.size + nodes.rows + largest_update)

    def kept_bytes(self) -> float:
        return self.peak_bytes()

    def export_bytes(self) -> float:
        # The factor is copied, the copy gets an index for each value, and SciPy narrows those.
        return 2.5 * self.peak_bytes()

    def factorize(self, S: csr_array) -> LibraryFactor | None:
        try:
            with threads.threaded_blas():
                factor = self._symbolic.cholesky(_transposed(S))
        except self._module.CholmodNotPositiveDefiniteError:
            return None
        return LibraryFactor(factor.D(), factor.L, partial(_solve, factor))


def _solve(factor: Any, B: Array) -> Array:
    """S⁻¹B as a row-major block. CHOLMOD's are column-major."""
    X = np.empty(B.shape)
    for start in range(0, B.shape[1], _SOLVED_TOGETHER):
        columns = slice(start, start + _SOLVED_TOGETHER)
        X[:, columns] = factor.solve_A(np.asfortranarray(B[:, columns], np.float64))
    return X


def _transposed(S: csr_array) -> csc_array:
    """Sᵀ with 64-bit indices, so that only memory limits the size of its factor."""
    transposed = csc_array(S.T, dtype=np.float64)
    transposed.indices = S.indices.astype(np.int64, copy=False)
    transposed.indptr = S.indptr.astype(np.int64, copy=False)
    return transposed
