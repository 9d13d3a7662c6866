"""XᵀX, never formed."""

from functools import cached_property
from typing import Any

import numpy as np

from funnystrom._matrices.base import Matrix
from funnystrom._matrices.dense import Dense
from funnystrom._matrices.sparse import Sparse
from funnystrom_core.arrays import Array


class GramMatrix(Matrix):
    """XᵀX for a rectangular X of any kind."""

    def __init__(self, X: Matrix) -> None:
        super().__init__((X.shape[1], X.shape[1]), X.dtype)
        self.X, self.opaque = X, X.opaque
        if isinstance(X, Dense | Sparse):
            self.entry_cost = X.cost(64) / 64 / self.n

    def _multiply(self, x: Array, out: Array) -> None:
        self.X.gram_multiply(x, out)
        self.eps = self.X.eps

    def cost(self, k: int) -> float:
        return 2 * self.X.cost(k)

    @cached_property
    def diagonal(self) -> Array | None:
        return self.X.column_squares()

    def submatrix(self, rows: slice | Array, columns: Array) -> Array:
        assert isinstance(self.X, Dense | Sparse)
        with np.errstate(all="ignore"):
            block: Any = self.X.select(rows).T @ self.X.select(columns)
        return np.asarray(block.toarray() if isinstance(self.X, Sparse) else block)

    def why_not_finite(self) -> str:
        return f"it is X.T @ X, and as for X, {self.X.why_not_finite()}"

    def why_not_symmetric(self) -> str:
        return "it is X.T @ X, so X's rmatvec is not the transpose of its matvec"
