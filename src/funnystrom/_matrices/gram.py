"""XᵀX, by products with X and Xᵀ."""

from typing import Any

import numpy as np

from funnystrom._matrices import slabs
from funnystrom._matrices.base import Advice, Entries, Matrix
from funnystrom._matrices.dask import Chunked
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.slabbed import Slabbed
from funnystrom._matrices.sparse import Sparse
from funnystrom._matrices.table import Table
from funnystrom._support import calls
from funnystrom._support.randomness import Basis, SparseSigns
from funnystrom_core.arrays import Array

_TYPICAL_COLUMNS = 64  # of a block of entries, which costs as much as a product of that width


class GramMatrix(Matrix):
    """XᵀX for a rectangular X of any kind. A product reads a stored X once."""

    def __init__(self, X: Table) -> None:
        super().__init__(X.shape[1], X.dtype)
        self.X = X
        self.opaque = X.opaque
        self.trusted = not X.opaque
        self._diagonal: Array | None = None

    @property
    def eps(self) -> float:
        return self.X.eps

    def product(self, x: Array, out: Array) -> None:
        if isinstance(self.X, Dense) and self.X.by_rows:
            # Beside a block the diagonal costs little, and this spares a file a second reading.
            diagonal = np.empty(self.n) if self._diagonal is None and x.shape[1] > 1 else None
            slabs.gram_product(self.X.array, x, out, diagonal)
            if diagonal is not None:
                self._diagonal = diagonal
        else:
            self.X.gram_multiply(x, out)

    def sketch(self, omega: Basis | SparseSigns) -> Array:
        if not (isinstance(self.X, Chunked) and isinstance(omega, Basis) and omega.source):
            return super().sketch(omega)
        out = np.empty_like(omega.array)
        with calls.counted(omega.source.k):
            self.X.gram_multiply(omega.source, out)
        return out

    def cost(self, k: int) -> float:
        return 2 * self.X.cost(k)

    @property
    def diagonal(self) -> Array | None:
        if self._diagonal is None:
            self._diagonal = self.X.column_squares()
        if self._diagonal is not None:
            least, largest = float(np.finfo(self.dtype).tiny) / self.eps, self._diagonal.max()
            if largest < least and (largest or not self.X.is_zero()):
                raise ValueError(f"X.T @ X underflows in {self.dtype}; scale X up")
        return self._diagonal

    @property
    def entries(self) -> Entries | None:
        X, cost = self.X, self.X.cost(_TYPICAL_COLUMNS) / _TYPICAL_COLUMNS / self.n
        if isinstance(X, Chunked | Slabbed):  # there a column is dearer than a product
            return Entries(X.gram_block, 4 * cost, concurrent=False)
        if not isinstance(X, Dense | Sparse):
            return None

        @np.errstate(all="ignore")
        def block(rows: slice | Array, columns: Array) -> Array:
            product: Any = X.select(rows).T @ X.select(columns)
            return np.asarray(product.toarray() if isinstance(X, Sparse) else product)

        return Entries(block, cost)

    def widened(self) -> "GramMatrix | None":
        wide = self.X.widened()
        return GramMatrix(wide) if wide else None

    def advice(self) -> Advice:
        return Advice(
            f"it is X.T @ X, and as for X, {self.X.advice().not_finite}",
            "it is X.T @ X, so X's rmatvec is not the transpose of its matvec",
        )
