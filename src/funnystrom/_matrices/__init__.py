"""Every kind of matrix becomes a `Matrix` here, and no algorithm asks which kind it was."""

from funnystrom._matrices.base import Matrix
from funnystrom._matrices.convert import MatrixLike, as_matrix, as_table

__all__ = ["Matrix", "MatrixLike", "as_matrix", "as_table"]
