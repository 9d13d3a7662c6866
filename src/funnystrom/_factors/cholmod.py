"""Sparse Cholesky by CHOLMOD, through scikit-sparse 0.4.

That holds the GIL, so Ctrl-C waits for the ordering or the factorisation to end.
"""

from functools import cache, cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array

from funnystrom._factors.backend import LibraryFactor
from funnystrom._factors.structure import Structure, Supernodes
from funnystrom_core import threads
from funnystrom_core.arrays import Array, DType

# CHOLMOD forms supernodes if there are this many flops for each entry of L. scikit-sparse does not
# show them, but they take about as much memory as those of ours that may store so many zeros.
_SUPERNODAL_FLOPS = 40
_ZEROS = 16
_ZEROS_PER_ENTRY = 0.1
_MARGIN = 1.2  # since on a mesh in three dimensions they take a tenth more

# Indices of 32 bits are faster. The analysis says when supernodes outgrow them. A factor without
# supernodes has under _SUPERNODAL_FLOPS entries in a mean column, and gets some room to spare.
_MOST_NARROW_ROWS = 2**31 // (2 * _SUPERNODAL_FLOPS)
_MOST_NARROW_STORED = 2**29  # the ordering takes a few times as many

_BYTES_PER_ROW = 70  # for the ordering, the pivots and workspace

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
        narrow = graph.shape[0] <= _MOST_NARROW_ROWS and graph.nnz <= _MOST_NARROW_STORED
        self._index: DType = np.dtype(np.int32 if narrow else np.int64)
        try:
            self._symbolic = module.analyze(_transposed(graph, self._index))
        except module.CholmodTooLargeError:
            # The factor has over 16 GB, beside which a second ordering is nothing.
            self._index = np.dtype(np.int64)
            self._symbolic = module.analyze(_transposed(graph, self._index))
        self.structure = Structure(graph, self._symbolic.P())

    def peak_bytes(self) -> float:
        # One triangle of S is copied twice to reorder it.
        workspace = self._entry_bytes * self.structure.graph.nnz
        if self._supernodes:
            # The update that one supernode makes to another is formed before it is added.
            workspace += 8 * int((self._supernodes.heights - self._supernodes.widths).max()) ** 2
        return self.kept_bytes() + workspace

    def kept_bytes(self) -> float:
        if self._supernodes:
            factor = 8 * (self._supernodes.size + self._supernodes.rows)
        else:
            factor = self._entry_bytes * self.structure.entries
        return _MARGIN * factor + _BYTES_PER_ROW * len(self.structure.order)

    def export_bytes(self) -> float:
        # The factor is copied, and the copy gets an index for each value. SciPy may narrow wide
        # ones, in one more copy.
        index_bytes = 4 if self._index == np.int32 else 8 + 4
        return self.kept_bytes() * (1 + index_bytes / 8)

    def factorize(self, S: csr_array) -> LibraryFactor | None:
        try:
            with threads.threaded_blas():
                factor = self._symbolic.cholesky(_transposed(S, self._index))
        except self._module.CholmodNotPositiveDefiniteError:
            return None
        return LibraryFactor(factor.D(), factor.L, partial(_solve, factor))

    @property
    def _entry_bytes(self) -> int:
        """The size of a value with its index."""
        return 8 + self._index.itemsize

    @cached_property
    def _supernodes(self) -> Supernodes | None:
        """A stand-in for CHOLMOD's supernodes, if it forms any."""
        structure = self.structure
        if structure.flops < _SUPERNODAL_FLOPS * structure.entries:
            return None
        return structure.partition(len(structure.order), _ZEROS, _ZEROS_PER_ENTRY)


def _solve(factor: Any, B: Array) -> Array:
    """S⁻¹B as a row-major block. CHOLMOD's are column-major."""
    X = np.empty(B.shape)
    for start in range(0, B.shape[1], _SOLVED_TOGETHER):
        columns = slice(start, start + _SOLVED_TOGETHER)
        X[:, columns] = factor.solve_A(np.asfortranarray(B[:, columns], np.float64))
    return X


def _transposed(S: csr_array, index: DType) -> csc_array:
    """Sᵀ with indices of this type, which SciPy's constructor might change."""
    transposed = csc_array(S.T, dtype=np.float64)
    transposed.indices = S.indices.astype(index, copy=False)
    transposed.indptr = S.indptr.astype(index, copy=False)
    return transposed
