"""XᵀX, never formed."""

from typing import Any

import numpy as np

from funnystrom._matrices import slabs
from funnystrom._matrices.base import Matrix
from funnystrom._matrices.dask import Chunked
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.sparse import Sparse
from funnystrom._support.randomness import Gaussian
from funnystrom_core import pool
from funnystrom_core.arrays import Array

_COLUMNS_A_PASS = 1024  # where XᵀX is formed from a Dask array

Table = Dense | Sparse | Chunked
"""The kinds whose columns can be picked out."""


class GramMatrix(Matrix):
    """XᵀX for a rectangular X of any kind. A product reads a stored X once."""

    def __init__(self, X: Matrix) -> None:
        super().__init__((X.shape[1], X.shape[1]), X.dtype)
        self.X, self.opaque, self.concurrent = X, X.opaque, X.concurrent
        self._diagonal: Array | None = None
        if isinstance(X, Chunked):  # there a column is dearer than a product
            self.entry_cost = 2 * self.cost(64) / 64 / self.n
        elif isinstance(X, Table):
            self.entry_cost = X.cost(64) / 64 / self.n

    def _multiply(self, x: Array, out: Array) -> None:
        if isinstance(self.X, Dense) and self.X.by_rows:
            # Beside a block the diagonal costs little, and this spares a file a second reading.
            diagonal = np.empty(self.n) if self._diagonal is None and x.shape[1] > 1 else None
            slabs.gram_product(self.X.array, x, out, diagonal)
            if diagonal is not None:
                self._diagonal = diagonal
        else:
            self.X.gram_multiply(x, out)
        self.eps = self.X.eps

    def sketch(self, omega: Gaussian, drawn: Array) -> Array:
        if not isinstance(self.X, Chunked):
            return self.multiply(drawn)
        out = np.empty_like(drawn)
        self.X.gram_multiply(omega, out)
        self.count(omega.k)
        return out

    def cost(self, k: int) -> float:
        return 2 * self.X.cost(k)

    @property
    def diagonal(self) -> Array | None:
        if self._diagonal is None:
            self._diagonal = self.X.column_squares()
        if self._diagonal is not None:
            least, largest = float(np.finfo(self.dtype).tiny) / self.eps, self._diagonal.max()
            if largest < least and (largest or not self._is_zero()):
                raise ValueError(f"X.T @ X underflows in {self.dtype}; scale X up")
        return self._diagonal

    def _is_zero(self) -> bool:
        """Whether X is, which its squares cannot tell."""
        return not self.X.multiply(Gaussian(0, self.n, 1, self.dtype).toarray()).any()

    def submatrix(self, rows: slice | Array, columns: Array) -> Array:
        assert isinstance(self.X, Table)
        if isinstance(self.X, Chunked):
            return self.X.gram_submatrix(rows, columns)
        with np.errstate(all="ignore"):
            block: Any = self.X.select(rows).T @ self.X.select(columns)
        return np.asarray(block.toarray() if isinstance(self.X, Sparse) else block)

    def toarray(self) -> Array:
        if not isinstance(self.X, Chunked):
            return super().toarray()
        out, everything = np.empty(self.shape), np.arange(self.n)
        for part in pool.split(self.n, 0, _COLUMNS_A_PASS):
            out[part] = self.X.gram_submatrix(part, everything)
            self.count(part.stop - part.start)
        return out

    def why_not_finite(self) -> str:
        return f"it is X.T @ X, and as for X, {self.X.why_not_finite()}"

    def why_not_symmetric(self) -> str:
        return "it is X.T @ X, so X's rmatvec is not the transpose of its matvec"
